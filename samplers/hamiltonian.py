"""Hamiltonian Monte Carlo, with paths that bounce where the fitted quantiles would cross.

It serves a compiled density that has a `force`, which is roughly the gradient of its log. A path is
a series of leapfrog steps, or *leaps*, and is reflected at each *wall* where two quantile levels
meet. The Metropolis step uses the density alone, so the chain is exact even where the force is not:
at the cusp of a prior, beyond a wall that was left out, or where the likelihood has softened a
spike that would throw the path off.

A `Factor` is the posterior of some levels that are independent of any others. A *frame* is a normal
approximation to it, whose covariance is the inverse of the mass matrix. A `Plan` sets the number of
draws, the effective sample size to reach, and the budget of work. In shapes, d counts dimensions
and m walls.

References
----------
Neal (2011). MCMC using Hamiltonian dynamics. Handbook of Markov Chain Monte Carlo.
"""

from functools import partial
from math import ceil
from typing import Any, NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.compiled import add_to, copy_to, dot, jit, lean, product, project
from pymc_quantile.engine.gaussian import Gaussian, matrix_power, triangular_root
from pymc_quantile.models.contract.posterior import Factor
from pymc_quantile.samplers.adaptation import efficiency
from pymc_quantile.samplers.chains import Chains, Move, Transition, Walk, step_factor
from pymc_quantile.samplers.plan import Draws, Plan

# A path is this many SDs long. That is over a quarter of an orbit, as the posterior has long tails.
PATH_LENGTH = 2.4
# Before any tuning, a leap is this many SDs long.
FIRST_LEAP = 0.2
MAX_LEAPS = 100
# This is near the best acceptance rate for a smooth target.
TARGET_ACCEPTANCE = 0.62
# A path of more leaps than this aims lower, in inverse proportion to their number.
MAX_LEAPS_AT_TARGET = 10
# A posterior whose paths need more leaps than this has spikes, from which a full path is seldom
# accepted. So each is followed by a path of a few short leaps, which lets the chain climb down.
MAX_SMOOTH_LEAPS = 12
SHORT_PATH_LEAPS = 2
SHORT_LEAP_SHARE = 0.25
# A path that bounces this often within one leap is caught in a corner, and is rejected.
MAX_BOUNCES = 1000
WALLS_PER_GROUP = 32  # The search for the first wall on a path skips this many at a time.
# A round of warm-up measures the likelihood's curvature at this many of its draws.
CURVATURE_DRAWS = 8
# A frame is stretched until the mean of this share of the draws, the farthest ones, lies within
# `MAX_FAR_DISTANCE` SDs of its own mean.
FAR_SHARE = 0.02
MAX_FAR_DISTANCE = 6
# A greater stretch than this would lose more to rejected paths than it gained.
MAX_STRETCH = 3


class Leapfrog(NamedTuple):
    """The settings of the integrator, and the walls `forms @ point > 0` at which it bounces."""

    leap: Array  # (d, d): each row is what a unit of momentum adds to the point in one leap
    leaps: int  # the number of leaps in a path
    has_short_paths: bool  # whether a short path follows each full one
    forms: Array  # (m, d)
    normals: Array  # (d, m): what a unit of momentum adds to the height above each wall
    gram: Array  # (m, m): the inner products of the normals


def hamiltonian(factor: Factor, plan: Plan, rng: np.random.Generator) -> Draws:
    """Sample a posterior, at a cost that grows far more slowly with d than a random walk's."""
    transition = Transition(
        "hmc",
        partial(_make_move, factor),
        _leaps,
        retune=_retune,
        refit=partial(_refit, factor),
        widen=_reaching_far_draws,
    )
    return Chains(transition, factor.density, factor.start, plan, rng).run()


def _make_move(factor: Factor, frame: Gaussian, step_size: float) -> Move:
    """Build the integrator for a frame and a step size, with a force softened to suit its leaps."""
    leap = FIRST_LEAP * step_size * frame.scale.T.copy()
    forms = factor.walls(frame)
    normals = leap @ forms.T
    leaps = _leaps(step_size)
    leapfrog = Leapfrog(leap, leaps, leaps > MAX_SMOOTH_LEAPS, forms, normals, normals.T @ normals)
    density = factor.density._replace(likelihood=_softened(factor, frame.mean, leap))

    def move(point: Array, draws: int, thin: int, rng: np.random.Generator) -> Walk:
        points = np.empty((draws, len(point)))
        values = np.empty(draws)
        acceptance = _walk(density, leapfrog, point.copy(), points, values, thin, rng)
        return Walk(points, values, acceptance)

    return move


def _softened(factor: Factor, centre: Array, leap: Array) -> Any:
    """The likelihood's kernel, with a force that is smooth over one leap from near `centre`."""
    return factor.density.likelihood.softened(centre, leap)  # type: ignore[attr-defined]


def _leaps(step_size: float) -> int:
    """The number of leaps in a path, which is also its cost in evaluations of the density."""
    return min(ceil(PATH_LENGTH / FIRST_LEAP / step_size), MAX_LEAPS)


def _retune(acceptance: float, step_size: float) -> float:
    """The factor for the step size that moves the acceptance rate toward its goal.

    Among spikes of density, no leap is short enough to be accepted often. So the goal falls as the
    paths grow costly.
    """
    goal = TARGET_ACCEPTANCE * min(MAX_LEAPS_AT_TARGET / _leaps(step_size), 1)
    return step_factor(acceptance, goal) ** 0.75


def _refit(factor: Factor, frame: Gaussian, points: Array) -> tuple[Gaussian, float]:
    """Fit a new frame to (chain, draw, d) points. Also returns the median ESS per draw.

    A chain creeps along any direction in which its frame is too narrow, so the draws alone would
    take many rounds to correct a poor start. Their covariance is therefore blended with the one
    that the likelihood's curvature implies. The forces at the draws show where either is too wide.

    One chain's visit to a minor mode can make the least ESS of a short round tiny, and a run that
    was planned from it far too long. The run is lengthened later if the least ESS falls short.
    """
    pooled = np.concatenate(points)
    ess_per_draw = efficiency(frame, points)
    spaced = pooled[np.linspace(0, len(pooled) - 1, CURVATURE_DRAWS).astype(int)]
    precision = factor.likelihood.precision_at(spaced)  # type: ignore[attr-defined]
    of_draws = Gaussian.of_draws(pooled)
    short_leap = FIRST_LEAP * of_draws.scale.T / 4
    softened = _softened(factor, of_draws.mean, short_leap)
    force_covariance = np.cov(_forces(softened, pooled), rowvar=False)

    def narrowed(scale: Array, power: float) -> Array:
        """Shrink `scale` in each direction where the forces vary more than it would predict."""
        return scale @ matrix_power(scale.T @ force_covariance @ scale, -power, low=1)

    curvature_scale = narrowed(np.linalg.inv(np.linalg.cholesky(precision)).T, 0.5)
    of_curvature = factor.penalty.update(of_draws._replace(scale=curvature_scale))

    # The curvature counts for as much as d effective draws.
    ess = ess_per_draw.mean() * len(pooled)
    weight = ess / (ess + len(frame.mean))
    blend = np.hstack([weight**0.5 * of_draws.scale, (1 - weight) ** 0.5 * of_curvature.scale])
    scale = triangular_root(narrowed(triangular_root(blend), 0.25))
    return Gaussian(of_draws.mean, scale), float(np.median(ess_per_draw))


def _reaching_far_draws(frame: Gaussian, points: Array) -> Gaussian:
    """Stretch a frame toward the farthest of some (chain, draw, d) points, if they lie together.

    A heap of responses can sit at more than one knot of the spline, which gives the posterior a
    long ridge or a minor mode. A chain that strays there takes hundreds of short paths to return.
    """
    u = frame.whiten(np.concatenate(points))
    distance = np.linalg.norm(u, axis=1)
    far = u[distance >= np.quantile(distance, 1 - FAR_SHARE)].mean(axis=0)
    stretch = min(np.linalg.norm(far) / MAX_FAR_DISTANCE, MAX_STRETCH)
    if not stretch > 1:
        return frame
    added = (stretch - 1) * np.outer(frame.scale @ far, far) / (far @ far)
    return frame._replace(scale=triangular_root(frame.scale + added))


@jit
def _forces(kernel: Any, points: Array) -> Array:
    """The force of a compiled density at each point. (N, d) -> (N, d)."""
    forces = np.empty(points.shape)
    for i in range(len(points)):
        copy_to(forces[i], kernel.force(points[i]))
    return forces


@jit
def _walk(
    density: Any,
    leapfrog: Leapfrog,
    point: Array,
    points: Array,
    values: Array,
    thin: int,
    rng: np.random.Generator,
) -> float:
    """Fill `points` with draws that are `thin` paths apart, and `values` with their log density.

    Returns the acceptance rate. Short paths count neither there nor in `thin`.
    """
    momentum = np.empty(len(point))
    moved = np.empty(len(point))
    rate = np.empty(len(leapfrog.forms))
    at_point = density.log_density(point)
    force = product(leapfrog.leap, density.force(point))
    accepted = 0
    paths_per_turn = 2 if leapfrog.has_short_paths else 1
    for path in range(len(points) * thin * paths_per_turn):
        draw = path // (thin * paths_per_turn)
        is_short = path % paths_per_turn == 1
        for k in range(len(point)):
            momentum[k] = rng.standard_normal()
        energy = dot(momentum, momentum) / 2 - at_point
        time = 0.5 + rng.random()  # Each path draws the duration of its leaps at random.
        if is_short:
            time *= SHORT_LEAP_SHARE

        proposed = point.copy()
        new_force = force
        height = product(leapfrog.forms, point)
        for _ in range(SHORT_PATH_LEAPS if is_short else leapfrog.leaps):
            add_to(momentum, time / 2, new_force)
            _drift(leapfrog, height, rate, momentum, moved, time)
            for k in range(len(point)):
                add_to(proposed, moved[k], leapfrog.leap[k])
            new_force = product(leapfrog.leap, density.force(proposed))
            add_to(momentum, time / 2, new_force)

        at_proposed = density.log_density(proposed)
        if energy + at_proposed - dot(momentum, momentum) / 2 > np.log(rng.random()):
            point = proposed
            at_point = at_proposed
            force = new_force
            accepted += not is_short
        values[draw] = at_point
        for k in range(len(point)):
            points[draw, k] = point[k]
    return accepted / (len(points) * thin)


@lean
def _drift(
    leapfrog: Leapfrog, height: Array, rate: Array, momentum: Array, moved: Array, time: float
) -> None:
    """Travel in straight lines for `time`, bouncing off walls, and set `moved` to the displacement.

    `momentum` and the `height` above each wall are updated in place. `rate` is working space, for
    the rate at which those heights change.
    """
    project(leapfrog.normals, momentum, rate)
    for k in range(len(moved)):
        moved[k] = 0
    for _ in range(MAX_BOUNCES):
        duration = time
        first_wall = -1
        # Few walls are within reach, and to count them is far quicker than to time them.
        for first in range(0, len(height), WALLS_PER_GROUP):
            group = range(np.uintp(first), np.uintp(min(first + WALLS_PER_GROUP, len(height))))
            reached = 0
            for wall in group:
                reached += height[wall] + duration * rate[wall] < 0
            if not reached:
                continue
            for wall in group:
                if height[wall] + duration * rate[wall] < 0 and rate[wall] < 0:
                    duration = -height[wall] / rate[wall]
                    first_wall = int(np.intp(wall))
        add_to(moved, duration, momentum)
        add_to(height, duration, rate)
        if first_wall < 0:
            return
        reflection = -2 * rate[first_wall] / leapfrog.gram[first_wall, first_wall]
        time = time - duration
        add_to(momentum, reflection, leapfrog.normals[:, first_wall])
        add_to(rate, reflection, leapfrog.gram[first_wall])
    moved[0] = np.nan  # The path is caught in a corner, and NaN makes sure that it is rejected.
