"""A population's quantiles, from the mixture of its rows' fitted distributions.

    F(y) = sum_i v_i F(y | x_i) + sum_i a_i (1{y_i <= y} - F(y | x_i))

Here F(y | x) joins a row's fitted quantiles by lines, v_i is the row's share of the population, and
a_i is the share with which its residual corrects the fit. The first sum alone is the plug-in
estimate. With the second, it is augmented inverse probability weighting.

A level's normal score is z = Phi^-1(level). In shapes, n counts rows, p columns of the design,
L fitted quantile levels, and K the levels that are asked about.

References
----------
Chernozhukov, Fernandez-Val and Melly (2013). Inference on counterfactual distributions.
Econometrica 81.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy
from scipy.special import ndtr, ndtri

from pymc_quantile.engine.arrays import Array, one_in_every
from pymc_quantile.engine.gaussian import normal_density
from pymc_quantile.engine.threads import in_parallel
from pymc_quantile.extensions.populations.influence import Linearisation, normal_bandwidth
from pymc_quantile.prediction.lines import QuantileLines

# The fitted part of F takes a pass over the rows for each value, so it is computed at only about
# this many values of the response, called knots.
KNOT_COUNT = 36
# It is then interpolated at about this many points between each knot and the next.
POINTS_PER_KNOT = 60
# For the derivative by the coefficients, a row's levels from 0 to 1 are cut into this many bins.
LEVEL_BINS = 5_000
# A quantile is averaged over the levels within this many standard errors, which steadies it.
LEVEL_WINDOW_IN_ERRORS = 1.5
# With more rows than this, the passes over them are worth running on several threads.
MIN_ROWS_FOR_THREADS = 10_000


@dataclass(frozen=True, eq=False)
class Mixture:
    """The distribution F of a population: its rows' fitted distributions, and any correction."""

    fitted: Array  # (L, n): each row's fitted quantiles, which may cross.
    X: Array  # (n, p): the derivative of a row's quantile by its level's coefficients.
    lines: QuantileLines  # The rule that joins a row's L quantiles into a distribution.
    shares: Array  # (n,): each row's share v of the population. These sum to one.
    residual_shares: Array  # (n,): the residuals' weights a. They sum to one, or are all zero.
    y: Array  # (n,): the responses, which matter only where a residual has weight.
    size: float  # The effective sample size, which sets how much the quantiles are smoothed.

    def quantiles(self, tau: Array) -> tuple[Linearisation, Array]:
        """The population's quantiles at the levels `tau` (K,), with their first-order errors.

        A quantile's error is minus the error of F there, times the sparsity, which is one over the
        density. The second result (n, K) is the part of each row's influence due to its residual.
        """
        # The standard error of a level and Bofinger's bandwidth are converted to normal scores.
        z = ndtri(tau)
        standard_error = np.sqrt(tau * (1 - tau) / self.size) / normal_density(z)
        bandwidth = normal_bandwidth(tau, self.size)

        z_around = z + np.multiply.outer([-1, 0, 1], bandwidth)
        half_window = (LEVEL_WINDOW_IN_ERRORS * standard_error).clip(0.02, bandwidth)
        low, estimate, high = self._smoothed_quantiles(z_around, half_window)
        sparsity = (high - low) / (2 * bandwidth * normal_density(z))

        row_count = len(self.y)
        of_covariates, of_residuals = np.zeros((2, len(tau), row_count))

        def linearise(k: int) -> Array:
            """Fill in the rows' influences on quantile k, and return its derivative by beta."""
            cdf = self.row_cdfs(estimate[k]) if self._net_shares.any() else np.zeros(row_count)
            residual = (self.y <= estimate[k]) - cdf
            correction = self.residual_shares @ residual
            of_covariates[k] = self.shares * (self.shares @ cdf - cdf) * sparsity[k]
            of_residuals[k] = self.residual_shares * (correction - residual) * sparsity[k]
            return self._terms_between(low[k], high[k]).ravel() / np.ptp(ndtr(z_around[:, k]))

        threaded = row_count > MIN_ROWS_FOR_THREADS
        of_beta = np.array(in_parallel(linearise, range(len(tau)), threaded))
        of_rows = (of_covariates + of_residuals).T
        no_others = np.zeros((1, len(tau)))
        return Linearisation(estimate, of_rows, of_beta.T, no_others), of_residuals.T

    def row_cdfs(self, value: Array | float) -> Array:
        """Each row's F(value | x), whose normal score is linear between the row's quantiles."""
        quantiles = self._fitted_quantiles
        # The first and last segments extend beyond the outermost quantiles.
        segment = np.add.reduce(value >= quantiles[1:-1], axis=0, dtype=np.int16)
        flat_index = segment * np.intp(len(self.y)) + np.arange(len(self.y))
        rise = (value - quantiles.take(flat_index)) * self._normal_score_slopes.take(flat_index)
        return ndtr(self.lines.z.take(segment) + rise)

    def row_quantiles(self, levels: Array) -> Array:
        """Each row's quantile at its own one of the `levels` (n,). It undoes `row_cdfs`."""
        left, share = self.lines.place(ndtri(levels.clip(1e-12, 1 - 1e-12)))
        low, high = np.take_along_axis(self._fitted_quantiles, np.array([left, left + 1]), axis=0)
        return low + share * (high - low)

    def _smoothed_quantiles(self, z: Array, half_window: Array) -> Array:
        """The quantiles of F at normal scores `z`, each averaged over z +- `half_window`.

        A quantile is y_0 + the integral of 1{F(y) < Phi(z)} dy, from the least value y_0. This
        holds even where the residuals make F fall, and amounts to sorting F. The average replaces
        the indicator by the integral of an Epanechnikov kernel.
        """
        values, cdf = self._distribution(np.abs(z).max() + 1)
        normal_scores = ndtri(cdf.clip(1e-12, 1 - 1e-12))
        order = np.argsort(normal_scores, kind="stable")
        normal_scores = normal_scores[order]
        gaps = np.diff(values)[order]
        integral = values[0] + np.append(0, gaps.cumsum())

        quantiles = np.empty(z.shape)
        for index, half in np.ndenumerate(np.broadcast_to(half_window, z.shape)):
            first, last = np.searchsorted(normal_scores, [z[index] - half, z[index] + half])
            u = (z[index] - normal_scores[first:last]) / half
            quantiles[index] = integral[first] + gaps[first:last] @ (0.5 + 0.75 * u - 0.25 * u**3)
        return quantiles

    def _distribution(self, largest_z: float) -> tuple[Array, Array]:
        """Rising values of the response, and the height of F in each gap between two of them.

        F is a step function of the observed responses, plus a smooth function from the fit. The
        values cover the fitted distributions out to normal scores of at least +- `largest_z`.
        """
        has_residual = self.residual_shares > 0
        order = np.flatnonzero(self.residual_shares)[np.argsort(self.y[has_residual])]
        responses = self.y[order]
        step_heights = np.append(0, self.residual_shares[order].cumsum())

        values = responses
        fitted_part = None
        if self._net_shares.any():
            knots = self._knots(max(largest_z, 3.5))
            threaded = len(self.y) > MIN_ROWS_FOR_THREADS
            heights = in_parallel(
                lambda knot: self._net_shares @ self.row_cdfs(knot), knots, threaded
            )
            fitted_part = scipy.interpolate.PchipInterpolator(knots, heights)
            positions = np.linspace(0, len(knots) - 1, POINTS_PER_KNOT * len(knots))
            values = np.append(values, np.interp(positions, np.arange(len(knots)), knots))

        values = np.unique(values)
        observed_part = step_heights[np.searchsorted(responses, values[:-1], "right")]
        if fitted_part is None:
            return values, observed_part
        midpoints = ((values[:-1] + values[1:]) / 2).clip(*fitted_part.x[[0, -1]])
        return values, observed_part + fitted_part(midpoints)

    def _knots(self, largest_z: float) -> Array:
        """Values of the response whose normal scores in the mixture are about evenly spaced.

        They are rough quantiles from a sample of the rows, with the extremes of all rows added.
        """
        z = np.linspace(-largest_z, largest_z, KNOT_COUNT)
        sample = self._fitted_quantiles[:, one_in_every(1 + len(self.y) // 1000, len(self.y))].T
        values = self.lines.at(sample, ndtr(z)).ravel()
        order = np.argsort(values)
        cumulative_mass = np.tile(normal_density(z), len(sample))[order].cumsum()
        interior = np.interp(ndtr(z), cumulative_mass / cumulative_mass[-1], values[order])
        extremes = self.lines.at(self._fitted_quantiles.T, ndtr(z[[0, -1]]))
        return np.unique([extremes.min(), *interior, extremes.max()])

    def _terms_between(self, low: float, high: float) -> Array:
        """The sum of (v - a) x times the row's mass between two values, by fitted level. (L, p).

        Each bit of mass is split among the fitted levels from which it is interpolated. Divided by
        the population's mass between the values, the result is the derivative by beta of a quantile
        there, since that moves as the rows' own quantiles do on average.
        """
        if not self._net_shares.any():
            return np.zeros((len(self.fitted), self.X.shape[1]))
        levels = np.column_stack([self.row_cdfs(low), self.row_cdfs(high)])
        bins = np.rint(LEVEL_BINS * levels).astype(int)
        # Each row is a sparse column, with -(v - a) in its lower bin and v - a in its upper one.
        entries = np.outer(self._net_shares, [-1, 1]).ravel()
        column_starts = 2 * np.arange(len(bins) + 1)
        shape = LEVEL_BINS + 1, len(bins)
        ends = scipy.sparse.csc_array((entries, bins.ravel(), column_starts), shape)
        return self._cumulative_level_weights.T @ (ends @ self.X)

    @cached_property
    def _net_shares(self) -> Array:
        """v - a, the net weight in F of each row's fitted distribution. Shape (n,)."""
        return self.shares - self.residual_shares

    @cached_property
    def _cumulative_level_weights(self) -> Array:
        """Each fitted level's weight in the interpolation, integrated up to each bin's edge.

        The shape is (LEVEL_BINS + 1, L).
        """
        midpoints = (np.arange(LEVEL_BINS) + 0.5) / LEVEL_BINS
        weights = self.lines.at(np.eye(len(self.fitted)), midpoints).T
        return np.vstack([np.zeros(len(self.fitted)), weights.cumsum(axis=0) / LEVEL_BINS])

    @cached_property
    def _fitted_quantiles(self) -> Array:
        """Each row's fitted quantiles, sorted so that they do not cross. Shape (L, n)."""
        return np.sort(self.fitted, axis=0)

    @cached_property
    def _normal_score_slopes(self) -> Array:
        """The slope of the normal score in the response, between a row's quantiles. (L - 1, n)."""
        gaps = np.diff(self._fitted_quantiles, axis=0).clip(1e-150)
        return np.diff(self.lines.z)[:, None] / gaps
