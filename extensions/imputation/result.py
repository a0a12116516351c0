"""The parts of a pooled fit besides its draws: its report, some of its rows, and any distribution.

The fits are to imputed copies of one table, and the first is the reference. The pooled fit combines
them by Rubin's rules, and its report is its printed header and its warnings. The pooled fit encodes
new rows as the reference does. From the other tables it keeps only the columns that differ, and
only in the rows that marginal effects average over and in the earlier rows that lags read.

`LID`, the linearly interpolated density, is the one model that gives the response a whole
distribution. Others, such as `ALD`, give only some quantiles.
"""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from pymc_quantile.adjustments.checks.convergence import Diagnostics
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.design import Design
from pymc_quantile.engine.tables.labels import with_whole_labels
from pymc_quantile.engine.tables.table import Rows, bare
from pymc_quantile.engine.warning import QuantileWarning, changed, joined
from pymc_quantile.estimates import Estimates
from pymc_quantile.fit import Fit
from pymc_quantile.inference.layout import ImputedColumns
from pymc_quantile.models.lid.spline import Spline
from pymc_quantile.prediction.distribution import Distribution
from pymc_quantile.reporting.report import Report

SPLINES = {"bs", "cr", "cs", "cc"}  # These are the formula's functions for unpenalised splines.
# `LID` has knots along the quantile levels, on the normal scale. If two fits' knots are farther
# apart than this, their coefficients mean different things.
MAX_KNOT_GAP = 0.05


def combined_report(fits: Sequence[Estimates], missing: Array) -> Report:
    """The reference's report, with every fit's warnings and the worst of their diagnostics.

    `missing` has each coefficient's share of missing information, whose range the header shows.
    """
    reports = [fit._report for fit in fits]
    reference = reports[0]
    lines = {
        label: f"{line}, in one of the tables"
        for label, line in reference.model.details.items()
        if any(report.model.details.get(label) != line for report in reports)
    }
    shares = dict.fromkeys(f"{share:.0%}" for share in (missing.min(), missing.max()))
    lines["Imputed"] = f"{len(fits)} tables, with {' to '.join(shares)} of the information missing"
    method = f"by Rubin's rules; each table's are {reference.intervals.method}"

    ess, r_hat, totals, pareto_k = zip(*(report.diagnostics for report in reports), strict=True)
    coefficient_count = len(fits[0]._layout.index)
    least_ess = np.full(coefficient_count, min(map(np.min, ess)))
    largest_r_hat = np.full(coefficient_count, max(map(np.max, r_hat)))
    return reference._replace(
        model=reference.model.with_details(lines),
        intervals=reference.intervals._replace(method=method),
        diagnostics=Diagnostics(least_ess, largest_r_hat, totals[0], np.fmax.reduce(pareto_k)),
        warnings=_merged_warnings(fits),
    )


def _merged_warnings(fits: Sequence[Estimates]) -> list[QuantileWarning]:
    """The warnings of all the fits, with each joined to its counterparts in the other fits.

    Fits to similar tables warn alike. Two warnings are counterparts if they have the same code,
    hide the same kind of number (estimates, intervals or neither), and come at the same place among
    such warnings of their own fits. Terms are spelled as in the reference, since a label may be 1
    in one table and 1.0 in another.
    """
    reference_terms = fits[0]._layout.terms
    spelling = dict(zip(with_whole_labels(reference_terms), reference_terms, strict=True))
    warnings: dict[tuple[object, ...], QuantileWarning] = {}
    for fit in fits:
        terms = fit._layout.terms
        renamed = {
            term: spelling.get(name, term)
            for term, name in zip(terms, with_whole_labels(terms), strict=True)
        }
        occurrences: Counter[object] = Counter()
        for warning in fit.warnings:
            kind = warning.code, warning._withholds
            occurrences[kind] += 1
            key = (*kind, occurrences[kind])
            respelled = changed(warning, terms=[renamed.get(term, term) for term in warning.terms])
            warnings[key] = joined(warnings[key], respelled) if key in warnings else respelled
    return list(warnings.values())


def imputed_rows(designs: Sequence[Design]) -> ImputedColumns:
    """Each table's values in the columns that differ, for the rows of the marginal effects."""
    reference = designs[0]
    tables = [reference.formula.plain(design.averaged or design.sample) for design in designs]
    return _differing_columns([_within_splines(rows, reference) for rows in tables])


def imputed_histories(designs: Sequence[Design]) -> ImputedColumns:
    """Each table's values in the columns that differ, for the earlier rows that lags read."""
    histories = [design.history for design in designs if design.history]
    return _differing_columns(histories) if len(histories) == len(designs) else ()


def _differing_columns(tables: Sequence[Rows]) -> ImputedColumns:
    """Each table's values in the columns that are not the same in all, or () if none differs."""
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
    spline_columns = {
        name
        for factor in formula.predictors.factors
        for call in factor.calls(SPLINES)
        for name in factor.columns_under(call)
    }
    with suppress(ValueError):  # If the reference can encode the rows, they stay as they are.
        if spline_columns:
            formula.design(rows.select(formula.predictors.columns))
        return rows

    reference_rows = reference.averaged or reference.sample
    columns = dict(rows.columns)
    for name in spline_columns:
        values = pd.Series(reference_rows.columns[name])
        columns[name] = bare(pd.Series(columns[name]).clip(values.min(), values.max()))
    return Rows(columns, rows.size)


def combined_distribution(fits: Sequence[Estimates]) -> Distribution | None:
    """The response's distribution for pooled `LID` fits, with the mean of the tables' constants.

    Those constants include the growth of each tail. The result is None for other models, and if
    the fits' knots differ. The pooled fit then joins its quantiles by lines, as an `ALD` fit does.
    """
    distributions = [
        fit._distribution for fit in fits if isinstance(fit, Fit) and fit._distribution
    ]
    if len(distributions) < len(fits):
        return None
    laws = [distribution.law for distribution in distributions]
    to_summaries = [distribution.to_summaries for distribution in distributions]
    if len({matrix.shape for matrix in to_summaries}) > 1:
        return None
    knots = [law.knots for law in laws if isinstance(law, Spline)]
    if knots and np.ptp(knots, axis=0).max() > MAX_KNOT_GAP:
        return None

    constants = (_mean(values) for values in zip(*laws, strict=True))
    return Distribution(type(laws[0])(*constants), _mean(to_summaries))


def _mean(values: Sequence[Any]) -> Any:
    """The mean of the tables' values, computed so that it is exact if they are all the same."""
    return values[0] + np.mean([value - values[0] for value in values], axis=0)
