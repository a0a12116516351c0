"""Run any Markov move as several chains: warm up, then lengthen them until they have mixed."""

from collections.abc import Callable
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

ROUND_DRAWS = 800  # Over all chains, in one round of warm-up.
MAX_ROUNDS = 12
ACCEPTANCE = 0.2  # A little under the 0.234 of smooth targets, since ours are rough.
SEGMENTS = 5  # Of a run. Between them, progress is shown and an interrupt is heard.

Retune = Callable[[float], float]  # From the acceptance to a factor for the step size.


class Walk(NamedTuple):
    points: Array  # (draws, d)
    log_density: Array  # (draws,)
    acceptance: float  # NaN for a move that has no step size to tune


class Move(Protocol):
    def __call__(
        self, point: Array, scale: Array, draws: int, thin: int, rng: np.random.Generator
    ) -> Walk:
        """Make `draws * thin` transitions, shaped by a root `scale` of the covariance."""


def step_factor(acceptance: float, goal: float = ACCEPTANCE) -> float:
    """What to multiply a random walk's step by, as it accepts 2 Phi(-c step) of its moves."""
    if np.isnan(acceptance):
        return 1.0
    return float(ndtri(goal / 2) / ndtri(np.clip(acceptance, 1e-4, 0.9) / 2))


class Chains:
    """Chains that share one move and one frame, each with its own random stream."""

    def __init__(
        self,
        name: str,
        move: Move,
        density: Density,
        start: Gaussian,
        plan: Plan,
        rng: np.random.Generator,
    ) -> None:
        self.name, self.move, self.density, self.plan = name, move, density, plan
        self.frame, self.step_size = start, 1.0
        self.streams = rng.spawn(plan.chains)
        self.points = [starting_point(density, start, stream) for stream in self.streams]

    def run(self, thin: int, max_thin: int, retune: Retune = step_factor) -> Draws:
        """Keep every `thin`th state, doubling that up to `max_thin` until the goal is met."""
        thin = self._warm_up(thin, max_thin, retune)
        points, log_density, _ = self._advance(self.plan.draws, thin, "")
        while True:
            diagnostics = Diagnostics.of_chains(self.plan.viewed(points))
            if diagnostics.meets(self.plan.goal) or 2 * thin > max_thin:
                return Draws(points, log_density, diagnostics, self.name)
            more = self._advance(self.plan.draws, thin, ", extending")
            points = np.concatenate([points, more.points], axis=1)[:, 1::2]
            log_density = np.concatenate([log_density, more.log_density], axis=1)[:, 1::2]
            thin *= 2

    def _warm_up(self, thin: int, max_thin: int, retune: Retune) -> int:
        """Adapt the frame, the step size and the thinning. Nothing adapts afterwards."""
        draws = max(ROUND_DRAWS, 4 * len(self.frame.mean)) // self.plan.chains + 20
        for round_ in range(MAX_ROUNDS):
            walk = self._advance(draws, thin, ", warming up")
            self.frame, efficiency = refit_to_chains(self.frame, walk.points)
            factor = retune(walk.acceptance)
            self.step_size *= factor
            if round_ == 0 or not 2 / 3 < factor < 3 / 2:
                continue
            if efficiency >= self.plan.efficiency or 4 * thin > max_thin:
                break
            thin *= 2
        return thin

    def _advance(self, draws: int, thin: int, stage: str) -> Walk:
        """Move every chain on. The arrays of the result gain a leading chain axis."""
        scale, rounds = self.frame.scale * self.step_size, []
        for done, segment in enumerate(np.array_split(np.arange(draws), min(SEGMENTS, draws))):
            self.plan.report(self.name + stage, done / SEGMENTS)

            def walk(chain: int, count: int = len(segment)) -> Walk:
                return self.move(self.points[chain], scale, count, thin, self.streams[chain])

            chains = range(self.plan.chains)
            walks = in_parallel(walk, chains) if is_kernel(self.density) else [*map(walk, chains)]
            self.points = [points[-1] for points, _, _ in walks]
            rounds.append([np.array(part) for part in zip(*walks, strict=True)])
        points, log_density, acceptance = zip(*rounds, strict=True)
        return Walk(np.hstack(points), np.hstack(log_density), float(np.mean(acceptance)))
