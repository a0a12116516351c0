"""Which columns of a design belong to smooths, and how strongly each curve is held back."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.gaussian import Gaussian, matrix_power
from pymc_quantile.engine.smooths.curves import Curve

LINEAR = -1  # The owner of a column that is no smooth's.
BY_LEVEL = "strength", "freedom", "sigma", "temperature", "centre"


class Smooths(NamedTuple):
    """For K curves. The values by level are there once their smoothness has been chosen.

    Attributes
    ----------
    owner, penalised : (p,)
        Each column's curve, and whether it has a penalty.
    strength : (L, K)
        The prior precision of a curve's penalised coefficients.
    freedom : (L, K)
        Their effective degrees of freedom.
    sigma : (L,)
        The scale at which the check loss weighs as much as the rows deserve.
    temperature : (L,), or None for ones
        The whole log posterior is divided by it, so that its mean averages over more rows.
    centre : (L, p)
        The penalised fit, in gamma.
    pilots : a Gaussian for each level, or None
        The normal likelihood of gamma that gave all these. No file holds it.
    """

    names: tuple[str, ...]
    owner: Array
    penalised: Array
    strength: Array | None = None
    freedom: Array | None = None
    sigma: Array | None = None
    temperature: Array | None = None
    centre: Array | None = None
    pilots: list[Gaussian] | None = None

    @classmethod
    def of(cls, curves: Sequence[Curve], terms: int) -> Smooths | None:
        """The curves' columns are the last of so many."""
        if not (curves := [curve for curve in curves if curve.width]):
            return None
        owner = [k for k, curve in enumerate(curves) for _ in range(curve.width)]
        penalised = [j >= curve.free for curve in curves for j in range(curve.width)]
        before = terms - len(owner), 0
        names = tuple(curve.name for curve in curves)
        return cls(names, np.pad(owner, before, constant_values=LINEAR), np.pad(penalised, before))

    @property
    def blocks(self) -> Array:
        """Which columns have each curve's penalty. Shape (K, p)."""
        return (self.owner == np.arange(len(self.names))[:, None]) & self.penalised

    @property
    def edf(self) -> Array:
        """Each curve's effective degrees of freedom, its straight line among them. (L, K)."""
        assert self.freedom is not None
        free = self.owner[~self.penalised & (self.owner != LINEAR)]
        return self.freedom + np.bincount(free, minlength=len(self.names))

    @property
    def heat(self) -> Array:
        """The temperature, of shape (L,) or (1,)."""
        return np.ones(1) if self.temperature is None else self.temperature

    def select(self, levels: Sequence[int]) -> Smooths:
        by_level = {key: getattr(self, key) for key in BY_LEVEL}
        some = {key: v[list(levels)] for key, v in by_level.items() if v is not None}
        return self._replace(**some, pilots=self.pilots and [self.pilots[j] for j in levels])

    def unpenalised(self) -> Smooths:
        """The same curves under a flat prior."""
        return Smooths(self.names, self.owner, self.penalised, freedom=self.freedom)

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
        for k, strength in enumerate([] if self.strength is None else self.strength.T):
            white = matrix_power(correlation[k % len(correlation)], -0.5, low=1e-6)
            white[np.abs(white) < 1e-12] = 0  # Independent levels must stay plainly so.
            forms.append(
                np.kron(white * np.sqrt(strength / self.heat), np.eye(terms)[self.blocks[k]])
            )
        return np.vstack(forms)
