"""The one prior density that the samplers know, to which every `prior=` of a model reduces.

It is a product of normal and Laplace factors. Each factor concerns one *form*, which is a linear
combination of the d flattened coefficients b:

    log prior = -||normal @ b - mean||^2 / 2 - sum of min(|laplace @ b - centre|, cap).

A flat prior has no forms. A lasso has Laplace forms with infinite caps, and the clipped absolute
prior has finite caps. A `Gaussian`, or *frame*, is a normal distribution that is held as a mean and
a square root of its covariance, its `scale`.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.compiled import add_to, compiled, dot, product
from pymc_quantile.engine.gaussian import Gaussian, times, triangular_root

# In a draw of a Laplace's mixing precision, the distance from its centre counts as at least this
# many of its scales. A distance of zero would give an infinite precision.
MIN_MIXING_DISTANCE = 1e-6
# `update` refits the normal stand-ins for the Laplace factors this many times.
REWEIGHTING_ROUNDS = 15


class Penalty(NamedTuple):
    """The log prior -||normal @ b - mean||^2 / 2 - sum of min(|laplace @ b - centre|, cap)."""

    normal: Array  # (k, d): the forms that have normal priors, each divided by its SD
    mean: Array  # (k,)
    laplace: Array  # (l, d): the forms that have Laplace priors, each divided by its scale
    centre: Array  # (l,)
    cap: Array  # (l,): the most that each Laplace factor can subtract, which may be infinite

    @classmethod
    def flat(cls, size: int) -> Penalty:
        """The flat prior on `size` coefficients, which has no forms."""
        return cls(np.empty((0, size)), np.empty(0), np.empty((0, size)), np.empty(0), np.empty(0))

    @classmethod
    def product(cls, factors: Sequence[Penalty]) -> Penalty:
        """The product of several priors on the same coefficients, which has all of their forms."""
        return cls(*(np.concatenate(parts) for parts in zip(*factors, strict=True)))

    @property
    def is_flat(self) -> bool:
        return self.mean.size + self.cap.size == 0

    @compiled
    def log_density(self, point: Array) -> float:
        return self.of_forms(product(self.normal, point), product(self.laplace, point))

    @compiled
    def of_forms(self, normal: Array, laplace: Array) -> float:
        """The log prior, given the values of its normal forms and of its Laplace forms.

        Either array may have further entries at its end, which are ignored.
        """
        total = 0.0
        for i in range(len(self.mean)):
            total -= (normal[i] - self.mean[i]) ** 2 / 2
        for i in range(len(self.cap)):
            total -= min(abs(laplace[i] - self.centre[i]), self.cap[i])
        return total

    @compiled
    def add_force(self, point: Array, force: Array) -> None:
        """Add the log prior's gradient at a point to `force` (d,), as if there were no caps."""
        for i in range(len(self.mean)):
            add_to(force, self.mean[i] - dot(point, self.normal[i]), self.normal[i])
        for i in range(len(self.cap)):
            add_to(force, np.sign(self.centre[i] - dot(point, self.laplace[i])), self.laplace[i])

    def tensor(self, point: Any) -> Any:
        """The log prior at a point (d,), as a PyTensor expression."""
        misfit = self.normal @ point - self.mean
        distance = abs(self.laplace @ point - self.centre)
        return -0.5 * (misfit * misfit).sum() - distance.clip(0, self.cap).sum()

    def at_each(self, points: Array) -> Array:
        """The log prior (N,) at many points (N, d)."""
        misfit = points @ self.normal.T - self.mean
        distance = points @ self.laplace.T - self.centre
        return -np.sum(misfit**2, axis=1) / 2 - np.minimum(np.abs(distance), self.cap).sum(axis=1)

    def substitute(self, matrix: Array) -> Penalty:
        """This log prior as a function of other coordinates x, where b = matrix @ x."""
        return self._replace(normal=times(self.normal, matrix), laplace=times(self.laplace, matrix))

    def couples(self, levels: int) -> bool:
        """Whether any form involves more than one of this many quantile levels."""
        forms = np.vstack([self.normal, self.laplace])
        involves_level = forms.reshape(len(forms), levels, forms.shape[1] // levels).any(axis=2)
        return bool((involves_level.sum(axis=1) > 1).any())

    def restrict(self, columns: slice) -> Penalty:
        """The prior of some coefficients alone. No form may tie them to the other coefficients."""
        normal = self.normal[:, columns]
        laplace = self.laplace[:, columns]
        normal_used = normal.any(axis=1)
        laplace_used = laplace.any(axis=1)
        return Penalty(
            normal[normal_used],
            self.mean[normal_used],
            laplace[laplace_used],
            self.centre[laplace_used],
            self.cap[laplace_used],
        )

    def update(self, likelihood: Gaussian) -> Gaussian:
        """The posterior under this prior and a normal likelihood, as a normal distribution.

        It is exact for a normal prior. A Laplace factor |t| is replaced by t^2 / (2 rms), where rms
        is the root mean square of t under the latest approximation, and this is iterated. A factor
        whose mean is past its cap is flat there, and is left out.
        """
        if self.is_flat:
            return likelihood
        size = len(likelihood.mean)
        posterior = likelihood
        for _ in range(REWEIGHTING_ROUNDS if self.cap.size else 1):
            t = self.laplace @ posterior.mean - self.centre
            rms = np.hypot(t, np.linalg.norm(self.laplace @ posterior.scale, axis=1))
            stand_in = self._as_normal((np.abs(t) < self.cap) / np.sqrt(rms))
            # In the likelihood's whitened coordinates, the update is a least squares problem.
            misfit = stand_in.mean - stand_in.normal @ likelihood.mean
            Q, R = np.linalg.qr(np.vstack([stand_in.normal @ likelihood.scale, np.eye(size)]))
            scale = likelihood.scale @ np.linalg.inv(R)
            posterior = Gaussian(likelihood.mean + scale @ (misfit @ Q[:-size]), scale)
        return Gaussian(posterior.mean, triangular_root(posterior.scale))

    def expected_derivatives(self, frame: Gaussian) -> tuple[Array, Array]:
        """The gradient and the Hessian of minus the log of the normal factors, averaged on a frame.

        Both are with respect to u, where b = frame.mean + frame.scale @ u.
        """
        forms = self.normal @ frame.scale
        return (self.normal @ frame.mean - self.mean) @ forms, forms.T @ forms

    def mixed(self, point: Array, rng: np.random.Generator) -> Penalty:
        """A Gibbs step that turns the Laplace factors into normal ones. It ignores any caps.

        A Laplace density is a mixture of normals over their precision. Given the coefficients
        `point` (d,), each precision is inverse Gaussian, and is drawn here.
        """
        distance = np.abs(self.laplace @ point - self.centre).clip(MIN_MIXING_DISTANCE)
        return self._as_normal(np.sqrt(rng.wald(1 / distance, 1)))

    def _as_normal(self, inverse_sd: Array) -> Penalty:
        """This prior, with each Laplace factor replaced by a normal one of this inverse SD (l,)."""
        forms = np.vstack([self.normal, self.laplace * inverse_sd[:, None]])
        mean = np.append(self.mean, self.centre * inverse_sd)
        return self.flat(forms.shape[1])._replace(normal=forms, mean=mean)
