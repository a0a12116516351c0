"""The score likelihood as a potential, with the corrections that `Score` has."""

from typing import Any

import numpy as np
import pymc as pm

from pymc_quantile.adjustments.sandwich.corrected_score import corrected_score
from pymc_quantile.engine.arrays import flag
from pymc_quantile.engine.data.validation import require_estimable
from pymc_quantile.engine.threads import serial_blas
from pymc_quantile.models.contract import potential


def score_potential(
    name: str,
    beta: Any,
    X: Any,
    y: Any,
    quantiles: Any,
    *,
    lower: Any = None,
    upper: Any = None,
    event: Any = None,
    instruments: Any = None,
    noncrossing: bool | None = None,
    model: pm.Model | None = None,
) -> Any:
    """Add the score working likelihood, `-s' (Q kron X'X)^-1 s / 2`, to a model.

    Its posterior gives valid intervals as it is. The likelihood has no gradient, so `pm.sample`
    gives `beta` to `DRAM`. It also levels off far from the data instead of falling to zero,
    so `beta` needs a proper prior that is not much wider than is plausible. Where the rows show
    clearly that a quantile is not linear, `Q kron X'X` is widened to their scores' own covariance.

    Parameters
    ----------
    name : str
    beta : tensor of shape (levels, terms), or (terms,) for one level
    X : array of shape (rows, terms)
    y : array of shape (rows,)
    quantiles : float or list of floats
        One level for each row of `beta`, in the same order.
    lower, upper : float or array of shape (rows,), optional
        Censoring points. Only rows fitted between them count.
    event : array of shape (rows,), optional
        As for `ald_potential`.
    instruments : array of shape (rows, instruments), optional
        They take the place of `X` in the score, so they hold its exogenous columns too. They do not
        go with censoring.
    noncrossing : bool, optional
        Give zero likelihood unless the levels are in order at every row. It is on unless there are
        instruments.
    model : pm.Model, optional
        By default, the model of the enclosing `with` block.

    Returns
    -------
    The `pm.Potential`.

    Examples
    --------
    >>> data = pmq.datasets.engel()
    >>> X, y = np.column_stack([np.ones(235), data["income"] / 1000]), data["foodexp"] / 1000
    >>> with pm.Model():
    ...     beta = pm.Normal("beta", [0.1, 0.6], 0.1)
    ...     fit = pmq.score_potential("fit", beta, X, y, 0.5)
    ...     idata = pmq.sample_ada_is(1000, random_seed=1)
    """
    model = pm.modelcontext(model)
    censoring = {"lower": lower, "upper": upper, "event": event}
    if instruments is not None and any(given is not None for given in censoring.values()):
        raise ValueError("instruments= cannot go with lower=, upper= or event=.")
    equations = potential.checked_equations(X, y, quantiles, instruments=instruments, **censoring)
    noncrossing = None if noncrossing is None else flag(noncrossing, "noncrossing")
    with serial_blas():
        require_estimable(equations)
    likelihood = corrected_score(potential.for_check_loss(equations), noncrossing)
    if likelihood.constrained and (np.diff(equations.tau) < 0).any():
        raise ValueError(
            "quantiles must increase, as the rows of beta do, unless noncrossing=False."
        )
    return potential.add_recorded(model, name, likelihood, beta)
