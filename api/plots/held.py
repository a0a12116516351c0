"""The values of the other columns along a curve, where some are tied to one another."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.design import Design
from pymc_quantile.engine.tables import dates, table
from pymc_quantile.extensions.series.lasting import LastingChange
from pymc_quantile.prediction.derived import DerivedColumns

MOST_SEARCHED = 100  # Columns. Among more, only the ties of those that the caller names are sought.


def consistent_values(
    design: Design, held: Mapping[str, Any], chosen: Sequence[str], varied: Sequence[str | None]
) -> dict[str, Any]:
    """Values to replace some of the typical ones that are `held`, so that the rows can exist.

    The caller has `chosen` the values of some columns, and of those the `varied` take several.
    Raises if a column that is computed from them would stay fixed.
    """
    derived = DerivedColumns.of(design)
    moved = {name: LastingChange.of(design.formula, name).columns for name in chosen}
    named = {column for columns in moved.values() for column in columns}
    searched = derived.names if len(derived.names) <= MOST_SEARCHED else named
    parents: set[str] = set()
    targets: set[str] = set()
    for derivation in derived.involving(searched):
        # The caller may set a whole row, or draw each side of a step across the whole plot.
        is_given = derivation.columns <= named and (
            derivation.kind == "step" or not derivation.columns & set(varied)
        )
        if not is_given and any(map(derivation.is_broken_by, moved.values())):
            raise ValueError(f"{derivation.finding} {derivation.remedy}")
        if not derivation.columns & named and derivation.target not in parents:
            targets.add(derivation.target)
            parents.update(derivation.parents)
    values = _central_row(design, {name: held[name] for name in held if name in parents}, targets)
    for name in chosen:
        for exclusion in derived.exclusions(name):
            is_met = name in varied or held[name] == exclusion.value
            if is_met and exclusion.other not in chosen:
                values[exclusion.other] = exclusion.free_value
    return values


def following_lags(design: Design, chosen: Sequence[str]) -> dict[str, LastingChange]:
    """The lags that follow the `chosen` columns. A difference does not, nor one that is chosen."""
    columns = design.sample.columns
    names = (name for name in chosen if name in columns and not dates.is_temporal(columns[name]))
    changes = (LastingChange.of(design.formula, name) for name in names)
    return {
        lag: change
        for change in changes
        for lag in change.lags
        if lag not in chosen and change.rate(lag) != 0
    }


def with_lags(frame: pd.DataFrame, following: Mapping[str, LastingChange]) -> pd.DataFrame:
    """The rows with these lags, as if their columns had always had the same values."""
    lags = {
        lag: change.steady(lag, table.bare(frame[change.name])) for lag, change in following.items()
    }
    return frame.assign(**lags)


def within_splines(
    design: Design, x: str, grid: pd.Series, following: Mapping[str, LastingChange]
) -> Array:
    """Which values of x keep its lags in the range of any B-spline, which ends with its rows."""
    splines = (factor for factor in design.formula.predictors.factors if factor.calls({"bs"}))
    inside = np.ones(len(grid), bool)
    for lag in (name for factor in splines for name in factor.columns.values()):
        if lag in following and following[lag].name == x:
            values = following[lag].steady(lag, table.bare(grid))
            fitted = design.sample.columns[lag]
            inside &= (fitted.min() <= values) & (values <= fitted.max())
    return inside


def _central_row(design: Design, typical: Mapping[str, Any], targets: set[str]) -> dict[str, Any]:
    """Some columns, and the `targets` made from them, in the row where they are most typical."""
    if not typical:
        return {}
    frame = design.sample.select([*typical, *targets]).to_frame()
    distance = np.zeros(len(frame))
    for name, value in typical.items():
        if design.formula.is_categorical(name) or frame[name].nunique() == 2:
            distance += (frame[name] != value).to_numpy()
        else:
            ranks = frame[name].rank(pct=True).to_numpy()
            distance += np.abs(ranks - ranks[(frame[name] == value).to_numpy()][0])
    return {name: frame[name].iloc[distance.argmin()] for name in frame.columns}
