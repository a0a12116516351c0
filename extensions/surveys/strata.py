"""Primary sampling units (PSUs) that were drawn within strata, and any later stages of sampling.

References
----------
Sarndal, Swensson and Wretman (1992). Model Assisted Survey Sampling, section 4.3. Springer.
Rao and Wu (1988). Resampling inference with complex survey data. Journal of the American
Statistical Association 83.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.by_row import by_row
from pymc_quantile.engine.data.dependence import Contributions, Dependence, Reweigh, sums_by
from pymc_quantile.engine.warning import QuantileWarning, note

# The usual degrees of freedom stand unless Satterthwaite's are under this share of them.
SATTERTHWAITE_THRESHOLD = 0.5


class Stage(NamedTuple):
    """G units that were drawn from H parents: PSUs from strata, or smaller units from PSUs.

    Only the units and parents that have rows here are numbered.
    """

    unit: Array  # (n,): that of each row
    parent: Array  # (G,): that of each unit
    drawn: Array  # (H,): how many units each parent has in the whole design
    fraction: Array  # (H,): their share of its units in the population, or zero if unknown
    factor: Array  # (H,): one less that share, times the shares of all earlier stages

    @classmethod
    def of(cls, unit: Array, parent: Array, drawn: Array, fraction: Array, earlier: Array) -> Stage:
        """From five arrays with a value for each row. `earlier` is the product of those shares."""
        _, row_of_unit, unit = np.unique(unit, return_index=True, return_inverse=True)
        _, first, parent = np.unique(parent[row_of_unit], return_index=True, return_inverse=True)
        row = row_of_unit[first]
        factor = earlier[row] * (1 - fraction[row])
        return cls(unit, parent, drawn[row].astype(int), fraction[row], factor)

    def covariance(self, contributions: Contributions, reweigh: Reweigh | None) -> Array:
        """The sum over parents of `factor` n / (n - 1) times the scatter of their n units' sums.

        A unit with no row here has a sum of zero. A parent's only unit is measured from zero,
        which is about the mean of all.
        """
        sums = sums_by(self.unit, contributions)
        mean = sums_by(self.parent, sums.__getitem__) * ((self.drawn > 1) / self.drawn)[:, None]
        root = np.sqrt(self.factor * self.drawn / (self.drawn - 1).clip(1))[:, None]
        present = ((sums - mean[self.parent]) * root[self.parent])[self.factor[self.parent] > 0]
        if reweigh and len(present):
            present = reweigh(present)
        absent = mean * root * np.sqrt(self.drawn - np.bincount(self.parent))[:, None]
        return present.T @ present + absent.T @ absent

    def resampled(self, rng: np.random.Generator) -> Array:
        """Rao and Wu's factor for each unit, from drawing n - 1 of a parent's n. Shape (G,).

        Its mean and its variance are one.
        """
        parent, drawn = self.parent, self.drawn
        starts = np.cumsum(drawn) - drawn
        order = np.argsort(parent, kind="stable")
        place = starts[parent] + np.argsort(order) - np.searchsorted(parent[order], parent)
        parent_of_pick = np.repeat(np.arange(len(drawn)), drawn - 1)
        picks = starts[parent_of_pick] + rng.integers(drawn[parent_of_pick])
        times = np.bincount(picks, minlength=drawn.sum())[place]
        rescaled = times * (drawn / (drawn - 1).clip(1))[parent]
        return np.where(drawn[parent] > 1, rescaled, rng.choice([0, 2], len(parent)))


@dataclass(frozen=True, eq=False, kw_only=True)
class Stratified(Dependence):
    """Each `cluster` is a PSU. One that has no row here still counts, with a sum of zero."""

    cluster: Array = by_row()
    stratum: Array = by_row()
    psus: Array = by_row()  # How many the row's stratum has in the whole design.
    fraction: Array = by_row()  # Their share of the stratum's, or zero if that is unknown.
    # The same three for each later stage, within the units of the one before. Shape (stages, n).
    later_units: Array | None = by_row(default=None)
    later_drawn: Array | None = by_row(default=None)
    later_fractions: Array | None = by_row(default=None)

    def __str__(self) -> str:
        first, *later = self.stages
        text = f"a survey of {first.drawn.sum():,} PSUs"
        if len(first.drawn) > 1:
            text += f" in {len(first.drawn):,} strata"
        if later and self.inclusion.all():
            text += f", with {1 / np.mean(self.fraction / self.inclusion):.0%} of their rows"
        return f"{text} ({self.df:,} degrees of freedom)"

    @cached_property
    def stages(self) -> list[Stage]:
        """The drawing of the PSUs, and then each later stage."""
        parent = self.stratum
        earlier = np.ones(len(parent))
        described = [(self.cluster, self.psus, self.fraction)]
        if self.later_units is not None:
            assert self.later_drawn is not None
            assert self.later_fractions is not None
            described += zip(self.later_units, self.later_drawn, self.later_fractions, strict=True)
        stages = []
        for unit, drawn, fraction in described:
            stages.append(Stage.of(unit, parent, drawn, fraction, earlier))
            parent = unit
            earlier = earlier * fraction
        return stages

    @property
    def inclusion(self) -> Array:
        if self.later_fractions is None:
            return self.fraction
        return self.fraction * self.later_fractions.prod(axis=0)

    @property
    def lonely(self) -> int:
        """How many strata have one PSU, and others that could have been drawn."""
        first = self.stages[0]
        return int(np.sum((first.drawn == 1) & (first.factor > 0)))

    @cached_property
    def df(self) -> int:
        """PSUs less strata, but fewer than the PSUs that have rows.

        A stratum that was taken whole has no sampling error, and does not count. One that was
        nearly so has little, and then Satterthwaite's formula applies, with each stratum's variance
        taken as that of an estimated total, (1 - f) n / f^2.
        """
        first = self.stages[0]
        is_sampled = first.factor > 0
        spare = (first.drawn - 1)[is_sampled]
        usual = int(spare.sum()) or self.lonely
        if spare.any() and first.fraction.all():
            variance = (first.factor * first.drawn / first.fraction**2)[is_sampled]
            effective = variance.sum() ** 2 / np.sum(variance**2 / spare.clip(1))
            usual = round(effective) if effective < SATTERTHWAITE_THRESHOLD * usual else usual
        return min(usual, int(is_sampled[first.parent].sum()) - 1)

    def covariance(self, contributions: Contributions, reweigh: Reweigh | None = None) -> Array:
        """The sum of every stage's part. Only the PSUs are few enough to need `reweigh`."""
        first, *later = self.stages
        total = first.covariance(contributions, reweigh)
        return total + sum(stage.covariance(contributions, None) for stage in later)

    def folds(self, count: int, rng: np.random.Generator) -> Array:
        """PSUs stay whole, and each stratum's are spread over the folds."""
        first = self.stages[0]
        stratum = rng.permutation(len(first.drawn))[first.parent]
        order = np.lexsort((rng.random(len(stratum)), stratum))
        return (np.argsort(order) % count)[first.unit]

    def warnings(self) -> list[QuantileWarning]:
        if not self.lonely:
            return []
        return [
            note(
                "lonely-psu",
                f"The survey has a single PSU in {self.lonely:,} of its strata, which shows no "
                "variance there.",
                "Each is measured from the mean of all instead, so the intervals may be too wide. "
                "Merge such strata with like ones, or mark a PSU that was sure to be drawn by an "
                "fpc of 1.",
            )
        ]

    def multipliers(self, rng: np.random.Generator) -> Array:
        """What multiplies the weights in one resample, so that a total has the design's variance.

        Each stage gives a factor with a mean of one, and they multiply. A later factor is scaled
        down by the mean square of the earlier ones, which would otherwise inflate it. Shape (n,).
        """
        multipliers = np.ones(len(self.cluster))
        mean_square = np.ones(len(self.cluster))
        for stage in self.stages:
            variance = stage.factor[stage.parent][stage.unit]
            departure = stage.resampled(rng)[stage.unit] - 1
            multipliers *= 1 + np.sqrt(variance / mean_square) * departure
            mean_square += variance
        return multipliers
