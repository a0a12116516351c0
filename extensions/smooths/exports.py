"""Each smooth's draws on a grid, as a variable for ArviZ."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pymc_quantile.arviz.named_draws import NamedDraws
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.formula.formula import Formula
from pymc_quantile.extensions.smooths.curves import column_names
from pymc_quantile.extensions.smooths.plots import inputs, on_axis
from pymc_quantile.inference.layout import Layout

POINTS = {1: 20, 2: 8}  # Along each input of a smooth, by their number.


def smooth_variables(beta: Array, layout: Layout, formula: Formula) -> Iterator[NamedDraws]:
    """A variable for each curve, from draws (N, L, p) of all the coefficients."""
    for curve in formula.fitted_curves:
        sides = inputs(formula, curve)
        (low, high), count = curve.family.box, POINTS[len(sides)]
        if period := getattr(curve.family, "period", None):
            low, high = np.zeros(1), np.array([period * (1 - 1 / count)])
        grids = [_round_grid(*ends, count) for ends in zip(low, high, strict=True)]
        points = np.stack(np.meshgrid(*grids, indexing="ij"), axis=-1).reshape(-1, len(grids))
        values = beta[..., np.isin(layout.terms, column_names([curve]))] @ curve.at(points).T
        names = [f"{curve.name}_{text if len(sides) > 1 else 'dim'}" for text, _ in sides]
        coords = [_labels(grid, origin) for grid, (_, origin) in zip(grids, sides, strict=True)]
        dims = {"tau": layout.tau} | dict(zip(names, coords, strict=True))
        yield NamedDraws(curve.name, values.reshape(*beta.shape[:2], *map(len, grids)), dims)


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
