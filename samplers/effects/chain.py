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
from pymc_quantile.engine.compiled import add_to, copy_to, jit
from pymc_quantile.engine.data.problem import Problem
from pymc_quantile.engine.groups.equations import equations_of, right_side, solve
from pymc_quantile.engine.groups.membership import Membership
from pymc_quantile.engine.groups.sparse import Sparse, add_block_product, add_shifts, add_sums
from pymc_quantile.engine.loss import spread
from pymc_quantile.samplers.effects.covariance import given_effects, given_standardised
from pymc_quantile.samplers.effects.noise import NORMAL_MAD, Noise, simulate, update_noise

PRIOR_SCALE = 2  # Of an SD's half normal prior, in SDs of the residuals when groups are ignored.
TOLERANCE = 0.02  # Of the linear solves, in posterior SDs over all unknowns together.


class Model(NamedTuple):
    """What the chains share. The terms and W have no units."""

    y: Array  # (n,): the residuals of the median fit
    Z: Array  # (p, n): the terms of the mean. Absorbed effects stand in for its constant.
    W: Sparse
    pooled: Array  # (F,)
    weighted: bool
    weights: Array  # (n,): they sum to the effective number of rows
    effect_weights: Array  # (K,): the mean weight in each effect's group
    scale: float  # Of the prior of the effects' covariance.


class Chain(NamedTuple):
    """Its state changes in place."""

    model: Model
    noise: Noise
    errors: Array  # (n,)
    roots: Array  # (F, Q, Q): of each pooled factor's covariance


class Sweeps(NamedTuple):
    effects: Array  # (M, K)
    expected: Array  # (M, K): their mean given the rest of the state, which varies far less
    roots: Array  # (M, F, Q, Q)
    renewal: Array  # (M, n): added to y, it swaps each row's error for a new one from the model


def start(rows: Problem, membership: Membership, count: int) -> list[Chain]:
    """So many chains. A wild row must start as noise, and a wild group as an effect."""
    weights, terms = _effective(rows.weights[0]), _standardised(rows.basis.Z)
    y = rows.y - rows.solve(0.5, rows.weights[0])[0] @ rows.basis.Z
    errors, variance, effect_weights = y, (spread(y) / NORMAL_MAD) ** 2, []
    for factor in membership.factors:
        sizes = factor.totals()
        medians = pd.Series(errors).groupby(factor.codes).transform("median").to_numpy()
        shifts = np.where(sizes[factor.codes] > 2, medians, 0)
        errors, variance = errors - shifts, variance + np.mean(shifts**2)
        means = np.where(sizes > 0, factor.totals(weights) / sizes.clip(1), weights.mean())
        effect_weights.append(np.repeat(means, len(factor.terms)))

    W, scale = Sparse.of(membership), PRIOR_SCALE * math.sqrt(variance)
    pooled = np.array([not factor.absorbed for factor in membership.factors])
    Z = terms[int(membership.absorbs) :]
    model = Model(y, Z, W, pooled, rows.survey, weights, np.concatenate(effect_weights), scale)
    roots = np.multiply.outer(pooled, np.eye(W.width) * scale)
    return [
        Chain(model, Noise.start(terms[1:], weights, errors), errors.copy(), roots.copy())
        for _ in range(count)
    ]


@jit
def advance(chain: Chain, count: int, tuning: bool, rng: np.random.Generator) -> Sweeps:
    model, errors, size = chain.model, chain.errors, len(chain.model.effect_weights)
    roots = np.empty((count, *chain.roots.shape))
    found = Sweeps(
        np.empty((count, size)), np.empty((count, size)), roots, np.empty((count, len(errors)))
    )
    for sweep in range(count):
        mean, precision = update_noise(chain.noise, errors, tuning, rng)
        effects, expected = found.effects[sweep], found.expected[sweep]
        copy_to(errors, model.y)
        add_to(errors, -1.0, mean)
        blocks = _draw_linear(chain, model.Z, precision, model.weighted, effects, expected, rng)
        if model.weighted:
            # A sampling weight says how much a row counts toward b, and not how well it shows its
            # group's effect. So the effects are drawn again, given b and unweighted.
            add_shifts(model.W, 1.0, effects, errors)
            _draw_linear(chain, model.Z[:0], precision, not model.weighted, effects, expected, rng)
        simulate(chain.noise, found.renewal[sweep], rng)
        add_to(found.renewal[sweep], -1.0, errors + mean)
        for factor in range(len(model.pooled)):
            if model.pooled[factor]:
                _draw_covariance(chain, factor, effects, blocks, precision, rng)
        add_to(errors, 1.0, mean)
        copy_to(roots[sweep].ravel(), chain.roots.ravel())
    return found


@jit
def _draw_linear(
    chain: Chain,
    Z: Array,
    precision: Array,
    weighted: bool,
    effects: Array,
    expected: Array,
    rng: np.random.Generator,
) -> Array:
    """Regress `chain.errors` on Z and W, and leave the residuals there. Returns the blocks of W'DW.

    The solution for data and prior means that have had the model's own noise added is a draw.
    """
    model, errors, terms = chain.model, chain.errors, len(Z)
    prior, prior_noise = _prior(chain, weighted, rng)
    equations = equations_of(
        Z, model.W, precision * model.weights if weighted else precision, prior
    )
    noise = np.empty(len(errors))
    for i in range(len(errors)):
        noise[i] = rng.standard_normal()
    for i in range(len(errors)):
        noise[i] /= math.sqrt(precision[i])
    right = right_side(equations, noise)
    add_to(right[terms:], 1.0, prior_noise)

    solution = solve(equations, right_side(equations, errors), TOLERANCE)
    copy_to(expected, solution[terms:])
    add_to(solution, 1.0, solve(equations, right, TOLERANCE))
    copy_to(effects, solution[terms:])
    for k in range(terms):
        add_to(errors, -solution[k], Z[k])
    add_shifts(model.W, -1.0, effects, errors)
    return equations.blocks


@jit
def _prior(chain: Chain, weighted: bool, rng: np.random.Generator) -> tuple[Array, Array]:
    """The effects' prior precision P (K, Q), and P times a draw from that prior (K,)."""
    W, weights = chain.model.W, chain.model.effect_weights
    prior, noise = np.zeros((len(weights), W.width)), np.zeros(len(weights))
    for factor in range(len(chain.roots)):
        if not chain.model.pooled[factor]:
            continue
        terms = W.entries[factor + 1] - W.entries[factor]
        white = np.linalg.inv(chain.roots[factor, :terms, :terms].copy())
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
    chain: Chain,
    factor: int,
    effects: Array,
    blocks: Array,
    precision: Array,
    rng: np.random.Generator,
) -> None:
    """One factor's root. The second step moves its effects too, which the errors take up."""
    model, W = chain.model, chain.model.W
    terms = W.entries[factor + 1] - W.entries[factor]
    first, last = W.places[factor], W.places[factor + 1]
    own, weights = effects[first:last].reshape(-1, terms), model.effect_weights[first:last:terms]
    root = chain.roots[factor, :terms, :terms].copy()
    root = given_effects(root, own, _effective(weights), model.scale, rng)

    standard, sums = own @ np.linalg.inv(root).copy().T, np.zeros(len(effects))
    add_sums(W, chain.errors * precision * model.weights, sums)
    add_block_product(W, blocks, effects, sums)
    root = given_standardised(standard, blocks[first:last], sums[first:last], model.scale, rng)
    for j in range(terms):
        copy_to(chain.roots[factor, j, :terms], root[j])

    change = np.zeros(len(effects))
    copy_to(change[first:last], (standard @ root.T).ravel())
    add_to(change[first:last], -1.0, effects[first:last])
    add_shifts(W, -1.0, change, chain.errors)


@jit
def _effective(weights: Array) -> Array:
    """Scaled so that they sum to Kish's effective count."""
    return weights * (weights.sum() / (weights * weights).sum())


def _standardised(Z: Array) -> Array:
    """A constant, and then centred terms of unit variance that span the rest. (p, n) -> (p', n)."""
    centred = Z - Z.mean(axis=1, keepdims=True)
    variances, axes = np.linalg.eigh(centred @ centred.T)
    varying = variances > 1e-9
    terms = (axes[:, varying] * np.sqrt(Z.shape[1] / variances[varying])).T @ centred
    return np.vstack([np.ones(Z.shape[1]), terms])
