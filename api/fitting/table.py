"""A user's table once a formula has read it, whether it is in memory or in a Dask frame.

A template is a model that a user has specified, such as `pmq.ALD(formula, data)`, and its method
holds its options, without the data. A `Reader` holds the parsed formula and the arguments about
rows, such as `weights`.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import pandas as pd

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.design import LIMITS, Design
from pymc_quantile.engine.data.frame import SurveyRows, TableFacts
from pymc_quantile.engine.data.observed import Data
from pymc_quantile.engine.data.reader import Reader, RowUsage
from pymc_quantile.fitting import compatibility
from pymc_quantile.fitting.choices import Choices, TieTreatment
from pymc_quantile.fitting.dask_table import DaskTable
from pymc_quantile.fitting.method import Method


class DeclaredSurvey(NamedTuple):
    """What the steps of a fit need of a template's `survey=`."""

    sources: Mapping[str, Any]  # The column or the array behind each part of the survey.
    read: Callable[[pd.DataFrame], SurveyRows]
    resampling: Callable[[Data], Any]  # This makes the object that reweights rows for a bootstrap.
    description: str  # The survey's line in the printed header.
    scales: list[float]  # The distinct scale factors of any replicate weights.


class InMemoryTable(NamedTuple):
    """The validated rows of a table in memory, and how they were read."""

    reader: Reader  # Its formula has learned nothing from these rows, so it can read another table.
    tau: Array  # The quantile levels, in order.
    design: Design  # The formula with what it has learned, such as categories and knots.
    rows: Data  # The design matrix, the response, and any weights, limits and clusters.
    labels: Any  # The index labels of the rows that are used.
    row_usage: RowUsage  # How many rows were used, and how many were dropped for each reason.
    facts: TableFacts  # What else later checks need, such as a mask of the rows that are used.
    # With `time=`, every column that was read, so that cross-validation on earlier periods can read
    # them again.
    columns: pd.DataFrame | None = None
    survey: DeclaredSurvey | None = None
    choices: Choices = Choices()
    frame: Any = None  # The table as it was given, which is kept until the defaults are chosen.
    ties: TieTreatment | None = None  # None until it is decided what to do about equal responses.


Table = InMemoryTable | DaskTable


def features_of(method: Method, reader: Reader) -> list[str]:
    """The features that a template was asked for, by their names in `compatibility.py`."""
    formula = reader.formula
    given = reader.arguments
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
