"""Run any Markov move as several chains: warm up, then lengthen them until they have mixed."""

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

ROUND_DRAWS = 600  # Over all chains, in one round of warm-up.
MAX_ROUNDS = 12
ACCEPTANCE = 0.2  # A little under the 0.234 of smooth targets, since ours are rough.
MARGIN = 1.1  # A run is planned this much longer than seems needed.
LEAST_GROWTH, MOST_GROWTH = 1.2, 4  # Of a run that proves too short.

Retune = Callable[[float, float], float]  # From the acceptance at a step size to a factor for it.


class Walk(NamedTuple):
    points: Array  # (draws, d)
    log_density: Array  # (draws,)
    acceptance: float  # NaN for a move that has no step size to tune


def _joined(walks: list[Walk], draws: int) -> Walk:
    """Successive walks of the same chains, as `draws` evenly spaced states of each."""
    points, log_density, acceptance = zip(*walks, strict=True)
    kept = np.linspace(0, sum(part.shape[1] for part in points) - 1, draws).astype(int)
    return Walk(np.hstack(points)[:, kept], np.hstack(log_density)[:, kept], np.mean(acceptance))


class Move(Protocol):
    def __call__(self, point: Array, draws: int, thin: int, rng: np.random.Generator) -> Walk:
        """Make `draws * thin` transitions."""


def step_factor(acceptance: float, goal: float = ACCEPTANCE) -> float:
    """What to multiply a random walk's step by, as it accepts 2 Phi(-c step) of its moves."""
    if np.isnan(acceptance):
        return 1.0
    return float(ndtri(goal / 2) / ndtri(np.clip(acceptance, 1e-4, 0.9) / 2))


class Transition(NamedTuple):
    """A kind of Markov move."""

    name: str
    shaped: Callable[[Gaussian, float], Move]  # The move for a frame and a step size.
    cost: Callable[[float], float]  # Of one transition at a step size, in density evaluations.
    thin: int = 1  # Transitions between draws, to begin with.
    retune: Retune = lambda acceptance, _: step_factor(acceptance)
    refit: Callable[[Gaussian, Array], tuple[Gaussian, float]] = refit_to_chains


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
        self.transition, self.density, self.plan = transition, density, plan
        self.frame, self.step_size = start, 1.0
        self.streams = rng.spawn(plan.chains)
        self.points = [starting_point(density, start, stream) for stream in self.streams]
        self.spent = 0.0  # Evaluations of the density.

    def run(self) -> Draws:
        """Sample until the plan's goal is met, or its budget is spent."""
        plan, thin = self.plan, self._warm_up()
        move = self.transition.shaped(self.frame, self.step_size)
        walk = self._advance(move, plan.draws, thin, "")
        while True:
            diagnostics = Diagnostics.of_chains(plan.viewed(walk.points))
            affordable = 1 + (plan.budget - self.spent) / self._cost(plan.draws * thin)
            if diagnostics.meets(plan.goal) or affordable < LEAST_GROWTH:
                return Draws(walk.points, walk.log_density, diagnostics, self.transition.name)

            wanted = np.nan_to_num(MARGIN * plan.goal / diagnostics.ess.min())
            growth = min(max(wanted, LEAST_GROWTH), MOST_GROWTH, affordable)
            more = self._advance(move, ceil((growth - 1) * plan.draws), thin, ", extending")
            walk, thin = _joined([walk, more], plan.draws), thin * growth

    def _warm_up(self) -> float:
        """Adapt the frame and the step size, and return the thinning. Nothing adapts afterwards."""
        plan, transition = self.plan, self.transition
        draws = max(ROUND_DRAWS, 2 * len(self.frame.mean)) // plan.chains + 20
        thin = self._affordable(transition.thin)
        for round_ in range(MAX_ROUNDS):
            move = transition.shaped(self.frame, self.step_size)
            walk = self._advance(move, draws, thin, ", warming up", then=plan.draws)
            self.frame, efficiency = transition.refit(self.frame, walk.points)
            factor = transition.retune(walk.acceptance, self.step_size)
            self.step_size *= factor
            tuned = np.isnan(walk.acceptance) or (round_ > 0 and 2 / 3 < factor < 3 / 2)
            wanted = plan.goal / plan.total / efficiency
            thin = self._affordable(thin * np.clip(wanted, 1, MOST_GROWTH) if tuned else thin)
            if (tuned and wanted < 2) or (round_ > 0 and self.spent > plan.budget / 3):
                break
        return thin

    def _advance(self, move: Move, draws: int, thin: float, stage: str, then: int = 0) -> Walk:
        """Move every chain on, with `then` more draws to come. Arrays gain a leading chain axis."""
        plan, whole, walks = self.plan, int(thin), []
        states = ceil(draws * thin / whole)
        segments = min(ceil(self._cost(draws * thin) / plan.segment), states)
        expected = self.spent + MARGIN * self._cost((draws + then) * thin)
        for segment in np.array_split(np.arange(states), segments):
            plan.report(self.transition.name + stage, self.spent / expected)

            def walk(chain: int, length: int = len(segment)) -> Walk:
                return move(self.points[chain], length, whole, self.streams[chain])

            each = in_parallel(walk, range(plan.chains), is_kernel(self.density))
            self.points = [points[-1] for points, _, _ in each]
            self.spent += self._cost(len(segment) * whole)
            walks.append(Walk(*map(np.array, zip(*each, strict=True))))  # type: ignore[arg-type]
        return _joined(walks, draws)

    def _cost(self, transitions: float) -> float:
        """Of that many in every chain."""
        return transitions * self.plan.chains * self.transition.cost(self.step_size)

    def _affordable(self, thin: float) -> float:
        """No more than lets the run itself take half of the budget."""
        return max(min(thin, self.plan.budget / 2 / self._cost(self.plan.draws)), 1)
