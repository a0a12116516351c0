"""Rolling-origin validation. Each fold is predicted by a fit that has seen only earlier periods."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.frame import read_frame
from pymc_quantile.engine.data.reader import Reader
from pymc_quantile.engine.limits import MAX_FOLDS
from pymc_quantile.engine.tables import table
from pymc_quantile.fitting.refit import Refit, Refitter
from pymc_quantile.fitting.table import InMemoryTable
from pymc_quantile.prediction.evaluation import HeldOut
from pymc_quantile.prediction.scale import Scale


def later_folds(tables: Sequence[InMemoryTable], folds: int) -> list[Array]:
    """The periods are cut into one run more than there are folds. The first is never scored."""
    periods: list[Any] = [each.rows.dependence.period for each in tables]
    if any(period is None or not np.array_equal(period, periods[0]) for period in periods):
        raise ValueError("forward=True needs time=, and the same one in every template.")
    rows, count = tables[0].rows, tables[0].rows.dependence.fold_units
    if folds > (most := min(count - 2, MAX_FOLDS)):
        raise ValueError(f"folds can be at most {most} here, not {folds}.")
    run = rows.dependence.folds(folds + 1, np.random.default_rng(0))
    return [(run == k + 1) * rows.frequency for k in range(folds)]


class Timeline(NamedTuple):
    """A template's table as it was given, so that a fold can read its earlier rows afresh."""

    whole: InMemoryTable
    reader: Reader  # Its arguments are all names of columns.
    frame: pd.DataFrame
    used: Array  # The positions of the template's rows.
    period: Array  # That of every row, or -1.

    @classmethod
    def of(cls, given: InMemoryTable) -> "Timeline":
        names = {k: f"{k}=" for k, v in given.design.arguments.items() if v is None}
        reader, frame = (
            given.reader._replace(arguments={**given.reader.arguments, **names}),
            given.columns,
        )
        period = table.periods(table.column(frame, reader.arguments["time"]))
        return cls(given, reader, frame, read_frame(reader, frame)[2].to_numpy(), period)

    def predict(
        self, counts: Array, refitter: Refitter, rng: np.random.Generator
    ) -> tuple[Array, Refit]:
        """The quantiles (L, rows) of a fold, on the template's scale; NaN for a new category."""
        tested, whole = self.used[counts > 0], self.whole
        first, last = self.period[tested].min(), self.period[tested].max()
        earlier = self.frame[(self.period >= 0) & (self.period < first)]
        try:
            read = InMemoryTable(self.reader, whole.tau, *read_frame(self.reader, earlier))
            refit = refitter.refit(read, rng)
            predictor = refit.predictor._replace(lenient=True)
            known = self.frame[(self.period >= 0) & (self.period <= last)]
            rows = predictor.design.with_lags(known).loc[tested]
            held_out = HeldOut.of(predictor, rows)
        except ValueError as error:
            raise ValueError(f"Cannot predict a fold from the periods before it. {error}") from None

        fitted = np.full((len(whole.tau), len(tested)), np.nan)
        fitted[:, held_out.used] = held_out.fitted
        if np.allclose(held_out.y, whole.rows.y[counts > 0][held_out.used], 1e-12, 0):
            return fitted, refit
        own, common = (Scale.named("response", t.design.response) for t in (read, whole))
        return common.fitted(own.shown(fitted)), refit  # As after center(y).
