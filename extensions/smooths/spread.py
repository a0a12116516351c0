"""How the size of the errors changes from row to row, by a penalised log-linear fit."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array, weighted_quantile
from pymc_quantile.engine.classical.basis import weighted_gram
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.equations.evidence import Shrunk, weak_lam
from pymc_quantile.engine.loss import residual_cap
from pymc_quantile.extensions.smooths.scoring import Slopes, fisher_scoring

MAX_SPREAD_RATIO = 8  # How far a row's spread may be from the median, as a factor.
MAX_ERROR_OVER_SPREAD = 5  # In mean sizes of an error. A larger one counts as this large.


class Spread(NamedTuple):
    """A row's mean error over the median row's. Its log is linear in the terms."""

    slopes: Array  # (p,)
    offset: float = 0.0
    mean_inverse: float = 1.0

    @classmethod
    def of(cls, rows: Equations, size: Array) -> Spread:
        """From the `size` of each row's error."""
        weights, X, slopes = rows.weights[0], rows.basis.X, np.zeros(rows.shape[1])
        size = np.minimum(size, residual_cap(size, weights))
        if not size.any():
            return cls(slopes)

        # The linear terms share one more penalty, so that even noise gives even weights.
        varies, free = ~rows.basis.constant, ~rows.smooths.penalised
        T = np.vstack([np.ones(len(X)), X.T[varies]])
        blocks = np.pad(np.vstack([rows.smooths.blocks, free])[:, varies], ((0, 0), (1, 0)))
        linear, units = T[blocks[-1]], np.ones(len(T))
        units[blocks[-1]] = np.ptp(linear, axis=1)
        T[blocks[-1]] = (linear - linear.mean(axis=1, keepdims=True)) / units[blocks[-1], None]

        fit = _log_linear(rows, T, blocks, size / np.average(size, weights=weights))
        slopes[varies] = (fit / units)[1:]
        found = cls(slopes, -weighted_quantile(X @ slopes, weights, 0.5))
        return found._replace(mean_inverse=float(np.average(1 / found.at(X), weights=weights)))

    def at(self, X: Array) -> Array:
        """(n, p) -> (n,)."""
        bound = np.log(MAX_SPREAD_RATIO)
        return np.exp((X @ self.slopes + self.offset).clip(-bound, bound))

    def weighted(self, rows: Equations) -> Equations:
        """By its inverse, with the mean weight as it was."""
        return replace(rows, weights=rows.weights / self.at(rows.basis.X) / self.mean_inverse)


def _log_linear(rows: Equations, T: Array, blocks: Array, size: Array) -> Array:
    weights, bound = rows.weights[0], np.log(MAX_SPREAD_RATIO) + 2
    gram = weighted_gram(T, weights)

    def slopes(coefficients: Array, _: float) -> Slopes:
        fitted = coefficients @ T
        ratio = np.minimum(size / np.exp(fitted.clip(-bound, bound)), MAX_ERROR_OVER_SPREAD)
        dispersion = max((ratio - 1) ** 2 @ (weights**2 / rows.frequency) / weights.sum(), 0.1)
        score = (ratio - 1) * ((fitted > -bound) | (ratio > 1))
        return Slopes(weights * score / dispersion, weights * ratio / dispersion, gram / dispersion)

    start = Shrunk.at(gram, np.zeros(len(T)), blocks, 100 * weak_lam(gram, blocks))
    return fisher_scoring(T, blocks, slopes, start, bend=0).mean
