"""The asymmetric Laplace working likelihood, with any tensor as the quantile.

The quantile mu may be a nonlinear curve, a Gaussian process or a hierarchy. With the check loss
rho(r) = r (tau - 1{r < 0}) and the rows' weights w, each level tau adds

    log L = -sum over rows of w rho(y - mu) / sigma.

There is no design matrix, and so no classical fit from which to take the scale sigma. By default
sigma is therefore sampled. Its log is weighted so that it settles near tau (1 - tau) / f, where f
is the density that normal errors would have at their quantile. With that sigma, the rows weigh
against the priors as much as they should.

In shapes, L counts the quantile levels and n the rows.
"""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import ndtri

from pymc_quantile.engine.arrays import Array, as_floats, weighted_quantile
from pymc_quantile.engine.data.validation import require_informative
from pymc_quantile.engine.equations.equations import Equations, from_arrays
from pymc_quantile.engine.gaussian import normal_density
from pymc_quantile.engine.loss import check_loss, residual_cap
from pymc_quantile.models.ald import as_sigma
from pymc_quantile.models.contract import dims as named
from pymc_quantile.models.contract.dims import Dims
from pymc_quantile.models.contract.lowering import differentiable
from pymc_quantile.models.contract.potential import rebound
from pymc_quantile.models.contract.tensors import current_value, is_random, shape_of

# The default sigma has a uniform prior. Its upper bound is this many times the value that sigma
# would take if the quantile were the same constant in every row.
SIGMA_BOUND_MULTIPLE = 2


class PotentialParts(NamedTuple):
    """The tensors and data behind a `quantile_potential`, which keeps them on its `tag`.

    They give each row's own log likelihood, which is `w * (height - rho(y - mu) / sigma)`.
    """

    mu: Any  # (L, n): the quantile of each row
    sigma: Any  # (L,): the scale that divides the loss
    height: Any  # (L,): the log likelihood of a row of weight one that lies on its quantile
    tau: Array
    per_row: dict[str, Any]  # The response y and any limits and weights, as arrays or data tensors.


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
    dims: Any = None,
    model: pm.Model | None = None,
) -> Any:
    """Add the working likelihood `-sum(w * rho(y - mu)) / sigma` to a model, for any tensor `mu`.

    Its posterior has the wrong width. `adjust(idata, model=model)` rescales the draws to give valid
    intervals.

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
    dims : str, optional
        The rows' dimension, whose labels go on the log likelihood and the predictive draws. By
        default, that of `y`. Arguments from `pymc.dims` are matched by name, in any order.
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
    arguments = {"y": y, "lower": lower, "upper": upper, "weights": weights}
    per_row = {key: value for key, value in arguments.items() if value is not None}
    for key, value in per_row.items():
        if is_random(value, model):
            raise ValueError(f"{key} must be data, and not depend on a random variable.")
    found = _find_dims(model, dims, mu, sigma, per_row)
    per_row = {key: found.by_row(value, key) for key, value in per_row.items()}
    columns = {key: current_value(value) for key, value in per_row.items()}
    rows = rows_of(current_value(quantiles), columns)
    require_informative(rows)
    per_row = {key: _as_data(value, key, rows) for key, value in per_row.items()}
    mu = differentiable(found.by_level_and_row(mu, "mu"), model)
    mu = _as_quantiles(mu, rows, model)
    sigma = differentiable(found.by_level(sigma, "sigma"), model)
    named.require_same_levels(found.level, rows.tau, model)
    named.declare_rows(found.row, len(rows.y), model)
    levels = len(rows.tau)

    observed = mu
    if "lower" in per_row:
        observed = pt.maximum(observed, per_row["lower"])
    if "upper" in per_row:
        observed = pt.minimum(observed, per_row["upper"])
    w = pt.as_tensor_variable(per_row.get("weights", pt.ones_like(per_row["y"], "float64")))
    row_losses = check_loss(per_row["y"] - observed, pt.constant(rows.tau[:, None]))
    loss = (row_losses * w).sum(axis=1)
    total_weight = w.sum()

    peak = rows.tau * (1 - rows.tau)  # The asymmetric Laplace density is at most peak / sigma.
    if sigma is None:
        ratio = _ideal_sigma_over_loss(rows.tau)
        bound = SIGMA_BOUND_MULTIPLE * ratio * _loss_of_a_constant(rows)
        dim = _level_dim(name, rows.tau, model)
        with model:
            scale = pm.Uniform(f"{name}_sigma", 0, bound, dims=dim, shape=levels)
        # Measured in this unit, the weights sum to the effective number of rows.
        weight_unit = (w**2).sum() / total_weight
        sigma = scale * weight_unit
        height = pt.log(peak * ratio / scale) / (weight_unit * ratio)
        # This is greatest where the scale is `ratio` times the mean loss.
        log_likelihood = -loss / sigma - total_weight / (weight_unit * ratio) * pt.log(scale)
    elif is_random(sigma, model):
        if shape_of(sigma) not in {(), (1,), (levels,)}:
            raise ValueError("A sampled sigma must be one variable, or have one for each level.")
        sigma = sigma.ravel() * np.ones(levels)
        height = pt.log(peak / sigma)
        log_likelihood = pt.switch(sigma > 0, -loss / sigma - total_weight * pt.log(sigma), -np.inf)
    else:
        as_sigma(current_value(sigma), levels)  # It raises unless sigma is valid.
        sigma = pt.as_tensor_variable(sigma).ravel() * np.ones(levels)
        height = pt.log(peak / sigma)
        log_likelihood = -loss / sigma
    potential = pm.Potential(name, log_likelihood.sum(), model=model)
    potential.tag.quantile_parts = PotentialParts(mu, sigma, height, rows.tau, per_row)
    potential.tag.quantile_row_dim = found.row
    return potential


def parts_of(model: pm.Model) -> dict[str, PotentialParts]:
    """The `PotentialParts` of each `quantile_potential` in a model or in its copy, by name."""
    parts_by_name = {}
    for potential in model.potentials:
        if parts := getattr(potential.tag, "quantile_parts", None):
            tagged = [parts.mu, parts.sigma, parts.height, *parts.per_row.values()]
            mu, sigma, height, *data = rebound(tagged, potential, model)
            per_row = dict(zip(parts.per_row, data, strict=True))
            parts_by_name[potential.name] = PotentialParts(mu, sigma, height, parts.tau, per_row)
    return parts_by_name


def rows_of(quantiles: Any, per_row: dict[str, Any]) -> Equations:
    """Validate the response, limits and weights, as equations whose only term is an intercept."""
    if not np.ndim(per_row["y"]):
        raise ValueError("y must have one value for each row.")
    return from_arrays(np.ones((len(per_row["y"]), 1)), quantiles=quantiles, **per_row)


def _find_dims(model: pm.Model, dims: Any, mu: Any, sigma: Any, per_row: dict[str, Any]) -> Dims:
    """Work out which names stand for the rows and for the levels."""
    row = named.row_dim(dims, per_row.values(), model)
    if row is None and named.is_named(mu):
        row = named.dim_of_length(mu, shape_of(mu), np.size(current_value(per_row["y"])))
    return Dims(row, named.other_dim(mu, "mu", row) or named.other_dim(sigma, "sigma", row))


def _as_data(value: Any, key: str, rows: Equations) -> Any:
    """The argument named `key` as one number or a vector (n,). A tensor stays a tensor.

    An array y is taken from the validated rows, where a response that missed its censoring limit by
    a rounding error has been moved onto it.
    """
    if isinstance(value, pt.Variable):
        return value.ravel() if value.ndim else value
    values = rows.y if key == "y" else as_floats(value, key)
    return values.ravel() if values.ndim else values


def _as_quantiles(mu: Any, rows: Equations, model: pm.Model) -> Any:
    """Check `mu`, and return it with the shape (L, n), or (L, 1) if all rows share a quantile."""
    mu = pt.as_tensor_variable(mu)
    if not is_random(mu, model):
        raise ValueError("mu depends on no random variable of the model, so nothing can be fitted.")
    levels = len(rows.tau)
    expected = (levels, len(rows.y))
    shape = shape_of(mu)
    if shape == (levels, 1) or (levels == 1 and shape in {(), (1,)}):
        return pt.specify_broadcastable(mu.reshape((levels, 1)), 1)
    if expected not in {shape, (1, *shape)}:
        raise ValueError(f"mu has shape {shape}, but quantiles and y call for {expected}.")
    return mu if mu.ndim == 2 else mu[None]


def _level_dim(name: str, tau: Array, model: pm.Model) -> str:
    """The name of a dim of the model whose labels are the levels. `<name>_tau` is added if none."""
    for dim in model.coords:
        labels = named.numeric_labels(dim, model)
        if labels is not None and np.array_equal(labels, tau):
            return str(dim)
    dim = f"{model.name_for(name)}_tau"
    model.add_coord(dim, tau.tolist())
    return dim


def _ideal_sigma_over_loss(tau: Array) -> Array:
    """The ratio of the ideal sigma to the mean check loss, under normal errors. Shape (L,).

    Let f be the standard normal density at its quantile. The sigma that gives the posterior the
    right width is tau (1 - tau) / f, and the mean check loss is f.
    """
    return tau * (1 - tau) / normal_density(ndtri(tau)) ** 2


def _loss_of_a_constant(rows: Equations) -> Array:
    """Each level's mean check loss about the sample quantile of y, with outliers capped. (L,)."""
    weights = rows.weights[0]
    losses = []
    for tau in rows.tau:
        residual = rows.y - weighted_quantile(rows.y, weights, tau)
        cap = residual_cap(residual, weights)
        losses.append(np.average(check_loss(residual.clip(-cap, cap), tau), weights=weights))
    return np.array(losses)
