"""The defaults that a new table's own rows decide, before any sampling.

A smooth gets a larger k where its residuals call for one, and dates become `time=` beside lags or
autocorrelated residuals. Either reads the table again. Folds and resamples keep these choices.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pymc_quantile.adjustments.checks import dependence, reading
from pymc_quantile.adjustments.checks.dependence import Autocorrelation
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.classical.basis import Basis
from pymc_quantile.engine.data.design import LAG_TIME, Reader
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.limits import MAX_BASIS
from pymc_quantile.engine.tables import table as columns
from pymc_quantile.engine.tables import times
from pymc_quantile.engine.wording import listing
from pymc_quantile.models.smooths import checks as smooth_checks
from pymc_quantile.models.smooths.checks import Miss
from pymc_quantile.stages.choices import Choices
from pymc_quantile.stages.dask_smooths import SmoothedPartitions
from pymc_quantile.stages.dask_table import DaskTable
from pymc_quantile.stages.method import Method
from pymc_quantile.stages.path import Setup
from pymc_quantile.stages.preliminary import Preliminary
from pymc_quantile.stages.table import InMemoryTable, Table, read_again

MOST_COEFFICIENTS = 1000  # Levels times terms, past which no k is raised: sampling would be slow.
LEAST_RAISED_K = 14  # A small table's default of 4 or 5 would otherwise take several refits.
# A larger curve with fewer periods for each degree of freedom may be following autocorrelated
# errors, and so hiding them. They are then sought at the default k.
PERIODS_PER_BEND = 15
ROW_ORDER = "the order of the rows"
CHECKED_ROWS = 100_000  # Of a Dask frame's first partition, for autocorrelation.

# Why a fit cannot take time=, and what to do.
IN_LID = "LID takes the rows to be independent. Use ALD, which allows for that."
IN_SCORE = "Score needs more periods to allow for that at so many levels and terms. Use ALD."
ON_DASK = (
    "A Dask frame cannot take time=. Pass long runs of periods, such as years, as cluster=, or "
    "call .compute() on the frame."
)


def settled(method: Method, table: Table, prepare: Callable[[Table], Setup]) -> Setup:
    """The setup of a table that still has its `frame`. `prepare` takes the usual steps."""
    rows = table.rows if isinstance(table, InMemoryTable) else None
    reading.require_as_meant(table.design, table.clues, rows)
    trials = Trials(method, table.frame, prepare)
    if not isinstance(table, InMemoryTable):
        return trials.checking_first_partition(table, trials.with_enough_k(table))

    if _lags_bring_time(method, table):
        with suppress(ValueError):  # Score may need more degrees of freedom than the periods give.
            name = table.reader.arguments[LAG_TIME]
            return trials.with_enough_k(trials.timed(table, name, "the formula has lags")).setup
    plain = trials.with_enough_k(table)
    if table.rows.dependence:  # Its user has said how the rows depend on one another.
        return plain.setup
    return trials.allowing_for_autocorrelation(table, plain)


class Trial(NamedTuple):
    """A setup, and its preliminary fit if that has been needed yet."""

    setup: Setup
    fit: Preliminary | None = None
    at_default_k: Preliminary | None = None  # If a k has been raised since.


class Trials(NamedTuple):
    """Sets up one frame under several choices."""

    method: Method
    frame: Any
    prepare: Callable[[Table], Setup]

    def with_enough_k(self, table: Table) -> Trial:
        """With each default k doubled until its curve follows the rows, or can grow no more."""
        setup = self.prepare(table._replace(frame=None))
        if not (curves := table.design.formula.fitted_curves):
            return Trial(setup)
        default_k = {curve.name: curve.k for curve in curves}
        fit = first = Preliminary.of(setup)
        while True:
            misses = _misses(setup, fit)
            certain = [miss for miss in misses if miss.certain]
            larger = self._with_larger_k(setup.table, misses)
            if larger is None and len(certain) < len(misses):  # There may be room for these alone.
                larger = self._with_larger_k(setup.table, certain)
            if larger is None:
                break
            setup = larger
            fit = Preliminary.of(setup)

        choices = setup.table.choices.warning(smooth_checks.small_k(misses))
        raised = [
            f"{curve.name} has k={curve.k}, since k={default_k[curve.name]} missed a pattern"
            for curve in setup.table.design.formula.fitted_curves
            if curve.k > default_k.get(curve.name, curve.k)
        ]
        if raised:
            choices = choices.saying("Larger k", "\n".join(raised))
        return Trial(_with_choices(setup, choices), fit, first if raised else None)

    def timed(self, table: InMemoryTable, name: str, reason: str) -> Table:
        """The table with these times as `time=`. Its lags stay as they are."""
        reader, positions = table.reader, np.arange(len(self.frame))
        if reader.formula.lags().named and LAG_TIME not in reader.arguments:
            reader = reader.with_unit(self.frame).given(**{LAG_TIME: positions})
        time: Any = positions if name == ROW_ORDER else name
        if name == columns.INDEX:
            time = columns.column(self.frame, name)
        found = self._read(table, reader.given(time=time))
        choices = table.choices._replace(lines={})
        return found._replace(choices=choices.saying("Time", f"{_called(name)}, since {reason}"))

    def allowing_for_autocorrelation(self, table: InMemoryTable, plain: Trial) -> Setup:
        """With `time=`, if the residuals are autocorrelated in the order of some dates."""
        if not (orders := _orders(table.reader, self.frame, table.clues.used)):
            return plain.setup
        rows, beta = plain.fit or Preliminary.of(plain.setup)
        orders = {name: plain.setup.written_out(period) for name, period in orders.items()}
        periods = max(period.max() + 1 for period in orders.values())
        if plain.at_default_k and rows.smooths.curve_edf.max() > periods / PERIODS_PER_BEND:
            rows, beta = plain.at_default_k
        if not (strongest := _strongest(rows, beta, orders, rows.moments)):
            return plain.setup

        name, found = strongest
        if self.method.kind.has_law:
            return _withholding(plain.setup, name, found, IN_LID)
        if len(orders) > 1 and name not in (columns.INDEX, *self.frame.index.names):
            if not found.is_certain:
                return plain.setup
            raise ValueError(
                f"The residuals are autocorrelated in the order of {name!r}, and any of "
                f"{listing(orders)} could be the time. Pass the one that dates the rows as time=. "
                "If none does, leave those that the formula does not need out of the table."
            )
        try:
            reason = f"the residuals are autocorrelated ({found.size:.2f})"
            return self.with_enough_k(self.timed(table, name, reason)).setup
        except ValueError:
            return _withholding(plain.setup, name, found, IN_SCORE)

    def checking_first_partition(self, table: DaskTable, plain: Trial) -> Setup:
        """Without intervals, if that partition's residuals are autocorrelated by any dates."""
        if table.reader.clusters or not times.has_dates_by_type(self.frame._meta):
            return plain.setup
        encoder = table.source(None).encoder
        reader, first = encoder.reader, self.frame.get_partition(0).compute()[:CHECKED_ROWS]
        first = reader.formula.lags().added(first)
        if not (block := encoder.block(first, (0, 0))):
            return plain.setup
        whole, beta = plain.fit or Preliminary.of(plain.setup)
        orders = _orders(reader, first, reader.usable(first).mask)
        strongest = _strongest(block.rows, beta, orders, whole.basis)
        return _withholding(plain.setup, *strongest, ON_DASK) if strongest else plain.setup

    def _with_larger_k(self, table: Table, misses: list[Miss]) -> Setup | None:
        """None if no curve that misses a pattern can have more columns."""
        larger = {
            miss.curve.name: min(max(2 * miss.curve.k, LEAST_RAISED_K), MAX_BASIS)
            for miss in misses
            if not miss.k_was_given and miss.curve.k < MAX_BASIS
        }
        if not larger:
            return None
        formula = table.reader.formula
        formula = replace(formula, raised_k={**formula.raised_k, **larger})
        with suppress(ValueError):  # The rows, or the limits on size, allow no more columns.
            wider = self._read(table, table.reader._replace(formula=formula))
            terms = len(wider.design.terms)
            if len(table.design.terms) < terms <= MOST_COEFFICIENTS / len(table.tau):
                return self.prepare(wider)
        return None

    def _read(self, table: Table, reader: Reader) -> Table:
        return read_again(self.method, table, reader, self.frame)


def _lags_bring_time(method: Method, table: InMemoryTable) -> bool:
    """Whether the dates that the lags follow can serve the intervals too.

    Beside group effects they would replace the clustering by group, and a short panel has too few.
    """
    arguments = table.reader.arguments
    if LAG_TIME not in arguments or "second_cluster" in arguments:
        return False
    if method.kind.has_law or table.survey or table.rows.membership:
        return False
    periods = columns.periods(columns.column(table.frame, arguments[LAG_TIME])[table.clues.used])
    return bool(periods.max() + 1 >= dependence.FEW_PERIODS)


def _orders(reader: Reader, frame: Any, used: Array) -> dict[str, Array]:
    """Each used row's period, by each column that could be the time and has an order of its own."""
    formula = reader.formula
    if name := reader.arguments.get(LAG_TIME):
        given = {name: columns.column(frame, name)}
    else:
        given = times.dated(frame, formula.response_sources)
    if not given and formula.lags().named and not formula.groupings:
        given = {ROW_ORDER: np.arange(len(frame))}
    orders: dict[str, Array] = {}
    for name, values in given.items():
        period = columns.periods(values[used]).clip(0)
        if not any(np.array_equal(period, other) for other in orders.values()):
            orders[name] = period
    return orders


def _strongest(
    rows: Equations, beta: Array, orders: Mapping[str, Array], whole: Basis
) -> tuple[str, Autocorrelation] | None:
    """The order in which the residuals are most plainly autocorrelated, if they are in any."""
    found = [
        (name, correlation)
        for name, period in orders.items()
        if (correlation := dependence.autocorrelation(rows, beta, period, whole))
    ]
    return max(found, key=lambda each: (each[1].is_certain, each[1].size), default=None)


def _withholding(setup: Setup, order: str, found: Autocorrelation, obstacle: str) -> Setup:
    unmended = dependence.unmended_autocorrelation(_called(order), found, obstacle)
    return _with_choices(setup, setup.table.choices.warning(unmended))


def _misses(setup: Setup, fit: Preliminary) -> list[Miss]:
    """The curves that miss a pattern. One that has used up the clusters must not grow."""
    if smooth_checks.units_used_up(fit.rows.overview):
        return []
    design = setup.table.design
    if isinstance(setup, SmoothedPartitions):
        sums, inflation = setup.cell_sums(*fit)
    else:
        cells = setup.table.clues.cells
        cells = [steps[setup.written_out(np.arange(steps.shape[0]))] for steps in cells]
        sums, inflation = smooth_checks.sums_in_memory(*fit, cells)
    heap = smooth_checks.heap_share(fit.rows.overview, fit.beta)
    return smooth_checks.missed_patterns(fit.rows, design, sums, inflation, heap)


def _with_choices(setup: Setup, choices: Choices) -> Setup:
    """A copy that keeps the cached posterior, which `replace` would compute again."""
    found = copy(setup)
    vars(found)["table"] = setup.table._replace(choices=choices)
    return found


def _called(name: str) -> str:
    return name if name in (ROW_ORDER, columns.INDEX) else repr(name)
