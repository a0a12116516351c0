"""`adjust`: the variance correction as post-processing on InferenceData."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_quantile.adjustments import linear_checks
from pymc_quantile.adjustments.own_models.calibration import calibrated
from pymc_quantile.adjustments.own_models.derived import carry_along
from pymc_quantile.adjustments.own_models.terms import has_levels
from pymc_quantile.adjustments.sandwich.covariance import METHODS, calibrate
from pymc_quantile.adjustments.targets import (
    Target,
    described_target,
    gather,
    mean_sigma,
    recorded_targets,
    scatter,
)
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.constraints import with_shapes
from pymc_quantile.engine.stack import (
    Groups,
    InferenceData,
    container,
    groups_of,
    sampled_posterior,
)
from pymc_quantile.engine.threads import serial_blas
from pymc_quantile.engine.warning import warn
from pymc_quantile.engine.wording import listing
from pymc_quantile.models.contract.record import IN_STAGES, Record, read_records


def adjust(
    idata: InferenceData,
    model: Any = None,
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

    With the `model`, it calibrates every variable and deterministic, whatever the form of the
    quantile. The likelihood may be `quantile_potential`, `ald_potential` or `pm.AsymmetricLaplace`.

    A quantile that is `X @ beta` needs no model. Our linear potentials record their rows, and other
    draws can be described by `X`, `y`, `quantiles` and `sigma`.

    Parameters
    ----------
    idata : InferenceData
    model : pm.Model or bambi.Model, optional
        The one that was sampled. Where one is needed, the default is the enclosing `with` block's.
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
        A new container. `posterior` holds the draws moved to the valid covariance, and
        `posterior_unadjusted` the originals, from which any later call starts again. Draws from
        `score_potential` or `lid_potential` need no adjustment and come back as they are.
        Predictive draws are kept as they were, and a warning names them.

    Examples
    --------
    >>> data = pmq.datasets.engel()
    >>> with pm.Model() as model:
    ...     share, b = pm.Beta("share", 1, 1), pm.HalfNormal("b", 1)
    ...     mu = share * data["income"].to_numpy()
    ...     y = pm.AsymmetricLaplace("y", mu=mu, b=b, q=0.5, observed=data["foodexp"])
    ...     idata = pmq.sample_ada_is(1000, random_seed=1)
    >>> valid = pmq.adjust(idata, model=model)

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
    is_done = done == method or (done in IN_STAGES and method == "sandwich")
    if is_done and not given and cluster is None:
        return container({k: group.copy() for k, group in groups.items()}, idata.attrs)
    if done in IN_STAGES:
        raise ValueError(
            f"{IN_STAGES[done]}, and cannot be adjusted again. For clusters, pass cluster= to the "
            "template."
        )

    raw = sampled_posterior(groups)
    records = list(read_records(groups.get("constant_data", xr.Dataset())).values())
    if (model := _model_to_use(model, records, given)) is not None:
        if names != ["beta"]:
            raise ValueError("With a model, every variable is adjusted. Leave out var_name.")
        posterior, stale, messages = calibrated(groups | {"posterior": raw}, model, cluster, method)
        warn(messages + linear_checks.variational(groups, True))
        warn(linear_checks.left_unadjusted(stale) + linear_checks.predicted_earlier(groups))
        adjusted = groups | {"posterior": posterior, "posterior_unadjusted": raw}
        return container(adjusted, idata.attrs)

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
            warn(linear_checks.of_target(target, raw, adjusted["posterior"], foreign=not records))
    warn(linear_checks.variational(groups, bool(records)))
    warn(linear_checks.left_unadjusted(stale) + linear_checks.predicted_earlier(groups) * afresh)
    return container(adjusted, idata.attrs)


def _model_to_use(model: Any, records: Sequence[Record], given: dict[str, Any]) -> Any:
    """None where the draws' records or the arguments say all that is needed."""
    if model is None:
        if given or (records and not any(record.sampled_offset for record in records)):
            return None
        model = pm.Model.get_context(error_if_none=False)
        return model if model and has_levels(model) else None
    if given:
        raise ValueError(f"The model holds its own rows and scale, so leave out {listing(given)}.")
    if not isinstance(model, pm.Model):
        if getattr(getattr(model, "family", None), "name", None) != "asymmetriclaplace":
            raise TypeError(
                "model must be a pm.Model, or a Bambi model of the family asymmetriclaplace, and "
                f"not this {type(model).__name__}."
            )
        return model
    if has_levels(model):
        return model
    if records:
        return None
    raise ValueError(
        "The model has no quantile likelihood to adjust for: no potential of this library, and no "
        "observed pm.AsymmetricLaplace."
    )


def adjust_groups(
    groups: Groups,
    targets: Sequence[Target],
    method: str,
    has_y: bool = True,
    scale: Array | None = None,
) -> tuple[Groups, list[str]]:
    """Adjust each target. Returns new groups, and the names of variables left out of step.

    `scale` is that of `with_shapes`.
    """
    raw = groups["posterior"]
    targets = [target for target in targets if target.record.likelihood.needs_sandwich]
    if not targets:
        return {name: group.copy() for name, group in groups.items()}, []

    posterior, before, after = raw, [], []
    settled: set[str] = set()
    for record, parts in targets:
        if record.sampled_offset:
            raise ValueError(
                "With a sampled offset, such as group effects, beta is not all that is unknown. "
                "Pass the model too, as in adjust(idata, model=model). For small groups, give a "
                "template the effects instead, as in y ~ x + (1 | g)."
            )
        if not settled.isdisjoint(parts):
            raise ValueError(
                f"The adjustment does not hold when potentials share {listing(parts)}."
            )
        beta = gather(raw, parts, record.shape)
        adjusted = calibrate(record, beta, mean_sigma(record, raw), method, has_y)
        flat = adjusted.reshape(-1, *record.shape)
        adjusted = with_shapes(flat, record.equations.smooths.shape, scale).reshape(beta.shape)
        posterior = scatter(posterior, parts, adjusted)
        before.append(beta.reshape(-1, beta[0, 0].size))
        after.append(adjusted.reshape(before[-1].shape))
        settled |= {*parts, record.sigma} if isinstance(record.sigma, str) else {*parts}

    stale: list[str] = []
    if set(raw.data_vars) - settled:
        posterior, stale = carry_along(posterior, np.hstack(before), np.hstack(after), settled)
    posterior.attrs = raw.attrs | {"adjustment": method}
    return groups | {"posterior": posterior, "posterior_unadjusted": raw}, stale
