"""A template's posterior as a `pm.Model`, which a user may sample or add to.

A template is a model that a user has specified and not yet fitted, such as
`pmq.ALD(formula, data)`. In its PyMC model the working likelihood is a potential. A proper prior is
made of random variables, so that it can be simulated. Any other is a flat variable and a potential.
Unless the user changes it or asks for NUTS, `fit` does not use this model, but a quicker version of
the same density.

The likelihood's *coefficients* are beta itself, or else the parameters of a curve across the
quantile levels, from which beta follows. Gamma is their free entries, in an orthonormal basis.
"""

from __future__ import annotations

import zlib
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_quantile.engine.arrays import Array
from pymc_quantile.fitting.pymc_prior import allowed_start
from pymc_quantile.models.contract import potential
from pymc_quantile.models.contract.flat import FlatFrom, start_at
from pymc_quantile.models.contract.likelihood import Likelihood, Variable
from pymc_quantile.models.contract.placement import Placement
from pymc_quantile.models.contract.posterior import Posterior
from pymc_quantile.models.contract.record import POTENTIAL, Record
from pymc_quantile.models.priors.model import coefficients_of_blocks
from pymc_quantile.models.priors.proper import proper_variable

# The model has a constant of this name, which `pm.sample` copies to its result. It shows which
# prior some draws were made under.
PRIOR_CHECKSUM = "prior_checksum"
BETA_DIMS = "tau", "term"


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
    """Add the coefficients to the current model, with their prior and support, and return them."""
    model = pm.modelcontext(None)
    likelihood = posterior.likelihood
    if posterior.prior.model:
        coefficients = _under_pymc_prior(posterior)
    else:
        coefficients = _under_own_prior(posterior)
    if "beta" not in model.named_vars:
        curve = likelihood.curve(likelihood.targets.tau)
        pm.Deterministic("beta", pt.dot(curve, coefficients), dims=BETA_DIMS)

    if posterior.region.centre.size:
        # A likelihood that levels off far from the data has its prior confined to a box. That is
        # stated for gamma, so it is first rewritten for the model's own coefficients.
        support = posterior.region.substitute(likelihood.to_gamma)
        pm.Potential("support", pt.switch(support.tensor(coefficients.ravel()), 0.0, -np.inf))
    return coefficients


def add_likelihood(posterior: Posterior, likelihood: Likelihood, coefficients: Any) -> None:
    """Add a likelihood to the current model, with a copy of its rows as constant data.

    `pmq.adjust` reads that copy from the draws, to rescale them so that their intervals are valid.
    `likelihood` is the posterior's own, or that likelihood shifted by group effects.
    """
    model = pm.modelcontext(None)
    prior = posterior.prior
    sigma = likelihood.add_companions(coefficients, posterior.start.mean)
    potential.add(model, POTENTIAL, likelihood, coefficients, sigma)
    record = Record.of_posterior(replace(posterior, likelihood=likelihood), as_built=False)
    record.register(POTENTIAL, model)
    checksum = zlib.crc32(prior.description.encode(), prior.model.checksum if prior.model else 0)
    model.register_data_var(pt.constant(np.array([checksum], float), name=PRIOR_CHECKSUM))


def _under_own_prior(posterior: Posterior) -> Any:
    """Add the coefficients under one of the library's priors, as a random variable if it can be."""
    likelihood = posterior.likelihood
    variable = likelihood.variable
    start = (likelihood.to_coefficients @ posterior.start.mean).reshape(likelihood.shape)
    if not variable.parts:
        proper = proper_variable(variable.name, posterior.penalty, start, (variable.dim, "term"))
        if proper is not None:
            return start_at(proper, start)
    coefficients = _add_flat(variable, start)
    _add_penalty(posterior, coefficients)
    return coefficients


def _under_pymc_prior(posterior: Posterior) -> Any:
    """Add the variables of a PyMC prior, and build the coefficients from them."""
    model = pm.modelcontext(None)
    likelihood = posterior.likelihood
    variable = likelihood.variable
    placement = Placement.of(posterior)
    gamma, values = allowed_start(posterior)
    start = likelihood.to_coefficients @ gamma
    if placement.is_tied:
        coefficients = _add_flat(variable, start.reshape(likelihood.shape))
        of_prior = pt.dot(placement.to_prior, coefficients.ravel())
        pm.Potential("prior_by_term", placement.prior.density_tensor(of_prior))
        _add_penalty(posterior, coefficients)
        return coefficients

    of_prior = coefficients_of_blocks(placement.prior.add_variables())
    for free in model.free_RVs:
        start_at(free, values[free.name])
        model.set_initval(free, None)  # That start replaces any initval, which would bar copying.
    is_all_of_beta = placement.prior.terms == list(model.coords["term"] or ())
    if is_all_of_beta and "beta" not in model.named_vars:
        of_prior = pm.Deterministic("beta", of_prior, dims=BETA_DIMS)
    if is_all_of_beta and variable.name == "beta":
        coefficients = of_prior
    else:
        known = [of_prior.ravel()]
        if placement.rest.size:
            known.append(FlatFrom(placement.rest_name, start[placement.rest]))
        to_known = np.vstack([placement.to_prior, np.eye(start.size)[placement.rest]])
        from_known = np.zeros((start.size, len(to_known)))
        from_known[likelihood.free] = np.linalg.inv(to_known[:, likelihood.free])
        whole = pt.dot(from_known, pt.concatenate(known)).reshape(likelihood.shape)
        coefficients = pm.Deterministic(variable.name, whole, dims=(variable.dim, "term"))
    _add_penalty(posterior, coefficients)
    return coefficients


def _add_penalty(posterior: Posterior, coefficients: Any) -> None:
    """Add the library's own priors, and the penalties of any splines, as a potential."""
    if not posterior.penalty.is_flat:
        prior = pm.Potential("prior", posterior.penalty.tensor(coefficients.ravel()))
        prior.tag.quantile_penalty = posterior.penalty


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
