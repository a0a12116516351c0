"""Whether the rows that are not censored settle each level."""

import numpy as np
from scipy.special import chdtri

from pymc_quantile.engine.arrays import Array, norms
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.gaussian import Gaussian
from pymc_quantile.engine.loss import check_loss
from pymc_quantile.engine.warning import QuantileWarning, stop
from pymc_quantile.engine.wording import listing
from pymc_quantile.models.survival.checks import shortfalls, unreached

ROWS_INSIDE = 8  # For each term, clear of the censoring limits.
RIVAL_EXCESS = 3  # In log density: a second optimum this near the first has 5% of its height.


def unclear_levels(equations: Equations, beta: Array, by_loss: bool) -> list[QuantileWarning]:
    """From draws (N, L, p). Only a fit `by_loss` can have the rival optima of that loss."""
    messages = unreached(equations, shortfalls(equations, beta.mean(axis=0)))
    for level, frame in enumerate(_frames(equations, beta) if equations.censored else ()):
        found = _not_identified(equations, level, frame)
        messages += found or (_rival_optimum(equations, level, frame) if by_loss else [])
    return messages


def identified_levels(equations: Equations, beta: Array) -> Array:
    """At which levels the rows settle every term, from draws (N, L, p). Shape (L,)."""
    settled = [each is None or each.identified for each in shortfalls(equations, beta.mean(axis=0))]
    for level, frame in enumerate(_frames(equations, beta) if equations.censored else ()):
        settled[level] &= not _not_identified(equations, level, frame)
    return np.array(settled)


def _frames(equations: Equations, beta: Array) -> list[Gaussian]:
    return [Gaussian.of_draws(draws @ equations.basis.to_gamma.T) for draws in beta.swapaxes(0, 1)]


def spoiled_levels(equations: Equations, beta: Array) -> list[QuantileWarning]:
    """For draws (N, L, p) of levels that are fitted together."""
    if equations.event is None or len(equations.tau) == 1:
        return []
    settled = identified_levels(equations, beta)
    if settled.all() or not settled.any():
        return []
    return [
        stop(
            "spoiled-levels",
            "These levels are fitted together, so one that the follow-up does not reach distorts "
            f"the estimates at level {listing(equations.tau[settled])} too.",
            f"Fit again without level {listing(equations.tau[~settled])}.",
            levels=equations.tau[settled],
        )
    ]


def _not_identified(equations: Equations, level: int, frame: Gaussian) -> list[QuantileWarning]:
    basis = equations.basis
    fitted, sd = frame.mean @ basis.Z, norms(frame.scale.T @ basis.Z)
    clear = equations.frequency * (
        equations.inside(fitted - 2 * sd) & equations.inside(fitted + 2 * sd)
    )
    values, vectors = np.linalg.eigh(basis.gram(clear) + equations.smooths.held(equations.basis))
    if clear.sum() < ROWS_INSIDE * equations.effective_terms[level]:
        reason = f"only {clear.sum():.0f} rows are clearly fitted inside the censoring limits"
    elif values[0] < 1e-9:
        terms = basis.terms_along(vectors[:, values < 1e-9])
        reason = (
            f"no row that informs {listing(terms)} is clearly fitted inside the censoring limits"
        )
    else:
        return []
    return [
        stop(
            "not-identified",
            f"Level {equations.tau[level]} is not identified: {reason}.",
            "Its estimates mean little; use a level farther from the censored side.",
        )
    ]


def _rival_optimum(equations: Equations, level: int, frame: Gaussian) -> list[QuantileWarning]:
    if equations.smooths:  # The classical optima know nothing of their penalty.
        return []
    optima, tau = equations.solutions.optima[level], equations.tau[level]
    weights = equations.weights_at(level)
    loss = np.array([check_loss(equations.residuals(fit), tau) @ weights for fit in optima])
    good = loss - loss.min() < RIVAL_EXCESS * equations.solutions.default_sigma * weights.mean()
    far = (frame.whiten(optima) ** 2).sum(axis=1) > chdtri(len(frame.mean), 1e-3)
    if not (good & far).any():
        return []
    return [
        stop(
            "several-modes",
            f"The censored posterior at level {tau} has several modes: a distant fit is about as "
            "good as the one reported, and the intervals do not allow for it.",
            "Try a simpler formula, or a level farther from the censored side.",
        )
    ]
