"""The numbers that the data cannot settle, which a result shows as NaN or as unbounded."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.warning import QuantileWarning, about, changed, concerned
from pymc_quantile.prediction.lines import QuantileLines

NEGLIGIBLE = 1e-12  # A weight this small beside a form's largest one is rounding error.


class Withheld(NamedTuple):
    """Two masks of one shape. For coefficients that is (L, p)."""

    estimates: Array  # The estimate is NaN, and so is all that is said of it.
    intervals: Array  # The estimate stands, and its interval is unbounded.

    @classmethod
    def of(
        cls,
        warnings: Sequence[QuantileWarning],
        tau: Array,
        terms: Sequence[str],
        columns: Mapping[str, Sequence[int]],
    ) -> Withheld:
        """What these warnings withhold. `columns` has the positions that each name stands for."""
        masks = {kind: np.zeros((len(tau), len(terms)), bool) for kind in cls._fields}
        for warning in warnings:
            if warning._withholds:
                masks[warning._withholds] |= concerned(
                    by_column(warning, terms, columns), tau, terms
                )
        return cls(**masks)

    @property
    def either(self) -> Array:
        return self.estimates | self.intervals

    def flat(self) -> Withheld:
        return Withheld(self.estimates.ravel(), self.intervals.ravel())

    def at_rows(self, X: Array) -> Withheld:
        """For the quantiles (n, L) of rows X (n, p), which need each term that is not zero."""
        needed = np.abs(X) > NEGLIGIBLE * np.abs(X).max(axis=1, keepdims=True, initial=0)
        return Withheld(needed @ self.estimates.T, needed @ self.intervals.T)

    def at_levels(self, fitted: Array, wanted: Array) -> Withheld:
        """From masks (L, p) at the fitted levels, to (k, p) at others by their neighbours."""
        lines, nearest = QuantileLines.of(fitted), wanted.clip(fitted[0], fitted[-1])
        return Withheld(*(lines.resting_on(mask.T, nearest).T for mask in self))

    def of_form(self, weights: Array) -> Withheld:
        """For one linear form (L p,) of all the coefficients."""
        needed = weights != 0
        return Withheld(needed @ self.estimates.ravel(), needed @ self.intervals.ravel())

    def applied(self, columns: Mapping[str, Any]) -> dict[str, Any]:
        """A table's columns, each of the masks' shape, with nothing in them that is withheld."""
        if not self.either.any():
            return dict(columns)
        unbounded = {"se": np.inf, "lower": -np.inf, "upper": np.inf, "p_value": np.nan}
        shown = dict(columns)
        for name in unbounded.keys() & shown.keys():
            shown[name] = np.where(self.intervals, unbounded[name], shown[name])
        for name in {"estimate", "posterior_sd", *unbounded} & shown.keys():
            shown[name] = np.where(self.estimates, np.nan, shown[name])[()]
        return shown


def about_columns(
    warnings: Sequence[QuantileWarning],
    tau: Array,
    shown: Sequence[str],
    terms: Sequence[str],
    columns: Mapping[str, Sequence[int]],
) -> list[QuantileWarning]:
    """The warnings that concern these levels, and the `shown` among a fit's `terms`.

    A warning that names something with no coefficient, such as a factor of groups, always stays.
    """
    kept = []
    for warning in warnings:
        spelled = by_column(warning, terms, columns)
        others = [name for name in spelled.terms if name not in terms]
        if about([spelled], tau, [*shown, *others] if spelled.terms else terms):
            kept.append(warning)
    return kept


def by_column(
    warning: QuantileWarning, terms: Sequence[str], columns: Mapping[str, Sequence[int]]
) -> QuantileWarning:
    """The warning, with each smooth or factor that it names spelled out as its columns."""
    spelled = (
        [terms[k] for k in columns[name]] if name in columns else [name] for name in warning.terms
    )
    return changed(warning, terms=[term for names in spelled for term in names])
