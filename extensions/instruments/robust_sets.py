"""Confidence sets that hold however weak the instruments are.

One coefficient is fixed at a value, the others are fitted to what it leaves, and the value is kept
unless the scores that remain reject it.

References
----------
Chernozhukov and Hansen (2008). Instrumental variable quantile regression: a robust inference
approach. Journal of Econometrics 142.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.equations.solutions import solve
from pymc_quantile.extensions.instruments.roots import Reference, Root, roots

NEAR = np.linspace(-4, 4, 17)  # In standard errors.
OUTER = 4 * np.exp(0.35 * np.arange(1, 40) ** 1.4)  # Beyond those, by ever larger factors.
FAR = 1000  # A term whose spread is so many times the response's has all but an infinite value.
WELL_INSIDE = 0.5  # A value with this p-value lies in every set of 50% coverage or more.
SUBDIVISIONS = 16  # Of each step of the grid, where the other coefficients are interpolated.


class ProfilePoint(NamedTuple):
    """The fit at one level, given one coefficient's value."""

    statistic: float
    beta: Array  # (p,)
    se: Array  # (p,), which is zero for the fixed coefficient


class Ends(NamedTuple):
    """The outer ends of some sets, and the p-values at which they would just reach zero."""

    lower: Array
    upper: Array
    p_value: Array


@dataclass(frozen=True, eq=False)
class Profile:
    """The test of each value of one coefficient, at one level. No prior affects it."""

    rows: Equations
    term: int
    _trials: dict[float, ProfilePoint] = field(default_factory=dict)

    @cached_property
    def best(self) -> ProfilePoint:
        """The fit nearest the root that lies well inside the set, or else the least rejected."""
        nearest_first = self._grid[np.argsort(np.abs(self._grid - self._centre[0]))]
        bound = self._reference.critical(1 - WELL_INSIDE)
        for trial in map(self._at, nearest_first):
            if trial.statistic <= bound:
                return trial
        return min(map(self._at, nearest_first), key=lambda trial: trial.statistic)

    def pieces(self, prob: float) -> Array:
        """The ends (pieces, 2) of the values that are not rejected."""
        critical = self._reference.critical(prob)
        inside = self._statistics <= critical
        steps = np.flatnonzero(np.diff(inside)).tolist()
        ends = [self._crossing(step, critical) for step in steps]
        return np.reshape([-np.inf] * int(inside[0]) + ends + [np.inf] * int(inside[-1]), (-1, 2))

    def ends(self, prob: float, estimate: Array) -> Ends:
        """For every coefficient (p,): the shortest interval that holds its set and its `estimate`.

        A value b of another coefficient is kept if, at some value a of the fixed one, the statistic
        of a plus ((b - beta(a)) / se(a))^2 is not rejected. An empty set gives NaN.
        """
        pieces = self.pieces(prob)
        if not pieces.size:
            return Ends(*np.full((3, len(estimate)), np.nan))

        statistic, beta, se = self._interpolated
        room = self._reference.critical(prob) - statistic
        margin = np.sqrt(room[room >= 0, None]) * se[room >= 0]
        lower = (beta[room >= 0] - margin).min(axis=0)
        upper = (beta[room >= 0] + margin).max(axis=0)
        if np.isinf(pieces).any():  # The other coefficients follow the fixed one without bound.
            lower[:], upper[:] = -np.inf, np.inf
        lower[self.term], upper[self.term] = pieces.min(), pieces.max()

        below, above = self._least_statistic(-1), self._least_statistic(1)
        p_value = self._reference.p_value(np.where(estimate > 0, below, above))
        return Ends(np.minimum(lower, estimate), np.maximum(upper, estimate), p_value)

    def _least_statistic(self, side: int) -> Array:
        """For each coefficient (p,), the least over its values on one side of zero, or at zero."""
        statistic, beta, se = self._interpolated
        others = np.arange(beta.shape[1]) != self.term
        distance = (-side * beta[:, others]).clip(0) / se[:, others]
        at_infinity = min(statistic[0], statistic[-1])
        least = np.empty(len(others))
        least[others] = (statistic[:, None] + distance**2).min(axis=0).clip(max=at_infinity)
        least[self.term] = self._statistics[side * self._grid >= 0].min()
        return least

    def _crossing(self, step: int, critical: float) -> float:
        """The end of the set that lies strictly within one step of the grid."""
        start, stop = self._grid[step : step + 2]
        known = dict(zip((start, stop), self._statistics[step : step + 2], strict=True))

        def excess(value: float) -> float:
            return (known[value] if value in known else self._at(value).statistic) - critical

        tolerance = 0.02 * self._centre[1]
        end = scipy.optimize.brentq(excess, start, stop, xtol=tolerance)
        inset = min(tolerance, stop - start) / 10
        return float(np.clip(end, start + inset, stop - inset))

    def _at(self, value: float) -> ProfilePoint:
        if value not in self._trials:
            rows, others = self.rows, np.arange(self.rows.shape[1]) != self.term
            y = rows.y - value * rows.basis.X[:, self.term]
            basis, smooths = rows.basis.only(others), rows.smooths.only(others)
            # Under full compliance the terms are their own instruments, and the fixed one must
            # stay among those, or no score would be left to test its value.
            rest = replace(
                rows,
                basis=basis,
                smooths=smooths,
                y=y,
                instruments=rows.moments.X.T,
                instrument_names=rows.moments.terms,
            )
            root = Root.of(rest, solve(rest, rows.tau[0], rows.weights[0])[0])
            beta, se = root.efficient()
            self._trials[value] = ProfilePoint(
                root.statistic(), np.insert(beta, self.term, value), np.insert(se, self.term, 0)
            )
        return self._trials[value]

    @cached_property
    def _centre(self) -> tuple[float, float]:
        """The coefficient at the root, and its usual standard error."""
        beta, se = roots(self.rows)[0].efficient()
        return beta[self.term], se[self.term]

    @cached_property
    def _grid(self) -> Array:
        """The values to try, in order. Zero is one, so that a p-value agrees with the ends."""
        centre, se = self._centre
        far = FAR * np.ptp(self.rows.y) / np.ptp(self.rows.basis.X[:, self.term])
        outer = OUTER[: max(np.searchsorted(OUTER, far / se), 8) + 1]
        return np.union1d(centre + se * np.concatenate([-outer, NEAR, outer]), [0])

    @cached_property
    def _statistics(self) -> Array:
        """At the grid. Without spare instruments a root exists, though the grid may miss it."""
        statistics = np.array([self._at(value).statistic for value in self._grid])
        if self._reference.scores == 1:
            statistics[self._grid == self.best.beta[self.term]] = 0
        return statistics

    @cached_property
    def _interpolated(self) -> tuple[Array, Array, Array]:
        """The statistic (m,), beta (m, p) and its errors (m, p), on a finer grid."""
        _, beta, se = map(np.array, zip(*map(self._at, self._grid), strict=True))
        steps = np.arange(len(self._grid))
        finer = np.arange(steps[-1] * SUBDIVISIONS + 1) / SUBDIVISIONS
        weights = (1 - np.abs(finer[:, None] - steps)).clip(0)
        return (weights @ np.sqrt(self._statistics)) ** 2, weights @ beta, weights @ se

    @property
    def _reference(self) -> Reference:
        spare = len(self.rows.moments.terms) - self.rows.shape[1]
        return Reference.of(self.rows, spare + 1)


def lone_profile(rows: Equations) -> Profile | None:
    """That of the endogenous term at one level, if there is just one, beside some other term."""
    if np.count_nonzero(rows.endogenous) != 1 or rows.shape[1] == 1:
        return None
    return Profile(rows, int(rows.endogenous.argmax()))
