"""The stage that `Tail` adds, after a fit at its threshold.

rows -> the threshold's result -> excesses -> their posterior, with the threshold's -> result
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from pymc_quantile.adjustments.checks.convergence import Diagnostics, not_converged
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.gaussian import Gaussian
from pymc_quantile.engine.progress import progress
from pymc_quantile.engine.stack import Groups
from pymc_quantile.engine.warning import QuantileWarning
from pymc_quantile.models.contract.flat import FlatFrom
from pymc_quantile.models.contract.posterior import Posterior
from pymc_quantile.models.contract.record import EXTRAPOLATED, POTENTIAL, Record
from pymc_quantile.models.priors.families import AppliedPrior, apply_priors
from pymc_quantile.models.tail import checks
from pymc_quantile.models.tail.exceedances import (
    SHAPE_DF,
    SHAPE_MEAN,
    SHAPE_SD,
    Exceedances,
    side_of,
)
from pymc_quantile.models.tail.pareto import pareto_potential
from pymc_quantile.models.tail.posterior import TailKernel, coefficients, rarity
from pymc_quantile.results.layout import FittedRows, Layout
from pymc_quantile.results.report import Intervals
from pymc_quantile.samplers.plan import Plan
from pymc_quantile.stages.model import BuiltModel
from pymc_quantile.stages.path import Result, Sampling, Setup
from pymc_quantile.stages.samplers import ADA_IS, DRAM
from pymc_quantile.stages.sampling import Located, beta_of, first_to_converge

SPARE = 3  # Excesses beyond the number of terms, with fewer than which there is no fit.


@dataclass(frozen=True, eq=False)
class Extrapolated(Setup):
    """The rows at the levels that are wanted. Only the `body` has a posterior beforehand."""

    in_memory: Equations
    body: Setup  # At the threshold, with a flat prior.
    moved_from: float | None = None  # The default threshold, if its excesses were not Pareto.

    cannot_sample_model = "Tail fits its threshold first"

    @property
    def level(self) -> float:
        return float(self.body.table.tau[0])

    @cached_property
    def posterior(self) -> Posterior:
        return self.body.posterior

    @property
    def equations(self) -> Equations:
        return self.in_memory

    @cached_property
    def layout(self) -> Layout:
        weights, X = self.in_memory.weights[0], self.in_memory.basis.X
        return super().layout._replace(threshold=self.level, mean_row=weights @ X / weights.sum())

    @cached_property
    def prior(self) -> AppliedPrior:
        return apply_priors(self.method.priors, self.in_memory, np.eye(len(self.table.tau))[None])

    @property
    def size(self) -> int:
        return max(len(self.table.tau), 3) * self.in_memory.shape[1]

    @property
    def details(self) -> dict[str, str]:
        lines = {"Threshold": f"level {self.level:.4g}"}
        if self.moved_from is not None:
            lines["Moved"] = (
                f"from level {self.moved_from:.4g}, beyond which the tail is not Pareto"
            )
        return super().details | lines

    @cached_property
    def misfit(self) -> list[QuantileWarning]:
        """How the excesses contradict a Pareto law. They are over the pilot, so no seed matters."""
        to_gamma = self.in_memory.basis.to_gamma @ self.body.equations.basis.to_beta
        threshold = Gaussian(*(to_gamma @ part for part in self.posterior.start))
        beyond, rarest = self.exceedances(threshold.mean), rarity(self.table.tau, self.level).max()
        if not checks.misfit(beyond, rarest, inflation=1):
            return []
        narrowing = TailKernel.of(beyond, threshold, self.table.tau, self.prior.penalty).narrowing
        inflation = float(np.linalg.det(narrowing) ** (-2 / len(narrowing)))
        return checks.misfit(beyond, rarest, max(inflation, 1))

    def exceedances(self, gamma: Array) -> Exceedances:
        assert self.body.in_memory is not None
        found = Exceedances.over(self.body.in_memory, gamma)
        if len(found.where) < len(gamma) + SPARE:
            raise ValueError(
                f"Only {len(found.where)} rows lie beyond the threshold at level {self.level:.4g}, "
                f"and the tail has {len(gamma) + 1} parameters. Use more rows, fewer terms, or a "
                "milder threshold=. If the response has a bound there, it has no tail to fit."
            )
        return found

    def model(self) -> BuiltModel:
        """That of the excesses over the classical fit at the threshold, which it takes as known."""
        basis, side = self.in_memory.basis, side_of(self.level)
        solved = self.body.equations  # They may be a reduction, with a basis of its own.
        gamma = basis.to_gamma @ solved.basis.to_beta @ solved.solutions.classical[0]
        beyond, sizes = self.exceedances(gamma), rarity(self.table.tau, self.level)
        with pm.Model(coords=self._labels, model=None) as model:
            scale = FlatFrom("scale", basis.to_beta @ beyond.prior.mean, dims="term")
            shape = pm.StudentT("shape", SHAPE_DF, mu=SHAPE_MEAN, sigma=SHAPE_SD)
            g, own = pt.dot(basis.to_gamma, scale), pt.dot(basis.X[beyond.where], scale)
            u = pt.dot(np.linalg.inv(beyond.prior.scale), g - beyond.prior.mean)
            allowed = (pt.dot(np.unique(basis.X, axis=0), scale) > 0).all() & (shape > -1)
            prior = -(u**2).sum() / 2 - pt.dot(beyond.leverage, pt.log(abs(own)))
            pm.Potential("scale_prior", pt.switch(allowed, prior, -np.inf))
            steps = side * pt.outer(pt.expm1(shape * sizes) / shape, scale)
            beta = pm.Deterministic("beta", basis.to_beta @ gamma + steps, dims=("tau", "term"))
            if not self.prior.penalty.is_flat:
                pm.Potential("prior", self.prior.penalty.tensor(beta.ravel()))
            pareto_potential(POTENTIAL, own, shape, beyond.excess, weights=beyond.weights)
        return BuiltModel.as_it_is(model)

    def run(self, sample: Sampling, plan: Plan, rng: np.random.Generator, shown: bool) -> Result:
        basis, tau = self.in_memory.basis, self.table.tau
        first = sample(self.body, replace(plan, efficiency=self.body.method.efficiency))
        threshold = Gaussian.of_draws(beta_of(first.groups)[:, 0] @ basis.to_gamma.T)
        beyond, prior = self.exceedances(threshold.mean), self.prior.penalty
        prior = prior.substitute(np.kron(np.eye(len(tau)), basis.to_beta))
        kernel = TailKernel.of(beyond, threshold, tau, prior)
        with progress(1, shown) as report:
            plan = replace(plan, work=beyond.Z.size + 50 * len(beyond.Z), report=partial(report, 0))
            target = Located(kernel, kernel.start(beyond.pilot))
            found = first_to_converge([ADA_IS, DRAM], target, plan, rng)

        *linear, shape = kernel.parameters(np.concatenate(found.points))
        at_threshold, scale = (part @ basis.to_beta.T for part in linear)
        beta = coefficients(at_threshold, scale, shape, kernel.side, kernel.rarity)
        named = {"beta": beta, "threshold": at_threshold, "scale": scale, "shape": shape}
        groups = self._groups(named, found.log_density)
        ess, r_hat, total, pareto_k = found.diagnostics
        size = beta[0].size
        diagnostics = Diagnostics(
            np.full(size, ess.min()), np.full(size, r_hat.max()), total, pareto_k
        )

        warnings = checks.few_excesses(beyond) + self.misfit
        warnings += [warning for warning in first.warnings if warning.code != "few-rows"]
        warnings += self.body.warnings(first)
        warnings += not_converged(
            diagnostics, found.sampler, "Ask for more draws=, or fit fewer terms."
        )
        sampler = " and ".join(dict.fromkeys([first.sampler, found.sampler]))
        rows = self.in_memory
        widened = ", widened by the sandwich" if rows.dependence or rows.survey else ""
        intervals = Intervals(f"from percentiles of the Pareto posterior{widened}")
        details = self._lines(beyond, at_threshold, shape)
        return Result(groups, diagnostics, sampler, intervals, warnings, details=details)

    def kept(self, as_built: bool) -> tuple[FittedRows, None]:
        return FittedRows(Record(self.method.kind.name, self.in_memory), self.table.labels), None

    def under_prior(self, groups: Groups) -> Array:
        return beta_of(groups)

    def warnings(self, result: Result) -> list[QuantileWarning]:
        return []

    @property
    def _labels(self) -> dict[str, Any]:
        return {"tau": self.table.tau, "term": list(self.in_memory.basis.terms)}

    def _groups(self, named: dict[str, Array], log_density: Array) -> Groups:
        size = log_density.shape
        coords = {"chain": range(size[0]), "draw": range(size[1])}
        variables = {
            name: (
                ("chain", "draw", *("tau", "term")[3 - v.ndim :]),
                v.reshape(*size, *v.shape[1:]),
            )
            for name, v in named.items()
        }
        return {
            "posterior": xr.Dataset(variables, coords | self._labels, {"adjustment": EXTRAPOLATED}),
            "sample_stats": xr.Dataset({"lp": (("chain", "draw"), log_density)}, coords),
        }

    def _lines(self, beyond: Exceedances, threshold: Array, shape: Array) -> dict[str, str]:
        rows, (low, high) = self.in_memory, np.quantile(shape, [0.025, 0.975])
        height = np.average(rows.basis.X @ threshold.mean(axis=0), weights=rows.weights[0])
        count, average = (
            rows.frequency[beyond.where].sum(),
            "" if rows.basis.constant.all() else " on average",
        )
        return {
            "Threshold": f"level {self.level:.4g}, at {height:.4g}{average}",
            "Excesses": f"{count:,.0f}",
            "Shape": f"{shape.mean():.2f}, with the 95% interval {low:.2f} to {high:.2f}",
        }
