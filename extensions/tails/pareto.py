"""The generalised Pareto law of an excess over a threshold, and its potential for PyMC models.

    P(excess > e) = (1 + shape e / scale)^(-1 / shape)

A positive shape gives a heavy tail, zero an exponential one, and a negative shape a tail with an
end. The rarity of an excess e is minus the log of that chance.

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

from pymc_quantile.engine.arrays import Array, as_floats, one_value_per_row, require_finite
from pymc_quantile.engine.data.validation import as_weights
from pymc_quantile.models.contract import dims as named
from pymc_quantile.models.contract.lowering import differentiable
from pymc_quantile.models.contract.potential import rebound
from pymc_quantile.models.contract.tensors import current_value, is_random, shape_of

# The law's formulas divide by the shape, so a shape nearer to zero than this is replaced by it.
TINY_SHAPE = 1e-7
MAX_FOR_SERIES = 1e-4  # Below this, three terms of the series of log(1 + t) / t are exact enough.


def growth(shape: Any, rarity: Any) -> Array:
    """The excess, in units of the scale, that is passed with the chance exp(-rarity).

    It is (r^shape - 1) / shape for r = exp(rarity), in a form that also holds at a shape of zero.
    """
    return rarity * exprel(shape * rarity)


def rarity_of(excess: Array, shape: Any) -> Array:
    """Minus the log of the chance of passing an `excess` that is given in units of the scale.

    This is the inverse of `growth`. It is infinite past the end of a bounded tail.
    """
    shape = np.where(np.abs(shape) < TINY_SHAPE, TINY_SHAPE, shape)
    with np.errstate(divide="ignore"):
        return np.log1p(np.maximum(shape * excess, -1)) / shape


def log_density(excess: Any, scale: Any, shape: Any) -> Any:
    """The log density of each excess as a PyTensor tensor, which is -inf outside the support.

    That excludes a shape of -1 or less, at which the density has no bound near the tail's end.
    """
    in_support = (scale > 0) & (scale + shape * excess > 0) & (shape > -1)
    # Outside the support, a harmless scale stands in so that the gradient stays finite.
    scale = pt.switch(in_support, scale, 1 + abs(shape * excess))
    standardised = excess / scale
    # The rarity is `standardised * log(1 + t) / t`. Near zero, that ratio's series keeps the
    # gradient in the shape, so that a search which starts at a shape of zero can leave it.
    t = shape * standardised
    is_small = abs(t) < MAX_FOR_SERIES
    safe_t = pt.switch(is_small, 1, t)
    ratio = pt.switch(is_small, 1 - t / 2 + t**2 / 3, pt.log1p(safe_t) / safe_t)
    value = -pt.log(scale) - (1 + shape) * standardised * ratio
    return pt.switch(in_support, value, -np.inf)


class Excesses(NamedTuple):
    """The tensors of a `pareto_potential`, which it leaves on its `tag` for predictive checks."""

    excess: Any  # (n,): how far each of n responses passes its threshold.
    scale: Any  # (n,), or a scalar.
    shape: Any  # A scalar.
    pointwise: Any  # (n,): each excess's weighted log density.


def pareto_potential(
    name: str,
    scale: Any,
    shape: Any,
    excess: Any,
    *,
    weights: Any = None,
    dims: Any = None,
    model: pm.Model | None = None,
) -> Any:
    """Add the generalised Pareto likelihood of some excesses over a threshold to a model.

    It is a true likelihood, so draws from independent rows need no correction by `pmq.adjust`,
    which widens or narrows those from a quantile regression's working likelihood. The quantile that
    is `r` times as rare as the threshold lies `scale * (r**shape - 1) / shape` beyond it.

    Parameters
    ----------
    name : str
    scale : tensor of shape (rows,), or a scalar
        Where it is not positive, the likelihood is zero.
    shape : scalar tensor
        Above zero the tail is heavy, and below zero it has an end. Its prior needs no bound: the
        likelihood is taken as zero from -1 down, where it would have no maximum. Start it at zero
        or more, where every excess is possible.
    excess : array or pm.Data of shape (rows,)
        How far each response lies beyond its threshold. Leave out the rows that do not.
    weights : array or pm.Data of shape (rows,), optional
        Used as given, so they count as rows.
    dims : str, optional
        The rows' dimension, whose labels go on the log likelihood and the predictive draws. By
        default, that of `excess`. Arguments from `pymc.dims` are matched by name, in any order.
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
    found = named.Dims(row=named.row_dim(dims, [excess, weights, scale], model))
    excess = found.by_row(excess, "excess")
    weights = found.by_row(weights, "weights")
    scale = differentiable(found.by_row(scale, "scale"), model)
    shape = differentiable(named.without_names(shape), model)
    values = as_floats(current_value(excess), "excess")
    require_finite(one_value_per_row(values, "excess", values.size), "excess")
    if not values.size or values.min() < 0:
        raise ValueError(
            "excess must hold one or more distances beyond the threshold, none of them negative. "
            "For an upper tail, pass y[y > threshold] - threshold."
        )
    scale = pt.as_tensor_variable(scale)
    shape = pt.as_tensor_variable(shape)
    if shape_of(scale) not in {(), (1,), (len(values),)} or shape_of(shape) not in {(), (1,)}:
        raise ValueError(
            f"scale must be one value or have one for each of {len(values)} excesses, and shape "
            f"must be one value. Their shapes are {shape_of(scale)} and {shape_of(shape)}."
        )
    if shape_of(scale) == (1,):
        scale = scale.reshape(())
    shape = shape.reshape(())

    # Tensors are checked at their current values but stay symbolic, so `pm.set_data` still works.
    excess = (excess if isinstance(excess, pt.Variable) else pt.constant(values)).ravel()
    pointwise = log_density(excess, scale, shape)
    if weights is not None:
        checked_weights = as_weights(current_value(weights), "weights", len(values))
        counts = weights if isinstance(weights, pt.Variable) else checked_weights
        # A row of no weight adds nothing, even if its log density is -inf.
        pointwise = pt.switch(counts > 0, counts * pointwise, 0)
    named.declare_rows(found.row, len(values), model)
    potential = pm.Potential(name, pointwise.sum(), model=model)
    potential.tag.quantile_row_dim = found.row
    potential.tag.quantile_excesses = Excesses(excess, scale, shape, pointwise)
    return potential


def excesses_of(model: pm.Model) -> dict[str, Excesses]:
    """The tensors of each `pareto_potential` in a model, keyed by the potential's name."""
    by_name = {}
    for potential in model.potentials:
        tensors = getattr(potential.tag, "quantile_excesses", None)
        if tensors:
            by_name[potential.name] = Excesses(*rebound(list(tensors), potential, model))
    return by_name
