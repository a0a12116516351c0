"""The two laws of the LID likelihood, and calls from Python to their compiled methods.

LID is the linearly interpolated density. Its laws are `Steps`, whose density is constant between a
row's quantiles, and `Spline`, whose quantile is a spline in the level. A *law* turns a few linear
functions of a row, its *summaries*, into a distribution for its response y. A row's *side* is 0 if
y was observed, 1 if the response is censored and lies above y, and -1 if it lies below. In shapes,
n counts the rows and K the knots of the spline.
"""

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.compiled import jit
from pymc_quantile.models.lid.spline import Spline
from pymc_quantile.models.lid.steps import Steps

Law = Spline | Steps


@jit
def log_likelihoods(law: Law, summaries: Array, y: Array, side: Array) -> Array:
    """Each row's log likelihood (n,) under a law, by compiled code. `summaries` has n rows."""
    return law.log_likelihoods(summaries, y, side)


def scores(law: Spline, summaries: Array, y: Array, side: Array, blur: Array) -> Array:
    """The gradient (n, K + 1) of each row's log likelihood with respect to its summaries.

    A spike in a row's density is flattened if it is narrower than that row's `blur` (n,).
    """
    result = summaries.T.copy()
    _to_scores(law, result, y, side, blur)
    return result.T


@jit
def _to_scores(law: Spline, summaries: Array, y: Array, side: Array, blur: Array) -> None:
    """Overwrite the summaries (K + 1, n) with their gradients, by compiled code."""
    law.to_scores(summaries, y, side, blur)
