"""Giving the coefficients of linear quantiles their valid spread, within a posterior's datasets.

The asymmetric Laplace is only a working likelihood, so its posterior has the wrong width. Templates
and `adjust` both come here to correct it. "Groups" are those of an InferenceData, as a dict of
datasets. A "target" is one linear likelihood, with the names of its coefficients in the posterior.
There are L quantile levels and p terms.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from pymc_quantile.adjustments.lid import widened_for_misfit
from pymc_quantile.adjustments.own_models.derived import carry_along
from pymc_quantile.adjustments.own_models.moving import side_by_side
from pymc_quantile.adjustments.sandwich.covariance import calibrate
from pymc_quantile.adjustments.sandwich.inputs import SandwichInputs
from pymc_quantile.adjustments.targets import (
    Target,
    mean_sigma,
    read_coefficients,
    with_coefficients,
)
from pymc_quantile.adjustments.ties import tied_solutions
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.constraints import with_shapes
from pymc_quantile.engine.stack import InferenceGroups, copied
from pymc_quantile.engine.warning import QuantileWarning
from pymc_quantile.engine.wording import listing
from pymc_quantile.models.priors.penalty import Penalty


class AdjustedTargets(NamedTuple):
    """The result of adjusting some linear likelihoods' coefficients."""

    groups: InferenceGroups
    stale: list[str]  # These variables depend on the coefficients, but could not follow them.
    # For each target whose draws were resampled because of ties, this has the note that says so.
    tied: dict[str, list[QuantileWarning]]


def adjust_targets(
    groups: InferenceGroups,
    targets: Sequence[Target],
    method: str,
    has_y: bool = True,
    *,
    scale: Array | None = None,
    earlier: xr.Dataset | None = None,
    allows_for_ties: bool = False,
) -> AdjustedTargets:
    """Give each target's coefficients their valid covariance.

    Other variables that are linear in the coefficients move with them. `earlier` holds the
    coefficients of other potentials that are adjusted already, and stay so. A template has dealt
    with ties before it samples, so only a user's own draws need `allows_for_ties`.

    If a spline term must have a shape, such as increasing, the draws are then shifted until their
    mean has it. `scale` (L p, L p) is a square root of the covariance by which the shortest shift
    is chosen. By default the draws give it.
    """
    raw = groups["posterior"]
    targets = [target for target in targets if target.record.needs_adjustment]
    if not targets:
        return AdjustedTargets(copied(groups), [], {})

    posterior = raw
    moved: list[str] = []
    tied = {}
    for record, names in targets:
        if record.sampled_offset:
            raise ValueError(
                "With a sampled offset, such as group effects, beta is not all that is unknown. "
                "Pass the model too, as in adjust(idata, model=model). For small groups, give a "
                "template the effects instead, as in y ~ x + (1 | g)."
            )
        if not set(moved).isdisjoint(names):
            raise ValueError(
                f"These potentials share {listing(names)}, so pass the model too, as in "
                "adjust(idata, model=model)."
            )
        beta = read_coefficients(raw, names, record.shape)
        if record.likelihood.needs_sandwich:
            inputs = SandwichInputs.of(record, beta, mean_sigma(record, raw))
            may_resample = allows_for_ties and record.inflation is None
            if may_resample and (solutions := tied_solutions(inputs)):
                adjusted, tied[record.beta] = solutions
            else:
                adjusted = calibrate(inputs, method, has_y, record.inflation)
                adjusted = with_shapes(adjusted, record.equations.smooths.shape, scale)
        else:
            each_level = np.eye(len(record.equations.tau))
            flat_prior = Penalty.flat(beta[0, 0].size)
            adjusted = widened_for_misfit(record.equations, each_level, flat_prior, beta)
        posterior = with_coefficients(posterior, names, adjusted.reshape(beta.shape))
        moved += names

    if earlier:
        posterior = posterior.assign(earlier.data_vars)
        moved += map(str, earlier.data_vars)

    # A sampled sigma keeps its draws.
    sigmas = [record.sigma for record, _ in targets if isinstance(record.sigma, str)]
    handled = {*moved, *sigmas}
    stale: list[str] = []
    if set(raw.data_vars) - handled:
        before = side_by_side(raw, moved)
        posterior, stale = carry_along(posterior, before, side_by_side(posterior, moved), handled)
    posterior.attrs = raw.attrs | {"adjustment": method}
    groups = groups | {"posterior": posterior, "posterior_unadjusted": raw}
    return AdjustedTargets(groups, stale, tied)
