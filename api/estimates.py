"""`Estimates`: what can be asked of any named quantities that have draws at each level."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from pymc_quantile.engine.arrays import Array, flag, probability
from pymc_quantile.engine.gaussian import Gaussian
from pymc_quantile.engine.stack import Groups, InferenceData, container
from pymc_quantile.engine.warning import QuantileWarning
from pymc_quantile.engine.wording import alternatives
from pymc_quantile.extensions.tails.draws import estimate_of, rank_of
from pymc_quantile.inference import bands, percentiles
from pymc_quantile.inference.terms import Terms
from pymc_quantile.inference.withheld import Withheld
from pymc_quantile.plots.coefficients import coefficients
from pymc_quantile.reporting.maketables import Tabled
from pymc_quantile.reporting.report import Report

if TYPE_CHECKING:
    from matplotlib.figure import Figure

NORMAL_IQR = 1.349


class Estimates(Tabled):
    """Named quantities at several levels, with joint draws. A `Fit` is one.

    `population_effects`, `counterfactual` and `decompose` return others, which go into `table` too.

    Examples
    --------
    >>> data = pmq.datasets.engel()
    >>> fit = pmq.ALD("foodexp ~ income", data, np.arange(1, 10) / 10).fit()
    >>> isinstance(fit.population_effects("income"), pmq.Estimates)
    True
    """

    def __init__(self, groups: Groups, terms: Terms, report: Report) -> None:
        self._groups, self._terms, self._report = groups, terms, report
        self._layout, self._index, self._linear = terms.layout, terms.layout.index, terms.linear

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
            The calibrated draws' SD, or their interquartile range over 1.349. The latter is
            smaller where the posterior has heavy tails, as the score's does in small samples.
        simultaneous : bool
            Widen each term's intervals, so that with chance `prob` they hold at all levels at once.
        p_values : bool
            Add the column `p_value`, for a coefficient of zero. It follows `simultaneous`.

        Returns
        -------
        DataFrame
            `estimate` is the posterior mean; for `Tail` about its median; and with ties the
            classical fit. Those two take their intervals and p-values from percentiles of the
            draws. `posterior_sd` is the spread before any adjustment, which for ALD is not a valid
            standard error. `ess` and `r_hat` describe the sampling. Only a fit's coefficients have
            those three. A number that the data cannot settle is NaN or infinite, and a warning
            says why.

        Examples
        --------
        >>> data = pmq.datasets.engel()
        >>> fit = pmq.ALD("foodexp ~ income", data, [0.25, 0.5, 0.75]).fit()
        >>> fit.summary(prob=0.9, p_values=True)
        """
        if se not in ("sd", "iqr"):
            raise ValueError(f'se must be "sd" or "iqr", not {se!r}.')
        spread = self._standard_errors
        if se == "iqr":
            spread = np.ptp(np.quantile(self._draws, [0.25, 0.75], axis=0), axis=0) / NORMAL_IQR
        missing, df = self._freedom(None, self._standard_errors)
        estimate, critical = self._estimate, self._critical(prob, df)
        z = self._distance_from_zero(self._draws, spread)
        p_value = self._p_value(z, 1, df)
        if flag(simultaneous, "simultaneous") and len(self._layout.tau) > 1:
            critical, p_value = self._over_levels(z, prob)
        columns = self._interval(estimate, spread, critical)
        if self._layout.by_percentiles:
            columns |= self._percentiles(self._draws, critical)
        columns |= self._sampling()
        if missing is not None:
            columns |= {"df": df, "missing_information": missing}
        if flag(p_values, "p_values"):
            columns["p_value"] = p_value
        table = pd.DataFrame(self._withheld.flat().applied(columns), self._index)
        table = self._with_robust_sets(table, prob, simultaneous)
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
        covariance, withheld = (
            self._frame.scale @ self._frame.scale.T,
            self._withheld.either.ravel(),
        )
        covariance[withheld] = covariance[:, withheld] = np.nan
        return pd.DataFrame(covariance, self._index, self._index)

    def contrast(self, weights: Mapping[tuple[float, str], float], prob: float = 0.95) -> pd.Series:
        """A linear combination of coefficients, with its interval and a p-value for zero.

        Examples
        --------
        >>> data = pmq.datasets.engel()
        >>> fit = pmq.ALD("foodexp ~ income", data, [0.25, 0.5, 0.75]).fit()
        >>> fit.contrast({(0.75, "income"): 1, (0.25, "income"): -1})
        """
        vector = self._terms.contrast(weights)
        if np.isnan(vector).any():  # It needs a dropped term.
            return pd.Series(np.nan, ["estimate", "se", "lower", "upper", "p_value"])
        estimate, se = vector @ self._frame.mean, np.linalg.norm(vector @ self._frame.scale)
        df = self._freedom(vector, se)[1]
        interval = self._interval(estimate, se, self._critical(prob, df))
        draws = percentiles.combined(self._draws, vector[None])
        if self._layout.by_percentiles:
            interval["estimate"] = percentiles.combined(self._estimate[None], vector[None]).item()
            interval |= {
                k: v.item() for k, v in self._percentiles(draws, self._critical(prob)).items()
            }
        z = self._distance_from_zero(draws, se).item()
        interval["p_value"] = self._p_value(z, 1, df)
        return pd.Series(self._withheld.of_form(vector).applied(interval), dtype=float)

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
        if not isinstance(hypothesis, str) or hypothesis not in bands.HYPOTHESES:
            choices = alternatives([f'"{name}"' for name in bands.HYPOTHESES])
            raise ValueError(f"hypothesis must be {choices}, not {hypothesis!r}.")
        columns = self._terms.tested(terms)
        if self._terms.dropped_behind(terms):
            return pd.Series(np.nan, ["statistic", "p_value"])
        if hypothesis in ("positive", "negative") and not self._linear[columns].all():
            raise ValueError(
                "A smooth is centred, so it has no one sign. For that of its slope, see "
                "marginal_effects."
            )
        if hypothesis == "zero" and self._has_robust_sets:
            return self._test_by_robust_sets(columns)
        settled = np.flatnonzero(~self._withheld.either[:, columns].any(axis=1))
        tau = self._layout.tau[settled]
        if len(tau) < min(len(self._layout.tau), 1 + (hypothesis == "constant")):
            return pd.Series({"statistic": np.nan, "p_value": np.nan})
        if hypothesis == "exogenous":
            errors, forms = self._less_plain(), np.eye(len(self._linear))[columns]
            return bands.at_every_level(errors.at(settled, len(self._linear)), tau, forms, "zero")
        if self._layout.by_percentiles:
            chosen = self._distinct_draws[:, settled][:, :, columns]
            return percentiles.at_every_level(chosen, tau, hypothesis, self._layout.df)

        errors, detail = self._errors, self._layout.detail
        if detail is not None and not self._linear[columns].all():  # A null curve hides none.
            errors = errors._replace(beta=errors.beta.without(detail))
        forms = self._terms.forms(columns, errors.beta)
        return bands.at_every_level(errors.at(settled, len(self._linear)), tau, forms, hypothesis)

    def plot(
        self,
        terms: str | Sequence[str] | None = None,
        prob: float = 0.95,
        *,
        unadjusted: bool = False,
        ax: Any = None,
        simultaneous: bool = False,
        least_squares: bool = False,
    ) -> Figure:
        """Each coefficient against the level, with its interval. One level gives a forest plot.

        Parameters
        ----------
        terms : str or list of str, optional
            A factor's name stands for its columns. By default all, but a forest plot leaves out the
            intercept, which would dwarf the rest.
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

        Examples
        --------
        >>> data = pmq.datasets.engel()
        >>> fit = pmq.ALD("foodexp ~ income", data, [0.25, 0.5, 0.75]).fit()
        >>> figure = fit.plot("income", unadjusted=True)
        """
        table, names = self.summary(prob, simultaneous=simultaneous), np.array(self._layout.terms)
        if flag(unadjusted, "unadjusted"):
            if "posterior_unadjusted" not in self._groups:
                if self._layout.imputations:
                    raise ValueError("A pooled fit has no unadjusted draws. Plot each table's fit.")
                is_posterior = "posterior_sd" in table and not self._layout.is_resampled
                subject = self._report.title if is_posterior else "This result"
                raise ValueError(f"{subject} needs no adjustment, so it has none to undo.")
            table["margin"] = -ndtri((1 - prob) / 2) * table["posterior_sd"]
        if flag(least_squares, "least_squares"):
            table["mean"] = np.resize(self._on_the_mean()[self._linear], len(table))

        chosen = None
        if terms is not None:
            given = [terms] if isinstance(terms, str) else terms
            columns = [k for name in given for k in self._terms.columns(name)]
            if not self._linear[columns].all():
                raise ValueError("A smooth has no one coefficient to plot. Use plot_smooths.")
            chosen = list(dict.fromkeys(names[columns].tolist()))
        label = f"{100 * prob:g}% {'simultaneous band' if simultaneous else 'interval'}"
        constants = set(names[self._layout.constant])
        return coefficients(table, chosen, constants, label, self._terms.quantity, ax)

    def __repr__(self) -> str:
        return self._report.text(self.summary())

    def _repr_html_(self) -> str:
        return self._report.html(self.summary())

    def _sampling(self) -> dict[str, Array]:
        """The columns of a summary that describe a sampler's own draws."""
        return {}

    def _with_robust_sets(
        self, table: pd.DataFrame, prob: float, simultaneous: bool
    ) -> pd.DataFrame:
        """A summary, with any intervals that the draws cannot give, as under weak instruments."""
        return table

    @property
    def _has_robust_sets(self) -> bool:
        return False

    def _test_by_robust_sets(self, columns: list[int]) -> pd.Series:
        """The least of the summary's simultaneous p-values, times the number of terms."""
        table = self.summary(simultaneous=True, p_values=True)
        p_values = table["p_value"].to_numpy().reshape(len(self._layout.tau), -1)[:, columns]
        least = np.minimum(np.fmin.reduce(p_values, axis=None) * len(columns), 1)
        return pd.Series({"statistic": -ndtri(least / 2), "p_value": least})

    def _less_plain(self) -> bands.Errors:
        raise ValueError('The hypothesis "exogenous" is about the coefficients of a fit.')

    def _on_the_mean(self) -> Array:
        raise ValueError("Only a fit's coefficients can be set beside least squares.")

    @cached_property
    def _draws(self) -> Array:
        return self._groups["posterior"].variables["beta"].values.reshape(-1, len(self._index))

    @property
    def _distinct_draws(self) -> Array:
        """Without the repeats that follow a fit's resampled solutions. Shape (N, L, p)."""
        draws = self._draws.reshape(len(self._draws), len(self._layout.tau), -1)
        repeats = self._layout.is_resampled and not self._layout.imputations
        return draws[: self._report.diagnostics.total] if repeats else draws

    @cached_property
    def _standard_errors(self) -> Array:
        """The draws' SD, which is exactly zero where they are all the same."""
        return (self._draws - self._draws[0]).std(axis=0, ddof=1)

    @cached_property
    def _withheld(self) -> Withheld:
        tau, terms = self._layout.tau, self._layout.terms
        return Withheld.of(self._report.warnings, tau, terms, self._terms.positions)

    @cached_property
    def _frame(self) -> Gaussian:
        return Gaussian.of_draws(self._draws)._replace(mean=self._estimate)

    @cached_property
    def _estimate(self) -> Array:
        return estimate_of(self._layout, self._groups["posterior"]).ravel()

    @property
    def _errors(self) -> bands.Errors:
        return bands.Errors(self._frame, self._layout.df)

    def _freedom(self, form: Array | None, se: Any) -> tuple[Any, Any]:
        """Any share of missing information, and the degrees of freedom: of a form, or of each."""
        pooled = self._layout.imputations
        if pooled is None:
            return None, self._layout.df
        missing, df = pooled.of(form, se)
        return missing, np.full_like(df, np.inf) if self._layout.is_resampled else df

    def _critical(self, prob: float, df: Any = None) -> Any:
        return -stdtrit(self._layout.df if df is None else df, (1 - probability(prob, "prob")) / 2)

    def _interval(self, estimate: Array, se: Any, critical: Any) -> dict[str, Any]:
        margin = critical * se
        return {
            "estimate": estimate,
            "se": se,
            "lower": estimate - margin,
            "upper": estimate + margin,
        }

    def _percentiles(self, draws: Array, critical: Any) -> dict[str, Array]:
        """The ends that a normal's would be, so many SDs out, for skewed (N, k) draws."""
        ordered, each = np.sort(draws, axis=0), np.arange(draws.shape[1])
        rank = rank_of(ndtr(-critical), len(draws))
        return {"lower": ordered[rank, each], "upper": ordered[-1 - rank, each]}

    def _distance_from_zero(self, draws: Array, se: Any) -> Array:
        """In standard errors; or as far as the share of the draws beyond zero implies."""
        if self._layout.by_percentiles:
            return percentiles.score_of_zero(draws)
        with np.errstate(divide="ignore", invalid="ignore"):
            return draws.mean(axis=0) / se

    def _p_value(self, estimate: Any, se: Any, df: Any = None) -> Any:
        with np.errstate(divide="ignore", invalid="ignore"):
            found = 2 * stdtr(self._layout.df if df is None else df, -np.abs(estimate) / se)
        if self._layout.is_resampled:  # No normal law says how rare a jump beyond every draw is.
            return np.maximum(found, 1 / (self._report.diagnostics.total + 1))
        return found

    def _over_levels(self, z: Array, prob: float) -> tuple[Array, Array]:
        """Critical values and p-values (L p,) that allow for looking at every level of a term."""
        terms, settled = len(self._layout.terms), ~self._withheld.either.ravel()
        critical, p_values = np.full(len(z), self._critical(prob)), np.zeros(len(z))
        for term in np.flatnonzero(self._linear):
            own = np.arange(term, len(z), terms)
            if not (own := own[settled[own]]).size:
                continue
            if self._layout.is_resampled:
                largest = percentiles.largest_scores(self._draws[:, own])
            else:
                largest = bands.largest(self._errors, self._frame.scale[own])
            critical[own] = max(np.quantile(largest, prob), self._critical(prob))
            p_values[own] = bands.p_value(largest, np.abs(z[own]))
        return critical, np.maximum(p_values, self._p_value(z, 1))
