"""The columns that a command needs, which is also how it knows a header when it meets one."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from pymc_quantile.engine.data.design import LIMITS, Design
from pymc_quantile.engine.formula.formula import Formula
from pymc_quantile.engine.tables.labels import tidy
from pymc_quantile.engine.tables.table import is_text
from pymc_quantile.engine.wording import LOG
from pymc_quantile.extensions.series.times import PERIOD_NAME

WORD = re.compile(r"(?<![\w.'\"`])[^\W\d][\w.]*(?![\w.]*\s*[(=][^=])")  # No function or keyword.
LABELLED = "cluster", "strata", "psu"  # An argument with such a word names a column of labels.


class Request(NamedTuple):
    names: set[str]
    labels: set[str]  # Inside C(), so they may mix numbers and text.
    undated: set[str]  # They are labels even if they look like dates.
    text: set[str]  # They are text, however they look.
    numbers: set[str]  # They are numbers, even if the file has labels for them.
    formula: str | None = None  # Its dot and its dotted names wait for the header.
    arguments: Mapping[str, str] = {}  # The columns of weights, limits, clusters and times.

    @classmethod
    def of_formula(
        cls, text: str, arguments: Mapping[str, str], header: Sequence[str] | None = None
    ) -> Request:
        """Without a `header`, any word that could be a column is taken for one."""
        words = set(WORD.findall(re.sub("`[^`]*`", "``", text))) if header is None else set()
        formula = Formula.parse(text, [*words, "\0"] if header is None else header, None, {})
        names = (words | set(formula.sources)) - {"\0"}
        read = {name for factor in formula.factors for name in factor.sources}
        clusters = {name for key, name in arguments.items() if _names_labels(key)}
        times = {name for key, name in arguments.items() if key == "time"}
        groups = (clusters | set(formula.group_columns)) - read - times
        undated = set(filter(formula.is_categorical, names))
        alone = {factor.text for factor in formula.factors[len(formula.response.factors) :]}
        alone |= {name for smooth in formula.predictors.smooths for name in smooth.by_columns}
        numbers = ((names - alone - undated) | {*arguments.values()} - names) - groups - times
        names |= set(arguments.values())
        if header is not None and formula.lags().named and not times:  # Lags may follow a year.
            names |= set(filter(PERIOD_NAME.search, header))
        return cls(names, formula.labels, undated, groups, numbers, text, arguments)

    @classmethod
    def of_design(
        cls,
        design: Design,
        censored: bool,
        grouped: bool,
        outcomes: bool = False,
    ) -> Request:
        """For new rows, and with `outcomes` for their responses and events too.

        Whatever the question, it has the columns that say which rows count, with what weights and
        what dependence. A table need not have them all: the question says which it cannot lack.
        """
        formula = design.formula
        sides = formula.right_sides if grouped else [formula.predictors]
        sides = [*sides, formula.response] if outcomes else sides
        factors = [factor for side in sides for factor in side.factors]
        keys = [*LIMITS] * (censored or outcomes) + ["event"] * outcomes
        names = {name for factor in factors for name in (*factor.sources, *factor.columns.values())}
        names |= {given for key in keys if isinstance(given := design.arguments.get(key), str)}
        examples = {
            k: kind.examples for k, kind in formula.kinds.items() if kind.name == "category"
        }
        for grouping in formula.groupings if grouped else ():
            known = grouping.labels.columns
            examples |= {k: v for k, v in known.items() if k not in names and is_text(v)}
            names |= set(known)
        text = {name for name, labels in examples.items() if isinstance(labels[0], str)}
        labels = set(examples)
        times = {design.arguments.get("time"), design.lag_time}
        labelled = {name for key, name in design.sampling.sources.items() if _names_labels(key)}
        sampling = {*design.sampling.columns, *formula.lag_unit} - names
        sampling |= {time for time in times if isinstance(time, str)} - names
        if not (outcomes or any(factor.lags for factor in factors)):
            sampling -= times  # A few new dates may be ambiguous, and a prediction needs none.
        clusters = (sampling & {*labelled, *formula.lag_unit}) - times
        names |= sampling
        return cls(
            names, formula.labels | labels, labels, text | clusters, names - labels - clusters
        )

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


def _names_labels(argument: str) -> bool:
    return any(word in argument for word in LABELLED)


def _folded(name: str) -> str:
    return tidy(name).casefold()
