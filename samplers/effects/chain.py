"""A Gibbs sampler for `y = x'b + w'u + s(x) e`, where u has the group effects.

It models the whole distribution, so unlike a working likelihood it knows how much of a row's
distance from its neighbours is noise. Only the draws of u and of their covariance are kept.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.compiled import add_to, copy_to, jit, multiply
from pymc_quantile.engine.data.problem import Problem
from pymc_quantile.engine.groups.dense import cholesky, inner, lower_inverse
from pymc_quantile.engine.groups.equations import equations_of, right_side, solve
from pymc_quantile.engine.groups.membership import Membership
from pymc_quantile.engine.groups.sparse import (
    Sparse,
    add_block_product,
    add_shifts,
    add_sums,
    own_blocks,
)
from pymc_quantile.engine.loss import spread
from pymc_quantile.samplers.effects.covariance import given_effects, given_standardised
from pymc_quantile.samplers.effects.lines import draw_lines
from pymc_quantile.samplers.effects.noise import NORMAL_MAD, Noise, draw_mixture, simulate

PRIOR_SCALE = 2  # Of an SD's half normal prior, in SDs of the residuals when groups are ignored.
TOLERANCE = 0.05  # Of the linear solves, in posterior SDs over all unknowns together.


class Model(NamedTuple):
    """What the chains share. The terms and W have no units."""

    Z: Array  # (p, n): the terms of the mean. Absorbed effects stand in for its constant.
    W: Sparse
    weights: Array  # (n,): they sum to the effective number of rows
    prior_weights: Array  # (K,): the mean weight in each effect's group; zero if it is absorbed
    weighted: bool
    scale: float  # Of the prior of the effects' covariance.


class Chain(NamedTuple):
    """Its state changes in place."""

    y: Array  # (n,): the residuals of the median fit
    model: Model
    noise: Noise
    errors: Array  # (n,)
    roots: Array  # (F, Q, Q): the lower root of each factor's covariance; zero if it is absorbed

    def copy(self) -> Chain:
        noise = Noise(*self.noise[:2], *(state.copy() for state in self.noise[2:]))
        return self._replace(noise=noise, errors=self.errors.copy(), roots=self.roots.copy())


class Sweeps(NamedTuple):
    effects: Array  # (M, K)
    expected: Array  # (M, K): their mean given the rest of the state, which varies far less
    roots: Array  # (M, F, Q, Q)
    renewal: Array  # (M, n): added to y, it swaps each row's error for a new one from the model


def start(rows: Problem, membership: Membership) -> Chain:
    """A wild row must start as noise, and a wild group as an effect."""
    weights, terms = rows.weights[0], _standardised(rows.basis.Z)
    y = rows.y - rows.solve(0.5, weights)[0] @ rows.basis.Z
    weights = weights * (weights.sum() / (weights @ weights))
    errors, variance, prior_weights = y, (spread(y) / NORMAL_MAD) ** 2, []
    for factor in membership.factors:
        sizes = factor.totals()
        medians = pd.Series(errors).groupby(factor.codes).transform("median").to_numpy()
        shifts = np.where(sizes[factor.codes] > 2, medians, 0)
        errors, variance = errors - shifts, variance + np.mean(shifts**2)
        means = np.where(sizes > 0, factor.totals(weights) / sizes.clip(1), weights.mean())
        prior_weights.append(np.repeat(means * (not factor.absorbed), len(factor.terms)))

    W, scale = Sparse.of(membership), PRIOR_SCALE * math.sqrt(variance)
    Z = terms[int(membership.absorbs) :]
    model = Model(Z, W, weights, np.concatenate(prior_weights), rows.survey, scale)
    roots = np.array([np.eye(W.width) * scale * (not f.absorbed) for f in membership.factors])
    return Chain(y, model, Noise.start(terms[1:], weights, errors), errors.copy(), roots)


def advance(chain: Chain, count: int, tuning: bool, rng: np.random.Generator) -> Sweeps:
    effects, expected = np.empty((2, count, len(chain.model.prior_weights)))
    roots, renewal = np.empty((count, *chain.roots.shape)), np.empty((count, len(chain.y)))
    _sweep(*chain, found := Sweeps(effects, expected, roots, renewal), tuning, rng)
    return found


@jit
def _sweep(
    y: Array,
    model: Model,
    noise: Noise,
    errors: Array,
    roots: Array,
    found: Sweeps,
    tuning: bool,
    rng: np.random.Generator,
) -> None:
    for sweep in range(len(found.effects)):
        below = draw_lines(noise, errors, tuning, rng)
        mean, precision = draw_mixture(noise, errors, below, rng)
        effects, expected, renewal = (
            found.effects[sweep],
            found.expected[sweep],
            found.renewal[sweep],
        )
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

        simulate(noise, renewal, rng)
        add_to(renewal, -1.0, errors)
        add_to(renewal, -1.0, mean)
        multiply(precision, precision, model.weights)
        for factor in range(len(roots)):
            if roots[factor, 0, 0]:
                _draw_covariance(model, factor, roots[factor], errors, precision, effects, rng)
        add_to(errors, 1.0, mean)
        copy_to(found.roots[sweep].ravel(), roots.ravel())


@jit
def _draw_linear(
    Z: Array,
    model: Model,
    weighted: bool,
    roots: Array,
    y: Array,
    precision: Array,
    effects: Array,
    expected: Array,
    rng: np.random.Generator,
) -> None:
    """Regress y on Z and W, and leave the residuals in it.

    The solution for data and prior means that have had the model's own noise added is a draw.
    """
    W, counts, terms = model.W, precision.copy(), len(Z)
    if weighted:
        multiply(counts, counts, model.weights)
    prior, prior_noise = _prior(W, roots, model.prior_weights, weighted, rng)
    equations, right = equations_of(Z, W, counts, prior), np.empty(len(y))

    multiply(right, counts, y)
    solution = solve(equations, right_side(Z, W, right), TOLERANCE)
    copy_to(expected, solution[terms:])
    for i in range(len(y)):
        right[i] = rng.standard_normal()
    for i in range(len(y)):
        right[i] *= counts[i] / math.sqrt(precision[i])
    noise = right_side(Z, W, right)
    add_to(noise[terms:], 1.0, prior_noise)
    add_to(solution, 1.0, solve(equations, noise, TOLERANCE))

    copy_to(effects, solution[terms:])
    for k in range(terms):
        add_to(y, -solution[k], Z[k])
    add_shifts(W, -1.0, effects, y)


@jit
def _prior(
    W: Sparse, roots: Array, weights: Array, weighted: bool, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The effects' prior precision P (K, Q), and P times a draw from that prior (K,)."""
    prior, noise = np.zeros((len(weights), W.width)), np.zeros(len(weights))
    for factor in range(len(roots)):
        if not roots[factor, 0, 0]:
            continue
        terms, white = W.entries[factor + 1] - W.entries[factor], lower_inverse(roots[factor])
        for start in range(W.places[factor], W.places[factor + 1], terms):
            weight = weights[start] if weighted else 1.0
            for axis in range(terms):
                luck = rng.standard_normal()
                for j in range(terms):
                    noise[start + j] += weight * white[axis, j] * luck
                    for k in range(terms):
                        prior[start + j, k] += weight * white[axis, j] * white[axis, k]
    return prior, noise


@jit
def _draw_covariance(
    model: Model,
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

    standard, blocks = inner(own, lower_inverse(root)), own_blocks(W, precision)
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


def _standardised(Z: Array) -> Array:
    """A constant, and then centred terms of unit variance that span the rest. (p, n) -> (p', n)."""
    centred = Z - Z.mean(axis=1, keepdims=True)
    variances, axes = np.linalg.eigh(centred @ centred.T)
    varying = variances > 1e-9
    terms = (axes[:, varying] * np.sqrt(Z.shape[1] / variances[varying])).T @ centred
    return np.vstack([np.ones(Z.shape[1]), terms])
