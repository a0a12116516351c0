"""`ALDGibbs`: the Kozumi-Kobayashi sampler as a PyMC step method."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.step_methods.compound import BlockedStep
from pymc.util import get_value_vars_from_user_vars
from pytensor.tensor.random import basic as random

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.validation import require_estimable
from pymc_quantile.engine.stack import ChainHooks
from pymc_quantile.models.ald import ALDLikelihood
from pymc_quantile.models.contract.potential import Link
from pymc_quantile.samplers.gibbs import draw_gamma, losses
from pymc_quantile.samplers.steps.known_prior import (
    INSTEAD,
    KnownPrior,
    find_potential,
    parameters_of,
    users_of,
)
from pymc_quantile.samplers.steps.model_density import Point, PointValues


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

    Examples
    --------
    >>> data = pmq.datasets.engel()
    >>> X, y = np.column_stack([np.ones(235), data["income"] / 1000]), data["foodexp"] / 1000
    >>> with pm.Model():
    ...     fit = pmq.ald_potential("fit", pm.Normal("beta", 0, 1, shape=2), X, y, 0.75)
    ...     valid = pmq.adjust(pm.sample(step=pmq.ALDGibbs(), chains=2))

    References
    ----------
    Kozumi and Kobayashi (2011). Gibbs sampling methods for Bayesian quantile regression. Journal
    of Statistical Computation and Simulation 81.
    """

    name = "ald_gibbs"
    default_blocked = True
    stats_dtypes_shapes: ClassVar[dict] = {"check_loss": (np.float64, [])}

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
        potential, link = find_potential(model, ALDLikelihood, asked, "ALDGibbs")
        beta, sigma = link.source, pt.as_tensor_variable(link.sigma)
        self._equations = link.likelihood.equations
        require_estimable(self._equations)
        if self._equations.censored or self._equations.event is not None:
            raise ValueError(f"ALDGibbs cannot sample the censored ALD. {INSTEAD}")
        self._prior = KnownPrior(model, potential, link, "ALDGibbs")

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

        graphs = [sigma, pt.as_tensor_variable(0.0 if link.offset is None else link.offset)]
        graphs += parameters_of(sigma) if len(served) > 1 else [pt.zeros(())] * 2
        self._given = PointValues(model, graphs + parameters_of(beta), compile_kwargs)
        self._to_beta = link.likelihood.to_coefficients
        self.begin_chain(np.random.default_rng(rng))

    def begin_chain(self, rng: np.random.Generator) -> None:
        self.rng, self._started = rng, False

    def step(self, point: Point) -> tuple[dict[str, Array], list[dict[str, float]]]:
        equations, (name, *sigma_name) = self._equations, self.var_names
        sigma, offset, shape, scale, *parameters = self._given(point)
        gamma = point[name].reshape(equations.shape) @ equations.basis.to_gamma.T
        if not self._started:  # From far away, this sampler approaches only slowly.
            gamma, self._started = equations.solutions.classical, True

        moved, loss = {}, losses(equations, gamma, offset)
        if sigma_name:
            count = np.resize(equations.weights.sum(axis=1), loss.shape)
            count, total = (count, loss) if sigma.size == loss.size else (count.sum(), loss.sum())
            sigma = ((scale + total) / self.rng.standard_gamma(shape + count)).reshape(sigma.shape)
            moved[sigma_name[0]] = np.asarray(np.log(sigma))

        penalty = self._prior.at(parameters, point[name].shape).substitute(self._to_beta)
        sigma = np.resize(sigma, loss.shape)
        gamma = draw_gamma(equations, gamma.ravel(), sigma, penalty, self.rng, offset)
        moved[name] = (self._to_beta @ gamma).reshape(point[name].shape)
        moved = {key: value.astype(point[key].dtype) for key, value in moved.items()}
        return {**point, **moved}, [{"check_loss": loss.sum()}]


def _is_conjugate(sigma: Any, model: pm.Model, potential: Any, link: Link) -> bool:
    return (
        sigma in model.free_RVs
        and isinstance(sigma.owner.op, random.InvGammaRV)
        and getattr(model.rvs_to_transforms[sigma], "name", None) == "log"
        and not users_of(sigma, model, potential, [link.offset])
    )
