"""The quantiles that a population would have if its rows had one value of a treatment.

An arm is the set of rows that have one value of a categorical treatment. To find the distribution
if every row were in one arm, the fit predicts each row there. The residuals of the rows that really
are in that arm then correct the predictions, with weights from the propensity score. This is
augmented inverse probability weighting, and it is right if either of the two models is. Where rows
are kept in their groups there is no propensity, since a group may never have had some value.

Throughout, `arm` is the index of an arm. `among` is the index of the arm whose rows make up the
population in question, or None for all rows. n counts fitted rows, and p columns of the design
matrix. A `Population` is the fit with its rows, and the quantile levels that are asked about.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.design import NewRows
from pymc_quantile.engine.tables.kinds import positions
from pymc_quantile.engine.tables.table import Column
from pymc_quantile.engine.warning import QuantileWarning
from pymc_quantile.extensions.populations import checks
from pymc_quantile.extensions.populations.fitted import Population
from pymc_quantile.extensions.populations.influence import leverage_factor
from pymc_quantile.extensions.populations.propensity import Propensity

# A scenario (arm, among) stands for the distribution if the rows of `among` were put in `arm`.
Scenario = tuple[int, int | None]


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
