"""Runs the chains of `chain.py`, until their imputations pin the estimates down.

A chain that has found the errors' distribution, and is lightly held there.

Many mixtures have nearly the same shape, and a chain would wander among them for thousands of
sweeps. So a few imagined rows anchor it to the one that tuning finds. Tuning uses no seed, which
makes the anchor part of the model: a function of the data alone.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array, fixed_rng
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.equations.solutions import solve
from pymc_quantile.engine.threads import in_parallel
from pymc_quantile.extensions.groups.combining.completion import Completion, Newton
from pymc_quantile.extensions.groups.combining.related import Tuned
from pymc_quantile.extensions.groups.combining.rubin import ImputedEstimates
from pymc_quantile.extensions.groups.imputing.chain import RENEWAL, Chain, Sweeps, advance, start
from pymc_quantile.extensions.groups.imputing.spreads import beyond_terms
from pymc_quantile.extensions.groups.membership import Membership
from pymc_quantile.samplers.plan import Plan

CHAINS, STAGE = 2, "imputing effects"
BURN_IN, SPACING = 20, 4  # Sweeps: before the first copy, and between copies.
MOST_COPIES, STACKED_ROWS, STACKED_CELLS = 12, 20_000, 400_000  # The template is fitted to those.
BLOCK, BLOCK_ROWS = 50, 800_000  # The most sweeps in one call, and the most rows that they pass.
LEAST_FIRST = 200  # The first round of imputations has so many, or else a share of the draws:
FIRST_SHARES, FIRST_BUDGET = (0.08, 0.125), 2500  # between these, it is this over the table's size.
ESS_SHARE = 0.25  # Of those draws. By default two seeds then differ by 0.04 standard errors.
MARGIN = 1.25  # On that goal, since the variance behind the ESS is rough until the end.
BUDGET, LEAST_SHARE, MOST_SHARE = 30_000, 0.5, 8  # Rows times factors, and sweeps, for a draw.
LEAST_BUDGETED = 4000  # Draws. A chain mixes no faster when fewer are asked for.
KEPT_CELLS, LEAST_KEPT = 20_000_000, 50  # Of the draws of effects that a fit keeps.

Report = Callable[[str, float], None]

ROUNDS, AVERAGED, SWEEPS = 25, 8, 4  # Of a stage, at the end, and in each.
LARGE = 50_000  # Rows. From here on a round has half of the sweeps.
EXACT = 1e-10  # Noise that is this small a share of the effects' prior scale is rounding error.
# The imagined rows for each real one. In larger groups the shape matters less, so there are more.
ANCHOR, LEAST_ANCHOR, MOST_ANCHOR = 0.01, 0.02, 0.16


class Kept(NamedTuple):
    """What a fit keeps of J imputations."""

    effects: Array  # (J, K)
    spreads: Array  # (J, S)
    lines: Array  # (J, 2, p): in gamma, x'b and w(x)


class Imputations(NamedTuple):
    """M of them, chain after chain. Effects are in the units of the completion's membership."""

    estimates: ImputedEstimates
    draws: Kept  # Their effects and spreads have been given the mean of all.
    kept: Array  # (J,): which imputations those are
    covariances: list[Array]  # (M, q, q) for each factor
    spread_variances: Array  # Of the log spreads, for each factor that has them.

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
        self.total_spreads = np.zeros(len(chain.spreads.logs))
        self.total_gamma: Array | float = 0.0
        self.gamma: list[Array] = []  # (3, block, L, p): the parts of `ImputedEstimates`
        self.gaps: list[Array] = []
        self.widths: list[Array] = []
        self.covariances: list[list[Array]] = []
        self.spread_sds: list[Array] = []

    def copies(self, count: int) -> list[tuple[Array, Array]]:
        """The first effects, and the parts of y removed, once the chain has left its start."""
        found: list[tuple[Array, Array]] = []
        for _ in range(BURN_IN // SPACING + count):
            self.report(STAGE, 0)
            sweeps = self._advance(SPACING)
            found = [*found, (sweeps.effects[-1].copy(), sweeps.removed[-1].copy())][-count:]
        return found

    def extend(self, newton: Newton, median: Array, count: int, keep: range, kept: Kept) -> None:
        """To `count` imputations, of which those in `keep` go into `kept`.

        The chain's y is the residual of the `median` fit (p,).
        """
        completion = newton.completion
        block = int(np.clip(BLOCK_ROWS // len(completion.rows.y), 1, BLOCK))
        while self.count < count:
            self.report(STAGE, self.count / count)
            sweeps = self._advance(min(block, count - self.count))
            centre = (BLOCK * newton.start + self.total_gamma) / (BLOCK + self.count)
            gamma = newton.step(completion.responses(sweeps.effects, sweeps.removed), centre)
            drawn, expected = (
                completion.shift(u)[:, None] for u in (sweeps.effects, sweeps.expected)
            )
            sweeps.lines[:, 0] += median
            modelled = sweeps.lines[:, :1] + sweeps.quantiles @ sweeps.lines[:, 1:]
            self.gamma.append(np.array([gamma + drawn, gamma + expected, modelled]))
            renewed = completion.responses(sweeps.effects[::RENEWAL], sweeps.renewed)
            self.gaps.append(gamma[::RENEWAL] - newton.step(renewed, centre))
            self.covariances.append(self._covariances(sweeps))
            self.widths.append(sweeps.lines[:, 1])
            self.spread_sds.append(sweeps.spread_sds)
            self.total_gamma = self.total_gamma + gamma.sum(axis=0)
            self.total_effects += sweeps.expected.sum(axis=0)
            self.total_spreads += sweeps.spreads.sum(axis=0)
            for effects, spreads, lines in zip(
                sweeps.effects, sweeps.spreads, sweeps.lines, strict=True
            ):
                if self.count in keep:
                    j = keep.index(self.count)
                    kept.effects[j], kept.spreads[j], kept.lines[j] = effects, spreads, lines[:2]
                self.count += 1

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


def priors_of(chain: Chain, membership: Membership) -> list[Array]:
    """The precision (q, q) of each factor's effects, as the chain stands."""
    widths = (len(factor.terms) for factor in membership.factors)
    roots = (root[:q, :q] for root, q in zip(chain.roots, widths, strict=True))
    return [np.linalg.pinv(root @ root.T) for root in roots]


class Imputer:
    """Starts the chains, and draws the copies of its `completion`."""

    def __init__(
        self,
        plain: Equations,
        rows: Equations,
        terms: int,
        groups: Membership,
        rng: np.random.Generator,
        report: Report,
    ) -> None:
        """The `rows` are the `plain` ones, with the means in absorbed groups as further columns.

        The first `terms` columns are the formula's, and the rest are means in pooled groups.
        """
        membership, self.to_units = groups.whitened()
        located = plain.shape[1]
        median, basis = solve(plain, 0.5, plain.weights[0])[0], rows.basis
        self.median = np.pad(median, (0, rows.shape[1] - located))
        chain = start(rows, membership, rows.y - self.median @ basis.Z, located)
        tune(chain, membership, partial(report, STAGE, 0))
        self.tuned = Tuned(chain.y, chain.errors.copy(), priors_of(chain, membership))

        precision = (chain.noise.unit * chain.noise.spread) ** -2
        density = rows.weights[0] * np.sqrt(precision)
        to_gamma = np.linalg.inv(basis.gram(density)) @ (basis.Z * density)
        spreads = np.empty(len(rows.y))
        beyond_terms(chain.spreads, np.empty(len(chain.spreads.logs)), spreads)
        chain = chain._replace(model=chain.model._replace(tau=rows.tau.copy(), to_gamma=to_gamma))
        chains = zip((chain, chain.copy()), rng.spawn(CHAINS), strict=True)
        self.runs = [Run(own, membership, stream, report) for own, stream in chains]

        room = min(STACKED_ROWS // len(rows.y), STACKED_CELLS // basis.X.size)
        count = int(np.clip(room, 1, MOST_COPIES))
        found = in_parallel(lambda run: run.copies(-(-count // CHAINS)), self.runs)
        copies, removed = map(np.array, zip(*[*found[0], *found[1]][:count], strict=True))
        priors = priors_of(self.runs[0].chain, membership)
        self.completion = Completion(
            rows, terms, located, membership, precision, to_gamma, priors, copies, removed, spreads
        )

    def run(
        self, newton: Newton, plan: Plan, excess: Callable[[ImputedEstimates], Array | float]
    ) -> Imputations:
        """In rounds, until the ESS is reached or the budget is spent. Counts are of one chain.

        The first round shows the `excess` (L, p) that dependence adds to each beta's variance.
        """
        size, cells = self.completion.membership.size, self.completion.membership.W.nnz
        first = np.clip(FIRST_BUDGET / cells, *FIRST_SHARES) * plan.total
        count = int(max(first, LEAST_FIRST)) // CHAINS
        share = np.clip(BUDGET / cells, LEAST_SHARE, MOST_SHARE)
        most = int(share * max(plan.total, LEAST_BUDGETED)) // CHAINS
        goal = MARGIN * replace(plan, efficiency=ESS_SHARE).goal
        terms = self.completion.terms
        room = min(max(KEPT_CELLS // size, LEAST_KEPT), plan.total) // CHAINS
        keep = range(0, count, -(-count // room))
        shape, groups = (CHAINS, len(keep)), len(self.runs[0].total_spreads)
        lines = np.empty((*shape, 2, len(self.median)))
        kept = np.empty((*shape, size)), np.empty((*shape, groups), np.float32), lines

        def extend(chain: int) -> None:
            own = Kept(*(part[chain] for part in kept))
            self.runs[chain].extend(newton, self.median, count, keep, own)

        added = None
        while True:
            in_parallel(extend, range(CHAINS))
            gamma = np.stack([np.hstack(run.gamma) for run in self.runs], axis=1)
            gap = np.concatenate([gaps for run in self.runs for gaps in run.gaps]).mean(axis=0)
            estimates = ImputedEstimates(
                gap, np.array([np.vstack(run.widths) for run in self.runs]), *gamma
            )
            added = excess(estimates) if added is None else added
            to_beta = self.completion.rows.basis.to_beta
            variance = added + estimates.rough_variance(to_beta, newton.variance)
            ess = estimates.diagnostics(to_beta[:terms], variance[:, :terms])[0]
            if count >= most or (shortfall := goal / ess.min()) <= 1:
                break
            count = min(int(count * np.clip(shortfall, 1.15, 1.5)), most)

        positions = np.add.outer(count * np.arange(CHAINS), keep).ravel()
        draws = Kept(*(part.reshape(len(positions), *part.shape[2:]) for part in kept))
        return self._collected(estimates, draws, positions)

    def _collected(self, estimates: ImputedEstimates, draws: Kept, kept: Array) -> Imputations:
        runs, membership = self.runs, self.completion.membership
        (effects, spreads, _), count = draws, sum(run.count for run in runs)
        mean = sum(run.total_effects for run in runs) / count
        effects += mean - effects.mean(axis=0)
        spreads *= sum(run.total_spreads for run in runs) / count / spreads.mean(axis=0)
        squares = sum(((draw - mean) ** 2 for draw in effects), np.zeros(membership.size))
        noise = membership.by_factor(squares / len(effects))

        blocks = zip(*(block for run in runs for block in run.covariances), strict=True)
        covariances = list(map(np.concatenate, blocks))
        for factor, found, own in zip(membership.factors, covariances, noise, strict=True):
            if factor.absorbed:  # A draw errs twice: as its estimate does, and about that estimate.
                found[:] = (found - 2 * own.mean()).clip(0)

        variances = np.mean(np.vstack([sds for run in runs for sds in run.spread_sds]) ** 2, axis=0)
        return Imputations(estimates, draws, kept, covariances, variances)


def tune(chain: Chain, membership: Membership, report: Callable[[], None]) -> None:
    """The mixture settles once with a fixed shape, and again with one that tilts."""
    rng, noise = fixed_rng(len(chain.y)), chain.noise
    share = np.clip(ANCHOR * len(chain.y) / len(chain.model.shares), LEAST_ANCHOR, MOST_ANCHOR)
    noise.anchor[:] = _settle(chain, rng, report) * share * noise.weights.sum()
    chain.spreads.separate(membership, noise)
    noise.start_tilting()
    noise.anchor[:] = _settle(chain, rng, report) * share * noise.weights.sum()


def _settle(chain: Chain, rng: np.random.Generator, report: Callable[[], None]) -> Array:
    """Returns the mixture's moments in the last rounds."""
    moments = []
    for _ in range(ROUNDS):
        report()
        chain.noise.tune(chain.errors)
        chain.spreads.tune()
        if not chain.noise.unit > EXACT * chain.model.scale:
            raise ValueError(
                "The terms and the group effects fit most responses exactly, so there is no spread "
                "to model. Does the response vary within groups? If it was rounded or is a count, "
                "pass its unit as resolution=."
            )
        advance(chain, SWEEPS // (1 + (len(chain.y) >= LARGE)), True, rng)
        moments.append(chain.noise.moments)
    return np.mean(moments[-AVERAGED:], axis=0)
