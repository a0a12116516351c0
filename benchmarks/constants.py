"""Show that each constant in docs/methods/constants.md matters, by halving and doubling it.

    python benchmarks/constants.py [--replications 4] [PATTERN]

Each row of that page has a constant, and names a case in this file. A case
simulates data and analyses them. The analysis is repeated with each constant changed, and once with
another seed, which shows the Monte Carlo error. The script fails if a constant moves neither an
estimate nor an interval. It reaches into private modules.
"""

import ast
import logging
import re
import sys
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import pandas as pd
import pymc as pm
from numpy.random import Generator
from scipy.signal import lfilter

import pymc_quantile as pmq
import replications
from replications import caught_warnings, heading, row

ROOT = Path(__file__).parents[1]
PAGE = ROOT / "docs/methods/constants.md"
SOURCE_FOLDERS = ("adjustments", "api", "engine", "extensions", "models", "samplers")

DRAWS = 4000  # In each chain. Four times the default, which halves the Monte Carlo error.
MANY_DRAWS = 16_000  # For a quick fit whose constants have small effects.
FEW_DRAWS = 1000  # For a slow fit whose constants have large effects.

MATERIAL_SHIFT = 0.1  # A change is material if it moves an estimate by this many standard errors,
MATERIAL_STRETCH = 0.05  # or if it changes the log of an interval's length by this much.
CLEAR_MULTIPLE = 3  # It is also clear if it is this many times the change that another seed makes.
SAME_DRAWS_SHIFT = 0.005  # Estimates that agree within this many standard errors share their draws.
IDLE = "MOVES NOTHING"  # The verdict that makes the script fail.
INTERVAL_IN_ERRORS = 3.92  # The length of a normal 95% interval, in standard errors.
# These are tried at other values than half and double. Infinity switches a guard off.
OTHER_TRIALS = {
    "RESIDUAL_CAP": [10, 40, np.inf],
    "HIGH_LEVERAGE": [0.025, 0.1, np.inf],
    "SLOPE_INFLUENCE_CLIP": [0.75, 3, np.inf],
    "WEIGHT_REFITS": [1, 6],
}

# An analysis of one table. It takes the sampler's seed, and returns a row for each quantity, with
# the columns "estimate", "lower" and "upper".
Analysis = Callable[[int], pd.DataFrame]
Case = Callable[[Generator], Analysis]
CASES: dict[str, Case] = {}


def case(title: str) -> Callable[[Case], Case]:
    """Register a case under the name that it has on the page."""
    return lambda function: CASES.setdefault(title, function)


def sample(template: Any, seed: int, draws: int = DRAWS) -> pmq.Fit:
    return template.fit(draws, random_seed=seed, progressbar=False)


def coefficients(model: Any, *arguments: Any, draws: int = DRAWS, **options: Any) -> Analysis:
    """The analysis that fits `model(*arguments, **options)` and reports its coefficients."""
    return lambda seed: sample(model(*arguments, **options), seed, draws).summary()


def predictions(
    at: Any, model: Any, *arguments: Any, draws: int = DRAWS, **options: Any
) -> Analysis:
    """The analysis that fits `model(*arguments, **options)` and predicts the rows `at`."""
    return lambda seed: sample(model(*arguments, **options), seed, draws).predict(pd.DataFrame(at))


def summarised(draws: np.ndarray) -> pd.DataFrame:
    """Normal 95% intervals, from draws of shape (chains, draws, quantities)."""
    estimate = draws.mean(axis=(0, 1))
    margin = draws.std(axis=(0, 1)) * INTERVAL_IN_ERRORS / 2
    return pd.DataFrame(
        {"estimate": estimate, "lower": estimate - margin, "upper": estimate + margin}
    )


def line(rng: Generator, errors: np.ndarray) -> pd.DataFrame:
    """A table in which y is x plus the errors, and x is uniform between 0 and 2."""
    x = rng.uniform(0, 2, len(errors))
    return pd.DataFrame({"x": x, "y": x + errors})


def wave(rng: Generator, errors: np.ndarray) -> pd.DataFrame:
    """A table in which y is sin(4 x) plus the errors, and x is uniform between 0 and 2."""
    x = rng.uniform(0, 2, len(errors))
    return pd.DataFrame({"x": x, "y": np.sin(4 * x) + errors})


def autoregressive(shocks: np.ndarray, correlation: float) -> np.ndarray:
    """Series of about unit variance along the last axis, from standard normal shocks."""
    return lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], shocks)


DECILES = np.arange(1, 10) / 10
ALONG_X = {"x": np.linspace(0.1, 1.9, 7)}


# Plain fits.


@case("The short tail of a skewed response")
def short_tail(rng: Generator) -> Analysis:
    """The 5% quantile of 100 rows with lognormal errors, as for the cheapest of some medical bills.

    Few rows lie near the fit, and they lie close together.
    """
    data = line(rng, rng.lognormal(0, 1.5, 100))
    return coefficients(pmq.ALD, "y ~ x", data, 0.05, draws=MANY_DRAWS)


@case("The lowest decile of a skewed response")
def lowest_decile(rng: Generator) -> Analysis:
    """The 10% quantile of 200 rows with lognormal errors."""
    return coefficients(pmq.ALD, "y ~ x", line(rng, rng.lognormal(size=200)), 0.1)


@case("The long tail of a small sample")
def long_tail(rng: Generator) -> Analysis:
    """The 95% quantile of 100 rows with lognormal errors, where the rows near the fit are far
    apart.
    """
    data = line(rng, rng.lognormal(size=100))
    return coefficients(pmq.ALD, "y ~ x", data, 0.95, draws=MANY_DRAWS)


@case("Codes for missing values")
def missing_value_codes(rng: Generator) -> Analysis:
    """The 95% quantile of 200 rows, in which six responses were recorded as -999."""
    data = line(rng, rng.normal(size=200))
    data.loc[:5, "y"] = -999
    return coefficients(pmq.ALD, "y ~ x", data, 0.95)


@case("A small noisy category")
def noisy_category(rng: Generator) -> Analysis:
    """The median of 300 rows, of which a category of eight has 20 times the noise of the rest.

    The posterior then spans too few of its rows to estimate their density, so the density is
    estimated again over a wider window.
    """
    rare = np.arange(300) < 8
    data = line(rng, rng.normal(size=300) * np.where(rare, 20, 1)).assign(rare=rare)
    return coefficients(pmq.ALD, "y ~ x + rare", data, 0.5)


@case("A category of two rows")
def tiny_category(rng: Generator) -> Analysis:
    """The 95% quantile of 300 rows.

    No row of the category lies near its fit, so the sandwich finds almost no density there.
    """
    data = {"rare": np.arange(300) < 2, "y": rng.normal(size=300)}
    return coefficients(pmq.ALD, "y ~ rare", data, 0.95)


@case("A line through a curve")
def line_through_curve(rng: Generator) -> Analysis:
    """A straight line at level 0.9, fitted to 300 rows on a parabola.

    The scores then vary more than they would under a correct model.
    """
    data = line(rng, rng.normal(0, 0.5, 300))
    data["y"] += 3 * data["x"] ** 2
    return coefficients(pmq.ALD, "y ~ x", data, 0.9)


@case("Density weights")
def density_weights(rng: Generator) -> Analysis:
    """`efficient=True` at level 0.75, on 500 rows whose noise is proportional to a skewed
    covariate.
    """
    x = rng.lognormal(size=500)
    data = {"x": x, "y": x * (1 + rng.normal(0, 0.3, 500))}
    return coefficients(pmq.ALD, "y ~ x", data, 0.75, efficient=True)


@case("Many irrelevant covariates")
def irrelevant_covariates(rng: Generator) -> Analysis:
    """Five predictions from an adaptive lasso on 300 rows, with one weak covariate and six
    irrelevant ones.
    """
    covariates = pd.DataFrame(rng.normal(size=(300, 7))).add_prefix("x")
    data = covariates.assign(y=0.15 * covariates["x0"] + rng.normal(size=300))
    formula = "y ~ " + " + ".join(covariates)
    prior = pmq.priors.AdaptiveLasso()
    return predictions(covariates[:5], pmq.ALD, formula, data, 0.5, prior=prior)


@case("A level between the fitted ones")
def between_levels(rng: Generator) -> Analysis:
    """Predictions at level 0.75, from 500 rows that were fitted at 0.1, 0.5 and 0.9."""
    data = line(rng, rng.normal(size=500))

    def analysis(seed: int) -> pd.DataFrame:
        fit = sample(pmq.ALD("y ~ x", data, [0.1, 0.5, 0.9]), seed)
        return fit.predict(pd.DataFrame(ALONG_X), quantiles=0.75)

    return analysis


# Clusters and time.


@case("One dominant cluster")
def dominant_cluster(rng: Generator) -> Analysis:
    """The 90% quantile of 1,000 rows from 31 firms, one of which has 400 of them."""
    firm = np.maximum(np.arange(1000) // 20, 19) - 19  # Firm 0 has 400 rows, and the others 20.
    data = line(rng, rng.normal(size=31)[firm] + rng.normal(size=1000)).assign(firm=firm)
    return coefficients(pmq.ALD, "y ~ x", data, 0.9, cluster="firm")


@case("Clusters in two ways")
def two_way_clusters(rng: Generator) -> Analysis:
    """The median of 40 firms over 10 years, clustered by both."""
    firm, year = np.divmod(np.arange(400), 10)
    data = line(rng, rng.normal(size=400)).assign(firm=firm, year=year)
    return coefficients(pmq.ALD, "y ~ x", data, 0.5, cluster=["firm", "year"])


@case("A short series")
def short_series(rng: Generator) -> Analysis:
    """The 75% quantile of 300 months, whose errors have an autocorrelation of 0.7."""
    data = line(rng, autoregressive(rng.normal(size=300), 0.7)).assign(month=np.arange(300))
    return coefficients(pmq.ALD, "y ~ x", data, 0.75, time="month")


@case("A long series")
def long_series(rng: Generator) -> Analysis:
    """The 75% quantile of two years of hourly readings, whose errors have an autocorrelation of
    0.99.
    """
    hours = 2 * 365 * 24
    data = line(rng, autoregressive(rng.normal(size=hours), 0.99)).assign(hour=np.arange(hours))
    return coefficients(pmq.ALD, "y ~ x", data, 0.75, time="hour")


def total_of_paths(y: np.ndarray, periods: int) -> Analysis:
    """The analysis that simulates the total of a series over its next periods."""

    def analysis(seed: int) -> pd.DataFrame:
        data = {"t": np.arange(len(y)), "y": y}
        fit = sample(pmq.ALD("y ~ 1", data, [0.1, 0.5, 0.9], time="t"), seed, FEW_DRAWS)
        paths = fit.simulate({"t": len(y) + np.arange(periods)}, MANY_DRAWS, random_seed=seed)
        return summarised(paths.sum(axis=1)[None, :, None])

    return analysis


@case("Paths with a weekly echo")
def paths_with_an_echo(rng: Generator) -> Analysis:
    """Next week's total of an hourly series, whose errors have a correlation of 0.6 with those of a
    week before.
    """
    by_hour_of_week = autoregressive(rng.normal(size=(168, 30)), 0.6)
    return total_of_paths(by_hour_of_week.T.ravel(), 168)


@case("Paths with faint dependence")
def paths_with_faint_dependence(rng: Generator) -> Analysis:
    """The total of the next 24 periods, after 400 whose errors have an autocorrelation of 0.13."""
    return total_of_paths(autoregressive(rng.normal(size=400), 0.13), 24)


@case("Paths after an outlier")
def paths_after_an_outlier(rng: Generator) -> Analysis:
    """The total of the next 7 periods, when the last response lies 30 standard deviations out."""
    return total_of_paths(np.append(autoregressive(rng.normal(size=600), 0.8), 30), 7)


# The other models.


@case("Score on few rows")
def score_on_few_rows(rng: Generator) -> Analysis:
    """The lower quartile of 100 rows with lognormal errors.

    The score likelihood is flat far from the fit, so its prior is a box around a preliminary fit.
    """
    return coefficients(pmq.Score, "y ~ x", line(rng, rng.lognormal(size=100)), 0.25)


@case("Score in a short tail")
def score_in_short_tail(rng: Generator) -> Analysis:
    """The 5% quantile of 200 rows with lognormal errors."""
    return coefficients(pmq.Score, "y ~ x", line(rng, rng.lognormal(0, 1.5, 200)), 0.05)


@case("An instrument")
def instrument(rng: Generator) -> Analysis:
    """The effect of an endogenous dose at level 0.75, from 500 rows and one instrument."""
    offer = rng.normal(size=500)
    errors = rng.normal(size=500)
    dose = offer + errors / 2 + rng.normal(size=500)
    data = {"offer": offer, "dose": dose, "y": dose + errors}
    return coefficients(pmq.Score, "y ~ [dose ~ offer]", data, 0.75)


@case("A half censored response")
def half_censored(rng: Generator) -> Analysis:
    """The median of 150 rows, about half of which are censored at zero.

    The loss is flat wherever a line lies below the limit.
    """
    data = line(rng, rng.normal(-1, 1, 150))
    data["y"] = data["y"].clip(0)
    return coefficients(pmq.ALD, "y ~ x", data, 0.5, lower=0)


@case("A far tail")
def far_tail(rng: Generator) -> Analysis:
    """`JointALD` at level 0.998, on 3,000 rows with lognormal errors.

    It pools a span of levels, and a wide span would miss the curve of a heavy tail.
    """
    return coefficients(pmq.JointALD, "y ~ x", line(rng, rng.lognormal(0, 1.5, 3000)), 0.998)


@case("One wild response in a tail")
def wild_response(rng: Generator) -> Analysis:
    """`JointALD` at level 0.98, on 500 rows of which one was recorded as 9999."""
    data = line(rng, rng.normal(size=500))
    data.loc[0, "y"] = 9999
    return coefficients(pmq.JointALD, "y ~ x", data, 0.98)


@case("A whole distribution from few rows")
def whole_distribution(rng: Generator) -> Analysis:
    """Levels 0.05, 0.5 and 0.95 of 80 rows with lognormal errors."""
    data = line(rng, rng.lognormal(size=80))
    return coefficients(pmq.LID, "y ~ x", data, [0.05, 0.5, 0.95])


@case("A whole distribution with heavy tails")
def heavy_tailed_distribution(rng: Generator) -> Analysis:
    """Levels 0.02 and 0.98 of 100 values from Student's t with two degrees of freedom."""
    return coefficients(pmq.LID, "y ~ 1", {"y": rng.standard_t(2, 100)}, [0.02, 0.98])


@case("Beyond the data")
def beyond_the_data(rng: Generator) -> Analysis:
    """`Tail` at level 0.999, on 300 rows with heavy-tailed errors."""
    return coefficients(pmq.Tail, "y ~ x", line(rng, rng.standard_t(4, 300)), 0.999)


@case("A tail in each of five regions")
def tails_by_region(rng: Generator) -> Analysis:
    """A prediction by `Tail` at level 0.99, from five regions of 80 rows.

    The predicted region has 20 times the spread of the others, as a large river has beside streams.
    """
    region = np.arange(400) % 5
    data = {"region": region, "y": rng.gumbel(size=400) * np.where(region == 0, 20, 1)}
    return predictions({"region": [0]}, pmq.Tail, "y ~ C(region)", data, 0.99, draws=FEW_DRAWS)


# Survival times.


def followed_up(data: pd.DataFrame, end: np.ndarray) -> pd.DataFrame:
    """The table with the survival times exp(y), each censored at the `end` of its follow-up."""
    time = np.exp(data["y"])
    return data.assign(time=np.minimum(time, end), died=time < end)


@case("Heavily censored survival times")
def heavy_censoring(rng: Generator) -> Analysis:
    """The median of 300 times, with exponential follow-up that censors over half of them."""
    data = followed_up(line(rng, rng.normal(size=300)), rng.exponential(3, 300))
    return coefficients(pmq.ALD, "log(time) ~ x", data, 0.5, event="died")


@case("A small arm with short follow-up")
def short_follow_up(rng: Generator) -> Analysis:
    """The 10% quantile of 300 times.

    A new arm of 15 patients has been followed only briefly, and has few events.
    """
    new = np.arange(300) < 15
    data = line(rng, rng.normal(size=300)).assign(new=new)
    data = followed_up(data, rng.exponential(np.where(new, 1.5, 10)))
    return coefficients(pmq.ALD, "log(time) ~ x + new", data, 0.1, event="died")


@case("A smooth of survival times")
def survival_smooth(rng: Generator) -> Analysis:
    """Predictions of a curve at level 0.4, from 300 times of which over half are censored."""
    data = followed_up(wave(rng, rng.normal(size=300)), rng.exponential(1, 300))
    return predictions(ALONG_X, pmq.ALD, "log(time) ~ s(x)", data, 0.4, event="died")


# Smooths.


@case("A smooth with skewed errors")
def skewed_smooth(rng: Generator) -> Analysis:
    """The lower quartile of 500 rows with lognormal errors."""
    data = wave(rng, rng.lognormal(size=500))
    return predictions({"x": [0.4, 1.2]}, pmq.ALD, "y ~ s(x)", data, 0.25, draws=MANY_DRAWS)


@case("A smooth in a short tail")
def smooth_in_short_tail(rng: Generator) -> Analysis:
    """The 10% quantile of 500 rows of a very skewed response."""
    x = rng.uniform(0, 2, 500)
    data = {"x": x, "y": rng.lognormal(np.sin(3 * x), 2)}
    return predictions(ALONG_X, pmq.ALD, "y ~ s(x)", data, 0.1)


@case("A smooth through a standby load")
def standby_load(rng: Generator) -> Analysis:
    """The 20% quantile of 500 readings of a machine's power.

    In 40% of them it is idle, and the readings are almost equal.
    """
    x = rng.uniform(0, 2, 500)
    is_running = rng.random(500) < 0.6
    data = {"x": x, "y": rng.normal(1, 0.02, 500) + is_running * rng.gamma(2, 1 + x)}
    return predictions(ALONG_X, pmq.ALD, "y ~ s(x)", data, 0.2, draws=FEW_DRAWS)


@case("A smooth on many rows")
def smooth_on_many_rows(rng: Generator) -> Analysis:
    """The median of 5,000 rows with normal errors, at the two ends of the curve."""
    data = wave(rng, rng.normal(size=5000))
    ends = {"x": [0.02, 1.98]}
    return predictions(ends, pmq.ALD, "y ~ s(x)", data, 0.5, draws=2 * DRAWS)


@case("A smooth of a skewed covariate")
def smooth_of_skewed_covariate(rng: Generator) -> Analysis:
    """The median of 500 rows, along a lognormal covariate whose large values are sparse."""
    x = rng.lognormal(size=500)
    data = {"x": x, "y": np.log1p(x) + rng.normal(0, 0.3, 500)}
    return predictions({"x": [0.2, 1, 3, 6, 10]}, pmq.ALD, "y ~ s(x)", data, 0.5)


@case("A smooth whose noise grows")
def growing_noise(rng: Generator) -> Analysis:
    """The median of 500 rows that grow exponentially, with noise that is a fifth of their size."""
    x = rng.uniform(0, 2, 500)
    data = {"x": x, "y": np.exp(3 * x) * (1 + rng.normal(0, 0.2, 500))}
    return predictions(ALONG_X, pmq.ALD, "y ~ s(x)", data, 0.5)


@case("A smooth with a burst of outliers")
def burst_of_outliers(rng: Generator) -> Analysis:
    """The median of 300 rows.

    Along one stretch, a faulty sensor adds 40 SDs to a fifth of the readings.
    """
    data = wave(rng, rng.normal(0, 0.5, 300))
    is_faulty = data["x"].between(0.8, 1.2) & (rng.random(300) < 0.2)
    data.loc[is_faulty, "y"] += 20
    return predictions(ALONG_X, pmq.ALD, "y ~ s(x)", data, 0.5)


@case("A nearly straight smooth")
def nearly_straight(rng: Generator) -> Analysis:
    """The median of 200 rows on a slight curve."""
    data = line(rng, rng.normal(size=200))
    data["y"] += 0.3 * data["x"] ** 2
    return predictions(ALONG_X, pmq.ALD, "y ~ s(x)", data, 0.5)


@case("A smooth with a narrow peak")
def narrow_peak(rng: Generator) -> Analysis:
    """The median of 1,000 rows on a line with one narrow peak, which the penalty flattens."""
    data = line(rng, rng.normal(size=1000))
    data["y"] += 1.5 * np.exp(-(((data["x"] - 1) / 0.1) ** 2))
    return predictions(ALONG_X, pmq.ALD, "y ~ s(x)", data, 0.5)


# Effects on a population.


def population_effects(name: str, formula: str, data: Any, **options: Any) -> Analysis:
    """The analysis that fits nine deciles, and reports one column's effects on the population."""

    @cache
    def fit(seed: int) -> pmq.Fit:  # No constant of a population enters the fit itself.
        return sample(pmq.ALD(formula, data, DECILES, **options), seed, FEW_DRAWS)

    return lambda seed: fit(seed).population_effects(name).summary()


@case("A covariate's effect on a population")
def effect_of_a_number(rng: Generator) -> Analysis:
    """The effect of a number on 300 rows, whose noise grows with it."""
    x = rng.uniform(0, 2, 300)
    return population_effects("x", "y ~ x", {"x": x, "y": rng.normal(x, 0.2 + x)})


@case("A small treated group")
def small_treated_group(rng: Generator) -> Analysis:
    """The effect of a treatment that 40 of 200 rows had, with lognormal errors."""
    data = line(rng, rng.lognormal(size=200)).assign(treated=np.arange(200) < 40)
    return population_effects("treated", "y ~ treated * x", data)


@case("A policy in seven states")
def few_treated_clusters(rng: Generator) -> Analysis:
    """The effect of a policy in 7 of 20 states, with errors clustered by state and a skewed
    covariate of the states.
    """
    state = np.arange(600) // 30
    data = line(rng, rng.normal(size=600))
    data = data.assign(state=state, policy=state < 7, wealth=rng.lognormal(size=20)[state])
    return population_effects("policy", "y ~ policy + wealth", data, cluster="state")


@case("A treatment with poor overlap")
def poor_overlap(rng: Generator) -> Analysis:
    """The effect of a treatment that a covariate almost determines, on 150 rows."""
    data = line(rng, rng.normal(size=150))
    data["treated"] = data["x"] + rng.logistic(0, 0.2, 150) > 1.4
    return population_effects("treated", "y ~ treated * x", data)


# Group effects.


@case("Groups of five at nine levels")
def differences_between_levels(rng: Generator) -> Analysis:
    """The differences between the slopes at levels 0.4, 0.5 and 0.6, with random effects for 80
    groups of five.
    """
    group = np.arange(400) // 5
    data = line(rng, rng.normal(size=80)[group] + rng.normal(size=400)).assign(group=group)

    def analysis(seed: int) -> pd.DataFrame:
        fit = sample(pmq.ALD("y ~ x + (1 | group)", data, DECILES), seed)
        slopes = fit.idata.posterior["beta"].sel(term="x", tau=[0.4, 0.5, 0.6])
        return summarised(slopes.diff("tau").values)

    return analysis


@case("Groups whose skew reverses")
def reversing_skew(rng: Generator) -> Analysis:
    """The 80% quantile with fixed effects for 300 groups of six.

    Errors are skewed to the right in treated rows and to the left in the others, which the imputing
    model can follow only in part.
    """
    group = np.arange(1800) // 6
    treated = np.arange(1800) % 2
    errors = (rng.exponential(size=1800) - 1) * np.where(treated, 1, -1)
    data = {"group": group, "treated": treated, "y": rng.normal(size=300)[group] + errors}
    return coefficients(pmq.ALD, "y ~ treated | group", data, 0.8, draws=FEW_DRAWS)


@case("Groups in a short tail")
def groups_in_short_tail(rng: Generator) -> Analysis:
    """The 10% quantile with random effects for 50 groups of eight, and lognormal errors."""
    group = np.arange(400) // 8
    errors = rng.normal(size=50)[group] + rng.lognormal(0, 1.5, 400)
    data = line(rng, errors).assign(group=group)
    return coefficients(pmq.ALD, "y ~ x + (1 | group)", data, 0.1)


@case("Groups beneath a ceiling")
def groups_beneath_ceiling(rng: Generator) -> Analysis:
    """The 90% quantile with random effects for 50 groups of 30, and uniform errors."""
    group = np.arange(1500) // 30
    data = line(rng, rng.normal(size=50)[group] + rng.uniform(-3, 3, 1500)).assign(group=group)
    data["y"] = data["y"].clip(upper=2.8)
    return coefficients(pmq.ALD, "y ~ x + (1 | group)", data, 0.9, upper=2.8, draws=FEW_DRAWS)


@case("A ceiling along uneven slopes")
def ceiling_along_uneven_slopes(rng: Generator) -> Analysis:
    """The lower quartile of 200 workers over seven years.

    Their trends differ a little, and a ceiling hides many late years.
    """
    group, year = np.divmod(np.arange(1400), 7)
    level, own_slope = rng.normal(size=(2, 200))[:, group]
    y = level + (0.3 + 0.07 * own_slope) * (year - 3) + rng.normal(0, 0.4, 1400)
    data = {"group": group, "x": year, "y": y.clip(max=0.5)}
    return coefficients(pmq.ALD, "y ~ x + (1 | group)", data, 0.25, upper=0.5, draws=FEW_DRAWS)


def slope_only(analysis: Analysis) -> Analysis:
    """The analysis without its intercept, which means little beside fixed effects."""
    return lambda seed: analysis(seed).drop("Intercept", level="term")


@case("A panel with drifting errors")
def drifting_panel(rng: Generator) -> Analysis:
    """The effect of a law at level 0.9, in 30 states over 20 years.

    States have fixed effects, and their errors are heavy-tailed and autocorrelated.
    """
    state, year = np.divmod(np.arange(600), 20)
    law = year >= rng.integers(5, 30, 30)[state]
    errors = autoregressive(rng.standard_t(4, (30, 20)), 0.9).ravel()
    data = {"state": state, "law": law, "y": rng.normal(size=30)[state] + errors}
    return slope_only(coefficients(pmq.ALD, "y ~ law | state", data, 0.9, cluster="state"))


@case("A panel with one wild response")
def panel_with_wild_response(rng: Generator) -> Analysis:
    """A slope at the median, in 30 firms over 10 years with fixed effects.

    One response was recorded as 999.
    """
    errors = autoregressive(rng.normal(size=(30, 10)), 0.5).ravel()
    data = line(rng, errors).assign(firm=np.arange(300) // 10)
    data.loc[7, "y"] = 999
    return slope_only(coefficients(pmq.ALD, "y ~ x | firm", data, 0.5, cluster="firm"))


# Ties.


@case("Counts in a small category")
def counts_in_small_category(rng: Generator) -> Analysis:
    """The 90% quantile of 300 counts, with a category of ten rows.

    Its true quantile may well lie above all ten.
    """
    rare = np.arange(300) < 10
    return coefficients(pmq.ALD, "y ~ rare", {"rare": rare, "y": rng.poisson(3, 300)}, 0.9)


@case("A lightly tied response")
def lightly_tied(rng: Generator) -> Analysis:
    """The medians of two arms of 50 whole-number scores, with an SD of five."""
    data = {"treated": np.arange(100) < 50, "y": np.round(rng.normal(50, 5, 100))}
    return coefficients(pmq.ALD, "y ~ treated", data, 0.5)


@case("A rounded response with a weak slope")
def weak_slope(rng: Generator) -> Analysis:
    """The median of 150 whole numbers.

    The fit is flat and tied in some samples, and not in others.
    """
    x = rng.uniform(0, 2, 150)
    data = {"x": x, "y": np.round(rng.normal(x / 2, 2))}

    def analysis(seed: int) -> pd.DataFrame:  # Percentiles would jump from one tie to the next.
        fit = sample(pmq.ALD("y ~ x", data, 0.5), seed)
        return summarised(fit.idata.posterior["beta"].sel(tau=0.5).values)

    return analysis


@case("A rating scale")
def rating_scale(rng: Generator) -> Analysis:
    """Predictions of a smooth at level 0.9 with `scale="response"`, from 150 ratings between 1 and
    5.
    """
    data = line(rng, rng.normal(2, 1, 150))
    data["y"] = data["y"].round().clip(1, 5)

    def analysis(seed: int) -> pd.DataFrame:
        fit = sample(pmq.ALD("y ~ s(x)", data, 0.9), seed, FEW_DRAWS)
        return fit.predict(pd.DataFrame(ALONG_X), scale="response")

    return analysis


@case("A smooth of a rounded response")
def rounded_smooth(rng: Generator) -> Analysis:
    """The median of 500 rows, rounded to steps of 0.4 times the errors' SD."""
    data = wave(rng, rng.normal(size=500))
    data["y"] = np.round(2.5 * data["y"])
    return predictions(ALONG_X, pmq.ALD, "y ~ s(x)", data, 0.5)


@case("A smooth above a few zeros")
def smooth_above_zeros(rng: Generator) -> Analysis:
    """The 5% quantile and the median of 500 rows, of which about 7% are zero."""
    data = line(rng, rng.normal(0.7, 1, 500))
    data["y"] = data["y"].clip(0)
    at = {"x": [1.5, 1.9]}
    return predictions(at, pmq.ALD, "y ~ s(x)", data, [0.05, 0.5], draws=FEW_DRAWS)


@case("A top-coded income")
def top_coded_income(rng: Generator) -> Analysis:
    """The 95% quantile of 1,000 incomes in whole thousands, of which about 9% are at a ceiling.

    A heap is a limit only if it stands alone, and is not just the last of many steps.
    """
    data = line(rng, rng.normal(size=1000))
    data["y"] = np.round(50 + 20 * data["y"]).clip(upper=102)
    return predictions({"x": [0.1, 0.5]}, pmq.ALD, "y ~ s(x)", data, 0.95, draws=FEW_DRAWS)


# Surveys.


@case("A survey of uneven strata")
def uneven_strata(rng: Generator) -> Analysis:
    """Six PSUs from each of eight strata, which have between 10 and 60 PSUs in the population."""
    stratum, psu = np.divmod(np.arange(480) // 10, 6)
    population = np.array([60, 50, 30, 20, 15, 10, 10, 10])[stratum]
    data = line(rng, rng.normal(size=480)).assign(stratum=stratum, psu=psu, population=population)
    design = pmq.Survey(strata="stratum", psu="psu", fpc="population")
    return coefficients(pmq.ALD, "y ~ x", data, 0.5, survey=design, draws=MANY_DRAWS)


@case("A survey with a few rows missing from each PSU")
def nearly_whole_psus(rng: Generator) -> Analysis:
    """A sample of 19 out of 20 schools.

    The weights show that 33 of each school's 34 pupils answered.
    """
    data = line(rng, rng.normal(size=19 * 33)).assign(school=np.repeat(np.arange(19), 33))
    data["weight"] = 20 / 19 * 34 / 33
    design = pmq.Survey(weights="weight", psu="school", fpc=20)
    return coefficients(pmq.ALD, "y ~ x", data, 0.5, survey=design, draws=MANY_DRAWS)


@case("Jackknife weights for PSUs of uneven size")
def uneven_replicates(rng: Generator) -> Analysis:
    """Replicate weights that each drop one of eight PSUs, which have between 6 and 176 rows."""
    psu = np.repeat(np.arange(8), [6, 8, 10, 40, 60, 80, 120, 176])
    data = line(rng, rng.normal(size=len(psu))).assign(weight=100)
    is_kept = psu[:, None] != np.arange(8)
    design = pmq.Survey(weights="weight", replicates=100 * is_kept * 8 / 7, scale=7 / 8)
    return coefficients(pmq.ALD, "y ~ x", data, 0.5, survey=design, draws=MANY_DRAWS)


# A model written in PyMC.


def adjusted(model: pm.Model, name: str, draws: int, **options: Any) -> Analysis:
    """The analysis that samples a model with NUTS, and adjusts the variable of this name."""

    @cache
    def posterior(seed: int) -> Any:  # The constants enter only the adjustment.
        return pm.sample(
            draws, tune=300, chains=2, cores=1, model=model, random_seed=seed, progressbar=False
        )

    def analysis(seed: int) -> pd.DataFrame:
        valid = pmq.adjust(posterior(seed), model=model, **options)
        return summarised(valid.posterior[name].values)

    return analysis


@case("Your own model with informative priors")
def own_model_with_priors(rng: Generator) -> Analysis:
    """The medians of 12 clinics with 10 to 65 rows each, under a normal prior that shrinks them.

    NUTS takes 800 draws.
    """
    clinic = np.repeat(np.arange(12), np.arange(10, 70, 5))
    y = rng.normal(0, 0.3, 12)[clinic] + rng.normal(size=len(clinic))
    with pm.Model() as model:
        median = pm.Normal("median", 0, 0.3, shape=12)
        pmq.quantile_potential("fit", median[clinic], y, 0.5)
    return adjusted(model, "median", draws=400)


@case("Your own model with few clusters")
def own_model_with_clusters(rng: Generator) -> Analysis:
    """A line at level 0.75, through 200 rows in six clusters. NUTS takes 2,000 draws."""
    data = line(rng, rng.normal(size=200))
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, 5, shape=2)
        quantile = beta[0] + beta[1] * (data["x"].to_numpy() - 1)
        pmq.quantile_potential("fit", quantile, data["y"], 0.75)
    return adjusted(model, "beta", draws=1000, cluster=np.arange(200) % 6)


# Finding a constant in the source, and changing it.


class Definition(NamedTuple):
    """Where a name is assigned: in a module, and perhaps in one of its classes."""

    module: str
    class_name: str | None
    name: str

    def __str__(self) -> str:
        return ".".join(part for part in self if part)

    @property
    def owner(self) -> Any:
        module = import_module(self.module)
        return getattr(module, self.class_name) if self.class_name else module

    @property
    def value(self) -> float:
        return getattr(self.owner, self.name)


def assigned_names(statements: list[ast.stmt]) -> Iterator[str]:
    for statement in statements:
        if isinstance(statement, ast.Assign | ast.AnnAssign):
            for node in ast.walk(statement):
                if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                    yield node.id


@cache
def definitions() -> dict[str, list[Definition]]:
    """Each name that a module or a class of the package assigns, with the places that do so."""
    places = defaultdict(list)
    for folder in SOURCE_FOLDERS:
        for path in sorted((ROOT / folder).rglob("*.py")):
            parts = path.relative_to(ROOT).with_suffix("").parts
            module = ".".join(["pymc_quantile", *parts]).replace(".api.", ".", 1)
            statements = ast.parse(path.read_text()).body
            for name in assigned_names(statements):
                places[name].append(Definition(module, None, name))
            for statement in statements:
                if isinstance(statement, ast.ClassDef):
                    for name in assigned_names(statement.body):
                        places[name].append(Definition(module, statement.name, name))
    return dict(places)


def find(constant: str) -> Definition:
    """The definition of a constant, in whichever module has it.

    If several modules have the name, a prefix chooses among them, as in `module.NAME`.
    """
    name = constant.rpartition(".")[2]
    candidates = definitions().get(name, [])
    if not candidates:
        raise LookupError(f"No module defines {name}. If it was renamed, rename it in {PAGE.name}.")
    if len(candidates) == 1:
        return candidates[0]
    chosen = [each for each in candidates if str(each).endswith(f".{constant}")]
    if len(chosen) != 1:
        places = ", ".join(map(str, candidates))
        raise LookupError(f"{constant} must name exactly one of {places}. Correct {PAGE.name}.")
    return chosen[0]


@contextmanager
def set_to(definition: Definition, value: float) -> Iterator[None]:
    """Give a constant another value, both where it is defined and where it is imported."""
    name = definition.name
    defining_modules = {each.module for each in definitions()[name]}
    importers = [
        module
        for module_name, module in list(sys.modules.items())
        if module_name.startswith("pymc_quantile")
        and module_name not in defining_modules
        and vars(module).get(name) is definition.value
    ]
    with ExitStack() as patches:
        for owner in [definition.owner, *importers]:
            patches.enter_context(patch.object(owner, name, value))
        yield


# Reading the page.


class Constant(NamedTuple):
    """A row of the page."""

    label: str
    definition: Definition
    tried: list[float]


def constant_named(label: str) -> Constant:
    """A constant of the page, with the values at which to try it."""
    definition = find(label)
    value = definition.value
    half = value / 2 if value % 2 else value // 2  # An even count stays an integer.
    return Constant(label, definition, OTHER_TRIALS.get(label, [half, 2 * value]))


def listed_constants() -> dict[str, list[Constant]]:
    """The constants of each case, from the page's rows of a name, a value, a case and a role."""
    listed = defaultdict(list)
    with_cases = PAGE.read_text().split("## Checks of your own model")[0]
    for label, title in re.findall(r"^\| `(.+?)` \| [\d.]+ \| (.+?) \|", with_cases, re.M):
        listed[title].append(constant_named(label))
    if unmatched := listed.keys() ^ CASES.keys():
        raise LookupError(f"These cases are not both here and in {PAGE.name}: {unmatched}.")
    return listed


# Measuring.


class Change(NamedTuple):
    """The largest differences between two analyses."""

    shift: float  # Of an estimate, in standard errors.
    stretch: float  # The log of the ratio of an interval's lengths, with its sign.

    @classmethod
    def between(cls, before: pd.DataFrame, after: pd.DataFrame) -> "Change":
        """Quantities are left out if either interval is withheld or has no length."""
        lengths = np.array([table["upper"] - table["lower"] for table in (before, after)])
        usable = (np.isfinite(lengths) & (lengths > 0)).all(axis=0)
        length_before, length_after = lengths[:, usable]
        moves = (after["estimate"] - before["estimate"]).to_numpy()[usable]
        shifts = np.abs(moves) / length_before * INTERVAL_IN_ERRORS
        return cls.largest(list(map(cls, shifts, np.log(length_after / length_before))))

    @classmethod
    def largest(cls, changes: list["Change"]) -> "Change":
        shift = max((change.shift for change in changes), default=0)
        stretch = max((change.stretch for change in changes), key=abs, default=0)
        return cls(shift, stretch)

    def exceeds(self, other: "Change") -> bool:
        return self.shift > other.shift or abs(self.stretch) > other.stretch


def verdict(trials: list[Change], noise: Change) -> str:
    """Whether any tried value of a constant made a change that is material, and not by chance."""
    material = Change(MATERIAL_SHIFT, MATERIAL_STRETCH)
    clear = Change(*np.maximum(material, CLEAR_MULTIPLE * np.array(noise)))
    if any(trial.exceeds(clear) for trial in trials):
        return "clear"
    # A constant that acts after sampling leaves the draws, and so the estimates, as they were.
    # What it does to an interval is then its own doing, even if another seed would do as much.
    if any(trial.shift < SAME_DRAWS_SHIFT and trial.exceeds(material) for trial in trials):
        return "weak"
    return IDLE


def measure(
    title: str, constants: list[Constant], tables: int
) -> tuple[Change, list[list[Change]]]:
    """A case's Monte Carlo error, and the largest change at each tried value of each constant.

    The error is the root mean square, over the tables, of the change that another seed makes.
    """
    by_chance = []
    by_trial = defaultdict(list)
    for seed in range(tables):
        analysis = CASES[title](np.random.default_rng(seed))
        baseline = analysis(seed)
        by_chance.append(Change.between(baseline, analysis(tables + seed)))
        for label, definition, tried in constants:
            for value in tried:
                with set_to(definition, value):
                    by_trial[label, value].append(Change.between(baseline, analysis(seed)))
    noise = Change(*np.sqrt(np.mean(np.square(by_chance), axis=0)))
    changes = [
        [Change.largest(by_trial[label, value]) for value in tried] for label, _, tried in constants
    ]
    return noise, changes


def report(title: str, constants: list[Constant], tables: int) -> list[str]:
    """Print a case's table, and return the constants that move nothing in it."""
    with caught_warnings():
        noise, changes = measure(title, constants, tables)
    print(f"\n### {title}")
    heading("Constant", "Tried", "Shift", "Length", "Verdict")
    idle = []
    for constant, trials in zip(constants, changes, strict=True):
        outcome = verdict(trials, noise)
        if outcome == IDLE:
            idle.append(constant.label)
        row(
            constant.label,
            ", ".join(f"{value:g}" for value in constant.tried),
            ", ".join(f"{trial.shift:.2f}" for trial in trials),
            ", ".join(f"{np.exp(trial.stretch):.2f}" for trial in trials),
            outcome,
        )
    row("Another seed", "", f"{noise.shift:.2f}", f"{np.exp(noise.stretch):.2f}", "")
    return idle


def main() -> None:
    parser = replications.arguments(__doc__)
    parser.set_defaults(replications=4)
    options = parser.parse_args()
    logging.getLogger("pymc").setLevel(logging.ERROR)
    idle = []
    for title, constants in listed_constants().items():
        if re.search(options.pattern, title):
            idle += report(title, constants, options.replications)
    if idle:
        sys.exit(f"\nFind a case for each of these constants, or delete it: {', '.join(idle)}.")


if __name__ == "__main__":
    main()
