"""How well fitted quantiles predict, as sums that partitions of a table can add up."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array, weighted_quantile
from pymc_quantile.engine.loss import check_loss
from pymc_quantile.engine.reduction.partitions import over_partitions
from pymc_quantile.engine.tables import table
from pymc_quantile.engine.warning import warn
from pymc_quantile.extensions.survival.follow_up import FollowUp, kaplan_meier
from pymc_quantile.prediction.checks import not_evaluated
from pymc_quantile.prediction.predictor import Predictor

BINS = 20_000  # Of a Dask frame's responses. Only the one that holds a quantile is inexact.


class HeldOut(NamedTuple):
    """The complete rows of a table, and their fitted quantiles (L, n), on the predictor's scale."""

    tau: Array
    fitted: Array
    y: Array
    weights: Array
    survey: bool
    follow_up: FollowUp | None
    used: Array  # Which rows of the table these are.
    unscored: int  # How many of the others have a weight.
    withheld: Array | bool = False  # (L,): the levels that have no estimate in some of the rows.

    @classmethod
    def of(cls, predictor: Predictor, data: Any) -> HeldOut:
        design, scale = predictor.design, predictor.scale
        weights = design.weights(data)
        rows = predictor.new_rows(data, censored=True)
        y = design.outcomes(data)
        event = design.events(data) if "event" in design.arguments else np.ones(len(y))
        rows = predictor.checked(rows, quiet=True)
        latent, quantiles = predictor.latent(rows), predictor.quantiles(rows)
        missing = np.isnan(quantiles)
        # A withheld quantile is scored as it was fitted, and its level's scores are then blanked.
        fitted = np.where(missing, latent, quantiles).T.clip(rows.lower, rows.upper)
        fitted, y = scale.shown(fitted)[scale.order], scale.shown(y)
        used = ~np.isnan(fitted[0] + y + event) & (weights > 0)
        if (predicted := used & ~missing.all(axis=1)).any():
            used = predicted
        withheld = missing[used].any(axis=0)[scale.order]
        unscored = int(np.sum(~used & (weights > 0)))
        survey, y, weights = design.sampling.has_sampling_weights, y[used], weights[used]
        tau, follow_up = scale.levels(predictor.layout.tau), None
        if not event[used].all():
            units = weights / weights.mean() if survey else weights
            follow_up = FollowUp.of(rows.X[used], y, event[used] > 0, units)
        return cls(tau, fitted[:, used], y, weights, survey, follow_up, used, unscored, withheld)

    def plain_loss(self) -> Array:
        """Each level's summed loss under the Kaplan-Meier quantile of these rows."""
        assert self.follow_up is not None
        hazard = kaplan_meier(self.y, self.follow_up.event, self.weights)
        plain = np.minimum(hazard.time_of(-np.log1p(-self.tau)), self.y.max())
        fitted = np.outer(plain, np.ones(len(self.y)))
        return row_losses(self.y, fitted, self.tau, self.follow_up)[0] @ self.weights


def row_losses(
    y: Array, fitted: Array, tau: Array, follow_up: FollowUp | None
) -> tuple[Array, Array]:
    """Each row's check loss at `fitted` (L, n), and how much it counts toward their coverage."""
    if follow_up is None:
        return check_loss(y - fitted, tau[:, None]), np.ones(fitted.shape)
    capped = np.array([follow_up.capped(each) for each in fitted])
    return check_loss(y - capped, tau[:, None]), follow_up.counted(fitted)


class Scores(NamedTuple):
    sums: Array  # (5, L): the loss; the weight in all, at or below, and below; and its squares.
    counts: Array  # The rows that were scored, and those that could not be.
    y: Array
    weights: Array

    @classmethod
    def of(cls, rows: HeldOut) -> Scores:
        tau, fitted, y, weights, survey, follow_up, _, unscored, withheld = rows
        loss, counted = row_losses(y, fitted, tau, follow_up)
        # A count is so many observations; a sampling weight is one, however large.
        squares = counted**2 * (weights if survey else 1)
        parts = loss, counted, counted * (y <= fitted), counted * (y < fitted), squares
        sums = np.where(withheld, np.nan, [part @ weights for part in parts])
        return cls(sums, np.array([len(y), unscored]), y, weights)

    @classmethod
    def merge(cls, parts: Sequence[Scores]) -> Scores:
        sums, counts, y, weights = zip(*parts, strict=True)
        return cls(
            np.sum(sums, axis=0), np.sum(counts, axis=0), np.concatenate(y), np.concatenate(weights)
        ).binned()

    def shares(self, tau: Array) -> pd.DataFrame:
        """By level: the share at or below, that strictly `below`, and the effective `rows`."""
        _, counted, covered, below, squares = self.sums
        counted = np.where(counted > 0, counted, np.nan)
        columns = {"coverage": covered / counted, "below": below / counted}
        return pd.DataFrame(columns | {"rows": counted**2 / squares}, pd.Index(tau, name="tau"))

    def binned(self) -> Scores:
        """Runs of sorted responses as their means, which have the same loss at any other value."""
        if not len(order := np.argsort(self.y)):
            return self
        y, weights = self.y[order], self.weights[order]
        starts = np.unique(np.linspace(0, len(y), BINS, endpoint=False).astype(int))
        totals = np.add.reduceat(weights, starts)
        return Scores(self.sums, self.counts, np.add.reduceat(y * weights, starts) / totals, totals)


def evaluate(predictor: Predictor, data: Any) -> pd.DataFrame:
    """The table of `Fit.evaluate`, with the other columns of `Scores.shares`."""
    rows = None if table.is_dask(data) else HeldOut.of(predictor, data)
    scores = Scores.of(rows) if rows else _of_partitions(predictor, data)
    (loss, *_), (scored, unscored), y, weights = scores
    if not scored:
        raise ValueError("The data has no complete rows to evaluate, that the fit can predict.")
    warn(not_evaluated(unscored, scored + unscored, bool(predictor.design.formula.lags().named)))

    tau = predictor.scale.levels(predictor.layout.tau)
    if rows and rows.follow_up:
        baseline = rows.plain_loss()
    else:
        plain = np.array([[weighted_quantile(y, weights, level)] for level in tau])
        baseline = check_loss(y - plain, tau[:, None]) @ weights
    saved = 1 - loss / np.where(baseline > 0, baseline, np.nan)
    return scores.shares(tau).assign(pinball=loss / weights.sum(), pseudo_r2=saved)


def _of_partitions(predictor: Predictor, data: Any) -> Scores:
    if "event" in predictor.design.arguments:
        raise ValueError("Censored times are evaluated in memory. Call .compute() on the frame.")

    def summarise(frame: pd.DataFrame, number: int) -> Scores:
        return Scores.of(HeldOut.of(predictor, frame)).binned()

    data = predictor.design.with_lags(table.with_text_header(data))
    return over_partitions(data, "Evaluating", summarise, Scores.merge)
