"""The header and the warnings of a pooled result."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from pymc_quantile.adjustments.checks.convergence import Diagnostics
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.tables.labels import with_whole_labels
from pymc_quantile.engine.warning import QuantileWarning, changed, joined
from pymc_quantile.estimates import Estimates
from pymc_quantile.reporting.report import Report


def pooled_report(fits: Sequence[Estimates], missing: Array) -> Report:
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
    size = len(fits[0]._index)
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
