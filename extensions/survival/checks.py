"""Whether the follow-up reaches each level."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pymc_quantile.adjustments.checks.censoring import unsettled_terms
from pymc_quantile.engine.arrays import Array, weighted_quantile
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.warning import QuantileWarning, note, stop
from pymc_quantile.engine.wording import listing
from pymc_quantile.extensions.survival.follow_up import FollowUp, kaplan_meier
from pymc_quantile.extensions.survival.weighting import follow_up_of, thinnest_directions

AT_RISK = 5  # With fewer rows left, a Kaplan-Meier curve says little.
LOST = 0.05  # A chance of being followed below which a row's quantile is extrapolated.
NOTABLE = 0.15  # The share of such rows that is worth a warning.
MOVED = 0.3  # A term's part in a change of one in some rows' fitted values, if it is to count.


class Shortfall(NamedTuple):
    """Rows whose follow-up ends before their quantile, and the highest level that it reaches."""

    rows: Array
    reach: float
    identified: bool = False  # Whether the other rows settle every term.
    terms: tuple[str, ...] = ()  # Those that they do not settle. Empty stands for all.


def followed_levels(equations: Equations, beta: Array) -> Array:
    """At which levels (L,) the follow-up is long enough to identify the estimate (L, p)."""
    return np.array([each is None or each.identified for each in shortfalls(equations, beta)])


def shortfalls(equations: Equations, beta: Array) -> list[Shortfall | None]:
    """For each level of the estimate (L, p)."""
    if equations.event is None:
        return [None] * len(beta)
    follow_up = follow_up_of(equations, np.array(equations.frequency))
    overall = _reach(follow_up, np.ones(len(equations.y), bool))
    fits = zip(equations.tau, beta @ equations.basis.X.T, strict=True)
    return [_shortfall(equations, follow_up, overall, tau, fitted) for tau, fitted in fits]


def _shortfall(
    equations: Equations, follow_up: FollowUp, overall: float, tau: float, fitted: Array
) -> Shortfall | None:
    """`overall` is the level that all the rows together reach."""
    counts = equations.frequency
    at_risk = counts @ (follow_up.time > fitted)
    if overall < tau and at_risk < AT_RISK * equations.effective_terms.max():
        return Shortfall(np.ones(len(fitted), bool), overall)
    if found := _of_categories(equations, follow_up, tau, fitted):
        return found
    lost = follow_up.followed(fitted) < LOST
    if overall >= tau and counts @ lost < NOTABLE * counts.sum():
        return None
    reach = min(weighted_quantile(follow_up.highest_level(LOST), counts, NOTABLE), overall)
    return Shortfall(lost, reach, identified=True) if reach < tau and lost.any() else None


def _of_categories(
    equations: Equations, follow_up: FollowUp, tau: float, fitted: Array
) -> Shortfall | None:
    basis, counts = equations.basis, equations.frequency
    marked, reach = np.zeros(len(counts), bool), tau
    moved = np.zeros(len(basis.terms), bool)
    for change, size, at_risk in thinnest_directions(equations, fitted):
        rows = change**2 * size > 0.25
        if at_risk < AT_RISK and (own := _reach(follow_up, rows)) < tau:
            marked, reach = marked | rows, min(reach, own)
            step = basis.to_beta @ (basis.Z @ (counts * change)) * np.sqrt(size)
            moved |= np.abs(step) * _typical_changes(basis.X) > MOVED
    if not marked.any():
        return None
    # A category has terms that no other row informs. A corner of the data has only its leverage.
    terms = unsettled_terms(equations, counts * ~marked) or equations.names[moved].tolist()
    return Shortfall(marked, reach, terms=() if marked.all() else tuple(dict.fromkeys(terms)))


def _typical_changes(X: Array) -> Array:
    """For each term: the step of a dummy, the value of a constant, or else two SDs."""
    least, most = X.min(axis=0), X.max(axis=0)
    is_dummy = ((least == X) | (most == X)).all(axis=0)
    return np.where(
        least == most, np.abs(most), np.where(is_dummy, most - least, 2 * X.std(axis=0))
    )


def _reach(follow_up: FollowUp, rows: Array) -> float:
    """The Kaplan-Meier level at the last time at which a few of these rows are still at risk."""
    time, event, counts = (v[rows] for v in (follow_up.time, follow_up.event, follow_up.weights))
    latest, few = np.argsort(-time), np.minimum(AT_RISK, counts @ ~event)
    last = time[latest[np.searchsorted(counts[latest].cumsum(), few)]]
    hazard = kaplan_meier(time, event, counts).before(np.nextafter(last, np.inf))
    return float(-np.expm1(-hazard))


def unreached_levels(equations: Equations, beta: Array) -> list[QuantileWarning]:
    """A warning for each way in which the follow-up falls short of the estimate (L, p).

    Each gives the figures of the lowest level that it concerns.
    """
    found = shortfalls(equations, beta)
    kinds: dict[tuple[bool, bool, tuple[str, ...]], list[tuple[float, Shortfall]]] = {}
    for tau, each in sorted(zip(equations.tau, found, strict=True), key=lambda pair: pair[0]):
        if each:
            kind = each.identified, bool(each.rows.all()), each.terms
            kinds.setdefault(kind, []).append((tau, each))

    messages, counts = [], equations.frequency
    for (identified, throughout, _), members in kinds.items():
        first, levels = members[0][1], listing(tau for tau, _ in members)
        some = "" if throughout else f" for {counts @ first.rows:,.0f} of {counts.sum():,.0f} rows"
        some += f", on which rest the estimates of {listing(first.terms)}" if first.terms else ""
        finding = f"The follow-up does not reach level {levels}{some}."
        whose = f" for {1 - NOTABLE:.0%} of the rows" if identified else " for them"
        reach = np.floor(100 * first.reach + 1e-9) / 100
        highest = f"The highest level that it reaches{whose * (not throughout)} is about {reach:g}."
        subjects = {"levels": [tau for tau, _ in members], "terms": first.terms}
        if identified:
            outcome = "Their quantiles are extrapolated from the other rows, by the formula alone."
            messages.append(
                note("extrapolated-follow-up", finding, f"{outcome} {highest}", **subjects)
            )
        else:
            outcome = "The data do not identify those estimates, so a fit gives NaN for them."
            advice = f"{outcome} {highest}"
            messages.append(
                stop("short-follow-up", finding, advice, withholds="estimates", **subjects)
            )
    return messages
