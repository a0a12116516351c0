"""The phrases that messages share, and the log."""

import logging
from collections.abc import Iterable, Sequence

import numpy as np

LOG = logging.getLogger("pymc_quantile")
MOST_LISTED = 8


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
