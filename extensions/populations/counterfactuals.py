"""The population's quantiles if its table were another."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.design import NewRows
from pymc_quantile.engine.data.sampling import WEIGHTS
from pymc_quantile.engine.gaussian import matrix_power
from pymc_quantile.engine.tables import table
from pymc_quantile.engine.tables.table import Rows
from pymc_quantile.engine.warning import QuantileWarning
from pymc_quantile.extensions.populations import checks
from pymc_quantile.extensions.populations.fitted import Population
from pymc_quantile.extensions.populations.influence import Linearisation
from pymc_quantile.extensions.populations.pairing import HOW_TO_SAY, UNMATCHED, UnitRows, pair
from pymc_quantile.extensions.populations.treatments import Answer
from pymc_quantile.extensions.series.grid import agree
from pymc_quantile.prediction.derived import DerivedColumns

TERMS = "observed", "counterfactual", "difference"


class Comparison(NamedTuple):
    """The rows of a counterfactual, and the fitted rows with which they are compared."""

    kind: str  # What the new rows were taken to be, for the printed header.
    used: Array  # Which rows of the new table count.
    changed: Linearisation  # The quantiles that the fit gives them.
    weights: Array  # Theirs.
    baseline: Array  # (n,): the weight of each fitted row, or zero if it is not compared
    moved: Array  # (p,): which terms differ between the two
    warnings: list[QuantileWarning]


def counterfactual(population: Population, data: Any, left_out: int, paired: bool | None) -> Answer:
    """The fit gives the difference alone, so that its misfit to the observed rows cancels.

    `left_out` is how many rows of its own table the fit did not use.
    """
    frame = table.as_frame(data)
    rows = population.predictor.new_rows(frame, censored=False)
    weights = population.predictor.design.sampling.weights(frame)
    usable = ~np.isnan(rows.X).any(axis=1) & (weights > 0)
    if not usable.any():
        raise ValueError("The data has no complete rows that count, so it has no distribution.")
    new = UnitRows(frame.index, np.column_stack([_response(population, frame), rows.X]))
    places = pair(_fitted_units(population), new, usable, paired)
    if places is None:
        comparison = _separate_sample(population, frame, rows, usable)
    else:
        _require_only_fitted(population, new, places, usable, left_out, paired)
        comparison = _same_units(population, frame, rows, places)

    fitted, baseline = population.rows.basis, comparison.baseline
    size = population.size(baseline)
    observed = population.observed(baseline)
    before = population.shown(observed)
    compared = np.flatnonzero(baseline)
    unchanged = _modelled_beside(population, fitted.X[compared], baseline[compared], compared)
    after = population.shown(observed + comparison.changed - unchanged)
    terms = dict(zip(TERMS, (before, after, after - before), strict=True))

    X = rows.X[comparison.used]
    aliased = tuple(term for term, mask in rows.aliased.items() if mask[comparison.used].any())
    warnings = [
        *comparison.warnings,
        *checks.needs_dropped(dict.fromkeys(TERMS[1:], aliased)),
        *checks.far_outside(fitted, X, comparison.weights, list(TERMS[1:])),
        *checks.few_beyond(population.levels, dict.fromkeys(TERMS, size)),
    ]
    subject = f"the quantiles of another table, taken as {comparison.kind}"
    return Answer(terms, subject, warnings, comparison.moved, _df(population, baseline), len(X))


def _response(population: Population, frame: pd.DataFrame) -> Array:
    """That of the new rows, which only serves to identify them. NaN if they have none."""
    design = population.predictor.design
    names = [name for factor in design.formula.response.factors for name in factor.sources]
    if all(name in frame for name in names):
        return design.outcomes(frame)
    return np.full(len(frame), np.nan)


def _fitted_units(population: Population) -> UnitRows:
    firsts = population.firsts
    values = np.column_stack([population.recorded, population.rows.basis.X[firsts]])
    return UnitRows(population.labels[firsts], values)


def _require_only_fitted(
    population: Population,
    new: UnitRows,
    places: Array,
    usable: Array,
    left_out: int,
    paired: bool | None,
) -> None:
    """Raise unless the new rows that are no fitted units are ones that the fit left out."""
    others = usable & (places == UNMATCHED)
    if not others.any():
        return
    has_every_unit = len(np.unique(places[places != UNMATCHED])) == len(population.firsts)
    lacks_response = np.isnan(new.values[:, 0])
    are_incomplete = lacks_response[others].all() and not lacks_response.all()
    if others.sum() <= left_out and (paired or has_every_unit or are_incomplete):
        return
    if others.sum() <= left_out:
        raise ValueError(
            f"Some of these rows are fitted units, and {others.sum():,} are not, so it is unclear "
            f"whether they are part of the fitted table. {HOW_TO_SAY}"
        )
    raise ValueError(
        f"Some of these rows are fitted units, and {others.sum():,} are not. Leave those out, to "
        "compare each unit with itself, or pass paired=False to take all as a separate sample."
    )


def _same_units(
    population: Population, frame: pd.DataFrame, rows: NewRows, places: Array
) -> Comparison:
    """Fitted units against themselves. The table may leave some out, or give them new weights."""
    sampling, fitted = population.predictor.design.sampling, population.rows.basis.X
    firsts = population.firsts
    copies = np.diff(firsts, append=len(fitted))  # Counted rows may have been written out.
    present = (places != UNMATCHED) & sampling.members(frame)
    if not any(sampling.is_in(frame, key) for key in WEIGHTS) or sampling.lacking_weights(frame):
        weights = np.add.reduceat(population.weights, firsts)[places]
    else:
        weights = sampling.weights(frame)
    used = present & (weights > 0)
    if lacking := np.count_nonzero(used & np.isnan(rows.X).any(axis=1)):
        raise ValueError(
            f"{lacking:,} of the fitted rows lack a value in this table, so the two populations "
            "would differ in who is counted. Fill those values, or drop those rows."
        )

    # Each new row stands beside every copy of its unit.
    units, times = places[used], copies[places[used]]
    source = np.repeat(np.arange(len(units)), times)
    beside = firsts[units][source] + np.arange(len(source)) - (times.cumsum() - times)[source]
    X = rows.X[used][source]
    _require_possible(population, frame[used].iloc[source], beside)
    shares = (weights[used] / times)[source]
    changed = _modelled_beside(population, X, shares, beside)

    is_compared = np.repeat(np.isin(np.arange(len(firsts)), places[present]), copies)
    baseline = population.weights * is_compared
    moved = ~np.isclose(X, fitted[beside], rtol=1e-9, atol=0).all(axis=0)
    shares = np.bincount(beside, shares, len(fitted))
    if not np.allclose(shares / shares.sum(), baseline / baseline.sum(), rtol=1e-6, atol=0):
        moved[:] = True
    kind = "fitted units" if is_compared.all() else "some of the fitted units, against themselves"
    return Comparison(kind, used, changed, weights[used], baseline, moved, [])


def _require_possible(population: Population, frame: pd.DataFrame, beside: Array) -> None:
    """Raise if the table changes a column, but not its ready-made square or product."""
    design, old = population.predictor.design, population.changes.rows.take(beside)
    names = [name for name in design.formula.predictors.columns if name in frame]
    new = design.formula.plain(Rows.of(frame, names))
    changed = {name for name in names if not agree(old.columns[name], new.columns[name], True)}
    for derivation in DerivedColumns.of(design).involving(changed) if changed else []:
        is_stale = derivation.target not in changed and derivation.is_broken_by(changed)
        if derivation.kind == "formula" and is_stale:
            raise ValueError(
                f"{derivation.finding} {derivation.remedy} Or change both in this table."
            )


def _modelled_beside(
    population: Population, X: Array, weights: Array, beside: Array
) -> Linearisation:
    """The quantiles that the fit gives to rows, each of which stands `beside` a fitted row.

    They are taken in the fitted rows' order, so that an unchanged table gives the same numbers.
    """
    order = np.argsort(beside, kind="stable")
    modelled = population.modelled(X[order], weights[order])
    of_rows = np.zeros((len(population.weights), len(modelled.estimate)))
    np.add.at(of_rows, beside[order], modelled.of_rows)
    return replace(modelled, of_rows=of_rows)


def _separate_sample(
    population: Population, frame: pd.DataFrame, rows: NewRows, used: Array
) -> Comparison:
    """Other rows against all the fitted ones. They bring their own weights and sampling error."""
    sampling = population.predictor.design.sampling
    if len(frame) > 1:
        sampling.require_population(frame)
        sampling.require_weights(frame)
    weights = sampling.weights(frame)
    changed = population.modelled(rows.X[used], weights[used])

    parts = changed.of_rows
    dependence, _ = sampling.dependence(frame, used)
    if dependence:
        covariance = dependence.covariance(parts.__getitem__)
    else:
        covariance = parts.T @ (parts / sampling.counts(frame)[used, None])
    of_fitted_rows = np.zeros((len(population.weights), len(changed.estimate)))
    changed = replace(changed, of_rows=of_fitted_rows, of_others=matrix_power(covariance, 0.5))

    moved = np.ones(rows.X.shape[1], bool)
    warnings = checks.left_out(int(np.count_nonzero(weights)), int(used.sum()))
    return Comparison(
        "a separate sample", used, changed, weights[used], population.weights, moved, warnings
    )


def _df(population: Population, baseline: Array) -> float:
    """Some of the fitted rows may lie in far fewer clusters than all of them do."""
    clusters = population.rows.dependence.clusters
    if not clusters:
        return np.inf
    count = min(len(np.unique(cluster[baseline > 0])) for cluster in clusters)
    if count < 2:
        raise ValueError("These rows lie in one cluster or PSU, and a variance needs several.")
    return count - 1
