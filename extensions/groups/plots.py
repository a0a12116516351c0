"""A caterpillar plot of a fit's group effects, with the groups' spreads in a strip beside it.

A group's *spread* multiplies its errors, and is one in an average group. A *factor* is one way to
group the rows, such as by school, and its *terms* are the intercept and any slopes that vary by
group.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array
from pymc_quantile.extensions.groups.questions import effects_table
from pymc_quantile.fit_parts import FitParts
from pymc_quantile.plots.canvas import BLUE, ORANGE, bars, finish, panels, shortened

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_NAMED_GROUPS = 40  # A panel with more groups shows their ranks in place of their labels.
MAX_DRAWN_GROUPS = 300  # A panel with more groups draws this many, at evenly spaced ranks.
MAX_LABEL_CHARACTERS = 24
PANEL_INCHES = 4.2  # The width of a panel of effects.
STRIP_INCHES = 1.4  # The width of the strip of spreads.


def plot_effects(fit: FitParts, prob: float, ax: Any) -> Figure:
    """Draw a panel for each term of each factor, with the groups in order of their effects."""
    table = effects_table(fit, prob, "shift").dropna()  # Some may be withheld under censoring.
    has_spreads = fit.effects is not None and fit.effects.spreads.vary
    spreads = effects_table(fit, prob, "spread").dropna() if has_spreads else None
    by_panel = table.groupby(["factor", "term"], sort=False)
    most_labels = max((size for size in by_panel.size() if size <= MAX_NAMED_GROUPS), default=0)
    width = PANEL_INCHES if spreads is None else PANEL_INCHES + STRIP_INCHES
    height = max(3.4, 1 + 0.15 * most_labels)
    axes = panels(by_panel.ngroups, ax, (width, height))

    for axis, ((factor, term), rows) in zip(axes, by_panel, strict=True):
        drawn_count = min(len(rows), MAX_DRAWN_GROUPS)
        ranks = np.linspace(0, len(rows) - 1, drawn_count).round().astype(int)
        chosen = rows["estimate"].to_numpy().argsort()[ranks]
        heights = ranks + 1
        _draw_intervals(axis, rows.iloc[chosen], heights, 0, BLUE)
        axis.locator_params(axis="x", nbins=4)

        y_label = factor
        if len(rows) <= MAX_NAMED_GROUPS:
            labels = map(_short_label, rows.index.get_level_values("group")[chosen])
            axis.set_yticks(heights, labels, parse_math=False, fontsize="small")
        else:
            y_label += ", by rank"
            if drawn_count < len(rows):
                y_label += f" ({drawn_count:,} of {len(rows):,} drawn)"
        x_label = "Effect" if term == "Intercept" else f"Effect on the slope of {term}"
        finish(axis, f"{x_label} ({100 * prob:g}% interval)", y_label, None, None)
        if spreads is not None and term == "Intercept":
            _add_spreads(axis, spreads.loc[factor].iloc[chosen], heights)
    return axes[0].figure


def _add_spreads(axis: Any, rows: pd.DataFrame, heights: Array) -> None:
    """Draw the groups' spreads on a log scale, in a strip to the right of their effects."""
    from matplotlib.ticker import LogLocator, NullLocator
    from matplotlib.transforms import ScaledTranslation, blended_transform_factory

    # A width in inches, unlike a share of the Axes, lets the figure's layout leave room for it.
    inches = axis.figure.dpi_scale_trans + ScaledTranslation(1, 0, axis.transAxes)
    beside = blended_transform_factory(inches, axis.transAxes)
    strip = axis.inset_axes([0.2, 0, STRIP_INCHES, 1], transform=beside, xscale="log")
    strip.set(ylim=axis.get_ylim(), yticks=[])
    _draw_intervals(strip, rows, heights, 1, ORANGE)

    # The axis always reaches from half of the average spread to twice it.
    shown = np.append(rows[["estimate", "lower", "upper"]], [0.5, 2])
    shown = shown[np.isfinite(shown) & (shown > 0)]
    low = shown.min() / 1.1
    high = shown.max() * 1.1
    strip.set_xlim(low, high)
    major = LogLocator(2 if high / low < 200 else 10, numticks=4)
    strip.xaxis.set(major_locator=major, minor_locator=NullLocator())
    strip.xaxis.set_major_formatter("{x:.3g}")
    finish(strip, "Spread", "", None, None)
    strip.spines["left"].set_visible(False)


def _draw_intervals(
    axis: Any, rows: pd.DataFrame, heights: Array, average: float, colour: str
) -> None:
    """Draw each group's estimate and interval, and a vertical line at an average group's value."""
    are_few = len(rows) <= MAX_NAMED_GROUPS
    axis.axvline(average, color="0.45", linewidth=0.7, zorder=0)
    style = {"linewidth": 1.2, "alpha": 0.8} if are_few else {"linewidth": 0.8, "alpha": 0.35}
    bars(axis, heights, rows, upright=False, color=colour, **style)
    axis.plot(rows["estimate"], heights, "o", color=colour, ms=4 if are_few else 2)


def _short_label(label: object) -> str:
    """A group's label, cut to fit beside the axis. A date loses its time if that is midnight."""
    return shortened(str(label).removesuffix(" 00:00:00"), MAX_LABEL_CHARACTERS)
