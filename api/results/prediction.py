"""Conditional quantiles at given rows."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from pymc_quantile.adjustments.checks.predictions import (
    crossing,
    extrapolated,
    not_estimable,
    out_of_range,
    unlinked,
)
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.design import Design, NewRows
from pymc_quantile.engine.gaussian import Gaussian, normal_density
from pymc_quantile.engine.tables import table
from pymc_quantile.engine.warning import warn
from pymc_quantile.models.tail.checks import no_scale
from pymc_quantile.results.effects import Effects
from pymc_quantile.results.excess import Excess
from pymc_quantile.results.layout import FittedRows, Layout
from pymc_quantile.results.lines import Lines
from pymc_quantile.results.scale import FORMULA, Scale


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

    @property
    def response_name(self) -> str:
        """On its scale."""
        response = self.scale.response
        return str(response.column) if response else self.design.formula.response_name

    def typical(self) -> "Predictor":
        return self._replace(effects=None)

    def select(self, levels: Array) -> "Predictor":
        """At some of its levels, by their positions."""
        terms = len(self.layout.terms)
        kept = (levels[:, None] * terms + np.arange(terms)).ravel()
        beta = Gaussian(self.beta.mean[kept], self.beta.scale[kept])
        effects = self.effects and self.effects._replace(beta=self.effects.beta[:, levels])
        layout = self.layout._replace(tau=self.layout.tau[levels])
        return self._replace(layout=layout, beta=beta, effects=effects)

    def with_draws(self, tau: Array, beta: Array) -> "Predictor":
        """At other levels, from draws (N, L, p)."""
        frame = Gaussian.of_draws(beta.reshape(len(beta), -1))
        if self.excess:
            frame = frame._replace(mean=self.excess.estimate(tau).ravel())
        return self._replace(layout=self.layout._replace(tau=tau), beta=frame)

    def kept(self, X: Array) -> Array:
        """The columns of a whole design that have coefficients."""
        terms = self.design.formula.terms
        return X.take(pd.Index(terms).get_indexer(self.layout.terms), axis=1)

    def new_rows(self, data: Any, censored: bool) -> NewRows:
        grouped = self.effects is not None
        rows = self.design.new_rows(data, self.layout.terms, censored, grouped, self.lenient)
        if self.effects and rows.membership:
            apart = self.effects.fitted.across_sets(rows.membership) & ~np.isnan(rows.X[:, 0])
            rows.X[apart] = np.nan
            warn(unlinked(apart))
        return rows

    def check(self, rows: NewRows) -> None:
        """Warn of rows that are unlike any that were fitted."""
        warn(extrapolated(rows.far, len(rows.X)) + not_estimable(rows.aliased, len(rows.X)))
        if self.excess:
            warn(no_scale(self.excess.lacks_scale(rows.X)))

    def errors(self, rows: NewRows, of_spreads: bool = True) -> Array:
        """The standard errors of `latent`, with or without the doubt about groups' spreads."""
        frames = self.beta.marginals(len(self.layout.tau))
        se = np.column_stack([np.linalg.norm(rows.X @ frame.scale, axis=1) for frame in frames])
        if self.effects and rows.membership:
            return self.effects.errors(rows.X, rows.membership, se, of_spreads)
        return se

    def latent(self, rows: NewRows) -> Array:
        """The estimated quantiles, before any censoring. Shape (n, L)."""
        beta = self.beta.mean.reshape(len(self.layout.tau), -1)
        if self.effects and rows.membership:
            return self.effects.quantiles(rows.X, rows.membership, beta)
        return rows.X @ beta.T

    def estimates(self, rows: NewRows) -> Array:
        """`latent`, at any levels `between`."""
        if self.between is None:
            return self.latent(rows)
        return Lines.of(self.layout.tau).at(np.sort(self.latent(rows)), self.between)

    def interpolated(self, rows: NewRows, tau: Array) -> tuple[Array, Array]:
        """`latent` and `errors` at other levels. The errors include the lines' own."""
        lines, fitted = Lines.of(self.layout.tau), np.sort(self.latent(rows))
        variance = lines.variance(self.errors(rows) ** 2, self._halfway().errors(rows) ** 2, tau)
        return lines.at(fitted, tau), np.sqrt(variance + lines.miss(fitted, tau) ** 2)

    def _halfway(self) -> "Predictor":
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
            return self.at(self.new_rows(data, censored), critical, monotone)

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
        return self.at(
            self.fitted_rows(rows, censored, "predict() without data"), critical, monotone
        )

    def fitted_rows(self, rows: FittedRows, censored: bool, purpose: str) -> NewRows:
        equations = rows.required(purpose).equations
        limits = (
            equations.limits if censored else np.full((2, len(equations.y)), [[-np.inf], [np.inf]])
        )
        membership = self.effects.fitted if self.effects else None
        return NewRows(rows.labels, equations.basis.X, limits[0], limits[1], membership)

    def at(
        self, rows: NewRows, critical: Any, monotone: bool = False, quiet: bool = False
    ) -> pd.DataFrame:
        """`critical` is one number, or one for each level."""
        if self.between is None:
            tau, fitted, se = self.layout.tau, self.latent(rows), self.errors(rows)
        else:
            tau, fitted, se = self.between, *self.interpolated(rows, self.between)
        limits = rows.lower[:, None], rows.upper[:, None]
        estimate, lower, upper = ((fitted + k * critical * se).clip(*limits) for k in (0, -1, 1))
        if self.excess:
            lower, upper = self.excess.bounds(rows.X, tau, ndtr(-critical))
        if not np.isinf(limits).all():
            se = _clipped_sd(fitted, se, *limits)

        crossed = (np.diff(estimate) < 0).any(axis=1) & (self.between is None)
        if not quiet:
            self.check(rows)
        if monotone:  # Sorted bounds still bracket the sorted estimates, and cover no less often.
            order = np.argsort(estimate[crossed], kind="stable")
            se[crossed] = np.take_along_axis(se[crossed], order, axis=1)
            for values in (estimate, lower, upper):
                values[crossed] = np.sort(values[crossed])
        elif not quiet:
            warn(crossing(crossed))

        scale, tau = self.scale, self.scale.levels(tau)
        if scale.response is not None:
            if not quiet:
                warn(out_of_range(~scale.reaches(estimate).all(axis=1), scale.response))
            with np.errstate(invalid="ignore"):  # Both ends may be infinite.
                se = np.abs(scale.shown(estimate + se) - scale.shown(estimate - se)) / 2
            estimate, *ends = scale.recorded(np.array([estimate, lower, upper]))
            lower, upper = ends[scale.order]
        columns = {"estimate": estimate, "se": se, "lower": lower, "upper": upper}
        index = pd.MultiIndex.from_product([rows.index.to_flat_index(), tau], names=["row", "tau"])
        return pd.DataFrame({k: v[:, scale.order].ravel() for k, v in columns.items()}, index)


def _clipped_sd(mean: Array, sd: Array, lower: Array, upper: Array) -> Array:
    """The SD of a normal variable that is clipped to [lower, upper]."""
    with np.errstate(divide="ignore", invalid="ignore"):
        a, b = (((limit - mean) / sd).clip(-30, 30) for limit in (lower, upper))
    below, above = ndtr(a), ndtr(-b)
    at_a, at_b = normal_density(a), normal_density(b)
    first = a * below + b * above + at_a - at_b
    second = a * a * below + b * b * above + (1 - below - above) + a * at_a - b * at_b
    return np.where(sd == 0, 0, sd * np.sqrt((second - first**2).clip(0)))
