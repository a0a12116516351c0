"""What every template does: validate once, build a model on request, sample, and calibrate."""

from abc import ABC, abstractmethod
from collections import ChainMap
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from pymc_quantile._fit import Fit
from pymc_quantile._report import Report, describe_design, header
from pymc_quantile._sampling import Sampled, sample_kernels, sample_model
from pymc_quantile.adjustments.adjust import adjust_groups
from pymc_quantile.adjustments.targets import Target
from pymc_quantile.models.alerts import caller, listing, warn
from pymc_quantile.models.arrays import Array, flag, positive_number, whole_number
from pymc_quantile.models.concerns import data_concerns, posterior_concerns
from pymc_quantile.models.design import Design
from pymc_quantile.models.likelihood import Likelihood
from pymc_quantile.models.limits import require_few_coefficients, require_fitting_draws
from pymc_quantile.models.posterior import Factor, Posterior
from pymc_quantile.models.preparation import jitter, weight_by_density
from pymc_quantile.models.priors import Prior, apply_priors
from pymc_quantile.models.record import Record
from pymc_quantile.models.selection import screen
from pymc_quantile.models.stack import container
from pymc_quantile.models.threads import serial_blas
from pymc_quantile.samplers.plan import Plan

POTENTIAL = "likelihood"


class Template(ABC):
    """A formula, its rows and a prior, joined to one working likelihood."""

    _efficiency = 0.25  # The ESS to aim for, as a share of the draws.

    def __init__(
        self,
        formula: str,
        data: Any,
        quantiles: Any,
        *,
        priors: list[Prior],
        resolution: float | None,
        missing: str,
        efficient: bool,
        screens: bool = False,
        **per_row: Any,
    ) -> None:
        if resolution is not None:
            resolution = positive_number(resolution, "resolution")
        efficient, frame = flag(efficient, "efficient"), caller()[0]
        namespace = ChainMap(dict(frame.f_locals), frame.f_globals)
        self._concerns: list[str] = []
        with serial_blas():
            design = Design.build(formula, data, quantiles, missing, per_row, namespace)
            if screens and design.problem.frequency.sum() <= design.problem.shape[1]:
                design = self._screened(design)
            problem = design.problem
            require_few_coefficients(*problem.shape)
            problem.require_estimable()
            if resolution is not None:
                problem = jitter(problem, resolution)
            if efficient:
                problem = weight_by_density(problem)
            _ = problem.noise  # Raises if the fit is exact.
            self._design, self._problem = design, problem
            self._belief = apply_priors(priors, problem)
        self._description = describe_design(design, self._belief.description, resolution, efficient)

    @cached_property
    def model(self) -> pm.Model:
        """The `pm.Model`: a flat `beta` with dims (tau, term), and the rest as potentials.

        Sample it yourself, or add to it: `fit` samples the model as it stands.
        """
        problem, posterior = self._problem, self._posterior
        coords = {"tau": problem.tau, "term": problem.basis.terms}
        with serial_blas(), pm.Model(coords=coords, model=None) as model:
            start = (posterior.to_beta @ posterior.start.mean).reshape(problem.shape)
            beta = pm.Flat("beta", dims=("tau", "term"), initval=start)
            if not posterior.prior.is_flat:
                prior = pm.Potential("prior", posterior.prior.log_density(beta.ravel()))
                prior.tag.quantile_penalty = posterior.prior
            if posterior.region.centre.size:
                to_gamma = np.kron(np.eye(len(start)), problem.basis.to_gamma)
                inside = posterior.region.substitute(to_gamma).contains(beta.ravel())
                pm.Potential("support", pt.switch(inside, 0.0, -np.inf))
            self._add_likelihood(model, beta)
            self._record(as_built=False).register(POTENTIAL, model)
        self._as_built = _contents(model)
        return model

    def fit(
        self,
        draws: int = 1000,
        chains: int = 4,
        sampler: str = "auto",
        random_seed: Any = None,
        progressbar: bool = True,
    ) -> Fit:
        """Sample the posterior and calibrate its intervals.

        Parameters
        ----------
        draws, chains : int
            The shape of the result. Samplers do more work than this where they need to.
        sampler : str
            "auto" tries Ada-IS, and turns to MCMC if its weights fail. Or name one: "ada_is" or
            "dram"; for ALD also "coordinate", "gibbs" or "nuts".
        random_seed : int or Generator, optional
            The same seed gives the same draws, whatever the number of threads.
        progressbar : bool
            Show a bar once the fit has taken more than a moment.
        """
        plan = Plan(
            whole_number(chains, "chains"), whole_number(draws, "draws", least=10), self._efficiency
        )
        require_fitting_draws(plan.total, int(np.prod(self._problem.shape)))
        if sampler != "auto" and sampler not in self._samplers:
            raise ValueError(
                f"sampler={sampler!r} does not suit this model. Use one of "
                f"{listing(['auto', *self._samplers])}."
            )
        samplers = self._automatic if sampler == "auto" else [sampler]
        rng, shown = np.random.default_rng(random_seed), bool(progressbar)
        as_built = "model" not in vars(self) or _contents(self.model) == self._as_built
        record = self._record(as_built)

        with serial_blas():
            if as_built and sampler != "nuts":
                sampled = sample_kernels(self._posterior, samplers, self._extras, plan, rng, shown)
            else:
                sampled = sample_model(self.model, samplers, plan, rng, shown)
            groups = self._calibrated(sampled, record, as_built)
            concerns = self._concerns + data_concerns(self._problem, self._likelihood.rows_needed)
            concerns += self._doubts(sampled, groups)

        lines = self._description | {"Intervals": self._calibration()}
        if not as_built:
            lines["Prior"] += ", with what was added to the model"
        report = Report(type(self).__name__, lines, sampled.sampler, sampled.diagnostics, concerns)
        warn(concerns)
        return Fit(container(groups), self._design, report)

    def __repr__(self) -> str:
        levels = {"Levels": ", ".join(f"{tau:g}" for tau in self._problem.tau)}
        return header(type(self).__name__, self._description | levels)

    @property
    @abstractmethod
    def _likelihood(self) -> Likelihood: ...

    @property
    @abstractmethod
    def _samplers(self) -> list[str]:
        """Those that suit this model."""

    @property
    def _automatic(self) -> list[str]:
        """Those that "auto" tries, in order."""
        return ["ada_is", "dram"]

    @abstractmethod
    def _add_likelihood(self, model: pm.Model, beta: Any) -> None: ...

    @abstractmethod
    def _record(self, as_built: bool) -> Record:
        """What `adjust` needs. Unless the model is `as_built`, its prior is not fully known."""

    @abstractmethod
    def _calibration(self) -> str:
        """How the intervals came about, for the printed fit."""

    def _extras(self, factor: Factor, gamma: Array, rng: np.random.Generator) -> dict[str, Array]:
        """Draws of the variables that the kernel integrates out."""
        return {}

    @cached_property
    def _posterior(self) -> Posterior:
        return Posterior(self._likelihood, self._belief.penalty)

    def _screened(self, design: Design) -> Design:
        terms = design.problem.basis.terms
        design = design.keep_terms(screen(design.problem))
        kept = design.problem.basis.terms
        self._concerns.append(
            f"With {len(terms)} terms for {len(design.index)} rows, marginal screening kept "
            f"{len(kept)} and dropped {listing(term for term in terms if term not in kept)}. "
            "The intervals do not allow for that choice."
        )
        return design

    def _calibrated(
        self, sampled: Sampled, record: Record, as_built: bool
    ) -> dict[str, xr.Dataset]:
        groups, _ = adjust_groups(sampled.groups, [Target(record, ["beta"])], "sandwich")
        if as_built:
            return groups | {"constant_data": record.to_dataset(POTENTIAL)}
        if self.model.deterministics and "posterior_unadjusted" in groups:
            posterior = groups["posterior"]
            computed = pm.compute_deterministics(posterior, model=self.model, progressbar=False)
            groups["posterior"] = posterior.assign(computed)
        return groups

    def _doubts(self, sampled: Sampled, groups: dict[str, xr.Dataset]) -> list[str]:
        """The warnings that take draws to tell."""
        beta, calibrated = (
            np.concatenate(found["posterior"]["beta"].values) for found in (sampled.groups, groups)
        )
        gamma = beta @ self._problem.basis.to_gamma.T
        advice = 'Use sampler="auto" with more draws=, or fit fewer levels or terms at a time.'
        concerns = sampled.diagnostics.concerns(sampled.sampler, advice)
        unclear = posterior_concerns(self._problem, beta, calibrated)
        edge = self._posterior.region.share_at_edge(gamma.reshape(len(gamma), -1))
        if edge > self._likelihood.edge_limit and not unclear:
            unclear.append(
                f"{edge:.1%} of the draws reach the edge of the region that bounds the prior, so "
                "that bound shapes the intervals. The data say little in some direction: use "
                "fewer terms, a less extreme level, or an informative prior."
            )
        return concerns + unclear


def _contents(model: pm.Model) -> tuple[Any, ...]:
    """What a user could add to or swap in a model."""
    parts = model.basic_RVs, model.potentials, model.deterministics, model.data_vars
    return tuple(tuple(map(id, part)) for part in parts)
