"""A posterior as a `pm.Model`, to which a user may add."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.groups.membership import Membership
from pymc_quantile.models.contract import potential
from pymc_quantile.models.contract.flat import FlatFrom
from pymc_quantile.models.contract.likelihood import Likelihood
from pymc_quantile.models.contract.posterior import Posterior
from pymc_quantile.models.contract.record import POTENTIAL, Record
from pymc_quantile.models.contract.variable import Variable

WIDE, VAGUE = 5, 25  # The effects' prior scales, in default sigmas: about 2 and 10 residual SDs.

Extension = Callable[[Likelihood], Likelihood]  # It may add variables to the current model.


class BuiltModel(NamedTuple):
    """A model, and what it held when it was built."""

    model: pm.Model
    contents: tuple[Any, ...]

    @classmethod
    def of(
        cls, posterior: Posterior, extend: Extension = lambda likelihood: likelihood
    ) -> BuiltModel:
        return cls.as_it_is(_build(posterior, extend))

    @classmethod
    def as_it_is(cls, model: pm.Model) -> BuiltModel:
        return cls(model, _contents(model))

    @property
    def changed(self) -> bool:
        return _contents(self.model) != self.contents


def _build(posterior: Posterior, extend: Extension) -> pm.Model:
    """Flat coefficients, with the prior, its support and the likelihood as potentials."""
    likelihood = posterior.likelihood
    with pm.Model(coords=posterior.coordinates, model=None) as model:
        start = likelihood.to_coefficients @ posterior.start.mean
        coefficients = _add_flat(likelihood.variable, start.reshape(likelihood.shape))
        if (curve := likelihood.curve(likelihood.targets.tau)) is not None:
            pm.Deterministic("beta", pt.dot(curve, coefficients), dims=("tau", "term"))

        if not posterior.penalty.is_flat:
            prior = pm.Potential("prior", posterior.penalty.tensor(coefficients.ravel()))
            prior.tag.quantile_penalty = posterior.penalty
        if posterior.region.centre.size:
            support = posterior.region.substitute(likelihood.to_gamma)
            pm.Potential("support", pt.switch(support.tensor(coefficients.ravel()), 0.0, -np.inf))

        likelihood = extend(likelihood)
        sigma = likelihood.add_companions(coefficients, posterior.start.mean)
        potential.add(model, POTENTIAL, likelihood, coefficients, sigma)
        Record.of_posterior(Posterior(likelihood, posterior.prior), False).register(
            POTENTIAL, model
        )
    return model


def _add_flat(variable: Variable, start: Array) -> Any:
    dims = variable.dim, "term"
    if not variable.parts:
        return FlatFrom(variable.name, start, dims=dims)
    whole = pt.zeros(start.size)
    for part in variable.parts:
        free = FlatFrom(part.name, start.flat[part.positions], dims=part.dims or None)
        whole = whole[part.positions].set(free)
    return pm.Deterministic(variable.name, whole.reshape(start.shape), dims=dims)


def usual_effects(membership: Membership, likelihood: Likelihood) -> Likelihood:
    """Independent normal effects, or for an absorbed factor vague ones that average zero.

    Factors are numbered, since a variable's name cannot hold any text.
    """
    shift, noise = 0, likelihood.equations.solutions.default_sigma
    for k, factor in enumerate(membership.factors):
        shape = (factor.groups, len(factor.terms))
        scale = noise / np.mean(factor.values**2, 0) ** 0.5
        standard = pm.Normal(f"standard_effects_{k}", shape=shape)
        if factor.absorbed:
            effects = VAGUE * scale * (standard - standard[factor.codes].mean())
        else:
            effects = standard * pm.HalfNormal(f"group_sd_{k}", WIDE * scale, shape=shape[1])
        effects = pm.Deterministic(f"effects_{k}", effects)
        shift += (effects[factor.codes] * factor.values).sum(axis=1)
    return likelihood.shifted_by(shift)


def _contents(model: pm.Model) -> tuple[Any, ...]:
    """What a user could add to or swap in a model."""
    parts = model.basic_RVs, model.potentials, model.deterministics, model.data_vars
    return tuple(tuple(map(id, part)) for part in parts)
