"""The array type, checks of the numbers that users pass, and small operations on arrays."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def as_floats(values: Any, name: str) -> Array:
    """A float copy of `values`, or an error that names the argument."""
    try:
        if np.iscomplexobj(values):
            raise TypeError("complex numbers have no order")
        return np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must hold real numbers ({error}).") from None


def require_finite(values: Array, name: str) -> None:
    """Raise unless every value is finite."""
    if not np.isfinite(values).all():
        kind = "infinite" if np.isinf(values).any() else "undefined (NaN)"
        count = np.count_nonzero(~np.isfinite(values))
        raise ValueError(
            f"{name} is {kind} in {count} of {values.size} places. Remove those rows, "
            "or use a transform that is defined there."
        )


def require_finite_terms(X: Array, terms: Sequence[str]) -> None:
    """Raise an error that names the term, unless every value of the matrix X is finite."""
    # A column with a finite sum has only finite values, so one product clears most columns.
    with np.errstate(all="ignore"):
        sum_is_not_finite = ~np.isfinite(np.ones(len(X)) @ X)
    for k in np.flatnonzero(sum_is_not_finite).tolist():
        require_finite(X[:, k], f"The term {terms[k]!r}")


def positive_number(value: Any, name: str) -> float:
    """`value` as a float, or an error unless it is one finite number above zero."""
    if isinstance(value, bool) or not isinstance(value, int | float | np.integer | np.floating):
        raise TypeError(f"{name} must be a positive number, not {value!r}.")
    if not 0 < value < np.inf:
        raise ValueError(f"{name} must be a positive number, not {value!r}.")
    return float(value)


def probability(value: Any, name: str) -> float:
    """`value` as a float, or an error unless it lies strictly between zero and one."""
    if positive_number(value, name) >= 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, such as 0.95, not {value}.")
    return float(value)


def whole_number(value: Any, name: str, least: int = 1) -> int:
    """`value` as an int, or an error unless it is an integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)


def flag(value: Any, name: str) -> bool:
    """`value`, or an error unless it is True or False."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def weighted_quantile(values: Array, weights: Array, share: float) -> float:
    """The smallest value with at least `share` of the weight at or below it."""
    if weights.min() == weights.max():  # With equal weights, a partition can replace the sort.
        rank = max(int(np.ceil(share * len(values) - 1e-6)) - 1, 0)
        return float(np.partition(values, rank)[rank])
    # Where a value has exactly this share of the weight, rounding must not select the next one.
    share = float(np.clip(share - 1e-12, 0, 1))
    return float(np.quantile(values, share, method="inverted_cdf", weights=weights))


def norms(columns: Array) -> Array:
    """The norm of each column, in a third of the time that `np.linalg.norm` takes."""
    return np.sqrt(np.einsum("ki,ki->i", columns, columns))


def row_blocks(count: int, size: int = 16_384) -> list[slice]:
    """Slices that cover `count` rows, so that a pass over the data needs little memory."""
    return [slice(start, start + size) for start in range(0, count, size)]


def fixed_rng(*keys: int) -> np.random.Generator:
    """A random generator that depends only on `keys`, for choices that must be repeatable.

    Its spawn key sets it apart from `default_rng(seed)`, with which a user may have simulated the
    data. Otherwise its numbers could be correlated with those data.
    """
    return np.random.default_rng(np.random.SeedSequence(keys, spawn_key=(0x706D71,)))


@lru_cache(maxsize=16)
def one_in_every(step: int, count: int) -> Array:
    """Choose one of `count` rows at random from each run of `step`, and return their positions.

    A fixed stride would miss whole kinds of row in a table whose order repeats, as when rows before
    and after a treatment alternate. The same arguments always give the same, read-only positions.
    """
    starts = np.arange(0, count, step)
    positions = starts + fixed_rng(step, count).integers(np.minimum(step, count - starts))
    positions.flags.writeable = False
    return positions


def one_value_per_row(values: Array, name: str, count: int) -> Array:
    """`values` as a vector with one entry for each of `count` rows, or an error that names it."""
    if values.shape not in {(count,), (count, 1)}:
        raise ValueError(
            f"{name} must have one value for each of {count} rows, not {values.shape}."
        )
    return values if values.ndim == 1 else values.reshape(count)


def diagonal_blocks(matrix: Array) -> list[tuple[slice, slice]]:
    """Find the blocks of a block diagonal matrix, as a slice of rows and of columns for each.

    The blocks need not be square. A matrix with no such structure is a single block.
    """
    height, width = matrix.shape
    if matrix[0, -1] and matrix[-1, 0]:
        return [(slice(0, height), slice(0, width))]

    is_nonzero = matrix != 0
    is_blank_row = ~is_nonzero.any(axis=1)
    row_start = np.where(is_blank_row, width, is_nonzero.argmax(axis=1))
    row_stop = np.where(is_blank_row, 0, width - is_nonzero[:, ::-1].argmax(axis=1))

    # A block begins at a row if all the entries above it lie to the left of all the others.
    stop_above = np.maximum.accumulate(row_stop)[:-1]
    start_below = np.minimum.accumulate(row_start[::-1])[::-1][1:]
    begins_block = (stop_above <= start_below) & ~is_blank_row[1:] & (stop_above > 0)
    first_rows = 1 + np.flatnonzero(begins_block)

    row_ranges = pairwise([0, *first_rows, height])
    column_ranges = pairwise([0, *stop_above[first_rows - 1], width])
    return [
        (slice(*rows), slice(*columns))
        for rows, columns in zip(row_ranges, column_ranges, strict=True)
    ]


def effective_sample_size(weights: Array, frequency: Array) -> float:
    """Kish's effective number of observations, `(sum w)^2 / sum w^2`, for the rows' weights w.

    A row with a `frequency` counts as that many observations, which share its weight.
    """
    return float(weights.sum() ** 2 / (weights**2 / frequency).sum())
