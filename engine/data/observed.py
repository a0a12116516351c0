"""The validated rows of a table: the design, response, weights, censoring and dependence.

These values are frozen. Later steps make new ones, and never modify them.

The design matrix X is held with Z (p, n), an orthonormal basis of its columns. In shapes, n counts
rows, p terms, q instruments and L quantile levels.
"""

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

# Rounding error can leave this share of a column's standard deviation outside a span that holds it.
SPAN_TOLERANCE = 1e-9
# Storing and projecting a column can add an error of this share of its largest value.
STORAGE_TOLERANCE = 1e-14


@dataclass(frozen=True, eq=False, kw_only=True)
class Sample(ByRow):
    """The rows of a regression: its design, response, weights, censoring and dependence.

    This is the base of `Data`, which is what was observed, and of `Equations`, which adds the
    quantile levels to fit.
    """

    basis: Basis = by_row()  # The design X, with its orthonormal basis and the rows' frequencies.
    y: Array = by_row()
    weights: Array = by_row()  # (1, n) or (L, n): the product of every kind of weight
    # A known part of every quantile, which has been subtracted from y and from its limits.
    offset: Array | None = by_row(default=None)
    survey: bool = False  # Whether the rows have unequal sampling weights, which may depend on y.
    lower: Array | None = by_row(default=None)  # Each row's censoring limits, or infinity.
    upper: Array | None = by_row(default=None)
    # For survival times: true if the event was seen at time y, and false if it came later.
    event: Array | None = by_row(default=None)
    dependence: Dependence = by_row(default=INDEPENDENT)
    smooths: Smooths  # Which columns of X belong to penalised curves.
    instruments: Array | None = by_row(default=None)  # (q, n), including the exogenous terms
    instrument_names: tuple[str, ...] = ()

    @cached_property
    def moments(self) -> Basis:
        """The columns w of the estimating equations `sum w (tau - 1{y < x' beta}) = 0`.

        They are the instruments if there are any, and otherwise the design itself.
        """
        if self.instruments is None:
            return self.basis
        return Basis(self.instruments.T, self.instrument_names, self.basis.frequency)

    @cached_property
    def endogenous(self) -> Array:
        """Which terms are endogenous, meaning that the instruments do not span them. Shape (p,).

        A term that is also an instrument is recognised by exact equality, since rounding error in
        the basis grows with the columns' means. Any other term is regressed on the instruments. Its
        residual is compared with its standard deviation, which a large mean does not inflate.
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
            tolerance = SPAN_TOLERANCE * column.std() + STORAGE_TOLERANCE * np.abs(column).max()
            endogenous[position] = np.sqrt(np.mean(residual**2)) > tolerance
        return endogenous

    @property
    def frequency(self) -> Array:
        """How many observations each row stands for. Shape (n,)."""
        return self.basis.counts

    @property
    def names(self) -> Array:
        """What a message calls each column of X: the name of its term or smooth. Shape (p,)."""
        owners = zip(self.basis.terms, self.smooths.owner, strict=True)
        return np.array(
            [term if k == LINEAR else self.smooths.names[k] for term, k in owners], object
        )

    @property
    def censored(self) -> bool:
        """Whether there is a lower or an upper censoring limit. Censoring by `event` is not one."""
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
        """Whether each row's event was seen. Without `event`, it is true in every row."""
        return np.broadcast_to(True, len(self.y)) if self.event is None else self.event

    @property
    def uncensored(self) -> Array:
        """Which rows have an exactly known response: inside its limits, with any event seen."""
        return self.inside(self.y) & self.seen

    def inside(self, fitted: Array, rows: Any = slice(None)) -> Array:
        """Whether each fitted quantile lies strictly between its row's limits."""
        lower, upper = self.limits
        return (fitted > lower[rows]) & (fitted < upper[rows])

    def less(self, offset: Array) -> Self:
        """The rows with an offset (n,) moved into the response, so that the rest is x'beta."""
        return replace(self._shifted(-offset), offset=offset)

    def as_observed(self) -> Self:
        """The rows with any offset added back to the response and to its limits."""
        if self.offset is None:
            return self
        return replace(self._shifted(self.offset), offset=None)

    def _shifted(self, amounts: Array) -> Self:
        return replace(
            self,
            y=self.y + amounts,
            lower=None if self.lower is None else self.lower + amounts,
            upper=None if self.upper is None else self.upper + amounts,
        )

    def only_terms(self, mask: Array) -> Self:
        """Keep only the terms in a mask (p,). A dropped term also leaves the instruments."""
        if mask.all():
            return self
        rows = replace(self, basis=self.basis.only(mask), smooths=self.smooths.only(mask))
        dropped = np.compress(~mask, self.basis.terms)
        return rows.only_instruments(~np.isin(self.instrument_names, dropped))

    def only_instruments(self, mask: Array) -> Self:
        """Keep only the instruments in a mask (q,)."""
        if self.instruments is None:
            return self
        names = tuple(np.compress(mask, self.instrument_names).tolist())
        return replace(self, instruments=self.instruments[mask], instrument_names=names)


@dataclass(frozen=True, eq=False, kw_only=True)
class Data(Sample):
    """The rows of a table as they were observed. `validate` and `read_frame` build them."""

    raw: Array | None = by_row(default=None)  # The column that a formula transformed into y.
    membership: Any = by_row(default=None)  # Which group each row is in, for group effects.

    def normalised(self) -> Data:
        """Rescale the weights, so that their mean over the observations is one."""
        return replace(self, weights=self.weights * (self.frequency.sum() / self.weights.sum()))

    def recounted(self, counts: Array) -> Data:
        """Give the rows new frequencies, as in a bootstrap, and leave out those with none."""
        frequency = None if self.basis.frequency is None else 1.0 * counts
        basis = replace(self.basis, frequency=frequency)
        rows = replace(self, basis=basis, weights=self.weights * counts / self.frequency)
        rows = rows.take(np.flatnonzero(counts)).normalised()
        return replace(rows, dependence=rows.dependence.renumbered())

    def one_row_each(self) -> Data:
        """Repeat each row as often as its frequency, so that every observation has its own row."""
        if self.basis.frequency is None:
            return self
        require_room(int(self.frequency.sum()), len(self.basis.terms))
        rows = self.take(np.repeat(np.arange(len(self.y)), self.frequency.astype(int)))
        basis = Basis(rows.basis.X, rows.basis.terms)
        return replace(rows, basis=basis, weights=rows.weights / rows.frequency)


def canonical_order(rows: Sample) -> Array:
    """An order of the rows that depends on neither their order in the data nor its units."""
    return np.lexsort((rows.basis.Z.sum(axis=0).round(12), rows.y))


def censoring_directions(rows: Sample) -> Array:
    """The direction of each row's censoring. Shape (n,).

    It is 0 if the true response is y, 1 if it lies somewhere above y, and -1 if it lies below.
    """
    is_left_censored = (rows.y <= rows.limits[0]) & rows.seen
    return np.select([is_left_censored, ~rows.uncensored], [-1.0, 1.0], 0.0)
