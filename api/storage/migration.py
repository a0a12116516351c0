"""The contents of a file in an older format, as those of the current one."""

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
    ]
    for step in steps[version - 1 :]:
        saved = step(saved)
    return saved


def _from_format_10(saved: Contents) -> Contents:
    """Format 11 keeps a survey's design apart from the other arguments, and adds its stages.

    Earlier ones kept the names of its weights, strata, PSUs, fpc and subset. Only the printed
    header says which others were arrays, and whether there were replicates.
    """
    arguments = dict(saved["arguments"])
    if "survey" not in arguments:
        return saved | {"survey": None}
    header = saved["report"]["model"]["details"]["Survey"]
    keys = ("weights", "strata", "psu", "fpc", "subset")
    sources = {k: arguments.get(k) for k in keys if arguments.get(k) or f"{k}=an array" in header}
    scale: tuple[float, ...] = ()
    if re.search("(^|, )replicates=", header):  # No later table can give them, so one will do.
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
    """Format 7 adds the unit of lags, and the rows from which later ones take them."""
    return saved | {"lag_unit": (), "history": None}


def _from_format_5(saved: Contents) -> Contents:
    """Format 6 adds the groups' spreads."""
    return saved | {"effects": saved["effects"] and saved["effects"] | {"spreads": None}}


def _from_format_4(saved: Contents) -> Contents:
    """Format 5 adds the arrays of censored times, and gives each tail of LID its own hazard."""
    if saved["law"] is not None and saved["law"][0] == "spline":
        saved["law"][1]["hazard"] = np.full(2, saved["law"][1]["hazard"])
    return saved


def _from_format_3(saved: Contents) -> Contents:
    """Format 4 adds the curves of smooths to each side, more rows, and any dropped terms."""
    for side in (saved["response"], saved["predictors"], *(side for side, _ in saved["groupings"])):
        side["curves"] = []
    return saved | {"averaged": None, "aliases": None}


def _from_format_2(saved: Contents) -> Contents:
    """Format 3 adds group effects."""
    return saved | {"groupings": [], "effects": None}


def _from_format_1(saved: Contents) -> Contents:
    """Format 2 adds each column's kind, the names of the user's functions, and a probe a side."""
    namespace = {"s": undefined} | saved["constants"]  # There were no smooths.
    formula = parse_formula(saved["formula"], saved["columns"], None, namespace, saved=True)
    sample, (probe, encoded) = saved["sample"]["columns"], saved["probe"]
    categories = saved["predictors"]["categories"]

    for name in saved["columns"]:
        if name in categories and dates.is_temporal(sample[name]):  # Date objects were labels.
            categories[name] = [str(label) for label in categories[name]]
            for columns in (sample, probe["columns"]):
                columns[name] = np.array([str(label) for label in columns[name]], object)
    lags = [name for name in formula.columns if name not in sample]
    sample |= {name: np.full(saved["sample"]["size"], np.nan) for name in lags}

    kinds = {}
    for name in formula.columns:
        kind = Kind.of(sample[name])
        if isinstance(fuller := probe["columns"].get(name), pd.Categorical):
            kind = kind._replace(examples=fuller)  # The sample may lack a rare category.
        kinds[name] = kind._asdict()

    for side in ("response", "predictors"):
        _respell_state(saved[side]["transforms"], formula.factors)
    saved["report"]["concerns"] += mistakes_of_format_1(formula)

    # The user's function could not have had the name of a transform.
    names = {node.id for f in formula.factors for node in _names(f)} - {
        *FUNCTIONS,
        *saved["columns"],
    }
    return saved | {
        "kinds": kinds,
        "functions": sorted(names - set(saved["constants"])),
        "response": saved["response"] | {"probe": None},
        "predictors": saved["predictors"] | {"probe": None if lags else [probe, encoded]},
    }


def _names(factor: Expression) -> list[ast.Name]:
    names = (node for node in ast.walk(factor.tree) if isinstance(node, ast.Name))
    return [name for name in names if name.id.isidentifier() and not hasattr(builtins, name.id)]


def _respell_state(state: dict[str, Any], factors: list[Expression]) -> None:
    """In the key of a transform's state, a name in backticks was spelled with underscores."""

    def underscored(match: re.Match[str]) -> str:
        return "_" * match[1][:1].isdigit() + re.sub(r"\W", "_", match[1])

    for key in (ast.unparse(call) for factor in factors for call in factor.calls(LEARNING)):
        if (old := re.sub("`([^`]*)`", underscored, key)) in state:
            state[key] = state[old]
