"""The units of an answer: those of the formula's left side, or those of the raw response.

With the formula `np.log(y) ~ x`, the formula's scale is log y and the response's scale is y. If a
transform g is increasing, the tau quantile of g(y) is g of the tau quantile of y. If g is
decreasing, it is g of the 1 - tau quantile. So undoing a monotone transform is exact for
quantiles, as it is not for means.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.formula.response import Response
from pymc_quantile.engine.levels import DIGITS
from pymc_quantile.engine.loss import spread

SIGNIFICANT_DIGITS = 12  # Digits beyond these are taken for the rounding error of a transform.
# A value is far from the fitted responses if it lies this many times their range beyond them.
FAR_RANGES = 0.25
# A value is remote from the fitted responses if it lies this many times their range beyond them.
REMOTE_RANGES = 10
# A wide grid is taken to be on the formula's scale if this share of it is near the responses.
MIN_GRID_SHARE = 0.1
DERIVATIVE_STEP = 1e-6  # The step of a numerical derivative, as a share of the value.


class Scale(NamedTuple):
    """The scale on which answers are given, with conversions to and from the formula's scale."""

    response: Response | None = None  # The transform to undo, or None for the formula's own scale.

    @classmethod
    def named(cls, name: Any, response: Response) -> Scale:
        """The scale that a user's `scale=` names. Raises if the transform cannot be undone."""
        if not isinstance(name, str) or name not in ("formula", "response"):
            raise ValueError(f'scale must be "formula" or "response", not {name!r}.')
        lagged = any(factor.lags for factor in response.formula.response.factors)
        if name == "formula" or not (response.is_calculated or lagged):
            return cls()
        if lagged or response.inverse is None:
            raise ValueError(
                f'scale="response" cannot undo {response.name}. It needs one column of numbers, '
                "under steps that keep or reverse its order: logs, roots, powers, a logit, "
                "arcsinh, or arithmetic with constants."
            )
        return cls(response)

    def latent(self) -> Scale:
        """This scale for values from before censoring. None of them is then shown as a zero."""
        if self.response is None or self.response.formula.log_of_zero is None:
            return self
        return Scale(replace(self.response, is_latent=True))

    @property
    def is_decreasing(self) -> bool:
        """Whether the transform to undo is decreasing, as 1 / y is, and so reverses the levels."""
        return self.response is not None and not self.response.rises

    @property
    def order(self) -> slice:
        """A slice that reverses an axis of levels if the transform is decreasing."""
        return slice(None, None, -1 if self.is_decreasing else 1)

    def levels(self, tau: Array) -> Array:
        """Convert sorted quantile levels between the formula's scale and this one, either way."""
        return (1 - tau[::-1]).round(DIGITS) if self.is_decreasing else tau

    def shown(self, values: Array) -> Array:
        """Convert values from the formula's scale to this one."""
        if self.response is None:
            return values
        assert self.response.inverse is not None
        return _apply_monotone(
            self.response.inverse, values, self.response.values, self.is_decreasing
        )

    def recorded(self, values: Array) -> Array:
        """Convert values from the formula's scale to this one, and remove rounding error.

        A censoring limit of 7 then comes back as 7, and not as 6.999999999999999. A value is
        rounded only if the rounded one transforms back to exactly where it started.
        """
        converted = self.shown(values)
        if self.response is None:
            return converted
        with np.errstate(all="ignore"):
            multiplier = 10 ** (SIGNIFICANT_DIGITS - np.ceil(np.log10(np.abs(converted))))
            rounded = np.round(converted * multiplier) / multiplier
        return np.where(self.fitted(rounded) == values, rounded, converted)

    def reaches(self, values: Array) -> Array:
        """Mark the values on the formula's scale that correspond to some value of the response.

        A square root, for example, is never negative. But a negative one is accepted as standing
        for zero, if some of the fitted responses are zero.
        """
        if self.response is None:
            return np.ones(np.shape(values), bool)
        tolerance = 1e-6 * spread(self.response.values)
        raw = self.response.raw
        converted = self.shown(values)
        converts_back = np.isclose(self.fitted(converted), values, atol=tolerance, equal_nan=True)
        is_in_observed_range = (converted >= raw.min()) & (converted <= raw.max())
        return (converts_back & ~np.isinf(converted)) | is_in_observed_range

    def fitted(self, values: Array) -> Array:
        """Convert values from this scale to the formula's."""
        if self.response is None:
            return values
        return _apply_monotone(
            self.response.transform, values, self.response.raw, self.is_decreasing
        )

    def stretch(self, values: Array) -> Array:
        """The Jacobian |g'(y)| that carries a density to this scale; zero where not finite."""
        if self.response is None:
            return np.ones(np.shape(values))
        step = DERIVATIVE_STEP * np.where(values == 0, spread(self.response.raw), np.abs(values))
        with np.errstate(invalid="ignore"):
            slope = np.abs(self.fitted(values + step) - self.fitted(values - step)) / (2 * step)
        return np.where(np.isfinite(slope), slope, 0)


FORMULA = Scale()


def require_formula_scale(response: Response, y: Array) -> None:
    """Raise if most values y look like raw responses, where transformed ones are expected.

    This catches a user who asks for the cdf at 50,000 of a fit to log income. Values that are
    merely extreme pass, and so does a wide grid around the fitted responses.
    """
    y = y[np.isfinite(y)]
    if response.column is None or not y.size:
        return
    values = response.values
    raw = response.raw
    is_far = ~_is_near(y, values, FAR_RANGES)
    surrounds = y.min() < min(values.min(), raw.min()) and y.max() > values.max()
    if not is_far.any() or (surrounds and np.mean(~is_far) >= MIN_GRID_SHARE):
        return
    is_remote = ~_is_near(y, values, REMOTE_RANGES)
    is_near_once_transformed = _is_near(response.transform(y), values, FAR_RANGES)
    mistaken = is_far & (_is_near(y, raw, 0) | (is_remote & is_near_once_transformed))
    if mistaken.mean() > 0.5:
        remedy = 'Pass scale="response"' if response.inverse else "Transform them in the same way"
        raise ValueError(
            f"y is read on the scale of {response.name}, where the fitted responses run from "
            f"about {values.min():.3g} to {values.max():.3g}. Values such as {y[mistaken][0]:.4g} "
            f"look like raw ones of {response.column}. {remedy}."
        )


def _is_near(values: Array, known: Array, ranges: float) -> Array:
    """Mark the values within the range of `known`, once it is extended each way by `ranges`."""
    margin = ranges * np.ptp(known)
    return (values >= known.min() - margin) & (values <= known.max() + margin)


def _apply_monotone(
    function: Callable[[Array], Array], values: Array, known: Array, falls: bool
) -> Array:
    """Apply a function that is monotone over the `known` values, keeping it monotone beyond them.

    Past a pole or the end of its domain, the function turns back or gives NaN. The result there
    is the infinity that it was heading for. `is_decreasing` is true if the function falls.
    """
    values = np.asarray(values, float)
    ends = np.array([known.min(), known.max()])
    result = np.array(function(values), float)
    sign = -1 if falls else 1
    for side, end, image in zip((-1, 1), ends, function(ends), strict=True):
        tolerance = 1e-9 * abs(image)
        is_beyond_end = side * (values - end) > 0
        with np.errstate(invalid="ignore"):  # The image of an end may be infinite, as log(0) is.
            keeps_order = side * sign * (result - image) >= -tolerance
        result[is_beyond_end & ~keeps_order] = side * sign * np.inf
    return result
