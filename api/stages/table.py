"""The first stage: a user's table, in memory or in partitions, read by a formula."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.design import LAG_TIME, LIMITS, Design, Reader, Tally
from pymc_quantile.engine.data.frame import Clues, read_frame
from pymc_quantile.engine.data.lag_times import following_dates, require_partitions_in_order
from pymc_quantile.engine.data.observed import Data
from pymc_quantile.engine.data.ties import Treatment
from pymc_quantile.engine.formula.formula import Formula
from pymc_quantile.engine.formula.signs import brackets
from pymc_quantile.engine.formula.syntax import term_name
from pymc_quantile.engine.levels import as_levels
from pymc_quantile.engine.surveys.survey import Survey, require_alone
from pymc_quantile.engine.tables import table
from pymc_quantile.engine.wording import listing
from pymc_quantile.stages import compatibility as can
from pymc_quantile.stages.choices import Choices
from pymc_quantile.stages.dask_table import DaskTable
from pymc_quantile.stages.method import Method


class InMemoryTable(NamedTuple):
    reader: Reader  # Its formula has learned nothing, so it can read another table.
    tau: Array
    design: Design
    rows: Data
    labels: Any  # The index of the rows used.
    tally: Tally
    clues: Clues
    columns: pd.DataFrame | None = None  # With time=, all that was read, to be read again in part.
    survey: Survey | None = None
    choices: Choices = Choices()
    frame: Any = None  # As it was given, until the defaults that it decides are settled.
    ties: Treatment | None = None  # Once that has been decided.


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
    if not any(prior._shrinks for prior in method.priors):  # Those may screen the terms first.
        formula = replace(formula, levels=len(tau))
    if collinear != "drop":
        _refuse_two_parts(formula)
    per_row, survey = {k: v for k, v in per_row.items() if k != "survey"}, per_row.get("survey")
    if survey is not None:
        require_alone(survey, per_row)
    return _read_new(method, Reader.of(formula, per_row, missing, collinear), frame, tau, survey)


def read_like(method: Method, earlier: Table, data: Any) -> Table:
    """Another table, read in the same way."""
    survey, reader = survey_of(earlier), earlier.choices.asked or earlier.reader
    given = {**reader.arguments, **(survey._design.sources if survey else {})}
    if arrays := [key for key, value in given.items() if np.ndim(value)]:
        raise ValueError(
            f"{arrays[0]} was given as an array, which belongs to the first table's rows. Give it "
            "as a column's name."
        )
    return _read_new(method, reader, _frame(data), earlier.tau, survey)


def read_again(method: Method, earlier: Table, reader: Reader, frame: Any) -> Table:
    """The same frame, by a reader in which the library has changed a default."""
    found = _read(method, reader, frame, earlier.tau, survey_of(earlier))
    return found._replace(choices=earlier.choices)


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


def _refuse_two_parts(formula: Formula) -> None:
    """R's ivreg repeats the exogenous terms after a bar, which here would absorb them."""
    terms = [term_name(term) for term in formula.predictors.terms if term != ("1",)]
    after = [":".join(grouping.columns) for grouping in formula.groupings if grouping.absorbed]
    both, instruments = [k for k in terms if k in after], [k for k in after if k not in terms]
    if both and instruments and (endogenous := [k for k in terms if k not in after]):
        parts = (" + ".join(names) for names in (both, endogenous, instruments))
        raise ValueError(
            f"The fixed effects after the bar absorb {listing(both)}, which cannot be a term too. "
            'Remove it, or pass collinear="drop". ' + brackets.advice(formula.response_name, *parts)
        )


def _frame(data: Any) -> Any:
    if table.is_dask(data):
        return table.with_text_header(data)
    if not len(frame := table.as_frame(data)):
        raise ValueError("The data has no rows.")
    return frame


def _read_new(
    method: Method, asked: Reader, frame: Any, tau: Array, survey: Survey | None
) -> Table:
    """With any lags following the frame's dates. `set_up` settles its other defaults."""
    reader, choices = asked, Choices(asked)
    if table.is_dask(frame):
        require_partitions_in_order(asked, frame)
    else:
        reader = following_dates(asked, frame)
    if name := reader.arguments.get(LAG_TIME):
        choices = choices.saying("Lags", f"follow {name if name == table.INDEX else repr(name)}")
    return _read(method, reader, frame, tau, survey)._replace(choices=choices, frame=frame)


def _read(method: Method, reader: Reader, frame: Any, tau: Array, survey: Survey | None) -> Table:
    stored = [can.DASK] * table.is_dask(frame) + [can.SURVEY] * bool(survey)
    can.require_compatible([*features_of(method, reader), *stored])
    if table.is_dask(frame):
        return DaskTable.of(reader, frame, tau)
    read = read_frame(reader, frame, survey._design.read(frame) if survey else None)
    found = InMemoryTable(reader, tau, *read, survey=survey)
    return found._replace(columns=_columns(reader, frame)) if "time" in reader.arguments else found


def _columns(reader: Reader, frame: pd.DataFrame) -> pd.DataFrame:
    """An argument that is an array becomes a column, named like "time="."""
    given, present = reader.arguments, {*frame.columns, *frame.index.names, table.INDEX}
    names = [*reader.formula.sources, *reader.formula.lags().named]
    names += [value for value in given.values() if isinstance(value, str)]
    columns = {name: table.column(frame, name) for name in names if name in present}
    arrays = {key: value for key, value in given.items() if np.ndim(value)}
    return pd.DataFrame(columns | {f"{k}=": table.per_row(frame, v, k) for k, v in arrays.items()})


def survey_of(found: Table) -> Survey | None:
    return found.survey if isinstance(found, InMemoryTable) else None


def features_of(method: Method, reader: Reader) -> list[str]:
    """What was asked for, in the words of `compatibility`."""
    formula, given = reader.formula, reader.arguments
    asked = {
        can.INSTRUMENTS: formula.instruments,
        can.GROUPS: formula.groupings,
        can.SMOOTH: formula.predictors.smooths,
        can.DROP: formula.drops,
        can.EVENT: "event" in given,
        can.LIMITS: given.keys() & LIMITS.keys(),
        can.TWO_WAYS: "second_cluster" in given,
        can.TIME: "time" in given,
    }
    return [name for name, present in (asked | method.features).items() if present]
