"""`rq`: the classical quantile regression estimate, for a design and a response given as arrays."""

from typing import Any

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.validation import require_estimable
from pymc_quantile.engine.equations.equations import from_arrays
from pymc_quantile.engine.equations.solutions import solve_each
from pymc_quantile.engine.threads import serial_blas


def rq(X: Any, y: Any, tau: Any, weights: Any = None) -> Array:
    """The classical quantile regression estimate: the beta that minimises the check loss.

    Parameters
    ----------
    X : array of shape (rows, terms)
        The design matrix. Include a column of ones for an intercept.
    y : array of shape (rows,)
    tau : float, or a list of levels
    weights : array of shape (rows,), optional
        Multiplies each row's loss.

    Returns
    -------
    array of shape (terms,), or (levels, terms) for a list
        An exact minimiser. Where there are several, it is one that interpolates `terms` rows.

    Examples
    --------
    >>> data = pmq.datasets.engel()
    >>> X = np.column_stack([np.ones(235), data["income"]])
    >>> pmq.rq(X, data["foodexp"], 0.5).round(2).tolist()
    [81.48, 0.56]

    References
    ----------
    Koenker and Bassett (1978). Regression quantiles. Econometrica 46.
    """
    equations = from_arrays(X, y, tau, weights=weights)
    has_weight = equations.weights[0] > 0
    if not has_weight.all():
        equations = equations.take(np.flatnonzero(has_weight))
    with serial_blas():
        require_estimable(equations)
        optima = solve_each(equations, [(level, equations.weights[0]) for level in equations.tau])
        beta = np.concatenate(optima) @ equations.basis.to_beta.T
    return beta[0] if np.ndim(tau) == 0 else beta
