"""The one density to which every template prior reduces."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.compiled import add_to, compiled, dot, product
from pymc_quantile.engine.gaussian import Gaussian, times, triangular_root

NEAREST = 1e-6  # In scales. A distance of zero would give an infinite precision.


class Penalty(NamedTuple):
    """log prior = -||normal @ b - mean||^2 / 2 - sum min(|laplace @ b - centre|, cap)."""

    normal: Array  # (k, d)
    mean: Array  # (k,)
    laplace: Array  # (l, d)
    centre: Array  # (l,)
    cap: Array  # (l,), which may be infinite

    @classmethod
    def flat(cls, size: int) -> Penalty:
        return cls(np.empty((0, size)), np.empty(0), np.empty((0, size)), np.empty(0), np.empty(0))

    @classmethod
    def product(cls, factors: Sequence[Penalty]) -> Penalty:
        return cls(*(np.concatenate(parts) for parts in zip(*factors, strict=True)))

    @property
    def is_flat(self) -> bool:
        return self.mean.size + self.cap.size == 0

    @compiled
    def log_density(self, point: Array) -> float:
        return self.of_forms(product(self.normal, point), product(self.laplace, point))

    @compiled
    def of_forms(self, normal: Array, laplace: Array) -> float:
        """From the values of the forms, after which the arrays may hold more."""
        total = 0.0
        for i in range(len(self.mean)):
            total -= (normal[i] - self.mean[i]) ** 2 / 2
        for i in range(len(self.cap)):
            total -= min(abs(laplace[i] - self.centre[i]), self.cap[i])
        return total

    @compiled
    def add_force(self, point: Array, force: Array) -> None:
        """Add the gradient, ignoring caps."""
        for i in range(len(self.mean)):
            add_to(force, self.mean[i] - dot(point, self.normal[i]), self.normal[i])
        for i in range(len(self.cap)):
            add_to(force, np.sign(self.centre[i] - dot(point, self.laplace[i])), self.laplace[i])

    def tensor(self, point: Any) -> Any:
        """`log_density` in PyTensor."""
        misfit, distance = self.normal @ point - self.mean, abs(self.laplace @ point - self.centre)
        return -0.5 * (misfit * misfit).sum() - distance.clip(0, self.cap).sum()

    def at_each(self, points: Array) -> Array:
        """`log_density` of many. (N, d) -> (N,)."""
        misfit, distance = points @ self.normal.T - self.mean, points @ self.laplace.T - self.centre
        return -np.sum(misfit**2, axis=1) / 2 - np.minimum(np.abs(distance), self.cap).sum(axis=1)

    def substitute(self, matrix: Array) -> Penalty:
        """The same density as a function of x, where b = matrix @ x."""
        return self._replace(normal=times(self.normal, matrix), laplace=times(self.laplace, matrix))

    def couples(self, levels: int) -> bool:
        """Whether any form spans more than one level."""
        forms = np.vstack([self.normal, self.laplace])
        touched = forms.reshape(len(forms), levels, forms.shape[1] // levels).any(axis=2)
        return bool((touched.sum(axis=1) > 1).any())

    def restrict(self, columns: slice) -> Penalty:
        """The factor that concerns these coefficients, given that no form reaches beyond them."""
        normal, laplace = self.normal[:, columns], self.laplace[:, columns]
        k, m = normal.any(axis=1), laplace.any(axis=1)
        return Penalty(normal[k], self.mean[k], laplace[m], self.centre[m], self.cap[m])

    def update(self, likelihood: Gaussian) -> Gaussian:
        """Roughly the posterior under a normal likelihood. Each |t| acts as t^2 / (2 rms(t))."""
        if self.is_flat:
            return likelihood
        posterior, size = likelihood, len(likelihood.mean)
        for _ in range(15 if self.cap.size else 1):
            t = self.laplace @ posterior.mean - self.centre
            rms = np.hypot(t, np.linalg.norm(self.laplace @ posterior.scale, axis=1))
            forms, mean, *_ = self._normal((np.abs(t) < self.cap) / np.sqrt(rms))
            misfit = mean - forms @ likelihood.mean
            Q, R = np.linalg.qr(np.vstack([forms @ likelihood.scale, np.eye(size)]))
            scale = likelihood.scale @ np.linalg.inv(R)
            posterior = Gaussian(likelihood.mean + scale @ (misfit @ Q[:-size]), scale)
        return Gaussian(posterior.mean, triangular_root(posterior.scale))

    def expected_derivatives(self, frame: Gaussian) -> tuple[Array, Array]:
        """Those of minus the log of its normal factors in the frame's coordinates, on average."""
        normal = self.normal @ frame.scale
        return (self.normal @ frame.mean - self.mean) @ normal, normal.T @ normal

    def mixed(self, point: Array, rng: np.random.Generator) -> Penalty:
        """A Laplace without a cap is a normal of random precision. Draw those, given the point."""
        distance = np.abs(self.laplace @ point - self.centre).clip(NEAREST)
        return self._normal(np.sqrt(rng.wald(1 / distance, 1)))

    def _normal(self, root: Array) -> Penalty:
        """With a normal in place of each Laplace, given the roots of their precisions."""
        forms = np.vstack([self.normal, self.laplace * root[:, None]])
        mean = np.append(self.mean, self.centre * root)
        return self.flat(forms.shape[1])._replace(normal=forms, mean=mean)
