"""The distribution of the errors in the model that imputes group effects.

A row's error is `s w(x) e`. Here the spread s is the multiplier that the row's groups give to its
error. The width w(x) is linear in the covariates, as linear quantiles imply, except that it bends
to stay positive. The standardised error e comes from a mixture of four components: three normals
for the shape, and a Cauchy for heavy tails and outliers. The first normal and the Cauchy are
centred at zero.

The shape of e changes with the covariates, as it does wherever a quantile regression's slopes are
more than a shift and a widening. Each normal has a *tilt*, which is added to its mean, and a
*stretch*, which is the share by which its SD grows. Both are linear functions of the covariates
divided by the w(x) that tuning found, so that each normal's mean and SD are about linear in the
units of the response.

Given its component each error is normal, which makes the rest of a Gibbs sweep a linear model. In
shapes, n counts the rows and p the covariates. *Tuning* is the chain's warm-up.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.classical.basis import weighted_gram
from pymc_quantile.engine.compiled import jit, lean, project
from pymc_quantile.engine.gaussian import matrix_power
from pymc_quantile.engine.loss import spread

NORMALS = 3
CAUCHY = NORMALS  # The position of the Cauchy component, which follows the normals.
COMPONENTS = NORMALS + 1

# Eight linear functions of the covariates, called lines, act on the errors. One shifts them, one
# gives their width, and the others are the normals' tilts and stretches. These are their positions.
SHIFT = 0
SPREAD = 1
FIRST_TILT = 2
FIRST_STRETCH = FIRST_TILT + NORMALS
LINES = FIRST_STRETCH + NORMALS
TILTS = slice(FIRST_TILT, FIRST_STRETCH)
STRETCHES = slice(FIRST_STRETCH, LINES)

# What the lines imply for the rows is held in an array (5, n). Its first two entries are each row's
# shifted error and its s w(x). The others are the component that was drawn for the row, that
# component's tilt there, and the inverse of the factor by which it is stretched.
COMPONENT, TILT, NARROWING = 2, 3, 4
ROW_FIELDS = 5

NORMAL_MAD = 0.6745  # The median absolute deviation of a standard normal.
BEND = 0.1  # The width w(x) where its line reaches zero, if the typical width is one.
# However negative its stretch, a normal keeps this share of its SD. A narrower one could pin a
# group's effect to a few of its rows.
MIN_STRETCHED_SHARE = 0.4
# Tilts and stretches are divided by at least this width. Otherwise the narrowest rows would have
# extreme shapes, at which a chain sticks.
MIN_SHAPE_WIDTH = 0.6

STARTING_SHARES = 0.3, 0.5, 0.18, 0.02  # The mixture that tuning starts from has these shares,
STARTING_SDS = 0.6, 0.9, 1.8  # and its normals have these SDs, in units of a typical error.

# The priors are in units of a typical error. Those of the mixture deter narrow components and gaps
# between components, either of which would stall a chain.
PRIOR_COUNTS = 2.0, 2.0, 2.0, 0.2  # The Dirichlet prior of the components' shares.
PRIOR_VARIANCES = 0.4, 0.5, 1.5  # The prior guess at each normal's variance.
PRIOR_ROWS = 8.0  # Each guess at a variance is worth this many rows.
MEAN_SD = 0.6  # The prior SD of the second and third normals' means.
# These are the prior SDs of the change in a line from an average row to one category, or to one
# end of a continuous covariate.
SPREAD_SD = 0.7
TILT_SD = 0.28
STRETCH_SD = 0.17


class Noise(NamedTuple):
    """One chain's current distribution of the errors. From `anchor` on, it changes in place.

    A single number is held in an array of shape (1,), so that compiled code can change it too.
    """

    Z: Array  # (p, n): centred covariates of unit variance, without a constant
    weights: Array  # (n,)
    # (r, 8): the r combinations of the lines in which the chain moves. The first is the shift.
    moves: Array
    # (4, 3): each component's sums of 1, e and e^2 over imagined rows, which act as a prior that
    # holds the mixture near the one that tuning found.
    anchor: Array
    shares: Array  # (4,): the probability of each component
    means: Array  # (4,)
    sds: Array  # (4,): the last is the Cauchy's scale, which is the size of a typical error
    # (2, p, p): two sets of p axes, about which the table gives equal information, and both it and
    # the prior independent information. The first is for the shift, and the second for other lines.
    axes: Array
    # (8, p): each line's coordinates on its axes. The shift's are zero between sweeps, since the
    # regression coefficients take them up.
    lines: Array
    prior: Array  # (8, p): the prior precision of each coordinate
    spread: Array  # (n,): each row's s w(x)
    of_groups: Array  # (n,): each row's s
    to_shape: Array  # (n,): takes the value of a line at each row to its tilt or its stretch
    step: Array  # (1,): the share of Newton's step that a proposal for the lines takes
    workspace: Array  # (2, 5, n): scratch arrays, which would be slow to allocate in each sweep

    @classmethod
    def start(cls, Z: Array, weights: Array, errors: Array) -> Noise:
        """A symmetric mixture on the scale of these errors, of which only the width may change."""
        unit = spread(errors) / NORMAL_MAD
        term_count, row_count = Z.shape
        return cls(
            Z=Z,
            weights=weights,
            moves=np.eye(LINES)[[SHIFT, SPREAD]],
            anchor=np.zeros((COMPONENTS, 3)),
            shares=np.array(STARTING_SHARES),
            means=np.zeros(COMPONENTS),
            sds=np.array([*STARTING_SDS, 1]) * unit,
            axes=np.tile(np.eye(term_count), (2, 1, 1)),
            lines=np.zeros((LINES, term_count)),
            prior=np.ones((LINES, term_count)),
            spread=np.ones(row_count),
            of_groups=np.ones(row_count),
            to_shape=np.ones(row_count),
            step=np.ones(1),
            workspace=np.empty((2, ROW_FIELDS, row_count)),
        )

    @property
    def moments(self) -> Array:
        """What one row adds, on average, to each component's sums of 1, e and e^2. Shape (4, 3)."""
        second_moments = self.means**2 + self.sds**2
        given_component = np.column_stack([np.ones(COMPONENTS), self.means, second_moments])
        return given_component * self.shares[:, None]

    @property
    def unit(self) -> float:
        """The size of a typical standardised error, in which the priors are stated."""
        return float(self.sds[CAUCHY])

    @property
    def slopes(self) -> Array:
        """The lines' slopes on the covariates. Shape (8, p)."""
        return self.lines @ self.axes[SPREAD]

    def set_slopes(self, slopes: Array) -> None:
        """Give the lines these slopes (8, p), by finding their coordinates on the present axes."""
        self.lines[:] = np.linalg.solve(self.axes[SPREAD].T, slopes.T).T

    def restart_mixture(self) -> None:
        """Make the normals a narrow, a middling and a wide one again, all centred at zero.

        The first sweeps shrink the errors, and leave the normals alike. They would stay so for
        hundreds of sweeps, and which of them took which role would be chance.
        """
        self.shares[:] = STARTING_SHARES
        self.means[:] = 0
        self.sds[:NORMALS] = self.unit * np.array(STARTING_SDS)

    def tune(self, errors: Array) -> None:
        """Match the unit to the current errors, and the lines' axes and priors to their widths.

        A line's prior penalises its square at each row, relative to the row's width, times the
        row's leverage. A category's leverages sum to one, so it has the same prior whatever its
        size. Otherwise a rare one could get a width of almost zero, which would stall the chain.
        """
        self.sds[CAUCHY] = spread(errors / self.spread) / NORMAL_MAD
        slopes = self.slopes
        # A row's information about a line is inversely proportional to the square of its scale.
        width = self.spread / self.of_groups
        row_scales = width + BEND**2 / width
        self.to_shape[:] = 1 / width.clip(MIN_SHAPE_WIDTH)
        information = self.weights / row_scales**2
        axes = self._whitening(information)
        whitened = axes @ self.Z
        leverages = np.einsum("ji,ji->i", whitened, whitened) * information / information.sum()
        penalty = weighted_gram(whitened, leverages / row_scales**2)
        penalties, rotation = np.linalg.eigh(penalty)
        self.axes[SHIFT] = rotation.T @ self._whitening(self.weights / self.spread**2)
        self.axes[SPREAD] = rotation.T @ axes
        self.set_slopes(slopes)

        self.prior[SHIFT] = 1e-5 / self.unit**2  # The shift's prior is all but flat.
        self.prior[SPREAD] = penalties / SPREAD_SD**2
        self.prior[TILTS] = penalties / (TILT_SD * self.unit) ** 2
        self.prior[STRETCHES] = penalties / STRETCH_SD**2

    def _whitening(self, weights: Array) -> Array:
        """The symmetric matrix (p, p) that makes the covariates orthonormal under these weights."""
        return matrix_power(weighted_gram(self.Z, weights / weights.sum()), -0.5)


@lean
def bent(line: float, bend: float) -> tuple[float, float]:
    """A hyperbola that is positive, and follows its line where that is well above zero.

    Returns its value, which is `bend` where the line is zero, and the inverse of its log's slope.
    """
    root = math.sqrt(line * line + 4 * bend**2)
    return (line + root) / 2, root


@lean
def stretched(stretch: float) -> tuple[float, float]:
    """One over the factor, about `1 + stretch`, on a normal's SD; and the slope of its log."""
    room = 1 - MIN_STRETCHED_SHARE
    above_floor, root = bent(room - BEND**2 / room + stretch, BEND)  # At zero, this is `room`.
    inverse = 1 / ((MIN_STRETCHED_SHARE + above_floor) * root)
    return root * inverse, above_floor * inverse


@jit
def draw_mixture(noise: Noise, rows: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Draw the mixture's shares, and the normals' means and SDs, by their conjugate updates.

    `rows` (5, n) has each row's error and component. Returns the mean (n,) and precision (n,) of
    each error, which is normal given that component.
    """
    shares = noise.shares
    component = rows[COMPONENT]
    row_count = len(component)
    e = rows[SHIFT]
    mean = np.empty(row_count)
    precision = np.empty(row_count)
    for i in range(row_count):
        e[i] = e[i] / noise.spread[i] - rows[TILT, i]
        precision[i] = rows[NARROWING, i] ** 2

    total_share = 0.0
    for k in range(COMPONENTS):
        # The last three sums weigh each row by its precision, relative to an unstretched row's.
        count = noise.anchor[k, 0]
        size = count
        total = noise.anchor[k, 1]
        squares = noise.anchor[k, 2]
        for i in range(row_count):
            weight = noise.weights[i] * (component[i] == k)
            count = count + weight
            size = size + weight * precision[i]
            total = total + weight * precision[i] * e[i]
            squares = squares + weight * precision[i] * e[i] ** 2
        shares[k] = rng.standard_gamma(PRIOR_COUNTS[k] + count)
        total_share += shares[k]
        if k != CAUCHY:
            _draw_normal(noise, k, count, size, total, squares, rng)
    for k in range(COMPONENTS):
        shares[k] /= total_share

    for i in range(row_count):
        if component[i] == CAUCHY:  # A Cauchy error is a normal one whose precision is random.
            precision[i] = 2 * rng.standard_exponential() / (1 + (e[i] / noise.sds[CAUCHY]) ** 2)
        k = int(component[i])
        mean[i] = (noise.means[k] + rows[TILT, i]) * noise.spread[i]
        precision[i] /= (noise.sds[k] * noise.spread[i]) ** 2
    return mean, precision


@jit
def _draw_normal(
    noise: Noise,
    k: int,
    count: float,
    size: float,
    total: float,
    squares: float,
    rng: np.random.Generator,
) -> None:
    """Draw the mean and SD of normal k, from `count` errors with these sums of 1, e and e^2."""
    means = noise.means
    sds = noise.sds
    unit = sds[CAUCHY]
    if k:  # The first normal stays centred at zero.
        variance = 1 / (size / sds[k] ** 2 + 1 / (MEAN_SD * unit) ** 2)
        means[k] = variance * total / sds[k] ** 2 + math.sqrt(variance) * rng.standard_normal()
    scatter = squares - 2 * means[k] * total + size * means[k] ** 2
    scatter += PRIOR_ROWS * PRIOR_VARIANCES[k] * unit**2
    sds[k] = math.sqrt(scatter / (2 * rng.standard_gamma((PRIOR_ROWS + count) / 2)))


@jit
def fill_slopes(noise: Noise, lines: Array, slopes: Array) -> None:
    """Fill `slopes` (8, p) with those on the covariates of lines with these coordinates (8, p)."""
    for line in range(LINES):
        project(noise.axes[min(line, SPREAD)], lines[line], slopes[line])


@jit
def simulate(noise: Noise, slopes: Array, result: Array, rng: np.random.Generator) -> None:
    """Fill `result` (n,) with a new standardised error e for each row, under these `slopes`."""
    shares = noise.shares
    for i in range(len(result)):
        u = rng.random()
        k = (u > shares[0]) + (u > shares[0] + shares[1]) + (u > 1 - shares[CAUCHY])
        e = noise.sds[k] * rng.standard_normal()
        if k == CAUCHY:
            result[i] = e / rng.standard_normal()
            continue
        tilt_line = 0.0
        stretch_line = 0.0
        for j in range(len(noise.Z)):
            tilt_line += slopes[FIRST_TILT + k, j] * noise.Z[j, i]
            stretch_line += slopes[FIRST_STRETCH + k, j] * noise.Z[j, i]
        narrowing, _ = stretched(stretch_line * noise.to_shape[i])
        result[i] = noise.means[k] + tilt_line * noise.to_shape[i] + e / narrowing
