"""The potentials behind some draws: those of their model, or else those that they record."""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.traversal import ancestors

from pymc_quantile.adjustments.own_models.graphs import SampledModel
from pymc_quantile.arviz.general import General
from pymc_quantile.arviz.linear import Linear
from pymc_quantile.arviz.potential import Potential
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.stack import Groups
from pymc_quantile.extensions.tails.workflow import pareto_potentials
from pymc_quantile.models.contract.potential import named_links
from pymc_quantile.models.contract.record import IN_STAGES, read_records
from pymc_quantile.models.quantile import parts_of
from pymc_quantile.prediction.distribution import Distribution
from pymc_quantile.samplers.steps.sample_model import data_groups


def model_to_use(model: Any) -> pm.Model | None:
    if model is not None and not isinstance(model, pm.Model):
        raise TypeError(
            f"model must be a pm.Model, and not this {type(model).__name__}. For a template, pass "
            "template.model, or use fit.to_arviz(). A Bambi model has methods of its own."
        )
    return model or pm.Model.get_context(error_if_none=False)


def group_of(groups: Groups, name: str) -> xr.Dataset:
    if name not in groups:
        source = "pm.sample_prior_predictive()" if name == "prior" else "pm.sample()"
        raise ValueError(f"idata has no {name} group. Pass the result of {source}.")
    return groups[name]


def potentials_of(
    groups: Groups, draws: xr.Dataset, model: pm.Model | None
) -> dict[str, Potential]:
    """By name. It is empty only for a model that has none."""
    if reason := IN_STAGES.get(groups.get("posterior", draws).attrs.get("adjustment", "")):
        raise ValueError(
            f"{reason}, so they are of no one model. Use the fit's to_arviz and plot_calibration, "
            "and pmq.compare."
        )
    records = read_records(groups.get("constant_data", xr.Dataset()))
    if model is None:
        if not records or any(r.sampled_offset or r.likelihood.has_law for r in records.values()):
            raise ValueError("These draws need the model that was sampled. Pass it as model=.")
        return {name: Linear(draws, record) for name, record in records.items()}

    found: dict[str, Potential] = {k: General(draws, model, v) for k, v in parts_of(model).items()}
    found |= pareto_potentials(draws, model)
    for name, link in named_links(model).items():
        record = records.get(name) or read_records(data_groups(model)["constant_data"])[name]
        offset = None
        if link.offset is not None:
            offset = SampledModel(model, draws).at_draws([pt.atleast_2d(link.offset)])
        found[name] = Linear(draws, record, Distribution.of(link.likelihood), offset)
    return found


class RowLabels(NamedTuple):
    dim: str
    labels: Any

    @classmethod
    def of(cls, name: str, potential: Potential, model: pm.Model | None) -> "RowLabels":
        """The model's own, where the response or the quantile has a dim for the rows."""
        count = potential.shape[2]
        if model and isinstance(potential, General):
            tensors = (potential.parts.per_row["y"], potential.parts.mu)
            for variable in ancestors([each for each in tensors if isinstance(each, pt.Variable)]):
                for dim in filter(None, model.named_vars_to_dims.get(variable.name, ())):
                    if int(model.dim_lengths[dim].eval(mode="FAST_COMPILE")) == count:
                        return cls(dim, list(model.coords.get(dim) or range(count)))
        return cls(f"{name}_dim_0", np.arange(count))

    def observed(self, values: Array) -> xr.DataArray:
        """From (n,)."""
        return xr.DataArray(values, {self.dim: self.labels}, [self.dim])

    def drawn(self, values: Array, draws: xr.Dataset) -> xr.DataArray:
        """From (N, n), with no copy."""
        coords = {dim: draws[dim].values for dim in ("chain", "draw")} | {self.dim: self.labels}
        return xr.DataArray(values.reshape(*map(len, coords.values())), coords, list(coords))


def with_variables(groups: Groups, group: str, variables: dict[str, Any]) -> Groups:
    """A variable of None is taken out, as are any others whose rows were other ones."""
    old, new = (
        groups.get(group, xr.Dataset()),
        {k: v for k, v in variables.items() if v is not None},
    )
    old, added = old.drop_vars(variables, errors="ignore"), xr.Dataset(new)
    used = {dim for variable in old.data_vars.values() for dim in variable.dims}
    old = old.drop_dims(set(old.dims) - used)
    for dim in set(old.dims) & set(added.dims):
        if not old[dim].equals(added[dim]):
            added = added.rename({dim: f"{dim}_new"})
    return groups | {group: old.assign(added)}
