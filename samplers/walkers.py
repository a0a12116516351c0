"""Split Hamiltonian Monte Carlo for one level of the asymmetric Laplace (ALD) posterior.

The energy, which is minus the log posterior, is split into that of a normal approximation and a
remainder. A path follows the normal's orbit exactly, and the remainder gives it *kicks* along the
way. The remainder is small, so a few kicks give a new draw. Many *walkers* move in step, and the
forces on all of them come from one matrix product, which is many times quicker than one for each.

The check loss has a *kink* wherever the fit passes through a response. The kicks need not be exact,
since a Metropolis step on the posterior itself ends each path. So they soften the kinks, and leave
out far rows and the directions that the prior decides.

A `Factor` is the posterior of a quantile level that is independent of any others, and its nearest
normal is from expectation propagation. A `Plan` sets the number of draws, the effective sample size
(ESS) to reach, and the budget of work. In shapes, d counts dimensions, r the directions that get
kicks, m kinks and W walkers.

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
from pymc_quantile.engine.kernels.hinges import SINGLE_PRECISION_RADIUS, Hinges, with_ones
from pymc_quantile.engine.kernels.kinks import loss_kinks
from pymc_quantile.engine.threads import in_parallel
from pymc_quantile.models.ald import ALDLikelihood
from pymc_quantile.models.contract.posterior import Factor
from pymc_quantile.samplers.chains import LENGTH_MARGIN, MAX_GROWTH, MIN_GROWTH
from pymc_quantile.samplers.plan import Draws, Plan
from pymc_quantile.samplers.propagation import propagate

NAME = "hmc"
# There are about this many walkers in all. A chain holds the draws of one walker after another.
WALKERS = 64
# A path covers this angle in radians, which is a little over a quarter of an orbit.
PATH_ANGLE = 1.85
# Warm-up tunes the number of kicks in a path toward this acceptance rate.
TARGET_ACCEPTANCE = 0.78
FIRST_KICKS = 3
MAX_KICKS = 60
PATHS_PER_WARM_UP_ROUND = 3
MIN_WARM_UP_ROUNDS = 3
MAX_WARM_UP_ROUNDS = 8
# Progress is reported, and an interrupt is heard, after this many paths.
PATHS_PER_REPORT = 12
# This share of all paths is dropped if it is more than the warm-up, and leaves enough draws.
BURN_IN_SHARE = 0.15
# A row gives no kick if it is farther from the fit than this many SDs of its fitted value.
MAX_KICK_DISTANCE = 2.5
# The directions that get no kicks may add this much variance to the error in a path's energy.
IGNORED_ENERGY_VARIANCE = 0.04
# A kink is spread over a width of this many steps.
KINK_WIDTH_IN_STEPS = 1.4
# With more kinks times directions than this, two groups of walkers are worth a thread each.
MIN_SIZE_FOR_THREADS = 100_000
# If this many other levels are sampled at the same time, they already occupy the threads.
LEVELS_THAT_FILL_THREADS = 3


class PotentialEnergy(NamedTuple):
    """Minus the log posterior, in coordinates u that are standard under a normal approximation.

    The coordinates are rotated to make the prior's precision diagonal. The directions that the rows
    decide come first, and those that the prior decides come last.
    """

    factor: Factor
    frame: Gaussian  # the normal approximation, whose scale takes u to the coefficients
    rotation: Array  # (d, d): the directions of u, in that normal's original coordinates
    loss: Hinges  # the check loss over its scale sigma, as a sum over kinks, plus the prior's slope
    prior_precision: Array  # (d,)
    radius: float  # `loss` is exact within this distance of the centre.
    kicked_directions: int  # This many leading directions get kicks.

    @classmethod
    def of(cls, factor: Factor) -> PotentialEnergy:
        """Approximate a posterior by a normal, and express the energy in its coordinates."""
        likelihood = factor.likelihood
        assert isinstance(likelihood, ALDLikelihood)
        propagated = propagate(factor)
        frame = propagated.normal if propagated else factor.start
        prior_gradient, prior_hessian = factor.penalty.expected_derivatives(frame)
        prior_precision, rotation = np.linalg.eigh(prior_hessian)
        frame = frame._replace(scale=frame.scale @ rotation)
        kinks = loss_kinks(likelihood.equations, [frame])
        radius = min(kinks.radius, SINGLE_PRECISION_RADIUS)
        loss = Hinges.of(kinks, 0, likelihood.sigma[0], radius)

        # Along each direction, this is roughly the variance of what a quadratic leaves of the loss.
        is_near = loss.key < 1
        roughness = loss.planes[:-1, is_near] ** 2 @ loss.weight[is_near] ** 2 / 8
        kicked = max(int(np.sum(np.cumsum(roughness[::-1]) > IGNORED_ENERGY_VARIANCE)), 1)

        loss = loss._replace(slope=loss.slope + prior_gradient @ rotation)
        return cls(
            factor, frame, rotation.astype(np.float32), loss, prior_precision, radius, kicked
        )

    def standard_normals(self, count: int, rng: np.random.Generator) -> Array:
        """Draw (count, d) standard normals in the coordinates u.

        Among directions of equal prior precision, rounding error decides the rotation. Drawing
        before the rotation keeps it from changing the points that a seed gives.
        """
        unrotated = rng.standard_normal((count, len(self.rotation)), np.float32)
        return (unrotated @ self.rotation).astype(float)

    def at(self, u: Array) -> Array:
        """The energy at each point, less that at the centre. (W, d) -> (W,)."""
        squares = u * u
        energy = self.loss.change(u) + squares @ self.prior_precision / 2
        is_far = squares.sum(axis=1) >= self.radius**2
        if is_far.any():
            centre_and_far = self.frame.colour(np.vstack([0 * u[0], u[is_far]]))
            log_density = self.factor.density.at_each(centre_and_far)
            energy[is_far] = log_density[0] - log_density[1:]
        return energy


class SplitIntegrator(NamedTuple):
    """Follows a path by alternating exact orbits of the standard normal with kicks.

    A kick's force is `-(slope + excess_precision * u + passed @ kink_gradients)`, where `passed` is
    the share of each softened kink that u has passed.
    """

    kicks: int
    slope: Array  # (r,)
    excess_precision: Array  # (r,): the prior's precision, less the normal's own precision of one
    planes: Array  # (r + 1, m): they take (u, 1) to `passed`, before it is clipped to [0, 1]
    kink_gradients: Array  # (m, r): what passing each kink adds to the energy's gradient

    @classmethod
    def of(cls, energy: PotentialEnergy, kicks: int) -> SplitIntegrator:
        """The integrator with `kicks` kicks in a path, and kinks softened to suit their spacing."""
        loss = energy.loss
        kicked = energy.kicked_directions
        near = slice(np.searchsorted(loss.key, MAX_KICK_DISTANCE))
        normal = loss.planes[:kicked, near]
        intercept = loss.planes[-1, near]
        width = KINK_WIDTH_IN_STEPS * PATH_ANGLE / kicks
        return cls(
            kicks=kicks,
            slope=loss.slope[:kicked].astype(np.float32),
            excess_precision=(energy.prior_precision[:kicked] - 1).astype(np.float32),
            planes=np.vstack([normal / width, intercept / width + 0.5]),
            kink_gradients=(normal * loss.weight[near]).T.copy(),
        )

    def follow(self, u: Array, momentum: Array, angle: float) -> tuple[Array, Array]:
        """The positions and momenta (W, d) of the walkers after a path that covers `angle`."""
        directions = len(self.slope)
        step = angle / self.kicks
        state = u + 1j * momentum  # An orbit of the standard normal is then a complex rotation.

        # Starting half a step back puts each kick in the middle of its step.
        kicked = state[:, :directions] * np.exp(0.5j * step)
        for _ in range(self.kicks):
            kicked *= np.exp(-1j * step)
            points = with_ones(kicked.real)
            passed = points @ self.planes
            of_kinks = passed.clip(0, 1, out=passed) @ self.kink_gradients
            kicked.imag -= step * (of_kinks + self.slope + self.excess_precision * points[:, :-1])

        state *= np.exp(-1j * angle)
        state[:, :directions] = kicked * np.exp(-0.5j * step)
        return state.real, state.imag


class WalkerGroup:
    """Walkers that share a random stream, with their positions and energies after every path."""

    def __init__(self, energy: PotentialEnergy, count: int, rng: np.random.Generator) -> None:
        self.energy = energy
        self.rng = rng
        self.positions = [energy.standard_normals(count, rng)]
        self.energies = [energy.at(self.positions[0])]

    def advance(self, integrator: SplitIntegrator, paths: int) -> float:
        """Take every walker along `paths` paths, and return the mean chance of acceptance."""
        chances = []
        for _ in range(paths):
            u = self.positions[-1]
            energy = self.energies[-1]
            momentum = self.energy.standard_normals(len(u), self.rng)
            angle = PATH_ANGLE * self.rng.uniform(0.85, 1.15)
            new_u, new_momentum = integrator.follow(u, momentum, angle)
            new_energy = self.energy.at(new_u)

            log_ratio = energy - new_energy + np.sum(momentum**2 - new_momentum**2, axis=1) / 2
            chance = np.exp(np.nan_to_num(log_ratio, nan=-np.inf).clip(-50, 0))
            accepted = self.rng.random(len(u)) < chance
            self.positions.append(np.where(accepted[:, None], new_u, u))
            self.energies.append(np.where(accepted, new_energy, energy))
            chances.append(chance)
        return float(np.mean(chances))


def walkers(factor: Factor, plan: Plan, rng: np.random.Generator) -> Draws:
    """Tune the number of kicks, then walk until the ESS reaches `plan.goal` or work runs out."""
    energy = PotentialEnergy.of(factor)
    walkers_per_chain = 2 * ceil(WALKERS / 2 / plan.chains)
    size = np.searchsorted(energy.loss.key, MAX_KICK_DISTANCE) * energy.kicked_directions
    uses_threads = size > MIN_SIZE_FOR_THREADS and plan.siblings < LEVELS_THAT_FILL_THREADS
    streams = rng.spawn(2 if uses_threads else 1)
    group_size = walkers_per_chain * plan.chains // len(streams)
    groups = [WalkerGroup(energy, group_size, stream) for stream in streams]

    integrator = _warm_up(energy, groups, plan)
    warm_up_states = len(groups[0].positions)
    draws_per_walker = ceil(plan.draws / walkers_per_chain)
    max_paths = min(plan.patience * draws_per_walker, plan.budget / integrator.kicks / plan.chains)
    planned_paths = draws_per_walker
    done = 0
    while True:
        while done < planned_paths:
            plan.report(NAME, done / planned_paths)
            paths = min(planned_paths - done, PATHS_PER_REPORT)
            _advance(groups, integrator, paths)
            done += paths

        # The draws are evenly spaced over the states that follow the burn-in.
        states = warm_up_states + done
        burn_in = max(warm_up_states, ceil(BURN_IN_SHARE * states))
        first = min(burn_in, states - draws_per_walker)
        times = np.linspace(first, states - 1, draws_per_walker).astype(int)
        u = _as_chains([group.positions for group in groups], times, plan)
        energies = _as_chains([group.energies for group in groups], times, plan)
        points = energy.frame.colour(u.reshape(plan.total, -1)).reshape(u.shape)

        diagnostics = Diagnostics.of_chains(plan.viewed(points))
        needed_growth = np.nan_to_num(LENGTH_MARGIN * plan.goal / diagnostics.ess.min())
        planned_paths = ceil(planned_paths * np.clip(needed_growth, MIN_GROWTH, MAX_GROWTH))
        if diagnostics.meets(plan.goal) or planned_paths > max_paths:
            return Draws(points, -energies, diagnostics, NAME)


def _warm_up(energy: PotentialEnergy, groups: list[WalkerGroup], plan: Plan) -> SplitIntegrator:
    """Advance the walkers until the number of kicks settles, and return the tuned integrator."""
    integrator = SplitIntegrator.of(energy, FIRST_KICKS)
    for rounds in range(1, MAX_WARM_UP_ROUNDS + 1):
        plan.report(f"{NAME}, warming up", 0)
        acceptance = _advance(groups, integrator, PATHS_PER_WARM_UP_ROUND)
        kicks = _retuned_kicks(integrator.kicks, acceptance)
        has_settled = abs(kicks - integrator.kicks) <= kicks / 4
        integrator = SplitIntegrator.of(energy, kicks)
        if has_settled and rounds >= MIN_WARM_UP_ROUNDS:
            break
    return integrator


def _advance(groups: list[WalkerGroup], integrator: SplitIntegrator, paths: int) -> float:
    """Advance the groups in parallel, and return their mean chance of acceptance."""
    return float(np.mean(in_parallel(lambda group: group.advance(integrator, paths), groups)))


def _retuned_kicks(kicks: int, acceptance: float) -> int:
    """The number of kicks that would take the acceptance rate to its target.

    The acceptance rate shows the SD of a path's error in energy, which falls as one over the kicks.
    """
    error_ratio = ndtri(np.clip(acceptance, 0.01, 0.99) / 2) / ndtri(TARGET_ACCEPTANCE / 2)
    return int(np.clip(round(kicks * error_ratio), 1, MAX_KICKS))


def _as_chains(histories: list[list[Array]], times: Array, plan: Plan) -> Array:
    """Lay out each group's values at some `times` as chains. Shape (chain, draw, ...)."""
    by_walker = np.vstack([np.stack([history[t] for t in times], axis=1) for history in histories])
    return by_walker.reshape(plan.chains, -1, *by_walker.shape[2:])[:, : plan.draws]
