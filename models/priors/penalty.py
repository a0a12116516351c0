"""The one density to which every template prior reduces."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.compiled import compiled, magnitude
from pymc_quantile.engine.gaussian import Gaussian, triangular_root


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
    def log_density(self, point: Any) -> Any:
        """The same lines serve arrays, compiled loops and PyTensor tensors."""
        return self.of_forms(self.normal @ point, self.laplace @ point)

    @compiled
    def of_forms(self, normal: Any, laplace: Any) -> Any:
        misfit = normal - self.mean
        return -0.5 * (misfit * misfit).sum() - magnitude(laplace - self.centre, self.cap).sum()

    @compiled
    def force(self, point: Array) -> Array:
        """The gradient, ignoring caps."""
        pull = (self.mean - self.normal @ point) @ self.normal
        return pull + np.sign(self.centre - self.laplace @ point) @ self.laplace

    def substitute(self, matrix: Array) -> Penalty:
        """The same density as a function of x, where b = matrix @ x."""
        return self._replace(normal=self.normal @ matrix, laplace=self.laplace @ matrix)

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
            root = (np.abs(t) < self.cap) / np.sqrt(rms)
            forms = np.vstack([self.normal, self.laplace * root[:, None]])
            misfit = np.append(self.mean, self.centre * root) - forms @ likelihood.mean
            Q, R = np.linalg.qr(np.vstack([forms @ likelihood.scale, np.eye(size)]))
            scale = likelihood.scale @ np.linalg.inv(R)
            posterior = Gaussian(likelihood.mean + scale @ (misfit @ Q[:-size]), scale)
        return Gaussian(posterior.mean, triangular_root(posterior.scale))
