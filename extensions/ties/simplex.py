"""The simplex method for the check loss less a linear term, from a nearby solution.

The linear term is called the *tilt*. The loss is least at a vertex, which is a fit that passes
through as many rows as it has coefficients. Those p rows are its *basis*. Each pivot frees one of
them, and moves along the resulting *edge* for as long as the loss falls. The row at which it stops
joins the basis (Barrodale and Roberts, 1973).

The n rows, whose covariates are the columns of Z (p, n), are sorted by how far the fit must move to
reach them. A solve reads only the nearest rows. It reads more whenever a step could go beyond
those, so its result is exact.

References
----------
Barrodale and Roberts (1973). An improved algorithm for discrete l1 linear approximation. SIAM
Journal on Numerical Analysis 10.
"""

from typing import NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.compiled import add_to, copy_to, dot, jit, lean, project, squared_norm

NO_ROW = -1  # This marks a place in the basis that no row has taken yet.
# A solve takes a few pivots for each term. This limit ends any cycle that rounding error may cause.
MAX_PIVOTS_PER_TERM = 500
FLAT_SLOPE = 1e-9  # If the loss falls by less over a step of unit length, that is rounding error.
MIN_RATE = 1e-11  # If such a step moves the fit at a row by less, it never reaches that row.


class Program(NamedTuple):
    """The problem of minimising `sum of weight * rho(residual - step @ Z) - tilt @ step`.

    Here rho is the check loss, and the step is the change in the coefficients from a starting fit.
    """

    Z: Array  # (p, n)
    weights: Array  # (n,)
    residual: Array  # (n,): the residuals of the starting fit, which has no tied rows
    side: Array  # (n,): 1 for a row above the starting fit, -1 below it, and 0 in its basis
    distance: Array  # (n,), rising: no shorter step can reach the row
    whitener: Array  # (p, p): for that purpose, a step's length is the norm of `whitener @ step`
    tau: float
    score: Array  # (p,): the sum of `weight * (tau - 1{below}) * z` over the rows outside the basis
    basis: Array  # (p,): the positions of the starting fit's basis rows
    edges: Array  # (p, p): step k raises the fit by one at basis row k, and holds it at the others


class Vertices(NamedTuple):
    """The solutions of one program under each of N tilts."""

    basis: Array  # (N, p): the rows through which each solution passes
    steps: Array  # (N, p): the change in the coefficients from the starting fit
    escapes: Array  # (N, p): any direction in which the loss fell without end, or else zero


@jit
def solve_tilted(
    program: Program, exact: Array, tilts: Array, first_rows: int, solutions: Vertices
) -> None:
    """Fill in the `solutions` for the tilts (N, p). Each solve begins by reading `first_rows` rows.

    The program's residuals choose a solution's basis. Its step is then computed from those rows'
    residuals in `exact` (n,), which may be tied.
    """
    terms, count = program.Z.shape
    row_workspace = np.empty((4, count))
    places = np.empty(count, np.intp)
    term_workspace = np.empty((3, terms))
    edges = np.empty((terms, terms))
    for draw in range(len(tilts)):
        basis = solutions.basis[draw]
        for k in range(terms):
            basis[k] = program.basis[k]
            copy_to(edges[k], program.edges[k])
        _descend(
            program,
            tilts[draw],
            first_rows,
            basis,
            edges,
            solutions.escapes[draw],
            row_workspace,
            places,
            term_workspace,
        )
        for k in range(terms):
            if basis[k] != NO_ROW:
                add_to(solutions.steps[draw], exact[basis[k]], edges[k])


@lean
def _descend(
    program: Program,
    tilt: Array,
    read: int,
    basis: Array,
    edges: Array,
    escape: Array,
    row_workspace: Array,
    places: Array,
    term_workspace: Array,
) -> None:
    """Pivot `basis` and `edges` in place, until they are those of the solution for this tilt.

    The solve starts with the first `read` rows. Any direction in which no row stops the fit is
    added to `escape`. The last three arguments are scratch arrays.
    """
    Z = program.Z
    weights = program.weights
    tau = program.tau
    residual = row_workspace[0]
    side = row_workspace[1]
    rate = row_workspace[2]  # How fast the fit rises at each row, along the current edge.
    reach = row_workspace[3]  # The length of the step to each row that is listed in `places`.
    score = term_workspace[0]
    step = term_workspace[1]
    direction = term_workspace[2]
    terms, count = Z.shape
    for k in range(terms):
        score[k] = program.score[k] + tilt[k]
        step[k] = 0
    copy_to(residual[:read], program.residual)
    copy_to(side[:read], program.side)

    for _ in range(MAX_PIVOTS_PER_TERM * terms):
        freed, sign, descent = _steepest_edge(score, edges, basis, weights, tau)
        if freed < 0:
            return
        length = np.sqrt(dot(edges[freed], edges[freed]))
        for k in range(terms):
            direction[k] = sign * edges[freed, k] / length
        project(Z, direction, rate[:read])
        ahead = _rows_ahead(residual, side, rate, read, reach, places)
        crossed, descent_left = _crossings(reach, places, ahead, weights, rate, descent)

        size = reach[crossed] if ahead else 0.0
        add_to(step, size, direction)
        # If the step could reach a row that has not been read, it is undone and tried again.
        if read < count and (
            descent_left > FLAT_SLOPE
            or squared_norm(program.whitener, step) >= program.distance[read] ** 2
        ):
            add_to(step, -size, direction)
            read = _read_more(program, step, read, residual, side)
            continue
        if descent_left > FLAT_SLOPE:
            # No row stops this edge, so the tilt is cut to what the last row can balance.
            add_to(score, -descent_left, direction)
            add_to(escape, 1.0, direction)
        if not ahead:
            continue

        # The rows that were crossed change sides. The next one enters the basis, and leaves the
        # score, while the freed row does the opposite.
        add_to(residual[:read], -size, rate)
        for place in range(crossed):
            row = places[place]
            _add_row(score, Z, row, -side[row] * weights[row])
            side[row] = -side[row]
        entering = places[crossed]
        leaving = basis[freed]
        _add_row(score, Z, entering, -weights[entering] * (tau - (side[entering] < 0)))
        residual[entering] = side[entering] = 0
        if leaving != NO_ROW:
            side[leaving] = -sign
            _add_row(score, Z, leaving, weights[leaving] * (tau - (sign > 0)))
        basis[freed] = entering
        _exchange(edges, freed, Z, entering, direction)


@lean
def _steepest_edge(
    score: Array, edges: Array, basis: Array, weights: Array, tau: float
) -> tuple[int, float, float]:
    """Choose the edge along which the loss falls fastest.

    Returns the place in the basis to free, 1 or -1 for whether the fit rises or falls at that row,
    and the rate at which the loss falls. The place is -1 if no edge lowers the loss.
    """
    freed = -1
    sign = 0.0
    descent = FLAT_SLOPE
    for k in range(len(basis)):
        weight = 0.0 if basis[k] == NO_ROW else weights[basis[k]]
        pull = dot(score, edges[k])
        length = np.sqrt(dot(edges[k], edges[k]))
        descent_if_raised = (pull - weight * (1 - tau)) / length
        descent_if_lowered = (-pull - weight * tau) / length
        if basis[k] == NO_ROW:  # A place must be filled, even if the loss is flat along its edge.
            return k, 1.0 if pull >= 0 else -1.0, abs(pull) / length
        if descent_if_raised > descent:
            freed = k
            sign = 1.0
            descent = descent_if_raised
        if descent_if_lowered > descent:
            freed = k
            sign = -1.0
            descent = descent_if_lowered
    return freed, sign, descent


@lean
def _rows_ahead(
    residual: Array, side: Array, rate: Array, read: int, reach: Array, places: Array
) -> int:
    """List the rows that the fit is moving toward, among the first `read`, and return their number.

    Their positions go into `places`, and the length of the step to each goes into `reach`.
    """
    ahead = 0
    for row in range(read):
        places[ahead] = row
        ahead += side[row] * rate[row] > MIN_RATE
    for place in range(ahead):
        reach[place] = max(residual[places[place]] / rate[places[place]], 0.0)
    return ahead


@lean
def _crossings(
    reach: Array, places: Array, ahead: int, weights: Array, rate: Array, descent: float
) -> tuple[int, float]:
    """Find how many rows the fit crosses before the loss stops falling.

    The loss falls at the rate `descent`, and each row that is crossed slows that by its weight
    times its rate. Returns the number of rows crossed, and the descent that is left after the next
    row too, which is positive only if no row stops the fit. The search is a weighted quickselect,
    which moves the crossed rows to the front of `places`, with the next row just behind them.
    """
    low = 0
    high = ahead
    while high - low > 1:
        middle = (low + high) // 2
        _swap(reach, places, middle, high - 1)
        pivot = reach[high - 1]
        nearer = low
        slowing = 0.0
        # This partition has no branch, since the processor could not predict one.
        for place in range(low, high - 1):
            is_nearer = reach[place] < pivot
            _swap(reach, places, place, nearer)
            nearer += is_nearer
        _swap(reach, places, nearer, high - 1)
        nearer = max(nearer, low + 1)
        for place in range(low, nearer):
            slowing += weights[places[place]] * abs(rate[places[place]])
        if slowing >= descent:
            high = nearer
        else:
            low = nearer
            descent = descent - slowing
    if ahead:
        descent -= weights[places[low]] * abs(rate[places[low]])
    return low, descent


@lean
def _swap(reach: Array, places: Array, first: int, second: int) -> None:
    """Exchange two of the rows that lie ahead of the fit, in both of their lists."""
    reach[first], reach[second] = reach[second], reach[first]
    places[first], places[second] = places[second], places[first]


@lean
def _read_more(program: Program, step: Array, read: int, residual: Array, side: Array) -> int:
    """Double the number of rows that are read, and return the new number.

    The new rows' residuals are brought up to date for the `step` so far, which has crossed none.
    """
    more = min(2 * read, len(residual))
    copy_to(residual[read:more], program.residual[read:])
    copy_to(side[read:more], program.side[read:])
    for k in range(len(step)):
        add_to(residual[read:more], -step[k], program.Z[k][read:])
    return more


@lean
def _add_row(total: Array, Z: Array, row: int, multiple: float) -> None:
    """Add a multiple of one row's covariates to `total` (p,)."""
    for k in range(len(total)):
        total[k] += multiple * Z[k, row]


@lean
def _exchange(edges: Array, freed: int, Z: Array, entering: int, scratch: Array) -> None:
    """Update the edges in place, as the `entering` row takes the place `freed` in the basis."""
    for k in range(len(scratch)):
        scratch[k] = Z[k, entering]
    rise_at_entering = dot(scratch, edges[freed])
    for k in range(len(scratch)):
        edges[freed, k] /= rise_at_entering
    for k in range(len(scratch)):
        if k != freed:
            add_to(edges[k], -dot(scratch, edges[k]), edges[freed])
