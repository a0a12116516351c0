"""Each term's effect on the mean, to set beside those on the quantiles."""

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.classical.basis import standardised
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.extensions.groups.algebra.normal_equations import least_squares
from pymc_quantile.extensions.groups.effects import Effects

ROUNDS = 6  # Of the errors' variance, which settles in two or three.


def on_the_mean(rows: Equations, effects: Effects | None) -> Array:
    """Beta (p,) on the fitted rows, with their counts and sampling weights."""
    if rows.event is not None:
        raise ValueError("Least squares cannot allow for censored times.")
    basis, weights = rows.basis, rows.weights.mean(axis=0) if rows.survey else rows.frequency
    y = rows.y if effects is None else rows.y - _shifts(rows, weights, effects)
    W = rows.moments  # With instruments, this is two-stage least squares.
    first = np.linalg.solve(W.gram(weights), (W.Z * weights) @ basis.Z.T).T @ W.Z * weights
    return basis.to_beta @ np.linalg.solve(first @ basis.Z.T, first @ y)


def _shifts(rows: Equations, weights: Array, effects: Effects) -> Array:
    """Each row's effect in the linear mixed model, whose absorbed effects are free. Shape (n,).

    Pooled effects have the fit's covariance. Given that, the errors' variance is REML's.
    """
    membership, to_units = effects.fitted.whitened()
    priors = []
    for factor, to, root in zip(membership.factors, to_units, effects.roots, strict=True):
        white = np.linalg.pinv(root) @ to
        priors.append(white.T @ white * (not factor.absorbed))
    Z = standardised(rows.basis.Z)[1:] if membership.absorbs else rows.basis.Z
    means = effects.spreads.means  # Any in pooled groups are terms, whose part is in the shifts.
    is_pooled = np.zeros(means.shape[1], bool)
    for factor, own in zip(membership.factors, membership.by_factor(means), strict=True):
        is_pooled |= own.any(axis=(0, 1)) & (not factor.absorbed)
    terms, Z = len(Z), np.vstack([Z, (effects.fitted.W @ means[:, is_pooled]).T])
    y = rows.y - np.average(rows.y, weights=weights) * rows.basis.constant.any()
    variance = np.average(y**2, weights=weights)
    for _ in range(ROUNDS if any(map(np.any, priors)) else 1):
        b, _, u = least_squares(membership, Z, y[None], weights / variance, priors)
        errors = y - b[:, 0] @ Z - membership.W @ u[:, 0]
        free = sum(factor.groups for factor in membership.factors if factor.absorbed)
        variance = weights * errors @ y / max(weights.sum() - len(Z) - free, 1)
    membership.centre(u, weights)
    return membership.W @ u[:, 0] + b[terms:, 0] @ Z[terms:]
