"""A bound on the standard error of a fitted value, for a category of very few rows.

Where under one row is expected beyond the quantile, no row lies near the fit. A sandwich then finds
a density of almost zero, and an error hundreds of times the spread of the response.
"""

import numpy as np

from pymc_quantile.engine.arrays import Array, norms
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.gaussian import times, triangular_root

HIGH_LEVERAGE = 0.05  # That of a category of 20 rows.


def high_leverage_rows(equations: Equations) -> Array:
    """Those of the overview that have so much leverage."""
    return np.flatnonzero(equations.overview.basis.length**2 > HIGH_LEVERAGE)


def bounded_by_data(equations: Equations, to_levels: Array, root: Array, least: float) -> Array:
    """`root`, cut so that no row's standard error exceeds half the range of the residuals.

    The error of the flattened gamma is `to_levels @ root` times standard normals. No row's is cut
    below `least` times what an identity `root` would give it.
    """
    rows, high = equations.overview, high_leverage_rows(equations)
    if not high.size:
        return root
    for fit, to_level in zip(
        equations.solutions.classical, np.split(to_levels, len(equations.tau)), strict=True
    ):
        Z = rows.basis.Z[:, high]
        Z = Z.T[rows.inside(fit @ Z, high)]
        errors = norms(times(triangular_root(times(to_level, root)).T, Z.T))
        forms = Z[errors > (half := np.ptp(rows.residuals(fit)) / 2)] @ to_level
        allowed = np.maximum(half, least * norms(forms.T))
        for k in np.flatnonzero(allowed > 0):
            se = np.linalg.norm(direction := forms[k] @ root)
            if se > allowed[k]:
                root = root - (1 - allowed[k] / se) * np.outer(root @ direction, direction) / se**2
    return root
