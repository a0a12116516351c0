"""The distribution of the response under a pool of `LID` fits."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_quantile.estimates import Estimates
from pymc_quantile.fit import Fit
from pymc_quantile.models.lid.spline import Spline
from pymc_quantile.prediction.distribution import Distribution

LIKE_KNOTS = 0.05  # On the normal scale. Coefficients at knots farther apart mean other things.


def pooled_distribution(fits: Sequence[Estimates]) -> Distribution | None:
    """The fits' law, with the mean of the constants that each table gave its tails.

    It is None for other templates, and where the tables gave their laws other knots. The pooled fit
    then joins its levels by lines, as a fit without a law does.
    """
    distributions = [f._distribution for f in fits if isinstance(f, Fit) and f._distribution]
    if len(distributions) < len(fits):
        return None
    laws = [distribution.law for distribution in distributions]
    to_summaries = [distribution.to_summaries for distribution in distributions]
    if len({matrix.shape for matrix in to_summaries}) > 1:
        return None
    knots = [law.knots for law in laws if isinstance(law, Spline)]
    if knots and np.ptp(knots, axis=0).max() > LIKE_KNOTS:
        return None

    constants = (_mean(values) for values in zip(*laws, strict=True))
    return Distribution(type(laws[0])(*constants), _mean(to_summaries))


def _mean(values: Sequence[Any]) -> Any:
    """The mean over the tables, which keeps every digit of a constant that they share."""
    return values[0] + np.mean([value - values[0] for value in values], axis=0)
