"""The classical estimates at each quantile level, and the scale of the errors around the median.

Estimates are given as gamma, the coefficients in an orthonormal basis of the design. In shapes,
p counts terms, L levels and k local minima, of which a censored loss may have several.

`Equations` are the rows of data, with the quantile levels tau to fit. A row's `jump` is the change
in the slope of its loss at a residual of zero, which is one for the ordinary check loss.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array, row_blocks
from pymc_quantile.engine.classical.estimate import tilted_fit
from pymc_quantile.engine.classical.powell import (
    LEFT_OUT_WEIGHT,
    CensoredRows,
    descend,
    powell_optima,
)
from pymc_quantile.engine.loss import capped_median_loss, spread
from pymc_quantile.engine.threads import in_parallel

if TYPE_CHECKING:
    from pymc_quantile.engine.equations.equations import Equations

# Among many levels, runs of this many are solved in turn, each starting from the one before.
LEVELS_PER_RUN = 10
# If a penalised fit's loss is below this share of the response's spread, the terms may fit the
# response exactly. Only a fit with no penalty can tell.
NEARLY_EXACT = 1e-3


class Solutions(NamedTuple):
    """The minima of the check loss at each level and at the median."""

    optima: list[Array]  # For each level, this holds the local minima (k, p), best first.
    median: Array  # (p,)
    median_loss: float  # This is the mean check loss at the median, with outliers capped.

    @classmethod
    def of(cls, rows: Equations) -> Solutions:
        """Solve the equations, or reuse the fit made in choosing the smooths' penalties."""
        centre = rows.smooths.centre
        median = rows.smooths.median
        if rows.has_penalised_fit and centre is not None and median is not None:
            loss = capped_median_loss(rows.residuals(median), _median_weights(rows))
            if loss > NEARLY_EXACT * spread(rows.y):
                return cls(list(centre[:, None]), median, loss)

        tasks = [(tau, rows.weights_at(j), rows.jump_at(j)) for j, tau in enumerate(rows.tau)]
        # The median needs a fit of its own unless it is among the levels and no time is censored.
        if rows.seen.all() and 0.5 in rows.tau:
            median_position = list(rows.tau).index(0.5)
        else:
            median_position = len(tasks)
            tasks.append((0.5, _median_weights(rows), 1))
        optima = solve_each(rows, tasks)
        median = optima[median_position][0]
        residual = rows.residuals(median)
        loss = capped_median_loss(residual, noise_weights(rows, residual))
        return cls(optima[: len(rows.tau)], median, loss)

    @property
    def classical(self) -> Array:
        """The classical estimate of gamma. Shape (L, p)."""
        return np.array([optima[0] for optima in self.optima])

    @property
    def default_sigma(self) -> float:
        """The default scale of the asymmetric Laplace likelihood, which is the median's loss."""
        if self.median_loss == 0:
            raise ValueError(
                "The terms give an exact fit to the response, so there is no spread to model. "
                "Is the response, or a function of it, among the predictors?"
            )
        return self.median_loss


def solve(
    rows: Equations, tau: float, weights: Array, jump: Any = 1, start: Array | None = None
) -> Array:
    """The local minima (k, p) of the loss at the level `tau`, best first.

    There is only one if the rows have no censoring limits, or if a `start` is given.
    """
    arrays = rows.basis.Z, rows.basis.length, rows.y, weights
    if not rows.censored:
        return tilted_fit(*arrays, tau, jump, start)[None]
    censored = CensoredRows(*arrays, *rows.limits)
    return powell_optima(censored, tau) if start is None else descend(censored, start, tau)[None]


def solve_each(rows: Equations, tasks: Sequence[tuple[Any, ...]]) -> list[Array]:
    """Call `solve` for each task: a level and weights, perhaps followed by a jump and a start."""
    _ = rows.basis.length  # The basis is computed here once, before the threads share it.

    def solve_in_turn(run: slice) -> list[Array]:
        solved: list[Array] = []
        for task in tasks[run]:
            has_start = len(task) >= 4
            warm_start = {"start": solved[-1][0]} if solved and not has_start else {}
            solved.append(solve(rows, *task, **warm_start))
        return solved

    # Among many levels, one level's fit is a better start for the next than a sample would give.
    has_many_levels = len(tasks) > 4 * LEVELS_PER_RUN
    run_length = LEVELS_PER_RUN if has_many_levels and not rows.censored else 1
    runs = in_parallel(solve_in_turn, row_blocks(len(tasks), run_length), rows.threaded)
    return [optima for solved in runs for optima in solved]


def noise_weights(rows: Equations, residual: Array) -> Array:
    """The weights with which the median's residuals estimate the scale of the errors. Shape (n,).

    A censored row that is fitted beyond its limit has a residual of zero whatever that scale is, so
    it gets no weight.
    """
    weights = _median_weights(rows)
    return weights * ((residual != 0) | rows.inside(rows.y)) if rows.censored else weights


def _median_weights(rows: Equations) -> Array:
    """The rows' weights in the fit at the median. Shape (n,).

    With censored times, follow-up may never reach the median, so only the observed events count.
    """
    if not rows.seen.all():
        return rows.frequency * np.maximum(rows.seen, LEFT_OUT_WEIGHT)
    return rows.weights[0] if len(rows.weights) == 1 else rows.weights.mean(axis=0)
