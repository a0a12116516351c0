"""Metropolis within Gibbs, for a likelihood under any prior that is written in PyMC.

Many chains move in step, so that each evaluation of the prior serves them all. They move in the
coordinates of `transport.py`: the prior's *outer* variables, such as scales and bounded
coefficients, and *inner* variables, which are nearly standard normal. No move needs a gradient, so
a step function or a hard constraint does no harm. A sweep has four kinds of move:

1. All the inner variables move together, by a Crank-Nicolson step.
2. So do the outer variables that shift the coefficients: on the unconstrained scale, and on their
   own if they are bounded.
3. A single outer variable moves, and the coefficients follow it. That frees a shared scale from
   the funnel in which the coefficients would otherwise hold it.
4. Each scale moves while the coefficients stay. This needs no likelihood, and scales that share no
   factor of the prior move at once, as the local scales of a horseshoe do.

A *frame* is a normal approximation that shapes the proposals. The chains run in windows of growing
length, and the frames are fitted again after each. The last window is extended until it has mixed,
so nothing adapts within the draws that are returned. ESS is the effective sample size, and gamma
is the likelihood's own point. In shapes, N counts the chains that move in step.
"""

from __future__ import annotations

from dataclasses import replace
from math import ceil
from typing import Any, NamedTuple

import numpy as np

from pymc_quantile.adjustments.checks.convergence import MIN_ESS, Diagnostics
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.gaussian import Gaussian, triangular_root
from pymc_quantile.samplers.chains import MAX_GROWTH, MIN_GROWTH
from pymc_quantile.samplers.crank_nicolson import CrankNicolson, OnOwnScale, refitted
from pymc_quantile.samplers.plan import INTERPRETED_WORK, Plan
from pymc_quantile.samplers.transport import Transport, TransportState

NAME = "blocks"
CHAINS_IN_STEP = 48  # About this many chains run. Each chain of the result joins several of them.
WARM_UP_WINDOWS = 3
WINDOW_SWEEPS = 20  # A window of warm-up has this many sweeps.
SETTLED_SWEEPS = 150  # A window this long is extended, unless it is far from having mixed.
INNER_MOVES = 3  # A sweep moves the inner variables this many times.
SCALE_MOVES = 2  # A sweep moves each scale this many times while the coefficients stay.
WINDOW_MARGIN = 1.2  # A window is planned this many times as long as seems to be needed.
# A start that the posterior allows is looked for at these multiples of the first frames' SDs.
START_RADII = np.concatenate([np.geomspace(1, 0.01, 20), np.geomspace(1, 1e4, 600)])


class PriorDraws(NamedTuple):
    """Draws of the likelihood's point and of the prior's, each with the axes (chain, draw)."""

    gamma: Array
    points: Array  # The prior's variables, on PyMC's unconstrained scale.
    log_likelihood: Array
    # Those of the quantities that the plan views come first, and then the outer variables'.
    diagnostics: Diagnostics


@np.errstate(all="ignore")
def blocks(transport: Transport, plan: Plan, rng: np.random.Generator) -> PriorDraws:
    """Sample until the coefficients' ESS reaches `plan.goal`, or the budget is spent."""
    joined = ceil(CHAINS_IN_STEP / plan.chains)
    sweeper = Sweeper(transport, plan.chains * joined, rng)
    for number in range(WARM_UP_WINDOWS):
        plan.report(f"{NAME}, warming up", 0)
        window = sweeper.run(WINDOW_SWEEPS, WINDOW_SWEEPS)
        sweeper.adapt(window)
        if number < WARM_UP_WINDOWS - 1:
            sweeper.replace_stragglers()

    kept = ceil(plan.draws / joined)
    sweeps = max(kept, 2 * WINDOW_SWEEPS)
    # Each evaluation goes through the interpreter, besides what the likelihood costs.
    evaluations = replace(plan, work=plan.work + INTERPRETED_WORK).budget
    max_sweeps = max(int(evaluations / sweeper.evaluations_per_sweep), sweeps)
    window = sweeper.run(sweeps, kept)
    while True:
        plan.report(NAME, sweeps / max_sweeps)
        by_chain = Window(*(_joined(values, plan) for values in window))
        diagnostics, shortfall = _diagnose(by_chain, plan)
        if (shortfall <= 1 and diagnostics.meets(0)) or sweeps >= max_sweeps:
            points = _model_points(transport, by_chain.standard)
            return PriorDraws(by_chain.gamma, points, by_chain.log_likelihood, diagnostics)

        growth = np.clip(WINDOW_MARGIN * shortfall, MIN_GROWTH, MAX_GROWTH)
        longer = min(ceil(growth * sweeps), max_sweeps)
        if sweeps < SETTLED_SWEEPS or (shortfall > MAX_GROWTH and longer > 2 * sweeps):
            sweeper.adapt(window)
            window = sweeper.run(longer, kept)
        else:
            extension = sweeper.run(longer - sweeps, ceil(kept * (longer - sweeps) / sweeps))
            window = _extended(window, extension)
        sweeps = longer


def _diagnose(by_chain: Window, plan: Plan) -> tuple[Diagnostics, float]:
    """The diagnostics of some draws, and the factor by which their ESS falls short."""
    viewed = plan.viewed(by_chain.gamma)
    diagnostics = Diagnostics.of_chains(np.dstack([viewed, by_chain.outer]))
    # The outer variables need only enough draws to be sure that they have converged.
    goals = np.full(len(diagnostics.ess), min(plan.goal, MIN_ESS))
    goals[: viewed.shape[2]] = plan.goal
    return diagnostics, float(np.nan_to_num(np.max(goals / diagnostics.ess), nan=MAX_GROWTH))


def _extended(window: Window, extension: Window) -> Window:
    """Join two successive windows, and keep as many evenly spaced states as the first had."""
    kept = window.gamma.shape[1]
    spaced = np.linspace(0, kept + extension.gamma.shape[1] - 1, kept).astype(int)
    return Window(*(np.hstack(pair)[:, spaced] for pair in zip(window, extension, strict=True)))


def _model_points(transport: Transport, standard: Array) -> Array:
    """The prior's own points, from its standard points (chain, draw, D)."""
    points = transport.prior.graph.from_standard(np.concatenate(standard))
    return points.reshape(*standard.shape[:2], -1)


@np.errstate(all="ignore")
def allowed_start(transport: Transport, rng: np.random.Generator) -> tuple[Array, Array]:
    """One gamma and one point of the prior, near the posterior's bulk and inside its support."""
    sweeper = Sweeper(transport, CHAINS_IN_STEP, rng)
    window = sweeper.run(WINDOW_SWEEPS, 1)
    best = sweeper.state.log_density.argmax()
    return window.gamma[best, 0], _model_points(transport, window.standard)[best, 0]


class Window(NamedTuple):
    """A stretch of the chains. Each array has the axes (chain, draw) first."""

    outer: Array
    inner: Array
    gamma: Array
    standard: Array  # The prior's variables, with the normal ones standardised.
    log_likelihood: Array


class Sweeper:
    """N chains, with the frames and the steps of their moves."""

    def __init__(self, transport: Transport, count: int, rng: np.random.Generator) -> None:
        self.transport = transport
        self.count = count
        self.rng = rng
        self.shifts = transport.prior.shifts
        self.outer_frame = transport.outer_frame()
        standard = Gaussian(np.zeros(transport.inner_size), np.eye(transport.inner_size))
        self.inner_proposal = CrankNicolson(standard)
        mean, scale = self.outer_frame
        of_shifts = Gaussian(mean[self.shifts], triangular_root(scale[self.shifts]))
        self.shift_proposals = [CrankNicolson(of_shifts)] if self.shifts.any() else []
        bound_counts = transport.prior.bound_counts[self.shifts]
        if bound_counts.any():
            self.shift_proposals.append(OnOwnScale(of_shifts, bound_counts))
        touches = transport.prior.touches
        self.scale_groups = _independent_groups(touches, np.flatnonzero(~self.shifts))
        # The more factors of the prior a variable enters, the more it needs move 3.
        self.need = (touches.sum(axis=1) + self.shifts) ** 2.0
        self.shift_moves = ceil(self.shifts.sum() / 10)
        self.state = self._start()

    @property
    def evaluations_per_sweep(self) -> int:
        """About how many points a sweep evaluates, over all the chains."""
        return self.count * (INNER_MOVES + 3 * self.shift_moves + len(self.scale_groups))

    def run(self, sweeps: int, kept: int) -> Window:
        """Make some sweeps, and keep this many evenly spaced states of each chain."""
        states = []
        for segment in np.array_split(np.arange(sweeps), kept):
            for _ in segment:
                self._sweep()
            given, inner, deviations, gamma, log_likelihood, *_ = self.state
            standard = self.transport.prior.standard(given.outer, given.prior, deviations)
            states.append((given.outer, inner, gamma, standard, log_likelihood))
        return Window(*(np.stack(values, axis=1) for values in zip(*states, strict=True)))

    def adapt(self, window: Window) -> None:
        if self.transport.inner_size:
            self.inner_proposal.adapt(window.inner)
        for proposal in self.shift_proposals:
            proposal.adapt(window.outer[..., self.shifts])
        if self.shifts.size:
            self.outer_frame = refitted(self.outer_frame, window.outer)

    def replace_stragglers(self) -> None:
        """Restart any chain whose density is far below the others', from one of theirs."""
        log_density = self.state.log_density
        lower, upper = np.quantile(log_density, [0.25, 0.75])
        self.state = self._with_copies(self.state, log_density >= lower - 3 * (upper - lower))

    def _sweep(self) -> None:
        for _ in range(INNER_MOVES if self.transport.inner_size else 0):
            self._move_inner()
        for proposal in self.shift_moves * self.shift_proposals:
            self._move_shifts(proposal)
        for _ in range(max(self.shift_moves, 1) if self.shifts.size else 0):
            self._move_one_outer()
        if self.scale_groups:
            self._move_scales()

    def _move_inner(self) -> None:
        inner, log_ratio = self.inner_proposal.propose(self.state.inner, self.rng)
        rate = self._accept(self.transport.state(self.state.given, inner), log_ratio)
        self.inner_proposal.accepted.append(rate)

    def _move_shifts(self, proposal: CrankNicolson) -> None:
        outer = self.state.given.outer.copy()
        outer[:, self.shifts], log_ratio = proposal.propose(outer[:, self.shifts], self.rng)
        proposed = self.transport.state(self.transport.given(outer), self.state.inner)
        proposal.accepted.append(self._accept(proposed, log_ratio))

    def _move_one_outer(self) -> None:
        """Move one outer variable in each chain: alone, or with the others' regression on it."""
        chosen = self.rng.choice(len(self.need), self.count, p=self.need / self.need.sum())
        scale = self.outer_frame.scale
        sd = np.linalg.norm(scale[chosen], axis=1, keepdims=True)
        alone = sd * np.eye(len(scale))[chosen]
        with_others = scale[chosen] @ scale.T / sd
        directions = np.where(self.rng.random((self.count, 1)) < 0.5, alone, with_others)
        outer = self.state.given.outer + directions * self._random_steps((self.count, 1))
        self._accept(self.transport.state(self.transport.given(outer), self.state.inner), 0)

    def _move_scales(self) -> None:
        """Move the outer variables that only set SDs, while the coefficients stay."""
        prior = self.transport.prior
        state = self.state
        sd = np.linalg.norm(self.outer_frame.scale, axis=1)
        outer = state.given.outer
        log_factors = state.log_factors
        log_potentials = state.log_potentials
        for group in SCALE_MOVES * self.scale_groups:
            proposed = outer.copy()
            proposed[:, group] += sd[group] * self._random_steps((self.count, len(group)))
            at_proposed = prior.log_factors(prior.given(proposed), state.deviations)
            touches = prior.touches[group]
            gains = np.nan_to_num(at_proposed - log_factors, nan=-1e100, posinf=-1e100)
            is_accepted = self._are_accepted(gains.clip(-1e100) @ touches.T)
            proposed[:, group] = np.where(is_accepted, proposed[:, group], outer[:, group])
            at_proposed = np.where(is_accepted @ touches, at_proposed, log_factors)

            if prior.graph.potentials:
                # A potential may tie the scales together, so it judges their moves as a whole.
                new = prior.log_potentials(proposed, prior.given(proposed), state.deviations)
                stands = self._are_accepted(new - log_potentials)
                old = outer, log_factors, log_potentials
                proposed, at_proposed, log_potentials = _chosen(
                    stands, (proposed, at_proposed, new), old
                )
            outer = proposed
            log_factors = at_proposed

        given = self.transport.given(outer)
        moved = state._replace(
            given=given,
            inner=self.transport.inner_at(given, state),
            log_factors=log_factors,
            log_potentials=log_potentials,
        )
        self.state = _chosen(np.isfinite(moved.inner.sum(axis=1)), moved, state)

    def _random_steps(self, shape: tuple[int, int]) -> Array:
        """Normal steps of many lengths, since a variable's SD given the others is not known."""
        return self.rng.standard_normal(shape) * 3 * 0.1 ** self.rng.random(shape)

    def _are_accepted(self, log_ratio: Array) -> Array:
        return -self.rng.standard_exponential(log_ratio.shape) < log_ratio

    def _accept(self, proposed: TransportState, log_ratio: Any) -> float:
        """Take the Metropolis step in every chain, and return the share that moved."""
        is_accepted = self._are_accepted(proposed.log_density - self.state.log_density + log_ratio)
        self.state = _chosen(is_accepted, proposed, self.state)
        return float(is_accepted.mean())

    def _start(self) -> TransportState:
        """A state in which every chain is at a point that the posterior allows.

        If the posterior is a curved ridge, most draws from the frames lie far off it, and would
        spoil the first adaptation. The chains then start closer together.
        """
        size = len(self.shifts) + self.transport.inner_size
        allowed = None
        for radius in START_RADII:
            if allowed is not None and radius > 1:
                break
            noise = radius * self.rng.standard_normal((self.count, len(self.shifts)))
            inner = radius * self.rng.standard_normal((self.count, self.transport.inner_size))
            given = self.transport.given(self.outer_frame.colour(noise))
            state = self.transport.state(given, inner)
            is_allowed = np.isfinite(state.log_density)
            if is_allowed.any():
                allowed = self._with_copies(state, is_allowed)
                # The log density of normal draws varies by far less than their dimension.
                if np.ptp(np.quantile(allowed.log_density, [0.25, 1])) < 2 * (size + 2):
                    break
        if allowed is not None:
            return allowed
        raise ValueError(
            "The prior rules out every value that was tried near the data's own fit. Compare its "
            "bounds and constraints with a fit that has no prior. If a constraint is narrow, "
            "state it as a bounded distribution."
        )

    def _with_copies(self, state: TransportState, is_kept: Array) -> TransportState:
        """The state, with each chain that is not kept made a copy of one that is."""
        sources = self.rng.choice(np.flatnonzero(is_kept), self.count)
        return _taken(state, np.where(is_kept, np.arange(self.count), sources))


def _independent_groups(touches: Array, variables: Array) -> list[Array]:
    """Split some variables into groups, within which no two enter the same factor of the prior."""
    groups: list[list[int]] = []
    for variable in variables:
        for group in groups:
            if not (touches[group] & touches[variable]).any():
                group.append(variable)
                break
        else:
            groups.append([variable])
    return [np.array(group) for group in groups]


def _chosen(is_new: Array, new: Any, old: Any) -> Any:
    """Each chain's `new` values where `is_new`, and its `old` ones elsewhere, in nested tuples."""
    if new is old:
        return old
    if isinstance(old, np.ndarray):
        return np.where(is_new.reshape(-1, *[1] * (old.ndim - 1)), new, old)
    parts = [_chosen(is_new, *pair) for pair in zip(new, old, strict=True)]
    return type(old)(*parts) if hasattr(old, "_fields") else parts


def _taken(values: Any, chains: Array) -> Any:
    """The values of some chains, in nested named tuples."""
    if isinstance(values, np.ndarray):
        return values[chains]
    return type(values)(*(_taken(part, chains) for part in values))


def _joined(values: Array, plan: Plan) -> Array:
    """Put short chains end to end, to make the chains and the draws that the plan asks for."""
    length = len(values) // plan.chains * values.shape[1]
    return values.reshape(plan.chains, length, *values.shape[2:])[:, : plan.draws]
