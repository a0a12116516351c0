"""The censored likelihoods: what known limits change in the ALD, and in the score likelihood.

The ALD takes the loss of the quantile clipped to its limits. The score counts only the rows fitted
inside them, so its covariance C moves with beta. Both level off where no row is inside.

References
----------
Yang, Wang and He (2016), equation 3.4; Wu and Narisetty (2021), equations 2.8 to 2.10.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.compiled import compiled, dot, jit
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.equations.scores import known_covariance
from pymc_quantile.engine.gaussian import Gaussian
from pymc_quantile.engine.kernels.kinks import Kinks, Pieces, crossed_rows, find_kinks
from pymc_quantile.engine.levels import level_covariance
from pymc_quantile.models.contract.potential import stored

CENSORED_BOX_WIDTH = (
    15  # Pilot SDs in the prior. Wide, since this posterior can be far from normal.
)
RIDGE = 1e-10  # Where too few rows are inside, the inverse becomes a pseudo-inverse.


def observed_quantile(fitted: Any, equations: Equations, name: str) -> Any:
    """clip(fitted, lower, upper), as a tensor. Its check loss is Powell's (1986)."""
    if equations.lower is not None:
        fitted = pt.maximum(fitted, stored(equations.lower, f"{name}::lower"))
    if equations.upper is not None:
        fitted = pt.minimum(fitted, stored(equations.upper, f"{name}::upper"))
    return fitted


class InsideMetric(NamedTuple):
    """C runs over the rows fitted inside their limits (Wu and Narisetty, 2.10).

    Only rows that cross a limit between the centre and the draw change it.
    """

    limits: Kinks  # Its pieces hold the lower and upper limits, and w / sqrt(frequency).
    Q: Array
    at_centre: Array  # (d, d)

    @classmethod
    def around(cls, equations: Equations, frames: Sequence[Gaussian]) -> InsideMetric:
        levels = len(frames)
        factor = equations.weights / np.sqrt(equations.frequency)
        pieces = Pieces(np.array(equations.limits), np.zeros((levels, 2)), np.zeros(levels), factor)
        limits = find_kinks(equations.basis, pieces, frames, merge=False)
        covariance = known_covariance(
            equations, equations.inside(limits.centre @ equations.basis.Z)
        )
        return cls(limits, level_covariance(equations.tau), covariance + _ridge(equations))

    @compiled
    def quadratic(self, score: Array, gamma: Array) -> float:
        covariance = self.at_centre.copy()
        for row in crossed_rows(self.limits, gamma):
            _exchange_row(covariance, self, row, gamma.reshape(self.limits.centre.shape))
        root, white = np.linalg.cholesky(covariance), score.copy()
        for i in range(len(white)):
            white[i] = (white[i] - dot(white[:i], root[i])) / root[i, i]
        return dot(white, white)


@jit
def _exchange_row(covariance: Array, metric: InsideMetric, row: int, gamma: Array) -> None:
    """Replace the row's part of C at the centre with its part at `gamma` (L, p)."""
    limits = metric.limits
    z, (levels, terms) = limits.Z[:, row].copy(), gamma.shape
    lower, upper = limits.pieces.position[0, row], limits.pieces.position[1, row]
    before, after = np.empty(levels), np.empty(levels)
    for j in range(levels):
        factor = limits.pieces.weights[j % len(limits.pieces.weights), row]
        before[j] = factor * (lower < dot(z, limits.centre[j]) < upper)
        after[j] = factor * (lower < dot(z, gamma[j]) < upper)
    for j in range(levels):
        for k in range(levels):
            difference = metric.Q[j, k] * (after[j] * after[k] - before[j] * before[k])
            if difference != 0:
                for a in range(terms):
                    for b in range(terms):
                        covariance[j * terms + a, k * terms + b] += difference * z[a] * z[b]


def inside_quadratic(equations: Equations, score: Any, Z: Any, inside: Any) -> Any:
    """`InsideMetric.quadratic` as a tensor. `inside` is (L, n)."""
    levels, terms = equations.shape
    factor = inside * (equations.weights / np.sqrt(equations.frequency))
    rows = (factor[:, None, :] * Z[None]).reshape((levels * terms, -1))
    covariance = rows @ rows.T * np.kron(level_covariance(equations.tau), np.ones((terms, terms)))
    return score @ pt.linalg.solve(covariance + _ridge(equations), score)


def _ridge(equations: Equations) -> Array:
    return RIDGE * known_covariance(equations, np.ones((1, len(equations.y))))
