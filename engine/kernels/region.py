"""The bounded support of the default prior, for likelihoods that never fall to zero.

Far from the data, the score likelihood and the censored asymmetric Laplace likelihood level off. So
a flat prior would give an improper posterior, and a vague one would put its mass on that plateau.
The prior is instead flat on a box, whose width is a stated number of SDs of the *pilot*, a normal
approximation to the posterior. The box therefore follows the units of the data. It also bounds the
fitted values at the rows of highest leverage, since the plateau is nearest in a small category.

The box's faces are its *walls*, and `frames` holds a pilot for each quantile level.
In shapes, d counts coefficients, k pairs of opposite walls and N draws.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag, qr

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.classical.basis import Basis
from pymc_quantile.engine.compiled import compiled, dot
from pymc_quantile.engine.gaussian import Gaussian

# The rows whose fitted values are bounded are chosen among this many rows of highest leverage.
CANDIDATE_ROWS = 5000
EDGE = 0.8  # A point is at the edge if it is more than this share of the way to a wall.


class Region(NamedTuple):
    """The points b at which each entry of `forms @ b - centre` lies between -1 and 1."""

    forms: Array  # (k, d)
    centre: Array  # (k,)

    @classmethod
    def everywhere(cls, size: int) -> Region:
        return cls(np.empty((0, size)), np.empty(0))

    @classmethod
    def around(cls, basis: Basis, frames: Sequence[Gaussian], width: float) -> Region:
        """The box that extends `width` SDs from the mean of each quantile level's pilot."""
        # Pivoting picks one row of high leverage for each term, as different as possible.
        candidates = np.argsort(-basis.length.round(12), kind="stable")[:CANDIDATE_ROWS]
        _, pivots = qr(basis.Z[:, candidates], mode="r", pivoting=True)
        bounded_rows = basis.Z[:, candidates[pivots[: len(basis.Z)]]].T
        blocks = []
        for frame in frames:
            sd = np.linalg.norm(bounded_rows @ frame.scale, axis=1, keepdims=True)
            whitener = np.linalg.inv(frame.scale)
            blocks.append(np.vstack([whitener, bounded_rows / np.maximum(sd, 1e-300)]))
        forms = block_diag(*blocks) / width
        return cls(forms, forms @ np.concatenate([frame.mean for frame in frames]))

    @compiled
    def contains(self, point: Array) -> bool:
        outside = 0
        for i in range(len(self.centre)):
            outside += not abs(dot(point, self.forms[i]) - self.centre[i]) <= 1
        return outside == 0

    def contains_each(self, points: Array) -> Array:
        """Whether each of many points lies in the region. (N, d) -> (N,)."""
        return (np.abs(points @ self.forms.T - self.centre) <= 1).all(axis=1)

    def tensor(self, point: Any) -> Any:
        """Whether a symbolic point lies in the region, as a PyTensor expression."""
        position = self.forms @ point - self.centre
        return (position * position <= 1).all()

    def substitute(self, matrix: Array) -> Region:
        """The region in terms of new coordinates x, where b = matrix @ x."""
        return Region(self.forms @ matrix, self.centre)

    def restrict(self, columns: slice) -> Region:
        """The region for some of the coefficients, made of the walls that involve them."""
        used = self.forms[:, columns].any(axis=1)
        return Region(self.forms[used, columns], self.centre[used])

    def share_at_edge(self, draws: Array, edge: float = EDGE, rank: float = 1) -> float:
        """The share of (N, d) draws that lie at the edge, for the pair of walls that has the most.

        A `rank` below one gives that quantile of the pairs' shares, in place of their maximum.
        """
        near = np.abs(draws @ self.forms.T - self.centre) > edge
        return float(np.quantile(near.mean(axis=0), rank)) if near.size else 0.0
