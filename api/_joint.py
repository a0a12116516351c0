"""The `JointALD` template."""

from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_quantile._fit_parts import POTENTIAL
from pymc_quantile._sampling import Extras
from pymc_quantile._template import Template
from pymc_quantile._variable import Variable
from pymc_quantile.models.alerts import listing
from pymc_quantile.models.arrays import Array, flag
from pymc_quantile.models.flat import FlatFrom, HalfFlatFrom
from pymc_quantile.models.joint import JointKernel, JointLikelihood, bias_of_line, line, on_grid
from pymc_quantile.models.posterior import Factor
from pymc_quantile.models.priors import as_priors
from pymc_quantile.models.record import Record

BIAS_LIMIT = 0.4  # In standard errors. Heavy tails have half as much again, and cover some 83%.


class JointALD(Template):
    """Extreme quantiles, made stable by pooling nearby levels along a line in the level.

    `beta(tau) = theta[0] + theta[1] * (tau - tau0)` on a grid of levels that ends at the most
    extreme target, with `tau0` the grid's mean. The fit speaks of the targets; its `idata` also
    holds `theta` and `sigma`. The line trades a little bias for variance, which pays where only a
    few rows lie beyond the quantile. With hundreds there, use `ALD`.

    Parameters
    ----------
    formula, data, prior, resolution, missing, cluster
        As for `ALD`. A prior applies to the targets, and cannot be a shrinkage prior.
    quantiles : float or list of floats
        The targets, all above 0.5 or all below it.
    width : float, optional
        The grid's span. By default `max(0.7 * rows**-0.7, 0.01)`, or that of the targets if larger.
    n_levels : int
        The number of levels in the grid.
    noncrossing : bool
        Keep the levels in order at every observed row.
    common_slopes : bool
        Let only the intercept change with the level.

    References
    ----------
    Hu, Wang, He and Guo (2020). Bayesian joint-quantile regression. Computational Statistics.
    """

    _likelihood: JointLikelihood
    _efficiency = 0.4  # The sandwich squares the covariance, and so doubles its Monte Carlo error.

    def __init__(
        self,
        formula: str,
        data: Any,
        quantiles: Any,
        *,
        prior: Any = None,
        resolution: float | None = None,
        missing: str = "drop",
        width: float | None = None,
        n_levels: int = 5,
        noncrossing: bool = True,
        common_slopes: bool = False,
        cluster: Any = None,
    ) -> None:
        self._options = flag(noncrossing, "noncrossing"), flag(common_slopes, "common_slopes")
        self._width, self._n_levels = width, n_levels
        super().__init__(
            formula,
            data,
            quantiles,
            priors=as_priors(prior),
            resolution=resolution,
            missing=missing,
            cluster=cluster,
        )

    def _configure(self) -> dict[str, str]:
        noncrossing, common_slopes = self._options
        if common_slopes and not self._problem.basis.constant[0]:
            raise ValueError("common_slopes=True needs an intercept, to carry the change of level.")
        pooled = on_grid(self._problem, self._width, self._n_levels)
        self._likelihood = JointLikelihood(pooled, noncrossing, common_slopes)
        grid = self._likelihood.problem.tau
        biased = bias_of_line(self._problem.tau, grid, len(self._problem.y)) > BIAS_LIMIT
        if biased.any():
            self._concerns.append(
                f"With this many rows, a line across levels biases level "
                f"{listing(self._problem.tau[biased])} by more than its intervals allow for. "
                "Use a smaller width=, fewer targets at a time, or ALD."
            )
        notes = ", non-crossing" * noncrossing + ", common slopes" * common_slopes
        return {"Pooled": f"{len(grid)} levels from {grid[0]:.4g} to {grid[-1]:.4g}{notes}"}

    @cached_property
    def _variable(self) -> Variable:
        curve = line(self._problem.tau, self._likelihood.problem.tau)
        return Variable("theta", "order", np.arange(2), curve)

    def _add_variable(self, start: Array) -> Any:
        if not self._likelihood.common_slopes:
            return super()._add_variable(start)
        level = FlatFrom("theta_level", start[0], dims="term")
        rise = FlatFrom("theta_rise", start[1, 0]) * np.eye(start.shape[1])[0]
        return pm.Deterministic("theta", pt.stack([level, rise]), dims=("order", "term"))

    def _add_likelihood(self, model: pm.Model, beta: Any) -> None:
        sigma = HalfFlatFrom("sigma", self._likelihood.sigma_at(self._posterior.start.mean))
        pm.Potential("sigma_prior", -pt.log(sigma))
        self._likelihood.add_to(model, POTENTIAL, beta, sigma)

    def _extras(self, factor: Factor, gamma: Array, rng: np.random.Generator) -> Extras:
        kernel = factor.density.likelihood
        assert isinstance(kernel, JointKernel)
        extras: Extras = {"sigma": ((), kernel.draw_sigma(gamma, rng))}
        if self._likelihood.common_slopes:  # The model's own variables, for PyMC to find.
            theta, terms = gamma @ factor.to_coefficients.T, self._problem.shape[1]
            extras["theta_level"] = ("term",), theta[:, :terms]
            extras["theta_rise"] = (), theta[:, terms]
        return extras

    def _record(self, as_built: bool) -> Record:
        # The constraint is a prior too, and its share of the precision has to be measured.
        known = as_built and not self._likelihood.noncrossing
        joint = self._likelihood
        root = self._belief.prior_root @ self._variable.to_beta(joint.shape[1]) if known else None
        return Record("joint", joint.problem, "theta", "sigma", prior_root=root, curve=joint.curve)

    def _calibration(self, adjusted: bool) -> str:
        return "calibrated by the joint ALD's sandwich"
