"""`pool`, which combines the fits to m imputed copies of a table by Rubin's rules.

The pooled estimate is the mean of the m estimates. If U is the mean of their covariances, and B is
the covariance between the estimates, the pooled covariance is `U + (1 + 1 / m) B`. The draws are
taken evenly from all the fits, and moved as little as gives them exactly that mean and covariance.
The degrees of freedom are those of Barnard and Rubin.

One fit is the reference, and a matrix maps each other fit's coefficients to its terms. There are N
draws, L quantile levels and p terms, and so d = L p coefficients.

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

from pymc_quantile.engine.arrays import Array, fixed_rng
from pymc_quantile.engine.gaussian import Gaussian, triangular_root
from pymc_quantile.engine.stack import InferenceGroups, draws_of, sampled_posterior
from pymc_quantile.engine.threads import serial_blas
from pymc_quantile.engine.warning import QuantileWarning, note, warn
from pymc_quantile.estimates import Estimates
from pymc_quantile.extensions.imputation.comparing import require_like_rows, require_one_model
from pymc_quantile.extensions.imputation.reconciling import same_names, to_reference
from pymc_quantile.extensions.imputation.result import (
    combined_distribution,
    combined_report,
    imputed_histories,
    imputed_rows,
)
from pymc_quantile.fit import Fit
from pymc_quantile.inference.layout import IN_IMPUTED_TABLES, FittedRows, ImputedTables
from pymc_quantile.models.priors.model import REPEATS_BETA

MIN_IMPUTATION_DF = 3  # With fewer degrees of freedom, an interval is so wide that a note says why.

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
        One fit for each table, or the `Estimates` that the same call, such as `Fit.decompose`, gave
        on each. Fits of different models raise an error, and so do `Tail` fits of extreme
        quantiles, and those with group effects. For predictions, marginal effects and contrasts,
        pool the fits and ask the result.

    Examples
    --------
    >>> data, rng = pmq.datasets.engel(), np.random.default_rng(1)
    >>> tables = [data.assign(income=data["income"] + rng.normal(0, 20, 235)) for _ in range(5)]
    >>> fit = pmq.pool([pmq.ALD("foodexp ~ income", table).fit() for table in tables])
    >>> fit.summary()["missing_information"]
    """
    given = _as_list(fits)
    require_one_model(given)
    require_like_rows([fit._report.model.rows.used for fit in given])
    order = np.array(sorted(range(len(given)), key=lambda position: _precedence(given[position])))
    ordered = [given[position] for position in order]
    reference = ordered[0]
    with serial_blas():
        maps = [_to_reference_terms(reference, fit) for fit in ordered]
        combined = _combine(ordered, maps)

    designs = [fit._design for fit in ordered if isinstance(fit, Fit)]
    imputations = ImputedTables(
        combined.estimates,
        complete_df=min(map(_complete_df, ordered)),
        histories=imputed_histories(designs) if designs else (),
        averaged=imputed_rows(designs) if designs else (),
    )
    is_shown = _shown_coefficients(reference)
    missing_information, df = imputations.of(None, combined.se)
    least_df = max(int(df[is_shown].min().round(3)), 1)
    layout = reference._layout._replace(
        clusters=least_df + 1,  # A fit takes its degrees of freedom to be `clusters` - 1.
        imputations=imputations,
        detail=_mean_detail(ordered, maps),
        classical=combined.classical,
        support=_support(ordered),
    )

    beta = reference._groups["posterior"]["beta"]
    source = order[combined.source].reshape(beta.shape[:2])
    groups = {
        "posterior": beta.copy(data=combined.draws.reshape(beta.shape)).to_dataset(),
        "sample_stats": xr.Dataset({"imputation": (beta.dims[:2], source)}),
    }
    if layout.has_pymc_prior:
        groups["posterior"] = groups["posterior"].assign(_mixed_hyperparameters(ordered))
    distribution = combined_distribution(ordered)
    if distribution:
        with serial_blas():
            groups = _with_curve_draws(groups, ordered, maps)

    # More tables would not restore the degrees of freedom that few clusters cost, so the note about
    # their number leaves those out.
    _, df_of_tables = imputations._replace(complete_df=np.inf).of(None, combined.se)
    notes = _few_imputations(df_of_tables[is_shown].min())
    warn(notes)
    report = combined_report(ordered, missing_information[is_shown])
    report = report._replace(warnings=notes + report.warnings)
    if not designs:
        return Estimates(groups, replace(reference._terms, layout=layout), report)  # type: ignore[return-value]
    rows = FittedRows(None, None, IN_IMPUTED_TABLES)
    design = replace(designs[0], beside_terms=None)
    return Fit(groups, layout, design, rows, report, distribution, None)  # type: ignore[return-value]


def _as_list(fits: Iterable[Result]) -> list[Result]:
    """The argument of `pool` as a list. Raises a TypeError unless it has two or more fits."""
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
    if any(isinstance(item, Fit) and item._parts.custom for item in given):
        raise TypeError(
            "pool cannot combine fits by Custom. For percentile intervals that allow for the "
            "imputation, join their idata.posterior along the dim chain."
        )
    if len(given) < 2 or not all(isinstance(item, Estimates) for item in given):
        raise TypeError(
            "pool takes a list of two or more fits, one to each imputed table, or a list of what "
            "population_effects, counterfactual or decompose gave on each."
        )
    return given


def _precedence(fit: Estimates) -> tuple[object, ...]:
    """A key that sorts fits by their contents, so that the order of the argument cannot matter.

    The first fit becomes the reference. It has the most columns, so that a smooth whose basis size
    k was raised loses nothing. Next preferred is a fit for which the library chose a `time=`, and
    then one with the shortest names, so that a category is labelled 1 and not 1.0.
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


def _to_reference_terms(reference: Estimates, fit: Estimates) -> Array:
    """The matrix that takes one level's coefficients of a fit to those of the reference."""
    if isinstance(reference, Fit) and isinstance(fit, Fit):
        return to_reference(reference._parts.predictor(), fit._parts.predictor())
    return same_names(reference._layout, fit._layout)


def _mapped(values: Array, matrix: Array) -> Array:
    """Apply a matrix to each level's coefficients, where the last axis holds all the levels."""
    return (values.reshape(-1, matrix.shape[1]) @ matrix.T).reshape(*values.shape[:-1], -1)


# The pooled draws.


class Combined(NamedTuple):
    """The draws of m fits as one set, for the d coefficients of the reference."""

    draws: Array  # (N, d)
    source: Array  # (N,): the position of the fit that each draw came from
    estimates: Array  # (m, d): the mean of each fit's draws
    se: Array  # (d,): the standard errors by Rubin's rules
    classical: Array | None  # (L, p): the pooled estimate, if any fit was resampled for its ties


def _combine(fits: Sequence[Estimates], maps: Sequence[Array]) -> Combined:
    """Pool the fits' draws by Rubin's rules, once `maps` has put them in the reference's terms.

    A fit to a heavily tied response has classical quantile regressions of resampled data as its
    draws, and intervals from their percentiles. Those draws sit on the tied values, which a linear
    map would move them off. So if any fit has them, the draws are mixed and shifted, and are not
    given Rubin's exact moments.
    """
    draws = [_mapped(fit._draws.flat, matrix) for fit, matrix in zip(fits, maps, strict=True)]
    means = np.array([table_draws.mean(axis=0) for table_draws in draws])
    pooled = _rubins_moments(draws)
    se = np.linalg.norm(pooled.scale, axis=1)
    if not any(fit._layout.is_resampled for fit in fits):
        mixed, source = _mixed(draws)
        # A prior's bounds hold for mixed draws, and would not survive a linear map.
        is_bounded = fits[0]._layout.allowed is not None
        return Combined(
            mixed if is_bounded else _with_moments(mixed, pooled), source, means, se, None
        )

    widened = [
        _as_students_t(table_draws, fit._layout.df)
        for table_draws, fit in zip(draws, fits, strict=True)
    ]
    mixed, source = _mixed(widened)
    estimates = np.array(
        [_mapped(fit._draws.estimate, matrix) for fit, matrix in zip(fits, maps, strict=True)]
    )
    mixed += _allowance_for_few_tables(estimates)[source]
    classical = estimates.mean(axis=0).reshape(len(fits[0]._layout.tau), -1)
    return Combined(mixed, source, means, se, classical)


def _rubins_moments(draws: Sequence[Array]) -> Gaussian:
    """The pooled mean and covariance U + (1 + 1 / m) B, from m sets of draws (N, d)."""
    count = len(draws)
    moments = [Gaussian.of_draws(table_draws) for table_draws in draws]
    means = np.array([table.mean for table in moments])
    # Square roots that are put side by side give a root of the sum of their covariances.
    within = [table.scale / np.sqrt(count) for table in moments]
    between = (means - means.mean(axis=0)).T * np.sqrt((1 + 1 / count) / (count - 1))
    return Gaussian(means.mean(axis=0), triangular_root(np.hstack([*within, between])))


def _mixed(draws: Sequence[Array]) -> tuple[Array, Array]:
    """Draws taken evenly from every table, and the position of the table that each came from.

    There are as many as the first table has.
    """
    source = fixed_rng().permutation(len(draws[0])) % len(draws)
    mixed = [draws[table][position % len(draws[table])] for position, table in enumerate(source)]
    return np.array(mixed), source


def _mixed_hyperparameters(fits: Sequence[Estimates]) -> dict[str, xr.DataArray]:
    """The draws of a PyMC prior's own variables, taken from the tables as those of beta are."""
    posteriors = [fit._groups["posterior"] for fit in fits]
    mixed = {}
    for name, variable in posteriors[0].items():
        if name in ("beta", "theta") or REPEATS_BETA in variable.attrs:
            continue
        draws = [draws_of(posterior, str(name)) for posterior in posteriors if name in posterior]
        if [values.shape[1:] for values in draws] == [variable.shape[2:]] * len(fits):
            mixed[str(name)] = variable.copy(data=_mixed(draws)[0].reshape(variable.shape))
    return mixed


def _with_moments(draws: Array, wanted: Gaussian) -> Array:
    """The draws (N, d), moved as little as gives them exactly the `wanted` mean and covariance.

    Distance is in units of each coefficient's wanted SD. This is an orthogonal Procrustes problem,
    which the singular value decomposition solves.
    """
    sd = np.linalg.norm(wanted.scale, axis=1).clip(1e-300)
    aligned = (draws - draws.mean(axis=0)) / sd @ (wanted.scale / sd[:, None])
    left, _, right = np.linalg.svd(aligned, full_matrices=False)
    whitened = left @ right * np.sqrt(len(draws) - 1)
    return wanted.colour(whitened)


def _as_students_t(draws: Array, df: float) -> Array:
    """Spread normal draws (N, d) about their mean, so that they follow Student's t with this df."""
    if np.isinf(df):
        return draws
    mean = draws.mean(axis=0)
    return mean + (draws - mean) / np.sqrt(fixed_rng().chisquare(df, (len(draws), 1)) / df)


def _allowance_for_few_tables(estimates: Array) -> Array:
    """How far to shift each table's resampled draws, given the tables' estimates. Both are (m, d).

    Mixed draws vary between tables only as much as the estimates do. Rubin's rules ask for more,
    by the factor 1 + 1 / m and by a t on m - 1 degrees of freedom, which is matched at 95%. The
    shifts are away from the median, so the tables that are tied at that value stay exactly on it.
    """
    count = len(estimates)
    factor = np.sqrt((count + 1) / (count - 1)) * stdtrit(count - 1, 0.975) / ndtri(0.975)
    return (factor - 1) * (estimates - np.median(estimates, axis=0))


def _with_curve_draws(
    groups: InferenceGroups, fits: Sequence[Estimates], maps: Sequence[Array]
) -> InferenceGroups:
    """Add the draws of theta to the pooled fit's ArviZ groups, if the model is `LID`.

    `LID` models the response's whole distribution. Theta holds the coefficients of the whole curve
    across the levels, from which other levels and new responses follow. Its adjusted draws, which
    were rescaled to give valid intervals, follow Rubin's rules, as beta's do. The unadjusted draws
    are only mixed, since the predictive distribution is the mixture of the tables'.
    """

    def mapped_draws(posteriors: Sequence[xr.Dataset], name: str) -> list[Array]:
        """Each table's flattened draws of one variable, in the reference's terms."""
        by_table = (np.concatenate(posterior[name].values) for posterior in posteriors)
        pairs = zip(by_table, maps, strict=True)
        return [_mapped(draws.reshape(len(draws), -1), matrix) for draws, matrix in pairs]

    def labelled(name: str, draws: Array) -> xr.DataArray:
        variable = fits[0]._groups["posterior"][name]
        return variable.copy(data=draws.reshape(variable.shape))

    theta = mapped_draws([fit._groups["posterior"] for fit in fits], "theta")
    adjusted = labelled("theta", _with_moments(_mixed(theta)[0], _rubins_moments(theta)))
    unadjusted_posteriors = [sampled_posterior(fit._groups) for fit in fits]
    unadjusted = {
        name: labelled(name, _mixed(mapped_draws(unadjusted_posteriors, name))[0])
        for name in ("beta", "theta")
    }
    return groups | {
        "posterior": groups["posterior"].assign(theta=adjusted),
        "posterior_unadjusted": xr.Dataset(unadjusted),
    }


# The degrees of freedom, and the rest of what describes the pooled coefficients.


def _shown_coefficients(fit: Estimates) -> Array:
    """A mask (d,) of the coefficients of linear terms, or of all if there are only smooths."""
    is_linear = fit._terms.linear
    is_shown = is_linear if is_linear.any() else np.ones_like(is_linear)
    return np.tile(is_shown, len(fit._layout.tau))


def _complete_df(fit: Estimates) -> float:
    """The degrees of freedom that a fit would have if nothing were missing.

    They are the clusters less one, or else the rows less the terms. Without rows they are infinite.
    """
    if fit._layout.clusters:
        return fit._layout.clusters - 1
    record = fit._rows.record if isinstance(fit, Fit) else None
    if record is None:
        return np.inf
    return float(record.equations.frequency.sum() - record.equations.effective_terms.max())


def _few_imputations(df: float) -> list[QuantileWarning]:
    """A note if `df`, the least that the number of tables leaves any term, is very small."""
    if df >= MIN_IMPUTATION_DF:
        return []
    return [
        note(
            "few-imputations",
            f"The imputed tables are too few for how much they differ: a term has at most {df:.1f} "
            "degrees of freedom, so its interval is very wide.",
            "It allows for that. Impute more tables to shorten it.",
        )
    ]


def _mean_detail(fits: Sequence[Estimates], maps: Sequence[Array]) -> Array | None:
    """The mean (d,) of the errors that the fits added for detail which a smooth may hide.

    A smooth's penalty may hide fine detail, so a fit adds the outer product of such an error to its
    covariance. A fit that added none counts as zero, and the result is None if no fit added any.
    """
    details = [
        _mapped(fit._layout.detail, matrix)
        for fit, matrix in zip(fits, maps, strict=True)
        if fit._layout.detail is not None
    ]
    return np.sum(details, axis=0) / len(fits) if details else None


def _support(fits: Sequence[Estimates]) -> Array | None:
    """The bounds (2,) of the response in all the tables, or None unless every fit has bounds."""
    bounds = [fit._layout.support for fit in fits if fit._layout.support is not None]
    if len(bounds) < len(fits):
        return None
    return np.array([np.min(bounds), np.max(bounds)])
