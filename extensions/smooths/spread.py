"""How the size of the errors changes from row to row, in a fit that has smooths.

The model is log E|error| = x'slopes + offset, for a row x of the design. It is fitted to the
absolute residuals by a gamma quasi likelihood, with a penalty on the curve of each smooth, which is
a spline term such as `s(age)`. The quantile fit then weights each row by the inverse of its
*spread*, which is that mean size relative to the median row's. In shapes, n counts rows and p
columns of the design.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array, weighted_quantile
from pymc_quantile.engine.classical.basis import weighted_gram
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.equations.evidence import PenalisedPosterior, weak_penalties
from pymc_quantile.engine.loss import residual_cap
from pymc_quantile.extensions.smooths.scoring import QuasiDerivatives, fisher_scoring

# A row's spread is held within this factor of the median spread, which bounds its weight.
MAX_SPREAD_RATIO = 8
# An error counts as at most this many times its row's mean size, which limits an outlier's pull.
MAX_ERROR_OVER_SPREAD = 5


class Spread(NamedTuple):
    """A row's mean absolute error, relative to the median row's: exp(x'slopes + offset)."""

    slopes: Array  # (p,)
    offset: float = 0.0  # This makes the median spread one.
    mean_inverse: float = 1.0  # The weighted mean of 1 / spread over the fitted rows.

    @classmethod
    def of(cls, rows: Equations, absolute_errors: Array) -> Spread:
        """Fit the spread to the rows' absolute residuals (n,)."""
        weights = rows.weights[0]
        X = rows.basis.X
        slopes = np.zeros(rows.shape[1])
        absolute_errors = np.minimum(absolute_errors, residual_cap(absolute_errors, weights))
        if not absolute_errors.any():
            return cls(slopes)

        # T is the transposed design, with one intercept in place of any constant column.
        varies = ~rows.basis.constant
        T = np.vstack([np.ones(len(X)), X.T[varies]])
        # Each row of `blocks` marks the coefficients of one penalty. The linear terms share one
        # more penalty here, so that errors of constant size give nearly constant weights.
        blocks = np.vstack([rows.smooths.blocks, ~rows.smooths.penalised])
        blocks = np.pad(blocks[:, varies], ((0, 0), (1, 0)))
        # To share a penalty, the linear terms are centred and divided by their ranges.
        is_linear = blocks[-1]
        linear = T[is_linear]
        units = np.ones(len(T))
        units[is_linear] = np.ptp(linear, axis=1)
        T[is_linear] = (linear - linear.mean(axis=1, keepdims=True)) / units[is_linear, None]

        mean_error = np.average(absolute_errors, weights=weights)
        coefficients = _fit_log_linear(rows, T, blocks, absolute_errors / mean_error)
        slopes[varies] = (coefficients / units)[1:]
        spread = cls(slopes, offset=-weighted_quantile(X @ slopes, weights, 0.5))
        return spread._replace(mean_inverse=float(np.average(1 / spread.at(X), weights=weights)))

    def at(self, X: Array) -> Array:
        """The relative spread (n,) of each row of the design `X` (n, p)."""
        bound = np.log(MAX_SPREAD_RATIO)
        return np.exp((X @ self.slopes + self.offset).clip(-bound, bound))

    def weighted(self, rows: Equations) -> Equations:
        """Divide the rows' weights by their spread, and rescale them to keep the mean weight."""
        return replace(rows, weights=rows.weights / self.at(rows.basis.X) / self.mean_inverse)


def _fit_log_linear(rows: Equations, T: Array, blocks: Array, absolute_errors: Array) -> Array:
    """The penalised coefficients b of log E|error| = b'T, for errors whose mean size is one."""
    weights = rows.weights[0]
    bound = np.log(MAX_SPREAD_RATIO) + 2
    gram = weighted_gram(T, weights)

    def derivatives(coefficients: Array, _edf: float) -> QuasiDerivatives:
        log_mean = coefficients @ T
        ratio = absolute_errors / np.exp(log_mean.clip(-bound, bound))
        ratio = np.minimum(ratio, MAX_ERROR_OVER_SPREAD)
        dispersion = max((ratio - 1) ** 2 @ (weights**2 / rows.frequency) / weights.sum(), 0.1)
        # A row whose fit has reached the lower bound may pull it up, but no farther down.
        score = (ratio - 1) * ((log_mean > -bound) | (ratio > 1))
        return QuasiDerivatives(
            score=weights * score / dispersion,
            curvature=weights * ratio / dispersion,
            information=gram / dispersion,
        )

    start = PenalisedPosterior.at(
        gram, np.zeros(len(T)), blocks, 100 * weak_penalties(gram, blocks)
    )
    return fisher_scoring(T, blocks, derivatives, start, bend=0).mean
