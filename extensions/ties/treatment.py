"""What a fit does where many responses are equal.

A plain fit keeps its estimand, and resamples its solution. Any other model takes a heap at one end
as a censoring limit, and spreads a count or a rounded response over its steps. What neither mends
is withheld.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_quantile.engine.arrays import Array, one_in_every
from pymc_quantile.engine.data.rounding import Grid
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.loss import spread
from pymc_quantile.engine.reduction.source import Pass, Seed
from pymc_quantile.engine.warning import QuantileWarning
from pymc_quantile.extensions.ties import checks
from pymc_quantile.extensions.ties.fitting import ResampledSetup
from pymc_quantile.extensions.ties.solutions import often_tied
from pymc_quantile.extensions.ties.values import Values, natural_rounding
from pymc_quantile.fitting import compatibility as can
from pymc_quantile.fitting.choices import TieTreatment
from pymc_quantile.fitting.features import set_up_features
from pymc_quantile.fitting.method import Method
from pymc_quantile.fitting.plain import PlainSetup
from pymc_quantile.fitting.setup import Setup
from pymc_quantile.fitting.table import InMemoryTable, Table, features_of
from pymc_quantile.models.priors.families import Flat

COARSE_STEP_SHARE = (
    0.4  # A step that is this share of a typical error is spread, wherever the fit lies.
)
MIN_SHARE_FOR_LIMIT = 0.05  # The least share of the rows that makes a heap a limit.
COUNTED_ROWS = 20_000  # Of a larger table, so many show how it is tied.
WRITTEN_CELLS = 50_000_000  # Of a design whose counted rows are written out, unasked.
NOT_CLASSICAL = {can.GROUPS, can.SMOOTH, can.INSTRUMENTS, can.LIMITS, can.EVENT}
ENDS = {"lower": 0, "upper": -1}


class HeldByHeap(ValueError):
    """A heap that nothing mends holds every level."""


def set_up_with_ties(method: Method, table: Table) -> Setup:
    """Set up a fit, and allow for ties if the response has them where they matter."""
    if table.ties is None:
        if _can_resample(method, table):
            return _resampled_if_tied(method, table)
        return _with_ties_mended(method, table)
    # A fold or a resample does what was decided for its whole table.
    if table.ties.resampled:
        return ResampledSetup.of(_without_density_weights(method, table))
    return set_up_features(method, table)


def _can_resample(method: Method, table: Table) -> bool:
    """Whether the fit estimates what the classical one does."""
    flat = all(isinstance(prior, Flat) for prior in method.priors)
    plain = NOT_CLASSICAL.isdisjoint(features_of(method, table.reader))
    return method.estimates_classically and flat and plain


def _without_density_weights(method: Method, table: Table) -> PlainSetup:
    """The plain set-up without `efficient=True`, since a heap has no density to weight by."""
    plain = set_up_features(replace(method, efficient=False), table)
    assert isinstance(plain, PlainSetup)
    return plain


def _resampled_if_tied(method: Method, table: Table) -> Setup:
    """The plain set-up; or a resampled one, if ties hold the classical fit at some level."""
    untreated = table._replace(ties=TieTreatment())
    plain = _without_density_weights(method, untreated)
    is_tied = _tied_levels(plain)
    if not is_tied.any():
        return set_up_features(method, untreated) if method.efficient else plain

    response = table.design.response
    values = _values(table)
    step = None
    if values.is_discrete and Grid.of(response.raw if response.column else response.values):
        step = natural_rounding(response, values).unit
    notes = checks.resampled(table.tau[is_tied], step)
    treatment = TieTreatment(resampled=True, warnings=tuple(notes))
    return ResampledSetup.of(replace(plain, table=plain.table._replace(ties=treatment)))


def _with_ties_mended(method: Method, table: Table) -> Setup:
    """Mend the ties that the response alone shows, and then any that the classical fit meets."""
    table = table._replace(ties=TieTreatment())
    while mended := _mended(method, table, meets_fit=False):
        table = mended
    while True:
        setup = set_up_features(method, table)
        if not isinstance(setup, PlainSetup):  # Group effects have checks of their own for heaps.
            return setup
        is_tied = _tied_levels(setup, nearly=False)
        if not is_tied.any():
            return setup
        if not (mended := _mended(method, table, meets_fit=True)):
            break
        table = mended

    if is_tied.all():
        _ = setup.equations.solutions.default_sigma  # This raises if a line fits every row.
        raise HeldByHeap(checks.nothing_to_estimate(table.tau))
    return replace(setup, table=_noted(setup.table, checks.unmended(table.tau[is_tied])))


def _mended(method: Method, table: Table, meets_fit: bool) -> Table | None:
    """With one more kind of tie allowed for, or None if there is no other."""
    return _with_limit(method, table, meets_fit) or _spread(method, table, meets_fit)


def _with_limit(method: Method, table: Table, meets_fit: bool) -> Table | None:
    """With a heap at one end as a limit, if ties meet the fit or a level lies in that heap."""
    features = features_of(method, table.reader)
    if not method.takes_limits or {can.GROUPS, can.INSTRUMENTS} & set(features):
        return None
    values = _values(table)
    for argument, end in ENDS.items():
        is_heap = (
            values.shares[end] >= MIN_SHARE_FOR_LIMIT and values.counts[end] >= checks.HEAP_ROWS
        )
        if argument in table.design.arguments or not is_heap:
            continue
        nearest_level = table.tau[0] if argument == "lower" else 1 - table.tau[-1]
        matters = meets_fit or method.kind.has_law or nearest_level < values.shares[end]
        if matters and _is_extreme(table, argument, values) and values.stands_alone(end):
            limit = float(values.values[end])
            return _noted(_limited(table, argument, limit), checks.heap_as_limit(argument, limit))
    return None


def _spread(method: Method, table: Table, meets_fit: bool) -> Table | None:
    """With each response spread over its step, if ties meet the fit or the steps are coarse."""
    assert table.ties is not None
    if method.resolution or table.ties.rounding or _is_too_large_to_spread(table):
        return None
    values, response = _values(table), table.design.response
    if len(values.values) < 2:
        return None
    has_steps = values.is_discrete and not values.stands_alone(int(values.counts.argmax()))
    heaped_in_groups = _has_groups(table) and values.shares.max() > MIN_SHARE_FOR_LIMIT
    needed = has_steps and (
        meets_fit or heaped_in_groups or values.step > COARSE_STEP_SHARE * _typical_error(table)
    )
    if not (needed or (isinstance(table, InMemoryTable) and method.collapses_on(table.rows))):
        return None
    rounding = natural_rounding(response, values)
    table = table._replace(ties=table.ties._replace(rounding=rounding))
    return _noted(table, checks.spread_by_default(rounding))


def _tied_levels(setup: PlainSetup, nearly: bool = True) -> Array:
    """Where ties hold the fit; or, if `nearly`, would hold it in many another sample. (L,)."""
    table, source = setup.table, setup.posterior_source
    rows = source.in_memory
    count, commonest = table.tally.used, _values(table).shares.max()
    least_noise = np.sqrt(count * np.min(table.tau * (1 - table.tau)))
    may_hold = not setup.rounding and commonest * count >= max(checks.HEAP_ROWS, least_noise)
    if rows is None or source.is_reduced:
        # The rows near a tied fit are too many to keep, so the sample must tell first.
        if may_hold and (tied := checks.tied_levels(source.sampled_rows, is_sample=True)).any():
            return tied
        return checks.tied_levels(setup.equations)
    tied = checks.tied_levels(rows)
    return often_tied(rows) if nearly and may_hold and not tied.any() else tied


def _values(table: Table) -> Values:
    """Of the responses that are not censored."""
    if not isinstance(table, InMemoryTable):
        design = table.design
        return Values.of(design.response.values[~design.censored_in_sample.any(axis=0)])
    rows = table.rows
    some = one_in_every(1 + len(rows.y) // COUNTED_ROWS, len(rows.y))
    seen = rows.inside(rows.y[some], some) & rows.seen[some]
    return Values.of(rows.y[some][seen], rows.frequency[some][seen])


def _is_extreme(table: Table, argument: str, values: Values) -> bool:
    """Whether no row at all lies beyond that end of the `values`, which may be of a sample."""
    if isinstance(table, InMemoryTable):
        least, greatest = table.rows.y.min(), table.rows.y.max()
    else:
        ends = table.source(None).run(Pass("finding the response's range", _range, _widest))
        least, greatest = ends
    return bool(least == values.values[0] if argument == "lower" else greatest == values.values[-1])


def _range(rows: Equations, seed: Seed) -> Array:
    return np.array([rows.y.min(), rows.y.max()])


def _widest(ranges: Sequence[Array]) -> Array:
    return np.array([np.min(ranges), np.max(ranges)])


def _typical_error(table: Table) -> float:
    """The spread of the response, within the groups of the largest factor if there is one.

    If every level lies in a tail, it is at least a third of their distance from the median.
    """
    y = table.design.response.values
    if isinstance(table, InMemoryTable) and table.rows.membership:
        y = table.rows.y
        codes = max(table.rows.membership.factors, key=lambda factor: factor.groups).codes
        y = y - (np.bincount(codes, y) / np.bincount(codes).clip(1))[codes]
    return max(spread(y), float(np.abs(np.quantile(y, table.tau) - np.median(y)).min()) / 3)


def _is_too_large_to_spread(table: Table) -> bool:
    """Each of the observations that a counted row stands for would need a row of its own."""
    if not isinstance(table, InMemoryTable) or table.rows.basis.frequency is None:
        return False
    return bool(table.rows.frequency.sum() * len(table.rows.basis.terms) > WRITTEN_CELLS)


def _has_groups(table: Table) -> bool:
    return bool(table.design.formula.groupings)


def _limited(table: Table, argument: str, limit: float) -> Table:
    design = replace(table.design, arguments={**table.design.arguments, argument: limit})
    if not isinstance(table, InMemoryTable):
        return table._replace(design=design)
    limits = np.full(len(table.rows.y), limit)
    rows = (
        replace(table.rows, lower=limits)
        if argument == "lower"
        else replace(table.rows, upper=limits)
    )
    return table._replace(design=design, rows=rows)


def _noted(table: Table, warnings: list[QuantileWarning]) -> Table:
    assert table.ties is not None
    return table._replace(ties=table.ties._replace(warnings=(*table.ties.warnings, *warnings)))
