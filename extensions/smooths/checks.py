"""The checks of smooth terms, of which the largest is a test that a curve's basis is big enough.

That test cuts a curve's covariate into m narrow bins, called cells, and sums the rows' quantile
scores in each. A row's score is tau - 1{y < fit}, scaled and weighted. If the curve follows the
true quantile, then the contrasts of those sums that its own columns cannot explain are standard
normal, and their sum of squares is chi-squared.

The other checks look for a curve that uses up the clusters' degrees of freedom, a covariate with a
wild value, a `by=` that was probably meant as a category, and a shape constraint that is undone or
contradicted.

In shapes, L counts quantile levels, n rows, and p coefficients. A curve's k is the size of its
basis, its width is the number of its columns, and its edf is its effective degrees of freedom.

A curve's *band* is its pointwise interval. To *withhold* it is to issue a `stop`, the gravest grade
of warning, after which the fit reports it as unbounded. A `note` only informs.
"""

import ast
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from pymc_quantile.engine.arrays import Array, one_in_every
from pymc_quantile.engine.classical.compact import column_sums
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

# A curve presses on the limit of its basis once its edf exceeds this share of its columns.
PRESSING_EDF_SHARE = 0.75
# For such a curve, a pattern matters if its squared bias is this share of the variance. A 90% band
# then covers about 82%.
MATERIAL_SQUARED_BIAS = 0.5
# For a curve with columns to spare, the statistic must be this many times its degrees of freedom.
GLARING_STATISTIC_RATIO = 3
# As a curve's edf rises between these two shares of its columns, the penalty ceases to matter. So
# the p-value below which a pattern is believed rises too, between the two cutoffs.
EDF_SHARES = (0.85, 0.95)
P_VALUE_CUTOFFS = (0.002, 0.3)
# With this many rows even a simple curve uses most of its columns, so the lower cutoff applies.
LARGE_TABLE_ROWS = 100_000
# A pattern costs a curve its band only below this p-value, so that few good fits lose theirs.
CERTAIN_P_VALUE = 0.001
# A cell enters the test only if it is expected to have this many rows beyond the quantile.
MIN_EXPECTED_ROWS = 1.5
# Curves may use up this share of the degrees of freedom that the clusters or periods give. Beyond
# it, 90% bands cover under 70%.
MAX_SHARE_OF_CLUSTER_DF = 0.45
# The middle half of a covariate's distinct values must span at least this share of its range. The
# key is the number of covariates in the smooth.
MIN_SHARE_OF_RANGE = {1: 1e-5, 2: 0.02}
# This bounds the chance, over all quantile levels, that a true shape is reported as contradicted.
SHAPE_P_VALUE = 0.002

# A function of a curve's index, a quantile level's index, and contrasts (m, df) of the cells'
# scores. It returns the contrasts' mean variance, which is one if the rows are independent.
Inflation = Callable[[int, int, Array], float]


class Miss(NamedTuple):
    """A curve whose residuals show a pattern. Weak evidence is enough to try a larger basis."""

    curve: Curve
    k_was_given: bool  # Whether the user chose the size of the basis, which then is not raised.
    certain: list[float]  # The quantile levels at which the evidence leaves no doubt.


# The test that a curve's basis is big enough.


def sums_in_memory(
    equations: Equations, beta: Array, cells: Sequence[Any]
) -> tuple[list[Array], Inflation]:
    """The `sums` and `inflation` that `missed_patterns` needs, for a table in memory.

    `beta` (L, p) is the estimate, and `cells` has sparse indicators (n, m) for each curve.
    """
    weights, scores = weights_and_scores(equations, beta)

    def inflation(curve_index: int, level: int, contrasts: Array) -> float:
        if equations.dependence:
            by_cell = (cells[curve_index] * scores[level, :, None]).tocsr()
            covariance = equations.dependence.covariance(lambda block: by_cell[block] @ contrasts)
            return float(np.trace(covariance) / contrasts.shape[1])
        if equations.score_jump is None:
            return 1.0
        # Weights for censored survival times change the scores' variance, so it is measured.
        inverse_counts = 1 / equations.frequency
        return float(scores[level] ** 2 @ inverse_counts / (weights[level] ** 2 @ inverse_counts))

    return cell_sums(equations, weights, scores, cells), inflation


def cell_sums(
    equations: Equations, weights: Array, scores: Array, cells: Sequence[Any]
) -> list[Array]:
    """The sums by cell that the lack-of-fit test needs, as (L, m, 4 + width) for each curve.

    The last axis holds a cell's number of rows, its summed score, that score's variance, its
    covariance with the score of a constant, and its covariance with the score of each of the
    curve's columns. The sums from separate blocks of rows can be added.
    """
    variances = weights**2 / equations.frequency
    is_same_at_all_levels = (variances == variances[0]).all()
    distinct_variances = variances[:1] if is_same_at_all_levels else variances

    def sums_of_curve(curve_index: int, indicators: Any) -> Array:
        count = indicators.shape[1]
        # A row's multiplier is its numeric `by=`, or one, or zero if the curve does not apply.
        multiplier = indicators @ np.ones(count)
        cell = np.zeros(len(multiplier), np.intp)
        cell[np.diff(indicators.indptr) > 0] = indicators.indices

        positions = np.flatnonzero(equations.smooths.owner == curve_index)
        columns = equations.basis.X[:, positions[0] : positions[-1] + 1]
        weighted = distinct_variances * multiplier
        with_columns = np.array([column_sums(columns, cell, count, row) for row in weighted])
        with_columns = np.broadcast_to(with_columns, (len(scores), *with_columns[0].shape))

        def by_cell(values: Array) -> list[Array]:
            return [np.bincount(cell, at_level, count) for at_level in values]

        row_counts = by_cell(equations.frequency * ((weights > 0) & (multiplier != 0)))
        score = by_cell(scores * multiplier)
        variance = by_cell(variances * multiplier**2)
        with_constant = variance
        return np.dstack([row_counts, score, variance, with_constant, with_columns])

    return [sums_of_curve(index, indicators) for index, indicators in enumerate(cells)]


def missed_patterns(
    equations: Equations, design: Design, sums: Sequence[Array], inflation: Inflation, heap: float
) -> list[Miss]:
    """The curves whose residuals show a pattern across the cells, by a chi-squared score test.

    `sums` is what `cell_sums` gives. Where a share `heap` of the responses are equal, even the true
    quantile can have that share too many or too few of a cell's rows below it. The test allows
    for that, or for the `inflation` of the variance by dependent rows, whichever is larger.
    """
    arguments = design.formula.smooth_arguments(design.sample)
    misses = []
    for curve_index, curve in enumerate(design.formula.fitted_curves):
        p_values = {}
        for level, edf in enumerate(equations.smooths.curve_edf[:, curve_index]):
            tau = equations.tau[level]
            level_sums = sums[curve_index][level]
            row_counts = level_sums[:, 0]
            contrasts = _contrasts_beyond_curve(level_sums, tau)
            df = contrasts.shape[1]
            if df < 2:
                continue
            statistic = np.sum((level_sums[:, 1] @ contrasts) ** 2)
            from_ties = row_counts[row_counts > 0].mean() * heap**2 / (tau * (1 - tau))
            statistic /= max(inflation(curve_index, level, contrasts), 1 + from_ties)
            p_value = scipy.special.chdtrc(df, statistic)

            is_pressing = edf > PRESSING_EDF_SHARE * curve.width
            if is_pressing:
                least_statistic = df + MATERIAL_SQUARED_BIAS * edf
            else:
                least_statistic = GLARING_STATISTIC_RATIO * df
            edf_share = edf / curve.width if row_counts.sum() < LARGE_TABLE_ROWS else 0.0
            cutoff = np.interp(edf_share, EDF_SHARES, P_VALUE_CUTOFFS)
            if statistic > least_statistic and p_value < cutoff:
                p_values[tau] = p_value
        if p_values:
            certain = [tau for tau, p_value in p_values.items() if p_value < CERTAIN_P_VALUE]
            misses.append(Miss(curve, arguments[curve.smooth].k is not None, certain))
    return misses


def heap_share(rows: Equations, beta: Array) -> float:
    """The share of the uncensored responses that are tied, estimated from a sample of the rows.

    It is the share at the commonest value or, if larger, the share of rows whose response equals
    that of their neighbour when the rows are sorted by their fitted value.
    """
    sampled = np.flatnonzero(rows.uncensored)
    sampled = sampled[one_in_every(1 + len(sampled) // SAMPLE_ROWS, len(sampled))]
    if len(sampled) < 2:
        return 0.0
    by_fitted_value = np.argsort(rows.basis.X[sampled] @ beta.mean(axis=0))
    y = rows.recorded[sampled][by_fitted_value]
    commonest_count = np.unique(y, return_counts=True)[1].max()
    return float(max((commonest_count - 1) / len(y), np.mean(y[1:] == y[:-1])))


def small_k(misses: Sequence[Miss]) -> list[QuantileWarning]:
    """Withhold the band of each curve that surely misses a pattern and cannot get a larger k."""
    warnings = []
    for curve, k_was_given, levels in misses:
        if not levels:
            continue
        if k_was_given:
            remedy = (
                f"Leave out k={curve.k}, and it will be raised as far as the rows need. For the "
                "best curve of a fixed size, use a spline such as bs(x, df=6)."
            )
        else:
            remedy = (
                f"Its k of {curve.k} is the largest that these rows and levels allow by default. "
                "Give a jump or a season a term of its own, pass time= or cluster= if the rows are "
                "dependent, or fit fewer levels at a time."
            )
        warnings.append(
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
    return warnings


def weights_and_scores(equations: Equations, beta: Array) -> tuple[Array, Array]:
    """Each row's weight w and score w (tau - 1{y < fit}) / sqrt(tau (1 - tau)). Shapes (L, n).

    At the true quantile a score has the variance w^2. A row whose fitted value lies outside its
    censoring limits has no weight.
    """
    fitted = (equations.basis.X @ beta.T).T
    tau = equations.tau[:, None]
    unweighted = psi(equations.y - fitted, tau, equations.jump_at()) / np.sqrt(tau * (1 - tau))
    weights = equations.weights * equations.inside(fitted)
    return weights, unweighted * weights


def _contrasts_beyond_curve(sums: Array, tau: float) -> Array:
    """Contrasts (m, df) of the cells' scores that are standard normal if the curve is right.

    They are uncorrelated with the scores of a constant and of the curve's columns, so fitting the
    curve does not move them. `sums` (m, 4 + width) is one quantile level of `cell_sums`.
    """
    expected_beyond = min(tau, 1 - tau) * sums[:, 0]
    is_usable = (expected_beyond >= MIN_EXPECTED_ROWS) & (sums[:, 2] > 0)
    if not is_usable.any():
        return np.empty((len(sums), 0))
    sd = np.sqrt(sums[is_usable, 2:3])
    fitted_directions = sums[is_usable, 3:] / sd
    lengths = np.linalg.norm(fitted_directions, axis=0).clip(1e-300)
    other_directions = scipy.linalg.null_space((fitted_directions / lengths).T)
    return np.eye(len(sums))[:, is_usable] @ (other_directions / sd)


# The other checks.


def cluster_df_used_up(equations: Equations) -> list[QuantileWarning]:
    """Withhold the bands of curves that use up the degrees of freedom of the clusters or periods.

    A curve of a cluster-level covariate, or of time itself, absorbs the very differences between
    clusters or periods from which the standard errors are estimated.
    """
    smooths = equations.smooths
    dependence = equations.dependence
    if not (smooths and dependence):
        return []
    # Each curve is represented by its first column.
    is_in_curve = smooths.owner == np.arange(len(smooths.names))[:, None]
    columns = equations.basis.X[:, is_in_curve.argmax(1)]
    columns = columns - columns.mean(axis=0)

    # This share is one for a column that is constant in each cluster, or changes slowly in time.
    variance_of_sum = np.diag(dependence.covariance(columns.__getitem__))
    sum_of_squares = np.sum(columns**2, axis=0).clip(1e-300)
    share_between = (variance_of_sum * dependence.df / len(columns) / sum_of_squares).clip(0, 1)
    used_df = share_between * smooths.curve_edf.max(axis=0)
    if used_df.sum() <= MAX_SHARE_OF_CLUSTER_DF * dependence.df:
        return []
    curves = np.array(smooths.names)[used_df >= used_df.max() / 2].tolist()
    return [
        stop(
            "smooth-of-clusters",
            f"{smooths.names[used_df.argmax()]} takes about {used_df.max():.0f} of the "
            f"{dependence.df} degrees of freedom that the clusters or periods give, so its band is "
            "unbounded.",
            "The curve cannot be told from dependent errors. A straight line, or a small spline "
            "such as bs(x, df=3), has intervals for the best curve of that form.",
            terms=[*equations.names[equations.basis.constant], *curves],
            withholds="intervals",
        )
    ]


def far_inputs(design: Design) -> list[str]:
    """A message for each smooth whose covariate has most of its values in a speck of its range.

    A wild value, such as a code for a missing one, is one cause of that.
    """
    arguments = design.formula.smooth_arguments(design.sample)
    messages = {}
    for curve in design.formula.fitted_curves:
        box = curve.family.box
        given = arguments[curve.smooth]
        for values, ends in zip(given.points[curve.rows(given)].T, box.T, strict=False):
            if values.size < 3 or np.isinf(ends).any():
                continue
            low, high = np.quantile(np.unique(values), [0.25, 0.75], method="nearest")
            if 0 < high - low < MIN_SHARE_OF_RANGE[box.shape[1]] * np.ptp(ends):
                farthest = ends[np.abs(ends - low).argmax()]
                messages[curve.smooth] = (
                    f"An input of {curve.smooth} reaches {farthest:g}, "
                    f"though half of its values lie from {low:g} to {high:g}, so the curve among "
                    "those would be too flat. Remove a value that is a code, or transform that "
                    "input by np.log(), or by np.arcsinh() if it is not always positive."
                )
    return list(messages.values())


def mistaken_numeric_by(design: Design) -> list[str]:
    """A message for each numeric `by=` of a smooth that was probably meant as a category.

    A number multiplies one curve, so a 0/1 dummy leaves its zeros with no curve. That is sound
    only beside a curve common to all rows, from which the dummy's curve is then a difference.
    """
    formula = design.formula
    arguments = formula.smooth_arguments(design.sample)
    messages = []
    for smooth in formula.predictors.smooths:
        given = arguments[smooth.text]
        if given.labels is not None or not smooth.keyword_columns("by"):
            continue
        (name,) = smooth.keyword_columns("by")
        is_dummy = set(np.unique(given.factor)) == {0, 1}
        if is_dummy and not has_common_curve(given, arguments):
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
    """Warn if another term reads the covariate of a smooth that is constrained by `shape=`.

    The predictions then need not have that shape. Cycles and categories are exempt, since a season
    on top of a monotone trend, say, is meant to vary about it.
    """
    predictors = formula.predictors
    cycles = {curve.smooth for curve in formula.curves if isinstance(curve.family, Cycle)}
    shapes = {curve.smooth: curve.shape for curve in formula.curves if curve.shape}
    warnings = []
    for smooth in predictors.smooths:
        if smooth.text not in shapes:
            continue
        covariate = smooth.tree.args[0]  # type: ignore[attr-defined]
        harmless = {smooth.text, ast.unparse(covariate), *cycles, *predictors.memory.categories}
        derivative, _ = SHAPES[shapes[smooth.text]]
        # A straight line in the covariate cannot undo convexity, but it can undo a rise or a fall.
        if derivative == 1:
            harmless.remove(ast.unparse(covariate))
        columns = set(smooth.columns_under(covariate))
        rivals = [
            factor.text
            for factor in predictors.factors
            if columns & set(factor.columns.values()) and factor.text not in harmless
        ]
        if rivals:
            warnings.append(
                note(
                    "undone-shape",
                    f"{rivals[0]!r} reads the input of {smooth.text} too.",
                    "Only that curve keeps its shape, so the predictions need not be "
                    f"{shapes[smooth.text]}. Remove that term if they must be.",
                    terms=[c.name for c in formula.fitted_curves if c.smooth == smooth.text],
                )
            )
    return warnings


def contradicted_shapes(rows: Equations, free: Array, calibrated: Array) -> list[QuantileWarning]:
    """Withhold the band of each curve whose `shape=` constraint the data plainly contradict.

    `free` (L, p) is the estimate without the constraint, and the N `calibrated` draws (N, L, p),
    which are the fit's final ones, give its covariance. The statistic is the squared Mahalanobis
    distance from that estimate to the nearest curve with the shape. It is compared with a
    chi-squared distribution on half of the curve's edf.
    """
    smooths = rows.smooths
    if smooths.shape is None:
        return []
    warnings = []
    for curve_index, name in enumerate(smooths.names):
        in_curve = smooths.owner == curve_index
        constraints = smooths.shape[smooths.shape[:, in_curve].any(axis=1)][:, in_curve]
        if not constraints.size:
            continue
        unconstrained = (
            Gaussian.of_draws(calibrated[:, level, in_curve])._replace(mean=mean[in_curve])
            for level, mean in enumerate(free)
        )
        statistics = np.array([np.sum(nearest(law, constraints) ** 2) for law in unconstrained])
        df = smooths.curve_edf[:, curve_index].clip(1) / 2
        is_contradicted = scipy.special.chdtrc(df, statistics) < SHAPE_P_VALUE / len(statistics)
        if is_contradicted.any():
            levels = rows.tau[is_contradicted]
            warnings.append(
                stop(
                    "contradicted-shape",
                    f"At level {listing(levels)}, the rows plainly contradict the shape of "
                    f"{name}, so that curve is biased, and its band is unbounded.",
                    "To see where, leave out shape=.",
                    levels=levels,
                    terms=[name],
                    withholds="intervals",
                )
            )
    return warnings
