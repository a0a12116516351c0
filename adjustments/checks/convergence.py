"""Whether a sampler's draws can be trusted."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.mixing import ess_and_r_hat
from pymc_quantile.engine.warning import QuantileWarning, stop

PARETO_LIMIT = 0.7  # Above it, importance sampling converges too slowly (Vehtari et al., 2024).
LEAST_ESS, FEWEST = 400, 50  # For a usual run, and for the shortest.


class Diagnostics(NamedTuple):
    """ESS and R-hat of each of d columns, from `total` draws; Pareto k is NaN for chains."""

    ess: Array
    r_hat: Array
    total: int
    pareto_k: float = np.nan

    @classmethod
    def of_chains(cls, points: Array) -> Diagnostics:
        """From (chain, draw, d)."""
        return cls(*ess_and_r_hat(points), points[..., 0].size)

    def meets(self, goal: float) -> bool:
        """Whether a sampler with this goal for the ESS may stop. No warning is not enough."""
        hopeless = self.total < 2 * FEWEST  # More work would not spare it the warning.
        return bool(self.ess.min() >= goal and (hopeless or not _faults(self, slack=0)))


def not_converged(
    diagnostics: Diagnostics, sampler: str, advice: str, apart: Array | None = None
) -> list[QuantileWarning]:
    """`apart` has the levels, if each was sampled alone and has an equal share of the columns."""
    slack = 10 / diagnostics.total
    faults = _faults(diagnostics, slack)
    if not faults:
        return []
    levels = []
    if apart is not None and not len(diagnostics.ess) % len(apart):
        ess, r_hat = (np.split(values, len(apart)) for values in diagnostics[:2])
        each = (diagnostics._replace(ess=e, r_hat=r) for e, r in zip(ess, r_hat, strict=True))
        levels = [tau for tau, own in zip(apart, each, strict=True) if _faults(own, slack)]
    finding = f"Sampling by {sampler} did not converge: {' and '.join(faults)}."
    return [stop("not-converged", finding, advice, levels=levels)]


def _faults(diagnostics: Diagnostics, slack: float) -> list[str]:
    ess, worst_r_hat, total = diagnostics.ess.min(), diagnostics.r_hat.max(), diagnostics.total
    faults = []
    if not ess >= np.clip(total / 4, FEWEST, LEAST_ESS):
        faults.append(f"the effective sample size is {np.nan_to_num(ess):.0f}")
    # Independent draws can give an R-hat of 1 + 8 / total, so short runs get more room.
    if not worst_r_hat <= max(1.01, 1 + 16 / total) + slack:
        faults.append(f"R-hat is {worst_r_hat:.3f}")
    # Weights that are nearly equal can have any k, since it ignores the size of their tail.
    if diagnostics.pareto_k >= PARETO_LIMIT and ess < 0.8 * total:
        faults.append(f"Pareto k is {diagnostics.pareto_k:.2f}")
    return faults
