"""The prior of a potential's beta as a `Penalty`, for steps that do not evaluate the model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.continuous import FlatRV
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random import basic as random
from scipy.linalg import block_diag

from pymc_quantile.engine.arrays import Array
from pymc_quantile.models.contract.potential import Link, links_of
from pymc_quantile.models.priors.penalty import Penalty

INSTEAD = "Use pmq.DRAM or pmq.AdaIS instead."
FAMILIES = (FlatRV, random.NormalRV, random.LaplaceRV, random.MvNormalRV)


def find_potential(
    model: pm.Model, kind: type, asked: Sequence[Any] | None, step: str
) -> tuple[Any, Link]:
    """The one potential of this `kind` of likelihood whose beta is among the `asked` values."""
    found = [
        (potential, link)
        for potential, link in links_of(model).items()
        if isinstance(link.likelihood, kind)
        and (asked is None or model.rvs_to_values.get(link.source) in asked)
    ]
    if len(found) != 1:
        raise ValueError(
            f"{step} needs exactly one potential of its own kind whose beta it is given, and "
            f"found {len(found)}. {INSTEAD}"
        )
    return found[0]


class KnownPrior:
    """Beta's own distribution, times a template's prior. Any other factor is refused."""

    def __init__(self, model: pm.Model, potential: Any, link: Link, step: str) -> None:
        beta = link.source
        plain = beta in model.free_RVs and not model.rvs_to_transforms[beta]
        if not (plain and isinstance(beta.owner.op, FAMILIES)):
            raise ValueError(
                f"{step} cannot serve this prior: beta must itself be a Flat, Normal, MvNormal or "
                f"Laplace variable, with no transform. {INSTEAD}"
            )
        self._family = next(family for family in FAMILIES if isinstance(beta.owner.op, family))
        self._others = []
        for part in users_of(beta, model, potential, [link.sigma, link.offset]):
            penalty = getattr(part.tag, "quantile_penalty", None)
            if penalty is None or np.isfinite(penalty.cap).any():
                raise ValueError(
                    f"{step} cannot serve this prior: {part.name or 'an argument'!r} also depends "
                    f"on beta. {INSTEAD}"
                )
            self._others.append(penalty)

    def at(self, parameters: Sequence[Array], shape: tuple[int, ...]) -> Penalty:
        """The prior of the flattened beta, at the current values of `parameters_of(beta)`."""
        return Penalty.product([self._own(parameters, shape), *self._others])

    def _own(self, parameters: Sequence[Array], shape: tuple[int, ...]) -> Penalty:
        flat = Penalty.flat(int(np.prod(shape)))
        if self._family is FlatRV:
            return flat
        mean, spread = np.broadcast_to(parameters[0], shape).ravel(), parameters[1]
        if self._family is random.MvNormalRV:
            roots = np.broadcast_to(np.linalg.inv(np.linalg.cholesky(spread)), (*shape, shape[-1]))
            forms = block_diag(*roots.reshape(-1, shape[-1], shape[-1]))
        else:
            forms = np.diag(1 / np.broadcast_to(spread, shape).ravel())
        if self._family is random.LaplaceRV:
            return flat._replace(laplace=forms, centre=forms @ mean, cap=np.full(len(mean), np.inf))
        return flat._replace(normal=forms, mean=forms @ mean)


def parameters_of(variable: Any) -> list[Any]:
    return list(variable.owner.op.dist_params(variable.owner))


def users_of(variable: Any, model: pm.Model, potential: Any, extras: Sequence[Any]) -> list[Any]:
    """The parts of the density that depend on `variable`, besides its own prior and `potential`."""
    parts = [p for p in model.basic_RVs + model.potentials if p not in (variable, potential)]
    parts += [extra for extra in extras if isinstance(extra, pt.Variable)]
    return [part for part in parts if variable in ancestors([part])]
