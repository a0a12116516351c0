"""The score likelihood, with the two corrections of the sandwich that its metric needs too."""

import numpy as np

from pymc_quantile.adjustments.sandwich.data_scale import bounded_by_data
from pymc_quantile.adjustments.sandwich.lack_of_fit import robust_covariance
from pymc_quantile.engine.arrays import Array
from pymc_quantile.models.score import ScoreLikelihood


class CorrectedScore(ScoreLikelihood):
    def covariance(self, gamma: Array) -> Array:
        return robust_covariance(self.equations, gamma)

    def bounded(self, scale: Array) -> Array:
        return bounded_by_data(self.equations, np.eye(len(scale)), scale, least=0)
