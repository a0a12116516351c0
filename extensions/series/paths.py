"""Paths into the future, along which each simulated response feeds the lags of later rows."""

import numpy as np

from pymc_quantile.engine.arrays import Array, row_blocks
from pymc_quantile.engine.data.design import NewRows
from pymc_quantile.extensions.series.future import Future
from pymc_quantile.prediction.distribution import Distribution
from pymc_quantile.prediction.lines import QuantileLines
from pymc_quantile.prediction.predictor import Predictor
from pymc_quantile.prediction.quantiles import fitted_quantiles
from pymc_quantile.prediction.scale import Scale
from pymc_quantile.prediction.simulation import beside_withheld

CELLS = 2_000_000  # Paths times the values that one of them reads in a step.


def paths(
    predictor: Predictor,
    future: Future,
    law: Distribution | None,
    coefficients: Array,
    picks: Array,
    latent: bool,
    rng: np.random.Generator,
) -> Array:
    """As `simulated`. A path keeps one draw of the coefficients throughout. Shape (paths, n)."""
    effects, lines, raw = (
        predictor.effects,
        QuantileLines.of(predictor.layout.tau),
        _raw(predictor, future),
    )
    known = predictor.design.with_lags(future.frame, *predictor.design.formula.right_sides)
    stand_ins = {name: known[name].ffill().bfill() for name in future.grids}
    if known[list(future.grids)].isna().all().any():
        raise ValueError(
            "These rows have no earlier responses to start from. Fit with time= and give later "
            "times, or put the last known rows before them."
        )
    whole = predictor.checked(predictor.new_rows(known.assign(**stand_ins), censored=True))
    support = (-np.inf, np.inf) if predictor.support is None else predictor.support
    widest = max(
        len(grid.near(step).units) for grid in future.grids.values() for step in future.steps()
    )
    result = np.full((len(picks), len(whole.X)), np.nan)
    for some in row_blocks(len(picks), 1 + CELLS // (widest * whole.X.shape[1] + len(whole.X))):
        own, responses = picks[some], result[some].copy()
        if effects:
            own = own * len(effects.draws) // len(coefficients)
            shift, spread = effects.of_rows_at(
                whole, own, effects.spreads.variations(effects.fitted), rng
            )
        for step in future.steps():
            X = predictor.typical().new_rows(future.lagged(step, responses), censored=False).X
            X = X.reshape(len(own), len(step), -1) + 0 * whole.X[step]
            each = _of_paths(whole, step, X)
            withheld = predictor.withheld_at(each).either
            if law:
                values = law.paired(coefficients, X, own, rng)
                if withheld.any():
                    lost = beside_withheld(values.reshape(1, -1), predictor.latent(each), withheld)
                    values[lost.reshape(values.shape)] = np.nan
            else:
                if effects and whole.membership:
                    groups = whole.membership.take(step)
                    quantiles = effects.drawn(X, groups, own, shift[:, step], spread[:, step])
                else:
                    quantiles = fitted_quantiles(coefficients[own], X)
                quantiles[withheld.reshape(*X.shape[:2], -1).mT] = np.nan
                values = lines.responses(quantiles, rng)
            observed = values.clip(whole.lower[step], whole.upper[step])
            responses[:, step] = raw.shown(observed)
            result[some, step] = predictor.scale.shown(
                values.clip(*support) if latent else observed
            )
    return result


def _of_paths(whole: NewRows, step: Array, X: Array) -> NewRows:
    """The rows of one step in each path in turn, from their terms (paths, rows, p)."""
    places = np.tile(step, len(X))
    far = {name: rows[places] for name, rows in whole.far.items()}
    limits = whole.lower[places], whole.upper[places]
    return NewRows(whole.index[places], X.reshape(len(places), -1), *limits, far=far)


def _raw(predictor: Predictor, future: Future) -> Scale:
    """The scale of the column that the lags read."""
    design = predictor.design
    slopes = {name for grouping in design.formula.groupings for name in grouping.side.columns}
    if predictor.effects and slopes & set(future.grids):
        raise ValueError("Paths cannot be simulated where groups have their own slopes on a lag.")
    try:
        return Scale.named("response", design.response)
    except ValueError:
        raise ValueError(
            f"Paths need each response as a value of its column, which {design.response.name} does "
            "not give. Compute it as a column, and take the lags of that."
        ) from None
