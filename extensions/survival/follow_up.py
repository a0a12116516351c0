"""A model of how survival times were censored, and the weights that it gives each row.

The rows that are still followed at some time must stand for those that were censored before it.
Write G(t | x) for the probability that a row is still followed at time t. A row with the recorded
time y has the inverse probability weight

    W(t) = 1{not censored before t} / G(min(y, t) | x),

whose mean is one at any t. At a fitted quantile q of the level tau, the score

    tau * (the mean of W over some earlier times) - W(y) * 1{an event before q}

has mean zero if G is right, whatever those times are. If they are the row's own lower quantiles,
it also has mean zero where G is wrong, and errors in G no longer add to its variance. This is the
augmented score of Robins and Rotnitzky. Each row's score is then multiplied by G(q | x), which
bounds it, and leaves out a row whose quantile lies beyond its follow-up.

Two Cox models supply the pieces. One is for the censoring times, and gives G. The other is for the
event times, and gives the lower quantiles. In shapes, n counts the rows.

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

# Integrals are taken as means over these twelve points of (0, 1). Shape (12, 1).
MIDPOINTS = (np.arange(12)[:, None] + 0.5) / 12
# This takes the place of zero in a weight, and in a probability that is divided by.
NEAR_ZERO = 1e-4
# An event long after its row's quantile would have a huge weight G(q | x) / G(y | x), so that is
# capped. No draw of the quantile comes near such an event.
MAX_EVENT_WEIGHT = 10


@dataclass(frozen=True, eq=False)
class FollowUp:
    """The follow-up of n rows, with Cox models of their censoring times and their event times."""

    terms: Terms  # The covariates of both Cox models.
    time: Array  # (n,): when each row was last seen
    event: Array  # (n,): whether that was at its event, and not at its censoring
    weights: Array  # (n,)

    @classmethod
    def of(
        cls, X: Array, time: Array, event: Array, weights: Array, curves: Array | None = None
    ) -> FollowUp:
        """The follow-up of rows whose Cox models take the columns of X as covariates.

        `curves` has a mask of the columns of each smooth term, which get a penalty of their own.
        """
        return cls(Terms.of(X, weights, curves), time, event, weights)

    @cached_property
    def censoring(self) -> Hazard:
        """The Cox model of the censoring times. An event that ties with a censoring came first."""
        return cox(self.terms, self.time, ~self.event, self.weights, spared_first=True)

    @cached_property
    def events(self) -> Hazard:
        """The Cox model of the event times."""
        return cox(self.terms, self.time, self.event, self.weights)

    def followed(self, time: Array) -> Array:
        """G(time | x): the probability that each row is still followed at its `time` (..., n).

        It is zero beyond the last time in the data.
        """
        return self.censoring.survival_before(time) * (time <= self.time.max())

    def quantile(self, tau: Array | float) -> Array:
        """Each row's quantile of the event time by the Cox model, or infinity if that is unreached.

        One level gives the shape (n,), and a column (k, 1) of levels gives (k, n).
        """
        return self.events.time_of(-np.log1p(-tau) / self.events.risk)

    def highest_level(self, chance: float) -> Array:
        """The quantile level (n,) that each row has reached when its G falls to `chance`."""
        end = self.censoring.time_of(-np.log(chance) / self.censoring.risk)
        return 1 - self.events.survival_before(np.nextafter(end, np.inf))

    def score_weights(self, tau: float, fitted: Array, floor: Array) -> tuple[Array, Array]:
        """Write each row's augmented score in the form `weight * (tau - jump * 1{y < q})`.

        It returns `weight` and `jump`, each (n,). The form holds for q near the `fitted` quantiles,
        provided that a censored y is taken to lie above any q. G counts as at least `floor` (n,).
        """
        odds = tau / (1 - tau) * MIDPOINTS  # The lower levels are evenly spaced in their odds.
        earlier = np.minimum(self.quantile(odds / (1 + odds)), fitted)
        not_yet_censored = self.event | (self.time >= earlier)
        mean_W = np.mean(
            not_yet_censored * self._inverse_G(np.minimum(self.time, earlier), floor), axis=0
        )
        G_at_fit = np.maximum(self.followed(fitted), floor)
        weight = G_at_fit * np.maximum(mean_W, NEAR_ZERO)
        event_weight = np.minimum(G_at_fit * self._inverse_G(self.time, floor), MAX_EVENT_WEIGHT)
        jump = np.where(self.event, np.maximum(event_weight / weight, 1), 1)
        return weight, jump

    def capped(self, fitted: Array) -> Array:
        """The expected value of each predicted quantile (n,), once cut at its row's censoring time.

        A row's censoring time is unknown if its event came first, so G is integrated from there.
        Up to a constant, the check loss of the result is the adapted loss of De Backer et al.
        """
        past_event = (np.minimum(fitted, self.time.max()) - self.time).clip(0) * self.event
        later_times = self.time + MIDPOINTS * past_event
        still_followed = self.followed(later_times) * self._inverse_G(self.time)
        return np.minimum(fitted, self.time) + past_event * still_followed.mean(axis=0)

    def counted(self, fitted: Array) -> Array:
        """The probability (n,) that a row's follow-up outlasts its prediction, given its data."""
        if_ended_earlier = self.event * self.followed(fitted) * self._inverse_G(self.time)
        return np.where(self.time > fitted, 1, if_ended_earlier)

    def _inverse_G(self, time: Array, floor: Array | float = NEAR_ZERO) -> Array:
        """The weight 1 / G(time | x), where G counts as at least `floor`."""
        return 1 / np.maximum(self.followed(time), floor)


def kaplan_meier(time: Array, event: Array, weights: Array) -> Hazard:
    """The Kaplan-Meier curve of some times, computed as a Cox model without covariates."""
    return cox(Terms.of(np.empty((len(time), 0)), weights), time, event, weights)


def with_offset(X: Array, offset: Array | None) -> Array:
    """The covariates of a Cox model: the design X, and then any offset.

    A time and its censoring both depend on the offset, whether or not that is subtracted from them.
    They are independent only among rows that have the same one.
    """
    return X if offset is None else np.column_stack([X, offset])
