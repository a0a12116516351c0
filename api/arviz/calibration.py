"""`plot_calibration`, which shows whether a user's own model has the right share of rows below it.

At the quantile level tau, a share tau of the rows should lie at or below their fitted quantiles.
This file finds the rows and those quantiles in the model, whose likelihood is one of this library's
PyMC potentials or a `pm.AsymmetricLaplace`. There are L levels and n rows.
"""

from __future__ import annotations

from functools import reduce
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_quantile.adjustments.own_models.graphs import SampledModel
from pymc_quantile.adjustments.own_models.terms import LevelLoss, levels_by_table, observed_levels
from pymc_quantile.arviz.chunks import draw_chunks
from pymc_quantile.arviz.finding import model_to_use, potentials_of, required_group
from pymc_quantile.arviz.potential import Potential
from pymc_quantile.engine.arrays import Array, one_value_per_row
from pymc_quantile.engine.equations.equations import Equations, clustered
from pymc_quantile.engine.stack import InferenceData, groups_of
from pymc_quantile.engine.tables import table
from pymc_quantile.engine.wording import listing
from pymc_quantile.models.contract.tensors import current_value
from pymc_quantile.plots.calibration import calibration_figure
from pymc_quantile.prediction.calibration import Calibration, column_name
from pymc_quantile.prediction.evaluation import HeldOut

if TYPE_CHECKING:
    from matplotlib.figure import Figure

AVERAGED_DRAWS = 250  # The posterior is thinned to about this many draws, which suffice for a mean.


def plot_calibration(
    idata: InferenceData,
    model: pm.Model | None = None,
    *,
    along: Any = None,
    cluster: Any = None,
    var_name: str | None = None,
    ax: Any = None,
) -> Figure:
    """Plot the share of rows at or below each quantile of your own model, against its level.

    Each row's quantile is taken at its posterior mean. On the fitted rows the overall share is
    nearly always on target, so look along a column, or first give the model held-out rows with
    `pm.set_data`.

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
        Labels of groups whose rows may be dependent. The plot's range of chance variation
        allows for them.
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
    groups = groups_of(idata)
    model = model_to_use(model)
    draws = required_group(groups, "posterior")
    step = 1 + (draws.sizes["chain"] * draws.sizes["draw"] - 1) // AVERAGED_DRAWS
    draws = draws.isel(draw=slice(None, None, step))
    potentials = potentials_of(groups, draws, model)
    observed = observed_levels(SampledModel(model, draws)) if model else {}
    name = _chosen_likelihood(var_name, [*potentials, *observed])

    if name in potentials:
        rows = potentials[name].rows
        fitted = _mean_quantiles(potentials[name])
        has_response = None
        if cluster is not None:
            rows = clustered(rows, cluster)
    else:
        levels = observed[name]
        if cluster is not None:
            levels = [level.clustered(cluster) for level in levels]
        rows, fitted = _rows_and_mean_quantiles(SampledModel(model, draws), levels)
        has_response = levels[0].has_response
    column = None if along is None else _along_column(along, model, len(rows.y), has_response)
    return calibration_figure(
        Calibration.of(_as_held_out(rows, fitted), rows.dependence, column), ax
    )


def _chosen_likelihood(var_name: str | None, names: list[str]) -> str:
    """The name of the likelihood to plot: the one that was asked for, or else the only one."""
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
    """The posterior mean of a potential's quantiles. Shape (L, n)."""
    totals = (potential.quantiles(chunk).sum(axis=0) for chunk in draw_chunks(*potential.shape))
    return reduce(np.add, totals) / potential.shape[0]


def _rows_and_mean_quantiles(
    sampled: SampledModel, levels: list[LevelLoss]
) -> tuple[Equations, Array]:
    """The rows of an observed `pm.AsymmetricLaplace`, and the mean (L, n) of their quantiles."""
    tables = levels_by_table(levels)
    if len(tables) > 1:
        raise ValueError("This plot needs the same responses at each level of the likelihood.")
    rows, _ = tables[0]
    quantiles = sampled.at_draws([level.mu for level in levels])(slice(None))
    return rows, np.mean(quantiles, axis=1)


def _as_held_out(rows: Equations, fitted: Array) -> HeldOut:
    """The rows and their fitted quantiles (L, n), in the form that the calibration check reads."""
    if not rows.seen.all():
        raise ValueError("With event=, use a template, and its fit's plot_calibration.")
    order = np.argsort(rows.tau)
    fitted = fitted[order].clip(*rows.limits)
    weights = rows.weights[0]
    is_used = np.ones(len(rows.y), bool)
    return HeldOut(rows.tau[order], fitted, rows.y, weights, rows.frequency, None, is_used, 0)


def _along_column(
    along: Any, model: pm.Model | None, count: int, has_response: Array | None
) -> pd.Series:
    """The values of `along=` in the `count` rows that have a response."""
    values = along
    if isinstance(along, str):
        data_by_name = {data.name: data for data in model.data_vars} if model else {}
        if along not in data_by_name:
            raise ValueError(
                f"The model has no pm.Data named {along!r}. Pass the values as along=."
            )
        values = current_value(data_by_name[along])
    values = table.as_column(values)
    if has_response is not None and len(values) == len(has_response):
        values = values[has_response]
    return pd.Series(one_value_per_row(values, "along", count), name=column_name(along))
