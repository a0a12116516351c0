"""The bounds that a model's priors put on the variables behind a potential's coefficients.

`adjust` stretches the coefficients' draws to give valid intervals, and need not be given the model.
So a potential records these bounds with its rows, and the stretched draws are kept inside them.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Ordered
from pytensor.graph.traversal import ancestors

from pymc_quantile.engine.arrays import Array
from pymc_quantile.models.contract.dims import is_named, without_names
from pymc_quantile.models.contract.tensors import shape_of


class Bounds(NamedTuple):
    """The values that one variable may take. The fields are plain, so that JSON can hold them."""

    name: str
    lower: Any  # A number, or nested lists of the variable's shape.
    upper: Any
    increasing: bool  # Whether the entries must rise along the last axis.

    def contains(self, draws: Array) -> Array:
        """Which of N draws (N, ...) of the variable are allowed. Shape (N,)."""
        allowed = (draws > np.array(self.lower)) & (draws < np.array(self.upper))
        if self.increasing:
            allowed &= np.diff(draws, prepend=-np.inf) > 0
        return allowed.reshape(len(draws), -1).all(axis=1)


def bounds_behind(tensor: Any, model: pm.Model) -> tuple[Bounds, ...]:
    """The fixed bounds of the free variables on which a tensor depends, from their transforms."""
    behind = set(ancestors([pt.as_tensor_variable(tensor)]))
    found = []
    for variable in filter(behind.__contains__, model.free_RVs):
        transform = model.rvs_to_transforms.get(variable)
        if isinstance(transform, Ordered):
            found.append(Bounds(variable.name, -np.inf, np.inf, increasing=True))
        elif getattr(transform, "name", None) in ("log", "logodds", "interval"):
            # The ends of the unconstrained scale are taken back to the variable's own.
            ends = [
                without_names(transform.backward(_filled(variable, end), *variable.owner.inputs))
                for end in (-np.inf, np.inf)
            ]
            if set(ancestors(ends)).isdisjoint(model.free_RVs):
                with np.errstate(all="ignore"):
                    lower, upper = np.sort([end.eval(mode="FAST_COMPILE") for end in ends], axis=0)
                found.append(
                    Bounds(variable.name, lower.tolist(), upper.tolist(), increasing=False)
                )
    return tuple(found)


def _filled(variable: Any, value: float) -> Any:
    """One value in a form that a variable's transform takes, which for `pymc.dims` has its axes."""
    if not is_named(variable):
        return pt.constant(value)
    from pytensor.xtensor import as_xtensor  # Some versions warn when this is imported.

    return as_xtensor(np.full(shape_of(variable), value), dims=variable.dims)
