"""The `LID` template."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm

from pymc_quantile._distribution import Distribution
from pymc_quantile._fit_parts import POTENTIAL
from pymc_quantile._sampling import ADA_IS, DRAM, Sampler
from pymc_quantile._template import Groups, Template
from pymc_quantile._variable import Variable
from pymc_quantile.adjustments.misfit import widened_for_misfit
from pymc_quantile.models.arrays import Array, positive_number, whole_number
from pymc_quantile.models.concerns import misfit_levels
from pymc_quantile.models.levels import DIGITS
from pymc_quantile.models.lid.likelihood import LIDLikelihood, default_knots
from pymc_quantile.models.lid.steps import Steps
from pymc_quantile.models.limits import require_few_coefficients
from pymc_quantile.models.penalty import Penalty
from pymc_quantile.models.priors import Belief, Normal, apply_priors, as_priors
from pymc_quantile.models.problem import Problem
from pymc_quantile.models.record import Record
from pymc_quantile.models.rounding import Grid, Rounding
from pymc_quantile.samplers.hamiltonian import hamiltonian
from pymc_quantile.samplers.lid_moves import lid_coordinate
from pymc_quantile.samplers.step_lid import LIDMetropolis

LEVELS = 19
PUBLISHED_SD = 10
HEAP = 0.05  # The share of rows at one value that a spline could close in on.
MISFIT = 1e-3
COORDINATE = Sampler("coordinate", lid_coordinate, LIDMetropolis)
HMC = Sampler("hmc", hamiltonian)


class LID(Template):
    """The whole conditional distribution, from quantiles that are linear at every level.

    By default beta is a smooth spline in `Phi^-1(tau)` with a few knots, under a prior that has no
    units. Borrowing across levels makes their differences more precise than separate fits do.
    Real quantiles are never quite linear, so intervals are widened by the gap from those fits.
    The fit also has `cdf`, `density`, `simulate` and `compute_log_likelihood`.

    Parameters
    ----------
    formula, data, resolution, missing
        As for `ALD`. Heaps of tied responses are spread over their interval, with a warning
        unless `resolution` is given.
    quantiles : float or list of floats
        The levels to report. They do not change the estimates.
    prior : one of `pmq.priors`, or a list of them, optional
        It applies to the reported levels, and is flat by default. With `knots=None` it applies to
        the whole grid, and is the published `Normal(0, 10)` by default.
    n_levels : int, optional
        Interpolate the density between this many equally spaced levels, which gives it steps. By
        default a spline's density is the smooth limit of that, and `knots=None` has 19 levels.
    knots : int, "auto" or None
        "auto" gives 7 for 500 rows, and at most 11. None frees every level, as published: that
        posterior mixes slowly, and its intervals are not calibrated.
    tail_sd : float, optional
        The SD of half normal tails beyond a grid, which is then used. By default a grid's tails
        continue the density of its outer cells.

    References
    ----------
    Feng, Chen and He (2015). Bayesian quantile regression with approximate likelihood.
    Bernoulli 21.
    """

    _likelihood: LIDLikelihood

    def __init__(
        self,
        formula: str,
        data: Any,
        quantiles: Any = 0.5,
        *,
        prior: Any = None,
        resolution: float | None = None,
        missing: str = "drop",
        n_levels: int | None = None,
        knots: int | str | None = "auto",
        tail_sd: float | None = None,
    ) -> None:
        self._free = knots is None
        if self._free and prior is None:
            prior = Normal(0, PUBLISHED_SD)
        self._knots = None if knots in ("auto", None) else whole_number(knots, "knots", least=2)
        self._n_levels = None if n_levels is None else whole_number(n_levels, "n_levels", least=2)
        self._tail_sd = None if tail_sd is None else positive_number(tail_sd, "tail_sd")
        super().__init__(
            formula,
            data,
            quantiles,
            priors=as_priors(prior),
            resolution=resolution,
            missing=missing,
        )

    def _configure(self) -> dict[str, str]:
        problem, steps, levels = self._problem, None, self._n_levels or LEVELS
        count = None if self._free else self._knots or default_knots(len(problem.y))
        if self._free or self._n_levels or self._tail_sd:
            require_few_coefficients(levels, problem.shape[1])
            grid = (np.arange(1, levels + 1) / (levels + 1)).round(DIGITS)
            steps = Steps.of(grid, self._tail_sd, problem.noise)
        if count:
            require_few_coefficients(count + 1, problem.shape[1])
            if steps and count >= levels:
                raise ValueError(f"n_levels must exceed the {count} knots, or use knots=None.")
        self._likelihood = LIDLikelihood(problem, steps, count)
        curves = f"a spline with {count} knots" if count else "every level free"
        density = f"steps between {levels} levels" if steps else "smooth"
        if self._free:
            self._concerns += self._prior_conflict()
        return {"Curves": curves, "Density": density}

    @cached_property
    def _variable(self) -> Variable:
        curve = self._likelihood.law.curve(self._problem.tau) @ self._likelihood.to_summaries
        if self._free:
            return Variable("theta", "level", self._grid.tau, curve)
        return Variable("theta", "component", np.arange(self._likelihood.shape[0]), curve)

    @property
    def _grid(self) -> Problem:
        assert self._likelihood.steps is not None
        return replace(self._problem, tau=self._likelihood.steps.tau)

    @cached_property
    def _belief(self) -> Belief:
        return apply_priors(self._priors, self._grid if self._free else self._problem)

    @property
    def _penalty(self) -> Penalty:
        return self._belief.penalty if self._free else super()._penalty

    @property
    def _samplers(self) -> list[Sampler]:
        return [ADA_IS, DRAM, *[COORDINATE] * self._free, *[HMC] * (self._likelihood.steps is None)]

    @property
    def _automatic(self) -> list[Sampler]:
        return [COORDINATE] if self._free else [ADA_IS, DRAM if self._likelihood.steps else HMC]

    @property
    def _distribution(self) -> Distribution:
        return Distribution(self._likelihood.law, self._likelihood.to_summaries)

    def _implied_rounding(self, problem: Problem) -> Rounding | None:
        """Ties that the levels could close in on would make the posterior improper."""
        values, counts = np.unique(problem.y, return_counts=True)
        heaped = counts.max() > max(HEAP * len(problem.y), 3)
        if self._free and counts.max() > 1:
            rows = np.column_stack([problem.y, problem.basis.X])
            heaped |= len(np.unique(rows, axis=0)) < len(rows)
        if not heaped:
            return None
        response = self._table.design.response
        grid = Grid.of(response.raw) if response.column else None
        rounding = Rounding(grid.step, response) if grid else Rounding(np.median(np.diff(values)))
        self._concerns.append(
            f"The response has ties, {counts.max()} of them at {values[counts.argmax()]:g}, so "
            f"LID spread each value{f' of {response.column}' if grid else ''} over an interval of "
            f"{rounding.unit:.3g}. If it was rounded, pass its unit as resolution=. If it is "
            "censored, use ALD with lower= or upper=."
        )
        return rounding

    def _prior_conflict(self) -> list[str]:
        size = np.abs(self._likelihood.to_coefficients @ self._likelihood.pilot.mean).max()
        if self._priors != [Normal(0, PUBLISHED_SD)] or size < 3 * PUBLISHED_SD:
            return []
        return [
            f"The data call for a coefficient of about {size:.3g}, which the published prior "
            f"Normal(0, {PUBLISHED_SD}) all but rules out. Rescale the data, or pass prior=."
        ]

    def _add_likelihood(self, model: pm.Model, beta: Any) -> None:
        self._likelihood.add_to(model, POTENTIAL, beta)

    def _record(self, as_built: bool) -> Record:
        return Record("lid", self._problem, "theta", curve=self._variable.curve)

    def _calibration(self, adjusted: bool) -> str:
        if adjusted:
            return "from the LID posterior, widened by its gap from the classical fit"
        return "from the LID posterior" + ", which is not calibrated with free levels" * self._free

    def _calibrated(self, groups: Groups, record: Record, as_built: bool) -> Groups:
        """The classical fit knows nothing of what a user added to the model, so cannot check it."""
        if self._free or not as_built:
            return dict(groups)
        raw, curve = groups["posterior"], self._variable.curve
        assert curve is not None
        theta = widened_for_misfit(self._problem, curve, self._belief.penalty, raw["theta"].values)
        posterior = raw.copy(data={"beta": curve @ theta, "theta": theta})
        return groups | {"posterior": posterior, "posterior_unadjusted": raw}

    def _misfit(self, gamma: Array) -> list[str]:
        if not (levels := misfit_levels(self._problem, gamma, MISFIT)):
            return []
        return [
            f"The fit at level {levels} does not split the rows as that quantile should, so its "
            "intervals are unreliable. LID needs every level to be linear in the terms: add terms "
            "or knots=, or use ALD."
        ]
