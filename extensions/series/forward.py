"""Forward, or rolling-origin, cross-validation, as `cross_validate(forward=True)` does it.

Each fold is a run of periods, and is predicted by a fit that has seen only earlier periods. A fold
is given as an array of counts: for each row, how many of its observations are held out.

A template is a model with its data, not yet fitted, such as `pmq.ALD(formula, data)`. A row stands
for several observations if it has a frequency weight. A `Reader` holds a formula and its arguments,
and turns raw columns into the rows to fit.
"""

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
    """Cut the periods into `folds + 1` runs, and return every run but the first as a fold."""
    periods: list[Any] = [given.rows.dependence.period for given in tables]
    if any(period is None or not np.array_equal(period, periods[0]) for period in periods):
        raise ValueError("forward=True needs time=, and the same one in every template.")
    rows = tables[0].rows
    most_folds = min(rows.dependence.fold_units - 2, MAX_FOLDS)
    if folds > most_folds:
        raise ValueError(f"folds can be at most {most_folds} here, not {folds}.")
    run = rows.dependence.folds(folds + 1, np.random.default_rng(0))
    return [(run == fold + 1) * rows.frequency for fold in range(folds)]


class Timeline(NamedTuple):
    """A template's raw columns, from which each fold reads its earlier rows afresh.

    Knots, centres and categories are thus learned from the past alone. The calendar is the whole
    table's.
    """

    whole: InMemoryTable
    reader: Reader  # Its arguments about rows name columns of `frame`, and none is an array.
    frame: pd.DataFrame
    used: Array  # The positions in `frame` of the rows that the template fits.
    period: Array  # The period of every row of `frame`, or -1 if its time is missing.

    @classmethod
    def of(cls, given: InMemoryTable) -> "Timeline":
        # An argument that was an array is recorded as None, and kept in a column such as "time=".
        arrays = {key: f"{key}=" for key, value in given.design.arguments.items() if value is None}
        reader = given.reader._replace(arguments={**given.reader.arguments, **arrays})
        frame = given.columns
        period = table.periods(table.column(frame, reader.arguments["time"]))
        return cls(given, reader, frame, np.flatnonzero(given.facts.used), period)

    def predict(
        self, counts: Array, refitter: Refitter, rng: np.random.Generator
    ) -> tuple[Array, Refit]:
        """Fit the periods before a fold. Returns its quantiles (levels, rows), and that fit.

        The quantiles are on the scale of the whole template's response. They are NaN in a row with
        a category that the earlier periods lack.
        """
        whole = self.whole
        tested = self.used[counts > 0]
        first = self.period[tested].min()
        last = self.period[tested].max()
        earlier = self.frame[(self.period >= 0) & (self.period < first)]
        try:
            training = InMemoryTable(self.reader, whole.tau, *read_frame(self.reader, earlier))
            refit = refitter.refit(training, rng)
            predictor = refit.predictor._replace(lenient=True)
            # Lags take the real values, even those from within the fold.
            through_fold = self.frame[(self.period >= 0) & (self.period <= last)]
            rows = predictor.design.with_lags(through_fold).loc[tested]
            held_out = HeldOut.of(predictor, rows)
        except ValueError as error:
            raise ValueError(f"Cannot predict a fold from the periods before it. {error}") from None

        fitted = np.full((len(whole.tau), len(tested)), np.nan)
        fitted[:, held_out.used] = held_out.fitted
        if np.allclose(held_out.y, whole.design.outcomes(rows)[held_out.used], rtol=1e-12, atol=0):
            return fitted, refit
        # A transform such as center(y) learned other values from the earlier rows than from all
        # of them. So the quantiles go back to raw responses, and then onto the whole table's scale.
        training_scale = Scale.named("response", training.design.response)
        whole_scale = Scale.named("response", whole.design.response)
        return whole_scale.fitted(training_scale.shown(fitted)), refit
