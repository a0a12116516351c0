"""The work behind a `Custom` fit's `effects` and `simulate`.

A subject is a category, such as a patient, whose variables the model pools.
"""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from pymc_quantile.engine.arrays import Array, flag, whole_number
from pymc_quantile.engine.limits import require_storable
from pymc_quantile.engine.tables.table import as_frame
from pymc_quantile.extensions.custom.contents import FitContents
from pymc_quantile.extensions.custom.predictor import ModelPredictor
from pymc_quantile.extensions.custom.terms import Elements
from pymc_quantile.prediction.lines import require_enough_levels, require_wide_levels


def effects_table(fit: FitContents, summary: pd.DataFrame, kind: str) -> pd.DataFrame:
    """The rows of the `summary` that belong to single subjects, indexed by subject."""
    if not fit.design.subjects:
        raise ValueError(
            'This fit has no group effects. Give a variable a column as its dim, as in dims="id", '
            "and a distribution whose spread is a variable too."
        )
    if kind != "shift":
        raise ValueError("A Custom fit's effects are its own variables. Leave out kind=.")
    posterior = fit.groups["posterior"]
    tau = fit.layout.tau
    tables = {}
    for factor, name in product(fit.design.subjects, fit.variables):
        if factor not in posterior[name].dims:
            continue
        all_terms = Elements.of(posterior, [name], len(tau)).terms
        shape = posterior[name].isel(chain=0, draw=0, tau=0, missing_dims="ignore")
        by_group = np.moveaxis(np.reshape(all_terms, shape.shape), shape.dims.index(factor), 0)
        own_names = Elements.of(posterior.isel({factor: 0}), [name], len(tau)).terms
        for group, terms in zip(fit.design.labels[factor], by_group, strict=True):
            for own_name, term in zip(own_names, np.ravel(terms), strict=True):
                tables[factor, group, own_name] = summary.xs(term, level="term")
    table = pd.concat(tables, names=["factor", "group", "term"])
    return table[["estimate", "se", "lower", "upper"]].sort_index()


def simulate(
    predictor: ModelPredictor, data: Any, draws: int, latent: bool, random_seed: Any
) -> Array:
    """New responses (draws, rows) from the posterior predictive distribution."""
    rng = np.random.default_rng(random_seed)
    frame = as_frame(data)
    levels = predictor.scale.levels(predictor.layout.tau)
    require_enough_levels(levels, "To simulate")
    require_wide_levels(levels)
    require_storable(whole_number(draws, "draws"), max(len(frame), 1) * len(levels), "quantiles")
    picks = rng.integers(predictor.draws.quantiles.count, size=draws)
    predictor = predictor._replace(support=predictor.layout.support)
    return predictor.responses(predictor.checked_rows(frame, flag(latent, "latent")), picks, rng)
