"""What `adjust` is to correct: told by a potential's own record, or by the arguments.

The passage between a posterior's named variables and bare arrays.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pymc_quantile.engine.arrays import Array, require_finite
from pymc_quantile.engine.data.validation import require_estimable
from pymc_quantile.engine.equations.equations import clustered, from_arrays
from pymc_quantile.engine.limits import require_fitting_draws
from pymc_quantile.engine.wording import listing
from pymc_quantile.models.ald import as_sigma
from pymc_quantile.models.contract.record import Record
from pymc_quantile.models.joint import typical_sigma


class Target(NamedTuple):
    """A likelihood, and the variables that side by side make up its coefficients."""

    record: Record
    names: list[str]

    def clustered(self, labels: Any) -> "Target":
        if not self.record.likelihood.needs_sandwich:
            raise ValueError(
                "Only ALD draws can be adjusted for clusters. Score takes cluster= itself."
            )
        equations = clustered(self.record.equations, labels)
        return self._replace(record=replace(self.record, equations=equations))


def recorded_targets(
    records: list[Record], names: list[str], posterior: xr.Dataset, given: dict[str, Any]
) -> list[Target]:
    """The potentials that `names` picks. Any of X, y, quantiles and sigma `given` must agree."""
    chosen = [record for record in records if record.beta in names]
    if names == ["beta"] and not (given and chosen):
        chosen = records
    if not chosen:
        known = listing(record.beta for record in records)
        raise ValueError(f"No potential has the coefficients {listing(names)}; there are {known}.")
    for record in chosen:
        own = {
            "X": record.equations.basis.X,
            "y": record.equations.y,
            "quantiles": record.equations.tau,
        }
        if record.likelihood.needs_sandwich and not isinstance(given.get("sigma"), str):
            own["sigma"] = mean_sigma(record, posterior)
        if differing := [key for key in own if key in given and not _same(given[key], own[key])]:
            raise ValueError(
                f"These draws record their own potential, and {listing(differing)} does not "
                "match it. Call adjust(idata) without X, y, quantiles and sigma."
            )
    return [Target(record, [record.beta]) for record in chosen]


def described_target(names: list[str], given: dict[str, Any]) -> Target:
    """ALD draws from elsewhere, taken to have a flat prior. Without y, it is set to zero."""
    if absent := [key for key in ("X", "quantiles", "sigma") if key not in given]:
        raise ValueError(
            "These draws do not come from ald_potential, so adjust needs X, y, quantiles and "
            f"sigma, or else the model that was sampled as model=. Missing: {listing(absent)}."
        )
    X, sigma = given["X"], given["sigma"]
    equations = from_arrays(X, given.get("y", np.zeros(len(X))), given["quantiles"])
    require_estimable(equations)
    scale = sigma if isinstance(sigma, str) else as_sigma(sigma, len(equations.tau))
    flat = np.empty((0, np.prod(equations.shape)))
    return Target(Record("ald", equations, names[0], scale, prior_root=flat), names)


def _same(given: Any, own: Array) -> bool:
    values = np.asarray(given, dtype=float).squeeze()
    return values.shape in {(), own.squeeze().shape} and np.allclose(values, own.squeeze(), 1e-3, 0)


def gather(posterior: xr.Dataset, names: Sequence[str], shape: tuple[int, int]) -> Array:
    """The named variables side by side. Shape (chain, draw, L, p)."""
    parts = [_variable(posterior, name).values for name in names]
    levels = shape[0]
    fits = levels == 1 or all(part.shape[2:3] == (levels,) for part in parts)
    if not fits or sum(part[0, 0].size for part in parts) != levels * shape[1]:
        raise ValueError(
            f"{listing(names)} has shape {listing(part.shape[2:] for part in parts)}, but the "
            f"levels and the columns of X need {shape}."
        )
    beta = np.concatenate([part.reshape(*part.shape[:2], levels, -1) for part in parts], axis=-1)
    require_finite(beta, listing(names))
    require_fitting_draws(beta[..., 0, 0].size, beta[0, 0].size)
    return beta


def scatter(posterior: xr.Dataset, names: Sequence[str], beta: Array) -> xr.Dataset:
    """The inverse of `gather`: a copy of the posterior, with these values."""
    variables = [_variable(posterior, name) for name in names]
    ends = np.cumsum([variable.size // beta[..., 0].size for variable in variables])
    data = {name: posterior.variables[name].data for name in posterior.data_vars}
    for name, old, new in zip(names, variables, np.split(beta, ends[:-1], axis=-1), strict=True):
        changed = old.copy(deep=False, data=new.reshape(old.shape))
        data[name] = changed.transpose(*posterior.variables[name].dims).data
    return posterior.copy(data=data)


def mean_sigma(record: Record, posterior: xr.Dataset) -> Array:
    """A sampled sigma is known to within 1 / sqrt(n), so its mean serves as a fixed one would."""
    sigma: Any = record.sigma
    if isinstance(sigma, str):
        sigma = _variable(posterior, sigma).values.mean(axis=(0, 1))
    elif sigma is None:  # The joint ALD integrated it out.
        equations = record.equations
        theta = _variable(posterior, record.beta).values.mean(axis=(0, 1))
        gamma = record.curve @ theta @ equations.basis.to_gamma.T
        sigma = typical_sigma(equations, gamma)
    return as_sigma(sigma, len(record.equations.tau))


def _variable(posterior: xr.Dataset, name: str) -> xr.Variable:
    if name not in posterior:
        known = listing(posterior.data_vars)
        raise ValueError(f"The posterior has no variable {name!r}; it has {known}. See var_name=.")
    return posterior.variables[name].transpose("chain", "draw", ...)
