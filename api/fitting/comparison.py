"""`compare`: models ranked by their loss on held-out rows."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from pymc_quantile.extensions.custom.template import Custom
from pymc_quantile.fitting.cross_validation import cross_validate
from pymc_quantile.templates.template import Template


def compare(
    templates: Mapping[str, Template | Custom],
    folds: int = 5,
    *,
    random_seed: Any = None,
    scale: str = "formula",
    forward: bool = False,
    sampler: str = "auto",
) -> pd.DataFrame:
    """Rank models by their cross-validated pinball loss, at each level.

    Parameters
    ----------
    templates : dict from a name to a template
        A template is an unfitted model, such as `pmq.ALD(formula, data)`. They must all have the
        same table, response, weights and levels. If lags or missing values leave them different
        rows, only the rows that all of them have are scored.
    folds : int
        The rows are dealt at random into this many parts. Clusters stay whole.
    random_seed : int or Generator, optional
    scale : "formula" or "response"
        "response" scores each in the units of the raw column, so that a model of `y` can be
        compared with one of `np.log(y)`.
    forward : bool
        Fit each fold to earlier periods only, as in `cross_validate`.
    sampler : str
        The sampler of each refit, as in `fit`. It must suit every template. "laplace" is the
        quickest.

    Returns
    -------
    DataFrame
        Indexed by (tau, model), best first within each level. `pinball`, `se` and `coverage` are
        as in `cross_validate`. `excess` is the loss beyond the best model's, and `excess_se` its
        standard error. That is far below `se`, since all models are scored on the same rows.

    Examples
    --------
    >>> data = pmq.datasets.engel()
    >>> line, curve = pmq.ALD("foodexp ~ income", data), pmq.ALD("foodexp ~ np.log(income)", data)
    >>> pmq.compare({"line": line, "curve": curve})
    """
    if not isinstance(templates, Mapping) or not templates:
        raise TypeError('compare takes a dict such as {"line": pmq.ALD(...), "curve": ...}.')
    if not all(isinstance(template, Template | Custom) for template in templates.values()):
        raise TypeError("Give compare the templates, such as pmq.ALD(...), and not their fits.")
    setups = [template._refittable() for template in templates.values()]
    tables = cross_validate(setups, folds, random_seed, scale, forward, sampler)
    table = pd.concat(tables, keys=list(templates), names=["model"]).swaplevel()
    return table.sort_values(["tau", "pinball"], kind="stable")
