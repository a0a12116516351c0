"""The least squares coefficients, which plots show beside the quantile coefficients."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.extensions.groups.questions import mixed_model_shifts

if TYPE_CHECKING:
    from pymc_quantile.extensions.groups.effects import Effects


def least_squares_coefficients(rows: Equations, effects: Effects | None) -> Array:
    """The least squares coefficients (p,) of the fitted rows, with their weights.

    Any group effects are first subtracted from the response, as a mixed model estimates them.
    With instruments this is two-stage least squares.
    """
    if rows.event is not None:
        raise ValueError("Least squares cannot allow for censored times.")
    weights = rows.weights.mean(axis=0) if rows.survey else rows.frequency
    y = rows.y
    if effects is not None:
        y = y - mixed_model_shifts(rows, weights, effects)

    # Each Z is an orthonormal basis with one column for each row. A fit without instruments uses
    # its own terms as instruments, so that the first stage changes nothing.
    design = rows.basis
    instruments = rows.moments
    first_stage = np.linalg.solve(instruments.gram(weights), (instruments.Z * weights) @ design.Z.T)
    weighted_predictions = first_stage.T @ instruments.Z * weights
    in_basis = np.linalg.solve(weighted_predictions @ design.Z.T, weighted_predictions @ y)
    return design.to_beta @ in_basis
