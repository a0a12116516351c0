"""A smooth as columns of the design, whose penalty is the sum of their squared coefficients.

A smooth is one curve, or with a category in `by=` one for each label. A curve is centred over its
rows. It keeps only what the columns before it cannot give, so the design keeps its full rank: its
constant goes if an intercept or absorbed effects give it, and its straight line if `x` is a term.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.classical.basis import beyond_span, extended_span, gram_root
from pymc_quantile.engine.formula.term_kinds import Support
from pymc_quantile.engine.limits import require_room
from pymc_quantile.engine.tables.labels import lies_within
from pymc_quantile.engine.wording import listing
from pymc_quantile.extensions.smooths.arguments import SHAPES, Arguments
from pymc_quantile.extensions.smooths.bases import Cycle, Family, Line, family_of, values_of

DEFAULT_K = {1: 20, 2: 40}  # By the number of inputs.
ROWS_PER_COLUMN = 5  # In a small table, the default k falls so as to leave this many.
# Group effects are imputed before the penalty is applied, so each column needs more behind it.
GROUPED_ROWS_PER_COLUMN, GROUPS_PER_COLUMN, LEAST_GROUPED = 80, 4, 7
RAISED_ROWS_PER_COLUMN = 15  # With group effects, once the rows have shown that they need more.
NEW = 1e-7  # The share of a column's length that must lie outside the span of the earlier ones.
NEW_TERM = 1e-9  # The same for a linear term, which may be as faint as the cube of a year.
CONSTANT = Cycle(1.0, 0)  # The family of a category whose rows have one value of the input.


class Curve(NamedTuple):
    """One curve, as a `PenalisedBlock` of the design. It is plain data, so a file can hold it."""

    smooth: str  # The text of its term.
    label: Any  # Its category, or None.
    k: int
    family: Family
    transform: Array  # From the family's functions, after a constant, to the columns.
    free: int  # How many of the first columns have no penalty.
    shape: str | None = None

    @property
    def name(self) -> str:
        return self.smooth if self.label is None else f"{self.smooth}[{self.label}]"

    @property
    def width(self) -> int:
        return self.transform.shape[1]

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(f"{self.name}[{k + 1}]" for k in range(self.width))

    @property
    def shape_forms(self) -> Array:
        """Forms (m, width) of its coefficients. If none is negative, it has its shape."""
        if not (self.shape and isinstance(self.family, Line)):
            return np.empty((0, self.width))
        order, sign = SHAPES[self.shape]
        forms = sign * self.family.bounds_of_derivative(order) @ self.transform
        sizes = np.linalg.norm(forms, axis=1)
        return forms[sizes > NEW * sizes.max()]  # With few values, the ends cannot bend.

    def rows(self, given: Arguments) -> Array:
        """The positions of the rows that it applies to."""
        if given.labels is None:
            return np.arange(len(given.points))
        return np.flatnonzero(given.labels == self.label)

    def at(self, points: Array) -> Array:
        """Its columns, before any number in `by=` multiplies them. Shape (n, width)."""
        return values_of(self.family, points, self.transform)

    def fill(self, given: Arguments, columns: Array) -> None:
        """Write its columns (n, width), which are zero in rows that it does not apply to."""
        if given.labels is not None:
            rows, columns[:] = self.rows(given), 0
            columns[rows] = self.at(given.points[rows])
            return
        self.family.fill(given.points, self.transform, columns.T)
        if (given.factor != 1).any():
            columns *= given.factor[:, None]


def learn(
    smooths: Mapping[str, Arguments], linear: Array, support: Support, levels: int
) -> tuple[Curve, ...]:
    """The curves of a formula's smooths, beside its `linear` columns."""
    curves: list[Curve] = []
    counts = support.counts
    for text in sorted(smooths, key=lambda text: smooths[text].labels is not None):
        for curve in _drafts(text, smooths, support):
            curves.append(curve)
            require_room(len(linear), linear.shape[1] + sum(c.width - 1 for c in curves), levels)

    # The triangle's columns have the same lengths and angles as the design's, and are short.
    whole = encode(curves, smooths, linear)
    ends = np.cumsum([linear.shape[1], *(curve.width for curve in curves)])
    is_constant = np.ptp(linear, axis=0) == 0
    if linear[0, is_constant].any():  # Beside an intercept, a large mean must not hide a term.
        whole[:, : ends[0]] -= linear.mean(axis=0) * ~is_constant
    first, *blocks = np.split(gram_root(whole, counts), ends[:-1], axis=1)
    span = extended_span(first[:, :0], first, NEW_TERM)[0]
    for number, block in enumerate(blocks):
        curves[number], span = _trimmed(curves[number], block, span, counts.sum())
        _require_own_slope(curves[number])
    for text in smooths:
        if not any(curve.width for curve in curves if curve.smooth == text):
            raise ValueError(f"{text!r} adds nothing to the other terms. Remove it.")
    return tuple(curves)


def encode(curves: Sequence[Curve], smooths: Mapping[str, Arguments], linear: Array) -> Array:
    """The `linear` columns and then each curve's, stored by column."""
    for text, given in smooths.items():
        known = [curve.label for curve in curves if curve.smooth == text]
        if given.labels is not None and (unseen := given.labels[~given.labels.isin(known)]).size:
            raise ValueError(
                f"{text!r} has categories that the fit never saw: {listing(unseen.unique())}. It "
                f"knows {listing(known)}."
            )
    ends = np.cumsum([linear.shape[1], *(curve.width for curve in curves)])
    X = np.empty((len(linear), ends[-1]), order="F")
    X[:, : ends[0]] = linear
    for curve, (start, stop) in zip(curves, pairwise(ends), strict=True):
        curve.fill(smooths[curve.smooth], X[:, start:stop])
    return X


def column_names(curves: Sequence[Curve]) -> tuple[str, ...]:
    return tuple(name for curve in curves for name in curve.columns)


def _drafts(text: str, smooths: Mapping[str, Arguments], support: Support) -> Iterator[Curve]:
    """A smooth's curves, each with all of its family's functions."""
    given = smooths[text]
    _require_variation(text, given)
    labels = [None] if given.labels is None else pd.factorize(given.labels, sort=True)[1].tolist()
    for number, label in enumerate(labels):
        curve = Curve(text, label, 0, CONSTANT, np.empty((1, 0)), 0)
        if number == 0 and label is not None and has_common_curve(given, smooths):
            if given.shape:
                raise ValueError(
                    f"Beside a common smooth, the curves of {text!r} are differences, which have "
                    "no shape to keep. Remove the smooth that has no by=."
                )
            yield curve  # The other categories' curves are then differences from this one.
            continue
        rows = curve.rows(given)
        points = distinct = given.points[rows]
        counts = support.counts[rows]
        whole = support.sketches[text].summary(label) if text in support.sketches else None
        share = (whole.rows if whole else counts.sum()) / len(smooths)
        k = given.k or _default_k(support, curve.name, points, rows, share)
        require_room(len(given.points), k)
        if whole:
            _, distinct, points, counts = whole
        varies = np.ptp(distinct, axis=0).all()
        family = family_of(distinct, k, given.period) if varies else CONSTANT
        transform, free = _centred(family, points, counts)
        height = np.bincount(rows, given.factor[rows], len(given.points))
        absorbed = int(any(lies_within(codes, height) for codes in support.absorbed))
        yield Curve(text, label, k, family, transform[:, absorbed:], free - absorbed, given.shape)


def _default_k(support: Support, name: str, points: Array, rows: Array, share: float) -> int:
    """The size of a curve through the points of these rows, which has `share` observations."""
    inputs = points.shape[1]
    most = support.raised_k.get(name, DEFAULT_K[inputs])
    per_column = RAISED_ROWS_PER_COLUMN if name in support.raised_k else GROUPED_ROWS_PER_COLUMN
    k = share / ROWS_PER_COLUMN
    for codes in support.groups:
        k = min(k, max(share / per_column, LEAST_GROUPED * inputs))
        count = len(np.unique(codes[rows]))
        if len(np.unique(np.column_stack([codes[rows], points]), axis=0)) == count:
            k = min(k, count / GROUPS_PER_COLUMN)  # The input is constant in each group.
    return int(np.clip(k, 3 + inputs, most))


def has_common_curve(given: Arguments, smooths: Mapping[str, Arguments]) -> bool:
    """Whether a smooth of the same input, with no `by=`, applies to every row."""
    return any(
        other.labels is None
        and other.period == given.period
        and np.array_equal(other.points, given.points)
        and (other.factor == 1).all()
        for other in smooths.values()
    )


def _require_variation(text: str, given: Arguments) -> None:
    points = given.points if given.period is None else given.points % given.period
    fewest = min(len(np.unique(values)) for values in points.T)
    if fewest < 3:
        raise ValueError(
            f"A smooth needs three distinct values or more, and the input of {text!r} has "
            f"{fewest}" + (" within a period." if given.period else ". Enter it without s().")
        )


def _require_own_slope(curve: Curve) -> None:
    monotone = curve.shape and SHAPES[curve.shape][0] == 1 and isinstance(curve.family, Line)
    if monotone and not curve.transform[1, : curve.free].any():
        raise ValueError(
            f"Another term holds the straight line of {curve.name!r}, so the curve alone cannot be "
            f"{curve.shape}. Remove that term: the smooth has a line of its own."
        )


def _centred(family: Family, points: Array, counts: Array) -> tuple[Array, int]:
    """To a constant, centred straight lines, and whitened wiggles that are orthogonal to both."""
    transform = scipy.linalg.block_diag(np.eye(free := family.free), family.whitener)
    values = values_of(family, points, transform)
    moments = (values[:, :free].T * counts) @ values
    transform[0, 1:free] = -moments[0, 1:free] / moments[0, 0]
    transform[:free, free:] = -np.linalg.lstsq(moments[:, :free], moments[:, free:])[0]
    return transform, free


def _trimmed(curve: Curve, block: Array, span: Array, rows: float) -> tuple[Curve, Array]:
    """The curve without what the orthonormal `span` holds, and the span with the rest.

    A rotation leaves the penalty as it is. This one orders the wiggles from broad to fine.
    """
    span, kept = extended_span(span, block[:, : curve.free], NEW)
    wiggles = block[:, curve.free :]
    directions, sizes, axes = np.linalg.svd(beyond_span(span, wiggles), full_matrices=False)
    new = sizes > NEW * max(np.linalg.norm(wiggles), NEW * np.linalg.norm(block))
    rotation = axes[new].T * np.sqrt(rows) / sizes.max(initial=1e-300)
    transform = np.hstack([curve.transform[:, kept], curve.transform[:, curve.free :] @ rotation])
    trimmed = curve._replace(transform=transform, free=len(kept))
    return trimmed, np.hstack([span, directions[:, new]])
