"""What a fit says of rows: quantiles, marginal effects, distributions and shortfalls.

Each public function here does the work of the method of `Fit` that has its name, and whose
docstring describes the arguments. The first argument is the fit's parts.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from pymc_quantile.adjustments.checks.rows import thin_tails
from pymc_quantile.engine.arrays import Array, as_floats, flag, probability, whole_number
from pymc_quantile.engine.data.design import ROW_WEIGHT, NewRows
from pymc_quantile.engine.data.sampling import WEIGHTS
from pymc_quantile.engine.levels import as_levels, side_of
from pymc_quantile.engine.limits import require_few_coefficients, require_storable
from pymc_quantile.engine.stack import draws_of
from pymc_quantile.engine.tables.table import as_frame, require_same_order
from pymc_quantile.engine.warning import warn
from pymc_quantile.extensions.imputation.margins import over_tables
from pymc_quantile.extensions.series.future import Future
from pymc_quantile.extensions.series.paths import paths
from pymc_quantile.fit_parts import FitParts
from pymc_quantile.inference.percentiles import percentile_interval
from pymc_quantile.inference.summary import symmetric_interval
from pymc_quantile.inference.withheld import Withheld
from pymc_quantile.prediction import checks
from pymc_quantile.prediction.centiles import Centiles, beyond_limits
from pymc_quantile.prediction.distribution import paired
from pymc_quantile.prediction.intervals import outer_levels, prediction_interval
from pymc_quantile.prediction.lines import among_missing, require_enough_levels, require_wide_levels
from pymc_quantile.prediction.margins import Averaged
from pymc_quantile.prediction.predictor import Predictor
from pymc_quantile.prediction.scale import require_formula_scale
from pymc_quantile.prediction.shortfall import ExpectedShortfall, MeanExcess, of_law
from pymc_quantile.prediction.simulation import over_histories, simulated


def predict(
    fit: FitParts,
    predictor: Predictor,
    data: Any,
    quantiles: Any,
    prob: float,
    monotone: bool,
    latent: bool,
) -> pd.DataFrame:
    """The conditional quantiles of new rows, or of the fitted ones, with their intervals."""
    if quantiles is not None:
        tau = predictor.scale.levels(np.sort(as_levels(quantiles)))
        if np.isin(tau, fit.layout.tau).all():  # They are sorted among all the fitted levels.
            predictor = predictor._replace(reported=np.searchsorted(fit.layout.tau, tau))
        else:
            predictor = _at_levels(fit, predictor, tau)
    censored = not flag(latent, "latent")
    critical = fit.layout.critical(prob)
    monotone = flag(monotone, "monotone")
    if data is None:
        return predictor.predict_fitted(fit.rows, censored, critical, monotone)
    return predictor.predict(data, censored, critical, monotone)


def predict_interval(
    fit: FitParts, predictor: Predictor, data: Any, coverage: float, calibration: Any
) -> pd.DataFrame:
    """An interval for a new response in each row."""
    coverage = probability(coverage, "coverage")
    if fit.distribution is not None:
        is_calibrated = calibration is not None
        predictor = _at_levels(fit, predictor, outer_levels(coverage), quiet=is_calibrated)
    return prediction_interval(predictor, data, coverage, calibration)


def _at_levels(fit: FitParts, predictor: Predictor, tau: Array, quiet: bool = False) -> Predictor:
    """A predictor of the levels `tau`, which need not have been fitted.

    A tail or a law has coefficients at any level, and any other fit interpolates. If `quiet`, a
    law's levels that have few rows beyond them give no warning.
    """
    layout = fit.layout
    if np.isin(tau, layout.tau).all():
        return predictor.select(np.searchsorted(layout.tau, tau))
    if excess := predictor.excess:
        excess.require_reach(tau, predictor.scale)
        require_few_coefficients(len(tau), len(layout.terms))
        return predictor.with_draws(tau, excess.beta(tau))
    if fit.distribution is None:
        fitted_levels = predictor.scale.levels(layout.tau)
        require_enough_levels(fitted_levels, "To predict at others")
        require_few_coefficients(len(tau), 1)
        warn(checks.levels_beyond(predictor.scale.levels(tau), fitted_levels))
        return predictor._replace(between=tau)

    require_few_coefficients(len(tau), len(layout.terms))
    theta = np.concatenate(fit.groups["posterior"]["theta"].values)
    beta = fit.distribution.law.curve(tau) @ fit.distribution.to_summaries @ theta
    if (record := fit.rows.record) and not quiet:
        needs = record.likelihood.needs
        warn(thin_tails(replace(record.equations, tau=tau), needs.rows, needs.advice))
    return predictor.with_draws(tau, beta)


def marginal_effects(
    fit: FitParts, variables: str | Sequence[str] | None, by: str | None, prob: float, scale: str
) -> pd.DataFrame:
    """How each quantile moves with columns of the data, on average over the fitted rows."""
    critical = fit.layout.critical(prob)
    effects, draws, withheld = over_tables(_averaged_rows(fit, scale), variables, by)
    columns = symmetric_interval(effects["estimate"], effects["se"], critical)
    if draws is None:
        z = (effects["estimate"] / effects["se"]).fillna(0)
    else:
        columns |= percentile_interval(draws, critical)
        z = fit.draws.z_scores(draws, effects["se"].to_numpy())
    columns["p_value"] = fit.draws.p_values(z)
    table = pd.DataFrame(withheld.applied(columns), effects.index)
    return table.rename_axis(columns=effects.columns.name)


def _averaged_rows(fit: FitParts, scale: str) -> Averaged:
    """The rows that a fit kept for averages, with their weights."""
    design = fit.design
    record = fit.rows.record
    rows = design.averaged or design.sample
    fitted_count = len(record.equations.y) if record else np.inf
    if fit.layout.imputations:
        fitted_count = fit.report.model.rows.used
    if ROW_WEIGHT not in rows.columns and any(key in design.arguments for key in WEIGHTS):
        # A file of format 3 or less has its weights only in the record of its rows.
        if not record or rows.size != fitted_count:
            raise ValueError(
                "This fit was saved by an early release, without the weights that an average "
                "over its rows needs. Fit it again."
            )
        rows = rows._replace(columns=rows.columns | {ROW_WEIGHT: record.equations.weights[0]})
    unsampled_share = max(1 - rows.size / fitted_count, 0)
    return Averaged(fit.predictor(scale, effects=False), rows, unsampled_share)


def cdf(fit: FitParts, data: Any, y: Any, scale: str, latent: bool) -> Array:
    """The chance of a response at or below `y`, on average over any imputed histories."""
    predictors = fit.predictor(scale).by_history()
    chances = [_cdf(fit, predictor, data, y, latent) for predictor in predictors]
    return np.sum(chances, axis=0) / len(chances)


def _cdf(fit: FitParts, predictor: Predictor, data: Any, y: Any, latent: bool) -> Array:
    if not (fit.distribution or predictor.excess) and len(fit.layout.tau) < 2:
        raise ValueError("cdf needs several levels, and this fit has one. Fit more, or use LID.")
    rows, values = _rows_and_values(predictor, data, y, latent)
    or_equal = not predictor.scale.falls
    if predictor.excess:
        below = _unless_withheld(predictor.excess.cdf(rows.X, values), predictor, rows, values)
    elif fit.distribution is None:
        below = Centiles.of(predictor, rows).cdf(values, or_equal)
    else:
        none_below, all_below = beyond_limits(rows, values, or_equal)
        uncensored = fit.distribution.cdf(fit.predictive_draws, rows.X, values)
        uncensored = _unless_withheld(uncensored, predictor, rows, values)
        below = np.select([np.isnan(uncensored), none_below, all_below], [np.nan, 0, 1], uncensored)
    return below if or_equal else 1 - below


def density(fit: FitParts, data: Any, y: Any, scale: str, latent: bool) -> Array:
    """The predictive density at `y`, on average over any imputed histories."""
    predictors = fit.predictor(scale).by_history()
    heights = [_density(fit, predictor, data, y, latent) for predictor in predictors]
    return np.sum(heights, axis=0) / len(heights)


def _density(fit: FitParts, predictor: Predictor, data: Any, y: Any, latent: bool) -> Array:
    law = fit.required_law("density")
    rows, values = _rows_and_values(predictor, data, y, latent)
    within_limits = ~np.logical_or(*beyond_limits(rows, values, or_equal=True))
    jacobian = predictor.scale.stretch(as_floats(y, "y"))
    heights = law.density(fit.predictive_draws, rows.X, values)
    return _unless_withheld(heights, predictor, rows, values) * within_limits * jacobian


def _rows_and_values(
    predictor: Predictor, data: Any, y: Any, latent: bool
) -> tuple[NewRows, Array]:
    """The encoded rows of `data`, and the responses `y` on the formula's scale."""
    require_same_order({"the data": data, "y": y})
    rows = predictor.checked_rows(data, flag(latent, "latent"))
    values = as_floats(y, "y")
    if predictor.scale.response is None:
        require_formula_scale(predictor.design.response, values)
    return rows, predictor.scale.fitted(values)


def _unless_withheld(answers: Array, predictor: Predictor, rows: NewRows, y: Array) -> Array:
    """A law's answers at the values y, with NaN for those beside a withheld quantile."""
    if predictor.withheld is None:
        return answers
    unknown = among_missing(predictor.quantiles(rows), *paired(y, len(rows.X)))
    return np.where(unknown, np.nan, answers)


def simulate(
    fit: FitParts, predictor: Predictor, data: Any, draws: int, latent: bool, random_seed: Any
) -> Array:
    """New responses (draws, rows) from the posterior predictive distribution."""
    rng = np.random.default_rng(random_seed)
    if predictor.excess:
        raise ValueError("Tail describes one tail alone, so it cannot simulate. Use ALD or LID.")
    frame = as_frame(data)
    law = fit.distribution
    if law is None:
        levels = predictor.scale.levels(fit.layout.tau)
        require_enough_levels(levels, "To simulate")
        require_wide_levels(levels)
    require_storable(whole_number(draws, "draws"), max(len(frame), 1), "rows")
    coefficients = fit.predictive_draws
    picks = rng.integers(len(coefficients), size=draws)
    latent = flag(latent, "latent")

    def responses(predictor: Predictor, picks: Array) -> Array:
        if future := Future.of(predictor.design, frame):
            return paths(predictor, future, law, coefficients, picks, latent, rng)
        rows = predictor.checked_rows(frame, latent)
        return simulated(predictor, rows, law, coefficients, picks, rng)

    return over_histories(predictor._replace(support=fit.layout.support), picks, responses)


def shortfall(fit: FitParts, data: Any, quantiles: Any, prob: float, scale: str) -> pd.DataFrame:
    """The mean of the response beyond each quantile of each row, with its interval."""
    predictor = fit.predictor(scale)
    critical = fit.layout.critical(prob)
    units = predictor.scale
    tau = fit.layout.tau if quantiles is None else units.levels(np.sort(as_levels(quantiles)))
    if units.falls:  # The mean above a median is then the mean below it.
        tau = np.where(tau == 0.5, np.nextafter(0.5, 0), tau)
    if not (predictor.excess or fit.distribution):
        _require_regression_of_excesses(fit)
    if data is None:
        rows = predictor.table_rows(fit.rows, True, "shortfall() without data")
    else:
        predictor.require_observed_lags(data, "A shortfall")
        rows = predictor.checked_rows(data, latent=False)

    by_level = _shortfalls(fit, predictor, rows, tau, critical)
    estimate, se, *ends, heavy = (
        np.array(part)[units.order] for part in zip(*by_level, strict=True)
    )
    levels = units.levels(tau.round(12))
    warn(checks.no_mean(levels[heavy]))
    columns = {
        "estimate": estimate,
        "se": se,
        "lower": np.minimum(*ends),
        "upper": np.maximum(*ends),
    }
    withheld = _withheld_shortfalls(fit, predictor, rows, tau)
    columns = Withheld(*(mask.T[units.order] for mask in withheld)).applied(columns)
    if predictor.support is not None:
        support = np.sort(units.recorded(predictor.support))
        for name in ("estimate", "lower", "upper"):
            columns[name] = columns[name].clip(*support)
    index = pd.MultiIndex.from_product([rows.index.to_flat_index(), levels], names=["row", "tau"])
    return pd.DataFrame({name: values.T.ravel() for name, values in columns.items()}, index)


def _shortfalls(
    fit: FitParts, predictor: Predictor, rows: NewRows, tau: Array, critical: float
) -> list[ExpectedShortfall]:
    """Each level's shortfalls: from a tail, from a law, or else by regressing the excesses."""
    units = predictor.scale
    chance = ndtr(-critical)
    if excess := predictor.excess:
        excess.require_reach(tau, units)
        return [excess.shortfall(rows.X, level, units, chance) for level in tau]
    if law := fit.distribution:
        theta = draws_of(fit.groups["posterior"], "theta")
        limits = np.array([rows.lower, rows.upper])
        X = np.where(law.usable(theta, rows.X)[:, None], rows.X, np.nan)
        return [of_law(law, theta, X, limits, level, units, chance) for level in tau]

    equations = fit.rows.required("A shortfall").equations
    at_levels = _at_levels(fit, predictor, tau.round(12))
    fitted = at_levels.estimates(predictor.fitted_rows(fit.rows, False, "A shortfall")).T
    means = [MeanExcess.of(equations, *pair) for pair in zip(fitted, tau, strict=True)]
    counts = np.array([mean.rows for mean in means])[units.order]
    few = np.array([mean.has_few_rows for mean in means])[units.order]
    warn(checks.few_in_shortfall(units.levels(tau.round(12))[few], counts[few]))
    warn(checks.no_scale(np.any([rows.X @ mean.coefficients <= 0 for mean in means], axis=0)))
    pairs = zip(means, at_levels.estimates(rows).T, strict=True)
    return [mean.at(rows.X, quantile, units, critical) for mean, quantile in pairs]


def _withheld_shortfalls(
    fit: FitParts, predictor: Predictor, rows: NewRows, tau: Array
) -> Withheld:
    """What is withheld of the shortfalls (n, k). A law's rests on every level beyond it."""
    fitted_levels = fit.layout.tau
    levels = tau.round(12)
    withheld = predictor.withheld_at(rows, levels)
    if predictor.excess or fit.distribution:
        sides = np.array([side_of(level) for level in tau])
        beyond = sides * (fitted_levels[:, None] - levels) > 0
        pairs = zip(withheld, predictor.withheld_at(rows), strict=True)
        withheld = Withheld(*(at_level | (at_fitted @ beyond) for at_level, at_fitted in pairs))
    else:
        withheld.intervals[:, (levels < fitted_levels[0]) | (levels > fitted_levels[-1])] = True
    withheld.estimates[np.isnan(rows.X).any(axis=1)] = True
    return withheld


def _require_regression_of_excesses(fit: FitParts) -> None:
    """Raise a ValueError unless least squares on the fit's terms can give the mean excess."""
    record = fit.rows.required("A shortfall")
    rows = record.equations
    refusals = {
        f"from {fit.report.title}. Use Tail": record.kind == "joint",
        "with instruments": rows.instruments is not None,
        "with group effects. Write the groups as a category": fit.effects is not None,
        "with a smooth. Use a spline of fixed size, such as bs(x, df=4)": bool(rows.smooths),
        "with a censored response. Use LID": rows.censored or not rows.seen.all(),
    }
    for reason, applies in refusals.items():
        if applies:
            raise ValueError(f"There is no shortfall {reason}.")
