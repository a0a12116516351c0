"""Whether predictions, and scores of them, mean what they seem to."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.formula.response import Response
from pymc_quantile.engine.wording import listing

FAR = 0.25  # In ranges of the response, beyond its ends.


def crossing(crossed: Array) -> list[str]:
    if not crossed.any():
        return []
    return [
        f"The levels cross in {crossed.sum():,} of {len(crossed):,} rows. monotone=True sorts them."
    ]


def extrapolated(far: Mapping[str, int], total: int) -> list[str]:
    """`far` counts the rows beyond each smooth's fitted range."""
    if not far:
        return []
    return [
        f"Rows lie far outside the range to which {listing(far)} was fitted: {max(far.values()):,} "
        f"of {total:,}. A smooth goes on in a straight line there, and its interval does not allow "
        "for any further bend."
    ]


def no_distribution(crossed: Array) -> list[str]:
    if not crossed.any():
        return []
    return [
        f"The levels cross in {crossed.sum():,} of {len(crossed):,} rows, which lie outside the "
        "fitted data. They have no distribution, and give NaN."
    ]


def unscored_rows(unscored: Array, labels: pd.Index) -> list[str]:
    if not unscored.any():
        return []
    return [
        f"Cross-validation could not score {unscored.sum():,} of {len(unscored):,} rows, since one "
        f"fold holds the whole of their category. They are labelled {listing(labels[unscored])}."
    ]


def raw_values(response: Response, y: Array) -> list[str]:
    """Whether values at which to evaluate a distribution look like the response's raw ones."""
    y = y[np.isfinite(y)]
    if not response.is_calculated or not y.size:
        return []
    far = ~_within(y, response.values)
    like_raw = (y >= response.raw.min()) & (y <= response.raw.max())
    if far.mean() < 0.9 and np.mean(far & like_raw) <= 0.5:
        return []
    return [
        f"y is read on the scale of {response.name}, where the fitted responses run from about "
        f"{response.values.min():.3g} to {response.values.max():.3g}. Values such as "
        f"{y[far][0]:.4g} lie far outside. If they are raw values, transform them first."
    ]


def _within(values: Array, known: Array) -> Array:
    margin = FAR * np.ptp(known)
    return (values >= known.min() - margin) & (values <= known.max() + margin)
