"""The classical estimate's own distribution, by resampling its estimating equations.

Where many rows lie exactly on the fit, the estimate is far from normal: it sticks to a heap, or
jumps to the next. But the score at the true coefficients is still a sum over rows, and so nearly
normal. Each draw takes a score from that law, and solves the equations for it.

References
----------
Parzen, Wei and Ying (1994). A resampling method based on pivotal estimating functions.
Biometrika 81.
"""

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

FEWEST, MOST = 400, 2000  # Solutions. With the most, an end of a 95% interval is good to 0.06 SD.
WORK = 2e8  # Solutions times terms squared times the root of rows times terms, at each level.
TRIAL_SOLUTIONS, MIN_TIED_TRIALS = 40, 4  # Ties matter if they hold so many solutions of so many.
TRIAL_WORK = 2e6  # Rows times terms squared. On larger tables the classical fit alone is looked at.
MOST_PARTS = 50  # Into which a counted row is cut.
MERGED = 0.7  # Equal rows are merged if that leaves under this share of them.
EXACT = 1e-10  # Of the spread of the response. A smaller change of the fit is rounding error.


def solution_count(rows: Equations, wanted: int) -> int:
    """How many solutions to find. It follows from the size of the work, and not from a clock."""
    terms = rows.shape[1]
    affordable = WORK / (terms**2 * np.sqrt(len(rows.y) * terms))
    return min(wanted, int(np.clip(affordable, FEWEST, MOST)))


def classical_estimate(rows: Equations) -> Array:
    """Beta, with the exact values that ties give it. Shape (L, p)."""
    return _tidied(rows.solutions.classical @ rows.basis.to_beta.T, _tolerance(rows))


def resample(
    rows: Equations, count: int, rng: np.random.Generator, report: Callable[[float], None]
) -> Array:
    """So many draws (N, L, p) of beta, which are joint over the levels."""
    levels = in_parallel(levels_of(rows), range(len(rows.tau)), rows.threaded)
    tilts = _tilts(rows, levels, count, rng)
    merged = _equal_rows(rows)
    done = [0]

    def advance(solved: int) -> None:
        done[0] += solved
        report(done[0] / (count * len(levels)))

    steps = [_merged(level, merged).steps(tilts[:, j], advance) for j, level in enumerate(levels)]
    gamma, to_beta = rows.solutions.classical, rows.basis.to_beta
    tolerance = _tolerance(rows)
    estimate = classical_estimate(rows)
    draws = _tidied((gamma + np.stack(steps, axis=1)) @ to_beta.T, tolerance)
    return np.where(np.abs(draws - estimate) <= tolerance, estimate, draws)


def often_tied(rows: Equations) -> Array:
    """At which levels ties would hold the fit in one sample of ten, by a few solutions. (L,)."""
    if len(rows.y) * rows.shape[1] ** 2 > TRIAL_WORK:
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
    """Draws (N, L, p) of the score. They come in opposite pairs, which steadies an interval."""
    root, pairs = matrix_power(_score_covariance(rows, levels), 0.5), (count + 1) // 2
    tilts = rng.standard_normal((pairs, len(root))) @ root
    if (
        rows.dependence
    ):  # A covariance from few clusters is itself in doubt, so this is Student's t.
        df = rows.dependence.df
        tilts /= np.sqrt(rng.chisquare(df, (pairs, 1)) / df)
    return np.stack([tilts, -tilts], axis=1).reshape(-1, *rows.shape)[:count]


def _score_covariance(rows: Equations, levels: Sequence[TiedLevel]) -> Array:
    """The middle of the sandwich, with each tied row on the side to which it was nudged."""
    if has_known_covariance(rows):
        at_zero = np.zeros((1, rows.shape[1]))
        each = (replace(rows.select([j]), y=np.sign(own.nudged)) for j, own in enumerate(levels))
        stretch = block_diag(*(stretches(own, at_zero)[0] for own in each))
        return stretch @ known_covariance(rows, np.ones((1, len(rows.y)))) @ stretch.T

    if rows.basis.frequency is not None:
        rows, levels = _with_counts_split(rows, levels)

    def scores(some: slice) -> Array:
        sizes = np.array([own.weights[some] * psi(own.nudged[some], own.tau) for own in levels])
        return (sizes[:, None] * rows.basis.Z[:, some]).reshape(-1, sizes.shape[1]).T

    return covariance_of_sum(rows, scores, partial(dominant_clusters, parts=len(levels)))


def _with_counts_split(
    rows: Equations, levels: Sequence[TiedLevel]
) -> tuple[Equations, list[TiedLevel]]:
    """With each counted row on a fit cut into parts, so that they can fall on different sides."""
    on_a_fit = np.any([level.exact == 0 for level in levels], axis=0)
    parts = np.where(on_a_fit, rows.frequency.clip(1, MOST_PARTS), 1).astype(int)
    source = np.repeat(np.arange(len(parts)), parts)
    split, share = rows.take(source), 1 / parts[source]
    basis = replace(split.basis, frequency=split.frequency * share, root=rows.basis.to_gamma)
    split, nudges = (
        replace(split, basis=basis, weights=split.weights * share),
        nudges_for(len(source)),
    )
    return split, [
        TiedLevel.of(basis.Z, split.weights_at(j), level.tau, level.exact[source], nudges)
        for j, level in enumerate(levels)
    ]


def _equal_rows(rows: Equations) -> Array | None:
    """A number for each row, which equal rows share; or None if few are equal."""
    columns = pd.DataFrame(rows.basis.X, copy=False).assign(y=rows.y)
    codes, distinct = pd.factorize(pd.util.hash_pandas_object(columns, index=False))
    return codes if len(distinct) < MERGED * len(codes) else None


def _merged(level: TiedLevel, codes: Array | None) -> TiedLevel:
    """The same loss, with each set of equal rows as one row of their total weight."""
    if codes is None:
        return level
    weights = np.bincount(codes, level.weights)
    members = np.empty(len(weights), np.intp)
    members[codes] = np.arange(len(codes))
    Z, exact = level.Z.take(members, axis=1), level.exact[members]
    return TiedLevel.of(Z, weights, level.tau, exact, nudges_for(len(weights)))


def _tolerance(rows: Equations) -> Array:
    """The rounding error of each coefficient. Shape (p,)."""
    per_unit = np.linalg.norm(rows.basis.to_beta, axis=1) * np.sqrt(rows.frequency.sum())
    return per_unit * (EXACT * spread(rows.y) + rounding_error(rows.y))


def _tidied(beta: Array, tolerance: Array) -> Array:
    """With a value such as 2.9999999999999996 or 1e-17 made the short number that it stands for."""
    tidy = np.empty_like(beta)
    for k, digits in enumerate(-np.floor(np.log10(tolerance)).astype(int) - 4):
        tidy[..., k] = np.round(beta[..., k], digits) + 0.0  # The sum makes -0.0 zero.
    return np.where(np.abs(beta - tidy) <= tolerance, tidy, beta)
