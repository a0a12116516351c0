"""The published law of the LID likelihood: a density with steps, and half normal tails.

LID is the linearly interpolated density, and a *law* is its rule for the distribution of a row's
response. A row is described by its *summaries*, which here are its quantiles q at m levels tau. In
the *cell* between two neighbouring quantiles, its density is

    (tau[j + 1] - tau[j]) / (q[j + 1] - q[j]).

Below the first quantile and above the last, the density is half normal, with the masses tau[0] and
1 - tau[-1]. See equation 2.3 of Feng, Chen and He (2015).

A row's *side* is 0 if y was observed, 1 if the response is censored and lies above y, and -1 if it
lies below. In shapes, n counts the rows.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy.special import ndtr, ndtri

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.compiled import compiled
from pymc_quantile.engine.wording import listing

# The standard half normal density has this height at zero.
HALF_NORMAL_PEAK = np.sqrt(2 / np.pi)
# Beyond this many SDs a tail's mass would underflow, so it is taken to fall as the density does.
MAX_EXACT_DISTANCE = 30


class Steps(NamedTuple):
    """The distribution of each row's response, given that row's quantiles at the levels `tau`.

    Each tail's SD is `tail_sd + spread * (the width of the outer cell beside it)`.
    """

    tau: Array  # (m,)
    tail_sd: float
    spread: Array  # (2,): for the lower tail, and for the upper

    @classmethod
    def of(cls, tau: Array, tail_sd: float | None, noise: float) -> "Steps":
        """The law at these levels, with tails of a given SD. `noise` is the response's spread.

        If `tail_sd` is None, each tail starts at the height of the density in the cell beside it.
        """
        if tail_sd is not None:
            return cls(tau, tail_sd, np.zeros(2))
        spread = HALF_NORMAL_PEAK * np.array([tau[0], 1 - tau[-1]]) / np.diff(tau)[[0, -1]]
        # The SD stays above zero, because a sampler may start where all the quantiles coincide.
        return cls(tau, 1e-9 * noise, spread)

    @compiled
    def log_likelihoods(self, summaries: Array, y: Array, side: Array) -> Array:
        """Each row's log density at y, or if it is censored, the log probability of its side of y.

        `summaries` is (n, m), and the result is (n,). A row whose quantiles cross gets -inf.
        """
        result = np.empty(len(y))
        for i in range(len(y)):
            q = summaries[i]
            cell = int(summaries[i, 0] <= y[i])
            ordered = True
            for j in range(1, len(q)):
                cell += q[j] <= y[i]
                ordered &= q[j] >= q[j - 1]
            result[i] = self.in_cell(q, y[i], side[i], cell) if ordered else -np.inf
        return result

    @compiled
    def in_cell(self, q: Array, y: float, side: float, cell: int) -> float:
        """The log likelihood of one row, where `cell` counts its quantiles q at or below y."""
        if 0 < cell < len(q):
            density = (self.tau[cell] - self.tau[cell - 1]) / (q[cell] - q[cell - 1])
            if side == 0:
                return np.log(density)
            below = self.tau[cell - 1] + density * (y - q[cell - 1])
            return np.log(below if side < 0 else 1 - below)

        if cell == 0:
            mass = self.tau[0]
            edge = q[0]
            sd = self.spread[0] * (q[1] - q[0])
        else:
            mass = 1 - self.tau[-1]
            edge = q[-1]
            sd = self.spread[1] * (q[-1] - q[-2])
        sd += self.tail_sd
        distance = abs(y - edge) / sd
        if side == 0:
            return np.log(mass * HALF_NORMAL_PEAK / sd) - distance**2 / 2
        # A censored row lies either farther out in this tail than y, or anywhere else.
        capped = min(distance, MAX_EXACT_DISTANCE)
        log_outward = np.log(mass * math.erfc(capped / np.sqrt(2))) - (distance**2 - capped**2) / 2
        return log_outward if (side > 0) == (cell > 0) else np.log1p(-np.exp(log_outward))

    def tensor(self, q: Any, y: Any, side: Array) -> Any:
        """Each row's log likelihood (n,), as a PyTensor expression of its quantiles q (n, m)."""
        width = q[:, 1:] - q[:, :-1]
        inside = (q[:, :-1] <= y[:, None]) & (y[:, None] < q[:, 1:])
        density = pt.switch(inside, np.diff(self.tau) / width, 1)
        value = pt.log(density).sum(axis=1)
        if side.any():
            below = (inside * (self.tau[:-1] + density * (y[:, None] - q[:, :-1]))).sum(axis=1)
            value = pt.switch(side == 0, value, pt.log(pt.switch(side < 0, below, 1 - below)))

        # Each tail has its mass, a mask of the rows in it, and the index of its outer quantile.
        lower_tail = self.tau[0], y < q[:, 0], 0
        upper_tail = 1 - self.tau[-1], y >= q[:, -1], -1
        for mass, in_tail, end in (lower_tail, upper_tail):
            sd = self.tail_sd + self.spread[end] * width[:, end]
            distance = abs(y - q[:, end]) / sd
            tail_value = pt.log(mass * HALF_NORMAL_PEAK / sd) - distance**2 / 2
            if side.any():
                capped = pt.minimum(distance, MAX_EXACT_DISTANCE)
                log_at_cap = pt.log(mass * pt.erfc(capped / np.sqrt(2)))
                log_outward = log_at_cap - (distance**2 - capped**2) / 2
                lies_outward = (side > 0) == (end < 0)
                log_probability = pt.switch(lies_outward, log_outward, pt.log1mexp(log_outward))
                tail_value = pt.switch(side == 0, tail_value, log_probability)
            value = pt.switch(in_tail, tail_value, value)
        return pt.switch((width >= 0).all(axis=1), value, -np.inf)

    def ordered(self, q: Array) -> Array:
        """A mask (n,) of the rows whose quantiles q (n, m) strictly increase."""
        return (np.diff(q) > 0).all(axis=1)

    def cdf(self, q: Array, y: Array) -> Array:
        """Each row's distribution function at its y (n,), given its quantiles q (n, m)."""
        lower_sd, upper_sd = self._tail_sds(q)
        share_of_cell = ((y[:, None] - q[:, :-1]) / np.diff(q)).clip(0, 1)
        lower_tail = 2 * self.tau[0] * ndtr(np.minimum(y - q[:, 0], 0) / lower_sd)
        upper_tail = (1 - self.tau[-1]) * (2 * ndtr(np.maximum(y - q[:, -1], 0) / upper_sd) - 1)
        return lower_tail + share_of_cell @ np.diff(self.tau) + upper_tail

    def quantile(self, q: Array, u: Array) -> Array:
        """Each row's quantile at its level u (n,), given its quantiles q (n, m) on the grid."""
        lower_sd, upper_sd = self._tail_sds(q)
        into_lower_tail = lower_sd * ndtri(np.minimum(u / self.tau[0], 1) / 2)
        into_upper_tail = -upper_sd * ndtri(np.minimum((1 - u) / (1 - self.tau[-1]), 1) / 2)
        return (self._interpolation(u) * q).sum(axis=1) + into_lower_tail + into_upper_tail

    def curve(self, levels: Array) -> Array:
        """The matrix (L, m) that takes the grid's quantiles to those at L `levels` within it."""
        outside = (levels < self.tau[0]) | (levels > self.tau[-1])
        if outside.any():
            raise ValueError(
                f"quantiles {listing(levels[outside])} lie outside the grid, which runs from "
                f"{self.tau[0]:.4g} to {self.tau[-1]:.4g}. Raise n_levels."
            )
        return self._interpolation(levels)

    def _interpolation(self, levels: Array) -> Array:
        """The weights (L, m) of linear interpolation. A level off the grid takes the nearer end."""
        return np.column_stack([np.interp(levels, self.tau, hat) for hat in np.eye(len(self.tau))])

    def _tail_sds(self, q: Array) -> Array:
        """The SDs (2, n) of each row's lower tail, and of its upper tail."""
        return self.tail_sd + (self.spread * np.diff(q)[:, [0, -1]]).T
