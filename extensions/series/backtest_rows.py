"""How the rows of a backtest are related: their periods, their clusters and their series.

A backtest checks a fit's quantiles on a table, and must allow for all the dependence that the fit
was told of. So it reads the fit's columns of times, clusters and survey design from that table. A
unit is one series of a panel, such as a firm. In shapes, n counts the rows that are tested.
"""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.dependence import Dependence
from pymc_quantile.engine.data.sampling import SamplingDesign
from pymc_quantile.engine.tables import labels, table
from pymc_quantile.engine.warning import QuantileWarning, stop
from pymc_quantile.engine.wording import listing
from pymc_quantile.extensions.surveys.sampling import SurveyDesign
from pymc_quantile.fit_parts import FitParts


class RelatedRows(NamedTuple):
    """The dependence among a backtest's rows, and the series in which they follow each other."""

    dependence: Dependence | None  # It is None if these rows cannot show the variance of a rate.
    is_survey: bool
    unit: Array | None  # (n,): each row's series. It is None if the rows form no known series.
    period: Array  # (n,): each row's place in time. Here and in `unit`, -1 marks a missing value.
    warnings: list[QuantileWarning]

    @classmethod
    def of(cls, fit: FitParts, frame: pd.DataFrame, used: Array) -> RelatedRows:
        """Read how the `used` rows of a table are related. Raises if it lacks a needed column."""
        sampling = fit.predictor().sampling
        is_survey = isinstance(sampling, SurveyDesign)
        period = None if is_survey else _periods(fit, frame, used)
        order = np.arange(used.sum()) if period is None else period
        unknown = _unnamed_arguments(sampling, frame, used)
        if period is None and "time" in sampling.sources:
            unknown.append("time")
        if unknown:
            return cls(None, is_survey, None, order, [_given_as_array(unknown[0])])

        dependence = _dependence(fit, sampling, frame, used, period)
        warnings = [] if dependence is not None else [_one_cluster()]

        # Counted rows have no order. Nor has a weighted sample, unless it has times.
        is_counted = (sampling.counts(frame)[used] > 1).any()
        is_sample = is_survey or sampling.has_sampling_weights
        if is_counted or (is_sample and period is None):
            return cls(dependence, is_survey, None, order, warnings)
        if period is None:
            unit = _units_in_table_order(fit, frame, used)
        else:
            unit = _units_by_period(fit, frame, used, period)
        if unit is None:
            warnings.append(_no_series(has_times=period is not None))
        return cls(dependence, is_survey, unit, order, warnings)


def _periods(fit: FitParts, frame: pd.DataFrame, used: Array) -> Array | None:
    """Each used row's period (n,), numbered in order from zero, or None if no times are known."""
    design = fit.design
    for name in (design.arguments.get("time"), design.lag_time):
        if not isinstance(name, str):
            continue
        if name not in {*frame.columns, *frame.index.names, table.INDEX_DATES}:
            raise ValueError(f"A backtest needs the times of its rows. Add the column {name!r}.")
        return table.periods(table.column(frame, name)[used])
    if "time" not in design.arguments:
        return None

    # The fit's times had no name. An index of dates stands for them, or the order of one series.
    with suppress(ValueError):
        return table.periods(table.column(frame, table.INDEX_DATES)[used])
    fitted = fit.rows.record.equations.dependence.period if fit.rows.record else None
    if fitted is not None and len(np.unique(fitted)) == len(fitted):
        return np.arange(used.sum())
    return None


def _dependence(
    fit: FitParts, sampling: SamplingDesign, frame: pd.DataFrame, used: Array, period: Array | None
) -> Dependence | None:
    """The used rows' clusters and periods, or None if all of them may share a single shock."""
    dependence, is_complete = sampling.dependence(frame, used, in_order=True)
    if period is None or "second_cluster" in fit.design.sampling.sources:
        return dependence if is_complete else None
    if period.max() < 1:
        return None

    # Only one set of clusters can go with periods. Groups serve if the fit was given none.
    cluster = dependence.cluster
    if fit.effects and "cluster" not in fit.design.sampling.sources:
        factors = fit.effects.cluster_columns(fit.design.formula).values()
        groups = (_codes(frame, names, used) for names in factors)
        across_time = (codes for codes in groups if not labels.lies_within(codes, period))
        cluster = next((codes for codes in across_time if np.ptp(codes)), None)
    return Dependence(cluster, period=period.clip(0)).renumbered()


def _unnamed_arguments(sampling: SamplingDesign, frame: pd.DataFrame, used: Array) -> list[str]:
    """The fit's weights, clusters and parts of a survey that were arrays, which no table can have.

    If one of them was a column, and the table lacks it, that raises a ValueError.
    """
    lacking = sampling.lacking_weights(frame)
    _, is_complete = sampling.dependence(frame, used, in_order=True)
    if not is_complete:
        lacking += [
            key
            for key, source in sampling.sources.items()
            if key != "time" and not isinstance(source, float) and not sampling.is_in(frame, key)
        ]
    names = dict.fromkeys(name for key in lacking for name in sampling.names_of(key))
    if names:
        raise ValueError(
            "A backtest must know how its rows are weighted and clustered, as the fit did. Add "
            f"{listing(names)} to this table."
        )
    return lacking


def _units_by_period(
    fit: FitParts, frame: pd.DataFrame, used: Array, period: Array
) -> Array | None:
    """Each row's unit (n,), from the first labels under which no unit has a period twice.

    A table in which no period repeats is one series. The levels of the index are tried last.
    """
    lag_keys = tuple(fit.design.formula.lags().keys)
    index_levels = [(name,) for name in frame.index.names if isinstance(name, str)]
    for names in [lag_keys, (), *_groupings(fit), *index_levels]:
        if not {*names} <= {*frame.columns, *frame.index.names}:
            continue
        unit = _codes(frame, names, used)
        is_known = (unit >= 0) & (period >= 0)
        places = unit[is_known] * (period.max() + 1) + period[is_known]
        if pd.Index(places).is_unique:
            return unit
    return None


def _units_in_table_order(fit: FitParts, frame: pd.DataFrame, used: Array) -> Array | None:
    """Each row's unit (n,) if there are no times, or None if several columns could be the unit."""
    lag_keys = tuple(fit.design.formula.lags().keys)
    candidates = [lag_keys] if lag_keys else _groupings(fit)
    if len(candidates) > 1:
        return None
    present = {*frame.columns, *frame.index.names}
    unit_columns = tuple(name for names in candidates for name in names if name in present)
    return _codes(frame, unit_columns, used)


def _groupings(fit: FitParts) -> list[tuple[str, ...]]:
    """The columns behind each of the fit's groups and clusters, of which any may be the unit."""
    design = fit.design
    groups = [tuple(grouping.columns) for grouping in design.formula.groupings]
    clusters = [design.sampling.names_of(key) for key in ("cluster", "second_cluster")]
    return [names for names in dict.fromkeys([*groups, *clusters]) if names]


def _codes(frame: pd.DataFrame, names: tuple[str, ...], used: Array) -> Array:
    """A number (n,) for each combination of these columns' labels, or -1 where one is missing."""
    codes = np.zeros(used.sum(), int)
    is_missing = np.zeros(used.sum(), bool)
    for name in names:
        column = labels.codes(table.column(frame, name)[used])
        is_missing |= column < 0
        codes = pd.factorize(codes * (column.max() + 2) + column)[0]
    return np.where(is_missing, -1, codes)


def _given_as_array(argument: str) -> QuantileWarning:
    return stop(
        "untested-rows",
        f"The fit has no column's name for its {argument}, so it is unknown how these rows are "
        "related, and the p-values are NaN.",
        "Fit again with a column's name in place of the array, and give this table that column.",
    )


def _one_cluster() -> QuantileWarning:
    return stop(
        "untested-rate",
        "These rows all lie in one cluster or period, and may share one shock, so p_coverage is "
        "NaN.",
        "Test a table that has several.",
    )


def _no_series(has_times: bool) -> QuantileWarning:
    if has_times:
        cause = "Several rows share a period, and no column of the fit tells their series apart"
        advice = "Put a column that does, such as the firm, in this table's index or in cluster=."
    else:
        cause = "The rows are grouped in several ways, and nothing says which of them is time"
        advice = "If they are series, fit with time=."
    return stop("untested-runs", f"{cause}, so p_independence is NaN.", advice)
