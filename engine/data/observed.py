"""What a table said, once it is validated. Later steps make new values, and rewrite nothing."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.classical.basis import Basis
from pymc_quantile.engine.data.by_row import ByRow, by_row
from pymc_quantile.engine.data.dependence import INDEPENDENT, Dependence
from pymc_quantile.engine.equations.penalties import LINEAR, Smooths
from pymc_quantile.engine.limits import require_room

SPANNED = 1e-9  # The share of a column's spread that rounding error can leave outside a span.
DIGITS_LOST = 1e-14  # The share of its largest value that storing and projecting it can add.


@dataclass(frozen=True, eq=False, kw_only=True)
class Sample(ByRow):
    """What observed `Data` and the `Equations` that are made from them both have."""

    basis: Basis = by_row()
    y: Array = by_row()
    weights: Array = by_row()  # (1, n), or (L, n): the product of every kind of weight
    survey: bool = False  # Whether sampling weights are among them. These may depend on y.
    lower: Array | None = by_row(default=None)  # Censoring points, which may be infinite.
    upper: Array | None = by_row(default=None)
    event: Array | None = by_row(default=None)  # Whether each time was seen, or else came later.
    dependence: Dependence = by_row(default=INDEPENDENT)
    smooths: Smooths  # Which columns are those of penalised curves.
    instruments: Array | None = by_row(default=None)  # (q, n), with the exogenous terms
    instrument_names: tuple[str, ...] = ()

    @cached_property
    def moments(self) -> Basis:
        """What each row's psi is multiplied by: its instruments, or else its terms."""
        if self.instruments is None:
            return self.basis
        return Basis(self.instruments.T, self.instrument_names, self.basis.frequency)

    @cached_property
    def endogenous(self) -> Array:
        """Which terms the instruments do not span. Shape (p,).

        A term that is also an instrument is recognised exactly, since rounding error in the basis
        grows with the columns' means. What the instruments leave of any other term is measured
        against its spread, in which a large mean plays no part.
        """
        instruments = self.moments.X.T
        endogenous = np.zeros(len(self.basis.terms), bool)
        for position, column in enumerate(self.basis.X.T):
            candidates = np.flatnonzero(instruments[:, 0] == column[0])
            if any(np.array_equal(instruments[k], column) for k in candidates):
                continue
            Z = self.moments.Z
            residual = column
            for _ in range(2):  # The second pass removes the rounding error of the first.
                residual = residual - (Z @ (self.frequency * residual)) @ Z
            tolerance = SPANNED * column.std() + DIGITS_LOST * np.abs(column).max()
            endogenous[position] = np.sqrt(np.mean(residual**2)) > tolerance
        return endogenous

    @property
    def frequency(self) -> Array:
        return self.basis.counts

    @property
    def names(self) -> Array:
        """What a message calls each column: its term, or its smooth. Shape (p,)."""
        owners = zip(self.basis.terms, self.smooths.owner, strict=True)
        return np.array(
            [term if k == LINEAR else self.smooths.names[k] for term, k in owners], object
        )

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
    def seen(self) -> Array:
        """`event`, which without censored times is true in every row."""
        return np.broadcast_to(True, len(self.y)) if self.event is None else self.event

    @property
    def uncensored(self) -> Array:
        return self.inside(self.y) & self.seen

    def inside(self, fitted: Array, rows: Any = slice(None)) -> Array:
        """Whether each fitted quantile lies strictly between its row's limits."""
        lower, upper = self.limits
        return (fitted > lower[rows]) & (fitted < upper[rows])

    def only_terms(self, kept: Array) -> Self:
        if kept.all():
            return self
        rows = replace(self, basis=self.basis.only(kept), smooths=self.smooths.only(kept))
        dropped = np.compress(~kept, self.basis.terms)
        return rows.only_instruments(~np.isin(self.instrument_names, dropped))

    def only_instruments(self, kept: Array) -> Self:
        if self.instruments is None:
            return self
        names = tuple(np.compress(kept, self.instrument_names).tolist())
        return replace(self, instruments=self.instruments[kept], instrument_names=names)


@dataclass(frozen=True, eq=False, kw_only=True)
class Data(Sample):
    """Build one with `validate` or `read_frame`."""

    raw: Array | None = by_row(default=None)  # The column that a formula transformed into y.
    membership: Any = by_row(default=None)  # Each row's groups, from the formula's `GroupKind`.

    def normalised(self) -> Data:
        """With weights whose mean over observations is one."""
        return replace(self, weights=self.weights * (self.frequency.sum() / self.weights.sum()))

    def recounted(self, counts: Array) -> Data:
        """With so many observations in each row. Those with none are left out."""
        basis = replace(
            self.basis, frequency=None if self.basis.frequency is None else 1.0 * counts
        )
        rows = replace(self, basis=basis, weights=self.weights * counts / self.frequency)
        rows = rows.take(np.flatnonzero(counts)).normalised()
        return replace(rows, dependence=rows.dependence.renumbered())

    def one_row_each(self) -> Data:
        """With counted rows written out."""
        if self.basis.frequency is None:
            return self
        require_room(int(self.frequency.sum()), len(self.basis.terms))
        rows = self.take(np.repeat(np.arange(len(self.y)), self.frequency.astype(int)))
        basis = Basis(rows.basis.X, rows.basis.terms)
        return replace(rows, basis=basis, weights=rows.weights / rows.frequency)


def canonical_order(rows: Sample) -> Array:
    """An order of the rows that depends on neither their order in the data nor its units."""
    return np.lexsort((rows.basis.Z.sum(axis=0).round(12), rows.y))


def sides(rows: Sample) -> Array:
    """Where each response lies: 0 at its y, 1 somewhere above it, and -1 below. Shape (n,)."""
    return np.select([(rows.y <= rows.limits[0]) & rows.seen, ~rows.uncensored], [-1.0, 1.0], 0.0)
