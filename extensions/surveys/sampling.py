"""What a survey's design says of any table: its subset, its weights, and its PSUs or replicates."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array, as_floats, require_finite
from pymc_quantile.engine.data.dependence import INDEPENDENT, Dependence
from pymc_quantile.engine.data.frame import SurveyRows
from pymc_quantile.engine.data.sampling import SamplingDesign
from pymc_quantile.engine.data.validation import as_weights
from pymc_quantile.engine.tables import table
from pymc_quantile.engine.tables.table import Column, Rows
from pymc_quantile.extensions.surveys.replicates import Replicated, require_replicates_of
from pymc_quantile.extensions.surveys.stages import Stages


@dataclass(frozen=True)
class SurveyDesign(SamplingDesign):
    """The design of a complex sample.

    The keys of `sources` are "weights", "subset" and "strata"; "psu", "psu 2", "fpc", "fpc 2" and
    so on for the stages; and "replicate 1" and so on. An fpc may be a number. Until the fitted
    table has been `read`, any value may be an array.
    """

    scale: tuple[float, ...] = ()  # One for each replicate.

    @property
    def has_sampling_weights(self) -> bool:
        return "weights" in self.sources or "fpc" in self.sources

    @property
    def is_dependent(self) -> bool:
        return True

    def read(self, frame: pd.DataFrame) -> SurveyRows:
        """What the design says of the table that is to be fitted, which must bear it out."""
        columns = self._columns_in(frame)
        members = _as_subset(columns.get("subset", np.ones(len(frame), bool)))
        if not members.any():
            raise ValueError("The survey's subset must be true or 1 in some rows.")
        weights = None
        if "weights" in columns:
            weights = as_weights(columns["weights"], "weights", len(frame))

        if self.scale:
            assert weights is not None
            require_replicates_of(weights, _replicates(columns))
        else:
            stages = _stages(columns, len(frame))
            if (
                weights is not None
                and _rows_may_be_drawn(columns)
                and stages.hides_a_stage(weights)
            ):
                raise _hidden_stage(self.sources["fpc"])
            if weights is None and "fpc" in columns:
                weights = stages.weights
        design = self._named(frame)
        keys = [*_of_kind(columns, "strata"), *_of_kind(columns, "psu")]
        labels = {design.sources[key] or f"{key}=": columns[key] for key in keys}
        return SurveyRows(weights, members, self._dependence(columns, len(frame)), design, labels)

    def members(self, frame: pd.DataFrame) -> Array:
        """The rows that are true in the subset's column; or all, if the table has no such one."""
        if not self.is_in(frame, "subset"):
            return super().members(frame)
        return _as_subset(table.column(frame, self.sources["subset"]))

    def require_population(self, frame: pd.DataFrame) -> None:
        if "subset" in self.sources and not self.is_in(frame, "subset"):
            raise ValueError(
                "The fit is of a survey's subset, and this table does not say which rows are in "
                f"it. {self._remedy('subset')}, with True in every row if all are."
            )
        self.require_weights(frame)

    def lacking_weights(self, frame: pd.DataFrame) -> list[str]:
        if "weights" in self.sources or "fpc" not in self.sources:
            return super().lacking_weights(frame)
        return self._lacking_design(frame)

    def weights(self, frame: pd.DataFrame) -> Array:
        weights = super().weights(frame)
        follow_from_fpc = "weights" not in self.sources and "fpc" in self.sources
        if follow_from_fpc and weights.any() and not self._lacking_design(frame):
            weights *= _stages(self._design_columns(frame), len(frame)).weights
        return weights

    def dependence(
        self, frame: pd.DataFrame, used: Array, in_order: bool = False
    ) -> tuple[Dependence, bool]:
        """That of a table's `used` rows, and whether it has every part of the design.

        The other rows still count in the design. A table that lacks its strata or an fpc keeps
        its PSUs, whose variance is then no smaller than the design's.
        """
        lacking = self._lacking_design(frame)
        if self.scale and (lacking or self.lacking_weights(frame)):
            return INDEPENDENT, False
        design = self
        if lacking:
            design = SurveyDesign(
                {k: self.sources[k] for k in ("strata", "psu") if self.is_in(frame, k)}
            )
        dependence = design._dependence(design._design_columns(frame), len(frame))
        dependence = dependence.take(used).renumbered()
        if dependence.counts[0] < 2:
            return INDEPENDENT, False
        return dependence, "psu" not in lacking

    def _dependence(self, columns: Mapping[str, Column], count: int) -> Dependence:
        if self.scale:
            weights = as_weights(columns["weights"], "weights", count)
            return Replicated.of_weights(weights, _replicates(columns), np.array(self.scale))
        stages = _stages(columns, count)
        if _rows_may_be_drawn(columns):
            stages = stages.with_rows_drawn(as_weights(columns["weights"], "weights", count))
        return stages.dependence()

    def _lacking_design(self, frame: pd.DataFrame) -> list[str]:
        """The strata, units, fpcs and replicates that a table lacks."""
        keys = (key for key in self.sources if key not in ("weights", "subset"))
        return [k for k in keys if not (self.is_in(frame, k) or isinstance(self.sources[k], float))]

    def _design_columns(self, frame: pd.DataFrame) -> dict[str, Column]:
        """The columns of a new table that has the design's, with its weights if it has those."""
        sources = {k: v for k, v in self.sources.items() if k not in ("weights", "subset")}
        columns = replace(self, sources=sources)._columns_in(frame)
        if self.is_in(frame, "weights"):
            columns["weights"] = self._weights_in(frame, "weights")
        return columns

    def _columns_in(self, frame: pd.DataFrame) -> dict[str, Column]:
        """The values behind every source, none of which may be missing."""
        columns = {
            key: np.full(len(frame), source)
            if isinstance(source, float)
            else table.per_row(frame, source, key)
            for key, source in self.sources.items()
        }
        for key, gap in Rows(columns, len(frame)).gaps().items():
            remedy = "Fill them with False" if key == "subset" else "Fill them, or drop those rows"
            raise ValueError(
                f"The survey's {key} is missing in {gap.sum():,} rows, and a design must describe "
                f"every row. {remedy}."
            )
        return columns

    def _named(self, frame: pd.DataFrame) -> SurveyDesign:
        """The design as a fit keeps it: an array is forgotten, unless it is a table's column."""
        return replace(self, sources={k: _name_of(v, frame) for k, v in self.sources.items()})


def _name_of(source: Any, frame: pd.DataFrame) -> str | float | None:
    if isinstance(source, str | float):
        return source
    name = source.name if isinstance(source, pd.Series) else None
    return name if isinstance(name, str) and name in frame and source.equals(frame[name]) else None


def _as_subset(values: Column) -> Array:
    """True in the rows of a subset. A row with no value is not known to be one of them."""
    known = ~np.asarray(pd.isna(values))
    flags = np.asarray(values[known])
    if not set(pd.unique(flags).tolist()) <= {0, 1}:
        raise ValueError("The survey's subset must be true or 1 in some rows, and else false.")
    known[known] = flags.astype(bool)
    return known


def _of_kind(columns: Mapping[str, Column], kind: str) -> dict[str, Column]:
    """The columns with such keys as "psu" and "psu 2", in their order."""
    return {key: column for key, column in columns.items() if key.split()[0] == kind}


def _stages(columns: Mapping[str, Column], count: int) -> Stages:
    units = list(_of_kind(columns, "psu").values())
    fpcs = list(_of_kind(columns, "fpc").values())
    return Stages.of(count, columns.get("strata"), units, fpcs)


def _rows_may_be_drawn(columns: Mapping[str, Column]) -> bool:
    """Whether only the weights can say if the last units were taken whole.

    That matters where every stage has an fpc, and none has been said to draw rows.
    """
    return "weights" in columns and 0 < len(_of_kind(columns, "psu")) == len(
        _of_kind(columns, "fpc")
    )


def _replicates(columns: Mapping[str, Column]) -> list[Array]:
    replicates = {key: as_floats(c, key) for key, c in _of_kind(columns, "replicate").items()}
    for key, replicate in replicates.items():
        require_finite(replicate, key)
    return list(replicates.values())


def _hidden_stage(fpc: Any) -> ValueError:
    first = f'"{fpc}"' if isinstance(fpc, str) else "fpc"
    return ValueError(
        "By the survey's fpc a large share of the PSUs was drawn, so the errors depend on whether "
        "each was taken whole. The weights do not show that, since they do not add up to the "
        f"population. If each was, write fpc=[{first}, 1]. Otherwise put the column with each "
        "PSU's number of rows in the population in place of the 1, or leave fpc out."
    )
