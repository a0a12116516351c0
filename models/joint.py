"""The joint asymmetric Laplace (ALD) likelihood, which pools levels near an extreme quantile.

Few rows lie beyond a level such as 0.99, so a fit at that level alone is noisy. This model takes a
*grid* of equally spaced levels, which ends at the most extreme of the *targets* that the user asked
for. Over the grid, the coefficients follow a line through its mean level tau0:

    beta(tau) = theta[0] + theta[1] (tau - tau0).

Let the *loss* be the check loss rho(r) = r (tau - 1{r < 0}), summed over the n rows and the grid.
The likelihood is sigma^-n exp(-loss / sigma). Under the prior 1 / sigma, the scale sigma can be
integrated out, which leaves theta with the density loss^-n.

The file has four parts: the likelihood, its PyMC potential, the choice of the grid, and the check
that the grid is narrow enough for a line to follow the quantiles.

Samplers move *gamma* (d,), which is theta in an orthonormal basis of the design. They call a
*kernel*, a compiled log likelihood that visits only the *kinks* of the piecewise linear loss near a
central gamma. The *pilot* is a normal approximation to the posterior, and a *frame* is one for a
single level. In shapes, L counts the grid's levels, p the terms and N the draws.

References
----------
Hu, Wang, He and Guo (2021). Bayesian joint-quantile regression. Computational Statistics 36.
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
from pymc_quantile.models.contract.arguments import LinearArguments
from pymc_quantile.models.contract.flat import HalfFlatFrom
from pymc_quantile.models.contract.likelihood import DrawsByName, Likelihood, Needs, Part, Variable
from pymc_quantile.models.contract.tensors import is_random, shape_of, stored

# With more rows than this, the paper's width of the grid is cut to the share of rows beyond the
# outer target. A wider line would miss the curve of a heavy tail.
MAX_ROWS_FOR_FULL_SPAN = 2000
# After that cut, the grid still spans about this many rows.
MIN_SPANNED_ROWS = 10
# A residual counts as at most this many times the fifth largest, so that no row can set sigma.
MAX_RESIDUAL_MULTIPLE = 10
# The line may miss a target by this many standard errors, in an exponential tail. A heavy tail then
# has half as much bias again, and its 90% intervals cover about 83% of the time.
MAX_BIAS = 0.4
# A grid with more bias than that is narrowed by this factor at a time.
NARROWING_FACTOR = 0.9


# The likelihood.


class JointKernel(NamedTuple):
    """The compiled log likelihood -n log(loss), less its value at the centre of the kinks."""

    kinks: Kinks
    # Its `change` is positive if the last level is fitted below the first at some row. It is empty
    # if the levels may cross.
    order: Kinks
    to_levels: Array  # (L p, d): takes gamma to the coefficients at each level of the grid
    loss: float  # The loss at the centre of the kinks.
    rows: float  # The total weight of the rows, which is n.

    @compiled
    def log_density(self, point: Array) -> float:
        gamma = product(self.to_levels, point)
        terms = self.kinks.centre.shape[1]
        # The levels lie on a line, so all are in order if the first and the last are.
        if self.order.centre.size and change(self.order, gamma[-terms:] - gamma[:terms]).any():
            return -np.inf
        return self.of_totals(change(self.kinks, gamma))

    @compiled
    def of_totals(self, excess: Array) -> float:
        """The log likelihood, given how far each level's loss exceeds its loss at the centre."""
        return -self.rows * np.log1p(excess.sum() / self.loss)

    def tally(self, frames: list[Gaussian], axes: Array) -> LossTally:
        """Running totals of the losses, for a sampler that moves along one of `axes` at a time."""
        return LossTally.of(self.kinks, frames, axes)

    def statistic(self, gamma: Array) -> Array:
        """The loss at gamma (d,), as an array of length one."""
        return self._losses(gamma[None])

    def draw_sigma(self, gamma: Array, rng: np.random.Generator) -> Array:
        """Draw sigma (N,) given draws (N, d) of gamma. It is InverseGamma(n, loss)."""
        return self._losses(gamma) / rng.standard_gamma(self.rows, len(gamma))

    def _losses(self, gamma: Array) -> Array:
        """The loss (N,) at points (N, d), recovered from the log likelihood."""
        return self.loss * np.exp(-evaluate(self, gamma) / self.rows)


@dataclass(frozen=True, eq=False)
class JointLikelihood(Likelihood):
    """The joint ALD likelihood of theta, sigma^-n exp(-loss / sigma) (Hu et al., equation 8).

    The levels of its `equations` are those of the grid.
    """

    noncrossing: bool = False  # Whether the fitted quantile must rise with the level at every row.
    common_slopes: bool = False  # Whether only the intercept may change with the level.

    name = "joint"
    needs_sandwich = True
    # The roughness of a loss is summed over its levels, but five close levels are little rougher
    # than one. So importance sampling is tried up to a higher sum than usual.
    needs = Needs(advice="Use Tail, which needs no rows beyond the level.", roughness=30)

    @property
    def variable(self) -> Variable:
        """Theta (2, p). With common slopes, theta[1] is zero for all terms but the intercept."""
        terms = self.equations.shape[1]
        parts: tuple[Part, ...] = ()
        if self.common_slopes:
            # The first term is the intercept, in gamma as in beta. Its entry of theta[1] therefore
            # comes just after the entries of theta[0].
            parts = Part("theta_level", ("term",), np.arange(terms)), Part("theta_rise", (), terms)
        return Variable("theta", "order", np.arange(2), parts)

    def curve(self, tau: Array) -> Array:
        """The matrix that takes theta to beta at the levels `tau`. Its rows are (1, tau - tau0)."""
        return np.column_stack([np.ones(len(tau)), tau - self.equations.tau.mean()])

    @property
    def targets(self) -> Equations:
        return self.equations.targets if isinstance(self.equations, Pooled) else self.equations

    @property
    def constrained(self) -> bool:
        return self.noncrossing

    def statistic(self, coefficients: Any, name: str) -> Any:
        """The loss at theta, as a tensor (1,). It is infinite if levels cross that must not."""
        beta = pt.dot(self.curve(self.equations.tau), coefficients)
        separate_levels = ALDLikelihood(self.equations, np.ones(len(self.equations.tau)))
        loss = separate_levels.statistic(beta, name).sum(keepdims=True)
        if not self.noncrossing:
            return loss
        rise = stored(self.equations.basis.X, f"{name}::rows") @ coefficients[1]
        return pt.switch((rise >= 0).all(), loss, np.inf)

    def of_statistic(self, statistic: Any, sigma: Any) -> Any:
        """The log likelihood, given the loss. A `sigma` of None is integrated out."""
        if sigma is None:
            return -self._total_weight * pt.log(statistic)
        if isinstance(sigma, pt.Variable):
            return -statistic / sigma - self._total_weight * pt.log(sigma)
        return -statistic / sigma  # With a fixed sigma, -n log(sigma) is only a constant.

    def kernel(self, frames: Sequence[Gaussian]) -> JointKernel:
        kinks = loss_kinks(self.equations, frames)
        loss = self.equations.losses(kinks.centre).sum()
        # A single frame has no neighbour to cross, and so gives no constraint.
        ordered_frames = [frames[0], frames[-1]] if self.noncrossing else frames[:1]
        order = order_kinks(self.equations.basis, ordered_frames)
        return JointKernel(kinks, order, self.to_levels, loss, self._total_weight)

    @cached_property
    def pilot(self) -> Gaussian:
        """A normal approximation to the posterior of gamma.

        The search for it starts at the least squares line through the levels' classical fits.
        """
        equations = self.equations
        classical = equations.solutions.classical
        sigma = typical_sigma(equations, classical)
        to_line = np.linalg.pinv(self.to_levels)
        level_sd = rough_sd(equations, sigma, equations.solutions.default_sigma)
        scale = np.diag(np.linalg.norm(to_line, axis=1) * level_sd)
        start = Gaussian(to_line @ classical.ravel(), scale)
        return fit_pilot(equations, start, sigma, self.to_levels)

    @property
    def to_gaps(self) -> Array:
        """The map (1, p, d) from gamma to the last level less the first, if they must not cross."""
        if not self.noncrossing:
            return super().to_gaps
        by_level = self.to_levels.reshape(*self.equations.shape, -1)
        return by_level[-1:] - by_level[:1]

    @property
    def recorded_sigma(self) -> str:
        return "sigma"

    def add_companions(self, coefficients: Any, start: Array) -> Any:
        """Add sigma to the current PyMC model, with the prior 1 / sigma, and return it."""
        gamma = (self.to_levels @ start).reshape(self.equations.shape)
        sigma = HalfFlatFrom("sigma", typical_sigma(self.equations, gamma))
        pm.Potential("sigma_prior", -pt.log(sigma))
        return sigma

    def draw_companions(
        self, kernel: JointKernel, gamma: Array, rng: np.random.Generator
    ) -> DrawsByName:
        return {"sigma": ((), kernel.draw_sigma(gamma, rng))}

    @property
    def _total_weight(self) -> float:
        return float(self.equations.weights.sum())


def typical_sigma(equations: Equations, gamma: Array) -> float:
    """The loss over n, which is about sigma's posterior mean given the levels' fits (L, p)."""
    return float(equations.losses(gamma).sum() / equations.weights.sum())


# The potential, for a user's own PyMC model.


def joint_ald_potential(
    name: str,
    theta: Any,
    X: Any,
    y: Any,
    quantiles: Any,
    *,
    sigma: Any = None,
    dims: Any = None,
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
    dims : str, optional
        The rows' dimension, whose labels go on the log likelihood and the predictive draws. By
        default, that of `y`. Arguments from `pymc.dims` are matched by name, in any order.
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
    given = LinearArguments.of(model, dims, theta, quantiles, sigma, X=X, y=y)
    equations = given.equations
    sigma = given.sigma
    if len(equations.tau) < 2:
        raise ValueError(
            "quantiles must hold the two or more levels to pool, such as "
            "np.linspace(0.975, 0.995, 5). JointALD builds them from one target."
        )
    sampled = is_random(sigma, model)
    if sampled and shape_of(sigma) not in {(), (1,)}:
        raise ValueError("sigma must be one variable, which every level shares.")
    if not sampled and sigma is not None:
        sigma = np.array([positive_number(sigma, "sigma")])
    return potential.add_recorded(model, name, JointLikelihood(equations), given, sigma)


# The grid of levels.


@dataclass(frozen=True, eq=False, kw_only=True)
class Pooled(Equations):
    """The rows at the levels of a grid, together with the same rows at the `targets`."""

    targets: Equations

    @cached_property
    def solutions(self) -> Solutions:
        """The classical fits at the grid's levels. The median fit is reused from the targets."""
        optima = solve_each(self, [(tau, self.weights[0]) for tau in self.tau])
        return self.targets.solutions._replace(optima=optima)


def on_grid(equations: Equations, width: Any, count: Any) -> Equations:
    """The rows at a grid of `count` levels that spans `width`, with any wild responses pulled in.

    A pulled response stays far from the fit and on the same side, so the loss changes only by a
    constant. That constant would otherwise set sigma.
    """
    grid = tail_grid(equations.tau, len(equations.y), width, count)
    require_few_coefficients(len(grid), equations.shape[1])
    pooled = Pooled.of(equations, grid, targets=equations)
    outer_fits = pooled.solutions.classical[[0, -1]] @ equations.basis.Z
    share_below_fifth = max(1 - 5 / len(equations.y), 0.5)
    fifth_largest_residual = np.quantile(np.abs(equations.y - outer_fits[0]), share_below_fifth)
    reach = MAX_RESIDUAL_MULTIPLE * fifth_largest_residual
    y = equations.y.clip(outer_fits.min(axis=0) - reach, outer_fits.max(axis=0) + reach)
    if reach == 0 or np.array_equal(y, equations.y):
        return pooled
    return replace(pooled, y=y)


def tail_grid(targets: Array, rows: int, width: Any, count: Any) -> Array:
    """A grid of `count` equally spaced levels, which ends at the most extreme of the `targets`.

    The targets must be sorted. `width` and `count` are the user's arguments, and are checked here.
    A width of None takes the default for this number of rows.
    """
    is_upper_tail = targets[0] > 0.5
    if not (is_upper_tail or targets[-1] < 0.5):
        raise ValueError(
            "quantiles must all lie in one tail: above 0.5, or below it. Fit each tail on its own."
        )
    count = whole_number(count, "n_levels", least=2)
    require_few_coefficients(count, 1)
    span = targets[-1] - targets[0]
    if width is None:
        share_beyond = 1 - targets[-1] if is_upper_tail else targets[0]
        width = max(_default_width(share_beyond, rows), span)
    elif positive_number(width, "width") < span - 10.0**-DIGITS:
        raise ValueError(f"width must be at least {span:g}, the span of quantiles.")
    lowest = targets[-1] - width if is_upper_tail else targets[0]
    grid = (np.linspace(0, width, count) + lowest).round(DIGITS)
    if not (grid[0] > 0 and grid[-1] < 1 and np.diff(grid).all()):
        raise ValueError(f"width={width:g} does not give {count} distinct levels inside (0, 1).")
    return grid


def _default_width(share_beyond: float, rows: int) -> float:
    """The paper's width of the grid, max(0.7 n^-0.7, 0.01), which a large table cuts.

    The cut is to the share of rows beyond the outer target, because a wider line would miss the
    curve of a heavy tail.
    """
    width = max(0.7 * rows**-0.7, 0.01)
    if rows <= MAX_ROWS_FOR_FULL_SPAN:
        return width
    return min(width, max(MIN_SPANNED_ROWS / rows, share_beyond))


# How wide a grid can be before its line biases a target.


class TooFarApart(ValueError):
    """The targets are so far apart that no line in the level comes near all of them."""


def unbiased_span(targets: Array, rows: int, width: Any, count: Any) -> tuple[Any, Any]:
    """The width and the number of levels of a grid whose line has little bias at every target.

    The user's `width` and `count` are returned if they will do. Otherwise a default width of None
    is narrowed until it does, and a width that the user chose raises an error.
    """
    grid = tail_grid(targets, rows, width, count)

    def is_biased(width: Any, count: Any) -> bool:
        bias = bias_of_line(targets, tail_grid(targets, rows, width, count), rows)
        return bool(bias.max() > MAX_BIAS)

    if not is_biased(width, count):
        return width, count
    least_width = targets[-1] - targets[0]
    narrowed = grid[-1] - grid[0]
    while narrowed > least_width and is_biased(narrowed, count):
        to_two_digits = float(f"{NARROWING_FACTOR * narrowed:.2g}")
        narrowed = max(to_two_digits, least_width)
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


def bias_of_line(targets: Array, grid: Array, rows: int) -> Array:
    """How far a line over the grid would miss each target in an exponential tail, in SEs.

    In such a tail, the quantile that leaves the mass m beyond it is -log(m). Its density is m,
    which weights the levels in the fit, and its standard error is about 1 / sqrt(n m).
    """
    is_upper_tail = targets[0] > 0.5
    grid_mass = 1 - grid if is_upper_tail else grid
    target_mass = 1 - targets if is_upper_tail else targets
    line = np.polynomial.Polynomial.fit(grid_mass, np.log(grid_mass), deg=1, w=np.sqrt(grid_mass))
    return np.abs(line(target_mass) - np.log(target_mass)) * np.sqrt(rows * target_mass)
