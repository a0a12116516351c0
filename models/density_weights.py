"""The weights of `efficient=True`: each row's density at its quantile."""

from dataclasses import replace

import numpy as np

from pymc_quantile.engine.arrays import weighted_quantile
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.equations.solutions import solve
from pymc_quantile.engine.levels import bofinger_bandwidth
from pymc_quantile.engine.loss import rounding_error

MIN_RELATIVE_GAP = (
    0.25  # Of the median. It bounds the weight where neighbouring fits meet or cross.
)


def weight_by_density(equations: Equations) -> Equations:
    """Weight each row by 2h / x'(b(tau + h) - b(tau - h)) (Feng, Chen and He, 2015, 4.2)."""
    base, weights = equations.weights[0], []
    for tau in equations.tau:
        h = min(bofinger_bandwidth(tau, equations.frequency.sum()), 0.8 * min(tau, 1 - tau))
        gap = solve(equations, tau + h, base)[0] - solve(equations, tau - h, base)[0]
        spread = gap @ equations.basis.Z
        typical = weighted_quantile(spread, base, 0.5)
        if typical <= rounding_error(equations.y):
            raise ValueError(
                f"efficient=True needs a density at level {tau}, but the fits on either side of "
                "it coincide. The response is tied or censored there; see resolution= and lower=."
            )
        weighted = base / np.maximum(spread, MIN_RELATIVE_GAP * typical)
        weights.append(weighted * base.sum() / weighted.sum())
    return replace(equations, weights=np.array(weights))
