"""How smooth each curve is, chosen from the rows before any sampling.

Under a penalty the check loss needs its true weight, which is each row's density at the quantile
over tau (1 - tau). So the spread of the errors is fitted first, and rows are weighted by its
inverse. Each level is then fitted by Fisher scoring, with the penalties that are likeliest under
that normal approximation.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from pymc_quantile.engine.arrays import Array, weighted_quantile
from pymc_quantile.engine.classical.basis import weighted_gram
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.gaussian import Gaussian, matrix_power, normal_density, triangular_root
from pymc_quantile.engine.levels import bofinger_bandwidth
from pymc_quantile.engine.loss import check_loss, psi, residual_cap, spread
from pymc_quantile.engine.smooths.evidence import Shrunk, fellner_schall, weak_lam
from pymc_quantile.models.survival.weighting import weighted_for_censoring

MOST_STEPS, ROUNDS = 60, 4  # Of Fisher scoring, and of the penalties within each step.
SETTLED = 0.05  # A step, in standard errors of a fitted value.
SPREAD_ROUNDS = 2  # The first spread also holds the error of a curve that ignored it.
SPREAD_RANGE = 8  # How far a row's spread may be from the median, as a factor.
WILD = 5  # In mean sizes of an error. A larger one counts as this large.
DEPENDENCE_ROUNDS = 4
BIAS = 0.3  # What tempering may add to the intercept, in its standard errors.
MAX_TEMPERATURE = 9  # Beyond it, Monte Carlo error would show in the estimates.
MAX_RELATIVE_SD = 0.3  # A row's posterior SD times the density. More flattens a sparse loss.
NEAR_ROWS = 500  # Within a posterior SD of the fit. More would slow the sampler.
LEAST_SIGMA = 0.4  # Over the mean check loss. Laplace errors give 1, and normal ones 1.6 or more.
NARROWING = 0.6  # Of Bofinger's window, which suits normal errors and is too wide for skewed ones.


class Slopes(NamedTuple):
    """The derivatives of a quasi log likelihood in each row's fitted value. Shapes (n,)."""

    score: Array
    curvature: Array
    information: Array  # (p, p): the expected curvature in the coefficients


class Level(NamedTuple):
    """One level's fit, and the density of the errors there, in units of their spread."""

    fit: Shrunk
    density: float
    design_effect: float = 1.0


def with_smoothness(rows: Equations, tempered: bool, bend: float, even: bool = False) -> Equations:
    """The rows with their smooths' penalties chosen, and weighted by their inverse spread.

    `bend` is that of `fellner_schall`. If `even`, the rows keep their weights.
    """
    T, blocks = _design(rows), rows.smooths.blocks
    scale = np.ones(len(rows.y))
    median = Fitter(rows, T, scale, bend).level(0.5, _least_squares(rows, T, blocks))
    # A censored row hides its spread.
    hidden = rows.censored or not rows.seen.all()
    for _ in range(0 if hidden or even else SPREAD_ROUNDS):
        scale = _spread(rows, np.abs(rows.y - median.fit.mean @ T))
        median = Fitter(rows, T, scale, bend).level(0.5, median.fit)

    def fitted(level: Equations) -> Array:
        fitter = Fitter(level, T, scale, bend)
        return fitter.allowing_for_dependence(level.tau[0], median.fit).fit.mean @ T

    rows = weighted_for_censoring(rows, fitted)
    fitters = [Fitter(rows.select([j]), T, scale, bend) for j in range(len(rows.tau))]
    pairs = zip(fitters, rows.tau, strict=True)
    levels = [fitter.allowing_for_dependence(tau, median.fit) for fitter, tau in pairs]
    inverse = rows.weights / scale
    mean_weight = inverse.sum() / rows.weights.sum()
    sigma = [level.design_effect / level.density / mean_weight for level in levels]
    smooths = rows.smooths._replace(
        lam=np.array([level.fit.lam for level in levels]),
        edf=np.array([level.fit.edf for level in levels]),
        sigma=rows.tau * (1 - rows.tau) * np.array(sigma),
        centre=np.array([fitters[0].to_gamma @ level.fit.mean for level in levels]),
        pilots=[*map(Fitter.pilot, fitters, rows.tau, levels)],
    )
    if tempered and not (hidden or even or rows.dependence or rows.survey):
        smooths = smooths._replace(
            temperature=np.array([*map(Fitter.temperature, fitters, rows.tau, levels)])
        )
    return replace(rows, weights=inverse / mean_weight, smooths=smooths)


class Fitter:
    """Penalised quantile fits on the design T (p, n), to errors that have this `scale` (n,)."""

    def __init__(self, rows: Equations, T: Array, scale: Array, bend: float) -> None:
        self.rows, self.T, self.blocks = rows, T, rows.smooths.blocks
        self.scale, self.bend, self.spread = scale, bend, spread(rows.recorded)
        self.weights, self.count = rows.weights[0], rows.weights[0].sum()
        self.score_jump = rows.jump_at(0)
        self.gram = weighted_gram(T, self.weights / scale**2)

    def level(self, tau: float, start: Shrunk, design_effect: float = 1.0) -> Level:
        def slopes(fitted: Array, edf: float) -> Slopes:
            density = self._density(tau, fitted)
            window = np.sqrt(tau * (1 - tau) * edf / self.count) / density * self.scale
            z, inside = (self.rows.y - fitted) / window, self.rows.inside(fitted)
            z[(self.rows.y <= self.rows.limits[0])] = -np.inf  # A censored row is surely beyond.
            z[(self.rows.y >= self.rows.limits[1])] = np.inf
            weight = density / (tau * (1 - tau) * design_effect)
            each = weight * inside * self.weights / self.scale
            information = weight * density * self._gram_of(inside)
            below, height = self.score_jump * ndtr(-z), self.score_jump * normal_density(z) / window
            return Slopes(each * (tau - below), each * height, information)

        fit = _scoring(self.T, self.blocks, slopes, start, self.bend)
        return Level(fit, self._density(tau, fit.mean @ self.T), design_effect)

    def allowing_for_dependence(self, tau: float, median: Shrunk) -> Level:
        """The fit, with the loss scaled down until dependent rows weigh what they are worth."""
        errors = (self.rows.y - median.mean @ self.T) / self.scale
        shift = self._quantile(errors, self.weights, tau)
        toward = self.T @ (self.weights / self.scale) * shift
        ridge = np.diag(1e-6 * np.diag(self.gram))
        start = median._replace(mean=median.mean + np.linalg.solve(self.gram + ridge, toward))
        found = self.level(tau, start)
        for _ in range(DEPENDENCE_ROUNDS if self.rows.dependence or self.rows.survey else 0):
            found = self.level(tau, found.fit, self._design_effect(tau, found.fit))
        return found

    def pilot(self, tau: float, level: Level) -> Gaussian:
        """The normal likelihood of gamma that, times the prior, peaks at the fit."""
        fit, weight = level.fit, level.density**2 / (tau * (1 - tau) * level.design_effect)
        information = weight * self._gram_of(self.rows.inside(fit.mean @ self.T))
        size = np.sqrt(np.diag(information))
        root = matrix_power(information / np.outer(size, size), -0.5, low=1e-14) / size[:, None]
        mean = fit.mean + root @ (root.T @ (fit.lam @ self.blocks * fit.mean))
        return Gaussian(self.to_gamma @ mean, triangular_root(self.to_gamma @ root))

    @cached_property
    def to_gamma(self) -> Array:
        return self.rows.basis.Z * self.rows.frequency @ self.T.T

    def temperature(self, tau: float, level: Level) -> float:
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
        unbiased = 1 + 2 * BIAS / (slope * edf * se_of_height)
        quick = NEAR_ROWS**2 / (tau * (1 - tau) * edf * self.count)
        variances = np.einsum("ki,ki->i", level.fit.covariance @ self.T, self.T) / self.scale**2
        local = (MAX_RELATIVE_SD / level.density) ** 2 / weighted_quantile(
            variances, self.weights, 0.99
        )
        return max(min(unbiased, quick, local, MAX_TEMPERATURE), 1.0)

    def _density(self, tau: float, fitted: Array) -> float:
        """At zero, by a kernel. Of each row's kernel, only the part inside its limits counts."""
        rows, inside = self.rows, self.rows.inside(fitted)
        weights = self.weights * inside if inside.any() else self.weights
        errors = (rows.y - fitted) / self.scale
        reach = min(NARROWING * bofinger_bandwidth(tau, weights.sum()), 0.8 * min(tau, 1 - tau))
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
        return float(min(density, tau * (1 - tau) / max(LEAST_SIGMA * loss, 1e-6 * self.spread)))

    def _quantile(self, errors: Array, weights: Array, tau: float) -> float:
        """With censored times, it goes no farther than the last event."""
        if self.rows.score_jump is None:
            return weighted_quantile(errors, weights, tau)
        masses, last = weights * self.score_jump, errors[self.rows.seen].max()
        return min(weighted_quantile(errors, masses, tau * weights.sum() / masses.sum()), last)

    def _gram_of(self, inside: Array) -> Array:
        if inside.all():
            return self.gram
        return weighted_gram(self.T, self.weights / self.scale**2 * inside) + 1e-4 * self.gram

    def _design_effect(self, tau: float, fit: Shrunk) -> float:
        """The variance of the penalised coefficients' scores, over what the loss assumes."""
        rows, penalised, fitted = self.rows, self.blocks.any(axis=0), fit.mean @ self.T
        if not penalised.any():
            return 1.0
        covariance = fit.covariance[np.ix_(penalised, penalised)]
        size = np.sqrt(np.diag(covariance))
        root = matrix_power(covariance / np.outer(size, size), 0.5) * size
        sway = root @ self.T[penalised] * rows.inside(fitted) / self.scale
        scores = sway * self.weights * psi(rows.y - fitted, tau, self.score_jump)
        if rows.dependence:
            actual = np.trace(rows.dependence.covariance(scores.T.__getitem__))
        else:
            actual = np.sum(scores**2 / rows.frequency)
        assumed = tau * (1 - tau) * np.sum(sway**2 @ self.weights)
        return max(float(actual / assumed), 1.0) if assumed else 1.0


def _scoring(
    T: Array, blocks: Array, slopes: Callable[[Array, float], Slopes], fit: Shrunk, bend: float
) -> Shrunk:
    """Fisher scoring, with the penalties chosen afresh at each step."""
    unpenalised = len(T) - blocks.sum()
    for step in range(MOST_STEPS):
        edf = max(unpenalised + fit.edf.sum(), 1)
        score, curvature, information = slopes(fit.mean @ T, edf)
        pull = T @ score + information @ fit.mean
        found = fellner_schall(information, pull, blocks, fit.lam, bend, ROUNDS)

        # Where the rows curve more than expected, a whole step would overshoot.
        move = found.mean - fit.mean
        of_prior = found.lam @ blocks @ move**2
        expected, actual = move @ information @ move + of_prior, curvature @ (move @ T) ** 2
        share = min(expected / (actual + of_prior + 1e-300), 1) / (1 + step / 30)
        change = np.abs(found.edf - fit.edf).max(initial=0)
        fit = found._replace(mean=fit.mean + share * move)
        if max(share * np.sqrt(expected / edf), change) < SETTLED:
            break
    return fit


def _design(rows: Equations) -> Array:
    """The columns as rows (p, n), with the unpenalised ones made orthonormal."""
    T, free = rows.basis.X.T.copy(), ~rows.smooths.penalised
    if free.any():
        T[free] = rows.basis.only(free).Z
    return T


def _least_squares(rows: Equations, T: Array, blocks: Array) -> Shrunk:
    """A start that no wild response can throw far."""
    weights = rows.weights[0]
    centre = weighted_quantile(rows.y, weights, 0.5)
    cap = residual_cap(rows.y - centre, weights)
    y = rows.y.clip(centre - cap, centre + cap)
    weights = weights / spread(rows.y) ** 2
    gram = weighted_gram(T, weights)
    return Shrunk.at(gram, T @ (weights * y), blocks, weak_lam(gram, blocks))


def _spread(rows: Equations, size: Array) -> Array:
    """The mean `size` of each row's error over the median row's, by a penalised log-linear fit."""
    weights, X, free = rows.weights[0], rows.basis.X, ~rows.smooths.penalised
    size = np.minimum(size, residual_cap(size, weights))
    if not size.any():
        return np.ones(len(size))
    size = size / np.average(size, weights=weights)

    # The linear terms share one more penalty, so that even noise gives even weights.
    varies = ~rows.basis.constant
    T = np.vstack([np.ones(len(X)), X.T[varies]])
    blocks = np.pad(np.vstack([rows.smooths.blocks, free])[:, varies], ((0, 0), (1, 0)))
    linear = T[blocks[-1]]
    T[blocks[-1]] = (linear - linear.mean(axis=1, keepdims=True)) / np.ptp(linear, axis=1)[:, None]
    gram = weighted_gram(T, weights)
    bound = np.log(SPREAD_RANGE) + 2

    def slopes(fitted: Array, _: float) -> Slopes:
        ratio = np.minimum(size / np.exp(fitted.clip(-bound, bound)), WILD)
        dispersion = max((ratio - 1) ** 2 @ (weights**2 / rows.frequency) / weights.sum(), 0.1)
        score = (ratio - 1) * ((fitted > -bound) | (ratio > 1))
        return Slopes(weights * score / dispersion, weights * ratio / dispersion, gram / dispersion)

    start = Shrunk.at(gram, np.zeros(len(T)), blocks, 100 * weak_lam(gram, blocks))
    fitted = _scoring(T, blocks, slopes, start, bend=0).mean @ T
    fitted -= weighted_quantile(fitted, weights, 0.5)
    return np.exp(fitted.clip(-np.log(SPREAD_RANGE), np.log(SPREAD_RANGE)))
