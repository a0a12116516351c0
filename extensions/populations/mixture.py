"""A population's quantiles, from the mixture of its rows' fitted distributions.

    F(y) = sum of shares F(y | x) + sum of seen (1{Y <= y} - F(y | x))

The first sum alone is the plug-in. With the second it is augmented inverse probability weighting.

References
----------
Chernozhukov, Fernandez-Val and Melly (2013). Inference on counterfactual distributions.
Econometrica 81.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy
from scipy.special import ndtr, ndtri

from pymc_quantile.engine.arrays import Array, one_in_every
from pymc_quantile.engine.gaussian import normal_density
from pymc_quantile.engine.levels import bofinger_bandwidth
from pymc_quantile.engine.threads import in_parallel
from pymc_quantile.extensions.populations.influence import Linearisation
from pymc_quantile.prediction.lines import QuantileLines
from pymc_quantile.prediction.quantiles import fitted_quantiles

KNOTS, STEPS = 36, 60  # The mixture is computed at the knots, and interpolated at steps between.
CELLS = 5_000  # Of a row's own levels, for the derivative by beta.
LEVEL_WINDOW_IN_ERRORS = (
    1.5  # A quantile is averaged over the levels within so many standard errors.
)
THREADED_ROWS = 10_000


@dataclass(frozen=True, eq=False)
class Mixture:
    """Both sets of weights sum to one, unless no response is `seen`."""

    X: Array  # (n, p)
    beta: Array  # (L, p)
    lines: QuantileLines
    shares: Array  # (n,)
    seen: Array  # (n,)
    y: Array  # (n,)
    size: float  # It is smoothed as if it had so many equal rows.

    def quantiles(self, tau: Array) -> tuple[Linearisation, Array]:
        """With the part (n, K) of `of_rows` that comes from the residuals."""
        z, se = ndtri(tau), np.sqrt(tau * (1 - tau) / self.size) / normal_density(ndtri(tau))
        reach = np.array([bofinger_bandwidth(level, self.size) for level in tau])
        reach = np.minimum(reach / normal_density(z), 1)
        around = z + np.multiply.outer([-1, 0, 1], reach)
        low, estimate, high = self._inverse(around, (LEVEL_WINDOW_IN_ERRORS * se).clip(0.02, reach))
        sparsity = (high - low) / (2 * reach * normal_density(z))

        of_terms, of_residuals = np.zeros((2, len(tau), len(self.y)))

        def fill(k: int) -> Array:
            fitted = self._below(estimate[k]) if self._signed.any() else np.zeros(len(self.y))
            residual = (self.y <= estimate[k]) - fitted
            of_terms[k] = self.shares * (self.shares @ fitted - fitted) * sparsity[k]
            of_residuals[k] = self.seen * (self.seen @ residual - residual) * sparsity[k]
            return self._between(low[k], high[k]).ravel() / np.ptp(ndtr(around[:, k]))

        of_beta = np.array(in_parallel(fill, range(len(tau)), len(self.y) > THREADED_ROWS))
        of_rows, none = (of_terms + of_residuals).T, np.zeros((1, len(tau)))
        return Linearisation(estimate, of_rows, of_beta.T, none), of_residuals.T

    def _inverse(self, z: Array, width: Array) -> Array:
        """Q(z) = y_0 + integral of 1{F(y) < Phi(z)} dy, with that step smoothed over `width`.

        The integral sorts F, which the residuals can make fall.
        """
        values, below = self._distribution(np.abs(z).max() + 1)
        scores, gaps = ndtri(below.clip(1e-12, 1 - 1e-12)), np.diff(values)
        order = np.argsort(scores, kind="stable")
        scores, gaps, found = scores[order], gaps[order], np.empty(z.shape)
        passed = values[0] + np.append(0, gaps.cumsum())
        for place, half in np.ndenumerate(np.broadcast_to(width, z.shape)):
            first, last = np.searchsorted(scores, [z[place] - half, z[place] + half])
            u = (z[place] - scores[first:last]) / half
            found[place] = passed[first] + gaps[first:last] @ (0.5 + 0.75 * u - 0.25 * u**3)
        return found

    def _distribution(self, reach: float) -> tuple[Array, Array]:
        """Rising values of the response, and F in each gap between them."""
        order = np.flatnonzero(self.seen)[np.argsort(self.y[self.seen > 0])]
        steps, values, smooth = np.append(0, self.seen[order].cumsum()), self.y[order], None
        if self._signed.any():
            knots = self._knots(max(reach, 3.5))
            heights = in_parallel(
                lambda knot: self._signed @ self._below(knot), knots, len(self.y) > THREADED_ROWS
            )
            smooth = scipy.interpolate.PchipInterpolator(knots, heights)
            places = np.linspace(0, len(knots) - 1, STEPS * len(knots))
            values = np.append(values, np.interp(places, np.arange(len(knots)), knots))
        values = np.unique(values)
        below = steps[np.searchsorted(self.y[order], values[:-1], "right")]
        if smooth is None:
            return values, below
        return values, below + smooth(((values[:-1] + values[1:]) / 2).clip(*smooth.x[[0, -1]]))

    def _knots(self, reach: float) -> Array:
        """About evenly spaced in the mixture's normal scores."""
        z = np.linspace(-reach, reach, KNOTS)
        some = self._fitted[:, one_in_every(1 + len(self.y) // 1000, len(self.y))].T
        values = self.lines.at(some, ndtr(z)).ravel()
        order = np.argsort(values)
        below = np.tile(normal_density(z), len(some))[order].cumsum()
        inside = np.interp(ndtr(z), below / below[-1], values[order])
        ends = self.lines.at(self._fitted.T, ndtr(z[[0, -1]]))
        return np.unique([ends.min(), *inside, ends.max()])

    def _below(self, value: float) -> Array:
        """F(value | x) in each row."""
        passed = np.add.reduce(value >= self._fitted[1:-1], axis=0, dtype=np.int16)
        left = passed * np.intp(len(self.y)) + np.arange(len(self.y))
        along = (value - self._fitted.take(left)) * self._steepness.take(left)
        return ndtr(self.lines.z.take(passed) + along)

    def _between(self, low: float, high: float) -> Array:
        """The terms of the mass between two values, by the fitted level that places it. (L, p).

        A population's quantile moves as the rows' own quantiles do there, on average.
        """
        if not self._signed.any():
            return np.zeros(self.beta.shape)
        cells = np.rint(CELLS * np.column_stack([self._below(low), self._below(high)])).astype(int)
        parts = (
            np.outer(self._signed, [-1, 1]).ravel(),
            cells.ravel(),
            2 * np.arange(len(cells) + 1),
        )
        return self._owned.T @ (scipy.sparse.csc_array(parts, (CELLS + 1, len(cells))) @ self.X)

    @cached_property
    def _signed(self) -> Array:
        """The weight of each row's fitted distribution."""
        return self.shares - self.seen

    @cached_property
    def _owned(self) -> Array:
        """How much of the mass below each of a row's levels each fitted level places."""
        weights = self.lines.at(np.eye(len(self.beta)), (np.arange(CELLS) + 0.5) / CELLS).T
        return np.vstack([np.zeros(len(self.beta)), weights.cumsum(axis=0) / CELLS])

    @cached_property
    def _fitted(self) -> Array:
        """Each row's quantiles, sorted. Shape (L, n)."""
        return np.sort(fitted_quantiles(self.beta, self.X), axis=0)

    @cached_property
    def _steepness(self) -> Array:
        """Of the normal score along each row's lines. Shape (L - 1, n)."""
        return np.diff(self.lines.z)[:, None] / np.diff(self._fitted, axis=0).clip(1e-150)
