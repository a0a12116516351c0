"""A fit's group effects: their table, and their part in predictions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array, row_blocks
from pymc_quantile.engine.formula.grouping import Grouping
from pymc_quantile.engine.groups.membership import UNSEEN, Membership

CELLS = 2_000_000  # Rows times draws, in one chunk.


class Effects(NamedTuple):
    """Joint draws of the effects and of beta. They are fewer than the fit's draws of beta."""

    draws: Array  # (J, K)
    beta: Array  # (J, L, p)
    roots: list[Array]  # (q, q): of the covariance of a new group's effects, for each factor
    fitted: Membership  # Of the fitted rows.

    def shifts(self, membership: Membership) -> Array:
        """Each row's estimated effect. Shape (n,)."""
        return membership.W @ self.draws.mean(axis=0)

    def errors(self, X: Array, membership: Membership, typical: Array) -> Array:
        """The standard errors (n, L) of predictions, given those for a `typical` group."""
        variance, draws = typical**2, np.ascontiguousarray(self.draws.T)
        seen = np.flatnonzero(np.any([f.codes != UNSEEN for f in membership.factors], axis=0))
        for some in (seen[block] for block in row_blocks(len(seen), CELLS // len(self.draws))):
            shifts = membership.W[some] @ draws
            for level in range(variance.shape[1]):
                fitted = X[some] @ self.beta[:, level].T + shifts
                variance[some, level] = fitted.var(axis=1, ddof=1)
        for factor, root in zip(membership.factors, self.roots, strict=True):
            new = factor.codes == UNSEEN
            variance[new] += np.square(factor.values[new] @ root).sum(axis=1, keepdims=True)
        return np.sqrt(variance)


def effects_index(groupings: Sequence[Grouping]) -> pd.MultiIndex:
    """Of all effects. Its codes rise, so that a group is found quickly and without a warning."""
    labels = [(g.name, name, term) for g in groupings for name in g.names for term in g.terms]
    levels = [pd.factorize(pd.Series(part, dtype=object)) for part in zip(*labels, strict=True)]
    codes, distinct = zip(*levels, strict=True)
    tidy = [values.infer_objects() for values in distinct]
    return pd.MultiIndex(tidy, codes, names=["factor", "group", "term"])
