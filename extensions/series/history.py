"""A fit's history: the raw rows of a table with times, which later rows continue.

Later rows take their first lags from it, and simulated paths start from its last errors. It has
every row of the table, since one that was not fitted may still supply a lag.
"""

from typing import Any

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.design import LIMITS, Design
from pymc_quantile.engine.tables.table import Rows
from pymc_quantile.extensions.series.grid import TIME
from pymc_quantile.extensions.series.term import times_in

IS_FITTED = "fitted="  # The name of the column that marks the rows that were fitted.


def history_of(design: Design, frame: pd.DataFrame, time: Any, is_fitted: Array) -> Rows | None:
    """A copy of the columns that a fit reads, with the times under the name `TIME`.

    It is None if the frame has a lag as a ready-made column, which later rows must then have too.
    """
    formula = design.formula
    if any(name in frame for name in formula.lags().named):
        return None
    arguments = (design.arguments.get(key) for key in (*LIMITS, "cluster", "second_cluster"))
    names = [*formula.sources, *formula.lag_unit]
    names += [name for name in arguments if isinstance(name, str)]
    columns = Rows.of(frame, names).columns | {TIME: times_in(frame, time), IS_FITTED: is_fitted}
    return Rows(columns, len(frame)).take(np.arange(len(frame)))
