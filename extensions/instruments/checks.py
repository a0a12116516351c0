"""Whether instruments are strong enough for the posterior's intervals, and agree."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.warning import QuantileWarning, stop
from pymc_quantile.engine.wording import counted, listing
from pymc_quantile.reporting.report import WIDTH

if TYPE_CHECKING:
    from pymc_quantile.extensions.instruments.likelihood import InstrumentedScore

WEAK = 20  # The first-stage F.
CHANCE = 0.01  # Of a needless warning that they disagree.


def weak_levels(likelihood: InstrumentedScore) -> Array:
    """At which levels the instruments are weak, but do not disagree. Shape (L,)."""
    return (likelihood.strength < WEAK) & ~rejected_levels(likelihood)


def rejected_levels(likelihood: InstrumentedScore) -> Array:
    """At which levels the J test finds that spare instruments disagree. Shape (L,)."""
    levels = len(likelihood.equations.tau)
    p_values = likelihood.agreement
    return np.zeros(levels, bool) if p_values is None else p_values < CHANCE / levels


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


def weak_instruments(likelihood: InstrumentedScore) -> list[QuantileWarning]:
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


def disagreeing_instruments(likelihood: InstrumentedScore) -> list[QuantileWarning]:
    tau = likelihood.equations.tau[rejected_levels(likelihood)]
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


def describe_instruments(likelihood: InstrumentedScore) -> dict[str, str]:
    """The header's lines on the instruments' strength, and on whether any spare ones agree."""
    rows, lines = likelihood.equations, {}
    subject = counted(len(set(rows.moments.terms) - set(rows.basis.terms)), "instrument")
    if rows.endogenous.any():
        values = (
            f"{value:,.0f}" if value >= 20 else f"{value:.1f}" for value in likelihood.strength
        )
        lines["Strength"] = f"{subject}, with F = {'; '.join(values)} near each level"
    if likelihood.agreement is not None:
        values = (f"{value:.3f}" for value in likelihood.agreement)
        lines["J test"] = f"that the {subject} agree, p = {'; '.join(values)}"
    return {label: textwrap.fill(text, WIDTH - 13) for label, text in lines.items()}
