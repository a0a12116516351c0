"""The PyMC step methods `DRAM` and `AdaIS`, which serve any continuous variables.

Both shape their proposals by a *frame*, which is a normal approximation to the posterior of their
variables. They search for it when they are built, and may refine it while PyMC is tuning.
"""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep, Competence, StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_value_vars_from_user_vars

from pymc_quantile.engine.arrays import Array, whole_number
from pymc_quantile.engine.gaussian import Gaussian
from pymc_quantile.engine.stack import ChainHooks
from pymc_quantile.engine.threads import interruptible, serial_blas
from pymc_quantile.samplers.adaptation import refit_to_chains, starting_point
from pymc_quantile.samplers.chains import step_factor
from pymc_quantile.samplers.dram import dram_move
from pymc_quantile.samplers.importance import Batch, Proposal, adapt
from pymc_quantile.samplers.steps.model_density import ModelDensity, Point

# While tuning, the step size changes after each window of this many draws. The frame is refitted
# after 4, 8, 16, ... windows.
TUNING_WINDOW = 25
# If other steps sample some variables, the search is repeated at these iterations of tuning. By
# then those variables have left their starting values.
SEARCH_AGAIN_AT = (25, 75)
# By default, a draw takes at most this many moves.
MAX_MOVES = 60


@dataclass_state
class TunedState(StepMethodState):
    """The attributes of a `TunedStep` that PyMC saves and restores as its sampling state."""

    tune: bool
    _iteration: int
    _mean: Array
    _scale: Array
    _step_size: float


class TunedStep(ChainHooks, BlockedStep):
    """A step method that searches for a frame when it is built, and refines it while tuning.

    Its moves are those of DRAM, unless a subclass supplies others.
    """

    default_blocked = True
    stats_dtypes_shapes: ClassVar[dict] = {"accept": (np.float64, []), "lp": (np.float64, [])}
    _state_class = TunedState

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
        self.vars = (
            model.continuous_value_vars
            if vars is None
            else get_value_vars_from_user_vars(vars, model)
        )
        self.var_names = tuple(variable.name for variable in self.vars)
        self.blocked = blocked
        self._moves = None if moves is None else whole_number(moves, "moves")
        self._origin = model.initial_point(0) if initial_point is None else initial_point
        self._density = ModelDensity(model, self.vars, self._origin, **(compile_kwargs or {}))
        self._search()
        self.begin_chain(np.random.default_rng(rng))

    def begin_chain(self, rng: np.random.Generator) -> None:
        """Reset the tuning, and search again if the density has changed, as by `pm.set_data`."""
        if not np.array_equal(self._probe_density(), self._probed_at_search):
            self._search()
        self.rng = rng
        self.tune = True
        self._mean, self._scale = self._start
        self._iteration = 0
        self._step_size = 1.0
        self._history: list[tuple[Array, float]] = []

    @interruptible()
    def step(self, point: Point) -> tuple[dict[str, Array], list[dict[str, float]]]:
        """Make one draw of this step's variables, given the current values of all the others."""
        density = self._density
        density.condition(point)
        vector = density.ravel(point)
        has_other_steps = bool(density.other_names)
        searches_again = self.tune and has_other_steps and self._iteration in SEARCH_AGAIN_AT
        if searches_again:
            self._mean, self._scale = density.locate(point, self.rng)
            self._step_size = 1.0
        if searches_again or self._iteration == 0:
            vector = starting_point(density, self._frame, self.rng)

        vector, log_density, acceptance = self._transition(vector)
        self._iteration += 1
        if self.tune and self._adapts_while_tuning:
            self._adapt(vector, acceptance)
        updated = {
            name: value.astype(point[name].dtype) for name, value in density.unravel(vector).items()
        }
        return {**point, **updated}, [{"accept": acceptance, "lp": log_density}]

    @property
    def _frame(self) -> Gaussian:
        return Gaussian(self._mean, self._scale)

    @property
    def _adapts_while_tuning(self) -> bool:
        return True

    def _search(self) -> None:
        """Find the frame from which every chain starts."""
        # With a fixed seed here, the draws depend on `pm.sample(random_seed=...)` alone.
        rng = np.random.default_rng(0)
        with serial_blas():
            self._search_point = self._jittered(self._origin, rng)
            self._start = self._find_start(self._search_point, rng)
        self._probed_at_search = self._probe_density()

    def _probe_density(self) -> Array:
        """The log density at three points near the start, which changes if the model's data do."""
        self._density.condition(self._search_point)
        mean, scale = self._start
        points = [mean, mean + scale.mean(axis=1), mean - scale[:, 0] / 2]
        with serial_blas():
            return np.array([self._density.log_density(point) for point in points])

    def _jittered(self, point: Point, rng: np.random.Generator) -> Point:
        """`point` with noise added to the other steps' variables, unless its density is then zero.

        PyMC may start random effects all at zero, and given those, their SD would collapse to zero.
        """
        density = self._density
        jittered = dict(point)
        for name in density.other_names:
            value = np.asarray(point[name])
            if value.dtype.kind == "f":
                jittered[name] = np.asarray(value + rng.uniform(-1, 1, value.shape), value.dtype)
        density.condition(jittered)
        return jittered if np.isfinite(density.log_density(density.ravel(jittered))) else point

    def _find_start(self, point: Point, rng: np.random.Generator) -> Gaussian:
        return self._density.locate(point, rng)

    def _transition(self, vector: Array) -> tuple[Array, float, float]:
        """Move from `vector`. Returns the new point, its log density and the acceptance rate."""
        moves = self._moves or min(2 + 2 * len(vector), MAX_MOVES)
        walk = dram_move(self._density, self._scale * self._step_size, vector, 1, moves, self.rng)
        return walk.points[0], walk.log_density[0], walk.acceptance

    def _adapt(self, vector: Array, acceptance: float) -> None:
        """Record a tuning draw. After each window, update the step size and perhaps the frame."""
        self._history.append((vector, acceptance))
        windows, remainder = divmod(len(self._history), TUNING_WINDOW)
        if remainder:
            return
        points, acceptances = (np.array(part) for part in zip(*self._history, strict=True))
        self._step_size *= step_factor(acceptances[-TUNING_WINDOW:].mean()) ** 0.7
        is_power_of_two = windows.bit_count() == 1
        if windows >= 4 and is_power_of_two:
            recent = points[max(len(points) // 4, SEARCH_AGAIN_AT[-1]) :]
            self._mean, self._scale = refit_to_chains(self._frame, recent[None])[0]


class DRAM(TunedStep):
    """Delayed rejection adaptive Metropolis, for any continuous variables. It needs no gradient.

    The step searches for the posterior when it is built, whatever the units of the data, and each
    chain starts from a draw near it. It evaluates the library's likelihoods, such as
    `ald_potential`, from only the rows near the fit.

    Parameters
    ----------
    vars : list of variables, optional
        By default, every continuous variable. They move as one block.
    moves : int, optional
        Metropolis moves for each draw. By default, about twice the number of dimensions.
    model : pm.Model, optional
    rng : seed or Generator, optional

    Examples
    --------
    >>> with pm.Model():
    ...     centre = pm.Normal("centre", 0, 10)
    ...     y = pm.Laplace("y", centre, 1, observed=[0.3, 1.1, 1.4, 2.9])
    ...     idata = pm.sample(step=pmq.DRAM(), chains=2)

    References
    ----------
    Haario, Laine, Mira and Saksman (2006). DRAM: efficient adaptive MCMC. Statistics and
    Computing 16.
    """

    name = "dram"

    @staticmethod
    def competence(var: Any, has_grad: bool) -> Competence:
        """`pm.sample` picks this step by itself only where NUTS has no gradient to follow.

        That is so for the coefficients of a `score_potential` or of a `lid_potential`.
        """
        if getattr(var.tag, "quantile_gradient_free", False) and var.dtype.startswith("float"):
            return Competence.IDEAL
        return Competence.INCOMPATIBLE


class AdaIS(TunedStep):
    """Independence Metropolis on the proposal that adaptive importance sampling fits.

    It suits posteriors of up to a few dozen dimensions that are not far from normal. If other
    steps sample some of the variables, its target keeps moving. It then makes DRAM moves while
    tuning, and fits the proposal to those draws.

    Parameters
    ----------
    vars : list of variables, optional
        By default, every continuous variable. They move as one block.
    proposal : "t" or "normal"
    moves : int, optional
        Proposals for each draw. By default, enough for about two to be accepted.
    model : pm.Model, optional
    rng : seed or Generator, optional

    Examples
    --------
    >>> with pm.Model():
    ...     centre = pm.Normal("centre", 0, 10)
    ...     y = pm.Laplace("y", centre, 1, observed=[0.3, 1.1, 1.4, 2.9])
    ...     idata = pm.sample(step=pmq.AdaIS(), chains=2)

    References
    ----------
    Wu and Narisetty (2021). Bayesian multiple quantile regression for linear models using a score
    likelihood. Bayesian Analysis 16.
    """

    name = "ada_is"

    def __init__(
        self, vars: Sequence[Any] | None = None, *, proposal: str = "t", **options: Any
    ) -> None:
        self._family = proposal
        super().__init__(vars, **options)

    @property
    def _adapts_while_tuning(self) -> bool:
        return bool(self._density.other_names)

    def _find_start(self, point: Point, rng: np.random.Generator) -> Gaussian:
        """Fit the proposal by importance sampling, and choose how many proposals a draw takes."""
        proposal = Proposal.named(self._family, super()._find_start(point, rng))
        proposal, batch = adapt(self._density, proposal, rng)
        proposals_per_effective_draw = len(batch.points) / max(batch.ess(), 1)
        if self._adapts_while_tuning:
            proposals_per_effective_draw *= 4  # A moving target will match the proposal less well.
        self._tries = self._moves or min(int(2 * proposals_per_effective_draw) + 1, MAX_MOVES)
        return proposal.frame

    def _transition(self, vector: Array) -> tuple[Array, float, float]:
        """Offer independent proposals in turn, and accept each by a ratio of importance weights."""
        if self.tune and self._adapts_while_tuning:
            return super()._transition(vector)
        proposal = Proposal.named(self._family, self._frame)
        log_density = self._density.log_density(vector)
        log_weight = log_density - proposal.log_density_of(self._frame.whiten(vector[None]))[0]
        accepted = 0
        batch = Batch.draw(self._density, proposal, self._tries, self.rng)
        for i in range(self._tries):
            if batch.log_weight[i] > log_weight - self.rng.standard_exponential():
                vector = batch.points[i]
                log_density = batch.log_density[i]
                log_weight = batch.log_weight[i]
                accepted += 1
        return vector, log_density, accepted / self._tries


# `pm.sample` asks each step in this list for its competence when it assigns steps to variables.
pm.step_methods.STEP_METHODS.append(DRAM)
