"""What a model of the censoring says of each row: its weight in a fit, and in a test of one.

Write G(t | x) for the chance that a row is still followed at time t. A row's inverse probability
weight at t is `W(t) = 1{not censored before t} / G(min(y, t) | x)`, and its mean is one. At a
fitted quantile q, the score

    tau * (the mean of W over earlier times) - W(y) * 1{an event before q}

has mean zero if G is right, whatever those times are. If they are the row's own lower quantiles,
it also has mean zero where G is wrong, and errors in G no longer add to its variance. This is the
augmented score of Robins and Rotnitzky. Each row's is then multiplied by G(q | x), which bounds it,
and leaves out a row whose quantile lies beyond its follow-up.

References
----------
Robins and Rotnitzky (1992). Recovery of information and adjustment for dependent censoring using
surrogate markers. In AIDS Epidemiology: Methodological Issues.
De Backer, El Ghouch and Van Keilegom (2019). An adapted loss function for censored quantile
regression. Journal of the American Statistical Association 114.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.classical.cox import Hazard, Terms, cox

MIDPOINTS = (np.arange(12)[:, None] + 0.5) / 12  # For integrals over time.
FAINT = 1e-4  # It stands for zero in a weight, and in a chance that is divided by.
MAX_EVENT_WEIGHT = (
    10  # A cap on the weight of an event long after its quantile, which no draw reaches.
)


@dataclass(frozen=True, eq=False)
class FollowUp:
    """For n rows: when each was last seen, and whether that was at its event."""

    terms: Terms
    time: Array
    event: Array
    weights: Array

    @classmethod
    def of(
        cls, X: Array, time: Array, event: Array, weights: Array, curves: Array | None = None
    ) -> FollowUp:
        """With both Cox models on the columns of X. `curves` is as for `Terms.of`."""
        return cls(Terms.of(X, weights, curves), time, event, weights)

    @cached_property
    def censoring(self) -> Hazard:
        """An event that ties with a censoring came first."""
        return cox(self.terms, self.time, ~self.event, self.weights, spared_first=True)

    @cached_property
    def events(self) -> Hazard:
        return cox(self.terms, self.time, self.event, self.weights)

    def followed(self, time: Array) -> Array:
        """G(time | x), which is zero beyond the last time of all. (..., n) -> (..., n)."""
        return self.censoring.lasts_until(time) * (time <= self.time.max())

    def quantile(self, tau: Array | float) -> Array:
        """Each row's by the Cox model, and infinite if that does not reach it. (k, 1) -> (k, n)."""
        return self.events.time_of(-np.log1p(-tau) / self.events.risk)

    def highest_level(self, chance: float) -> Array:
        """By the Cox models, the level that each row reaches while it has this `chance` of G."""
        end = self.censoring.time_of(-np.log(chance) / self.censoring.risk)
        return 1 - self.events.lasts_until(np.nextafter(end, np.inf))

    def score_weights(self, tau: float, fitted: Array, least: Array) -> tuple[Array, Array]:
        """`weight` and `jump`, such that the score near q is `weight * (tau - jump * 1{y < q})`.

        It holds if a censored y is taken to lie above any q. G counts as `least` or more.
        """
        odds = tau / (1 - tau) * MIDPOINTS  # The lower levels are evenly spaced in their odds.
        earlier = np.minimum(self.quantile(odds / (1 + odds)), fitted)
        present = self.event | (self.time >= earlier)
        mean = np.mean(present * self._inverse(np.minimum(self.time, earlier), least), axis=0)
        stable = np.maximum(self.followed(fitted), least)
        weight = stable * np.maximum(mean, FAINT)
        at_event = np.minimum(stable * self._inverse(self.time, least), MAX_EVENT_WEIGHT)
        return weight, np.where(self.event, np.maximum(at_event / weight, 1), 1)

    def capped(self, fitted: Array) -> Array:
        """The expected value of each prediction, if it is cut at the end of its row's follow-up.

        Its check loss is that of De Backer, El Ghouch and Van Keilegom, but for a constant.
        """
        beyond = (np.minimum(fitted, self.time.max()) - self.time).clip(0) * self.event
        still = self.followed(self.time + MIDPOINTS * beyond) * self._inverse(self.time)
        return np.minimum(fitted, self.time) + beyond * still.mean(axis=0)

    def counted(self, fitted: Array) -> Array:
        """Each row's chance of having been followed beyond its prediction, given what was seen."""
        had_event = self.event * self.followed(fitted) * self._inverse(self.time)
        return np.where(self.time > fitted, 1, had_event)

    def _inverse(self, time: Array, least: Array | float = FAINT) -> Array:
        return 1 / np.maximum(self.followed(time), least)


def kaplan_meier(time: Array, event: Array, weights: Array) -> Hazard:
    """A Cox model without terms."""
    return cox(Terms.of(np.empty((len(time), 0)), weights), time, event, weights)
