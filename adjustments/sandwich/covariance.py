"""The valid covariance of an asymmetric Laplace (ALD) posterior's mean.

The ALD is only a working likelihood, so its posterior covariance S changes with its scale sigma and
is not the covariance of the estimate. Yang, Wang and He (2016) show that the estimate has instead
the sandwich covariance `S C S / sigma^2`. Its "bread" is S / sigma. Its "meat" C is the covariance
of the sum of the rows' scores, `x (tau - 1{y < x'beta})`. For independent rows, the block of C for
the quantile levels j and k is `(min(tau_j, tau_k) - tau_j tau_k) X'X`.

That formula holds for many rows and a weak prior. Each correction below is named for a case in
which it fails, and takes a matrix and returns a better one. `benchmarks/corrections.py` measures
what happens when one is switched off.

There are L quantile levels and p terms. Gamma is the coefficients in an orthonormal basis of the
design. Every covariance here is of the whitened coordinates u, in which S is the identity.

A smooth is a penalised spline, such as `s(x)` in a formula. The classical fit is the one that
minimises the check loss.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from pymc_quantile.adjustments.sandwich import prior_share
from pymc_quantile.adjustments.sandwich.bandwidth import bread_correction
from pymc_quantile.adjustments.sandwich.inputs import SandwichInputs
from pymc_quantile.adjustments.sandwich.jackknife import jackknife
from pymc_quantile.adjustments.sandwich.small_sample import small_sample_factor
from pymc_quantile.adjustments.sandwich.whitened import Confined, Whitened
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.dependence import dominant_clusters
from pymc_quantile.engine.equations.data_scale import bounded_by_data, high_leverage_rows
from pymc_quantile.engine.equations.lack_of_fit import stretches
from pymc_quantile.engine.equations.scores import (
    census_share,
    score_covariance,
)
from pymc_quantile.engine.gaussian import at_least, by_blocks, square_root, times
from pymc_quantile.models.contract import seams

METHODS = "sandwich", "ij"  # "ij" is the infinitesimal jackknife.
# With fewer clusters for each parameter, the fit may absorb much of each cluster's score.
MIN_CLUSTERS_PER_PARAMETER = 3


def calibrate(
    inputs: SandwichInputs, method: str, has_y: bool = True, inflation: Array | None = None
) -> Array:
    """Stretch the draws (N, K, p) about their mean, until they have the valid covariance.

    Under a shrinkage prior, the intervals of Li and He (2021) are mean +- z eta SD, for a normal
    quantile z. `inflation` (L, p) then has the factors eta.
    """
    covariance = valid_covariance(inputs, method, has_y, has_shrinkage_prior=inflation is not None)
    adjusted = inputs.posterior.with_covariance(covariance)
    if inflation is not None:
        adjusted += (adjusted - adjusted.mean(axis=0)) * (inflation - 1)
    return adjusted


def valid_covariance(
    inputs: SandwichInputs, method: str, has_y: bool = True, has_shrinkage_prior: bool = False
) -> Array:
    """The covariance that u should have. Every template and every route of `adjust` comes here.

    `method` is "sandwich" or "ij". Unless the rows have a y, their responses are placeholders, and
    the corrections that read the residuals are left out.
    """
    if method == "sandwich":
        covariance = sandwich(inputs)
    else:
        parts = 1 if inputs.posterior.coupled else len(inputs.sigma)
        reweigh = partial(dominant_clusters, parts=parts)
        covariance = jackknife(inputs.posterior, inputs.sigma, reweigh)
    covariance = absorbed_clusters(covariance, inputs)
    if has_y and method == "sandwich" and not has_shrinkage_prior:
        covariance = few_rows_near_the_fit(covariance, inputs)
    covariance = strong_prior(covariance, inputs)
    covariance = monte_carlo_error(covariance, inputs)
    covariance = chosen_smoothness(covariance, inputs)
    if has_y:
        covariance = noisy_category(covariance, inputs)
        covariance = tiny_category(covariance, inputs)
        covariance = short_follow_up(covariance, inputs)
        covariance = nearly_a_census(covariance, inputs)
    # This term comes last, so that a hypothesis test can subtract it again exactly.
    return hidden_detail(covariance, inputs)


def sandwich(inputs: SandwichInputs) -> Array:
    """The sandwich S C S / sigma^2, where C allows for dependent rows and a curved quantile."""
    posterior = inputs.posterior
    bread = curved_quantile(posterior.bread(inputs.sigma), inputs)
    reweigh = partial(dominant_clusters, parts=len(inputs.sigma))
    meat = score_covariance(posterior.equations, posterior.centre, reweigh)
    return times(bread.T, meat, bread)


def curved_quantile(bread: Array, inputs: SandwichInputs) -> Array:
    """Enlarge the scores' effect where the rows' own scores clearly vary more than C says.

    That happens when a line is fitted through a quantile that is really curved.
    """
    by_level = np.split(bread, len(inputs.sigma))
    pairs = zip(stretches(inputs.posterior.equations), by_level, strict=True)
    return np.vstack([stretch.T @ rows for stretch, rows in pairs])


def absorbed_clusters(covariance: Array, inputs: SandwichInputs) -> Array:
    """Keep the variance at least that of independent rows, if clusters have their own parameters.

    A hierarchical model fits each cluster's own curve, which absorbs that cluster's score.
    """
    posterior = inputs.posterior
    equations = posterior.equations
    if not (isinstance(posterior, Confined) and equations.dependence):
        return covariance
    if equations.dependence.df >= MIN_CLUSTERS_PER_PARAMETER * inputs.terms.max():
        return covariance
    bread = posterior.bread(inputs.sigma)
    return at_least(covariance, times(bread.T, posterior.independent_meat, bread))


def few_rows_near_the_fit(covariance: Array, inputs: SandwichInputs) -> Array:
    """Scale the standard errors by a factor that matters in small samples.

    The posterior smooths the scores of the rows near the fit, which makes the sandwich too wide.
    It also estimates the errors' density from those few rows, which calls for a wider interval.
    """
    factor = small_sample_factor(inputs.posterior, inputs.sigma, inputs.prior_share, inputs.terms)
    return covariance * np.outer(factor, factor)


def strong_prior(covariance: Array, inputs: SandwichInputs) -> Array:
    """Add the prior's own uncertainty, which remains when a tight prior shrinks the sandwich."""
    return covariance + inputs.prior_share


def monte_carlo_error(covariance: Array, inputs: SandwichInputs) -> Array:
    """Divide out the sampling error of S, if the rows' share of the precision has been measured.

    Only that error keeps the rows' share and the prior's from adding up to the identity.
    """
    if inputs.row_share is None:
        return covariance
    inverse_precision = np.linalg.inv(inputs.row_share + inputs.prior_share)
    return times(inverse_precision, covariance, inverse_precision)


def chosen_smoothness(covariance: Array, inputs: SandwichInputs) -> Array:
    """Correct the variance that a smooth's prior adds, since the data chose that prior."""
    return covariance + prior_share.correction_for_smooths(inputs.posterior)


def hidden_detail(covariance: Array, inputs: SandwichInputs) -> Array:
    """Allow for the bias of a smooth whose penalty has flattened some of its fine detail.

    Real curves have more such detail than their prior expects. The bias is about the gap to a fit
    with a far weaker penalty, so the outer product of that gap is added as one more error.
    """
    detail = inputs.posterior.equations.smooths.detail
    if detail is None:
        return covariance
    gap = by_blocks(np.linalg.inv, inputs.posterior.frame.scale) @ detail.ravel()
    return covariance + np.outer(gap, gap)


def noisy_category(covariance: Array, inputs: SandwichInputs) -> Array:
    """Estimate the errors' density again, over a wider window, where their noise dwarfs sigma.

    In a small and noisy category only a row or two lie near the fit, and S rests on those alone.
    """
    precision_without_rows = inputs.prior_share
    forms = [step @ to_level for to_level, step in _unbounded_directions(inputs.posterior)]
    if forms:
        # No window would find any density in these directions, so they keep the precision that
        # they have, as if a prior had given it.
        precision_without_rows = precision_without_rows + np.linalg.pinv(forms) @ forms
    factor = bread_correction(inputs.posterior, inputs.sigma, precision_without_rows)
    return covariance if factor is None else times(factor, covariance, factor)


def tiny_category(covariance: Array, inputs: SandwichInputs) -> Array:
    """Cap the standard error of the fitted quantile in a category of very few rows.

    If none of those rows is near the fit, the sandwich has no bound. The cap is half the range of
    the residuals, or the posterior SD if that is larger.
    """
    equations = inputs.posterior.equations
    if not high_leverage_rows(equations).size:
        return covariance
    root = square_root(covariance)
    capped = bounded_by_data(equations, inputs.posterior.frame.scale, root, least=1)
    return covariance if capped is root else capped @ capped.T


def short_follow_up(covariance: Array, inputs: SandwichInputs) -> Array:
    """Widen the intervals in any direction that censored survival times bound only from below.

    If no row of a category outlasts its fitted quantile, the true one may be much larger. Such
    rows get one more error, as large as the range of the response.
    """
    for to_level, step in _unbounded_directions(inputs.posterior):
        whitened = np.linalg.lstsq(to_level, step * np.ptp(inputs.posterior.equations.y))[0]
        covariance = covariance + np.outer(whitened, whitened)
    return covariance


def nearly_a_census(covariance: Array, inputs: SandwichInputs) -> Array:
    """Add the gap to the classical fit as an error, if a survey drew most of its population.

    The target is then the population's own classical (check loss) fit, which is nearly the
    sample's. The posterior's mean is smoother than that fit, and would miss it even in a census.
    """
    posterior = inputs.posterior
    equations = posterior.equations
    share = census_share(equations).mean()
    if not share or inputs.prior_share.any() or equations.censored or equations.smooths:
        return covariance
    gap = (equations.solutions.classical - posterior.centre).ravel()
    whitened = np.linalg.lstsq(posterior.frame.scale, gap)[0]
    return covariance + share * np.outer(whitened, whitened)


def _unbounded_directions(posterior: Whitened) -> Iterator[tuple[Array, Array]]:
    """Yield each direction in which the data bound a level's coefficients on one side only.

    Each comes as a pair: the matrix that takes u to that level's gamma, and the step of gamma (p,).
    """
    equations = posterior.equations
    level_scales = np.split(posterior.frame.scale, len(equations.tau))
    for gamma, to_level in zip(posterior.centre, level_scales, strict=True):
        for directions in seams.UNBOUNDED_DIRECTIONS:
            for step in directions(equations, gamma):
                yield to_level, step
