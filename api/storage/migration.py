"""Converting the contents of a saved fit from an older file format to the current one.

The contents are the dict that `netcdf.py` writes. Each function here converts one format to the
next, and a file passes through all of those from its own format on. A side is one part of a
formula: its response, its predictors, or the terms of one group effect.

The report is a fit's printed header and its warnings, and the layout has the labels and degrees of
freedom of its coefficients. A curve is one fitted smooth, whose shape is a constraint such as
rising. A pooled fit combines the fits to imputed tables. A lag's unit is the series, such as a
firm, within which it is taken. A group's spread scales the distances between its quantiles. LID,
the linearly interpolated density, is the model of the response's whole distribution.
"""

import ast
import builtins
import re
from typing import Any

import numpy as np
import pandas as pd

from pymc_quantile.engine.formula.evaluation import undefined
from pymc_quantile.engine.formula.expression import Expression
from pymc_quantile.engine.formula.transforms import FUNCTIONS, LEARNING
from pymc_quantile.engine.tables import dates
from pymc_quantile.engine.tables.kinds import Kind
from pymc_quantile.formulas import parse_formula
from pymc_quantile.storage.old_reports import mistakes_of_format_1, typed_report

Contents = dict[str, Any]


def upgraded(saved: Contents, version: int) -> Contents:
    """The contents of a file of format `version`, converted to the current format."""
    steps = [
        _from_format_1,
        _from_format_2,
        _from_format_3,
        _from_format_4,
        _from_format_5,
        _from_format_6,
        _from_format_7,
        _from_format_8,
        _from_format_9,
        _from_format_10,
        _from_format_11,
        _from_format_12,
    ]
    for step in steps[version - 1 :]:
        saved = step(saved)
    return saved


def _from_format_12(saved: Contents) -> Contents:
    """Format 13 adds an offset, a limit for logged zeros, and the groups that are all censored."""
    effects = saved["effects"]
    if effects:
        effects = effects | {"unbounded": np.zeros(effects["draws"].shape[1], np.int8)}
    return saved | {"offset": None, "log_of_zero": None, "effects": effects}


def _from_format_11(saved: Contents) -> Contents:
    """Format 12 adds the calendar of a fit's times, and the parts of a `Custom` fit."""
    return saved | {"calendar": None, "custom": None}


def _from_format_10(saved: Contents) -> Contents:
    """Format 11 keeps a survey's design apart from the other arguments, and adds its stages.

    Earlier formats kept the column names of its weights, strata, PSUs, fpc and subset. Only the
    printed header says which of those were arrays instead, and whether there were replicates.
    """
    arguments = dict(saved["arguments"])
    if "survey" not in arguments:
        return saved | {"survey": None}
    header = saved["report"]["model"]["details"]["Survey"]
    keys = ("weights", "strata", "psu", "fpc", "subset")
    sources = {
        key: arguments.get(key) for key in keys if arguments.get(key) or f"{key}=an array" in header
    }
    scale: tuple[float, ...] = ()
    if re.search("(^|, )replicates=", header):
        # The replicates' names were not saved, so no later table can supply them. A single
        # placeholder is enough to record that there were some.
        sources["replicate 1"] = None
        scale = (1.0,)
    for key in ("survey", "cluster", *keys[1:]):
        arguments.pop(key, None)
    return saved | {"arguments": arguments, "survey": {"sources": sources, "scale": scale}}


def _from_format_9(saved: Contents) -> Contents:
    """Format 10 has typed fields and coded warnings in its report."""
    return saved | {"report": typed_report(**saved["report"])}


def _from_format_8(saved: Contents) -> Contents:
    """Format 9 adds each curve's shape, and more arrays of smooths to the layout and the rows."""
    for curve in saved["predictors"]["curves"]:
        curve["shape"] = None
    return saved


def _from_format_7(saved: Contents) -> Contents:
    """Format 8 adds all rows of a large table's columns, instruments, surveys and pooled fits."""
    return saved | {"beside_terms": None}


def _from_format_6(saved: Contents) -> Contents:
    """Format 7 adds the columns that mark a lag's unit, and the fitted rows that lags may read."""
    return saved | {"lag_unit": (), "history": None}


def _from_format_5(saved: Contents) -> Contents:
    """Format 6 adds each group's spread to the group effects."""
    effects = saved["effects"]
    return saved | {"effects": effects and effects | {"spreads": None}}


def _from_format_4(saved: Contents) -> Contents:
    """Format 5 adds the arrays of censored times, and gives each tail of LID its own hazard."""
    if saved["law"] is not None and saved["law"][0] == "spline":
        saved["law"][1]["hazard"] = np.full(2, saved["law"][1]["hazard"])
    return saved


def _from_format_3(saved: Contents) -> Contents:
    """Format 4 adds the curves of smooths, a larger sample of the rows, and any dropped terms."""
    group_sides = [side for side, _ in saved["groupings"]]
    for side in (saved["response"], saved["predictors"], *group_sides):
        side["curves"] = []
    return saved | {"averaged": None, "aliases": None}


def _from_format_2(saved: Contents) -> Contents:
    """Format 3 adds group effects."""
    return saved | {"groupings": [], "effects": None}


def _from_format_1(saved: Contents) -> Contents:
    """Format 2 adds each column's kind, the names of the user's functions, and more probes.

    A probe is a few fitted rows with their design matrix, which later shows whether the formula
    still encodes them in the same way. Format 1 had a single probe, for the predictors.
    """
    namespace = {"s": undefined} | saved["constants"]  # In format 1, s(x) was never a smooth.
    formula = parse_formula(saved["formula"], saved["columns"], None, namespace, saved=True)
    sample = saved["sample"]["columns"]
    probe, encoded = saved["probe"]
    categories = saved["predictors"]["categories"]

    # Format 1 treated date objects as categories. They become text, so that they still are.
    for name in saved["columns"]:
        if name in categories and dates.is_temporal(sample[name]):
            categories[name] = [str(label) for label in categories[name]]
            for columns in (sample, probe["columns"]):
                columns[name] = np.array([str(label) for label in columns[name]], object)
    # A lag is now a column of its own, which the saved sample lacks.
    lags = [name for name in formula.columns if name not in sample]
    sample |= {name: np.full(saved["sample"]["size"], np.nan) for name in lags}

    kinds = {}
    for name in formula.columns:
        kind = Kind.of(sample[name])
        in_probe = probe["columns"].get(name)
        if isinstance(in_probe, pd.Categorical):
            kind = kind._replace(examples=in_probe)  # The sample may lack a rare category.
        kinds[name] = kind._asdict()

    for side in ("response", "predictors"):
        _respell_state(saved[side]["transforms"], formula.factors)
    saved["report"]["concerns"] += mistakes_of_format_1(formula)

    # In format 1 a user's function could not have the name of a transform. So every name that is
    # no transform, column or constant must be such a function.
    names = {node.id for factor in formula.factors for node in _names(factor)}
    functions = names - {*FUNCTIONS, *saved["columns"], *saved["constants"]}
    return saved | {
        "kinds": kinds,
        "functions": sorted(functions),
        "response": saved["response"] | {"probe": None},
        "predictors": saved["predictors"] | {"probe": None if lags else [probe, encoded]},
    }


def _names(factor: Expression) -> list[ast.Name]:
    """The names in an expression, other than Python's builtins and those in backticks."""
    names = (node for node in ast.walk(factor.tree) if isinstance(node, ast.Name))
    return [name for name in names if name.id.isidentifier() and not hasattr(builtins, name.id)]


def _respell_state(state: dict[str, Any], factors: list[Expression]) -> None:
    """Add the current keys to format 1's record of what transforms such as `center` learned.

    A key is the text of the transform's call. Format 1 spelled a name in backticks with
    underscores, and the current format keeps the backticks.
    """

    def underscored(match: re.Match[str]) -> str:
        name = match[1]
        prefix = "_" if name[:1].isdigit() else ""
        return prefix + re.sub(r"\W", "_", name)

    for factor in factors:
        for call in factor.calls(LEARNING):
            key = ast.unparse(call)
            old_key = re.sub("`([^`]*)`", underscored, key)
            if old_key in state:
                state[key] = state[old_key]
