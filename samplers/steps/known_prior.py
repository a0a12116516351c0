"""Read the prior of the coefficients beta from a PyMC model, in closed form.

The step methods `ALDGibbs` and `LIDMetropolis` never evaluate the model's density. They take the
likelihood from its *potential*, the `pm.Potential` that one of the library's functions added, and a
`Link` says which variables that potential uses. They take the prior as a `Penalty`, which is a
product of normal and Laplace densities of linear forms of beta. A model whose density involves beta
in any other way is refused.
"""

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
from pymc_quantile.models.contract.dims import is_named
from pymc_quantile.models.contract.potential import Link, links_of
from pymc_quantile.models.priors.penalty import Penalty

# This advice ends the message of most refusals.
INSTEAD = "Use pmq.DRAM or pmq.AdaIS instead."
# These are the distributions of beta that a `Penalty` can express.
FAMILIES = (FlatRV, random.NormalRV, random.LaplaceRV, random.MvNormalRV)


def find_potential(
    model: pm.Model, kind: type, asked: Sequence[Any] | None, step: str
) -> tuple[Any, Link]:
    """Find the model's one potential with this `kind` of likelihood, or raise an error for `step`.

    If the user `asked` for some value variables, the potential's beta must be among them.
    """
    matches = [
        (potential, link)
        for potential, link in links_of(model).items()
        if isinstance(link.likelihood, kind)
        and (asked is None or model.rvs_to_values.get(link.source) in asked)
    ]
    if len(matches) != 1:
        raise ValueError(
            f"{step} needs exactly one potential of its own kind whose beta it is given, and "
            f"found {len(matches)}. {INSTEAD}"
        )
    return matches[0]


class KnownPrior:
    """The prior of beta: its own distribution, times any prior that the library has added.

    A ready-made model, such as `pmq.ALD(formula, data)`, adds its prior to its PyMC model as a
    further potential, which carries the `Penalty` on its tag.
    """

    def __init__(self, model: pm.Model, potential: Any, link: Link, step: str) -> None:
        beta = link.source
        is_untransformed = beta in model.free_RVs and not model.rvs_to_transforms[beta]
        # A variable of `pymc.dims` wraps the operation of its distribution.
        op = _as_drawn(beta).owner.op if is_untransformed else None
        op = getattr(op, "core_op", op)
        # A ready-made model's proper prior is beta's own distribution, with the penalty on its tag.
        own_penalty = getattr(beta.tag, "quantile_penalty", None)
        if not (own_penalty or isinstance(op, FAMILIES)):
            raise ValueError(
                f"{step} cannot serve this prior: beta must itself be a Flat, Normal, MvNormal or "
                f"Laplace variable, with no transform. {INSTEAD}"
            )
        self._family = next((family for family in FAMILIES if isinstance(op, family)), FlatRV)
        self.parameters = _named_parameters(link, step) if is_named(beta) else parameters_of(beta)
        self._added_penalties = [own_penalty] if own_penalty else []
        for part in users_of(beta, model, potential, [link.sigma, link.offset]):
            penalty = getattr(part.tag, "quantile_penalty", None)
            if penalty is None or np.isfinite(penalty.cap).any():
                raise ValueError(
                    f"{step} cannot serve this prior: {part.name or 'an argument'!r} also depends "
                    f"on beta. {INSTEAD}"
                )
            self._added_penalties.append(penalty)

    def at(self, parameters: Sequence[Array], shape: tuple[int, ...]) -> Penalty:
        """The prior of the flattened beta, given the current `parameters` of its distribution."""
        return Penalty.product([self._of_distribution(parameters, shape), *self._added_penalties])

    def _of_distribution(self, parameters: Sequence[Array], shape: tuple[int, ...]) -> Penalty:
        """Express beta's own distribution as a penalty on standardised linear forms of beta."""
        flat = Penalty.flat(int(np.prod(shape)))
        if self._family is FlatRV:
            return flat
        mean = np.broadcast_to(parameters[0], shape).ravel()
        if self._family is random.MvNormalRV:
            covariance = parameters[1]
            terms = shape[-1]
            whitener = np.linalg.inv(np.linalg.cholesky(covariance))
            whiteners = np.broadcast_to(whitener, (*shape, terms))
            forms = block_diag(*whiteners.reshape(-1, terms, terms))
        else:
            scale = np.broadcast_to(parameters[1], shape).ravel()
            forms = np.diag(1 / scale)
        if self._family is random.LaplaceRV:
            return flat._replace(laplace=forms, centre=forms @ mean, cap=np.full(len(mean), np.inf))
        return flat._replace(normal=forms, mean=forms @ mean)


def parameters_of(variable: Any) -> list[Any]:
    """The symbolic parameters of a random variable's distribution, such as its mean and SD."""
    if hasattr(variable.tag, "quantile_penalty"):
        return []
    return list(variable.owner.op.dist_params(variable.owner))


def _as_drawn(variable: Any) -> Any:
    """A random variable before `pymc.dims` put its axes in the order that the user asked for."""
    is_reordered = is_named(variable) and not hasattr(variable.owner.op, "core_op")
    return variable.owner.inputs[0] if is_reordered else variable


def _named_parameters(link: Link, step: str) -> list[Any]:
    """The parameters of a beta from `pymc.dims`, as tensors that broadcast to (levels, terms)."""
    beta = link.source
    order = beta.dims[::-1] if link.is_transposed else beta.dims
    drawn = _as_drawn(beta)
    parameters = parameters_of(drawn)
    covariance = []
    if joint_dims := drawn.owner.op.core_dims[1]:
        if joint_dims != order[-1:] or parameters[1].ndim > 2:
            raise ValueError(
                f"{step} cannot serve this prior: an MvNormal must be over the terms, with one "
                f"covariance for all levels. {INSTEAD}"
            )
        covariance = [parameters.pop().values]
    for dim in order:
        parameters = [item if dim in item.dims else item.expand_dims(dim) for item in parameters]
    return [item.transpose(*order).values for item in parameters] + covariance


def users_of(variable: Any, model: pm.Model, potential: Any, extras: Sequence[Any]) -> list[Any]:
    """The parts of the density that depend on `variable`, besides its own prior and `potential`.

    Any tensors among `extras`, which are other arguments of the potential, are checked too.
    """
    parts = [p for p in model.basic_RVs + model.potentials if p not in (variable, potential)]
    parts += [extra for extra in extras if isinstance(extra, pt.Variable)]
    return [part for part in parts if variable in ancestors([part])]
