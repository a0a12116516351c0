"""What the two laws have in common."""

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.compiled import jit
from pymc_quantile.models.lid.spline import Spline
from pymc_quantile.models.lid.steps import Steps

Law = Spline | Steps


@jit
def log_densities(law: Law, summaries: Array, y: Array) -> Array:
    """The law's own method, as machine code."""
    return law.log_densities(summaries, y)


@jit
def scores(law: Spline, summaries: Array, y: Array) -> Array:
    """Likewise."""
    return law.scores(summaries, y)
