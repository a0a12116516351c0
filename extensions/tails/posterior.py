"""The joint posterior of a threshold, and of the generalised Pareto law of the excesses over it.

The threshold has been fitted already, and that fit's normal approximation is its prior here. The
excesses are measured from its estimate. If the true threshold lies d farther out, the excess over
that has the same shape, and a scale that is larger by shape times d.

All coefficients in this file are in an orthonormal basis of the design, where they are called
gamma, and where a row's p terms are z. The law's parameters are theta = (g, shape), and a row's
scale is z'g. The threshold's error is a linear function of a standard normal vector u. A point of
the posterior is (u, g, shape), which has 2 p + 1 entries.

A level's rarity is log r, where the level is r times as rare as the threshold. In shapes, k counts
excesses, n all rows, L quantile levels, and N draws.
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
from pymc_quantile.extensions.tails.pareto import TINY_SHAPE, growth
from pymc_quantile.models.priors.penalty import Penalty

# A typical draw of g lies sqrt(p) SDs from its centre. Out to this many SDs more, only a short list
# of rows is checked for a negative scale. Beyond that, every row is.
SHORTLIST_MARGIN = 5
# At least this share of theta's variance is kept apart from what the threshold's error explains.
MIN_UNEXPLAINED_SHARE = 0.25


class PositiveScales(NamedTuple):
    """A quick test that the Pareto scale z'g is positive in all n rows.

    Distances are in SDs of a normal approximation to g. A row's scale can be negative only if g is
    at least as far from the centre as that row's zero is, so most rows need no check.
    """

    centre: Array  # (p,): the mean of the approximation.
    whitener: Array  # (p, p): converts an offset from the centre to SDs.
    rows: Array  # (m, p): the rows whose zeros lie within `radius` of the centre, nearest first.
    distance: Array  # (m,): the distance from the centre to each of those zeros.
    radius: float
    Z: Array  # (p, n): all of the rows, for a g that lies beyond the radius.

    @classmethod
    def around(cls, approximation: Gaussian, Z: Array) -> PositiveScales:
        """List the rows of `Z` (p, n) whose scale is zero anywhere near an approximation to g."""

        def distances(block: slice) -> Array:
            sd = norms(approximation.scale.T @ Z[:, block])
            return approximation.mean @ Z[:, block] / sd

        distance = np.concatenate(over_rows(distances, Z.shape[1]))
        radius = np.sqrt(len(Z)) + SHORTLIST_MARGIN
        near = np.flatnonzero(distance < radius)
        near = near[np.argsort(distance[near])]

        # Equal rows, such as those of one category, are now adjacent and need only one check.
        rows = Z.T[near]
        is_first = np.ones(len(near), bool)
        is_first[1:] = (rows[1:] != rows[:-1]).any(axis=1)
        whitener = np.ascontiguousarray(np.linalg.inv(approximation.scale))
        shortlist = near[is_first]
        return cls(approximation.mean, whitener, rows[is_first], distance[shortlist], radius, Z)

    @compiled
    def allow(self, g: Array) -> bool:
        """Whether the coefficients `g` (p,) give every row a positive scale."""
        whitened = product(self.whitener, g - self.centre)
        length = np.sqrt(dot(whitened, whitened))
        for i in range(len(self.distance)):
            if self.distance[i] > length:
                break
            if dot(g, self.rows[i]) <= 0:
                return False
        return length < self.radius or bool((g @ self.Z).min() > 0)


class TailKernel(NamedTuple):
    """The compiled log posterior density of a point (u, g, shape), and the data that it reads."""

    Z: Array  # (k, p): the terms of the rows beyond the threshold.
    excess: Array  # (k,): how far each of those rows passes the estimated threshold.
    weights: Array  # (k,)
    powers: Array  # (k,): the power of 1 / scale, which is a row's weight plus its leverage.
    mode: Array  # (p + 1,): theta's posterior mode, for independent rows and a known threshold.
    # (p + 1, p + 1): shrinks theta's offset from the mode before the likelihood is evaluated, and
    # so widens the posterior. It is the identity for independent, unweighted rows.
    narrowing: Array
    coupling: Array  # (p + 1, p): with dependent rows, theta's centre moves by `coupling @ u`.
    scale_prior: Penalty  # The normal prior of g.
    positive_scales: PositiveScales
    threshold: Array  # (p,): the estimated threshold.
    threshold_root: Array  # (p, p): the true threshold lies `threshold_root @ u` farther out.
    side: int  # 1 for an upper tail, and -1 for a lower one.
    rarity: Array  # (L,): the rarity of each quantile level that was asked for.
    prior: Penalty  # The user's prior, on those levels' flattened coefficients (L p,).

    @classmethod
    def of(cls, beyond: Exceedances, threshold: Gaussian, tau: Array, prior: Penalty) -> TailKernel:
        """Build the density from the excesses, and a normal approximation to the `threshold`."""
        rows = beyond.rows
        mode, root = beyond.pilot
        widening, coupling = _sandwich_adjustment(beyond)
        threshold_root = matrix_power(threshold.scale @ threshold.scale.T, 0.5)

        whitener = np.linalg.inv(beyond.prior.scale)
        flat = Penalty.flat(len(whitener))
        scale_prior = flat._replace(normal=whitener, mean=whitener @ beyond.prior.mean)

        # The scale over the true threshold varies with theta's own error, and with the threshold's.
        from_theta = (widening @ root)[:-1]
        from_threshold = coupling[:-1] + mode[-1] * threshold_root
        scale_root = triangular_root(np.hstack([from_theta, from_threshold]))
        return cls(
            Z=beyond.Z,
            excess=beyond.excess,
            weights=beyond.weights,
            powers=beyond.weights + beyond.leverage,
            mode=mode,
            narrowing=np.ascontiguousarray(np.linalg.inv(widening)),
            coupling=coupling,
            scale_prior=scale_prior,
            positive_scales=PositiveScales.around(Gaussian(mode[:-1], scale_root), rows.basis.Z),
            threshold=threshold.mean,
            threshold_root=threshold_root,
            side=side_of(rows.tau[0]),
            rarity=rarity(tau, rows.tau[0]),
            prior=prior,
        )

    @compiled
    def log_density(self, point: Array) -> float:
        """The log posterior density at a point (u, g, shape), up to a constant."""
        terms = len(self.threshold)
        u = point[:terms]
        theta = point[terms:]
        shape = point[-1]
        outward = product(self.threshold_root, u)
        scale = theta[:terms] + shape * outward
        if shape <= -1 or not self.positive_scales.allow(scale):
            return -np.inf
        total = self.scale_prior.log_density(theta[:terms]) + shape_prior(shape) - dot(u, u) / 2

        # Any prior of the user's is on the coefficients that this point implies at each level.
        if self.prior.mean.size or self.prior.cap.size:
            gamma = np.empty(len(self.rarity) * terms)
            for j, log_r in enumerate(self.rarity):
                multiple = np.expm1(shape * log_r) / shape if abs(shape) > TINY_SHAPE else log_r
                for k in range(terms):
                    beyond = outward[k] + multiple * scale[k]
                    gamma[j * terms + k] = self.threshold[k] + self.side * beyond
            total += self.prior.log_density(gamma)

        offset = theta - self.mode - product(self.coupling, u)
        return total + self.log_likelihood(self.mode + product(self.narrowing, offset))

    @compiled
    def log_likelihood(self, theta: Array) -> float:
        """The excesses' weighted Pareto log likelihood, with the prior's 1 / scale^leverage."""
        shape = theta[-1] if abs(theta[-1]) > TINY_SHAPE else TINY_SHAPE
        of_scales = 0.0
        of_excesses = 0.0
        for i in range(len(self.excess)):
            scale = dot(self.Z[i], theta)  # `dot` stops after p entries, and so skips the shape.
            if scale <= 0 or scale + shape * self.excess[i] <= 0:
                return -np.inf
            of_scales += self.powers[i] * np.log(scale)
            of_excesses += self.weights[i] * np.log(1 + shape * self.excess[i] / scale)
        return -of_scales - (1 + 1 / shape) * of_excesses

    def start(self, pilot: Gaussian) -> Gaussian:
        """A normal approximation to the posterior of (u, g, shape), from which sampling starts.

        `pilot` approximates the posterior of theta, for independent rows and a known threshold.
        """
        terms = len(self.threshold)
        of_u = Gaussian(np.zeros(terms), np.eye(terms))
        of_theta = Gaussian(pilot.mean, np.linalg.solve(self.narrowing, pilot.scale))
        joint = Gaussian.independent([of_u, of_theta])
        joint.scale[terms:, :terms] = self.coupling
        if self.prior.is_flat:
            return joint

        # The user's prior is on the levels' coefficients. Those are linearised, by small steps
        # along each axis of the approximation, so that the prior can update it.
        gamma = self.flat_coefficients(
            joint.mean + 1e-4 * np.vstack([0 * joint.mean, joint.scale.T])
        )
        at_mean = gamma[0]
        slopes = 1e4 * (gamma[1:] - at_mean).T
        centred_prior = self.prior._replace(
            mean=self.prior.mean - self.prior.normal @ at_mean,
            centre=self.prior.centre - self.prior.laplace @ at_mean,
        )
        standard = Gaussian(0 * joint.mean, np.eye(len(joint.mean)))
        updated = centred_prior.substitute(slopes).update(standard)

        # The mean moves only as far toward the updated one as leaves the density positive.
        means = (joint.colour(share * updated.mean) for share in np.linspace(1, 0, 11))
        allowed = (mean for mean in means if evaluate(self, mean[None])[0] > -np.inf)
        return Gaussian(next(allowed), joint.scale @ updated.scale)

    def parameters(self, points: Array) -> tuple[Array, Array, Array]:
        """The threshold (N, p), the scale over it (N, p) and the shape (N,) at each of N points."""
        u, g, shape = np.split(points, [len(self.threshold), -1], axis=1)
        outward = u @ self.threshold_root.T
        return self.threshold + self.side * outward, g + shape * outward, shape[:, 0]

    def flat_coefficients(self, points: Array) -> Array:
        """The coefficients of all L quantile levels at each of N points. Shape (N, L p)."""
        gamma = coefficients(*self.parameters(points), self.side, self.rarity)
        return gamma.reshape(len(points), -1)


def rarity(tau: Array, threshold: float) -> Array:
    """log r, where each quantile level in `tau` is r times as rare as the level `threshold`."""
    return np.log((1 - threshold) / (1 - tau) if threshold >= 0.5 else threshold / tau)


def coefficients(threshold: Array, scale: Array, shape: Array, side: int, rarity: Array) -> Array:
    """Each level's coefficients (N, L, p), as threshold + side * scale * (r^shape - 1) / shape.

    `threshold` and `scale` (N, p) may be in any one basis. `shape` is (N,), and `rarity` is log r.
    """
    return threshold[:, None] + side * growth(shape[:, None], rarity)[..., None] * scale[:, None]


def _sandwich_adjustment(beyond: Exceedances) -> tuple[Array, Array]:
    """The two matrices that adjust theta's posterior for sampling weights and dependent rows.

    The first (p + 1, p + 1) widens it. Evaluating the likelihood at offsets that are narrowed by
    its inverse gives the sandwich's curvature, and keeps the skew (Chandler and Bate, 2007).
    Dependence is allowed only to widen the posterior.

    The second (p + 1, p) is the regression of theta's error on the threshold's, u. Dependence ties
    the two together, since a long run of extremes holds large ones too.
    """
    rows = beyond.rows
    mode, root = beyond.pilot
    terms = len(mode) - 1
    counts = rows.frequency[beyond.positions]

    # The work is in whitened units, where the unadjusted posterior has the identity as covariance.
    covariance = np.eye(len(mode))
    coupling = np.zeros((len(mode), terms))
    if rows.survey:
        score_variance = beyond.information(mode, beyond.weights**2 / counts)
        covariance = root.T @ (score_variance + beyond.prior_precision) @ root
    if rows.dependence:
        scores = beyond.scores(mode) @ root
        prior = root.T @ beyond.prior_precision @ root
        joint = rows.dependence.covariance(partial(_joint_scores, beyond, scores))
        of_threshold = joint[:terms, :terms]
        of_theta = joint[terms:, terms:]
        cross = joint[terms:, :terms]

        # The design effect is the scores' variance, relative to that for independent rows.
        whitener = matrix_power((scores.T / counts) @ scores + prior, -0.5)
        design_effect = whitener @ (of_theta + prior) @ whitener
        half = matrix_power(covariance, 0.5)
        total = half @ matrix_power(design_effect, 1, low=1) @ half

        # What the threshold's error explains is taken out, since the coupling adds it back.
        coupling = half @ whitener @ cross @ matrix_power(of_threshold, -0.5, low=1e-12)
        covariance = at_least(total - coupling @ coupling.T, MIN_UNEXPLAINED_SHARE * total)
    widening = root @ matrix_power(covariance, 0.5) @ np.linalg.inv(root)
    return widening, root @ coupling


def _joint_scores(beyond: Exceedances, scores: Array, block: slice) -> Array:
    """The scores of a block of the n rows: p for the threshold, and then p + 1 for theta.

    The threshold's scores are signed so that an excess pushes it outward. `scores` (k, p + 1) has
    theta's scores for the excesses, and those of all other rows are zero.
    """
    rows = beyond.rows
    Z = rows.basis.Z[:, block]
    row_count = Z.shape[1]
    first_row = block.start or 0
    excesses = slice(*np.searchsorted(beyond.positions, [first_row, first_row + row_count]))
    in_block = beyond.positions[excesses] - first_row

    tail_share = min(rows.tau[0], 1 - rows.tau[0])
    quantile_scores = np.full(row_count, -tail_share)
    quantile_scores[in_block] = 1 - tail_share
    of_theta = np.zeros((row_count, scores.shape[1]))
    of_theta[in_block] = scores[excesses]
    return np.hstack([(Z * quantile_scores * rows.weights[0][block]).T, of_theta])
