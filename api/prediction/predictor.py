"""`Predictor`: the conditional quantiles of given rows, with standard errors and intervals.

The quantile of a row x at level tau is x'beta(tau), plus any offset and group effects. This is the
latent quantile. It is then clipped to the row's censoring limits, sorted if the levels cross, and
put into the units that were asked for. The formula's scale is that of its left side, such as
log(y), and the response's scale is that of y itself.

A fit withholds a number that its warnings say the data cannot settle: a withheld estimate is NaN,
and a withheld interval is unbounded. An interval reaches `critical` standard errors each way,
unless it comes from percentiles. A history holds the past rows that a formula's lags read. A `Tail`
fit models extreme quantiles by a Pareto distribution, whose scale is linear in the terms. A fit to
a heavily tied response may resample: its draws, or solutions, are then classical quantile
regressions of resampled data. A group's spread multiplies the distances between its quantiles.

There are n rows, p terms, L fitted levels, k other levels and N posterior draws. A `prediction`
is an array (4, n, L) that stacks the estimates, standard errors, lower ends and upper ends.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, stdtr, stdtrit

from pymc_quantile.engine.arrays import Array, flag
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
    """The parts of a fit that are needed to predict, which can be sent to Dask workers."""

    design: Design
    layout: Layout
    beta: Gaussian  # The estimate (L p,) of the coefficients, and a root of their covariance.
    effects: Effects | None  # Without group effects, predictions are for a typical group.
    scale: Scale = FORMULA
    lenient: bool = False  # If true, an unseen category gives NaN instead of an error.
    between: Array | None = None  # `at` interpolates these levels, in place of the fitted ones.
    excess: Excess | None = None  # A `Tail` fit's draws, whose percentiles give the intervals.
    withheld: Withheld | None = None  # (L, p): the coefficients that the fit withholds.
    support: Array | None = None  # (2,): bounds on every answer, on the formula's scale.
    reported: Array | None = None  # The positions of the levels that `at` returns, after sorting.
    # (N, L, p): the draws of a fit that resamples, or whose prior has bounds. Their percentiles
    # give the intervals.
    solutions: Array | None = None
    model_draws: Any = None  # A `Custom` fit has no coefficients, and evaluates its model by this.

    @property
    def response_name(self) -> str:
        """The name of what is predicted: `log(y)` on the formula's scale, and otherwise `y`."""
        response = self.scale.response
        return str(response.column) if response else self.design.formula.response_name

    @property
    def sampling(self) -> SamplingDesign:
        """How the rows were sampled. Groups serve as clusters if no dependence was declared."""
        declared = self.design.sampling
        if declared.is_dependent or self.effects is None:
            return declared
        clusters = self.effects.cluster_columns(self.design.formula)
        return SamplingDesign({**declared.sources, **clusters})

    def typical(self) -> Predictor:
        """A predictor for a typical group, which leaves out the group effects."""
        return self._replace(effects=None)

    def before_censoring(self, latent: bool) -> Predictor:
        """This predictor, on a scale that suits uncensored values if the user asked for those."""
        return self._replace(scale=self.scale.latent()) if flag(latent, "latent") else self

    def select(self, levels: Array) -> Predictor:
        """A predictor of only some of the fitted levels, given their positions."""
        term_count = len(self.layout.terms)
        positions = (levels[:, None] * term_count + np.arange(term_count)).ravel()
        beta = Gaussian(self.beta.mean[positions], self.beta.scale[positions])
        effects = self.effects and self.effects._replace(beta=self.effects.beta[:, levels])
        layout = self.layout._replace(tau=self.layout.tau[levels])
        withheld = self.withheld and Withheld(*(mask[levels] for mask in self.withheld))
        solutions = None if self.solutions is None else self.solutions[:, levels]
        return self._replace(
            layout=layout, beta=beta, effects=effects, withheld=withheld, solutions=solutions
        )

    def with_draws(self, tau: Array, beta: Array) -> Predictor:
        """A predictor of k other levels `tau`, given draws (N, k, p) of their coefficients."""
        moments = Gaussian.of_draws(beta.reshape(len(beta), -1))
        if self.excess:  # A tail's point estimate is not the mean of its draws.
            moments = moments._replace(mean=self.excess.estimate(tau).ravel())
        withheld = self.withheld and self.withheld.at_levels(self.layout.tau, tau)
        return self._replace(layout=self.layout._replace(tau=tau), beta=moments, withheld=withheld)

    def fitted_columns(self, X: Array) -> Array:
        """The columns of the formula's full design X that the fit did not drop."""
        terms = self.design.formula.terms
        return X.take(pd.Index(terms).get_indexer(self.layout.terms), axis=1)

    def by_history(self) -> list[Predictor]:
        """One predictor for each imputed table, if lagged values were imputed; otherwise `[self]`.

        The predictors share the coefficients, which combine all the tables' fits, and differ in the
        past values that the lags of new rows read.
        """
        imputations = self.layout.imputations
        history = self.design.history
        if not (imputations and imputations.histories and history):
            return [self]
        layout = self.layout._replace(imputations=imputations._replace(histories=()))
        return [
            self._replace(design=replace(self.design, history=rows), layout=layout)
            for rows in of_each_table(history, imputations.histories)
        ]

    def require_observed_lags(self, data: Any, purpose: str) -> None:
        """Raise if the rows of `data` take lags from values that differ between imputed tables."""
        first, *others = self.by_history()
        for other in others:
            first_rows = first.new_rows(data, censored=False)
            other_rows = other.new_rows(data, censored=False)
            has_same_terms = np.array_equal(first_rows.X, other_rows.X, equal_nan=True)
            if not (has_same_terms and np.array_equal(first_rows.offset, other_rows.offset)):
                raise ValueError(
                    f"{purpose} cannot allow for lags that were imputed, as those of these rows "
                    "were. Ask each table's fit, or use simulate."
                )

    def new_rows(self, data: Any, censored: bool) -> NewRows:
        """Encode a table as a design matrix, with its groups and, if `censored`, its limits.

        Lags that were imputed take their mean over the imputed tables.
        """
        predictors = self.by_history()
        if len(predictors) > 1:
            return mean_rows([predictor.new_rows(data, censored) for predictor in predictors])
        grouped = self.effects is not None
        rows = self.design.new_rows(data, self.layout.terms, censored, grouped, self.lenient)
        if self.effects and rows.membership:
            # The sum of two fixed effects is unidentified if no chain of rows links their groups.
            is_unlinked = self.effects.fitted.pairs_unconnected_groups(rows.membership) & ~np.isnan(
                rows.X[:, 0]
            )
            rows.X[is_unlinked] = np.nan
            warn(unlinked(is_unlinked))
        return self._within_support(rows)

    def _within_support(self, rows: NewRows) -> NewRows:
        """Narrow the rows' censoring limits to the range of values that the response can take."""
        if self.support is None:
            return rows
        return rows._replace(
            lower=rows.lower.clip(*self.support), upper=rows.upper.clip(*self.support)
        )

    def checked(self, rows: NewRows, quiet: bool = False) -> NewRows:
        """Set to NaN the rows that the fit cannot predict, and warn of them unless `quiet`.

        These rows need a term that was dropped, or lie where a tail's scale may not be positive.
        """
        count = len(rows.X)
        lacks_scale = self.excess.lacks_scale(rows.X) if self.excess else np.zeros(count, bool)
        if not quiet:
            warn(extrapolated(rows.far, count) + not_estimable(rows.aliased, count))
            warn(no_scale(lacks_scale) + outside_subset(rows.has_members))
        unanswered = np.any([lacks_scale, *rows.aliased.values()], axis=0)
        if not unanswered.any():
            return rows
        return rows._replace(X=np.where(unanswered[:, None], np.nan, rows.X))

    def checked_rows(self, data: Any, latent: bool) -> NewRows:
        """Encode a table, with NaN in the rows that cannot be predicted or that lack a limit."""
        rows = self.checked(self.new_rows(data, censored=not latent))
        rows.X[np.isnan(rows.lower) | np.isnan(rows.upper)] = np.nan
        return rows

    def withheld_at(self, rows: NewRows, tau: Array | None = None) -> Withheld:
        """Mark the rows' quantiles that are withheld: (n, L), or (n, k) at other levels `tau`.

        A row far beyond a smooth's fitted range always has its intervals withheld.
        """
        if self.withheld:
            withheld = self.withheld.at_rows(rows.X)
        else:
            withheld = Withheld(*np.zeros((2, len(rows.X), len(self.layout.tau)), bool))
        for is_far in rows.far.values():
            withheld.intervals[is_far] = True
        if tau is None:
            return withheld
        lines = QuantileLines.of(self.layout.tau)
        return Withheld(*(lines.depends_on(mask, tau) for mask in withheld))

    def errors(self, rows: NewRows, of_spreads: bool = True) -> Array:
        """The standard errors (n, L) of the latent quantiles.

        They include the uncertainty about each group's spread only if `of_spreads`.
        """
        by_level = self.beta.marginals(len(self.layout.tau))
        se = np.column_stack([np.linalg.norm(rows.X @ beta.scale, axis=1) for beta in by_level])
        if self.effects and rows.membership:
            return self.effects.errors(rows.X, rows.membership, se, of_spreads)
        return se

    def latent(self, rows: NewRows) -> Array:
        """The estimated quantiles (n, L), with any offset and effects, uncensored and unsorted."""
        beta = self.beta.mean.reshape(len(self.layout.tau), -1)
        if self.effects and rows.membership:
            quantiles = self.effects.quantiles(rows.X, rows.membership, beta)
        else:
            quantiles = np.ascontiguousarray(fitted_quantiles(beta, rows.X).T)
        return quantiles + rows.offset[:, None]

    def at_held_out(self, rows: Data) -> Array:
        """The censored, unsorted quantiles (L, n) of the rows that a cross-validation fold omits.

        Those rows were encoded with the whole table, so they may have terms that this fit dropped.
        """
        columns = pd.Index(rows.basis.terms).get_indexer(self.layout.terms)
        membership = None
        if self.effects and rows.membership:
            membership = rows.membership.with_unseen_marked(self.effects.fitted)
        lower, upper = rows.as_observed().limits
        index = pd.RangeIndex(len(rows.y))
        X = rows.basis.X[:, columns]
        latent = self.latent(NewRows(index, X, lower, upper, membership, given_offset=rows.offset))
        return latent.T.clip(lower, upper)

    def quantiles(self, rows: NewRows) -> Array:
        """The uncensored quantiles (n, L), sorted, with NaN where the fit withholds an estimate."""
        return in_order(np.where(self.withheld_at(rows).estimates, np.nan, self.latent(rows)))

    def predictive_quantiles(self, rows: NewRows) -> Array:
        """The quantiles (n, L) of a new response, before any doubt about group effects is added."""
        return self.quantiles(rows)

    def estimates(self, rows: NewRows) -> Array:
        """The uncensored quantiles at the fitted levels, or interpolated at any `between` them."""
        if self.between is None:
            return self.latent(rows)
        return QuantileLines.of(self.layout.tau).at(np.sort(self.latent(rows)), self.between)

    def _interpolated(self, rows: NewRows, tau: Array) -> tuple[Array, Array]:
        """The uncensored quantiles (n, k) at other levels `tau`, and their standard errors.

        Each standard error includes an allowance for the error of the interpolation itself.
        """
        lines = QuantileLines.of(self.layout.tau)
        fitted = self.quantiles(rows)
        variance = lines.variance(self.errors(rows) ** 2, self._halfway_errors(rows) ** 2, tau)
        se = np.sqrt(variance + lines.interpolation_error(fitted, tau) ** 2)
        return lines.at(fitted, tau), se

    def _halfway_errors(self, rows: NewRows) -> Array:
        """The standard errors (n, L - 1) of the averages of two neighbouring levels' quantiles."""
        term_count = len(self.layout.terms)
        beta = Gaussian(*((part[:-term_count] + part[term_count:]) / 2 for part in self.beta))
        effects = self.effects
        if effects:
            effects = effects._replace(beta=(effects.beta[:, :-1] + effects.beta[:, 1:]) / 2)
        layout = self.layout._replace(tau=self.layout.tau[1:])
        return self._replace(layout=layout, beta=beta, effects=effects).errors(rows)

    def predict(self, data: Any, censored: bool, critical: float, monotone: bool) -> Any:
        """The table of `Fit.predict` for new data. A Dask frame gives a lazy Dask frame."""
        if not table.is_dask(data):
            by_table = [predictor.new_rows(data, censored) for predictor in self.by_history()]
            return self.at(mean_rows(by_table), critical, monotone, by_table=by_table)

        def predict_partition(frame: pd.DataFrame) -> pd.DataFrame:
            return self.predict(frame, censored, critical, monotone)

        data = self.design.with_lags(table.with_text_header(data), *self.design.formula.right_sides)
        result = data.map_partitions(
            predict_partition, meta=predict_partition(data._meta), transform_divisions=False
        )
        return result.clear_divisions()

    def predict_fitted(
        self, rows: FittedRows, censored: bool, critical: float, monotone: bool
    ) -> Any:
        """The table of `Fit.predict` for the rows that were fitted."""
        if table.is_dask(rows.labels):
            return self.predict(rows.labels, censored, critical, monotone)
        table_rows = self.table_rows(rows, censored, "predict() without data")
        return self.at(table_rows, critical, monotone)

    def table_rows(self, rows: FittedRows, censored: bool, purpose: str) -> NewRows:
        """The fitted rows as the user's table had them, ready to predict.

        Some fits repeat each row as often as its frequency weight says. Those copies are removed.
        """
        fitted = self.fitted_rows(rows, censored, purpose)
        has_counts = "frequency" in self.design.arguments
        if not has_counts or rows.required(purpose).equations.basis.frequency is not None:
            return fitted
        labels_and_X = np.column_stack([pd.factorize(fitted.index)[0], fitted.X, fitted.offset])
        differs_from_previous = np.diff(labels_and_X, axis=0, prepend=np.nan).any(axis=1)
        firsts = np.flatnonzero(differs_from_previous)
        membership = fitted.membership and fitted.membership.take(firsts)
        lower = fitted.lower[firsts]
        upper = fitted.upper[firsts]
        rows_once = NewRows(fitted.index[firsts], fitted.X[firsts], lower, upper, membership)
        return rows_once._replace(given_offset=fitted.offset[firsts])

    def fitted_rows(self, rows: FittedRows, censored: bool, purpose: str) -> NewRows:
        """The rows as the fit stored them, ready to predict. An error names the `purpose`."""
        equations = rows.required(purpose).equations
        if censored:
            lower, upper = equations.as_observed().limits
        else:
            lower, upper = np.full((2, len(equations.y)), [[-np.inf], [np.inf]])
        membership = self.effects.fitted if self.effects else None
        fitted = NewRows(rows.labels, equations.basis.X, lower, upper, membership)
        return self._within_support(fitted._replace(given_offset=equations.offset))

    def at(
        self,
        rows: NewRows,
        critical: Any,
        monotone: bool = True,
        quiet: bool = False,
        by_table: Sequence[NewRows] = (),
    ) -> pd.DataFrame:
        """The estimate, standard error and interval for each encoded row and level, as a table.

        `critical` is one number, or one for each level. If `monotone`, crossed quantiles are
        sorted. If `quiet`, there is no warning of rows that cannot be predicted. `by_table` has
        the same rows with the lags of each imputed table, if there are several.
        """
        rows = self.checked(rows, quiet)
        tau = self.layout.tau if self.between is None else self.between
        monotone = monotone and self.between is None  # Interpolation sorts the quantiles already.
        if len(by_table) > 1:
            prediction = self._pooled_over_tables(by_table, critical, monotone)
        else:
            prediction = self._on_formula_scale(rows, critical, monotone)
        if self.reported is not None:
            tau = tau[self.reported]
            prediction = prediction[..., self.reported]
        tau = self.scale.levels(tau)
        if self.scale.response is not None:
            prediction = self._on_response_scale(prediction, tau)
        columns = {name: values.ravel() for name, values in zip(COLUMNS, prediction, strict=True)}
        index = pd.MultiIndex.from_product([rows.index.to_flat_index(), tau], names=["row", "tau"])
        return pd.DataFrame(columns, index)

    def _on_formula_scale(self, rows: NewRows, critical: Any, monotone: bool) -> Array:
        """The censored estimates, standard errors and interval ends, stacked as (4, n, L)."""
        withheld = self.withheld_at(rows, self.between)
        if self.between is None:
            latent = self.latent(rows)
            se = self.errors(rows)
        else:
            latent, se = self._interpolated(rows, self.between)

        lower, upper = self._ends(rows, latent, se, critical)
        limits = rows.lower[:, None], rows.upper[:, None]
        if not np.isinf(limits).all():
            se = _clipped_sd(latent, se, *limits)

        prediction = np.array([latent.clip(*limits), se, lower.clip(*limits), upper.clip(*limits)])
        prediction[:, withheld.estimates] = np.nan
        if self.effects and rows.membership:
            prediction[:, self.effects.lacks_bound(rows)] = np.nan
        if monotone:
            _sort_crossed(prediction, withheld.intervals)
        if self.between is not None:
            self._open_outer_levels(rows, critical, prediction)

        estimate, se, lower, upper = prediction  # These are views, which are edited in place.
        se[withheld.intervals] = np.inf
        np.copyto(lower, limits[0], where=withheld.intervals)
        np.copyto(upper, limits[1], where=withheld.intervals)
        prediction[:, np.isnan(estimate)] = np.nan
        return prediction

    def _pooled_over_tables(
        self, by_table: Sequence[NewRows], critical: Any, monotone: bool
    ) -> Array:
        """Pool by Rubin's rules the predictions (4, n, L) of rows whose lags differ in m tables.

        Each side of an interval is the root of a sum of two squares: the tables' mean squared
        margin on that side, and a t margin for the variance between them, on m - 1 degrees of
        freedom.
        """
        table_count = len(by_table)
        checked = [self.checked(rows, quiet=True) for rows in by_table]
        predictions = [self._on_formula_scale(rows, critical, monotone) for rows in checked]
        estimates, errors, lowers, uppers = np.stack(predictions, axis=1)
        estimate = estimates.mean(axis=0)
        between_variance = (1 + 1 / table_count) * estimates.var(axis=0, ddof=1)
        se = np.sqrt(np.mean(errors**2, axis=0) + between_variance)
        between_critical = stdtrit(table_count - 1, stdtr(self.layout.df, critical))

        def margin(ends: Array) -> Array:
            within = np.mean((ends - estimates) ** 2, axis=0)
            return np.sqrt(within + between_critical**2 * between_variance)

        lower = np.maximum(estimate - margin(lowers), checked[0].lower[:, None])
        upper = np.minimum(estimate + margin(uppers), checked[0].upper[:, None])
        return np.array([estimate, se, lower, upper])

    def _ends(self, rows: NewRows, latent: Array, se: Array, critical: Any) -> Array:
        """The lower and upper ends (2, n, L) of the intervals for the `latent` quantiles."""
        offset = rows.offset[:, None]
        if self.excess:
            tau = self.layout.tau if self.between is None else self.between
            return np.array(self.excess.bounds(rows.X, tau, ndtr(-critical))) + offset
        is_fitted_quantile = self.between is None and self.effects is None
        if self.solutions is not None and (self.layout.is_resampled or is_fitted_quantile):
            ends = percentile_ends(rows.X, self.solutions, ndtr(-critical))
            return self._of_neighbours(*ends) + offset
        return np.array([latent - critical * se, latent + critical * se])

    def _of_neighbours(self, lower: Array, upper: Array) -> Array:
        """Carry the ends (n, L) from resampled solutions to any levels `between` the fitted ones.

        The quantile of a tied response may jump anywhere between two fitted levels. So a level
        between them takes its lower end from the one below, and its upper end from the one above.
        """
        if self.between is None:
            return np.array([lower, upper])
        tau = self.layout.tau
        below = (np.searchsorted(tau, self.between, "right") - 1).clip(0)
        above = np.searchsorted(tau, self.between).clip(max=len(tau) - 1)
        return np.array([np.sort(lower)[:, below], np.sort(upper)[:, above]])

    def _open_outer_levels(self, rows: NewRows, critical: float, prediction: Array) -> None:
        """Make the intervals one-sided, in place, at levels beyond the range of the fitted ones.

        All that is known of such a quantile is that it lies beyond the outermost fitted one.
        """
        assert self.between is not None
        below = self.between < self.layout.tau[0]
        above = self.between > self.layout.tau[-1]
        if not (below | above).any():
            return
        at_fitted_levels = self._replace(between=None)
        *_, fitted_lower, fitted_upper = at_fitted_levels._on_formula_scale(
            rows, critical, monotone=True
        )
        _, se, lower, upper = prediction
        se[:, below | above] = np.inf
        lower[:, below] = rows.lower[:, None]
        upper[:, below] = fitted_upper[:, :1]
        lower[:, above] = fitted_lower[:, -1:]
        upper[:, above] = rows.upper[:, None]

    def _on_response_scale(self, prediction: Array, tau: Array) -> Array:
        """Undo the response's transform in a prediction (4, n, L), whose new levels are `tau`.

        The new standard error is half the width of the transformed `estimate +- se`.
        """
        scale = self.scale
        assert scale.response is not None
        estimate, se, lower, upper = prediction[..., scale.order]
        # The transform cannot produce every value: a square root, for one, is never negative. An
        # interval still stands so long as some of it is within the transform's range.
        no_estimate = ~scale.reaches(estimate)
        no_interval = no_estimate & ~scale.reaches(lower) & ~scale.reaches(upper) & np.isfinite(se)
        warn(out_of_range(no_estimate, tau, scale.response))
        with np.errstate(invalid="ignore"):  # Both ends may be infinite.
            half_width = np.abs(scale.shown(estimate + se) - scale.shown(estimate - se)) / 2
        estimate, *ends = scale.recorded(np.array([estimate, lower, upper]))
        columns = [estimate, np.where(np.isinf(se), np.inf, half_width), *ends[scale.order]]
        return np.where([no_estimate, no_estimate, no_interval, no_interval], np.nan, columns)


def mean_rows(by_table: Sequence[NewRows]) -> NewRows:
    """Average the design matrices that the same rows get from the lags of each imputed table."""
    first = by_table[0]
    if len(by_table) == 1:
        return first
    # Averaging the differences leaves a term exact if every table agrees on it.
    departures = [rows.X - first.X for rows in by_table]
    offset = np.mean([rows.offset for rows in by_table], axis=0)
    return first._replace(X=first.X + np.mean(departures, axis=0), given_offset=offset)


def _sort_crossed(prediction: Array, unbounded: Array) -> None:
    """Sort a prediction (4, n, L) across levels, in place, in the rows whose estimates cross.

    The estimates, lower ends and upper ends are each sorted separately. Sorted ends still bracket
    the sorted estimates, and cover no less often. A standard error moves with its estimate. The
    mask `unbounded` (n, L) keeps its marks, and gains one wherever a marked estimate moves to.
    """
    estimate, se, lower, upper = prediction
    crossed = (estimate < np.fmax.accumulate(estimate, axis=1)).any(axis=1)
    # `order` sorts the known estimates of each row, and leaves any NaN in its place.
    known = ~np.isnan(estimate[crossed])
    order = np.indices(known.shape)[1]
    ranked = np.argsort(estimate[crossed], kind="stable")
    order[known] = ranked[np.take_along_axis(known, ranked, axis=1)]
    se[crossed] = np.take_along_axis(se[crossed], order, axis=1)
    unbounded[crossed] |= np.take_along_axis(unbounded[crossed], order, axis=1)
    for values in (estimate, lower, upper):
        values[crossed] = in_order(values[crossed])


def _clipped_sd(mean: Array, sd: Array, lower: Array, upper: Array) -> Array:
    """The standard deviation of a Normal(mean, sd) variable that is clipped to [lower, upper]."""
    # The moments are those of a standard normal that is clipped to [a, b].
    with np.errstate(divide="ignore", invalid="ignore"):
        a = ((lower - mean) / sd).clip(-30, 30)
        b = ((upper - mean) / sd).clip(-30, 30)
    below = ndtr(a)
    above = ndtr(-b)
    density_a = normal_density(a)
    density_b = normal_density(b)
    first_moment = a * below + b * above + density_a - density_b
    second_moment = (
        a * a * below + b * b * above + (1 - below - above) + a * density_a - b * density_b
    )
    return np.where(sd == 0, 0, sd * np.sqrt((second_moment - first_moment**2).clip(0)))
