"""A fit as one NetCDF file: ArviZ's groups, and one more for everything else.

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
from pymc_quantile.engine.stack import Groups
from pymc_quantile.engine.tables import table
from pymc_quantile.engine.tables.kinds import Kind
from pymc_quantile.engine.tables.table import Rows
from pymc_quantile.engine.warning import QuantileWarning, fields_of
from pymc_quantile.extensions.groups.saving import restored_effects, saved_effects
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

FORMAT = 11
GROUP = "pymc_quantile"
ENGINE: Final = "h5netcdf"
HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
LAWS = {"spline": Spline, "steps": Steps}


class Saved(NamedTuple):
    """The arguments of `Fit`."""

    groups: Groups
    layout: Layout
    design: Design
    rows: FittedRows
    report: Report
    distribution: Distribution | None
    effects: Effects | None


def write(path: str | PathLike[str], fit: Saved) -> None:
    arrays: Arrays = {}
    text = json.dumps(encode(_contents(fit), arrays))
    arrays["json"] = np.frombuffer(text.encode(), np.uint8)
    own = xr.Dataset({k: ([f"{k}_{i}" for i in range(v.ndim)], v) for k, v in arrays.items()})
    groups = {name: _storable(group) for name, group in (fit.groups | {GROUP: own}).items()}
    tree = xr.DataTree.from_dict(groups)
    tree.attrs = {"pymc_quantile_format": FORMAT, "pymc_quantile_version": version("pymc-quantile")}
    with replacing(path) as draft:
        tree.to_netcdf(draft, engine=ENGINE)


def read(path: str | PathLike[str], namespace: Mapping[str, Any] | None) -> Saved:
    """Without the caller's `namespace`, the formula is not trusted."""
    with Path(path).expanduser().open("rb") as file:
        if file.read(len(HDF5_SIGNATURE)) != HDF5_SIGNATURE:
            raise ValueError(f"{path} is not a saved fit: it is not a NetCDF-4 file.")
        file.seek(0)
        try:
            with xr.open_datatree(file, engine=ENGINE, phony_dims="sort") as tree:
                attrs = tree.attrs
                found = attrs.get("pymc_quantile_format", 0)
                known = isinstance(found, np.integer | int) and 1 <= found <= FORMAT
                children = tree.children.items() if known else ()
                groups = {name: node.to_dataset().load().drop_encoding() for name, node in children}
            if groups:
                own = {str(k): v.values for k, v in groups.pop(GROUP).data_vars.items()}
                contents = decode(json.loads(own["json"].tobytes()), own)
                return _restored(upgraded(contents, int(found)), groups, namespace)
        except Exception as error:  # HDF5 and xarray report damage in many ways.
            raise ValueError(f"{path} is truncated or damaged, and cannot be opened.") from error
    if isinstance(found, np.integer | int) and found > FORMAT:
        raise ValueError(
            f"{path} has format {found}, from the newer pymc-quantile "
            f"{attrs.get('pymc_quantile_version')}. Upgrade to open it."
        )
    raise ValueError(f"{path} is not a fit that Fit.save wrote. For other draws, use ArviZ.")


def _contents(fit: Saved) -> dict[str, Any]:
    _, layout, design, rows, report, distribution, effects = fit
    formula = design.formula
    constants = {name: value for name, value in formula.context.items() if can_encode(value)}
    return {
        "layout": layout._asdict(),
        "report": _report_parts(report),
        "formula": formula.text,
        "columns": formula.sources,
        "kinds": {name: kind._asdict() for name, kind in formula.kinds.items()},
        "constants": constants,
        "functions": [name for name in formula.context if name not in constants],
        "response": _side_parts(formula.response),
        "predictors": _side_parts(formula.predictors),
        "groupings": [[_side_parts(g.side), g.labels._asdict()] for g in formula.groupings],
        "effects": None if effects is None else saved_effects(effects),
        "arguments": design.arguments,
        "survey": saved_survey(design.sampling),
        "sample": design.sample._asdict(),
        "averaged": design.averaged and design.averaged._asdict(),
        "aliases": design.aliases and design.aliases._asdict(),
        "lag_unit": formula.lag_unit,
        "history": design.history and _history_parts(design.history),
        "beside_terms": design.beside_terms and _coded(formula.plain(design.beside_terms)),
        "index": _index_parts(rows.labels) if isinstance(rows.labels, pd.Index) else None,
        "law": None if distribution is None else _law_parts(distribution),
    }


def _restored(saved: dict[str, Any], groups: Groups, namespace: Mapping[str, Any] | None) -> Saved:
    functions = {name: (namespace or {}).get(name, undefined) for name in saved["functions"]}
    if not callable(functions.get("s", undefined)):  # Or else it would be read as a smooth.
        functions["s"] = undefined
    formula = parse_formula(
        saved["formula"], saved["columns"], None, functions | saved["constants"], saved=True
    )
    formula = replace(
        formula,
        response=_side(formula.response, **saved["response"]),
        predictors=_side(formula.predictors, **saved["predictors"]),
        groupings=tuple(
            parsed._replace(side=_side(parsed.side, **side), labels=Rows(**labels))
            for parsed, (side, labels) in zip(formula.groupings, saved["groupings"], strict=True)
        ),
        kinds={name: Kind(**fields) for name, fields in saved["kinds"].items()},
        trusted=namespace is not None,
        lag_unit=saved["lag_unit"],
    )
    layout = Layout(**saved["layout"])
    layout = layout._replace(imputations=layout.imputations and ImputedTables(*layout.imputations))
    rows, distribution = (
        FittedRows(None, None, IN_IMPUTED_TABLES if layout.imputations else IN_DASK),
        None,
    )
    if saved["index"] is not None:
        rows = FittedRows(read_record(groups["constant_data"], POTENTIAL), _index(*saved["index"]))
    if saved["law"] is not None:
        kind, fields, to_summaries = saved["law"]
        distribution = Distribution(untagged(LAWS, kind, fields), to_summaries)
    report = _report(**saved["report"])
    sample, averaged, history, beside_terms = (
        saved[key] and Rows(**saved[key])
        for key in ("sample", "averaged", "history", "beside_terms")
    )
    aliases = saved["aliases"] and Aliases(**saved["aliases"])
    arguments = saved["arguments"]
    sampling = SamplingDesign.of(arguments)
    if saved["survey"]:
        sampling = restored_survey(saved["survey"])
    design = Design(formula, arguments, sampling, sample, averaged, aliases, history, beside_terms)
    effects = None if saved["effects"] is None else restored_effects(saved["effects"], formula)
    return Saved(groups, layout, design, rows, report, distribution, effects)


def _report_parts(report: Report) -> dict[str, Any]:
    return {
        "model": report.model._asdict() | {"rows": report.model.rows._asdict()},
        "intervals": report.intervals._asdict(),
        "sampler": report.sampler,
        "diagnostics": report.diagnostics._asdict(),
        "warnings": [fields_of(warning) for warning in report.warnings],
    }


def _report(
    model: Any, intervals: Any, sampler: str, diagnostics: Any, warnings: list[Any]
) -> Report:
    return Report(
        ModelDescription(**model | {"rows": RowCounts(**model["rows"])}),
        Intervals(**intervals),
        sampler,
        Diagnostics(**diagnostics),
        [QuantileWarning(**fields) for fields in warnings],
    )


def _side_parts(side: Side) -> dict[str, Any]:
    probe = side.probe and [side.probe[0]._asdict(), side.probe[1]]
    curves = [saved_curve(curve) for curve in side.memory.curves]
    return side.memory._asdict() | {"probe": probe, "curves": curves}


def _side(parsed: Side, probe: list[Any] | None, curves: list[Any], **parts: Any) -> Side:
    if probe and set(probe[0]["columns"]) != set(parsed.columns):
        raise ValueError("The formula does not read the columns that were fitted.")
    memory = Memory(**parts, curves=tuple(restored_curve(curve) for curve in curves))
    return Side(parsed.terms, memory, (Rows(**probe[0]), probe[1]) if probe else None)


def _law_parts(distribution: Distribution) -> list[Any]:
    return [*tagged(distribution.law, LAWS), distribution.to_summaries]


def _index_parts(index: pd.Index) -> list[Any]:
    """Its names, and the values of each of its levels."""
    levels = [_encodable(table.bare(index.get_level_values(k))) for k in range(index.nlevels)]
    return [[name if can_encode(name) else str(name) for name in index.names], levels]


def _history_parts(history: Rows) -> dict[str, Any]:
    return {"columns": {k: _encodable(v) for k, v in history.columns.items()}, "size": history.size}


def _coded(rows: Rows) -> dict[str, Any]:
    """Many rows of text take far less room as codes."""
    columns = {k: pd.Categorical(v) if v.dtype == object else v for k, v in rows.columns.items()}
    return {"columns": columns, "size": rows.size}


def _encodable(values: table.Column) -> table.Column:
    """Labels of an unusual type become text."""
    if can_encode(values):
        return values
    return np.array([None if pd.isna(label) is True else str(label) for label in values], object)


def _index(names: list[Any], levels: list[Any]) -> pd.Index:
    if len(levels) > 1:
        return pd.MultiIndex.from_arrays(levels, names=names)
    return pd.Index(levels[0], levels[0].dtype, name=names[0], tupleize_cols=False)


def _storable(group: xr.Dataset) -> xr.Dataset:
    """A copy with checksums on its numbers, and only such attributes as NetCDF holds."""
    group = group.copy()
    plain = str | int | float | np.number | np.ndarray
    group.attrs = {
        k: v if isinstance(v, plain) and not isinstance(v, bool) else str(v)
        for k, v in group.attrs.items()
    }
    for variable in group.variables.values():
        checked = variable.dtype.kind in "iuf" and variable.ndim and variable.size
        variable.encoding = {"fletcher32": True} if checked else {}
    return group
