"""The covariates' means within groups, and their variation about those means.

Beside its group mean, a covariate's slope compares rows within groups (Mundlak, 1978). With several
factors, which are ways to group the rows, a "mean" is that factor's part of a joint least squares
fit of the covariate on all of the groups.

Z (p, n) is an orthonormal basis of the design, for n rows. A group mean is held like a set of the K
group effects, so that their sparse design W (n, K) turns it into a column. A factor is `absorbed`
if it has fixed effects, and a `Membership` holds each row's group under every factor.
"""

from __future__ import annotations

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.classical.basis import extended_span, residuals_from_span
from pymc_quantile.engine.data.observed import Data
from pymc_quantile.extensions.groups.algebra.normal_equations import explained
from pymc_quantile.extensions.groups.membership import Members, Membership

# A group's spread, which multiplies its errors, is held above this share of the mean spread.
# Otherwise the groups that happen to fit closely would decide the slopes.
MIN_RELATIVE_SPREAD = 1 / 3
# A covariate counts as group-level if over this share of its variance lies between groups.
GROUP_LEVEL_SHARE = 0.9
# Fixed effects absorb a covariate if less than this share of its variance is left within their
# groups, since that much is rounding error.
ABSORBED_SHARE = 1e-10


def within_groups(rows: Data) -> Array:
    """The residuals (n, p) of the orthonormal design, after a regression on the fixed effects."""
    assert rows.membership is not None
    fixed = rows.membership.with_fixed_effects_only()
    Z = rows.basis.Z
    return Z.T - fixed.W @ _least_squares_effects(fixed, Z)


def group_means(
    membership: Membership, Z: Array, weights: Array
) -> tuple[Array, list[tuple[int, str]]]:
    """The means of the columns of Z in the groups of each factor of fixed effects.

    Returns the m centred means as effects (K, m), and for each one the position of its column and
    the name of its factor. A mean is left out if it adds under one row's worth of variation to the
    design.
    """
    if not membership.absorbs:
        return np.zeros((membership.size, 0)), []
    fixed = membership.with_fixed_effects_only()
    all_means = _least_squares_effects(fixed, Z)
    fixed.centre(all_means, weights)

    least_length = Z.shape[1] ** -0.5
    places_among_all = [
        place
        for factor, place in zip(membership.factors, membership.places, strict=True)
        if factor.absorbed
    ]
    span = Z.T
    means = []
    sources = []
    for factor, place, place_among_all in zip(
        fixed.factors, fixed.places, places_among_all, strict=True
    ):
        span, new = extended_span(
            span, all_means[place][factor.codes], least_length, np.ones(len(Z))
        )
        new_means = np.zeros((membership.size, len(new)))
        new_means[place_among_all] = all_means[place, new]
        means.append(new_means)
        sources += [(term, factor.name) for term in new]
    return np.hstack(means), sources


def random_group_means(membership: Membership, position: int, X: Array, weights: Array) -> Array:
    """The means of covariates X (k, n) in the groups of the random factor at this `position`.

    They are net of any fixed effects, and are returned as effects (K, k) that average zero over the
    factor's groups. Each covariate is first centred, and scaled to a length of one.
    """
    factor = membership.factors[position]
    centred = X - X.mean(axis=1, keepdims=True)
    centred /= np.linalg.norm(centred, axis=1, keepdims=True)
    as_fixed = factor._replace(terms=factor.terms[:1], values=factor.values[:, :1], absorbed=True)
    fixed = Membership((as_fixed, *membership.with_fixed_effects_only().factors))
    all_means = _least_squares_effects(fixed, centred)
    fixed.centre(all_means, weights)

    means = all_means[: factor.groups]
    has_rows = factor.totals()[:, None] > 0
    as_effects = np.zeros((membership.size, len(X)))
    intercepts = membership.by_factor(as_effects)[position][:, 0]
    intercepts[:] = (means - factor.shares(weights) @ means) * has_rows
    return as_effects


def group_level_basis(factor: Members, Z: Array, shares: Array) -> Array:
    """A constant, and the combinations of covariates that hardly vary within this factor's groups.

    The result (k, G) has their values in each of the G groups. Its rows are orthonormal when the
    groups are weighted by `shares` (G,).
    """
    row_count = Z.shape[1]
    sizes = factor.totals()
    centred = residuals_from_span(np.full((row_count, 1), row_count**-0.5), Z.T).T
    means = np.array([factor.totals(column) for column in centred]) / sizes.clip(1)
    between_shares, directions = np.linalg.eigh(means * sizes @ means.T)
    group_level = directions[:, between_shares > GROUP_LEVEL_SHARE].T @ means
    columns = np.vstack([np.ones(factor.groups), group_level])
    root = np.linalg.qr((columns * np.sqrt(shares)).T, mode="r")
    return np.linalg.solve(root.T, columns)


def _least_squares_effects(fixed: Membership, covariates: Array) -> Array:
    """The effects (K, k) in an unweighted regression of covariates (k, n) on fixed effects."""
    flat_priors = [np.zeros((1, 1))] * len(fixed.factors)
    return explained(fixed, covariates, np.ones(covariates.shape[1]), flat_priors)
