"""The rows' factors in an asymmetric Laplace posterior, and the normal factors that stand for them.

A row's factor is exp(-w rho(y - f) / sigma), for its fitted value f. Expectation propagation
replaces it by a normal factor called its *site*. The row's *cavity* is the approximate posterior of
f without that site.

The work is done in coordinates u in which a first approximation, the *start*, is standard normal.
There are n rows and d coefficients.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import erfcx, log_ndtr

from pymc_quantile.engine.arrays import Array, norms, row_blocks
from pymc_quantile.engine.gaussian import Gaussian
from pymc_quantile.models.ald import ALDLikelihood

# Rows are whitened in blocks of about this many entries, which fit in the processor's cache.
BLOCK_ENTRIES = 150_000
MIN_BLOCK_ROWS = 2000


class LossFactors(NamedTuple):
    """The rows' factors, each a function of f = u @ direction, which is standard under the start.

    A log factor rises with `slope_below` until f reaches `kink`, and then falls with `slope_above`.
    """

    directions: Array  # (n, d): unit vectors, in single precision
    kink: Array  # (n,)
    slope_below: Array
    slope_above: Array

    @classmethod
    def of(cls, likelihood: ALDLikelihood, start: Gaussian) -> LossFactors:
        """The factors of every row, at each of the likelihood's quantile levels in turn."""
        rows = likelihood.equations
        levels = len(rows.tau)
        Z = rows.basis.Z
        directions = np.empty((levels, len(rows.y), len(start.mean)), np.float32)
        sd = np.empty(directions.shape[:2])
        block_size = max(MIN_BLOCK_ROWS, BLOCK_ENTRIES // len(start.mean))
        for level, scale in enumerate(np.split(start.scale, levels)):
            size = np.abs(scale).max()  # Dividing by it keeps single precision within its range.
            unit_scale = (scale / size).astype(np.float32)
            for block in row_blocks(len(rows.y), block_size):
                whitened = Z[:, block].T.astype(np.float32) @ unit_scale
                length = norms(whitened.T).clip(1e-15)  # A row may be all zeros.
                np.divide(whitened, length[:, None], out=directions[level, block])
                sd[level, block] = size * length.astype(float)
        tau = rows.tau[:, None]
        weights = rows.weights * sd / likelihood.typical_sigma[:, None]
        return cls(
            directions=directions.reshape(sd.size, -1),
            kink=((rows.y - start.mean.reshape(levels, -1) @ Z) / sd).ravel(),
            slope_below=(weights * tau).ravel(),
            slope_above=(weights * (rows.jump_at() - tau)).ravel(),
        )

    def take(self, rows: Array) -> LossFactors:
        return LossFactors(*(values[rows] for values in self))

    def matched(self, cavity_mean: Array, cavity_variance: Array) -> Sites:
        """The sites with which these cavities get the moments that the true factors give them.

        A cavity times its factor is a mixture of two truncated normals, one on each side of the
        kink. Their masses are in the ratio of two Mills ratios, which `erfcx` gives stably.
        """
        sd = np.sqrt(cavity_variance)
        gap = (self.kink - cavity_mean) / sd
        rise = self.slope_below * sd
        fall = self.slope_above * sd
        mass_below = erfcx(((rise - gap) / np.sqrt(2)).clip(-20))
        mass_above = erfcx(((fall + gap) / np.sqrt(2)).clip(-20))
        total = mass_below + mass_above
        below = mass_below / total
        above = mass_above / total
        density_at_kink = np.sqrt(2 / np.pi) / total

        # These are the first three derivatives of the log of the mixture's total mass, by the
        # cavity's mean in units of its SD. The second and the third have their signs reversed.
        jump = rise + fall
        slope = rise * below - fall * above
        bend = (jump * density_at_kink - jump**2 * below * above).clip(0, 1 - 1e-9)
        twist = jump * (density_at_kink * (gap - slope) + (above - below) * bend)

        precision = bend / (1 - bend) / cavity_variance
        shift = slope / (1 - bend) / sd + precision * cavity_mean
        return Sites(precision, shift, skew=-twist / (1 - bend) ** 1.5)

    def log_mean(self, mean: Array, variance: Array) -> Array:
        """The log of each factor's mean under a normal f. The last axis is that of the rows."""
        sd = np.sqrt(variance)
        gap = (self.kink - mean) / sd
        rise = self.slope_below * sd
        fall = self.slope_above * sd
        below = rise * (rise / 2 - gap) + log_ndtr(gap - rise)
        above = fall * (fall / 2 + gap) + log_ndtr(-gap - fall)
        return np.logaddexp(below, above)


class Sites(NamedTuple):
    """Sites exp(shift f - precision f^2 / 2), with the skewness of each f under its true factor."""

    precision: Array
    shift: Array
    skew: Array
