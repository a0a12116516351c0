"""Saving a fit as one NetCDF file, and opening it again.

The file has ArviZ's groups, such as "posterior", so ArviZ can open it too. One more group holds
everything else, as JSON with its arrays beside it. Each `_saved_*` function below turns one part of
a fit into plain values, and `_restored` rebuilds the fit. A side is one part of a formula: its
response, its predictors, its offset, or the terms of one group effect. LID, the linearly
interpolated density, is the one model that has a whole distribution to save.

The keys below and in each extension's `saving.py` are the file format. To change one, raise
`FORMAT`, convert the older form in `migration.py`, and add a file of the new form to
`tests/saved/`.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import replace
from importlib.metadata import version
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Final, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from pymc_quantile.adjustments.checks.convergence import Diagnostics
from pymc_quantile.engine.data.aliases import Aliases
from pymc_quantile.engine.data.design import Design
from pymc_quantile.engine.data.sampling import SamplingDesign
from pymc_quantile.engine.formula.encoding import Memory, Side
from pymc_quantile.engine.formula.evaluation import undefined
from pymc_quantile.engine.formula.formula import Formula
from pymc_quantile.engine.stack import InferenceGroups
from pymc_quantile.engine.tables import table
from pymc_quantile.engine.tables.kinds import Kind
from pymc_quantile.engine.tables.table import Rows
from pymc_quantile.engine.warning import QuantileWarning, fields_of
from pymc_quantile.extensions.groups.saving import restored_effects, saved_effects
from pymc_quantile.extensions.series.saving import restored_calendar, saved_calendar
from pymc_quantile.extensions.smooths.saving import restored_curve, saved_curve
from pymc_quantile.extensions.surveys.saving import restored_survey, saved_survey
from pymc_quantile.formulas import parse_formula
from pymc_quantile.inference.layout import (
    IN_DASK,
    IN_IMPUTED_TABLES,
    FittedRows,
    ImputedTables,
    Layout,
)
from pymc_quantile.models.contract.record import POTENTIAL, read_record
from pymc_quantile.models.lid.spline import Spline
from pymc_quantile.models.lid.steps import Steps
from pymc_quantile.prediction.distribution import Distribution
from pymc_quantile.reporting.report import Intervals, ModelDescription, Report, RowCounts
from pymc_quantile.storage.atomic import replacing
from pymc_quantile.storage.codec import Arrays, can_encode, decode, encode, tagged, untagged
from pymc_quantile.storage.migration import upgraded

if TYPE_CHECKING:
    from pymc_quantile.extensions.groups.effects import Effects

FORMAT = 13  # The number of the format that `write` produces.
GROUP = "pymc_quantile"  # The NetCDF group that holds everything but ArviZ's groups.
ENGINE: Final = "h5netcdf"
HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"  # A NetCDF-4 file begins with these bytes.
LAWS = {"spline": Spline, "steps": Steps}  # The two forms of LID's distribution, by saved name.


class Saved(NamedTuple):
    """Everything that a file holds of a fit. It begins with the arguments of `Fit`."""

    groups: InferenceGroups
    layout: Layout
    design: Design
    rows: FittedRows
    report: Report
    distribution: Distribution | None
    effects: Effects | None
    custom: dict[str, Any] | None = None  # The plain values that only a `Custom` fit has.


def write(path: str | PathLike[str], fit: Saved) -> None:
    """Save a fit. A file that is already at `path` is replaced only once the new one is whole."""
    arrays: Arrays = {}
    text = json.dumps(encode(_contents(fit), arrays))
    arrays["json"] = np.frombuffer(text.encode(), np.uint8)
    # NetCDF needs a name for every dimension, so each array gets dimensions of its own.
    variables = {
        name: ([f"{name}_{axis}" for axis in range(array.ndim)], array)
        for name, array in arrays.items()
    }
    datasets = fit.groups | {GROUP: xr.Dataset(variables)}
    groups = {name: _storable(dataset) for name, dataset in datasets.items()}
    tree = xr.DataTree.from_dict(groups)
    tree.attrs = {"pymc_quantile_format": FORMAT, "pymc_quantile_version": version("pymc-quantile")}
    with replacing(path) as draft:
        tree.to_netcdf(draft, engine=ENGINE)


def read(path: str | PathLike[str], namespace: Mapping[str, Any] | None) -> Saved:
    """Open a saved fit of the current format or any earlier one.

    `namespace` has the user's functions for the formula. If it is None the formula is not trusted,
    and may call only the functions that the library knows.
    """
    with Path(path).expanduser().open("rb") as file:
        if file.read(len(HDF5_SIGNATURE)) != HDF5_SIGNATURE:
            raise ValueError(f"{path} is not a saved fit: it is not a NetCDF-4 file.")
        file.seek(0)
        try:
            with xr.open_datatree(file, engine=ENGINE, phony_dims="sort") as tree:
                attrs = tree.attrs
                file_format = attrs.get("pymc_quantile_format", 0)
                is_numbered = isinstance(file_format, np.integer | int)
                is_known = is_numbered and 1 <= file_format <= FORMAT
                children = tree.children.items() if is_known else ()
                groups = {name: node.to_dataset().load().drop_encoding() for name, node in children}
            if groups:
                variables = groups.pop(GROUP).data_vars
                arrays = {str(name): variable.values for name, variable in variables.items()}
                contents = decode(json.loads(arrays["json"].tobytes()), arrays)
                return _restored(upgraded(contents, int(file_format)), groups, namespace)
        except Exception as error:  # HDF5 and xarray report damage in many ways.
            raise ValueError(f"{path} is truncated or damaged, and cannot be opened.") from error
    if is_numbered and file_format > FORMAT:
        raise ValueError(
            f"{path} has format {file_format}, from the newer pymc-quantile "
            f"{attrs.get('pymc_quantile_version')}. Upgrade to open it."
        )
    raise ValueError(f"{path} is not a fit that Fit.save wrote. For other draws, use ArviZ.")


def _contents(fit: Saved) -> dict[str, Any]:
    """Everything but ArviZ's groups, as plain values under the keys of the file format."""
    _, layout, design, rows, report, distribution, effects, custom = fit
    formula = design.formula
    # A function of the user's cannot be saved, so only its name is.
    constants = {name: value for name, value in formula.context.items() if can_encode(value)}
    return {
        "layout": layout._asdict(),
        "report": _saved_report(report),
        "formula": formula.text,
        "columns": formula.sources,
        "kinds": {name: kind._asdict() for name, kind in formula.kinds.items()},
        "constants": constants,
        "functions": [name for name in formula.context if name not in constants],
        "response": _saved_side(formula.response),
        "predictors": _saved_side(formula.predictors),
        "offset": formula.offset and _saved_side(formula.offset),
        "log_of_zero": formula.log_of_zero,
        "groupings": [
            [_saved_side(grouping.side), grouping.labels._asdict()]
            for grouping in formula.groupings
        ],
        "effects": None if effects is None else saved_effects(effects),
        "arguments": design.arguments,
        "survey": saved_survey(design.sampling),
        "sample": design.sample._asdict(),
        "averaged": design.averaged and design.averaged._asdict(),
        "aliases": design.aliases and design.aliases._asdict(),
        "lag_unit": formula.lag_unit,
        "calendar": formula.calendar and saved_calendar(formula.calendar),
        "history": design.history and _saved_history(design.history),
        "beside_terms": design.beside_terms and _saved_as_codes(formula.plain(design.beside_terms)),
        "index": _saved_index(rows.labels) if isinstance(rows.labels, pd.Index) else None,
        "law": None if distribution is None else _saved_law(distribution),
        "custom": custom,
    }


def _restored(
    saved: dict[str, Any], groups: InferenceGroups, namespace: Mapping[str, Any] | None
) -> Saved:
    """Rebuild a fit from the contents of a file, which are in the current format."""
    formula = _restored_formula(saved, namespace)
    layout = Layout(**saved["layout"])
    layout = layout._replace(imputations=layout.imputations and ImputedTables(*layout.imputations))

    custom = saved["custom"]
    if saved["index"] is not None:
        record = None if custom else read_record(groups["constant_data"], POTENTIAL)
        rows = FittedRows(record, _restored_index(*saved["index"]))
    else:
        rows = FittedRows(None, None, IN_IMPUTED_TABLES if layout.imputations else IN_DASK)

    distribution = None
    if saved["law"] is not None:
        kind, fields, to_summaries = saved["law"]
        distribution = Distribution(untagged(LAWS, kind, fields), to_summaries)
    report = _restored_report(**saved["report"])
    design = _restored_design(saved, formula)
    effects = None if saved["effects"] is None else restored_effects(saved["effects"], formula)
    return Saved(groups, layout, design, rows, report, distribution, effects, custom)


def _restored_formula(saved: dict[str, Any], namespace: Mapping[str, Any] | None) -> Formula:
    """Parse the saved formula again, and give it back what it had learned from the fitted rows."""
    functions = {name: (namespace or {}).get(name, undefined) for name in saved["functions"]}
    if not callable(functions.get("s", undefined)):
        # The user had a function called s. It must stay callable, or s(x) would become a smooth.
        functions["s"] = undefined
    formula = parse_formula(
        saved["formula"], saved["columns"], None, functions | saved["constants"], saved=True
    )
    return replace(
        formula,
        response=_restored_side(formula.response, **saved["response"]),
        predictors=_restored_side(formula.predictors, **saved["predictors"]),
        offset=formula.offset and _restored_side(formula.offset, **saved["offset"]),
        log_of_zero=saved["log_of_zero"],
        groupings=tuple(
            parsed._replace(side=_restored_side(parsed.side, **side), labels=Rows(**labels))
            for parsed, (side, labels) in zip(formula.groupings, saved["groupings"], strict=True)
        ),
        kinds={name: Kind(**fields) for name, fields in saved["kinds"].items()},
        trusted=namespace is not None,
        lag_unit=saved["lag_unit"],
        calendar=saved["calendar"] and restored_calendar(saved["calendar"]),
    )


def _restored_design(saved: dict[str, Any], formula: Formula) -> Design:
    """What the fit remembers of its table: its arguments, its sampling design and some rows."""
    sample, averaged, history, beside_terms = (
        saved[key] and Rows(**saved[key])
        for key in ("sample", "averaged", "history", "beside_terms")
    )
    aliases = saved["aliases"] and Aliases(**saved["aliases"])
    arguments = saved["arguments"]
    sampling = SamplingDesign.of(arguments)
    if saved["survey"]:
        sampling = restored_survey(saved["survey"])
    return Design(formula, arguments, sampling, sample, averaged, aliases, history, beside_terms)


def _saved_report(report: Report) -> dict[str, Any]:
    return {
        "model": report.model._asdict() | {"rows": report.model.rows._asdict()},
        "intervals": report.intervals._asdict(),
        "sampler": report.sampler,
        "diagnostics": report.diagnostics._asdict(),
        "warnings": [fields_of(warning) for warning in report.warnings],
    }


def _restored_report(
    model: Any, intervals: Any, sampler: str, diagnostics: Any, warnings: list[Any]
) -> Report:
    """The header and the warnings of a fit, from the fields of each part as they were saved."""
    return Report(
        ModelDescription(**model | {"rows": RowCounts(**model["rows"])}),
        Intervals(**intervals),
        sampler,
        Diagnostics(**diagnostics),
        [QuantileWarning(**fields) for fields in warnings],
    )


def _saved_side(side: Side) -> dict[str, Any]:
    """What one side of a formula has learned, with its probe: a few rows and their encoding."""
    probe = side.probe and [side.probe[0]._asdict(), side.probe[1]]
    curves = [saved_curve(curve) for curve in side.memory.curves]
    return side.memory._asdict() | {"probe": probe, "curves": curves}


def _restored_side(parsed: Side, probe: list[Any] | None, curves: list[Any], **parts: Any) -> Side:
    """A freshly parsed side of a formula, with what it had learned when it was saved."""
    if probe and set(probe[0]["columns"]) != set(parsed.columns):
        raise ValueError("The formula does not read the columns that were fitted.")
    memory = Memory(**parts, curves=tuple(restored_curve(curve) for curve in curves))
    return Side(parsed.terms, memory, (Rows(**probe[0]), probe[1]) if probe else None)


def _saved_law(distribution: Distribution) -> list[Any]:
    return [*tagged(distribution.law, LAWS), distribution.to_summaries]


def _saved_index(index: pd.Index) -> list[Any]:
    """The index of the fitted rows as two lists: its names, and the values of each level."""
    levels = [_encodable(table.bare(index.get_level_values(k))) for k in range(index.nlevels)]
    return [[name if can_encode(name) else str(name) for name in index.names], levels]


def _saved_history(history: Rows) -> dict[str, Any]:
    """The fitted rows from which later rows take their first lags, as plain values."""
    columns = {name: _encodable(values) for name, values in history.columns.items()}
    return {"columns": columns, "size": history.size}


def _saved_as_codes(rows: Rows) -> dict[str, Any]:
    """Rows as plain values, with each column of text as categories, which take far less room."""
    columns = {
        name: pd.Categorical(values) if values.dtype == object else values
        for name, values in rows.columns.items()
    }
    return {"columns": columns, "size": rows.size}


def _encodable(values: table.Column) -> table.Column:
    """A column that can be saved: the column itself, or its labels as text if their type is odd."""
    if can_encode(values):
        return values
    return np.array([None if pd.isna(label) is True else str(label) for label in values], object)


def _restored_index(names: list[Any], levels: list[Any]) -> pd.Index:
    if len(levels) > 1:
        return pd.MultiIndex.from_arrays(levels, names=names)
    return pd.Index(levels[0], levels[0].dtype, name=names[0], tupleize_cols=False)


def _storable(group: xr.Dataset) -> xr.Dataset:
    """A copy of a dataset with checksums on its numbers, and attributes that NetCDF can hold."""
    group = group.copy()
    plain = str | int | float | np.number | np.ndarray
    group.attrs = {
        name: value if isinstance(value, plain) and not isinstance(value, bool) else str(value)
        for name, value in group.attrs.items()
    }
    for variable in group.variables.values():
        takes_checksum = variable.dtype.kind in "iuf" and variable.ndim and variable.size
        variable.encoding = {"fletcher32": True} if takes_checksum else {}
    return group
