"""Keeping adjusted draws inside a model's support, such as the positive values of a half-normal.

Adjusting moves each draw, to give the posterior a valid spread. A move that would break a bound or
a constraint is cut short where it meets it. An interval is then about the part of the valid
interval that the model allows.
"""

from collections.abc import Callable, Sequence

import numpy as np
import xarray as xr

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.stack import draws_of
from pymc_quantile.models.contract.bounds import Bounds

# The place where a move leaves the support is found to within a thousandth of the move.
BISECTIONS = 10


def allowed_shares(is_inside: Callable[[Array, Array], Array], count: int) -> Array:
    """For each of `count` draws, about the largest share of its move that stays in the support.

    `is_inside(draws, shares)` tests the draws at these positions, each moved by its share.
    """
    shares = np.ones(count)
    outside = np.flatnonzero(~is_inside(np.arange(count), shares))
    if outside.size:
        shares[outside] = 0
        for step in 0.5 ** np.arange(1, BISECTIONS + 1):
            shares[outside] += step * is_inside(outside, shares[outside] + step)
    return shares


def within_bounds(adjusted: xr.Dataset, raw: xr.Dataset, bounds: Sequence[Bounds]) -> xr.Dataset:
    """Cut short the linear moves from the `raw` draws that would take a variable out of bounds."""
    bounds = [bound for bound in bounds if bound.name in raw]

    def is_inside(draws: Array, shares: Array) -> Array:
        inside = np.ones(len(draws), bool)
        for bound in bounds:
            start = draws_of(raw, bound.name)[draws]
            move = draws_of(adjusted, bound.name)[draws] - start
            inside &= bound.contains(start + (move.T * shares).T)
        return inside

    shape = raw.sizes["chain"], raw.sizes["draw"]
    shares = xr.Variable(
        ("chain", "draw"), allowed_shares(is_inside, shape[0] * shape[1]).reshape(shape)
    )
    shortened = adjusted.copy()
    for name, variable in adjusted.data_vars.items():
        if (shares < 1).any() and not variable.equals(raw[name]):
            shortened[name] = variable + (raw[name] - variable) * (1 - shares)
    return shortened
