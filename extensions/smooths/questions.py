"""What a test of a smooth is about.

References
----------
Wood (2013). On p-values for smooth components of an extended generalized additive model.
Biometrika 100.
"""

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.design import Design
from pymc_quantile.engine.gaussian import Gaussian, triangular_root
from pymc_quantile.extensions.smooths.curves import Curve


def tested_shapes(curve: Curve, design: Design, selector: Array, by_level: list[Gaussian]) -> Array:
    """Linear forms (q, p) for the shapes of a curve that the rows decide, and not its prior.

    `selector` (k, p) picks the curve's coefficients from a level's, and `by_level` has the
    distribution of each level's coefficients.
    """
    given = design.formula.smooth_arguments(design.sample)[curve.smooth]
    rows = curve.rows(given)
    heights = triangular_root(curve.at(given.points[rows]).T * given.factor[rows]).T @ selector
    errors = [heights @ level.scale for level in by_level]
    axes, sizes, _ = np.linalg.svd(np.hstack([each / np.linalg.norm(each, 2) for each in errors]))
    rank = round(np.sum(sizes**2) / sizes[0] ** 2)
    return axes[:, :rank].T @ heights
