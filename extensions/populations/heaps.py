"""A population whose responses have heaps, where a quantile sticks to a value and then jumps.

Its quantiles are far from normal, but its distribution function is not. So that function is
estimated at a grid of responses, drawn from its normal law, and inverted in each draw. Linear
quantiles cannot say how much of a row's distribution lies in a heap, so a logistic regression on
the same terms gives each row's chance of lying at or below each point of the grid.

References
----------
Chernozhukov, Fernandez-Val, Melly and Wuthrich (2020). Generic inference on quantile and quantile
effect functions for discrete outcomes. Journal of the American Statistical Association 115.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import expit, log_expit

from pymc_quantile.engine.arrays import Array, fixed_rng
from pymc_quantile.engine.classical.basis import weighted_gram
from pymc_quantile.engine.equations.scores import covariance_of_sum
from pymc_quantile.engine.gaussian import matrix_power
from pymc_quantile.extensions.populations.fitted import SLOPE_STEP_SHARE, Population
from pymc_quantile.extensions.populations.influence import Linearisation
from pymc_quantile.extensions.ties.values import Values

HEAP = 3  # In standard errors of a level: a value with more of the weight holds its quantile.
FEWEST_POINTS, MOST_POINTS, CELLS = 25, 80, 2e7  # Of the grid; and rows times its points.
TAIL_SHARES = np.array([0.001, 0.003, 0.006])  # The grid has these too, at each end.
PRIOR_SD = 10  # Of a standardised term's coefficient. It keeps a perfect separation finite.
LOGISTIC_SD = 1.8
LONGEST_SHIFT = 0.25  # In SDs of the terms, for a column that hardly moves the response.
ROUNDS = 50


def has_heaps(population: Population) -> bool:
    """Whether a heap held the fit, or holds the population's quantile at some level."""
    rows, weights = population.rows, population.weights
    if rows.censored:
        return True
    shares = Values.of(rows.y, weights).shares
    size = population.size(weights)
    if population.predictor.layout.is_resampled:  # The heap may lie in one arm alone.
        return bool(shares.max() > np.sqrt(np.min(rows.tau * (1 - rows.tau)) / size))
    levels = np.linspace(rows.tau[0], rows.tau[-1], 100)
    at_level = shares[np.searchsorted(shares.cumsum(), levels).clip(max=len(shares) - 1)]
    return bool((at_level > HEAP * np.sqrt(levels * (1 - levels) / size)).any())


class ResponseGrid(NamedTuple):
    """Some of the values that the response takes, with every heap among them."""

    points: Array  # (J,), rising, from the least value to the greatest
    is_jump: Array  # (J,): whether no response lies between this point and the one before

    @classmethod
    def of(cls, y: Array, weights: Array) -> ResponseGrid:
        found = Values.of(y, weights)
        count = int(np.clip(CELLS / len(y), FEWEST_POINTS, MOST_POINTS))
        places = np.arange(len(found.values))
        if len(places) > count:
            levels = np.concatenate([np.arange(1, count) / count, TAIL_SHARES, 1 - TAIL_SHARES])
            spaced = np.searchsorted(found.shares.cumsum(), levels)
            heaps = np.flatnonzero(found.shares > 0.5 / count)
            chosen = np.concatenate([places[[0, -1]], spaced, heaps, heaps - 1])
            places = np.unique(chosen.clip(0, places[-1]))
        return cls(found.values[places], np.diff(places, prepend=-1) == 1)

    def inverse(self, below: Array, tau: Array) -> Array:
        """The quantiles (N, K) of distribution functions (N, J), which are first sorted."""
        below, each = np.sort(below), np.arange(len(below))
        found = np.empty((len(below), len(tau)))
        for k, level in enumerate(tau):
            right = np.sum(below < level - 1e-9, axis=1).clip(max=len(self.points) - 1)
            left = (right - 1).clip(0)
            short = (below[each, right] - level) / (below[each, right] - below[each, left] + 1e-300)
            short = np.where(self.is_jump[right], 0, short.clip(0, 1))
            found[:, k] = self.points[right] - short * (self.points[right] - self.points[left])
        return found


@dataclass(frozen=True)
class Inverted:
    """A weighted sum of the quantiles of some distribution functions."""

    parts: tuple[tuple[float, Linearisation], ...]

    def __add__(self, other: Inverted) -> Inverted:
        return Inverted(self.parts + other.parts)

    def __sub__(self, other: Inverted) -> Inverted:
        return self + other * -1

    def __mul__(self, factor: float) -> Inverted:
        return Inverted(tuple((factor * weight, part) for weight, part in self.parts))


@dataclass(frozen=True, eq=False)
class HeapedPopulation(Population):
    """Each influence is that of a distribution function at the grid, until it is `shown`."""

    @cached_property
    def grid(self) -> ResponseGrid:
        return ResponseGrid.of(self.rows.y, self.weights)

    def modelled(self, X: Array, weights: Array) -> Linearisation:
        return self._mixture(X, weights / weights.sum(), None)[0]

    def corrected(
        self, X: Array, weights: Array, seen: Array, size: float
    ) -> tuple[Linearisation, Array]:
        return self._mixture(X, weights / weights.sum(), seen / seen.sum())

    def shown(self, found: Linearisation) -> Inverted:
        return Inverted(((1.0, found),))

    def shift(self, slopes: Array) -> float:
        moves = self._terms(slopes)[:, 1:]
        of_log_odds = np.abs(moves @ self._coefficients[:, 1:].T)
        of_log_odds = np.median(np.average(of_log_odds, axis=0, weights=self.weights))
        of_terms = np.sqrt(np.average(np.sum(moves**2, axis=1), weights=self.weights))
        return float(
            1 / max(of_log_odds / (SLOPE_STEP_SHARE * LOGISTIC_SD), of_terms / LONGEST_SHIFT)
        )

    def drawn(self, terms: Sequence[Inverted], count: int, df: float) -> tuple[Array, Array]:
        distinct = {_key(part): part for term in terms for _, part in term.parts}
        errors = np.split(self._errors(list(distinct.values()), count, df), len(distinct), axis=1)
        quantiles = {}
        for (key, part), error in zip(distinct.items(), errors, strict=True):
            below = np.vstack([part.estimate, part.estimate + error])
            quantiles[key] = self.predictor.scale.recorded(self.grid.inverse(below, self.tau))
        sums = [
            sum(weight * quantiles[_key(part)] for weight, part in each.parts) for each in terms
        ]
        found = np.stack(sums, axis=-1) + 0.0  # The sum makes -0.0 zero.
        return found[0], found[1:]

    def _errors(self, parts: Sequence[Linearisation], count: int, df: float) -> Array:
        """Joint draws (N, parts J) of the errors of some distribution functions."""
        terms, residuals = self._fitted_terms, self._indicators - self._chances(self._fitted_terms)
        through_fit = [
            np.linalg.solve(self._information, part.of_beta.T[..., None])[..., 0].T
            for part in parts
        ]

        def of_rows(some: slice) -> Array:
            scores = self.weights[some, None] * residuals[some]
            each = zip(parts, through_fit, strict=True)
            return np.hstack([part.of_rows[some] + scores * (terms[some] @ b) for part, b in each])

        covariance = covariance_of_sum(self.rows, of_rows, None)
        covariance += block_diag(*(part.of_others.T @ part.of_others for part in parts))
        rng = fixed_rng(0)
        errors = rng.standard_normal((count // 2, len(covariance))) @ matrix_power(covariance, 0.5)
        if np.isfinite(df):
            errors /= np.sqrt(rng.chisquare(df, (len(errors), 1)) / df)
        return np.stack([errors, -errors], axis=1).reshape(count, -1)

    def _mixture(self, X: Array, shares: Array, seen: Array | None) -> tuple[Linearisation, Array]:
        """The distribution of rows with these terms, corrected by the residuals of those `seen`."""
        terms = self._terms(X)
        chances = self._chances(terms)
        estimate = shares @ chances
        of_rows, of_residuals = shares[:, None] * (chances - estimate), np.zeros_like(chances)
        if seen is not None:
            residuals = self._indicators - chances
            of_residuals = seen[:, None] * (residuals - seen @ residuals)
            estimate, shares = estimate + seen @ residuals, shares - seen
        of_fit = (terms.T * shares) @ (chances * (1 - chances))
        no_others = np.zeros((1, len(estimate)))
        return Linearisation(estimate, of_rows + of_residuals, of_fit, no_others), of_residuals

    def _terms(self, X: Array) -> Array:
        """A constant, and the terms in units that give the fitted rows a variance of one."""
        scaled = X @ self.rows.basis.to_beta * np.sqrt(self.rows.frequency.sum())
        return np.column_stack([np.ones(len(X)), scaled])

    def _chances(self, terms: Array) -> Array:
        """Of a response at or below each point. Shape (n, J)."""
        chances = expit(terms @ self._coefficients.T)
        chances[:, -1] = 1
        return chances

    @cached_property
    def _fitted_terms(self) -> Array:
        return self._terms(self.rows.basis.X)

    @cached_property
    def _indicators(self) -> Array:
        return self.rows.y[:, None] <= self.grid.points

    @cached_property
    def _coefficients(self) -> Array:
        """Of the logistic regression at each point, each started from the last. (J, 1 + p)."""
        terms, found = np.ascontiguousarray(self._fitted_terms.T), []
        coefficients = np.zeros(len(terms))
        for below in self._indicators.T[:-1]:
            found.append(coefficients := _logistic(terms, below, self.weights, coefficients))
        return np.array([*found, coefficients])

    @cached_property
    def _information(self) -> Array:
        """Shape (J, 1 + p, 1 + p)."""
        terms, chances = (
            np.ascontiguousarray(self._fitted_terms.T),
            self._chances(self._fitted_terms),
        )
        return np.array([_information(terms, own, self.weights) for own in chances.T])


def _key(part: Linearisation) -> bytes:
    """The same for a distribution that several terms share, such as that of the untreated."""
    return part.estimate.tobytes() + part.of_beta.tobytes() + part.of_others.tobytes()


def _information(terms: Array, chances: Array, weights: Array) -> Array:
    gram = weighted_gram(terms, weights * chances * (1 - chances))
    return gram + np.eye(len(terms)) / PRIOR_SD**2


def _logistic(terms: Array, outcome: Array, weights: Array, coefficients: Array) -> Array:
    """By Newton's method from these coefficients, halving any step that goes too far."""
    signs = np.where(outcome, 1, -1)

    def log_posterior(at: Array) -> float:
        return float(weights @ log_expit(signs * (at @ terms)) - at @ at / (2 * PRIOR_SD**2))

    height = log_posterior(coefficients)
    for _ in range(ROUNDS):
        chances = expit(coefficients @ terms)
        gradient = terms @ (weights * (outcome - chances)) - coefficients / PRIOR_SD**2
        step = np.linalg.solve(_information(terms, chances, weights), gradient)
        if gradient @ step < 1e-5:
            break
        while (higher := log_posterior(coefficients + step)) < height:
            step /= 2
        coefficients, height = coefficients + step, higher
    return coefficients
