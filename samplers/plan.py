"""What is asked of a sampler, what it returns, and when that is good enough."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from pymc_quantile.adjustments.checks.convergence import LEAST_ESS, Diagnostics
from pymc_quantile.engine.arrays import Array

WORK_PER_DRAW = 1.5e8  # Multiplications. For 4,000 draws they take about a minute.
SEGMENT_WORK = 1.5e9
LEAST_BUDGETED = 1000  # Draws. A short run needs as much warming up as a long one.
OVERHEAD = 5000  # Any evaluation takes as long as this many,
INTERPRETED = 300_000  # or this many if it is of a PyMC model.


def no_report(stage: str, done: float) -> None:
    """The progress callback of a silent run."""


@dataclass(frozen=True, eq=False)
class Plan:
    """How many draws to return, and the share of them that the ESS should reach.

    Diagnostics are of `view @ point`, where a view is given. The budget counts work and not time,
    so that a seed gives the same draws on a slow machine as on a quick one.
    """

    chains: int
    draws: int
    efficiency: float = 0.25
    view: Array | None = None
    patience: int = 250  # The most proposals for each draw that importance sampling may spend.
    work: float = INTERPRETED  # The multiplications in one evaluation of the density.
    report: Callable[[str, float], None] = no_report
    siblings: int = 0  # Other posteriors that are sampled meanwhile, and so keep threads busy.

    @property
    def total(self) -> int:
        return self.chains * self.draws

    @property
    def goal(self) -> float:
        """The ESS at which a sampler may stop."""
        return max(self.efficiency * self.total, min(LEAST_ESS, self.total / 2))

    @property
    def budget(self) -> float:
        """The evaluations after which a sampler returns what it has."""
        return max(self.total, LEAST_BUDGETED) * WORK_PER_DRAW / (self.work + OVERHEAD)

    @property
    def segment(self) -> float:
        """The evaluations after which progress is shown, and an interrupt is heard."""
        return SEGMENT_WORK / (self.work + OVERHEAD)

    def viewed(self, points: Array) -> Array:
        return points if self.view is None else points @ self.view.T


class Draws(NamedTuple):
    """A sampler's result."""

    points: Array  # (chain, draw, d)
    log_density: Array  # (chain, draw)
    diagnostics: Diagnostics
    sampler: str
