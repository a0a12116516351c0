"""Quantile slice sampling along one axis at a time, for the check loss or its gradient.

The check loss is piecewise linear, with a *kink* wherever the fit passes through a response. A
sweep over the axes follows a *surrogate* for the posterior. This has only the kinks and the *walls*
(bounds of the prior, or places where quantiles would cross) that lie near the *frame*, a normal
approximation to the posterior. A *tally* updates the surrogate's likelihood after each step, so a
whole sweep costs about as much as two evaluations of the density. Before each draw, a Metropolis
step on the density itself corrects for what the surrogate leaves out, so the chain is exact.

The axes are almost uncorrelated under the frame, which leaves a choice of rotation. That choice
gives an axis of its own to whatever is far from normal: a category, the cusp of a prior, or a row
of high leverage.

A `Factor` is the posterior of some quantile levels that are independent of any others. Its `start`
is the first frame, its `penalty` is the prior, a product of normal and Laplace densities, and its
`region` is any box to which that prior is confined. A `Plan` sets the number of draws, the
effective sample size to reach, and the budget of work. A *form* is a linear function of the sampled
point, and d is that point's dimension.

References
----------
Heiner, Johnson, Christensen and Dahl (2024). Quantile slice sampling. arXiv 2407.12608.
Liu (2001). Monte Carlo Strategies in Scientific Computing, section 9.4: surrogate transitions.
"""

from collections.abc import Iterator
from math import gcd
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import qr

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.compiled import add_to, copy_to, jit, lean
from pymc_quantile.engine.gaussian import Gaussian
from pymc_quantile.engine.kernels.lines import Scratch, advance, nonzero_runs
from pymc_quantile.models.contract.posterior import Factor
from pymc_quantile.samplers.adaptation import refit_to_chains
from pymc_quantile.samplers.chains import Chains, Move, Transition, Walk
from pymc_quantile.samplers.plan import Draws, Plan

# The budget counts a sweep as this many evaluations of the density.
SWEEP_COST = 3
# An axis's autocorrelation is measured at this lag. At lag one, a slow drift hides under noise.
LAG = 3
# An axis gets a further visit for each this many sweeps of its autocorrelation time. The default
# plan is met if every time is at most four.
MIN_TIME_PER_VISIT = 4
MAX_VISITS = 8  # An axis that needs more is held by the others, and further visits do not free it.
# Proposals come from a t distribution with 2 degrees of freedom, whose scale is this many SDs.
PROPOSAL_SCALE = 0.9
# Bounds of the prior that are farther than this many SDs are left to the Metropolis step.
MAX_WALL_DISTANCE = 6
# The axes are turned toward the rows of highest leverage, of which this many are taken per term.
LEVERAGE_ROWS_PER_TERM = 4
# A prior's form does not involve a coefficient if one SD of that moves it by less than this.
NEGLIGIBLE_TIE = 1e-4


class Forms(NamedTuple):
    """The f linear functions of the point that a chain tracks. Each has a fixed rate on each axis.

    In order, they are the point's offset on each axis from the frame's conditional mean, the forms
    that have normal priors, those that have Laplace priors, and the heights above the walls.
    """

    at_origin: Array  # (f,): their values at the factor's start, from which steps are measured
    rate: Array  # (d, f), in single precision, which is enough for a surrogate
    wall_run: Array  # (d, 2): the start and stop, among the forms, of the walls that an axis moves


class State(NamedTuple):
    """Everything that a chain keeps up to date as it moves."""

    steps: Array  # (d,): the position, as a step along each axis from the factor's start
    forms: Array  # (f,): the values of the `Forms`
    past: Array  # (kinks,): how far the point is past each kink
    totals: Array  # the tally's sums, from which the likelihood is computed


def coordinate(factor: Factor, plan: Plan, rng: np.random.Generator) -> Draws:
    """Sample a posterior whose compiled likelihood has the methods `tally` and `of_totals`.

    The first builds a tally, and the second gives the log likelihood from its running totals.
    """
    planner = SweepPlanner(factor)
    transition = Transition("coordinate", planner.make_move, planner.cost, refit=planner.refit)
    return Chains(transition, factor.density, factor.start, plan, rng).run()


class SweepPlanner:
    """Plans the sweeps, which visit an axis more often if the first draws moved slowly along it.

    The first draws come from sweeps that visit each axis once. A slice sampler has no step size.
    """

    def __init__(self, factor: Factor) -> None:
        self.factor = factor
        self.first_draws: Array | None = None  # (chain, draw, d)
        self.visits = np.ones(len(factor.start.mean), int)

    def make_move(self, frame: Gaussian, step_size: float) -> Move:
        axes = choose_axes(self.factor, frame)
        if self.first_draws is not None:
            self.visits = visits_needed(self.first_draws @ np.linalg.inv(axes))
        return _make_move(self.factor, frame, axes, evenly_spread(self.visits))

    def cost(self, step_size: float) -> float:
        return SWEEP_COST * float(self.visits.mean())

    def refit(self, frame: Gaussian, points: Array) -> tuple[Gaussian, float]:
        if self.first_draws is None:
            self.first_draws = points
        return refit_to_chains(frame, points)


def visits_needed(steps: Array) -> Array:
    """How often (d,) a sweep should visit each axis, from a chain's `steps` (chain, draw, d).

    The visits are in proportion to the axis's autocorrelation time, (1 + rho) / (1 - rho).
    """
    squared_change = np.mean((steps[:, LAG:] - steps[:, :-LAG]) ** 2, axis=(0, 1))
    variance = steps.var(axis=(0, 1)).clip(1e-300)
    rho = np.clip(1 - squared_change / (2 * variance), 0, 0.999) ** (1 / LAG)
    times = (1 + rho) / (1 - rho)
    time_per_visit = max(np.median(times), MIN_TIME_PER_VISIT)
    return np.ceil(times / time_per_visit).clip(1, MAX_VISITS).astype(int)


def evenly_spread(visits: Array) -> Array:
    """The axes in the order of one sweep, with the `visits` (d,) to each spread evenly."""
    axes = np.repeat(np.arange(len(visits)), visits)
    earlier_visits = np.concatenate([np.arange(count) for count in visits])
    return axes[np.argsort((earlier_visits + axes / len(visits)) / visits[axes], kind="stable")]


def _make_move(factor: Factor, frame: Gaussian, axes: Array, schedule: Array) -> Move:
    """Build the surrogate for a frame, and the move whose sweeps visit the axes in `schedule`."""
    density = factor.density
    origin = factor.start.mean

    to_levels = factor.likelihood.to_levels
    levels, terms = factor.likelihood.equations.shape
    level_frames = Gaussian(to_levels @ frame.mean, to_levels @ frame.scale).marginals(levels)
    level_axes = (axes @ to_levels.T).reshape(len(axes), levels, terms)
    tally = density.likelihood.tally(level_frames, level_axes)  # type: ignore[attr-defined]
    forms = _tracked_forms(factor, frame, axes)
    to_steps = np.linalg.inv(axes)

    def move(point: Array, draws: int, thin: int, rng: np.random.Generator) -> Walk:
        initial = State((point - origin) @ to_steps, forms.at_origin, tally.lines.past, tally.first)
        state, saved, trial = (State(*map(np.copy, initial)) for _ in range(3))
        workspace = saved, trial, Scratch.for_lines(tally.lines)
        points = np.tile(origin, (draws, 1))
        values = np.empty(draws)
        _walk(density, tally, forms, state, axes, schedule, workspace, points, values, thin, rng)
        return Walk(points, values, np.nan)

    return move


def _tracked_forms(factor: Factor, frame: Gaussian, axes: Array) -> Forms:
    """Collect the linear functions that the proposals and the surrogate need."""
    whitener = np.linalg.inv(frame.scale)
    offsets = axes @ whitener.T @ whitener

    # The prior's region is where every entry of `bounds @ point + room` is positive.
    region = factor.region
    bounds = np.vstack([region.forms, -region.forms])
    room = 1 - np.append(region.centre, -region.centre)
    sd = np.linalg.norm(bounds @ frame.scale, axis=1)
    is_near = bounds @ frame.mean + room < MAX_WALL_DISTANCE * sd

    # The walls are sorted by the coefficients that they involve, so that each axis moves one run.
    crossings = factor.walls(frame)
    walls = np.vstack([crossings, bounds[is_near]])
    wall_shift = np.append(np.zeros(len(crossings)), room[is_near])
    order = np.argsort(nonzero_runs(walls).sum(axis=1) // 2, kind="stable")

    # Each part is a matrix and a shift, and its values are `matrix @ point + shift`.
    parts = [
        (offsets, -offsets @ frame.mean),
        (factor.penalty.normal, 0),
        (factor.penalty.laplace, 0),
        (walls[order], wall_shift[order]),
    ]
    at_origin = np.concatenate([matrix @ factor.start.mean + shift for matrix, shift in parts])
    rate = axes @ np.vstack([matrix for matrix, _ in parts]).T
    first_wall = len(at_origin) - len(walls)
    wall_run = first_wall + nonzero_runs(rate[:, first_wall:])
    return Forms(at_origin, rate.astype(np.float32), wall_run.astype(np.uintp))


def choose_axes(factor: Factor, frame: Gaussian) -> Array:
    """The directions in which the chain moves, as rows that are one conditional SD long. (d, d)."""
    likelihood = factor.likelihood
    # Each column changes one coefficient alone, and is given in the frame's whitened coordinates.
    by_coefficient = np.linalg.inv(factor.to_coefficients[likelihood.free] @ frame.scale)
    # The posterior is least normal along the cusps of a Laplace prior, or else high-leverage rows.
    laplace = factor.penalty.laplace
    sharp_forms = (laplace if laplace.size else _high_leverage_forms(factor)) @ frame.scale
    term = likelihood.free % likelihood.shape[1]
    dummies = _disjoint_terms(likelihood.equations.basis.X)

    whitened_axes = []
    for block, carried in _blocks(factor):
        if not carried.size:
            # Each dummy gets axes of its own, and the rest of the block carries the dummies along.
            for dummy in dummies:
                of_dummy = block[term[block] == dummy]
                whitened_axes.append(np.linalg.qr(by_coefficient[:, of_dummy]).Q)
            carried = block[np.isin(term[block], dummies)]
            block = np.setdiff1d(block, carried)
        # These axes are orthogonal to the carried directions, and then turned to the sharp forms.
        axes = np.linalg.qr(by_coefficient[:, np.append(carried, block)]).Q[:, len(carried) :]
        if block.size:
            axes = axes @ qr((sharp_forms @ axes).T, pivoting=True)[0]
        whitened_axes.append(axes)
    return (frame.scale @ np.hstack(whitened_axes)).T.copy()


def _blocks(factor: Factor) -> Iterator[tuple[Array, Array]]:
    """Yield each block of coefficients that move together, and the others that it carries along.

    A move of few quantile levels passes few kinks. So unless something ties the levels together,
    each level is a block. Every second one moves alone, every fourth carries its two neighbours,
    every eighth carries three on each side, and so on.

    These blocks are uncorrelated if the levels form a Markov chain, as their scores do. The prior
    of a smooth has the scores' own correlation across levels, and so it does not count as a tie.
    """
    likelihood = factor.likelihood
    levels = likelihood.shape[0]
    are_tied = likelihood.to_targets is not None or _prior_ties_levels(factor)
    blocks = np.split(np.arange(len(likelihood.free)), 1 if are_tied else levels)
    for index, block in enumerate(blocks):
        # The gcd is the largest power of two that divides the block's number.
        neighbours = gcd(index + 1, 2**30) - 1
        nearby = np.hstack(blocks[index - neighbours : index + neighbours + 1])
        yield block, np.setdiff1d(nearby, block)


def _prior_ties_levels(factor: Factor) -> bool:
    """Whether the prior ties levels together, other than by the penalties of smooths."""
    likelihood = factor.likelihood
    levels = likelihood.shape[0]
    smooths = likelihood.equations.smooths
    if not smooths:
        return factor.penalty.couples(levels)
    is_linear = np.tile(smooths.linear, levels)
    on_linear_terms = factor.penalty.substitute(likelihood.to_gamma * is_linear)
    # The change of basis leaves rounding error in the smooths' own forms.
    forms = np.abs(np.vstack([on_linear_terms.normal, on_linear_terms.laplace]))
    sd = np.linalg.norm(factor.to_coefficients @ factor.start.scale, axis=1)
    involves_level = (forms * sd).reshape(len(forms), *likelihood.shape).max(
        axis=2
    ) > NEGLIGIBLE_TIE
    return bool((involves_level.sum(axis=1) > 1).any())


def _disjoint_terms(X: Array) -> range:
    """The longest run of terms of which no two are nonzero in one row, such as a set of dummies."""
    longest = range(0)
    start = 0
    is_covered = np.zeros(len(X), bool)
    for term, is_nonzero in enumerate(X.T != 0):
        if (is_covered & is_nonzero).any():
            start = term
            is_covered = np.zeros(len(X), bool)
        is_covered |= is_nonzero
        if term > start:
            longest = max(longest, range(start, term + 1), key=len)
    return longest


def _high_leverage_forms(factor: Factor) -> Array:
    """The fitted values of the rows of highest leverage at each level, as forms of the point."""
    basis = factor.likelihood.equations.basis
    levels, terms = factor.likelihood.shape
    highest = np.argsort(-basis.length.round(12), kind="stable")[: LEVERAGE_ROWS_PER_TERM * terms]
    return np.kron(np.eye(levels), basis.Z[:, highest].T)[:, factor.likelihood.free]


@jit
def _walk(
    density: Any,
    tally: Any,
    forms: Forms,
    state: State,
    axes: Array,
    schedule: Array,
    workspace: tuple[State, State, Scratch],
    points: Array,
    values: Array,
    thin: int,
    rng: np.random.Generator,
) -> None:
    """Fill `points` with draws that are `thin` sweeps apart, and `values` with their log density.

    On entry, `points[0]` holds the origin from which steps are measured. `state.steps` gives the
    chain's position, but the rest of `state` still describes that origin.
    """
    saved, trial, scratch = workspace
    size = len(axes)

    # Taking the steps one axis at a time brings the whole state to the chain's position.
    for axis in range(size):
        t = state.steps[axis]
        state.steps[axis] = 0
        copy_to(trial.totals, state.totals)
        tally.add(trial.totals, state.past, axis, t, scratch)
        _take_step(density.penalty, tally, forms, state, trial, axis, t)
    surrogate = _surrogate(density, state.forms, state.totals, size)
    origin = points[0].copy()
    point = origin.copy()
    _fill_point(origin, axes, state.steps, point)
    exact = density.log_density(point)

    for i in range(len(points)):
        _copy_state(state, saved)
        new_surrogate = surrogate
        for _ in range(thin):
            backward = rng.random() < 0.5  # A random direction makes the sweep reversible.
            for turn in range(len(schedule)):
                axis = schedule[len(schedule) - 1 - turn if backward else turn]
                new_surrogate = _slice_step(
                    density, tally, forms, state, trial, scratch, axis, new_surrogate, rng
                )

        # The sweeps are one Metropolis proposal, judged by the change in the surrogate's error.
        _fill_point(origin, axes, state.steps, points[i])
        new_exact = density.log_density(points[i])
        if (new_exact - exact) - (new_surrogate - surrogate) > np.log(rng.random()):
            surrogate = new_surrogate
            exact = new_exact
            copy_to(point, points[i])
        else:
            _copy_state(saved, state)
            copy_to(points[i], point)
        values[i] = exact


@lean
def _slice_step(
    density: Any,
    tally: Any,
    forms: Forms,
    state: State,
    trial: State,
    scratch: Scratch,
    axis: int,
    surrogate: float,
    rng: np.random.Generator,
) -> float:
    """Move along one axis. Takes the surrogate's log density before, and returns it after.

    The axis is mapped to a in (-1, 1) by the distribution function of the t proposal, whose density
    is then in proportion to (1 - a^2)^1.5. The slice is taken of the surrogate over that density.
    This ratio is nearly flat, so the first try is usually inside the slice.
    """
    size = len(state.steps)
    offset = state.forms[axis]
    start = offset / np.sqrt(2 * PROPOSAL_SCALE**2 + offset * offset)
    slice_height = surrogate + np.log(rng.random() / _power_three_halves(1 - start * start))
    low = -1.0
    high = 1.0
    # The walls enclose a convex region, so any step between two that stay inside does so too.
    safe_below = 0.0
    safe_above = 0.0
    while high - low > 1e-12:
        a = low + (high - low) * rng.random()
        t = PROPOSAL_SCALE * a * np.sqrt(2 / (1 - a * a)) - offset
        if safe_below <= t <= safe_above or _within_walls(forms, state, axis, t):
            safe_below = min(safe_below, t)
            safe_above = max(safe_above, t)
            _try_prior(density.penalty, forms, state, trial, axis, t)
            copy_to(trial.totals, state.totals)
            tally.add(trial.totals, state.past, axis, t, scratch)
            new_surrogate = _surrogate(density, trial.forms, trial.totals, size)
            if new_surrogate - np.log(_power_three_halves(1 - a * a)) > slice_height:
                _take_step(density.penalty, tally, forms, state, trial, axis, t)
                return new_surrogate
        if a < start:
            low = a
        else:
            high = a
    return surrogate


@lean
def _try_prior(penalty: Any, forms: Forms, state: State, trial: State, axis: int, t: float) -> None:
    """Set the prior's forms in `trial` to their values after a step t."""
    rate = forms.rate
    first_of_prior = np.uintp(len(rate))
    first_wall = first_of_prior + np.uintp(len(penalty.mean) + len(penalty.cap))
    for f in range(first_of_prior, first_wall):
        trial.forms[f] = state.forms[f] + t * rate[axis, f]


@lean
def _within_walls(forms: Forms, state: State, axis: int, t: float) -> bool:
    """Whether a step t stays inside the walls."""
    rate = forms.rate
    outside = 0
    for f in range(forms.wall_run[axis, 0], forms.wall_run[axis, 1]):
        outside += state.forms[f] + t * rate[axis, f] < 0
    return outside == 0


@lean
def _surrogate(density: Any, forms: Array, totals: Array, size: int) -> float:
    """The surrogate's log density: the likelihood from the totals, and the prior from the forms."""
    normal = forms[size:]
    laplace = forms[size + len(density.penalty.mean) :]
    return density.likelihood.of_totals(totals) + density.penalty.of_forms(normal, laplace)


@lean
def _take_step(
    penalty: Any, tally: Any, forms: Forms, state: State, trial: State, axis: int, t: float
) -> None:
    """Move `state` by a step t along an axis. `trial` must hold the totals after that step."""
    advance(tally.lines, state.past, axis, t)
    copy_to(state.totals, trial.totals)
    state.steps[axis] += t
    values = state.forms
    rate = forms.rate
    for f in range(len(rate) + len(penalty.mean) + len(penalty.cap)):
        values[f] += t * rate[axis, f]
    for f in range(forms.wall_run[axis, 0], forms.wall_run[axis, 1]):
        values[f] += t * rate[axis, f]


@lean
def _fill_point(origin: Array, axes: Array, steps: Array, point: Array) -> None:
    """Set `point` to `origin + steps @ axes`."""
    copy_to(point, origin)
    for axis in range(len(axes)):
        add_to(point, steps[axis], axes[axis])


@lean
def _power_three_halves(value: float) -> float:
    return value * np.sqrt(value)


@lean
def _copy_state(source: State, target: State) -> None:
    copy_to(target.steps, source.steps)
    copy_to(target.forms, source.forms)
    copy_to(target.past, source.past)
    copy_to(target.totals, source.totals)
