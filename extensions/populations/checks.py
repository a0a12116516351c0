"""Warnings that the fitted rows cannot show a population's quantiles in the case that was asked.

An arm is the set of rows that have one value of a treatment. An answer's terms are the quantities
that it reports, such as each treatment's effect, and the fit's terms are the columns of its design.

Of the three grades of warning, a `note` informs, a `doubt` says that intervals may cover too
little, and a `stop` *withholds* numbers: estimates become NaN, or intervals unbounded. A
counterfactual is a table of covariates that takes the place of the fitted one.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.classical.basis import Basis
from pymc_quantile.engine.data.design import NewRows
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.warning import QuantileWarning, doubt, note, stop
from pymc_quantile.engine.wording import listing

# Up to this share of a population may rest on extrapolation by the formula, without a warning.
MAX_EXTRAPOLATED_SHARE = 0.05
# A kind of row can count as lacking from an arm only if it is over this many times as common in
# the population as in the arm.
MAX_DENSITY_RATIO = 10
# To count as lacking, one such row would also have to carry over this share of the arm's weight.
MAX_SHARE_OF_ONE_ROW = 0.02
# A row is far outside the fit if it passes a term's fitted range by this many of that term's SDs.
MAX_SDS_PAST_RANGE = 0.5
# A group gives no interval at a level where it expects fewer than this many rows beyond the
# quantile. Even with this many, one sample in twelve has none there.
MIN_ROWS_BEYOND = 2.5
# If a group expects fewer than this many rows beyond the quantile, intervals may cover too little.
FEW_ROWS_BEYOND = 4
# Of the chance of passing a population's quantile, this share may lie inside its rows' thresholds,
# where a `Tail` fit has no model.
MAX_SHARE_INSIDE_THRESHOLDS = 0.05


def share_without_overlap(ratio: Array, weights: Array, size: float) -> float:
    """The weighted share of a population that is unlike nearly all the rows of one arm.

    `ratio` (n,) is the density of each row's covariates in the population, over their density in
    the arm. `size` is the arm's effective number of rows.
    """
    limit = max(MAX_DENSITY_RATIO, MAX_SHARE_OF_ONE_ROW * size)
    return float(np.average(ratio > limit, weights=weights))


def poor_overlap(overlaps: Mapping[str, tuple[Any, float]], name: str) -> list[QuantileWarning]:
    """Warn if much of the population has no counterpart in some arm of the treatment `name`.

    For each term of the answer, `overlaps` has its worst arm's label and `share_without_overlap`.
    """
    poor = {
        term: (label, share)
        for term, (label, share) in overlaps.items()
        if share > MAX_EXTRAPOLATED_SHARE
    }
    if not poor:
        return []
    labels, shares = zip(*poor.values(), strict=True)
    return [
        doubt(
            "poor-overlap",
            f"The overlap is poor: up to {max(shares):.0%} of the population is unlike nearly all "
            f"the rows where {name!r} is {listing(dict.fromkeys(labels))}.",
            "The formula alone then says how it would respond. Fit only such rows as every group "
            "has, or ask about the narrower group.",
            terms=poor,
        )
    ]


def needs_dropped(needs: Mapping[str, Sequence[str]]) -> list[QuantileWarning]:
    """Withhold the estimates that depend on a term which the fit dropped as collinear.

    `needs` maps each term of the answer to the dropped terms of the fit that it depends on.
    """
    terms = [term for term, needed in needs.items() if needed]
    if not terms:
        return []
    dropped = dict.fromkeys(name for needed in needs.values() for name in needed)
    return [
        stop(
            "dropped-term",
            f"The fit dropped {listing(dropped)}, as collinear or as an empty cell, so the data "
            f"cannot give {listing(terms)}, which is NaN.",
            "Ask only about combinations of values that the fitted rows have.",
            terms=terms,
            withholds="estimates",
        )
    ]


def far_outside(
    fitted: Basis, X: Array, weights: Array, answers: Sequence[str]
) -> list[QuantileWarning]:
    """Withhold the intervals of `answers` if many rows of `X` lie far outside the fitted design.

    A row does if it is well past one term's fitted range, or if it combines terms as no fitted row
    does, which shows as a leverage well above the largest fitted one.
    """
    margin = MAX_SDS_PAST_RANGE * fitted.X.std(axis=0) + 1e-9 * np.abs(fitted.X[0])
    is_past_range = (fitted.X.min(axis=0) - margin > X) | (fitted.X.max(axis=0) + margin < X)
    root_leverage = np.linalg.norm(X @ fitted.to_beta, axis=1)
    has_high_leverage = root_leverage > 1.5 * fitted.length.max()
    share = np.average(is_past_range.any(axis=1) | has_high_leverage, weights=weights)
    if share <= MAX_EXTRAPOLATED_SHARE:
        return []
    terms = np.compress(is_past_range.any(axis=0), fitted.terms).tolist()
    return [
        stop(
            "far-counterfactual",
            f"{share:.0%} of the counterfactual lies far outside the fitted rows, in "
            f"{listing(terms) or 'how it combines their terms'}.",
            "The data cannot show whether the formula holds there, so its intervals are unbounded. "
            "Ask about a smaller change.",
            terms=answers,
            withholds="intervals",
        )
    ]


def left_out(total: int, used: int) -> list[QuantileWarning]:
    """Note that some rows of a counterfactual table were dropped because they lack a value."""
    count = total - used
    if not count:
        return []
    return [
        note(
            "incomplete-counterfactual",
            f"The counterfactual leaves out {count:,} of {total:,} rows, which lack a value.",
            "It describes the others.",
        )
    ]


def few_beyond(levels: Array, sizes: Mapping[str, float]) -> list[QuantileWarning]:
    """Warn of the quantile levels beyond which a group of rows has too few observations.

    `sizes` maps each term of the answer to the effective size of the smallest group behind it.
    """
    terms = np.array(list(sizes), object)
    rows_beyond = np.outer(np.minimum(levels, 1 - levels), list(sizes.values()))  # (levels, terms)
    is_unbounded = rows_beyond < MIN_ROWS_BEYOND
    is_doubtful = (rows_beyond < FEW_ROWS_BEYOND) & ~is_unbounded
    advice = "Ask for levels nearer the middle, or merge small groups."

    warnings = []
    # Terms that lose their intervals at the same levels share one warning.
    for at_levels in np.unique(is_unbounded[:, is_unbounded.any(axis=0)], axis=1).T:
        affected = terms[(at_levels == is_unbounded.T).all(axis=1)]
        smallest = min(sizes[term] for term in affected)
        warnings.append(
            stop(
                "level-beyond-group",
                f"A group behind {listing(affected)} is worth only {smallest:,.0f} "
                f"rows, which cannot bound level {listing(levels[at_levels])}.",
                f"Those intervals are unbounded. {advice}",
                levels=levels[at_levels],
                terms=affected,
                withholds="intervals",
            )
        )
    if is_doubtful.any():
        doubtful_levels = levels[is_doubtful.any(axis=1)]
        doubtful_terms = terms[is_doubtful.any(axis=0)]
        warnings.append(
            doubt(
                "few-in-group",
                f"A group behind {listing(doubtful_terms)} has fewer than {FEW_ROWS_BEYOND} "
                f"rows beyond level {listing(doubtful_levels)}, as they are weighted.",
                f"Intervals there may cover too little. {advice}",
                levels=doubtful_levels,
                terms=doubtful_terms,
            )
        )
    return warnings


def in_heap(levels: Array, terms: Sequence[str]) -> list[QuantileWarning]:
    """Withhold the levels at which the quantile of a grouped population lies in a heap."""
    if not levels.size:
        return []
    return [
        stop(
            "level-in-heap",
            f"At level {listing(levels)} the population's quantile lies in a heap of equal "
            "responses, which group effects cannot follow, so a change there is NaN.",
            "Ask for other levels; or leave the effects out, and pass the groups as cluster=.",
            levels=levels,
            terms=terms,
            withholds="estimates",
        )
    ]


def without_effect(reasons: Mapping[str, str]) -> list[QuantileWarning]:
    """Note each column that a table of all columns' effects omits, with the reason."""
    return [
        note("no-slope", f"The effects leave out {name!r}.", reason)
        for name, reason in reasons.items()
    ]


def require_within_limits(
    fitted: Equations, source: Array, rows: NewRows, weights: Array, subject: str
) -> None:
    """Raise if many weighted `rows` would record responses that the fit cannot have seen.

    Those lie beyond the limits at which all the fitted rows in the mask `source` are censored. The
    message calls those fitted rows the `subject`.
    """
    y = fitted.y[source]
    lower, upper = (limit[source] for limit in fitted.limits)
    floor = lower.min() if (y <= lower.min()).any() else -np.inf
    ceiling = upper.max() if (y >= upper.max()).any() else np.inf
    for key, limit, is_beyond in [
        ("lower", floor, rows.lower < floor),
        ("upper", ceiling, rows.upper > ceiling),
    ]:
        share = np.average(is_beyond, weights=weights)
        if share > MAX_EXTRAPOLATED_SHARE:
            raise ValueError(
                f"{subject} show no response beyond {limit:g}, and {share:.0%} of the population "
                f"has a limit past that. Clip the response there, and fit with {key}={limit:g}."
            )


def no_scale(is_lacking: Array, answers: Sequence[str]) -> list[QuantileWarning]:
    """Withhold `answers` if a `Tail` fit has no positive Pareto scale for some of the new rows."""
    if not is_lacking.any():
        return []
    return [
        stop(
            "no-scale",
            f"The tail's scale may not be positive in {is_lacking.sum():,} of the counterfactual's "
            "rows, so its quantiles are NaN.",
            "The scale is linear in the terms, and these rows lie where that line nears zero. "
            "Leave them out, or fit a log of the response.",
            terms=answers,
            withholds="estimates",
        )
    ]


def mild_levels(levels: Array, shares: Array, terms: Sequence[str]) -> list[QuantileWarning]:
    """Withhold the levels at which a population's quantile is inside many of its rows' thresholds.

    `shares` (2, K) is how much of the chance of passing each quantile lies there, in each of two
    populations. The three `terms` name their quantiles, and the difference of those.
    """
    is_mild = shares > MAX_SHARE_INSIDE_THRESHOLDS
    of_terms = np.vstack([is_mild, is_mild.any(axis=0)]).T  # (levels, terms)
    warnings = []
    # Levels that lose the same terms share one warning.
    for is_lost in np.unique(of_terms[of_terms.any(axis=1)], axis=0):
        at_levels = levels[(of_terms == is_lost).all(axis=1)]
        warnings.append(
            stop(
                "mild-level",
                f"At level {listing(at_levels)} the quantile of all the rows lies inside the "
                "thresholds of some, where Tail has no model, so it is NaN.",
                "Ask for a more extreme level, or fit with a milder threshold=.",
                levels=at_levels,
                terms=np.compress(is_lost, terms),
                withholds="estimates",
            )
        )
    return warnings
