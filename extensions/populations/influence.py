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
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from pymc_quantile.engine.arrays import Array, effective_sample_size
from pymc_quantile.engine.classical.basis import weighted_gram
from pymc_quantile.engine.data.dependence import Contributions, sums_by
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.equations.scores import covariance_of_sum
from pymc_quantile.engine.gaussian import matrix_power, normal_density, triangular_root
from pymc_quantile.engine.levels import bofinger_bandwidth
from pymc_quantile.engine.loss import psi
from pymc_quantile.prediction.lines import QuantileLines

# A residual is divided by 1 - leverage, and this cap on the leverage keeps that factor finite.
MAX_TREATMENT_LEVERAGE = 0.75
# A row's gap between two of its fitted quantiles counts as at least this share of the mean gap.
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

    def widened(self, factor: float) -> Linearisation:
        """The same estimates, with their errors multiplied by `factor`."""
        return self.transformed(self.estimate, np.asarray(factor))

    @classmethod
    def by_level(cls, terms: Sequence[Linearisation]) -> Linearisation:
        """Join several results into one, with all their estimates at a level before the next's."""
        fields = zip(*(vars(term).values() for term in terms), strict=True)
        stacked = (np.stack(np.broadcast_arrays(*field), axis=-1) for field in fields)
        return cls(*(field.reshape(*field.shape[:-2], -1) for field in stacked))

    @classmethod
    def in_turn(cls, parts: Sequence[Linearisation]) -> Linearisation:
        """Join several results into one, with all the estimates of each before the next one's."""
        joint = cls.by_level(parts)
        order = np.arange(len(joint.estimate)).reshape(-1, len(parts)).T.ravel()
        return cls(*(field[..., order] for field in vars(joint).values()))

    def covariance_root(self, scores: RowScores, beta_root: Array) -> Array:
        """A matrix R such that R R' (K, K) is the covariance of the estimates.

        The size of beta's part comes from `beta_root`, a root of the covariance of the fit's final
        draws, which is valid. Draws cannot show how that part is correlated with the rows' part.
        The correlation comes from each row's quantile score, through which the row moves the fit.
        """
        through_beta = scores.influences(self.of_beta)
        root_from_draws = self.of_beta.T @ beta_root

        # Each estimate is measured in units of roughly its standard error, so that all count alike.
        unit = np.hypot(
            np.linalg.norm(self.of_rows, axis=0), np.linalg.norm(root_from_draws, axis=1)
        )
        unit = np.where(unit > 0, unit, 1)[:, None]

        def both_influences(block: slice) -> Array:
            return np.hstack([self.of_rows[block] / unit.T, through_beta(block) / unit.T])

        joint_root = matrix_power(covariance_of_sum(scores.rows, both_influences, None), 0.5)
        direct_root, root_from_scores = np.split(joint_root, 2)
        rotated_root = _rotated_toward(triangular_root(root_from_draws / unit), root_from_scores)
        return np.hstack([unit * (direct_root + rotated_root), self.of_others.T])


@dataclass(frozen=True, eq=False)
class RowScores:
    """The rows' quantile scores, through which each row moves the fitted coefficients."""

    rows: Equations
    quantiles: Array  # (L, n): each row's fitted quantiles.
    inflated: bool = False  # Whether each cluster's scores are raised for its leverage.

    def influences(self, of_beta: Array) -> Contributions:
        """The influences (rows, K) of a block of rows on K estimates, by way of the coefficients.

        `of_beta` (L p, K) is the estimates' derivative by the coefficients. It may leave out the
        last columns of the design, if the estimates do not depend on those.
        """
        rows = self.rows
        by_level = of_beta.reshape(len(rows.tau), -1, of_beta.shape[1])
        of_gamma = rows.basis.to_beta[: by_level.shape[1]].T @ by_level
        of_scores = np.concatenate(self._inverse_jacobians @ of_gamma)

        def of_block(block: slice) -> Array:
            scores = self._weighted_signs[:, None, block] * rows.basis.Z[:, block]
            return scores.reshape(len(of_scores), -1).T @ of_scores

        return of_block

    @cached_property
    def _weighted_signs(self) -> Array:
        """The factor w psi (L, n) in each row's score.

        At an outer level the few clusters beyond the fit draw it toward themselves, which shrinks
        their scores. They are divided by sqrt(1 - h), where h is the leverage of their sum.
        """
        rows = self.rows
        signs = psi(rows.y - self.quantiles, rows.tau[:, None]) * rows.weights
        if self.inflated and rows.dependence.clusters:
            cluster = rows.dependence.clusters[0]
            for at_level in signs:
                sums = sums_by(cluster, (rows.basis.Z * at_level).T.__getitem__)
                leverage = np.einsum("gk,kg->g", sums, np.linalg.pinv(sums, 1e-9))
                at_level /= np.sqrt(1 - leverage.clip(max=MAX_TREATMENT_LEVERAGE))[cluster]
        return signs

    @cached_property
    def _inverse_jacobians(self) -> Array:
        """The inverse of the sum of w f z z', for weights w and densities f. Shape (L, p, p).

        A row's density is the inverse of the slope of its fitted quantiles in the level.
        """
        rows = self.rows
        z = ndtri(rows.tau)
        size = effective_sample_size(rows.weights[0], rows.frequency)
        bandwidth = normal_bandwidth(rows.tau, size)
        ordered = np.sort(self.quantiles, axis=0).T
        lines = QuantileLines.of(rows.tau)
        gaps = (lines.at(ordered, ndtr(z + bandwidth)) - lines.at(ordered, ndtr(z - bandwidth))).T
        mean_gaps = gaps.mean(axis=1).clip(0.01 * gaps.mean())
        gaps = gaps.clip(MIN_SHARE_OF_MEAN_GAP * mean_gaps[:, None])
        density = (2 * bandwidth * normal_density(z))[:, None] / gaps
        jacobians = [rows.basis.gram(rows.weights_at(j) * f) for j, f in enumerate(density)]
        return np.linalg.pinv(np.array(jacobians), hermitian=True)


def normal_bandwidth(tau: Array, size: float) -> Array:
    """Bofinger's bandwidth for a density at each level, in normal scores, for `size` rows."""
    bandwidth = np.array([bofinger_bandwidth(level, size) for level in tau])
    return np.minimum(bandwidth / normal_density(ndtri(tau)), 1)


def leverage_factor(rows: Equations, terms: Array, shares: Array) -> Array:
    """1 / (1 - h), for the leverage h of each row or of its cluster. Shape (n, 1).

    A unit with much of the weight draws the fit to itself, so its residual is too small. For an
    independent row, the leverage is just its share of the weight. Clusters are few, so their
    covariates count too: a cluster has the leverage of its mean in a regression on `terms` (k, n),
    with the rows' `shares` as weights.
    """
    leverage = shares / rows.frequency
    if clusters := rows.dependence.clusters:
        cluster_sums = sums_by(clusters[0], (terms * shares).T.__getitem__)
        cluster_shares = np.bincount(clusters[0], shares).clip(1e-300)
        inverse_gram = np.linalg.pinv(weighted_gram(terms, shares), 1e-9, hermitian=True)
        by_cluster = np.sum(cluster_sums @ inverse_gram * cluster_sums, axis=1) / cluster_shares
        leverage = by_cluster[clusters[0]]
    return 1 / (1 - leverage.clip(max=MAX_TREATMENT_LEVERAGE)[:, None])


def _rotated_toward(root: Array, target: Array) -> Array:
    """The rotation of `root` that is nearest to `target` (Procrustes). It keeps the covariance."""
    left, _, right = np.linalg.svd(root.T @ target, full_matrices=False)
    return root @ left @ right
