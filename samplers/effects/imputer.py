"""Runs the chains of `chain.py`, until their imputations pin the estimates down."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_quantile.adjustments.pooling.completion import Completion, Newton
from pymc_quantile.adjustments.pooling.rubin import Estimates
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.problem import Problem
from pymc_quantile.engine.groups.membership import Membership
from pymc_quantile.engine.threads import in_parallel
from pymc_quantile.samplers.effects.chain import Chain, Sweeps, advance
from pymc_quantile.samplers.effects.tuning import tuned
from pymc_quantile.samplers.plan import Plan

CHAINS, STAGE = 2, "imputing effects"
BURN_IN, SPACING = 20, 4  # Sweeps: before the first copy, and between copies.
MOST_COPIES, STACKED_CELLS = 12, 400_000  # The template is fitted to so many copies of the design.
BLOCK, BLOCK_ROWS = 50, 200_000  # The most sweeps in one call, and the most rows that they pass.
FIRST_SHARE, LEAST_FIRST = 1 / 8, 200  # The first round of imputations, beside the draws asked for.
ESS_SHARE = 0.25  # Of those draws. By default two seeds then differ by 0.04 standard errors.
MARGIN = 1.25  # On that goal, since the variance behind the ESS is rough until the end.
BUDGET, LEAST_SHARE, MOST_SHARE = 30_000, 0.5, 4  # Rows times factors, and sweeps, for a draw.
LEAST_BUDGETED = 4000  # Draws. A chain mixes no faster when fewer are asked for.
KEPT_CELLS, LEAST_KEPT = 20_000_000, 50  # Of the draws of effects that a fit keeps.

Report = Callable[[str, float], None]


class Imputations(NamedTuple):
    """M of them, chain after chain. Effects are in the units of the completion's membership."""

    estimates: Estimates
    effects: Array  # (J, K): some of their draws, with the mean of all
    kept: Array  # (J,): which imputations those are
    covariances: list[Array]  # (M, q, q) for each factor
    imputed_share: float  # Of the variance of a completed row's error.

    def spread_over(self, draws: int) -> Array:
        """An imputation for each of so many draws, in order. The kept ones are among them."""
        count, spare = len(self.covariances[0]), draws - len(self.kept)
        return np.sort(np.append(self.kept, np.arange(spare) * count // max(spare, 1)))


class Run:
    """One chain, and what it has found so far. Lists have an entry for each block of sweeps."""

    def __init__(
        self, chain: Chain, membership: Membership, rng: np.random.Generator, report: Report
    ) -> None:
        self.chain, self.membership, self.rng, self.report = chain, membership, rng, report
        self.count, self.total_effects = 0, np.zeros(membership.size)
        self.total_gamma: Array | float = 0.0
        self.gamma: list[Array] = []  # (3, block, L, p): the parts of `Estimates`
        self.covariances: list[list[Array]] = []

    def copies(self, count: int) -> list[Array]:
        """The first draws of the effects, once the chain has left its start."""
        found = []
        for _ in range(BURN_IN // SPACING + count):
            self.report(STAGE, 0)
            found.append(self._advance(SPACING).effects[-1].copy())
        return found[-count:]

    def extend(self, newton: Newton, count: int, keep: range, kept: Array) -> None:
        """To `count` imputations. The effects of those in `keep` go into `kept`."""
        completion = newton.completion
        block = int(np.clip(BLOCK_ROWS // len(completion.rows.y), 1, BLOCK))
        while self.count < count:
            self.report(STAGE, self.count / count)
            sweeps = self._advance(min(block, count - self.count))
            centre = (BLOCK * newton.start + self.total_gamma) / (BLOCK + self.count)
            y = completion.responses(sweeps.effects)
            gamma, modelled = newton.step(y, centre), newton.step(y + sweeps.renewal, centre)
            drawn, expected = (
                completion.shift(u)[:, None] for u in (sweeps.effects, sweeps.expected)
            )
            self.gamma.append(np.array([gamma + drawn, gamma + expected, modelled + drawn]))
            self.covariances.append(self._covariances(sweeps))
            self.total_gamma = self.total_gamma + gamma.sum(axis=0)
            self.total_effects += sweeps.expected.sum(axis=0)
            for effects in sweeps.effects:
                if self.count in keep:
                    kept[keep.index(self.count)] = effects
                self.count += 1

    @property
    def priors(self) -> list[Array]:
        """The precision (q, q) of each factor's effects, as it stands."""
        widths = (len(factor.terms) for factor in self.membership.factors)
        roots = (root[:q, :q] for root, q in zip(self.chain.roots, widths, strict=True))
        return [np.linalg.pinv(root @ root.T) for root in roots]

    def _advance(self, count: int) -> Sweeps:
        sweeps = advance(self.chain, count, False, self.rng)
        for effects in (sweeps.effects, sweeps.expected):
            self.membership.centre(effects.T, self.chain.model.weights)
        return sweeps

    def _covariances(self, sweeps: Sweeps) -> list[Array]:
        found, parts = [], self.membership.by_factor(sweeps.effects.T)
        for k, (factor, own) in enumerate(zip(self.membership.factors, parts, strict=True)):
            if factor.absorbed:
                found.append(own.var(axis=0, ddof=1).reshape(-1, 1, 1))
            else:
                roots = sweeps.roots[:, k, : len(factor.terms), : len(factor.terms)]
                found.append(roots @ roots.mT)
        return found


class Imputer:
    """Starts the chains, and draws the copies of its `completion`."""

    def __init__(self, rows: Problem, rng: np.random.Generator, report: Report) -> None:
        assert rows.membership is not None
        membership, self.to_units = rows.membership.whitened()
        chain = tuned(rows, membership, partial(report, STAGE, 0))
        chains = zip((chain, chain.copy()), rng.spawn(CHAINS), strict=True)
        self.runs = [Run(own, membership, stream, report) for own, stream in chains]

        count = int(np.clip(STACKED_CELLS // rows.basis.X.size, 1, MOST_COPIES))
        found = in_parallel(lambda run: run.copies(-(-count // CHAINS)), self.runs)
        copies: Array = np.concatenate(found)[:count]
        noise = self.runs[0].chain.noise
        precision = (noise.unit * noise.spread) ** -2
        self.completion = Completion(rows, membership, copies, precision, self.runs[0].priors)

    def run(self, newton: Newton, plan: Plan, inflation: Array) -> Imputations:
        """In rounds, until the ESS is reached or the budget is spent. Counts are of one chain.

        Dependent rows will multiply each beta's variance by its `inflation` (L, p).
        """
        size, cells = self.completion.membership.size, self.completion.membership.W.nnz
        count = int(max(FIRST_SHARE * plan.total, LEAST_FIRST)) // CHAINS
        share = np.clip(BUDGET / cells, LEAST_SHARE, MOST_SHARE)
        most = int(share * max(plan.total, LEAST_BUDGETED)) // CHAINS
        goal = MARGIN * replace(plan, efficiency=ESS_SHARE).goal
        room = min(max(KEPT_CELLS // size, LEAST_KEPT), plan.total) // CHAINS
        keep = range(0, count, -(-count // room))
        kept = np.empty((CHAINS, len(keep), size))

        def extend(chain: int) -> None:
            self.runs[chain].extend(newton, count, keep, kept[chain])

        while True:
            in_parallel(extend, range(CHAINS))
            gamma = np.stack([np.hstack(run.gamma) for run in self.runs], axis=1)
            estimates, to_beta = Estimates(*gamma), self.completion.rows.basis.to_beta
            variance = inflation * estimates.rough_variance(to_beta, newton.variance)
            ess = estimates.diagnostics(to_beta, variance)[0]
            if count >= most or (shortfall := goal / ess.min()) <= 1:
                break
            count = min(int(count * np.clip(shortfall, 1.15, 1.5)), most)

        positions = np.add.outer(count * np.arange(CHAINS), keep).ravel()
        return self._collected(estimates, kept.reshape(-1, size), positions)

    def _collected(self, estimates: Estimates, effects: Array, kept: Array) -> Imputations:
        completion, runs, membership = self.completion, self.runs, self.completion.membership
        mean = sum(run.total_effects for run in runs) / sum(run.count for run in runs)
        effects += mean - effects.mean(axis=0)
        squares = sum(((draw - mean) ** 2 for draw in effects), np.zeros(membership.size))
        noise = membership.by_factor(squares / len(effects))

        blocks = zip(*(block for run in runs for block in run.covariances), strict=True)
        covariances = list(map(np.concatenate, blocks))
        for factor, found, own in zip(membership.factors, covariances, noise, strict=True):
            if factor.absorbed:  # A draw errs twice: as its estimate does, and about that estimate.
                found[:] = (found - 2 * own.mean()).clip(0)

        responses = completion.responses(effects[:: -(-len(effects) // 6)])
        share = np.mean((responses.var(axis=0, ddof=1) * completion.precision).clip(max=1))
        return Imputations(estimates, effects, kept, covariances, float(share))
