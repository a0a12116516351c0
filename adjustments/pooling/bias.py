"""How far the imputation's model, where it is wrong, may have drawn the estimates toward itself.

Each allowance is a move of gamma, whose square joins the covariance. Both shrink with the share of
an error's variance that is imputed, and so vanish in large groups.
"""

import numpy as np

from pymc_quantile.adjustments.pooling.completion import Completion
from pymc_quantile.engine.arrays import Array

PULL, MOST_PULL = 7, 1.5  # Bias over gap: so many times the imputed share, up to a limit.
EDGE, EDGE_SHARE = 0.09, 0.1  # Bias over skew, from this imputed share on. Gamma errors set it.


def from_gap(gap: Array, imputed_share: float) -> Array:
    """The `gap` (L, p) from the model's own quantiles is what it has left of a larger one."""
    return -gap * min(PULL * imputed_share, MOST_PULL)


def from_skew(completion: Completion, imputed_share: float) -> Array:
    """Skewed errors have a steep side, finer than the imputation can see. Shape (L, L, p).

    That leaves no gap. Each level is then off on its own, by a small share of the errors' spread.
    """
    rows = completion.rows
    low, middle, high = np.quantile(completion.first_errors, [0.1, 0.5, 0.9])
    size = EDGE * abs((low + high) / 2 - middle) * min(imputed_share / EDGE_SHARE, 1)
    return np.multiply.outer(
        np.eye(len(rows.tau)), size * rows.basis.Z @ completion.precision**-0.5
    )
