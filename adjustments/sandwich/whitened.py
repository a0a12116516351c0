"""Posterior draws in coordinates u where their covariance S is the identity."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from pymc_quantile.engine.arrays import Array, row_blocks
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.gaussian import LARGE, Gaussian, square_root, times
from pymc_quantile.engine.threads import in_parallel


@dataclass(frozen=True, eq=False)
class Whitened:
    """Draws (N, K, p) of coefficients, seen as `gamma = frame.mean + frame.scale @ u`.

    The draws are of beta itself, or else beta at the equations' levels is `curve @ draws`.
    Unless a prior or a curve has `coupled` the levels, they are independent a posteriori. Then the
    frame is block diagonal, which keeps the sampling noise of S's cross blocks out of the sandwich.
    """

    equations: Equations
    draws: Array
    coupled: bool
    curve: Array | None = None

    @cached_property
    def gamma(self) -> Array:
        """Shape (N, L, p)."""
        return self._rotated if self.curve is None else self.curve @ self._rotated

    @cached_property
    def frame(self) -> Gaussian:
        """Shapes (L p,) and (L p, d)."""
        if self.curve is None:
            return self._own
        to_levels = np.kron(self.curve, np.eye(self.equations.shape[1]))
        return Gaussian(self.gamma.mean(axis=0).ravel(), to_levels[:, self._free] @ self._own.scale)

    @cached_property
    def u(self) -> Array:
        """Shape (N, d)."""
        scale = self._own.scale
        if not (np.abs(np.diag(scale)) > 1e-10 * np.linalg.norm(scale, axis=1)).all():
            raise _degenerate()
        return self._own.whiten(self._flat[:, self._free])

    @cached_property
    def to_draws(self) -> Array:
        """Takes a change in u to the change in the flattened draws. Shape (K p, d)."""
        to_beta = block_diag(*[self.equations.basis.to_beta] * self.draws.shape[1])
        return times(to_beta[:, self._free], self._own.scale)

    @property
    def centre(self) -> Array:
        """The posterior mean of gamma. Shape (L, p)."""
        return self.frame.mean.reshape(self.equations.shape)

    def bread(self, sigma: Array) -> Array:
        """S / sigma: takes the summed scores to the change that they make in u. Shape (L p, d)."""
        return self.frame.scale / np.repeat(sigma, self.equations.shape[1])[:, None]

    def with_covariance(self, covariance: Array) -> Array:
        """The draws, mapped linearly about their mean so that u has this sample covariance."""
        large = covariance.size > LARGE
        u = self.u.astype(np.float32) if large else self.u  # Which halves the time of products.
        tasks = partial(_inverse_root, u), partial(square_root, covariance)
        white, wanted = in_parallel(lambda task: task(), tasks, large)
        root, mean = wanted.astype(u.dtype) @ white, self.draws.mean(axis=0).ravel()
        result, to_draws = np.empty((len(u), len(mean))), self.to_draws  # Before threads ask.

        def fill(rows: slice) -> None:
            np.add(times(u[rows] @ root.T, to_draws.T), mean, out=result[rows])

        in_parallel(fill, row_blocks(len(u), 1000), large)
        return result.reshape(self.draws.shape)

    @cached_property
    def _rotated(self) -> Array:
        rows = self.draws.reshape(-1, self.draws.shape[-1])
        return times(rows, self.equations.basis.to_gamma.T).reshape(self.draws.shape)

    @property
    def _flat(self) -> Array:
        return self._rotated.reshape(len(self.draws), -1)

    @cached_property
    def _free(self) -> Array | slice:
        """A curve may hold some coefficients fixed, as common slopes do."""
        return slice(None) if self.curve is None else np.ptp(self._flat, axis=0) > 0

    @cached_property
    def _own(self) -> Gaussian:
        count = 1 if self.coupled else self.equations.shape[0]
        blocks = np.split(self._flat[:, self._free], count, axis=1)
        return Gaussian.independent(in_parallel(Gaussian.of_draws, blocks, self.draws.size > LARGE))


def _inverse_root(u: Array) -> Array:
    """Takes centred draws to ones whose sample covariance is the identity."""
    with suppress(np.linalg.LinAlgError):
        root = np.linalg.cholesky(u.T @ u / (len(u) - 1))
        if np.diag(root).min() > 1e-5:
            return solve_triangular(root, np.eye(len(root), dtype=u.dtype), lower=True)
    raise _degenerate()


class Degenerate(ValueError):
    """The draws have no covariance to adjust."""


def _degenerate() -> Degenerate:
    return Degenerate(
        "The draws of beta do not vary in every direction, so they have no covariance to adjust. "
        "Either the sampler is stuck or has too few draws, or coefficients are fixed or shared."
    )
