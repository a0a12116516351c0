"""Array types, and the conversion of users' numbers into them."""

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
    """Likewise for a design. One product shows which columns need a look."""
    with np.errstate(all="ignore"):
        doubtful = ~np.isfinite(np.ones(len(X)) @ X)
    for k in np.flatnonzero(doubtful).tolist():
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
    if weights.min() == weights.max():  # Then no sort is needed.
        rank = max(int(np.ceil(share * len(values) - 1e-6)) - 1, 0)
        return float(np.partition(values, rank)[rank])
    share = float(np.clip(share - 1e-12, 0, 1))  # Rounding must not tip an exact share over.
    return float(np.quantile(values, share, method="inverted_cdf", weights=weights))


def norms(columns: Array) -> Array:
    """The norm of each column, in a third of the time that `np.linalg.norm` takes."""
    return np.sqrt(np.einsum("ki,ki->i", columns, columns))


def row_blocks(count: int, size: int = 16_384) -> list[slice]:
    """Slices that cover `count` rows, so that a pass over the data needs little memory."""
    return [slice(start, start + size) for start in range(0, count, size)]


def fixed_rng(*keys: int) -> np.random.Generator:
    """The same numbers for the same keys, and never those of a seed that simulated the data."""
    return np.random.default_rng(np.random.SeedSequence(keys, spawn_key=(0x706D71,)))


@lru_cache(maxsize=16)
def one_in_every(step: int, count: int) -> Array:
    """Rising positions among `count` rows: one at random from each run of `step` rows.

    A fixed stride would miss whole kinds of row in a table whose order repeats, as when rows before
    and after a treatment alternate. The same arguments always give the same, read-only positions.
    """
    starts = np.arange(0, count, step)
    positions = starts + fixed_rng(step, count).integers(np.minimum(step, count - starts))
    positions.flags.writeable = False
    return positions


def one_for_each(values: Array, name: str, count: int) -> Array:
    if values.shape not in {(count,), (count, 1)}:
        raise ValueError(
            f"{name} must have one value for each of {count} rows, not {values.shape}."
        )
    return values if values.ndim == 1 else values.reshape(count)


def diagonal_blocks(matrix: Array) -> list[tuple[slice, slice]]:
    """The rows and columns of blocks, from corner to corner, outside which all is zero."""
    if matrix[0, -1] and matrix[-1, 0]:
        return [(slice(0, len(matrix)), slice(0, matrix.shape[1]))]
    filled, width = matrix != 0, matrix.shape[1]
    blank = ~filled.any(axis=1)
    starts = np.where(blank, width, filled.argmax(axis=1))
    stops = np.maximum.accumulate(np.where(blank, 0, width - filled[:, ::-1].argmax(axis=1)))
    later = np.minimum.accumulate(starts[::-1])[::-1]
    cuts = 1 + np.flatnonzero((stops[:-1] <= later[1:]) & ~blank[1:] & (stops[:-1] > 0))
    rows, columns = pairwise([0, *cuts, len(matrix)]), pairwise([0, *stops[cuts - 1], width])
    return [(slice(*down), slice(*across)) for down, across in zip(rows, columns, strict=True)]
