"""The form in which each kind of term hands its draws to `Fit.to_arviz`."""

from typing import Any, NamedTuple

from pymc_quantile.engine.arrays import Array


class NamedDraws(NamedTuple):
    """The N draws of a term, a smooth or a group effect, as one variable of a posterior."""

    name: str
    values: Array  # (N, ...)
    coords: dict[str, Any]  # The labels of each dimension after the first, in order.
