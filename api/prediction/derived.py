"""Find covariates that were computed from others before the fit, as `expersq` is from `exper`.

The formula does not know that such columns are tied. A marginal effect or a plot that moved one
of them and held the other fixed would describe rows that cannot exist. This module searches the
fitted rows for curves, products, ratios and binned copies of columns, and says what to write in
the formula instead. It also finds dummies that exclude one another, as those of one category do.

The target of a relation is the computed column, and its parents are the columns that it was
computed from. A dummy is any column with two values. The numerical tests are in `relations`.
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

MAX_ROWS = 20_000  # The search reads a random sample of this many rows from a larger table.
ROWS_FOR_FITTING = 2000  # A candidate formula is fitted to about this many rows.
ROWS_FOR_SCREENING = 300  # All pairs of columns are screened for products on about this many rows.
# Each subsample also takes this many rows from both ends of every column, so that a rare dummy
# varies in it.
EXTREME_ROWS = 3
# A number is a dummy's product only if it is nonzero in more than this share of the rows that the
# dummy allows. A dose among the treated passes, and the number of children among the married fails.
MIN_NONZERO_SHARE = 0.9
MAX_CATEGORIES = 60  # The dummies of a column with more categories are not tried as parents.


class Derivation(NamedTuple):
    """A finding that one column, the `target`, is a function of some others, its `parents`.

    The kind is "formula" for a product or a curve, "step" for labels of the parent's ranges, and
    "gate" for a number that is zero wherever a dummy parent has one of its two values.
    """

    target: str
    parents: tuple[str, ...]
    kind: Literal["formula", "step", "gate"]
    term: str  # The user should write this in the formula, in place of the target.
    # A target that is a dummy or a category may be changed alone, as a policy can be switched on.
    is_switch: bool = False

    @property
    def columns(self) -> set[str]:
        return {self.target, *self.parents}

    def is_broken_by(self, moved: Collection[str]) -> bool:
        """Whether moving these columns, with all others held fixed, would give impossible rows."""
        if self.columns <= set(moved):
            return False
        if self.target in moved:
            return not self.is_switch and self.kind != "gate"
        return any(parent in moved for parent in self.parents)

    @property
    def finding(self) -> str:
        """A sentence that tells the user how the columns are tied."""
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
        """A sentence that tells the user how to write the relation into the formula."""
        if self.kind == "gate":
            return (
                f"Write {self.term} in its place in the formula, where z is the column that was "
                "multiplied. If there is none, leave it out, or compare predictions for rows in "
                "which both are changed."
            )
        return f"Write {self.term} in place of {self.target} in the formula, and fit again."


class Exclusion(NamedTuple):
    """A pair of values that two dummies never take together, as `north` = 1 and `south` = 1."""

    value: Any  # The value of the dummy that was asked about.
    other: str  # The name of the other dummy.
    other_value: Any  # The value of the other dummy that never occurs with `value`.
    free_value: Any  # When the other dummy has this value, the first can take either of its own.


class Quantity(NamedTuple):
    """A numeric column, one category's dummy or a term, which may take part in a relation."""

    text: str  # The Python expression that computes it inside a formula.
    columns: tuple[str, ...]  # The columns of the data that it reads.
    values: Array


@dataclass(frozen=True, eq=False)
class DerivedColumns:
    """A search for relations among a formula's covariates, `names`, in some of the fitted rows."""

    formula: Formula
    rows: Rows
    names: tuple[str, ...]

    @classmethod
    def of(cls, design: Design) -> DerivedColumns:
        """Prepare the search in the rows that a fit has stored.

        Columns that the fit dropped as collinear are left out, since other checks report them.
        """
        rows = design.averaged or design.sample
        has_counts = "frequency" in design.arguments and "weights" not in design.arguments
        if rows.size > MAX_ROWS:
            rows = rows.take(np.sort(fixed_rng(0).choice(rows.size, MAX_ROWS, replace=False)))
        elif has_counts and ROW_WEIGHT in rows.columns:
            # The tests weigh a pattern against chance, so a row is repeated as often as it counts.
            counts = np.ceil(rows.columns[ROW_WEIGHT]).clip(1, MAX_ROWS // rows.size)
            rows = rows.take(np.repeat(np.arange(rows.size), counts.astype(int)))
        dropped = design.aliases.terms if design.aliases else ()
        names = tuple(name for name in design.formula.predictors.columns if name not in dropped)
        return cls(design.formula, rows, names)

    def involving(self, names: Collection[str]) -> list[Derivation]:
        """The derivations in which any of these columns takes part, the most exact kinds first."""
        if len(self.names) < 2:
            return []
        names = set(names)
        derivations = [*self._functions_of_one_column(names), *self._products_and_ratios(names)]
        derivations.sort(key=self._precedence)
        return [*derivations, *self._masked_copies(names), *self._gates(names)]

    def exclusions(self, name: str) -> list[Exclusion]:
        """The pairs of values that a column, if it is a dummy, never takes with other dummies."""
        if name not in self._dummies:
            return []
        codes, values = self._dummies[name]
        exclusions = []
        for other, (other_codes, other_values) in self._dummies.items():
            if other == name:
                continue
            for code, other_code in product((0, 1), repeat=2):
                if not relations.never_together(codes == code, other_codes == other_code):
                    continue
                # If the opposite pair never occurs either, one dummy is a copy of the other.
                is_copy = not ((codes != code) & (other_codes != other_code)).any()
                if is_copy or self._share_a_source(name, other):
                    continue
                excluded = other_values[other_code]
                free = other_values[1 - other_code]
                exclusions.append(Exclusion(values[code], other, excluded, free))
        return exclusions

    def _functions_of_one_column(self, names: set[str]) -> Iterator[Derivation]:
        """Yield the curves, copies and binnings whose target or parent is among `names`."""
        targets = [*self._numbers, *self._categories]
        columns = [number.values for number in self._numbers.values()]
        columns += [codes for codes, _ in self._categories.values()]
        if not columns:
            return
        ranks = pd.DataFrame(np.column_stack(columns)[self._fitting_rows]).rank().to_numpy()
        for parent in [*self._numbers.values(), *self._category_dummies]:
            (source,) = parent.columns
            wanted = np.flatnonzero([source in names or name in names for name in targets])
            x = parent.values[self._fitting_rows]
            for position in wanted[relations.possible_curves(ranks[:, wanted], x)]:
                target = targets[position]
                if self._share_a_source(target, source):
                    continue
                derivation = self._derivation_from(parent, target, columns[position])
                if derivation:
                    yield derivation

    def _derivation_from(self, parent: Quantity, target: str, values: Array) -> Derivation | None:
        """How the column `target`, with these values, follows from one parent; None if not."""
        is_switch = target in self._dummies or target in self._categories
        if is_switch and len(np.unique(parent.values)) > 2:
            cuts = relations.cuts_of(pd.factorize(values)[0], parent.values)
            if cuts is None:
                return None
            term = _binning_term(parent.text, cuts, is_dummy=len(np.unique(values)) == 2)
            return Derivation(target, parent.columns, "step", term, is_switch)
        if target in self._categories:
            return None

        heights = values[self._fitting_rows]
        x = parent.values[self._fitting_rows]
        if template := relations.curve_of(heights, x):
            term = template.format(parent.text)
            if term.startswith("("):  # A formula needs I() around a comparison.
                term = f"I{term}"
            return Derivation(target, parent.columns, "formula", term, is_switch)
        if relations.is_smooth_curve(heights, x):
            term = f"that function, or s({parent.text}),"
            return Derivation(target, parent.columns, "formula", term)
        return None

    def _products_and_ratios(self, names: set[str]) -> Iterator[Derivation]:
        """Yield the products and ratios whose target or either factor is among `names`."""
        reported = set()
        for target, first, second in self._screened_products(names):
            (name,) = target.columns
            parents = tuple(dict.fromkeys(first.columns + second.columns))
            if name in parents or (name, parents) in reported:
                continue
            inputs = (quantity.values[self._fitting_rows] for quantity in (target, first, second))
            if template := relations.product_of(*inputs):
                reported.add((name, parents))
                term = template.format(first.text, second.text)
                yield Derivation(name, parents, "formula", term, name in self._dummies)

    def _screened_products(self, names: set[str]) -> Iterator[tuple[Quantity, Quantity, Quantity]]:
        """Yield each target with two factors that, by a quick regression, may multiply to it.

        A ratio or a product of powers is a sum on the log scale, so logs are screened as well.
        """
        targets = list(self._numbers.values())
        factors = [*targets, *self._category_dummies, *self._terms]
        if not targets or len(factors) < 3:
            return
        matrix = np.column_stack([factor.values[self._screening_rows] for factor in factors])
        is_positive = matrix.min(axis=0) > 0
        plain = relations.unit_columns(matrix / np.abs(matrix).max(axis=0).clip(1e-300))
        logs = relations.unit_columns(np.log(np.where(is_positive, matrix, 1)))
        is_named = np.array([bool(names & set(factor.columns)) for factor in factors])
        for first in range(len(factors)):
            # Each pair of factors is tried once. If neither is among `names`, the target must be.
            is_later = np.arange(len(factors)) > first
            if is_named[first]:
                seconds = np.flatnonzero(is_later | ~is_named)
                wanted = np.arange(len(targets))
            else:
                seconds = np.flatnonzero(is_later & ~is_named)
                wanted = np.flatnonzero(is_named[: len(targets)])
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
                earlier, later = sorted([first, seconds[second]])
                yield targets[wanted[position]], factors[earlier], factors[later]

    def _masked_copies(self, names: set[str]) -> Iterator[Derivation]:
        """Yield the columns that equal another number in some rows, and are zero in the rest.

        Such a column is a product with a dummy that is not among the terms, as happens when fixed
        effects absorb the dummy.
        """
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
        """Yield the numbers that are zero at one value of a dummy, and seldom zero at the other.

        Such a number looks like the dummy's product with a column that is not in the formula.
        """
        for name, (codes, values) in self._dummies.items():
            if name not in names:
                continue
            targets = (target for target in self._numbers if target not in self._dummies)
            for target, code in product(targets, (0, 1)):
                is_nonzero = self._numbers[target].values != 0
                if (
                    relations.never_together(codes == code, is_nonzero)
                    and is_nonzero[codes != code].mean() > MIN_NONZERO_SHARE
                    and not self._share_a_source(name, target)
                ):
                    term = f"I(({self._in_formula(name)} == {values[1 - code]!r}) * z)"
                    yield Derivation(target, (name,), "gate", term)

    def _precedence(self, derivation: Derivation) -> tuple[bool, bool, bool]:
        """A sort key that puts formulas before steps, and the likelier direction of each first.

        A relation can often be solved for either column. The derived one tends to be named after
        its parents, and to come after them in the formula.
        """
        order = self.formula.predictors.columns
        is_named_after = any(parent in derivation.target for parent in derivation.parents)
        is_earlier = order.index(derivation.target) < max(map(order.index, derivation.parents))
        return derivation.kind != "formula", not is_named_after, is_earlier

    def _share_a_source(self, first: str, second: str) -> bool:
        """Whether two names are one column or its lags, whose tie the formula already knows."""
        lags = self.formula.lags().named
        sources = [set(lags[name].sources) if name in lags else {name} for name in (first, second)]
        return bool((sources[0] & sources[1]) - set(self.formula.lags().keys))

    def _in_formula(self, name: str) -> str:
        """A column's name as a formula must write it, in backticks unless it is valid Python."""
        is_python = name.isidentifier() and not keyword.iskeyword(name)
        return name if is_python or name in self.formula.lags().named else f"`{name}`"

    @cached_property
    def _numbers(self) -> dict[str, Quantity]:
        """The columns of numbers, booleans or dates that are not constant, as floats."""
        numbers = {}
        for name in self.names:
            values = self.rows.columns[name]
            if name in self._categories:
                continue
            if dates.is_temporal(values):
                values = dates.in_days(values, self.formula.kinds[name].origin).to_numpy()
            if np.ptp(values * 1.0):
                numbers[name] = Quantity(self._in_formula(name), (name,), values * 1.0)
        return numbers

    @cached_property
    def _categories(self) -> dict[str, tuple[Array, list[Any]]]:
        """The codes and labels of each categorical column. A numeric dummy in C() is not one."""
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
        """The codes (0 or 1) and the two values of each column that takes exactly two."""
        coded = {name: self._coded(name) for name in self.names}
        return {
            name: (codes, values) for name, (codes, values) in coded.items() if len(values) == 2
        }

    @cached_property
    def _category_dummies(self) -> list[Quantity]:
        """An indicator of each value of each categorical column, such as (region == 'north')."""
        dummies = []
        for name, (codes, labels) in self._categories.items():
            if len(labels) > MAX_CATEGORIES or dates.is_temporal(self.rows.columns[name]):
                continue
            for code in reversed(range(len(labels))):
                text = f"({self._in_formula(name)} == {labels[code]!r})"
                dummies.append(Quantity(text, (name,), 1.0 * (codes == code)))
        return dummies

    @cached_property
    def _terms(self) -> list[Quantity]:
        """The formula's transforms and products that fill one design column, such as np.log(x)."""
        factors = {term_name(term): expressions([term]) for term in self.formula.predictors.terms}
        plain_columns = {*self.names, *self.formula.predictors.columns}
        names = [
            name for name in factors if name in self.formula.terms and name not in plain_columns
        ]
        if not names:
            return []
        X = self.formula.design(self.rows.select(self.formula.predictors.columns))
        quantities = []
        for name in names:
            columns = tuple(
                column for factor in factors[name] for column in factor.columns.values()
            )
            texts = [
                self._in_formula(factor.text) if factor.is_plain else factor.text
                for factor in factors[name]
            ]
            text = f"({' * '.join(texts)})" if len(texts) > 1 else name
            quantities.append(Quantity(text, columns, X[:, self.formula.terms.index(name)]))
        return quantities

    def _coded(self, name: str) -> tuple[Array, list[Any]]:
        """A column as integer codes, and the sorted distinct values that they stand for."""
        codes, distinct = pd.factorize(self.rows.columns[name], sort=True)
        return codes, pd.Index(distinct).tolist()

    @cached_property
    def _fitting_rows(self) -> Array:
        return self._subsample(ROWS_FOR_FITTING)

    @cached_property
    def _screening_rows(self) -> Array:
        return self._subsample(ROWS_FOR_SCREENING)

    def _subsample(self, count: int) -> Array:
        """The positions of `count` random rows, and of the rows in which any number is extreme."""
        if self.rows.size <= count:
            return np.arange(self.rows.size)
        shuffled = fixed_rng(0).permutation(self.rows.size)
        chosen = [shuffled[:count]]
        for number in self._numbers.values():
            order = np.argpartition(number.values[shuffled], [EXTREME_ROWS, -EXTREME_ROWS])
            chosen += [shuffled[order[:EXTREME_ROWS]], shuffled[order[-EXTREME_ROWS:]]]
        return np.unique(np.concatenate(chosen))


def _binning_term(text: str, cuts: Array, is_dummy: bool) -> str:
    """The formula term that bins the column `text`, such as I(age >= 65).

    Each row of `cuts` has the observed values just below and just above one boundary.
    """
    starts = [_roundest(below, above) for below, above in cuts]
    if len(cuts) == 1:
        return f"I({text} > 0)" if cuts[0, 0] == 0 else f"I({text} >= {starts[0]})"
    if is_dummy:
        return f"I(({text} >= {starts[0]}) & ({text} < {starts[1]}))"
    return f"C(np.digitize({text}, [{', '.join(starts)}]))"


def _roundest(below: float, above: float) -> str:
    """The number with the fewest decimals in the interval (below, above], as text."""
    candidates = (np.floor(above * 10.0**decimals) / 10.0**decimals for decimals in range(16))
    return exactly(next((cut for cut in candidates if below < cut <= above), above))
