"""The first pass: totals, the basis, and a sample in which no rare category is lost."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array, fixed_rng, norms, row_blocks
from pymc_quantile.engine.classical.basis import COLLINEAR, gram_root
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.gaussian import triangular_root
from pymc_quantile.engine.reduction.source import Pass, Seed, Source

SAMPLED_CELLS = 8_000_000  # Beyond 64 MB, a sample may be half of the size that is best.
SPARE, RARE = 2, 10  # Times a row's likely chance in the end, and times the mean chance.


class Quota(NamedTuple):
    whole: int  # The rows of the table, or zero if they are not known.
    least: int  # Those to draw, at the least.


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
    quota: Quota

    @classmethod
    def of(cls, rows: Equations, seed: Seed, quota: Quota) -> Overview:
        root, each = gram_root(rows.basis.X, rows.basis.frequency), rows.weights / rows.frequency
        luck = fixed_rng(*seed).random(len(rows.y))
        extremes, totals = (each.min(), each.max()), Totals.of(rows)
        return cls(totals, root, extremes, rows, np.ones(len(luck)), luck, quota)._thinned(
            totals, root
        )

    @classmethod
    def merge(cls, parts: Sequence[Overview]) -> Overview:
        if len(parts) == 1:
            return parts[0]
        totals = Totals(*np.sum([part.totals for part in parts], axis=0))
        root = triangular_root(np.vstack([part.root for part in parts]).T).T
        thinned = (part._thinned(totals, root) for part in parts)
        _, _, ranges, drawn, chance, luck, quotas = zip(*thinned, strict=True)
        joined = Equations.concat(drawn), np.concatenate(chance), np.concatenate(luck)
        return cls(totals, root, (np.min(ranges), np.max(ranges)), *joined, quotas[0])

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

    def as_a_table(self) -> Equations:
        """The sample, with as many observations in all as it has itself."""
        rows, worth = self.sample(), len(self.chance) / np.sum(1 / self.chance)
        basis = replace(rows.basis, frequency=rows.frequency * worth, root=self.root * worth**0.5)
        return replace(rows, basis=basis, weights=rows.weights * worth)

    def _thinned(self, totals: Totals, root: Array) -> Overview:
        """Draw by weight and by leverage. Both fall as parts merge, so no dropped row is missed."""
        rows, size = self.drawn, np.abs(root).max(axis=0).clip(1e-300)
        whitener = np.linalg.pinv(root / size, COLLINEAR).T / size
        blocks = row_blocks(max(len(rows.y), 1), 4096)
        lengths = np.concatenate([norms(whitener @ rows.basis.X[some].T) for some in blocks])
        leverage = lengths**2 * rows.frequency
        share = (rows.weights[0] / totals.weight + leverage / len(size)) / 2
        wanted, (whole, least) = sample_size(totals.rows, len(size), rows.tau) * share, self.quota
        if whole:  # An ordinary row then needs no better chance than it will have in the end.
            final = SPARE * sample_size(whole, len(size), rows.tau) * totals.rows / whole * share
            wanted = np.where(share * totals.rows > RARE, wanted, np.minimum(wanted, final))
        chance = np.minimum(self.chance, np.maximum(wanted, least / max(whole, 1)))
        kept = np.flatnonzero(self.luck < chance)
        return self._replace(drawn=rows.take(kept), chance=chance[kept], luck=self.luck[kept])


def sample_size(rows: float, terms: int, tau: Array) -> float:
    """Enough for one Newton step to reach the whole table's fit; more in a tail."""
    wanted = 8 * np.sqrt(rows * terms * max(1, 0.1 / np.minimum(tau, 1 - tau).min()))
    return min(wanted, max(SAMPLED_CELLS / terms, wanted / 2))


def overview_of(source: Source, whole: int = 0, least: int = 0) -> Overview:
    """Take the pass. The numbers are those of a `Quota`."""
    of_block = partial(Overview.of, quota=Quota(whole, least))
    return source.run(Pass("sampling the rows", of_block, Overview.merge))
