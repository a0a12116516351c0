"""The clusters that a fit with group effects takes, where the user declared no dependence.

The sizes of the groups choose one or two factors. Any other factor joins them if its rows are
plainly dependent too. That is decided before sampling, so neither the seed nor the levels matter.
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
from pymc_quantile.extensions.groups.membership import (
    ENOUGH_CLUSTERS,
    Members,
    Membership,
)

MOST_WAYS = 3
TESTED_LEVELS = np.array([0.1, 0.5, 0.9])
CHANCE = 0.05  # That a factor with independent rows is taken, which costs only some power.
MATERIAL_RATIO = 1.5  # Of variances. A 90% interval that ignored it would cover about 82%.
LEAST_WITHIN = 0.01  # A term with a smaller share of its variance within groups is not tested.
RIDGE = 0.1  # The precision of a pooled effect's prior, in rows. It leaves the effect nearly free.
ROBUST_ROUNDS = 3
CAUCHY_WIDTH = 3.5  # In median sizes of a residual. The fit is then 95% efficient on normal errors.


@dataclass(frozen=True, eq=False)
class GroupClusters(Dependence):
    """The groups of up to three factors as clusters, with the degrees of freedom that they have."""

    third_cluster: Array | None = by_row(default=None)
    least_count: int = 0  # Of the clusters in any way. Few and uneven ones count as fewer.

    @property
    def df(self) -> int:
        return self.least_count - 1

    def covariance(self, contributions: Contributions, reweigh: Reweigh | None = None) -> Array:
        """A third way adds what its clusters have beyond their cells in the first."""
        found = super().covariance(contributions, reweigh)
        if self.third_cluster is None:
            return found
        cells = _cells(self.clusters[0], self.third_cluster)
        of_third = Dependence(self.third_cluster).covariance(contributions, reweigh)
        of_cells = Dependence(cells).covariance(contributions)
        return found + matrix_power(of_third - of_cells, 1)


def clusters_of(factors: Sequence[Members], weights: Array) -> Dependence:
    """With each of these factors' groups as clusters."""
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
    """The factors by whose groups these rows are clustered."""
    assert rows.membership is not None
    chosen, others = rows.membership.clustering(rows.weights[0])
    if not others:
        return chosen
    written_out = rows.one_row_each()
    assert written_out.membership is not None
    codes = {factor.name: factor.codes for factor in written_out.membership.factors}
    if (scores := _slope_scores(written_out)) is None:
        return chosen
    for factor in others:
        is_covered = any(lies_within(factor.codes, used.codes) for used in chosen)
        if is_covered or not _adds_dependence(scores, codes[chosen[0].name], codes[factor.name]):
            continue
        crossing = [used for used in chosen if not lies_within(used.codes, factor.codes)]
        chosen = [*crossing, factor]
    return chosen[:MOST_WAYS]


def dependent_groups(rows: Data) -> dict[str, Array]:
    """The codes of each factor whose groups a bootstrap must keep whole, by a name for messages.

    They are the pooled factors, and the default clusters if no dependence was declared.
    """
    if rows.membership is None:
        return {}
    factors = [factor for factor in rows.membership.factors if not factor.absorbed]
    if not rows.dependence.named:  # A crossing way that only the residuals call for is left out.
        by_size = rows.membership.clustering(rows.weights[0])[0]
        factors += default_clusters(rows)[: len(by_size)]
    return {f"groups of {factor.name!r}": factor.codes for factor in factors}


def _adds_dependence(scores: Contributions, first: Array, other: Array) -> bool:
    """Whether the scores' sums in the `other` groups vary far more than their cells explain.

    A cell is the rows that share a group of each kind. Without such dependence the ratio of the
    two variances is about an F, for each slope and level.
    """
    cells = _cells(first, other)
    other_of_cell = np.zeros(cells.max() + 1, int)
    other_of_cell[cells] = other
    cell_squares = sums_by(cells, scores) ** 2
    expected = sums_by(other_of_cell, cell_squares.__getitem__)
    of_cells = expected.sum(axis=0).clip(1e-300)
    df = (1 / np.sum((expected / of_cells) ** 2, axis=0).clip(1 / len(expected)) - 1).clip(1)

    of_other = np.sum(sums_by(other, scores) ** 2, axis=0) * (df + 1) / df
    of_first = np.sum(sums_by(first, scores) ** 2, axis=0)
    critical = fdtri(df, len(cell_squares) - 1, 1 - CHANCE / len(df))
    is_plain = of_other > critical * of_cells
    is_material = of_other - of_cells > (MATERIAL_RATIO - 1) * of_first
    return bool((is_plain & is_material).any())


def _slope_scores(rows: Data) -> Contributions | None:
    """About each row's influence on each slope within groups, at the tested levels.

    It is None if no term varies within groups, or if no noise is left.
    """
    assert rows.membership is not None
    membership, weights = rows.membership.whitened()[0], rows.weights[0]
    priors = [RIDGE * (not f.absorbed) * np.eye(len(f.terms)) for f in membership.factors]
    X = rows.basis.X[:, ~rows.basis.constant]
    if not X.size:
        return None
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    within = X - membership.W @ explained(membership, X.T, weights, priors)
    within = within[:, within.var(axis=0) > LEAST_WITHIN]
    if not within.size or (residuals := _residuals(rows, membership, priors)) is None:
        return None

    weighted = within * weights[:, None]
    influence = weighted @ np.linalg.pinv(weighted.T @ within, hermitian=True)
    signs = psi(residuals[:, None] - np.quantile(residuals, TESTED_LEVELS), TESTED_LEVELS)
    signs -= within @ (influence.T @ signs)  # Each level has slopes of its own.

    def scores(some: slice) -> Array:
        products = signs[some, :, None] * influence[some, None, :]
        return products.reshape(len(products), -1)

    return scores


def _residuals(rows: Data, membership: Membership, priors: Sequence[Array]) -> Array | None:
    """Those of a fit of the terms and effects that resists wild rows, unless the fit is exact."""
    Z = standardised(rows.basis.Z)[int(membership.absorbs) :]
    y = rows.y - np.median(rows.y)
    residuals = y
    for _ in range(ROBUST_ROUNDS):
        if not (width := CAUCHY_WIDTH * spread(residuals)):
            return None
        precision = rows.weights[0] / (1 + (residuals / width) ** 2)
        slopes, _, effects = least_squares(membership, Z, y[None], precision, priors)
        residuals = y - slopes[:, 0] @ Z - membership.W @ effects[:, 0]
    return residuals


def _cells(first: Array, second: Array) -> Array:
    """A code for each pair of codes that occurs."""
    return pd.factorize(first.astype(np.int64) * (second.max() + 1) + second)[0]
