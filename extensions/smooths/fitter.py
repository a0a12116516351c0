"""The penalised quantile regression at one level tau, and what the sampler needs to know from it.

The fit is by Fisher scoring of a smoothed check loss. The loss is weighted by f / (tau (1 - tau)),
where f is the errors' density at the quantile. That weight makes its curvature equal to the
variance of its score, as for a true log likelihood, so the penalties can be chosen against it.

Words and symbols:

- T (p, n) is the transposed design, with p coefficients and n rows.
- A row's scale is the size of its errors, relative to the median row's. Errors are divided by it.
- The design effect is the factor by which clusters, time or sampling weights raise a variance.
- edf stands for effective degrees of freedom.
- gamma is the coefficients in an orthonormal basis of the design, in which the sampler works.
- To temper a posterior is to widen it, by dividing its log density by a temperature.

A *smooth* is a spline term such as `s(age)`, whose penalty is a normal prior on its coefficients. A
row's *limits* are those at which its response is censored.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from pymc_quantile.engine.arrays import Array, norms, one_in_every, weighted_quantile
from pymc_quantile.engine.classical.basis import weighted_gram
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.equations.evidence import PenalisedPosterior
from pymc_quantile.engine.gaussian import Gaussian, matrix_power, normal_density, triangular_root
from pymc_quantile.engine.levels import bofinger_bandwidth
from pymc_quantile.engine.loss import check_loss, psi, spread
from pymc_quantile.extensions.smooths.scoring import QuasiDerivatives, fisher_scoring

# The design effect depends on the fit, so with dependent rows both are renewed this many times.
DEPENDENCE_ROUNDS = 4
# A penalty this many times as weak shows what detail the chosen penalty may hide.
PENALTY_RELAXATION = 20

# Tempering may bias the curve's overall height by this many of its standard errors.
MAX_TEMPERING_BIAS = 0.3
# Beyond this temperature, Monte Carlo error would show in the estimates.
MAX_TEMPERATURE = 9
# A row's tempered posterior SD, times the errors' density, may be at most this. A wider posterior
# would flatten the loss where rows are sparse.
MAX_RELATIVE_SD = 0.3
# This many rows are enough to find the 99th percentile of those posterior SDs.
ROWS_FOR_PERCENTILE = 2000
# About this many rows may lie within a tempered posterior SD of the fit. More slow the sampler.
MAX_ROWS_NEAR_FIT = 500

# The likelihood's scale, sigma = tau (1 - tau) / f, is at least this multiple of the mean check
# loss. Laplace errors give a multiple of 1, and normal errors 1.6 or more.
MIN_SIGMA_OVER_LOSS = 0.4
# The density is estimated over this share of Bofinger's window, which suits normal errors and is
# too wide for skewed ones.
DENSITY_WINDOW_SHARE = 0.6


class PenalisedLevel(NamedTuple):
    """The penalised fit at one quantile level, with the two numbers that weighted its loss."""

    fit: PenalisedPosterior  # The coefficients, their covariance, and each penalty and its edf.
    density: float  # The density at the quantile of the errors, each divided by its row's scale.
    design_effect: float = 1.0


class ScaledRows(NamedTuple):
    """Some rows, with their transposed design `T` (p, n) and the `scale` (n,) of their errors."""

    rows: Equations
    T: Array
    scale: Array

    @property
    def gram(self) -> Array:
        """The sum over rows of w x x' / scale^2, for weights w and columns x of T. Shape (p, p)."""
        return weighted_gram(self.T, self.rows.weights[0] / self.scale**2)


class Fitter:
    """Fits the penalised quantile regression of some rows, at one quantile level at a time.

    The `typical` rows give the errors' density and the information. For a table in memory they are
    all of the rows, and give the scores too. For a Dask frame they are a sample, and the `exact`
    rows give the whole table's scores. A positive `bend` keeps a penalty from flattening its curve
    to a straight line. `gram` is `typical.gram`, if that has been computed already.
    """

    def __init__(
        self,
        typical: ScaledRows,
        bend: float,
        gram: Array | None = None,
        exact: ScaledRows | None = None,
    ) -> None:
        self.rows, self.T, self.scale = typical
        self.exact = exact or typical
        self.bend = bend
        self.blocks = self.rows.smooths.blocks  # (curves, p): the coefficients under each penalty.
        self.response_spread = spread(self.rows.recorded)
        self.weights = self.rows.weights[0]
        self.count = self.weights.sum()
        # A row's score is tau - score_jump 1{y < fit}. The jump is one, except that it may be
        # larger for censored survival times.
        self.score_jump = self.rows.jump_at(0)
        self.gram = typical.gram if gram is None else gram

    def fit_level(
        self, tau: float, start: PenalisedPosterior, design_effect: float = 1.0
    ) -> PenalisedLevel:
        """Fit the level `tau` from a `start`, with the loss divided by a known design effect."""
        rows, T, scale = self.exact

        def derivatives(coefficients: Array, edf: float) -> QuasiDerivatives:
            typical_fitted = coefficients @ self.T
            fitted = typical_fitted if T is self.T else coefficients @ T
            density = self._density(tau, typical_fitted)

            # The step in a row's score is smoothed over about one standard error of a fitted value.
            bandwidth = np.sqrt(tau * (1 - tau) * edf / self.count) / density * scale
            z = (rows.y - fitted) / bandwidth
            # A censored response surely lies beyond its limit, so its step is not smoothed.
            z[rows.y <= rows.limits[0]] = -np.inf
            z[rows.y >= rows.limits[1]] = np.inf

            loss_weight = density / (tau * (1 - tau) * design_effect)
            row_weights = loss_weight * rows.inside(fitted) * rows.weights[0] / scale
            information = loss_weight * density * self._gram_of(self.rows.inside(typical_fitted))
            smoothed_step = self.score_jump * ndtr(-z)
            slope_of_step = self.score_jump * normal_density(z) / bandwidth
            score = row_weights * (tau - smoothed_step)
            return QuasiDerivatives(score, row_weights * slope_of_step, information)

        fit = fisher_scoring(T, self.blocks, derivatives, start, self.bend)
        return PenalisedLevel(fit, self._density(tau, fit.mean @ self.T), design_effect)

    def start_from_median(self, tau: float, median: PenalisedPosterior) -> PenalisedPosterior:
        """A start for the level `tau`: the median's fit, plus a multiple of each row's scale.

        The multiple is the tau quantile of the scaled errors. That shift is projected on the design
        by weighted least squares.
        """
        errors = (self.rows.y - median.mean @ self.T) / self.scale
        multiple = self._quantile(errors, self.weights, tau)
        right_side = self.T @ (self.weights / self.scale) * multiple
        ridge = np.diag(1e-6 * np.diag(self.gram))
        return median._replace(mean=median.mean + np.linalg.solve(self.gram + ridge, right_side))

    def fit_allowing_for_dependence(self, tau: float, start: PenalisedPosterior) -> PenalisedLevel:
        """Fit the level `tau`, with the loss divided by an estimate of the design effect.

        Dependent rows, or rows with sampling weights, then count for only what they are worth.
        """
        level = self.fit_level(tau, start)
        if self.rows.dependence or self.rows.survey:
            for _ in range(DEPENDENCE_ROUNDS):
                level = self.fit_level(tau, level.fit, self._design_effect(tau, level.fit))
        return level

    def normal_likelihood(self, tau: float, level: PenalisedLevel, to_gamma: Array) -> Gaussian:
        """A normal approximation to the likelihood, whose product with the prior peaks at the fit.

        It is the distribution of `to_gamma @ b`, for the coefficients b of the design T.
        """
        fit = level.fit
        information = self._information(tau, level)
        # The information is scaled to a unit diagonal before it is inverted.
        units = np.sqrt(np.diag(information))
        root = matrix_power(information / np.outer(units, units), -0.5, low=1e-14) / units[:, None]
        penalty_gradient = fit.lam @ self.blocks * fit.mean
        unpenalised_mean = fit.mean + root @ (root.T @ penalty_gradient)
        return Gaussian(to_gamma @ unpenalised_mean, triangular_root(to_gamma @ root))

    def hidden_detail(self, tau: float, level: PenalisedLevel) -> Array:
        """How far the coefficients (p,) would move from the fit under much weaker penalties.

        The move is one Newton step, with each penalty divided by `PENALTY_RELAXATION`.
        """
        mean, _, lam, _ = level.fit
        gradient = (1 - 1 / PENALTY_RELAXATION) * lam @ self.blocks * mean
        information = self._information(tau, level)
        return PenalisedPosterior.at(
            information, gradient, self.blocks, lam / PENALTY_RELAXATION
        ).mean

    def temperature(self, tau: float, level: PenalisedLevel) -> float:
        """The factor, of one or more, by which the posterior's variance can safely be multiplied.

        A wider posterior smooths the check loss over more rows, which makes its mean more precise.
        It also biases that mean, by half of the posterior variance times the slope of the errors'
        log density. The temperature is the least of four bounds, of which that bias sets the first.
        """
        # The slope of the log density shows in how the gaps between three quantiles differ. Its
        # sampling noise is added, so that a slope near zero by chance does not loosen the bound.
        errors = (self.rows.y - level.fit.mean @ self.T) / self.scale
        step = 0.45 * min(tau, 1 - tau)
        quantiles = [weighted_quantile(errors, self.weights, tau + k * step) for k in (-1, 0, 1)]
        gap_below, gap_above = np.diff(quantiles)
        if min(gap_below, gap_above) <= 0:
            return 1.0
        noise = np.sqrt(2 * step / self.count) / level.density
        slope = 4 * np.hypot(gap_below - gap_above, noise) / (gap_below + gap_above) ** 2

        edf = len(self.T) - self.blocks.sum() + level.fit.edf.sum()
        se_of_height = np.sqrt(tau * (1 - tau) / self.count) / level.density
        bound_for_bias = 1 + 2 * MAX_TEMPERING_BIAS / (slope * edf * se_of_height)
        bound_for_speed = MAX_ROWS_NEAR_FIT**2 / (tau * (1 - tau) * edf * self.count)

        sampled = one_in_every(1 + len(self.scale) // ROWS_FOR_PERCENTILE, len(self.scale))
        scaled_variances = (norms(level.fit.root @ self.T[:, sampled]) / self.scale[sampled]) ** 2
        high_variance = weighted_quantile(scaled_variances, self.weights[sampled], 0.99)
        bound_for_sparse_rows = (MAX_RELATIVE_SD / level.density) ** 2 / high_variance

        least_bound = min(bound_for_bias, bound_for_speed, bound_for_sparse_rows, MAX_TEMPERATURE)
        return max(least_bound, 1.0)

    def _density(self, tau: float, fitted: Array) -> float:
        """A normal-kernel estimate of the density of the scaled errors, at their tau quantile.

        With censoring, only the part of a row's kernel that lies inside its limits counts.
        """
        rows = self.rows
        is_inside = rows.inside(fitted)
        weights = self.weights * is_inside if is_inside.any() else self.weights
        errors = (rows.y - fitted) / self.scale

        # The kernel has the SD of a uniform window between the quantiles at tau +- half_window.
        half_window = DENSITY_WINDOW_SHARE * bofinger_bandwidth(tau, weights.sum())
        half_window = min(half_window, 0.8 * min(tau, 1 - tau))
        low = self._quantile(errors, weights, tau - half_window)
        high = self._quantile(errors, weights, tau + half_window)
        bandwidth = max(high - low, 1e-6 * self.response_spread) / np.sqrt(12)
        centre = self._quantile(errors, weights, tau)
        kernel = normal_density((errors - centre) / bandwidth) / bandwidth
        density = weights @ (self.score_jump * kernel) / weights.sum()
        if rows.censored:
            lower, upper = (
                ((limit - fitted) / self.scale - centre) / bandwidth for limit in rows.limits
            )
            # The small second term keeps the estimate positive if no uncensored row is near.
            observed = weights @ (kernel * rows.inside(rows.y)) + weights.max() / bandwidth / 10
            observable = max(weights @ (ndtr(upper) - ndtr(lower)), weights.max())
            density = observed / observable

        # The estimate is capped, since it would grow without end where responses heap on the fit.
        cap = self.response_spread
        errors = ((rows.recorded - fitted) / self.scale).clip(-cap, cap)
        mean_loss = np.average(check_loss(errors, tau), weights=weights)
        least_sigma = max(MIN_SIGMA_OVER_LOSS * mean_loss, 1e-6 * self.response_spread)
        return float(min(density, tau * (1 - tau) / least_sigma))

    def _quantile(self, errors: Array, weights: Array, tau: float) -> float:
        """The errors' weighted tau quantile. For survival times, it stops at the last event."""
        if self.rows.score_jump is None:
            return weighted_quantile(errors, weights, tau)
        masses = weights * self.score_jump
        last_event = errors[self.rows.seen].max()
        level = tau * weights.sum() / masses.sum()
        return min(weighted_quantile(errors, masses, level), last_event)

    def _information(self, tau: float, level: PenalisedLevel) -> Array:
        """The information (p, p) at a fit: f^2 / (tau (1 - tau) design effect) times the Gram."""
        weight = level.density**2 / (tau * (1 - tau) * level.design_effect)
        return weight * self._gram_of(self.rows.inside(level.fit.mean @ self.T))

    def _gram_of(self, is_inside: Array) -> Array:
        """The weighted Gram matrix of the rows whose fitted values lie inside their limits.

        A little of the matrix of all rows is added, which keeps the result from being singular.
        """
        if is_inside.all():
            return self.gram
        return weighted_gram(self.T, self.weights / self.scale**2 * is_inside) + 1e-4 * self.gram

    def _design_effect(self, tau: float, fit: PenalisedPosterior) -> float:
        """The variance of the penalised coefficients' scores, over that for independent rows.

        The scores are weighted by the fit's covariance, and the result is at least one.
        """
        penalised = self.blocks.any(axis=0)
        if not penalised.any():
            return 1.0
        covariance = fit.covariance[np.ix_(penalised, penalised)]
        sd = np.sqrt(np.diag(covariance))
        root = matrix_power(covariance / np.outer(sd, sd), 0.5) * sd

        def whitened_terms_and_scores(
            rows: Equations, T: Array, scale: Array
        ) -> tuple[Array, Array]:
            fitted = fit.mean @ T
            terms = root @ T[penalised] * rows.inside(fitted) / scale
            return terms, terms * rows.weights[0] * psi(rows.y - fitted, tau, self.score_jump)

        terms, scores = whitened_terms_and_scores(self.rows, self.T, self.scale)
        dependence = self.exact.rows.dependence
        if dependence:
            if self.exact.T is not self.T:
                scores = whitened_terms_and_scores(*self.exact)[1]
            actual = np.trace(dependence.covariance(scores.T.__getitem__))
        else:
            actual = np.sum(scores**2 / self.rows.frequency)
        assumed = tau * (1 - tau) * np.sum(terms**2 @ self.weights)
        return max(float(actual / assumed), 1.0) if assumed else 1.0
