"""The distribution of the errors in the model that imputes group effects.

A row's error is `s w(x) e`. Here the spread s is the multiplier that the row's groups give to its
error. The width w(x) is linear in the covariates, as linear quantiles imply, except that it bends
to stay positive. The standardised error e comes from a mixture of four components: three normals
for the shape, and a Cauchy for heavy tails and outliers. The first normal and the Cauchy are
centred at zero.

The skew of e can change with the covariates. The third normal, which is the wide one, moves by a
linear function of them, called the *tilt*. All components move back by a share of the tilt, called
the *balance*, so that the mixture's centre stays about where it was.

Given its component each error is normal, which makes the rest of a Gibbs sweep a linear model. In
shapes, n counts the rows and p the covariates. *Tuning* is the chain's warm-up.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.classical.basis import weighted_gram
from pymc_quantile.engine.compiled import jit
from pymc_quantile.engine.gaussian import matrix_power
from pymc_quantile.engine.loss import spread

COMPONENTS = 4
WIDE = 2  # The position of the normal component that tilts.
CAUCHY = 3  # The position of the Cauchy component, which follows the three normals.

# Three linear functions of the covariates, called lines, shift the errors, widen them and tilt
# them. These are their positions in `Noise.lines`.
SHIFT, SPREAD, TILT = range(3)

NORMAL_MAD = 0.6745  # The median absolute deviation of a standard normal.
BEND = 0.1  # The width w(x) where its line reaches zero, if the typical width is one.

# The priors of the mixture are in units of a typical error. They deter narrow components and gaps
# between components, either of which would stall a chain.
PRIOR_COUNTS = 2.0, 2.0, 2.0, 0.2  # The Dirichlet prior of the components' shares.
PRIOR_VARIANCES = 0.4, 0.5, 1.5  # The prior guess at each normal's variance.
PRIOR_ROWS = 8.0  # Each guess at a variance is worth this many rows.
MEAN_SD = 0.6  # The prior SD of the second and third normals' means.
TILT_SD = 0.3  # The prior SD of a typical row's tilt.
UNTILTED_SD = 1e-3  # Early in tuning, this prior SD holds the tilt at about zero.


class Noise(NamedTuple):
    """One chain's current distribution of the errors. All but the first two fields change in place.

    A single number is held in an array of shape (1,), so that compiled code can change it too.
    """

    Z: Array  # (p, n): centred covariates of unit variance, without a constant
    weights: Array  # (n,)
    # (4, 3): each component's sums of 1, e and e^2 over imagined rows, which act as a prior that
    # holds the mixture near the one that tuning found.
    anchor: Array
    shares: Array  # (4,): the probability of each component
    means: Array  # (4,)
    sds: Array  # (4,): the last is the Cauchy's scale, which is the size of a typical error
    # (3, p): the slopes of the shift, the width and the tilt. The shift's are zero between sweeps,
    # since the regression coefficients take them up.
    lines: Array
    spread: Array  # (n,): each row's s w(x)
    of_groups: Array  # (n,): each row's s
    tilt: Array  # (n,)
    tilt_sd: Array  # (1,): the prior SD of a typical row's tilt, in units of a typical error
    balance: Array  # (1,): about the wide normal's share of the mixture
    axes: Array  # (3, p, p): symmetric matrices, along whose columns each line's proposals move
    step: Array  # (1,): the share of Newton's step that such a proposal takes
    workspace: Array  # (2, 11, n): scratch arrays, which would be slow to allocate in each sweep

    @classmethod
    def start(cls, Z: Array, weights: Array, errors: Array) -> Noise:
        """A symmetric mixture on the scale of these errors, which no covariate changes yet."""
        unit = spread(errors) / NORMAL_MAD
        term_count, row_count = Z.shape
        return cls(
            Z=Z,
            weights=weights,
            anchor=np.zeros((COMPONENTS, 3)),
            shares=np.full(COMPONENTS, 1 / COMPONENTS),
            means=np.zeros(COMPONENTS),
            sds=np.array([0.7, 1, 1.4, 1]) * unit,
            lines=np.zeros((3, term_count)),
            spread=np.ones(row_count),
            of_groups=np.ones(row_count),
            tilt=np.zeros(row_count),
            tilt_sd=np.full(1, UNTILTED_SD),
            balance=np.zeros(1),
            axes=np.tile(np.eye(term_count), (3, 1, 1)),
            step=np.ones(1),
            workspace=np.empty((2, 11, row_count)),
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

    def start_tilting(self) -> None:
        """Let the mixture's skew follow the covariates from now on.

        Of the two normals with free means, the one that reaches farther from the centre becomes the
        wide one. If a central normal tilted, it would act as a second regression line.
        """
        distance = (self.means - self.shares @ self.means) ** 2 + self.sds**2
        if distance[1] > distance[WIDE]:
            for values in (self.shares, self.means, self.sds, self.anchor):
                values[[1, WIDE]] = values[[WIDE, 1]]
        self.tilt_sd[0] = TILT_SD
        self.balance[0] = self.shares[WIDE]

    def tune(self, errors: Array) -> None:
        """Match the unit to the current errors, and each line's proposals to its information."""
        self.sds[CAUCHY] = spread(errors / self.spread) / NORMAL_MAD
        width = self.spread / self.of_groups
        # A row's information about each line is inversely proportional to the square of these.
        row_scales = self.spread, width + BEND**2 / width, np.ones(len(width))
        for axes, row_scale in zip(self.axes, row_scales, strict=True):
            information = self.weights / row_scale**2
            axes[:] = matrix_power(weighted_gram(self.Z, information / information.sum()), -0.5)


@jit
def draw_mixture(
    noise: Noise, errors: Array, cumulative: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Draw each error's component, and then the components' parameters.

    `cumulative` (3, n) has the probability that an error is from each normal or an earlier one.
    Returns the mean (n,) and precision (n,) of each error, which is normal given its component.
    """
    weights = noise.weights
    spreads = noise.spread
    tilts = noise.tilt
    unit = noise.sds[CAUCHY]
    row_count = len(errors)
    balance = noise.balance[0]
    sums = noise.anchor.copy()
    component = noise.workspace[0, 0]
    e = noise.workspace[0, 1]
    mean = np.empty(row_count)
    precision = np.ones(row_count)
    for i in range(row_count):
        component[i] = rng.random()
    # This loop counts comparisons instead of branching, so that the compiler can vectorise it.
    for i in range(row_count):
        u = component[i]
        component[i] = (
            1.0 * (u > cumulative[0, i]) + (u > cumulative[1, i]) + (u > cumulative[2, i])
        )
        e[i] = errors[i] / spreads[i] - tilts[i] * ((component[i] == WIDE) - balance)
    for k in range(COMPONENTS):
        size = 0.0
        total = 0.0
        squares = 0.0
        for i in range(row_count):
            weight = weights[i] * (component[i] == k)
            size = size + weight
            total = total + weight * e[i]
            squares = squares + weight * e[i] ** 2
        sums[k, 0] += size
        sums[k, 1] += total
        sums[k, 2] += squares
    for i in range(row_count):
        if component[i] == CAUCHY:  # A Cauchy error is a normal one whose precision is random.
            precision[i] = 2 * rng.standard_exponential() / (1 + (e[i] / unit) ** 2)
    _draw_components(noise, sums, rng)

    _, mean_1, mean_2, _ = noise.means
    sd_0, sd_1, sd_2, _ = noise.sds
    for i in range(row_count):
        is_second = component[i] == 1
        is_wide = component[i] == WIDE
        normal_sd = sd_0 * (component[i] == 0) + sd_1 * is_second + sd_2 * is_wide
        sd = normal_sd + unit * (component[i] == CAUCHY)
        mean_of_e = mean_1 * is_second + mean_2 * is_wide + tilts[i] * (is_wide - balance)
        mean[i] = mean_of_e * spreads[i]
        precision[i] /= (sd * spreads[i]) ** 2
    return mean, precision


@jit
def _draw_components(noise: Noise, sums: Array, rng: np.random.Generator) -> None:
    """Draw the mixture's shares, and the normals' means and SDs, by their conjugate updates.

    `sums` (4, 3) has the weighted sums of 1, e and e^2 over the rows in each component.
    """
    shares = noise.shares
    means = noise.means
    sds = noise.sds
    unit = noise.sds[CAUCHY]
    total_share = 0.0
    for k in range(COMPONENTS):
        shares[k] = rng.standard_gamma(PRIOR_COUNTS[k] + sums[k, 0])
        total_share += shares[k]
    for k in range(COMPONENTS):
        shares[k] /= total_share
    for k in range(CAUCHY):
        count = sums[k, 0]
        total = sums[k, 1]
        squares = sums[k, 2]
        if k:  # The first normal stays centred at zero.
            variance = 1 / (count / sds[k] ** 2 + 1 / (MEAN_SD * unit) ** 2)
            means[k] = variance * total / sds[k] ** 2 + math.sqrt(variance) * rng.standard_normal()
        scatter = squares - 2 * means[k] * total + count * means[k] ** 2
        scatter += PRIOR_ROWS * PRIOR_VARIANCES[k] * unit**2
        sds[k] = math.sqrt(scatter / (2 * rng.standard_gamma((PRIOR_ROWS + count) / 2)))


@jit
def simulate(noise: Noise, result: Array, rng: np.random.Generator) -> None:
    """Fill `result` (n,) with a new standardised error e for each row, at that row's tilt."""
    shares = noise.shares
    means = noise.means
    sds = noise.sds
    tilts = noise.tilt
    for i in range(len(result)):
        u = rng.random()
        component = (u > shares[0]) + (u > shares[0] + shares[1]) + (u > 1 - shares[CAUCHY])
        e = means[component] + sds[component] * rng.standard_normal()
        e = e / rng.standard_normal() if component == CAUCHY else e
        result[i] = e + tilts[i] * ((component == WIDE) - noise.balance[0])


@jit
def quantile(noise: Noise, tau: float, tilt: float) -> float:
    """The tau quantile of the standardised error e, for a row with this tilt.

    It is found by Newton's method, with bisection wherever a step would leave the known bracket.
    """
    shares = noise.shares
    means = noise.means
    sds = noise.sds
    unit = noise.sds[CAUCHY]
    low = -np.inf
    high = np.inf
    e = unit * math.log(tau / (1 - tau)) / 2
    for _ in range(100):
        cdf = shares[CAUCHY] * (0.5 + math.atan(e / unit) / math.pi)
        density = shares[CAUCHY] * unit / (math.pi * (unit**2 + e**2))
        for k in range(CAUCHY):
            z = (e - means[k] - tilt * (k == WIDE)) / sds[k]
            cdf += shares[k] * math.erfc(-z / math.sqrt(2)) / 2
            density += shares[k] * math.exp(-z * z / 2) / (sds[k] * math.sqrt(2 * math.pi))
        if cdf < tau:
            low = e
        else:
            high = e
        step = min(max((tau - cdf) / density, -unit - abs(e)), unit + abs(e))
        if abs(step) < 1e-3 * unit:
            return e + step - noise.balance[0] * tilt
        e = e + step if low < e + step < high else (low + high) / 2
    return e - noise.balance[0] * tilt
