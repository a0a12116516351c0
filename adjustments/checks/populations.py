"""Whether the rows can show a population's quantiles under a treatment, or in another table."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.classical.basis import Basis
from pymc_quantile.engine.warning import QuantileWarning, doubt, stop
from pymc_quantile.engine.wording import listing

TOLERATED = 0.05  # The share of a population that may rest on the formula alone.
RARER, HEAVIEST = 10, 0.02  # Past both, rows like this one are too rare in an arm.
BEYOND = 0.5  # SDs past a term's fitted range.
HEAP = 3  # In standard errors of a level.
LEAST_BEYOND = 4  # Rows.


def without_overlap(ratio: Array, weights: Array, size: float) -> float:
    """`ratio` is how much commoner each row's like is in the population than in an arm."""
    return float(np.average(ratio > max(RARER, HEAVIEST * size), weights=weights))


def poor_overlap(shares: Mapping[Any, float], name: str) -> list[QuantileWarning]:
    """`shares` has that of `without_overlap` for each arm."""
    if not (poor := [label for label, share in shares.items() if share > TOLERATED]):
        return []
    return [
        doubt(
            "poor-overlap",
            f"The overlap is poor: up to {max(shares.values()):.0%} of the population is unlike "
            f"nearly all the rows where {name!r} is {listing(poor)}.",
            "The formula alone then says how it would respond. Fit only such rows as every group "
            "has, or ask about the narrower group.",
        )
    ]


def far_outside(fitted: Basis, X: Array, weights: Array) -> list[QuantileWarning]:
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
            "Its quantiles take the formula to hold there, which the data cannot show and the "
            "intervals do not allow for.",
        )
    ]


def left_out(total: int, used: int) -> list[QuantileWarning]:
    if not (count := total - used):
        return []
    return [
        doubt(
            "incomplete-counterfactual",
            f"The counterfactual leaves out {count:,} of {total:,} rows, which lack a value.",
            "If they differ from the others, that is part of the difference.",
        )
    ]


def steps(terms: Sequence[str], name: str) -> list[QuantileWarning]:
    if not terms:
        return []
    return [
        doubt(
            "stepped-effect",
            f"The effect of {name!r} is a slope, and leaves out the step in {listing(terms)}, "
            "which some rows would cross.",
            "For the whole effect, shift the column and use counterfactual.",
        )
    ]


def heaped(y: Array, weights: Array, tau: Array, size: float) -> Array:
    """At which levels one value holds so much weight that the quantile is stuck to it."""
    y, weights = y[weights > 0], weights[weights > 0] / weights.sum()
    values, codes = np.unique(y, return_inverse=True)
    mass, se = np.bincount(codes, weights), np.sqrt(tau * (1 - tau) / size)
    at = np.searchsorted(mass.cumsum(), tau + np.outer([-1, 0, 1], se)).clip(max=len(values) - 1)
    return (mass[at] > HEAP * se).any(axis=0)


def heaps(levels: Array) -> list[QuantileWarning]:
    if not levels.size:
        return []
    return [
        doubt(
            "population-heap",
            "The responses have a heap of equal values at the population's levels "
            f"{listing(levels)}.",
            "A quantile sticks to a heap and then jumps, so its interval may be too wide or too "
            "narrow. If the values are rounded, pass resolution=.",
        )
    ]


def few_beyond(levels: Array, size: float) -> list[QuantileWarning]:
    if not (thin := levels[size * np.minimum(levels, 1 - levels) < LEAST_BEYOND]).size:
        return []
    return [
        doubt(
            "few-in-group",
            f"A group's responses, as they are weighted, are worth only {size:,.0f} rows, which "
            f"leaves fewer than {LEAST_BEYOND} beyond the population's levels {listing(thin)}.",
            "Intervals there may cover too little. Ask for levels nearer the middle.",
        )
    ]
