"""Whether the formula and the arguments read the table as their writer meant."""

import ast
from collections.abc import Mapping, Sequence
from copy import deepcopy

import numpy as np

from pymc_quantile.engine.data.design import LIMITS, Design
from pymc_quantile.engine.data.frame import Clues
from pymc_quantile.engine.data.observed import Data
from pymc_quantile.engine.data.reader import Tally
from pymc_quantile.engine.data.rounding import Rounding, steps_apart
from pymc_quantile.engine.formula.evaluation import Evaluation
from pymc_quantile.engine.formula.formula import Formula
from pymc_quantile.engine.formula.response import Response
from pymc_quantile.engine.loss import spread
from pymc_quantile.engine.tables import labels
from pymc_quantile.engine.tables.table import Column, is_text
from pymc_quantile.engine.warning import QuantileWarning, note
from pymc_quantile.engine.wording import exactly, listing
from pymc_quantile.extensions.smooths.checks import by_a_number, far_inputs, undone_shapes

HEAP_ROWS = 3
NEAR = 0.01  # In spreads of the response: a limit this near a heap was meant to be on it.
MOST_STEPS = 100  # Around a cycle. With more, the loss of one does no harm.
CYCLES = (1, 2 * np.pi, 4, 7, 12, 24, 52, 360)  # A column that spans one has both of its ends.
RESPELLING = {"str", "map", "replace", "astype"}  # Methods that may merge a column's labels.


def require_as_meant(design: Design, clues: Clues, rows: Data | None) -> None:
    """Raise for each mistake that would fit another model. A Dask frame has no `rows` in memory."""
    formula = design.formula
    mistakes = [
        *mistaken_operators(formula),
        *doubtful_labels(_labels_as_they_stand(formula) | dict(clues.labels)),
        *joined_ends(design),
        *by_a_number(design),
        *far_inputs(design),
        *limits_that_miss(design, rows),
        *faint_terms(clues.faint),
    ]
    if mistakes:
        raise ValueError(" ".join(mistakes))


def of_table(design: Design, tally: Tally, rounding: Rounding | None) -> list[QuantileWarning]:
    """What may well be meant, but may surprise. `rounding` is what the user asked for."""
    return [
        *undone_shapes(design.formula),
        *(unit_off_the_grid(design.response, rounding) if rounding else []),
        *heavy_loss(tally),
    ]


def faint_terms(terms: Sequence[str]) -> list[str]:
    if not terms:
        return []
    return [
        f"The term {listing(terms)} would be dropped as collinear, only because it varies so "
        f"little beside its size. Subtract its mean first, as in center({terms[0]})."
    ]


def mistaken_operators(formula: Formula) -> list[str]:
    """A message for each operator on terms that was taken for arithmetic."""
    booleans = {name for name, kind in formula.kinds.items() if kind.name == "boolean"}
    groups = booleans | set(formula.predictors.memory.categories)
    messages = []
    for a, symbol, b in formula.suspects:
        if symbol == "-":
            messages.append(
                f"In the formula, a minus sign removes a term, and {b} is not there to remove. "
                f"For a difference, write it inside I(), as in I(x - {b}). Otherwise leave it out."
            )
        elif symbol in ("**", "^"):
            messages.append(
                f"In the formula, {a}{symbol}{b} is no power: it is only {a}. "
                f"For a power, write I({a}**{b})."
            )
        elif symbol != "/":
            messages.append(
                f"In the formula, {a}{symbol}{b} is no square: it is only {a}. "
                f"For a square, write I({a}**2). Otherwise name {a} once in that product."
            )
        elif formula.kinds and groups.isdisjoint((a, b)):  # With a category, it is a nesting.
            messages.append(
                f"In the formula, {a} / {b} is no ratio: it is {a} + {a}:{b}. "
                f"For a ratio, write I({a} / {b}). Otherwise write out those two terms."
            )
    return messages


def doubtful_labels(columns: Mapping[str, Column]) -> list[str]:
    """A message for each column whose distinct values split one label, or have merged several."""
    messages = []
    for name, distinct in columns.items():
        if alike := labels.look_alikes(distinct if is_text(distinct) else ()):
            # Escapes show what the eye cannot see, such as how an accent is stored.
            shown = (repr(text) if text == labels.tidy(text) else ascii(text) for text in alike[:4])
            messages.append(
                f"The column {name!r} has labels that look the same but would count as different "
                f"categories: {', '.join(shown)}. Give each category one spelling, "
                f"as data[{name!r}]{_respelling(alike)} does. If they do differ, rename them."
            )
        if labels.may_have_merged(distinct):
            messages.append(
                f"The column {name!r} holds ids as floats, which cannot keep so many digits, so "
                'different ids may have merged. Read it as text, or with dtype="Int64", which '
                "allows missing values."
            )
    return messages


def _respelling(alike: Sequence[str]) -> str:
    """The methods of a column that would give these labels one spelling."""
    tidied = {labels.tidy(label) for label in alike}
    if len(tidied) == len(alike) and all(map(labels.WHOLE_TEXT.fullmatch, tidied)):
        return '.str.strip().str.split(".").str[0]'  # They differ by a decimal point.
    visible = {label.translate(labels.WITHOUT_INVISIBLE).strip() for label in tidied}
    spaced = {" ".join(label.split()) for label in visible}
    invisible = f"[{labels.INVISIBLE}]"
    is_needed = {
        '.str.normalize("NFKC")': not "".join(alike).isascii(),
        f'.str.replace({invisible!a}, "", regex=True)': visible != tidied,
        ".str.strip()": any(label != label.strip() for label in alike) or visible != tidied,
        '.str.split().str.join(" ")': spaced != visible,
        ".str.casefold()": len({label.casefold() for label in spaced}) < len(spaced),
    }
    return "".join(method for method, needed in is_needed.items() if needed)


def _labels_as_they_stand(formula: Formula) -> dict[str, Column]:
    """The examples of each column, unless the formula only reads it to respell it."""
    read = set()
    for factor in formula.factors:
        methods = {node.attr for node in ast.walk(factor.tree) if isinstance(node, ast.Attribute)}
        if not (methods & RESPELLING or any(map(callable, factor.context.values()))):
            read |= set(factor.columns.values())
    return {name: kind.examples for name, kind in formula.kinds.items() if name in read}


def joined_ends(design: Design) -> list[str]:
    """A message for each cyclic spline that joins its first and last steps, such as months."""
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
                    f"In {ast.unparse(call)}, the cycle closes at the largest value, so "
                    f"{values[-1]:g} would be the same as {values[0]:g}. If it is one step before, "
                    f"write s({own}, period={span + step:g}), or give cc "
                    f"lower_bound={values[0]:g}, upper_bound={values[-1] + step:g}. If they are "
                    f"the same, give it upper_bound={values[-1]:g}."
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


def limits_that_miss(design: Design, rows: Data | None) -> list[str]:
    """A message for each limit that censors no row, though rows lie where it was meant to be."""
    response, messages = design.response, []
    for key in LIMITS:
        if (limit := design.sampled_limit(key)) is None:
            continue
        y = response.values
        if np.isclose(y, limit, rtol=1e-6, atol=0).any():
            continue
        if rows is not None and np.any(rows.y == getattr(rows, key)):  # The sample lacks them.
            continue
        moved = response.transform(limit)
        if response.column and np.isclose(y, moved, rtol=1e-6, atol=0).any():
            messages.append(
                f"No row is censored at {key}=, which is a value of {response.column} and not of "
                f"{response.name}. {response.limit_advice(key, limit)}"
            )
            continue
        end = y.min() if key == "lower" else y.max()
        if np.count_nonzero((y == end) & (np.abs(limit - end) < NEAR * spread(y))) >= HEAP_ROWS:
            messages.append(
                f"No row is censored at {key}=, but many lie just short of it. If those are "
                f"censored, pass {key}={exactly(end)}. If none is, leave {key}= out."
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
