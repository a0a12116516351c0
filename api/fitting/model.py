"""A template's posterior as a `pm.Model`, which a user may sample or add to.

A template is a model that a user has specified and not yet fitted, such as
`pmq.ALD(formula, data)`. In its PyMC model, the coefficients are a flat variable, and the prior and
the working likelihood are potentials. Unless the user changes it or asks for NUTS, `fit` does not
use this model, but a compiled version of the same density.
"""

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
    """A PyMC model, with a list of its variables that shows whether a user has changed it."""

    model: pm.Model
    contents: tuple[Any, ...]

    @classmethod
    def of(cls, posterior: Posterior) -> BuiltModel:
        """Build the model of a posterior."""
        with pm.Model(coords=posterior.coordinates, model=None) as model:
            coefficients = add_coefficients(posterior)
            add_likelihood(posterior, posterior.likelihood, coefficients)
        return cls.as_it_is(model)

    @classmethod
    def as_it_is(cls, model: pm.Model) -> BuiltModel:
        """Record a model's present variables, so that later changes can be detected."""
        return cls(model, _contents(model))

    @property
    def changed(self) -> bool:
        return _contents(self.model) != self.contents


def add_coefficients(posterior: Posterior) -> Any:
    """Add the coefficients to the current model, with potentials for their prior and support.

    They are beta itself, or else the parameters of a curve across quantile levels from which beta
    follows. Returns their tensor.
    """
    likelihood = posterior.likelihood
    start = likelihood.to_coefficients @ posterior.start.mean
    coefficients = _add_flat(likelihood.variable, start.reshape(likelihood.shape))
    curve = likelihood.curve(likelihood.targets.tau)
    if curve is not None:
        pm.Deterministic("beta", pt.dot(curve, coefficients), dims=("tau", "term"))

    if not posterior.penalty.is_flat:
        prior = pm.Potential("prior", posterior.penalty.tensor(coefficients.ravel()))
        prior.tag.quantile_penalty = posterior.penalty
    if posterior.region.centre.size:
        # A likelihood that levels off far from the data has its prior confined to a box. That is
        # stated for gamma, the coefficients in an orthonormal basis of the design, so it is first
        # rewritten for the model's own coefficients.
        support = posterior.region.substitute(likelihood.to_gamma)
        pm.Potential("support", pt.switch(support.tensor(coefficients.ravel()), 0.0, -np.inf))
    return coefficients


def add_likelihood(posterior: Posterior, likelihood: Likelihood, coefficients: Any) -> None:
    """Add a likelihood to the current model, with a copy of its rows as constant data.

    `pmq.adjust` reads that copy from the draws, to rescale them so that their intervals are valid.
    `likelihood` is the posterior's own, or that likelihood shifted by group effects.
    """
    model = pm.modelcontext(None)
    sigma = likelihood.add_companions(coefficients, posterior.start.mean)
    potential.add(model, POTENTIAL, likelihood, coefficients, sigma)
    record = Record.of_posterior(Posterior(likelihood, posterior.prior), as_built=False)
    record.register(POTENTIAL, model)


def _add_flat(variable: Variable, start: Array) -> Any:
    """Add a matrix of coefficients with a flat prior, whose sampling begins at `start`.

    If the variable has `parts`, only those entries are free, and the others are fixed at zero.
    """
    dims = variable.dim, "term"
    if not variable.parts:
        return FlatFrom(variable.name, start, dims=dims)
    whole = pt.zeros(start.size)
    for part in variable.parts:
        free = FlatFrom(part.name, start.flat[part.positions], dims=part.dims or None)
        whole = whole[part.positions].set(free)
    return pm.Deterministic(variable.name, whole.reshape(start.shape), dims=dims)


def _contents(model: pm.Model) -> tuple[Any, ...]:
    """The identities of all that a user could add to a model, or replace in it."""
    parts = model.basic_RVs, model.potentials, model.deterministics, model.data_vars
    return tuple(tuple(map(id, part)) for part in parts)
