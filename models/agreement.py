"""A formula's state, agreed across the partitions of a table in one pass.

Means, SDs, bounds and categories are exact. Knots and polynomials come from a fine sketch of their
column's distribution, so they are near those of the whole column, and the same in every partition.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from pymc_quantile.models.arrays import Array, as_floats, require_finite
from pymc_quantile.models.encoding import Memory, explained
from pymc_quantile.models.expressions import Call, calls_of
from pymc_quantile.models.formula import Formula
from pymc_quantile.models.limits import MAX_CATEGORIES
from pymc_quantile.models.table import Rows, is_text, stacked_rows

SKETCH = 20_001  # Values. Odd, so that the median is one of them.
BY_MOMENTS = {"center", "scale", "standardize"}
BY_SKETCH = {"bs", "cc", "cr", "cs", "poly"}


class Sketch(NamedTuple):
    """A column's moments and range, and evenly spaced values from its sorted order."""

    size: int
    mean: float
    squares: float  # About the mean.
    values: Array

    @classmethod
    def of(cls, values: Array, whole: bool) -> Sketch:
        """Unless `whole`, the ends stand for the values."""
        ordered = np.sort(values) if whole else np.array([values.min(), values.max()])
        kept = np.linspace(0, len(ordered) - 1, min(len(ordered), SKETCH)).round().astype(int)
        return cls(len(values), values.mean(), values.var() * len(values), ordered[kept])

    @classmethod
    def merge(cls, parts: Sequence[Sketch]) -> Sketch:
        sizes, means, squares, values = zip(*parts, strict=True)
        mean = np.average(means, weights=sizes)
        weights = np.concatenate([np.full(len(p.values), p.size / len(p.values)) for p in parts])
        shares = np.linspace(0, 1, min(len(weights), SKETCH))
        merged = np.sort(np.concatenate(values))
        if weights.max() > 1 or len(merged) > SKETCH:
            merged = np.quantile(
                np.concatenate(values), shares, weights=weights, method="inverted_cdf"
            )
        return cls(sum(sizes), mean, sum(squares) + (means - mean) ** 2 @ np.array(sizes), merged)

    def stand_in(self, by_moments: bool) -> Array:
        """A short column from which a transform learns what it would from the whole one."""
        if not by_moments:
            return self.values
        return self.mean + np.sqrt(self.squares / self.size) * np.array([-1.0, 1.0])


class Evidence(NamedTuple):
    """What some rows say about a formula's state."""

    witnesses: Rows  # Among them, a row of every category.
    sketches: dict[str, Sketch]  # By the expression of a transform.

    @classmethod
    def of(cls, formula: Formula, rows: Rows) -> Evidence:
        plain = formula.plain(rows)
        sketches = {}
        for expression, name, values in _arguments(formula, plain, BY_MOMENTS | BY_SKETCH):
            values = as_floats(values, f"The argument of {expression}")
            require_finite(values, f"The argument of {expression}")
            if values.ndim != 1:
                raise ValueError(f"On a Dask frame, {expression} must be given one column.")
            sketches[expression] = Sketch.of(values, name in BY_SKETCH)
        return cls(rows.take(_witnesses(formula, plain)), sketches)

    @classmethod
    def merge(cls, formula: Formula, parts: Sequence[Evidence]) -> Evidence:
        rows = stacked_rows([part.witnesses for part in parts])
        sketches = {k: Sketch.merge([p.sketches[k] for p in parts]) for k in parts[0].sketches}
        return cls(rows.take(_witnesses(formula, formula.plain(rows))), sketches)

    def fitted(self, formula: Formula, sample: Rows) -> Formula:
        """The formula with its state. It takes a probe from the `sample` of rows."""
        calls = calls_of(BY_MOMENTS | BY_SKETCH, formula.all_terms)
        state = {c.expression: _learn(formula, c, self.sketches[c.expression]) for c in calls}
        sides = {
            name: getattr(formula, name)._replace(memory=Memory((), state, {}))
            for name in ("response", "predictors")
        }
        rows = formula.plain(stacked_rows([self.witnesses, sample.select(formula.columns)]))
        result = replace(formula, **sides).fit(rows)[0]
        for side in (result.response, result.predictors):
            learned = {key for key, value in side.memory.transforms.items() if value}
            if unknown := {key for key in learned - set(state) if not key.startswith("C(")}:
                raise ValueError(
                    f"{min(unknown)} cannot be agreed across partitions. Compute it as a column."
                )
        return result


def _witnesses(formula: Formula, rows: Rows) -> Array:
    """The first row of each category, or of too many of them."""
    labelled = [values for values in rows.columns.values() if is_text(values)]
    labelled += [values for _, _, values in _arguments(formula, rows, {"C"})]
    firsts = [np.flatnonzero(~pd.Series(v).duplicated())[: MAX_CATEGORIES + 1] for v in labelled]
    return np.unique(np.concatenate([[0], *firsts]))


def _arguments(formula: Formula, rows: Rows, names: set[str]) -> list[tuple[str, str, Any]]:
    """Each call of these transforms: its expression, its name, and its first argument's value."""
    calls = calls_of(names, formula.all_terms)
    scope = {**formula.context, **rows.to_frame()} if calls else {}
    with explained(formula.text):
        return [(call.expression, call.name, call.argument(scope)) for call in calls]


def _learn(formula: Formula, call: Call, sketch: Sketch) -> dict[str, Any]:
    """Run the transform on a stand-in, and then allow for the true number of rows."""
    values = sketch.stand_in(call.name in BY_MOMENTS)
    state: dict[str, Any] = {}
    options, keywords = call.options(formula.context)
    TRANSFORMS[call.name](values, *options, **keywords, _state=state)
    if isinstance(state.get("scale"), np.floating):  # One that was given is an array.
        ddof = state["ddof"]
        state["scale"] *= np.sqrt((2 - ddof) / 2 * sketch.size / (sketch.size - ddof))
    if "norms2" in state:
        state["norms2"] = {k: v * sketch.size / len(values) for k, v in state["norms2"].items()}
    return state
