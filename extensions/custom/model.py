"""The PyMC model of a `Custom` template: what `build` makes, and the working likelihood.

If `build` describes one level and several are wanted, it is called once for each. Each *copy* has
its variables under a prefix, as in "0.1::top", and a deterministic "top" stacks the copies along
the dim `tau`. The levels are then fitted apart, as those of `ALD` are.

There are L levels and n rows. Encoded rows have a column of ones, and then the columns that `build`
reads. A subject is a category, such as a patient, whose variables the model pools.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.tables.table import Column
from pymc_quantile.engine.wording import listing
from pymc_quantile.extensions.custom.columns import (
    Build,
    ColumnData,
    Role,
    empty_model,
    returned_quantile,
)
from pymc_quantile.extensions.custom.structure import as_function, is_pooled, readers_of
from pymc_quantile.models.contract.record import POTENTIAL
from pymc_quantile.models.contract.tensors import is_random
from pymc_quantile.models.quantile import quantile_potential

QUANTILE = "quantile"  # The name of the deterministic (L, n) that holds what `build` returns.


class ModelRows(NamedTuple):
    """All that a model is built from, apart from `build` itself."""

    tau: Array
    has_levels: bool  # Whether `build` returns a row for each level.
    roles: Mapping[str, Role]  # The columns that it reads, in their order in X.
    labels: Mapping[str, Column]  # Each category's labels, in the order of their codes.
    X: Array  # The encoded rows.
    observed: Mapping[str, Array]  # The response y, the weights, and any limits. Each is (n,).

    def columns(self, X: Array) -> dict[str, Array]:
        """Split encoded rows into their columns, with codes and indices as integers."""
        return {
            name: values if role == "number" else values.astype(np.int64)
            for (name, role), values in zip(self.roles.items(), X.T[1:], strict=True)
        }


@dataclass(frozen=True, eq=False)
class ModelGraph:
    """A PyMC model that has been built, and the tensors in it that the library needs."""

    model: pm.Model
    quantile: Any  # (L, n)
    data: dict[str, Any]  # The `pm.Data` of each column that `build` read.
    variables: list[str]  # The names of its variables and deterministics, as `build` gave them.

    @classmethod
    def of(cls, build: Build, rows: ModelRows) -> ModelGraph:
        """Call `build`, check what it returns, and add the likelihood."""
        levels = len(rows.tau)
        model = empty_model(rows.tau, len(rows.X), rows.labels)
        columns = rows.columns(rows.X)
        data = ColumnData(model, lambda name: _column_read(columns, name))
        with model:
            if rows.has_levels or levels == 1:
                quantile = pt.atleast_2d(returned_quantile(build, data))
                variables = [tensor.name for tensor in model.free_RVs + model.deterministics]
            else:
                quantile, variables = _copy_for_each_level(build, data, rows.tau)
            _require_shape(model, quantile, levels, len(rows.X))
            quantile = pt.broadcast_to(quantile, (levels, model.dim_lengths["row"]))
            recorded = pm.Deterministic(_unused(QUANTILE, model), quantile, dims=("tau", "row"))
            observed = {
                key: pm.Data(f"{POTENTIAL}_{key}", values) for key, values in rows.observed.items()
            }
            quantile_potential(POTENTIAL, recorded, quantiles=rows.tau, **observed)
        return cls(model, recorded, data.tensors, variables)

    @property
    def own_variables(self) -> list[Any]:
        """The free variables that `build` made, which are all but the likelihood's scale."""
        return [rv for rv in self.model.free_RVs if rv.name != f"{POTENTIAL}_sigma"]

    @property
    def observations(self) -> dict[Any, Array]:
        """The values of any variables that `build` made as observed ones."""
        values = self.model.rvs_to_values
        return {rv: values[rv].eval(mode="FAST_COMPILE") for rv in self.model.observed_RVs}

    @cached_property
    def subjects(self) -> tuple[str, ...]:
        """The columns whose categories have variables that the model pools."""
        readers = readers_of([self.quantile, *self.model.free_RVs])
        return tuple(name for name in self.data if is_pooled(self.model, name, readers))

    @contextmanager
    def weighted(self, factors: Array) -> Iterator[None]:
        """Within this block, multiply the rows' weights by `factors` (n,), which may be zero."""
        weights = self.model[f"{POTENTIAL}_weights"]
        original = weights.get_value()
        weights.set_value((original * factors).astype(weights.dtype))
        try:
            yield
        finally:
            weights.set_value(original)


@dataclass(frozen=True, eq=False)
class CustomModel:
    """A user's `build` with its rows. A pickle holds those alone, and builds the graph again."""

    build: Build | None  # A fit that was loaded without it has None.
    rows: ModelRows

    @cached_property
    def graph(self) -> ModelGraph:
        if self.build is None:
            raise ValueError(
                "This needs the model, and the fit was loaded without its code. Pass the function "
                "again, as in pmq.load(path, build=build). Or if you trust the file, pass "
                "trust=True, which runs the code that was saved in it."
            )
        return ModelGraph.of(self.build, self.rows)


def _column_read(columns: Mapping[str, Array], name: str) -> Array:
    if name not in columns:
        raise ValueError(
            f"build now reads {name!r}, and the model was fitted to the columns {listing(columns)}."
        )
    return columns[name]


def _copy_for_each_level(build: Build, data: ColumnData, tau: Array) -> tuple[Any, list[str]]:
    """Add a copy of the model for each level. Returns the quantile and the variables' names."""
    model = pm.modelcontext(None)
    prefixes = [str(level) for level in tau]
    quantiles = []
    for prefix in prefixes:
        with pm.Model(prefix):
            quantiles.append(pt.atleast_1d(returned_quantile(build, data)))

    first = f"{prefixes[0]}::"
    names = [tensor.name for tensor in model.free_RVs + model.deterministics]
    variables = [name.removeprefix(first) for name in names if name.startswith(first)]
    for name in variables:
        copies = [model[f"{prefix}::{name}"] for prefix in prefixes]
        dims = model.named_vars_to_dims.get(first + name, [None] * copies[0].ndim)
        pm.Deterministic(name, pt.stack(copies), dims=("tau", *dims))
    return pt.stack(quantiles), variables


def _unused(name: str, model: pm.Model) -> str:
    """The name, with as many underscores after it as keep it apart from the model's own."""
    while name in model.named_vars or name in model.coords:
        name += "_"
    return name


def starting_point(model: pm.Model) -> dict[str, Array]:
    """The model's initial point. It is needed once, so it is not worth compiling."""
    with pytensor.config.change_flags(mode="FAST_COMPILE"), np.errstate(all="ignore"):
        return model.initial_point(0)


def _require_shape(model: pm.Model, quantile: Any, levels: int, row_count: int) -> None:
    """Evaluate the quantile once by NumPy, which checks every index, and check its shape."""
    if not is_random(quantile, model):
        raise ValueError("What build returns depends on no variable, so nothing can be fitted.")
    (in_values,) = model.replace_rvs_by_values([quantile])
    inputs = {value: value.type() for value in model.value_vars}
    point = starting_point(model)
    try:
        with np.errstate(all="ignore"):
            function = as_function(in_values, inputs, {}, mode="FAST_COMPILE")
            shape = function(*(point[value.name] for value in inputs)).shape
    except IndexError as error:
        raise ValueError(
            f"An index in build is out of range: {str(error).splitlines()[0]}. Give the variable "
            'the column as a dim, as in dims="id". Then rows["id"] has codes from zero.'
        ) from None
    except (ValueError, AssertionError) as error:
        raise ValueError(
            f"The shapes in build do not match: {str(error).splitlines()[0]} There are "
            f'{row_count:,} rows and {levels} levels. Index a variable that has dims="tau" as in '
            "top[:, None]."
        ) from None
    if shape not in {(levels, row_count), (levels, 1)}:
        raise ValueError(
            f"build returned the shape {shape}, and the levels and rows call for "
            f"{(levels, row_count)}, or for {(row_count,)} to give each level a copy of the model."
        )
