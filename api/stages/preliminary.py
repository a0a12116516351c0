"""A fit that needs no sampling, whose residuals decide the defaults for time and for smooths."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.groups.membership import Membership
from pymc_quantile.engine.loss import residual_cap, rounding_error
from pymc_quantile.models.smooths.smoothness import with_smoothness
from pymc_quantile.samplers.resampling.solutions import classical_estimate
from pymc_quantile.stages.groups import Grouped
from pymc_quantile.stages.path import Setup
from pymc_quantile.stages.resampled import Resampled
from pymc_quantile.stages.tails import Extrapolated

EFFECT_STEPS = 50  # Of the iterative least squares. One factor needs only a few.


class Preliminary(NamedTuple):
    """The classical fit, or with smooths the penalised one. `Tail`'s is at its threshold."""

    rows: Equations  # All of them, less any group effects; or the reduction of a Dask frame.
    beta: Array  # (L, p)

    @classmethod
    def of(cls, setup: Setup) -> Preliminary:
        if isinstance(setup, Extrapolated):
            return cls.of(setup.body)
        if isinstance(setup, Resampled):  # Rounding error must not choose the side of a tied row.
            rows = replace(setup.rows, y=setup.rows.y + rounding_error(setup.rows.y))
            return cls(rows, classical_estimate(setup.rows))
        if isinstance(setup, Grouped):
            rows = solved = _less_effects(setup.in_memory, setup.membership)
            if rows.smooths:
                rows = solved = with_smoothness(rows, False, setup.method.bend, even=True)
        else:
            solved = setup.equations
            rows = setup.in_memory or solved
        return cls(rows, solved.solutions.classical @ solved.basis.to_beta.T)


def _less_effects(rows: Equations, membership: Membership) -> Equations:
    """The rows less their groups' effects, as least squares finds those beside the terms."""
    Z, W = rows.basis.Z, membership.W
    lengths = np.sqrt(W.power(2).sum(axis=0)).clip(1e-300)

    def beyond_terms(values: Array) -> Array:
        return values - (Z @ values) @ Z

    indicators = LinearOperator(
        W.shape,
        matvec=lambda effects: beyond_terms(W @ (effects / lengths)),
        rmatvec=lambda values: W.T @ beyond_terms(values) / lengths,
        dtype=float,
    )
    centred = rows.y - np.median(rows.y)
    cap = residual_cap(centred, rows.weights[0])  # A wild response would move its whole group.
    scaled = lsqr(indicators, beyond_terms(centred.clip(-cap, cap)), iter_lim=EFFECT_STEPS)[0]
    return replace(rows, y=rows.y - W @ (scaled / lengths))
