"""Keeping a posterior's other variables in step, when the draws of its coefficients are adjusted.

Adjusting rescales the coefficients' draws to give valid intervals. No model is needed to make the
other variables follow. Each variable is regressed on the coefficients over the draws. If the fit is
exact, the variable is linear in them, and the same regression gives its new draws.
"""

from collections.abc import Collection

import numpy as np
import xarray as xr

from pymc_quantile.engine.arrays import Array

# A variable is linear in the coefficients if its residual SD is at most this share of its own SD.
LINEAR_RESIDUAL_SHARE = 1e-6
# Beyond this share, a variable hardly depends on the coefficients, and its draws can stand.
UNRELATED_RESIDUAL_SHARE = 0.9


def carry_along(
    posterior: xr.Dataset, before: Array, after: Array, handled: Collection[str]
) -> tuple[xr.Dataset, list[str]]:
    """Move each variable that is linear in the coefficients, as they go from `before` to `after`.

    Both have shape (draws, coefficients). The variables that follow are linear deterministics, and
    any parts from which the coefficients were put together. Those named in `handled` are skipped.

    The result is the new posterior, and the names of the variables that depend on the coefficients
    in some other way, and so are now out of step.
    """
    count = len(before)
    varies = np.ptp(before, axis=0) > 0
    before = before[:, varies]
    after = after[:, varies]
    centre = before.mean(axis=0)
    sd = before.std(axis=0)
    # The regressors are an orthonormal basis of the old draws, and the new draws in that basis.
    basis, singular_values, axes = np.linalg.svd((before - centre) / sd, full_matrices=False)
    rank = np.sum(singular_values > 1e-11 * singular_values[0])
    rank = min(rank, count // 2)  # With more regressors than this, any variable would fit well.
    basis = basis[:, :rank]
    moved_basis = (after - centre) / sd @ axes[:rank].T / singular_values[:rank]

    result = posterior.copy()
    stale = []
    for name, variable in posterior.data_vars.items():
        has_continuous_draws = variable.dtype.kind == "f" and {"chain", "draw"} <= set(
            variable.dims
        )
        if name in handled or not has_continuous_draws:
            continue
        variable = variable.transpose("chain", "draw", ...)
        values = variable.values.reshape(count, -1).astype(float)
        mean = values.mean(axis=0)
        slopes = basis.T @ (values - mean)
        residual_norm = np.linalg.norm(values - mean - basis @ slopes, axis=0)
        total_norm = np.linalg.norm(values - mean, axis=0)
        rounding_error = 1e-12 * np.abs(mean) * np.sqrt(count)
        left_by_chance = np.sqrt(1 - rank / count)  # This share remains of an unrelated variable.
        if (residual_norm <= LINEAR_RESIDUAL_SHARE * total_norm + rounding_error).all():
            result[name] = variable.copy(data=(mean + moved_basis @ slopes).reshape(variable.shape))
        elif (residual_norm < UNRELATED_RESIDUAL_SHARE * left_by_chance * total_norm).any():
            stale.append(str(name))
    return result, stale
