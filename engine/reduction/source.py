"""A pass over a table, and the sources of rows that can run one.

A pass summarises each block of rows by itself, and then merges the summaries. The same pass
therefore works on rows in memory and on the partitions of a Dask frame. The rows arrive as
`Equations`: the design matrix, response and weights, together with the quantile levels to fit.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.threads import over_rows

# The place of a block of rows in the table. No two blocks share one, so it can seed random draws.
Seed = tuple[int, ...]


class Pass(NamedTuple):
    """One pass over a table: how to summarise a block of rows, and how to merge summaries."""

    purpose: str  # What the progress bar and the log call this pass.
    summarise: Callable[[Equations, Seed], Any]
    merge: Callable[[Sequence[Any]], Any]
    # Whether summaries grow as they are merged. If so, no Dask worker is asked to merge them.
    bulky: bool = False

    def over(self, rows: Equations, place: Seed) -> Any:
        """Summarise one partition, block by block. `place` identifies it within the table."""

        def summarise_block(block: slice) -> Any:
            return self.summarise(rows.take(block), (*place, block.start))

        return self.merge(over_rows(summarise_block, len(rows.y)))


class Source(Protocol):
    """A table that can run a pass over its rows, whether or not they fit in memory."""

    def run(self, task: Pass) -> Any:
        """Run a pass, and return the merged summary of all the rows."""

    def require_room(self, rows: float, terms: int) -> None:
        """Raise if a design with this many rows and terms is too large to hold in memory."""


class InMemory(NamedTuple):
    """The `Source` for rows that are in memory, which count as a single partition."""

    rows: Equations

    def run(self, task: Pass) -> Any:
        return task.over(self.rows, (0,))

    def require_room(self, rows: float, terms: int) -> None:
        """Never raise, since all the rows are in memory already."""
