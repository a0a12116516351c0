"""The groups of a fit, in order of their effects."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymc_quantile.plots.canvas import BLUE, finish, panels, shortened

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_NAMED, MOST_DRAWN = 40, 300
LABEL_WIDTH = 24  # Characters.


def in_order(table: pd.DataFrame, prob: float, ax: Any) -> Figure:
    """A panel for each term of each factor in the table of `Fit.effects`."""
    kinds = table.groupby(["factor", "term"], sort=False)
    named = max((size for size in kinds.size() if size <= MOST_NAMED), default=0)
    axes = panels(kinds.ngroups, ax, (4.2, max(3.4, 1 + 0.15 * named)))
    for axis, ((factor, term), rows) in zip(axes, kinds, strict=True):
        ranks = np.linspace(0, len(rows) - 1, min(len(rows), MOST_DRAWN)).round().astype(int)
        shown = rows.sort_values("estimate").iloc[ranks]
        few = len(rows) <= MOST_NAMED
        axis.axvline(0, color="0.45", linewidth=0.7, zorder=0)
        style = {"color": BLUE, "linewidth": 1.2 if few else 0.8, "alpha": 0.8 if few else 0.35}
        bars = axis.hlines(ranks + 1, shown["lower"], shown["upper"], **style)
        (dots,) = axis.plot(shown["estimate"], ranks + 1, "o", color=BLUE, ms=4 if few else 2)
        axis.locator_params(axis="x", nbins=6)
        up = factor
        if few:
            labels = map(_short, shown.index.get_level_values("group"))
            axis.set_yticks(ranks + 1, labels, parse_math=False, fontsize="small")
        else:
            up += ", by rank" + f" ({len(shown):,} of {len(rows):,} drawn)" * (
                len(shown) < len(rows)
            )
        across = "Effect" if term == "Intercept" else f"Effect on the slope of {term}"
        legend = {f"{100 * prob:g}% interval": (bars, dots)} if axis is axes[0] else None
        finish(axis, across, up, None, legend)
    return axes[0].figure


def _short(label: object) -> str:
    return shortened(str(label).removesuffix(" 00:00:00"), LABEL_WIDTH)
