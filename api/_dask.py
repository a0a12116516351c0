"""Passes over a Dask frame, on whichever scheduler is current."""

import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import dask
import numpy as np
import pandas as pd
from dask.callbacks import Callback

from pymc_quantile._progress import progress
from pymc_quantile.models import table
from pymc_quantile.models.alerts import LOG
from pymc_quantile.models.arrays import Array
from pymc_quantile.models.design import SAMPLE_ROWS, Design, Reader, Tally
from pymc_quantile.models.formula.agreement import Evidence, learns_from_dates
from pymc_quantile.models.formula.formula import Formula
from pymc_quantile.models.limits import MAX_KEPT
from pymc_quantile.models.reduction.source import Pass
from pymc_quantile.models.rounding import Rounding, jitter
from pymc_quantile.models.table import Rows

FAN_IN = 8  # Summaries that one task merges. It is fixed, and so the order of every sum is too.


class Encoder(NamedTuple):
    """What a worker needs to turn a partition into rows."""

    reader: Reader  # Its formula is fitted.
    tau: Array
    rounding: Rounding | None = None

    def summarise(self, task: Pass, frame: pd.DataFrame, number: int) -> Any:
        """The task's summary of one partition; None if it has no usable rows."""
        usable, formula = self.reader.usable(frame), self.reader.formula
        if not usable.tally.used:
            return None
        X = formula.design(usable.variables.select(formula.predictors.columns))
        y = formula.outcome(usable.variables.select(formula.response.columns))
        rows, labels = usable.checked(formula, X, y, self.tau), usable.arguments.get("cluster")
        rows = replace(rows, cluster=None if labels is None else table.hashed(labels))
        return task.over(jitter(rows, self.rounding, number) if self.rounding else rows, number)


class Reading(NamedTuple):
    """What the first pass finds."""

    tally: Tally
    evidence: Evidence | None
    sample: Rows | None

    @classmethod
    def of(cls, reader: Reader, size: int, frame: pd.DataFrame, number: int) -> "Reading":
        usable = reader.usable(frame)
        if not usable.tally.used:
            return cls(usable.tally, None, None)
        evidence = Evidence.of(reader.formula, usable.variables)
        return cls(usable.tally, evidence, reader.sample(usable, size))

    @classmethod
    def merge(cls, formula: Formula, parts: Sequence["Reading"]) -> "Reading":
        tally = Tally.merge([part.tally for part in parts])
        if not tally.used:
            return cls(tally, None, None)
        evidence = Evidence.merge(formula, [part.evidence for part in parts if part.evidence])
        return cls(tally, evidence, table.stacked_rows([p.sample for p in parts if p.sample]))


class DaskTable:
    """A `Source` whose passes run where the partitions are."""

    def __init__(self, reader: Reader, data: Any, tau: Array) -> None:
        named = [value for value in reader.arguments.values() if isinstance(value, str)]
        for key, value in reader.arguments.items():
            if not isinstance(value, str) and (key not in ("lower", "upper") or np.ndim(value)):
                raise TypeError(f"With a Dask frame, give {key} as the name of a column.")
        columns = list(dict.fromkeys([*reader.formula.sources, *named]))
        Rows.of(pd.DataFrame(columns=data.columns), columns)  # Names any that is not there.
        self.labels, self.passes = reader.formula.with_lags(data[columns]), 0

        self.tally, evidence, sample = self._read("reading the columns", reader)
        self.tally.require_rows()
        knowing = reader.formula.knowing(evidence.witnesses)[0]
        if learns_from_dates(knowing):
            evidence = self._read("placing the dates", reader._replace(formula=knowing))[1]
        with self.tally.blamed():
            formula = evidence.fitted(reader.formula, sample)
        self.design = Design.of(formula, reader.arguments, sample)
        self.encoder = Encoder(reader._replace(formula=formula), tau)

    def run(self, task: Pass) -> Any:
        return self._pass(task.purpose, partial(self.encoder.summarise, task), task.merge)

    def require_room(self, rows: float, terms: int) -> None:
        if rows * terms > MAX_KEPT:
            raise ValueError(
                f"About {rows:,.0f} rows lie near the fit, and the limit is {MAX_KEPT // terms:,}. "
                "Fit fewer levels at a time. If the response has many ties, pass resolution= or "
                "lower=; if a prior is far from the data, widen it."
            )

    def _read(self, purpose: str, reader: Reader) -> Any:
        read = partial(Reading.of, reader, 1 + SAMPLE_ROWS // self.labels.npartitions)
        return self._pass(purpose, read, partial(Reading.merge, reader.formula))

    def _pass(self, purpose: str, summarise: Callable[..., Any], merge: Callable[..., Any]) -> Any:
        self.passes += 1
        return over_partitions(self.labels, f"Pass {self.passes}: {purpose}", summarise, merge)


def over_partitions(
    data: Any, title: str, summarise: Callable[..., Any], merge: Callable[..., Any]
) -> Any:
    """Merge `summarise(partition, number)` in a tree. A summary of None is left out."""
    began = time.perf_counter()
    LOG.info("%s, in %d partitions", title, data.npartitions)
    each = dask.delayed(partial(_guarded, summarise), traverse=False, name="summarise")
    join = dask.delayed(partial(_merged, merge), traverse=False, name="merge")
    level = leaves = [each(part, number) for number, part in enumerate(data.to_delayed())]
    while len(level) > 1:
        level = [join(*level[start : start + FAN_IN]) for start in range(0, len(level), FAN_IN)]

    # Threads that set and restore warning filters can leave one another's in place.
    with progress(1, shown=True) as report, warnings.catch_warnings():
        try:
            result = _compute(level[0], leaves, lambda done: report(0, title, done / len(leaves)))
        except NotImplementedError as error:
            if "overlap" not in str(error):
                raise
            raise ValueError(
                "A partition has fewer rows than a lag reaches over. Repartition the frame."
            ) from None
    LOG.info("%s, took %.1f s", title, time.perf_counter() - began)
    if isinstance(result, Exception):
        raise result
    return result


def _compute(root: Any, leaves: list[Any], report: Callable[[int], None]) -> Any:
    client: Any = getattr(dask.base.get_scheduler(collections=[root]), "__self__", None)
    if hasattr(client, "compute"):
        from distributed import as_completed

        result, *futures = client.compute([root, *leaves], optimize_graph=False)
        finished, futures = as_completed(futures), []  # A summary is let go once it is counted.
        for done, _ in enumerate(finished, 1):
            report(done)
        return result.result()

    waiting = {leaf.key for leaf in leaves}

    def count(key: Any, *_: Any) -> None:
        waiting.discard(key)
        report(len(leaves) - len(waiting))

    with Callback(posttask=count):
        return root.compute(optimize_graph=False)


def _guarded(summarise: Callable[..., Any], frame: pd.DataFrame, number: int) -> Any:
    """Bad input comes back as a value, so that it says where it is and no worker logs it."""
    try:
        return summarise(frame, number)
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        return kind(f"In partition {number}: {error}")


def _merged(merge: Callable[..., Any], *parts: Any) -> Any:
    present = [part for part in parts if part is not None]
    errors = [part for part in present if isinstance(part, Exception)]
    return errors[0] if errors else merge(present) if present else None
