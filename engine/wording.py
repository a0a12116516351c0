"""Helpers that put lists and numbers into messages, and the library's logger."""

import logging
from collections.abc import Iterable, Sequence

import numpy as np

LOG = logging.getLogger("pymc_quantile")
MAX_LISTED = 8  # A message names this many items, and only counts the rest.


def listing(items: Iterable[object]) -> str:
    """Items as a short phrase: `'a', 'b' and 12 more`."""
    texts = [repr(str(item)) if isinstance(item, str) else str(item) for item in items]
    listed = ", ".join(texts[:MAX_LISTED])
    unlisted = len(texts) - MAX_LISTED
    return f"{listed} and {unlisted} more" if unlisted > 0 else listed


def exactly(number: float) -> str:
    """A number with all of its digits, so that a user who types it back gets the same value."""
    return repr(float(number)).removesuffix(".0")


def roughly(count: float) -> str:
    """An expected count with no exponent: a whole number from ten up, and two digits below that."""
    if count >= 10:
        return f"{count:,.0f}"
    return np.format_float_positional(count, precision=2, unique=False, fractional=False, trim="-")


def counted(count: int, thing: str) -> str:
    """A count with its noun, such as "1 row" or "2,000 rows"."""
    noun = thing if count == 1 else f"{thing}s"
    return f"{count:,} {noun}"


def alternatives(phrases: Sequence[str]) -> str:
    """Phrases joined as a choice: "a or b", or "a, b, or c"."""
    *leading, last = phrases
    if len(leading) > 1:
        return f"{', '.join(leading)}, or {last}"
    return f"{leading[0]} or {last}" if leading else last
