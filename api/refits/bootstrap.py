"""Refits to resampled units, which show whether a fit's errors hold on the user's own table."""

from itertools import count
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, stdtrit

from pymc_quantile.adjustments.checks.dependence import failed_refits, too_few_to_resample
from pymc_quantile.answers.terms import FormulaTerms
from pymc_quantile.engine.arrays import Array, probability, whole_number
from pymc_quantile.engine.data.observed import Data
from pymc_quantile.engine.data.resampling import Units
from pymc_quantile.engine.limits import MAX_REPLICATIONS
from pymc_quantile.engine.progress import progress
from pymc_quantile.engine.surveys.resampling import Reweighted
from pymc_quantile.engine.threads import in_parallel, serial_blas
from pymc_quantile.engine.warning import QuantileWarning, warn
from pymc_quantile.results.effects import Effects
from pymc_quantile.results.excess import estimate_of
from pymc_quantile.results.withheld import Withheld
from pymc_quantile.stages import path
from pymc_quantile.stages.features import set_up
from pymc_quantile.stages.sampling import beta_of
from pymc_quantile.stages.table import InMemoryTable

DRAWS, REFIT_DRAWS = 1000, 250
ROUNDING = 1e-10  # An interval that ends on a tied value holds it, but for rounding error.


class Refit(NamedTuple):
    """By level and term."""

    estimate: pd.Series
    se: pd.Series
    lower: pd.Series  # The interval's ends, less the estimate.
    upper: pd.Series
    effects: Effects | None
    stops: list[QuantileWarning]  # Those that withhold numbers, if the refit was checked.


def bootstrap(
    setup: path.Setup, replications: int, prob: float, random_seed: Any, sampler: str
) -> pd.DataFrame:
    """The table of `Template.bootstrap`."""
    method, table, tail = setup.method, setup.table, (1 - probability(prob, "prob")) / 2
    if whole_number(replications, "replications", least=2) > MAX_REPLICATIONS:
        raise ValueError(f"replications can be at most {MAX_REPLICATIONS:,}.")
    if not isinstance(table, InMemoryTable):
        raise ValueError("The bootstrap needs the rows in memory. Call .compute() on the frame.")
    refitter = path.Refitter(sampler, REFIT_DRAWS, calibrated=True)
    warn(refitter.checked(setup))
    units, finished = (Reweighted if table.survey else Units).of(table.rows), count(1)
    first, *streams = np.random.default_rng(random_seed).spawn(1 + replications)

    def replicate(rng: np.random.Generator) -> Array | str:
        """Each coefficient's error, and whether it was covered; or why there are none."""
        rows, drawn = units.resampled(rng)
        try:  # A rare category may have no row in a resample. The other terms keep their meaning.
            refit = set_up(method, table._replace(rows=rows.only_terms(rows.basis.X.any(axis=0))))
            found = _fit(refit, refitter, rng, tail)
        except ValueError as error:
            return str(error)
        finally:
            done = next(finished)
            report(0, f"Refit {done:,} of {replications:,}", done / replications)
        truth = whole.estimate + constant * _drift(rows, drawn, whole.effects)
        gap, judge = found.estimate.reindex(index) - truth, found
        if isinstance(units, Reweighted):  # Half of a design cannot measure its own variance.
            gap, judge = gap / units.share, whole
        slack = ROUNDING * (truth.abs() + whole.se)
        low, high = judge.lower.reindex(index) - slack, judge.upper.reindex(index) + slack
        return np.array([gap, (low <= -gap) & (-gap <= high)])

    with progress(1, shown=True) as report, serial_blas():
        whole = _fit(setup, refitter._replace(draws=DRAWS, with_checks=True), first, tail)
        index, constant = whole.se.index, np.tile(setup.equations.basis.constant, len(table.tau))
        results = in_parallel(replicate, streams)

    failures = [result for result in results if isinstance(result, str)]
    if len(failures) > replications - 2:
        raise ValueError(f"{len(failures):,} of {replications:,} refits failed. {failures[0]}")
    warn(too_few_to_resample(units.number, units.name) + failed_refits(failures, replications))
    parts = np.moveaxis(np.array([r for r in results if not isinstance(r, str)]), 1, 0)
    error, covered = (pd.DataFrame(part, columns=index) for part in parts)
    coverage = covered.sum() / error.count()
    found = pd.DataFrame({"se": whole.se, "bootstrap_se": error.std(), "coverage": coverage})
    terms = FormulaTerms(setup.layout, table.design)
    withheld = Withheld.of(whole.stops, table.tau, terms.layout.terms, terms.positions)
    found[withheld.either.ravel()] = np.nan
    warn(whole.stops)
    found = found[index.isin(table.design.formula.linear_terms, level="term")]
    found.attrs = {"units": units.name, "failed": len(failures)}
    return found.set_axis(found.index.remove_unused_levels())


def _fit(
    setup: path.Setup, refitter: path.Refitter, rng: np.random.Generator, tail: float
) -> Refit:
    """Its intervals leave out the chance `tail` on each side."""
    result, layout = refitter(setup, rng), setup.layout
    beta = pd.DataFrame(beta_of(result.groups).reshape(-1, len(layout.index)), columns=layout.index)
    estimate = pd.Series(estimate_of(layout, result.groups["posterior"]).ravel(), layout.index)
    upper = -stdtrit(layout.df, tail) * beta.std()
    lower = -upper
    if layout.by_percentiles:
        beyond = ndtr(stdtrit(layout.df, tail))
        lower, upper = (
            beta.quantile(q, interpolation="nearest") - estimate for q in (beyond, 1 - beyond)
        )
    warnings = path.warnings_of(setup, result) if refitter.with_checks else []
    stops = [warning for warning in warnings if warning._withholds]
    return Refit(estimate, beta.std(), lower, upper, result.effects, stops)


def _drift(rows: Data, drawn: Array, effects: Effects | None) -> float:
    """The mean absorbed effect of the `drawn` rows, by which their intercept is not the table's."""
    if effects is None:
        return 0.0
    factors, mean = effects.fitted.factors, effects.fitted.by_factor(effects.draws.mean(axis=0))
    shifts = (own[f.codes[drawn], 0] for f, own in zip(factors, mean, strict=True) if f.absorbed)
    return float(sum(np.average(shift, weights=rows.weights[0]) for shift in shifts))
