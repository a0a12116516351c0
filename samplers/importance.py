"""Adaptive importance sampling (Ada-IS): draw, weight, refit the proposal, and repeat.

Pareto smoothing of importance weights. ArviZ has the same, but takes a second to import.

References
----------
Wu and Narisetty (2021). Bayesian multiple quantile regression for linear models using a score
likelihood. Bayesian Analysis 16, section 3.
Vehtari, Simpson, Gelman, Yao and Gabry (2024). Pareto smoothed importance sampling. JMLR 25.
Zhang and Stephens (2009). A new and efficient estimation method for the generalized Pareto
distribution. Technometrics 51.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.special import exprel, softmax

from pymc_quantile.adjustments.checks.convergence import PARETO_LIMIT, Diagnostics
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.compiled import Density, at_each, is_kernel
from pymc_quantile.engine.gaussian import Gaussian
from pymc_quantile.engine.mixing import split_r_hat
from pymc_quantile.engine.threads import in_parallel
from pymc_quantile.samplers.adaptation import refit
from pymc_quantile.samplers.plan import Draws, Plan

ROUND_DRAWS = 2000
MAX_ROUNDS = 15
TEMPERED_SHARE = 0.1  # Weights are flattened until a refit rests on this share of the draws.
SETTLED = 0.05  # A refit of less KL than this changes the ESS by under a tenth.
EFFICIENT = 0.75  # A proposal this good would gain less from another round than the round costs.
WEIGHT_GOAL = 0.8  # The weights' ESS, as a share of the draws to return, at which to stop.
PAIR = 2000  # Proposals that two threads share.
MAX_VALUES = 30_000_000  # Proposals times dimensions held at once: 240 MB.

LEAST_TAIL = 5
PRIOR_SHAPE, PRIOR_WEIGHT = 0.5, 10


class NoWeight(ValueError):
    """Every importance draw fell where the posterior is zero."""


class Proposal(NamedTuple):
    """A normal (infinite `df`) or Student t distribution with the frame's mean and covariance."""

    frame: Gaussian
    df: float

    @classmethod
    def named(cls, family: str, frame: Gaussian) -> Proposal:
        """The t's degrees of freedom grow with the dimension, so that it costs 15% of the ESS."""
        if family not in ("t", "normal"):
            raise ValueError(f'proposal must be "t" or "normal", not {family!r}.')
        return cls(frame, 5.0 + len(frame.mean) if family == "t" else np.inf)

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Points (count, d), and their log density up to a constant."""
        u = rng.standard_normal((count, len(self.frame.mean)))
        if np.isfinite(self.df):
            u *= np.sqrt((self.df - 2) / rng.chisquare(self.df, (count, 1)))
        return self.frame.colour(u), self.log_density_of(u)

    def log_density_of(self, u: Array) -> Array:
        """The log density at whitened points."""
        squared = np.einsum("ik,ik->i", u, u)
        if np.isinf(self.df):
            return -squared / 2
        return -(self.df + u.shape[1]) / 2 * np.log1p(squared / (self.df - 2))


@dataclass(frozen=True, eq=False)
class Batch:
    """Weighted draws from one proposal."""

    points: Array
    log_density: Array
    log_weight: Array

    @classmethod
    def draw(
        cls, density: Density, proposal: Proposal, count: int, rng: np.random.Generator
    ) -> Batch:
        points, log_proposal = proposal.draw(count, rng)
        parts = np.array_split(points, 2 * -(-count // PAIR) if is_kernel(density) else 1)
        log_density = np.concatenate(in_parallel(partial(at_each, density), parts))
        log_density[np.isnan(log_density)] = -np.inf
        return cls(points, log_density, log_density - log_proposal)

    def join(self, other: Batch) -> Batch:
        return Batch(
            np.concatenate([self.points, other.points]),
            np.concatenate([self.log_density, other.log_density]),
            np.concatenate([self.log_weight, other.log_weight]),
        )

    @cached_property
    def smoothed(self) -> tuple[Array, float]:
        """The Pareto-smoothed weights, and the shape k of their tail."""
        return pareto_smooth(self.log_weight)

    def weights(self, power: float = 1) -> Array:
        """Weights raised to `power`, summing to one."""
        weights = np.exp(power * (self.log_weight - self.log_weight.max()))
        return weights / weights.sum()

    def ess(self, power: float = 1) -> float:
        """(sum w)^2 / sum w^2."""
        if self.log_weight.max() == -np.inf:
            return 0.0
        return float(1 / np.sum(self.weights(power) ** 2))


def adapt(
    density: Density, proposal: Proposal, rng: np.random.Generator, enough: float = EFFICIENT
) -> tuple[Proposal, Batch]:
    """Refit until the ESS per draw is `enough` or stops rising. The batch is from the result."""
    count = max(ROUND_DRAWS, 20 * len(proposal.frame.mean))
    batch = Batch.draw(density, proposal, count, rng)
    powers: list[float] = []
    for _ in range(MAX_ROUNDS):
        if batch.ess() >= enough * count or batch.ess() == 0:
            break
        powers.append(_tempering(batch))
        if len(powers) > 3 and powers[-1] < min(1, 1.2 * powers[-4]):
            break  # Refits no longer help: the target is rough, or far from any ellipse.
        frame, move = refit(
            proposal.frame, batch.points, batch.weights(powers[-1]), batch.ess(powers[-1])
        )
        proposal = proposal._replace(frame=frame)
        batch = Batch.draw(density, proposal, count, rng)
        if move < SETTLED and powers[-1] == 1:
            break
    return proposal, batch


def _tempering(batch: Batch) -> float:
    """The largest power of the weights, up to one, that leaves enough draws to refit to."""
    allowed = np.count_nonzero(batch.log_weight > -np.inf)
    wanted = min(TEMPERED_SHARE * len(batch.points), allowed / 2)
    if batch.ess() >= wanted:
        return 1.0
    low, high = np.log(1e-30), 0.0
    while high - low > 0.05:
        middle = (low + high) / 2
        low, high = (middle, high) if batch.ess(np.exp(middle)) > wanted else (low, middle)
    return float(np.exp(low))


def ada_is(density: Density, start: Gaussian, plan: Plan, rng: np.random.Generator) -> Draws:
    """Adapt a t proposal, then draw until the weights suffice or the plan's patience ends."""
    plan.report("Ada-IS, adapting", 0)
    proposal, batch = adapt(density, Proposal.named("t", start), rng)
    most = max(min(int(plan.budget), MAX_VALUES // len(start.mean)), plan.total)
    budget = min(plan.patience * plan.total, most)
    goal = WEIGHT_GOAL * plan.total

    while (drawn := len(batch.points)) < budget:
        ess = batch.ess()
        plan.report("Ada-IS", max(min(ess / goal, 0.9), drawn / most))
        if drawn >= 2 * plan.total and ess / drawn * budget < plan.goal / 4:
            break  # The whole budget would not be enough.
        # Past four proposals a draw, the plan's own goal will do, with a margin for resampling.
        wanted = goal if drawn < 4 * plan.total else min(goal, 1.4 * plan.goal)
        enough = ess >= wanted and drawn >= plan.total
        if enough and batch.smoothed[1] < PARETO_LIMIT:
            break
        more = np.clip(drawn * (1.05 * wanted / max(ess, 1) - 1), drawn / 3, 3 * drawn)
        more = min(max(int(more), plan.total - drawn), budget - drawn)
        batch = batch.join(Batch.draw(density, proposal, more, rng))
    return resample(batch, plan, rng)[0]


def resample(batch: Batch, plan: Plan, rng: np.random.Generator) -> tuple[Draws, Array]:
    """Equally weighted draws by systematic resampling, and the index of each in the batch.

    Repeats stay side by side, so that ArviZ sees them as autocorrelation and lowers its ESS.
    """
    if batch.ess() == 0:
        raise NoWeight("The posterior is zero at every importance draw. Try DRAM instead.")
    weights, pareto_k = batch.smoothed
    cumulative = np.cumsum(weights * (batch.log_weight > -np.inf))
    marks = (rng.random() + np.arange(plan.total)) / plan.total * cumulative[-1]
    source = np.searchsorted(cumulative, marks).reshape(plan.chains, plan.draws)

    ess = min(batch.ess(), plan.total**2 / np.sum(np.bincount(source.ravel()) ** 2))
    if batch.ess() > 0.999 * len(weights):
        pareto_k = -np.inf  # Weights that are all but equal have no tail to fit.
    points = batch.points[source]
    r_hat = split_r_hat(plan.viewed(points))
    diagnostics = Diagnostics(np.full_like(r_hat, ess), r_hat, plan.total, pareto_k)
    return Draws(points, batch.log_density[source], diagnostics, "ada_is"), source


@np.errstate(all="ignore")
def pareto_smooth(log_weights: Array) -> tuple[Array, float]:
    """Weights that sum to one, and the shape k of their tail: infinite if it has none to fit."""
    weights, count = np.exp(log_weights - log_weights.max()), len(log_weights)
    size = int(np.ceil(min(count / 5, 3 * np.sqrt(count))))
    cutoff = np.partition(weights, -size - 1)[-size - 1]
    tail = np.flatnonzero(weights > cutoff)
    tail = tail[np.argsort(weights[tail])]
    shape, scale = pareto_fit(weights[tail] - cutoff) if len(tail) >= LEAST_TAIL else (np.inf, 0.0)
    if not np.isfinite(shape):
        return weights / weights.sum(), np.inf
    rarity = -np.log1p(-(np.arange(len(tail)) + 0.5) / len(tail))
    weights[tail] = np.minimum(cutoff + scale * rarity * exprel(shape * rarity), 1)
    return weights / weights.sum(), float(shape)


@np.errstate(all="ignore")
def pareto_fit(excess: Array) -> tuple[float, float]:
    """The shape and scale for sorted values, from a mean over a grid of their ratio."""
    count, points = len(excess), 30 + int(np.sqrt(len(excess)))
    quartile = excess[int(count / 4 + 0.5) - 1]
    ratios = (np.sqrt(points / (np.arange(points) + 0.5)) - 1) / (3 * quartile) - 1 / excess[-1]
    shapes = np.log1p(np.outer(ratios, excess)).mean(axis=1)
    ratio = softmax(count * (np.log(ratios / shapes) - shapes)) @ ratios
    shape = np.log1p(ratio * excess).mean()
    return (count * shape + PRIOR_WEIGHT * PRIOR_SHAPE) / (count + PRIOR_WEIGHT), shape / ratio
