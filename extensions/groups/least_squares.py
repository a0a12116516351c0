"""Rough group effects by least squares, for a quick fit from which default options are chosen.

All effects are treated as fixed. The sparse matrix W (n, K) is their design, and Z (p, n) is an
orthonormal basis of the covariates. The covariates are projected out of both W and the response,
and LSQR solves the regression that is left.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.loss import residual_cap
from pymc_quantile.extensions.groups.membership import Membership

MAX_ITERATIONS = 50  # LSQR stops after this many. With one way to group, it needs only a few.


def less_rough_effects(rows: Equations, membership: Membership) -> Equations:
    """The rows, with their groups' least squares effects taken from the response and limits."""
    Z = rows.basis.Z
    W = membership.W
    # LSQR converges sooner if each column of W is scaled to a length of one.
    lengths = np.sqrt(W.power(2).sum(axis=0)).clip(1e-300)

    def less_covariates(values: Array) -> Array:
        """The residuals of a least squares regression of these values (n,) on the covariates."""
        return values - (Z @ values) @ Z

    indicators = LinearOperator(
        W.shape,
        matvec=lambda effects: less_covariates(W @ (effects / lengths)),
        rmatvec=lambda values: W.T @ less_covariates(values) / lengths,
        dtype=float,
    )
    centred = rows.y - np.median(rows.y)
    cap = residual_cap(centred, rows.weights[0])  # A wild response would move its whole group.
    scaled_effects = lsqr(
        indicators, less_covariates(centred.clip(-cap, cap)), iter_lim=MAX_ITERATIONS
    )[0]
    return less_shifts(rows, W @ (scaled_effects / lengths))


def less_shifts(rows: Equations, shifts: Array) -> Equations:
    """The rows with their groups' shifts (n,) counted as an offset, beside any that they had."""
    offset = shifts if rows.offset is None else rows.offset + shifts
    return replace(rows.less(shifts), offset=offset)
