"""The defaults that the rows decide, and the mistakes that they reveal, before any sampling."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pymc_quantile.adjustments.checks import dependence, reading
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.warning import QuantileWarning
from pymc_quantile.models.smooths import checks as smooth_checks

if TYPE_CHECKING:
    from pymc_quantile.stages.path import Setup


def notes(setup: Setup) -> list[QuantileWarning]:
    """What a fit says about how its table was read."""
    table = setup.table
    rounding = setup.rounding if setup.method.resolution else None
    return reading.of_table(table.design, table.tally, table.clues, rounding)


def patterns(setup: Setup, rows: Equations, beta: Array) -> list[QuantileWarning]:
    """What the residuals at an estimate still show along each smooth, and over time."""
    clues, curves = setup.table.clues, setup.table.design.formula.fitted_curves
    cells = [steps[setup.written_out(np.arange(steps.shape[0]))] for steps in clues.cells]
    found = smooth_checks.units_used_up(rows) or smooth_checks.too_small(rows, beta, curves, cells)
    for name, period in clues.orders.items():
        found = found or dependence.autocorrelated(rows, beta, setup.written_out(period), name)
    return found
