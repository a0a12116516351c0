"""A set for one coefficient that holds however weak the instruments, and the test of exogeneity.

References
----------
Chernozhukov and Hansen (2008). Instrumental variable quantile regression: a robust inference
approach. Journal of Econometrics 142.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
import scipy

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.equations.scores import covariance_of_sum
from pymc_quantile.engine.equations.solutions import solve
from pymc_quantile.engine.gaussian import Gaussian, matrix_power
from pymc_quantile.models.instruments.roots import Root, roots

NEAR = np.linspace(-4, 4, 17)  # In standard errors.
OUTER = 4 * np.exp(0.35 * np.arange(1, 40) ** 1.4)  # Beyond those, by ever larger factors.
FAR = 1000  # A term whose spread is so many times the response's has all but an infinite value.


def p_value(rows: Equations, term: int, value: float) -> float:
    """That of a coefficient's value at one level, once the others are fitted to what it leaves."""
    others = np.arange(rows.shape[1]) != term
    y = rows.y - value * rows.basis.X[:, term]
    rest = replace(rows, basis=rows.basis.only(others), smooths=rows.smooths.only(others), y=y)
    return Root.of(rest, solve(rest, rows.tau[0], rows.weights[0])[0]).agreement()


def robust_set(rows: Equations, term: int, prob: float, estimate: float, se: float) -> Array:
    """The ends (pieces, 2) of the values that are not rejected, sought around an estimate."""
    far = FAR * np.ptp(rows.y) / np.ptp(rows.basis.X[:, term])
    outer = OUTER[: max(np.searchsorted(OUTER, far / se), 8) + 1]
    grid = estimate + se * np.concatenate([-outer[::-1], NEAR, outer])

    def margin(value: float) -> float:
        return p_value(rows, term, value) - (1 - prob)

    inside = np.array([margin(value) for value in grid]) >= 0
    crossing = partial(scipy.optimize.brentq, margin, xtol=0.02 * se)
    ends = [crossing(grid[k], grid[k + 1]) for k in np.flatnonzero(np.diff(inside))]
    return np.reshape([-np.inf] * int(inside[0]) + ends + [np.inf] * int(inside[-1]), (-1, 2))


def less_plain(rows: Equations) -> Gaussian:
    """The instrumented coefficients less the plain ones, with the covariance of that. (L p,)."""
    plain = replace(rows, instruments=None, instrument_names=())
    pairs = list(zip(roots(rows), roots(plain), strict=True))
    breads = [[root.bread for root in pair] for pair in pairs]

    def contributions(some: slice) -> Array:
        each = zip(pairs, breads, strict=True)
        return np.hstack([a.scores(some) @ A.T - b.scores(some) @ B.T for (a, b), (A, B) in each])

    to_beta = np.kron(np.eye(len(pairs)), rows.basis.to_beta)
    gap = np.concatenate([first.gamma - second.gamma for first, second in pairs])
    scale = matrix_power(covariance_of_sum(rows, contributions, None), 0.5)
    return Gaussian(to_beta @ gap, to_beta @ scale)
