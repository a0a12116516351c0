"""How a template's `survey=` enters the steps of a fit.

A survey's rows under fresh weights, which vary as its design makes them.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.observed import Data
from pymc_quantile.extensions.surveys.replicates import FAY, Replicated
from pymc_quantile.extensions.surveys.strata import Stratified
from pymc_quantile.extensions.surveys.survey import Survey, require_alone
from pymc_quantile.fitting.table import DeclaredSurvey


def declared_survey(survey: Survey, arguments: Mapping[str, Any]) -> DeclaredSurvey:
    """Check a survey against a template's other `arguments` for each row, and describe it."""
    require_alone(survey, arguments)
    design = survey._design
    scales = sorted(set(design.scale))
    return DeclaredSurvey(design.sources, design.read, Reweighted.of, survey._description, scales)


class Reweighted(NamedTuple):
    """It serves as `IndependentUnits` does."""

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
