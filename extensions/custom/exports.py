"""A `Custom` fit as an ArviZ container, with the groups that ArviZ's functions read.

"Groups" are a container's datasets by name, such as "posterior" and "log_likelihood". A pointwise
group has a value for each row.
"""

from typing import Any

import numpy as np
import xarray as xr

from pymc_quantile.arviz.exports import (
    at_positions,
    reason_for_no_predictive,
    row_labels,
    spaced_positions,
)
from pymc_quantile.arviz.log_density import compute_log_likelihood
from pymc_quantile.arviz.posterior import without_slashes
from pymc_quantile.engine.arrays import Array, flag
from pymc_quantile.engine.limits import require_storable
from pymc_quantile.engine.stack import InferenceData, InferenceGroups, container, groups_of
from pymc_quantile.engine.tables.table import as_frame
from pymc_quantile.extensions.custom.contents import FitContents
from pymc_quantile.models.contract.record import POTENTIAL


def with_log_likelihood(fit: FitContents, draws: int | None) -> InferenceGroups:
    """The fit's groups at `draws` draws a chain, with the log likelihood and the log prior."""
    groups = at_positions(fit.groups, spaced_positions(fit.parts, draws))
    model = fit.row_draws.quantiles.graph.model
    groups = groups_of(compute_log_likelihood(container(groups), model))
    name = without_slashes(fit.design.formula.response_name)
    labels = row_labels(fit.labels)
    values = groups["log_likelihood"][POTENTIAL].values
    by_row = labels.by_draw_and_row(np.concatenate(values), groups["posterior"])
    groups["log_likelihood"] = xr.Dataset({name: by_row})
    groups["observed_data"] = xr.Dataset({name: labels.by_row(fit.model.rows.observed["y"])})
    return groups


def to_arviz(
    fit: FitContents, data: Any, draws: int | None, pointwise: bool, random_seed: Any
) -> InferenceData:
    """The fit's draws, and if `pointwise` its log likelihood and new responses.

    Those responses are at the fitted rows, or else at `data`, in the group "predictions".
    """
    if not flag(pointwise, "pointwise") and data is not None:
        raise ValueError("data is for the predictive draws, which pointwise=False leaves out.")
    positions = spaced_positions(fit.parts, draws)
    groups = with_log_likelihood(fit, draws) if pointwise else at_positions(fit.groups, positions)
    groups["posterior"] = _without_withheld(fit, groups["posterior"])
    attrs = {}
    if findings := [warning._finding for warning in fit.report.warnings if warning._withholds]:
        attrs["withheld"] = " ".join(findings)

    why_not = reason_for_no_predictive(fit.parts, at_fitted_rows=False)
    if why_not and data is not None:
        raise ValueError(f"{why_not}, so data has no predictive draws.")
    if pointwise and why_not:
        attrs["no_posterior_predictive"] = f"{why_not}."
    elif pointwise:
        group = "posterior_predictive" if data is None else "predictions"
        groups[group] = _responses(fit, data, positions, groups["posterior"], random_seed)
    unwanted = "posterior_unadjusted", "constant_data"
    return container({name: groups[name] for name in groups if name not in unwanted}, attrs)


def _without_withheld(fit: FitContents, posterior: xr.Dataset) -> xr.Dataset:
    """The posterior without each level's own copies, and with NaN at any withheld level."""
    prefixes = tuple(f"{level}::" for level in fit.layout.tau)
    copies = [name for name in posterior.variables if str(name).startswith(prefixes)]
    posterior = posterior.drop_vars(copies)
    is_settled = xr.DataArray(~fit.draws.withheld.either.any(axis=1), dims="tau")
    if is_settled.all():
        return posterior
    return posterior.map(
        lambda draws: draws.where(is_settled if "tau" in draws.dims else is_settled.all()),
        keep_attrs=True,
    )


def _responses(
    fit: FitContents, data: Any, positions: Array, posterior: xr.Dataset, random_seed: Any
) -> xr.Dataset:
    """A new response for each row, at the draws that have these `positions` in each chain."""
    predictor = fit.parts.predictor()._replace(support=fit.layout.support)
    if data is None:
        rows = predictor.fitted_rows(fit.parts.rows, True, "A predictive draw")
    else:
        rows = predictor.checked_rows(as_frame(data), latent=False)
    sizes = fit.groups["posterior"].sizes
    picks = np.add.outer(sizes["draw"] * np.arange(sizes["chain"]), positions).ravel()
    require_storable(
        len(picks), len(rows.X) * len(fit.layout.tau), "quantiles", ", or pointwise=False"
    )
    responses = predictor.responses(rows, picks, np.random.default_rng(random_seed))
    name = without_slashes(fit.design.formula.response_name)
    return xr.Dataset({name: row_labels(rows.index).by_draw_and_row(responses, posterior)})
