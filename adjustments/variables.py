"""The passage between a posterior's named variables and bare arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from pymc_quantile.engine.arrays import Array, require_finite
from pymc_quantile.engine.limits import require_fitting_draws
from pymc_quantile.engine.wording import listing
from pymc_quantile.models.ald import as_sigma
from pymc_quantile.models.contract.record import Record
from pymc_quantile.models.joint import typical_sigma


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
