"""Switches that turn off one step of a fit with group effects, to measure what that step is worth.

Each one patches a private name of the package.
"""

from contextlib import AbstractContextManager, nullcontext
from functools import partial
from unittest.mock import patch

import numpy as np

# The keys are the choices of `--without`. Each value is the path of what to replace within
# `extensions.groups`, and its replacement.
SWITCHES = {
    # Allowing for the covariates' means within the groups of fixed effects.
    "means": ("fitting.group_means", lambda membership, *_: (np.zeros((membership.size, 0)), [])),
    # Making the groups' spreads multiply across factors.
    "product": ("imputing.spreads.Spreads.separate", lambda *_: None),
    # Taking out the variance that Rubin's rule for imputations counts twice.
    "surplus": ("combining.rubin.MIN_SHARE_OF_RUBIN_VARIANCE", 1),
    # Widening intervals to allow for bias.
    "bias": ("combining.rubin.BIAS_PER_EFFECT", 0),
    # Allowing for the chance of which groups' spreads were sampled.
    "luck": ("combining.combine.spread_sampling_errors", lambda _, gamma, __: 0 * gamma[None]),
    # Clustering standard errors by group when no clusters are declared.
    "clusters": ("membership.MIN_CLUSTERS", np.inf),
    # Counting a row's influence through the estimated spread.
    "feedback": ("combining.design_effect._score_of_scale", np.zeros_like),
    # Raising each cluster's summed influence by its leverage.
    "leverage": (
        "combining.design_effect._corrected_for_leverage",
        lambda influence, nested_factors, *_: partial(influence.of_all, nested_factors),
    ),
}


def switched_off(step: str | None) -> AbstractContextManager:
    """A context in which fits leave out this step, or in which nothing changes if it is None."""
    if step is None:
        return nullcontext()
    target, replacement = SWITCHES[step]
    return patch(f"pymc_quantile.extensions.groups.{target}", replacement)
