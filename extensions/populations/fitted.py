"""The fitted rows as a sample of a population."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array, fixed_rng
from pymc_quantile.engine.data.design import ROW_WEIGHT
from pymc_quantile.engine.data.sampling import WEIGHTS
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.gaussian import Gaussian, triangular_root
from pymc_quantile.engine.levels import as_levels
from pymc_quantile.engine.tables.table import Rows
from pymc_quantile.engine.wording import listing
from pymc_quantile.extensions.populations.influence import Linearisation
from pymc_quantile.extensions.populations.mixture import Mixture
from pymc_quantile.inference.layout import FittedRows
from pymc_quantile.prediction.changes import Changes
from pymc_quantile.prediction.lines import QuantileLines
from pymc_quantile.prediction.predictor import Predictor

LEAST_LEVELS, OUTER, WIDEST_GAP = 7, 0.1, 0.25
SLOPE_STEP_SHARE = (
    0.1  # For a slope, a typical row's quantiles move by this share of its spread, each way.
)
STEP = 1e-6  # Of a numerical derivative, as a share of the response's range.


@dataclass(frozen=True, eq=False)
class Population:
    """`tau` holds the levels that are asked about, on the formula's scale."""

    predictor: Predictor
    rows: Equations
    labels: pd.Index
    tau: Array

    @classmethod
    def of(cls, predictor: Predictor, fitted: FittedRows, quantiles: Any) -> Population:
        rows, scale = fitted.required("A population's distribution").equations, predictor.scale
        refusals = {
            "from Tail, which describes one tail. Use ALD": predictor.excess,
            "with instruments, since the treatment is then not as good as random": (
                rows.instruments is not None
            ),
            "with group effects. Write the groups as a category, and pass cluster=": (
                predictor.effects
            ),
            "with event=, or with limits that differ between rows": (
                rows.event is not None
                or any(len(set(ends)) > 1 for ends in rows.limits * rows.censored)
            ),
        }
        for reason in filter(refusals.get, refusals):
            raise ValueError(f"There are no population quantiles {reason}.")
        shown = scale.levels(predictor.layout.tau)
        wanted = shown if quantiles is None else np.sort(as_levels(quantiles))
        _require_levels(shown, wanted)
        if not np.array_equal(rows.tau, predictor.layout.tau):
            rows = replace(rows, tau=predictor.layout.tau)
        return cls(predictor, rows, fitted.labels, scale.levels(wanted))

    @property
    def levels(self) -> Array:
        """`tau`, as the user knows it."""
        return self.predictor.scale.levels(self.tau)

    @cached_property
    def changes(self) -> Changes:
        """Of every fitted row's columns."""
        design, basis = self.predictor.design, self.rows.basis
        table = design.averaged or design.sample
        if design.beside_terms:
            columns = dict(
                zip(basis.terms, basis.X[self._firsts(design.beside_terms)].T, strict=True)
            )
            table = Rows(columns | design.beside_terms.columns, design.beside_terms.size)
        weighted = any(key in design.arguments for key in WEIGHTS)
        needed = {*design.formula.predictors.columns, *[ROW_WEIGHT] * weighted}
        if not needed <= table.columns.keys():
            raise _not_kept()
        table = design.formula.plain(table.select(needed))
        if table.size < len(self.rows.y):
            counts = np.diff(self._firsts(table), append=len(self.rows.y))
            table = table.take(np.repeat(np.arange(table.size), counts))
            table.columns[ROW_WEIGHT] /= np.repeat(counts, counts)
        return Changes(design.formula, table, design.history)

    @cached_property
    def weights(self) -> Array:
        """Sampling weights times counts. They sum to the number of observations."""
        given = self.changes.rows.columns.get(ROW_WEIGHT, np.ones(len(self.rows.y)))
        return given * self.rows.frequency.sum() / given.sum()

    @cached_property
    def firsts(self) -> Array:
        """Where each row of the fitted table first stands. Counted rows may be written out."""
        design = self.predictor.design
        return self._firsts(design.beside_terms or design.averaged or design.sample)

    @property
    def recorded(self) -> Array:
        """The response in each row of the fitted table, as the table had it.

        It is NaN if a rounded response was spread, and the table is too large to have been kept.
        """
        design, layout = self.predictor.design, self.predictor.layout
        table = design.averaged or design.sample
        if table.size == len(self.firsts):
            return design.formula.outcome(table)
        was_spread = layout.support is not None and not layout.is_resampled
        return np.where(was_spread, np.nan, self.rows.y[self.firsts])

    @cached_property
    def beta(self) -> Array:
        return self.predictor.beta.mean.reshape(len(self.rows.tau), -1)

    @property
    def lines(self) -> QuantileLines:
        return QuantileLines.of(self.rows.tau)

    def size(self, weights: Array) -> float:
        """How many equal observations these weights on the fitted rows are worth."""
        return weights.sum() ** 2 / np.sum(weights**2 / self.rows.frequency)

    def modelled(self, X: Array, weights: Array) -> Linearisation:
        """The quantiles that the fit gives to any rows."""
        none = np.zeros(len(X))
        shares, size = weights / weights.sum(), self.size(self.weights)
        return Mixture(X, self.beta, self.lines, shares, none, none, size).quantiles(self.tau)[0]

    def corrected(
        self, X: Array, weights: Array, seen: Array, size: float
    ) -> tuple[Linearisation, Array]:
        """The same for the fitted rows, with the residuals of some, as `Mixture` gives it."""
        shares = weights / weights.sum(), seen / seen.sum()
        return Mixture(X, self.beta, self.lines, *shares, self.rows.y, size).quantiles(self.tau)

    def observed(self, weights: Array | None = None) -> Linearisation:
        """The quantiles of the responses themselves; with other `weights`, of some of them."""
        weights = self.weights if weights is None else weights
        return self.corrected(self.rows.basis.X, weights, weights, self.size(weights))[0]

    def shift(self, slopes: Array) -> float:
        """How far to move every row along its terms' slopes (n, p), for a derivative."""
        lowest, highest = self.beta[[0, -1]]
        spread = np.abs(self.rows.basis.X @ (highest - lowest)) / np.ptp(self.lines.z)
        moved = np.abs(slopes @ self.beta.T).mean(axis=1)
        return float(SLOPE_STEP_SHARE * (spread @ self.weights) / (moved @ self.weights))

    def drawn(self, terms: Sequence[Any], count: int, df: float) -> tuple[Array | None, Array]:
        """So many joint draws (N, K, terms) of what was `shown`; and any estimate but their mean.

        These are normal, and have their law's own moments, so no answer has Monte Carlo error.
        """
        found = Linearisation.by_level(terms)
        root = np.hstack([found.root(self.rows, self.predictor.beta), found.of_others.T])
        noise = fixed_rng(0).standard_normal((count, len(found.estimate)))
        law = Gaussian(found.estimate, triangular_root(root))
        return None, law.colour(Gaussian.of_draws(noise).whiten(noise)).reshape(
            count, -1, len(terms)
        )

    def shown(self, found: Linearisation) -> Any:
        """Quantiles, on the scale that was asked for. They can be added and scaled."""
        scale, step = self.predictor.scale, STEP * np.ptp(self.rows.y)
        if scale.response is None:
            return found
        low, value, high = scale.shown(np.add.outer([-step, 0, step], found.estimate))
        if not np.isfinite([low, high]).all():
            raise ValueError(
                "Some of these quantiles lie where the response's transform cannot be undone. Use "
                'scale="formula".'
            )
        return found.through(value, (high - low) / (2 * step))

    def _firsts(self, table: Rows) -> Array:
        """Where each of a table's rows stands, since counted rows may have been written out."""
        if table.size == len(self.rows.y):
            return np.arange(table.size)
        firsts = np.flatnonzero(np.diff(pd.factorize(self.labels)[0], prepend=-1))
        if len(firsts) != table.size or "frequency" not in self.predictor.design.arguments:
            raise _not_kept()
        return firsts


def _not_kept() -> ValueError:
    return ValueError(
        "A population's distribution needs the columns of every fitted row, and this fit did not "
        "keep them. Fit it again, on a table with a unique index."
    )


def _require_levels(fitted: Array, wanted: Array) -> None:
    spans = fitted[0] <= OUTER and fitted[-1] >= 1 - OUTER
    if len(fitted) < LEAST_LEVELS or not spans or np.diff(fitted).max().round(9) > WIDEST_GAP:
        raise ValueError(
            "A population's quantiles need each row's whole distribution, and the fitted levels "
            f"are {listing(fitted)}. Fit {LEAST_LEVELS} or more, from {OUTER:g} or less to "
            f"{1 - OUTER:g} or more and at most {WIDEST_GAP:g} apart, such as "
            "quantiles=np.arange(1, 20) / 20."
        )
    if (outside := wanted[(wanted < fitted[0]) | (wanted > fitted[-1])]).size:
        raise ValueError(
            f"The levels {listing(outside)} lie beyond the fitted ones, which run from "
            f"{fitted[0]:g} to {fitted[-1]:g}. Fit those levels too."
        )
