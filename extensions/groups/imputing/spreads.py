"""Each group's spread, which multiplies the errors of its rows.

Its log is normal about zero, with an SD for each factor that is half normal a priori. That SD is
drawn twice, as in `covariance.py`. Given each row's part of the mixture, a group's likelihood
depends on two sums, so a Metropolis step costs one pass over the rows.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.compiled import add_by, add_to, copy_to, dot, jit, lean, multiply
from pymc_quantile.extensions.groups.imputing.covariance import given_effects
from pymc_quantile.extensions.groups.imputing.noise import Noise
from pymc_quantile.extensions.groups.means import NARROWEST, group_level
from pymc_quantile.extensions.groups.membership import Membership

PRIOR_SD = 0.5  # The scale of the half normal.
STEEPNESS = 8  # Of the soft wall that holds a spread above its floor.


class Spreads(NamedTuple):
    """Of the S groups of the F factors that have spreads. The last four fields change in place."""

    group: Array  # (F, n): each row's, within its factor
    places: Array  # (F + 1,): where each factor's groups start
    sizes: Array  # (S,)
    shares: Array  # (S,): each group's weight in its factor's average
    axes: Array  # (k, S): under those weights, an orthonormal basis of the group-level terms
    floors: Array  # (F,)
    trend: Array  # (S,): a fixed part of the logs, from `separate`
    logs: Array  # (S,): the rest
    sds: Array  # (F,)

    @classmethod
    def start(cls, membership: Membership, Z: Array, weights: Array) -> Spreads:
        factors, places = membership.with_spreads, membership.spread_places
        size = sum(factor.groups for factor in factors)
        sizes, shares, axes = np.zeros(size), np.zeros(size), np.zeros((len(Z) + 1, size))
        for factor, place in zip(factors, places, strict=True):
            sizes[place], shares[place] = factor.totals(), factor.shares(weights)
            own = group_level(factor, Z, shares[place])
            axes[: len(own), place] = own
        group = np.array([factor.codes for factor in factors], np.uint32).reshape(-1, len(weights))
        starts = np.array([*(place.start for place in places), size])
        floors, sds = np.full(len(factors), NARROWEST), np.full(len(factors), PRIOR_SD / 2)
        state = floors, np.zeros(size), np.zeros(size), sds
        return cls(group, starts, sizes, shares, axes[axes.any(axis=1)], *state)

    def tune(self) -> None:
        """Set each factor's floor from its mean spread, where a wild group counts as a wide one."""
        for k, own in enumerate(np.split(self.logs, self.places[1:])[:-1]):
            self.floors[k] = NARROWEST * np.exp(own.clip(max=np.quantile(own, 0.9))).mean()

    def separate(self, membership: Membership, noise: Noise) -> None:
        """Make the spreads of several absorbed factors multiply, even where they follow the means.

        In w(x) such trends add up. What is then missing of their product looks like a treatment of
        the wide units in the wide years. So only the strongest trend is left there.
        """
        found = []
        for factor, place in zip(membership.with_spreads, membership.spread_places, strict=True):
            if factor.absorbed:
                axes, shares = self.axes[1:, place], self.shares[place]
                whole = factor.totals(np.log(noise.spread)) / self.sizes[place].clip(1)
                trend, held = (axes @ (shares * logs) @ axes for logs in (whole, self.logs[place]))
                found.append((shares @ trend**2, trend, held, factor.codes, place))
        for _, trend, held, codes, place in sorted(found, key=lambda each: each[0])[:-1]:
            self.trend[place] = trend
            self.logs[place] -= held
            for values in (noise.spread, noise.of_groups):
                values *= np.exp(trend - held)[codes]


class Sums(NamedTuple):
    """All that one factor's spreads depend on. Errors are in SDs, as if each spread were one."""

    sizes: Array  # (G,)
    squares: Array  # (G,): of the errors
    products: Array  # (G,): of the errors and their means
    floor: float


@jit
def draw_spreads(
    spreads: Spreads,
    noise: Noise,
    errors: Array,
    mean: Array,
    precision: Array,
    tuning: bool,
    rng: np.random.Generator,
) -> None:
    """Each error has this `mean` and `precision`. Those and the noise follow the new spreads."""
    pull = noise.room[0, 0]
    for factor in range(len(spreads.group)):
        first, last = spreads.places[factor], spreads.places[factor + 1]
        group, logs, sizes = spreads.group[factor], spreads.logs[first:last], spreads.sizes[first:]
        squares, products, before = np.zeros(len(logs)), np.zeros(len(logs)), logs.copy()
        multiply(pull, precision, errors)
        add_by(group, pull, errors, squares)
        add_by(group, pull, mean, products)
        for g in range(len(logs)):  # Now as they would be at a spread of one.
            spread = math.exp(logs[g])
            squares[g] = squares[g] * spread**2
            products[g] *= spread

        groups = Sums(sizes, squares, products, spreads.floors[factor])
        _draw_each(logs, spreads.sds[factor], groups, tuning, rng)
        sd = np.full((1, 1), spreads.sds[factor])
        sd = given_effects(sd, logs.reshape(len(logs), 1), np.ones(len(logs)), PRIOR_SD, rng)
        spreads.sds[factor] = _draw_all(logs, sd[0, 0], groups, rng)

        ratios = before
        for g in range(len(logs)):
            ratios[g] = math.exp(logs[g] - before[g])
        for i in range(len(errors)):
            ratio = ratios[group[i]]
            mean[i] *= ratio
            precision[i] /= ratio * ratio
            noise.spread[i] *= ratio
            noise.of_groups[i] *= ratio


@jit
def beyond_terms(spreads: Spreads, found: Array, of_rows: Array) -> None:
    """Fill in the spreads (S,) less any trend in group-level terms, and each row's product (n,).

    Such a trend is the terms' own effect on the quantiles. What is left averages one.
    """
    copy_to(found, spreads.logs)
    weighted = np.empty(len(found))
    multiply(weighted, spreads.logs, spreads.shares)
    for i in range(len(of_rows)):
        of_rows[i] = 1
    for factor in range(len(spreads.group)):
        first, last = spreads.places[factor], spreads.places[factor + 1]
        own, group = found[first:last], spreads.group[factor]
        for axis in spreads.axes:
            add_to(own, -dot(weighted[first:last], axis[first:]), axis[first:])
        for g in range(len(own)):
            own[g] = math.exp(own[g] + spreads.trend[first + g])
        average = dot(own, spreads.shares[first:])
        for g in range(len(own)):
            own[g] /= average
        for i in range(len(of_rows)):
            of_rows[i] *= own[group[i]]


@jit
def _draw_each(logs: Array, sd: float, sums: Sums, tuning: bool, rng: np.random.Generator) -> None:
    """By Newton's step plus noise."""
    for g in range(len(logs)):
        here, luck, size = logs[g], rng.standard_normal(), sums.sizes[g]
        of_wall = STEEPNESS * max(size - sums.squares[g] / sums.floor**2, 0)
        information = 2 * size + of_wall + 1 / sd**2
        height, slope = _log_likelihood(here, sums, g)
        there = here + _newton(slope - here / sd**2, information) + luck / math.sqrt(information)
        new_height, slope = _log_likelihood(there, sums, g)
        back = here - there - _newton(slope - there / sd**2, information)
        gain = new_height - height + (here**2 - there**2) / (2 * sd**2)
        log_ratio = gain + (luck**2 - back**2 * information) / 2
        if log_ratio > 0 or (tuning and gain > 0) or log_ratio > -rng.standard_exponential():
            logs[g] = there


@jit
def _draw_all(logs: Array, sd: float, sums: Sums, rng: np.random.Generator) -> float:
    """A new SD, given the logs over it. They are scaled with it."""
    of_prior = (sd / PRIOR_SD) ** 2
    information, height, slope = of_prior, 0.0, -of_prior
    for g in range(len(logs)):
        own_height, own_slope = _log_likelihood(logs[g], sums, g)
        information += 2 * sums.sizes[g] * logs[g] ** 2
        height, slope = height + own_height, slope + own_slope * logs[g]
    luck = rng.standard_normal()
    ratio = 1 + slope / information + luck / math.sqrt(information)

    gain, slope = (1 - ratio**2) * of_prior / 2 - height, -ratio * of_prior
    for g in range(len(logs)):
        own_height, own_slope = _log_likelihood(ratio * logs[g], sums, g)
        gain, slope = gain + own_height, slope + own_slope * logs[g]
    back = 1 - ratio - slope / information
    if not gain + (luck**2 - back**2 * information) / 2 > -rng.standard_exponential():
        return sd
    for g in range(len(logs)):
        logs[g] *= ratio
    return abs(ratio) * sd


@lean
def _log_likelihood(log: float, sums: Sums, g: int) -> tuple[float, float]:
    """Of one group's log spread, with the wall; and its derivative."""
    narrowing, size = math.exp(-log), sums.sizes[g]
    square, product = sums.squares[g] * narrowing**2, sums.products[g] * narrowing
    wall = size * (sums.floor * narrowing) ** STEEPNESS
    return product - square / 2 - size * log - wall / STEEPNESS, square - product - size + wall


@lean
def _newton(slope: float, information: float) -> float:
    """Far below its mode the likelihood is so steep that a whole step would overshoot."""
    return min(slope / information, 0.5)
