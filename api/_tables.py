"""A user's table, in memory or in partitions, as the rows that a template fits."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from pymc_quantile.models import table
from pymc_quantile.models.design import Design, Reader, Tally, read_frame
from pymc_quantile.models.formula import Formula
from pymc_quantile.models.levels import as_levels
from pymc_quantile.models.problem import Problem


class InMemoryTable(NamedTuple):
    design: Design
    rows: Problem
    labels: Any  # The index of the rows used.
    tally: Tally


def read_table(
    text: str,
    data: Any,
    quantiles: Any,
    missing: str,
    arguments: Mapping[str, Any],
    namespace: Mapping[str, Any],
) -> Any:
    """An `InMemoryTable`, or for a Dask frame a `DaskTable`."""
    tau = np.sort(as_levels(quantiles))
    if table.is_dask(data):
        from pymc_quantile._dask import DaskTable  # Dask is optional.

        formula = Formula.parse(text, data.columns, None, namespace)
        return DaskTable(Reader.of(formula, arguments, missing), data, tau)
    frame = table.as_frame(data)
    if not len(frame):
        Tally(0, 0, 0).require_rows()
    formula = Formula.parse(text, frame.columns, len(frame), namespace)
    return InMemoryTable(*read_frame(Reader.of(formula, arguments, missing), frame, tau))
