"""The simplex method for the check loss less a linear term, from a nearby solution.

A vertex is a fit through as many rows as it has terms, called its basis. Each pivot frees one of
those rows, and moves along that edge for as long as the loss falls.

The rows are sorted by how far the fit must move to reach them. A solve reads only the first of
them, and takes in more whenever a step would go beyond those, so its result is exact.

References
----------
Barrodale and Roberts (1973). An improved algorithm for discrete l1 linear approximation. SIAM
Journal on Numerical Analysis 10.
"""

from typing import NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.compiled import add_to, copy_to, dot, jit, lean, project, squared_norm

NO_ROW = -1  # A place in the basis that no row has taken yet.
PIVOTS_PER_TERM = 500  # A solve takes a few. This ends a cycle that rounding error might cause.
FLAT = 1e-9  # A slope of the loss below this, in units of a step's length, is rounding error.
PARALLEL = 1e-11  # A row that an edge of unit length moves less than this does not move at all.


class Program(NamedTuple):
    """Minimise `sum of w rho(residual - step @ Z) - tilt @ step`, for n rows and p terms."""

    Z: Array  # (p, n)
    weights: Array  # (n,)
    residual: Array  # (n,): at the start, where no two are tied
    side: Array  # (n,): 1 above the start, -1 below it, and 0 in its basis
    distance: Array  # (n,), rising: no step shorter than this, by `whitener`, reaches the row
    whitener: Array  # (p, p)
    tau: float
    score: Array  # (p,): the sum of w psi z over the rows outside the basis
    basis: Array  # (p,): the positions of its rows
    edges: Array  # (p, p): row k raises the fit by one at basis row k, and holds it at the others


class Vertices(NamedTuple):
    """The solutions for N tilts."""

    basis: Array  # (N, p)
    steps: Array  # (N, p): from the start to the fit through those rows' `exact` residuals
    escapes: Array  # (N, p): any direction in which the loss fell without end, or else zero


@jit
def solve_tilted(program: Program, exact: Array, tilts: Array, first: int, found: Vertices) -> None:
    """Fill `found` with the solution for each tilt (N, p). Each begins with the `first` rows."""
    terms, count = program.Z.shape
    rows, places = np.empty((4, count)), np.empty(count, np.intp)
    vectors, edges = np.empty((3, terms)), np.empty((terms, terms))
    for draw in range(len(tilts)):
        basis = found.basis[draw]
        for k in range(terms):
            basis[k] = program.basis[k]
            copy_to(edges[k], program.edges[k])
        _descend(
            program, tilts[draw], first, basis, edges, found.escapes[draw], rows, places, vectors
        )
        for k in range(terms):
            if basis[k] != NO_ROW:
                add_to(found.steps[draw], exact[basis[k]], edges[k])


@lean
def _descend(
    program: Program,
    tilt: Array,
    read: int,
    basis: Array,
    edges: Array,
    escape: Array,
    rows: Array,
    places: Array,
    vectors: Array,
) -> None:
    """Pivot `basis` and `edges` to the optimum. The last three arguments are room to work in."""
    Z, weights, tau = program.Z, program.weights, program.tau
    residual, side, rate, reach = rows[0], rows[1], rows[2], rows[3]
    score, step, direction = vectors[0], vectors[1], vectors[2]
    terms, count = Z.shape
    for k in range(terms):
        score[k] = program.score[k] + tilt[k]
        step[k] = 0
    copy_to(residual[:read], program.residual)
    copy_to(side[:read], program.side)

    for _ in range(PIVOTS_PER_TERM * terms):
        freed, sign, descent = _steepest_edge(score, edges, basis, weights, tau)
        if freed < 0:
            return
        length = np.sqrt(dot(edges[freed], edges[freed]))
        for k in range(terms):
            direction[k] = sign * edges[freed, k] / length
        project(Z, direction, rate[:read])
        ahead = _rows_ahead(residual, side, rate, read, reach, places)
        crossed, left = _crossings(reach, places, ahead, weights, rate, descent)

        size = reach[crossed] if ahead else 0.0
        add_to(step, size, direction)
        if read < count and (
            left > FLAT or squared_norm(program.whitener, step) >= program.distance[read] ** 2
        ):
            add_to(step, -size, direction)
            read = _read_more(program, step, read, residual, side)
            continue
        if left > FLAT:  # No row stops this edge, so the tilt is cut to what the last row can bear.
            add_to(score, -left, direction)
            add_to(escape, 1.0, direction)
        if not ahead:
            continue

        add_to(residual[:read], -size, rate)
        for place in range(crossed):
            row = places[place]
            _add_row(score, Z, row, -side[row] * weights[row])
            side[row] = -side[row]
        entering, leaving = places[crossed], basis[freed]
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
    """Which basis row to free, whether the fit rises there, and how fast the loss then falls."""
    freed, sign, descent = -1, 0.0, FLAT
    for k in range(len(basis)):
        weight = 0.0 if basis[k] == NO_ROW else weights[basis[k]]
        pull, length = dot(score, edges[k]), np.sqrt(dot(edges[k], edges[k]))
        rising, falling = (pull - weight * (1 - tau)) / length, (-pull - weight * tau) / length
        if basis[k] == NO_ROW:  # A place must be filled, even if the loss is flat along its edge.
            return k, 1.0 if pull >= 0 else -1.0, abs(pull) / length
        if rising > descent:
            freed, sign, descent = k, 1.0, rising
        if falling > descent:
            freed, sign, descent = k, -1.0, falling
    return freed, sign, descent


@lean
def _rows_ahead(
    residual: Array, side: Array, rate: Array, read: int, reach: Array, places: Array
) -> int:
    """List the rows that the fit moves toward, with the step to each. Returns how many."""
    ahead = 0
    for row in range(read):
        places[ahead] = row
        ahead += side[row] * rate[row] > PARALLEL
    for place in range(ahead):
        reach[place] = max(residual[places[place]] / rate[places[place]], 0.0)
    return ahead


@lean
def _crossings(
    reach: Array, places: Array, ahead: int, weights: Array, rate: Array, descent: float
) -> tuple[int, float]:
    """How many rows the fit passes before the loss stops falling; and any descent left after all.

    It is a weighted quickselect, which moves those rows to the front, and the next one after them.
    """
    low, high = 0, ahead
    while high - low > 1:
        middle = (low + high) // 2
        _swap(reach, places, middle, high - 1)
        pivot, nearer, mass = reach[high - 1], low, 0.0
        for place in range(low, high - 1):  # It has no branch, which would be a toss of a coin.
            is_nearer = reach[place] < pivot
            _swap(reach, places, place, nearer)
            nearer += is_nearer
        _swap(reach, places, nearer, high - 1)
        nearer = max(nearer, low + 1)
        for place in range(low, nearer):
            mass += weights[places[place]] * abs(rate[places[place]])
        if mass >= descent:
            high = nearer
        else:
            low, descent = nearer, descent - mass
    if ahead:
        descent -= weights[places[low]] * abs(rate[places[low]])
    return low, descent


@lean
def _swap(reach: Array, places: Array, first: int, second: int) -> None:
    reach[first], reach[second] = reach[second], reach[first]
    places[first], places[second] = places[second], places[first]


@lean
def _read_more(program: Program, step: Array, read: int, residual: Array, side: Array) -> int:
    """Take in twice as many rows. The fit has reached none of the new ones."""
    more = min(2 * read, len(residual))
    copy_to(residual[read:more], program.residual[read:])
    copy_to(side[read:more], program.side[read:])
    for k in range(len(step)):
        add_to(residual[read:more], -step[k], program.Z[k][read:])
    return more


@lean
def _add_row(total: Array, Z: Array, row: int, factor: float) -> None:
    for k in range(len(total)):
        total[k] += factor * Z[k, row]


@lean
def _exchange(edges: Array, freed: int, Z: Array, entering: int, room: Array) -> None:
    """Update the edges for a basis in which one row takes the place of another."""
    for k in range(len(room)):
        room[k] = Z[k, entering]
    moved = dot(room, edges[freed])
    for k in range(len(room)):
        edges[freed, k] /= moved
    for k in range(len(room)):
        if k != freed:
            add_to(edges[k], -dot(room, edges[k]), edges[freed])
