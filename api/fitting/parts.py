"""Sampling that keeps a level which the data cannot settle from spoiling the others.

The score likelihood joins all levels through the covariance of their scores. If one level's scores
cannot be zero, or say almost nothing, that moves the rest and stalls the sampler. The scores of any
subset of the levels give a valid likelihood too, so such a level is left out of the joint one.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from pymc_quantile.adjustments.checks.censoring import identified_levels, settled_at
from pymc_quantile.adjustments.checks.convergence import Diagnostics
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.gaussian import Gaussian
from pymc_quantile.extensions.instruments.robust_sets import lone_profile
from pymc_quantile.fitting.samplers import Sampler
from pymc_quantile.fitting.sampling import Sampled, as_groups, beta_of, sample_kernels
from pymc_quantile.models.contract.posterior import Posterior
from pymc_quantile.models.priors.penalty import Penalty
from pymc_quantile.models.score import ScoreLikelihood
from pymc_quantile.samplers.plan import Plan

NORMAL = "a normal approximation"


def sample_in_parts(
    posterior: Posterior,
    samplers: Sequence[Sampler],
    plan: Plan,
    rng: np.random.Generator,
    shown: bool,
) -> Sampled:
    """Sample the sound levels together, and each of the others alone."""
    likelihood = posterior.likelihood
    rows = likelihood.equations
    if not isinstance(likelihood, ScoreLikelihood):
        return sample_kernels(posterior, samplers, plan, rng, shown)

    unsound = likelihood.unsound_levels
    can_spoil = len(rows.tau) > 1 and (rows.censored or rows.event is not None)
    apart = ~settled_at(rows, likelihood.pilot.marginals(len(rows.tau))) if can_spoil else unsound

    parts: list[Sampled] = []
    while (together := np.flatnonzero(~apart).tolist()) and not parts:
        own = _at_levels(posterior, together) if apart.any() else posterior
        sampled = sample_kernels(own, samplers, plan, rng, shown)
        if can_spoil and len(together) > 1:  # The draws may show what the pilot did not.
            apart[together] = ~identified_levels(own.likelihood.equations, beta_of(sampled.groups))
        if not apart[together].any():
            parts.append(sampled)
    for level in np.flatnonzero(apart).tolist():
        own = _at_levels(posterior, [level])
        if unsound[level]:
            parts.append(_around_the_best_fit(own, plan, rng))
        else:
            parts.append(sample_kernels(own, samplers, plan, rng, shown))
    return parts[0] if len(parts) == 1 else _joined(parts)


def _at_levels(posterior: Posterior, levels: list[int]) -> Posterior:
    """The posterior of some levels, from their own scores and their share of the prior."""
    rows = posterior.likelihood.equations
    kept = np.repeat(np.isin(np.arange(len(rows.tau)), levels), rows.shape[1])
    prior = posterior.prior._replace(penalty=_marginal(posterior.prior.penalty, kept))
    return Posterior(replace(posterior.likelihood, equations=rows.select(levels)), prior)


def _marginal(prior: Penalty, kept: Array) -> Penalty:
    """The prior of the `kept` coefficients.

    The others are integrated out of its normal factors. A Laplace factor that has them is dropped.
    """
    others = prior.normal[:, ~kept]
    tied = others.any(axis=1) & prior.normal[:, kept].any(axis=1)
    forms = np.column_stack([prior.normal[:, kept], prior.mean])
    if tied.any():
        others = others / np.linalg.norm(others, axis=0).clip(1e-300)
        forms = forms - others @ np.linalg.lstsq(others, forms)[0]
    normal = forms[:, :-1].any(axis=1)
    laplace = ~prior.laplace[:, ~kept].any(axis=1)
    return Penalty(
        np.ascontiguousarray(forms[normal, :-1]),
        forms[normal, -1],
        np.ascontiguousarray(prior.laplace[laplace][:, kept]),
        prior.centre[laplace],
        prior.cap[laplace],
    )


def _around_the_best_fit(posterior: Posterior, plan: Plan, rng: np.random.Generator) -> Sampled:
    """Normal draws at one level whose instruments fail. They carry its estimate, and no interval.

    Its exact posterior is a ridge that runs to the bound of the prior, so the mean of that may be
    a value which the data reject.
    """
    likelihood = posterior.likelihood
    frame = Gaussian(*(likelihood.to_coefficients @ part for part in likelihood.pilot))
    if profile := lone_profile(likelihood.equations):
        frame = frame._replace(mean=profile.best.beta)
    frame = posterior.penalty.update(frame)

    size = len(frame.mean)
    u = rng.standard_normal((plan.chains, plan.draws, size))
    u -= u.mean(axis=(0, 1))
    beta = ("chain", "draw", "tau", "term"), frame.colour(u)[:, :, None]
    groups = as_groups({"beta": beta}, -np.sum(u**2, axis=2) / 2, posterior, plan)
    diagnostics = Diagnostics(np.full(size, float(plan.total)), np.ones(size), plan.total)
    return Sampled(groups, diagnostics, NORMAL)


def _joined(parts: Sequence[Sampled]) -> Sampled:
    """Independent draws of different levels, with the levels in order."""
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
    return Sampled(groups, diagnostics, " and ".join(dict.fromkeys(part.sampler for part in parts)))
