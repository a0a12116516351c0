"""From users' arrays to `Data`."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import (
    Array,
    as_floats,
    one_for_each,
    require_finite,
    require_finite_terms,
)
from pymc_quantile.engine.classical.basis import Basis, extended_span, gram_root
from pymc_quantile.engine.data.aliases import ALIASED
from pymc_quantile.engine.data.dependence import Dependence, cluster_arguments
from pymc_quantile.engine.data.observed import Data, Sample
from pymc_quantile.engine.equations.penalties import Smooths
from pymc_quantile.engine.tables import table
from pymc_quantile.engine.wording import exactly, listing

SINGLE = 2.0**-24  # The largest relative error of a float32.
DOUBLE = 2.0**-50  # A few roundings of a float64.
MOST_CODES = 10  # Of a column that may hold the kinds of an event.


class BeyondLimit(ValueError):
    """Some responses lie past `lower` or `upper`, which is the `key`."""

    key: str


def validate(
    X: Any, y: Any, *, cluster: Any = None, instruments: Any = None, **per_row: Any
) -> Data:
    """Check and copy a whole table's arrays, as `checked_rows` names them."""
    clusters = cluster_arguments(cluster)
    table.require_same_order({"X": X, "y": y, "instruments": instruments, **per_row, **clusters})
    X, terms = _named_matrix(X, "X", "column")
    rows = whole_table(checked_rows(X, y, terms, **per_row), **clusters)
    if instruments is None:
        return rows
    return instrumented(rows, *_named_matrix(instruments, "instruments", "instrument"))


def _named_matrix(given: Any, name: str, noun: str) -> tuple[Array, tuple[str, ...]]:
    names, X = [str(label) for label in getattr(given, "columns", ())], as_floats(given, name)
    if X.ndim != 2 or X.shape[1] == 0:
        raise ValueError(
            f"{name} must be a matrix with a column for each term, not of shape {X.shape}."
        )
    if len(X) == 0:
        raise ValueError("There are no rows to fit.")
    return X, tuple(names or (f"{noun} {k}" for k in range(X.shape[1])))


def instrumented(rows: Data, W: Array, names: tuple[str, ...]) -> Data:
    """The rows with these instruments (n, q), of which any that is also a term comes first."""
    if len(W) != len(rows.y):
        raise ValueError(f"instruments must have {len(rows.y)} rows, as X has, and not {len(W)}.")
    for name, column in zip(names, W.T, strict=True):
        require_finite(column, f"The instrument {name!r}")
    order = np.argsort(~np.isin(names, rows.basis.terms), kind="stable")
    names = tuple(names[k] for k in order)
    return replace(rows, instruments=np.ascontiguousarray(W.T[order]), instrument_names=names)


def redundant_instruments(rows: Sample) -> Array:
    """Which add nothing to those before them."""
    triangle = gram_root(rows.moments.X, rows.basis.frequency)
    new = extended_span(triangle[:, :0], triangle, ALIASED)[1]
    return ~np.isin(np.arange(len(triangle)), new)


def whole_table(rows: Data, **labels: Any) -> Data:
    """The checks that rows must pass together. It adds the `labels` of `Dependence.of`."""
    if not rows.weights.any():
        raise ValueError("The weights are zero in every row, which leaves no rows to fit.")
    if not rows.seen.any():
        raise ValueError(
            "No row has an event, so no quantile can be estimated. event must be true, or 1, where "
            "the event was seen."
        )
    _require_uncensored(rows)
    limits = rows.lower, rows.upper
    lower, upper = (None if at is None or np.isinf(at).all() else at for at in limits)
    event = None if rows.seen.all() else rows.event
    dependence = Dependence.of(len(rows.y), **labels)
    return replace(rows, lower=lower, upper=upper, event=event, dependence=dependence)


def require_informative(rows: Sample) -> None:
    """Raise unless the response varies, inside any limits."""
    _require_uncensored(rows)
    if len(rows.y) > 1 and rows.y.min() == rows.y.max():
        raise ValueError(f"The response is constant: every row has {rows.y[0]:g}.")


def _require_uncensored(rows: Sample) -> None:
    if rows.censored and not rows.uncensored.any():
        raise ValueError("Every row is censored, so no quantile can be estimated.")


def require_estimable(rows: Sample) -> None:
    """Raise unless the rows alone can determine every coefficient."""
    count, terms = int(rows.frequency.sum()), len(rows.basis.terms)
    if count <= terms or len(rows.y) < terms:
        remedy = "give ALD the prior AdaptiveLasso() or ClippedAbsolute(), which screen them"
        raise ValueError(
            f"A fit needs more rows than terms, and this has {len(rows.y):,} for {terms:,}. "
            f"Remove terms, or {'use a smaller k=' if rows.smooths else remedy}."
        )
    if (events := rows.frequency[rows.seen].sum()) <= (linear := rows.smooths.linear.sum()):
        raise ValueError(
            f"A fit needs more events than terms, and this has {events:,.0f} for {linear:,}."
        )
    _ = rows.basis.to_gamma
    if rows.instruments is not None:
        _require_instruments(rows)


def _require_instruments(rows: Sample) -> None:
    names, terms = rows.instrument_names, rows.basis.terms
    if len(rows.y) <= len(names):
        raise ValueError(f"A fit needs more rows than its {len(names):,} instruments and terms.")
    if (idle := redundant_instruments(rows)).any():
        raise ValueError(
            f"The instruments {listing(np.compress(idle, names))} are collinear with the exogenous "
            "terms and the other instruments, so they add nothing. An instrument must vary in a "
            'way of its own. Remove them, pass collinear="drop", or center() a column that varies '
            "little around a huge mean."
        )
    if len(names) < len(terms):
        own = [name for name in names if name not in terms]
        raise ValueError(
            f"There are too few instruments: {listing(own) or 'none'} for the endogenous terms "
            f"{listing(np.compress(rows.endogenous, terms))}. Each column of those needs one that "
            f"is not among the exogenous terms, {listing(np.compress(~rows.endogenous, terms))}."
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
    """The checks that each row must pass alone, and so those that suit a part of a table."""
    count = len(X)
    require_finite_terms(X, terms)
    y = one_for_each(as_floats(y, "y"), "y", count)
    require_finite(y, "y")

    total = np.ones(count) if weights is None else as_weights(weights, "weights", count)
    survey = weights is not None and bool(total.min() < total.max())
    if frequency is not None:
        frequency = as_weights(frequency, "frequency", count)
        if (frequency != frequency.round()).any():
            raise ValueError("frequency must hold whole counts. For sampling weights use weights=.")
        total = total * frequency
    limits = []
    for key, given in (("lower", lower), ("upper", upper)):
        limits.append(limit := None if given is None else as_limit(given, key, count))
        if limit is not None:
            single = is_single(y) or getattr(given, "dtype", None) == np.float32
            y = snapped(y, limit, np.abs(y) * (SINGLE if single else DOUBLE))
            _require_within(y, limit, key)
    basis, smooths = Basis(X, terms, frequency), Smooths.of((), len(terms))
    rows = Data(basis=basis, y=y, weights=total[None], survey=survey, smooths=smooths)
    seen = None if event is None else as_events(event, count)
    return replace(rows, lower=limits[0], upper=limits[1], event=seen)


def is_single(values: Array) -> bool:
    """Whether these could have been stored as float32, in which 1.7 is not quite 1.7."""
    with np.errstate(over="ignore"):
        return bool((values == values.astype(np.float32)).all())


def snapped(y: Array, limit: Array, slack: Array) -> Array:
    """Responses that miss their limit only by rounding error are at it."""
    return np.where(np.abs(y - limit) <= slack, limit, y)


def as_weights(values: Any, name: str, count: int) -> Array:
    """Finite weights, none negative. Shape (n,)."""
    weights = one_for_each(as_floats(values, name), name, count)
    require_finite(weights, name)
    if (weights < 0).any():
        raise ValueError(f"{name} is negative in {np.count_nonzero(weights < 0)} rows.")
    return weights


def as_events(values: Any, count: int) -> Array:
    """True where the event was seen. Shape (n,)."""
    values = one_for_each(np.asarray(values), "event", count)
    if pd.isna(values).any():
        raise ValueError("event has missing values. Remove those rows, or say what became of them.")
    codes = pd.unique(values).tolist()
    if not set(codes) <= {0, 1}:
        codes.sort(key=str)
        advice = (
            "Recode it with the value that marks the event, as in "
            f'data["seen"] = data["status"] == {codes[-1]!r}.'
        )
        raise ValueError(
            f"event must be true or 1 where the event was seen, and false or 0 where the time is "
            f"censored, but it holds {listing(codes)}. "
            + (advice if len(codes) <= MOST_CODES else "Is it the right column?")
        )
    return values.astype(bool)


def as_limit(given: Any, name: str, count: int) -> Array:
    """A censoring point for each row. Shape (n,)."""
    limit = as_floats(given, name)
    limit = np.full(count, limit) if limit.ndim == 0 else one_for_each(limit, name, count)
    if np.isnan(limit).any():
        raise ValueError(f"{name} has missing values. Use an infinite limit for 'not censored'.")
    return limit


def _require_within(y: Array, limit: Array, key: str) -> None:
    beyond = y < limit if key == "lower" else y > limit
    if beyond.any():
        error = BeyondLimit(
            f"The response is beyond its censoring limit {key}= in {beyond.sum():,} of "
            f"{len(y):,} rows, such as {exactly(y[beyond][0])} against "
            f"{exactly(limit[beyond][0])}. A censored row must be recorded at its limit."
        )
        error.key = key
        raise error
