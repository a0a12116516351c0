"""Giving a gradient to a potential whose arguments come from `pymc.dims`.

PyTensor cannot differentiate an operation on named axes until it has been *lowered* to one on plain
axes. PyMC lowers the densities of its own variables, but not a potential. `pm.sample` would then
pass over NUTS for a sampler that cannot take such variables at all.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pymc as pm
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace, graph_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors

from pymc_quantile.models.contract.dims import is_named


@dataclass
class LoweredTransform(Transform):
    """A transform of `pymc.dims`, whose map back from the unconstrained scale is lowered."""

    original: Any

    @property
    def name(self) -> str:
        return self.original.name

    def forward(self, value: Any, *inputs: Any) -> Any:
        return self.original.forward(value, *inputs)

    def backward(self, value: Any, *inputs: Any) -> Any:
        return _lowered(self.original.backward(value, *inputs), [value])

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return self.original.log_jac_det(value, *inputs)


def differentiable(tensor: Any, model: pm.Model) -> Any:
    """Lower a tensor, and the transforms that the model gives to the variables behind it.

    Its value does not change. Anything with no named part is returned as it is.
    """
    if not isinstance(tensor, Variable):
        return tensor
    behind = list(ancestors([tensor], blockers=model.basic_RVs))
    if not any(map(is_named, behind)):
        return tensor
    for variable in filter(is_named, behind):
        transform = model.rvs_to_transforms.get(variable)
        if transform and not isinstance(transform, LoweredTransform):
            model.rvs_to_transforms[variable] = LoweredTransform(transform)
    known = {*model.basic_RVs, *model.data_vars, *model.dim_lengths.values()}
    return _lowered(tensor, [variable for variable in behind if variable in known])


def _lowered(tensor: Any, untouched: Sequence[Any]) -> Any:
    """Lower a tensor's graph. Stand-ins keep the `untouched` variables from being copied."""
    stand_ins = {variable: variable.type() for variable in untouched}
    graph = rewrite_graph(clone_replace(tensor, stand_ins), include=["lower_xtensor"])
    originals = {stand_in: variable for variable, stand_in in stand_ins.items()}
    return graph_replace(graph, originals, strict=False)
