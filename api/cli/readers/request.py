"""The columns that a command needs from a table, and what is known about their types.

The readers use the names to recognise a header, and convert only these columns.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from pymc_quantile.engine.data.design import LIMITS, Design
from pymc_quantile.engine.tables.labels import tidy
from pymc_quantile.engine.tables.table import is_text
from pymc_quantile.engine.wording import LOG
from pymc_quantile.extensions.series.times import PERIOD_NAME
from pymc_quantile.formulas import parse_formula

# A word in a formula that is neither a function nor a keyword argument, so it may be a column.
POSSIBLE_COLUMN = re.compile(r"(?<![\w.'\"`])[^\W\d][\w.]*(?![\w.]*\s*[(=][^=])")
# Until the header is known, this stands for the columns that the dot in "y ~ ." will mean.
PLACEHOLDER = "\0"


class ColumnRequest(NamedTuple):
    """The names of the columns to read, and those among them whose type is constrained."""

    names: set[str]
    may_be_labels: set[str]  # They may mix numbers and text, as a column inside C() may.
    never_dates: set[str]  # They are labels even if they look like dates.
    always_text: set[str]  # They are text even if they look like numbers, as group ids do.
    always_numbers: set[str]  # They are numbers even if the file has value labels for them.
    formula: str | None = None  # It is kept so that it can be parsed again with the header.
    arguments: Mapping[str, str] = {}  # The column that each argument, such as weights, names.

    @classmethod
    def of_formula(
        cls, text: str, arguments: Mapping[str, str], header: Sequence[str] | None = None
    ) -> ColumnRequest:
        """Request the columns that a new fit needs.

        Without the table's `header`, every word of the formula that could be a column is requested.
        """
        if header is None:
            outside_backticks = re.sub("`[^`]*`", "``", text)
            words = set(POSSIBLE_COLUMN.findall(outside_backticks))
            formula = parse_formula(text, [*words, PLACEHOLDER], None, {})
            in_formula = (words | set(formula.sources)) - {PLACEHOLDER}
        else:
            formula = parse_formula(text, header, None, {})
            in_formula = set(formula.sources)
        in_arguments = set(arguments.values())

        times = {arguments["time"]} if "time" in arguments else set()
        clusters = {name for argument, name in arguments.items() if _takes_ids(argument)}
        in_terms = {name for factor in formula.factors for name in factor.sources}
        ids = (clusters | set(formula.group_columns)) - in_terms - times

        # A predictor that stands bare, outside any function, may be a number or a category.
        predictors = formula.factors[len(formula.response.factors) :]
        bare = {factor.text for factor in predictors}
        bare |= {
            name for smooth in formula.predictors.smooths for name in smooth.keyword_columns("by")
        }
        categorical = set(filter(formula.is_categorical, in_formula))
        numbers = (in_formula - bare - categorical) | (in_arguments - in_formula)

        names = in_formula | in_arguments
        if header is not None and formula.lags().named and not times:
            # Without --time, lags may follow a column with a name such as "year".
            names |= set(filter(PERIOD_NAME.search, header))
        return cls(
            names=names,
            may_be_labels=formula.labels,
            never_dates=categorical,
            always_text=ids,
            always_numbers=numbers - ids - times,
            formula=text,
            arguments=arguments,
        )

    @classmethod
    def of_design(
        cls,
        design: Design,
        *,
        limits: bool,
        groups: bool,
        outcomes: bool = False,
        paths: bool = False,
    ) -> ColumnRequest:
        """Request the columns that a saved fit needs from new rows, with the types that it saw.

        The switches add the censoring limits, the columns of the group effects, and the responses
        with their limits and events. `paths` adds the times and responses that simulated paths
        start from. The fit's weights, clusters and survey design are always requested. A table may
        lack a requested column: the method that needs it then raises.
        """
        formula = design.formula
        sides = [*formula.right_sides] if groups else [*formula.shared_sides]
        arguments = [*LIMITS] if limits or outcomes else []
        starts_paths = paths and design.history is not None
        if outcomes or starts_paths:
            sides.append(formula.response)
        if outcomes:
            arguments.append("event")
        factors = [factor for side in sides for factor in side.factors]
        names = {name for factor in factors for name in (*factor.sources, *factor.columns.values())}
        names |= _column_names(design.arguments.get(argument) for argument in arguments)

        fitted_labels = {
            name: kind.examples for name, kind in formula.kinds.items() if kind.name == "category"
        }
        for grouping in formula.groupings if groups else ():
            for name, labels in grouping.labels.columns.items():
                if name not in names and is_text(labels):
                    fitted_labels[name] = labels
                names.add(name)
        categorical = set(fitted_labels)
        text = {name for name, labels in fitted_labels.items() if isinstance(labels[0], str)}

        times = _column_names([design.arguments.get("time"), design.lag_time])
        sampling = {*design.sampling.columns, *formula.lag_unit, *times} - names
        if not (outcomes or starts_paths or any(factor.lags for factor in factors)):
            sampling -= times  # A few new dates may be ambiguous, and a prediction needs none.
        sources = design.sampling.sources
        clusters = {name for argument, name in sources.items() if _takes_ids(argument)}
        ids = (sampling & {*clusters, *formula.lag_unit}) - times

        names |= sampling
        return cls(
            names=names,
            may_be_labels=formula.labels | categorical,
            never_dates=categorical,
            always_text=text | ids,
            always_numbers=names - categorical - ids,
        )

    def for_header(self, header: Sequence[str]) -> ColumnRequest:
        """Make the request exact, now that the table's columns are known."""
        if self.formula is None:
            return self
        return ColumnRequest.of_formula(self.formula, self.arguments, header)

    def count_among(self, cells: Iterable[str]) -> int:
        """Count the requested names that are among these cells, in any letter case."""
        return len(set(map(_caseless, self.names)) & set(map(_caseless, cells)))

    def names_mentioned(self, text: str) -> set[str]:
        """The requested names that occur in a text as whole words, in any letter case."""
        text = _caseless(text)
        return {
            name
            for name in self.names
            if re.search(rf"(?<!\w){re.escape(_caseless(name))}(?!\w)", text)
        }

    def respell(self, header: Sequence[str]) -> list[str]:
        """Give a heading the requested name if the two differ only in letter case or spacing."""
        respelled = list(header)
        for name in sorted(self.names - set(header)):
            alike = [heading for heading in respelled if _caseless(heading) == _caseless(name)]
            if len(alike) != 1 or alike[0] in self.names:
                continue
            if tidy(alike[0]) != tidy(name):
                LOG.warning("The column %r was taken for %r.", alike[0], name)
            respelled[respelled.index(alike[0])] = name
        return respelled


def _takes_ids(argument: str) -> bool:
    """Whether an argument, such as "second_cluster" or "psu 0", names a column of group ids."""
    return any(word in argument for word in ("cluster", "strata", "psu"))


def _column_names(values: Iterable[object]) -> set[str]:
    """Those values of arguments that name a column, unlike a number or an array."""
    return {value for value in values if isinstance(value, str)}


def _caseless(name: str) -> str:
    return tidy(name).casefold()
