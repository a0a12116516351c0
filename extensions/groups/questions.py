"""What a fit reports about its groups: the table of their effects, and their lines in its header.

This file also has the linear mixed model, with which a quantile fit is compared. A *factor* is one
way to group the rows. A group's effects are its *shifts*, and its *spread* multiplies its errors.
A factor is `absorbed` if it has fixed effects. Its *terms* are the intercept and any slopes that
vary by group, and a `Membership` holds each row's group under every factor.
"""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.classical.basis import standardised
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.extensions.groups.algebra.normal_equations import least_squares
from pymc_quantile.extensions.groups.effects import Effects
from pymc_quantile.extensions.groups.membership import Membership
from pymc_quantile.extensions.groups.term import Grouping
from pymc_quantile.fit_parts import FitParts
from pymc_quantile.inference.summary import symmetric_interval
from pymc_quantile.reporting.report import to_precision

# The mixed model's error variance is updated this many times. It settles in two or three.
VARIANCE_ITERATIONS = 6


def effects_table(fit: FitParts, prob: float, kind: str) -> pd.DataFrame:
    """Each group's shifts or its spread, with intervals, as `Fit.effects` gives them."""
    effects = fit.effects
    if effects is None:
        raise ValueError('This fit has no group effects. Add some, as in "y ~ x + (1 | g)".')
    if not isinstance(kind, str) or kind not in ("shift", "spread"):
        raise ValueError(f'kind must be "shift" or "spread", not {kind!r}.')
    index = _effects_index(fit.design.formula.groupings)
    critical = fit.layout.critical(prob)
    is_unbounded = effects.unbounded != 0
    if kind == "shift":
        estimate = effects.draws.mean(axis=0)
        se = effects.draws.std(axis=0, ddof=1)
        table = pd.DataFrame(symmetric_interval(estimate, se, critical), index)
    else:
        has_spread = index.isin(["Intercept"], level="term")
        is_unbounded = is_unbounded[has_spread]
        index = index[has_spread].remove_unused_levels()
        table = pd.DataFrame(effects.spreads.columns(effects.fitted, critical), index)
    table[is_unbounded] = np.nan
    return table


def _effects_index(groupings: Sequence[Grouping]) -> pd.MultiIndex:
    """An index of all the effects, by factor, group and term.

    Each level lists its labels in the order of their appearance. The codes then rise, so that
    pandas looks a label up quickly, and does not warn of an unsorted index.
    """
    labels = [
        (grouping.name, group, term)
        for grouping in groupings
        for group in grouping.names
        for term in grouping.terms
    ]
    factorised = [
        pd.factorize(pd.Series(column, dtype=object)) for column in zip(*labels, strict=True)
    ]
    codes, distinct = zip(*factorised, strict=True)
    levels = [values.infer_objects() for values in distinct]
    return pd.MultiIndex(levels, codes, names=["factor", "group", "term"])


def describe_groups(
    membership: Membership, sds: Iterable[float] = (), variations: Iterable[float] = ()
) -> dict[str, str]:
    """The "Groups" entry of a printed header, with a line for each factor.

    After a fit, `sds` has the SD of the effects on each term of each factor in turn, and
    `variations` the coefficient of variation of the spreads, for each factor that has spreads.
    """
    remaining_sds = iter(sds)
    remaining_variations = iter(variations)
    lines = []
    for factor in membership.factors:
        kind = "fixed" if factor.absorbed else "random"
        parts = [f"{factor.name}: {factor.groups:,} {kind} effects"]
        for term, sd in zip(factor.terms, remaining_sds, strict=False):
            subject = "SD" if factor.terms == ("Intercept",) else f"SD of {term}"
            parts.append(f"{subject} {to_precision(sd, sd) if sd else 0}")
        variation = next(remaining_variations, None) if factor.has_spread else None
        if variation is not None:
            parts.append(f"spreads vary by {variation:.0%}")
        lines.append(", ".join(parts))
    return {"Groups": "\n".join(lines)}


def mixed_model_shifts(rows: Equations, weights: Array, effects: Effects) -> Array:
    """The sum of each row's group effects in the linear mixed model for the mean. Shape (n,).

    Random effects have the covariance that the quantile fit estimated, and fixed effects have a
    flat prior. Given that covariance, the errors' variance is estimated by REML.
    """
    membership, to_units = effects.fitted.whitened()
    priors = []
    for factor, factor_to_units, root in zip(
        membership.factors, to_units, effects.roots, strict=True
    ):
        whitener = np.linalg.pinv(root) @ factor_to_units
        precision = whitener.T @ whitener
        priors.append(np.zeros_like(precision) if factor.absorbed else precision)

    # Fixed effects stand in for the constant. Any means of covariates in the groups of random
    # effects join the design, and their part of the fit counts toward the shifts.
    Z = standardised(rows.basis.Z)[1:] if membership.absorbs else rows.basis.Z
    term_count = len(Z)
    Z = np.vstack([Z, (effects.fitted.W @ _random_group_means(effects)).T])

    y = rows.y - np.average(rows.y, weights=weights) if rows.basis.constant.any() else rows.y
    variance = np.average(y**2, weights=weights)
    fixed_effect_count = sum(factor.groups for factor in membership.factors if factor.absorbed)
    df = max(weights.sum() - len(Z) - fixed_effect_count, 1)
    has_random_effects = any(prior.any() for prior in priors)
    for _ in range(VARIANCE_ITERATIONS if has_random_effects else 1):
        b, _, u = least_squares(membership, Z, y[None], weights / variance, priors)
        errors = y - b[:, 0] @ Z - membership.W @ u[:, 0]
        variance = weights * errors @ y / df
    membership.centre(u, weights)
    return membership.W @ u[:, 0] + b[term_count:, 0] @ Z[term_count:]


def _random_group_means(effects: Effects) -> Array:
    """The covariates' means that a fit added in the groups of random effects, one to a column."""
    means = effects.spreads.means
    membership = effects.fitted
    is_random = np.zeros(means.shape[1], bool)
    for factor, factor_means in zip(membership.factors, membership.by_factor(means), strict=True):
        if not factor.absorbed:
            is_random |= factor_means.any(axis=(0, 1))
    return means[:, is_random]
