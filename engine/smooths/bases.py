"""Families of smooth functions: along a line, round a cycle, and over a plane.

Each has functions that cost no penalty, `straight`, and others, `wiggly`. `whitener` combines the
latter so that the penalty is the sum of their squared coefficients. Points are (n, 1 or 2).

References
----------
Wood (2017). Generalized Additive Models, second edition, chapter 5.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy

from pymc_quantile.engine.arrays import Array

PIECES = 3  # Between two knots. With more, fewer curves that do rise would be ruled out.
CANDIDATES = 4000  # Points among which a surface's knots are chosen.


class Line(NamedTuple):
    """B-splines, which go straight on beyond the ends."""

    knots: Array  # Distinct, and from the least fitted value to the greatest.
    degree: int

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

    def straight(self, points: Array) -> Array:
        return _in_box(points, self.box)

    def wiggly(self, points: Array) -> Array:
        return self._extended(self._splines, points)

    def combined(self, transform: Array) -> Callable[[Array], Array]:
        """`functions` times a matrix, which is itself a spline, and far quicker."""
        knots, _, degree = self._splines.tck
        line = np.convolve(knots[1:-1], np.full(degree, 1 / degree), "valid")  # Greville's points.
        weights = transform[0] + np.outer(line, transform[1]) + transform[2:]
        return partial(self._extended, scipy.interpolate.BSpline(knots, weights, degree))

    def _extended(self, splines: scipy.interpolate.BSpline, points: Array) -> Array:
        x = _in_box(points, self.box)[:, 0]
        values = splines(nearest := x.clip(0, 1))
        if (outside := x != nearest).any():
            values[outside] += splines(nearest[outside], nu=1) * (x - nearest)[outside, None]
        return values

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
    def box(self) -> Array:
        return np.array([[-np.inf], [np.inf]])

    def straight(self, points: Array) -> Array:
        return points[:, :0]

    def wiggly(self, points: Array) -> Array:
        waves = np.exp(2j * np.pi * (points / self.period % 1)).repeat(self.harmonics, axis=1)
        np.cumprod(waves, axis=1, out=waves)
        return np.hstack([waves.imag, waves.real])

    @property
    def whitener(self) -> Array:
        """A wave's second derivative grows as the square of its frequency."""
        return np.diag(np.tile(np.arange(1, self.harmonics + 1) ** -2.0, 2))


class Surface(NamedTuple):
    """A thin plate spline, with each input measured in its own SDs."""

    knots: Array  # (k, 2)
    scale: Array  # (2,)
    box: Array  # (2, 2)

    @classmethod
    def of(cls, points: Array, k: int) -> Surface:
        """Each knot is the row farthest from the earlier ones, by the ranks of its inputs."""
        distinct = np.unique(points, axis=0)
        some = distinct[:: 1 + len(distinct) // CANDIDATES]
        ranks = scipy.stats.rankdata(some, axis=0)
        distance, chosen = np.linalg.norm(ranks - ranks.mean(axis=0), axis=1), []
        for number in range(min(k, len(some))):
            chosen.append(distance.argmax())
            away = np.linalg.norm(ranks - ranks[chosen[-1]], axis=1)
            distance = np.minimum(distance, away) if number else away
        box = np.array([points.min(axis=0), points.max(axis=0)])
        return cls(some[chosen], distinct.std(axis=0), box)

    def straight(self, points: Array) -> Array:
        return _in_box(points, self.box)

    def wiggly(self, points: Array) -> Array:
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
        planes = np.column_stack([np.ones(len(self.knots)), self.straight(self.knots)])
        allowed = scipy.linalg.null_space(planes.T)
        values, vectors = np.linalg.eigh(allowed.T @ self.wiggly(self.knots) @ allowed)
        clear = values > 1e-12 * values.max(initial=0)
        return allowed @ vectors[:, clear] / np.sqrt(values[clear])


Family = Line | Cycle | Surface


def family_of(points: Array, k: int, period: float | None) -> Family:
    """With about `k` functions, a constant among them."""
    if period is not None:
        return Cycle(period, k // 2)
    return Line.of(points, k) if points.shape[1] == 1 else Surface.of(points, k)


def functions(family: Family, points: Array) -> Array:
    """A constant, the straight functions and the wiggly ones, as columns."""
    return np.column_stack([np.ones(len(points)), family.straight(points), family.wiggly(points)])


def combined(family: Family, transform: Array) -> Callable[[Array], Array]:
    """From points to those functions times a matrix."""
    if isinstance(family, Line):
        return family.combined(transform)
    return lambda points: functions(family, points) @ transform


def _in_box(points: Array, box: Array) -> Array:
    """From zero to one over the fitted range."""
    return (points - box[0]) / (box[1] - box[0])
