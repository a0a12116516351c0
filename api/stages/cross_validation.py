"""Cross-validated pinball loss, on the same folds for every model that is compared."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_quantile.adjustments.checks.convergence import not_converged
from pymc_quantile.adjustments.checks.predictions import unscored_rows
from pymc_quantile.adjustments.checks.warning import warn
from pymc_quantile.answers.scale import Scale
from pymc_quantile.engine.arrays import Array, whole_number
from pymc_quantile.engine.classical.basis import weighted_gram
from pymc_quantile.engine.data.problem import Problem
from pymc_quantile.engine.limits import MAX_FOLDS
from pymc_quantile.engine.progress import progress
from pymc_quantile.engine.survival.follow_up import FollowUp
from pymc_quantile.engine.threads import serial_blas
from pymc_quantile.results.evaluation import row_losses
from pymc_quantile.samplers.plan import Plan
from pymc_quantile.stages import groups, path
from pymc_quantile.stages.method import Method
from pymc_quantile.stages.sampling import beta_of
from pymc_quantile.stages.table import InMemoryTable

CHAINS, DRAWS = 4, 250  # Only the posterior mean is used.


def cross_validate(
    setups: Sequence[path.Setup], folds: int, random_seed: Any, scale: str = "formula"
) -> list[pd.DataFrame]:
    """A table for each model, with the columns of `compare`."""
    tables = [_in_memory(setup) for setup in setups]
    scales = [Scale.named(scale, table.design.response) for table in tables]
    rows, rng = _common_rows(tables, scales), np.random.default_rng(random_seed)
    held_out = _scorable(_deal(rows, whole_number(folds, "folds", least=2), rng), tables)
    scored = np.sum(held_out, axis=0)
    warn(unscored_rows(scored == 0, tables[0].labels))

    # Each row's loss, how much it counts, and whether it was covered. Shape (models, L, n).
    loss, counted, covered = np.zeros((3, len(setups), len(rows.tau), len(rows.y)))
    follow_up = _follow_up(rows, tables)
    with progress(len(setups), shown=True) as report, serial_blas():
        for model, (setup, table) in enumerate(zip(setups, tables, strict=True)):
            for fold, counts in enumerate(held_out):
                report(model, f"Fold {fold + 1} of {folds}", fold / folds)
                if not (tested := np.flatnonzero(counts)).size:
                    continue
                fitted = np.tile(rows.y, (len(rows.tau), 1))
                found = _predict(setup.method, table, counts, rng)
                fitted[:, tested] = scales[model].shown(found)[scales[model].order]
                weights = rows.weights[0] * counts / rows.frequency
                own, share = row_losses(rows.y, fitted, rows.tau, follow_up)
                loss[model] += weights * own
                counted[model] += weights * share
                covered[model] += weights * share * (rows.y <= fitted)
    coverage = covered.sum(axis=-1) / np.where(counted.any(axis=-1), counted.sum(axis=-1), np.nan)
    return _summaries(replace(rows, weights=rows.weights * scored / rows.frequency), loss, coverage)


def _follow_up(rows: Problem, tables: Sequence[InMemoryTable]) -> FollowUp | None:
    """One model of the censoring for all, on every term that any of them has."""
    if rows.event is None:
        return None
    X = np.hstack([table.rows.basis.X for table in tables])
    return FollowUp.of(X, rows.y, rows.event, rows.weights[0])


def _summaries(rows: Problem, loss: Array, coverage: Array) -> list[pd.DataFrame]:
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


def _in_memory(setup: path.Setup) -> InMemoryTable:
    if not isinstance(setup.table, InMemoryTable):
        raise ValueError(
            "Cross-validation needs the rows in memory. With a Dask frame, split it by "
            "random_split, fit one part, and evaluate the other."
        )
    return setup.table


def _common_rows(tables: Sequence[InMemoryTable], scales: Sequence[Scale]) -> Problem:
    """The rows as they were read, in the units that are compared. They must be the same for all."""
    first, *others = (
        replace(table.rows, y=scale.shown(table.rows.y), tau=scale.levels(table.rows.tau))
        for table, scale in zip(tables, scales, strict=True)
    )
    for key, label in {"tau": "quantiles", "y": "rows and response", "weights": "weights"}.items():
        if not all(_same(getattr(first, key), getattr(rows, key)) for rows in others):
            raise ValueError(
                f"The templates must have the same {label}. If their columns have different "
                "missing values, drop those rows first. If one transforms the response, pass "
                'scale="response".'
            )
    if any(np.any(first.event != rows.event) for rows in others):
        raise ValueError("The templates must have the same event=.")
    return next((rows for rows in (first, *others) if rows.dependence), first)


def _same(first: Array, second: Array) -> bool:
    """But for the rounding error of a transform and its inverse."""
    return first.shape == second.shape and np.allclose(first, second, 1e-12, 1e-9 * np.ptp(first))


def _deal(rows: Problem, folds: int, rng: np.random.Generator) -> list[Array]:
    """For each fold, how many of each row's observations it holds out."""
    counts, unit = rows.frequency, rows.cluster if rows.period is None else rows.period
    units = int(counts.sum() if unit is None else unit.max() + 1)
    if folds > min(units, MAX_FOLDS):
        raise ValueError(f"folds can be at most {min(units, MAX_FOLDS)} here, not {folds}.")
    if rows.period is not None:  # A neighbour in time would give the answer away.
        fold = rows.period * folds // units
    elif unit is None and rows.basis.frequency is not None:
        return list(rng.multinomial(counts.astype(int), np.full(folds, 1 / folds)).T)
    else:
        fold = (rng.permutation(units) % folds)[slice(None) if unit is None else unit]
    return [(fold == k) * counts for k in range(folds)]


def _scorable(held_out: list[Array], tables: Sequence[InMemoryTable]) -> list[Array]:
    """The folds without the rows that no other fold could predict, as those of a lone category.

    They are fitted in every fold, and scored in none.
    """
    kept = []
    for counts in held_out:
        alone = [_beyond_span(table.rows, table.rows.frequency > counts) for table in tables]
        kept.append(np.where(np.any(alone, axis=0), 0, counts))
    if not np.any(kept):
        raise ValueError("No fold can be predicted from the others: each has terms of its own.")
    return kept


def _beyond_span(rows: Problem, training: Array) -> Array:
    """Which rows have a part in a direction that the `training` rows leave undetermined."""
    X = rows.basis.X
    if np.count_nonzero(training) <= X.shape[1]:  # The terms will be screened, or refused.
        return np.zeros(len(X), bool)
    values, vectors = np.linalg.eigh(weighted_gram(rows.basis.Z, training * rows.frequency))
    unseen = vectors[:, values < 1e-10].T @ rows.basis.Z
    return np.linalg.norm(unseen, axis=0) > 1e-4 * rows.basis.length


def _predict(
    method: Method, table: InMemoryTable, counts: Array, rng: np.random.Generator
) -> Array:
    """The quantiles (L, rows) at the rows held out, from a fit to what their `counts` leave."""
    try:
        training = table.rows.recounted(table.rows.frequency - counts)
        setup = path.set_up(method, table._replace(rows=training))
    except ValueError as error:
        raise ValueError(f"Cannot fit without one of the folds. {error}") from None
    draws = max(DRAWS, math.prod(setup.posterior.likelihood.shape), math.prod(table.rows.shape))
    plan = Plan(CHAINS, draws, method.efficiency)

    def sample(setup: path.Setup, plan: Plan) -> path.Result:
        samplers = method.samplers(setup.posterior).automatic
        sampled = path.draw(setup.posterior, samplers, plan, rng, shown=False).sampled
        return path.Result(*sampled, lines={}, warnings=[])

    found = groups.around(sample, setup, plan, rng, shown=False)
    if not setup.grouped:  # The ESS of an imputation needs calibrated draws.
        warn(not_converged(found.diagnostics, found.sampler, "That fold's loss may be too large."))

    test = table.rows.take(np.flatnonzero(counts))
    kept = pd.Index(test.basis.terms).get_indexer(setup.problem.basis.terms)
    beta, X = beta_of(found.groups).mean(axis=0), test.basis.X[:, kept]
    if found.effects and test.membership:
        return found.effects.quantiles(X, test.membership.known_from(found.effects.fitted), beta).T
    return (beta @ X.T).clip(*test.limits)


def _error_of_mean(rows: Problem, weighted: Array) -> Array:
    """The standard error of each level's weighted mean, from (L, n) values times their weights."""
    weights = rows.weights[0]
    centred = weighted - weighted.sum(axis=1, keepdims=True) / weights.sum() * weights
    if rows.dependence:
        return np.sqrt(np.diag(rows.dependence.covariance(centred.T.__getitem__))) / weights.sum()
    squares = centred**2 / rows.frequency
    return np.sqrt(squares.sum(axis=1)) / weights.sum()
