"""What a fit does where many responses are equal."""

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.observed import Data
from pymc_quantile.engine.data.rounding import Rounding
from pymc_quantile.engine.formula.response import Response
from pymc_quantile.stages.method import Method


def assumed_rounding(method: Method, rows: Data, tau: Array, response: Response) -> Rounding | None:
    """The interval over which to spread the response, where the user gave none."""
    return method.assumed_rounding(rows, response)
