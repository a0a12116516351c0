"""Quantile levels tau: checking them, their covariance, and finding a coefficient by its level.

In shapes, L counts the levels and p the terms.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import ndtri

from pymc_quantile.engine.arrays import Array, as_floats
from pymc_quantile.engine.wording import exactly, listing

DIGITS = 12  # Levels are rounded, so that 0.3 finds the 0.30000000000000004 of `np.arange`.


def as_levels(quantiles: Any) -> Array:
    """The user's `quantiles` as distinct levels inside (0, 1), in the order given. Shape (L,)."""
    if getattr(quantiles, "dtype", None) == np.float32:
        # Going through text keeps a single-precision 0.1 from becoming 0.100000001.
        quantiles = np.asarray(quantiles).astype(str)
    tau = np.atleast_1d(as_floats(quantiles, "quantiles")).round(DIGITS)
    if tau.ndim != 1 or tau.size == 0:
        raise ValueError(
            "quantiles must be one level or a flat list of levels, such as [0.1, 0.9]."
        )
    if not ((tau > 0) & (tau < 1)).all():
        raise ValueError(
            f"quantiles must lie strictly between 0 and 1 (the median is 0.5); got {listing(tau)}."
        )
    if np.unique(tau).size < tau.size:
        raise ValueError(f"quantiles has a repeated level: {listing(tau)}. Give each one once.")
    return tau


def level_labels(tau: Array | Sequence[float], digits: int = 6) -> list[str]:
    """Short texts for these levels, in which no two levels look alike, and none looks like 1.

    A label has at most this many `digits`, unless it needs more for that, or to show two digits of
    its tail probability.
    """
    for_tail = 1 - int(np.floor(np.log10(1 - np.max(tau, initial=0))))
    for count in range(max(for_tail, digits), DIGITS):
        labels = [f"{level:.{count}g}" for level in tau]
        if len(set(labels)) == len(set(tau)):
            return labels
    return [exactly(level) for level in tau]


def level_covariance(tau: Array) -> Array:
    """The covariance across levels of the indicators that y lies below its quantile. Shape (L, L).

    It is Q[j, k] = min(tau_j, tau_k) - tau_j tau_k.
    """
    return np.minimum.outer(tau, tau) - np.outer(tau, tau)


def level_correlation(tau: Array) -> Array:
    """The correlation across levels of the indicators that y lies below its quantile. (L, L)."""
    sd = np.sqrt(tau * (1 - tau))
    return level_covariance(tau) / np.outer(sd, sd)


def unspaced(name: Any) -> str:
    """A term's name with no spaces and only single quotes, so `I(x ** 2)` matches `I(x**2)`."""
    return "".join(str(name).split()).replace('"', "'")


def term_position(term: str, terms: Sequence[str]) -> int:
    """Where `term` stands among `terms`, whatever its spacing."""
    if term in terms:
        return list(terms).index(term)
    matches = [k for k, name in enumerate(terms) if unspaced(name) == unspaced(term)]
    if len(matches) != 1:
        raise ValueError(f"There is no term {term!r}. The terms are {listing(terms)}.")
    return matches[0]


def contrast_vector(weights: Mapping[Any, float], tau: Array, terms: Sequence[str]) -> Array:
    """`{(level, term): weight}` as a vector over the flattened coefficients. Shape (L p,)."""
    usage = 'A contrast is a dict such as {(0.75, "x"): 1, (0.25, "x"): -1}'
    if not isinstance(weights, Mapping):
        raise TypeError(f"{usage}, not {type(weights).__name__}.")
    vector = np.zeros((len(tau), len(terms)))
    for key, weight in weights.items():
        if not isinstance(key, tuple) or len(key) != 2:
            raise ValueError(f"{usage}; {key!r} is not a (level, term) pair.")
        level, term = key
        at_level = tau == as_levels(level)
        if not at_level.any():
            raise ValueError(f"There is no level {level}. The levels are {listing(tau)}.")
        vector[at_level, term_position(term, terms)] += as_floats(weight, "A contrast's weight")
    if not (np.isfinite(vector).all() and vector.any()):
        raise ValueError("A contrast needs finite weights that are not all zero.")
    return vector.ravel()


def bofinger_bandwidth(tau: float, count: float) -> float:
    """Bofinger's (1975) bandwidth h, for estimating a density from the quantiles at tau ± h.

    It minimises that estimate's mean squared error for `count` rows with normal errors.
    """
    z = ndtri(tau)
    density = np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
    return float((4.5 * density**4 / (2 * z * z + 1) ** 2 / count) ** 0.2)


def side_of(level: float) -> int:
    """1 if the nearer tail of a level is the upper one, and -1 if it is the lower."""
    return 1 if level >= 0.5 else -1
