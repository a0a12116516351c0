"""Hamiltonian Monte Carlo for one level of ALD, with many walkers that move in step.

A path follows the exact orbit of the nearest normal, and is kicked by what that normal leaves out,
so a few kicks give a new draw. All walkers feel the rows through one matrix product, which is many
times quicker than one for each. The kicks need not be right, since a Metropolis step on the
posterior itself ends each path. So they leave out far rows, and directions that the prior decides.

References
----------
Shahbaba, Lan, Johnson and Neal (2014). Split Hamiltonian Monte Carlo. Statistics and Computing 24.
"""

from __future__ import annotations

from math import ceil
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from pymc_quantile.adjustments.checks.convergence import Diagnostics
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.gaussian import Gaussian
from pymc_quantile.engine.kernels.hinges import FARTHEST, Hinges, with_ones
from pymc_quantile.engine.kernels.kinks import loss_kinks
from pymc_quantile.engine.threads import in_parallel
from pymc_quantile.models.ald import ALDLikelihood
from pymc_quantile.models.contract.posterior import Factor
from pymc_quantile.samplers.chains import LEAST_GROWTH, MARGIN, MOST_GROWTH
from pymc_quantile.samplers.laplace import nearest_normal
from pymc_quantile.samplers.plan import Draws, Plan

NAME = "hmc"
WALKERS = 64  # Over all chains. A chain is the draws of its walkers, one walker after another.
TOLERANCE = 0.7  # Of the nearest normal, in SDs and in log variance.
PATH = 1.85  # In radians: a little over a quarter of an orbit.
ACCEPTANCE = 0.78
FIRST_KICKS, MOST_KICKS = 3, 60
ROUND, LEAST_ROUNDS, MOST_ROUNDS = 3, 3, 8  # Paths in a round of warm-up, and rounds.
BURN_IN = 0.15  # The least share of all paths that is dropped.
NEAR = 2.5  # In SDs of its own fitted value: a farther row gives no kick.
IGNORED = 0.04  # The error in a path's energy that the ignored directions may cause, as a variance.
SOFTNESS = 1.4  # The width over which a kink is spread, in lengths of a step.
THREADED = 100_000  # Kinks times directions, from which two flocks are worth a thread each,
BUSY = 3  # unless there are so many other levels.


class Landscape(NamedTuple):
    """The energy, or minus the log posterior, in coordinates u that make the prior diagonal.

    The directions come in the order of how much the rows say about them.
    """

    factor: Factor
    frame: Gaussian
    axes: Array  # (d, d): those directions, in the nearest normal's own coordinates
    loss: Hinges  # With the prior's slope.
    stiffness: Array  # (d,): the prior's precision
    radius: float  # Within which `loss` holds.
    felt: int  # How many directions get kicks.

    @classmethod
    def of(cls, factor: Factor) -> Landscape:
        likelihood, prior = factor.likelihood, factor.penalty
        assert isinstance(likelihood, ALDLikelihood)
        frame = nearest_normal(factor, TOLERANCE)
        pull, precision = prior.expected_derivatives(frame)
        stiffness, axes = np.linalg.eigh(precision)
        frame = frame._replace(scale=frame.scale @ axes)
        kinks = loss_kinks(likelihood.equations, [frame])
        radius = min(kinks.radius, FARTHEST)
        loss = Hinges.of(kinks, 0, likelihood.sigma[0], radius)
        # Along each direction, the variance of what a quadratic leaves of the loss, roughly.
        near = loss.key < 1
        rough = loss.planes[:-1, near] ** 2 @ loss.weight[near] ** 2 / 8
        felt = int(np.sum(np.cumsum(rough[::-1]) > IGNORED)) or 1
        loss = loss._replace(slope=loss.slope + pull @ axes)
        return cls(factor, frame, axes.astype(np.float32), loss, stiffness, radius, felt)

    def normals(self, count: int, rng: np.random.Generator) -> Array:
        """Standard ones, which do not depend on how rounding error has turned equal axes."""
        return (rng.standard_normal((count, len(self.axes)), np.float32) @ self.axes).astype(float)

    def energy(self, u: Array) -> Array:
        """(N, d) -> (N,)."""
        squares = u * u
        energy = self.loss.change(u) + squares @ self.stiffness / 2
        if (far := squares.sum(axis=1) >= self.radius**2).any():
            values = self.factor.density.at_each(self.frame.colour(np.vstack([0 * u[0], u[far]])))
            energy[far] = values[0] - values[1:]
        return energy


class Path(NamedTuple):
    """The force beyond the normal's own is `-(slope + excess * u + passed @ pushes)`."""

    kicks: int
    slope: Array  # (r,)
    excess: Array  # (r,)
    planes: Array  # (r + 1, m): they give the share of each softened kink that has been passed
    pushes: Array  # (m, r)

    @classmethod
    def of(cls, land: Landscape, kicks: int) -> Path:
        loss, felt, width = land.loss, land.felt, SOFTNESS * PATH / kicks
        near = slice(np.searchsorted(loss.key, NEAR))
        normal, key = loss.planes[:felt, near], loss.planes[-1, near]
        planes = np.vstack([normal / width, key / width + 0.5])
        slope, excess = loss.slope[:felt].astype("f"), (land.stiffness[:felt] - 1).astype("f")
        return cls(kicks, slope, excess, planes, (normal * loss.weight[near]).T.copy())

    def follow(self, u: Array, momentum: Array, angle: float) -> tuple[Array, Array]:
        """Where walkers (W, d) end, and with what momentum."""
        felt, step = len(self.slope), angle / self.kicks
        state = u + 1j * momentum  # An orbit of the standard normal is then a rotation.
        kicked = state[:, :felt] * np.exp(0.5j * step)
        for _ in range(self.kicks):
            kicked *= np.exp(-1j * step)
            passed = (points := with_ones(kicked.real)) @ self.planes
            force = passed.clip(0, 1, out=passed) @ self.pushes
            kicked.imag -= step * (force + self.slope + self.excess * points[:, :-1])
        state *= np.exp(-1j * angle)
        state[:, :felt] = kicked * np.exp(-0.5j * step)
        return state.real, state.imag


class Flock:
    """Walkers that share a random stream, and all the states that they have been in."""

    def __init__(self, land: Landscape, count: int, rng: np.random.Generator) -> None:
        self.land, self.rng = land, rng
        self.states = [land.normals(count, rng)]
        self.energies = [land.energy(self.states[0])]

    def advance(self, path: Path, paths: int) -> float:
        """Returns the acceptance."""
        chances = []
        for _ in range(paths):
            u, here, rng = self.states[-1], self.energies[-1], self.rng
            momentum = self.land.normals(len(u), rng)
            end, last = path.follow(u, momentum, PATH * rng.uniform(0.85, 1.15))
            there = self.land.energy(end)
            gain = here - there + np.sum(momentum**2 - last**2, axis=1) / 2
            chances.append(np.exp(np.nan_to_num(gain, nan=-np.inf).clip(-50, 0)))
            accepted = rng.random(len(u)) < chances[-1]
            self.states.append(np.where(accepted[:, None], end, u))
            self.energies.append(np.where(accepted, there, here))
        return float(np.mean(chances))


def walkers(factor: Factor, plan: Plan, rng: np.random.Generator) -> Draws:
    """Tune the kicks, and then walk until the plan's goal is met, or its patience ends."""
    land, each = Landscape.of(factor), 2 * ceil(WALKERS / 2 / plan.chains)
    large = np.searchsorted(land.loss.key, NEAR) * land.felt > THREADED
    parts = 2 if large and plan.siblings < BUSY else 1
    flocks = [Flock(land, each * plan.chains // parts, own) for own in rng.spawn(parts)]

    def advance(path: Path, paths: int) -> float:
        return float(np.mean(in_parallel(lambda flock: flock.advance(path, paths), flocks)))

    path = Path.of(land, FIRST_KICKS)
    for rounds in range(1, MOST_ROUNDS + 1):
        plan.report(f"{NAME}, warming up", 0)
        kicks = _retuned(path.kicks, advance(path, ROUND))
        settled, path = abs(kicks - path.kicks) <= kicks / 4, Path.of(land, kicks)
        if settled and rounds >= LEAST_ROUNDS:
            break

    least = length = ceil(plan.draws / each)
    done, warm = 0, len(flocks[0].states)
    most = min(plan.patience * least, plan.budget / path.kicks / plan.chains)
    while True:
        while done < length:
            plan.report(NAME, done / length)
            advance(path, paths := min(length - done, 4 * ROUND))
            done += paths
        first = max(warm, ceil(BURN_IN * (warm + done)))
        kept = np.linspace(min(first, warm + done - least), warm + done - 1, least).astype(int)
        u, energy = (_as_chains(flocks, name, kept, plan) for name in ("states", "energies"))
        points = land.frame.colour(u.reshape(plan.total, -1)).reshape(u.shape)
        diagnostics = Diagnostics.of_chains(plan.viewed(points))
        wanted = np.nan_to_num(MARGIN * plan.goal / diagnostics.ess.min())
        length = ceil(length * np.clip(wanted, LEAST_GROWTH, MOST_GROWTH))
        if diagnostics.meets(plan.goal) or length > most:
            return Draws(points, -energy, diagnostics, NAME)


def _retuned(kicks: int, acceptance: float) -> int:
    """The SD of a path's error in energy falls as one over the kicks."""
    error = ndtri(np.clip(acceptance, 0.01, 0.99) / 2) / ndtri(ACCEPTANCE / 2)
    return int(np.clip(round(kicks * error), 1, MOST_KICKS))


def _as_chains(flocks: list[Flock], name: str, kept: Array, plan: Plan) -> Array:
    """The states or the energies after some of the paths. Shape (chain, draw, ...)."""
    by_walker = np.vstack([np.stack([getattr(f, name)[t] for t in kept], axis=1) for f in flocks])
    return by_walker.reshape(plan.chains, -1, *by_walker.shape[2:])[:, : plan.draws]
