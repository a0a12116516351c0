"""How a fit's errors depend on one another, over time and across the units of a panel.

A row's score is its error on a normal scale: Phi^-1 of the fitted distribution function at its
response. Drawing dependent scores, and reading each response off its row's distribution at its
score, keeps the dependence without changing that distribution. This is a normal copula.

In one series, the scores follow an autoregression. In a panel, a score is the mean of its period's
scores plus the unit's deviation from that mean. The means follow one autoregression, and the
deviations another. So a shock that the units share may last longer than their own, and the total
over the units has the variance that it had in the fit. Every two units are taken to be alike.

A `Panel` gives each row's unit and period. In shapes, d counts paths.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.dependence import sums_by
from pymc_quantile.extensions.series.autoregression import Autoregression
from pymc_quantile.extensions.series.panel import Panel

INDEPENDENT_SCORES = Autoregression(1, np.empty(0))


class ErrorProcess(NamedTuple):
    """The joint law of the rows' scores, each of which is standard normal."""

    own: Autoregression = INDEPENDENT_SCORES  # Of one series, or of each unit's deviations.
    shared: Autoregression | None = None  # Of the periods' means, if units share their periods.
    units_per_period: float = 1

    @classmethod
    def fit(cls, scores: Array, panel: Panel, shares_periods: bool) -> ErrorProcess:
        """Fit the process to the scores of some rows, none of which is missing."""
        if len(scores) < 2 or not np.ptp(scores):
            return cls()
        scores = (scores - scores.mean()) / scores.std()
        means = period_means(scores, panel.period)
        if not shares_periods or len(means) == len(scores):
            return cls(Autoregression.fit(scores, panel, variance=1))

        units_per_period = len(scores) / len(means)
        deviations = scores - means[panel.period].to_numpy()
        deviation_variance = np.mean(deviations**2)
        # Deviations from a mean of N values have (N - 1) / N of the variance of those values.
        own_variance = deviation_variance / (1 - 1 / units_per_period)
        own = Autoregression.fit(deviations, panel, own_variance)
        shared = Autoregression.fit(
            means.to_numpy(), _one_series(means.index), 1 - deviation_variance
        )
        return cls(own, shared, units_per_period)

    def draw(self, known: Array, panel: Panel, means: pd.Series, rng: np.random.Generator) -> Array:
        """Draw the scores (d, n) of the rows in which `known` (d, n) is NaN, given earlier ones.

        `means` has the mean score in each period that has any known response.
        """
        if self.shared is None:
            return np.add(*self.own.draw(known, panel, rng))

        periods, period_of_row = np.unique(panel.period, return_inverse=True)
        expected_mean, mean_noise = self._draw_means(periods, means, len(known), rng)
        deviations = known - means.reindex(panel.period).to_numpy()
        expected, noise = self.own.draw(deviations, panel, rng)

        # The deviations of all N units add up to zero. Those of n of them have a mean whose
        # variance is 1/n - 1/N of their own, and that much of it is kept. The mean of more than N
        # units varies less than that of N did, which is taken out of the shared part.
        is_drawn = np.isnan(known).any(axis=0)
        count = np.bincount(period_of_row, is_drawn).clip(1)
        noise_mean = sums_by(period_of_row, noise.T.__getitem__).T / count
        kept_share = np.sqrt((1 - count / self.units_per_period).clip(0))
        excess = self.own.variance * (1 / self.units_per_period - 1 / count).clip(0)
        mean_noise *= np.sqrt((1 - excess / max(self.shared.variance, 1e-12)).clip(0))
        by_period = expected_mean + mean_noise - (1 - kept_share) * noise_mean
        return by_period[:, period_of_row] + expected + noise

    def _draw_means(
        self, periods: Array, known: pd.Series, path_count: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """The expected mean score (d, periods) in each of these periods, and departures from it."""
        assert self.shared is not None
        means = known.reindex(known.index.union(pd.Index(periods)))
        is_needed = means.index.isin(periods)
        is_needed[self.shared.informative(_one_series(means.index), means.notna().to_numpy())] = (
            True
        )
        means = means[is_needed]
        by_path = np.tile(means.to_numpy(), (path_count, 1))
        expected, departures = self.shared.draw(by_path, _one_series(means.index), rng)
        wanted = means.index.get_indexer(pd.Index(periods))
        return expected[:, wanted], departures[:, wanted]


def period_means(scores: Array, period: Array) -> pd.Series:
    """The mean score in each period that has any, indexed by period."""
    return pd.Series(scores).groupby(period).mean().dropna()


def _one_series(periods: pd.Index) -> Panel:
    return Panel(np.zeros(len(periods), int), periods.to_numpy())
