"""`adjust`: the variance correction as post-processing on InferenceData."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from pymc_quantile.adjustments.calibration import METHODS, calibrate
from pymc_quantile.adjustments.cloud import Cloud
from pymc_quantile.adjustments.prior_share import likelihood_share
from pymc_quantile.adjustments.relatives import carry_along
from pymc_quantile.models.ald import as_sigma
from pymc_quantile.models.alerts import listing, warn
from pymc_quantile.models.arrays import Array, require_finite
from pymc_quantile.models.concerns import data_concerns, posterior_concerns
from pymc_quantile.models.limits import require_fitting_draws
from pymc_quantile.models.problem import cluster_codes, validate
from pymc_quantile.models.record import Record, read_records
from pymc_quantile.models.score import ScoreLikelihood
from pymc_quantile.models.stack import InferenceData, container, groups_of
from pymc_quantile.models.threads import serial_blas

MISMATCH = 2.5  # The factor by which the draws' precision may differ from the likelihood's.


def adjust(
    idata: InferenceData,
    *,
    var_name: str | Sequence[str] = "beta",
    X: Any = None,
    y: Any = None,
    quantiles: Any = None,
    sigma: Any = None,
    cluster: Any = None,
    method: str = "sandwich",
) -> InferenceData:
    """Give draws from an ALD posterior the spread of valid intervals.

    A model built on `ald_potential` needs no argument but `idata`. Draws from
    `pm.AsymmetricLaplace` or Bambi need `X`, `quantiles` and `sigma`, and should come with `y`.

    Parameters
    ----------
    idata : InferenceData
    var_name : str, or list of str
        The coefficients, of shape (levels, terms) or (terms,). A list is joined in the order of
        the columns of `X`. Without `X`, it picks one potential out of several.
    X : array of shape (rows, terms)
    y : array of shape (rows,)
        Needed for `cluster` and `method="ij"`. It also lets the draws be checked against the data.
    quantiles : float or list of floats
    sigma : float, one float for each level, draws of it, or their name in the posterior
        The scale in `exp(-rho / sigma)`. For `pm.AsymmetricLaplace` it is
        `sqrt(tau * (1 - tau)) / b`.
    cluster : array of shape (rows,), optional
        Labels of groups whose rows may be dependent.
    method : "sandwich" or "ij"
        The sandwich of Yang, Wang and He, or the infinitesimal jackknife.

    Returns
    -------
    InferenceData
        A new container. `posterior` holds the draws mapped linearly to the valid covariance, and
        `posterior_unadjusted` the originals, from which any later call starts again. Draws from
        `score_potential` need no adjustment and come back as they are.

    Raises
    ------
    ValueError
        Where the correction does not hold, as with sampled group effects.

    References
    ----------
    Yang, Wang and He (2016). Posterior inference in Bayesian quantile regression with asymmetric
    Laplace likelihood. International Statistical Review 84.
    """
    if method not in METHODS:
        raise ValueError(f'method must be "sandwich" or "ij", not {method!r}.')
    groups = groups_of(idata)
    if "posterior" not in groups:
        raise ValueError("idata has no posterior group to adjust.")
    names = [var_name] if isinstance(var_name, str) else list(var_name)
    described = any(value is not None for value in (X, y, quantiles, sigma))
    if groups["posterior"].attrs.get("adjustment") == method and not described and cluster is None:
        return container({k: group.copy() for k, group in groups.items()}, idata.attrs)

    raw = groups.get("posterior_unadjusted", groups["posterior"])
    records = read_records(groups.get("constant_data", xr.Dataset()))
    with serial_blas():
        targets = (
            _targets(raw, records, names, X, y, quantiles, sigma)
            if described or not records
            else [(record, [record.beta]) for record in _choose(records, names)]
        )
        has_y = y is not None or bool(records)
        if not has_y and (cluster is not None or method == "ij"):
            raise ValueError('cluster= and method="ij" need y, to compute the residuals.')
        if cluster is not None:
            targets = [(_clustered(record, cluster), parts) for record, parts in targets]
        adjusted, concerns = adjust_groups(groups | {"posterior": raw}, targets, method)
        for record, parts in targets if has_y else ():
            concerns += _doubts(record, raw, parts, foreign=not records)
    warn(concerns)
    return container(adjusted, idata.attrs)


def adjust_groups(
    groups: dict[str, xr.Dataset], targets: Sequence[tuple[Record, Sequence[str]]], method: str
) -> tuple[dict[str, xr.Dataset], list[str]]:
    """Adjust each record's variables. Returns new groups, and the text of any warnings."""
    raw = groups["posterior"]
    targets = [(record, parts) for record, parts in targets if record.kind == "ald"]
    if not targets:
        return {name: group.copy() for name, group in groups.items()}, []

    posterior, before, after, settled = raw.copy(), [], [], set()
    for record, parts in targets:
        if record.sampled_offset:
            raise ValueError(
                "The adjustment does not hold with a sampled offset, such as group effects: it "
                "takes beta to be all that is unknown, so its intervals would be wrong. For valid "
                "intervals on grouped rows, leave the effects out and pass cluster=."
            )
        if not settled.isdisjoint(parts):
            raise ValueError(
                f"The adjustment does not hold when potentials share {listing(parts)}."
            )
        beta = _gather(raw, parts, record.problem.shape)
        adjusted = calibrate(record, beta, _mean_sigma(record, raw), method)
        posterior.update(_scatter(raw, parts, adjusted))
        before.append(beta.reshape(-1, beta[0, 0].size))
        after.append(adjusted.reshape(before[-1].shape))
        settled |= {*parts, record.sigma} if isinstance(record.sigma, str) else {*parts}

    stale: list[str] = []
    if set(raw.data_vars) - settled:
        posterior, stale = carry_along(posterior, np.hstack(before), np.hstack(after), settled)
    posterior.attrs = raw.attrs | {"adjustment": method}
    message = (
        f"The variables {listing(stale)} depend on the coefficients but were not adjusted, so "
        "their intervals are not valid. Recompute deterministics with pm.compute_deterministics."
    )
    return groups | {"posterior": posterior, "posterior_unadjusted": raw}, [message] * bool(stale)


def _choose(records: list[Record], names: list[str]) -> list[Record]:
    chosen = records if names == ["beta"] else [r for r in records if r.beta in names]
    if not chosen:
        known = listing(record.beta for record in records)
        raise ValueError(f"No potential has the coefficients {listing(names)}; there are {known}.")
    return chosen


def _targets(
    raw: xr.Dataset,
    records: list[Record],
    names: list[str],
    X: Any,
    y: Any,
    quantiles: Any,
    sigma: Any,
) -> list[tuple[Record, list[str]]]:
    """The record that the arguments describe. A potential's own record must agree with them."""
    if isinstance(sigma, xr.DataArray) and "draw" in sigma.dims:
        sigma = sigma.mean(["chain", "draw"]).values
    if records:
        record, *others = [r for r in records if r.beta in names] or _choose(records, names)
        problem = record.problem
        own = {"X": problem.basis.X, "y": problem.y, "quantiles": problem.tau}
        given = {"X": X, "y": y, "quantiles": quantiles}
        if record.sigma is not None and not isinstance(sigma, str):
            own, given = own | {"sigma": _mean_sigma(record, raw)}, given | {"sigma": sigma}
        differing = [k for k, v in given.items() if v is not None and not _same(v, own[k])]
        if differing or others:
            raise ValueError(
                f"These draws record their own potential, and {listing(differing or names)} does "
                "not match it. Call adjust(idata) without X, y, quantiles and sigma."
            )
        return [(record, [record.beta])]

    absent = [k for k, v in {"X": X, "quantiles": quantiles, "sigma": sigma}.items() if v is None]
    if absent:
        raise ValueError(
            "These draws do not come from ald_potential, so adjust needs X, y, quantiles and "
            f"sigma. Missing: {listing(absent)}."
        )
    problem = validate(X, np.zeros(len(X)) if y is None else y, quantiles)
    problem.require_estimable()
    scale = sigma if isinstance(sigma, str) else as_sigma(sigma, len(problem.tau))
    flat = np.empty((0, np.prod(problem.shape)))
    return [(Record("ald", problem, names[0], scale, prior_root=flat), names)]


def _same(given: Any, own: Array) -> bool:
    values = np.asarray(given, dtype=float).squeeze()
    return values.shape in {(), own.squeeze().shape} and np.allclose(values, own.squeeze(), 1e-3, 0)


def _clustered(record: Record, cluster: Any) -> Record:
    if record.kind != "ald":
        raise ValueError("Score draws cannot be adjusted for clusters. Use Score(..., cluster=).")
    codes = cluster_codes(cluster, len(record.problem.y))
    return replace(record, problem=replace(record.problem, cluster=codes))


def _variable(posterior: xr.Dataset, name: str) -> xr.DataArray:
    if name not in posterior:
        known = listing(posterior.data_vars)
        raise ValueError(f"The posterior has no variable {name!r}; it has {known}. See var_name=.")
    return posterior[name].transpose("chain", "draw", ...)


def _gather(posterior: xr.Dataset, names: Sequence[str], shape: tuple[int, int]) -> Array:
    """The named variables side by side. Shape (chain, draw, L, p)."""
    parts = [_variable(posterior, name).values for name in names]
    levels = shape[0]
    fits = levels == 1 or all(part.shape[2:3] == (levels,) for part in parts)
    if not fits or sum(part[0, 0].size for part in parts) != levels * shape[1]:
        raise ValueError(
            f"{listing(names)} has shape {listing(part.shape[2:] for part in parts)}, but the "
            f"levels and the columns of X need {shape}."
        )
    beta = np.concatenate([part.reshape(*part.shape[:2], levels, -1) for part in parts], axis=-1)
    require_finite(beta, listing(names))
    require_fitting_draws(beta[..., 0, 0].size, beta[0, 0].size)
    return beta


def _scatter(posterior: xr.Dataset, names: Sequence[str], beta: Array) -> dict[str, xr.DataArray]:
    """The inverse of `_gather`."""
    variables = [_variable(posterior, name) for name in names]
    ends = np.cumsum([variable.size // beta[..., 0].size for variable in variables])
    parts = zip(names, variables, np.split(beta, ends[:-1], axis=-1), strict=True)
    return {name: old.copy(data=new.reshape(old.shape)) for name, old, new in parts}


def _mean_sigma(record: Record, posterior: xr.Dataset) -> Array:
    """A sampled sigma is known to within 1 / sqrt(n), so its mean serves as a fixed one would."""
    sigma = record.sigma
    if isinstance(sigma, str):
        sigma = _variable(posterior, sigma).values.mean(axis=(0, 1))
    return as_sigma(sigma, len(record.problem.tau))


def _doubts(record: Record, raw: xr.Dataset, names: Sequence[str], foreign: bool) -> list[str]:
    problem = record.problem
    cloud = Cloud(problem, np.concatenate(_gather(raw, names, problem.shape)), coupled=False)
    concerns = data_concerns(problem) + posterior_concerns(problem, cloud.gamma)
    if record.kind == "score":
        likelihood = ScoreLikelihood(problem)
        edge = likelihood.region(likelihood.pilot.mean).share_at_edge(
            cloud.gamma.reshape(len(cloud.gamma), -1)
        )
        if edge > 0.02:
            concerns.append(
                f"{edge:.0%} of the draws lie far from the data's own fit, where the score "
                "likelihood is flat and the prior alone decides. Narrow the prior, or use pmq.Score."
            )
    elif foreign:
        share = np.linalg.eigvalsh(likelihood_share(cloud, _mean_sigma(record, raw)))
        if not 1 / MISMATCH < share[0] <= share[-1] < MISMATCH:
            concerns.append(
                "The spread of the draws is not that of the ALD likelihood for this X, y and "
                "sigma, so the adjustment does not hold. Check the order of the columns, and that "
                "sigma is a scale, not a rate. Group effects or a strong prior also cause this."
            )
    return concerns
