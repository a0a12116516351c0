"""A fit's figures."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from pymc_quantile.engine.arrays import flag
from pymc_quantile.extensions.groups.plots import in_order
from pymc_quantile.extensions.populations.questions import Populations
from pymc_quantile.extensions.smooths.plots import each_smooth
from pymc_quantile.plots.calibration import shares
from pymc_quantile.plots.curves import Bands, curves
from pymc_quantile.plots.densities import densities
from pymc_quantile.prediction.calibration import calibration_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Figures(Populations):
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
        errors = self._errors if flag(simultaneous, "simultaneous") else None
        wanted = Bands(flag(bands, "bands"), prob, self._critical(prob), errors)
        return curves(self._predictor(scale), x, by, at or {}, wanted, flag(facet, "facet"), ax)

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
        return each_smooth(self._predictor(), terms, self._critical(prob), ax)

    def plot_effects(self, prob: float = 0.95, *, ax: Any = None) -> Figure:
        """The groups in order of their effects, with a panel for each term of each factor.

        Beside each group's shift is its spread. Up to 40 groups are named. Of over 300, so many
        are drawn, at evenly spaced ranks.

        Examples
        --------
        >>> rng, school = np.random.default_rng(1), np.repeat(np.arange(30), 10)
        >>> data = {"school": school, "score": rng.normal(size=30)[school] + rng.normal(size=300)}
        >>> fit = pmq.ALD("score ~ 1 + (1 | school)", data).fit()
        >>> figure = fit.plot_effects()
        """
        shifts = self.effects(prob)
        has_spreads = self._effects and self._effects.spreads.vary
        return in_order(
            shifts, self.effects(prob, kind="spread") if has_spreads else None, prob, ax
        )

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
        return shares(calibration_of(self._predictor(), data, along), ax)

    def plot_density(
        self,
        data: Any,
        *,
        labels: Sequence[str] | None = None,
        ax: Any = None,
        scale: str = "formula",
    ) -> Figure:
        """From `LID`: the predictive density of the response, at each of up to eight rows.

        `labels` names the rows in the legend. By default their values do. `scale` is as for
        `predict`.

        Examples
        --------
        >>> fit = pmq.LID("foodexp ~ income", pmq.datasets.engel(), knots=3).fit()
        >>> figure = fit.plot_density({"income": [500, 1000]})
        """
        law, theta = self._law("plot_density")
        predictor = self._predictor(scale)
        predictor.require_observed_lags(data, "plot_density")
        return densities(predictor, law, theta, data, labels, ax)
