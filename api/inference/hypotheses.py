"""Tests across quantile levels: of a hypothesis about a term at every level, and of equal slopes.

A term may have several columns in the design, as a category or a smooth does, and a test is about
q linear forms, or weighted sums, of one level's p coefficients. There are L levels and N draws.
A level is left out if the fit's warnings say that the data cannot settle a tested coefficient
there. Draws that are far from normal are tested by their percentiles. Among them are resampled
solutions: the classical quantile regressions of resampled data, which replace a posterior if the
response is heavily tied.
"""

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

# A test from resampled solutions thins its pairs of levels, to leave about this many differences.
MAX_DIFFERENCES = 2000
# If a difference's SD is below this share of the slopes' own, the model forces it to be zero.
NEGLIGIBLE_SD = 1e-8
ROUNDING_ERROR = 1e-13  # This is the relative rounding error in the draws of a coefficient.


def tested_columns(
    terms: NamedTerms, names: str | Sequence[str], hypothesis: str
) -> list[int] | None:
    """Check a test's arguments, and find the positions of the named terms' coefficients.

    Returns None if the test needs a term that the fit dropped as collinear.
    """
    if not isinstance(hypothesis, str) or hypothesis not in bands.HYPOTHESES:
        choices = alternatives([f'"{name}"' for name in bands.HYPOTHESES])
        raise ValueError(f"hypothesis must be {choices}, not {hypothesis!r}.")
    columns = terms.tested(names)
    if terms.dropped_terms_needed(names):
        return None
    if hypothesis in ("positive", "negative") and not terms.linear[columns].all():
        raise ValueError(
            "A smooth is centred, so it has no one sign. For that of its slope, see "
            "marginal_effects."
        )
    return columns


def settled_levels(draws: JointDraws, columns: list[int]) -> Array:
    """The positions of the levels at which all these coefficients have estimates and intervals."""
    return np.flatnonzero(~draws.withheld.either[:, columns].any(axis=1))


def untestable() -> pd.Series:
    """The result of a test that the fit cannot make: a NaN statistic and p-value."""
    return pd.Series(np.nan, ["statistic", "p_value"])


def term_test(draws: JointDraws, columns: list[int], hypothesis: str) -> pd.Series:
    """Test that some coefficients are zero, constant, positive or negative at every level."""
    if hypothesis == "exogenous":
        raise ValueError('The hypothesis "exogenous" is about the coefficients of a fit.')
    layout = draws.layout
    levels = settled_levels(draws, columns)
    levels_needed = 2 if hypothesis == "constant" else 1
    if len(levels) < min(len(layout.tau), levels_needed):
        return untestable()
    tau = layout.tau[levels]
    if _is_settled_by_prior(layout, levels, columns, across_levels=hypothesis == "constant"):
        return untestable()
    # A smooth is tested by its shapes, and has no prior of the user's to skew it.
    if layout.by_percentiles and draws.terms.linear[columns].all():
        tested = draws.distinct[:, levels][:, :, columns]
        return percentiles.at_every_level(tested, tau, hypothesis, layout.df)

    errors = draws.errors
    if layout.detail is not None and not draws.terms.linear[columns].all():
        # The covariance was widened for fine detail that a smooth's penalty may hide. The curve
        # of the null hypothesis has no such detail, so the test takes that allowance back out.
        errors = errors._replace(beta=errors.beta.without(layout.detail))
    forms = draws.terms.forms(columns, errors.beta)
    return bands.at_every_level(errors.at(levels, len(layout.terms)), tau, forms, hypothesis)


def equal_slopes_test(
    draws: JointDraws, names: str | Sequence[str] | None, declared_dependence: bool
) -> pd.Series:
    """Test that the named terms, or by default all linear slopes, are equal across levels."""
    layout = draws.layout
    no_result = pd.Series(np.nan, ["statistic", "df", "p_value"])
    if names is None:
        columns = np.flatnonzero(draws.terms.linear & ~layout.constant).tolist()
    else:
        columns = draws.terms.tested(names) if len(names) else []
        if columns and draws.terms.dropped_terms_needed(names):
            return no_result
    levels = settled_levels(draws, columns)
    if len(levels) < min(len(layout.tau), 2):
        return no_result
    if layout.is_resampled:
        return _resampled_test(draws.distinct[:, levels][:, :, columns])
    if _is_settled_by_prior(layout, levels, columns, across_levels=True):
        return no_result
    forms = draws.terms.forms(columns, draws.gaussian)
    beta = draws.errors.at(levels, len(layout.terms)).beta
    return _wald_test(beta, layout._replace(tau=layout.tau[levels]), forms, declared_dependence)


def _is_settled_by_prior(
    layout: Layout, levels: Array, columns: list[int], across_levels: bool
) -> bool:
    """Whether the prior fixes the sign of a tested coefficient, or of its change between levels.

    A change that the prior holds at exactly zero does no harm beside others that are free.
    """
    if layout.allowed is None:
        return False
    by_level = np.eye(len(layout.tau))[levels]
    by_level = np.diff(by_level, axis=0) if across_levels else by_level
    forms = np.kron(by_level, np.eye(len(layout.terms))[columns])
    varies = percentiles.combined(layout.allowed, forms).any(axis=0)
    return bool(len(forms) and (not varies.any() or layout.rules_out_zero(forms[varies]).any()))


def _wald_test(
    beta: Gaussian, layout: Layout, forms: Array, declared_dependence: bool
) -> pd.Series:
    """The Wald test that linear forms (q, p) of the coefficients are equal at all levels.

    For independent rows the statistic is chi-square. If the user declared clusters or times, the
    covariance is estimated from them alone, which gives Hotelling's distribution. Clusters that
    come from group effects only add to a model covariance of full rank, so they give a plain F.
    """
    level_count = len(layout.tau)
    _require_slopes(level_count, len(forms))
    forms, rounding_error = _uncorrelated(forms, beta, level_count)
    differences = np.kron(np.diff(np.eye(level_count), axis=0), forms)
    # If beta is a curve across levels with few parameters, some differences are zero or repeat
    # others. Only the principal axes that vary count toward the degrees of freedom.
    axes, sd, _ = np.linalg.svd(differences @ beta.scale, full_matrices=False)
    df = np.count_nonzero(sd > max(NEGLIGIBLE_SD, rounding_error))
    if not df:
        raise ValueError("The model makes these slopes equal, so there is nothing to test.")
    denominator_df = layout.df - (df - 1) if declared_dependence else layout.df
    if denominator_df < 1:
        raise ValueError(
            f"The clusters or periods are too few to test {df} differences at once: they give "
            f"{layout.df} degrees of freedom."
        )

    statistic = float(np.sum((differences @ beta.mean @ axes[:, :df] / sd[:df]) ** 2))
    if np.isfinite(layout.df):
        p_value = fdtrc(df, denominator_df, statistic * denominator_df / (layout.df * df))
    else:
        p_value = chdtrc(df, statistic)
    return pd.Series({"statistic": statistic, "df": df, "p_value": p_value})


def _uncorrelated(forms: Array, beta: Gaussian, level_count: int) -> tuple[Array, float]:
    """Recombine linear forms so that their errors, over all the levels, are uncorrelated with SD 1.

    Beside a covariate with a large mean, two slopes can be so correlated that their difference
    would pass for rounding error. The new forms test the same hypothesis without that risk. The
    second result bounds the rounding error that remains in them.
    """
    errors = np.hstack([forms @ root for root in np.split(beta.scale, level_count)])
    sd = np.linalg.norm(errors, axis=1, keepdims=True).clip(1e-300)
    axes, singular_values, _ = np.linalg.svd(errors / sd, full_matrices=False)
    is_distinct = singular_values > 100 * ROUNDING_ERROR
    whitener = (axes[:, is_distinct] / singular_values[is_distinct]).T
    return whitener @ (forms / sd), ROUNDING_ERROR / singular_values[is_distinct].min(initial=1)


def _resampled_test(draws: Array) -> pd.Series:
    """Test that resampled slopes (N, L, q) are equal across levels, without their covariance.

    With a tied response, slopes stick to single values, which makes the covariance singular. So
    the test judges the clearest difference between any two levels, by its percentiles. The
    reported `statistic` is the chi-square value that has the same p-value.
    """
    _, level_count, slope_count = draws.shape
    _require_slopes(level_count, slope_count)
    identity = np.eye(level_count)
    pairs = np.array([identity[b] - identity[a] for a, b in combinations(range(level_count), 2)])
    stride = 1 + len(pairs) * slope_count // MAX_DIFFERENCES
    forms = np.kron(pairs[::stride], np.eye(slope_count))
    differences = percentiles.combined(draws.reshape(len(draws), -1), forms)
    p_value = percentiles.joint_test(differences, "zero", np.inf)["p_value"]
    df = (level_count - 1) * slope_count
    return pd.Series({"statistic": chdtri(df, p_value), "df": df, "p_value": p_value})


def _require_slopes(level_count: int, slope_count: int) -> None:
    if level_count < 2 or not slope_count:
        raise ValueError("Testing equal slopes needs two or more levels, and a slope to test.")
