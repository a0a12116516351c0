"""Expected shortfall: the mean of the response beyond a quantile, on the side of the nearer tail.

At a level tau of 0.5 or more it is E[Y | Y > Q(tau)], and otherwise E[Y | Y < Q(tau)]. An LID
(linearly interpolated density) fit has a law, or whole distribution, whose quantile function is
integrated over the tail. A fit with quantiles alone regresses the excesses, which are the distances
beyond the quantile, on its terms.

If the answer is wanted in the response's own units, as y for a fit to log(y), each value is
converted before the mean is taken. There are n rows and p terms.

References
----------
He, Tan and Zhou (2023). Robust estimation and inference for expected shortfall regression with
many regressors. Journal of the Royal Statistical Society B 85.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial.laguerre import laggauss
from scipy.special import ndtr

from pymc_quantile.engine.arrays import Array, effective_sample_size, row_blocks
from pymc_quantile.engine.data.design import NewRows
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.equations.scores import covariance_of_sum
from pymc_quantile.engine.gaussian import matrix_power
from pymc_quantile.engine.levels import side_of
from pymc_quantile.prediction.distribution import Distribution
from pymc_quantile.prediction.scale import Scale
from pymc_quantile.samplers.importance import pareto_fit

# The mean over a tail of probability a is the integral of exp(-t) q(t) over t > 0, where q(t) is
# the quantile that leaves a exp(-t) beyond it. These are its Gauss-Laguerre nodes and weights.
LAGUERRE_NODES, WEIGHTS = laggauss(6)
BLOCK_CELLS = 500_000  # To bound memory, rows are taken in blocks of about this many values.
SHORTFALL_DRAWS = 1000  # The shortfall is computed for at most this many posterior draws.
# When excesses are converted to the response's units, this many of the largest count one by one,
# and the rest are merged into this many bins.
EXCESS_BINS = 200
# From this generalised Pareto shape upward, a mean of excesses is too erratic for a standard error.
HEAVY_TAIL_SHAPE = 0.7
# With fewer excesses than this, their mean and its standard error are usually too small.
MIN_EXCESSES = 20
NEEDED_EXCESSES_PER_TERM = 5  # A regression with many terms needs this many excesses for each.
# A row's fitted mean excess is too uncertain to divide by if it is below this share of the average.
MIN_RELATIVE_MEAN = 0.1


class ExpectedShortfall(NamedTuple):
    """The expected shortfalls of n rows at one quantile level. Each array has shape (n,)."""

    estimate: Array
    se: Array
    one_end: Array  # The two ends of the interval may be in either order.
    other_end: Array
    may_lack_mean: bool  # This is true if the tail may be too heavy to have a finite mean.

    def unbounded_on(self, side: int) -> ExpectedShortfall:
        """A copy whose intervals have no upper end if `side` is 1, or no lower end if it is -1."""
        nearer = np.minimum if side > 0 else np.maximum
        near_end = nearer(self.one_end, self.other_end)
        infinite = np.where(np.isnan(self.estimate), np.nan, np.inf)
        return self._replace(se=infinite, one_end=near_end, other_end=side * infinite)

    @classmethod
    def of_draws(
        cls, at: Callable[[slice], Array], count: int, size: int, chance: float
    ) -> ExpectedShortfall:
        """Summarise posterior draws of the shortfall by percentiles, since some may be infinite.

        `at` gives the draws (rows, draws) for a slice of the `count` rows, using about `size`
        values of memory for each row. The interval leaves the probability `chance` beyond each
        end. The estimate is the median, and the standard error is half the central 68% range.
        """
        probabilities = [0.5, ndtr(-1), ndtr(1), chance, 1 - chance]
        percentiles = np.empty((len(probabilities), count))
        for block in row_blocks(count, 1 + BLOCK_CELLS // size):
            percentiles[:, block] = np.quantile(at(block), probabilities, axis=1, method="nearest")
        median, sd_below, sd_above, lower, upper = percentiles
        is_unbounded = np.isinf(sd_below) | np.isinf(sd_above)
        with np.errstate(invalid="ignore"):
            se = np.where(is_unbounded, np.inf, (sd_above - sd_below) / 2)
        return cls(median, se, lower, upper, bool(np.isinf(percentiles).any()))


def shortfall_of_law(
    law: Distribution,
    theta: Array,
    rows: NewRows,
    tau: float,
    scale: Scale,
    chance: float,
) -> ExpectedShortfall:
    """The shortfalls of some rows under an LID fit, by quadrature at each draw of its parameters.

    Each end of an interval leaves the posterior probability `chance` beyond it.
    """
    X = rows.X
    limits = np.array([rows.lower, rows.upper])
    stride = 1 + (len(theta) - 1) // SHORTFALL_DRAWS
    # A row's distribution is fixed by a few summaries, which have these coefficients at each draw.
    coefficients = law.to_summaries @ theta[::stride]
    draw_count, summary_count, _ = coefficients.shape
    tail_probabilities = (min(tau, 1 - tau) * np.exp(-LAGUERRE_NODES)).clip(1e-15)
    levels = 1 - tail_probabilities if tau >= 0.5 else tail_probabilities

    def draws_at(block: slice) -> Array:
        summaries = np.tensordot(X[block], coefficients, (1, 2)).reshape(-1, summary_count)
        quantiles = np.stack(
            [law.law.quantile(summaries, np.array([level])) for level in levels], axis=-1
        )
        quantiles = quantiles.reshape(-1, draw_count, len(LAGUERRE_NODES))
        quantiles += rows.offset[block, None, None]
        return mean_over_nodes(scale.shown(quantiles.clip(*limits[:, block, None, None])))

    return ExpectedShortfall.of_draws(draws_at, len(X), draw_count * summary_count * 2, chance)


def mean_over_nodes(values: Array) -> Array:
    """The mean over a tail, from its quantiles at the quadrature `LAGUERRE_NODES` (the last axis).

    The mean is taken to be infinite if the integrand is still growing at the last two nodes.
    """
    with np.errstate(invalid="ignore", over="ignore"):
        integrand = np.abs((values[..., -2:] - values[..., :1]) * np.exp(-LAGUERRE_NODES[-2:]))
        diverges = np.isinf(values[..., -1]) | (integrand[..., 1] > integrand[..., 0])
        infinity = np.copysign(np.inf, values[..., -1] - values[..., 0])
        return np.where(diverges, infinity, values @ WEIGHTS)


class MeanExcess(NamedTuple):
    """A linear model for the mean distance by which a response passes its quantile, if it does.

    It is the least squares regression of `max(excess, 0) / min(tau, 1 - tau)` on the terms, and
    the shortfall lies this far beyond the quantile. A small error in the quantile changes the mean
    excess by as much the other way, so the shortfall's standard error can ignore it.
    """

    side: int  # This is 1 for the upper tail, and -1 for the lower.
    coefficients: Array  # (p,)
    # (p, p): a square root of the coefficients' covariance. It stays accurate beside a covariate
    # with a large mean, where the covariance itself would lose digits.
    covariance_root: Array
    standardised: Array  # Each positive excess over its row's fitted mean, sorted, with mean one.
    shares: Array  # The weights of the standardised excesses, which add up to one.
    rows_beyond: float  # The effective number of rows beyond the quantile.

    @classmethod
    def of(cls, rows: Equations, fitted: Array, tau: float) -> MeanExcess:
        """Regress the excesses of the fitted rows beyond their quantiles, `fitted`, at `tau`."""
        side = side_of(tau)
        tail_probability = min(tau, 1 - tau)
        weights = rows.weights[0]
        excess = (side * (rows.y - fitted)).clip(0)
        beyond = np.flatnonzero(excess)
        if not beyond.size:
            advice = "Use Tail."
            if np.average(rows.y == fitted, weights=weights) > tail_probability:
                advice = "It lies in a heap at the end, so it is its own shortfall."
            raise ValueError(f"No row lies beyond the quantile at level {tau}. {advice}")

        # The regression uses Z (p, n), an orthonormal basis of the design. Its coefficients there
        # are gamma, and their covariance is the sandwich bread @ meat @ bread.
        basis = rows.basis
        response = excess / tail_probability
        bread = np.linalg.inv(basis.gram(weights))
        gamma = bread @ (basis.Z @ (weights * response))
        mean = gamma @ basis.Z
        scores = weights * (response - mean)
        meat = covariance_of_sum(rows, lambda block: (basis.Z[:, block] * scores[block]).T, None)
        covariance_root = basis.to_beta @ bread @ matrix_power(meat, 0.5)

        smallest_mean = MIN_RELATIVE_MEAN * np.average(mean, weights=weights)
        standardised = excess[beyond] / mean[beyond].clip(smallest_mean)
        order = np.argsort(standardised)
        tail_weights = weights[beyond]
        standardised /= np.average(standardised, weights=tail_weights)
        shares = tail_weights[order] / tail_weights.sum()
        rows_beyond = effective_sample_size(tail_weights, rows.frequency[beyond])
        coefficients = basis.to_beta @ gamma
        return cls(side, coefficients, covariance_root, standardised[order], shares, rows_beyond)

    @property
    def has_few_rows(self) -> bool:
        """Whether too few rows lie beyond the quantile for an interval to have a far end."""
        return self.rows_beyond < max(
            MIN_EXCESSES, NEEDED_EXCESSES_PER_TERM * len(self.coefficients)
        )

    def at(self, X: Array, fitted: Array, scale: Scale, critical: float) -> ExpectedShortfall:
        """The shortfalls of rows X, whose quantiles are `fitted`, in the units of `scale`.

        A mean of excesses is skewed, so its interval is symmetric on the log scale, where it
        reaches `critical` standard errors each way. A heavy tail or few rows leave it one-sided.
        """
        mean = X @ self.coefficients
        mean = np.where(mean > 0, mean, np.nan)
        relative_se = np.linalg.norm(X @ self.covariance_root, axis=1) / mean
        offset = self.side * mean  # The shortfall minus the quantile.
        excesses = self.standardised
        if scale.response is not None and not np.isnan(mean).all():
            offset, se_ratio = self._in_response_units(fitted, offset, scale)
            relative_se = relative_se * se_ratio
            # The tail's weight is judged in the response's units too, for a typical row.
            typical_quantile = np.nanmedian(fitted)
            typical_tail = typical_quantile + self.side * np.nanmedian(mean) * excesses
            excesses = np.abs(scale.shown(typical_tail) - scale.shown(typical_quantile))

        quantile = scale.shown(fitted)
        factor = np.exp((critical * relative_se).clip(max=50))
        is_heavy = len(excesses) > 4 and not pareto_fit(excesses)[0] < HEAVY_TAIL_SHAPE
        shortfall = ExpectedShortfall(
            estimate=quantile + offset,
            se=np.abs(offset) * relative_se,
            one_end=quantile + offset / factor,
            other_end=quantile + offset * factor,
            may_lack_mean=is_heavy and not self.has_few_rows,
        )
        if is_heavy or self.has_few_rows:
            return shortfall.unbounded_on(-self.side if scale.is_decreasing else self.side)
        return shortfall

    def _in_response_units(self, fitted: Array, offset: Array, scale: Scale) -> tuple[Array, Array]:
        """Convert each row's `offset`, its shortfall minus its quantile, to the response's units.

        Every row is taken to have the standardised excesses, scaled by its own mean. These are
        converted one by one, and then averaged. The second result is the factor by which the
        conversion raises each row's relative standard error.
        """
        count = len(self.standardised)
        binned_count = max(count - EXCESS_BINS, 0)
        bin_starts = np.arange(EXCESS_BINS) * binned_count // EXCESS_BINS
        starts = np.unique(np.r_[bin_starts, binned_count:count])
        shares = np.add.reduceat(self.shares, starts)
        standardised = np.add.reduceat(self.shares * self.standardised, starts) / shares

        mean = np.empty(len(offset))
        relative_rms = np.empty(len(offset))  # The root mean square of the excesses, over the mean.
        for block in row_blocks(len(offset), 1 + BLOCK_CELLS // len(shares)):
            excesses = scale.shown(fitted[block, None] + np.outer(offset[block], standardised))
            with np.errstate(invalid="ignore"):
                excesses -= scale.shown(fitted[block, None])
                mean[block] = excesses @ shares
                relative_rms[block] = np.sqrt(excesses**2 @ shares) / np.abs(mean[block])
        return mean, relative_rms / np.sqrt(standardised**2 @ shares)
