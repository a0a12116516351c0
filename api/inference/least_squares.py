"""Each term's effect on the mean, to set beside those on the quantiles."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.extensions.groups.questions import mixed_model_shifts

if TYPE_CHECKING:
    from pymc_quantile.extensions.groups.effects import Effects


def on_the_mean(rows: Equations, effects: Effects | None) -> Array:
    """Beta (p,) on the fitted rows, with their counts and sampling weights."""
    if rows.event is not None:
        raise ValueError("Least squares cannot allow for censored times.")
    basis = rows.basis
    weights = rows.weights.mean(axis=0) if rows.survey else rows.frequency
    y = rows.y
    if effects is not None:
        y = y - mixed_model_shifts(rows, weights, effects)
    W = rows.moments  # With instruments, this is two-stage least squares.
    first = np.linalg.solve(W.gram(weights), (W.Z * weights) @ basis.Z.T).T @ W.Z * weights
    return basis.to_beta @ np.linalg.solve(first @ basis.Z.T, first @ y)
