"""The distribution of the errors: a spread that follows the terms, times a mixture.

An error is `s(x) e`. The spread s is linear in the terms, as linear quantiles imply, and bends away
from zero. The mixture has three normals for the shape, and a Cauchy for heavy tails and wild rows.
Each normal's mean tilts with the terms, so that the shape can change with them too.
Given its part of the mixture each error is normal, which makes the rest of a sweep a linear model.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.classical.basis import weighted_gram
from pymc_quantile.engine.compiled import add_to, copy_to, dot, jit, product, project
from pymc_quantile.engine.loss import spread

NORMALS = 3  # The Cauchy is the part after them.
NORMAL_MAD = 0.6745
PRIOR_COUNT, CAUCHY_COUNT = 2.0, 0.2  # Of rows in each part.
# Of each normal's variance, in squared units. It deters narrow parts, which would stall the chain.
PRIOR_ROWS, PRIOR_VARIANCE = 8.0, 0.5
MEAN_SD = 0.6  # Of each normal's mean, in units. It deters gaps between parts, likewise.
TILT_SD = 0.4  # Of how far a mean tilts at a typical row, by all terms together, in units.
SLOPE_SD = 0.5  # Of the prior of the spread's slopes.
BEND = 0.1  # The spread where its line reaches zero, if the typical spread is one.
ACCEPTANCE = 0.6


class Noise(NamedTuple):
    """One chain's state, which changes in place."""

    Z: Array  # (p, n): centred terms of unit variance, without a constant
    weights: Array  # (n,)
    shares: Array  # (parts,)
    means: Array  # (parts,)
    sds: Array  # (parts,): the Cauchy's is the size of a typical error, and the priors' unit
    tilts: Array  # (normals, p): the slopes of the means
    centres: Array  # (normals, n): each row's means
    slopes: Array  # (p,): of the spread
    spread: Array  # (n,)
    root: Array  # (p, p): of the covariance of proposals for the slopes
    step: Array  # (1,): their share of Newton's step

    @classmethod
    def start(cls, Z: Array, weights: Array, errors: Array) -> Noise:
        unit, parts = spread(errors) / NORMAL_MAD, NORMALS + 1
        means = np.append(np.linspace(-0.5, 0.5, NORMALS), 0) * unit
        mixture = np.full(parts, 1 / parts), means, np.full(parts, unit)
        slopes = np.zeros(len(Z)), np.ones(len(errors)), np.eye(len(Z)), np.ones(1)
        tilts = np.zeros((NORMALS, len(Z))), np.repeat(means[:NORMALS, None], len(errors), axis=1)
        return cls(Z, weights, *mixture, *tilts, *slopes)

    @property
    def unit(self) -> float:
        return float(self.sds[NORMALS])

    def tune(self, errors: Array) -> None:
        self.sds[NORMALS] = spread(errors / self.spread) / NORMAL_MAD
        steepness = self.spread / (self.spread**2 + BEND**2)
        information = self.weights * steepness**2 * (2 + self.shares @ (self.means / self.sds) ** 2)
        curvature = weighted_gram(self.Z, information) + np.eye(len(self.Z)) / SLOPE_SD**2
        self.root[:] = np.linalg.cholesky(np.linalg.inv(curvature))


@jit
def update_noise(
    noise: Noise, errors: Array, tuning: bool, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Draw the state given the errors. Returns each one's mean and precision in its part."""
    scaled = errors / noise.spread
    parts, precision = _draw_parts(noise, scaled, rng)
    _draw_mixture(noise, scaled, parts, rng)
    mean, inverse_variances = np.zeros(len(errors)), 1 / (noise.sds * noise.sds)
    for i in range(len(errors)):
        mean[i] = noise.centres[parts[i], i] if parts[i] < NORMALS else 0.0
        precision[i] *= inverse_variances[parts[i]]
    _draw_slopes(noise, errors, mean, precision, tuning, rng)
    for i in range(len(errors)):
        mean[i] *= noise.spread[i]
        precision[i] /= noise.spread[i] ** 2
    return mean, precision


@jit
def simulate(noise: Noise, result: Array, rng: np.random.Generator) -> None:
    """Fill `result` with new errors."""
    below = np.cumsum(noise.shares)
    for i in range(len(result)):
        level, part = rng.random(), 0
        for k in range(NORMALS):
            part += level > below[k]
        e = noise.sds[part] * rng.standard_normal()
        e = e + noise.centres[part, i] if part < NORMALS else e / rng.standard_normal()
        result[i] = e * noise.spread[i]


@jit
def _draw_parts(noise: Noise, e: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Each scaled error's part, and the factor on its precision that makes the Cauchy a normal."""
    parts, latent, below = np.empty(len(e), np.uint8), np.ones(len(e)), np.empty(NORMALS)
    centres, inverse = noise.centres, 1 / noise.sds
    heights = noise.shares * inverse
    for i in range(len(e)):
        total = 0.0
        for k in range(NORMALS):
            total += heights[k] * math.exp(
                -min(((e[i] - centres[k, i]) * inverse[k]) ** 2 / 2, 100)
            )
            below[k] = total
        distance = 1 + (e[i] * inverse[NORMALS]) ** 2
        cauchy = heights[NORMALS] * math.sqrt(2 / math.pi) / distance
        level, part = rng.random() * (total + cauchy), 0
        for k in range(NORMALS):
            part += level > below[k]
        if part == NORMALS:
            latent[i] = 2 * rng.standard_exponential() / distance
        parts[i] = part
    return parts, latent


@jit
def _draw_mixture(noise: Noise, e: Array, parts: Array, rng: np.random.Generator) -> None:
    """Each normal is a regression on its own rows, drawn one coefficient at a time."""
    Z, shares, sds, unit = noise.Z, noise.shares, noise.sds, noise.sds[NORMALS]
    own, left, ones = np.empty(len(e)), np.empty(len(e)), np.ones(len(e))
    rest, tilt_sd = noise.weights.sum(), TILT_SD * unit / math.sqrt(max(len(Z), 1))
    for k in range(NORMALS):
        for i in range(len(e)):
            own[i] = noise.weights[i] * (parts[i] == k)
            left[i] = (e[i] - noise.centres[k, i]) * (parts[i] == k)
        noise.means[k] = _coefficient(noise.means[k], ones, own, left, sds[k], MEAN_SD * unit, rng)
        for j in range(len(Z)):
            noise.tilts[k, j] = _coefficient(
                noise.tilts[k, j], Z[j], own, left, sds[k], tilt_sd, rng
            )
        project(Z, noise.tilts[k], noise.centres[k])
        add_to(noise.centres[k], noise.means[k], ones)

        count, scatter = own.sum(), PRIOR_ROWS * PRIOR_VARIANCE * unit**2
        for i in range(len(e)):
            scatter += own[i] * left[i] ** 2
        sds[k] = math.sqrt(scatter / (2 * rng.standard_gamma((PRIOR_ROWS + count) / 2)))
        shares[k], rest = rng.standard_gamma(PRIOR_COUNT + count), rest - count
    shares[NORMALS] = rng.standard_gamma(CAUCHY_COUNT + max(rest, 0))
    shares /= shares.sum()


@jit
def _coefficient(
    value: float,
    term: Array,
    weights: Array,
    left: Array,
    sd: float,
    prior_sd: float,
    rng: np.random.Generator,
) -> float:
    """A new value given the other coefficients. The residuals that are `left` follow it."""
    squares, products = 0.0, 0.0
    for i in range(len(left)):
        squares += weights[i] * term[i] ** 2
        products += weights[i] * term[i] * left[i]
    variance = 1 / (squares / sd**2 + 1 / prior_sd**2)
    new = (
        variance * (products + squares * value) / sd**2
        + math.sqrt(variance) * rng.standard_normal()
    )
    add_to(left, value - new, term)
    return new


@jit
def _draw_slopes(
    noise: Noise,
    errors: Array,
    mean: Array,
    precision: Array,
    tuning: bool,
    rng: np.random.Generator,
) -> None:
    """A Metropolis step that proposes some of Newton's step, plus noise."""
    step = noise.step[0]
    before, move, _ = _assess(noise, noise.slopes, errors, mean, precision)
    size, log_ratio = math.sqrt(step * (2 - step)), 0.0
    for k in range(len(move)):
        luck = rng.standard_normal()
        move[k], log_ratio = step * move[k] + size * luck, log_ratio + luck**2 / 2
    proposed = product(noise.root, move)
    add_to(proposed, 1.0, noise.slopes)
    after, backward, spreads = _assess(noise, proposed, errors, mean, precision)
    add_to(move, step, backward)
    log_ratio += after - before - dot(move, move) / (2 * size**2)

    if tuning:  # Far from the mode the way back is improbable, so any gain is taken.
        log_ratio = max(log_ratio, after - before)
        noise.step[0] = min(step * math.exp((math.exp(min(log_ratio, 0)) - ACCEPTANCE) / 2), 1)
    if -rng.standard_exponential() < log_ratio:
        copy_to(noise.slopes, proposed)
        copy_to(noise.spread, spreads)


@jit
def _assess(
    noise: Noise, slopes: Array, errors: Array, mean: Array, precision: Array
) -> tuple[float, Array, Array]:
    """The slopes' log posterior, its gradient in the proposals' coordinates, and the spreads."""
    weights, spreads, pull = noise.weights, np.empty(len(errors)), np.empty(len(errors))
    project(noise.Z, slopes, spreads)
    value = -dot(slopes, slopes) / (2 * SLOPE_SD**2)
    for i in range(len(errors)):
        line = 1 + spreads[i]
        root = math.sqrt(line**2 + 4 * BEND**2)
        spreads[i] = (line + root) / 2
        e = errors[i] / spreads[i]
        value -= weights[i] * precision[i] * (e - mean[i]) ** 2 / 2
        pull[i] = weights[i] * (precision[i] * (e - mean[i]) * e - 1) / root
    for i in range(len(errors)):
        value -= weights[i] * math.log(spreads[i])
    gradient, turned = product(noise.Z, pull), np.empty(len(slopes))
    add_to(gradient, -1 / SLOPE_SD**2, slopes)
    project(noise.root, gradient, turned)
    return value, turned, spreads
