"""PyMC variables, such as those with a flat prior, whose samplers begin at a given value.

PyMC's `initval=` would set that start too, but a model that has one cannot be copied or given to
`pm.do`. Here the start belongs to the distribution, whose density and draws ignore it.
"""

from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.continuous import FlatRV, HalfFlatRV
from pymc.distributions.distribution import _support_point as support_point_of

from pymc_quantile.engine.arrays import Array


class StartsAt:
    """A mixin for the operation of any random variable, which gives it another starting value."""

    start: Array


@support_point_of.register(StartsAt)
def _start_of(operation: StartsAt, *_: Any) -> Any:
    return pt.as_tensor_variable(operation.start)


def start_at(variable: Any, start: Array) -> Any:
    """Make PyMC's samplers begin a random variable at `start`, and return that variable.

    A prior's own centre will not do, since a working likelihood may be zero so far from the data.
    """
    kind = type(variable.owner.op)
    operation: Any = object.__new__(type(kind.__name__, (StartsAt, kind), {"start": start}))
    vars(operation).update(vars(variable.owner.op))
    variable.owner.op = operation
    return variable


class _WithStart:
    """A mixin for a flat random variable whose one parameter is its starting value."""

    signature = "()->()"

    @classmethod
    def rng_fn(cls, *_: Any) -> None:
        raise NotImplementedError(
            "A flat prior cannot be simulated. Give every term a proper prior, the intercept too."
        )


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
