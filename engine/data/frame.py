"""Reads a table that is in memory: picks its usable rows, fits the formula, and validates once.

The results are `Data`, which holds the arrays to be fitted, and a `Design`, which is what the fit
remembers of the table in order to encode new rows. A "frame" is a pandas DataFrame, and a `Reader`
holds the formula and the fit's per-row arguments, such as `weights`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.aliases import nearly_constant_terms, without_aliases
from pymc_quantile.engine.data.dependence import DEPENDENCE, Dependence
from pymc_quantile.engine.data.design import AVERAGED_ROWS, ROW_WEIGHT, Design
from pymc_quantile.engine.data.observed import Data
from pymc_quantile.engine.data.reader import Reader, RowUsage, UsableRows
from pymc_quantile.engine.data.sampling import SamplingDesign
from pymc_quantile.engine.data.validation import (
    checked_table,
    instrumented,
    redundant_instruments,
    require_informative,
)
from pymc_quantile.engine.equations.penalties import Smooths
from pymc_quantile.engine.formula.formula import Formula
from pymc_quantile.engine.tables.table import Column, Rows


class TableFacts(NamedTuple):
    """Facts about a table that the later checks need, and that its validated rows do not hold."""

    used: Array  # A mask of the table's rows that are fitted.
    # For each smooth curve, sparse indicators of narrow bins of its inputs, to check its residuals.
    cells: Sequence[Any]
    labels: Mapping[str, Column]  # The distinct labels in each column of groups or clusters.
    faint: Sequence[str]  # Terms dropped only because they vary very little around a huge mean.


class SurveyRows(NamedTuple):
    """What the design of a complex survey says about every row of the table to be fitted."""

    weights: Array | None
    members: Array  # A mask of the rows in the subpopulation to which the fit is restricted.
    dependence: Dependence
    design: SamplingDesign  # It reads the same information from later tables.
    labels: Mapping[str, Column]  # The columns of strata and of sampling units, by name.


def read_frame(
    reader: Reader, frame: pd.DataFrame, survey: SurveyRows | None = None
) -> tuple[Design, Data, pd.Index, RowUsage, TableFacts]:
    """Read and validate a table.

    Returns what the fit will remember of it, its validated rows, the index labels of those rows,
    the counts of the rows used and left out, and the facts that later checks need.
    """
    time = reader.lag_time
    reader = reader.with_lag_unit(frame)
    if survey and survey.weights is not None:
        reader = reader.given(weights=survey.weights)
    usable = reader.usable(reader.formula.lags().added(frame, time), survey and survey.members)
    usable.row_usage.require_rows()
    with usable.row_usage.noting_missing_values():
        formula, data = _fitted_formula_and_data(reader.formula, usable)
    index = frame.index if usable.mask.all() else frame.index[usable.mask]

    design = Design.of(formula, reader.arguments, reader.sample(usable))
    if survey:
        data = replace(data, dependence=_dependence_of_used_rows(survey.dependence, usable.mask))
        design = replace(design, sampling=survey.design)
    if usable.variables.size > design.sample.size:
        design = replace(design, averaged=formula.plain(reader.sample(usable, AVERAGED_ROWS)))

    faint = []
    if formula.drops:
        with_all_terms = data
        data, aliases = without_aliases(with_all_terms, formula.vocabulary.groups)
        design = replace(design, aliases=aliases)
        faint = nearly_constant_terms(with_all_terms, aliases)
        if formula.instruments:
            data = data.only_instruments(~redundant_instruments(data))
    if usable.variables.size > AVERAGED_ROWS:
        design = replace(design, beside_terms=_columns_outside_x(design, reader.all_rows(usable)))
    if "weights" in reader.arguments:
        data = data.normalised()

    cells = _residual_cells(formula, usable.variables, data.frequency)
    labels = _distinct_labels(reader, usable, survey)
    return design, data, index, usable.row_usage, TableFacts(usable.mask, cells, labels, faint)


def _fitted_formula_and_data(formula: Formula, usable: UsableRows) -> tuple[Formula, Data]:
    """Fit a formula to the usable rows, and validate X, the response and any instruments."""
    predictors = formula.predictors
    needs_support = predictors.smooths or any(len(term) > 1 for term in predictors.terms)
    support = usable.support(formula) if needs_support else None
    formula, X, y = formula.fit(usable.variables, support)
    formula, membership = formula.fit_groups(usable.labels, usable.variables)
    data = usable.checked(formula, X, y)
    data = replace(data, membership=membership, smooths=Smooths.of(formula.curves, X.shape[1]))
    data = checked_table(data, **{key: usable.arguments.get(key) for key in DEPENDENCE})
    require_informative(data)
    if formula.instruments:
        W, side = formula.instruments.fit(formula.plain(usable.variables), formula.scope)
        data = instrumented(data, W, side.memory.names)
    return formula, data


def _distinct_labels(
    reader: Reader, usable: UsableRows, survey: SurveyRows | None
) -> dict[str, Column]:
    """The distinct labels in each column of clusters, strata, sampling units or groups."""
    columns = {name: usable.arguments[key] for key, name in reader.clusters.items()}
    if survey:
        columns |= survey.labels
    columns |= usable.labels.columns
    return {name: pd.unique(values) for name, values in columns.items()}


def _residual_cells(formula: Formula, rows: Rows, counts: Array) -> list[Any]:
    """For each smooth curve, sparse indicators of the bins in which its residuals are checked."""
    smooths = formula.predictors.smooths_by_kind(formula.smooth_arguments(rows))
    return [
        kind.cells(curve, arguments[curve.smooth], counts)
        for kind, arguments, curves in smooths
        for curve in curves
        if curve.width
    ]


def _dependence_of_used_rows(dependence: Dependence, used: Array) -> Dependence:
    """Restrict a survey's strata and sampling units to the rows that are fitted.

    Raises if no sampling error can be estimated from those rows.
    """
    dependence = (dependence if used.all() else dependence.take(used)).renumbered()
    if np.all(dependence.inclusion == 1):
        raise ValueError(
            "By the survey's fpc, the fitted rows are a census, which has no sampling error. To "
            "learn of the process behind them, leave fpc out."
        )
    if dependence.counts[0] < 2 or dependence.df < 1:
        raise ValueError("The fitted rows lie in one sampled PSU, and a variance needs several.")
    return dependence


def _columns_outside_x(design: Design, rows: Rows) -> Rows:
    """Copies of the weights, and of the covariates that are not themselves columns of X."""
    formula = design.formula
    numeric = {name for name, kind in formula.kinds.items() if kind.name == "number"}
    in_x = numeric & set(design.terms)
    names = {*formula.predictors.columns, ROW_WEIGHT} - in_x
    copies = {name: values.copy() for name, values in rows.columns.items() if name in names}
    return Rows(copies, rows.size)
