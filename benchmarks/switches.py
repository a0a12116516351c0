"""Switches for each step of a fit with group effects. They reach into private modules."""

from contextlib import AbstractContextManager, nullcontext
from functools import partial
from unittest.mock import patch

import numpy as np

SWITCHES = {  # What to replace, and with what.
    "means": ("extensions.groups.fitting.group_means", lambda m, *_: (np.zeros((m.size, 0)), [])),
    "product": ("extensions.groups.imputing.spreads.Spreads.separate", lambda *_: None),
    "surplus": ("extensions.groups.combining.rubin.MIN_SHARE_OF_RUBIN_VARIANCE", 1),
    "bias": ("extensions.groups.combining.rubin.BIAS_PER_EFFECT", 0),
    "luck": ("extensions.groups.fitting.sampling_errors", lambda _, scaled, __: 0 * scaled[None]),
    "clusters": ("extensions.groups.membership.LEAST_CLUSTERS", np.inf),
    "feedback": ("extensions.groups.combining.design_effect._score_of_scale", np.zeros_like),
    "leverage": (
        "extensions.groups.combining.design_effect._unshrunk",
        lambda influence, nested, *_: partial(influence.of_all, nested),
    ),
}


def switched_off(step: str | None) -> AbstractContextManager:
    if step is None:
        return nullcontext()
    target, replacement = SWITCHES[step]
    return patch(f"pymc_quantile.{target}", replacement)
