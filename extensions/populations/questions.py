"""What a fit says of a whole population: treatment effects, counterfactuals and decompositions."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pymc_quantile.engine.arrays import Array, flag
from pymc_quantile.engine.limits import require_few_quantiles
from pymc_quantile.engine.threads import serial_blas
from pymc_quantile.engine.warning import QuantileWarning, about, changed, concerned, warn
from pymc_quantile.engine.wording import listing
from pymc_quantile.estimates import Estimates
from pymc_quantile.extensions.populations.counterfactuals import counterfactual
from pymc_quantile.extensions.populations.fitted import Population
from pymc_quantile.extensions.populations.heaps import HeapedPopulation, has_heaps
from pymc_quantile.extensions.populations.treatments import Answer, decomposition, effects
from pymc_quantile.fit_parts import FitParts
from pymc_quantile.inference.layout import Layout
from pymc_quantile.inference.terms import NamedTerms
from pymc_quantile.inference.withheld import by_column
from pymc_quantile.prediction.predictor import Predictor
from pymc_quantile.reporting.report import Intervals, Question

CHAINS, DRAWS = 4, 1000
INTERVALS = "that allow for the fit and for the drawing of the rows"
ACROSS_HEAPS = "from percentiles of a resampled distribution regression, which allows for ties"
OF_COEFFICIENTS = {"heap-as-limit"}  # Warnings that say nothing of a population.


def population_effects(
    fit: FitParts, variable: str, quantiles: Any, among: str, scale: str
) -> Estimates:
    """How the population's quantiles move with one column, as `Fit.population_effects` says."""
    return _answer(fit, lambda rows: effects(rows, variable, among), quantiles, scale, variable)


def counterfactual_quantiles(
    fit: FitParts, data: Any, quantiles: Any, scale: str, paired: bool | None
) -> Estimates:
    """The population's quantiles if its table were `data`, as `Fit.counterfactual` says."""
    paired = None if paired is None else flag(paired, "paired")
    counts = fit.report.model.rows
    left_out = counts.missing + counts.weightless + counts.outside
    return _answer(fit, lambda rows: counterfactual(rows, data, left_out, paired), quantiles, scale)


def decompose(fit: FitParts, group: str, quantiles: Any, reference: Any, scale: str) -> Estimates:
    """The gap between two groups' quantiles and its two parts, as `Fit.decompose` says."""
    return _answer(fit, lambda rows: decomposition(rows, group, reference), quantiles, scale)


def _answer(
    fit: FitParts,
    question: Callable[[Population], Answer],
    quantiles: Any,
    scale: str,
    variable: str | None = None,
) -> Estimates:
    """Put a question to the fit's population, and draw from the distribution of its answer."""
    with serial_blas():
        predictor = fit.predictor(scale)
        population = _population(fit, predictor, quantiles)
        require_few_quantiles(len(population.tau), 1 if variable else 3)
        answer = question(population)
        require_few_quantiles(len(population.tau), len(answer.terms))
        clusters = fit.layout.clusters and round(min(fit.layout.clusters - 1, answer.df)) + 1
        df = clusters - 1 if clusters else np.inf
        estimate, draws = population.drawn(list(answer.terms.values()), CHAINS * DRAWS, df)

    tau = population.levels
    names = tuple(answer.terms)
    order = predictor.scale.order
    draws = draws.reshape(CHAINS, DRAWS, len(tau), -1)[:, :, order]
    coords = {"chain": range(CHAINS), "draw": range(DRAWS), "tau": tau, "term": list(names)}
    posterior = xr.Dataset({"beta": (list(coords), draws)}, coords)
    is_level = np.isin(names, ["observed", "counterfactual"]) & (variable is None)
    layout = Layout(tau, names, is_level, clusters)
    if estimate is not None:
        layout = layout._replace(classical=estimate[order])

    warn(answer.warnings)
    inherited = _warnings_at(fit, population.tau) + _unbounding_warnings(fit, answer.moved)
    units = f", in units of {predictor.response_name}" if predictor.scale.response else ""
    report = fit.report._replace(
        question=Question(answer.subject + units, answer.rows),
        intervals=Intervals(ACROSS_HEAPS if layout.is_resampled else INTERVALS),
        warnings=answer.warnings + inherited,
    )
    fitted_terms = fit.draws.terms
    terms = PopulationTerms(
        layout, fitted_terms.subject[0], predictor.response_name, variable, fitted_terms.clustered
    )
    return Estimates({"posterior": posterior}, terms, report)


def _population(fit: FitParts, predictor: Predictor, quantiles: Any) -> Population:
    """The fitted rows as a population, by the method that suits their ties."""
    plain = Population.of(predictor, fit.rows, quantiles)
    if has_heaps(plain):  # That method needs the fit's terms and rows, but no coefficient.
        return HeapedPopulation(predictor, plain.rows, plain.labels, plain.tau)
    if (unsettled := fit.draws.withheld.estimates.any(axis=1)).any():
        raise ValueError(
            "A population's quantiles need every coefficient, and some are NaN at level "
            f"{listing(fit.layout.tau[unsettled])}. The fit's warnings say why."
        )
    return plain


def _warnings_at(fit: FitParts, tau: Array) -> list[QuantileWarning]:
    """The fit's warnings about the levels nearest to `tau`, without the terms that they name."""
    layout = fit.layout
    nearest = layout.tau[np.abs(np.subtract.outer(tau, layout.tau)).argmin(axis=1)]
    general = [
        changed(warning, terms=())
        for warning in fit.report.warnings
        if not (warning._withholds or warning.code in OF_COEFFICIENTS)
    ]
    return [changed(warning, levels=()) for warning in about(general, nearest, layout.terms)]


def _unbounding_warnings(fit: FitParts, moved: Array) -> list[QuantileWarning]:
    """The fit's Stops that leave no interval for an answer which moves these terms (p,)."""
    layout = fit.layout
    stops = []
    for warning in fit.report.warnings:
        spelled_out = by_column(warning, layout.terms, fit.draws.terms.positions)
        named = concerned(spelled_out, layout.tau, layout.terms)
        if warning._withholds == "intervals" and (not warning.terms or named[:, moved].any()):
            stops.append(changed(warning, levels=(), terms=()))
    return stops


@dataclass(frozen=True)
class PopulationTerms(NamedTerms):
    """Quantiles of a response, or their differences. A category's name stands for all its terms."""

    fitted: str  # The formula's response.
    response: str  # That on the scale that was asked for.
    variable: str | None
    ways: Sequence[str]

    @property
    def clustered(self) -> Sequence[str]:
        return self.ways

    @property
    def quantity(self) -> str:
        return f"Effect on {self.response}" if self.variable else self.response

    @property
    def subject(self) -> list[str]:
        return [self.fitted]

    def _wholes(self) -> dict[str, list[int]]:
        every = {self.variable: list(range(len(self.layout.terms)))} if self.variable else {}
        return every | super()._wholes()
