"""`ALDGibbs`: the Kozumi-Kobayashi sampler as a PyMC step method."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.continuous import FlatRV
from pymc.step_methods.compound import BlockedStep
from pymc.util import get_value_vars_from_user_vars
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random import basic as random
from scipy.linalg import block_diag

from pymc_quantile.models.ald import ALDLikelihood
from pymc_quantile.models.arrays import Array
from pymc_quantile.models.penalty import Penalty
from pymc_quantile.models.potential import Link, links_of
from pymc_quantile.models.stack import ChainHooks
from pymc_quantile.samplers.gibbs import draw_gamma, losses
from pymc_quantile.samplers.model_density import Point, compile_graph

INSTEAD = "Use pmq.DRAM, pmq.AdaIS or NUTS instead."
PRIORS = (FlatRV, random.NormalRV, random.LaplaceRV, random.MvNormalRV)


class ALDGibbs(ChainHooks, BlockedStep):
    """Gibbs sampling for the coefficients of an uncensored `ald_potential`.

    `beta` must be a `pm.Flat`, `pm.Normal`, `pm.MvNormal` or `pm.Laplace` variable that nothing
    else in the model's density depends on; any other is refused. The prior's parameters, `sigma`
    and `offset` may be sampled by other steps. An inverse gamma `sigma` is drawn here too.

    Parameters
    ----------
    vars : list of variables, optional
        `beta`, and perhaps `sigma`. By default, those of the model's one ALD potential.
    model : pm.Model, optional
    rng : seed or Generator, optional

    References
    ----------
    Kozumi and Kobayashi (2011). Gibbs sampling methods for Bayesian quantile regression. Journal
    of Statistical Computation and Simulation 81.
    """

    name = "ald_gibbs"
    default_blocked = True
    stats_dtypes_shapes: ClassVar = {"check_loss": (np.float64, [])}

    def __init__(
        self,
        vars: Sequence[Any] | None = None,
        *,
        model: pm.Model | None = None,
        rng: Any = None,
        initial_point: Point | None = None,
        compile_kwargs: Mapping[str, Any] | None = None,
        blocked: bool = True,
    ) -> None:
        model = pm.modelcontext(model)
        asked = None if vars is None else get_value_vars_from_user_vars(vars, model)
        potential, link = _find_potential(model, asked)
        beta, sigma = link.source, pt.as_tensor_variable(link.sigma)
        self._problem = link.likelihood.problem
        self._problem.require_estimable()
        self._penalty = _other_factors(model, potential, link)

        served = [model.rvs_to_values[beta]]
        conjugate = _is_conjugate(sigma, model, potential, link)
        if conjugate and (asked is None or model.rvs_to_values[sigma] in asked):
            served.append(model.rvs_to_values[sigma])
        if unserved := [v.name for v in asked or () if v not in served]:
            raise ValueError(
                f"ALDGibbs cannot sample {unserved}: it serves beta, and an inverse gamma sigma. "
                "Leave the rest to another step."
            )
        self.vars, self.var_names, self.blocked = served, tuple(v.name for v in served), blocked

        self._family = next(kind for kind in PRIORS if isinstance(beta.owner.op, kind))
        graphs = [sigma, pt.as_tensor_variable(0.0 if link.offset is None else link.offset)]
        graphs += _parameters(sigma) if len(served) > 1 else [pt.zeros(())] * 2
        graphs = model.replace_rvs_by_values(graphs + _parameters(beta))
        self._inputs = [v.name for v in model.value_vars]
        self._given = compile_graph(model.value_vars, graphs, **(compile_kwargs or {}))
        self._to_beta = np.kron(np.eye(len(self._problem.tau)), self._problem.basis.to_beta)
        self.begin_chain(np.random.default_rng(rng))

    def begin_chain(self, rng: np.random.Generator) -> None:
        self.rng, self._started = rng, False

    def step(self, point: Point) -> tuple[dict[str, Array], list[dict[str, float]]]:
        problem, (name, *sigma_name) = self._problem, self.var_names
        inputs = (np.asarray(point[key]) for key in self._inputs)
        sigma, offset, shape, scale, *parameters = self._given(*inputs)
        gamma = point[name].reshape(problem.shape) @ problem.basis.to_gamma.T
        if not self._started:  # From far away, this sampler approaches only slowly.
            gamma, self._started = problem.classical, True

        moved, loss = {}, losses(problem, gamma, offset)
        if sigma_name:
            count = np.resize(problem.weights.sum(axis=1), loss.shape)
            count, total = (count, loss) if sigma.size == loss.size else (count.sum(), loss.sum())
            sigma = ((scale + total) / self.rng.standard_gamma(shape + count)).reshape(sigma.shape)
            moved[sigma_name[0]] = np.asarray(np.log(sigma))

        own = _as_penalty(self._family, parameters, point[name].shape)
        penalty = Penalty.product([own, self._penalty]).substitute(self._to_beta)
        sigma = np.resize(sigma, loss.shape)
        gamma = draw_gamma(problem, gamma.ravel(), sigma, penalty, self.rng, offset)
        moved[name] = (self._to_beta @ gamma).reshape(point[name].shape)
        return {**point, **moved}, [{"check_loss": loss.sum()}]


def _find_potential(model: pm.Model, asked: list[Any] | None) -> tuple[Any, Link]:
    found = [
        (potential, link)
        for potential, link in links_of(model).items()
        if isinstance(link.likelihood, ALDLikelihood)
        and (asked is None or model.rvs_to_values.get(link.source) in asked)
    ]
    if len(found) != 1:
        raise ValueError(
            f"ALDGibbs needs exactly one ald_potential whose beta it is given, and found "
            f"{len(found)}. {INSTEAD}"
        )
    potential, link = found[0]
    if link.likelihood.problem.censored:
        raise ValueError(f"ALDGibbs cannot sample the censored ALD. {INSTEAD}")
    beta = link.source
    if (
        beta not in model.free_RVs
        or not isinstance(beta.owner.op, PRIORS)
        or model.rvs_to_transforms[beta]
    ):
        raise ValueError(
            "ALDGibbs cannot serve this prior: beta must itself be a Flat, Normal, MvNormal or "
            f"Laplace variable, with no transform. {INSTEAD}"
        )
    return potential, link


def _users_of(variable: Any, model: pm.Model, potential: Any, extras: Sequence[Any]) -> list[Any]:
    """The parts of the density that depend on `variable`, besides its own prior and the loss."""
    parts = [p for p in model.basic_RVs + model.potentials if p not in (variable, potential)]
    parts += [extra for extra in extras if isinstance(extra, pt.Variable)]
    return [part for part in parts if variable in ancestors([part])]


def _other_factors(model: pm.Model, potential: Any, link: Link) -> Penalty:
    """A template's prior, which is the only other factor that may involve beta."""
    factors = [Penalty.flat(int(np.prod(link.likelihood.problem.shape)))]
    for part in _users_of(link.source, model, potential, [link.sigma, link.offset]):
        penalty = getattr(part.tag, "quantile_penalty", None)
        if penalty is None or np.isfinite(penalty.cap).any():
            raise ValueError(
                f"ALDGibbs cannot serve this prior: {part.name or 'an argument'!r} also depends "
                f"on beta. {INSTEAD}"
            )
        factors.append(penalty)
    return Penalty.product(factors)


def _is_conjugate(sigma: Any, model: pm.Model, potential: Any, link: Link) -> bool:
    return (
        sigma in model.free_RVs
        and isinstance(sigma.owner.op, random.InvGammaRV)
        and getattr(model.rvs_to_transforms[sigma], "name", None) == "log"
        and not _users_of(sigma, model, potential, [link.offset])
    )


def _parameters(variable: Any) -> list[Any]:
    return list(variable.owner.op.dist_params(variable.owner))


def _as_penalty(family: type, parameters: Sequence[Array], shape: tuple[int, ...]) -> Penalty:
    """The variable's own prior, at the current values of its parameters."""
    flat = Penalty.flat(int(np.prod(shape)))
    if family is FlatRV:
        return flat
    mean, spread = np.broadcast_to(parameters[0], shape).ravel(), parameters[1]
    if family is random.MvNormalRV:
        roots = np.broadcast_to(np.linalg.inv(np.linalg.cholesky(spread)), (*shape, shape[-1]))
        forms = block_diag(*roots.reshape(-1, shape[-1], shape[-1]))
    else:
        forms = np.diag(1 / np.broadcast_to(spread, shape).ravel())
    if family is random.LaplaceRV:
        return flat._replace(laplace=forms, centre=forms @ mean, cap=np.full(len(forms), np.inf))
    return flat._replace(normal=forms, mean=forms @ mean)
