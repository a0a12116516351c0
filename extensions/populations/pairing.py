"""Whether the rows of a counterfactual table are fitted units, and which.

Fitted units are compared with themselves, and a separate sample with the whole population, so a
wrong guess gives a wrong number. Labels alone settle nothing: two tables that were read apart have
the same labels. Nor does a column that follows a plan, such as alternating arms or a trend. Only
values that no separate sample would share are proof. With less than that, the user is asked.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from pymc_quantile.engine.arrays import Array

UNMATCHED = -1
CHANCE = 1e-6  # An agreement that chance gives less often than this is no coincidence.
RESOLUTION = 1e-7  # Of a column's spread. Values that are closer than this are equal.
WINDOW = 32  # A column follows a plan if most of its runs of so many rises and falls recur.
RELATED = 0.7  # A rank correlation that suggests a changed copy of a column.
SURPLUS = 0.25  # Of the rows: so many more than chance gives must be found among the fitted ones.
HOW_TO_SAY = (
    "Pass paired=True if they are, to compare each with itself, or paired=False for a separate "
    "sample, to compare it with all the fitted rows."
)


class UnitRows(NamedTuple):
    """The rows of a table, as far as they can identify a unit."""

    labels: pd.Index
    values: Array  # (n, 1 + p): the response, which is NaN if unknown, and then the terms


class Verdict(NamedTuple):
    """What some evidence says of a table's rows."""

    places: Array  # (n,): the fitted unit that each would be, or UNMATCHED
    is_certain: bool
    is_possible: bool


def pair(fitted: UnitRows, new: UnitRows, usable: Array, paired: bool | None) -> Array | None:
    """The fitted unit of each new row, or UNMATCHED; or None if they are a separate sample.

    `usable` marks the new rows that have all their terms and a weight. `paired` is what the user
    has said, if anything.
    """
    if paired is False:
        return None
    fitted, new = _comparable(fitted, new)
    by_label = _by_label(fitted, new, usable)
    if by_label.is_certain:
        return by_label.places
    by_value = _by_value(fitted, new, usable)
    if by_value.is_certain:
        return by_value.places
    if by_value.is_possible and not by_label.is_possible:
        raise ValueError(
            "It is unclear whether these rows are fitted units: they repeat the values of fitted "
            "rows, but not under the same labels. If they are, keep the fitted table's index, or "
            "in a file all of its rows in their order. For a separate sample, pass paired=False."
        )
    if paired and (by_label.places == UNMATCHED).all():
        raise ValueError(
            "paired=True matches rows by their index, and none of these labels is that of one "
            "fitted row. Fit a table with a unique index, and keep it."
        )
    if paired:
        return by_label.places
    if by_label.is_possible:
        raise ValueError(
            "It is unclear whether these rows are the fitted units: they have the same labels, and "
            f"agree with them in part. {HOW_TO_SAY}"
        )
    return None


def _comparable(fitted: UnitRows, new: UnitRows) -> tuple[UnitRows, UnitRows]:
    """Both tables in whole steps of `RESOLUTION`, so that rounding error makes no difference."""
    low, middle, high = np.quantile(fitted.values, [0.1, 0.5, 0.9], axis=0, method="nearest")
    spread = np.where(high > low, high - low, np.ptp(fitted.values, axis=0))
    step = RESOLUTION * np.where(spread > 0, spread, 1)
    return (
        fitted._replace(values=np.round((fitted.values - middle) / step)),
        new._replace(values=np.round((new.values - middle) / step)),
    )


def _by_label(fitted: UnitRows, new: UnitRows, usable: Array) -> Verdict:
    """Whether the rows that have a fitted unit's label have its values too."""
    places = _places_of_labels(fitted.labels, new, usable)
    labelled = places != UNMATCHED
    pairs = zip(fitted.values.T, new.values[labelled].T, strict=True)
    response, *terms = (_Agreement.of(column, places[labelled], own) for column, own in pairs)

    # A response that is in order may still be too varied for any plan.
    is_varied = len(np.unique(fitted.values[:, 0])) > len(fitted.values) / 2
    if response.is_same and (response.is_haphazard or is_varied):
        return Verdict(places, True, True)
    has_proof = any(term.is_same and term.is_haphazard for term in terms)
    if response.differs:
        return Verdict(places, False, has_proof)
    has_hint = response.is_equal or any(term.is_same or term.is_related for term in terms)
    return Verdict(places, has_proof, has_hint)


def _places_of_labels(labels: pd.Index, new: UnitRows, usable: Array) -> Array:
    """Labels that repeat in the fitted table serve only if the new rows have them all in order."""
    if labels.is_unique:
        return labels.get_indexer(new.labels)
    places = np.full(len(usable), UNMATCHED)
    for rows in (usable, usable & ~np.isnan(new.values[:, 0])):
        if new.labels[rows].equals(labels):
            places[rows] = np.arange(len(labels))
    return places


class _Agreement(NamedTuple):
    """How one column of the new rows compares with that of the fitted units of their labels."""

    is_equal: bool = False
    is_same: bool = False  # Equal, or in the same order, in too many rows for chance.
    is_related: bool = False
    differs: bool = False
    is_haphazard: bool = False  # Whether the fitted column follows no plan.

    @classmethod
    def of(cls, column: Array, places: Array, new: Array) -> _Agreement:
        """`column` has every fitted unit's value, and `new` the values for those at `places`."""
        known = ~np.isnan(new + column[places])
        old, new = column[places][known], new[known]
        is_equal = bool(len(new)) and np.array_equal(old, new)
        is_haphazard = _is_haphazard(column)
        if is_equal:
            return cls(True, _is_beyond_chance(old, column), False, False, is_haphazard)
        if not (len(new) and np.ptp(new) and np.ptp(old)):  # A constant may be any table's.
            return cls()
        old_ranks, new_ranks = stats.rankdata(old), stats.rankdata(new)
        # Two sorted columns are in the same order, whatever their tables.
        if is_haphazard and np.array_equal(old_ranks, new_ranks) and _is_beyond_chance(old, old):
            return cls(False, True, False, False, True)
        correlation = abs(np.corrcoef(old_ranks, new_ranks)[0, 1])
        is_related = correlation > max(RELATED, stats.norm.isf(CHANCE) / np.sqrt(len(new)))
        return cls(False, False, is_haphazard and is_related, True, is_haphazard)


def _is_beyond_chance(values: Array, column: Array) -> bool:
    """Whether so many draws from a column would hardly ever give just these values."""
    distinct, counts = np.unique(column, return_counts=True)
    chances = counts[np.searchsorted(distinct, values)] / len(column)
    return bool(np.log(chances).sum() < np.log(CHANCE))


def _is_haphazard(column: Array) -> bool:
    """Whether a column rises and falls with no pattern, unlike a trend, a cycle or blocks."""
    moves = np.sign(np.diff(column[:5000]))
    length = min(WINDOW, len(moves) // 2)
    if not length or np.isnan(moves).any():
        return False
    windows = np.lib.stride_tricks.sliding_window_view(moves, length) @ 3.0 ** np.arange(length)
    # A few jumps between long blocks make many windows distinct, and they are a plan all the same.
    has_blocks = np.mean(moves[1:] != moves[:-1]) < 0.1
    return not has_blocks and len(np.unique(windows)) > len(windows) / 2


def _by_value(fitted: UnitRows, new: UnitRows, usable: Array) -> Verdict:
    """Whether the new rows repeat the response and unchanged terms of fitted units, in any order.

    Chance is gauged by how often a fitted unit repeats another in the same columns.
    """
    places = np.full(len(usable), UNMATCHED)
    rows = np.flatnonzero(usable & ~np.isnan(new.values[:, 0]))
    if not len(rows) or np.isnan(fitted.values[0, 0]):
        return Verdict(places, False, False)
    old_keys, new_keys = _keys_of_unchanged_columns(fitted.values, new.values[rows])
    copies = np.bincount(old_keys, minlength=new_keys.max() + 1)
    new_copies = np.bincount(new_keys, minlength=len(copies))
    is_found = copies[new_keys] > 0
    chance = (np.sum(copies[old_keys] > 1) + 1) / (len(old_keys) + 1)
    is_coincidence = stats.binom.sf(is_found.sum() - 1, len(rows), chance) > CHANCE
    if is_coincidence or is_found.mean() < chance + SURPLUS * (1 - chance):
        # Among few distinct values, some fitted rows look just like a separate sample.
        return Verdict(places, False, bool((new_copies <= copies).all()))

    # Units with the same key are matched in turn. That is safe if all of them are matched.
    places[rows] = _numbered(old_keys).get_indexer(_numbered(new_keys))
    is_resolved = (new_copies == copies)[new_keys[is_found]].all()
    return Verdict(places, bool(is_resolved), True)


def _keys_of_unchanged_columns(old: Array, new: Array) -> tuple[Array, Array]:
    """A number for each row of both tables, from the response and the terms that are as they were.

    A term is as it was if it varies, and the rows whose key was found are still found with it.
    """
    count = len(old)
    response, *terms = (pd.factorize(column)[0] for column in np.vstack([old, new]).T)
    keys = response
    found = np.isin(keys[count:], keys[:count]).sum()
    for codes in terms:
        longer = pd.factorize(keys * (codes.max() + 1) + codes)[0]
        if np.ptp(codes[count:]) and np.isin(longer[count:], longer[:count]).sum() == found:
            keys = longer
    return keys[:count], keys[count:]


def _numbered(keys: Array) -> pd.MultiIndex:
    """Each key, with how often it has occurred before."""
    return pd.MultiIndex.from_arrays([keys, pd.Series(keys).groupby(keys).cumcount()])
