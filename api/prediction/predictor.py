"""Conditional quantiles at given rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, stdtr, stdtrit

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.design import Design, NewRows
from pymc_quantile.engine.data.observed import Data
from pymc_quantile.engine.data.sampling import SamplingDesign
from pymc_quantile.engine.gaussian import Gaussian, normal_density
from pymc_quantile.engine.tables import table
from pymc_quantile.engine.warning import warn
from pymc_quantile.inference.layout import FittedRows, Layout, of_each_table
from pymc_quantile.inference.percentiles import percentile_ends
from pymc_quantile.inference.withheld import Withheld
from pymc_quantile.prediction.checks import (
    extrapolated,
    no_scale,
    not_estimable,
    out_of_range,
    outside_subset,
    unlinked,
)
from pymc_quantile.prediction.lines import QuantileLines, in_order
from pymc_quantile.prediction.quantiles import fitted_quantiles
from pymc_quantile.prediction.scale import FORMULA, Scale

if TYPE_CHECKING:
    from pymc_quantile.extensions.groups.effects import Effects
    from pymc_quantile.extensions.tails.draws import Excess

COLUMNS = "estimate", "se", "lower", "upper"


class Predictor(NamedTuple):
    """As much of a fit as predicts. It can be sent to workers."""

    design: Design
    layout: Layout
    beta: Gaussian
    effects: Effects | None  # Without them, it predicts for a typical group.
    scale: Scale = FORMULA
    lenient: bool = False  # Whether an unseen category gives NaN, instead of an error.
    between: Array | None = None  # Levels for `at` to interpolate, in place of the fitted ones.
    excess: Excess | None = None  # The draws of a tail, whose percentiles are then the intervals.
    withheld: Withheld | None = None  # (L, p): what the fit's warnings withhold.
    support: Array | None = None  # (2,): ends that no answer passes, on the formula's scale.
    reported: Array | None = None  # The positions of the levels that `at` keeps, after sorting.
    solutions: Array | None = None  # (N, L, p): if resampled. Their percentiles are the intervals.

    @property
    def response_name(self) -> str:
        """On its scale."""
        response = self.scale.response
        return str(response.column) if response else self.design.formula.response_name

    @property
    def sampling(self) -> SamplingDesign:
        """The fitted rows' design. If it declares no dependence, their groups are clusters."""
        declared = self.design.sampling
        if declared.is_dependent or self.effects is None:
            return declared
        clusters = self.effects.cluster_columns(self.design.formula)
        return SamplingDesign({**declared.sources, **clusters})

    def typical(self) -> Predictor:
        return self._replace(effects=None)

    def select(self, levels: Array) -> Predictor:
        """At some of its levels, by their positions."""
        terms = len(self.layout.terms)
        kept = (levels[:, None] * terms + np.arange(terms)).ravel()
        beta = Gaussian(self.beta.mean[kept], self.beta.scale[kept])
        effects = self.effects and self.effects._replace(beta=self.effects.beta[:, levels])
        layout = self.layout._replace(tau=self.layout.tau[levels])
        withheld = self.withheld and Withheld(*(mask[levels] for mask in self.withheld))
        solutions = None if self.solutions is None else self.solutions[:, levels]
        return self._replace(
            layout=layout, beta=beta, effects=effects, withheld=withheld, solutions=solutions
        )

    def with_draws(self, tau: Array, beta: Array) -> Predictor:
        """At other levels, from draws (N, L, p)."""
        frame = Gaussian.of_draws(beta.reshape(len(beta), -1))
        if self.excess:
            frame = frame._replace(mean=self.excess.estimate(tau).ravel())
        withheld = self.withheld and self.withheld.at_levels(self.layout.tau, tau)
        return self._replace(layout=self.layout._replace(tau=tau), beta=frame, withheld=withheld)

    def kept(self, X: Array) -> Array:
        """The columns of a whole design that have coefficients."""
        terms = self.design.formula.terms
        return X.take(pd.Index(terms).get_indexer(self.layout.terms), axis=1)

    def by_history(self) -> list[Predictor]:
        """One for each table of a pooled fit whose lagged values were imputed; or else itself.

        They share the pooled coefficients, and differ in what the lags of new rows read.
        """
        imputations, history = self.layout.imputations, self.design.history
        if not (imputations and imputations.histories and history):
            return [self]
        layout = self.layout._replace(imputations=imputations._replace(histories=()))
        return [
            self._replace(design=replace(self.design, history=rows), layout=layout)
            for rows in of_each_table(history, imputations.histories)
        ]

    def require_observed_lags(self, data: Any, purpose: str) -> None:
        """Raise if these rows take lags from values that differ between imputed tables."""
        first, *others = self.by_history()
        for other in others:
            X, other_X = (each.new_rows(data, censored=False).X for each in (first, other))
            if not np.array_equal(X, other_X, equal_nan=True):
                raise ValueError(
                    f"{purpose} cannot allow for lags that were imputed, as those of these rows "
                    "were. Ask each table's fit, or use simulate."
                )

    def new_rows(self, data: Any, censored: bool) -> NewRows:
        """The rows encoded. Where their lags were imputed, X is the mean over the tables."""
        if len(predictors := self.by_history()) > 1:
            return mean_rows([each.new_rows(data, censored) for each in predictors])
        grouped = self.effects is not None
        rows = self.design.new_rows(data, self.layout.terms, censored, grouped, self.lenient)
        if self.effects and rows.membership:
            apart = self.effects.fitted.across_sets(rows.membership) & ~np.isnan(rows.X[:, 0])
            rows.X[apart] = np.nan
            warn(unlinked(apart))
        return self._supported(rows)

    def _supported(self, rows: NewRows) -> NewRows:
        """With limits that lie within the response's support."""
        if self.support is None:
            return rows
        return rows._replace(
            lower=rows.lower.clip(*self.support), upper=rows.upper.clip(*self.support)
        )

    def checked(self, rows: NewRows, quiet: bool = False) -> NewRows:
        """The rows, with NaN in those that need a dropped term, or where a tail has no scale."""
        count = len(rows.X)
        lacking = self.excess.lacks_scale(rows.X) if self.excess else np.zeros(count, bool)
        if not quiet:
            warn(extrapolated(rows.far, count) + not_estimable(rows.aliased, count))
            warn(no_scale(lacking) + outside_subset(rows.has_members))
        unanswered = np.any([lacking, *rows.aliased.values()], axis=0)
        if not unanswered.any():
            return rows
        return rows._replace(X=np.where(unanswered[:, None], np.nan, rows.X))

    def checked_rows(self, data: Any, latent: bool) -> NewRows:
        """A table's rows, encoded and `checked`. A row that lacks a censoring limit is NaN."""
        rows = self.checked(self.new_rows(data, censored=not latent))
        rows.X[np.isnan(rows.lower) | np.isnan(rows.upper)] = np.nan
        return rows

    def withheld_at(self, rows: NewRows, tau: Array | None = None) -> Withheld:
        """What cannot be said of these rows' quantiles (n, L), or of those at other levels (n, k).

        A row far beyond a smooth's range has no interval.
        """
        found = Withheld(*np.zeros((2, len(rows.X), len(self.layout.tau)), bool))
        if self.withheld:
            found = self.withheld.at_rows(rows.X)
        for far in rows.far.values():
            found.intervals[far] = True
        if tau is None:
            return found
        return Withheld(
            *(QuantileLines.of(self.layout.tau).resting_on(mask, tau) for mask in found)
        )

    def errors(self, rows: NewRows, of_spreads: bool = True) -> Array:
        """The standard errors of `latent`, with or without the doubt about groups' spreads."""
        frames = self.beta.marginals(len(self.layout.tau))
        se = np.column_stack([np.linalg.norm(rows.X @ frame.scale, axis=1) for frame in frames])
        if self.effects and rows.membership:
            return self.effects.errors(rows.X, rows.membership, se, of_spreads)
        return se

    def latent(self, rows: NewRows) -> Array:
        """The estimated quantiles (n, L), with any group effects, before censoring or sorting."""
        beta = self.beta.mean.reshape(len(self.layout.tau), -1)
        if self.effects and rows.membership:
            return self.effects.quantiles(rows.X, rows.membership, beta)
        return np.ascontiguousarray(fitted_quantiles(beta, rows.X).T)

    def at_held_out(self, rows: Data) -> Array:
        """The censored, unsorted quantiles (L, n) of rows that were read with the fitted ones.

        These are the rows of a fold, which have every term of the whole table.
        """
        kept = pd.Index(rows.basis.terms).get_indexer(self.layout.terms)
        membership = None
        if self.effects and rows.membership:
            membership = rows.membership.known_from(self.effects.fitted)
        lower, upper = rows.limits
        index = pd.RangeIndex(len(rows.y))
        latent = self.latent(NewRows(index, rows.basis.X[:, kept], lower, upper, membership))
        return latent.T.clip(lower, upper)

    def quantiles(self, rows: NewRows) -> Array:
        """`latent` in order, and NaN where the fit withholds an estimate."""
        return in_order(np.where(self.withheld_at(rows).estimates, np.nan, self.latent(rows)))

    def estimates(self, rows: NewRows) -> Array:
        """`latent`, at any levels `between`."""
        if self.between is None:
            return self.latent(rows)
        return QuantileLines.of(self.layout.tau).at(np.sort(self.latent(rows)), self.between)

    def interpolated(self, rows: NewRows, tau: Array) -> tuple[Array, Array]:
        """`latent` and `errors` at other levels. The errors include the lines' own."""
        lines, fitted = QuantileLines.of(self.layout.tau), self.quantiles(rows)
        variance = lines.variance(self.errors(rows) ** 2, self._halfway().errors(rows) ** 2, tau)
        return lines.at(fitted, tau), np.sqrt(variance + lines.miss(fitted, tau) ** 2)

    def _halfway(self) -> Predictor:
        """Of the mean of each two neighbouring levels."""
        terms, effects, tau = len(self.layout.terms), self.effects, self.layout.tau
        beta = Gaussian(*((part[:-terms] + part[terms:]) / 2 for part in self.beta))
        effects = effects and effects._replace(
            beta=(effects.beta[:, :-1] + effects.beta[:, 1:]) / 2
        )
        return self._replace(layout=self.layout._replace(tau=tau[1:]), beta=beta, effects=effects)

    def predict(self, data: Any, censored: bool, critical: float, monotone: bool) -> Any:
        """The table of `Fit.predict`. Intervals are `critical` standard errors each way."""
        if not table.is_dask(data):
            by_table = [each.new_rows(data, censored) for each in self.by_history()]
            return self.at(mean_rows(by_table), critical, monotone, by_table=by_table)

        def partition(frame: pd.DataFrame) -> pd.DataFrame:
            return self.predict(frame, censored, critical, monotone)

        data = self.design.with_lags(table.with_text_header(data), *self.design.formula.right_sides)
        result = data.map_partitions(
            partition, meta=partition(data._meta), transform_divisions=False
        )
        return result.clear_divisions()

    def predict_fitted(
        self, rows: FittedRows, censored: bool, critical: float, monotone: bool
    ) -> Any:
        """The same for the rows that were fitted."""
        if table.is_dask(rows.labels):
            return self.predict(rows.labels, censored, critical, monotone)
        table_rows = self.table_rows(rows, censored, "predict() without data")
        return self.at(table_rows, critical, monotone)

    def table_rows(self, rows: FittedRows, censored: bool, purpose: str) -> NewRows:
        """`fitted_rows`, with each counted row once, even if the fit has written it out."""
        fitted = self.fitted_rows(rows, censored, purpose)
        is_counted = "frequency" in self.design.arguments
        if not is_counted or rows.required(purpose).equations.basis.frequency is not None:
            return fitted
        columns = np.column_stack([pd.factorize(fitted.index)[0], fitted.X])
        firsts = np.flatnonzero(np.diff(columns, axis=0, prepend=np.nan).any(axis=1))
        membership = fitted.membership and fitted.membership.take(firsts)
        lower, upper = fitted.lower[firsts], fitted.upper[firsts]
        return NewRows(fitted.index[firsts], fitted.X[firsts], lower, upper, membership)

    def fitted_rows(self, rows: FittedRows, censored: bool, purpose: str) -> NewRows:
        equations = rows.required(purpose).equations
        limits = (
            equations.limits if censored else np.full((2, len(equations.y)), [[-np.inf], [np.inf]])
        )
        membership = self.effects.fitted if self.effects else None
        found = NewRows(rows.labels, equations.basis.X, limits[0], limits[1], membership)
        return self._supported(found)

    def at(
        self,
        rows: NewRows,
        critical: Any,
        monotone: bool = True,
        quiet: bool = False,
        by_table: Sequence[NewRows] = (),
    ) -> pd.DataFrame:
        """`critical` is one number, or one for each level. If `quiet`, no row is warned of.

        `by_table` has the same rows with the lags of each imputed table, if there are several.
        """
        rows = self.checked(rows, quiet)
        tau = self.layout.tau if self.between is None else self.between
        monotone = monotone and self.between is None
        if len(by_table) > 1:
            found = self._over_tables(by_table, critical, monotone)
        else:
            found = self._on_formula_scale(rows, critical, monotone)
        if self.reported is not None:
            tau, found = tau[self.reported], found[..., self.reported]
        scale, tau = self.scale, self.scale.levels(tau)
        if scale.response is not None:
            found = self._on_response_scale(found, tau)
        columns = dict(zip(COLUMNS, found, strict=True))
        index = pd.MultiIndex.from_product([rows.index.to_flat_index(), tau], names=["row", "tau"])
        return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)

    def _on_formula_scale(self, rows: NewRows, critical: Any, monotone: bool) -> Array:
        """The `COLUMNS` of a prediction. Shape (4, n, L)."""
        withheld = self.withheld_at(rows, self.between)
        if self.between is None:
            tau, fitted, se = self.layout.tau, self.latent(rows), self.errors(rows)
        else:
            tau, fitted, se = self.between, *self.interpolated(rows, self.between)
        lower, upper = fitted - critical * se, fitted + critical * se
        if self.excess:
            lower, upper = self.excess.bounds(rows.X, tau, ndtr(-critical))
        elif self.solutions is not None:
            lower, upper = self._resampled_ends(rows.X, self.solutions, critical)
        limits = rows.lower[:, None], rows.upper[:, None]
        if not np.isinf(limits).all():
            se = _clipped_sd(fitted, se, *limits)

        found = np.array([fitted.clip(*limits), se, lower.clip(*limits), upper.clip(*limits)])
        found[:, withheld.estimates] = np.nan
        if monotone:
            _sort_crossed(found, withheld.intervals)
        estimate, se, lower, upper = found
        if self.between is not None:
            self._open_outer_levels(rows, critical, found)
        se[withheld.intervals] = np.inf
        np.copyto(lower, limits[0], where=withheld.intervals)
        np.copyto(upper, limits[1], where=withheld.intervals)
        found[:, np.isnan(estimate)] = np.nan
        return found

    def _over_tables(self, by_table: Sequence[NewRows], critical: Any, monotone: bool) -> Array:
        """The `COLUMNS` (4, n, L) by Rubin's rules, for rows whose lags differ between m tables.

        Each side of an interval adds in squares the tables' own margin, and the margin of their
        disagreement, which has m - 1 degrees of freedom.
        """
        count = len(by_table)
        checked = [self.checked(rows, quiet=True) for rows in by_table]
        each = [self._on_formula_scale(rows, critical, monotone) for rows in checked]
        estimates, errors, lowers, uppers = np.stack(each, axis=1)
        estimate = estimates.mean(axis=0)
        between = (1 + 1 / count) * estimates.var(axis=0, ddof=1)
        se = np.sqrt(np.mean(errors**2, axis=0) + between)

        critical_between = stdtrit(count - 1, stdtr(self.layout.df, critical))
        below, above = (
            np.sqrt(np.mean((ends - estimates) ** 2, axis=0) + critical_between**2 * between)
            for ends in (lowers, uppers)
        )
        lower = np.maximum(estimate - below, checked[0].lower[:, None])
        upper = np.minimum(estimate + above, checked[0].upper[:, None])
        return np.array([estimate, se, lower, upper])

    def _resampled_ends(self, X: Array, solutions: Array, critical: Any) -> Array:
        """A tied quantile may jump anywhere between two levels, so it has the ends of both."""
        lower, upper = percentile_ends(X, solutions, ndtr(-critical))
        if self.between is None:
            return np.array([lower, upper])
        tau = self.layout.tau
        below = (np.searchsorted(tau, self.between, "right") - 1).clip(0)
        above = np.searchsorted(tau, self.between).clip(max=len(tau) - 1)
        return np.array([np.sort(lower)[:, below], np.sort(upper)[:, above]])

    def _open_outer_levels(self, rows: NewRows, critical: float, found: Array) -> None:
        """All that is known of a level beyond the fitted ones is that it lies beyond the last."""
        assert self.between is not None
        below, above = self.between < self.layout.tau[0], self.between > self.layout.tau[-1]
        if not (below | above).any():
            return
        _, se, lower, upper = found
        *_, fitted_lower, fitted_upper = self._replace(between=None)._on_formula_scale(
            rows, critical, monotone=True
        )
        se[:, below | above] = np.inf
        lower[:, below], upper[:, below] = rows.lower[:, None], fitted_upper[:, :1]
        lower[:, above], upper[:, above] = fitted_lower[:, -1:], rows.upper[:, None]

    def _on_response_scale(self, found: Array, tau: Array) -> Array:
        """The `COLUMNS` with the response's transform undone. `tau` has that scale's levels."""
        scale = self.scale
        assert scale.response is not None
        estimate, se, lower, upper = found[..., scale.order]
        impossible = ~scale.reaches(estimate)
        # An interval stands so long as some of it is within the range.
        outside = impossible & ~scale.reaches(lower) & ~scale.reaches(upper) & np.isfinite(se)
        warn(out_of_range(impossible, tau, scale.response))
        with np.errstate(invalid="ignore"):  # Both ends may be infinite.
            half_width = np.abs(scale.shown(estimate + se) - scale.shown(estimate - se)) / 2
        estimate, *ends = scale.recorded(np.array([estimate, lower, upper]))
        shown = [estimate, np.where(np.isinf(se), np.inf, half_width), *ends[scale.order]]
        return np.where([impossible, impossible, outside, outside], np.nan, shown)


def mean_rows(by_table: Sequence[NewRows]) -> NewRows:
    """The same new rows as each imputed table's history encodes them, with the mean of their X."""
    first = by_table[0]
    if len(by_table) == 1:
        return first
    departures = [rows.X - first.X for rows in by_table]  # Terms that agree keep every digit.
    return first._replace(X=first.X + np.mean(departures, axis=0))


def _sort_crossed(found: Array, unbounded: Array) -> None:
    """Sort the `COLUMNS` (4, n, L) in place, in the rows whose estimates cross.

    Sorted bounds still bracket the sorted estimates, and cover no less often. An `unbounded`
    interval stays at its level, and also follows its estimate.
    """
    estimate, se, lower, upper = found
    crossed = (estimate < np.fmax.accumulate(estimate, axis=1)).any(axis=1)
    known = ~np.isnan(estimate[crossed])
    order = np.indices(known.shape)[1]
    ranked = np.argsort(estimate[crossed], kind="stable")  # NaN comes last.
    order[known] = ranked[np.take_along_axis(known, ranked, axis=1)]
    se[crossed] = np.take_along_axis(se[crossed], order, axis=1)
    unbounded[crossed] |= np.take_along_axis(unbounded[crossed], order, axis=1)
    for values in (estimate, lower, upper):
        values[crossed] = in_order(values[crossed])


def _clipped_sd(mean: Array, sd: Array, lower: Array, upper: Array) -> Array:
    """The SD of a normal variable that is clipped to [lower, upper]."""
    with np.errstate(divide="ignore", invalid="ignore"):
        a, b = (((limit - mean) / sd).clip(-30, 30) for limit in (lower, upper))
    below, above = ndtr(a), ndtr(-b)
    at_a, at_b = normal_density(a), normal_density(b)
    first = a * below + b * above + at_a - at_b
    second = a * a * below + b * b * above + (1 - below - above) + a * at_a - b * at_b
    return np.where(sd == 0, 0, sd * np.sqrt((second - first**2).clip(0)))
