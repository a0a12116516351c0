"""The few directions in which the fitted quantiles vary over the posterior.

The rows bear on a model through their quantiles alone. So whatever its variables, the sandwich
needs only the principal components u of those quantiles, scaled to have the identity covariance.
Draws are read in chunks, and a large table is first hashed into a sketch of fixed size.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
import scipy

from pymc_quantile.adjustments.own_models.graphs import ALL, Evaluate, SampledModel
from pymc_quantile.adjustments.own_models.terms import LevelLoss
from pymc_quantile.engine.arrays import Array, fixed_rng, require_finite
from pymc_quantile.engine.limits import require_storable
from pymc_quantile.engine.loss import check_loss, psi

CELLS = 2_000_000  # Draws times rows, in one chunk.
SKETCH = 1200  # Columns.
MOST_COMPONENTS, DRAWS_PER_COMPONENT = 500, 8
FAINT = 1e-3  # Of the largest variance. The rows say next to nothing of such a component.


class Quantiles(NamedTuple):
    """The levels' quantiles, side by side: m values for each draw."""

    levels: list[LevelLoss]
    evaluate: Evaluate

    @classmethod
    def of(cls, sampled: SampledModel, levels: list[LevelLoss]) -> Quantiles:
        mu, sigma = zip(*((level.mu, level.sigma) for level in levels), strict=True)
        return cls(levels, sampled.evaluator([pt.concatenate(mu), pt.concatenate(sigma)]))

    def stacked(self, values: list[Any]) -> Array:
        """A number or an array for each level, as one value for each of the m."""
        sizes = (len(level.rows.y) for level in self.levels)
        return np.concatenate([np.broadcast_to(v, n) for v, n in zip(values, sizes, strict=True)])

    def by_level(self, values: Array) -> list[Array]:
        """The inverse, along the first axis."""
        return np.split(values, np.cumsum([len(level.rows.y) for level in self.levels])[:-1])

    def chunks(self, points: Array, draws: Any = ALL) -> Iterator[tuple[Array, Array]]:
        """mu and sigma, each (draws, m)."""
        size = 1 + CELLS // sum(len(level.rows.y) for level in self.levels)
        values = self.evaluate(points, draws)
        while chunk := list(islice(values, size)):
            mu, sigma = zip(*chunk, strict=True)
            yield np.array(mu, float), np.array(sigma, float)


class Components(NamedTuple):
    """With r components, for N draws of m quantiles."""

    quantiles: Quantiles
    u: Array  # (N, r)
    variances: Array  # (r,): in proportion to how much the rows say of each
    left_out: float  # The share of the variance that there were too few draws to keep.
    mean: Array  # (m,)
    weight: Array  # (m,): w / sigma
    sketch: scipy.sparse.csr_array  # (m, columns)
    axes: Array  # (columns, r)

    @classmethod
    def of(cls, quantiles: Quantiles, points: Array) -> Components:
        weights = quantiles.stacked([level.rows.weights[0] for level in quantiles.levels])
        first, sigma = next(quantiles.evaluate(points[:1], [0]))
        sketch = _sketch(np.sqrt(weights) / sigma)
        parts, total, rate = [], np.zeros(len(first)), np.zeros(len(first))
        for mu, sigma in quantiles.chunks(points):
            parts.append((mu - first) @ sketch)
            total, rate = total + mu.sum(axis=0), rate + (1 / sigma).sum(axis=0)
        require_finite(total + rate, "The quantile or its scale")
        sketched, count = np.vstack(parts), len(points)
        sketched -= sketched.mean(axis=0)

        variances, axes = (
            v[..., ::-1] for v in np.linalg.eigh(sketched.T @ sketched / (count - 1))
        )
        if not variances[0] > 0:
            raise ValueError("The quantile is the same in every draw, so the sampler is stuck.")
        clear = int(np.sum(variances > FAINT * variances[0]))
        rank = max(min(clear, MOST_COMPONENTS, count // DRAWS_PER_COMPONENT), 1)
        require_storable(rank, len(first), "quantiles")
        axes, left_out = axes[:, :rank] / np.sqrt(variances[:rank]), variances[rank:clear].sum()
        found = sketched @ axes, variances[:rank], left_out / variances[:clear].sum()
        return cls(quantiles, *found, total / count, weights * rate / count, sketch, axes)

    def at(self, points: Array, draws: Any = ALL) -> Array:
        """The components at other points. (N, D) -> (N, r)."""
        chunks = self.quantiles.chunks(points, draws)
        return np.vstack([(mu - self.mean) @ self.sketch @ self.axes for mu, _ in chunks])

    def loadings(self, points: Array, of_loss: bool) -> Loadings:
        levels, stacked = self.quantiles.levels, self.quantiles.stacked
        y, tau = stacked([each.rows.y for each in levels]), stacked([each.tau for each in levels])
        lower, upper = (stacked([each.rows.limits[k] for each in levels]) for k in (0, 1))
        jump = stacked([each.rows.jump_at(0) for each in levels])
        sums, start = np.zeros((3 if of_loss else 2, len(y), self.u.shape[1])), 0
        for mu, _ in self.quantiles.chunks(points):
            u, start = self.u[start : start + len(mu)], start + len(mu)
            sums[0] += (mu - self.mean).T @ u
            sums[1] -= (psi(y - mu, tau, jump) * ((mu > lower) & (mu < upper))).T @ u
            if of_loss:
                sums[2] += check_loss(y - mu.clip(lower, upper), tau, jump).T @ u
        return Loadings(*map(self.quantiles.by_level, sums / (len(points) - 1)))


class Loadings(NamedTuple):
    """For each level, covariances (n, r) with the components."""

    quantile: list[Array]
    slope: list[Array]  # Of the loss, in the quantile.
    loss: list[Array] | None = None


def _sketch(scale: Array) -> scipy.sparse.csr_array:
    """Each value goes to one column with a random sign, which keeps inner products on average."""
    count, rng = len(scale), fixed_rng(len(scale))
    places = np.arange(count), rng.permutation(count) % SKETCH
    return scipy.sparse.csr_array((scale * rng.choice([-1, 1], count), places))
