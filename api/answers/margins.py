"""Marginal effects: how a quantile moves with one column of the data, on average over the rows."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import chain, compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.adjustments.checks.predictions import needs_dropped, no_slope
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.changes import Change, Changes
from pymc_quantile.engine.data.design import LIMITS, ROW_WEIGHT
from pymc_quantile.engine.formula.formula import Formula
from pymc_quantile.engine.tables.table import Rows
from pymc_quantile.engine.warning import warn
from pymc_quantile.engine.wording import listing
from pymc_quantile.results.prediction import Predictor

MOST_GROUPS = 100
TAIL_DRAWS = 1000  # Each takes a pass over the rows.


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
        return Changes(self.formula, self.rows)

    def table(
        self, variables: str | Sequence[str] | None, by: str | None
    ) -> tuple[pd.DataFrame, Array | None]:
        """The estimates and their standard errors; and for a tail, their draws (N, rows)."""
        groups, shares = self._shares(by)
        names, found, lacking, slopes, drawn = [], [], [], [], []
        kept = pd.Index(self.formula.terms).get_indexer(self.predictor.layout.terms)
        for variable in self.changes.named(variables):
            for change in self.changes.of(variable):
                if change is None or (change.before == change.after)[:, kept].all():
                    lacking.append(variable)
                else:
                    names.append(change.name)
                    slopes.append(shares / change.units @ (change.after - change.before))
                    own = change._replace(
                        before=change.before[:, kept], after=change.after[:, kept]
                    )
                    found.append(self._effect(own, shares))
                    drawn += self._draws(own, shares)
        if not found or (lacking and variables is not None):
            raise ValueError(
                str(no_slope(lacking)[0]) if lacking else "The formula has no column to change."
            )
        warn(no_slope(lacking))
        if aliases := self.predictor.design.aliases:
            needs = [aliases.needed(self.formula.terms, each) for each in slopes]
            answer = f"The effect of {listing(compress(names, needs))}"
            warn(needs_dropped(answer, list(dict.fromkeys(chain(*needs)))))

        scale = self.predictor.scale
        labels = {"tau": scale.levels(self.predictor.layout.tau), "variable": names}
        index = _ordered_product([*labels.items(), *([(by, groups)] if by else [])])
        values = np.swapaxes(found, 0, 1)[scale.order].reshape(len(index), 2)
        draws = np.swapaxes(drawn, 0, 1)[scale.order].reshape(len(index), -1).T if drawn else None
        return pd.DataFrame(values, index, ["estimate", "se"]), draws

    def _shares(self, by: str | None) -> tuple[list[Any], Array]:
        """The groups, and each row's share of each. Shape (G, n)."""
        weights = self.rows.columns.get(ROW_WEIGHT, np.ones(self.rows.size))
        if by is None:
            return [], weights[None] / weights.sum()
        if not isinstance(by, str):
            raise TypeError(f"by must be the name of one column, not {by!r}.")
        codes, groups = pd.factorize(self.rows.columns[self.changes.named(by)[0]], sort=True)
        if len(groups) > MOST_GROUPS:
            raise ValueError(f"by={by!r} has {len(groups):,} values. The limit is {MOST_GROUPS}.")
        shares = (codes == np.arange(len(groups))[:, None]) * weights
        return pd.Index(groups).tolist(), shares / shares.sum(axis=1, keepdims=True)

    def _draws(self, change: Change, shares: Array) -> list[Array]:
        """The effect (L, G, N) at a tail's skewed draws, or nothing for any other fit."""
        excess, scale, tau = self.predictor.excess, self.predictor.scale, self.predictor.layout.tau
        if excess is None:
            return []
        weights = shares / change.units
        if scale.response is None:
            return [weights @ (change.after - change.before) @ excess.beta(tau).transpose(1, 2, 0)]
        with np.errstate(invalid="ignore"):
            each = [
                (scale.shown(beta @ change.after.T) - scale.shown(beta @ change.before.T))
                @ weights.T
                for beta in excess.thinned(TAIL_DRAWS).beta(tau)
            ]
        return [np.stack(each, axis=-1)]

    def _effect(self, change: Change, shares: Array) -> Array:
        """Each level's estimate and standard error in each group. Shape (L, G, 2)."""
        predictor, found = self.predictor, []
        limits = [predictor.design.sampled_limit(key, self.rows) for key in LIMITS]
        linear = predictor.scale.response is None and all(limit is None for limit in limits)
        lower, upper = (
            end if limit is None else limit[:, None]
            for end, limit in zip(LIMITS.values(), limits, strict=True)
        )

        def slopes(before: Array, after: Array) -> Array:
            low, high = (predictor.scale.shown(q.clip(lower, upper)) for q in (before, after))
            return (high - low) / change.units[:, None]

        for mean, scale in predictor.beta.marginals(len(predictor.layout.tau)):
            before, after = (X @ mean[:, None] for X in (change.before, change.after))
            each = slopes(before, after)[:, 0]
            if linear:
                errors = shares / change.units @ (change.after - change.before) @ scale
            else:  # The effect one standard error each way, along each axis of the draws.
                a, b = change.before @ scale, change.after @ scale
                errors = (
                    shares @ (slopes(before + a, after + b) - slopes(before - a, after - b)) / 2
                )
            estimate = shares @ each
            sampling = self.unsampled * np.sum((shares * (each - estimate[:, None])) ** 2, axis=1)
            found.append([estimate, np.sqrt(np.sum(errors**2, axis=1) + sampling)])
        if not np.isfinite(found).all():
            raise ValueError(
                "Some fitted quantiles lie where the response's transform cannot be undone, so "
                'they have no average in its units. Use scale="formula".'
            )
        return np.swapaxes(found, 1, 2)


def _ordered_product(levels: list[tuple[str, Any]]) -> pd.MultiIndex:
    """Its codes rise, so that a lookup is quick and gives no warning."""
    names, labels = zip(*levels, strict=True)
    codes = np.indices([len(each) for each in labels]).reshape(len(labels), -1)
    return pd.MultiIndex(labels, codes, names=names)
