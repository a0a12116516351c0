"""Cox's proportional hazards model, with ridge penalties whose strength is chosen from the data.

Row i has the baseline hazard times its relative risk, exp(slopes @ its covariates). The penalties
keep the slopes finite where a category has no failure, and bring the fit to the Kaplan-Meier curve
where the covariates have no effect.

In shapes, n counts rows, p covariates and K distinct times of failure.

References
----------
Cox (1972). Regression models and life-tables. Journal of the Royal Statistical Society B 34.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.classical.basis import weighted_gram
from pymc_quantile.engine.equations.evidence import fellner_schall, weak_penalties

MAX_NEWTON_STEPS = 30
PENALTY_ROUNDS = 4  # Each Newton step updates the penalties up to this many times.
MIN_GAIN = 0.01  # Newton's method stops when a step would gain less log likelihood than this.
MAX_LOG_RISK_STEP = 4  # One step may change a row's log risk by at most this much.
MAX_LOG_RISK = 30  # This bound is needed where the covariates put the failures in perfect order.
MIN_SURVIVAL = 1e-12  # This chance of surviving stands for zero, so that its log is finite.


class Hazard(NamedTuple):
    """Fitted hazards: row i outlives `times[k]` with chance `exp(-risk[i] * baseline[k + 1])`."""

    times: Array  # (K,): the times of failure, ascending
    baseline: Array  # (K + 1,): the cumulative baseline hazard, starting from zero
    risk: Array  # (n,): each row's relative risk

    def before(self, time: Array) -> Array:
        """The cumulative baseline hazard just before each `time`."""
        return self.baseline[np.searchsorted(self.times, time)]

    def survival_before(self, time: Array) -> Array:
        """Each row's chance of no failure before its `time`. (..., n) -> (..., n)."""
        return np.exp(-self.risk * self.before(time))

    def time_of(self, baseline: Array) -> Array:
        """When the cumulative baseline hazard reaches each value, or infinity if it never does."""
        return np.append(self.times, np.inf)[np.searchsorted(self.baseline[1:], baseline)]


class Terms(NamedTuple):
    """The centred covariates of a hazard model, and the blocks of them that share a penalty."""

    T: Array  # (p, n)
    blocks: Array  # (penalties, p): which covariates each penalty applies to

    @classmethod
    def of(cls, X: Array, weights: Array, curves: Array | None = None) -> Terms:
        """The covariates of a design X. Each row of `curves` marks the columns of one smooth.

        Each smooth, such as a spline, has its own penalty. The other columns share one more, and
        are first made orthonormal so that it does not depend on how they are coded.
        """
        curves = np.empty((0, X.shape[1]), bool) if curves is None else curves
        in_curve = curves.any(axis=0)
        centred = (X - weights @ X / weights.sum()).T
        linear = centred[~in_curve & (np.ptp(X, axis=0) > 0)]
        linear = linear / np.sqrt(linear**2 @ weights)[:, None]
        values, vectors = np.linalg.eigh(weighted_gram(linear, weights))
        is_spanned = values > 1e-10
        linear = (vectors[:, is_spanned] / np.sqrt(values[is_spanned])).T @ linear
        blocks = block_diag(np.ones((1, len(linear))), curves[:, in_curve]) > 0
        return cls(np.vstack([linear, centred[in_curve]]), blocks[blocks.any(axis=1)])


class RiskSets(NamedTuple):
    """Rows in order of time. The rows from `first[k]` on are at risk at the k-th failure time."""

    T: Array  # (p, n): the covariates
    weights: Array  # (n,)
    failed: Array  # (n,)
    first: Array  # (K,)

    def totals(self, values: Array) -> Array:
        """Weighted sums of `values` over each risk set. (..., n) -> (..., K)."""
        between_failures = np.add.reduceat(values * self.weights, self.first, axis=-1)
        return between_failures[..., ::-1].cumsum(axis=-1)[..., ::-1]

    @property
    def failures(self) -> Array:
        """The total weight of the rows that fail at each failure time. Shape (K,)."""
        return np.add.reduceat(self.failed * self.weights, self.first)

    def jumps(self, risk: Array) -> Array:
        """The jump in the cumulative baseline hazard at each failure time. (n,) -> (K,).

        It is near Breslow's where few rows fail at once, and gives the Kaplan-Meier curve where all
        risks are equal.
        """
        at_risk = self.totals(np.ones(len(risk)))
        survival = np.maximum(1 - self.failures / at_risk, MIN_SURVIVAL)
        return -np.log(survival) * at_risk / self.totals(risk)

    def derivatives(self, risk: Array) -> tuple[Array, Array]:
        """The partial likelihood's gradient (p,) and information (p, p), with Breslow's ties."""
        total_risk = self.totals(risk)
        failures = self.failures
        baseline_jumps = np.zeros(len(risk))
        baseline_jumps[self.first] = failures / total_risk
        expected_failures = self.weights * risk * baseline_jumps.cumsum()
        means = self.totals(self.T * risk) / total_risk
        information = weighted_gram(self.T, expected_failures) - weighted_gram(means, failures)
        return self.T @ (self.weights * self.failed - expected_failures), information


def cox(
    terms: Terms, time: Array, failed: Array, weights: Array, spared_first: bool = False
) -> Hazard:
    """Fit the hazards of rows that `failed` at their `time`, or else were censored then.

    A row that is censored at the very time of a failure usually counts as at risk of it. With
    `spared_first`, it counts as having left already.
    """
    T, blocks = terms
    if not failed.any():
        return Hazard(np.empty(0), np.zeros(1), np.ones(len(time)))
    order = np.lexsort((failed == spared_first, time))
    failures = np.flatnonzero(failed[order])
    times, earliest = np.unique(time[order][failures], return_index=True)
    sets = RiskSets(T[:, order], weights[order], failed[order], failures[earliest])

    # A time at which every remaining row fails, as at the end of a study, says nothing of slopes.
    is_informative = sets.failures < (1 - 1e-9) * sets.totals(np.ones(len(time)))
    slopes = np.zeros(len(T))
    if len(T) and is_informative.any():
        failed = sets.failed & (time[order] <= times[is_informative][-1])
        slopes = _fit_slopes(sets._replace(failed=failed, first=sets.first[is_informative]), blocks)
    risk = _relative_risk(slopes, T)
    return Hazard(times, np.append(0, sets.jumps(risk[order]).cumsum()), risk)


def _fit_slopes(sets: RiskSets, blocks: Array) -> Array:
    """Maximise the penalised partial likelihood by Newton steps, updating the penalties at each."""
    gram = weighted_gram(sets.T, sets.weights)
    ridge = np.diag(1e-9 * np.diag(gram))
    lam = weak_penalties(gram, blocks)
    slopes = np.zeros(len(sets.T))
    for iteration in range(MAX_NEWTON_STEPS):
        gradient, information = sets.derivatives(_relative_risk(slopes, sets.T))
        information += ridge
        pull = gradient + information @ slopes
        penalised = fellner_schall(information, pull, blocks, lam, bend=0, rounds=PENALTY_ROUNDS)
        lam = penalised.lam
        step = penalised.mean - slopes
        share = MAX_LOG_RISK_STEP / max(np.abs(step @ sets.T).max(), MAX_LOG_RISK_STEP)
        slopes += step * share / (1 + iteration / MAX_NEWTON_STEPS)
        if step @ information @ step < 2 * MIN_GAIN:
            break
    return slopes


def _relative_risk(slopes: Array, T: Array) -> Array:
    return np.exp((slopes @ T).clip(-MAX_LOG_RISK, MAX_LOG_RISK))
