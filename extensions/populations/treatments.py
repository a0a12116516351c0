"""How one column affects the population's quantiles: treatment effects and decompositions.

An arm is the set of rows that have one value of a categorical treatment. To find the distribution
if every row were in one arm, the fit predicts each row there. The residuals of the rows that really
are in that arm then correct the predictions, with weights from the propensity score. This is
augmented inverse probability weighting, and it is right if either of the two models is. Where rows
are kept in their groups there is no propensity, since a group may never have had some value.

The effect of a numeric covariate is instead the derivative of each quantile, as that covariate
rises in every row (Firpo, Fortin and Lemieux, 2009).

Throughout, `arm` is the index of an arm. `among` is the index of the arm whose rows make up the
population in question, or None for all rows. n counts fitted rows, and p columns of the design
matrix. A `Population` is the fit with its rows, and the quantile levels that are asked about.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.design import NewRows
from pymc_quantile.engine.limits import MAX_ARMS, require_few_coefficients
from pymc_quantile.engine.tables.kinds import positions
from pymc_quantile.engine.tables.table import Column
from pymc_quantile.engine.warning import QuantileWarning, joined
from pymc_quantile.engine.wording import listing
from pymc_quantile.extensions.populations import checks
from pymc_quantile.extensions.populations.composition import explaining_columns, part_of
from pymc_quantile.extensions.populations.fitted import Population
from pymc_quantile.extensions.populations.influence import leverage_factor
from pymc_quantile.extensions.populations.propensity import Propensity
from pymc_quantile.extensions.series.lasting import holds_past_response
from pymc_quantile.prediction.checks import impossible_pair, inseparable, no_slope
from pymc_quantile.prediction.derived import DerivedColumns

# A scenario (arm, among) stands for the distribution if the rows of `among` were put in `arm`.
Scenario = tuple[int, int | None]


class NoEffectError(ValueError):
    """A column has no effect of its own to give, so a table of all columns leaves it out."""


class Answer(NamedTuple):
    """The answer to a question about a population, before any draws are made from its errors."""

    terms: dict[str, Any]  # Each reported quantity by name, as `Population.reported` gives it.
    subject: str  # What those quantities are, for the printed header.
    warnings: list[QuantileWarning]
    moved: Array  # (p,) or (terms, p): which columns of the design the question changes.
    df: float = np.inf  # A limit on the intervals' degrees of freedom. The fit may have fewer.
    rows: int | None = None  # The number of rows in a counterfactual table.
    columns: Mapping[str, Sequence[str]] = {}  # If the terms are effects, those of each column.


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
        designs = (population.covariates(self._rows_in(arm)) for arm in range(len(self.values)))
        return Propensity.fit(designs, self._arm_of_each_row, population.weights)

    @cached_property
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
        weights = self.weights(among)
        residual_weights = self._residual_weights(arm, among)
        size = self._smaller_size(arm, compared_with)
        rows = self._rows_in(arm)
        if population.rows.censored:
            subject = f"The rows where {self.name!r} is {self.labels[arm]!r}"
            in_arm = self._arm_of_each_row == arm
            checks.require_within_limits(population.rows, in_arm, rows, weights, subject)
        estimates, of_residuals = population.corrected(rows.X, weights, residual_weights, size)

        # A row's influence also runs through the propensity, and its residual is divided by 1 - h.
        of_propensity = self.propensity.influence(
            arm, among, of_residuals, self._propensity_covariance
        )
        shares = residual_weights / residual_weights.sum()
        # An arm's own quantiles are the observed ones, to which no covariate is fitted.
        terms = self.propensity.terms[: 1 if arm == among else None]
        factor = leverage_factor(population.rows, terms, shares)
        of_rows = estimates.of_rows + of_propensity + of_residuals * (factor - 1)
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
        without_overlap: dict[Scenario, float] = {}
        sizes: dict[Scenario, float] = {}
        dropped: dict[Scenario, list[str]] = {}
        for scenario in dict.fromkeys(chain(*needs.values())):
            without_overlap[scenario] = self._share_without_overlap(*scenario)
            sizes[scenario] = population.effective_size(self._residual_weights(*scenario))
            dropped[scenario] = self._dropped_terms(*scenario)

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

    def weights(self, arm: int | None) -> Array:
        """The rows' weights (n,), with zeros outside this arm. None stands for all the rows."""
        is_included = True if arm is None else self._arm_of_each_row == arm
        return self.population.weights * is_included

    def _residual_weights(self, arm: int, among: int | None) -> Array:
        """The inverse probability weights (n,) with which the rows of `arm` stand for `among`."""
        return self.weights(arm) * self.propensity.odds(arm, among)

    def _smaller_size(self, *arms: int) -> float:
        """The effective number of rows in the smallest of these arms."""
        return min(self.population.effective_size(self.weights(arm)) for arm in arms)

    def _share_without_overlap(self, arm: int, among: int | None) -> float:
        """The share of the rows of `among` that are unlike nearly all the rows of `arm`."""
        scale = self.weights(arm).sum() / self._residual_weights(arm, among).sum()
        ratio = self.propensity.odds(arm, among) * scale
        return checks.share_without_overlap(ratio, self.weights(among), self._smaller_size(arm))

    def _dropped_terms(self, arm: int, among: int | None) -> list[str]:
        """Any terms that the fit dropped, but needs to put the rows of `among` in `arm`."""
        population = self.population
        if not population.predictor.design.aliases:
            return []
        changes = population.changes
        is_included = self.weights(among) > 0
        before = changes.formula.design(changes.rows)[is_included]
        return population.dropped_terms(before, self._design(arm)[is_included])

    def _rows_in(self, arm: int) -> NewRows:
        """The fitted rows, if all of them were in this arm."""
        population = self.population
        return population.with_design(population.predictor.fitted_columns(self._design(arm)))

    def _design(self, arm: int) -> Array:
        """The design if every row were in this arm, with any columns that the fit dropped."""
        return self.population.changes.all_at(self.name, self.values, arm)

    @cached_property
    def _propensity_covariance(self) -> Array:
        """The inverse of the information about the propensity's coefficients."""
        return np.linalg.inv(self.propensity.information())


@dataclass(frozen=True, eq=False)
class ArmsWithinGroups(Arms):
    """Arms of rows that keep their group effects, so that the fit alone moves them to another."""

    def quantiles(self, arm: int, among: int | None, compared_with: int) -> Any:
        """The observed quantiles of `among`, plus the change that the fit gives them in `arm`."""
        population = self.population
        weights = self.weights(among)
        size = None if among is None else self._smaller_size(arm, compared_with)
        estimates = population.observed(weights, size)
        constant = np.ones((1, len(weights)))
        factor = leverage_factor(population.rows, constant, weights / weights.sum())
        estimates = replace(estimates, of_rows=estimates.of_rows * factor)
        if arm != among:
            as_fitted = population.with_design(population.rows.basis.X)
            estimates += population.modelled(self._rows_in(arm), weights)
            estimates -= population.modelled(as_fitted, weights)
        return population.reported(estimates)

    def warnings(self, needs: Mapping[str, Sequence[Scenario]]) -> list[QuantileWarning]:
        modelled = [
            term for term, scenarios in needs.items() if any(a != among for a, among in scenarios)
        ]
        return super().warnings(needs) + self.population.warnings_on_changes(modelled)

    def _residual_weights(self, arm: int, among: int | None) -> Array:
        """The weights of the responses that are used, which are the population's own."""
        return self.weights(among)

    def _share_without_overlap(self, arm: int, among: int | None) -> float:
        """Zero, since each row is compared with itself."""
        return 0.0


def effects(population: Population, variables: Any, among: Any) -> Answer:
    """The effects of some columns, or else of all, on the quantiles of all rows or of the treated.

    If no column is named, one that has no effect of its own is left out with a note.
    """
    if not isinstance(among, str) or among not in ("all", "treated"):
        raise ValueError(f'among must be "all" or "treated", not {among!r}.')
    is_on_treated = among == "treated"
    answers = []
    refusals = {}
    for name in _named_columns(population, variables):
        try:
            answers.append(_effect_of(population, name, is_on_treated))
        except NoEffectError as error:
            if variables is not None:
                raise ValueError(str(error)) from None
            refusals[name] = str(error)
    if not answers:
        raise ValueError(next(iter(refusals.values()), "The formula has no column to change."))
    answer = answers[0] if len(answers) == 1 else _side_by_side(population, answers, is_on_treated)
    return answer._replace(warnings=answer.warnings + checks.without_effect(refusals))


def _side_by_side(population: Population, answers: Sequence[Answer], is_on_treated: bool) -> Answer:
    """Several columns' effects as one answer.

    A result has one number of degrees of freedom, which is here the largest. The errors of a column
    with fewer are widened, so that its 95% intervals are as they would be alone.
    """
    df = max(population.df(answer.df) for answer in answers)
    terms: dict[str, Any] = {}
    moved = []
    columns: dict[str, Sequence[str]] = {}
    for answer in answers:
        factor = stdtrit(population.df(answer.df), 0.975) / stdtrit(df, 0.975)
        terms |= {term: estimates.widened(factor) for term, estimates in answer.terms.items()}
        moved += [answer.moved] * len(answer.terms)
        columns |= answer.columns

    rows = "the treated" if is_on_treated else "all rows"
    subject = f"the effect of each column on the quantiles of {rows}, from its baseline or per unit"
    by_remark: dict[str, list[str]] = {}
    for name in columns:
        remark = population.suited_to([name]).remark + _note_on_lags(population, name)
        by_remark.setdefault(remark, []).append(name)
    for remark, names in by_remark.items():
        if remark:
            subject += remark if len(by_remark) == 1 else f"; for {', '.join(names)}{remark}"

    # A warning that several columns share is given once.
    warnings: dict[str, QuantileWarning] = {}
    for warning in chain(*(answer.warnings for answer in answers)):
        warnings[str(warning)] = joined(warnings.get(str(warning), warning), warning)
    return Answer(terms, subject, list(warnings.values()), np.array(moved), df, columns=columns)


def _effect_of(population: Population, name: str, is_on_treated: bool) -> Answer:
    """One column's effect: a category's or dummy's from its baseline, and a number's as a slope."""
    _require_separable(population, name)
    population = population.suited_to([name])
    values = population.changes.categories(name)
    if values is None:
        if is_on_treated:
            raise NoEffectError(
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
    subject = f"the effect of {change} on the quantiles of {rows}{population.remark}"
    subject += _note_on_lags(population, name)
    warnings = arms.warnings(needs)
    df = min(arms.df(scenarios) for scenarios in needs.values())
    return Answer(terms, subject, warnings, arms.moved, df, columns={name: list(terms)})


def decomposition(population: Population, group: Any, reference: Any, detailed: bool) -> Answer:
    """Split the gap between two groups' quantiles into a composition and a structure part.

    The split is at the distribution that the other group's rows would have under the `reference`
    group's value. Composition is the part of the gap that is due to different covariates, and
    structure is the part that is due to different responses to them. If `detailed`, the composition
    is split further, by column.
    """
    if not isinstance(group, str):
        raise TypeError(f"group must be the name of one column, not {group!r}.")
    (name,) = population.changes.named(group)
    _require_separable(population, name)
    population = population.suited_to([name])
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

    moved = [arms.moved] * len(terms)
    if detailed:
        remainder = terms["composition"]
        for column in explaining_columns(population, name):
            suited = population.suited_to([column])
            part = part_of(suited, column, arms.weights(base), arms.weights(other))
            term = f"composition[{column}]" if column in (*needs, "remainder") else column
            terms[term] = part.estimates
            moved.append(part.moved)
            remainder -= part.estimates
        terms["remainder"] = remainder
        moved.append(np.any(moved, axis=0))
        needs = {term: needs.get(term, needs["composition"]) for term in terms}

    base_label = arms.labels[base]
    other_label = arms.labels[other]
    subject = f"the quantiles where {name} is {other_label}, less those where it is {base_label}"
    lags = population.changes.lasting(name).lags
    if lags:
        subject += f", among rows where it was the same in the periods of {listing(lags)}"
    subject += population.remark
    if detailed:
        subject += "; each column's part and the remainder add up to the composition"
    df = min(arms.df(needs[term]) for term in ("total", "structure"))
    return Answer(terms, subject, arms.warnings(needs), np.array(moved), df)


def _effect_of_number(population: Population, name: str) -> Answer:
    """The derivative of each population quantile, as the numeric column `name` rises in all rows.

    It is a central difference, in which each row of the design moves along its tangent.
    """
    predictor = population.predictor
    design = predictor.design
    change = population.changes.slope(name)
    if change is None or not predictor.fitted_columns(change.after - change.before).any():
        raise NoEffectError(str(no_slope([name])[0]))
    stepped_terms = population.changes.steps(name)
    if stepped_terms:
        raise NoEffectError(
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
    shifted = (population.with_design(X + sign * step * slopes) for sign in (-1, 1))
    less, more = (population.modelled(rows, weights) for rows in shifted)
    # The modelled change is centred on the observed quantiles, and then put on the user's scale.
    observed = population.observed()
    half_change = (more - less) * 0.5
    after = population.reported(observed + half_change)
    before = population.reported(observed - half_change)
    derivative = (after - before) * (0.5 / step)

    warnings = checks.few_beyond(population.levels, {name: population.effective_size(weights)})
    warnings += population.warnings_on_changes([name])
    if design.aliases:
        needed = design.aliases.needed(design.formula.terms, (weights @ all_slopes)[None])
        warnings += checks.needs_dropped({name: needed})
    subject = f"the effect of one more unit of {name} for all rows{population.remark}"
    subject += _note_on_lags(population, name)
    return Answer({name: derivative}, subject, warnings, slopes.any(axis=0), columns={name: [name]})


def _named_columns(population: Population, given: Any) -> list[str]:
    """The columns that the user named, or else all that the terms read.

    A lag changes with its column, and is then not listed on its own.
    """
    changes = population.changes
    if given is None:
        columns = changes.named(None)
        lags = {lag for name in columns for lag in changes.lasting(name).lags}
        return [name for name in columns if name not in lags]
    names = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not names or not all(isinstance(name, str) for name in names):
        raise TypeError(f"variable must be the name of a column, or a list of them, not {given!r}.")
    return changes.named(names)


def _require_separable(population: Population, name: str) -> None:
    """Raise an error unless a column can change on its own.

    It cannot if another column is derived from it, as `age_squared` would be from `age`. The
    formula should then be mended, so such a column is never just left out.
    """
    moved = population.changes.lasting(name).columns
    for derivation in DerivedColumns.of(population.predictor.design).involving(moved):
        if derivation.is_broken_by(moved):
            error = inseparable(derivation)
            raise error if derivation.kind == "formula" else NoEffectError(str(error))


def _require_possible(population: Population, name: str, labels: Sequence[Any]) -> None:
    """Raise an error if another dummy rules out giving rows one of these values of `name`."""
    exclusions = DerivedColumns.of(population.predictor.design).exclusions(name)
    broken = [exclusion for exclusion in exclusions if exclusion.value in labels]
    if broken:
        raise NoEffectError(str(impossible_pair(name, broken)))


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
        raise NoEffectError(
            f"A treatment may have 2 to {MAX_ARMS} values, and {name!r} has {len(values):,}."
        )
    require_few_coefficients(len(population.tau), len(values))
    return (ArmsWithinGroups if population.holds_groups else Arms)(population, name, values)
