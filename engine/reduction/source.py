"""Where the rows of a pass come from."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.threads import over_rows

Seed = tuple[int, ...]  # It is unique to a block of rows.


class Pass(NamedTuple):
    """A summary of each block of rows, and the way to join summaries."""

    purpose: str
    summarise: Callable[[Equations, Seed], Any]
    merge: Callable[[Sequence[Any]], Any]
    bulky: bool = False  # Whether summaries grow as they are joined, so that no worker holds all.

    def over(self, rows: Equations, place: Seed) -> Any:
        """The summary of the rows at one place in the table."""

        def block(some: slice) -> Any:
            return self.summarise(rows.take(some), (*place, some.start))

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
        return task.over(self.rows, (0,))

    def require_room(self, rows: float, terms: int) -> None:
        """They are in memory already."""
