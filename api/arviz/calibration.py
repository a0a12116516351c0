"""`plot_calibration`, for a user's own model."""

from __future__ import annotations

from functools import reduce
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_quantile.adjustments.own_models.graphs import SampledModel
from pymc_quantile.adjustments.own_models.terms import LevelLoss, observed_levels, tables
from pymc_quantile.arviz.chunks import of_draws
from pymc_quantile.arviz.finding import group_of, model_to_use, potentials_of
from pymc_quantile.arviz.potential import Potential
from pymc_quantile.engine.arrays import Array, one_for_each
from pymc_quantile.engine.equations.equations import Equations, clustered
from pymc_quantile.engine.stack import InferenceData, groups_of
from pymc_quantile.engine.tables import table
from pymc_quantile.engine.wording import listing
from pymc_quantile.models.quantile import current_value
from pymc_quantile.plots.calibration import shares
from pymc_quantile.prediction.calibration import Calibration, column_name
from pymc_quantile.prediction.evaluation import HeldOut

if TYPE_CHECKING:
    from matplotlib.figure import Figure

AVERAGED = 250  # Draws.


def plot_calibration(
    idata: InferenceData,
    model: pm.Model | None = None,
    *,
    along: Any = None,
    cluster: Any = None,
    var_name: str | None = None,
    ax: Any = None,
) -> Figure:
    """The share of rows at or below each quantile of your own model, against its level.

    A quantile is its posterior mean. On the fitted rows the overall share is nearly always on
    target, so look along a column, or first give the model held-out rows with `pm.set_data`.

    Parameters
    ----------
    idata : InferenceData
    model : pm.Model, optional
        By default, the model of the enclosing `with` block. Its likelihood may be any potential of
        this library, or `pm.AsymmetricLaplace`.
    along : str, or array of shape (rows,), optional
        A column, or the name of its `pm.Data`. A second panel then has the shares in each of its
        categories, or in up to ten ranges with equally many rows.
    cluster : array of shape (rows,), or a list of two, optional
        Labels of groups whose rows may be dependent. The range of chance allows for them.
    var_name : str, optional
        Which likelihood, if the model has several.
    ax : matplotlib Axes, or two with `along`, optional

    Examples
    --------
    >>> data = pmq.datasets.engel()
    >>> with pm.Model() as model:
    ...     mu = pm.Beta("share", 1, 1) * pm.Data("income", data["income"].to_numpy())
    ...     fit = pmq.quantile_potential("fit", mu, data["foodexp"], 0.5)
    ...     idata = pmq.sample_ada_is(1000, random_seed=1)
    >>> figure = pmq.plot_calibration(idata, model, along="income")
    """
    groups, model = groups_of(idata), model_to_use(model)
    draws = group_of(groups, "posterior")
    step = 1 + (draws.sizes["chain"] * draws.sizes["draw"] - 1) // AVERAGED
    draws = draws.isel(draw=slice(None, None, step))
    potentials = potentials_of(groups, draws, model)
    observed = observed_levels(SampledModel(model, draws)) if model else {}
    name = _chosen(var_name, [*potentials, *observed])
    if name in potentials:
        rows, fitted, seen = potentials[name].rows, _mean_quantiles(potentials[name]), None
        rows = rows if cluster is None else clustered(rows, cluster)
    else:
        levels = [each if cluster is None else each.clustered(cluster) for each in observed[name]]
        (rows, fitted), seen = _of_levels(SampledModel(model, draws), levels), levels[0].seen
    column = None if along is None else _column(along, model, len(rows.y), seen)
    return shares(Calibration.of(_held_out(rows, fitted), rows.dependence, column), ax)


def _chosen(var_name: str | None, names: list[str]) -> str:
    if not names:
        raise ValueError(
            "The model has no quantile likelihood: no potential of this library, and no observed "
            "pm.AsymmetricLaplace."
        )
    if var_name is None and len(names) == 1:
        return names[0]
    if var_name not in names:
        raise ValueError(f"var_name must be one of the likelihoods {listing(names)}.")
    return var_name


def _mean_quantiles(potential: Potential) -> Array:
    totals = (potential.quantiles(some).sum(axis=0) for some in of_draws(*potential.shape))
    return reduce(np.add, totals) / potential.shape[0]


def _of_levels(sampled: SampledModel, levels: list[LevelLoss]) -> tuple[Equations, Array]:
    (rows, _), *others = tables(levels)
    if others:
        raise ValueError("This plot needs the same responses at each level of the likelihood.")
    return rows, np.mean(sampled.at_draws([each.mu for each in levels])(slice(None)), axis=1)


def _held_out(rows: Equations, fitted: Array) -> HeldOut:
    if not rows.seen.all():
        raise ValueError("With event=, use a template, and its fit's plot_calibration.")
    order, used = np.argsort(rows.tau), np.ones(len(rows.y), bool)
    fitted, weights = fitted[order].clip(*rows.limits), rows.weights[0]
    survey = rows.basis.frequency is None
    return HeldOut(rows.tau[order], fitted, rows.y, weights, survey, None, used, 0)


def _column(along: Any, model: pm.Model | None, count: int, seen: Array | None) -> pd.Series:
    values = along
    if isinstance(along, str):
        known = {each.name: each for each in model.data_vars} if model else {}
        if along not in known:
            raise ValueError(
                f"The model has no pm.Data named {along!r}. Pass the values as along=."
            )
        values = current_value(known[along])
    values = table.as_column(values)
    if seen is not None and len(values) == len(seen):
        values = values[seen]
    return pd.Series(one_for_each(values, "along", count), name=column_name(along))
