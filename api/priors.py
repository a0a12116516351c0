"""Priors for templates. `prior=` takes one, or a list whose densities are multiplied."""

from pymc_quantile.models.priors import Contrast, Flat, Lasso, Normal, Smooth
from pymc_quantile.models.shrinkage import AdaptiveLasso, ClippedAbsolute

__all__ = ["AdaptiveLasso", "ClippedAbsolute", "Contrast", "Flat", "Lasso", "Normal", "Smooth"]
