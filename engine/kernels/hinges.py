"""A sum over kinks at many points at once, by matrix products.

Each kink is read once for a whole batch, and in single precision. In the frame's own coordinates
no number is large, so the sum keeps five digits or more, far beyond what Monte Carlo error does.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array, norms, row_blocks
from pymc_quantile.engine.compiled import jit
from pymc_quantile.engine.kernels.kinks import Kinks, change

CELLS = 150_000  # Points times kinks in one product, so that it stays in the cache.
FARTHEST = 100  # In SDs. Beyond it, single precision would lose too many digits.


class Hinges(NamedTuple):
    """One level's sum, as `slope @ u + sum of weight * max(0, normal @ u - key)`."""

    slope: Array  # (p,)
    planes: Array  # (p + 1, m): each kink's normal, of length one, and minus its key
    key: Array  # (m,), ascending
    weight: Array  # (m,)

    @classmethod
    def of(cls, kinks: Kinks, level: int, unit: float, reach: float) -> Hinges:
        """Of the kinks within `reach`, for a sum that is divided by `unit`."""
        scale = np.linalg.inv(kinks.whitener[level])
        near = slice(np.searchsorted(kinks.key[level], reach))
        white, key = scale.T @ kinks.normal[level, :, near], kinks.key[level, near]
        sd = norms(white)
        planes = np.concatenate([white / sd, -key[None]], dtype=np.float32)
        weight = (kinks.jump[level, near] * sd / unit).astype(np.float32)
        return cls(kinks.gradient[level] @ scale / unit, planes, key, weight)

    def change(self, u: Array) -> Array:
        """The sum at points that are within that reach. (N, p) -> (N,)."""
        length, result = norms(u.T), u @ self.slope
        order = np.argsort(length)
        points, counts = with_ones(u[order]), np.searchsorted(self.key, length[order])
        for some in row_blocks(len(u), max(CELLS // max(counts[len(u) // 2], 1), 64)):
            past = points[some] @ self.planes[:, : counts[some][-1]]
            _add_hinges(past, self.weight, order[some], result)
        return result


@jit
def _add_hinges(past: Array, weight: Array, places: Array, result: Array) -> None:
    for j in range(len(past)):
        total = zero = np.float32(0)
        for i in range(past.shape[1]):
            total += weight[i] * (past[j, i] if past[j, i] > zero else zero)
        result[places[j]] += total


def with_ones(u: Array) -> Array:
    """Points (N, p) with a last coordinate of one, in single precision."""
    points = np.ones((len(u), u.shape[1] + 1), np.float32)
    points[:, :-1] = u
    return points


def changes(kinks: Kinks, gamma: Array, units: Array) -> Array:
    """`kinks.change` at many points, given a unit (L,) for each level's sum. (N, d) -> (N, L)."""
    result, far = np.empty((len(gamma), len(units))), np.zeros(len(gamma), bool)
    for level, own in enumerate(np.split(gamma, len(units), axis=1)):
        u = (own - kinks.centre[level]) @ kinks.whitener[level].T
        length = norms(u.T)
        far |= ~(length < min(kinks.radius, FARTHEST))
        u[far] = length[far] = 0
        hinges = Hinges.of(kinks, level, units[level], length.max())
        result[:, level] = units[level] * hinges.change(u)
    for place in np.flatnonzero(far):
        result[place] = change(kinks, gamma[place])
    return result
