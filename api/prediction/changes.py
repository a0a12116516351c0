"""How the design matrix changes when one column of the data does, for marginal effects.

A column may enter several terms, as age does in `age + I(age**2) + age:sex`. So the formula is
evaluated twice, before and after the column changes. A category goes from its baseline to each
other value, a dummy from one value to the other, and a number or date by a small step.

A change is lasting: a column that the formula also lags changes in every period, so its lags
change with it. The design has n rows and p terms. A factor is one expression that a term
multiplies, such as `np.log(x)` or `C(arm)`.
"""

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

DIFFERENCE_STEP = 1e-5  # The step of a numerical derivative, as a share of the column's SD.
# A slope that grows by more than this factor when its step shrinks tenfold is taken to be infinite.
MAX_SLOPE_GROWTH = 1.2
# A slope on one side of a value that is this many times the slope on the other side marks a jump.
JUMP_RATIO = 20
SEARCH_INTERVALS = 64  # The search for jumps cuts a column's range into this many intervals.
BISECTIONS = 40  # The search for jumps halves each interval this many times.
# The smallest jump that counts, as a share of the term's range. A continuous term changes far less
# than this within an interval that has been halved so often.
MIN_JUMP = 1e-4
# A term that is made only of these functions and operators has no jump, so it needs no search.
CONTINUOUS_CALLS = {"I", "s", "cr", "poly", "center", "scale", "log", "log1p", "exp", "sqrt"}
CONTINUOUS_NODES = (
    *(ast.Name, ast.Constant, ast.Attribute, ast.Load, ast.keyword, ast.BinOp, ast.UnaryOp),
    *(ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.USub),
)


class Change(NamedTuple):
    """One change in a column. Its effect on a row is (after - before) @ beta / units."""

    name: str
    before: Array  # (n, p): the design before the change.
    after: Array  # (n, p): the design after it.
    units: Array  # (n,): how far the column moved in each row, which is 1 for a category.
    is_slope: bool = False  # Whether the column moved by a small step, and not to another value.


class Changes(NamedTuple):
    """A formula and some rows, from which the `Change` of any column can be computed."""

    formula: Formula
    rows: Rows
    history: Rows | None = None  # The rows that the lags were read from, if the fit stored them.

    def named(self, variables: str | Sequence[str] | None) -> list[str]:
        """Check the columns that a user asks about, and spell them as the formula does.

        The terms must read each one, directly or through lags. The default is every column that
        they read directly.
        """
        columns = self.formula.predictors.columns
        if variables is None:
            return list(columns)
        columns += tuple(
            name for name in self.formula.sources if name not in columns and self.lasting(name).lags
        )
        spellings = {unspaced(name): name for name in columns}
        requested = [variables] if isinstance(variables, str) else variables
        names = []
        for name in requested:
            if name not in columns and unspaced(name) not in spellings:
                raise ValueError(
                    f"The terms read the columns {listing(columns)}, and not {name!r}."
                )
            names.append(name if name in columns else spellings[unspaced(name)])
        return list(dict.fromkeys(names))

    def lasting(self, name: str) -> LastingChange:
        """The lags of a column, and how they respond when it changes in every period."""
        return LastingChange.of(self.formula, name)

    def holding(self, values: Mapping[str, Any]) -> Changes:
        """A copy in which each of the given columns has its given value in every row."""
        constants = {
            name: table.bare(pd.Series([value] * self.rows.size)) for name, value in values.items()
        }
        return self._replace(rows=Rows(self.rows.columns | constants, self.rows.size))

    def categories(self, name: str) -> Column | None:
        """The distinct values of a category or a dummy, baseline first; None for other columns."""
        column = self.lasting(name).representative
        if column is None:
            return None
        distinct = self._distinct_labels(column)
        if distinct is not None and self.formula.is_categorical(column):
            return baseline_first(self.formula, column, distinct)
        return distinct

    def term(self, name: str, label: Any) -> str:
        """The name of the change from a column's baseline to `label`, such as `arm[T.drug]`.

        A numeric dummy, or a boolean that changes to True, goes by the column's name alone.
        """
        kind = self.formula.kinds[self.lasting(name).representative or name]
        is_true = kind.name == "boolean" and label
        return f"{name}[T.{label}]" if self._is_categorical(name) and not is_true else name

    def of(self, name: str) -> Iterator[Change | None]:
        """Yield a column's changes: one to each value but the baseline, or else one small step.

        None stands for a step at which some term is infinitely steep.
        """
        distinct = self.categories(name)
        if distinct is None:
            yield self.slope(name)
            return
        before = self.all_at(name, distinct, 0)
        units = np.ones(self.rows.size)
        if not self._is_categorical(name):  # The two values of a number need not be 0 and 1.
            units = units * np.ptp(distinct * 1.0)
        for position, label in enumerate(pd.Index(distinct)[1:], start=1):
            after = self.all_at(name, distinct, position)
            yield Change(self.term(name, label), before, after, units)

    def all_at(self, name: str, distinct: Column, position: int) -> Array:
        """The design if a column were `distinct[position]` in every row, and always had been."""
        lasting = self.lasting(name)
        value = distinct[np.array([position])]
        every_row = np.zeros(self.rows.size, int)
        lags = {lag: lasting.steady(lag, value)[every_row] for lag in lasting.lags}
        steady = self._replace(rows=Rows(self.rows.columns | lags, self.rows.size))
        return steady._design(name, value[every_row])

    def slope(self, name: str) -> Change | None:
        """The change from a small step each way in a number or a date, which its lags follow.

        It is None if some term is infinitely steep, as `np.sqrt(x)` is at zero.
        """
        lasting = self.lasting(name)
        if not lasting.lags:
            return self._partial_slope(name)
        rates = lasting.rates(self.rows, self.history)
        if not rates:
            raise ValueError(
                f"A lasting change in {name!r} leaves {listing(lasting.lags)} as it was, so it has "
                "no effect. Ask about that term itself, by that name."
            )
        # The chain rule adds up the partial slopes, each times the rate at which its lag moves.
        total_slope = np.zeros((self.rows.size, len(self.formula.terms)))
        for column, rate in rates.items():
            change = self._partial_slope(column)
            if change is None:
                return None
            total_slope += (change.after - change.before) * (rate / change.units)[:, None]
        assert change is not None
        after = change.before + total_slope * change.units[:, None]
        return change._replace(name=name, after=after)

    def steps(self, name: str) -> list[str]:
        """The terms that jump somewhere in the range of a number or a date, as I(x > 0) does."""
        if self.categories(name) is not None:
            return []
        columns = self.lasting(name).rates(self.rows, self.history)
        return list(dict.fromkeys(term for column in columns for term in self._steps_in(column)))

    def _distinct_labels(self, name: str) -> Column | None:
        """The sorted distinct values of a category or a dummy; None for other columns."""
        values = self.rows.columns[name]
        kind = self.formula.kinds[name]
        # The rows may be a sample that lacks a rare value, so the values that the formula saw in
        # the fit come first.
        if kind.name == "category" or len(kind.examples) > 1:
            return pd.factorize(kind.examples, sort=True)[1]
        distinct = pd.factorize(values, sort=True)[1]
        is_dummy = kind.name == "boolean" or (len(distinct) == 2 and not dates.is_temporal(values))
        return distinct if is_dummy or self.formula.is_categorical(name) else None

    def _partial_slope(self, name: str) -> Change | None:
        """The change from a small step in one column or lag alone; None if infinitely steep."""
        values = self.rows.columns[name]
        if dates.is_temporal(values):
            # A period such as a month has no small step, so each date moves to its neighbours.
            codes, distinct = pd.factorize(values, sort=True)
            origin = self.formula.kinds[name].origin
            around = [distinct[(codes + shift).clip(0, len(distinct) - 1)] for shift in (-1, 0, 1)]
            days = [dates.in_days(shifted, origin).to_numpy() for shifted in around]
            return self._central_difference(name, around, days)

        coarse = self._small_step(name, values, 10 * DIFFERENCE_STEP)
        fine = self._small_step(name, values, DIFFERENCE_STEP)
        coarse_slopes = _total_absolute_slopes(coarse)
        allowed = MAX_SLOPE_GROWTH * coarse_slopes + 1e-6 * coarse_slopes.max()
        return fine if (_total_absolute_slopes(fine) <= allowed).all() else None

    def _steps_in(self, name: str) -> list[str]:
        """The terms that jump somewhere in the range of one column or lag alone."""
        if self.formula.is_categorical(name):
            return [name]
        factors = [factor for factor in self.formula.factors if name in factor.columns.values()]
        if all(map(_is_plainly_continuous, factors)):
            return []

        values = self.rows.columns[name]
        distinct = pd.factorize(values, sort=True)[1]
        observed = self._design(name, values)
        at_minimum = self._design(name, distinct[np.full(self.rows.size, 0)])
        at_maximum = self._design(name, distinct[np.full(self.rows.size, -1)])
        moves = np.maximum(np.abs(at_minimum - observed), np.abs(at_maximum - observed))
        terms = np.flatnonzero(moves.any(axis=0))
        if not dates.is_temporal(values):
            terms = self._discontinuous(name, distinct * 1.0, terms, moves[:, terms])
        elif change := self._partial_slope(name):
            # A term is a step if it moves over the range of dates, yet has no slope at any date.
            terms = terms[(change.after == change.before)[:, terms].all(axis=0)]
        return [self.formula.terms[position] for position in terms]

    def _discontinuous(self, name: str, distinct: Array, terms: Array, moves: Array) -> Array:
        """Find by bisection which of the `terms` (positions in the design) jump with a column.

        `distinct` has the column's sorted values, and `moves` (n, terms) says how far each term
        can move in each row. A term is followed in the row where it moves most. Each interval of
        the column is halved repeatedly, keeping the half with the larger change, which shrinks
        any change but a jump.
        """
        edge_positions = np.linspace(0, len(distinct) - 1, SEARCH_INTERVALS + 1).astype(int)
        edges = distinct[np.unique(edge_positions)]
        # There is one search for each pair of a term and an interval.
        searched_term = np.repeat(np.arange(len(terms)), len(edges) - 1)
        low = np.tile(edges[:-1], len(terms))
        high = np.tile(edges[1:], len(terms))
        row_of_term = moves.argmax(axis=0)
        smallest_jump = MIN_JUMP * moves.max(axis=0)
        for _ in range(BISECTIONS):
            if not searched_term.size:
                break
            middle = (low + high) / 2
            probed_term = np.tile(searched_term, 3)
            probes = self._replace(rows=self.rows.take(row_of_term[probed_term]))
            heights = probes._design(name, np.concatenate([low, middle, high]))
            heights = heights[np.arange(len(probed_term)), terms[probed_term]].reshape(3, -1)
            left_change, right_change = np.abs(np.diff(heights, axis=0))
            low, high = np.where(left_change >= right_change, [low, middle], [middle, high])
            persists = np.maximum(left_change, right_change) > smallest_jump[searched_term]
            searched_term = searched_term[persists]
            low = low[persists]
            high = high[persists]
        return terms[np.unique(searched_term)]

    def _is_categorical(self, name: str) -> bool:
        """Whether the formula treats a column, or the lag that stands for it, as a category."""
        return self.formula.is_categorical(self.lasting(name).representative or name)

    def _small_step(self, name: str, values: Array, share: float) -> Change:
        """The change from a step each way of `share` SDs, within the range of the values.

        A value near zero gets a smaller step, since a log bends sharply there.
        """
        sd = values.std()
        step = share * np.where(values == 0, sd, np.abs(values).clip(1e-6 * sd, sd))
        around = [(values + sign * step).clip(values.min(), values.max()) for sign in (-1, 0, 1)]
        return self._central_difference(name, around, around)

    def _central_difference(self, name: str, around: list[Any], numbers: list[Array]) -> Change:
        """The change from just below each row's value of a column to just above it.

        `around` has the values below, at and above each row's, and `numbers` has the same three
        as numbers, such as days. A term that jumps on one side takes the slope of the other side.
        """
        low, middle, high = (self._design(name, values) for values in around)
        step_down, step_up = (gap[:, None] for gap in np.diff(numbers, axis=0))
        with np.errstate(invalid="ignore"):
            left = (middle - low) / step_down
            right = (high - middle) / step_up
        low = np.where(np.abs(left) > JUMP_RATIO * np.abs(right), middle - right * step_down, low)
        high = np.where(np.abs(right) > JUMP_RATIO * np.abs(left), middle + left * step_up, high)
        return Change(name, low, high, (step_down + step_up)[:, 0].clip(1e-300), is_slope=True)

    def _design(self, name: str, values: Any) -> Array:
        """The design matrix (n, p) of the rows, with one column replaced by `values`."""
        values = table.bare(values) if isinstance(values, pd.Index) else values
        rows = Rows(self.rows.columns | {name: values}, self.rows.size)
        return self.formula.design(rows.select(self.formula.predictors.columns))


def _total_absolute_slopes(change: Change) -> Array:
    """The size of each term's slope, summed over the rows. Shape (p,)."""
    return np.abs(change.after - change.before).T @ (1 / change.units)


def _is_plainly_continuous(factor: Expression) -> bool:
    """Whether a factor is written with only arithmetic and well-known continuous functions."""
    continuous_calls = CONTINUOUS_CALLS - set(factor.context)  # The user may redefine a name.
    return all(
        called_name(node) in continuous_calls
        if isinstance(node, ast.Call)
        else isinstance(node, CONTINUOUS_NODES)
        for node in ast.walk(factor.tree)
    )


def baseline_first(formula: Formula, name: str, values: Column) -> Column:
    """A category's distinct `values` in the order of its coefficients, with the baseline first.

    The baseline is the value that the contrasts code as all zeros. The factor is encoded as if it
    stood alone beside an intercept, so its place in the formula makes no difference. If no value
    is coded as zeros, as with `contr.sum`, the baseline is the first.
    """
    factors = [
        factor
        for factor in formula.predictors.linear.factors
        if set(factor.columns.values()) == {name}
        and (formula.kinds[name].name == "category" or factor.calls({"C"}))
    ]
    if not factors:
        return values
    factor = min(factors, key=lambda candidate: _precedence(formula, candidate))
    memory = formula.predictors.memory
    fitted_labels = memory.categories.get(factor.text)
    if _is_whole_column(factor) and fitted_labels:
        places = positions(values, np.fromiter(fitted_labels, object, len(fitted_labels)), name)
        # The values that the fit coded come first, in its order, and any others follow.
        order = dict.fromkeys([*places[places >= 0], *range(len(values))])
        values = values[np.array(list(order))]

    beside_intercept = Side((("1",), (factor,)), memory)
    coded = beside_intercept.encode(formula.plain(Rows({name: values}, len(values))), formula.scope)
    baseline = np.argmax(~coded[:, 1:].any(axis=1))
    others = np.delete(np.arange(len(values)), baseline)
    return values[np.array([baseline, *others])]


def _precedence(formula: Formula, factor: Expression) -> tuple[bool, bool, bool]:
    """A sort key that decides which of a column's several factors gives its baseline.

    A factor of the whole column comes first, then one whose `C()` has options, then a main effect.
    """
    has_options = any(len(call.args) > 1 or call.keywords for call in factor.calls({"C"}))
    is_main_effect = any(term == (factor,) for term in formula.predictors.terms)
    return not _is_whole_column(factor), not has_options, not is_main_effect


def _is_whole_column(factor: Expression) -> bool:
    """Whether a factor's categories are a column's values, unlike those of C(arm == "drug")."""
    inner = [call.args[0] for call in factor.calls({"C"})] or [factor.tree]
    return getattr(inner[0], "id", None) in factor.columns
