"""What the result of `pool` holds besides its draws: a report, some rows, and any law.

It has one table's `Design`. Of every table it keeps only the columns that differ, in the rows that
marginal effects average over and in the history that lags read.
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

SPLINES = {"bs", "cr", "cs", "cc"}
LIKE_KNOTS = 0.05  # On the normal scale. Coefficients at knots farther apart mean other things.


def combined_report(fits: Sequence[Estimates], missing: Array) -> Report:
    """The first fit's report, with the shares of `missing` information and every fit's warnings."""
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
    size = len(fits[0]._layout.index)
    least_ess = np.full(size, min(map(np.min, ess)))
    largest_r_hat = np.full(size, max(map(np.max, r_hat)))
    return reference._replace(
        model=reference.model.with_details(lines),
        intervals=reference.intervals._replace(method=method),
        diagnostics=Diagnostics(least_ess, largest_r_hat, totals[0], np.fmax.reduce(pareto_k)),
        warnings=_warnings(fits),
    )


def _warnings(fits: Sequence[Estimates]) -> list[QuantileWarning]:
    """Fits to like tables warn alike, so one warning stands for its counterparts in the others.

    Several warnings of one fit stay apart even if they share a code, and so do two that withhold
    different things. Terms are spelled as in the first fit.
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


def combined_distribution(fits: Sequence[Estimates]) -> Distribution | None:
    """The fits' law, with the mean of the constants that each table gave its tails.

    It is None for other templates, and where the tables gave their laws other knots. The pooled fit
    then joins its levels by lines, as a fit without a law does.
    """
    distributions = [f._distribution for f in fits if isinstance(f, Fit) and f._distribution]
    if len(distributions) < len(fits):
        return None
    laws = [distribution.law for distribution in distributions]
    to_summaries = [distribution.to_summaries for distribution in distributions]
    if len({matrix.shape for matrix in to_summaries}) > 1:
        return None
    knots = [law.knots for law in laws if isinstance(law, Spline)]
    if knots and np.ptp(knots, axis=0).max() > LIKE_KNOTS:
        return None

    constants = (_mean(values) for values in zip(*laws, strict=True))
    return Distribution(type(laws[0])(*constants), _mean(to_summaries))


def _mean(values: Sequence[Any]) -> Any:
    """The mean over the tables, which keeps every digit of a constant that they share."""
    return values[0] + np.mean([value - values[0] for value in values], axis=0)
