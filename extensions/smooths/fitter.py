"""One level's penalised quantile fit, and what the sampling of its posterior needs from it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from pymc_quantile.engine.arrays import Array, one_in_every, weighted_quantile
from pymc_quantile.engine.classical.basis import weighted_gram
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.equations.evidence import Shrunk
from pymc_quantile.engine.gaussian import Gaussian, matrix_power, normal_density, triangular_root
from pymc_quantile.engine.levels import bofinger_bandwidth
from pymc_quantile.engine.loss import check_loss, psi, spread
from pymc_quantile.extensions.smooths.scoring import Slopes, fisher_scoring

DEPENDENCE_ROUNDS = 4
MAX_TEMPERING_BIAS = 0.3  # What tempering may add to the intercept, in its standard errors.
PENALTY_RELAXATION = (
    20  # A penalty this many times as weak shows what detail the chosen one may hide.
)
MAX_TEMPERATURE = 9  # Beyond it, Monte Carlo error would show in the estimates.
MAX_RELATIVE_SD = 0.3  # A row's posterior SD times the density. More flattens a sparse loss.
SOME_ROWS = 10_000  # Enough to find the highest hundredth of the posterior SDs.
MAX_ROWS_NEAR_FIT = 500  # Within a posterior SD of the fit. More would slow the sampler.
MIN_SIGMA_OVER_LOSS = (
    0.4  # Over the mean check loss. Laplace errors give 1, and normal ones 1.6 or more.
)
DENSITY_WINDOW_SHARE = (
    0.6  # Of Bofinger's window, which suits normal errors and is too wide for skewed ones.
)


class PenalisedLevel(NamedTuple):
    """One level's fit, and the density of the errors there, in units of their spread."""

    fit: Shrunk
    density: float
    design_effect: float = 1.0


class Scaled(NamedTuple):
    """Rows, with their design T (p, n) and the `scale` (n,) of their errors."""

    rows: Equations
    T: Array
    scale: Array

    @property
    def gram(self) -> Array:
        return weighted_gram(self.T, self.rows.weights[0] / self.scale**2)


class Fitter:
    """Densities come from `typical` rows. Scores do too, unless there are `exact` ones."""

    def __init__(
        self, typical: Scaled, bend: float, gram: Array | None = None, exact: Scaled | None = None
    ) -> None:
        self.rows, self.T, self.scale = typical
        rows, self.exact = typical.rows, exact or typical
        self.blocks, self.bend, self.spread = rows.smooths.blocks, bend, spread(rows.recorded)
        self.weights, self.count = rows.weights[0], rows.weights[0].sum()
        self.score_jump, self.gram = rows.jump_at(0), typical.gram if gram is None else gram

    def level(self, tau: float, start: Shrunk, design_effect: float = 1.0) -> PenalisedLevel:
        rows, T, scale = self.exact

        def slopes(coefficients: Array, edf: float) -> Slopes:
            typical = coefficients @ self.T
            fitted = typical if T is self.T else coefficients @ T
            density = self._density(tau, typical)
            window = np.sqrt(tau * (1 - tau) * edf / self.count) / density * scale
            z = (rows.y - fitted) / window
            z[rows.y <= rows.limits[0]] = -np.inf  # A censored row is surely beyond.
            z[rows.y >= rows.limits[1]] = np.inf
            weight = density / (tau * (1 - tau) * design_effect)
            each = weight * rows.inside(fitted) * rows.weights[0] / scale
            information = weight * density * self._gram_of(self.rows.inside(typical))
            below, height = self.score_jump * ndtr(-z), self.score_jump * normal_density(z) / window
            return Slopes(each * (tau - below), each * height, information)

        fit = fisher_scoring(T, self.blocks, slopes, start, self.bend)
        return PenalisedLevel(fit, self._density(tau, fit.mean @ self.T), design_effect)

    def shifted(self, tau: float, median: Shrunk) -> Shrunk:
        """A start for a level: the median's fit, moved by a multiple of the scale."""
        errors = (self.rows.y - median.mean @ self.T) / self.scale
        toward = self.T @ (self.weights / self.scale) * self._quantile(errors, self.weights, tau)
        ridge = np.diag(1e-6 * np.diag(self.gram))
        return median._replace(mean=median.mean + np.linalg.solve(self.gram + ridge, toward))

    def allowing_for_dependence(self, tau: float, start: Shrunk) -> PenalisedLevel:
        """The fit, with the loss scaled down until dependent rows weigh what they are worth."""
        found = self.level(tau, start)
        for _ in range(DEPENDENCE_ROUNDS if self.rows.dependence or self.rows.survey else 0):
            found = self.level(tau, found.fit, self._design_effect(tau, found.fit))
        return found

    def pilot(self, tau: float, level: PenalisedLevel, to_gamma: Array) -> Gaussian:
        """The normal likelihood of gamma that, times the prior, peaks at the fit."""
        fit, information = level.fit, self._information(tau, level)
        size = np.sqrt(np.diag(information))
        root = matrix_power(information / np.outer(size, size), -0.5, low=1e-14) / size[:, None]
        mean = fit.mean + root @ (root.T @ (fit.lam @ self.blocks * fit.mean))
        return Gaussian(to_gamma @ mean, triangular_root(to_gamma @ root))

    def detail(self, tau: float, level: PenalisedLevel) -> Array:
        """How far the fit would move under penalties that are `PENALTY_RELAXATION` times as weak."""
        mean, _, lam, _ = level.fit
        released = (1 - 1 / PENALTY_RELAXATION) * lam @ self.blocks * mean
        return Shrunk.at(
            self._information(tau, level), released, self.blocks, lam / PENALTY_RELAXATION
        ).mean

    def temperature(self, tau: float, level: PenalisedLevel) -> float:
        """How many times wider the posterior can be, in variance, before that biases its mean.

        A wider posterior smooths the check loss over more rows, which lowers the variance. The
        bias is half of its own variance times the slope of the errors' log density.
        """
        errors = (self.rows.y - level.fit.mean @ self.T) / self.scale
        reach = 0.45 * min(tau, 1 - tau)
        marks = [weighted_quantile(errors, self.weights, tau + k * reach) for k in (-1, 0, 1)]
        below, above = np.diff(marks)
        if min(below, above) <= 0:
            return 1.0
        noise = np.sqrt(2 * reach / self.count) / level.density
        slope = 4 * np.hypot(below - above, noise) / (below + above) ** 2

        edf = len(self.T) - self.blocks.sum() + level.fit.edf.sum()
        se_of_height = np.sqrt(tau * (1 - tau) / self.count) / level.density
        unbiased = 1 + 2 * MAX_TEMPERING_BIAS / (slope * edf * se_of_height)
        quick = MAX_ROWS_NEAR_FIT**2 / (tau * (1 - tau) * edf * self.count)
        some = one_in_every(1 + len(self.scale) // SOME_ROWS, len(self.scale))
        variances = np.sum((level.fit.root @ self.T[:, some]) ** 2, axis=0) / self.scale[some] ** 2
        local = (MAX_RELATIVE_SD / level.density) ** 2 / weighted_quantile(
            variances, self.weights[some], 0.99
        )
        return max(min(unbiased, quick, local, MAX_TEMPERATURE), 1.0)

    def _density(self, tau: float, fitted: Array) -> float:
        """At zero, by a kernel. Of each row's kernel, only the part inside its limits counts."""
        rows, inside = self.rows, self.rows.inside(fitted)
        weights = self.weights * inside if inside.any() else self.weights
        errors = (rows.y - fitted) / self.scale
        reach = min(
            DENSITY_WINDOW_SHARE * bofinger_bandwidth(tau, weights.sum()), 0.8 * min(tau, 1 - tau)
        )
        low, high = (self._quantile(errors, weights, tau + side * reach) for side in (-1, 1))
        width = max(high - low, 1e-6 * self.spread) / np.sqrt(12)
        centre = self._quantile(errors, weights, tau)
        height = normal_density((errors - centre) / width) / width
        density = weights @ (self.score_jump * height) / weights.sum()
        if rows.censored:
            lower, upper = (((end - fitted) / self.scale - centre) / width for end in rows.limits)
            seen = weights @ (height * rows.inside(rows.y)) + weights.max() / width / 10
            density = seen / max(weights @ (ndtr(upper) - ndtr(lower)), weights.max())
        # Where responses are heaped on the fit, it would otherwise grow without end.
        errors = ((rows.recorded - fitted) / self.scale).clip(-self.spread, self.spread)
        loss = np.average(check_loss(errors, tau), weights=weights)
        return float(
            min(density, tau * (1 - tau) / max(MIN_SIGMA_OVER_LOSS * loss, 1e-6 * self.spread))
        )

    def _quantile(self, errors: Array, weights: Array, tau: float) -> float:
        """With censored times, it goes no farther than the last event."""
        if self.rows.score_jump is None:
            return weighted_quantile(errors, weights, tau)
        masses, last = weights * self.score_jump, errors[self.rows.seen].max()
        return min(weighted_quantile(errors, masses, tau * weights.sum() / masses.sum()), last)

    def _information(self, tau: float, level: PenalisedLevel) -> Array:
        weight = level.density**2 / (tau * (1 - tau) * level.design_effect)
        return weight * self._gram_of(self.rows.inside(level.fit.mean @ self.T))

    def _gram_of(self, inside: Array) -> Array:
        if inside.all():
            return self.gram
        return weighted_gram(self.T, self.weights / self.scale**2 * inside) + 1e-4 * self.gram

    def _design_effect(self, tau: float, fit: Shrunk) -> float:
        """The variance of the penalised coefficients' scores, over what the loss assumes."""
        if not (penalised := self.blocks.any(axis=0)).any():
            return 1.0
        covariance = fit.covariance[np.ix_(penalised, penalised)]
        size = np.sqrt(np.diag(covariance))
        root = matrix_power(covariance / np.outer(size, size), 0.5) * size

        def sway_and_scores(rows: Equations, T: Array, scale: Array) -> tuple[Array, Array]:
            fitted = fit.mean @ T
            sway = root @ T[penalised] * rows.inside(fitted) / scale
            return sway, sway * rows.weights[0] * psi(rows.y - fitted, tau, self.score_jump)

        sway, scores = sway_and_scores(self.rows, self.T, self.scale)
        if dependence := self.exact.rows.dependence:
            scores = scores if self.exact.T is self.T else sway_and_scores(*self.exact)[1]
            actual = np.trace(dependence.covariance(scores.T.__getitem__))
        else:
            actual = np.sum(scores**2 / self.rows.frequency)
        assumed = tau * (1 - tau) * np.sum(sway**2 @ self.weights)
        return max(float(actual / assumed), 1.0) if assumed else 1.0
