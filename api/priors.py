"""Priors for the coefficients of the ready-made models, such as `pmq.ALD`.

A model's `prior=` takes one, or a list whose densities are multiplied.
"""

from pymc_quantile.models.priors.families import Contrast, Flat, Lasso, Normal, Smooth
from pymc_quantile.models.priors.shrinkage import AdaptiveLasso, ClippedAbsolute

__all__ = ["AdaptiveLasso", "ClippedAbsolute", "Contrast", "Flat", "Lasso", "Normal", "Smooth"]
