"""Switches that turn off one step of a fit with group effects, to measure what that step is worth.

Each one patches a private name of the package.
"""

from contextlib import AbstractContextManager, nullcontext
from functools import partial
from unittest.mock import patch

import numpy as np

# Each step has the path of what to replace within `extensions.groups`, and its replacement.
SWITCHES = {
    "means": ("fitting.group_means", lambda membership, *_: (np.zeros((membership.size, 0)), [])),
    "product": ("imputing.spreads.Spreads.separate", lambda *_: None),
    "surplus": ("combining.rubin.MIN_SHARE_OF_RUBIN_VARIANCE", 1),
    "bias": ("combining.rubin.BIAS_PER_EFFECT", 0),
    "luck": ("combining.combine.spread_sampling_errors", lambda _, gamma, __: 0 * gamma[None]),
    "clusters": ("membership.MIN_CLUSTERS", np.inf),
    "feedback": ("combining.design_effect._score_of_scale", np.zeros_like),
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
