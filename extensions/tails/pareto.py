"""The generalised Pareto law: P(excess > e) = (1 + shape e / scale)^(-1 / shape).

References
----------
Davison and Smith (1990). Models for exceedances over high thresholds. Journal of the Royal
Statistical Society B 52.
"""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import exprel

from pymc_quantile.engine.arrays import Array, as_floats, one_for_each, require_finite
from pymc_quantile.engine.data.validation import as_weights
from pymc_quantile.models.contract.potential import is_random, rebound, shape_of
from pymc_quantile.models.quantile import current_value

TINY = 1e-7  # A shape below it is zero, but for rounding.


def growth(shape: Any, rarity: Any) -> Array:
    """The excess, in scales, that has the chance exp(-rarity): (r^shape - 1) / shape."""
    return rarity * exprel(shape * rarity)


def rarity_of(excess: Array, shape: Any) -> Array:
    """The inverse. It is infinite past the end of a bounded tail."""
    shape = np.where(np.abs(shape) < TINY, TINY, shape)
    with np.errstate(divide="ignore"):
        return np.log1p(np.maximum(shape * excess, -1)) / shape


def log_density(excess: Any, scale: Any, shape: Any) -> Any:
    """As a tensor."""
    shape = pt.switch(abs(shape) < TINY, TINY, shape)
    inside = (scale > 0) & (scale + shape * excess > 0)
    scale = pt.switch(inside, scale, 1 + abs(shape * excess))  # Keeps the gradient finite.
    value = -pt.log(scale) - (1 + 1 / shape) * pt.log1p(shape * excess / scale)
    return pt.switch(inside, value, -np.inf)


class Excesses(NamedTuple):
    """Left on the potential's `tag`. All are tensors, of shape (n,) but for the shape."""

    excess: Any
    scale: Any
    shape: Any
    pointwise: Any


def pareto_potential(
    name: str,
    scale: Any,
    shape: Any,
    excess: Any,
    *,
    weights: Any = None,
    model: pm.Model | None = None,
) -> Any:
    """Add the generalised Pareto likelihood of some excesses over a threshold to a model.

    It is a true likelihood, so draws from independent rows need no `adjust`. The quantile that is
    `r` times as rare as the threshold lies `scale * (r**shape - 1) / shape` beyond it.

    Parameters
    ----------
    name : str
    scale : tensor of shape (rows,), or a scalar
        Where it is not positive, the likelihood is zero.
    shape : scalar tensor
        Above zero the tail is heavy, and below zero it has an end. Keep it above -1, and start it
        at zero or more.
    excess : array or pm.Data of shape (rows,)
        How far each response lies beyond its threshold. Leave out the rows that do not.
    weights : array or pm.Data of shape (rows,), optional
        Used as given, so they count as rows.
    model : pm.Model, optional
        By default, the model of the enclosing `with` block.

    Returns
    -------
    The `pm.Potential`.

    Examples
    --------
    >>> y = np.random.default_rng(1).standard_t(4, 5000)
    >>> with pm.Model():
    ...     scale, shape = pm.HalfNormal("scale", 5), pm.Normal("shape", 0.1, 0.25)
    ...     tail = pmq.pareto_potential("tail", scale, shape, y[y > 2] - 2)
    ...     idata = pmq.sample_ada_is(1000, random_seed=1)
    """
    model = pm.modelcontext(model)
    if is_random(excess, model) or is_random(weights, model):
        raise ValueError("excess and weights must be data, and not depend on a random variable.")
    values = as_floats(current_value(excess), "excess")
    require_finite(one_for_each(values, "excess", values.size), "excess")
    if not values.size or values.min() < 0:
        raise ValueError(
            "excess must hold one or more distances beyond the threshold, none of them negative. "
            "For an upper tail, pass y[y > threshold] - threshold."
        )
    scale, shape = pt.as_tensor_variable(scale), pt.as_tensor_variable(shape)
    if shape_of(scale) not in {(), (1,), (len(values),)} or shape_of(shape) not in {(), (1,)}:
        raise ValueError(
            f"scale must be one value or have one for each of {len(values)} excesses, and shape "
            f"must be one value. Their shapes are {shape_of(scale)} and {shape_of(shape)}."
        )
    counts = as_weights(
        1 + 0 * values if weights is None else current_value(weights), "weights", len(values)
    )
    excess = (excess if isinstance(excess, pt.Variable) else pt.constant(values)).ravel()
    scale, shape = scale.reshape(()) if shape_of(scale) == (1,) else scale, shape.reshape(())
    pointwise = log_density(excess, scale, shape)
    if weights is not None:
        counts = weights if isinstance(weights, pt.Variable) else counts
        pointwise = pt.switch(counts > 0, counts * pointwise, 0)
    potential = pm.Potential(name, pointwise.sum(), model=model)
    potential.tag.quantile_excesses = Excesses(excess, scale, shape, pointwise)
    return potential


def excesses_of(model: pm.Model) -> dict[str, Excesses]:
    """Those of each such potential in the model, by its name."""
    tagged = {each: getattr(each.tag, "quantile_excesses", None) for each in model.potentials}
    return {p.name: Excesses(*rebound(list(own), p, model)) for p, own in tagged.items() if own}
