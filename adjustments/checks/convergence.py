"""The check of whether a sampler has converged.

It reads the effective sample size (ESS) and R-hat of each coefficient. For importance sampling it
also reads Pareto k, which measures how heavy the tail of the importance weights is.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.mixing import ess_and_r_hat
from pymc_quantile.engine.warning import QuantileWarning, stop

PARETO_LIMIT = 0.7  # Above it, importance sampling converges too slowly (Vehtari et al., 2024).
MIN_ESS = 400  # A run of the usual length needs this ESS. A shorter one needs 25% of its draws.
MIN_ESS_OF_SHORT_RUN = 50  # No run passes with a smaller ESS, however few draws were asked for.


class Diagnostics(NamedTuple):
    """How well a sampler did on each of d coefficients."""

    ess: Array  # (d,)
    r_hat: Array  # (d,)
    total: int  # The number of draws, over all chains.
    pareto_k: float = np.nan  # It is NaN unless the draws come from importance sampling.

    @classmethod
    def of_chains(cls, points: Array) -> Diagnostics:
        """The diagnostics of Markov chains, from their draws of shape (chain, draw, d)."""
        ess, r_hat = ess_and_r_hat(points)
        return cls(ess, r_hat, points[..., 0].size)

    def meets(self, goal: float) -> bool:
        """Whether a sampler may stop: its ESS has reached the `goal`, and it shows no fault.

        This is stricter than the warning, which allows R-hat some slack.
        """
        # With so few draws, more work would not avoid the warning.
        is_too_short = self.total < 2 * MIN_ESS_OF_SHORT_RUN
        return bool(self.ess.min() >= goal and (is_too_short or not _faults(self, r_hat_slack=0)))


def not_converged(
    diagnostics: Diagnostics, sampler: str, advice: str, separate_levels: Array | None = None
) -> list[QuantileWarning]:
    """Warn if the diagnostics show that the sampler did not converge.

    If each quantile level was sampled alone, `separate_levels` lists them, and the warning applies
    only to those that failed. Each must have an equal share of the coefficients.
    """
    r_hat_slack = 10 / diagnostics.total
    faults = _faults(diagnostics, r_hat_slack)
    if not faults:
        return []
    failed_levels = []
    if separate_levels is not None and len(diagnostics.ess) % len(separate_levels) == 0:
        ess_by_level = np.split(diagnostics.ess, len(separate_levels))
        r_hat_by_level = np.split(diagnostics.r_hat, len(separate_levels))
        for tau, ess, r_hat in zip(separate_levels, ess_by_level, r_hat_by_level, strict=True):
            if _faults(diagnostics._replace(ess=ess, r_hat=r_hat), r_hat_slack):
                failed_levels.append(tau)
    finding = f"Sampling by {sampler} did not converge: {' and '.join(faults)}."
    return [stop("not-converged", finding, advice, levels=failed_levels)]


def _faults(diagnostics: Diagnostics, r_hat_slack: float) -> list[str]:
    """A phrase for each diagnostic that fails. An ESS or R-hat that is NaN fails too."""
    ess = diagnostics.ess.min()
    worst_r_hat = diagnostics.r_hat.max()
    total = diagnostics.total
    faults = []
    if not ess >= np.clip(total / 4, MIN_ESS_OF_SHORT_RUN, MIN_ESS):
        faults.append(f"the effective sample size is {np.nan_to_num(ess):.0f}")
    # Independent draws can give an R-hat of 1 + 8 / total, so short runs get more room.
    if not worst_r_hat <= max(1.01, 1 + 16 / total) + r_hat_slack:
        faults.append(f"R-hat is {worst_r_hat:.3f}")
    # Pareto k describes the shape of the weights' tail, and not its size. So weights that are
    # nearly equal can have any k, and do no harm.
    if diagnostics.pareto_k >= PARETO_LIMIT and ess < 0.8 * total:
        faults.append(f"Pareto k is {diagnostics.pareto_k:.2f}")
    return faults
