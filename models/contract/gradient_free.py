"""Keep gradient samplers away from the likelihoods that have jumps.

The score likelihood is a step function of the coefficients, so its gradient is zero wherever it
exists, and NUTS would see only the prior. The published linearly interpolated density (LID)
likelihood has jumps too. This file makes their gradient undefined, and tags their variables for a
sampler that needs none.
"""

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
    """A PyTensor operation that returns its first input, and refuses to be differentiated.

    PyTensor's own `undefined_grad` would not do, because graph rewrites remove it. They leave this
    operation alone. JAX does not know it, and so refuses the model rather than find a gradient of
    zero.
    """

    __props__ = ()

    def make_node(self, value: Any, beta: Any) -> Apply:
        return Apply(self, [value, beta], [value.type()])

    def perform(self, node: Apply, inputs: list[Any], outputs: list[list[Any]]) -> None:
        outputs[0][0] = inputs[0].copy()

    def __str__(self) -> str:
        return f"NoGradient ({REFUSAL})"

    def refuse(self, inputs: list[Any], *_: Any) -> list[Any]:
        """Declare the gradient undefined for every input."""
        return [grad_undefined(self, position, tensor) for position, tensor in enumerate(inputs)]


# The name of the method that gives a gradient depends on the version of PyTensor.
setattr(NoGradient, GRADIENT_METHOD, NoGradient.refuse)


def without_gradient(value: Any, beta: Any) -> Any:
    """A tensor equal to `value`, whose gradient with respect to `beta` is undefined, not zero."""
    _register_with_numba()
    return NoGradient()(value, beta)


def mark_gradient_free(beta: Any, model: pm.Model) -> None:
    """Tag the free variables behind `beta`, so that `pm.sample` hands them to `DRAM`.

    That is this library's adaptive Metropolis step, with delayed rejection.
    """
    for variable in set(ancestors([pt.as_tensor_variable(beta)], blockers=model.free_RVs)):
        if variable in model.free_RVs:
            variable.tag.quantile_gradient_free = True


@cache
def _register_with_numba() -> None:
    """Tell PyTensor's numba backend how to compile `NoGradient`.

    This waits for the first use, because that backend is slow to import.
    """
    from pytensor.link.numba.dispatch import basic

    def passed_on(value: Any, beta: Any) -> Any:
        return value.copy()

    register = basic.register_funcify_default_op_cache_key(NoGradient)
    register(lambda op, **_: basic.numba_njit(passed_on))
