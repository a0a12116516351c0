"""What the two laws have in common."""

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.compiled import jit
from pymc_quantile.models.lid.spline import Spline
from pymc_quantile.models.lid.steps import Steps

Law = Spline | Steps


@jit
def log_likelihoods(law: Law, summaries: Array, y: Array, side: Array) -> Array:
    """The law's own method, as machine code."""
    return law.log_likelihoods(summaries, y, side)


def scores(law: Spline, summaries: Array, y: Array, side: Array, blur: Array) -> Array:
    """The gradient of each row's log likelihood in its summaries. Shape (n, K + 1)."""
    result = summaries.T.copy()
    _to_scores(law, result, y, side, blur)
    return result.T


@jit
def _to_scores(law: Spline, summaries: Array, y: Array, side: Array, blur: Array) -> None:
    law.to_scores(summaries, y, side, blur)
