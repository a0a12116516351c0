"""The covariance of a sum over the rows of a stratified sample with one or more stages.

The first stage draws primary sampling units (PSUs) from each stratum. Let s_hj be the sum over PSU
j of stratum h, where m_h PSUs were drawn, a fraction f_h of the population's. The covariance is

    sum_h (1 - f_h) m_h / (m_h - 1) sum_j (s_hj - mean_h)(s_hj - mean_h)'.

Each later stage adds the same expression, with the units of the stage before in place of the
strata, and times the fractions of all earlier stages. A unit's "parent" is the stratum or unit from
which it was drawn. The n rows here may be only some of the survey's, as in a subset. A unit that
has none of them still counts, with a sum of zero.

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

# The usual degrees of freedom stand unless Satterthwaite's are under this share of them. A few
# strata then hold most of the variance.
SATTERTHWAITE_THRESHOLD = 0.5


class Stage(NamedTuple):
    """One stage of sampling, which drew G units from H parents.

    Only the units and parents that have rows here are numbered.
    """

    unit: Array  # (n,): each row's unit
    parent: Array  # (G,): each unit's parent
    drawn: Array  # (H,): how many units were drawn from each parent, with or without rows here
    fraction: Array  # (H,): their share of the parent's units in the population, or zero if unknown
    factor: Array  # (H,): one less that fraction, times the fractions of all earlier stages

    @classmethod
    def of(
        cls, unit: Array, parent: Array, drawn: Array, fraction: Array, earlier_fraction: Array
    ) -> Stage:
        """Build a stage from arrays (n,). The last is the product of all earlier fractions."""
        _, row_of_unit, unit_of_row = np.unique(unit, return_index=True, return_inverse=True)
        _, unit_of_parent, parent_of_unit = np.unique(
            parent[row_of_unit], return_index=True, return_inverse=True
        )
        row_of_parent = row_of_unit[unit_of_parent]
        return cls(
            unit=unit_of_row,
            parent=parent_of_unit,
            drawn=drawn[row_of_parent].astype(int),
            fraction=fraction[row_of_parent],
            factor=earlier_fraction[row_of_parent] * (1 - fraction[row_of_parent]),
        )

    def covariance(self, contributions: Contributions, reweigh: Reweigh | None) -> Array:
        """The sum over parents of `factor` m / (m - 1) times the scatter of their m units' sums.

        `contributions` gives the terms of the sum for a slice of the rows, and `reweigh` may
        correct the units for their leverage. A parent's only unit is measured from zero, which is
        about the mean of all the units.
        """
        sums = sums_by(self.unit, contributions)
        to_mean = (self.drawn > 1) / self.drawn
        mean = sums_by(self.parent, sums.__getitem__) * to_mean[:, None]
        root_factor = np.sqrt(self.factor * self.drawn / (self.drawn - 1).clip(1))[:, None]

        is_sampled = self.factor[self.parent] > 0
        present = ((sums - mean[self.parent]) * root_factor[self.parent])[is_sampled]
        if reweigh and len(present):
            present = reweigh(present)
        # A unit with no row here has a sum of zero, so its departure is as large as the mean.
        absent_count = self.drawn - np.bincount(self.parent)
        absent = mean * root_factor * np.sqrt(absent_count)[:, None]
        return present.T @ present + absent.T @ absent

    def resampled(self, rng: np.random.Generator) -> Array:
        """Rao and Wu's bootstrap factor for each unit, which has mean and variance one. Shape (G,).

        Of a parent's m units, m - 1 are picked with replacement. A unit's factor is m / (m - 1)
        times the number of its picks. A parent's only unit gets zero or two, with equal chances.
        """
        parent = self.parent
        drawn = self.drawn
        # Every unit that was drawn has a slot, and each parent's slots are consecutive. The units
        # with rows here take the first slots of their parent.
        first_slot = np.cumsum(drawn) - drawn
        order = np.argsort(parent, kind="stable")
        rank_in_parent = np.argsort(order) - np.searchsorted(parent[order], parent)
        slot = first_slot[parent] + rank_in_parent

        parent_of_pick = np.repeat(np.arange(len(drawn)), drawn - 1)
        picks = first_slot[parent_of_pick] + rng.integers(drawn[parent_of_pick])
        times_picked = np.bincount(picks, minlength=drawn.sum())[slot]
        rescaled = times_picked * (drawn / (drawn - 1).clip(1))[parent]
        return np.where(drawn[parent] > 1, rescaled, rng.choice([0, 2], len(parent)))


@dataclass(frozen=True, eq=False, kw_only=True)
class Stratified(Dependence):
    """The dependence between a survey's rows, as its strata and stages describe it."""

    cluster: Array = by_row()  # Each row's PSU.
    stratum: Array = by_row()
    psus: Array = by_row()  # How many PSUs were drawn from the row's stratum, in the whole survey.
    fraction: Array = by_row()  # Their share of the stratum's PSUs, or zero if that is unknown.
    # For each later stage, these have the row's unit, the number of units that were drawn from its
    # parent, and their fraction. Each has shape (stages, n).
    later_units: Array | None = by_row(default=None)
    later_drawn: Array | None = by_row(default=None)
    later_fractions: Array | None = by_row(default=None)

    def __str__(self) -> str:
        first, *later = self.stages
        text = f"a survey of {first.drawn.sum():,} PSUs"
        if len(first.drawn) > 1:
            text += f" in {len(first.drawn):,} strata"
        if later and self.inclusion.all():
            share_of_rows = 1 / np.mean(self.fraction / self.inclusion)
            text += f", with {share_of_rows:.0%} of their rows"
        return f"{text} ({self.df:,} degrees of freedom)"

    @cached_property
    def stages(self) -> list[Stage]:
        """The stages in order, beginning with the one that drew the PSUs."""
        parent = self.stratum
        earlier_fraction = np.ones(len(parent))
        described = [(self.cluster, self.psus, self.fraction)]
        if self.later_units is not None:
            assert self.later_drawn is not None
            assert self.later_fractions is not None
            described += zip(self.later_units, self.later_drawn, self.later_fractions, strict=True)
        stages = []
        for unit, drawn, fraction in described:
            stages.append(Stage.of(unit, parent, drawn, fraction, earlier_fraction))
            parent = unit
            earlier_fraction = earlier_fraction * fraction
        return stages

    @property
    def inclusion(self) -> Array:
        """Each row's chance of being in the sample, or zero if that is unknown. Shape (n,)."""
        if self.later_fractions is None:
            return self.fraction
        return self.fraction * self.later_fractions.prod(axis=0)

    @property
    def lonely_strata(self) -> int:
        """How many strata have only one PSU in the sample, though their population has more."""
        first = self.stages[0]
        return int(np.sum((first.drawn == 1) & (first.factor > 0)))

    @cached_property
    def df(self) -> int:
        """The degrees of freedom: PSUs less strata, but fewer than the PSUs that have rows here.

        A stratum that was taken whole has no sampling error, and does not count. One that was
        nearly taken whole has little, and then Satterthwaite's formula applies. For that, a stratum
        with m PSUs and the fraction f has the variance of an estimated total, (1 - f) m / f^2.
        """
        first = self.stages[0]
        is_sampled = first.factor > 0
        stratum_df = (first.drawn - 1)[is_sampled]
        df = int(stratum_df.sum()) or self.lonely_strata
        if stratum_df.any() and first.fraction.all():
            variance = (first.factor * first.drawn / first.fraction**2)[is_sampled]
            satterthwaite = variance.sum() ** 2 / np.sum(variance**2 / stratum_df.clip(1))
            if satterthwaite < SATTERTHWAITE_THRESHOLD * df:
                df = round(satterthwaite)
        psus_with_rows = int(is_sampled[first.parent].sum())
        return min(df, psus_with_rows - 1)

    def covariance(self, contributions: Contributions, reweigh: Reweigh | None = None) -> Array:
        """The covariance of a sum over rows, as the total of every stage's part.

        Only the PSUs are few enough to need the correction for leverage that `reweigh` makes.
        """
        first, *later = self.stages
        total = first.covariance(contributions, reweigh)
        return total + sum(stage.covariance(contributions, None) for stage in later)

    def folds(self, count: int, rng: np.random.Generator) -> Array:
        """Each row's fold, of `count`. PSUs stay whole, and each stratum's are spread evenly."""
        first = self.stages[0]
        # The strata are shuffled, and so are the PSUs in each. They are then dealt out in turn.
        stratum = rng.permutation(len(first.drawn))[first.parent]
        order = np.lexsort((rng.random(len(stratum)), stratum))
        fold_of_psu = np.argsort(order) % count
        return fold_of_psu[first.unit]

    def warnings(self) -> list[QuantileWarning]:
        """A note about any strata whose single PSU cannot show their variance."""
        if not self.lonely_strata:
            return []
        return [
            note(
                "lonely-psu",
                f"The survey has a single PSU in {self.lonely_strata:,} of its strata, which shows "
                "no variance there.",
                "Each is measured from the mean of all instead, so the intervals may be too wide. "
                "Merge such strata with like ones, or mark a PSU that was sure to be drawn by an "
                "fpc of 1.",
            )
        ]

    def multipliers(self, rng: np.random.Generator) -> Array:
        """The factors (n,) for the weights in one bootstrap resample.

        Over many resamples, they give a weighted total the design's variance. Each stage gives a
        factor with a mean of one, and these are multiplied. A later factor's variance is divided by
        the mean square of the earlier ones, which would otherwise inflate it.
        """
        multipliers = np.ones(len(self.cluster))
        mean_square = np.ones(len(self.cluster))
        for stage in self.stages:
            variance = stage.factor[stage.parent][stage.unit]
            departure = stage.resampled(rng)[stage.unit] - 1
            multipliers *= 1 + np.sqrt(variance / mean_square) * departure
            mean_square += variance
        return multipliers
