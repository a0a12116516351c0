"""Tests across levels: of a hypothesis about a term at every level, and of equal slopes."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import pandas as pd
from scipy.special import chdtrc, chdtri, fdtrc

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.gaussian import Gaussian
from pymc_quantile.engine.wording import alternatives
from pymc_quantile.inference import bands, percentiles
from pymc_quantile.inference.draws import JointDraws
from pymc_quantile.inference.layout import Layout
from pymc_quantile.inference.terms import NamedTerms

MOST_DIFFERENCES = 2000
NO_DIFFERENCE = 1e-8  # In the slopes' own standard errors. The model makes a smaller one zero.
DIGITS_LOST = 1e-13  # The relative rounding error of a coefficient's draws.


def tested_columns(
    terms: NamedTerms, names: str | Sequence[str], hypothesis: str
) -> list[int] | None:
    """The columns that a test of these names is about, or None if it needs a dropped term."""
    if not isinstance(hypothesis, str) or hypothesis not in bands.HYPOTHESES:
        choices = alternatives([f'"{name}"' for name in bands.HYPOTHESES])
        raise ValueError(f"hypothesis must be {choices}, not {hypothesis!r}.")
    columns = terms.tested(names)
    if terms.dropped_behind(names):
        return None
    if hypothesis in ("positive", "negative") and not terms.linear[columns].all():
        raise ValueError(
            "A smooth is centred, so it has no one sign. For that of its slope, see "
            "marginal_effects."
        )
    return columns


def settled_levels(draws: JointDraws, columns: list[int]) -> Array:
    """The positions of the levels at which none of these columns is withheld."""
    return np.flatnonzero(~draws.withheld.either[:, columns].any(axis=1))


def untestable() -> pd.Series:
    """The result of a test that the fit cannot make."""
    return pd.Series(np.nan, ["statistic", "p_value"])


def term_test(draws: JointDraws, columns: list[int], hypothesis: str) -> pd.Series:
    """The test that these columns are zero, constant, positive or negative at every level."""
    if hypothesis == "exogenous":
        raise ValueError('The hypothesis "exogenous" is about the coefficients of a fit.')
    layout = draws.layout
    levels = settled_levels(draws, columns)
    levels_needed = 2 if hypothesis == "constant" else 1
    if len(levels) < min(len(layout.tau), levels_needed):
        return untestable()
    tau = layout.tau[levels]
    if layout.by_percentiles:
        tested = draws.distinct[:, levels][:, :, columns]
        return percentiles.at_every_level(tested, tau, hypothesis, layout.df)

    errors = draws.errors
    if layout.detail is not None and not draws.terms.linear[columns].all():
        # The errors allow for detail that a smooth may hide, and a null curve hides none.
        errors = errors._replace(beta=errors.beta.without(layout.detail))
    forms = draws.terms.forms(columns, errors.beta)
    return bands.at_every_level(errors.at(levels, len(layout.terms)), tau, forms, hypothesis)


def equal_slopes_test(
    draws: JointDraws, names: str | Sequence[str] | None, declared_dependence: bool
) -> pd.Series:
    """The test that the named terms, or else all linear slopes, are equal across levels."""
    layout = draws.layout
    no_result = pd.Series(np.nan, ["statistic", "df", "p_value"])
    if names is None:
        columns = np.flatnonzero(draws.terms.linear & ~layout.constant).tolist()
    else:
        columns = draws.terms.tested(names) if len(names) else []
        if columns and draws.terms.dropped_behind(names):
            return no_result
    levels = settled_levels(draws, columns)
    if len(levels) < min(len(layout.tau), 2):
        return no_result
    if layout.is_resampled:
        return _resampled_test(draws.distinct[:, levels][:, :, columns])
    forms = draws.terms.forms(columns, draws.gaussian)
    beta = draws.errors.at(levels, len(layout.terms)).beta
    return _wald_test(beta, layout._replace(tau=layout.tau[levels]), forms, declared_dependence)


def _wald_test(beta: Gaussian, layout: Layout, forms: Array, declared: bool) -> pd.Series:
    """The Wald test that linear forms (q, p) of the coefficients are equal at all levels.

    Clusters that were `declared` give Hotelling's distribution. Those that group effects bring only
    add to the model's covariance, which has full rank, so they give an F.
    """
    _require_slopes(len(layout.tau), len(forms))
    levels = len(layout.tau)
    forms, rounding = _uncorrelated(forms, beta, levels)
    differences = np.kron(np.diff(np.eye(levels), axis=0), forms)
    # Where beta is a curve with few parameters, some differences repeat others or are zero.
    axes, sd, _ = np.linalg.svd(differences @ beta.scale, full_matrices=False)
    df = np.count_nonzero(sd > max(NO_DIFFERENCE, rounding))
    if not df:
        raise ValueError("The model makes these slopes equal, so there is nothing to test.")
    spare = layout.df - (df - 1) * declared
    if spare < 1:
        raise ValueError(
            f"The clusters or periods are too few to test {df} differences at once: they give "
            f"{layout.df} degrees of freedom."
        )

    statistic = float(np.sum((differences @ beta.mean @ axes[:, :df] / sd[:df]) ** 2))
    p_value = chdtrc(df, statistic)
    if np.isfinite(layout.df):
        p_value = fdtrc(df, spare, statistic * spare / (layout.df * df))
    return pd.Series({"statistic": statistic, "df": df, "p_value": p_value})


def _uncorrelated(forms: Array, beta: Gaussian, levels: int) -> tuple[Array, float]:
    """Forms with the same span, whose errors over all levels are uncorrelated and of unit size.

    Beside a column with a large mean, two slopes can be so correlated that their difference would
    pass for rounding error. The second result bounds the rounding error that the new forms do have.
    """
    errors = np.hstack([forms @ rows for rows in np.split(beta.scale, levels)])
    unit = np.linalg.norm(errors, axis=1, keepdims=True).clip(1e-300)
    axes, sizes, _ = np.linalg.svd(errors / unit, full_matrices=False)
    distinct = sizes > 100 * DIGITS_LOST
    whitener = (axes[:, distinct] / sizes[distinct]).T
    return whitener @ (forms / unit), DIGITS_LOST / sizes[distinct].min(initial=1)


def _resampled_test(draws: Array) -> pd.Series:
    """For resampled slopes (N, L, q), whose covariance is singular wherever they stick to a value.

    It judges the clearest difference between two levels. `statistic` is the chi-square that has the
    same p-value.
    """
    _, levels, count = draws.shape
    _require_slopes(levels, count)
    unit = np.eye(levels)
    pairs = np.array([unit[b] - unit[a] for a, b in combinations(range(levels), 2)])
    pairs = pairs[:: 1 + len(pairs) * count // MOST_DIFFERENCES]
    differences = percentiles.combined(draws.reshape(len(draws), -1), np.kron(pairs, np.eye(count)))
    p_value, df = (
        percentiles.joint_test(differences, "zero", np.inf)["p_value"],
        (levels - 1) * count,
    )
    return pd.Series({"statistic": chdtri(df, p_value), "df": df, "p_value": p_value})


def _require_slopes(levels: int, count: int) -> None:
    if levels < 2 or not count:
        raise ValueError("Testing equal slopes needs two or more levels, and a slope to test.")
