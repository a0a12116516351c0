"""What a fit does where many responses are equal.

Ties *hold* a fit at a quantile level if many responses lie exactly on the classical fit there. The
usual standard errors are then wrong, and the remedy depends on the model.

A plain fit, with no prior, smooth, groups, instruments or censoring, still estimates the quantiles
of the response as it was recorded. It resamples the classical solution in place of a posterior.

Any other model *mends* the response. It takes a heap at one end as a censoring limit, and it
spreads a count or a rounded response at random over its steps, or over the width of its small
heaps. If ties still hold some levels after that, their estimates are reported as NaN.

A *heap* is a value that many rows share, and a *step* is the gap between possible values. A
`Method` holds the model's options, and a `Table` the rows once the formula has read them. A
*set-up* holds all that is settled before sampling.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_quantile.engine.arrays import Array, one_in_every
from pymc_quantile.engine.data.observed import Data, Sample
from pymc_quantile.engine.data.rounding import Grid, Rounding
from pymc_quantile.engine.loss import rounding_error, spread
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

# A response is spread if its step is over this share of a typical error, wherever the fit lies.
COARSE_STEP_SHARE = 0.4
# A heap at one end needs this share of the rows to be taken as a limit. Beside group effects, a
# discrete response is spread if any one value has a larger share.
MIN_SHARE_FOR_LIMIT = 0.05
COUNTED_ROWS = 20_000  # The values of a larger table are counted in a sample of at most this size.
# Spreading gives each counted observation a row of its own. It is not done unasked if the design
# would then have more cells than this.
MAX_WRITTEN_OUT_CELLS = 50_000_000
# A fit with any of these features does not estimate what the classical fit does.
NOT_CLASSICAL = {can.GROUPS, can.SMOOTH, can.INSTRUMENTS, can.LIMITS, can.EVENT}
# Each kind of censoring limit would lie at this position among the sorted distinct values.
END_OF_LIMIT = {"lower": 0, "upper": -1}


class HeldByHeap(ValueError):
    """The error for a heap of equal responses that holds every level, and cannot be mended."""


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
    """Whether the fit estimates what the classical one does, so that resampling can replace it."""
    has_flat_prior = all(isinstance(prior, Flat) for prior in method.priors)
    is_plain = NOT_CLASSICAL.isdisjoint(features_of(method, table.reader))
    return method.estimates_classically and has_flat_prior and is_plain


def _without_density_weights(method: Method, table: Table) -> PlainSetup:
    """The plain set-up without `efficient=True`, since a heap has no density to weight by."""
    plain = set_up_features(replace(method, efficient=False), table)
    assert isinstance(plain, PlainSetup)
    return plain


def _resampled_if_tied(method: Method, table: Table) -> Setup:
    """Set up a resampled fit if ties hold the classical fit at some level, or else a plain one."""
    untreated = table._replace(ties=TieTreatment())
    plain = _without_density_weights(method, untreated)
    is_tied = _tied_levels(plain)
    if not is_tied.any():
        return set_up_features(method, untreated) if method.efficient else plain

    response = table.design.response
    values = _values(table)
    step = None  # If the response has steps, the note suggests their size as a resolution.
    if values.is_discrete and Grid.of(response.raw if response.column else response.values):
        step = natural_rounding(response, values).unit
    notes = checks.resampled(table.tau[is_tied], step)
    treatment = TieTreatment(resampled=True, warnings=tuple(notes))
    return ResampledSetup.of(replace(plain, table=plain.table._replace(ties=treatment)))


def _with_ties_mended(method: Method, table: Table) -> Setup:
    """Mend the ties that the response alone shows, and then any that hold the classical fit."""
    table = table._replace(ties=TieTreatment())
    while True:
        mended = _with_limit(method, table, holds_fit=False) or _with_spreading(
            method, table, holds_fit=False
        )
        if mended is None:
            break
        table = mended

    while True:
        setup = set_up_features(method, table)
        if not isinstance(setup, PlainSetup):  # A fit with group effects checks for heaps itself.
            return setup
        is_tied = _tied_levels(setup, in_other_samples=False)
        if not is_tied.any():
            return setup
        mended = (
            _with_limit(method, table, holds_fit=True)
            or _with_small_heaps_spread(setup, table)
            or _with_spreading(method, table, holds_fit=True)
        )
        if mended is None:
            break
        table = mended

    if is_tied.all():
        _ = setup.equations.solutions.default_sigma  # This raises if a line fits every row.
        raise HeldByHeap(checks.nothing_to_estimate(table.tau))
    return replace(setup, table=_noted(setup.table, checks.unmended(table.tau[is_tied])))


def _with_limit(method: Method, table: Table, holds_fit: bool) -> Table | None:
    """The table with a heap at one end taken as a censoring limit, or None if none should be.

    Such a heap matters if ties are known to hold the fit, if a quantile level lies in the heap, or
    if the model describes the whole distribution, as the one that imputes group effects does.
    """
    features = features_of(method, table.reader)
    has_weighted_times = can.EVENT in features and not method.kind.has_law
    if not method.takes_limits or can.INSTRUMENTS in features or has_weighted_times:
        return None
    models_distribution = method.kind.has_law or can.GROUPS in features
    values = _values(table)
    for argument, end in END_OF_LIMIT.items():
        share = values.shares[end]
        is_heap = share >= MIN_SHARE_FOR_LIMIT and values.counts[end] >= checks.HEAP_ROWS
        if argument in table.design.arguments or not is_heap:
            continue
        nearest_level = table.tau[0] if argument == "lower" else 1 - table.tau[-1]
        matters = holds_fit or models_distribution or nearest_level < share
        if matters and _is_extreme(table, argument, values) and values.stands_alone(end):
            limit = float(values.values[end])
            censored = _censored_at(table, argument, limit)
            return _noted(censored, checks.heap_as_limit(argument, limit))
    return None


def _with_spreading(method: Method, table: Table, holds_fit: bool) -> Table | None:
    """The table with each response to be spread over its step, or None if that is not needed.

    A response with steps needs it if ties hold the fit, if it has a common value beside group
    effects, or if the steps are coarse. Any response needs it if ties would make the posterior
    improper.
    """
    if not _can_spread(method, table):
        return None
    values = _values(table)
    if len(values.values) < 2:
        return None
    has_steps = values.is_discrete and not values.stands_alone(int(values.counts.argmax()))
    heaped_in_groups = _has_groups(table) and values.shares.max() > MIN_SHARE_FOR_LIMIT
    needed = has_steps and (
        holds_fit or heaped_in_groups or values.step > COARSE_STEP_SHARE * _typical_error(table)
    )
    if not (needed or (isinstance(table, InMemoryTable) and method.collapses_on(table.rows))):
        return None
    return _spread_over(table, natural_rounding(table.design.response, values))


def _with_small_heaps_spread(setup: PlainSetup, table: Table) -> Table | None:
    """The table with its response to be spread just enough to dissolve any small heaps.

    Wages and prices heap on round numbers, among other values. In a large table even those heaps
    hold a fit. The result is None if a heap is large or at one end, or if its width is not slight
    beside the errors.
    """
    if not _can_spread(setup.method, table):
        return None
    values = _values(table)
    commonest = values.counts.argmax()
    is_heap = values.counts[commonest] >= checks.HEAP_ROWS
    is_inner = 0 < commonest < len(values.values) - 1
    if not (is_heap and is_inner and values.shares[commonest] < MIN_SHARE_FOR_LIMIT):
        return None
    mean_error = 2 * setup.equations.solutions.median_loss
    width = values.heap_width
    if width is None or width > COARSE_STEP_SHARE * mean_error:
        return None
    return _spread_over(table, Rounding(width))


def _spread_over(table: Table, rounding: Rounding) -> Table:
    """The table with this rounding to be undone, and with a note that says so."""
    assert table.ties is not None
    table = table._replace(ties=table.ties._replace(rounding=rounding))
    return _noted(table, checks.spread_by_default(rounding))


def _tied_levels(setup: PlainSetup, in_other_samples: bool = True) -> Array:
    """A mask of the quantile levels at which ties hold the classical fit.

    If they hold none, and `in_other_samples` is true, it marks the levels at which they would often
    hold the fit to another sample.
    """
    table = setup.table
    source = setup.posterior_source
    row_count = table.row_usage.used
    commonest_count = _values_less_offset(table).shares.max() * row_count
    may_hold = not setup.rounding and checks.could_hold(commonest_count, row_count, table.tau)

    rows = source.in_memory
    if rows is None or source.is_reduced:
        # A large table is reduced to the rows near its fit. Near a tied fit those would be too many
        # to hold, so a sample of the rows is tested first.
        if may_hold:
            is_tied = checks.tied_levels(source.sampled_rows, is_sample=True)
            if is_tied.any():
                return is_tied
        return checks.tied_levels(setup.equations)
    is_tied = checks.tied_levels(rows)
    if in_other_samples and may_hold and not is_tied.any():
        return often_tied(rows)
    return is_tied


def _values(table: Table) -> Values:
    """The distinct uncensored responses and their counts, from a sample if the table is large.

    They are the responses as they were observed, whose steps and heaps an offset would hide.
    """
    design = table.design
    if isinstance(table, InMemoryTable) and not design.formula.offset:
        return _values_in(table.rows)
    return Values.of(design.response.values[~design.censored_in_sample.any(axis=0)])


def _values_less_offset(table: Table) -> Values:
    """The distinct uncensored responses less any offset, and their counts.

    Only ties among these values can hold a fit.
    """
    if isinstance(table, InMemoryTable):
        return _values_in(table.rows)
    return Values.of(_sample_less_offset(table)[~table.design.censored_in_sample.any(axis=0)])


def _sample_less_offset(table: Table) -> Array:
    """The responses in the design's sample of rows, each less its offset if there is one."""
    design = table.design
    return design.response.values - design.formula.offsets(design.sample)


def _values_in(rows: Data) -> Values:
    """The distinct uncensored responses of rows in memory, from a sample if they are many."""
    sample = one_in_every(1 + len(rows.y) // COUNTED_ROWS, len(rows.y))
    is_uncensored = rows.inside(rows.y[sample], sample) & rows.seen[sample]
    return Values.of(rows.y[sample][is_uncensored], rows.frequency[sample][is_uncensored])


def _is_extreme(table: Table, argument: str, values: Values) -> bool:
    """Whether the "lower" or "upper" end of the `values` is also that of the whole table.

    The values may have been counted in a sample, which can miss rows beyond a heap.
    """
    if isinstance(table, InMemoryTable):
        least, greatest = _range(table.rows)
    else:
        find_range = Pass("finding the response's range", _range, _widest)
        least, greatest = table.source(None).run(find_range)
    end = least if argument == "lower" else greatest
    return bool(abs(end - values.values[END_OF_LIMIT[argument]]) <= rounding_error(values.values))


def _range(rows: Sample, seed: Seed = ()) -> Array:
    """The least and greatest observed response in a table, or in one partition of a Dask frame."""
    y = rows.as_observed().y
    return np.array([y.min(), y.max()])


def _widest(ranges: Sequence[Array]) -> Array:
    """The range that covers all of the partitions' ranges."""
    return np.array([np.min(ranges), np.max(ranges)])


def _typical_error(table: Table) -> float:
    """Roughly the size of an error, before any fit: the response's median absolute deviation.

    With group effects, it is taken within groups, under the grouping that has most of them. It is
    at least a third of the distance from the median to the nearest fitted quantile, which matters
    in a tail.
    """
    y = _sample_less_offset(table)
    if isinstance(table, InMemoryTable) and table.rows.membership:
        y = table.rows.y
        codes = max(table.rows.membership.factors, key=lambda factor: factor.groups).codes
        y = y - (np.bincount(codes, y) / np.bincount(codes).clip(1))[codes]
    to_nearest_quantile = float(np.abs(np.quantile(y, table.tau) - np.median(y)).min())
    return max(spread(y), to_nearest_quantile / 3)


def _can_spread(method: Method, table: Table) -> bool:
    """Whether the response is not spread yet, and the table can have a row for each observation."""
    assert table.ties is not None
    if method.resolution or table.ties.rounding:
        return False
    if not isinstance(table, InMemoryTable) or table.rows.basis.frequency is None:
        return True
    return bool(table.rows.frequency.sum() * len(table.rows.basis.terms) <= MAX_WRITTEN_OUT_CELLS)


def _has_groups(table: Table) -> bool:
    return bool(table.design.formula.groupings)


def _censored_at(table: Table, argument: str, limit: float) -> Table:
    """The table as if the user had passed this limit as the argument "lower" or "upper"."""
    design = replace(table.design, arguments={**table.design.arguments, argument: limit})
    if not isinstance(table, InMemoryTable):
        return table._replace(design=design)
    limits = np.full(len(table.rows.y), limit)
    if table.rows.offset is not None:
        limits -= table.rows.offset
    if argument == "lower":
        rows = replace(table.rows, lower=limits)
    else:
        rows = replace(table.rows, upper=limits)
    return table._replace(design=design, rows=rows)


def _noted(table: Table, warnings: list[QuantileWarning]) -> Table:
    """The table with these warnings added to the record of how its ties were treated."""
    assert table.ties is not None
    return table._replace(ties=table.ties._replace(warnings=(*table.ties.warnings, *warnings)))
