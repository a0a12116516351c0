"""Estimates with their standard errors and intervals: summaries, covariances and contrasts.

There are p terms at each of L quantile levels. A flat array of length L p lists the first level's
terms, then the second's, and so on. Where a fit's warnings say that the data cannot settle a
number, it is withheld: an estimate shows as NaN, and an interval as unbounded.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtr

from pymc_quantile.engine.arrays import Array, flag
from pymc_quantile.engine.stack import sampled_posterior
from pymc_quantile.inference import bands, percentiles
from pymc_quantile.inference.draws import JointDraws
from pymc_quantile.inference.layout import Layout

NORMAL_IQR = 1.349  # The interquartile range of a normal distribution is this many SDs.


def summary_table(
    draws: JointDraws,
    prob: float,
    se: str,
    simultaneous: bool,
    p_values: bool,
    further_columns: Mapping[str, Array],
) -> pd.DataFrame:
    """The table of `Estimates.summary`, with a row for every coefficient, even a smooth's.

    Any `further_columns`, such as the sampler's diagnostics, are placed after the interval.
    """
    if se not in ("sd", "iqr"):
        raise ValueError(f'se must be "sd" or "iqr", not {se!r}.')
    layout = draws.layout
    standard_errors = draws.standard_errors
    if se == "iqr":
        quartiles = np.quantile(draws.flat, [0.25, 0.75], axis=0)
        standard_errors = np.ptp(quartiles, axis=0) / NORMAL_IQR

    missing_information, df = _missing_information_and_df(layout, None, draws.standard_errors)
    critical = layout.critical(prob, df)
    z = draws.z_scores(draws.flat, standard_errors)
    p_value = draws.p_values(z, df)
    if flag(simultaneous, "simultaneous") and len(layout.tau) > 1:
        critical, p_value = _simultaneous_over_levels(draws, z, prob)

    columns = symmetric_interval(draws.estimate, standard_errors, critical)
    if layout.by_percentiles:
        columns |= percentiles.percentile_interval(draws.flat, critical)
    columns |= further_columns
    if missing_information is not None:
        columns |= {"df": df, "missing_information": missing_information}
    if flag(p_values, "p_values"):
        columns["p_value"] = np.where(layout.rules_out_zero(np.eye(len(z))), np.nan, p_value)
    return pd.DataFrame(draws.withheld.flat().applied(columns), layout.index)


def sampling_columns(draws: JointDraws) -> dict[str, Array]:
    """The posterior SD, ESS and R-hat of the sampler's draws, before any correction of spread."""
    sampled = sampled_posterior(draws.groups).variables["beta"].values.reshape(draws.flat.shape)
    size = len(draws.estimate)
    diagnostics = draws.report.diagnostics
    return {
        "posterior_sd": sampled.std(axis=0, ddof=1),
        "ess": diagnostics.ess[:size],
        "r_hat": diagnostics.r_hat[:size],
    }


def without_smooths(table: pd.DataFrame, draws: JointDraws) -> pd.DataFrame:
    """Drop the basis coefficients of any smooths from a summary, since they mean nothing alone."""
    is_linear = draws.terms.linear
    if is_linear.all():
        return table
    table = table[np.tile(is_linear, len(draws.layout.tau))]
    return table.set_axis(table.index.remove_unused_levels())


def covariance_table(draws: JointDraws) -> pd.DataFrame:
    """The covariance across all levels and terms, with NaN for coefficients that are withheld."""
    covariance = draws.gaussian.scale @ draws.gaussian.scale.T
    withheld = draws.withheld.either.ravel()
    covariance[withheld] = np.nan
    covariance[:, withheld] = np.nan
    return pd.DataFrame(covariance, draws.layout.index, draws.layout.index)


def linear_contrast(
    draws: JointDraws, weights: Mapping[tuple[float, str], float], prob: float
) -> pd.Series:
    """The estimate, standard error, interval and p-value of a weighted sum of coefficients."""
    layout = draws.layout
    vector = draws.terms.contrast(weights)
    if np.isnan(vector).any():  # The contrast needs a term that the fit dropped.
        return pd.Series(np.nan, ["estimate", "se", "lower", "upper", "p_value"])

    se = np.linalg.norm(vector @ draws.gaussian.scale)
    _, df = _missing_information_and_df(layout, vector, se)
    result = symmetric_interval(vector @ draws.estimate, se, layout.critical(prob, df))
    contrast_draws = percentiles.combined(draws.flat, vector[None])
    if layout.by_percentiles:
        result["estimate"] = percentiles.combined(draws.estimate[None], vector[None]).item()
        ends = percentiles.percentile_interval(contrast_draws, layout.critical(prob))
        result |= {name: end.item() for name, end in ends.items()}
    result["p_value"] = draws.p_values(draws.z_scores(contrast_draws, se).item(), df)
    if layout.rules_out_zero(vector[None]).item():
        result["p_value"] = np.nan
    return pd.Series(draws.withheld.of_contrast(vector).applied(result), dtype=float)


def symmetric_interval(estimate: Array, se: Any, critical: Any) -> dict[str, Any]:
    """The columns of a table for the interval `estimate +- critical * se`."""
    margin = critical * se
    return {"estimate": estimate, "se": se, "lower": estimate - margin, "upper": estimate + margin}


def _missing_information_and_df(layout: Layout, weights: Array | None, se: Any) -> tuple[Any, Any]:
    """The fraction of missing information and the degrees of freedom, given a standard error.

    Both are for the contrast with these `weights` (L p,), or for each estimate if there are none.
    The fraction is None unless the result combines imputed tables.
    """
    if layout.imputations is None:
        return None, layout.df
    missing_information, df = layout.imputations.of(weights, se)
    if layout.is_resampled:
        df = np.full_like(df, np.inf)
    return missing_information, df


def simultaneous_prob(draws: JointDraws, positions: Array, prob: float) -> float:
    """The coverage that each of some intervals needs, if all are to hold with chance `prob`.

    `positions` are those of their coefficients among the L p.
    """
    positions = positions[~draws.withheld.either.ravel()[positions]]
    if not positions.size:
        return prob
    critical = np.quantile(_largest_scores(draws, positions), prob)
    return max(float(1 - 2 * stdtr(draws.layout.df, -critical)), prob)


def _largest_scores(draws: JointDraws, positions: Array) -> Array:
    """Draws of the largest |z| among the coefficients at some positions, were all of them zero."""
    if draws.layout.by_percentiles and draws.layout.threshold is None:
        return percentiles.largest_scores(draws.flat[:, positions])
    return bands.largest_errors(draws.errors, draws.gaussian.scale[positions])


def _simultaneous_over_levels(draws: JointDraws, z: Array, prob: float) -> tuple[Array, Array]:
    """Critical values and p-values (L p,) that allow for looking at every level of each term.

    They come from the distribution of a term's largest |z| over its levels, and are never smaller
    than the pointwise ones.
    """
    layout = draws.layout
    has_interval = ~draws.withheld.either.ravel()
    pointwise = layout.critical(prob)
    critical = np.full(len(z), pointwise)
    p_values = np.zeros(len(z))
    for term in np.flatnonzero(draws.terms.linear):
        positions = np.arange(term, len(z), len(layout.terms))
        positions = positions[has_interval[positions]]
        if not positions.size:
            continue
        largest = _largest_scores(draws, positions)
        critical[positions] = max(np.quantile(largest, prob), pointwise)
        p_values[positions] = bands.p_value(largest, np.abs(z[positions]))
    return critical, np.maximum(p_values, draws.p_values(z))
