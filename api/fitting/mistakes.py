"""Checks that a formula and its arguments read the table as their writer meant.

Some slips give a model that can be fitted, but is not the one intended: `x**2` in a formula is not
a square, and "North" and "North " are two categories. `require_as_meant` raises for such slips.
`notes_on_table` gives notes on what may well be meant, but could surprise.

A `Design` is the formula with what it has learned from the table, such as categories and knots. A
note is the mildest grade of warning.
"""

import ast
import re
from collections.abc import Mapping, Sequence
from copy import deepcopy

import numpy as np

from pymc_quantile.engine.data.design import LIMITS, Design
from pymc_quantile.engine.data.frame import TableFacts
from pymc_quantile.engine.data.observed import Data
from pymc_quantile.engine.data.reader import RowUsage
from pymc_quantile.engine.data.rounding import Rounding, steps_apart
from pymc_quantile.engine.formula.evaluation import Evaluation
from pymc_quantile.engine.formula.expression import LOGS, called_name
from pymc_quantile.engine.formula.formula import Formula
from pymc_quantile.engine.formula.response import Response
from pymc_quantile.engine.loss import spread
from pymc_quantile.engine.tables import labels
from pymc_quantile.engine.tables.table import Column, is_text
from pymc_quantile.engine.warning import QuantileWarning, note
from pymc_quantile.engine.wording import exactly, listing
from pymc_quantile.extensions.smooths.checks import far_inputs, mistaken_numeric_by, undone_shapes

# This many rows at the response's smallest or largest value form a heap, as censored rows do.
MIN_HEAP_ROWS = 3
# A censoring limit that misses a heap by less than this share of the response's spread was
# probably meant to lie on it.
MAX_GAP_TO_HEAP = 0.01
# In a cycle with this many steps or more, it does no harm to merge the first and the last.
MAX_CYCLE_STEPS = 100
# A column whose range is one of these usual periods, such as hours 0 to 24, has both ends of its
# cycle, so those ends are rightly joined.
USUAL_PERIODS = (1, 2 * np.pi, 4, 7, 12, 24, 52, 360)
# With these pandas methods, a formula may itself merge labels that look alike.
RESPELLING_METHODS = {"str", "map", "replace", "astype"}
# A column with a name such as "log_years", "lnPop" or "years_log" holds a log.
LOG_NAME = re.compile(r"(?i)^(log|ln)|[._ ](log|ln)$")
# Beside a logged response, an offset whose SD is this many times the response's is not a log.
MAX_OFFSET_SPREAD = 3


def require_as_meant(design: Design, facts: TableFacts, rows: Data | None) -> None:
    """Raise one error that lists every slip which would make the model another than was meant.

    `facts` has what was noticed while the table was read. `rows` is None for a Dask frame.
    """
    formula = design.formula
    mistakes = [
        *mistaken_operators(formula),
        *doubtful_labels(_labels_as_they_stand(formula) | dict(facts.labels)),
        *joined_ends(design),
        *mistaken_numeric_by(design),
        *far_inputs(design),
        *limits_that_miss(design, rows),
        *faint_terms(facts.faint),
        *offsets_on_another_scale(design),
    ]
    if mistakes:
        raise ValueError(" ".join(mistakes))


def notes_on_table(
    design: Design, row_counts: RowUsage, rounding: Rounding | None
) -> list[QuantileWarning]:
    """Notes on choices that may be meant, but may surprise. `rounding` is from `resolution=`."""
    return [
        *undone_shapes(design.formula),
        *(unit_off_the_grid(design.response, rounding) if rounding else []),
        *heavy_loss(row_counts),
    ]


def faint_terms(terms: Sequence[str]) -> list[str]:
    """A message if these terms seem collinear only because they are nearly constant."""
    if not terms:
        return []
    return [
        f"The term {listing(terms)} would be dropped as collinear, only because it varies so "
        f"little beside its size. Subtract its mean first, as in center({terms[0]})."
    ]


def offsets_on_another_scale(design: Design) -> list[str]:
    """A message if only one of the response and its offset is logged, and both seem meant to be.

    A Poisson regression logs the mean through its link. Here nothing is logged unless it says so.
    """
    formula = design.formula
    y = design.response.values
    is_count = not design.response.is_calculated and (y >= 0).all() and (y == y.round()).all()
    for factor in formula.offset.factors if formula.offset else ():
        argument = factor.calls({"offset"})[0].args[0]
        column = factor.columns.get(getattr(argument, "id", ""))
        if is_count and (called_name(argument) in LOGS or LOG_NAME.search(column or "")):
            return [
                f"{factor.text} is a log, and would be added to the count {formula.response_name} "
                f"itself, since a quantile has no link function. Write "
                f"np.log({formula.response_name}) as the response, which may have zeros."
            ]
        if formula.logged_column and column and formula.kinds[column].name in ("number", "whole"):
            values = design.sample.columns[column]
            if values.min() > 0 and np.std(values) > MAX_OFFSET_SPREAD * np.std(y):
                return [
                    f"{factor.text} varies far more than {formula.response_name}, to which it "
                    f"would be added as it stands. For an exposure, write "
                    f"offset(np.log({column})). If it is a log already, write offset(I({column}))."
                ]
    return []


def mistaken_operators(formula: Formula) -> list[str]:
    """A message for each formula operator that looks as if it was meant as arithmetic."""
    booleans = {name for name, kind in formula.kinds.items() if kind.name == "boolean"}
    categorical = booleans | set(formula.predictors.memory.categories)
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
        elif formula.kinds and categorical.isdisjoint((a, b)):  # With a category, / means nesting.
            messages.append(
                f"In the formula, {a} / {b} is no ratio: it is {a} + {a}:{b}. "
                f"For a ratio, write I({a} / {b}). Otherwise write out those two terms."
            )
    return messages


def doubtful_labels(columns: Mapping[str, Column]) -> list[str]:
    """A message for each column in which one label has two spellings, or two ids may be merged.

    `columns` has the distinct values of each column of categories, groups or clusters.
    """
    messages = []
    for name, distinct in columns.items():
        alike = labels.look_alikes(distinct if is_text(distinct) else ())
        if alike:
            # ASCII escapes show what the eye cannot see, such as how an accent is stored.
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
    """The pandas calls, such as ".str.strip()", that would give these labels one spelling."""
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
    """Example values of each column whose labels the formula uses without changing them.

    A column is left out if it is only read through a method or a user's function that could
    respell its labels, as in `region.str.strip()`.
    """
    unchanged = set()
    for factor in formula.factors:
        methods = {node.attr for node in ast.walk(factor.tree) if isinstance(node, ast.Attribute)}
        calls_user_function = any(map(callable, factor.context.values()))
        if not (methods & RESPELLING_METHODS or calls_user_function):
            unchanged |= set(factor.columns.values())
    return {name: kind.examples for name, kind in formula.kinds.items() if name in unchanged}


def joined_ends(design: Design) -> list[str]:
    """A message for each cyclic spline `cc(x)` that would treat two different values as one.

    Without bounds, `cc` joins the smallest value to the largest. For months numbered 1 to 12, that
    makes December the same as January, instead of the month before it.
    """
    formula = design.formula
    messages = []
    for factor in formula.predictors.factors:
        for call in factor.calls({"cc"}):
            keywords = {keyword.arg for keyword in call.keywords}
            has_bounds = len(call.args) > 3 or keywords & {"lower_bound", "upper_bound"}
            if has_bounds:
                continue
            state = deepcopy(formula.predictors.memory.transforms)
            evaluation = Evaluation(factor, design.sample, formula.scope, state)
            values = np.unique(evaluation.result(call.args[0]))
            step = np.diff(values).min()
            span = np.ptp(values)
            offsets = values - values[0]
            is_on_grid = np.allclose(offsets, step * np.rint(offsets / step))
            is_short_cycle = is_on_grid and span / step < MAX_CYCLE_STEPS
            if is_short_cycle and not np.isclose(span, USUAL_PERIODS).any():
                covariate = ast.unparse(call.args[0])
                messages.append(
                    f"In {ast.unparse(call)}, the cycle closes at the largest value, so "
                    f"{values[-1]:g} would be the same as {values[0]:g}. If it is one step before, "
                    f"write s({covariate}, period={span + step:g}), or give cc "
                    f"lower_bound={values[0]:g}, upper_bound={values[-1] + step:g}. If they are "
                    f"the same, give it upper_bound={values[-1]:g}."
                )
    return messages


def heavy_loss(row_counts: RowUsage) -> list[QuantileWarning]:
    """A note if over half of the rows were dropped for want of a value in one column."""
    if not row_counts.heavy_loss:
        return []
    return [
        note(
            "many-missing",
            f"{row_counts.heavy_loss} The fit describes those rows alone.",
            "Fill the gaps, or do without that column.",
        )
    ]


def limits_that_miss(design: Design, rows: Data | None) -> list[str]:
    """A message for each `lower=` or `upper=` that censors no row, but seems meant to.

    Either the limit is on the raw scale while the response is transformed, or a heap of equal
    responses lies just short of it.
    """
    response = design.response
    messages = []
    for key in LIMITS:
        limit = design.sampled_limit(key)
        if limit is None:
            continue
        y = response.values  # These are the responses of a sample of the rows.
        if np.isclose(y, limit, rtol=1e-6, atol=0).any():
            continue
        if rows is not None and np.any(rows.y == getattr(rows, key)):
            continue  # Some rows are censored, though the sample has none of them.
        transformed_limit = response.transform(limit)
        if response.column and np.isclose(y, transformed_limit, rtol=1e-6, atol=0).any():
            messages.append(
                f"No row is censored at {key}=, which is a value of {response.column} and not of "
                f"{response.name}. {response.limit_advice(key, limit)}"
            )
            continue
        end = y.min() if key == "lower" else y.max()
        is_near_limit = np.abs(limit - end) < MAX_GAP_TO_HEAP * spread(y)
        if np.count_nonzero((y == end) & is_near_limit) >= MIN_HEAP_ROWS:
            messages.append(
                f"No row is censored at {key}=, but many lie just short of it. If those are "
                f"censored, pass {key}={exactly(end)}. If none is, leave {key}= out."
            )
    return messages


def unit_off_the_grid(response: Response, rounding: Rounding) -> list[QuantileWarning]:
    """A note if a large `resolution=` is not a step of the response, transformed or raw.

    With a response such as `np.log(y)`, the values usually show which of the two scales was
    rounded. If they show neither, the library has had to choose.
    """
    unit = rounding.unit
    scales = (response.raw, response.values)
    if not response.is_calculated or any(steps_apart(values, unit) for values in scales):
        return []
    if unit < spread(response.values) / 2:
        return []  # Jittering over so small a unit adds under a hundredth to the variance.
    chosen = response.column if rounding.before else response.name
    nor_raw = f", nor {response.column}" if response.column else ""
    return [
        note(
            "resolution-off-grid",
            f"resolution={unit:g} is not a step in which {response.name} moves{nor_raw}.",
            f"It was applied to {chosen}; check that this is the scale that was rounded.",
        )
    ]
