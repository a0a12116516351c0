"""Fixed effects that the data bound on one side only, since every row of their group is censored.

The model that imputes the effects still draws them, from the distribution of the other groups'
effects. That serves the coefficients, but is no estimate of such a group, which a fit withholds.
A *factor* is one way to group the rows, and all factors together have K effects.
"""

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.observed import Sample, censoring_directions
from pymc_quantile.extensions.groups.membership import Membership


def unbounded_effects(rows: Sample, membership: Membership) -> Array:
    """For each effect (K,): 1 if it has no upper bound, -1 if it has no lower one, and else 0."""
    directions = censoring_directions(rows)
    unbounded = np.zeros(membership.size, np.int8)
    for factor, of_factor in zip(membership.factors, membership.by_factor(unbounded), strict=True):
        if factor.absorbed:
            mean_directions = factor.totals(directions) / factor.totals().clip(1)
            of_factor[:, 0] = np.trunc(mean_directions)
    return unbounded
