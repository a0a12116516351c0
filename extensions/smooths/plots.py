"""The plot of a fit's smooth terms: each curve with its pointwise band, or a surface's contours.

A curve of one covariate takes one panel, which shows all the quantile levels. A surface takes a
panel for each level that is shown. `critical` is the number of standard errors that a band reaches
on each side of the estimate.
"""

from __future__ import annotations

import ast
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.formula.formula import Formula
from pymc_quantile.engine.levels import level_labels
from pymc_quantile.engine.wording import listing
from pymc_quantile.extensions.smooths.curves import Curve, column_names
from pymc_quantile.inference.withheld import Withheld
from pymc_quantile.plots.canvas import (
    CURVE_POINTS,
    LEVEL_LABEL,
    MAX_PANELS,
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

# A surface is evaluated on a grid with this many points along each side.
SURFACE_GRID = 50
# A surface is left blank where no row lies within this share of the plot's width.
MAX_DISTANCE_FROM_ROW = 0.1
# A surface is drawn at every quantile level if there are at most this many, and otherwise at three.
MAX_SURFACE_LEVELS = 3
# A curve has a band at every quantile level if there are at most this many, and otherwise at three.
MAX_BANDED_LEVELS = 5
# The rug that marks the rows under a curve is thinned to at most this many ticks.
MAX_RUG_TICKS = 500


class PlottedCurve(NamedTuple):
    """A curve of a fit, with what its plot needs from the fit's sample of rows."""

    curve: Curve
    predictor: Predictor
    points: Array  # (n, 1 or 2): the covariates of the rows that the curve applies to.
    # (p,): the mean in those rows of each column of the design, with zeros for the curve's columns.
    # It is all zeros if a numeric `by=` multiplies the curve.
    other_means: Array

    def at(self, points: Array, critical: float) -> list[pd.DataFrame]:
        """For each quantile level, a table of the curve's estimate and band at these points.

        A centred curve would have no error where it crosses zero, so the band includes the error
        of the overall height (Marra and Wood, 2012).
        """
        layout = self.predictor.layout
        X = np.zeros((len(points), len(layout.terms)))
        X[:, np.isin(layout.terms, column_names([self.curve]))] = self.curve.at(points)
        # The fit's warnings may withhold some coefficients' estimates (as NaN) or intervals (as
        # unbounded).
        nothing_withheld = np.zeros((2, len(layout.tau), len(layout.terms)), bool)
        withheld = self.predictor.withheld or Withheld(*nothing_withheld)
        withheld_at_points = withheld.at_rows(X)

        tables = []
        for level, (mean, scale) in enumerate(self.predictor.beta.marginals(len(layout.tau))):
            estimate = X @ mean
            other_means = self.other_means * ~withheld.either[level]
            margin = critical * np.linalg.norm((X + other_means) @ scale, axis=1)
            columns = {"estimate": estimate, "lower": estimate - margin, "upper": estimate + margin}
            withheld_at_level = Withheld(*(mask[:, level] for mask in withheld_at_points))
            tables.append(pd.DataFrame(withheld_at_level.applied(columns)))
        return tables


def plot_smooth_terms(
    predictor: Predictor, terms: str | Sequence[str] | None, critical: float, ax: Any
) -> Figure:
    """Plot the smooths or curves that `terms` names, or all of a fit's smooths if it is None."""
    curves = _curves_to_plot(predictor, terms)
    surface_levels = _levels_to_show(predictor.layout.tau, MAX_SURFACE_LEVELS)
    count = sum(1 if plotted.points.shape[1] == 1 else len(surface_levels) for plotted in curves)
    if count > MAX_PANELS:
        raise ValueError(f"This plot holds {MAX_PANELS} panels, not {count}. Choose by terms=.")
    panel_size = (6.0, 4.0) if count == 1 else (4.0, 3.1)
    axes = panels(count, ax, panel_size)

    unused_axes = iter(axes)
    needs_legend = True
    for plotted in curves:
        if plotted.points.shape[1] == 1:
            _draw_curve(next(unused_axes), plotted, critical, with_legend=needs_legend)
            needs_legend = False
        else:
            _draw_surface({level: next(unused_axes) for level in surface_levels}, plotted, critical)
    return axes[0].figure


def _curves_to_plot(predictor: Predictor, terms: str | Sequence[str] | None) -> list[PlottedCurve]:
    """The curves that `terms` names, by a smooth's text or a curve's name. None selects all."""
    formula = predictor.design.formula
    sample = predictor.design.sample
    curves = formula.fitted_curves
    if not curves:
        raise ValueError('This fit has no smooth. Add one, as in "y ~ s(x)".')
    if terms is not None:
        wanted = {terms} if isinstance(terms, str) else set(terms)
        known = dict.fromkeys(name for curve in curves for name in (curve.smooth, curve.name))
        if not wanted or wanted - set(known):
            raise ValueError(f"terms must be among {listing(known)}, unlike {terms!r}.")
        curves = [curve for curve in curves if wanted & {curve.smooth, curve.name}]

    X = formula.design(sample)[:, np.isin(formula.terms, predictor.layout.terms)]
    arguments = formula.smooth_arguments(sample)
    plotted = []
    for curve in curves:
        given = arguments[curve.smooth]
        rows = curve.rows(given)
        other_means = np.zeros(X.shape[1])
        if rows.size and (given.factor == 1).all():
            in_curve = np.isin(predictor.layout.terms, column_names([curve]))
            other_means = X[rows].mean(axis=0) * ~in_curve
        plotted.append(PlottedCurve(curve, predictor, given.points[rows], other_means))
    return plotted


def _draw_curve(axis: Any, plotted: PlottedCurve, critical: float, with_legend: bool) -> None:
    """Draw a curve of one covariate at every quantile level, above a rug that marks its rows."""
    formula = plotted.predictor.design.formula
    tau = plotted.predictor.layout.tau
    ((label, origin),) = covariates(formula, plotted.curve)
    values = plotted.points[:, 0]
    low, high = plotted.curve.family.box[:, 0]
    period = getattr(plotted.curve.family, "period", None)
    if period:  # A cycle is drawn over its first period, and the rows are folded into that.
        low = values.min() if values.size else 0.0
        high = low + period
        values = low + (values - low) % period

    grid = np.linspace(low, high, CURVE_POINTS)
    tables = plotted.at(grid[:, None], critical)
    banded_levels = _levels_to_show(tau, MAX_BANDED_LEVELS)
    x = on_axis(grid, origin)
    handles = {}
    for level, colour in enumerate(level_colours(len(tau))):
        if level in banded_levels:
            handles[level_labels(tau)[level]] = band(axis, x, tables[level], colour, True, "")
        else:
            axis.plot(x, tables[level]["estimate"], color=colour, linewidth=0.7)
    say_missing(axis, tau[[table["estimate"].isna().all() for table in tables]])
    axis.axhline(0, color="0.45", linewidth=0.7, zorder=0)

    rug = on_axis(np.sort(values)[:: 1 + len(values) // MAX_RUG_TICKS], origin)
    style = {"color": "0.4", "alpha": 0.4, "markersize": 5, "markeredgewidth": 0.6}
    axis.plot(rug, np.full(len(rug), 0.015), "|", transform=axis.get_xaxis_transform(), **style)
    if origin is not None:
        date_ticks(axis)
    legend = dict(reversed(handles.items())) if with_legend else None
    finish(
        axis, label, f"Effect on {formula.response_name}", plotted.curve.name, legend, LEVEL_LABEL
    )


def _draw_surface(axes: dict[int, Any], plotted: PlottedCurve, critical: float) -> None:
    """Draw a surface's filled contours near its rows, dotted where the band includes zero.

    `axes` maps the index of each quantile level that is shown to its panel.
    """
    formula = plotted.predictor.design.formula
    tau = plotted.predictor.layout.tau
    low, high = plotted.curve.family.box
    (x_label, x_origin), (y_label, y_origin) = covariates(formula, plotted.curve)

    side = np.linspace(0, 1, SURFACE_GRID)
    unit_grid = np.stack(np.meshgrid(side, side), axis=-1).reshape(-1, 2)
    distance, _ = scipy.spatial.KDTree((plotted.points - low) / (high - low)).query(unit_grid)
    is_far = distance > MAX_DISTANCE_FROM_ROW
    grid = low + unit_grid * (high - low)
    tables = plotted.at(grid, critical)
    shape = SURFACE_GRID, SURFACE_GRID
    x = on_axis(grid[:, 0], x_origin).reshape(shape)
    y = on_axis(grid[:, 1], y_origin).reshape(shape)

    # All the panels share one scale of colours, which is centred on zero.
    largest = pd.concat(tables[level]["estimate"][~is_far] for level in axes).abs().max()
    for level, axis in axes.items():
        table = tables[level].mask(np.tile(is_far[:, None], 3))
        height, lower, upper = (column.reshape(shape) for column in table.to_numpy().T)
        if np.isnan(height).all():
            say_missing(axis, tau[[level]])
        else:
            filled = axis.contourf(x, y, height, 12, cmap="RdBu_r", vmin=-largest, vmax=largest)
            # This margin is positive where the band includes zero. Contours need it to be finite.
            margin = np.minimum(-lower, upper)
            margin[np.isposinf(margin)] = largest
            axis.contourf(x, y, margin, [0, np.inf], colors="none", hatches=[".."])
            bar = axis.figure.colorbar(filled, ax=axis)
            bar.set_label(f"Effect on {formula.response_name}", parse_math=False)
        if x_origin is not None:
            date_ticks(axis)
        label = level_labels(tau)[level]
        title = f"{plotted.curve.name} at level {label}; dotted where not clear of zero"
        finish(axis, x_label, y_label, title, None)


def covariates(formula: Formula, curve: Curve) -> list[tuple[str, pd.Timestamp | None]]:
    """The text and the origin of each covariate of a curve.

    A column of dates enters a smooth as days since its origin. Any other has no origin.
    """
    factor = next(factor for factor in formula.predictors.smooths if factor.text == curve.smooth)
    assert isinstance(factor.tree, ast.Call)
    texts = (factor.columns.get(text, text) for text in map(ast.unparse, factor.tree.args))
    return [(text, formula.scope.origins.get(text)) for text in texts]


def on_axis(values: Array, origin: pd.Timestamp | None) -> Array:
    """A covariate's values as an axis shows them. Days since an `origin` become dates again."""
    if origin is None:
        return values
    return (origin.tz_localize(None) + pd.to_timedelta(values, "D").round("s")).to_numpy()


def _levels_to_show(tau: Array, most: int) -> list[int]:
    """The indices of all levels, or of the first, middle and last if there are over `most`."""
    return list(range(len(tau))) if len(tau) <= most else [0, len(tau) // 2, len(tau) - 1]
