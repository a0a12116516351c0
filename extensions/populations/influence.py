"""Estimates as sums over rows plus linear forms of beta, which is all that their errors need."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.equations.scores import counted_rows, covariance_of_sum, row_scores
from pymc_quantile.engine.gaussian import Gaussian, matrix_power, triangular_root

CLOSEST = 0.3  # Of the mean gap between two levels. Rows where they cross have no density.


@dataclass(frozen=True)
class Linearisation:
    """K estimates, whose error is `sum(of_rows) + sum(of_others) + (beta error) @ of_beta`."""

    estimate: Array  # (K,)
    of_rows: Array  # (n, K): the part of each fitted row, with beta held fixed
    of_beta: Array  # (L p, K)
    of_others: Array  # (m, K): independent parts from a separate sample, or one row of zeros

    def __add__(self, other: Linearisation) -> Linearisation:
        return Linearisation(*map(np.add, vars(self).values(), vars(other).values()))

    def __sub__(self, other: Linearisation) -> Linearisation:
        return Linearisation(*map(np.subtract, vars(self).values(), vars(other).values()))

    def __mul__(self, factor: Array | float) -> Linearisation:
        return Linearisation(*(part * factor for part in vars(self).values()))

    def through(self, value: Array, slope: Array) -> Linearisation:
        """That of a function of each estimate, with this value and slope."""
        return replace(self * slope, estimate=value)

    @classmethod
    def by_level(cls, terms: Sequence[Linearisation]) -> Linearisation:
        """All the terms of one level, and then those of the next."""
        parts = zip(*(vars(term).values() for term in terms), strict=True)
        stacked = (np.stack(np.broadcast_arrays(*part), axis=-1) for part in parts)
        return cls(*(part.reshape(*part.shape[:-2], -1) for part in stacked))

    def root(self, rows: Equations, beta: Gaussian) -> Array:
        """A root (K, 2 K) of the covariance that the fitted rows and beta bring.

        Beta's part takes its size from the calibrated draws. Its correlation with the rows' part,
        which draws cannot show, comes from the scores that each row adds to the fit.
        """
        levels, size = len(rows.tau), len(self.estimate)
        gamma = beta.mean.reshape(levels, -1) @ rows.basis.to_gamma.T
        of_gamma = rows.basis.to_beta.T @ self.of_beta.reshape(levels, -1, size)
        of_scores = np.linalg.pinv(_jacobians(rows, gamma), hermitian=True) @ of_gamma
        counted, drawn = counted_rows(rows, gamma), self.of_beta.T @ beta.scale
        unit = np.hypot(np.linalg.norm(self.of_rows, axis=0), np.linalg.norm(drawn, axis=1))
        unit = np.where(unit > 0, unit, 1)[:, None]

        def both(some: slice) -> Array:
            through_beta = row_scores(rows, gamma, counted, some) @ np.concatenate(of_scores)
            return np.hstack([self.of_rows[some] / unit.T, through_beta / unit.T])

        direct, indirect = np.split(matrix_power(covariance_of_sum(rows, both, None), 0.5), 2)
        return unit * (direct + _turned_toward(triangular_root(drawn / unit), indirect))


def _jacobians(rows: Equations, gamma: Array) -> Array:
    """Each level's `sum of w f z z'`, with the density f from the gaps between levels."""
    gaps = np.gradient(np.sort(gamma @ rows.basis.Z, axis=0), rows.tau, axis=0)
    typical = gaps.mean(axis=1).clip(0.01 * gaps.mean())
    density = 1 / gaps.clip(CLOSEST * typical[:, None])
    return np.array([rows.basis.gram(rows.weights_at(j) * f) for j, f in enumerate(density)])


def _turned_toward(root: Array, wanted: Array) -> Array:
    """The root of the same covariance that lies nearest to `wanted`, by Procrustes's rotation."""
    left, _, right = np.linalg.svd(root.T @ wanted, full_matrices=False)
    return root @ left @ right
