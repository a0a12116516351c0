"""The doubt that comes of sampling groups of different spreads.

A completed table keeps any trend of the spreads in group-level terms, as that is those terms' own
effect on the quantiles. With pooled groups, part of the trend is the luck of the sample.
"""

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.gaussian import triangular_root
from pymc_quantile.extensions.groups.means import group_level
from pymc_quantile.extensions.groups.pooling.completion import Completion


def sampling_errors(completion: Completion, scaled: Array, variances: Array) -> Array:
    """Independent errors of gamma. Shape (k, L, p).

    `scaled` (L, p) is the part of gamma that a spread multiplies, and each factor's spreads have
    these `variances`.
    """
    rows, found = completion.rows, [np.empty((0, *scaled.shape))]
    for factor, variance in zip(completion.membership.with_spreads, variances, strict=True):
        if factor.absorbed:
            continue
        shares = factor.shares(rows.weights[0])
        axes = group_level(factor, rows.basis.Z, shares)
        for trend in triangular_root(axes * shares).T @ axes * np.sqrt(variance):
            change = completion.to_gamma * trend[factor.codes] @ rows.basis.Z.T
            found.append(scaled[None] @ change.T)
    return np.concatenate(found)
