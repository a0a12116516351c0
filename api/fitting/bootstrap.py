"""Refits to resampled units, which show whether a fit's errors hold on the user's own table."""

from __future__ import annotations

from collections.abc import Sequence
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
from pymc_quantile.fitting.finishing import warnings_of
from pymc_quantile.fitting.refit import Refit, Refitter
from pymc_quantile.fitting.sampling import beta_of
from pymc_quantile.fitting.setup import Setup
from pymc_quantile.fitting.table import InMemoryTable
from pymc_quantile.inference.terms import FormulaTerms
from pymc_quantile.inference.withheld import Withheld

DRAWS = 1000  # In each chain of the fit to the whole table.
REFIT_DRAWS = 250  # In each chain of a fit to a resample.
ROUNDING = 1e-10  # An interval that ends on a tied value holds it, but for this relative error.


class CoefficientTable(NamedTuple):
    """What the bootstrap keeps of one fit. Each series is indexed by level and term."""

    estimate: pd.Series
    se: pd.Series
    lower: pd.Series  # The interval's lower end, less the estimate.
    upper: pd.Series  # Its upper end, less the estimate.

    @classmethod
    def of(cls, refit: Refit, tail: float) -> CoefficientTable:
        """The table of a fit, with intervals that leave out the chance `tail` on each side."""
        layout = refit.setup.layout
        draws = beta_of(refit.result.groups).reshape(-1, len(layout.index))
        beta = pd.DataFrame(draws, columns=layout.index)
        estimate = pd.Series(refit.estimate.ravel(), layout.index)
        t_quantile = stdtrit(layout.df, tail)
        if layout.by_percentiles:
            beyond = ndtr(t_quantile)
            lower = beta.quantile(beyond, interpolation="nearest") - estimate
            upper = beta.quantile(1 - beyond, interpolation="nearest") - estimate
        else:
            lower = t_quantile * beta.std()
            upper = -lower
        return cls(estimate, beta.std(), lower, upper)


def bootstrap(
    setup: Setup, replications: int, prob: float, random_seed: Any, sampler: str
) -> pd.DataFrame:
    """The table of `Template.bootstrap`."""
    table = setup.table
    tail = (1 - probability(prob, "prob")) / 2
    if whole_number(replications, "replications", least=2) > MAX_REPLICATIONS:
        raise ValueError(f"replications can be at most {MAX_REPLICATIONS:,}.")
    if not isinstance(table, InMemoryTable):
        raise ValueError("The bootstrap needs the rows in memory. Call .compute() on the frame.")
    refitter = Refitter(setup.method, sampler, REFIT_DRAWS, wants_intervals=True)
    warn(refitter.check(setup))
    units = _resampled_units(table)
    first_stream, *streams = np.random.default_rng(random_seed).spawn(1 + replications)
    finished = count(1)

    def replicate(rng: np.random.Generator) -> Array | str:
        """Each coefficient's error, and whether its interval covered; or why the refit failed."""
        rows, drawn = units.resampled(rng)
        # A rare category may have no row in a resample. The other terms keep their meaning.
        resample = table._replace(rows=rows.only_terms(rows.basis.X.any(axis=0)))
        try:
            resampled = CoefficientTable.of(refitter.refit(resample, rng), tail)
        except ValueError as error:
            return str(error)
        finally:
            done = next(finished)
            report(0, f"Refit {done:,} of {replications:,}", done / replications)
        truth = whole.estimate + is_intercept * _drift(rows, drawn, whole_fit.result.effects)
        gap = resampled.estimate.reindex(index) - truth
        intervals = resampled
        if table.survey:  # Half of a design cannot measure its own variance.
            gap = gap / units.share
            intervals = whole
        slack = ROUNDING * (truth.abs() + whole.se)
        low = intervals.lower.reindex(index) - slack
        high = intervals.upper.reindex(index) + slack
        return np.array([gap, (low <= -gap) & (-gap <= high)])

    with progress(1, shown=True) as report, serial_blas():
        whole_fit = refitter._replace(draws=DRAWS, wants_warnings=True).fit(setup, first_stream)
        whole = CoefficientTable.of(whole_fit, tail)
        index = whole.se.index
        is_intercept = np.tile(setup.equations.basis.constant, len(table.tau))
        results = in_parallel(replicate, streams)

    failures = [result for result in results if isinstance(result, str)]
    if len(failures) > replications - 2:
        raise ValueError(f"{len(failures):,} of {replications:,} refits failed. {failures[0]}")
    warn(too_few_to_resample(units.number, units.name) + failed_refits(failures, replications))
    successes = np.array([result for result in results if not isinstance(result, str)])
    errors = pd.DataFrame(successes[:, 0], columns=index)
    coverage = pd.DataFrame(successes[:, 1], columns=index).sum() / errors.count()
    summary = pd.DataFrame({"se": whole.se, "bootstrap_se": errors.std(), "coverage": coverage})

    stops = [warning for warning in warnings_of(setup, whole_fit.result) if warning._withholds]
    terms = FormulaTerms(setup.layout, table.design)
    withheld = Withheld.of(stops, table.tau, terms.layout.terms, terms.positions)
    summary[withheld.either.ravel()] = np.nan
    warn(stops)
    summary = summary[index.isin(table.design.formula.linear_terms, level="term")]
    summary.attrs = {"units": units.name, "failed": len(failures)}
    return summary.set_axis(summary.index.remove_unused_levels())


def _resampled_units(table: InMemoryTable) -> Any:
    """What draws the resamples: a survey's design, or else the table's independent units."""
    if table.survey:
        return table.survey.resampling(table.rows)
    groups = dependent_groups(table.rows) if table.rows.membership else {}
    return IndependentUnits.of(table.rows, groups)


def _drift(rows: Data, drawn: Array, effects: Any) -> float:
    """The mean fixed effect of the `drawn` rows, by which their intercept is not the table's."""
    if effects is None:
        return 0.0
    factors = effects.fitted.factors
    mean_effects = effects.fitted.by_factor(effects.draws.mean(axis=0))
    drift = 0.0
    for factor, effect in zip(factors, mean_effects, strict=True):
        if factor.absorbed:
            drift += np.average(effect[factor.codes[drawn], 0], weights=rows.weights[0])
    return float(drift)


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
