"""The LID likelihood: a law for each row, whose summaries are linear in the terms."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_quantile.engine.arrays import Array, positive_number
from pymc_quantile.engine.compiled import compiled, dot, jit, project
from pymc_quantile.engine.data.observed import sides
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.gaussian import Gaussian, triangular_root
from pymc_quantile.engine.loss import spread
from pymc_quantile.engine.threads import in_parallel
from pymc_quantile.models.contract import potential
from pymc_quantile.models.contract.likelihood import Likelihood, Needs, Variable
from pymc_quantile.models.lid.law import Law
from pymc_quantile.models.lid.scoring import SplineFit, derivatives, fit_spline
from pymc_quantile.models.lid.shape_prior import ShapePrior
from pymc_quantile.models.lid.steps import Steps

BLOCK = 512  # Rows whose summaries stay in the cache.
SOFTNESS = 1.5  # The blur, over the distance that one leap moves the row's median.
FEW_COEFFICIENTS = 24
FARTHEST = 1e20  # In slopes. A wilder response would overflow single precision.


def default_knots(rows: int) -> int:
    """Enough to keep the bias under the noise: 5 for 100 rows, 7 for 500, at most 11."""
    return int(np.clip(round(2.9 * rows**0.135), 4, 11))


class Rounded(NamedTuple):
    """The rows in single precision, which is enough for a force and nearly twice as quick.

    So that no digits are lost, y is less a fit near the posterior, and over a typical slope.
    """

    blocks: Array
    y: Array
    blur: Array  # (n,): the force ignores what is narrower than this in a row's density.
    origin: Array  # (K + 1, p)
    unit: float

    @classmethod
    def of(cls, blocks: Array, rows: Equations, gamma: Array) -> "Rounded":
        origin = gamma * (np.arange(len(gamma)) == 0)[:, None]
        unit = float(np.median(gamma[1:] @ rows.basis.Z))
        y = ((rows.y - gamma[0] @ rows.basis.Z) / unit).clip(-FARTHEST, FARTHEST).astype("f")
        return cls(blocks.astype("f"), y, np.zeros_like(y), origin, unit)


class LIDKernel(NamedTuple):
    """Every row's density depends on the point, so this kernel reads them all."""

    law: Law
    prior: ShapePrior
    to_summaries: Array  # (m, K)
    blocks: Array  # (blocks, p, BLOCK): the rows in the orthonormal basis, and then zeros
    y: Array
    side: Array  # (n,): from `sides`
    rounded: Rounded

    @compiled
    def log_density(self, point: Array) -> float:
        value = _log_likelihood(self, point)
        if value > -np.inf and self.prior.mean_row.size:
            slopes = point.copy().reshape(-1, self.blocks.shape[1])[1:]
            value += self.prior.of_slopes(slopes, np.empty(slopes.shape))
        return value

    @compiled
    def force(self, point: Array) -> Array:
        """The gradient, under the spline's own law."""
        gamma = point.copy().reshape(-1, self.blocks.shape[1])
        force = np.zeros(gamma.shape)
        self.prior.of_slopes(gamma[1:], force[1:])
        rows, moved = self.rounded, np.empty(gamma.shape, np.float32)
        for k in range(len(gamma)):
            for j in range(gamma.shape[1]):
                moved[k, j] = (gamma[k, j] - rows.origin[k, j]) / rows.unit
        for number in range(len(rows.blocks)):  # numba would not know an item to be contiguous.
            Z, block = rows.blocks[number], slice(number * BLOCK, (number + 1) * BLOCK)
            y, side, blur = rows.y[block], self.side[block], rows.blur[block]
            scores = _summaries(moved, Z, len(y))
            self.law.to_scores(scores, y, side, blur)  # type: ignore[union-attr]
            for k in range(len(force)):
                for j in range(len(Z)):
                    force[k, j] += dot(scores[k], Z[j]) / rows.unit
        return force.reshape(-1)

    def softened(self, leap: Array) -> "LIDKernel":
        """With a force that suits leaps of `momentum @ leap`.

        A row whose slope nears zero has a spike of density, too narrow for a path to follow.
        """
        median = self.law.curve(np.array([0.5]))[0]
        moves = median @ leap.reshape(len(leap), -1, self.blocks.shape[1])
        reach = np.linalg.norm(triangular_root(moves.T).T @ self.blocks, axis=1)
        blur = SOFTNESS * reach.ravel()[: len(self.y)] / self.rounded.unit
        return self._replace(rounded=self.rounded._replace(blur=blur.astype("f")))

    def statistic(self, gamma: Array) -> Array:
        return np.array([_log_likelihood(self, gamma)])


@jit
def _log_likelihood(kernel: LIDKernel, point: Array) -> float:
    coefficients = point.copy().reshape(-1, kernel.blocks.shape[1])
    gamma, total = _summaries(kernel.to_summaries, coefficients, coefficients.shape[1]), 0.0
    for number in range(len(kernel.blocks)):
        Z, block = kernel.blocks[number], slice(number * BLOCK, (number + 1) * BLOCK)
        y, side = kernel.y[block], kernel.side[block]
        total += kernel.law.log_likelihoods(_summaries(gamma, Z, len(y)).T, y, side).sum()
        if total == -np.inf:
            break
    return total


@jit
def _summaries(gamma: Array, Z: Array, rows: int) -> Array:
    """gamma @ Z[:, :rows]. With so few terms, BLAS would spend longer on packing them."""
    summaries = np.empty((len(gamma), rows), Z.dtype)
    for k in range(len(gamma)):
        project(Z, gamma[k], summaries[k])
    return summaries


@dataclass(frozen=True, eq=False)
class LIDLikelihood(Likelihood):
    """The coefficients are those of a spline with `knots`, or else of every level of `steps`.

    With both, the spline gives the quantiles and `steps` interpolates their density.
    """

    steps: Steps | None
    knots: int | None
    own_model: bool = False  # Whether the coefficients are a user's beta, at the levels of `steps`.

    name = "lid"
    has_law = True
    has_gradient = False  # The smooth law has one, but the other has jumps, and both have walls.
    needs = Needs(advice="They rest on the assumed shape of the distribution.")

    @property
    def variable(self) -> Variable:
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
        return self.steps or self._spline.law

    @cached_property
    def to_summaries(self) -> Array:
        """Takes the coefficients to those of the law's summaries. Shape (m, K)."""
        if self.steps is None:
            return np.eye(self.shape[0])
        return self._spline.law.curve(self.steps.tau) if self.knots else np.eye(len(self.steps.tau))

    def statistic(self, coefficients: Any, name: str) -> Any:
        """The whole log likelihood."""
        X, y = (potential.stored(self.equations.basis.X, f"{name}::X"), self.equations.y)
        summaries = X @ pt.dot(self.to_summaries, coefficients).T
        value = self.law.tensor(
            summaries, potential.stored(y, f"{name}::y"), sides(self.equations)
        ).sum()
        return value[None]

    def kernel(self, frames: Sequence[Gaussian]) -> LIDKernel:
        prior = self._spline.prior if self.knots else ShapePrior.none()
        y, side = self.equations.y, sides(self.equations)
        Z = np.pad(self.equations.basis.Z, ((0, 0), (0, -len(y) % BLOCK)))
        blocks = Z.reshape(len(Z), -1, BLOCK).swapaxes(0, 1).copy()
        rounded = Rounded.of(blocks, self.equations, self._spline.frame.mean.reshape(-1, len(Z)))
        return LIDKernel(self.law, prior, self.to_summaries.copy(), blocks, y, side, rounded)

    @cached_property
    def pilot(self) -> Gaussian:
        """Where every level is free: the spline's, with a little room for each level to stray."""
        law, _, frame = self._spline
        if self.knots or self.steps is None:
            return frame
        to_levels = np.kron(law.curve(self.steps.tau), np.eye(self.shape[1]))
        scale = to_levels @ frame.scale
        stray = np.diag(np.linalg.norm(scale, axis=1) / len(self.steps.tau))
        return Gaussian(to_levels @ frame.mean, triangular_root(np.hstack([scale, stray])))

    def frames_at(self, gamma: Array) -> list[Gaussian]:
        return []

    @property
    def to_gaps(self) -> Array:
        """The spline's slopes."""
        return np.eye(len(self.free)).reshape(*self.shape, -1)[1:]

    @property
    def work(self) -> float:
        return len(self.equations.y) * len(self.to_summaries) * (self.shape[1] + 12)

    @property
    def suits_importance(self) -> bool:
        """Steps have no gradient, and so no quick alternative."""
        return self.steps is not None or len(self.free) <= FEW_COEFFICIENTS

    def precision_at(self, points: Array) -> Array:
        """The expected curvature under the spline's law, as a mean over (N, d) points."""
        (law, prior, _), gammas = self._spline, points.reshape(-1, *self.shape)
        found = in_parallel(partial(derivatives, law, prior, self.equations), gammas)
        return np.mean([precision for _, precision in found], axis=0)

    def admissible(self, frame: Gaussian) -> Gaussian:
        """A prior may have pulled the levels out of order, which they are not at the pilot."""
        kernel, move = self.kernel([]), frame.mean - self.pilot.mean
        means = (self.pilot.mean + share * move for share in np.linspace(1, 0, 11))
        return frame._replace(mean=next(m for m in means if kernel.statistic(m)[0] > -np.inf))

    def add_companions(self, coefficients: Any, start: Array) -> None:
        if self.knots:
            slopes = coefficients[1:] @ self.equations.basis.to_gamma.T
            pm.Potential("shape_prior", self._spline.prior.tensor(slopes))

    @cached_property
    def _spline(self) -> SplineFit:
        return fit_spline(self.equations, self.knots or default_knots(len(self.equations.y)))


def lid_potential(
    name: str,
    beta: Any,
    X: Any,
    y: Any,
    quantiles: Any,
    *,
    tail_sd: float | None = None,
    lower: Any = None,
    upper: Any = None,
    event: Any = None,
    model: pm.Model | None = None,
) -> Any:
    """Add the linearly interpolated density of Feng, Chen and He (2015) to a model.

    Between neighbouring fitted levels the density is `(tau[j+1] - tau[j]) / (q[j+1] - q[j])`, and
    beyond the outer ones it is half normal. It is zero unless the levels are in order at every
    row. It has jumps, so `pm.sample` gives `beta` to `DRAM`; `LIDMetropolis` also serves it.

    Parameters
    ----------
    name : str
    beta : tensor of shape (levels, terms)
    X : array of shape (rows, terms)
    y : array of shape (rows,)
        Continuous: two levels can close in on repeated rows, which makes the posterior improper.
    quantiles : list of floats
        Two or more increasing levels, one for each row of `beta`.
    tail_sd : float, optional
        The SD of the tails. By default each row's tails continue the density of its outer cells.
    lower, upper, event : optional
        As for `ald_potential`. A censored row adds the log chance of lying beyond its value.
    model : pm.Model, optional
        By default, the model of the enclosing `with` block.

    Returns
    -------
    The `pm.Potential`.

    Examples
    --------
    >>> y, ones = np.random.default_rng(1).normal(size=100), np.ones((100, 1))
    >>> with pm.Model():
    ...     beta = pm.Normal("beta", 0, 10, shape=(3, 1))
    ...     fit = pmq.lid_potential("fit", beta, ones, y, [0.25, 0.5, 0.75])
    ...     idata = pm.sample(step=pmq.DRAM(), chains=2)
    """
    model = pm.modelcontext(model)
    equations = potential.checked_equations(X, y, quantiles, lower=lower, upper=upper, event=event)
    if len(equations.tau) < 2 or (np.diff(equations.tau) < 0).any():
        raise ValueError("quantiles must be two or more levels that increase, as beta's rows do.")
    if tail_sd is not None:
        tail_sd = positive_number(tail_sd, "tail_sd")
    steps = Steps.of(equations.tau, tail_sd, spread(equations.y) or 1.0)
    likelihood = LIDLikelihood(equations, steps, knots=None, own_model=True)
    return potential.add_recorded(model, name, likelihood, beta)
