"""Checks a formula's operators before they are expanded into terms.

Among terms, `*`, `/`, `-` and `^` combine sets of terms, and are not arithmetic. This module works
out how many terms they would make, so that a formula that is too large can be refused at once. It
also collects "suspects": operations such as `x^2`, which are valid but were probably meant as
arithmetic.

A term is a product of "factors", and a factor is one expression of any type, such as `np.log(x)` in
`np.log(x):g`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from pymc_quantile.engine.formula.formulaic_internals import Symbol
from pymc_quantile.engine.limits import MAX_COLUMNS

# A power such as (a + b + c)**2 forms every product before it merges the equal ones. It may form at
# most this many.
MAX_PRODUCTS = 20 * MAX_COLUMNS


class Expansion(NamedTuple):
    """A summary of the terms to which one part of a formula expands."""

    size: int  # An upper bound on the number of terms.
    factors: frozenset[str]
    number: str | None = None  # The text of the part, if the part is just a number.

    @property
    def single_factor(self) -> str | None:
        """The factor, if the part is one term with one factor, and otherwise None."""
        return min(self.factors) if self.size == len(self.factors) == 1 else None


class Suspect(NamedTuple):
    """An operation on terms that was probably meant as arithmetic, such as `x^2` or `a / b`."""

    left: str
    symbol: str
    right: str


class OperatorChecker:
    """Raises a `SyntaxError` for operators that are invalid, and collects the suspect ones.

    It reads a masked formula, in which each factor is a placeholder. `dot` has the placeholders
    that "." stands for, and `revealed` turns a placeholder back into the user's text.
    """

    def __init__(self, dot: Sequence[str], revealed: Callable[[str], str]) -> None:
        self.dot = frozenset(dot)
        self.revealed = revealed
        self.suspects: list[Suspect] = []

    def check(self, symbols: Sequence[Symbol]) -> None:
        """Check one side of a formula, whose symbols are in postfix order."""
        stack: list[Expansion] = []
        for symbol in symbols:
            if symbol.operands is not None:
                operands = [stack.pop() for _ in range(symbol.operands)][::-1]
                expansion = self._combined(symbol.text, operands)
            elif _is_factor(symbol.text):
                expansion = Expansion(1, frozenset([symbol.text]))
            else:
                expansion = Expansion(1, frozenset(), symbol.text)
            if expansion.size > MAX_COLUMNS + 1:
                raise _too_many_terms()
            stack.append(expansion)

    def _combined(self, symbol: str, operands: list[Expansion]) -> Expansion:
        """The expansion that results from applying one operator to its operands."""
        if symbol == ".":
            return Expansion(len(self.dot), self.dot)
        if len(operands) == 1:  # A leading + or - has nothing on its left.
            operands = [Expansion(0, frozenset()), *operands]
        # `b %in% a` nests b in a, as `a / b` does.
        left, right = operands[::-1] if symbol == "in" else operands
        factors = left.factors | right.factors
        match symbol:
            case "+":
                return Expansion(left.size + right.size, factors)
            case "-":
                self._check_removal(left, right)
                return left
            case "**" | "^":
                return self._power(left, symbol, right)
            case "/" | "in":
                if not left.factors:
                    raise SyntaxError("A ratio goes inside I(), as in I(1 / x).")
                if left.single_factor and right.single_factor and symbol == "/":
                    self._add_suspect(left.single_factor, symbol, right.single_factor)
                return Expansion(left.size + right.size, factors)

        # What remains is an interaction, by `:` or `*`. That of a factor with itself is no square.
        repeated = {left.single_factor, right.single_factor} & left.factors & right.factors
        if repeated:
            name = str(repeated.pop())
            self._add_suspect(name, symbol, name)
        count = left.size * right.size
        if symbol == "*":
            count += left.size + right.size
        # A term is a subset of the factors, which also bounds the number of distinct terms.
        subset_bound = 2 ** min(len(factors) + 1, 30)
        return Expansion(min(count, subset_bound), factors)

    def _power(self, base: Expansion, symbol: str, power: Expansion) -> Expansion:
        """The expansion of `base ** k`, which is all interactions of up to k of its terms."""
        digits = power.number or ""
        if not (digits.isdigit() and digits[0] != "0"):
            raise SyntaxError("A power goes inside I(), as in I(x**0.5).")
        order = int(digits[:9])
        if order > MAX_COLUMNS or order * math.log(max(base.size, 1)) > math.log(MAX_PRODUCTS):
            raise _too_many_terms()
        if base.single_factor and order > 1:
            self._add_suspect(base.single_factor, symbol, digits)
        orders = range(1, min(order, base.size) + 1)
        return Expansion(sum(math.comb(base.size, k) for k in orders), base.factors)

    def _check_removal(self, terms: Expansion, removed: Expansion) -> None:
        """Suspect `a - b` of being a subtraction if b is not there to remove, except after "."."""
        follows_dot = self.dot and self.dot <= terms.factors
        absent = removed.factors - terms.factors
        if absent and not follows_dot:
            self._add_suspect("", "-", min(absent))

    def _add_suspect(self, left: str, symbol: str, right: str) -> None:
        self.suspects.append(Suspect(self.revealed(left), symbol, self.revealed(right)))


def require_one_response(symbols: Sequence[Symbol], written: str) -> None:
    """Raise unless the left side is one factor, or a product of distinct ones."""
    operators = {symbol.text for symbol in symbols if symbol.operands is not None}
    operands = [symbol.text for symbol in symbols if symbol.operands is None]
    if operators - {":"} or len(set(operands)) < len(operands):
        raise SyntaxError(
            "It must have one response, and operators left of ~ are not arithmetic. For a "
            f"calculated response, write I({written.replace('^', '**')})."
        )
    if not any(map(_is_factor, operands)):
        raise SyntaxError("Its response is a number, and must be a column.")


def _is_factor(word: str) -> bool:
    """Whether an operand of a masked formula is a factor's placeholder, and not a number."""
    return word[0].isalpha()


def _too_many_terms() -> SyntaxError:
    return SyntaxError(
        f"It expands past the limit of {MAX_COLUMNS:,} terms. Each * doubles them; for all "
        "interactions of two, write (a + b + c)**2."
    )
