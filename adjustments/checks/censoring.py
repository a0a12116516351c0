"""Whether the rows that are not censored settle each level."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from pymc_quantile.engine.arrays import Array, weighted_quantile
from pymc_quantile.engine.data.problem import Problem
from pymc_quantile.engine.data.survival import follow_up_of, thinnest_directions
from pymc_quantile.engine.gaussian import Gaussian
from pymc_quantile.engine.loss import check_loss
from pymc_quantile.engine.survival.follow_up import FollowUp, kaplan_meier
from pymc_quantile.engine.wording import listing

ROWS_INSIDE = 8  # For each term, clear of the censoring limits.
RIVAL_EXCESS = 3  # In log density: a second optimum this near the first has 5% of its height.
AT_RISK = 5  # With fewer rows left, a Kaplan-Meier curve says little.
LOST = 0.05  # A chance of being followed below which a row's quantile is extrapolated.
NOTABLE = 0.15  # The share of such rows that is worth a warning.


class Shortfall(NamedTuple):
    """Rows whose follow-up ends before their quantile, and the highest level that it reaches."""

    rows: Array
    reach: float
    identified: bool = False  # Whether the other rows settle every term.
    terms: tuple[str, ...] = ()


def unclear_levels(problem: Problem, beta: Array, by_loss: bool) -> list[str]:
    """From draws (N, L, p). Only a fit `by_loss` can have the rival optima of that loss."""
    messages = _unreached(problem, shortfalls(problem, beta.mean(axis=0)))
    for level, frame in enumerate(_frames(problem, beta) if problem.censored else ()):
        found = _not_identified(problem, level, frame)
        messages += found or (_rival_optimum(problem, level, frame) if by_loss else [])
    return messages


def identified_levels(problem: Problem, beta: Array) -> Array:
    """At which levels the rows settle every term, from draws (N, L, p). Shape (L,)."""
    settled = [each is None or each.identified for each in shortfalls(problem, beta.mean(axis=0))]
    for level, frame in enumerate(_frames(problem, beta) if problem.censored else ()):
        settled[level] &= not _not_identified(problem, level, frame)
    return np.array(settled)


def shortfalls(problem: Problem, beta: Array) -> list[Shortfall | None]:
    """For each level of the estimate (L, p)."""
    if problem.event is None:
        return [None] * len(beta)
    follow_up = follow_up_of(problem, np.array(problem.frequency))
    overall = _reach(follow_up, np.ones(len(problem.y), bool))
    fits = zip(problem.tau, beta @ problem.basis.X.T, strict=True)
    return [_shortfall(problem, follow_up, overall, tau, fitted) for tau, fitted in fits]


def _shortfall(
    problem: Problem, follow_up: FollowUp, overall: float, tau: float, fitted: Array
) -> Shortfall | None:
    """`overall` is the level that all the rows together reach."""
    counts = problem.frequency
    at_risk = counts @ (follow_up.time > fitted)
    if overall < tau and at_risk < AT_RISK * problem.effective_terms.max():
        return Shortfall(np.ones(len(fitted), bool), overall)
    if found := _of_categories(problem, follow_up, tau, fitted):
        return found
    lost = follow_up.followed(fitted) < LOST
    if overall >= tau and counts @ lost < NOTABLE * counts.sum():
        return None
    reach = min(weighted_quantile(follow_up.highest_level(LOST), counts, NOTABLE), overall)
    return Shortfall(lost, reach, identified=True) if reach < tau and lost.any() else None


def _of_categories(
    problem: Problem, follow_up: FollowUp, tau: float, fitted: Array
) -> Shortfall | None:
    basis, counts = problem.basis, problem.frequency
    marked, reach, terms = np.zeros(len(counts), bool), tau, []
    for change, size, at_risk in thinnest_directions(problem, fitted):
        rows = change**2 * size > 0.25
        if at_risk < AT_RISK and (own := _reach(follow_up, rows)) < tau:
            marked, reach = marked | rows, min(reach, own)
            forms = np.abs(basis.to_beta @ (basis.Z @ (counts * change))) * basis.X.std(axis=0)
            terms += problem.names[forms > max(0.3 * forms.max(), 1e-9)].tolist()
    return Shortfall(marked, reach, terms=tuple(dict.fromkeys(terms))) if marked.any() else None


def _reach(follow_up: FollowUp, rows: Array) -> float:
    """The Kaplan-Meier level at the last time at which a few of these rows are still at risk."""
    time, event, counts = (v[rows] for v in (follow_up.time, follow_up.event, follow_up.weights))
    latest, few = np.argsort(-time), np.minimum(AT_RISK, counts @ ~event)
    last = time[latest[np.searchsorted(counts[latest].cumsum(), few)]]
    hazard = kaplan_meier(time, event, counts).before(np.nextafter(last, np.inf))
    return float(-np.expm1(-hazard))


def _unreached(problem: Problem, found: list[Shortfall | None]) -> list[str]:
    """One message for each kind of shortfall, with the figures of its lowest level."""
    kinds: dict[tuple[bool, bool], list[tuple[float, Shortfall]]] = {}
    for tau, each in sorted(zip(problem.tau, found, strict=True), key=lambda pair: pair[0]):
        if each:
            kinds.setdefault((each.identified, bool(each.rows.all())), []).append((tau, each))

    messages, counts = [], problem.frequency
    for (identified, throughout), members in kinds.items():
        first, levels = members[0][1], listing(tau for tau, _ in members)
        some = "" if throughout else f" for {counts @ first.rows:,.0f} of {counts.sum():,.0f} rows"
        some += f", marked by {listing(first.terms)}" if first.terms else ""
        if identified:
            outcome = "Their quantiles are extrapolated from the other rows, by the formula alone."
            whose = f" for {1 - NOTABLE:.0%} of the rows"
        else:
            where = "there" if throughout else "that rest on them"
            which = "them" if throughout else "those"
            outcome = f"The data do not identify the estimates {where}, so do not report {which}."
            whose = " for them"
        reach = np.floor(100 * first.reach + 1e-9) / 100
        messages.append(
            f"The follow-up does not reach level {levels}{some}. {outcome} The highest level that "
            f"it reaches{'' if throughout else whose} is about {reach:g}."
        )
    return messages


def _frames(problem: Problem, beta: Array) -> list[Gaussian]:
    return [Gaussian.of_draws(draws @ problem.basis.to_gamma.T) for draws in beta.swapaxes(0, 1)]


def spoiled_levels(problem: Problem, beta: Array) -> list[str]:
    """For draws (N, L, p) of levels that are fitted together."""
    if problem.event is None or len(problem.tau) == 1:
        return []
    settled = identified_levels(problem, beta)
    if settled.all() or not settled.any():
        return []
    return [
        f"These levels are fitted together, so one that the follow-up does not reach distorts the "
        f"estimates at level {listing(problem.tau[settled])} too. Fit again without level "
        f"{listing(problem.tau[~settled])}."
    ]


def _not_identified(problem: Problem, level: int, frame: Gaussian) -> list[str]:
    basis = problem.basis
    fitted, sd = frame.mean @ basis.Z, np.linalg.norm(frame.scale.T @ basis.Z, axis=0)
    clear = problem.frequency * (problem.inside(fitted - 2 * sd) & problem.inside(fitted + 2 * sd))
    values, vectors = np.linalg.eigh(basis.gram(clear) + problem.held)
    if clear.sum() < ROWS_INSIDE * problem.effective_terms[level]:
        reason = f"only {clear.sum():.0f} rows are clearly fitted inside the censoring limits"
    elif values[0] < 1e-9:
        terms = basis.terms_along(vectors[:, values < 1e-9])
        reason = (
            f"no row that informs {listing(terms)} is clearly fitted inside the censoring limits"
        )
    else:
        return []
    return [
        f"Level {problem.tau[level]} is not identified: {reason}. Its estimates mean little; "
        "use a level farther from the censored side."
    ]


def _rival_optimum(problem: Problem, level: int, frame: Gaussian) -> list[str]:
    if problem.smooths:  # The classical optima know nothing of their penalty.
        return []
    optima, tau, weights = problem.optima[level], problem.tau[level], problem.weights_at(level)
    loss = np.array([check_loss(problem.residuals(fit), tau) @ weights for fit in optima])
    good = loss - loss.min() < RIVAL_EXCESS * problem.noise * weights.mean()
    far = (frame.whiten(optima) ** 2).sum(axis=1) > chdtri(len(frame.mean), 1e-3)
    if not (good & far).any():
        return []
    return [
        f"The censored posterior at level {tau} has several modes: a distant fit is about as good "
        "as the one reported, and the intervals do not allow for it. Try a simpler formula, or a "
        "level farther from the censored side."
    ]
