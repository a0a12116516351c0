"""A smooth term as columns of the design, whose penalty is the sum of their squared coefficients.

A smooth is one curve, or one for each category if its `by=` is categorical. A curve's columns are
combinations of a family of about k basis functions, and are centred over the curve's rows. They
keep only what the columns before them cannot give, so that the design has full rank. Thus a curve
loses its constant beside an intercept or fixed effects, and its straight line if `x` is a term.

In this file, `given` holds the evaluated arguments of one call of `s`, and `smooths` holds those of
every call, keyed by the call's text. `linear` has the design's other columns, for the n rows.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.classical.basis import extended_span, gram_root, residuals_from_span
from pymc_quantile.engine.formula.term_kinds import Support
from pymc_quantile.engine.limits import require_room
from pymc_quantile.engine.tables.labels import lies_within
from pymc_quantile.engine.wording import listing
from pymc_quantile.extensions.smooths.arguments import SHAPES, Arguments
from pymc_quantile.extensions.smooths.bases import Cycle, Family, Line, family_of, values_of

# The default number of basis functions is 20 for one covariate, and 40 for two.
DEFAULT_K = {1: 20, 2: 40}
# In a small table, the default k falls so as to leave this many rows for each column.
ROWS_PER_COLUMN = 5
# Random and fixed effects are estimated from a fit in which the curves have no penalty, so beside
# them each column needs this many rows.
GROUPED_ROWS_PER_COLUMN = 80
# This smaller number applies instead, once the residuals have shown that the curve needs more.
RAISED_ROWS_PER_COLUMN = 15
# Neither of those two limits takes k below this many functions for each covariate.
MIN_GROUPED_K = 7
# A curve whose covariate is constant within each group needs this many groups for each column.
GROUPS_PER_COLUMN = 4
# A curve keeps a column only if this share of its length lies outside the earlier columns' span.
CURVE_RANK_TOLERANCE = 1e-7
# A linear term needs a smaller share, since its new part may be as faint as in the cube of a year.
LINEAR_RANK_TOLERANCE = 1e-9
# A cycle with no harmonics is a constant. It serves a category whose covariate does not vary.
CONSTANT_FAMILY = Cycle(1.0, 0)


class Curve(NamedTuple):
    """One curve of a smooth term: a block of adjacent columns of the design with one penalty.

    It is plain data, so that a saved fit can hold it.
    """

    smooth: str  # The text of the term that it belongs to, such as "s(age, by=sex)".
    label: Any  # Its category in `by=`, or None.
    k: int  # The number of basis functions that was asked for, or chosen by default.
    family: Family  # The basis functions.
    transform: Array  # (functions, width): the combination of them that makes each column.
    free: int  # The number of leading columns that have no penalty.
    shape: str | None = None  # Any constraint, such as "increasing".

    @property
    def name(self) -> str:
        """The term's text, followed by the curve's category if it has one."""
        return self.smooth if self.label is None else f"{self.smooth}[{self.label}]"

    @property
    def width(self) -> int:
        """The number of the curve's columns, which is zero if other terms span them all."""
        return self.transform.shape[1]

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the curve's columns in the design."""
        return tuple(f"{self.name}[{k + 1}]" for k in range(self.width))

    @property
    def shape_forms(self) -> Array:
        """A matrix A (m, width) such that the curve has its `shape` if A @ coefficients >= 0."""
        if not (self.shape and isinstance(self.family, Line)):
            return np.empty((0, self.width))
        order, sign = SHAPES[self.shape]
        forms = sign * self.family.bounds_of_derivative(order) @ self.transform
        # With few distinct values the ends cannot bend, so some constraints are empty.
        lengths = np.linalg.norm(forms, axis=1)
        return forms[lengths > CURVE_RANK_TOLERANCE * lengths.max()]

    def rows(self, given: Arguments) -> Array:
        """The positions of the rows that the curve applies to: those of its category, or all."""
        if given.labels is None:
            return np.arange(len(given.points))
        return np.flatnonzero(given.labels == self.label)

    def at(self, points: Array) -> Array:
        """The curve's columns (n, width) at n points, before any numeric `by=` multiplies them."""
        return values_of(self.family, points, self.transform)

    def fill(self, given: Arguments, columns: Array) -> None:
        """Write the curve's `columns` (n, width) in place, with zeros in other categories' rows."""
        if given.labels is not None:
            rows = self.rows(given)
            columns[:] = 0
            columns[rows] = self.at(given.points[rows])
            return
        self.family.fill(given.points, self.transform, columns.T)
        if (given.factor != 1).any():
            columns *= given.factor[:, None]


def learn(
    smooths: Mapping[str, Arguments], linear: Array, support: Support, levels: int
) -> tuple[Curve, ...]:
    """Build the curves of a formula's smooths from the fitted rows, beside its `linear` columns.

    `support` says how many observations and groups lie behind the rows, which limits the default k.
    `levels` is the number of quantile levels, which counts toward the limit on a fit's size.
    """
    curves: list[Curve] = []
    counts = support.counts
    # Common curves come first, so that the curves of categories are trimmed against them.
    for text in sorted(smooths, key=lambda text: smooths[text].labels is not None):
        for curve in _untrimmed_curves(text, smooths, support):
            curves.append(curve)
            column_count = linear.shape[1] + sum(earlier.width - 1 for earlier in curves)
            require_room(len(linear), column_count, levels)

    X = encode(curves, smooths, linear)
    ends = np.cumsum([linear.shape[1], *(curve.width for curve in curves)])
    is_constant = np.ptp(linear, axis=0) == 0
    has_intercept = linear[0, is_constant].any()
    if has_intercept:  # Without centring, a term with a large mean could pass for the intercept.
        X[:, : ends[0]] -= linear.mean(axis=0) * ~is_constant

    # The columns of a root of X'X have the lengths and angles of those of X, and are far shorter.
    linear_block, *curve_blocks = np.split(gram_root(X, counts), ends[:-1], axis=1)
    span, _ = extended_span(linear_block[:, :0], linear_block, LINEAR_RANK_TOLERANCE)
    for index, block in enumerate(curve_blocks):
        curves[index], span = _trimmed(curves[index], block, span, counts.sum())
        _require_slope_if_monotone(curves[index])
    for text in smooths:
        if not any(curve.width for curve in curves if curve.smooth == text):
            raise ValueError(f"{text!r} adds nothing to the other terms. Remove it.")
    return tuple(curves)


def encode(curves: Sequence[Curve], smooths: Mapping[str, Arguments], linear: Array) -> Array:
    """The design matrix, in column-major order: the `linear` columns and then each curve's."""
    require_known_categories(curves, smooths)
    ends = np.cumsum([linear.shape[1], *(curve.width for curve in curves)])
    X = np.empty((len(linear), ends[-1]), order="F")
    X[:, : ends[0]] = linear
    for curve, (start, stop) in zip(curves, pairwise(ends), strict=True):
        curve.fill(smooths[curve.smooth], X[:, start:stop])
    return X


def require_known_categories(curves: Sequence[Curve], smooths: Mapping[str, Arguments]) -> None:
    """Raise a ValueError if some row has a category in `by=` for which no curve was fitted."""
    for text, given in smooths.items():
        if given.labels is None:
            continue
        known = [curve.label for curve in curves if curve.smooth == text]
        unseen = given.labels[~given.labels.isin(known)]
        if unseen.size:
            raise ValueError(
                f"{text!r} has categories that the fit never saw: {listing(unseen.unique())}. It "
                f"knows {listing(known)}."
            )


def column_names(curves: Sequence[Curve]) -> tuple[str, ...]:
    """The names of all the columns that these curves add to the design, in order."""
    return tuple(name for curve in curves for name in curve.columns)


def _untrimmed_curves(
    text: str, smooths: Mapping[str, Arguments], support: Support
) -> Iterator[Curve]:
    """The curves of the smooth `text`, before the columns that repeat other terms are removed."""
    given = smooths[text]
    _require_variation(text, given)
    labels = [None] if given.labels is None else pd.factorize(given.labels, sort=True)[1].tolist()
    for index, label in enumerate(labels):
        empty_curve = Curve(text, label, 0, CONSTANT_FAMILY, np.empty((1, 0)), 0)
        if index == 0 and label is not None and has_common_curve(given, smooths):
            if given.shape:
                raise ValueError(
                    f"Beside a common smooth, the curves of {text!r} are differences, which have "
                    "no shape to keep. Remove the smooth that has no by=."
                )
            # The first category is the reference, and the others' curves are differences from it.
            yield empty_curve
            continue

        rows = empty_curve.rows(given)
        points = given.points[rows]
        counts = support.counts[rows]
        # If the rows are only a sample of a Dask frame, a summary describes the whole of it.
        summary = support.sketches[text].summary(label) if text in support.sketches else None
        observations = summary.rows if summary else counts.sum()
        per_smooth = observations / len(smooths)
        k = given.k or _default_k(support, empty_curve.name, points, rows, per_smooth)
        require_room(len(given.points), k)

        points_for_knots = points
        if summary:
            _, points_for_knots, points, counts = summary
        varies = np.ptp(points_for_knots, axis=0).all()
        family = family_of(points_for_knots, k, given.period) if varies else CONSTANT_FAMILY
        transform, free = _centred(family, points, counts)

        # Fixed effects absorb the curve's constant, if that column is constant within each group.
        constant_column = np.bincount(rows, given.factor[rows], len(given.points))
        if any(lies_within(codes, constant_column) for codes in support.absorbed):
            transform = transform[:, 1:]
            free -= 1
        yield Curve(text, label, k, family, transform, free, given.shape)


def _default_k(support: Support, name: str, points: Array, rows: Array, observations: float) -> int:
    """The default number of basis functions for the curve `name`, at `points` in these `rows`.

    `observations` is the curve's number of observations, divided by the number of smooth terms.
    """
    covariate_count = points.shape[1]
    largest_k = support.raised_k.get(name, DEFAULT_K[covariate_count])
    per_column = RAISED_ROWS_PER_COLUMN if name in support.raised_k else GROUPED_ROWS_PER_COLUMN
    k = observations / ROWS_PER_COLUMN
    for codes in support.groups:
        k = min(k, max(observations / per_column, MIN_GROUPED_K * covariate_count))
        group_count = len(np.unique(codes[rows]))
        combination_count = len(np.unique(np.column_stack([codes[rows], points]), axis=0))
        is_constant_in_groups = combination_count == group_count
        if is_constant_in_groups:
            k = min(k, group_count / GROUPS_PER_COLUMN)
    return int(np.clip(k, 3 + covariate_count, largest_k))


def has_common_curve(given: Arguments, smooths: Mapping[str, Arguments]) -> bool:
    """Whether some smooth with no `by=` has the same covariates and period as the `given` one."""
    return any(
        other.labels is None
        and other.period == given.period
        and np.array_equal(other.points, given.points)
        and (other.factor == 1).all()
        for other in smooths.values()
    )


def _require_variation(text: str, given: Arguments) -> None:
    """Raise a ValueError unless each covariate of a smooth has three distinct values or more."""
    points = given.points if given.period is None else given.points % given.period
    fewest = min(len(np.unique(values)) for values in points.T)
    if fewest < 3:
        ending = " within a period." if given.period else ". Enter it without s()."
        raise ValueError(
            f"A smooth needs three distinct values or more, and the input of {text!r} has "
            f"{fewest}{ending}"
        )


def _require_slope_if_monotone(curve: Curve) -> None:
    """Raise a ValueError if a monotone curve has lost its straight line to another term."""
    is_monotone = curve.shape and SHAPES[curve.shape][0] == 1 and isinstance(curve.family, Line)
    # The straight line is the second of a `Line`'s functions.
    if is_monotone and not curve.transform[1, : curve.free].any():
        raise ValueError(
            f"Another term holds the straight line of {curve.name!r}, so the curve alone cannot be "
            f"{curve.shape}. Remove that term: the smooth has a line of its own."
        )


def _centred(family: Family, points: Array, counts: Array) -> tuple[Array, int]:
    """The transform from a family's functions to columns, and the number of unpenalised columns.

    The columns are a constant, straight lines with a mean of zero, and penalised functions that
    are orthogonal to both. Means and orthogonality are over `points`, weighted by `counts`.
    """
    free = family.free
    transform = scipy.linalg.block_diag(np.eye(free), family.whitener)
    values = values_of(family, points, transform)
    moments = (values[:, :free].T * counts) @ values
    transform[0, 1:free] = -moments[0, 1:free] / moments[0, 0]
    transform[:free, free:] = -np.linalg.lstsq(moments[:, :free], moments[:, free:])[0]
    return transform, free


def _trimmed(curve: Curve, block: Array, span: Array, observations: float) -> tuple[Curve, Array]:
    """Drop the part of a curve that earlier columns span, and return it with the enlarged span.

    `block` holds the curve's columns, and `span` is an orthonormal basis of the earlier ones. The
    penalised columns are also rotated to run from the broadest wiggle to the finest, and scaled by
    a common factor. Their penalty remains a plain sum of squares.
    """
    span, new_free = extended_span(span, block[:, : curve.free], CURVE_RANK_TOLERANCE)
    penalised = block[:, curve.free :]
    directions, lengths, axes = np.linalg.svd(
        residuals_from_span(span, penalised), full_matrices=False
    )
    full_length = max(np.linalg.norm(penalised), CURVE_RANK_TOLERANCE * np.linalg.norm(block))
    is_new = lengths > CURVE_RANK_TOLERANCE * full_length
    rotation = axes[is_new].T * np.sqrt(observations) / lengths.max(initial=1e-300)
    to_free = curve.transform[:, new_free]
    to_penalised = curve.transform[:, curve.free :] @ rotation
    trimmed = curve._replace(transform=np.hstack([to_free, to_penalised]), free=len(new_free))
    return trimmed, np.hstack([span, directions[:, is_new]])
