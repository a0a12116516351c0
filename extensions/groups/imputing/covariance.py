"""Gibbs steps for the covariance of one factor's random effects: G groups with q effects each.

A factor is one way to group the rows, such as by school. The prior of the covariance is that of
`A A'`, where A (q, q) has independent normal entries whose standard deviation is `scale`. So the
standard deviation of a lone effect is half normal.

The covariance is drawn twice in a sweep, which is the interweaving of Yu and Meng (2011). The draw
given the effects mixes well when groups are large. The draw given the standardised effects mixes
well when their variance is near zero.

References
----------
Yu and Meng (2011). To center or not to center: that is not the question. Journal of Computational
and Graphical Statistics 20.
"""

import math

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.compiled import copy_to, dot, jit
from pymc_quantile.engine.triangular import factorise, solve_lower, solve_upper


@jit
def given_effects(
    root: Array, effects: Array, weights: Array, scale: float, rng: np.random.Generator
) -> Array:
    """Update the lower `root` (q, q) of the covariance by a Metropolis step, given the effects.

    The `effects` have the shape (G, q), and `weights` (G q,) repeats each group's weight for each
    of them. The proposal is an inverse Wishart, drawn by Bartlett's decomposition, and it is
    accepted by the ratio of the priors.
    """
    group_count, term_count = effects.shape
    scatter = np.zeros((term_count, term_count))
    bartlett = np.zeros((term_count, term_count))
    total_weight = 0.0
    for g in range(group_count):
        total_weight += weights[g * term_count]
        for j in range(term_count):
            for k in range(term_count):
                scatter[j, k] += weights[g * term_count] * effects[g, j] * effects[g, k]
    for j in range(term_count):
        for k in range(j):
            bartlett[j, k] = rng.standard_normal()
        df = max(total_weight - term_count, term_count) - j
        bartlett[j, j] = math.sqrt(2 * rng.standard_gamma(df / 2))

    proposed = scatter  # It becomes the scatter's root, times the inverse of `bartlett.T`.
    factorise(proposed, 0.0)
    fall_in_trace = 0.0
    for j in range(term_count):
        solve_lower(bartlett, proposed[j])
        fall_in_trace += dot(root[j], root[j]) - dot(proposed[j], proposed[j])
    is_accepted = math.log(rng.random()) < fall_in_trace / (2 * scale**2)
    return lower_root(proposed) if is_accepted else root


@jit
def given_standardised(
    standard: Array, blocks: Array, sums: Array, scale: float, rng: np.random.Generator
) -> Array:
    """Draw A (q, q), where each group's effects are A times its `standard` effects (G, q).

    The response is linear in the entries of A, so this is a normal regression. For the factor's
    design W and the rows' precisions D, `blocks` has the diagonal blocks of W'DW with a row for
    each effect, and `sums` (G q,) has W'Dy.
    """
    group_count, term_count = standard.shape
    size = term_count * term_count
    precision = np.zeros((size, size))
    draw = np.zeros(size)  # It starts as the right side of the normal equations.
    for a in range(size):
        row, column = divmod(a, term_count)
        precision[a, a] = 1 / scale**2
        for g in range(group_count):
            draw[a] += sums[g * term_count + row] * standard[g, column]
        for b in range(a + 1):
            other_row, other_column = divmod(b, term_count)
            for g in range(group_count):
                block = blocks[g * term_count + row, other_row]
                precision[a, b] += block * standard[g, column] * standard[g, other_column]
    factorise(precision, 0.0)
    solve_lower(precision, draw)
    for a in range(len(draw)):
        draw[a] += rng.standard_normal()
    solve_upper(precision, draw)
    A = np.empty((term_count, term_count))
    for j in range(term_count):
        copy_to(A[j], draw[j * term_count :])
    return A


@jit
def lower_root(A: Array) -> Array:
    """The lower Cholesky root of `A @ A.T`."""
    root = np.empty(A.shape)
    for j in range(len(A)):
        for k in range(j + 1):
            root[j, k] = dot(A[j], A[k])
    factorise(root, 0.0)
    return root
