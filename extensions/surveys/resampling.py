"""A survey's rows under fresh weights, which vary as its design makes them."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.observed import Data
from pymc_quantile.extensions.surveys.replicates import FAY, Replicated
from pymc_quantile.extensions.surveys.strata import Stratified


class Reweighted(NamedTuple):
    """It serves as `Units` does."""

    rows: Data
    design: Stratified | Replicated
    name: str
    share: float  # The SD of a resample's estimate, over its standard error.

    @classmethod
    def of(cls, rows: Data) -> Reweighted:
        if isinstance(design := rows.dependence, Replicated):
            return cls(rows, design, "replicate weights", FAY)
        assert isinstance(design, Stratified)
        return cls(rows, design, "PSUs", 1)

    @property
    def number(self) -> int:
        return self.design.df + 1

    def resampled(self, rng: np.random.Generator) -> tuple[Data, Array]:
        multipliers = self.design.multipliers(rng)
        rows = replace(self.rows, weights=self.rows.weights * multipliers, survey=True)
        return rows.recounted(multipliers > 0), np.flatnonzero(multipliers)
