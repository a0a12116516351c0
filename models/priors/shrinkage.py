"""Shrinkage priors, whose intervals adapt to coefficients that are zero.

References
----------
Li and He. Posterior inference for quantile regression: adaptation to sparsity.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from pymc_quantile.engine.arrays import Array, flag, positive_number
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.models.priors.families import AppliedPrior, Prior, absolute_penalty
from pymc_quantile.models.priors.penalty import Penalty
from pymc_quantile.models.priors.selection import cross_validated_strength

NORMAL_LOSS = 1 / np.sqrt(2 * np.pi)  # The mean check loss of a standard normal at its median.
UNDER_CV = 0.5  # Prediction likes more shrinkage than coverage can bear.
SMALLEST = 1e-3  # In standard errors. A classical estimate of exactly zero would be divided by.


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
            lam, source = max(self._weakest, UNDER_CV * strength) / root_n, " from cross-validation"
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
