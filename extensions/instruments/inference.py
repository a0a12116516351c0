"""The test of exogeneity, which compares the instrumented fit with the plain one."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.equations.scores import covariance_of_sum
from pymc_quantile.engine.gaussian import Gaussian, matrix_power
from pymc_quantile.extensions.instruments.roots import roots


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
