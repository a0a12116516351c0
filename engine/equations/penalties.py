"""Which columns of a design belong to smooths, and how strongly each curve is penalised.

A smooth term, such as `s(x)`, has one or more *curves*, as `s(x, by=g)` has one for each category.
Each is a block of columns with a ridge penalty. In shapes, K counts curves, p columns, L quantile
levels and m constraints. `gamma` holds the coefficients beta in an orthonormal basis of the design.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.classical.basis import Basis
from pymc_quantile.engine.gaussian import Gaussian, matrix_power

LINEAR = -1  # In `Smooths.owner`, this marks a column that belongs to no smooth.
# These fields of `Smooths` are arrays whose first axis is the quantile level.
FIELDS_BY_LEVEL = "lam", "edf", "sigma", "temperature", "centre", "detail"


class PenalisedBlock(Protocol):
    """One curve of a smooth: adjacent columns of the design that share a penalty.

    The penalty is the sum of the squared coefficients, leaving out the first `free` of them.
    """

    @property
    def smooth(self) -> str:
        """The text of the formula's term that the curve belongs to."""

    @property
    def name(self) -> str:
        """The name under which the curve is reported."""

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the curve's columns."""

    @property
    def width(self) -> int:
        """The number of the curve's columns, which is zero if the other terms span them all."""

    @property
    def free(self) -> int:
        """How many of the curve's first columns have no penalty."""

    @property
    def shape(self) -> str | None:
        """The name of any constraint on the curve's shape, such as "increasing"."""

    @property
    def shape_forms(self) -> Array:
        """Linear forms (m, width) of the coefficients that the constraint keeps at zero or more."""


class Smooths(NamedTuple):
    """The K curves of a design, of which there may be none, and their penalties.

    Until the penalties have been chosen, the fields that describe them are None and the curves have
    a flat prior.

    Attributes
    ----------
    owner, penalised : (p,)
        The number of each column's curve, or `LINEAR`, and whether the column has a penalty.
    lam : (L, K)
        The prior precision of a curve's penalised coefficients.
    edf : (L, K)
        The effective degrees of freedom of those coefficients.
    sigma : (L,)
        The scale that makes exp(-check loss / sigma) as informative as the rows really are.
    temperature : (L,), or None for ones
        The whole log posterior is divided by this, so that its mean averages over more rows.
    centre : (L, p)
        The penalised fit at each level, in gamma.
    median : (p,)
        The penalised fit at the median, in gamma.
    detail : (L, p)
        What a far weaker penalty would add to the penalised fit, in gamma.
    shape : (m, p), or None if no curve has a constraint
        Linear forms of beta that are not negative if the curves have the shapes asked for.
    pilots : a Gaussian for each level, or None
        The normal approximations to the likelihood of gamma from which the penalties were chosen.
        They are not saved with a fit.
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
        """Describe a design of `terms` columns, whose last columns are those of the `curves`."""
        curves = [curve for curve in curves if curve.width]
        owner = np.full(terms, LINEAR)
        penalised = np.zeros(terms, bool)
        forms = []
        start = terms - sum(curve.width for curve in curves)
        for k, curve in enumerate(curves):
            stop = start + curve.width
            owner[start:stop] = k
            penalised[start:stop] = np.arange(curve.width) >= curve.free
            if curve.shape:
                forms.append(np.pad(curve.shape_forms, ((0, 0), (start, terms - stop))))
            start = stop
        shape = np.vstack(forms) if forms else None
        return cls(tuple(curve.name for curve in curves), owner, penalised, shape=shape)

    def __bool__(self) -> bool:
        return bool(self.names)

    @property
    def linear(self) -> Array:
        """Which columns belong to no smooth. Shape (p,)."""
        return self.owner == LINEAR

    @property
    def blocks(self) -> Array:
        """Which columns have each curve's penalty. Shape (K, p)."""
        return (self.owner == np.arange(len(self.names))[:, None]) & self.penalised

    @property
    def curve_edf(self) -> Array:
        """Each curve's effective degrees of freedom, with its unpenalised columns. (1 or L, K)."""
        edf = self.blocks.sum(axis=1)[None] if self.edf is None else self.edf
        owners_of_free = self.owner[~self.penalised & ~self.linear]
        return edf + np.bincount(owners_of_free, minlength=len(self.names))

    @property
    def temperatures(self) -> Array:
        """Each level's temperature (L,), or a single one (1,) if the posterior is not tempered."""
        return np.ones(1) if self.temperature is None else self.temperature

    def select(self, levels: Sequence[int]) -> Smooths:
        """The smooths at some of the levels, which are given by position."""
        by_level = {name: getattr(self, name) for name in FIELDS_BY_LEVEL}
        selected = {
            name: values[list(levels)] for name, values in by_level.items() if values is not None
        }
        pilots = [self.pilots[j] for j in levels] if self.pilots else self.pilots
        return self._replace(**selected, pilots=pilots)

    def unpenalised(self) -> Smooths:
        """The curves under a flat prior, and with no constraint on their shape."""
        return Smooths(self.names, self.owner, self.penalised, edf=self.edf)

    def only(self, mask: Array) -> Smooths:
        """The smooths after dropping the linear columns at which `mask` (p,) is false."""
        shape = None if self.shape is None else self.shape[:, mask]
        return self._replace(owner=self.owner[mask], penalised=self.penalised[mask], shape=shape)

    def held(self, basis: Basis) -> Array:
        """The matrix that projects gamma on the directions that have a penalty. Shape (p, p)."""
        axes = np.linalg.qr(basis.to_beta[self.penalised].T)[0]
        return axes @ axes.T

    def padded(self, count: int) -> Smooths:
        """The smooths after adding `count` linear columns at the end of the design."""
        owner = np.pad(self.owner, (0, count), constant_values=LINEAR)
        return self._replace(owner=owner, penalised=np.pad(self.penalised, (0, count)))

    def prior_root(self, correlation: Array) -> Array:
        """Linear forms of the flattened beta that the penalties make independent standard normals.

        Each form is a row of length L p. Under the prior, each curve's coefficients have a
        `correlation` across levels, of shape (1 or K, L, L).
        """
        levels = correlation.shape[-1]
        terms = len(self.owner)
        if self.lam is None:
            return np.empty((0, levels * terms))
        forms = []
        for k, lam in enumerate(self.lam.T):
            whitener = matrix_power(correlation[k % len(correlation)], -0.5, low=1e-6)
            # Rounding error must not make independent levels look coupled.
            whitener[np.abs(whitener) < 1e-12] = 0
            across_levels = whitener * np.sqrt(lam / self.temperatures)
            of_curve = np.kron(across_levels, np.eye(terms)[self.blocks[k]])
            forms.append(of_curve.reshape(levels, -1, levels * terms))
        # The forms go level by level, so that independent levels give a block diagonal matrix.
        return np.hstack(forms).reshape(-1, levels * terms)
