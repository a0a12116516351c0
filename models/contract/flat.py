"""Flat variables that know where to start.

PyMC's `initval=` would do that, but a model that has one cannot be copied or given to `pm.do`.
"""

from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.continuous import FlatRV, HalfFlatRV


class _Started:
    """A random variable whose one parameter is its start."""

    signature = "()->()"

    @classmethod
    def rng_fn(cls, *_: Any) -> None:
        raise NotImplementedError("Cannot sample from a flat variable.")


class FlatFromRV(_Started, FlatRV):
    pass


class HalfFlatFromRV(_Started, HalfFlatRV):
    pass


def _dist(cls: Any, start: Any, **options: Any) -> Any:
    return pm.Distribution.dist.__func__(cls, [pt.as_tensor_variable(start)], **options)


def _support_point(rv: Any, size: Any, start: Any) -> Any:
    return start


class FlatFrom(pm.Flat):
    """`pm.Flat`, whose samplers begin at `start`."""

    rv_op = FlatFromRV()
    dist = classmethod(_dist)
    support_point = _support_point

    def logp(value: Any, start: Any) -> Any:
        return pt.zeros_like(value)


class HalfFlatFrom(pm.HalfFlat):
    """`pm.HalfFlat`, likewise."""

    rv_op = HalfFlatFromRV()
    dist = classmethod(_dist)
    support_point = _support_point

    def logp(value: Any, start: Any) -> Any:
        return pt.switch(value > 0, 0.0, -float("inf"))
