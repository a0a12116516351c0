"""The classical fit at one quantile level, solved again for many random values of its score.

Each solution minimises the check loss less a linear term, `tilt @ gamma`, where the *tilt* is one
draw of the score. Gamma means the p coefficients in an orthonormal basis Z (p, n) of the design.
A solution passes exactly through p of the n rows, which are called its *basis*.

Ties would stall the simplex method, so each response is first *nudged* by far less than any gap in
the data. The nudged responses decide which rows a solution passes through. The solution itself is
then computed from those rows' original responses, so that it can lie exactly on a tie.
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

# A nudge is at most this share of a typical residual. That is far above rounding error, and far
# below any real gap between responses.
NUDGE_SHARE = 1e-7
# A solve starts with the rows nearest to the fit, and reads more only if it must. It starts with
# this many times sqrt(n p), which is about as many rows as a solution can reach.
FIRST_ROWS_MULTIPLE = 3
# A solution that no row holds back passes the last row by this many mean absolute residuals.
OVERSHOOT_IN_RESIDUALS = 2
# With more rows than this, it pays to learn from the first solutions how the others will move, and
# to sort the rows again by how soon they will be reached.
MIN_ROWS_TO_LEARN = 5000
# One task handles about this many rows times terms times solutions. Ctrl-C is heard between tasks.
TASK_WORK = 2e6


class TiedLevel(NamedTuple):
    """The rows at one quantile level, and the fit to their nudged responses, where solves start."""

    Z: Array  # (p, n)
    weights: Array  # (n,)
    tau: float
    exact: Array  # (n,): the residuals of the classical fit, which are exactly zero at tied rows
    nudged: Array  # (n,): the residuals of the nudged responses, from the fit to those responses
    basis: Array  # (p,): the rows through which that fit passes

    @classmethod
    def of(cls, Z: Array, weights: Array, tau: float, exact: Array, nudges: Array) -> TiedLevel:
        """Nudge the classical fit's residuals `exact`, and solve for the nudged responses.

        `nudges` (n,) has a number between -1 and 1 for each row.
        """
        nudged = exact + NUDGE_SHARE * (typical_size(exact) or 1.0) * nudges
        unsolved = cls(Z, weights, tau, exact, nudged, np.full(len(Z), NO_ROW))
        program, order = unsolved._program(np.eye(len(Z)))
        no_tilt = np.zeros((1, len(Z)))
        solution = _solved(program, program.residual, no_tilt)
        basis = order[solution.basis[0]]
        nudged = nudged - solution.steps[0] @ Z
        nudged[basis] = 0
        return unsolved._replace(nudged=nudged, basis=basis)

    def steps(self, tilts: Array, report: Callable[[int], None] = lambda done: None) -> Array:
        """How far gamma moves from the classical fit under each of N tilts (N, p). Shape (N, p).

        `report` is told the number of solutions in each batch that is finished.
        """
        term_count, row_count = self.Z.shape
        steps, nudged_steps = np.empty((2, *tilts.shape))
        # After each early stage, the rows are sorted again for steps like those seen so far.
        early_ends = [2 * term_count, 10 * term_count] if row_count > MIN_ROWS_TO_LEARN else []
        stage_ends = [*(end for end in early_ends if end < len(tilts)), len(tilts)]
        scale = np.eye(term_count)
        start = 0
        for end in stage_ends:
            program, order = self._program(scale)
            solutions = _solved(program, self.exact[order], tilts[start:end], report)
            steps[start:end] = solutions.steps + self._overshoots(solutions.escapes)
            if end < len(tilts):
                nudged_steps[start:end] = [self._step_through(order[b]) for b in solutions.basis]
                scale = _scale_of_steps(nudged_steps[:end])
            start = end
        return steps

    def _program(self, scale: Array) -> tuple[Program, Array]:
        """The linear program with its rows sorted by distance from the fit, and that order (n,).

        A row's distance is the length of the shortest step that reaches it, where the step
        `scale @ u` counts as having the length of u. The rows of the basis come first.
        """
        greatest_moves = np.concatenate(
            [norms(scale.T @ self.Z[:, block]) for block in row_blocks(len(self.exact))]
        )
        distance = np.abs(self.nudged) / greatest_moves.clip(1e-150)
        side = np.where(self.nudged < 0, -1.0, 1.0)
        basis_rows = self.basis[self.basis != NO_ROW]
        side[basis_rows] = 0
        distance[basis_rows] = -1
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
            basis=np.arange(len(basis_rows)) if basis_rows.size else self.basis,
            edges=np.eye(len(self.Z)),
        )
        if basis_rows.size:
            edges = np.linalg.inv(program.Z[:, : len(basis_rows)])
            program = program._replace(edges=np.ascontiguousarray(edges))
        return program, order

    def _step_through(self, rows: Array) -> Array:
        """The step (p,) to the fit that passes through these rows' nudged responses."""
        return np.linalg.lstsq(self.Z[:, rows].T, self.nudged[rows])[0]

    def _overshoots(self, escapes: Array) -> Array:
        """Further steps (N, p) beyond the last row, for solutions that no row could hold back.

        `escapes` (N, p) has the direction in which each such solution ran off, and is zero for the
        others. That happens in a small category, whose true quantile may well lie beyond all of its
        rows: the largest of ten rows is below their 0.9 quantile a third of the time.
        """
        steps = np.zeros_like(escapes)
        escaped = np.flatnonzero(escapes.any(axis=1))
        if escaped.size:
            sizes = np.abs(self.exact[self.exact != 0])
            overshoot = OVERSHOOT_IN_RESIDUALS * np.minimum(sizes, 20 * spread(self.exact)).mean()
            for draw in escaped:
                steps[draw] = escapes[draw] * overshoot / np.abs(escapes[draw] @ self.Z).max()
        return steps


def nudges_for(count: int) -> Array:
    """A uniform number between -1 and 1 for each of this many rows, whatever the user's seed."""
    return fixed_rng(count).uniform(-1, 1, count)


def levels_of(rows: Equations) -> Callable[[int], TiedLevel]:
    """A function that builds the `TiedLevel` for the j-th quantile level of these rows.

    The levels share their nudges, since each row has one response for all of them.
    """
    nudges = nudges_for(len(rows.y))
    classical = rows.solutions.classical

    def level(j: int) -> TiedLevel:
        weights = np.asarray(rows.weights_at(j), float)
        residuals = rows.residuals(classical[j])
        return TiedLevel.of(rows.basis.Z, weights, rows.tau[j], residuals, nudges)

    return level


def _scale_of_steps(steps: Array) -> Array:
    """A scale (p, p) under which these steps (N, p) are about as long in every direction."""
    # A small ridge keeps the scale invertible, even if no step has moved in some direction.
    ridge = 0.1 * np.linalg.svd(steps, compute_uv=False)[-1] + 1e-12 * np.abs(steps).max()
    return triangular_root(np.hstack([steps.T, (ridge or 1.0) * np.eye(steps.shape[1])]))


def _solved(
    program: Program, exact: Array, tilts: Array, report: Callable[[int], None] = lambda done: None
) -> Vertices:
    """Solve the program for each tilt (N, p), in parallel batches.

    Each solution's step is computed from the residuals `exact` (n,) of its basis rows.
    """
    term_count, row_count = program.Z.shape
    reachable_rows = int(FIRST_ROWS_MULTIPLE * np.sqrt(row_count * term_count)) + term_count
    first_rows = min(row_count, reachable_rows)
    solutions = Vertices(
        basis=np.empty(tilts.shape, np.intp),
        steps=np.zeros(tilts.shape),
        escapes=np.zeros(tilts.shape),
    )

    def solve(batch: slice) -> None:
        results = Vertices(*(array[batch] for array in solutions))
        solve_tilted(program, exact, np.ascontiguousarray(tilts[batch]), first_rows, results)
        report(len(results.basis))

    in_parallel(solve, row_blocks(len(tilts), 4 + int(TASK_WORK / program.Z.size)))
    return solutions
