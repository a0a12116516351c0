"""Choose consistent values for the covariates that a plot of quantile curves holds fixed.

By default each is held at its own typical value, which can give a row that cannot exist. One
column may have been computed from others before the fit, as `expersq` (the target) from `exper`
(its parent). Two dummies may belong to one category. A lag must follow the column that it lags.
The `chosen` columns are those that the user sets: the plot's x, its `by`, and any in `at`.

Two columns are called tied if one was computed from the other.
"""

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

# If a formula has more columns than this, only relations that involve a chosen column are sought.
MAX_SEARCHED_COLUMNS = 100


def consistent_values(
    design: Design, held: Mapping[str, Any], chosen: Sequence[str], varied: Sequence[str | None]
) -> dict[str, Any]:
    """Replacements for some of the typical values that are `held`, so that the rows can exist.

    The `varied` columns are those among the `chosen` that take several values in the plot. Raises
    if a chosen column is tied to another that would stay fixed.
    """
    derived = DerivedColumns.of(design)
    moved = {name: LastingChange.of(design.formula, name).columns for name in chosen}
    chosen_and_lags = {column for columns in moved.values() for column in columns}
    searched = derived.names if len(derived.names) <= MAX_SEARCHED_COLUMNS else chosen_and_lags
    parents: set[str] = set()
    targets: set[str] = set()
    for derivation in derived.involving(searched):
        # A user who sets every column of a relation is trusted, if they all stay constant. A step,
        # which is a column that labels ranges of its parent, may even vary, so that each side of it
        # can be drawn across the whole plot.
        is_set_by_user = derivation.columns <= chosen_and_lags and (
            derivation.kind == "step" or not derivation.columns & set(varied)
        )
        if not is_set_by_user and any(map(derivation.is_broken_by, moved.values())):
            raise ValueError(f"{derivation.finding} {derivation.remedy}")
        if not derivation.columns & chosen_and_lags and derivation.target not in parents:
            targets.add(derivation.target)
            parents.update(derivation.parents)

    # Tied columns that are all held take their values from one real row, in which they agree.
    typical_parents = {name: value for name, value in held.items() if name in parents}
    values = _most_typical_row(design, typical_parents, targets)
    # Where a chosen dummy is on, the other dummies of its category must be off.
    for name in chosen:
        for exclusion in derived.exclusions(name):
            takes_the_value = name in varied or held[name] == exclusion.value
            if takes_the_value and exclusion.other not in chosen:
                values[exclusion.other] = exclusion.free_value
    return values


def following_lags(design: Design, chosen: Sequence[str]) -> dict[str, LastingChange]:
    """The lags that must move with the `chosen` columns, each with the rule for its value.

    A lag that is itself chosen does not follow. Nor does a difference, which stays the same when
    its column shifts in every period.
    """
    columns = design.sample.columns
    following = {}
    for name in chosen:
        if name not in columns or dates.is_temporal(columns[name]):
            continue
        change = LastingChange.of(design.formula, name)
        for lag in change.lags:
            if lag not in chosen and change.rate(lag) != 0:
                following[lag] = change
    return following


def with_lags(frame: pd.DataFrame, following: Mapping[str, LastingChange]) -> pd.DataFrame:
    """Add the `following` lags to some rows, as if each row's values had held in every period."""
    lags = {
        lag: change.steady(lag, table.bare(frame[change.name])) for lag, change in following.items()
    }
    return frame.assign(**lags)


def within_splines(
    design: Design, x: str, grid: pd.Series, following: Mapping[str, LastingChange]
) -> Array:
    """Mark the `grid` values of x at which every B-spline of a lag of x can be evaluated.

    A B-spline is defined only over the fitted range of its lag, which may be narrower than x's.
    """
    splines = (factor for factor in design.formula.predictors.factors if factor.calls({"bs"}))
    inside = np.ones(len(grid), bool)
    for lag in (name for factor in splines for name in factor.columns.values()):
        if lag in following and following[lag].name == x:
            values = following[lag].steady(lag, table.bare(grid))
            fitted = design.sample.columns[lag]
            inside &= (fitted.min() <= values) & (values <= fitted.max())
    return inside


def _most_typical_row(
    design: Design, typical: Mapping[str, Any], targets: set[str]
) -> dict[str, Any]:
    """The parents and `targets` of the fitted row whose parents are nearest their `typical` values.

    The distance adds one for each category that differs, and the difference in percentile rank
    for each number.
    """
    if not typical:
        return {}
    frame = design.sample.select([*typical, *targets]).to_frame()
    distance = np.zeros(len(frame))
    for name, value in typical.items():
        if design.formula.is_categorical(name) or frame[name].nunique() == 2:
            distance += (frame[name] != value).to_numpy()
        else:
            ranks = frame[name].rank(pct=True).to_numpy()
            typical_rank = ranks[(frame[name] == value).to_numpy()][0]
            distance += np.abs(ranks - typical_rank)
    return {name: frame[name].iloc[distance.argmin()] for name in frame.columns}
