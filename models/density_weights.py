"""The weights of `efficient=True`: the density of each row's response at its quantile.

Where the spread of the response varies, quantile regression is most precise if each row is weighted
by that density. It is estimated from the classical (check loss) fits b at two nearby levels, as

    2 h / x'(b(tau + h) - b(tau - h)),

where h is Bofinger's bandwidth. See equation 4.2 of Feng, Chen and He (2015).
"""

from dataclasses import replace

import numpy as np

from pymc_quantile.engine.arrays import weighted_quantile
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.equations.solutions import solve
from pymc_quantile.engine.levels import bofinger_bandwidth
from pymc_quantile.engine.loss import rounding_error

# A row's gap between the two fits counts as at least this share of the median gap. That bounds its
# weight where the fits meet or cross.
MIN_RELATIVE_GAP = 0.25
# The bandwidth is at most this share of the distance to 0 or 1, so that both levels lie between.
MAX_BANDWIDTH_SHARE = 0.8


def weight_by_density(equations: Equations) -> Equations:
    """Multiply each row's weight by its density at each level. The weights keep their total."""
    weights = equations.weights[0]
    weights_by_level = []
    for tau in equations.tau:
        widest = MAX_BANDWIDTH_SHARE * min(tau, 1 - tau)
        h = min(bofinger_bandwidth(tau, equations.frequency.sum()), widest)
        upper_fit = solve(equations, tau + h, weights)[0]
        lower_fit = solve(equations, tau - h, weights)[0]
        gap = (upper_fit - lower_fit) @ equations.basis.Z
        median_gap = weighted_quantile(gap, weights, 0.5)
        if median_gap <= rounding_error(equations.y):
            raise ValueError(
                f"efficient=True needs a density at level {tau}, but the fits on either side of "
                "it coincide. The response is tied or censored there; see resolution= and lower=."
            )
        efficient = weights / np.maximum(gap, MIN_RELATIVE_GAP * median_gap)
        weights_by_level.append(efficient * weights.sum() / efficient.sum())
    return replace(equations, weights=np.array(weights_by_level))
