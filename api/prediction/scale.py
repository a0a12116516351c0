"""The units in which an answer is given: those of the formula, or of the response's own column.

A quantile of g(y) is g of the same quantile of y if g rises, and of the opposite one if it falls.
So undoing a monotone transform is exact, as it never is for a mean.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.formula.response import Response
from pymc_quantile.engine.levels import DIGITS
from pymc_quantile.engine.loss import spread

SIGNIFICANT = 12  # Digits.
FAR = 0.25  # A value is far from the fitted responses if it is so many of their ranges beyond them,
REMOTE = 10  # and remote if it is so many.
GRID_SHARE = 0.1  # A grid that is meant for the formula's scale has this share among the responses.
STEP = 1e-6  # Of a numerical derivative, as a share of the value.


class Scale(NamedTuple):
    """Without a `response`, nothing is undone."""

    response: Response | None = None

    @classmethod
    def named(cls, name: Any, response: Response) -> Scale:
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

    @property
    def falls(self) -> bool:
        return self.response is not None and not self.response.rises

    @property
    def order(self) -> slice:
        """Takes the fitted levels to this scale's, and back."""
        return slice(None, None, -1 if self.falls else 1)

    def levels(self, tau: Array) -> Array:
        """From rising levels on either scale, to rising ones on the other."""
        return (1 - tau[::-1]).round(DIGITS) if self.falls else tau

    def shown(self, values: Array) -> Array:
        """From the formula's scale to this one."""
        if self.response is None:
            return values
        assert self.response.inverse is not None
        return _monotone(self.response.inverse, values, self.response.values, self.falls)

    def recorded(self, values: Array) -> Array:
        """`shown`, without the rounding error that would put a limit of 7 at 6.999999999999999."""
        found = self.shown(values)
        if self.response is None:
            return found
        with np.errstate(all="ignore"):
            unit = 10 ** (SIGNIFICANT - np.ceil(np.log10(np.abs(found))))
            tidy = np.round(found * unit) / unit
        return np.where(self.fitted(tidy) == values, tidy, found)

    def reaches(self, values: Array) -> Array:
        """Which values on the formula's scale stand for a value of the response.

        A root is never negative. But a negative one stands for zero, if some responses are zero.
        """
        if self.response is None:
            return np.ones(np.shape(values), bool)
        slack, raw = 1e-6 * spread(self.response.values), self.response.raw
        shown = self.shown(values)
        undone = np.isclose(self.fitted(shown), values, atol=slack, equal_nan=True)
        return (undone & ~np.isinf(shown)) | ((shown >= raw.min()) & (shown <= raw.max()))

    def fitted(self, values: Array) -> Array:
        """From this scale to the formula's."""
        if self.response is None:
            return values
        return _monotone(self.response.transform, values, self.response.raw, self.falls)

    def stretch(self, values: Array) -> Array:
        """The size of the slope of `fitted`, which is zero where that is not finite."""
        if self.response is None:
            return np.ones(np.shape(values))
        step = STEP * np.where(values == 0, spread(self.response.raw), np.abs(values))
        with np.errstate(invalid="ignore"):
            slope = np.abs(self.fitted(values + step) - self.fitted(values - step)) / (2 * step)
        return np.where(np.isfinite(slope), slope, 0)


FORMULA = Scale()


def require_formula_scale(response: Response, y: Array) -> None:
    """Refuse values for a distribution, if most make sense only as the response's raw ones.

    Values that are merely extreme pass, and so does a wide grid around the fitted responses.
    """
    y = y[np.isfinite(y)]
    if response.column is None or not y.size:
        return
    values, raw = response.values, response.raw
    far = ~_within(y, values, FAR)
    surrounds = y.min() < min(values.min(), raw.min()) and y.max() > values.max()
    if not far.any() or (surrounds and np.mean(~far) >= GRID_SHARE):
        return
    nearly_raw = ~_within(y, values, REMOTE) & _within(response.transform(y), values, FAR)
    mistaken = far & (_within(y, raw, 0) | nearly_raw)
    if mistaken.mean() > 0.5:
        remedy = 'Pass scale="response"' if response.inverse else "Transform them in the same way"
        raise ValueError(
            f"y is read on the scale of {response.name}, where the fitted responses run from "
            f"about {values.min():.3g} to {values.max():.3g}. Values such as {y[mistaken][0]:.4g} "
            f"look like raw ones of {response.column}. {remedy}."
        )


def _within(values: Array, known: Array, ranges: float) -> Array:
    margin = ranges * np.ptp(known)
    return (values >= known.min() - margin) & (values <= known.max() + margin)


def _monotone(
    function: Callable[[Array], Array], values: Array, known: Array, falls: bool
) -> Array:
    """The function, and past the end of its domain or a pole, the infinity that it was nearing.

    It is monotone over the `known` values.
    """
    values, ends = np.asarray(values, float), np.array([known.min(), known.max()])
    result, sign = np.array(function(values), float), -1 if falls else 1
    for side, end, image in zip((-1, 1), ends, function(ends), strict=True):
        slack = 1e-9 * abs(image)
        astray = (side * (values - end) > 0) & ~(side * sign * (result - image) >= -slack)
        result[astray] = side * sign * np.inf
    return result
