"""What known censoring limits change in the asymmetric Laplace (ALD) and score likelihoods.

A censored response is recorded as clip(y, lower, upper), so its quantile is the latent quantile
x'beta, clipped to the same limits.

- The ALD likelihood takes the check loss of that clipped quantile, as Powell (1986) does.
- The score likelihood, log L = -s' C^-1 s / 2, sums its score s, the check loss's negative
gradient, over only the rows that are fitted
  inside their limits. The covariance C of that sum therefore changes with beta.

Both likelihoods are flat wherever no row is fitted inside, so their priors must be bounded.

Z (p, n) is the design in an orthonormal basis, and *gamma* has the coefficients in that basis. A
*metric* is an object that evaluates s' C^-1 s. In shapes, L counts the quantile levels, p the terms
and n the rows, and d = L p.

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

# The prior of a censored ALD reaches this many preliminary posterior SDs each way. The box is wide
# because this posterior can be far from normal.
CENSORED_BOX_WIDTH = 15
# This share of the covariance of all rows is added to C. Where too few rows are inside their
# limits, C is singular, and the ridge makes its inverse act as a pseudo-inverse.
RIDGE = 1e-10


def observed_quantile(fitted: Any, equations: Equations, name: str) -> Any:
    """The quantile of the recorded response, clip(fitted, lower, upper), as a tensor."""
    if equations.lower is not None:
        fitted = pt.maximum(fitted, stored(equations.lower, f"{name}::lower"))
    if equations.upper is not None:
        fitted = pt.minimum(fitted, stored(equations.upper, f"{name}::upper"))
    return fitted


class InsideMetric(NamedTuple):
    """The compiled form s' C^-1 s, where C sums over the rows fitted inside their limits.

    Block (j, k) of C is Q[j, k] times the weighted sum of z z' over the rows that are inside at
    both levels (Wu and Narisetty, 2.10). C is stored at a central gamma. At any other gamma, only
    the few rows that have crossed a limit need to be added or removed.
    """

    # The limits, sorted by their distance from the central fit. Its `pieces` hold each row's lower
    # and upper limit as `position`, and its weight over the root of its frequency as `weights`.
    limits: Kinks
    Q: Array  # (L, L): min(tau_j, tau_k) - tau_j tau_k
    at_centre: Array  # (d, d): C at the central gamma

    @classmethod
    def around(cls, equations: Equations, frames: Sequence[Gaussian]) -> InsideMetric:
        """Build the metric around `frames`, which are the levels' approximate normal posteriors."""
        levels = len(frames)
        weights = equations.weights / np.sqrt(equations.frequency)
        pieces = Pieces(
            position=np.array(equations.limits),
            jump=np.zeros((levels, 2)),
            slope=np.zeros(levels),
            weights=weights,
        )
        limits = find_kinks(equations.basis, pieces, frames, merge=False)
        inside = equations.inside(limits.centre @ equations.basis.Z)
        covariance = known_covariance(equations, inside)
        return cls(limits, level_covariance(equations.tau), covariance + _ridge(equations))

    @compiled
    def quadratic(self, score: Array, gamma: Array) -> float:
        """The value of s' C^-1 s for the score s (d,), with C taken at gamma (d,)."""
        covariance = self.at_centre.copy()
        for row in crossed_rows(self.limits, gamma):
            _exchange_row(covariance, self, row, gamma.reshape(self.limits.centre.shape))
        root = np.linalg.cholesky(covariance)
        whitened = score.copy()
        for i in range(len(whitened)):  # Forward substitution solves root @ whitened = score.
            whitened[i] = (whitened[i] - dot(whitened[:i], root[i])) / root[i, i]
        return dot(whitened, whitened)


@jit
def _exchange_row(covariance: Array, metric: InsideMetric, row: int, gamma: Array) -> None:
    """Replace what one row adds to C at the central gamma with what it adds at `gamma` (L, p)."""
    limits = metric.limits
    z = limits.Z[:, row].copy()
    levels, terms = gamma.shape
    lower = limits.pieces.position[0, row]
    upper = limits.pieces.position[1, row]

    # At each level, these hold the row's weight if it is fitted inside its limits, or else zero.
    before = np.empty(levels)
    after = np.empty(levels)
    for j in range(levels):
        weight = limits.pieces.weights[j % len(limits.pieces.weights), row]
        before[j] = weight * (lower < dot(z, limits.centre[j]) < upper)
        after[j] = weight * (lower < dot(z, gamma[j]) < upper)
    for j in range(levels):
        for k in range(levels):
            difference = metric.Q[j, k] * (after[j] * after[k] - before[j] * before[k])
            if difference != 0:
                for a in range(terms):
                    for b in range(terms):
                        covariance[j * terms + a, k * terms + b] += difference * z[a] * z[b]


def inside_quadratic(equations: Equations, score: Any, Z: Any, inside: Any) -> Any:
    """The form s' C^-1 s as a tensor, where C sums over the rows that `inside` (L, n) marks."""
    levels, terms = equations.shape
    weights = inside * (equations.weights / np.sqrt(equations.frequency))
    design = (weights[:, None, :] * Z[None]).reshape((levels * terms, -1))
    Q_by_block = np.kron(level_covariance(equations.tau), np.ones((terms, terms)))
    covariance = design @ design.T * Q_by_block
    return score @ pt.linalg.solve(covariance + _ridge(equations), score)


def _ridge(equations: Equations) -> Array:
    """A tiny multiple of the covariance (d, d) that the score would have without censoring."""
    return RIDGE * known_covariance(equations, np.ones((1, len(equations.y))))
