"""Cross-validated pinball loss, on the same folds for every template that is compared."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymc_quantile._progress import progress
from pymc_quantile._tables import InMemoryTable
from pymc_quantile.models.alerts import QuantileWarning, listing, warn
from pymc_quantile.models.arrays import Array, whole_number
from pymc_quantile.models.basis import weighted_gram
from pymc_quantile.models.limits import MAX_FOLDS
from pymc_quantile.models.loss import check_loss
from pymc_quantile.models.problem import Problem, numbered_clusters

if TYPE_CHECKING:
    from pymc_quantile._template import Template

DRAWS = 250  # For each of four chains. Only the posterior mean is used.


def compare(
    templates: Mapping[str, Template], folds: int = 5, *, random_seed: Any = None
) -> pd.DataFrame:
    """Rank templates by their cross-validated pinball loss, at each level.

    Parameters
    ----------
    templates : dict from a name to a template
        They must have the same rows, response, weights and levels.
    folds : int
        The rows are dealt at random into this many parts. Clusters stay whole.
    random_seed : int or Generator, optional

    Returns
    -------
    DataFrame
        Indexed by (tau, model), best first within each level. `pinball`, `se` and `coverage` are
        as in `cross_validate`. `excess` is the loss beyond the best model's, and `excess_se` its
        standard error, which is far below `se` since the models meet the same rows.

    Examples
    --------
    >>> compare({"line": ALD("y ~ x", data), "curve": ALD("y ~ bs(x, df=4)", data)})
    """
    if not isinstance(templates, Mapping) or not templates:
        raise TypeError('compare takes a dict such as {"line": pmq.ALD(...), "curve": ...}.')
    tables = cross_validate(list(templates.values()), folds, random_seed)
    table = pd.concat(tables, keys=list(templates), names=["model"]).swaplevel()
    return table.sort_values(["tau", "pinball"], kind="stable")


def cross_validate(
    templates: Sequence[Template], folds: int, random_seed: Any
) -> list[pd.DataFrame]:
    """A table for each template, with the columns of `compare`."""
    rows, rng = _common_rows(templates), np.random.default_rng(random_seed)
    held_out = _deal(rows, whole_number(folds, "folds", least=2), rng)
    held_out = _scorable(held_out, templates, rows)
    counts = np.sum(held_out, axis=0)
    rows = replace(rows, weights=rows.weights * (counts / rows.frequency))  # Those that are scored.
    # For each template: each row's loss, and whether it was covered, times its weight.
    scores = np.zeros((len(templates), 2, len(rows.tau), len(rows.y)))
    each = rows.weights[0] / np.maximum(counts, 1)
    with progress(len(templates), shown=True) as report:
        for k, template in enumerate(templates):
            for fold, counts in enumerate(held_out):
                report(k, f"Fold {fold + 1} of {folds}", fold / folds)
                if not (tested := np.flatnonzero(counts)).size:
                    continue
                fitted = _predict(template, counts, tested, rng)
                y, weights = rows.y[tested], (each * counts)[tested]
                scores[k][..., tested] += weights * np.array(
                    [check_loss(y - fitted, rows.tau[:, None]), y <= fitted]
                )

    means = scores.sum(axis=-1) / rows.weights.sum()
    best = scores[means[:, 0].argmin(axis=0), 0, np.arange(len(rows.tau))]
    columns = (
        {
            "pinball": pinball,
            "se": _error_of_mean(rows, loss),
            "coverage": coverage,
            "excess": pinball - means[:, 0].min(axis=0),
            "excess_se": _error_of_mean(rows, loss - best),
        }
        for (pinball, coverage), (loss, _) in zip(means, scores, strict=True)
    )
    return [pd.DataFrame(found, pd.Index(rows.tau, name="tau")) for found in columns]


def _common_rows(templates: Sequence[Template]) -> Problem:
    """The rows as they were read, which must be the same for all."""
    if not all(hasattr(template, "_table") for template in templates):
        raise TypeError("Give compare the templates, such as pmq.ALD(...), and not their fits.")
    if not all(isinstance(template._table, InMemoryTable) for template in templates):
        raise ValueError(
            "Cross-validation needs the rows in memory. With a Dask frame, split it by "
            "random_split, fit one part, and evaluate the other."
        )
    first, *others = (template._table.rows for template in templates)
    for key, label in {"tau": "quantiles", "y": "rows and response", "weights": "weights"}.items():
        if not all(np.array_equal(getattr(first, key), getattr(rows, key)) for rows in others):
            raise ValueError(
                f"The templates must have the same {label}. If their columns have different "
                "missing values, drop those rows first."
            )
    return next((rows for rows in (first, *others) if rows.cluster is not None), first)


def _deal(rows: Problem, folds: int, rng: np.random.Generator) -> list[Array]:
    """For each fold, how many of each row's observations it holds out."""
    counts = rows.frequency
    units = int(counts.sum() if rows.cluster is None else rows.cluster.max() + 1)
    if folds > min(units, MAX_FOLDS):
        raise ValueError(f"folds can be at most {min(units, MAX_FOLDS)} here, not {folds}.")
    if rows.cluster is None and rows.basis.frequency is not None:
        return list(rng.multinomial(counts.astype(int), np.full(folds, 1 / folds)).T)
    fold = (rng.permutation(units) % folds)[slice(None) if rows.cluster is None else rows.cluster]
    return [(fold == k) * counts for k in range(folds)]


def _scorable(held_out: list[Array], templates: Sequence[Template], rows: Problem) -> list[Array]:
    """The folds without the rows that no other fold could predict, as those of a lone category.

    They are fitted in every fold, and scored in none.
    """
    kept = []
    for counts in held_out:
        training = rows.frequency > counts
        alone = np.any([_beyond_span(t._table.rows, training) for t in templates], axis=0)
        kept.append(np.where(alone, 0, counts))
    unscored = np.sum(kept, axis=0) == 0
    if unscored.all():
        raise ValueError("No fold can be predicted from the others: each has terms of its own.")
    if unscored.any():
        labels = templates[0]._table.labels[unscored].tolist()
        warn(
            f"Cross-validation could not score {len(labels):,} of {len(unscored):,} rows, since "
            f"one fold holds the whole of their category. They are labelled {listing(labels)}."
        )
    return kept


def _beyond_span(rows: Problem, training: Array) -> Array:
    """Which rows have a part in a direction that the `training` rows leave undetermined."""
    X = rows.basis.X
    if np.count_nonzero(training) <= X.shape[1]:  # The terms will be screened, or refused.
        return np.zeros(len(X), bool)
    values, vectors = np.linalg.eigh(weighted_gram(rows.basis.Z, training * rows.frequency))
    unseen = vectors[:, values < 1e-10].T @ rows.basis.Z
    return np.linalg.norm(unseen, axis=0) > 1e-4 * rows.basis.length


def _predict(template: Template, counts: Array, tested: Array, rng: np.random.Generator) -> Array:
    """The quantiles (L, rows) at the `tested` rows, from a fit to what `counts` leaves."""
    rows = template._table.rows
    left = rows.frequency - counts
    basis = replace(rows.basis, frequency=None if rows.basis.frequency is None else left)
    training = replace(rows, basis=basis, weights=rows.weights * left / rows.frequency)
    training = training.take(np.flatnonzero(left)).normalised()
    try:
        refitted = template._refitted(
            replace(training, cluster=numbered_clusters(training.cluster))
        )
    except ValueError as error:
        raise ValueError(f"Cannot fit without one of the folds. {error}") from None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", QuantileWarning)  # They concern intervals.
        size = max(DRAWS, int(np.prod(refitted._likelihood.shape)), int(np.prod(rows.shape)))
        fit = refitted.fit(size, random_seed=rng, progressbar=False)
    report = fit._report
    warn(report.diagnostics.concerns(report.sampler, "That fold's loss may be too large."))
    test, terms = rows.take(tested), pd.Index(rows.basis.terms).get_indexer(fit._layout.terms)
    beta = fit._frame.mean.reshape(len(rows.tau), -1)
    return (beta @ test.basis.X[:, terms].T).clip(*test.limits)


def _error_of_mean(rows: Problem, weighted: Array) -> Array:
    """The standard error of each level's weighted mean, from (L, n) values times their weights."""
    weights = rows.weights[0]
    centred = weighted - weighted.sum(axis=1, keepdims=True) / weights.sum() * weights
    if rows.cluster is None:
        squares = centred**2 / rows.frequency
    else:
        squares = np.array([np.bincount(rows.cluster, level) for level in centred]) ** 2
    return np.sqrt(squares.sum(axis=1)) / weights.sum()
