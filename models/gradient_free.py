"""Keep NUTS away from likelihoods with jumps, whose gradient says nothing of the data."""

from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import undefined_grad
from pytensor.graph.traversal import ancestors


def without_gradient(value: Any, beta: Any) -> Any:
    """`value`, with its gradient for `beta` declared undefined instead of zero."""
    guard = undefined_grad(beta).sum()
    return pt.switch(pt.isnan(guard), guard, value)


def mark_gradient_free(beta: Any, model: pm.Model) -> None:
    """Tag the free variables behind `beta`, so that `pm.sample` hands them to `DRAM`."""
    for variable in set(ancestors([pt.as_tensor_variable(beta)], blockers=model.free_RVs)):
        if variable in model.free_RVs:
            variable.tag.quantile_gradient_free = True
