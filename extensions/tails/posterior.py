"""The joint posterior of a threshold, and of the Pareto law beyond it.

The excesses are measured from the estimated threshold. If the true one lies d farther out, the
scale of the excess over that is larger by shape times d, and the shape is the same.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array, norms
from pymc_quantile.engine.compiled import compiled, dot, evaluate, product
from pymc_quantile.engine.gaussian import Gaussian, at_least, matrix_power, triangular_root
from pymc_quantile.engine.levels import side_of
from pymc_quantile.engine.threads import over_rows
from pymc_quantile.extensions.tails.exceedances import Exceedances, shape_prior
from pymc_quantile.extensions.tails.pareto import TINY, growth
from pymc_quantile.models.priors.penalty import Penalty

REACH = 5  # Pilot SDs beyond the usual distance of a draw, past which every row is checked.
LEAST_OWN = 0.25  # The share of theta's variance that the threshold cannot account for.


class Walls(NamedTuple):
    """The rows at which a scale g near the `centre` could be negative, nearest first."""

    centre: Array  # (p,)
    white: Array  # (p, p)
    rows: Array  # (m, p)
    distance: Array  # (m,): in SDs, from the centre to each one's zero
    reach: float
    Z: Array  # (p, n): all of the rows

    @classmethod
    def around(cls, frame: Gaussian, Z: Array) -> Walls:
        def distances(some: slice) -> Array:
            spread = frame.scale.T @ Z[:, some]
            return frame.mean @ Z[:, some] / norms(spread)

        distance = np.concatenate(over_rows(distances, Z.shape[1]))
        reach = np.sqrt(len(Z)) + REACH
        near = np.flatnonzero(distance < reach)
        near = near[np.argsort(distance[near])]
        rows, repeated = Z.T[near], np.zeros(len(near), bool)
        repeated[1:] = (rows[1:] == rows[:-1]).all(axis=1)
        white = np.ascontiguousarray(np.linalg.inv(frame.scale))
        return cls(frame.mean, white, rows[~repeated], distance[near[~repeated]], reach, Z)

    @compiled
    def allow(self, scale: Array) -> bool:
        u = product(self.white, scale - self.centre)
        length = np.sqrt(dot(u, u))
        for i in range(len(self.distance)):
            if self.distance[i] > length:
                break
            if dot(scale, self.rows[i]) <= 0:
                return False
        return length < self.reach or bool((scale @ self.Z).min() > 0)


class TailKernel(NamedTuple):
    """A point is (u, g, shape). The threshold is off by `spread @ u`, outward, for a normal u."""

    Z: Array  # (k, p)
    excess: Array
    weights: Array
    powers: Array  # (k,): of one over the scale
    mode: Array  # (p + 1,)
    narrowing: Array  # (p + 1, p + 1)
    together: Array  # (p + 1, p): theta's centre moves by `together @ u`
    scale_prior: Penalty
    walls: Walls
    threshold: Array  # (p,)
    spread: Array  # (p, p)
    side: int
    rarity: Array  # (L,): of each level, beside the threshold
    prior: Penalty  # Of the levels' flattened gamma.

    @classmethod
    def of(cls, beyond: Exceedances, threshold: Gaussian, tau: Array, prior: Penalty) -> TailKernel:
        rows, (mode, root) = beyond.rows, beyond.pilot
        (widening, together), white = _widening(beyond), np.linalg.inv(beyond.prior.scale)
        spread = matrix_power(threshold.scale @ threshold.scale.T, 0.5)
        moved = np.hstack([(widening @ root)[:-1], together[:-1] + mode[-1] * spread])
        return cls(
            Z=beyond.Z,
            excess=beyond.excess,
            weights=beyond.weights,
            powers=beyond.weights + beyond.leverage,
            mode=mode,
            narrowing=np.ascontiguousarray(np.linalg.inv(widening)),
            together=together,
            scale_prior=Penalty.flat(len(white))._replace(
                normal=white, mean=white @ beyond.prior.mean
            ),
            walls=Walls.around(Gaussian(mode[:-1], triangular_root(moved)), rows.basis.Z),
            threshold=threshold.mean,
            spread=spread,
            side=side_of(rows.tau[0]),
            rarity=rarity(tau, rows.tau[0]),
            prior=prior,
        )

    @compiled
    def log_density(self, point: Array) -> float:
        terms = len(self.threshold)
        u, theta, shape = point[:terms], point[terms:], point[-1]
        off = product(self.spread, u)
        scale = theta[:terms] + shape * off
        if shape <= -1 or not self.walls.allow(scale):
            return -np.inf
        total = self.scale_prior.log_density(theta[:terms]) + shape_prior(shape) - dot(u, u) / 2
        if self.prior.mean.size or self.prior.cap.size:
            gamma = np.empty(len(self.rarity) * terms)
            for j, own in enumerate(self.rarity):
                size = np.expm1(shape * own) / shape if abs(shape) > TINY else own
                for k in range(terms):
                    gamma[j * terms + k] = self.threshold[k] + self.side * (
                        off[k] + size * scale[k]
                    )
            total += self.prior.log_density(gamma)
        away = theta - self.mode - product(self.together, u)
        return total + self.log_likelihood(self.mode + product(self.narrowing, away))

    @compiled
    def log_likelihood(self, theta: Array) -> float:
        shape = theta[-1] if abs(theta[-1]) > TINY else TINY
        of_scales = of_excesses = 0.0
        for i in range(len(self.excess)):
            scale = dot(self.Z[i], theta)
            if scale <= 0 or scale + shape * self.excess[i] <= 0:
                return -np.inf
            of_scales += self.powers[i] * np.log(scale)
            of_excesses += self.weights[i] * np.log(1 + shape * self.excess[i] / scale)
        return -of_scales - (1 + 1 / shape) * of_excesses

    def start(self, pilot: Gaussian) -> Gaussian:
        """Roughly the posterior, from that of theta on independent rows."""
        terms = len(self.threshold)
        own = Gaussian(pilot.mean, np.linalg.solve(self.narrowing, pilot.scale))
        frame = Gaussian.independent([Gaussian(np.zeros(terms), np.eye(terms)), own])
        frame.scale[terms:, :terms] = self.together
        if self.prior.is_flat:
            return frame
        gamma = self.levels(frame.mean + 1e-4 * np.vstack([0 * frame.mean, frame.scale.T]))
        slopes, at = 1e4 * (gamma[1:] - gamma[0]).T, gamma[0]
        prior = self.prior._replace(
            mean=self.prior.mean - self.prior.normal @ at,
            centre=self.prior.centre - self.prior.laplace @ at,
        )
        u = prior.substitute(slopes).update(Gaussian(0 * frame.mean, np.eye(len(frame.mean))))
        means = (frame.colour(share * u.mean) for share in np.linspace(1, 0, 11))
        allowed = (mean for mean in means if evaluate(self, mean[None])[0] > -np.inf)
        return Gaussian(next(allowed), frame.scale @ u.scale)

    def parameters(self, points: Array) -> tuple[Array, Array, Array]:
        """The threshold (N, p), the scale (N, p) and the shape (N,), at (N, 2 p + 1) points."""
        u, scale, shape = np.split(points, [len(self.threshold), -1], axis=1)
        off = u @ self.spread.T
        return self.threshold + self.side * off, scale + shape * off, shape[:, 0]

    def levels(self, points: Array) -> Array:
        """Their flattened gamma. Shape (N, L p)."""
        found = coefficients(*self.parameters(points), self.side, self.rarity)
        return found.reshape(len(points), -1)


def rarity(tau: Array, threshold: float) -> Array:
    """The log of how many times rarer than the threshold each level is."""
    return np.log((1 - threshold) / (1 - tau) if threshold >= 0.5 else threshold / tau)


def coefficients(threshold: Array, scale: Array, shape: Array, side: int, rarity: Array) -> Array:
    """beta(tau) = beta(u) +- g (r^shape - 1) / shape. Shape (N, L, p)."""
    return threshold[:, None] + side * growth(shape[:, None], rarity)[..., None] * scale[:, None]


def _widening(beyond: Exceedances) -> tuple[Array, Array]:
    """How much farther than the likelihood says theta may stray, and how it goes with u.

    Reading the likelihood on a narrowed scale gives it the sandwich's curvature, and keeps its
    skew (Chandler and Bate, 2007). Dependence can only widen it. It also ties theta to the
    threshold, since a long run of extremes holds large ones too. (p + 1, p + 1) and (p + 1, p).
    """
    rows, (mode, root), weights = beyond.rows, beyond.pilot, beyond.weights
    terms, counts = len(mode) - 1, rows.frequency[beyond.where]
    meat, together = np.eye(len(mode)), np.zeros((len(mode), terms))
    if rows.survey:
        meat = (
            root.T @ (beyond.information(mode, weights**2 / counts) + beyond.prior_precision) @ root
        )
    if rows.dependence:
        scores, prior = beyond.scores(mode) @ root, root.T @ beyond.prior_precision @ root
        summed = rows.dependence.covariance(partial(_contributions, beyond, scores))
        white = matrix_power((scores.T / counts) @ scores + prior, -0.5)
        half, own = matrix_power(meat, 0.5), white @ (summed[terms:, terms:] + prior) @ white
        together = (
            half
            @ white
            @ summed[terms:, :terms]
            @ matrix_power(summed[:terms, :terms], -0.5, low=1e-12)
        )
        whole = half @ matrix_power(own, 1, low=1) @ half
        meat = at_least(whole - together @ together.T, LEAST_OWN * whole)
    return root @ matrix_power(meat, 0.5) @ np.linalg.inv(root), root @ together


def _contributions(beyond: Exceedances, scores: Array, some: slice) -> Array:
    """Some rows' scores for the threshold, outward, and then for theta."""
    rows = beyond.rows
    Z, share = rows.basis.Z[:, some], min(rows.tau[0], 1 - rows.tau[0])
    first = some.start or 0
    own = slice(*np.searchsorted(beyond.where, [first, first + Z.shape[1]]))
    signs, of_theta = np.full(Z.shape[1], -share), np.zeros((Z.shape[1], scores.shape[1]))
    signs[beyond.where[own] - first], of_theta[beyond.where[own] - first] = 1 - share, scores[own]
    return np.hstack([(Z * signs * rows.weights[0][some]).T, of_theta])
