"""`adjust`, which gives sampled draws of an asymmetric Laplace (ALD) posterior a valid spread.

The ALD is only a working likelihood, so its posterior has the wrong width. If the quantile is
`X @ beta`, the rows alone give the sandwich covariance of beta. Those rows come from the arguments,
or from a record: the copy of its data that one of this library's `pm.Potential`s leaves in the
draws' `constant_data`. Any other quantile needs the PyMC model, which is evaluated at each draw to
find a linear quantile that stands in for it. Every route then uses the same corrections.

"Groups" are those of an InferenceData, as a dict of datasets. A "target" is one linear likelihood,
with the names of its coefficients in the posterior.
"""

from collections.abc import Sequence
from typing import Any

import pymc as pm
import xarray as xr

from pymc_quantile.adjustments import linear_checks
from pymc_quantile.adjustments.linear import adjust_targets
from pymc_quantile.adjustments.own_models.calibration import calibrate_model, model_as_sampled
from pymc_quantile.adjustments.own_models.moving import follow_coefficients
from pymc_quantile.adjustments.own_models.terms import has_ald_likelihood, has_general_likelihood
from pymc_quantile.adjustments.sandwich.covariance import METHODS
from pymc_quantile.adjustments.support import within_bounds
from pymc_quantile.adjustments.targets import (
    Target,
    described_target,
    recorded_targets,
)
from pymc_quantile.adjustments.ties import without_rounding_error
from pymc_quantile.engine.stack import (
    InferenceData,
    InferenceGroups,
    container,
    copied,
    groups_of,
    sampled_posterior,
)
from pymc_quantile.engine.threads import serial_blas
from pymc_quantile.engine.warning import warn
from pymc_quantile.engine.wording import listing
from pymc_quantile.models.contract.potential import named_links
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
    in the draws, and other draws can be described by `X`, `y`, `quantiles` and `sigma`. Only the
    model shows a constraint that you added as a `pm.Potential`, so pass it if there is one.

    If many responses are tied at the quantile and the priors are weak, the adjusted draws are
    resampled classical fits, as in a template, and a note says so.

    Parameters
    ----------
    idata : InferenceData
    model : pm.Model or bambi.Model, optional
        The model that was sampled. The default is that of the enclosing `with` block.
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
        `score_potential` need no adjustment and come back as they are. Those from `lid_potential`
        are widened toward the classical fit's spread, as the template `LID` widens its own.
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
        return container(copied(groups), idata.attrs)
    if earlier_method in IN_STAGES:
        raise ValueError(
            f"{IN_STAGES[earlier_method]}, and cannot be adjusted again. For clusters, pass "
            "cluster= to the template."
        )

    records = list(read_records(groups.get("constant_data", xr.Dataset())).values())
    candidates = _left_to_adjust(records, names, groups) if is_repeat else records
    if is_repeat and not candidates:
        return container(copied(groups), idata.attrs)
    model = _model_to_use(model, groups, records, names, description)
    with serial_blas():
        if model is not None and not _is_linear(model, records):
            return container(_adjust_with_model(groups, model, cluster, method), idata.attrs)

        if records:
            targets = recorded_targets(candidates, names, sampled_posterior(groups), description)
        else:
            targets = [described_target(names, description)]
        has_y = "y" in description or bool(records)
        if not has_y and (cluster is not None or method == "ij"):
            raise ValueError('cluster= and method="ij" need y, to compute the residuals.')
        if cluster is not None:
            targets = [target.clustered(cluster) for target in targets]
        adjusted = _adjust_linear(groups, targets, records, has_y, method, model)
    return container(adjusted, idata.attrs)


def _left_to_adjust(
    records: Sequence[Record], names: list[str], groups: InferenceGroups
) -> list[Record]:
    """The potentials that `var_name` asks for, and that no earlier call has adjusted."""
    named = [record for record in records if record.beta in names]
    requested = named if named and names != ["beta"] else records
    return [record for record in requested if _awaits_adjustment(record, groups)]


def _awaits_adjustment(record: Record, groups: InferenceGroups) -> bool:
    """Whether a potential needs adjusting, and its coefficients still have their raw draws."""
    raw = sampled_posterior(groups)
    if not record.needs_adjustment or record.beta not in raw:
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
        if record.needs_adjustment and record.beta not in in_targets
        if record.beta in groups["posterior"] and not _awaits_adjustment(record, groups)
    ]
    return groups["posterior"][others]


def _model_to_use(
    model: Any,
    groups: InferenceGroups,
    records: Sequence[Record],
    names: list[str],
    description: dict[str, Any],
) -> Any:
    """The model behind the draws: the one given, or that of the enclosing `with` block, or None.

    `description` has whichever of X, y, quantiles and sigma the user gave.
    """
    if model is None:
        if description or (records and names != ["beta"]):
            return None
        return _enclosing_model(groups["posterior"], records)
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
    elif not (records or has_ald_likelihood(model)):
        raise ValueError(
            "The model has no quantile likelihood to adjust for: no potential of this library, and "
            "no observed pm.AsymmetricLaplace."
        )
    if names == ["beta"]:
        return model
    if isinstance(model, pm.Model) and not has_ald_likelihood(model):
        return None
    raise ValueError("With a model, every variable is adjusted. Leave out var_name.")


def _enclosing_model(posterior: xr.Dataset, records: Sequence[Record]) -> pm.Model | None:
    """The model of the enclosing `with` block, unless it is clearly not the sampled one."""
    model = pm.Model.get_context(error_if_none=False)
    if model is None:
        return None
    if not records:
        return model if has_ald_likelihood(model) else None
    has_coefficients = all(record.beta in model.named_vars for record in records)
    was_sampled = all(variable.name in posterior for variable in model.free_RVs)
    return model if has_coefficients and was_sampled and named_links(model) else None


def _is_linear(model: Any, records: Sequence[Record]) -> bool:
    """Whether the records alone give the valid covariance, so that no quantile need be evaluated.

    They do not if the model has several likelihoods, which may share their rows or their variables.
    """
    if not isinstance(model, pm.Model) or has_general_likelihood(model):
        return False
    adjustable = [record for record in records if record.needs_adjustment]
    is_one_linear = len(adjustable) == 1 and not adjustable[0].sampled_offset
    return is_one_linear or not has_ald_likelihood(model)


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
    targets: list[Target],
    records: list[Record],
    has_y: bool,
    method: str,
    model: pm.Model | None,
) -> InferenceGroups:
    """Adjust the coefficients of linear quantiles, starting from the sampler's raw draws, and warn.

    `records` are those of all the potentials, of which `targets` are to be adjusted now. With a
    `model`, its other variables follow the coefficients, and its constraints are kept.
    """
    raw = sampled_posterior(groups)
    moves_draws = any(target.record.needs_adjustment for target in targets)
    start = groups | {"posterior": raw} if moves_draws else groups
    earlier = _adjusted_earlier(records, targets, groups)
    adjusted, stale, tied = adjust_targets(
        start, targets, method, has_y, earlier=earlier, allows_for_ties=has_y
    )
    warnings = [warning for notes in tied.values() for warning in notes]
    if has_y:
        for target in targets:
            warnings += linear_checks.check_target(
                target, raw, adjusted["posterior"], bool(records), target.record.beta in tied
            )

    if moves_draws:
        posterior = adjusted["posterior"]
        if model is None:
            bounds = [bound for record in records for bound in record.bounds or ()]
            posterior = within_bounds(posterior, raw, bounds)
        else:
            sampled, other_rows = model_as_sampled(start, model)
            names = [name for target in targets for name in target.names]
            posterior, stale, _ = follow_coefficients(sampled, posterior, names)
            posterior = without_rounding_error(posterior, raw) if tied else posterior
            warnings += other_rows
        adjusted["posterior"] = posterior
        warnings += linear_checks.left_unadjusted(stale) + linear_checks.stale_predictions(groups)
    warn(warnings + linear_checks.variational(groups, known_from_model=bool(records)))
    return adjusted
