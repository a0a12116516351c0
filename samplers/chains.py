"""Run any Markov move as several chains: warm up, then lengthen the chains until they have mixed.

Warm-up adapts a step size and a *frame*, which is a normal approximation to the posterior that
shapes the proposals. The chains then grow until their effective sample size (ESS) is high enough
or their budget is spent, and are thinned to the number of draws wanted. Within each stretch of that
growth the move is fixed, and so leaves the posterior as it is.

A `Plan` gives the ESS to reach as `goal`, the greatest cost as `budget`, and each chain's `draws`.
Costs are counted in evaluations of the density, and d is the dimension of a point.
"""

from collections.abc import Callable
from math import ceil
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import ndtri

from pymc_quantile.adjustments.checks.convergence import Diagnostics
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.compiled import Density, is_kernel
from pymc_quantile.engine.gaussian import Gaussian
from pymc_quantile.engine.threads import in_parallel
from pymc_quantile.samplers.adaptation import refit_to_chains, starting_point
from pymc_quantile.samplers.plan import Draws, Plan

WARM_UP_DRAWS = 600  # A round of warm-up takes at least this many draws, over all chains.
MAX_WARM_UP_ROUNDS = 12
# The best acceptance rate for a smooth target is 0.234. Ours are rough, so the aim is a bit lower.
TARGET_ACCEPTANCE = 0.2
LENGTH_MARGIN = 1.1  # A run is planned this many times as long as seems to be needed.
MIN_GROWTH = 1.2  # A run that proves too short is lengthened by at least this factor.
MAX_GROWTH = 4  # A run is lengthened by at most this factor before it is checked again.

# A function of this type takes an acceptance rate and a step size, and gives a factor for the step.
Retune = Callable[[float, float], float]


class Walk(NamedTuple):
    """A stretch of one chain. For several chains, each array has a leading axis for the chain."""

    points: Array  # (draws, d)
    log_density: Array  # (draws,)
    acceptance: float  # This is NaN for a move that has no step size to tune.


class Move(Protocol):
    """A Markov transition rule whose tuning is fixed."""

    def __call__(self, point: Array, draws: int, thin: int, rng: np.random.Generator) -> Walk:
        """Make `draws * thin` transitions from `point`, and keep the state after every `thin`."""


def step_factor(acceptance: float, goal: float = TARGET_ACCEPTANCE) -> float:
    """The factor for a random walk's step size that would take its acceptance rate to `goal`.

    On a normal target, the acceptance rate is 2 Phi(-c step) for some constant c.
    """
    if np.isnan(acceptance):
        return 1.0
    return float(ndtri(goal / 2) / ndtri(np.clip(acceptance, 1e-4, 0.9) / 2))


class Transition(NamedTuple):
    """What an algorithm supplies in order to be run and tuned by `Chains`."""

    name: str
    # This builds the move for a frame and a step size.
    make_move: Callable[[Gaussian, float], Move]
    # This gives the cost of one transition at a step size, in evaluations of the density.
    cost: Callable[[float], float]
    # Warm-up begins with this many transitions between draws.
    thin: int = 1
    retune: Retune = lambda acceptance, _: step_factor(acceptance)
    # This takes a frame and (chain, draw, d) points to a new frame and the least ESS per draw.
    refit: Callable[[Gaussian, Array], tuple[Gaussian, float]] = refit_to_chains
    # If a run proves too short, this takes the frame and the points so far to a frame for the rest.
    widen: Callable[[Gaussian, Array], Gaussian] | None = None


class Chains:
    """Chains that share one move and one frame, each with its own random stream."""

    def __init__(
        self,
        transition: Transition,
        density: Density,
        start: Gaussian,
        plan: Plan,
        rng: np.random.Generator,
    ) -> None:
        self.transition = transition
        self.density = density
        self.plan = plan
        self.frame = start
        self.step_size = 1.0
        self.streams = rng.spawn(plan.chains)
        self.points = [starting_point(density, start, stream) for stream in self.streams]
        self.spent = 0.0  # This counts the evaluations of the density so far.

    def run(self) -> Draws:
        """Sample until the ESS reaches `plan.goal`, or the cost reaches `plan.budget`."""
        plan = self.plan
        thin = self._warm_up()
        move = self.transition.make_move(self.frame, self.step_size)
        walk = self._advance(move, plan.draws, thin, "")
        while True:
            diagnostics = Diagnostics.of_chains(plan.viewed(walk.points))
            affordable_growth = 1 + (plan.budget - self.spent) / self._cost(plan.draws * thin)
            if diagnostics.meets(plan.goal) or affordable_growth < MIN_GROWTH:
                return Draws(walk.points, walk.log_density, diagnostics, self.transition.name)

            needed_growth = np.nan_to_num(LENGTH_MARGIN * plan.goal / diagnostics.ess.min())
            growth = min(max(needed_growth, MIN_GROWTH), MAX_GROWTH, affordable_growth)
            if self.transition.widen:
                frame = self.transition.widen(self.frame, walk.points)
                move = self.transition.make_move(frame, self.step_size)
            extension = self._advance(move, ceil((growth - 1) * plan.draws), thin, ", extending")
            walk = _joined([walk, extension], plan.draws)
            thin = thin * growth

    def _warm_up(self) -> float:
        """Adapt the frame and the step size, and return the number of transitions between draws."""
        plan = self.plan
        transition = self.transition
        draws = max(WARM_UP_DRAWS, 2 * len(self.frame.mean)) // plan.chains + 20
        thin = self._affordable_thinning(transition.thin)
        needed_growth = 1.0
        for round_ in range(MAX_WARM_UP_ROUNDS):
            move = transition.make_move(self.frame, self.step_size)
            walk = self._advance(move, draws, thin, ", warming up", draws_to_come=plan.draws)
            self.frame, ess_per_draw = transition.refit(self.frame, walk.points)
            factor = transition.retune(walk.acceptance, self.step_size)
            self.step_size *= factor

            # The draws show how much thinning is needed only once the step size has settled.
            is_tuned = np.isnan(walk.acceptance) or (round_ > 0 and 2 / 3 < factor < 3 / 2)
            was_stuck = needed_growth > MAX_GROWTH and not np.isnan(walk.acceptance)
            needed_growth = plan.goal / plan.total / ess_per_draw
            if is_tuned:
                thin = thin * np.clip(needed_growth, 1, MAX_GROWTH)
            thin = self._affordable_thinning(thin)

            # A frame that was fitted to stuck chains is poor, and so is a step size that suits it.
            mixes_well = is_tuned and needed_growth < 2 and not was_stuck
            is_too_costly = round_ > 0 and self.spent > plan.budget / 3
            if mixes_well or is_too_costly:
                break
        return thin

    def _advance(
        self, move: Move, draws: int, thin: float, stage: str, draws_to_come: int = 0
    ) -> Walk:
        """Move every chain on by `draws` draws, which are on average `thin` transitions apart.

        The work is cut into segments, and progress is reported before each. `stage` and
        `draws_to_come` serve only for that report.
        """
        plan = self.plan
        whole_thin = int(thin)
        states = ceil(draws * thin / whole_thin)
        segments = min(ceil(self._cost(draws * thin) / plan.segment), states)
        expected_cost = self.spent + LENGTH_MARGIN * self._cost((draws + draws_to_come) * thin)
        walks = []
        for segment in np.array_split(np.arange(states), segments):
            plan.report(self.transition.name + stage, self.spent / expected_cost)

            def walk(chain: int, length: int = len(segment)) -> Walk:
                return move(self.points[chain], length, whole_thin, self.streams[chain])

            by_chain = in_parallel(walk, range(plan.chains), is_kernel(self.density))
            self.points = [points[-1] for points, _, _ in by_chain]
            self.spent += self._cost(len(segment) * whole_thin)
            stacked = map(np.array, zip(*by_chain, strict=True))
            walks.append(Walk(*stacked))  # type: ignore[arg-type]
        return _joined(walks, draws)

    def _cost(self, transitions: float) -> float:
        """The evaluations of the density that it takes for every chain to make `transitions`."""
        return transitions * self.plan.chains * self.transition.cost(self.step_size)

    def _affordable_thinning(self, thin: float) -> float:
        """`thin`, lowered toward one until the run after warm-up costs at most half the budget."""
        return max(min(thin, self.plan.budget / 2 / self._cost(self.plan.draws)), 1)


def _joined(walks: list[Walk], draws: int) -> Walk:
    """Join successive walks of the same chains, and keep `draws` evenly spaced states of each."""
    points, log_density, acceptance = zip(*walks, strict=True)
    states = sum(part.shape[1] for part in points)
    spaced = np.linspace(0, states - 1, draws).astype(int)
    return Walk(
        np.hstack(points)[:, spaced], np.hstack(log_density)[:, spaced], np.mean(acceptance)
    )
