"""Whether instruments are strong enough for the posterior's intervals, and agree."""

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.warning import QuantileWarning, stop
from pymc_quantile.engine.wording import listing
from pymc_quantile.models.contract.likelihood import Likelihood
from pymc_quantile.models.instruments.likelihood import InstrumentedScore

WEAK = 20  # The first-stage F.
CHANCE = 0.01  # Of a needless warning that they disagree.


def of_likelihood(likelihood: Likelihood) -> list[QuantileWarning]:
    """The warnings about a likelihood's instruments, if it has any."""
    if not isinstance(likelihood, InstrumentedScore):
        return []
    return _weak(likelihood) + _at_odds(likelihood)


def weak_levels(likelihood: Likelihood) -> Array:
    """At which levels the instruments are weak, but do not disagree. Shape (L,)."""
    if not isinstance(likelihood, InstrumentedScore):
        return np.zeros(len(likelihood.equations.tau), bool)
    return (likelihood.strength < WEAK) & ~_rejected(likelihood)


def unsound_levels(likelihood: Likelihood) -> Array:
    """At which levels the instruments are weak or disagree. Shape (L,)."""
    return weak_levels(likelihood) | _rejected(likelihood)


def empty_sets(tau: Array) -> list[QuantileWarning]:
    """That the robust set is empty at these levels, if there are any."""
    if not tau.size:
        return []
    return [
        stop(
            "empty-set",
            f"Every value is rejected at level {listing(tau)}, so the set there is empty, and "
            "shown as NaN.",
            "The instruments disagree, or the quantile is not linear in these terms. Fit with "
            "each instrument alone, and compare.",
            levels=tau,
        )
    ]


def _weak(likelihood: InstrumentedScore) -> list[QuantileWarning]:
    rows, strength = likelihood.equations, likelihood.strength
    weak = weak_levels(likelihood)
    if not weak.any():
        return []
    subject = "each term" if rows.endogenous.sum() == 1 else "each instrumented term"
    empty = "" if likelihood.agreement is None else " Ends of NaN say that every value is rejected."
    return [
        stop(
            "weak-instruments",
            f"The instruments are weak at level {listing(rows.tau[weak])}, with a first-stage F as "
            f"low as {strength[weak].min():.1f} where {WEAK} is needed, so there is no standard "
            "error there.",
            f"The summary gives the ends of {subject}'s robust set, which holds at any strength, "
            "and robust_interval gives its pieces. Other intervals there, and those of pooled "
            f"fits, are unbounded.{empty}",
            levels=rows.tau[weak],
            withholds="intervals",
        )
    ]


def _at_odds(likelihood: InstrumentedScore) -> list[QuantileWarning]:
    tau = likelihood.equations.tau[_rejected(likelihood)]
    if not tau.size:
        return []
    return [
        stop(
            "instruments-disagree",
            f"The instruments disagree at level {listing(tau)}: no coefficients satisfy them all, "
            "so the intervals there are unbounded.",
            "One may affect the response directly, or the quantile is not linear in these terms. "
            "Fit with each instrument alone, and compare.",
            levels=tau,
            withholds="intervals",
        )
    ]


def _rejected(likelihood: Likelihood) -> Array:
    """At which levels the J test rejects. Shape (L,)."""
    levels = len(likelihood.equations.tau)
    p_values = likelihood.agreement if isinstance(likelihood, InstrumentedScore) else None
    return np.zeros(levels, bool) if p_values is None else p_values < CHANCE / levels
