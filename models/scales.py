"""Checks that what a user gives is on the response's scale. Each returns messages."""

import numpy as np

from pymc_quantile.models.alerts import exactly
from pymc_quantile.models.arrays import Array
from pymc_quantile.models.design import LIMITS, Design
from pymc_quantile.models.formula.response import Response
from pymc_quantile.models.loss import spread
from pymc_quantile.models.rounding import Rounding, steps_apart

HEAP_ROWS = 3
NEAR = 0.01  # In spreads of the response: a limit this near a heap was meant to be on it.
FAR = 0.25  # In ranges of the response, beyond its ends.


def limit_concerns(design: Design) -> list[str]:
    """Whether a limit censors no row, though rows pile up where it was surely meant to be."""
    response, messages = design.response, []
    for key in LIMITS:
        if (limit := design.sampled_limit(key)) is None:
            continue
        y = response.values
        if np.isclose(y, limit, rtol=1e-6, atol=0).any():
            continue
        moved = response.transform(limit)
        if response.column and np.isclose(y, moved, rtol=1e-6, atol=0).any():
            messages.append(
                f"No row is censored at {key}=, which is a value of {response.column} and not of "
                f"{response.name}. {response.limit_advice(key, limit)}"
            )
            continue
        end = y.min() if key == "lower" else y.max()
        if np.count_nonzero((y == end) & (np.abs(limit - end) < NEAR * spread(y))) >= HEAP_ROWS:
            messages.append(
                f"No row is censored at {key}=, but many lie just short of it. If those are "
                f"censored, pass {key}={exactly(end)}."
            )
    return messages


def resolution_concerns(response: Response, rounding: Rounding) -> list[str]:
    """Whether a large unit fits neither scale of a calculated response."""
    unit, scales = rounding.unit, (response.raw, response.values)
    if not response.is_calculated or any(steps_apart(values, unit) for values in scales):
        return []
    if unit < spread(response.values) / 2:  # It adds under a hundredth to the variance.
        return []
    chosen = response.column if rounding.before else response.name
    return [
        f"resolution={unit:g} is not a step in which {response.name} moves"
        + (f", nor {response.column}" if response.column else "")
        + f". It was applied to {chosen}; check that this is the scale that was rounded."
    ]


def value_concerns(response: Response, y: Array) -> list[str]:
    """Whether values at which to evaluate a distribution look like the response's raw ones."""
    y = y[np.isfinite(y)]
    if not response.is_calculated or not y.size:
        return []
    far = ~_within(y, response.values)
    if not (far.all() or np.mean(far & _within(y, response.raw)) > 0.5):
        return []
    return [
        f"y is read on the scale of {response.name}, where the fitted responses run from about "
        f"{response.values.min():.3g} to {response.values.max():.3g}. Values such as "
        f"{y[far][0]:.4g} lie far outside. If they are raw values, transform them first."
    ]


def _within(values: Array, known: Array) -> Array:
    margin = FAR * np.ptp(known)
    return (values >= known.min() - margin) & (values <= known.max() + margin)
