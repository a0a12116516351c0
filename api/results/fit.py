"""`Fit`: a posterior, and the answers that users want from it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtr, stdtrit

from pymc_quantile.adjustments.checks.predictions import raw_values
from pymc_quantile.adjustments.checks.warning import warn
from pymc_quantile.engine.arrays import Array, as_floats, flag, positive_number, whole_number
from pymc_quantile.engine.caller import caller_namespace
from pymc_quantile.engine.data.design import Design
from pymc_quantile.engine.gaussian import Gaussian
from pymc_quantile.engine.levels import contrast_vector
from pymc_quantile.engine.limits import require_storable
from pymc_quantile.engine.stack import Groups, InferenceData, container, groups_of
from pymc_quantile.models.contract.record import POTENTIAL
from pymc_quantile.plots import figures
from pymc_quantile.plots.effects import in_order
from pymc_quantile.plots.smooths import each_smooth
from pymc_quantile.results.distribution import Distribution
from pymc_quantile.results.effects import Effects, effects_index
from pymc_quantile.results.evaluation import evaluate
from pymc_quantile.results.layout import FittedRows, Layout
from pymc_quantile.results.pointwise import with_log_likelihood
from pymc_quantile.results.prediction import Predictor
from pymc_quantile.results.report import Report
from pymc_quantile.results.wald import equal_slopes
from pymc_quantile.storage import netcdf

if TYPE_CHECKING:
    from matplotlib.figure import Figure

NORMAL_IQR = 1.349


class Fit:
    """The result of `template.fit()` or `load`. Its intervals allow for any adjustment."""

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
        own = groups.get("posterior_unadjusted", groups["posterior"])
        self._draws = groups["posterior"].variables["beta"].values.reshape(-1, len(self._index))
        self._unadjusted = own.variables["beta"].values.reshape(self._draws.shape)

    @cached_property
    def _frame(self) -> Gaussian:
        return Gaussian.of_draws(self._draws)

    @property
    def _predictor(self) -> Predictor:
        return Predictor(self._design, self._layout, self._frame, self._effects)

    @cached_property
    def idata(self) -> InferenceData:
        """The draws, for ArviZ.

        `posterior["beta"]` has dims (chain, draw, tau, term) and the calibrated covariance. After
        an adjustment, `posterior_unadjusted` holds the sampler's own draws.
        """
        record = self._rows.record
        if record is None or "constant_data" in self._groups:
            return container(self._groups)
        return container(self._groups | {"constant_data": record.to_dataset(POTENTIAL)})

    def summary(self, prob: float = 0.95, *, se: str = "sd") -> pd.DataFrame:
        """Each coefficient's estimate, standard error and interval, indexed by (tau, term).

        A smooth's coefficients mean nothing alone, and are left out. See `plot_smooths`.

        Parameters
        ----------
        prob : float
            The coverage of the interval from `lower` to `upper`.
        se : "sd" or "iqr"
            The calibrated draws' SD, or their interquartile range over 1.349. The latter is
            smaller where the posterior has heavy tails, as the score's does in small samples.

        Returns
        -------
        DataFrame
            `estimate` is the posterior mean. `posterior_sd` is the spread before any adjustment,
            which for ALD is not a valid standard error. `ess` and `r_hat` describe the sampling.
        """
        if se not in ("sd", "iqr"):
            raise ValueError(f'se must be "sd" or "iqr", not {se!r}.')
        spread = self._draws.std(axis=0, ddof=1)
        if se == "iqr":
            spread = np.ptp(np.quantile(self._draws, [0.25, 0.75], axis=0), axis=0) / NORMAL_IQR
        ess, r_hat = (values[: len(spread)] for values in self._report.diagnostics[:2])
        columns = self._interval(self._draws.mean(axis=0), spread, prob)
        columns |= {
            "posterior_sd": self._unadjusted.std(axis=0, ddof=1),
            "ess": ess,
            "r_hat": r_hat,
        }
        table = pd.DataFrame(columns, self._index)
        if not self._design.formula.curves:
            return table
        table = table[self._index.isin(self._design.formula.linear_terms, "term")]
        return table.set_axis(table.index.remove_unused_levels())

    def cov(self) -> pd.DataFrame:
        """The calibrated covariance across all levels and terms."""
        return pd.DataFrame(self._frame.scale @ self._frame.scale.T, self._index, self._index)

    def contrast(self, weights: Mapping[tuple[float, str], float], prob: float = 0.95) -> pd.Series:
        """A linear combination of coefficients, with its interval and a p-value for zero.

        Examples
        --------
        >>> fit.contrast({(0.75, "x"): 1, (0.25, "x"): -1})
        """
        vector = contrast_vector(weights, self._layout.tau, self._layout.terms)
        estimate, se = vector @ self._frame.mean, np.linalg.norm(vector @ self._frame.scale)
        p_value = 2 * stdtr(self._layout.df, -abs(estimate) / se)
        return pd.Series(self._interval(estimate, se, prob) | {"p_value": p_value})

    def test_equal_slopes(self, terms: str | Sequence[str] | None = None) -> pd.Series:
        """The Wald test that `terms`, by default all linear slopes, are equal across levels.

        `statistic` is chi-square with `df` degrees of freedom. With clusters, the p-value comes
        from Hotelling's distribution, which allows for their number.
        """
        return equal_slopes(self._frame, self._layout, terms, self._design.formula.linear_terms)

    def effects(self, prob: float = 0.95) -> pd.DataFrame:
        """Each group's effects, with their intervals, indexed by (factor, group, term).

        An effect shifts every level alike. Pooled effects are drawn toward zero, and absorbed ones
        average zero over the rows.

        Examples
        --------
        >>> ALD("score ~ hours + (1 | school)", data).fit().effects().loc["school"]
        """
        if self._effects is None:
            raise ValueError('This fit has no group effects. Add some, as in "y ~ x + (1 | g)".')
        draws, index = self._effects.draws, effects_index(self._design.formula.groupings)
        return pd.DataFrame(
            self._interval(draws.mean(axis=0), draws.std(axis=0, ddof=1), prob), index
        )

    def predict(
        self,
        data: Any = None,
        prob: float = 0.95,
        monotone: bool = False,
        *,
        latent: bool = False,
        effects: bool = True,
    ) -> pd.DataFrame:
        """The conditional quantiles, with intervals for them, indexed by (row, tau).

        Parameters
        ----------
        data : DataFrame, optional
            By default, the rows that were fitted. A row with a missing value gives NaN. A Dask
            frame gives a Dask frame, with nothing computed yet.
        prob : float
            The coverage of the interval for the quantile, not for a new response.
        monotone : bool
            In rows where the estimates cross, sort them and their bounds. Other rows stay as they
            are. Without it, crossing gives a warning.
        latent : bool
            For a censored fit, give the quantile before censoring instead of the observed one.
        effects : bool
            Add the effects of each row's groups. A group that the fit never saw has none, and the
            spread between groups is then part of its `se`. False gives a typical group, whose
            effects are zero, and needs no column of groups.
        """
        predictor = self._predictor if flag(effects, "effects") else self._predictor.typical()
        options = not flag(latent, "latent"), self._critical(prob), flag(monotone, "monotone")
        if data is None:
            return predictor.predict_fitted(self._rows, *options)
        return predictor.predict(data, *options)

    def evaluate(self, data: Any) -> pd.DataFrame:
        """How well each level predicts the complete rows of `data`.

        Returns
        -------
        DataFrame
            `pinball` is the mean check loss, and `coverage` the share of responses at or below the
            prediction. `pseudo_r2` is the share of loss saved against the plain quantile of those
            responses. Rows are weighted if `data` has the columns named as weights in the fit.
        """
        return evaluate(self._predictor, data)[["pinball", "coverage", "pseudo_r2"]]

    def cdf(self, data: Any, y: Any) -> Array:
        """From `LID`: the predictive probability that each row's response is at most `y`.

        Parameters
        ----------
        data : DataFrame
        y : float or array
            On the formula's scale, so the log of a value after `np.log(y) ~ ...`.
            One number, or one for each row. A single row takes any number of values. A matrix has
            values across and rows down, so `[grid]` gives the same grid at every row.

        Returns
        -------
        array
            NaN for a row with a missing value, or one so far out that the levels cross.
        """
        law, theta = self._law("cdf")
        return law.cdf(theta, self._predictor.new_rows(data, censored=False).X, self._values(y))

    def density(self, data: Any, y: Any) -> Array:
        """From `LID`: the predictive density at `y`. Arguments and result are as for `cdf`."""
        law, theta = self._law("density")
        return law.density(theta, self._predictor.new_rows(data, censored=False).X, self._values(y))

    def simulate(self, data: Any, draws: int = 1000, *, random_seed: Any = None) -> Array:
        """From `LID`: new responses from the posterior predictive, of shape (draws, rows)."""
        (law, theta), X = self._law("simulate"), self._predictor.new_rows(data, censored=False).X
        require_storable(whole_number(draws, "draws"), len(X), "rows")
        return law.simulate(theta, X, draws, np.random.default_rng(random_seed))

    def compute_log_likelihood(self, *, draws: int | None = None) -> InferenceData:
        """A copy of `idata` with each row's log likelihood, for `az.loo` and `az.compare`.

        It is at the sampler's own draws, and summed over levels. `Score` has none, since it is
        no product over rows. For the quantiles themselves, `pmq.compare` is the more direct test.

        Parameters
        ----------
        draws : int, optional
            Keep only so many from each chain. The result has a value for each draw and row.
        """
        record = self._rows.required("A pointwise log likelihood")
        kept = None if draws is None else whole_number(draws, "draws")
        return with_log_likelihood(groups_of(self.idata), record, self._distribution, kept)

    def plot(
        self,
        terms: str | Sequence[str] | None = None,
        prob: float = 0.95,
        *,
        unadjusted: bool = False,
        ax: Any = None,
    ) -> Figure:
        """Each coefficient against the level, with its interval.

        Parameters
        ----------
        terms : str or list of str, optional
            By default, all of them.
        prob : float
        unadjusted : bool
            Also draw the intervals of the posterior as it was sampled.
        ax : matplotlib Axes, or one for each term, optional
            Terms that are given a single Axes share it.
        """
        table = self.summary(prob)
        if flag(unadjusted, "unadjusted"):
            if "posterior_unadjusted" not in self._groups:
                raise ValueError(
                    f"{self._report.title} needs no adjustment, so it has none to undo."
                )
            table["margin"] = -ndtri((1 - prob) / 2) * table["posterior_sd"]
        return figures.coefficients(table, self._layout, terms, prob, ax)

    def plot_curves(
        self, x: str, prob: float = 0.95, *, at: Mapping[str, Any] | None = None, ax: Any = None
    ) -> Figure:
        """The fitted quantiles along one column, over a sample of 4,000 of the fitted rows.

        With group effects, the curves are those of a typical group.

        Parameters
        ----------
        x : str
            A column that the formula reads.
        prob : float
            The coverage of each quantile's band.
        at : dict, optional
            Values for other columns. The rest are held at their median or commonest value.
        ax : matplotlib Axes, optional
        """
        return figures.curves(self._predictor.typical(), x, self._critical(prob), at or {}, ax)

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
        """
        return each_smooth(self._predictor, terms, self._critical(prob), ax)

    def plot_effects(self, prob: float = 0.95, *, ax: Any = None) -> Figure:
        """The groups in order of their effects, with a panel for each term of each factor.

        Up to 40 groups are named. Of over 300, so many are drawn, at evenly spaced ranks.
        """
        return in_order(self.effects(prob), prob, ax)

    def plot_calibration(self, data: Any, *, ax: Any = None) -> Figure:
        """How far the share of `data` at or below each fitted quantile is from its level.

        Use rows that were not fitted: on its own rows, a quantile regression is always on target.
        """
        return figures.calibration(evaluate(self._predictor, data), ax)

    def plot_density(
        self, data: Any, *, labels: Sequence[str] | None = None, ax: Any = None
    ) -> Figure:
        """From `LID`: the predictive density of the response, at each of up to eight rows.

        `labels` names the rows in the legend. By default their values do.
        """
        law, theta = self._law("plot_density")
        return figures.densities(self._predictor, law, theta, data, labels, ax)

    def save(self, path: str | PathLike[str]) -> None:
        """Write one NetCDF file, which `pmq.load` and ArviZ open. It holds the fitted rows too.

        A file that is already there is replaced only once the new one is complete.
        """
        parts = self._layout, self._design, self._rows, self._report, self._distribution
        netcdf.write(path, netcdf.Saved(groups_of(self.idata), *parts, self._effects))

    def __repr__(self) -> str:
        return self._report.text(self.summary())

    def _repr_html_(self) -> str:
        return self._report.html(self.summary())

    def _law(self, wanted: str) -> tuple[Distribution, Array]:
        if self._distribution is None:
            raise ValueError(
                f"{wanted} needs a distribution for the response, and {self._report.title} has a "
                "working likelihood for some quantiles only. Use LID, or compare fits by evaluate."
            )
        sampled = self._groups.get("posterior_unadjusted", self._groups["posterior"])
        return self._distribution, np.concatenate(sampled["theta"].values)

    def _values(self, y: Any) -> Array:
        """Values of the response, which should be on the formula's scale."""
        values = as_floats(y, "y")
        warn(raw_values(self._design.response, values))
        return values

    def _critical(self, prob: float) -> float:
        if positive_number(prob, "prob") >= 1:
            raise ValueError(f"prob must lie strictly between 0 and 1, such as 0.95, not {prob}.")
        return float(-stdtrit(self._layout.df, (1 - prob) / 2))

    def _interval(self, estimate: Array, se: Any, prob: float) -> dict[str, Any]:
        margin = self._critical(prob) * se
        return {
            "estimate": estimate,
            "se": se,
            "lower": estimate - margin,
            "upper": estimate + margin,
        }


def load(path: str | PathLike[str], *, trust: bool = False) -> Fit:
    """Open a fit that `Fit.save` wrote, on this or any earlier release.

    Parameters
    ----------
    path : str or path
    trust : bool
        A formula is code, and predicting at new rows runs it. By default it may use arithmetic,
        NumPy's elementwise functions and formulaic's transforms, and anything else raises. With
        `trust` it may run anything, and finds your own functions where `load` is called.
    """
    return Fit(*netcdf.read(path, caller_namespace() if flag(trust, "trust") else None))
