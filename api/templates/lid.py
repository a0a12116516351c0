"""The `LID` template: the linearly interpolated density of Feng, Chen and He (2015).

Quantiles that are linear in the covariates at every level imply a density for the response, which
serves as a true likelihood. As published, each level of a grid has free coefficients, and the
density is a step function between them. By default beta is instead a spline across the levels,
with coefficients theta, and the density is smooth.

A template is a model that a user has specified and not yet fitted, such as
`pmq.ALD(formula, data)`. `LIDMethod` holds its options, without the data. The classical fit
minimises the check loss at each level separately.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_quantile.adjustments.lid import misfit, require_published_units, widened_for_misfit
from pymc_quantile.engine.arrays import Array, positive_number, whole_number
from pymc_quantile.engine.data.design import Design
from pymc_quantile.engine.data.observed import Data
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.levels import DIGITS
from pymc_quantile.engine.limits import require_few_coefficients
from pymc_quantile.engine.stack import InferenceGroups
from pymc_quantile.engine.warning import QuantileWarning
from pymc_quantile.fitting.method import Method
from pymc_quantile.fitting.pymc_prior import normal_stand_in
from pymc_quantile.fitting.samplers import (
    ADA_IS,
    DRAM,
    FOR_ANY_DENSITY,
    HMC,
    LID_MOVES,
    SamplerMenu,
)
from pymc_quantile.models.contract.posterior import Posterior
from pymc_quantile.models.lid.likelihood import LIDLikelihood, default_knots
from pymc_quantile.models.lid.steps import Steps
from pymc_quantile.models.priors.argument import as_priors
from pymc_quantile.models.priors.families import Normal
from pymc_quantile.models.priors.penalty import Penalty
from pymc_quantile.reporting.report import Intervals
from pymc_quantile.templates.template import Template

DEFAULT_GRID_SIZE = 19  # This gives the levels 0.05, 0.10, ..., 0.95.
PUBLISHED_PRIOR = Normal(0, 10)
# If more than this share of the rows has one response, a spline's levels could close in on it.
MAX_HEAP_SHARE = 0.05


class LID(Template):
    """The whole conditional distribution, from quantiles that are linear at every level.

    By default beta is a smooth spline in `Phi^-1(tau)` with a few knots, under a prior that has no
    units. Borrowing across levels makes their differences more precise than separate fits do.
    Real quantiles are never quite linear, so intervals are widened toward those separate fits.
    The fit also has `cdf`, `density`, `simulate` and `compute_log_likelihood`.

    Parameters
    ----------
    formula, data, resolution, missing, collinear
        As for `ALD`. A heap of equal responses at one end is taken as a censoring limit, and other
        ties are jittered over their rounding interval. A mild warning says so, unless you gave that
        limit or `resolution`.
    quantiles : float or list of floats
        The levels to report. They do not change the estimates.
    prior : optional
        As for `ALD`. It applies to the reported levels, and is flat by default. With `knots=None`
        it applies to the whole grid, and is the published `Normal(0, 10)` by default.
    lower, upper, event : optional
        As for `ALD`, and they may be combined. A censored row adds the chance of lying beyond its
        value, so the censoring needs no model. `1 - fit.cdf(...)` is then a survival curve.
    n_levels : int, optional
        Interpolate the density between this many equally spaced levels, which gives it steps. By
        default a spline's density is the smooth limit of that, and `knots=None` has 19 levels.
    knots : int, "auto" or None
        "auto" gives 7 for 500 rows, and at most 11. None frees every level, as published: that
        posterior mixes slowly, and its intervals are not calibrated.
    tail_sd : float, optional
        The SD of half normal tails beyond a grid, which is then used. By default a grid's tails
        continue the density of its outer cells.

    Examples
    --------
    >>> fit = pmq.LID("foodexp ~ income", pmq.datasets.engel(), [0.25, 0.75]).fit()
    >>> fit.cdf({"income": 1000}, [500, 600, 700])

    References
    ----------
    Feng, Chen and He (2015). Bayesian quantile regression with approximate likelihood.
    Bernoulli 21.
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        quantiles: Any = 0.5,
        *,
        prior: Any = None,
        resolution: float | None = None,
        missing: str = "drop",
        collinear: str = "raise",
        lower: Any = None,
        upper: Any = None,
        event: Any = None,
        n_levels: int | None = None,
        knots: int | str | None = "auto",
        tail_sd: float | None = None,
    ) -> None:
        free = knots is None
        method = LIDMethod(
            priors=as_priors(PUBLISHED_PRIOR if free and prior is None else prior),
            resolution=resolution,
            free=free,
            published_prior=free and prior is None,
            knots=None if knots in ("auto", None) else whole_number(knots, "knots", least=2),
            n_levels=None if n_levels is None else whole_number(n_levels, "n_levels", least=2),
            tail_sd=None if tail_sd is None else positive_number(tail_sd, "tail_sd"),
        )
        censoring = {"lower": lower, "upper": upper, "event": event}
        super().__init__(method, formula, data, quantiles, missing, collinear, **censoring)


@dataclass(frozen=True, eq=False, kw_only=True)
class LIDMethod(Method):
    """The options of `LID`, and how they decide its grid, its spline and its samplers."""

    free: bool  # Whether every level of a grid has coefficients of its own, with no spline.
    published_prior: bool  # Whether the prior is `PUBLISHED_PRIOR`, because the user gave none.
    knots: int | None  # The spline's number of knots. None leaves it to the number of rows.
    n_levels: int | None
    tail_sd: float | None

    title = "LID"
    kind = LIDLikelihood
    takes_limits = True

    def collapses_on(self, rows: Data) -> bool:
        """Whether ties would let neighbouring levels meet, which makes the density infinite.

        A spline can do so only on a large heap of equal responses. Free levels can do so on any
        row that is repeated, covariates and all.
        """
        uncensored = rows.uncensored
        counts = np.unique(rows.y[uncensored], return_counts=True)[1]
        if self.free and counts.max() > 1:
            whole_rows = np.column_stack([rows.y, rows.basis.X])[uncensored]
            if len(np.unique(whole_rows, axis=0)) < len(whole_rows):
                return True
        return bool(counts.max() > max(MAX_HEAP_SHARE * uncensored.sum(), 3))

    def likelihood(self, rows: Equations) -> LIDLikelihood:
        """The likelihood, with a density that is smooth or has steps between a grid's levels."""
        levels = self._grid_size
        knots = self._knots_for(rows)
        steps = None
        if levels:
            require_few_coefficients(levels, rows.shape[1])
            grid = (np.arange(1, levels + 1) / (levels + 1)).round(DIGITS)
            steps = Steps.of(grid, self.tail_sd, rows.solutions.default_sigma)
        if knots:
            require_few_coefficients(knots + 1, rows.shape[1])
            if levels and knots >= levels:
                raise ValueError(f"n_levels must exceed the {knots} knots, or use knots=None.")
        likelihood = LIDLikelihood(rows, steps, knots)
        if self.published_prior:
            require_published_units(likelihood, PUBLISHED_PRIOR.sd)
        return likelihood

    def samplers(self, rows: Equations, prior: Penalty) -> SamplerMenu:
        if self.free:
            return SamplerMenu(suitable=[ADA_IS, DRAM, LID_MOVES], automatic=[LID_MOVES])
        if self._grid_size:
            return FOR_ANY_DENSITY
        return SamplerMenu(suitable=[ADA_IS, DRAM, HMC], automatic=[ADA_IS, HMC])

    def calibrated(
        self, groups: InferenceGroups, posterior: Posterior, as_built: bool
    ) -> InferenceGroups:
        """Widen a spline's draws toward the classical fit, to allow for a model that misfits.

        Free levels are left as they are. So is a model that its user has added to, since the
        classical fit knows nothing of the addition, and cannot check it.
        """
        if self.free or not as_built:
            return groups
        rows = posterior.likelihood.equations
        raw = groups["posterior"]
        curve = posterior.likelihood.curve(rows.tau)
        assert curve is not None
        theta = widened_for_misfit(rows, curve, normal_stand_in(posterior), raw["theta"].values)
        widened = raw.assign(
            beta=raw["beta"].copy(data=curve @ theta), theta=raw["theta"].copy(data=theta)
        )
        return groups | {"posterior": widened, "posterior_unadjusted": raw}

    def description(self, posterior: Posterior) -> dict[str, str]:
        knots = self._knots_for(posterior.likelihood.equations)
        levels = self._grid_size
        return {
            "Curves": f"a spline with {knots} knots" if knots else "every level free",
            "Density": f"steps between {levels} levels" if levels else "smooth",
        }

    def intervals(self, posterior: Posterior, adjusted: bool) -> Intervals:
        if adjusted:
            return Intervals("from the LID posterior, widened toward the classical fit")
        if self.free:
            return Intervals("from the LID posterior, which is not calibrated with free levels")
        return Intervals("from the LID posterior")

    def warnings(
        self, design: Design, posterior: Posterior, beta: Array, as_built: bool
    ) -> list[QuantileWarning]:
        return misfit(posterior.likelihood.equations, beta)

    @property
    def _grid_size(self) -> int | None:
        """The number of levels between which the density has steps, if it has any."""
        stepped = self.free or self.n_levels or self.tail_sd
        return (self.n_levels or DEFAULT_GRID_SIZE) if stepped else None

    def _knots_for(self, rows: Equations) -> int | None:
        """The spline's number of knots, or None if every level is free."""
        if self.free:
            return None
        return self.knots or default_knots(len(rows.y))
