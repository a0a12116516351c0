"""A smooth as columns of the design, whose penalty is the sum of their squared coefficients.

A smooth is one curve, or with a category in `by=` one for each label. A curve is centred over its
rows. It keeps only what the columns before it cannot give, so the design keeps its full rank: its
constant goes if an intercept or absorbed effects give it, and its straight line if `x` is a term.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from pymc_quantile.engine.arrays import Array, row_blocks
from pymc_quantile.engine.classical.basis import beyond_span, extended_span, gram_root
from pymc_quantile.engine.groups.membership import lies_within
from pymc_quantile.engine.limits import require_room
from pymc_quantile.engine.smooths.arguments import Arguments
from pymc_quantile.engine.smooths.bases import Cycle, Family, family_of
from pymc_quantile.engine.wording import listing

DEFAULT_K = {1: 20, 2: 40}  # By the number of inputs.
ROWS_PER_COLUMN = 5  # In a small table, the default k falls so as to leave this many.
# Group effects are imputed before the penalty is applied, so each column needs more behind it.
GROUPED_ROWS_PER_COLUMN, GROUPS_PER_COLUMN, LEAST_GROUPED = 80, 4, 7
NEW = 1e-7  # The share of a column's length that must lie outside the span of the earlier ones.
CONSTANT = Cycle(1.0, 0)  # The family of a category whose rows have one value of the input.


class Curve(NamedTuple):
    """It is plain data, so a file can hold it."""

    smooth: str  # The text of its term.
    label: Any  # Its category, or None.
    k: int
    family: Family
    transform: Array  # From the family's functions, after a constant, to the columns.
    free: int  # How many of the first columns have no penalty.

    @property
    def name(self) -> str:
        return self.smooth if self.label is None else f"{self.smooth}[{self.label}]"

    @property
    def width(self) -> int:
        return self.transform.shape[1]

    def rows(self, given: Arguments) -> Array:
        """The positions of the rows that it applies to."""
        if given.labels is None:
            return np.arange(len(given.points))
        return np.flatnonzero(given.labels == self.label)

    def at(self, points: Array) -> Array:
        """Its columns, before any number in `by=` multiplies them. Shape (n, width)."""
        blocks = (_functions(self.family, points[some]) for some in row_blocks(len(points)))
        return np.vstack([np.empty((0, self.width)), *(b @ self.transform for b in blocks)])

    def columns(self, given: Arguments) -> Array:
        rows, found = self.rows(given), np.zeros((len(given.points), self.width))
        found[rows] = self.at(given.points[rows]) * given.factor[rows, None]
        return found


class Support(NamedTuple):
    """What the rows amount to, which bounds the default k."""

    counts: Array  # (n,): the observations in each row
    groups: tuple[Array, ...] = ()  # (n,): the codes of each factor that has effects
    absorbed: tuple[Array, ...] = ()  # Those of them whose effects are free.

    def absorbs(self, column: Array) -> bool:
        """Whether it is constant within the groups of such a factor."""
        return any(lies_within(codes, column) for codes in self.absorbed)

    def default_k(self, points: Array, rows: Array, smooths: int) -> int:
        """For a curve through the points of these rows, as one of so many smooths."""
        inputs, share = points.shape[1], self.counts[rows].sum() / smooths
        k = share / ROWS_PER_COLUMN
        for codes in self.groups:
            k = min(k, max(share / GROUPED_ROWS_PER_COLUMN, LEAST_GROUPED * inputs))
            count = len(np.unique(codes[rows]))
            if len(np.unique(np.column_stack([codes[rows], points]), axis=0)) == count:
                k = min(k, count / GROUPS_PER_COLUMN)  # It is constant in each group.
        return int(np.clip(k, 3 + inputs, DEFAULT_K[inputs]))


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
    whole = np.hstack([linear, *(curve.columns(smooths[curve.smooth]) for curve in curves)])
    ends = np.cumsum([linear.shape[1], *(curve.width for curve in curves)])
    first, *blocks = np.split(gram_root(whole, counts), ends[:-1], axis=1)
    span = extended_span(first[:, :0], first, NEW)[0]
    for number, block in enumerate(blocks):
        curves[number], span = _trimmed(curves[number], block, span, counts.sum())
    for text in smooths:
        if not any(curve.width for curve in curves if curve.smooth == text):
            raise ValueError(f"{text!r} adds nothing to the other terms. Remove it.")
    return tuple(curves)


def encode(curves: Sequence[Curve], smooths: Mapping[str, Arguments]) -> list[Array]:
    """Each curve's columns."""
    for text, given in smooths.items():
        known = [curve.label for curve in curves if curve.smooth == text]
        if given.labels is not None and (unseen := given.labels[~given.labels.isin(known)]).size:
            raise ValueError(
                f"{text!r} has categories that the fit never saw: {listing(unseen.unique())}. It "
                f"knows {listing(known)}."
            )
    return [curve.columns(smooths[curve.smooth]) for curve in curves]


def column_names(curves: Sequence[Curve]) -> tuple[str, ...]:
    return tuple(f"{curve.name}[{k + 1}]" for curve in curves for k in range(curve.width))


def _drafts(text: str, smooths: Mapping[str, Arguments], support: Support) -> Iterator[Curve]:
    """A smooth's curves, each with all of its family's functions."""
    given = smooths[text]
    _require_variation(text, given)
    labels = [None] if given.labels is None else pd.factorize(given.labels, sort=True)[1].tolist()
    for number, label in enumerate(labels):
        curve = Curve(text, label, 0, CONSTANT, np.empty((1, 0)), 0)
        if number == 0 and label is not None and _has_common_curve(given, smooths):
            yield curve  # The other categories' curves are then differences from this one.
            continue
        rows = curve.rows(given)
        points = given.points[rows]
        k = given.k or support.default_k(points, rows, len(smooths))
        require_room(len(given.points), k)
        family = family_of(points, k, given.period) if np.ptp(points, axis=0).all() else CONSTANT
        transform, free = _centred(family, points, support.counts[rows])
        height = np.bincount(rows, given.factor[rows], len(given.points))
        absorbed = int(support.absorbs(height))
        yield Curve(text, label, k, family, transform[:, absorbed:], free - absorbed)


def _has_common_curve(given: Arguments, smooths: Mapping[str, Arguments]) -> bool:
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


def _functions(family: Family, points: Array) -> Array:
    return np.column_stack([np.ones(len(points)), family.straight(points), family.wiggly(points)])


def _centred(family: Family, points: Array, counts: Array) -> tuple[Array, int]:
    """To a constant, centred straight lines, and whitened wiggles that are orthogonal to both."""
    functions, whitener = _functions(family, points), family.whitener
    free = functions.shape[1] - len(whitener)
    transform = scipy.linalg.block_diag(np.eye(free), whitener)
    moments = (functions[:, :free].T * counts) @ functions @ transform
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
