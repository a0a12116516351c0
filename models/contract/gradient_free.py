"""Keep gradients away from likelihoods with jumps, whose slope says nothing of the data."""

from functools import cache
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import grad_undefined
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.traversal import ancestors

from pymc_quantile.engine.stack import GRADIENT_METHOD

REFUSAL = (
    "The score and LID likelihoods of pymc-quantile have no usable gradient. Sample them with "
    "pm.sample(), pmq.DRAM or pmq.AdaIS."
)


class NoGradient(Op):
    """Passes a value on, and refuses to be differentiated.

    Graph rewrites remove PyTensor's own `undefined_grad`, and do not know this. JAX does not know
    it either, and so refuses the model where it would find a gradient of zero.
    """

    __props__ = ()

    def make_node(self, value: Any, beta: Any) -> Apply:
        return Apply(self, [value, beta], [value.type()])

    def perform(self, node: Apply, inputs: list[Any], outputs: list[list[Any]]) -> None:
        outputs[0][0] = inputs[0].copy()

    def __str__(self) -> str:
        return f"NoGradient ({REFUSAL})"

    def refuse(self, inputs: list[Any], *_: Any) -> list[Any]:
        return [grad_undefined(self, k, given) for k, given in enumerate(inputs)]


setattr(NoGradient, GRADIENT_METHOD, NoGradient.refuse)


def without_gradient(value: Any, beta: Any) -> Any:
    """`value`, with its gradient for `beta` undefined instead of zero."""
    _teach_numba()
    return NoGradient()(value, beta)


def mark_gradient_free(beta: Any, model: pm.Model) -> None:
    """Tag the free variables behind `beta`, so that `pm.sample` hands them to `DRAM`."""
    for variable in set(ancestors([pt.as_tensor_variable(beta)], blockers=model.free_RVs)):
        if variable in model.free_RVs:
            variable.tag.quantile_gradient_free = True


@cache
def _teach_numba() -> None:
    """On first use, since PyTensor's numba backend is slow to import."""
    from pytensor.link.numba.dispatch import basic

    def passed_on(value: Any, beta: Any) -> Any:
        return value.copy()

    register = basic.register_funcify_default_op_cache_key(NoGradient)
    register(lambda op, **_: basic.numba_njit(passed_on))
