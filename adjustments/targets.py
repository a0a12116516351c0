"""What `adjust` is to correct: told by a potential's own record, or by the arguments."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pymc_quantile.adjustments.variables import mean_sigma
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.validation import cluster_arguments, validate, with_dependence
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
        rows = self.record.problem
        problem = with_dependence(rows, **cluster_arguments(labels), time=rows.period)
        return self._replace(record=replace(self.record, problem=problem))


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
        own = {"X": record.problem.basis.X, "y": record.problem.y, "quantiles": record.problem.tau}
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
    problem = validate(X, given.get("y", np.zeros(len(X))), given["quantiles"])
    problem.require_estimable()
    scale = sigma if isinstance(sigma, str) else as_sigma(sigma, len(problem.tau))
    flat = np.empty((0, np.prod(problem.shape)))
    return Target(Record("ald", problem, names[0], scale, prior_root=flat), names)


def _same(given: Any, own: Array) -> bool:
    values = np.asarray(given, dtype=float).squeeze()
    return values.shape in {(), own.squeeze().shape} and np.allclose(values, own.squeeze(), 1e-3, 0)
