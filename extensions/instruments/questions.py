"""What can be asked of a fit with instruments: robust sets, and the test of exogeneity.

The test of exogeneity, which compares the instrumented fit with the plain one.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pymc_quantile.engine.arrays import Array, probability
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.equations.scores import covariance_of_sum
from pymc_quantile.engine.gaussian import Gaussian, matrix_power
from pymc_quantile.engine.threads import in_parallel, serial_blas
from pymc_quantile.engine.warning import warn
from pymc_quantile.engine.wording import listing
from pymc_quantile.extensions.instruments.checks import empty_sets
from pymc_quantile.extensions.instruments.robust_sets import Ends, Profile
from pymc_quantile.extensions.instruments.roots import roots
from pymc_quantile.fit_parts import FitParts
from pymc_quantile.inference import bands
from pymc_quantile.inference.hypotheses import settled_levels, untestable


class RobustSets:
    """The values of a fit's coefficients that the data do not reject, however weak the instruments.

    It remembers each value that it has tried, so that a second summary is quick.
    """

    def __init__(self, fit: FitParts) -> None:
        self._fit = fit
        self._profiles: dict[tuple[int, int], Profile] = {}

    @property
    def weak_levels(self) -> list[int]:
        """The positions of the levels whose intervals are robust sets in a summary."""
        layout = self._fit.layout
        if self._fit.rows.record is None or len(layout.terms) == 1:
            return []  # A robust set needs the fitted rows, and two terms.
        weak = (each for each in self._fit.report.warnings if each.code == "weak-instruments")
        levels = [level for each in weak if each._withholds for level in each.levels]
        return np.flatnonzero(np.isin(layout.tau, levels)).tolist()

    def interval(self, term: str, prob: float) -> pd.DataFrame:
        """The pieces of one term's set at each level, as `Fit.robust_interval` gives them."""
        rows = _instrumented_rows(self._fit, "robust_interval")
        prob = probability(prob, "prob")
        column = self._slope_named(term)
        follows_endogenous = rows.endogenous.sum() == 1 and not rows.endogenous[column]

        def pieces(level: int) -> Array:
            if follows_endogenous and level in self.weak_levels:
                # The summary's set, but not stretched to hold an estimate that a prior has moved.
                profile = self._profile(level, int(rows.endogenous.argmax()))
                ends = np.array(profile.ends(prob, profile.best.beta)[:2])[:, [column]].T
                return ends[~np.isnan(ends).any(axis=1)]
            return self._profile(level, column).pieces(prob)

        with serial_blas():
            sets = in_parallel(pieces, range(len(rows.tau)), rows.threaded)
        warn(empty_sets(rows.tau[[not len(each) for each in sets]]))
        sets = [each if len(each) else np.full((1, 2), np.nan) for each in sets]
        index = pd.Index(np.repeat(rows.tau, [len(each) for each in sets]), name="tau")
        return pd.DataFrame(np.vstack(sets), index, ["lower", "upper"])

    def in_summary(self, table: pd.DataFrame, prob: float, simultaneous: bool) -> pd.DataFrame:
        """A summary with the sets' ends at each weak level. Bonferroni makes them simultaneous."""
        if not (levels := self.weak_levels):
            return table
        rows = _instrumented_rows(self._fit, "A robust set")
        comparisons = len(rows.tau) if simultaneous else 1

        def ends(level: int) -> Ends:
            return self._ends(rows, level, 1 - (1 - prob) / comparisons)

        with serial_blas():
            by_level = in_parallel(ends, levels, rows.threaded)
        warn(empty_sets(rows.tau[levels][[np.isnan(each.lower).any() for each in by_level]]))

        lower, upper, p_value = np.stack(by_level, axis=1)
        robust = {"lower": lower, "upper": upper, "p_value": np.minimum(comparisons * p_value, 1)}
        for name in table.columns.intersection(list(robust)):
            column = table[name].to_numpy(copy=True).reshape(rows.shape)
            column[levels] = robust[name]
            table[name] = column.ravel()
        return table

    def zero_test(self, summary: pd.DataFrame, columns: list[int]) -> pd.Series:
        """The test that some columns are zero at every level, from a simultaneous summary.

        Its p-value is the least of theirs, times the number of columns.
        """
        p_values = summary["p_value"].to_numpy().reshape(len(self._fit.layout.tau), -1)[:, columns]
        least = np.minimum(np.fmin.reduce(p_values, axis=None) * len(columns), 1)
        return pd.Series({"statistic": -ndtri(least / 2), "p_value": least})

    def _slope_named(self, term: str) -> int:
        """The position of the one slope that a user's name stands for."""
        if not isinstance(term, str):
            raise TypeError(f"term must be the name of one term, not {term!r}.")
        columns = self._fit.draws.terms.columns(term)
        names = self._fit.layout.terms
        if len(columns) > 1:
            raise ValueError(f"Name one of {listing(names[k] for k in columns)}, and not {term!r}.")
        if self._fit.layout.constant[columns[0]] or len(names) == 1:
            raise ValueError("robust_interval is for a slope, in a formula with an intercept.")
        return columns[0]

    def _ends(self, rows: Equations, level: int, prob: float) -> Ends:
        """The outer ends of every term's set at one level.

        One endogenous term bounds the rest. Beside several, an exogenous term stays unbounded.
        """
        estimate = self._fit.draws.estimate.reshape(rows.shape)[level]
        endogenous = np.flatnonzero(rows.endogenous).tolist()
        if len(endogenous) == 1:
            return self._profile(level, endogenous[0]).ends(prob, estimate)
        ends = np.tile([[-np.inf], [np.inf], [np.nan]], len(estimate))
        for term in endogenous:
            ends[:, term] = np.array(self._profile(level, term).ends(prob, estimate))[:, term]
        return Ends(*ends)

    def _profile(self, level: int, term: int) -> Profile:
        if (level, term) not in self._profiles:
            rows = _instrumented_rows(self._fit, "A robust set").select([level])
            self._profiles[level, term] = Profile(rows, term)
        return self._profiles[level, term]


def exogeneity_test(fit: FitParts, columns: list[int]) -> pd.Series:
    """The test that these columns' coefficients are the same with and without the instruments."""
    levels = settled_levels(fit.draws, columns)
    if not len(levels):
        return untestable()
    rows = _instrumented_rows(fit, 'The hypothesis "exogenous"')
    if not rows.endogenous.any():
        raise ValueError("Each term is its own instrument here, so there is nothing to test.")
    with serial_blas():
        differences = bands.Errors(less_plain(rows), fit.layout.df)
    terms = len(fit.layout.terms)
    forms = np.eye(terms)[columns]
    return bands.at_every_level(
        differences.at(levels, terms), fit.layout.tau[levels], forms, "zero"
    )


def _instrumented_rows(fit: FitParts, purpose: str) -> Equations:
    """The fitted rows, or a ValueError if the fit has no instruments or did not keep its rows."""
    if fit.design.formula.instruments is None:
        raise ValueError(f'{purpose} needs instruments, as in Score("y ~ x + [d ~ z]", data).')
    return fit.rows.required(purpose).equations


def less_plain(rows: Equations) -> Gaussian:
    """The instrumented coefficients less the plain ones, with the covariance of that. (L p,)."""
    plain = replace(rows, instruments=None, instrument_names=())
    pairs = list(zip(roots(rows), roots(plain), strict=True))
    breads = [[root.bread for root in pair] for pair in pairs]

    def contributions(some: slice) -> Array:
        each = zip(pairs, breads, strict=True)
        return np.hstack([a.scores(some) @ A.T - b.scores(some) @ B.T for (a, b), (A, B) in each])

    to_beta = np.kron(np.eye(len(pairs)), rows.basis.to_beta)
    gap = np.concatenate([first.gamma - second.gamma for first, second in pairs])
    scale = matrix_power(covariance_of_sum(rows, contributions, None), 0.5)
    return Gaussian(to_beta @ gap, to_beta @ scale)
