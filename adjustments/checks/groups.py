"""Whether group effects can be imputed, as shifts of one distribution of errors."""

import numpy as np
from scipy.special import fdtrc

from pymc_quantile.adjustments.pooling.completion import Completion
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.problem import Problem
from pymc_quantile.engine.data.rounding import Grid
from pymc_quantile.engine.formula.formula import Formula
from pymc_quantile.engine.groups.membership import Members
from pymc_quantile.engine.loss import thinned
from pymc_quantile.engine.wording import listing

FEW_GROUPS = 5
HEAP = 0.15  # The share of rows at one value.
COARSE = 0.75  # A step, in SDs of an error.
SHAPE_ROWS = 3  # The difference of two errors is symmetric, so a skew takes three to show.
LONG_PANEL = 30  # Rows in a group. A lag's slope is biased by about one over their number.
LARGE_GROUP = 15
UNEVEN, CHANCE = 0.3, 1e-3  # The SD of the log of a group's spread, and its p-value.
WILD = 4  # In SDs of an error.
# The gap that is beyond noise, in standard errors of a completed table. It is larger at a level
# that the imputation hardly blurs, as in a heavy tail. Simulations set the curve between.
CLEAR_GAP, LEAST_GAP, STEEPNESS = 3.2, 1.25, 3.5
BIAS_SHARE = 0.7  # Of a standard error, which by then is more bias than noise.


def of_rows(rows: Problem, formula: Formula) -> list[str]:
    """What the table shows before any imputation."""
    assert rows.membership is not None
    messages = []
    for factor in rows.membership.factors:
        messages += _pairs(factor, rows.tau) if factor.absorbed else _few_groups(factor)
    return messages + _lagged_response(formula, rows.membership.factors)


def ties(completion: Completion) -> list[str]:
    """Whether the response is heaped at a value, or moves in steps about as large as its noise."""
    y = completion.rows.y
    values, counts = np.unique(thinned(y), return_counts=True)
    if (grid := Grid.of(y)) and grid.step**2 * np.median(completion.precision) > COARSE**2:
        finding, advice = f"moves in steps of {grid.step:g}", f"Pass resolution={grid.step:g}."
    elif counts.max() > max(HEAP * counts.sum(), 3):
        finding = f"is {values[counts.argmax()]:g} in {counts.max() / counts.sum():.0%} of the rows"
        advice = (
            "If it was rounded or is a count, pass its unit as resolution=. If it is censored, "
            "leave the effects out and pass cluster=."
        )
    else:
        return []
    return [
        f"The response {finding}. Group effects take it to be continuous, so the intervals are "
        f"unreliable. {advice}"
    ]


def uneven_spreads(completion: Completion) -> list[str]:
    """Whether large groups plainly differ in the size of their errors."""
    size = np.abs(completion.first_errors).clip(max=WILD)
    for factor in completion.membership.factors:
        counts = factor.totals()
        large = counts >= LARGE_GROUP
        if large.sum() < 2 or counts[large].sum() < len(size) / 2:
            continue
        means = factor.totals(size) / counts.clip(1)
        within = np.mean((size - means[factor.codes]) ** 2)
        counts, means = counts[large], means[large]
        centre, df = np.average(means, weights=counts), len(counts) - 1
        between = counts @ (means - centre) ** 2 / df
        variation = np.sqrt(max(between - within, 0) / counts.mean()) / centre
        if variation > UNEVEN and fdtrc(df, counts.sum() - df, between / within) < CHANCE:
            clustered = completion.rows.cluster is not None
            return [
                f"The groups of {factor.name!r} differ in spread, typically by {variation:.0%}. An "
                "effect shifts every level alike, so one group's outer quantiles are unreliable. "
                "Try the log of the response, or terms that explain the spread."
                + " For the coefficients, pass the groups as cluster=."
                * (not clustered)
            ]
    return []


def misfit(
    rows: Problem, gap: Array, within: Array, blur: Array, bias: Array, se: Array
) -> list[str]:
    """Whether the estimates are clearly a `gap` from the imputation model's own quantiles.

    `within` is their SD in a completed table, `blur` the variance that is imputed beyond the
    model's own, and `se` allows for the `bias`. Shapes (L, p).
    """
    clear = np.maximum(CLEAR_GAP * (1 - blur / within**2).clip(0, 1) ** STEEPNESS, LEAST_GAP)
    biased = (np.abs(gap) > clear * within) & (np.abs(bias) > BIAS_SHARE * se)
    if not biased.any():
        return []
    return [
        "The errors have a shape that the model of the group effects cannot follow. In groups this "
        "small that biases the estimates, most plainly at level "
        f"{listing(rows.tau[biased.any(axis=1)])}. The intervals were widened for it, perhaps not "
        "enough. Try the log of a skewed response, or terms that let the fit curve."
    ]


def _few_groups(factor: Members) -> list[str]:
    if factor.groups >= FEW_GROUPS:
        return []
    return [
        f"{factor.name!r} has only {factor.groups} groups, which say little of how their effects "
        "vary. The intervals of the intercept, and of terms that are constant in a group, then "
        "rest on a prior. Enter it as an ordinary term, with C()."
    ]


def _pairs(factor: Members, tau: Array) -> list[str]:
    sizes = factor.totals()
    if sizes[sizes >= SHAPE_ROWS].sum() >= len(factor.codes) / 4:
        return []
    return [
        f"Most groups of {factor.name!r} have one or two rows. With absorbed effects those cannot "
        f"show a skew in the errors, so the estimates at level {listing(tau)} lean toward those "
        "of symmetric errors. If the effects are unrelated to the terms, pool them."
    ]


def _lagged_response(formula: Formula, factors: tuple[Members, ...]) -> list[str]:
    response = {name for factor in formula.response.factors for name in factor.sources}
    lags = (lag for factor in formula.predictors.factors for lag in factor.lags.values())
    lagged = [lag.text for lag in lags if response & set(lag.sources)]
    shortest = min(factors, key=lambda factor: len(factor.codes) / factor.groups)
    if not lagged or len(shortest.codes) >= LONG_PANEL * shortest.groups:
        return []
    return [
        f"{listing(lagged)} holds its group's effect, and the earlier errors that go into "
        f"estimating it. With under {LONG_PANEL} rows in each group of {shortest.name!r}, that "
        "biases its slope. Leave out the lag or the effects."
    ]
