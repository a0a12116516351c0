"""Cross-validated pinball loss, on the same folds for every model that is compared."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from pymc_quantile.adjustments.checks.convergence import not_converged
from pymc_quantile.engine.arrays import Array, flag, whole_number
from pymc_quantile.engine.classical.basis import weighted_gram
from pymc_quantile.engine.data.observed import Data
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.limits import MAX_FOLDS
from pymc_quantile.engine.progress import progress
from pymc_quantile.engine.threads import serial_blas
from pymc_quantile.engine.warning import warn
from pymc_quantile.extensions.series.forward import Timeline, later_folds
from pymc_quantile.extensions.survival.follow_up import FollowUp
from pymc_quantile.fitting.refit import Refit, Refitter
from pymc_quantile.fitting.setup import FitResult, Setup
from pymc_quantile.fitting.table import InMemoryTable
from pymc_quantile.prediction.checks import unscored_rows
from pymc_quantile.prediction.evaluation import row_losses
from pymc_quantile.prediction.scale import Scale

DRAWS = 250  # Only the posterior mean is used.


def cross_validate(
    setups: Sequence[Setup],
    folds: int,
    random_seed: Any,
    scale: str = "formula",
    forward: bool = False,
    sampler: str = "auto",
) -> list[pd.DataFrame]:
    """A table for each model, with the columns of `compare`."""
    tables, folds = [_in_memory(setup) for setup in setups], whole_number(folds, "folds", least=2)
    scales = [Scale.named(scale, table.design.response) for table in tables]
    rows, rng = _common_rows(tables, scales), np.random.default_rng(random_seed)
    dealt = later_folds(tables, folds) if flag(forward, "forward") else _deal(rows, folds, rng)
    held_out = dealt if forward else _scorable(dealt, tables)
    refitters = [Refitter(setup.method, sampler, DRAWS, wants_intervals=False) for setup in setups]
    notes = [refitter.check(setup) for refitter, setup in zip(refitters, setups, strict=True)]
    warn(dict.fromkeys(chain(*notes)))

    fitted = []  # For each model and fold, the quantiles (L, rows) at the rows held out.
    with progress(len(setups), shown=True) as report, serial_blas():
        for model, (table, refitter, units) in enumerate(
            zip(tables, refitters, scales, strict=True)
        ):
            predict = Timeline.of(table).predict if forward else partial(_predict, table)
            by_fold = []
            for fold, counts in enumerate(held_out):
                report(model, f"Fold {fold + 1} of {folds}", fold / folds)
                quantiles = np.empty((len(rows.tau), 0))
                if counts.any():
                    quantiles, refit = predict(counts, refitter, rng)
                    _warn_unless_converged(refit.result)
                by_fold.append(units.shown(np.sort(quantiles, axis=0))[units.order])
            fitted.append(by_fold)

    # Each row's loss, how much it counts, and whether it was covered. Shape (models, L, n).
    loss, counted, covered = np.zeros((3, len(setups), len(rows.tau), len(rows.y)))
    follow_up, scored = _follow_up(rows, tables), np.zeros(len(rows.y))
    for counts, *predictions in zip(held_out, *fitted, strict=True):
        tested, known = np.flatnonzero(counts), ~np.isnan(predictions).any(axis=(0, 1))
        counts = np.bincount(tested[known], counts[tested[known]], len(counts))
        weights, scored = rows.weights[0] * counts / rows.frequency, scored + counts
        for model, found in enumerate(predictions):
            values = np.tile(rows.y, (len(rows.tau), 1))
            values[:, tested[known]] = found[:, known]
            each, share = row_losses(rows.y, values, rows.tau, follow_up)
            loss[model] += weights * each
            counted[model] += weights * share
            covered[model] += weights * share * (rows.y <= values)
    if not scored.any():
        raise ValueError("No fold can be predicted from the others: each has terms of its own.")
    warn(unscored_rows(np.any(dealt, axis=0) & (scored == 0), tables[0].labels))
    coverage = covered.sum(axis=-1) / np.where(counted.any(axis=-1), counted.sum(axis=-1), np.nan)
    return _summaries(replace(rows, weights=rows.weights * scored / rows.frequency), loss, coverage)


def _warn_unless_converged(result: FitResult) -> None:
    if not result.effects:  # The effective size of an imputation needs calibrated draws.
        advice = "That fold's loss may be too large."
        warn(not_converged(result.diagnostics, result.sampler, advice))


def _follow_up(rows: Equations, tables: Sequence[InMemoryTable]) -> FollowUp | None:
    """One model of the censoring for all, on every term that any of them has."""
    if rows.event is None:
        return None
    X = np.hstack([table.rows.basis.X for table in tables])
    return FollowUp.of(X, rows.y, rows.event, rows.weights[0])


def _summaries(rows: Equations, loss: Array, coverage: Array) -> list[pd.DataFrame]:
    pinball = loss.sum(axis=-1) / rows.weights.sum()
    best_loss = loss[pinball.argmin(axis=0), np.arange(len(rows.tau))]
    summaries = []
    for model in range(len(loss)):
        columns = {
            "pinball": pinball[model],
            "se": _error_of_mean(rows, loss[model]),
            "coverage": coverage[model],
            "excess": pinball[model] - pinball.min(axis=0),
            "excess_se": _error_of_mean(rows, loss[model] - best_loss),
        }
        summaries.append(pd.DataFrame(columns, pd.Index(rows.tau, name="tau")))
    return summaries


def _in_memory(setup: Setup) -> InMemoryTable:
    if not isinstance(setup.table, InMemoryTable):
        raise ValueError(
            "Cross-validation needs the rows in memory. With a Dask frame, split it by "
            "random_split, fit one part, and evaluate the other."
        )
    return setup.table


def _common_rows(tables: Sequence[InMemoryTable], scales: Sequence[Scale]) -> Equations:
    """The rows as they were read, in the units that are compared. They must be the same for all."""
    first, *others = (
        replace(Equations.of(table.rows, scale.levels(table.tau)), y=scale.shown(table.rows.y))
        for table, scale in zip(tables, scales, strict=True)
    )
    labels = {"tau": "quantiles", "y": "rows and response", "weights": "weights", "seen": "event="}
    for key, label in labels.items():
        if not all(_same(getattr(first, key), getattr(rows, key)) for rows in others):
            raise ValueError(
                f"The templates must have the same {label}. If their columns have different "
                "missing values, drop those rows first. If one transforms the response, pass "
                'scale="response".'
            )
    return next((rows for rows in (first, *others) if rows.dependence), first)


def _same(first: Array, second: Array) -> bool:
    """But for the rounding error of a transform and its inverse."""
    return first.shape == second.shape and np.allclose(
        first, second, 1e-12, 1e-9 * np.ptp(1.0 * first)
    )


def _deal(rows: Equations, folds: int, rng: np.random.Generator) -> list[Array]:
    """For each fold, how many of each row's observations it holds out."""
    counts, dependence = rows.frequency, rows.dependence
    units = dependence.fold_units if dependence else int(counts.sum())
    if folds > min(units, MAX_FOLDS):
        raise ValueError(f"folds can be at most {min(units, MAX_FOLDS)} here, not {folds}.")
    if not dependence and rows.basis.frequency is not None:
        return list(rng.multinomial(counts.astype(int), np.full(folds, 1 / folds)).T)
    fold = dependence.folds(folds, rng) if dependence else rng.permutation(units) % folds
    return [(fold == k) * counts for k in range(folds)]


def _scorable(held_out: list[Array], tables: Sequence[InMemoryTable]) -> list[Array]:
    """The folds without the rows that no other fold could predict, as those of a lone category.

    They are fitted in every fold, and scored in none.
    """
    kept = []
    for counts in held_out:
        alone = [_beyond_span(table.rows, table.rows.frequency > counts) for table in tables]
        kept.append(np.where(np.any(alone, axis=0), 0, counts))
    return kept


def _beyond_span(rows: Data, training: Array) -> Array:
    """Which rows have a part in a direction that the `training` rows leave undetermined."""
    X = rows.basis.X
    if np.count_nonzero(training) <= X.shape[1]:  # The terms will be screened, or refused.
        return np.zeros(len(X), bool)
    values, vectors = np.linalg.eigh(weighted_gram(rows.basis.Z, training * rows.frequency))
    unseen = vectors[:, values < 1e-10].T @ rows.basis.Z
    return np.linalg.norm(unseen, axis=0) > 1e-4 * rows.basis.length


def _predict(
    table: InMemoryTable, counts: Array, refitter: Refitter, rng: np.random.Generator
) -> tuple[Array, Refit]:
    """The quantiles (L, rows) at the rows held out, from a fit to what their `counts` leave."""
    try:
        training = table.rows.recounted(table.rows.frequency - counts)
        refit = refitter.refit(table._replace(rows=training), rng)
    except ValueError as error:
        raise ValueError(f"Cannot fit without one of the folds. {error}") from None

    test = table.rows.take(np.flatnonzero(counts))
    return refit.predictor.at_held_out(test), refit


def _error_of_mean(rows: Equations, weighted: Array) -> Array:
    """The standard error of each level's weighted mean, from (L, n) values times their weights."""
    weights = rows.weights[0]
    centred = weighted - weighted.sum(axis=1, keepdims=True) / weights.sum() * weights
    if rows.dependence:
        return np.sqrt(np.diag(rows.dependence.covariance(centred.T.__getitem__))) / weights.sum()
    squares = centred**2 / rows.frequency
    return np.sqrt(squares.sum(axis=1)) / weights.sum()
