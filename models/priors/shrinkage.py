"""Shrinkage priors, whose intervals adapt to coefficients that are zero.

Choices made by classical fits before a shrinkage posterior: its strength.

Which terms to keep, where there are more of them than rows.

References
----------
Li and He. Posterior inference for quantile regression: adaptation to sparsity.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy.special import ndtr

from pymc_quantile.engine.arrays import Array, flag, positive_number, weighted_quantile
from pymc_quantile.engine.classical.estimate import tilted_fit
from pymc_quantile.engine.classical.powell import BYSTANDER
from pymc_quantile.engine.data.observed import canonical_order
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.loss import check_loss
from pymc_quantile.engine.threads import in_parallel
from pymc_quantile.models.priors.families import AppliedPrior, Prior, absolute_penalty
from pymc_quantile.models.priors.penalty import Penalty

NORMAL_LOSS = 1 / np.sqrt(2 * np.pi)  # The mean check loss of a standard normal at its median.
SHARE_OF_CV_PENALTY = 0.5  # Prediction likes more shrinkage than coverage can bear.
SMALLEST = 1e-3  # In standard errors. A classical estimate of exactly zero would be divided by.

FOLDS = 5
STRENGTHS = np.array([1, 2, 2.8, 4, 5.6])  # Values of sqrt(n) lam; beyond them coverage suffers.

STEP, MOST_STEPS = 0.85, 60  # Along the path of penalties.
ROUNDS, ITERATIONS = 3, 100  # At each penalty: of finding candidates, and of descent among them.


@dataclass(frozen=True)
class Shrinkage(Prior):
    """What the two shrinkage priors share: `lam`, the units, and the interval's inflation."""

    lam: float | None = None
    standardize: bool = True
    _shrinks = True
    _weakest: ClassVar[float] = 1  # The least sqrt(n) lam to choose. Below 1, eta would narrow.

    def __post_init__(self) -> None:
        if self.lam is not None:
            positive_number(self.lam, "lam")
        flag(self.standardize, "standardize")

    @abstractmethod
    def _penalty(self, equations: Equations, lam: float, unit: Array, size: Array) -> Penalty:
        """The prior, given each term's `unit` (p,) and the classical |b| in those units (L, p)."""

    def _sigma(self, equations: Equations) -> float:
        """The paper's sigma = 1, in the response's unit: one SD, were the errors normal."""
        return equations.solutions.default_sigma / NORMAL_LOSS if self.standardize else 1.0

    def _apply(self, equations: Equations) -> AppliedPrior:
        root_n, slopes = np.sqrt(equations.frequency.sum()), ~equations.basis.constant
        unit = np.ones(len(slopes))
        if self.standardize:
            X, weights = equations.basis.X[:, slopes], equations.weights.mean(axis=0)
            variance = np.average((X - np.average(X, 0, weights)) ** 2, 0, weights)
            unit[slopes] = self._sigma(equations) / np.sqrt(variance)
        size = np.abs(equations.solutions.classical @ equations.basis.to_beta.T) / unit
        size = np.maximum(size, SMALLEST / root_n)

        lam, source = self.lam, ""
        if lam is None:
            strength = cross_validated_strength(equations, self._sigma(equations))
            lam, source = (
                max(self._weakest, SHARE_OF_CV_PENALTY * strength) / root_n,
                " from cross-validation",
            )
        eta = np.where(slopes, np.minimum(root_n * lam, np.maximum(1, lam / size)), 1)
        description = f"{replace(self, lam=float(f'{lam:.3g}'))!r}{source}"
        penalty = self._penalty(equations, lam, unit, size)
        return AppliedPrior(penalty, description, np.empty((0, size.size)), np.maximum(eta, 1))


@dataclass(frozen=True)
class AdaptiveLasso(Shrinkage):
    """`log prior = -sqrt(n) * lam * sum(abs(beta) / abs(b))`, with b the classical estimate.

    Parameters
    ----------
    lam : float, optional
        By default, half the cross-validated choice, and at least `1 / sqrt(n)`.
    standardize : bool
        Measure each term in its SD and the response in the SD of its errors, so that the fit does
        not depend on units. False is the method as published, with `sigma = 1`.

    Examples
    --------
    >>> y, a, b = np.random.default_rng(1).normal(size=(3, 500))
    >>> data = {"y": y + 2 * a, "a": a, "b": b}
    >>> fit = pmq.ALD("y ~ a + b", data, prior=pmq.priors.AdaptiveLasso()).fit()
    """

    def _penalty(self, equations: Equations, lam: float, unit: Array, size: Array) -> Penalty:
        return absolute_penalty(equations, np.sqrt(equations.frequency.sum()) * lam / (size * unit))


@dataclass(frozen=True)
class ClippedAbsolute(Shrinkage):
    """`log prior = -n * lam * sum(minimum(abs(beta), lam))`.

    The parameters are those of `AdaptiveLasso`, but the default `lam` is at least `2 / sqrt(n)`.

    Examples
    --------
    >>> y, a, b = np.random.default_rng(1).normal(size=(3, 500))
    >>> data = {"y": y + 2 * a, "a": a, "b": b}
    >>> fit = pmq.ALD("y ~ a + b", data, prior=pmq.priors.ClippedAbsolute()).fit()
    """

    _weakest = 2  # The prior's peak is n lam^2 high, and one of height 1 shrinks nothing.

    def _penalty(self, equations: Equations, lam: float, unit: Array, size: Array) -> Penalty:
        rate = equations.frequency.sum() * lam
        return absolute_penalty(equations, np.broadcast_to(rate / unit, size.shape), rate * lam)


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


def screen(equations: Equations) -> Array:
    """A mask of the intercept, and of the first n / log(n) terms on a lasso's path.

    A term that others mask enters once those are in the fit, which its own merit would not show.
    """
    basis, count = equations.basis, len(equations.y)
    weights, varies = equations.weights[0] / equations.weights[0].sum(), ~basis.constant
    X = basis.X[:, varies] - weights @ basis.X[:, varies]
    X /= np.sqrt(weights @ X**2).clip(1e-300)
    sizes = _path(X, equations, weights, room := int(count / np.log(count + 2)))
    kept = np.flatnonzero(varies)[
        np.argsort(-sizes, kind="stable")[: min(room, np.count_nonzero(sizes))]
    ]
    intercept = np.flatnonzero(basis.constant & (basis.X[0] != 0))[:1]
    return np.isin(np.arange(len(varies)), [*intercept, *kept])


def _path(X: Array, equations: Equations, weights: Array, room: int) -> Array:
    """Each term's size, where the path first holds `room` terms.

    The check loss is smoothed by a normal kernel, and a term has one penalty for all levels.
    """
    y, tau = equations.y, equations.tau
    heights = np.array([weighted_quantile(y, weights, level) for level in tau])
    beta, penalty = np.zeros((X.shape[1], len(tau))), None
    rate = (np.log(X.shape[1] + 1) / len(y)) ** 0.25

    def scores(fitted: Array, width: float) -> Array:
        return weights[:, None] * (tau - ndtr((fitted - y[:, None]) / width))

    for _ in range(MOST_STEPS):
        residual = np.abs(y[:, None] - heights - X @ beta).mean(axis=1)
        width = rate * (weighted_quantile(residual, weights, 0.5) or residual.mean())
        for turn in range(ROUNDS):
            pull = np.linalg.norm(X.T @ scores(heights + X @ beta, width), axis=1)
            penalty = (penalty or pull.max()) * (STEP if turn == 0 else 1)
            pull[beta.any(axis=1)] = np.inf
            some = np.argsort(-pull, kind="stable")[
                : min(np.count_nonzero(pull > penalty), 3 * room)
            ]
            design = np.column_stack([np.ones(len(y)), X[:, some]])
            step = width * np.sqrt(2 * np.pi) / np.linalg.norm(design.T * np.sqrt(weights), 2) ** 2
            point = ahead = np.vstack([heights, beta[some]])
            for k in range(ITERATIONS):  # Proximal gradient, with Nesterov's momentum.
                moved = ahead + step * design.T @ scores(design @ ahead, width)
                lengths = np.linalg.norm(moved[1:], axis=1, keepdims=True)
                moved[1:] *= 1 - step * penalty / lengths.clip(step * penalty + 1e-300)
                point, ahead = moved, moved + k / (k + 3) * (moved - point)
            heights, beta[some] = point[0], point[1:]
        if np.count_nonzero(beta.any(axis=1)) >= room:
            break
    return np.linalg.norm(beta, axis=1)
