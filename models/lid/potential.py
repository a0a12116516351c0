"""`lid_potential`: the published linearly interpolated density, for a user's own PyMC model."""

from typing import Any

import numpy as np
import pymc as pm

from pymc_quantile.engine.arrays import positive_number
from pymc_quantile.engine.data.validation import require_estimable
from pymc_quantile.engine.threads import serial_blas
from pymc_quantile.models.contract import potential
from pymc_quantile.models.contract.arguments import LinearArguments
from pymc_quantile.models.lid.grid import checked_steps
from pymc_quantile.models.lid.likelihood import LIDLikelihood


def lid_potential(
    name: str,
    beta: Any,
    X: Any,
    y: Any,
    quantiles: Any,
    *,
    tail_sd: float | None = None,
    lower: Any = None,
    upper: Any = None,
    event: Any = None,
    dims: Any = None,
    model: pm.Model | None = None,
) -> Any:
    """Add the linearly interpolated density of Feng, Chen and He (2015) to a model.

    Between neighbouring fitted levels the density is `(tau[j+1] - tau[j]) / (q[j+1] - q[j])`, and
    beyond the outer ones it is half normal. It is zero unless the levels are in order at every
    row. It has jumps, so `pm.sample` gives `beta` to `LIDMetropolis`, or if that cannot serve its
    prior, to `DRAM`.

    The levels are a grid that stands for the whole distribution, so each affects the fit at the
    others. A grid that would not give its own quantiles on these data is refused, with an error
    that names a better one. Start from `np.arange(1, 10) / 10` for a few hundred rows. More rows,
    or long tails, call for more levels that reach farther out.

    The jumps make the posterior too narrow, so pass the draws to `adjust`, which widens them.
    `pmq.LID` has a smooth density, and is far quicker to sample.

    Parameters
    ----------
    name : str
    beta : tensor of shape (levels, terms)
    X : array of shape (rows, terms)
    y : array of shape (rows,)
        Continuous: two levels can close in on repeated rows, which makes the posterior improper.
    quantiles : list of floats
        The grid of increasing levels, one for each row of `beta`.
    tail_sd : float, optional
        The SD of the tails. By default it is fitted to the residuals beyond the outer levels, and
        follows each row's own spread.
    lower, upper, event : optional
        As for `ald_potential`. A censored row adds the log chance of lying beyond its value.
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
    >>> y = np.random.default_rng(1).normal(size=300)
    >>> grid = np.arange(1, 10) / 10
    >>> with pm.Model():
    ...     beta = pm.Normal("beta", 0, 10, shape=(9, 1))
    ...     fit = pmq.lid_potential("fit", beta, np.ones((300, 1)), y, grid)
    ...     idata = pm.sample(step=pmq.LIDMetropolis(), chains=2)
    """
    model = pm.modelcontext(model)
    censoring = {"lower": lower, "upper": upper, "event": event}
    given = LinearArguments.of(model, dims, beta, quantiles, X=X, y=y, **censoring)
    equations = given.equations
    if len(equations.tau) < 2 or (np.diff(equations.tau) < 0).any():
        raise ValueError("quantiles must be two or more levels that increase, as beta's rows do.")
    if tail_sd is not None:
        tail_sd = positive_number(tail_sd, "tail_sd")
    with serial_blas():
        require_estimable(equations)
        steps = checked_steps(equations, tail_sd)
    likelihood = LIDLikelihood(equations, steps, knots=None, own_model=True)
    return potential.add_recorded(model, name, likelihood, given)
