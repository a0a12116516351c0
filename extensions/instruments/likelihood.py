"""The score likelihood with instruments, whose score is no longer the gradient of a loss.

References
----------
Chernozhukov and Hansen (2005). An IV model of quantile treatment effects. Econometrica 73.
Chernozhukov and Hong (2003). An MCMC approach to classical estimation. Journal of Econometrics 115.
"""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.classical.split import Split
from pymc_quantile.engine.compiled import add_to, compiled, dot, evaluate, jit, squared_norm
from pymc_quantile.engine.data.dependence import dominant_clusters
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.equations.scores import score_covariance
from pymc_quantile.engine.gaussian import Gaussian, matrix_power
from pymc_quantile.engine.kernels.kinks import Kinks, change, loss_kinks, overshoot, step_to
from pymc_quantile.engine.kernels.lines import Lines, ScoreTally
from pymc_quantile.engine.kernels.noncrossing import order_kinks
from pymc_quantile.engine.warning import QuantileWarning
from pymc_quantile.extensions.instruments import checks
from pymc_quantile.extensions.instruments.roots import Root, roots
from pymc_quantile.models.score import CorrectedScore


class InstrumentedKernel(NamedTuple):
    """The terms decide which kinks a point has crossed, and each of those adds its instruments."""

    kinks: Kinks
    order: Kinks
    instruments: Array  # (n, q)
    side: Array  # (L, n): -1 for a row below the kinks' centre, and otherwise 1
    first: Array  # (L, q): the expected score, less the score at that centre
    whitener: Array  # (L q, L q)

    @compiled
    def log_density(self, point: Array) -> float:
        terms = self.kinks.centre.shape[1]
        if self.order.centre.size and change(self.order, point[terms:] - point[:-terms]).any():
            return -np.inf
        return -0.5 * squared_norm(self.whitener, _minus_score(self, point))

    @compiled
    def of_totals(self, whitened: Array) -> float:
        return -0.5 * dot(whitened, whitened)

    def tally(self, frames: list[Gaussian], axes: Array) -> ScoreTally:
        side = np.take_along_axis(self.side, self.kinks.row, axis=1)
        carried = self.instruments[self.kinks.row].swapaxes(1, 2) * side[:, None]
        lines = Lines.of(self.kinks, frames, axes, carried)
        return ScoreTally.along(lines, self.first, self.whitener)

    def statistic(self, gamma: Array) -> Array:
        return evaluate(self, gamma[None])


@jit
def _minus_score(kernel: InstrumentedKernel, gamma: Array) -> Array:
    result = kernel.first.copy()
    for level in range(len(result)):
        past, jump, _, row = overshoot(kernel.kinks, level, step_to(kernel.kinks, level, gamma))
        for i in range(len(past)):
            if past[i] > 0:
                size = jump[i] * kernel.side[level, row[i]]
                add_to(result[level], size, kernel.instruments[row[i]])
    return result.reshape(-1)


class InstrumentedScore(CorrectedScore):
    """log L = -(s - m)' C^-1 (s - m) / 2, for s_j = Z' psi_j(y - X beta_j), and m `expected`."""

    def kernel(self, frames: Sequence[Gaussian]) -> InstrumentedKernel:  # type: ignore[override]
        rows, (Z, length) = self.equations, (self.equations.basis.Z, self.equations.basis.length)
        splits = (Split.at(frame.mean, Z, length, rows.y, rows.weights[0]) for frame in frames)
        below = np.array([split.residual < 0 for split in splits])
        scores = (rows.tau[:, None] - below) * rows.weights @ rows.moments.Z.T
        return InstrumentedKernel(
            loss_kinks(rows, frames, merge=False),
            order_kinks(rows.basis, frames if self.constrained else frames[:1]),
            np.ascontiguousarray(rows.moments.Z.T),
            np.where(below, -1, 1).astype(np.int8),
            self.expected.reshape(scores.shape) - scores,
            self._whitener,
        )

    def covariance(self, gamma: Array) -> Array:
        """Spare equations are weighted by an estimate of C, whose noise few clusters must pay for.

        It makes the true variance too large and its estimate too small, by a Wishart's means.
        """
        if not (equations := self.equations).dependence:
            return super().covariance(gamma)
        covariance = score_covariance(
            equations, gamma, partial(dominant_clusters, parts=len(gamma))
        )
        df, spare = equations.dependence.df, len(covariance) - gamma.size
        return covariance * df * (df - 1) / max((df - spare) * (df - spare - 1), 1)

    @cached_property
    def pilot(self) -> Gaussian:
        """One step of efficient GMM from the roots, with its covariance."""
        slopes, scale = self._linearised
        score = self._whitener @ np.concatenate([root.scores().sum(axis=0) for root in self.roots])
        mean = self._centre.ravel() + scale @ (slopes @ scale).T @ score
        return Gaussian(mean, self.bounded(scale))

    @cached_property
    def expected(self) -> Array:
        """This shift is Jeffreys's prior, to first order, and keeps the posterior at the root.

        Residuals spread as a coefficient moves away from the plain fit. That gives every other one
        more room, so under a flat prior the draws drift that way, the more so the more terms.
        """
        slopes, scale = self._linearised
        each = zip(self.roots, np.split(scale, len(self.roots)), strict=True)
        tilt = np.concatenate([root.tilt(own) for root, own in each])
        return -self._root @ slopes @ scale @ (scale.T @ tilt)

    @cached_property
    def _linearised(self) -> tuple[Array, Array]:
        """The slopes of the whitened score, and a root of the covariance of gamma."""
        slopes = self._whitener @ block_diag(*(root.jacobian for root in self.roots))
        unit = np.sqrt(np.repeat([root.tether for root in self.roots], self.equations.shape[1]))
        precision = (slopes / unit).T @ (slopes / unit) + np.eye(len(unit))
        return slopes, matrix_power(precision, -0.5, low=1) / unit[:, None]

    @cached_property
    def roots(self) -> list[Root]:
        return roots(self.equations)

    @property
    def unsound_levels(self) -> Array:
        """At which levels the instruments are weak or disagree. Shape (L,)."""
        return checks.weak_levels(self) | checks.rejected_levels(self)

    def warnings(self) -> list[QuantileWarning]:
        return checks.weak_instruments(self) + checks.disagreeing_instruments(self)

    @cached_property
    def strength(self) -> Array:
        """The first-stage F at each level. It is infinite if no term is endogenous."""
        needed = self.equations.endogenous.any()
        return np.array([root.strength() if needed else np.inf for root in self.roots])

    @cached_property
    def agreement(self) -> Array | None:
        """The p-value at each level, if there are spare instruments."""
        if len(self.equations.moments.terms) == self.equations.shape[1]:
            return None
        return np.array([root.agreement() for root in self.roots])

    @cached_property
    def _centre(self) -> Array:
        return np.array([root.gamma for root in self.roots])


def instrumented_score(equations: Equations, noncrossing: bool | None) -> InstrumentedScore | None:
    """The likelihood of equations whose instruments are more than their terms; otherwise None.

    Its levels are kept in order only if `noncrossing` asks for that.
    """
    if equations.instruments is None:
        return None
    if equations.endogenous.any() or len(equations.instruments) > equations.shape[1]:
        return InstrumentedScore(equations, bool(noncrossing))
    return None
