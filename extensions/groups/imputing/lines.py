"""A Metropolis step for how the errors shift, spread and tilt with the terms.

The three can nearly stand in for one another, and each row's part of the mixture would pin them
down. So they move together, with the parts summed out, by some of Newton's step plus noise.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.compiled import add_to, copy_to, dot, jit, lean, multiply, project
from pymc_quantile.extensions.groups.algebra.dense import cholesky, inner, lower_inverse, transposed
from pymc_quantile.extensions.groups.imputing.noise import (
    BEND,
    CAUCHY,
    SHIFT,
    SPREAD,
    TILT,
    WIDE,
    Noise,
)

SPREAD_SD = 0.5  # The prior's, for each of the spread's slopes.
ACCEPTANCE = 0.6


class Point(NamedTuple):
    """The posterior at some lines, along each of the noise's axes."""

    height: float  # The log density.
    root: Array  # (3, 3): of the precision
    pull: Array  # (p, 3): the gradient, where that precision is the identity
    rows: Array  # (3, n): each error, spread and tilt
    below: Array  # (3, n): the chance of each normal and those before it


@jit
def draw_lines(noise: Noise, errors: Array, tuning: bool, rng: np.random.Generator) -> Array:
    """The noise and the errors change in place. Returns `below`, for the new state."""
    here, step = _point(noise, noise.lines, errors, noise.room[0]), noise.step[0]
    variance, forward, luck = step * (2 - step), here.pull.ravel(), 0.0
    for k in range(len(forward)):
        normal = rng.standard_normal()
        forward[k], luck = step * forward[k] + math.sqrt(variance) * normal, luck + normal**2
    move = inner(here.pull, transposed(lower_inverse(here.root)))
    lines = _along(noise.axes, transposed(move))
    add_to(lines.ravel(), 1.0, noise.lines.ravel())

    there = _point(noise, lines, errors, noise.room[1])
    back = inner(move, transposed(there.root)).ravel()
    add_to(back, step, there.pull.ravel())
    gain = there.height - here.height
    log_ratio = gain + (luck - dot(back, back) / variance) / 2
    for line in range(3):
        log_ratio += len(move) * math.log(there.root[line, line] / here.root[line, line])

    if tuning:  # Far from the mode the way back is improbable, so any gain is taken.
        log_ratio = max(log_ratio, gain)
        noise.step[0] = min(step * math.exp((math.exp(min(log_ratio, 0)) - ACCEPTANCE) / 4), 1)
    if not math.log(rng.random()) < log_ratio:
        return here.below
    copy_to(noise.lines[SPREAD:].ravel(), lines[SPREAD:].ravel())
    copy_to(errors, there.rows[SHIFT])
    copy_to(noise.spread, there.rows[SPREAD])
    copy_to(noise.tilt, there.rows[TILT])
    return there.below


@jit
def _point(noise: Noise, lines: Array, errors: Array, room: Array) -> Point:
    rows, scores, below, weighted = room[:3], room[3:6], room[6:9], room[9]
    for line in range(3):
        project(noise.Z, lines[line], rows[line])
    height = _log_likelihood(noise, errors, rows, scores, below, room[10])

    tilt_precision = max(len(noise.Z), 1) / (noise.tilt_sd[0] * noise.sds[CAUCHY]) ** 2
    prior = 1e-5 / noise.sds[CAUCHY] ** 2, 1 / SPREAD_SD**2, tilt_precision
    gradient, precision = np.empty(lines.shape), np.empty((3, 3))
    for line in range(3):
        multiply(weighted, noise.weights, scores[line])
        for k in range(len(noise.Z)):
            gradient[line, k] = dot(weighted, noise.Z[k]) - prior[line] * lines[line, k]
        for other in range(line + 1):
            precision[line, other] = dot(weighted, scores[other]) + prior[line] * (line == other)
        height -= prior[line] * dot(lines[line], lines[line]) / 2
    root = cholesky(precision)
    pull = inner(transposed(_along(noise.axes, gradient)), lower_inverse(root))
    return Point(height, root, pull, rows, below)


@jit
def _along(axes: Array, values: Array) -> Array:
    """Each line's `values` (3, p), times its own axes."""
    result = np.empty(values.shape)
    for line in range(3):
        project(axes[line], values[line], result[line])
    return result


@jit
def _log_likelihood(
    noise: Noise, errors: Array, rows: Array, scores: Array, below: Array, density: Array
) -> float:
    """`rows` comes with the lines' values. It and `below` are left as a `Point` has them.

    `scores` gets each row's derivative in each line.
    """
    shares, means, sds, balance = noise.shares, noise.means, noise.sds, noise.balance[0]
    steep_0, steep_1, steep_2, steep_3 = 1 / sds[0], 1 / sds[1], 1 / sds[WIDE], 1 / sds[CAUCHY]
    top_0, top_1, top_2 = shares[0] * steep_0, shares[1] * steep_1, shares[WIDE] * steep_2
    top_3, mean_1, mean_2 = shares[CAUCHY] * steep_3 * math.sqrt(2 / math.pi), means[1], means[WIDE]
    for i in range(len(errors)):
        line = 1 + rows[SPREAD, i]
        root = math.sqrt(line * line + 4 * BEND**2)
        rows[SHIFT, i] = errors[i] - rows[SHIFT, i]
        rows[SPREAD, i] = noise.of_groups[i] * (line + root) / 2
        scores[SPREAD, i] = 1 / root
    for i in range(len(errors)):
        narrowing = 1 / rows[SPREAD, i]
        e = rows[SHIFT, i] * narrowing + balance * rows[TILT, i]
        z_0, z_1, z_3 = e * steep_0, (e - mean_1) * steep_1, e * steep_3
        z_2, near = (e - mean_2 - rows[TILT, i]) * steep_2, 1 / (1 + z_3 * z_3)
        f_0, f_1, f_2 = top_0 * _bell(z_0), top_1 * _bell(z_1), top_2 * _bell(z_2)
        total = f_0 + f_1 + f_2 + top_3 * near
        each = 1 / total
        tilt = f_2 * z_2 * steep_2 * each
        pull = f_0 * z_0 * steep_0 + f_1 * z_1 * steep_1 + 2 * top_3 * near * near * z_3 * steep_3
        pull = pull * each + tilt
        scores[SHIFT, i], scores[TILT, i] = pull * narrowing, tilt - balance * pull
        scores[SPREAD, i] *= pull * rows[SHIFT, i] * narrowing - 1
        below[0, i], below[1, i] = f_0 * each, (f_0 + f_1) * each
        below[2, i] = (f_0 + f_1 + f_2) * each
        density[i] = total * narrowing * sds[CAUCHY]
    return _sum_of_logs(density, noise.weights)


@lean
def _sum_of_logs(values: Array, weights: Array) -> float:
    """A log is slow, so a run of values of equal weight shares one."""
    total, product, weight = 0.0, 1.0, weights[0]
    for i in range(len(values)):
        if weights[i] != weight or not 1e-100 < product < 1e100:
            total, product, weight = total + weight * math.log(product), 1.0, weights[i]
        product *= values[i]
    return total + weight * math.log(product)


@lean
def _bell(z: float) -> float:
    """exp(-z^2 / 2), as the 256th power of a short series. Unlike exp, it works on vectors."""
    y = min(z * z, 400.0) / -512
    value = 1 + y * (1 + y * (1 / 2 + y * (1 / 6 + y / 24)))
    for _ in range(8):
        value *= value
    return value
