"""The one validation step for a table in memory."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.aliases import faint_terms, without_aliases
from pymc_quantile.engine.data.dependence import DEPENDENCE, Dependence
from pymc_quantile.engine.data.design import AVERAGED_ROWS, ROW_WEIGHT, Design, Reader, Tally
from pymc_quantile.engine.data.observed import Data
from pymc_quantile.engine.data.validation import (
    instrumented,
    redundant_instruments,
    require_informative,
    whole_table,
)
from pymc_quantile.engine.formula.formula import Formula
from pymc_quantile.engine.smooths.cells import Cells
from pymc_quantile.engine.smooths.penalties import Smooths
from pymc_quantile.engine.tables import dates, table
from pymc_quantile.engine.tables.table import Column, Rows


class Clues(NamedTuple):
    """What the checks need to know of a table, beyond its validated rows."""

    orders: Mapping[str, Array]  # Each row's period by any dates, unless dependence was given.
    cells: Sequence[Any]  # For each curve of a smooth: fine steps along it, as sparse columns.
    labels: Mapping[str, Column]  # The distinct ones in each column of groups or clusters.
    unheeded_time: str | None  # A column that the lags should have followed.
    faint: Sequence[str]  # Terms that were dropped only for want of digits.


class Sampled(NamedTuple):
    """What a survey's design says of every row of its table."""

    weights: Array | None
    within: Array  # Its subset.
    dependence: Dependence
    arguments: Mapping[str, str | None]  # What stands for it among those of `Design`.


def read_frame(
    reader: Reader, frame: pd.DataFrame, sampled: Sampled | None = None
) -> tuple[Design, Data, pd.Index, Tally, Clues]:
    """The index labels the rows used."""
    reader, time = reader.with_unit(frame), reader.arguments.get("time")
    if sampled and sampled.weights is not None:
        reader = reader._replace(arguments={**reader.arguments, "weights": sampled.weights})
    usable = reader.usable(reader.formula.lags().added(frame, time), sampled and sampled.within)
    usable.tally.require_rows()
    with usable.tally.blamed():
        support = usable.support(reader.formula) if reader.formula.predictors.smooths else None
        formula, X, y = reader.formula.fit(usable.variables, support)
        formula, membership = formula.fit_groups(usable.labels, usable.variables)
        data, smooths = usable.checked(formula, X, y), Smooths.of(formula.curves, len(X.T))
        data = replace(data, membership=membership, smooths=smooths)
        data = whole_table(data, **{key: usable.arguments.get(key) for key in DEPENDENCE})
        require_informative(data)
        if formula.instruments:
            W, side = formula.instruments.fit(formula.plain(usable.variables), formula.scope)
            data = instrumented(data, W, side.memory.names)
    index = frame.index if usable.mask.all() else frame.index[usable.mask]
    design = Design.of(formula, reader.arguments, reader.sample(usable))
    if sampled:
        own = sampled.dependence if usable.mask.all() else sampled.dependence.take(usable.mask)
        data = replace(data, dependence=own.renumbered())
        design = replace(design, arguments={**design.arguments, **sampled.arguments})
        if data.dependence.counts[0] < 2:
            raise ValueError("The fitted rows lie in one PSU, and a variance needs several.")
    if usable.variables.size > design.sample.size:
        design = replace(design, averaged=formula.plain(reader.sample(usable, AVERAGED_ROWS)))
    lags, faint = formula.lags(), []
    if lags.named and isinstance(time, str) and all(name not in frame for name in lags.named):
        design = replace(design, history=lags.rows(frame, time).take(np.arange(len(frame))))
    if formula.drops:
        whole, (data, aliases) = data, without_aliases(data)
        design, faint = replace(design, aliases=aliases), faint_terms(whole, aliases)
        data = data.only_instruments(~redundant_instruments(data)) if formula.instruments else data
    if usable.variables.size > AVERAGED_ROWS:
        design = replace(design, beside_terms=_beside_terms(design, reader.whole(usable)))
    if "weights" in reader.arguments:
        data = data.normalised()
    orders = {} if data.dependence else _orders_in_time(formula, usable.variables, index)
    given, curves = formula.smooth_arguments(usable.variables), formula.fitted_curves
    steps = [Cells.of(c, given[c.smooth], data.frequency).columns(given[c.smooth]) for c in curves]
    labels = {name: usable.arguments[key] for key, name in reader.clusters.items()}
    labels = {name: pd.unique(values) for name, values in (labels | usable.labels.columns).items()}
    responses = {name for factor in formula.response.factors for name in factor.sources}
    unheeded = lags.unheeded_time(frame, responses) if time is None else None
    return design, data, index, usable.tally, Clues(orders, steps, labels, unheeded, faint)


def _beside_terms(design: Design, rows: Rows) -> Rows:
    """Copies of the weights, and of the predictors that are not columns of X as they stand."""
    formula = design.formula
    in_x = {name for name, kind in formula.kinds.items() if kind.name == "number"} & {*design.terms}
    names = {*formula.predictors.columns, ROW_WEIGHT} - in_x
    return Rows({k: values.copy() for k, values in rows.columns.items() if k in names}, rows.size)


def _orders_in_time(formula: Formula, variables: Rows, index: pd.Index) -> dict[str, Array]:
    """Each row's period: by dates in the index or among the predictors, or as lags count them."""
    levels = (table.bare(index.get_level_values(k)) for k in range(index.nlevels))
    first = next((level for level in levels if dates.temporal_kind(level) == "date"), None)
    dated = {} if first is None else {"the index": first}
    predictors = (name for name in formula.predictors.columns if name in formula.scope.origins)
    dated |= {repr(name): variables.columns[name] for name in predictors}
    orders = {name: pd.factorize(values, sort=True)[0].clip(0) for name, values in dated.items()}
    if any(factor.lags for factor in formula.factors):
        orders["the rows"] = np.arange(len(index))
    return orders
