"""What can be asked of a fit with instruments."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array, probability
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.threads import in_parallel, serial_blas
from pymc_quantile.engine.warning import warn
from pymc_quantile.engine.wording import listing
from pymc_quantile.extensions.instruments.checks import empty_sets
from pymc_quantile.extensions.instruments.inference import less_plain
from pymc_quantile.extensions.instruments.robust_sets import Ends, Profile
from pymc_quantile.inference.bands import Errors
from pymc_quantile.inference.coefficients import Coefficients


class Instrumented(Coefficients):
    def robust_interval(self, term: str, prob: float = 0.95) -> pd.DataFrame:
        """The values of an instrumented coefficient that the data do not reject, at each level.

        It holds however weak the instruments are, and takes no account of a prior. Where they
        are weak, `summary` gives its outer ends.

        Returns
        -------
        DataFrame
            `lower` and `upper`, indexed by `tau`, with a row for each piece of the set. An end may
            be infinite. An empty set, which says that the instruments disagree, is NaN.

        Examples
        --------
        >>> z, u, e = np.random.default_rng(1).normal(size=(3, 1000))
        >>> fit = pmq.Score("y ~ [d ~ z]", {"y": z + 2 * u + e, "d": z + u, "z": z}).fit()
        >>> fit.robust_interval("d")
        """
        rows, prob = self._instrumented("robust_interval"), probability(prob, "prob")
        if not isinstance(term, str):
            raise TypeError(f"term must be the name of one term, not {term!r}.")
        columns, names = self._terms.columns(term), self._layout.terms
        if len(columns) > 1:
            raise ValueError(f"Name one of {listing(names[k] for k in columns)}, and not {term!r}.")
        if self._layout.constant[columns[0]] or len(names) == 1:
            raise ValueError("robust_interval is for a slope, in a formula with an intercept.")

        follows = rows.endogenous.sum() == 1 and not rows.endogenous[columns[0]]

        def pieces(level: int) -> Array:
            if follows and level in self._weak_levels:
                # The summary's set, but not stretched to hold an estimate that a prior has moved.
                profile = self._profile(level, int(rows.endogenous.argmax()))
                ends = np.array(profile.ends(prob, profile.best.beta)[:2])[:, columns].T
                return ends[~np.isnan(ends).any(axis=1)]
            return self._profile(level, columns[0]).pieces(prob)

        with serial_blas():
            sets = in_parallel(pieces, range(len(rows.tau)), rows.threaded)
        warn(empty_sets(rows.tau[[not len(found) for found in sets]]))
        sets = [found if len(found) else np.full((1, 2), np.nan) for found in sets]
        index = pd.Index(np.repeat(rows.tau, [len(found) for found in sets]), name="tau")
        return pd.DataFrame(np.vstack(sets), index, ["lower", "upper"])

    def _with_robust_sets(
        self, table: pd.DataFrame, prob: float, simultaneous: bool
    ) -> pd.DataFrame:
        """At each weak level, the ends of the robust sets. Bonferroni makes them simultaneous."""
        if not (levels := self._weak_levels):
            return table
        rows = self._instrumented("A robust set")
        looks = len(rows.tau) if simultaneous else 1

        def ends(level: int) -> Ends:
            return self._robust_ends(level, 1 - (1 - prob) / looks)

        with serial_blas():
            found = in_parallel(ends, levels, rows.threaded)
        warn(empty_sets(rows.tau[levels][[np.isnan(each.lower).any() for each in found]]))

        lower, upper, p_value = np.stack(found, axis=1)
        shown = {"lower": lower, "upper": upper, "p_value": np.minimum(looks * p_value, 1)}
        for name in table.columns.intersection(list(shown)):
            column = table[name].to_numpy(copy=True).reshape(rows.shape)
            column[levels] = shown[name]
            table[name] = column.ravel()
        return table

    def _robust_ends(self, level: int, prob: float) -> Ends:
        """Those of every term at one level.

        One endogenous term bounds the rest. Beside several, an exogenous term stays unbounded.
        """
        rows = self._instrumented("A robust set")
        estimate = self._estimate.reshape(rows.shape)[level]
        endogenous = np.flatnonzero(rows.endogenous).tolist()
        if len(endogenous) == 1:
            return self._profile(level, endogenous[0]).ends(prob, estimate)
        ends = np.tile([[-np.inf], [np.inf], [np.nan]], len(estimate))
        for term in endogenous:
            ends[:, term] = np.array(self._profile(level, term).ends(prob, estimate))[:, term]
        return Ends(*ends)

    @property
    def _has_robust_sets(self) -> bool:
        return bool(self._weak_levels)

    @property
    def _weak_levels(self) -> list[int]:
        """The positions of the levels that get robust sets. Those need rows, and two terms."""
        if self._rows.record is None or len(self._layout.terms) == 1:
            return []
        weak = (each for each in self._report.warnings if each.code == "weak-instruments")
        levels = [level for each in weak if each._withholds for level in each.levels]
        return np.flatnonzero(np.isin(self._layout.tau, levels)).tolist()

    def _profile(self, level: int, term: int) -> Profile:
        """It keeps each value that it has tried, so that a second summary is quick."""
        if (level, term) not in self._profiles:
            rows = self._instrumented("A robust set").select([level])
            self._profiles[level, term] = Profile(rows, term)
        return self._profiles[level, term]

    @cached_property
    def _profiles(self) -> dict[tuple[int, int], Profile]:
        return {}

    def _less_plain(self) -> Errors:
        rows = self._instrumented('The hypothesis "exogenous"')
        if not rows.endogenous.any():
            raise ValueError("Each term is its own instrument here, so there is nothing to test.")
        with serial_blas():
            return Errors(less_plain(rows), self._layout.df)

    def _instrumented(self, purpose: str) -> Equations:
        if self._design.formula.instruments is None:
            raise ValueError(f'{purpose} needs instruments, as in Score("y ~ x + [d ~ z]", data).')
        return self._rows.required(purpose).equations
