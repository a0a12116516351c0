"""The first step of a fit: a formula reads a user's table, in memory or in a Dask frame.

A `Reader` holds the parsed formula and the arguments about rows, such as `weights` and `cluster`.
Reading gives a `Table`, which has the validated rows and what the formula learned from them.

A template is a model that a user has specified, such as `pmq.ALD(formula, data)`, and its method
holds its options, without the data. A frame is a data frame.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.design import LAG_TIME
from pymc_quantile.engine.data.frame import read_frame
from pymc_quantile.engine.data.reader import Reader
from pymc_quantile.engine.formula.formula import Formula
from pymc_quantile.engine.formula.syntax import term_name
from pymc_quantile.engine.levels import as_levels
from pymc_quantile.engine.tables import table
from pymc_quantile.engine.wording import listing
from pymc_quantile.extensions.instruments import term as instrument_syntax
from pymc_quantile.extensions.series.history import history_of
from pymc_quantile.extensions.series.times import (
    calendar_line,
    following_dates,
    require_partitions_in_order,
    with_calendar,
)
from pymc_quantile.extensions.surveys.fitting import declared_survey
from pymc_quantile.fitting import compatibility
from pymc_quantile.fitting.choices import Choices
from pymc_quantile.fitting.dask_table import DaskTable
from pymc_quantile.fitting.method import Method
from pymc_quantile.fitting.table import DeclaredSurvey, InMemoryTable, Table, features_of
from pymc_quantile.fitting.zeros import with_zeros_censored
from pymc_quantile.formulas import parse_formula


def read_table(
    method: Method,
    formula_text: str,
    data: Any,
    quantiles: Any,
    missing: str,
    collinear: str,
    row_arguments: Mapping[str, Any],
    namespace: Mapping[str, Any],
) -> Table:
    """Parse a template's formula, and read its table.

    `row_arguments` are those with a value for each row, such as `weights`, `lower` and `cluster`.
    The formula may use the functions and constants in `namespace`.
    """
    frame = _as_frame(data)
    tau = np.sort(as_levels(quantiles))
    formula = _parse(formula_text, frame, namespace, row_arguments.get("event"))
    # A formula that knows the number of levels can refuse too many coefficients early. With a
    # shrinkage prior it must not, since a preliminary lasso may drop some terms first.
    if not any(prior._shrinks for prior in method.priors):
        formula = replace(formula, levels=len(tau))
    if collinear != "drop":
        _refuse_ivreg_syntax(formula)

    arguments = dict(row_arguments)
    survey = arguments.pop("survey", None)
    if survey is not None:
        survey = declared_survey(survey, arguments)
    reader = with_zeros_censored(method, Reader.of(formula, arguments, missing, collinear), frame)
    return _read_new(method, reader, frame, tau, survey)


def read_like(method: Method, earlier: Table, data: Any) -> Table:
    """Read another table with the formula and the arguments that the user gave for `earlier`."""
    reader = earlier.choices.asked or earlier.reader
    arguments = {**reader.arguments, **(earlier.survey.sources if earlier.survey else {})}
    arrays = [name for name, value in arguments.items() if np.ndim(value)]
    if arrays:
        raise ValueError(
            f"{arrays[0]} was given as an array, which belongs to the first table's rows. Give it "
            "as a column's name."
        )
    return _read_new(method, reader, _as_frame(data), earlier.tau, earlier.survey)


def read_again(method: Method, earlier: Table, reader: Reader, frame: Any) -> Table:
    """Read `earlier`'s own frame once more, by a reader in which a default has been changed."""
    again = _read(method, reader, frame, earlier.tau, earlier.survey)
    lines = {**earlier.choices.lines, **again.choices.lines}
    return again._replace(choices=earlier.choices._replace(lines=lines))


def _as_frame(data: Any) -> Any:
    if table.is_dask(data):
        return table.with_text_header(data)
    frame = table.as_frame(data)
    if not len(frame):
        raise ValueError("The data has no rows.")
    return frame


def _parse(text: str, frame: Any, namespace: Mapping[str, Any], event: Any) -> Formula:
    """Parse a formula. The `event` column is part of the response, so `y ~ .` leaves it out."""
    count = None if table.is_dask(frame) else len(frame)
    formula = parse_formula(text, list(frame.columns), count=count, namespace=namespace)
    if not isinstance(event, str) or event not in formula.covariates:
        return formula
    other_columns = [name for name in frame.columns if name != event]
    with suppress(ValueError):
        formula = parse_formula(text, other_columns, count=count, namespace=namespace)
        if event not in (*formula.covariates, *formula.context):
            return formula
    raise ValueError(f"{event!r} is part of the response, as event=, so it cannot be a term too.")


def _refuse_ivreg_syntax(formula: Formula) -> None:
    """Raise for `y ~ x + d | x + z`, which means instruments in R, and fixed effects here."""
    terms = [term_name(term) for term in formula.predictors.terms if term != ("1",)]
    after_bar = [":".join(grouping.columns) for grouping in formula.groupings if grouping.absorbed]
    exogenous = [name for name in terms if name in after_bar]
    endogenous = [name for name in terms if name not in after_bar]
    instruments = [name for name in after_bar if name not in terms]
    if exogenous and endogenous and instruments:
        sums = (" + ".join(names) for names in (exogenous, endogenous, instruments))
        advice = instrument_syntax.advice(formula.response_name, *sums)
        raise ValueError(
            f"The fixed effects after the bar absorb {listing(exogenous)}, which cannot be a term "
            f'too. Remove it, or pass collinear="drop". {advice}'
        )


def _read_new(
    method: Method, asked: Reader, frame: Any, tau: Array, survey: DeclaredSurvey | None
) -> Table:
    """Read a frame for the first time, with any lags in the order of its dates.

    The table keeps the frame, from which `defaults.py` then chooses the other defaults.
    """
    if table.is_dask(frame):
        require_partitions_in_order(asked, frame)
        reader = asked
    else:
        reader = following_dates(asked, frame)
    choices = Choices(asked)
    dates = reader.arguments.get(LAG_TIME)
    if dates:
        shown = dates if dates == table.INDEX_DATES else repr(dates)
        choices = choices.with_line("Lags", f"follow {shown}")
    first = _read(method, reader, frame, tau, survey)
    choices = choices._replace(lines={**choices.lines, **first.choices.lines})
    return first._replace(choices=choices, frame=frame)


def _read(
    method: Method, reader: Reader, frame: Any, tau: Array, survey: DeclaredSurvey | None
) -> Table:
    """Check that the model's features can be used together, and then read the frame."""
    features = features_of(method, reader)
    if table.is_dask(frame):
        features.append(compatibility.DASK)
    if survey:
        features.append(compatibility.SURVEY)
    compatibility.require_compatible(features)

    if table.is_dask(frame):
        return DaskTable.of(reader, frame, tau)
    if reader.lag_time is None:
        contents = read_frame(reader, frame, survey.read(frame) if survey else None)
        return InMemoryTable(reader, tau, *contents, survey=survey)
    return _read_with_times(reader, frame, tau, survey)


def _read_with_times(
    reader: Reader, frame: pd.DataFrame, tau: Array, survey: DeclaredSurvey | None
) -> InMemoryTable:
    """Learn a frame's calendar and read it, keeping the raw rows that later ones may continue."""
    reader = with_calendar(reader, frame)
    design, rows, labels, row_usage, facts = read_frame(
        reader, frame, survey.read(frame) if survey else None
    )
    design = replace(design, history=history_of(design, frame, reader.lag_time, facts.used))
    columns = _columns_read(reader, frame) if "time" in reader.arguments else None
    choices = Choices().with_line("Calendar", calendar_line(reader, frame))
    return InMemoryTable(
        reader, tau, design, rows, labels, row_usage, facts, columns, survey, choices
    )


def _columns_read(reader: Reader, frame: pd.DataFrame) -> pd.DataFrame:
    """Every column that a reader uses, to be read again for each fold of earlier periods.

    An argument that was given as an array, such as `time=`, becomes a column named "time=".
    """
    names = [*reader.formula.sources, *reader.formula.lags().named]
    names += [value for value in reader.arguments.values() if isinstance(value, str)]
    present = {*frame.columns, *frame.index.names, table.INDEX_DATES}
    columns = {name: table.column(frame, name) for name in names if name in present}
    for argument, value in reader.arguments.items():
        if np.ndim(value):
            columns[f"{argument}="] = table.per_row(frame, value, argument)
    return pd.DataFrame(columns)
