"""Slice sampling along one axis of the frame at a time, for posteriors built on the check loss.

Along a line every row's distance to its kink changes at a fixed rate. So a trial costs one number
a row, not p, and a whole sweep costs a few evaluations of the density. That keeps hundreds of
terms, and the cusps of shrinkage priors, within reach.

References
----------
Neal (2003). Slice sampling. Annals of Statistics 31.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.compiled import dot, jit
from pymc_quantile.models.contract.posterior import Factor
from pymc_quantile.samplers.chains import Chains, Walk
from pymc_quantile.samplers.plan import Draws, Plan

WIDTH = 7.0  # Of the first bracket, in SDs.
WIDE_SHARE, WIDE_WIDTH = 0.15, 40.0  # Some brackets are wide enough to reach a second mode.
REACH = 6.0  # SDs beyond a typical draw. Trials farther out go to the kernel itself.
MAX_THIN = 64


class Lines(NamedTuple):
    """Linear functions of the point, and how fast each changes along each of d directions."""

    directions: Array  # (d, d), one in each row
    past: Array  # (L, m): how far the point is past each kink
    past_rate: Array  # (d, L, m)
    forms: Array  # (f,): the whitened offset, the loss's linear part, the penalty, the region
    forms_rate: Array  # (d, f)
    reach: float


def coordinate(factor: Factor, plan: Plan, rng: np.random.Generator) -> Draws:
    """Sample a posterior whose likelihood's kernel has `kinks` and `of_change`."""
    _, density, start, _ = factor
    return Chains("coordinate", partial(_move, density), density, start, plan, rng).run(1, MAX_THIN)


def _move(
    density: Any, point: Array, scale: Array, draws: int, thin: int, rng: np.random.Generator
) -> Walk:
    lines = _lines(density, point, scale)
    return Walk(*_sweep(density, lines, point.copy(), draws, thin, rng), np.nan)


def _lines(density: Any, point: Array, scale: Array) -> Lines:
    kinks, penalty, region = density.likelihood.kinks, density.penalty, density.region
    levels, terms = kinks.centre.shape
    # Turn the axes so that the jth leaves the first j - 1 cusps of the prior where they are.
    directions = (scale @ np.linalg.qr((penalty.laplace @ scale).T, mode="complete").Q).T.copy()

    reach = np.sqrt(terms) + REACH if np.isfinite(kinks.radius) else np.inf
    count = max(np.searchsorted(key, reach) for key in kinks.key)
    normal, offset = kinks.normal[..., :count], point - kinks.centre.ravel()
    past = np.einsum("jk,jkm->jm", offset.reshape(levels, terms), normal) - kinks.gap[:, :count]
    past_rate = (directions.reshape(-1, levels, terms).swapaxes(0, 1) @ normal).swapaxes(0, 1)

    of_offset = np.vstack([block_diag(*kinks.whitener), block_diag(*kinks.gradient)])
    of_point = np.vstack([penalty.normal, penalty.laplace, region.forms])
    forms = np.append(of_offset @ offset, of_point @ point)
    forms_rate = directions @ np.vstack([of_offset, of_point]).T
    return Lines(directions, past, np.ascontiguousarray(past_rate), forms, forms_rate, reach)


@jit
def _sweep(
    density: Any, lines: Lines, point: Array, draws: int, thin: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    points, values = np.empty((draws, len(point))), np.empty(draws)
    past, forms = lines.past.reshape(-1), np.empty_like(lines.forms)
    here = _along(density, lines, point, 0, 0.0, forms)
    for i in range(draws):
        for turn in range(thin * len(point)):
            axis, floor = turn % len(point), here - rng.standard_exponential()
            width = WIDE_WIDTH if rng.random() < WIDE_SHARE else WIDTH
            low = -width * rng.random()
            high = low + width
            while True:
                t = low + (high - low) * rng.random()
                here = _along(density, lines, point, axis, t, forms)
                if here > floor or high - low < 1e-12:
                    break
                low, high = (t, high) if t < 0 else (low, t)
            _add(point, t, lines.directions[axis])
            _add(past, t, lines.past_rate[axis].reshape(-1))
            _add(lines.forms, t, lines.forms_rate[axis])
        values[i] = here
        for k in range(len(point)):
            points[i, k] = point[k]
    return points, values


@jit
def _along(density: Any, lines: Lines, point: Array, axis: int, t: float, forms: Array) -> float:
    """The log density at `point + t * directions[axis]`. `forms` is scratch space."""
    kinks, penalty, walls = density.likelihood.kinks, density.penalty, density.region.centre
    levels, terms = kinks.centre.shape
    for f in range(len(forms)):
        forms[f] = lines.forms[f] + t * lines.forms_rate[axis, f]
    for f in range(len(walls)):
        if abs(forms[len(forms) - len(walls) + f] - walls[f]) > 1:
            return -np.inf

    excess = forms[len(point) : len(point) + levels]
    for level in range(levels):
        u = forms[level * terms : (level + 1) * terms]
        if dot(u, u) > lines.reach**2:
            return density.log_density(point + t * lines.directions[axis])
        excess[level] += _hinges(
            lines.past[level], t, lines.past_rate[axis, level], kinks.jump[level]
        )
    value = density.likelihood.of_change(excess)
    if penalty.mean.size or penalty.cap.size:
        normal = len(point) + levels
        laplace = normal + penalty.mean.size
        value += penalty.of_forms(
            forms[normal:laplace], forms[laplace : laplace + penalty.cap.size]
        )
    return value


@jit
def _hinges(past: Array, t: float, rate: Array, jump: Array) -> float:
    total = 0.0
    for i in range(len(past)):
        moved = past[i] + t * rate[i]
        total += jump[i] * (moved if moved > 0 else 0.0)
    return total


@jit
def _add(values: Array, t: float, rate: Array) -> None:
    for i in range(len(values)):
        values[i] += t * rate[i]
