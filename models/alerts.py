"""The library's warning, and the wording that its messages share."""

import inspect
import logging
import warnings
from collections import ChainMap
from collections.abc import Iterable, Mapping, Sequence
from types import FrameType
from typing import Any

import numpy as np

LOG = logging.getLogger("pymc_quantile")
MOST_LISTED = 8


class QuantileWarning(UserWarning):
    """A result exists, but there is a reason not to trust it. The message says what to try."""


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


def warn(messages: str | Iterable[str]) -> None:
    """Issue each message as a `QuantileWarning` that points at the user's own line."""
    for message in [messages] if isinstance(messages, str) else messages:
        warnings.warn(message, QuantileWarning, stacklevel=caller()[1])


def listing(items: Iterable[object]) -> str:
    """Items as a short phrase: `'a', 'b' and 12 more`."""
    texts = [repr(str(item)) if isinstance(item, str) else str(item) for item in items]
    rest = len(texts) - MOST_LISTED
    return ", ".join(texts[:MOST_LISTED]) + (f" and {rest} more" if rest > 0 else "")


def exactly(number: float) -> str:
    """A number that a user can type back in, and lose no digit."""
    return repr(float(number)).removesuffix(".0")


def roughly(count: float) -> str:
    """An expected count, with no exponent."""
    return (
        f"{count:,.0f}" if count >= 10 else np.format_float_positional(count, 2, False, False, "-")
    )


def counted(count: int, thing: str) -> str:
    return f"{count:,} {thing}{'s' * (count != 1)}"


def alternatives(phrases: Sequence[str]) -> str:
    """Such as "a, b or c"."""
    *first, last = phrases
    return f"{', '.join(first)}{',' * (len(first) > 1)} or {last}" if first else last
