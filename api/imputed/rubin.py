"""`pool`: one result from those of several imputed copies of a table.

References
----------
Rubin (1987). Multiple Imputation for Nonresponse in Surveys.
Barnard and Rubin (1999). Small-sample degrees of freedom with multiple imputation. Biometrika 86.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np
import xarray as xr
from scipy.special import ndtri, stdtrit

from pymc_quantile.adjustments.checks import rows as checks
from pymc_quantile.adjustments.checks.convergence import Diagnostics
from pymc_quantile.engine.arrays import Array, fixed_rng
from pymc_quantile.engine.data.design import AVERAGED_ROWS, Design
from pymc_quantile.engine.gaussian import Gaussian, triangular_root
from pymc_quantile.engine.tables.table import stacked_rows
from pymc_quantile.engine.threads import serial_blas
from pymc_quantile.engine.warning import QuantileWarning, joined, warn
from pymc_quantile.engine.wording import listing
from pymc_quantile.fits.estimates import Estimates
from pymc_quantile.fits.fit import Fit
from pymc_quantile.imputed.reconciling import to_first
from pymc_quantile.results.layout import POOLED, FittedRows, Imputations
from pymc_quantile.results.report import Report

OF_ONE = "Strength", "J test", "Smooths"  # Lines of a header that differ between the tables.
ASSUMED = {"heap-as-limit": "the limit", "spread-response": "resolution="}
Result = TypeVar("Result", bound=Estimates)


def pool(fits: Iterable[Result]) -> Result:
    """Combine the fits of one model to multiply imputed tables, by Rubin's rules.

    The summary gains each estimate's degrees of freedom `df`, and its share of
    `missing_information`. Terms whose centres or knots differ are expressed in the first fit's, if
    they can be. The result keeps no rows, so `predict` needs data.

    Parameters
    ----------
    fits : list of Fit
        Or of the `Estimates` that one question gave on each. `Tail` fits raise, and so do those
        with group effects.

    Examples
    --------
    >>> data, rng = pmq.datasets.engel(), np.random.default_rng(1)
    >>> tables = [data.assign(income=data["income"] + rng.normal(0, 20, 235)) for _ in range(5)]
    >>> fit = pmq.pool([pmq.ALD("foodexp ~ income", table).fit() for table in tables])
    >>> fit.summary()["missing_information"]
    """
    given = list(fits) if isinstance(fits, Iterable) else []
    if len(given) < 2 or not all(isinstance(each, Estimates) for each in given):
        raise TypeError("pool takes a list of two or more fits, one to each imputed table.")
    _require_ties_alike(given)
    _require_alike(given)
    first, count = given[0], len(given)
    with serial_blas():
        maps = [_to_first_terms(first, each) for each in given]
        draws = [_mapped(each._draws, own) for each, own in zip(given, maps, strict=True)]
        means, scales = zip(*map(Gaussian.of_draws, draws), strict=True)
        imputations = Imputations(np.array(means), min(map(_complete_df, given)))
        between = (imputations.estimates - (mean := np.mean(means, axis=0))).T
        between *= np.sqrt((1 + 1 / count) / (count - 1))
        root = triangular_root(np.hstack([*(scale / np.sqrt(count) for scale in scales), between]))
        classical = None
        if any(each._layout.is_resampled for each in given):
            beta, source = _mixed(
                [
                    _as_students_t(own, each._layout.df)
                    for own, each in zip(draws, given, strict=True)
                ]
            )
            estimates = np.array(
                [
                    _mapped(*own)
                    for own in zip((each._estimate for each in given), maps, strict=True)
                ]
            )
            beta += _allowance_for_few_tables(estimates)[source]
            classical = estimates.mean(axis=0).reshape(len(first._layout.tau), -1)
        else:
            beta, source = _mixed(draws)
            beta = _with_moments(beta, Gaussian(mean, root))

    own, se = first._groups["posterior"]["beta"], np.linalg.norm(root, axis=1)
    linear = np.tile(first._linear, len(first._layout.tau))
    missing, df = (part[linear if linear.any() else ...] for part in imputations.of(None, se))
    layout = first._layout._replace(
        clusters=max(int(df.min()), 1) + 1,
        imputations=imputations,
        detail=_detail(given, maps),
        classical=classical,
    )
    groups = {
        "posterior": own.copy(data=beta.reshape(own.shape)).to_dataset(),
        "sample_stats": xr.Dataset({"imputation": (own.dims[:2], source.reshape(own.shape[:2]))}),
    }
    report = _report([each._report for each in given], missing, len(mean))
    warn(doubts := checks.of_pooling([each._report.model.rows.used for each in given], df.min()))
    report = report._replace(warnings=doubts + report.warnings)
    if not isinstance(first, Fit):
        return Estimates(groups, replace(first._terms, layout=layout), report)  # type: ignore[return-value]
    design = _with_all_rows([each._design for each in given])  # type: ignore[attr-defined]
    return Fit(groups, layout, design, FittedRows(None, None, POOLED), report, None, None)  # type: ignore[return-value]


def _require_ties_alike(fits: Sequence[Estimates]) -> None:
    """A default that only some tables called for would make their fits estimate other things."""
    for code, remedy in ASSUMED.items():
        if len({any(warning.code == code for warning in fit.warnings) for fit in fits}) > 1:
            raise ValueError(
                f"Only some of these fits have the warning {code!r}, so they estimate different "
                f"things. Pass {remedy} to every fit, as that warning says."
            )


def _require_alike(fits: Sequence[Estimates]) -> None:
    def traits(fit: Estimates) -> dict[str, list[object]]:
        arguments = fit._design.arguments if isinstance(fit, Fit) else {}
        question = fit._report.question
        return {
            "kind": [type(fit).__name__, fit._report.title],
            "response": [fit._terms.subject[0]],
            "instruments": [part for part in fit._terms.subject if part.startswith("Instrument")],
            "levels": fit._layout.tau.tolist(),
            "terms": np.compress(fit._linear, fit._layout.terms).tolist(),
            "arguments": [f"{key}={value or ''}" for key, value in arguments.items()],
            "question": [question.subject, fit._report.model.formula] if question else [],
        }

    wanted = traits(fits[0])
    for number, fit in enumerate(fits, 1):
        refusals = {
            "is pooled already": fit._layout.imputations,
            "is from Tail, whose posterior is too skewed for Rubin's rules": fit._layout.threshold,
            "has group effects. Write the groups as a category, and pass cluster=": (
                isinstance(fit, Fit) and fit._effects
            ),
        }
        for reason in filter(refusals.get, refusals):
            raise ValueError(f"Fit {number} cannot be pooled: it {reason}.")
        for name, own in traits(fit).items():
            if odd := [k for k in (*wanted[name], *own) if (k in own) != (k in wanted[name])]:
                raise ValueError(
                    f"Fits 1 and {number} differ in their {name}: only one has {listing(odd)}. "
                    "Fit the same model to every table."
                )


def _to_first_terms(first: Estimates, fit: Estimates) -> Array:
    """The matrix that takes one level's coefficients to the first fit's."""
    if isinstance(first, Fit) and isinstance(fit, Fit):
        return to_first(first._predictor(), fit._predictor())
    return np.equal.outer(first._layout.terms, fit._layout.terms)


def _mapped(values: Array, matrix: Array) -> Array:
    """Values (..., L p), with that matrix applied at each level."""
    return (values.reshape(-1, matrix.shape[1]) @ matrix.T).reshape(*values.shape[:-1], -1)


def _detail(fits: Sequence[Estimates], maps: Sequence[Array]) -> Array | None:
    """What the fits' allowances for a smooth's hidden detail have in common."""
    details = zip((fit._layout.detail for fit in fits), maps, strict=True)
    found = [_mapped(detail, matrix) for detail, matrix in details if detail is not None]
    return np.sum(found, axis=0) / len(fits) if found else None


def _complete_df(fit: Estimates) -> float:
    """Those that it would have if nothing were missing."""
    record = fit._rows.record if isinstance(fit, Fit) else None
    if fit._layout.clusters or record is None:
        return fit._layout.clusters - 1 if fit._layout.clusters else np.inf
    return float(record.equations.frequency.sum() - record.equations.effective_terms.max())


def _mixed(draws: Sequence[Array]) -> tuple[Array, Array]:
    """As many draws as the first has, from them all; and the table that each came from."""
    source = fixed_rng().permutation(len(draws[0])) % len(draws)
    return np.array([draws[k][place % len(draws[k])] for place, k in enumerate(source)]), source


def _as_students_t(draws: Array, df: float) -> Array:
    """Normal draws (N, d), spread so that their percentiles allow for these degrees of freedom."""
    if np.isinf(df):
        return draws
    mean = draws.mean(axis=0)
    return mean + (draws - mean) / np.sqrt(fixed_rng().chisquare(df, (len(draws), 1)) / df)


def _allowance_for_few_tables(estimates: Array) -> Array:
    """How far to move each table's resampled draws, for estimates (m, d) that are tied.

    Mixed draws vary between tables as the estimates do, and Rubin's t at 95% asks for more. Moving
    them away from their median leaves the tables that share that value exactly on it.
    """
    count = len(estimates)
    factor = np.sqrt((count + 1) / (count - 1)) * stdtrit(count - 1, 0.975) / ndtri(0.975)
    return (factor - 1) * (estimates - np.median(estimates, axis=0))


def _with_moments(mixed: Array, wanted: Gaussian) -> Array:
    """The draws, moved least so as to have these moments."""
    unit = np.linalg.norm(wanted.scale, axis=1).clip(1e-300)
    aligned = (mixed - mixed.mean(axis=0)) / unit @ (wanted.scale / unit[:, None])
    left, _, right = np.linalg.svd(aligned, full_matrices=False)
    return wanted.colour(left @ right * np.sqrt(len(mixed) - 1))


def _with_all_rows(designs: Sequence[Design]) -> Design:
    """The first, which averages over a share of every table's rows."""
    tables = [design.averaged or design.sample for design in designs]
    parts = [
        rows.take(np.arange(k % rows.size, rows.size, 1 + len(tables) * rows.size // AVERAGED_ROWS))
        for k, rows in enumerate(tables)
    ]
    averaged = designs[0].formula.plain(stacked_rows(parts))
    return replace(designs[0], averaged=averaged, beside_terms=None)


def _report(reports: Sequence[Report], missing: Array, size: int) -> Report:
    """Fits to like tables warn alike, so one warning stands for all that have its code."""
    first, shares = reports[0], dict.fromkeys(f"{k:.0%}" for k in (missing.min(), missing.max()))
    details = first.model.details
    lines = {label: f"{details[label]}, in the first table" for label in OF_ONE if label in details}
    lines["Imputed"] = (
        f"{len(reports)} tables, with {' to '.join(shares)} of the information missing"
    )
    method = f"by Rubin's rules; each table's are {first.intervals.method}"
    ess, r_hat, totals, k = zip(*(report.diagnostics for report in reports), strict=True)
    worst = np.full(size, min(map(np.min, ess))), np.full(size, max(map(np.max, r_hat)))
    every = (warning for report in reports[::-1] for warning in report.warnings)
    warnings: dict[str, QuantileWarning] = {}
    for warning in every:
        warnings[warning.code] = joined(warning, warnings.get(warning.code, warning))
    return first._replace(
        model=first.model.with_details(lines),
        intervals=first.intervals._replace(method=method),
        diagnostics=Diagnostics(*worst, totals[0], np.fmax.reduce(k)),
        warnings=list(warnings.values()),
    )
