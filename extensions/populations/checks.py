"""Whether the rows can show a population's quantiles under a treatment, or in another table."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.classical.basis import Basis
from pymc_quantile.engine.warning import QuantileWarning, doubt, note, stop
from pymc_quantile.engine.wording import listing

TOLERATED = 0.05  # The share of a population that may rest on the formula alone.
RARER, HEAVIEST = 10, 0.02  # Past both, rows like this one are too rare in an arm.
BEYOND = 0.5  # SDs past a term's fitted range.
NONE_BEYOND, FEW_BEYOND = 2.5, 4  # Rows. With the first, a sample has none one time in twelve.


def without_overlap(ratio: Array, weights: Array, size: float) -> float:
    """`ratio` is how much commoner each row's like is in the population than in an arm."""
    return float(np.average(ratio > max(RARER, HEAVIEST * size), weights=weights))


def poor_overlap(overlaps: Mapping[str, tuple[Any, float]], name: str) -> list[QuantileWarning]:
    """`overlaps` has each term's worst arm, and the share that `without_overlap` gives it."""
    if not (poor := {term: own for term, own in overlaps.items() if own[1] > TOLERATED}):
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
    """`needs` has the dropped terms of the fit on which each of an answer's terms rests."""
    if not (terms := [term for term, dropped in needs.items() if dropped]):
        return []
    dropped = dict.fromkeys(name for own in needs.values() for name in own)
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
    """Rows that are well past one term's range, or that combine terms as no fitted row does."""
    margin = BEYOND * fitted.X.std(axis=0) + 1e-9 * np.abs(fitted.X[0])
    past = (fitted.X.min(axis=0) - margin > X) | (fitted.X.max(axis=0) + margin < X)
    unlike = np.linalg.norm(X @ fitted.to_beta, axis=1) > 1.5 * fitted.length.max()
    if (share := np.average(past.any(axis=1) | unlike, weights=weights)) <= TOLERATED:
        return []
    terms = np.compress(past.any(axis=0), fitted.terms).tolist()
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
    """For a separate sample, whose incomplete rows are dropped as the fit's own were."""
    if not (count := total - used):
        return []
    return [
        note(
            "incomplete-counterfactual",
            f"The counterfactual leaves out {count:,} of {total:,} rows, which lack a value.",
            "It describes the others.",
        )
    ]


def few_beyond(levels: Array, sizes: Mapping[str, float]) -> list[QuantileWarning]:
    """`sizes` has how many rows the smallest group behind each term is worth, as it is weighted."""
    beyond = np.outer(np.minimum(levels, 1 - levels), list(sizes.values()))
    hopeless = beyond < NONE_BEYOND
    thin = (beyond < FEW_BEYOND) & ~hopeless
    found, terms = [], np.array(list(sizes), object)
    advice = "Ask for levels nearer the middle, or merge small groups."
    for pattern in np.unique(hopeless[:, hopeless.any(axis=0)], axis=1).T:
        own = terms[(pattern == hopeless.T).all(axis=1)]
        least = min(sizes[term] for term in own)
        found.append(
            stop(
                "tiny-group",
                f"A group behind {listing(own)} is worth only {least:,.0f} "
                f"rows, which cannot bound level {listing(levels[pattern])}.",
                f"Those intervals are unbounded. {advice}",
                levels=levels[pattern],
                terms=own,
                withholds="intervals",
            )
        )
    if thin.any():
        found.append(
            doubt(
                "few-in-group",
                f"A group behind {listing(terms[thin.any(axis=0)])} has fewer than {FEW_BEYOND} "
                f"rows beyond level {listing(levels[thin.any(axis=1)])}, as they are weighted.",
                f"Intervals there may cover too little. {advice}",
                levels=levels[thin.any(axis=1)],
                terms=terms[thin.any(axis=0)],
            )
        )
    return found
