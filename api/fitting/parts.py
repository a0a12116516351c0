"""Sampling that keeps a quantile level which the data cannot settle from spoiling the others.

The score likelihood joins all levels through the covariance of their scores, which are their
estimating equations. One level's scores may never reach zero, or may say almost nothing, as under
heavy censoring or weak instruments. That level then moves the rest and stalls the sampler. The
scores of any subset of the levels give a valid likelihood too, so such a level is sampled apart.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from pymc_quantile.adjustments.checks.censoring import identified_by_marginals, identified_levels
from pymc_quantile.adjustments.checks.convergence import Diagnostics
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.gaussian import Gaussian
from pymc_quantile.extensions.instruments.robust_sets import profile_of_only_endogenous
from pymc_quantile.fitting.samplers import Sampler
from pymc_quantile.fitting.sampling import Sampled, as_groups, beta_of, sample_kernels
from pymc_quantile.models.contract.posterior import Posterior
from pymc_quantile.models.priors.penalty import Penalty
from pymc_quantile.models.score import ScoreLikelihood
from pymc_quantile.samplers.plan import Plan

NORMAL_APPROXIMATION = "a normal approximation"  # The printed fit shows this as a sampler's name.


def sample_in_parts(
    posterior: Posterior,
    samplers: Sequence[Sampler],
    plan: Plan,
    rng: np.random.Generator,
    shown: bool,
) -> Sampled:
    """Sample the well-determined levels together, and each of the others alone.

    Only the score likelihood is ever split. `shown` says whether to show a progress bar.
    """
    likelihood = posterior.likelihood
    rows = likelihood.equations
    if not isinstance(likelihood, ScoreLikelihood):
        return sample_kernels(posterior, samplers, plan, rng, shown)

    # A level is unsound if its instruments are weak or disagree. No sampler then gives it a valid
    # interval.
    is_unsound = likelihood.unsound_levels
    censoring_can_spoil = len(rows.tau) > 1 and (rows.censored or rows.event is not None)
    if censoring_can_spoil:
        # The pilot, a normal approximation made before sampling, gives the first verdict.
        is_apart = ~identified_by_marginals(rows, likelihood.pilot.marginals(len(rows.tau)))
    else:
        is_apart = is_unsound

    parts: list[Sampled] = []
    while not parts and not is_apart.all():
        together = np.flatnonzero(~is_apart).tolist()
        joint = _at_levels(posterior, together) if is_apart.any() else posterior
        sampled = sample_kernels(joint, samplers, plan, rng, shown)
        if censoring_can_spoil and len(together) > 1:
            # The draws may expose a level that the pilot passed. The rest are then sampled again.
            beta = beta_of(sampled.groups)
            is_apart[together] = ~identified_levels(joint.likelihood.equations, beta)
        if not is_apart[together].any():
            parts.append(sampled)

    for level in np.flatnonzero(is_apart).tolist():
        single = _at_levels(posterior, [level])
        if is_unsound[level]:
            parts.append(_around_the_best_fit(single, plan, rng))
        else:
            parts.append(sample_kernels(single, samplers, plan, rng, shown))
    return parts[0] if len(parts) == 1 else _joined(parts)


def _at_levels(posterior: Posterior, levels: list[int]) -> Posterior:
    """The posterior of the levels at these positions, from their scores and marginal prior."""
    rows = posterior.likelihood.equations
    is_wanted = np.repeat(np.isin(np.arange(len(rows.tau)), levels), rows.shape[1])
    prior = posterior.prior._replace(penalty=_marginal(posterior.prior.penalty, is_wanted))
    return Posterior(replace(posterior.likelihood, equations=rows.select(levels)), prior)


def _marginal(prior: Penalty, is_wanted: Array) -> Penalty:
    """The prior of the coefficients that the mask `is_wanted` selects.

    The log prior of coefficients b is -||A b - m||^2 / 2, plus a Laplace factor for each of some
    linear forms in b. The other coefficients are integrated out of the normal part, by regressing
    their columns of A out of the remaining columns and of m. A Laplace factor that involves any of
    them is dropped.
    """
    other_columns = prior.normal[:, ~is_wanted]
    links_both = other_columns.any(axis=1) & prior.normal[:, is_wanted].any(axis=1)
    forms = np.column_stack([prior.normal[:, is_wanted], prior.mean])
    if links_both.any():
        other_columns = other_columns / np.linalg.norm(other_columns, axis=0).clip(1e-300)
        forms = forms - other_columns @ np.linalg.lstsq(other_columns, forms)[0]
    normal_rows = forms[:, :-1].any(axis=1)
    laplace_rows = ~prior.laplace[:, ~is_wanted].any(axis=1)
    return Penalty(
        np.ascontiguousarray(forms[normal_rows, :-1]),
        forms[normal_rows, -1],
        np.ascontiguousarray(prior.laplace[laplace_rows][:, is_wanted]),
        prior.centre[laplace_rows],
        prior.cap[laplace_rows],
    )


def _around_the_best_fit(posterior: Posterior, plan: Plan, rng: np.random.Generator) -> Sampled:
    """Normal draws around the best fit, for one level at which the instruments fail.

    The draws serve only to carry the estimate, and give no interval. The exact posterior is a ridge
    that runs to the edge of the box that confines the prior, so its mean may be a value which the
    data reject.
    """
    likelihood = posterior.likelihood
    # The pilot is a normal approximation in an orthonormal basis, so it is first taken to beta.
    normal = Gaussian(*(likelihood.to_coefficients @ part for part in likelihood.pilot))
    profile = profile_of_only_endogenous(likelihood.equations)
    if profile:
        normal = normal._replace(mean=profile.best.beta)
    normal = posterior.penalty.update(normal)

    size = len(normal.mean)
    noise = rng.standard_normal((plan.chains, plan.draws, size))
    noise -= noise.mean(axis=(0, 1))  # The mean of the draws is then exactly the estimate.
    beta = ("chain", "draw", "tau", "term"), normal.colour(noise)[:, :, None]
    groups = as_groups({"beta": beta}, -np.sum(noise**2, axis=2) / 2, posterior, plan)
    diagnostics = Diagnostics(np.full(size, float(plan.total)), np.ones(size), plan.total)
    return Sampled(groups, diagnostics, NORMAL_APPROXIMATION)


def _joined(parts: Sequence[Sampled]) -> Sampled:
    """Join the independent draws of different levels into one result, with the levels in order."""
    posterior = xr.concat([part.groups["posterior"] for part in parts], "tau")
    order = np.argsort(posterior["tau"].values)
    log_density = sum(part.groups["sample_stats"]["lp"] for part in parts)
    groups = {
        "posterior": posterior.isel(tau=order),
        "sample_stats": xr.Dataset({"lp": log_density}),
    }

    def in_order(values: Sequence[Array]) -> Array:
        return np.concatenate(values).reshape(len(order), -1)[order].ravel()

    ess, r_hat, totals, pareto_k = zip(*(part.diagnostics for part in parts), strict=True)
    diagnostics = Diagnostics(in_order(ess), in_order(r_hat), totals[0], np.fmax.reduce(pareto_k))
    sampler_names = dict.fromkeys(part.sampler for part in parts)
    return Sampled(groups, diagnostics, " and ".join(sampler_names))
