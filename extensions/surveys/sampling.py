"""Reading a survey's design from a table: its subset, its weights, and how its rows are dependent.

The design is read first from the table that is fitted, which must have all of it. A fit then keeps
the names of the columns, and reads them again from later tables, which may have only some.

A PSU is a primary sampling unit, such as a school. An fpc (finite population correction) is the
number of units from which a stage of sampling drew, or the share of them that it drew.
"""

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
    """The design of a complex sample, held as where to find each of its columns.

    The keys of `sources` are "weights", "subset" and "strata"; "psu", "psu 2", "fpc", "fpc 2" and
    so on for the stages; and "replicate 1" and so on. A value is a column's name, or for an fpc it
    may be a number. It may also be an array, which becomes None once the fitted table is `read`.
    """

    scale: tuple[float, ...] = ()  # Each replicate's factor in the variance, if there are any.

    @property
    def has_sampling_weights(self) -> bool:
        return "weights" in self.sources or "fpc" in self.sources

    @property
    def is_dependent(self) -> bool:
        return True

    def read(self, frame: pd.DataFrame) -> SurveyRows:
        """Read the whole design from the table that is to be fitted, and raise if it is unsound."""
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
            if weights is None:
                weights = stages.weights if "fpc" in columns else None
            elif _rows_may_be_subsampled(columns) and stages.hides_a_stage(weights):
                raise _hidden_stage(self.sources["fpc"])

        design = self._with_names_for_arrays(frame)
        keys = [*_of_kind(columns, "strata"), *_of_kind(columns, "psu")]
        labels = {design.sources[key] or f"{key}=": columns[key] for key in keys}
        return SurveyRows(weights, members, self._dependence(columns, len(frame)), design, labels)

    def members(self, frame: pd.DataFrame) -> Array:
        """A mask of the rows in the subset. If the table has no column for it, all are in it."""
        if not self.is_in(frame, "subset"):
            return super().members(frame)
        return _as_subset(table.column(frame, self.sources["subset"]))

    def require_population(self, frame: pd.DataFrame) -> None:
        """Raise unless a table has the subset and the weights that an average over it needs."""
        if "subset" in self.sources and not self.is_in(frame, "subset"):
            raise ValueError(
                "The fit is of a survey's subset, and this table does not say which rows are in "
                f"it. {self._remedy('subset')}, with True in every row if all are."
            )
        self.require_weights(frame)

    def lacking_weights(self, frame: pd.DataFrame) -> list[str]:
        """The keys that a table lacks, of those that gave the fitted rows their weights."""
        if "weights" in self.sources or "fpc" not in self.sources:
            return super().lacking_weights(frame)
        return self._lacking_design(frame)

    def weights(self, frame: pd.DataFrame) -> Array:
        """The weight of each row of a table, from its column or else from the fpcs. Shape (n,)."""
        weights = super().weights(frame)
        follow_from_fpc = "weights" not in self.sources and "fpc" in self.sources
        if follow_from_fpc and weights.any() and not self._lacking_design(frame):
            weights *= _stages(self._design_columns(frame), len(frame)).weights
        return weights

    def dependence(
        self, frame: pd.DataFrame, used: Array, in_order: bool = False
    ) -> tuple[Dependence, bool]:
        """The dependence among a table's `used` rows, and whether it kept the PSUs or replicates.

        The other rows still count in the design. A table that lacks some part of the design keeps
        whichever it has of the strata and the PSUs. With the PSUs alone, the variance is no smaller
        than the design's.
        """
        lacking = self._lacking_design(frame)
        if self.scale and (lacking or self.lacking_weights(frame)):
            return INDEPENDENT, False
        design = self
        if lacking:
            present = [key for key in ("strata", "psu") if self.is_in(frame, key)]
            design = SurveyDesign({key: self.sources[key] for key in present})
        dependence = design._dependence(design._design_columns(frame), len(frame))
        dependence = dependence.take(used).renumbered()
        if dependence.counts[0] < 2:
            return INDEPENDENT, False
        return dependence, "psu" not in lacking

    def _dependence(self, columns: Mapping[str, Column], count: int) -> Dependence:
        """The dependence among all `count` rows, from the design's columns."""
        if self.scale:
            weights = as_weights(columns["weights"], "weights", count)
            return Replicated.of_weights(weights, _replicates(columns), np.array(self.scale))
        stages = _stages(columns, count)
        if _rows_may_be_subsampled(columns):
            stages = stages.with_rows_drawn(as_weights(columns["weights"], "weights", count))
        return stages.dependence()

    def _lacking_design(self, frame: pd.DataFrame) -> list[str]:
        """The keys of the strata, units, fpcs and replicates whose columns a table lacks."""
        return [
            key
            for key, source in self._design_sources().items()
            if not (self.is_in(frame, key) or isinstance(source, float))
        ]

    def _design_sources(self) -> dict[str, Any]:
        """The sources of the strata, units, fpcs and replicates."""
        return {
            key: source for key, source in self.sources.items() if key not in ("weights", "subset")
        }

    def _design_columns(self, frame: pd.DataFrame) -> dict[str, Column]:
        """A later table's strata, units, fpcs and replicates, and its weights if it has them."""
        columns = replace(self, sources=self._design_sources())._columns_in(frame)
        if self.is_in(frame, "weights"):
            columns["weights"] = self._weights_in(frame, "weights")
        return columns

    def _columns_in(self, frame: pd.DataFrame) -> dict[str, Column]:
        """The column behind every source, by its key. Raises if any value is missing."""
        columns: dict[str, Column] = {}
        for key, source in self.sources.items():
            if isinstance(source, float):
                columns[key] = np.full(len(frame), source)
            else:
                columns[key] = table.per_row(frame, source, key)
        for key, is_missing in Rows(columns, len(frame)).gaps().items():
            remedy = "Fill them with False" if key == "subset" else "Fill them, or drop those rows"
            raise ValueError(
                f"The survey's {key} is missing in {is_missing.sum():,} rows, and a design must "
                f"describe every row. {remedy}."
            )
        return columns

    def _with_names_for_arrays(self, frame: pd.DataFrame) -> SurveyDesign:
        """The design as a fit keeps it. An array becomes its name in the table, or else None."""
        names = {key: _name_of(source, frame) for key, source in self.sources.items()}
        return replace(self, sources=names)


def _name_of(source: Any, frame: pd.DataFrame) -> str | float | None:
    """A name or a number as it is, the name of a series that is the table's own column, or None."""
    if isinstance(source, str | float):
        return source
    name = source.name if isinstance(source, pd.Series) else None
    is_column = isinstance(name, str) and name in frame and source.equals(frame[name])
    return name if is_column else None


def _as_subset(values: Column) -> Array:
    """A mask of the rows in a subset, from a column of flags. A missing flag counts as false."""
    is_known = ~np.asarray(pd.isna(values))
    flags = np.asarray(values[is_known])
    if not set(pd.unique(flags).tolist()) <= {0, 1}:
        raise ValueError("The survey's subset must be true or 1 in some rows, and else false.")
    is_member = np.zeros_like(is_known)
    is_member[is_known] = flags.astype(bool)
    return is_member


def _of_kind(columns: Mapping[str, Column], kind: str) -> dict[str, Column]:
    """The columns of one kind, in their order. For "psu", those are "psu", "psu 2" and so on."""
    return {key: column for key, column in columns.items() if key.split()[0] == kind}


def _stages(columns: Mapping[str, Column], count: int) -> Stages:
    """The stages of sampling that the columns of `count` rows describe."""
    units = list(_of_kind(columns, "psu").values())
    fpcs = list(_of_kind(columns, "fpc").values())
    return Stages.of(count, columns.get("strata"), units, fpcs)


def _rows_may_be_subsampled(columns: Mapping[str, Column]) -> bool:
    """Whether only the weights can say if the last stage's units were taken whole.

    That is so if every stage of units has an fpc, and there is no further fpc for the rows.
    """
    stage_count = len(_of_kind(columns, "psu"))
    fpc_count = len(_of_kind(columns, "fpc"))
    return "weights" in columns and stage_count > 0 and fpc_count == stage_count


def _replicates(columns: Mapping[str, Column]) -> list[Array]:
    """The columns of replicate weights, as finite floats."""
    replicates = {
        key: as_floats(column, key) for key, column in _of_kind(columns, "replicate").items()
    }
    for key, replicate in replicates.items():
        require_finite(replicate, key)
    return list(replicates.values())


def _hidden_stage(fpc: Any) -> ValueError:
    """The error for a design that must say whether its PSUs were taken whole, and does not."""
    first = f'"{fpc}"' if isinstance(fpc, str) else "fpc"
    return ValueError(
        "By the survey's fpc a large share of the PSUs was drawn, so the errors depend on whether "
        "each was taken whole. The weights do not show that, since they do not add up to the "
        f"population. If each was, write fpc=[{first}, 1]. Otherwise put the column with each "
        "PSU's number of rows in the population in place of the 1, or leave fpc out."
    )
