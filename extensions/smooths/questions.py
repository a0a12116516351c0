"""The hypothesis that is tested when a user asks whether a smooth term has any effect.

A penalty shrinks a curve's finest wiggles almost to zero, so their coefficients say little about
the data. A Wald test of all the coefficients would spend degrees of freedom on them. The test is
therefore of only as many of the curve's broadest components as the data determine.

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


def tested_components(
    curve: Curve, design: Design, selector: Array, by_level: list[Gaussian]
) -> Array:
    """The q linear forms (q, p) of one quantile level's p coefficients that a curve's test uses.

    They are the leading principal components of the error in the curve's fitted values, which are
    the components that the data decide, and not the prior. `selector` (k, p) picks the curve's k
    coefficients, and `by_level` has the distribution of the coefficients at each quantile level.
    """
    given = design.formula.smooth_arguments(design.sample)[curve.smooth]
    rows = curve.rows(given)
    # These k forms have the same sum of squares as the curve's values over the sampled rows.
    heights = triangular_root(curve.at(given.points[rows]).T * given.factor[rows]).T @ selector
    error_roots = [heights @ level.scale for level in by_level]
    # Each level is scaled to a largest SD of one, so that all levels count alike.
    scaled_roots = [root / np.linalg.norm(root, 2) for root in error_roots]
    axes, singular_values, _ = np.linalg.svd(np.hstack(scaled_roots))
    effective_rank = round(np.sum(singular_values**2) / singular_values[0] ** 2)
    return axes[:, :effective_rank].T @ heights
