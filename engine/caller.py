"""The user's own line of code: where a warning points, and where a formula finds its names."""

import inspect
from collections import ChainMap
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import Any

_LENT: ContextVar[Mapping[str, Any] | None] = ContextVar("namespace", default=None)


def caller(beyond: Collection[str] = ()) -> tuple[FrameType, int]:
    """The nearest stack frame outside this library, and its depth below the function that asks.

    It is `beyond` these other packages too.
    """
    frame, depth, passed = inspect.currentframe(), 0, {"pymc_quantile", *beyond}
    assert frame is not None
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in passed:
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def caller_namespace() -> Mapping[str, Any]:
    """The names that the user's own line can see."""
    return names_in(caller()[0]) if (lent := _LENT.get()) is None else lent


def names_in(frame: FrameType) -> Mapping[str, Any]:
    return ChainMap(
        {} if frame.f_locals is frame.f_globals else dict(frame.f_locals), frame.f_globals
    )


@contextmanager
def called_from(namespace: Mapping[str, Any]) -> Iterator[None]:
    """Let these stand for the caller's names."""
    token = _LENT.set(namespace)
    try:
        yield
    finally:
        _LENT.reset(token)
