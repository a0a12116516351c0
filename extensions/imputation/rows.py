"""What a pooled fit keeps of each table: rows to average over, and the history of its lags.

The pooled fit has one table's `Design`. Of every table it keeps only the columns that differ.
"""

from collections.abc import Sequence
from contextlib import suppress

import pandas as pd

from pymc_quantile.engine.data.design import Design
from pymc_quantile.engine.tables.table import Rows, bare
from pymc_quantile.inference.layout import ImputedColumns

SPLINES = {"bs", "cr", "cs", "cc"}


def imputed_rows(designs: Sequence[Design]) -> ImputedColumns:
    """Each table's rows for marginal effects, as the first design reads them."""
    reference = designs[0]
    tables = [reference.formula.plain(design.averaged or design.sample) for design in designs]
    return _differing_columns([_within_splines(rows, reference) for rows in tables])


def imputed_histories(designs: Sequence[Design]) -> ImputedColumns:
    """What the lags of new rows read in each table."""
    histories = [design.history for design in designs if design.history]
    return _differing_columns(histories) if len(histories) == len(designs) else ()


def _differing_columns(tables: Sequence[Rows]) -> ImputedColumns:
    """Of each table, the columns in which the tables differ; or nothing if they are all alike."""
    first, *others = tables
    differing = [
        name
        for name, values in first.columns.items()
        if not all(pd.Series(values).equals(pd.Series(rows.columns[name])) for rows in others)
    ]
    return tuple(rows.select(differing).columns for rows in tables) if differing else ()


def _within_splines(rows: Rows, reference: Design) -> Rows:
    """The rows, with any imputed value that lies beyond a spline's end moved to that end.

    A spline such as `bs(x, df=4)` ends where the reference's own values do, and refuses the rest.
    """
    formula = reference.formula
    splined = {
        name
        for factor in formula.predictors.factors
        for call in factor.calls(SPLINES)
        for name in factor.columns_under(call)
    }
    with suppress(ValueError):
        if splined:
            formula.design(rows.select(formula.predictors.columns))
        return rows
    known = reference.averaged or reference.sample
    columns = dict(rows.columns)
    for name in splined:
        values = pd.Series(known.columns[name])
        columns[name] = bare(pd.Series(columns[name]).clip(values.min(), values.max()))
    return Rows(columns, rows.size)
