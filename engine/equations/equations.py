"""The one form in which rows reach likelihoods and adjustments."""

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
    """At each level, `sum of w x (tau - jump 1{y < x'beta}) = 0`, over rows inside their limits.

    A feature sets y, the weights or the jumps, so that this finds the quantile which is wanted.
    """

    tau: Array
    score_jump: Array | None = by_row(default=None)  # (L, n), unless it is one throughout
    last_seen: Array | None = by_row(default=None)  # y as it was, if censored times were moved.

    @classmethod
    def of(cls, rows: Sample, tau: Array, **own: Any) -> Self:
        """Those of plain quantile regression."""
        return cls(**{f.name: getattr(rows, f.name) for f in fields(Sample)}, tau=tau, **own)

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
        """Whether it is large enough for each level to be worth a thread."""
        return self.basis.X.size > THREADED_SIZE

    @property
    def pinned(self) -> bool:
        """Whether rows count so often that under one for each term lies within an SD of the fit.

        The posterior is then a cone at the unpenalised fit, which a smooth's own pilot would miss.
        """
        count, terms = self.frequency.sum(), self.shape[1]
        return bool(count > 10 * len(self.y) and len(self.y) ** 2 < terms * count)

    @property
    def has_penalised_fit(self) -> bool:
        """Whether that stands for the classical one. Censoring may give several minima."""
        return self.smooths.median is not None and bool(self.uncensored.all()) and not self.pinned

    @property
    def overview(self) -> Equations:
        """Rows that are typical of the table, for checks of its design."""
        return self

    @cached_property
    def solutions(self) -> Solutions:
        return Solutions.of(self)

    @cached_property
    def _rounding_error(self) -> float:
        return rounding_error(self.y)

    def weights_at(self, level: int) -> Array:
        """Shape (n,)."""
        return self.weights[level % len(self.weights)]

    def jump_at(self, level: int | slice = slice(None), rows: Any = slice(None)) -> Any:
        """The last argument of `psi`."""
        return 1 if self.score_jump is None else self.score_jump[level, rows]

    def select(self, levels: Sequence[int]) -> Self:
        """The same rows at some of the levels."""
        weights = self.weights if len(self.weights) == 1 else self.weights[list(levels)]
        jump = None if self.score_jump is None else self.score_jump[list(levels)]
        tau, smooths = self.tau[list(levels)], self.smooths.select(levels)
        return replace(self, tau=tau, weights=weights, smooths=smooths, score_jump=jump)

    def shifted(self, offset: Array) -> Self:
        """With (n,) added to the response and to its limits."""
        moved = {key: getattr(self, key) for key in ("y", "lower", "upper")}
        return replace(self, **{key: v + offset for key, v in moved.items() if v is not None})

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
        each = (
            check_loss(self.residuals(fit), self.tau[j], self.jump_at(j))
            for j, fit in enumerate(gamma)
        )
        return np.array([loss @ self.weights_at(j) for j, loss in enumerate(each)])


def from_arrays(X: Any, y: Any, quantiles: Any, **per_row: Any) -> Equations:
    """The arguments are those of `validate`."""
    return Equations.of(tau=as_levels(quantiles), rows=validate(X, y, **per_row))


def clustered(rows: Equations, labels: Any) -> Equations:
    """With the argument `cluster=` in place of any clusters that they had."""
    ways = Dependence.of(len(rows.y), **cluster_arguments(labels), time=rows.dependence.period)
    return replace(rows, dependence=ways)
