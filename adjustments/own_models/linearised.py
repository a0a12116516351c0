"""Any model of a quantile as a linear one, so that it gets the linear model's corrections.

Over the draws, the fitted quantiles of a model vary in few directions: their r principal components
u. So they are nearly `X @ beta`, for a design X whose columns span those directions. In a linear
model X spans the true design, and in a nonlinear one it spans the slopes of the curve. The model's
priors, and its shape, then act as an unknown prior on beta.

A model may have several likelihoods, and each of their levels is a `LevelLoss`. Losses that have
the same responses are of one table. The linear model has all the tables' rows, one table after
another. There are N draws, and it has L levels, n rows and p columns.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_quantile.adjustments.own_models.components import Components
from pymc_quantile.adjustments.own_models.terms import LevelLoss, levels_by_table
from pymc_quantile.adjustments.sandwich.whitened import Confined
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.classical.basis import Basis
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.equations.penalties import Smooths
from pymc_quantile.engine.equations.solutions import Solutions

# The design spans each component but for this share of its length.
SPAN_TOLERANCE_OF_COMPONENTS = 0.01
# The design has no more columns than keep L p under this, which bounds the sandwich's matrices.
MAX_LINEARISED_COEFFICIENTS = 3000
# A table that is not fitted at some level has this weight there. Zero would make matrices singular.
ABSENT_WEIGHT = 1e-6
# With fewer rows for each column, a fit that has no prior would follow the noise.
ROWS_PER_COLUMN_FOR_CLASSICAL_FIT = 10


@dataclass(frozen=True, eq=False, kw_only=True)
class LinearisedRows(Equations):
    """The rows of the linear model, with the posterior mean (L, p) of its coefficients."""

    posterior_mean: Array

    @cached_property
    def solutions(self) -> Solutions:
        """The classical fit. If the design is too wide for one, the posterior mean stands in."""
        if len(self.y) >= ROWS_PER_COLUMN_FOR_CLASSICAL_FIT * self.shape[1]:
            return Solutions.of(self)
        gamma = self.posterior_mean @ self.basis.to_gamma.T
        return Solutions(list(gamma[:, None]), gamma.mean(axis=0), median_loss=np.nan)


class Place(NamedTuple):
    """Where one `LevelLoss` lies in the linear model."""

    level: int
    rows: slice


class Linearised(NamedTuple):
    """A model's draws as those of a linear quantile."""

    posterior: Confined  # Its whitened coordinates are the components u.
    sigma: Array  # (L,): the likelihood's typical scale at each level
    places: list[Place]  # There is one for each of the model's losses.

    @classmethod
    def of(cls, components: Components, points: Array) -> Linearised:
        """Regress the quantiles on their components, over the model's N draws `points`."""
        losses = components.quantiles.levels
        tau, places = _places(losses)
        shape = len(tau), max(place.rows.stop for place in places)

        def gathered(by_loss: list[Array], absent: float) -> Array:
            """Lay out values (rows, ...) for each loss as one array (L, n, ...)."""
            whole = np.full(shape + by_loss[0].shape[1:], absent)
            for place, values in zip(places, by_loss, strict=True):
                whole[place] = values
            return whole

        # A scale that differs from row to row becomes a weight.
        weight_over_sigma = gathered(components.quantiles.by_level(components.weight), 0.0)
        weights = gathered([loss.rows.weights[0] for loss in losses], 0.0)
        sigma = weights.sum(axis=1) / weight_over_sigma.sum(axis=1)
        weights = np.where(weights > 0, weight_over_sigma * sigma[:, None], ABSENT_WEIGHT)

        mean = gathered(components.quantiles.by_level(components.mean), 0.0)
        loadings = gathered(components.loadings(points), 0.0)
        X = _design(mean / sigma[:, None], loadings / sigma[:, None, None])
        jumps = gathered([loss.rows.jump_at(0) * np.ones(len(loss.rows.y)) for loss in losses], 1.0)
        joined = _joined_tables(losses)
        rows = LinearisedRows.of(
            joined, tau, posterior_mean=mean @ X, score_jump=None if (jumps == 1).all() else jumps
        )
        terms = tuple(f"component {k + 1}" for k in range(X.shape[1]))
        rows = replace(
            rows,
            basis=Basis(X, terms, joined.basis.frequency),
            weights=weights,
            smooths=Smooths.of((), len(terms)),
        )
        beta = rows.posterior_mean + np.tensordot(components.u, X.T @ loadings, (1, 2))
        return cls(Confined(rows, beta, coupled=True, components=components.u), sigma, places)

    def components_of(self, beta: Array) -> Array:
        """The components (N, r) at which the coefficients are nearest to `beta` (N, L, p)."""
        deviations = (beta - self.posterior.draws.mean(axis=0)).reshape(len(beta), -1)
        return np.linalg.lstsq(self.posterior.to_draws, deviations.T)[0].T


def _places(losses: list[LevelLoss]) -> tuple[Array, list[Place]]:
    """The linear model's levels (L,), and the place in it of each loss.

    Tables share a level. If one table is fitted twice at a level, that level is listed twice.
    """
    level_of: dict[tuple[float, int], int] = {}
    places = {}
    start = 0
    for table, members in levels_by_table(losses):
        rows = slice(start, start + len(table.y))
        start = rows.stop
        times_seen: Counter[float] = Counter()
        for position in members:
            tau = losses[position].tau
            times_seen[tau] += 1
            level = level_of.setdefault((tau, times_seen[tau]), len(level_of))
            places[position] = Place(level, rows)
    return np.array([tau for tau, _ in level_of]), [places[k] for k in range(len(losses))]


def _joined_tables(losses: list[LevelLoss]) -> Equations:
    """The responses, limits and clusters of every table, one after another."""
    tables = [table for table, _ in levels_by_table(losses)]
    if len(tables) == 1:
        return tables[0]
    is_censored = any(table.censored for table in tables)
    has_events = any(table.event is not None for table in tables)
    alike = [
        replace(
            table,
            basis=Basis(np.ones((len(table.y), 1)), ("Intercept",)),
            survey=any(other.survey for other in tables),
            lower=table.limits[0] if is_censored else None,
            upper=table.limits[1] if is_censored else None,
            event=table.seen if has_events else None,
            score_jump=None,
            last_seen=None,
        )
        for table in tables
    ]
    return Equations.concat(alike)


def _design(mean: Array, loadings: Array) -> Array:
    """Orthonormal columns (n, p) that span each level's mean (L, n) and loadings (L, n, r)."""
    lengths = np.sqrt(np.sum(loadings**2, axis=(0, 1)))
    most_columns = max(MAX_LINEARISED_COEFFICIENTS // len(mean), 1)
    varying = _leading_columns(np.hstack(list(loadings / lengths)))[:, :most_columns]

    # A fixed offset is in the mean but in no component, and needs a column of its own.
    offsets = mean.T
    for _ in range(2):  # The second pass removes the rounding error of the first.
        offsets = offsets - varying @ (varying.T @ offsets)
    return np.hstack([varying, _leading_columns(offsets / lengths.min())])


def _leading_columns(matrix: Array) -> Array:
    """An orthonormal basis of a matrix's columns, less the directions in which they are short."""
    left, singular_values, _ = np.linalg.svd(matrix, full_matrices=False)
    return left[:, singular_values > SPAN_TOLERANCE_OF_COMPONENTS]
