"""Simulated paths, for a fit whose rows have times or whose terms include lags of its response.

Each path keeps one posterior draw. It first draws a score for every row, which is the row's error
on a normal scale. The scores depend on one another as the fitted ones did, and those of rows with
no response go on from the last known ones. The path then goes forward in steps, and reads each
response off its row's distribution at its score. The responses of one step become the lags of later
rows. In shapes, d counts paths and n rows.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array, row_blocks
from pymc_quantile.engine.data.design import NewRows
from pymc_quantile.engine.limits import require_storable
from pymc_quantile.engine.tables.table import Rows
from pymc_quantile.engine.warning import warn
from pymc_quantile.extensions.series import checks
from pymc_quantile.extensions.series.calendars import shown
from pymc_quantile.extensions.series.future import Future
from pymc_quantile.extensions.series.horizon import Horizon
from pymc_quantile.extensions.series.scores import DrawnModel, RowDistributions
from pymc_quantile.extensions.series.skipped import with_skipped_rows
from pymc_quantile.extensions.series.starts import Start
from pymc_quantile.prediction.predictor import Predictor
from pymc_quantile.prediction.scale import Scale

if TYPE_CHECKING:
    from pymc_quantile.extensions.groups.effects import Effects

# Paths are simulated in blocks, to bound memory. A block's arrays have about this many values.
BLOCK_CELLS = 10_000_000


class Paths(NamedTuple):
    """Simulated responses (d, n) on the formula's scale, and masks that say why any are NaN."""

    responses: Array
    has_lags: Array  # Whether a row had a value for each lag of the response.
    is_withheld: Array  # Whether its response fell beside a level that the fit withholds.


def simulate_paths(
    model: DrawnModel,
    horizon: Horizon,
    fitted_effects: Effects | None,
    latent: bool,
    rng: np.random.Generator,
) -> Array:
    """Simulate the response of every row that was asked for, along each path. Shape (d, n).

    With `latent`, the result is the response before censoring. The lags always read the censored
    response. `fitted_effects` are the fit's group effects, even if the rows are of a typical group.
    """
    predictor = model.predictor
    horizon = with_skipped_rows(horizon)
    require_storable(len(model.picks), len(horizon.frame), "rows and skipped periods")
    future = Future.of(horizon)
    if future:
        rows = predictor.checked_rows(future.with_stand_ins, latent=False)
    else:
        rows = predictor.checked_rows(horizon.frame, latent)
    fitted_model = model._replace(predictor=predictor._replace(effects=fitted_effects))
    start = Start.of(fitted_model, horizon, rows, _known_responses(horizon, future))

    cell_count = len(rows.X) + sum(part.cell_count for part in (start, future) if part)
    blocks = []
    for block in row_blocks(len(model.picks), 1 + BLOCK_CELLS // cell_count):
        picks = model.picks[block]
        distributions = model._replace(picks=picks).at(rows, rng)
        if start:
            scores = start.draw(distributions, rng)
        else:
            scores = rng.standard_normal((len(picks), len(rows.X)))
        blocks.append(_follow(distributions, scores, future, latent))

    paths = Paths(*map(np.vstack, zip(*blocks, strict=True)))
    _explain_missing(paths, horizon, future, rows)
    return predictor.scale.shown(paths.responses[:, : horizon.asked])


def _known_responses(horizon: Horizon, future: Future | None) -> Array:
    """The responses (n,) that the paths may start from, on the formula's scale, or else NaN."""
    if horizon.unknown.all() or not horizon.unknown.any():
        return np.full(len(horizon.frame), np.nan)
    y = horizon.design.outcomes(horizon.frame)
    if future:
        y[~Rows.of(future.frame, future.grids).complete()] = np.nan
    return y


def _follow(
    distributions: RowDistributions, scores: Array, future: Future | None, latent: bool
) -> Paths:
    """Turn the scores (d, n) into responses, one step after another."""
    model, rows, _ = distributions
    support = (-np.inf, np.inf) if model.predictor.support is None else model.predictor.support
    raw_scale = _scale_of_lagged_column(model.predictor, future) if future else None
    paths = Paths(np.empty(scores.shape), np.ones(scores.shape, bool), np.empty(scores.shape, bool))
    raw = np.full(scores.shape if future else 0, np.nan)  # The responses as the lags read them.
    is_positive = future is not None and future.needs_positive_responses(rows.X)

    steps = future.steps if future else [np.arange(len(rows.X))]
    for chunk in (chunk for step in steps for chunk in model.chunks(step)):
        X = rows.X[chunk]
        if future:
            X, paths.has_lags[:, chunk] = future.design_of(chunk, X, raw)
        values, is_withheld = distributions.responses(chunk, X, scores[:, chunk], is_positive)
        paths.is_withheld[:, chunk] = is_withheld
        observed = values.clip(rows.lower[chunk], rows.upper[chunk])
        paths.responses[:, chunk] = values.clip(*support) if latent else observed
        if raw_scale:
            raw[:, chunk] = raw_scale.shown(observed)
    return paths


def _explain_missing(paths: Paths, horizon: Horizon, future: Future | None, rows: NewRows) -> None:
    """Warn of the rows that no path could reach, and of the paths that could not go on."""
    asked = slice(horizon.asked)
    is_reached = paths.has_lags.any(axis=0)
    advice = _advice_on_gaps(horizon, rows)
    frame = horizon.frame
    if future:
        lacks_lags = (horizon.unknown & ~is_reached)[asked]
        if lacks_lags.any() and np.isnan(paths.responses[:, horizon.unknown]).all():
            raise ValueError(f"These rows have no earlier responses to start from. {advice}")
        warn(checks.unknown_lags(lacks_lags, list(future.grids), advice))
        # With the lags of the response as ready-made columns, only the others are checked below.
        frame = frame.assign(**dict.fromkeys(future.grids, 0.0))
    warn(checks.unknown_lags_in(horizon.design, frame[asked], advice))

    is_undefined = np.isnan(paths.responses) & is_reached & ~np.isnan(rows.X[:, 0])
    warn(checks.lost_paths(is_undefined[:, asked].any(axis=1) & ~paths.is_withheld.any(axis=1)))


def _advice_on_gaps(horizon: Horizon, rows: NewRows) -> str:
    """What to do about rows whose lags fall in periods that no path can give a value."""
    if horizon.times is None:
        return "Fit with time= and give later times, or put the last known rows before them."
    is_skipped = np.arange(len(rows.X)) >= horizon.asked
    incomplete = np.flatnonzero(is_skipped & np.isnan(rows.X[:, 0]))
    if not len(incomplete):
        return "Put rows with the known values before them, as far back as the lags reach."
    first = incomplete[horizon.new_panel.period[incomplete].argmin()]
    return (
        f"A path must pass through {shown(horizon.times[horizon.past_count + first])}, whose other "
        "columns are unknown. Add a row for each such time, with or without its response."
    )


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
