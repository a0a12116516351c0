"""Simulate new responses from a fit's posterior predictive distribution.

An LID (linearly interpolated density) fit has a law, which is a whole conditional distribution with
parameters theta, and its responses are drawn from that. Any other fit has only the coefficients
beta at L quantile levels, so its responses are drawn from straight lines that join each row's
quantiles against the normal score Phi^-1(tau).

`picks` are the positions of d posterior draws, each of which gives one response for all n rows.
A quantile is withheld if the fit's warnings say that the data cannot settle it.
"""

from collections.abc import Callable

import numpy as np

from pymc_quantile.arviz.chunks import draw_chunks, in_chunks
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.design import NewRows
from pymc_quantile.prediction.distribution import Distribution
from pymc_quantile.prediction.lines import QuantileLines, among_missing, in_order
from pymc_quantile.prediction.predictor import Predictor
from pymc_quantile.prediction.quantiles import fitted_quantiles


def simulate_responses(
    predictor: Predictor,
    rows: NewRows,
    law: Distribution | None,
    coefficients: Array,
    picks: Array,
    rng: np.random.Generator,
) -> Array:
    """Simulate responses (d, n), censored at the rows' limits and on the scale asked for.

    `coefficients` are the posterior draws of theta if there is a law, and otherwise of beta. A
    response is NaN if it falls next to a quantile whose estimate or interval is withheld.
    """
    lines = QuantileLines.of(predictor.layout.tau)
    effects = predictor.effects
    shape = len(picks), len(lines.z), len(rows.X)
    spread_variations = effects.spreads.variations(effects.fitted) if effects else np.empty(0)
    withheld = predictor.withheld_at(rows).either

    def from_lines(chunk: slice) -> Array:
        """Simulate at a slice of the picks, from the lines through those draws' quantiles."""
        if effects and rows.membership:
            # Group effects have their own number of draws, so the picks are rescaled to it.
            effect_picks = picks[chunk] * len(effects.draws) // len(coefficients)
            shifts, spreads = effects.shifts_and_spreads_at(
                rows, effect_picks, spread_variations, rng
            )
            quantiles = effects.drawn(rows.X, rows.membership, effect_picks, shifts, spreads)
        else:
            quantiles = fitted_quantiles(coefficients[picks[chunk]], rows.X)
        quantiles[:, withheld.T] = np.nan
        return lines.responses(quantiles, rng)

    if law:
        responses = law.simulate(coefficients, rows.X, picks, rng)
    else:
        responses = in_chunks(from_lines, *shape)
    responses += rows.offset
    if law and withheld.any():
        responses[beside_withheld(responses, predictor.latent(rows), withheld)] = np.nan
    for chunk in draw_chunks(*shape):
        responses[chunk] = predictor.scale.shown(responses[chunk].clip(rows.lower, rows.upper))
    return responses


def over_histories(
    predictor: Predictor, picks: Array, simulate: Callable[[Predictor, Array], Array]
) -> Array:
    """Call `simulate` for responses (d, n), sharing the picks equally among imputed tables.

    If a time series was imputed, each table gives different past values for the lags of new rows
    to read. Any other fit has one history, which gets all the picks.
    """
    predictors = predictor.by_history()[: len(picks)]
    table_count = len(predictors)
    if table_count == 1:
        return simulate(predictors[0], picks)
    shares = [np.arange(start, len(picks), table_count) for start in range(table_count)]
    responses = [
        simulate(of_table, picks[share]) for of_table, share in zip(predictors, shares, strict=True)
    ]
    order_of_picks = np.argsort(np.concatenate(shares))
    return np.concatenate(responses)[order_of_picks]


def beside_withheld(responses: Array, quantiles: Array, withheld: Array) -> Array:
    """Mark the responses (d, n) that fall in a gap which withheld quantiles leave in their row.

    `quantiles` and the mask `withheld` have shape (n, L).
    """
    rows = np.broadcast_to(np.arange(len(quantiles)), responses.shape)
    with_gaps = in_order(np.where(withheld, np.nan, quantiles))
    return among_missing(with_gaps, responses, rows)
