"""The parts of a model that are asymmetric Laplace working likelihoods."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import PartialObservedRV

from pymc_quantile.adjustments.own_models.graphs import SampledModel
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.dependence import cluster_arguments
from pymc_quantile.engine.equations.equations import Equations, clustered
from pymc_quantile.engine.tables import table
from pymc_quantile.models.ald import ALDLikelihood
from pymc_quantile.models.contract.potential import is_random, named_links
from pymc_quantile.models.quantile import parts_of, rows_of


class LevelLoss(NamedTuple):
    """`-sum(w * rho(y - mu) / sigma)` at one level. Both tensors have shape (n,)."""

    rows: Equations
    mu: Any
    sigma: Any
    seen: Array | None = None  # Which of the user's rows these are, if some had no response.

    def clustered(self, labels: Any) -> LevelLoss:
        """The labels are those of these rows, or of all the user's."""
        if self.seen is not None:
            ways = [table.as_column(way) for way in cluster_arguments(labels).values()]
            labels = [way[self.seen] if len(way) == len(self.seen) else way for way in ways]
        return self._replace(rows=clustered(self.rows, labels))

    @property
    def tau(self) -> float:
        return float(self.rows.tau[0])


def has_levels(model: pm.Model) -> bool:
    """Whether `levels_of` would find any, or would raise for one that it cannot read."""
    linear = any(isinstance(link.likelihood, ALDLikelihood) for link in named_links(model).values())
    return linear or bool(parts_of(model)) or any(map(_holds_laplace, model.observed_RVs))


def levels_of(sampled: SampledModel) -> list[LevelLoss]:
    found = [*_linear(sampled.model), *_general(sampled)]
    return found + [level for own in observed_levels(sampled).values() for level in own]


def observed_levels(sampled: SampledModel) -> dict[str, list[LevelLoss]]:
    """Those of each observed `pm.AsymmetricLaplace`."""
    observed = filter(_holds_laplace, sampled.model.observed_RVs)
    return {variable.name: list(_laplace(variable, sampled)) for variable in observed}


def _each(rows: Equations, mu: Any, sigma: Any) -> Iterator[LevelLoss]:
    """From tensors that broadcast to (L, n)."""
    zeros = np.zeros((len(rows.tau), len(rows.y)))
    for level in range(len(rows.tau)):
        yield LevelLoss(rows.select([level]), (mu + zeros)[level], (sigma + zeros)[level])


def _linear(model: pm.Model) -> Iterator[LevelLoss]:
    for link in named_links(model).values():
        if isinstance(link.likelihood, ALDLikelihood):
            rows = link.likelihood.equations
            mu = link.beta @ rows.basis.X.T + (0 if link.offset is None else link.offset)
            yield from _each(rows, mu, pt.as_tensor_variable(link.sigma).reshape((-1, 1)))
        elif link.likelihood.needs_sandwich:
            raise ValueError(
                "joint_ald_potential cannot be adjusted together with another working likelihood."
            )


def _general(sampled: SampledModel) -> Iterator[LevelLoss]:
    for mu, sigma, _, tau, per_row in parts_of(sampled.model).values():
        rows = rows_of(tau, {key: sampled.value_of(value) for key, value in per_row.items()})
        yield from _each(rows, mu, sigma[:, None])


def _is_laplace(op: Any) -> bool:
    return isinstance(op, pm.AsymmetricLaplace)


def _holds_laplace(variable: Any) -> bool:
    """Whether it is one, or wraps one as `pm.Censored`, `pm.Truncated` and `pm.CustomDist` can."""
    op = variable.owner.op
    if _is_laplace(op) or _is_laplace(getattr(op, "base_rv_op", None)):
        return True
    wrapped = [
        v for v in variable.owner.inputs if v.name is None or v.name + "_observed" == variable.name
    ]
    inner = getattr(op, "inner_outputs", [])
    return any(v.owner and _is_laplace(v.owner.op) for v in (*wrapped, *inner))


def _laplace(variable: Any, sampled: SampledModel) -> Iterator[LevelLoss]:
    """Its sigma is `sqrt(tau (1 - tau)) / b`, and its `kappa^2 = tau / (1 - tau)`."""
    name, y = variable.name, np.asarray(sampled.value_of(sampled.model.rvs_to_values[variable]))
    if isinstance(variable.owner.op, PartialObservedRV):  # A missing response says nothing.
        variable, mask = variable.owner.inputs[:2]
        known, y = y, np.full(np.shape(missing := sampled.value_of(mask)), np.nan)
        y[~missing] = known
    if not _is_laplace(variable.owner.op):
        raise ValueError(
            f"{name!r} is an asymmetric Laplace that is weighted, censored, truncated or mixed, "
            "which the adjustment cannot read. Use quantile_potential or ALD, which take weights=, "
            "lower= and upper=."
        )
    b, kappa, mu = variable.owner.op.dist_params(variable.owner)
    if is_random(kappa, sampled.model):
        raise ValueError(
            f"{name!r} samples its kappa, so it is the likelihood of no one quantile. Fix "
            "q, or kappa at sqrt(tau / (1 - tau))."
        )
    y, odds = np.broadcast_arrays(y, np.asarray(sampled.value_of(kappa), float) ** 2)
    tau, zeros, y = (odds / (1 + odds)).round(7).ravel(), np.zeros(y.shape), y.ravel()
    for level in np.unique(tau):
        seen = ~np.isnan(y[tau == level])
        own = np.flatnonzero(tau == level)[seen]
        sigma = np.sqrt(level * (1 - level)) / (b + zeros).ravel()[own]
        rows = rows_of(level, {"y": y[own]})
        yield LevelLoss(rows, (mu + zeros).ravel()[own], sigma, None if seen.all() else seen)


def tables(levels: list[LevelLoss]) -> list[tuple[Equations, list[int]]]:
    """Levels with the same responses are of the same rows. Each table, and which levels it has."""
    members: dict[bytes, list[int]] = {}
    for number, level in enumerate(levels):
        members.setdefault(level.rows.y.tobytes(), []).append(number)
    return [
        (replace(levels[own[0]].rows, tau=np.array([levels[j].tau for j in own])), own)
        for own in members.values()
    ]
