"""`adjust`, which gives sampled draws of an asymmetric Laplace (ALD) posterior a valid spread.

The ALD is only a working likelihood, so its posterior has the wrong width. There are two routes to
the right one. If the quantile is `X @ beta`, the rows alone give the sandwich covariance of beta.
Those rows come from the arguments, or from a record: the copy of its data that one of this
library's `pm.Potential`s leaves in the draws' `constant_data`. Any other quantile needs the PyMC
model, which is evaluated at each draw.

"Groups" are those of an InferenceData, as a dict of datasets. A "target" is one linear likelihood,
with the names of its coefficients in the posterior.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_quantile.adjustments import linear_checks
from pymc_quantile.adjustments.own_models.calibration import calibrate_model
from pymc_quantile.adjustments.own_models.derived import carry_along
from pymc_quantile.adjustments.own_models.terms import has_ald_likelihood
from pymc_quantile.adjustments.sandwich.covariance import METHODS, calibrate
from pymc_quantile.adjustments.targets import (
    Target,
    described_target,
    mean_sigma,
    read_coefficients,
    recorded_targets,
    with_coefficients,
)
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.constraints import with_shapes
from pymc_quantile.engine.stack import (
    InferenceData,
    InferenceGroups,
    container,
    draws_of,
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

    Given the `model`, this adjusts every variable and deterministic, whatever the form of the
    quantile. The likelihood may be `quantile_potential`, `ald_potential` or `pm.AsymmetricLaplace`.

    A quantile that is `X @ beta` needs no model. This library's linear potentials record their rows
    in the draws, and other draws can be described by `X`, `y`, `quantiles` and `sigma`.

    Parameters
    ----------
    idata : InferenceData
    model : pm.Model or bambi.Model, optional
        The model that was sampled. If one is needed, the default is that of the enclosing `with`
        block.
    var_name : str, or list of str
        The coefficients, of shape (levels, terms) or (terms,). A list is joined in the order of
        the columns of `X`. Without `X`, it picks one potential out of several, and the others
        stay as they are, so that each can be adjusted in turn.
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
    arguments = {"X": X, "y": y, "quantiles": quantiles, "sigma": sigma}
    description = {key: value for key, value in arguments.items() if value is not None}

    earlier_method = groups["posterior"].attrs.get("adjustment")
    # A fit with group effects, an extrapolated tail or resampled ties is made in stages. It has its
    # own adjustment, which stands for the default one.
    is_default_again = earlier_method in IN_STAGES and method == "sandwich"
    is_same_method = earlier_method == method or is_default_again
    is_repeat = is_same_method and not description and cluster is None
    # Without the raw draws, nothing shows which potentials are left, so none is adjusted twice.
    if is_repeat and (earlier_method in IN_STAGES or "posterior_unadjusted" not in groups):
        return container(_copied(groups), idata.attrs)
    if earlier_method in IN_STAGES:
        raise ValueError(
            f"{IN_STAGES[earlier_method]}, and cannot be adjusted again. For clusters, pass "
            "cluster= to the template."
        )

    records = list(read_records(groups.get("constant_data", xr.Dataset())).values())
    candidates = _left_to_adjust(records, names, groups) if is_repeat else records
    if is_repeat and not candidates:
        return container(_copied(groups), idata.attrs)
    model = _model_to_use(model, records, description)
    if model is None:
        adjusted = _adjust_linear(groups, records, candidates, names, description, cluster, method)
    elif names != ["beta"]:
        raise ValueError("With a model, every variable is adjusted. Leave out var_name.")
    else:
        adjusted = _adjust_with_model(groups, model, cluster, method)
    return container(adjusted, idata.attrs)


def _left_to_adjust(
    records: Sequence[Record], names: list[str], groups: InferenceGroups
) -> list[Record]:
    """The potentials that `var_name` asks for, and that no earlier call has adjusted."""
    named = [record for record in records if record.beta in names]
    requested = named if named and names != ["beta"] else records
    return [record for record in requested if _awaits_adjustment(record, groups)]


def _awaits_adjustment(record: Record, groups: InferenceGroups) -> bool:
    """Whether a potential needs the sandwich, and its coefficients still have their raw draws."""
    raw = sampled_posterior(groups)
    if not record.likelihood.needs_sandwich or record.beta not in raw:
        return False
    return groups["posterior"][record.beta].equals(raw[record.beta])


def _adjusted_earlier(
    records: Sequence[Record], targets: Sequence[Target], groups: InferenceGroups
) -> xr.Dataset:
    """The coefficients that an earlier call adjusted, of the potentials that are not `targets`."""
    in_targets = {name for target in targets for name in target.names}
    others = [
        record.beta
        for record in records
        if record.likelihood.needs_sandwich and record.beta not in in_targets
        if record.beta in groups["posterior"] and not _awaits_adjustment(record, groups)
    ]
    return groups["posterior"][others]


def _model_to_use(model: Any, records: Sequence[Record], description: dict[str, Any]) -> Any:
    """The model to evaluate at each draw, or None to take the linear route.

    `description` has whichever of X, y, quantiles and sigma the user gave.
    """
    if model is None:
        records_suffice = records and not any(record.sampled_offset for record in records)
        if description or records_suffice:
            return None
        model = pm.Model.get_context(error_if_none=False)
        return model if model and has_ald_likelihood(model) else None
    if description:
        raise ValueError(
            f"The model holds its own rows and scale, so leave out {listing(description)}."
        )
    if not isinstance(model, pm.Model):
        bambi_family = getattr(model, "family", None)
        if getattr(bambi_family, "name", None) != "asymmetriclaplace":
            raise TypeError(
                "model must be a pm.Model, or a Bambi model of the family asymmetriclaplace, and "
                f"not this {type(model).__name__}."
            )
        return model
    if has_ald_likelihood(model):
        return model
    if records:
        return None
    raise ValueError(
        "The model has no quantile likelihood to adjust for: no potential of this library, and no "
        "observed pm.AsymmetricLaplace."
    )


def _adjust_with_model(
    groups: InferenceGroups, model: Any, cluster: Any, method: str
) -> InferenceGroups:
    """Adjust every variable of a model, starting from the sampler's raw draws, and warn."""
    raw = sampled_posterior(groups)
    posterior, stale, warnings = calibrate_model(
        groups | {"posterior": raw}, model, cluster, method
    )
    warn(warnings + linear_checks.variational(groups, known_from_model=True))
    warn(linear_checks.left_unadjusted(stale) + linear_checks.stale_predictions(groups))
    return groups | {"posterior": posterior, "posterior_unadjusted": raw}


def _adjust_linear(
    groups: InferenceGroups,
    records: list[Record],
    candidates: list[Record],
    names: list[str],
    description: dict[str, Any],
    cluster: Any,
    method: str,
) -> InferenceGroups:
    """Adjust the coefficients of linear quantiles, starting from the sampler's raw draws.

    The rows are those of the potentials' `records`, or else those of the user's `description`.
    `names` chooses among the `candidates`, which are the records that this call may adjust.
    """
    raw = sampled_posterior(groups)
    with serial_blas():
        if records:
            targets = recorded_targets(candidates, names, raw, description)
        else:
            targets = [described_target(names, description)]
        has_y = "y" in description or bool(records)
        if not has_y and (cluster is not None or method == "ij"):
            raise ValueError('cluster= and method="ij" need y, to compute the residuals.')
        if cluster is not None:
            targets = [target.clustered(cluster) for target in targets]

        moves_draws = any(target.record.likelihood.needs_sandwich for target in targets)
        earlier = _adjusted_earlier(records, targets, groups)
        start = groups | {"posterior": raw} if moves_draws else groups
        adjusted, stale = adjust_targets(start, targets, method, has_y, earlier=earlier)
        if has_y:
            posterior = adjusted["posterior"]
            for target in targets:
                warn(linear_checks.check_target(target, raw, posterior, is_recorded=bool(records)))

    warn(linear_checks.variational(groups, known_from_model=bool(records)))
    warnings = linear_checks.left_unadjusted(stale)
    if moves_draws:
        warnings += linear_checks.stale_predictions(groups)
    warn(warnings)
    return adjusted


def adjust_targets(
    groups: InferenceGroups,
    targets: Sequence[Target],
    method: str,
    has_y: bool = True,
    scale: Array | None = None,
    earlier: xr.Dataset | None = None,
) -> tuple[InferenceGroups, list[str]]:
    """Give each target's coefficients their valid covariance.

    Other variables that are linear in the coefficients move with them. The result is the new
    groups, and the names of the variables that depend on the coefficients but could not follow.
    `earlier` holds the coefficients of other potentials that are adjusted already, and stay so.

    If a spline term must have a shape, such as increasing, the draws are then shifted until their
    mean has it. `scale` (L p, L p), for L levels and p terms, is a square root of the covariance by
    which the shortest shift is chosen. By default the draws give it.
    """
    raw = groups["posterior"]
    targets = [target for target in targets if target.record.likelihood.needs_sandwich]
    if not targets:
        return _copied(groups), []

    posterior = raw
    before = []
    after = []
    handled: set[str] = set()  # These variables are not to be moved again.
    for record, names in targets:
        if record.sampled_offset:
            raise ValueError(
                "With a sampled offset, such as group effects, beta is not all that is unknown. "
                "Pass the model too, as in adjust(idata, model=model). For small groups, give a "
                "template the effects instead, as in y ~ x + (1 | g)."
            )
        if not handled.isdisjoint(names):
            raise ValueError(
                f"The adjustment does not hold when potentials share {listing(names)}."
            )
        beta = read_coefficients(raw, names, record.shape)
        adjusted = calibrate(record, beta, mean_sigma(record, raw), method, has_y)
        by_draw = adjusted.reshape(-1, *record.shape)
        adjusted = with_shapes(by_draw, record.equations.smooths.shape, scale).reshape(beta.shape)
        posterior = with_coefficients(posterior, names, adjusted)
        before.append(beta.reshape(-1, beta[0, 0].size))
        after.append(adjusted.reshape(before[-1].shape))
        handled.update(names)
        if isinstance(record.sigma, str):  # A sampled sigma keeps its draws.
            handled.add(record.sigma)

    if earlier:
        posterior = posterior.assign(earlier.data_vars)
        for name in map(str, earlier.data_vars):
            before.append(draws_of(raw, name).reshape(len(before[0]), -1))
            after.append(draws_of(posterior, name).reshape(before[-1].shape))
            handled.add(name)

    stale: list[str] = []
    if set(raw.data_vars) - handled:
        posterior, stale = carry_along(posterior, np.hstack(before), np.hstack(after), handled)
    posterior.attrs = raw.attrs | {"adjustment": method}
    return groups | {"posterior": posterior, "posterior_unadjusted": raw}, stale


def _copied(groups: InferenceGroups) -> InferenceGroups:
    return {name: group.copy() for name, group in groups.items()}
