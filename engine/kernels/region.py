"""A bounded region for likelihoods that never fall to zero.

Far from the data the score likelihood and the censored ALD level off, so a flat prior would be
improper and a vague one would put its mass on that plateau. The region is a box that moves with
the data's units, a stated number of pilot SDs wide. It also bounds the fit at the rows of highest
leverage, because a small category is where the plateau comes nearest.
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

CANDIDATE_ROWS = 5000
EDGE = 0.8  # The outer fifth of the way to a wall counts as its edge.


class Region(NamedTuple):
    """The points b with |forms @ b - centre| <= 1 in every row. Shapes (k, d) and (k,)."""

    forms: Array
    centre: Array

    @classmethod
    def everywhere(cls, size: int) -> Region:
        return cls(np.empty((0, size)), np.empty(0))

    @classmethod
    def around(cls, basis: Basis, frames: Sequence[Gaussian], width: float) -> Region:
        """Within `width` SDs of each level's frame."""
        highest = np.argsort(-basis.length.round(12), kind="stable")[:CANDIDATE_ROWS]
        pivots = qr(basis.Z[:, highest], mode="r", pivoting=True)[1][: len(basis.Z)]
        anchors = basis.Z[:, highest[pivots]].T
        blocks = []
        for frame in frames:
            sd = np.linalg.norm(anchors @ frame.scale, axis=1, keepdims=True)
            blocks += [np.vstack([np.linalg.inv(frame.scale), anchors / np.maximum(sd, 1e-300)])]
        forms = block_diag(*blocks) / width
        return cls(forms, forms @ np.concatenate([frame.mean for frame in frames]))

    @compiled
    def contains(self, point: Array) -> bool:
        outside = 0
        for i in range(len(self.centre)):
            outside += not abs(dot(point, self.forms[i]) - self.centre[i]) <= 1
        return outside == 0

    def holds_each(self, points: Array) -> Array:
        """`contains` for many. (N, d) -> (N,)."""
        return (np.abs(points @ self.forms.T - self.centre) <= 1).all(axis=1)

    def tensor(self, point: Any) -> Any:
        """`contains` in PyTensor."""
        position = self.forms @ point - self.centre
        return (position * position <= 1).all()

    def substitute(self, matrix: Array) -> Region:
        """The same region in terms of x, where b = matrix @ x."""
        return Region(self.forms @ matrix, self.centre)

    def restrict(self, columns: slice) -> Region:
        """The walls that concern these coefficients."""
        used = self.forms[:, columns].any(axis=1)
        return Region(self.forms[used, columns], self.centre[used])

    def share_at_edge(self, draws: Array, edge: float = EDGE, rank: float = 1) -> float:
        """The share of (N, d) draws near the wall that has the most, or this quantile of walls."""
        near = np.abs(draws @ self.forms.T - self.centre) > edge
        return float(np.quantile(near.mean(axis=0), rank)) if near.size else 0.0
