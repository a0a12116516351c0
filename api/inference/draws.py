"""`JointDraws`: the draws behind an `Estimates`, and the moments that follow from them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import stdtr

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.gaussian import Gaussian
from pymc_quantile.engine.stack import Groups, draws_of
from pymc_quantile.extensions.tails.draws import Excess
from pymc_quantile.inference import percentiles
from pymc_quantile.inference.bands import Errors
from pymc_quantile.inference.layout import Layout
from pymc_quantile.inference.terms import NamedTerms
from pymc_quantile.inference.withheld import Withheld
from pymc_quantile.reporting.report import Report


@dataclass(frozen=True, eq=False)
class JointDraws:
    """N draws of p named quantities at L levels. A flat array runs over the terms within levels."""

    groups: Groups  # ArviZ's groups. The draws are `groups["posterior"]["beta"]`.
    terms: NamedTerms
    report: Report

    @property
    def layout(self) -> Layout:
        return self.terms.layout

    @cached_property
    def flat(self) -> Array:
        """Every draw of every chain. Shape (N, L p)."""
        size = len(self.layout.tau) * len(self.layout.terms)
        return self.groups["posterior"].variables["beta"].values.reshape(-1, size)

    @property
    def distinct(self) -> Array:
        """The draws (N, L, p), without the repeats that pad a fit's resampled solutions."""
        draws = self.flat.reshape(len(self.flat), len(self.layout.tau), -1)
        has_repeats = self.layout.is_resampled and not self.layout.imputations
        return draws[: self.report.diagnostics.total] if has_repeats else draws

    @cached_property
    def estimate(self) -> Array:
        """The point estimates. Shape (L p,)."""
        return estimate_of(self.layout, self.groups["posterior"]).ravel()

    @cached_property
    def standard_errors(self) -> Array:
        """The draws' SD (L p,), which is exactly zero where they are all the same."""
        return (self.flat - self.flat[0]).std(axis=0, ddof=1)

    @cached_property
    def gaussian(self) -> Gaussian:
        """The normal distribution that is centred at the estimate, with the draws' covariance."""
        return Gaussian.of_draws(self.flat)._replace(mean=self.estimate)

    @property
    def errors(self) -> Errors:
        """The distribution of the estimates' errors, from which bands and tests are simulated."""
        return Errors(self.gaussian, self.layout.df)

    @cached_property
    def withheld(self) -> Withheld:
        """The estimates and intervals (L, p) that the report's warnings withhold."""
        layout = self.layout
        return Withheld.of(self.report.warnings, layout.tau, layout.terms, self.terms.positions)

    @property
    def clustered_by(self) -> list[str]:
        """The names of the clusters that were declared, or else of those that groups brought."""
        return list(self.terms.clustered or self.report.intervals.clustered_by)

    def z_scores(self, values: Array, se: Any) -> Array:
        """How far each of k quantities lies from zero, given its draws (N, k) and standard error.

        Where the draws are far from normal, the score comes from their share beyond zero.
        """
        if self.layout.by_percentiles:
            return percentiles.score_of_zero(values)
        with np.errstate(divide="ignore", invalid="ignore"):
            return values.mean(axis=0) / se

    def p_values(self, z: Any, df: Any = None) -> Any:
        """Two-sided p-values for z-scores, by default with the layout's degrees of freedom."""
        p_values = 2 * stdtr(self.layout.df if df is None else df, -np.abs(z))
        if self.layout.is_resampled:  # No normal law says how rare a jump beyond every draw is.
            return np.maximum(p_values, 1 / (self.report.diagnostics.total + 1))
        return p_values


def estimate_of(layout: Layout, posterior: xr.Dataset) -> Array:
    """A fit's estimate of beta (L, p), which is its posterior mean except with ties or a tail."""
    if layout.classical is not None:
        return layout.classical
    if excess := tail_of(layout, posterior):
        return excess.estimate(layout.tau)
    return draws_of(posterior, "beta").mean(axis=0)


def tail_of(layout: Layout, posterior: xr.Dataset) -> Excess | None:
    """The draws of the law beyond a `Tail` fit's threshold, or None for any other fit."""
    return Excess.of(layout, posterior)
