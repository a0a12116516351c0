"""A user's table, in memory or in partitions, as the rows that a template fits."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pymc_quantile.models import table
from pymc_quantile.models.design import Design, Reader, Tally, read_frame
from pymc_quantile.models.formula.formula import Formula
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
    screened: bool,
) -> Any:
    """An `InMemoryTable`, or for a Dask frame a `DaskTable`. Terms to be `screened` may be more."""
    tau, lazy = np.sort(as_levels(quantiles)), table.is_dask(data)
    frame = table.with_text_header(data) if lazy else table.as_frame(data)
    if not lazy and not len(frame):
        raise ValueError("The data has no rows.")
    formula = Formula.parse(text, list(frame.columns), None if lazy else len(frame), namespace)
    reader = Reader.of(replace(formula, levels=0 if screened else len(tau)), arguments, missing)
    if lazy:
        from pymc_quantile._dask import DaskTable  # Dask is optional.

        return DaskTable(reader, frame, tau)
    return InMemoryTable(*read_frame(reader, frame, tau))
