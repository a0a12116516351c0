"""A Dask frame as a table: read by a formula in one pass, and a source of rows for more."""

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
from pymc_quantile.engine.data.frame import Clues
from pymc_quantile.engine.data.reader import Reader, Tally
from pymc_quantile.engine.data.rounding import Rounding, jitter
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.equations.penalties import Smooths
from pymc_quantile.engine.formula.formula import Formula
from pymc_quantile.engine.limits import MAX_KEPT
from pymc_quantile.engine.reduction.partitions import over_partitions
from pymc_quantile.engine.reduction.sketch import FormulaSketch, learns_from_dates
from pymc_quantile.engine.reduction.source import Pass, Seed
from pymc_quantile.engine.tables import table
from pymc_quantile.engine.tables.labels import hashed
from pymc_quantile.engine.tables.table import Rows
from pymc_quantile.extensions.smooths.cells import Cells
from pymc_quantile.fitting.choices import Choices, TieTreatment

BLOCK_CELLS = 2_500_000  # Of the design that a worker builds at a time: 20 MB.


class DaskTable(NamedTuple):
    reader: Reader  # Its formula has learned nothing, so it can read another table.
    tau: Array
    design: Design
    tally: Tally
    partitions: Partitions
    cells: list[Cells]  # Those of each fitted curve.
    clues: Clues = Clues(np.empty(0, bool), [], {}, [])
    choices: Choices = Choices()
    frame: Any = None  # As it was given, until the defaults that it decides are settled.
    ties: TieTreatment | None = None  # None until that has been decided.
    survey: None = None  # A Dask frame cannot take one.

    @classmethod
    def of(cls, reader: Reader, data: Any, tau: Array) -> DaskTable:
        named = [value for value in reader.arguments.values() if isinstance(value, str)]
        for key, value in reader.arguments.items():
            if not isinstance(value, str) and (key not in ("lower", "upper") or np.ndim(value)):
                raise TypeError(f"With a Dask frame, give {key} as the name of a column.")
        columns = list(dict.fromkeys([*reader.formula.sources, *named]))
        Rows.of(pd.DataFrame(columns=data.columns), columns)  # Names any that is not there.
        unfitted = reader.with_unit(data).formula
        partitions = Partitions(unfitted.lags().added(data[columns]), [])

        tally, sketch, sample = partitions.read("reading the columns", reader)
        tally.require_rows()
        knowing = reader.formula.knowing(sketch.witnesses)[0]
        if learns_from_dates(knowing):
            sketch = partitions.read("placing the dates", reader._replace(formula=knowing)).sketch
        with tally.blamed():
            formula = sketch.fitted(unfitted, sample)
        design = Design.of(formula, reader.arguments, sample)
        cells = [sketch.smooths[curve.smooth].cells(curve) for curve in formula.fitted_curves]
        return cls(reader, tau, design, tally, partitions, cells)

    @property
    def labels(self) -> Any:
        """The frame stands for its rows' labels, which are not in memory."""
        return self.partitions.frame

    def source(self, rounding: Rounding | None) -> DaskSource:
        limits = {key: given for key, given in self.design.arguments.items() if key in LIMITS}
        arguments = {**self.reader.arguments, **limits}  # A heap may have become a limit.
        reader = self.reader._replace(formula=self.design.formula, arguments=arguments)
        return DaskSource(self.partitions, Encoder(reader, self.tau, rounding))


class Partitions(NamedTuple):
    frame: Any
    passes: list[str]  # Those taken so far, which the log numbers.

    def run(
        self,
        purpose: str,
        summarise: Callable[..., Any],
        merge: Callable[..., Any],
        bulky: bool = False,
    ) -> Any:
        self.passes.append(purpose)
        title = f"Pass {len(self.passes)}: {purpose}"
        return over_partitions(self.frame, title, summarise, merge, bulky)

    def read(self, purpose: str, reader: Reader) -> Any:
        """A `Reading` of the whole frame."""
        read = partial(Reading.of, reader, 1 + SAMPLE_ROWS // self.frame.npartitions)
        return self.run(purpose, read, partial(Reading.merge, reader.formula))


class DaskSource(NamedTuple):
    """A `Source` whose passes run where the partitions are."""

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
        """A pass whose summaries may read the table's own columns too."""
        of_partition = partial(self.encoder.summarise, summarise, merge)
        return self.partitions.run(purpose, of_partition, merge, bulky)

    def require_room(self, rows: float, terms: int) -> None:
        if rows * terms > MAX_KEPT:
            raise ValueError(
                f"About {rows:,.0f} rows lie near the fit, and the limit is {MAX_KEPT // terms:,}. "
                "Fit fewer levels at a time. If the response has many ties, pass resolution= or "
                "lower=; if a prior is far from the data, widen it."
            )


class Block(NamedTuple):
    """Some rows of a partition."""

    rows: Equations
    variables: Rows
    place: Seed


class Encoder(NamedTuple):
    """What a worker needs to turn a partition into rows."""

    reader: Reader  # Its formula is fitted.
    tau: Array
    rounding: Rounding | None = None
    weighted: Callable[[Equations], Equations] | None = None

    def summarise(
        self,
        summarise: Callable[[Block], Any],
        merge: Callable[..., Any],
        frame: pd.DataFrame,
        number: int,
    ) -> Any:
        """The summary of one partition; None if it has no usable rows."""
        size = BLOCK_CELLS // len(self.reader.formula.terms)
        blocks = (
            self.block(frame.iloc[some], (number, some.start))
            for some in row_blocks(len(frame), size)
        )
        parts = [summarise(block) for block in blocks if block]
        return merge(parts) if parts else None

    def block(self, frame: pd.DataFrame, place: Seed) -> Block | None:
        """None if the frame has no usable rows."""
        usable, formula = self.reader.usable(frame), self.reader.formula
        if not usable.tally.used:
            return None
        X = formula.design(usable.variables.select(formula.predictors.columns))
        y = formula.outcome(usable.variables.select(formula.response.columns))
        data, labels = usable.checked(formula, X, y), usable.arguments.get("cluster")
        dependence = Dependence(None if labels is None else hashed(labels))
        data = replace(data, dependence=dependence, smooths=Smooths.of(formula.curves, len(X.T)))
        variables = usable.variables
        if self.rounding:
            variables = variables.take(np.arange(len(y)).repeat(data.frequency.astype(int)))
            data = jitter(data, self.rounding, place)
        rows = Equations.of(data, self.tau)
        return Block(self.weighted(rows) if self.weighted else rows, variables, place)


def _over_rows(task: Pass, block: Block) -> Any:
    return task.over(block.rows, block.place)


class Reading(NamedTuple):
    """What the first pass finds."""

    tally: Tally
    sketch: FormulaSketch | None
    sample: Rows | None

    @classmethod
    def of(cls, reader: Reader, size: int, frame: pd.DataFrame, number: int) -> Reading:
        usable = reader.usable(frame)
        if not usable.tally.used:
            return cls(usable.tally, None, None)
        sketch = FormulaSketch.of(reader.formula, usable.variables, usable.counts)
        return cls(usable.tally, sketch, reader.sample(usable, size))

    @classmethod
    def merge(cls, formula: Formula, parts: Sequence[Reading]) -> Reading:
        tally = Tally.merge([part.tally for part in parts])
        if not tally.used:
            return cls(tally, None, None)
        sketch = FormulaSketch.merge(formula, [part.sketch for part in parts if part.sketch])
        return cls(tally, sketch, table.stacked_rows([p.sample for p in parts if p.sample]))
