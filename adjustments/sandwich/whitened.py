"""Posterior draws in whitened coordinates u, in which their covariance S is the identity.

The sandwich covariance, which gives valid intervals, and its corrections are computed in these
coordinates, and the draws are then mapped back. There are N draws, L quantile levels and p terms,
and u has d coordinates. Gamma is the coefficients in an orthonormal basis of the design. A frame is
a mean and a square root `scale` of a covariance, so that `gamma = mean + scale @ u`.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from pymc_quantile.engine.arrays import Array, row_blocks
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.equations.scores import counted_rows, known_covariance
from pymc_quantile.engine.gaussian import (
    LARGE_MATRIX_ENTRIES,
    Gaussian,
    square_root,
    times,
    triangular_root,
)
from pymc_quantile.engine.threads import in_parallel

# A direction whose SD is below this share of the largest varies by rounding error alone.
ROUNDING_SD_SHARE = 1e-7


class Degenerate(ValueError):
    """The draws do not vary in every direction, so they have no covariance to adjust."""


@dataclass(frozen=True, eq=False)
class Whitened:
    """Draws (N, K, p) of coefficients, seen as `gamma = frame.mean + frame.scale @ u`.

    Usually the draws are of beta itself, and K = L. If there is a `curve` (L, K), they are the
    parameters of a curve across the levels, and beta is `curve @ draws`.

    Unless a prior or a curve has `coupled` the levels, they are independent a posteriori. The frame
    is then block diagonal, which keeps the Monte Carlo noise of S's cross blocks out of the result.
    """

    equations: Equations
    draws: Array
    coupled: bool
    curve: Array | None = None

    @cached_property
    def gamma(self) -> Array:
        """The draws of gamma at each level. Shape (N, L, p)."""
        return self._rotated if self.curve is None else self.curve @ self._rotated

    @cached_property
    def frame(self) -> Gaussian:
        """The mean (L p,) of the flattened gamma, and the scale (L p, d) that takes u to it."""
        if self.curve is None:
            return self._moments
        to_levels = np.kron(self.curve, np.eye(self.equations.shape[1]))
        mean = self.gamma.mean(axis=0).ravel()
        return Gaussian(mean, to_levels[:, self._varying] @ self._moments.scale)

    @cached_property
    def u(self) -> Array:
        """The whitened draws (N, d). Raises `Degenerate` if their covariance is singular."""
        scale = self._moments.scale
        if not (np.abs(np.diag(scale)) > 1e-10 * np.linalg.norm(scale, axis=1)).all():
            raise _degenerate()
        return self._moments.whiten(self._flat[:, self._varying])

    @cached_property
    def to_draws(self) -> Array:
        """The matrix (K p, d) that takes a change in u to the change in the flattened draws."""
        to_beta = block_diag(*[self.equations.basis.to_beta] * self.draws.shape[1])
        return times(to_beta[:, self._varying], self._moments.scale)

    @property
    def centre(self) -> Array:
        """The posterior mean of gamma. Shape (L, p)."""
        return self.frame.mean.reshape(self.equations.shape)

    @property
    def marginals(self) -> list[Gaussian]:
        """Each level's own frame, whose scale (p, p) is invertible."""
        return self.frame.marginals(len(self.equations.tau))

    @property
    def shares_parameters(self) -> bool:
        """Whether the levels are functions of common parameters, so that each informs the rest."""
        return self.curve is not None

    @property
    def terms_per_level(self) -> Array:
        """How many coefficients each level would have to estimate under a flat prior. (L,)."""
        return self.equations.effective_terms

    @cached_property
    def counted(self) -> Array:
        """Which rows have a score, since they are fitted inside their limits. Shape (1 or L, n)."""
        return counted_rows(self.equations, self.centre)

    @cached_property
    def independent_meat(self) -> Array:
        """The covariance (L p, L p) that the summed scores would have among independent rows."""
        return known_covariance(self.equations, self.counted)

    def bread(self, sigma: Array) -> Array:
        """The sandwich's outer factor S / sigma, for the likelihood's scale sigma (L,).

        It has shape (L p, d), and its transpose takes the summed scores to their effect on u.
        """
        return self.frame.scale / np.repeat(sigma, self.equations.shape[1])[:, None]

    def with_covariance(self, covariance: Array) -> Array:
        """The draws, mapped linearly about their mean so that u has this sample covariance."""
        is_large = covariance.size > LARGE_MATRIX_ENTRIES
        # Single precision halves the time of large products.
        u = self.u.astype(np.float32) if is_large else self.u
        # If each level was whitened alone, the sample covariance of u is not quite the identity.
        # So u is whitened once more, as a whole.
        tasks = partial(_whitening_matrix, u), partial(square_root, covariance)
        whitening, wanted_root = in_parallel(lambda task: task(), tasks, is_large)
        stretch = wanted_root.astype(u.dtype) @ whitening
        mean = self.draws.mean(axis=0).ravel()
        result = np.empty((len(u), len(mean)))
        to_draws = self.to_draws  # This is computed here, before several threads ask for it.

        def fill(block: slice) -> None:
            np.add(times(u[block] @ stretch.T, to_draws.T), mean, out=result[block])

        in_parallel(fill, row_blocks(len(u), 1000), is_large)
        return result.reshape(self.draws.shape)

    @cached_property
    def _rotated(self) -> Array:
        """The draws in the orthonormal basis of the design. Shape (N, K, p)."""
        stacked = self.draws.reshape(-1, self.draws.shape[-1])
        return times(stacked, self.equations.basis.to_gamma.T).reshape(self.draws.shape)

    @property
    def _flat(self) -> Array:
        """The draws in the orthonormal basis, with one row for each. Shape (N, K p)."""
        return self._rotated.reshape(len(self.draws), -1)

    @cached_property
    def _varying(self) -> Array | slice:
        """Which of the K p parameters vary. A curve may fix some, as it does for common slopes."""
        return slice(None) if self.curve is None else np.ptp(self._flat, axis=0) > 0

    @cached_property
    def _moments(self) -> Gaussian:
        """The sample mean and scale of the varying parameters, level by level unless coupled."""
        block_count = 1 if self.coupled else self.equations.shape[0]
        blocks = np.split(self._flat[:, self._varying], block_count, axis=1)
        return Gaussian.independent(
            in_parallel(Gaussian.of_draws, blocks, self.draws.size > LARGE_MATRIX_ENTRIES)
        )


@dataclass(frozen=True, eq=False)
class Confined(Whitened):
    """Draws (N, L, p) of coefficients that their model confines to d of the L p directions.

    The levels may share a slope, for example, or some coefficients may be fixed.
    """

    components: Array = field(kw_only=True)  # (N, d): they have the identity as their covariance.

    @classmethod
    def of(cls, free: Whitened) -> Confined:
        """Find the directions in which the draws vary. Raises `Degenerate` for a stuck sampler."""
        centred = free._flat - free._flat.mean(axis=0)
        left, sds, _ = np.linalg.svd(centred, full_matrices=False)
        rank = np.count_nonzero(sds > ROUNDING_SD_SHARE * sds[0])
        # Any k distinct draws span k - 1 directions, so a low rank may show only that they are few.
        if not 0 < 2 * rank < len(np.unique(centred, axis=0)):
            raise _degenerate()
        components = left[:, :rank] * np.sqrt(len(centred) - 1)
        return cls(free.equations, free.draws, coupled=True, components=components)

    @cached_property
    def u(self) -> Array:
        return self.components

    @property
    def marginals(self) -> list[Gaussian]:
        """Each level's own frame, with a slight spread in the directions that do not vary."""
        mean, scale = self.frame
        levels, terms = self.equations.shape
        ridge = ROUNDING_SD_SHARE * np.abs(scale).max() * np.eye(terms)
        blocks = zip(np.split(mean, levels), np.split(scale, levels), strict=True)
        return [
            Gaussian(centre, triangular_root(np.hstack([rows, ridge]))) for centre, rows in blocks
        ]

    @property
    def shares_parameters(self) -> bool:
        return True

    @property
    def terms_per_level(self) -> Array:
        levels = len(self.equations.tau)
        return np.full(levels, self.components.shape[1] / levels)

    @cached_property
    def _moments(self) -> Gaussian:
        mean = self._flat.mean(axis=0)
        return Gaussian(mean, (self._flat - mean).T @ self.u / (len(self.u) - 1))


def _whitening_matrix(u: Array) -> Array:
    """The matrix that takes centred draws (N, d) to ones with the identity as their covariance."""
    with suppress(np.linalg.LinAlgError):
        root = np.linalg.cholesky(u.T @ u / (len(u) - 1))
        if np.diag(root).min() > 1e-5:
            return solve_triangular(root, np.eye(len(root), dtype=u.dtype), lower=True)
    raise _degenerate()


def _degenerate() -> Degenerate:
    return Degenerate(
        "The draws of beta do not vary in every direction, so they have no covariance to adjust. "
        "The sampler is stuck, or has made too few draws."
    )
