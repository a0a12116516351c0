"""What is asked of a sampler, what it returns, and when that is good enough."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_quantile.models.arrays import Array
from pymc_quantile.models.stack import bulk_ess, r_hat

PARETO_LIMIT = 0.7  # Above it, importance sampling converges too slowly (Vehtari et al., 2024).
LEAST_ESS = 400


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


class Diagnostics(NamedTuple):
    """ESS and R-hat of each of d columns, from `total` draws; Pareto k is NaN for chains."""

    ess: Array
    r_hat: Array
    total: int
    pareto_k: float = np.nan

    @classmethod
    def of_chains(cls, points: Array) -> "Diagnostics":
        """From (chain, draw, d)."""
        return cls(bulk_ess(points), r_hat(points), points[..., 0].size)

    def meets(self, plan: Plan) -> bool:
        """Whether a sampler may stop. The bar is higher than that for a warning."""
        return bool(self.ess.min() >= plan.goal and not self._faults(slack=0))

    def concerns(self, sampler: str, advice: str) -> list[str]:
        """A warning's text, if the draws should not be trusted."""
        faults = self._faults(slack=10 / self.total)
        if not faults:
            return []
        return [f"Sampling by {sampler} did not converge: {' and '.join(faults)}. {advice}"]

    def _faults(self, slack: float) -> list[str]:
        # Independent draws can give an R-hat of 1 + 8 / total, so short runs get more room.
        limit = max(1.01, 1 + 16 / self.total) + slack
        faults = []
        if not self.ess.min() >= np.clip(self.total / 4, 50, LEAST_ESS):
            faults.append(f"the effective sample size is {np.nan_to_num(self.ess.min()):.0f}")
        if not self.r_hat.max() <= limit:
            faults.append(f"R-hat is {self.r_hat.max():.3f}")
        # Weights that are nearly equal can have any k, since it ignores the size of their tail.
        if self.pareto_k >= PARETO_LIMIT and self.ess.min() < 0.8 * self.total:
            faults.append(f"Pareto k is {self.pareto_k:.2f}")
        return faults


class Draws(NamedTuple):
    """A sampler's result."""

    points: Array  # (chain, draw, d)
    log_density: Array  # (chain, draw)
    diagnostics: Diagnostics
    sampler: str
