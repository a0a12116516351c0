"""Whether the data bear out what one model or option assumes."""

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtrc

from pymc_quantile.adjustments.checks.rows import thin_tails
from pymc_quantile.adjustments.misfit import for_classical_fit
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.problem import Problem
from pymc_quantile.engine.data.rounding import Rounding
from pymc_quantile.engine.kernels.lack_of_fit import stretches
from pymc_quantile.engine.kernels.row_scores import counted_rows, row_scores, score_covariance
from pymc_quantile.engine.wording import alternatives, listing
from pymc_quantile.models.ald import ALDLikelihood
from pymc_quantile.models.contract.likelihood import Likelihood
from pymc_quantile.models.joint import bias_of_line

BIAS_LIMIT = 0.4  # In standard errors. Heavy tails have half as much again, and cover some 83%.
MISFIT = 1e-3  # The p-value at which a level does not fit.
MATERIAL = 1.15  # A 90% interval that lacks this factor covers 85%.
OFF_CENTRE = 1.96  # In standard errors. At such a gap the printed interval misses the other fit.


def far_sigma(problem: Problem, sigma: Array) -> list[str]:
    """Whether a chosen or sampled sigma is too far from the noise for the sandwich to work.

    The posterior smooths over about sqrt(n sigma / noise) rows, which must be neither a handful
    nor most of them.
    """
    count, terms = problem.frequency.sum(), problem.shape[1]
    ratio = sigma * count / problem.weights.sum(axis=1) / problem.noise
    too_small = ratio < min(0.1, 30 * terms / count)
    too_large = ratio > max(10, count / terms / 100)
    if not (far := too_small | too_large).any():
        return []
    return [
        f"At level {listing(problem.tau[far])}, sigma is far from the size of the residuals "
        f"({problem.noise:.3g}), which makes the intervals unreliable. Use the default."
    ]


def off_centre(problem: Problem, beta: Array) -> list[str]:
    """Whether draws (N, L, p) under a flat prior have been smoothed away from the classical fit."""
    if problem.censored:  # Its loss has several minima, and the lowest may be a narrow one.
        return []
    classical = problem.classical @ problem.basis.to_beta.T
    far = np.abs(beta.mean(axis=0) - classical) > OFF_CENTRE * beta.std(axis=0)
    far &= problem.linear
    if not far.any():
        return []
    return [
        f"At level {listing(problem.tau[far.any(axis=1)])}, the estimate of "
        f"{listing(np.compress(far.any(axis=0), problem.basis.terms))} is about two standard "
        "errors or more from the classical fit, so its interval is unreliable. Some rows may have "
        "almost no noise beside the others: fit them apart."
    ]


def screened_terms(terms: Sequence[str], problem: Problem) -> list[str]:
    """Whether the problem has only some of the formula's `terms`."""
    kept = set(problem.basis.terms)
    if kept.issuperset(terms):
        return []
    return [
        f"With {len(terms)} terms for {len(problem.y)} rows, screening kept {len(kept)} "
        f"and dropped {listing(term for term in terms if term not in kept)}. The intervals do not "
        "allow for that choice."
    ]


def curved_when_censored(problem: Problem) -> list[str]:
    """Whether the scores vary more than a censored score likelihood can allow for."""
    if not problem.censored:
        return []
    curved = np.linalg.eigvals(stretches(problem)).real.max(axis=1) > MATERIAL
    if not curved.any():
        return []
    return [
        f"At level {listing(problem.tau[curved])}, the quantile is not linear in these terms, "
        "which makes a censored Score's intervals too narrow. Add terms that let it curve, or use "
        "ALD."
    ]


def biased_line(targets: Problem, grid: Array) -> list[str]:
    """Whether a line across the levels of `grid` is too far from a tail's true curve."""
    biased = bias_of_line(targets.tau, grid, len(targets.y)) > BIAS_LIMIT
    if not biased.any():
        return []
    remedies = ["a smaller width=", *["fewer targets at a time"] * (len(biased) > 1)]
    remedies += [] if thin_tails(targets, ALDLikelihood.rows_needed, None) else ["ALD"]
    return [
        f"With this many rows, a line across levels biases level {listing(targets.tau[biased])} "
        f"by more than its intervals allow for. Use {alternatives(remedies)}."
    ]


def assumed_rounding(rows: Problem, rounding: Rounding) -> list[str]:
    """That a response with heaps was spread over a unit which the user did not give."""
    values, counts = np.unique(rows.y[rows.uncensored], return_counts=True)
    advice = "" if rows.side.any() else " If it is censored, pass lower=, upper= or event=."
    subject = f"each value of {rounding.before.column}" if rounding.before else "each value"
    return [
        f"The response has ties, {counts.max()} of them at {values[counts.argmax()]:g}, so LID "
        f"spread {subject} over an interval of {rounding.unit:.3g}. If it was rounded, pass its "
        f"unit as resolution=.{advice}"
    ]


def beyond_published_prior(likelihood: Likelihood, sd: float) -> list[str]:
    """Whether the data's units put a coefficient far out in a normal prior that was not chosen."""
    size = np.abs(likelihood.to_coefficients @ likelihood.pilot.mean).max()
    if size < 3 * sd:
        return []
    return [
        f"The data call for a coefficient of about {size:.3g}, which the published prior "
        f"Normal(0, {sd}) all but rules out. Rescale the data, or pass prior=."
    ]


def misfit(problem: Problem, beta: Array) -> list[str]:
    """Whether a score test rejects the estimate, from draws (N, L, p), at some level."""
    levels, rows = for_classical_fit(problem, beta)
    rejected = []
    for place, fit in enumerate(beta.mean(axis=0)[levels] @ problem.basis.to_gamma.T):
        own, gamma = rows.select([place]), fit[None]
        score = row_scores(own, gamma, counted_rows(own, gamma), slice(None)).sum(axis=0)
        covariance = score_covariance(own, gamma)
        if chdtrc(len(fit), max(score @ np.linalg.pinv(covariance) @ score, 0)) < MISFIT:
            rejected.append(own.tau[0])
    if not rejected:
        return []
    return [
        f"The fit at level {listing(rejected)} does not split the rows as that quantile should, so "
        "its estimates are unreliable. LID needs every level to be linear in the terms: add terms "
        "or knots=, or use ALD."
    ]
