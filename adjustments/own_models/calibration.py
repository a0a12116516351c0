"""From a model and its draws, to draws of every variable that have a valid spread.

levels -> components of their quantiles -> sandwich -> moved points -> posterior
"""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_quantile.adjustments.own_models import checks
from pymc_quantile.adjustments.own_models.bambi import SampledByBambi, is_from_bambi
from pymc_quantile.adjustments.own_models.components import Components, Quantiles
from pymc_quantile.adjustments.own_models.graphs import SampledModel
from pymc_quantile.adjustments.own_models.moving import moved
from pymc_quantile.adjustments.own_models.sandwich import sandwich
from pymc_quantile.adjustments.own_models.terms import levels_of
from pymc_quantile.engine.equations.equations import clustered
from pymc_quantile.engine.gaussian import matrix_power
from pymc_quantile.engine.mixing import ess_and_r_hat
from pymc_quantile.engine.stack import Groups

LEAST_DRAWS = 40


def calibrated(
    groups: Groups, model: Any, cluster: Any, method: str
) -> tuple[xr.Dataset, list[str]]:
    """The adjusted `posterior` of these groups, and any warnings."""
    raw = groups["posterior"]
    if raw.sizes["chain"] * raw.sizes["draw"] < LEAST_DRAWS:
        raise ValueError(f"The adjustment needs at least {LEAST_DRAWS} draws, and better 1,000.")
    if is_from_bambi(raw) or not isinstance(model, pm.Model):
        sampled: SampledModel = SampledByBambi.of(model, raw)
    else:
        sampled = SampledModel(model, raw, groups.get("constant_data", xr.Dataset()))
    levels = levels_of(sampled, groups.get("observed_data", ()))
    if cluster is not None:
        levels = [each._replace(rows=clustered(each.rows, cluster)) for each in levels]

    components = Components.of(Quantiles.of(sampled, levels), sampled.points)
    by_chain = components.u.reshape(raw.sizes["chain"], raw.sizes["draw"], -1)
    ess = np.average(np.nan_to_num(ess_and_r_hat(by_chain)[0]), weights=components.variances)
    ess = float(np.clip(ess, 1, len(components.u)))
    found = sandwich(components, components.loadings(sampled.points, method == "ij"), ess)

    wanted = components.u @ matrix_power(found.covariance, 0.5)
    points, reached = moved(sampled.points, components, wanted)
    messages = checks.of_model(sampled.model, components, found, ess)
    messages += checks.unreached(components, wanted, reached)
    return sampled.posterior_at(points).assign_attrs(adjustment=method), messages
