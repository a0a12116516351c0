"""Warnings about instruments that are weak or disagree, and their lines in a printed fit.

Instruments are *weak* at a quantile level if their first-stage F statistic is small. The posterior
then gives no valid interval, and a *robust set*, which inverts a test, takes its place.

If there are more instruments than endogenous terms, Hansen's J test can find that they *disagree*,
which means that no coefficients satisfy all of them. In shapes, L counts the levels.

A `stop` is the gravest grade of warning. One that *withholds* intervals makes the fit report them
as unbounded, except where a summary shows a robust set.
"""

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

# The instruments are weak at a level whose first-stage F is below this.
MIN_FIRST_STAGE_F = 20
# Valid instruments are said to disagree with this probability, over all the levels together.
J_TEST_SIZE = 0.01


def weak_levels(likelihood: InstrumentedScore) -> Array:
    """A mask (L,) of the levels at which the instruments are weak, but do not disagree."""
    return (likelihood.strength < MIN_FIRST_STAGE_F) & ~rejected_levels(likelihood)


def rejected_levels(likelihood: InstrumentedScore) -> Array:
    """A mask (L,) of the levels at which the J test rejects, with Bonferroni's correction."""
    levels = len(likelihood.equations.tau)
    p_values = likelihood.agreement
    if p_values is None:
        return np.zeros(levels, bool)
    return p_values < J_TEST_SIZE / levels


def empty_sets(tau: Array) -> list[QuantileWarning]:
    """The warning that the robust set is empty at the levels `tau`, if there are any."""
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
    """The warning that withholds the posterior's intervals wherever the instruments are weak."""
    rows = likelihood.equations
    weak = weak_levels(likelihood)
    if not weak.any():
        return []
    least_F = likelihood.strength[weak].min()
    subject = "each term" if rows.endogenous.sum() == 1 else "each instrumented term"
    # A robust set can be empty only if there are more instruments than endogenous terms.
    empty = "" if likelihood.agreement is None else " Ends of NaN say that every value is rejected."
    return [
        stop(
            "weak-instruments",
            f"The instruments are weak at level {listing(rows.tau[weak])}, with a first-stage F as "
            f"low as {least_F:.1f} where {MIN_FIRST_STAGE_F} is needed, so there is no standard "
            "error there.",
            f"The summary gives the ends of {subject}'s robust set, which holds at any strength, "
            "and robust_interval gives its pieces. Other intervals there, and those of pooled "
            f"fits, are unbounded.{empty}",
            levels=rows.tau[weak],
            withholds="intervals",
        )
    ]


def disagreeing_instruments(likelihood: InstrumentedScore) -> list[QuantileWarning]:
    """The warning that withholds the intervals wherever the J test rejects the instruments."""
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
    """The lines of a printed fit that give the first-stage F and any J test, by their labels."""
    rows = likelihood.equations
    excluded_instruments = set(rows.moments.terms) - set(rows.basis.terms)
    subject = counted(len(excluded_instruments), "instrument")
    lines = {}
    if rows.endogenous.any():
        values = (f"{F:,.0f}" if F >= 20 else f"{F:.1f}" for F in likelihood.strength)
        lines["Strength"] = f"{subject}, with F = {'; '.join(values)} near each level"
    if likelihood.agreement is not None:
        values = (f"{p_value:.3f}" for p_value in likelihood.agreement)
        lines["J test"] = f"that the {subject} agree, p = {'; '.join(values)}"
    text_width = WIDTH - 13  # The rest of the line is for the label.
    return {label: textwrap.fill(text, text_width) for label, text in lines.items()}
