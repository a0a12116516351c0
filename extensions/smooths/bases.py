"""The basis functions of smooth terms: splines on a line, waves round a cycle, and surfaces.

Each kind of basis is called a family, and all three have these members:

- `free` is the number of leading functions that have no penalty. They are a constant and any
  straight lines. The functions after them are the penalised ones.
- `whitener` is a matrix that combines the penalised functions, so that the roughness penalty
  becomes the plain sum of the squared coefficients of those combinations.
- `box` (2, inputs) holds the least and greatest fitted value of each input, or covariate.
- `fill(points, transform, columns)` evaluates all the functions at `points` (n, inputs),
  multiplies them by `transform` (functions, width), and writes the result to `columns` (width, n).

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

# A monotone spline's slope is bounded on this many stretches between two knots. With more, the
# constraint would wrongly rule out fewer of the curves that are monotone.
STRETCHES_BETWEEN_KNOTS = 3
# A surface's knots are chosen among at most this many of its distinct points.
KNOT_CANDIDATES = 4000
# At most about this many of a surface's distinct points are retained. They take 4 MB, which is
# little enough for a Dask partition to send.
MAX_DISTINCT_POINTS = 250_000
# A surface's functions are evaluated this many values at a time, so that they stay in the cache.
VALUES_PER_BLOCK = 15_000


class Line(NamedTuple):
    """B-splines of one covariate, which continue as straight lines beyond the fitted range.

    The functions are a constant, the covariate rescaled to [0, 1], and then the B-splines.
    """

    knots: Array  # Distinct values that rise from the least fitted value to the greatest.
    degree: int

    @property
    def free(self) -> int:
        """The constant and the straight line have no penalty."""
        return 2

    @classmethod
    def of(cls, points: Array, k: int) -> Line:
        """Place the knots for about `k` B-splines through the covariate's values `points`.

        The spacing lies halfway between quantiles of the distinct values and equal steps. If
        the distinct values are few enough, each of them is a knot.
        """
        degree = min(3, k - 1)
        knot_count = k - degree + 1
        values = np.unique(points)
        if len(values) <= knot_count:
            return cls(values, degree)
        by_rank = np.linspace(0, 1, len(values))
        by_value = (values - values[0]) / np.ptp(values)
        knots = np.interp(np.linspace(0, 2, knot_count), by_rank + by_value, values)
        return cls(np.unique(knots), degree)

    @property
    def box(self) -> Array:
        """The least and the greatest fitted value of the covariate. Shape (2, 1)."""
        return self.knots[[0, -1], None]

    def fill(self, points: Array, transform: Array, columns: Array) -> None:
        """Write the functions at `points` (n, 1), times `transform`, to `columns` (width, n)."""
        origins, taylor = self.pieces()
        coefficients = np.moveaxis(taylor @ transform, 0, -1).copy()
        fill_cubics(_rescaled(points, self.box).ravel(), origins[1:].copy(), coefficients, columns)

    def pieces(self) -> tuple[Array, Array]:
        """Each piece's origin on the scale [0, 1], and the functions' polynomials about it.

        The polynomials have the shape (power, piece, function). A piece's origin is its left knot.
        The first piece lies below the fitted range, so it is expanded about the first knot too.
        """
        origins = _rescaled(self.knots[[0, *range(len(self.knots))], None], self.box)[:, 0]
        splines = self._splines
        taylor = np.zeros((4, len(origins), self.free + len(splines.c)))
        taylor[0, :, 0] = 1  # Function 0 is the constant, and function 1 is the straight line.
        taylor[0, :, 1] = origins
        taylor[1, :, 1] = 1
        for order in range(self.degree + 1):
            taylor[order, :, 2:] = splines(origins, nu=order) / factorial(order)
        taylor[2:, [0, -1]] = 0  # The two pieces outside the fitted range are straight.
        return origins, taylor

    def bounds_of_derivative(self, order: int) -> Array:
        """Linear forms (m, functions) of a curve's coefficients that bound one of its derivatives.

        The derivative of this `order`, 1 or 2, lies everywhere between the least and the greatest
        of the m values. The second derivative is linear between knots, so its values at the knots
        bound it. The first is a parabola, which over a stretch lies between its values at the two
        ends and the height at which the tangents there meet.
        """
        knots = _rescaled(self.knots[:, None], self.box)[:, 0]
        splines = self._splines
        if order == 2:
            return np.pad(splines(knots, nu=2), ((0, 0), (2, 0)))
        edges = np.linspace(knots[:-1], knots[1:], STRETCHES_BETWEEN_KNOTS + 1)
        starts = edges[:-1].ravel()
        lengths = np.diff(edges, axis=0).reshape(-1, 1)
        where_tangents_meet = splines(starts, nu=1) + lengths / 2 * splines(starts, nu=2)
        slopes = np.vstack([splines(knots[[0, -1]], nu=1), where_tangents_meet])
        return np.column_stack([np.zeros(len(slopes)), np.ones(len(slopes)), slopes])

    @property
    def whitener(self) -> Array:
        """Combinations of the B-splines that make the integral of g''(x)^2 a sum of squares.

        The integrand is quadratic between knots, so Gauss's rule with two nodes is exact.
        """
        knots = _rescaled(self.knots[:, None], self.box)
        gaps = np.diff(knots, axis=0)
        nodes = knots[:-1] + gaps * (0.5 + np.array([-0.5, 0.5]) / np.sqrt(3))
        weights = np.repeat(gaps, 2)
        penalty_root = self._splines(nodes.ravel(), nu=2) * np.sqrt(weights)[:, None]
        _, singular_values, axes = np.linalg.svd(penalty_root, full_matrices=False)
        rank = penalty_root.shape[1] - 2  # A constant and a straight line have no curvature.
        return axes[:rank].T / singular_values[:rank]

    @property
    def _splines(self) -> scipy.interpolate.BSpline:
        """All of the B-splines, as one vector-valued function of the rescaled covariate."""
        knots = np.pad(_rescaled(self.knots[:, None], self.box)[:, 0], self.degree, mode="edge")
        return scipy.interpolate.BSpline(knots, np.eye(len(knots) - self.degree - 1), self.degree)


class Cycle(NamedTuple):
    """A Fourier basis for a periodic curve: a constant, `harmonics` sines, and as many cosines."""

    period: float
    harmonics: int

    @property
    def free(self) -> int:
        """Only the constant has no penalty."""
        return 1

    @property
    def box(self) -> Array:
        """A cycle repeats without end, so no value lies outside its range. Shape (2, 1)."""
        return np.array([[-np.inf], [np.inf]])

    def fill(self, points: Array, transform: Array, columns: Array) -> None:
        """Write the functions at `points` (n, 1), times `transform`, to `columns` (width, n)."""
        turns = points.ravel() / self.period
        fill_waves(turns - np.floor(turns), transform.T.copy(), columns)

    @property
    def whitener(self) -> Array:
        """Divide each wave by its squared frequency, which is how its second derivative grows."""
        return np.diag(np.tile(np.arange(1, self.harmonics + 1) ** -2.0, 2))


class Surface(NamedTuple):
    """A thin plate spline of two covariates, each measured in its standard deviations.

    The functions are a constant, a straight line in each covariate, and r^2 log r for each knot,
    where r is the distance from that knot.
    """

    knots: Array  # (k, 2)
    scale: Array  # (2,): each covariate's SD over the distinct points.
    box: Array  # (2, 2): the least fitted value of each covariate, and then the greatest.

    @property
    def free(self) -> int:
        """The constant and the two straight lines have no penalty."""
        return 3

    @classmethod
    def of(cls, points: Array, k: int) -> Surface:
        """Choose up to `k` knots that are spread out among `points` (n, 2).

        The first knot is the point farthest from the centre, and each later one is the point
        farthest from all earlier knots. Distances are between the ranks of the covariates.
        """
        distinct = distinct_points(points)
        candidates = distinct[one_in_every(1 + len(distinct) // KNOT_CANDIDATES, len(distinct))]
        ranks = scipy.stats.rankdata(candidates, axis=0)
        distance = np.linalg.norm(ranks - ranks.mean(axis=0), axis=1)
        chosen = []
        for number in range(min(k, len(candidates))):
            chosen.append(distance.argmax())
            from_new_knot = np.linalg.norm(ranks - ranks[chosen[-1]], axis=1)
            distance = from_new_knot if number == 0 else np.minimum(distance, from_new_knot)
        box = np.array([points.min(axis=0), points.max(axis=0)])
        return cls(candidates[chosen], distinct.std(axis=0), box)

    def fill(self, points: Array, transform: Array, columns: Array) -> None:
        """Write the functions at `points` (n, 2), times `transform`, to `columns` (width, n)."""
        for block in row_blocks(len(points), 1 + VALUES_PER_BLOCK // len(transform)):
            functions = np.hstack([self._planes(points[block]), self._radial(points[block])])
            columns[:, block] = (functions @ transform).T

    def _planes(self, points: Array) -> Array:
        """The unpenalised functions (n, 3): a constant, and each covariate rescaled to [0, 1]."""
        return np.column_stack([np.ones(len(points)), _rescaled(points, self.box)])

    def _radial(self, points: Array) -> Array:
        """The penalised functions (n, k), which are r^2 log r for the distance r from each knot.

        Outside the fitted box, each continues along its tangent plane at the box's nearest point.
        """
        nearest_in_box = points.clip(*self.box)
        offsets = (nearest_in_box[:, None] - self.knots) / self.scale
        r_squared = np.einsum("ikd,ikd->ik", offsets, offsets)
        log_r_squared = np.log(np.where(r_squared > 0, r_squared, 1))
        # The gradient of r^2 log r is (log r^2 + 1) times the offset from the knot.
        outward = np.einsum("ikd,id->ik", offsets, (points - nearest_in_box) / self.scale)
        return r_squared * log_r_squared / 2 + (log_r_squared + 1) * outward

    @property
    def whitener(self) -> Array:
        """Combinations of the radial functions that make the bending energy a sum of squares.

        That energy is defined only for coefficients that are orthogonal to every plane.
        """
        allowed = scipy.linalg.null_space(self._planes(self.knots).T)
        energies, vectors = np.linalg.eigh(allowed.T @ self._radial(self.knots) @ allowed)
        is_positive = energies > 1e-12 * energies.max(initial=0)
        return allowed @ vectors[:, is_positive] / np.sqrt(energies[is_positive])


Family = Line | Cycle | Surface


def family_of(points: Array, k: int, period: float | None) -> Family:
    """The basis for covariates `points` (n, 1 or 2). Its span has a dimension of about `k`."""
    if period is not None:
        return Cycle(period, k // 2)
    return Line.of(points, k) if points.shape[1] == 1 else Surface.of(points, k)


def values_of(family: Family, points: Array, transform: Array) -> Array:
    """A family's functions at n points, times `transform` (functions, width). Shape (n, width)."""
    columns = np.empty((transform.shape[1], len(points)))
    family.fill(points, transform, columns)
    return columns.T


def distinct_points(points: Array) -> Array:
    """The distinct rows of `points` (n, 2) in sorted order, or a fixed selection of very many.

    The selection has the points with the least hashes, and those at the ends of each covariate. So
    it does not depend on the order of the rows, and selecting again among the selections from
    several partitions gives that of the whole table.
    """
    # Sorting complex numbers is much quicker than sorting rows.
    pairs = np.unique(points[:, 0] + 1j * points[:, 1])
    # Adding zero turns -0.0 into 0.0, which would otherwise have different hashes.
    distinct = np.column_stack([pairs.real, pairs.imag]) + 0.0
    if len(distinct) <= MAX_DISTINCT_POINTS:
        return distinct
    hashes = pd.util.hash_pandas_object(pd.DataFrame(distinct), index=False).to_numpy()
    is_selected = hashes <= np.partition(hashes, MAX_DISTINCT_POINTS - 1)[MAX_DISTINCT_POINTS - 1]
    is_selected[distinct.argmin(axis=0)] = True
    is_selected[distinct.argmax(axis=0)] = True
    return distinct[is_selected]


def _rescaled(points: Array, box: Array) -> Array:
    """Rescale each covariate, so that its fitted range `box` runs from zero to one."""
    return (points - box[0]) / (box[1] - box[0])
