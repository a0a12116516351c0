"""The posterior draws of each smooth's curve on a grid, as variables for ArviZ.

A spline's coefficients mean little one by one, so the export gives the curve's values instead. A
covariate of dates is held as days since its `origin`, which is None for any other.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pymc_quantile.arviz.named_draws import NamedDraws
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.formula.formula import Formula
from pymc_quantile.extensions.smooths.curves import column_names
from pymc_quantile.extensions.smooths.plots import covariates, on_axis
from pymc_quantile.inference.layout import Layout

# The grid has about this many points along each covariate: 20 for a curve, and 8 for a surface.
GRID_POINTS = {1: 20, 2: 8}


def smooth_variables(beta: Array, layout: Layout, formula: Formula) -> Iterator[NamedDraws]:
    """One variable for each curve, which holds its values at every draw, level and grid point.

    `beta` (N, L, p) has N draws of all p coefficients, at each of L quantile levels.
    """
    for curve in formula.fitted_curves:
        curve_inputs = covariates(formula, curve)
        count = GRID_POINTS[len(curve_inputs)]
        low, high = curve.family.box
        period = getattr(curve.family, "period", None)
        if period:  # The grid stops short of a whole period, which would repeat its first point.
            low = np.zeros(1)
            high = np.array([period * (1 - 1 / count)])
        grids = [_round_grid(*ends, count) for ends in zip(low, high, strict=True)]
        points = np.stack(np.meshgrid(*grids, indexing="ij"), axis=-1).reshape(-1, len(grids))
        values = beta[..., np.isin(layout.terms, column_names([curve]))] @ curve.at(points).T

        dims = {"tau": layout.tau}
        for grid, (text, origin) in zip(grids, curve_inputs, strict=True):
            suffix = text if len(curve_inputs) > 1 else "dim"
            dims[f"{curve.name}_{suffix}"] = _labels(grid, origin)
        yield NamedDraws(curve.name, values.reshape(*beta.shape[:2], *map(len, grids)), dims)


def _labels(grid: Array, origin: pd.Timestamp | None) -> Any:
    """A grid's coordinate labels. Dates become text, since ArviZ would print their nanoseconds."""
    return grid if origin is None else pd.Index(on_axis(grid, origin)).astype(str).tolist()


def _round_grid(low: float, high: float, count: int) -> Array:
    """About `count` evenly spaced round numbers from `low` to `high`, which make short labels."""
    from matplotlib.ticker import MaxNLocator

    if not high > low:
        return np.array([low])
    locator = MaxNLocator(count, steps=[1, 2, 2.5, 5, 10])
    decimals = 2 - int(np.floor(np.log10((high - low) / count)))
    ticks = np.round(locator.tick_values(low, high), decimals)
    return ticks[(ticks >= low) & (ticks <= high)]
