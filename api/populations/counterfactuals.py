"""The population's quantiles if its table were another."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_quantile.adjustments.checks import populations as checks
from pymc_quantile.adjustments.checks.predictions import not_estimable
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.dependence import DEPENDENCE, Dependence
from pymc_quantile.engine.data.design import WEIGHTS
from pymc_quantile.engine.gaussian import matrix_power
from pymc_quantile.engine.tables import table
from pymc_quantile.engine.tables.table import Rows
from pymc_quantile.engine.wording import counted
from pymc_quantile.populations.fitted import Population
from pymc_quantile.populations.influence import Influence
from pymc_quantile.populations.treatments import Answer


def counterfactual(population: Population, data: Any) -> Answer:
    """The fit gives the difference alone, so that its misfit to the observed rows cancels."""
    frame, fitted = table.as_frame(data), population.rows
    rows = population.predictor.new_rows(frame, censored=False)
    complete, weights = ~np.isnan(rows.X).any(axis=1), population.predictor.design.weights(frame)
    members = _members(population, frame, complete & (weights > 0)) & (weights > 0)
    if not (used := members & complete).any():
        raise ValueError("The data has no complete rows, so it has no distribution.")
    frame, X = frame[used], rows.X[used]
    weights, places = _weights(population, frame, weights[used]), _places(population, frame)

    changed = population.modelled(X, weights)
    of_rows = np.zeros((len(fitted.y), len(population.tau)))
    if places is None:
        changed = replace(changed, of_others=_summed(population, frame, changed))
    else:
        np.add.at(of_rows, places, changed.of_rows)
    observed, as_fitted = (
        population.observed(),
        population.modelled(fitted.basis.X, population.weights),
    )
    before = population.shown(observed)
    after = population.shown(observed + replace(changed, of_rows=of_rows) - as_fitted)

    doubts = checks.left_out(int(members.sum()), len(X)) + not_estimable(rows.aliased, len(X))
    doubts += checks.far_outside(fitted.basis, X, weights) + population.doubts([population.weights])
    terms = {"observed": before, "counterfactual": after, "difference": after - before}
    kind = "a separate sample" if places is None else "fitted units"
    return Answer(terms, f"the quantiles of {counted(len(X), 'row')}, taken as {kind}", doubts)


def _members(population: Population, frame: pd.DataFrame, usable: Array) -> Array:
    """All its rows. But in a copy of the fitted table, those that the fit dropped stay out."""
    design, labels = population.predictor.design, population.labels
    names = [name for factor in design.formula.response.factors for name in factor.sources]
    names += [name for name in design.arguments.values() if isinstance(name, str)]
    usable = usable & Rows.of(frame, filter(frame.__contains__, names)).complete()
    if frame.index[usable].equals(labels):
        return usable
    known = frame.index.isin(labels)
    is_copy = labels.isin(frame.index).all() and not usable[~known].any()
    return known if is_copy else np.ones(len(frame), bool)


def _weights(population: Population, frame: pd.DataFrame, given: Array) -> Array:
    """Those in its own columns; or else, for the very rows that were fitted, the fit's."""
    arguments = population.predictor.design.arguments
    lacking = [key for key in WEIGHTS if key in arguments and arguments[key] not in frame]
    if not lacking or len(frame) == 1:
        return given
    if frame.index.equals(population.labels):
        return population.weights
    name = arguments[lacking[0]]
    remedy = f"Add the column {name!r}" if name else "Refit with a column's name, and add that"
    raise ValueError(
        f"The fit had {lacking[0]}=, and these other rows have none. {remedy}, with ones if they "
        "count alike."
    )


def _places(population: Population, frame: pd.DataFrame) -> Array | None:
    """Which fitted row each is, by its label. None unless they all are one, in the same cluster."""
    labels = population.labels
    if frame.index.equals(labels):
        places = np.arange(len(labels))
    else:
        firsts = np.flatnonzero(~labels.duplicated())
        places = labels[firsts].get_indexer(frame.index)
        if (places < 0).any() or len(firsts) < len(labels):
            return None
    fitted = population.rows.dependence.named
    for way, codes in _dependence(population, frame).named.items():
        if not np.array_equal(pd.factorize(codes)[0], pd.factorize(fitted[way][places])[0]):
            return None
    return places


def _dependence(population: Population, frame: pd.DataFrame) -> Dependence:
    """In those of the fit's columns of clusters and times that the table has, and that vary."""
    names = {key: population.predictor.design.arguments.get(key) for key in DEPENDENCE}
    given = {key: frame[name] for key, name in names.items() if name in frame}
    ways = {key: table.bare(values) for key, values in given.items() if values.nunique() > 1}
    return Dependence.of(len(frame), **ways)


def _summed(population: Population, frame: pd.DataFrame, found: Influence) -> Array:
    """Independent parts (K, K) with the covariance of the sum over a separate sample's rows."""
    parts, name = found.of_rows, population.predictor.design.arguments.get("frequency")
    if dependence := _dependence(population, frame):
        return matrix_power(dependence.covariance(parts.__getitem__), 0.5)
    counts = frame[name].to_numpy(float)[:, None] if name in frame else 1
    return matrix_power(parts.T @ (parts / counts), 0.5)
