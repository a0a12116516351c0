"""New responses from a fit's posterior predictive distribution."""

from collections.abc import Callable

import numpy as np

from pymc_quantile.arviz.chunks import in_chunks, of_draws
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.design import NewRows
from pymc_quantile.prediction.distribution import Distribution
from pymc_quantile.prediction.lines import QuantileLines, among_missing, in_order
from pymc_quantile.prediction.predictor import Predictor
from pymc_quantile.prediction.quantiles import fitted_quantiles


def simulated(
    predictor: Predictor,
    rows: NewRows,
    law: Distribution | None,
    coefficients: Array,
    picks: Array,
    rng: np.random.Generator,
) -> Array:
    """One response for each row, at each pick among the draws of a law's theta, or else of beta.

    A response is NaN if it falls beside a level whose estimate or interval is withheld.
    """
    lines, effects = QuantileLines.of(predictor.layout.tau), predictor.effects
    shape = len(picks), len(lines.z), len(rows.X)
    variations = effects.spreads.variations(effects.fitted) if effects else np.empty(0)
    withheld = predictor.withheld_at(rows).either

    def by_lines(some: slice) -> Array:
        if effects and rows.membership:
            own = picks[some] * len(effects.draws) // len(coefficients)
            drawn = effects.of_rows_at(rows, own, variations, rng)
            quantiles = effects.drawn(rows.X, rows.membership, own, *drawn)
        else:
            quantiles = fitted_quantiles(coefficients[picks[some]], rows.X)
        quantiles[:, withheld.T] = np.nan
        return lines.responses(quantiles, rng)

    result = law.simulate(coefficients, rows.X, picks, rng) if law else in_chunks(by_lines, *shape)
    if law and withheld.any():
        result[beside_withheld(result, predictor.latent(rows), withheld)] = np.nan
    for some in of_draws(*shape):
        result[some] = predictor.scale.shown(result[some].clip(rows.lower, rows.upper))
    return result


def over_histories(
    predictor: Predictor, picks: Array, simulate: Callable[[Predictor, Array], Array]
) -> Array:
    """Responses (picks, n) from `simulate`, for which each imputed table starts an equal share."""
    predictors = predictor.by_history()[: len(picks)]
    if len(predictors) == 1:
        return simulate(predictors[0], picks)
    shares = [np.arange(start, len(picks), len(predictors)) for start in range(len(predictors))]
    parts = [simulate(each, picks[share]) for each, share in zip(predictors, shares, strict=True)]
    return np.concatenate(parts)[np.argsort(np.concatenate(shares))]


def beside_withheld(responses: Array, quantiles: Array, withheld: Array) -> Array:
    """Which responses (d, n) fall beside a withheld one of their row's quantiles (n, L)."""
    rows = np.broadcast_to(np.arange(len(quantiles)), responses.shape)
    return among_missing(in_order(np.where(withheld, np.nan, quantiles)), responses, rows)
