"""Score a fit's quantiles on a table: coverage, check (pinball) loss and pseudo R-squared.

The coverage at level tau is the share of responses at or below the fitted quantile. The pseudo
R-squared is one minus the fit's check loss over that of the table's unconditional quantile. All
scores are built from sums, so the partitions of a Dask frame can be scored apart and then merged.
There are L quantile levels and n rows. A fit withholds an estimate if its warnings say that the
data cannot settle it.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array, weighted_quantile
from pymc_quantile.engine.loss import check_loss, rounding_error
from pymc_quantile.engine.reduction.partitions import over_partitions
from pymc_quantile.engine.tables import table
from pymc_quantile.engine.warning import warn
from pymc_quantile.extensions.survival.follow_up import FollowUp, kaplan_meier, with_offset
from pymc_quantile.prediction.checks import not_evaluated
from pymc_quantile.prediction.predictor import Predictor

# A Dask frame's responses are reduced to this many bins, for the loss of their unconditional
# quantile. Only the bin that holds the quantile makes that loss inexact.
RESPONSE_BINS = 20_000


class HeldOut(NamedTuple):
    """The n rows of a table that can be scored, with their responses and fitted quantiles."""

    tau: Array
    fitted: Array  # (L, n): the quantiles, in the same units as y.
    y: Array
    weights: Array  # Each row's sampling weight times its frequency.
    frequency: Array  # How many observations each row stands for. They share its weight.
    follow_up: FollowUp | None  # A model of the censoring times, if any survival time is censored.
    used: Array  # This mask picks the n rows out of the whole table.
    unscored: int  # The number of rows that were left out although their weight is positive.
    withheld: Array | bool = False  # (L,): the levels that have no estimate in some of the rows.

    @classmethod
    def of(cls, predictor: Predictor, data: Any) -> HeldOut:
        """Predict a table's rows, and keep those with a response, a prediction and a weight."""
        design = predictor.design
        scale = predictor.scale
        weights = design.weights(data)
        rows = predictor.new_rows(data, censored=True)
        y = design.outcomes(data)
        event = design.events(data) if "event" in design.arguments else np.ones(len(y))
        rows = predictor.checked(rows, quiet=True)

        # Where the fit withholds an estimate, its raw value is scored as a placeholder. The
        # scores of that level become NaN later.
        latent = predictor.latent(rows)
        quantiles = predictor.quantiles(rows)
        missing = np.isnan(quantiles)
        fitted = np.where(missing, latent, quantiles).T.clip(rows.lower, rows.upper)
        fitted = scale.shown(fitted)[scale.order]
        y = scale.shown(y)

        used = ~np.isnan(fitted[0] + y + event) & (weights > 0)
        has_estimate = used & ~missing.all(axis=1)
        if has_estimate.any():
            used = has_estimate
        withheld = missing[used].any(axis=0)[scale.order]
        unscored = int(np.sum(~used & (weights > 0)))
        y = y[used]
        weights = weights[used]
        # A fit can pass exactly through responses, and rounding must not choose their side.
        fitted = fitted[:, used]
        if y.size:
            fitted = np.where(np.abs(y - fitted) <= rounding_error(y), y, fitted)

        frequency = design.sampling.counts(table.as_frame(data))[used]
        follow_up = None
        if not event[used].all():
            counts = weights * frequency.sum() / weights.sum()
            covariates = with_offset(rows.X, rows.given_offset)[used]
            follow_up = FollowUp.of(covariates, y, event[used] > 0, counts)
        tau = scale.levels(predictor.layout.tau)
        return cls(tau, fitted, y, weights, frequency, follow_up, used, unscored, withheld)

    def kaplan_meier_loss(self) -> Array:
        """The total loss (L,) if every row were predicted by the Kaplan-Meier quantile."""
        assert self.follow_up is not None
        hazard = kaplan_meier(self.y, self.follow_up.event, self.weights)
        quantiles = np.minimum(hazard.time_of(-np.log1p(-self.tau)), self.y.max())
        fitted = np.outer(quantiles, np.ones(len(self.y)))
        losses, _ = row_losses(self.y, fitted, self.tau, self.follow_up)
        return losses @ self.weights


def row_losses(
    y: Array, fitted: Array, tau: Array, follow_up: FollowUp | None
) -> tuple[Array, Array]:
    """Each row's check loss at the quantiles `fitted`, and its weight in their coverage: (L, n).

    That weight is one, except with censored survival times. A quantile is then capped at the end
    of its row's follow-up, and the row counts by its chance of being followed beyond the quantile.
    """
    if follow_up is None:
        return check_loss(y - fitted, tau[:, None]), np.ones(fitted.shape)
    capped = np.array([follow_up.capped(at_level) for at_level in fitted])
    return check_loss(y - capped, tau[:, None]), follow_up.counted(fitted)


class Scores(NamedTuple):
    """The sums from which scores are computed, for a table or for one of its partitions."""

    # (5, L): the check loss, the total weight, the weight at or below the quantile, the weight
    # strictly below it, and the sum of squared weights.
    sums: Array
    counts: Array  # (2,): the numbers of rows that were scored, and that could not be.
    y: Array  # The responses and their weights give the unconditional quantiles.
    weights: Array

    @classmethod
    def of(cls, rows: HeldOut) -> Scores:
        """Sum over held-out rows. A level with a withheld estimate in any row gets NaN."""
        loss, counted = row_losses(rows.y, rows.fitted, rows.tau, rows.follow_up)
        at_or_below = counted * (rows.y <= rows.fitted)
        below = counted * (rows.y < rows.fitted)
        squares = counted**2 * rows.weights / rows.frequency
        totals = [part @ rows.weights for part in (loss, counted, at_or_below, below, squares)]
        sums = np.where(rows.withheld, np.nan, totals)
        return cls(sums, np.array([len(rows.y), rows.unscored]), rows.y, rows.weights)

    @classmethod
    def merge(cls, parts: Sequence[Scores]) -> Scores:
        """Add up the scores of several partitions."""
        sums, counts, y, weights = zip(*parts, strict=True)
        return cls(
            np.sum(sums, axis=0), np.sum(counts, axis=0), np.concatenate(y), np.concatenate(weights)
        ).binned()

    def shares(self, tau: Array) -> pd.DataFrame:
        """A table of each level's `coverage`, share strictly `below`, and effective `rows`."""
        _, total, at_or_below, below, squares = self.sums
        total = np.where(total > 0, total, np.nan)
        columns = {
            "coverage": at_or_below / total,
            "below": below / total,
            "rows": total**2 / squares,
        }
        return pd.DataFrame(columns, pd.Index(tau, name="tau"))

    def binned(self) -> Scores:
        """Shrink the stored responses, by replacing runs of sorted ones with their weighted means.

        The check loss is linear on each side of a quantile, so a run that lies wholly on one side
        has the same loss as its mean.
        """
        if not len(self.y):
            return self
        order = np.argsort(self.y)
        y = self.y[order]
        weights = self.weights[order]
        starts = np.unique(np.linspace(0, len(y), RESPONSE_BINS, endpoint=False).astype(int))
        bin_weights = np.add.reduceat(weights, starts)
        bin_means = np.add.reduceat(y * weights, starts) / bin_weights
        return Scores(self.sums, self.counts, bin_means, bin_weights)


def evaluate(predictor: Predictor, data: Any) -> pd.DataFrame:
    """Score a fit on a table: `coverage`, `below`, `rows`, `pinball` and `pseudo_r2` by level."""
    rows = None if table.is_dask(data) else HeldOut.of(predictor, data)
    scores = Scores.of(rows) if rows else _score_partitions(predictor, data)
    scored, unscored = scores.counts
    if not scored:
        raise ValueError("The data has no complete rows to evaluate, that the fit can predict.")
    has_lags = bool(predictor.design.formula.lags().named)
    warn(not_evaluated(unscored, scored + unscored, has_lags))

    tau = predictor.scale.levels(predictor.layout.tau)
    y = scores.y
    weights = scores.weights
    if rows and rows.follow_up:
        baseline_loss = rows.kaplan_meier_loss()
    else:
        unconditional = np.array([[weighted_quantile(y, weights, level)] for level in tau])
        baseline_loss = check_loss(y - unconditional, tau[:, None]) @ weights
    loss = scores.sums[0]
    pseudo_r2 = 1 - loss / np.where(baseline_loss > 0, baseline_loss, np.nan)
    return scores.shares(tau).assign(pinball=loss / weights.sum(), pseudo_r2=pseudo_r2)


def _score_partitions(predictor: Predictor, data: Any) -> Scores:
    """Score each partition of a Dask frame, and merge the results."""
    if "event" in predictor.design.arguments:
        raise ValueError("Censored times are evaluated in memory. Call .compute() on the frame.")

    def summarise(frame: pd.DataFrame, number: int) -> Scores:
        return Scores.of(HeldOut.of(predictor, frame)).binned()

    data = predictor.design.with_lags(table.with_text_header(data))
    return over_partitions(data, "Evaluating", summarise, Scores.merge)
