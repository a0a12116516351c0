"""The arguments of a potential whose quantile is `X @ beta`, in the form that a likelihood takes.

Such a potential checks, sorts and records its rows once, when it is built. So it reads the present
values of any `pm.Data`. New values from `pm.set_data` can be predicted at, but not sampled with.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_quantile.engine.equations.equations import Equations, from_arrays
from pymc_quantile.engine.wording import listing
from pymc_quantile.models.contract import dims as named
from pymc_quantile.models.contract.dims import Dims
from pymc_quantile.models.contract.lowering import differentiable
from pymc_quantile.models.contract.tensors import ReadData, current_value, is_random, shape_of

MATRICES = ("X", "instruments")


class LinearArguments(NamedTuple):
    """What a user gave to a linear potential, with every axis in its place."""

    coefficients: Any  # A tensor (K, p), where K is the number of levels if they are beta.
    equations: Equations  # The validated rows and quantile levels.
    sigma: Any  # Numbers, a random tensor or None.
    offset: Any  # The same, except that data with a row for each level stays a tensor.
    dims: Dims
    data: ReadData  # The arguments that came from `pm.Data`.

    @classmethod
    def of(
        cls,
        model: pm.Model,
        dims: Any,
        coefficients: Any,
        quantiles: Any,
        sigma: Any = None,
        offset: Any = None,
        **per_row: Any,
    ) -> LinearArguments:
        """Order and check the arguments. `per_row` has X, y, and any others with a row axis."""
        quantiles = current_value(quantiles)
        for key, value in per_row.items():
            if is_random(value, model):
                raise ValueError(
                    f"{key} must be data, and not depend on a random variable. For a quantile that "
                    "is not X @ beta with a fixed X, use quantile_potential."
                )
        found = _find_dims(model, dims, coefficients, offset, sigma, per_row)
        values = {
            key: (found.by_row_and_column if key in MATRICES else found.by_row)(value, key)
            for key, value in per_row.items()
        }
        values["sigma"] = found.by_level(sigma, "sigma")
        values["offset"] = differentiable(found.by_level_and_row(offset, "offset"), model)
        data = ReadData.of(
            {
                key: value
                for key, value in values.items()
                if isinstance(value, pt.Variable) and not is_random(value, model)
                if key != "offset" or value.ndim < 2
            }
        )
        values |= data.values
        equations = from_arrays(quantiles=quantiles, **{key: values[key] for key in per_row})
        named.declare_rows(found.row, len(equations.y), model)
        named.require_same_levels(found.level, equations.tau, model)
        coefficients = named.in_order(coefficients, "beta", [found.level, found.term])
        return cls(coefficients, equations, values["sigma"], values["offset"], found, data)


def _find_dims(
    model: pm.Model, dims: Any, coefficients: Any, offset: Any, sigma: Any, per_row: dict[str, Any]
) -> Dims:
    """Work out which names stand for the rows, the levels and the terms."""
    X = per_row["X"]
    vectors = [value for key, value in per_row.items() if key not in MATRICES]
    row = named.row_dim(dims, vectors, model)
    rows = np.size(current_value(per_row["y"]))
    for value in (X, per_row.get("instruments"), offset):
        if row is None and named.is_named(value):
            row = named.dim_of_length(value, shape_of(value), rows)

    term = named.other_dim(X, "X", row) or _term_dim(coefficients, X, model)
    level = named.other_dim(coefficients, "beta", term)
    if term and named.names_of(coefficients) == (level,):
        raise ValueError(f"X has its columns along {term!r}, which the coefficients lack.")
    if not named.is_named(coefficients):
        level = named.other_dim(offset, "offset", row) or named.other_dim(sigma, "sigma", None)
    return Dims(row, level, term)


def _term_dim(coefficients: Any, X: Any, model: pm.Model) -> str | None:
    """The coefficients' dimension that runs along the columns of an X with no names."""
    names = named.names_of(coefficients)
    if len(names) < 2:
        return names[0] if names else None
    columns = np.shape(current_value(X))[-1]
    candidates = [dim for dim in names if named.numeric_labels(dim, model) is None]
    if len(candidates) == 1:
        return candidates[0]
    term = named.dim_of_length(coefficients, shape_of(coefficients), columns)
    if term is None:
        raise ValueError(
            f"It is unclear which of the dims {listing(names)} runs along the {columns} columns of "
            "X. Give X dims too, or label the other dim with the quantile levels."
        )
    return term
