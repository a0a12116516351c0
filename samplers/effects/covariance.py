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
from pymc_quantile.engine.compiled import dot, jit, product


@jit
def given_effects(
    root: Array, effects: Array, weights: Array, scale: float, rng: np.random.Generator
) -> Array:
    """A new A (q, q), given (G, q) effects. An inverse Wishart proposes, and the prior decides."""
    count, terms = effects.shape
    scatter, bartlett = np.zeros((terms, terms)), np.zeros((terms, terms))
    df = max(weights.sum() - terms, terms)
    for j in range(terms):
        for k in range(terms):
            for g in range(count):
                scatter[j, k] += weights[g] * effects[g, j] * effects[g, k]
        for k in range(j):
            bartlett[j, k] = rng.standard_normal()
        bartlett[j, j] = math.sqrt(2 * rng.standard_gamma((df - j) / 2))
    proposed = np.linalg.cholesky(scatter).copy() @ np.linalg.inv(bartlett).copy().T
    gain = dot(root.ravel(), root.ravel()) - dot(proposed.ravel(), proposed.ravel())
    return proposed if -rng.standard_exponential() < gain / (2 * scale**2) else root


@jit
def given_standardised(
    standard: Array, blocks: Array, sums: Array, scale: float, rng: np.random.Generator
) -> Array:
    """A new A, where each group's effects are A times its `standard` ones (G, q).

    That is a regression, with the factor's W'DW in `blocks` (G q, Q), and W'Dy in `sums` (G q,).
    """
    count, terms = standard.shape
    precision, right = np.zeros((terms**2, terms**2)), np.zeros(terms**2)
    luck = np.empty(terms**2)
    for a in range(terms**2):
        row, column = divmod(a, terms)
        precision[a, a], luck[a] = 1 / scale**2, rng.standard_normal()
        for g in range(count):
            right[a] += sums[g * terms + row] * standard[g, column]
        for b in range(terms**2):
            for g in range(count):
                block = blocks[g * terms + row, b // terms]
                precision[a, b] += block * standard[g, column] * standard[g, b % terms]
    right += product(np.linalg.cholesky(precision).copy(), luck)
    return product(np.linalg.inv(precision).copy(), right).reshape(terms, terms)
