"""The last step of every kind of fit: from a set-up and its result to the `Fit` that users get.

A template is a model that a user has specified, such as `pmq.ALD(formula, data)`, and its method
holds its options, without the data. A set-up holds all that is known of a fit before sampling.
"""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from numbers import Real
from typing import Any

import numpy as np
import pymc as pm

from pymc_quantile.engine.data.design import LAG_TIME
from pymc_quantile.engine.stack import InferenceGroups, sampled_posterior
from pymc_quantile.engine.warning import QuantileWarning
from pymc_quantile.fit import Fit
from pymc_quantile.fitting import mistakes
from pymc_quantile.fitting.model_sampling import allowed_beta
from pymc_quantile.fitting.pymc_prior import PriorSample
from pymc_quantile.fitting.sampling import beta_of
from pymc_quantile.fitting.setup import FitResult, Setup, repeated_by_frequency
from pymc_quantile.inference.layout import FittedRows, Layout
from pymc_quantile.models.contract.record import LOG_PRIOR
from pymc_quantile.models.priors.families import Flat
from pymc_quantile.reporting.report import ModelDescription, Report, RowCounts

# These fields of a `Method` do not go into a model's specification under their own names. The
# priors and the resolution are added in another form. Intervals are made valid at any likelihood
# scale sigma, so sigma does not set one model apart from another.
UNLISTED_OPTIONS = "sigma", "sampled", "threshold_method", "priors", "resolution"


def finish(setup: Setup, result: FitResult, extended: pm.Model | None) -> Fit:
    """Make the `Fit`, from the draws and from what it needs to print itself and to predict.

    `extended` is the template's model, if the user added to it. Its prior is then not known.
    """
    table = setup.table
    model = description_of(setup).with_details(result.details)
    layout = layout_of_draws(setup)
    groups = result.groups if extended else _with_log_prior(setup, result)
    if setup.prior.model:
        sample = PriorSample.in_posterior(setup.prior.model, groups["posterior"])
        model = model.with_details(sample.details)
        if not extended:
            layout = layout._replace(allowed=sample.allowed(beta_of(groups), layout.terms))
    if extended:
        allowed = allowed_beta(extended, extended["beta"], sampled_posterior(groups))
        layout = layout._replace(has_pymc_prior=True, allowed=allowed)
        added = ", with what was added to the model"
        specification = {**model.specification, "prior": f"{model.specification['prior']}{added}"}
        model = model._replace(prior=setup.prior.description + added, specification=specification)
    warnings = warnings_of(setup, result)
    report = Report(model, result.intervals, result.sampler, result.diagnostics, warnings)

    labels = table.labels
    if result.record:
        labels = repeated_by_frequency(labels, table, len(result.record.equations.y))
    rows = FittedRows(result.record, labels)
    return Fit(groups, layout, table.design, rows, report, result.distribution, result.effects)


def layout_of_draws(setup: Setup) -> Layout:
    """The labels of a fit's draws, with intervals from percentiles if it has a PyMC prior."""
    return setup.layout._replace(has_pymc_prior=setup.prior.model is not None)


def description_of(setup: Setup) -> ModelDescription:
    """The model's title, formula and other header lines, which a template and its fit share."""
    table = setup.table
    details = setup.details | dict(table.choices.lines)
    if table.survey:
        details["Survey"] = table.survey.description
    prior = None if setup.prior.description == repr(Flat()) else setup.prior.description
    rows = RowCounts.of(table.row_usage)
    formula = table.design.formula.text
    return ModelDescription(
        setup.method.title, formula, rows, details, prior, _specification(setup)
    )


def warnings_of(setup: Setup, result: FitResult) -> list[QuantileWarning]:
    """All of a fit's warnings: about how its table was read, its defaults, and its result."""
    table = setup.table
    asked_rounding = setup.rounding if setup.method.resolution else None
    return [
        *mistakes.notes_on_table(table.design, table.row_usage, asked_rounding),
        *(table.ties.warnings if table.ties else ()),
        *table.choices.warnings,
        *result.warnings,
    ]


def _with_log_prior(setup: Setup, result: FitResult) -> InferenceGroups:
    """The result's ArviZ groups, with each draw's log prior density added to "sample_stats"."""
    penalty = setup.prior.chosen
    model = setup.prior.model
    draws = result.prior_draws
    if (penalty is None and model is None) or draws is None:
        return result.groups
    stats = result.groups["sample_stats"]
    log_prior = np.zeros(len(draws))
    if penalty is not None:
        log_prior += penalty.at_each(draws.reshape(len(draws), -1))
    if model is not None:
        # A fit that is made in stages applies its prior last, and so to its final draws.
        is_in_stages = setup.cannot_sample_model is not None
        posterior = result.groups["posterior"] if is_in_stages else sampled_posterior(result.groups)
        log_prior += model.evaluate(PriorSample.in_posterior(model, posterior).points)[0]
    by_chain = log_prior.reshape(stats.sizes["chain"], -1)
    stats = stats.assign({LOG_PRIOR: (("chain", "draw"), by_chain)})
    return result.groups | {"sample_stats": stats}


def _specification(setup: Setup) -> dict[str, str | float | None]:
    """The arguments that define a model, as plain values that can be saved and compared.

    `pool`, which combines fits to imputed tables, requires them to agree. An argument that was an
    array with a value for each row appears as None. A censoring limit or a resolution that the
    library chose because of ties is included, since it changes what is estimated. A `time=` that
    the library chose is not, since it changes only the standard errors.
    """
    method = setup.method
    table = setup.table
    specification = dict(table.design.arguments)
    specification.pop(LAG_TIME, None)
    if "time" not in (table.choices.asked or table.reader).arguments:
        specification.pop("time", None)

    for field in fields(method):
        value = getattr(method, field.name)
        if value is not None and field.name not in UNLISTED_OPTIONS:
            specification[field.name] = _canonical_text(value)
    specification["prior"] = ", ".join(sorted(map(_canonical_text, method.priors)))
    if setup.prior.model:  # Two functions may have one name, and differ in what they build.
        specification["prior"] = f"{specification['prior']} (checksum {setup.prior.model.checksum})"
    if setup.rounding:
        specification["resolution"] = float(setup.rounding.unit)
    if table.survey and table.survey.scales:
        specification["scale"] = _canonical_text(table.survey.scales)
    return specification


def _canonical_text(value: Any) -> str:
    """A text that is the same for equal values, such as `Normal(0, 10)` and `Normal(0.0, 10.0)`."""
    if is_dataclass(value):
        parts = (
            f"{field.name}={_canonical_text(getattr(value, field.name))}" for field in fields(value)
        )
        return f"{type(value).__name__}({', '.join(parts)})"
    if isinstance(value, Mapping):
        pairs = sorted(
            f"{_canonical_text(key)}: {_canonical_text(item)}" for key, item in value.items()
        )
        return f"{{{', '.join(pairs)}}}"
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_canonical_text, value))}]"
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    return f"{float(value):.12g}" if is_number else repr(value)
