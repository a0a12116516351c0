"""The `JointALD` template, for extreme quantiles (Hu, Wang, He and Guo, 2021).

The targets are the quantile levels that the user asks for. They are estimated together with a grid
of nearby levels, along which the coefficients are taken to be a straight line in the level.

A template is a model that a user has specified and not yet fitted, such as
`pmq.ALD(formula, data)`. `JointMethod` holds its options, without the data. The likelihood is the
asymmetric Laplace (ALD), whose posterior has the wrong width until a sandwich covariance corrects
it.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_quantile.adjustments.checks import assumptions
from pymc_quantile.engine.arrays import Array, flag
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.levels import level_labels
from pymc_quantile.engine.warning import QuantileWarning
from pymc_quantile.fitting.method import Method
from pymc_quantile.fitting.samplers import FOR_CHECK_LOSS, SamplerMenu
from pymc_quantile.models.contract.posterior import Posterior
from pymc_quantile.models.joint import (
    JointLikelihood,
    TooFarApart,
    on_grid,
    tail_grid,
    unbiased_span,
)
from pymc_quantile.models.priors.argument import as_priors
from pymc_quantile.models.priors.penalty import Penalty
from pymc_quantile.reporting.report import Intervals
from pymc_quantile.templates.ald import ALDMethod
from pymc_quantile.templates.template import Template


class JointALD(Template):
    """Extreme quantiles, made stable by pooling nearby levels along a line in the level.

    `beta(tau) = theta[0] + theta[1] * (tau - tau0)` on a grid of levels that ends at the most
    extreme target, with `tau0` the grid's mean. The fit reports the targets, and its `idata` also
    holds `theta` and `sigma`. The line trades a little bias for variance, which pays where only a
    few rows lie beyond the quantile. If hundreds of rows do, use `ALD`.

    Parameters
    ----------
    formula, data, prior, resolution, missing, collinear, cluster, time
        As for `ALD`. A prior applies to the targets, and cannot be a shrinkage prior.
    quantiles : float or list of floats
        The targets, all above 0.5 or all below it.
    width : float, optional
        The range of levels that the grid spans, which always includes every target. By default it
        is `max(0.7 * rows**-0.7, 0.01)`. With over 2,000 rows, that is cut to the share of rows
        beyond the most extreme target, but not below the share of 10 rows. If a line over that
        range would bias a target, the default is narrowed further, and a given width is an error.
    n_levels : int
        The number of levels in the grid.
    noncrossing : bool
        Keep the levels in order at every observed row.
    common_slopes : bool
        Let only the intercept change with the level.

    Examples
    --------
    >>> x, noise = np.random.default_rng(1).normal(size=(2, 2000))
    >>> fit = pmq.JointALD("y ~ x", {"x": x, "y": 3 * x + noise}, quantiles=0.99).fit()
    >>> print(fit)

    References
    ----------
    Hu, Wang, He and Guo (2021). Bayesian joint-quantile regression. Computational Statistics 36.
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        quantiles: Any,
        *,
        prior: Any = None,
        resolution: float | None = None,
        missing: str = "drop",
        collinear: str = "raise",
        width: float | None = None,
        n_levels: int = 5,
        noncrossing: bool = True,
        common_slopes: bool = False,
        cluster: Any = None,
        time: Any = None,
    ) -> None:
        method = JointMethod(
            priors=as_priors(prior),
            resolution=resolution,
            width=width,
            n_levels=n_levels,
            noncrossing=flag(noncrossing, "noncrossing"),
            common_slopes=flag(common_slopes, "common_slopes"),
        )
        super().__init__(
            method, formula, data, quantiles, missing, collinear, cluster=cluster, time=time
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class JointMethod(Method):
    """The options of `JointALD`, and how they decide its grid of pooled levels."""

    width: float | None
    n_levels: int
    noncrossing: bool
    common_slopes: bool

    title = "JointALD"
    kind = JointLikelihood
    estimates_classically = True
    # The sandwich squares the posterior covariance, and so doubles its Monte Carlo error. That
    # calls for a larger effective sample size than usual.
    efficiency = 0.4

    def suited_to(self, tau: Array, row_count: int) -> tuple[Method, list[QuantileWarning]]:
        """Fall back on `ALD` if the targets are too far apart for one line to serve them all.

        A user who gave `width` or `common_slopes` has asked for the line, and gets the error.
        """
        try:
            unbiased_span(tau, row_count, self.width, self.n_levels)
        except TooFarApart:
            if self.width is not None or self.common_slopes:
                raise
            level_by_level = ALDMethod(priors=self.priors, resolution=self.resolution)
            return level_by_level, assumptions.unpooled_levels(tau)
        return self, []

    def likelihood(self, rows: Equations) -> JointLikelihood:
        if self.common_slopes and not rows.basis.constant[0]:
            raise ValueError("common_slopes=True needs an intercept, to carry the change of level.")
        pooled = on_grid(rows, *unbiased_span(rows.tau, len(rows.y), self.width, self.n_levels))
        return JointLikelihood(pooled, self.noncrossing, self.common_slopes)

    def samplers(self, rows: Equations, prior: Penalty) -> SamplerMenu:
        return FOR_CHECK_LOSS

    def description(self, posterior: Posterior) -> dict[str, str]:
        """The header's line about the grid of pooled levels."""
        grid = posterior.likelihood.equations.tau
        first, last = level_labels(grid[[0, -1]], digits=4)
        notes = [f"{len(grid)} levels from {first} to {last}"]
        targets = posterior.likelihood.targets
        usual = tail_grid(targets.tau, len(targets.y), self.width, self.n_levels)
        if not np.array_equal(grid, usual):
            notes.append("fewer or closer than usual to avoid bias")
        if self.noncrossing:
            notes.append("non-crossing")
        if self.common_slopes:
            notes.append("common slopes")
        return {"Pooled": ", ".join(notes)}

    def intervals(self, posterior: Posterior, adjusted: bool) -> Intervals:
        return Intervals("calibrated by the joint ALD's sandwich")
