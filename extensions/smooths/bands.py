"""Smooth terms as the bands of a compact design, which a pass over a Dask frame reads.

A band holds only the basis functions that are not zero in each row: four B-splines of a line, or
the waves of a cycle, and with `by=` only those of the row's own category. It gives the same columns
as `curves.encode`. `given` holds the evaluated arguments of one call of `s`, for n rows.
"""

from collections.abc import Mapping, Sequence
from itertools import groupby

import numpy as np
import scipy

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.classical.compact import CUBIC_BAND, Band, CompactDesign
from pymc_quantile.engine.compiled import jit
from pymc_quantile.extensions.smooths.arguments import Arguments
from pymc_quantile.extensions.smooths.bases import Cycle, Line
from pymc_quantile.extensions.smooths.curves import Curve, require_known_categories
from pymc_quantile.extensions.smooths.pieces import bin_of


def compact_design(
    curves: Sequence[Curve], smooths: Mapping[str, Arguments], linear: Array
) -> CompactDesign:
    """The design, with one band for any `linear` columns and then one for each smooth term."""
    require_known_categories(curves, smooths)
    bands = [Band.full(linear)] if linear.shape[1] else []
    fitted = (curve for curve in curves if curve.width)
    for text, of_term in groupby(fitted, lambda curve: curve.smooth):
        given = smooths[text]
        if given.labels is not None:
            bands.append(_band_by_category(list(of_term), given))
            continue
        band = _band_of_curve(next(of_term), given.points)
        if (given.factor != 1).any():
            band = band._replace(values=band.values * given.factor[:, None])
        bands.append(band)
    return CompactDesign(tuple(bands))


def _band_by_category(curves: Sequence[Curve], given: Arguments) -> Band:
    """One band for the curves of several categories. A row whose category has none is zero."""
    assert given.labels is not None
    rows_by_label = given.labels.groupby(given.labels.to_numpy(), sort=False).indices
    members = [rows_by_label.get(curve.label, np.empty(0, np.intp)) for curve in curves]
    parts = [
        _band_of_curve(curve, given.points[rows])
        for curve, rows in zip(curves, members, strict=True)
    ]
    width = max(part.values.shape[1] for part in parts)
    starts = np.zeros(len(given.points), np.intp)
    values = np.zeros((len(given.points), width))
    first_function = 0
    for rows, part in zip(members, parts, strict=True):
        starts[rows] = first_function + part.starts
        values[rows, : part.values.shape[1]] = part.values
        first_function += len(part.transform)

    # If the last curve's band is narrower than the others, its padding needs functions too.
    transform = scipy.linalg.block_diag(*(part.transform for part in parts))
    padding = width - parts[-1].values.shape[1]
    return Band(starts, values, np.pad(transform, ((0, padding), (0, 0))))


def _band_of_curve(curve: Curve, points: Array) -> Band:
    """The band of one curve at `points` (n, covariates), before any `by=` is applied."""
    family = curve.family
    if isinstance(family, Cycle):
        turns = points.ravel() / family.period
        half_tangents = np.tan(np.pi * (turns - np.floor(turns)))
        return Band.full(_waves(half_tangents, family.harmonics), curve.transform)
    if isinstance(family, Line) and family.degree == CUBIC_BAND - 1:
        return _band_of_cubic(family, curve.transform, points)
    return Band.full(curve.at(points))


def _band_of_cubic(line: Line, transform: Array, points: Array) -> Band:
    """The band of a cubic spline, whose columns combine the `line`'s functions by `transform`."""
    origins, taylor = line.pieces()
    # The straight pieces beyond the fitted range have the B-splines of the pieces next to them.
    first_splines = np.arange(-1, len(origins) - 1).clip(0, len(origins) - 3)
    of_splines = taylor[:, :, line.free :]
    cubics = [
        of_splines[:, piece, first : first + CUBIC_BAND]
        for piece, first in enumerate(first_splines)
    ]
    low, high = line.box[:, 0]
    x = (points.ravel() - low) / (high - low)
    pieces = bin_of(origins[1:].copy(), x)
    values = _cubics(x, pieces, origins, np.array(cubics))

    # The B-splines add up to one. Weighted by the means of their inner knots, they add up to x.
    knot_means = np.convolve(np.pad(origins[1:], 2, mode="edge"), np.ones(3) / 3, "valid")
    on_splines = transform[0] + np.outer(knot_means, transform[1]) + transform[line.free :]
    return Band(first_splines[pieces], values, on_splines)


@jit
def _cubics(x: Array, pieces: Array, origins: Array, cubics: Array) -> Array:
    """The B-splines (n, 4) at each x. `cubics` (pieces, power, 4) multiply (x - origin)^power."""
    values = np.empty((len(x), CUBIC_BAND))
    for i in range(len(x)):
        piece = np.uintp(pieces[i])
        t = x[i] - origins[piece]
        for j in range(CUBIC_BAND):
            value = cubics[piece, 2, j] + t * cubics[piece, 3, j]
            values[i, j] = cubics[piece, 0, j] + t * (cubics[piece, 1, j] + t * value)
    return values


@jit
def _waves(half_tangents: Array, harmonics: int) -> Array:
    """A constant, then sines and cosines (n, 1 + 2 harmonics), from tan(angle / 2) in each row.

    NumPy computes a tangent many times sooner than a sine and a cosine.
    """
    values = np.empty((len(half_tangents), 1 + 2 * harmonics))
    for i in range(len(half_tangents)):
        tangent = half_tangents[i]
        first_sine = 2 * tangent / (1 + tangent**2)
        first_cosine = (1 - tangent**2) / (1 + tangent**2)
        sine, cosine = first_sine, first_cosine
        values[i, 0] = 1
        for h in range(harmonics):
            values[i, np.uintp(1 + h)] = sine
            values[i, np.uintp(1 + harmonics + h)] = cosine
            # The next harmonic follows by the formulas for a sum of angles.
            sine, cosine = (
                sine * first_cosine + cosine * first_sine,
                cosine * first_cosine - sine * first_sine,
            )
    return values
