"""The clusters of a fit with group effects, if the user gave no clusters, time or survey.

A *factor* is one way to group the rows, such as by firm or by year. The sizes of the groups choose
one or two factors by which to cluster the standard errors. Any other factor joins them if a test
shows that its rows are plainly dependent too. All of this is decided before sampling, so neither
the seed nor the quantile levels can change it.

A *cell* is a set of rows that share their groups under two factors, such as one firm in one year. A
`Membership` holds each row's group under every factor. A factor is `absorbed` if it has fixed
effects, and a group's *code* is its number.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import fdtri

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.classical.basis import standardised
from pymc_quantile.engine.data.by_row import by_row
from pymc_quantile.engine.data.dependence import (
    INDEPENDENT,
    Contributions,
    Dependence,
    Reweigh,
    sums_by,
)
from pymc_quantile.engine.data.observed import Data
from pymc_quantile.engine.gaussian import matrix_power
from pymc_quantile.engine.loss import psi, spread
from pymc_quantile.engine.tables.labels import lies_within
from pymc_quantile.extensions.groups.algebra.normal_equations import explained, least_squares
from pymc_quantile.extensions.groups.membership import ENOUGH_CLUSTERS, Members, Membership

MAX_CLUSTER_FACTORS = 3
TESTED_LEVELS = np.array([0.1, 0.5, 0.9])  # The test looks at these levels, whichever are fitted.
# This is the chance of clustering by a factor whose rows are independent, which costs only power.
TEST_SIZE = 0.05
# A factor must also multiply some slope's variance by this much. A 90% interval that ignored such
# a ratio would cover about 82%.
MATERIAL_VARIANCE_RATIO = 1.5
MIN_WITHIN_SHARE = 0.01  # A covariate with less of its variance within groups is not tested.
# In the test's regressions, a random effect has a prior that is worth this many rows. That leaves
# the effect nearly free.
PRIOR_ROWS = 0.1
ROBUST_ITERATIONS = 3  # This many rounds of reweighted least squares give the test's residuals.
# Those rounds use Cauchy weights, with a scale of this many median absolute residuals. The fit is
# then 95% efficient under normal errors.
CAUCHY_SCALE = 3.5


@dataclass(frozen=True, eq=False)
class GroupClusters(Dependence):
    """Dependence within the groups of up to three factors, which serve as clusters."""

    third_cluster: Array | None = by_row(default=None)
    # The least number of clusters under any of the factors. Where a factor's groups are worth few
    # of equal weight, that effective number is what counts.
    least_count: int = 0

    @property
    def df(self) -> int:
        """The degrees of freedom of a covariance that is estimated from these clusters."""
        return self.least_count - 1

    def covariance(self, contributions: Contributions, reweigh: Reweigh | None = None) -> Array:
        """The clustered covariance of the sum of the rows' contributions.

        A third factor adds the positive part of a difference: the covariance clustered by that
        factor, less the covariance clustered by its cells with the first factor.
        """
        of_first_two = super().covariance(contributions, reweigh)
        if self.third_cluster is None:
            return of_first_two
        cells = _cells(self.clusters[0], self.third_cluster)
        of_third = Dependence(self.third_cluster).covariance(contributions, reweigh)
        of_cells = Dependence(cells).covariance(contributions)
        return of_first_two + matrix_power(of_third - of_cells, 1)


def clusters_of(factors: Sequence[Members], weights: Array) -> Dependence:
    """The dependence that has each of these factors' groups as clusters."""
    if not factors:
        return INDEPENDENT
    counts = []
    for factor in factors:
        effective = factor.effective_groups(weights)
        present = int(np.count_nonzero(factor.totals()))
        counts.append(effective if effective < ENOUGH_CLUSTERS else present)
    names = "cluster", "second_cluster", "third_cluster"
    codes = (pd.factorize(factor.codes, sort=True)[0] for factor in factors)
    return GroupClusters(**dict(zip(names, codes, strict=False)), least_count=min(counts))


def default_clusters(rows: Data) -> list[Members]:
    """The factors to cluster by: those that their sizes choose, and any that the test adds."""
    assert rows.membership is not None
    chosen, others = rows.membership.clustering(rows.weights[0])
    if not others:
        return chosen
    written_out = rows.one_row_each()
    assert written_out.membership is not None
    codes = {factor.name: factor.codes for factor in written_out.membership.factors}
    scores = _slope_scores(written_out)
    if scores is None:
        return chosen
    for factor in others:
        is_covered = any(lies_within(factor.codes, used.codes) for used in chosen)
        if is_covered or not _adds_dependence(scores, codes[chosen[0].name], codes[factor.name]):
            continue
        # The new factor replaces any chosen one that is nested in it.
        crossing = [used for used in chosen if not lies_within(used.codes, factor.codes)]
        chosen = [*crossing, factor]
    return chosen[:MAX_CLUSTER_FACTORS]


def dependent_groups(rows: Data) -> dict[str, Array]:
    """The codes of each factor whose groups a bootstrap must keep whole, under a name for messages.

    Those are the factors of random effects, and the default clusters if no dependence was declared.
    """
    if rows.membership is None:
        return {}
    factors = [factor for factor in rows.membership.factors if not factor.absorbed]
    if not rows.dependence.named:
        # A crossed factor that only the test calls for is left out.
        chosen_by_size, _ = rows.membership.clustering(rows.weights[0])
        factors += default_clusters(rows)[: len(chosen_by_size)]
    return {f"groups of {factor.name!r}": factor.codes for factor in factors}


def _adds_dependence(scores: Contributions, first: Array, other: Array) -> bool:
    """Whether rows that share a group of the `other` factor are dependent beyond the `first`.

    Each score's variance is estimated twice: from its sums in the other factor's groups, and from
    its sums in the two factors' cells. Without such dependence their ratio has about an F
    distribution. Some ratio must be significant, after Bonferroni's correction, and material too.
    """
    cells = _cells(first, other)
    other_of_cell = np.zeros(cells.max() + 1, int)
    other_of_cell[cells] = other
    cell_squares = sums_by(cells, scores) ** 2
    expected_squares = sums_by(other_of_cell, cell_squares.__getitem__)
    variance_by_cells = expected_squares.sum(axis=0).clip(1e-300)

    # Groups that bear uneven shares of the variance count as fewer.
    shares = expected_squares / variance_by_cells
    effective_groups = 1 / np.sum(shares**2, axis=0).clip(1 / len(shares))
    df = (effective_groups - 1).clip(1)

    variance_by_other = np.sum(sums_by(other, scores) ** 2, axis=0) * (df + 1) / df
    variance_by_first = np.sum(sums_by(first, scores) ** 2, axis=0)
    critical_ratio = fdtri(df, len(cell_squares) - 1, 1 - TEST_SIZE / len(df))
    is_significant = variance_by_other > critical_ratio * variance_by_cells
    added_variance = variance_by_other - variance_by_cells
    is_material = added_variance > (MATERIAL_VARIANCE_RATIO - 1) * variance_by_first
    return bool((is_significant & is_material).any())


def _slope_scores(rows: Data) -> Contributions | None:
    """Roughly each row's influence on each slope within groups, at each of the tested levels.

    The result is a function of a block of rows, with a column for each level and slope. It is None
    if no covariate varies within groups, or if the covariates and effects fit the rows exactly.
    """
    assert rows.membership is not None
    membership = rows.membership.whitened()[0]
    weights = rows.weights[0]
    priors = [
        (0.0 if factor.absorbed else PRIOR_ROWS) * np.eye(len(factor.terms))
        for factor in membership.factors
    ]
    X = rows.basis.X[:, ~rows.basis.constant]
    if not X.size:
        return None
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    within = X - membership.W @ explained(membership, X.T, weights, priors)
    within = within[:, within.var(axis=0) > MIN_WITHIN_SHARE]
    if not within.size:
        return None
    residuals = _robust_residuals(rows, membership, priors)
    if residuals is None:
        return None

    weighted = within * weights[:, None]
    influence = weighted @ np.linalg.pinv(weighted.T @ within, hermitian=True)
    signs = psi(residuals[:, None] - np.quantile(residuals, TESTED_LEVELS), TESTED_LEVELS)
    # Each level's fit would have slopes of its own, which would take up any trend in the signs.
    signs -= within @ (influence.T @ signs)

    def scores(block: slice) -> Array:
        products = signs[block, :, None] * influence[block, None, :]
        return products.reshape(len(products), -1)

    return scores


def _robust_residuals(rows: Data, membership: Membership, priors: Sequence[Array]) -> Array | None:
    """The residuals of a linear mixed model that resists outliers, or None if its fit is exact."""
    first_column = 1 if membership.absorbs else 0  # Fixed effects stand in for the constant.
    Z = standardised(rows.basis.Z)[first_column:]
    y = rows.y - np.median(rows.y)
    residuals = y
    for _ in range(ROBUST_ITERATIONS):
        scale = CAUCHY_SCALE * spread(residuals)
        if not scale:
            return None
        precision = rows.weights[0] / (1 + (residuals / scale) ** 2)
        slopes, _, effects = least_squares(membership, Z, y[None], precision, priors)
        residuals = y - slopes[:, 0] @ Z - membership.W @ effects[:, 0]
    return residuals


def _cells(first: Array, second: Array) -> Array:
    """Each row's cell: a code for every pair of two factors' codes that occurs."""
    return pd.factorize(first.astype(np.int64) * (second.max() + 1) + second)[0]
