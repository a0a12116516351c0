"""`NamedDraws`: one variable of an exported posterior."""

from typing import Any, NamedTuple

from pymc_quantile.engine.arrays import Array


class NamedDraws(NamedTuple):
    """The N draws of a term, a smooth or a group effect, with the labels of their other axes."""

    name: str
    values: Array  # (N, ...)
    coords: dict[str, Any]  # Those of the dims after the draws.
