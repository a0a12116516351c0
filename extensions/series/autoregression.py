"""A stationary autoregression, fitted to series with gaps and continued from their last values.

The model is z_t = phi_1 z_(t-1) + ... + phi_p z_(t-p) + e_t, with independent normal e_t. It is
fitted by Burg's method, which always gives a stationary model and needs only runs of consecutive
values. Akaike's criterion chooses the order p, which is zero for independent values.

A `Panel` gives each value's series, as its unit, and its period.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from pymc_quantile.engine.arrays import Array
from pymc_quantile.extensions.series.panel import Panel

MAX_ORDER = 200  # This reaches back a week in hours, at a cost that stays below that of the fit.
# Akaike's criterion alone would find dependence in three of ten independent series. It must beat
# independence by this much, which happens by chance in about one of twenty.
EVIDENCE_OF_DEPENDENCE = 4
MIN_RUNS_PER_ORDER = 10  # An order p is tried only if this many times p runs are long enough.
MAX_FITTED_VALUES = 200_000  # So many measure a correlation to 0.002, so the rest are not read.
# A gap is shortened to the periods over which a shock fades to this share, or else to the maximum.
FADED_SHARE = 0.01
MAX_MEMORY = 2000


class Autoregression(NamedTuple):
    """A stationary normal process with a mean of zero."""

    variance: float
    partial_correlations: Array  # (p,): one for each lag.

    @classmethod
    def fit(cls, values: Array, panel: Panel, variance: float) -> Autoregression:
        """Fit one model, of this stationary `variance`, to the values of all a panel's series."""
        rows = panel.in_order[-MAX_FITTED_VALUES:]
        # A NaN stands for each gap, and parts one series from the next.
        breaks = np.flatnonzero(panel.steps(rows) != 1) + 1
        forward = backward = np.insert(values[rows], breaks, np.nan)

        partials = []
        criterion = [0.0]
        for order in range(1, MAX_ORDER + 1):
            forward = forward[1:]
            backward = backward[:-1]
            is_run = ~np.isnan(forward + backward)
            later = forward[is_run]
            earlier = backward[is_run]
            if len(later) < MIN_RUNS_PER_ORDER * order or not later.any():
                break
            partial = 2 * later @ earlier / (later @ later + earlier @ earlier)
            partial = np.clip(partial, -1 + 1e-9, 1 - 1e-9)
            partials.append(partial)
            criterion.append(criterion[-1] + len(later) * np.log1p(-(partial**2)) + 2)
            forward, backward = forward - partial * backward, backward - partial * forward
        order = int(np.argmin(criterion))
        if criterion[order] > -EVIDENCE_OF_DEPENDENCE:
            order = 0
        return cls(variance, np.array(partials[:order]))

    @property
    def order(self) -> int:
        return len(self.partial_correlations)

    def predictors(self) -> tuple[list[Array], Array]:
        """The best prediction from the last k values, for each k from 0 to p (Durbin and Levinson).

        Returns each one's coefficients, from the earliest value to the latest, and its error's SD.
        """
        coefficients = [np.empty(0)]
        for partial in self.partial_correlations:
            shorter = coefficients[-1]
            coefficients.append(np.r_[partial, shorter - partial * shorter[::-1]])
        unexplained = np.cumprod(np.r_[1, 1 - self.partial_correlations**2])
        return coefficients, np.sqrt(self.variance * unexplained)

    @property
    def memory(self) -> int:
        """The number of periods after which a shock has all but faded."""
        coefficients, _ = self.predictors()
        shock = np.arange(MAX_MEMORY) == 0
        response = lfilter([1], np.r_[1, -coefficients[-1][::-1]], shock)
        return max(int(np.flatnonzero(np.abs(response) > FADED_SHARE)[-1]), self.order)

    def informative(self, panel: Panel, is_known: Array) -> Array:
        """The positions of the known values that the prediction of some unknown one reads.

        They lie in the last p periods that are known before it.
        """
        rows = panel.in_order
        in_same_unit = panel.steps(rows) >= 0
        is_known = is_known[rows]
        ends = np.flatnonzero(is_known[:-1] & ~is_known[1:] & in_same_unit)
        candidates = np.flatnonzero(is_known[: ends.max(initial=-1) + 1])
        next_end = rows[ends[np.searchsorted(ends, candidates)]]
        candidates = rows[candidates]
        is_recent = panel.period[next_end] - panel.period[candidates] < self.order
        return candidates[is_recent & (panel.unit[next_end] == panel.unit[candidates])]

    def cell_count(self, panel: Panel) -> int:
        """How many values `draw` holds for each path."""
        position, series = self._cells(panel)
        return int((position.max(initial=0) + 1) * (series.max(initial=0) + 1))

    def draw(self, known: Array, panel: Panel, rng: np.random.Generator) -> tuple[Array, Array]:
        """Continue the series along d paths, given their values (d, n), which are NaN if unknown.

        Each unknown value is drawn given those before it. Returns the expected values (d, n), and
        the departures from them (d, n), which are zero where a value is known.
        """
        position, series = self._cells(panel)
        shape = position.max(initial=0) + 1, series.max(initial=0) + 1, len(known)
        expected = np.full(shape, np.nan)
        expected[position, series] = known.T
        is_unknown = np.isnan(expected)
        departure = np.zeros(shape)
        # The arrays are flattened within each period, so that a prediction is one matrix product.
        means, noises, unknowns = (
            array.reshape(shape[0], -1) for array in (expected, departure, is_unknown)
        )
        coefficients, sds = self.predictors()
        for period in np.flatnonzero(unknowns.any(axis=1)).tolist():
            order = min(period, self.order)
            recent = slice(period - order, period)
            shocks = sds[order] * rng.standard_normal(means.shape[1])
            mean = coefficients[order] @ means[recent]
            noise = coefficients[order] @ noises[recent] + shocks
            np.copyto(means[period], mean, where=unknowns[period])
            np.copyto(noises[period], noise, where=unknowns[period])
        return expected[position, series].T, departure[position, series].T

    def _cells(self, panel: Panel) -> tuple[Array, Array]:
        """Each value's position within its series, with long gaps shortened, and that series."""
        rows = panel.in_order
        steps = np.r_[-1, panel.steps(rows)][: len(rows)]
        starts = np.flatnonzero(steps < 0)
        series = np.cumsum(steps < 0) - 1
        elapsed = np.cumsum(steps.clip(0, self.memory + 1))
        cells = np.zeros((2, len(panel.unit)), int)
        cells[:, rows] = elapsed - elapsed[starts][series], series
        return cells[0], cells[1]
