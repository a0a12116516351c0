"""The bootstrap, which checks a fit's standard errors and intervals on the user's own table.

The model is refitted to resamples of the table's independent units, such as rows or clusters. The
whole table's estimate plays the part of the true value. The SD of the refits' errors should then
match the fit's standard error, and their intervals should cover as often as they claim to.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import count
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, stdtrit

from pymc_quantile.adjustments.checks.dependence import FEW_CLUSTERS
from pymc_quantile.engine.arrays import Array, probability, whole_number
from pymc_quantile.engine.data.observed import Data
from pymc_quantile.engine.data.resampling import IndependentUnits
from pymc_quantile.engine.limits import MAX_REPLICATIONS
from pymc_quantile.engine.progress import progress
from pymc_quantile.engine.threads import in_parallel, serial_blas
from pymc_quantile.engine.warning import QuantileWarning, doubt, note, warn
from pymc_quantile.extensions.groups.clustering import dependent_groups
from pymc_quantile.fitting.finishing import layout_of_draws, warnings_of
from pymc_quantile.fitting.refit import Refit, Refitter
from pymc_quantile.fitting.sampling import beta_of
from pymc_quantile.fitting.setup import Setup
from pymc_quantile.fitting.table import InMemoryTable
from pymc_quantile.inference.terms import FormulaTerms
from pymc_quantile.inference.withheld import Withheld

WHOLE_TABLE_DRAWS = 1000  # Each chain of the fit to the whole table has this many draws.
RESAMPLE_DRAWS = 250  # Each chain of a fit to a resample has this many draws.
# With tied responses, an interval can end exactly on the true value. It counts as covering that
# value if it misses by no more than this relative rounding error.
COVERAGE_TOLERANCE = 1e-10


class CoefficientTable(NamedTuple):
    """The estimates and intervals of one fit. Each series is indexed by quantile level and term."""

    estimate: pd.Series
    se: pd.Series
    lower: pd.Series  # The interval's lower end, minus the estimate.
    upper: pd.Series  # The interval's upper end, minus the estimate.

    @classmethod
    def of(cls, refit: Refit, tail: float) -> CoefficientTable:
        """Summarise a fit, with intervals that leave out the probability `tail` on each side."""
        layout = layout_of_draws(refit.setup)
        draws = beta_of(refit.result.groups).reshape(-1, len(layout.index))
        beta = pd.DataFrame(draws, columns=layout.index)
        estimate = pd.Series(refit.estimate.ravel(), layout.index)
        t_quantile = stdtrit(layout.df, tail)
        if layout.by_percentiles:
            # The percentiles move outward as far as Student's t exceeds the normal.
            percentile = ndtr(t_quantile)
            lower = beta.quantile(percentile, interpolation="nearest") - estimate
            upper = beta.quantile(1 - percentile, interpolation="nearest") - estimate
        else:
            lower = t_quantile * beta.std()
            upper = -lower
        return cls(estimate, beta.std(), lower, upper)


def bootstrap(
    setup: Setup, replications: int, prob: float, random_seed: Any, sampler: str
) -> pd.DataFrame:
    """Each coefficient's `se`, its `bootstrap_se`, and the `coverage` of the refits' intervals."""
    table = setup.table
    tail = (1 - probability(prob, "prob")) / 2
    if whole_number(replications, "replications", least=2) > MAX_REPLICATIONS:
        raise ValueError(f"replications can be at most {MAX_REPLICATIONS:,}.")
    if not isinstance(table, InMemoryTable):
        raise ValueError("The bootstrap needs the rows in memory. Call .compute() on the frame.")
    refitter = Refitter(setup.method, sampler, RESAMPLE_DRAWS, wants_intervals=True)
    refitter.check(setup)
    units = _resampled_units(table)
    first_stream, *streams = np.random.default_rng(random_seed).spawn(1 + replications)

    with progress(1, shown=True) as report, serial_blas():
        whole_fitter = refitter._replace(draws=WHOLE_TABLE_DRAWS, wants_warnings=True)
        whole_fit = whole_fitter.fit(setup, first_stream)
        whole = CoefficientTable.of(whole_fit, tail)
        results = _refit_resamples(whole_fit, whole, units, refitter, tail, streams, report)

    failures = [result for result in results if isinstance(result, str)]
    if len(failures) > replications - 2:
        raise ValueError(f"{len(failures):,} of {replications:,} refits failed. {failures[0]}")
    warn(too_few_to_resample(units.number, units.name) + failed_refits(failures, replications))

    index = whole.se.index
    successes = np.array([result for result in results if not isinstance(result, str)])
    errors = pd.DataFrame(successes[:, 0], columns=index)
    coverage = pd.DataFrame(successes[:, 1], columns=index).sum() / errors.count()
    summary = pd.DataFrame({"se": whole.se, "bootstrap_se": errors.std(), "coverage": coverage})

    # Where the data cannot settle a number and the fit reports none, it is NaN here too.
    stops = [warning for warning in warnings_of(setup, whole_fit.result) if warning._withholds]
    terms = FormulaTerms(setup.layout, table.design)
    withheld = Withheld.of(stops, table.tau, terms.layout.terms, terms.positions)
    summary[withheld.either.ravel()] = np.nan
    warn(stops)

    summary = summary[index.isin(table.design.formula.linear_terms, level="term")]
    summary.attrs = {"units": units.name, "failed": len(failures)}
    return summary.set_axis(summary.index.remove_unused_levels())


def _refit_resamples(
    whole_fit: Refit,
    whole: CoefficientTable,
    units: Any,
    refitter: Refitter,
    tail: float,
    streams: Sequence[np.random.Generator],
    report: Callable[[int, str, float], None],
) -> list[Array | str]:
    """Refit one resample for each random stream, and compare it with the whole table's fit.

    A refit gives an array with two rows: each coefficient's error, and whether its interval
    covered the whole table's estimate. A refit that fails gives the text of its error instead.
    """
    table = whole_fit.setup.table
    assert isinstance(table, InMemoryTable)
    index = whole.se.index
    is_intercept = np.tile(whole_fit.setup.equations.basis.constant, len(table.tau))
    finished = count(1)

    def replicate(rng: np.random.Generator) -> Array | str:
        """Draw one resample, refit it, and measure its errors."""
        rows, drawn = units.resampled(rng)
        # A rare category may have no row in a resample. Its term is dropped, and the other terms
        # keep their meaning.
        resample = table._replace(rows=rows.only_terms(rows.basis.X.any(axis=0)))
        try:
            resampled = CoefficientTable.of(refitter.refit(resample, rng), tail)
        except ValueError as error:
            return str(error)
        finally:
            done = next(finished)
            report(0, f"Refit {done:,} of {len(streams):,}", done / len(streams))

        intercept_shift = _mean_fixed_effect(rows, drawn, whole_fit.result.effects)
        truth = whole.estimate + is_intercept * intercept_shift
        errors = resampled.estimate.reindex(index) - truth
        intervals = resampled
        if table.survey:
            # A survey's resample moves the estimate by only a known share of its standard error,
            # and cannot measure its own variance. So its error is scaled up, and is judged by the
            # whole fit's intervals.
            errors = errors / units.share
            intervals = whole
        slack = COVERAGE_TOLERANCE * (truth.abs() + whole.se)
        low = intervals.lower.reindex(index) - slack
        high = intervals.upper.reindex(index) + slack
        return np.array([errors, (low <= -errors) & (-errors <= high)])

    return in_parallel(replicate, streams)


def _resampled_units(table: InMemoryTable) -> Any:
    """The object that draws resamples: by a survey's design, or else of the independent units."""
    if table.survey:
        return table.survey.resampling(table.rows)
    groups = dependent_groups(table.rows) if table.rows.membership else {}
    return IndependentUnits.of(table.rows, groups)


def _mean_fixed_effect(rows: Data, drawn: Array, effects: Any) -> float:
    """The mean fixed effect over a resample, whose rows are at the positions `drawn` in the table.

    Fixed effects average zero over the rows that are fitted. So a resample's true intercept is the
    whole table's plus this mean.
    """
    if effects is None:
        return 0.0
    factors = effects.fitted.factors
    mean_effects = effects.fitted.by_factor(effects.draws.mean(axis=0))
    total = 0.0
    for factor, effect in zip(factors, mean_effects, strict=True):
        if factor.absorbed:
            total += np.average(effect[factor.codes[drawn], 0], weights=rows.weights[0])
    return float(total)


def too_few_to_resample(count: int, units: str) -> list[QuantileWarning]:
    """A warning if there are so few `units`, such as clusters, that the bootstrap is rough."""
    if count >= FEW_CLUSTERS / 2:
        return []
    return [
        doubt(
            "few-resampled",
            f"The bootstrap draws from only {count} {units}.",
            "Its own errors are then rough and too small, so it is a weak check.",
        )
    ]


def failed_refits(errors: Sequence[str], replications: int) -> list[QuantileWarning]:
    """A note if some refits raised these errors, and were left out."""
    if not errors:
        return []
    return [
        note(
            "failed-refits",
            f"{len(errors):,} of {replications:,} refits failed, and the bootstrap leaves them "
            "out.",
            f"The first said: {errors[0]}",
        )
    ]
