"""Whether a smooth has functions enough to follow the rows, and rows enough behind it."""

import ast
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.compiled import sums_by_code
from pymc_quantile.engine.data.design import Design
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.formula.formula import Formula
from pymc_quantile.engine.limits import MAX_BASIS
from pymc_quantile.engine.loss import psi
from pymc_quantile.engine.smooths.arguments import SHAPES
from pymc_quantile.engine.smooths.bases import Cycle
from pymc_quantile.engine.smooths.curves import Curve
from pymc_quantile.engine.warning import QuantileWarning, doubt, note, stop
from pymc_quantile.engine.wording import listing

FULL = 0.75  # The share of its columns at which a curve's degrees of freedom press on the limit.
# The p-value at which a pattern is believed rises with that share, as the penalty ceases to matter.
SHARES, CHANCES = (0.85, 0.95), (0.002, 0.3)
PLENTY = 100_000  # Rows. With so many, even a simple curve uses most of its columns.
MATERIAL = 0.5  # Squared bias, as a share of the variance. A 90% band then covers about 82%.
GLARING = 3  # A statistic over its degrees of freedom, for a curve that has columns to spare.
LEAST_EXPECTED = 1.5  # Rows beyond the quantile, in a cell.
USED_UP = 1 / 3  # Of the degrees of freedom that clusters or periods give.
CROWDED = {1: 1e-5, 2: 0.02}  # Of the range, by the number of inputs.


def too_small(
    equations: Equations, beta: Array, curves: Sequence[Curve], cells: Sequence[Any]
) -> list[QuantileWarning]:
    """Whether the rows below the estimate (L, p) form a pattern that some curve cannot follow.

    Each curve has sparse `cells`, of shape (n, m).
    """
    if not curves:
        return []
    weights, scores = weights_and_scores(equations, beta)

    def inflation(number: int, level: int, forms: Array) -> float:
        if equations.dependence:
            parts = (cells[number] * scores[level, :, None]).tocsr()
            spread = equations.dependence.covariance(lambda some: parts[some] @ forms)
            return float(np.trace(spread) / forms.shape[1])
        if equations.score_jump is None:
            return 1.0
        inverse = 1 / equations.frequency
        return float(scores[level] ** 2 @ inverse / (weights[level] ** 2 @ inverse))

    sums = cell_sums(equations, weights, scores, cells)
    return missed_patterns(equations, curves, sums, inflation)


def cell_sums(
    equations: Equations, weights: Array, scores: Array, cells: Sequence[Any]
) -> list[Array]:
    """All that the test needs of some rows. For each curve it has the shape (L, m, 4 + width).

    The sums are of the rows, their scores, those scores' variance, and their covariance with the
    scores of a constant and of the curve's own columns.
    """
    variances = weights**2 / equations.frequency
    same, owner = (variances == variances[0]).all(), equations.smooths.owner

    def of_curve(number: int, steps: Any) -> Array:
        height = steps @ np.ones(count := steps.shape[1])
        cell, first = np.zeros(len(height), np.intp), np.flatnonzero(owner == number)
        cell[np.diff(steps.indptr) > 0] = steps.indices
        own = equations.basis.X.T[first[0] : first[-1] + 1]
        weighted = variances[: 1 if same else None] * height
        cross = np.array([sums_by_code(cell, count, own, each).T for each in weighted])
        rows = equations.frequency * ((weights > 0) & (height != 0))
        plain = rows, scores * height, variances * height**2
        sums = [[np.bincount(cell, each, count) for each in part] for part in plain]
        return np.dstack([*sums, sums[-1], np.broadcast_to(cross, (len(scores), *cross[0].shape))])

    return [of_curve(*each) for each in enumerate(cells)]


def missed_patterns(
    equations: Equations,
    curves: Sequence[Curve],
    sums: Sequence[Array],
    inflation: Callable[[int, int, Array], float],
) -> list[QuantileWarning]:
    """By the score test for steps beyond each curve's columns.

    `inflation(curve, level, forms)` is the mean variance of forms that independent rows give one.
    """
    messages = []
    for number, curve in enumerate(curves):
        missed = []
        for level, edf in enumerate(equations.smooths.curve_edf[:, number]):
            forms = _beyond_the_curve(sums[number][level], equations.tau[level])
            if (df := forms.shape[1]) < 2:
                continue
            statistic = np.sum((sums[number][level, :, 1] @ forms) ** 2)
            statistic /= max(inflation(number, level, forms), 1)
            least = df + MATERIAL * edf if edf > FULL * curve.width else GLARING * df
            pressing = edf / curve.width * (sums[number][level, :, 0].sum() < PLENTY)
            chance = np.interp(pressing, SHARES, CHANCES)
            if statistic > least and scipy.special.chdtrc(df, statistic) < chance:
                missed.append(equations.tau[level])
        if missed:
            messages.append(
                doubt(
                    "small-k",
                    f"At level {listing(missed)}, the rows follow a pattern that {curve.name} "
                    "misses, so its band is unreliable.",
                    f"Its k of {curve.k} is too small: try "
                    f"k={min(2 * max(curve.k, 7), MAX_BASIS)}. If the pattern is a jump or a "
                    "season, give that a term of its own.",
                    levels=missed,
                )
            )
    return messages


def weights_and_scores(equations: Equations, beta: Array) -> tuple[Array, Array]:
    """Each row's weight, and its score, whose variance is that weight squared. Shapes (L, n)."""
    fitted, tau = beta @ equations.basis.X.T, equations.tau[:, None]
    size = psi(equations.y - fitted, tau, equations.jump_at()) / np.sqrt(tau * (1 - tau))
    weights = equations.weights * equations.inside(fitted)
    return weights, size * weights


def _beyond_the_curve(sums: Array, tau: float) -> Array:
    """Forms (m, df) of the cells' scores: standard normal, and unmoved by the curve's own fit."""
    filled = (min(tau, 1 - tau) * sums[:, 0] >= LEAST_EXPECTED) & (sums[:, 2] > 0)
    if not filled.any():
        return np.empty((len(sums), 0))
    sd = np.sqrt(sums[filled, 2:3])
    within = sums[filled, 3:] / sd
    beyond = scipy.linalg.null_space((within / np.linalg.norm(within, axis=0).clip(1e-300)).T)
    return np.eye(len(sums))[:, filled] @ (beyond / sd)


def units_used_up(equations: Equations) -> list[QuantileWarning]:
    """Whether curves have absorbed the very differences by which dependence is measured."""
    smooths, dependence = equations.smooths, equations.dependence
    if not (smooths and dependence):
        return []
    first = equations.basis.X[
        :, (smooths.owner == np.arange(len(smooths.names))[:, None]).argmax(1)
    ]
    first = first - first.mean(axis=0)
    # This share is one for a column that is constant in each cluster, or is slow in time.
    of_sum = np.diag(dependence.covariance(first.__getitem__))
    share = (of_sum * dependence.df / len(first) / np.sum(first**2, axis=0).clip(1e-300)).clip(0, 1)
    used = share * smooths.curve_edf.max(axis=0)
    if used.sum() <= USED_UP * dependence.df:
        return []
    return [
        doubt(
            "smooth-of-clusters",
            f"{smooths.names[used.argmax()]} takes about {used.max():.0f} of the {dependence.df} "
            "degrees of freedom that the clusters or periods give.",
            "A curve and dependent errors are then hard to tell apart, so the intervals are "
            "unreliable. Use a smaller k=.",
        )
    ]


def far_inputs(design: Design) -> list[QuantileWarning]:
    """Whether most of a smooth's input lies in so small a part of its range that it is a point."""
    given, messages = design.formula.smooth_arguments(design.sample), {}
    for curve in design.formula.fitted_curves:
        box, own = curve.family.box, given[curve.smooth]
        for values, ends in zip(own.points[curve.rows(own)].T, box.T, strict=False):
            if values.size < 3 or np.isinf(ends).any():
                continue
            low, high = np.quantile(np.unique(values), [0.25, 0.75], method="nearest")
            if 0 < high - low < CROWDED[box.shape[1]] * np.ptp(ends):
                messages[curve.smooth] = stop(
                    "far-input",
                    f"An input of {curve.smooth} reaches "
                    f"{ends[np.abs(ends - low).argmax()]:g}, though half of its values lie "
                    f"from {low:g} to {high:g}.",
                    "The curve among those is then too flat. Remove a value that is a code, "
                    "or take a log.",
                )
    return list(messages.values())


def by_a_number(formula: Formula) -> list[QuantileWarning]:
    """Whether a column that is a category elsewhere multiplies a smooth as a number."""
    return [
        stop(
            "by-a-number",
            f"In {smooth.text}, {name} is a number that multiplies one curve, though it is a "
            "category in the other terms.",
            f"For a curve in each category, write by=C({name}).",
        )
        for smooth in formula.predictors.smooths
        for name in smooth.by_columns
        if formula.kinds[name].name in ("number", "whole") and formula.is_categorical(name)
    ]


def undone_shapes(formula: Formula) -> list[QuantileWarning]:
    """Whether another term changes with a shaped curve's input. A season is meant to."""
    side, messages = formula.predictors, []
    cycles = {curve.smooth for curve in formula.curves if isinstance(curve.family, Cycle)}
    shapes = {curve.smooth: curve.shape for curve in formula.curves if curve.shape}
    for smooth in (smooth for smooth in side.smooths if smooth.text in shapes):
        own = smooth.tree.args[0]  # type: ignore[attr-defined]
        harmless = {smooth.text, ast.unparse(own), *cycles, *side.memory.categories}
        if SHAPES[shapes[smooth.text]][0] == 1:  # A slope in each category can undo a rise.
            harmless.remove(ast.unparse(own))
        columns = set(smooth.columns_under(own))
        others = [f.text for f in side.factors if columns & {*f.columns.values()}]
        if others := [text for text in others if text not in harmless]:
            messages.append(
                note(
                    "undone-shape",
                    f"{others[0]!r} reads the input of {smooth.text} too.",
                    "Only that curve keeps its shape, so the predictions need not be "
                    f"{shapes[smooth.text]}.",
                )
            )
    return messages
