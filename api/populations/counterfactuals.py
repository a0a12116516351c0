"""The population's quantiles if its table were another."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_quantile.adjustments.checks import populations as checks
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.dependence import DEPENDENCE, Dependence
from pymc_quantile.engine.data.design import WEIGHTS
from pymc_quantile.engine.gaussian import matrix_power
from pymc_quantile.engine.tables import table
from pymc_quantile.engine.tables.table import Rows
from pymc_quantile.populations.fitted import Population
from pymc_quantile.populations.influence import Influence
from pymc_quantile.populations.treatments import Answer

EXACT = 1 - 1e-9  # A correlation that two samples cannot reach, even if both are sorted.


def counterfactual(population: Population, data: Any, total: int) -> Answer:
    """The fit gives the difference alone, so that its misfit to the observed rows cancels.

    Its own table had a `total` of so many rows, fitted or not.
    """
    frame, fitted, design = table.as_frame(data), population.rows, population.predictor.design
    rows, weights = population.predictor.new_rows(frame, censored=False), design.weights(frame)
    complete, members = ~np.isnan(rows.X).any(axis=1), weights > 0
    if (subset := design.arguments.get("subset")) in frame:
        members &= frame[subset].fillna(False).to_numpy(bool)
    places = _places(population, frame, rows.X, members & complete)
    if (places >= 0).any() and len(frame) == total:
        members &= places >= 0  # In a copy of the fitted table, what the fit left out stays out.
    if not (used := members & complete).any():
        raise ValueError("The data has no complete rows, so it has no distribution.")
    frame, X, places = frame[used], rows.X[used], places[used]
    paired = bool((places >= 0).all())
    weights = population.weights[places] if _borrows(population, frame, paired) else weights[used]

    changed = population.modelled(X, weights)
    of_rows = np.zeros((len(fitted.y), len(changed.estimate)))
    if paired:
        np.add.at(of_rows, places, changed.of_rows)
    else:
        changed = replace(changed, of_others=_summed(population, frame, changed))
    observed = population.observed()
    as_fitted = population.modelled(fitted.basis.X, population.weights)
    before = population.shown(observed)
    after = population.shown(observed + replace(changed, of_rows=of_rows) - as_fitted)

    if paired and (lacking := int(members.sum()) - len(X)):
        raise ValueError(
            f"{lacking:,} of the fitted rows lack a value in this table, so the two populations "
            "would differ in who is counted. Fill those values, or drop those rows before you fit."
        )
    changes = ["counterfactual", "difference"]
    warnings = [
        *checks.left_out(int(members.sum()), len(X)),
        *checks.needs_dropped(dict.fromkeys(changes, tuple(rows.aliased))),
        *checks.far_outside(fitted.basis, X, weights, changes),
    ]
    terms = {"observed": before, "counterfactual": after, "difference": after - before}
    kind = "fitted units" if paired else "a separate sample"
    subject = f"the quantiles of another table, taken as {kind}"
    size = population.size(population.weights)
    warnings += checks.few_beyond(population.levels, dict.fromkeys(terms, size))
    moved = np.ones(X.shape[1], bool)
    if paired and len(X) == len(fitted.y):
        moved = ~np.isclose(X, fitted.basis.X[places], rtol=1e-9, atol=0).all(axis=0)
    return Answer(terms, subject, warnings, moved, rows=len(X))


def _places(population: Population, frame: pd.DataFrame, X: Array, usable: Array) -> Array:
    """Which fitted row each is, or -1. Labels count only if the response or a term bears them out.

    Two tables that were read apart have the same labels, and nothing else in common.
    """
    design, labels, fitted = population.predictor.design, population.labels, population.rows
    places, y = np.full(len(frame), -1), np.full(len(frame), np.nan)
    names = [name for factor in design.formula.response.factors for name in factor.sources]
    if all(name in frame for name in names):
        y = design.outcomes(frame)[0]
    if labels.is_unique or "frequency" in design.arguments:  # Counted rows may be written out.
        firsts = np.flatnonzero(~labels.duplicated())
        places = np.append(firsts, -1)[labels[firsts].get_indexer(frame.index)]
    else:
        given = [str(name) for name in (*names, *design.arguments.values()) if name in frame]
        kept = usable & Rows.of(frame, given).complete()
        if frame.index[kept].equals(labels):
            places[kept] = np.arange(len(labels))

    own = pd.DataFrame(np.column_stack([X, y])[places >= 0])
    known = pd.DataFrame(
        np.column_stack([fitted.basis.X, population.recorded])[places[places >= 0]]
    )
    with np.errstate(all="ignore"):
        alike = own.corrwith(known) if len(own) > 2 else pd.Series([0.0])
    return places if (alike.abs() > EXACT).any() else np.full(len(frame), -1)


def _borrows(population: Population, frame: pd.DataFrame, paired: bool) -> bool:
    """Whether fitted rows need the fit's weights. Other rows must bring their own."""
    arguments = population.predictor.design.arguments
    lacking = [key for key in WEIGHTS if key in arguments and arguments[key] not in frame]
    if not lacking or paired or len(frame) == 1:
        return bool(lacking) and paired
    name = arguments[lacking[0]]
    remedy = f"Add the column {name!r}" if name else "Refit with them as a column, and add that"
    raise ValueError(
        f"The fitted rows were weighted, and these others are not. {remedy}, with ones if they "
        "count alike."
    )


def _summed(population: Population, frame: pd.DataFrame, found: Influence) -> Array:
    """Independent parts (K, K) with the covariance of the sum over a separate sample's rows.

    They are dependent by such of the fit's clusters, times and PSUs as they have.
    """
    arguments, parts = population.predictor.design.arguments, found.of_rows
    given = {key: frame[name] for key in DEPENDENCE if (name := arguments.get(key)) in frame}
    if arguments.get("psu") in frame:
        names = [name for key in ("strata", "psu") if (name := arguments.get(key)) in frame]
        given["cluster"] = frame.groupby(names, dropna=False, observed=True).ngroup()
    ways = {key: table.bare(values) for key, values in given.items() if values.nunique() > 1}
    if dependence := Dependence.of(len(frame), **ways):
        return matrix_power(dependence.covariance(parts.__getitem__), 0.5)
    name = arguments.get("frequency")
    counts = frame[name].to_numpy(float)[:, None] if name in frame else 1
    return matrix_power(parts.T @ (parts / counts), 0.5)
