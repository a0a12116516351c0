"""Named dimensions in a potential's arguments.

A variable of `pymc.dims`, like an `xarray.DataArray`, names its axes, whose order means nothing.
The likelihoods take axes by position: (levels, terms) for the coefficients, (rows, terms) for the
design, and (levels, rows) for a quantile. `Dims` finds which name is which, and puts each *named*
argument in that order. Any other argument passes through unchanged.
"""

from __future__ import annotations

from collections.abc import Iterable
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Variable

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.levels import DIGITS
from pymc_quantile.engine.wording import listing


class Dims(NamedTuple):
    """The names of a potential's dimensions. Each is None if no argument gives it a name."""

    row: str | None = None
    level: str | None = None  # Of the quantile levels, or else of the rows of the coefficients.
    term: str | None = None

    def by_row(self, value: Any, name: str) -> Any:
        """An argument that is one number, or has one for each row."""
        return in_order(value, name, [self.row])

    def by_level(self, value: Any, name: str) -> Any:
        """An argument that is one number, or has one for each level."""
        return in_order(value, name, [self.level])

    def by_level_and_row(self, value: Any, name: str) -> Any:
        """An argument of shape (levels, rows). One without rows gets the shape (levels, 1)."""
        ordered = in_order(value, name, [self.level, self.row])
        return ordered[:, None] if names_of(value) == (self.level,) else ordered

    def by_row_and_column(self, value: Any, name: str) -> Any:
        """A matrix, such as the design, with the rows first."""
        return in_order(value, name, [self.row, other_dim(value, name, self.row)])


def names_of(value: Any) -> tuple[str, ...]:
    """The names of a named argument's axes. Any other argument has none."""
    return tuple(getattr(value, "dims", ())) if is_named(value) else ()


def is_named(value: Any) -> bool:
    is_named_tensor = isinstance(value, Variable) and hasattr(value.type, "dims")
    return is_named_tensor or isinstance(value, xr.DataArray)


def without_names(value: Any) -> Any:
    """The plain tensor or array behind a named one, with its axes as they stand."""
    return value.values if is_named(value) else value


def in_order(value: Any, name: str, order: list[str | None]) -> Any:
    """A named argument as a plain tensor or array, with those of these axes that it has."""
    if not is_named(value):
        return value
    present = tuple(dim for dim in order if dim in value.dims)
    if len(present) < value.ndim:
        allowed = [dim for dim in order if dim]
        raise ValueError(
            f"{name} has the dims {listing(value.dims)}, but "
            + (f"may only have {listing(allowed)}." if allowed else "must be one value.")
        )
    return (value if present == value.dims else value.transpose(*present)).values


def named_source(tensor: Any) -> tuple[Any, bool]:
    """Undo `in_order`: the variable behind a tensor, and whether its two axes were swapped."""
    owner = getattr(tensor, "owner", None)
    if not (owner and len(owner.inputs) == 1 and is_named(owner.inputs[0])):
        return tensor, False
    (named,) = owner.inputs
    inputs = named.owner.inputs if named.owner else []
    is_swap = named.name is None and len(inputs) == 1 and named.ndim == 2
    if is_swap and names_of(inputs[0]) == named.dims[::-1]:
        return inputs[0], True
    return named, False


def other_dim(value: Any, name: str, known: str | None) -> str | None:
    """The name of an argument's one axis besides the `known` one, if it has such an axis."""
    others = [dim for dim in names_of(value) if dim != known]
    if len(others) > 1:
        raise ValueError(
            f"{name} has the dims {listing(names_of(value))}. It may have two at most, of which "
            + (f"one must be {known!r}." if known else "dims= must name the one for the rows.")
        )
    return others[0] if others else None


def row_dim(dims: Any, per_row: Iterable[Any], model: pm.Model) -> str | None:
    """The rows' dimension: the user's `dims`, or else that of the first vector which has one."""
    if dims is not None:
        names = [dims] if isinstance(dims, str) or not np.iterable(dims) else list(dims)
        if len(names) != 1 or not isinstance(names[0], str):
            raise ValueError(f'dims must name the rows alone, as in dims="row", and not {dims!r}.')
        return names[0]
    for value in per_row:
        declared = names_of(value)
        if isinstance(value, Variable) and not declared:
            declared = model.named_vars_to_dims.get(value.name, ())
        if len(declared) == 1:
            return declared[0]
    return None


def dim_of_length(value: Any, shape: tuple[int, ...], length: int) -> str | None:
    """The name of an argument's only axis of this length, if just one of its axes has it."""
    matches = [dim for dim, size in zip(names_of(value), shape, strict=False) if size == length]
    return matches[0] if len(matches) == 1 else None


def numeric_labels(dim: str | None, model: pm.Model) -> Array | None:
    """A dimension's labels, rounded as quantile levels are, or None unless all could be levels."""
    labels = model.coords.get(dim)
    if labels is None or not all(
        isinstance(label, Real) and 0 < float(label) < 1 for label in labels
    ):
        return None
    return np.round(labels, DIGITS)


def require_same_levels(dim: str | None, tau: Array, model: pm.Model) -> None:
    """Raise if a dimension is labelled by quantile levels, but not by these in this order."""
    labels = numeric_labels(dim, model)
    if labels is not None and not np.array_equal(labels, tau):
        raise ValueError(
            f"The dim {dim!r} is labelled {listing(labels)}, but quantiles are {listing(tau)}. "
            "Give the same levels in the same order."
        )


def declare_rows(dim: str | None, count: int, model: pm.Model) -> None:
    """Check the length of the rows' dimension, or add it to a model that lacks it."""
    if dim is None:
        return
    if dim not in model.dim_lengths:
        model.add_coord(dim, length=count)
    length = dim_length(dim, model)
    if length != count:
        raise ValueError(f"The dim {dim!r} has length {length:,}, but there are {count:,} rows.")


def dim_length(dim: str, model: pm.Model) -> int:
    """The length that a dimension of the model has now."""
    return int(model.dim_lengths[dim].eval(mode="FAST_COMPILE"))


def labels_of(dim: str, model: pm.Model) -> list[Any]:
    """The labels that a dimension of the model has now. One without labels is numbered."""
    return list(model.coords.get(dim) or range(dim_length(dim, model)))
