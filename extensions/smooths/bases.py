"""Families of smooth functions: along a line, round a cycle, and over a plane.

Each has `free` functions that cost no penalty, a constant and any straight lines, and then wiggly
ones. `whitener` combines the latter so that the penalty is the sum of their squared coefficients.
`fill` writes all of them at points (n, 1 or 2), times a matrix, into rows of the shape (width, n).

References
----------
Wood (2017). Generalized Additive Models, second edition, chapter 5.
"""

from __future__ import annotations

from math import factorial
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from pymc_quantile.engine.arrays import Array, one_in_every, row_blocks
from pymc_quantile.extensions.smooths.pieces import fill_cubics, fill_waves

PIECES = 3  # Between two knots. With more, fewer curves that do rise would be ruled out.
CANDIDATES = 4000  # Points among which a surface's knots are chosen.
MOST_POINTS = 250_000  # A surface's distinct points. They take 4 MB, which a partition may send.
BLOCK_CELLS = 15_000  # Of its functions at a time, which then stay in the cache.


class Line(NamedTuple):
    """B-splines, which go straight on beyond the ends."""

    knots: Array  # Distinct, and from the least fitted value to the greatest.
    degree: int

    @property
    def free(self) -> int:
        return 2

    @classmethod
    def of(cls, points: Array, k: int) -> Line:
        """Half of the knots' spacing follows the distinct values, and half is even.

        Few values are each a knot.
        """
        degree, values = min(3, k - 1), np.unique(points)
        if len(values) <= k - degree + 1:
            return cls(values, degree)
        places = np.linspace(0, 1, len(values)) + (values - values[0]) / np.ptp(values)
        return cls(np.unique(np.interp(np.linspace(0, 2, k - degree + 1), places, values)), degree)

    @property
    def box(self) -> Array:
        """The least and the greatest fitted values. Shape (2, inputs)."""
        return self.knots[[0, -1], None]

    def fill(self, points: Array, transform: Array, columns: Array) -> None:
        starts = _in_box(self.knots[[0, *range(len(self.knots))], None], self.box)[:, 0]
        powers, splines = np.zeros((4, len(starts), len(transform))), self._splines
        for order in range(self.degree + 1):
            powers[order, :, 2:] = splines(starts, nu=order) / factorial(order)
        powers[0, :, 0], powers[0, :, 1], powers[1, :, 1], powers[2:, [0, -1]] = 1, starts, 1, 0
        coefficients = np.moveaxis(powers @ transform, 0, -1).copy()
        fill_cubics(_in_box(points, self.box).ravel(), starts[1:].copy(), coefficients, columns)

    def bounds_of_derivative(self, order: int) -> Array:
        """Forms of all the functions, from the constant on, between which a derivative stays.

        The second is linear between knots. The first is a parabola, which lies between its values
        at two points and the meeting of their tangents.
        """
        knots, splines = _in_box(self.knots[:, None], self.box)[:, 0], self._splines
        if order == 2:
            return np.pad(splines(knots, nu=2), ((0, 0), (2, 0)))
        marks = np.linspace(knots[:-1], knots[1:], PIECES + 1)
        starts, lengths = marks[:-1].ravel(), np.diff(marks, axis=0).reshape(-1, 1)
        meetings = splines(starts, nu=1) + lengths / 2 * splines(starts, nu=2)
        slopes = np.vstack([splines(knots[[0, -1]], nu=1), meetings])
        return np.column_stack([np.zeros(len(slopes)), np.ones(len(slopes)), slopes])

    @property
    def whitener(self) -> Array:
        """For the integral of the squared second derivative, which two Gauss points give."""
        knots = _in_box(self.knots[:, None], self.box)
        gaps = np.diff(knots, axis=0)
        nodes = knots[:-1] + gaps * (0.5 + np.array([-0.5, 0.5]) / np.sqrt(3))
        weights = np.repeat(gaps, 2)
        root = self._splines(nodes.ravel(), nu=2) * np.sqrt(weights)[:, None]
        _, sizes, axes = np.linalg.svd(root, full_matrices=False)
        rank = root.shape[1] - 2
        return axes[:rank].T / sizes[:rank]

    @property
    def _splines(self) -> scipy.interpolate.BSpline:
        knots = np.pad(_in_box(self.knots[:, None], self.box)[:, 0], self.degree, mode="edge")
        return scipy.interpolate.BSpline(knots, np.eye(len(knots) - self.degree - 1), self.degree)


class Cycle(NamedTuple):
    """Sines and cosines of one period."""

    period: float
    harmonics: int

    @property
    def free(self) -> int:
        return 1

    @property
    def box(self) -> Array:
        return np.array([[-np.inf], [np.inf]])

    def fill(self, points: Array, transform: Array, columns: Array) -> None:
        turns = points.ravel() / self.period
        fill_waves(turns - np.floor(turns), transform.T.copy(), columns)

    @property
    def whitener(self) -> Array:
        """A wave's second derivative grows as the square of its frequency."""
        return np.diag(np.tile(np.arange(1, self.harmonics + 1) ** -2.0, 2))


class Surface(NamedTuple):
    """A thin plate spline, with each input measured in its own SDs."""

    knots: Array  # (k, 2)
    scale: Array  # (2,)
    box: Array  # (2, 2)

    @property
    def free(self) -> int:
        return 3

    @classmethod
    def of(cls, points: Array, k: int) -> Surface:
        """Each knot is the row farthest from the earlier ones, by the ranks of its inputs."""
        distinct = distinct_points(points)
        some = distinct[one_in_every(1 + len(distinct) // CANDIDATES, len(distinct))]
        ranks = scipy.stats.rankdata(some, axis=0)
        distance, chosen = np.linalg.norm(ranks - ranks.mean(axis=0), axis=1), []
        for number in range(min(k, len(some))):
            chosen.append(distance.argmax())
            away = np.linalg.norm(ranks - ranks[chosen[-1]], axis=1)
            distance = np.minimum(distance, away) if number else away
        box = np.array([points.min(axis=0), points.max(axis=0)])
        return cls(some[chosen], distinct.std(axis=0), box)

    def fill(self, points: Array, transform: Array, columns: Array) -> None:
        for some in row_blocks(len(points), 1 + BLOCK_CELLS // len(transform)):
            functions = np.hstack([self._planes(points[some]), self._wiggly(points[some])])
            columns[:, some] = (functions @ transform).T

    def _planes(self, points: Array) -> Array:
        return np.column_stack([np.ones(len(points)), _in_box(points, self.box)])

    def _wiggly(self, points: Array) -> Array:
        """r^2 log r about each knot, and beyond the box its tangent plane."""
        nearest = points.clip(*self.box)
        offsets = (nearest[:, None] - self.knots) / self.scale
        squares = np.einsum("ikd,ikd->ik", offsets, offsets)
        logs = np.log(np.where(squares > 0, squares, 1))
        onward = np.einsum("ikd,id->ik", offsets, (points - nearest) / self.scale)
        return squares * logs / 2 + (logs + 1) * onward

    @property
    def whitener(self) -> Array:
        """The bending energy is defined where coefficients are orthogonal to every plane."""
        allowed = scipy.linalg.null_space(self._planes(self.knots).T)
        values, vectors = np.linalg.eigh(allowed.T @ self._wiggly(self.knots) @ allowed)
        clear = values > 1e-12 * values.max(initial=0)
        return allowed @ vectors[:, clear] / np.sqrt(values[clear])


Family = Line | Cycle | Surface


def family_of(points: Array, k: int, period: float | None) -> Family:
    """With about `k` functions, a constant among them."""
    if period is not None:
        return Cycle(period, k // 2)
    return Line.of(points, k) if points.shape[1] == 1 else Surface.of(points, k)


def values_of(family: Family, points: Array, transform: Array) -> Array:
    """Its functions times a matrix. Shape (n, width)."""
    family.fill(points, transform, columns := np.empty((transform.shape[1], len(points))))
    return columns.T


def distinct_points(points: Array) -> Array:
    """The distinct rows of `points` (n, 2) in sorted order, or a fixed selection of very many.

    The selection has the points with the least hashes, and those at the ends of each input. So it
    does not depend on the order of the rows, and selecting again among the selections from several
    partitions gives that of the whole table.
    """
    pairs = np.unique(points[:, 0] + 1j * points[:, 1])  # Much quicker than sorting rows.
    distinct = np.column_stack([pairs.real, pairs.imag]) + 0.0  # A negative zero has its own hash.
    if len(distinct) <= MOST_POINTS:
        return distinct
    hashes = pd.util.hash_pandas_object(pd.DataFrame(distinct), index=False).to_numpy()
    is_selected = hashes <= np.partition(hashes, MOST_POINTS - 1)[MOST_POINTS - 1]
    is_selected[distinct.argmin(axis=0)] = True
    is_selected[distinct.argmax(axis=0)] = True
    return distinct[is_selected]


def _in_box(points: Array, box: Array) -> Array:
    """From zero to one over the fitted range."""
    return (points - box[0]) / (box[1] - box[0])
