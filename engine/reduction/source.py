"""Where the rows of a pass come from."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.threads import over_rows


class Pass(NamedTuple):
    """A summary of each block of rows, and the way to join summaries."""

    purpose: str
    summarise: Callable[[Equations, tuple[int, int]], Any]  # The pair is unique to the block.
    merge: Callable[[Sequence[Any]], Any]

    def over(self, rows: Equations, partition: int) -> Any:
        """The summary of one partition."""

        def block(some: slice) -> Any:
            return self.summarise(rows.take(some), (partition, some.start))

        return self.merge(over_rows(block, len(rows.y)))


class Source(Protocol):
    def run(self, task: Pass) -> Any:
        """The summary of all rows."""

    def require_room(self, rows: float, terms: int) -> None:
        """Raise if so many rows cannot be kept."""


class InMemory(NamedTuple):
    """A table of one partition."""

    rows: Equations

    def run(self, task: Pass) -> Any:
        return task.over(self.rows, 0)

    def require_room(self, rows: float, terms: int) -> None:
        """They are in memory already."""
