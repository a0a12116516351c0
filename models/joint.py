"""The joint ALD, which pools a few levels in one tail by making beta linear in the level.

How wide a span of levels the joint ALD can pool before its line biases a target.

References
----------
Hu, Wang, He and Guo (2020). Bayesian joint-quantile regression. Computational Statistics.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_quantile.engine.arrays import Array, positive_number, whole_number
from pymc_quantile.engine.compiled import compiled, evaluate, product
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.equations.solutions import Solutions, solve_each
from pymc_quantile.engine.gaussian import Gaussian
from pymc_quantile.engine.kernels.kinks import Kinks, change, loss_kinks
from pymc_quantile.engine.kernels.lines import LossTally
from pymc_quantile.engine.kernels.noncrossing import order_kinks
from pymc_quantile.engine.kernels.pilot import fit_pilot, rough_sd
from pymc_quantile.engine.levels import DIGITS
from pymc_quantile.engine.limits import require_few_coefficients
from pymc_quantile.engine.wording import listing
from pymc_quantile.models.ald import ALDLikelihood
from pymc_quantile.models.contract import potential
from pymc_quantile.models.contract.flat import HalfFlatFrom
from pymc_quantile.models.contract.likelihood import Likelihood, Named, Needs, Part, Variable

MAX_ROWS_FOR_FULL_SPAN, MIN_SPANNED_ROWS = 2000, 10
MAX_RESIDUAL_MULTIPLE = 10  # Times the fifth largest residual.

BIAS_LIMIT = 0.4  # In standard errors. Heavy tails have half as much again, and cover some 83%.
NARROWER = 0.9  # Each span that is tried, over the last.


def tail_grid(targets: Array, rows: int, width: Any, count: Any) -> Array:
    """Equally spaced levels that end at the most extreme of the sorted `targets`."""
    upper = targets[0] > 0.5
    if not (upper or targets[-1] < 0.5):
        raise ValueError(
            "quantiles must all lie in one tail: above 0.5, or below it. Fit each tail on its own."
        )
    count, span = whole_number(count, "n_levels", least=2), targets[-1] - targets[0]
    require_few_coefficients(count, 1)
    if width is None:
        width = max(_default_width(1 - targets[-1] if upper else targets[0], rows), span)
    elif positive_number(width, "width") < span - 10.0**-DIGITS:
        raise ValueError(f"width must be at least {span:g}, the span of quantiles.")
    grid = np.linspace(0, width, count) + (targets[-1] - width if upper else targets[0])
    grid = grid.round(DIGITS)
    if not (grid[0] > 0 and grid[-1] < 1 and np.diff(grid).all()):
        raise ValueError(f"width={width:g} does not give {count} distinct levels inside (0, 1).")
    return grid


def _default_width(beyond: float, rows: int) -> float:
    """The paper's rule. On many rows it is cut, as a line would miss the curve of a heavy tail."""
    width = max(0.7 * rows**-0.7, 0.01)
    return (
        width
        if rows <= MAX_ROWS_FOR_FULL_SPAN
        else min(width, max(MIN_SPANNED_ROWS / rows, beyond))
    )


def typical_sigma(equations: Equations, gamma: Array) -> float:
    """The loss at gamma (L, p) for each row, which is about sigma's posterior mean there."""
    return float(equations.losses(gamma).sum() / equations.weights.sum())


def bias_of_line(targets: Array, grid: Array, rows: int) -> Array:
    """How far the line misses each target in an exponential tail, in standard errors."""
    mass, beyond = (1 - tau if targets[0] > 0.5 else tau for tau in (grid, targets))
    fit = np.polynomial.Polynomial.fit(mass, np.log(mass), deg=1, w=np.sqrt(mass))
    return np.abs(fit(beyond) - np.log(beyond)) * np.sqrt(rows * beyond)


class JointKernel(NamedTuple):
    """log L = -n log(loss), in which sigma is integrated out under the prior 1 / sigma."""

    kinks: Kinks
    order: Kinks  # Of the last level less the first.
    to_levels: Array  # (L p, d)
    loss: float  # At the centre.
    rows: float

    @compiled
    def log_density(self, point: Array) -> float:
        gamma, terms = product(self.to_levels, point), self.kinks.centre.shape[1]
        if self.order.centre.size and change(self.order, gamma[-terms:] - gamma[:terms]).any():
            return -np.inf
        return self.of_totals(change(self.kinks, gamma))

    @compiled
    def of_totals(self, excess: Array) -> float:
        return -self.rows * np.log1p(excess.sum() / self.loss)

    def tally(self, frames: list[Gaussian], axes: Array) -> LossTally:
        return LossTally.of(self.kinks, frames, axes)

    def statistic(self, gamma: Array) -> Array:
        return self._losses(gamma[None])

    def draw_sigma(self, gamma: Array, rng: np.random.Generator) -> Array:
        """The Gibbs step: sigma given theta is InverseGamma(n, loss). (N, d) -> (N,)."""
        return self._losses(gamma) / rng.standard_gamma(self.rows, len(gamma))

    def _losses(self, gamma: Array) -> Array:
        return self.loss * np.exp(-evaluate(self, gamma) / self.rows)


@dataclass(frozen=True, eq=False)
class JointLikelihood(Likelihood):
    """L = sigma^-n exp(-sum over rows and levels of rho / sigma) (Hu et al., equation 8).

    The equations' levels are the grid. With `common_slopes`, only the intercept has a theta2.
    """

    noncrossing: bool = False
    common_slopes: bool = False

    name = "joint"
    needs_sandwich = True
    # Five close levels are little rougher than one.
    needs = Needs(advice="Use Tail, which needs no rows beyond the level.", roughness=30)

    @property
    def variable(self) -> Variable:
        terms = self.equations.shape[1]
        parts: tuple[Part, ...] = ()
        if self.common_slopes:  # The first term is the intercept, in gamma as in beta.
            parts = Part("theta_level", ("term",), np.arange(terms)), Part("theta_rise", (), terms)
        return Variable("theta", "order", np.arange(2), parts)

    def curve(self, tau: Array) -> Array:
        """The rows (1, tau - tau0), where tau0 is the grid's mean."""
        return np.column_stack([np.ones(len(tau)), tau - self.equations.tau.mean()])

    @property
    def targets(self) -> Equations:
        return self.equations.targets if isinstance(self.equations, Pooled) else self.equations

    @property
    def constrained(self) -> bool:
        return self.noncrossing

    def statistic(self, coefficients: Any, name: str) -> Any:
        """The loss at theta, which is infinite where levels must not cross and do."""
        beta = pt.dot(self.curve(self.equations.tau), coefficients)
        separate = ALDLikelihood(self.equations, np.ones(len(self.equations.tau)))
        loss = separate.statistic(beta, name).sum(keepdims=True)
        if not self.noncrossing:
            return loss
        rise = potential.stored(self.equations.basis.X, f"{name}::rows") @ coefficients[1]
        return pt.switch((rise >= 0).all(), loss, np.inf)

    def of_statistic(self, statistic: Any, sigma: Any) -> Any:
        """A `sigma` of None is integrated out. One that is fixed brings only a constant."""
        if sigma is None:
            return -self._count * pt.log(statistic)
        if isinstance(sigma, pt.Variable):
            return -statistic / sigma - self._count * pt.log(sigma)
        return -statistic / sigma

    def kernel(self, frames: Sequence[Gaussian]) -> JointKernel:
        kinks = loss_kinks(self.equations, frames)
        ends = [frames[0], frames[-1]] if self.noncrossing else frames[:1]
        loss = self.equations.losses(kinks.centre).sum()
        order = order_kinks(self.equations.basis, ends)
        return JointKernel(kinks, order, self.to_levels, loss, self._count)

    @cached_property
    def pilot(self) -> Gaussian:
        """From the line through the classical fits."""
        equations, to_levels = self.equations, self.to_levels
        sigma = typical_sigma(equations, equations.solutions.classical)
        shrink = np.linalg.pinv(to_levels)
        scale = np.diag(
            np.linalg.norm(shrink, axis=1)
            * rough_sd(equations, sigma, equations.solutions.default_sigma)
        )
        start = Gaussian(shrink @ equations.solutions.classical.ravel(), scale)
        return fit_pilot(equations, start, sigma, to_levels)

    @property
    def to_gaps(self) -> Array:
        if not self.noncrossing:
            return super().to_gaps
        levels = self.to_levels.reshape(*self.equations.shape, -1)
        return levels[-1:] - levels[:1]

    @property
    def recorded_sigma(self) -> str:
        return "sigma"

    def add_companions(self, coefficients: Any, start: Array) -> Any:
        gamma = (self.to_levels @ start).reshape(self.equations.shape)
        sigma = HalfFlatFrom("sigma", typical_sigma(self.equations, gamma))
        pm.Potential("sigma_prior", -pt.log(sigma))
        return sigma

    def draw_companions(self, kernel: JointKernel, gamma: Array, rng: np.random.Generator) -> Named:
        return {"sigma": ((), kernel.draw_sigma(gamma, rng))}

    @property
    def _count(self) -> float:
        return float(self.equations.weights.sum())


@dataclass(frozen=True, eq=False, kw_only=True)
class Pooled(Equations):
    """The rows at the levels of a grid. They share the median solved for the `targets`."""

    targets: Equations

    @cached_property
    def solutions(self) -> Solutions:
        optima = solve_each(self, [(tau, self.weights[0]) for tau in self.tau])
        return self.targets.solutions._replace(optima=optima)


def on_grid(equations: Equations, width: Any, count: Any) -> Equations:
    """The same rows at the levels of `tail_grid`, with wild responses pulled in.

    They stay far on the same side of the fit, so the loss changes by a constant. That constant
    would otherwise set sigma.
    """
    grid = tail_grid(equations.tau, len(equations.y), width, count)
    require_few_coefficients(len(grid), equations.shape[1])
    pooled = Pooled.of(equations, grid, targets=equations)
    fitted = pooled.solutions.classical[[0, -1]] @ equations.basis.Z
    reach = MAX_RESIDUAL_MULTIPLE * np.quantile(
        np.abs(equations.y - fitted[0]), max(1 - 5 / len(equations.y), 0.5)
    )
    y = equations.y.clip(fitted.min(axis=0) - reach, fitted.max(axis=0) + reach)
    return pooled if reach == 0 or np.array_equal(y, equations.y) else replace(pooled, y=y)


def joint_ald_potential(
    name: str,
    theta: Any,
    X: Any,
    y: Any,
    quantiles: Any,
    *,
    sigma: Any = None,
    model: pm.Model | None = None,
) -> Any:
    """Add the joint ALD working likelihood, `-loss / sigma`, to a model.

    The loss is summed over rows and levels, with `beta(tau) = theta[0] + theta[1] * (tau - tau0)`
    and `tau0` the mean of the levels. Pass the draws to `adjust` for valid intervals.

    Parameters
    ----------
    name : str
    theta : tensor of shape (2, terms)
    X : array of shape (rows, terms)
    y : array of shape (rows,)
    quantiles : list of floats
        The levels to pool: two or more, such as `np.linspace(0.975, 0.995, 5)`.
    sigma : float or random variable, optional
        A random variable also brings the term `-rows * log(sigma)`. By default sigma is
        integrated out under the prior `1 / sigma`, which leaves `-rows * log(loss)`.
    model : pm.Model, optional
        By default, the model of the enclosing `with` block.

    Returns
    -------
    The `pm.Potential`.

    Examples
    --------
    >>> y, ones = np.random.default_rng(1).normal(size=1000), np.ones((1000, 1))
    >>> with pm.Model():
    ...     theta = pm.Normal("theta", 0, 100, shape=(2, 1))
    ...     fit = pmq.joint_ald_potential("fit", theta, ones, y, [0.96, 0.97, 0.98])
    ...     valid = pmq.adjust(pmq.sample_ada_is(1000, random_seed=1))
    """
    model = pm.modelcontext(model)
    equations = potential.checked_equations(X, y, quantiles)
    if len(equations.tau) < 2:
        raise ValueError(
            "quantiles must hold the two or more levels to pool, such as "
            "np.linspace(0.975, 0.995, 5). JointALD builds them from one target."
        )
    sampled = potential.is_random(sigma, model)
    if sampled and potential.shape_of(sigma) not in {(), (1,)}:
        raise ValueError("sigma must be one variable, which every level shares.")
    if not sampled and sigma is not None:
        sigma = np.array([positive_number(sigma, "sigma")])
    return potential.add_recorded(model, name, JointLikelihood(equations), theta, sigma)


class TooFarApart(ValueError):
    """No line is near all of the targets."""


def unbiased_span(targets: Array, rows: int, width: Any, count: Any) -> tuple[Any, Any]:
    """The width and the number of levels of a grid whose line is near every target.

    A default width of None is narrowed until that holds, and any other raises.
    """
    grid = tail_grid(targets, rows, width, count)

    def is_biased(width: Any, count: Any) -> bool:
        bias = bias_of_line(targets, tail_grid(targets, rows, width, count), rows)
        return bool(bias.max() > BIAS_LIMIT)

    if not is_biased(width, count):
        return width, count
    least, narrowed = targets[-1] - targets[0], grid[-1] - grid[0]
    while narrowed > least and is_biased(narrowed, count):
        narrowed = max(float(f"{NARROWER * narrowed:.2g}"), least)
    if is_biased(narrowed, count):
        count = 2  # A line through two levels misses neither.
    if is_biased(narrowed, count):
        raise TooFarApart(
            f"The quantiles {listing(targets)} are too far apart for one line: with {rows:,} rows "
            "its bias would be more than the intervals allow for. Fit one or two of them at a "
            "time, or use ALD or Tail."
        )
    if width is not None:
        raise ValueError(
            f"width={width:g} is too wide for {rows:,} rows: a line across those levels would be "
            "more biased than the intervals allow for. Leave width= out."
        )
    return narrowed, count
