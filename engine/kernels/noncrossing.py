"""The constraint that the fitted quantiles do not cross at any observed row.

The *gap* between two neighbouring levels at a row z is `z @ (gamma[j + 1] - gamma[j])`, where gamma
holds each level's coefficients for Z, the design matrix in an orthonormal basis. Every gap must be
positive, so each is a *wall* of the posterior. Its *clearance* is its size in SDs under a *frame*,
which is a normal approximation to the posterior.

In shapes, p counts terms, m walls and d the dimensions of the sampled point.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import scipy

from pymc_quantile.engine.arrays import Array, fixed_rng, norms
from pymc_quantile.engine.classical.basis import Basis
from pymc_quantile.engine.gaussian import Gaussian, triangular_root
from pymc_quantile.engine.kernels.kinks import Kinks, Pieces, find_kinks
from pymc_quantile.engine.threads import in_parallel

# A sampler starts this many SDs inside the walls. On a wall, it would lose most of its draws.
START_CLEARANCE = 0.3
# A row whose clearance is over this many SDs is not given to a sampler as a wall.
MAX_WALL_CLEARANCE = 5
# For each pair of levels, at most this many rows are considered as walls.
MAX_CANDIDATE_ROWS = 1000
# The walls that matter are found by trying this many random points, or so many for each term.
MIN_PROBES = 1500
PROBES_PER_TERM = 100
# Those points are spread this many times as widely as the frame.
PROBE_SPREAD = 1.5


def order_kinks(basis: Basis, frames: Sequence[Gaussian]) -> Kinks:
    """The kinks of the sum over rows of max(0, -gap), for each pair of neighbouring levels.

    A kink is where a row's gap is zero, so that the sum changes its slope. `kinks.change` evaluates
    the sum at `gamma[j + 1] - gamma[j]`, and is positive exactly where those levels cross. The
    frames' means must be in order. A single frame gives no gaps, and so no constraint.
    """
    gaps = [
        Gaussian(high.mean - low.mean, triangular_root(np.hstack([low.scale, high.scale])))
        for low, high in pairwise(frames)
    ]
    rows = len(basis.X)
    negative_part = Pieces(
        position=np.zeros((1, rows)),
        jump=np.ones((len(gaps), 1)),
        slope=-np.ones(len(gaps)),
        weights=np.ones((1, rows)),
    )
    return find_kinks(basis, negative_part, gaps)


def nearest_ordered(basis: Basis, frame: Gaussian, to_gaps: Array) -> Gaussian:
    """Move the frame's mean the least distance that puts the levels in order, with a margin.

    `to_gaps` (gaps, p, d) takes a point to the differences between neighbouring levels.
    """
    Z = basis.Z[:, basis.length > 0]
    gap_mean = to_gaps @ frame.mean
    gap_scale = to_gaps @ frame.scale
    sd = np.array([norms(triangular_root(scale).T @ Z) for scale in gap_scale])

    # Each round adds the worst row of each gap to the constraints `walls @ u >= heights`.
    u = np.zeros(len(frame.mean))
    walls = []
    heights = []
    for _ in range(100 + 10 * len(Z)):
        clearance = (gap_mean + gap_scale @ u) @ Z / sd
        if clearance.min() > START_CLEARANCE / 2:
            return frame._replace(mean=frame.colour(u))
        for j, row in enumerate(clearance.argmin(axis=1)):
            walls.append(Z[:, row] @ gap_scale[j] / sd[j, row])
            heights.append(START_CLEARANCE - Z[:, row] @ gap_mean[j] / sd[j, row])
        shortest = least_distance(np.array(walls), np.array(heights))
        if shortest is None:
            break
        u = shortest
    raise ValueError(
        "No coefficients put the levels in order at every row, as happens without an intercept. "
        "Add one, or pass noncrossing=False."
    )


def nearest_walls(basis: Basis, frame: Gaussian, to_gaps: Array) -> Array:
    """The gaps at the rows where levels would cross first, as linear forms of the point. (m, d).

    Many probe points are spread widely around the frame, and a row is taken if the levels cross
    most there at one of them. The walls only steer a sampler, which must still check every row, so
    the probes can be the same on every call.
    """
    Z = basis.Z[:, basis.length > 0]
    count = max(MIN_PROBES, PROBES_PER_TERM * len(Z))
    probes = PROBE_SPREAD * fixed_rng().standard_normal((count, 1 + len(Z)), np.float32)
    probes[:, 0] = 1  # This coordinate multiplies the clearance at the frame's mean.

    def walls_of_gap(to_gap: Array) -> Array:
        """The walls between one pair of neighbouring levels."""
        whitened_rows = triangular_root(to_gap @ frame.scale).T @ Z
        sd = norms(whitened_rows)
        clearance = to_gap @ frame.mean @ Z / sd
        near = _candidate_rows(clearance)
        planes = np.vstack([clearance[near], whitened_rows[:, near] / sd[near]], dtype=np.float32)
        gaps = probes @ planes
        worst = gaps.argmin(axis=1)
        crossed = worst[gaps[np.arange(count), worst] < 0]
        return Z[:, near[np.unique(crossed)]].T @ to_gap

    return np.vstack([np.empty((0, len(frame.mean))), *in_parallel(walls_of_gap, to_gaps)])


def _candidate_rows(clearance: Array) -> Array:
    """The rows that may be walls: all that are near, or else the nearest and a spread of the rest.

    Along a curve, the rows of least clearance can all lie in one stretch, and leave others open.
    """
    near = np.argsort(clearance)[: max(np.sum(clearance < MAX_WALL_CLEARANCE), 1)]
    if len(near) <= MAX_CANDIDATE_ROWS:
        return near
    evenly = np.linspace(0, 1, MAX_CANDIDATE_ROWS)
    surplus = len(near) - MAX_CANDIDATE_ROWS
    return near[np.arange(MAX_CANDIDATE_ROWS) + (surplus * evenly**3).astype(int)]


def least_distance(walls: Array, heights: Array) -> Array | None:
    """The shortest u with `walls @ u >= heights`, or None if no u meets the constraints.

    It is found from the dual problem, which is one of non-negative least squares.
    """
    # Without this scaling, a distant solution would be mistaken for none.
    unit = max(heights.max(), 1)
    system = np.vstack([walls.T, heights / unit])
    target = np.eye(len(system))[-1]
    multipliers, _ = scipy.optimize.nnls(system, target, maxiter=100 * len(heights))
    residual = system @ multipliers - target
    return -unit * residual[:-1] / residual[-1] if abs(residual[-1]) > 1e-10 else None
