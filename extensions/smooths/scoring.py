"""Fisher scoring of a quasi likelihood under penalties, which are chosen along the way."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.equations.evidence import Shrunk, fellner_schall

MOST_STEPS, ROUNDS = 60, 4  # Of Fisher scoring, and of the penalties within each step.
SETTLED = 0.05  # A step, in standard errors of a fitted value.


class Slopes(NamedTuple):
    """The derivatives of a quasi log likelihood in each row's fitted value. Shapes (n,)."""

    score: Array
    curvature: Array
    information: Array  # (p, p): the expected curvature in the coefficients


def fisher_scoring(
    T: Array, blocks: Array, slopes: Callable[[Array, float], Slopes], fit: Shrunk, bend: float
) -> Shrunk:
    """On the design T (p, n). `slopes` is given the coefficients and their degrees of freedom."""
    unpenalised = len(T) - blocks.sum()
    for step in range(MOST_STEPS):
        edf = max(unpenalised + fit.edf.sum(), 1)
        score, curvature, information = slopes(fit.mean, edf)
        pull = T @ score + information @ fit.mean
        found = fellner_schall(information, pull, blocks, fit.lam, bend, ROUNDS)

        # Where the rows curve more than expected, a whole step would overshoot.
        move = found.mean - fit.mean
        of_prior = found.lam @ blocks @ move**2
        expected, actual = move @ information @ move + of_prior, curvature @ (move @ T) ** 2
        share = min(expected / (actual + of_prior + 1e-300), 1) / (1 + step / 30)
        change = np.abs(found.edf - fit.edf).max(initial=0)
        fit = found._replace(mean=fit.mean + share * move)
        if max(share * np.sqrt(expected / edf), change) < SETTLED:
            break
    return fit
