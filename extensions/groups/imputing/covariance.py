"""The covariance of one factor's pooled effects.

Its prior is that of `A A'`, where A has independent normal entries. So a lone SD is half normal. It
is drawn twice in a sweep: given the effects, which suits large groups, and given the effects over
their SD, which suits an SD near zero.

References
----------
Yu and Meng (2011). To center or not to center: that is not the question. Journal of Computational
and Graphical Statistics 20.
"""

import math

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.compiled import dot, jit
from pymc_quantile.extensions.groups.algebra.dense import cholesky, inner, lower_inverse, transposed


@jit
def given_effects(
    root: Array, effects: Array, weights: Array, scale: float, rng: np.random.Generator
) -> Array:
    """A new lower root (q, q), given (G, q) effects whose groups have these `weights` (G q,).

    An inverse Wishart proposes, and the prior decides.
    """
    count, terms = effects.shape
    scatter, bartlett, total = np.zeros((terms, terms)), np.zeros((terms, terms)), 0.0
    for g in range(count):
        total += weights[g * terms]
        for j in range(terms):
            for k in range(terms):
                scatter[j, k] += weights[g * terms] * effects[g, j] * effects[g, k]
    for j in range(terms):
        for k in range(j):
            bartlett[j, k] = rng.standard_normal()
        bartlett[j, j] = math.sqrt(2 * rng.standard_gamma((max(total - terms, terms) - j) / 2))
    proposed = inner(cholesky(scatter), lower_inverse(bartlett))
    gain = dot(root.ravel(), root.ravel()) - dot(proposed.ravel(), proposed.ravel())
    accepted = math.log(rng.random()) < gain / (2 * scale**2)
    return cholesky(inner(proposed, proposed)) if accepted else root


@jit
def given_standardised(
    standard: Array, blocks: Array, sums: Array, scale: float, rng: np.random.Generator
) -> Array:
    """A new A, where each group's effects are A times its `standard` ones (G, q).

    That is a regression, with the factor's W'DW in `blocks` (G q, Q), and W'Dy in `sums` (G q,).
    """
    count, terms = standard.shape
    precision, right = np.zeros((terms**2, terms**2)), np.zeros((1, terms**2))
    for a in range(terms**2):
        row, column = divmod(a, terms)
        precision[a, a] = 1 / scale**2
        for g in range(count):
            right[0, a] += sums[g * terms + row] * standard[g, column]
        for b in range(a + 1):
            other_row, other_column = divmod(b, terms)
            for g in range(count):
                block = blocks[g * terms + row, other_row]
                precision[a, b] += block * standard[g, column] * standard[g, other_column]
    white = lower_inverse(cholesky(precision))
    found = inner(right, white)
    for a in range(terms**2):
        found[0, a] += rng.standard_normal()
    return inner(found, transposed(white)).reshape(terms, terms)
