"""The groups of a fit, in order of their effects, and their spreads."""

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

MOST_NAMED, MOST_DRAWN = 40, 300
LABEL_WIDTH = 24  # Characters.
STRIP = 1.4  # Inches, for the spreads.


def plot_effects(fit: FitParts, prob: float, ax: Any) -> Figure:
    """A panel for each term of each factor, with the groups in order of their effects."""
    table = effects_table(fit, prob, "shift")
    has_spreads = fit.effects is not None and fit.effects.spreads.vary
    spreads = effects_table(fit, prob, "spread") if has_spreads else None
    kinds = table.groupby(["factor", "term"], sort=False)
    named = max((size for size in kinds.size() if size <= MOST_NAMED), default=0)
    axes = panels(
        kinds.ngroups, ax, (4.2 if spreads is None else 4.2 + STRIP, max(3.4, 1 + 0.15 * named))
    )
    for axis, ((factor, term), rows) in zip(axes, kinds, strict=True):
        ranks = np.linspace(0, len(rows) - 1, min(len(rows), MOST_DRAWN)).round().astype(int)
        chosen, few = rows["estimate"].to_numpy().argsort()[ranks], len(rows) <= MOST_NAMED
        drawn, up = _intervals(axis, rows.iloc[chosen], ranks + 1, 0, BLUE), factor
        axis.locator_params(axis="x", nbins=6)
        if few:
            labels = map(_short, rows.index.get_level_values("group")[chosen])
            axis.set_yticks(ranks + 1, labels, parse_math=False, fontsize="small")
        else:
            up += ", by rank" + f" ({len(ranks):,} of {len(rows):,} drawn)" * (
                len(ranks) < len(rows)
            )
        across = "Effect" if term == "Intercept" else f"Effect on the slope of {term}"
        finish(
            axis,
            across,
            up,
            None,
            {f"{100 * prob:g}% interval": drawn} if axis is axes[0] else None,
        )
        if spreads is not None and term == "Intercept":
            _add_spreads(axis, spreads.loc[factor].iloc[chosen], ranks + 1)
    return axes[0].figure


def _add_spreads(axis: Any, rows: pd.DataFrame, places: Array) -> None:
    """In a strip at the right, on a log scale."""
    from matplotlib.ticker import LogLocator, NullLocator
    from matplotlib.transforms import ScaledTranslation, blended_transform_factory

    # A width in inches, unlike a share of the Axes, lets the figure's layout leave room for it.
    inches = axis.figure.dpi_scale_trans + ScaledTranslation(1, 0, axis.transAxes)
    beside = blended_transform_factory(inches, axis.transAxes)
    strip = axis.inset_axes([0.2, 0, STRIP, 1], transform=beside, xscale="log")
    strip.set(ylim=axis.get_ylim(), yticks=[])
    _intervals(strip, rows, places, 1, ORANGE)
    ends = np.append(rows[["estimate", "lower", "upper"]], [0.5, 2])
    ends = ends[np.isfinite(ends) & (ends > 0)]
    low, high = ends.min() / 1.1, ends.max() * 1.1
    strip.set_xlim(low, high)
    major = LogLocator(2 if high / low < 200 else 10, numticks=4)
    strip.xaxis.set(major_locator=major, minor_locator=NullLocator())
    strip.xaxis.set_major_formatter("{x:.3g}")
    finish(strip, "Spread", "", None, None)
    strip.spines["left"].set_visible(False)


def _intervals(axis: Any, rows: pd.DataFrame, places: Array, usual: float, colour: str) -> Any:
    few = len(rows) <= MOST_NAMED
    axis.axvline(usual, color="0.45", linewidth=0.7, zorder=0)
    style = {"color": colour, "linewidth": 1.2 if few else 0.8, "alpha": 0.8 if few else 0.35}
    lines = bars(axis, places, rows, upright=False, **style)
    return lines, axis.plot(rows["estimate"], places, "o", color=colour, ms=4 if few else 2)[0]


def _short(label: object) -> str:
    return shortened(str(label).removesuffix(" 00:00:00"), LABEL_WIDTH)
