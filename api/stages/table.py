"""The first stage: a user's table, in memory or in partitions, read by a formula."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.design import LIMITS, Design, Reader, Tally
from pymc_quantile.engine.data.frame import Clues, read_frame
from pymc_quantile.engine.data.problem import Problem
from pymc_quantile.engine.formula.formula import Formula
from pymc_quantile.engine.levels import as_levels
from pymc_quantile.engine.tables import table
from pymc_quantile.stages.dask_table import DaskTable
from pymc_quantile.stages.method import Method


class InMemoryTable(NamedTuple):
    reader: Reader  # Its formula has learned nothing, so it can read another table.
    tau: Array
    design: Design
    rows: Problem
    labels: Any  # The index of the rows used.
    tally: Tally
    clues: Clues


Table = InMemoryTable | DaskTable


def read_table(
    method: Method,
    text: str,
    data: Any,
    quantiles: Any,
    missing: str,
    collinear: str,
    per_row: Mapping[str, Any],
    namespace: Mapping[str, Any],
) -> Table:
    """The formula may use the names in `namespace`. `per_row` has the limits, weights and so on."""
    frame, tau = _frame(data), np.sort(as_levels(quantiles))
    count = None if table.is_dask(frame) else len(frame)
    parse = partial(Formula.parse, text, count=count, namespace=namespace)
    formula = _without_event(parse, list(frame.columns), per_row.get("event"))
    if formula.groupings:
        _require_imputable(method, per_row)
    if per_row.get("event") is not None and (obstacle := method.rules_out_events):
        raise ValueError(f"{obstacle} cannot go with event=. Leave it out.")
    if formula.predictors.smooths and (obstacle := method.rules_out_smooths):
        raise ValueError(
            f"{obstacle} cannot go with a smooth. Use ALD or Score without it, or a spline of "
            "fixed size such as bs(x, df=6)."
        )
    if not any(prior._shrinks for prior in method.priors):  # Those may screen the terms first.
        formula = replace(formula, levels=len(tau))
    return _read(method, Reader.of(formula, per_row, missing, collinear), frame, tau)


def read_like(method: Method, earlier: Table, data: Any) -> Table:
    """Another table, read in the same way."""
    if arrays := [key for key, given in earlier.design.arguments.items() if given is None]:
        raise ValueError(
            f"{arrays[0]} was given as an array, which belongs to the first table's rows. Give it "
            "as a column's name."
        )
    return _read(method, earlier.reader, _frame(data), earlier.tau)


def _without_event(
    parse: Callable[[list[str]], Formula], columns: list[str], event: Any
) -> Formula:
    """Whether an event was seen is part of the response, so a dot leaves that column out."""
    formula = parse(columns)
    if not isinstance(event, str) or event not in formula.predictors.columns:
        return formula
    with suppress(ValueError):
        formula = parse([name for name in columns if name != event])
        if event not in (*formula.predictors.columns, *formula.context):
            return formula
    raise ValueError(f"{event!r} is part of the response, as event=, so it cannot be a term too.")


def _require_imputable(method: Method, per_row: Mapping[str, Any]) -> None:
    censored = any(per_row.get(key) is not None for key in (*LIMITS, "event"))
    if obstacle := method.rules_out_groups or (censored and "A censored response"):
        raise ValueError(
            f"{obstacle} cannot go with group effects in the formula. Use ALD or Score without it, "
            "or leave the effects out and pass cluster=."
        )


def _frame(data: Any) -> Any:
    if table.is_dask(data):
        return table.with_text_header(data)
    if not len(frame := table.as_frame(data)):
        raise ValueError("The data has no rows.")
    return frame


def _read(method: Method, reader: Reader, frame: Any, tau: Array) -> Table:
    if not table.is_dask(frame):
        return InMemoryTable(reader, tau, *read_frame(reader, frame, tau))
    needs = {
        "A smooth, unlike a spline such as bs(x, df=10),": reader.formula.predictors.smooths,
        'collinear="drop"': reader.formula.drops,
        "event=": "event" in reader.arguments,
    }
    if obstacle := method.needs_all_rows or next(filter(needs.get, needs), None):
        raise ValueError(
            f"{obstacle} needs all rows in memory, so it cannot use a Dask frame. Do without it, "
            "or call .compute() on the frame."
        )
    return DaskTable.of(reader, frame, tau)
