"""Whether the formula and the arguments read the table as their writer meant."""

import numpy as np

from pymc_quantile.engine.data.design import LIMITS, Design, Tally
from pymc_quantile.engine.data.rounding import Rounding, steps_apart
from pymc_quantile.engine.formula.formula import Formula
from pymc_quantile.engine.formula.response import Response
from pymc_quantile.engine.loss import spread
from pymc_quantile.engine.wording import exactly

HEAP_ROWS = 3
NEAR = 0.01  # In spreads of the response: a limit this near a heap was meant to be on it.


def of_table(design: Design, tally: Tally, rounding: Rounding | None) -> list[str]:
    """All of those below. `rounding` is what the user asked for."""
    return [
        *mistaken_operators(design.formula),
        *look_alike_labels(design.formula),
        *(unit_off_the_grid(design.response, rounding) if rounding else []),
        *heavy_loss(tally),
        *limits_that_miss(design),
    ]


def mistaken_operators(formula: Formula) -> list[str]:
    """Whether an operator on terms was taken for arithmetic."""
    booleans = {name for name, kind in formula.kinds.items() if kind.name == "boolean"}
    groups = booleans | set(formula.predictors.memory.categories)
    messages = []
    for a, symbol, b in formula.suspects:
        if symbol == "-":
            messages.append(
                f"In the formula, a minus sign removes a term, and {b} is not there to remove. "
                f"For a difference, write it inside I(), as in I(x - {b})."
            )
        elif symbol in ("**", "^"):
            messages.append(
                f"In the formula, {a}{symbol}{b} is no power: it is only {a}. For a power, write "
                f"I({a}**{b})."
            )
        elif symbol != "/":
            messages.append(
                f"In the formula, {a}{symbol}{b} is no square: it is only {a}. For a square, "
                f"write I({a}**2)."
            )
        elif formula.kinds and groups.isdisjoint((a, b)):  # With a category, it is a nesting.
            messages.append(
                f"In the formula, {a} / {b} is no ratio: it is {a} + {a}:{b}. For a ratio, write "
                f"I({a} / {b})."
            )
    return messages


def mistaken_exp10(formula: Formula) -> list[str]:
    """For a saved fit of format 1."""
    if not any(factor.calls({"exp10"}) for factor in formula.factors):
        return []
    return [
        "When this fit was made, exp10(x) was computed as x**10 instead of 10**x. Fit it again."
    ]


def look_alike_labels(formula: Formula) -> list[str]:
    return [
        f"The column {name!r} has labels that look the same but count as different categories: "
        f"{', '.join(map(ascii, alike[:4]))}. They differ in their spaces, or in how an accent is "
        "stored. Give each category one spelling."
        for name, kind in formula.kinds.items()
        if (alike := kind.look_alikes())
    ]


def heavy_loss(tally: Tally) -> list[str]:
    if not tally.heavy_loss:
        return []
    return [
        f"{tally.heavy_loss} The fit describes those rows alone. Fill the gaps, or do without "
        "that column."
    ]


def limits_that_miss(design: Design) -> list[str]:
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
                f"No row is censored at {key}=, which is a value of {response.column} and not of "
                f"{response.name}. {response.limit_advice(key, limit)}"
            )
            continue
        end = y.min() if key == "lower" else y.max()
        if np.count_nonzero((y == end) & (np.abs(limit - end) < NEAR * spread(y))) >= HEAP_ROWS:
            messages.append(
                f"No row is censored at {key}=, but many lie just short of it. If those are "
                f"censored, pass {key}={exactly(end)}."
            )
    return messages


def unit_off_the_grid(response: Response, rounding: Rounding) -> list[str]:
    """Whether a large unit fits neither scale of a calculated response."""
    unit, scales = rounding.unit, (response.raw, response.values)
    if not response.is_calculated or any(steps_apart(values, unit) for values in scales):
        return []
    if unit < spread(response.values) / 2:  # It adds under a hundredth to the variance.
        return []
    chosen = response.column if rounding.before else response.name
    return [
        f"resolution={unit:g} is not a step in which {response.name} moves"
        + (f", nor {response.column}" if response.column else "")
        + f". It was applied to {chosen}; check that this is the scale that was rounded."
    ]
