"""The quantiles of a population whose response has heaps, which are values that many rows share.

A quantile sticks to a heap and then jumps, so its estimate is far from normal. The estimate of the
distribution function is still nearly normal. So that function is estimated on a grid of responses,
drawn from its normal approximation, and inverted in each draw. Linear quantiles cannot say how much
of a row's distribution lies in a heap. A logistic regression on the same terms therefore gives each
row's chance of lying at or below each point of the grid, which is called distribution regression.
Beyond a row's censoring limits that chance is known to be zero or one, so the row takes no part in
the regressions there.

In shapes, J counts the points of the grid, K the quantile levels that are asked about, N draws,
n rows, and p columns of the design. A `Linearisation` holds estimates with their linearised errors.
A result's *terms* are the quantities that it reports, and a logistic regression's are its columns.

References
----------
Chernozhukov, Fernandez-Val, Melly and Wuthrich (2020). Generic inference on quantile and quantile
effect functions for discrete outcomes. Journal of the American Statistical Association 115.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import expit, log_expit

from pymc_quantile.engine.arrays import Array, fixed_rng
from pymc_quantile.engine.classical.basis import weighted_gram
from pymc_quantile.engine.data.design import NewRows
from pymc_quantile.engine.equations.scores import covariance_of_sum
from pymc_quantile.engine.gaussian import matrix_power
from pymc_quantile.extensions.populations.fitted import SLOPE_STEP_SHARE, Population
from pymc_quantile.extensions.populations.influence import Linearisation
from pymc_quantile.extensions.ties.values import Values

# A value is a heap if its share of the weight exceeds this many standard errors of the share of
# rows below a quantile. The quantile's estimate then sticks to it.
HEAP_IN_ERRORS = 3
# The grid aims at this many rows times points, which bounds the work, within the next two limits.
GRID_BUDGET = 2e7
MIN_GRID_POINTS = 25
MAX_GRID_POINTS = 80
# The grid also has the quantiles that leave these shares of the weight in each tail.
TAIL_SHARES = np.array([0.001, 0.003, 0.006])
# Each standardised term's logistic coefficient has a normal prior with this SD, which keeps it
# finite under perfect separation.
COEFFICIENT_PRIOR_SD = 10
# This is the SD of the standard logistic distribution, and so a row's spread on the scale of log
# odds.
LOGISTIC_SD = 1.8
# A covariate's step moves the standardised terms by at most this many SDs. The bound matters for a
# covariate that hardly moves the response.
MAX_STEP_IN_SDS = 0.25
# Each logistic regression stops after this many Newton steps, even if it has not converged.
MAX_NEWTON_STEPS = 50


def has_heaps(population: Population) -> bool:
    """Whether the response is censored, or has a heap to which a quantile would stick."""
    rows = population.rows
    if rows.censored:
        return True
    shares = Values.of(rows.y, population.weights).shares
    size = population.effective_size(population.weights)
    if population.predictor.layout.is_resampled:
        # The fit itself stuck to tied responses, and so was resampled. Their heap may lie in one
        # treatment group alone, so a heap of one standard error is enough.
        return bool(shares.max() > np.sqrt(np.min(rows.tau * (1 - rows.tau)) / size))
    levels = np.linspace(rows.tau[0], rows.tau[-1], 100)
    share_at_quantile = shares[np.searchsorted(shares.cumsum(), levels).clip(max=len(shares) - 1)]
    standard_errors = np.sqrt(levels * (1 - levels) / size)
    return bool((share_at_quantile > HEAP_IN_ERRORS * standard_errors).any())


class ResponseGrid(NamedTuple):
    """The observed values of the response at which distribution functions are estimated."""

    points: Array  # (J,): rising values, from the least response to the greatest.
    is_jump: Array  # (J,): whether no response lies between this point and the one before.

    @classmethod
    def of(cls, y: Array, weights: Array) -> ResponseGrid:
        """Take all the distinct responses if they are few, and otherwise quantiles and heaps."""
        distinct = Values.of(y, weights)
        count = int(np.clip(GRID_BUDGET / len(y), MIN_GRID_POINTS, MAX_GRID_POINTS))
        positions = np.arange(len(distinct.values))
        if len(positions) > count:
            levels = np.concatenate([np.arange(1, count) / count, TAIL_SHARES, 1 - TAIL_SHARES])
            quantiles = np.searchsorted(distinct.shares.cumsum(), levels)
            heaps = np.flatnonzero(distinct.shares > 0.5 / count)
            # The value just below each heap is included too, so that the heap's jump is exact.
            chosen = np.concatenate([positions[[0, -1]], quantiles, heaps, heaps - 1])
            positions = np.unique(chosen.clip(0, positions[-1]))
        return cls(distinct.values[positions], np.diff(positions, prepend=-1) == 1)

    def quantiles(self, cdf: Array, tau: Array) -> Array:
        """The quantiles (N, K) at the levels `tau` of N distribution functions `cdf` (N, J).

        Each function is first sorted, so that it rises. It is then interpolated linearly between
        two points, unless no response lies between them.
        """
        cdf = np.sort(cdf)
        draw = np.arange(len(cdf))
        points = self.points
        quantiles = np.empty((len(cdf), len(tau)))
        for k, level in enumerate(tau):
            right = np.sum(cdf < level - 1e-9, axis=1).clip(max=len(points) - 1)
            left = (right - 1).clip(0)
            rise = cdf[draw, right] - cdf[draw, left] + 1e-300
            toward_left = (cdf[draw, right] - level) / rise
            toward_left = np.where(self.is_jump[right], 0, toward_left.clip(0, 1))
            quantiles[:, k] = points[right] - toward_left * (points[right] - points[left])
        return quantiles


@dataclass(frozen=True)
class SumOfQuantiles:
    """A weighted sum of the quantiles of some distributions, which is not yet evaluated.

    The quantiles are a nonlinear function of estimates that are nearly normal, as they are of a
    distribution function. They are computed only in draws, so arithmetic just records its terms.
    """

    parts: tuple[tuple[float, Linearisation], ...]  # Each is a weight and one distribution.

    def __add__(self, other: SumOfQuantiles) -> SumOfQuantiles:
        return SumOfQuantiles(self.parts + other.parts)

    def __sub__(self, other: SumOfQuantiles) -> SumOfQuantiles:
        return self + other * -1

    def __mul__(self, factor: float) -> SumOfQuantiles:
        return SumOfQuantiles(tuple((factor * weight, cdf) for weight, cdf in self.parts))

    def widened(self, factor: float) -> SumOfQuantiles:
        """The same sum, with the errors of its distributions multiplied by `factor`."""
        return SumOfQuantiles(tuple((weight, cdf.widened(factor)) for weight, cdf in self.parts))


def drawn_sums(
    terms: Sequence[SumOfQuantiles],
    covariance_of: Callable[[Sequence[Linearisation]], Array],
    quantiles_of: Callable[[Array], Array],
    count: int,
    df: float,
) -> tuple[Array, Array]:
    """The estimates (K, terms) of some sums of quantiles, and joint draws (count, K, terms).

    `covariance_of` gives the joint covariance of several distributions' estimates, and
    `quantiles_of` turns draws of one into its quantiles. The errors are normal, or Student's t if
    `df` is finite, and come in pairs of opposite sign.
    """
    distinct = {_identity(part): part for term in terms for _, part in term.parts}
    covariance = covariance_of(list(distinct.values()))
    rng = fixed_rng(0)
    errors = rng.standard_normal((count // 2, len(covariance))) @ matrix_power(covariance, 0.5)
    if np.isfinite(df):
        errors /= np.sqrt(rng.chisquare(df, (len(errors), 1)) / df)
    errors = np.stack([errors, -errors], axis=1).reshape(count, len(distinct), -1)

    quantiles = {}
    for position, (key, part) in enumerate(distinct.items()):
        # The estimate is converted along with the draws, as their first row.
        stacked = np.vstack([part.estimate, part.estimate + errors[:, position]])
        quantiles[key] = quantiles_of(stacked)
    sums = [
        sum(weight * quantiles[_identity(part)] for weight, part in term.parts) for term in terms
    ]
    values = np.stack(sums, axis=-1) + 0.0  # Adding zero turns -0.0 into 0.0.
    return values[0], values[1:]


@dataclass(frozen=True, eq=False)
class HeapedPopulation(Population):
    """A population with tied responses, which is described by distribution regression.

    Where the parent class returns quantiles, this one returns a distribution function on the grid,
    until `reported` and `draws` invert it. A result's `of_beta` is then its derivative by the
    logistic coefficients, with the shape (1 + p, J).
    """

    @cached_property
    def grid(self) -> ResponseGrid:
        return ResponseGrid.of(self.rows.y, self.weights)

    @property
    def intervals(self) -> str:
        return "from percentiles of a resampled distribution regression, which allows for ties"

    def modelled(self, rows: NewRows, weights: Array) -> Linearisation:
        """The distribution function that the logistic fits give to weighted rows."""
        return self._distribution(rows, weights / weights.sum(), None)[0]

    def corrected(
        self, X: Array, weights: Array, residual_weights: Array, size: float
    ) -> tuple[Linearisation, Array]:
        """The fitted rows' distribution function at the design `X`, corrected by their residuals.

        The second result (n, J) is the part of each row's influence that comes from its residual.
        """
        residual_shares = residual_weights / residual_weights.sum()
        return self._distribution(self.with_design(X), weights / weights.sum(), residual_shares)

    def reported(self, estimates: Linearisation) -> SumOfQuantiles:
        """Stand for the quantiles of a distribution function, which `draws` will compute."""
        return SumOfQuantiles(((1.0, estimates),))

    def step_for_slope(self, slopes: Array) -> float:
        """The step in a covariate that moves a typical row's log odds by a share of their spread.

        `slopes` (n, p) is the derivative of each row of the design by that covariate.
        """
        term_slopes = self._standardised(slopes)[:, 1:]
        log_odds_slopes = np.abs(term_slopes @ self._coefficients[:, 1:].T)
        typical_slope = np.median(np.average(log_odds_slopes, axis=0, weights=self.weights))
        sds_per_unit = np.sqrt(np.average(np.sum(term_slopes**2, axis=1), weights=self.weights))
        steps_per_unit = max(
            typical_slope / (SLOPE_STEP_SHARE * LOGISTIC_SD), sds_per_unit / MAX_STEP_IN_SDS
        )
        return float(1 / steps_per_unit)

    def draws(self, terms: Sequence[SumOfQuantiles], count: int, df: float) -> tuple[Array, Array]:
        """The estimates (K, terms) of some sums of quantiles, and joint draws (count, K, terms)."""

        def quantiles_of(cdfs: Array) -> Array:
            return self.predictor.scale.recorded(self.grid.quantiles(cdfs, self.tau))

        return drawn_sums(terms, self._covariance, quantiles_of, count, df)

    def _covariance(self, cdfs: Sequence[Linearisation]) -> Array:
        """The joint covariance of some distribution functions, each at J points."""
        terms = self._fitted_terms
        residuals = self._is_at_or_below - self._chances(terms, *self.rows.limits)
        # A row moves the logistic coefficients by the inverse information times its score.
        effects_of_scores = [
            np.linalg.solve(self._information, cdf.of_beta.T[..., None])[..., 0].T for cdf in cdfs
        ]

        def influences(block: slice) -> Array:
            scores = self.weights[block, None] * residuals[block]
            return np.hstack(
                [
                    cdf.of_rows[block] + scores * (terms[block] @ effect)
                    for cdf, effect in zip(cdfs, effects_of_scores, strict=True)
                ]
            )

        covariance = covariance_of_sum(self.rows, influences, None)
        return covariance + block_diag(*(cdf.of_others.T @ cdf.of_others for cdf in cdfs))

    def _distribution(
        self, rows: NewRows, shares: Array, residual_shares: Array | None
    ) -> tuple[Linearisation, Array]:
        """The distribution function, on the grid, of a population of these rows.

            F(y) = sum of shares F(y | x) + sum of residual_shares (1{Y <= y} - F(y | x))

        The second result (n, J) is the part of each row's influence that comes from the second sum.
        """
        terms = self._standardised(rows.X)
        chances = self._chances(terms, rows.lower, rows.upper)
        estimate = shares @ chances
        of_covariates = shares[:, None] * (chances - estimate)
        of_residuals = np.zeros_like(chances)
        net_shares = shares
        if residual_shares is not None:
            residuals = self._is_at_or_below - chances
            correction = residual_shares @ residuals
            of_residuals = residual_shares[:, None] * (residuals - correction)
            estimate = estimate + correction
            net_shares = shares - residual_shares
        of_coefficients = (terms.T * net_shares) @ (chances * (1 - chances))
        no_others = np.zeros((1, len(estimate)))
        cdf = Linearisation(estimate, of_covariates + of_residuals, of_coefficients, no_others)
        return cdf, of_residuals

    def _standardised(self, X: Array) -> Array:
        """The logistic regressions' terms (n, 1 + p): a constant, and `X` in an orthogonal basis.

        Each column has a mean square of one over the fitted rows.
        """
        scaled = X @ self.rows.basis.to_beta * np.sqrt(self.rows.frequency.sum())
        return np.column_stack([np.ones(len(X)), scaled])

    def _chances(self, terms: Array, lower: Array, upper: Array) -> Array:
        """Each row's fitted chance of a response at or below each grid point. Shape (n, J)."""
        chances = expit(terms @ self._coefficients.T)
        chances[self.grid.points < lower[:, None]] = 0
        chances[self.grid.points >= upper[:, None]] = 1
        chances[:, -1] = 1  # The last point is the greatest response.
        return chances

    @cached_property
    def _fitted_terms(self) -> Array:
        return self._standardised(self.rows.basis.X)

    @cached_property
    def _is_at_or_below(self) -> Array:
        """Whether each fitted response is at or below each grid point. Shape (n, J)."""
        return self.rows.y[:, None] <= self.grid.points

    @cached_property
    def _coefficients(self) -> Array:
        """The coefficients of the logistic regression at each grid point. Shape (J, 1 + p).

        Each regression starts from the one before. The last point needs none, and repeats that one.
        """
        terms = np.ascontiguousarray(self._fitted_terms.T)
        coefficients = np.zeros(len(terms))
        by_point = []
        lower, upper = self.rows.limits
        for point in self.grid.points[:-1]:
            weights = self.weights * ((lower <= point) & (point < upper))
            coefficients = _fit_logistic(terms, self.rows.y <= point, weights, coefficients)
            by_point.append(coefficients)
        return np.array([*by_point, coefficients])

    @cached_property
    def _information(self) -> Array:
        """The information of the logistic regression at each grid point. (J, 1 + p, 1 + p)."""
        terms = np.ascontiguousarray(self._fitted_terms.T)
        chances = self._chances(self._fitted_terms, *self.rows.limits)
        return np.array([_logistic_information(terms, point, self.weights) for point in chances.T])


def _identity(cdf: Linearisation) -> bytes:
    """A key that recognises a distribution which several results share, such as the untreated's."""
    return cdf.estimate.tobytes() + cdf.of_beta.tobytes() + cdf.of_others.tobytes()


def _logistic_information(terms: Array, chances: Array, weights: Array) -> Array:
    """A logistic regression's information, with its prior's precision. `terms` is (1 + p, n)."""
    gram = weighted_gram(terms, weights * chances * (1 - chances))
    return gram + np.eye(len(terms)) / COEFFICIENT_PRIOR_SD**2


def _fit_logistic(terms: Array, outcome: Array, weights: Array, start: Array) -> Array:
    """The posterior mode of a logistic regression of `outcome` (n,) on `terms` (1 + p, n).

    It is found by Newton's method, and any step that lowers the posterior is halved.
    """
    signs = np.where(outcome, 1, -1)

    def log_posterior(coefficients: Array) -> float:
        log_likelihood = weights @ log_expit(signs * (coefficients @ terms))
        return float(log_likelihood - coefficients @ coefficients / (2 * COEFFICIENT_PRIOR_SD**2))

    coefficients = start
    value = log_posterior(coefficients)
    for _ in range(MAX_NEWTON_STEPS):
        chances = expit(coefficients @ terms)
        gradient = terms @ (weights * (outcome - chances)) - coefficients / COEFFICIENT_PRIOR_SD**2
        step = np.linalg.solve(_logistic_information(terms, chances, weights), gradient)
        if gradient @ step < 1e-5:
            break
        new_value = log_posterior(coefficients + step)
        while new_value < value:
            step /= 2
            new_value = log_posterior(coefficients + step)
        coefficients = coefficients + step
        value = new_value
    return coefficients
