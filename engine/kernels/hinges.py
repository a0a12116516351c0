"""The check loss at many points at once, by matrix products.

The loss is piecewise linear in gamma, the coefficients in an orthonormal basis of the design
matrix, with a *kink* wherever the fit passes through a response. So it is a linear function plus
one hinge, max(0, distance past the kink), for each kink. Points are given in whitened coordinates
u, which are posterior SDs from a centre. A kink's *key* is its distance from that centre, so a
point u can cross it only if key <= ||u||. A `Kinks` holds each level's centre, and its kinks in
order of key.

Each kink is read once for a whole batch of points, and in single precision. No number is large in
whitened coordinates, so the sum keeps five digits or more, far more than Monte Carlo error leaves.

In shapes, N counts points, m kinks, p terms and L quantile levels.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array, norms, row_blocks
from pymc_quantile.engine.compiled import jit
from pymc_quantile.engine.kernels.kinks import Kinks, change

# One product takes this many points times kinks, so that it stays in the processor's cache.
CELLS_PER_PRODUCT = 150_000
# Beyond this many SDs from the centre, single precision would lose too many digits.
SINGLE_PRECISION_RADIUS = 100


class Hinges(NamedTuple):
    """The change in one level's loss: `slope @ u + sum of weight * max(0, normal @ u - key)`."""

    slope: Array  # (p,)
    planes: Array  # (p + 1, m): each column is a kink's unit normal, followed by minus its key
    key: Array  # (m,), ascending
    weight: Array  # (m,)

    @classmethod
    def of(cls, kinks: Kinks, level: int, unit: float, reach: float) -> Hinges:
        """The hinges within `reach` SDs of one level's centre, for its loss divided by `unit`."""
        scale = np.linalg.inv(kinks.whitener[level])
        near = slice(np.searchsorted(kinks.key[level], reach))
        key = kinks.key[level, near]
        whitened_normal = scale.T @ kinks.normal[level, :, near]
        sd = norms(whitened_normal)
        planes = np.concatenate([whitened_normal / sd, -key[None]], dtype=np.float32)
        weight = (kinks.jump[level, near] * sd / unit).astype(np.float32)
        return cls(kinks.gradient[level] @ scale / unit, planes, key, weight)

    def change(self, u: Array) -> Array:
        """The loss at points within the hinges' reach, less that at the centre. (N, p) -> (N,)."""
        length = norms(u.T)
        result = u @ self.slope

        # Points of similar length are taken together, and read only the kinks that they can reach.
        order = np.argsort(length)
        points = with_ones(u[order])
        reachable = np.searchsorted(self.key, length[order])
        median_reachable = max(reachable[len(u) // 2], 1)
        for block in row_blocks(len(u), max(CELLS_PER_PRODUCT // median_reachable, 64)):
            past = points[block] @ self.planes[:, : reachable[block][-1]]
            _add_hinges(past, self.weight, order[block], result)
        return result


@jit
def _add_hinges(past: Array, weight: Array, places: Array, result: Array) -> None:
    """For each point j, add the sum of `weight * max(0, past[j])` to `result[places[j]]`."""
    for j in range(len(past)):
        zero = np.float32(0)
        total = zero
        for i in range(past.shape[1]):
            total += weight[i] * (past[j, i] if past[j, i] > zero else zero)
        result[places[j]] += total


def with_ones(u: Array) -> Array:
    """Append a coordinate of one to each point, in single precision. (N, p) -> (N, p + 1)."""
    points = np.ones((len(u), u.shape[1] + 1), np.float32)
    points[:, :-1] = u
    return points


def changes(kinks: Kinks, gamma: Array, units: Array) -> Array:
    """Each level's loss at many points, less its value at the centre. (N, L p) -> (N, L).

    `units` (L,) gives the scale of each level's loss, by which it is divided while it is in single
    precision. Points that lie too far out for that are summed one by one, in double precision.
    """
    result = np.empty((len(gamma), len(units)))
    is_far = np.zeros(len(gamma), bool)
    for level, level_gamma in enumerate(np.split(gamma, len(units), axis=1)):
        u = (level_gamma - kinks.centre[level]) @ kinks.whitener[level].T
        length = norms(u.T)
        is_far |= ~(length < min(kinks.radius, SINGLE_PRECISION_RADIUS))
        u[is_far] = 0
        length[is_far] = 0
        hinges = Hinges.of(kinks, level, units[level], length.max())
        result[:, level] = units[level] * hinges.change(u)
    for place in np.flatnonzero(is_far):
        result[place] = change(kinks, gamma[place])
    return result
