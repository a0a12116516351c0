"""Tune the Gibbs chains that impute the group effects, and run them until the estimates are stable.

The chains sample the model `y = x'b + u + s w(x) e`, where u is the sum of a row's group effects,
the *spread* s is its groups' multiplier of the error, the *width* w(x) scales the error with the
covariates, and e comes from a mixture. Each sweep is one imputation. It leaves a *completed*
response `x'b + w(x) e`, which is free of group effects. There are three stages.

1. Tuning finds the mixture, and how its shape changes with the covariates: see `tuning.py`.
2. The first few imputations, called the *copies*, give the tables whose posterior is sampled.
3. Every later imputation is fitted by one Newton step, until the estimates are precise enough.

Gamma means the p coefficients in an orthonormal basis of the design, at each of L quantile levels.
There are n rows, K effects with q in a group, and S spreads. Of the M imputations, a fit retains J.

A *factor* is one way to group the rows, such as by school, and is `absorbed` if it has fixed
effects. A `Membership` holds each row's group under every factor. A `Plan` has the number of
posterior draws that the user asked for. Its `goal` is the effective sample size at which to stop,
which is about the share `efficiency` of those draws.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.equations.solutions import solve
from pymc_quantile.engine.threads import in_parallel
from pymc_quantile.extensions.groups.combining.completion import Completion, Newton
from pymc_quantile.extensions.groups.combining.related import Tuned
from pymc_quantile.extensions.groups.combining.rubin import ImputedEstimates
from pymc_quantile.extensions.groups.imputing.censored import Censored
from pymc_quantile.extensions.groups.imputing.chain import Chain, Sweeps, advance, start
from pymc_quantile.extensions.groups.imputing.correlated import CorrelatedEffects
from pymc_quantile.extensions.groups.imputing.drift import without_drift
from pymc_quantile.extensions.groups.imputing.shape import linear_quantiles
from pymc_quantile.extensions.groups.imputing.spreads import fill_detrended_spreads
from pymc_quantile.extensions.groups.imputing.tuning import tuned
from pymc_quantile.extensions.groups.membership import Membership
from pymc_quantile.samplers.plan import Plan

CHAINS = 2
STAGE = "imputing effects"  # The label of the progress bar.

# The copies are stacked into one table, whose size limits their number. There is always one.
BURN_IN_SWEEPS = 20
SWEEPS_BETWEEN_COPIES = 4
MAX_COPIES = 12
MAX_STACKED_ROWS = 20_000
MAX_STACKED_CELLS = 400_000

# The sweeps run in blocks, since each records a completed response as long as the table.
MAX_BLOCK_SWEEPS = 50
MAX_BLOCK_CELLS = 800_000  # The limit on a block's sweeps times the table's rows.

# The imputations number a share of the draws that were asked for. That share is a budget divided by
# the entries of the effects' design, between two limits. These constants are for the first round.
FIRST_ROUND_BUDGET = 2500
FIRST_ROUND_SHARES = 0.08, 0.125
MIN_FIRST_ROUND = 200  # The first round has at least this many imputations.
# These constants limit all of the rounds together, in the same way.
TOTAL_BUDGET = 30_000
TOTAL_SHARES = 0.5, 8
MIN_BUDGETED_DRAWS = 4000  # A chain mixes no faster when fewer draws than this are asked for.

# The effective sample size should reach this share of the draws. With the default number of draws,
# two seeds then give estimates that differ by 0.04 standard errors.
ESS_SHARE = 0.25
CENSORED_ESS_SHARE = 0.1  # Censoring slows the chains severalfold, so it has this share instead.
ESS_MARGIN = 1.25  # This multiplies that target, as the size is only estimated until the end.

MAX_RETAINED_CELLS = 20_000_000  # The limit on the retained imputations times the effects.
MIN_RETAINED = 50  # However many effects there are, that limit allows this many imputations.

Report = Callable[[str, float], None]  # It is given the stage's label and the share that is done.


class RetainedDraws(NamedTuple):
    """The J imputations that a fit retains for its predictions and its table of effects."""

    effects: Array  # (J, K)
    spreads: Array  # (J, S)
    lines: Array  # (J, 2, p): the gamma of the location x'b, and of the width w(x)


class Imputations(NamedTuple):
    """The results of M imputations, numbered through one chain and then through the next.

    The effects multiply standardised covariates, and are not yet in the data's units.
    """

    estimates: ImputedEstimates
    draws: RetainedDraws  # Their effects and spreads are recentred on the means of all M.
    retained: Array  # (J,): the numbers of the imputations that are in `draws`
    covariances: list[Array]  # (M, q, q) for each factor: the covariance of a group's effects
    spread_variances: Array  # The variance of the log spreads, for each factor that has spreads.

    def assigned_to(self, draw_count: int) -> Array:
        """The number of an imputation for each of this many posterior draws, in rising order.

        Every retained imputation is used, and the other draws are spaced evenly over all M.
        """
        imputation_count = len(self.covariances[0])
        spare_draws = draw_count - len(self.retained)
        evenly_spaced = np.arange(spare_draws) * imputation_count // max(spare_draws, 1)
        return np.sort(np.append(self.retained, evenly_spaced))


class Imputer:
    """Runs the chains. Creating one tunes them, and draws the copies for its `completion`."""

    def __init__(
        self,
        location_rows: Equations,
        rows: Equations,
        fixed_means: Array,
        directions: Array,
        term_count: int,
        groups: Membership,
        sd_priors: Mapping[int, Callable[[Array], Array]],
        rng: np.random.Generator,
        report: Report,
    ) -> None:
        """The design of `location_rows` has the covariates of x'b.

        Its first `term_count` columns are the formula's, and any others are covariates' means in
        the groups of random effects. `rows` adds the `fixed_means` (K, m), which are those in the
        groups of fixed effects. `directions` (n,) is 1 where the true response lies above the
        recorded one, -1 where it lies below, and 0 where it is not censored.
        `sd_priors` has the log density of any prior that the user chose for a factor's SD, in the
        data's units, by the factor's number.
        """
        membership, self.to_units = groups.whitened()
        basis = rows.basis
        location_columns = location_rows.shape[1]
        median = solve(location_rows, 0.5, location_rows.weights[0])[0]
        self.median = np.pad(median, (0, rows.shape[1] - location_columns))
        standardised_priors = {
            number: partial(_rescaled, log_density, abs(self.to_units[number].item()))
            for number, log_density in sd_priors.items()
        }
        chain_rows = rows
        chain_columns = location_columns
        correlated = None
        if directions.any():
            chain_rows, self.median = without_drift(rows, directions, self.median)
            chain_columns = chain_rows.shape[1]
            if membership.absorbs:
                correlated = CorrelatedEffects.of(basis, fixed_means, membership, self.to_units)
        residuals = rows.y - self.median @ basis.Z
        censored = Censored.of(residuals, directions)
        y = censored.starting_responses(residuals, chain_rows.basis.Z) if censored else residuals
        chain = start(chain_rows, membership, y, censored, chain_columns, standardised_priors)
        chain = tuned(chain, membership, partial(report, STAGE, 0))
        priors = _prior_precisions(chain, membership)
        self.tuned = Tuned(chain.y.copy(), chain.errors.copy(), priors)

        precision = (chain.noise.unit * chain.noise.spread) ** -2
        density = rows.weights[0] * np.sqrt(precision)
        to_gamma = np.linalg.inv(basis.gram(density)) @ (basis.Z * density)
        row_spreads = np.empty(len(rows.y))
        fill_detrended_spreads(chain.spreads, np.empty(len(chain.spreads.logs)), row_spreads)

        chain = chain._replace(model=chain.model._replace(to_gamma=to_gamma))
        slopes_to_gamma = chain.noise.Z @ to_gamma.T * np.mean(chain.noise.of_groups / row_spreads)
        chains = chain, chain.copy()
        self.runs = [
            Run(tuned_chain, membership, correlated, slopes_to_gamma, stream, report)
            for tuned_chain, stream in zip(chains, rng.spawn(CHAINS), strict=True)
        ]
        copy_effects, copy_removed = self._draw_copies(rows)
        self.completion = Completion(
            rows=rows,
            term_count=term_count,
            location_columns=location_columns,
            membership=membership,
            precision=precision,
            to_gamma=to_gamma,
            priors=_prior_precisions(self.runs[0].chain, membership),
            copy_effects=copy_effects,
            copy_removed=copy_removed,
            spreads=row_spreads,
            directions=directions,
        )

    def run(
        self,
        newton: Newton,
        plan: Plan,
        dependence_variance: Callable[[ImputedEstimates], Array | float],
        least_simulations: float,
    ) -> Imputations:
        """Impute in rounds, until the effective sample size is reached or the budget is spent.

        `dependence_variance` gives what dependent rows add to each coefficient's variance (L, p).
        It is called once, on the estimates of the first round. Within the budget, the chains also
        go on until they have simulated `least_simulations` tables from the imputing model.
        """
        count, max_count = self._sweeps_per_chain(plan)
        ess_share = CENSORED_ESS_SHARE if self.completion.directions.any() else ESS_SHARE
        goal = ESS_MARGIN * replace(plan, efficiency=ess_share).goal
        to_beta = self.completion.rows.basis.to_beta
        term_count = self.completion.term_count

        # The retained imputations are spaced evenly through the first round of each chain.
        effect_count = self.completion.membership.size
        affordable = max(MAX_RETAINED_CELLS // effect_count, MIN_RETAINED)
        max_per_chain = min(affordable, plan.total) // CHAINS
        to_retain = range(0, count, math.ceil(count / max_per_chain))
        shape = CHAINS, len(to_retain)
        by_chain = RetainedDraws(
            effects=np.empty((*shape, effect_count)),
            spreads=np.empty((*shape, len(self.runs[0].total_spreads)), np.float32),
            lines=np.empty((*shape, 2, len(self.median))),
        )

        def extend(chain: int) -> None:
            retained = RetainedDraws(*(array[chain] for array in by_chain))
            self.runs[chain].extend(newton, self.median, count, to_retain, retained)

        added_variance = None
        while True:
            in_parallel(extend, range(CHAINS))
            estimates = self._estimates()
            if added_variance is None:
                added_variance = dependence_variance(estimates)
            variance = added_variance + estimates.rough_variance(to_beta, newton.variance)
            ess, _ = estimates.diagnostics(to_beta[:term_count], variance[:, :term_count])
            if count >= max_count:
                break
            simulations = CHAINS * count / self.runs[0].chain.sweeps_per_simulation
            shortfall = max(goal / ess.min(), least_simulations / simulations)
            if shortfall <= 1:
                break
            count = min(int(count * np.clip(shortfall, 1.15, 1.5)), max_count)

        numbers = np.add.outer(count * np.arange(CHAINS), to_retain).ravel()
        draws = RetainedDraws(
            *(array.reshape(len(numbers), *array.shape[2:]) for array in by_chain)
        )
        return self._collected(estimates, draws, numbers)

    def _draw_copies(self, rows: Equations) -> tuple[Array, Array]:
        """The effects (C, K) of the C copies, and what each takes out of the response (C, n)."""
        affordable = min(MAX_STACKED_ROWS // len(rows.y), MAX_STACKED_CELLS // rows.basis.X.size)
        count = int(np.clip(affordable, 1, MAX_COPIES))
        by_chain = in_parallel(lambda run: run.copies(math.ceil(count / CHAINS)), self.runs)
        copies = [copy for chain_copies in by_chain for copy in chain_copies][:count]
        effects, removed = zip(*copies, strict=True)
        return np.array(effects), np.array(removed)

    def _sweeps_per_chain(self, plan: Plan) -> tuple[int, int]:
        """How many imputations each chain draws in the first round, and at most in all rounds."""
        design_entries = self.completion.membership.W.nnz
        first_share = np.clip(FIRST_ROUND_BUDGET / design_entries, *FIRST_ROUND_SHARES)
        first_round = int(max(first_share * plan.total, MIN_FIRST_ROUND))
        total_share = np.clip(TOTAL_BUDGET / design_entries, *TOTAL_SHARES)
        all_rounds = int(total_share * max(plan.total, MIN_BUDGETED_DRAWS))
        return first_round // CHAINS, all_rounds // CHAINS

    def _estimates(self) -> ImputedEstimates:
        """The estimates of gamma under all of the imputations so far."""
        fitted, steady, modelled = np.stack([np.hstack(run.gamma) for run in self.runs], axis=1)
        gap = np.concatenate([block for run in self.runs for block in run.gaps]).mean(axis=0)
        width = np.array([np.vstack(run.widths) for run in self.runs])
        count = sum(run.count for run in self.runs)
        of_shape = np.sum([run.total_of_shape for run in self.runs], axis=0) / count
        return ImputedEstimates(gap, of_shape, width, fitted, steady, modelled)

    def _collected(
        self, estimates: ImputedEstimates, draws: RetainedDraws, retained: Array
    ) -> Imputations:
        """Join the chains' results, and recentre the retained `draws` in place on those of all."""
        runs = self.runs
        membership = self.completion.membership
        effects, spreads, _ = draws
        count = sum(run.count for run in runs)
        mean_effects = sum(run.total_effects for run in runs) / count
        mean_spreads = sum(run.total_spreads for run in runs) / count
        effects += mean_effects - effects.mean(axis=0)
        spreads *= mean_spreads / spreads.mean(axis=0)
        squares = sum(((draw - mean_effects) ** 2 for draw in effects), np.zeros(membership.size))
        posterior_variances = membership.by_factor(squares / len(effects))

        blocks_by_factor = zip(*(block for run in runs for block in run.covariances), strict=True)
        covariances = list(map(np.concatenate, blocks_by_factor))
        for factor, covariance, posterior_variance in zip(
            membership.factors, covariances, posterior_variances, strict=True
        ):
            # Under a flat prior, drawn effects vary more than the true ones, by twice their
            # posterior variance: once for each estimate's error, and once for the draw about it.
            if factor.absorbed and not runs[0].correlated:
                covariance[:] = (covariance - 2 * posterior_variance.mean()).clip(0)

        spread_sds = np.vstack([block for run in runs for block in run.spread_sds])
        return Imputations(estimates, draws, retained, covariances, np.mean(spread_sds**2, axis=0))


class Run:
    """One tuned chain, with the results of its imputations so far."""

    def __init__(
        self,
        chain: Chain,
        membership: Membership,
        correlated: CorrelatedEffects | None,
        slopes_to_gamma: Array,
        rng: np.random.Generator,
        report: Report,
    ) -> None:
        self.chain = chain
        self.membership = membership
        self.correlated = correlated
        # (covariates, p): takes slopes of the errors' lines to gamma in a completed table.
        self.slopes_to_gamma = slopes_to_gamma
        self.rng = rng
        self.report = report

        self.count = 0
        self.total_effects = np.zeros(membership.size)
        self.total_spreads = np.zeros(len(chain.spreads.logs))
        self.total_gamma: Array | float = 0.0
        self.total_of_shape: Array | float = 0.0

        # Each of these lists has an entry for every block of sweeps.
        self.gamma: list[Array] = []  # (3, block, L, p): see `_record_fits` for the three kinds
        self.gaps: list[Array] = []  # The fit to the completed rows, less that to simulated ones.
        self.widths: list[Array] = []
        self.covariances: list[list[Array]] = []
        self.spread_sds: list[Array] = []

    def copies(self, count: int) -> list[tuple[Array, Array]]:
        """Burn in, and then draw `count` imputations a few sweeps apart.

        Each is a pair: the effects (K,), and what the imputation takes out of the response (n,).
        """
        latest: list[tuple[Array, Array]] = []
        for _ in range(BURN_IN_SWEEPS // SWEEPS_BETWEEN_COPIES + count):
            self.report(STAGE, 0)
            sweeps = self._advance(SWEEPS_BETWEEN_COPIES)
            latest.append((sweeps.effects[-1].copy(), sweeps.removed[-1].copy()))
            latest = latest[-count:]
        return latest

    def extend(
        self, newton: Newton, median: Array, count: int, to_retain: range, retained: RetainedDraws
    ) -> None:
        """Impute until there are `count` in all, and store those in `to_retain` in `retained`.

        The chain works on the residuals of a median regression, whose gamma is `median` (p,).
        """
        row_count = len(newton.completion.rows.y)
        block_size = int(np.clip(MAX_BLOCK_CELLS // row_count, 1, MAX_BLOCK_SWEEPS))
        while self.count < count:
            self.report(STAGE, self.count / count)
            sweeps = self._advance(min(block_size, count - self.count))
            sweeps.lines[:, 0] += median
            self._record_fits(newton, sweeps)
            self.covariances.append(self._covariances(sweeps))
            self.widths.append(sweeps.lines[:, 1])
            self.spread_sds.append(sweeps.spread_sds)
            self.total_effects += sweeps.expected.sum(axis=0)
            self.total_spreads += sweeps.spreads.sum(axis=0)
            for sweep in range(len(sweeps.effects)):
                if self.count in to_retain:
                    j = to_retain.index(self.count)
                    retained.effects[j] = sweeps.effects[sweep]
                    retained.spreads[j] = sweeps.spreads[sweep]
                    retained.lines[j] = sweeps.lines[sweep]
                self.count += 1

    def _record_fits(self, newton: Newton, sweeps: Sweeps) -> None:
        """Fit the quantiles of each sweep's completed table, and of each simulated table.

        Gamma is stored in three kinds. `fitted` is the quantile fit, `steady` is that fit with the
        effects' conditional mean in place of their draw, and `modelled` is the imputing model's own
        quantiles. A simulated table has new errors, drawn from that model.
        """
        completion = newton.completion
        # Steps begin at the mean of the fits so far, where the copies' fit counts as one block.
        centre = (MAX_BLOCK_SWEEPS * newton.start + self.total_gamma) / (
            MAX_BLOCK_SWEEPS + self.count
        )
        gamma = newton.step(completion.responses(sweeps.effects, sweeps.removed), centre)
        self.total_gamma = self.total_gamma + gamma.sum(axis=0)

        fitted = gamma + completion.shift(sweeps.effects)[:, None]
        steady = gamma + completion.shift(sweeps.expected)[:, None]
        quantiles, slopes = linear_quantiles(sweeps.mixtures, sweeps.slopes, completion.rows.tau)
        of_shape = slopes @ self.slopes_to_gamma
        self.total_of_shape = self.total_of_shape + of_shape.sum(axis=0)
        modelled = sweeps.lines[:, :1] + quantiles[..., None] * sweeps.lines[:, 1:] + of_shape
        self.gamma.append(np.array([fitted, steady, modelled]))

        effects = sweeps.effects[sweeps.with_simulation]
        simulated = completion.responses(effects, sweeps.simulated_removed)
        self.gaps.append(gamma[sweeps.with_simulation] - newton.step(simulated, centre))

    def _advance(self, count: int) -> Sweeps:
        """Run this many sweeps, and centre each factor's fixed effects in their record."""
        sweeps = advance(self.chain, count, False, self.rng)
        if self.correlated:
            self.correlated.restate(sweeps)
        for effects in (sweeps.effects, sweeps.expected):
            self.membership.centre(effects.T, self.chain.model.weights)
        return sweeps

    def _covariances(self, sweeps: Sweeps) -> list[Array]:
        """The covariance (sweeps, q, q) of a group's effects, for each factor.

        Fixed effects have no such parameter, so they get the variance of their drawn values.
        """
        covariances = []
        effects_by_factor = self.membership.by_factor(sweeps.effects.T)
        for k, factor in enumerate(self.membership.factors):
            if factor.absorbed:
                covariances.append(effects_by_factor[k].var(axis=0, ddof=1).reshape(-1, 1, 1))
            else:
                roots = sweeps.roots[:, k, : len(factor.terms), : len(factor.terms)]
                covariances.append(roots @ roots.mT)
        return covariances


def _rescaled(log_density: Callable[[Array], Array], unit: float, sd: Array) -> Array:
    """A log density of SDs in the data's units, at SDs that are measured in this `unit`."""
    return log_density(unit * sd)


def _prior_precisions(chain: Chain, membership: Membership) -> list[Array]:
    """The chain's current prior precision (q, q) of a group's effects, for each factor.

    It is zero for fixed effects.
    """
    precisions = []
    for padded_root, factor in zip(chain.roots, membership.factors, strict=True):
        root = padded_root[: len(factor.terms), : len(factor.terms)]
        precisions.append(np.zeros_like(root) if factor.absorbed else np.linalg.pinv(root @ root.T))
    return precisions
