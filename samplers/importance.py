"""Adaptive importance sampling (Ada-IS): draw, weight, refit the proposal, and repeat.

The proposal is a Student t or a normal. Each draw is weighted by the posterior density over the
proposal's, and the proposal is refitted to the weighted mean and covariance (Wu and Narisetty).
When it has settled, draws are added until the weights' effective sample size (ESS) suffices.

The largest weights are then replaced by quantiles of a generalised Pareto distribution that is
fitted to them, whose shape k says whether they can be trusted (Vehtari and others). ArviZ has this
smoothing too, but takes a second to import. Last, the draws are resampled to equal weights.

A `Plan` sets the number of draws to return (`total`), the ESS that will do (`goal`), and two caps
on the proposals: `budget` in all, and `patience` for each draw. A *frame* is a normal approximation
to the posterior, which gives a proposal its mean and covariance. In shapes, N counts draws and d
dimensions.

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
from math import ceil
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
from pymc_quantile.samplers.plan import Draws, Plan, Unsuited

# A round of adaptation takes at least this many draws.
ROUND_DRAWS = 2000
MAX_ROUNDS = 15
# For a refit, the weights are flattened until their ESS is this share of the draws.
TEMPERED_ESS_SHARE = 0.1
# A refit of less Kullback-Leibler divergence than this changes the ESS by under a tenth.
SETTLED_DIVERGENCE = 0.05
# A proposal with this ESS per draw would gain less from another round than the round costs.
GOOD_ESS_SHARE = 0.75
# Drawing stops when the weights' ESS is this share of the number of draws to return.
FINAL_ESS_SHARE = 0.8
# Each run of this many proposals is split into two tasks, so that two threads can share them.
PROPOSALS_PER_TWO_TASKS = 2000
# At most this many proposals times dimensions are held at once, which take 240 MB.
MAX_VALUES = 30_000_000
# A Pareto distribution is fitted only to a tail of at least this many weights.
MIN_TAIL_WEIGHTS = 5
# The fitted Pareto shape is shrunk toward this value.
PRIOR_SHAPE = 0.5
# That shrinkage counts for as much as this many observations.
PRIOR_OBSERVATIONS = 10


class Proposal(NamedTuple):
    """A Student t with the mean and covariance of `frame`, or a normal if `df` is infinite."""

    frame: Gaussian
    df: float

    @classmethod
    def named(cls, family: str, frame: Gaussian) -> Proposal:
        """The proposal of the family "t" or "normal".

        The t's degrees of freedom grow with the dimension, so that its tails cost 15% of the ESS.
        """
        if family not in ("t", "normal"):
            raise ValueError(f'proposal must be "t" or "normal", not {family!r}.')
        return cls(frame, 5.0 + len(frame.mean) if family == "t" else np.inf)

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draw points (count, d), and return them with their log density up to a constant."""
        u = rng.standard_normal((count, len(self.frame.mean)))
        if np.isfinite(self.df):
            u *= np.sqrt((self.df - 2) / rng.chisquare(self.df, (count, 1)))
        return self.frame.colour(u), self.log_density_of(u)

    def log_density_of(self, u: Array) -> Array:
        """The log density, up to a constant, at standardised points u. (N, d) -> (N,)."""
        squared = np.einsum("ik,ik->i", u, u)
        if np.isinf(self.df):
            return -squared / 2
        return -(self.df + u.shape[1]) / 2 * np.log1p(squared / (self.df - 2))


@dataclass(frozen=True, eq=False)
class Batch:
    """Weighted draws from one proposal."""

    points: Array  # (N, d)
    log_density: Array  # (N,): the log posterior
    log_weight: Array  # (N,): the log posterior, less the log density of the proposal

    @classmethod
    def draw(
        cls, density: Density, proposal: Proposal, count: int, rng: np.random.Generator
    ) -> Batch:
        """Draw and weight `count` points from the proposal. A density of NaN counts as zero."""
        points, log_proposal = proposal.draw(count, rng)
        tasks = 2 * ceil(count / PROPOSALS_PER_TWO_TASKS) if is_kernel(density) else 1
        parts = np.array_split(points, tasks)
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
        """The weights raised to `power`, and then scaled to sum to one."""
        weights = np.exp(power * (self.log_weight - self.log_weight.max()))
        return weights / weights.sum()

    def ess(self, power: float = 1) -> float:
        """The effective sample size (sum w)^2 / sum w^2, of the weights raised to `power`."""
        if self.log_weight.max() == -np.inf:
            return 0.0
        return float(1 / np.sum(self.weights(power) ** 2))


def ada_is(density: Density, start: Gaussian, plan: Plan, rng: np.random.Generator) -> Draws:
    """Adapt a t proposal, then draw until the ESS suffices or the proposals reach their cap."""
    plan.report("Ada-IS, adapting", 0)
    proposal, batch = adapt(density, Proposal.named("t", start), rng)
    affordable = max(min(int(plan.budget), MAX_VALUES // len(start.mean)), plan.total)
    max_proposals = min(plan.patience * plan.total, affordable)
    full_goal = FINAL_ESS_SHARE * plan.total

    while len(batch.points) < max_proposals:
        drawn = len(batch.points)
        ess = batch.ess()
        plan.report("Ada-IS", max(min(ess / full_goal, 0.9), drawn / affordable))
        if drawn >= 2 * plan.total and ess / drawn * max_proposals < plan.goal / 4:
            break  # Even the whole budget would fall far short.

        # After four proposals for each draw, the ESS `plan.goal` will do, with a margin for the
        # loss in resampling.
        goal = full_goal if drawn < 4 * plan.total else min(full_goal, 1.4 * plan.goal)
        if ess >= goal and drawn >= plan.total:
            _, pareto_k = batch.smoothed
            if pareto_k < PARETO_LIMIT:
                break

        needed = drawn * (1.05 * goal / max(ess, 1) - 1)
        more = int(np.clip(needed, drawn / 3, 3 * drawn))
        more = min(max(more, plan.total - drawn), max_proposals - drawn)
        batch = batch.join(Batch.draw(density, proposal, more, rng))
    return resample(batch, plan, rng)[0]


def adapt(
    density: Density, proposal: Proposal, rng: np.random.Generator, enough: float = GOOD_ESS_SHARE
) -> tuple[Proposal, Batch]:
    """Refit the proposal until its ESS per draw is `enough`, or until refits stop helping.

    Returns the last proposal, and a batch that was drawn from it.
    """
    count = max(ROUND_DRAWS, 20 * len(proposal.frame.mean))
    batch = Batch.draw(density, proposal, count, rng)
    powers: list[float] = []
    for _ in range(MAX_ROUNDS):
        if batch.ess() >= enough * count or batch.ess() == 0:
            break
        power = _tempering_power(batch)
        powers.append(power)
        if len(powers) > 3 and power < min(1, 1.2 * powers[-4]):
            break  # Three refits have barely helped, so the target is rough or far from elliptical.
        frame, divergence = refit(
            proposal.frame, batch.points, batch.weights(power), batch.ess(power)
        )
        proposal = proposal._replace(frame=frame)
        batch = Batch.draw(density, proposal, count, rng)
        if divergence < SETTLED_DIVERGENCE and power == 1:
            break
    return proposal, batch


def _tempering_power(batch: Batch) -> float:
    """The largest power of the weights, up to one, that leaves enough ESS for a refit."""
    with_weight = np.count_nonzero(batch.log_weight > -np.inf)
    needed_ess = min(TEMPERED_ESS_SHARE * len(batch.points), with_weight / 2)
    if batch.ess() >= needed_ess:
        return 1.0
    # The power is found by bisection on its logarithm.
    low = np.log(1e-30)
    high = 0.0
    while high - low > 0.05:
        middle = (low + high) / 2
        if batch.ess(np.exp(middle)) > needed_ess:
            low = middle
        else:
            high = middle
    return float(np.exp(low))


def resample(batch: Batch, plan: Plan, rng: np.random.Generator) -> tuple[Draws, Array]:
    """Equally weighted draws by systematic resampling, and the index of each in the batch.

    Repeats stay side by side, so that ArviZ sees them as autocorrelation and lowers its ESS.
    """
    if batch.ess() == 0:
        raise Unsuited("The posterior is zero at every importance draw. Try DRAM instead.")
    weights, pareto_k = batch.smoothed
    cumulative = np.cumsum(weights * (batch.log_weight > -np.inf))
    marks = (rng.random() + np.arange(plan.total)) / plan.total * cumulative[-1]
    source = np.searchsorted(cumulative, marks).reshape(plan.chains, plan.draws)

    repeats = np.bincount(source.ravel())
    ess = min(batch.ess(), plan.total**2 / np.sum(repeats**2))
    if batch.ess() > 0.999 * len(weights):
        pareto_k = -np.inf  # Weights that are almost equal have no tail to fit.
    points = batch.points[source]
    r_hat = split_r_hat(plan.viewed(points))
    diagnostics = Diagnostics(np.full_like(r_hat, ess), r_hat, plan.total, pareto_k)
    return Draws(points, batch.log_density[source], diagnostics, "ada_is"), source


@np.errstate(all="ignore")
def pareto_smooth(log_weights: Array) -> tuple[Array, float]:
    """Replace the largest weights by the quantiles of a Pareto distribution that is fitted to them.

    Returns weights that sum to one, and the Pareto shape k. If no tail can be fitted, the weights
    are not smoothed and k is infinite.
    """
    count = len(log_weights)
    weights = np.exp(log_weights - log_weights.max())
    tail_size = int(np.ceil(min(count / 5, 3 * np.sqrt(count))))
    cutoff = np.partition(weights, -tail_size - 1)[-tail_size - 1]
    tail = np.flatnonzero(weights > cutoff)
    tail = tail[np.argsort(weights[tail])]
    if len(tail) < MIN_TAIL_WEIGHTS:
        return weights / weights.sum(), np.inf
    shape, scale = pareto_fit(weights[tail] - cutoff)
    if not np.isfinite(shape):
        return weights / weights.sum(), np.inf

    # If e is a quantile of the standard exponential, the Pareto's is scale (exp(k e) - 1) / k.
    exponential = -np.log1p(-(np.arange(len(tail)) + 0.5) / len(tail))
    weights[tail] = np.minimum(cutoff + scale * exponential * exprel(shape * exponential), 1)
    return weights / weights.sum(), float(shape)


@np.errstate(all="ignore")
def pareto_fit(excess: Array) -> tuple[float, float]:
    """The shape and scale of a generalised Pareto distribution, for excesses in ascending order.

    As in Zhang and Stephens (2009), the ratio shape / scale is averaged over a grid, with weights
    from its profile likelihood. The shape is then shrunk a little toward a prior value.
    """
    count = len(excess)
    grid_size = 30 + int(np.sqrt(count))
    quartile = excess[int(count / 4 + 0.5) - 1]
    grid = np.sqrt(grid_size / (np.arange(grid_size) + 0.5)) - 1
    ratios = grid / (3 * quartile) - 1 / excess[-1]
    shapes = np.log1p(np.outer(ratios, excess)).mean(axis=1)
    profile_log_likelihood = count * (np.log(ratios / shapes) - shapes)
    ratio = softmax(profile_log_likelihood) @ ratios
    shape = np.log1p(ratio * excess).mean()
    shrunk_shape = (count * shape + PRIOR_OBSERVATIONS * PRIOR_SHAPE) / (count + PRIOR_OBSERVATIONS)
    return shrunk_shape, shape / ratio
