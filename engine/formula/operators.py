"""What a formula's operators will do: how many terms they make, and where they will surprise.

Among terms, `*`, `/`, `-` and `^` combine sets of terms. They are not arithmetic.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from pymc_quantile.engine.limits import MAX_COLUMNS

MOST_PRODUCTS = 20 * MAX_COLUMNS  # That a power may form, before it merges the equal ones.


class Part(NamedTuple):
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

    It reads formulaic's tree of placeholders. `dot` has those that a dot stands for.
    """

    def __init__(self, dot: Sequence[str], revealed: Callable[[str], str]) -> None:
        self.dot, self.revealed = frozenset(dot), revealed
        self.suspects: list[Suspect] = []

    def response(self, tree: Any, written: str) -> None:
        """A response is one factor, or a product of distinct ones."""
        nodes = list(_children_first(tree))
        symbols = {node.operator.symbol for node in nodes if _is_operation(node)}
        leaves = [node.token for node in nodes if not _is_operation(node)]
        if symbols - {":"} or len(set(leaves)) < len(leaves):
            raise SyntaxError(
                "It must have one response, and operators left of ~ are not arithmetic. For a "
                f"calculated response, write I({written.replace('^', '**')})."
            )
        if not any(map(_is_factor, leaves)):
            raise SyntaxError("Its response is a number, and must be a column.")

    def terms(self, tree: Any) -> None:
        parts: list[Part] = []
        for node in _children_first(tree):
            if not _is_operation(node):
                word = node.token
                part = (
                    Part(1, frozenset([word])) if _is_factor(word) else Part(1, frozenset(), word)
                )
            else:
                operands = [parts.pop() for _ in node.args][::-1]
                part = self._combined(node.operator.symbol, operands)
            if part.size > MAX_COLUMNS + 1:
                raise _too_many()
            parts.append(part)

    def _combined(self, symbol: str, operands: list[Part]) -> Part:
        if symbol == ".":
            return Part(len(self.dot), self.dot)
        if len(operands) == 1:  # A sign.
            operands = [Part(0, frozenset()), *operands]
        left, right = operands[::-1] if symbol == "in" else operands
        factors = left.factors | right.factors
        match symbol:
            case "+":
                return Part(left.size + right.size, factors)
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
                return Part(left.size + right.size, factors)
        if repeated := {left.lone, right.lone} & left.factors & right.factors:
            name = str(repeated.pop())
            self._suspect(name, symbol, name)
        count = left.size * right.size + (left.size + right.size if symbol == "*" else 0)
        return Part(min(count, 2 ** min(len(factors) + 1, 30)), factors)

    def _power(self, base: Part, symbol: str, power: Part) -> Part:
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
        return Part(sum(math.comb(base.size, k) for k in orders), base.factors)

    def _check_removal(self, terms: Part, removed: Part) -> None:
        after_dot = self.dot and self.dot <= terms.factors
        if removed.factors - terms.factors and not after_dot:
            self._suspect("", "-", min(removed.factors - terms.factors))

    def _suspect(self, left: str, symbol: str, right: str) -> None:
        self.suspects.append(Suspect(self.revealed(left), symbol, self.revealed(right)))


def _is_operation(node: Any) -> bool:
    return hasattr(node, "operator")


def _is_factor(word: str) -> bool:
    return word[0].isalpha()


def _children_first(tree: Any) -> Iterator[Any]:
    """Without recursion, since a sum of many terms is a deep tree."""
    order, waiting = [], [tree]
    while waiting:
        order.append(node := waiting.pop())
        waiting += node.args if _is_operation(node) else []
    return reversed(order)


def _too_many() -> SyntaxError:
    return SyntaxError(
        f"It expands past the limit of {MAX_COLUMNS:,} terms. Each * doubles them; for all "
        "interactions of two, write (a + b + c)**2."
    )
