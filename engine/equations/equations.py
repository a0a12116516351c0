"""The estimating equations: the one form in which data reach likelihoods and standard errors.

In shapes, n counts rows, p terms and L quantile levels. `gamma` holds the coefficients beta in an
orthonormal basis of the design.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.by_row import by_row
from pymc_quantile.engine.data.dependence import Dependence, cluster_arguments
from pymc_quantile.engine.data.observed import Sample
from pymc_quantile.engine.data.validation import validate
from pymc_quantile.engine.equations.solutions import Solutions
from pymc_quantile.engine.levels import as_levels
from pymc_quantile.engine.loss import check_loss, rounding_error
from pymc_quantile.engine.threads import THREADED_SIZE, over_rows


@dataclass(frozen=True, eq=False, kw_only=True)
class Equations(Sample):
    """Rows of data, with the quantile levels tau at which they are to be fitted.

    At each level, beta solves `sum of w x (tau - jump 1{y < x'beta}) = 0`, where the sum is over
    the rows that are fitted inside their censoring limits. In plain quantile regression the jump is
    one. Other estimators change y, the weights w or the jumps, so that the solution is the quantile
    that they want. For example, the estimator for survival data moves each censored time far above
    the fit, and makes up for it by the weights and the jumps.
    """

    tau: Array
    # This holds the jumps, of shape (L, n), or is None if they are all one.
    score_jump: Array | None = by_row(default=None)
    # If censored times were moved in y, this holds the response as it was recorded.
    last_seen: Array | None = by_row(default=None)

    @classmethod
    def of(cls, rows: Sample, tau: Array, **other_fields: Any) -> Self:
        """The equations for some rows: those of plain quantile regression, by default."""
        of_sample = {field.name: getattr(rows, field.name) for field in fields(Sample)}
        return cls(**of_sample, tau=tau, **other_fields)

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of beta: (L, p)."""
        return len(self.tau), len(self.basis.terms)

    @property
    def effective_terms(self) -> Array:
        """How many terms each level has, if a smooth counts by its degrees of freedom. (L,)."""
        of_curves = np.resize(self.smooths.curve_edf.sum(axis=1), len(self.tau))
        return np.count_nonzero(self.smooths.linear) + of_curves

    @property
    def recorded(self) -> Array:
        """The response as the table has it. Shape (n,)."""
        return self.y if self.last_seen is None else self.last_seen

    @property
    def threaded(self) -> bool:
        """Whether the design is large enough for each level to be worth a thread."""
        return self.basis.X.size > THREADED_SIZE

    @property
    def pinned(self) -> bool:
        """Whether frequency weights are so large that the posterior is pinned to a few rows.

        That happens when fewer than p distinct rows lie within a posterior SD of the fit. The log
        posterior is then a cone with its tip at the unpenalised fit, which the normal approximation
        that chose a smooth's penalty would miss.
        """
        observations = self.frequency.sum()
        rows = len(self.y)
        terms = self.shape[1]
        return bool(observations > 10 * rows and rows**2 < terms * observations)

    @property
    def has_penalised_fit(self) -> bool:
        """Whether the smooths have a penalised fit that can take the place of the classical one.

        It cannot under censoring, where the loss may have several minima, or if the fit is pinned.
        """
        return self.smooths.median is not None and bool(self.uncensored.all()) and not self.pinned

    @property
    def overview(self) -> Equations:
        """Real rows that are typical of the table, for checks of its design matrix.

        Here they are all the rows. A subclass that condenses a large table gives a sample.
        """
        return self

    @cached_property
    def solutions(self) -> Solutions:
        return Solutions.of(self)

    @cached_property
    def _rounding_error(self) -> float:
        return rounding_error(self.y)

    def weights_at(self, level: int) -> Array:
        """The rows' weights at the level in this position. Shape (n,)."""
        return self.weights[level % len(self.weights)]

    def jump_at(self, level: int | slice = slice(None), rows: Any = slice(None)) -> Any:
        """The jumps of the equations at some levels and rows, or the number 1 if all are one."""
        return 1 if self.score_jump is None else self.score_jump[level, rows]

    def select(self, levels: Sequence[int]) -> Self:
        """The equations at some of the levels, which are given by position."""
        positions = list(levels)
        return replace(
            self,
            tau=self.tau[positions],
            weights=self.weights if len(self.weights) == 1 else self.weights[positions],
            smooths=self.smooths.select(levels),
            score_jump=None if self.score_jump is None else self.score_jump[positions],
        )

    def _shifted(self, amounts: Array) -> Self:
        last_seen = None if self.last_seen is None else self.last_seen + amounts
        return replace(super()._shifted(amounts), last_seen=last_seen)

    def residuals(self, gamma: Array) -> Array:
        """The response less the fit, which is first clipped to any limits. (p,) -> (n,).

        A residual that is no larger than rounding error is set to zero.
        """
        result = np.empty(len(self.y))
        lower, upper = self.limits
        Z = self.basis.Z
        negligible = self._rounding_error

        def fill(rows: slice) -> None:
            fitted = gamma @ Z[:, rows]
            observed = fitted.clip(lower[rows], upper[rows]) if self.censored else fitted
            residual = np.subtract(self.y[rows], observed, out=result[rows])
            residual[np.abs(residual) <= negligible] = 0

        over_rows(fill, len(result))
        return result

    def losses(self, gamma: Array) -> Array:
        """Each level's weighted check loss. (L, p) -> (L,)."""
        totals = [
            check_loss(self.residuals(fit), self.tau[j], self.jump_at(j)) @ self.weights_at(j)
            for j, fit in enumerate(gamma)
        ]
        return np.array(totals)


def from_arrays(X: Any, y: Any, quantiles: Any, **per_row: Any) -> Equations:
    """Check a user's arrays and make equations of them. `per_row` may hold weights or limits."""
    return Equations.of(tau=as_levels(quantiles), rows=validate(X, y, **per_row))


def clustered(rows: Equations, labels: Any) -> Equations:
    """The equations with new clusters, whose `labels` are as a user gives them in `cluster=`."""
    clusters = cluster_arguments(labels)
    dependence = Dependence.of(len(rows.y), **clusters, time=rows.dependence.period)
    return replace(rows, dependence=dependence)
