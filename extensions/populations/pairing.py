"""Whether the rows of a counterfactual table are units of the fitted table, and if so which.

A counterfactual table has covariates to put in place of the fitted ones, and a unit is one row of
the fitted table. Fitted units are compared with themselves, and a separate sample with the whole
population, so a wrong guess gives a wrong number. Index labels alone settle nothing, since two
tables that were read separately have the same labels. Nor does agreement in a column that follows a
regular pattern, or *plan*, such as alternating treatments or a trend. Only values that no separate
sample would share are proof. With less than that, an error asks the user to say.

The n new rows are first matched to the units by their labels, and then by their values.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from pymc_quantile.engine.arrays import Array

# This marks a new row that matches no fitted unit.
UNMATCHED = -1
# An agreement that chance would give less often than this is taken to be no coincidence.
COINCIDENCE_LEVEL = 1e-6
# Values are compared in steps of this share of their column's spread, to ignore rounding error.
RESOLUTION = 1e-7
# A column follows a plan if its sequences of this many rises and falls often recur.
PATTERN_LENGTH = 32
# A rank correlation above this suggests that a new column is a changed copy of the fitted one.
RELATED_CORRELATION = 0.7
# To match by value, the share of new rows that repeat a fitted one must close this much of the gap
# between what chance gives and all of them.
MIN_SURPLUS_OF_MATCHES = 0.25

HOW_TO_SAY = (
    "Pass paired=True if they are, to compare each with itself, or paired=False for a separate "
    "sample, to compare it with all the fitted rows."
)


class UnitRows(NamedTuple):
    """What can identify the rows of a table: their index labels, responses and covariates."""

    labels: pd.Index
    values: Array  # (rows, 1 + p): the response, or NaN if unknown, and the design's p columns.


class Verdict(NamedTuple):
    """What one kind of evidence says about whether the new rows are fitted units."""

    matches: Array  # (n,): the position of the fitted unit that each would be, or UNMATCHED.
    is_certain: bool  # The evidence proves these matches.
    is_possible: bool  # The evidence is too strong for the rows to be taken as a separate sample.


def pair(fitted: UnitRows, new: UnitRows, usable: Array, paired: bool | None) -> Array | None:
    """Each new row's position among the fitted units, or UNMATCHED. None means a separate sample.

    `usable` marks the new rows that have all their covariates and a positive weight. `paired` is
    what the user has said, if anything. Evidence that leaves a doubt raises a ValueError.
    """
    if paired is False:
        return None
    fitted, new = _rounded_alike(fitted, new)
    by_label = _match_by_label(fitted, new, usable)
    if by_label.is_certain:
        return by_label.matches
    by_value = _match_by_value(fitted, new, usable)
    if by_value.is_certain:
        return by_value.matches
    if by_value.is_possible and not by_label.is_possible:
        raise ValueError(
            "It is unclear whether these rows are fitted units: they repeat the values of fitted "
            "rows, but not under the same labels. If they are, keep the fitted table's index, or "
            "in a file all of its rows in their order. For a separate sample, pass paired=False."
        )
    if paired and (by_label.matches == UNMATCHED).all():
        raise ValueError(
            "paired=True matches rows by their index, and none of these labels is that of one "
            "fitted row. Fit a table with a unique index, and keep it."
        )
    if paired:
        return by_label.matches
    if by_label.is_possible:
        raise ValueError(
            "It is unclear whether these rows are the fitted units: they have the same labels, and "
            f"agree with them in part. {HOW_TO_SAY}"
        )
    return None


def _rounded_alike(fitted: UnitRows, new: UnitRows) -> tuple[UnitRows, UnitRows]:
    """Round both tables' values to the same fine steps, so that they can be compared exactly."""
    low, middle, high = np.quantile(fitted.values, [0.1, 0.5, 0.9], axis=0, method="nearest")
    spread = np.where(high > low, high - low, np.ptp(fitted.values, axis=0))
    step = RESOLUTION * np.where(spread > 0, spread, 1)
    return (
        fitted._replace(values=np.round((fitted.values - middle) / step)),
        new._replace(values=np.round((new.values - middle) / step)),
    )


def _match_by_label(fitted: UnitRows, new: UnitRows, usable: Array) -> Verdict:
    """Match rows by their index labels, and judge whether their values confirm the matches."""
    matches = _positions_of_labels(fitted.labels, new, usable)
    is_matched = matches != UNMATCHED
    columns = zip(fitted.values.T, new.values[is_matched].T, strict=True)
    response, *terms = (
        _Agreement.of(fitted_column, matches[is_matched], new_column)
        for fitted_column, new_column in columns
    )

    # A sorted response looks planned, but if most of its values are distinct it still identifies
    # rows.
    is_varied = len(np.unique(fitted.values[:, 0])) > len(fitted.values) / 2
    if response.is_beyond_chance and (response.is_haphazard or is_varied):
        return Verdict(matches, is_certain=True, is_possible=True)
    has_proof = any(term.is_beyond_chance and term.is_haphazard for term in terms)
    if response.differs:
        return Verdict(matches, is_certain=False, is_possible=has_proof)
    has_hint = response.is_equal or any(term.is_beyond_chance or term.is_related for term in terms)
    return Verdict(matches, is_certain=has_proof, is_possible=has_hint)


def _positions_of_labels(labels: pd.Index, new: UnitRows, usable: Array) -> Array:
    """The position of each new row's label among the fitted `labels`, or UNMATCHED.

    Fitted labels that repeat can be matched only if the new rows have all of them, in order.
    """
    if labels.is_unique:
        return labels.get_indexer(new.labels)
    positions = np.full(len(usable), UNMATCHED)
    has_response = ~np.isnan(new.values[:, 0])
    for candidates in (usable, usable & has_response):
        if new.labels[candidates].equals(labels):
            positions[candidates] = np.arange(len(labels))
    return positions


class _Agreement(NamedTuple):
    """How one column of the new rows compares with that of the fitted units with their labels."""

    is_equal: bool = False  # All the known values are equal.
    is_beyond_chance: bool = False  # The values or their ranks agree in too many rows for chance.
    is_related: bool = False  # The ranks differ, but are strongly correlated.
    differs: bool = False  # Both columns vary, and nothing shows one to be a copy of the other.
    is_haphazard: bool = False  # The fitted column follows no plan.

    @classmethod
    def of(cls, column: Array, matches: Array, new: Array) -> _Agreement:
        """Compare `new` values with the entries at `matches` of a whole fitted `column`."""
        is_known = ~np.isnan(new + column[matches])
        old = column[matches][is_known]
        new = new[is_known]
        if not len(new):
            return cls()
        is_haphazard = _is_haphazard(column)
        if np.array_equal(old, new):
            is_beyond_chance = _is_beyond_chance(old, column)
            return cls(is_equal=True, is_beyond_chance=is_beyond_chance, is_haphazard=is_haphazard)
        if not (np.ptp(new) and np.ptp(old)):  # A constant column could belong to any table.
            return cls()

        old_ranks = stats.rankdata(old)
        new_ranks = stats.rankdata(new)
        # Equal ranks count only in a haphazard column, since any two sorted columns have them.
        if is_haphazard and np.array_equal(old_ranks, new_ranks) and _is_beyond_chance(old, old):
            return cls(is_beyond_chance=True, is_haphazard=True)
        correlation = abs(np.corrcoef(old_ranks, new_ranks)[0, 1])
        largest_by_chance = stats.norm.isf(COINCIDENCE_LEVEL) / np.sqrt(len(new))
        is_related = is_haphazard and correlation > max(RELATED_CORRELATION, largest_by_chance)
        return cls(is_related=is_related, differs=True, is_haphazard=is_haphazard)


def _is_beyond_chance(values: Array, column: Array) -> bool:
    """Whether independent draws from a `column` would hardly ever give exactly these `values`."""
    distinct, counts = np.unique(column, return_counts=True)
    chances = counts[np.searchsorted(distinct, values)] / len(column)
    return bool(np.log(chances).sum() < np.log(COINCIDENCE_LEVEL))


def _is_haphazard(column: Array) -> bool:
    """Whether a column rises and falls with no pattern, unlike a trend, a cycle or blocks."""
    moves = np.sign(np.diff(column[:5000]))
    length = min(PATTERN_LENGTH, len(moves) // 2)
    if not length or np.isnan(moves).any():
        return False
    # Each window of moves, which are -1, 0 or 1, is encoded as one number in base three.
    windows = np.lib.stride_tricks.sliding_window_view(moves, length) @ 3.0 ** np.arange(length)
    # A few jumps between long blocks make many windows distinct, and they are a plan all the same.
    has_blocks = np.mean(moves[1:] != moves[:-1]) < 0.1
    return not has_blocks and len(np.unique(windows)) > len(windows) / 2


def _match_by_value(fitted: UnitRows, new: UnitRows, usable: Array) -> Verdict:
    """Match new rows, in any order, to units with the same response and unchanged covariates.

    The chance of an accidental match is gauged by how often one fitted unit repeats another in
    the same columns.
    """
    matches = np.full(len(usable), UNMATCHED)
    rows = np.flatnonzero(usable & ~np.isnan(new.values[:, 0]))
    if not len(rows) or np.isnan(fitted.values[0, 0]):
        return Verdict(matches, is_certain=False, is_possible=False)
    old_keys, new_keys = _keys_of_unchanged_columns(fitted.values, new.values[rows])
    old_counts = np.bincount(old_keys, minlength=new_keys.max() + 1)
    new_counts = np.bincount(new_keys, minlength=len(old_counts))
    has_match = old_counts[new_keys] > 0

    chance = (np.sum(old_counts[old_keys] > 1) + 1) / (len(old_keys) + 1)
    is_coincidence = stats.binom.sf(has_match.sum() - 1, len(rows), chance) > COINCIDENCE_LEVEL
    if is_coincidence or has_match.mean() < chance + MIN_SURPLUS_OF_MATCHES * (1 - chance):
        # With few distinct values, a subset of the fitted rows looks just like a separate sample.
        could_be_subset = bool((new_counts <= old_counts).all())
        return Verdict(matches, is_certain=False, is_possible=could_be_subset)

    # Units with the same key are matched in their order. That is safe if all of them are matched.
    matches[rows] = _with_occurrence(old_keys).get_indexer(_with_occurrence(new_keys))
    is_resolved = (new_counts == old_counts)[new_keys[has_match]].all()
    return Verdict(matches, is_certain=bool(is_resolved), is_possible=True)


def _keys_of_unchanged_columns(old: Array, new: Array) -> tuple[Array, Array]:
    """An integer key for each row of both tables, from its response and its unchanged covariates.

    The key starts as the response. A covariate joins it if it varies in the new table, and if every
    new row that matched an old one still does so with that covariate.
    """
    old_count = len(old)
    response, *terms = (pd.factorize(column)[0] for column in np.vstack([old, new]).T)

    def count_matches(keys: Array) -> int:
        return int(np.isin(keys[old_count:], keys[:old_count]).sum())

    keys = response
    match_count = count_matches(keys)
    for codes in terms:
        longer_keys = pd.factorize(keys * (codes.max() + 1) + codes)[0]
        if np.ptp(codes[old_count:]) and count_matches(longer_keys) == match_count:
            keys = longer_keys
    return keys[:old_count], keys[old_count:]


def _with_occurrence(keys: Array) -> pd.MultiIndex:
    """Make repeated keys unique, by pairing each with the number of times it has come before."""
    return pd.MultiIndex.from_arrays([keys, pd.Series(keys).groupby(keys).cumcount()])
