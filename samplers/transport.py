"""Coordinates in which the posterior under a hierarchical prior has no funnel and no ridge.

Given its H *outer* variables h, the prior is `coefficients = offset(h) + loadings @ deviations`,
with m independent normal deviations. If the likelihood were normal too, the deviations would have a
normal posterior given h, with some mean and a precision R R'. So they are written as

    deviations = mean(h) + R(h)^-T u.

The *inner* variables u are then nearly standard normal, and nearly independent of h, whatever the
data's units and however correlated the terms are. The likelihood may have further parameters, such
as the coefficients that have a flat prior. Those are the last entries of u, and are measured from
their regression on the prior's coefficients.

The normal approximation only shapes these coordinates, and the density in them is exact. Gamma (d,)
is the likelihood's own point, and a *frame* is a normal distribution. In shapes, N counts points,
and c the prior's coefficients.

References
----------
Osmundsen, Kleppe and Liesenfeld (2021). Importance sampling-based transport map Hamiltonian Monte
Carlo for Bayesian hierarchical models. Journal of Computational and Graphical Statistics 30.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import least_squares

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.compiled import dot, jit
from pymc_quantile.engine.gaussian import Gaussian
from pymc_quantile.models.priors.conditional import ConditionallyNormal, GivenOuter

# The diagonal of a precision is raised by this share, so that rounding cannot make it singular.
PRECISION_JITTER = 1e-13
# The search for a start takes finite differences over this share of each variable's size.
START_DIFFERENCE_STEP = 1e-6
MAX_START_EVALUATIONS = 200


class BatchLikelihood(NamedTuple):
    """A likelihood of gamma, with what ties it to a prior."""

    log_density: Callable[[Array], Array]  # It takes points (N, d) to their log likelihood (N,).
    frame: Gaussian  # A normal approximation to it.
    to_coefficients: Array  # (c, d): takes gamma to the prior's coefficients. Its rank is c.


class Conditional(NamedTuple):
    """N values of the outer variables, each with the approximate posterior of the deviations."""

    outer: Array  # (N, H)
    prior: GivenOuter
    mean: Array  # (N, m)
    root: Array  # (N, m, m): the lower triangle R


class TransportState(NamedTuple):
    """N points, with all that is known at each."""

    given: Conditional
    inner: Array  # (N, m + d - c)
    deviations: Array  # (N, m)
    gamma: Array  # (N, d)
    log_likelihood: Array  # (N,)
    log_factors: Array  # (N, factors): the log prior, apart from its potentials
    log_potentials: Array  # (N,)

    @property
    def log_density(self) -> Array:
        """The log posterior (N,) of the outer and inner variables. It is -inf in place of NaN."""
        log_determinant = np.log(np.einsum("ijj->ij", self.given.root)).sum(axis=1)
        log_prior = self.log_factors.sum(axis=1) + self.log_potentials
        total = self.log_likelihood + log_prior - log_determinant
        return np.where(total < np.inf, total, -np.inf)


class Transport:
    """The map from the outer and inner variables to gamma, and the posterior density there."""

    def __init__(self, prior: ConditionallyNormal, likelihood: BatchLikelihood) -> None:
        self.prior = prior
        self.likelihood = likelihood
        mean, scale = likelihood.frame
        count = len(likelihood.to_coefficients)
        # The frame's axes are rotated, so that only the first c of them move the coefficients.
        rotation, upper = np.linalg.qr((likelihood.to_coefficients @ scale).T, mode="complete")
        self._estimate = likelihood.to_coefficients @ mean
        self._whitener = solve_triangular(upper[:count].T, np.eye(count), lower=True)
        self._frame = Gaussian(mean, scale @ rotation)
        self._loadings = self._whitener @ prior.loadings
        self._information = self._loadings.T @ self._loadings
        self._deviation_count = prior.loadings.shape[1]
        self.inner_size = self._deviation_count + len(mean) - count

    def given(self, outer: Array) -> Conditional:
        """Approximate the deviations' posterior, at values (N, H) of the outer variables."""
        prior = self.prior.given(outer)
        prior_precision = np.where(self.prior.is_flat, 0, prior.scale**-2.0)
        root = _cholesky_roots(self._information, prior_precision)
        pull = (self._estimate - prior.offset) @ self._whitener.T @ self._loadings
        return Conditional(outer, prior, _solve_upper(root, _solve_lower(root, pull)), root)

    def state(self, given: Conditional, inner: Array) -> TransportState:
        """Evaluate the posterior at these outer and inner variables."""
        of_deviations, further = np.split(inner, [self._deviation_count], axis=1)
        deviations = given.mean + _solve_upper(given.root, np.ascontiguousarray(of_deviations))
        gamma = self._frame.colour(np.hstack([self._misfit(given, deviations), further]))
        log_factors = self.prior.log_factors(given.prior, deviations)
        log_potentials = self.prior.log_potentials(given.outer, given.prior, deviations)

        is_possible = np.isfinite(log_factors.sum(axis=1) + log_potentials + gamma.sum(axis=1))
        log_likelihood = np.full(len(gamma), -np.inf)
        if is_possible.any():
            log_likelihood[is_possible] = self.likelihood.log_density(gamma[is_possible])
        return TransportState(
            given, inner, deviations, gamma, log_likelihood, log_factors, log_potentials
        )

    def inner_at(self, given: Conditional, state: TransportState) -> Array:
        """The inner variables that keep a state's gamma, once only its SDs have changed."""
        of_deviations = ((state.deviations - given.mean)[:, None] @ given.root)[:, 0]
        return np.hstack([of_deviations, state.inner[:, self._deviation_count :]])

    def outer_frame(self) -> Gaussian:
        """A rough normal approximation to the outer variables' posterior, from which to start.

        Its mean balances the misfit to the data against the distance from the prior's own start.
        That distance counts by its logarithm, since the prior may have heavy tails.
        """
        initial = self.prior.initial_outer
        if not initial.size:
            return Gaussian(initial, np.empty((0, 0)))
        widths = self._prior_widths()

        def residuals(outer: Array) -> Array:
            given = self.given(outer)
            of_deviations = np.where(self.prior.is_flat, 0, given.mean / given.prior.scale)
            of_outer = np.arcsinh((outer - initial) / widths)
            return np.hstack([self._misfit(given, given.mean), of_deviations, of_outer])

        def jacobian(outer: Array) -> Array:
            steps = START_DIFFERENCE_STEP * (np.abs(outer) + np.minimum(widths, 1))
            values = residuals(np.vstack([outer, outer + np.diag(steps)]))
            return np.nan_to_num((values[1:] - values[0]).T / steps, posinf=0, neginf=0)

        if not np.isfinite(residuals(initial[None])).all():
            raise ValueError(
                "The prior is not finite at its own starting point. Check that each of its "
                "distributions has valid parameters, and that no SD is zero."
            )
        best = least_squares(
            lambda outer: residuals(outer[None])[0],
            initial,
            jacobian,
            x_scale="jac",
            ftol=1e-4,
            max_nfev=MAX_START_EVALUATIONS,
        )
        upper = np.linalg.qr(np.vstack([best.jac, np.diag(1 / widths)]), mode="r")
        return Gaussian(best.x, np.linalg.inv(upper))

    def _misfit(self, given: Conditional, deviations: Array) -> Array:
        """How far (N, c) the coefficients are from the likelihood's estimate, in its SDs."""
        coefficients = given.prior.offset + deviations @ self.prior.loadings.T
        return (coefficients - self._estimate) @ self._whitener.T

    def _prior_widths(self) -> Array:
        """How far (H,) each outer variable can move from its start before its prior falls off."""
        initial = self.prior.initial_outer
        at_start = self.prior.given(initial[None]).log_factors.sum()
        widths = np.full(len(initial), 4.0**20)
        for width in 4.0 ** np.arange(20, -20, -1):
            steps = width * np.eye(len(initial))
            moved = self.prior.given(np.vstack([initial + steps, initial - steps]))
            fall = at_start - moved.log_factors.sum(axis=1).reshape(2, -1).max(axis=0)
            if (fall < 1 / 2).all():
                break
            widths[~(fall < 1 / 2)] = width / 2
        return widths


@jit
def _cholesky_roots(shared: Array, diagonals: Array) -> Array:
    """The lower Cholesky factor of `shared` (m, m) plus each of N diagonals. Shape (N, m, m).

    A factor that does not exist has NaN in it, and the others are unharmed.
    """
    count, size = diagonals.shape
    roots = np.zeros((count, size, size))
    for i in range(count):
        root = roots[i]
        for j in range(size):
            for k in range(j):
                root[j, k] = (shared[j, k] - dot(root[j, :k], root[k])) / root[k, k]
            diagonal = (shared[j, j] + diagonals[i, j]) * (1 + PRECISION_JITTER)
            root[j, j] = np.sqrt(diagonal - dot(root[j, :j], root[j]))
    return roots


@jit
def _solve_lower(roots: Array, right: Array) -> Array:
    """Solve R x = b, for each of N lower triangles R (m, m) and vectors b (m,)."""
    solved = np.empty_like(right)
    for i in range(len(right)):
        for j in range(right.shape[1]):
            solved[i, j] = (right[i, j] - dot(solved[i, :j], roots[i, j])) / roots[i, j, j]
    return solved


@jit
def _solve_upper(roots: Array, right: Array) -> Array:
    """Solve R' x = b, for each of N lower triangles R (m, m) and vectors b (m,)."""
    solved = right.copy()
    for i in range(len(right)):
        for j in range(right.shape[1] - 1, -1, -1):
            value = solved[i, j] / roots[i, j, j]
            solved[i, j] = value
            for k in range(j):
                solved[i, k] -= value * roots[i, j, k]
    return solved
