"""Finding the asymmetric Laplace (ALD) likelihoods in a user's PyMC model.

A model may have them as `ald_potential`, as `quantile_potential`, or as an observed
`pm.AsymmetricLaplace`. All are put in one form, with a `LevelLoss` for each quantile level tau.
There are L levels and n rows.
"""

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
    """The log likelihood `-sum(w * rho(y - mu) / sigma)` at one level, for the check loss rho."""

    rows: Equations  # They have the level, the responses y, the weights w and any censoring limits.
    mu: Any  # A tensor (n,) of the fitted quantiles.
    sigma: Any  # A tensor (n,) of the scales.
    has_response: Array | None = None  # Which of the user's rows these are, if some lacked a y.

    @property
    def tau(self) -> float:
        return float(self.rows.tau[0])

    def clustered(self, labels: Any) -> LevelLoss:
        """This level with its rows in clusters. The labels may include rows with no response."""
        has_response = self.has_response
        if has_response is not None:
            columns = [table.as_column(column) for column in cluster_arguments(labels).values()]
            labels = [
                column[has_response] if len(column) == len(has_response) else column
                for column in columns
            ]
        return self._replace(rows=clustered(self.rows, labels))


def has_ald_likelihood(model: pm.Model) -> bool:
    """Whether a model has an ALD likelihood, even one that `levels_of` would refuse to read."""
    links = named_links(model).values()
    has_linear = any(isinstance(link.likelihood, ALDLikelihood) for link in links)
    return has_linear or has_general_likelihood(model)


def has_general_likelihood(model: pm.Model) -> bool:
    """Whether a model has an ALD likelihood whose quantile may be any tensor."""
    return bool(parts_of(model)) or any(map(_involves_ald, model.observed_RVs))


def levels_of(sampled: SampledModel) -> list[LevelLoss]:
    """Every level of every ALD likelihood in a model."""
    levels = [*_ald_potential_levels(sampled.model), *_quantile_potential_levels(sampled)]
    for variable_levels in observed_levels(sampled).values():
        levels += variable_levels
    return levels


def observed_levels(sampled: SampledModel) -> dict[str, list[LevelLoss]]:
    """The levels of each observed `pm.AsymmetricLaplace`, by the variable's name."""
    observed = filter(_involves_ald, sampled.model.observed_RVs)
    return {variable.name: list(_variable_levels(variable, sampled)) for variable in observed}


def levels_by_table(levels: list[LevelLoss]) -> list[tuple[Equations, list[int]]]:
    """Group the levels that have the same responses, and so are taken to be of the same rows.

    For each such table, the result has its rows at all of its levels, and those levels' positions.
    """
    positions_by_response: dict[bytes, list[int]] = {}
    for position, level in enumerate(levels):
        positions_by_response.setdefault(level.rows.y.tobytes(), []).append(position)
    tables = []
    for positions in positions_by_response.values():
        tau = np.array([levels[position].tau for position in positions])
        tables.append((replace(levels[positions[0]].rows, tau=tau), positions))
    return tables


# The potentials of this library.


def _ald_potential_levels(model: pm.Model) -> Iterator[LevelLoss]:
    """Yield the levels of each `ald_potential`, whose quantile is `X @ beta` plus any offset."""
    for link in named_links(model).values():
        if isinstance(link.likelihood, ALDLikelihood):
            rows = link.likelihood.equations
            offset = 0 if link.offset is None else link.offset
            mu = link.beta @ rows.basis.X.T + offset
            sigma = pt.as_tensor_variable(link.sigma).reshape((-1, 1))
            yield from _split_levels(rows, mu, sigma)
        elif link.likelihood.needs_sandwich:
            raise ValueError(
                "joint_ald_potential cannot be adjusted together with another working likelihood."
            )


def _quantile_potential_levels(sampled: SampledModel) -> Iterator[LevelLoss]:
    """Yield the levels of each `quantile_potential`, with the data that it held when sampled."""
    for parts in parts_of(sampled.model).values():
        columns = {key: sampled.value_of(value) for key, value in parts.per_row.items()}
        yield from _split_levels(rows_of(parts.tau, columns), parts.mu, parts.sigma[:, None])


def _split_levels(rows: Equations, mu: Any, sigma: Any) -> Iterator[LevelLoss]:
    """Yield a loss for each level of the rows, from tensors that broadcast to (L, n)."""
    zeros = np.zeros((len(rows.tau), len(rows.y)))
    for level in range(len(rows.tau)):
        yield LevelLoss(rows.select([level]), (mu + zeros)[level], (sigma + zeros)[level])


# PyMC's own AsymmetricLaplace.


def _is_ald(op: Any) -> bool:
    return isinstance(op, pm.AsymmetricLaplace)


def _involves_ald(variable: Any) -> bool:
    """Whether a variable is an ALD, or wraps one as a censored, truncated or custom one can."""
    op = variable.owner.op
    if _is_ald(op) or _is_ald(getattr(op, "base_rv_op", None)):
        return True
    # A wrapped distribution has no name. The exception is a variable with missing responses, whose
    # observed part PyMC names after it.
    wrapped = [
        tensor
        for tensor in variable.owner.inputs
        if tensor.name is None or tensor.name + "_observed" == variable.name
    ]
    inner_outputs = getattr(op, "inner_outputs", [])
    return any(tensor.owner and _is_ald(tensor.owner.op) for tensor in (*wrapped, *inner_outputs))


def _variable_levels(variable: Any, sampled: SampledModel) -> Iterator[LevelLoss]:
    """Yield the levels of an observed `pm.AsymmetricLaplace(mu=mu, b=b, kappa=kappa)`.

    In its parameters, `tau / (1 - tau) = kappa^2` and `sigma = sqrt(tau (1 - tau)) / b`. A row
    whose response is missing says nothing about the quantile, and is left out.
    """
    name = variable.name
    y = np.asarray(sampled.value_of(sampled.model.rvs_to_values[variable]))
    if isinstance(variable.owner.op, PartialObservedRV):
        variable, mask = variable.owner.inputs[:2]
        is_missing = sampled.value_of(mask)
        observed_y = y
        y = np.full(np.shape(is_missing), np.nan)
        y[~is_missing] = observed_y
    if not _is_ald(variable.owner.op):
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
    tau = (odds / (1 + odds)).round(7).ravel()
    zeros = np.zeros(y.shape)  # Adding these broadcasts a tensor to the shape of the responses.
    y = y.ravel()
    for level in np.unique(tau):
        has_response = ~np.isnan(y[tau == level])
        positions = np.flatnonzero(tau == level)[has_response]
        sigma = np.sqrt(level * (1 - level)) / (b + zeros).ravel()[positions]
        yield LevelLoss(
            rows_of(level, {"y": y[positions]}),
            (mu + zeros).ravel()[positions],
            sigma,
            None if has_response.all() else has_response,
        )
