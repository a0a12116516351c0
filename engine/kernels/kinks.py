"""The exact check loss, summed over only the rows near the fit.

Each row adds to the loss a piecewise linear function of its fitted value, with a *kink* at its
response and at each censoring point. After a step `delta` from a centre, the sum has changed by

    gradient @ delta + sum over kinks of jump * max(0, normal @ delta - gap),

where `jump` is the change of slope at a kink, `gap` is how far the fitted value is from it, and
`normal` is the row of the design, signed to point toward it.

Each quantile level has a *frame*: a normal approximation to its posterior, whose mean is the centre
and whose covariance is `scale @ scale.T`. With `delta = scale @ u`, a kink can be crossed only if
`gap / ||scale' normal|| <= ||u||`. Kinks are sorted by that *key*, so a draw reads only the first
few. Those beyond some radius are not stored, and a draw that goes so far reads every row instead.

Z (p, n) is the design matrix, made orthonormal and transposed, and gamma holds its coefficients.
`Equations` are the rows of data, with the quantile levels tau to fit. In shapes, n counts rows, p
terms, L levels, K the kinks of one row, and m the stored kinks of one level.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array, norms
from pymc_quantile.engine.classical.basis import Basis
from pymc_quantile.engine.classical.split import Split
from pymc_quantile.engine.compiled import dot, inlined, jit, lean, project, squared_norm
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.gaussian import Gaussian, spectral_norm

# With up to this many rows, every kink is stored, so that no draw needs a full pass.
MAX_ROWS_TO_STORE_ALL = 2000
# A step's length is multiplied by this, so that rounding cannot hide a kink at its very end.
ROUNDING_ALLOWANCE = 1 + 1e-9


class Pieces(NamedTuple):
    """The piecewise linear function of its fitted value q that each row adds to a level's sum.

    It is `weight * (slope * q + sum over k of jump[k] * max(0, q - position[k]))`.
    """

    position: Array  # (K, n)
    jump: Array  # (L, K)
    slope: Array  # (L,)
    weights: Array  # (L, n), or (1, n) for all levels


class Kinks(NamedTuple):
    """The kinks within `radius` SDs of each level's centre, nearest first.

    Levels are padded to the same number of kinks, with keys that are infinite.
    """

    centre: Array  # (L, p)
    gradient: Array  # (L, p), at the centre
    whitener: Array  # (L, p, p): the inverse of the frame's scale
    radius: float
    key: Array  # (L, m): the distance from the centre to the kink in SDs, ascending
    normal: Array  # (L, p, m): the row of the design, signed to point from the centre to the kink
    gap: Array  # (L, m): the distance from the centre's fitted value to the kink
    jump: Array  # (L, m): the change of slope at the kink, times the row's weight
    row: Array  # (L, m): the row of the data that has the kink
    Z: Array  # (p, n), for a full pass
    pieces: Pieces


def loss_kinks(
    equations: Equations,
    frames: Sequence[Gaussian],
    radius: float | None = None,
    merge: bool = True,
) -> Kinks:
    """The kinks of the check loss rho, with or without censoring.

    Censoring clips the fitted value q to the limits, and so adds a kink at each of them:

        rho(y - clip(q)) = rho(y - q) - tau max(0, lower - q) - (1 - tau) max(0, q - upper).
    """
    tau = equations.tau
    positions = [equations.y]
    jumps = [np.ones_like(tau)]
    slope = -tau
    if equations.lower is not None:
        positions.append(equations.lower)
        jumps.append(-tau)
        slope = np.zeros_like(tau)
    if equations.upper is not None:
        positions.append(equations.upper)
        jumps.append(tau - 1)
    pieces = Pieces(np.array(positions), np.column_stack(jumps), slope, equations.weights)
    if equations.score_jump is None:
        return find_kinks(equations.basis, pieces, frames, radius, merge)

    # A row's `score_jump` multiplies the change of slope at its kink, but not the slope before it.
    # Multiplying its weight changes both, so a tilt of the gradient restores the second.
    sharper = equations.weights * equations.score_jump
    kinks = find_kinks(equations.basis, pieces._replace(weights=sharper), frames, radius, merge)
    tilt = tau[:, None] * (sharper - equations.weights) @ equations.basis.Z.T
    return kinks._replace(gradient=kinks.gradient + tilt)


def find_kinks(
    basis: Basis,
    pieces: Pieces,
    frames: Sequence[Gaussian],
    radius: float | None = None,
    merge: bool = True,
) -> Kinks:
    """Find and sort the kinks within `radius` SDs of each level's frame.

    With `merge`, identical kinks, such as those of tied rows, become one with the sum of the jumps.
    """
    terms, rows = basis.Z.shape
    if rows <= MAX_ROWS_TO_STORE_ALL:
        radius = np.inf
    elif radius is None:
        radius = 9 + 2.5 * np.sqrt(terms)  # Fewer than one proposal in 100,000 lies beyond this.
    levels = [
        _kinks_of_level(basis, pieces, j, frame, radius, merge) for j, frame in enumerate(frames)
    ]

    size = max((level.key.size for level in levels), default=0)
    key = np.full((len(levels), size), np.inf)
    normal = np.zeros((len(levels), terms, size))
    gap = np.zeros(key.shape)
    jump = np.zeros(key.shape)
    row = np.zeros(key.shape, np.intp)
    for j, level in enumerate(levels):
        stored = slice(level.key.size)
        key[j, stored] = level.key
        normal[j, :, stored] = level.normal
        gap[j, stored] = level.gap
        jump[j, stored] = level.jump
        row[j, stored] = level.row
    centre = np.reshape([frame.mean for frame in frames], (-1, terms))
    gradient = np.reshape([level.gradient for level in levels], (-1, terms))
    whitener = np.reshape([np.linalg.inv(frame.scale) for frame in frames], (-1, terms, terms))
    return Kinks(centre, gradient, whitener, radius, key, normal, gap, jump, row, basis.Z, pieces)


class _LevelKinks(NamedTuple):
    """One level's entries in the fields of `Kinks`, before they are padded."""

    gradient: Array
    key: Array
    normal: Array
    gap: Array
    jump: Array
    row: Array


def _kinks_of_level(
    basis: Basis, pieces: Pieces, level: int, frame: Gaussian, radius: float, merge: bool
) -> _LevelKinks:
    """One level's gradient at the mean of its frame, and its sorted kinks within `radius` SDs."""
    weights = pieces.weights[level % len(pieces.weights)]
    splits = [
        Split.at(frame.mean, basis.Z, basis.length, position, weights)
        for position in pieces.position
    ]
    # Every row adds its first slope to the gradient, and each kink below the fit adds its jump.
    gradient = pieces.slope[level] * splits[0].sums[:, 2:].sum(axis=0)
    gradient += pieces.jump[level] @ [split.sums[1, 2:] for split in splits]

    # A bound on ||scale' z|| rules out most rows before any exact key is computed.
    bound = radius * spectral_norm(frame.scale)
    candidates = [np.flatnonzero((split.distance < bound) & (basis.length > 0)) for split in splits]
    row = np.concatenate(candidates)
    kind = np.repeat(np.arange(len(candidates)), [len(rows) for rows in candidates])
    signed_gap = np.concatenate(
        [split.residual[rows] for split, rows in zip(splits, candidates, strict=True)]
    )
    normal = basis.Z.take(row, axis=1)
    normal *= 1.0 - 2 * (signed_gap < 0)
    gap = np.abs(signed_gap)
    jump = pieces.jump[level, kind] * weights[row]
    key = gap / norms(frame.scale.T @ normal)

    within = np.flatnonzero(key <= radius)
    order = within[np.argsort(key[within])]
    if merge and (np.diff(key[order]) == 0).any():
        # Breaking ties by the normal brings identical kinks together, and the first stands for all.
        order = within[np.lexsort((normal[:, within].sum(axis=0), key[within]))]
        differs = np.diff(np.vstack([gap[order], normal[:, order]])).any(axis=0)
        first = np.flatnonzero(np.append(True, differs))
        jump[order[first]] = np.add.reduceat(jump[order], first)
        order = order[first]
    normal = normal.take(order, axis=1)
    return _LevelKinks(gradient, key[order], normal, gap[order], jump[order], row[order])


@jit
def change(kinks: Kinks, gamma: Array) -> Array:
    """Each level's sum at `gamma`, less its value at the centre. (L p,) -> (L,)."""
    result = np.empty(len(kinks.centre))
    for level in range(len(result)):
        delta = step_to(kinks, level, gamma)
        past, jump, _, _ = overshoot(kinks, level, delta)
        result[level] = dot(delta, kinks.gradient[level]) + hinge_sum(past, jump)
    return result


@jit
def gradient(kinks: Kinks, gamma: Array) -> Array:
    """The gradient of each level's sum. For the check loss it is minus the score. Shape (L p,)."""
    result = kinks.gradient.copy()
    for level in range(len(result)):
        past, jump, normal, _ = overshoot(kinks, level, step_to(kinks, level, gamma))
        crossed_jump = past  # The array is reused, to save allocating another.
        for i in range(len(past)):
            crossed_jump[i] = jump[i] * (past[i] > 0)
        for k in range(len(normal)):
            result[level, k] += dot(crossed_jump, normal[k])
    return result.reshape(-1)


@jit
def crossed_rows(kinks: Kinks, gamma: Array) -> set[int]:
    """The rows that have a kink between the centre and `gamma`, at any level.

    The kinks must have been found with `merge=False`, since a merged kink records only one row.
    """
    crossed = set(kinks.row.reshape(-1)[:0])  # The empty slice tells numba the type of the set.
    for level in range(len(kinks.centre)):
        past, _, _, row = overshoot(kinks, level, step_to(kinks, level, gamma))
        for i in range(len(past)):
            if past[i] > 0:
                crossed.add(row[i])
    return crossed


@lean
def hinge_sum(past: Array, jump: Array) -> float:
    """The sum of `jump * max(0, past)`. Any surplus entries of `jump` are ignored."""
    total = 0.0
    for i in range(len(past)):
        total += jump[i] * (past[i] if past[i] > 0 else 0.0)
    return total


@inlined
def overshoot(kinks: Kinks, level: int, delta: Array) -> tuple[Array, Array, Array, Array]:
    """How far the step `delta` from a level's centre goes past each kink that it could reach.

    The distance is negative for a kink that is not crossed. Also returns the kinks' jumps, normals
    and rows. Those three arrays may run on beyond the kinks in reach.
    """
    distance = np.sqrt(squared_norm(kinks.whitener[level], delta)) * ROUNDING_ALLOWANCE
    if distance > kinks.radius:
        return _full_pass(kinks, level, delta)

    # A binary search counts the kinks whose key is at most that distance.
    key = kinks.key[level]
    count = 0
    beyond = len(key)
    while count < beyond:
        middle = (count + beyond) // 2
        if key[middle] <= distance:
            count = middle + 1
        else:
            beyond = middle

    past = np.empty(count)
    gap = kinks.gap[level]
    project(kinks.normal[level], delta, past)
    for i in range(count):
        past[i] -= gap[i]
    return past, kinks.jump[level], kinks.normal[level], kinks.row[level]


@jit
def _full_pass(kinks: Kinks, level: int, delta: Array) -> tuple[Array, Array, Array, Array]:
    """Read every row, for a step that goes beyond the stored kinks.

    Returns how far the step goes past each kink that it crosses, and their jumps, normals and rows.
    """
    Z = kinks.Z
    terms, rows = Z.shape
    position = kinks.pieces.position
    fitted = np.empty(rows)
    moved = np.empty(rows)
    project(Z, kinks.centre[level], fitted)
    project(Z, delta, moved)

    crossed = np.empty(position.size, np.intp)
    count = 0
    for kind in range(len(position)):
        for i in range(rows):
            signed_gap = position[kind, i] - fitted[i]
            if (signed_gap < 0) != (signed_gap < moved[i]):
                crossed[count] = kind * rows + i
                count += 1

    weights = kinks.pieces.weights[level % len(kinks.pieces.weights)]
    past = np.empty(count)
    jump = np.empty(count)
    normal = np.empty((terms, count))
    for c in range(count):
        kind, i = divmod(crossed[c], rows)
        signed_gap = position[kind, i] - fitted[i]
        past[c] = abs(moved[i] - signed_gap)
        crossed[c] = i  # From here on, the entry holds the row alone.
        jump[c] = kinks.pieces.jump[level, kind] * weights[i]
        for k in range(terms):
            normal[k, c] = -Z[k, i] if signed_gap < 0 else Z[k, i]
    return past, jump, normal, crossed


@inlined
def step_to(kinks: Kinks, level: int, gamma: Array) -> Array:
    """The step from one level's centre to that level's part of `gamma`. (L p,) -> (p,)."""
    delta = np.empty(kinks.centre.shape[1])
    for k in range(len(delta)):
        delta[k] = gamma[level * len(delta) + k] - kinks.centre[level, k]
    return delta
