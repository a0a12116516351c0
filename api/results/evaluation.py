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
from pymc_quantile.results.prediction import Predictor

BINS = 20_000  # Of a Dask frame's responses. Only the one that holds a quantile is inexact.


class Scores(NamedTuple):
    sums: Array  # (4, L): the weighted loss, and the weight at or below, below, and squared.
    y: Array
    weights: Array

    @classmethod
    def of(cls, predictor: Predictor, data: Any) -> Scores | None:
        """None if no row is complete."""
        rows, scale = predictor.new_rows(data, censored=True), predictor.scale
        (y, weights), tau = predictor.design.outcomes(data), scale.levels(predictor.layout.tau)
        fitted = predictor.latent(rows).T.clip(rows.lower, rows.upper)
        fitted, y = scale.shown(fitted)[scale.order], scale.shown(y)
        used = ~np.isnan(fitted[0] + y) & (weights > 0)
        if not used.any():
            return None
        fitted, y, weights = fitted[:, used], y[used], weights[used]
        # A count is so many observations; a sampling weight is one, however large.
        each = weights if "weights" in predictor.design.arguments else np.ones(len(y))
        parts = check_loss(y - fitted, tau[:, None]), y <= fitted, y < fitted, each[None]
        return cls(np.array([np.resize(part @ weights, len(tau)) for part in parts]), y, weights)

    @classmethod
    def merge(cls, parts: Sequence[Scores]) -> Scores:
        sums, y, weights = zip(*parts, strict=True)
        return cls(np.sum(sums, axis=0), np.concatenate(y), np.concatenate(weights)).binned()

    def binned(self) -> Scores:
        """Runs of sorted responses as their means, which have the same loss at any other value."""
        order = np.argsort(self.y)
        y, weights = self.y[order], self.weights[order]
        starts = np.unique(np.linspace(0, len(y), BINS, endpoint=False).astype(int))
        totals = np.add.reduceat(weights, starts)
        return Scores(self.sums, np.add.reduceat(y * weights, starts) / totals, totals)


def evaluate(predictor: Predictor, data: Any) -> pd.DataFrame:
    """The table of `Fit.evaluate`, with the share strictly `below` and the effective `rows`."""
    if table.is_dask(data):

        def summarise(frame: pd.DataFrame, number: int) -> Scores | None:
            found = Scores.of(predictor, frame)
            return found.binned() if found else None

        data = predictor.design.with_lags(table.with_text_header(data))
        scores = over_partitions(data, "Evaluating", summarise, Scores.merge)
    else:
        scores = Scores.of(predictor, data)
    if scores is None:
        raise ValueError("The data has no complete rows to evaluate.")

    (sums, y, weights), tau = scores, predictor.scale.levels(predictor.layout.tau)
    total = weights.sum()
    plain = np.array([[weighted_quantile(y, weights, level)] for level in tau])
    baseline = check_loss(y - plain, tau[:, None]) @ weights
    columns = {
        "pinball": sums[0] / total,
        "coverage": sums[1] / total,
        "pseudo_r2": 1 - sums[0] / np.where(baseline > 0, baseline, np.nan),
        "below": sums[2] / total,
        "rows": total**2 / sums[3],
    }
    return pd.DataFrame(columns, pd.Index(tau, name="tau"))
