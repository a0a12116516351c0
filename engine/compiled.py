"""Compilation with numba, and the small loops that compiled code shares.

A sampler sees a `Density`, which is any object with a method `log_density(point)`. A *kernel* is a
density that numba can compile: a named tuple of arrays whose methods are marked `@compiled`. A loop
that is wrapped in `for_any_density` runs as machine code on a kernel, and as plain Python on
anything else, such as a PyMC model. In shapes, N counts points and d their dimensions.

This is the only module that relies on parts of numba that are not documented. It uses these, and
tests/engine/test_compiled.py fails with the name of any that a new numba has dropped:

- `make_overload_method_template`, `infer_getattr` and the resulting class's `_resolve` let compiled
  code call the methods of a kernel. The public `overload_method` would claim each method's name on
  every named tuple in the process, and so hide a field of that name in a user's own tuple.
- `Dispatcher.enable_caching` turns on the disk cache as a separate step, so that a function still
  compiles where no folder can be written. With `cache=True`, the import would fail there.
- The option `_nrt=False` turns off the counting of references to arrays in `lean` functions, which
  are called in the innermost loops.
- The options `no_cfunc_wrapper` and `no_cpython_wrapper` skip the wrappers for callers in C and in
  Python, which are slow to compile.
- The attribute `_numba_type_` tells compiled code which dispatcher a Python function stands for.
- `_CalleeCode` overrides three members of `JITCodeLibrary`, which halves the time to compile.
"""

import gc
import inspect
import re
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from pathlib import Path
from types import SimpleNamespace
from typing import Any, Protocol, TypeVar

import numba
import numpy as np
from numba.core import event
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.typing.templates import infer_getattr, make_overload_method_template
from numba.extending import overload

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.wording import LOG

Function = TypeVar("Function", bound=Callable[..., Any])

# These flags let the compiler reorder sums, so that it can vectorise them. Infinities keep their
# meaning in comparisons, but compiled code must not use `np.isfinite`, which is folded to True.
_OPTIONS = {
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}


class Density(Protocol):
    """What a sampler needs of a distribution."""

    def log_density(self, point: Array) -> float:
        """The log density, up to a constant, at a point of shape (d,). It may be -inf."""


class _WhileCompiling(event.Listener):
    """Tells the user, once, that our functions are being compiled, and pauses garbage collection.

    The compiler makes so many objects that collecting would take an eighth of its time. A function
    that is loaded from the disk cache raises no event, so later runs are silent.
    """

    def __init__(self) -> None:
        self.ours: set[Any] = set()
        self.has_told = False
        self.paused_for: Any = None

    def on_start(self, compiling: event.Event) -> None:
        dispatcher = compiling.data["dispatcher"]
        if dispatcher not in self.ours:
            return
        if not self.has_told:
            self.has_told = True
            LOG.warning("Compiling for this kind of fit, which takes some seconds the first time.")
        if gc.isenabled():
            self.paused_for = dispatcher
            gc.disable()

    def on_end(self, compiling: event.Event) -> None:
        if compiling.data["dispatcher"] is self.paused_for:
            self.paused_for = None
            gc.enable()


_WHILE_COMPILING = _WhileCompiling()
event.register("numba:compile", _WHILE_COMPILING)


class _CalleeCode(JITCodeLibrary):
    """The code of a function that only compiled code calls, which is left for a caller to finish.

    numba would optimise each function and turn it into machine code, and then do both again in
    every caller, at every level of nesting. Here only the function that Python calls is finished,
    with all of its callees. So a new process and a cached one also run the same machine code.
    """

    # numba would store a pointer to the function's Python globals in its machine code.
    codegen = SimpleNamespace(set_env=lambda *_: None)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _CalleeCompiler(Compiler):
    """numba's compiler, with `_CalleeCode` as its output."""

    def __init__(self, typing: Any, target: Any, _: Any, *arguments: Any) -> None:
        super().__init__(typing, target, _CalleeCode(target.codegen(), "callee"), *arguments)


_CALLEE_OPTIONS = _OPTIONS | {"pipeline_class": _CalleeCompiler, "no_cpython_wrapper": True}


def _as_callee(function: Function, body: Callable[..., Any], is_lean: bool) -> Function:
    """Make compiled code that calls `function` run `body`, compiled once for all callers."""
    callee = numba.njit(_nrt=not is_lean, forceinline=is_lean, **_CALLEE_OPTIONS)(body)
    # The type holds only a weak reference, so the first attribute keeps the callee alive.
    vars(function).update(callee=callee, _numba_type_=numba.typeof(callee))
    return function


def jit(function: Function) -> Function:
    """Compile with numba, cache the result on disk, and release the interpreter lock."""
    if numba.config.DISABLE_JIT:
        return function
    # numba names its cache after the function and watches that function's file alone. With the
    # fingerprint in the name, a change to a kernel in another file cannot leave stale code in use.
    name = function.__qualname__
    function.__qualname__ = f"{name}_{_fingerprint()}"
    dispatcher = numba.njit(nogil=True, **_OPTIONS)(function)
    with suppress(RuntimeError):  # If no folder can be written, each process compiles afresh.
        dispatcher.enable_caching()
    function.__qualname__ = name
    _WHILE_COMPILING.ours.add(dispatcher)

    @wraps(function)
    def from_python(*arguments: Any) -> Any:
        return dispatcher(*arguments)

    return _as_callee(from_python, function, is_lean=False)  # type: ignore[return-value]


def inlined(function: Function) -> Function:
    """Compile a helper by copying its body into each compiled caller.

    A real call would spend time on counting references to the arrays that it is passed.
    """
    return numba.njit(inline="always", **_OPTIONS)(function)


def lean(function: Function) -> Function:
    """Compile a helper that allocates no array, so that a call from compiled code costs nothing.

    When it is called from Python, the helper runs as plain Python.
    """
    return function if numba.config.DISABLE_JIT else _as_callee(function, function, is_lean=True)


@cache
def _fingerprint() -> str:
    """A checksum of the modules whose compiled code other modules call."""
    package = Path(__file__).parents[1]
    folders = "engine", "models", "extensions"
    paths = [path for folder in folders for path in (package / folder).rglob("*.py")]
    sources = (path.read_bytes() for path in sorted(paths))
    with_compiled_code = (text for text in sources if re.search(b"@(jit|lean|compiled)", text))
    return format(zlib.crc32(b"".join(with_compiled_code)), "x")


def compiled(method: Function, is_lean: bool = False) -> Function:
    """Let compiled code call this method of a named tuple."""
    _teach_numba(method.__name__, tuple(inspect.signature(method).parameters), is_lean)
    setattr(method, "is_compiled", True)  # noqa: B010 (a function has no such attribute to mypy)
    return method


def lean_method(method: Function) -> Function:
    """As `compiled`, for a method that allocates no array, and is called once for each row."""
    return compiled(method, is_lean=True)


@cache
def _teach_numba(name: str, parameters: tuple[str, ...], is_lean: bool) -> None:
    """Make numba resolve `kernel.name(...)` by compiling the method of that kernel's class."""

    def look_up(self: Any, *arguments: Any) -> Any:
        return getattr(self.instance_class, name, None)

    kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
    signature = inspect.Signature([inspect.Parameter(parameter, kind) for parameter in parameters])
    setattr(look_up, "__signature__", signature)  # noqa: B010 (numba matches calls against it)
    lean_options = {"_nrt": False, "forceinline": True} if is_lean else {}
    options = {"strict": False, "jit_options": _CALLEE_OPTIONS | lean_options}
    overload(look_up, **options)(look_up)
    any_tuple = make_overload_method_template(
        numba.types.BaseNamedTuple, name, look_up, inline="never", **options
    )

    @infer_getattr
    class OnKernels(any_tuple):  # type: ignore[misc, valid-type]
        """Resolves the name only where it is a `@compiled` method, and not on users' tuples."""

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
    """The log density at each point, all at once if the density has `at_each`. (N, d) -> (N,)."""
    return density.at_each(points) if hasattr(density, "at_each") else evaluate(density, points)


@lean
def dot(a: Array, b: Array) -> float:
    """The inner product of `a` and the start of `b`. On short vectors, it is quicker than BLAS."""
    total = a.dtype.type(0)
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@lean
def add_to(values: Array, factor: float, more: Array) -> None:
    """Add `factor * more` to `values` in place. Any surplus entries of `more` are ignored."""
    for i in range(len(values)):
        values[i] += factor * more[i]


@lean
def copy_to(values: Array, source: Array) -> None:
    """Copy `source` into `values`. This loop compiles far sooner than `values[:] = source`."""
    for i in range(len(values)):
        values[i] = source[i]


@lean
def multiply(values: Array, a: Array, b: Array) -> None:
    """Fill `values` with `a * b`. This loop compiles far sooner than the array expression."""
    for i in range(len(values)):
        values[i] = a[i] * b[i]


@lean
def add_by(index: Array, a: Array, b: Array, result: Array) -> None:
    """Add `a[i] * b[i]` to `result[index[i]]` for each i. An index may repeat.

    A run of equal indices is summed in a local variable, and written to `result` once.
    """
    place = index[0]
    total = 0.0
    for i in range(len(index)):
        if index[i] != place:
            result[place] += total
            place = index[i]
            total = 0.0
        total += a[i] * b[i]
    result[place] += total


@jit
def product(matrix: Array, vector: Array) -> Array:
    """`matrix @ vector`, as a loop that needs no call to BLAS."""
    result = np.empty(len(matrix))
    for i in range(len(matrix)):
        result[i] = dot(vector, matrix[i])
    return result


@jit
def project(columns: Array, vector: Array, result: Array) -> None:
    """Fill `result` with the first `len(result)` entries of `vector @ columns`.

    Each sweep over `result` adds four terms of the product, so that it is written less often.
    """
    for i in range(len(result)):
        result[i] = 0
    remainder = len(vector) % 4
    for k in range(remainder):
        add_to(result, vector[k], columns[k])
    for k in range(remainder, len(vector), 4):
        # These are four entries of the vector, and the four rows that they multiply.
        a, b, c, d = vector[k], vector[k + 1], vector[k + 2], vector[k + 3]
        A, B, C, D = columns[k], columns[k + 1], columns[k + 2], columns[k + 3]
        for i in range(len(result)):
            result[i] += a * A[i] + b * B[i] + c * C[i] + d * D[i]


@lean
def squared_norm(matrix: Array, vector: Array) -> float:
    """The squared length of `matrix @ vector`."""
    total = 0.0
    for i in range(len(matrix)):
        total += dot(vector, matrix[i]) ** 2
    return total


@jit
def sums_by_code(codes: Array, count: int, values: Array, weights: Array) -> Array:
    """Weighted sums of `values` within each of `count` groups. (k, n) -> (k, count).

    `codes` (n,) gives each row's group. A row of zero weight adds nothing, even if it is infinite.
    """
    sums = np.zeros((count, len(values)))
    for i in range(len(codes)):
        code = codes[i]
        weight = weights[i]
        if weight:
            for k in range(len(values)):
                sums[code, k] += weight * values[k, i]
    return sums.T
