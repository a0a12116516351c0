"""The defaults that a new table's own rows decide, before any sampling.

A smooth is a penalised spline, such as `s(x)`. Its k is the size of its basis, and so limits how
much the curve can bend. A smooth gets a larger k where the residuals of a preliminary fit show a
pattern that it misses. The table's dates become `time=` if the formula has lags, or if those
residuals are autocorrelated. Either choice reads the table again. Folds and resamples keep the
choices of their whole table.

`time=` makes the intervals allow for errors that are dependent over time. A method holds the
options of a model such as `ALD`, without the data. A set-up holds all that is known of a fit before
sampling.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pymc_quantile.adjustments.checks.dependence import FEW_PERIODS
from pymc_quantile.engine.data.design import LAG_TIME
from pymc_quantile.engine.limits import MAX_BASIS
from pymc_quantile.engine.tables import table as columns
from pymc_quantile.engine.warning import QuantileWarning
from pymc_quantile.engine.wording import listing
from pymc_quantile.extensions.series import autocorrelation, times
from pymc_quantile.extensions.series.autocorrelation import ROW_ORDER
from pymc_quantile.extensions.smooths.checks import Miss, small_k
from pymc_quantile.extensions.smooths.fitting import curves_that_miss
from pymc_quantile.fitting import mistakes
from pymc_quantile.fitting.choices import Choices
from pymc_quantile.fitting.dask_table import DaskTable
from pymc_quantile.fitting.method import Method
from pymc_quantile.fitting.reading import read_again
from pymc_quantile.fitting.setting_up import set_up
from pymc_quantile.fitting.setup import PreliminaryFit, Setup, repeated_by_frequency
from pymc_quantile.fitting.table import InMemoryTable, Table

# No k is raised if levels times terms would then exceed this, since sampling would be slow.
MOST_COEFFICIENTS = 1000
# A k is raised to at least this. Doubling a small table's default of 4 or 5 takes several refits.
LEAST_RAISED_K = 14
# A curve with fewer periods than this for each degree of freedom may be following autocorrelated
# errors, and so hiding them. They are then sought in the residuals at the default k.
PERIODS_PER_BEND = 15
CHECKED_ROWS = 100_000  # Autocorrelation is sought in this many rows of a Dask frame.


class TrialSetup(NamedTuple):
    """A table's set-up under some choices, with any preliminary fits that they needed."""

    setup: Setup
    fit: PreliminaryFit | None = None
    fit_at_default_k: PreliminaryFit | None = None  # None unless some k has been raised.


def set_up_with_defaults(method: Method, table: Table) -> Setup:
    """Check a table that has just been read, choose its k and its `time=`, and set up its fit."""
    frame = table.frame
    rows = table.rows if isinstance(table, InMemoryTable) else None
    mistakes.require_as_meant(table.design, table.facts, rows)
    if isinstance(table, DaskTable):
        return _check_first_partition(table, frame, _with_enough_k(method, table, frame))

    if _lags_bring_time(method, table):
        with suppress(ValueError):  # The periods may be too few for the `Score` model.
            dates = table.reader.arguments[LAG_TIME]
            timed = _with_time(method, table, dates, "the formula has lags")
            return _with_enough_k(method, timed, frame).setup
    untimed = _with_enough_k(method, table, frame)
    if table.rows.dependence:  # The user has said how the rows depend on one another.
        return untimed.setup
    return _allow_for_autocorrelation(method, table, untimed)


# The size of each smooth.


def _with_enough_k(method: Method, table: Table, frame: Any) -> TrialSetup:
    """Double each default k until its curve follows the rows, or can grow no more."""
    setup = set_up(method, table._replace(frame=None))
    default_k = {curve.name: curve.k for curve in table.design.formula.fitted_curves}
    if not default_k:
        return TrialSetup(setup)

    fit = first_fit = setup.preliminary_fit()
    while True:
        misses = curves_that_miss(setup, fit)
        certain = [miss for miss in misses if miss.certain]
        larger = _with_larger_k(method, setup.table, frame, misses)
        if larger is None and len(certain) < len(misses):  # There may be room for these alone.
            larger = _with_larger_k(method, setup.table, frame, certain)
        if larger is None:
            break
        setup = larger
        fit = setup.preliminary_fit()

    choices = setup.table.choices.with_warnings(small_k(misses))
    raised = [
        f"{curve.name} has k={curve.k}, since k={default_k[curve.name]} missed a pattern"
        for curve in setup.table.design.formula.fitted_curves
        if curve.k > default_k.get(curve.name, curve.k)
    ]
    if raised:
        choices = choices.with_line("Larger k", "\n".join(raised))
    return TrialSetup(_with_choices(setup, choices), fit, first_fit if raised else None)


def _with_larger_k(method: Method, table: Table, frame: Any, misses: list[Miss]) -> Setup | None:
    """The set-up with twice the k for each curve that misses a pattern; None if none can grow."""
    larger_k = {
        miss.curve.name: min(max(2 * miss.curve.k, LEAST_RAISED_K), MAX_BASIS)
        for miss in misses
        if not miss.k_was_given and miss.curve.k < MAX_BASIS
    }
    if not larger_k:
        return None
    formula = table.reader.formula
    formula = replace(formula, raised_k={**formula.raised_k, **larger_k})
    with suppress(ValueError):  # The rows, or the limits on size, allow no more columns.
        wider = read_again(method, table, table.reader._replace(formula=formula), frame)
        if len(table.design.terms) < len(wider.design.terms) <= MOST_COEFFICIENTS / len(table.tau):
            return set_up(method, wider)
    return None


# Dependence over time.


def _lags_bring_time(method: Method, table: InMemoryTable) -> bool:
    """Whether the dates that the lags follow should be the `time=` of the intervals too.

    Beside group effects they would replace the clustering by group, and a short panel has too few.
    """
    arguments = table.reader.arguments
    if LAG_TIME not in arguments or "second_cluster" in arguments:
        return False
    if method.kind.has_law or table.survey or table.rows.membership:
        return False
    dates = columns.column(table.frame, arguments[LAG_TIME])[table.facts.used]
    return bool(columns.periods(dates).max() + 1 >= FEW_PERIODS)


def _with_time(method: Method, table: InMemoryTable, order: str, reason: str) -> Table:
    """Read the table again, with this column or order as its `time=`. Its lags stay as they are."""
    reader = table.reader
    frame = table.frame
    positions = np.arange(len(frame))
    if reader.formula.lags().named and LAG_TIME not in reader.arguments:
        reader = reader.with_lag_unit(frame).given(**{LAG_TIME: positions})
    time: Any = order
    if order == ROW_ORDER:
        time = positions
    elif order == columns.INDEX_DATES:
        time = columns.column(frame, order)
        reader = reader.given(**{LAG_TIME: order})  # Paths then find the dates of later rows.
    timed = read_again(method, table, reader.given(time=time), frame)
    line = f"{autocorrelation.shown(order)}, since {reason}"
    lines = {"Time": line}
    if order != ROW_ORDER:
        lines["Calendar"] = timed.choices.lines["Calendar"]
    return timed._replace(choices=table.choices._replace(lines=lines))


def _allow_for_autocorrelation(method: Method, table: InMemoryTable, untimed: TrialSetup) -> Setup:
    """Set the table up with `time=`, if its residuals are autocorrelated in the order of dates."""
    setup = untimed.setup
    frame = table.frame
    orders = autocorrelation.possible_orders(table.reader, frame, table.facts.used)
    if not orders:
        return setup
    rows, beta = untimed.fit or setup.preliminary_fit()
    orders = {
        name: repeated_by_frequency(period, setup.table, len(rows.y))
        for name, period in orders.items()
    }
    period_count = max(period.max() + 1 for period in orders.values())
    if untimed.fit_at_default_k and rows.smooths.curve_edf.max() > period_count / PERIODS_PER_BEND:
        rows, beta = untimed.fit_at_default_k
    correlation = autocorrelation.strongest(rows, beta, orders, rows.moments)
    if correlation is None:
        return setup

    if method.kind.has_law:
        return _with_warnings(setup, correlation.warnings(autocorrelation.LID_ADVICE))
    if len(orders) > 1 and correlation.order not in (columns.INDEX_DATES, *frame.index.names):
        if not correlation.is_certain:
            return setup
        raise ValueError(
            f"The residuals are autocorrelated in the order of {correlation.order!r}, and any of "
            f"{listing(orders)} could be the time. Pass the one that dates the rows as time=. "
            "If none does, leave those that the formula does not need out of the table."
        )
    try:
        reason = f"the residuals are autocorrelated ({correlation.size:.2f})"
        timed = _with_time(method, table, correlation.order, reason)
        return _with_enough_k(method, timed, frame).setup
    except ValueError:
        return _with_warnings(setup, correlation.warnings(autocorrelation.SCORE_ADVICE))


def _check_first_partition(table: DaskTable, frame: Any, trial: TrialSetup) -> Setup:
    """Give a Dask fit no intervals, if its first partition's residuals are autocorrelated."""
    setup = trial.setup
    if table.reader.clusters or not times.has_dates_by_type(frame._meta):
        return setup
    encoder = table.source(None).encoder
    reader = encoder.reader
    partition = reader.formula.lags().added(frame.get_partition(0).compute()[:CHECKED_ROWS])
    block = encoder.block(partition, (0, 0))
    if not block:
        return setup
    rows = block.rows.take(np.arange(len(block.rows.y)))  # This builds a compact design in full.
    whole_table, beta = trial.fit or setup.preliminary_fit()
    orders = autocorrelation.possible_orders(reader, partition, reader.usable(partition).mask)
    correlation = autocorrelation.strongest(rows, beta, orders, whole_table.basis)
    if correlation is None:
        return setup
    return _with_warnings(setup, correlation.warnings(autocorrelation.DASK_ADVICE))


def _with_warnings(setup: Setup, warnings: list[QuantileWarning]) -> Setup:
    return _with_choices(setup, setup.table.choices.with_warnings(warnings))


def _with_choices(setup: Setup, choices: Choices) -> Setup:
    return replace(setup, table=setup.table._replace(choices=choices))
