"""The asymmetric Laplace working likelihood, with any tensor as the quantile."""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import ndtri

from pymc_quantile.engine.arrays import Array, as_floats, weighted_quantile
from pymc_quantile.engine.data.validation import require_informative
from pymc_quantile.engine.equations.equations import Equations, from_arrays
from pymc_quantile.engine.gaussian import normal_density
from pymc_quantile.engine.levels import DIGITS
from pymc_quantile.engine.loss import check_loss, residual_cap
from pymc_quantile.models.ald import as_sigma
from pymc_quantile.models.contract.potential import is_random, rebound, shape_of

HEADROOM = 2  # The default sigma's bound, over its value for a quantile that is one constant.


class Parts(NamedTuple):
    """Left on the potential's `tag`. A row's part of it is `w (height - rho / sigma)`."""

    mu: Any  # (L, n)
    sigma: Any  # (L,)
    height: Any  # (L,)
    tau: Array
    per_row: dict[str, Any]  # y, and any limits and weights: arrays, or tensors of data.


def quantile_potential(
    name: str,
    mu: Any,
    y: Any,
    quantiles: Any,
    *,
    sigma: Any = None,
    lower: Any = None,
    upper: Any = None,
    weights: Any = None,
    model: pm.Model | None = None,
) -> Any:
    """Add the working likelihood `-sum(w * rho(y - mu)) / sigma` to a model, for any tensor `mu`.

    Its posterior has the wrong width. For valid intervals, call `adjust(idata, model=model)`.

    Parameters
    ----------
    name : str
    mu : tensor of shape (levels, rows), or (rows,) for one level
        The quantile of each row: a nonlinear curve, a Gaussian process or a hierarchy, say.
    y : array or pm.Data of shape (rows,)
    quantiles : float or list of floats
        One level for each row of `mu`, in the same order.
    sigma : float, one float for each level, or a random variable, optional
        By default each level's is sampled, as `<name>_sigma`, so that the rows weigh against the
        priors as much as they should under normal errors. Its dim is `<name>_tau`, unless the model
        has one whose labels are the levels. A random variable of your own brings the asymmetric
        Laplace's term `-rows * log(sigma)`.
    lower, upper : float, or array or pm.Data of shape (rows,), optional
        Censoring points. The quantile is clipped to them.
    weights : array or pm.Data of shape (rows,), optional
        Sampling weights. With the default sigma, only their ratios matter.
    model : pm.Model, optional
        By default, the model of the enclosing `with` block.

    Returns
    -------
    The `pm.Potential`.

    Examples
    --------
    >>> data = pmq.datasets.engel()
    >>> with pm.Model() as model:
    ...     size, power = pm.LogNormal("size", 6, 1), pm.Normal("power", 1, 0.5)
    ...     mu = size * (data["income"].to_numpy() / 1000) ** power
    ...     fit = pmq.quantile_potential("fit", mu, data["foodexp"], 0.75)
    ...     idata = pmq.sample_ada_is(1000, random_seed=1)
    >>> valid = pmq.adjust(idata, model=model)
    """
    model = pm.modelcontext(model)
    given = {"y": y, "lower": lower, "upper": upper, "weights": weights}
    per_row = {key: value for key, value in given.items() if value is not None}
    if sampled := [key for key, value in per_row.items() if is_random(value, model)]:
        raise ValueError(f"{sampled[0]} must be data, and not depend on a random variable.")
    rows = rows_of(quantiles, {key: current_value(value) for key, value in per_row.items()})
    require_informative(rows)
    per_row = {key: _as_data(value, key, rows) for key, value in per_row.items()}
    mu, levels = _as_quantiles(mu, rows, model), len(rows.tau)

    observed = pt.maximum(mu, per_row["lower"]) if "lower" in per_row else mu
    observed = pt.minimum(observed, per_row["upper"]) if "upper" in per_row else observed
    each = pt.as_tensor_variable(per_row.get("weights", pt.ones_like(per_row["y"], "float64")))
    loss = check_loss(per_row["y"] - observed, pt.constant(rows.tau[:, None]))
    loss, count = (loss * each).sum(axis=1), each.sum()

    peak, height = rows.tau * (1 - rows.tau), None
    if sigma is None:
        ratio = _sigma_over_loss(rows.tau)
        bound = HEADROOM * ratio * _loss_of_a_constant(rows)
        dim = _level_dim(name, rows.tau, model)
        with model:
            scale = pm.Uniform(f"{name}_sigma", 0, bound, dims=dim, shape=levels)
        unit = (each**2).sum() / count
        sigma, height = scale * unit, pt.log(peak * ratio / scale) / (unit * ratio)
        value = -loss / sigma - count / (unit * ratio) * pt.log(scale)
    elif is_random(sigma, model):
        if shape_of(sigma) not in {(), (1,), (levels,)}:
            raise ValueError("A sampled sigma must be one variable, or have one for each level.")
        sigma = sigma.ravel() * np.ones(levels)
        value = pt.switch(sigma > 0, -loss / sigma - count * pt.log(sigma), -np.inf)
    else:
        as_sigma(current_value(sigma), levels)
        sigma = pt.as_tensor_variable(sigma).ravel() * np.ones(levels)
        value = -loss / sigma
    potential = pm.Potential(name, value.sum(), model=model)
    height = pt.log(peak / sigma) if height is None else height
    potential.tag.quantile_parts = Parts(mu, sigma, height, rows.tau, per_row)
    return potential


def parts_of(model: pm.Model) -> dict[str, Parts]:
    """Those of each such potential in the model, by its name."""
    found = {}
    for potential in model.potentials:
        if parts := getattr(potential.tag, "quantile_parts", None):
            mu, sigma, height, *data = rebound(
                [*parts[:3], *parts.per_row.values()], potential, model
            )
            per_row = dict(zip(parts.per_row, data, strict=True))
            found[potential.name] = Parts(mu, sigma, height, parts.tau, per_row)
    return found


def rows_of(quantiles: Any, per_row: dict[str, Any]) -> Equations:
    """Validated rows, with a constant for a design."""
    if not np.ndim(per_row["y"]):
        raise ValueError("y must have one value for each row.")
    return from_arrays(np.ones((len(per_row["y"]), 1)), quantiles=quantiles, **per_row)


def current_value(data: Any) -> Any:
    """The numbers in an argument, which may be `pm.Data` or an expression of it."""
    return data.eval(mode="FAST_COMPILE") if isinstance(data, pt.Variable) else data


def _as_data(value: Any, key: str, rows: Equations) -> Any:
    """One number, or shape (n,). A response that missed its limit by rounding is now at it."""
    if isinstance(value, pt.Variable):
        return value.ravel() if value.ndim else value
    values = rows.y if key == "y" else as_floats(value, key)
    return values.ravel() if values.ndim else values


def _as_quantiles(mu: Any, rows: Equations, model: pm.Model) -> Any:
    """`mu` with levels down and rows across. A quantile that is constant has one column."""
    mu = pt.as_tensor_variable(mu)
    if not is_random(mu, model):
        raise ValueError("mu depends on no random variable of the model, so nothing can be fitted.")
    (levels, count), found = (len(rows.tau), len(rows.y)), shape_of(mu)
    if found == (levels, 1) or (levels == 1 and found in {(), (1,)}):
        return pt.specify_broadcastable(mu.reshape((levels, 1)), 1)
    if (levels, count) not in {found, (1, *found)}:
        raise ValueError(f"mu has shape {found}, but quantiles and y call for {(levels, count)}.")
    return mu if mu.ndim == 2 else mu[None]


def _level_dim(name: str, tau: Array, model: pm.Model) -> str:
    """One that the model already labels by these levels, or else `<name>_tau`."""
    for dim, labels in model.coords.items():
        numbers = labels is not None and all(isinstance(label, float) for label in labels)
        if numbers and np.array_equal(np.round(labels, DIGITS), tau):
            return str(dim)
    model.add_coord(dim := f"{model.name_for(name)}_tau", tau.tolist())
    return dim


def _sigma_over_loss(tau: Array) -> Array:
    """Under normal errors: tau (1 - tau) / density, which is the ideal, over the mean loss."""
    return tau * (1 - tau) / normal_density(ndtri(tau)) ** 2


def _loss_of_a_constant(rows: Equations) -> Array:
    """Each level's mean loss at the response's own quantile, with outliers capped. Shape (L,)."""
    weights, losses = rows.weights[0], []
    for tau in rows.tau:
        residual = rows.y - weighted_quantile(rows.y, weights, tau)
        cap = residual_cap(residual, weights)
        losses.append(np.average(check_loss(residual.clip(-cap, cap), tau), weights=weights))
    return np.array(losses)
