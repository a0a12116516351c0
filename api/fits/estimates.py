"""What a fit says of its coefficients."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from pymc_quantile.answers import bands
from pymc_quantile.answers.terms import contrast_of, forms_of, tested_columns
from pymc_quantile.answers.wald import equal_slopes
from pymc_quantile.engine.arrays import Array, flag, probability
from pymc_quantile.engine.data.dependence import DEPENDENCE
from pymc_quantile.engine.data.design import Design
from pymc_quantile.engine.gaussian import Gaussian
from pymc_quantile.engine.stack import Groups
from pymc_quantile.engine.wording import alternatives
from pymc_quantile.results.distribution import Distribution
from pymc_quantile.results.effects import Effects, effects_index
from pymc_quantile.results.layout import FittedRows, Layout
from pymc_quantile.results.report import Report

NORMAL_IQR = 1.349


class Estimates:
    def __init__(
        self,
        groups: Groups,
        layout: Layout,
        design: Design,
        rows: FittedRows,
        report: Report,
        distribution: Distribution | None,
        effects: Effects | None,
    ) -> None:
        self._effects = effects
        self._groups, self._layout, self._design, self._rows = groups, layout, design, rows
        self._report, self._distribution, self._index = report, distribution, layout.index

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
            The calibrated draws' SD, or their interquartile range over 1.349. The latter is
            smaller where the posterior has heavy tails, as the score's does in small samples.
        simultaneous : bool
            Widen each term's intervals, so that with chance `prob` they hold at all levels at once.
        p_values : bool
            Add the column `p_value`, for a coefficient of zero. It follows `simultaneous`.

        Returns
        -------
        DataFrame
            `estimate` is the posterior mean. `posterior_sd` is the spread before any adjustment,
            which for ALD is not a valid standard error. `ess` and `r_hat` describe the sampling.

        Examples
        --------
        >>> data = pmq.datasets.engel()
        >>> fit = pmq.ALD("foodexp ~ income", data, [0.25, 0.5, 0.75]).fit()
        >>> fit.summary(prob=0.9, p_values=True)
        """
        if se not in ("sd", "iqr"):
            raise ValueError(f'se must be "sd" or "iqr", not {se!r}.')
        spread = self._draws.std(axis=0, ddof=1)
        if se == "iqr":
            spread = np.ptp(np.quantile(self._draws, [0.25, 0.75], axis=0), axis=0) / NORMAL_IQR
        ess, r_hat = (values[: len(spread)] for values in self._report.diagnostics[:2])
        estimate, critical = self._draws.mean(axis=0), self._critical(prob)
        p_value = self._p_value(estimate, spread)
        if flag(simultaneous, "simultaneous") and len(self._layout.tau) > 1:
            critical, p_value = self._over_levels(estimate / spread, prob)  # type: ignore[assignment]
        columns = self._interval(estimate, spread, critical)
        columns |= {
            "posterior_sd": self._unadjusted.std(axis=0, ddof=1),
            "ess": ess,
            "r_hat": r_hat,
        }
        if flag(p_values, "p_values"):
            columns["p_value"] = p_value
        table = pd.DataFrame(columns, self._index)
        if self._linear.all():
            return table
        table = table[np.tile(self._linear, len(self._layout.tau))]
        return table.set_axis(table.index.remove_unused_levels())

    def cov(self) -> pd.DataFrame:
        """The calibrated covariance across all levels and terms.

        Examples
        --------
        >>> data = pmq.datasets.engel()
        >>> fit = pmq.ALD("foodexp ~ income", data, [0.25, 0.5, 0.75]).fit()
        >>> fit.cov().loc[(0.25, "income"), (0.75, "income")]
        """
        return pd.DataFrame(self._frame.scale @ self._frame.scale.T, self._index, self._index)

    def contrast(self, weights: Mapping[tuple[float, str], float], prob: float = 0.95) -> pd.Series:
        """A linear combination of coefficients, with its interval and a p-value for zero.

        Examples
        --------
        >>> data = pmq.datasets.engel()
        >>> fit = pmq.ALD("foodexp ~ income", data, [0.25, 0.5, 0.75]).fit()
        >>> fit.contrast({(0.75, "income"): 1, (0.25, "income"): -1})
        """
        vector = contrast_of(weights, self._design, self._layout)
        estimate, se = vector @ self._frame.mean, np.linalg.norm(vector @ self._frame.scale)
        interval = self._interval(estimate, se, self._critical(prob))
        return pd.Series(interval | {"p_value": self._p_value(estimate, se)})

    def test(self, terms: str | Sequence[str], hypothesis: str = "zero") -> pd.Series:
        """Test a term at all levels at once.

        Parameters
        ----------
        terms : str or list of str
            A name such as "region" or "s(age)" stands for all of its columns.
        hypothesis : "zero", "constant", "positive" or "negative"
            What is taken to hold at every level, until the data reject it. So a small p-value for
            "positive" says that the term is negative somewhere.

        Returns
        -------
        Series
            `statistic` is the distance from the hypothesis at the worst level, in standard errors.
            `p_value` is simulated, and is never below 1 / 20,001.

        Examples
        --------
        >>> data = pmq.datasets.engel()
        >>> fit = pmq.ALD("foodexp ~ income", data, [0.25, 0.5, 0.75]).fit()
        >>> fit.test("income", "constant")
        """
        if not isinstance(hypothesis, str) or hypothesis not in bands.HYPOTHESES:
            choices = alternatives([f'"{name}"' for name in bands.HYPOTHESES])
            raise ValueError(f"hypothesis must be {choices}, not {hypothesis!r}.")
        columns = tested_columns(terms, self._design, self._layout)
        if hypothesis in ("positive", "negative") and not self._linear[columns].all():
            raise ValueError(
                "A smooth is centred, so it has no one sign. For that of its slope, see "
                "marginal_effects."
            )
        forms = forms_of(columns, self._design, self._layout, self._frame)
        return bands.at_every_level(self._errors, self._layout.tau, forms, hypothesis)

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
        columns = np.flatnonzero(self._linear & ~self._layout.constant).tolist()
        if terms is not None:
            columns = tested_columns(terms, self._design, self._layout) if len(terms) else []
        forms = forms_of(columns, self._design, self._layout, self._frame)
        declared = any(key in self._design.arguments for key in DEPENDENCE)
        return equal_slopes(self._frame, self._layout, forms, declared)

    def effects(self, prob: float = 0.95, *, kind: str = "shift") -> pd.DataFrame:
        """Each group's effects, with their intervals, indexed by (factor, group, term).

        Parameters
        ----------
        prob : float
        kind : "shift" or "spread"
            A shift moves every level alike. Pooled shifts are drawn toward zero, and absorbed ones
            average zero over the rows. A spread multiplies the distances between levels: it is the
            group's over an average group's, at the same terms, and is drawn toward one.

        Examples
        --------
        >>> rng, school = np.random.default_rng(1), np.repeat(np.arange(30), 10)
        >>> data = {"school": school, "score": rng.normal(size=30)[school] + rng.normal(size=300)}
        >>> fit = pmq.ALD("score ~ 1 + (1 | school)", data).fit()
        >>> fit.effects().loc["school"]
        >>> fit.effects(kind="spread").loc["school"]
        """
        if self._effects is None:
            raise ValueError('This fit has no group effects. Add some, as in "y ~ x + (1 | g)".')
        if not isinstance(kind, str) or kind not in ("shift", "spread"):
            raise ValueError(f'kind must be "shift" or "spread", not {kind!r}.')
        draws, index = self._effects.draws, effects_index(self._design.formula.groupings)
        critical = self._critical(prob)
        if kind == "shift":
            columns = self._interval(draws.mean(axis=0), draws.std(axis=0, ddof=1), critical)
            return pd.DataFrame(columns, index)
        index = index[index.isin(["Intercept"], level="term")].remove_unused_levels()
        return pd.DataFrame(self._effects.spreads.columns(self._effects.fitted, critical), index)

    @cached_property
    def _draws(self) -> Array:
        return self._groups["posterior"].variables["beta"].values.reshape(-1, len(self._index))

    @cached_property
    def _unadjusted(self) -> Array:
        own = self._groups.get("posterior_unadjusted", self._groups["posterior"])
        return own.variables["beta"].values.reshape(self._draws.shape)

    @cached_property
    def _frame(self) -> Gaussian:
        return Gaussian.of_draws(self._draws)

    @property
    def _errors(self) -> bands.Errors:
        return bands.Errors(self._frame, self._layout.df)

    @property
    def _linear(self) -> Array:
        """Which terms are no smooth's."""
        return np.isin(self._layout.terms, self._design.formula.linear_terms)

    def _critical(self, prob: float) -> float:
        return float(-stdtrit(self._layout.df, (1 - probability(prob, "prob")) / 2))

    def _interval(self, estimate: Array, se: Any, critical: Any) -> dict[str, Any]:
        margin = critical * se
        return {
            "estimate": estimate,
            "se": se,
            "lower": estimate - margin,
            "upper": estimate + margin,
        }

    def _p_value(self, estimate: Any, se: Any) -> Any:
        with np.errstate(divide="ignore", invalid="ignore"):
            return 2 * stdtr(self._layout.df, -np.abs(estimate) / se)

    def _over_levels(self, z: Array, prob: float) -> tuple[Array, Array]:
        """Critical values and p-values (L p,) that allow for looking at every level of a term."""
        terms = len(self._layout.terms)
        critical, p_values = np.zeros((2, len(z)))
        for own in (slice(k, None, terms) for k in np.flatnonzero(self._linear)):
            largest = bands.largest(self._errors, self._frame.scale[own])
            critical[own] = max(np.quantile(largest, prob), self._critical(prob))
            p_values[own] = bands.p_value(largest, np.abs(z[own]))
        return critical, np.maximum(p_values, self._p_value(z, 1))
