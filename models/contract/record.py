"""What a potential leaves in its model, so that `adjust` needs nothing but the draws."""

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
from pymc_quantile.models.contract.likelihood import ZOO, Likelihood
from pymc_quantile.models.contract.posterior import Posterior

POTENTIAL = "likelihood"  # The name of a template's potential, and so of its record.
IMPUTED = "imputation"  # The adjustment that the draws of a fit with group effects have had.
EXTRAPOLATED = "extrapolation"  # That of a `Tail` fit.
RESAMPLED = "resampling"  # That of a fit whose response is tied.
# Why such draws are of no one model, and so cannot be adjusted again or scored.
IN_STAGES = {
    IMPUTED: "These draws are pooled over imputed group effects",
    EXTRAPOLATED: "These draws join a threshold to a Pareto tail",
    RESAMPLED: "These draws are resampled solutions for a tied response",
}
LOG_PRIOR = "log_prior"  # Among a fit's sample statistics, if it has a prior.
MARKER = "_working_likelihood"
# Saved fits have these other names for some fields.
STORED_AS = {"score_jump": "drop", "smooth_lam": "smooth_strength", "smooth_edf": "smooth_freedom"}


@dataclass(frozen=True, eq=False)
class Record:
    """A potential's data, and the names under which its parameters are sampled.

    Attributes
    ----------
    kind : str
        The likelihood's name.
    beta : str
        The name of the coefficients.
    sigma : (L,), or the name of a sampled variable; None if there is none, or it is integrated out
    sampled_offset : bool
        Whether the fitted quantile has another random part, such as group effects.
    prior_root : (k, d) or None
        The prior's precision is `prior_root.T @ prior_root`. None where it is not known.
    inflation : (L, p) or None
        The factors eta of Li and He, for shrinkage priors.
    curve : (L, K) or None
        Takes the coefficients to beta at the equations' levels, where they are not beta itself.
    known_offset : (n,) or None
        What has been taken from the response and its limits.
    """

    kind: str
    equations: Equations
    beta: str = "beta"
    sigma: Array | str | None = None
    sampled_offset: bool = False
    prior_root: Array | None = None
    inflation: Array | None = None
    curve: Array | None = None
    known_offset: Array | None = None

    @classmethod
    def of(cls, likelihood: Likelihood, beta: str, sigma: Array | str | None) -> Record:
        equations, has_offset = likelihood.equations, likelihood.offset is not None
        return cls(
            likelihood.name,
            equations,
            beta,
            sigma,
            has_offset,
            curve=likelihood.curve(equations.tau),
        )

    @classmethod
    def of_posterior(cls, posterior: Posterior, as_built: bool) -> Record:
        """A template's. Unless its model is `as_built`, its prior is not fully known."""
        likelihood, prior = posterior.likelihood, posterior.prior
        record = cls.of(likelihood, likelihood.variable.name, likelihood.recorded_sigma)
        known = prior.inflation is not None or (as_built and not likelihood.constrained)
        if not (known and likelihood.needs_sandwich):
            return record
        root = prior.root if likelihood.to_targets is None else prior.root @ likelihood.to_targets
        return replace(record, prior_root=root, inflation=prior.inflation)

    @property
    def likelihood(self) -> type[Likelihood]:
        return ZOO[self.kind]

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the coefficients."""
        levels, terms = self.equations.shape
        return (levels if self.curve is None else self.curve.shape[1]), terms

    def to_dataset(self, name: str) -> xr.Dataset:
        """The record as `constant_data`. That holds numbers only, so text rides in a coordinate."""
        rows = self.equations
        owners = self, rows, rows.dependence
        values = {f.name: getattr(own, f.name) for own in owners for f in fields(own)}
        values |= {"X": rows.basis.X, "frequency": rows.basis.frequency, "terms": rows.basis.terms}
        if values.pop("smooths"):
            values |= {f"smooth_{key}": part for key, part in rows.smooths._asdict().items()}
        values = {STORED_AS.get(key, key): value for key, value in values.items()}
        arrays = {f"{name}_{k}": v for k, v in values.items() if isinstance(v, np.ndarray)}
        text = {k: v for k, v in values.items() if isinstance(v, str | bool | tuple)}
        variables = {k: ([f"{k}_dim_{i}" for i in range(v.ndim)], v) for k, v in arrays.items()}
        variables[name + MARKER] = ([f"{name}_about"], np.zeros(1))
        return xr.Dataset(variables, coords={f"{name}_about": [json.dumps(text)]})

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
    text = json.loads(data[f"{name}_about"].item())

    def get(key: str) -> Any:
        stored = f"{name}_{STORED_AS.get(key, key)}"
        found = text.get(key, np.array(data[stored]) if stored in data else None)
        return found > 0 if found is not None and key in ("event", "smooth_penalised") else found

    def built(kind: Any, **parts: Any) -> Any:
        return kind(**{field.name: get(field.name) for field in fields(kind)} | parts)

    basis = Basis(get("X"), tuple(get("terms")), get("frequency"))
    smooths = Smooths.of((), len(basis.terms))
    if names := get("smooth_names"):
        smooths = Smooths(tuple(names), *(get(f"smooth_{key}") for key in Smooths._fields[1:]))
    stored_kinds = (kind for key, kind in seams.KINDS_OF_DEPENDENCE.items() if get(key) is not None)
    kind = next(stored_kinds, Dependence)
    parts = {"basis": basis, "smooths": smooths, "dependence": built(kind)}
    rows = built(Equations, **parts, instrument_names=tuple(get("instrument_names") or ()))
    return built(Record, equations=rows)
