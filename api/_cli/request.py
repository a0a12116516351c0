"""The columns that a command needs, which is also how it knows a header when it meets one."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from pymc_quantile.models.design import LIMITS, Design
from pymc_quantile.models.expressions import factors, names_in
from pymc_quantile.models.formula import Formula
from pymc_quantile.models.table import is_text


class Request(NamedTuple):
    names: set[str]
    labels: set[str]  # They may mix numbers and text.
    text: set[str]  # They are text, however they look.
    everything: bool = False

    @classmethod
    def of_formula(cls, text: str, arguments: Mapping[str, str]) -> Request:
        """`arguments` names the columns of weights, limits and clusters."""
        formula = Formula.parse(text, [], None, {})
        names = {name for factor in factors(formula.all_terms) for name in names_in(factor)[0]}
        clusters = {name for key, name in arguments.items() if key == "cluster"}
        dot = re.search(r"(?<![\w)`\]])\.(?![\w`])", text) is not None
        return cls(names | set(arguments.values()), formula.labels, clusters - names, dot)

    @classmethod
    def of_design(cls, design: Design, censored: bool) -> Request:
        limits = [design.arguments.get(key) for key in LIMITS if censored]
        names = {*design.formula.predictors.columns, *(v for v in limits if isinstance(v, str))}
        text = {
            name
            for name, values in design.sample.columns.items()
            if is_text(values) and isinstance(values[0], str)
        }
        return cls(names, design.formula.labels, text)

    def matches(self, cells: Iterable[str]) -> int:
        """How many of the names are among the cells, whatever their case."""
        return len({name.casefold() for name in self.names} & {c.strip().casefold() for c in cells})
