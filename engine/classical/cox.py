"""Cox's proportional hazards, with penalties chosen from the data.

The penalties keep it finite where a category has no failure, and bring it to the Kaplan-Meier curve
where the terms have no effect.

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
from pymc_quantile.engine.equations.evidence import fellner_schall, weak_lam

MOST_STEPS, ROUNDS = 30, 4  # Of Newton's method, and of the penalties within each step.
SETTLED = 0.01  # A gain in log likelihood.
LONGEST_STEP = 4  # In any row's log risk.
MAX_LOG_RISK = 30  # The log risk's bound, for terms that put the failures in perfect order.
CERTAIN = 1e-12  # A chance of surviving that stands for none.


class Hazard(NamedTuple):
    """Row i lasts beyond `times[k]` with the chance `exp(-risk[i] * baseline[k + 1])`."""

    times: Array  # (K,): of the failures, ascending
    baseline: Array  # (K + 1,): cumulative, from zero
    risk: Array  # (n,)

    def before(self, time: Array) -> Array:
        """The baseline's sum over earlier times."""
        return self.baseline[np.searchsorted(self.times, time)]

    def lasts_until(self, time: Array) -> Array:
        """Each row's chance of no failure before its `time`. (..., n) -> (..., n)."""
        return np.exp(-self.risk * self.before(time))

    def time_of(self, baseline: Array) -> Array:
        """When the baseline reaches these values: infinity if it never does."""
        return np.append(self.times, np.inf)[np.searchsorted(self.baseline[1:], baseline)]


class Terms(NamedTuple):
    """Centred columns, as rows (p, n), and which of them share each penalty (K, p)."""

    T: Array
    blocks: Array

    @classmethod
    def of(cls, X: Array, weights: Array, curves: Array | None = None) -> Terms:
        """`curves` marks the columns of X that have a penalty already.

        The others are made orthonormal and share one more, which then ignores how they are coded.
        """
        curves = np.empty((0, X.shape[1]), bool) if curves is None else curves
        centred, wiggly = (X - weights @ X / weights.sum()).T, curves.any(axis=0)
        linear = centred[~wiggly & (np.ptp(X, axis=0) > 0)]
        linear = linear / np.sqrt(linear**2 @ weights)[:, None]
        values, vectors = np.linalg.eigh(weighted_gram(linear, weights))
        linear = (vectors[:, values > 1e-10] / np.sqrt(values[values > 1e-10])).T @ linear
        blocks = block_diag(np.ones((1, len(linear))), curves[:, wiggly]) > 0
        return cls(np.vstack([linear, centred[wiggly]]), blocks[blocks.any(axis=1)])


class RiskSets(NamedTuple):
    """Rows in order of time. Those from `first[k]` on are at risk of the k-th failures."""

    T: Array  # (p, n)
    weights: Array  # (n,)
    failed: Array  # (n,)
    first: Array  # (K,)

    def totals(self, values: Array) -> Array:
        """Weighted sums over each risk set. (..., n) -> (..., K)."""
        runs = np.add.reduceat(values * self.weights, self.first, axis=-1)
        return runs[..., ::-1].cumsum(axis=-1)[..., ::-1]

    @property
    def failures(self) -> Array:
        """Shape (K,)."""
        return np.add.reduceat(self.failed * self.weights, self.first)

    def jumps(self, risk: Array) -> Array:
        """Of the baseline: Breslow's where few fail at once, and Kaplan-Meier's at equal risks."""
        present = self.totals(np.ones(len(risk)))
        spared = np.maximum(1 - self.failures / present, CERTAIN)
        return -np.log(spared) * present / self.totals(risk)

    def derivatives(self, risk: Array) -> tuple[Array, Array]:
        """The partial likelihood's gradient (p,) and information (p, p), with Breslow's ties."""
        at_risk, failures = self.totals(risk), self.failures
        rates = np.zeros(len(risk))
        rates[self.first] = failures / at_risk
        expected = self.weights * risk * rates.cumsum()
        means = self.totals(self.T * risk) / at_risk
        information = weighted_gram(self.T, expected) - weighted_gram(means, failures)
        return self.T @ (self.weights * self.failed - expected), information


def cox(
    terms: Terms, time: Array, failed: Array, weights: Array, spared_first: bool = False
) -> Hazard:
    """With `spared_first`, a row that leaves at the time of a failure was no longer at risk."""
    T, blocks = terms
    if not failed.any():
        return Hazard(np.empty(0), np.zeros(1), np.ones(len(time)))
    order = np.lexsort((failed == spared_first, time))
    failures = np.flatnonzero(failed[order])
    times, earliest = np.unique(time[order][failures], return_index=True)
    sets = RiskSets(T[:, order], weights[order], failed[order], failures[earliest])

    slopes = np.zeros(len(T))
    # Where all who are left fail at once, as at the end of a study, the terms play no part.
    telling = sets.failures < (1 - 1e-9) * sets.totals(np.ones(len(time)))
    if len(T) and telling.any():
        failed = sets.failed & (time[order] <= times[telling][-1])
        slopes = _slopes(sets._replace(failed=failed, first=sets.first[telling]), blocks)
    risk = _risk(slopes, T)
    return Hazard(times, np.append(0, sets.jumps(risk[order]).cumsum()), risk)


def _slopes(sets: RiskSets, blocks: Array) -> Array:
    """Newton's method, with the penalties chosen afresh at each step."""
    slopes, gram = np.zeros(len(sets.T)), weighted_gram(sets.T, sets.weights)
    floor = np.diag(1e-9 * np.diag(gram))
    lam = weak_lam(gram, blocks)
    for step in range(MOST_STEPS):
        gradient, information = sets.derivatives(_risk(slopes, sets.T))
        information += floor
        found = fellner_schall(information, gradient + information @ slopes, blocks, lam, 0, ROUNDS)
        move, lam = found.mean - slopes, found.lam
        share = LONGEST_STEP / max(np.abs(move @ sets.T).max(), LONGEST_STEP)
        slopes += move * share / (1 + step / MOST_STEPS)
        if move @ information @ move < 2 * SETTLED:
            break
    return slopes


def _risk(slopes: Array, T: Array) -> Array:
    return np.exp((slopes @ T).clip(-MAX_LOG_RISK, MAX_LOG_RISK))
