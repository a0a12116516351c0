"""What `adjust` is to correct: told by a potential's own record, or by the arguments."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pymc_quantile.adjustments.variables import mean_sigma
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.validation import require_estimable
from pymc_quantile.engine.equations.equations import clustered, from_arrays
from pymc_quantile.engine.wording import listing
from pymc_quantile.models.ald import as_sigma
from pymc_quantile.models.contract.record import Record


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
