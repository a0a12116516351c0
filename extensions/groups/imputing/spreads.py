"""The imputing model's draws of each group's spread, which multiplies the errors of its rows.

Group effects are imputed from a model in which a row's error is `s w(x) e`. Here s is the product
of its groups' spreads, the width w(x) follows the covariates, and e comes from a mixture. The log
of a spread is normal about zero, with one SD for each *factor*, or way to group the rows. That SD
has a half normal prior. It is drawn twice in a sweep, so that it mixes well whether it is large or
small: given the log spreads, and given the log spreads over their SD.

A group that happens to fit closely would get a tiny spread, and then decide the slopes. So each
row's log likelihood has the penalty `(floor / spread)^8 / 8`, which is called the *wall*. The
*floor* is a fixed share of the factor's mean spread.

Given each row's component of the mixture, a group's likelihood depends on just two sums. So a
Metropolis step for all groups costs one pass over the rows. In shapes, F counts the factors that
have spreads, S all of their groups, G one factor's groups, and n the rows.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.compiled import add_by, add_to, copy_to, dot, jit, lean, multiply
from pymc_quantile.extensions.groups.imputing.covariance import given_effects
from pymc_quantile.extensions.groups.imputing.noise import Noise
from pymc_quantile.extensions.groups.means import MIN_RELATIVE_SPREAD, group_level_basis
from pymc_quantile.extensions.groups.membership import Membership

PRIOR_SD = 0.5  # The scale of the half normal prior on the SD of a factor's log spreads.
WALL_STEEPNESS = 8  # The power in the penalty that holds a spread above its floor.


class Spreads(NamedTuple):
    """One chain's current spreads of the groups. The last four fields change in place."""

    group: Array  # (F, n): each row's group within each factor
    places: Array  # (F + 1,): where each factor starts among the S groups
    sizes: Array  # (S,): the number of rows in each group
    shares: Array  # (S,): each group's weight in its factor's average
    # (k, S): a constant and the covariates that hardly vary within groups, made orthonormal over
    # each factor's groups under those weights.
    axes: Array
    floors: Array  # (F,): the spread at which each factor's wall stands
    trend: Array  # (S,): a part of the log spreads that is not sampled, which `separate` sets
    logs: Array  # (S,): the rest of the log spreads
    sds: Array  # (F,): the SD of each factor's log spreads

    @classmethod
    def start(cls, membership: Membership, Z: Array, weights: Array) -> Spreads:
        """A spread of one in every group, for rows with the orthonormal design Z (p, n)."""
        factors = membership.with_spreads
        places = membership.spread_places
        size = sum(factor.groups for factor in factors)
        sizes = np.zeros(size)
        shares = np.zeros(size)
        axes = np.zeros((len(Z) + 1, size))
        for factor, place in zip(factors, places, strict=True):
            sizes[place] = factor.totals()
            shares[place] = factor.shares(weights)
            factor_axes = group_level_basis(factor, Z, shares[place])
            axes[: len(factor_axes), place] = factor_axes
        codes = np.array([factor.codes for factor in factors], np.uint32)
        return cls(
            group=codes.reshape(-1, len(weights)),
            places=np.array([*(place.start for place in places), size]),
            sizes=sizes,
            shares=shares,
            axes=axes[axes.any(axis=1)],
            floors=np.full(len(factors), MIN_RELATIVE_SPREAD),
            trend=np.zeros(size),
            logs=np.zeros(size),
            sds=np.full(len(factors), PRIOR_SD / 2),
        )

    def tune(self) -> None:
        """Set each factor's floor to a fixed share of its mean spread.

        The widest tenth of the spreads are capped first, so that one wild group cannot raise it.
        """
        logs_by_factor = np.split(self.logs, self.places[1:])[:-1]
        for k, logs in enumerate(logs_by_factor):
            capped = logs.clip(max=np.quantile(logs, 0.9))
            self.floors[k] = MIN_RELATIVE_SPREAD * np.exp(capped).mean()

    def separate(self, membership: Membership, noise: Noise) -> None:
        """Make the spreads of several factors of fixed effects multiply, trends and all.

        A factor's spreads may have a trend in its groups' means of the covariates. The linear width
        w(x) would take up such trends and add them, where they should multiply. With firms and
        years, the part of the product that was missed would look like the effect of a treatment
        given to volatile firms in volatile years. So only the strongest trend is left in w(x), and
        the others move into the groups' spreads.
        """
        trends = []
        for factor, place in zip(membership.with_spreads, membership.spread_places, strict=True):
            if factor.absorbed:
                axes = self.axes[1:, place]
                shares = self.shares[place]
                mean_logs = factor.totals(np.log(noise.spread)) / self.sizes[place].clip(1)
                trend = axes @ (shares * mean_logs) @ axes
                trend_in_logs = axes @ (shares * self.logs[place]) @ axes
                strength = shares @ trend**2
                trends.append((strength, trend, trend_in_logs, factor.codes, place))

        weakest_first = sorted(trends, key=lambda entry: entry[0])
        for _, trend, trend_in_logs, codes, place in weakest_first[:-1]:
            self.trend[place] = trend
            self.logs[place] -= trend_in_logs
            for row_spreads in (noise.spread, noise.of_groups):
                row_spreads *= np.exp(trend - trend_in_logs)[codes]


class Sums(NamedTuple):
    """The sufficient statistics for one factor's spreads.

    Each error and its mean are in units of the error's SD, as if its group's spread were one.
    """

    sizes: Array  # (G,): the number of rows in each group
    squares: Array  # (G,): the sum of the squared errors
    products: Array  # (G,): the sum of the errors times their means
    floor: float  # The spread at which the wall stands.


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
    """Draw every group's spread, and each factor's SD of the log spreads.

    Each of the `errors` (n,) is normal with this `mean` and `precision`. Those two arrays, and the
    rows' spreads in `noise`, are rescaled in place to match the new spreads.
    """
    weighted_errors = noise.workspace[0, 0]
    for factor in range(len(spreads.group)):
        first = spreads.places[factor]
        last = spreads.places[factor + 1]
        group = spreads.group[factor]
        logs = spreads.logs[first:last]
        sizes = spreads.sizes[first:]
        squares = np.zeros(len(logs))
        products = np.zeros(len(logs))
        old_logs = logs.copy()
        multiply(weighted_errors, precision, errors)
        add_by(group, weighted_errors, errors, squares)
        add_by(group, weighted_errors, mean, products)
        for g in range(len(logs)):  # The sums are restated as they would be at a spread of one.
            spread = math.exp(logs[g])
            squares[g] = squares[g] * spread**2
            products[g] *= spread

        sums = Sums(sizes, squares, products, spreads.floors[factor])
        _draw_log_spreads(logs, spreads.sds[factor], sums, tuning, rng)
        sd = spreads.sds[factor : factor + 1].reshape(1, 1)
        sd = given_effects(sd, logs.reshape(len(logs), 1), np.ones(len(logs)), PRIOR_SD, rng)
        spreads.sds[factor] = _draw_sd_given_standardised(logs, sd[0, 0], sums, rng)

        ratios = old_logs  # The ratios of new spreads to old ones reuse that array.
        for g in range(len(logs)):
            ratios[g] = math.exp(logs[g] - old_logs[g])
        for i in range(len(errors)):
            ratio = ratios[group[i]]
            mean[i] *= ratio
            precision[i] /= ratio * ratio
            noise.spread[i] *= ratio
            noise.of_groups[i] *= ratio


@jit
def fill_detrended_spreads(spreads: Spreads, of_groups: Array, of_rows: Array) -> None:
    """Fill in each group's spread (S,), and their product at each row (n,), as a fit reports them.

    The sampled log spreads lose any trend in covariates that are constant within groups, since such
    a trend is those covariates' effect on the quantiles. Each factor's spreads then average one.
    """
    copy_to(of_groups, spreads.logs)
    weighted_logs = np.empty(len(of_groups))
    multiply(weighted_logs, spreads.logs, spreads.shares)
    for i in range(len(of_rows)):
        of_rows[i] = 1
    for factor in range(len(spreads.group)):
        first = spreads.places[factor]
        last = spreads.places[factor + 1]
        of_factor = of_groups[first:last]
        group = spreads.group[factor]
        for axis in spreads.axes:
            add_to(of_factor, -dot(weighted_logs[first:last], axis[first:]), axis[first:])
        for g in range(len(of_factor)):
            of_factor[g] = math.exp(of_factor[g] + spreads.trend[first + g])
        average = dot(of_factor, spreads.shares[first:])
        for g in range(len(of_factor)):
            of_factor[g] /= average
        for i in range(len(of_rows)):
            of_rows[i] *= of_factor[group[i]]


@jit
def _draw_log_spreads(
    logs: Array, sd: float, sums: Sums, tuning: bool, rng: np.random.Generator
) -> None:
    """Update each group's log spread by a Metropolis step that proposes Newton's step plus noise.

    While tuning, any proposal that raises the posterior density is accepted.
    """
    for g in range(len(logs)):
        current = logs[g]
        normal = rng.standard_normal()
        size = sums.sizes[g]
        wall_information = WALL_STEEPNESS * max(size - sums.squares[g] / sums.floor**2, 0)
        information = 2 * size + wall_information + 1 / sd**2
        log_likelihood, slope = _log_likelihood(current, sums, g)
        newton_step = _newton_step(slope - current / sd**2, information)
        proposed = current + newton_step + normal / math.sqrt(information)

        new_log_likelihood, slope = _log_likelihood(proposed, sums, g)
        reverse_noise = current - proposed - _newton_step(slope - proposed / sd**2, information)
        gain = new_log_likelihood - log_likelihood + (current**2 - proposed**2) / (2 * sd**2)
        log_ratio = gain + (normal**2 - reverse_noise**2 * information) / 2
        if log_ratio > 0 or (tuning and gain > 0) or log_ratio > -rng.standard_exponential():
            logs[g] = proposed


@jit
def _draw_sd_given_standardised(
    logs: Array, sd: float, sums: Sums, rng: np.random.Generator
) -> float:
    """Draw the SD of the log spreads with `logs / sd` held fixed, and rescale `logs` to match.

    This is a Metropolis step for the ratio of the new SD to the old one. It proposes Newton's step
    from a ratio of one, plus noise.
    """
    prior_precision = (sd / PRIOR_SD) ** 2
    information = prior_precision
    log_likelihood = 0.0
    slope = -prior_precision
    for g in range(len(logs)):
        group_log_likelihood, group_slope = _log_likelihood(logs[g], sums, g)
        information += 2 * sums.sizes[g] * logs[g] ** 2
        log_likelihood = log_likelihood + group_log_likelihood
        slope = slope + group_slope * logs[g]
    normal = rng.standard_normal()
    ratio = 1 + slope / information + normal / math.sqrt(information)

    gain = (1 - ratio**2) * prior_precision / 2 - log_likelihood
    slope = -ratio * prior_precision
    for g in range(len(logs)):
        group_log_likelihood, group_slope = _log_likelihood(ratio * logs[g], sums, g)
        gain = gain + group_log_likelihood
        slope = slope + group_slope * logs[g]
    reverse_noise = 1 - ratio - slope / information
    log_ratio = gain + (normal**2 - reverse_noise**2 * information) / 2
    if not log_ratio > -rng.standard_exponential():
        return sd
    for g in range(len(logs)):
        logs[g] *= ratio
    return abs(ratio) * sd


@lean
def _log_likelihood(log_spread: float, sums: Sums, g: int) -> tuple[float, float]:
    """Group g's log likelihood at this log spread, including the wall, and its derivative."""
    inverse_spread = math.exp(-log_spread)
    size = sums.sizes[g]
    square = sums.squares[g] * inverse_spread**2
    product = sums.products[g] * inverse_spread
    wall = size * (sums.floor * inverse_spread) ** WALL_STEEPNESS
    log_likelihood = product - square / 2 - size * log_spread - wall / WALL_STEEPNESS
    return log_likelihood, square - product - size + wall


@lean
def _newton_step(slope: float, information: float) -> float:
    """Newton's step for a log spread, but at most a half.

    Far below its mode the likelihood is so steep that a whole step would overshoot.
    """
    return min(slope / information, 0.5)
