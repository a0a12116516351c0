"""What a fit says of rows: their quantiles, intervals, centiles and marginal effects."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_quantile.adjustments.checks.rows import thin_tails
from pymc_quantile.engine.arrays import Array, as_floats, flag, probability, whole_number
from pymc_quantile.engine.data.design import ROW_WEIGHT, NewRows
from pymc_quantile.engine.data.sampling import WEIGHTS
from pymc_quantile.engine.levels import as_levels
from pymc_quantile.engine.limits import require_few_coefficients, require_storable
from pymc_quantile.engine.stack import sampled_posterior
from pymc_quantile.engine.tables.table import as_frame, require_same_order
from pymc_quantile.engine.warning import warn
from pymc_quantile.extensions.imputation.margins import over_tables
from pymc_quantile.extensions.instruments.questions import Instrumented
from pymc_quantile.extensions.series.backtests import backtests
from pymc_quantile.extensions.series.future import Future
from pymc_quantile.extensions.series.paths import paths
from pymc_quantile.extensions.tails.draws import Excess, require_beyond
from pymc_quantile.prediction.centiles import Centiles, beyond_limits, tail_cdf
from pymc_quantile.prediction.checks import levels_beyond
from pymc_quantile.prediction.distribution import Distribution, paired
from pymc_quantile.prediction.evaluation import evaluate
from pymc_quantile.prediction.intervals import outer_levels, prediction_interval
from pymc_quantile.prediction.lines import among_missing, require_enough_levels, require_wide_levels
from pymc_quantile.prediction.margins import Averaged
from pymc_quantile.prediction.predictor import Predictor
from pymc_quantile.prediction.scale import Scale, require_formula_scale
from pymc_quantile.prediction.simulation import over_histories, simulated


class Predictions(Instrumented):
    def predict(
        self,
        data: Any = None,
        prob: float = 0.95,
        monotone: bool = True,
        *,
        latent: bool = False,
        effects: bool = True,
        scale: str = "formula",
        unseen: str = "raise",
        quantiles: Any = None,
    ) -> pd.DataFrame:
        """The conditional quantiles, with intervals for them, indexed by (row, tau).

        Parameters
        ----------
        data : DataFrame, optional
            By default, the rows that were fitted. A row with a missing value gives NaN, and so
            does one that needs a dropped term or a withheld estimate, or lies outside a survey's
            subset. A Dask frame gives a Dask frame, with nothing computed yet.
        prob : float
            The coverage of the interval for the quantile, not for a new response: for that, see
            `predict_interval`.
        monotone : bool
            In rows where the estimates cross, sort them and their bounds. Other rows stay as they
            are. False keeps every level as it was fitted.
        latent : bool
            For a censored fit, give the quantile before censoring instead of the observed one.
        effects : bool
            Use the shifts and spreads of each row's groups. A group that the fit never saw is
            typical, and the differences between groups are then part of its `se`. False gives a
            typical group, and needs no column of groups.
        scale : "formula" or "response"
            "response" undoes a monotone transform such as `np.log(y)`, exactly.
            If it falls, as `I(1 / y)` does, a fitted level tau becomes the level 1 - tau.
            It also keeps a rounded response within its range, so that no count is negative.
        unseen : "raise" or "nan"
            What a row gives if it has a category that the fit never saw.
        quantiles : float or list of floats, optional
            Some of the fitted levels, or any levels if three or more were fitted. Each row's are
            then sorted, and joined by the lines of `cdf`, whose own error is part of `se`. A level
            beyond the fitted ones has an unbounded interval. `LID` needs no lines, and `Tail` takes
            any level beyond its threshold.

        Examples
        --------
        >>> data = pmq.datasets.engel()
        >>> fit = pmq.ALD("foodexp ~ income", data, [0.25, 0.5, 0.75]).fit()
        >>> fit.predict({"income": [500, 1000]})
        >>> fit.predict({"income": 1000}, quantiles=[0.3, 0.4])
        """
        predictor = self._predictor(scale, effects, unseen)
        if quantiles is not None:
            tau = predictor.scale.levels(np.sort(as_levels(quantiles)))
            if np.isin(tau, self._layout.tau).all():  # They are sorted among all the levels.
                predictor = predictor._replace(reported=np.searchsorted(self._layout.tau, tau))
            else:
                predictor = self._at_levels(predictor, tau)
        options = not flag(latent, "latent"), self._critical(prob), flag(monotone, "monotone")
        if data is None:
            return predictor.predict_fitted(self._rows, *options)
        return predictor.predict(data, *options)

    def predict_interval(
        self,
        data: Any,
        coverage: float = 0.9,
        *,
        calibration: Any = None,
        scale: str = "formula",
        effects: bool = True,
        unseen: str = "raise",
    ) -> pd.DataFrame:
        """An interval for a new response in each row, as `lower` and `upper`.

        It runs between the two quantiles that leave equal tails, such as 0.05 and 0.95. If those
        were not fitted but lie between levels that were, they are interpolated.

        Parameters
        ----------
        data : DataFrame
            The result has its index, in its order.
        coverage : float
        calibration : DataFrame, optional
            Rows that were not fitted, with their responses. The intervals are then moved out or in
            until they cover those. For new rows that are like them, the coverage is guaranteed on
            average, whether or not the model is right.
        scale, effects, unseen
            As for `predict`. The doubt about a group's effect widens its rows' intervals.

        Examples
        --------
        >>> data = pmq.datasets.engel()
        >>> fit = pmq.ALD("np.log(foodexp) ~ np.log(income)", data[::2], [0.1, 0.9]).fit()
        >>> fit.predict_interval(data[:3], 0.8, calibration=data[1::2], scale="response")
        """
        predictor = self._predictor(scale, effects, unseen)
        coverage = probability(coverage, "coverage")
        if self._distribution is not None:
            predictor = self._at_levels(
                predictor, outer_levels(coverage), quiet=calibration is not None
            )
        return prediction_interval(predictor, data, coverage, calibration)

    def marginal_effects(
        self,
        variables: str | Sequence[str] | None = None,
        *,
        by: str | None = None,
        prob: float = 0.95,
        scale: str = "formula",
    ) -> pd.DataFrame:
        """How each quantile moves with a column of the data, on average over the fitted rows.

        The effect runs through every term that reads the column. For a number or a date it is a
        slope, for each unit or day. For a category it is the change from the formula's baseline.
        With group effects, it is that of a typical group. A number that enters through a step, such
        as `I(x > 0)`, has no slope: naming it is an error, and by default it is left out.

        A column that is also lagged changes in every period, so its effect includes that of its
        lags. Lags of the response are held fixed. If another column is a ready-made product or
        power of this one, an error says what to write in the formula instead.

        Parameters
        ----------
        variables : str or list of str, optional
            Columns of the data. By default, all that the terms read.
        by : str, optional
            One of those columns. Each of its values gets an average of its own.
        prob : float
        scale : "formula" or "response"
            "response" undoes a monotone transform such as `np.log(y)`, exactly.

        Returns
        -------
        DataFrame
            `estimate, se, lower, upper, p_value`, indexed by (tau, variable) and then any `by`.

        Examples
        --------
        >>> data = pmq.datasets.engel()
        >>> fit = pmq.ALD("np.log(foodexp) ~ np.log(income)", data, [0.25, 0.75]).fit()
        >>> spent_of_each_franc = fit.marginal_effects("income", scale="response")
        """
        critical = self._critical(prob)
        found, draws, withheld = over_tables(self._averaged(scale), variables, by)
        estimate, se = found["estimate"], found["se"]
        columns, z = self._interval(estimate, se, critical), (estimate / se).fillna(0)
        if draws is not None:
            columns |= self._percentiles(draws, critical)
            z = self._distance_from_zero(draws, se.to_numpy())
        columns["p_value"] = self._p_value(z, 1)
        effects = pd.DataFrame(withheld.applied(columns), found.index)
        return effects.rename_axis(columns=found.columns.name)

    def evaluate(self, data: Any, *, scale: str = "formula", tests: bool = False) -> pd.DataFrame:
        """How well each level predicts `data`, on the `scale` of `predict`.

        Levels that cross are sorted, as in `predict`. A warning counts any rows that it cannot
        score, for want of a value, a lag or a prediction. A withheld level's scores are NaN.

        Returns
        -------
        DataFrame
            `pinball` is the mean check loss, and `coverage` the share of responses at or below the
            prediction. `pseudo_r2` is the share of loss saved against the plain quantile of those
            responses. Rows are weighted if `data` has the columns named as weights in the fit.
            After a survey it must have them, and rows outside the subset do not count.
            With `event=`, each prediction counts only as far as its row's follow-up.

            `tests=True` adds the `rows`, and the `breaches`: responses beyond the quantile, in its
            nearer tail. `p_coverage` is from Kupiec's test of their rate, by any weights, and
            `p_independence` from Christoffersen's test that one does not bring on the next. That
            takes each unit's rows in the order of `time=`, or else as they stand, and is NaN
            without a breach.

        Examples
        --------
        >>> data = pmq.datasets.engel()
        >>> pmq.ALD("foodexp ~ income", data[:150], [0.25, 0.75]).fit().evaluate(data[150:])
        """
        predictor = self._predictor(scale)
        found = evaluate(predictor, data)[["pinball", "coverage", "pseudo_r2"]]
        return found.join(backtests(predictor, data)) if flag(tests, "tests") else found

    def cdf(self, data: Any, y: Any, *, scale: str = "formula", latent: bool = False) -> Array:
        """The chance that each row's response is at most `y`. Times 100, it is the centile of `y`.

        `LID` has a whole distribution. Any other fit needs several levels, and joins them by lines
        on the normal scale. Beyond its outer levels it extrapolates, with a warning. `Tail` has a
        distribution beyond its threshold alone.

        Parameters
        ----------
        data : DataFrame
        y : float or array
            One number, or one for each row. A single row takes any number of values. A matrix has
            values across and rows down, so `[grid]` gives the same grid at every row.
        scale : "formula" or "response"
            That of `y`. After `np.log(y) ~ ...`, the formula's scale takes logs, and values that
            can only be raw ones are an error.
        latent : bool
            With `lower=` or `upper=`, describe the response before censoring. With `event=` it
            always does, so one minus the result is the chance of surviving beyond `y`.

        Returns
        -------
        array
            NaN for a row with a missing value, or in `LID` one so far out that the levels cross.
            NaN too for a value that lies beside a level whose estimate is withheld.

        Examples
        --------
        >>> data = pmq.datasets.engel()
        >>> fit = pmq.ALD("foodexp ~ income", data, [0.25, 0.5, 0.75]).fit()
        >>> centile = 100 * fit.cdf({"income": 1000}, 650)
        """
        predictors = self._predictor(scale).by_history()
        return np.sum([self._cdf(p, data, y, latent) for p in predictors], axis=0) / len(predictors)

    def _cdf(self, predictor: Predictor, data: Any, y: Any, latent: bool) -> Array:
        if not (self._distribution or predictor.excess) and len(self._layout.tau) < 2:
            raise ValueError(
                "cdf needs several levels, and this fit has one. Fit more, or use LID."
            )
        require_same_order({"the data": data, "y": y})
        rows, values = self._checked_rows(predictor, data, latent), self._values(y, predictor.scale)
        or_equal = not predictor.scale.falls
        if excess := predictor.excess:
            below = _unless_withheld(tail_cdf(excess, rows.X, values), predictor, rows, values)
        elif self._distribution is None:
            below = Centiles.of(predictor, rows).cdf(values, or_equal)
        else:
            law, theta = self._law("cdf")
            none, every = beyond_limits(rows, values, or_equal)
            inside = _unless_withheld(law.cdf(theta, rows.X, values), predictor, rows, values)
            below = np.select([np.isnan(inside), none, every], [np.nan, 0, 1], inside)
        return below if or_equal else 1 - below

    def density(self, data: Any, y: Any, *, scale: str = "formula", latent: bool = False) -> Array:
        """From `LID`: the predictive density at `y`. Arguments and result are as for `cdf`.

        Examples
        --------
        >>> fit = pmq.LID("foodexp ~ income", pmq.datasets.engel(), knots=3).fit()
        >>> fit.density({"income": 1000}, [500, 600, 700])
        """
        predictors = self._predictor(scale).by_history()
        heights = [self._density(predictor, data, y, latent) for predictor in predictors]
        return np.sum(heights, axis=0) / len(heights)

    def _density(self, predictor: Predictor, data: Any, y: Any, latent: bool) -> Array:
        law, theta = self._law("density")
        require_same_order({"the data": data, "y": y})
        rows, values = self._checked_rows(predictor, data, latent), self._values(y, predictor.scale)
        inside = ~np.logical_or(*beyond_limits(rows, values, or_equal=True))
        stretch = predictor.scale.stretch(as_floats(y, "y"))
        heights = _unless_withheld(law.density(theta, rows.X, values), predictor, rows, values)
        return heights * inside * stretch

    def simulate(
        self,
        data: Any,
        draws: int = 1000,
        *,
        random_seed: Any = None,
        scale: str = "formula",
        latent: bool = False,
        effects: bool = True,
    ) -> Array:
        """New responses from the posterior predictive distribution, of shape (draws, rows).

        The distribution is that of `cdf`, so it needs `LID`, or three or more levels that span at
        least half of it. All the rows of one draw share its coefficients, and the rows of one group
        share its effects, even if the fit never saw that group. `scale` and `latent` are as for
        `cdf`, and `effects` as for `predict`. A rounded response stays within its range. A draw is
        NaN if it falls beside a level whose estimate or interval is withheld in that row.

        If the terms have lags of the response, and the last rows have no response, each draw is a
        path: what it draws for one period is the lag of the next.

        Examples
        --------
        >>> fit = pmq.ALD("foodexp ~ income", pmq.datasets.engel(), [0.1, 0.5, 0.9]).fit()
        >>> fit.simulate({"income": [500, 1000]}, draws=100).shape
        (100, 2)
        """
        predictor, rng = self._predictor(scale, effects), np.random.default_rng(random_seed)
        predictor = predictor._replace(support=self._layout.support)
        if predictor.excess:
            raise ValueError(
                "Tail describes one tail alone, so it cannot simulate. Use ALD or LID."
            )
        law, coefficients, frame = self._distribution, self._predictive_draws, as_frame(data)
        if law is None:
            require_enough_levels(tau := predictor.scale.levels(self._layout.tau), "To simulate")
            require_wide_levels(tau)
        require_storable(whole_number(draws, "draws"), max(len(frame), 1), "rows")
        picks = rng.integers(len(coefficients), size=draws)
        latent = flag(latent, "latent")

        def simulate(predictor: Predictor, picks: Array) -> Array:
            if future := Future.of(predictor.design, frame):
                return paths(predictor, future, law, coefficients, picks, latent, rng)
            rows = self._checked_rows(predictor, frame, latent)
            return simulated(predictor, rows, law, coefficients, picks, rng)

        return over_histories(predictor, picks, simulate)

    @property
    def _predictive_draws(self) -> Array:
        """Those of the law's theta, or else of beta. Shape (N, K, p)."""
        if self._distribution is None:
            return np.concatenate(self._groups["posterior"]["beta"].values)
        return np.concatenate(sampled_posterior(self._groups)["theta"].values)

    def _predictor(
        self, scale: str = "formula", effects: bool = True, unseen: str = "raise"
    ) -> Predictor:
        if not isinstance(unseen, str) or unseen not in ("raise", "nan"):
            raise ValueError(f'unseen must be "raise" or "nan", not {unseen!r}.')
        own = self._effects if flag(effects, "effects") else None
        units = Scale.named(scale, self._design.response)
        found = Predictor(self._design, self._layout, self._frame, own, units, unseen == "nan")
        return found._replace(
            excess=Excess.of(self._layout, self._groups["posterior"]),
            withheld=self._withheld if self._withheld.either.any() else None,
            support=self._layout.support if scale == "response" else None,
            solutions=self._distinct_draws if self._layout.is_resampled else None,
        )

    def _checked_rows(self, predictor: Predictor, data: Any, latent: bool) -> NewRows:
        rows = predictor.checked(predictor.new_rows(data, censored=not flag(latent, "latent")))
        rows.X[np.isnan(rows.lower) | np.isnan(rows.upper)] = np.nan
        return rows

    def _at_levels(self, predictor: Predictor, tau: Array, quiet: bool = False) -> Predictor:
        fitted = self._layout.tau
        if np.isin(tau, fitted).all():
            return predictor.select(np.searchsorted(fitted, tau))
        if excess := predictor.excess:
            require_beyond(tau, excess.level, predictor.scale.levels(np.array([excess.level]))[0])
            require_few_coefficients(len(tau), len(self._layout.terms))
            return predictor.with_draws(tau, excess.beta(tau))
        if self._distribution is None:
            require_enough_levels(shown := predictor.scale.levels(fitted), "To predict at others")
            require_few_coefficients(len(tau), 1)
            warn(levels_beyond(predictor.scale.levels(tau), shown))
            return predictor._replace(between=tau)
        require_few_coefficients(len(tau), len(self._layout.terms))
        law, theta = self._distribution, np.concatenate(self._groups["posterior"]["theta"].values)
        beta = law.law.curve(tau) @ law.to_summaries @ theta
        if (record := self._rows.record) and not quiet:
            kind = record.likelihood
            warn(thin_tails(replace(record.equations, tau=tau), kind.needs.rows, kind.needs.advice))
        return predictor.with_draws(tau, beta)

    def _averaged(self, scale: str) -> Averaged:
        design, record = self._design, self._rows.record
        rows = design.averaged or design.sample
        count = len(record.equations.y) if record else np.inf
        if self._layout.imputations:
            count = self._report.model.rows.used
        if ROW_WEIGHT not in rows.columns and any(key in design.arguments for key in WEIGHTS):
            if record and rows.size == count:  # A file of format 3 or less has its weights here.
                rows = rows._replace(
                    columns=rows.columns | {ROW_WEIGHT: record.equations.weights[0]}
                )
            else:
                raise ValueError(
                    "This fit was saved by an early release, without the weights that an average "
                    "over its rows needs. Fit it again."
                )
        return Averaged(self._predictor(scale, effects=False), rows, max(1 - rows.size / count, 0))

    def _law(self, wanted: str) -> tuple[Distribution, Array]:
        if self._distribution is None and self._layout.imputations and self._report.title == "LID":
            raise ValueError(f"A pooled fit has no {wanted}. Average that of each table's fit.")
        if self._distribution is None:
            raise ValueError(
                f"{wanted} needs a distribution for the response, and {self._report.title} has a "
                "working likelihood for some quantiles only. Use LID, or compare fits by evaluate."
            )
        return self._distribution, self._predictive_draws

    def _values(self, y: Any, scale: Scale) -> Array:
        """Values of the response, on the formula's scale."""
        values = as_floats(y, "y")
        if scale.response is None:
            require_formula_scale(self._design.response, values)
        return scale.fitted(values)


def _unless_withheld(answers: Array, predictor: Predictor, rows: NewRows, y: Array) -> Array:
    """A law's answers at the values y, with NaN for those beside a withheld quantile."""
    if predictor.withheld is None:
        return answers
    unknown = among_missing(predictor.quantiles(rows), *paired(y, len(rows.X)))
    return np.where(unknown, np.nan, answers)
