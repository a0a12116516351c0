"""The published law: a constant density between neighbouring quantiles, and half normal tails."""

import math
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy.special import ndtr, ndtri

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.compiled import compiled
from pymc_quantile.engine.wording import listing

PEAK = np.sqrt(2 / np.pi)  # Of the half normal density.
FAR = 30  # In SDs. Beyond it a tail's mass would underflow, so it falls as the density does.


class Steps(NamedTuple):
    """A row's summaries are its quantiles q at `tau` (Feng, Chen and He, equation 2.3).

    A tail's SD is `tail_sd + spread * (the outer cell's width)`.
    """

    tau: Array
    tail_sd: float
    spread: Array  # (2,): of the lower tail, and of the upper

    @classmethod
    def of(cls, tau: Array, tail_sd: float | None, noise: float) -> "Steps":
        """Without `tail_sd`, the tails continue the density of the outer cells."""
        if tail_sd is not None:
            return cls(tau, tail_sd, np.zeros(2))
        spread = PEAK * np.array([tau[0], 1 - tau[-1]]) / np.diff(tau)[[0, -1]]
        return cls(tau, 1e-9 * noise, spread)  # Above zero, for a start where all levels coincide.

    @compiled
    def log_likelihoods(self, summaries: Array, y: Array, side: Array) -> Array:
        """As for `Spline`. (n, m), (n,), (n,) -> (n,). It is -inf in a row whose levels cross."""
        result = np.empty(len(y))
        for i in range(len(y)):
            q, cell, ordered = summaries[i], int(summaries[i, 0] <= y[i]), True
            for j in range(1, len(q)):
                cell += q[j] <= y[i]
                ordered &= q[j] >= q[j - 1]
            result[i] = self.in_cell(q, y[i], side[i], cell) if ordered else -np.inf
        return result

    @compiled
    def in_cell(self, q: Array, y: float, side: float, cell: int) -> float:
        """The log likelihood of a y that has `cell` quantiles at or below it."""
        if 0 < cell < len(q):
            density = (self.tau[cell] - self.tau[cell - 1]) / (q[cell] - q[cell - 1])
            if side == 0:
                return np.log(density)
            below = self.tau[cell - 1] + density * (y - q[cell - 1])
            return np.log(below if side < 0 else 1 - below)
        if cell == 0:
            mass, edge, sd = self.tau[0], q[0], self.spread[0] * (q[1] - q[0])
        else:
            mass, edge, sd = 1 - self.tau[-1], q[-1], self.spread[1] * (q[-1] - q[-2])
        sd += self.tail_sd
        distance = abs(y - edge) / sd
        if side == 0:
            return np.log(mass * PEAK / sd) - distance**2 / 2
        near = min(distance, FAR)
        outward = np.log(mass * math.erfc(near / np.sqrt(2))) - (distance**2 - near**2) / 2
        return outward if (side > 0) == (cell > 0) else np.log1p(-np.exp(outward))

    def tensor(self, q: Any, y: Any, side: Array) -> Any:
        """`log_likelihoods` in PyTensor."""
        width = q[:, 1:] - q[:, :-1]
        inside = (q[:, :-1] <= y[:, None]) & (y[:, None] < q[:, 1:])
        density = pt.switch(inside, np.diff(self.tau) / width, 1)
        value = pt.log(density).sum(axis=1)
        if side.any():
            below = (inside * (self.tau[:-1] + density * (y[:, None] - q[:, :-1]))).sum(axis=1)
            value = pt.switch(side == 0, value, pt.log(pt.switch(side < 0, below, 1 - below)))
        tails = (self.tau[0], y < q[:, 0], 0), (1 - self.tau[-1], y >= q[:, -1], -1)
        for mass, beyond, end in tails:
            sd = self.tail_sd + self.spread[end] * width[:, end]
            distance = abs(y - q[:, end]) / sd
            own = pt.log(mass * PEAK / sd) - distance**2 / 2
            if side.any():
                near = pt.minimum(distance, FAR)
                outward = pt.log(mass * pt.erfc(near / np.sqrt(2))) - (distance**2 - near**2) / 2
                chance = pt.switch((side > 0) == (end < 0), outward, pt.log1mexp(outward))
                own = pt.switch(side == 0, own, chance)
            value = pt.switch(beyond, own, value)
        return pt.switch((width >= 0).all(axis=1), value, -np.inf)

    def ordered(self, q: Array) -> Array:
        """Which rows have a distribution. (n, m) -> (n,)."""
        return (np.diff(q) > 0).all(axis=1)

    def cdf(self, q: Array, y: Array) -> Array:
        """(n, m), (n,) -> (n,)."""
        low, high = self._tail_sds(q)
        filled = ((y[:, None] - q[:, :-1]) / np.diff(q)).clip(0, 1)
        below = 2 * self.tau[0] * ndtr(np.minimum(y - q[:, 0], 0) / low)
        above = (1 - self.tau[-1]) * (2 * ndtr(np.maximum(y - q[:, -1], 0) / high) - 1)
        return below + filled @ np.diff(self.tau) + above

    def quantile(self, q: Array, u: Array) -> Array:
        """The inverse of `cdf`."""
        low, high = self._tail_sds(q)
        below = low * ndtri(np.minimum(u / self.tau[0], 1) / 2)
        above = -high * ndtri(np.minimum((1 - u) / (1 - self.tau[-1]), 1) / 2)
        return (self._interpolation(u) * q).sum(axis=1) + below + above

    def curve(self, levels: Array) -> Array:
        """The weights that take summaries to the quantiles at `levels`. Shape (L, m)."""
        if (outside := (levels < self.tau[0]) | (levels > self.tau[-1])).any():
            raise ValueError(
                f"quantiles {listing(levels[outside])} lie outside the grid, which runs from "
                f"{self.tau[0]:.4g} to {self.tau[-1]:.4g}. Raise n_levels."
            )
        return self._interpolation(levels)

    def _interpolation(self, levels: Array) -> Array:
        return np.column_stack([np.interp(levels, self.tau, hat) for hat in np.eye(len(self.tau))])

    def _tail_sds(self, q: Array) -> Array:
        return self.tail_sd + (self.spread * np.diff(q)[:, [0, -1]]).T
