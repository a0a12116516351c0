"""The distribution of the errors: a spread that follows the groups and the terms, times a mixture.

An error is `s w(x) e`, where s is its groups' spread. w is linear in the terms, as linear quantiles
imply, and bends away from zero. The mixture has three normals for the shape, and a Cauchy for heavy
tails and wild rows. The first normal and the Cauchy are centred at zero. The last normal, which is
the wide one, tilts with the terms and the rest lean back, so that the skew can change with them.

Given its part of the mixture each error is normal, which makes the rest of a sweep a linear model.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.classical.basis import weighted_gram
from pymc_quantile.engine.compiled import jit
from pymc_quantile.engine.gaussian import matrix_power
from pymc_quantile.engine.loss import spread

WIDE, CAUCHY, PARTS = 2, 3, 4
SHIFT, SPREAD, TILT = range(3)  # The lines: what each term does to the errors.
NORMAL_MAD = 0.6745
BEND = 0.1  # w where its line reaches zero, if the typical w is one.

# The priors, in units of a typical error. They deter gaps and narrow parts, which stall a chain.
PRIOR_COUNTS = 2.0, 2.0, 2.0, 0.2
PRIOR_ROWS, PRIOR_VARIANCES = 8.0, (0.4, 0.5, 1.5)
MEAN_SD = 0.6
UNTILTED, TILT_SD = 1e-3, 0.3


class Noise(NamedTuple):
    """One chain's state, which changes in place."""

    Z: Array  # (p, n): centred terms of unit variance, without a constant
    weights: Array  # (n,)
    anchor: Array  # (parts, 3): imagined rows that hold the mixture in place, as `sums` has them
    shares: Array  # (parts,)
    means: Array  # (parts,)
    sds: Array  # (parts,): the Cauchy's is the size of a typical error, which is the unit
    lines: Array  # (3, p): the shift's is zero between sweeps, as b has taken it up
    spread: Array  # (n,): s w(x)
    of_groups: Array  # (n,): s
    tilt: Array  # (n,)
    tilt_sd: Array  # (1,): the prior's, for how far all terms together tilt a typical row, in units
    balance: Array  # (1,): about the wide part's share. All parts move back by so much of the tilt.
    axes: Array  # (3, p, p): each is symmetric, and a line moves along its columns.
    step: Array  # (1,): the share of Newton's step in such a move
    room: Array  # (2, 11, n): for such a move's working, which is slow to allocate afresh

    @classmethod
    def start(cls, Z: Array, weights: Array, errors: Array) -> Noise:
        unit, (terms, rows) = spread(errors) / NORMAL_MAD, Z.shape
        mixture = np.full(PARTS, 1 / PARTS), np.zeros(PARTS), np.array([0.7, 1, 1.4, 1]) * unit
        lines = (
            np.zeros((3, terms)),
            np.ones(rows),
            np.ones(rows),
            np.zeros(rows),
            np.full(1, UNTILTED),
            np.zeros(1),
        )
        moves = np.tile(np.eye(terms), (3, 1, 1)), np.ones(1), np.empty((2, 11, rows))
        return cls(Z, weights, np.zeros((PARTS, 3)), *mixture, *lines, *moves)

    @property
    def moments(self) -> Array:
        """What a row adds to each part's sums of 1, e and e^2, on average. Shape (parts, 3)."""
        each = np.column_stack([np.ones(PARTS), self.means, self.means**2 + self.sds**2])
        return each * self.shares[:, None]

    @property
    def unit(self) -> float:
        return float(self.sds[CAUCHY])

    def start_tilting(self) -> None:
        """Let the outermost normal tilt. A central one would become a second regression."""
        distance = (self.means - self.shares @ self.means) ** 2 + self.sds**2
        if distance[1] > distance[WIDE]:
            for values in (self.shares, self.means, self.sds, self.anchor):
                values[[1, WIDE]] = values[[WIDE, 1]]
        self.tilt_sd[0], self.balance[0] = TILT_SD, self.shares[WIDE]

    def tune(self, errors: Array) -> None:
        self.sds[CAUCHY] = spread(errors / self.spread) / NORMAL_MAD
        w = self.spread / self.of_groups
        for axes, size in zip(
            self.axes, (self.spread, w + BEND**2 / w, np.ones(len(w))), strict=True
        ):
            information = self.weights / size**2
            axes[:] = matrix_power(weighted_gram(self.Z, information / information.sum()), -0.5)


@jit
def draw_mixture(
    noise: Noise, errors: Array, below: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Draw each error's part, and then the parts. Returns each error's mean and precision.

    `below` (parts, n) has the chance of each part and those before it.
    """
    weights, spreads, tilts, unit = noise.weights, noise.spread, noise.tilt, noise.sds[CAUCHY]
    count, balance, sums = len(errors), noise.balance[0], noise.anchor.copy()
    parts, e, mean, precision = noise.room[0, 0], noise.room[0, 1], np.empty(count), np.ones(count)
    for i in range(count):
        parts[i] = rng.random()
    for i in range(count):  # Without branches, so that it works on vectors.
        level = parts[i]
        parts[i] = 1.0 * (level > below[0, i]) + (level > below[1, i]) + (level > below[2, i])
        e[i] = errors[i] / spreads[i] - tilts[i] * ((parts[i] == WIDE) - balance)
    for part in range(PARTS):
        size, total, squares = 0.0, 0.0, 0.0
        for i in range(count):
            weight = weights[i] * (parts[i] == part)
            size, total = size + weight, total + weight * e[i]
            squares = squares + weight * e[i] ** 2
        sums[part, 0] += size
        sums[part, 1] += total
        sums[part, 2] += squares
    for i in range(count):
        if parts[i] == CAUCHY:  # It is a normal whose precision is drawn.
            precision[i] = 2 * rng.standard_exponential() / (1 + (e[i] / unit) ** 2)
    _draw_parts(noise, sums, rng)

    (_, mean_1, mean_2, _), (sd_0, sd_1, sd_2, _) = noise.means, noise.sds
    for i in range(count):
        second, wide = parts[i] == 1, parts[i] == WIDE
        sd = sd_0 * (parts[i] == 0) + sd_1 * second + sd_2 * wide + unit * (parts[i] == CAUCHY)
        mean[i] = (mean_1 * second + mean_2 * wide + tilts[i] * (wide - balance)) * spreads[i]
        precision[i] /= (sd * spreads[i]) ** 2
    return mean, precision


@jit
def _draw_parts(noise: Noise, sums: Array, rng: np.random.Generator) -> None:
    """From the weighted sums of 1, e and e^2 in each part."""
    shares, means, sds, unit = noise.shares, noise.means, noise.sds, noise.sds[CAUCHY]
    whole = 0.0
    for k in range(PARTS):
        shares[k] = rng.standard_gamma(PRIOR_COUNTS[k] + sums[k, 0])
        whole += shares[k]
    for k in range(PARTS):
        shares[k] /= whole
    for k in range(CAUCHY):
        count, total, squares = sums[k, 0], sums[k, 1], sums[k, 2]
        if k:
            variance = 1 / (count / sds[k] ** 2 + 1 / (MEAN_SD * unit) ** 2)
            means[k] = variance * total / sds[k] ** 2 + math.sqrt(variance) * rng.standard_normal()
        scatter = squares - 2 * means[k] * total + count * means[k] ** 2
        scatter += PRIOR_ROWS * PRIOR_VARIANCES[k] * unit**2
        sds[k] = math.sqrt(scatter / (2 * rng.standard_gamma((PRIOR_ROWS + count) / 2)))


@jit
def simulate(noise: Noise, result: Array, rng: np.random.Generator) -> None:
    """Fill `result` with new draws of e."""
    shares, means, sds, tilts = noise.shares, noise.means, noise.sds, noise.tilt
    for i in range(len(result)):
        level = rng.random()
        part = (level > shares[0]) + (level > shares[0] + shares[1]) + (level > 1 - shares[CAUCHY])
        e = means[part] + sds[part] * rng.standard_normal()
        e = e / rng.standard_normal() if part == CAUCHY else e
        result[i] = e + tilts[i] * ((part == WIDE) - noise.balance[0])


@jit
def quantile(noise: Noise, tau: float, tilt: float) -> float:
    """Of the mixture, by Newton's method within a bracket."""
    shares, means, sds, unit = noise.shares, noise.means, noise.sds, noise.sds[CAUCHY]
    low, high, e = -np.inf, np.inf, unit * math.log(tau / (1 - tau)) / 2
    for _ in range(100):
        below = shares[CAUCHY] * (0.5 + math.atan(e / unit) / math.pi)
        density = shares[CAUCHY] * unit / (math.pi * (unit**2 + e**2))
        for k in range(CAUCHY):
            z = (e - means[k] - tilt * (k == WIDE)) / sds[k]
            below += shares[k] * math.erfc(-z / math.sqrt(2)) / 2
            density += shares[k] * math.exp(-z * z / 2) / (sds[k] * math.sqrt(2 * math.pi))
        low, high = (e, high) if below < tau else (low, e)
        step = min(max((tau - below) / density, -unit - abs(e)), unit + abs(e))
        if abs(step) < 1e-3 * unit:
            return e + step - noise.balance[0] * tilt
        e = e + step if low < e + step < high else (low + high) / 2
    return e - noise.balance[0] * tilt
