"""The score likelihood with instrumental variables.

If a term is endogenous, the usual scores do not have mean zero at the true coefficients. Scores
that have the instruments z in place of the terms x do. At the quantile level tau_j, the score is

    s_j = sum over rows of w z (tau_j - 1{y < x'beta_j}).

With s the stacked scores of all levels, and C their covariance, the likelihood is

    log L = -(s - m)' C^-1 (s - m) / 2.

For m = 0 this is the quasi-posterior of Chernozhukov and Hong. The small shift m is this library's,
and keeps the posterior centred on the *root*, which is the estimate that solves the equations.

Samplers move *gamma*, the coefficients in an orthonormal basis of the design. They call a *kernel*,
which is a compiled log likelihood. The score changes only at a *kink*, where a fitted value meets a
response, and the kernel visits only the kinks near each level's *frame*, which is a normal
approximation to its posterior. In shapes, L counts the levels, p the terms, n the rows, and q the
instruments, which include the exogenous terms. If q > p, then q - p of each level's equations are
*spare*.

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
    """The compiled log likelihood of gamma, with instruments.

    It starts from the score at a central gamma. The terms decide which rows' fitted values have
    crossed their responses since then, and each such row changes the score by its instruments.
    """

    kinks: Kinks
    # Its `change` is positive if neighbouring levels cross at some row. It is empty if they may.
    order: Kinks
    instruments: Array  # (n, q), in an orthonormal basis
    side: Array  # (L, n): -1 for a response below its central fitted value, and otherwise 1
    at_centre: Array  # (L, q): the value of m - s at the central gamma
    whitener: Array  # (L q, L q): the inverse of a square root of C

    @compiled
    def log_density(self, point: Array) -> float:
        terms = self.kinks.centre.shape[1]
        if self.order.centre.size and change(self.order, point[terms:] - point[:-terms]).any():
            return -np.inf
        return -0.5 * squared_norm(self.whitener, _minus_score(self, point))

    @compiled
    def of_totals(self, whitened: Array) -> float:
        """The log likelihood, given the whitened score C^(-1/2) (m - s)."""
        return -0.5 * dot(whitened, whitened)

    def tally(self, frames: list[Gaussian], axes: Array) -> ScoreTally:
        """A running whitened score, for a sampler that moves along one of `axes` at a time."""
        side = np.take_along_axis(self.side, self.kinks.row, axis=1)
        signed_instruments = self.instruments[self.kinks.row].swapaxes(1, 2) * side[:, None]
        lines = Lines.of(self.kinks, frames, axes, signed_instruments)
        return ScoreTally.along(lines, self.at_centre, self.whitener)

    def statistic(self, gamma: Array) -> Array:
        """The log likelihood at gamma, as an array of length one."""
        return evaluate(self, gamma[None])


@jit
def _minus_score(kernel: InstrumentedKernel, gamma: Array) -> Array:
    """The value (L q,) of m - s at gamma, from the rows whose kinks it has crossed."""
    result = kernel.at_centre.copy()
    for level in range(len(result)):
        past, jump, _, row = overshoot(kernel.kinks, level, step_to(kernel.kinks, level, gamma))
        for i in range(len(past)):
            if past[i] > 0:
                signed_weight = jump[i] * kernel.side[level, row[i]]
                add_to(result[level], signed_weight, kernel.instruments[row[i]])
    return result.reshape(-1)


class InstrumentedScore(CorrectedScore):
    """The likelihood log L = -(s - m)' C^-1 (s - m) / 2, where s is the instrumented score."""

    def kernel(self, frames: Sequence[Gaussian]) -> InstrumentedKernel:  # type: ignore[override]
        """The compiled log likelihood, which is quickest within the `frames`."""
        rows = self.equations
        basis = rows.basis
        # The kinks find each row's side of the centre by `Split` too, so the two always agree.
        splits = (
            Split.at(frame.mean, basis.Z, basis.length, rows.y, rows.weights[0]) for frame in frames
        )
        below = np.array([split.residual < 0 for split in splits])
        scores = (rows.tau[:, None] - below) * rows.weights @ rows.moments.Z.T
        return InstrumentedKernel(
            # Rows with the same kink may have different instruments, so none can be merged.
            kinks=loss_kinks(rows, frames, merge=False),
            order=order_kinks(basis, frames if self.constrained else frames[:1]),
            instruments=np.ascontiguousarray(rows.moments.Z.T),
            side=np.where(below, -1, 1).astype(np.int8),
            at_centre=self.expected.reshape(scores.shape) - scores,
            whitener=self._whitener,
        )

    def covariance(self, gamma: Array) -> Array:
        """The covariance C of the score at gamma (L, p), inflated if it rests on few clusters.

        Spare equations are weighted by the estimate of C. With dependent rows, that estimate has
        few degrees of freedom. Its noise makes the coefficients' true variance larger, and their
        estimated variance smaller. A multiplier corrects both, by the means of a Wishart matrix.
        """
        equations = self.equations
        if not equations.dependence:
            return super().covariance(gamma)
        # Clusters that dominate a tail draw the fit toward themselves, so they count for more.
        reweigh = partial(dominant_clusters, parts=len(gamma))
        covariance = score_covariance(equations, gamma, reweigh)
        df = equations.dependence.df
        spare = len(covariance) - gamma.size
        return covariance * df * (df - 1) / max((df - spare) * (df - spare - 1), 1)

    @cached_property
    def pilot(self) -> Gaussian:
        """A normal approximation to the posterior: one step of efficient GMM from the roots."""
        jacobian, scale = self._linearised
        score = self._whitener @ np.concatenate([root.scores().sum(axis=0) for root in self.roots])
        mean = self._centre.ravel() + scale @ (jacobian @ scale).T @ score
        return Gaussian(mean, self.bounded(scale))

    @cached_property
    def expected(self) -> Array:
        """The shift m (L q,) of the score, which keeps the posterior centred on the root.

        As an endogenous coefficient moves away from the fit without instruments, the residuals
        spread, and every other coefficient has more room. Under a flat prior the draws drift toward
        that room, and more so with more terms. Jeffreys's prior cancels the drift.

        To first order, m = -J V g has the same effect as that prior. Here g is the gradient of its
        log, J is minus the Jacobian of the score, and V is the covariance of gamma.
        """
        jacobian, scale = self._linearised
        by_level = zip(self.roots, np.split(scale, len(self.roots)), strict=True)
        g = np.concatenate([root.jeffreys_gradient(level_scale) for root, level_scale in by_level])
        return -self._covariance_root @ jacobian @ scale @ (scale.T @ g)

    @cached_property
    def _linearised(self) -> tuple[Array, Array]:
        """Minus the Jacobian (L q, L p) of the whitened score, and a root of gamma's covariance.

        Each level's `ridge`, the precision of a very weak normal prior, is added to keep that
        covariance finite.
        """
        jacobian = self._whitener @ block_diag(*(root.jacobian for root in self.roots))
        unit = np.sqrt(np.repeat([root.ridge for root in self.roots], self.equations.shape[1]))
        precision = (jacobian / unit).T @ (jacobian / unit) + np.eye(len(unit))
        return jacobian, matrix_power(precision, -0.5, low=1) / unit[:, None]

    @cached_property
    def roots(self) -> list[Root]:
        """The solution of each level's smoothed equations."""
        return roots(self.equations)

    @property
    def unsound_levels(self) -> Array:
        """A mask (L,) of the levels at which the instruments are weak, or disagree."""
        return checks.weak_levels(self) | checks.rejected_levels(self)

    def warnings(self) -> list[QuantileWarning]:
        return checks.weak_instruments(self) + checks.disagreeing_instruments(self)

    @cached_property
    def strength(self) -> Array:
        """The first-stage F at each level (L,). It is infinite if no term is endogenous."""
        has_endogenous = self.equations.endogenous.any()
        return np.array([root.strength() if has_endogenous else np.inf for root in self.roots])

    @cached_property
    def agreement(self) -> Array | None:
        """The p-value of Hansen's J test at each level (L,), or None without spare instruments."""
        if len(self.equations.moments.terms) == self.equations.shape[1]:
            return None
        return np.array([root.j_p_value() for root in self.roots])

    @cached_property
    def _centre(self) -> Array:
        """The roots' gamma (L, p), which takes the place of the classical fit."""
        return np.array([root.gamma for root in self.roots])


def instrumented_score(equations: Equations, noncrossing: bool | None) -> InstrumentedScore | None:
    """The instrumented likelihood of some rows, or None if the plain score likelihood will do.

    The plain one serves if there are no instruments, or if they span the terms and no more. The
    instrumented one keeps its levels from crossing only if `noncrossing` is True.
    """
    if equations.instruments is None:
        return None
    if equations.endogenous.any() or len(equations.instruments) > equations.shape[1]:
        return InstrumentedScore(equations, bool(noncrossing))
    return None
