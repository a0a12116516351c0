"""Choices made by classical fits before a shrinkage posterior: its strength."""

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.classical.estimate import tilted_fit
from pymc_quantile.engine.classical.powell import BYSTANDER
from pymc_quantile.engine.data.observed import canonical_order
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.loss import check_loss
from pymc_quantile.engine.threads import in_parallel

FOLDS = 5
STRENGTHS = np.array([1, 2, 2.8, 4, 5.6])  # Values of sqrt(n) lam; beyond them coverage suffers.


def cross_validated_strength(equations: Equations, sigma: float) -> float:
    """The sqrt(n) lam at which the classical adaptive lasso has the least held-out loss."""
    held_out = _held_out_shares(equations)
    _ = equations.solutions.classical
    tasks = [(level, share) for level in range(equations.shape[0]) for share in held_out]
    losses = in_parallel(lambda task: _held_out_losses(equations, sigma, *task), tasks)
    return float(STRENGTHS[np.argmin(np.sum(losses, axis=0))])


def _held_out_shares(equations: Equations) -> list[Array]:
    """For each fold, the share of each row that it holds out.

    Clusters stay whole. Otherwise observations are dealt in order of the response, which makes
    the folds the same whatever the order of the rows, and whether repeats are counted or listed.
    """
    if (cluster := equations.dependence.cluster) is not None:
        totals = np.bincount(cluster, equations.y) / np.bincount(cluster)
        fold = np.argsort(np.argsort(totals))[cluster] % FOLDS
        return [(fold == k).astype(float) for k in range(FOLDS)]
    counts, order = equations.frequency, canonical_order(equations)
    last = np.empty(len(counts))
    last[order] = np.cumsum(counts[order])
    return [((last + k) // FOLDS - (last - counts + k) // FOLDS) / counts for k in range(FOLDS)]


def _held_out_losses(equations: Equations, sigma: float, level: int, share: Array) -> Array:
    basis, tau, weights = equations.basis, equations.tau[level], equations.weights_at(level)
    whole = equations.solutions.classical[level]
    used = (1 - share) * equations.inside(whole @ basis.Z)
    training = weights * np.maximum(used, BYSTANDER)
    jump = equations.jump_at(level)
    start = tilted_fit(basis.Z, basis.length, equations.y, training, tau, jump, whole)

    # rho(t) + rho(-t) = |t|, so two rows with a response of zero penalise one coefficient.
    forms = basis.to_beta[~basis.constant]
    forms = forms / np.linalg.norm(forms, axis=1, keepdims=True)
    rates = np.tile(sigma / np.maximum(np.abs(forms @ start), 1e-3 * sigma), 2)
    Z = np.hstack([basis.Z, forms.T, -forms.T])
    y, length = np.append(equations.y, 0 * rates), np.append(basis.length, np.ones_like(rates))
    jumps = np.append(jump * np.ones_like(weights), np.ones_like(rates))
    fits = (
        tilted_fit(Z, length, y, np.append(training, strength * rates), tau, jumps, start)
        for strength in STRENGTHS
    )
    losses = (check_loss(equations.residuals(fit), tau, jump) for fit in fits)
    return np.array([loss @ (share * weights) for loss in losses])
