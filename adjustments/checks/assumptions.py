"""Whether the data bear out what one model or option assumes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_quantile.adjustments.checks.censoring import settled_at
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.dependence import dominant_clusters
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.equations.scores import score_covariance
from pymc_quantile.engine.warning import QuantileWarning, doubt, note, stop
from pymc_quantile.engine.wording import listing
from pymc_quantile.models.ald import ALDLikelihood
from pymc_quantile.models.contract.likelihood import Likelihood

BIASED = 1  # A move, in standard errors, that spoils an interval. Chance crossings move less.
SMALL_EFFECT = 1, 3  # In standard errors from zero: too far to be idle, too near to escape a prior.


def require_moderate_sigma(equations: Equations, sigma: Array, remedy: str) -> None:
    """Raise if a chosen or sampled sigma is too far from the noise for the sandwich to work.

    The posterior smooths over about sqrt(n sigma / noise) rows, which must be neither a handful
    nor most of them.
    """
    count, terms = equations.frequency.sum(), equations.shape[1]
    noise = equations.solutions.default_sigma
    ratio = sigma * count / equations.weights.sum(axis=1) / noise
    too_small = ratio < min(0.1, 30 * terms / count)
    too_large = ratio > max(10, count / terms / 100)
    if (far := too_small | too_large).any():
        raise ValueError(
            f"At level {listing(equations.tau[far])}, sigma is about {sigma[far][0]:.3g}. That is "
            f"too far from the size of the residuals, {noise:.3g}, for valid intervals. {remedy}"
        )


def moved_by_order(likelihood: Likelihood) -> Array:
    """Which coefficients (L, p) the order of the levels biases.

    A level that censoring hides is sampled apart, so its order moves nothing.
    """
    rows, biased = likelihood.equations, _moves(likelihood) >= BIASED
    if not biased.any():
        return biased
    settled = settled_at(rows, likelihood.pilot.marginals(len(rows.tau)))
    if settled.all():
        return biased
    among_settled = np.zeros_like(biased)
    if settled.sum() > 1:
        sound = rows.select(np.flatnonzero(settled).tolist())
        among_settled[settled] = _moves(replace(likelihood, equations=sound)) >= BIASED
    return among_settled


def _moves(likelihood: Likelihood) -> Array:
    """How many standard errors the order moves each coefficient. Shape (L, p)."""
    if not likelihood.constrained or likelihood.equations.smooths:
        return np.zeros(likelihood.shape)
    free, to_beta = likelihood.pilot, likelihood.to_coefficients
    moves = np.abs(to_beta @ (likelihood.admissible(free).mean - free.mean))
    return (moves / np.linalg.norm(to_beta @ free.scale, axis=1)).reshape(likelihood.shape)


def forced(likelihood: Likelihood) -> list[QuantileWarning]:
    """Whether an order on which the user insists biases some coefficients."""
    moved, rows = moved_by_order(likelihood), likelihood.equations
    if not moved.any():
        return []
    terms, levels = rows.names[moved.any(axis=0)], rows.tau[moved.any(axis=1)]
    return [
        stop(
            "forced-order",
            f"Keeping the levels in order moves the estimates of {listing(terms)} at level "
            f"{listing(levels)} by a standard error or more, so those intervals are unbounded.",
            "The rows' own lines cross clearly, so the quantiles are not linear in these terms. "
            "Add terms that let them curve, or leave out noncrossing=True.",
            levels=levels,
            terms=terms,
            withholds="intervals",
        )
    ]


def order_given_up() -> list[QuantileWarning]:
    """That `Score` let its levels cross, though by default it keeps them in order."""
    return [
        note(
            "unordered-levels",
            "The levels' lines cross clearly at some rows, so they were not kept in order.",
            "That would have biased the estimates. The quantiles are not linear in these terms: a "
            "log of the response or of a skewed term often mends it.",
        )
    ]


def screened_terms(terms: Sequence[str], equations: Equations) -> list[QuantileWarning]:
    """Whether the equations have only some of the formula's `terms`."""
    kept = set(equations.basis.terms)
    if kept.issuperset(terms):
        return []
    return [
        doubt(
            "screened-terms",
            f"With {len(terms)} terms for {len(equations.y)} rows, screening kept {len(kept)} and "
            f"dropped {listing(term for term in terms if term not in kept)}.",
            "The intervals do not allow for that choice.",
        )
    ]


def small_effects(equations: Equations) -> list[QuantileWarning]:
    """The terms that a shrinkage prior may hold at zero, though they have a small effect."""
    unshrunk, basis = ALDLikelihood.by_default(equations), equations.basis
    small = np.zeros(equations.shape, bool)
    for level, frame in enumerate(unshrunk.pilot.marginals(len(equations.tau))):
        bread = basis.to_beta @ frame.scale @ frame.scale.T / unshrunk.sigma[level]
        meat = score_covariance(equations.select([level]), frame.mean[None], dominant_clusters)
        se = np.sqrt(np.sum(bread @ meat * bread, axis=1))
        size = np.abs(basis.to_beta @ equations.solutions.classical[level])
        small[level] = (size > SMALL_EFFECT[0] * se) & (size < SMALL_EFFECT[1] * se)
    small &= ~basis.constant
    if not small.any():
        return []
    terms, levels = equations.names[small.any(axis=0)], equations.tau[small.any(axis=1)]
    return [
        doubt(
            "small-effect",
            f"Without shrinkage, the estimates of {listing(terms)} at level {listing(levels)} are "
            "one to three standard errors from zero, so their intervals may miss a small effect.",
            "The rows are too few to tell such an effect from none. To report one of these terms, "
            "fit without the shrinkage prior.",
            levels=levels,
            terms=terms,
        )
    ]


def unpooled_levels(tau: Array) -> list[QuantileWarning]:
    """That `JointALD` left its targets to `ALD`."""
    return [
        note(
            "unpooled-levels",
            f"One line through the levels {listing(tau)} would bias them, so each was fitted "
            "alone, as in ALD.",
            "For steadier estimates, give JointALD one level at a time, or use Tail.",
        )
    ]
