"""A posterior as a `pm.Model`, to which a user may add."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_quantile.engine.arrays import Array
from pymc_quantile.models.contract import potential
from pymc_quantile.models.contract.flat import FlatFrom
from pymc_quantile.models.contract.likelihood import Likelihood, Variable
from pymc_quantile.models.contract.posterior import Posterior
from pymc_quantile.models.contract.record import POTENTIAL, Record


class BuiltModel(NamedTuple):
    """A model, and what it held when it was built."""

    model: pm.Model
    contents: tuple[Any, ...]

    @classmethod
    def of(cls, posterior: Posterior) -> BuiltModel:
        """Flat coefficients, with the prior, its support and the likelihood as potentials."""
        with pm.Model(coords=posterior.coordinates, model=None) as model:
            coefficients = add_coefficients(posterior)
            add_likelihood(posterior, posterior.likelihood, coefficients)
        return cls.as_it_is(model)

    @classmethod
    def as_it_is(cls, model: pm.Model) -> BuiltModel:
        return cls(model, _contents(model))

    @property
    def changed(self) -> bool:
        return _contents(self.model) != self.contents


def add_coefficients(posterior: Posterior) -> Any:
    """Add the coefficients to the current model, with potentials for their prior and support."""
    likelihood = posterior.likelihood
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
    return coefficients


def add_likelihood(posterior: Posterior, likelihood: Likelihood, coefficients: Any) -> None:
    """Add a likelihood of the coefficients to the current model, with the record for `adjust`.

    It is the posterior's own likelihood, or that likelihood shifted by group effects.
    """
    model = pm.modelcontext(None)
    sigma = likelihood.add_companions(coefficients, posterior.start.mean)
    potential.add(model, POTENTIAL, likelihood, coefficients, sigma)
    record = Record.of_posterior(Posterior(likelihood, posterior.prior), as_built=False)
    record.register(POTENTIAL, model)


def _add_flat(variable: Variable, start: Array) -> Any:
    dims = variable.dim, "term"
    if not variable.parts:
        return FlatFrom(variable.name, start, dims=dims)
    whole = pt.zeros(start.size)
    for part in variable.parts:
        free = FlatFrom(part.name, start.flat[part.positions], dims=part.dims or None)
        whole = whole[part.positions].set(free)
    return pm.Deterministic(variable.name, whole.reshape(start.shape), dims=dims)


def _contents(model: pm.Model) -> tuple[Any, ...]:
    """What a user could add to or swap in a model."""
    parts = model.basic_RVs, model.potentials, model.deterministics, model.data_vars
    return tuple(tuple(map(id, part)) for part in parts)
