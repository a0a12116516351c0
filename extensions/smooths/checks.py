"""Whether a smooth has functions enough to follow the rows, and rows enough behind it."""

import ast
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from pymc_quantile.engine.arrays import Array, one_in_every
from pymc_quantile.engine.compiled import sums_by_code
from pymc_quantile.engine.constraints import nearest
from pymc_quantile.engine.data.design import SAMPLE_ROWS, Design
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.formula.formula import Formula
from pymc_quantile.engine.gaussian import Gaussian
from pymc_quantile.engine.loss import psi
from pymc_quantile.engine.warning import QuantileWarning, note, stop
from pymc_quantile.engine.wording import listing
from pymc_quantile.extensions.smooths.arguments import SHAPES
from pymc_quantile.extensions.smooths.bases import Cycle
from pymc_quantile.extensions.smooths.curves import Curve, has_common_curve

FULL = 0.75  # The share of its columns at which a curve's degrees of freedom press on the limit.
# The p-value at which a pattern is believed rises with that share, as the penalty ceases to matter.
SHARES, CHANCES = (0.85, 0.95), (0.002, 0.3)
PLENTY = 100_000  # Rows. With so many, even a simple curve uses most of its columns.
MATERIAL = 0.5  # Squared bias, as a share of the variance. A 90% band then covers about 82%.
GLARING = 3  # A statistic over its degrees of freedom, for a curve that has columns to spare.
LEAST_EXPECTED = 1.5  # Rows beyond the quantile, in a cell.
USED_UP = 0.45  # Of the degrees of freedom of clusters or periods. 90% bands then cover under 70%.
CROWDED = {1: 1e-5, 2: 0.02}  # Of the range, by the number of inputs.
CERTAIN = 0.001  # The p-value at which a pattern costs a curve its band, so that few good fits do.
UNLIKELY = 0.002  # The chance, over all levels, of so large a departure from a true shape.

# Given a curve's number, a level's and some forms (m, df) of the cells' scores: the forms' mean
# variance, which independent rows make one.
Inflation = Callable[[int, int, Array], float]


class Miss(NamedTuple):
    """A curve whose residuals show a pattern. Weak evidence is enough to try a larger k."""

    curve: Curve
    k_was_given: bool
    certain: list[float]  # The levels at which the evidence leaves no doubt.


def sums_in_memory(
    equations: Equations, beta: Array, cells: Sequence[Any]
) -> tuple[list[Array], Inflation]:
    """What `missed_patterns` needs of the estimate (L, p). Each curve has sparse `cells` (n, m)."""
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

    return cell_sums(equations, weights, scores, cells), inflation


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
    equations: Equations, design: Design, sums: Sequence[Array], inflation: Inflation, heap: float
) -> list[Miss]:
    """The curves that fail the score test for steps beyond their columns.

    Where a share `heap` of the responses are equal, even the true quantile can have that share too
    many or too few of a cell's rows below it. The test allows for so much.
    """
    given, misses = design.formula.smooth_arguments(design.sample), []
    for number, curve in enumerate(design.formula.fitted_curves):
        p_values = {}
        for level, edf in enumerate(equations.smooths.curve_edf[:, number]):
            tau, cell_rows = equations.tau[level], sums[number][level, :, 0]
            forms = _beyond_the_curve(sums[number][level], tau)
            if (df := forms.shape[1]) < 2:
                continue
            statistic = np.sum((sums[number][level, :, 1] @ forms) ** 2)
            of_ties = cell_rows[cell_rows > 0].mean() * heap**2 / (tau * (1 - tau))
            statistic /= max(inflation(number, level, forms), 1 + of_ties)
            least = df + MATERIAL * edf if edf > FULL * curve.width else GLARING * df
            pressing = edf / curve.width * (cell_rows.sum() < PLENTY)
            p_value = scipy.special.chdtrc(df, statistic)
            if statistic > least and p_value < np.interp(pressing, SHARES, CHANCES):
                p_values[tau] = p_value
        if p_values:
            certain = [tau for tau, p_value in p_values.items() if p_value < CERTAIN]
            misses.append(Miss(curve, given[curve.smooth].k is not None, certain))
    return misses


def heap_share(rows: Equations, beta: Array) -> float:
    """The share of uncensored responses at one value: in all, or among rows with a like fit."""
    some = np.flatnonzero(rows.uncensored)
    some = some[one_in_every(1 + len(some) // SAMPLE_ROWS, len(some))]
    if len(some) < 2:
        return 0.0
    y = rows.recorded[some][np.argsort(rows.basis.X[some] @ beta.mean(axis=0))]
    commonest = np.unique(y, return_counts=True)[1].max()
    return float(max((commonest - 1) / len(y), np.mean(y[1:] == y[:-1])))


def small_k(misses: Sequence[Miss]) -> list[QuantileWarning]:
    """For the curves that surely miss a pattern, and cannot be given a larger k."""
    messages = []
    for curve, k_was_given, levels in (miss for miss in misses if miss.certain):
        remedy = (
            f"Its k of {curve.k} is the largest that these rows and levels allow by default. Give "
            "a jump or a season a term of its own, pass time= or cluster= if the rows are "
            "dependent, or fit fewer levels at a time."
        )
        if k_was_given:
            remedy = (
                f"Leave out k={curve.k}, and it will be raised as far as the rows need. For the "
                "best curve of a fixed size, use a spline such as bs(x, df=6)."
            )
        messages.append(
            stop(
                "small-k",
                f"At level {listing(levels)}, the rows follow a pattern that {curve.name} misses, "
                "so its band is unbounded.",
                remedy,
                levels=levels,
                terms=[curve.name],
                withholds="intervals",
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
    curves = np.array(smooths.names)[used >= used.max() / 2].tolist()
    return [
        stop(
            "smooth-of-clusters",
            f"{smooths.names[used.argmax()]} takes about {used.max():.0f} of the {dependence.df} "
            "degrees of freedom that the clusters or periods give, so its band is unbounded.",
            "The curve cannot be told from dependent errors. A straight line, or a small spline "
            "such as bs(x, df=3), has intervals for the best curve of that form.",
            terms=[*equations.names[equations.basis.constant], *curves],
            withholds="intervals",
        )
    ]


def far_inputs(design: Design) -> list[str]:
    """A message for each smooth whose input mostly lies in a speck of its range."""
    given, messages = design.formula.smooth_arguments(design.sample), {}
    for curve in design.formula.fitted_curves:
        box, own = curve.family.box, given[curve.smooth]
        for values, ends in zip(own.points[curve.rows(own)].T, box.T, strict=False):
            if values.size < 3 or np.isinf(ends).any():
                continue
            low, high = np.quantile(np.unique(values), [0.25, 0.75], method="nearest")
            if 0 < high - low < CROWDED[box.shape[1]] * np.ptp(ends):
                messages[curve.smooth] = (
                    f"An input of {curve.smooth} reaches {ends[np.abs(ends - low).argmax()]:g}, "
                    f"though half of its values lie from {low:g} to {high:g}, so the curve among "
                    "those would be too flat. Remove a value that is a code, or transform that "
                    "input by np.log(), or by np.arcsinh() if it is not always positive."
                )
    return list(messages.values())


def by_a_number(design: Design) -> list[str]:
    """A message for each dummy or category that multiplies a smooth as a number.

    Beside a common curve a dummy is sound, since it gives its rows' difference from that.
    """
    formula, messages = design.formula, []
    given = formula.smooth_arguments(design.sample)
    for smooth in formula.predictors.smooths:
        own = given[smooth.text]
        if own.labels is not None or not smooth.keyword_columns("by"):
            continue
        (name,) = smooth.keyword_columns("by")
        is_dummy = set(np.unique(own.factor)) == {0, 1}
        if is_dummy and not has_common_curve(own, given):
            problem = f"so the rows where {name} is 0 would get no curve"
        elif formula.is_categorical(name) and not is_dummy:
            problem = "though it is a category in the other terms"
        else:
            continue
        messages.append(
            f"In {smooth.text}, {name} is a number that multiplies one curve, {problem}. For a "
            f"curve in each category, write by=C({name}). To multiply by it, write by=I({name})."
        )
    return messages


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
                    f"{shapes[smooth.text]}. Remove that term if they must be.",
                    terms=[c.name for c in formula.fitted_curves if c.smooth == smooth.text],
                )
            )
    return messages


def contradicted_shapes(rows: Equations, free: Array, calibrated: Array) -> list[QuantileWarning]:
    """Whether the `free` estimate (L, p) is far from a curve's shape, by the draws' spread."""
    smooths, messages = rows.smooths, []
    if smooths.shape is None:
        return []
    for number, name in enumerate(smooths.names):
        own = smooths.owner == number
        forms = smooths.shape[smooths.shape[:, own].any(axis=1)][:, own]
        if not forms.size:
            continue
        frames = (
            Gaussian.of_draws(calibrated[:, j, own])._replace(mean=mean[own])
            for j, mean in enumerate(free)
        )
        squares = np.array([np.sum(nearest(frame, forms) ** 2) for frame in frames])
        far = scipy.special.chdtrc(
            smooths.curve_edf[:, number].clip(1) / 2, squares
        ) < UNLIKELY / len(squares)
        if far.any():
            messages.append(
                stop(
                    "contradicted-shape",
                    f"At level {listing(rows.tau[far])}, the rows plainly contradict the shape of "
                    f"{name}, so that curve is biased, and its band is unbounded.",
                    "To see where, leave out shape=.",
                    levels=rows.tau[far],
                    terms=[name],
                    withholds="intervals",
                )
            )
    return messages
