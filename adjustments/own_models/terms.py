"""The parts of a model that are asymmetric Laplace working likelihoods."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from pymc_quantile.adjustments.own_models.graphs import SampledModel
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.models.ald import ALDLikelihood
from pymc_quantile.models.contract.potential import is_random, links_of
from pymc_quantile.models.quantile import rows_of


class Level(NamedTuple):
    """`-sum(w * rho(y - mu) / sigma)` at one level. Both tensors have shape (n,)."""

    rows: Equations
    mu: Any
    sigma: Any

    @property
    def tau(self) -> float:
        return float(self.rows.tau[0])


def has_levels(model: pm.Model) -> bool:
    """Whether `levels_of` would find any."""
    linear = any(isinstance(link.likelihood, ALDLikelihood) for link in links_of(model).values())
    return linear or bool(_parts(model)) or any(map(_is_laplace, model.observed_RVs))


def levels_of(sampled: SampledModel, observed: Any) -> list[Level]:
    """`observed` has the values of the model's observed variables, by name, if it has any."""
    model = sampled.model
    found = [*_linear(model), *_general(sampled)]
    for variable in filter(_is_laplace, model.observed_RVs):
        known = variable.name in observed
        y = observed[variable.name] if known else sampled.value_of(model.rvs_to_values[variable])
        found += _laplace(variable, np.asarray(y), sampled)
    return found


def _parts(model: pm.Model) -> list[Any]:
    """A rewritten graph keeps its tags but not its nodes, so check."""
    tagged = {p: getattr(p.tag, "quantile_parts", None) for p in model.potentials}
    return [parts for p, parts in tagged.items() if parts and parts.mu in ancestors([p])]


def _each(rows: Equations, mu: Any, sigma: Any) -> Iterator[Level]:
    """From tensors that broadcast to (L, n)."""
    zeros = np.zeros((len(rows.tau), len(rows.y)))
    for level in range(len(rows.tau)):
        yield Level(rows.select([level]), (mu + zeros)[level], (sigma + zeros)[level])


def _linear(model: pm.Model) -> Iterator[Level]:
    for link in links_of(model).values():
        if isinstance(link.likelihood, ALDLikelihood):
            rows = link.likelihood.equations
            mu = link.beta @ rows.basis.X.T + (0 if link.offset is None else link.offset)
            yield from _each(rows, mu, pt.as_tensor_variable(link.sigma).reshape((-1, 1)))
        elif link.likelihood.needs_sandwich:
            raise ValueError(
                "joint_ald_potential cannot be adjusted together with another working likelihood."
            )


def _general(sampled: SampledModel) -> Iterator[Level]:
    for mu, sigma, tau, per_row in _parts(sampled.model):
        rows = rows_of(tau, {key: sampled.value_of(value) for key, value in per_row.items()})
        yield from _each(rows, mu, sigma[:, None])


def _is_laplace(variable: Any) -> bool:
    return isinstance(variable.owner.op, pm.AsymmetricLaplace)


def _laplace(variable: Any, y: Array, sampled: SampledModel) -> Iterator[Level]:
    """Its sigma is `sqrt(tau (1 - tau)) / b`, and its `kappa^2 = tau / (1 - tau)`."""
    b, kappa, mu = variable.owner.op.dist_params(variable.owner)
    if is_random(kappa, sampled.model):
        raise ValueError(
            f"{variable.name!r} samples its kappa, so it is the likelihood of no one quantile. Fix "
            "q, or kappa at sqrt(tau / (1 - tau))."
        )
    odds = np.broadcast_to(sampled.value_of(kappa), y.shape).ravel().astype(float) ** 2
    tau, zeros = (odds / (1 + odds)).round(7), np.zeros(y.shape)
    for level in np.unique(tau):
        own = np.flatnonzero(tau == level)
        sigma = np.sqrt(level * (1 - level)) / (b + zeros).ravel()[own]
        yield Level(rows_of(level, {"y": y.ravel()[own]}), (mu + zeros).ravel()[own], sigma)


def tables(levels: list[Level]) -> list[tuple[Equations, list[int]]]:
    """Levels with the same responses are of the same rows. Each table, and which levels it has."""
    members: dict[bytes, list[int]] = {}
    for number, level in enumerate(levels):
        members.setdefault(level.rows.y.tobytes(), []).append(number)
    return [
        (replace(levels[own[0]].rows, tau=np.array([levels[j].tau for j in own])), own)
        for own in members.values()
    ]
