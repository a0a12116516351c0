"""The work behind `Fit.predict`, `marginal_effects`, `cdf`, `simulate`, `shortfall` and others.

Each public function here does the work of the method of `Fit` that has its name, and whose
docstring describes the arguments. The first argument is a `FitParts`, which has the fit's draws,
its formula and its rows.

Fits answer in three ways. An LID (linearly interpolated density) fit has a law, `fit.distribution`,
which is a whole conditional distribution with parameters theta. A `Tail` fit has a distribution for
the excesses beyond a threshold, `predictor.excess`. Any other fit has only its quantile levels, and
interpolates.

The formula's scale is that of its left side, such as log(y). A number is withheld if the fit's
warnings say that the data cannot settle it. If a time series was imputed, each imputed table gives
its own history, which holds the past values that the lags of new rows read.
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
from pymc_quantile.extensions.imputation.margins import pooled_marginal_effects
from pymc_quantile.extensions.series.checks import unknown_lags_in
from pymc_quantile.extensions.series.horizon import Horizon
from pymc_quantile.extensions.series.paths import simulate_paths
from pymc_quantile.extensions.series.scores import DrawnModel
from pymc_quantile.fit_parts import FitParts
from pymc_quantile.inference.percentiles import percentile_interval
from pymc_quantile.inference.summary import symmetric_interval
from pymc_quantile.inference.withheld import Withheld
from pymc_quantile.prediction import checks
from pymc_quantile.prediction.centiles import Centiles, beyond_limits, less_offset
from pymc_quantile.prediction.distribution import paired
from pymc_quantile.prediction.intervals import outer_levels, prediction_interval
from pymc_quantile.prediction.lines import among_missing, require_enough_levels, require_wide_levels
from pymc_quantile.prediction.margins import MarginalEffects
from pymc_quantile.prediction.predictor import Predictor
from pymc_quantile.prediction.scale import require_formula_scale
from pymc_quantile.prediction.shortfall import ExpectedShortfall, MeanExcess, shortfall_of_law
from pymc_quantile.prediction.simulation import over_histories, simulate_responses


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
    predictor = predictor.before_censoring(latent)
    if quantiles is not None:
        tau = predictor.scale.levels(np.sort(as_levels(quantiles)))
        if np.isin(tau, fit.layout.tau).all():
            # Every fitted level is predicted and sorted first, so that the answer at one level
            # does not depend on which others were asked for.
            predictor = predictor._replace(reported=np.searchsorted(fit.layout.tau, tau))
        else:
            predictor = _at_levels(fit, predictor, tau)
    censored = not flag(latent, "latent")
    critical = fit.layout.critical(prob)
    monotone = flag(monotone, "monotone")
    if data is None:
        return predictor.predict_fitted(fit.rows, censored, critical, monotone)
    warn(unknown_lags_in(fit.design, data))
    return predictor.predict(data, censored, critical, monotone)


def predict_interval(
    fit: FitParts, predictor: Predictor, data: Any, coverage: float, calibration: Any
) -> pd.DataFrame:
    """A prediction interval for a new response in each row."""
    coverage = probability(coverage, "coverage")
    if fit.distribution is not None:
        is_calibrated = calibration is not None
        predictor = _at_levels(fit, predictor, outer_levels(coverage), quiet=is_calibrated)
    warn(unknown_lags_in(fit.design, data))
    return prediction_interval(predictor, data, coverage, calibration)


def _at_levels(fit: FitParts, predictor: Predictor, tau: Array, quiet: bool = False) -> Predictor:
    """A predictor of the quantile levels `tau`, which need not have been fitted.

    `Tail` and LID fits have coefficients at any level, and other fits interpolate. Unless `quiet`,
    an LID fit warns of levels that have few rows beyond them.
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
    record = fit.rows.record
    if record and not quiet:
        needs = record.likelihood.needs
        warn(thin_tails(replace(record.equations, tau=tau), needs.rows, needs.advice))
    return predictor.with_draws(tau, beta)


def marginal_effects(
    fit: FitParts, variables: str | Sequence[str] | None, by: str | None, prob: float, scale: str
) -> pd.DataFrame:
    """How each quantile moves with columns of the data, on average over the fitted rows."""
    critical = fit.layout.critical(prob)
    effects, draws, withheld = pooled_marginal_effects(_averaged_rows(fit, scale), variables, by)
    columns = symmetric_interval(effects["estimate"], effects["se"], critical)
    if draws is None:
        z = (effects["estimate"] / effects["se"]).fillna(0)
    else:
        columns |= percentile_interval(draws, critical)
        z = fit.draws.z_scores(draws, effects["se"].to_numpy())
    columns["p_value"] = np.where(effects["is_one_sided"], np.nan, fit.draws.p_values(z))
    table = pd.DataFrame(withheld.applied(columns), effects.index)
    return table.rename_axis(columns=effects.columns.name)


def _averaged_rows(fit: FitParts, scale: str) -> MarginalEffects:
    """The rows that a fit stored for averaging its marginal effects, with their weights."""
    design = fit.design
    record = fit.rows.record
    rows = design.averaged or design.sample
    fitted_count = len(record.equations.y) if record else np.inf
    if fit.layout.imputations:
        fitted_count = fit.report.model.rows.used
    if ROW_WEIGHT not in rows.columns and any(key in design.arguments for key in WEIGHTS):
        # A fit that was saved in format 3 or earlier has its weights only in `record`, the rows
        # that its likelihood saw.
        if not record or rows.size != fitted_count:
            raise ValueError(
                "This fit was saved by an early release, without the weights that an average "
                "over its rows needs. Fit it again."
            )
        rows = rows._replace(columns=rows.columns | {ROW_WEIGHT: record.equations.weights[0]})
    unsampled_share = max(1 - rows.size / fitted_count, 0)
    return MarginalEffects(fit.predictor(scale, effects=False), rows, unsampled_share)


def cdf(fit: FitParts, data: Any, y: Any, scale: str, latent: bool) -> Array:
    """The chance of a response at or below `y`, on average over any imputed histories."""
    predictors = fit.predictor(scale).before_censoring(latent).by_history()
    warn(unknown_lags_in(fit.design, data))
    chances = [_cdf(fit, predictor, data, y, latent) for predictor in predictors]
    return np.sum(chances, axis=0) / len(chances)


def _cdf(fit: FitParts, predictor: Predictor, data: Any, y: Any, latent: bool) -> Array:
    """The chance of a response at or below `y`, given one history of any lags."""
    if not (fit.distribution or predictor.excess) and len(fit.layout.tau) < 2:
        raise ValueError("cdf needs several levels, and this fit has one. Fit more, or use LID.")
    rows, values = _rows_and_values(predictor, data, y, latent)
    # For a decreasing transform g, P(Y <= y) = 1 - P(g(Y) < g(y)), with a strict inequality.
    or_equal = not predictor.scale.is_decreasing
    if predictor.excess:
        below = predictor.excess.cdf(rows.X, less_offset(values, rows))
        below = _unless_withheld(below, predictor, rows, values)
    elif fit.distribution is None:
        below = Centiles.of(predictor, rows).cdf(values, or_equal)
    else:
        none_below, all_below = beyond_limits(rows, values, or_equal)
        uncensored = fit.distribution.cdf(fit.predictive_draws, rows.X, less_offset(values, rows))
        uncensored = _unless_withheld(uncensored, predictor, rows, values)
        below = np.select([np.isnan(uncensored), none_below, all_below], [np.nan, 0, 1], uncensored)
    return below if or_equal else 1 - below


def density(fit: FitParts, data: Any, y: Any, scale: str, latent: bool) -> Array:
    """The predictive density at `y`, on average over any imputed histories."""
    predictors = fit.predictor(scale).before_censoring(latent).by_history()
    warn(unknown_lags_in(fit.design, data))
    heights = [_density(fit, predictor, data, y, latent) for predictor in predictors]
    return np.sum(heights, axis=0) / len(heights)


def _density(fit: FitParts, predictor: Predictor, data: Any, y: Any, latent: bool) -> Array:
    """The density at `y` given one history of any lags. It is zero beyond the censoring limits."""
    law = fit.required_law("density")
    rows, values = _rows_and_values(predictor, data, y, latent)
    within_limits = ~np.logical_or(*beyond_limits(rows, values, or_equal=True))
    jacobian = predictor.scale.stretch(as_floats(y, "y"))
    heights = law.density(fit.predictive_draws, rows.X, less_offset(values, rows))
    return _unless_withheld(heights, predictor, rows, values) * within_limits * jacobian


def _rows_and_values(
    predictor: Predictor, data: Any, y: Any, latent: bool
) -> tuple[NewRows, Array]:
    """Encode the rows of `data`, and convert the responses `y` to the formula's scale."""
    require_same_order({"the data": data, "y": y})
    rows = predictor.checked_rows(data, flag(latent, "latent"))
    values = as_floats(y, "y")
    if predictor.scale.response is None:
        require_formula_scale(predictor.design.response, values)
    return rows, predictor.scale.fitted(values)


def _unless_withheld(answers: Array, predictor: Predictor, rows: NewRows, y: Array) -> Array:
    """Set a cdf or density to NaN at the values y that lie next to a withheld quantile."""
    if predictor.withheld is None:
        return answers
    unknown = among_missing(predictor.quantiles(rows), *paired(y, len(rows.X)))
    return np.where(unknown, np.nan, answers)


def simulate(
    fit: FitParts, predictor: Predictor, data: Any, draws: int, latent: bool, random_seed: Any
) -> Array:
    """New responses (draws, rows) from the posterior predictive distribution."""
    rng = np.random.default_rng(random_seed)
    predictor = predictor.before_censoring(latent)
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
        if horizon := Horizon.of(predictor.design, frame):
            drawn = DrawnModel(predictor, law, coefficients, picks)
            return simulate_paths(drawn, horizon, fit.effects, latent, rng)
        rows = predictor.checked_rows(frame, latent)
        return simulate_responses(predictor, rows, law, coefficients, picks, rng)

    return over_histories(predictor._replace(support=fit.layout.support), picks, responses)


def shortfall(fit: FitParts, data: Any, quantiles: Any, prob: float, scale: str) -> pd.DataFrame:
    """The expected shortfall: each row's mean response beyond each quantile, with its interval."""
    predictor = fit.predictor(scale)
    critical = fit.layout.critical(prob)
    units = predictor.scale
    tau = fit.layout.tau if quantiles is None else units.levels(np.sort(as_levels(quantiles)))
    if units.is_decreasing:
        # A median's shortfall is the mean above it, which a decreasing transform puts below it.
        # A level just under one half selects that side, and rounding later restores the level.
        tau = np.where(tau == 0.5, np.nextafter(0.5, 0), tau)
    if not (predictor.excess or fit.distribution):
        _require_regression_of_excesses(fit)
    if data is None:
        rows = predictor.table_rows(fit.rows, censored=True, purpose="shortfall() without data")
    else:
        predictor.require_observed_lags(data, "A shortfall")
        warn(unknown_lags_in(fit.design, data))
        rows = predictor.checked_rows(data, latent=False)

    by_level = _shortfalls(fit, predictor, rows, tau, critical)
    estimate, se, one_end, other_end, may_lack_mean = (
        np.array(field)[units.order] for field in zip(*by_level, strict=True)
    )
    levels = units.levels(tau.round(12))
    warn(checks.no_mean(levels[may_lack_mean]))
    columns = {
        "estimate": estimate,
        "se": se,
        "lower": np.minimum(one_end, other_end),
        "upper": np.maximum(one_end, other_end),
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
    """The rows' shortfalls at each level: from a `Tail` or LID distribution, or by regression."""
    units = predictor.scale
    tail_probability = ndtr(-critical)
    if excess := predictor.excess:
        excess.require_reach(tau, units)
        return [excess.shortfall(rows, level, units, tail_probability) for level in tau]
    if law := fit.distribution:
        theta = draws_of(fit.groups["posterior"], "theta")
        rows = rows._replace(X=np.where(law.usable(theta, rows.X)[:, None], rows.X, np.nan))
        return [shortfall_of_law(law, theta, rows, level, units, tail_probability) for level in tau]
    return _shortfalls_by_regression(fit, predictor, rows, tau, critical)


def _shortfalls_by_regression(
    fit: FitParts, predictor: Predictor, rows: NewRows, tau: Array, critical: float
) -> list[ExpectedShortfall]:
    """The rows' shortfalls at each level, by regressing the fitted rows' excesses on the terms."""
    units = predictor.scale
    equations = fit.rows.required("A shortfall").equations
    at_levels = _at_levels(fit, predictor, tau.round(12))
    fitted_rows = predictor.fitted_rows(fit.rows, censored=False, purpose="A shortfall")
    fitted_rows = fitted_rows._replace(given_offset=None)  # The equations' responses lack it too.
    regressions = [
        MeanExcess.of(equations, quantiles, level)
        for quantiles, level in zip(at_levels.estimates(fitted_rows).T, tau, strict=True)
    ]

    counts = np.array([regression.rows_beyond for regression in regressions])[units.order]
    too_few = np.array([regression.has_few_rows for regression in regressions])[units.order]
    warn(checks.few_in_shortfall(units.levels(tau.round(12))[too_few], counts[too_few]))
    not_positive = [rows.X @ regression.coefficients <= 0 for regression in regressions]
    warn(checks.no_scale(np.any(not_positive, axis=0)))
    return [
        regression.at(rows.X, quantiles, units, critical)
        for regression, quantiles in zip(regressions, at_levels.estimates(rows).T, strict=True)
    ]


def _withheld_shortfalls(
    fit: FitParts, predictor: Predictor, rows: NewRows, tau: Array
) -> Withheld:
    """Mark the shortfalls (rows, levels) whose estimates or intervals are withheld.

    Every shortfall needs its own quantile. In a `Tail` or LID fit it also needs every fitted level
    beyond that one. In any other fit, a level outside the fitted range has no interval.
    """
    fitted_levels = fit.layout.tau
    levels = tau.round(12)
    withheld = predictor.withheld_at(rows, levels)
    if predictor.excess or fit.distribution:
        sides = np.array([side_of(level) for level in tau])
        is_beyond = sides * (fitted_levels[:, None] - levels) > 0
        at_fitted = predictor.withheld_at(rows)
        withheld = Withheld(
            withheld.estimates | (at_fitted.estimates @ is_beyond),
            withheld.intervals | (at_fitted.intervals @ is_beyond),
        )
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
