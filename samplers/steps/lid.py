"""`LIDMetropolis`: the published sampler for the linearly interpolated density, as a PyMC step."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep
from pymc.util import get_value_vars_from_user_vars

from pymc_quantile.engine.arrays import Array, whole_number
from pymc_quantile.engine.data.validation import require_estimable
from pymc_quantile.engine.stack import ChainHooks
from pymc_quantile.engine.threads import interruptible, serial_blas
from pymc_quantile.models.contract.tensors import shape_of
from pymc_quantile.models.lid.likelihood import LIDLikelihood
from pymc_quantile.samplers.adaptation import starting_point
from pymc_quantile.samplers.lid_moves import lid_moves
from pymc_quantile.samplers.steps.known_prior import (
    INSTEAD,
    KnownPrior,
    find_potential,
)
from pymc_quantile.samplers.steps.model_density import Point, PointValues

MOVES_PER_COEFFICIENT = 20  # By default, each draw takes this many moves for every coefficient.


class LIDMetropolis(ChainHooks, BlockedStep):
    """Metropolis moves of one coefficient at a time, for the beta of a `lid_potential`.

    That likelihood, the linearly interpolated density (LID), fits many quantile levels at once, and
    gives the response a constant density between neighbouring fitted quantiles.

    Each chain starts from its own draw near the data's fit. With many levels the chains mix very
    slowly, so check R-hat. `beta` must be a `pm.Flat`, `pm.Normal`, `pm.MvNormal` or `pm.Laplace`
    variable that nothing else in the model's density depends on; any other is refused.

    Parameters
    ----------
    vars : list of variables, optional
        `beta`. By default, that of the model's one LID potential.
    moves : int, optional
        Moves for each draw. By default, 20 for each coefficient.
    model : pm.Model, optional
    rng : seed or Generator, optional

    Examples
    --------
    >>> y = np.random.default_rng(1).normal(size=300)
    >>> grid = np.arange(1, 10) / 10
    >>> with pm.Model():
    ...     beta = pm.Normal("beta", 0, 10, shape=(9, 1))
    ...     fit = pmq.lid_potential("fit", beta, np.ones((300, 1)), y, grid)
    ...     idata = pm.sample(step=pmq.LIDMetropolis(), chains=2)

    References
    ----------
    Feng, Chen and He (2015). Bayesian quantile regression with approximate likelihood.
    Bernoulli 21.
    """

    name = "lid_metropolis"
    default_blocked = True
    stats_dtypes_shapes: ClassVar[dict] = {"accept": (np.float64, [])}

    def __init__(
        self,
        vars: Sequence[Any] | None = None,
        *,
        moves: int | None = None,
        model: pm.Model | None = None,
        rng: Any = None,
        initial_point: Point | None = None,
        compile_kwargs: Mapping[str, Any] | None = None,
        blocked: bool = True,
    ) -> None:
        model = pm.modelcontext(model)
        asked = None if vars is None else get_value_vars_from_user_vars(vars, model)
        potential, link = find_potential(model, LIDLikelihood, asked, "LIDMetropolis")
        assert isinstance(link.likelihood, LIDLikelihood)
        if link.likelihood.knots:
            raise ValueError(f"LIDMetropolis needs every level to be free: knots=None. {INSTEAD}")
        self._likelihood = link.likelihood
        self._link = link
        self._prior = KnownPrior(model, potential, link, "LIDMetropolis")
        if asked and len(asked) > 1:
            raise ValueError("LIDMetropolis serves beta alone. Leave the rest to another step.")
        self.vars = [model.rvs_to_values[link.source]]
        self.blocked = blocked
        self.var_names = (self.vars[0].name,)
        size = int(np.prod(shape_of(link.source)))
        self._moves = (
            MOVES_PER_COEFFICIENT * size if moves is None else whole_number(moves, "moves")
        )

        with serial_blas():
            require_estimable(self._likelihood.equations)
            # Chains start from this normal approximation, which is cached here for all of them.
            _ = self._likelihood.pilot
        self._parameters = PointValues(model, self._prior.parameters, compile_kwargs)
        self.begin_chain(np.random.default_rng(rng))

    def begin_chain(self, rng: np.random.Generator) -> None:
        self.rng = rng
        self._started = False

    @interruptible()
    def step(self, point: Point) -> tuple[dict[str, Array], list[dict[str, float]]]:
        """Make the Metropolis moves for one draw of beta."""
        likelihood = self._likelihood
        (name,) = self.var_names
        beta = self._link.oriented(point[name])
        shape = beta.shape
        if not self._started:
            # PyMC starts with every level at the same place, from where none could move.
            gamma = starting_point(likelihood.kernel([]), likelihood.pilot, self.rng)
            beta = likelihood.to_coefficients @ gamma
            self._started = True
        prior = self._prior.at(self._parameters(point), shape)
        draw, acceptance = lid_moves(likelihood, prior, beta, 1, self._moves, self.rng)
        new_beta = self._link.oriented(draw.reshape(shape)).astype(point[name].dtype)
        return {**point, name: new_beta}, [{"accept": acceptance}]
