"""`AdaIS` and `DRAM` as PyMC step methods."""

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

WINDOW = 25  # Draws between changes of the step size. The frame is refitted after 4, 8, 16, ...
SEARCH_AGAIN = (25, 75)  # Beside other steps, whose variables have by then left their own start.
MAX_MOVES = 60  # For one draw, by default.


@dataclass_state
class TunedState(StepMethodState):
    tune: bool
    _iteration: int
    _mean: Array
    _scale: Array
    _step_size: float


class TunedStep(ChainHooks, BlockedStep):
    """A step that finds its posterior when it is built, and refines that frame while tuning."""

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
        self.var_names, self.blocked = tuple(v.name for v in self.vars), blocked
        self._moves = None if moves is None else whole_number(moves, "moves")
        self._origin = model.initial_point(0) if initial_point is None else initial_point
        self._density = ModelDensity(model, self.vars, self._origin, **(compile_kwargs or {}))
        self._search()
        self.begin_chain(np.random.default_rng(rng))

    def begin_chain(self, rng: np.random.Generator) -> None:
        if not np.array_equal(self._heights(), self._heights_found):  # As after `pm.set_data`.
            self._search()
        self.rng, self.tune = rng, True
        self._mean, self._scale = self._start
        self._iteration, self._step_size = 0, 1.0
        self._history: list[tuple[Array, float]] = []

    @interruptible()
    def step(self, point: Point) -> tuple[dict[str, Array], list[dict[str, float]]]:
        density = self._density
        density.condition(point)
        vector = density.ravel(point)
        search = self.tune and bool(density.other_names) and self._iteration in SEARCH_AGAIN
        if search:
            self._mean, self._scale = density.locate(point, self.rng)
            self._step_size = 1.0
        if search or self._iteration == 0:
            vector = starting_point(density, self._frame, self.rng)

        vector, log_density, acceptance = self._transition(vector)
        self._iteration += 1
        if self.tune and self._learns:
            self._learn(vector, acceptance)
        moved = {k: v.astype(point[k].dtype) for k, v in density.unravel(vector).items()}
        return {**point, **moved}, [{"accept": acceptance, "lp": log_density}]

    @property
    def _frame(self) -> Gaussian:
        return Gaussian(self._mean, self._scale)

    @property
    def _learns(self) -> bool:
        return True

    def _search(self) -> None:
        """A fixed seed here leaves `pm.sample(random_seed=...)` in sole charge of the draws."""
        rng = np.random.default_rng(0)
        with serial_blas():
            self._given = self._jittered(self._origin, rng)
            self._start = self._find_start(self._given, rng)
        self._heights_found = self._heights()

    def _heights(self) -> Array:
        """The log density at the start and beside it, which changes if the model's data does."""
        self._density.condition(self._given)
        mean, scale = self._start
        points = [mean, mean + scale.mean(axis=1), mean - scale[:, 0] / 2]
        with serial_blas():
            return np.array([self._density.log_density(point) for point in points])

    def _jittered(self, point: Point, rng: np.random.Generator) -> Point:
        """Move the other steps' variables, as group effects all at zero give their SD no floor."""
        moved, density = dict(point), self._density
        for name in density.other_names:
            if (value := np.asarray(point[name])).dtype.kind == "f":
                moved[name] = np.asarray(value + rng.uniform(-1, 1, value.shape), value.dtype)
        density.condition(moved)
        return moved if np.isfinite(density.log_density(density.ravel(moved))) else point

    def _find_start(self, point: Point, rng: np.random.Generator) -> Gaussian:
        return self._density.locate(point, rng)

    def _transition(self, vector: Array) -> tuple[Array, float, float]:
        """A new point, its log density, and the share of moves accepted."""
        moves = self._moves or min(2 + 2 * len(vector), MAX_MOVES)
        walk = dram_move(self._density, self._scale * self._step_size, vector, 1, moves, self.rng)
        return walk.points[0], walk.log_density[0], walk.acceptance

    def _learn(self, vector: Array, acceptance: float) -> None:
        self._history.append((vector, acceptance))
        windows, rest = divmod(len(self._history), WINDOW)
        if rest:
            return
        points, accepted = (np.array(part) for part in zip(*self._history, strict=True))
        self._step_size *= step_factor(accepted[-WINDOW:].mean()) ** 0.7
        if windows >= 4 and windows.bit_count() == 1:
            recent = points[max(len(points) // 4, SEARCH_AGAIN[-1]) :]
            self._mean, self._scale = refit_to_chains(self._frame, recent[None])[0]


class DRAM(TunedStep):
    """Delayed rejection adaptive Metropolis, for any continuous variables. It needs no gradient.

    The step searches for the posterior when it is built, whatever the units of the data, and each
    chain starts from a draw near it. Quantile potentials are evaluated on their sublinear kernel.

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
        """`pm.sample` picks this step by itself only for the coefficients of a score potential."""
        if getattr(var.tag, "quantile_gradient_free", False) and var.dtype.startswith("float"):
            return Competence.IDEAL
        return Competence.INCOMPATIBLE


class AdaIS(TunedStep):
    """Independence Metropolis on the proposal that adaptive importance sampling fits.

    It suits posteriors of up to a few dozen dimensions that are not far from normal. Beside other
    steps its target keeps moving, so it tunes by DRAM moves and fits the proposal to those.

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
    def _learns(self) -> bool:
        return bool(self._density.other_names)

    def _find_start(self, point: Point, rng: np.random.Generator) -> Gaussian:
        proposal = Proposal.named(self._family, super()._find_start(point, rng))
        proposal, batch = adapt(self._density, proposal, rng)
        cost = len(batch.points) / max(batch.ess(), 1) * (4 if self._learns else 1)
        self._tries = self._moves or min(int(2 * cost) + 1, MAX_MOVES)
        return proposal.frame

    def _transition(self, vector: Array) -> tuple[Array, float, float]:
        if self.tune and self._learns:
            return super()._transition(vector)
        proposal = Proposal.named(self._family, self._frame)
        here = self._density.log_density(vector)
        weight = here - proposal.log_density_of(self._frame.whiten(vector[None]))[0]
        accepted = 0
        batch = Batch.draw(self._density, proposal, self._tries, self.rng)
        for offer in zip(batch.points, batch.log_density, batch.log_weight, strict=True):
            if offer[2] > weight - self.rng.standard_exponential():
                (vector, here, weight), accepted = offer, accepted + 1
        return vector, here, accepted / self._tries


pm.step_methods.STEP_METHODS.append(DRAM)
