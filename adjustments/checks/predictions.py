"""Whether predictions, and scores of them, mean what they seem to."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.formula.response import Response
from pymc_quantile.engine.levels import DIGITS
from pymc_quantile.engine.warning import QuantileWarning, doubt, note, stop
from pymc_quantile.engine.wording import listing

FAR = 0.25  # In ranges of the response, beyond its ends.


def crossing(crossed: Array) -> list[QuantileWarning]:
    if not crossed.any():
        return []
    return [
        note(
            "crossing",
            f"The levels cross in {crossed.sum():,} of {len(crossed):,} rows.",
            "monotone=True sorts them.",
        )
    ]


def extrapolated(far: Mapping[str, int], total: int) -> list[QuantileWarning]:
    """`far` counts the rows beyond each smooth's fitted range."""
    if not far:
        return []
    return [
        doubt(
            "far-rows",
            f"Rows lie far outside the range to which {listing(far)} was fitted: "
            f"{max(far.values()):,} of {total:,}.",
            "A smooth goes on in a straight line there, and its interval does not allow for any "
            "further bend.",
        )
    ]


def not_estimable(aliased: Mapping[str, int], total: int) -> list[QuantileWarning]:
    """`aliased` counts the rows in which each dropped term is not what the others imply."""
    if not aliased:
        return []
    return [
        stop(
            "dropped-term",
            f"The fit dropped {listing(aliased)}, which followed from its other terms.",
            f"In some of these rows that does not hold ({max(aliased.values()):,} of {total:,}), "
            "so their predictions rest on a guess that its effect is zero.",
        )
    ]


def needs_dropped(answer: str, dropped: Sequence[str]) -> list[QuantileWarning]:
    if not dropped:
        return []
    return [
        stop(
            "dropped-term",
            f"{answer} needs {listing(dropped)}, which the fit dropped as collinear or as an "
            "empty cell.",
            "It takes that effect to be zero, and the data cannot show whether it is.",
        )
    ]


def not_evaluated(count: int, total: int, lags: bool) -> list[QuantileWarning]:
    if not count:
        return []
    advice = "A lag is missing unless these rows, or with time= the fitted ones, hold its period."
    return [
        note(
            "unscored-rows",
            f"The scores leave out {count:,} of {total:,} rows, which lack a response or a "
            "prediction.",
            advice if lags else "",
        )
    ]


def unlinked(apart: Array) -> list[QuantileWarning]:
    if not apart.any():
        return []
    return [
        note(
            "unlinked-groups",
            f"The absorbed groups fall into sets that share no row, and {apart.sum():,} of these "
            f"{len(apart):,} rows pair a group with one from outside its set.",
            "The data cannot give the sum of such effects, so those rows are NaN. To compare "
            "across sets, pool one factor.",
        )
    ]


def out_of_range(beyond: Array, response: Response) -> list[QuantileWarning]:
    if not beyond.any():
        return []
    return [
        note(
            "out-of-range",
            f"In {beyond.sum():,} of {len(beyond):,} rows, a fitted quantile is a value that "
            f"{response.name} cannot take.",
            f"It is shown at the end of the range of {response.column}, and means little there.",
        )
    ]


def beyond_the_levels(guessed: Array) -> list[QuantileWarning]:
    if not guessed.any():
        return []
    return [
        note(
            "outer-centiles",
            f"{guessed.sum():,} of {guessed.size:,} values lie beyond the outer fitted levels.",
            "Their centiles take the tail to be normal, so read them only as beyond those levels. "
            "For more, fit levels farther out, or use LID.",
        )
    ]


def levels_beyond(wanted: Array, fitted: Array) -> list[QuantileWarning]:
    if not (beyond := wanted[(wanted < fitted.min()) | (wanted > fitted.max())]).size:
        return []
    return [
        doubt(
            "outer-levels",
            f"The levels {listing(beyond)} lie beyond the outer fitted levels, {fitted.min():g} "
            f"and {fitted.max():g}.",
            "Their quantiles take the tail to be normal, and their intervals may miss a heavier "
            "one. Fit levels farther out, or use LID.",
        )
    ]


def mostly_guessed(fitted: Array) -> list[QuantileWarning]:
    """Whether levels span less than the quartiles do."""
    if (span := np.ptp(fitted).round(DIGITS)) >= 0.5:
        return []
    return [
        doubt(
            "guessed-tails",
            f"{1 - span:.0%} of the simulated responses lie beyond the outer fitted levels, "
            f"{fitted.min():g} and {fitted.max():g}, where the distribution is taken to be normal.",
            "Fit levels farther out on both sides, such as 0.05 and 0.95.",
        )
    ]


def too_few_to_calibrate(count: float, coverage: float) -> list[QuantileWarning]:
    needed = np.ceil(coverage / (1 - coverage) - 1e-9)
    return [
        note(
            "few-to-calibrate",
            f"A guarantee of {100 * coverage:g}% takes {needed:,.0f} complete calibration rows, "
            f"and there are {count:,.0f}.",
            "So the intervals are infinite.",
        )
    ]


def no_slope(columns: Sequence[str]) -> list[QuantileWarning]:
    if not columns:
        return []
    return [
        note(
            "no-slope",
            f"There is no slope to give for {listing(columns)}.",
            "A column has none if it enters only through a step such as I(x > 0), if it was "
            "dropped as collinear, or if a term is infinitely steep in some rows, as np.sqrt(x) "
            "is at zero. Compare predictions instead.",
        )
    ]


def exact_fit() -> list[QuantileWarning]:
    return [
        note(
            "exact-fit",
            "A plane passes through every row, so it is the prediction at every level, and there "
            "are no intervals.",
            "Either y is a function of X, or there are too few rows for the columns.",
        )
    ]


def unweighted() -> list[QuantileWarning]:
    return [
        doubt(
            "unsaved-weights",
            "This fit was saved without the weights of its sample of rows, so effects are "
            "averaged without them.",
            "Fit it again.",
        )
    ]


def no_distribution(crossed: Array) -> list[QuantileWarning]:
    if not crossed.any():
        return []
    return [
        note(
            "no-distribution",
            f"The levels cross in {crossed.sum():,} of {len(crossed):,} rows, which lie outside "
            "the fitted data.",
            "They have no distribution, and give NaN.",
        )
    ]


def unscored_rows(unscored: Array, labels: pd.Index) -> list[QuantileWarning]:
    if not unscored.any():
        return []
    return [
        note(
            "unscored-folds",
            f"Cross-validation could not score {unscored.sum():,} of {len(unscored):,} rows, "
            "since one fold holds all the rows that are like them: a whole category, or a "
            "smooth's far end.",
            f"They are labelled {listing(labels[unscored])}.",
        )
    ]


def raw_values(response: Response, y: Array) -> list[QuantileWarning]:
    """Whether values at which to evaluate a distribution look like the response's raw ones."""
    y = y[np.isfinite(y)]
    if not response.is_calculated or not y.size:
        return []
    far = ~_within(y, response.values)
    like_raw = (y >= response.raw.min()) & (y <= response.raw.max())
    if far.mean() < 0.9 and np.mean(far & like_raw) <= 0.5:
        return []
    return [
        stop(
            "raw-values",
            f"y is read on the scale of {response.name}, where the fitted responses run from "
            f"about {response.values.min():.3g} to {response.values.max():.3g}.",
            f"Values such as {y[far][0]:.4g} lie far outside. If they are raw values, pass "
            'scale="response".',
        )
    ]


def _within(values: Array, known: Array) -> Array:
    margin = FAR * np.ptp(known)
    return (values >= known.min() - margin) & (values <= known.max() + margin)
