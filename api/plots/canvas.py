"""What the plots share: axes, colours, and labels that show users' text as it is."""

import textwrap
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
import scipy

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.tables import dates
from pymc_quantile.engine.wording import listing

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
PALETTE = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999"
BLUE, ORANGE = PALETTE[:2]
TITLE_WIDTH = 13  # Characters to an inch.
LINE = 0.14  # Inches, for a line of small text.
MOST_PANELS = 36
GRID = 200  # Points along a curve.
BEYOND = 1000  # An unbounded end is drawn so many ranges of the finite ones away, and is cut off.
LEVEL = "Quantile level"


def panels(count: int, given: Any, size: tuple[float, float] = (3.3, 2.7)) -> list[Any]:
    """The user's Axes, or new ones in a grid. `size` is that of each, in inches."""
    import matplotlib.pyplot as plt  # It is slow to import, and most fits draw nothing.

    if given is not None:
        axes = list(np.ravel(given))
        if len(axes) < count or not all(isinstance(axis, plt.Axes) for axis in axes):
            raise ValueError(f"ax must be a matplotlib Axes, or a list of {count} of them.")
        return axes[:count]
    across = count if count <= 3 else min(4, int(np.ceil(np.sqrt(count))))
    down = -(-count // across)
    figure = plt.figure(figsize=(size[0] * across, size[1] * down), layout="constrained")
    return [figure.add_subplot(down, across, k + 1) for k in range(count)]


def level_colours(count: int) -> list[Any]:
    """From dark to light, so that their order survives in grey."""
    from matplotlib import colormaps

    return [BLUE] if count == 1 else list(colormaps["viridis"](np.linspace(0, 0.8, count)))


def band(axis: Any, x: Array, rows: pd.DataFrame, colour: Any, joined: bool, marker: str) -> Any:
    """Estimates with their intervals: as a curve in a band, or as points on bars."""
    style = {"color": colour, "marker": marker, "markersize": 3.5 if joined else 5}
    (line,) = axis.plot(x, rows["estimate"].to_numpy(), linestyle="-" * joined, **style)
    if not joined:
        return bars(axis, x, rows, color=colour), line
    # A band would not show an interval whose neighbours are both missing, or one is unbounded.
    missing = np.pad(rows["lower"].isna().to_numpy(), 1, constant_values=True)
    unbounded = np.pad(np.isinf(rows[["lower", "upper"]].to_numpy()).any(axis=1), 1)
    hidden = (missing[:-2] & missing[2:]) | ((unbounded[:-2] | unbounded[2:]) & ~unbounded[1:-1])
    if marker and hidden.any():
        bars(axis, x[hidden], rows[hidden], color=colour)
    return ribbon(axis, x, rows, colour), line


def ribbon(axis: Any, x: Array, rows: pd.DataFrame, colour: Any) -> Any:
    """The band from `lower` to `upper`."""
    with _open_ends(axis, x, rows, upright=True) as ends:
        return axis.fill_between(x, *ends, color=colour, alpha=0.2, lw=0)


def bars(axis: Any, places: Array, rows: pd.DataFrame, upright: bool = True, **style: Any) -> Any:
    """A line from `lower` to `upper` at each place."""
    with _open_ends(axis, places, rows, upright) as ends:
        return (axis.vlines if upright else axis.hlines)(places, *ends, **style)


@contextmanager
def _open_ends(axis: Any, places: Array, rows: pd.DataFrame, upright: bool) -> Iterator[Array]:
    """Ends (2, n) to draw. Unbounded ones run off the Axes, whose limits follow the finite ones."""
    values = rows[["estimate", "lower", "upper"]].to_numpy(float).T
    if (finite := np.isfinite(values)).all():
        yield values[1:]
        return
    limits = axis.dataLim.frozen()
    known = np.append(values[finite], limits.intervaly if upright else limits.intervalx)
    known = known[np.isfinite(known)] if np.isfinite(known).any() else np.zeros(1)
    reach = BEYOND * (np.ptp(known) or abs(known[0]) or 1)
    yield values[1:].clip(known.min() - reach, known.max() + reach)
    axis.dataLim.set(limits)
    # Every place stays in view, even one with nothing to draw.
    along = np.tile((axis.xaxis if upright else axis.yaxis).convert_units(places), 3)
    across = np.where(finite, values, np.median(known)).ravel()
    points = np.column_stack([along, across] if upright else [across, along])
    axis.update_datalim(
        points, updatex=upright or finite.any(), updatey=not upright or finite.any()
    )
    axis.autoscale_view()


def say_missing(axis: Any, tau: Array) -> None:
    """Name the levels that have no estimate, so that a gap is not read as an oversight."""
    if len(tau):
        text = textwrap.fill(f"No estimate at level {listing(tau)}", 40)
        style = {"color": "0.35", "fontsize": "small", "ha": "right", "va": "bottom"}
        axis.text(0.98, 0.03, text, transform=axis.transAxes, **style)


def label_ends(axis: Any, ends: Mapping[str, tuple[float, Any]]) -> None:
    """Name each curve in the right margin, given its last height and its colour."""
    if not ends:
        return
    low, high = axis.get_ylim()
    ordered = sorted(ends.items(), key=lambda item: item[1][0])
    heights = (np.array([height for _, (height, _) in ordered]) - low) / (high - low)
    # Less their room, the labels need only be in order: the nearest such heights are isotonic.
    room = np.arange(len(ends)) * LINE * axis.figure.dpi / axis.bbox.height
    places = scipy.optimize.isotonic_regression(heights - room).x + room
    for (text, (_, colour)), place in zip(ordered, places, strict=True):
        style = {"color": colour, "va": "center", "fontsize": "small", "parse_math": False}
        axis.text(1.01, place, text, transform=axis.transAxes, **style)


def as_text(value: Any) -> str:
    if isinstance(value, pd.Timestamp) and value == value.normalize():
        return dates.spelled(value)
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def shortened(text: str, width: int) -> str:
    """Its middle goes, since long labels often differ only at their ends."""
    half = width // 2
    return text if len(text) <= width else f"{text[:half]}\N{HORIZONTAL ELLIPSIS}{text[1 - half :]}"


def date_ticks(axis: Any) -> None:
    """Short labels, which do not run into one another."""
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    locator = AutoDateLocator(maxticks=9)
    axis.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))


def finish(
    axis: Any,
    across: str,
    up: str,
    title: str | None,
    legend: Mapping[str, Any] | None,
    legend_title: str | None = None,
) -> None:
    """Label the Axes. Dollar signs are not read as mathematics."""
    axis.set_xlabel(across, parse_math=False)
    axis.set_ylabel(up, parse_math=False)
    axis.spines[["top", "right"]].set_visible(False)
    if title:
        width = max(int(TITLE_WIDTH * axis.bbox.width / axis.figure.dpi), 20)
        whole = max(map(len, title.split()), default=0) < 1.25 * width  # The margins have room.
        lines = textwrap.fill(title, width, max_lines=3, break_long_words=not whole)
        axis.set_title(lines, parse_math=False, fontsize="medium")
    if legend:
        earlier = axis.get_legend()
        if earlier is not None:  # Several terms, or several fits, may share the Axes.
            texts = (text.get_text() for text in earlier.get_texts())
            legend = dict(zip(texts, earlier.legend_handles, strict=True)) | dict(legend)
        # matplotlib hides a label that begins with "_", so the texts are set afterwards.
        drawn = axis.legend(
            legend.values(),
            ["."] * len(legend),
            title=legend_title,
            frameon=False,
            fontsize="small",
            title_fontsize="small",
        )
        for text, label in zip(drawn.get_texts(), legend, strict=True):
            text.set(text=label, parse_math=False)
