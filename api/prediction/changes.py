"""The design of some rows before and after one column of the data changes."""

from __future__ import annotations

import ast
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.formula.encoding import Side
from pymc_quantile.engine.formula.expression import Expression, called_name
from pymc_quantile.engine.formula.formula import Formula
from pymc_quantile.engine.levels import unspaced
from pymc_quantile.engine.tables import dates, table
from pymc_quantile.engine.tables.kinds import positions
from pymc_quantile.engine.tables.table import Column, Rows
from pymc_quantile.engine.wording import listing
from pymc_quantile.extensions.series.lasting import LastingChange

NUDGE = 1e-5  # Of a column's SD.
STEEPER = 1.2  # A slope that grows so much as its step shrinks tenfold is infinite.
JUMP = 20  # A change this many times that on the other side is a step, and no slope.
CELLS, HALVINGS = 64, 40  # A search for steps splits a column's range, and halves each part.
LEAST_STEP = 1e-4  # Of a term's range. A continuous term changes far less within a halved part.
# A term made of these alone has no step, so the search is spared.
CONTINUOUS_CALLS = {"I", "s", "cr", "poly", "center", "scale", "log", "log1p", "exp", "sqrt"}
CONTINUOUS_NODES = (
    *(ast.Name, ast.Constant, ast.Attribute, ast.Load, ast.keyword, ast.BinOp, ast.UnaryOp),
    *(ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.USub),
)


class Change(NamedTuple):
    """The design (n, p) before and after a column changes, by so many `units` (n,) in each row."""

    name: str
    before: Array
    after: Array
    units: Array


class Changes(NamedTuple):
    """A column that is also lagged changes in every period, so its lags change with it."""

    formula: Formula
    rows: Rows
    history: Rows | None = None  # All that the lags read, if the fit kept it.

    def named(self, variables: str | Sequence[str] | None) -> list[str]:
        """Columns that the terms read, directly or through lags. By default, the direct ones."""
        columns = self.formula.predictors.columns
        if variables is None:
            return list(columns)
        columns += tuple(
            name for name in self.formula.sources if name not in columns and self.lasting(name).lags
        )
        known, names = {unspaced(name): name for name in columns}, []
        for name in [variables] if isinstance(variables, str) else variables:
            if name not in columns and unspaced(name) not in known:
                raise ValueError(
                    f"The terms read the columns {listing(columns)}, and not {name!r}."
                )
            names.append(name if name in columns else known[unspaced(name)])
        return list(dict.fromkeys(names))

    def lasting(self, name: str) -> LastingChange:
        return LastingChange.of(self.formula, name)

    def holding(self, values: Mapping[str, Any]) -> Changes:
        """With these columns at one value in every row."""
        held = {
            name: table.bare(pd.Series([value] * self.rows.size)) for name, value in values.items()
        }
        return self._replace(rows=Rows(self.rows.columns | held, self.rows.size))

    def categories(self, name: str) -> Column | None:
        """The values of a category or of a dummy, the baseline first. Any other column has none."""
        column = self.lasting(name).representative
        if column is None or (distinct := self._distinct_labels(column)) is None:
            return None
        if self.formula.is_categorical(column):
            return baseline_first(self.formula, column, distinct)
        return distinct

    def term(self, name: str, label: Any) -> str:
        """What the change to this value is called. That of a boolean to True has its plain name."""
        kind = self.formula.kinds[self.lasting(name).representative or name]
        is_true = kind.name == "boolean" and label
        return f"{name}[T.{label}]" if self._has_labels(name) and not is_true else name

    def of(self, name: str) -> Iterator[Change | None]:
        """From the baseline to each other category, between two values, or a small step."""
        if (distinct := self.categories(name)) is None:
            yield self.slope(name)
            return
        before, ones = self.all_at(name, distinct, 0), np.ones(self.rows.size)
        units = ones if self._has_labels(name) else ones * np.ptp(distinct * 1.0)
        for k, label in list(enumerate(pd.Index(distinct)))[1:]:
            yield Change(self.term(name, label), before, self.all_at(name, distinct, k), units)

    def all_at(self, name: str, distinct: Column, position: int) -> Array:
        """The design if every row had one of these values, and had always had it."""
        lasting, everywhere = self.lasting(name), np.zeros(self.rows.size, int)
        value = distinct[np.array([position])]
        lags = {lag: lasting.steady(lag, value)[everywhere] for lag in lasting.lags}
        steady = self._replace(rows=Rows(self.rows.columns | lags, self.rows.size))
        return steady._design(name, value[everywhere])

    def slope(self, name: str) -> Change | None:
        """A small step each way in a number or a date. None where a term is infinitely steep."""
        lasting = self.lasting(name)
        if not lasting.lags:
            return self._partial_slope(name)
        if not (rates := lasting.rates(self.rows, self.history)):
            raise ValueError(
                f"A lasting change in {name!r} leaves {listing(lasting.lags)} as it was, so it has "
                "no effect. Ask about that term itself, by that name."
            )
        total = np.zeros((self.rows.size, len(self.formula.terms)))
        for column, rate in rates.items():  # The chain rule.
            if (change := self._partial_slope(column)) is None:
                return None
            total += (change.after - change.before) * (rate / change.units)[:, None]
        assert change is not None
        return Change(
            name, change.before, change.before + total * change.units[:, None], change.units
        )

    def steps(self, name: str) -> list[str]:
        """The terms that jump somewhere in the range of a number or a date, as I(x > 0) does."""
        if self.categories(name) is not None:
            return []
        columns = self.lasting(name).rates(self.rows, self.history)
        return list(dict.fromkeys(term for column in columns for term in self._steps_in(column)))

    def _distinct_labels(self, name: str) -> Column | None:
        """The sorted values of a category or of a dummy."""
        values, kind = self.rows.columns[name], self.formula.kinds[name]
        if kind.name == "category" or len(kind.examples) > 1:  # A sample may lack a rare one.
            return pd.factorize(kind.examples, sort=True)[1]
        distinct = pd.factorize(values, sort=True)[1]
        is_dummy = kind.name == "boolean" or (len(distinct) == 2 and not dates.is_temporal(values))
        return distinct if is_dummy or self.formula.is_categorical(name) else None

    def _partial_slope(self, name: str) -> Change | None:
        """As `slope`, for one of the terms' columns alone."""
        values = self.rows.columns[name]
        if dates.is_temporal(values):  # Periods have no small step, so go to the neighbours.
            (codes, distinct), kind = pd.factorize(values, sort=True), self.formula.kinds[name]
            around = [distinct[(codes + k).clip(0, len(distinct) - 1)] for k in (-1, 0, 1)]
            days = [dates.in_days(each, kind.origin).to_numpy() for each in around]
            return self._slope(name, around, days)
        coarse, fine = (self._nudged(name, values, share) for share in (10 * NUDGE, NUDGE))
        before, after = (
            np.abs(each.after - each.before).T @ (1 / each.units) for each in (coarse, fine)
        )
        return fine if (after <= STEEPER * before + 1e-6 * before.max()).all() else None

    def _steps_in(self, name: str) -> list[str]:
        """As `steps`, for one of the terms' columns alone."""
        if self.formula.is_categorical(name):
            return [name]
        readers = [factor for factor in self.formula.factors if name in factor.columns.values()]
        if all(map(_is_plainly_continuous, readers)):
            return []
        values = self.rows.columns[name]
        distinct = pd.factorize(values, sort=True)[1]
        own = self._design(name, values)
        ends = [self._design(name, distinct[np.full(self.rows.size, k)]) for k in (0, -1)]
        moves = np.maximum(np.abs(ends[0] - own), np.abs(ends[1] - own))
        terms = np.flatnonzero(moves.any(axis=0))
        if not dates.is_temporal(values):
            terms = self._jumping(name, distinct * 1.0, terms, moves[:, terms])
        elif change := self._partial_slope(name):
            terms = terms[(change.after == change.before)[:, terms].all(axis=0)]
        return [self.formula.terms[k] for k in terms]

    def _jumping(self, name: str, distinct: Array, terms: Array, moves: Array) -> Array:
        """Those of the terms that are not continuous, given how far each can move in each row.

        Each is followed in the row where it moves most. Halving a part of the column's range, and
        keeping the half with the larger change, shrinks any change but a jump.
        """
        edges = distinct[np.unique(np.linspace(0, len(distinct) - 1, CELLS + 1).astype(int))]
        followed = np.repeat(np.arange(len(terms)), len(edges) - 1)
        low, high = np.tile(edges[:-1], len(terms)), np.tile(edges[1:], len(terms))
        rows, least = moves.argmax(axis=0), LEAST_STEP * moves.max(axis=0)
        for _ in range(HALVINGS):
            if not followed.size:
                break
            middle, each = (low + high) / 2, np.tile(followed, 3)
            probes = self._replace(rows=self.rows.take(rows[each]))
            heights = probes._design(name, np.concatenate([low, middle, high]))
            heights = heights[np.arange(len(each)), terms[each]].reshape(3, -1)
            left, right = np.abs(np.diff(heights, axis=0))
            low, high = np.where(left >= right, [low, middle], [middle, high])
            persists = np.maximum(left, right) > least[followed]
            followed, low, high = followed[persists], low[persists], high[persists]
        return terms[np.unique(followed)]

    def _has_labels(self, name: str) -> bool:
        return self.formula.is_categorical(self.lasting(name).representative or name)

    def _nudged(self, name: str, values: Array, share: float) -> Change:
        """A value near zero gets a smaller step, since a log bends sharply there."""
        sd = values.std()
        step = share * np.where(values == 0, sd, np.abs(values).clip(1e-6 * sd, sd))
        around = [(values + k * step).clip(values.min(), values.max()) for k in (-1, 0, 1)]
        return self._slope(name, around, around)

    def _slope(self, name: str, around: list[Any], places: list[Array]) -> Change:
        """A central difference. A column that jumps on one side goes by the other side's slope."""
        low, middle, high = (self._design(name, values) for values in around)
        down, up = (gap[:, None] for gap in np.diff(places, axis=0))
        with np.errstate(invalid="ignore"):
            left, right = (middle - low) / down, (high - middle) / up
        low = np.where(np.abs(left) > JUMP * np.abs(right), middle - right * down, low)
        high = np.where(np.abs(right) > JUMP * np.abs(left), middle + left * up, high)
        return Change(name, low, high, (down + up)[:, 0].clip(1e-300))

    def _design(self, name: str, values: Any) -> Array:
        values = table.bare(values) if isinstance(values, pd.Index) else values
        rows = Rows(self.rows.columns | {name: values}, self.rows.size)
        return self.formula.design(rows.select(self.formula.predictors.columns))


def _is_plainly_continuous(factor: Expression) -> bool:
    """Whether it is spelled with arithmetic and well-known continuous functions alone."""
    return all(
        called_name(node) in CONTINUOUS_CALLS - set(factor.context)
        if isinstance(node, ast.Call)
        else isinstance(node, CONTINUOUS_NODES)
        for node in ast.walk(factor.tree)
    )


def baseline_first(formula: Formula, name: str, values: Column) -> Column:
    """A category's distinct `values` in the order of its coefficients, with the baseline first.

    The baseline is the value that the factor's contrasts code as zero. They are asked as if the
    factor stood alone beside an intercept, so it makes no difference where it does stand. Where
    no value is coded so, as with `contr.sum`, the baseline is the first level.
    """
    factors = [
        factor
        for factor in formula.predictors.linear.factors
        if set(factor.columns.values()) == {name}
        and (formula.kinds[name].name == "category" or factor.calls({"C"}))
    ]
    if not factors:
        return values
    factor = min(factors, key=lambda each: _precedence(formula, each))
    memory = formula.predictors.memory
    if _is_whole_column(factor) and (levels := memory.categories.get(factor.text)):
        places = positions(values, np.fromiter(levels, object, len(levels)), name)
        values = values[np.array([*dict.fromkeys([*places[places >= 0], *range(len(values))])])]
    alone = Side((("1",), (factor,)), memory)
    coded = alone.encode(formula.plain(Rows({name: values}, len(values))), formula.scope)
    baseline = np.argmax(~coded[:, 1:].any(axis=1))
    return values[np.array([baseline, *np.delete(np.arange(len(values)), baseline)])]


def _precedence(formula: Formula, factor: Expression) -> tuple[bool, bool, bool]:
    """Of several factors of one column, that which states a choice counts, and then a main one."""
    states_choice = any(len(call.args) > 1 or call.keywords for call in factor.calls({"C"}))
    is_main = any(term == (factor,) for term in formula.predictors.terms)
    return not _is_whole_column(factor), not states_choice, not is_main


def _is_whole_column(factor: Expression) -> bool:
    """Whether its categories are the column's own, unlike those of C(arm == "drug")."""
    inner = [call.args[0] for call in factor.calls({"C"})] or [factor.tree]
    return getattr(inner[0], "id", None) in factor.columns
