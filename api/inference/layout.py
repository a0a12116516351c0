"""What a `Fit` stores to interpret its draws: their labels, degrees of freedom and fitted rows.

A fit has L quantile levels and p terms. A flat array of length L p lists the first level's terms,
then the second's, and so on. A pooled fit, from `pmq.pool`, combines the fits to m imputed versions
of one table. A `Tail` fit models extreme quantiles. If the response is heavily tied, the draws may
be resampled solutions, which are classical quantile regressions of resampled data. A fit's record
holds the rows that its likelihood saw.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from pymc_quantile.engine.arrays import Array, probability
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.tables.table import Rows
from pymc_quantile.inference import percentiles
from pymc_quantile.models.contract.record import Record

# With fewer degrees of freedom, a t interval reaches beyond all of the draws.
MIN_DF_FOR_PERCENTILES = 4

# These are the reasons why a fit may lack its rows. Each ends the sentence "The fitted rows ...".
IN_DASK = "were in a Dask frame"
IN_IMPUTED_TABLES = "were in several imputed tables. Ask each one's fit"

# For each imputed table, this holds its version of the columns in which the tables differ.
ImputedColumns = tuple[dict[str, Any], ...]


def of_each_table(rows: Rows, imputed: ImputedColumns) -> list[Rows]:
    """Rebuild every imputed table's rows, by putting its own columns into one table's `rows`."""
    tables = []
    for columns in imputed:
        size = len(next(iter(columns.values())))
        tables.append(Rows(rows.columns | columns, size))
    return tables


class ImputedTables(NamedTuple):
    """What a pooled fit remembers of the separate fits to its m imputed tables."""

    estimates: Array  # (m, L p): each table's point estimates.
    complete_df: float  # The degrees of freedom that one table would have, were nothing missing.
    histories: ImputedColumns = ()  # The imputed columns of the past rows that lags read.
    averaged: ImputedColumns = ()  # The imputed columns of the rows that effects are averaged over.

    def of(self, form: Array | None, se: Array) -> tuple[Array, Array]:
        """The fraction of missing information, and Barnard and Rubin's degrees of freedom.

        Both are for the weighted sum `form` (L p,) of the estimates, or for each estimate if
        `form` is None. `se` is the matching pooled standard error.
        """
        table_count = len(self.estimates)
        estimates = self.estimates if form is None else self.estimates @ form
        between_variance = (1 + 1 / table_count) * np.var(estimates, 0, ddof=1)
        between_share = (between_variance / np.maximum(se**2, 1e-300)).clip(1e-9, 1 - 1e-9)
        observed_df = self.complete_df * (1 - between_share) * (1 - 2 / (self.complete_df + 3))
        df = 1 / (between_share**2 / (table_count - 1) + 1 / observed_df)
        return (between_share * (df + 1) + 2) / (df + 3), df


class Layout(NamedTuple):
    """The levels and terms that label a fit's coefficients, and how their intervals are formed."""

    tau: Array
    terms: tuple[str, ...]
    constant: Array  # (p,): this mask marks the terms that are intercepts.
    # This is one more than the degrees of freedom: the number of clusters, or its equivalent for a
    # time series or a survey. After `pool`, it follows the term with the fewest degrees of freedom.
    clusters: int | None
    threshold: float | None = None  # A `Tail` fit models the distribution beyond this level.
    # (p,): the mean row of a `Tail` fit's design, at which its estimate is the posterior median.
    mean_row: Array | None = None
    imputations: ImputedTables | None = None  # Only a fit that comes from `pool` has these.
    # (L p,): the outer product of this error was added to the covariance, to allow for fine detail
    # that the penalty on a smooth may hide.
    detail: Array | None = None
    # (L, p): the classical estimate, if the draws are resampled solutions and not a posterior.
    classical: Array | None = None
    # (2,): the bounds on a response that is tied, or whose rounded values were spread out.
    support: Array | None = None
    # Whether the prior has some PyMC code of the user's, such as a bound, which may skew the draws.
    has_pymc_prior: bool = False
    # (M, L p): coefficients that lie as far out as such a prior allows. They show where it rules
    # out zero. It is None if the prior allows any coefficients.
    allowed: Array | None = None

    @classmethod
    def of(cls, equations: Equations) -> Layout:
        """The layout of a fit to the rows in `equations`, with none of the optional fields set."""
        clusters = equations.dependence.df + 1 if equations.dependence else None
        return cls(
            equations.tau, equations.basis.terms, equations.overview.basis.constant, clusters
        )

    @property
    def index(self) -> pd.MultiIndex:
        """The (tau, term) label of each of the L p coefficients."""
        codes = np.indices((len(self.tau), len(self.terms))).reshape(2, -1)
        labels = [self.tau, self.terms]
        return pd.MultiIndex(labels, codes, names=["tau", "term"], verify_integrity=False)

    @property
    def df(self) -> float:
        """The degrees of freedom of t intervals: G - 1 for G clusters, and otherwise infinite.

        They are infinite for resampled solutions too, whose spread already allows for few clusters.
        """
        return np.inf if self.clusters is None or self.is_resampled else self.clusters - 1

    @property
    def is_resampled(self) -> bool:
        """Whether the draws are classical fits to resampled data, as for a heavily tied y."""
        return self.classical is not None

    @property
    def by_percentiles(self) -> bool:
        """Whether intervals come from percentiles, because the draws are far from normal."""
        # A bound calls for percentiles even if the clusters are very few.
        is_reachable = self.df >= MIN_DF_FOR_PERCENTILES or self.allowed is not None
        is_skewed_by_prior = self.has_pymc_prior and is_reachable
        return self.threshold is not None or self.is_resampled or is_skewed_by_prior

    def rules_out_zero(self, forms: Array) -> Array:
        """Which weighted sums (k, L p) of coefficients the prior keeps to one side of zero. (k,).

        Their draws are on that side whatever the data say, so they can have no p-value.
        """
        if self.allowed is None:
            return np.zeros(len(forms), bool)
        values = percentiles.combined(self.allowed, forms)
        return ~((values < 0).any(axis=0) & (values > 0).any(axis=0))

    def critical(self, prob: float, df: Any = None) -> Any:
        """How many standard errors an interval with coverage `prob` reaches on each side.

        `df` replaces the layout's degrees of freedom, and may have one value for each estimate.
        """
        return -stdtrit(self.df if df is None else df, (1 - probability(prob, "prob")) / 2)


class FittedRows(NamedTuple):
    """The rows that a model was fitted to, or the reason why the fit does not hold them."""

    record: Record | None  # A fit to a Dask frame, or a pooled fit, has no record of its rows.
    # This is the rows' index. A Dask fit has its frame here instead, or None once that is gone.
    labels: Any
    absent: str = IN_DASK  # An error gives this reason, if there is no record.

    def required(self, purpose: str) -> Record:
        """The record of the rows. If there is none, raises an error that names the `purpose`."""
        if self.record is None:
            raise ValueError(f"{purpose} needs the fitted rows in memory, and they {self.absent}.")
        return self.record
