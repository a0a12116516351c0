"""The one validation step for a table in memory."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.aliases import faint_terms, without_aliases
from pymc_quantile.engine.data.dependence import DEPENDENCE, Dependence
from pymc_quantile.engine.data.design import AVERAGED_ROWS, ROW_WEIGHT, Design
from pymc_quantile.engine.data.observed import Data
from pymc_quantile.engine.data.reader import Reader, Tally
from pymc_quantile.engine.data.sampling import SamplingDesign
from pymc_quantile.engine.data.validation import (
    instrumented,
    redundant_instruments,
    require_informative,
    whole_table,
)
from pymc_quantile.engine.equations.penalties import Smooths
from pymc_quantile.engine.formula.formula import Formula
from pymc_quantile.engine.tables.table import Column, Rows


class Clues(NamedTuple):
    """What the checks need to know of a table, beyond its validated rows."""

    used: Array  # Which rows of the table are fitted.
    cells: Sequence[Any]  # For each curve of a smooth: fine steps along it, as sparse columns.
    labels: Mapping[str, Column]  # The distinct ones in each column of groups or clusters.
    faint: Sequence[str]  # Terms that were dropped only for want of digits.


class SurveyRows(NamedTuple):
    """What a survey's design says of every row of the table that is fitted."""

    weights: Array | None
    members: Array  # Which rows are in its subset.
    dependence: Dependence
    design: SamplingDesign  # What reads the same from later tables.
    labels: Mapping[str, Column]  # Its columns of strata and units, by name.


def read_frame(
    reader: Reader, frame: pd.DataFrame, survey: SurveyRows | None = None
) -> tuple[Design, Data, pd.Index, Tally, Clues]:
    """The index labels the rows used."""
    reader, time = reader.with_unit(frame), reader.lag_time
    if survey and survey.weights is not None:
        reader = reader.given(weights=survey.weights)
    usable = reader.usable(reader.formula.lags().added(frame, time), survey and survey.members)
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
    if survey:
        data = replace(data, dependence=_of_fitted_rows(survey.dependence, usable.mask))
        design = replace(design, sampling=survey.design)
    if usable.variables.size > design.sample.size:
        design = replace(design, averaged=formula.plain(reader.sample(usable, AVERAGED_ROWS)))
    design = replace(design, history=formula.lags().history(frame, time))
    faint = []
    if formula.drops:
        with_all_terms = data
        data, aliases = without_aliases(with_all_terms, formula.vocabulary.groups)
        design = replace(design, aliases=aliases)
        faint = faint_terms(with_all_terms, aliases)
        data = data.only_instruments(~redundant_instruments(data)) if formula.instruments else data
    if usable.variables.size > AVERAGED_ROWS:
        design = replace(design, beside_terms=_beside_terms(design, reader.whole(usable)))
    if "weights" in reader.arguments:
        data = data.normalised()
    cells = _cells(formula, usable.variables, data.frequency)
    labels = {name: usable.arguments[key] for key, name in reader.clusters.items()}
    labels |= survey.labels if survey else {}
    labels = {name: pd.unique(values) for name, values in (labels | usable.labels.columns).items()}
    return design, data, index, usable.tally, Clues(usable.mask, cells, labels, faint)


def _cells(formula: Formula, rows: Rows, counts: Array) -> list[Any]:
    """The cells over which each fitted curve's residuals are checked."""
    smooths = formula.predictors.smooths_by_kind(formula.smooth_arguments(rows))
    return [
        kind.cells(curve, arguments[curve.smooth], counts)
        for kind, arguments, curves in smooths
        for curve in curves
        if curve.width
    ]


def _of_fitted_rows(dependence: Dependence, used: Array) -> Dependence:
    """A survey's dependence in the rows that are fitted, which must have a sampling error."""
    dependence = (dependence if used.all() else dependence.take(used)).renumbered()
    if np.all(dependence.inclusion == 1):
        raise ValueError(
            "By the survey's fpc, the fitted rows are a census, which has no sampling error. To "
            "learn of the process behind them, leave fpc out."
        )
    if dependence.counts[0] < 2 or dependence.df < 1:
        raise ValueError("The fitted rows lie in one sampled PSU, and a variance needs several.")
    return dependence


def _beside_terms(design: Design, rows: Rows) -> Rows:
    """Copies of the weights, and of the predictors that are not columns of X as they stand."""
    formula = design.formula
    in_x = {name for name, kind in formula.kinds.items() if kind.name == "number"} & {*design.terms}
    names = {*formula.predictors.columns, ROW_WEIGHT} - in_x
    return Rows({k: values.copy() for k, values in rows.columns.items() if k in names}, rows.size)
