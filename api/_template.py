"""What every template does: validate once, build a model on request, sample, and calibrate."""

from abc import ABC, abstractmethod
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from pymc_quantile._distribution import Distribution
from pymc_quantile._fit import Fit
from pymc_quantile._report import Report, describe_design, header
from pymc_quantile._sampling import (
    ADA_IS,
    DRAM,
    Extras,
    Sampled,
    Sampler,
    sample_kernels,
    sample_model,
)
from pymc_quantile.adjustments.adjust import adjust_groups
from pymc_quantile.adjustments.targets import Target
from pymc_quantile.models.alerts import caller, listing, warn
from pymc_quantile.models.arrays import Array, flag, positive_number, whole_number
from pymc_quantile.models.concerns import data_concerns, posterior_concerns
from pymc_quantile.models.design import Design
from pymc_quantile.models.likelihood import Likelihood
from pymc_quantile.models.limits import require_few_coefficients, require_fitting_draws
from pymc_quantile.models.penalty import Penalty
from pymc_quantile.models.posterior import Factor, Posterior
from pymc_quantile.models.preparation import jitter, weight_by_density
from pymc_quantile.models.priors import Belief, Prior, apply_priors
from pymc_quantile.models.problem import Problem
from pymc_quantile.models.record import Record
from pymc_quantile.models.selection import screen
from pymc_quantile.models.threads import serial_blas
from pymc_quantile.samplers.plan import Plan

POTENTIAL = "likelihood"


class Variable(NamedTuple):
    """The coefficients that a template samples, with dims (dim, term)."""

    name: str
    dim: str
    labels: Array
    curve: Array | None = None  # (L, K): takes them to beta, unless they are beta.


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
        efficient: bool = False,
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
            resolution = resolution or self._implied_resolution(problem)
            if resolution is not None:
                problem = jitter(problem, resolution)
            if efficient:
                problem = weight_by_density(problem)
            _ = problem.noise  # Raises if the fit is exact.
        self._design, self._problem, self._priors = design, problem, priors
        self._description = describe_design(design, resolution, efficient)

    @cached_property
    def model(self) -> pm.Model:
        """The `pm.Model`: flat coefficients, and the prior and likelihood as potentials.

        `beta` has dims (tau, term). Sample the model yourself, or add to it: `fit` samples it as it
        stands.
        """
        likelihood, posterior = self._likelihood, self._posterior
        with serial_blas(), pm.Model(coords=self._labels, model=None) as model:
            start = likelihood.to_coefficients @ posterior.start.mean
            variable = self._add_variable(start.reshape(likelihood.shape))
            if (curve := self._variable.curve) is not None:
                pm.Deterministic("beta", pt.dot(curve, variable), dims=("tau", "term"))
            if not posterior.prior.is_flat:
                prior = pm.Potential("prior", posterior.prior.log_density(variable.ravel()))
                prior.tag.quantile_penalty = posterior.prior
            if posterior.region.centre.size:
                inside = posterior.region.substitute(likelihood.to_gamma).contains(variable.ravel())
                pm.Potential("support", pt.switch(inside, 0.0, -np.inf))
            self._add_likelihood(model, variable)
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
            "dram"; for ALD also "coordinate", "gibbs" or "nuts"; for LID also "hmc" or, with
            free levels, "coordinate".
        random_seed : int or Generator, optional
            The same seed gives the same draws, whatever the number of threads.
        progressbar : bool
            Show a bar once the fit has taken more than a moment.
        """
        shape = whole_number(chains, "chains"), whole_number(draws, "draws", least=10)
        plan = Plan(*shape, self._efficiency)
        require_fitting_draws(plan.total, max(self._to_levels.shape))
        suitable = {"auto": None} | {choice.name: choice for choice in self._samplers}
        if not isinstance(sampler, str) or sampler not in suitable:
            raise ValueError(
                f"sampler={sampler!r} does not suit this model. Use one of {listing(suitable)}."
            )
        chosen, shown = suitable[sampler], bool(progressbar)
        rng = np.random.default_rng(random_seed)
        as_built = "model" not in vars(self) or _contents(self.model) == self._as_built
        record = self._record(as_built)

        with serial_blas():
            if as_built and (chosen is None or chosen.run):
                samplers = [chosen] if chosen else self._automatic
                plan = replace(plan, view=self._view)
                sampled = sample_kernels(
                    self._posterior, samplers, self._variables, self._labels, plan, rng, shown
                )
            else:
                sampled = sample_model(self.model, chosen, plan, rng, shown)
            groups = self._calibrated(sampled, record, as_built)
            concerns = self._concerns + self._doubts(sampled, groups)

        lines = self._description | {"Intervals": self._calibration()}
        if not as_built:
            lines["Prior"] += ", with what was added to the model"
        report = Report(type(self).__name__, lines, sampled.sampler, sampled.diagnostics, concerns)
        warn(concerns)
        design = replace(self._design, problem=self._problem)
        with serial_blas():
            return Fit(groups, design, report, self._distribution)

    def __repr__(self) -> str:
        levels = {"Levels": ", ".join(f"{tau:g}" for tau in self._problem.tau)}
        return header(type(self).__name__, self._description | levels)

    def _prepare(self, lines: Mapping[str, str] | None = None) -> None:
        """The last step of a constructor: whatever can raise does so now, and not in `fit`."""
        with serial_blas():
            self._posterior.prepare()
            self._description |= {"Prior": self._belief.description, **(lines or {})}
            _ = self._variable

    @property
    @abstractmethod
    def _likelihood(self) -> Likelihood: ...

    @property
    def _variable(self) -> Variable:
        return Variable("beta", "tau", self._problem.tau)

    @property
    def _samplers(self) -> list[Sampler]:
        """Those that suit this model."""
        return [ADA_IS, DRAM]

    @property
    def _automatic(self) -> list[Sampler]:
        """Those that "auto" tries, in order."""
        return [ADA_IS, DRAM]

    def _add_variable(self, start: Array) -> Any:
        return pm.Flat(self._variable.name, dims=(self._variable.dim, "term"), initval=start)

    @abstractmethod
    def _add_likelihood(self, model: pm.Model, beta: Any) -> None: ...

    @abstractmethod
    def _record(self, as_built: bool) -> Record:
        """What `adjust` needs. Unless the model is `as_built`, its prior is not fully known."""

    @abstractmethod
    def _calibration(self) -> str:
        """How the intervals came about, for the printed fit."""

    def _extras(self, factor: Factor, gamma: Array, rng: np.random.Generator) -> Extras:
        """Draws of the variables that the kernel integrates out."""
        return {}

    def _misfit(self, gamma: Array) -> list[str]:
        """Warnings that the model's own assumptions fail, given the posterior mean (L, p)."""
        return []

    def _implied_resolution(self, problem: Problem) -> float | None:
        """The interval over which to spread the response, where the user gave none."""
        return None

    @property
    def _distribution(self) -> Distribution | None:
        """The law of the response, for a model that has one."""
        return None

    @cached_property
    def _belief(self) -> Belief:
        return apply_priors(self._priors, self._problem)

    @property
    def _penalty(self) -> Penalty:
        """The prior of the flattened coefficients."""
        return self._belief.penalty.substitute(self._to_levels)

    @cached_property
    def _posterior(self) -> Posterior:
        return Posterior(self._likelihood, self._penalty)

    @property
    def _labels(self) -> dict[str, Any]:
        labels = {"tau": self._problem.tau, "term": list(self._problem.basis.terms)}
        return labels | {self._variable.dim: self._variable.labels}

    @property
    def _to_levels(self) -> Array:
        """Takes the flattened coefficients to the flattened beta."""
        (levels, terms), curve = self._problem.shape, self._variable.curve
        return np.kron(np.eye(levels) if curve is None else curve, np.eye(terms))

    @property
    def _view(self) -> Array | None:
        """Diagnostics are of beta, and then of the coefficients behind it."""
        if self._variable.curve is None:
            return None
        return np.vstack([self._to_levels, np.eye(self._to_levels.shape[1])[self._likelihood.free]])

    def _variables(self, factor: Factor, gamma: Array, rng: np.random.Generator) -> Extras:
        name, dim, _, curve = self._variable
        values = (gamma @ factor.to_coefficients.T).reshape(len(gamma), *factor.likelihood.shape)
        found: Extras = {} if curve is None else {"beta": (("tau", "term"), curve @ values)}
        return found | {name: ((dim, "term"), values)} | self._extras(factor, gamma, rng)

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
        groups, _ = adjust_groups(sampled.groups, [Target(record, [record.beta])], "sandwich")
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
            np.concatenate(found["posterior"].variables["beta"].values) for found in (sampled.groups, groups)
        )
        gamma = beta @ self._problem.basis.to_gamma.T
        advice = 'Use sampler="auto" with more draws=, or fit fewer levels or terms at a time.'
        likelihood = self._likelihood
        concerns = data_concerns(self._problem, likelihood.rows_needed, likelihood.rows_advice)
        concerns += sampled.diagnostics.concerns(sampled.sampler, advice)
        concerns += self._misfit(gamma.mean(axis=0))
        unclear = posterior_concerns(self._problem, beta, calibrated)
        region = self._posterior.region
        edge = region.share_at_edge(gamma.reshape(len(gamma), -1)) if region.centre.size else 0
        if edge > likelihood.edge_limit and not unclear:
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
