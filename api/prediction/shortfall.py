"""Expected shortfall: the mean of the response beyond a quantile, on the side of the nearer tail.

Everything is computed on the formula's scale and then shown, value by value, before it is averaged.

References
----------
He, Tan and Zhou (2023). Robust estimation and inference for expected shortfall regression with
many regressors. Journal of the Royal Statistical Society B 85.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial.laguerre import laggauss
from scipy.special import ndtr

from pymc_quantile.engine.arrays import Array, row_blocks
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.equations.scores import covariance_of_sum
from pymc_quantile.engine.gaussian import matrix_power
from pymc_quantile.engine.levels import side_of
from pymc_quantile.prediction.distribution import Distribution
from pymc_quantile.prediction.scale import Scale
from pymc_quantile.samplers.importance import pareto_fit

# A mean over a tail is an integral against exp(-t), for levels that are exp(t) times as rare.
NODES, WEIGHTS = laggauss(6)
CELLS = 500_000
DRAWS = 1000  # That are averaged by quadrature.
LARGEST = 200  # Excesses that count singly. Of the rest, so many stand for all.
HEAVY = 0.7  # The shape from which a mean of excesses is too erratic for its standard error.
LEAST_ROWS, PER_TERM = 20, 5  # The mean of fewer excesses is usually too small, as is its error.
FLOOR = 0.1  # Of the mean excess, below which a row's own is too unsure to divide by.


class ExpectedShortfall(NamedTuple):
    """At one level. Each array has shape (n,), and the ends are in either order."""

    estimate: Array
    se: Array
    first: Array
    second: Array
    heavy: bool  # Whether there may be no mean.

    def opened(self, side: int) -> ExpectedShortfall:
        """With no bound on the side of the tail, which is 1 or -1."""
        near = (np.minimum if side > 0 else np.maximum)(self.first, self.second)
        unbounded = np.where(np.isnan(self.estimate), np.nan, np.inf)
        return self._replace(se=unbounded, first=near, second=side * unbounded)

    @classmethod
    def of_draws(
        cls, at: Callable[[slice], Array], count: int, size: int, chance: float
    ) -> ExpectedShortfall:
        """`at` gives (rows, draws), some of which may be infinite. So it goes by percentiles."""
        chances = [0.5, ndtr(-1), ndtr(1), chance, 1 - chance]
        found = np.empty((len(chances), count))
        for some in row_blocks(count, 1 + CELLS // size):
            found[:, some] = np.quantile(at(some), chances, axis=1, method="nearest")
        with np.errstate(invalid="ignore"):
            se = np.where(np.isinf(found[1:3]).any(axis=0), np.inf, (found[2] - found[1]) / 2)
        return cls(found[0], se, found[3], found[4], bool(np.isinf(found).any()))


def of_law(
    law: Distribution,
    theta: Array,
    X: Array,
    limits: Array,
    tau: float,
    scale: Scale,
    chance: float,
) -> ExpectedShortfall:
    """`limits` is (2, n)."""
    summaries = law.to_summaries @ theta[:: 1 + (len(theta) - 1) // DRAWS]
    beyond = (min(tau, 1 - tau) * np.exp(-NODES)).clip(1e-15)

    def at(some: slice) -> Array:
        flat = np.tensordot(X[some], summaries, (1, 2)).reshape(-1, summaries.shape[1])
        levels = 1 - beyond if tau >= 0.5 else beyond
        values = np.stack([law.law.quantile(flat, np.array([level])) for level in levels], axis=-1)
        values = values.reshape(-1, len(summaries), len(NODES))
        return mean_over_nodes(scale.shown(values.clip(*limits[:, some, None, None])))

    return ExpectedShortfall.of_draws(at, len(X), summaries[..., 0].size * 2, chance)


def mean_over_nodes(values: Array) -> Array:
    """The mean of values at the `NODES` (last axis). It is infinite if they grow too fast."""
    with np.errstate(invalid="ignore", over="ignore"):
        far = (values[..., -2:] - values[..., :1]) * np.exp(-NODES[-2:])
        diverges = np.isinf(values[..., -1]) | (np.abs(far[..., 1]) > np.abs(far[..., 0]))
        return np.where(
            diverges, np.copysign(np.inf, values[..., -1] - values[..., 0]), values @ WEIGHTS
        )


class MeanExcess(NamedTuple):
    """The least squares fit of `max(excess, 0) / share` on the terms, whose mean it is.

    An error in the quantile changes this by as much the other way, so the sum has no part of it.
    """

    side: int
    coefficients: Array  # (p,)
    scale: Array  # (p, p): a root of their covariance, which keeps its digits beside a large mean
    standard: Array  # The excesses over their own means,
    shares: Array  # and the weight of each.
    rows: float  # Beyond the quantile.

    @classmethod
    def of(cls, rows: Equations, fitted: Array, tau: float) -> MeanExcess:
        side, basis, weights = side_of(tau), rows.basis, rows.weights[0]
        excess = (side * (rows.y - fitted)).clip(0)
        if not (beyond := np.flatnonzero(excess)).size:
            in_heap = np.average(rows.y == fitted, weights=weights) > min(tau, 1 - tau)
            advice = (
                "It lies in a heap at the end, so it is its own shortfall."
                if in_heap
                else "Use Tail."
            )
            raise ValueError(f"No row lies beyond the quantile at level {tau:g}. {advice}")
        bread = np.linalg.inv(basis.gram(weights))
        response = excess / min(tau, 1 - tau)
        mean = (gamma := bread @ (basis.Z @ (weights * response))) @ basis.Z
        scores = weights * (response - mean)
        meat = covariance_of_sum(rows, lambda some: (basis.Z[:, some] * scores[some]).T, None)
        standard = excess[beyond] / mean[beyond].clip(FLOOR * np.average(mean, weights=weights))
        order, own, to_beta = np.argsort(standard), weights[beyond], basis.to_beta @ bread
        standard /= np.average(standard, weights=own)
        count = own.sum() ** 2 / (own**2 / rows.frequency[beyond]).sum()
        found = basis.to_beta @ gamma, to_beta @ matrix_power(meat, 0.5)
        return cls(side, *found, standard[order], own[order] / own.sum(), count)

    @property
    def has_few_rows(self) -> bool:
        return self.rows < max(LEAST_ROWS, PER_TERM * len(self.coefficients))

    def at(self, X: Array, fitted: Array, scale: Scale, critical: float) -> ExpectedShortfall:
        """A mean of excesses is skewed, so its interval is even on the log scale."""
        mean = X @ self.coefficients
        mean = np.where(mean > 0, mean, np.nan)
        relative = np.linalg.norm(X @ self.scale, axis=1) / mean
        gap, standard = self.side * mean, self.standard
        if scale.response is not None and not np.isnan(mean).all():
            gap, noisier = self._shown(fitted, gap, scale)
            relative, middle = relative * noisier, [np.nanmedian(v) for v in (fitted, mean)]
            standard = np.abs(
                scale.shown(middle[0] + self.side * middle[1] * standard) - scale.shown(middle[0])
            )
        start, width = scale.shown(fitted), np.exp((critical * relative).clip(max=50))
        heavy = len(standard) > 4 and not pareto_fit(standard)[0] < HEAVY
        ends = start + gap / width, start + gap * width
        found = ExpectedShortfall(
            start + gap, np.abs(gap) * relative, *ends, heavy and not self.has_few_rows
        )
        if heavy or self.has_few_rows:
            return found.opened(-self.side if scale.falls else self.side)
        return found

    def _shown(self, fitted: Array, gap: Array, scale: Scale) -> tuple[Array, Array]:
        """Each row's mean excess on the other scale; and its noise, over that on the formula's.

        It takes the excesses to have one shape, whatever their size.
        """
        rest = max(len(self.standard) - LARGEST, 0)
        starts = np.unique(np.r_[np.arange(LARGEST) * rest // LARGEST, rest : len(self.standard)])
        shares = np.add.reduceat(self.shares, starts)
        standard = np.add.reduceat(self.shares * self.standard, starts) / shares
        found = np.empty((2, len(gap)))
        for some in row_blocks(len(gap), 1 + CELLS // len(shares)):
            own = scale.shown(fitted[some, None] + np.outer(gap[some], standard))
            with np.errstate(invalid="ignore"):
                own -= scale.shown(fitted[some, None])
                found[:, some] = own @ shares, np.sqrt(own**2 @ shares) / np.abs(own @ shares)
        return found[0], found[1] / np.sqrt(standard**2 @ shares)
