"""The principal components of a model's fitted quantiles, over the draws of its posterior.

The rows bear on a model only through their quantiles mu. So whatever its variables are, the
sandwich covariance needs only the few directions in which those quantiles vary. These components u
are scaled to have the identity as their covariance. To bound the memory, the draws are read in
chunks, and the quantiles of a large table are first hashed into a sketch with few columns.

There are N draws and r components. A draw has m quantiles: one for each row at each quantile level.
A "point" is one draw's D continuous values, on their unconstrained scale. A row has the weight w,
and sigma is the scale of the asymmetric Laplace likelihood.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
import scipy

from pymc_quantile.adjustments.own_models.graphs import ALL_DRAWS, Evaluator, SampledModel
from pymc_quantile.adjustments.own_models.terms import LevelLoss
from pymc_quantile.engine.arrays import Array, fixed_rng, require_finite
from pymc_quantile.engine.limits import require_storable

CELLS_PER_CHUNK = 2_000_000  # To bound the memory, a chunk has about this many draws x quantiles.
SKETCH_COLUMNS = 1200  # This bounds the size of the covariance matrix that is decomposed.
MAX_COMPONENTS = 500  # No more are kept, however many draws there are.
DRAWS_PER_COMPONENT = 8  # Each component needs this many draws, to measure their covariances.
# A component with under this share of the largest variance is dropped. The rows say next to nothing
# about it.
MIN_RELATIVE_VARIANCE = 1e-3
ROUNDING_VARIANCE = 1e-11  # Under this share of the largest, a variance is rounding error.


class StackedQuantiles(NamedTuple):
    """The fitted quantiles of all the levels, joined into one vector of m values for each draw."""

    levels: list[LevelLoss]
    evaluate: Evaluator  # It yields mu (m,) and sigma (m,) at each of some points.

    @classmethod
    def of(cls, sampled: SampledModel, levels: list[LevelLoss]) -> StackedQuantiles:
        mu = pt.concatenate([level.mu for level in levels])
        sigma = pt.concatenate([level.sigma for level in levels])
        return cls(levels, sampled.evaluator([mu, sigma]))

    def stack(self, by_level: list[Any]) -> Array:
        """Join a number or an array for each level into one value for each quantile. Shape (m,)."""
        pairs = zip(by_level, self.levels, strict=True)
        return np.concatenate([np.broadcast_to(value, len(level.rows.y)) for value, level in pairs])

    def by_level(self, values: Array) -> list[Array]:
        """Split an array of shape (m, ...) into the part for each level."""
        return np.split(values, np.cumsum([len(level.rows.y) for level in self.levels])[:-1])

    def chunks(self, points: Array, draws: Any = ALL_DRAWS) -> Iterator[tuple[Array, Array]]:
        """Yield mu and sigma for a few points at a time, each with shape (points, m).

        `draws` says which draws lend the points their values of any discrete variables.
        """
        chunk_size = 1 + CELLS_PER_CHUNK // sum(len(level.rows.y) for level in self.levels)
        values = self.evaluate(points, draws)
        while chunk := list(islice(values, chunk_size)):
            mu, sigma = zip(*chunk, strict=True)
            yield np.array(mu, float), np.array(sigma, float)


class Components(NamedTuple):
    """The r leading principal components of m quantiles, as measured on N draws."""

    quantiles: StackedQuantiles
    u: Array  # (N, r): the components at each draw, with unit variance
    variances: Array  # (r,): before that scaling, and so in proportion to what the rows say of each
    share_left_out: float  # The share of the variance in components that could not be kept.
    mean: Array  # (m,): the posterior mean of each quantile
    weight: Array  # (m,): the posterior mean of w / sigma
    sketch: scipy.sparse.csr_array  # (m, columns): takes the quantiles to their sketch
    axes: Array  # (columns, r): takes a centred sketch to its components

    @classmethod
    def of(cls, quantiles: StackedQuantiles, points: Array) -> Components:
        """Find the components from points (N, D), with each quantile scaled by sqrt(w) / sigma."""
        count = len(points)
        weights = quantiles.stack([level.rows.weights[0] for level in quantiles.levels])
        first_mu, first_sigma = next(quantiles.evaluate(points[:1], [0]))
        sketch = _count_sketch(np.sqrt(weights) / first_sigma)

        sketched_chunks = []
        sum_of_mu = np.zeros(len(first_mu))
        sum_of_inverse_sigma = np.zeros(len(first_mu))
        for mu, sigma in quantiles.chunks(points):
            sketched_chunks.append((mu - first_mu) @ sketch)
            sum_of_mu += mu.sum(axis=0)
            sum_of_inverse_sigma += (1 / sigma).sum(axis=0)
        require_finite(sum_of_mu + sum_of_inverse_sigma, "The quantile or its scale")
        sketched = np.vstack(sketched_chunks)
        sketched -= sketched.mean(axis=0)

        variances, axes = np.linalg.eigh(sketched.T @ sketched / (count - 1))
        variances = variances[::-1]  # The largest now comes first.
        axes = axes[:, ::-1]
        if not variances[0] > 0:
            raise ValueError("The quantile is the same in every draw, so the sampler is stuck.")
        full_rank = _rank(variances, parameters=points.shape[1])
        rank = max(min(full_rank, MAX_COMPONENTS, count // DRAWS_PER_COMPONENT), 1)
        require_storable(rank, len(first_mu), "quantiles")
        axes = axes[:, :rank] / np.sqrt(variances[:rank])
        return cls(
            quantiles,
            u=sketched @ axes,
            variances=variances[:rank],
            share_left_out=variances[rank:full_rank].sum() / variances[:full_rank].sum(),
            mean=sum_of_mu / count,
            weight=weights * sum_of_inverse_sigma / count,
            sketch=sketch,
            axes=axes,
        )

    def at(self, points: Array, draws: Any = ALL_DRAWS) -> Array:
        """The components (k, r) at k other points, with the discrete variables of these `draws`."""
        chunks = self.quantiles.chunks(points, draws)
        return np.vstack([(mu - self.mean) @ self.sketch @ self.axes for mu, _ in chunks])

    def loadings(self, points: Array) -> list[Array]:
        """For each level, the covariance (rows, r) of its quantiles with the components."""
        total = np.zeros((len(self.mean), self.u.shape[1]))
        start = 0
        for mu, _ in self.quantiles.chunks(points):
            total += (mu - self.mean).T @ self.u[start : start + len(mu)]
            start += len(mu)
        return self.quantiles.by_level(total / (len(points) - 1))


def _rank(variances: Array, parameters: int) -> int:
    """How many of the components with these falling variances are worth keeping.

    A linear model has no more components than parameters. It keeps even the tiny ones, which belong
    to rows that have little noise or that stick to a tie.
    """
    exact_rank = np.count_nonzero(variances > ROUNDING_VARIANCE * variances[0])
    if exact_rank <= parameters:
        return int(exact_rank)
    return int(np.count_nonzero(variances > MIN_RELATIVE_VARIANCE * variances[0]))


def _count_sketch(scale: Array) -> scipy.sparse.csr_array:
    """A sparse matrix that multiplies m values by `scale` (m,), and hashes them into few columns.

    Each value goes to one column with a random sign, which preserves inner products on average. If
    there are no more values than columns, it preserves them exactly.
    """
    count = len(scale)
    rng = fixed_rng(count)
    columns = rng.permutation(count) % SKETCH_COLUMNS
    signs = rng.choice([-1, 1], count)
    return scipy.sparse.csr_array((scale * signs, (np.arange(count), columns)))
