"""Whether the formula and the arguments read the table as their writer meant."""

import ast
from collections.abc import Mapping, Sequence
from copy import deepcopy

import numpy as np

from pymc_quantile.engine.data.design import LIMITS, Design, Tally
from pymc_quantile.engine.data.frame import Clues
from pymc_quantile.engine.data.rounding import Rounding, steps_apart
from pymc_quantile.engine.formula.evaluation import Evaluation
from pymc_quantile.engine.formula.formula import Formula
from pymc_quantile.engine.formula.response import Response
from pymc_quantile.engine.loss import spread
from pymc_quantile.engine.tables import labels
from pymc_quantile.engine.tables.table import Column, is_text
from pymc_quantile.engine.warning import QuantileWarning, note, stop
from pymc_quantile.engine.wording import exactly, listing
from pymc_quantile.models.smooths.checks import by_a_number, far_inputs, undone_shapes

HEAP_ROWS = 3
NEAR = 0.01  # In spreads of the response: a limit this near a heap was meant to be on it.
MOST_STEPS = 100  # Around a cycle. With more, the loss of one does no harm.
CYCLES = (1, 2 * np.pi, 4, 7, 12, 24, 52, 360)  # A column that spans one has both of its ends.


def of_table(
    design: Design, tally: Tally, clues: Clues, rounding: Rounding | None
) -> list[QuantileWarning]:
    """All of those below. `rounding` is what the user asked for."""
    return [
        *mistaken_operators(design.formula),
        *doubtful_labels({name: kind.examples for name, kind in design.formula.kinds.items()}),
        *joined_ends(design),
        *by_a_number(design.formula),
        *undone_shapes(design.formula),
        *far_inputs(design),
        *(unit_off_the_grid(design.response, rounding) if rounding else []),
        *heavy_loss(tally),
        *limits_that_miss(design),
        *doubtful_labels(clues.labels),
        *unheeded_time(clues.unheeded_time),
        *faint_terms(clues.faint),
    ]


def unheeded_time(name: str | None) -> list[QuantileWarning]:
    return [
        stop(
            "unordered-lags",
            "The lags follow the order of the rows, which are out of order or have gaps by "
            f"{name!r}.",
            "So some come from the wrong period. Give that as time=, or compute the lags as "
            "columns.",
        )
    ] * bool(name)


def faint_terms(terms: Sequence[str]) -> list[QuantileWarning]:
    return [
        stop(
            "faint-term",
            f"The fit dropped {listing(terms)} as collinear, only because it varies so little "
            "beside its size.",
            "Subtract its mean first, as center() does.",
        )
    ] * bool(terms)


def mistaken_operators(formula: Formula) -> list[QuantileWarning]:
    """Whether an operator on terms was taken for arithmetic."""
    booleans = {name for name, kind in formula.kinds.items() if kind.name == "boolean"}
    groups = booleans | set(formula.predictors.memory.categories)
    messages = []
    for a, symbol, b in formula.suspects:
        if symbol == "-":
            messages.append(
                stop(
                    "formula-operator",
                    f"In the formula, a minus sign removes a term, and {b} is not there to remove.",
                    f"For a difference, write it inside I(), as in I(x - {b}).",
                )
            )
        elif symbol in ("**", "^"):
            messages.append(
                stop(
                    "formula-operator",
                    f"In the formula, {a}{symbol}{b} is no power: it is only {a}.",
                    f"For a power, write I({a}**{b}).",
                )
            )
        elif symbol != "/":
            messages.append(
                stop(
                    "formula-operator",
                    f"In the formula, {a}{symbol}{b} is no square: it is only {a}.",
                    f"For a square, write I({a}**2).",
                )
            )
        elif formula.kinds and groups.isdisjoint((a, b)):  # With a category, it is a nesting.
            messages.append(
                stop(
                    "formula-operator",
                    f"In the formula, {a} / {b} is no ratio: it is {a} + {a}:{b}.",
                    f"For a ratio, write I({a} / {b}).",
                )
            )
    return messages


def doubtful_labels(columns: Mapping[str, Column]) -> list[QuantileWarning]:
    """Whether a column's distinct values split one label, or have merged several."""
    messages = []
    for name, distinct in columns.items():
        if alike := labels.look_alikes(distinct if is_text(distinct) else ()):
            messages.append(
                stop(
                    "lookalike-labels",
                    f"The column {name!r} has labels that look the same but count as different "
                    f"categories: {', '.join(map(ascii, alike[:4]))}.",
                    "They differ in their spaces, a decimal point, or in how an accent is stored. "
                    "Give each category one spelling.",
                )
            )
        if labels.may_have_merged(distinct):
            messages.append(
                stop(
                    "float-ids",
                    f"The column {name!r} holds ids as floats, which cannot keep so many digits, "
                    "so different ids may have merged.",
                    'Read it as text, or with dtype="Int64", which allows missing values.',
                )
            )
    return messages


def joined_ends(design: Design) -> list[QuantileWarning]:
    """Whether a cyclic spline takes the first and last of a few steps, such as months, for one."""
    formula, messages = design.formula, []
    for factor in formula.predictors.factors:
        for call in factor.calls({"cc"}):
            if len(call.args) > 3 or {"lower_bound", "upper_bound"} & {
                k.arg for k in call.keywords
            }:
                continue
            state = deepcopy(formula.predictors.memory.transforms)
            evaluation = Evaluation(factor, design.sample, formula.scope, state)
            values = np.unique(evaluation.result(call.args[0]))
            step, span = np.diff(values).min(), np.ptp(values)
            even = np.allclose(values - values[0], step * np.rint((values - values[0]) / step))
            if even and span / step < MOST_STEPS and not np.isclose(span, CYCLES).any():
                own = ast.unparse(call.args[0])
                messages.append(
                    stop(
                        "closed-cycle",
                        f"In {ast.unparse(call)}, the cycle closes at the largest value, so "
                        f"{values[-1]:g} is taken to be the same as {values[0]:g}.",
                        f"If it is one step before, write s({own}, period={span + step:g}), or "
                        f"give cc lower_bound={values[0]:g}, upper_bound={values[-1] + step:g}.",
                    )
                )
    return messages


def heavy_loss(tally: Tally) -> list[QuantileWarning]:
    if not tally.heavy_loss:
        return []
    return [
        note(
            "many-missing",
            f"{tally.heavy_loss} The fit describes those rows alone.",
            "Fill the gaps, or do without that column.",
        )
    ]


def limits_that_miss(design: Design) -> list[QuantileWarning]:
    """Whether a limit censors no row, though rows pile up where it was surely meant to be."""
    response, messages = design.response, []
    for key in LIMITS:
        if (limit := design.sampled_limit(key)) is None:
            continue
        y = response.values
        if np.isclose(y, limit, rtol=1e-6, atol=0).any():
            continue
        moved = response.transform(limit)
        if response.column and np.isclose(y, moved, rtol=1e-6, atol=0).any():
            messages.append(
                stop(
                    "missed-limit",
                    f"No row is censored at {key}=, which is a value of {response.column} and not "
                    f"of {response.name}.",
                    f"{response.limit_advice(key, limit)}",
                )
            )
            continue
        end = y.min() if key == "lower" else y.max()
        if np.count_nonzero((y == end) & (np.abs(limit - end) < NEAR * spread(y))) >= HEAP_ROWS:
            messages.append(
                stop(
                    "missed-limit",
                    f"No row is censored at {key}=, but many lie just short of it.",
                    f"If those are censored, pass {key}={exactly(end)}.",
                )
            )
    return messages


def unit_off_the_grid(response: Response, rounding: Rounding) -> list[QuantileWarning]:
    """Whether a large unit fits neither scale of a calculated response."""
    unit, scales = rounding.unit, (response.raw, response.values)
    if not response.is_calculated or any(steps_apart(values, unit) for values in scales):
        return []
    if unit < spread(response.values) / 2:  # It adds under a hundredth to the variance.
        return []
    chosen = response.column if rounding.before else response.name
    nor_raw = f", nor {response.column}" if response.column else ""
    return [
        note(
            "resolution-off-grid",
            f"resolution={unit:g} is not a step in which {response.name} moves{nor_raw}.",
            f"It was applied to {chosen}; check that this is the scale that was rounded.",
        )
    ]
