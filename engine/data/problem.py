"""Validated rows and levels: the one form in which data reaches likelihoods and adjustments."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.classical.basis import Basis
from pymc_quantile.engine.classical.estimate import tilted_fit
from pymc_quantile.engine.classical.powell import BYSTANDER, CensoredRows, powell_optima
from pymc_quantile.engine.data.dependence import Dependence
from pymc_quantile.engine.groups.membership import Membership
from pymc_quantile.engine.limits import require_room
from pymc_quantile.engine.loss import capped_median_loss, check_loss, rounding_error
from pymc_quantile.engine.smooths.penalties import LINEAR, Smooths
from pymc_quantile.engine.threads import THREADED_SIZE, in_parallel, over_rows

LABELS = ("cluster", "second_cluster", "period")
ROW_COLUMNS = ("y", "lower", "upper", "raw", "event", "last_seen", *LABELS)


@dataclass(frozen=True, eq=False)
class Problem:
    """Rows of data, and the levels to fit to them. Build one with `validate`.

    Attributes
    ----------
    weights : (1, n), or (L, n) where levels differ
        The product of every kind of weight: sampling, frequency and density.
    survey : bool
        Whether sampling weights are among them. These may depend on the response.
    cluster, second_cluster, period : (n,) or None
        Numbers from zero, for rows that may be dependent. Periods are in the order of time.
    lower, upper : (n,) or None
        Censoring points, which may be infinite.
    raw : (n,) or None
        The column that a formula transformed into y.
    membership : Membership or None
        The groups whose effects are still in y.
    smooths : Smooths or None
        The columns that are those of penalised curves.
    event : (n,) or None
        Whether each time was seen. If not, all that is known is that it came later.
    last_seen : (n,), and drop : (L, n); or None
        From `weighted_for_censoring`: y as it was, and how far each row's psi falls at its y.
    """

    basis: Basis
    y: Array
    tau: Array
    weights: Array
    survey: bool = False
    cluster: Array | None = None
    lower: Array | None = None
    upper: Array | None = None
    raw: Array | None = None
    second_cluster: Array | None = None
    period: Array | None = None
    membership: Membership | None = None
    smooths: Smooths | None = None
    event: Array | None = None
    last_seen: Array | None = None
    drop: Array | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of beta: (L, p)."""
        return len(self.tau), len(self.basis.terms)

    @property
    def linear(self) -> Array:
        """Which terms are no smooth's. Shape (p,)."""
        return self.smooths.owner == LINEAR if self.smooths else np.ones(self.shape[1], bool)

    @property
    def names(self) -> Array:
        """What a message calls each column: its term, or its smooth. Shape (p,)."""
        names = np.array(self.basis.terms, object)
        if self.smooths:
            names[~self.linear] = np.take(self.smooths.names, self.smooths.owner[~self.linear])
        return names

    @property
    def effective_terms(self) -> Array:
        """How many terms each level has, if a smooth counts by its degrees of freedom. (L,)."""
        of_smooths = self.smooths.edf.sum(axis=1) if self.smooths else np.zeros(len(self.tau))
        return np.count_nonzero(self.linear) + of_smooths

    @property
    def held(self) -> Array:
        """Projects gamma on the directions that a smooth's penalty holds. Shape (p, p)."""
        forms = self.basis.to_beta[self.smooths.penalised if self.smooths else []]
        axes = np.linalg.qr(forms.T)[0]
        return axes @ axes.T

    @property
    def frequency(self) -> Array:
        """How many observations each row stands for. Shape (n,)."""
        counts = self.basis.frequency
        return np.broadcast_to(1.0, len(self.y)) if counts is None else counts

    @property
    def dependence(self) -> Dependence | None:
        clusters = tuple(c for c in (self.cluster, self.second_cluster) if c is not None)
        return Dependence(clusters, self.period) if clusters or self.period is not None else None

    @cached_property
    def allowed_dependence(self) -> Dependence | None:
        """What intervals allow for: the dependence that was declared, or else that in groups."""
        if self.dependence or not self.membership:
            return self.dependence
        factors = self.membership.clustering(self.weights[0])[0]
        return Dependence.within(factors) if factors else None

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

    @property
    def recorded(self) -> Array:
        """The response as the table has it. Shape (n,)."""
        return self.y if self.last_seen is None else self.last_seen

    @property
    def uncensored(self) -> Array:
        """Which responses were seen. Shape (n,)."""
        return self.inside(self.y) & (True if self.event is None else self.event)

    @cached_property
    def side(self) -> Array:
        """Where each response lies: 0 at its y, 1 somewhere above it, and -1 below. Shape (n,)."""
        below = (self.y <= self.limits[0]) & (True if self.event is None else self.event)
        return np.select([below, ~self.uncensored], [-1.0, 1.0], 0.0)

    @property
    def threaded(self) -> bool:
        """Whether it is large enough for each level to be worth a thread."""
        return self.basis.X.size > THREADED_SIZE

    @property
    def roughness(self) -> float:
        """How far the loss is from a quadratic: p sqrt(p / (n tau (1 - tau))), summed over levels.

        A row of high leverage, as in a rare category, counts for more.
        """
        return float(
            self.frequency @ self.basis.length**3 * np.sum((self.tau - self.tau**2) ** -0.5)
        )

    def weights_at(self, level: int) -> Array:
        """Shape (n,)."""
        return self.weights[level % len(self.weights)]

    def drop_at(self, level: int | slice = slice(None), rows: Any = slice(None)) -> Array | None:
        """The last argument of `psi`."""
        return None if self.drop is None else self.drop[level, rows]

    def inside(self, fitted: Array, rows: Any = slice(None)) -> Array:
        """Whether each fitted quantile lies strictly between its row's limits."""
        lower, upper = self.limits
        return (fitted > lower[rows]) & (fitted < upper[rows])

    def select(self, levels: Sequence[int]) -> Problem:
        """The same rows at some of the levels."""
        weights = self.weights if len(self.weights) == 1 else self.weights[list(levels)]
        smooths = self.smooths and self.smooths.select(levels)
        drop = None if self.drop is None else self.drop[list(levels)]
        return replace(
            self, tau=self.tau[list(levels)], weights=weights, smooths=smooths, drop=drop
        )

    def take(self, rows: Array | slice) -> Problem:
        """Some of the rows, with their weights and cluster labels as they are."""
        X, counts = self.basis.X, self.basis.frequency
        X = X[rows] if isinstance(rows, slice) or X.flags.c_contiguous else X.T.take(rows, 1).T
        basis = Basis(X, self.basis.terms, None if counts is None else counts[rows])
        columns = {key: getattr(self, key) for key in ROW_COLUMNS}
        columns = {key: values[rows] for key, values in columns.items() if values is not None}
        columns["membership"] = self.membership and self.membership.take(rows)
        columns["drop"] = self.drop_at(rows=rows)
        return replace(self, basis=basis, weights=self.weights[:, rows], **columns)

    def recounted(self, counts: Array) -> Problem:
        """With so many observations in each row. Those with none are left out."""
        basis = replace(
            self.basis, frequency=None if self.basis.frequency is None else 1.0 * counts
        )
        rows = replace(self, basis=basis, weights=self.weights * counts / self.frequency)
        return rows.take(np.flatnonzero(counts)).normalised().renumbered()

    def renumbered(self) -> Problem:
        """The same rows, with no gap in the numbers of their clusters and periods."""
        labels = {key: codes for key in LABELS if (codes := getattr(self, key)) is not None}
        return replace(self, **{k: pd.factorize(v, sort=True)[0] for k, v in labels.items()})

    def unrelated(self) -> Problem:
        """The same rows, as if they had no groups and were independent."""
        return replace(self, cluster=None, second_cluster=None, period=None, membership=None)

    def one_row_each(self) -> Problem:
        """With counted rows written out."""
        if self.basis.frequency is None:
            return self
        require_room(int(self.frequency.sum()), self.shape[1])
        rows = self.take(np.repeat(np.arange(len(self.y)), self.frequency.astype(int)))
        basis = Basis(rows.basis.X, rows.basis.terms)
        return replace(rows, basis=basis, weights=rows.weights / rows.frequency)

    def normalised(self) -> Problem:
        """The same rows, with weights whose mean over observations is one."""
        return replace(self, weights=self.weights * (self.frequency.sum() / self.weights.sum()))

    @property
    def overview(self) -> Problem:
        """Rows that are typical of the table, for checks of its design."""
        return self

    def censored_rows(self, weights: Array) -> CensoredRows:
        return CensoredRows(self.basis.Z, self.basis.length, self.y, weights, *self.limits)

    def solve(self, tau: float, weights: Array, drop: Array | None = None) -> Array:
        """Local minima of the loss, best first; without limits there is one. (optima, p)."""
        if self.censored:
            return powell_optima(self.censored_rows(weights), tau)
        return tilted_fit(self.basis.Z, self.basis.length, self.y, weights, tau, drop)[None]

    def solve_each(self, tasks: Sequence[tuple[Any, ...]]) -> list[Array]:
        """`solve` for each set of its arguments."""
        _ = self.basis.length  # Computed once, before the threads share it.
        return in_parallel(lambda task: self.solve(*task), tasks, self.threaded)

    @property
    def optima(self) -> list[Array]:
        """`solve` at each level."""
        return self._solutions[: len(self.tau)]

    @cached_property
    def _solutions(self) -> list[Array]:
        """The same, followed by the median's unless that is one of the levels."""
        tasks = [(tau, self.weights_at(j), self.drop_at(j)) for j, tau in enumerate(self.tau)]
        if self._median_at == len(self.tau):
            tasks.append((0.5, self._noise_weights, None))
        return self.solve_each(tasks)

    @property
    def median(self) -> Array:
        """The classical fit at the median, from which the noise is measured. Shape (p,)."""
        return self._solutions[self._median_at][0]

    @property
    def _median_at(self) -> int:
        return [*self.tau, 0.5].index(0.5) if self.event is None else len(self.tau)

    @property
    def _noise_weights(self) -> Array:
        """Follow-up may never reach the median, so with censored times the events alone count."""
        if self.event is not None:
            return self.frequency * np.maximum(self.event, BYSTANDER)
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
        losses = (
            check_loss(self.residuals(fit), self.tau[j], self.drop_at(j))
            for j, fit in enumerate(gamma)
        )
        return np.array([loss @ self.weights_at(j) for j, loss in enumerate(losses)])

    @cached_property
    def noise(self) -> float:
        """The mean check loss of the classical median fit, which is the default sigma."""
        noise = capped_median_loss(*self.noise_residuals(self.residuals(self.median)))
        if noise == 0:
            raise ValueError(
                "The terms give an exact fit to the response, so there is no spread to model. "
                "Is the response, or a function of it, among the predictors?"
            )
        return noise

    def noise_residuals(self, residual: Array) -> tuple[Array, Array]:
        """Residuals with weights. A censored row that is fitted beyond its limit shows no noise."""
        if not self.censored:
            return residual, self._noise_weights
        return residual, self._noise_weights * ((residual != 0) | self.inside(self.y))

    @cached_property
    def canonical_order(self) -> Array:
        """An order of the rows that depends on neither their order in the data nor its units."""
        return np.lexsort((self.basis.Z.sum(axis=0).round(12), self.y))

    @cached_property
    def _rounding_error(self) -> float:
        return rounding_error(self.y)

    def require_uncensored_rows(self) -> None:
        if (self.censored or self.event is not None) and not self.uncensored.any():
            raise ValueError("Every row is censored, so no quantile can be estimated.")

    def require_informative(self) -> None:
        """Raise unless the response varies, inside any limits."""
        self.require_uncensored_rows()
        if len(self.y) > 1 and self.y.min() == self.y.max():
            raise ValueError(f"The response is constant: every row has {self.y[0]:g}.")

    def require_estimable(self) -> None:
        """Raise unless the rows alone can determine every coefficient."""
        count, terms = int(self.frequency.sum()), self.shape[1]
        if count <= terms or len(self.y) < terms:
            remedy = "give ALD the prior AdaptiveLasso() or ClippedAbsolute(), which screen them"
            raise ValueError(
                f"A fit needs more rows than terms, and this has {len(self.y):,} for {terms:,}. "
                f"Remove terms, or {'use a smaller k=' if self.smooths else remedy}."
            )
        linear = np.count_nonzero(self.linear)
        if self.event is not None and (events := self.frequency @ self.event) <= linear:
            raise ValueError(
                f"A fit needs more events than terms, and this has {events:,.0f} for {linear:,}."
            )
        _ = self.basis.to_gamma


def stacked(parts: Sequence[Problem]) -> Problem:
    """The rows of each part in turn. Cluster labels must mean the same in all of them."""
    first = parts[0]
    columns: dict[str, Any] = {
        key: np.concatenate([getattr(part, key) for part in parts])
        for key in ROW_COLUMNS
        if getattr(first, key) is not None
    }
    counted = any(part.basis.frequency is not None for part in parts)
    frequency = np.concatenate([part.frequency for part in parts]) if counted else None
    basis = Basis(np.hstack([part.basis.X.T for part in parts]).T, first.basis.terms, frequency)
    return replace(first, basis=basis, weights=np.hstack([p.weights for p in parts]), **columns)


def numbered_clusters(labels: Array | None) -> Array | None:
    """Cluster labels as numbers from zero."""
    return None if labels is None else pd.factorize(labels)[0]
