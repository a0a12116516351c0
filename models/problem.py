"""Validated rows and levels: the one form in which data reaches likelihoods and adjustments."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymc_quantile.models.arrays import Array, as_floats, require_finite
from pymc_quantile.models.basis import Basis
from pymc_quantile.models.classical import classical_fit
from pymc_quantile.models.levels import as_levels
from pymc_quantile.models.loss import capped_median_loss, check_loss, rounding_error
from pymc_quantile.models.powell import CensoredRows, powell_optima
from pymc_quantile.models.threads import THREADED_ROWS, in_parallel, over_rows, serial_blas


@dataclass(frozen=True, eq=False)
class Problem:
    """Rows of data, and the levels to fit to them. Build one with `validate`.

    Attributes
    ----------
    weights : (1, n), or (L, n) where levels differ
        The product of every kind of weight: sampling, frequency and density.
    survey : bool
        Whether sampling weights are among them. These may depend on the response.
    cluster : (n,) or None
        Cluster numbers from zero.
    lower, upper : (n,) or None
        Censoring points, which may be infinite.
    """

    basis: Basis
    y: Array
    tau: Array
    weights: Array
    survey: bool = False
    cluster: Array | None = None
    lower: Array | None = None
    upper: Array | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of beta: (L, p)."""
        return len(self.tau), len(self.basis.terms)

    @property
    def frequency(self) -> Array:
        """How many observations each row stands for. Shape (n,)."""
        counts = self.basis.frequency
        return np.broadcast_to(1.0, len(self.y)) if counts is None else counts

    @property
    def censored(self) -> bool:
        return self.lower is not None or self.upper is not None

    @property
    def limits(self) -> tuple[Array, Array]:
        """The lower and upper censoring points, infinite where there are none."""
        return (
            np.broadcast_to(-np.inf, len(self.y)) if self.lower is None else self.lower,
            np.broadcast_to(np.inf, len(self.y)) if self.upper is None else self.upper,
        )

    def weights_at(self, level: int) -> Array:
        """Shape (n,)."""
        return self.weights[level % len(self.weights)]

    def inside(self, fitted: Array, rows: Any = slice(None)) -> Array:
        """Whether each fitted quantile lies strictly between its row's limits."""
        lower, upper = self.limits
        return (fitted > lower[rows]) & (fitted < upper[rows])

    def select(self, levels: Sequence[int]) -> Problem:
        """The same rows at some of the levels."""
        weights = self.weights if len(self.weights) == 1 else self.weights[list(levels)]
        return replace(self, tau=self.tau[list(levels)], weights=weights)

    def solve(self, tau: float, weights: Array) -> Array:
        """Local minima of the loss, best first; without censoring there is one. (optima, p)."""
        rows = self.basis.Z, self.basis.length, self.y, weights
        if self.censored:
            return powell_optima(CensoredRows(*rows, *self.limits), tau)
        return classical_fit(*rows, tau)[None]

    @property
    def optima(self) -> list[Array]:
        """`solve` at each level."""
        return self._solutions[: len(self.tau)]

    @cached_property
    def _solutions(self) -> list[Array]:
        """The same, followed by the median's unless that is one of the levels."""
        tasks = [(tau, self.weights_at(j)) for j, tau in enumerate(self.tau)]
        if 0.5 not in self.tau:
            tasks.append((0.5, self._mean_weights))
        _ = self.basis.length  # Computed once, before the threads share it.
        return in_parallel(lambda task: self.solve(*task), tasks, len(self.y) > THREADED_ROWS)

    @property
    def _mean_weights(self) -> Array:
        return self.weights[0] if len(self.weights) == 1 else self.weights.mean(axis=0)

    @property
    def classical(self) -> Array:
        """The classical estimate of gamma. Shape (L, p)."""
        return np.array([optima[0] for optima in self.optima])

    def residuals(self, gamma: Array) -> Array:
        """Residuals on the observed scale, with rounding errors set to zero. (p,) -> (n,)."""
        result, (lower, upper) = np.empty(len(self.y)), self.limits
        Z, least = self.basis.Z, self._rounding_error

        def fill(rows: slice) -> None:
            fitted = gamma @ Z[:, rows]
            observed = fitted.clip(lower[rows], upper[rows]) if self.censored else fitted
            residual = np.subtract(self.y[rows], observed, out=result[rows])
            residual[np.abs(residual) <= least] = 0

        over_rows(fill, len(result))
        return result

    def losses(self, gamma: Array) -> Array:
        """Each level's weighted check loss. (L, p) -> (L,)."""
        losses = (check_loss(self.residuals(g), t) for g, t in zip(gamma, self.tau, strict=True))
        return np.array([loss @ self.weights_at(j) for j, loss in enumerate(losses)])

    @cached_property
    def noise(self) -> float:
        """The mean check loss of the classical median fit, which is the default sigma."""
        median = self._solutions[[*self.tau, 0.5].index(0.5)][0]
        residual, weights = self.residuals(median), self._mean_weights
        if self.censored:  # A censored row that is fitted beyond its limit shows no noise.
            weights = weights * ((residual != 0) | self.inside(self.y))
        noise = capped_median_loss(residual, weights)
        if noise == 0:
            raise ValueError(
                "The terms give an exact fit to the response, so there is no spread to model. "
                "Is the response, or a function of it, among the predictors?"
            )
        return noise

    @cached_property
    def canonical_order(self) -> Array:
        """An order of the rows that depends on neither their order in the data nor its units."""
        return np.lexsort((self.basis.Z.sum(axis=0).round(12), self.y))

    @cached_property
    def _rounding_error(self) -> float:
        return rounding_error(self.y)

    def require_estimable(self) -> None:
        """Raise unless the rows alone can determine every coefficient."""
        count, terms = int(self.frequency.sum()), self.shape[1]
        if count <= terms or len(self.y) < terms:
            raise ValueError(
                f"There are {len(self.y)} usable rows for {terms} terms, and a fit needs more rows "
                "than terms. Remove terms, or give ALD a shrinkage prior, which screens them."
            )
        _ = self.basis.to_gamma


def validate(
    X: Any,
    y: Any,
    quantiles: Any,
    *,
    terms: Sequence[str] | None = None,
    weights: Any = None,
    frequency: Any = None,
    cluster: Any = None,
    lower: Any = None,
    upper: Any = None,
) -> Problem:
    """Check arrays and levels, and return them as a `Problem`.

    Arrays are copied, except an `X` that comes with `terms`: the caller built that one itself.
    """
    tau = as_levels(quantiles)
    if terms is None:
        terms = [str(name) for name in getattr(X, "columns", ())]
        X = as_floats(X, "X")
    if X.ndim != 2 or X.shape[1] == 0:
        raise ValueError(f"X must be a matrix with a column for each term, not of shape {X.shape}.")
    count = len(X)
    if count == 0:
        raise ValueError("There are no rows to fit.")
    terms = tuple(terms or (f"column {k}" for k in range(X.shape[1])))
    if not all(over_rows(lambda rows: np.isfinite(X[rows]).all(), count)):
        for term, column in zip(terms, X.T, strict=True):
            require_finite(column, f"The term {term!r}")
    y = _per_row(as_floats(y, "y"), "y", count)
    require_finite(y, "y")

    total = np.ones(count) if weights is None else as_weights(weights, "weights", count)
    survey = bool(total.min() < total.max())
    if frequency is not None:
        frequency = as_weights(frequency, "frequency", count)
        if (frequency != frequency.round()).any():
            raise ValueError("frequency must hold whole counts. For sampling weights use weights=.")
        total = total * frequency
    lower, upper = _limits(y, lower, upper)
    codes = None if cluster is None else cluster_codes(cluster, count)
    return Problem(Basis(X, terms, frequency), y, tau, total[None], survey, codes, lower, upper)


def as_weights(values: Any, name: str, count: int) -> Array:
    """Finite weights, none negative and not all zero. Shape (n,)."""
    weights = _per_row(as_floats(values, name), name, count)
    require_finite(weights, name)
    if (weights < 0).any():
        raise ValueError(f"{name} is negative in {np.count_nonzero(weights < 0)} rows.")
    if not weights.any():
        raise ValueError(f"{name} is zero in every row, which leaves no rows to fit.")
    return weights


def cluster_codes(labels: Any, count: int) -> Array:
    """Cluster labels of any type as numbers from zero. Shape (n,)."""
    codes, distinct = pd.factorize(_per_row(np.asarray(labels), "cluster", count))
    if (codes < 0).any():
        raise ValueError("cluster has missing values. Remove those rows or give them a label.")
    if len(distinct) < 2:
        raise ValueError("cluster has one cluster only, and a variance needs several.")
    return codes


def _per_row(values: Array, name: str, count: int) -> Array:
    if values.shape not in {(count,), (count, 1)}:
        raise ValueError(
            f"{name} must have one value for each of {count} rows, not {values.shape}."
        )
    return values.reshape(count)


def _limits(y: Array, lower: Any, upper: Any) -> tuple[Array | None, Array | None]:
    limits: list[Array | None] = []
    at_limit = np.zeros(len(y), bool)
    for name, given, beyond in (("lower", lower, np.less), ("upper", upper, np.greater)):
        if given is None:
            limits.append(None)
            continue
        limit = as_floats(given, name)
        limit = np.full(len(y), limit) if limit.ndim == 0 else _per_row(limit, name, len(y))
        if np.isnan(limit).any():
            raise ValueError(
                f"{name} has missing values. Use an infinite limit for 'not censored'."
            )
        if count := np.count_nonzero(beyond(y, limit)):
            raise ValueError(
                f"The response is beyond its censoring limit {name}= in {count} rows. "
                "A censored row must be recorded at its limit."
            )
        at_limit |= y == limit
        limits.append(limit if np.isfinite(limit).any() else None)
    if at_limit.all():
        raise ValueError("Every row is censored, so no quantile can be estimated.")
    return limits[0], limits[1]


def rq(X: Any, y: Any, tau: Any, weights: Any = None) -> Array:
    """The classical quantile regression estimate: the beta that minimises the check loss.

    Parameters
    ----------
    X : array of shape (rows, terms)
        The design. Include a column of ones for an intercept.
    y : array of shape (rows,)
    tau : float, or a list of levels
    weights : array of shape (rows,), optional
        Multiplies each row's loss.

    Returns
    -------
    array of shape (terms,), or (levels, terms) for a list
        An exact minimiser. Where there are several, it is one that interpolates `terms` rows.

    References
    ----------
    Koenker and Bassett (1978). Regression quantiles. Econometrica 46.
    """
    problem = validate(X, y, tau, weights=weights)
    if not (used := problem.weights[0] > 0).all():
        kept = problem.basis.X[used], problem.y[used], tau
        problem = validate(*kept, terms=problem.basis.terms, weights=problem.weights[0, used])
    with serial_blas():
        problem.require_estimable()
        _ = problem.basis.length
        gamma = in_parallel(lambda level: problem.solve(level, problem.weights[0])[0], problem.tau)
        beta = np.array(gamma) @ problem.basis.to_beta.T
    return beta[0] if np.ndim(tau) == 0 else beta
