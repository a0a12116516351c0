"""The marginal effects of a fit that was pooled over multiply imputed tables.

A marginal effect is an average over the rows. If covariates were imputed, the m tables have
different rows to average over, and that adds to the effect's uncertainty.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array
from pymc_quantile.inference.layout import of_each_table
from pymc_quantile.inference.withheld import Withheld
from pymc_quantile.prediction.margins import MarginalEffects


def pooled_marginal_effects(
    averaged: MarginalEffects, variables: str | Sequence[str] | None, by: str | None
) -> tuple[pd.DataFrame, Array | None, Withheld]:
    """The marginal effects of any fit, by Rubin's rules if it pools m tables with different rows.

    The pooled coefficients are averaged over each table's rows in turn. The estimate is the mean of
    those m effects, and its variance gains (1 + 1 / m) times their variance. A group of `by` that
    some table lacks is left out.

    The result has the estimates with their standard errors, any draws of the effects from which to
    take percentiles, and masks of the estimates and intervals that the data cannot settle, which
    are not to be reported.
    """
    imputations = averaged.predictor.layout.imputations
    if not (imputations and imputations.averaged):
        return averaged.table(variables, by)
    tables = of_each_table(averaged.rows, imputations.averaged)
    answers = [averaged._replace(rows=rows).table(variables, by) for rows in tables]
    common, _, _ = answers[0]
    for effects, _, _ in answers[1:]:
        common = common[common.index.isin(effects.index)]

    effects_by_table = []
    draws_by_table = []
    masks_by_table = []
    for effects, draws, withheld in answers:
        positions = effects.index.get_indexer(common.index)
        effects_by_table.append(effects[["estimate", "se"]].to_numpy()[positions])
        masks_by_table.append([mask[positions] for mask in withheld])
        if draws is not None:
            draws_by_table.append(draws[:, positions])

    count = len(answers)
    estimates, errors = np.moveaxis(np.array(effects_by_table), -1, 0)
    estimate = estimates.mean(axis=0)
    # The mean square of these departures is (1 + 1 / m) times the variance between the tables.
    departures = (estimates - estimate) * np.sqrt((count + 1) / (count - 1))
    se = np.sqrt(np.mean(errors**2 + departures**2, axis=0))
    combined_draws = None
    if draws_by_table:
        # The draws take the tables' departures in turn, and so gain the same variance.
        combined_draws = np.mean(draws_by_table, axis=0)
        combined_draws += departures[np.arange(len(combined_draws)) % count]
        # A departure must not carry an effect past zero, if the prior keeps it to one side.
        has_crossed = common["is_one_sided"].to_numpy() & (combined_draws * estimate < 0)
        combined_draws[has_crossed] = 0
    withheld_in_any = Withheld(*np.any(masks_by_table, axis=0))
    return common.assign(estimate=estimate, se=se), combined_draws, withheld_in_any
