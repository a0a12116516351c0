"""Drawing tools that all the plots share: panels, colours, intervals, labels and legends.

An `axis` is a matplotlib Axes. An argument `rows` is a table with the columns `estimate`, `lower`
and `upper`, in which an estimate may be NaN and an end may be infinite. Labels often hold the
user's own text, so they are never parsed as mathematics: a dollar sign stays a dollar sign.
"""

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

# These are Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
PALETTE = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999"
BLUE, ORANGE = PALETTE[:2]
TITLE_CHARACTERS_PER_INCH = 13  # A title is wrapped as if this many characters fitted in an inch.
LINE_HEIGHT = 0.14  # A line of small text needs this many inches.
MAX_PANELS = 36  # A figure may have at most this many panels.
CURVE_POINTS = 200  # A curve is drawn through this many points.
# An infinite end is drawn this many times the range of the finite values away, far off the Axes.
OFF_SCREEN_RANGES = 1000
LEVEL_LABEL = "Quantile level"  # This is the label of any axis of tau.


def panels(count: int, given: Any, size: tuple[float, float] = (3.3, 2.7)) -> list[Any]:
    """A list of `count` Axes: those `given` by the user, or else a new grid of them.

    `size` is the width and height of each new one, in inches.
    """
    import matplotlib.pyplot as plt  # It is slow to import, and most fits draw nothing.

    if given is not None:
        axes = list(np.ravel(given))
        if len(axes) < count or not all(isinstance(axis, plt.Axes) for axis in axes):
            raise ValueError(f"ax must be a matplotlib Axes, or a list of {count} of them.")
        return axes[:count]
    columns = count if count <= 3 else min(4, int(np.ceil(np.sqrt(count))))
    rows = int(np.ceil(count / columns))
    width, height = size
    figure = plt.figure(figsize=(width * columns, height * rows), layout="constrained")
    return [figure.add_subplot(rows, columns, number + 1) for number in range(count)]


def level_colours(count: int) -> list[Any]:
    """Colours for quantile levels, from dark to light, so that their order shows in greyscale."""
    from matplotlib import colormaps

    return [BLUE] if count == 1 else list(colormaps["viridis"](np.linspace(0, 0.8, count)))


def band(axis: Any, x: Array, rows: pd.DataFrame, colour: Any, joined: bool, marker: str) -> Any:
    """Draw estimates with their intervals: a curve in a band if `joined`, or else points on bars.

    Returns the two artists, which together make one entry in a legend.
    """
    style = {"color": colour, "marker": marker, "markersize": 3.5 if joined else 5}
    (line,) = axis.plot(x, rows["estimate"].to_numpy(), linestyle="-" if joined else "", **style)
    if not joined:
        return bars(axis, x, rows, color=colour), line

    # A band cannot show an interval that lies between two missing ones, or a bounded one next to
    # an unbounded one. Those intervals get bars as well.
    missing = np.pad(rows["lower"].isna().to_numpy(), 1, constant_values=True)
    unbounded = np.pad(np.isinf(rows[["lower", "upper"]].to_numpy()).any(axis=1), 1)
    between_missing = missing[:-2] & missing[2:]
    beside_unbounded = (unbounded[:-2] | unbounded[2:]) & ~unbounded[1:-1]
    needs_bar = between_missing | beside_unbounded
    if marker and needs_bar.any():
        bars(axis, x[needs_bar], rows[needs_bar], color=colour)
    return ribbon(axis, x, rows, colour), line


def ribbon(axis: Any, x: Array, rows: pd.DataFrame, colour: Any) -> Any:
    """Shade the band between the rows' `lower` and `upper` ends."""
    with _drawable_ends(axis, x, rows, upright=True) as ends:
        return axis.fill_between(x, *ends, color=colour, alpha=0.2, lw=0)


def bars(axis: Any, places: Array, rows: pd.DataFrame, upright: bool = True, **style: Any) -> Any:
    """Draw a line from `lower` to `upper` at each place, vertically if `upright`."""
    draw_lines = axis.vlines if upright else axis.hlines
    with _drawable_ends(axis, places, rows, upright) as ends:
        return draw_lines(places, *ends, **style)


@contextmanager
def _drawable_ends(axis: Any, places: Array, rows: pd.DataFrame, upright: bool) -> Iterator[Array]:
    """Yield the intervals' ends (2, n), with infinite ones replaced by distant finite numbers.

    After they are drawn, the Axes' limits are reset to follow the finite values alone, so that
    an unbounded interval runs off the edge.
    """
    values = rows[["estimate", "lower", "upper"]].to_numpy(float).T
    is_finite = np.isfinite(values)
    if is_finite.all():
        yield values[1:]
        return
    limits = axis.dataLim.frozen()
    in_view = np.append(values[is_finite], limits.intervaly if upright else limits.intervalx)
    in_view = in_view[np.isfinite(in_view)] if np.isfinite(in_view).any() else np.zeros(1)
    reach = OFF_SCREEN_RANGES * (np.ptp(in_view) or abs(in_view[0]) or 1)
    yield values[1:].clip(in_view.min() - reach, in_view.max() + reach)

    # Every place stays in view, even one that has nothing finite to draw.
    axis.dataLim.set(limits)
    place_axis = axis.xaxis if upright else axis.yaxis
    positions = np.tile(place_axis.convert_units(places), 3)
    heights = np.where(is_finite, values, np.median(in_view)).ravel()
    if upright:
        axis.update_datalim(np.column_stack([positions, heights]), updatey=is_finite.any())
    else:
        axis.update_datalim(np.column_stack([heights, positions]), updatex=is_finite.any())
    axis.autoscale_view()


def say_missing(axis: Any, tau: Array, where: str = "") -> None:
    """Write which quantile levels have no estimate, so that a gap is not read as an oversight."""
    if len(tau):
        text = textwrap.fill(f"No estimate at level {listing(tau)}{where}", 40)
        style = {"color": "0.35", "fontsize": "small", "ha": "right", "va": "bottom"}
        backing = {"facecolor": "white", "edgecolor": "none", "pad": 1}
        axis.text(0.98, 0.03, text, transform=axis.transAxes, bbox=backing, **style)


def label_ends(axis: Any, ends: Mapping[str, tuple[float, Any]]) -> None:
    """Name each curve in the right margin. `ends` maps its name to its last height and colour."""
    if not ends:
        return
    low, high = axis.get_ylim()
    names = sorted(ends, key=lambda name: ends[name][0])
    heights = (np.array([ends[name][0] for name in names]) - low) / (high - low)
    # The labels must be a line apart. Once k lines are subtracted from the k-th height, they need
    # only be in order, and isotonic regression finds the nearest heights that are.
    offsets = np.arange(len(ends)) * LINE_HEIGHT * axis.figure.dpi / axis.bbox.height
    places = scipy.optimize.isotonic_regression(heights - offsets).x + offsets
    for name, place in zip(names, places, strict=True):
        _, colour = ends[name]
        style = {"color": colour, "va": "center", "fontsize": "small", "parse_math": False}
        axis.text(1.01, place, name, transform=axis.transAxes, **style)


def as_text(value: Any) -> str:
    """A value as a short label: a date without its midnight, or a float to four digits."""
    if isinstance(value, pd.Timestamp) and value == value.normalize():
        return dates.spelled(value)
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def shortened(text: str, width: int) -> str:
    """Cut a label to `width` by removing its middle, since labels often differ only at the ends."""
    half = width // 2
    return text if len(text) <= width else f"{text[:half]}\N{HORIZONTAL ELLIPSIS}{text[1 - half :]}"


def date_ticks(axis: Any) -> None:
    """Give a horizontal axis of dates short tick labels, which do not run into one another."""
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    locator = AutoDateLocator(maxticks=9)
    axis.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))


def finish(
    axis: Any,
    x_label: str,
    y_label: str,
    title: str | None,
    legend: Mapping[str, Any] | None,
    legend_title: str | None = None,
) -> None:
    """Add the axis labels, and any title and legend. `legend` maps each label to its artist."""
    axis.set_xlabel(x_label, parse_math=False)
    axis.set_ylabel(y_label, parse_math=False)
    axis.spines[["top", "right"]].set_visible(False)
    if title:
        _add_title(axis, title)
    if legend:
        add_legend(axis, legend, legend_title)


def _add_title(axis: Any, title: str) -> None:
    """Set a title, wrapped to the width of the Axes in at most three lines."""
    width = max(int(TITLE_CHARACTERS_PER_INCH * axis.bbox.width / axis.figure.dpi), 20)
    # A word that is only a little too long can overflow into the margins, and is left whole.
    longest_word = max(map(len, title.split()), default=0)
    lines = textwrap.fill(title, width, max_lines=3, break_long_words=longest_word >= 1.25 * width)
    axis.set_title(lines, parse_math=False, fontsize="medium")


def add_legend(axis: Any, entries: Mapping[str, Any], title: str | None) -> None:
    """Add entries to the legend, keeping those of any terms or fits that share the Axes."""
    earlier = axis.get_legend()
    if earlier is not None:
        labels = (text.get_text() for text in earlier.get_texts())
        entries = dict(zip(labels, earlier.legend_handles, strict=True)) | dict(entries)
    # matplotlib hides a label that begins with "_", so placeholders are replaced afterwards.
    legend = axis.legend(
        entries.values(),
        ["."] * len(entries),
        title=title,
        frameon=False,
        fontsize="small",
        title_fontsize="small",
    )
    for text, label in zip(legend.get_texts(), entries, strict=True):
        text.set(text=label, parse_math=False)
