"""A bound on the standard error of a fitted value, for a category of very few rows.

Where less than one of a category's rows is expected beyond the quantile, no row lies near the fit.
The sandwich covariance then finds a density of almost zero, and a standard error hundreds of times
the spread of the response. This module caps that error at half the range of the residuals.

`Equations` are the rows of data, with the quantile levels to fit. Their `overview` is all the rows,
or a sample of them if a large table has been condensed.
"""

import numpy as np

from pymc_quantile.engine.arrays import Array, norms
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.gaussian import times

# Only rows of more leverage than this are checked. It is the leverage in a category of 20 rows.
HIGH_LEVERAGE = 0.05


def high_leverage_rows(equations: Equations) -> Array:
    """The positions of the rows of high leverage among those of `equations.overview`."""
    return np.flatnonzero(equations.overview.basis.length**2 > HIGH_LEVERAGE)


def bounded_by_data(equations: Equations, to_levels: Array, root: Array, least: float) -> Array:
    """Shrink a covariance's `root` until no fitted value's standard error exceeds the cap.

    `to_levels @ root` times standard normals is the error in the coefficients of all levels, in an
    orthonormal basis of the design matrix. Returns the shrunken root. No standard error is cut
    below `least` times the value that it would have if `root` were the identity.
    """
    rows = equations.overview
    high_leverage = high_leverage_rows(equations)
    if not high_leverage.size:
        return root
    level_maps = np.split(to_levels, len(equations.tau))
    for fit, to_level in zip(equations.solutions.classical, level_maps, strict=True):
        Z = rows.basis.Z[:, high_leverage]
        checked_rows = Z.T[rows.inside(fit @ Z, high_leverage)]
        level_root = times(to_level, root)
        variances = np.einsum("ik,ik->i", checked_rows @ (level_root @ level_root.T), checked_rows)
        half_range = np.ptp(rows.residuals(fit)) / 2
        forms = checked_rows[variances > half_range**2] @ to_level
        allowed = np.maximum(half_range, least * norms(forms.T))
        # Each cut shrinks the root along one direction, and may already bring other rows in bounds.
        for k in np.flatnonzero(allowed > 0):
            direction = forms[k] @ root
            se = np.linalg.norm(direction)
            if se > allowed[k]:
                root = root - (1 - allowed[k] / se) * np.outer(root @ direction, direction) / se**2
    return root
