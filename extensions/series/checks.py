"""The warnings of forecasts: rows whose lags are unknown, and paths that a term cannot follow.

Each function returns a list, which is empty if there is nothing to report. A history holds the
fitted rows, from which later rows take their first lags.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.design import Design
from pymc_quantile.engine.tables import table
from pymc_quantile.engine.warning import QuantileWarning, stop
from pymc_quantile.engine.wording import listing

SIMULATE_ADVICE = (
    "A lag is known only if the fitted rows or these ones have a value in its period. To look "
    "further ahead than a lag of the response reaches, use simulate."
)


def unknown_lags_in(
    design: Design, data: Any, advice: str = SIMULATE_ADVICE
) -> list[QuantileWarning]:
    """Warn of the future rows that lack a lag. A future row has no response, and was not fitted."""
    formula = design.formula
    lags = formula.lags(*formula.right_sides)
    if not lags.named or data is None or table.is_dask(data):
        return []
    frame = table.as_frame(data)
    present = {*frame.columns, *frame.index.names}
    is_future = np.ones(len(frame), bool)
    if formula.response_sources <= present:
        is_future = ~table.Rows.of(frame, formula.response_sources).complete()
    to_compute = {text: lag for text, lag in lags.named.items() if text not in frame}
    if not (design.history and design.lag_time and to_compute and is_future.any()):
        return []

    lags = replace(lags, named=to_compute).on(frame)
    rows, history = lags.rows(frame, design.lag_time, design.history)
    lacking = {
        text: is_future & pd.isna(grid.values()) & grid.is_new
        for text, grid in lags.grids(rows, history).items()
    }
    names = [text for text, mask in lacking.items() if mask.any()]
    return unknown_lags(np.any(list(lacking.values()), axis=0), names, advice)


def unknown_lags(is_lacking: Array, lags: list[str], advice: str) -> list[QuantileWarning]:
    """Warn that the marked rows are NaN, because one of these `lags` has no value in them."""
    if not is_lacking.any():
        return []
    return [
        stop(
            "unknown-lags",
            f"{is_lacking.sum():,} of {len(is_lacking):,} rows have no value of {listing(lags)}, "
            "so their answers are NaN.",
            advice,
        )
    ]


def lost_paths(is_lost: Array) -> list[QuantileWarning]:
    """Warn of the marked paths, each of which has reached a value at which a term is undefined."""
    if not is_lost.any():
        return []
    return [
        stop(
            "lost-paths",
            f"{is_lost.sum():,} of {len(is_lost):,} paths reached a response at which the model "
            "is undefined, and are NaN from there on.",
            "The other paths alone are too narrow on that side. For a log of a lag, model the log "
            "of the response too. In place of bs(), use s(), which goes on beyond the data.",
        )
    ]
