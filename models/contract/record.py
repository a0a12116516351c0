"""The record of a potential's data, which travels with the draws so that `adjust` needs no model.

`adjust` corrects the width of an asymmetric Laplace posterior, by a sandwich covariance. That takes
the rows, the quantile levels and the scale sigma. A potential registers these in its model as
constants, and `pm.sample` copies them to the `constant_data` group of its result. Saved fits use
the same form, so the names of the fields must not change.

A template is a model that a user has specified and not yet fitted, such as
`pmq.ALD(formula, data)`. In shapes, L counts the levels, p the terms and n the rows. The
likelihood's coefficients have K rows, which is L where they are beta itself, and d = K p entries.
"""

from __future__ import annotations

import json
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.classical.basis import Basis
from pymc_quantile.engine.data.dependence import Dependence
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.equations.penalties import Smooths
from pymc_quantile.models.contract import seams
from pymc_quantile.models.contract.bounds import Bounds
from pymc_quantile.models.contract.likelihood import LIKELIHOODS_BY_NAME, Likelihood
from pymc_quantile.models.contract.posterior import Posterior

# The name of the potential in a template's model, and so of its record.
POTENTIAL = "likelihood"

# Three kinds of fit are made in stages. These are the names of the adjustments that mark them.
IMPUTED = "imputation"  # The fit has group effects.
EXTRAPOLATED = "extrapolation"  # The fit is that of `Tail`, for extreme quantiles.
RESAMPLED = "resampling"  # The fit's response has ties.
# Their draws come from no single model, so they cannot be adjusted again or scored. Each refusal
# gives one of these reasons.
IN_STAGES = {
    IMPUTED: "These draws are pooled over imputed group effects",
    EXTRAPOLATED: "These draws join a threshold to a Pareto tail",
    RESAMPLED: "These draws are resampled solutions for a tied response",
}

# The name of the log prior among a fit's sample statistics, which have it if the fit has a prior.
LOG_PRIOR = "log_prior"
# Each record has one variable whose name ends in this suffix, by which a reader finds the record.
MARKER = "_working_likelihood"
# Saved fits have these other names for some fields.
STORED_AS = {
    "offset": "known_offset",
    "score_jump": "drop",
    "smooth_lam": "smooth_strength",
    "smooth_edf": "smooth_freedom",
}
# These fields may come back from storage as numbers, and are turned into booleans again.
BOOLEAN_FIELDS = ("event", "smooth_penalised")


@dataclass(frozen=True, eq=False)
class Record:
    """A potential's data, and the names under which its parameters are sampled.

    Attributes
    ----------
    kind : str
        The likelihood's name, such as "ald".
    equations : Equations
        The rows, with their weights and quantile levels.
    beta : str
        The name of the coefficients among the draws.
    sigma : (L,), str or None
        The scale at each level, or its name among the draws. It is None if the likelihood has no
        scale, or integrates it out.
    sampled_offset : bool
        Whether the fitted quantile has another random part, such as group effects.
    prior_root : (k, d) or None
        The prior's precision is `prior_root.T @ prior_root`. None where it is not known.
    inflation : (L, p) or None
        Under a shrinkage prior, the factors eta of Li and He that multiply the standard errors.
    curve : (L, K) or None
        Takes the coefficients to beta at the equations' levels, where they are not beta itself.
    bounds : tuple of Bounds, or None
        The values that the priors allow, for each bounded variable behind the coefficients.
    """

    kind: str
    equations: Equations
    beta: str = "beta"
    sigma: Array | str | None = None
    sampled_offset: bool = False
    prior_root: Array | None = None
    inflation: Array | None = None
    curve: Array | None = None
    bounds: tuple[Bounds, ...] | None = None

    @classmethod
    def of(cls, likelihood: Likelihood, beta: str, sigma: Array | str | None) -> Record:
        """The record of a likelihood whose prior is not known."""
        equations = likelihood.equations
        return cls(
            likelihood.name,
            equations,
            beta,
            sigma,
            sampled_offset=likelihood.offset is not None,
            curve=likelihood.curve(equations.tau),
        )

    @classmethod
    def of_posterior(cls, posterior: Posterior, as_built: bool) -> Record:
        """The record of a template's posterior, with the prior if the sandwich can use it.

        `as_built` says that the user has added nothing to the template's model. Such an addition,
        a PyMC prior, or a constraint against crossing, acts as a prior of unknown precision. A
        shrinkage prior is recorded in any case, because the intervals need its inflation factors.
        """
        likelihood = posterior.likelihood
        prior = posterior.prior
        record = cls.of(likelihood, likelihood.variable.name, likelihood.recorded_sigma)
        if prior.model:
            return replace(record, bounds=prior.model.bounds or None)
        is_known = prior.inflation is not None or (as_built and not likelihood.constrained)
        if not (is_known and likelihood.needs_sandwich):
            return record
        root = prior.root if likelihood.to_targets is None else prior.root @ likelihood.to_targets
        return replace(record, prior_root=root, inflation=prior.inflation)

    @property
    def likelihood(self) -> type[Likelihood]:
        """The class of the recorded likelihood."""
        return LIKELIHOODS_BY_NAME[self.kind]

    @property
    def needs_adjustment(self) -> bool:
        """Whether the draws' spread is not yet valid. A spline `LID` is widened by its template."""
        has_free_levels = self.likelihood.has_law and self.curve is None
        return self.likelihood.needs_sandwich or has_free_levels

    @property
    def shape(self) -> tuple[int, int]:
        """The shape (K, p) of the coefficients."""
        levels, terms = self.equations.shape
        return (levels if self.curve is None else self.curve.shape[1]), terms

    def to_dataset(self, name: str) -> xr.Dataset:
        """The record in the form of a `constant_data` group, with `name` before every key.

        That group's variables can hold only numbers. So the strings, flags and tuples are written
        as JSON, in the label of a coordinate.
        """
        values = self._stored_fields()
        variables = {}
        text = {}
        for key, value in values.items():
            if isinstance(value, np.ndarray):
                dims = [f"{name}_{key}_dim_{axis}" for axis in range(value.ndim)]
                variables[f"{name}_{key}"] = (dims, value)
            elif isinstance(value, str | bool | tuple):
                text[key] = value
        variables[name + MARKER] = ([f"{name}_about"], np.zeros(1))
        return xr.Dataset(variables, coords={f"{name}_about": [json.dumps(text)]})

    def _stored_fields(self) -> dict[str, Any]:
        """The fields of the record and of its equations in one dict, under their saved names."""
        equations = self.equations
        basis = equations.basis
        values = {
            field.name: getattr(owner, field.name)
            for owner in (self, equations, equations.dependence)
            for field in fields(owner)
        }
        values |= {"X": basis.X, "frequency": basis.frequency, "terms": basis.terms}
        if smooths := values.pop("smooths"):
            values |= {f"smooth_{key}": part for key, part in smooths._asdict().items()}
        return {STORED_AS.get(key, key): value for key, value in values.items()}

    def register(self, name: str, model: pm.Model) -> None:
        """Add the record to a model, as constants that `pm.sample` copies to its result."""
        dataset = self.to_dataset(model.name_for(name))
        model.add_coords({key: values.values.tolist() for key, values in dataset.coords.items()})
        for key, variable in dataset.data_vars.items():
            dims = variable.dims if str(key).endswith(MARKER) else None
            model.register_data_var(pt.constant(variable.values, name=key), dims=dims)


def read_records(data: xr.Dataset) -> dict[str, Record]:
    """The records in a `constant_data` group, by the names of their potentials."""
    names = [str(key).removesuffix(MARKER) for key in data.data_vars if str(key).endswith(MARKER)]
    return {name: read_record(data, name) for name in names}


def read_record(data: xr.Dataset, name: str) -> Record:
    """Rebuild one potential's record from a `constant_data` group. It undoes `to_dataset`."""
    text = json.loads(data[f"{name}_about"].item())

    def read(key: str) -> Any:
        """The stored value of a field, or None if it has none."""
        variable = f"{name}_{STORED_AS.get(key, key)}"
        value = text.get(key, np.array(data[variable]) if variable in data else None)
        if value is not None and key in BOOLEAN_FIELDS:
            return value > 0
        return value

    def build(kind: Any, **ready: Any) -> Any:
        """An instance of a dataclass, from its stored fields and any that are `ready`."""
        stored = {field.name: read(field.name) for field in fields(kind)}
        return kind(**stored | ready)

    basis = Basis(read("X"), tuple(read("terms")), read("frequency"))
    smooths = Smooths.of((), len(basis.terms))
    if smooth_names := read("smooth_names"):
        other_fields = (read(f"smooth_{key}") for key in Smooths._fields[1:])
        smooths = Smooths(tuple(smooth_names), *other_fields)
    subclasses = (kind for key, kind in seams.KINDS_OF_DEPENDENCE.items() if read(key) is not None)
    equations = build(
        Equations,
        basis=basis,
        smooths=smooths,
        dependence=build(next(subclasses, Dependence)),
        instrument_names=tuple(read("instrument_names") or ()),
    )
    bounds = tuple(Bounds(*values) for values in read("bounds") or ())
    return build(Record, equations=equations, bounds=bounds or None)
