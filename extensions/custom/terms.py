"""A `Custom` model's variables as the terms of its fit.

Each element of a variable is one term, such as `top` or `top[tree 3]`. A variable that has the dim
`tau` has its own value at each level, and any other has the same value at all of them. A variable
with an element for each row is no term. There are L levels and p terms.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.tables.labels import spelled
from pymc_quantile.inference.draws import JointDraws
from pymc_quantile.inference.layout import Layout
from pymc_quantile.inference.terms import NamedTerms

MAX_SHOWN_ELEMENTS = 20  # A longer variable is left out of the printed fit, as a basis would be.
LEADING_DIMS = "chain", "draw", "tau"


class PercentileLayout(Layout):
    """The layout of draws whose intervals are percentiles, and so keep to their support."""

    @property
    def by_percentiles(self) -> bool:
        return True


class MedianDraws(JointDraws):
    """Draws whose estimates are their medians, which carry over to any transform of a variable."""

    @cached_property
    def estimate(self) -> Array:
        return np.median(self.flat, axis=0)


class Elements(NamedTuple):
    """The elements of some variables, side by side."""

    beta: Array  # (chain, draw, L, p)
    names: dict[str, list[str]]  # The names of each variable's elements.

    @classmethod
    def of(cls, posterior: xr.Dataset, variables: Sequence[str], levels: int) -> Elements:
        blocks = []
        names = {}
        for name in variables:
            draws = posterior[name]
            if "tau" not in draws.dims:
                draws = draws.expand_dims(tau=levels)
            draws = draws.transpose(*LEADING_DIMS, ...)
            blocks.append(draws.values.reshape(*draws.shape[:3], -1))
            # An axis of one element that has no name is there only to broadcast.
            dims = [d for d in draws.dims[3:] if draws.sizes[d] > 1 or not _is_unnamed(d, name)]
            labels = product(*(map(spelled, draws[dim].values.tolist()) for dim in dims))
            names[name] = [f"{name}[{', '.join(at)}]" if at else name for at in labels]
        return cls(np.concatenate(blocks, axis=-1, dtype=float), names)

    @property
    def terms(self) -> tuple[str, ...]:
        return tuple(term for elements in self.names.values() for term in elements)

    def as_dataset(self, tau: Array) -> xr.Dataset:
        coords = {"tau": tau, "term": list(self.terms)}
        return xr.Dataset({"beta": ((*LEADING_DIMS, "term"), self.beta)}, coords)


def as_tensor(model: pm.Model, variables: Sequence[str], levels: int) -> Any:
    """The model's tensor (L, p) of the terms, in the order that `Elements` gives them."""
    blocks = []
    for name in variables:
        dims = list(model.named_vars_to_dims.get(name, ()))
        if "tau" in dims:
            blocks.append(pt.moveaxis(model[name], dims.index("tau"), 0).reshape((levels, -1)))
        else:
            blocks.append(pt.tile(model[name].ravel(), (levels, 1)))
    return pt.concatenate(blocks, axis=1)


def term_variables(posterior: xr.Dataset, variables: Sequence[str], row_count: int) -> list[str]:
    """Those of the variables that have no element for each row."""

    def is_by_row(name: str) -> bool:
        sizes = posterior[name].sizes
        unnamed = [size for dim, size in sizes.items() if _is_unnamed(dim, name)]
        return "row" in sizes or row_count in unnamed

    return [name for name in variables if not is_by_row(name)]


def shown_variables(
    posterior: xr.Dataset, elements: Elements, subjects: Collection[str]
) -> list[str]:
    """The variables that describe the whole population, and are short enough to print."""
    shown = [
        name
        for name, terms in elements.names.items()
        if len(terms) <= MAX_SHOWN_ELEMENTS and set(subjects).isdisjoint(posterior[name].dims)
    ]
    return shown or list(elements.names)


def _is_unnamed(dim: object, variable: str) -> bool:
    """Whether ArviZ made up this dim, for an axis that the model did not name."""
    return str(dim).startswith(f"{variable}_dim_")


@dataclass(frozen=True)
class VariableTerms(NamedTerms):
    """The names of a model's terms, where a variable's name stands for all of its elements."""

    response: str = ""
    elements: Mapping[str, Sequence[str]] = field(default_factory=dict)
    shown: Collection[str] = ()  # The variables that a printed fit, a table and a plot show.
    clusters: Sequence[str] = ()  # The names of any clusters that the user declared.

    @property
    def clustered(self) -> Sequence[str]:
        return self.clusters

    @property
    def quantity(self) -> str:
        return "Estimate"

    @property
    def subject(self) -> list[str]:
        return [self.response]

    @property
    def prominent(self) -> Array:
        terms = [term for name in self.shown for term in self.elements[name]]
        return np.isin(self.layout.terms, terms)

    def _positions_by_name(self) -> dict[str, list[int]]:
        by_term = super()._positions_by_name()
        by_variable = {
            name: [by_term[term][0] for term in terms] for name, terms in self.elements.items()
        }
        return by_variable | by_term

    def _suggestions(self, unknown: str) -> Sequence[str]:
        return list(self.elements)
