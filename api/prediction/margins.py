"""Average marginal effects: how a quantile moves with one column of the data, over the rows.

Each row's effect is the change in its fitted quantile when the column changes, per unit of that
change. The effects are averaged with the rows' weights, over all rows or within each subgroup of
a `by` column. The average is a linear form of the coefficients, unless the response is censored
or its transform is undone.

There are n rows, L quantile levels, G subgroups and N posterior draws. `shares` (G, n) has each
row's weight in each subgroup's average. A fit withholds the estimates and intervals that its
warnings say the data cannot settle, and so withholds any effect that needs them.

A fit that resamples has classical quantile regressions of resampled data as its draws, because its
response is heavily tied. A `Tail` fit models extreme quantiles. A latent quantile is one before
censoring.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import chain, compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.design import LIMITS, ROW_WEIGHT
from pymc_quantile.engine.formula.formula import Formula
from pymc_quantile.engine.formula.syntax import expressions
from pymc_quantile.engine.tables.table import Rows
from pymc_quantile.engine.warning import warn
from pymc_quantile.engine.wording import listing
from pymc_quantile.extensions.series.lasting import holds_past_response
from pymc_quantile.inference.withheld import Withheld
from pymc_quantile.prediction.changes import Change, Changes
from pymc_quantile.prediction.checks import inseparable, left_out_as_tied, needs_dropped, no_slope
from pymc_quantile.prediction.derived import DerivedColumns
from pymc_quantile.prediction.predictor import Predictor
from pymc_quantile.prediction.quantiles import fitted_quantiles

MAX_SUBGROUPS = 100  # A `by` column may have at most this many values.
# At most this many draws are carried to the response's scale, since each takes a pass over rows.
TRANSFORMED_DRAWS = 1000


class MarginalEffects(NamedTuple):
    """The rows over which marginal effects are averaged: all fitted rows, or a sample of them."""

    predictor: Predictor
    rows: Rows
    unsampled_share: float  # The share of the fitted rows that the sample leaves out.

    @property
    def formula(self) -> Formula:
        return self.predictor.design.formula

    @property
    def changes(self) -> Changes:
        return Changes(self.formula, self.rows, self.predictor.design.history)

    def table(
        self, variables: str | Sequence[str] | None, by: str | None
    ) -> tuple[pd.DataFrame, Array | None, Withheld]:
        """Compute the average marginal effects of some columns, by default of all.

        Returns a table of estimates, standard errors and whether the prior fixes the sign, with R
        rows for the levels, effects and subgroups; the effects' draws (N, R), if intervals must
        come from percentiles; and masks (R,) of what to withhold.
        """
        subgroups, shares = self._shares(by)
        derived = DerivedColumns.of(self.predictor.design)
        columns = self._separable_columns(derived, variables)
        self._require_fixed_offset(columns)
        fitted_terms = pd.Index(self.formula.terms).get_indexer(self.predictor.layout.terms)
        # These lists gain an entry for each effect.
        names = []
        estimates = []
        draws = []
        masks = []
        one_sided = []
        dropped_terms = []
        without_slope = []
        for column in columns:
            changes = self.changes.holding(self._sibling_values(derived, column))
            if changes.steps(column):  # A slope would miss a step, which may be most of the effect.
                without_slope.append(column)
                continue
            for change in changes.of(column):
                if change is None or (change.before == change.after)[:, fitted_terms].all():
                    without_slope.append(column)
                    continue
                fitted_change = change._replace(
                    before=change.before[:, fitted_terms], after=change.after[:, fitted_terms]
                )
                dropped = self._dropped_terms(change, shares)
                withheld = self._withheld(fitted_change, shares)
                withheld.estimates[:, [bool(terms) for terms in dropped]] = True
                names.append(change.name)
                dropped_terms.append(list(chain(*dropped)))
                masks.append(withheld)
                one_sided.append(self._is_one_sided(fitted_change, shares))
                estimates.append(self._estimate_and_error(fitted_change, shares, withheld))
                effect_draws = self._draws(fitted_change, shares)
                if effect_draws is not None:
                    draws.append(effect_draws)

        if without_slope and (variables is not None or not estimates):
            raise ValueError(str(no_slope(without_slope)[0]))
        if not estimates:
            raise ValueError("The formula has no column to change.")
        warn(no_slope(without_slope))
        if inestimable := list(compress(names, dropped_terms)):
            needed = list(dict.fromkeys(chain(*dropped_terms)))
            warn(needs_dropped(f"The effect of {listing(inestimable)}", needed, inestimable))

        scale = self.predictor.scale
        labels = [("tau", scale.levels(self.predictor.layout.tau)), ("variable", names)]
        if by:
            labels.append((by, subgroups))
        index = _ordered_product(labels)

        def as_table_rows(by_effect: Sequence[Array]) -> Array:
            """Stack one array (L, G, ...) for each effect, in the order of the table's rows."""
            return np.swapaxes(np.array(by_effect), 0, 1)[scale.order].reshape(len(index), -1)

        withheld = Withheld(*(as_table_rows(kind).ravel() for kind in zip(*masks, strict=True)))
        table = pd.DataFrame(as_table_rows(estimates), index, ["estimate", "se"])
        table["is_one_sided"] = as_table_rows(one_sided).ravel()
        table.columns.name = self._caption(columns)
        return table, as_table_rows(draws).T if draws else None, withheld

    def _separable_columns(
        self, derived: DerivedColumns, variables: str | Sequence[str] | None
    ) -> list[str]:
        """The columns that were asked about. Raises if one cannot change while the rest stay fixed.

        That happens where one column was computed from another before the fit. If the user named
        no columns, one that is linked to another only by a step, as an age group is to age, is left
        out with a note instead, just as it would be if the formula had the step.
        """
        moved = {name: self.changes.lasting(name).columns for name in self.changes.named(variables)}
        derivations = derived.involving(set(chain(*moved.values())))
        separable = []
        tied = {}
        for name, columns in moved.items():
            broken = [derivation for derivation in derivations if derivation.is_broken_by(columns)]
            if broken:
                tied[name] = broken[0]
            else:
                separable.append(name)
        for derivation in tied.values():
            if variables is not None or derivation.kind == "formula" or not separable:
                raise inseparable(derivation, separable if variables is None else ())
        warn(left_out_as_tied(tied))
        return separable

    def _require_fixed_offset(self, columns: Sequence[str]) -> None:
        """Raise if the offset would change along with one of these columns."""
        factors = self.formula.offset.factors if self.formula.offset else []
        for factor in factors:
            read = {*factor.sources, *factor.columns.values()} - self.formula.response_sources
            if moving := [name for name in columns if name in read]:
                raise ValueError(
                    f"Marginal effects hold the offset fixed, and {factor.text} would change with "
                    f"{listing(moving)}. Name the other columns, or fit the offset as a plain term."
                )

    def _sibling_values(self, derived: DerivedColumns, variable: str) -> dict[str, Any]:
        """The values at which to hold the other dummies of the same category as `variable`.

        A row is then switched from the category's omitted value, and never has two of its dummies
        on at once. A linear effect is the same either way. A sibling that interacts with the
        variable is not held: the data lack a cell that the formula needs, which is reported.
        """
        if self._is_linear:
            return {}
        columns_by_term = [
            {name for factor in expressions([term]) for name in factor.columns.values()}
            for term in self.formula.predictors.terms
        ]
        return {
            exclusion.other: exclusion.free_value
            for exclusion in derived.exclusions(variable)
            if not any({variable, exclusion.other} <= columns for columns in columns_by_term)
        }

    def _caption(self, variables: Sequence[str]) -> str | None:
        """A note on how the effects treat lags. It is printed above the index, so it is short."""
        phrases = []
        if any(self.changes.lasting(name).lags for name in variables):
            phrases.append("with lags")
        if holds_past_response(self.formula):
            phrases.append("past y fixed")
        return "; ".join(phrases) or None

    @property
    def _is_linear(self) -> bool:
        """Whether effects are linear in the coefficients: no censoring, and no transform undone."""
        censored = any(key in self.predictor.design.arguments for key in LIMITS)
        return self.predictor.scale.response is None and not censored

    def _dropped_terms(self, change: Change, shares: Array) -> list[list[str]]:
        """For each subgroup, the terms that the effect needs but the fit dropped as collinear."""
        aliases = self.predictor.design.aliases
        if not aliases:
            return [[] for _ in shares]
        slopes = shares / change.units @ (change.after - change.before)
        return [aliases.needed(self.formula.terms, slope[None]) for slope in slopes]

    def _withheld(self, change: Change, shares: Array) -> Withheld:
        """Mark the levels and subgroups (L, G) in which an effect needs a withheld coefficient.

        A linear effect needs the terms that change. A nonlinear one needs every nonzero term.
        """
        if not self.predictor.withheld:
            return Withheld(*np.zeros((2, len(self.predictor.layout.tau), len(shares)), bool))
        is_needed = change.after != change.before
        if not self._is_linear:
            is_needed |= change.before != 0
        by_subgroup = self.predictor.withheld.at_rows(1.0 * (shares @ is_needed > 0))
        return Withheld(by_subgroup.estimates.T, by_subgroup.intervals.T)

    def _is_one_sided(self, change: Change, shares: Array) -> Array:
        """Mark the levels and subgroups (L, G) in which the prior fixes an effect's sign."""
        layout = self.predictor.layout
        forms = shares / change.units @ (change.after - change.before)
        by_level = np.kron(np.eye(len(layout.tau)), forms)
        return layout.rules_out_zero(by_level).reshape(len(layout.tau), -1)

    def _observer(self, change: Change) -> Callable[[Array], Array]:
        """A function from the rows' x'beta (n, j) to their censored quantiles, as shown."""
        limits = [self.predictor.design.sampled_limit(key, self.rows) for key in LIMITS]
        lower, upper = (
            no_limit if limit is None else limit[:, None]
            for no_limit, limit in zip(LIMITS.values(), limits, strict=True)
        )
        # A quantile drops to zero at a limit for zeros, and a small step must not count that drop.
        scale = self.predictor.scale.latent() if change.is_slope else self.predictor.scale
        offset = self.formula.offsets(self.rows)[:, None]
        return lambda linear: scale.shown((linear + offset).clip(lower, upper))

    def _shares(self, by: str | None) -> tuple[list[Any], Array]:
        """The values of the column `by`, and each row's weight (G, n) in the average for each."""
        weights = self.rows.columns.get(ROW_WEIGHT, np.ones(self.rows.size))
        if by is None:
            return [], weights[None] / weights.sum()
        if not isinstance(by, str):
            raise TypeError(f"by must be the name of one column, not {by!r}.")
        (column,) = self.changes.named(by)
        if column not in self.formula.predictors.columns:
            lags = listing(self.changes.lasting(column).lags)
            raise ValueError(f"The terms read {by!r} only as {lags}, so by must be that.")
        codes, values = pd.factorize(self.rows.columns[column], sort=True)
        if len(values) > MAX_SUBGROUPS:
            raise ValueError(f"by={by!r} has {len(values):,} values. The limit is {MAX_SUBGROUPS}.")
        shares = (codes == np.arange(len(values))[:, None]) * weights
        return pd.Index(values).tolist(), shares / shares.sum(axis=1, keepdims=True)

    def _draws(self, change: Change, shares: Array) -> Array | None:
        """The draws (L, G, N) of an effect, for `Tail`, resampling or a bounded prior; else None.

        The draws of those fits are far from normal, so their intervals come from percentiles.
        """
        excess = self.predictor.excess
        if excess is not None:
            draws = excess.beta(self.predictor.layout.tau)
        elif self.predictor.solutions is not None:
            draws = self.predictor.solutions
        else:
            return None
        weights = shares / change.units
        if self._is_linear:
            return weights @ (change.after - change.before) @ draws.transpose(1, 2, 0)

        observed = self._observer(change)

        def effect_at(beta: Array) -> Array:
            after = observed(fitted_quantiles(beta, change.after).T)
            before = observed(fitted_quantiles(beta, change.before).T)
            return (after - before).T @ weights.T

        stride = 1 + (len(draws) - 1) // TRANSFORMED_DRAWS
        with np.errstate(invalid="ignore"):
            return np.stack([effect_at(beta) for beta in draws[::stride]], axis=-1)

    def _estimate_and_error(self, change: Change, shares: Array, withheld: Withheld) -> Array:
        """An effect's estimate and standard error, for each level and subgroup. Shape (L, G, 2)."""
        predictor = self.predictor
        observed = self._observer(change)

        def slopes(before: Array, after: Array) -> Array:
            """Each row's effect, from columns (n, j) of its x'beta before and after."""
            return (observed(after) - observed(before)) / change.units[:, None]

        results = []
        by_level = predictor.beta.marginals(len(predictor.layout.tau))
        for (beta, root), is_withheld in zip(by_level, withheld.estimates, strict=True):
            if is_withheld.all():  # Such coefficients may be too extreme to transform.
                results.append([np.full(len(shares), np.nan)] * 2)
                continue
            before = fitted_quantiles(beta[None], change.before).T
            after = fitted_quantiles(beta[None], change.after).T
            row_effects = slopes(before, after)[:, 0]
            estimate = shares @ row_effects

            # The covariance of beta is root @ root.T, so each column of root is one independent
            # error of one SD. `errors` (G, p) says how far each of them moves the effect.
            if self._is_linear:
                errors = shares / change.units @ (change.after - change.before) @ root
            else:
                before_errors = change.before @ root
                after_errors = change.after @ root
                central_difference = slopes(before + before_errors, after + after_errors)
                central_difference -= slopes(before - before_errors, after - after_errors)
                errors = shares @ central_difference / 2
            # An average over a sample of the fitted rows has a sampling variance of its own.
            deviations = shares * (row_effects - estimate[:, None])
            sampling_variance = self.unsampled_share * np.sum(deviations**2, axis=1)
            results.append([estimate, np.sqrt(np.sum(errors**2, axis=1) + sampling_variance)])

        effects = np.swapaxes(results, 1, 2)
        if not np.isfinite(effects[~withheld.estimates]).all():
            raise ValueError(
                "Some fitted quantiles lie where the response's transform cannot be undone, so "
                'they have no average in its units. Use scale="formula".'
            )
        return effects


def _ordered_product(levels: Sequence[tuple[str, Any]]) -> pd.MultiIndex:
    """An index of every combination of some named lists of labels, in their given order.

    Its codes increase, so pandas treats it as sorted: a lookup is quick, and gives no warning.
    """
    names, labels = zip(*levels, strict=True)
    codes = np.indices([len(level) for level in labels]).reshape(len(labels), -1)
    return pd.MultiIndex(labels, codes, names=names)
