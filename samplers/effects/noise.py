"""The distribution of the errors: a spread that follows the terms, times a mixture.

An error is `s(x) e`. The spread s is linear in the terms, as linear quantiles imply, and bends away
from zero. The mixture has three normals for the shape, and a Cauchy for heavy tails and wild rows.
The first normal and the Cauchy are centred at zero. The mean of the last normal, which is the wide
one, tilts with the terms, so that the skew can change with them too.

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

# The priors, in units of a typical error. They deter gaps and narrow parts, which stall a chain.
PRIOR_COUNTS = 2.0, 2.0, 2.0, 0.2
PRIOR_ROWS, PRIOR_VARIANCES = 8.0, (0.4, 0.5, 1.5)
MEAN_SD = 0.6


class Noise(NamedTuple):
    """One chain's state, which changes in place."""

    Z: Array  # (p, n): centred terms of unit variance, without a constant
    weights: Array  # (n,)
    anchor: Array  # (parts, 3): imagined rows that hold the mixture in place, as `sums` has them
    shares: Array  # (parts,)
    means: Array  # (parts,)
    sds: Array  # (parts,): the Cauchy's is the size of a typical error, which is the unit
    lines: Array  # (3, p): the shift's is zero between sweeps, as b has taken it up
    spread: Array  # (n,)
    tilt: Array  # (n,)
    axes: Array  # (p, p): symmetric. The lines move along its columns.
    step: Array  # (1,): the share of Newton's step in such a move
    room: Array  # (2, 11, n): for such a move's working, which is slow to allocate afresh

    @classmethod
    def start(cls, Z: Array, weights: Array, errors: Array) -> Noise:
        unit, (terms, rows) = spread(errors) / NORMAL_MAD, Z.shape
        mixture = np.full(PARTS, 1 / PARTS), np.zeros(PARTS), np.array([0.7, 1, 1.4, 1]) * unit
        lines = np.zeros((3, terms)), np.ones(rows), np.zeros(rows)
        moves = np.eye(terms), np.ones(1), np.empty((2, 11, rows))
        return cls(Z, weights, np.zeros((PARTS, 3)), *mixture, *lines, *moves)

    @property
    def moments(self) -> Array:
        """What a row adds to each part's sums of 1, e and e^2, on average. Shape (parts, 3)."""
        each = np.column_stack([np.ones(PARTS), self.means, self.means**2 + self.sds**2])
        return each * self.shares[:, None]

    @property
    def unit(self) -> float:
        return float(self.sds[CAUCHY])

    def tune(self, errors: Array) -> None:
        self.sds[CAUCHY] = spread(errors / self.spread) / NORMAL_MAD
        information = self.weights / self.spread**2
        self.axes[:] = matrix_power(weighted_gram(self.Z, information / information.sum()), -0.5)


@jit
def draw_mixture(
    noise: Noise, errors: Array, below: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Draw each error's part, and then the parts. Returns each error's mean and precision.

    `below` (parts, n) has the chance of each part and those before it.
    """
    weights, spreads, tilts, unit = noise.weights, noise.spread, noise.tilt, noise.sds[CAUCHY]
    parts, precision = np.empty(len(errors), np.uint8), np.ones(len(errors))
    sums = noise.anchor.copy()
    for i in range(len(errors)):
        level = rng.random()
        part = (level > below[0, i]) + (level > below[1, i]) + (level > below[2, i])
        e = errors[i] / spreads[i] - tilts[i] * (part == WIDE)
        if part == CAUCHY:  # It is a normal whose precision is drawn.
            precision[i] = 2 * rng.standard_exponential() / (1 + (e / unit) ** 2)
        parts[i] = part
        sums[part, 0] += weights[i]
        sums[part, 1] += weights[i] * e
        sums[part, 2] += weights[i] * e * e
    _draw_parts(noise, sums, rng)

    means, sds, mean = noise.means, noise.sds, np.empty(len(errors))
    for i in range(len(errors)):
        mean[i] = (means[parts[i]] + tilts[i] * (parts[i] == WIDE)) * spreads[i]
        precision[i] /= (sds[parts[i]] * spreads[i]) ** 2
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
    """Fill `result` with new errors."""
    shares, means, sds, spreads, tilts = (
        noise.shares,
        noise.means,
        noise.sds,
        noise.spread,
        noise.tilt,
    )
    for i in range(len(result)):
        level = rng.random()
        part = (level > shares[0]) + (level > shares[0] + shares[1]) + (level > 1 - shares[CAUCHY])
        e = means[part] + tilts[i] * (part == WIDE) + sds[part] * rng.standard_normal()
        result[i] = spreads[i] * (e / rng.standard_normal() if part == CAUCHY else e)
