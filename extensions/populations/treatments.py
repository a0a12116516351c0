"""How columns affect the population's quantiles: treatment effects and decompositions.

An arm is the set of rows that have one value of a categorical treatment. The treatment's effect
compares the quantiles if every row were in one arm with those if all were in the baseline's, and a
decomposition compares three such scenarios. The effect of a numeric covariate is instead the
derivative of each quantile, as that covariate rises in every row (Firpo, Fortin and Lemieux, 2009).

p counts the columns of the design matrix. A `Population` is the fit with its rows, and the quantile
levels that are asked about.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.limits import MAX_ARMS, require_few_coefficients
from pymc_quantile.engine.tables.kinds import positions
from pymc_quantile.engine.tables.table import Column
from pymc_quantile.engine.warning import QuantileWarning, joined
from pymc_quantile.engine.wording import listing
from pymc_quantile.extensions.populations import checks
from pymc_quantile.extensions.populations.arms import Arms, ArmsWithinGroups
from pymc_quantile.extensions.populations.composition import explaining_columns, part_of
from pymc_quantile.extensions.populations.fitted import Population
from pymc_quantile.extensions.series.lasting import holds_past_response
from pymc_quantile.prediction.checks import impossible_pair, inseparable, no_slope
from pymc_quantile.prediction.derived import DerivedColumns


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
    subject = f"the quantiles where {name} is {other_label}, minus those where it is {base_label}"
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
