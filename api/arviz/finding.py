"""Finding the likelihoods behind a user's draws, and labelling the results for ArviZ.

This library's likelihoods are PyMC potentials. They are found in the model, or else in the draws: a
potential whose quantile is `X @ beta` leaves a record of its rows, quantile levels and scale in the
"constant_data" group. "Groups" are the datasets of an InferenceData, by name. There are N draws and
n rows.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.traversal import ancestors

from pymc_quantile.adjustments.own_models.graphs import SampledModel
from pymc_quantile.arviz.general import GeneralPotential
from pymc_quantile.arviz.linear import LinearPotential
from pymc_quantile.arviz.new_rows import AtNewRows
from pymc_quantile.arviz.potential import Potential
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.stack import InferenceGroups
from pymc_quantile.extensions.tails.workflow import pareto_potentials
from pymc_quantile.models.contract.dims import dim_length, labels_of
from pymc_quantile.models.contract.potential import ROW_LABELS, named_links
from pymc_quantile.models.contract.record import IN_STAGES, read_records
from pymc_quantile.models.quantile import parts_of
from pymc_quantile.prediction.distribution import Distribution
from pymc_quantile.samplers.steps.sample_model import data_groups


def model_to_use(model: Any) -> pm.Model | None:
    """The model that the user passed, or else that of the enclosing `with` block, if any."""
    if model is not None and not isinstance(model, pm.Model):
        raise TypeError(
            f"model must be a pm.Model, and not this {type(model).__name__}. For a template, pass "
            "template.model, or use fit.to_arviz(). A Bambi model has methods of its own."
        )
    return model or pm.Model.get_context(error_if_none=False)


def required_group(groups: InferenceGroups, name: str) -> xr.Dataset:
    """The "posterior" or "prior" group, or an error that says how to get it."""
    if name not in groups:
        source = "pm.sample_prior_predictive()" if name == "prior" else "pm.sample()"
        raise ValueError(f"idata has no {name} group. Pass the result of {source}.")
    return groups[name]


def potentials_of(
    groups: InferenceGroups, draws: xr.Dataset, model: pm.Model | None
) -> dict[str, Potential]:
    """This library's potentials by name, each ready to be evaluated at the `draws`.

    The result is empty if the model has none. Without a model, this raises unless the records
    describe their potentials in full.
    """
    adjustment = groups.get("posterior", draws).attrs.get("adjustment", "")
    reason = IN_STAGES.get(adjustment)
    if reason:
        raise ValueError(
            f"{reason}, so they are of no one model. Use the fit's to_arviz and plot_calibration, "
            "and pmq.compare."
        )
    records = read_records(groups.get("constant_data", xr.Dataset()))
    if model is None:
        needs_model = any(
            record.sampled_offset or record.likelihood.has_law for record in records.values()
        )
        if not records or needs_model:
            raise ValueError("These draws need the model that was sampled. Pass it as model=.")
        return {name: LinearPotential(draws, record) for name, record in records.items()}

    potentials: dict[str, Potential] = {
        name: GeneralPotential(draws, model, parts) for name, parts in parts_of(model).items()
    }
    potentials |= pareto_potentials(draws, model)
    for name, link in named_links(model).items():
        record = records.get(name) or read_records(data_groups(model)["constant_data"])[name]
        offset = None
        if link.offset is not None:
            offset = SampledModel(model, draws).at_draws([pt.atleast_2d(link.offset)])
        fitted = LinearPotential(draws, record, Distribution.of(link.likelihood), offset)
        potentials[name] = AtNewRows.of(fitted, link.data) if link.data.has_changed else fitted
    return potentials


class RowLabels(NamedTuple):
    """The name of the dimension along which the rows run, and a label for each row."""

    dim: str
    labels: Any

    @classmethod
    def of(
        cls, name: str, potential: Potential, model: pm.Model | None, groups: InferenceGroups
    ) -> "RowLabels":
        """The labels for the rows of the potential that has this name.

        They are those of the potential's `dims`. A `quantile_potential` without any takes the first
        dimension, in its response or its quantile, that is as long as the rows. Otherwise the rows
        are numbered.
        """
        count = potential.shape[2]
        recorded = groups.get("constant_data", xr.Dataset()).get(name + ROW_LABELS)
        if isinstance(potential, LinearPotential) and recorded is not None:
            (dim,) = recorded.dims
            return cls(str(dim).removeprefix(f"{name}_"), recorded[dim].values)
        if model:
            for dim in _possible_row_dims(name, potential, model):
                if dim and dim_length(dim, model) == count:
                    return cls(dim, labels_of(dim, model))
        return cls(f"{name}_dim_0", np.arange(count))

    def by_row(self, values: Array) -> xr.DataArray:
        """Label an array of shape (n,)."""
        return xr.DataArray(values, {self.dim: self.labels}, [self.dim])

    def by_draw_and_row(self, values: Array, draws: xr.Dataset) -> xr.DataArray:
        """Label an array (N, n) by the chains of `draws` and by the rows, without copying it."""
        coords = {dim: draws[dim].values for dim in ("chain", "draw")} | {self.dim: self.labels}
        shape = [len(labels) for labels in coords.values()]
        return xr.DataArray(values.reshape(shape), coords, list(coords))


def _possible_row_dims(name: str, potential: Potential, model: pm.Model) -> Iterator[str | None]:
    """Yield a potential's own `dims`, and then the dimensions behind its response and quantile."""
    yield getattr(model[name].tag, "quantile_row_dim", None)
    if isinstance(potential, GeneralPotential):
        y_and_mu = (potential.parts.per_row["y"], potential.parts.mu)
        for variable in ancestors([part for part in y_and_mu if isinstance(part, pt.Variable)]):
            yield from model.named_vars_to_dims.get(variable.name, ())


def with_variables(
    groups: InferenceGroups, group: str, variables: dict[str, Any]
) -> InferenceGroups:
    """The groups, with these variables added to one group or replaced there. None removes one.

    If a variable that remains has other labels on the same dimension, as it does when the new rows
    are a prediction's, the dimension of the new variables gets the suffix "_new".
    """
    added = xr.Dataset({name: values for name, values in variables.items() if values is not None})
    remaining = groups.get(group, xr.Dataset()).drop_vars(variables, errors="ignore")
    used_dims = {dim for variable in remaining.data_vars.values() for dim in variable.dims}
    remaining = remaining.drop_dims(set(remaining.dims) - used_dims)
    for dim in set(remaining.dims) & set(added.dims):
        if not remaining[dim].equals(added[dim]):
            added = added.rename({dim: f"{dim}_new"})
    return groups | {group: remaining.assign(added)}
