"""How one column affects the population's quantiles: treatment effects and decompositions.

An arm is the set of rows that have one value of a categorical treatment. To find the distribution
if every row were in one arm, the fit predicts each row there. The residuals of the rows that really
are in that arm then correct the predictions, with weights from the propensity score. This is
augmented inverse probability weighting, and it is right if either of the two models is.

The effect of a numeric covariate is instead the derivative of each quantile, as that covariate
rises in every row (Firpo, Fortin and Lemieux, 2009).

Throughout, `arm` is the index of an arm. `among` is the index of the arm whose rows make up the
population in question, or None for all rows. n counts fitted rows, and p columns of the design
matrix. A `Population` is the fit with its rows, and the quantile levels that are asked about.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.classical.basis import weighted_gram
from pymc_quantile.engine.data.dependence import sums_by
from pymc_quantile.engine.limits import MAX_ARMS, require_few_coefficients
from pymc_quantile.engine.tables.kinds import positions
from pymc_quantile.engine.tables.table import Column
from pymc_quantile.engine.warning import QuantileWarning
from pymc_quantile.engine.wording import listing
from pymc_quantile.extensions.populations import checks
from pymc_quantile.extensions.populations.fitted import Population
from pymc_quantile.extensions.populations.propensity import Propensity
from pymc_quantile.extensions.series.lasting import holds_past_response
from pymc_quantile.prediction.checks import impossible_pair, inseparable, no_slope
from pymc_quantile.prediction.derived import DerivedColumns

# A residual is divided by 1 - leverage, and this cap on the leverage keeps that factor finite.
MAX_TREATMENT_LEVERAGE = 0.75

# A scenario (arm, among) stands for the distribution if the rows of `among` were put in `arm`.
Scenario = tuple[int, int | None]


class Answer(NamedTuple):
    """The answer to a question about a population, before any draws are made from its errors."""

    terms: dict[str, Any]  # Each reported quantity by name, as `Population.reported` gives it.
    subject: str  # What those quantities are, for the printed header.
    warnings: list[QuantileWarning]
    moved: Array  # (p,): which columns of the design the question changes.
    df: float = np.inf  # A limit on the intervals' degrees of freedom. The fit may have fewer.
    rows: int | None = None  # The number of rows in a counterfactual table.


@dataclass(frozen=True, eq=False)
class Arms:
    """The fitted rows, divided into arms by the `values` of the column `name`."""

    population: Population
    name: str
    values: Column  # The treatment's distinct values, with the baseline first.

    @property
    def labels(self) -> list[Any]:
        """Each arm's value as a message shows it, with 1 in place of 1.0."""
        values = pd.Index(self.values).tolist()
        return [int(v) if isinstance(v, float) and v.is_integer() else v for v in values]

    @property
    def moved(self) -> Array:
        """Which columns of the design differ between the arms. Shape (p,)."""
        baseline = self._design(0)
        others = range(1, len(self.values))
        differs = np.any([(self._design(arm) != baseline).any(axis=0) for arm in others], axis=0)
        return self.population.predictor.fitted_columns(differs[None])[0]

    @cached_property
    def propensity(self) -> Propensity:
        """The fitted model of each row's chance of being in each arm."""
        population = self.population
        designs = (
            population.predictor.fitted_columns(self._design(arm))
            for arm in range(len(self.values))
        )
        return Propensity.fit(designs, self._arm_of_each_row(), population.weights)

    def _arm_of_each_row(self) -> Array:
        """The index (n,) of each row's arm.

        If the formula has lags of the treatment, the effect is that of a value held in the current
        period and in all the lagged ones. A row whose lags show another value says nothing about
        that. Such rows form one extra arm at the end, whose residuals correct no distribution.
        """
        changes = self.population.changes
        lasting = changes.lasting(self.name)
        arm = positions(self.values, changes.rows.columns[str(lasting.representative)], self.name)
        if not lasting.lags:
            return arm
        observed_design = changes.formula.design(changes.rows)
        for index, label in enumerate(self.labels):
            is_steady = np.isclose(self._design(index), observed_design, rtol=1e-9).all(axis=1)
            arm[(arm == index) & ~is_steady] = len(self.values)
            if not (arm == index).any():
                raise ValueError(
                    f"No row has had {self.name!r} at {label!r} in all the periods that its lags "
                    "read, so the data cannot show a population that has. marginal_effects gives "
                    "the effect that the formula implies."
                )
        return arm

    def quantiles(self, arm: int, among: int | None, compared_with: int) -> Any:
        """The quantiles that the rows of `among`, or all rows, would have if they were in `arm`.

        They are smoothed as much as the smaller of `arm` and `compared_with` needs. Both sides of a
        comparison are thus smoothed alike, and the bias that they share cancels.
        """
        population = self.population
        weights = self._weights(among)
        residual_weights = self._residual_weights(arm, among)
        size = min(population.effective_size(self._weights(side)) for side in (arm, compared_with))
        X = population.predictor.fitted_columns(self._design(arm))
        estimates, of_residuals = population.corrected(X, weights, residual_weights, size)

        # A row's influence also runs through the propensity, and its residual is divided by 1 - h.
        of_propensity = self.propensity.influence(
            arm, among, of_residuals, self._propensity_covariance
        )
        leverage = self._leverage(residual_weights / residual_weights.sum())
        h = leverage.clip(max=MAX_TREATMENT_LEVERAGE)[:, None]
        of_rows = estimates.of_rows + of_propensity + of_residuals * h / (1 - h)
        return population.reported(replace(estimates, of_rows=of_rows))

    def df(self, scenarios: Sequence[Scenario]) -> float:
        """Satterthwaite's degrees of freedom for a contrast of scenarios, if there are clusters.

        A cluster's variance is taken to be proportional to the sum, over the scenarios, of its
        squared share of the residuals' weights.
        """
        clusters = self.population.rows.dependence.clusters
        if not clusters:
            return np.inf
        by_scenario = (self._residual_weights(*scenario) for scenario in scenarios)
        variances = sum(np.bincount(clusters[0], w / w.sum()) ** 2 for w in by_scenario)
        return float(np.sum(variances) ** 2 / np.sum(variances**2))

    def warnings(self, needs: Mapping[str, Sequence[Scenario]]) -> list[QuantileWarning]:
        """Check for poor overlap, dropped terms and small arms.

        `needs` maps each reported quantity to the scenarios whose quantiles it is made of.
        """
        population = self.population
        aliases = population.predictor.design.aliases
        without_overlap: dict[Scenario, float] = {}
        sizes: dict[Scenario, float] = {}
        dropped: dict[Scenario, list[str]] = {}
        for scenario in dict.fromkeys(chain(*needs.values())):
            arm, among = scenario
            arm_weights = self._weights(arm)
            weights = self._weights(among)
            residual_weights = self._residual_weights(arm, among)
            ratio = self.propensity.odds(arm, among) * arm_weights.sum() / residual_weights.sum()
            arm_size = population.effective_size(arm_weights)
            without_overlap[scenario] = checks.share_without_overlap(ratio, weights, arm_size)
            sizes[scenario] = population.effective_size(residual_weights)
            dropped[scenario] = []
            if aliases:
                dropped[scenario] = list(aliases.broken(self._design(arm)[weights > 0]))

        # Each reported quantity is judged by the worst of its scenarios.
        overlaps = {}
        smallest_sizes = {}
        dropped_terms = {}
        for term, scenarios in needs.items():
            worst = max(scenarios, key=without_overlap.__getitem__)
            overlaps[term] = self.labels[worst[0]], without_overlap[worst]
            smallest_sizes[term] = min(sizes[scenario] for scenario in scenarios)
            dropped_terms[term] = [name for scenario in scenarios for name in dropped[scenario]]
        return [
            *checks.poor_overlap(overlaps, self.name),
            *checks.needs_dropped(dropped_terms),
            *checks.few_beyond(population.levels, smallest_sizes),
        ]

    def _weights(self, arm: int | None) -> Array:
        """The rows' weights (n,), with zeros outside this arm. None stands for all the rows."""
        is_included = True if arm is None else self.propensity.arm == arm
        return self.population.weights * is_included

    def _residual_weights(self, arm: int, among: int | None) -> Array:
        """The inverse probability weights (n,) with which the rows of `arm` stand for `among`."""
        return self._weights(arm) * self.propensity.odds(arm, among)

    def _leverage(self, shares: Array) -> Array:
        """The leverage (n,) of each row or of its cluster, given the rows' `shares` of the weight.

        A unit with much of the weight draws the fit to itself, so its residual is too small. For an
        independent row, the leverage is just its share. Clusters are few, so their covariates count
        too: a cluster has the leverage of its mean in a regression with these weights.
        """
        rows = self.population.rows
        clusters = rows.dependence.clusters
        if not clusters:
            return shares / rows.frequency
        terms = self.propensity.terms
        cluster_sums = sums_by(clusters[0], (terms * shares).T.__getitem__)
        cluster_shares = cluster_sums[:, 0].clip(1e-300)  # The first term is a constant.
        inverse_gram = np.linalg.pinv(weighted_gram(terms, shares), 1e-9, hermitian=True)
        by_cluster = np.sum(cluster_sums @ inverse_gram * cluster_sums, axis=1) / cluster_shares
        return by_cluster[clusters[0]]

    def _design(self, arm: int) -> Array:
        """The design if every row were in this arm, with any columns that the fit dropped."""
        return self.population.changes.all_at(self.name, self.values, arm)

    @cached_property
    def _propensity_covariance(self) -> Array:
        """The inverse of the information about the propensity's coefficients."""
        return np.linalg.inv(self.propensity.information())


def effects(population: Population, variable: Any, among: Any) -> Answer:
    """The effect of one column on the quantiles of all the rows, or of the treated ones.

    Each value of a category or dummy is compared with its baseline. A number's effect is a slope.
    """
    if not isinstance(among, str) or among not in ("all", "treated"):
        raise ValueError(f'among must be "all" or "treated", not {among!r}.')
    is_on_treated = among == "treated"
    name = _checked_column(population, variable, "variable")
    values = population.changes.categories(name)
    if values is None:
        if is_on_treated:
            raise ValueError(
                f'among="treated" needs a dummy or a category, and {name!r} has many values.'
            )
        return _effect_of_number(population, name)

    arms = _checked_arms(population, name, values)
    # For an effect on the treated, the baseline is the only value that rows are moved to.
    _require_possible(population, name, arms.labels[:1] if is_on_treated else arms.labels)
    terms = {}
    needs = {}
    for arm, label in enumerate(pd.Index(values)[1:], start=1):
        term = population.changes.term(name, label)
        target = arm if is_on_treated else None
        treated = arms.quantiles(arm, target, compared_with=0)
        untreated = arms.quantiles(0, target, compared_with=arm)
        terms[term] = treated - untreated
        needs[term] = [(0, target), (arm, target)]

    baseline, *others = arms.labels
    change = f"{name} from {baseline} to {others[0] if len(others) == 1 else 'each other value'}"
    rows = "the treated" if is_on_treated else "all rows"
    subject = f"the effect of {change} on the quantiles of {rows}{_note_on_lags(population, name)}"
    warnings = arms.warnings(needs)
    df = min(arms.df(scenarios) for scenarios in needs.values())
    return Answer(terms, subject, warnings, arms.moved, df)


def decomposition(population: Population, group: Any, reference: Any) -> Answer:
    """Split the gap between two groups' quantiles into a composition and a structure part.

    The split is at the distribution that the other group's rows would have under the `reference`
    group's value. Composition is the part of the gap that is due to different covariates, and
    structure is the part that is due to different responses to them.
    """
    name = _checked_column(population, group, "group")
    values = population.changes.categories(name)
    if values is None or len(values) != 2:
        raise ValueError(
            f"A decomposition is of the gap between two groups, and {name!r} has "
            f"{'many' if values is None else len(values)} values. Fit the rows of two of them."
        )
    arms = _checked_arms(population, name, values)
    base = 0
    if reference is not None:
        base = positions(values, np.fromiter([reference], object, 1), name)[0]
    if base < 0:
        raise ValueError(f"reference must be one of {listing(arms.labels)}, not {reference!r}.")
    other = 1 - base
    _require_possible(population, name, [arms.labels[base]])

    of_base = arms.quantiles(base, among=base, compared_with=other)
    of_other_as_base = arms.quantiles(base, among=other, compared_with=other)
    of_other = arms.quantiles(other, among=other, compared_with=base)
    terms = {
        "total": of_other - of_base,
        "composition": of_other_as_base - of_base,
        "structure": of_other - of_other_as_base,
    }
    needs = {
        "total": [(base, base), (other, other)],
        "composition": [(base, base), (base, other)],
        "structure": [(base, other), (other, other)],
    }

    base_label = arms.labels[base]
    other_label = arms.labels[other]
    subject = f"the quantiles where {name} is {other_label}, less those where it is {base_label}"
    lags = population.changes.lasting(name).lags
    if lags:
        subject += f", among rows where it was the same in the periods of {listing(lags)}"
    return Answer(terms, subject, arms.warnings(needs), arms.moved, arms.df(needs["structure"]))


def _effect_of_number(population: Population, name: str) -> Answer:
    """The derivative of each population quantile, as the numeric column `name` rises in all rows.

    It is a central difference, in which each row of the design moves along its tangent.
    """
    predictor = population.predictor
    design = predictor.design
    change = population.changes.slope(name)
    if change is None or not predictor.fitted_columns(change.after - change.before).any():
        raise ValueError(str(no_slope([name])[0]))
    stepped_terms = population.changes.steps(name)
    if stepped_terms:
        raise ValueError(
            f"The effect of {name!r} would be a slope, which leaves out the step in "
            f"{listing(stepped_terms)}. For the whole effect, add one to that column of the data, "
            "and pass the result to counterfactual."
        )
    # `all_slopes` also has the columns that the fit dropped as collinear, and `slopes` does not.
    all_slopes = (change.after - change.before) / change.units[:, None]
    slopes = predictor.fitted_columns(all_slopes)

    X = population.rows.basis.X
    weights = population.weights
    step = population.step_for_slope(slopes)
    less, more = (population.modelled(X + sign * step * slopes, weights) for sign in (-1, 1))
    # The modelled change is centred on the observed quantiles, and then put on the user's scale.
    observed = population.observed()
    half_change = (more - less) * 0.5
    after = population.reported(observed + half_change)
    before = population.reported(observed - half_change)
    derivative = (after - before) * (0.5 / step)

    warnings = checks.few_beyond(population.levels, {name: population.effective_size(weights)})
    if design.aliases:
        needed = design.aliases.needed(design.formula.terms, (weights @ all_slopes)[None])
        warnings += checks.needs_dropped({name: needed})
    subject = f"the effect of one more unit of {name} for all rows{_note_on_lags(population, name)}"
    return Answer({name: derivative}, subject, warnings, slopes.any(axis=0))


def _checked_column(population: Population, given: Any, argument: str) -> str:
    """The column that the user named, once it is known that it can change on its own.

    It cannot if another column is derived from it, as `age_squared` would be from `age`.
    """
    if not isinstance(given, str):
        raise TypeError(f"{argument} must be the name of one column, not {given!r}.")
    (name,) = population.changes.named(given)
    moved = population.changes.lasting(name).columns
    for derivation in DerivedColumns.of(population.predictor.design).involving(moved):
        if derivation.is_broken_by(moved):
            raise inseparable(derivation)
    return name


def _require_possible(population: Population, name: str, labels: Sequence[Any]) -> None:
    """Raise an error if another dummy rules out giving rows one of these values of `name`."""
    exclusions = DerivedColumns.of(population.predictor.design).exclusions(name)
    broken = [exclusion for exclusion in exclusions if exclusion.value in labels]
    if broken:
        raise impossible_pair(name, broken)


def _note_on_lags(population: Population, name: str) -> str:
    """The printed header's words on which lags change with the column `name`, and which do not."""
    lags = population.changes.lasting(name).lags
    phrase = f", as a lasting change that also runs through {listing(lags)}" if lags else ""
    if holds_past_response(population.changes.formula):
        phrase += ", within one period: the response's own past is held fixed"
    return phrase


def _checked_arms(population: Population, name: str, values: Column) -> Arms:
    """Divide the rows into arms, or raise a ValueError if there would be too few or too many."""
    if not 2 <= len(values) <= MAX_ARMS:
        raise ValueError(
            f"A treatment may have 2 to {MAX_ARMS} values, and {name!r} has {len(values):,}."
        )
    require_few_coefficients(len(population.tau), len(values))
    return Arms(population, name, values)
