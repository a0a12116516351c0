"""`JointDraws`: the posterior draws behind a result, and the estimates and errors that follow.

A result is a fit, or quantities derived from one. It has N draws of p named quantities at each of
L quantile levels. A flat array of length L p lists the first level's terms, then the second's, and
so on. The result's `layout` labels its levels and terms, and its `report` has its printed header
and its warnings. A `Tail` fit models extreme quantiles by a Pareto distribution beyond a threshold.
Some fits to a tied response resample: their draws are classical quantile regressions of resampled
data, which are called resampled solutions.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import stdtr

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.gaussian import Gaussian
from pymc_quantile.engine.stack import InferenceGroups, draws_of
from pymc_quantile.extensions.tails.draws import Excess
from pymc_quantile.inference import percentiles
from pymc_quantile.inference.bands import Errors
from pymc_quantile.inference.layout import Layout
from pymc_quantile.inference.terms import NamedTerms
from pymc_quantile.inference.withheld import Withheld
from pymc_quantile.reporting.report import Report


@dataclass(frozen=True, eq=False)
class JointDraws:
    """The joint draws of a result's quantities at all its levels, with their names and report."""

    # These are ArviZ's groups, with the draws in `groups["posterior"]["beta"]`.
    groups: InferenceGroups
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
        """The draws (N, L, p), without any resampled solutions that repeat to fill the chains."""
        draws = self.flat.reshape(len(self.flat), len(self.layout.tau), -1)
        has_repeats = self.layout.is_resampled and not self.layout.imputations
        return draws[: self.report.diagnostics.total] if has_repeats else draws

    @cached_property
    def estimate(self) -> Array:
        """The point estimates. Shape (L p,)."""
        return estimate_of(self.layout, self.groups["posterior"]).ravel()

    @cached_property
    def standard_errors(self) -> Array:
        """The SDs (L p,) of the draws. Subtracting one draw makes a constant's exactly zero."""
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
        """Masks (L, p) of the estimates and intervals that the warnings say cannot be given."""
        layout = self.layout
        return Withheld.of(self.report.warnings, layout.tau, layout.terms, self.terms.positions)

    @property
    def clustered_by(self) -> list[str]:
        """The names of the declared clusters, or else of the groups that served as clusters."""
        return list(self.terms.clustered or self.report.intervals.clustered_by)

    def z_scores(self, values: Array, se: Any) -> Array:
        """The z-score of each of k quantities, given their draws (N, k) and standard errors.

        If the draws are far from normal, the score comes from the share of them beyond zero.
        """
        if self.layout.by_percentiles:
            return percentiles.score_of_zero(values)
        with np.errstate(divide="ignore", invalid="ignore"):
            return values.mean(axis=0) / se

    def p_values(self, z: Any, df: Any = None) -> Any:
        """Two-sided p-values for z-scores, from a t with `df` or the fit's degrees of freedom."""
        p_values = 2 * stdtr(self.layout.df if df is None else df, -np.abs(z))
        if self.layout.is_resampled:
            # A tied quantile moves in jumps, so a normal curve cannot say how rare a value beyond
            # every draw is. The p-value goes no lower than the number of draws can show.
            return np.maximum(p_values, 1 / (self.report.diagnostics.total + 1))
        return p_values


def estimate_of(layout: Layout, posterior: xr.Dataset) -> Array:
    """A fit's point estimate of beta (L, p), which is usually its posterior mean.

    A fit that resamples uses the classical estimate instead, and a `Tail` fit uses a median.
    """
    if layout.classical is not None:
        return layout.classical
    if excess := tail_of(layout, posterior):
        estimate = excess.estimate(layout.tau)
        if layout.allowed is None:
            return estimate
        # That estimate is no average of the draws, and so might lie beyond a bound of the prior.
        return estimate.clip(*np.quantile(draws_of(posterior, "beta"), [0.25, 0.75], axis=0))
    if layout.threshold is not None:  # These are a population's quantiles, from a `Tail` fit.
        return np.median(draws_of(posterior, "beta"), axis=0)
    return draws_of(posterior, "beta").mean(axis=0)


def tail_of(layout: Layout, posterior: xr.Dataset) -> Excess | None:
    """The draws of the distribution beyond a `Tail` fit's threshold, or None for any other fit."""
    return Excess.of(layout, posterior)
