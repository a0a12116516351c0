"""What a sampler is asked for, how much work it may spend, and what it returns.

Work is counted in multiplications, and ESS is the effective sample size.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from pymc_quantile.adjustments.checks.convergence import MIN_ESS, Diagnostics
from pymc_quantile.engine.arrays import Array

# Each draw adds this much work to the budget. The budget for 4,000 draws takes about a minute.
WORK_PER_DRAW = 1.5e8
# A chain reports its progress, and can be interrupted, after this much work.
SEGMENT_WORK = 1.5e9
# A run has the budget of at least this many draws, as a short run needs as much warm-up as any.
MIN_BUDGETED_DRAWS = 1000
# Besides its arithmetic, any evaluation of a density takes as long as this much work.
EVALUATION_OVERHEAD = 5000
# An evaluation of a PyMC model, which goes through the interpreter, counts as this much work.
INTERPRETED_WORK = 300_000


class Unsuited(ValueError):
    """A sampler has found that it cannot serve this posterior, so the next one should be tried."""


def no_report(stage: str, done: float) -> None:
    """The progress callback of a silent run."""


@dataclass(frozen=True, eq=False)
class Plan:
    """How many draws a sampler should return, how good they must be, and what they may cost.

    The budget counts work and not time, so that a seed gives the same draws on a slow machine as on
    a quick one.
    """

    chains: int
    draws: int  # Each chain returns this many.
    efficiency: float = 0.25  # The ESS should reach this share of all the draws.
    view: Array | None = None  # If this matrix is given, the diagnostics are of `view @ point`.
    # Importance sampling and split Hamiltonian Monte Carlo may make this many proposals per draw.
    patience: int = 250
    work: float = INTERPRETED_WORK  # One evaluation of the density takes this many multiplications.
    report: Callable[[str, float], None] = no_report  # This is told the stage and the share done.
    needs_spread: bool = True  # A fold of cross-validation needs only the mean of the draws.
    siblings: int = 0  # This many other posteriors are sampled meanwhile, and keep threads busy.

    @property
    def total(self) -> int:
        return self.chains * self.draws

    @property
    def goal(self) -> float:
        """The ESS at which a sampler may stop."""
        return max(self.efficiency * self.total, min(MIN_ESS, self.total / 2))

    @property
    def budget(self) -> float:
        """The number of evaluations of the density after which a sampler returns what it has."""
        budgeted_draws = max(self.total, MIN_BUDGETED_DRAWS)
        return budgeted_draws * WORK_PER_DRAW / (self.work + EVALUATION_OVERHEAD)

    @property
    def segment(self) -> float:
        """The number of evaluations after which progress is shown, and an interrupt is heard."""
        return SEGMENT_WORK / (self.work + EVALUATION_OVERHEAD)

    def viewed(self, points: Array) -> Array:
        """The quantities whose convergence is judged, at each of some points."""
        return points if self.view is None else points @ self.view.T


class Draws(NamedTuple):
    """A sampler's result: points in d dimensions, their diagnostics, and the sampler's name."""

    points: Array  # (chain, draw, d)
    log_density: Array  # (chain, draw)
    diagnostics: Diagnostics
    sampler: str
