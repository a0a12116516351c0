"""Group effects in a formula: random ones as `(1 + x | school)`, and fixed ones as `| firm`.

`GroupTerm` reads them from the text. Each factor becomes a `Grouping`, which maps rows to groups.
"""

from __future__ import annotations

import ast
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array, require_finite
from pymc_quantile.engine.classical.basis import extended_span, gram_root
from pymc_quantile.engine.data.design import Design
from pymc_quantile.engine.data.observed import Data
from pymc_quantile.engine.formula.encoding import Side
from pymc_quantile.engine.formula.evaluation import Scope
from pymc_quantile.engine.formula.expression import Expression
from pymc_quantile.engine.formula.syntax import Parsed, Parser, Term, term_name
from pymc_quantile.engine.formula.term_kinds import GroupKind
from pymc_quantile.engine.limits import MAX_EFFECT_TERMS, MAX_FACTORS
from pymc_quantile.engine.tables.kinds import positions
from pymc_quantile.engine.tables.table import Rows
from pymc_quantile.extensions.groups.means import ABSORBED, within_groups
from pymc_quantile.extensions.groups.membership import UNSEEN, Members, Membership

BARS = (
    'Group effects are added to the other terms, as in "y ~ x + (1 + x | g)", or absorbed after '
    'them, as in "y ~ x | firm + year".'
)


class GroupTerm(GroupKind):
    """The bars of a formula, in lme4's spelling for random effects and fixest's for fixed ones."""

    def split(self, right: str) -> tuple[str, str]:
        ordinary, bars = _without_bars(right)
        return ordinary, " ".join(bar.groups for bar in bars)

    def read(self, right: str, parser: Parser, parsed: Parsed) -> Parsed:
        _, bars = _without_bars(right)
        groupings = tuple(grouping for bar in bars for grouping in _groupings(bar, parser))
        if len(groupings) > MAX_FACTORS:
            raise SyntaxError(
                f"It has {len(groupings)} factors of groups, past the limit of {MAX_FACTORS}."
            )
        return parsed._replace(groupings=groupings)

    def fit(
        self, groupings: Sequence[Grouping], labels: Rows, variables: Rows, scope: Scope
    ) -> tuple[tuple[Grouping, ...], Membership]:
        by_factor = (grouping.fit(labels, variables, scope) for grouping in groupings)
        fitted, members = zip(*by_factor, strict=True)
        return fitted, Membership(members)

    def encode(
        self, design: Design, frame: pd.DataFrame, lenient: bool
    ) -> tuple[Membership, Sequence[Array], Array]:
        by_factor = (
            _new_members(grouping, design, frame, lenient) for grouping in design.formula.groupings
        )
        members, new_groups, is_complete = zip(*by_factor, strict=True)
        return Membership(members), new_groups, np.all(is_complete, axis=0)

    def identified_terms(self, rows: Data) -> Array:
        """Which terms still vary, in a way of their own, within the groups of fixed effects."""
        count = len(rows.basis.terms)
        if not rows.membership.absorbs:
            return np.ones(count, bool)
        # Each column of Z is what its term adds to the earlier ones, and has a length of one.
        root = gram_root(within_groups(rows), rows.basis.frequency)
        _, varying = extended_span(root[:, :0], root, np.sqrt(ABSORBED), lengths=np.ones(count))
        return np.isin(np.arange(count), varying) | rows.basis.constant | ~rows.smooths.linear


class Grouping(NamedTuple):
    """One factor. Its groups are the combinations of labels in its `columns`."""

    columns: tuple[str, ...]
    absorbed: bool
    side: Side  # The terms that each group has an effect on.
    labels: Rows = Rows({}, 0)  # A row for each group, in order, once it is fitted.

    @property
    def name(self) -> str:
        return ":".join(self.columns)

    @property
    def terms(self) -> tuple[str, ...]:
        return self.side.memory.names

    @property
    def names(self) -> list[object]:
        """Each group's label. Those of several columns are joined by colons."""
        columns = [pd.Series(values).tolist() for values in self.labels.columns.values()]
        if len(columns) == 1:
            return columns[0]
        return [":".join(map(str, labels)) for labels in zip(*columns, strict=True)]

    def codes(self, labels: Rows) -> Array:
        """Each row's group, numbered in the order of the labels."""
        codes = np.zeros(labels.size, int)
        for column in labels.select(self.columns).plain(self.columns).columns.values():
            own, distinct = pd.factorize(column, sort=True)
            codes = pd.factorize(codes * len(distinct) + own, sort=True)[0]
        return codes

    def fit(self, labels: Rows, variables: Rows, scope: Scope) -> tuple[Grouping, Members]:
        """Learn the groups from complete rows, whose `variables` are plain."""
        values, side = self.side.fit(variables, scope)
        if values.shape[1] > MAX_EFFECT_TERMS:
            raise ValueError(
                f"Each group of {self.name!r} would have {values.shape[1]:,} effects, and the "
                f"limit is {MAX_EFFECT_TERMS}. For an effect on each category, write (1 | g:kind)."
            )
        labels, codes = labels.select(self.columns).plain(self.columns), self.codes(labels)
        member = np.empty(codes.max() + 1, int)
        member[codes] = np.arange(len(codes))
        fitted = self._replace(side=side, labels=labels.take(member))
        return fitted, fitted.members(codes, values)

    def encode(self, labels: Rows, variables: Rows, scope: Scope) -> Members:
        """For new, complete rows, some of which may be in groups that the fit never saw."""
        known, codes = np.zeros(self.labels.size, int), np.zeros(labels.size, int)
        for name, column in self.labels.columns.items():
            own, distinct = pd.factorize(column)
            found = positions(distinct, labels.columns[name], name)
            known, keys = pd.factorize(known * len(distinct) + own)
            wanted = np.where(
                (found == UNSEEN) | (codes == UNSEEN), -1, codes * len(distinct) + found
            )
            codes = pd.Index(keys).get_indexer(wanted)
        return self.members(codes, self.side.encode(variables, scope))

    def members(self, codes: Array, values: Array) -> Members:
        for term, column in zip(self.terms, values.T, strict=True):
            require_finite(column, f"The term {term!r}")
        return Members(self.name, self.terms, self.absorbed, self.labels.size, codes, values)


def _new_members(
    grouping: Grouping, design: Design, frame: pd.DataFrame, lenient: bool
) -> tuple[Members, Array, Array]:
    """The groups of new rows, a number for each unseen group, and which rows are complete."""
    formula = design.formula
    try:
        labels = Rows.of(frame, grouping.columns)
    except ValueError as error:
        raise ValueError(f"{error} For a typical group, predict with effects=False.") from None
    variables = design.variables(frame, grouping.side)
    complete = labels.complete() & variables.complete() & design.sampling.members(frame)
    if lenient and complete.any():
        complete[complete] = formula.seen(variables.where(complete), grouping.side)

    codes = np.full(len(frame), UNSEEN)
    values = np.zeros((len(frame), len(grouping.terms)))
    if complete.any():
        plain = formula.plain(variables.where(complete))
        members = grouping.encode(labels.where(complete), plain, formula.scope)
        codes[complete] = members.codes
        values[complete] = members.values

    new_groups = np.zeros(len(frame), int)
    unseen = complete & (codes == UNSEEN)
    if unseen.any():
        new_groups[unseen] = grouping.codes(labels.where(unseen))
    return grouping.members(codes, values), new_groups, complete


class Bar(NamedTuple):
    """The masked text on each side of one bar."""

    terms: str
    groups: str
    absorbed: bool


def _without_bars(right: str) -> tuple[str, list[Bar]]:
    """The ordinary terms of a masked right side, and its bars."""
    if "||" in right.replace(" ", ""):
        raise SyntaxError("For effects that are uncorrelated, write (1 | g) + (0 + x | g).")
    if "|" not in right:
        return right, []
    head, _, tail = right.partition("|")
    openings = _unclosed_brackets(head)
    if not openings:
        if "|" in tail:
            raise SyntaxError(BARS)
        return head if head.strip() else "1", [Bar("1", tail, absorbed=True)]

    before = head[: openings[0]].strip()
    groups, after = _split_at_closing_bracket(tail)
    is_added = before[-1:] in ("", "+") and after.strip()[:1] in ("", "+", "-", "|")
    if len(openings) > 1 or "|" in groups or not is_added:
        raise SyntaxError(BARS)
    ordinary, later_bars = _without_bars((before.removesuffix("+") or "1") + after)
    return ordinary, [Bar(head[openings[0] + 1 :], groups, absorbed=False), *later_bars]


def _unclosed_brackets(text: str) -> list[int]:
    """The positions of the brackets that are still open at the end of a text."""
    openings: list[int] = []
    for position, sign in enumerate(text):
        if sign == "(":
            openings.append(position)
        elif sign == ")" and openings:
            openings.pop()
    return openings


def _split_at_closing_bracket(text: str) -> tuple[str, str]:
    """What comes before and after the bracket that closes one which was opened earlier."""
    depth = 1
    for position, sign in enumerate(text):
        depth += (sign == "(") - (sign == ")")
        if depth == 0:
            return text[:position], text[position + 1 :]
    raise SyntaxError("A bracket is never closed.")


def _groupings(bar: Bar, parser: Parser) -> list[Grouping]:
    """A grouping for each factor after a bar. `a/b` and `a + b` are two factors, `a:b` is one."""

    def expanded(masked: str, note_suspects: bool) -> tuple[Term, ...]:
        if not masked.strip() or "." in masked.split():
            raise SyntaxError(BARS)
        return parser.terms(masked, note_suspects)

    terms = expanded(bar.terms, note_suspects=True)
    # fixest spells an interaction a^b. Here a/b is a nesting, and nobody means a ratio by it.
    factors = expanded(bar.groups.replace("^", ":"), note_suspects=False)
    factors = tuple(factor for factor in factors if factor != ("1",))
    if not (terms and factors):
        raise SyntaxError(BARS)
    return [
        Grouping(tuple(map(_label_column, factor)), bar.absorbed, Side(terms)) for factor in factors
    ]


def _label_column(factor: Expression | str) -> str:
    """The name of the column that `g` or `C(g)` reads."""
    match getattr(factor, "tree", None):
        case ast.Name(name) | ast.Call(ast.Name("C"), [ast.Name(name)], []):
            if isinstance(factor, Expression) and name in factor.columns and not factor.lags:
                return factor.columns[name]
    raise SyntaxError(
        f"After a bar come columns of group labels, and {term_name((factor,))} is not one. Compute "
        "it as a column. Instruments are written [d ~ z]."
    )
