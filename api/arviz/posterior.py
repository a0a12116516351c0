"""A fit's draws as Bambi lays them out: a variable for each term, smooth and group effect."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.formula.formula import Formula
from pymc_quantile.engine.limits import require_storable
from pymc_quantile.engine.stack import draws_of
from pymc_quantile.engine.tables.labels import spelled
from pymc_quantile.extensions.groups.effects import Effects
from pymc_quantile.extensions.smooths.curves import column_names
from pymc_quantile.extensions.smooths.plots import inputs, on_axis
from pymc_quantile.inference.terms import FormulaTerms

POINTS = {1: 20, 2: 8}  # Along each input of a smooth, by their number.
DRAWS_PER_TERM = 5  # For the regression of the effects on the coefficients.
BEHIND_BETA = "beta", "theta", "theta_level", "theta_rise", "group_sd"


class Variable(NamedTuple):
    name: str
    values: Array  # (N, ...)
    coords: dict[str, Any]  # Of the dims after the draws.


def by_term(
    posterior: xr.Dataset,
    terms: FormulaTerms,
    effects: Effects | None,
    kept: Array,
    withheld: Array,
) -> xr.Dataset:
    """At the `kept` draws of each chain. The `withheld` coefficients (L, p) are NaN."""
    chosen, formula = posterior.isel(draw=kept), terms.design.formula
    beta, levels = draws_of(chosen, "beta"), {"tau": terms.layout.tau}
    beta = np.where(withheld, np.nan, beta)
    found = [*_linear(beta, terms, levels), *_smooths(beta, terms, levels)]
    if effects:
        chains, count = posterior.sizes["chain"], posterior.sizes["draw"]
        place = np.add.outer(count * np.arange(chains), kept).ravel() / (chains * count)
        found += _of_groups(chosen, effects, formula, (place * len(effects.draws)).astype(int))

    others = chosen.drop_vars(
        [*BEHIND_BETA, "effect", "order", "level", "component"], errors="ignore"
    )
    if not any("term" in variable.dims for variable in others.data_vars.values()):
        others = others.drop_vars("term")
    shape, taken = (chosen.sizes["chain"], len(kept)), {*others.variables, *others.dims}
    result = {}
    for name, values, coords in found:
        coords = {allowed(dim): labels for dim, labels in coords.items()}
        taken |= set(coords)
        name = allowed(name)
        while name in taken:
            name += "_"
        taken.add(name)
        values = values.reshape(*shape, *values.shape[1:])
        result[name] = xr.DataArray(values, coords, ["chain", "draw", *coords])
    return xr.Dataset(result | dict(others.data_vars), others.coords, posterior.attrs)


def allowed(name: str) -> str:
    """ArviZ's container reads a slash as a path."""
    return name.replace("/", "\N{DIVISION SIGN}")


def _linear(beta: Array, terms: FormulaTerms, levels: dict[str, Any]) -> Iterator[Variable]:
    """A term whose columns have labels in brackets gets a dim for them."""
    for name, labels in terms.labelled().items():
        if list(labels) == [""]:
            yield Variable(name, beta[..., labels[""]], levels)
        else:
            dims = levels | {f"{name}_dim": list(labels)}
            yield Variable(name, beta[..., list(labels.values())], dims)


def _smooths(beta: Array, terms: FormulaTerms, levels: dict[str, Any]) -> Iterator[Variable]:
    formula = terms.design.formula
    for curve in formula.fitted_curves:
        sides = inputs(formula, curve)
        (low, high), count = curve.family.box, POINTS[len(sides)]
        if period := getattr(curve.family, "period", None):
            low, high = np.zeros(1), np.array([period * (1 - 1 / count)])
        grids = [_round_grid(*ends, count) for ends in zip(low, high, strict=True)]
        points = np.stack(np.meshgrid(*grids, indexing="ij"), axis=-1).reshape(-1, len(grids))
        values = beta[..., np.isin(terms.layout.terms, column_names([curve]))] @ curve.at(points).T
        names = [f"{curve.name}_{text if len(sides) > 1 else 'dim'}" for text, _ in sides]
        coords = [_labels(grid, origin) for grid, (_, origin) in zip(grids, sides, strict=True)]
        dims = levels | dict(zip(names, coords, strict=True))
        yield Variable(curve.name, values.reshape(*beta.shape[:2], *map(len, grids)), dims)


def _labels(grid: Array, origin: pd.Timestamp | None) -> Any:
    """Dates are text, since ArviZ would print their nanoseconds."""
    return grid if origin is None else pd.Index(on_axis(grid, origin)).astype(str).tolist()


def _round_grid(low: float, high: float, count: int) -> Array:
    """About so many points between the two, which are short enough to be labels."""
    from matplotlib.ticker import MaxNLocator

    if not high > low:
        return np.array([low])
    locator = MaxNLocator(count, steps=[1, 2, 2.5, 5, 10])
    ticks = np.round(
        locator.tick_values(low, high), 2 - int(np.floor(np.log10((high - low) / count)))
    )
    return ticks[(ticks >= low) & (ticks <= high)]


def _of_groups(
    posterior: xr.Dataset, effects: Effects, formula: Formula, picks: Array
) -> Iterator[Variable]:
    """A fit keeps fewer draws of its effects than of beta, so each of those `picks` is used again.

    It is moved by its regression on beta, so that a sum of the two has the right spread.
    """
    require_storable(len(picks), effects.fitted.size, "group effects")
    beta = draws_of(posterior, "beta").mean(axis=1)[:, : len(effects.draws) // DRAWS_PER_TERM]
    own = effects.beta.mean(axis=1)[:, : beta.shape[1]]
    centre, sd = own.mean(axis=0), own.std(axis=0)
    slopes = np.linalg.pinv((own - centre) / sd) @ effects.draws
    shifts = effects.draws[picks] + (beta - own[picks]) / sd @ slopes

    fitted, sds = effects.fitted, iter(draws_of(posterior, "group_sd").T)
    spreads = iter(fitted.spread_places)
    whole = effects.spreads.whole(fitted, slice(None)) if effects.spreads.vary else None
    for grouping, factor, values in zip(
        formula.groupings, fitted.factors, fitted.by_factor(shifts.T), strict=True
    ):
        dims = {f"{factor.name}__factor_dim": list(map(spelled, grouping.names))}
        for k, (term, sd) in enumerate(zip(factor.terms, sds, strict=False)):
            name = f"{'1' if term == 'Intercept' else term}|{factor.name}"
            yield Variable(name, values[:, k].T, dims)
            if not factor.absorbed:
                yield Variable(f"{name}_sigma", sd, {})
        if whole is not None and factor.has_spread:
            yield Variable(f"spread|{factor.name}", whole[:, next(spreads)][picks], dims)
