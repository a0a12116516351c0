"""Slice sampling along one axis at a time, for posteriors built on the check loss or its score.

A sweep over the axes follows a stand-in for the posterior, which knows only the kinks and walls
near the frame, and costs about as much as two evaluations of the density. Before each draw, a
Metropolis step on the density itself makes up for what the stand-in leaves out. So the chain is
exact.

References
----------
Heiner, Johnson, Christensen and Dahl (2024). Quantile slice sampling. arXiv 2407.12608.
Liu (2001). Monte Carlo Strategies in Scientific Computing, section 9.4: surrogate transitions.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.compiled import jit, lean
from pymc_quantile.engine.gaussian import Gaussian
from pymc_quantile.engine.kernels.lines import Scratch, advance
from pymc_quantile.models.contract.posterior import Factor
from pymc_quantile.samplers.axes import choose_axes
from pymc_quantile.samplers.chains import Chains, Move, Transition, Walk
from pymc_quantile.samplers.plan import Draws, Plan

COST = 3  # Of a sweep, in evaluations of the density.
WIDTH = 0.9  # In SDs: the scale of the t distribution, with 2 degrees of freedom, that proposes.
WALL_REACH = 6  # In SDs. Farther walls of the prior's region are left to the Metropolis step.


class Forms(NamedTuple):
    """Linear functions of the point, which change at a fixed rate along each axis.

    They are: the point; its offset on each axis from the frame's mean, given the other axes; the
    prior's normal and Laplace forms; and the heights above the walls.
    """

    first: Array  # (f,), at the kinks' centre
    rate: Array  # (d, f)


class State(NamedTuple):
    """All that a chain keeps up to date as it moves."""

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
        first = State(forms.first, tally.lines.past, tally.first)
        state, kept, trial = (State(*map(np.copy, first)) for _ in range(3))
        steps, space = (point - origin) @ to_steps, (kept, trial, Scratch.for_lines(tally.lines))
        points, values = np.empty((draws, len(point))), np.empty(draws)
        _walk(density, tally, forms.rate, state, steps, space, points, values, thin, rng)
        return Walk(points, values, np.nan)

    return move


def _forms(factor: Factor, frame: Gaussian, axes: Array) -> Forms:
    penalty, region = factor.density.penalty, factor.density.region
    whitener, walls = np.linalg.inv(frame.scale), factor.walls(frame)
    offsets = axes @ whitener.T @ whitener
    sides = np.vstack([region.forms, -region.forms])
    room = 1 - np.append(region.centre, -region.centre)
    near = sides @ frame.mean + room < WALL_REACH * np.linalg.norm(sides @ frame.scale, axis=1)
    parts = [
        (np.eye(len(axes)), 0),
        (offsets, -offsets @ frame.mean),
        (penalty.normal, 0),
        (penalty.laplace, 0),
        (walls, 0),
        (sides[near], room[near]),
    ]
    first = np.concatenate([matrix @ factor.start.mean + shift for matrix, shift in parts])
    return Forms(first, axes @ np.vstack([matrix for matrix, _ in parts]).T)


@jit
def _walk(
    density: Any,
    tally: Any,
    rate: Array,
    state: State,
    steps: Array,
    space: tuple[State, State, Scratch],
    points: Array,
    values: Array,
    thin: int,
    rng: np.random.Generator,
) -> None:
    """Take `steps` from the kinks' centre to the chain's point. Then fill in points and values."""
    (kept, trial, scratch), size = space, len(steps)
    for axis in range(size):
        _copy(state.totals, trial.totals)
        tally.add(trial.totals, state.past, axis, steps[axis], scratch)
        _accept(tally, rate, state, trial, axis, steps[axis])
    here = _stand_in(density, state.forms, state.totals, size)
    exact = density.log_density(state.forms[:size])

    for i in range(len(points)):
        _copy_state(state, kept)
        there = here
        for _ in range(thin):
            backward = rng.random() < 0.5  # Which makes a sweep reversible.
            for turn in range(size):
                axis = size - 1 - turn if backward else turn
                there = _slice(density, tally, rate, state, trial, scratch, axis, there, rng)
        proposed = density.log_density(state.forms[:size])
        if (proposed - exact) - (there - here) > np.log(rng.random()):
            here, exact = there, proposed
        else:
            _copy_state(kept, state)
        _copy(state.forms, points[i])
        values[i] = exact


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
    offset = state.forms[size + axis]
    start = offset / np.sqrt(2 * WIDTH**2 + offset * offset)
    floor, low, high = here + np.log(rng.random() / _three_halves(1 - start * start)), -1.0, 1.0
    while high - low > 1e-12:
        a = low + (high - low) * rng.random()
        t = WIDTH * a * np.sqrt(2 / (1 - a * a)) - offset
        if _within_walls(density.penalty, rate, state, trial, axis, t):
            _copy(state.totals, trial.totals)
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
    start = np.uintp(2 * len(rate))
    walls, outside = start + np.uintp(len(penalty.mean) + len(penalty.cap)), 0
    for f in range(start, walls):
        trial.forms[f] = state.forms[f] + t * rate[axis, f]
    for f in range(walls, np.uintp(len(state.forms))):
        outside += state.forms[f] + t * rate[axis, f] < 0
    return outside == 0


@lean
def _stand_in(density: Any, forms: Array, totals: Array, size: int) -> float:
    normal, laplace = forms[2 * size :], forms[2 * size + len(density.penalty.mean) :]
    return density.likelihood.of_totals(totals) + density.penalty.of_forms(normal, laplace)


@lean
def _accept(tally: Any, rate: Array, state: State, trial: State, axis: int, t: float) -> None:
    advance(tally.lines, state.past, axis, t)
    _copy(trial.totals, state.totals)
    forms = state.forms
    for f in range(len(forms)):
        forms[f] += t * rate[axis, f]


@lean
def _three_halves(value: float) -> float:
    return value * np.sqrt(value)


@lean
def _copy_state(source: State, target: State) -> None:
    _copy(source.forms, target.forms)
    _copy(source.past, target.past)
    _copy(source.totals, target.totals)


@lean
def _copy(source: Array, target: Array) -> None:
    for i in range(len(target)):
        target[i] = source[i]
