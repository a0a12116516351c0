"""The linearly interpolated density (LID) likelihood, which gives each row a whole distribution.

A *law* turns m linear functions of a row, its *summaries*, into a density for its response. The log
likelihood is the sum of the rows' log densities. There are two laws.

- For `Steps`, the summaries are the row's quantiles on a grid of levels (Feng, Chen and He, 2015).
- For `Spline`, they are its quantile at the first knot, and then the slope of its quantile function
  at each knot, on the scale z = Phi^-1(tau).

The likelihood's coefficients have K rows, with one column for each of the p terms. Samplers move
*gamma* (d,), which is those coefficients in an orthonormal basis Z (p, n) of the design, flattened.
They call a *kernel*, which is a compiled log likelihood, and some use its gradient or *force*. The
*pilot* is a normal approximation to the posterior, and a *frame* is any such normal distribution.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.compiled import compiled, dot, jit, project
from pymc_quantile.engine.data.observed import censoring_directions
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.gaussian import Gaussian, triangular_root
from pymc_quantile.engine.threads import in_parallel
from pymc_quantile.models.contract.likelihood import Likelihood, Needs, Variable
from pymc_quantile.models.contract.tensors import stored
from pymc_quantile.models.lid.law import Law
from pymc_quantile.models.lid.scoring import SplineFit, derivatives, fit_spline
from pymc_quantile.models.lid.shape_prior import ShapePrior
from pymc_quantile.models.lid.steps import Steps

# The kernel takes this many rows at a time, so that their summaries stay in the processor's cache.
BLOCK_ROWS = 512
# The force ignores a spike in a row's density that is narrower than this many times the distance
# by which one leapfrog step of the sampler moves the row's median.
BLUR_PER_LEAP = 1.5
# With more coefficients than this, the smooth law goes straight to a sampler that uses its force.
MAX_COEFFICIENTS_FOR_IMPORTANCE = 24
# The force cuts a residual to this many typical slopes. A larger one would overflow in single
# precision.
MAX_SCALED_RESIDUAL = 1e20


def default_knots(rows: int) -> int:
    """Enough knots to keep the bias under the noise: 5 for 100 rows, 7 for 500, and at most 11."""
    return int(np.clip(round(2.9 * rows**0.135), 4, 11))


class SinglePrecisionRows(NamedTuple):
    """The rows in single precision, which is enough for the force and nearly twice as quick.

    So that few digits are lost, a fit near the posterior is first subtracted from the response, and
    what remains is divided by a typical slope of the quantile function.
    """

    blocks: Array  # (blocks, p, BLOCK_ROWS): the design Z
    y: Array  # (n,): the shifted and scaled response
    blur: Array  # (n,): the force ignores a spike in a row's density that is narrower than this
    origin: Array  # (K, p): the gamma of the subtracted fit, which is zero after its first row
    unit: float  # The typical slope.

    @classmethod
    def of(cls, blocks: Array, equations: Equations, gamma: Array) -> "SinglePrecisionRows":
        """Convert the rows, given a fit `gamma` (K, p) of the spline. The blur starts at zero."""
        Z = equations.basis.Z
        origin = np.zeros_like(gamma)
        origin[0] = gamma[0]
        unit = float(np.median(gamma[1:] @ Z))
        y = (equations.y - gamma[0] @ Z) / unit
        y = y.clip(-MAX_SCALED_RESIDUAL, MAX_SCALED_RESIDUAL).astype(np.float32)
        return cls(blocks.astype(np.float32), y, np.zeros_like(y), origin, unit)


class LIDKernel(NamedTuple):
    """The compiled LID log likelihood of gamma, plus the log of any prior on the spline's slopes.

    Every row's density changes with gamma, so each evaluation reads all of the rows.
    """

    law: Law
    prior: ShapePrior
    to_summaries: Array  # (m, K): takes the coefficients to those of the law's summaries
    blocks: Array  # (blocks, p, BLOCK_ROWS): the design Z in blocks of rows, padded with zeros
    y: Array
    side: Array  # (n,): 0 if y was observed, 1 if the response lies above y, and -1 if below
    single_precision: SinglePrecisionRows

    @compiled
    def log_density(self, point: Array) -> float:
        value = _log_likelihood(self, point)
        if value > -np.inf and self.prior.mean_row.size:  # A model without knots has an empty one.
            slopes = point.copy().reshape(-1, self.blocks.shape[1])[1:]
            value += self.prior.of_slopes(slopes, np.empty(slopes.shape))
        return value

    @compiled
    def force(self, point: Array) -> Array:
        """The gradient (d,) of the log density, with narrow spikes flattened. For `Spline` only."""
        gamma = point.copy().reshape(-1, self.blocks.shape[1])
        force = np.zeros(gamma.shape)
        self.prior.of_slopes(gamma[1:], force[1:])

        # Shift and scale gamma in the same way as the single-precision response.
        rows = self.single_precision
        scaled = np.empty(gamma.shape, np.float32)
        for k in range(len(gamma)):
            for j in range(gamma.shape[1]):
                scaled[k, j] = (gamma[k, j] - rows.origin[k, j]) / rows.unit

        # The blocks are indexed, because numba would not know an iterated one to be contiguous.
        for number in range(len(rows.blocks)):
            Z = rows.blocks[number]
            block = slice(number * BLOCK_ROWS, (number + 1) * BLOCK_ROWS)
            y = rows.y[block]
            side = self.side[block]
            blur = rows.blur[block]
            scores = _summaries(scaled, Z, len(y))  # The next line overwrites them with gradients.
            self.law.to_scores(scores, y, side, blur)  # type: ignore[union-attr]
            for k in range(len(force)):
                for j in range(len(Z)):
                    force[k, j] += dot(scores[k], Z[j]) / rows.unit
        return force.reshape(-1)

    def softened(self, leap: Array) -> "LIDKernel":
        """This kernel, with its force blurred for a sampler whose steps are `momentum @ leap`.

        A row whose slope nears zero has a spike of density, too narrow for a Hamiltonian path to
        follow. Each row is blurred in proportion to how far one step moves its median.
        """
        to_median = self.law.curve(np.array([0.5]))[0]
        median_moves = to_median @ leap.reshape(len(leap), -1, self.blocks.shape[1])
        move_sd = np.linalg.norm(triangular_root(median_moves.T).T @ self.blocks, axis=1)
        rows = self.single_precision
        blur = BLUR_PER_LEAP * move_sd.ravel()[: len(self.y)] / rows.unit
        return self._replace(single_precision=rows._replace(blur=blur.astype(np.float32)))

    def statistic(self, gamma: Array) -> Array:
        """The log likelihood at gamma (d,) without the slopes' prior, as an array of length one."""
        return np.array([_log_likelihood(self, gamma)])


@jit
def _log_likelihood(kernel: LIDKernel, point: Array) -> float:
    """The sum of the rows' log likelihoods. It stops at the first block in which levels cross."""
    coefficients = point.copy().reshape(-1, kernel.blocks.shape[1])
    # This product, to_summaries @ coefficients, gives the gamma (m, p) of the law's summaries.
    gamma = _summaries(kernel.to_summaries, coefficients, coefficients.shape[1])
    total = 0.0
    for number in range(len(kernel.blocks)):
        Z = kernel.blocks[number]
        block = slice(number * BLOCK_ROWS, (number + 1) * BLOCK_ROWS)
        y = kernel.y[block]
        side = kernel.side[block]
        total += kernel.law.log_likelihoods(_summaries(gamma, Z, len(y)).T, y, side).sum()
        if total == -np.inf:
            break
    return total


@jit
def _summaries(gamma: Array, Z: Array, rows: int) -> Array:
    """The product `gamma @ Z[:, :rows]`.

    It avoids BLAS, which with so few terms would spend most of its time on packing the matrices.
    """
    summaries = np.empty((len(gamma), rows), Z.dtype)
    for k in range(len(gamma)):
        project(Z, gamma[k], summaries[k])
    return summaries


@dataclass(frozen=True, eq=False)
class LIDLikelihood(Likelihood):
    """The LID likelihood, in one of three forms.

    - With `knots` alone, the quantiles follow a spline in the level, and the density is smooth.
    - With `steps` alone, the quantile at each level of that grid is free, as in the paper.
    - With both, the spline gives the grid's quantiles, and the density is constant between them.
    """

    steps: Steps | None
    knots: int | None
    own_model: bool = False  # Whether the coefficients are a user's beta, at the levels of `steps`.

    name = "lid"
    has_law = True
    # The smooth law has a gradient, but the steps have jumps, and both fall to zero wherever levels
    # cross. So only the library's own samplers may use a gradient.
    has_gradient = False
    needs = Needs(advice="They rest on the assumed shape of the distribution.")

    @property
    def variable(self) -> Variable:
        """The coefficients: the spline's theta, a user's beta, or a theta for each level."""
        if self.knots:
            return Variable("theta", "component", np.arange(self.knots + 1))
        assert self.steps is not None
        if self.own_model:
            return super().variable
        return Variable("theta", "level", self.steps.tau, takes_prior=True)

    def curve(self, tau: Array) -> Array | None:
        return None if self.own_model else self.law.curve(tau) @ self.to_summaries

    @property
    def law(self) -> Law:
        """The rule that turns a row's summaries into a distribution for its response."""
        return self.steps or self._spline.law

    @cached_property
    def to_summaries(self) -> Array:
        """The matrix (m, K) that takes the coefficients to those of the law's summaries."""
        if self.steps is None:
            return np.eye(self.shape[0])
        if self.knots:
            return self._spline.law.curve(self.steps.tau)
        return np.eye(len(self.steps.tau))

    def statistic(self, coefficients: Any, name: str) -> Any:
        """The whole log likelihood, as a tensor (1,)."""
        X = stored(self.equations.basis.X, f"{name}::X")
        summaries = X @ pt.dot(self.to_summaries, coefficients).T
        y = stored(self.equations.y, f"{name}::y")
        return self.law.tensor(summaries, y, censoring_directions(self.equations)).sum()[None]

    def kernel(self, frames: Sequence[Gaussian]) -> LIDKernel:
        """The compiled log likelihood. It always reads every row, so it ignores `frames`."""
        prior = self._spline.prior if self.knots else ShapePrior.none()
        y = self.equations.y
        side = censoring_directions(self.equations)
        padding = -len(y) % BLOCK_ROWS
        Z = np.pad(self.equations.basis.Z, ((0, 0), (0, padding)))
        blocks = Z.reshape(len(Z), -1, BLOCK_ROWS).swapaxes(0, 1).copy()
        mode = self._spline.frame.mean.reshape(-1, len(Z))
        single = SinglePrecisionRows.of(blocks, self.equations, mode)
        return LIDKernel(self.law, prior, self.to_summaries.copy(), blocks, y, side, single)

    @cached_property
    def pilot(self) -> Gaussian:
        """A normal approximation to the posterior of gamma, from the spline model's mode.

        If every level is free, the spline's is mapped to those levels. A little independent
        variance is then added, so that each level can stray from the spline.
        """
        law, _, frame = self._spline
        if self.knots or self.steps is None:
            return frame
        to_levels = np.kron(law.curve(self.steps.tau), np.eye(self.shape[1]))
        scale = to_levels @ frame.scale
        independent = np.diag(np.linalg.norm(scale, axis=1) / len(self.steps.tau))
        return Gaussian(to_levels @ frame.mean, triangular_root(np.hstack([scale, independent])))

    def frames_at(self, gamma: Array) -> list[Gaussian]:
        """No frames, since this likelihood's kernel has no use for them."""
        return []

    @property
    def to_gaps(self) -> Array:
        """The maps (knots, p, d) from gamma to the spline's slopes, which must be positive."""
        return np.eye(len(self.free)).reshape(*self.shape, -1)[1:]

    @property
    def work(self) -> float:
        """Roughly the multiplications in one evaluation: p + 12 for each summary of each row."""
        return len(self.equations.y) * len(self.to_summaries) * (self.shape[1] + 12)

    @property
    def suits_importance(self) -> bool:
        """Whether importance sampling is worth a try.

        It always is for a density with steps, which has no gradient and so no quick alternative.
        """
        return self.steps is not None or len(self.free) <= MAX_COEFFICIENTS_FOR_IMPORTANCE

    def precision_at(self, points: Array) -> Array:
        """The spline model's expected curvature (d, d), averaged over values (N, d) of gamma."""
        law, prior, _ = self._spline
        gammas = points.reshape(-1, *self.shape)
        by_point = in_parallel(partial(derivatives, law, prior, self.equations), gammas)
        return np.mean([precision for _, precision in by_point], axis=0)

    def admissible(self, frame: Gaussian) -> Gaussian:
        """Move a frame's mean toward the pilot's, a tenth at a time, until no levels cross there.

        The levels are in order at the pilot, but a prior may have pulled them out of order.
        """
        kernel = self.kernel([])
        move = frame.mean - self.pilot.mean
        means = (self.pilot.mean + share * move for share in np.linspace(1, 0, 11))
        ordered_means = (mean for mean in means if kernel.statistic(mean)[0] > -np.inf)
        return frame._replace(mean=next(ordered_means))

    def add_companions(self, coefficients: Any, start: Array) -> None:
        """Add the prior on the spline's slopes to the current PyMC model. LID has no sigma."""
        if self.knots:
            slopes = coefficients[1:] @ self.equations.basis.to_gamma.T
            pm.Potential("shape_prior", self._spline.prior.tensor(slopes))

    @cached_property
    def _spline(self) -> SplineFit:
        """The spline model at its mode. A model without knots needs it too, for its pilot."""
        return fit_spline(self.equations, self.knots or default_knots(len(self.equations.y)))
