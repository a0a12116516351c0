"""The steps of a `Custom` template: set it up, calibrate its draws, or predict a held-out fold.

Calibration is that of `pmq.adjust`. A subject is a category, such as a patient, whose variables the
model pools. There are L levels and n rows.
"""

from __future__ import annotations

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from pymc.printing import str_for_dist

from pymc_quantile.adjustments.checks.convergence import Diagnostics, not_converged
from pymc_quantile.adjustments.own_models.calibration import calibrate_model
from pymc_quantile.adjustments.own_models.graphs import nearly_equal
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.dependence import DEPENDENCE, Dependence
from pymc_quantile.engine.data.design import LIMITS
from pymc_quantile.engine.data.sampling import SamplingDesign
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.stack import InferenceData, groups_of
from pymc_quantile.engine.tables.labels import outermost
from pymc_quantile.engine.warning import warn
from pymc_quantile.extensions.custom import checks
from pymc_quantile.extensions.custom.columns import Build, ColumnDesign, Trial, read_columns
from pymc_quantile.extensions.custom.contents import FitContents
from pymc_quantile.extensions.custom.model import CustomModel, ModelRows
from pymc_quantile.extensions.custom.new_rows import QuantileDraws
from pymc_quantile.extensions.custom.sampling import ModelSampler, diagnosed
from pymc_quantile.extensions.custom.terms import (
    Elements,
    PercentileLayout,
    as_tensor,
    term_variables,
)
from pymc_quantile.extensions.groups.membership import ENOUGH_CLUSTERS
from pymc_quantile.fitting.cross_validation import FOLD_DRAWS, PredictFold
from pymc_quantile.fitting.mistakes import heavy_loss
from pymc_quantile.fitting.model_sampling import allowed_beta, with_importance_weights
from pymc_quantile.fitting.own_draws import REMEDY, divergences, read_draws
from pymc_quantile.fitting.refit import CHAINS
from pymc_quantile.fitting.sampling import Sampled
from pymc_quantile.fitting.table import InMemoryTable
from pymc_quantile.models.contract.record import POTENTIAL
from pymc_quantile.reporting.report import (
    HEADER_INDENT,
    WIDTH,
    Intervals,
    ModelDescription,
    Report,
    RowCounts,
    describe_rows,
)
from pymc_quantile.samplers.plan import Plan
from pymc_quantile.samplers.steps.sample_model import data_groups

TITLE = "Custom"
SAMPLING_ADVICE = (
    "Raise draws=, or tighten the priors. A hierarchy mixes best in the centred form if each "
    "subject has many rows, and otherwise in the non-centred form."
)


class CustomArguments(NamedTuple):
    """What the user gave a `Custom` template, apart from its table."""

    response: str
    build: Build
    tau: Array
    per_row: Mapping[str, Any]  # Any weights, limits and clusters.
    missing: str
    namespace: Mapping[str, Any]  # The user's functions and constants that the response may name.


@dataclass(frozen=True, eq=False)
class CustomSetup:
    """All that is known of a `Custom` fit before sampling."""

    arguments: CustomArguments
    table: InMemoryTable
    design: ColumnDesign
    model: CustomModel

    @classmethod
    def of(cls, arguments: CustomArguments, frame: pd.DataFrame) -> CustomSetup:
        """Read the table and build the model, so that nearly all bad input raises here."""
        response, build, tau, per_row, missing, namespace = arguments
        trial = Trial.of(build, frame, tau)
        table, design, X = read_columns(
            response, trial.roles, frame, tau, per_row, missing, namespace
        )
        observed = {"y": table.rows.y, "weights": table.rows.weights[0]}
        limits = {key: getattr(table.rows, key) for key in LIMITS}
        observed |= {key: limit for key, limit in limits.items() if limit is not None}
        rows = ModelRows(tau, trial.has_levels, trial.roles, design.labels, X, observed)
        model = CustomModel(build, rows)
        design = replace(design, subjects=model.graph.subjects)
        if not table.rows.dependence:
            # Later tables, such as those of a backtest, are clustered in the same way.
            clusters = dict(zip(DEPENDENCE, _default_clusters(design, X), strict=False))
            design = replace(
                design, sampling=SamplingDesign(clusters | {**design.sampling.sources})
            )
        return cls(arguments._replace(namespace=design.formula.context), table, design, model)

    @cached_property
    def sampler(self) -> ModelSampler:
        return ModelSampler(self.model.graph)

    @property
    def clustered_by(self) -> tuple[str, ...]:
        """The subjects that serve as clusters, as they do unless the user declared any."""
        if self.table.rows.dependence:
            return ()
        return tuple(_default_clusters(self.design, self.model.rows.X))

    @property
    def dependence(self) -> Dependence:
        columns = self.model.rows.columns(self.model.rows.X)
        by_default = Dependence(*(columns[name] for name in self.clustered_by))
        return self.table.rows.dependence or by_default

    @property
    def description(self) -> ModelDescription:
        """The header's lines that a template and its fit share."""
        design = self.design
        name = getattr(self.arguments.build, "__name__", "build").replace("<lambda>", "build")
        formula = f"{design.formula.response_name} ~ {name}({', '.join(design.roles)})"
        details = describe_rows(design, Equations.of(self.table.rows, self.table.tau), None, False)
        if design.subjects:
            counts = (f"{name}: {len(design.labels[name]):,} groups" for name in design.subjects)
            details["Groups"] = "\n".join(counts)
        rows = RowCounts.of(self.table.row_usage)
        return ModelDescription(TITLE, formula, rows, details, self._priors)

    @property
    def _priors(self) -> str:
        """A line for each free variable. If each level has a copy, the first stands for all."""
        prefix = f"{self.table.tau[0]}::"
        graph = self.model.graph
        shown = (
            rv for rv in graph.own_variables if rv.name.removeprefix(prefix) in graph.variables
        )
        lines = (str_for_dist(rv).replace(prefix, "").replace("<constant>", "...") for rv in shown)
        return "\n".join(textwrap.shorten(line, WIDTH - HEADER_INDENT) for line in lines)

    def fold_predictor(self, sampler: str) -> PredictFold:
        self.sampler.check(sampler)
        return partial(_predict_fold, self, sampler)


def _default_clusters(design: ColumnDesign, X: Array) -> list[str]:
    """The outermost one or two subjects that have enough labels, or else the one with the most.

    A subject's rows err together wherever the curve misses its shape, as real curves always do.
    """
    counts = {name: len(design.labels[name]) for name in design.subjects}
    enough = [name for name, count in counts.items() if count >= ENOUGH_CLUSTERS]
    if not enough:
        return [name for name in sorted(counts, key=counts.__getitem__)[-1:] if counts[name] > 1]
    return outermost({name: X[:, design.position(name)].astype(int) for name in enough})[:2]


# A fit.


def calibrated(setup: CustomSetup, draws: Sampled) -> FitContents:
    """Give a sampler's draws their valid spread, and gather all that a fit holds."""
    graph = setup.model.graph
    rows = setup.model.rows
    raw = draws.groups["posterior"]
    dependence = setup.dependence
    clusters = list(dependence.clusters) or None
    posterior, _, warnings = calibrate_model({"posterior": raw}, graph.model, clusters, "sandwich")
    groups = draws.groups | {"posterior": posterior, "posterior_unadjusted": raw}

    variables = term_variables(raw, graph.variables, len(rows.X))
    elements = Elements.of(posterior, variables, len(rows.tau))
    layout = PercentileLayout(
        rows.tau,
        elements.terms,
        constant=np.zeros(len(elements.terms), bool),
        clusters=dependence.df + 1 if dependence else None,
        allowed=allowed_beta(graph.model, as_tensor(graph.model, variables, len(rows.tau)), raw),
    )
    intervals = Intervals("calibrated by the Yang-Wang-He sandwich", "", setup.clustered_by)
    if any(warning.code == "tied-response" for warning in warnings):
        y = rows.observed["y"]
        medians = np.median(elements.beta, axis=(0, 1))
        layout = layout._replace(classical=medians, support=np.array([y.min(), y.max()]))
        intervals = intervals._replace(method="from resampled classical fits")

    quantiles = QuantileDraws(graph, rows, posterior)
    is_shared = ("tau" not in raw[name].dims for name in graph.variables)
    warnings = [
        *heavy_loss(setup.table.row_usage),
        *not_converged(draws.diagnostics, draws.sampler, SAMPLING_ADVICE),
        *divergences(draws.groups),
        *checks.of_a_fit(warnings, len(rows.tau) > 1 and any(is_shared), bool(setup.clustered_by)),
        *checks.confined_variables(quantiles, Equations.of(setup.table.rows, rows.tau)),
    ]
    diagnostics = _of_terms(Elements.of(raw, variables, len(rows.tau)), draws.diagnostics)
    report = Report(setup.description, intervals, draws.sampler, diagnostics, warnings)
    signature = quantiles.signature()
    groups |= data_groups(graph.model)
    return FitContents(
        groups, layout, setup.design, setup.table.labels, report, setup.model, variables, signature
    )


def _of_terms(elements: Elements, of_sampler: Diagnostics) -> Diagnostics:
    """The diagnostics of each term at each level, from the sampler's own draws."""
    beta = elements.beta
    ess, r_hat, total, _ = Diagnostics.of_chains(beta.reshape(*beta.shape[:2], -1))
    is_constant = np.ptp(beta, axis=(0, 1)).ravel() == 0
    ess = np.where(is_constant, total, ess)
    diagnostics = Diagnostics(ess, np.where(is_constant, 1.0, r_hat), total)
    if np.isnan(of_sampler.pareto_k):
        return diagnostics
    return with_importance_weights(diagnostics, of_sampler.ess.min(), of_sampler.pareto_k)


def users_draws(setup: CustomSetup, idata: InferenceData) -> Sampled:
    """Check that some draws are of this template's model and rows, and diagnose them."""
    graph = setup.model.graph
    groups, _, sampler = read_draws(idata, graph.model, own_names=())
    # Not every sampler records a log density that can be checked, but all record the responses.
    y = groups_of(idata).get("constant_data", xr.Dataset()).get(f"{POTENTIAL}_y")
    if y is not None and not nearly_equal(y.values, setup.model.rows.observed["y"]):
        raise ValueError(f"The draws were made with other rows. {REMEDY}")
    stats = groups["sample_stats"]
    posterior = groups["posterior"].drop_vars(graph.quantile.name)
    if not any("row" in variable.dims for variable in posterior.data_vars.values()):
        posterior = posterior.drop_vars("row")
    draws = diagnosed({"posterior": posterior, "sample_stats": stats}, graph.model, sampler)
    if "pareto_k" not in stats:
        return draws
    weighted = with_importance_weights(draws.diagnostics, stats["ess"], stats["pareto_k"])
    return draws._replace(diagnostics=weighted)


# A fold.


def _predict_fold(
    setup: CustomSetup, sampler: str, table: InMemoryTable, counts: Array, rng: np.random.Generator
) -> Array:
    """The censored quantiles (L, rows) of the rows of `table` whose `counts` are not zero.

    The model is fitted without them by giving them no weight, so nothing is compiled again, and a
    subject that is held out whole is drawn from its hierarchy. If several models are compared, the
    table has only the rows that they share.
    """
    rows = setup.model.rows
    is_shared = table.facts.used[setup.table.facts.used]
    is_held_out = np.zeros(len(rows.X), bool)
    is_held_out[is_shared] = counts > 0
    is_fitted = is_shared & ~is_held_out
    with setup.model.graph.weighted(is_fitted):
        draws = setup.sampler.sample(sampler, Plan(CHAINS, FOLD_DRAWS), rng)
    warn(not_converged(draws.diagnostics, draws.sampler, "That fold's loss may be too large."))

    quantiles = setup.sampler.median_quantiles(draws.groups["posterior"], is_held_out)
    for name, codes in rows.columns(rows.X).items():
        # Only the prior could speak for a category that is not pooled, and has no other row.
        if name in rows.labels and name not in setup.design.subjects:
            quantiles[:, ~np.isin(codes[is_held_out], codes[is_fitted])] = np.nan
    lower, upper = (limit[is_held_out] for limit in setup.table.rows.limits)
    return quantiles.clip(lower, upper)
