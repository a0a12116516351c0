"""How wide a span of levels the joint ALD can pool before its line biases a target."""

from typing import Any

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.wording import listing
from pymc_quantile.models.joint import bias_of_line, tail_grid

BIAS_LIMIT = 0.4  # In standard errors. Heavy tails have half as much again, and cover some 83%.
NARROWER = 0.9  # Each span that is tried, over the last.


class TooFarApart(ValueError):
    """No line is near all of the targets."""


def unbiased_span(targets: Array, rows: int, width: Any, count: Any) -> tuple[Any, Any]:
    """The width and the number of levels of a grid whose line is near every target.

    A default width of None is narrowed until that holds, and any other raises.
    """
    grid = tail_grid(targets, rows, width, count)

    def is_biased(width: Any, count: Any) -> bool:
        bias = bias_of_line(targets, tail_grid(targets, rows, width, count), rows)
        return bool(bias.max() > BIAS_LIMIT)

    if not is_biased(width, count):
        return width, count
    least, narrowed = targets[-1] - targets[0], grid[-1] - grid[0]
    while narrowed > least and is_biased(narrowed, count):
        narrowed = max(float(f"{NARROWER * narrowed:.2g}"), least)
    if is_biased(narrowed, count):
        count = 2  # A line through two levels misses neither.
    if is_biased(narrowed, count):
        raise TooFarApart(
            f"The quantiles {listing(targets)} are too far apart for one line: with {rows:,} rows "
            "its bias would be more than the intervals allow for. Fit one or two of them at a "
            "time, or use ALD or Tail."
        )
    if width is not None:
        raise ValueError(
            f"width={width:g} is too wide for {rows:,} rows: a line across those levels would be "
            "more biased than the intervals allow for. Leave width= out."
        )
    return narrowed, count
