"""What a `Fit` keeps of its template, besides the draws."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from pymc_quantile.engine.arrays import Array, probability
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.tables.table import Rows
from pymc_quantile.models.contract.record import Record

# Why a fit may lack its rows. Each continues the sentence "The fitted rows ...".
IN_DASK = "were in a Dask frame"
IN_IMPUTED_TABLES = "were in several imputed tables. Ask each one's fit"

ImputedColumns = tuple[dict[str, Any], ...]  # For each table, the columns in which tables differ.


def of_each_table(rows: Rows, imputed: ImputedColumns) -> list[Rows]:
    """One table's rows, with each table's imputed columns in turn."""
    return [Rows(rows.columns | columns, len(next(iter(columns.values())))) for columns in imputed]


class ImputedTables(NamedTuple):
    """The estimates from each imputed table."""

    estimates: Array  # (m, L p)
    complete_df: float  # Those of one table.
    histories: ImputedColumns = ()  # What differs from the design's `history`,
    averaged: ImputedColumns = ()  # and from the rows that it averages over.

    def of(self, form: Array | None, se: Array) -> tuple[Array, Array]:
        """The share of missing information, and Barnard and Rubin's degrees of freedom.

        They are of a linear form (L p,) with this pooled error, or else of each estimate.
        """
        count, complete = len(self.estimates), self.complete_df
        between = np.var(self.estimates if form is None else self.estimates @ form, 0, ddof=1)
        share = ((1 + 1 / count) * between / np.maximum(se**2, 1e-300)).clip(1e-9, 1 - 1e-9)
        observed = complete * (1 - share) * (1 - 2 / (complete + 3))
        df = 1 / (share**2 / (count - 1) + 1 / observed)
        return (share * (df + 1) + 2) / (df + 3), df


class Layout(NamedTuple):
    """What the coefficients are."""

    tau: Array
    terms: tuple[str, ...]
    constant: Array  # (p,): which terms are intercepts
    clusters: int | None  # Or as many as would give the degrees of freedom of dependent rows.
    threshold: float | None = None  # The level beyond which `Tail` has a law.
    mean_row: Array | None = None  # (p,): that of its terms, at which an estimate is a median
    imputations: ImputedTables | None = None  # After `pool`. `df` is then the least of any term.
    detail: Array | None = None  # (L p,): the error that was added for what a smooth may hide
    classical: Array | None = None  # (L, p): the estimate, if the draws are resampled solutions
    support: Array | None = None  # (2,): the ends of a response that is tied, or was spread

    @classmethod
    def of(cls, equations: Equations) -> Layout:
        clusters = equations.dependence.df + 1 if equations.dependence else None
        return cls(
            equations.tau, equations.basis.terms, equations.overview.basis.constant, clusters
        )

    @property
    def index(self) -> pd.MultiIndex:
        codes = np.indices((len(self.tau), len(self.terms))).reshape(2, -1)
        labels = [self.tau, self.terms]
        return pd.MultiIndex(labels, codes, names=["tau", "term"], verify_integrity=False)

    @property
    def df(self) -> float:
        """A variance from G clusters has G - 1 degrees of freedom; otherwise the t is a normal.

        Resampled solutions have those in their own spread already.
        """
        return np.inf if self.clusters is None or self.is_resampled else self.clusters - 1

    @property
    def is_resampled(self) -> bool:
        return self.classical is not None

    @property
    def by_percentiles(self) -> bool:
        """Whether the draws are too far from normal for intervals of so many standard errors."""
        return self.threshold is not None or self.is_resampled

    def critical(self, prob: float, df: Any = None) -> Any:
        """How many standard errors an interval with coverage `prob` reaches on each side.

        `df` replaces the layout's degrees of freedom, and may have one value for each estimate.
        """
        return -stdtrit(self.df if df is None else df, (1 - probability(prob, "prob")) / 2)


class FittedRows(NamedTuple):
    """The rows that were fitted. A Dask frame or a pooled fit has no record."""

    record: Record | None
    labels: Any  # Their index; or the Dask frame, or None once that is gone.
    absent: str = IN_DASK  # Why, if there is no record.

    def required(self, purpose: str) -> Record:
        if self.record is None:
            raise ValueError(f"{purpose} needs the fitted rows in memory, and they {self.absent}.")
        return self.record
