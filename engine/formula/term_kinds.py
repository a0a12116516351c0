"""The ways in which an extension can add a kind of term to formulas.

The engine itself knows only columns, transforms of them, and their interactions. Any other term
is a subclass of one of the four classes below.

==============  ======================================================  ======================
base class      what a term of this kind does                           example
==============  ======================================================  ======================
`SmoothKind`    learns columns of the design, which may have a penalty  `s(x)`
`LagKind`       makes a column from the other rows of the table         `lag(y)`
`Notation`      has punctuation of its own                              `[d ~ z]`
`GroupKind`     is a notation that gives each group of rows an effect   `(1 | g)` and `| g`
==============  ======================================================  ======================

To add a kind, write its class in its extension's `term.py`, and list it in `api/formulas.py`. That
list is a `Vocabulary`. A formula carries the vocabulary that it was parsed with, so a pickled fit
and a Dask worker need nothing else. A kind has no state: the formula keeps what a term learns.
"""

from __future__ import annotations

import ast
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.formula import transforms
from pymc_quantile.engine.tables.table import Rows

if TYPE_CHECKING:
    from pymc_quantile.engine.data.design import Design
    from pymc_quantile.engine.data.observed import Data
    from pymc_quantile.engine.formula.evaluation import Scope
    from pymc_quantile.engine.formula.expression import Expression
    from pymc_quantile.engine.formula.syntax import Parsed, Parser


class TermKind:
    """The base of every kind of term."""

    def advice(self, call: ast.Call) -> str | None:
        """What to write instead, if this call is another program's spelling of such a term."""
        return None


class Support(NamedTuple):
    """How much the fitted rows can support, which bounds the number of a smooth's columns."""

    counts: Array  # (n,): the observations in each row
    groups: tuple[Array, ...] = ()  # (n,) for each factor that has effects: each row's group
    absorbed: tuple[Array, ...] = ()  # The same, for the factors whose effects are fixed.
    sketches: Mapping[str, Any] = {}  # Of the whole table by smooth, if the rows are a sample.
    raised_k: Mapping[str, int] = {}  # A larger size for each curve that missed a pattern.


class SmoothKind(TermKind, ABC):
    """A function, such as `s`, whose call becomes columns at the end of the design.

    As in mgcv, a smooth is any such term, whether or not it is a spline. It stands alone among
    the predictors. It is fitted as one or more curves, and each is a block of columns with one
    penalty: see `PenalisedBlock` in `engine/equations/penalties.py`.

    In these methods, `arguments` has the value of each call of this kind, by the call's text.
    """

    name: str  # The function's name in a formula.
    interaction_advice: str  # A sentence for a user who writes the term inside another.

    @abstractmethod
    def evaluate(self, *inputs: Any, **options: Any) -> Any:
        """The value of one call: its checked arguments, with the inputs as `points` (n, d)."""

    @abstractmethod
    def learn(
        self, arguments: Mapping[str, Any], X: Array, support: Support, levels: int
    ) -> Sequence[Any]:
        """The curves that the fitted rows give, beside the columns `X` that come before them."""

    @abstractmethod
    def encode(self, curves: Sequence[Any], arguments: Mapping[str, Any], X: Array) -> Array:
        """`X` with the columns of the curves after it, for fitted rows or for new ones."""

    @abstractmethod
    def seen(self, curves: Sequence[Any], arguments: Mapping[str, Any]) -> Array:
        """Which new rows have a curve that applies to them. Shape (n,)."""

    @abstractmethod
    def far_outside(self, curves: Sequence[Any], arguments: Mapping[str, Any]) -> dict[str, Array]:
        """Which new rows (n,) lie far beyond the fitted range, by the name of the curve."""

    @abstractmethod
    def cells(self, curve: Any, given: Any, counts: Array) -> Any:
        """Sparse columns (n, cells) over which a curve's residuals are summed to check its fit."""

    @abstractmethod
    def sketch(self, given: Any, counts: Array, levels: int) -> Any:
        """A summary of one call's value in a partition. Its `merge(parts)` joins such summaries."""

    @abstractmethod
    def witnesses(self, given: Any, raised_k: Mapping[str, int], levels: int) -> Array:
        """The positions of a few rows of a partition that span the range of one call's inputs."""


@dataclass(frozen=True, eq=False)
class LaggedColumns:
    """The lags of one formula. This base class serves a vocabulary that has no lags."""

    named: Mapping[str, Expression]  # By the name of the column that each lag makes.
    scope: Scope
    unit: tuple[str, ...] = ()  # The columns within which a lag stays if it names none itself.

    def added(self, data: Any, time: Any = None, history: Rows | None = None) -> Any:
        """A pandas or Dask frame, with a column for each lag."""
        return data

    def unit_in(self, data: Any, groups: list[str | None], time: Any) -> tuple[str, ...]:
        """The `unit` for a table whose rows are grouped by these columns. None is an array."""
        return self.unit

    def history(self, frame: pd.DataFrame, time: Any) -> Rows | None:
        """What the lags of later rows will need of a fitted table, if anything."""
        return None


class LagKind(TermKind, ABC):
    """Calls that read other rows. Each becomes a column of the table before any row is dropped."""

    @abstractmethod
    def is_lag(self, call: ast.Call) -> bool:
        """Whether a call in a formula is of this kind."""

    @abstractmethod
    def columns(
        self, named: Mapping[str, Expression], scope: Scope, unit: tuple[str, ...]
    ) -> LaggedColumns:
        """The object that computes these lags."""


class Notation(TermKind, ABC):
    """Punctuation on the right of `~` that formulaic does not read.

    The text that these methods receive is masked: each factor is a placeholder, and the words
    are separated by spaces. Each notation receives what the ones listed before it have left.
    """

    def check_spelling(self, right: str, parser: Parser) -> None:
        """Raise a `SyntaxError` for a misspelling. Here alone, `right` is the whole right side."""

    @abstractmethod
    def split(self, right: str) -> tuple[str, str]:
        """The right side without this notation, and the part whose columns a dot leaves out."""

    @abstractmethod
    def read(self, right: str, parser: Parser, parsed: Parsed) -> Parsed:
        """`parsed`, with what this notation says added to it."""


class GroupKind(Notation):
    """A notation for effects of groups, which shift the rows but are no columns of the design.

    Its `read` adds groupings to the formula. The engine reads four members of a grouping: the
    `columns` of labels, the `side` of terms that have effects, whether those are `absorbed`, and
    `codes(labels)`, which numbers each row's group.

    A membership says which groups some rows are in. The engine only carries it. It calls
    `take(rows)` for some of the rows, and `resampled(rows, relabel)` for a bootstrap.
    """

    @abstractmethod
    def fit(
        self, groupings: Sequence[Any], labels: Rows, variables: Rows, scope: Scope
    ) -> tuple[tuple[Any, ...], Any]:
        """The groupings once they have learned from complete rows, and the rows' membership."""

    @abstractmethod
    def encode(
        self, design: Design, frame: pd.DataFrame, lenient: bool
    ) -> tuple[Any, Sequence[Array], Array]:
        """For new rows: their membership, a number for each unseen group, and which are complete.

        If `lenient`, a row with an unseen category counts as incomplete.
        """

    @abstractmethod
    def identified_terms(self, rows: Data) -> Array:
        """Which columns of the design can still be estimated beside the effects. Shape (p,)."""


class Vocabulary(NamedTuple):
    """The kinds of term that a formula may use, with at most one `LagKind` and one `GroupKind`."""

    kinds: tuple[TermKind, ...] = ()

    @property
    def smooths(self) -> dict[str, SmoothKind]:
        """The kinds of smooth, by the name of their function."""
        return {kind.name: kind for kind in self.kinds if isinstance(kind, SmoothKind)}

    @property
    def lags(self) -> LagKind | None:
        return next((kind for kind in self.kinds if isinstance(kind, LagKind)), None)

    @property
    def notations(self) -> list[Notation]:
        return [kind for kind in self.kinds if isinstance(kind, Notation)]

    @property
    def groups(self) -> GroupKind | None:
        return next((kind for kind in self.kinds if isinstance(kind, GroupKind)), None)

    @property
    def functions(self) -> dict[str, Any]:
        """Every function that a formula knows by name: the transforms, and then the smooths."""
        return transforms.FUNCTIONS | {name: kind.evaluate for name, kind in self.smooths.items()}

    def advice(self, call: ast.Call) -> str | None:
        """What to write in place of a call that belongs to another program, if it is one."""
        of_kinds = (kind.advice(call) for kind in self.kinds)
        return next(filter(None, of_kinds), None) or transforms.advice(call)
