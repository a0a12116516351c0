"""What a fit says of the responses beyond a quantile."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from pymc_quantile.engine.arrays import Array, positive_number
from pymc_quantile.engine.data.design import NewRows
from pymc_quantile.engine.levels import as_levels
from pymc_quantile.engine.stack import draws_of
from pymc_quantile.engine.warning import warn
from pymc_quantile.extensions.tails.draws import require_beyond
from pymc_quantile.extensions.tails.exceedances import side_of
from pymc_quantile.extensions.tails.plots import return_levels
from pymc_quantile.inference.withheld import Withheld
from pymc_quantile.prediction import checks
from pymc_quantile.prediction.predictor import Predictor
from pymc_quantile.prediction.questions import Predictions
from pymc_quantile.prediction.shortfall import MeanExcess, Shortfall, of_law, of_tail

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Tails(Predictions):
    def shortfall(
        self, data: Any = None, quantiles: Any = None, *, prob: float = 0.95, scale: str = "formula"
    ) -> pd.DataFrame:
        """The mean of the response beyond each quantile, with its interval, indexed by (row, tau).

        From level 0.5 up it is the mean above the quantile, and otherwise the mean below. `Tail`
        and `LID` give the posterior median of their law's. `ALD` and `Score` regress the excesses
        on the terms, and raise with groups, smooths or censoring. If the tail may have no mean, or
        has too few rows to give one, the interval is unbounded on its far side.

        Parameters
        ----------
        data, quantiles, prob
            As for `predict`. `quantiles` are by default the fitted levels.
        scale : "formula" or "response"
            "response" gives the mean of the raw values, which is not the transform of the other.

        Examples
        --------
        >>> fit = pmq.ALD("np.log(foodexp) ~ np.log(income)", pmq.datasets.engel(), 0.25).fit()
        >>> fit.shortfall({"income": [500, 1000]}, scale="response")
        """
        predictor, critical = self._predictor(scale), self._critical(prob)
        units, tau = predictor.scale, self._layout.tau
        if quantiles is not None:
            tau = units.levels(np.sort(as_levels(quantiles)))
        if units.falls:  # The mean above a median is then the mean below it.
            tau = np.where(tau == 0.5, np.nextafter(0.5, 0), tau)
        if not (predictor.excess or self._distribution):
            self._require_plain_rows()
        if data is None:
            rows = predictor.table_rows(self._rows, True, "shortfall() without data")
        else:
            predictor.require_observed_lags(data, "A shortfall")
            rows = self._checked_rows(predictor, data, latent=False)

        found, shown = self._shortfalls(predictor, rows, tau, critical), units.levels(tau.round(12))
        estimate, se, *ends, heavy = (
            np.array(part)[units.order] for part in zip(*found, strict=True)
        )
        warn(checks.no_mean(shown[heavy]))
        columns = {
            "estimate": estimate,
            "se": se,
            "lower": np.minimum(*ends),
            "upper": np.maximum(*ends),
        }
        withheld = self._withheld_beyond(predictor, rows, tau)
        columns = Withheld(*(mask.T[units.order] for mask in withheld)).applied(columns)
        if predictor.support is not None:
            support = np.sort(units.recorded(predictor.support))
            columns |= {
                name: columns[name].clip(*support) for name in ("estimate", "lower", "upper")
            }
        index = pd.MultiIndex.from_product(
            [rows.index.to_flat_index(), shown], names=["row", "tau"]
        )
        return pd.DataFrame({name: values.T.ravel() for name, values in columns.items()}, index)

    def plot_return_levels(
        self,
        data: Any = None,
        prob: float = 0.95,
        *,
        period: float = 1,
        scale: str = "formula",
        ax: Any = None,
    ) -> Figure:
        """From `Tail`: the value that is passed once in so many rows, over the observed extremes.

        Parameters
        ----------
        data : DataFrame of one row, optional
            By default, the mean of the fitted rows' terms. Each extreme is moved to those terms.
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
        predictor, period = self._predictor(scale), positive_number(period, "period")
        if predictor.excess is None:
            raise ValueError(f"Return levels need a Tail fit, and this is {self._report.title}.")
        X = None if data is None else self._checked_rows(predictor, data, latent=False).X
        if X is not None and (len(X) != 1 or np.isnan(X).any()):
            raise ValueError("This plot is for one row, which the fit can predict.")
        rows, chance = self._rows.required("This plot").equations, ndtr(-self._critical(prob))
        return return_levels(predictor, rows, None if X is None else X[0], chance, period, ax)

    def _shortfalls(
        self, predictor: Predictor, rows: NewRows, tau: Array, critical: float
    ) -> list[Shortfall]:
        units, chance = predictor.scale, ndtr(-critical)
        if excess := predictor.excess:
            require_beyond(tau, excess.level, units.levels(np.array([excess.level]))[0])
            return [of_tail(excess, rows.X, level, units, chance) for level in tau]
        if law := self._distribution:
            theta, limits = (
                draws_of(self._groups["posterior"], "theta"),
                np.array([rows.lower, rows.upper]),
            )
            X = np.where(law.usable(theta, rows.X)[:, None], rows.X, np.nan)
            return [of_law(law, theta, X, limits, level, units, chance) for level in tau]

        equations, at_levels = (
            self._rows.required("").equations,
            self._at_levels(predictor, tau.round(12)),
        )
        fitted = at_levels.estimates(predictor.fitted_rows(self._rows, False, "")).T
        means = [MeanExcess.of(equations, *pair) for pair in zip(fitted, tau, strict=True)]
        counts = np.array([mean.rows for mean in means])[units.order]
        few = np.array([mean.has_few_rows for mean in means])[units.order]
        warn(checks.few_in_shortfall(units.levels(tau.round(12))[few], counts[few]))
        warn(checks.no_scale(np.any([rows.X @ mean.coefficients <= 0 for mean in means], axis=0)))
        pairs = zip(means, at_levels.estimates(rows).T, strict=True)
        return [mean.at(rows.X, quantile, units, critical) for mean, quantile in pairs]

    def _withheld_beyond(self, predictor: Predictor, rows: NewRows, tau: Array) -> Withheld:
        """What is withheld of the shortfalls (n, k). A law's rests on every level beyond it."""
        fitted, levels = self._layout.tau, tau.round(12)
        found = predictor.withheld_at(rows, levels)
        if predictor.excess or self._distribution:
            sides = np.array([side_of(level) for level in tau])
            beyond = sides * (fitted[:, None] - levels) > 0
            pairs = zip(found, predictor.withheld_at(rows), strict=True)
            found = Withheld(*(own | (at_fitted @ beyond) for own, at_fitted in pairs))
        else:
            found.intervals[:, (levels < fitted[0]) | (levels > fitted[-1])] = True
        found.estimates[np.isnan(rows.X).any(axis=1)] = True
        return found

    def _require_plain_rows(self) -> None:
        record = self._rows.required("A shortfall")
        rows, title = record.equations, self._report.title
        refusals = {
            f"from {title}. Use Tail": record.kind == "joint",
            "with instruments": rows.instruments is not None,
            "with group effects. Write the groups as a category": self._effects is not None,
            "with a smooth. Use a spline of fixed size, such as bs(x, df=4)": bool(rows.smooths),
            "with a censored response. Use LID": rows.censored or not rows.seen.all(),
        }
        for reason in filter(refusals.get, refusals):
            raise ValueError(f"There is no shortfall {reason}.")
