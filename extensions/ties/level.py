"""One level's classical fit, solved again for many values of its score.

Ties would stall the simplex method, so each response is first nudged by far less than any gap in
the data. The nudges choose the rows of a solution, and the responses as they were then place it.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array, fixed_rng, norms, row_blocks
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.gaussian import triangular_root
from pymc_quantile.engine.loss import psi, spread, typical_size
from pymc_quantile.engine.threads import in_parallel
from pymc_quantile.extensions.ties.simplex import NO_ROW, Program, Vertices, solve_tilted

NUDGE = 1e-7  # Of a typical residual: far above rounding error, and far below any real gap.
FIRST_READ = 3  # Times sqrt(rows times terms): about as many rows as a solution can reach.
OVERSHOOT_IN_RESIDUALS = (
    2  # Mean residuals by which a solution passes the last row, if no row holds it back.
)
LEARNING_ROWS = 5000  # With more rows, it pays to learn from some solutions how the rest will move.
TASK_WORK = 2e6  # Rows times terms times solutions, between which an interrupt is heard.


class TiedLevel(NamedTuple):
    """The rows at one level, as seen from the solution of the nudged responses."""

    Z: Array  # (p, n)
    weights: Array  # (n,)
    tau: float
    exact: Array  # (n,): the residuals of the classical fit, with exact zeros
    nudged: Array  # (n,): the residuals of the nudged responses from their own solution
    basis: Array  # (p,): the rows of that solution

    @classmethod
    def of(cls, Z: Array, weights: Array, tau: float, exact: Array, nudges: Array) -> TiedLevel:
        """From the classical fit's residuals, and a number between -1 and 1 for each row."""
        nudged = exact + NUDGE * (typical_size(exact) or 1.0) * nudges
        unsolved = cls(Z, weights, tau, exact, nudged, np.full(len(Z), NO_ROW))
        program, order = unsolved._program(np.eye(len(Z)))
        solution = _solved(program, program.residual, np.zeros((1, len(Z))))
        nudged = nudged - solution.steps[0] @ Z
        nudged[basis := order[solution.basis[0]]] = 0
        return unsolved._replace(nudged=nudged, basis=basis)

    def steps(self, tilts: Array, report: Callable[[int], None] = lambda done: None) -> Array:
        """How far gamma moves from the classical fit, for each tilt of the score. (N, p)."""
        terms, count = self.Z.shape
        steps, nudged_steps = np.empty((2, *tilts.shape))
        stages = [2 * terms, 10 * terms] if count > LEARNING_ROWS else []
        scale, done = np.eye(terms), 0
        for end in [*(stage for stage in stages if stage < len(tilts)), len(tilts)]:
            program, order = self._program(scale)
            found = _solved(program, self.exact[order], tilts[done:end], report)
            steps[done:end] = found.steps + self._overshoots(found.escapes)
            if end < len(tilts):
                nudged_steps[done:end] = [self._through(order[rows]) for rows in found.basis]
                scale = _extent(nudged_steps[:end])
            done = end
        return steps

    def _program(self, scale: Array) -> tuple[Program, Array]:
        """With its rows in the order of their distance, where steps `scale @ u` have length |u|."""
        moves = np.concatenate(
            [norms(scale.T @ self.Z[:, some]) for some in row_blocks(len(self.exact))]
        )
        distance = np.abs(self.nudged) / moves.clip(1e-150)
        side, solved = np.where(self.nudged < 0, -1.0, 1.0), self.basis[self.basis != NO_ROW]
        side[solved], distance[solved] = 0, -1
        order = np.argsort(distance)
        program = Program(
            Z=np.ascontiguousarray(self.Z.take(order, axis=1)),
            weights=self.weights[order],
            residual=self.nudged[order],
            side=side[order],
            distance=distance[order].clip(0),
            whitener=np.ascontiguousarray(np.linalg.inv(scale)),
            tau=float(self.tau),
            score=self.Z @ (self.weights * psi(side, self.tau) * np.abs(side)),
            basis=np.arange(len(solved)) if solved.size else self.basis,
            edges=np.eye(len(self.Z)),
        )
        if solved.size:
            edges = np.linalg.inv(program.Z[:, : len(solved)])
            program = program._replace(edges=np.ascontiguousarray(edges))
        return program, order

    def _through(self, rows: Array) -> Array:
        """The step to the fit through these rows' nudged responses."""
        return np.linalg.lstsq(self.Z[:, rows].T, self.nudged[rows])[0]

    def _overshoots(self, escapes: Array) -> Array:
        """Steps (N, p) beyond the last row, for the solutions that a small category cannot hold.

        With ten rows, the largest is below their 0.9 quantile a third of the time.
        """
        steps = np.zeros_like(escapes)
        if (escaped := np.flatnonzero(escapes.any(axis=1))).size:
            sizes = np.abs(self.exact[self.exact != 0])
            beyond = OVERSHOOT_IN_RESIDUALS * np.minimum(sizes, 20 * spread(self.exact)).mean()
            for draw in escaped:
                steps[draw] = escapes[draw] * beyond / np.abs(escapes[draw] @ self.Z).max()
        return steps


def nudges_for(count: int) -> Array:
    return fixed_rng(count).uniform(-1, 1, count)


def levels_of(rows: Equations) -> Callable[[int], TiedLevel]:
    """Builds each level of some equations. All have the same nudges, as they have the same rows."""
    nudges, classical = nudges_for(len(rows.y)), rows.solutions.classical

    def level(j: int) -> TiedLevel:
        weights = np.asarray(rows.weights_at(j), float)
        return TiedLevel.of(
            rows.basis.Z, weights, rows.tau[j], rows.residuals(classical[j]), nudges
        )

    return level


def _extent(steps: Array) -> Array:
    """A scale under which these steps (N, p) have about the same length in every direction."""
    least = 0.1 * np.linalg.svd(steps, compute_uv=False)[-1] + 1e-12 * np.abs(steps).max()
    return triangular_root(np.hstack([steps.T, (least or 1.0) * np.eye(steps.shape[1])]))


def _solved(
    program: Program, exact: Array, tilts: Array, report: Callable[[int], None] = lambda done: None
) -> Vertices:
    terms, count = program.Z.shape
    first = min(count, int(FIRST_READ * np.sqrt(count * terms)) + terms)
    found = Vertices(np.empty(tilts.shape, np.intp), np.zeros(tilts.shape), np.zeros(tilts.shape))

    def solve(some: slice) -> None:
        own = Vertices(*(part[some] for part in found))
        solve_tilted(program, exact, np.ascontiguousarray(tilts[some]), first, own)
        report(len(own.basis))

    in_parallel(solve, row_blocks(len(tilts), 4 + int(TASK_WORK / program.Z.size)))
    return found
