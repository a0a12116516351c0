"""What is asked of a sampler, what it returns, and when that is good enough."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from pymc_quantile.adjustments.checks.convergence import LEAST_ESS, Diagnostics
from pymc_quantile.engine.arrays import Array


def no_report(stage: str, done: float) -> None:
    """The progress callback of a silent run."""


@dataclass(frozen=True, eq=False)
class Plan:
    """How many draws to return, and the share of them that the ESS should reach.

    Diagnostics are of `view @ point`, where a view is given.
    """

    chains: int
    draws: int
    efficiency: float = 0.25
    view: Array | None = None
    patience: int = 250  # The most proposals for each draw that importance sampling may spend.
    report: Callable[[str, float], None] = no_report

    @property
    def total(self) -> int:
        return self.chains * self.draws

    @property
    def goal(self) -> float:
        """The ESS at which a sampler may stop."""
        return max(self.efficiency * self.total, min(LEAST_ESS, self.total / 2))

    def viewed(self, points: Array) -> Array:
        return points if self.view is None else points @ self.view.T


class Draws(NamedTuple):
    """A sampler's result."""

    points: Array  # (chain, draw, d)
    log_density: Array  # (chain, draw)
    diagnostics: Diagnostics
    sampler: str
