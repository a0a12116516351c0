"""Which columns of a design belong to smooths, and how strongly each curve is held back."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.classical.basis import Basis
from pymc_quantile.engine.gaussian import Gaussian, matrix_power

LINEAR = -1  # The owner of a column that is no smooth's.
BY_LEVEL = "lam", "edf", "sigma", "temperature", "centre", "detail"


class PenalisedBlock(Protocol):
    """One curve of a smooth: adjacent columns of the design that share a penalty.

    The penalty is the sum of the squared coefficients, leaving out the first `free` of them.
    """

    @property
    def smooth(self) -> str:
        """The text of the term that it belongs to."""

    @property
    def name(self) -> str: ...

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of its columns."""

    @property
    def width(self) -> int:
        """The number of its columns, which is zero if the other terms span them all."""

    @property
    def free(self) -> int: ...

    @property
    def shape(self) -> str | None:
        """The name of any constraint on it, such as "increasing"."""

    @property
    def shape_forms(self) -> Array:
        """Linear forms (m, width) of its coefficients that the constraint keeps at zero or more."""


class Smooths(NamedTuple):
    """For K curves, which may be none. They have no penalty until the values by level are chosen.

    Attributes
    ----------
    owner, penalised : (p,)
        Each column's curve, and whether it has a penalty.
    lam : (L, K)
        The prior precision of a curve's penalised coefficients.
    edf : (L, K)
        Their effective degrees of freedom.
    sigma : (L,)
        The scale at which the check loss weighs as much as the rows deserve.
    temperature : (L,), or None for ones
        The whole log posterior is divided by it, so that its mean averages over more rows.
    centre : (L, p)
        The penalised fit, in gamma.
    median : (p,)
        The same at the median.
    detail : (L, p)
        What a far weaker penalty would add to the penalised fit, in gamma.
    shape : (m, p), or None if no curve has one
        Forms of beta that are not negative, if the curves have the shapes that were asked for.
    pilots : a Gaussian for each level, or None
        The normal likelihood of gamma that gave all these. No file holds it.
    """

    names: tuple[str, ...]
    owner: Array
    penalised: Array
    lam: Array | None = None
    edf: Array | None = None
    sigma: Array | None = None
    temperature: Array | None = None
    centre: Array | None = None
    median: Array | None = None
    detail: Array | None = None
    shape: Array | None = None
    pilots: list[Gaussian] | None = None

    @classmethod
    def of(cls, curves: Sequence[PenalisedBlock], terms: int) -> Smooths:
        """The curves' columns are the last of so many."""
        curves, owner = [c for c in curves if c.width], np.full(terms, LINEAR)
        penalised = np.zeros(terms, bool)
        start, forms = terms - sum(curve.width for curve in curves), []
        for k, curve in enumerate(curves):
            owner[start:], penalised[start:] = k, np.arange(terms - start) >= curve.free
            if curve.shape:
                forms.append(
                    np.pad(curve.shape_forms, ((0, 0), (start, terms - start - curve.width)))
                )
            start += curve.width
        shape = np.vstack(forms) if forms else None
        return cls(tuple(curve.name for curve in curves), owner, penalised, shape=shape)

    def __bool__(self) -> bool:
        return bool(self.names)

    @property
    def linear(self) -> Array:
        """Which columns are no smooth's. Shape (p,)."""
        return self.owner == LINEAR

    @property
    def blocks(self) -> Array:
        """Which columns have each curve's penalty. Shape (K, p)."""
        return (self.owner == np.arange(len(self.names))[:, None]) & self.penalised

    @property
    def curve_edf(self) -> Array:
        """Each curve's effective degrees of freedom, its straight line among them. (1 or L, K)."""
        edf = self.blocks.sum(axis=1)[None] if self.edf is None else self.edf
        free = self.owner[~self.penalised & ~self.linear]
        return edf + np.bincount(free, minlength=len(self.names))

    @property
    def temperatures(self) -> Array:
        """The temperature, of shape (L,) or (1,)."""
        return np.ones(1) if self.temperature is None else self.temperature

    def select(self, levels: Sequence[int]) -> Smooths:
        by_level = {key: getattr(self, key) for key in BY_LEVEL}
        some = {key: v[list(levels)] for key, v in by_level.items() if v is not None}
        return self._replace(**some, pilots=self.pilots and [self.pilots[j] for j in levels])

    def unpenalised(self) -> Smooths:
        """The same curves under a flat prior, and with no shape."""
        return Smooths(self.names, self.owner, self.penalised, edf=self.edf)

    def only(self, kept: Array) -> Smooths:
        """Where a mask drops some linear columns."""
        shape = None if self.shape is None else self.shape[:, kept]
        return self._replace(owner=self.owner[kept], penalised=self.penalised[kept], shape=shape)

    def held(self, basis: Basis) -> Array:
        """Projects gamma on the directions that a penalty holds. Shape (p, p)."""
        axes = np.linalg.qr(basis.to_beta[self.penalised].T)[0]
        return axes @ axes.T

    def padded(self, count: int) -> Smooths:
        """With so many linear columns added at the end."""
        owner = np.pad(self.owner, (0, count), constant_values=LINEAR)
        return self._replace(owner=owner, penalised=np.pad(self.penalised, (0, count)))

    def prior_root(self, correlation: Array) -> Array:
        """Forms (m, L p) of beta that are standard normal a priori.

        Each curve's coefficients have a `correlation` across levels, of shape (1 or K, L, L).
        """
        levels, terms = correlation.shape[-1], len(self.owner)
        forms = [np.empty((0, levels * terms))]
        for k, lam in enumerate([] if self.lam is None else self.lam.T):
            white = matrix_power(correlation[k % len(correlation)], -0.5, low=1e-6)
            white[np.abs(white) < 1e-12] = 0  # Independent levels must stay plainly so.
            forms.append(
                np.kron(white * np.sqrt(lam / self.temperatures), np.eye(terms)[self.blocks[k]])
            )
        return np.vstack(forms)
