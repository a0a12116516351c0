"""Fixed effects that the data bound on one side only, since every row of their group is censored.

The model that imputes the effects still draws them, from the distribution of the other groups'
effects. That serves the coefficients, but is no estimate of such a group, which a fit withholds.
A *factor* is one way to group the rows, and all factors together have K effects.
"""

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.observed import Sample, censoring_directions
from pymc_quantile.extensions.groups.membership import Membership

MIN_GROUPS = 10  # Fewer groups cannot show the distribution of the effects.


def unbounded_effects(rows: Sample, membership: Membership) -> Array:
    """For each effect (K,): 1 if it has no upper bound, -1 if it has no lower one, and else 0."""
    directions = censoring_directions(rows)
    unbounded = np.zeros(membership.size, np.int8)
    for factor, of_factor in zip(membership.factors, membership.by_factor(unbounded), strict=True):
        if factor.absorbed:
            mean_directions = factor.totals(directions) / factor.totals().clip(1)
            of_factor[:, 0] = np.trunc(mean_directions)
    return unbounded


def require_groups_to_stand_in(rows: Sample, membership: Membership) -> None:
    """Raise if a factor has an unbounded effect, and too few groups to say where that may lie."""
    by_factor = membership.by_factor(unbounded_effects(rows, membership))
    for factor, unbounded in zip(membership.factors, by_factor, strict=True):
        if unbounded.any() and factor.groups < MIN_GROUPS:
            raise ValueError(
                f"Every row is censored in {np.count_nonzero(unbounded)} of the {factor.groups} "
                f"groups of {factor.name!r}, so their fixed effects have no bound, and nor has the "
                f"intercept. Leave those rows out, or enter {factor.name!r} as a term, with C()."
            )
