"""A user's table once a formula has read it, whether it is in memory or in a Dask frame."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import pandas as pd

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.design import LIMITS, Design
from pymc_quantile.engine.data.frame import Clues, SurveyRows
from pymc_quantile.engine.data.observed import Data
from pymc_quantile.engine.data.reader import Reader, Tally
from pymc_quantile.fitting import compatibility
from pymc_quantile.fitting.choices import Choices, TieTreatment
from pymc_quantile.fitting.dask_table import DaskTable
from pymc_quantile.fitting.method import Method


class DeclaredSurvey(NamedTuple):
    """What the steps of a fit need of a template's `survey=`."""

    sources: Mapping[str, Any]  # The column or the array behind each part of the design.
    read: Callable[[pd.DataFrame], SurveyRows]
    resampling: Callable[[Data], Any]  # For the bootstrap: what reweights these rows.
    description: str  # For the printed header.
    scales: list[float]  # The distinct ones of any replicate weights.


class InMemoryTable(NamedTuple):
    """The validated rows of a table in memory, and how they were read."""

    reader: Reader  # Its formula has learned nothing, so it can read another table.
    tau: Array
    design: Design
    rows: Data
    labels: Any  # The index of the rows that are used.
    tally: Tally
    clues: Clues
    columns: pd.DataFrame | None = None  # With time=, all that was read, for forward validation.
    survey: DeclaredSurvey | None = None
    choices: Choices = Choices()
    frame: Any = None  # The table as it was given, until the defaults that it decides are settled.
    ties: TieTreatment | None = None  # None until that has been decided.


Table = InMemoryTable | DaskTable


def features_of(method: Method, reader: Reader) -> list[str]:
    """The features that a template was asked for, by their names in `compatibility.py`."""
    formula, given = reader.formula, reader.arguments
    asked = {
        compatibility.INSTRUMENTS: formula.instruments,
        compatibility.GROUPS: formula.groupings,
        compatibility.SMOOTH: formula.predictors.smooths,
        compatibility.DROP: formula.drops,
        compatibility.EVENT: "event" in given,
        compatibility.LIMITS: given.keys() & LIMITS.keys(),
        compatibility.TWO_WAYS: "second_cluster" in given,
        compatibility.TIME: "time" in given,
    }
    return [name for name, is_present in (asked | method.features).items() if is_present]
