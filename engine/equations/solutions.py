"""The classical solutions of some equations, and the size of the errors that they leave."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array, row_blocks
from pymc_quantile.engine.classical.estimate import tilted_fit
from pymc_quantile.engine.classical.powell import BYSTANDER, CensoredRows, descend, powell_optima
from pymc_quantile.engine.loss import capped_median_loss, spread
from pymc_quantile.engine.threads import in_parallel

if TYPE_CHECKING:
    from pymc_quantile.engine.equations.equations import Equations

RUN = 10  # Levels.
NEARLY_EXACT = 1e-3  # Of the response's spread. Then only a fit with no penalty can tell.


class Solutions(NamedTuple):
    optima: list[Array]  # For each level: the local minima (k, p) of its loss, best first.
    median: Array  # (p,)
    median_loss: float  # The mean check loss there, with outliers capped.

    @classmethod
    def of(cls, rows: Equations) -> Solutions:
        centre, median = rows.smooths.centre, rows.smooths.median
        if rows.has_penalised_fit and centre is not None and median is not None:
            loss = capped_median_loss(rows.residuals(median), _median_weights(rows))
            if loss > NEARLY_EXACT * spread(rows.y):
                return cls(list(centre[:, None]), median, loss)
        tasks = [(tau, rows.weights_at(j), rows.jump_at(j)) for j, tau in enumerate(rows.tau)]
        place = [*rows.tau, 0.5].index(0.5) if rows.seen.all() else len(tasks)
        found = solve_each(rows, tasks + [(0.5, _median_weights(rows), 1)] * (place == len(tasks)))
        residual = rows.residuals(median := found[place][0])
        return cls(
            found[: len(tasks)], median, capped_median_loss(residual, noise_weights(rows, residual))
        )

    @property
    def classical(self) -> Array:
        """The classical estimate of gamma. Shape (L, p)."""
        return np.array([optima[0] for optima in self.optima])

    @property
    def default_sigma(self) -> float:
        if self.median_loss == 0:
            raise ValueError(
                "The terms give an exact fit to the response, so there is no spread to model. "
                "Is the response, or a function of it, among the predictors?"
            )
        return self.median_loss


def solve(
    rows: Equations, tau: float, weights: Array, jump: Any = 1, start: Array | None = None
) -> Array:
    """Local minima (k, p) of the loss, best first. Without limits, or from a `start`, it is one."""
    plain = rows.basis.Z, rows.basis.length, rows.y, weights
    if not rows.censored:
        return tilted_fit(*plain, tau, jump, start)[None]
    limited = CensoredRows(*plain, *rows.limits)
    return powell_optima(limited, tau) if start is None else descend(limited, start, tau)[None]


def solve_each(rows: Equations, tasks: Sequence[tuple[Any, ...]]) -> list[Array]:
    """`solve` for each set of its arguments."""
    _ = rows.basis.length  # Computed once, before the threads share it.

    def in_turn(some: slice) -> list[Array]:
        found: list[Array] = []
        for task in tasks[some]:
            start = {"start": found[-1][0]} if found and len(task) < 4 else {}
            found.append(solve(rows, *task, **start))
        return found

    # Among many levels, one's fit is a better start for the next than a sample would give.
    run = RUN if len(tasks) > 4 * RUN and not rows.censored else 1
    runs = in_parallel(in_turn, row_blocks(len(tasks), run), rows.threaded)
    return [optima for found in runs for optima in found]


def noise_weights(rows: Equations, residual: Array) -> Array:
    """Of the median's residuals. A censored row that is fitted beyond its limit shows no noise."""
    weights = _median_weights(rows)
    return weights * ((residual != 0) | rows.inside(rows.y)) if rows.censored else weights


def _median_weights(rows: Equations) -> Array:
    """Follow-up may never reach the median, so with censored times the events alone count."""
    if not rows.seen.all():
        return rows.frequency * np.maximum(rows.seen, BYSTANDER)
    return rows.weights[0] if len(rows.weights) == 1 else rows.weights.mean(axis=0)
