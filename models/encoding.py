"""One side of a formula, as a map from columns to a matrix."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from copy import deepcopy
from typing import Any, NamedTuple

import formulaic
import numpy as np
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.types import Factor

from pymc_quantile.models.arrays import Array
from pymc_quantile.models.table import Rows
from pymc_quantile.models.threads import over_rows


class Memory(NamedTuple):
    """What a side learned from the fitted rows. It is plain data, so a file can hold it."""

    names: tuple[str, ...]  # Of the matrix's columns.
    transforms: dict[str, Any]  # Centres, scales and knots, by expression.
    categories: dict[str, list[Any]]  # By expression.


class Side(NamedTuple):
    """The response or the predictors."""

    terms: formulaic.SimpleFormula
    columns: tuple[str, ...]  # Those of the data that it reads.
    memory: Memory = Memory((), {}, {})

    def encode(self, rows: Rows, context: Mapping[str, Any]) -> tuple[Array, Side]:
        """The matrix, and this side with what it learned from the rows if it knew nothing yet."""
        names = [_plain_name(term, rows) for term in self.terms]
        if all(names):
            plain = [rows.columns[name] if name != "1" else None for name in names]
            labels = tuple("Intercept" if name == "1" else name for name in names)
            return _side_by_side(plain, rows.size), self._replace(memory=Memory(labels, {}, {}))

        known = self.memory.categories.items()
        spec = formulaic.ModelSpec(
            self.terms,
            na_action="ignore",
            transform_state=deepcopy(self.memory.transforms),
            encoder_state={k: (Factor.Kind.CATEGORICAL, {"categories": v}) for k, v in known},
        )
        matrix = spec.get_model_matrix(rows.to_frame(), context=context)
        for name, dtype in matrix.dtypes.items():
            if dtype.kind not in "fiub":
                raise TypeError(
                    f"The term {name!r} has the type {dtype}. Make it a number, such as days "
                    "since a start, or wrap it in C() for categories."
                )
        learned = matrix.model_spec
        categories = {
            expression: list(state["categories"])
            for expression, (_, state) in learned.encoder_state.items()
            if "categories" in state
        }
        memory = Memory(tuple(learned.column_names), dict(learned.transform_state), categories)
        X = _side_by_side([values.to_numpy() for _, values in matrix.items()], len(matrix))
        return X, self._replace(memory=memory)


def _plain_name(term: Any, rows: Rows) -> str:
    """The column of floats that is the whole term, or "1". Those need no call to formulaic."""
    factor, *others = term.factors
    if factor.eval_method.value == "lookup":
        plain = rows.columns[factor.expr].dtype == float and factor.expr != "1"
    else:
        plain = factor.expr == "1"
    return factor.expr if plain and not others else ""


def _side_by_side(columns: list[Array | None], count: int) -> Array:
    """A new matrix, stored by column. None stands for ones."""
    X = np.empty((count, len(columns)), order="F")

    def fill(rows: slice) -> None:
        for k, values in enumerate(columns):
            X[rows, k] = 1 if values is None else values[rows]

    over_rows(fill, count)
    return X


@contextmanager
def explained(text: str) -> Iterator[None]:
    """Turn formulaic's errors into ours. Infinite and undefined values are reported later."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("error", DataMismatchWarning)
        try:
            yield
        except DataMismatchWarning as error:
            unseen = re.search(r"\{.*\}", str(error))
            found = unseen.group() if unseen else error
            raise ValueError(
                f"The data has categories that {text!r} does not know: {found}."
            ) from None
        except (FormulaicError, SyntaxError) as error:
            reason = str(error).split("\n")[0]
            raise ValueError(f"Cannot use the formula {text!r}. {reason}") from error
