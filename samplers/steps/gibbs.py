"""`ALDGibbs`: Kozumi and Kobayashi's Gibbs sampler as a PyMC step method.

It serves the asymmetric Laplace (ALD) likelihood. The coefficients beta are drawn as gamma, which
holds them in an orthonormal basis of the design matrix. The likelihood is the `pm.Potential` that
`ald_potential` added to the model, and its `Link` names the variables that it uses.
"""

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

    The ALD is only a working likelihood, so the spread of these draws is not valid. `pmq.adjust`
    rescales them to the sandwich covariance, as in the example.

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
        beta = link.source
        sigma = pt.as_tensor_variable(link.sigma)
        self._link = link
        self._equations = link.likelihood.equations
        require_estimable(self._equations)
        if self._equations.censored or self._equations.event is not None:
            raise ValueError(f"ALDGibbs cannot sample the censored ALD. {INSTEAD}")
        self._prior = KnownPrior(model, potential, link, "ALDGibbs")

        served = [model.rvs_to_values[beta]]
        conjugate = _is_conjugate(sigma, model, potential, link)
        if conjugate and (asked is None or model.rvs_to_values[sigma] in asked):
            served.append(model.rvs_to_values[sigma])
        unserved = [variable.name for variable in asked or () if variable not in served]
        if unserved:
            raise ValueError(
                f"ALDGibbs cannot sample {unserved}: it serves beta, and an inverse gamma sigma. "
                "Leave the rest to another step."
            )
        self.vars = served
        self.var_names = tuple(variable.name for variable in served)
        self.blocked = blocked

        # Other steps may change these values, so each step reads them from the current point.
        offset = pt.as_tensor_variable(0.0 if link.offset is None else link.offset)
        draws_sigma = len(served) > 1
        sigma_prior = parameters_of(sigma) if draws_sigma else [pt.zeros(())] * 2
        graphs = [sigma, offset, *sigma_prior, *self._prior.parameters]
        self._conditions = PointValues(model, graphs, compile_kwargs)
        self._to_beta = link.likelihood.to_coefficients
        self.begin_chain(np.random.default_rng(rng))

    def begin_chain(self, rng: np.random.Generator) -> None:
        self.rng = rng
        self._started = False

    def step(self, point: Point) -> tuple[dict[str, Array], list[dict[str, float]]]:
        """Draw sigma given beta, if this step serves sigma, and then beta given sigma."""
        equations = self._equations
        beta_name, *sigma_names = self.var_names
        beta = self._link.oriented(point[beta_name])
        sigma, offset, prior_shape, prior_scale, *beta_prior = self._conditions(point)
        gamma = beta.reshape(equations.shape) @ equations.basis.to_gamma.T
        if not self._started:
            # This sampler approaches only slowly from far away, so it starts at the classical fit.
            gamma = equations.solutions.classical
            self._started = True

        updated = {}
        loss = losses(equations, gamma, offset)
        if sigma_names:
            # The rows' weight adds to the inverse gamma's shape, and their loss adds to its scale.
            total_weight = np.resize(equations.weights.sum(axis=1), loss.shape)
            total_loss = loss
            if sigma.size != loss.size:  # All levels share one sigma.
                total_weight = total_weight.sum()
                total_loss = loss.sum()
            gamma_variate = self.rng.standard_gamma(prior_shape + total_weight)
            sigma = ((prior_scale + total_loss) / gamma_variate).reshape(sigma.shape)
            updated[sigma_names[0]] = np.asarray(np.log(sigma))

        penalty = self._prior.at(beta_prior, beta.shape).substitute(self._to_beta)
        sigma = np.resize(sigma, loss.shape)
        gamma = draw_gamma(equations, gamma.ravel(), sigma, penalty, self.rng, offset)
        updated[beta_name] = self._link.oriented((self._to_beta @ gamma).reshape(beta.shape))
        updated = {name: value.astype(point[name].dtype) for name, value in updated.items()}
        return {**point, **updated}, [{"check_loss": loss.sum()}]


def _is_conjugate(sigma: Any, model: pm.Model, potential: Any, link: Link) -> bool:
    """Whether sigma is a log-transformed inverse gamma variable that only the potential uses."""
    return (
        sigma in model.free_RVs
        and isinstance(sigma.owner.op, random.InvGammaRV)
        and getattr(model.rvs_to_transforms[sigma], "name", None) == "log"
        and not users_of(sigma, model, potential, [link.offset])
    )
