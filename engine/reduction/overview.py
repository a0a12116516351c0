"""The first pass: totals, the basis, and a sample in which no rare category is lost."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array, fixed_rng
from pymc_quantile.engine.classical.basis import COLLINEAR, gram_root
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.gaussian import triangular_root
from pymc_quantile.engine.reduction.source import Pass


class Totals(NamedTuple):
    """Sums over all rows."""

    rows: float
    observations: float
    weight: float
    censored: float

    @classmethod
    def of(cls, rows: Equations) -> Totals:
        censored = rows.frequency[~rows.inside(rows.y)].sum() if rows.censored else 0
        return cls(len(rows.y), rows.frequency.sum(), rows.weights[0].sum(), censored)


class Overview(NamedTuple):
    """Each row of `drawn` had its `chance` to be there, and is there since its `luck` is less."""

    totals: Totals
    root: Array  # (p, p): that of the weighted X'X
    weight_range: tuple[float, float]  # Of the sampling weights.
    drawn: Equations
    chance: Array
    luck: Array

    @classmethod
    def of(cls, rows: Equations, seed: tuple[int, int]) -> Overview:
        root, each = gram_root(rows.basis.X, rows.basis.frequency), rows.weights / rows.frequency
        luck = fixed_rng(*seed).random(len(rows.y))
        whole = cls(Totals.of(rows), root, (each.min(), each.max()), rows, np.ones(len(luck)), luck)
        return whole._thinned()

    @classmethod
    def merge(cls, parts: Sequence[Overview]) -> Overview:
        totals, roots, ranges, drawn, chance, luck = zip(*parts, strict=True)
        return cls(
            Totals(*np.sum(totals, axis=0)),
            triangular_root(np.vstack(roots).T).T,
            (np.min(ranges), np.max(ranges)),
            Equations.concat(drawn),
            np.concatenate(chance),
            np.concatenate(luck),
        )._thinned()

    @property
    def unit(self) -> float:
        """The mean weight of an observation."""
        return self.totals.weight / self.totals.observations

    def sample(self) -> Equations:
        """The rows drawn, each standing for 1 / chance like it, in the basis of the whole."""
        rows, (least, most) = self.drawn, self.weight_range
        return replace(
            rows,
            basis=replace(rows.basis, frequency=rows.frequency / self.chance, root=self.root),
            weights=rows.weights / (self.chance * self.unit),
            survey=bool(most > least * (1 + 1e-12)),
            dependence=rows.dependence.renumbered(sort=False),
        )

    def _thinned(self) -> Overview:
        """Draw by weight and by leverage. Both fall as parts merge, so no dropped row is missed."""
        rows, size = self.drawn, np.abs(self.root).max(axis=0).clip(1e-300)
        white = (np.linalg.pinv(self.root / size, COLLINEAR).T / size) @ rows.basis.X.T
        leverage = np.einsum("ki,ki->i", white, white) * rows.frequency
        share = (rows.weights[0] / self.totals.weight + leverage / len(size)) / 2
        chance = np.minimum(self.chance, sample_size(self.totals.rows, len(size), rows.tau) * share)
        kept = np.flatnonzero(self.luck < chance)
        return self._replace(drawn=rows.take(kept), chance=chance[kept], luck=self.luck[kept])


def sample_size(rows: float, terms: int, tau: Array) -> float:
    """Enough for one Newton step to reach the whole table's fit; more in a tail."""
    return 8 * np.sqrt(rows * terms * max(1, 0.1 / np.minimum(tau, 1 - tau).min()))


OVERVIEW = Pass("sampling the rows", Overview.of, Overview.merge)
