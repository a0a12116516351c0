"""Tests of whether one column of numbers, the target, was computed from others, up to rounding.

They let the library notice that `expersq` is `exper**2`, so that it never moves one and holds the
other. It is not enough that one column's value determines another's: an id determines every
column, and one trait of a school often determines the rest. So a relation counts only if it is a
simple formula, and holds at too many distinct values for chance to explain it.

The `possible_` functions are quick screens of many targets at once, and the others test one. A
template is a formula term with braces for its inputs, such as "I({}**2)". There are n rows.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from scipy.special import gammaln

from pymc_quantile.engine.arrays import Array

# A pattern is dismissed as a coincidence unless its log probability by chance is below this.
MAX_LOG_CHANCE = np.log(1e-6)
STORAGE_ERROR = 5e-7  # This relative error allows for a few roundings in single precision.
MAX_ROUNDED_DIGITS = 6  # Rounding to more digits than this is lost in the storage error.
# A formula may miss by at most this share of the target's SD, however coarsely that was rounded.
# With more, unrelated trends would fit one another.
MAX_MISFIT = 0.1
# A column with fewer distinct values than this is taken for the exact settings of an experiment.
MIN_ROUNDED_VALUES = 15
# Whole numbers with a smaller SD than this are taken for counts or ages, which were not rounded.
MAX_SD_OF_COUNTS = 100
# A formula passes a screen if it leaves at most this share of the variance that was unexplained.
MAX_SCREENED_RESIDUAL = 0.01
SMOOTH_POINTS = 40  # A curve with no known formula is tested for smoothness at this many points.
MIN_SMOOTH_POINTS = 20  # The test of smoothness needs this many distinct values of x.
# A smooth curve's points typically lie within this share of a step from the cubic through their
# neighbours. Yearly series are rougher than this.
MAX_SMOOTH_ERROR = 5e-4
# The gap in x at a cut may be this many times the gaps nearby. Labels that lie farther apart are
# natural clusters, such as two species, and were not made by cutting x.
MAX_GAP_AT_CUT = 10

# The common transforms of one column, by their templates. Of two that fit, the earlier is chosen.
CURVES: dict[str, Callable[[Array], Array]] = {
    "{}": np.positive,
    "I({}**2)": np.square,
    "np.log({})": np.log,
    "np.log1p({})": np.log1p,
    "np.sqrt({})": np.sqrt,
    "I({}**3)": lambda x: x**3,
    "I({}**4)": lambda x: x**4,
    "I(1 / {})": np.reciprocal,
    "np.exp({})": np.exp,
    "np.arcsinh({})": np.arcsinh,
    "np.abs({})": np.abs,
    "I(np.log({})**2)": lambda x: np.log(x) ** 2,
    "np.log(np.where({0} > 0, {0}, 1))": lambda x: np.log(np.where(x > 0, x, 1)),
}


class Candidate(NamedTuple):
    """A formula that may give the target, up to a shift and a change of units."""

    template: str  # The formula as a term, with a pair of braces for each input.
    function: Callable[..., Array]
    fitted_constants: int = 0  # Each constant that was estimated uses up one point of evidence.


def curve_of(target: Array, x: Array) -> str | None:
    """The template of a term that computes `target` from `x`, or None if there is none."""
    return _best_template(target, [x], list(_candidate_curves(target, x)))


def product_of(target: Array, first: Array, second: Array) -> str | None:
    """The template of a product or ratio of two columns that computes `target`, or None."""
    candidates = list(_candidate_products(target, first, second))
    return _best_template(target, [first, second], candidates)


def possible_curves(ranks: Array, x: Array) -> Array:
    """Screen T targets, given as ranks (n, T), for those that may be functions of x.

    When the rows are sorted by x, such a target changes little from one row to the next.
    """
    mean_step = np.abs(np.diff(ranks[np.argsort(x, kind="stable")], axis=0)).mean(axis=0)
    mean_deviation = np.abs(ranks - ranks.mean(axis=0)).mean(axis=0)
    return mean_step <= mean_deviation / 2


def possible_products(targets: Array, first: Array, seconds: Array) -> Array:
    """Screen targets (n, T) for products of `first` (n,) with each of `seconds` (n, F): (F, T).

    A target passes if the product explains nearly all that the two columns alone leave of it. All
    columns must be centred and of unit length, so squared inner products are shares of variance.
    """
    # Each second column and each product is made orthogonal to the regressors before it.
    linear = unit_columns(seconds - np.outer(first, first @ seconds))
    products = unit_columns(first[:, None] * seconds)
    products -= np.outer(first, first @ products)
    products = unit_columns(products - linear * np.sum(linear * products, axis=0))
    unexplained = 1 - (first @ targets) ** 2 - (linear.T @ targets) ** 2
    remainder = unexplained - (products.T @ targets) ** 2
    return (remainder <= MAX_SCREENED_RESIDUAL * unexplained) & (unexplained > 1e-10)


def possible_sums(targets: Array, first: Array, seconds: Array) -> Array:
    """Screen targets (n, T) for weighted sums of `first` and each of `seconds` (n, F): (F, T).

    Applied to logs, this finds ratios and products of powers. All columns must be centred and of
    unit length.
    """
    linear = unit_columns(seconds - np.outer(first, first @ seconds))
    unexplained = 1 - (first @ targets) ** 2
    remainder = unexplained - (linear.T @ targets) ** 2
    return (remainder <= MAX_SCREENED_RESIDUAL * unexplained) & (unexplained > 1e-10)


def unit_columns(matrix: Array) -> Array:
    """Centre each column and scale it to unit length. A constant column becomes zero."""
    centred = matrix - matrix.mean(axis=0)
    lengths = np.linalg.norm(centred, axis=0)
    return centred / np.where(lengths > 1e-9, lengths, np.inf)


def is_smooth_curve(target: Array, x: Array) -> bool:
    """Whether `target` is a smooth function of x with any formula, such as a spline's column.

    Points are chosen along x, and each is compared with the cubic through its four neighbours.
    """
    distinct, first_rows, codes = np.unique(x, return_index=True, return_inverse=True)
    if len(distinct) < MIN_SMOOTH_POINTS or (target != target[first_rows][codes]).any():
        return False
    chosen = np.unique(np.linspace(0, len(distinct) - 1, SMOOTH_POINTS).astype(int))
    windows = first_rows[np.lib.stride_tricks.sliding_window_view(chosen, 5)]
    middle = windows[:, 2]
    neighbours = np.delete(windows, 2, axis=1)
    # With x measured from the middle point, a cubic's intercept is its prediction of that point.
    offsets = x[neighbours] - x[middle, None]
    offsets /= np.ptp(offsets, axis=1, keepdims=True)
    cubics = np.linalg.pinv(offsets[..., None] ** np.arange(4)) @ target[neighbours, None]
    errors = np.abs(cubics[:, 0, 0] - target[middle])

    steps = np.ptp(target[windows], axis=1) / 4
    moving = steps > 0
    if moving.sum() < MIN_SMOOTH_POINTS / 2:
        return False
    relative = errors[moving] / steps[moving]
    return bool(np.median(relative) < MAX_SMOOTH_ERROR and np.quantile(relative, 0.9) < 0.5)


def is_masked_copy(target: Array, x: Array) -> bool:
    """Whether `target` is x in some rows and zero in the rest, as x times a dummy is."""
    is_copied = target != 0
    if not np.allclose(target[is_copied], x[is_copied], rtol=STORAGE_ERROR, atol=0):
        return False
    # A rare count can equal its total by chance, as when the one child under six is a family's
    # only child. So x must vary richly among both the copied rows and the masked ones.
    is_masked = ~is_copied & (x != 0)
    return all(
        len(np.unique(x[rows])) > 2 and is_beyond_chance(x[rows]) for rows in (is_copied, is_masked)
    )


def cuts_of(labels: Array, x: Array) -> Array | None:
    """Find where x was cut into ranges to make the integer `labels`; None if it was not.

    Each row of the result (cuts, 2) has the values of x just below and just above one cut.
    """
    distinct, first_rows, codes = np.unique(x, return_index=True, return_inverse=True)
    labels_along_x = labels[first_rows]
    starts = np.flatnonzero(np.diff(labels_along_x)) + 1
    label_count = len(np.unique(labels_along_x))
    # Each label must have one range of x, except that a dummy may mark a range in the middle.
    is_function_of_x = (labels == labels_along_x[codes]).all()
    if not is_function_of_x or not 0 < len(starts) <= max(label_count - 1, 2):
        return None
    if len(distinct) <= label_count or not is_beyond_chance(labels, len(x) ** len(starts)):
        return None

    gaps = np.diff(distinct)
    cuts = np.column_stack([distinct[starts - 1], distinct[starts]])
    is_count = not (distinct % 1).any() and np.median(gaps) == 1
    # The gaps of a calendar are only nearly equal, since a month has 28 to 31 days.
    is_calendar = len(distinct) > 3 and np.allclose(gaps, gaps[0], rtol=0.11)
    marks_zero = len(starts) == 1 and starts[0] == 1 and distinct[0] == 0
    if is_count or is_calendar or marks_zero:
        return cuts

    # Any other x needs more evidence. It may be a series that happened to rise past the date of
    # an event, or a trait of a few schools whose labels happen to fall in its order.
    marks_period = np.count_nonzero(np.diff(labels)) == len(starts) and (np.diff(x) < 0).any()
    nearby_gaps = [np.median(gaps[max(start - 6, 0) : start + 5]) for start in starts]
    if marks_period or (gaps[starts - 1] > MAX_GAP_AT_CUT * np.array(nearby_gaps)).any():
        return None
    return cuts if is_beyond_chance(labels_along_x, len(distinct) ** len(starts)) else None


def is_beyond_chance(values: Array, patterns: int = 1) -> bool:
    """Whether a random shuffle of the values would almost never match any of this many patterns.

    The chance is at most `patterns` over the number of distinct orders of the values.
    """
    counts = np.unique(values, return_counts=True)[1]
    log_orders = gammaln(len(values) + 1) - gammaln(counts + 1).sum()
    return bool(np.log(float(min(patterns, 10**300))) - log_orders < MAX_LOG_CHANCE)


def never_together(first: Array, second: Array) -> bool:
    """Whether two masks share no row, although independent ones of their sizes surely would.

    The chance of no overlap is hypergeometric.
    """
    if (first & second).any():
        return False
    outside_first = np.count_nonzero(~first)
    second_size = np.count_nonzero(second)
    log_disjoint_ways = gammaln(outside_first + 1) - gammaln(outside_first - second_size + 1)
    log_all_ways = gammaln(len(first) + 1) - gammaln(len(first) - second_size + 1)
    return bool(log_disjoint_ways - log_all_ways < MAX_LOG_CHANCE)


def _candidate_curves(target: Array, x: Array) -> Iterator[Candidate]:
    """Yield functions of x that may give the target, the simplest first.

    After the common transforms come centred powers, a fitted power of x, and hinges.
    """
    distinct_count = len(np.unique(x))
    if distinct_count == 2:  # Every function of a dummy is linear in it.
        yield Candidate("{}", np.positive)
        return
    yield from (Candidate(template, function) for template, function in CURVES.items())
    for degree in range(2, min(distinct_count - 1, 5)):
        # The derivative of (x - c)^d of order d - 1 is zero at the centre c.
        polynomial = Polynomial.fit(x, target, degree, full=True)[0]
        for centre in polynomial.deriv(degree - 1).roots():
            yield _centred_power(float(centre), degree)
    if x.min() > 0 and target.min() > 0:
        (power,) = _slopes(np.log(target), np.log(x))
        yield Candidate(f"I({{}}**{power:.3g})", lambda values: values**power, 1)
    for flat_value in target[[x.argmin(), x.argmax()]]:  # A hinge is flat at one end of x.
        sloping = target != flat_value
        if len(np.unique(x[sloping])) > 2 and (~sloping).sum() > 2:
            (slope,) = _slopes(target[sloping], x[sloping])
            if slope:
                knot = np.mean(x[sloping] - (target[sloping] - flat_value) / slope)
                yield _hinge(knot, "maximum" if x[sloping].mean() > knot else "minimum")


def _centred_power(centre: float, degree: int) -> Candidate:
    template = f"I({_centred_template(centre)}**{degree})"
    return Candidate(template, lambda x: (x - centre) ** degree, 1)


def _hinge(knot: float, function_name: str) -> Candidate:
    """The candidate `np.maximum(x, knot)` or `np.minimum(x, knot)`."""
    function = getattr(np, function_name)
    return Candidate(f"np.{function_name}({{}}, {knot:.6g})", lambda x: function(x, knot), 1)


def _candidate_products(target: Array, first: Array, second: Array) -> Iterator[Candidate]:
    """Yield functions of two columns that may give the target, the simplest first.

    After the product and the ratios come a product of centred columns, and a product of powers.
    """
    yield Candidate("I({} * {})", np.multiply)
    yield Candidate("I({} / {})", np.divide)
    yield Candidate("I({1} / {0})", lambda a, b: b / a)

    centred = [values - values.mean() for values in (first, second)]
    first_slope, second_slope, interaction = _slopes(target, *centred, centred[0] * centred[1])
    if interaction:
        first_centre = first.mean() - second_slope / interaction
        second_centre = second.mean() - first_slope / interaction
        factors = [
            "{}" if abs(centre) < 1e-3 * values.std() else _centred_template(centre)
            for centre, values in ((first_centre, first), (second_centre, second))
        ]
        template = f"I({' * '.join(factors)})"
        yield Candidate(template, lambda a, b: (a - first_centre) * (b - second_centre), 2)
    if min(target.min(), first.min(), second.min()) > 0:
        # The powers are rounded to the nearest half.
        powers = np.round(2 * _slopes(np.log(target), np.log(first), np.log(second))) / 2
        if powers.all():
            template = f"I({{}}**{powers[0]:g} * {{}}**{powers[1]:g})"
            yield Candidate(template, lambda a, b: a ** powers[0] * b ** powers[1], 1)


def _centred_template(centre: float) -> str:
    """The template for a column minus its centre, such as "({} - 40)"."""
    sign = "-" if centre > 0 else "+"
    return f"({{}} {sign} {abs(centre):.6g})"


def _best_template(target: Array, inputs: list[Array], candidates: list[Candidate]) -> str | None:
    """The template of the simplest candidate that gives the target from the inputs, or None.

    The target is regressed on each candidate. The residual SD, or misfit, must be no more than
    rounding explains, and too small for chance. The first candidate whose misfit is nearly the
    smallest wins.
    """
    if not is_beyond_chance(target):
        return None
    point_count = len(np.unique(np.column_stack(inputs), axis=0))
    are_dummies = all(len(np.unique(values)) == 2 for values in inputs)
    input_rounding = [
        np.zeros(len(values)) if _are_counts(values) else _rounding_error(values)
        for values in inputs
    ]
    if _may_be_rounded(target, point_count):
        target_rounding = _rounding_error(target)
    else:
        target_rounding = STORAGE_ERROR * np.abs(target)
    # A product must explain what its factors alone do not, or any near copy of one would pass.
    unexplained_sd = _misfit(target, *inputs) if len(inputs) > 1 else target.std()
    if unexplained_sd <= 10 * STORAGE_ERROR * target.std():
        return None

    misfits = {}
    for candidate in candidates:
        with np.errstate(all="ignore"):
            values = candidate.function(*inputs)
            if not np.isfinite(values @ values) or not np.ptp(values):
                continue
            misfit = _misfit(target, values)
            if not misfit <= MAX_MISFIT * unexplained_sd:
                continue
            propagated = _propagated_error(candidate, inputs, input_rounding)
            propagated = propagated * target.std() / values.std()  # In the target's units.
        # Each distinct point, beyond those that fix the line and the candidate's constants, would
        # come this close by chance with a probability of about misfit / unexplained_sd.
        spare_points = 1 if are_dummies else point_count - 2 - candidate.fitted_constants
        log_chance = spare_points * np.log(max(misfit / unexplained_sd, 1e-16))
        is_within_rounding = misfit**2 <= np.mean((target_rounding + propagated) ** 2)
        if is_within_rounding and log_chance < MAX_LOG_CHANCE:
            misfits[candidate.template] = misfit
    nearly_best = 1.2 * min(misfits.values(), default=0) + STORAGE_ERROR * target.std()
    return next((template for template, misfit in misfits.items() if misfit <= nearly_best), None)


def _may_be_rounded(target: Array, point_count: int) -> bool:
    """Whether a target may have been rounded, given how many distinct points its inputs have.

    Two kinds of column are exact: an evenly spaced one with a value for each point, such as a
    year, and one with only a few values, such as the settings of an experiment.
    """
    distinct = np.unique(target)
    if len(distinct) == point_count:
        return bool(np.ptp(np.diff(distinct)))
    return len(distinct) >= min(point_count / 2, MIN_ROUNDED_VALUES)


def _are_counts(values: Array) -> bool:
    """Whether a column holds small whole numbers, which are taken to be exact."""
    return bool(not (values % 1).any() and values.std() < MAX_SD_OF_COUNTS)


def _propagated_error(
    candidate: Candidate, inputs: Sequence[Array], rounding: Sequence[Array]
) -> Array:
    """How far the rounding errors of its inputs can move a candidate's value, in each row."""
    values = candidate.function(*inputs)
    total = np.zeros(len(inputs[0]))
    for position, error in enumerate(rounding):
        moved = list(inputs)
        moved[position] = inputs[position] + error
        total += np.nan_to_num(np.abs(candidate.function(*moved) - values), posinf=0)
    return total


def _rounding_error(values: Array) -> Array:
    """The largest error that rounding may have left in each value.

    This is half of the coarsest unit of which every value is a multiple. The unit is sought as a
    number of decimal places, and then as a number of significant digits, from three upward.
    """
    sizes = np.abs(values)
    leading_place = 10 ** np.floor(np.log10(np.where(sizes > 0, sizes, 1e-30)))
    errors = STORAGE_ERROR * sizes
    for coarsest_unit in (np.ones(len(values)), leading_place / 100):
        for digits in range(MAX_ROUNDED_DIGITS + 1):
            unit = coarsest_unit / 10**digits
            remainders = np.abs(values - np.round(values / unit) * unit)
            if (remainders <= 1.2e-7 * sizes).all():  # This is the precision of a float32.
                errors = np.maximum(errors, unit / 2)
                break
    return errors


def _slopes(target: Array, *inputs: Array) -> Array:
    """The slopes of a least squares regression of the target on the inputs and an intercept."""
    centred = np.column_stack([values - values.mean() for values in inputs])
    lengths = np.linalg.norm(centred, axis=0).clip(1e-300)
    return np.linalg.lstsq(centred / lengths, target - target.mean())[0] / lengths


def _misfit(target: Array, *inputs: Array) -> float:
    """The residual SD of a least squares regression of the target on the inputs and a constant."""
    return float(np.std(target - np.column_stack(inputs) @ _slopes(target, *inputs)))
