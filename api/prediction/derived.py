"""Columns that were computed from other columns before the fit, as `expersq` from `exper`.

The formula does not know of them. So a question that moves one of the two, and holds the other,
would be about rows that cannot exist.
"""

from __future__ import annotations

import keyword
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array, fixed_rng
from pymc_quantile.engine.data.design import ROW_WEIGHT, Design
from pymc_quantile.engine.formula.formula import Formula
from pymc_quantile.engine.formula.syntax import expressions, term_name
from pymc_quantile.engine.tables import dates
from pymc_quantile.engine.tables.table import Rows
from pymc_quantile.engine.wording import exactly, listing
from pymc_quantile.prediction import relations

MOST_ROWS = 20_000  # That are read at all.
FITTED_ROWS, SCREENED_ROWS = 2000, 300  # To which a formula is fitted; and that suggest formulas.
RARE_ROWS = 3  # Both samples have so many more from each end of each column, for rare dummies.
GATED_SHARE = 0.9  # A dose is nonzero in more of the treated. Children, of the married, are not.
MOST_LEVELS = 60  # Of a category whose dummies are tried as factors of a product.


class Derivation(NamedTuple):
    """One column, the `target`, as a function of some others, its `parents`.

    The kind is "formula" for a product or a curve, "step" for labels of the parent's ranges, and
    "gate" for a number that is zero wherever the parent has one of its two values.
    """

    target: str
    parents: tuple[str, ...]
    kind: Literal["formula", "step", "gate"]
    term: str  # What to write in the formula in place of the target.
    is_switch: bool = False  # A dummy or a category has an effect of its own, as a policy does.

    @property
    def columns(self) -> set[str]:
        return {self.target, *self.parents}

    def is_broken_by(self, moved: Collection[str]) -> bool:
        """Whether to move these columns together, and no others, would ask the impossible."""
        if self.columns <= set(moved):
            return False
        if self.target in moved:
            return not self.is_switch and self.kind != "gate"
        return any(parent in moved for parent in self.parents)

    @property
    def finding(self) -> str:
        """A sentence that says how the columns are tied."""
        if self.kind == "gate":
            return (
                f"The column {self.target!r} is zero in every row but those of one value of "
                f"{self.parents[0]!r}, as a product with it would be, so it cannot be held fixed "
                f"while {self.parents[0]!r} changes."
            )
        return (
            f"The column {self.target!r} is computed from {listing(self.parents)}, so one of them "
            "cannot change while the rest are held fixed."
        )

    @property
    def remedy(self) -> str:
        """A sentence that says how to tell the formula."""
        if self.kind == "gate":
            return (
                f"Write {self.term} in its place in the formula, where z is the column that was "
                "multiplied. If there is none, leave it out, or compare predictions for rows in "
                "which both are changed."
            )
        return f"Write {self.term} in place of {self.target} in the formula, and fit again."


class Exclusion(NamedTuple):
    """Two dummies that never take a pair of values, as the dummies of one category are never 1."""

    value: Any  # Of the dummy that is asked about,
    other: str
    other_value: Any  # and of the other.
    free_value: Any  # The other's second value, beside which the first dummy can take either.


class Quantity(NamedTuple):
    """A column, a category's dummy or a term, as numbers."""

    text: str  # As Python inside a formula.
    columns: tuple[str, ...]  # Those that it reads.
    values: Array


@dataclass(frozen=True, eq=False)
class DerivedColumns:
    """A search among the columns that a formula's terms read, in some of the fitted rows."""

    formula: Formula
    rows: Rows
    names: tuple[str, ...]

    @classmethod
    def of(cls, design: Design) -> DerivedColumns:
        """A column that was dropped as collinear is left to the checks of dropped terms."""
        rows = design.averaged or design.sample
        counted = "frequency" in design.arguments and "weights" not in design.arguments
        if rows.size > MOST_ROWS:
            rows = rows.take(np.sort(fixed_rng(0).choice(rows.size, MOST_ROWS, replace=False)))
        elif counted and ROW_WEIGHT in rows.columns:
            counts = np.ceil(rows.columns[ROW_WEIGHT]).clip(1, MOST_ROWS // rows.size)
            rows = rows.take(np.repeat(np.arange(rows.size), counts.astype(int)))
        dropped = design.aliases.terms if design.aliases else ()
        names = tuple(name for name in design.formula.predictors.columns if name not in dropped)
        return cls(design.formula, rows, names)

    def involving(self, names: Collection[str]) -> list[Derivation]:
        """The derivations in which any of these columns takes part, the most exact kinds first."""
        if len(self.names) < 2:
            return []
        names = set(names)
        derivations = [*self._of_one(names), *self._of_two(names)]
        derivations.sort(key=self._precedence)
        return [*derivations, *self._masked_copies(names), *self._gates(names)]

    def exclusions(self, name: str) -> list[Exclusion]:
        """The pairs of values that this column, if it is a dummy, never takes with another."""
        if name not in self._dummies:
            return []
        codes, values = self._dummies[name]
        return [
            Exclusion(values[own], other, other_values[theirs], other_values[1 - theirs])
            for other, (other_codes, other_values) in self._dummies.items()
            for own, theirs in product((0, 1), repeat=2)
            if other != name
            and relations.never_together(codes == own, other_codes == theirs)
            and ((codes != own) & (other_codes != theirs)).any()  # Or else one is a copy.
            and not self._share_a_source(name, other)
        ]

    def _of_one(self, names: set[str]) -> Iterator[Derivation]:
        """The curves, copies and ranges of one column."""
        targets = [*self._numbers, *self._categories]
        columns = [self._numbers[name].values for name in self._numbers]
        columns += [codes for codes, _ in self._categories.values()]
        if not columns:
            return
        ranks = pd.DataFrame(np.column_stack(columns)[self._fitted]).rank().to_numpy()
        for parent in [*self._numbers.values(), *self._levels]:
            (source,) = parent.columns
            wanted = np.flatnonzero([source in names or name in names for name in targets])
            possible = relations.possible_curves(ranks[:, wanted], parent.values[self._fitted])
            for position in wanted[possible]:
                target = targets[position]
                if not self._share_a_source(target, source) and (
                    derivation := self._from(parent, target, columns[position])
                ):
                    yield derivation

    def _from(self, parent: Quantity, target: str, values: Array) -> Derivation | None:
        """How one column follows from another, if it does."""
        is_switch = target in self._dummies or target in self._categories
        if is_switch and len(np.unique(parent.values)) > 2:
            cuts = relations.cuts_of(pd.factorize(values)[0], parent.values)
            if cuts is None:
                return None
            term = _ranges(parent.text, cuts, is_dummy=len(np.unique(values)) == 2)
            return Derivation(target, parent.columns, "step", term, is_switch)
        if target in self._categories:
            return None
        heights, x = values[self._fitted], parent.values[self._fitted]
        if template := relations.curve_of(heights, x):
            term = template.format(parent.text)
            term = f"I{term}" if term.startswith("(") else term
            return Derivation(target, parent.columns, "formula", term, is_switch)
        if relations.is_smooth_curve(heights, x):
            term = f"that function, or s({parent.text}),"
            return Derivation(target, parent.columns, "formula", term)
        return None

    def _of_two(self, names: set[str]) -> Iterator[Derivation]:
        """The products and ratios."""
        targets = list(self._numbers.values())
        factors = [*targets, *self._levels, *self._terms]
        if not targets or len(factors) < 3:
            return
        matrix = np.column_stack([factor.values[self._screened] for factor in factors])
        is_positive = matrix.min(axis=0) > 0
        plain = relations.unit_columns(matrix / np.abs(matrix).max(axis=0).clip(1e-300))
        logs = relations.unit_columns(np.log(np.where(is_positive, matrix, 1)))
        is_named = np.array([bool(names & set(factor.columns)) for factor in factors])
        tried = set()
        for first in range(len(factors)):
            # Each pair of factors is tried once. If neither is named, the target must be.
            seconds = np.flatnonzero((np.arange(len(factors)) > first) & ~is_named)
            wanted = np.flatnonzero(is_named[: len(targets)])
            if is_named[first]:
                seconds = np.flatnonzero((np.arange(len(factors)) > first) | ~is_named)
                wanted = np.arange(len(targets))
            if not (seconds.size and wanted.size):
                continue
            possible = relations.possible_products(
                plain[:, wanted], plain[:, first], plain[:, seconds]
            )
            if is_positive[first]:
                possible |= relations.possible_sums(
                    logs[:, wanted], logs[:, first], logs[:, seconds]
                )
            for second, position in np.argwhere(possible):
                target = targets[wanted[position]]
                pair = [factors[k] for k in sorted([first, seconds[second]])]
                (name,) = target.columns
                parents = tuple(dict.fromkeys(pair[0].columns + pair[1].columns))
                if name in parents or (name, parents) in tried:
                    continue
                inputs = (quantity.values[self._fitted] for quantity in (target, *pair))
                if template := relations.product_of(*inputs):
                    tried.add((name, parents))
                    term = template.format(*(factor.text for factor in pair))
                    yield Derivation(name, parents, "formula", term, name in self._dummies)

    def _masked_copies(self, names: set[str]) -> Iterator[Derivation]:
        """The products of a number with a dummy that the terms lack, as beside fixed effects."""
        for target, masked in self._numbers.items():
            if masked.values.all() or target in self._dummies:
                continue
            for name, number in self._numbers.items():
                if (
                    names & {target, name}
                    and relations.is_masked_copy(masked.values, number.values)
                    and not self._share_a_source(target, name)
                ):
                    term = f"I({number.text} * z), where z is the dummy that it was multiplied by,"
                    yield Derivation(target, (name,), "formula", term)

    def _gates(self, names: set[str]) -> Iterator[Derivation]:
        """The numbers that look like a dummy's product with a column that the formula lacks."""
        for name, (codes, values) in self._dummies.items():
            if name not in names:
                continue
            targets = (target for target in self._numbers if target not in self._dummies)
            for target, code in product(targets, (0, 1)):
                is_nonzero = self._numbers[target].values != 0
                if (
                    relations.never_together(codes == code, is_nonzero)
                    and is_nonzero[codes != code].mean() > GATED_SHARE
                    and not self._share_a_source(name, target)
                ):
                    term = f"I(({self._spelled(name)} == {values[1 - code]!r}) * z)"
                    yield Derivation(target, (name,), "gate", term)

    def _precedence(self, derivation: Derivation) -> tuple[bool, bool, bool]:
        """Formulas come first, and of two that solve one relation, the likelier way round.

        A derived column tends to be named after its parents, and to follow them.
        """
        order = self.formula.predictors.columns
        is_named_after = any(parent in derivation.target for parent in derivation.parents)
        is_earlier = order.index(derivation.target) < max(map(order.index, derivation.parents))
        return derivation.kind != "formula", not is_named_after, is_earlier

    def _share_a_source(self, first: str, second: str) -> bool:
        """Whether they are one column, or that column and its lags, which the formula knows of."""
        lags = self.formula.lags().named
        sources = [set(lags[name].sources) if name in lags else {name} for name in (first, second)]
        return bool((sources[0] & sources[1]) - set(self.formula.lags().keys))

    def _spelled(self, name: str) -> str:
        is_python = name.isidentifier() and not keyword.iskeyword(name)
        return name if is_python or name in self.formula.lags().named else f"`{name}`"

    @cached_property
    def _numbers(self) -> dict[str, Quantity]:
        """The columns that are numbers, booleans or dates, and that vary."""
        numbers = {}
        for name in self.names:
            values = self.rows.columns[name]
            if name in self._categories:
                continue
            if dates.is_temporal(values):
                values = dates.in_days(values, self.formula.kinds[name].origin).to_numpy()
            if np.ptp(values * 1.0):
                numbers[name] = Quantity(self._spelled(name), (name,), values * 1.0)
        return numbers

    @cached_property
    def _categories(self) -> dict[str, tuple[Array, list[Any]]]:
        """The codes and the labels of each category. A dummy inside C() is still a number."""
        coded = {
            name: self._coded(name) for name in self.names if self.formula.is_categorical(name)
        }
        return {
            name: (codes, labels)
            for name, (codes, labels) in coded.items()
            if len(labels) > 2 or self.formula.kinds[name].name == "category"
        }

    @cached_property
    def _dummies(self) -> dict[str, tuple[Array, list[Any]]]:
        """The codes and the values of each column that has two."""
        coded = {name: self._coded(name) for name in self.names}
        return {name: pair for name, pair in coded.items() if len(pair[1]) == 2}

    @cached_property
    def _levels(self) -> list[Quantity]:
        """A dummy for each value of each category."""
        return [
            Quantity(f"({self._spelled(name)} == {labels[code]!r})", (name,), 1.0 * (codes == code))
            for name, (codes, labels) in self._categories.items()
            if len(labels) <= MOST_LEVELS and not dates.is_temporal(self.rows.columns[name])
            for code in reversed(range(len(labels)))
        ]

    @cached_property
    def _terms(self) -> list[Quantity]:
        """The formula's own transforms and products that have one column, such as np.log(x)."""
        terms = {term_name(term): expressions([term]) for term in self.formula.predictors.terms}
        names = [name for name in terms if name in self.formula.terms and name not in self.names]
        names = [name for name in names if name not in self.formula.predictors.columns]
        if not names:
            return []
        X = self.formula.design(self.rows.select(self.formula.predictors.columns))
        quantities = []
        for name in names:
            columns = tuple(column for factor in terms[name] for column in factor.columns.values())
            texts = (self._spelled(f.text) if f.is_plain else f.text for f in terms[name])
            text = f"({' * '.join(texts)})" if len(terms[name]) > 1 else name
            quantities.append(Quantity(text, columns, X[:, self.formula.terms.index(name)]))
        return quantities

    def _coded(self, name: str) -> tuple[Array, list[Any]]:
        codes, distinct = pd.factorize(self.rows.columns[name], sort=True)
        return codes, pd.Index(distinct).tolist()

    @cached_property
    def _fitted(self) -> Array:
        return self._sampled(FITTED_ROWS)

    @cached_property
    def _screened(self) -> Array:
        return self._sampled(SCREENED_ROWS)

    def _sampled(self, count: int) -> Array:
        """The positions of about so many rows, with those where some number is extreme."""
        if self.rows.size <= count:
            return np.arange(self.rows.size)
        shuffled = fixed_rng(0).permutation(self.rows.size)
        chosen = [shuffled[:count]]
        for number in self._numbers.values():
            order = np.argpartition(number.values[shuffled], [RARE_ROWS, -RARE_ROWS])
            chosen += [shuffled[order[:RARE_ROWS]], shuffled[order[-RARE_ROWS:]]]
        return np.unique(np.concatenate(chosen))


def _ranges(text: str, cuts: Array, is_dummy: bool) -> str:
    """The term that names the range of a column in which each row lies."""
    starts = [_roundest(below, above) for below, above in cuts]
    if len(cuts) == 1:
        return f"I({text} > 0)" if cuts[0, 0] == 0 else f"I({text} >= {starts[0]})"
    if is_dummy:
        return f"I(({text} >= {starts[0]}) & ({text} < {starts[1]}))"
    return f"C(np.digitize({text}, [{', '.join(starts)}]))"


def _roundest(below: float, above: float) -> str:
    """The number with the fewest decimals that is over `below`, and not over `above`."""
    candidates = (np.floor(above * 10.0**decimals) / 10.0**decimals for decimals in range(16))
    return exactly(next((cut for cut in candidates if below < cut <= above), above))
