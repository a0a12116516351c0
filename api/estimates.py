"""`Estimates`: summaries, tests and plots of named quantities, from their draws at each level.

A level is a quantile level, tau. The quantities may be a formula's coefficients, as in the subclass
`Fit`, or something derived from those, such as a treatment's effects on a population's quantiles.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array, flag
from pymc_quantile.engine.stack import InferenceData, InferenceGroups, container
from pymc_quantile.engine.warning import QuantileWarning
from pymc_quantile.inference import hypotheses
from pymc_quantile.inference.draws import JointDraws
from pymc_quantile.inference.summary import (
    covariance_table,
    linear_contrast,
    simultaneous_prob,
    summary_table,
    without_smooths,
)
from pymc_quantile.inference.terms import NamedTerms
from pymc_quantile.plots.coefficients import plot_summary, unadjusted_margins, with_comparisons
from pymc_quantile.plots.profiles import CategoryProfile, plot_profile
from pymc_quantile.reporting import maketables
from pymc_quantile.reporting.report import Report

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Estimates:
    """Named quantities at several quantile levels, with joint draws. A `Fit` is one example.

    The methods `population_effects`, `counterfactual` and `decompose` of a fit return `Estimates`
    too. Any of them can be passed to `table`.

    Examples
    --------
    >>> data = pmq.datasets.engel()
    >>> fit = pmq.ALD("foodexp ~ income", data, np.arange(1, 10) / 10).fit()
    >>> isinstance(fit.population_effects("income"), pmq.Estimates)
    True
    """

    def __init__(self, groups: InferenceGroups, terms: NamedTerms, report: Report) -> None:
        self._groups = groups
        self._terms = terms
        self._layout = terms.layout
        self._report = report

    @cached_property
    def _draws(self) -> JointDraws:
        return JointDraws(self._groups, self._terms, self._report)

    @property
    def warnings(self) -> list[QuantileWarning]:
        """The warnings that fitting gave. Each has a `code`, a `grade`, `levels` and `terms`.

        Examples
        --------
        >>> fit = pmq.ALD("foodexp ~ income", pmq.datasets.engel()).fit()
        >>> [warning.code for warning in fit.warnings if warning.grade == "Stop"]
        []
        """
        return list(self._report.warnings)

    @cached_property
    def idata(self) -> InferenceData:
        """The draws, as `posterior["beta"]` with dims (chain, draw, tau, term).

        Examples
        --------
        >>> fit = pmq.ALD("foodexp ~ income", pmq.datasets.engel(), np.arange(1, 10) / 10).fit()
        >>> fit.population_effects("income").idata.posterior["beta"].shape
        (4, 1000, 9, 1)
        """
        return container(self._groups)

    def summary(
        self,
        prob: float = 0.95,
        *,
        se: str = "sd",
        simultaneous: bool = False,
        p_values: bool = False,
    ) -> pd.DataFrame:
        """Each coefficient's estimate, standard error and interval, indexed by (tau, term).

        A smooth's coefficients mean nothing alone, and are left out. See `plot_smooths`.

        Parameters
        ----------
        prob : float
            The coverage of the interval from `lower` to `upper`.
        se : "sd" or "iqr"
            The SD of the draws after any correction of their spread, or their interquartile range
            over 1.349. The latter is smaller where the posterior has heavy tails, as that of a
            `Score` fit does in small samples.
        simultaneous : bool
            Widen each term's intervals, so that with chance `prob` they hold at all levels at once.
        p_values : bool
            Add the column `p_value`, for a coefficient of zero. It follows `simultaneous`.

        Returns
        -------
        DataFrame
            `estimate` is the posterior mean, with two exceptions. For `Tail`, the model of extreme
            quantiles, it is about the posterior median. For a heavily tied response it is the
            classical fit, which minimises the check loss. In those two cases, intervals and
            p-values come from percentiles of the draws. So do they under a PyMC prior, and a
            p-value is NaN where that prior rules out one sign.

            A fit's coefficients have three more columns. `posterior_sd` is the spread of the
            sampler's own draws, before any rescaling to give valid intervals. For the asymmetric
            Laplace likelihood (`ALD`) it is not a valid standard error. `ess` and `r_hat` describe
            the sampling.

            A number that the data cannot settle is NaN or infinite, and a warning says why.

        Examples
        --------
        >>> data = pmq.datasets.engel()
        >>> fit = pmq.ALD("foodexp ~ income", data, [0.25, 0.5, 0.75]).fit()
        >>> fit.summary(prob=0.9, p_values=True)
        """
        return without_smooths(self._summary(prob, se, simultaneous, p_values), self._draws)

    def cov(self) -> pd.DataFrame:
        """The covariance across all levels and terms, after any correction of the spread.

        Examples
        --------
        >>> data = pmq.datasets.engel()
        >>> fit = pmq.ALD("foodexp ~ income", data, [0.25, 0.5, 0.75]).fit()
        >>> fit.cov().loc[(0.25, "income"), (0.75, "income")]
        """
        return covariance_table(self._draws)

    def contrast(self, weights: Mapping[tuple[float, str], float], prob: float = 0.95) -> pd.Series:
        """A linear combination of coefficients, with its interval and a p-value for zero.

        Examples
        --------
        >>> data = pmq.datasets.engel()
        >>> fit = pmq.ALD("foodexp ~ income", data, [0.25, 0.5, 0.75]).fit()
        >>> fit.contrast({(0.75, "income"): 1, (0.25, "income"): -1})
        """
        return linear_contrast(self._draws, weights, prob)

    def test(self, terms: str | Sequence[str], hypothesis: str = "zero") -> pd.Series:
        """Test a term at all levels at once.

        Parameters
        ----------
        terms : str or list of str
            A name such as "region" or "s(age)" stands for all of its columns.
        hypothesis : "zero", "constant", "positive", "negative" or "exogenous"
            What is taken to hold at every level, until the data reject it. So a small p-value for
            "positive" says that the term is negative somewhere. A fit with instruments also takes
            "exogenous", that the coefficient is the same without them.

        Returns
        -------
        Series
            `statistic` is the distance from the hypothesis at the worst level, in standard errors.
            `p_value` is simulated, and is never below one over the number of simulations. Levels
            at which the term is NaN or unbounded are left out.

        Examples
        --------
        >>> data = pmq.datasets.engel()
        >>> fit = pmq.ALD("foodexp ~ income", data, [0.25, 0.5, 0.75]).fit()
        >>> fit.test("income", "constant")
        """
        columns = hypotheses.tested_columns(self._terms, terms, hypothesis)
        return hypotheses.untestable() if columns is None else self._test(columns, hypothesis)

    def plot(
        self,
        terms: str | Sequence[str] | None = None,
        prob: float = 0.95,
        *,
        unadjusted: bool = False,
        ax: Any = None,
        simultaneous: bool = False,
        least_squares: bool = False,
        along: str | None = None,
    ) -> Figure:
        """Each coefficient against the level, with its interval. One level gives a forest plot.

        Parameters
        ----------
        terms : str or list of str, optional
            A categorical term's name stands for its columns. By default all, but a forest plot
            leaves out the intercept, which would dwarf the rest.
        prob : float
        unadjusted : bool
            Also draw the intervals of the posterior as it was sampled.
        ax : matplotlib Axes, or one for each term, optional
            Terms that are given a single Axes share it.
        simultaneous : bool
            Draw bands that hold at all levels at once.
        least_squares : bool
            Also draw each term's effect on the mean. With group effects, that is the within
            estimate, or the linear mixed model's. With instruments, it is two-stage least squares.
        along : str, optional
            A column that the formula uses as a category. Its coefficients are then drawn along its
            values with the baseline at zero, as in an event study. Each level has a panel, unless
            they share a single Axes, and `simultaneous` bands hold along the values. "term" stands
            for the only category among `terms`, or else sets those terms side by side.

        Examples
        --------
        >>> data = pmq.datasets.engel()
        >>> fit = pmq.ALD("foodexp ~ income", data, [0.25, 0.5, 0.75]).fit()
        >>> figure = fit.plot("income", unadjusted=True)
        >>> data["band"] = data["income"].clip(upper=1250) // 250
        >>> figure = pmq.ALD("foodexp ~ C(band)", data).fit().plot(along="band")
        """
        profile = None if along is None else CategoryProfile.of(self._terms, terms, along)
        if profile and flag(simultaneous, "simultaneous"):
            table = self._simultaneous_along(profile, prob)
        else:
            table = self.summary(prob, simultaneous=simultaneous)
        margins = None
        if flag(unadjusted, "unadjusted"):
            margins = unadjusted_margins(self._draws, table, prob)
        means = self._on_the_mean() if flag(least_squares, "least_squares") else None
        table = with_comparisons(table, self._terms, margins, means)
        label = f"{100 * prob:g}% {'simultaneous band' if simultaneous else 'interval'}"
        if profile:
            return plot_profile(table, profile, label, self._terms.quantity, ax)
        return plot_summary(table, self._terms, terms, label, ax)

    def __repr__(self) -> str:
        return self._report.text(self._printed_summary())

    def _repr_html_(self) -> str:
        return self._report.html(self._printed_summary())

    def _printed_summary(self) -> pd.DataFrame:
        table = self.summary()
        prominent = np.compress(self._terms.prominent, self._layout.terms)
        return table[table.index.isin(prominent, level="term")]

    def _simultaneous_along(self, profile: CategoryProfile, prob: float) -> pd.DataFrame:
        """A summary whose intervals hold for all of a profile's terms at once, at each level."""
        layout = self._layout
        columns = np.flatnonzero(np.isin(layout.terms, profile.terms))
        by_level = []
        for level, tau in enumerate(layout.tau):
            wider = simultaneous_prob(self._draws, level * len(layout.terms) + columns, prob)
            by_level.append(self.summary(wider).loc[[tau]])
        return pd.concat(by_level)

    # `Fit` overrides the next three methods, because it also has its rows and a sampler to draw on.

    def _summary(self, prob: float, se: str, simultaneous: bool, p_values: bool) -> pd.DataFrame:
        return summary_table(self._draws, prob, se, simultaneous, p_values, {})

    def _test(self, columns: list[int], hypothesis: str) -> pd.Series:
        return hypotheses.term_test(self._draws, columns, hypothesis)

    def _on_the_mean(self) -> Array:
        """Each term's least squares coefficient, which `plot` draws beside the quantile effects."""
        raise ValueError("Only a fit's coefficients can be set beside least squares.")

    # The package maketables reads the members below, to tabulate our estimates beside those of
    # other libraries.

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        return maketables.coefficient_table(self.summary(p_values=True), len(self._layout.tau))

    @property
    def __maketables_depvar__(self) -> str:
        return self._terms.subject[0]

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return "+".join(self._terms.absorbed) or None

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return {"quantile": "Quantile"}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["quantile", "N"]

    def __maketables_stat__(self, key: str) -> Any:
        return maketables.statistics(self._draws).get(key)
