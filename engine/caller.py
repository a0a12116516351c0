"""The user's own line of code: where a warning points, and where a formula finds its names."""

import inspect
from collections import ChainMap
from collections.abc import Mapping
from types import FrameType
from typing import Any


def caller() -> tuple[FrameType, int]:
    """The nearest stack frame outside this library, and its depth below the function that asks."""
    frame, depth = inspect.currentframe(), 0
    assert frame is not None
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] == "pymc_quantile":
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def caller_namespace() -> Mapping[str, Any]:
    """The names that the user's own line can see."""
    frame = caller()[0]
    return ChainMap(dict(frame.f_locals), frame.f_globals)
