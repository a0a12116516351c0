"""Wider intervals for `LID`, the linearly interpolated density model, and checks of its fit.

`LID` models the whole distribution of the response. It is precise because it takes every quantile
level to be linear in the terms. On real tables that is never quite so, and the estimate is then
biased by up to about a standard error. That is too little for a test to find, and too much for an
interval to ignore. The classical (check loss) fit has no such bias, so the gap g between the two
fits shows it.

Adding g g' to the posterior covariance S is not enough, since the gap is noisy: 90% intervals can
then cover only 74%. So S also goes halfway to the classical fit's covariance V, which gives
`(S + V) / 2 + g g'`. For normal estimates, 90% intervals then cover 85% or more, whatever the bias.

There are N draws, L levels and p terms. Gamma is the coefficients in an orthonormal basis of the
design.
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

# A lower censoring limit can be ignored at a level if over this share of rows is fitted above it.
MIN_SHARE_ABOVE_FLOOR = 0.98
MISFIT_P_VALUE = 1e-3  # A level reports no estimates if its score test has a smaller p-value.


def widened_for_misfit(equations: Equations, curve: Array, prior: Penalty, draws: Array) -> Array:
    """Stretch draws (chain, draw, K, p), so that beta's covariance S becomes (S + V) / 2 + g g'.

    Beta is `curve @ draws`, where `curve` (L, K) takes the model's K rows of parameters to the
    levels. The classical fit under the same `prior` has the covariance V, and differs from beta's
    mean by g. V counts as at least S in every direction. Only the levels at which the classical fit
    has enough rows are compared.
    """
    levels, terms = equations.shape
    rows_beyond = np.minimum(equations.tau, 1 - equations.tau) * len(equations.y)
    has_enough_rows = rows_beyond >= ALDLikelihood.needs.rows * terms
    compared, rows = _classical_levels(equations, curve @ np.concatenate(draws), has_enough_rows)
    if not compared.size:
        return draws
    is_left_out = np.repeat(~np.isin(np.arange(levels), compared), terms)
    to_beta = np.kron(np.eye(levels)[:, compared], equations.basis.to_beta)
    classical = _classical_fit(rows, _prior_without(prior, is_left_out).substitute(to_beta))

    # The rest is done in whitened coordinates, in which S is the identity.
    posterior = Whitened(rows, np.concatenate(draws), coupled=True, curve=curve[compared])
    to_whitened = np.linalg.pinv(posterior.frame.scale, 1e-8)
    gap = to_whitened @ (posterior.frame.mean - classical.mean)
    classical_root = to_whitened @ classical.scale
    classical_covariance = matrix_power(classical_root @ classical_root.T, 1, low=1)
    covariance = (np.eye(len(gap)) + classical_covariance) / 2 + np.outer(gap, gap)
    try:
        widened = posterior.with_covariance(covariance)
    except Degenerate:  # The chains are stuck, and the check of convergence will say so.
        return draws
    return widened.reshape(draws.shape)


def _classical_levels(
    equations: Equations, beta: Array, wanted: Any = True
) -> tuple[Array, Equations]:
    """The positions of the levels that the classical fit can estimate, and its equations at those.

    `beta` holds draws (N, L, p), and `wanted` (L,) may rule some levels out. So may censoring.

    The classical fit takes fixed censoring limits or censored survival times, but not both. If the
    rows have both, the upper limit becomes a censored time. The lower limit is dropped, and only
    the levels that are clear of it are used.
    """
    is_usable = wanted & identified_levels(equations, beta)
    if equations.censored and not equations.seen.all():
        lower, upper = equations.limits
        share_above_floor = np.mean(beta.mean(axis=0) @ equations.basis.X.T > lower, axis=1)
        is_usable &= share_above_floor > MIN_SHARE_ABOVE_FLOOR
        event = equations.seen & (equations.y < upper)
        equations = replace(equations, lower=None, upper=None, event=event)
    levels = np.flatnonzero(is_usable)
    rows = equations.select(levels.tolist())
    if levels.size:
        rows = seams.changed_equations(rows)
    return levels, rows


def _classical_fit(equations: Equations, prior: Penalty) -> Gaussian:
    """The classical estimate of the flattened gamma and its covariance, updated by any prior."""
    approximation = CorrectedScore(equations, noncrossing=False).pilot
    estimate = approximation._replace(mean=equations.solutions.classical.ravel())
    return estimate if prior.is_flat else prior.update(estimate)


def _prior_without(prior: Penalty, is_left_out: Array) -> Penalty:
    """The prior without any normal or Laplace factor that involves a left-out coefficient."""
    keeps_normal = ~prior.normal[:, is_left_out].any(axis=1)
    keeps_laplace = ~prior.laplace[:, is_left_out].any(axis=1)
    return Penalty(
        prior.normal[keeps_normal],
        prior.mean[keeps_normal],
        prior.laplace[keeps_laplace],
        prior.centre[keeps_laplace],
        prior.cap[keeps_laplace],
    )


# Whether the data bear out what LID assumes.


def require_published_units(likelihood: Likelihood, sd: float) -> None:
    """Raise if the data call for a coefficient three SDs or more out in the Normal(0, sd) prior.

    That is the prior of Feng, Chen and He (2015), which `knots=None` brings by default, and it
    depends on the units.
    """
    size = np.abs(likelihood.to_coefficients @ likelihood.pilot.mean).max()
    if size >= 3 * sd:
        raise ValueError(
            f"The data call for a coefficient of about {size:.3g}, which Normal(0, {sd}), the "
            "published prior of knots=None, all but rules out. Leave out knots=None, rescale the "
            "data, or pass prior=pmq.priors.Flat()."
        )


def misfit(equations: Equations, beta: Array) -> list[QuantileWarning]:
    """Warn of the levels at which a score test rejects the mean of the draws `beta` (N, L, p).

    At the true quantile, the sum of the rows' scores `x (tau - 1{y < x'beta})` has a mean of zero.
    The test compares its squared size with a chi-squared distribution on p degrees of freedom.
    """
    levels, rows = _classical_levels(equations, beta)
    estimates = beta.mean(axis=0)[levels] @ equations.basis.to_gamma.T
    rejected = []
    for position, estimate in enumerate(estimates):
        at_level = rows.select([position])
        gamma = estimate[None]
        score = row_scores(at_level, gamma, counted_rows(at_level, gamma), slice(None)).sum(axis=0)
        covariance = score_covariance(at_level, gamma)
        statistic = max(score @ np.linalg.pinv(covariance) @ score, 0)
        if chdtrc(len(estimate), statistic) < MISFIT_P_VALUE:
            rejected.append(at_level.tau[0])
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
