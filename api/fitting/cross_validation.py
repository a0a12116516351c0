"""Cross-validated pinball loss, on the same folds for every model that is compared.

The pinball (or check) loss of a prediction q at the quantile level tau is (y - q) (tau - 1{y < q}).
Each fold is held out in turn, and predicted by a fit to the other rows.

A row with a `frequency` stands for several observations, which may fall in different folds. So a
fold is an array of counts: for each of the n rows, how many of its observations are held out.
In shapes, L is the number of quantile levels.

Each model arrives as a set-up, which holds all that is known of its fit before sampling.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Protocol, runtime_checkable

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
from pymc_quantile.extensions.survival.follow_up import FollowUp, with_offset
from pymc_quantile.fitting.refit import Refit, Refitter
from pymc_quantile.fitting.setup import FitResult, Setup
from pymc_quantile.fitting.table import InMemoryTable
from pymc_quantile.prediction.checks import unscored_rows
from pymc_quantile.prediction.evaluation import row_losses
from pymc_quantile.prediction.scale import Scale

FOLD_DRAWS = 250  # A few draws in each chain are enough, since only the point estimate is used.
# In an orthonormal basis of the design, the whole table's Gram matrix is the identity. Training
# rows leave a direction undetermined if their own Gram matrix has an eigenvalue below this.
ZERO_EIGENVALUE = 1e-10
# A row needs an undetermined direction if more than this share of its length lies along it.
MAX_UNDETERMINED_SHARE = 1e-4


class HeldOutScores(NamedTuple):
    """How well each model predicted the rows, while they were held out."""

    loss: Array  # Each row's pinball loss, times its weight. Shape (models, L, n).
    coverage: Array  # The weighted share at or below the prediction. Shape (models, L).
    scored: Array  # How many of each row's observations were scored. Shape (n,).


# This takes a table, one fold's counts and a generator, and gives that fold's quantiles (L, rows).
PredictFold = Callable[[InMemoryTable, Array, np.random.Generator], Array]


@runtime_checkable
class FitsOwnFolds(Protocol):
    """The set-up of a model that no formula describes, and that a `Refitter` cannot fit."""

    @property
    def table(self) -> InMemoryTable: ...

    def fold_predictor(self, sampler: str) -> PredictFold:
        """What predicts each fold from the others. Raises unless the `sampler` suits the model."""


def cross_validate(
    setups: Sequence[Setup | FitsOwnFolds],
    folds: int,
    random_seed: Any,
    scale: str = "formula",
    forward: bool = False,
    sampler: str = "auto",
) -> list[pd.DataFrame]:
    """A table for each model, with its loss and coverage on held-out rows at each level."""
    tables = _with_shared_rows([_in_memory(setup) for setup in setups])
    folds = whole_number(folds, "folds", least=2)
    scales = [Scale.named(scale, table.design.response) for table in tables]
    rows = _common_rows(tables, scales)
    rng = np.random.default_rng(random_seed)

    if flag(forward, "forward"):
        dealt = later_folds(tables, folds)
        held_out = dealt
    else:
        dealt = _random_folds(rows, folds, rng)
        held_out = _without_unpredictable_rows(dealt, tables)

    refitters = _checked_refitters(setups, sampler)
    predictions = _predict_folds(tables, refitters, scales, held_out, forward, rng)
    scores = _score(rows, held_out, predictions, _follow_up(rows, tables))
    warn(unscored_rows(np.any(dealt, axis=0) & (scores.scored == 0), tables[0].labels))
    return _summaries(rows, scores)


# The rows and their folds.


def _in_memory(setup: Setup | FitsOwnFolds) -> InMemoryTable:
    if not isinstance(setup.table, InMemoryTable):
        raise ValueError(
            "Cross-validation needs the rows in memory. With a Dask frame, split it by "
            "random_split, fit one part, and evaluate the other."
        )
    return setup.table


def _with_shared_rows(tables: list[InMemoryTable]) -> list[InMemoryTable]:
    """Narrow models of one table to the rows that all of them fit.

    They differ in those if one has a longer lag, or a column with missing values.
    """
    masks = [table.facts.used for table in tables]
    if len({len(mask) for mask in masks}) > 1 or all((mask == masks[0]).all() for mask in masks):
        return tables
    shared = np.all(masks, axis=0)
    if not shared.any():
        raise ValueError("The templates have no row in common, once missing values are dropped.")
    narrowed = []
    for table in tables:
        is_shared = shared[table.facts.used]
        rows = table.rows.recounted(table.rows.frequency * is_shared)
        facts = table.facts._replace(used=shared)
        narrowed.append(table._replace(rows=rows, labels=table.labels[is_shared], facts=facts))
    return narrowed


def _common_rows(tables: Sequence[InMemoryTable], scales: Sequence[Scale]) -> Equations:
    """The rows on which all models are scored, with the response on the scale of the comparison.

    Every table must have the same levels, responses and weights. If any has clusters or times, the
    rows of the first such table are returned, so that the folds respect that dependence.
    """

    def on_scale(table: InMemoryTable, scale: Scale) -> Equations:
        rows = table.rows.as_observed()
        return replace(Equations.of(rows, scale.levels(table.tau)), y=scale.shown(rows.y))

    first, *others = map(on_scale, tables, scales)
    labels = {"tau": "quantiles", "y": "rows and response", "weights": "weights", "seen": "event="}
    for key, label in labels.items():
        if not all(_nearly_equal(getattr(first, key), getattr(rows, key)) for rows in others):
            raise ValueError(
                f"The templates must have the same {label}. Give each the same table. If one "
                'transforms the response, pass scale="response".'
            )
    return next((rows for rows in (first, *others) if rows.dependence), first)


def _nearly_equal(first: Array, second: Array) -> bool:
    """Whether two arrays are equal, but for the rounding error of a transform and its inverse."""
    if first.shape != second.shape:
        return False
    extent = np.ptp(1.0 * first)  # Multiplying turns booleans into numbers, which have a range.
    return np.allclose(first, second, rtol=1e-12, atol=1e-9 * extent)


def _random_folds(rows: Equations, folds: int, rng: np.random.Generator) -> list[Array]:
    """Deal the observations into folds. A cluster or a run of periods stays in one fold."""
    counts = rows.frequency
    dependence = rows.dependence
    unit_count = dependence.fold_units if dependence else int(counts.sum())
    if folds > min(unit_count, MAX_FOLDS):
        raise ValueError(f"folds can be at most {min(unit_count, MAX_FOLDS)} here, not {folds}.")

    if dependence:
        fold_of_row = dependence.folds(folds, rng)
    elif rows.basis.frequency is None:
        fold_of_row = rng.permutation(unit_count) % folds
    else:
        return list(rng.multinomial(counts.astype(int), np.full(folds, 1 / folds)).T)
    return [(fold_of_row == fold) * counts for fold in range(folds)]


def _without_unpredictable_rows(dealt: list[Array], tables: Sequence[InMemoryTable]) -> list[Array]:
    """The folds, less any rows that some model could not predict from the other folds.

    An example is a category whose rows all fell in one fold. Such rows are fitted in every fold,
    and scored in none.
    """
    held_out = []
    for counts in dealt:
        by_model = [_beyond_span(table.rows, table.rows.frequency > counts) for table in tables]
        held_out.append(np.where(np.any(by_model, axis=0), 0, counts))
    return held_out


def _beyond_span(rows: Data, is_training: Array) -> Array:
    """A mask of the rows whose covariates are no linear combination of the training rows'."""
    X = rows.basis.X
    if np.count_nonzero(is_training) <= X.shape[1]:
        # With so few training rows, the refit will drop some terms by a lasso, or else raise its
        # own error.
        return np.zeros(len(X), bool)
    Z = rows.basis.Z  # This is an orthonormal basis of the design, with a column for each row.
    eigenvalues, eigenvectors = np.linalg.eigh(weighted_gram(Z, is_training * rows.frequency))
    undetermined = eigenvectors[:, eigenvalues < ZERO_EIGENVALUE].T @ Z
    return np.linalg.norm(undetermined, axis=0) > MAX_UNDETERMINED_SHARE * rows.basis.length


# The refits.


def _checked_refitters(
    setups: Sequence[Setup | FitsOwnFolds], sampler: str
) -> list[Refitter | PredictFold]:
    """A refitter for each model. Raises if the sampler does not suit one of them."""
    refitters: list[Refitter | PredictFold] = []
    for setup in setups:
        if isinstance(setup, FitsOwnFolds):
            refitters.append(setup.fold_predictor(sampler))
        else:
            refitter = Refitter(setup.method, sampler, FOLD_DRAWS, wants_intervals=False)
            refitter.check(setup)
            refitters.append(refitter)
    return refitters


def _predict_folds(
    tables: Sequence[InMemoryTable],
    refitters: Sequence[Refitter | PredictFold],
    scales: Sequence[Scale],
    held_out: list[Array],
    forward: bool,
    rng: np.random.Generator,
) -> list[list[Array]]:
    """The predicted quantiles, listed by model and then by fold. Shapes (L, rows held out).

    They are on the scale of the comparison, and levels that cross are sorted.
    """
    predictions = []
    with progress(len(tables), shown=True) as report, serial_blas():
        for model, table in enumerate(tables):
            scale = scales[model]
            refitter = refitters[model]
            predict = Timeline.of(table).predict if forward else partial(_predict_fold, table)
            by_fold = []
            for fold, counts in enumerate(held_out):
                report(model, f"Fold {fold + 1} of {len(held_out)}", fold / len(held_out))
                quantiles = np.empty((len(table.tau), 0))
                if counts.any() and isinstance(refitter, Refitter):
                    quantiles, refit = predict(counts, refitter, rng)
                    _warn_unless_converged(refit.result)
                elif counts.any() and callable(refitter):
                    quantiles = refitter(table, counts, rng)
                by_fold.append(scale.shown(np.sort(quantiles, axis=0))[scale.order])
            predictions.append(by_fold)
    return predictions


def _predict_fold(
    table: InMemoryTable, counts: Array, refitter: Refitter, rng: np.random.Generator
) -> tuple[Array, Refit]:
    """Fit the observations outside a fold. Returns its quantiles (L, rows), and that fit."""
    try:
        training = table.rows.recounted(table.rows.frequency - counts)
        refit = refitter.refit(table._replace(rows=training), rng)
    except ValueError as error:
        raise ValueError(f"Cannot fit without one of the folds. {error}") from None

    test = table.rows.take(np.flatnonzero(counts))
    return refit.predictor.at_held_out(test), refit


def _warn_unless_converged(result: FitResult) -> None:
    # A fit with group effects is not checked. Its effective sample size is measured on calibrated
    # draws, which have been rescaled to give valid intervals, and those of a fold have not.
    if not result.effects:
        advice = "That fold's loss may be too large."
        warn(not_converged(result.diagnostics, result.sampler, advice))


# The scores.


def _follow_up(rows: Equations, tables: Sequence[InMemoryTable]) -> FollowUp | None:
    """One model of how survival times are censored, on the terms of all the compared models."""
    if rows.event is None:
        return None
    X = np.hstack([with_offset(table.rows.basis.X, table.rows.offset) for table in tables])
    return FollowUp.of(X, rows.y, rows.event, rows.weights[0])


def _score(
    rows: Equations,
    held_out: list[Array],
    predictions: list[list[Array]],
    follow_up: FollowUp | None,
) -> HeldOutScores:
    """Add up the losses over the folds. A row is scored only if every model predicted it."""
    row_count = len(rows.y)
    shape = len(predictions), len(rows.tau), row_count
    loss = np.zeros(shape)
    counted = np.zeros(shape)  # The weight of each row in the coverage.
    covered = np.zeros(shape)  # That weight, where the response is at or below its prediction.
    scored = np.zeros(row_count)

    for counts, *by_model in zip(held_out, *predictions, strict=True):
        is_predicted = ~np.isnan(by_model).any(axis=(0, 1))
        positions = np.flatnonzero(counts)[is_predicted]
        scored_counts = np.bincount(positions, counts[positions], row_count)
        scored = scored + scored_counts
        weights = rows.weights[0] * scored_counts / rows.frequency
        for model, quantiles in enumerate(by_model):
            # Rows outside the fold have no weight, and their own response fills their place.
            fitted = np.tile(rows.y, (len(rows.tau), 1))
            fitted[:, positions] = quantiles[:, is_predicted]
            row_loss, coverage_weight = row_losses(rows.y, fitted, rows.tau, follow_up)
            loss[model] += weights * row_loss
            counted[model] += weights * coverage_weight
            covered[model] += weights * coverage_weight * (rows.y <= fitted)

    if not scored.any():
        raise ValueError("No fold can be predicted from the others: each has terms of its own.")
    total_counted = np.where(counted.any(axis=-1), counted.sum(axis=-1), np.nan)
    return HeldOutScores(loss, covered.sum(axis=-1) / total_counted, scored)


def _summaries(rows: Equations, scores: HeldOutScores) -> list[pd.DataFrame]:
    """Each model's mean loss and coverage by level, and its `excess` over the best model's loss."""
    loss, coverage, scored = scores
    rows = replace(rows, weights=rows.weights * scored / rows.frequency)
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


def _error_of_mean(rows: Equations, weighted: Array) -> Array:
    """The standard error of each level's weighted mean, allowing for any clusters or times.

    `weighted` has each row's value times its weight, with shape (L, n).
    """
    weights = rows.weights[0]
    centred = weighted - weighted.sum(axis=1, keepdims=True) / weights.sum() * weights
    if rows.dependence:
        covariance = rows.dependence.covariance(lambda block: centred.T[block])
        return np.sqrt(np.diag(covariance)) / weights.sum()
    squares = centred**2 / rows.frequency
    return np.sqrt(squares.sum(axis=1)) / weights.sum()
