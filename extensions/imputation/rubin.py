"""`pool`: one result from those of several imputed copies of a table.

References
----------
Rubin (1987). Multiple Imputation for Nonresponse in Surveys.
Barnard and Rubin (1999). Small-sample degrees of freedom with multiple imputation. Biometrika 86.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri, stdtrit

from pymc_quantile.adjustments.checks import rows as checks
from pymc_quantile.engine.arrays import Array, fixed_rng
from pymc_quantile.engine.gaussian import Gaussian, triangular_root
from pymc_quantile.engine.stack import Groups, sampled_posterior
from pymc_quantile.engine.threads import serial_blas
from pymc_quantile.engine.warning import warn
from pymc_quantile.estimates import Estimates
from pymc_quantile.extensions.imputation.comparing import require_one_model
from pymc_quantile.extensions.imputation.reconciling import same_names, to_reference
from pymc_quantile.extensions.imputation.result import (
    combined_distribution,
    combined_report,
    imputed_histories,
    imputed_rows,
)
from pymc_quantile.fit import Fit
from pymc_quantile.inference.layout import IN_IMPUTED_TABLES, FittedRows, ImputedTables

Result = TypeVar("Result", bound=Estimates)


def pool(fits: Iterable[Result]) -> Result:
    """Combine the fits of one model to multiply imputed tables, by Rubin's rules.

    The summary gains each estimate's degrees of freedom `df`, and its share of
    `missing_information`. The order of the fits makes no difference. Terms whose centres or knots
    differ are expressed in those of one fit, if they can be. The result keeps no rows, so `predict`
    needs data.

    Parameters
    ----------
    fits : list of Fit
        Or of the `Estimates` that one question gave on each. Fits of different models raise, and so
        do `Tail` fits and those with group effects. For predictions, marginal effects and
        contrasts, pool the fits and ask the result.

    Examples
    --------
    >>> data, rng = pmq.datasets.engel(), np.random.default_rng(1)
    >>> tables = [data.assign(income=data["income"] + rng.normal(0, 20, 235)) for _ in range(5)]
    >>> fit = pmq.pool([pmq.ALD("foodexp ~ income", table).fit() for table in tables])
    >>> fit.summary()["missing_information"]
    """
    given = _as_list(fits)
    require_one_model(given)
    checks.require_like_rows([fit._report.model.rows.used for fit in given])
    order = np.array(sorted(range(len(given)), key=lambda number: _precedence(given[number])))
    ordered = [given[number] for number in order]
    reference = ordered[0]
    with serial_blas():
        maps = [_to_reference_terms(reference, fit) for fit in ordered]
        combined = _combined(ordered, maps)

    designs = [fit._design for fit in ordered if isinstance(fit, Fit)]
    imputations = ImputedTables(
        combined.estimates,
        complete_df=min(map(_complete_df, ordered)),
        histories=imputed_histories(designs) if designs else (),
        averaged=imputed_rows(designs) if designs else (),
    )
    is_shown = np.tile(
        reference._terms.linear | ~reference._terms.linear.any(), len(reference._layout.tau)
    )
    missing, df = (part[is_shown] for part in imputations.of(None, combined.se))
    layout = reference._layout._replace(
        clusters=max(int(df.min().round(3)), 1) + 1,
        imputations=imputations,
        detail=_detail(ordered, maps),
        classical=combined.classical,
        support=_support(ordered),
    )

    beta = reference._groups["posterior"]["beta"]
    source = order[combined.source].reshape(beta.shape[:2])
    groups = {
        "posterior": beta.copy(data=combined.draws.reshape(beta.shape)).to_dataset(),
        "sample_stats": xr.Dataset({"imputation": (beta.dims[:2], source)}),
    }
    if distribution := combined_distribution(ordered):
        with serial_blas():
            groups = _with_law_draws(groups, ordered, maps)

    # More tables would not mend the degrees of freedom that few clusters cost.
    df_of_tables = imputations._replace(complete_df=np.inf).of(None, combined.se)[1]
    warn(doubts := checks.few_imputations(df_of_tables[is_shown].min()))
    report = combined_report(ordered, missing)
    report = report._replace(warnings=doubts + report.warnings)
    if not designs:
        return Estimates(groups, replace(reference._terms, layout=layout), report)  # type: ignore[return-value]
    rows = FittedRows(None, None, IN_IMPUTED_TABLES)
    design = replace(designs[0], beside_terms=None)
    return Fit(groups, layout, design, rows, report, distribution, None)  # type: ignore[return-value]


class Combined(NamedTuple):
    """The draws of m fits as one set, for d = L p coefficients in the first fit's terms."""

    draws: Array  # (N, d)
    source: Array  # (N,): the position of the fit that each draw came from
    estimates: Array  # (m, d): the mean of each fit's draws
    se: Array  # (d,), by Rubin's rules
    classical: Array | None  # (L, p): the pooled estimate, if any fit was resampled


def _as_list(fits: Iterable[Result]) -> list[Result]:
    """The argument of `pool`, or an error that says what it takes."""
    if isinstance(fits, Mapping):
        fits = fits.values()
    given = list(fits) if isinstance(fits, Iterable) else []
    if any(isinstance(item, pd.DataFrame | pd.Series | np.ndarray) for item in given):
        raise TypeError(
            "pool takes fits, or the results of population_effects, counterfactual or decompose, "
            "and not tables of numbers. For predictions, marginal effects or contrasts, pool the "
            "fits and ask the result, as in pmq.pool(fits).marginal_effects(). Shortfalls and "
            "robust intervals cannot be pooled."
        )
    if len(given) < 2 or not all(isinstance(item, Estimates) for item in given):
        raise TypeError(
            "pool takes a list of two or more fits, one to each imputed table, or a list of what "
            "population_effects, counterfactual or decompose gave on each."
        )
    return given


def _precedence(fit: Estimates) -> tuple[object, ...]:
    """Sorts fits by what they hold, so that the order in which they were given cannot matter.

    The first lends the result its terms. It has the most columns, so that a smooth whose k was
    raised loses nothing; any time that the library chose; and whole labels without a decimal point.
    """
    terms = fit._layout.terms
    return (
        -len(terms),
        -len(fit._terms.clustered),
        sum(map(len, terms)),
        -len(fit._draws.flat),
        fit._draws.standard_errors.tolist(),
        fit._draws.estimate.tolist(),
    )


def _combined(fits: Sequence[Estimates], maps: Sequence[Array]) -> Combined:
    """Rubin's rules, for fits whose coefficients these matrices take to the first one's."""
    draws = [_mapped(fit._draws.flat, matrix) for fit, matrix in zip(fits, maps, strict=True)]
    means = np.array([each.mean(axis=0) for each in draws])
    total = _by_rubins_rules(draws)
    se = np.linalg.norm(total.scale, axis=1)
    if not any(fit._layout.is_resampled for fit in fits):
        mixed, source = _mixed(draws)
        return Combined(_with_moments(mixed, total), source, means, se, None)

    widened = [_as_students_t(each, fit._layout.df) for each, fit in zip(draws, fits, strict=True)]
    mixed, source = _mixed(widened)
    estimates = np.array(
        [_mapped(fit._draws.estimate, matrix) for fit, matrix in zip(fits, maps, strict=True)]
    )
    mixed += _allowance_for_few_tables(estimates)[source]
    classical = estimates.mean(axis=0).reshape(len(fits[0]._layout.tau), -1)
    return Combined(mixed, source, means, se, classical)


def _by_rubins_rules(draws: Sequence[Array]) -> Gaussian:
    """The mean of m sets of draws (N, d), with the covariance U + (1 + 1 / m) B."""
    count = len(draws)
    moments = [Gaussian.of_draws(each) for each in draws]
    means = np.array([each.mean for each in moments])
    within = [each.scale / np.sqrt(count) for each in moments]
    between = (means - means.mean(axis=0)).T * np.sqrt((1 + 1 / count) / (count - 1))
    return Gaussian(means.mean(axis=0), triangular_root(np.hstack([*within, between])))


def _with_law_draws(groups: Groups, fits: Sequence[Estimates], maps: Sequence[Array]) -> Groups:
    """The pooled groups with `LID`'s theta, from which other levels and new responses follow.

    The calibrated theta follows Rubin's rules, as beta does. The samplers' own draws are only
    mixed, since the predictive distribution is the mixture of the tables'.
    """

    def mapped_draws(posteriors: Sequence[xr.Dataset], name: str) -> list[Array]:
        draws = (np.concatenate(posterior[name].values) for posterior in posteriors)
        pairs = zip(draws, maps, strict=True)
        return [_mapped(each.reshape(len(each), -1), matrix) for each, matrix in pairs]

    def labelled(name: str, draws: Array) -> xr.DataArray:
        variable = fits[0]._groups["posterior"][name]
        return variable.copy(data=draws.reshape(variable.shape))

    theta = mapped_draws([fit._groups["posterior"] for fit in fits], "theta")
    calibrated = labelled("theta", _with_moments(_mixed(theta)[0], _by_rubins_rules(theta)))
    posteriors = [sampled_posterior(fit._groups) for fit in fits]
    sampled = {
        name: labelled(name, _mixed(mapped_draws(posteriors, name))[0])
        for name in ("beta", "theta")
    }
    return groups | {
        "posterior": groups["posterior"].assign(theta=calibrated),
        "posterior_unadjusted": xr.Dataset(sampled),
    }


def _to_reference_terms(reference: Estimates, fit: Estimates) -> Array:
    """The matrix that takes one level's coefficients of a fit to those of the reference."""
    if isinstance(reference, Fit) and isinstance(fit, Fit):
        return to_reference(reference._parts.predictor(), fit._parts.predictor())
    return same_names(reference._layout, fit._layout)


def _support(fits: Sequence[Estimates]) -> Array | None:
    """The ends (2,) within which the responses of every table lie, if each table has such ends."""
    ends = [fit._layout.support for fit in fits if fit._layout.support is not None]
    if len(ends) < len(fits):
        return None
    return np.array([np.min(ends), np.max(ends)])


def _mapped(values: Array, matrix: Array) -> Array:
    """Values (..., L p), with that matrix applied at each level."""
    return (values.reshape(-1, matrix.shape[1]) @ matrix.T).reshape(*values.shape[:-1], -1)


def _detail(fits: Sequence[Estimates], maps: Sequence[Array]) -> Array | None:
    """What the fits' allowances for a smooth's hidden detail have in common."""
    details = zip((fit._layout.detail for fit in fits), maps, strict=True)
    found = [_mapped(detail, matrix) for detail, matrix in details if detail is not None]
    return np.sum(found, axis=0) / len(fits) if found else None


def _complete_df(fit: Estimates) -> float:
    """The degrees of freedom that a fit would have if nothing were missing."""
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
