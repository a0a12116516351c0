"""Primary sampling units (PSUs) that were drawn within strata."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.by_row import by_row
from pymc_quantile.engine.data.dependence import Contributions, Dependence, Reweigh, sums_by


class Strata(NamedTuple):
    """Those that have rows."""

    of_psu: Array  # (G,)
    drawn: Array  # (H,): how many PSUs each has in the whole design
    present: Array  # (H,): how many of those have rows here
    unsampled: Array  # (H,): the share of its PSUs that was not drawn


@dataclass(frozen=True, eq=False, kw_only=True)
class Stratified(Dependence):
    """Each `cluster` is a PSU. One that has no row here still counts, with a sum of zero."""

    cluster: Array = by_row()
    stratum: Array = by_row()
    psus: Array = by_row()  # How many the row's stratum has in the whole design.
    fraction: Array = by_row()  # Their share of the stratum's.

    def __str__(self) -> str:
        drawn, strata = int(self.strata.drawn.sum()), len(self.strata.drawn)
        within = f" in {strata:,} strata" * (strata > 1)
        return f"a survey of {drawn:,} PSUs{within} ({self.df:,} degrees of freedom)"

    @cached_property
    def strata(self) -> Strata:
        row = self.one_of_each
        _, first, of_psu = np.unique(self.stratum[row], return_index=True, return_inverse=True)
        drawn, fraction = self.psus[row[first]], self.fraction[row[first]]
        return Strata(of_psu, drawn.astype(int), np.bincount(of_psu), 1 - fraction)

    @property
    def lonely(self) -> int:
        """How many strata have one PSU, and others that could have been drawn."""
        return int(np.sum((self.strata.drawn == 1) & (self.strata.unsampled > 0)))

    @property
    def df(self) -> int:
        """PSUs less strata, but fewer than the PSUs that have rows."""
        spare = int(np.sum(self.strata.drawn - 1)) or self.lonely
        return min(spare, self.counts[0] - 1)

    def covariance(self, contributions: Contributions, reweigh: Reweigh | None = None) -> Array:
        """The sum over strata of (1 - f) n / (n - 1) times the scatter of their n PSUs' sums.

        A lonely PSU is measured from zero, which is about the mean of all.
        """
        (stratum, drawn, present, unsampled), sums = (
            self.strata,
            sums_by(self.cluster, contributions),
        )
        mean = sums_by(stratum, sums.__getitem__) * ((drawn > 1) / drawn)[:, None]
        factor = np.sqrt(unsampled * drawn / (drawn - 1).clip(1))[:, None]
        own, absent = (sums - mean[stratum]) * factor[stratum], mean * factor
        own = reweigh(own) if reweigh else own
        return own.T @ own + absent.T @ (absent * (drawn - present)[:, None])

    def folds(self, count: int, rng: np.random.Generator) -> Array:
        """PSUs stay whole, and each stratum's are spread over the folds."""
        stratum = rng.permutation(len(self.strata.drawn))[self.strata.of_psu]
        order = np.lexsort((rng.random(len(stratum)), stratum))
        return (np.argsort(order) % count)[self.cluster]

    def multipliers(self, rng: np.random.Generator) -> Array:
        """Of the weights in one resample: Rao and Wu's, of n - 1 PSUs in each stratum. (n,)."""
        stratum, drawn, _, unsampled = self.strata
        starts, order = np.cumsum(drawn) - drawn, np.argsort(stratum, kind="stable")
        place = starts[stratum] + np.argsort(order) - np.searchsorted(stratum[order], stratum)
        of_pick = np.repeat(np.arange(len(drawn)), drawn - 1)
        picks = starts[of_pick] + rng.integers(drawn[of_pick])
        times = (
            np.bincount(picks, minlength=drawn.sum())[place]
            * (drawn / (drawn - 1).clip(1))[stratum]
        )
        times = np.where(drawn[stratum] > 1, times, rng.choice([0, 2], len(stratum)))
        return (1 + np.sqrt(unsampled[stratum]) * (times - 1))[self.cluster]
