"""Evaluating a PyMC model's tensors at many points at once, without waiting for a compiler.

PyTensor takes seconds to compile a graph to machine code, which is longer than most fits take. Here
each operation is run by NumPy instead, on a whole batch of points, so that the interpreter's cost
is shared among them. In shapes, N counts the points.
"""

from collections.abc import Sequence
from threading import RLock
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile.mode import Mode
from pytensor.graph.replace import clone_replace, vectorize_graph
from pytensor.graph.rewriting.utils import rewrite_graph

from pymc_quantile.engine.arrays import Array

# The last rewrite makes a density zero where its parameters are invalid. It would otherwise raise,
# and so lose the whole batch.
REWRITES = ["canonicalize", "stabilize", "local_check_parameter_to_ninf_switch"]
# PyTensor is not safe on several threads, on which the bootstrap runs its refits.
PYTENSOR_LOCK = RLock()


class BatchFunction:
    """A function from points (N, D) to a list of arrays (N, size), one for each of some tensors.

    A point has the values of the `inputs`, flattened and joined. `shapes` are the inputs' shapes.
    """

    def __init__(
        self, inputs: Sequence[Any], shapes: Sequence[tuple[int, ...]], outputs: Sequence[Any]
    ) -> None:
        self._shapes = shapes
        self._dtypes = [variable.dtype for variable in inputs]
        self._ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes])[:-1]
        with PYTENSOR_LOCK, pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
            # Rewriting changes a graph in place, so it gets a copy that has the same inputs.
            rewritten: Any = rewrite_graph(clone_replace(list(outputs)), include=REWRITES)
            batches = [
                pt.tensor(dtype=dtype, shape=(None, *shape))
                for dtype, shape in zip(self._dtypes, shapes, strict=True)
            ]
            batched = vectorize_graph(rewritten, dict(zip(inputs, batches, strict=True)))
            self._is_batched = [
                new.ndim > old.ndim for new, old in zip(batched, outputs, strict=True)
            ]
            mode = Mode(linker="py", optimizer="fast_compile")
            self._function = pytensor.function(
                batches, batched, mode=mode, on_unused_input="ignore", trust_input=True
            )

    def __call__(self, points: Array) -> list[Array]:
        count = len(points)
        parts = zip(np.split(points, self._ends, axis=1), self._shapes, self._dtypes, strict=True)
        values = [part.reshape(count, *shape).astype(dtype) for part, shape, dtype in parts]
        with PYTENSOR_LOCK, np.errstate(all="ignore"):
            outputs = self._function(*values)
        return [
            np.asarray(output, float).reshape(count, output.size // count)
            if is_batched
            else np.tile(np.asarray(output, float).ravel(), (count, 1))
            for output, is_batched in zip(outputs, self._is_batched, strict=True)
        ]


def constant_value(tensor: Any) -> Array:
    """The value of a tensor that has no random part, found without a compiler."""
    with PYTENSOR_LOCK:
        return np.asarray(pt.as_tensor_variable(tensor).eval(mode="FAST_COMPILE"))
