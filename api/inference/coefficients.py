"""The estimates that are a formula's coefficients, and its groups' effects."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.design import Design
from pymc_quantile.engine.stack import Groups, sampled_posterior
from pymc_quantile.estimates import Estimates
from pymc_quantile.extensions.groups.effects import Effects, effects_index
from pymc_quantile.inference.layout import FittedRows, Layout
from pymc_quantile.inference.least_squares import on_the_mean
from pymc_quantile.inference.terms import FormulaTerms
from pymc_quantile.inference.wald import equal_resampled_slopes, equal_slopes
from pymc_quantile.prediction.distribution import Distribution
from pymc_quantile.reporting.report import Report


class Coefficients(Estimates):
    _terms: FormulaTerms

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
        super().__init__(groups, FormulaTerms(layout, design), report)
        self._design, self._rows = design, rows
        self._distribution, self._effects = distribution, effects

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
            columns = self._terms.tested(terms) if len(terms) else []
            if columns and self._terms.dropped_behind(terms):
                return pd.Series(np.nan, ["statistic", "df", "p_value"])
        settled = np.flatnonzero(~self._withheld.either[:, columns].any(axis=1))
        if len(settled) < min(len(self._layout.tau), 2):
            return pd.Series(np.nan, ["statistic", "df", "p_value"])
        if self._layout.is_resampled:
            return equal_resampled_slopes(self._distinct_draws[:, settled][:, :, columns])
        forms = self._terms.forms(columns, self._frame)
        declared = self._design.sampling.is_dependent
        layout = self._layout._replace(tau=self._layout.tau[settled])
        return equal_slopes(
            self._errors.at(settled, len(self._linear)).beta, layout, forms, declared
        )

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

    def _sampling(self) -> dict[str, Array]:
        own = sampled_posterior(self._groups).variables["beta"].values.reshape(self._draws.shape)
        ess, r_hat = (values[: len(self._index)] for values in self._report.diagnostics[:2])
        return {"posterior_sd": own.std(axis=0, ddof=1), "ess": ess, "r_hat": r_hat}

    def _on_the_mean(self) -> Array:
        return on_the_mean(self._rows.required("A least squares fit").equations, self._effects)
