"""Marginal effects of a pooled fit, whose tables differ in the rows that are averaged over."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array
from pymc_quantile.inference.layout import of_each_table
from pymc_quantile.inference.withheld import Withheld
from pymc_quantile.prediction.margins import Averaged


def over_tables(
    averaged: Averaged, variables: str | Sequence[str] | None, by: str | None
) -> tuple[pd.DataFrame, Array | None, Withheld]:
    """`Averaged.table`, by Rubin's rules where a pooled fit's m tables have different rows.

    The pooled coefficients are averaged over each table's rows in turn. The estimate is the mean of
    those effects, and its variance gains (1 + 1 / m) times theirs. A group of `by` that some table
    lacks is left out.
    """
    imputations = averaged.predictor.layout.imputations
    if not (imputations and imputations.averaged):
        return averaged.table(variables, by)
    tables = of_each_table(averaged.rows, imputations.averaged)
    answers = [averaged._replace(rows=rows).table(variables, by) for rows in tables]
    common = answers[0][0]
    for effects, _, _ in answers[1:]:
        common = common[common.index.isin(effects.index)]

    by_table, draws_by_table, masks = [], [], []
    for effects, draws, withheld in answers:
        positions = effects.index.get_indexer(common.index)
        by_table.append(effects[["estimate", "se"]].to_numpy()[positions])
        masks.append([mask[positions] for mask in withheld])
        if draws is not None:
            draws_by_table.append(draws[:, positions])

    count = len(answers)
    estimates, errors = np.moveaxis(np.array(by_table), -1, 0)
    estimate = estimates.mean(axis=0)
    departures = (estimates - estimate) * np.sqrt((count + 1) / (count - 1))
    se = np.sqrt(np.mean(errors**2 + departures**2, axis=0))
    combined_draws = None
    if draws_by_table:
        combined_draws = np.mean(draws_by_table, axis=0)
        combined_draws += departures[np.arange(len(combined_draws)) % count]
    return common.assign(estimate=estimate, se=se), combined_draws, Withheld(*np.any(masks, axis=0))
