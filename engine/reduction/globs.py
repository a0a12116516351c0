"""The third pass: keep the rows that a draw could cross, and sum the others into globs.

Rows that stay on the same side of each of their kinks throughout the balls have a loss that is
linear there. Their mean row, with their total weight, has the same loss and the same score.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array, norms
from pymc_quantile.engine.classical.basis import Basis, Scatter, weighted_gram
from pymc_quantile.engine.compiled import sums_by_code
from pymc_quantile.engine.data.dependence import Dependence
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.gaussian import spectral_norm
from pymc_quantile.engine.reduction.location import Ball
from pymc_quantile.engine.reduction.source import Seed

MIXER = np.int64(0x2545F4914F6CDD1D)  # Odd and irregular, so that no two keys meet in practice.


class Sieve(NamedTuple):
    """Tells the rows that are near the fit from those that are far."""

    balls: list[Ball]
    to_beta: Array
    ordered: bool  # Whether to keep the rows at which levels could cross, too.

    def sort(self, rows: Equations, Z: Array) -> tuple[Array, Array]:
        """Which rows are near; and a number for each row's sides, at every level."""
        fitted = np.array([ball.frame.mean for ball in self.balls]) @ Z
        kinks = np.array([kink for kink in (rows.y, rows.lower, rows.upper) if kink is not None])
        sides = np.zeros(len(rows.y), np.int64)
        for own in fitted:
            sides = 5 * sides + np.sum(kinks < own, axis=0)

        # A bound on the reach rules out most rows before any exact one is computed.
        length = norms(Z)
        bounds = (radius * spectral_norm(frame.scale) * length for frame, radius in self.balls)
        near = self._within(kinks, fitted, bounds)
        some = Z.take(np.flatnonzero(near), axis=1)
        reaches = (radius * norms(frame.scale.T @ some) for frame, radius in self.balls)
        near[near] = self._within(kinks[:, near], fitted[:, near], reaches)
        return near, sides

    def _within(self, kinks: Array, fitted: Array, reaches: Iterable[Array]) -> Array:
        """The rows whose fit at some level is within reach of a kink, or of the level below."""
        near, below = np.zeros(kinks.shape[1], bool), -np.inf
        for own, reach in zip(fitted, reaches, strict=True):
            near |= (np.abs(kinks - own) <= reach).any(axis=0)
            if self.ordered:
                near |= own - reach <= below
                below = own + reach
        return near

    def sift(self, rows: Equations, seed: Seed) -> Sifted:
        Z = self.to_beta.T @ rows.basis.X.T
        near, sides = self.sort(rows, Z)
        weights, frequency = rows.weights[0] * ~near, rows.frequency * ~near
        cluster = rows.dependence.clusters[0] if rows.dependence else np.zeros_like(sides)
        weighted = Z, np.array([rows.y, *rows.limits * rows.censored])
        globs = _summed(sides, cluster, np.array([frequency, weights]), *weighted)
        squares, grams = weights**2 / rows.frequency, {}
        for key in np.unique(globs.sides):
            members = np.flatnonzero((sides == key) & ~near)
            grams[key] = weighted_gram(Z, squares[members], members)
        return Sifted(rows.take(np.flatnonzero(near)), globs, grams)


class Globs(NamedTuple):
    """One for each set of sides in each cluster."""

    sides: Array
    cluster: Array
    sums: Array  # Rows: frequency, w, each w z, w y, and w times any lower and upper limit.


class Sifted(NamedTuple):
    near: Equations
    globs: Globs
    grams: dict[int, Array]  # By sides: the far rows' sum of w^2 z z' / frequency.

    @classmethod
    def merge(cls, parts: Sequence[Sifted]) -> Sifted:
        globs = _summed(*map(np.hstack, zip(*(part.globs for part in parts), strict=True)))
        grams: dict[int, Array] = {}
        for part in parts:
            grams |= {key: gram + grams.get(key, 0) for key, gram in part.grams.items()}
        return cls(Equations.concat([part.near for part in parts]), globs, grams)

    def as_equations(self, root: Array, unit: float) -> Equations:
        """The near rows, and then a row for each glob. Weights are divided by `unit`."""
        near, (sides, cluster, sums), terms = self.near, self.globs, len(root)
        frequency, weights, means = sums[0], sums[1], sums[2:] / sums[1]
        Z, (y, *limits) = means[:terms], means[terms:]
        globs = replace(
            near,
            basis=Basis(Z.T @ root, near.basis.terms, frequency),
            y=y,
            weights=weights[None],
            dependence=Dependence(cluster if near.dependence else None),
            lower=None if near.lower is None else limits[0],
            upper=None if near.upper is None else limits[1],
        )
        # What the mean rows lack of each second moment rides on the heaviest of them.
        squares, bearers, lacking = weights**2 / frequency, [], []
        for key, gram in self.grams.items():
            alike = np.flatnonzero(sides == key)
            bearers.append(alike[squares[alike].argmax()])
            lacking.append(
                (gram - weighted_gram(Z[:, alike], squares[alike])) / squares[bearers[-1]]
            )
        scatter = Scatter(
            len(near.y) + np.array(bearers, int), np.reshape(lacking, (-1, *root.shape))
        )

        both = Equations.concat([near, globs])
        return replace(
            both,
            basis=replace(both.basis, root=root, scatter=scatter),
            weights=both.weights / unit,
            dependence=both.dependence.renumbered(sort=False),
        )


def _summed(sides: Array, cluster: Array, plain: Array, *weighted: Array) -> Globs:
    """Sum (k, n) arrays over equal keys, the `weighted` ones times `plain[1]`. No glob is empty."""
    codes, keys = pd.factorize(sides * MIXER + cluster)
    parts = [(plain, np.ones(len(codes))), *((values, plain[1]) for values in weighted)]
    sums = np.vstack([sums_by_code(codes, len(keys), np.ascontiguousarray(v), w) for v, w in parts])
    member = np.empty(len(keys), np.intp)
    member[codes] = np.arange(len(codes))
    filled = sums[0] > 0
    return Globs(sides[member[filled]], cluster[member[filled]], sums[:, filled])
