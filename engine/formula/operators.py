"""What a formula's operators will do: how many terms they make, and where they will surprise.

Among terms, `*`, `/`, `-` and `^` combine sets of terms. They are not arithmetic.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from pymc_quantile.engine.formula.formulaic_internals import Symbol
from pymc_quantile.engine.limits import MAX_COLUMNS

MOST_PRODUCTS = 20 * MAX_COLUMNS  # That a power may form, before it merges the equal ones.


class Expansion(NamedTuple):
    """What some operators and their operands expand to."""

    size: int  # Of terms, at most.
    factors: frozenset[str]
    number: str | None = None  # Its text, if it is one.

    @property
    def lone(self) -> str | None:
        """Its factor, if it is one term of one factor."""
        return min(self.factors) if self.size == len(self.factors) == 1 else None


class Suspect(NamedTuple):
    """An operation on terms that looks like arithmetic."""

    left: str
    symbol: str
    right: str


class Vetting:
    """Raises a `SyntaxError` for what cannot stand, and collects suspects.

    It reads a masked formula, whose factors are placeholders. `dot` has those that a dot stands
    for.
    """

    def __init__(self, dot: Sequence[str], revealed: Callable[[str], str]) -> None:
        self.dot, self.revealed = frozenset(dot), revealed
        self.suspects: list[Suspect] = []

    def terms(self, symbols: Sequence[Symbol]) -> None:
        """Vet one side of a formula."""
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
                raise _too_many()
            stack.append(expansion)

    def _combined(self, symbol: str, operands: list[Expansion]) -> Expansion:
        if symbol == ".":
            return Expansion(len(self.dot), self.dot)
        if len(operands) == 1:  # A sign.
            operands = [Expansion(0, frozenset()), *operands]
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
                if left.lone and right.lone and symbol == "/":
                    self._suspect(left.lone, symbol, right.lone)
                return Expansion(left.size + right.size, factors)
        if repeated := {left.lone, right.lone} & left.factors & right.factors:
            name = str(repeated.pop())
            self._suspect(name, symbol, name)
        count = left.size * right.size + (left.size + right.size if symbol == "*" else 0)
        return Expansion(min(count, 2 ** min(len(factors) + 1, 30)), factors)

    def _power(self, base: Expansion, symbol: str, power: Expansion) -> Expansion:
        """All interactions up to some order."""
        digits = power.number or ""
        if not (digits.isdigit() and digits[0] != "0"):
            raise SyntaxError("A power goes inside I(), as in I(x**0.5).")
        order = int(digits[:9])
        if order > MAX_COLUMNS or order * math.log(max(base.size, 1)) > math.log(MOST_PRODUCTS):
            raise _too_many()
        if base.lone and order > 1:
            self._suspect(base.lone, symbol, digits)
        orders = range(1, min(order, base.size) + 1)
        return Expansion(sum(math.comb(base.size, k) for k in orders), base.factors)

    def _check_removal(self, terms: Expansion, removed: Expansion) -> None:
        after_dot = self.dot and self.dot <= terms.factors
        if removed.factors - terms.factors and not after_dot:
            self._suspect("", "-", min(removed.factors - terms.factors))

    def _suspect(self, left: str, symbol: str, right: str) -> None:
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
    return word[0].isalpha()


def _too_many() -> SyntaxError:
    return SyntaxError(
        f"It expands past the limit of {MAX_COLUMNS:,} terms. Each * doubles them; for all "
        "interactions of two, write (a + b + c)**2."
    )
