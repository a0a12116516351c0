"""The value of a category from which the formula measures its other values."""

from __future__ import annotations

import numpy as np

from pymc_quantile.engine.formula.encoding import Side
from pymc_quantile.engine.formula.expression import Expression
from pymc_quantile.engine.formula.formula import Formula
from pymc_quantile.engine.tables.kinds import positions
from pymc_quantile.engine.tables.table import Column, Rows


def baseline_first(formula: Formula, name: str, values: Column) -> Column:
    """A category's distinct `values` in the order of its coefficients, with the baseline first.

    The baseline is the value that the factor's contrasts code as zero. They are asked as if the
    factor stood alone beside an intercept, so it makes no difference where it does stand. Where
    no value is coded so, as with `contr.sum`, the baseline is the first level.
    """
    factors = [
        factor
        for factor in formula.predictors.linear.factors
        if set(factor.columns.values()) == {name}
        and (formula.kinds[name].name == "category" or factor.calls({"C"}))
    ]
    if not factors:
        return values
    factor = min(factors, key=lambda each: _precedence(formula, each))
    memory = formula.predictors.memory
    if _is_whole_column(factor) and (levels := memory.categories.get(factor.text)):
        places = positions(values, np.fromiter(levels, object, len(levels)), name)
        values = values[np.array([*dict.fromkeys([*places[places >= 0], *range(len(values))])])]
    alone = Side((("1",), (factor,)), memory)
    coded = alone.encode(formula.plain(Rows({name: values}, len(values))), formula.scope)
    baseline = np.argmax(~coded[:, 1:].any(axis=1))
    return values[np.array([baseline, *np.delete(np.arange(len(values)), baseline)])]


def _precedence(formula: Formula, factor: Expression) -> tuple[bool, bool, bool]:
    """Of several factors of one column, that which states a choice counts, and then a main one."""
    states_choice = any(len(call.args) > 1 or call.keywords for call in factor.calls({"C"}))
    is_main = any(term == (factor,) for term in formula.predictors.terms)
    return not _is_whole_column(factor), not states_choice, not is_main


def _is_whole_column(factor: Expression) -> bool:
    """Whether its categories are the column's own, unlike those of C(arm == "drug")."""
    inner = [call.args[0] for call in factor.calls({"C"})] or [factor.tree]
    return getattr(inner[0], "id", None) in factor.columns
