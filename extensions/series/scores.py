"""Going between a row's response and its score, under the posterior draw that each path keeps.

A score is Phi^-1 of the row's distribution function at its response. An LID (linearly interpolated
density) fit has a law, which is a whole distribution with parameters theta. Any other fit joins its
quantiles by straight lines against the score. Responses are on the formula's scale, so they are
logs for `log(y)`. In shapes, d counts paths, n rows, p terms and L quantile levels.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from pymc_quantile.engine.arrays import Array, row_blocks
from pymc_quantile.engine.data.design import NewRows
from pymc_quantile.prediction.distribution import Distribution
from pymc_quantile.prediction.lines import QuantileLines, in_order
from pymc_quantile.prediction.predictor import Predictor
from pymc_quantile.prediction.quantiles import fitted_quantiles
from pymc_quantile.prediction.simulation import beside_withheld

# To bound memory, rows are taken a few at a time, so that arrays have about this many values.
CHUNK_CELLS = 2_000_000
# No known score is taken to lie farther out. Beyond the fitted levels the lines are only a guess,
# and one outlier would otherwise decide the autocorrelation.
MAX_SCORE = 4


class DrawnModel(NamedTuple):
    """A fit, with one posterior draw picked for each of d paths."""

    predictor: Predictor
    law: Distribution | None
    coefficients: Array  # All the posterior draws: of theta if there is a law, or else of beta.
    picks: Array  # (d,): the position of each path's draw.

    def at(self, rows: NewRows, rng: np.random.Generator) -> RowDistributions:
        """The distributions of these rows along each path. An unseen group gets new effects."""
        effects = self.predictor.effects
        if not (effects and rows.membership):
            return RowDistributions(self, rows)
        # The group effects have their own number of draws, so the picks are scaled to that.
        picks = self.picks * len(effects.draws) // len(self.coefficients)
        variations = effects.spreads.variations(effects.fitted)
        shift, spread = effects.shifts_and_spreads_at(rows, picks, variations, rng)
        return RowDistributions(self, rows, (picks, shift, spread))

    def chunks(self, positions: Array) -> list[Array]:
        """Cut some rows' positions into parts whose designs fit in memory for all the paths."""
        size = 1 + CHUNK_CELLS // (len(self.picks) * max(self.coefficients.shape[1:]))
        return [positions[part] for part in row_blocks(len(positions), size)]

    def scores_at_estimate(self, rows: NewRows, y: Array) -> Array:
        """The scores (n,) of the responses y, at the point estimate in place of any draw."""
        if self.law:
            theta = self.coefficients.mean(axis=0)
            summaries = rows.X @ (self.law.to_summaries @ theta).T
            below = up_to = _law_cdf(self.law, summaries, y - rows.offset)
        else:
            below, up_to = _lines_cdf(self.lines, np.sort(self.predictor.latent(rows)), y)
        return _score(below, up_to, y, rows.lower, rows.upper)

    @property
    def lines(self) -> QuantileLines:
        return QuantileLines.of(self.predictor.layout.tau)


class RowDistributions(NamedTuple):
    """The distribution of each of n rows' responses, along each of d paths."""

    model: DrawnModel
    rows: NewRows
    # With group effects: the positions (d,) of their draws, and each row's shift and spread (d, n).
    groups: tuple[Array, Array, Array] | None = None

    def scores(self, positions: Array, y: Array) -> Array:
        """The scores (d, positions) of the rows at these positions, given all responses y (n,)."""
        law = self.model.law
        by_chunk = [np.empty((len(self.model.picks), 0))]
        for chunk in self.model.chunks(positions):
            X = self.rows.X[chunk]
            if law:
                less_offset = y[chunk] - self.rows.offset[chunk]
                below = up_to = _law_cdf(law, self._summaries(law, X), less_offset)
            else:
                quantiles = np.sort(self._quantiles(chunk, X))
                below, up_to = _lines_cdf(self.model.lines, quantiles, y[chunk])
            limits = self.rows.lower[chunk], self.rows.upper[chunk]
            by_chunk.append(_score(below, up_to, y[chunk], *limits))
        return np.hstack(by_chunk)

    def responses(
        self, positions: Array, X: Array, scores: Array, is_positive: bool
    ) -> tuple[Array, Array]:
        """The uncensored responses (d, m) of m rows at their `scores` (d, m).

        X is those rows' design: (m, p), or (d, m, p) if it differs between the paths. If the
        response `is_positive`, the lines are kept above zero. Also returns a
        mask (d, m) of the responses that are NaN because the fit withholds a level beside them.
        """
        withheld = self._withheld(positions, X)
        if self.model.law:
            values, is_withheld = self._from_law(self.model.law, X, scores, withheld)
            return values + self.rows.offset[positions], is_withheld
        quantiles = self._quantiles(positions, X)
        is_defined = ~np.isnan(quantiles[..., 0])
        quantiles = in_order(np.where(withheld, np.nan, quantiles))
        left, share = self.model.lines.place(scores)
        low = np.take_along_axis(quantiles, left[..., None], 2)[..., 0]
        high = np.take_along_axis(quantiles, left[..., None] + 1, 2)[..., 0]
        values = low + share * (high - low)
        if is_positive:
            values = np.maximum(values, _positive_floor(self.model.lines, quantiles, scores))
        return values, np.isnan(values) & is_defined

    def _from_law(
        self, law: Distribution, X: Array, scores: Array, withheld: Array
    ) -> tuple[Array, Array]:
        """The result of `responses` for an LID fit, less any offset, given what is `withheld`."""
        summaries = self._summaries(law, X).reshape(scores.size, -1)
        values = law.law.quantile(summaries, ndtr(scores.ravel()).clip(1e-16, 1 - 1e-16))
        values[~law.law.ordered(summaries)] = np.nan
        is_withheld = np.zeros(scores.size, bool)
        if withheld.any():
            beta = self.model.predictor.beta.mean.reshape(withheld.shape[-1], -1)
            estimates, withheld = (
                np.broadcast_to(array, (*scores.shape, len(beta))).reshape(scores.size, -1)
                for array in (X @ beta.T, withheld)
            )
            is_withheld = beside_withheld(values[None], estimates, withheld)[0]
            values[is_withheld] = np.nan
        return values.reshape(scores.shape), is_withheld.reshape(scores.shape)

    def _quantiles(self, positions: Array, X: Array) -> Array:
        """The quantiles (d, m, L) of m rows with the design X, before any sorting."""
        model = self.model
        offset = self.rows.offset[positions, None]
        if self.groups is None:
            return fitted_quantiles(model.coefficients[model.picks], X).mT + offset
        assert model.predictor.effects is not None
        picks, shift, spread = self.groups
        membership = self.rows.membership.take(positions)
        quantiles = model.predictor.effects.drawn(
            X, membership, picks, shift[:, positions], spread[:, positions]
        )
        return quantiles.mT + offset

    def _summaries(self, law: Distribution, X: Array) -> Array:
        """The numbers (d, m, summaries) that fix the law of m rows with the design X.

        Where a path's draw gives levels that cross, the posterior mean takes its place.
        """
        theta = self.model.coefficients
        drawn = X @ (law.to_summaries @ theta[self.model.picks]).mT
        is_ordered = law.law.ordered(drawn.reshape(-1, drawn.shape[-1]))
        if is_ordered.all():
            return drawn
        at_mean = X @ (law.to_summaries @ theta.mean(axis=0)).T
        return np.where(is_ordered.reshape(*drawn.shape[:2], 1), drawn, at_mean)

    def _withheld(self, positions: Array, X: Array) -> Array:
        """A mask of the withheld quantiles of m rows. It has X's shape, with L in place of p."""
        repeated = np.broadcast_to(positions, X.shape[:-1]).ravel()
        rows = self.rows
        far = {name: mask[repeated] for name, mask in rows.far.items()}
        limits = rows.lower[repeated], rows.upper[repeated]
        flat = NewRows(rows.index[repeated], X.reshape(len(repeated), -1), *limits, far=far)
        return self.model.predictor.withheld_at(flat).either.reshape(*X.shape[:-1], -1)


def _positive_floor(lines: QuantileLines, quantiles: Array, scores: Array) -> Array:
    """A floor (d, m) that keeps responses above zero, given their sorted quantiles (d, m, L).

    Below the lowest quantile that is positive, the floor falls to zero in proportion to the level,
    as a uniform response would. There is no floor above that quantile, or if none is positive.
    """
    first = np.argmax(quantiles > 0, axis=-1)
    quantile = np.take_along_axis(quantiles, first[..., None], 2)[..., 0]
    share = ndtr(scores) / ndtr(lines.z[first])
    return np.where((share < 1) & (quantile > 0), quantile * share, -np.inf)


def _score(below: Array, up_to: Array, y: Array, lower: Array, upper: Array) -> Array:
    """The score of y, from the chances of a latent response `below` it, and `up_to` it inclusive.

    A response that is tied or censored spans a range of levels, and gets the middle one.
    """
    level = (np.where(y <= lower, 0 * below, below) + np.where(y >= upper, 1, up_to)) / 2
    return ndtri(level).clip(-MAX_SCORE, MAX_SCORE)


def _lines_cdf(lines: QuantileLines, quantiles: Array, y: Array) -> list[Array]:
    """The chances of a response below y (n,), and up to y, given sorted quantiles (..., n, L)."""
    chances = []
    for is_passed in (quantiles < y[:, None], quantiles <= y[:, None]):
        passed = is_passed.sum(axis=-1)
        left = (passed - 1).clip(0, len(lines.z) - 2)
        low = np.take_along_axis(quantiles, left[..., None], -1)[..., 0]
        high = np.take_along_axis(quantiles, left[..., None] + 1, -1)[..., 0]
        with np.errstate(divide="ignore", invalid="ignore"):
            z = lines.z[left] + np.diff(lines.z)[left] * (y - low) / (high - low)
        # An outer line is flat if its quantiles are tied, and no response then lies beyond it.
        chances.append(np.where((low == high) & ~np.isnan(y), passed > 0, ndtr(z)))
    return chances


def _law_cdf(law: Distribution, summaries: Array, y: Array) -> Array:
    """A law's distribution function at y (n,), given each row's summaries (..., n, summaries)."""
    shape = summaries.shape[:-1]
    flat = summaries.reshape(-1, summaries.shape[-1])
    values = np.broadcast_to(y, shape).ravel()
    is_usable = law.law.ordered(flat) & ~np.isnan(values)
    chances = np.full(len(values), np.nan)
    with np.errstate(all="ignore"):
        chances[is_usable] = law.law.cdf(flat[is_usable], values[is_usable])
    return chances.reshape(shape)
