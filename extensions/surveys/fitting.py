"""How the `survey=` argument of a model such as `ALD` enters its fit and its bootstrap.

A fit knows nothing of surveys, and gets what it needs from `declared_survey`. The bootstrap of a
survey draws no new rows. It gives the same rows fresh weights, which vary as the sampling design
makes them. That design has either replicate weights, or strata and primary sampling units (PSUs).
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.observed import Data
from pymc_quantile.extensions.surveys.replicates import RESAMPLE_SPREAD, Replicated
from pymc_quantile.extensions.surveys.strata import Stratified
from pymc_quantile.extensions.surveys.survey import Survey, require_alone
from pymc_quantile.fitting.table import DeclaredSurvey


def declared_survey(survey: Survey, arguments: Mapping[str, Any]) -> DeclaredSurvey:
    """Check a survey against the model's other `arguments`, and describe it for the fit."""
    require_alone(survey, arguments)
    design = survey._design
    return DeclaredSurvey(
        sources=design.sources,
        read=design.read,
        resampling=Reweighted.of,
        description=survey._description,
        scales=sorted(set(design.scale)),
    )


class Reweighted(NamedTuple):
    """The source of a survey's bootstrap resamples, each of which multiplies the rows' weights.

    The bootstrap uses it in place of `IndependentUnits`, which resamples an ordinary table.
    """

    rows: Data
    design: Stratified | Replicated
    name: str  # What is resampled, as a message would name it.
    share: float  # The SD of a resample's estimate, over the standard error of the full estimate.

    @classmethod
    def of(cls, rows: Data) -> Reweighted:
        design = rows.dependence
        if isinstance(design, Replicated):
            return cls(rows, design, "replicate weights", RESAMPLE_SPREAD)
        assert isinstance(design, Stratified)
        return cls(rows, design, "PSUs", 1)

    @property
    def number(self) -> int:
        """The number of independent clusters that would have this design's degrees of freedom."""
        return self.design.df + 1

    def resampled(self, rng: np.random.Generator) -> tuple[Data, Array]:
        """One resample: the rows whose new weight is positive, and their original positions."""
        multipliers = self.design.multipliers(rng)
        rows = replace(self.rows, weights=self.rows.weights * multipliers, survey=True)
        return rows.recounted(multipliers > 0), np.flatnonzero(multipliers)
