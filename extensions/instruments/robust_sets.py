"""Confidence sets that are valid however weak the instruments are.

To test a value a of one coefficient, fix it there, and solve the instrumented equations for the
other coefficients. At least one equation is then left over, and Hansen's J statistic W(a) measures
how far it is from zero. The *robust set* has every a at which W(a) is below its critical value. It
may be unbounded or empty, or have several *pieces*.

Values are tested on a grid around the *root*, which is the estimate with no coefficient fixed. Each
end of the set is then refined between two points of the grid. In shapes, p counts the terms.
The *spare* instruments, or equations, are those beyond the number of endogenous terms.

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

# The grid has a value at every half standard error from the root, out to four.
INNER_GRID = np.linspace(-4, 4, 17)
# It goes on each way through these numbers of standard errors, which grow by ever larger factors.
OUTER_GRID = 4 * np.exp(0.35 * np.arange(1, 40) ** 1.4)
# It ends where the term's contribution has this many times the range of the response. Such a
# coefficient is as good as infinite.
INFINITE_RANGE_RATIO = 1000
# A value with this p-value lies well inside the set: in every set of 50% coverage or more.
WELL_INSIDE_P_VALUE = 0.5
# To find the other coefficients' sets, each step of the grid is interpolated in this many parts.
SUBDIVISIONS = 16


class ProfilePoint(NamedTuple):
    """The test of one value of the fixed coefficient, and the fit of the others at that value."""

    statistic: float
    beta: Array  # (p,), including the fixed coefficient
    se: Array  # (p,): the standard errors, of which the fixed coefficient's is zero


class Ends(NamedTuple):
    """The outer ends of each coefficient's robust set, and the p-value at which it reaches zero."""

    lower: Array  # (p,)
    upper: Array  # (p,)
    p_value: Array  # (p,)


@dataclass(frozen=True, eq=False)
class Profile:
    """The tests of the values of one coefficient, at one quantile level. No prior affects them."""

    rows: Equations  # The rows at that single level.
    term: int  # The position of the coefficient that is fixed.
    _trials: dict[float, ProfilePoint] = field(default_factory=dict)  # The values tested so far.

    @cached_property
    def best(self) -> ProfilePoint:
        """The fit that serves as the estimate where the instruments are weak.

        It is at the grid's value nearest the root that lies well inside the set. If no value does,
        it is at the one with the least statistic.
        """
        estimate, _ = self._estimate_and_se
        nearest_first = self._grid[np.argsort(np.abs(self._grid - estimate))]
        bound = self._reference.critical(1 - WELL_INSIDE_P_VALUE)
        for trial in map(self._at, nearest_first):
            if trial.statistic <= bound:
                return trial
        return min(map(self._at, nearest_first), key=lambda trial: trial.statistic)

    def pieces(self, prob: float) -> Array:
        """The fixed coefficient's set of coverage `prob`, as the ends (pieces, 2) of its pieces."""
        critical = self._reference.critical(prob)
        inside = self._statistics <= critical
        steps_with_an_end = np.flatnonzero(np.diff(inside)).tolist()
        ends = [self._crossing(step, critical) for step in steps_with_an_end]
        if inside[0]:
            ends.insert(0, -np.inf)
        if inside[-1]:
            ends.append(np.inf)
        return np.reshape(ends, (-1, 2))

    def ends(self, prob: float, estimate: Array) -> Ends:
        """The shortest interval that holds each coefficient's set and its `estimate` (p,).

        A value b of another coefficient is in its set if W(a) + ((b - beta(a)) / se(a))^2 is below
        the critical value, for some value a of the fixed one. An empty set gives NaN.
        """
        pieces = self.pieces(prob)
        if not pieces.size:
            return Ends(*np.full((3, len(estimate)), np.nan))

        statistic, beta, se = self._interpolated
        slack = self._reference.critical(prob) - statistic
        inside = slack >= 0
        margin = np.sqrt(slack[inside, None]) * se[inside]
        lower = (beta[inside] - margin).min(axis=0)
        upper = (beta[inside] + margin).max(axis=0)
        if np.isinf(pieces).any():  # The other coefficients follow the fixed one without bound.
            lower[:] = -np.inf
            upper[:] = np.inf
        lower[self.term] = pieces.min()
        upper[self.term] = pieces.max()

        # An interval reaches zero as soon as it holds any value on the far side of zero.
        least_if_negative = self._least_statistic(-1)
        least_if_positive = self._least_statistic(1)
        least_beyond_zero = np.where(estimate > 0, least_if_negative, least_if_positive)
        p_value = self._reference.p_value(least_beyond_zero)
        return Ends(np.minimum(lower, estimate), np.maximum(upper, estimate), p_value)

    def _least_statistic(self, sign: int) -> Array:
        """Each coefficient's least statistic (p,) over the values that are zero or of this sign."""
        statistic, beta, se = self._interpolated
        others = np.arange(beta.shape[1]) != self.term
        distance = (-sign * beta[:, others]).clip(0) / se[:, others]
        # If the fixed coefficient may be infinite, then the others may have any value.
        at_infinity = min(statistic[0], statistic[-1])
        least = np.empty(len(others))
        least[others] = (statistic[:, None] + distance**2).min(axis=0).clip(max=at_infinity)
        least[self.term] = self._statistics[sign * self._grid >= 0].min()
        return least

    def _crossing(self, step: int, critical: float) -> float:
        """The value at which W crosses `critical`, strictly inside one step of the grid."""
        start, stop = self._grid[step : step + 2]
        at_ends = dict(zip((start, stop), self._statistics[step : step + 2], strict=True))

        def excess(value: float) -> float:
            statistic = at_ends[value] if value in at_ends else self._at(value).statistic
            return statistic - critical

        _, se = self._estimate_and_se
        tolerance = 0.02 * se
        crossing = scipy.optimize.brentq(excess, start, stop, xtol=tolerance)
        inset = min(tolerance, stop - start) / 10
        return float(np.clip(crossing, start + inset, stop - inset))

    def _at(self, value: float) -> ProfilePoint:
        """The test of one value of the fixed coefficient, which is computed only once."""
        if value not in self._trials:
            self._trials[value] = self._test(value)
        return self._trials[value]

    def _test(self, value: float) -> ProfilePoint:
        """Subtract the fixed term from the response, fit the other terms, and take Hansen's J."""
        rows = self.rows
        others = np.arange(rows.shape[1]) != self.term
        # Every instrument is kept. If a treatment always equals its instrument, the terms are their
        # own instruments, and without the fixed one among those, no equation would be left to test
        # its value.
        restricted = replace(
            rows,
            y=rows.y - value * rows.basis.X[:, self.term],
            basis=rows.basis.only(others),
            smooths=rows.smooths.only(others),
            instruments=rows.moments.X.T,
            instrument_names=rows.moments.terms,
        )
        classical_fit = solve(restricted, rows.tau[0], rows.weights[0])[0]
        root = Root.of(restricted, classical_fit)
        beta, se = root.efficient_estimate()
        return ProfilePoint(
            root.j_statistic(), np.insert(beta, self.term, value), np.insert(se, self.term, 0)
        )

    @cached_property
    def _estimate_and_se(self) -> tuple[float, float]:
        """The coefficient's estimate when it is not fixed, and its usual standard error."""
        beta, se = roots(self.rows)[0].efficient_estimate()
        return beta[self.term], se[self.term]

    @cached_property
    def _grid(self) -> Array:
        """The values to test, in order. They include zero, so that p-values agree with the ends."""
        estimate, se = self._estimate_and_se
        term_range = np.ptp(self.rows.basis.X[:, self.term])
        farthest = INFINITE_RANGE_RATIO * np.ptp(self.rows.y) / term_range
        last_outer = max(np.searchsorted(OUTER_GRID, farthest / se), 8)
        outer = OUTER_GRID[: last_outer + 1]
        return np.union1d(estimate + se * np.concatenate([-outer, INNER_GRID, outer]), [0])

    @cached_property
    def _statistics(self) -> Array:
        """The statistic W at each value of the grid.

        Without spare instruments, some value makes W zero, though the grid may miss it. The best
        value then stands for it, so that the set is never empty.
        """
        statistics = np.array([self._at(value).statistic for value in self._grid])
        if self._reference.scores == 1:
            statistics[self._grid == self.best.beta[self.term]] = 0
        return statistics

    @cached_property
    def _interpolated(self) -> tuple[Array, Array, Array]:
        """The statistic (m,), beta (m, p) and its standard errors (m, p), on a finer grid of m.

        The statistic is a square, so it is its square root that is interpolated linearly.
        """
        trials = [self._at(value) for value in self._grid]
        beta = np.array([trial.beta for trial in trials])
        se = np.array([trial.se for trial in trials])
        steps = np.arange(len(self._grid))
        finer = np.arange(steps[-1] * SUBDIVISIONS + 1) / SUBDIVISIONS
        weights = (1 - np.abs(finer[:, None] - steps)).clip(0)
        return (weights @ np.sqrt(self._statistics)) ** 2, weights @ beta, weights @ se

    @property
    def _reference(self) -> Reference:
        """The null distribution of W. It tests the fixed term's equation and any spare ones."""
        spare = len(self.rows.moments.terms) - self.rows.shape[1]
        return Reference.of(self.rows, spare + 1)


def profile_of_only_endogenous(rows: Equations) -> Profile | None:
    """The profile of the only endogenous term, for rows at a single level.

    It is None unless exactly one term is endogenous, and there is some other term beside it.
    """
    if np.count_nonzero(rows.endogenous) != 1 or rows.shape[1] == 1:
        return None
    return Profile(rows, int(rows.endogenous.argmax()))
