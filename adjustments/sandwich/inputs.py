"""What the sandwich covariance is computed from: whitened draws, and the prior's share in them.

The sandwich gives valid intervals to an asymmetric Laplace (ALD) posterior, whose covariance S has
the wrong size. It is computed in whitened coordinates u, in which S is the identity. The precision
of u is then the identity too, and is the sum of two shares: the rows' and the prior's. A template
knows its prior. For a user's own model, the rows' share is measured and the prior's is the rest.

There are L quantile levels and p terms, and u has d coordinates. A `Record` holds the rows, the
levels and any known prior behind some draws. ESS is the effective sample size of the draws.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_quantile.adjustments.sandwich import prior_share
from pymc_quantile.adjustments.sandwich.whitened import Confined, Degenerate, Whitened
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.mixing import ess_and_r_hat
from pymc_quantile.models.contract.record import Record


class SandwichInputs(NamedTuple):
    """What the sandwich and its corrections are computed from."""

    posterior: Whitened
    sigma: Array  # (L,): the scale of the ALD at each level
    prior_share: Array  # (d, d): S P S for the prior's precision P, in the whitened coordinates
    terms: Array  # (L,): how many coefficients the rows must estimate at each level
    # The last two are measured only if the prior is not known.
    row_share: Array | None = None  # (d, d)
    curvatures: list[Array] | None = None  # (p, p) for each level: its likelihood's mean curvature

    @classmethod
    def of(cls, record: Record, draws: Array, sigma: Array) -> SandwichInputs:
        """Whiten draws of shape (chain, draw, K, p), and find the prior's share of their precision.

        K is the number of levels, unless the record has a curve that maps K rows to the levels.
        """
        has_curve = record.curve is not None
        joined = draws.reshape(-1, *draws.shape[2:])
        posterior = Whitened(record.equations, joined, coupled=has_curve, curve=record.curve)
        if record.prior_root is not None:
            levels_touched = record.prior_root.reshape(-1, *record.shape).any(axis=2).sum(axis=1)
            if (levels_touched > 1).any():  # Some factor of the prior ties two levels together.
                posterior = replace(posterior, coupled=True)
            share = prior_share.of_known_prior(posterior, record.prior_root)
            return cls(posterior, sigma, share, posterior.terms_per_level)

        chains = len(draws)
        try:
            if prior_share.levels_look_coupled(posterior, _typical_ess(posterior, chains)):
                posterior = replace(posterior, coupled=True)
            ess = _typical_ess(posterior, chains)
        except Degenerate:
            if has_curve or record.equations.smooths:
                raise
            posterior = Confined.of(posterior)
            ess = _typical_ess(posterior, chains)
        return cls.under_unknown_prior(posterior, sigma, ess)

    @classmethod
    def under_unknown_prior(cls, posterior: Whitened, sigma: Array, ess: float) -> SandwichInputs:
        """Measure the rows' share of the precision, and put what they leave down to the prior."""
        curvatures = prior_share.level_curvatures(posterior, sigma)
        row_share = prior_share.of_rows(posterior, curvatures)
        share = prior_share.of_unknown_prior(posterior, row_share, ess)
        left_to_rows = max(1 - np.diag(share).mean(), 1e-3)
        terms = posterior.terms_per_level * left_to_rows
        return cls(posterior, sigma, share, terms, row_share, curvatures)


def _typical_ess(posterior: Whitened, chains: int) -> float:
    """The mean ESS of the whitened coordinates, which counts as half of the draws at most."""
    u = posterior.u
    ess, _ = ess_and_r_hat(u.reshape(chains, -1, u.shape[1]))
    return float(min(ess.mean(), len(u) / 2))
