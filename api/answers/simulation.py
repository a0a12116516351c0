"""New responses from a fit's posterior predictive distribution."""

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.design import NewRows
from pymc_quantile.results.chunks import in_chunks, of_draws
from pymc_quantile.results.distribution import Distribution
from pymc_quantile.results.lines import Lines
from pymc_quantile.results.prediction import Predictor


def simulated(
    predictor: Predictor,
    rows: NewRows,
    law: Distribution | None,
    coefficients: Array,
    picks: Array,
    rng: np.random.Generator,
) -> Array:
    """One response for each row, at each pick among the draws of a law's theta, or else of beta."""
    lines, effects = Lines.of(predictor.layout.tau), predictor.effects
    shape = len(picks), len(lines.z), len(rows.X)
    variations = effects.spreads.variations(effects.fitted) if effects else np.empty(0)

    def by_lines(some: slice) -> Array:
        if effects and rows.membership:
            own = picks[some] * len(effects.draws) // len(coefficients)
            drawn = effects.of_rows_at(rows, own, variations, rng)
            return lines.responses(effects.drawn(rows.X, rows.membership, own, *drawn), rng)
        return lines.responses(coefficients[picks[some]] @ rows.X.T, rng)

    result = law.simulate(coefficients, rows.X, picks, rng) if law else in_chunks(by_lines, *shape)
    for some in of_draws(*shape):
        result[some] = predictor.scale.shown(result[some].clip(rows.lower, rows.upper))
    return result
