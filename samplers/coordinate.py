"""Slice sampling along one axis at a time, for posteriors built on the check loss or its score.

A sweep over the axes follows a stand-in for the posterior, which knows only the kinks and walls
near the frame, and costs about as much as two evaluations of the density. Before each draw, a
Metropolis step on the density itself makes up for what the stand-in leaves out. So the chain is
exact.

The directions along which the coordinate sampler moves.

They are all but uncorrelated under the frame, which leaves a choice of rotation. It is used to give
an axis of its own to whatever is far from normal: a category, the cusp of a prior, a lone row.

References
----------
Heiner, Johnson, Christensen and Dahl (2024). Quantile slice sampling. arXiv 2407.12608.
Liu (2001). Monte Carlo Strategies in Scientific Computing, section 9.4: surrogate transitions.
"""

from collections.abc import Iterator
from functools import partial
from math import gcd
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import qr

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.compiled import add_to, copy_to, jit, lean
from pymc_quantile.engine.gaussian import Gaussian
from pymc_quantile.engine.kernels.lines import Scratch, advance
from pymc_quantile.models.contract.posterior import Factor
from pymc_quantile.samplers.chains import Chains, Move, Transition, Walk
from pymc_quantile.samplers.plan import Draws, Plan

COST = 3  # Of a sweep, in evaluations of the density.
WIDTH = 0.9  # In SDs: the scale of the t distribution, with 2 degrees of freedom, that proposes.
WALL_REACH = 6  # In SDs. Farther walls of the prior's region are left to the Metropolis step.

SHARP_ROWS = 4  # For each axis: the rows of highest leverage, to which axes are turned.


class Forms(NamedTuple):
    """Linear functions of the point, which change at a fixed rate along each axis.

    They are: its offset on each axis from the frame's mean, given the other axes; the prior's
    normal and Laplace forms; and the heights above the walls.
    """

    first: Array  # (f,), at the kinks' centre
    rate: Array  # (d, f), in single precision, which is enough for a stand-in


class State(NamedTuple):
    """All that a chain keeps up to date as it moves."""

    steps: Array  # Along each axis, from the kinks' centre.
    forms: Array
    past: Array  # How far it is past each kink.
    totals: Array  # The tally's.


def coordinate(factor: Factor, plan: Plan, rng: np.random.Generator) -> Draws:
    """Sample a posterior whose likelihood's kernel has a `tally` and `of_totals`."""
    transition = Transition("coordinate", partial(_shaped, factor), lambda _: COST)
    return Chains(transition, factor.density, factor.start, plan, rng).run()


def _shaped(factor: Factor, frame: Gaussian, step_size: float) -> Move:
    likelihood, density, origin = factor.likelihood, factor.density, factor.start.mean
    axes, to_levels = choose_axes(factor, frame), likelihood.to_levels
    frames = Gaussian(to_levels @ frame.mean, to_levels @ frame.scale)
    by_level = (axes @ to_levels.T).reshape(len(axes), *likelihood.equations.shape)
    tally = density.likelihood.tally(frames.marginals(by_level.shape[1]), by_level)  # type: ignore[attr-defined]
    forms, to_steps = _forms(factor, frame, axes), np.linalg.inv(axes)

    def move(point: Array, draws: int, thin: int, rng: np.random.Generator) -> Walk:
        first = State((point - origin) @ to_steps, forms.first, tally.lines.past, tally.first)
        state, kept, trial = (State(*map(np.copy, first)) for _ in range(3))
        space = kept, trial, Scratch.for_lines(tally.lines)
        points, values = np.tile(origin, (draws, 1)), np.empty(draws)
        _walk(density, tally, forms.rate, state, axes, space, points, values, thin, rng)
        return Walk(points, values, np.nan)

    return move


def _forms(factor: Factor, frame: Gaussian, axes: Array) -> Forms:
    penalty, region = factor.penalty, factor.region
    whitener, walls = np.linalg.inv(frame.scale), factor.walls(frame)
    offsets = axes @ whitener.T @ whitener
    sides = np.vstack([region.forms, -region.forms])
    room = 1 - np.append(region.centre, -region.centre)
    near = sides @ frame.mean + room < WALL_REACH * np.linalg.norm(sides @ frame.scale, axis=1)
    parts = [
        (offsets, -offsets @ frame.mean),
        (penalty.normal, 0),
        (penalty.laplace, 0),
        (walls, 0),
        (sides[near], room[near]),
    ]
    first = np.concatenate([matrix @ factor.start.mean + shift for matrix, shift in parts])
    return Forms(first, (axes @ np.vstack([matrix for matrix, _ in parts]).T).astype(np.float32))


@jit
def _walk(
    density: Any,
    tally: Any,
    rate: Array,
    state: State,
    axes: Array,
    space: tuple[State, State, Scratch],
    points: Array,
    values: Array,
    thin: int,
    rng: np.random.Generator,
) -> None:
    """Bring the state from the kinks' centre to its `steps`. Then fill in points and values.

    The first of the `points` holds that centre.
    """
    (kept, trial, scratch), size = space, len(axes)
    for axis in range(size):
        t, state.steps[axis] = state.steps[axis], 0
        copy_to(trial.totals, state.totals)
        tally.add(trial.totals, state.past, axis, t, scratch)
        _accept(tally, rate, state, trial, axis, t)
    here, origin = _stand_in(density, state.forms, state.totals, size), points[0].copy()
    point = origin.copy()
    _place(origin, axes, state.steps, point)
    exact = density.log_density(point)

    for i in range(len(points)):
        _copy_state(state, kept)
        there = here
        for _ in range(thin):
            backward = rng.random() < 0.5  # Which makes a sweep reversible.
            for turn in range(size):
                axis = size - 1 - turn if backward else turn
                there = _slice(density, tally, rate, state, trial, scratch, axis, there, rng)
        _place(origin, axes, state.steps, points[i])
        proposed = density.log_density(points[i])
        if (proposed - exact) - (there - here) > np.log(rng.random()):
            here, exact = there, proposed
            copy_to(point, points[i])
        else:
            _copy_state(kept, state)
            copy_to(points[i], point)
        values[i] = exact


@lean
def _place(origin: Array, axes: Array, steps: Array, point: Array) -> None:
    copy_to(point, origin)
    for axis in range(len(axes)):
        add_to(point, steps[axis], axes[axis])


@lean
def _slice(
    density: Any,
    tally: Any,
    rate: Array,
    state: State,
    trial: State,
    scratch: Scratch,
    axis: int,
    here: float,
    rng: np.random.Generator,
) -> float:
    """Move along an axis, and return the stand-in's log density there.

    The slice is taken over the t's distribution function, stretched to a in (-1, 1). There the t's
    density is (1 - a^2)^1.5, and the posterior is nearly flat, so the first try is usually in it.
    """
    size = len(rate)
    offset = state.forms[axis]
    start = offset / np.sqrt(2 * WIDTH**2 + offset * offset)
    floor, low, high = here + np.log(rng.random() / _three_halves(1 - start * start)), -1.0, 1.0
    while high - low > 1e-12:
        a = low + (high - low) * rng.random()
        t = WIDTH * a * np.sqrt(2 / (1 - a * a)) - offset
        if _within_walls(density.penalty, rate, state, trial, axis, t):
            copy_to(trial.totals, state.totals)
            tally.add(trial.totals, state.past, axis, t, scratch)
            there = _stand_in(density, trial.forms, trial.totals, size)
            if there - np.log(_three_halves(1 - a * a)) > floor:
                _accept(tally, rate, state, trial, axis, t)
                return there
        low, high = (a, high) if a < start else (low, a)
    return here


@lean
def _within_walls(
    penalty: Any, rate: Array, state: State, trial: State, axis: int, t: float
) -> bool:
    """Whether a step stays inside. It also sets the trial's forms of the prior."""
    start = np.uintp(len(rate))
    walls, outside = start + np.uintp(len(penalty.mean) + len(penalty.cap)), 0
    for f in range(start, walls):
        trial.forms[f] = state.forms[f] + t * rate[axis, f]
    for f in range(walls, np.uintp(len(state.forms))):
        outside += state.forms[f] + t * rate[axis, f] < 0
    return outside == 0


@lean
def _stand_in(density: Any, forms: Array, totals: Array, size: int) -> float:
    normal, laplace = forms[size:], forms[size + len(density.penalty.mean) :]
    return density.likelihood.of_totals(totals) + density.penalty.of_forms(normal, laplace)


@lean
def _accept(tally: Any, rate: Array, state: State, trial: State, axis: int, t: float) -> None:
    advance(tally.lines, state.past, axis, t)
    copy_to(state.totals, trial.totals)
    state.steps[axis] += t
    forms = state.forms
    for f in range(len(forms)):
        forms[f] += t * rate[axis, f]


@lean
def _three_halves(value: float) -> float:
    return value * np.sqrt(value)


@lean
def _copy_state(source: State, target: State) -> None:
    copy_to(target.steps, source.steps)
    copy_to(target.forms, source.forms)
    copy_to(target.past, source.past)
    copy_to(target.totals, source.totals)


def choose_axes(factor: Factor, frame: Gaussian) -> Array:
    """One axis in each row, each one conditional SD long. Shape (d, d)."""
    likelihood, laplace = factor.likelihood, factor.penalty.laplace
    units = np.linalg.inv(factor.to_coefficients[likelihood.free] @ frame.scale)
    sharp = (laplace if laplace.size else _sharp_rows(factor)) @ frame.scale
    term = likelihood.free % likelihood.shape[1]
    dummies = _disjoint_terms(likelihood.equations.basis.X)

    found = []
    for block, carried in _blocks(factor):
        if not carried.size:
            alone = [block[term[block] == dummy] for dummy in dummies]
            found += [np.linalg.qr(units[:, own]).Q for own in alone]
            carried = block[np.isin(term[block], dummies)]
            block = np.setdiff1d(block, carried)
        rest = np.linalg.qr(units[:, np.append(carried, block)]).Q[:, len(carried) :]
        found.append(rest @ qr((sharp @ rest).T, pivoting=True)[0] if block.size else rest)
    return (frame.scale @ np.hstack(found)).T.copy()


def _blocks(factor: Factor) -> Iterator[tuple[Array, Array]]:
    """Coefficients that move together, and those that they carry along.

    A move of few levels passes few kinks. So unless something ties the levels, every second one
    moves alone, every fourth carries its neighbours, every eighth three on each side, and so on.
    """
    likelihood, count = factor.likelihood, factor.likelihood.shape[0]
    tied = likelihood.to_targets is not None or factor.penalty.couples(count)
    blocks = np.split(np.arange(len(likelihood.free)), 1 if tied else count)
    for index, block in enumerate(blocks):
        reach = gcd(index + 1, 2**30) - 1
        yield block, np.setdiff1d(np.hstack(blocks[index - reach : index + reach + 1]), block)


def _disjoint_terms(X: Array) -> range:
    """The longest run of terms of which no two are nonzero in one row: a factor's, as a rule."""
    best, start, taken = range(0), 0, np.zeros(len(X), bool)
    for term, column in enumerate(X.T != 0):
        if (taken & column).any():
            start, taken = term, np.zeros(len(X), bool)
        taken |= column
        if term > start:
            best = max(best, range(start, term + 1), key=len)
    return best


def _sharp_rows(factor: Factor) -> Array:
    """The fitted values of the rows of highest leverage, as forms of the point."""
    basis, (count, terms) = factor.likelihood.equations.basis, factor.likelihood.shape
    highest = np.argsort(-basis.length.round(12), kind="stable")[: SHARP_ROWS * terms]
    return np.kron(np.eye(count), basis.Z[:, highest].T)[:, factor.likelihood.free]
