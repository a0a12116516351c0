"""The population's quantiles if everyone had one value of a column, or a little more of it."""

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

MAX_TREATMENT_LEVERAGE = 0.75

Pair = tuple[int, int | None]  # An arm, and the arm whose rows are put in it, or None for all.


class Answer(NamedTuple):
    terms: dict[str, Any]  # Each as `Population.shown` gives it.
    subject: str  # What they are, for the printed header.
    warnings: list[QuantileWarning]
    moved: Array  # (p,): which of the fit's terms the question changes
    df: float = np.inf  # Unless the fit has fewer.
    rows: int | None = None  # How many a counterfactual has.


@dataclass(frozen=True, eq=False)
class Arms:
    """The rows, divided by the values of one column."""

    population: Population
    name: str
    values: Column

    @property
    def labels(self) -> list[Any]:
        found = pd.Index(self.values).tolist()
        return [int(k) if isinstance(k, float) and k.is_integer() else k for k in found]

    @property
    def moved(self) -> Array:
        """Which of the fit's terms differ between the arms. Shape (p,)."""
        first, arms = self._design(0), range(1, len(self.values))
        differs = np.any([(self._design(arm) != first).any(axis=0) for arm in arms], axis=0)
        return self.population.predictor.kept(differs[None])[0]

    @cached_property
    def propensity(self) -> Propensity:
        population = self.population
        designs = (population.predictor.kept(self._design(k)) for k in range(len(self.values)))
        return Propensity.fit(designs, self._membership(), population.weights)

    def _membership(self) -> Array:
        """Each row's arm. A row whose lags show another value is in a last arm, of its own.

        Its response says nothing of what a lasting value would give, so it corrects no arm.
        """
        changes = self.population.changes
        lasting = changes.lasting(self.name)
        arm = positions(self.values, changes.rows.columns[str(lasting.representative)], self.name)
        if not lasting.lags:
            return arm
        observed = changes.formula.design(changes.rows)
        for position, label in enumerate(self.labels):
            is_steady = np.isclose(self._design(position), observed, rtol=1e-9).all(axis=1)
            arm[(arm == position) & ~is_steady] = len(self.values)
            if not (arm == position).any():
                raise ValueError(
                    f"No row has had {self.name!r} at {label!r} in all the periods that its lags "
                    "read, so the data cannot show a population that has. marginal_effects gives "
                    "the effect that the formula implies."
                )
        return arm

    def quantiles(self, arm: int, among: int | None, beside: int) -> Any:
        """If all the rows, or those of `among`, were in this arm.

        It is smoothed as the arm `beside` it is, so that what they share cancels in a difference.
        """
        population, model = self.population, self.propensity
        wanted, seen = self._weights(among), self._seen(arm, among)
        size = min(population.size(self._weights(each)) for each in (arm, beside))
        X = population.predictor.kept(self._design(arm))
        found, of_residuals = population.corrected(X, wanted, seen, size)
        of_arms = model.influence(arm, among, of_residuals, self._inverse)
        leverage = self._leverage(seen / seen.sum()).clip(max=MAX_TREATMENT_LEVERAGE)[:, None]
        of_rows = found.of_rows + of_arms + of_residuals * leverage / (1 - leverage)
        return population.shown(replace(found, of_rows=of_rows))

    def df(self, pairs: Sequence[Pair]) -> float:
        """Satterthwaite's, for clusters whose variances go as the squares of their weights."""
        if not (clusters := self.population.rows.dependence.clusters):
            return np.inf
        weights = (self._seen(*pair) for pair in pairs)
        variances = sum(np.bincount(clusters[0], seen / seen.sum()) ** 2 for seen in weights)
        return float(np.sum(variances) ** 2 / np.sum(variances**2))

    def warnings(self, pairs: Mapping[str, Sequence[Pair]]) -> list[QuantileWarning]:
        """Of the terms, given the pairs of `arm` and `among` whose quantiles each one needs."""
        population, aliases = self.population, self.population.predictor.design.aliases
        lacking: dict[Pair, float] = {}
        sizes: dict[Pair, float] = {}
        dropped: dict[Pair, list[str]] = {}
        for pair in dict.fromkeys(chain(*pairs.values())):
            own, wanted, seen = *map(self._weights, pair), self._seen(*pair)
            ratio = self.propensity.odds(*pair) * own.sum() / seen.sum()
            lacking[pair] = checks.without_overlap(ratio, wanted, population.size(own))
            sizes[pair] = population.size(seen)
            dropped[pair] = list(
                aliases.broken(self._design(pair[0])[wanted > 0]) if aliases else ()
            )

        worst = {term: max(own, key=lacking.__getitem__) for term, own in pairs.items()}
        overlaps = {term: (self.labels[pair[0]], lacking[pair]) for term, pair in worst.items()}
        least = {term: min(sizes[pair] for pair in own) for term, own in pairs.items()}
        needs = {term: [*chain(*(dropped[pair] for pair in own))] for term, own in pairs.items()}
        return [
            *checks.poor_overlap(overlaps, self.name),
            *checks.needs_dropped(needs),
            *checks.few_beyond(population.levels, least),
        ]

    def _weights(self, arm: int | None) -> Array:
        """Those of its rows, or of all."""
        return self.population.weights * (True if arm is None else self.propensity.arm == arm)

    def _seen(self, arm: int, among: int | None) -> Array:
        """Those with which an arm's rows stand for the rows of `among`."""
        return self._weights(arm) * self.propensity.odds(arm, among)

    def _leverage(self, seen: Array) -> Array:
        """A unit with much of the weight draws the fit to itself, so its residual is too small.

        Clusters are few, so there the pull of their terms counts too.
        """
        rows, terms = self.population.rows, self.propensity.terms
        if not (clusters := rows.dependence.clusters):
            return seen / rows.frequency
        sums = sums_by(clusters[0], (terms * seen).T.__getitem__)
        inverse = np.linalg.pinv(weighted_gram(terms, seen), 1e-9, hermitian=True)
        return (np.sum(sums @ inverse * sums, axis=1) / sums[:, 0].clip(1e-300))[clusters[0]]

    def _design(self, arm: int) -> Array:
        return self.population.changes.all_at(self.name, self.values, arm)

    @cached_property
    def _inverse(self) -> Array:
        return np.linalg.inv(self.propensity.information())


def effects(population: Population, variable: Any, among: Any) -> Answer:
    if not isinstance(among, str) or among not in ("all", "treated"):
        raise ValueError(f'among must be "all" or "treated", not {among!r}.')
    name = _column(population, variable, "variable")
    if (values := population.changes.categories(name)) is None:
        if among == "treated":
            raise ValueError(
                f'among="treated" needs a dummy or a category, and {name!r} has many values.'
            )
        return _shifted(population, name)

    arms = _arms(population, name, values)
    _require_possible(population, name, arms.labels[: 1 if among == "treated" else None])
    terms, pairs = {}, {}
    for k, label in list(enumerate(pd.Index(values)))[1:]:
        whom, term = k if among == "treated" else None, population.changes.term(name, label)
        terms[term] = arms.quantiles(k, whom, beside=0) - arms.quantiles(0, whom, beside=k)
        pairs[term] = [(0, whom), (k, whom)]
    first, *others = arms.labels
    change = f"{name} from {first} to {others[0] if len(others) == 1 else 'each other value'}"
    rows = "all rows" if among == "all" else "the treated"
    subject = f"the effect of {change} on the quantiles of {rows}{_of_lags(population, name)}"
    return Answer(
        terms, subject, arms.warnings(pairs), arms.moved, min(map(arms.df, pairs.values()))
    )


def decomposition(population: Population, group: Any, reference: Any) -> Answer:
    name = _column(population, group, "group")
    values = population.changes.categories(name)
    if values is None or len(values) != 2:
        raise ValueError(
            f"A decomposition is of the gap between two groups, and {name!r} has "
            f"{'many' if values is None else len(values)} values. Fit the rows of two of them."
        )
    arms, base = _arms(population, name, values), 0
    if reference is not None:
        base = positions(values, np.fromiter([reference], object, 1), name)[0]
    if base < 0:
        raise ValueError(f"reference must be one of {listing(arms.labels)}, not {reference!r}.")
    _require_possible(population, name, [arms.labels[base]])
    pairs = (base, base), (base, 1 - base), (1 - base, 1 - base)
    own, between, other = (arms.quantiles(arm, among, beside=1 - arm) for arm, among in pairs)
    terms = {"total": other - own, "composition": between - own, "structure": other - between}
    first, second = arms.labels[base], arms.labels[1 - base]
    subject = f"the quantiles where {name} is {second}, less those where it is {first}"
    if lags := population.changes.lasting(name).lags:
        subject += f", among rows where it was the same in the periods of {listing(lags)}"
    needed = {"total": pairs[::2], "composition": pairs[:2], "structure": pairs[1:]}
    return Answer(terms, subject, arms.warnings(needed), arms.moved, arms.df(pairs[1:]))


def _shifted(population: Population, name: str) -> Answer:
    """The derivative of each quantile, as every row moves along its terms' own slopes."""
    changes = population.changes
    change, X, weights = changes.slope(name), population.rows.basis.X, population.weights
    if change is None or not population.predictor.kept(change.after - change.before).any():
        raise ValueError(str(no_slope([name])[0]))
    whole, design = (
        (change.after - change.before) / change.units[:, None],
        population.predictor.design,
    )
    if stepped := changes.steps(name):
        raise ValueError(
            f"The effect of {name!r} would be a slope, which leaves out the step in "
            f"{listing(stepped)}. For the whole "
            "effect, add one to that column of the data, and pass the result to counterfactual."
        )

    step = population.shift(slopes := population.predictor.kept(whole))
    less, more = (population.modelled(X + sign * step * slopes, weights) for sign in (-1, 1))
    observed, half = population.observed(), (more - less) * 0.5
    found = (population.shown(observed + half) - population.shown(observed - half)) * (0.5 / step)

    warnings = checks.few_beyond(population.levels, {name: population.size(weights)})
    if design.aliases:
        needed = design.aliases.needed(design.formula.terms, (weights @ whole)[None])
        warnings += checks.needs_dropped({name: needed})
    subject = f"the effect of one more unit of {name} for all rows{_of_lags(population, name)}"
    return Answer({name: found}, subject, warnings, slopes.any(axis=0))


def _column(population: Population, given: Any, argument: str) -> str:
    if not isinstance(given, str):
        raise TypeError(f"{argument} must be the name of one column, not {given!r}.")
    (name,) = population.changes.named(given)
    moved = population.changes.lasting(name).columns
    for derivation in DerivedColumns.of(population.predictor.design).involving(moved):
        if derivation.is_broken_by(moved):
            raise inseparable(derivation)
    return name


def _require_possible(population: Population, name: str, labels: Sequence[Any]) -> None:
    """Raises if rows would be given one of these values beside a dummy that rules it out."""
    exclusions = DerivedColumns.of(population.predictor.design).exclusions(name)
    if broken := [exclusion for exclusion in exclusions if exclusion.value in labels]:
        raise impossible_pair(name, broken)


def _of_lags(population: Population, name: str) -> str:
    """What the printed header adds about the lags that an effect runs through, or holds."""
    lags = population.changes.lasting(name).lags
    phrase = f", as a lasting change that also runs through {listing(lags)}" if lags else ""
    if holds_past_response(population.changes.formula):
        phrase += ", within one period: the response's own past is held fixed"
    return phrase


def _arms(population: Population, name: str, values: Column) -> Arms:
    if not 2 <= len(values) <= MAX_ARMS:
        raise ValueError(
            f"A treatment may have 2 to {MAX_ARMS} values, and {name!r} has {len(values):,}."
        )
    require_few_coefficients(len(population.tau), len(values))
    return Arms(population, name, values)
