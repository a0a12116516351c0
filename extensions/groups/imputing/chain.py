"""A Gibbs sampler for the model that imputes group effects, `y = x'b + u + s w(x) e`.

Here the *shift* u is the sum of a row's group effects, and the *spread* s is its groups' multiplier
of the error. The *width* w(x) is about linear in the covariates. The error e comes from a mixture
of three normals and a Cauchy, in which each normal's mean and SD follow the covariates too.

This model describes the whole distribution. So, unlike a working likelihood for one quantile, it
knows how much of a row's distance from its neighbours is noise. Each sweep leaves a *completed*
response, `x'b + w(x) e`, which is free of group effects, and of any censoring.

In shapes, n counts the rows, p the covariates, and M the sweeps. There are F
factors, or ways to group the rows, with K effects in all, at most Q in a group, and S spreads. W
(n, K) is the sparse design of the effects. Gamma means the d coefficients in an orthonormal basis
of the fit's whole design. A `Membership` holds each row's group under every factor, and a factor is
`absorbed` if it has fixed effects. *Tuning* is the warm-up, whose sweeps give no imputations.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.classical.basis import standardised
from pymc_quantile.engine.compiled import add_to, copy_to, dot, jit, lean, multiply
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.loss import spread
from pymc_quantile.engine.triangular import solve_lower
from pymc_quantile.extensions.groups.algebra.normal_equations import (
    add_posterior_noise,
    equations_of,
    inverse_from_root,
    right_side,
    solve,
)
from pymc_quantile.extensions.groups.algebra.sparse import (
    Sparse,
    add_block_product,
    add_shifts,
    add_sums,
    diagonal_blocks,
)
from pymc_quantile.extensions.groups.imputing.censored import (
    Censored,
    draw_censored,
    restate_from_recorded,
)
from pymc_quantile.extensions.groups.imputing.covariance import (
    given_effects,
    given_standardised,
    lower_root,
)
from pymc_quantile.extensions.groups.imputing.lines import draw_lines
from pymc_quantile.extensions.groups.imputing.noise import (
    NORMAL_MAD,
    Noise,
    draw_mixture,
    fill_slopes,
    simulate,
)
from pymc_quantile.extensions.groups.imputing.sd_prior import (
    SD_GRID_POINTS,
    sd_given_effects,
    sd_given_standardised,
    tabulated,
)
from pymc_quantile.extensions.groups.imputing.spreads import (
    Spreads,
    draw_spreads,
    fill_detrended_spreads,
)
from pymc_quantile.extensions.groups.membership import Membership

# The half normal prior on the SD of random effects has a scale of this many SDs of the residuals
# from a fit that ignores the groups.
PRIOR_SCALE = 2
# Once in this many sweeps, the chain also simulates new errors from the model. A fit to those shows
# how far the model's quantiles are from the data's. A censored fit must know that gap precisely, so
# its chain simulates in every sweep.
SWEEPS_PER_SIMULATION = 4
# An iterative solve may err by this many posterior SDs, over all of the unknowns together.
SOLVE_TOLERANCE = 0.05


class ImputingModel(NamedTuple):
    """The data and priors that all chains share. Z and W are standardised, and have no units."""

    Z: Array  # (p, n): the covariates of x'b, without a constant if fixed effects stand in for it
    W: Sparse
    weights: Array  # (n,): scaled to sum to the effective number of rows
    prior_weights: Array  # (K,): the mean weight in each effect's group; zero under a flat prior
    shares: Array  # (K,): each fixed effect's weight in its factor's average; zero for random ones
    weighted: bool  # Whether the weights are sampling weights.
    tolerance: float | None  # That of an iterative solve, or None if the equations' root is exact.
    scale: float  # The scale of the prior on the random effects' covariance.
    has_sd_prior: Array  # (F,): whether the user chose another prior for each factor's SD
    sd_priors: Array | None  # (F, points): a table of each such prior, or None if there are none
    # (d, n): takes a value for each row to the gamma of its linear fit. It serves only to record
    # imputations, and is empty during tuning.
    to_gamma: Array


class Chain(NamedTuple):
    """One Markov chain. Its last five fields are its state, which changes in place."""

    model: ImputingModel
    censored: Censored | None
    # (n,): the response, less a median regression that ignores the groups. Where it is censored,
    # this is its latest draw.
    y: Array
    noise: Noise
    spreads: Spreads
    errors: Array  # (n,): each row's s w(x) e
    roots: Array  # (F, Q, Q): the lower root of each factor's covariance; zero under a flat prior

    @property
    def sweeps_per_simulation(self) -> int:
        return 1 if self.censored else SWEEPS_PER_SIMULATION

    def copy(self) -> Chain:
        """A chain in the same state, which shares only the arrays that no sweep changes."""
        Z, weights, *noise_state = self.noise
        noise = Noise(Z, weights, *(array.copy() for array in noise_state))
        spreads = self.spreads._replace(logs=self.spreads.logs.copy(), sds=self.spreads.sds.copy())
        return self._replace(
            y=self.y.copy() if self.censored else self.y,
            noise=noise,
            spreads=spreads,
            errors=self.errors.copy(),
            roots=self.roots.copy(),
        )


class Sweeps(NamedTuple):
    """What a chain records in M sweeps. During tuning only the first three fields are filled."""

    effects: Array  # (M, K)
    expected: Array  # (M, K): the effects' mean given the rest of the state, which varies far less
    roots: Array  # (M, F, Q, Q): the lower root of each factor's covariance
    spreads: Array  # (M, S)
    spread_sds: Array  # (M, factors with spreads): the SD of each factor's log spreads
    removed: Array  # (M, n): the recorded y less the completed response
    lines: Array  # (M, 2, d): the gamma of x'b less the median regression, and that of w(x)
    mixtures: Array  # (M, 3, 4): the shares, means and SDs of the components of e
    slopes: Array  # (M, 8, covariates): the slopes of the lines that act on the errors
    sweeps_per_simulation: int
    # (M / sweeps_per_simulation, n): y less a completed response whose errors e are new draws from
    # the model.
    simulated_removed: Array

    @property
    def with_simulation(self) -> slice:
        """The sweeps that simulated new errors."""
        return slice(None, None, self.sweeps_per_simulation)


def start(
    rows: Equations,
    membership: Membership,
    y: Array,
    censored: Censored | None,
    location_columns: int,
    sd_priors: Mapping[int, Callable[[Array], Array]],
) -> Chain:
    """A chain at a robust starting point, for the residuals y (n,) of a median regression.

    The design's first `location_columns` enter x'b. Any others affect only the errors' width and
    shape. The errors start as y less each group's median, so that one wild row starts as noise and
    a wild group as an effect. `sd_priors` has the log density of any prior that the user chose for
    the SD of a factor's standardised effects, by the factor's number.

    Fixed effects have a flat prior, unless some rows are `censored`: see `correlated.py`.
    """
    is_flat = [factor.absorbed and not censored for factor in membership.factors]
    Z = rows.basis.Z
    weights = rows.weights[0]
    weights = weights * (weights.sum() / (weights @ weights))
    errors = y
    variance = (spread(y) / NORMAL_MAD) ** 2
    prior_weights = []
    shares = []
    for factor, has_flat_prior in zip(membership.factors, is_flat, strict=True):
        sizes = factor.totals()
        medians = pd.Series(errors).groupby(factor.codes).transform("median").to_numpy()
        shifts = np.where(sizes[factor.codes] > 2, medians, 0)
        errors = errors - shifts
        variance = variance + np.mean(shifts**2)

        effect_count = factor.groups * len(factor.terms)
        if has_flat_prior:
            prior_weights.append(np.zeros(effect_count))
        else:
            means = np.where(sizes > 0, factor.totals(weights) / sizes.clip(1), weights.mean())
            prior_weights.append(np.repeat(means, len(factor.terms)))
        if factor.absorbed:
            shares.append(np.repeat(factor.shares(weights), len(factor.terms)))
        else:
            shares.append(np.zeros(effect_count))

    W = Sparse.of(membership)
    scale = PRIOR_SCALE * math.sqrt(variance)
    tables = np.zeros((len(membership.factors), SD_GRID_POINTS))
    for number, log_density in sd_priors.items():
        tables[number] = tabulated(log_density, scale)
    first_column = 1 if any(is_flat) else 0  # Such effects stand in for the constant.
    model = ImputingModel(
        Z=standardised(Z[:location_columns])[first_column:],
        W=W,
        weights=weights,
        prior_weights=np.concatenate(prior_weights),
        shares=np.concatenate(shares),
        weighted=rows.survey,
        tolerance=W.pattern.tolerance(SOLVE_TOLERANCE),
        scale=scale,
        has_sd_prior=tables.any(axis=1),
        sd_priors=tables if sd_priors else None,
        to_gamma=np.empty((0, len(y))),
    )
    starting_sds = [0.0 if has_flat_prior else scale for has_flat_prior in is_flat]
    roots = np.array([np.eye(W.width) * sd for sd in starting_sds])
    noise = Noise.start(standardised(Z)[1:], weights, errors)
    spreads = Spreads.start(membership, Z, weights)
    return Chain(model, censored, y, noise, spreads, errors.copy(), roots)


def advance(chain: Chain, count: int, tuning: bool, rng: np.random.Generator) -> Sweeps:
    """Run `count` sweeps, which change the chain in place, and return their record."""
    model = chain.model
    effect_count = len(model.shares)
    row_count = len(chain.y)
    record = Sweeps(
        effects=np.empty((count, effect_count)),
        expected=np.empty((count, effect_count)),
        roots=np.empty((count, *chain.roots.shape)),
        spreads=np.empty((count, len(chain.spreads.logs))),
        spread_sds=np.empty((count, len(chain.spreads.sds))),
        removed=np.empty((count, row_count)),
        lines=np.empty((count, 2, len(model.to_gamma))),
        mixtures=np.empty((count, 3, len(chain.noise.shares))),
        slopes=np.empty((count, *chain.noise.lines.shape)),
        sweeps_per_simulation=chain.sweeps_per_simulation,
        simulated_removed=np.empty((math.ceil(count / chain.sweeps_per_simulation), row_count)),
    )
    _sweep(*chain, record, tuning, rng)
    return record


@jit
def _sweep(
    model: ImputingModel,
    censored: Censored | None,
    y: Array,
    noise: Noise,
    spreads: Spreads,
    errors: Array,
    roots: Array,
    record: Sweeps,
    tuning: bool,
    rng: np.random.Generator,
) -> None:
    """Run as many Gibbs sweeps as `record` has room for, and fill it in.

    A sweep draws the errors' distribution, then the groups' spreads, then any censored responses,
    then b and the effects together, and last the covariance of each factor's random effects. If
    `censored` is None, its steps are not compiled.
    """
    for sweep in range(len(record.effects)):
        rows = draw_lines(noise, errors, tuning, rng)
        mean, precision = draw_mixture(noise, rows, rng)
        draw_spreads(spreads, noise, errors, mean, precision, tuning, rng)
        if censored is not None:
            draw_censored(censored, y, errors, mean, precision, rng)
        effects = record.effects[sweep]
        expected = record.expected[sweep]
        # Given its component of the mixture, y less the error's mean follows a linear mixed model.
        copy_to(errors, y)
        add_to(errors, -1.0, mean)

        # A sampling weight says how much a row counts toward b, and not how well it shows its
        # group's effect. So under weights the effects are drawn again, given b and unweighted.
        Z = model.Z
        weighted = model.weighted
        while True:
            _draw_linear(Z, model, weighted, roots, errors, precision, effects, expected, rng)
            if not weighted:
                break
            add_shifts(model.W, 1.0, effects, errors)
            Z = Z[:0]
            weighted = False

        if not tuning:
            _record_completion(y, model, noise, spreads, errors, mean, record, sweep, rng)
            if censored is not None:
                restate_from_recorded(censored, y, record.removed[sweep])
                # A censored chain simulates in every sweep, so each sweep has a row here.
                restate_from_recorded(censored, y, record.simulated_removed[sweep])
        multiply(precision, precision, model.weights)
        for factor in range(len(roots)):
            if roots[factor, 0, 0]:  # The root is zero for effects with a flat prior.
                root = roots[factor]
                _draw_covariance(
                    model, model.sd_priors, factor, root, errors, precision, effects, rng
                )
        add_to(errors, 1.0, mean)
        copy_to(record.roots[sweep].ravel(), roots.ravel())


@lean
def _record_completion(
    y: Array,
    model: ImputingModel,
    noise: Noise,
    spreads: Spreads,
    centred: Array,
    mean: Array,
    record: Sweeps,
    sweep: int,
    rng: np.random.Generator,
) -> None:
    """Record what this sweep takes out of y to complete it, and the model of what is left.

    Each row's error is `centred + mean`.
    """
    effects = record.effects[sweep]
    removed = record.removed[sweep]
    workspace = noise.workspace[0]
    location = workspace[0]
    width = workspace[1]
    group_spread = workspace[2]
    fill_detrended_spreads(spreads, record.spreads[sweep], group_spread)
    copy_to(record.spread_sds[sweep], spreads.sds)
    average = dot(model.shares, effects)  # The fixed effects' average belongs to the intercept.
    for i in range(len(y)):
        removed[i] = -average
    add_shifts(model.W, 1.0, effects, removed)
    for i in range(len(y)):
        error = centred[i] + mean[i]
        inverse_spread = 1 / group_spread[i]
        location[i] = y[i] - removed[i] - error
        width[i] = noise.spread[i] * inverse_spread
        removed[i] += error * (1 - inverse_spread)
    fill_slopes(noise, noise.lines, record.slopes[sweep])
    if sweep % record.sweeps_per_simulation == 0:
        simulated = record.simulated_removed[sweep // record.sweeps_per_simulation]
        simulate(noise, record.slopes[sweep], simulated, rng)
        for i in range(len(y)):
            simulated[i] = y[i] - location[i] - width[i] * simulated[i]
    for k in range(len(model.to_gamma)):
        record.lines[sweep, 0, k] = dot(model.to_gamma[k], location)
        record.lines[sweep, 1, k] = dot(model.to_gamma[k], width)
    copy_to(record.mixtures[sweep, 0], noise.shares)
    copy_to(record.mixtures[sweep, 1], noise.means)
    copy_to(record.mixtures[sweep, 2], noise.sds)


@jit
def _draw_linear(
    Z: Array,
    model: ImputingModel,
    weighted: bool,
    roots: Array,
    y: Array,
    precision: Array,
    effects: Array,
    expected: Array,
    rng: np.random.Generator,
) -> None:
    """Draw b and the effects from the normal regression of y on Z and W.

    The residuals replace y. The drawn effects go into `effects`, and their conditional mean into
    `expected`. With an exact Cholesky root and no weights, the draw comes directly from that root.
    Otherwise the equations are solved again, with noise from the model added to the data and to
    the prior's means.
    """
    W = model.W
    weighted_precision = precision.copy()
    term_count = len(Z)
    if weighted:
        multiply(weighted_precision, weighted_precision, model.weights)
    prior = _prior_precision(W, roots, model.prior_weights, weighted)
    equations = equations_of(Z, W, weighted_precision, prior)
    per_row = np.empty(len(y))

    multiply(per_row, weighted_precision, y)
    solution = solve(equations, right_side(Z, W, per_row), model.tolerance)
    copy_to(expected, solution[term_count:])
    if weighted or model.tolerance is not None:
        for i in range(len(y)):
            per_row[i] = rng.standard_normal() * weighted_precision[i] / math.sqrt(precision[i])
        perturbation = right_side(Z, W, per_row)
        add_to(perturbation[term_count:], 1.0, _prior_noise(W, roots, prior, rng))
        add_to(solution, 1.0, solve(equations, perturbation, model.tolerance))
    else:
        add_posterior_noise(equations, solution, rng)

    copy_to(effects, solution[term_count:])
    for k in range(term_count):
        add_to(y, -solution[k], Z[k])
    add_shifts(W, -1.0, effects, y)


@jit
def _prior_precision(W: Sparse, roots: Array, weights: Array, weighted: bool) -> Array:
    """The effects' block diagonal prior precision, as each effect's row of its block. (K, Q).

    If `weighted`, each group's block is multiplied by its entry in `weights` (K,).
    """
    prior = np.zeros((len(weights), W.width))
    for factor in range(len(roots)):
        if not roots[factor, 0, 0]:  # Fixed effects have a flat prior.
            continue
        term_count = W.entries[factor + 1] - W.entries[factor]
        block = inverse_from_root(roots[factor], term_count)
        for j in range(term_count):
            for row in range(W.places[factor] + j, W.places[factor + 1], term_count):
                for k in range(term_count):
                    prior[row, k] = block[j, k] * weights[row] if weighted else block[j, k]
    return prior


@jit
def _prior_noise(W: Sparse, roots: Array, prior: Array, rng: np.random.Generator) -> Array:
    """A draw of the effects from their prior, multiplied by the `prior` precision. Shape (K,)."""
    effects = np.zeros(len(prior))
    noise = np.zeros(len(prior))
    for factor in range(len(roots)):
        term_count = W.entries[factor + 1] - W.entries[factor]
        for start in range(W.places[factor], W.places[factor + 1], term_count):
            for k in range(term_count):
                normal = rng.standard_normal()
                for j in range(k, term_count):
                    effects[start + j] += roots[factor, j, k] * normal
        add_block_product(W, factor, prior, effects, noise)
    return noise


@jit
def _draw_covariance(
    model: ImputingModel,
    sd_priors: Array | None,
    factor: int,
    stored_root: Array,
    errors: Array,
    precision: Array,
    effects: Array,
    rng: np.random.Generator,
) -> None:
    """Draw the covariance of one factor's random effects, and put its root in `stored_root`.

    It is drawn given the effects, and then again given the standardised effects. The second draw
    rescales the effects. The `errors` take up that change, and `effects` is left as it was.
    The model's `sd_priors` are an argument so that, if they are None, their steps are not compiled.
    """
    W = model.W
    term_count = model.W.entries[factor + 1] - model.W.entries[factor]
    first = W.places[factor]
    last = W.places[factor + 1]
    root = np.empty((term_count, term_count))
    for j in range(term_count):
        copy_to(root[j], stored_root[j])
    by_group = effects[first:last].reshape((last - first) // term_count, term_count)
    weights = model.prior_weights[first:last]
    if sd_priors is not None and model.has_sd_prior[factor]:
        table = sd_priors[factor]
        root[0, 0] = sd_given_effects(root[0, 0], by_group, weights, table, model.scale, rng)
    else:
        root = given_effects(root, by_group, weights, model.scale, rng)

    standard = by_group.copy()
    for g in range(len(standard)):
        solve_lower(root, standard[g])
    blocks = diagonal_blocks(W, factor, precision)
    weighted_errors = np.empty(len(errors))
    sums = np.zeros(len(effects))
    change = np.zeros(len(effects))
    # The response of the second draw's regression is the errors with this factor's shifts put back.
    multiply(weighted_errors, errors, precision)
    add_sums(W, weighted_errors, sums)
    add_block_product(W, factor, blocks, effects, sums)
    if sd_priors is not None and model.has_sd_prior[factor]:
        table = sd_priors[factor]
        root[0, 0] = sd_given_standardised(
            root[0, 0], standard, blocks[first:last], sums[first:last], table, model.scale, rng
        )
    else:
        root = given_standardised(standard, blocks[first:last], sums[first:last], model.scale, rng)

    for g in range(len(standard)):
        for j in range(term_count):
            change[first + g * term_count + j] = dot(root[j], standard[g]) - by_group[g, j]
    add_shifts(W, -1.0, change, errors)
    root = lower_root(root)
    for j in range(term_count):
        copy_to(stored_root[j, :term_count], root[j])
