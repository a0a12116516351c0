"""Checks of whether the data bear out what one model or option assumes.

They concern the scale sigma of the asymmetric Laplace likelihood, the constraint that quantile
levels do not cross, shrinkage priors, and the line along which `JointALD` pools the coefficients of
nearby levels.

There are L quantile levels and p terms. A likelihood's pilot is a normal approximation to it, which
is found before any sampling.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_quantile.adjustments.checks.censoring import identified_by_marginals
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.dependence import dominant_clusters
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.equations.scores import score_covariance
from pymc_quantile.engine.warning import QuantileWarning, doubt, note, stop
from pymc_quantile.engine.wording import listing
from pymc_quantile.models.ald import ALDLikelihood
from pymc_quantile.models.contract.likelihood import Likelihood

# Ordering the levels spoils an interval if it moves the estimate by this many standard errors.
# Levels that cross only by chance are moved less.
BIASING_MOVE = 1
# An estimate is a small effect if it lies between these numbers of standard errors from zero. It is
# then too far out to be dismissed, and too near to escape a shrinkage prior.
MIN_SMALL_EFFECT = 1
MAX_SMALL_EFFECT = 3


def require_moderate_sigma(equations: Equations, sigma: Array, remedy: str) -> None:
    """Raise if a chosen or sampled sigma (L,) is too far from the noise for the sandwich to work.

    The posterior smooths over about sqrt(n sigma / noise) of the n rows, and that must be neither a
    handful nor most of them.
    """
    count = equations.frequency.sum()
    terms = equations.shape[1]
    noise = equations.solutions.default_sigma
    # Scaling the weights up has the same effect as scaling sigma down.
    sigma_over_noise = sigma * count / equations.weights.sum(axis=1) / noise
    too_small = sigma_over_noise < min(0.1, 30 * terms / count)
    too_large = sigma_over_noise > max(10, count / terms / 100)
    far = too_small | too_large
    if far.any():
        raise ValueError(
            f"At level {listing(equations.tau[far])}, sigma is about {sigma[far][0]:.3g}. That is "
            f"too far from the size of the residuals, {noise:.3g}, for valid intervals. {remedy}"
        )


def moved_by_order(likelihood: Likelihood) -> Array:
    """Which coefficients are biased by keeping the levels in order. A mask of shape (L, p).

    A level that censoring leaves unidentified is sampled apart from the others, so it moves none of
    them.
    """
    equations = likelihood.equations
    biased = _moves_in_standard_errors(likelihood) >= BIASING_MOVE
    if not biased.any():
        return biased
    is_identified = identified_by_marginals(
        equations, likelihood.pilot.marginals(len(equations.tau))
    )
    if is_identified.all():
        return biased
    biased = np.zeros_like(biased)
    if is_identified.sum() > 1:
        identified = equations.select(np.flatnonzero(is_identified).tolist())
        moves = _moves_in_standard_errors(replace(likelihood, equations=identified))
        biased[is_identified] = moves >= BIASING_MOVE
    return biased


def _moves_in_standard_errors(likelihood: Likelihood) -> Array:
    """How far each of the pilot's coefficients must move to put the levels in order. (L, p)."""
    if not likelihood.constrained or likelihood.equations.smooths:
        return np.zeros(likelihood.shape)
    unordered = likelihood.pilot
    to_beta = likelihood.to_coefficients
    ordered = likelihood.admissible(unordered)
    moves = np.abs(to_beta @ (ordered.mean - unordered.mean))
    standard_errors = np.linalg.norm(to_beta @ unordered.scale, axis=1)
    return (moves / standard_errors).reshape(likelihood.shape)


def forced_order(likelihood: Likelihood) -> list[QuantileWarning]:
    """Warn if `noncrossing=True` biases some coefficients, which then get no intervals."""
    biased = moved_by_order(likelihood)
    if not biased.any():
        return []
    terms = likelihood.equations.names[biased.any(axis=0)]
    levels = likelihood.equations.tau[biased.any(axis=1)]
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
    """The note that `Score` let its levels cross, though by default it keeps them in order."""
    return [
        note(
            "unordered-levels",
            "The levels' lines cross clearly at some rows, so they were not kept in order.",
            "That would have biased the estimates. The quantiles are not linear in these terms: a "
            "log of the response or of a skewed term often mends it.",
        )
    ]


def screened_terms(terms: Sequence[str], equations: Equations) -> list[QuantileWarning]:
    """Warn if a preliminary lasso dropped some of the formula's `terms`, for lack of rows."""
    retained = set(equations.basis.terms)
    if retained.issuperset(terms):
        return []
    return [
        doubt(
            "screened-terms",
            f"With {len(terms)} terms for {len(equations.y)} rows, screening kept {len(retained)} "
            f"and dropped {listing(term for term in terms if term not in retained)}.",
            "The intervals do not allow for that choice.",
        )
    ]


def small_effects(equations: Equations) -> list[QuantileWarning]:
    """Warn of the terms that a shrinkage prior may hold at zero, though they have a small effect.

    Each classical estimate is compared with its sandwich standard error, with no shrinkage.
    """
    unshrunk = ALDLikelihood.by_default(equations)
    basis = equations.basis
    is_small = np.zeros(equations.shape, bool)
    for level, pilot in enumerate(unshrunk.pilot.marginals(len(equations.tau))):
        bread = basis.to_beta @ pilot.scale @ pilot.scale.T / unshrunk.sigma[level]
        meat = score_covariance(equations.select([level]), pilot.mean[None], dominant_clusters)
        se = np.sqrt(np.sum(bread @ meat * bread, axis=1))
        size = np.abs(basis.to_beta @ equations.solutions.classical[level])
        is_small[level] = (size > MIN_SMALL_EFFECT * se) & (size < MAX_SMALL_EFFECT * se)
    is_small &= ~basis.constant
    if not is_small.any():
        return []
    terms = equations.names[is_small.any(axis=0)]
    levels = equations.tau[is_small.any(axis=1)]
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
    """The note that `JointALD` did not pool the levels `tau`, but fitted each alone."""
    return [
        note(
            "unpooled-levels",
            f"One line through the levels {listing(tau)} would bias them, so each was fitted "
            "alone, as in ALD.",
            "For steadier estimates, give JointALD one level at a time, or use Tail.",
        )
    ]
