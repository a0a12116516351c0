"""Group effects in a formula: random ones as `(1 + x | school)`, and fixed ones as `| firm`.

`GroupTerm` reads them from the formula's text. Each *factor*, which is one way to group the rows,
becomes a `Grouping`, which maps rows to groups. A factor is `absorbed` if it has fixed effects. Its
*terms* stand before the bar, and are the columns on which each group has an effect. `Members` holds
the rows' groups under one factor, and `Membership` those under all.

The text arrives *masked*: each column or call has been replaced by a placeholder, so every bar
and bracket that is left belongs to the formula's own syntax.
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
from pymc_quantile.extensions.groups.means import ABSORBED_SHARE, within_groups
from pymc_quantile.extensions.groups.membership import UNSEEN, Members, Membership

BAR_SYNTAX = (
    'Random effects are added to the other terms, as in "y ~ x + (1 + x | g)". Fixed effects '
    'follow one bar, as in "y ~ x | firm + year".'
)


class GroupTerm(GroupKind):
    """The bars of a formula, in lme4's spelling for random effects and fixest's for fixed ones."""

    def split(self, right: str) -> tuple[str, str]:
        """Split a formula's right side into its ordinary terms, and the text after its bars."""
        ordinary, bars = _without_bars(right)
        return ordinary, " ".join(bar.groups for bar in bars)

    def read(self, right: str, parser: Parser, parsed: Parsed) -> Parsed:
        """Add a grouping to the parsed formula for each factor after a bar."""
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
        """Learn each factor's groups from complete rows, and say which groups those are in."""
        by_factor = (grouping.fit(labels, variables, scope) for grouping in groupings)
        fitted, members = zip(*by_factor, strict=True)
        return fitted, Membership(members)

    def encode(
        self, design: Design, frame: pd.DataFrame, lenient: bool
    ) -> tuple[Membership, Sequence[Array], Array]:
        """Find the groups of new rows.

        Returns their membership, each factor's numbers for the groups that the fit never saw, and
        a mask of the rows that are complete for every factor.
        """
        by_factor = (
            _new_members(grouping, design, frame, lenient) for grouping in design.formula.groupings
        )
        members, new_groups, is_complete = zip(*by_factor, strict=True)
        return Membership(members), new_groups, np.all(is_complete, axis=0)

    def identified_terms(self, rows: Data) -> Array:
        """A mask of the design's columns that can still be estimated beside the fixed effects.

        Within the groups, such a column must vary beyond what the earlier columns explain. The
        intercept and the columns of smooths are always retained.
        """
        count = len(rows.basis.terms)
        if not rows.membership.absorbs:
            return np.ones(count, bool)
        # In the orthonormal basis, each column is what its term adds to the earlier ones. It has a
        # length of one, so its squared length within groups is a share of its variance.
        root = gram_root(within_groups(rows), rows.basis.frequency)
        _, varying = extended_span(
            root[:, :0], root, np.sqrt(ABSORBED_SHARE), lengths=np.ones(count)
        )
        return np.isin(np.arange(count), varying) | rows.basis.constant | ~rows.smooths.linear


class Grouping(NamedTuple):
    """One factor of a formula. Its groups are the combinations of labels in its `columns`."""

    columns: tuple[str, ...]
    absorbed: bool  # True for fixed effects, and False for random effects.
    side: Side  # The terms that each group has an effect on.
    labels: Rows = Rows({}, 0)  # After `fit`, this has a row of labels for each group.

    @property
    def name(self) -> str:
        return ":".join(self.columns)

    @property
    def terms(self) -> tuple[str, ...]:
        """The names of the terms on which each group has an effect."""
        return self.side.memory.names

    @property
    def names(self) -> list[object]:
        """Each group's label. With several columns, their labels are joined by colons."""
        columns = [pd.Series(values).tolist() for values in self.labels.columns.values()]
        if len(columns) == 1:
            return columns[0]
        return [":".join(map(str, labels)) for labels in zip(*columns, strict=True)]

    def codes(self, labels: Rows) -> Array:
        """Number each row's group, in the sorted order of the labels that these rows have."""
        codes = np.zeros(labels.size, int)
        for column in labels.select(self.columns).plain(self.columns).columns.values():
            column_codes, distinct = pd.factorize(column, sort=True)
            codes = pd.factorize(codes * len(distinct) + column_codes, sort=True)[0]
        return codes

    def fit(self, labels: Rows, variables: Rows, scope: Scope) -> tuple[Grouping, Members]:
        """Learn the groups from rows with no missing values, and return them with the rows' groups.

        `labels` has the columns that name the groups, and `variables` those that the terms read.
        """
        values, side = self.side.fit(variables, scope)
        if values.shape[1] > MAX_EFFECT_TERMS:
            raise ValueError(
                f"Each group of {self.name!r} would have {values.shape[1]:,} effects, and the "
                f"limit is {MAX_EFFECT_TERMS}. For an effect on each category, write (1 | g:kind)."
            )
        codes = self.codes(labels)
        labels = labels.select(self.columns).plain(self.columns)
        row_of_group = np.empty(codes.max() + 1, int)
        row_of_group[codes] = np.arange(len(codes))
        fitted = self._replace(side=side, labels=labels.take(row_of_group))
        return fitted, fitted.members(codes, values)

    def encode(self, labels: Rows, variables: Rows, scope: Scope) -> Members:
        """The groups of new rows with no missing values. A group that is new is coded UNSEEN."""
        # The fitted groups and the new rows are coded alike, by one column of labels after another.
        fitted_codes = np.zeros(self.labels.size, int)
        codes = np.zeros(labels.size, int)
        for name, fitted_column in self.labels.columns.items():
            fitted_labels, distinct = pd.factorize(fitted_column)
            new_labels = positions(distinct, labels.columns[name], name)
            fitted_codes, fitted_keys = pd.factorize(fitted_codes * len(distinct) + fitted_labels)
            is_unseen = (new_labels == UNSEEN) | (codes == UNSEEN)
            new_keys = np.where(is_unseen, -1, codes * len(distinct) + new_labels)
            codes = pd.Index(fitted_keys).get_indexer(new_keys)
        return self.members(codes, self.side.encode(variables, scope))

    def members(self, codes: Array, values: Array) -> Members:
        """This factor for rows with these group `codes` (n,) and `values` of its terms (n, q)."""
        for term, column in zip(self.terms, values.T, strict=True):
            require_finite(column, f"The term {term!r}")
        return Members(self.name, self.terms, self.absorbed, self.labels.size, codes, values)


def _new_members(
    grouping: Grouping, design: Design, frame: pd.DataFrame, lenient: bool
) -> tuple[Members, Array, Array]:
    """Find one factor's groups for new rows, which may have missing values.

    Returns the rows' groups, a number by which the rows of each unseen group are known to belong
    together, and a mask of the complete rows. If `lenient`, a row with an unseen category of one of
    the factor's terms counts as incomplete.
    """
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
    """The text on each side of one bar, as in `(terms | groups)`."""

    terms: str
    groups: str
    absorbed: bool  # True for a bar outside of brackets, which gives fixed effects.


def _without_bars(right: str) -> tuple[str, list[Bar]]:
    """Split a formula's right side into the text of its ordinary terms, and its bars."""
    if "||" in right.replace(" ", ""):
        raise SyntaxError("For effects that are uncorrelated, write (1 | g) + (0 + x | g).")
    if "|" not in right:
        return right, []
    head, _, tail = right.partition("|")
    openings = _unclosed_brackets(head)
    if not openings:  # All that follows a bar outside of brackets has fixed effects.
        if "|" in tail:
            raise SyntaxError(BAR_SYNTAX)
        return head if head.strip() else "1", [Bar("1", tail, absorbed=True)]

    before = head[: openings[0]].strip()
    groups, after = _split_at_closing_bracket(tail)
    is_added = before[-1:] in ("", "+") and after.strip()[:1] in ("", "+", "-", "|")
    if len(openings) > 1 or "|" in groups or not is_added:
        raise SyntaxError(BAR_SYNTAX)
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
    """Split a text that starts inside a bracket into what precedes and follows its closing."""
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
            raise SyntaxError(BAR_SYNTAX)
        return parser.terms(masked, note_suspects)

    terms = expanded(bar.terms, note_suspects=True)
    # fixest spells an interaction a^b. Here a/b is a nesting, and nobody means a ratio by it.
    factors = expanded(bar.groups.replace("^", ":"), note_suspects=False)
    factors = tuple(factor for factor in factors if factor != ("1",))
    if not (terms and factors):
        raise SyntaxError(BAR_SYNTAX)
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
