"""The tails of `lid_potential`, and the check that its grid of levels gives those quantiles.

LID is the linearly interpolated density. It is constant within each *cell* between a row's fitted
quantiles, and half normal beyond the outer ones. No real density has that shape, and three things
then move the fitted quantiles away from their levels.

- *Shape.* The quantiles shift until the steps fit as well as they can, however many rows there are.
- *Jumps.* The likelihood jumps whenever a quantile passes a row, and high steps make that noisy.
- *Crowding.* A vague prior on each of many levels favours a wide spread.

A finer grid lessens the first two, and worsens the third. All are judged before sampling, from the
*errors*: the residuals from a smooth fit, each over its row's own scale. Their quantile is held as
a function of z = Phi^-1(tau). A grid has m levels tau, and the design has n rows and p terms.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import minimize
from scipy.special import ndtr, ndtri

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.observed import censoring_directions
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.models.lid.likelihood import default_knots
from pymc_quantile.models.lid.scoring import SplineFit, fit_spline
from pymc_quantile.models.lid.steps import HALF_NORMAL_PEAK, Steps

# A grid is refused if it would bias any quantile by more than this many standard errors,
MAX_GRID_BIAS = 1
# or if its jumps would add noise with an SD of more than this many.
MAX_GRID_NOISE = 2
# With fewer rows than this for each term in a cell, a level can drift far from all of the data.
MIN_ROWS_IN_CELL = 5
# The errors' quantile function is smoothed over this distance in z, so that their density is too.
ERROR_BANDWIDTH = 0.25
ERROR_POINTS = 401  # The number of values of z at which that function is held.
SUGGESTED_SIZES = (3, 5, 7, 9, 11, 15, 19, 25, 33, 45)  # A refusal tries grids of these sizes.


class SmoothedErrors(NamedTuple):
    """The smoothed distribution of the errors."""

    quantile: PchipInterpolator  # The errors' quantile, as a function of z.
    rows: int
    terms: int
    unit: float  # A typical row's scale, by which an error returns to the response's units.

    @classmethod
    def of(cls, equations: Equations) -> "SmoothedErrors":
        """The residuals from a smooth fit's median, each over its row's interquartile range."""
        fit = fit_spline(equations, default_knots(len(equations.y)))
        Z = equations.basis.Z
        summaries = Z.T @ fit.frame.mean.reshape(-1, len(Z)).T
        lower, median, upper = fit.law.curve(np.array([0.25, 0.5, 0.75])) @ summaries.T
        errors = (_uncensored(equations, fit, summaries) - median) / (upper - lower)

        rows = len(errors)
        z, step = np.linspace(ndtri(0.5 / rows), -ndtri(0.5 / rows), ERROR_POINTS, retstep=True)
        rough = np.quantile(errors, ndtr(z), method="hazen")
        # An odd reflection continues the slope at each end, where a plain one would flatten it.
        padded = np.pad(rough, ERROR_POINTS - 1, "reflect", reflect_type="odd")
        smooth = gaussian_filter1d(padded, ERROR_BANDWIDTH / step)[ERROR_POINTS - 1 :][: len(z)]
        return cls(PchipInterpolator(z, smooth), rows, len(Z), float(np.median(upper - lower)))

    def squared_excess(self, q: Array) -> Array:
        """The mean squares (2,) of how far an error lies below q[0], and of how far above q[-1]."""
        z = self.quantile.x
        errors = self.quantile(z)
        mass = np.diff(ndtr((z[1:] + z[:-1]) / 2), prepend=0, append=1)
        return np.maximum([q[0] - errors, errors - q[-1]], 0) ** 2 @ mass

    def steps(self, tau: Array, tail_sd: float | None) -> Steps:
        """The law at these levels. Without `tail_sd`, its tails are as wide as the errors' own."""
        if tail_sd is not None:
            return Steps(tau, tail_sd, np.zeros(2))
        q = self.quantile(ndtri(tau))
        best_sd = np.sqrt(self.squared_excess(q) / _tail_masses(tau))
        # The SD stays above zero, because a sampler may start where all the quantiles coincide.
        return Steps(tau, 1e-9 * self.unit, best_sd / np.diff(q)[[0, -1]])

    def expected_log_likelihood(self, law: Steps, z: Array) -> float:
        """The mean log likelihood of an error, if the law's quantiles are fitted at z (m,)."""
        q = self.quantile(z)
        width = np.diff(q)
        share = np.diff(ndtr(z), prepend=0, append=1)  # Of the errors, in each tail and each cell.
        sd = self._tail_sds(law, width)
        cells = share[1:-1] @ np.log(np.diff(law.tau) / width)
        tails = share[[0, -1]] @ np.log(_tail_masses(law.tau) * HALF_NORMAL_PEAK / sd)
        return float(cells + tails - self.squared_excess(q) @ sd**-2 / 2)

    def fitted_levels(self, law: Steps) -> Array:
        """The levels (m,) of the quantiles that the law would really fit to these errors."""

        def z_of(log_masses: Array) -> Array:
            # The masses of the m + 1 cells and tails are free, so the levels stay in order.
            cumulative = np.exp(log_masses).cumsum()
            return ndtri(cumulative[:-1] / cumulative[-1])

        def loss(log_masses: Array) -> float:
            return -self.rows * self.expected_log_likelihood(law, z_of(log_masses))

        start = np.log(np.diff(law.tau, prepend=0, append=1))
        with np.errstate(all="ignore"):
            best = minimize(loss, start, method="L-BFGS-B", bounds=np.c_[start - 1, start + 1])
        return ndtr(z_of(best.x))

    def bias(self, law: Steps) -> Array:
        """The bias (m,) of each quantile from shape and from crowding, in standard errors.

        The rule for crowding was fitted to simulations of the outer levels under a flat prior.
        """
        tau = law.tau
        from_shape = (self.fitted_levels(law) - tau) / np.sqrt(tau * (1 - tau) / self.rows)
        from_crowding = len(tau) * np.sqrt(self.terms / self.rows) / 2
        return np.hypot(from_shape, from_crowding)

    def noise(self, law: Steps) -> Array:
        """The SD (m,) that the jumps add to each quantile, in standard errors.

        A move of one standard error passes sqrt(n tau (1 - tau)) rows, and each changes the log
        likelihood by the jump in the log density. The divisor was fitted to simulations.
        """
        tau = law.tau
        width = np.diff(self.quantile(ndtri(tau)))
        lower, upper = _tail_masses(tau) * HALF_NORMAL_PEAK / self._tail_sds(law, width)
        jump = np.diff(np.log([lower, *np.diff(tau) / width, upper]))
        rows_passed = np.sqrt(self.rows * tau * (1 - tau))
        return np.abs(jump) * np.sqrt(rows_passed / 3)

    def miss(self, law: Steps) -> Array:
        """The root mean square (m,) of each quantile's bias and noise, in standard errors."""
        return np.hypot(self.bias(law), self.noise(law))

    def suit(self, law: Steps) -> bool:
        """Whether the law, fitted to these errors, gives the quantiles at its levels."""
        return self.noise(law).max() <= MAX_GRID_NOISE and self.bias(law).max() <= MAX_GRID_BIAS

    def _tail_sds(self, law: Steps, width: Array) -> Array:
        """The SDs (2,) of the law's tails in the errors' units, given its cells' widths."""
        return law.tail_sd / self.unit + law.spread * width[[0, -1]]


def checked_steps(equations: Equations, tail_sd: float | None) -> Steps:
    """The law at the equations' levels. It raises if that law would not give those quantiles."""
    tau = equations.tau
    if _largest_heap(equations) > max(_fewest_rows(equations, tau) / 2, MIN_ROWS_IN_CELL):
        raise ValueError(
            f"{_largest_heap(equations):,} rows have the same response. Two levels can close in on "
            "such ties, where the density is infinite. Add uniform noise over the step to which y "
            "was rounded, give a censoring limit as lower= or upper=, or use pmq.LID."
        )
    errors = SmoothedErrors.of(equations)
    if not _has_enough_rows(equations, tau):
        raise ValueError(
            f"These {len(tau)} levels are too close, or too extreme, for {errors.rows:,} rows. The "
            f"likelihood needs {MIN_ROWS_IN_CELL} rows for each term between neighbouring levels, "
            f"and beyond the outer ones. {_other_grid_advice(equations, errors)}"
        )
    law = errors.steps(tau, tail_sd)
    if errors.suit(law):
        return law

    miss = errors.miss(law)
    problem = (
        f"With these {len(tau)} levels, the density's steps would move the {tau[miss.argmax()]:g} "
        f"quantile by about {miss.max():.1f} standard errors."
    )
    if tail_sd is not None:
        problem += " Leave out tail_sd, so that the tails are fitted to the data."
        if errors.suit(errors.steps(tau, None)):
            raise ValueError(problem)
    raise ValueError(f"{problem} {_other_grid_advice(equations, errors)}")


def _fewest_rows(equations: Equations, tau: Array) -> int:
    """The number of rows that are expected in a grid's smallest cell or tail."""
    return round(len(equations.y) * np.diff(tau, prepend=0, append=1).min())


def _has_enough_rows(equations: Equations, tau: Array) -> bool:
    return _fewest_rows(equations, tau) >= MIN_ROWS_IN_CELL * equations.shape[1]


def _largest_heap(equations: Equations) -> int:
    """The largest number of uncensored rows that share one response."""
    return int(np.unique(equations.y[equations.uncensored], return_counts=True)[1].max())


def _other_grid_advice(equations: Equations, errors: SmoothedErrors) -> str:
    """Advice that names the best grid for the data, and the methods that need no grid."""
    no_grid = "pmq.LID, whose density is smooth, or ald_potential"
    grids = [grid for grid in _other_grids(equations.tau) if _has_enough_rows(equations, grid)]
    suitable = [law for grid in grids if errors.suit(law := errors.steps(grid, None))]
    if not suitable:
        return f"No grid was found that suits these data. Use {no_grid}."
    with_own_levels = [law for law in suitable if np.isin(equations.tau, law.tau).all()]
    best = min(with_own_levels or suitable, key=lambda law: errors.miss(law).max())
    return (
        f"The grid quantiles={best.tau.tolist()} suits these data, with a row of beta for each "
        f"level. Or use {no_grid}."
    )


def _other_grids(tau: Array) -> Iterator[Array]:
    """Grids that are evenly spaced in z. Those with more levels than `tau` include it."""
    for size in SUGGESTED_SIZES:
        for outer_level in (size + 1.0) ** -np.array([1, 1.25, 1.5, 2]):
            z = np.linspace(ndtri(outer_level), -ndtri(outer_level), size)
            grid = ndtr(z).round(3 if size < 25 else 4)
            if size > len(tau):
                nearest = np.abs(z[:, None] - ndtri(tau)).argmin(axis=0)
                grid = np.union1d(np.delete(grid, nearest), tau)
            yield grid


def _tail_masses(tau: Array) -> Array:
    """The probabilities (2,) of lying below a grid's first level, and above its last."""
    return np.array([tau[0], 1 - tau[-1]])


def _uncensored(equations: Equations, fit: SplineFit, summaries: Array) -> Array:
    """The response (n,), with each censored value replaced by one that the fit finds likely."""
    side = censoring_directions(equations)
    if not side.any():
        return equations.y
    at_limit = fit.law.cdf(summaries, equations.y)
    share = np.random.default_rng(0).uniform(size=len(side))
    level = np.where(side > 0, 1 - share * (1 - at_limit), share * at_limit)
    return np.where(side == 0, equations.y, fit.law.quantile(summaries, level.clip(1e-9, 1 - 1e-9)))
