"""What every template does: validate once, build a model on request, sample, and calibrate."""

from abc import ABC, abstractmethod
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from pymc_quantile._comparison import cross_validate
from pymc_quantile._distribution import Distribution
from pymc_quantile._doubts import doubts, reading_concerns
from pymc_quantile._fit import Fit
from pymc_quantile._fit_parts import POTENTIAL, FittedRows, Layout
from pymc_quantile._html import as_html
from pymc_quantile._report import Report, describe_rows, header
from pymc_quantile._sampling import (
    ADA_IS,
    DRAM,
    Extras,
    Sampled,
    Sampler,
    beta_of,
    sample_kernels,
    sample_model,
)
from pymc_quantile._tables import InMemoryTable, read_table
from pymc_quantile._variable import Variable
from pymc_quantile.adjustments.adjust import adjust_groups
from pymc_quantile.adjustments.targets import Target
from pymc_quantile.models import table
from pymc_quantile.models.alerts import caller_namespace, listing, warn
from pymc_quantile.models.arrays import Array, flag, positive_number, whole_number
from pymc_quantile.models.density_weights import weight_by_density
from pymc_quantile.models.flat import FlatFrom
from pymc_quantile.models.likelihood import Likelihood
from pymc_quantile.models.limits import require_few_coefficients, require_fitting_draws
from pymc_quantile.models.penalty import Penalty
from pymc_quantile.models.posterior import Factor, Posterior
from pymc_quantile.models.priors import Belief, Prior, apply_priors
from pymc_quantile.models.problem import Problem
from pymc_quantile.models.record import Record
from pymc_quantile.models.reduction.reduced import Reduced, Reduction, worth_reducing
from pymc_quantile.models.reduction.source import InMemory
from pymc_quantile.models.rounding import Rounding, jitter
from pymc_quantile.models.scales import resolution_concerns
from pymc_quantile.models.threads import serial_blas
from pymc_quantile.models.ties import rounding_concerns
from pymc_quantile.samplers.plan import Plan

Groups = dict[str, xr.Dataset]


class Template(ABC):
    """A formula, its rows and a prior, joined to one working likelihood."""

    _efficiency = 0.25  # The ESS to aim for, as a share of the draws.
    _likelihood: Likelihood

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
        **per_row: Any,
    ) -> None:
        if resolution is not None:
            resolution = positive_number(resolution, "resolution")
        self._priors, self._resolution = priors, resolution
        self._efficient = flag(efficient, "efficient")
        if table.is_dask(data) and (obstacle := self._needs_all_rows):
            raise ValueError(f"{obstacle} needs all rows in memory, so it cannot use a Dask frame.")
        with serial_blas():
            options = missing, per_row, caller_namespace(), any(p._shrinks for p in priors)
            self._table = read_table(formula, data, quantiles, *options)
            with self._table.tally.blamed():
                self._set_up()

    @cached_property
    def model(self) -> pm.Model:
        """The `pm.Model`: flat coefficients, and the prior and likelihood as potentials.

        `beta` has dims (tau, term). Sample the model yourself, or add to it: `fit` samples it as it
        stands.
        """
        with serial_blas():
            model = self._whole._build_model()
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
        sizes = np.prod(self._problem.shape), np.prod(self._likelihood.shape)
        require_fitting_draws(plan.total, int(max(sizes)))
        suitable = {"auto": None} | {choice.name: choice for choice in self._samplers}
        if not isinstance(sampler, str) or sampler not in suitable:
            raise ValueError(
                f"sampler={sampler!r} does not suit this model. Use one of {listing(suitable)}."
            )
        chosen, shown = suitable[sampler], bool(progressbar)
        rng = np.random.default_rng(random_seed)
        as_built = "model" not in vars(self) or _contents(self.model) == self._as_built

        with serial_blas():
            if as_built and (chosen is None or chosen.run):
                samplers = [chosen] if chosen else self._automatic
                fitted, sampled = self._sample_kernels(samplers, plan, rng, shown)
            else:
                fitted, sampled = self._whole, sample_model(self.model, chosen, plan, rng, shown)
            fit = fitted._finish(sampled, None if as_built else self.model)
        warn(fit._report.concerns)
        return fit

    def cross_validate(self, folds: int = 5, *, random_seed: Any = None) -> pd.DataFrame:
        """Each level's loss on held-out rows, from a fit to the others. See also `compare`.

        Parameters
        ----------
        folds : int
            The rows are dealt at random into this many parts. Clusters stay whole.
        random_seed : int or Generator, optional

        Returns
        -------
        DataFrame
            `pinball` is the mean check loss and `se` its standard error. `coverage` is the share
            of responses at or below the prediction.
        """
        return cross_validate([self], folds, random_seed)[0][["pinball", "se", "coverage"]]

    def __repr__(self) -> str:
        return header(type(self).__name__, self._lines)

    def _repr_html_(self) -> str:
        return as_html(type(self).__name__, self._lines)

    @property
    def _lines(self) -> dict[str, str]:
        return self._description | {"Levels": ", ".join(f"{tau:g}" for tau in self._problem.tau)}

    def _set_up(self) -> None:
        """The rest of the constructor: whatever can raise does so now, and not in `fit`."""
        source, design = self._table, self._table.design
        self._concerns = reading_concerns(design, source.tally)
        self._rounding = None
        if self._resolution:
            self._rounding = Rounding.of(design.response, self._resolution)
            self._concerns += resolution_concerns(design.response, self._rounding)
        self._rows: Problem | None = None  # All of them, unless they are in a Dask frame.
        if isinstance(self._table, InMemoryTable):
            self._rows = self._prepared(self._table.rows)
            source = InMemory(self._rows)
        else:
            require_few_coefficients(len(source.encoder.tau), len(design.formula.terms))
            source.encoder = source.encoder._replace(rounding=self._rounding)
        if self._rows is None or self._reduces(self._rows):
            self._problem: Problem = Reduction.of(source, self._keeps_order).problem()
        else:
            self._problem = self._rows
        _ = self._problem.noise  # Raises if the fit is exact.

        known, own = len(self._concerns), self._configure()
        while isinstance(self._problem, Reduced) and (
            wider := self._problem.widened(self._posterior.landmarks())
        ):
            del self._concerns[known:]
            own = self._use(wider)._configure()
        self._posterior.prepare()
        data = describe_rows(self._table, self._problem, self._rounding, self._efficient)
        self._description = data | {"Prior": self._belief.description} | own

    def _prepared(self, rows: Problem) -> Problem:
        """The rows to fit."""
        rows = self._screened(rows)
        require_few_coefficients(*rows.shape)
        if not self._reduces(rows):  # Or else its first pass checks.
            rows.require_estimable()
        self._rounding = self._rounding or self._implied_rounding(rows)
        if self._rounding:
            rows = jitter(rows, self._rounding)
        return weight_by_density(rows) if self._efficient else rows

    def _reduces(self, rows: Problem) -> bool:
        return not self._needs_all_rows and worth_reducing(rows)

    def _use(self, problem: Problem) -> Self:
        """Turn to other rows that have the same posterior."""
        self._problem, self._likelihood = problem, replace(self._likelihood, problem=problem)
        vars(self).pop("_posterior", None)
        return self

    @cached_property
    def _whole(self) -> Self:
        """This template without its reduction."""
        if self._rows is None:
            raise ValueError(
                "A pm.Model, and so NUTS, needs all rows in memory, and these are in a Dask frame. "
                'Use fit() with sampler="auto", or call .compute() on the frame.'
            )
        return self if self._problem is self._rows else copy(self)._use(self._rows)

    def _refitted(self, rows: Problem) -> Self:
        """The same template on other rows of its design."""
        if "model" in vars(self) and _contents(self.model) != self._as_built:
            raise ValueError("What was added to template.model cannot be refitted to other rows.")
        other = copy(self)
        for name in ("model", "_whole", "_posterior", "_belief", "_variable"):
            vars(other).pop(name, None)
        other._table = self._table._replace(rows=rows)
        with serial_blas():
            other._set_up()
        return other

    def _build_model(self) -> pm.Model:
        likelihood, posterior = self._likelihood, self._posterior
        with pm.Model(coords=self._labels, model=None) as model:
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
        return model

    def _sample_kernels(
        self, samplers: list[Sampler], plan: Plan, rng: np.random.Generator, shown: bool
    ) -> tuple[Self, Sampled]:
        """Draws, and the template that gave them: this one, or one that keeps more rows."""
        plan = replace(plan, view=self._variable.diagnosed(self._likelihood))
        sampled = sample_kernels(
            self._posterior, samplers, self._variables, self._labels, plan, rng, shown
        )
        if isinstance(self._problem, Reduced) and (
            wider := self._problem.widened(beta_of(sampled.groups) @ self._problem.basis.to_gamma.T)
        ):
            return copy(self)._use(wider)._sample_kernels(samplers, plan, rng, shown)
        return self, sampled

    def _finish(self, sampled: Sampled, changed: pm.Model | None) -> Fit:
        """Calibrate the draws, which are of this template's model unless that was `changed`."""
        record, lines = self._record(changed is None), dict(self._description)
        groups = self._calibrated(sampled.groups, record, changed is None)
        if changed is None:
            groups.pop("constant_data", None)  # The fit's own record knows the prior too.
        else:
            lines["Prior"] += ", with what was added to the model"
            if changed.deterministics and "posterior_unadjusted" in groups:
                posterior = groups["posterior"]
                computed = pm.compute_deterministics(posterior, model=changed, progressbar=False)
                groups["posterior"] = posterior.assign(computed)
        beta = beta_of(sampled.groups)
        concerns = self._concerns + doubts(self._problem, self._posterior, sampled, beta_of(groups))
        response, se = self._table.design.response, beta_of(groups).std(axis=0)
        concerns += rounding_concerns(
            self._problem, beta.mean(axis=0), se, response, self._rounding
        )
        concerns += self._misfit(beta.mean(axis=0) @ self._problem.basis.to_gamma.T)
        lines["Intervals"] = self._calibration("posterior_unadjusted" in groups)
        report = Report(type(self).__name__, lines, sampled.sampler, sampled.diagnostics, concerns)

        if self._rows is not None and isinstance(self._problem, Reduced):
            record = replace(record, problem=self._rows)
        rows = FittedRows(None if self._rows is None else record, self._table.labels)
        return Fit(
            groups, Layout.of(self._problem), self._table.design, rows, report, self._distribution
        )

    @abstractmethod
    def _configure(self) -> dict[str, str]:
        """Set `_likelihood` for `_problem`. Returns any lines to add to the printed header."""

    @property
    def _needs_all_rows(self) -> str | None:
        """What rules out a reduction of the rows, if anything does."""
        return type(self).__name__

    @property
    def _keeps_order(self) -> bool:
        """Whether a reduction must keep the rows at which levels could cross."""
        return False

    def _screened(self, rows: Problem) -> Problem:
        """The rows with fewer terms, for a template that can do without some."""
        return rows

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
        return FlatFrom(self._variable.name, start, dims=(self._variable.dim, "term"))

    @abstractmethod
    def _add_likelihood(self, model: pm.Model, beta: Any) -> None: ...

    @abstractmethod
    def _record(self, as_built: bool) -> Record:
        """What `adjust` needs. Unless the model is `as_built`, its prior is not fully known."""

    @abstractmethod
    def _calibration(self, adjusted: bool) -> str:
        """How the intervals came about, for the printed fit."""

    def _calibrated(self, groups: Groups, record: Record, as_built: bool) -> Groups:
        return adjust_groups(groups, [Target(record, [record.beta])], "sandwich")[0]

    def _extras(self, factor: Factor, gamma: Array, rng: np.random.Generator) -> Extras:
        """Draws of the variables that the kernel integrates out."""
        return {}

    def _misfit(self, gamma: Array) -> list[str]:
        """Warnings that the model's own assumptions fail, given the posterior mean (L, p)."""
        return []

    def _implied_rounding(self, problem: Problem) -> Rounding | None:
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
        if self._variable.curve is None:
            return self._belief.penalty
        return self._belief.penalty.substitute(self._variable.to_beta(self._problem.shape[1]))

    @cached_property
    def _posterior(self) -> Posterior:
        return Posterior(self._likelihood, self._penalty)

    @property
    def _labels(self) -> dict[str, Any]:
        labels = {"tau": self._problem.tau, "term": list(self._problem.basis.terms)}
        return labels | {self._variable.dim: self._variable.labels}

    def _variables(self, factor: Factor, gamma: Array, rng: np.random.Generator) -> Extras:
        draws = (gamma @ factor.to_coefficients.T).reshape(len(gamma), *factor.likelihood.shape)
        return self._variable.with_beta(draws) | self._extras(factor, gamma, rng)


def _contents(model: pm.Model) -> tuple[Any, ...]:
    """What a user could add to or swap in a model."""
    parts = model.basic_RVs, model.potentials, model.deterministics, model.data_vars
    return tuple(tuple(map(id, part)) for part in parts)
