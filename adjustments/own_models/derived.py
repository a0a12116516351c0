"""What becomes of the other variables in a posterior when beta is adjusted."""

from collections.abc import Collection

import numpy as np
import xarray as xr

from pymc_quantile.engine.arrays import Array

EXACT = 1e-6  # Unexplained SD, as a share of the whole, of a variable that is linear in beta.
LOOSE = 0.9  # Beyond this share a variable hardly depends on beta, and its own draws can stand.


def carry_along(
    posterior: xr.Dataset, before: Array, after: Array, settled: Collection[str]
) -> tuple[xr.Dataset, list[str]]:
    """Move the variables that are linear in beta with it, from draws `before` to `after` (N, d).

    Those are the parts that beta was put together from, and linear deterministics. Also returns
    the names of the variables that depend on beta in some other way, and so are now out of step.
    """
    free = np.ptp(before, axis=0) > 0
    before, after = before[:, free], after[:, free]
    centre, sd = before.mean(axis=0), before.std(axis=0)
    basis, sizes, axes = np.linalg.svd((before - centre) / sd, full_matrices=False)
    rank = min(np.sum(sizes > 1e-11 * sizes[0]), len(before) // 2)  # More would fit anything.
    basis, moved = basis[:, :rank], (after - centre) / sd @ axes[:rank].T / sizes[:rank]
    result, stale = posterior.copy(), []
    for name, variable in posterior.data_vars.items():
        sampled = variable.dtype.kind == "f" and {"chain", "draw"} <= set(variable.dims)
        if name in settled or not sampled:
            continue
        variable = variable.transpose("chain", "draw", ...)
        values = variable.values.reshape(len(before), -1).astype(float)
        mean = values.mean(axis=0)
        slopes = basis.T @ (values - mean)
        left = np.linalg.norm(values - mean - basis @ slopes, axis=0)
        whole = np.linalg.norm(values - mean, axis=0)
        if (left <= EXACT * whole + 1e-12 * np.abs(mean) * np.sqrt(len(values))).all():
            result[name] = variable.copy(data=(mean + moved @ slopes).reshape(variable.shape))
        elif (left < LOOSE * np.sqrt(1 - rank / len(before)) * whole).any():
            stale.append(str(name))
    return result, stale
