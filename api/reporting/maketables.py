"""The attributes by which maketables sets our estimates beside those of other libraries."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import pandas as pd

from pymc_quantile.inference.terms import Terms
from pymc_quantile.reporting.report import Report

COLUMNS = {"estimate": "b", "se": "se", "p_value": "p", "lower": "ci95l", "upper": "ci95u"}


class Tabled(ABC):
    """It gives a model one column, so with several levels each term has a row for each."""

    _terms: Terms
    _report: Report

    @abstractmethod
    def summary(self, *, p_values: bool) -> pd.DataFrame: ...

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        found = self.summary(p_values=True)[list(COLUMNS)].rename(columns=COLUMNS)
        several = len(self._terms.layout.tau) > 1
        names = [term + f" at {tau:g}" * several for tau, term in found.index]
        return found.set_axis(names).assign(t=lambda own: own["b"] / own["se"])

    @property
    def __maketables_depvar__(self) -> str:
        return self._terms.subject[0]

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return "+".join(self._terms.absorbed) or None

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return {"quantile": "Quantile"}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["quantile", "N"]

    def __maketables_stat__(self, key: str) -> Any:
        ways = "+".join(self._clustered_by)
        return {
            "N": self._report.model.rows.used,
            "quantile": ", ".join(f"{tau:g}" for tau in self._terms.layout.tau),
            "se_type": f"by: {ways}" if ways else self._report.title,
        }.get(key)

    @property
    def _clustered_by(self) -> list[str]:
        """As it was declared, or else as group effects chose."""
        return list(self._terms.clustered or self._report.intervals.clustered_by)
