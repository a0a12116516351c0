"""A fit as ArviZ's container."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_quantile.arviz.finding import RowLabels
from pymc_quantile.arviz.linear import Linear
from pymc_quantile.arviz.log_density import as_log_prior
from pymc_quantile.arviz.posterior import allowed, by_term
from pymc_quantile.engine.arrays import Array, flag, whole_number
from pymc_quantile.engine.data.design import Design
from pymc_quantile.engine.limits import require_storable
from pymc_quantile.engine.stack import Groups, InferenceData, container, sampled_posterior
from pymc_quantile.engine.tables import table
from pymc_quantile.fit_parts import FitParts
from pymc_quantile.models.contract.record import LOG_PRIOR, POTENTIAL
from pymc_quantile.prediction.lines import LEAST_LEVELS, spans_enough
from pymc_quantile.prediction.predictor import Predictor
from pymc_quantile.prediction.simulation import over_histories, simulated

ROWS = "__obs__"  # Bambi's name for the dim of the rows.


def with_constant_data(fit: FitParts) -> Groups:
    """The fit's groups, with the record of its rows as "constant_data" if it has one."""
    record = fit.rows.record
    if record is None or "constant_data" in fit.groups:
        return fit.groups
    return fit.groups | {"constant_data": record.to_dataset(POTENTIAL)}


def with_log_likelihood(fit: FitParts, groups: Groups, draws: int | None) -> InferenceData:
    """The `groups` of a fit, thinned to so many `draws` a chain, with each row's log likelihood."""
    groups = _thinned(groups, _kept_draws(fit, draws))
    potential = _potential(fit, groups)
    rows = RowLabels("row", np.arange(potential.shape[2]))
    values = rows.drawn(potential.log_likelihood(), potential.draws)
    groups["log_likelihood"] = xr.Dataset({"y": values})
    groups["observed_data"] = xr.Dataset({"y": rows.observed(potential.y)})
    return container(groups)


def to_arviz(
    fit: FitParts, data: Any, draws: int | None, pointwise: bool, random_seed: Any
) -> InferenceData:
    """The fit as Bambi would lay it out. `Fit.to_arviz` describes the arguments."""
    if not flag(pointwise, "pointwise") and data is not None:
        raise ValueError("data is for the predictive draws, which pointwise=False leaves out.")
    kept = _kept_draws(fit, draws)
    rng = np.random.default_rng(random_seed)
    thinned = _thinned(fit.groups, kept)
    groups, absent = _pointwise_groups(fit, thinned, data, kept, rng) if pointwise else ({}, {})

    stats = thinned["sample_stats"]
    if LOG_PRIOR in stats or fit.report.model.prior is None:
        values = stats.get(LOG_PRIOR, xr.zeros_like(thinned["posterior"]["beta"][..., 0, 0]))
        groups["log_prior"] = as_log_prior({"beta": values.reset_coords(drop=True)})
    else:
        absent["log_prior"] = "The fit did not record it."
    stats = stats.drop_vars(LOG_PRIOR, errors="ignore")

    attrs = {f"no_{group}": reason for group, reason in absent.items()}
    if fit.draws.withheld.either.any():
        attrs["withheld"] = " ".join(w._finding for w in fit.report.warnings if w._withholds)
    return container({"posterior": by_term(fit, kept), "sample_stats": stats} | groups, attrs)


def _kept_draws(fit: FitParts, draws: int | None) -> Array:
    """The positions within a chain of so many evenly spaced draws, or of all of them."""
    count = fit.groups["posterior"].sizes["draw"]
    wanted = count if draws is None else min(whole_number(draws, "draws"), count)
    return np.unique(np.linspace(0, count - 1, wanted).astype(int))


def _thinned(groups: Groups, kept: Array) -> Groups:
    return {name: group.isel(draw=kept, missing_dims="ignore") for name, group in groups.items()}


def _potential(fit: FitParts, groups: Groups) -> Linear:
    """The fit's likelihood, at the sampler's own draws in `groups`."""
    record = fit.rows.required("A pointwise log likelihood")
    return Linear(sampled_posterior(groups), record, fit.distribution)


def _pointwise_groups(
    fit: FitParts, groups: Groups, data: Any, kept: Array, rng: np.random.Generator
) -> tuple[Groups, dict[str, str]]:
    """The groups that have a value for each row, and the reason for each that is absent."""
    record = fit.rows.record
    draws = groups["posterior"]
    frame = None if data is None else table.as_frame(data)
    no_likelihood = _potential(fit, groups).objection if record else _no_rows(fit)
    no_predictive = _objection_to_predictive(fit, at_fitted_rows=frame is None)
    if frame is not None and no_predictive:
        raise ValueError(f"{no_predictive}, so data has no predictive draws.")

    fitted_count = len(record.equations.y) if record else 0
    predicted_count = fitted_count if frame is None else len(frame)
    most_rows = max(0 if no_likelihood else fitted_count, 0 if no_predictive else predicted_count)
    require_storable(draws.sizes["chain"] * len(kept), most_rows, "rows", ", or pointwise=False")

    arrays = {}
    responses = events = None
    if record:
        labels = _row_labels(fit.rows.labels)
        responses = record.equations.recorded
        events = record.equations.event
        if not no_likelihood:
            arrays["log_likelihood"] = labels.drawn(_potential(fit, groups).log_likelihood(), draws)
    if frame is not None:
        labels = _row_labels(frame.index)
        responses, events = _outcomes(fit.design, frame)
    if not no_predictive:
        arrays["posterior_predictive"] = labels.drawn(_predictive(fit, frame, kept, rng), draws)
    if responses is not None:
        arrays["observed_data"] = labels.observed(responses * 1.0)
    if events is not None:
        arrays["constant_data"] = labels.observed(events * 1.0)

    name = allowed(fit.design.formula.response_name)
    datasets = {group: xr.Dataset({name: values}) for group, values in arrays.items()}
    reasons = {"log_likelihood": no_likelihood, "posterior_predictive": no_predictive}
    return datasets, {group: f"{reason}." for group, reason in reasons.items() if reason}


def _no_rows(fit: FitParts) -> str:
    return f"The fitted rows {fit.rows.absent}"


def _objection_to_predictive(fit: FitParts, at_fitted_rows: bool) -> str | None:
    """Why the fit has no predictive draws, or None if it has them."""
    tau = fit.layout.tau
    if fit.distribution is None and (len(tau) < LEAST_LEVELS or not spans_enough(tau)):
        return "A distribution takes three or more levels, which span at least half of it"
    if not at_fitted_rows:
        return None
    if fit.rows.record is None:
        return _no_rows(fit)
    if fit.rows.record.equations.basis.frequency is not None:
        return "With frequency=, a row is not one observation"
    return None


def _predictive(
    fit: FitParts, frame: pd.DataFrame | None, kept: Array, rng: np.random.Generator
) -> Array:
    """A new response for each `kept` draw of each chain, at new rows or at the fitted ones."""

    def responses(predictor: Predictor, picks: Array) -> Array:
        if frame is None:
            rows = predictor.fitted_rows(fit.rows, True, "A predictive draw")
        else:
            rows = predictor.checked_rows(frame, latent=False)
        return simulated(predictor, rows, fit.distribution, fit.predictive_draws, picks, rng)

    sizes = fit.groups["posterior"].sizes
    picks = np.add.outer(sizes["draw"] * np.arange(sizes["chain"]), kept).ravel()
    return over_histories(fit.predictor()._replace(support=fit.layout.support), picks, responses)


def _outcomes(design: Design, frame: pd.DataFrame) -> tuple[Array | None, Array | None]:
    """The responses of new rows and any events. Both are None if a column of either is absent."""
    event = design.arguments.get("event", "")
    needed = {name for factor in design.formula.response.factors for name in factor.sources}
    if event is None or not needed | {event} <= {*frame.columns, ""}:
        return None, None
    return design.outcomes(frame), design.events(frame) if event else None


def _row_labels(index: pd.Index) -> RowLabels:
    """The table's own, if they are distinct whole numbers or texts."""
    is_plain = index.is_unique and index.inferred_type in ("integer", "string")
    return RowLabels(ROWS, np.array(index.tolist()) if is_plain else np.arange(len(index)))
