"""The linear likelihoods that `adjust` corrects, and the draws of their coefficients.

`adjust` rescales the draws of an asymmetric Laplace (ALD) posterior, so that its intervals are
valid. A target is one likelihood whose quantile is `X @ beta`. A `pm.Potential` of this library
leaves a record, which is a copy of its rows, levels and scale sigma, in the draws' `constant_data`.
That gives the target. For other draws, the user describes it by X, y, quantiles and sigma.

A posterior holds named variables, while the sandwich works on one array of coefficients, for L
quantile levels and p terms. The second half of this file converts between the two.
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
    """A linear likelihood, and the posterior's variables that side by side are its coefficients."""

    record: Record
    names: list[str]

    def clustered(self, labels: Any) -> "Target":
        """This target with its rows in the clusters that `labels` gives."""
        if not self.record.likelihood.needs_sandwich:
            raise ValueError(
                "Only ALD draws can be adjusted for clusters. Score takes cluster= itself."
            )
        equations = clustered(self.record.equations, labels)
        return self._replace(record=replace(self.record, equations=equations))


def recorded_targets(
    records: list[Record], names: list[str], posterior: xr.Dataset, description: dict[str, Any]
) -> list[Target]:
    """The targets of the recorded potentials whose coefficients are among `names`.

    `description` has whichever of X, y, quantiles and sigma the user gave, and they must agree with
    the records. The default name, "beta", picks every potential, unless the user describes the one
    whose coefficients have that name.
    """
    chosen = [record for record in records if record.beta in names]
    if names == ["beta"] and not (description and chosen):
        chosen = records
    if not chosen:
        known = listing(record.beta for record in records)
        raise ValueError(f"No potential has the coefficients {listing(names)}; there are {known}.")
    for record in chosen:
        _require_agreement(record, posterior, description)
    return [Target(record, [record.beta]) for record in chosen]


def _require_agreement(record: Record, posterior: xr.Dataset, description: dict[str, Any]) -> None:
    """Raise if the user's X, y, quantiles or sigma differs from what a potential recorded."""
    recorded = {
        "X": record.equations.basis.X,
        "y": record.equations.y,
        "quantiles": record.equations.tau,
    }
    if record.likelihood.needs_sandwich and not isinstance(description.get("sigma"), str):
        recorded["sigma"] = mean_sigma(record, posterior)
    differing = [
        key
        for key, values in recorded.items()
        if key in description and not _agrees(description[key], values)
    ]
    if differing:
        raise ValueError(
            f"These draws record their own potential, and {listing(differing)} does not "
            "match it. Call adjust(idata) without X, y, quantiles and sigma."
        )


def _agrees(argument: Any, recorded: Array) -> bool:
    """Whether an argument matches the recorded values to 0.1%. One number may stand for all."""
    values = np.asarray(argument, dtype=float).squeeze()
    recorded = recorded.squeeze()
    return values.shape in {(), recorded.shape} and np.allclose(values, recorded, rtol=1e-3, atol=0)


def described_target(names: list[str], description: dict[str, Any]) -> Target:
    """The target for asymmetric Laplace draws that have no record, from the user's `description`.

    If y was not given, zeros stand in for it. The prior's share cannot then be measured, so the
    prior is taken to be flat.
    """
    absent = [key for key in ("X", "quantiles", "sigma") if key not in description]
    if absent:
        raise ValueError(
            "These draws do not come from ald_potential, so adjust needs X, y, quantiles and "
            f"sigma, or else the model that was sampled as model=. Missing: {listing(absent)}."
        )
    X = description["X"]
    y = description.get("y", np.zeros(len(X)))
    equations = from_arrays(X, y, description["quantiles"])
    require_estimable(equations)
    sigma = description["sigma"]
    if not isinstance(sigma, str):
        sigma = as_sigma(sigma, len(equations.tau))
    prior_root = None if "y" in description else np.empty((0, np.prod(equations.shape)))
    return Target(Record("ald", equations, names[0], sigma, prior_root=prior_root), names)


# Between a posterior's named variables and plain arrays.


def read_coefficients(posterior: xr.Dataset, names: Sequence[str], shape: tuple[int, int]) -> Array:
    """Join the named variables into draws (chain, draw, L, p), where `shape` is (L, p)."""
    parts = [_variable(posterior, name).values for name in names]
    levels, terms = shape
    has_every_level = levels == 1 or all(part.shape[2:3] == (levels,) for part in parts)
    if not has_every_level or sum(part[0, 0].size for part in parts) != levels * terms:
        raise ValueError(
            f"{listing(names)} has shape {listing(part.shape[2:] for part in parts)}, but the "
            f"levels and the columns of X need {shape}."
        )
    beta = np.concatenate([part.reshape(*part.shape[:2], levels, -1) for part in parts], axis=-1)
    require_finite(beta, listing(names))
    require_fitting_draws(beta[..., 0, 0].size, beta[0, 0].size)
    return beta


def with_coefficients(posterior: xr.Dataset, names: Sequence[str], beta: Array) -> xr.Dataset:
    """A copy of the posterior in which the named variables share out `beta` (chain, draw, L, p)."""
    variables = [_variable(posterior, name) for name in names]
    term_counts = [variable.size // beta[..., 0].size for variable in variables]
    parts = np.split(beta, np.cumsum(term_counts)[:-1], axis=-1)
    data = {name: posterior.variables[name].data for name in posterior.data_vars}
    for name, variable, part in zip(names, variables, parts, strict=True):
        changed = variable.copy(deep=False, data=part.reshape(variable.shape))
        data[name] = changed.transpose(*posterior.variables[name].dims).data
    return posterior.copy(data=data)


def mean_sigma(record: Record, posterior: xr.Dataset) -> Array:
    """The likelihood's scale at each level, or its posterior mean if it was sampled. Shape (L,).

    A sampled sigma has a relative error of about 1 / sqrt(n), so its mean serves as a fixed one.
    """
    sigma: Any = record.sigma
    if isinstance(sigma, str):
        sigma = _variable(posterior, sigma).values.mean(axis=(0, 1))
    elif sigma is None:  # The joint ALD integrates sigma out, so it is found from the mean fit.
        equations = record.equations
        theta = _variable(posterior, record.beta).values.mean(axis=(0, 1))
        gamma = record.curve @ theta @ equations.basis.to_gamma.T
        sigma = typical_sigma(equations, gamma)
    return as_sigma(sigma, len(record.equations.tau))


def _variable(posterior: xr.Dataset, name: str) -> xr.Variable:
    """A variable of the posterior, with chain and draw as its first dimensions."""
    if name not in posterior:
        known = listing(posterior.data_vars)
        raise ValueError(f"The posterior has no variable {name!r}; it has {known}. See var_name=.")
    return posterior.variables[name].transpose("chain", "draw", ...)
