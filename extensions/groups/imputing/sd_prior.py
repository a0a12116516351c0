"""Gibbs steps for the SD of a factor's random effects, under a prior that the user chose.

A factor is one way to group the rows, such as by school. Here it has G groups with one effect each.
The prior may be any PyMC distribution, so compiled code reads it from a table. The table has the
log density of log(SD / scale) on an even grid, where `scale` is that of the default prior.

As under the default prior, the SD is drawn given the effects, and then again given the effects
over their SD (Yu and Meng, 2011). Neither draw has a closed form, so each is a short random walk.
"""

import math
from collections.abc import Callable

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.compiled import jit

LOG_SD_REACH = 20.0  # The grid of log(SD / scale) reaches this far on each side of zero.
SD_GRID_POINTS = 20_001
# Outside the prior's support, the table falls by this much at each point of the grid. A chain that
# starts there is then led into the support, and never leaves it.
FALL_OUTSIDE_SUPPORT = 1e6
SD_WALK_STEPS = 20


def tabulated(log_density: Callable[[Array], Array], scale: float) -> Array:
    """The table of a prior, given its `log_density` of the SD and the `scale` in the same units."""
    log_sd = np.linspace(-LOG_SD_REACH, LOG_SD_REACH, SD_GRID_POINTS)
    table = log_density(scale * np.exp(log_sd)) + log_sd
    support = np.flatnonzero(np.isfinite(table))
    if not support.size:
        raise ValueError(
            "The prior of a random effect's SD allows no positive value of the data's size. Use "
            f"a distribution such as pm.HalfNormal.dist({scale:.2g})."
        )
    positions = np.arange(SD_GRID_POINTS)
    nearest = positions.clip(support[0], support[-1])
    inside = np.nan_to_num(table[nearest], neginf=-FALL_OUTSIDE_SUPPORT)
    return inside - FALL_OUTSIDE_SUPPORT * np.abs(positions - nearest)


@jit
def sd_given_effects(
    sd: float, effects: Array, weights: Array, table: Array, scale: float, rng: np.random.Generator
) -> float:
    """Update the SD, given the normal `effects` (G, 1) and each group's weight (G,)."""
    count = 0.0
    squares = 0.0
    for g in range(len(effects)):
        count += weights[g]
        squares += weights[g] * effects[g, 0] ** 2
    return _random_walk(sd, (count, squares, 0.0, 0.0), table, scale, rng)


@jit
def sd_given_standardised(
    sd: float,
    standard: Array,
    blocks: Array,
    sums: Array,
    table: Array,
    scale: float,
    rng: np.random.Generator,
) -> float:
    """Update the SD, as the slope of the response on the `standard` effects (G, 1).

    For the factor's design W and the rows' precisions D, `blocks` has the diagonal of W'DW in its
    first column, and `sums` (G,) has W'Dy.
    """
    precision = 0.0
    right = 0.0
    for g in range(len(standard)):
        precision += blocks[g, 0] * standard[g, 0] ** 2
        right += sums[g] * standard[g, 0]
    return _random_walk(sd, (0.0, 0.0, precision, right), table, scale, rng)


@jit
def _random_walk(
    sd: float, totals: tuple[float, ...], table: Array, scale: float, rng: np.random.Generator
) -> float:
    """Metropolis steps on the log of the SD, whose lengths range from 1 down to about 0.01."""
    current = _log_posterior(sd, totals, table, scale)
    for _ in range(SD_WALK_STEPS):
        proposed = sd * math.exp(rng.standard_normal() * 0.01 ** rng.random())
        at_proposed = _log_posterior(proposed, totals, table, scale)
        if math.log(rng.random()) < at_proposed - current:
            sd = proposed
            current = at_proposed
    return sd


@jit
def _log_posterior(sd: float, totals: tuple[float, ...], table: Array, scale: float) -> float:
    """The tabulated log prior, plus a log likelihood that is stated by four `totals`."""
    position = (math.log(sd / scale) / LOG_SD_REACH + 1) / 2 * (len(table) - 1)
    if not 0 <= position < len(table) - 1:
        return -np.inf
    below = int(position)
    log_prior = table[below] + (position - below) * (table[below + 1] - table[below])
    count, squares, precision, right = totals
    of_effects = -count * math.log(sd) - squares / (2 * sd**2)
    of_rows = right * sd - precision * sd**2 / 2
    return log_prior + of_effects + of_rows
