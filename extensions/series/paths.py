"""Simulated paths into the future, for a model whose terms include lags of its response.

A path goes forward in steps, each of which is one period. The responses that it draws in one step
become the lags of later rows. In shapes, n is the number of rows and p the number of terms.
"""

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

# Paths are simulated in blocks, to bound memory. A block holds about this many values at a time.
BLOCK_CELLS = 2_000_000


def paths(
    predictor: Predictor,
    future: Future,
    law: Distribution | None,
    coefficients: Array,
    picks: Array,
    latent: bool,
    rng: np.random.Generator,
) -> Array:
    """Simulate the response of every row, along one path for each pick. Shape (paths, n).

    `coefficients` are posterior draws: of the parameters of `law`, the response's distribution, or
    without one of beta at each quantile level. A pick is the position of the draw that a path keeps
    throughout. With `latent`, the result is the response before censoring. The lags always read the
    censored response.
    """
    effects = predictor.effects
    lines = QuantileLines.of(predictor.layout.tau)
    raw_scale = _scale_of_lagged_column(predictor, future)
    rows = _rows_with_stand_in_lags(predictor, future)
    support = (-np.inf, np.inf) if predictor.support is None else predictor.support

    row_count, term_count = rows.X.shape
    largest_grid = max(
        len(grid.near(step).units) for grid in future.grids.values() for step in future.steps()
    )
    block_size = 1 + BLOCK_CELLS // (largest_grid * term_count + row_count)

    result = np.full((len(picks), row_count), np.nan)
    for block in row_blocks(len(picks), block_size):
        draws = picks[block]
        responses = result[block].copy()  # These will be on the raw scale, which the lags read.
        if effects:
            # The group effects have their own number of draws, so the picks are scaled to that.
            draws = draws * len(effects.draws) // len(coefficients)
            variations = effects.spreads.variations(effects.fitted)
            shift, spread = effects.shifts_and_spreads_at(rows, draws, variations, rng)

        for step in future.steps():
            X = predictor.typical().new_rows(future.lagged(step, responses), censored=False).X
            # Adding zero times the checked design carries over its NaN, in rows with no prediction.
            X = X.reshape(len(draws), len(step), -1) + 0 * rows.X[step]
            step_rows = _rows_of_every_path(rows, step, X)
            withheld = predictor.withheld_at(step_rows).either
            if law:
                values = law.paired(coefficients, X, draws, rng)
                if withheld.any():
                    is_lost = beside_withheld(
                        values.reshape(1, -1), predictor.latent(step_rows), withheld
                    )
                    values[is_lost.reshape(values.shape)] = np.nan
            else:
                if effects and rows.membership:
                    groups = rows.membership.take(step)
                    quantiles = effects.drawn(X, groups, draws, shift[:, step], spread[:, step])
                else:
                    quantiles = fitted_quantiles(coefficients[draws], X)
                quantiles[withheld.reshape(*X.shape[:2], -1).mT] = np.nan
                values = lines.responses(quantiles, rng)

            observed = values.clip(rows.lower[step], rows.upper[step])
            responses[:, step] = raw_scale.shown(observed)
            reported = values.clip(*support) if latent else observed
            result[block, step] = predictor.scale.shown(reported)
    return result


def _rows_with_stand_in_lags(predictor: Predictor, future: Future) -> NewRows:
    """All the rows, checked and encoded once, for their limits, their groups and any gaps.

    A lag that is not yet known takes the value of a neighbouring row, only so that it has one.
    """
    known = predictor.design.with_lags(future.frame, *predictor.design.formula.right_sides)
    stand_ins = {name: known[name].ffill().bfill() for name in future.grids}
    if known[list(future.grids)].isna().all().any():
        raise ValueError(
            "These rows have no earlier responses to start from. Fit with time= and give later "
            "times, or put the last known rows before them."
        )
    return predictor.checked(predictor.new_rows(known.assign(**stand_ins), censored=True))


def _rows_of_every_path(rows: NewRows, step: Array, X: Array) -> NewRows:
    """The rows of one step, for one path after another, given their design X (paths, rows, p)."""
    positions = np.tile(step, len(X))
    far = {name: mask[positions] for name, mask in rows.far.items()}
    limits = rows.lower[positions], rows.upper[positions]
    return NewRows(rows.index[positions], X.reshape(len(positions), -1), *limits, far=far)


def _scale_of_lagged_column(predictor: Predictor, future: Future) -> Scale:
    """The scale that turns a simulated response into a raw value of the column that lags read.

    Raises if the model cannot be followed along a path.
    """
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
