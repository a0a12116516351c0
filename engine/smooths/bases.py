"""Families of smooth functions: along a line, round a cycle, and over a plane.

Each has functions that cost no penalty, `straight`, and others, `wiggly`. `whitener` combines the
latter so that the penalty is the sum of their squared coefficients. Points are (n, 1 or 2).

References
----------
Wood (2017). Generalized Additive Models, second edition, chapter 5.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from pymc_quantile.engine.arrays import Array

CANDIDATES = 4000  # Points among which a surface's knots are chosen.


class Line(NamedTuple):
    """B-splines, which go straight on beyond the ends."""

    knots: Array  # Distinct, and from the least fitted value to the greatest.
    degree: int

    @classmethod
    def of(cls, points: Array, k: int) -> Line:
        """Half of the knots' spacing follows the distinct values, and half is even."""
        degree, values = min(3, k - 1), np.unique(points)
        places = np.linspace(0, 1, len(values)) + (values - values[0]) / np.ptp(values)
        return cls(np.unique(np.interp(np.linspace(0, 2, k - degree + 1), places, values)), degree)

    @property
    def box(self) -> Array:
        """The least and the greatest fitted values. Shape (2, inputs)."""
        return self.knots[[0, -1], None]

    def straight(self, points: Array) -> Array:
        return _in_box(points, self.box)

    def wiggly(self, points: Array) -> Array:
        x, splines = _in_box(points, self.box)[:, 0], self._splines
        nearest = x.clip(0, 1)
        values, outside = splines(nearest), x != nearest
        values[outside] += splines(nearest[outside], nu=1) * (x - nearest)[outside, None]
        return values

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
        angles = 2 * np.pi * (points / self.period % 1) * np.arange(1, self.harmonics + 1)
        return np.hstack([np.sin(angles), np.cos(angles)])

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


def _in_box(points: Array, box: Array) -> Array:
    """From zero to one over the fitted range."""
    return (points - box[0]) / (box[1] - box[0])
