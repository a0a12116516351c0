"""The first-order errors of a population's quantiles, from which their standard errors come.

To first order, each estimate's error is a sum of one influence from each row, plus a linear
function of the error in the fit's coefficients beta. The two parts are correlated, since the same
rows gave the fit.

In shapes, K counts estimates, n fitted rows, L fitted quantile levels, and p columns of the design.
gamma is the coefficients in an orthonormal basis of the design, and z is a row in that basis.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.equations.scores import counted_rows, covariance_of_sum, row_scores
from pymc_quantile.engine.gaussian import Gaussian, matrix_power, triangular_root

# A row's gap between neighbouring fitted quantiles counts as at least this share of the mean gap.
# Its density, which is the inverse of that gap, would otherwise be undefined where quantiles cross.
MIN_SHARE_OF_MEAN_GAP = 0.3


@dataclass(frozen=True)
class Linearisation:
    """K estimates, with the three parts of their first-order error.

    The error is `sum(of_rows) + (error in beta) @ of_beta`, plus that of any separate sample.
    Adding, subtracting or scaling these objects does the same to the estimates and their errors.
    """

    estimate: Array  # (K,)
    of_rows: Array  # (n, K): the influence of each fitted row, with beta held fixed.
    of_beta: Array  # (L p, K): the derivative of each estimate by the flattened coefficients.
    # (m, K): a matrix R such that R'R is the covariance that a separate sample adds. Without such a
    # sample it is one row of zeros.
    of_others: Array

    def __add__(self, other: Linearisation) -> Linearisation:
        return Linearisation(*map(np.add, vars(self).values(), vars(other).values()))

    def __sub__(self, other: Linearisation) -> Linearisation:
        return Linearisation(*map(np.subtract, vars(self).values(), vars(other).values()))

    def __mul__(self, factor: Array | float) -> Linearisation:
        return Linearisation(*(part * factor for part in vars(self).values()))

    def transformed(self, value: Array, slope: Array) -> Linearisation:
        """Apply the delta method, for a function with this `value` and `slope` at each estimate."""
        return replace(self * slope, estimate=value)

    @classmethod
    def by_level(cls, terms: Sequence[Linearisation]) -> Linearisation:
        """Join several results into one, with all their estimates at a level before the next's."""
        fields = zip(*(vars(term).values() for term in terms), strict=True)
        stacked = (np.stack(np.broadcast_arrays(*field), axis=-1) for field in fields)
        return cls(*(field.reshape(*field.shape[:-2], -1) for field in stacked))

    def covariance_root(self, rows: Equations, beta: Gaussian) -> Array:
        """A matrix R (K, 2 K) such that R R' is the covariance due to the fitted rows and to beta.

        The size of beta's part comes from `beta`, a normal approximation to the fit's final draws,
        which have the valid covariance. Draws cannot show how that part is correlated with the
        rows' part. The correlation comes from each row's quantile score, through which the row
        moves the fit.
        """
        level_count = len(rows.tau)
        gamma = beta.mean.reshape(level_count, -1) @ rows.basis.to_gamma.T
        of_gamma = rows.basis.to_beta.T @ self.of_beta.reshape(level_count, -1, len(self.estimate))
        of_scores = np.linalg.pinv(_jacobians(rows, gamma), hermitian=True) @ of_gamma
        counted = counted_rows(rows, gamma)
        root_from_draws = self.of_beta.T @ beta.scale

        # Each estimate is measured in units of roughly its standard error, so that all count alike.
        unit = np.hypot(
            np.linalg.norm(self.of_rows, axis=0), np.linalg.norm(root_from_draws, axis=1)
        )
        unit = np.where(unit > 0, unit, 1)[:, None]

        def both_influences(block: slice) -> Array:
            through_beta = row_scores(rows, gamma, counted, block) @ np.concatenate(of_scores)
            return np.hstack([self.of_rows[block] / unit.T, through_beta / unit.T])

        joint_root = matrix_power(covariance_of_sum(rows, both_influences, None), 0.5)
        direct_root, root_from_scores = np.split(joint_root, 2)
        beta_root = _rotated_toward(triangular_root(root_from_draws / unit), root_from_scores)
        return unit * (direct_root + beta_root)


def _jacobians(rows: Equations, gamma: Array) -> Array:
    """The sum over rows of w f z z' at each level, for weights w and densities f. Shape (L, p, p).

    A row's density is the inverse of the slope of its fitted quantiles in the level.
    """
    gaps = np.gradient(np.sort(gamma @ rows.basis.Z, axis=0), rows.tau, axis=0)
    mean_gaps = gaps.mean(axis=1).clip(0.01 * gaps.mean())
    density = 1 / gaps.clip(MIN_SHARE_OF_MEAN_GAP * mean_gaps[:, None])
    return np.array([rows.basis.gram(rows.weights_at(j) * f) for j, f in enumerate(density)])


def _rotated_toward(root: Array, target: Array) -> Array:
    """The rotation of `root` that is nearest to `target` (Procrustes). It keeps the covariance."""
    left, _, right = np.linalg.svd(root.T @ target, full_matrices=False)
    return root @ left @ right
