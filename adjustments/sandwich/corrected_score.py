"""The score likelihood, with the two corrections of the sandwich that its metric needs too."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pymc_quantile.adjustments.sandwich.data_scale import bounded_by_data
from pymc_quantile.adjustments.sandwich.lack_of_fit import robust_covariance, stretches
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.dependence import dominant_clusters
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.equations.scores import score_covariance
from pymc_quantile.models.instruments.likelihood import InstrumentedScore
from pymc_quantile.models.score import ScoreLikelihood

MATERIAL = 1.15  # A 90% interval that lacks this factor covers 85%.


@dataclass(frozen=True, eq=False)
class CorrectedScore(ScoreLikelihood):
    curved: bool = False  # Whether a censored quantile is so far from linear that C must stretch.

    @property
    def metric_varies(self) -> bool:
        """Only a fixed metric can be stretched."""
        return super().metric_varies and not self.curved

    def covariance(self, gamma: Array) -> Array:
        return robust_covariance(self.equations, gamma)

    def bounded(self, scale: Array) -> Array:
        return bounded_by_data(self.equations, np.eye(len(scale)), scale, least=0)


class CorrectedInstrumentedScore(CorrectedScore, InstrumentedScore):
    def covariance(self, gamma: Array) -> Array:
        """Spare equations are weighted by an estimate of C, whose noise few clusters must pay for.

        It makes the true variance too large and its estimate too small, by a Wishart's means.
        """
        if not (equations := self.equations).dependence:
            return super().covariance(gamma)
        covariance = score_covariance(
            equations, gamma, partial(dominant_clusters, parts=len(gamma))
        )
        df, spare = equations.dependence.df, len(covariance) - gamma.size
        return covariance * df * (df - 1) / max((df - spare) * (df - spare - 1), 1)


def corrected_score(equations: Equations, noncrossing: bool | None = None) -> CorrectedScore:
    """By default, only the plain likelihood keeps its levels in order.

    Instruments that span the terms and no more give that one.
    """
    if equations.instruments is not None:
        if equations.endogenous.any() or len(equations.instruments) > equations.shape[1]:
            return CorrectedInstrumentedScore(equations, bool(noncrossing))
        equations = replace(equations, instruments=None, instrument_names=())
    likelihood = CorrectedScore(equations, noncrossing is not False)
    if likelihood.metric_varies and np.linalg.eigvals(stretches(equations)).real.max() > MATERIAL:
        return replace(likelihood, curved=True)
    return likelihood
