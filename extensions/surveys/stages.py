"""A survey's stages of sampling, from its columns of strata, units and population sizes.

The first stage draws primary sampling units (PSUs), such as schools, from each stratum. Each later
stage draws smaller units, or rows, from each unit of the stage before. A unit's "parent" is the
stratum or unit from which it was drawn, and a stage's "fraction" is the share of the parent's units
that was drawn. The user gives that as an fpc (finite population correction), which is either the
share itself or the number of units in the population. The table has n rows.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.validation import as_weights
from pymc_quantile.engine.tables import labels
from pymc_quantile.engine.tables.table import Column
from pymc_quantile.engine.wording import listing
from pymc_quantile.extensions.surveys.strata import Stratified

# Weights within this share of those that the fpcs imply are taken to be the same, but rounded.
WEIGHT_ROUNDING_TOLERANCE = 0.02
# If a smaller share of the PSUs was drawn, later stages add under 5% to a standard error.
SMALL_FRACTION = 0.1


class Stages(NamedTuple):
    """Each row's stratum, and its unit and sampling fraction at each stage.

    A fraction of zero stands for an unknown one, which is taken to be small. That stage's variance
    then includes the variance of all later stages, so none follows it.
    """

    stratum: Array  # (n,)
    units: list[Array]  # (n,) for each stage: the row's unit, numbered over the whole table
    fractions: list[Array]  # (n,) for each stage

    @classmethod
    def of(
        cls, count: int, strata: Column | None, units: Sequence[Column], fpcs: Sequence[Column]
    ) -> Stages:
        """Read the stages from the columns of `count` rows. A stage with no units draws rows."""
        stratum = np.zeros(count, int) if strata is None else labels.codes(strata)
        stages = cls(stratum, [], [])
        for stage in range(max(len(units), len(fpcs), 1)):
            parent = stages.smallest_units
            label = labels.codes(units[stage]) if stage < len(units) else np.arange(count)
            unit = _nested_codes(parent, label)
            stages.units.append(unit)
            if stage == len(fpcs):  # This is the first stage without an fpc.
                stages.fractions.append(np.zeros(count))
                break
            stages.fractions.append(_fraction(fpcs[stage], parent, unit, stage))
        return stages

    @property
    def smallest_units(self) -> Array:
        """Each row's unit at the last stage, from which one more stage would draw. Shape (n,)."""
        return self.units[-1] if self.units else self.stratum

    @property
    def weights(self) -> Array:
        """The sampling weights that the known fractions imply: one over their product. (n,)."""
        known = [np.where(fraction > 0, fraction, 1) for fraction in self.fractions]
        return 1 / np.prod(known, axis=0)

    def counts_population(self, weights: Array) -> bool:
        """Whether each weight can be the number of the population's rows that its row stands for.

        That cannot be if the weights are less than the fractions imply, or have a mean of one.
        """
        has_weight = weights > 0
        total = weights.sum()
        if total <= (1 + 1e-3) * has_weight.sum():
            return False
        return total >= (1 - WEIGHT_ROUNDING_TOLERANCE) * self.weights[has_weight].sum()

    def hides_a_stage(self, weights: Array) -> bool:
        """Whether it matters if units were taken whole, and the weights cannot show if they were.

        It matters once a large share of the units was drawn.
        """
        has_large_fraction = bool((1 / self.weights).max() > SMALL_FRACTION)
        return has_large_fraction and not self.counts_population(weights)

    def with_rows_drawn(self, weights: Array) -> Stages:
        """Add a last stage that draws rows from each unit, if the weights show that there was one.

        A row's weight, over the one that the fractions imply, is the inverse of its chance within
        its unit. If the weights do not count the population, that chance is taken to be small.
        """
        unit = self.smallest_units
        fraction = np.zeros(len(unit))
        if self.counts_population(weights):
            within = weights / self.weights
            # This is a unit's mean chance, in which each row counts by its part in the variance.
            chance = np.bincount(unit, within) / np.bincount(unit, within**2).clip(1e-300)
            is_whole = (chance > 1 - WEIGHT_ROUNDING_TOLERANCE) | (chance == 0)
            fraction = np.where(is_whole, 1, chance)[unit]
        if fraction.min() == 1:
            return self
        rows = np.arange(len(unit))
        return Stages(self.stratum, [*self.units, rows], [*self.fractions, fraction])

    def dependence(self) -> Stratified:
        """Convert the stages to the form that computes the design's covariance."""
        stages = self
        for _ in self.units[1:]:  # A unit that becomes a PSU may itself have been sure to be drawn.
            stages = stages._with_certain_psus_as_strata()
        parents = [stages.stratum, *stages.units[:-1]]
        drawn = [
            _units_drawn(parent, unit) for parent, unit in zip(parents, stages.units, strict=True)
        ]
        has_later = len(drawn) > 1
        return Stratified(
            cluster=stages.units[0],
            stratum=stages.stratum,
            psus=drawn[0],
            fraction=stages.fractions[0],
            later_units=np.array(stages.units[1:]) if has_later else None,
            later_drawn=np.array(drawn[1:]) if has_later else None,
            later_fractions=np.array(stages.fractions[1:]) if has_later else None,
        )

    def _with_certain_psus_as_strata(self) -> Stages:
        """Make a stratum of each PSU that was sure to be drawn, and was then subsampled.

        In the rows of such a PSU, every stage moves up by one, so that the next units are the PSUs.
        The last stage keeps its units, and takes all of them.
        """
        is_certain = (self.fractions[0] == 1) & (np.prod(self.fractions, axis=0) < 1)
        if not is_certain.any():
            return self
        old_codes = [self.stratum, *self.units]
        new_codes = [*self.units, self.units[-1]]
        stratum, *units = (
            _nested_codes(is_certain.astype(int), np.where(is_certain, new, old))
            for old, new in zip(old_codes, new_codes, strict=True)
        )
        new_fractions = [*self.fractions[1:], np.ones(len(stratum))]
        fractions = [
            np.where(is_certain, new, old)
            for old, new in zip(self.fractions, new_fractions, strict=True)
        ]
        return Stages(stratum, units, fractions)


def _nested_codes(parent: Array, label: Array) -> Array:
    """A code from zero for each pair of parent and label, since labels may recur across parents."""
    return pd.factorize(parent * (label.max() + 1) + label, sort=True)[0]


def _units_drawn(parent: Array, unit: Array) -> Array:
    """How many units the sample has from each row's parent. Shape (n,)."""
    _, row_of_unit = np.unique(unit, return_index=True)
    return np.bincount(parent[row_of_unit])[parent]


def _fraction(fpc: Column, parent: Array, unit: Array, stage: int) -> Array:
    """Each row's sampling fraction at one stage, counted from zero. Shape (n,).

    The fpc is read as a share if none of its values exceeds one, and otherwise as a count.
    """
    name = "fpc" if stage == 0 else f"fpc for stage {stage + 1}"
    parent_noun = "stratum" if stage == 0 else "unit of the stage before"
    unit_noun = "PSUs" if stage == 0 else "units"
    sizes = as_weights(fpc, name, len(unit))
    lowest, highest = pd.Series(sizes).groupby(parent).agg(["min", "max"]).to_numpy().T
    if not np.allclose(lowest, highest):
        raise ValueError(f"The survey's {name} must be the same throughout each {parent_noun}.")
    fraction = sizes if sizes.max() <= 1 else _units_drawn(parent, unit) / sizes.clip(1e-300)
    is_impossible = (fraction > 1) | (sizes == 0)
    if is_impossible.any():
        raise ValueError(
            f"The survey's {name} is {listing(np.unique(sizes[is_impossible]))} in a {parent_noun} "
            f"that has more {unit_noun} than that. It must be their number in the population, or "
            "the share drawn."
        )
    return fraction
