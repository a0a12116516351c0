"""Rough group effects by least squares, for the preliminary fit that chooses a table's defaults."""

from dataclasses import replace

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.loss import residual_cap
from pymc_quantile.extensions.groups.membership import Membership

MAX_STEPS = 50  # The iterations of LSQR. A single factor needs only a few.


def less_rough_effects(rows: Equations, membership: Membership) -> Equations:
    """The rows, with the least squares effects of their groups taken from the response."""
    Z, W = rows.basis.Z, membership.W
    lengths = np.sqrt(W.power(2).sum(axis=0)).clip(1e-300)

    def beyond_terms(values: Array) -> Array:
        """The residuals of a least squares fit to the terms, whose basis Z is orthonormal."""
        return values - (Z @ values) @ Z

    indicators = LinearOperator(
        W.shape,
        matvec=lambda effects: beyond_terms(W @ (effects / lengths)),
        rmatvec=lambda values: W.T @ beyond_terms(values) / lengths,
        dtype=float,
    )
    centred = rows.y - np.median(rows.y)
    cap = residual_cap(centred, rows.weights[0])  # A wild response would move its whole group.
    scaled = lsqr(indicators, beyond_terms(centred.clip(-cap, cap)), iter_lim=MAX_STEPS)[0]
    return replace(rows, y=rows.y - W @ (scaled / lengths))
