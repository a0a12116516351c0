"""`Fit`: a posterior, and the answers that users want from it."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from pymc_quantile._distribution import Distribution
from pymc_quantile._prediction import evaluate, predict
from pymc_quantile._report import Report
from pymc_quantile.models.arrays import Array, flag, positive_number, whole_number
from pymc_quantile.models.design import Design
from pymc_quantile.models.gaussian import Gaussian
from pymc_quantile.models.levels import contrast_vector, term_position
from pymc_quantile.models.limits import require_storable
from pymc_quantile.models.stack import InferenceData, container, groups_of

NORMAL_IQR = 1.349


class Fit:
    """The result of `template.fit()`. Its intervals allow for any adjustment."""

    def __init__(
        self,
        groups: dict[str, xr.Dataset],
        design: Design,
        report: Report,
        distribution: Distribution | None,
    ) -> None:
        self._groups = groups
        self._design, self._report, self._distribution = design, report, distribution
        self._tau, self._terms = design.problem.tau, design.problem.basis.terms
        codes = np.indices(design.problem.shape).reshape(2, -1)
        labels = [self._tau, self._terms]
        self._index = pd.MultiIndex(labels, codes, names=["tau", "term"], verify_integrity=False)

        own = groups.get("posterior_unadjusted", groups["posterior"])
        self._draws = groups["posterior"].variables["beta"].values.reshape(-1, len(self._index))
        self._posterior_sd = own.variables["beta"].values.reshape(self._draws.shape).std(axis=0, ddof=1)
        self._frame = Gaussian.of_draws(self._draws)
        # A variance from G clusters has G - 1 degrees of freedom; otherwise the t is a normal.
        clusters = design.problem.cluster
        self._df = np.inf if clusters is None else int(clusters.max())

    @cached_property
    def idata(self) -> InferenceData:
        """The draws, for ArviZ.

        `posterior["beta"]` has dims (chain, draw, tau, term) and the calibrated covariance. After
        an adjustment, `posterior_unadjusted` holds the sampler's own draws.
        """
        return container(self._groups)

    def summary(self, prob: float = 0.95, *, se: str = "sd") -> pd.DataFrame:
        """Each coefficient's estimate, standard error and interval, indexed by (tau, term).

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
        spread = np.linalg.norm(self._frame.scale, axis=1)
        if se == "iqr":
            spread = stats.iqr(self._draws, axis=0) / NORMAL_IQR
        ess, r_hat = (values[: len(spread)] for values in self._report.diagnostics[:2])
        columns = self._interval(self._frame.mean, spread, prob)
        columns |= {"posterior_sd": self._posterior_sd, "ess": ess, "r_hat": r_hat}
        return pd.DataFrame(columns, self._index)

    def cov(self) -> pd.DataFrame:
        """The calibrated covariance across all levels and terms."""
        return pd.DataFrame(self._frame.scale @ self._frame.scale.T, self._index, self._index)

    def contrast(self, weights: Mapping[tuple[float, str], float], prob: float = 0.95) -> pd.Series:
        """A linear combination of coefficients, with its interval and a p-value for zero.

        Examples
        --------
        >>> fit.contrast({(0.75, "x"): 1, (0.25, "x"): -1})
        """
        vector = contrast_vector(weights, self._tau, self._terms)
        estimate, se = vector @ self._frame.mean, np.linalg.norm(vector @ self._frame.scale)
        p_value = 2 * stats.t.sf(abs(estimate) / se, self._df)
        return pd.Series(self._interval(estimate, se, prob) | {"p_value": p_value})

    def test_equal_slopes(self, terms: str | Sequence[str] | None = None) -> pd.Series:
        """The Wald test that `terms`, by default all but the intercept, are equal across levels.

        `statistic` is chi-square with `df` degrees of freedom. With clusters, the p-value comes
        from Hotelling's distribution, which allows for their number.
        """
        positions = np.flatnonzero(~self._design.problem.basis.constant).tolist()
        if terms is not None:
            names = [terms] if isinstance(terms, str) else terms
            positions = sorted({term_position(name, self._terms) for name in names})
        if len(self._tau) < 2 or not positions:
            raise ValueError("Testing equal slopes needs two or more levels, and a slope to test.")
        steps = np.diff(np.eye(len(self._tau)), axis=0)
        differences = np.kron(steps, np.eye(len(self._terms))[positions])
        # Where beta is a curve with few parameters, some differences repeat others or are zero.
        unit = np.abs(differences) @ np.linalg.norm(self._frame.scale, axis=1)
        differences /= unit[:, None]
        axes, sd, _ = np.linalg.svd(differences @ self._frame.scale, full_matrices=False)
        df = np.count_nonzero(sd > 1e-8)
        if not df:
            raise ValueError("The model makes these slopes equal, so there is nothing to test.")
        spare = self._df - df + 1
        if spare < 1:
            raise ValueError(
                f"{self._df + 1} clusters are too few to test {df} differences at once."
            )

        statistic = float(np.sum((differences @ self._frame.mean @ axes[:, :df] / sd[:df]) ** 2))
        p_value = stats.chi2.sf(statistic, df)
        if np.isfinite(self._df):
            p_value = stats.f.sf(statistic * spare / (self._df * df), df, spare)
        return pd.Series({"statistic": statistic, "df": df, "p_value": p_value})

    def predict(
        self, data: Any = None, prob: float = 0.95, monotone: bool = False, *, latent: bool = False
    ) -> pd.DataFrame:
        """The conditional quantiles, with intervals for them, indexed by (row, tau).

        Parameters
        ----------
        data : DataFrame, optional
            By default, the rows that were fitted. A row with a missing value gives NaN.
        prob : float
            The coverage of the interval for the quantile, not for a new response.
        monotone : bool
            Sort the levels in rows where they cross. Otherwise crossing gives a warning.
        latent : bool
            For a censored fit, give the quantile before censoring instead of the observed one.
        """
        design, censored = self._design, not flag(latent, "latent")
        rows = design.fitted_rows(censored) if data is None else design.new_rows(data, censored)
        return predict(
            rows, self._frame, self._tau, self._critical(prob), flag(monotone, "monotone")
        )

    def evaluate(self, data: Any) -> pd.DataFrame:
        """How well each level predicts the complete rows of `data`.

        Returns
        -------
        DataFrame
            `pinball` is the mean check loss, and `coverage` the share of responses at or below the
            prediction. `pseudo_r2` is the share of loss saved against the plain quantile of those
            responses. Rows are weighted if `data` has the columns named as weights in the fit.
        """
        rows = self._design.new_rows(data, censored=True)
        return evaluate(rows, *self._design.outcomes(data), self._frame.mean, self._tau)

    def cdf(self, data: Any, y: Any) -> Array:
        """From `LID`: the predictive probability that each row's response is at most `y`.

        Parameters
        ----------
        data : DataFrame
        y : float or array
            One number, or one for each row. A single row takes any number of values. A matrix has
            values across and rows down, so `[grid]` gives the same grid at every row.

        Returns
        -------
        array
            NaN for a row with a missing value, or one so far out that the levels cross.
        """
        law, theta = self._law("cdf")
        return law.cdf(theta, self._design.new_rows(data, censored=False).X, y)

    def density(self, data: Any, y: Any) -> Array:
        """From `LID`: the predictive density at `y`. Arguments and result are as for `cdf`."""
        law, theta = self._law("density")
        return law.density(theta, self._design.new_rows(data, censored=False).X, y)

    def simulate(self, data: Any, draws: int = 1000, *, random_seed: Any = None) -> Array:
        """From `LID`: new responses from the posterior predictive, of shape (draws, rows)."""
        (law, theta), X = self._law("simulate"), self._design.new_rows(data, censored=False).X
        require_storable(whole_number(draws, "draws"), len(X), "rows")
        return law.simulate(theta, X, draws, np.random.default_rng(random_seed))

    def compute_log_likelihood(self) -> InferenceData:
        """From `LID`: a copy of `idata` with the pointwise log likelihood that `az.loo` needs."""
        (law, theta), problem = self._law("compute_log_likelihood"), self._design.problem
        require_storable(len(theta), len(problem.y), "rows")
        groups, rows = groups_of(self.idata), {"row": np.arange(len(problem.y))}
        draws = {dim: groups["posterior"][dim].values for dim in ("chain", "draw")}
        values = law.log_likelihood(theta, problem.basis.X, problem.y)
        values = values.reshape(*map(len, draws.values()), -1)
        groups["log_likelihood"] = xr.Dataset({"y": xr.DataArray(values, draws | rows)})
        groups["observed_data"] = xr.Dataset({"y": xr.DataArray(problem.y, rows)})
        return container(groups)

    def __repr__(self) -> str:
        return self._report.text(self.summary())

    def _law(self, wanted: str) -> tuple[Distribution, Array]:
        if self._distribution is None:
            raise ValueError(
                f"{wanted} needs a distribution for the response, and {self._report.title} has a "
                "working likelihood for some quantiles only. Use LID, or compare fits by evaluate."
            )
        return self._distribution, np.concatenate(self.idata.posterior["theta"].values)

    def _critical(self, prob: float) -> float:
        if positive_number(prob, "prob") >= 1:
            raise ValueError(f"prob must lie strictly between 0 and 1, such as 0.95, not {prob}.")
        return float(stats.t.isf((1 - prob) / 2, self._df))

    def _interval(self, estimate: Array, se: Any, prob: float) -> dict[str, Any]:
        margin = self._critical(prob) * se
        return {
            "estimate": estimate,
            "se": se,
            "lower": estimate - margin,
            "upper": estimate + margin,
        }
