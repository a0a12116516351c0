"""How a log density reaches a sampler.

A sampler sees a `Density`: any object with `log_density(point)`. A *kernel* is a density that is
a named tuple of arrays whose methods are marked `@compiled`. A loop wrapped in `for_any_density`
runs as machine code on a kernel, and as plain Python on anything else, such as a PyMC model.
"""

import inspect
import re
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from pathlib import Path
from typing import Any, Protocol, TypeVar

import numba
import numpy as np
from numba.core import event
from numba.core.typing.templates import infer_getattr, make_overload_method_template
from numba.extending import overload, register_jitable

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.wording import LOG

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, which vectorises them. Infinities keep their meaning in comparisons, but
# `np.isfinite` is folded to True.
_OPTIONS = {
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}


class Density(Protocol):
    def log_density(self, point: Array) -> float:
        """The log density, up to a constant, at a point of shape (d,). It may be -inf."""


class _Notice(event.Listener):
    """Says once that one of our loops is being compiled, which a cached one is not."""

    def __init__(self) -> None:
        self.ours: list[Any] = []

    def on_start(self, compiling: event.Event) -> None:
        if any(compiling.data["dispatcher"] is dispatcher for dispatcher in self.ours):
            self.ours.clear()
            LOG.warning("Compiling for this kind of fit, which takes some seconds the first time.")

    def on_end(self, compiling: event.Event) -> None:
        pass


_NOTICE = _Notice()
event.register("numba:compile", _NOTICE)


def jit(function: Function) -> Function:
    """Compile with numba, cache the result on disk, and release the interpreter lock."""
    if numba.config.DISABLE_JIT:
        return function
    # numba names its cache after the function and watches that function's file alone. With the
    # fingerprint in the name, a change to a kernel in another file cannot leave stale code in use.
    name = function.__qualname__
    function.__qualname__ = f"{name}_{_fingerprint()}"
    dispatcher = numba.njit(nogil=True, **_OPTIONS)(function)
    with suppress(RuntimeError):  # No folder can be written, so each process compiles afresh.
        dispatcher.enable_caching()
    function.__qualname__ = name
    _NOTICE.ours.append(dispatcher)

    @wraps(function)
    def from_python(*arguments: Any) -> Any:
        return dispatcher(*arguments)

    # Compiled callers get a copy without the glue for Python, which is slow to compile.
    overload(from_python, _OPTIONS, strict=False)(wraps(function)(lambda *_: function))
    return from_python  # type: ignore[return-value]


def inlined(function: Function) -> Function:
    """For a part of a compiled loop, copied into it. A call would count references to arrays."""
    return numba.njit(inline="always", **_OPTIONS)(function)


def lean(function: Function) -> Function:
    """For a part of a compiled loop that makes no array. Its calls then cost nothing."""
    return register_jitable(_nrt=False, forceinline=True, **_OPTIONS)(function)


@cache
def _fingerprint() -> str:
    """A checksum of the modules whose compiled code other modules call."""
    package = Path(__file__).parents[1]
    parts = "engine", "models", "extensions"
    paths = [path for part in parts for path in (package / part).rglob("*.py")]
    sources = (path.read_bytes() for path in sorted(paths))
    return format(
        zlib.crc32(b"".join(s for s in sources if re.search(b"@(jit|lean|compiled)", s))), "x"
    )


def compiled(method: Function) -> Function:
    """Let compiled code call this method of a named tuple."""
    _teach_numba(method.__name__, tuple(inspect.signature(method).parameters))
    setattr(method, "is_compiled", True)  # noqa: B010 (a function has no such attribute to mypy)
    return method


@cache
def _teach_numba(name: str, parameters: tuple[str, ...]) -> None:
    """Resolve `name` on a kernel by compiling the method of its own class."""

    def look_up(self: Any, *arguments: Any) -> Any:
        return getattr(self.instance_class, name, None)

    kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
    signature = inspect.Signature([inspect.Parameter(parameter, kind) for parameter in parameters])
    setattr(look_up, "__signature__", signature)  # noqa: B010 (numba matches calls against it)
    options = {"strict": False, "jit_options": _OPTIONS}
    overload(look_up, **options)(look_up)
    any_tuple = make_overload_method_template(
        numba.types.BaseNamedTuple, name, look_up, inline="never", **options
    )

    @infer_getattr
    class OnKernels(any_tuple):  # type: ignore[misc, valid-type]
        """numba's own `overload_method` would claim the name on users' named tuples too."""

        def _resolve(self, kind: Any, attribute: str) -> Any:
            marked = getattr(getattr(kind.instance_class, attribute, None), "is_compiled", False)
            return super()._resolve(kind, attribute) if marked else None


def for_any_density(loop: Function) -> Function:
    """Compile `loop` when its first argument is a kernel, and interpret it otherwise."""
    machine_code = jit(loop)

    @wraps(loop)
    def run(density: Density, *arguments: Any) -> Any:
        return (machine_code if is_kernel(density) else loop)(density, *arguments)

    return run  # type: ignore[return-value]


def is_kernel(density: Density) -> bool:
    """Whether the density is compiled, and therefore safe and useful to share among threads."""
    return isinstance(density, tuple)


@for_any_density
def evaluate(density: Density, points: Array) -> Array:
    """The log density at each point. (N, d) -> (N,)."""
    values = np.empty(len(points))
    for i in range(len(points)):
        values[i] = density.log_density(points[i])
    return values


def at_each(density: Density, points: Array) -> Array:
    """The same, by the density's own method for many points if it has one."""
    return density.at_each(points) if hasattr(density, "at_each") else evaluate(density, points)


@lean
def dot(a: Array, b: Array) -> float:
    """a'b over the length of `a`. On short vectors this is quicker than a call to BLAS."""
    total = a.dtype.type(0)
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@lean
def add_to(values: Array, factor: float, more: Array) -> None:
    """values += factor * more, over the length of `values`."""
    for i in range(len(values)):
        values[i] += factor * more[i]


@lean
def copy_to(values: Array, source: Array) -> None:
    """values[:] = source, which is slow to compile."""
    for i in range(len(values)):
        values[i] = source[i]


@lean
def multiply(values: Array, a: Array, b: Array) -> None:
    """values[:] = a * b, likewise."""
    for i in range(len(values)):
        values[i] = a[i] * b[i]


@lean
def add_by(index: Array, a: Array, b: Array, result: Array) -> None:
    """result[index] += a * b, where an index may repeat. A run of one is summed in a register."""
    place, total = index[0], 0.0
    for i in range(len(index)):
        if index[i] != place:
            result[place] += total
            place, total = index[i], 0.0
        total += a[i] * b[i]
    result[place] += total


@jit
def product(matrix: Array, vector: Array) -> Array:
    """matrix @ vector, likewise."""
    result = np.empty(len(matrix))
    for i in range(len(matrix)):
        result[i] = dot(vector, matrix[i])
    return result


@jit
def project(columns: Array, vector: Array, result: Array) -> None:
    """Fill `result` with the start of `vector @ columns`, four terms a sweep to save on stores."""
    for i in range(len(result)):
        result[i] = 0
    spare = len(vector) % 4
    for k in range(spare):
        add_to(result, vector[k], columns[k])
    for k in range(spare, len(vector), 4):
        a, b, c, d = vector[k], vector[k + 1], vector[k + 2], vector[k + 3]
        A, B, C, D = columns[k], columns[k + 1], columns[k + 2], columns[k + 3]
        for i in range(len(result)):
            result[i] += a * A[i] + b * B[i] + c * C[i] + d * D[i]


@lean
def squared_norm(matrix: Array, vector: Array) -> float:
    """||matrix @ vector||^2."""
    total = 0.0
    for i in range(len(matrix)):
        total += dot(vector, matrix[i]) ** 2
    return total


@jit
def sums_by_code(codes: Array, count: int, values: Array, weights: Array) -> Array:
    """Weighted sums (k, count) of `values` (k, n). An infinite one with no weight adds nothing."""
    sums = np.zeros((count, len(values)))
    for i in range(len(codes)):
        code, weight = codes[i], weights[i]
        if weight:
            for k in range(len(values)):
                sums[code, k] += weight * values[k, i]
    return sums.T
