"""Each smooth of a fit, with its band."""

from __future__ import annotations

import ast
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.formula.formula import Formula
from pymc_quantile.engine.wording import listing
from pymc_quantile.extensions.smooths.curves import Curve, column_names
from pymc_quantile.inference.withheld import Withheld
from pymc_quantile.plots.canvas import (
    GRID,
    LEVEL,
    MOST_PANELS,
    band,
    date_ticks,
    finish,
    level_colours,
    panels,
    say_missing,
)
from pymc_quantile.prediction.predictor import Predictor

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MESH = 50  # Points along each side of a surface.
NEAR = 0.1  # Of the plot's width. A surface is not drawn farther than this from a row.
MOST_SURFACES, MOST_BANDS = 3, 5  # Levels of one smooth.
MOST_TICKS = 500  # In a rug.


class Shown(NamedTuple):
    """A curve, with what its plot needs from the sample of fitted rows."""

    curve: Curve
    predictor: Predictor
    points: Array  # (n, inputs): those of its own rows
    others: Array  # (p,): the mean of every other column in those rows

    def at(self, points: Array, critical: float) -> list[pd.DataFrame]:
        """Each level's estimates and band.

        A centred curve would have no error where it crosses zero, so the band includes that of the
        overall height (Marra and Wood, 2012).
        """
        layout = self.predictor.layout
        own = np.zeros((len(points), len(layout.terms)))
        own[:, np.isin(layout.terms, column_names([self.curve]))] = self.curve.at(points)
        withheld = self.predictor.withheld or Withheld(
            *np.zeros((2, len(layout.tau), len(layout.terms)), bool)
        )
        at_points, tables = withheld.at_rows(own), []
        for level, (mean, scale) in enumerate(self.predictor.beta.marginals(len(layout.tau))):
            estimate, others = own @ mean, self.others * ~withheld.either[level]
            margin = critical * np.linalg.norm((own + others) @ scale, axis=1)
            columns = {"estimate": estimate, "lower": estimate - margin, "upper": estimate + margin}
            at_level = Withheld(*(mask[:, level] for mask in at_points))
            tables.append(pd.DataFrame(at_level.applied(columns)))
        return tables


def each_smooth(
    predictor: Predictor, terms: str | Sequence[str] | None, critical: float, ax: Any
) -> Figure:
    shown, tau = _shown(predictor, terms), predictor.layout.tau
    surfaces = _some_levels(tau, MOST_SURFACES)
    count = sum(1 if each.points.shape[1] == 1 else len(surfaces) for each in shown)
    if count > MOST_PANELS:
        raise ValueError(f"This plot holds {MOST_PANELS} panels, not {count}. Choose by terms=.")
    axes, keyed = panels(count, ax, (6.0, 4.0) if count == 1 else (4.0, 3.1)), False
    left = iter(axes)
    for each in shown:
        if each.points.shape[1] == 1:
            _line(next(left), each, critical, with_legend=not keyed)
            keyed = True
        else:
            _surface({level: next(left) for level in surfaces}, each, critical)
    return axes[0].figure


def _shown(predictor: Predictor, terms: str | Sequence[str] | None) -> list[Shown]:
    formula, sample = predictor.design.formula, predictor.design.sample
    if not (curves := formula.fitted_curves):
        raise ValueError('This fit has no smooth. Add one, as in "y ~ s(x)".')
    if terms is not None:
        wanted = {terms} if isinstance(terms, str) else set(terms)
        known = dict.fromkeys(name for curve in curves for name in (curve.smooth, curve.name))
        if not wanted or wanted - set(known):
            raise ValueError(f"terms must be among {listing(known)}, unlike {terms!r}.")
        curves = [curve for curve in curves if wanted & {curve.smooth, curve.name}]

    X = formula.design(sample)[:, np.isin(formula.terms, predictor.layout.terms)]
    arguments, shown = formula.smooth_arguments(sample), []
    for curve in curves:
        given = arguments[curve.smooth]
        rows, others = curve.rows(given), np.zeros(X.shape[1])
        if rows.size and (given.factor == 1).all():
            others = X[rows].mean(axis=0) * ~np.isin(predictor.layout.terms, column_names([curve]))
        shown.append(Shown(curve, predictor, given.points[rows], others))
    return shown


def _line(axis: Any, shown: Shown, critical: float, with_legend: bool) -> None:
    formula, tau = shown.predictor.design.formula, shown.predictor.layout.tau
    ((label, origin),), values = inputs(formula, shown.curve), shown.points[:, 0]
    low, high = shown.curve.family.box[:, 0]
    if period := getattr(shown.curve.family, "period", None):
        low = values.min() if values.size else 0.0
        high, values = low + period, low + (values - low) % period
    grid = np.linspace(low, high, GRID)
    tables, banded = shown.at(grid[:, None], critical), _some_levels(tau, MOST_BANDS)
    across, drawn = on_axis(grid, origin), {}
    for level, colour in enumerate(level_colours(len(tau))):
        if level in banded:
            drawn[f"{tau[level]:g}"] = band(axis, across, tables[level], colour, True, "")
        else:
            axis.plot(across, tables[level]["estimate"], color=colour, linewidth=0.7)
    say_missing(axis, tau[[table["estimate"].isna().all() for table in tables]])
    axis.axhline(0, color="0.45", linewidth=0.7, zorder=0)
    rug = on_axis(np.sort(values)[:: 1 + len(values) // MOST_TICKS], origin)
    style = {"color": "0.4", "alpha": 0.4, "markersize": 5, "markeredgewidth": 0.6}
    axis.plot(rug, np.full(len(rug), 0.015), "|", transform=axis.get_xaxis_transform(), **style)
    if origin is not None:
        date_ticks(axis)
    legend = dict(reversed(drawn.items())) if with_legend else None
    finish(axis, label, f"Effect on {formula.response_name}", shown.curve.name, legend, LEVEL)


def _surface(axes: dict[int, Any], shown: Shown, critical: float) -> None:
    """Filled contours near the rows, hatched where the band holds zero."""
    formula, tau = shown.predictor.design.formula, shown.predictor.layout.tau
    (low, high), labels = shown.curve.family.box, inputs(formula, shown.curve)
    unit = np.stack(np.meshgrid(*[np.linspace(0, 1, MESH)] * 2), axis=-1).reshape(-1, 2)
    far = scipy.spatial.KDTree((shown.points - low) / (high - low)).query(unit)[0] > NEAR
    tables = shown.at(mesh := low + unit * (high - low), critical)
    sides = [on_axis(mesh[:, k], labels[k][1]).reshape(MESH, MESH) for k in (0, 1)]
    reach = pd.concat(tables[level]["estimate"][~far] for level in axes).abs().max()
    for level, axis in axes.items():
        table = tables[level].mask(np.tile(far[:, None], 3))
        height, lower, upper = (column.reshape(MESH, MESH) for column in table.to_numpy().T)
        if np.isnan(height).all():
            say_missing(axis, tau[[level]])
        else:
            filled = axis.contourf(*sides, height, 12, cmap="RdBu_r", vmin=-reach, vmax=reach)
            unclear = np.minimum(-lower, upper)
            unclear[np.isposinf(unclear)] = reach
            axis.contourf(*sides, unclear, [0, np.inf], colors="none", hatches=[".."])
            bar = axis.figure.colorbar(filled, ax=axis)
            bar.set_label(f"Effect on {formula.response_name}", parse_math=False)
        if labels[0][1] is not None:
            date_ticks(axis)
        title = f"{shown.curve.name} at level {tau[level]:g}; dotted where not clear of zero"
        finish(axis, labels[0][0], labels[1][0], title, None)


def inputs(formula: Formula, curve: Curve) -> list[tuple[str, pd.Timestamp | None]]:
    """The text of each, and its origin if it is a column of dates."""
    factor = next(factor for factor in formula.predictors.smooths if factor.text == curve.smooth)
    assert isinstance(factor.tree, ast.Call)
    texts = (factor.columns.get(text, text) for text in map(ast.unparse, factor.tree.args))
    return [(text, formula.scope.origins.get(text)) for text in texts]


def on_axis(values: Array, origin: pd.Timestamp | None) -> Array:
    if origin is None:
        return values
    return (origin.tz_localize(None) + pd.to_timedelta(values, "D").round("s")).to_numpy()


def _some_levels(tau: Array, most: int) -> list[int]:
    """All of them, or else the two ends and the middle."""
    return list(range(len(tau))) if len(tau) <= most else [0, len(tau) // 2, len(tau) - 1]
