"""Whether the data bear out what one model or option assumes."""

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtrc

from pymc_quantile.adjustments.checks.rows import thin_tails
from pymc_quantile.adjustments.sandwich.lack_of_fit import stretches
from pymc_quantile.adjustments.sandwich.shapes import nearest
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.gaussian import Gaussian
from pymc_quantile.engine.warning import QuantileWarning, doubt, stop
from pymc_quantile.engine.wording import alternatives, listing
from pymc_quantile.models.ald import ALDLikelihood
from pymc_quantile.models.contract.posterior import Posterior
from pymc_quantile.models.joint import bias_of_line

BIAS_LIMIT = 0.4  # In standard errors. Heavy tails have half as much again, and cover some 83%.
MATERIAL = 1.15  # A 90% interval that lacks this factor covers 85%.
FORCED = 3  # In standard errors. Lines that cross by chance move less.
UNLIKELY = 0.002  # The chance, over all levels, of so large a departure from a true shape.


def far_sigma(equations: Equations, sigma: Array) -> list[QuantileWarning]:
    """Whether a chosen or sampled sigma is too far from the noise for the sandwich to work.

    The posterior smooths over about sqrt(n sigma / noise) rows, which must be neither a handful
    nor most of them.
    """
    count, terms = equations.frequency.sum(), equations.shape[1]
    ratio = sigma * count / equations.weights.sum(axis=1) / equations.solutions.default_sigma
    too_small = ratio < min(0.1, 30 * terms / count)
    too_large = ratio > max(10, count / terms / 100)
    if not (far := too_small | too_large).any():
        return []
    return [
        doubt(
            "far-sigma",
            f"At level {listing(equations.tau[far])}, sigma is far from the size of the residuals "
            f"({equations.solutions.default_sigma:.3g}), which makes the intervals unreliable.",
            "Use the default.",
            levels=equations.tau[far],
        )
    ]


def contradicted_shapes(rows: Equations, free: Array, calibrated: Array) -> list[QuantileWarning]:
    """Whether the `free` estimate (L, p) is far from a curve's shape, by the draws' spread."""
    smooths, messages = rows.smooths, []
    if smooths.shape is None:
        return []
    for number, name in enumerate(smooths.names):
        own = smooths.owner == number
        forms = smooths.shape[smooths.shape[:, own].any(axis=1)][:, own]
        if not forms.size:
            continue
        frames = (
            Gaussian.of_draws(calibrated[:, j, own])._replace(mean=mean[own])
            for j, mean in enumerate(free)
        )
        squares = np.array([np.sum(nearest(frame, forms) ** 2) for frame in frames])
        far = chdtrc(smooths.curve_edf[:, number].clip(1) / 2, squares) < UNLIKELY / len(squares)
        if far.any():
            messages.append(
                stop(
                    "contradicted-shape",
                    f"At level {listing(rows.tau[far])}, the rows plainly contradict the shape of "
                    f"{name}, so that curve and its band are biased.",
                    "To see where, leave out shape=.",
                    levels=rows.tau[far],
                )
            )
    return messages


def forced(posterior: Posterior) -> list[QuantileWarning]:
    """Whether keeping the levels in order moves a coefficient far from where the rows put it."""
    likelihood = posterior.likelihood
    if not likelihood.constrained or likelihood.equations.smooths:
        return []
    free, to_beta = posterior.unconstrained, likelihood.to_coefficients
    moved = np.abs(to_beta @ (posterior.start.mean - free.mean))
    moved = (moved / np.linalg.norm(to_beta @ free.scale, axis=1)).reshape(likelihood.shape)
    if moved.max() < FORCED:
        return []
    terms = np.compress(moved.max(axis=0) >= FORCED, likelihood.equations.basis.terms)
    return [
        doubt(
            "forced-order",
            f"Keeping the levels in order moves the estimates of {listing(terms)} by up to "
            f"{moved.max():.0f} standard errors.",
            "The rows' own lines cross clearly, so the quantiles are not linear in these terms. "
            "Add terms that let them curve, or pass noncrossing=False.",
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


def curved_when_censored(equations: Equations) -> list[QuantileWarning]:
    """Whether the scores vary more than a censored score likelihood can allow for."""
    if not equations.censored:
        return []
    curved = np.linalg.eigvals(stretches(equations)).real.max(axis=1) > MATERIAL
    if not curved.any():
        return []
    return [
        doubt(
            "curved-and-censored",
            f"At level {listing(equations.tau[curved])}, the quantile is not linear in these "
            "terms, which makes a censored Score's intervals too narrow.",
            "Add terms that let it curve, or use ALD.",
            levels=equations.tau[curved],
        )
    ]


def biased_line(targets: Equations, grid: Array) -> list[QuantileWarning]:
    """Whether a line across the levels of `grid` is too far from a tail's true curve."""
    biased = bias_of_line(targets.tau, grid, len(targets.y)) > BIAS_LIMIT
    if not biased.any():
        return []
    remedies = ["a smaller width=", *["fewer targets at a time"] * (len(biased) > 1)]
    remedies += [] if thin_tails(targets, ALDLikelihood.needs.rows, None) else ["ALD"]
    return [
        doubt(
            "biased-line",
            "With this many rows, a line across levels biases level "
            f"{listing(targets.tau[biased])} by more than its intervals allow for.",
            f"Use {alternatives(remedies)}.",
            levels=targets.tau[biased],
        )
    ]
