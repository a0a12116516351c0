"""The valid covariance of an ALD posterior's mean: the paper's formula, and then each departure.

Yang, Wang and He (2016) give `S C S / sigma^2`. S is the posterior's covariance, and C that of the
summed scores. For plain rows, block (j, k) of C is `(min(tau_j, tau_k) - tau_j tau_k) X'X`.

Each departure is named for the error that it mends. It takes a matrix and returns a better one.
`benchmarks/corrections.py` measures what happens without each.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from pymc_quantile.adjustments.sandwich import prior_share
from pymc_quantile.adjustments.sandwich.bandwidth import widening
from pymc_quantile.adjustments.sandwich.jackknife import jackknife
from pymc_quantile.adjustments.sandwich.small_sample import small_sample_factor
from pymc_quantile.adjustments.sandwich.whitened import Whitened
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.dependence import dominant_clusters
from pymc_quantile.engine.equations.data_scale import bounded_by_data, high_leverage_rows
from pymc_quantile.engine.equations.lack_of_fit import stretches
from pymc_quantile.engine.equations.scores import census_share, score_covariance
from pymc_quantile.engine.gaussian import by_blocks, square_root, times
from pymc_quantile.engine.mixing import ess_and_r_hat
from pymc_quantile.models.contract import seams
from pymc_quantile.models.contract.record import Record

METHODS = "sandwich", "ij"


class Ingredients(NamedTuple):
    """Every matrix here is in coordinates that make the posterior's covariance the identity."""

    posterior: Whitened
    sigma: Array  # (L,)
    prior_share: Array  # S P S, for the prior's precision P.

    @classmethod
    def of(cls, record: Record, draws: Array, sigma: Array) -> Ingredients:
        """From (chain, draw, K, p) draws. A prior that is not recorded is measured."""
        posterior = Whitened(
            record.equations, np.concatenate(draws), record.curve is not None, record.curve
        )
        if record.prior_root is not None:
            levels_touched = record.prior_root.reshape(-1, *record.shape).any(axis=2).sum(axis=1)
            if (levels_touched > 1).any():
                posterior = replace(posterior, coupled=True)
            return cls(posterior, sigma, prior_share.known(posterior, record.prior_root))

        by_chain = posterior.u.reshape(*draws.shape[:2], -1)
        ess = min(ess_and_r_hat(by_chain)[0].mean(), len(posterior.u) / 2)
        if prior_share.looks_coupled(posterior, ess):
            posterior = replace(posterior, coupled=True)
        return cls(posterior, sigma, prior_share.measured(posterior, sigma, ess))


def calibrate(record: Record, draws: Array, sigma: Array, method: str, has_y: bool) -> Array:
    """Map (chain, draw, K, p) draws about their mean, so that they have the valid covariance."""
    given = Ingredients.of(record, draws, sigma)
    shrunk = record.inflation is not None

    if method == "sandwich":
        covariance = sandwich(given)
    else:
        parts = 1 if given.posterior.coupled else len(sigma)
        covariance = jackknife(given.posterior, sigma, partial(dominant_clusters, parts=parts))
    if has_y and method == "sandwich" and not shrunk:
        covariance = few_rows_near_the_fit(covariance, given)
    covariance = strong_prior(covariance, given)
    covariance = chosen_smoothness(covariance, given)
    if has_y:
        covariance = noisy_category(covariance, given)
        covariance = tiny_category(covariance, given)
        covariance = short_follow_up(covariance, given)
        covariance = nearly_a_census(covariance, given)
    covariance = hidden_detail(covariance, given)  # Last, since a test takes it out again.

    adjusted = given.posterior.with_covariance(covariance)
    if record.inflation is not None:  # Li and He's intervals: mean +- z eta SD.
        adjusted += (adjusted - adjusted.mean(axis=0)) * (record.inflation - 1)
    return adjusted.reshape(draws.shape)


def sandwich(given: Ingredients) -> Array:
    """S C S / sigma^2."""
    posterior, levels = given.posterior, len(given.sigma)
    bread = posterior.bread(given.sigma)
    meat = score_covariance(
        posterior.equations, posterior.centre, partial(dominant_clusters, parts=levels)
    )
    return times(bread.T, curved_quantile(meat, given), bread)


def curved_quantile(meat: Array, given: Ingredients) -> Array:
    """The scores of a line through a curve vary more than C says. See `lack_of_fit`."""
    stretch = block_diag(*stretches(given.posterior.equations))
    return times(stretch, meat, stretch.T)


def few_rows_near_the_fit(covariance: Array, given: Ingredients) -> Array:
    """The posterior smooths the scores and gauges the density by few rows. See `small_sample`."""
    factor = small_sample_factor(*given)
    return covariance * np.outer(factor, factor)


def strong_prior(covariance: Array, given: Ingredients) -> Array:
    """The sandwich falls to zero, though the prior's own uncertainty remains. See `prior_share`."""
    return covariance + given.prior_share


def chosen_smoothness(covariance: Array, given: Ingredients) -> Array:
    """A smooth's prior was estimated, and may have been tempered. See `prior_share`."""
    return covariance + prior_share.of_chosen_smoothness(given.posterior)


def hidden_detail(covariance: Array, given: Ingredients) -> Array:
    """Real curves have more fine detail than their prior expects, and few rows smooth it away.

    That bias is about the gap to a rougher fit, which therefore counts as one more error.
    """
    if (detail := given.posterior.equations.smooths.detail) is None:
        return covariance
    gap = by_blocks(np.linalg.inv, given.posterior.frame.scale) @ detail.ravel()
    return covariance + np.outer(gap, gap)


def noisy_category(covariance: Array, given: Ingredients) -> Array:
    """Where the noise dwarfs sigma, S rests on a row or two. See `bandwidth`."""
    held = given.prior_share
    if forms := [step @ to_level for to_level, step in _unbounded_directions(given.posterior)]:
        held = held + np.linalg.pinv(forms) @ forms  # No window would find their density.
    factor = widening(given.posterior, given.sigma, held)
    return covariance if factor is None else times(factor, covariance, factor)


def tiny_category(covariance: Array, given: Ingredients) -> Array:
    """With no row near the fit at all, the sandwich has no bound. See `data_scale`."""
    equations, to_levels = given.posterior.equations, given.posterior.frame.scale
    if not high_leverage_rows(equations).size:
        return covariance
    cut = bounded_by_data(equations, to_levels, root := square_root(covariance), least=1)
    return covariance if cut is root else cut @ cut.T


def short_follow_up(covariance: Array, given: Ingredients) -> Array:
    """Where no row outlasts the fit, the data only bound it from below.

    The rows of such a direction get an error as large as the range in which the fit can lie.
    """
    for to_level, step in _unbounded_directions(given.posterior):
        whitened = np.linalg.lstsq(to_level, step * np.ptp(given.posterior.equations.y))[0]
        covariance = covariance + np.outer(whitened, whitened)
    return covariance


def nearly_a_census(covariance: Array, given: Ingredients) -> Array:
    """A finite population's own classical fit is nearly the sample's, if few rows were not drawn.

    The posterior's mean is smoother than that fit, so the gap between them is one more error.
    """
    posterior, rows = given.posterior, given.posterior.equations
    share = census_share(rows).mean()
    if not share or given.prior_share.any() or rows.censored or rows.smooths:
        return covariance
    gap = (rows.solutions.classical - posterior.centre).ravel()
    whitened = np.linalg.lstsq(posterior.frame.scale, gap)[0]
    return covariance + share * np.outer(whitened, whitened)


def _unbounded_directions(posterior: Whitened) -> Iterator[tuple[Array, Array]]:
    """Each step of gamma that the data bound on one side only, and the map to its level."""
    equations = posterior.equations
    level_scales = np.split(posterior.frame.scale, len(equations.tau))
    for gamma, to_level in zip(posterior.centre, level_scales, strict=True):
        for directions in seams.UNBOUNDED_DIRECTIONS:
            for step in directions(equations, gamma):
                yield to_level, step
