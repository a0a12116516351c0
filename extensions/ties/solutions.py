"""The sampling distribution of the classical estimate, by resampling its estimating equations.

Where many rows lie exactly on the fit, the estimate is far from normal: it sticks to a heap, or
jumps to the next one. But the score at the true coefficients is still a sum over the rows, and so
nearly normal. Each draw takes a random score from that normal distribution, called a *tilt*, and
minimises the check loss less `tilt @ gamma` (Parzen, Wei and Ying, 1994).

Gamma means the p coefficients in an orthonormal basis of the design, and beta the user's. There are
L quantile levels, n rows and N draws. A tied row has a residual of zero, and so no sign. It gets
one from a *nudge*, which is a tiny random change of its response.

References
----------
Parzen, Wei and Ying (1994). A resampling method based on pivotal estimating functions.
Biometrika 81.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from pymc_quantile.engine.arrays import Array, fixed_rng
from pymc_quantile.engine.data.dependence import dominant_clusters
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.equations.lack_of_fit import stretches
from pymc_quantile.engine.equations.scores import (
    covariance_of_sum,
    has_known_covariance,
    known_covariance,
)
from pymc_quantile.engine.gaussian import matrix_power
from pymc_quantile.engine.loss import psi, rounding_error, spread
from pymc_quantile.engine.threads import in_parallel
from pymc_quantile.extensions.ties.checks import is_tied
from pymc_quantile.extensions.ties.level import TiedLevel, levels_of, nudges_for

# Each level may take this much work, where one solution counts as p^2 sqrt(n p).
WORK_BUDGET = 2e8
MIN_SOLUTIONS = 400  # However large the table, the budget allows this many solutions.
MAX_SOLUTIONS = 2000  # With this many, an end of a 95% interval is good to 0.06 standard errors.

# One sample's fit can miss a heap on which the population's lies. So a few solutions are resampled
# as a trial, and ties count if they *hold* enough of those, which means that many rows lie exactly
# on the solution.
TRIAL_SOLUTIONS = 40
MIN_TIED_TRIALS = 4
MAX_TRIAL_WORK = 2e6  # The trial is skipped if n p^2 is above this.

MAX_PARTS = 50  # A tied row that stands for many observations is cut into at most this many parts.
MERGE_BELOW_SHARE = 0.7  # Equal rows are merged if that leaves under this share of the rows.
# A change in the fit below this share of the response's spread is taken for rounding error.
ROUNDING_SHARE = 1e-10


def solution_count(rows: Equations, wanted: int) -> int:
    """How many solutions to find, up to the number `wanted`.

    The budget counts work and not time, so that a seed gives the same draws on a slow machine.
    """
    term_count = rows.shape[1]
    affordable = WORK_BUDGET / (term_count**2 * np.sqrt(len(rows.y) * term_count))
    return min(wanted, int(np.clip(affordable, MIN_SOLUTIONS, MAX_SOLUTIONS)))


def classical_estimate(rows: Equations) -> Array:
    """The classical estimate of beta (L, p), with the round values that ties give it made exact."""
    return _tidied(rows.solutions.classical @ rows.basis.to_beta.T, _tolerance(rows))


def resample(
    rows: Equations, count: int, rng: np.random.Generator, report: Callable[[float], None]
) -> Array:
    """Draw `count` resampled solutions (N, L, p) for beta, jointly over the quantile levels.

    `report` is told the share of the work that is done.
    """
    levels = in_parallel(levels_of(rows), range(len(rows.tau)), rows.threaded)
    tilts = _tilts(rows, levels, count, rng)
    codes = _codes_of_equal_rows(rows)
    solved_so_far = 0

    def advance(solved: int) -> None:
        nonlocal solved_so_far
        solved_so_far += solved
        report(solved_so_far / (count * len(levels)))

    steps = [_merged(level, codes).steps(tilts[:, j], advance) for j, level in enumerate(levels)]
    gamma = rows.solutions.classical + np.stack(steps, axis=1)
    tolerance = _tolerance(rows)
    estimate = classical_estimate(rows)
    draws = _tidied(gamma @ rows.basis.to_beta.T, tolerance)
    # A draw that differs from the estimate only by rounding error is made equal to it.
    return np.where(np.abs(draws - estimate) <= tolerance, estimate, draws)


def repeated(draws: Array, total: int, rng: np.random.Generator) -> Array:
    """Repeat the draws, each time in a new random order, until there are `total` of them."""
    copies = [rng.permutation(draws) for _ in range(math.ceil(total / len(draws)))]
    return np.concatenate(copies)[:total]


def often_tied(rows: Equations) -> Array:
    """A mask (L,) of the levels at which ties would hold the fit in a tenth of samples or more.

    That is judged from a few resampled solutions. On a large table, no level is marked.
    """
    if len(rows.y) * rows.shape[1] ** 2 > MAX_TRIAL_WORK:
        return np.zeros(len(rows.tau), bool)
    levels = list(map(levels_of(rows), range(len(rows.tau))))
    tilts = _tilts(rows, levels, TRIAL_SOLUTIONS, fixed_rng(len(rows.y)))

    def is_often_tied(j: int) -> bool:
        fits = rows.solutions.classical[j] + levels[j].steps(tilts[:, j])
        return sum(is_tied(rows, j, gamma) for gamma in fits) >= MIN_TIED_TRIALS

    return np.array([is_often_tied(j) for j in range(len(levels))])


def _tilts(
    rows: Equations, levels: Sequence[TiedLevel], count: int, rng: np.random.Generator
) -> Array:
    """Random scores (N, L, p). They come in opposite pairs, which steadies an interval's ends."""
    root = matrix_power(_score_covariance(rows, levels), 0.5)
    pair_count = (count + 1) // 2
    tilts = rng.standard_normal((pair_count, len(root))) @ root
    if rows.dependence:
        # A covariance from few clusters is itself uncertain, so the scores follow Student's t.
        df = rows.dependence.df
        tilts /= np.sqrt(rng.chisquare(df, (pair_count, 1)) / df)
    return np.stack([tilts, -tilts], axis=1).reshape(-1, *rows.shape)[:count]


def _score_covariance(rows: Equations, levels: Sequence[TiedLevel]) -> Array:
    """The covariance (L p, L p) of the score, which is the middle of the sandwich.

    Each tied row counts as lying on the side of the fit to which it was nudged.
    """
    if has_known_covariance(rows):
        # The model gives the covariance, which is then stretched for any lack of fit. That depends
        # only on the residuals' signs, so those serve as the response, with a fit of zero.
        zero_fit = np.zeros((1, rows.shape[1]))
        signs = (
            replace(rows.select([j]), y=np.sign(level.nudged)) for j, level in enumerate(levels)
        )
        stretch = block_diag(*(stretches(level_signs, zero_fit)[0] for level_signs in signs))
        return stretch @ known_covariance(rows, np.ones((1, len(rows.y)))) @ stretch.T

    if rows.basis.frequency is not None:
        rows, levels = _with_counts_split(rows, levels)

    def scores(block: slice) -> Array:
        weighted_signs = np.array(
            [level.weights[block] * psi(level.nudged[block], level.tau) for level in levels]
        )
        products = weighted_signs[:, None] * rows.basis.Z[:, block]
        return products.reshape(-1, weighted_signs.shape[1]).T

    return covariance_of_sum(rows, scores, partial(dominant_clusters, parts=len(levels)))


def _with_counts_split(
    rows: Equations, levels: Sequence[TiedLevel]
) -> tuple[Equations, list[TiedLevel]]:
    """Cut each tied row that stands for several observations into parts, with a nudge for each.

    Its observations can then fall on different sides of the fit, as they would if written out.
    """
    is_on_a_fit = np.any([level.exact == 0 for level in levels], axis=0)
    part_counts = np.where(is_on_a_fit, rows.frequency.clip(1, MAX_PARTS), 1).astype(int)
    source_row = np.repeat(np.arange(len(part_counts)), part_counts)
    share = 1 / part_counts[source_row]
    split = rows.take(source_row)
    basis = replace(split.basis, frequency=split.frequency * share, root=rows.basis.to_gamma)
    split = replace(split, basis=basis, weights=split.weights * share)
    nudges = nudges_for(len(source_row))
    split_levels = [
        TiedLevel.of(basis.Z, split.weights_at(j), level.tau, level.exact[source_row], nudges)
        for j, level in enumerate(levels)
    ]
    return split, split_levels


def _codes_of_equal_rows(rows: Equations) -> Array | None:
    """A code (n,) that rows share if their covariates and response are equal; None if few are."""
    columns = pd.DataFrame(rows.basis.X, copy=False).assign(y=rows.y)
    codes, distinct = pd.factorize(pd.util.hash_pandas_object(columns, index=False))
    return codes if len(distinct) < MERGE_BELOW_SHARE * len(codes) else None


def _merged(level: TiedLevel, codes: Array | None) -> TiedLevel:
    """Merge the rows that share a code into one with their total weight. The loss is unchanged."""
    if codes is None:
        return level
    weights = np.bincount(codes, level.weights)
    row_of_code = np.empty(len(weights), np.intp)
    row_of_code[codes] = np.arange(len(codes))
    Z = level.Z.take(row_of_code, axis=1)
    return TiedLevel.of(Z, weights, level.tau, level.exact[row_of_code], nudges_for(len(weights)))


def _tolerance(rows: Equations) -> Array:
    """The size below which a change in each coefficient is rounding error. Shape (p,)."""
    per_unit_of_fit = np.linalg.norm(rows.basis.to_beta, axis=1) * np.sqrt(rows.frequency.sum())
    return per_unit_of_fit * (ROUNDING_SHARE * spread(rows.y) + rounding_error(rows.y))


def _tidied(beta: Array, tolerance: Array) -> Array:
    """Replace coefficients such as 2.9999999999999996 or 1e-17 by the short numbers they stand for.

    Each is rounded to four digits fewer than its term's `tolerance` has. The rounded value is used
    only if it lies within that tolerance.
    """
    rounded = np.empty_like(beta)
    for k, digits in enumerate(-np.floor(np.log10(tolerance)).astype(int) - 4):
        rounded[..., k] = np.round(beta[..., k], digits) + 0.0  # Adding zero turns -0.0 into 0.0.
    return np.where(np.abs(beta - rounded) <= tolerance, rounded, beta)
