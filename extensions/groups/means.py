"""What the terms have in common within groups."""

from __future__ import annotations

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.classical.basis import beyond_span, extended_span
from pymc_quantile.engine.data.observed import Data
from pymc_quantile.extensions.groups.algebra.normal_equations import explained
from pymc_quantile.extensions.groups.membership import Members, Membership

NARROWEST = 1 / 3  # Of the mean spread. Groups that fit by luck would else decide the slopes.
GROUP_LEVEL = 0.9  # The share of a term's variance that lies between groups.
ABSORBED = 1e-10  # The share of a term's variance that is left within groups by rounding error.


def within_groups(rows: Data) -> Array:
    """The orthonormal design (n, p), less what the absorbed effects explain of it."""
    assert rows.membership is not None
    absorbed = rows.membership.only([factor.absorbed for factor in rows.membership.factors])
    Z, free = rows.basis.Z, [np.zeros((1, 1))] * len(absorbed.factors)
    return Z.T - absorbed.W @ explained(absorbed, Z, np.ones(len(rows.y)), free)


def group_means(
    membership: Membership, Z: Array, weights: Array
) -> tuple[Array, list[tuple[int, str]]]:
    """Each absorbed factor's part in the terms (p, n), which are orthonormal (Mundlak, 1978).

    Returns centred effects V (K, m), so that `W @ V` has the means as columns, and the term and
    the factor of each. A mean that adds less than one row's worth to the design is left out.
    """
    chosen = [factor.absorbed for factor in membership.factors]
    if not any(chosen):
        return np.zeros((membership.size, 0)), []
    absorbed, count = membership.only(chosen), Z.shape[1]
    parts = explained(absorbed, Z, np.ones(count), [np.zeros((1, 1))] * sum(chosen))
    absorbed.centre(parts, weights)

    span, found, sources = Z.T, [], []
    places = (place for place, kept in zip(membership.places, chosen, strict=True) if kept)
    for factor, own, place in zip(absorbed.factors, absorbed.places, places, strict=True):
        span, new = extended_span(span, parts[own][factor.codes], count**-0.5, np.ones(len(Z)))
        found.append(np.zeros((membership.size, len(new))))
        found[-1][place] = parts[own, new]
        sources += [(term, factor.name) for term in new]
    return np.hstack(found), sources


def pooled_means(membership: Membership, position: int, X: Array, weights: Array) -> Array:
    """One pooled factor's part in the terms (p, n), beside that of any absorbed factors.

    Returns effects V (K, p) that average zero over its groups, so that `W @ V` has the means as
    columns. Each term is first centred and scaled to a length of one.
    """
    factor, centred = membership.factors[position], X - X.mean(axis=1, keepdims=True)
    centred /= np.linalg.norm(centred, axis=1, keepdims=True)
    shifts = factor._replace(terms=factor.terms[:1], values=factor.values[:, :1], absorbed=True)
    free = Membership((shifts, *(other for other in membership.factors if other.absorbed)))
    parts = explained(free, centred, np.ones(X.shape[1]), [np.zeros((1, 1))] * len(free.factors))
    free.centre(parts, weights)

    own, found = parts[: factor.groups], np.zeros((membership.size, len(X)))
    has_rows = factor.totals()[:, None] > 0
    membership.by_factor(found)[position][:, 0] = (own - factor.shares(weights) @ own) * has_rows
    return found


def group_level(factor: Members, Z: Array, shares: Array) -> Array:
    """A constant, and the combinations of orthonormal terms (p, n) that hardly vary in a group.

    They are orthonormal over the groups, when those have these `shares`. Shape (k, G).
    """
    sizes = factor.totals()
    centred = beyond_span(np.full((Z.shape[1], 1), Z.shape[1] ** -0.5), Z.T).T
    means = np.array([factor.totals(z) for z in centred]) / sizes.clip(1)
    between, axes = np.linalg.eigh(means * sizes @ means.T)
    columns = np.vstack([np.ones(factor.groups), axes[:, between > GROUP_LEVEL].T @ means])
    root = np.linalg.qr((columns * np.sqrt(shares)).T, mode="r")
    return np.linalg.solve(root.T, columns)
