"""A Gibbs sampler for `y = x'b + u + s w(x) e`, where u and s are its groups' shift and spread.

It models the whole distribution, so unlike a working likelihood it knows how much of a row's
distance from its neighbours is noise. Each sweep leaves a completed response, `x'b + w(x) e`.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.classical.basis import standardised
from pymc_quantile.engine.compiled import add_to, copy_to, dot, jit, multiply
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.loss import spread
from pymc_quantile.extensions.groups.algebra.dense import cholesky, inner, lower_inverse
from pymc_quantile.extensions.groups.algebra.normal_equations import (
    add_error,
    equations_of,
    right_side,
    solve,
)
from pymc_quantile.extensions.groups.algebra.sparse import (
    Sparse,
    add_block_product,
    add_shifts,
    add_sums,
    own_blocks,
)
from pymc_quantile.extensions.groups.imputing.covariance import given_effects, given_standardised
from pymc_quantile.extensions.groups.imputing.lines import draw_lines
from pymc_quantile.extensions.groups.imputing.noise import (
    CAUCHY,
    NORMAL_MAD,
    Noise,
    draw_mixture,
    quantile,
    simulate,
)
from pymc_quantile.extensions.groups.imputing.spreads import Spreads, beyond_terms, draw_spreads
from pymc_quantile.extensions.groups.membership import Membership

PRIOR_SCALE = 2  # Of an SD's half normal prior, in SDs of the residuals when groups are ignored.
RENEWAL = 4  # Sweeps between new sets of errors.
TOLERANCE = 0.05  # Of the linear solves, in posterior SDs over all unknowns together.


class ImputingModel(NamedTuple):
    """What the chains share. The terms and W have no units."""

    Z: Array  # (p, n): the terms of the mean. Absorbed effects stand in for its constant.
    W: Sparse
    weights: Array  # (n,): they sum to the effective number of rows
    prior_weights: Array  # (K,): the mean weight in each effect's group; zero if it is absorbed
    shares: Array  # (K,): each absorbed effect's in its factor's average
    weighted: bool
    scale: float  # Of the prior of the effects' covariance.
    tau: Array  # (L,)
    to_gamma: Array  # (d, n): fits a line to a value for each row. Tuning does without.


class Chain(NamedTuple):
    """Its state changes in place."""

    y: Array  # (n,): the residuals of the median fit
    model: ImputingModel
    noise: Noise
    spreads: Spreads
    errors: Array  # (n,)
    roots: Array  # (F, Q, Q): the lower root of each factor's covariance; zero if it is absorbed

    def copy(self) -> Chain:
        noise = Noise(*self.noise[:2], *(state.copy() for state in self.noise[2:]))
        spreads = self.spreads._replace(logs=self.spreads.logs.copy(), sds=self.spreads.sds.copy())
        return Chain(self.y, self.model, noise, spreads, self.errors.copy(), self.roots.copy())


class Sweeps(NamedTuple):
    effects: Array  # (M, K)
    expected: Array  # (M, K): their mean given the rest of the state, which varies far less
    roots: Array  # (M, F, Q, Q)
    spreads: Array  # (M, S)
    spread_sds: Array  # (M, factors with spreads): of their logs
    removed: Array  # (M, n): y less the completed response
    lines: Array  # (M, 3, d): in gamma, x'b less the median fit; w(x); and w(x) times the tilt
    quantiles: Array  # (M, L, 2): times the last two lines, the model's quantiles of w(x) e
    renewed: (
        Array  # (m, n): `removed` at every few sweeps, if the errors were new ones from the model
    )


def start(rows: Equations, membership: Membership, y: Array, terms: int) -> Chain:
    """For the residuals y of the first `terms` columns. The rest are for the errors alone.

    A wild row must start as noise, and a wild group as an effect.
    """
    weights, Z = rows.weights[0], rows.basis.Z
    weights = weights * (weights.sum() / (weights @ weights))
    errors, variance, prior_weights, shares = y, (spread(y) / NORMAL_MAD) ** 2, [], []
    for factor in membership.factors:
        sizes = factor.totals()
        medians = pd.Series(errors).groupby(factor.codes).transform("median").to_numpy()
        shifts = np.where(sizes[factor.codes] > 2, medians, 0)
        errors, variance = errors - shifts, variance + np.mean(shifts**2)
        means = np.where(sizes > 0, factor.totals(weights) / sizes.clip(1), weights.mean())
        prior_weights.append(np.repeat(means * (not factor.absorbed), len(factor.terms)))
        shares.append(np.repeat(factor.shares(weights) * factor.absorbed, len(factor.terms)))

    W, scale = Sparse.of(membership), PRIOR_SCALE * math.sqrt(variance)
    of_mean = standardised(Z[:terms])[int(membership.absorbs) :]
    by_effect = np.concatenate(prior_weights), np.concatenate(shares)
    unused = np.empty(0), np.empty((0, len(y)))
    model = ImputingModel(of_mean, W, weights, *by_effect, rows.survey, scale, *unused)
    roots = np.array([np.eye(W.width) * scale * (not f.absorbed) for f in membership.factors])
    noise = Noise.start(standardised(Z)[1:], weights, errors)
    return Chain(y, model, noise, Spreads.start(membership, Z, weights), errors.copy(), roots)


def advance(chain: Chain, count: int, tuning: bool, rng: np.random.Generator) -> Sweeps:
    model, spreads = chain.model, chain.spreads
    states = model.shares, model.shares, chain.roots, spreads.logs, spreads.sds, chain.y
    shapes = *(state.shape for state in states), (3, len(model.to_gamma)), (len(model.tau), 2)
    renewed = np.empty((-(-count // RENEWAL), len(chain.y)))
    found = Sweeps._make([*(np.empty((count, *shape)) for shape in shapes), renewed])
    _sweep(*chain, found, tuning, rng)
    return found


@jit
def _sweep(
    y: Array,
    model: ImputingModel,
    noise: Noise,
    spreads: Spreads,
    errors: Array,
    roots: Array,
    found: Sweeps,
    tuning: bool,
    rng: np.random.Generator,
) -> None:
    for sweep in range(len(found.effects)):
        below = draw_lines(noise, errors, tuning, rng)
        mean, precision = draw_mixture(noise, errors, below, rng)
        draw_spreads(spreads, noise, errors, mean, precision, tuning, rng)
        effects, expected = found.effects[sweep], found.expected[sweep]
        copy_to(errors, y)
        add_to(errors, -1.0, mean)

        # A sampling weight says how much a row counts toward b, and not how well it shows its
        # group's effect. So under weights the effects are drawn again, given b and unweighted.
        Z, weighted = model.Z, model.weighted
        while True:
            _draw_linear(Z, model, weighted, roots, errors, precision, effects, expected, rng)
            if not weighted:
                break
            add_shifts(model.W, 1.0, effects, errors)
            Z, weighted = Z[:0], False

        if not tuning:
            _complete(y, model, noise, spreads, errors, mean, found, sweep, rng)
        multiply(precision, precision, model.weights)
        for factor in range(len(roots)):
            if roots[factor, 0, 0]:
                _draw_covariance(model, factor, roots[factor], errors, precision, effects, rng)
        add_to(errors, 1.0, mean)
        copy_to(found.roots[sweep].ravel(), roots.ravel())


@jit
def _complete(
    y: Array,
    model: ImputingModel,
    noise: Noise,
    spreads: Spreads,
    centred: Array,
    mean: Array,
    found: Sweeps,
    sweep: int,
    rng: np.random.Generator,
) -> None:
    """Record what this sweep takes out of y, and the model's quantiles of what is left.

    Those are taken to be linear in the tilt, through the points one SD to either side.
    """
    effects, removed, rows = found.effects[sweep], found.removed[sweep], noise.room[0]
    location, width, tilted, own = rows[0], rows[1], rows[2], rows[3]
    beyond_terms(spreads, found.spreads[sweep], own)
    copy_to(found.spread_sds[sweep], spreads.sds)
    average = dot(model.shares, effects)  # It belongs to the intercept.
    for i in range(len(y)):
        removed[i] = -average
    add_shifts(model.W, 1.0, effects, removed)
    for i in range(len(y)):
        error, narrowing = centred[i] + mean[i], 1 / own[i]
        location[i], width[i] = y[i] - removed[i] - error, noise.spread[i] * narrowing
        removed[i] += error * (1 - narrowing)
    if sweep % RENEWAL == 0:
        renewed = found.renewed[sweep // RENEWAL]
        simulate(noise, renewed, rng)
        for i in range(len(y)):
            renewed[i] = y[i] - location[i] - width[i] * renewed[i]
    multiply(tilted, width, noise.tilt)
    for k in range(len(model.to_gamma)):
        for line in range(3):
            found.lines[sweep, line, k] = dot(model.to_gamma[k], rows[line])

    tilt = math.sqrt(dot(noise.tilt, noise.tilt) / len(y)) + 1e-3 * noise.sds[CAUCHY]
    for j, tau in enumerate(model.tau):
        low, high = quantile(noise, tau, -tilt), quantile(noise, tau, tilt)
        found.quantiles[sweep, j, 0] = (low + high) / 2
        found.quantiles[sweep, j, 1] = (high - low) / (2 * tilt)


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
    """Regress y on Z and W, and leave the residuals in it.

    Without weights or an inexact root, the draw is direct. Otherwise it is the solution for data
    and prior means that have had the model's own noise added.
    """
    W, counts, terms = model.W, precision.copy(), len(Z)
    if weighted:
        multiply(counts, counts, model.weights)
    prior = _prior(W, roots, model.prior_weights, weighted)
    equations, right = equations_of(Z, W, counts, prior), np.empty(len(y))

    multiply(right, counts, y)
    solution = solve(equations, right_side(Z, W, right), TOLERANCE)
    copy_to(expected, solution[terms:])
    if weighted or W.pattern.exact < len(prior):
        for i in range(len(y)):
            right[i] = rng.standard_normal() * counts[i] / math.sqrt(precision[i])
        noise = right_side(Z, W, right)
        add_to(noise[terms:], 1.0, _prior_noise(W, roots, prior, rng))
        add_to(solution, 1.0, solve(equations, noise, TOLERANCE))
    else:
        add_error(equations, solution, rng)

    copy_to(effects, solution[terms:])
    for k in range(terms):
        add_to(y, -solution[k], Z[k])
    add_shifts(W, -1.0, effects, y)


@jit
def _prior(W: Sparse, roots: Array, weights: Array, weighted: bool) -> Array:
    """The effects' prior precision P. Shape (K, Q)."""
    prior = np.zeros((len(weights), W.width))
    for factor in range(len(roots)):
        if not roots[factor, 0, 0]:
            continue
        terms, white = W.entries[factor + 1] - W.entries[factor], lower_inverse(roots[factor])
        for axis in range(terms):
            for j in range(terms):
                for k in range(terms):
                    each = white[axis, j] * white[axis, k]
                    for row in range(W.places[factor] + j, W.places[factor + 1], terms):
                        prior[row, k] += each * weights[row] if weighted else each
    return prior


@jit
def _prior_noise(W: Sparse, roots: Array, prior: Array, rng: np.random.Generator) -> Array:
    """P times a draw of the effects from their prior. Shape (K,)."""
    effects, noise = np.zeros(len(prior)), np.zeros(len(prior))
    for factor in range(len(roots)):
        terms = W.entries[factor + 1] - W.entries[factor]
        for start in range(W.places[factor], W.places[factor + 1], terms):
            for k in range(terms):
                luck = rng.standard_normal()
                for j in range(k, terms):
                    effects[start + j] += roots[factor, j, k] * luck
        add_block_product(W, factor, prior, effects, noise)
    return noise


@jit
def _draw_covariance(
    model: ImputingModel,
    factor: int,
    stored: Array,
    errors: Array,
    precision: Array,
    effects: Array,
    rng: np.random.Generator,
) -> None:
    """One factor's `stored` root. The second step moves its effects, which the errors take up."""
    W, terms = model.W, model.W.entries[factor + 1] - model.W.entries[factor]
    first, last, root = W.places[factor], W.places[factor + 1], np.empty((terms, terms))
    for j in range(terms):
        copy_to(root[j], stored[j])
    own = effects[first:last].reshape((last - first) // terms, terms)
    root = given_effects(root, own, model.prior_weights[first:last], model.scale, rng)

    standard, blocks = inner(own, lower_inverse(root)), own_blocks(W, factor, precision)
    weighted, sums, change = np.empty(len(errors)), np.zeros(len(effects)), np.zeros(len(effects))
    multiply(weighted, errors, precision)
    add_sums(W, weighted, sums)
    add_block_product(W, factor, blocks, effects, sums)
    root = given_standardised(standard, blocks[first:last], sums[first:last], model.scale, rng)

    copy_to(change[first:last], inner(standard, root).ravel())
    add_to(change[first:last], -1.0, effects[first:last])
    add_shifts(W, -1.0, change, errors)
    root = cholesky(inner(root, root))
    for j in range(terms):
        copy_to(stored[j, :terms], root[j])
