"""What a `Fit` keeps of its template, besides the draws."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.models.contract.record import Record


class Layout(NamedTuple):
    """What the coefficients are."""

    tau: Array
    terms: tuple[str, ...]
    constant: Array  # (p,): which terms are intercepts
    clusters: int | None  # Or as many as would give the degrees of freedom of dependent rows.
    threshold: float | None = None  # The level beyond which `Tail` has a law.
    mean_row: Array | None = None  # (p,): that of its terms, at which an estimate is a median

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
        """A variance from G clusters has G - 1 degrees of freedom; otherwise the t is a normal."""
        return np.inf if self.clusters is None else self.clusters - 1


class FittedRows(NamedTuple):
    """The rows that were fitted. A Dask frame has no record, and is not saved."""

    record: Record | None
    labels: Any  # Their index; or the Dask frame, or None once that is gone.

    def required(self, purpose: str) -> Record:
        if self.record is None:
            raise ValueError(
                f"{purpose} needs the fitted rows in memory, and they were in a Dask frame."
            )
        return self.record
