"""Marginal effects: how a quantile moves with one column of the data, on average over the rows."""

from __future__ import annotations

from collections.abc import Sequence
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

MOST_GROUPS = 100
TRANSFORMED_DRAWS = 1000  # Each takes a pass over the rows.


class Averaged(NamedTuple):
    """The rows that effects are averaged over: all that were fitted, or a sample of them."""

    predictor: Predictor
    rows: Rows
    unsampled: float  # The share of the fitted rows that is not among them.

    @property
    def formula(self) -> Formula:
        return self.predictor.design.formula

    @property
    def changes(self) -> Changes:
        return Changes(self.formula, self.rows, self.predictor.design.history)

    def table(
        self, variables: str | Sequence[str] | None, by: str | None
    ) -> tuple[pd.DataFrame, Array | None, Withheld]:
        """The estimates and their errors; any draws (N, rows) to rank; and what to withhold."""
        groups, shares = self._shares(by)
        names, found, lacking, drawn, masks, needs = [], [], [], [], [], []
        kept = pd.Index(self.formula.terms).get_indexer(self.predictor.layout.terms)
        derived = DerivedColumns.of(self.predictor.design)
        asked = self._separable(derived, variables)
        for variable in asked:
            changes = self.changes.holding(self._siblings(derived, variable))
            # A slope would leave out a step, which may be most of the effect.
            for change in [None] if changes.steps(variable) else changes.of(variable):
                if change is None or (change.before == change.after)[:, kept].all():
                    lacking.append(variable)
                    continue
                own = change._replace(before=change.before[:, kept], after=change.after[:, kept])
                dropped, withheld = self._dropped(change, shares), self._withheld(own, shares)
                withheld.estimates[:, [bool(terms) for terms in dropped]] = True
                names.append(change.name)
                needs.append(list(chain(*dropped)))
                masks.append(withheld)
                found.append(self._effect(own, shares, withheld))
                drawn += self._draws(own, shares)
        if not found or (lacking and variables is not None):
            raise ValueError(
                str(no_slope(lacking)[0]) if lacking else "The formula has no column to change."
            )
        warn(no_slope(lacking))
        if unknown := list(compress(names, needs)):
            answer = f"The effect of {listing(unknown)}"
            warn(needs_dropped(answer, list(dict.fromkeys(chain(*needs))), unknown))

        scale = self.predictor.scale
        labels = {"tau": scale.levels(self.predictor.layout.tau), "variable": names}
        index = _ordered_product([*labels.items(), *([(by, groups)] if by else [])])

        def by_row(parts: Sequence[Array]) -> Array:
            """From (L, G, ...) for each variable, to (rows, ...)."""
            return np.swapaxes(np.array(parts), 0, 1)[scale.order].reshape(len(index), -1)

        withheld = Withheld(*(by_row(kind).ravel() for kind in zip(*masks, strict=True)))
        table = pd.DataFrame(by_row(found), index, ["estimate", "se"])
        table.columns.name = self._caption(asked)
        return table, by_row(drawn).T if drawn else None, withheld

    def _separable(
        self, derived: DerivedColumns, variables: str | Sequence[str] | None
    ) -> list[str]:
        """The columns that are asked about. Raises if one cannot move without another column.

        Where none is named, one that is tied to a step is left out, as if the formula had the step.
        """
        moved = {name: self.changes.lasting(name).columns for name in self.changes.named(variables)}
        derivations = derived.involving(set(chain(*moved.values())))
        broken = {
            name: next((each for each in derivations if each.is_broken_by(columns)), None)
            for name, columns in moved.items()
        }
        separable = [name for name, derivation in broken.items() if derivation is None]
        tied = {name: derivation for name, derivation in broken.items() if derivation is not None}
        for derivation in tied.values():
            if variables is not None or derivation.kind == "formula" or not separable:
                raise inseparable(derivation, separable if variables is None else ())
        warn(left_out_as_tied(tied))
        return separable

    def _siblings(self, derived: DerivedColumns, variable: str) -> dict[str, Any]:
        """The values at which to hold any dummies that rule out a value of this one.

        A dummy is then compared with its category's omitted value, and not added to a sibling. If
        the two interact, the data lack a cell that the formula needs, which is reported as such.
        """
        if self._is_linear:
            return {}
        terms = (expressions([term]) for term in self.formula.predictors.terms)
        read = [{name for factor in term for name in factor.columns.values()} for term in terms]
        return {
            exclusion.other: exclusion.free_value
            for exclusion in derived.exclusions(variable)
            if not any({variable, exclusion.other} <= columns for columns in read)
        }

    def _caption(self, variables: Sequence[str]) -> str | None:
        """What the printed table says of lags. It stands above the index, so it must be short."""
        is_lagged = any(self.changes.lasting(name).lags for name in variables)
        phrases = ["with lags"] * is_lagged + ["past y fixed"] * holds_past_response(self.formula)
        return "; ".join(phrases) or None

    @property
    def _is_linear(self) -> bool:
        """Whether an effect is a linear form of the coefficients."""
        censored = any(key in self.predictor.design.arguments for key in LIMITS)
        return self.predictor.scale.response is None and not censored

    def _dropped(self, change: Change, shares: Array) -> list[list[str]]:
        """The dropped terms that the effect needs, in each group."""
        if not (aliases := self.predictor.design.aliases):
            return [[] for _ in shares]
        slopes = shares / change.units @ (change.after - change.before)
        return [aliases.needed(self.formula.terms, slope[None]) for slope in slopes]

    def _withheld(self, change: Change, shares: Array) -> Withheld:
        """What the fit withholds of the effect (L, G). A nonlinear one needs every term."""
        if not self.predictor.withheld:
            return Withheld(*np.zeros((2, len(self.predictor.layout.tau), len(shares)), bool))
        read = change.after != change.before
        if not self._is_linear:
            read |= change.before != 0
        found = self.predictor.withheld.at_rows(1.0 * (shares @ read > 0))
        return Withheld(found.estimates.T, found.intervals.T)

    def _shares(self, by: str | None) -> tuple[list[Any], Array]:
        """The groups, and each row's share of each. Shape (G, n)."""
        weights = self.rows.columns.get(ROW_WEIGHT, np.ones(self.rows.size))
        if by is None:
            return [], weights[None] / weights.sum()
        if not isinstance(by, str):
            raise TypeError(f"by must be the name of one column, not {by!r}.")
        (column,) = self.changes.named(by)
        if column not in self.formula.predictors.columns:
            lags = listing(self.changes.lasting(column).lags)
            raise ValueError(f"The terms read {by!r} only as {lags}, so by must be that.")
        codes, groups = pd.factorize(self.rows.columns[column], sort=True)
        if len(groups) > MOST_GROUPS:
            raise ValueError(f"by={by!r} has {len(groups):,} values. The limit is {MOST_GROUPS}.")
        shares = (codes == np.arange(len(groups))[:, None]) * weights
        return pd.Index(groups).tolist(), shares / shares.sum(axis=1, keepdims=True)

    def _draws(self, change: Change, shares: Array) -> list[Array]:
        """The effect (L, G, N) at draws that are far from normal, or nothing for any other fit."""
        excess, scale, draws = self.predictor.excess, self.predictor.scale, self.predictor.solutions
        if excess is not None:
            draws = excess.beta(self.predictor.layout.tau)
        if draws is None:
            return []
        weights = shares / change.units
        if scale.response is None:
            return [weights @ (change.after - change.before) @ draws.transpose(1, 2, 0)]
        with np.errstate(invalid="ignore"):
            each = [
                (
                    scale.shown(fitted_quantiles(beta, change.after))
                    - scale.shown(fitted_quantiles(beta, change.before))
                )
                @ weights.T
                for beta in draws[:: 1 + (len(draws) - 1) // TRANSFORMED_DRAWS]
            ]
        return [np.stack(each, axis=-1)]

    def _effect(self, change: Change, shares: Array, withheld: Withheld) -> Array:
        """Each level's estimate and standard error in each group. Shape (L, G, 2)."""
        predictor, found = self.predictor, []
        limits = [predictor.design.sampled_limit(key, self.rows) for key in LIMITS]
        lower, upper = (
            end if limit is None else limit[:, None]
            for end, limit in zip(LIMITS.values(), limits, strict=True)
        )

        def slopes(before: Array, after: Array) -> Array:
            low, high = (predictor.scale.shown(q.clip(lower, upper)) for q in (before, after))
            return (high - low) / change.units[:, None]

        frames = predictor.beta.marginals(len(predictor.layout.tau))
        for (mean, scale), missing in zip(frames, withheld.estimates, strict=True):
            if missing.all():  # Such coefficients may be too wild to transform.
                found.append([np.full(len(shares), np.nan)] * 2)
                continue
            before, after = (
                fitted_quantiles(mean[None], X).T for X in (change.before, change.after)
            )
            each = slopes(before, after)[:, 0]
            if self._is_linear:
                errors = shares / change.units @ (change.after - change.before) @ scale
            else:  # The effect one standard error each way, along each axis of the draws.
                a, b = change.before @ scale, change.after @ scale
                errors = (
                    shares @ (slopes(before + a, after + b) - slopes(before - a, after - b)) / 2
                )
            estimate = shares @ each
            sampling = self.unsampled * np.sum((shares * (each - estimate[:, None])) ** 2, axis=1)
            found.append([estimate, np.sqrt(np.sum(errors**2, axis=1) + sampling)])
        effects = np.swapaxes(found, 1, 2)
        if not np.isfinite(effects[~withheld.estimates]).all():
            raise ValueError(
                "Some fitted quantiles lie where the response's transform cannot be undone, so "
                'they have no average in its units. Use scale="formula".'
            )
        return effects


def _ordered_product(levels: list[tuple[str, Any]]) -> pd.MultiIndex:
    """Its codes rise, so that a lookup is quick and gives no warning."""
    names, labels = zip(*levels, strict=True)
    codes = np.indices([len(each) for each in labels]).reshape(len(labels), -1)
    return pd.MultiIndex(labels, codes, names=names)
