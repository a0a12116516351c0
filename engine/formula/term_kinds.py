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

In shapes, n counts rows, p the columns of the design, and d the inputs of a smooth. An argument
`levels` is the number of quantile levels to be fitted, which limits the number of columns.

In the examples, `[d ~ z]` gives the term d the instrument z, `(1 | g)` adds random effects, and
`| g` adds fixed effects. "The design" is the design matrix, whereas a `Design` is all that a fit
remembers of its table.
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
    """Facts about the fitted rows that determine how many columns a smooth term may have."""

    counts: Array  # (n,): how many observations each row stands for
    # Each row's group (n,), for each factor that has random or fixed effects.
    groups: tuple[Array, ...] = ()
    # Each row's group (n,), for only the factors that have fixed effects.
    absorbed: tuple[Array, ...] = ()
    # If the rows are a sample, a summary of each smooth's inputs in the whole table, by its text.
    sketches: Mapping[str, Any] = {}
    # A basis size to use in place of the default, for each curve whose default proved too small.
    raised_k: Mapping[str, int] = {}


class SmoothKind(TermKind, ABC):
    """A function, such as `s`, whose call becomes columns at the end of the design.

    As in mgcv, a smooth is any such term, whether or not it is a spline. It stands alone among
    the predictors. It is fitted as one or more curves, and each is a block of columns with one
    penalty: see `PenalisedBlock` in `engine/equations/penalties.py`.

    In these methods, `arguments` maps the text of each call of this kind to what `evaluate`
    returned for it. `given` is one such value.
    """

    name: str  # The function's name in a formula.
    interaction_advice: str  # A sentence for a user who writes the term inside another.

    @abstractmethod
    def evaluate(self, *inputs: Any, **options: Any) -> Any:
        """The function that a formula calls. It returns the call's checked arguments.

        The result must have the inputs as an attribute `points` (n, d).
        """

    @abstractmethod
    def learn(
        self, arguments: Mapping[str, Any], X: Array, support: Support, levels: int
    ) -> Sequence[Any]:
        """Learn the curves from the fitted rows. `X` has the design's earlier columns."""

    @abstractmethod
    def encode(self, curves: Sequence[Any], arguments: Mapping[str, Any], X: Array) -> Array:
        """Append the columns of the curves to `X`, for fitted rows or for new ones."""

    def encode_compactly(
        self, curves: Sequence[Any], arguments: Mapping[str, Any], X: Array
    ) -> Any:
        """The same matrix for a pass over a Dask frame, where it may be a `CompactDesign`."""
        return self.encode(curves, arguments, X)

    @abstractmethod
    def seen(self, curves: Sequence[Any], arguments: Mapping[str, Any]) -> Array:
        """A mask (n,) of the new rows to which the fitted curves apply."""

    @abstractmethod
    def far_outside(self, curves: Sequence[Any], arguments: Mapping[str, Any]) -> dict[str, Array]:
        """Masks (n,) of the new rows that lie far beyond each curve's fitted range, by curve."""

    @abstractmethod
    def cells(self, curve: Any, given: Any, counts: Array) -> Any:
        """Sparse indicators (n, bins) of the bins in which a curve's residuals are checked."""

    @abstractmethod
    def sketch(self, given: Any, counts: Array, levels: int) -> Any:
        """Summarise one call's inputs in one partition of a Dask frame.

        The summary must have a method `merge(parts)`, which joins those of several partitions.
        """

    @abstractmethod
    def witnesses(self, given: Any, raised_k: Mapping[str, int], levels: int) -> Array:
        """The positions of a few rows of a partition that span the range of one call's inputs."""


@dataclass(frozen=True, eq=False)
class LaggedColumns:
    """Computes the columns for the lags in one formula, such as `lag(y)`.

    This base class adds no columns, and serves a vocabulary that has no lags.
    """

    named: Mapping[str, Expression]  # The call behind each lag, by the name of the column it makes.
    scope: Scope
    # The columns that identify a panel's unit. A lag that names no unit stays within this one.
    unit: tuple[str, ...] = ()
    calendar: Any = None  # What one period is in the fitted times, if that has been learnt.

    def added(self, data: Any, time: Any = None, history: Rows | None = None) -> Any:
        """A pandas or Dask frame with a column added for each lag.

        `time` orders the rows, and `history` has earlier, fitted rows into which a lag may reach.
        """
        return data

    def unit_in(self, data: Any, groups: list[str | None], time: Any) -> tuple[str, ...]:
        """Choose the panel unit within which to take lags, from a table's grouping columns.

        A None among the `groups` stands for clusters that were given as an array.
        """
        return self.unit


class LagKind(TermKind, ABC):
    """A kind of call, such as `lag(y)`, that reads other rows.

    Each such call becomes a column of the table, which is computed before any row is dropped.
    """

    @abstractmethod
    def is_lag(self, call: ast.Call) -> bool:
        """Whether a call in a formula is of this kind."""

    @abstractmethod
    def columns(
        self, named: Mapping[str, Expression], scope: Scope, unit: tuple[str, ...]
    ) -> LaggedColumns:
        """The object that computes these lags."""


class Notation(TermKind, ABC):
    """Syntax on the right of `~` that formulaic cannot read, such as `[d ~ z]`.

    The text that these methods receive is masked: each expression, such as `np.log(x)`, is replaced
    by a placeholder, and the tokens are separated by spaces. A notation receives the text that is
    left once the notations listed before it have been removed.
    """

    def check_spelling(self, right: str, parser: Parser) -> None:
        """Raise a `SyntaxError` if this notation is misspelled.

        Unlike the other methods, this one receives the whole right side.
        """

    @abstractmethod
    def split(self, right: str) -> tuple[str, str]:
        """Remove this notation from a right side.

        Returns the remaining text, and the text whose columns must not be included in a ".".
        """

    @abstractmethod
    def read(self, right: str, parser: Parser, parsed: Parsed) -> Parsed:
        """Read this notation from a right side, and return `parsed` with the result added."""


class GroupKind(Notation):
    """A notation for random or fixed effects, which are not columns of the design.

    Its `read` adds groupings to the formula, one for each term such as `(1 | g)`. The engine uses
    four members of a grouping:

    - `columns` names the columns that label the groups.
    - `side` holds the terms whose coefficients vary by group.
    - `absorbed` says whether the effects are fixed, and not random.
    - `codes(labels)` numbers each row's group.

    A "membership" is an object of the extension's that says which groups some rows are in. The
    engine only passes it along, and calls `take(rows)` to select rows and
    `resampled(rows, relabel)` for a bootstrap.
    """

    @abstractmethod
    def fit(
        self, groupings: Sequence[Any], labels: Rows, variables: Rows, scope: Scope
    ) -> tuple[tuple[Any, ...], Any]:
        """Learn the groups from complete rows. Returns the groupings and the rows' membership."""

    @abstractmethod
    def encode(
        self, design: Design, frame: pd.DataFrame, lenient: bool
    ) -> tuple[Any, Sequence[Array], Array]:
        """Find the groups of new rows.

        Returns their membership, an array for each factor that numbers the groups that the fit
        never saw, and a mask of the complete rows. If `lenient`, a row with an unseen category
        counts as incomplete.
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
        for kind in self.kinds:
            advice = kind.advice(call)
            if advice:
                return advice
        return transforms.advice(call)
