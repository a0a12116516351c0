"""The columns that a command needs, which is also how it knows a header when it meets one."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from pymc_quantile.engine.data.design import LIMITS, Design
from pymc_quantile.engine.formula.formula import Formula
from pymc_quantile.engine.tables.kinds import tidy
from pymc_quantile.engine.wording import LOG

WORD = re.compile(r"(?<![\w.'\"`])[^\W\d][\w.]*(?![\w.]*\s*[(=][^=])")  # No function or keyword.


class Request(NamedTuple):
    names: set[str]
    labels: set[str]  # Inside C(), so they may mix numbers and text.
    undated: set[str]  # They are labels even if they look like dates.
    text: set[str]  # They are text, however they look.
    numbers: set[str]  # They are numbers, even if the file has labels for them.
    formula: str | None = None  # Its dot and its dotted names wait for the header.
    arguments: Mapping[str, str] = {}  # The columns of weights, limits and clusters.

    @classmethod
    def of_formula(
        cls, text: str, arguments: Mapping[str, str], header: Sequence[str] | None = None
    ) -> Request:
        """Without a `header`, any word that could be a column is taken for one."""
        words = set(WORD.findall(text)) if header is None else set()
        formula = Formula.parse(text, [*words, "\0"] if header is None else header, None, {})
        names = (words | set(formula.sources)) - {"\0"}
        clusters = {name for key, name in arguments.items() if key == "cluster"} - names
        undated = set(filter(formula.is_categorical, names))
        alone = {factor.text for factor in formula.predictors.factors}
        numbers = (names - alone - undated) | {*arguments.values()} - clusters - names
        names |= set(arguments.values())
        return cls(names, formula.labels, undated, clusters, numbers, text, arguments)

    @classmethod
    def of_design(cls, design: Design, censored: bool) -> Request:
        formula = design.formula
        limits = [design.arguments.get(key) for key in LIMITS if censored]
        names = {name for factor in formula.predictors.factors for name in factor.sources}
        names |= {*formula.predictors.columns, *(v for v in limits if isinstance(v, str))}
        labels = {name for name, kind in formula.kinds.items() if kind.name == "category"}
        text = {name for name in labels if isinstance(formula.kinds[name].examples[0], str)}
        return cls(names, formula.labels | labels, labels, text, names - labels)

    def matches(self, cells: Iterable[str]) -> int:
        """How many of the names are among the cells, whatever their case."""
        return len(set(map(_folded, self.names)) & set(map(_folded, cells)))

    def respelled(self, header: Sequence[str]) -> list[str]:
        """The header, with our spelling for a column that differs from it in case alone."""
        result = list(header)
        for name in sorted(self.names - set(header)):
            alike = [k for k, cell in enumerate(result) if _folded(cell) == _folded(name)]
            if len(alike) == 1 and result[alike[0]] not in self.names:
                if tidy(result[alike[0]]) != tidy(name):
                    LOG.warning("The column %r was taken for %r.", result[alike[0]], name)
                result[alike[0]] = name
        return result

    def given(self, header: Sequence[str]) -> Request:
        """The same request, for a table that has these columns."""
        if self.formula is None:
            return self
        return Request.of_formula(self.formula, self.arguments, header)


def _folded(name: str) -> str:
    return tidy(name).casefold()
