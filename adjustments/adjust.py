"""`adjust`: the variance correction as post-processing on InferenceData."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from pymc_quantile.adjustments.checks import own_models
from pymc_quantile.adjustments.checks.warning import warn
from pymc_quantile.adjustments.derived import carry_along
from pymc_quantile.adjustments.sandwich.covariance import METHODS, calibrate
from pymc_quantile.adjustments.targets import Target, described_target, recorded_targets
from pymc_quantile.adjustments.variables import gather, mean_sigma, scatter
from pymc_quantile.engine.stack import Groups, InferenceData, container, groups_of
from pymc_quantile.engine.threads import serial_blas
from pymc_quantile.engine.wording import listing
from pymc_quantile.models.contract.record import IMPUTED, read_records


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

    A model built on this library's potentials needs no argument but `idata`. Draws from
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
    cluster : array of shape (rows,), or a list of two, optional
        Labels of groups whose rows may be dependent.
    method : "sandwich" or "ij"
        The sandwich of Yang, Wang and He, or the infinitesimal jackknife.

    Returns
    -------
    InferenceData
        A new container. `posterior` holds the draws mapped linearly to the valid covariance, and
        `posterior_unadjusted` the originals, from which any later call starts again. Draws from
        `score_potential` or `lid_potential` need no adjustment and come back as they are.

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
    if isinstance(sigma, xr.DataArray) and "draw" in sigma.dims:
        sigma = sigma.mean(["chain", "draw"]).values
    given = {"X": X, "y": y, "quantiles": quantiles, "sigma": sigma}
    given = {key: value for key, value in given.items() if value is not None}
    done = groups["posterior"].attrs.get("adjustment")
    if (
        (done == method or (done, method) == (IMPUTED, "sandwich"))
        and not given
        and cluster is None
    ):
        return container({k: group.copy() for k, group in groups.items()}, idata.attrs)
    if done == IMPUTED:
        raise ValueError(
            "These draws are pooled over imputed group effects, and cannot be adjusted again. For "
            "clusters, pass cluster= to the template."
        )

    raw = groups.get("posterior_unadjusted", groups["posterior"])
    records = read_records(groups.get("constant_data", xr.Dataset()))
    with serial_blas():
        if records:
            targets = recorded_targets(records, names, raw, given)
        else:
            targets = [described_target(names, given)]
        has_y = y is not None or bool(records)
        if not has_y and (cluster is not None or method == "ij"):
            raise ValueError('cluster= and method="ij" need y, to compute the residuals.')
        if cluster is not None:
            targets = [target.clustered(cluster) for target in targets]
        afresh = any(target.record.likelihood.needs_sandwich for target in targets)
        start = groups | {"posterior": raw} if afresh else groups
        adjusted, stale = adjust_groups(start, targets, method, has_y)
        for target in targets if has_y else ():
            warn(own_models.of_target(target, raw, adjusted["posterior"], foreign=not records))
    warn(own_models.variational(groups, bool(records)))
    warn(own_models.left_unadjusted(stale))
    return container(adjusted, idata.attrs)


def adjust_groups(
    groups: Groups, targets: Sequence[Target], method: str, has_y: bool = True
) -> tuple[Groups, list[str]]:
    """Adjust each target. Returns new groups, and the names of variables left out of step."""
    raw = groups["posterior"]
    targets = [target for target in targets if target.record.likelihood.needs_sandwich]
    if not targets:
        return {name: group.copy() for name, group in groups.items()}, []

    posterior, before, after = raw, [], []
    settled: set[str] = set()
    for record, parts in targets:
        if record.sampled_offset:
            raise ValueError(
                "The adjustment does not hold with a sampled offset, such as group effects: it "
                "takes beta to be all that is unknown, so its intervals would be wrong. For valid "
                "intervals on grouped rows, give a template the effects, as in y ~ x + (1 | g), or "
                "leave them out and pass cluster=."
            )
        if not settled.isdisjoint(parts):
            raise ValueError(
                f"The adjustment does not hold when potentials share {listing(parts)}."
            )
        beta = gather(raw, parts, record.shape)
        adjusted = calibrate(record, beta, mean_sigma(record, raw), method, has_y)
        posterior = scatter(posterior, parts, adjusted)
        before.append(beta.reshape(-1, beta[0, 0].size))
        after.append(adjusted.reshape(before[-1].shape))
        settled |= {*parts, record.sigma} if isinstance(record.sigma, str) else {*parts}

    stale: list[str] = []
    if set(raw.data_vars) - settled:
        posterior, stale = carry_along(posterior, np.hstack(before), np.hstack(after), settled)
    posterior.attrs = raw.attrs | {"adjustment": method}
    return groups | {"posterior": posterior, "posterior_unadjusted": raw}, stale
