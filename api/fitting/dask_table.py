"""Reading a Dask frame, whose rows are never all in memory at once.

All work is done in passes. A pass summarises each partition on its worker, and merges the
summaries. The first pass learns what the formula needs from the data, such as categories and knots,
and gives a `DaskTable`. Later passes run through a `DaskSource`, which turns each partition into
blocks of the design matrix.

A `Reader` holds the parsed formula and the arguments about rows, such as `weights`. To spread a
rounded response is to jitter each value over the interval that rounds to it. A reduction replaces
the table by a few weighted rows that give the same posterior.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array, row_blocks
from pymc_quantile.engine.data.dependence import Dependence
from pymc_quantile.engine.data.design import LIMITS, SAMPLE_ROWS, Design
from pymc_quantile.engine.data.frame import TableFacts
from pymc_quantile.engine.data.reader import Reader, RowUsage
from pymc_quantile.engine.data.rounding import Rounding, jitter
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.equations.penalties import Smooths
from pymc_quantile.engine.formula.formula import Formula
from pymc_quantile.engine.limits import MAX_CELLS_FROM_DASK
from pymc_quantile.engine.reduction.partitions import over_partitions
from pymc_quantile.engine.reduction.sketch import FormulaSketch, learns_from_dates
from pymc_quantile.engine.reduction.source import Pass, Seed
from pymc_quantile.engine.tables import table
from pymc_quantile.engine.tables.labels import hashed
from pymc_quantile.engine.tables.table import Rows
from pymc_quantile.extensions.smooths.cells import Cells
from pymc_quantile.fitting.choices import Choices, TieTreatment

BLOCK_CELLS = 2_500_000  # A worker builds this many cells of the design at a time, which is 20 MB.


class DaskTable(NamedTuple):
    """A Dask frame that a formula has read. It is the counterpart of `InMemoryTable`."""

    reader: Reader  # Its formula has learned nothing from these rows, so it can read another table.
    tau: Array  # The quantile levels, in order.
    design: Design  # The formula with what it has learned, and a sample of the rows.
    row_usage: RowUsage  # How many rows were used, and how many were dropped for each reason.
    partitions: Partitions
    cells: list[Cells]  # For each penalised spline, narrow bins of its covariates.
    facts: TableFacts = TableFacts(np.empty(0, bool), [], {}, [])  # Only a table in memory has any.
    choices: Choices = Choices()
    frame: Any = None  # The frame as it was given, which is kept until the defaults are chosen.
    ties: TieTreatment | None = None  # None until it is decided what to do about equal responses.
    survey: None = None  # A Dask frame cannot take a survey design.

    @classmethod
    def of(cls, reader: Reader, data: Any, tau: Array) -> DaskTable:
        """Read a Dask frame in one pass, or in two if the formula learns from a column of dates."""
        argument_columns = [value for value in reader.arguments.values() if isinstance(value, str)]
        for key, value in reader.arguments.items():
            is_single_limit = key in ("lower", "upper") and not np.ndim(value)
            if not isinstance(value, str) and not is_single_limit:
                raise TypeError(f"With a Dask frame, give {key} as the name of a column.")
        columns = list(dict.fromkeys([*reader.formula.sources, *argument_columns]))
        Rows.of(pd.DataFrame(columns=data.columns), columns)  # This raises if a column is absent.
        unfitted = reader.with_lag_unit(data).formula
        partitions = Partitions(unfitted.lags().added(data[columns]), [])

        row_counts, sketch, sample = partitions.read("reading the columns", reader)
        row_counts.require_rows()
        with_kinds = reader.formula.with_column_kinds(sketch.witnesses)[0]
        if learns_from_dates(with_kinds):
            # Dates are counted in days from an origin, which is known only after the first pass.
            reader_of_dates = reader._replace(formula=with_kinds)
            sketch = partitions.read("placing the dates", reader_of_dates).sketch
        with row_counts.noting_missing_values():
            formula = sketch.fitted(unfitted, sample)
        design = Design.of(formula, reader.arguments, sample)
        cells = [sketch.smooths[curve.smooth].cells(curve) for curve in formula.fitted_curves]
        return cls(reader, tau, design, row_counts, partitions, cells)

    @property
    def labels(self) -> Any:
        """The Dask frame itself, in place of the rows' index labels, which are not in memory."""
        return self.partitions.frame

    def source(self, rounding: Rounding | None) -> DaskSource:
        """What runs further passes over the rows, with each response spread over any `rounding`."""
        # Since the first pass, a heap of equal responses may have been made a censoring limit.
        limits = {key: given for key, given in self.design.arguments.items() if key in LIMITS}
        arguments = {**self.reader.arguments, **limits}
        reader = self.reader._replace(formula=self.design.formula, arguments=arguments)
        return DaskSource(self.partitions, Encoder(reader, self.tau, rounding))


class Partitions(NamedTuple):
    """The columns of a Dask frame that the model reads, and a count of the passes over them."""

    frame: Any
    passes: list[str]  # The purpose of each pass so far, so that the log can number the next.

    def run(
        self,
        purpose: str,
        summarise: Callable[..., Any],
        merge: Callable[..., Any],
        bulky: bool = False,
    ) -> Any:
        """Take one pass: `summarise` each partition, and `merge` the summaries into the result."""
        self.passes.append(purpose)
        title = f"Pass {len(self.passes)}: {purpose}"
        return over_partitions(self.frame, title, summarise, merge, bulky)

    def read(self, purpose: str, reader: Reader) -> Any:
        """Take a pass that gives the `Reading` of the whole frame."""
        sample_size = 1 + SAMPLE_ROWS // self.frame.npartitions
        read = partial(Reading.of, reader, sample_size)
        return self.run(purpose, read, partial(Reading.merge, reader.formula))


class DaskSource(NamedTuple):
    """A `Source` of rows that runs each pass on Dask's workers, where the partitions are."""

    partitions: Partitions
    encoder: Encoder

    def run(self, task: Pass) -> Any:
        return self.run_on_blocks(task.purpose, partial(_over_rows, task), task.merge, task.bulky)

    def run_on_blocks(
        self,
        purpose: str,
        summarise: Callable[[Block], Any],
        merge: Callable[..., Any],
        bulky: bool,
    ) -> Any:
        """Take a pass that summarises whole `Block`s, and so can read the table's raw columns."""
        of_partition = partial(self.encoder.summarise, summarise, merge)
        return self.partitions.run(purpose, of_partition, merge, bulky)

    def require_room(self, rows: float, terms: int) -> None:
        """Raise if the rows that a reduction would bring into memory are too many."""
        if rows * terms > MAX_CELLS_FROM_DASK:
            raise ValueError(
                f"About {rows:,.0f} rows lie near the fit, and the limit is "
                f"{MAX_CELLS_FROM_DASK // terms:,}. Fit fewer levels at a time. If the response "
                "has many ties, pass resolution= or "
                "lower=; if a prior is far from the data, widen it."
            )


class Block(NamedTuple):
    """Consecutive rows of one partition, few enough for their design matrix to be small."""

    rows: Equations  # The design matrix, the response and the weights.
    variables: Rows  # The raw columns from which they were computed.
    place: Seed  # The partition's number and the block's first row, which seed any random numbers.


class Encoder(NamedTuple):
    """What a worker needs to turn a partition into blocks of the design matrix."""

    reader: Reader  # Its formula has already learned its categories, knots and centres.
    tau: Array
    rounding: Rounding | None = None
    weighted: Callable[[Equations], Equations] | None = None  # This reweights each block, if given.

    def summarise(
        self,
        summarise: Callable[[Block], Any],
        merge: Callable[..., Any],
        frame: pd.DataFrame,
        number: int,
    ) -> Any:
        """Summarise each block of partition `number`, and merge. None if no row is usable."""
        block_size = BLOCK_CELLS // len(self.reader.formula.terms)
        blocks = (
            self.block(frame.iloc[span], (number, span.start))
            for span in row_blocks(len(frame), block_size)
        )
        parts = [summarise(block) for block in blocks if block]
        return merge(parts) if parts else None

    def block(self, frame: pd.DataFrame, place: Seed) -> Block | None:
        """Evaluate the formula on some rows of a partition. None if no row is usable."""
        formula = self.reader.formula
        usable = self.reader.usable(frame)
        if not usable.row_usage.used:
            return None
        X = formula.compact_design(usable.variables.select(formula.predictors.columns))
        y = formula.outcome(usable.variables.select(formula.response.columns))
        data = usable.checked(formula, X, y)
        # A hash gives a cluster the same code in every partition.
        labels = usable.arguments.get("cluster")
        dependence = Dependence(None if labels is None else hashed(labels))
        data = replace(data, dependence=dependence, smooths=Smooths.of(formula.curves, X.shape[1]))
        variables = usable.variables
        if self.rounding:
            # Spreading writes a row out once for each of its observations, so its columns follow.
            variables = variables.take(np.arange(len(y)).repeat(data.frequency.astype(int)))
            data = jitter(data, self.rounding, place)
        rows = Equations.of(data, self.tau)
        return Block(self.weighted(rows) if self.weighted else rows, variables, place)


def _over_rows(task: Pass, block: Block) -> Any:
    return task.over(block.rows, block.place)


class Reading(NamedTuple):
    """What the first pass learns from one partition, or from several once they are merged."""

    row_usage: RowUsage  # How many rows were used, and how many were dropped for each reason.
    sketch: FormulaSketch | None  # The summaries from which the formula learns; None without rows.
    sample: Rows | None  # A few of the usable rows.

    @classmethod
    def of(cls, reader: Reader, size: int, frame: pd.DataFrame, number: int) -> Reading:
        """Read one partition, and keep a sample of about `size` of its rows."""
        usable = reader.usable(frame)
        if not usable.row_usage.used:
            return cls(usable.row_usage, None, None)
        sketch = FormulaSketch.of(reader.formula, usable.variables, usable.counts)
        return cls(usable.row_usage, sketch, reader.sample(usable, size))

    @classmethod
    def merge(cls, formula: Formula, parts: Sequence[Reading]) -> Reading:
        row_counts = RowUsage.merge([part.row_usage for part in parts])
        if not row_counts.used:
            return cls(row_counts, None, None)
        sketch = FormulaSketch.merge(formula, [part.sketch for part in parts if part.sketch])
        sample = table.stacked_rows([part.sample for part in parts if part.sample])
        return cls(row_counts, sketch, sample)
