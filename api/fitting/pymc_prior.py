"""The steps of a fit under a prior that is written in PyMC, and is not a fixed normal or Laplace.

`sample_prior` draws from any likelihood under such a prior, and `PriorSample` then lets the prior's
variables follow the calibration, which gives the draws the spread of valid intervals. The fits for
plain rows, for groups and for a tail all use these two. The rest of the file is for plain rows.

Gamma (d,) is a likelihood's own point. Beta has the coefficients of p terms at L quantile levels,
of which c have the prior. A *point* of the prior has its variables on PyMC's unconstrained scale.
A *frame* is a normal distribution. There are N draws.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from pymc_quantile.adjustments.checks.convergence import Diagnostics
from pymc_quantile.adjustments.from_flat import meets_a_bound, stretched
from pymc_quantile.adjustments.prior_variables import (
    FAR_STEPS,
    far_coefficients,
    moved_points,
    regression,
)
from pymc_quantile.engine.arrays import Array, fixed_rng
from pymc_quantile.engine.gaussian import Gaussian
from pymc_quantile.engine.progress import progress
from pymc_quantile.engine.stack import InferenceGroups, draws_of, sampled_posterior
from pymc_quantile.fitting.sampling import Sampled, as_groups, diagnosed_forms, model_variables
from pymc_quantile.models.contract.placement import Placement
from pymc_quantile.models.contract.posterior import Posterior
from pymc_quantile.models.priors.conditional import conditionally_normal
from pymc_quantile.models.priors.model import REPEATS_BETA, PriorModel, flat_stand_in
from pymc_quantile.models.priors.penalty import Penalty
from pymc_quantile.reporting.report import describe_variables
from pymc_quantile.samplers import blocks
from pymc_quantile.samplers.plan import Plan
from pymc_quantile.samplers.steps.sample_model import labelled
from pymc_quantile.samplers.transport import BatchLikelihood, Transport

# A normal stand-in for a prior has at least this share of the likelihood's precision.
MIN_STAND_IN_PRECISION = 1e-6


class PriorSample(NamedTuple):
    """Draws of the variables of a PyMC prior."""

    prior: PriorModel
    points: Array  # (N, D)

    @classmethod
    def in_posterior(cls, prior: PriorModel, posterior: xr.Dataset) -> PriorSample:
        """Read the draws from an ArviZ group. A prior that is a density needs only beta there."""
        if prior.is_density:
            beta = posterior["beta"].sel(term=prior.terms).to_dataset()
            return cls(prior, prior.points_of(draws_of(beta, "beta")))
        values = {rv.name: draws_of(posterior, rv.name) for rv in prior.model.free_RVs}
        return cls(prior, prior.points_at(values))

    @property
    def coefficients(self) -> Array:
        """The draws (N, c) of the coefficients that have the prior."""
        return self.prior.evaluate(self.points)[1]

    def following(self, calibrated: Array, to_prior: Array) -> tuple[PriorSample, Array]:
        """Move the variables to calibrated draws (N, d), whose coefficients are `to_prior` (c, d).

        Also returns those draws, moved back wherever the prior's support stopped the variables.
        """
        wanted = calibrated @ to_prior.T
        moved = self._replace(points=moved_points(self.prior, self.points, wanted))
        predicted = regression(wanted, calibrated)
        return moved, calibrated + predicted(moved.coefficients) - predicted(wanted)

    def added_to(self, posterior: xr.Dataset) -> xr.Dataset:
        """An ArviZ group with the prior's variables, whose coefficients replace those in beta."""
        shape = posterior.sizes["chain"], posterior.sizes["draw"]
        beta = posterior["beta"].values.copy()
        columns = posterior.get_index("term").get_indexer(self.prior.terms)
        beta[..., columns] = self.coefficients.reshape(*beta.shape[:3], -1)

        values = self.prior.values_at(self.points)
        values.pop("beta", None)
        by_chain = {name: draws.reshape(shape + draws.shape[1:]) for name, draws in values.items()}
        variables = labelled(self.prior.model, by_chain).drop_vars(
            ["chain", "draw"], errors="ignore"
        )
        for name in values.keys() - set(self.prior.hyperparameters):
            variables[name].attrs[REPEATS_BETA] = 1
        return posterior.assign(beta=posterior["beta"].copy(data=beta)).assign(variables.data_vars)

    @property
    def details(self) -> dict[str, str]:
        """The printed header's lines about the prior's hyperparameters."""
        values = self.prior.values_at(self.points)
        return describe_variables({name: values[name] for name in self.prior.hyperparameters})

    def allowed(self, beta: Array, terms: Sequence[str]) -> Array | None:
        """Values (M, L p) of beta that show how far the prior lets it go, given draws (N, L, p).

        The result is None if the prior allows any beta.
        """
        if conditionally_normal(self.prior).allows_anything:
            return None
        flat = beta.reshape(len(beta), -1)
        selection = self.prior.selection(terms)
        has_prior = selection.any(axis=0)
        of_prior = far_coefficients(self.prior.evaluate, self.points, beta.shape[1]) @ selection
        free_steps = np.diag(FAR_STEPS[0] * flat.std(axis=0))[~has_prior]
        return np.vstack(
            [np.where(has_prior, of_prior, flat[0]), flat[0] + free_steps, flat[0] - free_steps]
        )


class UnderPrior(NamedTuple):
    """Draws from a likelihood under a PyMC prior."""

    gamma: Array  # (N, d)
    variables: PriorSample
    log_density: Array  # (chain, draw)
    diagnostics: Diagnostics


def sample_prior(
    prior: PriorModel,
    likelihood: BatchLikelihood,
    plan: Plan,
    rng: np.random.Generator,
    coefficients_at: Callable[[Array], Array] | None = None,
) -> UnderPrior:
    """Sample a likelihood under a PyMC prior.

    If the likelihood ties the prior's coefficients together, as a line across three levels does,
    the prior must be a density. `coefficients_at` then takes gamma (N, d) to them.
    """
    # The sampler is slower than the compiled ones, so it aims at the usual share of the draws.
    plan = replace(plan, efficiency=min(plan.efficiency, Plan.efficiency))
    draws = blocks.blocks(_transport(prior, likelihood, coefficients_at), plan, rng)
    gamma = np.concatenate(draws.gamma)
    if coefficients_at:
        variables = PriorSample(prior, prior.points_of(coefficients_at(gamma)))
        return UnderPrior(gamma, variables, draws.log_likelihood, draws.diagnostics)
    points = np.concatenate(draws.points)
    log_prior = prior.log_density(points).reshape(draws.log_likelihood.shape)
    log_density = draws.log_likelihood + log_prior
    return UnderPrior(gamma, PriorSample(prior, points), log_density, draws.diagnostics)


def normal_likelihood(frame: Gaussian, to_prior: Array) -> BatchLikelihood:
    """The likelihood of gamma that is exactly the normal distribution `frame`."""
    whitener = np.linalg.inv(frame.scale)

    def log_density(gamma: Array) -> Array:
        return -np.sum(((gamma - frame.mean) @ whitener.T) ** 2, axis=1) / 2

    return BatchLikelihood(log_density, frame, to_prior)


def _transport(
    prior: PriorModel, likelihood: BatchLikelihood, coefficients_at: Callable[[Array], Array] | None
) -> Transport:
    """The sampler's coordinates. A prior on tied coefficients becomes part of the likelihood."""
    if coefficients_at is None:
        return Transport(conditionally_normal(prior), likelihood)

    def log_density(gamma: Array) -> Array:
        return likelihood.log_density(gamma) + prior.log_prior_of(coefficients_at(gamma))

    with_prior = BatchLikelihood(log_density, likelihood.frame, likelihood.to_coefficients[:1])
    return Transport(conditionally_normal(flat_stand_in()), with_prior)


# Plain rows, whose likelihood is a `Posterior` with the rest of the prior.


def sample_posterior(
    posterior: Posterior, plan: Plan, rng: np.random.Generator, shown: bool
) -> Sampled:
    """Sample a posterior whose prior has a PyMC model. `shown` asks for a progress bar."""
    likelihood = posterior.likelihood
    placement = Placement.of(posterior)
    factor = posterior.factor(0)
    forms = diagnosed_forms(likelihood)
    view = factor.to_coefficients if forms is None else forms @ factor.to_coefficients
    with progress(1, shown) as report:
        plan = replace(plan, view=view, work=likelihood.work, report=partial(report, 0))
        batch, coefficients_at = _as_batch(posterior, factor.density.at_each)
        draws = sample_prior(placement.prior, batch, plan, rng, coefficients_at)

    variables = {
        name: (("chain", "draw", *dims), values.reshape(plan.chains, plan.draws, *values.shape[1:]))
        for name, (dims, values) in model_variables(factor, draws.gamma, rng).items()
    }
    groups = as_groups(variables, draws.log_density, posterior, plan)
    groups["posterior"] = _with_variables(groups["posterior"], draws.variables, placement)
    return Sampled(groups, draws.diagnostics, blocks.NAME)


def allowed_start(posterior: Posterior) -> tuple[Array, dict[str, Array]]:
    """A gamma that the posterior allows, with the values there of its prior's variables."""
    prior = Placement.of(posterior).prior
    batch, coefficients_at = _as_batch(posterior, posterior.factor(0).density.at_each)
    gamma, point = blocks.allowed_start(_transport(prior, batch, coefficients_at), fixed_rng())
    values = {} if coefficients_at else prior.values_at(point[None])
    return gamma, {name: draws[0] for name, draws in values.items()}


def within_prior(
    groups: InferenceGroups, posterior: Posterior, fit_flat: Callable[[], InferenceGroups]
) -> InferenceGroups:
    """Make the prior's variables follow the calibrated draws, and keep those in its support.

    The sandwich mistakes a bound for a tight prior. So beside one, the draws are stretched as
    those without the prior are, which `fit_flat` samples and calibrates.
    """
    raw = sampled_posterior(groups)
    calibrated = groups["posterior"]
    placement = Placement.of(posterior)
    prior = placement.prior
    likelihood = posterior.likelihood
    name = likelihood.variable.name
    if calibrated[name].equals(raw[name]):
        return groups

    def flattened(group: xr.Dataset) -> Array:
        return draws_of(group, name).reshape(-1, placement.to_prior.shape[1])

    wanted = flattened(calibrated)
    to_prior = placement.to_prior @ likelihood.to_coefficients
    if likelihood.needs_sandwich and meets_a_bound(prior, posterior.start, to_prior):
        flat = fit_flat()
        to_gamma = likelihood.to_gamma.T
        frame = Gaussian.of_draws(flattened(sampled_posterior(flat)) @ to_gamma)
        valid = flattened(flat["posterior"]) @ to_gamma
        gamma = stretched(flattened(raw) @ to_gamma, prior, to_prior, frame, valid)
        wanted = wanted.mean(axis=0) + (gamma - gamma.mean(axis=0)) @ likelihood.to_coefficients.T
    sample, reached = PriorSample.in_posterior(prior, raw).following(wanted, placement.to_prior)

    coefficients = reached.reshape(len(reached), *likelihood.shape)
    moved = {key: draws for key, (_, draws) in likelihood.variable.named(coefficients).items()}
    curve = likelihood.curve(likelihood.targets.tau)
    if curve is not None:
        moved["beta"] = curve @ coefficients
    for key in moved.keys() & set(calibrated):
        calibrated = calibrated.assign(
            {key: calibrated[key].copy(data=moved[key].reshape(calibrated[key].shape))}
        )
    return groups | {"posterior": _with_variables(calibrated, sample, placement)}


def normal_stand_in(posterior: Posterior) -> Penalty:
    """A normal prior on the flattened beta that does about what the whole prior does.

    Its PyMC part is replaced by the normal that would give a normal likelihood the same posterior
    mean and covariance, as in expectation propagation.
    """
    model = posterior.prior.model
    if model is None:
        return posterior.prior.penalty
    frame = posterior.start
    batch, coefficients_at = _as_batch(posterior, normal_likelihood(frame, frame.scale).log_density)
    plan = Plan(chains=4, draws=1000, view=batch.to_coefficients, work=len(frame.mean) ** 2)
    draws = sample_prior(model, batch, plan, fixed_rng(), coefficients_at).variables.coefficients

    # Under the likelihood, these components of the prior's coefficients are standard normal.
    root = batch.to_coefficients @ frame.scale
    sd = np.linalg.norm(root, axis=1)
    axes, lengths, _ = np.linalg.svd(root / sd[:, None], full_matrices=False)
    varies = lengths > 1e-10 * lengths[0]
    to_components = (axes[:, varies] / lengths[varies]).T / sd
    centre = to_components @ batch.to_coefficients @ frame.mean
    components = draws @ to_components.T - centre

    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(components, rowvar=False)))
    precision = np.maximum(1 / variances - 1, MIN_STAND_IN_PRECISION)
    means = (1 + 1 / precision) * (components.mean(axis=0) @ axes) + centre @ axes
    selection = model.selection(posterior.likelihood.targets.basis.terms)
    forms = np.sqrt(precision)[:, None] * (axes.T @ to_components @ selection)
    stand_in = Penalty.flat(forms.shape[1])._replace(normal=forms, mean=np.sqrt(precision) * means)
    return Penalty.product([posterior.prior.penalty, stand_in])


def _as_batch(
    posterior: Posterior, log_density: Callable[[Array], Array]
) -> tuple[BatchLikelihood, Callable[[Array], Array] | None]:
    """The arguments `likelihood` and `coefficients_at` of `sample_prior`, for a posterior."""
    placement = Placement.of(posterior)
    to_prior = placement.to_prior @ posterior.likelihood.to_coefficients
    likelihood = BatchLikelihood(log_density, posterior.start, to_prior)
    return likelihood, (lambda gamma: gamma @ to_prior.T) if placement.is_tied else None


def _with_variables(group: xr.Dataset, sample: PriorSample, placement: Placement) -> xr.Dataset:
    """An ArviZ group with all of the free variables of the template's PyMC model."""
    group = sample.added_to(group)
    if placement.is_tied:  # The model has the prior as a potential, and not as variables.
        return group.drop_vars({tensor.name for _, tensor in sample.prior.blocks} - {"beta"})
    if not placement.rest.size:
        return group
    whole = group[placement.variable_name].values
    rest = whole.reshape(*whole.shape[:2], -1)[..., placement.rest]
    dims = "chain", "draw", f"{placement.rest_name}_dim_0"
    return group.assign({placement.rest_name: (dims, rest, {REPEATS_BETA: 1})})
