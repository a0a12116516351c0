"""Tests of whether one array of numbers was computed from others, up to its rounding.

That one column is constant wherever another is would prove nothing: any two traits of a school
are, and so is every column beside an id. So a relation counts only if it is a simple formula, and
holds at so many distinct values that chance cannot explain it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from scipy.special import gammaln

from pymc_quantile.engine.arrays import Array

LOG_CHANCE = np.log(1e-6)  # A pattern that is likelier than this may be a coincidence.
STORAGE_ERROR = 5e-7  # Relative to a value: a few roundings in single precision.
MOST_DIGITS = 6  # Rounding to more digits or decimals than these is lost in that error.
COARSEST_ROUNDING = 0.1  # Of a column's SD. With more, unrelated trends would fit one another.
FEWEST_ROUNDED_VALUES = 15  # With fewer, a column is an experiment's settings, and was not rounded.
EXACT_COUNTS = 100  # Whole numbers with a smaller SD are counts or ages, and were not rounded.
SCREENED_SHARE = 0.01  # Of the variance that two columns leave, their product leaves at most this.
SMOOTH_POINTS, FEWEST_SMOOTH_POINTS = 40, 20  # At which a curve of no known formula is followed.
SMOOTH_ERROR = 5e-4  # Of the step between such points. Yearly series are rougher than this.
WIDEST_CUT = 10  # In nearby gaps between values. Two species lie farther apart than a cut leaves.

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
    """A formula that may give a column, up to that column's origin and unit."""

    template: str  # As a term, with a pair of braces for each input.
    function: Callable[..., Array]
    estimated: int = 0  # How many of its constants were taken from the data.


def curve_of(target: Array, x: Array) -> str | None:
    """The template of the term that computes `target` from `x`, if there is one."""
    return _best_template(target, [x], list(_curves(target, x)))


def product_of(target: Array, first: Array, second: Array) -> str | None:
    """The template of a product, perhaps centred or of powers, that computes `target`."""
    return _best_template(target, [first, second], list(_products(target, first, second)))


def possible_curves(ranks: Array, x: Array) -> Array:
    """Which columns, given as ranks (n, T), wander little when the rows are sorted by x."""
    wandering = np.abs(np.diff(ranks[np.argsort(x, kind="stable")], axis=0)).mean(axis=0)
    spread = np.abs(ranks - ranks.mean(axis=0)).mean(axis=0)
    return wandering <= spread / 2


def possible_products(targets: Array, first: Array, seconds: Array) -> Array:
    """Which targets (n, T) are nearly bilinear in `first` and each of `seconds` (n, F). (F, T).

    All columns are centred, with a length of one.
    """
    linear = unit_columns(seconds - np.outer(first, first @ seconds))
    products = unit_columns(first[:, None] * seconds)
    products -= np.outer(first, first @ products)
    products = unit_columns(products - linear * np.sum(linear * products, axis=0))
    unexplained = 1 - (first @ targets) ** 2 - (linear.T @ targets) ** 2
    remainder = unexplained - (products.T @ targets) ** 2
    return (remainder <= SCREENED_SHARE * unexplained) & (unexplained > 1e-10)


def possible_sums(targets: Array, first: Array, seconds: Array) -> Array:
    """As `possible_products`, for targets that are nearly linear in both. It is used on logs."""
    linear = unit_columns(seconds - np.outer(first, first @ seconds))
    unexplained = 1 - (first @ targets) ** 2
    remainder = unexplained - (linear.T @ targets) ** 2
    return (remainder <= SCREENED_SHARE * unexplained) & (unexplained > 1e-10)


def unit_columns(matrix: Array) -> Array:
    """The columns centred, with a length of one. A constant one becomes zero."""
    centred = matrix - matrix.mean(axis=0)
    lengths = np.linalg.norm(centred, axis=0)
    return centred / np.where(lengths > 1e-9, lengths, np.inf)


def is_smooth_curve(target: Array, x: Array) -> bool:
    """Whether `target` lies on a smooth curve in x of any formula, such as a spline's column.

    Each of some points is compared with the cubic through its four neighbours.
    """
    distinct, firsts, codes = np.unique(x, return_index=True, return_inverse=True)
    if len(distinct) < FEWEST_SMOOTH_POINTS or (target != target[firsts][codes]).any():
        return False
    chosen = np.unique(np.linspace(0, len(distinct) - 1, SMOOTH_POINTS).astype(int))
    windows = firsts[np.lib.stride_tricks.sliding_window_view(chosen, 5)]
    neighbours, middle = np.delete(windows, 2, axis=1), windows[:, 2]
    offsets = x[neighbours] - x[middle, None]
    offsets /= np.ptp(offsets, axis=1, keepdims=True)
    cubics = np.linalg.pinv(offsets[..., None] ** np.arange(4)) @ target[neighbours, None]
    errors = np.abs(cubics[:, 0, 0] - target[middle])
    steps = np.ptp(target[windows], axis=1) / 4
    moving = steps > 0
    if moving.sum() < FEWEST_SMOOTH_POINTS / 2:
        return False
    shares = errors[moving] / steps[moving]
    return bool(np.median(shares) < SMOOTH_ERROR and np.quantile(shares, 0.9) < 0.5)


def is_masked_copy(target: Array, x: Array) -> bool:
    """Whether `target` is x in some rows and zero in the rest, as x times any dummy is."""
    is_copied = target != 0
    if not np.allclose(target[is_copied], x[is_copied], rtol=STORAGE_ERROR, atol=0):
        return False
    # A rare count is often the whole of a total, as one child under six is of a family's children.
    is_masked = ~is_copied & (x != 0)
    return all(
        len(np.unique(x[rows])) > 2 and is_beyond_chance(x[rows]) for rows in (is_copied, is_masked)
    )


def cuts_of(labels: Array, x: Array) -> Array | None:
    """The values of x on each side of each cut (K, 2), if labels (as codes) name ranges of x."""
    distinct, firsts, codes = np.unique(x, return_index=True, return_inverse=True)
    along = labels[firsts]
    starts = np.flatnonzero(np.diff(along)) + 1
    count = len(np.unique(along))
    if (labels != along[codes]).any() or not 0 < len(starts) <= max(count - 1, 2):
        return None
    if len(distinct) <= count or not is_beyond_chance(labels, patterns=len(x) ** len(starts)):
        return None
    gaps = np.diff(distinct)
    cuts = np.column_stack([distinct[starts - 1], distinct[starts]])
    is_count = not (distinct % 1).any() and np.median(gaps) == 1
    is_calendar = len(distinct) > 3 and np.allclose(gaps, gaps[0], rtol=0.11)
    marks_zero = len(starts) == 1 and starts[0] == 1 and distinct[0] == 0
    if is_count or is_calendar or marks_zero:
        return cuts
    # Otherwise x may be a trait of a few schools, or a series that happened to rise past an event.
    marks_period = np.count_nonzero(np.diff(labels)) == len(starts) and (np.diff(x) < 0).any()
    nearby = [np.median(gaps[max(start - 6, 0) : start + 5]) for start in starts]
    if marks_period or (gaps[starts - 1] > WIDEST_CUT * np.array(nearby)).any():
        return None
    return cuts if is_beyond_chance(along, len(along) ** len(starts)) else None


def is_beyond_chance(values: Array, patterns: int = 1) -> bool:
    """Whether a shuffle of the values would hardly give any one of so many patterns."""
    counts = np.unique(values, return_counts=True)[1]
    log_orders = gammaln(len(values) + 1) - gammaln(counts + 1).sum()
    return bool(np.log(float(min(patterns, 10**300))) - log_orders < LOG_CHANCE)


def never_together(first: Array, second: Array) -> bool:
    """Whether no row is in both of two sets, though chance would all but surely put some there."""
    if (first & second).any():
        return False
    outside, size = np.count_nonzero(~first), np.count_nonzero(second)
    log_ways = gammaln(outside + 1) - gammaln(outside - size + 1)
    log_all_ways = gammaln(len(first) + 1) - gammaln(len(first) - size + 1)
    return bool(log_ways - log_all_ways < LOG_CHANCE)


def _curves(target: Array, x: Array) -> Iterator[Candidate]:
    """Functions of one column, the plainest first."""
    count = len(np.unique(x))
    if count == 2:
        yield Candidate("{}", np.positive)
        return
    yield from (Candidate(template, function) for template, function in CURVES.items())
    for degree in range(2, min(count - 1, 5)):
        polynomial = Polynomial.fit(x, target, degree, full=True)[0]
        for centre in polynomial.deriv(degree - 1).roots():
            yield _centred_power(float(centre), degree)
    if x.min() > 0 and target.min() > 0:
        (power,) = _slopes(np.log(target), np.log(x))
        yield Candidate(f"I({{}}**{power:.3g})", lambda values: values**power, 1)
    for flat in target[[x.argmin(), x.argmax()]]:
        sloping = target != flat
        if len(np.unique(x[sloping])) > 2 and (~sloping).sum() > 2:
            (slope,) = _slopes(target[sloping], x[sloping])
            if slope:
                knot = np.mean(x[sloping] - (target[sloping] - flat) / slope)
                yield _hinge(knot, "maximum" if x[sloping].mean() > knot else "minimum")


def _centred_power(centre: float, degree: int) -> Candidate:
    return Candidate(f"I({_less(centre)}**{degree})", lambda x: (x - centre) ** degree, 1)


def _hinge(knot: float, side: str) -> Candidate:
    return Candidate(f"np.{side}({{}}, {knot:.6g})", lambda x: getattr(np, side)(x, knot), 1)


def _products(target: Array, first: Array, second: Array) -> Iterator[Candidate]:
    """Functions of two columns, the plainest first."""
    yield Candidate("I({} * {})", np.multiply)
    yield Candidate("I({} / {})", np.divide)
    yield Candidate("I({1} / {0})", lambda a, b: b / a)
    centred = [values - values.mean() for values in (first, second)]
    of_first, of_second, of_both = _slopes(target, *centred, centred[0] * centred[1])
    if of_both:
        centres = first.mean() - of_second / of_both, second.mean() - of_first / of_both
        factors = [
            "{}" if abs(centre) < 1e-3 * values.std() else _less(centre)
            for centre, values in zip(centres, (first, second), strict=True)
        ]
        template = f"I({' * '.join(factors)})"
        yield Candidate(template, lambda a, b: (a - centres[0]) * (b - centres[1]), 2)
    if min(target.min(), first.min(), second.min()) > 0:
        powers = np.round(2 * _slopes(np.log(target), np.log(first), np.log(second))) / 2
        if powers.all():
            template = f"I({{}}**{powers[0]:g} * {{}}**{powers[1]:g})"
            yield Candidate(template, lambda a, b: a ** powers[0] * b ** powers[1], 1)


def _less(centre: float) -> str:
    return f"({{}} {'-' if centre > 0 else '+'} {abs(centre):.6g})"


def _best_template(target: Array, inputs: list[Array], candidates: list[Candidate]) -> str | None:
    """The first candidate that fits within the rounding, and about as well as any other does."""
    if not is_beyond_chance(target):
        return None
    points = np.unique(np.column_stack(inputs), axis=0)
    are_dummies = all(len(np.unique(values)) == 2 for values in inputs)
    roundings = [_rounding(values) * (not _are_counts(values)) for values in inputs]
    target_rounding = _rounding(target)
    if not _may_be_rounded(target, len(points)):
        target_rounding = STORAGE_ERROR * np.abs(target)
    # A product must explain what its factors alone do not, or any near copy of one would pass.
    spread = _misfit(target, *inputs) if len(inputs) > 1 else target.std()
    if spread <= 10 * STORAGE_ERROR * target.std():
        return None
    misfits = {}
    for candidate in candidates:
        with np.errstate(all="ignore"):
            values = candidate.function(*inputs)
            if not np.isfinite(values @ values) or not np.ptp(values):
                continue
            misfit = _misfit(target, values)
            if not misfit <= COARSEST_ROUNDING * spread:
                continue
            passed_on = _passed_on(candidate, inputs, roundings) * target.std() / values.std()
        spare_points = 1 if are_dummies else len(points) - 2 - candidate.estimated
        log_chance = spare_points * np.log(max(misfit / spread, 1e-16))
        if misfit**2 <= np.mean((target_rounding + passed_on) ** 2) and log_chance < LOG_CHANCE:
            misfits[candidate.template] = misfit
    enough = 1.2 * min(misfits.values(), default=0) + STORAGE_ERROR * target.std()
    return next((template for template, misfit in misfits.items() if misfit <= enough), None)


def _may_be_rounded(target: Array, points: int) -> bool:
    """Whether a column is neither a time, which numbers its inputs' points, nor a few settings."""
    distinct = np.unique(target)
    if len(distinct) == points:
        return bool(np.ptp(np.diff(distinct)))
    return len(distinct) >= min(points / 2, FEWEST_ROUNDED_VALUES)


def _are_counts(values: Array) -> bool:
    return bool(not (values % 1).any() and values.std() < EXACT_COUNTS)


def _passed_on(candidate: Candidate, inputs: Sequence[Array], roundings: Sequence[Array]) -> Array:
    """How far the rounding of its inputs can move a candidate, in each row."""
    values, total = candidate.function(*inputs), np.zeros(len(inputs[0]))
    for position, rounding in enumerate(roundings):
        moved = [column + rounding * (k == position) for k, column in enumerate(inputs)]
        total += np.nan_to_num(np.abs(candidate.function(*moved) - values), posinf=0)
    return total


def _rounding(values: Array) -> Array:
    """The most that each value may have lost, to a number of decimals or of significant digits."""
    sizes = np.abs(values)
    leading = 10 ** np.floor(np.log10(np.where(sizes > 0, sizes, 1e-30)))
    errors = STORAGE_ERROR * sizes
    for coarsest in (np.ones(len(values)), leading / 100):
        for digits in range(MOST_DIGITS + 1):
            unit = coarsest / 10**digits
            if (np.abs(values - np.round(values / unit) * unit) <= 1.2e-7 * sizes).all():
                errors = np.maximum(errors, unit / 2)
                break
    return errors


def _slopes(target: Array, *inputs: Array) -> Array:
    """Of least squares with an intercept."""
    centred = np.column_stack([values - values.mean() for values in inputs])
    lengths = np.linalg.norm(centred, axis=0).clip(1e-300)
    return np.linalg.lstsq(centred / lengths, target - target.mean())[0] / lengths


def _misfit(target: Array, *inputs: Array) -> float:
    """The SD of the residuals of least squares with an intercept."""
    return float(np.std(target - np.column_stack(inputs) @ _slopes(target, *inputs)))
