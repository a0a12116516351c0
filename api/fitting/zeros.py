"""Zeros in a logged response, as in `np.log(claims) ~ x + offset(np.log(years))`.

The log of zero is no number, but a quantile regression needs only to know that it is low. So a zero
is taken as censored: it stands for any value up to a lower limit. Adding a constant before the log
would instead pull every ratio toward one, and make the offset's coefficient wrong.

A count of zero is whatever rounds to it, so its limit is a half. A fit with an offset chooses that
by itself. Any other response with zeros needs a limit from the user, as `lower=`.
"""

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pymc_quantile.engine.data.reader import Reader
from pymc_quantile.engine.formula.expression import called_name
from pymc_quantile.engine.tables import table
from pymc_quantile.fitting import compatibility
from pymc_quantile.fitting.method import Method
from pymc_quantile.fitting.table import features_of

LARGEST_ZERO_COUNT = 0.5  # Anything up to this rounds to a count of zero.


def with_zeros_censored(method: Method, reader: Reader, frame: Any) -> Reader:
    """A reader that censors the zeros of a logged response, if it has some and they have a limit.

    Otherwise the reader is unchanged, and reading any zero will raise an error with advice.
    """
    formula = reader.formula
    column = formula.logged_column
    limit = reader.arguments.get("lower")
    may_choose_limit = limit is None and formula.offset and _takes_limits(method, reader)
    if column is None or column not in frame.columns:
        return reader
    if not (may_choose_limit or isinstance(limit, Real)):
        return reader
    has_zeros, is_count, least_positive = _describe(frame, column)
    if not has_zeros or (limit is None and not is_count):
        return reader

    log = getattr(np, str(called_name(formula.response.factors[0].tree)))
    if limit is None:
        limit = log(LARGEST_ZERO_COUNT)
    elif not -np.inf < limit < log(least_positive):
        raise ValueError(
            f"The zeros of {column} are censored at lower=, which is on the scale of "
            f"{formula.response_name} and must lie below its other values. For a limit at "
            f"{column} = {least_positive / 2:g}, pass lower={log(least_positive / 2):.4g}."
        )
    formula = replace(formula, log_of_zero=float(limit))
    return reader._replace(formula=formula).given(lower=float(limit))


def _takes_limits(method: Method, reader: Reader) -> bool:
    """Whether the model could have been given `lower=`."""
    try:
        compatibility.require_compatible([*features_of(method, reader), compatibility.LIMITS])
    except ValueError:
        return False
    return method.takes_limits


def _describe(frame: Any, column: str) -> tuple[bool, bool, float]:
    """Whether a column has zeros, whether it is all whole numbers, and its least positive value."""
    values = frame[column]
    if not pd.api.types.is_numeric_dtype(values.dtype):
        return False, False, np.nan  # Reading the column will say what is wrong with it.
    values = values.dropna().astype(float)
    facts = (values == 0).any(), (values % 1 == 0).all(), values[values > 0].min()
    if table.is_dask(frame):
        import dask

        facts = dask.compute(*facts)
    has_zeros, is_count, least_positive = facts
    return bool(has_zeros and least_positive > 0), bool(is_count), float(least_positive)
