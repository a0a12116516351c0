"""A `Fit` as an ArviZ container, with the groups that ArviZ's functions read.

"Groups" are a container's datasets by name, such as "posterior" and "log_likelihood". A pointwise
group has a value for each row. A fit's "record" holds the rows that its likelihood saw. A fit to a
Dask frame keeps none, and nor does one that combines imputed tables. An "adjustment" rescales the
sampler's draws so that their intervals are valid.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_quantile.arviz.finding import RowLabels
from pymc_quantile.arviz.linear import LinearPotential
from pymc_quantile.arviz.log_density import as_log_prior
from pymc_quantile.arviz.posterior import by_term, without_slashes
from pymc_quantile.engine.arrays import Array, flag, whole_number
from pymc_quantile.engine.data.design import Design
from pymc_quantile.engine.limits import require_storable
from pymc_quantile.engine.stack import InferenceData, InferenceGroups, container, sampled_posterior
from pymc_quantile.engine.tables import table
from pymc_quantile.extensions.groups.exports import dealt_to_chains
from pymc_quantile.fit_parts import FitParts
from pymc_quantile.models.contract.record import LOG_PRIOR, POTENTIAL
from pymc_quantile.prediction.lines import MIN_LEVELS, spans_enough
from pymc_quantile.prediction.predictor import Predictor
from pymc_quantile.prediction.simulation import over_histories, simulate_responses

ROW_DIM = "__obs__"  # This is Bambi's name for the dimension of the rows.


def with_constant_data(fit: FitParts) -> InferenceGroups:
    """The fit's groups, with the record of its rows as "constant_data" if it has one."""
    record = fit.rows.record
    if record is None or "constant_data" in fit.groups:
        return fit.groups
    return fit.groups | {"constant_data": record.to_dataset(POTENTIAL)}


def with_log_likelihood(fit: FitParts, groups: InferenceGroups, draws: int | None) -> InferenceData:
    """The `groups` of a fit, thinned to `draws` draws a chain, with each row's log likelihood."""
    groups = at_positions(groups, spaced_positions(fit, draws))
    potential = _potential(fit, groups)
    labels = RowLabels("row", np.arange(potential.shape[2]))
    log_likelihood = labels.by_draw_and_row(potential.log_likelihood(), potential.draws)
    groups["log_likelihood"] = xr.Dataset({"y": log_likelihood})
    groups["observed_data"] = xr.Dataset({"y": labels.by_row(potential.y)})
    return container(groups)


def to_arviz(
    fit: FitParts, data: Any, draws: int | None, pointwise: bool, random_seed: Any
) -> InferenceData:
    """The fit as Bambi would lay it out, with a variable for each term.

    `draws` is the number to keep from each chain. If `pointwise` is true, the result has the log
    likelihood of the fitted rows, and predictive draws at those rows or else at the rows of `data`.
    Where a group cannot be given, an attribute such as "no_log_likelihood" says why.
    """
    if not flag(pointwise, "pointwise") and data is not None:
        raise ValueError("data is for the predictive draws, which pointwise=False leaves out.")
    positions = spaced_positions(fit, draws)
    rng = np.random.default_rng(random_seed)
    thinned = at_positions(fit.groups, positions)
    groups: InferenceGroups = {}
    why_absent: dict[str, str] = {}
    if pointwise:
        groups, why_absent = _pointwise_groups(fit, thinned, data, positions, rng)

    stats = thinned["sample_stats"]
    if LOG_PRIOR in stats or fit.report.model.prior is None:
        flat_prior = xr.zeros_like(thinned["posterior"]["beta"][..., 0, 0])
        log_prior = stats.get(LOG_PRIOR, flat_prior)
        groups["log_prior"] = as_log_prior({"beta": log_prior.reset_coords(drop=True)})
    else:
        why_absent["log_prior"] = "The fit did not record it."
    stats = stats.drop_vars(LOG_PRIOR, errors="ignore")

    attrs = {f"no_{group}": reason for group, reason in why_absent.items()}
    if fit.draws.withheld.either.any():
        findings = [warning._finding for warning in fit.report.warnings if warning._withholds]
        attrs["withheld"] = " ".join(findings)
    groups = {"posterior": by_term(fit, positions), "sample_stats": stats} | groups
    if fit.effects:
        groups = {name: dealt_to_chains(group) for name, group in groups.items()}
    return container(groups, attrs)


def spaced_positions(fit: FitParts, draws: int | None) -> Array:
    """The positions within a chain of this many evenly spaced draws, or of all of them."""
    count = fit.groups["posterior"].sizes["draw"]
    wanted = count if draws is None else min(whole_number(draws, "draws"), count)
    return np.unique(np.linspace(0, count - 1, wanted).astype(int))


def at_positions(groups: InferenceGroups, positions: Array) -> InferenceGroups:
    """The groups, with only the draws at these positions in each chain."""
    return {
        name: group.isel(draw=positions, missing_dims="ignore") for name, group in groups.items()
    }


def _potential(fit: FitParts, groups: InferenceGroups) -> LinearPotential:
    """The fit's likelihood, at the draws in `groups` as they were before any adjustment."""
    record = fit.rows.required("A pointwise log likelihood")
    return LinearPotential(sampled_posterior(groups), record, fit.distribution)


def _pointwise_groups(
    fit: FitParts, groups: InferenceGroups, data: Any, positions: Array, rng: np.random.Generator
) -> tuple[InferenceGroups, dict[str, str]]:
    """The groups that have a value for each row, and the reason for each that is absent.

    Any new `data` has groups of its own, as in PyMC, so that no function of ArviZ can pair a new
    row with a fitted one.
    """
    record = fit.rows.record
    draws = groups["posterior"]
    frame = None if data is None else table.as_frame(data)
    why_no_likelihood = _potential(fit, groups).why_not_pointwise if record else _why_no_rows(fit)
    why_no_predictive = reason_for_no_predictive(fit, at_fitted_rows=frame is None)
    if frame is not None and why_no_predictive:
        raise ValueError(f"{why_no_predictive}, so data has no predictive draws.")

    fitted_count = len(record.equations.y) if record else 0
    predicted_count = fitted_count if frame is None else len(frame)
    likelihood_rows = 0 if why_no_likelihood else fitted_count
    predictive_rows = 0 if why_no_predictive else predicted_count
    draw_count = draws.sizes["chain"] * len(positions)
    most_rows = max(likelihood_rows, predictive_rows)
    require_storable(draw_count, most_rows, "rows", ", or pointwise=False")

    name = without_slashes(fit.design.formula.response_name)
    arrays: dict[str, dict[str, xr.DataArray]] = {}
    if record:
        labels = row_labels(fit.rows.labels)
        observed = record.equations.as_observed().recorded
        arrays["observed_data"] = {name: labels.by_row(observed * 1.0)}
        if record.equations.event is not None:
            arrays["constant_data"] = {name: labels.by_row(record.equations.event * 1.0)}
        if not why_no_likelihood:
            log_likelihood = _potential(fit, groups).log_likelihood()
            arrays["log_likelihood"] = {name: labels.by_draw_and_row(log_likelihood, draws)}
    if frame is not None:
        labels = row_labels(frame.index)
        outcomes = dict(zip((name, f"{name}_event"), _outcomes(fit.design, frame), strict=True))
        arrays["predictions_constant_data"] = {
            key: labels.by_row(values * 1.0)
            for key, values in outcomes.items()
            if values is not None
        }
    if not why_no_predictive:
        predictive = labels.by_draw_and_row(_predictive(fit, frame, positions, rng), draws)
        arrays["posterior_predictive" if frame is None else "predictions"] = {name: predictive}
    if frame is not None:
        why_no_predictive = "The predictive draws are of new rows, and so are in predictions"

    datasets = {group: xr.Dataset(variables) for group, variables in arrays.items() if variables}
    reasons = {"log_likelihood": why_no_likelihood, "posterior_predictive": why_no_predictive}
    return datasets, {group: f"{reason}." for group, reason in reasons.items() if reason}


def _why_no_rows(fit: FitParts) -> str:
    return f"The fitted rows {fit.rows.absent}"


def reason_for_no_predictive(fit: FitParts, at_fitted_rows: bool) -> str | None:
    """Why the fit has no predictive draws, or None if it has them."""
    tau = fit.layout.tau
    if fit.distribution is None and (len(tau) < MIN_LEVELS or not spans_enough(tau)):
        return "A distribution takes three or more levels, which span at least half of it"
    if not at_fitted_rows:
        return None
    if fit.rows.record is None:
        return _why_no_rows(fit)
    if fit.rows.record.equations.basis.frequency is not None:
        return "With frequency=, a row is not one observation"
    return None


def _predictive(
    fit: FitParts, frame: pd.DataFrame | None, positions: Array, rng: np.random.Generator
) -> Array:
    """A new response for each draw and row, at the rows of `frame` or else at the fitted ones.

    The draws are those at these `positions` in each chain.
    """

    def responses(predictor: Predictor, picks: Array) -> Array:
        if frame is None:
            rows = predictor.fitted_rows(fit.rows, True, "A predictive draw")
        else:
            rows = predictor.checked_rows(frame, latent=False)
        return simulate_responses(
            predictor, rows, fit.distribution, fit.predictive_draws, picks, rng
        )

    sizes = fit.groups["posterior"].sizes
    chain_starts = sizes["draw"] * np.arange(sizes["chain"])
    picks = np.add.outer(chain_starts, positions).ravel()
    predictor = fit.predictor()._replace(support=fit.layout.support)
    return over_histories(predictor, picks, responses)


def _outcomes(design: Design, frame: pd.DataFrame) -> tuple[Array | None, Array | None]:
    """The responses of new rows, and their event indicators if the fit has survival times.

    Both are None if the table lacks a column that either needs.
    """
    event = design.arguments.get("event", "")
    if event is None:  # The events were given as an array, so no column holds them.
        return None, None
    needed = {name for factor in design.formula.response.factors for name in factor.sources}
    has_responses = needed <= set(frame.columns)
    lacks_events = event and event not in set(frame.columns)
    if not has_responses or lacks_events:
        return None, None
    responses = design.outcomes(frame)
    events = design.events(frame) if event else None
    return responses, events


def row_labels(index: pd.Index) -> RowLabels:
    """Label the rows by a table's index if it has distinct integers or strings, or by number."""
    is_plain = index.is_unique and index.inferred_type in ("integer", "string")
    return RowLabels(ROW_DIM, np.array(index.tolist()) if is_plain else np.arange(len(index)))
