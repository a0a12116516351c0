"""PyMC variables with a flat prior, whose samplers begin at a given value.

PyMC's `initval=` would set that start too, but a model that has one cannot be copied or given to
`pm.do`. Here the start is a parameter of the distribution, which its density ignores.
"""

from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.continuous import FlatRV, HalfFlatRV


class _WithStart:
    """A mixin for a flat random variable whose one parameter is its starting value."""

    signature = "()->()"

    @classmethod
    def rng_fn(cls, *_: Any) -> None:
        raise NotImplementedError("Cannot sample from a flat variable.")


class FlatFromRV(_WithStart, FlatRV):
    """The PyTensor random variable behind `FlatFrom`."""


class HalfFlatFromRV(_WithStart, HalfFlatRV):
    """The PyTensor random variable behind `HalfFlatFrom`."""


def _dist(cls: Any, start: Any, **options: Any) -> Any:
    """Build the variable with `start` as a parameter, which the `dist` of `pm.Flat` cannot take."""
    return pm.Distribution.dist.__func__(cls, [pt.as_tensor_variable(start)], **options)


def _support_point(rv: Any, size: Any, start: Any) -> Any:
    """The value at which PyMC's samplers begin."""
    return start


class FlatFrom(pm.Flat):
    """A flat prior on all real numbers, like `pm.Flat`, whose samplers begin at `start`."""

    rv_op = FlatFromRV()
    dist = classmethod(_dist)
    support_point = _support_point

    def logp(value: Any, start: Any) -> Any:
        return pt.zeros_like(value)


class HalfFlatFrom(pm.HalfFlat):
    """A flat prior on the positive numbers, like `pm.HalfFlat`, whose samplers begin at `start`."""

    rv_op = HalfFlatFromRV()
    dist = classmethod(_dist)
    support_point = _support_point

    def logp(value: Any, start: Any) -> Any:
        return pt.switch(value > 0, 0.0, -float("inf"))
