"""Checks the arrays that a user gives, and turns them into validated `Data`.

Some checks apply to each row alone, and so can run on one partition of a table. Others need the
whole table. `Data` holds the design matrix X, the response y, and any weights, censoring, clusters
and instruments. A "limit" is a point at which y is censored. In shapes, n counts rows and q
instruments.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import (
    Array,
    as_floats,
    one_value_per_row,
    require_finite,
    require_finite_terms,
)
from pymc_quantile.engine.classical.basis import Basis, extended_span, gram_root
from pymc_quantile.engine.data.aliases import ALIAS_TOLERANCE
from pymc_quantile.engine.data.dependence import Dependence, cluster_arguments
from pymc_quantile.engine.data.observed import Data, Sample
from pymc_quantile.engine.equations.penalties import Smooths
from pymc_quantile.engine.tables import table
from pymc_quantile.engine.wording import exactly, listing

FLOAT32_ROUNDING = 2.0**-24  # This is the largest relative rounding error of a float32.
FLOAT64_ROUNDING = 2.0**-50  # This relative error allows for a few roundings of a float64.
# A column with more distinct values than this is unlikely to hold the status of an event.
MAX_EVENT_CODES = 10


class BeyondLimit(ValueError):
    """Some responses lie beyond a censoring limit. `key` says which: "lower" or "upper"."""

    key: str


def validate(
    X: Any, y: Any, *, cluster: Any = None, instruments: Any = None, **per_row: Any
) -> Data:
    """Check and copy the arrays of a whole table.

    `per_row` may hold `weights`, `frequency`, `lower`, `upper` and `event`.
    """
    clusters = cluster_arguments(cluster)
    table.require_same_order({"X": X, "y": y, "instruments": instruments, **per_row, **clusters})
    X, terms = _named_matrix(X, "X", "column")
    rows = checked_table(checked_rows(X, y, terms, **per_row), **clusters)
    if instruments is None:
        return rows
    return instrumented(rows, *_named_matrix(instruments, "instruments", "instrument"))


def _named_matrix(values: Any, name: str, noun: str) -> tuple[Array, tuple[str, ...]]:
    """The argument `name` as a matrix of floats, and the names of its columns.

    Columns that have no names are called by the `noun` and their position, as in "column 0".
    """
    names = [str(label) for label in getattr(values, "columns", ())]
    X = as_floats(values, name)
    if X.ndim != 2 or X.shape[1] == 0:
        raise ValueError(
            f"{name} must be a matrix with a column for each term, not of shape {X.shape}."
        )
    if len(X) == 0:
        raise ValueError("There are no rows to fit.")
    return X, tuple(names or (f"{noun} {k}" for k in range(X.shape[1])))


def instrumented(rows: Data, W: Array, names: tuple[str, ...]) -> Data:
    """Attach the instruments W (n, q) to the rows, with those that are also terms placed first."""
    if len(W) != len(rows.y):
        raise ValueError(f"instruments must have {len(rows.y)} rows, as X has, and not {len(W)}.")
    for name, column in zip(names, W.T, strict=True):
        require_finite(column, f"The instrument {name!r}")
    order = np.argsort(~np.isin(names, rows.basis.terms), kind="stable")
    names = tuple(names[k] for k in order)
    return replace(rows, instruments=np.ascontiguousarray(W.T[order]), instrument_names=names)


def redundant_instruments(rows: Sample) -> Array:
    """A mask (q,) of the instruments that are linear combinations of earlier ones."""
    R = gram_root(rows.moments.X, rows.basis.frequency)
    independent = extended_span(R[:, :0], R, ALIAS_TOLERANCE)[1]
    return ~np.isin(np.arange(len(R)), independent)


def checked_table(rows: Data, **labels: Any) -> Data:
    """Run the checks that need all the rows at once, and attach any clusters and periods.

    `labels` may hold `cluster`, `second_cluster` and `time`. A limit that is infinite in every row
    is dropped, and so is an event indicator that is true in every row.
    """
    if not rows.weights.any():
        raise ValueError("The weights are zero in every row, which leaves no rows to fit.")
    if not rows.seen.any():
        raise ValueError(
            "No row has an event, so no quantile can be estimated. event must be true, or 1, where "
            "the event was seen."
        )
    _require_uncensored(rows)
    lower = _unless_infinite(rows.lower)
    upper = _unless_infinite(rows.upper)
    event = None if rows.seen.all() else rows.event
    dependence = Dependence.of(len(rows.y), **labels)
    return replace(rows, lower=lower, upper=upper, event=event, dependence=dependence)


def _unless_infinite(limit: Array | None) -> Array | None:
    """A censoring limit, or None if it is infinite in every row."""
    return None if limit is None or np.isinf(limit).all() else limit


def require_informative(rows: Sample) -> None:
    """Raise if the response is constant, or if every row is censored."""
    _require_uncensored(rows)
    if len(rows.y) > 1 and rows.y.min() == rows.y.max():
        raise ValueError(f"The response is constant: every row has {rows.y[0]:g}.")


def _require_uncensored(rows: Sample) -> None:
    if rows.censored and not rows.uncensored.any():
        raise ValueError("Every row is censored, so no quantile can be estimated.")


def require_estimable(rows: Sample) -> None:
    """Raise unless the rows can determine every coefficient without the help of a prior."""
    observations = int(rows.frequency.sum())
    terms = len(rows.basis.terms)
    if observations <= terms or len(rows.y) < terms:
        remedy = "give ALD the prior AdaptiveLasso() or ClippedAbsolute(), which screen them"
        raise ValueError(
            f"A fit needs more rows than terms, and this has {len(rows.y):,} for {terms:,}. "
            f"Remove terms, or {'use a smaller k=' if rows.smooths else remedy}."
        )
    events = rows.frequency[rows.seen].sum()
    linear_terms = rows.smooths.linear.sum()
    if events <= linear_terms:
        raise ValueError(
            f"A fit needs more events than terms, and this has {events:,.0f} for {linear_terms:,}."
        )
    _ = rows.basis.to_gamma  # Computing the basis raises if the terms are collinear.
    if rows.instruments is not None:
        _require_instruments(rows)


def _require_instruments(rows: Sample) -> None:
    """Raise unless the instruments are linearly independent, and at least as many as the terms."""
    names = rows.instrument_names
    terms = rows.basis.terms
    if len(rows.y) <= len(names):
        raise ValueError(f"A fit needs more rows than its {len(names):,} instruments and terms.")
    redundant = redundant_instruments(rows)
    if redundant.any():
        listed = listing(np.compress(redundant, names))
        raise ValueError(
            f"The instruments {listed} are collinear with the exogenous "
            "terms and the other instruments, so they add nothing. An instrument must vary in a "
            'way of its own. Remove them, pass collinear="drop", or center() a column that varies '
            "little around a huge mean."
        )
    if len(names) < len(terms):
        excluded = [name for name in names if name not in terms]
        endogenous = np.compress(rows.endogenous, terms)
        exogenous = np.compress(~rows.endogenous, terms)
        raise ValueError(
            f"There are too few instruments: {listing(excluded) or 'none'} for the endogenous "
            f"terms {listing(endogenous)}. Each column of those needs one that is not among the "
            f"exogenous terms, {listing(exogenous)}."
        )


def checked_rows(
    X: Array,
    y: Any,
    terms: tuple[str, ...],
    *,
    weights: Any = None,
    frequency: Any = None,
    lower: Any = None,
    upper: Any = None,
    event: Any = None,
) -> Data:
    """Run the checks that apply to each row alone, and build `Data` from the arrays.

    No check compares rows with one another, so this also suits one partition of a table.
    """
    count = len(X)
    require_finite_terms(X, terms)
    y = one_value_per_row(as_floats(y, "y"), "y", count)
    require_finite(y, "y")

    row_weights = np.ones(count) if weights is None else as_weights(weights, "weights", count)
    survey = weights is not None and bool(row_weights.min() < row_weights.max())
    if frequency is not None:
        frequency = as_weights(frequency, "frequency", count)
        if (frequency != frequency.round()).any():
            raise ValueError("frequency must hold whole counts. For sampling weights use weights=.")
        row_weights = row_weights * frequency

    limits = {}
    for key, argument in (("lower", lower), ("upper", upper)):
        if argument is None:
            continue
        limits[key] = as_limit(argument, key, count)
        was_float32 = fits_float32(y) or getattr(argument, "dtype", None) == np.float32
        rounding = FLOAT32_ROUNDING if was_float32 else FLOAT64_ROUNDING
        y = snapped_to_limit(y, limits[key], np.abs(y) * rounding)
        _require_within(y, limits[key], key)

    return Data(
        basis=Basis(X, terms, frequency),
        y=y,
        weights=row_weights[None],
        survey=survey,
        smooths=Smooths.of((), len(terms)),
        lower=limits.get("lower"),
        upper=limits.get("upper"),
        event=None if event is None else as_events(event, count),
    )


def fits_float32(values: Array) -> bool:
    """Whether the values could have been stored as float32, in which 1.7 is not quite 1.7."""
    with np.errstate(over="ignore"):
        return bool((values == values.astype(np.float32)).all())


def snapped_to_limit(y: Array, limit: Array, tolerance: Array) -> Array:
    """Set each response that is within `tolerance` of its censoring limit exactly to that limit."""
    return np.where(np.abs(y - limit) <= tolerance, limit, y)


def as_weights(values: Any, name: str, count: int) -> Array:
    """Check that an argument holds a finite, non-negative weight for each row. Shape (n,)."""
    weights = one_value_per_row(as_floats(values, name), name, count)
    require_finite(weights, name)
    if (weights < 0).any():
        raise ValueError(f"{name} is negative in {np.count_nonzero(weights < 0)} rows.")
    return weights


def as_events(values: Any, count: int) -> Array:
    """Check an event indicator, and return it as true where the event was seen. Shape (n,)."""
    values = one_value_per_row(np.asarray(values), "event", count)
    if pd.isna(values).any():
        raise ValueError("event has missing values. Remove those rows, or say what became of them.")
    codes = pd.unique(values).tolist()
    if not set(codes) <= {0, 1}:
        codes.sort(key=str)
        if len(codes) <= MAX_EVENT_CODES:
            advice = (
                "Recode it with the value that marks the event, as in "
                f'data["seen"] = data["status"] == {codes[-1]!r}.'
            )
        else:
            advice = "Is it the right column?"
        raise ValueError(
            f"event must be true or 1 where the event was seen, and false or 0 where the time is "
            f"censored, but it holds {listing(codes)}. {advice}"
        )
    return values.astype(bool)


def as_limit(values: Any, name: str, count: int) -> Array:
    """Check a censoring limit, which is a number or an array, and give one per row. Shape (n,)."""
    limit = as_floats(values, name)
    limit = np.full(count, limit) if limit.ndim == 0 else one_value_per_row(limit, name, count)
    if np.isnan(limit).any():
        raise ValueError(f"{name} has missing values. Use an infinite limit for 'not censored'.")
    return limit


def _require_within(y: Array, limit: Array, key: str) -> None:
    """Raise `BeyondLimit` if a response lies beyond the limit `key`, "lower" or "upper"."""
    beyond = y < limit if key == "lower" else y > limit
    if beyond.any():
        error = BeyondLimit(
            f"The response is beyond its censoring limit {key}= in {beyond.sum():,} of "
            f"{len(y):,} rows, such as {exactly(y[beyond][0])} against "
            f"{exactly(limit[beyond][0])}. A censored row must be recorded at its limit."
        )
        error.key = key
        raise error
