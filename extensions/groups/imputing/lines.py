"""A Metropolis step for how the imputing model's errors depend on the covariates.

A row's error is `s w(x) e`, where the spread s is its groups' multiplier of the error, and e comes
from a mixture of three normals and a Cauchy. Three linear functions of the p covariates, called
*lines*, act on it. The *shift* moves the whole error, the *spread* line gives the width w(x), and
the *tilt* moves the mixture's widest normal, which changes the skew.

The three lines can nearly stand in for one another, and given each row's component of the mixture
they could hardly move. So they are drawn together, with the components summed out. A proposal is a
share of Newton's step toward the mode, plus normal noise.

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
    SHIFT,
    SPREAD,
    TILT,
    WIDE,
    Noise,
)

SPREAD_SD = 0.5  # The prior SD of each slope of the width w(x), on standardised covariates.
TARGET_ACCEPTANCE = 0.6  # Tuning adjusts the length of the steps to accept this share of them.


class Point(NamedTuple):
    """The posterior at one value of the three lines, and its local normal approximation.

    Each line is measured along its p axes in `Noise.axes`. The approximation treats those axes as
    independent, and gives them all the same precision (3, 3) across the three lines.
    """

    log_density: float
    root: Array  # (3, 3): the lower Cholesky root of that precision
    gradient: Array  # (p, 3): in coordinates where that precision is the identity
    rows: Array  # (3, n): each row's shifted error, its spread s w(x), and its tilt
    cumulative: Array  # (3, n): the probability that an error is from each normal or an earlier one


@jit
def draw_lines(noise: Noise, errors: Array, tuning: bool, rng: np.random.Generator) -> Array:
    """Take one Metropolis step for the lines, which changes `noise` and `errors` (n,) in place.

    Returns the probability (3, n) that each error is now from each normal or an earlier one.
    """
    current = _point(noise, noise.lines, errors, noise.workspace[0])
    step = noise.step[0]
    variance = step * (2 - step)
    move = np.empty(current.gradient.shape)
    lines = noise.lines.copy()
    squared_noise = 0.0
    for k in range(len(move)):
        for line in range(3):
            normal = rng.standard_normal()
            move[k, line] = step * current.gradient[k, line] + math.sqrt(variance) * normal
            squared_noise += normal**2
        solve_upper(current.root, move[k])
        for line in range(3):
            add_to(lines[line], move[k, line], noise.axes[line, k])

    # The Hastings ratio needs the noise with which the reverse move would be proposed.
    proposed = _point(noise, lines, errors, noise.workspace[1])
    squared_reverse_noise = 0.0
    for k in range(len(move)):
        for line in range(3):
            reverse_noise = step * proposed.gradient[k, line]
            for later in range(line, 3):
                reverse_noise += move[k, later] * proposed.root[later, line]
            squared_reverse_noise += reverse_noise**2 / variance
    gain = proposed.log_density - current.log_density
    log_ratio = gain + (squared_noise - squared_reverse_noise) / 2
    for line in range(3):
        log_ratio += len(move) * math.log(proposed.root[line, line] / current.root[line, line])

    if tuning:  # Far from the mode the reverse move is improbable, so any gain is accepted.
        log_ratio = max(log_ratio, gain)
        acceptance = math.exp(min(log_ratio, 0))
        noise.step[0] = min(step * math.exp((acceptance - TARGET_ACCEPTANCE) / 4), 1)
    if not math.log(rng.random()) < log_ratio:
        return current.cumulative
    # The shift's slopes are not stored, since the errors have taken them up.
    copy_to(noise.lines[SPREAD], lines[SPREAD])
    copy_to(noise.lines[TILT], lines[TILT])
    copy_to(errors, proposed.rows[SHIFT])
    copy_to(noise.spread, proposed.rows[SPREAD])
    copy_to(noise.tilt, proposed.rows[TILT])
    return proposed.cumulative


@jit
def _point(noise: Noise, lines: Array, errors: Array, workspace: Array) -> Point:
    """Evaluate the posterior at these `lines` (3, p), using a `workspace` (11, n) for the rows.

    The precision is the weighted sum of the outer products of the rows' scores, plus the prior's.
    """
    rows = workspace[:3]
    scores = workspace[3:6]
    cumulative = workspace[6:9]
    weighted = workspace[9]
    for line in range(3):
        project(noise.Z, lines[line], rows[line])
    log_density = _log_likelihood(noise, errors, rows, scores, cumulative, workspace[10])

    # These are the prior precisions of each line's slopes. The shift's prior is all but flat.
    tilt_precision = max(len(noise.Z), 1) / (noise.tilt_sd[0] * noise.sds[CAUCHY]) ** 2
    prior = 1e-5 / noise.sds[CAUCHY] ** 2, 1 / SPREAD_SD**2, tilt_precision
    term_count = len(noise.Z)
    slope_gradient = np.empty(term_count)
    gradient = np.empty((term_count, 3))
    root = np.empty((3, 3))  # It holds the precision, until that is factorised.
    for line in range(3):
        multiply(weighted, noise.weights, scores[line])
        for k in range(term_count):
            slope_gradient[k] = dot(weighted, noise.Z[k]) - prior[line] * lines[line, k]
        for k in range(term_count):
            gradient[k, line] = dot(noise.axes[line, k], slope_gradient)
        for other in range(line + 1):
            root[line, other] = dot(weighted, scores[other]) + prior[line] * (line == other)
        log_density -= prior[line] * dot(lines[line], lines[line]) / 2
    factorise(root, 0.0)
    for k in range(term_count):
        solve_lower(root, gradient[k])
    return Point(log_density, root, gradient, rows, cumulative)


@lean
def _log_likelihood(
    noise: Noise, errors: Array, rows: Array, scores: Array, cumulative: Array, density: Array
) -> float:
    """The weighted log likelihood of the errors, up to a constant, with the components summed out.

    `rows` (3, n) comes in with the value of each line at each row, and leaves with each row's
    shifted error, spread and tilt. `scores` (3, n) is filled with the derivative of each row's log
    likelihood in each line, and `cumulative` (3, n) with the components' cumulative probabilities.
    """
    shares = noise.shares
    means = noise.means
    sds = noise.sds
    balance = noise.balance[0]
    # The suffixes 0 to 2 stand for the normals, and 3 for the Cauchy.
    inverse_sd_0 = 1 / sds[0]
    inverse_sd_1 = 1 / sds[1]
    inverse_sd_2 = 1 / sds[WIDE]
    inverse_sd_3 = 1 / sds[CAUCHY]
    peak_0 = shares[0] * inverse_sd_0
    peak_1 = shares[1] * inverse_sd_1
    peak_2 = shares[WIDE] * inverse_sd_2
    peak_3 = shares[CAUCHY] * inverse_sd_3 * math.sqrt(2 / math.pi)
    mean_1 = means[1]
    mean_2 = means[WIDE]
    # The width is a hyperbola, which follows its line where that is well above zero.
    for i in range(len(errors)):
        line = 1 + rows[SPREAD, i]
        root = math.sqrt(line * line + 4 * BEND**2)
        rows[SHIFT, i] = errors[i] - rows[SHIFT, i]
        rows[SPREAD, i] = noise.of_groups[i] * (line + root) / 2
        scores[SPREAD, i] = 1 / root
    for i in range(len(errors)):
        inverse_spread = 1 / rows[SPREAD, i]
        e = rows[SHIFT, i] * inverse_spread + balance * rows[TILT, i]
        z_0 = e * inverse_sd_0
        z_1 = (e - mean_1) * inverse_sd_1
        z_3 = e * inverse_sd_3
        z_2 = (e - mean_2 - rows[TILT, i]) * inverse_sd_2
        cauchy = 1 / (1 + z_3 * z_3)
        f_0 = peak_0 * _bell(z_0)
        f_1 = peak_1 * _bell(z_1)
        f_2 = peak_2 * _bell(z_2)
        total = f_0 + f_1 + f_2 + peak_3 * cauchy
        inverse_total = 1 / total

        # The score is minus the derivative of the log density in e.
        wide_score = f_2 * z_2 * inverse_sd_2 * inverse_total
        other_slopes = (
            f_0 * z_0 * inverse_sd_0
            + f_1 * z_1 * inverse_sd_1
            + 2 * peak_3 * cauchy * cauchy * z_3 * inverse_sd_3
        )
        score = other_slopes * inverse_total + wide_score
        scores[SHIFT, i] = score * inverse_spread
        scores[TILT, i] = wide_score - balance * score
        scores[SPREAD, i] *= score * rows[SHIFT, i] * inverse_spread - 1

        cumulative[0, i] = f_0 * inverse_total
        cumulative[1, i] = (f_0 + f_1) * inverse_total
        cumulative[2, i] = (f_0 + f_1 + f_2) * inverse_total
        density[i] = total * inverse_spread * sds[CAUCHY]
    return _sum_of_logs(density, noise.weights)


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
