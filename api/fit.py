"""`Fit`: a posterior, and the answers that users want from it.

Each method here holds its documentation, and hands the work to a function in another module.

The models that give a fit are named below by their classes. `ALD` uses the asymmetric Laplace
likelihood, and `Score` a likelihood built on the gradient of the check loss. `LID`, the linearly
interpolated density, models the response's whole distribution. `Tail` fits a generalised Pareto
distribution beyond a threshold quantile.

A level is a quantile level, tau. Where a warning says that the data cannot settle a number, the fit
withholds it: an estimate is then NaN, and an interval unbounded. Draws are adjusted, or calibrated,
once they have been rescaled to give valid intervals. Group effects are random or fixed effects. A
group's shift moves all its quantiles alike, and its spread scales the distances between them.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any

import pandas as pd

from pymc_quantile.arviz import exports
from pymc_quantile.engine.arrays import Array, flag
from pymc_quantile.engine.data.design import Design
from pymc_quantile.engine.stack import InferenceData, InferenceGroups, container, groups_of
from pymc_quantile.estimates import Estimates
from pymc_quantile.extensions.groups import plots as group_plots
from pymc_quantile.extensions.groups.questions import effects_table
from pymc_quantile.extensions.instruments.questions import RobustSets, exogeneity_test
from pymc_quantile.extensions.populations import questions as populations
from pymc_quantile.extensions.series.backtests import backtests
from pymc_quantile.extensions.smooths.plots import plot_smooth_terms
from pymc_quantile.extensions.tails import plots as tail_plots
from pymc_quantile.fit_parts import FitParts
from pymc_quantile.inference.hypotheses import equal_slopes_test
from pymc_quantile.inference.layout import FittedRows, Layout
from pymc_quantile.inference.least_squares import least_squares_coefficients
from pymc_quantile.inference.summary import sampling_columns, summary_table
from pymc_quantile.inference.terms import FormulaTerms
from pymc_quantile.plots.calibration import calibration_figure
from pymc_quantile.plots.curves import Bands, quantile_curves_figure
from pymc_quantile.plots.densities import densities_figure
from pymc_quantile.prediction import questions
from pymc_quantile.prediction.calibration import calibration_of
from pymc_quantile.prediction.distribution import Distribution
from pymc_quantile.prediction.evaluation import evaluate
from pymc_quantile.reporting.report import Report
from pymc_quantile.storage import netcdf, pickling

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from pymc_quantile.extensions.groups.effects import Effects


class Fit(Estimates, pickling.Portable):
    """A fitted model, from `pmq.ALD(...).fit()` or the like, or from `load`.

    Its intervals include any correction to the spread of the posterior.

    Examples
    --------
    >>> data = pmq.datasets.engel()
    >>> fit = pmq.ALD("foodexp ~ income", data, [0.25, 0.5, 0.75]).fit()
    >>> print(fit)
    """

    def __init__(
        self,
        groups: InferenceGroups,
        layout: Layout,
        design: Design,
        rows: FittedRows,
        report: Report,
        distribution: Distribution | None,
        effects: Effects | None,
    ) -> None:
        super().__init__(groups, FormulaTerms(layout, design), report)
        self._design = design
        self._rows = rows
        self._distribution = distribution
        self._effects = effects

    @cached_property
    def _parts(self) -> FitParts:
        return FitParts(self._draws, self._design, self._rows, self._distribution, self._effects)

    # ---- Coefficients. `Estimates` has summary, cov, contrast, test and plot ----

    def test_equal_slopes(self, terms: str | Sequence[str] | None = None) -> pd.Series:
        """The Wald test that `terms`, by default all linear slopes, are equal across levels.

        `statistic` is chi-square with `df` degrees of freedom. With clusters or groups, the
        p-value allows for their number.

        Examples
        --------
        >>> data = pmq.datasets.engel()
        >>> fit = pmq.ALD("foodexp ~ income", data, [0.25, 0.5, 0.75]).fit()
        >>> fit.test_equal_slopes()
        """
        return equal_slopes_test(self._draws, terms, self._design.sampling.is_dependent)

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
        return self._robust_sets.interval(term, prob)

    @cached_property
    def _robust_sets(self) -> RobustSets:
        return RobustSets(self._parts)

    def _summary(self, prob: float, se: str, simultaneous: bool, p_values: bool) -> pd.DataFrame:
        sampling = sampling_columns(self._draws)
        table = summary_table(self._draws, prob, se, simultaneous, p_values, sampling)
        return self._robust_sets.in_summary(table, prob, simultaneous)

    def _test(self, columns: list[int], hypothesis: str) -> pd.Series:
        if hypothesis == "exogenous":
            return exogeneity_test(self._parts, columns)
        if hypothesis == "zero" and self._robust_sets.weak_levels:
            summary = self.summary(simultaneous=True, p_values=True)
            return self._robust_sets.zero_test(summary, columns)
        return super()._test(columns, hypothesis)

    def _on_the_mean(self) -> Array:
        return least_squares_coefficients(
            self._rows.required("A least squares fit").equations, self._effects
        )

    # ---- Predictions ----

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
        predictor = self._parts.predictor(scale, effects, unseen)
        return questions.predict(self._parts, predictor, data, quantiles, prob, monotone, latent)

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
        predictor = self._parts.predictor(scale, effects, unseen)
        return questions.predict_interval(self._parts, predictor, data, coverage, calibration)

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
            A column that the terms read. The average is taken separately for each of its values.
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
        return questions.marginal_effects(self._parts, variables, by, prob, scale)

    def evaluate(self, data: Any, *, scale: str = "formula", tests: bool = False) -> pd.DataFrame:
        """How well each level predicts `data`, on the `scale` of `predict`.

        Levels that cross are sorted, as in `predict`. A warning counts any rows that cannot be
        scored because they lack a value, a lag or a prediction. A withheld level's scores are NaN.

        Returns
        -------
        DataFrame
            `pinball` is the mean check loss, and `coverage` the share of responses at or below the
            prediction. `pseudo_r2` is the share of loss saved against the plain quantile of those
            responses. Rows are weighted if `data` has the columns named as weights in the fit.
            After a survey it must have them, and rows outside the subset do not count.
            With `event=`, each prediction counts only as far as its row's follow-up.

            `tests=True` adds four columns. `rows` counts the rows that are tested, and `breaches`
            the responses that lie beyond the quantile, in its nearer tail. `p_coverage` is from
            Kupiec's test of the rate of breaches. It allows for the fit's weights, clusters, times
            and survey design, so `data` must have their columns. `p_independence` is from
            Christoffersen's test that one breach does not make the next more likely. That test
            takes each unit's rows in the order of `time=`, or else in the table's order. It is NaN
            if breaches are too few, or if the rows are a weighted sample that has no times.

        Examples
        --------
        >>> data = pmq.datasets.engel()
        >>> pmq.ALD("foodexp ~ income", data[:150], [0.25, 0.75]).fit().evaluate(data[150:])
        """
        scores = evaluate(self._parts.predictor(scale), data)[["pinball", "coverage", "pseudo_r2"]]
        return scores.join(backtests(self._parts, data, scale)) if flag(tests, "tests") else scores

    def cdf(self, data: Any, y: Any, *, scale: str = "formula", latent: bool = False) -> Array:
        """The chance that each row's response is at most `y`. Times 100, it is the centile of `y`.

        `LID` has a whole distribution. Any other fit needs several levels, and joins them by
        straight lines against the normal score Phi^-1(tau). Beyond its outer levels it
        extrapolates, with a warning. `Tail` has a distribution beyond its threshold alone.

        Parameters
        ----------
        data : DataFrame
        y : float or array
            One number, or one for each row. A single row takes any number of values. A matrix has
            values across and rows down, so `[grid]` gives the same grid at every row.
        scale : "formula" or "response"
            The scale on which `y` is given. After `np.log(y) ~ ...`, "formula" expects logs, and
            values that can only be raw responses are an error.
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
        return questions.cdf(self._parts, data, y, scale, latent)

    def density(self, data: Any, y: Any, *, scale: str = "formula", latent: bool = False) -> Array:
        """The predictive density of each row's response at `y`. It needs a fit by `LID`.

        The arguments and the shape of the result are as for `cdf`.

        Examples
        --------
        >>> fit = pmq.LID("foodexp ~ income", pmq.datasets.engel(), knots=3).fit()
        >>> fit.density({"income": 1000}, [500, 600, 700])
        """
        return questions.density(self._parts, data, y, scale, latent)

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

        If the fit has times or lags, and the last rows have no response, each draw is a path. What
        it draws for one period is the lag of the next. With times, its errors go on from the last
        known ones, and depend on one another over time and across units as the fitted ones did.

        Examples
        --------
        >>> fit = pmq.ALD("foodexp ~ income", pmq.datasets.engel(), [0.1, 0.5, 0.9]).fit()
        >>> fit.simulate({"income": [500, 1000]}, draws=100).shape
        (100, 2)
        """
        predictor = self._parts.predictor(scale, effects)
        return questions.simulate(self._parts, predictor, data, draws, latent, random_seed)

    def shortfall(
        self, data: Any = None, quantiles: Any = None, *, prob: float = 0.95, scale: str = "formula"
    ) -> pd.DataFrame:
        """The mean of the response beyond each quantile, with its interval, indexed by (row, tau).

        From level 0.5 up it is the mean above the quantile, and otherwise the mean below. `Tail`
        and `LID` compute it from their fitted distribution, and give its posterior median. `ALD`
        and `Score` regress the excesses over the quantile on the terms. They raise an error with
        group effects, smooths or censoring. If the tail may have no mean, or has too few rows to
        give one, the interval is unbounded on its far side.

        Parameters
        ----------
        data, quantiles, prob
            As for `predict`. `quantiles` are by default the fitted levels.
        scale : "formula" or "response"
            "response" gives the mean of the raw values. That differs from the mean on the formula's
            scale with the transform undone.

        Examples
        --------
        >>> fit = pmq.ALD("np.log(foodexp) ~ np.log(income)", pmq.datasets.engel(), 0.25).fit()
        >>> fit.shortfall({"income": [500, 1000]}, scale="response")
        """
        return questions.shortfall(self._parts, data, quantiles, prob, scale)

    # ---- Populations ----

    def population_effects(
        self,
        variable: str | Sequence[str] | None = None,
        quantiles: Any = None,
        *,
        among: str = "all",
        scale: str = "formula",
    ) -> Estimates:
        """How the quantiles of the whole population move with each of some columns of the data.

        For a dummy or a category it is the quantile treatment effect, from the formula's baseline
        to each other value. The estimate is valid if either of two models is right: the formula, or
        a logistic regression of the column on the other terms. For a number or a date it is the
        effect of one more unit or day for everyone, as a slope, and rests on the formula alone.

        A column that is also lagged changes in every period, so its effect includes that of its
        lags. Lags of the response are held fixed. If another column is a ready-made product or
        power of this one, an error says what to write in the formula instead.

        With group effects, each row stays in its groups, the effect rests on the formula alone, and
        its errors allow for drawing whole groups. A column that is constant in the groups of a
        random effect is compared across groups, as it would be with `cluster=`.

        The fit needs seven or more levels, from 0.1 or less to 0.9 or more, and no `event=`. With
        `lower=` or `upper=`, the quantiles are those of the response as it is recorded. A quantile
        that stays at a limit, or in a heap of equal responses, has an effect of exactly zero.

        Parameters
        ----------
        variable : str or list of str, optional
            The columns that the terms read, or by default all of them. Each changes on its own,
            and the result has their joint errors.
        quantiles : float or list of floats, optional
            The population's quantile levels, within the range of the fitted levels. By default,
            the fitted levels themselves.
        among : "all" or "treated"
            "treated" gives the effect on the rows that had each value other than the baseline.
        scale : "formula" or "response"
            "response" gives it in the response's own units, after a transform such as a log.

        Examples
        --------
        >>> data = pmq.datasets.engel()
        >>> fit = pmq.ALD("foodexp ~ income", data, np.arange(1, 10) / 10).fit()
        >>> effects = fit.population_effects("income")
        >>> effects.test("income", "constant")
        >>> print(pmq.table(fit.population_effects(quantiles=[0.1, 0.5, 0.9])))
        """
        return populations.population_effects(self._parts, variable, quantiles, among, scale)

    def counterfactual(
        self,
        data: Any,
        quantiles: Any = None,
        *,
        scale: str = "formula",
        paired: bool | None = None,
    ) -> Estimates:
        """What the population's quantiles would be if its covariates were those of `data`.

        The result also has the quantiles as they were `observed`, and the `difference`.

        After `Tail`, the levels may be any beyond its threshold, so a seasonal model gives the
        100-year level of the whole year. The model then gives the `observed` quantiles too, and
        each estimate is a posterior median. Rows with no response count as a separate sample.

        Parameters
        ----------
        data : DataFrame
            Either some or all of the fitted units, changed, or a separate sample. Fitted units are
            compared with themselves, which makes the difference precise. A separate sample is
            compared with all the fitted rows. Rows are weighted by the fit's columns of weights,
            and those outside a survey's subset do not count. Fitted units stay in their groups, and
            a fit with fixed effects takes no separate sample.
        quantiles, scale
            As for `population_effects`.
        paired : bool, optional
            True if the rows are fitted units, which are then matched by their index. False for a
            separate sample. By default their values decide, and any doubt is an error.

        Examples
        --------
        >>> data = pmq.datasets.engel()
        >>> fit = pmq.ALD("foodexp ~ income", data, np.arange(1, 10) / 10).fit()
        >>> fit.counterfactual(data.assign(income=data["income"] + 100), [0.1, 0.5, 0.9]).summary()
        """
        return populations.counterfactual_quantiles(self._parts, data, quantiles, scale, paired)

    def decompose(
        self,
        group: str,
        quantiles: Any = None,
        *,
        reference: Any = None,
        scale: str = "formula",
        detailed: bool = False,
    ) -> Estimates:
        """The `total` gap between two groups' quantiles, as `composition` plus `structure`.

        The composition is how far the reference group's quantiles would move if it had the other
        group's terms. The structure is the rest: the gap between rows that are alike.

        Parameters
        ----------
        group : str
            A column that the terms read, with two values.
        reference : optional
            The value whose group is subtracted. By default, the formula's baseline.
        detailed : bool
            Also split the composition, into a term for each other column and a `remainder`. A
            column's part is how far the reference group would move if that column alone had the
            other group's distribution. It does not depend on the columns' order or baselines.
        quantiles, scale
            As for `population_effects`.

        Examples
        --------
        >>> rng = np.random.default_rng(1)
        >>> city = rng.integers(2, size=600)
        >>> skill = rng.normal(city / 2)
        >>> data = {"city": city, "skill": skill, "pay": rng.normal(skill + city)}
        >>> fit = pmq.ALD("pay ~ city * skill", data, np.arange(1, 10) / 10).fit()
        >>> print(pmq.table(fit.decompose("city", [0.1, 0.5, 0.9], detailed=True)))
        """
        return populations.decompose(self._parts, group, quantiles, reference, scale, detailed)

    # ---- Group effects ----

    def effects(self, prob: float = 0.95, *, kind: str = "shift") -> pd.DataFrame:
        """Each group's effects, with their intervals, indexed by (factor, group, term).

        Parameters
        ----------
        prob : float
        kind : "shift" or "spread"
            A shift moves every level alike. The shifts of random effects are shrunk toward zero,
            and those of fixed effects average zero over the rows. A spread multiplies the distances
            between levels. It is relative to an average group with the same covariates, and is
            shrunk toward one.

        Examples
        --------
        >>> rng, school = np.random.default_rng(1), np.repeat(np.arange(30), 10)
        >>> data = {"school": school, "score": rng.normal(size=30)[school] + rng.normal(size=300)}
        >>> fit = pmq.ALD("score ~ 1 + (1 | school)", data).fit()
        >>> fit.effects().loc["school"]
        >>> fit.effects(kind="spread").loc["school"]
        """
        return effects_table(self._parts, prob, kind)

    def plot_effects(self, prob: float = 0.95, *, ax: Any = None) -> Figure:
        """The groups in order of their effects, with a panel for each term of each factor.

        Beside each group's shift is its spread. Up to 40 groups are named. If there are over 300
        groups, 300 of them are drawn, at evenly spaced ranks.

        Examples
        --------
        >>> rng, school = np.random.default_rng(1), np.repeat(np.arange(30), 10)
        >>> data = {"school": school, "score": rng.normal(size=30)[school] + rng.normal(size=300)}
        >>> fit = pmq.ALD("score ~ 1 + (1 | school)", data).fit()
        >>> figure = fit.plot_effects()
        """
        return group_plots.plot_effects(self._parts, prob, ax)

    # ---- Plots ----

    def plot_curves(
        self,
        x: str,
        prob: float = 0.95,
        *,
        at: Mapping[str, Any] | None = None,
        ax: Any = None,
        by: str | None = None,
        bands: bool = True,
        simultaneous: bool = False,
        scale: str = "formula",
        facet: bool = False,
    ) -> Figure:
        """The fitted quantiles along one column, over a sample of 4,000 of the fitted rows.

        With group effects, the curves are those of a typical group, unless `by` names the groups.
        They are those of `predict`, so levels that would cross are sorted. A column's lags move
        with it. If another column is a ready-made product or power of it, an error says what to
        write in the formula instead.

        Parameters
        ----------
        x : str
            A column that the formula reads.
        prob : float
            The coverage of each quantile's band.
        at : dict, optional
            Values for other columns. The rest are held at their median or commonest value.
        ax : matplotlib Axes, optional
        by : str, optional
            Overlay the curves for each value of this column, or for its quartiles if it is a number
            with many. To choose up to eight values, give a list of them in `at`.
        bands : bool
            False leaves the bands out.
        simultaneous : bool
            Draw bands that each hold along their whole curve.
        scale : "formula" or "response"
            As for `predict`.
        facet : bool
            Give each value of `by`, of up to 36, a panel of its own. `ax` is then a list.

        Examples
        --------
        >>> data = pmq.datasets.engel()
        >>> fit = pmq.ALD("foodexp ~ income", data, [0.25, 0.5, 0.75]).fit()
        >>> figure = fit.plot_curves("income")
        """
        errors = self._draws.errors if flag(simultaneous, "simultaneous") else None
        band_options = Bands(flag(bands, "bands"), prob, self._layout.critical(prob), errors)
        predictor = self._parts.predictor(scale)
        return quantile_curves_figure(
            predictor, x, by, at or {}, band_options, flag(facet, "facet"), ax
        )

    def plot_smooths(
        self, terms: str | Sequence[str] | None = None, prob: float = 0.95, *, ax: Any = None
    ) -> Figure:
        """Each smooth, centred over its rows, with a band that covers on average along it.

        Parameters
        ----------
        terms : str or list of str, optional
            Names such as "s(age)". By default, all of them.
        prob : float
        ax : matplotlib Axes, or one for each panel, optional

        Examples
        --------
        >>> fit = pmq.ALD("foodexp ~ s(np.log(income))", pmq.datasets.engel()).fit()
        >>> figure = fit.plot_smooths()
        """
        return plot_smooth_terms(self._parts.predictor(), terms, self._layout.critical(prob), ax)

    def plot_calibration(self, data: Any, *, ax: Any = None, along: Any = None) -> Figure:
        """How far the share of `data` at or below each fitted quantile is from its level.

        Use rows that were not fitted: on its own rows, a quantile regression is always on target.
        The range of chance allows for the fit's clusters, groups and `time=`. With `along`, which
        names any column of `data`, a second panel has the shares in its categories or ranges.

        Examples
        --------
        >>> data = pmq.datasets.engel()
        >>> fit = pmq.ALD("foodexp ~ income", data[:150], [0.25, 0.5, 0.75]).fit()
        >>> figure = fit.plot_calibration(data[150:], along="income")
        """
        return calibration_figure(calibration_of(self._parts.predictor(), data, along), ax)

    def plot_density(
        self,
        data: Any,
        *,
        labels: Sequence[str] | None = None,
        ax: Any = None,
        scale: str = "formula",
    ) -> Figure:
        """The predictive density of the response at each of up to eight rows, for a fit by `LID`.

        `labels` names the rows in the legend, which by default shows their values. `scale` is as
        for `predict`.

        Examples
        --------
        >>> fit = pmq.LID("foodexp ~ income", pmq.datasets.engel(), knots=3).fit()
        >>> figure = fit.plot_density({"income": [500, 1000]})
        """
        law = self._parts.required_law("plot_density")
        predictor = self._parts.predictor(scale)
        predictor.require_observed_lags(data, "plot_density")
        return densities_figure(predictor, law, self._parts.predictive_draws, data, labels, ax)

    def plot_return_levels(
        self,
        data: Any = None,
        prob: float = 0.95,
        *,
        period: float = 1,
        scale: str = "formula",
        ax: Any = None,
    ) -> Figure:
        """The return levels of a fit by `Tail`, drawn over the observed extremes.

        A return level is the value that the response passes once in a given number of rows.

        Parameters
        ----------
        data : DataFrame, optional
            For one row, each extreme is moved to its terms. The default is the mean of the fitted
            rows' terms. Several rows are taken together, as in `counterfactual`, so the days of a
            year give the levels of the whole year.
        prob : float
        period : float
            The rows in one unit of the axis: 365.25 gives years for daily rows.
        scale : "formula" or "response"
        ax : matplotlib Axes, optional

        Examples
        --------
        >>> fit = pmq.Tail("y ~ 1", {"y": np.random.default_rng(1).gumbel(size=3650)}, 0.9999).fit()
        >>> figure = fit.plot_return_levels(period=365.25)
        """
        return tail_plots.plot_return_levels(self._parts, data, prob, period, scale, ax)

    # ---- ArviZ and files ----

    @cached_property
    def idata(self) -> InferenceData:
        """The draws as the fit holds them. For ArviZ's plots and checks, see `to_arviz`.

        `posterior["beta"]` has dims (chain, draw, tau, term) and the calibrated covariance. After
        an adjustment, `posterior_unadjusted` holds the sampler's own draws.

        Examples
        --------
        >>> data = pmq.datasets.engel()
        >>> fit = pmq.ALD("foodexp ~ income", data, [0.25, 0.5, 0.75]).fit()
        >>> fit.idata.posterior["beta"].dims
        ('chain', 'draw', 'tau', 'term')
        """
        return container(exports.with_constant_data(self._parts))

    def to_arviz(
        self,
        data: Any = None,
        *,
        draws: int | None = None,
        pointwise: bool = True,
        random_seed: Any = None,
    ) -> InferenceData:
        """The fit as Bambi would lay it out, for ArviZ's summaries, plots and checks.

        Parameters
        ----------
        data : DataFrame, optional
            New rows. Their predictive draws go to `predictions`, and any responses to
            `predictions_constant_data`. There is then no `posterior_predictive`.
        draws : int, optional
            Keep only this many from each chain. Draws times rows may be up to 300 million.
        pointwise : bool
            False leaves out the groups that have a value for each draw and row.
        random_seed : int or Generator, optional

        Returns
        -------
        InferenceData
            `posterior` has the calibrated draws: each term, such as `x`; each smooth on a grid,
            such as `s(z)`; and each grouping factor's `1|g`, `1|g_sigma` and `spread|g`. Where the
            fit has them, there are also `log_likelihood`, as from `compute_log_likelihood`;
            `log_prior`; and `posterior_predictive`, as from `simulate`. `attrs` says why any is
            absent. The draws of a term whose estimate or interval the fit withholds are NaN.

        Examples
        --------
        >>> import arviz as az
        >>> fit = pmq.ALD("foodexp ~ income", pmq.datasets.engel(), [0.1, 0.5, 0.9]).fit()
        >>> idata = fit.to_arviz()
        >>> az.summary(idata, var_names="income")
        >>> az.loo(idata)
        """
        return exports.to_arviz(self._parts, data, draws, pointwise, random_seed)

    def compute_log_likelihood(self, *, draws: int | None = None) -> InferenceData:
        """A copy of `idata` with each row's log likelihood, for `az.loo` and `az.compare`.

        It is evaluated at the sampler's own draws, and summed over levels. `Score` has none, since
        its likelihood is not a product over rows. To compare how well models predict the quantiles
        themselves, `pmq.compare` is the more direct test.

        Parameters
        ----------
        draws : int, optional
            Keep only this many from each chain. The result has a value for each draw and row.

        Examples
        --------
        >>> data = pmq.datasets.engel()
        >>> fit = pmq.ALD("foodexp ~ income", data, [0.25, 0.5, 0.75]).fit()
        >>> fit.compute_log_likelihood(draws=100).log_likelihood["y"].shape
        (4, 100, 235)
        """
        return exports.with_log_likelihood(self._parts, groups_of(self.idata), draws)

    def save(self, path: str | PathLike[str]) -> None:
        """Write one NetCDF file, which `pmq.load` and ArviZ open. It holds the fitted rows too.

        A file that is already there is replaced only once the new one is complete.

        Examples
        --------
        >>> data = pmq.datasets.engel()
        >>> fit = pmq.ALD("foodexp ~ income", data, [0.25, 0.5, 0.75]).fit()
        >>> fit.save("engel.nc")
        """
        saved = netcdf.Saved(
            groups_of(self.idata),
            self._layout,
            self._design,
            self._rows,
            self._report,
            self._distribution,
            self._effects,
        )
        netcdf.write(path, saved)

    def _state(self) -> dict[str, Any]:
        state = super()._state()
        if "idata" in vars(self):  # The user may have added to the cached `idata`, so it is saved.
            state["_groups"] = groups_of(self.idata)
        return state
