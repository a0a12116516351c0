"""A Metropolis step for how the imputing model's errors depend on the covariates.

A row's error is `s w(x) e`, where the spread s is its groups' multiplier of the error, and e comes
from a mixture of three normals and a Cauchy. Eight linear functions of the p covariates, called
*lines*, act on it. The *shift* moves the whole error, and the *spread* line gives the width w(x).
Each normal also has a *tilt*, which moves its mean, and a *stretch*, which widens it.

The lines can nearly stand in for one another, and given each row's component of the mixture they
could hardly change. So they are drawn together, with the components summed out. A proposal is a
share of Newton's step toward the mode, plus normal noise, in r combinations of the lines that are
called *moves*. Each row's component is then drawn given the lines.

The imputing model is the one from which group effects are drawn. `Noise` holds the current state of
its errors' distribution, and n counts the rows.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.compiled import add_to, copy_to, dot, jit, lean, multiply, project
from pymc_quantile.engine.triangular import factorise, solve_lower, solve_upper
from pymc_quantile.extensions.groups.imputing.noise import (
    BEND,
    CAUCHY,
    COMPONENT,
    FIRST_STRETCH,
    FIRST_TILT,
    LINES,
    NARROWING,
    NORMALS,
    SHIFT,
    SPREAD,
    TILT,
    Noise,
    bent,
    fill_slopes,
    stretched,
)

TARGET_ACCEPTANCE = 0.6  # Tuning adjusts the length of the steps to accept this share of them.
# The likelihood is evaluated for this many rows at a time, so that its arrays stay in cache. Each
# loop over those rows is short and has no branch, so that the compiler can vectorise it.
BLOCK = 256


class Point(NamedTuple):
    """The posterior at one value of the lines, and its local normal approximation in the moves.

    Each line is measured along its p axes in `Noise.axes`. The approximation treats those axes as
    independent, and the rows as giving all of them the same information (r, r) about the moves.
    """

    log_density: float
    roots: Array  # (p, r, r): the lower Cholesky root of that information plus the prior's
    gradient: Array  # (p, r): in coordinates where each of those precisions is the identity


class RowBlock(NamedTuple):
    """What is computed for a block of B rows, at one value of the lines."""

    # (8, B): the value of each line. A tilt's is then replaced by the tilt itself, and a stretch's
    # by the inverse of the factor on its normal's SD.
    values: Array
    scores: Array  # (8, B): the derivative of each row's log likelihood in each line
    densities: Array  # (4, B): the density of e under each normal, times its share; then the total
    e: Array  # (B,): the standardised errors
    inverse_scale: Array  # (B,): the slope of log w(x) in its line, which is about 1 / w(x)
    inverse_spread: Array  # (B,): 1 / (s w(x))


@jit
def draw_lines(noise: Noise, errors: Array, tuning: bool, rng: np.random.Generator) -> Array:
    """Take one Metropolis step for the lines, which changes `noise` and `errors` (n,) in place.

    Returns what the lines now imply for each row (5, n), including a draw of its component.
    """
    rows = noise.workspace[0]
    proposed_rows = noise.workspace[1]
    # A uniform number picks each row's component, under whichever lines are kept.
    for i in range(len(errors)):
        rows[COMPONENT, i] = rng.random()
    copy_to(proposed_rows[COMPONENT], rows[COMPONENT])

    current = _point(noise, noise.lines, errors, rows)
    step = noise.step[0]
    variance = step * (2 - step)
    term_count, move_count = current.gradient.shape
    change = np.empty((term_count, move_count))
    lines = noise.lines.copy()
    squared_noise = 0.0
    for j in range(term_count):
        for move in range(move_count):
            normal = rng.standard_normal()
            change[j, move] = step * current.gradient[j, move] + math.sqrt(variance) * normal
            squared_noise += normal**2
        solve_upper(current.roots[j], change[j])
        for move in range(move_count):
            for line in range(LINES):
                lines[line, j] += change[j, move] * noise.moves[move, line]

    # The Hastings ratio needs the noise with which the reverse step would be proposed.
    proposed = _point(noise, lines, errors, proposed_rows)
    squared_reverse_noise = 0.0
    log_root_ratio = 0.0
    for j in range(term_count):
        for move in range(move_count):
            reverse_noise = step * proposed.gradient[j, move]
            for later in range(move, move_count):
                reverse_noise += change[j, later] * proposed.roots[j, later, move]
            squared_reverse_noise += reverse_noise**2 / variance
            log_root_ratio += math.log(proposed.roots[j, move, move] / current.roots[j, move, move])
    gain = proposed.log_density - current.log_density
    log_ratio = gain + log_root_ratio + (squared_noise - squared_reverse_noise) / 2

    if tuning:  # Far from the mode the reverse step is improbable, so any gain is accepted.
        log_ratio = max(log_ratio, gain)
        acceptance = math.exp(min(log_ratio, 0))
        noise.step[0] = min(step * math.exp((acceptance - TARGET_ACCEPTANCE) / 4), 1)
    if not math.log(rng.random()) < log_ratio:
        return rows
    # The shift's slopes are not stored, since the errors have taken them up.
    for line in range(SPREAD, LINES):
        copy_to(noise.lines[line], lines[line])
    copy_to(errors, proposed_rows[SHIFT])
    copy_to(noise.spread, proposed_rows[SPREAD])
    return proposed_rows


@jit
def _point(noise: Noise, lines: Array, errors: Array, rows: Array) -> Point:
    """Evaluate the posterior at these `lines` (8, p), and fill in what they imply for the `rows`.

    The rows' information is the weighted sum of the outer products of their scores.
    """
    moves = noise.moves
    term_count = len(noise.Z)
    slopes = np.empty((LINES, term_count))
    fill_slopes(noise, lines, slopes)
    block = RowBlock(
        values=np.empty((LINES, BLOCK)),
        scores=np.empty((LINES, BLOCK)),
        densities=np.empty((NORMALS + 1, BLOCK)),
        e=np.empty(BLOCK),
        inverse_scale=np.empty(BLOCK),
        inverse_spread=np.empty(BLOCK),
    )
    Z = np.empty((term_count, BLOCK))
    move_scores = np.empty((len(moves), BLOCK))
    slope_gradient = np.zeros((len(moves), term_count))
    information = np.zeros((len(moves), len(moves)))
    log_density = 0.0
    for start in range(0, len(errors), BLOCK):
        size = min(BLOCK, len(errors) - start)
        weights = noise.weights[start:]
        for j in range(term_count):
            copy_to(Z[j][:size], noise.Z[j][start:])
        for line in range(LINES):
            project(Z, slopes[line], block.values[line][:size])
        _standardise(noise, errors, rows, start, size, block)
        _fill_densities_and_scores(noise, noise.to_shape[start:], size, block)
        _pick_components(rows, start, size, block)

        scratch = block.e[:size]
        multiply(scratch, block.densities[NORMALS], block.inverse_spread)
        log_density += _sum_of_logs(scratch, weights)
        for move in range(len(moves)):
            project(block.scores, moves[move], move_scores[move][:size])
            multiply(scratch, weights, move_scores[move])
            for j in range(term_count):
                slope_gradient[move, j] += dot(scratch, Z[j])
            for other in range(move + 1):
                information[move, other] += dot(scratch, move_scores[other])

    gradient = np.empty((term_count, len(moves)))
    roots = np.empty((term_count, len(moves), len(moves)))
    for j in range(term_count):
        root = roots[j]  # It holds the precision, until that is factorised.
        for move in range(len(moves)):
            gradient[j, move] = dot(noise.axes[min(move, SPREAD), j], slope_gradient[move])
            copy_to(root[move], information[move])
        for line in range(LINES):
            log_density -= noise.prior[line, j] * lines[line, j] ** 2 / 2
            for move in range(len(moves)):
                pull = noise.prior[line, j] * moves[move, line]
                gradient[j, move] -= pull * lines[line, j]
                for other in range(move + 1):
                    root[move, other] += pull * moves[other, line]
        factorise(root, 0.0)
        solve_lower(root, gradient[j])
    return Point(log_density, roots, gradient)


@lean
def _standardise(
    noise: Noise, errors: Array, rows: Array, start: int, size: int, block: RowBlock
) -> None:
    """Shift the errors of the `size` rows from `start` on, and divide them by their s w(x)."""
    errors = errors[start:]
    of_groups = noise.of_groups[start:]
    shifted = rows[SHIFT][start:]
    spread = rows[SPREAD][start:]
    for i in range(size):
        width, row_scale = bent(1 + block.values[SPREAD, i], BEND)
        spread[i] = of_groups[i] * width
        block.inverse_scale[i] = 1 / row_scale
    for i in range(size):
        shifted[i] = errors[i] - block.values[SHIFT, i]
        block.inverse_spread[i] = 1 / spread[i]
    multiply(block.e[:size], shifted, block.inverse_spread)


@lean
def _fill_densities_and_scores(noise: Noise, to_shape: Array, size: int, block: RowBlock) -> None:
    """Fill in the densities and the scores of the block's first `size` rows.

    Each score is first summed over the components as a derivative of the total density.
    """
    values, scores, densities, e, inverse_scale, inverse_spread = block
    total = densities[NORMALS]
    e_score = scores[SHIFT]  # This is minus the derivative in e.
    inverse_unit = 1 / noise.sds[CAUCHY]
    peak = noise.shares[CAUCHY] * inverse_unit * math.sqrt(2 / math.pi)
    for i in range(size):
        z = e[i] * inverse_unit
        cauchy = 1 / (1 + z * z)
        total[i] = peak * cauchy
        e_score[i] = 2 * peak * cauchy * cauchy * z * inverse_unit

    for k in range(NORMALS):
        share = noise.shares[k]
        mean = noise.means[k]
        inverse_sd = 1 / noise.sds[k]
        density = densities[k]
        tilt = values[FIRST_TILT + k]
        narrowing = values[FIRST_STRETCH + k]
        tilt_score = scores[FIRST_TILT + k]
        stretch_score = scores[FIRST_STRETCH + k]
        multiply(tilt[:size], tilt, to_shape)
        for i in range(size):
            narrowing[i], stretch_score[i] = stretched(narrowing[i] * to_shape[i])
        for i in range(size):
            row_inverse_sd = narrowing[i] * inverse_sd
            z = (e[i] - mean - tilt[i]) * row_inverse_sd
            density[i] = share * row_inverse_sd * _bell(z)
            tilt_score[i] = density[i] * z * row_inverse_sd
            stretch_score[i] *= density[i] * (z * z - 1)
        add_to(total[:size], 1.0, density)
        add_to(e_score[:size], 1.0, tilt_score)

    to_score = values[SHIFT]  # The shift's values have served, so their array is reused.
    spread_score = scores[SPREAD]
    for i in range(size):
        to_score[i] = 1 / total[i]
        e_score[i] *= to_score[i]
    for i in range(size):
        spread_score[i] = (e_score[i] * e[i] - 1) * inverse_scale[i]
    multiply(e_score[:size], e_score, inverse_spread)
    multiply(to_score[:size], to_score, to_shape)
    for line in range(FIRST_TILT, LINES):
        multiply(scores[line][:size], scores[line], to_score)


@lean
def _pick_components(rows: Array, start: int, size: int, block: RowBlock) -> None:
    """Replace the uniform number of each row by the component that it picks, and note its shape."""
    component = rows[COMPONENT][start:]
    tilt = rows[TILT][start:]
    narrowing = rows[NARROWING][start:]
    densities = block.densities
    values = block.values
    for i in range(size):
        u = component[i] * densities[NORMALS, i]
        second = densities[0, i] + densities[1, i]
        component[i] = 1.0 * (u > densities[0, i]) + (u > second) + (u > second + densities[2, i])
    for i in range(size):
        tilt[i] = 0
        narrowing[i] = component[i] == CAUCHY
    for k in range(NORMALS):
        for i in range(size):
            tilt[i] += (component[i] == k) * values[FIRST_TILT + k, i]
            narrowing[i] += (component[i] == k) * values[FIRST_STRETCH + k, i]


@lean
def _sum_of_logs(values: Array, weights: Array) -> float:
    """The sum of `weights * log(values)`.

    A logarithm is slow, so a run of values with equal weights is multiplied up and shares one.
    """
    total = 0.0
    product = 1.0
    weight = weights[0]
    for i in range(len(values)):
        if weights[i] != weight or not 1e-100 < product < 1e100:
            total = total + weight * math.log(product)
            product = 1.0
            weight = weights[i]
        product *= values[i]
    return total + weight * math.log(product)


@lean
def _bell(z: float) -> float:
    """Nearly `exp(-z^2 / 2)`, as the 256th power of a short series that can be vectorised."""
    y = min(z * z, 400.0) / -512
    value = 1 + y * (1 + y * (1 / 2 + y * (1 / 6 + y / 24)))
    for _ in range(8):
        value *= value
    return value
