"""The constraint that fitted levels are in order at every observed row."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import scipy

from pymc_quantile.engine.arrays import Array, fixed_rng, norms
from pymc_quantile.engine.classical.basis import Basis
from pymc_quantile.engine.gaussian import Gaussian, triangular_root
from pymc_quantile.engine.kernels.kinks import Kinks, Pieces, find_kinks
from pymc_quantile.engine.threads import in_parallel

MARGIN = 0.3  # In SDs. A start on the very boundary would lose most of its draws.
WALL_REACH = 5  # In SDs. A row with more clearance is no wall.
CANDIDATES, PROBES, PROBE_SPREAD = 1000, 1500, 1.5


def order_kinks(basis: Basis, frames: Sequence[Gaussian]) -> Kinks:
    """Kinks for the gaps gamma[j + 1] - gamma[j], whose `change` is positive where levels cross.

    The frames' means must be in order. One frame gives no gaps, and so no constraint.
    """
    gaps = [
        Gaussian(high.mean - low.mean, triangular_root(np.hstack([low.scale, high.scale])))
        for low, high in pairwise(frames)
    ]
    count, ones = len(basis.X), np.ones(len(gaps))
    negative_part = Pieces(np.zeros((1, count)), ones[:, None].copy(), -ones, np.ones((1, count)))
    return find_kinks(basis, negative_part, gaps)


def nearest_ordered(basis: Basis, frame: Gaussian, to_gaps: Array) -> Gaussian:
    """Move the frame's mean the least distance that puts the levels in order, with a margin.

    `to_gaps` (gaps, p, d) takes a point to the differences between neighbouring levels.
    """
    Z = basis.Z[:, basis.length > 0]
    gap_mean, gap_scale = to_gaps @ frame.mean, to_gaps @ frame.scale
    sd = np.array([norms(triangular_root(s).T @ Z) for s in gap_scale])

    u, walls, heights = np.zeros(len(frame.mean)), [], []
    # Each round adds the worst rows as constraints: walls @ u >= heights.
    for _ in range(100 + 10 * len(Z)):
        clearance = (gap_mean + gap_scale @ u) @ Z / sd
        if clearance.min() > MARGIN / 2:
            return frame._replace(mean=frame.colour(u))
        for j, row in enumerate(clearance.argmin(axis=1)):
            walls.append(Z[:, row] @ gap_scale[j] / sd[j, row])
            heights.append(MARGIN - Z[:, row] @ gap_mean[j] / sd[j, row])
        if (shortest := least_distance(np.array(walls), np.array(heights))) is None:
            break
        u = shortest
    raise ValueError(
        "No coefficients put the levels in order at every row, as happens without an intercept. "
        "Add one, or pass noncrossing=False."
    )


def nearest_walls(basis: Basis, frame: Gaussian, to_gaps: Array) -> Array:
    """The gaps at the rows where levels would cross first, as forms of the point. Shape (m, d).

    A row is taken if it is the worst at one of many points, spread widely around the frame. Those
    only steer a sampler, which must still check every row, so they are always the same.
    """
    Z = basis.Z[:, basis.length > 0]
    probes = PROBE_SPREAD * fixed_rng().standard_normal((PROBES, 1 + len(Z)), "f")
    probes[:, 0] = 1

    def walls(to_gap: Array) -> Array:
        white = triangular_root(to_gap @ frame.scale).T @ Z
        sd = norms(white)
        clearance = to_gap @ frame.mean @ Z / sd
        near = np.argsort(clearance)[: np.clip(np.sum(clearance < WALL_REACH), 1, CANDIDATES)]
        gaps = probes @ np.vstack([clearance[near], white[:, near] / sd[near]], dtype="f")
        worst = gaps.argmin(axis=1)
        crossed = worst[gaps[np.arange(PROBES), worst] < 0]
        return Z[:, near[np.unique(crossed)]].T @ to_gap

    return np.vstack([np.empty((0, len(frame.mean))), *in_parallel(walls, to_gaps)])


def least_distance(walls: Array, heights: Array) -> Array | None:
    """The shortest u with walls @ u >= heights, from its non-negative least squares dual."""
    unit = max(heights.max(), 1)  # A far solution would otherwise look like none.
    system = np.vstack([walls.T, heights / unit])
    target = np.eye(len(system))[-1]
    residual = system @ scipy.optimize.nnls(system, target, maxiter=100 * len(heights))[0] - target
    return -unit * residual[:-1] / residual[-1] if abs(residual[-1]) > 1e-10 else None
