"""The far quantiles of a population under a `Tail` fit, such as the 100-year level of a whole year.

`Tail` gives each row a Pareto distribution beyond a threshold, and a population's tail is the
mixture of those. No observed quantile reaches so far, so the fitted rows' quantiles come from the
model too. The rows of a table are taken to be the population itself, as the days of a year are, and
not a sample from it. An `Answer` here holds N posterior draws (N, K) of K levels for each term.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.levels import as_levels
from pymc_quantile.engine.tables import table
from pymc_quantile.extensions.populations import checks
from pymc_quantile.extensions.populations.counterfactuals import TERMS, Comparison, has_response
from pymc_quantile.extensions.populations.fitted import Population
from pymc_quantile.extensions.populations.treatments import Answer
from pymc_quantile.extensions.tails.mixture import TailMixture
from pymc_quantile.inference.layout import FittedRows
from pymc_quantile.inference.percentiles import combined
from pymc_quantile.prediction.predictor import Predictor


def population_of_tail(predictor: Predictor, fitted: FittedRows, quantiles: Any) -> Population:
    """Check that a `Tail` fit reaches these `quantiles`. None means the fitted levels."""
    assert predictor.excess is not None
    scale = predictor.scale
    tau = predictor.layout.tau if quantiles is None else scale.levels(np.sort(as_levels(quantiles)))
    predictor.excess.require_reach(tau, scale)
    rows = fitted.required("A population's distribution").equations
    return Population(predictor, rows, fitted.labels, tau)


def counterfactual_in_tail(
    population: Population, data: Any, left_out: int, paired: bool | None
) -> Answer:
    """The far quantiles of the fitted rows, those of the rows of `data`, and their difference.

    `left_out` is how many rows of the fitted table the fit did not use. `paired` says whether the
    new rows are fitted units, or is None to infer that from the rows.
    """
    excess = population.predictor.excess
    assert excess is not None
    frame = table.as_frame(data)
    if paired is None and not has_response(population, frame):
        paired = False  # The calendar of one year repeats that of the first, and is not that year.
    comparison = Comparison.of(population, frame, left_out, paired)
    is_compared = comparison.baseline > 0
    fitted_X = population.rows.basis.X[is_compared]
    before = TailMixture.of(excess, fitted_X, comparison.baseline[is_compared])
    after = TailMixture.of(excess, comparison.X, comparison.weights)

    observed, counterfactual = (_draws(population, mixture) for mixture in (before, after))
    both = np.column_stack([observed.ravel(), counterfactual.ravel()])
    difference = combined(both, np.array([[-1, 1]])).reshape(observed.shape)
    terms = dict(zip(TERMS, (observed, counterfactual, difference), strict=True))

    inside_shares = [
        [mixture.share_inside_thresholds(tau) for tau in population.tau]
        for mixture in (before, after)
    ]
    order = population.predictor.scale.order
    warnings = [
        *comparison.warnings,
        *checks.no_scale(excess.lacks_scale(comparison.X), TERMS[1:]),
        *checks.mild_levels(population.levels, np.array(inside_shares)[:, order], TERMS),
    ]
    baseline = "themselves as fitted" if comparison.fitted_row is not None else "all fitted rows"
    subject = f"the quantiles of a table's rows taken together, beside those of {baseline}"
    every_column = np.ones(fitted_X.shape[1], bool)
    return Answer(terms, subject, warnings, every_column, rows=comparison.row_count)


def _draws(population: Population, mixture: TailMixture) -> Array:
    """Draws (N, K) of a mixture's quantiles, on the user's scale of the response."""
    draws = np.column_stack([mixture.draws(tau) for tau in population.tau])
    return population.predictor.scale.shown(draws)
