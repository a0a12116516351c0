"""The columns that a user's `build` reads, and the table as its model sees it.

A trial call of `build` shows which columns it reads, and the *role* of each. A "number" reaches the
model as floats. A "category" reaches it as codes from zero, beside a coord that has its labels. An
"index" is a column of whole numbers that picks elements and names no dim, and stays as it is.

A formula that lists those columns then reads the table, so that the response, missing values,
weights, limits and clusters are treated as in every other template. *Encoded* rows are a matrix X
(n, 1 + columns): a column of ones, and then each column's numbers or codes.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from pymc_quantile.arviz.posterior import without_slashes
from pymc_quantile.engine.arrays import Array, require_finite_terms
from pymc_quantile.engine.data.design import Design, NewRows
from pymc_quantile.engine.data.frame import read_frame
from pymc_quantile.engine.data.reader import Reader
from pymc_quantile.engine.formula.encoding import Side
from pymc_quantile.engine.formula.formula import Formula
from pymc_quantile.engine.formula.term_kinds import Support
from pymc_quantile.engine.tables import dates, kinds, table
from pymc_quantile.engine.tables.table import Column, Rows
from pymc_quantile.engine.wording import listing
from pymc_quantile.extensions.custom.structure import Use, readers_of, uses_of
from pymc_quantile.fitting.mistakes import require_as_meant
from pymc_quantile.fitting.table import InMemoryTable
from pymc_quantile.formulas import parse_formula

Role = Literal["number", "category", "index"]
Build = Callable[[Any], Any]
TYPICAL = -1  # This code stands for a typical subject. Those past the last label are unseen ones.
RESERVED_DIMS = "tau", "row", "chain", "draw"


class ColumnData:
    """The `rows` that `build` is given. `rows["x"]` adds that column to the model as `pm.Data`."""

    def __init__(self, model: pm.Model, values_of: Callable[[str], Array]) -> None:
        self._model = model
        self._values_of = values_of
        self.tensors: dict[str, Any] = {}

    def __getitem__(self, column: Any) -> Any:
        if not isinstance(column, str | int):
            raise TypeError('rows[...] takes the name of one column, as in rows["age"].')
        name = str(column)
        if name not in self.tensors:
            values = self._values_of(name)
            # As in Bambi, a suffix leaves the column's own name free for a variable or a dim.
            suffix = "idx" if name in self._model.coords else "data"
            with self._model:
                self.tensors[name] = pm.Data(
                    f"{without_slashes(name)}_{suffix}", values, dims="row"
                )
        return self.tensors[name]


def empty_model(tau: Array, row_count: int, labels: Mapping[str, Column]) -> pm.Model:
    """A model that has only its coords: the levels, the rows, and each category's labels."""
    coords = {name: list(np.asarray(values, object)) for name, values in labels.items()}
    model = pm.Model(coords={"row": range(row_count)} | coords, model=None)
    # A constant length lets a single level broadcast against the rows.
    model.add_coord("tau", tau.tolist(), length=pt.constant(len(tau), dtype="int64"))
    return model


class Trial(NamedTuple):
    """What a trial call of `build` has shown."""

    roles: dict[str, Role]  # The columns that it reads.
    has_levels: bool  # Whether it returns a row for each level. If not, it describes one level.

    @classmethod
    def of(cls, build: Build, frame: pd.DataFrame, tau: Array) -> Trial:
        """Call `build` on a model in which any column of labels or whole numbers may be a dim."""
        columns = {name: _filled(frame, name) for name in frame.columns.drop_duplicates(keep=False)}
        labels = {
            name: pd.factorize(values, sort=True)[1]
            for name, values in columns.items()
            if values is not None and name not in RESERVED_DIMS
            if table.is_text(values) or _is_whole(values)
        }
        model = empty_model(tau, len(frame), labels)

        def values_of(name: str) -> Array:
            values = columns[name] if name in columns else _filled(frame, name)
            if values is None:
                raise ValueError(f"The column {name!r} has no values that a model could use.")
            if table.is_text(values):
                return pd.factorize(values, sort=True)[0]
            origin = kinds.Kind.of(values).origin
            return values.astype(np.int64) if _is_whole(values) else _as_numbers(values, origin)

        rows = ColumnData(model, values_of)
        # The prefix keeps the variables' names apart from those of the many unused coords.
        with model, pm.Model("trial"):
            quantile = returned_quantile(build, rows)
        own_dims = (
            dims for name, dims in model.named_vars_to_dims.items() if name.startswith("trial")
        )
        dims = {dim for names in own_dims for dim in names}
        if quantile.ndim < 2 and len(tau) > 1 and "tau" in dims:
            raise ValueError(
                'build has a variable with dims="tau", so it must return the shape (levels, rows). '
                'Index such a variable as in top[:, None]. Or leave "tau" out, and each level gets '
                "its own copy of the model."
            )

        readers = readers_of([quantile, *model.named_vars.values()])
        roles = {}
        for name in dict.fromkeys([*rows.tensors, *(name for name in labels if name in dims)]):
            uses = uses_of(rows[name], readers)
            roles[name] = _role(name, columns[name], name in dims & labels.keys(), uses)
        return cls(roles, quantile.ndim == 2)


def returned_quantile(build: Build, rows: ColumnData) -> Any:
    """Call `build`, and check that its result could be the quantile."""
    quantile = build(rows)
    if not isinstance(quantile, pt.TensorVariable):
        raise TypeError(
            "build must return the quantile, as a tensor of shape (levels, rows) or (rows,), and "
            f"not this {type(quantile).__name__}."
        )
    if quantile.ndim > 2:
        raise ValueError(
            f"build returned a tensor with {quantile.ndim} axes. The quantile has the shape "
            "(levels, rows) or (rows,)."
        )
    return quantile


def _filled(frame: pd.DataFrame, name: str) -> Column | None:
    """A plain column whose gaps are filled by its other values, or None if it has no usable one."""
    values = table.column(frame, name)
    present = np.flatnonzero(~pd.isna(values))
    if not present.size or pd.api.types.is_complex_dtype(values):
        return None
    return table.plain_column(values[np.resize(present, len(frame))], name, keep_integers=True)


def _is_whole(values: Column) -> bool:
    """Whether a plain column holds booleans or whole numbers, even as floats."""
    if table.is_text(values) or dates.is_temporal(values):
        return False
    return values.dtype.kind != "f" or bool(
        ((np.abs(values) < 2**63) & (values == values.round())).all()
    )


def _as_numbers(values: Column, origin: pd.Timestamp | None) -> Array:
    """A plain column as floats. Dates become days since the `origin`, and durations days."""
    return np.asarray(dates.in_days(values, origin) if dates.is_temporal(values) else values, float)


def _role(name: str, values: Column, is_dim: bool, uses: Use) -> Role:
    """A column's role. Raises if the model would mistake a category's codes for its values."""
    if not table.is_text(values) and not is_dim:
        return "index" if Use.INDEX in uses and _is_whole(values) else "number"
    if name in RESERVED_DIMS:
        raise ValueError(f"A category cannot be called {name!r}, which is another dim. Rename it.")
    if not table.is_text(values) and Use.CHANGED in uses:
        raise ValueError(
            f"{name!r} is a dim, so rows[{name!r}] has codes from zero in place of its values, and "
            f"build computes with them. Use them only as an index, as in effect[rows[{name!r}]]. "
            "If the values are needed too, copy the column under another name."
        )
    if Use.NUMBER in uses and len(pd.unique(values)) > 2:
        raise TypeError(
            f"The column {name!r} holds text or categories, such as {values[0]!r}, and build "
            "computes with it as a number. Convert it with pd.to_numeric or pd.to_datetime. Or "
            f"give a variable dims={name!r}, and index that as in effect[rows[{name!r}]]."
        )
    return "category"


class ColumnList(Formula):
    """A formula whose terms only list some columns. Its design matrix is a bare intercept."""

    def fit(self, rows: Rows, support: Support | None = None) -> tuple[Formula, Array, Array]:
        learned, _ = self.with_column_kinds(rows)
        fitted, X, y = Formula.fit(replace(self, predictors=Side((("1",),))), rows)
        predictors = Side(self.predictors.terms, fitted.predictors.memory)
        return replace(fitted, predictors=predictors, kinds=learned.kinds), X, y


@dataclass(frozen=True, eq=False)
class ColumnDesign(Design):
    """A fit's memory of its table, which encodes new rows as the columns that `build` reads."""

    roles: Mapping[str, Role] = field(default_factory=dict)
    labels: Mapping[str, Column] = field(default_factory=dict)  # Each category's, in code order.
    subjects: tuple[str, ...] = ()  # The categories in which an unseen label can be predicted.
    # These columns are not read from new rows, which all get the given code or number in them.
    held: Mapping[str, float] = field(default_factory=dict)
    # These are not read either. Each follows a subject's column, and has a value for each label.
    following: Mapping[str, tuple[str, Array]] = field(default_factory=dict)

    @classmethod
    def extending(cls, design: Design, **own_fields: Any) -> ColumnDesign:
        return cls(
            **{part.name: getattr(design, part.name) for part in fields(Design)} | own_fields
        )

    def position(self, name: str) -> int:
        """Where a column lies in the encoded rows."""
        return 1 + list(self.roles).index(name)

    def without(self, **unread: Mapping[str, Any]) -> ColumnDesign:
        """A design that reads fewer columns, since they are `held` or are `following` others."""
        names = {name for columns in unread.values() for name in columns}
        predictors = self.formula.predictors
        terms = tuple(term for term in predictors.terms if names.isdisjoint(Side((term,)).columns))
        formula = replace(self.formula, predictors=predictors._replace(terms=terms))
        return replace(self, formula=formula, **unread)  # type: ignore[arg-type]

    def with_lags(self, data: Any, *sides: Side) -> Any:
        # This refuses a Dask frame, whose partitions could not share the model's compiled function.
        return super().with_lags(table.as_frame(data), *sides)

    def new_rows(
        self, data: Any, terms: Sequence[str], censored: bool, grouped: bool, lenient: bool = False
    ) -> NewRows:
        frame = table.as_frame(data)
        variables = self.variables(frame, self.formula.predictors)
        complete = variables.complete()
        X = np.full((len(frame), 1 + len(self.roles)), np.nan)
        if complete.any():
            X[complete] = self.encoded(variables.where(complete), lenient)
        lower = self._limit(frame, "lower", censored)
        upper = self._limit(frame, "upper", censored)
        return NewRows(frame.index, X, lower, upper)

    def encoded(self, rows: Rows, lenient: bool = False) -> Array:
        """Encode complete rows. If `lenient`, a row with an unseen category is NaN."""
        X = np.ones((rows.size, 1 + len(self.roles)))
        for name, values in self.formula.plain(rows).columns.items():
            if name in self.labels:
                X[:, self.position(name)] = self._codes(name, values, lenient)
            else:
                numbers = _as_numbers(values, self.formula.kinds[name].origin)
                require_finite_terms(numbers[:, None], (name,))
                X[:, self.position(name)] = numbers
        for name, value in self.held.items():
            X[:, self.position(name)] = value
        for name, (subject, by_label) in self.following.items():
            X[:, self.position(name)] = by_label[X[:, self.position(subject)].astype(int)]
        X[np.isnan(X).any(axis=1)] = np.nan
        return X

    def _codes(self, name: str, values: Column, lenient: bool) -> Array:
        """A category's codes. Each unseen subject gets a code of its own, past the fitted ones."""
        codes = kinds.positions(self.labels[name], values, name).astype(float)
        unseen = codes < 0
        if name in self.subjects:
            codes[unseen] = len(self.labels[name]) + pd.factorize(values[unseen])[0]
        elif unseen.any() and not lenient:
            raise ValueError(
                f"The column {name!r} has {listing(pd.unique(values[unseen]))}, which the fit "
                'never saw. Pass unseen="nan" to skip such rows. To predict them, give each '
                f"variable that has dims={name!r} a distribution whose spread is a variable too."
            )
        else:
            codes[unseen] = np.nan
        return codes


def read_columns(
    response: str,
    roles: Mapping[str, Role],
    frame: pd.DataFrame,
    tau: Array,
    arguments: Mapping[str, Any],
    missing: str,
    namespace: Mapping[str, Any],
) -> tuple[InMemoryTable, ColumnDesign, Array]:
    """Read and validate a table. Also returns its design, and its usable rows as encoded."""
    terms = [_term(name, role) for name, role in roles.items()]
    left = _quoted(response) if response in frame.columns else response
    text = f"{left} ~ {' + '.join(['1', *terms])}"
    # The user's own C or Q must not replace those that mark the columns here.
    visible = {name: value for name, value in namespace.items() if name not in ("C", "Q")}
    _refuse_response(parse_formula(f"{left} ~ 1", list(frame.columns), len(frame), visible), roles)
    parsed = parse_formula(text, list(frame.columns), len(frame), visible)
    formula = ColumnList(**{part.name: getattr(parsed, part.name) for part in fields(Formula)})
    reader = Reader.of(formula, arguments, missing, "raise")
    contents = InMemoryTable(reader, tau, *read_frame(reader, frame))
    require_as_meant(contents.design, contents.facts, contents.rows)

    rows = Rows.of(frame, roles).where(contents.facts.used)
    plain = rows.plain(labelled=[name for name, role in roles.items() if role != "number"])
    labels = {
        name: table.bare(pd.Index(pd.factorize(plain.columns[name], sort=True)[1]))
        for name, role in roles.items()
        if role == "category"
    }
    design = ColumnDesign.extending(contents.design, roles=roles, labels=labels)
    return contents, design, design.encoded(rows)


def _refuse_response(formula: Formula, roles: Mapping[str, Role]) -> None:
    """Raise if `build` reads the response, which would leak into predictions and into folds."""
    sources = formula.response_sources
    if len(sources) == 1 and sources <= roles.keys():
        raise ValueError(
            f"build reads the response, {listing(sources)}, which a prediction would not have. "
            "Give the priors numbers instead."
        )


def _term(name: str, role: Role) -> str:
    """A column as a term of a formula. Inside C(), whole numbers stay exact and match as labels."""
    return _quoted(name) if role == "number" else f"C({_quoted(name)})"


def _quoted(name: str) -> str:
    return f"Q({name!r})" if "`" in name else f"`{name}`"
