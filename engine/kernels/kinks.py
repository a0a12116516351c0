"""The sublinear kernel: an exact piecewise linear sum that visits only the rows near the fit.

Each row adds a piecewise linear function of its fitted value, with a kink at its response and at
each censoring point. After a step `delta` from a centre, the sum has changed by

    gradient @ delta + sum over kinks of jump * max(0, normal @ delta - gap).

With `delta = scale @ u`, a kink can be crossed only if `gap / ||scale' normal|| <= ||u||`. Kinks
are sorted by that key, so a draw reads a short prefix. One beyond the radius takes a full pass.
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

FEW_ROWS = 2000  # Up to here every kink is stored, and no draw needs a full pass.
ROUNDING = 1 + 1e-9  # Lengthens a step, so that rounding cannot hide a kink at its very end.


class Pieces(NamedTuple):
    """Each row's function of its fitted value q, at each level.

    It is `weight * (slope * q + sum over k of jump[k] * max(0, q - position[k]))`.
    """

    position: Array  # (K, n)
    jump: Array  # (L, K)
    slope: Array  # (L,)
    weights: Array  # (L, n), or (1, n) for all levels


class Kinks(NamedTuple):
    """The kinks within `radius` of a centre. Levels are padded to the same number m."""

    centre: Array  # (L, p)
    gradient: Array  # (L, p), at the centre
    whitener: Array  # (L, p, p): the inverse of the scale
    radius: float
    key: Array  # (L, m), ascending
    normal: Array  # (L, p, m): the row of the design, signed to point from the centre to the kink
    gap: Array  # (L, m)
    jump: Array  # (L, m), times the row's weight
    row: Array  # (L, m)
    Z: Array  # (p, n), for a full pass
    pieces: Pieces


def loss_kinks(
    equations: Equations,
    frames: Sequence[Gaussian],
    radius: float | None = None,
    merge: bool = True,
) -> Kinks:
    """The kinks of the check loss, censored or not.

    rho(y - clip(q)) = rho(y - q) - tau max(0, lower - q) - (1 - tau) max(0, q - upper).
    """
    tau = equations.tau
    kinds = [(equations.y, np.ones_like(tau)), (equations.lower, -tau), (equations.upper, tau - 1)]
    position, jump = zip(*(kind for kind in kinds if kind[0] is not None), strict=True)
    slope = -tau if equations.lower is None else np.zeros_like(tau)
    pieces = Pieces(np.array(position), np.column_stack(jump), slope, equations.weights)
    if equations.score_jump is None:
        return find_kinks(equations.basis, pieces, frames, radius, merge)

    # Each row's kink is `jump` times as sharp, and its slope before the kink stays as it was.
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
    """Sort the kinks near each level's frame. `merge` sums identical ones, as tied rows give."""
    terms, count = basis.Z.shape
    if count <= FEW_ROWS:
        radius = np.inf
    elif radius is None:
        radius = 9 + 2.5 * np.sqrt(terms)  # Under one proposal in 100,000 lies beyond.
    levels = [_near(basis, pieces, j, frame, radius, merge) for j, frame in enumerate(frames)]

    size = max((level.key.size for level in levels), default=0)
    key, (gap, jump) = np.full((len(levels), size), np.inf), np.zeros((2, len(levels), size))
    normal, row = np.zeros((len(levels), terms, size)), np.zeros(key.shape, np.intp)
    for j, level in enumerate(levels):
        for padded, values in zip((key, normal, gap, jump, row), level[1:], strict=True):
            padded[j, ..., : level.key.size] = values
    centre = np.reshape([frame.mean for frame in frames], (-1, terms))
    gradient = np.reshape([level.gradient for level in levels], (-1, terms))
    whitener = np.reshape([np.linalg.inv(frame.scale) for frame in frames], (-1, terms, terms))
    return Kinks(centre, gradient, whitener, radius, key, normal, gap, jump, row, basis.Z, pieces)


class _Level(NamedTuple):
    gradient: Array
    key: Array
    normal: Array
    gap: Array
    jump: Array
    row: Array


def _near(
    basis: Basis, pieces: Pieces, level: int, frame: Gaussian, radius: float, merge: bool
) -> _Level:
    weights = pieces.weights[level % len(pieces.weights)]
    splits = [Split.at(frame.mean, basis.Z, basis.length, at, weights) for at in pieces.position]
    gradient = pieces.slope[level] * splits[0].sums[:, 2:].sum(axis=0)
    gradient += pieces.jump[level] @ [split.sums[1, 2:] for split in splits]

    # A bound on ||scale' z|| rules out most rows before any exact key is computed.
    bound = radius * spectral_norm(frame.scale)
    found = [np.flatnonzero((split.distance < bound) & (basis.length > 0)) for split in splits]
    kind, row = np.repeat(np.arange(len(found)), [len(f) for f in found]), np.concatenate(found)
    ahead = np.concatenate([split.residual[f] for split, f in zip(splits, found, strict=True)])
    normal = basis.Z.take(row, axis=1)
    normal *= 1.0 - 2 * (ahead < 0)
    gap, jump = np.abs(ahead), pieces.jump[level, kind] * weights[row]
    key = gap / norms(frame.scale.T @ normal)

    within = np.flatnonzero(key <= radius)
    order = within[np.argsort(key[within])]
    if merge and (np.diff(key[order]) == 0).any():
        order = within[np.lexsort((normal[:, within].sum(axis=0), key[within]))]
        differs = np.diff(np.vstack([gap[order], normal[:, order]])).any(axis=0)
        first = np.flatnonzero(np.append(True, differs))
        jump[order[first]] = np.add.reduceat(jump[order], first)
        order = order[first]
    return _Level(gradient, key[order], normal.take(order, 1), gap[order], jump[order], row[order])


@jit
def change(kinks: Kinks, gamma: Array) -> Array:
    """Each level's sum at `gamma`, less its value at the centre. (d,) -> (L,)."""
    result = np.empty(len(kinks.centre))
    for level in range(len(result)):
        delta = step_to(kinks, level, gamma)
        past, jump, _, _ = overshoot(kinks, level, delta)
        result[level] = dot(delta, kinks.gradient[level]) + hinge_sum(past, jump)
    return result


@jit
def gradient(kinks: Kinks, gamma: Array) -> Array:
    """The gradient of `change`, which for the check loss is minus the score. (d,) -> (d,)."""
    result = kinks.gradient.copy()
    for level in range(len(result)):
        crossed, jump, normal, _ = overshoot(kinks, level, step_to(kinks, level, gamma))
        for i in range(len(crossed)):
            crossed[i] = jump[i] * (crossed[i] > 0)
        for k in range(len(normal)):
            result[level, k] += dot(crossed, normal[k])
    return result.reshape(-1)


@jit
def crossed_rows(kinks: Kinks, gamma: Array) -> set[int]:
    """The rows with a kink between the centre and `gamma`, at any level. Needs `merge=False`."""
    found = set(kinks.row.reshape(-1)[:0])
    for level in range(len(kinks.centre)):
        past, _, _, row = overshoot(kinks, level, step_to(kinks, level, gamma))
        for i in range(len(past)):
            if past[i] > 0:
                found.add(row[i])
    return found


@lean
def hinge_sum(past: Array, jump: Array) -> float:
    """sum jump * max(0, past), over the length of `past`."""
    total = 0.0
    for i in range(len(past)):
        total += jump[i] * (past[i] if past[i] > 0 else 0.0)
    return total


@inlined
def overshoot(kinks: Kinks, level: int, delta: Array) -> tuple[Array, Array, Array, Array]:
    """How far a step goes past each kink in its reach; then those kinks' jump, normal and row."""
    distance = np.sqrt(squared_norm(kinks.whitener[level], delta)) * ROUNDING
    if distance > kinks.radius:
        return _full_pass(kinks, level, delta)
    count, key = 0, kinks.key[level]
    beyond = len(key)
    while count < beyond:
        middle = (count + beyond) // 2
        count, beyond = (middle + 1, beyond) if key[middle] <= distance else (count, middle)
    past, gap = np.empty(count), kinks.gap[level]
    project(kinks.normal[level], delta, past)
    for i in range(count):
        past[i] -= gap[i]
    return past, kinks.jump[level], kinks.normal[level], kinks.row[level]


@jit
def _full_pass(kinks: Kinks, level: int, delta: Array) -> tuple[Array, Array, Array, Array]:
    Z, position, (terms, rows) = kinks.Z, kinks.pieces.position, kinks.Z.shape
    fitted, moved = np.empty(rows), np.empty(rows)
    project(Z, kinks.centre[level], fitted)
    project(Z, delta, moved)
    crossed, count = np.empty(position.size, np.intp), 0
    for kind in range(len(position)):
        for i in range(rows):
            ahead = position[kind, i] - fitted[i]
            if (ahead < 0) != (ahead < moved[i]):
                crossed[count], count = kind * rows + i, count + 1

    weights = kinks.pieces.weights[level % len(kinks.pieces.weights)]
    past, jump, normal = np.empty(count), np.empty(count), np.empty((terms, count))
    for c in range(count):
        kind, i = divmod(crossed[c], rows)
        ahead = position[kind, i] - fitted[i]
        past[c], crossed[c] = abs(moved[i] - ahead), i
        jump[c] = kinks.pieces.jump[level, kind] * weights[i]
        for k in range(terms):
            normal[k, c] = -Z[k, i] if ahead < 0 else Z[k, i]
    return past, jump, normal, crossed


@inlined
def step_to(kinks: Kinks, level: int, gamma: Array) -> Array:
    """From one level's centre."""
    delta = np.empty(kinks.centre.shape[1])
    for k in range(len(delta)):
        delta[k] = gamma[level * len(delta) + k] - kinks.centre[level, k]
    return delta
