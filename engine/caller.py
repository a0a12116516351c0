"""Find the line of the user's code that called the library.

A warning points at that line, and a formula looks there for the variables and functions it names.
"""

import inspect
from collections import ChainMap
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import Any

# Inside a `called_from` block, this holds the names that take the place of the caller's.
_NAMESPACE_OVERRIDE: ContextVar[Mapping[str, Any] | None] = ContextVar("namespace", default=None)


def caller(beyond: Collection[str] = ()) -> tuple[FrameType, int]:
    """The nearest stack frame outside this library and the packages that `beyond` names.

    Also returns the `stacklevel` at which a warning from the calling function points at that frame.
    """
    skipped_packages = {"pymc_quantile", *beyond}
    frame = inspect.currentframe()
    assert frame is not None
    depth = 0
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in skipped_packages:
        frame = frame.f_back
        depth += 1
    return frame, depth


def caller_namespace() -> Mapping[str, Any]:
    """The variables that are visible where the user called the library."""
    override = _NAMESPACE_OVERRIDE.get()
    return names_in(caller()[0]) if override is None else override


def names_in(frame: FrameType) -> Mapping[str, Any]:
    """The variables of a stack frame: a copy of its locals, and then its globals."""
    local_names = {} if frame.f_locals is frame.f_globals else dict(frame.f_locals)
    return ChainMap(local_names, frame.f_globals)


@contextmanager
def called_from(namespace: Mapping[str, Any]) -> Iterator[None]:
    """Within this block, make `caller_namespace` return `namespace` and not inspect the stack."""
    token = _NAMESPACE_OVERRIDE.set(namespace)
    try:
        yield
    finally:
        _NAMESPACE_OVERRIDE.reset(token)
