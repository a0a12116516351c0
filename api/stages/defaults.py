"""What a fit says of how its table was read, and of the defaults that `settling.py` chose."""

from __future__ import annotations

from typing import TYPE_CHECKING

from pymc_quantile.adjustments.checks import reading
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.warning import QuantileWarning
from pymc_quantile.models.smooths import checks as smooth_checks

if TYPE_CHECKING:
    from pymc_quantile.stages.path import Setup


def notes(setup: Setup) -> list[QuantileWarning]:
    """What was known before sampling: how the table was read, and what no default could mend."""
    table = setup.table
    rounding = setup.rounding if setup.method.resolution else None
    return [*reading.of_table(table.design, table.tally, rounding), *table.choices.warnings]


def patterns(setup: Setup, rows: Equations, beta: Array) -> list[QuantileWarning]:
    """Whether the curves, with their final penalties, follow the clusters' own errors."""
    return smooth_checks.units_used_up(rows.overview)
