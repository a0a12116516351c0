"""From a survey's columns of strata, units and population sizes to its stages of sampling."""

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

WEIGHT_ROUNDING_TOLERANCE = (
    0.02  # Weights that are within this share of an fpc's own are the same, but rounded.
)
SMALL_FRACTION = 0.1  # With a smaller share of the PSUs, later stages add under 5% to an error.


class Stages(NamedTuple):
    """Each row's stratum, and for each stage its unit and the share of such units that was drawn.

    Units are numbered over the whole table. A share of zero stands for an unknown one, which is
    taken as small: that stage's variance then includes the variance of all later stages.
    """

    stratum: Array  # (n,)
    units: list[Array]
    fractions: list[Array]

    @classmethod
    def of(
        cls, count: int, strata: Column | None, units: Sequence[Column], fpcs: Sequence[Column]
    ) -> Stages:
        """From the columns of so many rows. A stage with an fpc and no units draws rows."""
        stages = cls(np.zeros(count, int) if strata is None else labels.codes(strata), [], [])
        for number in range(max(len(units), len(fpcs), 1)):
            parent = stages.last_parent
            label = labels.codes(units[number]) if number < len(units) else np.arange(count)
            unit = _nested(parent, label)
            stages.units.append(unit)
            if number == len(fpcs):
                stages.fractions.append(np.zeros(count))
                break
            stages.fractions.append(_fraction(fpcs[number], parent, unit, number))
        return stages

    @property
    def last_parent(self) -> Array:
        """The units from which one more stage would draw."""
        return self.units[-1] if self.units else self.stratum

    @property
    def weights(self) -> Array:
        """Those that the known shares imply. Shape (n,)."""
        return 1 / np.prod([np.where(share > 0, share, 1) for share in self.fractions], axis=0)

    def counts_population(self, weights: Array) -> bool:
        """Whether weights can be the numbers of the population's rows that each row stands for.

        They cannot if they are smaller than the shares imply, or were scaled to a mean of one.
        """
        weighted = weights > 0
        total = weights.sum()
        is_scaled = total <= (1 + 1e-3) * weighted.sum()
        return (
            not is_scaled
            and total >= (1 - WEIGHT_ROUNDING_TOLERANCE) * self.weights[weighted].sum()
        )

    def hides_a_stage(self, weights: Array) -> bool:
        """Whether the errors hang on how many of a unit's rows were drawn, and nothing says so."""
        is_large = bool((1 / self.weights).max() > SMALL_FRACTION)
        return is_large and not self.counts_population(weights)

    def with_rows_drawn(self, weights: Array) -> Stages:
        """With a last stage that draws rows from each unit, if the weights show one.

        A row's weight, over the one that the shares imply, is the inverse of its chance within its
        unit. Where the weights do not count the population, that chance is taken as small.
        """
        unit = self.last_parent
        fraction = np.zeros(len(unit))
        if self.counts_population(weights):
            within = weights / self.weights
            # The mean chance, with each row counting by its part in the variance.
            chance = np.bincount(unit, within) / np.bincount(unit, within**2).clip(1e-300)
            fraction = np.where(
                (chance > 1 - WEIGHT_ROUNDING_TOLERANCE) | (chance == 0), 1, chance
            )[unit]
        if fraction.min() == 1:
            return self
        rows = np.arange(len(unit))
        return Stages(self.stratum, [*self.units, rows], [*self.fractions, fraction])

    def dependence(self) -> Stratified:
        stages = self
        for _ in self.units[1:]:
            stages = stages._with_certain_psus_as_strata()
        parents = [stages.stratum, *stages.units[:-1]]
        drawn = [_drawn(*pair) for pair in zip(parents, stages.units, strict=True)]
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
        """A PSU that was sure to be drawn, and was then sampled, is a stratum of smaller PSUs."""
        is_certain = (self.fractions[0] == 1) & (np.prod(self.fractions, axis=0) < 1)
        if not is_certain.any():
            return self
        ladder = [self.stratum, *self.units]
        moved_up = [*self.units, self.units[-1]]
        stratum, *units = (
            _nested(is_certain.astype(int), np.where(is_certain, new, old))
            for old, new in zip(ladder, moved_up, strict=True)
        )
        pairs = zip(self.fractions, [*self.fractions[1:], np.ones(len(stratum))], strict=True)
        return Stages(stratum, units, [np.where(is_certain, new, old) for old, new in pairs])


def _nested(parent: Array, label: Array) -> Array:
    """A number from zero for each unit, since the same label may recur in another parent."""
    return pd.factorize(parent * (label.max() + 1) + label, sort=True)[0]


def _drawn(parent: Array, unit: Array) -> Array:
    """How many units each row's parent has. Shape (n,)."""
    row_of_unit = np.unique(unit, return_index=True)[1]
    return np.bincount(parent[row_of_unit])[parent]


def _fraction(fpc: Column, parent: Array, unit: Array, stage: int) -> Array:
    """The share of its parent's units that was drawn, from an fpc that is a count or a share."""
    name = "fpc" if stage == 0 else f"fpc for stage {stage + 1}"
    parents, units = ("stratum", "PSUs") if stage == 0 else ("unit of the stage before", "units")
    sizes = as_weights(fpc, name, len(unit))
    lowest, highest = pd.Series(sizes).groupby(parent).agg(["min", "max"]).to_numpy().T
    if not np.allclose(lowest, highest):
        raise ValueError(f"The survey's {name} must be the same throughout each {parents}.")
    fraction = sizes if sizes.max() <= 1 else _drawn(parent, unit) / sizes.clip(1e-300)
    if (wrong := (fraction > 1) | (sizes == 0)).any():
        raise ValueError(
            f"The survey's {name} is {listing(np.unique(sizes[wrong]))} in a {parents} that has "
            f"more {units} than that. It must be their number in the population, or the share "
            "drawn."
        )
    return fraction
