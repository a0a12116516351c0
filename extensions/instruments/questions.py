"""What a user can ask of a fit with instruments: robust intervals, and a test of exogeneity.

A *robust set* has the values of a coefficient that a test does not reject (Chernozhukov and Hansen,
2008). It is valid however weak the instruments are, so a summary shows it at each quantile level
where they are weak. It may be unbounded or empty, or have several *pieces*. A `Profile` runs that
test for one term at one level.

The test of exogeneity compares the instrumented estimate with the *plain* one, which ignores the
instruments. If the terms are exogenous, the two differ only by chance.

In shapes, L counts the levels and p the terms. In arguments, a level or a term is given by its
position, except where a user names it.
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

    It remembers each value that it has tested, so that a second summary is quick.
    """

    def __init__(self, fit: FitParts) -> None:
        self._fit = fit
        self._profiles: dict[tuple[int, int], Profile] = {}  # By level and term.

    @property
    def weak_levels(self) -> list[int]:
        """The positions of the levels at which a summary shows robust sets as its intervals."""
        layout = self._fit.layout
        if self._fit.rows.record is None or len(layout.terms) == 1:
            return []  # A robust set needs the fitted rows, and at least two terms.
        weak_tau = [
            tau
            for warning in self._fit.report.warnings
            if warning.code == "weak-instruments" and warning._withholds
            for tau in warning.levels
        ]
        return np.flatnonzero(np.isin(layout.tau, weak_tau)).tolist()

    def interval(self, term: str, prob: float) -> pd.DataFrame:
        """The table of `Fit.robust_interval`: a row for each piece of a term's set, at each level.

        An empty set has one row of NaN, and brings a warning.
        """
        rows = _instrumented_rows(self._fit, "robust_interval")
        prob = probability(prob, "prob")
        column = self._slope_named(term)
        is_beside_one_endogenous = rows.endogenous.sum() == 1 and not rows.endogenous[column]

        def pieces_at(level: int) -> Array:
            if is_beside_one_endogenous and level in self.weak_levels:
                # As in the summary, this exogenous term's set follows from the endogenous term's.
                # Here it is not stretched to hold the fit's estimate, which a prior may have moved.
                profile = self._profile(level, int(rows.endogenous.argmax()))
                ends = profile.ends(prob, profile.best.beta)
                piece = np.array([[ends.lower[column], ends.upper[column]]])
                return piece[~np.isnan(piece).any(axis=1)]
            return self._profile(level, column).pieces(prob)

        with serial_blas():
            sets = in_parallel(pieces_at, range(len(rows.tau)), rows.threaded)
        is_empty = [len(pieces) == 0 for pieces in sets]
        warn(empty_sets(rows.tau[is_empty]))
        sets = [pieces if len(pieces) else np.full((1, 2), np.nan) for pieces in sets]
        index = pd.Index(np.repeat(rows.tau, [len(pieces) for pieces in sets]), name="tau")
        return pd.DataFrame(np.vstack(sets), index, ["lower", "upper"])

    def in_summary(self, table: pd.DataFrame, prob: float, simultaneous: bool) -> pd.DataFrame:
        """Write the robust sets' outer ends and p-values into a summary table, at each weak level.

        If they are to be `simultaneous` over the levels, they get Bonferroni's correction.
        """
        levels = self.weak_levels
        if not levels:
            return table
        rows = _instrumented_rows(self._fit, "A robust set")
        comparisons = len(rows.tau) if simultaneous else 1

        def ends_at(level: int) -> Ends:
            return self._ends(rows, level, 1 - (1 - prob) / comparisons)

        with serial_blas():
            by_level = in_parallel(ends_at, levels, rows.threaded)
        is_empty = [np.isnan(ends.lower).any() for ends in by_level]
        warn(empty_sets(rows.tau[levels][is_empty]))

        lower, upper, p_value = np.stack(by_level, axis=1)
        robust = {"lower": lower, "upper": upper, "p_value": np.minimum(comparisons * p_value, 1)}
        for name in table.columns.intersection(list(robust)):
            column = table[name].to_numpy(copy=True).reshape(rows.shape)
            column[levels] = robust[name]
            table[name] = column.ravel()
        return table

    def zero_test(self, summary: pd.DataFrame, columns: list[int]) -> pd.Series:
        """Test that the terms in `columns` are zero at every level, given a simultaneous summary.

        By Bonferroni's rule, the p-value is the least of theirs times the number of terms. The
        statistic is the normal z that has this two-sided p-value.
        """
        p_values = summary["p_value"].to_numpy().reshape(len(self._fit.layout.tau), -1)[:, columns]
        least = np.fmin.reduce(p_values, axis=None)  # It passes over any NaN.
        p_value = np.minimum(least * len(columns), 1)
        return pd.Series({"statistic": -ndtri(p_value / 2), "p_value": p_value})

    def _slope_named(self, term: str) -> int:
        """The position of the term that a user has named, which must be a single slope."""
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
        """The outer ends of every term's robust set at one level.

        If just one term is endogenous, its profile gives the sets of all the others too. If several
        are, each has its own profile, and the exogenous terms' sets are unbounded.
        """
        estimate = self._fit.draws.estimate.reshape(rows.shape)[level]
        endogenous = np.flatnonzero(rows.endogenous).tolist()
        if len(endogenous) == 1:
            return self._profile(level, endogenous[0]).ends(prob, estimate)
        # The three rows are the lower ends, the upper ends and the p-values.
        ends = np.tile([[-np.inf], [np.inf], [np.nan]], len(estimate))
        for term in endogenous:
            ends[:, term] = np.array(self._profile(level, term).ends(prob, estimate))[:, term]
        return Ends(*ends)

    def _profile(self, level: int, term: int) -> Profile:
        """The tests of one term's values at one level, which are kept for later questions."""
        if (level, term) not in self._profiles:
            rows = _instrumented_rows(self._fit, "A robust set").select([level])
            self._profiles[level, term] = Profile(rows, term)
        return self._profiles[level, term]


def exogeneity_test(fit: FitParts, columns: list[int]) -> pd.Series:
    """Test that the coefficients in `columns` are the same with and without the instruments."""
    levels = settled_levels(fit.draws, columns)
    if not len(levels):
        return untestable()
    rows = _instrumented_rows(fit, 'The hypothesis "exogenous"')
    if not rows.endogenous.any():
        raise ValueError("Each term is its own instrument here, so there is nothing to test.")
    with serial_blas():
        differences = bands.Errors(_instrumented_less_plain(rows), fit.layout.df)
    terms = len(fit.layout.terms)
    contrasts = np.eye(terms)[columns]
    return bands.at_every_level(
        differences.at(levels, terms), fit.layout.tau[levels], contrasts, "zero"
    )


def _instrumented_less_plain(rows: Equations) -> Gaussian:
    """The instrumented coefficients less the plain ones (L p,), with that difference's covariance.

    Both estimates come from the same rows. So the covariance is that of a sum over rows, of each
    row's influence on the one estimate less its influence on the other.
    """
    plain_rows = replace(rows, instruments=None, instrument_names=())
    pairs = list(zip(roots(rows), roots(plain_rows), strict=True))
    # A root solves one level's equations. Its bread is the matrix that takes a row's scores to its
    # influence on the estimate.
    breads = [(instrumented.bread, plain.bread) for instrumented, plain in pairs]

    def influence_differences(block: slice) -> Array:
        by_level = [
            instrumented.scores(block) @ bread.T - plain.scores(block) @ plain_bread.T
            for (instrumented, plain), (bread, plain_bread) in zip(pairs, breads, strict=True)
        ]
        return np.hstack(by_level)

    # Both estimates are in an orthonormal basis of the design, and this converts them to beta.
    to_beta = np.kron(np.eye(len(pairs)), rows.basis.to_beta)
    difference = np.concatenate([instrumented.gamma - plain.gamma for instrumented, plain in pairs])
    scale = matrix_power(covariance_of_sum(rows, influence_differences, None), 0.5)
    return Gaussian(to_beta @ difference, to_beta @ scale)


def _instrumented_rows(fit: FitParts, purpose: str) -> Equations:
    """The rows of a fit with instruments. The error for any other fit names the `purpose`.

    A fit that did not keep its rows raises a ValueError too.
    """
    if fit.design.formula.instruments is None:
        raise ValueError(f'{purpose} needs instruments, as in Score("y ~ x + [d ~ z]", data).')
    return fit.rows.required(purpose).equations
