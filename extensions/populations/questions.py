"""What a fit says of a whole population: treatment effects, counterfactuals and decompositions.

These are the functions behind three methods of `Fit`. Each treats the fitted rows as a sample of a
population, and estimates that population's unconditional quantiles. The result holds draws from
the estimates' sampling distribution, arranged like a posterior, so that it can be summarised and
plotted as a fit can. It also inherits those warnings of the fit that bear on it.

An answer's *terms* are the quantities that it reports, such as each treatment's effect. A warning
*withholds* numbers if it makes estimates NaN, or intervals unbounded. Distribution regression,
which serves a tied response, is a logistic regression for each point of the distribution function.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pymc_quantile.adjustments.checks.dependence import FEW_CLUSTERS
from pymc_quantile.engine.arrays import Array, flag
from pymc_quantile.engine.limits import require_few_quantiles
from pymc_quantile.engine.threads import serial_blas
from pymc_quantile.engine.warning import QuantileWarning, about, changed, concerned, warn
from pymc_quantile.engine.wording import listing
from pymc_quantile.estimates import Estimates
from pymc_quantile.extensions.populations.counterfactuals import counterfactual
from pymc_quantile.extensions.populations.fitted import Population
from pymc_quantile.extensions.populations.grouped_rows import population_in_groups
from pymc_quantile.extensions.populations.heaps import HeapedPopulation, has_heaps
from pymc_quantile.extensions.populations.tails import counterfactual_in_tail, population_of_tail
from pymc_quantile.extensions.populations.treatments import Answer, decomposition, effects
from pymc_quantile.fit_parts import FitParts
from pymc_quantile.inference.layout import Layout
from pymc_quantile.inference.ratios import Logarithm
from pymc_quantile.inference.terms import NamedTerms
from pymc_quantile.inference.withheld import by_column
from pymc_quantile.prediction.predictor import Predictor
from pymc_quantile.reporting.report import Intervals, Question

# An answer's draws are independent, and are laid out as chains only because ArviZ expects that.
CHAINS = 4
DRAWS_PER_CHAIN = 1000
# The fit's warnings with these codes concern its coefficients alone, so no answer inherits them.
COEFFICIENT_WARNINGS = {"heap-as-limit"}
# These warnings withhold the levels at which nearly all rows' quantiles lie beyond the limits.
CENSORED_LEVEL_WARNINGS = {"not-identified", "mostly-imputed"}


def population_effects(
    fit: FitParts, variables: Any, quantiles: Any, among: str, scale: str
) -> Estimates:
    """How some columns move the population's quantiles. See `Fit.population_effects`."""

    def question(population: Population) -> Answer:
        return effects(population, variables, among)

    return _answer(fit, question, quantiles, scale, least_term_count=1)


def counterfactual_quantiles(
    fit: FitParts, data: Any, quantiles: Any, scale: str, paired: bool | None
) -> Estimates:
    """The population's quantiles if its table were `data`. See `Fit.counterfactual`."""
    paired = None if paired is None else flag(paired, "paired")
    if fit.layout.threshold is not None:
        result, warnings = counterfactual_of_tail(fit, data, quantiles, scale, paired)
        warn(warnings)
        return result

    def question(population: Population) -> Answer:
        return counterfactual(population, data, _rows_left_out(fit), paired)

    return _answer(fit, question, quantiles, scale, least_term_count=3)


def counterfactual_of_tail(
    fit: FitParts, data: Any, quantiles: Any, scale: str, paired: bool | None
) -> tuple[Estimates, list[QuantileWarning]]:
    """A counterfactual from the posterior draws of a `Tail` fit, and the warnings that it adds."""
    _require_no_offset(fit)
    _require_estimates(fit)
    population = population_of_tail(fit.predictor(scale), fit.rows, quantiles)
    require_few_quantiles(len(population.tau), 3)
    with serial_blas():
        answer = counterfactual_in_tail(population, data, _rows_left_out(fit), paired)
    draws = np.stack(list(answer.terms.values()), axis=-1)
    by_chain = draws.reshape(fit.groups["posterior"].sizes["chain"], -1, *draws.shape[1:])
    layout = _layout(population, answer, fit.layout.clusters)
    layout = layout._replace(threshold=fit.layout.threshold)
    result = _as_estimates(fit, population, answer, by_chain, layout, fit.report.intervals)
    return result, answer.warnings


def _rows_left_out(fit: FitParts) -> int:
    """How many rows of the fitted table the fit did not use."""
    counts = fit.report.model.rows
    return counts.missing + counts.weightless + counts.outside


def decompose(
    fit: FitParts, group: str, quantiles: Any, reference: Any, scale: str, detailed: bool
) -> Estimates:
    """The gap between two groups' quantiles, and its parts. See `Fit.decompose`."""
    detailed = flag(detailed, "detailed")

    def question(population: Population) -> Answer:
        return decomposition(population, group, reference, detailed)

    return _answer(fit, question, quantiles, scale, least_term_count=3)


def _answer(
    fit: FitParts,
    question: Callable[[Population], Answer],
    quantiles: Any,
    scale: str,
    least_term_count: int,
) -> Estimates:
    """Put a question to the fit's population, and draw from the distribution of its answer."""
    with serial_blas():
        predictor = fit.predictor(scale)
        population = _population(fit, predictor, quantiles)
        # The size of the answer is checked before the work, at its least, and again once known.
        require_few_quantiles(len(population.tau), least_term_count)
        answer = question(population)
        require_few_quantiles(len(population.tau), len(answer.terms))

        # The answer may rest on fewer clusters than the fit, and so have fewer degrees of freedom.
        df = population.df(answer.df)
        clusters = int(df) + 1 if np.isfinite(df) else None
        count = CHAINS * DRAWS_PER_CHAIN
        estimate, draws = population.draws(list(answer.terms.values()), count, df)

    layout = _layout(population, answer, clusters)
    if estimate is not None:
        layout = layout._replace(classical=estimate[predictor.scale.order])
    by_chain = draws.reshape(CHAINS, DRAWS_PER_CHAIN, len(population.tau), -1)
    settings = f"{df:.0f} degrees of freedom" if df + 1 < FEW_CLUSTERS else ""
    intervals = Intervals(population.intervals, settings, fit.report.intervals.clustered_by)
    warn(answer.warnings)
    return _as_estimates(fit, population, answer, by_chain, layout, intervals)


def _layout(population: Population, answer: Answer, clusters: int | None) -> Layout:
    """The levels and terms of an answer."""
    names = tuple(answer.terms)
    # Two terms of a counterfactual are quantiles themselves. All other terms are differences.
    is_quantile = np.isin(names, ["observed", "counterfactual"]) & (answer.rows is not None)
    return Layout(population.levels, names, is_quantile, clusters)


def _as_estimates(
    fit: FitParts,
    population: Population,
    answer: Answer,
    draws: Array,
    layout: Layout,
    intervals: Intervals,
) -> Estimates:
    """An answer as a result, from its draws (chain, draw, level, term) and the fit's report."""
    predictor = population.predictor
    draws = draws[:, :, predictor.scale.order]  # A falling transform reverses the levels.
    coords = {
        "chain": range(draws.shape[0]),
        "draw": range(draws.shape[1]),
        "tau": layout.tau,
        "term": list(layout.terms),
    }
    posterior = xr.Dataset({"beta": (list(coords), draws)}, coords)

    inherited = _warnings_near(fit, population.tau) + _warnings_that_unbound(fit, answer)
    units = f", in units of {predictor.response_name}" if predictor.scale.response else ""
    report = fit.report._replace(
        question=Question(answer.subject + units, answer.rows),
        intervals=intervals,
        warnings=answer.warnings + inherited,
    )
    fitted_terms = fit.draws.terms
    terms = PopulationTerms(
        layout,
        fitted=fitted_terms.subject[0],
        response=predictor.response_name,
        effects=answer.columns,
        ways=fitted_terms.clustered,
        fixed_effects=fitted_terms.absorbed,
    )
    return Estimates({"posterior": posterior}, terms, report)


def _population(fit: FitParts, predictor: Predictor, quantiles: Any) -> Population:
    """The fitted rows as a population, described by distribution regression if they have ties."""
    _require_no_offset(fit)
    population = Population.of(predictor, fit.rows, quantiles)
    if predictor.effects:
        if not _lacks_only_censored_levels(fit):
            _require_estimates(fit)
        return population_in_groups(population, fit.report)
    if has_heaps(population):
        # Distribution regression needs the fit's design and rows, but none of its coefficients.
        return HeapedPopulation(predictor, population.rows, population.labels, population.tau)
    _require_estimates(fit)
    return population


def _require_no_offset(fit: FitParts) -> None:
    """Raise a ValueError if the formula has an offset, which leaves the population ambiguous."""
    if fit.design.formula.offset:
        raise ValueError(
            "A population's quantiles cannot be found from a fit with an offset. For those of the "
            "response, fit the offset as a plain term. For those of a rate, fit that rate as the "
            "response, as in I(count / exposure)."
        )


def _lacks_only_censored_levels(fit: FitParts) -> bool:
    """Whether every term has estimates, except at levels whose quantiles lie beyond the limits.

    Such levels hardly bear on the recorded response, and a grouped fit has imputed values for them.
    """
    codes = {warning.code for warning in fit.report.warnings if warning._withholds == "estimates"}
    return codes <= CENSORED_LEVEL_WARNINGS and not fit.draws.withheld.estimates.all(axis=0).any()


def _require_estimates(fit: FitParts) -> None:
    """Raise a ValueError if the fit withholds the estimate of any coefficient."""
    lacks_estimate = fit.draws.withheld.estimates.any(axis=1)
    if lacks_estimate.any():
        raise ValueError(
            "A population's quantiles need every coefficient, and some are NaN at level "
            f"{listing(fit.layout.tau[lacks_estimate])}. The fit's warnings say why."
        )


def _warnings_near(fit: FitParts, tau: Array) -> list[QuantileWarning]:
    """The fit's warnings that withhold nothing and concern the fitted levels nearest to `tau`.

    They are stripped of their terms and levels, so that they apply to the whole answer.
    """
    layout = fit.layout
    nearest = layout.tau[np.abs(np.subtract.outer(tau, layout.tau)).argmin(axis=1)]
    general = [
        changed(warning, terms=())
        for warning in fit.report.warnings
        if not (warning._withholds or warning.code in COEFFICIENT_WARNINGS)
    ]
    return [changed(warning, levels=()) for warning in about(general, nearest, layout.terms)]


def _warnings_that_unbound(fit: FitParts, answer: Answer) -> list[QuantileWarning]:
    """The fit's warnings that withhold the interval of a coefficient on which the answer depends.

    Each is made to withhold all the intervals of those terms of the answer that need it.
    """
    layout = fit.layout
    names = np.array(list(answer.terms), object)
    moved = np.broadcast_to(answer.moved, (len(names), len(layout.terms)))
    warnings = []
    for warning in fit.report.warnings:
        with_columns = by_column(warning, layout.terms, fit.draws.terms.positions)
        is_concerned = concerned(with_columns, layout.tau, layout.terms).any(axis=0)
        applies = (moved @ is_concerned) | (not warning.terms)
        if warning._withholds == "intervals" and applies.any():
            terms = () if applies.all() else names[applies]
            warnings.append(changed(warning, levels=(), terms=terms))
    return warnings


@dataclass(frozen=True)
class PopulationTerms(NamedTerms):
    """The names and descriptions of an answer's terms, which are quantiles or differences."""

    fitted: str  # The response as the formula has it.
    response: str  # The response on the scale that was asked for.
    effects: Mapping[str, Sequence[str]]  # If the terms are effects, those of each column.
    ways: Sequence[str]  # The ways in which the fit's rows are clustered.
    fixed_effects: Sequence[str]  # The names of any that the fit has.

    @property
    def absorbed(self) -> Sequence[str]:
        return self.fixed_effects

    @property
    def clustered(self) -> Sequence[str]:
        return self.ways

    @property
    def quantity(self) -> str:
        return f"Effect on {self.response}" if self.effects else self.response

    @property
    def subject(self) -> list[str]:
        return [self.fitted]

    def logarithm(self) -> Logarithm:
        if self.response != self.fitted:
            raise ValueError(
                f"These estimates are in units of {self.response}, so they are not logs of ratios. "
                'Ask for them with scale="formula".'
            )
        return super().logarithm()

    def _positions_by_name(self) -> dict[str, list[int]]:
        """The names that stand for several terms. A treatment's name stands for all its effects."""
        position_of = self.layout.terms.index
        of_columns = {name: list(map(position_of, terms)) for name, terms in self.effects.items()}
        return of_columns | super()._positions_by_name()
