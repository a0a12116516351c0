"""Wider intervals where the errors are dependent, though the imputation took them not to be.

Clustering each completed table would not do. The effects were drawn given slopes whose own
uncertainty was understated, and that passes into every table alike. So each row's influence on the
pooled estimate is written out, by way of both the quantile fit and those slopes. The covariance of
its sum, with and without the dependence, says how far to stretch the draws.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from pymc_quantile.adjustments.pooling.completion import Completion, Newton
from pymc_quantile.adjustments.sandwich.covariance import dominant_clusters
from pymc_quantile.engine.arrays import Array, row_blocks
from pymc_quantile.engine.data.dependence import Dependence, sums_by
from pymc_quantile.engine.gaussian import matrix_power
from pymc_quantile.engine.groups.membership import Members
from pymc_quantile.engine.loss import psi

HUBER = 1.5  # In SDs of an error. The mixture lets a row beyond it pull little harder.
FEW_GROUPS = 15  # Fewer cannot show an excess.


class Influence(NamedTuple):
    """How each row of one completed table moves the flattened gamma."""

    newton: Newton
    y: Array  # (n,)
    errors: Array  # (n,): bounded, so that a wild row counts as it does in the mixture
    shifts: list[Array]  # (n,): each factor's effect
    to_slopes: Array  # (p, n): the influence of a unit of either on the imputation's slopes
    to_fit: Array  # (p, p): times the row's z and weight, that on the completed table's

    def of_errors(self, some: slice) -> Array:
        """The quantile fit's own, less its linear part, which the slopes' replaces."""
        (completion, gamma, bread), y = self.newton, self.y[some]
        rows = completion.rows
        Z, weights = rows.basis.Z[:, some], rows.weights[0, some]
        scores = psi(y - gamma @ Z, rows.tau[:, None]) * weights
        linear = self.to_slopes[:, some] - self.to_fit @ Z * weights * completion.precision[some]
        return (bread @ Z * scores[:, None] + linear * self.errors[some]).reshape(-1, len(y)).T

    def of_effects(self, factor: int, some: slice) -> Array:
        found = self.to_slopes[:, some] * self.shifts[factor][some]
        return np.tile(found.T, len(self.newton.start))

    def of_all(self, factors: list[int], some: slice) -> Array:
        """Of the errors, and of the effects of these factors."""
        return self.of_errors(some) + sum(self.of_effects(k, some) for k in factors)


class DesignEffect(NamedTuple):
    stretch: Array  # (d, d): for the deviations of gamma
    inflation: Array  # (L, p): about what that multiplies each beta's variance by

    @classmethod
    def of(cls, newton: Newton) -> DesignEffect:
        rows, (stretch, assumed) = newton.completion.rows, _stretch(newton)
        to_beta = np.kron(np.eye(len(rows.tau)), rows.basis.to_beta)
        before, after = ((to @ assumed * to).sum(axis=1) for to in (to_beta, to_beta @ stretch))
        return cls(stretch, (after / before).reshape(rows.shape))

    def applied(self, gamma: Array) -> Array:
        """To (N, L, p) draws, about their mean."""
        deviations = (gamma - gamma.mean(axis=0)).reshape(len(gamma), -1)
        return gamma.mean(axis=0) + (deviations @ self.stretch.T).reshape(gamma.shape)


def _stretch(newton: Newton) -> tuple[Array, Array]:
    """The stretch, and the covariance that the imputation assumes.

    Without `cluster=` or `time=`, the rows of a group may still be dependent, as when groups differ
    in spread or in slope. Then only an excess that is clearly more than noise is believed.
    """
    completion = newton.completion
    given = completion.rows.dependence
    factors = [factor for factor in completion.membership.factors if factor.groups >= FEW_GROUPS]
    ways = [given] if given else [Dependence((factor.codes,)) for factor in factors]
    found = [_covariances(influence, ways) for influence in _influences(newton)]
    assumed, *dependent = np.mean(found, axis=0)
    if given:
        root, white = _roots(assumed)
        return root @ matrix_power(white @ dependent[0] @ white, 0.5) @ white, assumed

    blocks, terms = [], completion.rows.shape[1]
    for start in range(0, len(assumed), terms):
        level = (slice(start, start + terms),) * 2
        root, white = _roots(assumed[level])
        ratios = (white @ covariance[level] @ white for covariance in dependent)
        believed = sum(map(partial(_clear_excess, completion), factors, ratios), np.eye(terms))
        blocks.append(root @ matrix_power(believed, 0.5) @ white)
    return block_diag(*blocks), assumed


def _influences(newton: Newton) -> Iterator[Influence]:
    completion = newton.completion
    rows, membership, precision = completion.rows, completion.membership, completion.precision
    Z, weights = rows.basis.Z, rows.weights[0] * precision
    within = (Z - (membership.W @ completion.stand_ins).T) * weights
    to_slopes = np.linalg.solve(within @ Z.T, within)
    to_fit = np.linalg.inv(rows.basis.gram(weights))
    for effects in completion.copies:
        y = completion.responses(effects[None])[0]
        bounded = completion.scaled_errors(y).clip(-HUBER, HUBER)
        errors = (bounded - bounded.mean()) / np.mean(np.abs(bounded) < HUBER) / np.sqrt(precision)
        parts = zip(membership.factors, membership.by_factor(effects), strict=True)
        shifts = [(factor.values * own[factor.codes]).sum(axis=1) for factor, own in parts]
        yield Influence(newton, y, errors, shifts, to_slopes, to_fit)


def _covariances(influence: Influence, ways: list[Dependence]) -> list[Array]:
    """That of the summed influence under the imputation's model, and then under each of `ways`."""
    factors = influence.newton.completion.membership.factors
    of_effects = {
        k: _squares(sums_by(factor.codes, partial(influence.of_effects, k)))
        for k, factor in enumerate(factors)
        if not factor.absorbed
    }
    blocks = row_blocks(len(influence.y), 4096)
    found: list[Any] = [
        sum(_squares(influence.of_errors(some)) for some in blocks) + sum(of_effects.values())
    ]

    rows = influence.newton.completion.rows
    reweigh = partial(dominant_clusters, parts=len(rows.tau)) if rows.dependence else None
    for way in ways:  # An effect whose rows lie in several clusters is still one draw.
        nested = [k for k in of_effects if any(map(factors[k].lies_within, way.ways))]
        apart = sum(covariance for k, covariance in of_effects.items() if k not in nested)
        found.append(way.covariance(partial(influence.of_all, nested), reweigh) + apart)
    return found


def _clear_excess(completion: Completion, factor: Members, ratio: Array) -> Array:
    """The ratio's excess over the identity, shrunk as Gavish and Donoho (2017) advise."""
    sizes = factor.totals(completion.rows.weights[0])
    terms_per_group = len(ratio) * (sizes @ sizes) / sizes.sum() ** 2
    edge = 2 * np.sqrt(terms_per_group) + terms_per_group  # Marchenko and Pastur's.
    values, vectors = np.linalg.eigh(ratio - np.eye(len(ratio)))
    return vectors * np.sqrt(np.maximum(values.clip(0) ** 2 - edge**2, 0)) @ vectors.T


def _squares(values: Array) -> Array:
    return values.T @ values


def _roots(covariance: Array) -> tuple[Array, Array]:
    least = 1e-14 * np.trace(covariance)
    return matrix_power(covariance, 0.5, least), matrix_power(covariance, -0.5, least)
