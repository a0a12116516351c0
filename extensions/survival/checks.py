"""Whether the follow-up of censored survival times is long enough for each quantile level.

If a study ends when 40% of its subjects have had their event, it cannot estimate the median. The
*reach* of some rows is the highest level that their follow-up can estimate. A row is *at risk* at
its fitted quantile if it was still being followed then, with no event.

The follow-up can fall short of a level in three ways.

1. All rows together do not reach it, so no coefficient is identified.
2. A category or a corner of the data does not reach it, so the terms that rest on those rows are
   not identified.
3. Many rows are unlikely to be followed to their quantiles, but the other rows identify every term.
   Those quantiles are then extrapolated by the formula.

In shapes, L counts the levels, p the terms and n the rows. A *corner* of the data is a region of
the covariates, such as the oldest patients, that has no term of its own.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pymc_quantile.adjustments.checks.censoring import unidentified_terms
from pymc_quantile.engine.arrays import Array, weighted_quantile
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.warning import QuantileWarning, note, stop
from pymc_quantile.engine.wording import listing
from pymc_quantile.extensions.survival.follow_up import FollowUp, kaplan_meier
from pymc_quantile.extensions.survival.weighting import follow_up_of, thinnest_directions

# With fewer rows than this still at risk, a Kaplan-Meier curve says little.
MIN_AT_RISK = 5
# A row's quantile is extrapolated if its probability of being followed that long is below this.
MIN_FOLLOW_UP_PROBABILITY = 0.05
# If at least this share of the rows have extrapolated quantiles, the fit says so in a note.
NOTABLE_EXTRAPOLATED_SHARE = 0.15
# Suppose that the fitted values of some poorly followed rows rise by one. A term rests on those
# rows if it accounts for more than this much of the rise.
MIN_TERM_CONTRIBUTION = 0.3


class Shortfall(NamedTuple):
    """The rows whose follow-up ends before their quantile at one level, and the consequence."""

    rows: Array  # (n,): a mask of those rows
    reach: float  # The highest level that the follow-up does reach.
    identified: bool = False  # Whether the other rows identify every term.
    terms: tuple[str, ...] = ()  # If not, the terms that are unidentified. Empty stands for all.


def followed_levels(equations: Equations, beta: Array) -> Array:
    """A mask (L,) of the levels whose follow-up is long enough to identify the estimate (L, p)."""
    by_level = shortfalls(equations, beta)
    return np.array([shortfall is None or shortfall.identified for shortfall in by_level])


def shortfalls(equations: Equations, beta: Array) -> list[Shortfall | None]:
    """How the follow-up falls short at each level of an estimate (L, p); None where it does not."""
    if equations.event is None:
        return [None] * len(beta)
    follow_up = follow_up_of(equations, np.array(equations.frequency))
    overall_reach = _reach(follow_up, np.ones(len(equations.y), bool))
    fits = zip(equations.tau, beta @ equations.basis.X.T, strict=True)
    return [_shortfall(equations, follow_up, overall_reach, tau, fitted) for tau, fitted in fits]


def _shortfall(
    equations: Equations, follow_up: FollowUp, overall_reach: float, tau: float, fitted: Array
) -> Shortfall | None:
    """How the follow-up falls short of the `fitted` quantiles (n,) at one level, if it does.

    `overall_reach` is the highest level that all the rows together reach.
    """
    counts = equations.frequency
    at_risk = counts @ (follow_up.time > fitted)
    if overall_reach < tau and at_risk < MIN_AT_RISK * equations.effective_terms.max():
        return Shortfall(np.ones(len(fitted), bool), overall_reach)

    of_categories = _shortfall_of_categories(equations, follow_up, tau, fitted)
    if of_categories:
        return of_categories

    extrapolated = follow_up.followed(fitted) < MIN_FOLLOW_UP_PROBABILITY
    if overall_reach >= tau and counts @ extrapolated < NOTABLE_EXTRAPOLATED_SHARE * counts.sum():
        return None
    row_reach = follow_up.highest_level(MIN_FOLLOW_UP_PROBABILITY)
    reach = min(weighted_quantile(row_reach, counts, NOTABLE_EXTRAPOLATED_SHARE), overall_reach)
    if reach < tau and extrapolated.any():
        return Shortfall(extrapolated, reach, identified=True)
    return None


def _shortfall_of_categories(
    equations: Equations, follow_up: FollowUp, tau: float, fitted: Array
) -> Shortfall | None:
    """The shortfall of any categories, or corners of the data, that do not reach the level tau.

    They are found as directions of the design along which hardly any row outlasts its fitted value.
    """
    basis = equations.basis
    counts = equations.frequency
    short_rows = np.zeros(len(counts), bool)
    affected_terms = np.zeros(len(basis.terms), bool)
    reach = tau
    for change, size, at_risk in thinnest_directions(equations, fitted):
        # Times sqrt(size), the change is about one in the rows concerned. Take those above a half.
        rows = change**2 * size > 0.25
        if not at_risk < MIN_AT_RISK:
            continue
        reach_of_rows = _reach(follow_up, rows)
        if reach_of_rows < tau:
            short_rows |= rows
            reach = min(reach, reach_of_rows)
            beta_step = basis.to_beta @ (basis.Z @ (counts * change)) * np.sqrt(size)
            affected_terms |= np.abs(beta_step) * _typical_changes(basis.X) > MIN_TERM_CONTRIBUTION
    if not short_rows.any():
        return None

    # A category has terms that no other row informs. A corner of the data has none, so its terms
    # are those that would move the most if its fitted values did.
    terms = unidentified_terms(equations, counts * ~short_rows)
    terms = terms or equations.names[affected_terms].tolist()
    distinct_terms = () if short_rows.all() else tuple(dict.fromkeys(terms))
    return Shortfall(short_rows, reach, terms=distinct_terms)


def _typical_changes(X: Array) -> Array:
    """A typical change (p,) in each column: a constant's value, a dummy's step, or else two SDs."""
    least = X.min(axis=0)
    most = X.max(axis=0)
    is_dummy = ((least == X) | (most == X)).all(axis=0)
    change = np.where(is_dummy, most - least, 2 * X.std(axis=0))
    return np.where(least == most, np.abs(most), change)


def _reach(follow_up: FollowUp, rows: Array) -> float:
    """The highest level that the follow-up of the masked rows can estimate.

    It is their Kaplan-Meier distribution function, at the last time when a few are still at risk.
    """
    time = follow_up.time[rows]
    event = follow_up.event[rows]
    counts = follow_up.weights[rows]
    latest_first = np.argsort(-time)
    # If fewer rows than the minimum are censored, the curve is trusted until that many remain.
    needed_at_risk = np.minimum(MIN_AT_RISK, counts @ ~event)
    last_row = latest_first[np.searchsorted(counts[latest_first].cumsum(), needed_at_risk)]
    just_after = np.nextafter(time[last_row], np.inf)
    cumulative_hazard = kaplan_meier(time, event, counts).before(just_after)
    return float(-np.expm1(-cumulative_hazard))


def unreached_levels(equations: Equations, beta: Array) -> list[QuantileWarning]:
    """A warning for each way in which the follow-up falls short of the estimate (L, p).

    Levels that fall short in the same way share a warning, which has the figures of the lowest.
    """
    by_level = zip(equations.tau, shortfalls(equations, beta), strict=True)
    by_kind: dict[tuple[bool, bool, tuple[str, ...]], list[tuple[float, Shortfall]]] = {}
    for tau, shortfall in sorted(by_level, key=lambda pair: pair[0]):
        if shortfall:
            kind = shortfall.identified, bool(shortfall.rows.all()), shortfall.terms
            by_kind.setdefault(kind, []).append((tau, shortfall))

    warnings = []
    for members in by_kind.values():
        levels = [tau for tau, _ in members]
        _, lowest = members[0]
        warnings.append(_warning(levels, lowest, equations.frequency))
    return warnings


def _warning(levels: list[float], shortfall: Shortfall, counts: Array) -> QuantileWarning:
    """The warning for levels that share a kind of shortfall. `counts` has the rows' frequencies."""
    which_rows = ""
    whose_reach = ""
    if not shortfall.rows.all():
        which_rows = f" for {counts @ shortfall.rows:,.0f} of {counts.sum():,.0f} rows"
        whose_reach = " for them"
        if shortfall.identified:
            whose_reach = f" for {1 - NOTABLE_EXTRAPOLATED_SHARE:.0%} of the rows"
    finding = f"The follow-up does not reach level {listing(levels)}{which_rows}."
    if shortfall.terms:
        finding += f" The estimates of {listing(shortfall.terms)} rest on those rows."
    rounded_down = np.floor(100 * shortfall.reach + 1e-9) / 100
    highest = f"The highest level that is reached{whose_reach} is about {rounded_down:g}."

    subjects = {"levels": levels, "terms": shortfall.terms}
    if shortfall.identified:
        outcome = "Their quantiles are extrapolated from the other rows, by the formula alone."
        return note("extrapolated-follow-up", finding, f"{outcome} {highest}", **subjects)
    outcome = "The data do not identify those estimates, so a fit gives NaN for them."
    advice = f"{outcome} {highest} Use a level well below that."
    return stop("short-follow-up", finding, advice, withholds="estimates", **subjects)
