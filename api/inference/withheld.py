"""Withhold the numbers that the data cannot settle, by showing them as NaN or as unbounded.

A fit's warning may withhold the estimates, or only the intervals, of the quantile levels and terms
that it names. Any prediction or contrast that needs one of those coefficients is withheld too.

There are L levels, p columns in the design, and n rows. The argument `terms` names those columns,
and `columns` maps a name, such as that of a smooth or a category, to all of its positions there.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.warning import QuantileWarning, about, changed, concerned
from pymc_quantile.prediction.lines import QuantileLines

# An entry of a design's row counts as zero if it is below this share of the row's largest entry.
NEGLIGIBLE_SHARE = 1e-12


class Withheld(NamedTuple):
    """Two masks of the same shape, (L, p) for coefficients, that mark what cannot be reported."""

    estimates: Array  # Here the estimate is NaN, as are its standard error, interval and p-value.
    intervals: Array  # Here the estimate stands, but its interval is unbounded.

    @classmethod
    def of(
        cls,
        warnings: Sequence[QuantileWarning],
        tau: Array,
        terms: Sequence[str],
        columns: Mapping[str, Sequence[int]],
    ) -> Withheld:
        """Mark the coefficients (L, p) whose estimates or intervals these warnings withhold."""
        masks = {kind: np.zeros((len(tau), len(terms)), bool) for kind in cls._fields}
        for warning in warnings:
            if warning._withholds:
                expanded = by_column(warning, terms, columns)
                masks[warning._withholds] |= concerned(expanded, tau, terms)
        return cls(**masks)

    @property
    def either(self) -> Array:
        """A mask of the places where the estimate or the interval is withheld."""
        return self.estimates | self.intervals

    def flat(self) -> Withheld:
        return Withheld(self.estimates.ravel(), self.intervals.ravel())

    def at_rows(self, X: Array) -> Withheld:
        """Mark the quantiles (n, L) of the rows X (n, p) that use a withheld coefficient.

        A row uses the coefficient of every column in which it is not zero.
        """
        needed = np.abs(X) > NEGLIGIBLE_SHARE * np.abs(X).max(axis=1, keepdims=True, initial=0)
        return Withheld(needed @ self.estimates.T, needed @ self.intervals.T)

    def at_levels(self, fitted: Array, wanted: Array) -> Withheld:
        """Carry the masks (L, p) from the `fitted` levels to k `wanted` ones, giving (k, p).

        A level between two fitted ones needs both, and a level beyond them all needs the nearest.
        """
        lines = QuantileLines.of(fitted)
        within_range = wanted.clip(fitted[0], fitted[-1])
        return Withheld(*(lines.depends_on(mask.T, within_range).T for mask in self))

    def of_contrast(self, weights: Array) -> Withheld:
        """Whether a sum of coefficients, with these weights (L p,), uses any that is withheld."""
        needed = weights != 0
        return Withheld(needed @ self.estimates.ravel(), needed @ self.intervals.ravel())

    def applied(self, columns: Mapping[str, Any]) -> dict[str, Any]:
        """Blank out the withheld numbers in a table's columns, which have the masks' shape."""
        result = dict(columns)
        if not self.either.any():
            return result
        without_interval = {"se": np.inf, "lower": -np.inf, "upper": np.inf, "p_value": np.nan}
        for name in without_interval.keys() & result.keys():
            result[name] = np.where(self.intervals, without_interval[name], result[name])
        for name in {"estimate", "posterior_sd", *without_interval} & result.keys():
            # Indexing with () turns an array of no dimensions back into a number.
            result[name] = np.where(self.estimates, np.nan, result[name])[()]
        return result


def about_columns(
    warnings: Sequence[QuantileWarning],
    tau: Array,
    shown: Sequence[str],
    terms: Sequence[str],
    columns: Mapping[str, Sequence[int]],
) -> list[QuantileWarning]:
    """Select the warnings that concern the levels `tau` and the `shown` among a fit's `terms`.

    A warning about something that has no coefficient, such as a grouping factor, is selected
    whichever terms are shown.
    """
    selected = []
    for warning in warnings:
        expanded = by_column(warning, terms, columns)
        without_coefficient = [name for name in expanded.terms if name not in terms]
        relevant_terms = [*shown, *without_coefficient] if expanded.terms else terms
        if about([expanded], tau, relevant_terms):
            selected.append(warning)
    return selected


def by_column(
    warning: QuantileWarning, terms: Sequence[str], columns: Mapping[str, Sequence[int]]
) -> QuantileWarning:
    """A copy of a warning in which each smooth or category that it names becomes its columns."""
    names = []
    for name in warning.terms:
        if name in columns:
            names += [terms[position] for position in columns[name]]
        else:
            names.append(name)
    return changed(warning, terms=names)
