"""The stages that group effects add, around the sampling of any method.

rows in groups -> impute -> completed rows -> the method's result -> pool -> result, effects
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from pymc_quantile.adjustments.checks import groups as checks
from pymc_quantile.adjustments.checks.convergence import not_converged
from pymc_quantile.adjustments.pooling import bias
from pymc_quantile.adjustments.pooling.completion import Newton
from pymc_quantile.adjustments.pooling.design_effect import DesignEffect
from pymc_quantile.adjustments.pooling.prior import with_pooled_smoothness, with_prior
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.problem import Problem
from pymc_quantile.engine.gaussian import Gaussian, matrix_power
from pymc_quantile.engine.groups.membership import Membership
from pymc_quantile.engine.progress import progress
from pymc_quantile.engine.reduction.source import InMemory
from pymc_quantile.engine.stack import Groups
from pymc_quantile.models.contract.likelihood import Likelihood
from pymc_quantile.models.contract.record import IMPUTED
from pymc_quantile.models.priors.families import Flat, apply_priors
from pymc_quantile.results.effects import Effects
from pymc_quantile.results.report import describe_groups, describe_smooths
from pymc_quantile.samplers.effects.imputer import Imputations, Imputer
from pymc_quantile.samplers.plan import Plan
from pymc_quantile.stages import path
from pymc_quantile.stages.path import Result, Setup
from pymc_quantile.stages.sampling import beta_of
from pymc_quantile.stages.table import InMemoryTable


class Imputed(NamedTuple):
    completed: Setup  # On a few copies of the rows less their effects, and with a flat prior.
    newton: Newton
    design_effect: DesignEffect
    imputations: Imputations
    to_units: list[Array]  # (q, q): from the completion's effects to the data's, for each factor


def around(
    sample: Callable[[Setup], Result],
    setup: Setup,
    plan: Plan,
    rng: np.random.Generator,
    shown: bool,
) -> Result:
    """`sample(setup)`; or if the rows have group effects, the same by way of imputing those."""
    if setup.grouped is None:
        return sample(setup)
    imputed = impute(setup, plan, rng, shown)
    return pool(setup, imputed, sample(imputed.completed), rng)


def impute(setup: Setup, plan: Plan, rng: np.random.Generator, shown: bool) -> Imputed:
    """Draw the effects, and find the fit that each draw leaves."""
    rows, method = setup.problem, replace(setup.method, priors=[Flat()])
    largest = max(_membership(rows).factors, key=lambda factor: factor.groups)
    in_order = rows.take(np.argsort(largest.codes, kind="stable"))  # A pass then stays in cache.
    in_order = replace(in_order, smooths=rows.smooths and rows.smooths.unpenalised())
    with progress(1, shown) as report:
        imputer = Imputer(in_order, rng, partial(report, 0))
        stacked = imputer.completion.stacked()
        completed = path.Rows(InMemory(stacked), stacked, None)
        posterior = path.posterior_of(method, path.reduce(method, completed))
        newton = Newton.of(imputer.completion, posterior.likelihood.problem)
        design_effect = DesignEffect.of(newton)
        imputations = imputer.run(newton, plan, design_effect.inflation)
    on_copies = Setup(method, setup.table, completed, posterior)
    return Imputed(on_copies, newton, design_effect, imputations, imputer.to_units)


def pool(setup: Setup, imputed: Imputed, within: Result, rng: np.random.Generator) -> Result:
    """From the result on the completed rows, to one that allows for the unknown effects."""
    completion, estimates = imputed.newton.completion, imputed.imputations.estimates
    basis, given = completion.rows.basis, beta_of(within.groups)
    imputation = imputed.imputations.spread_over(len(given))

    share = imputed.imputations.imputed_share
    shown = bias.from_gap(estimates.gap, share)
    biases = np.concatenate([[shown], bias.from_skew(completion, share)])
    plain = estimates.pooled(given @ basis.to_gamma.T, imputation, biases)
    flat = imputed.design_effect.applied(plain)
    rows, correlation = with_pooled_smoothness(setup.problem, flat @ basis.to_beta.T)
    prior = apply_priors(setup.method.priors, rows, correlation).penalty
    prior = prior.substitute(setup.posterior.likelihood.to_coefficients)
    gamma = _in_order(with_prior(flat, prior, rng), setup.posterior.likelihood)
    assert isinstance(setup.table, InMemoryTable)
    effects, sds = _effects(setup.table.rows, imputed, plain, gamma, imputation)

    se, count = (flat @ basis.to_beta.T).std(axis=0), len(sds)
    ess, r_hat = estimates.diagnostics(basis.to_beta, se**2)
    diagnostics = within.diagnostics._replace(ess=ess.clip(max=len(given)), r_hat=r_hat)
    gap, shown = (values @ basis.to_beta.T for values in (estimates.gap, shown))
    warnings = within.warnings + not_converged(diagnostics, "imputation", "Ask for more draws=.")
    spreads = given.std(axis=0), estimates.blur(basis.to_beta)
    misfit = checks.misfit(completion.rows, gap, *spreads, shown, se)
    warnings += checks.ties(completion) or checks.uneven_spreads(completion) or misfit
    lines = describe_groups(effects.fitted, sds.mean(axis=0))
    if rows.smooths:
        lines |= describe_smooths(rows.smooths)
    lines["Intervals"] = f"pooled over {count:,} imputations of the group effects"
    groups = _groups(within.groups, gamma @ basis.to_beta.T, effects.fitted, sds[imputation])
    return Result(groups, diagnostics, within.sampler, lines, warnings, effects)


def _membership(rows: Problem) -> Membership:
    assert rows.membership is not None
    return rows.membership


def _in_order(gamma: Array, likelihood: Likelihood) -> Array:
    """(N, L, p) draws, moved if need be so that their mean is ordered, where levels must be."""
    if not likelihood.constrained:
        return gamma
    if (np.diff(gamma.mean(axis=0), axis=0) @ likelihood.problem.basis.Z >= 0).all():
        return gamma
    frame = Gaussian.of_draws(gamma.reshape(len(gamma), -1))
    return gamma + (likelihood.admissible(frame).mean - frame.mean).reshape(gamma.shape[1:])


def _effects(
    rows: Problem, imputed: Imputed, plain: Array, gamma: Array, imputation: Array
) -> tuple[Effects, Array]:
    """The effects in the data's units, and the SD of each kind in each imputation. (M, kinds).

    Where a prior or dependence has moved gamma from its `plain` draws, the effects make up for it.
    """
    found, completion = imputed.imputations, imputed.newton.completion
    paired = np.searchsorted(imputation, found.kept)
    before, after = (g[paired] - g[paired].mean(axis=0) + g.mean(axis=0) for g in (plain, gamma))
    draws = found.effects  # They may be large, so they change in place.
    for draw, move in zip(draws, (after - before).mean(axis=1), strict=True):
        draw -= completion.stand_ins @ move

    roots, sds = [], []
    parts = completion.membership.by_factor(draws.T), imputed.to_units, found.covariances
    for own, to_units, covariance in zip(*parts, strict=True):
        for some in np.array_split(own, 100):
            some[:] = to_units @ some
        roots.append(to_units @ matrix_power(covariance.mean(axis=0), 0.5))
        sds.append(np.sqrt((to_units @ covariance * to_units).sum(axis=2)))
    beta = after @ completion.rows.basis.to_beta.T
    return Effects(draws, beta, roots, _membership(rows)), np.hstack(sds)


def _groups(within: Groups, beta: Array, membership: Membership, sds: Array) -> Groups:
    """The posterior has beta and the effects' SDs. The method's own draws are the unadjusted."""
    raw = within.get("posterior_unadjusted", within["posterior"])
    kinds = [f"{term}|{factor.name}" for factor in membership.factors for term in factor.terms]
    shape, dims = raw["beta"].shape, ("chain", "draw", "effect")
    posterior = raw.assign(
        beta=raw["beta"].copy(data=beta.reshape(shape)),
        group_sd=xr.DataArray(sds.reshape(*shape[:2], -1), {"effect": kinds}, dims),
    )
    posterior = posterior.assign_attrs(adjustment=IMPUTED)
    return within | {"posterior": posterior, "posterior_unadjusted": raw}
