"""Wider intervals for a model of the whole distribution, where the classical fit disagrees with it.

Such a model is precise because it takes every level to be linear in the terms. On real tables that
is never quite so, and the estimate is then biased by about a standard error: too little for a test
to find, and too much for an interval. The classical fit has no such bias, so the gap shows it.

The gap is noisy, and alone it leaves 90% intervals that can cover 74%. So the covariance also goes
halfway to the classical fit's. For normal estimates they then cover 85% or more, whatever the bias.

Whether the data bear out what `LID` assumes.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import chdtrc

from pymc_quantile.adjustments.checks.censoring import identified_levels
from pymc_quantile.adjustments.sandwich.whitened import Degenerate, Whitened
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.equations.scores import counted_rows, row_scores, score_covariance
from pymc_quantile.engine.gaussian import Gaussian, matrix_power
from pymc_quantile.engine.warning import QuantileWarning, stop
from pymc_quantile.engine.wording import listing
from pymc_quantile.models.ald import ALDLikelihood
from pymc_quantile.models.contract import seams
from pymc_quantile.models.contract.likelihood import Likelihood
from pymc_quantile.models.priors.penalty import Penalty
from pymc_quantile.models.score import CorrectedScore

CLEAR = 0.98  # The share of the rows that must be fitted above a floor, for it to be ignored.

MISFIT = 1e-3  # The p-value at which a level does not fit.


def widened_for_misfit(equations: Equations, curve: Array, prior: Penalty, draws: Array) -> Array:
    """(chain, draw, K, p) draws, mapped so that beta's covariance S becomes (S + V) / 2 + d d'.

    Beta is `curve @ draws`. The classical fit under the same `prior` has the covariance V, and lies
    d from beta's mean. Only the levels with rows enough for `ALD` are compared.
    """
    levels, terms = equations.shape
    beyond = np.minimum(equations.tau, 1 - equations.tau) * len(equations.y)
    thick = beyond >= ALDLikelihood.needs.rows * terms
    compared, rows = for_classical_fit(equations, curve @ np.concatenate(draws), thick)
    if not compared.size:
        return draws
    outside = np.repeat(~np.isin(np.arange(levels), compared), terms)
    to_beta = np.kron(np.eye(levels)[:, compared], equations.basis.to_beta)
    classical = _classical(rows, _without(prior, outside).substitute(to_beta))

    posterior = Whitened(rows, np.concatenate(draws), True, curve[compared])
    to_u = np.linalg.pinv(posterior.frame.scale, 1e-8)
    gap, root = to_u @ (posterior.frame.mean - classical.mean), to_u @ classical.scale
    wider = matrix_power(root @ root.T, 1, low=1)
    try:
        widened = posterior.with_covariance((np.eye(len(gap)) + wider) / 2 + np.outer(gap, gap))
    except Degenerate:  # The chains are stuck, of which the fit warns.
        return draws
    return widened.reshape(draws.shape)


def for_classical_fit(
    equations: Equations, beta: Array, wanted: Any = True
) -> tuple[Array, Equations]:
    """Those of the `wanted` levels that censoring leaves to it, and the rows at those levels.

    `beta` holds draws (N, L, p). That fit takes limits or censored times, and not both. So a floor
    is left out where the levels are clear of it, and a ceiling becomes a censored time.
    """
    usable = wanted & identified_levels(equations, beta)
    if equations.censored and not equations.seen.all():
        lower, upper = equations.limits
        usable &= np.mean(beta.mean(axis=0) @ equations.basis.X.T > lower, axis=1) > CLEAR
        equations = replace(
            equations, lower=None, upper=None, event=equations.seen & (equations.y < upper)
        )
    levels = np.flatnonzero(usable)
    rows = equations.select(levels.tolist())
    return levels, seams.changed_equations(rows) if levels.size else rows


def _classical(equations: Equations, prior: Penalty) -> Gaussian:
    """The estimate of the flattened gamma and its spread, as a prior would update them."""
    sandwich = CorrectedScore(equations, noncrossing=False).pilot
    estimate = sandwich._replace(mean=equations.solutions.classical.ravel())
    return estimate if prior.is_flat else prior.update(estimate)


def _without(prior: Penalty, outside: Array) -> Penalty:
    """The prior's factors that touch none of these coefficients."""
    normal, laplace = (~forms[:, outside].any(axis=1) for forms in (prior.normal, prior.laplace))
    kept = prior.laplace[laplace], prior.centre[laplace], prior.cap[laplace]
    return Penalty(prior.normal[normal], prior.mean[normal], *kept)


def require_published_units(likelihood: Likelihood, sd: float) -> None:
    """Raise if the data's units put a coefficient far out in a normal prior that was not chosen."""
    size = np.abs(likelihood.to_coefficients @ likelihood.pilot.mean).max()
    if size >= 3 * sd:
        raise ValueError(
            f"The data call for a coefficient of about {size:.3g}, which Normal(0, {sd}), the "
            "published prior of knots=None, all but rules out. Leave out knots=None, rescale the "
            "data, or pass prior=pmq.priors.Flat()."
        )


def misfit(equations: Equations, beta: Array) -> list[QuantileWarning]:
    """Whether a score test rejects the estimate, from draws (N, L, p), at some level."""
    levels, rows = for_classical_fit(equations, beta)
    rejected = []
    for place, fit in enumerate(beta.mean(axis=0)[levels] @ equations.basis.to_gamma.T):
        own, gamma = rows.select([place]), fit[None]
        score = row_scores(own, gamma, counted_rows(own, gamma), slice(None)).sum(axis=0)
        covariance = score_covariance(own, gamma)
        if chdtrc(len(fit), max(score @ np.linalg.pinv(covariance) @ score, 0)) < MISFIT:
            rejected.append(own.tau[0])
    if not rejected:
        return []
    return [
        stop(
            "lid-misfit",
            f"The fit at level {listing(rejected)} does not split the rows as that quantile "
            "should, so its estimates are NaN.",
            "LID needs every level to be linear in the terms: use ALD, or try more terms or "
            "knots=.",
            levels=rejected,
            withholds="estimates",
        )
    ]
