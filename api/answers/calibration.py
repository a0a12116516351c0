"""How far the share of new rows below a true quantile may stray from its level by chance."""

from typing import Any

import numpy as np
import pandas as pd
import scipy.stats

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.dependence import DEPENDENCE, Dependence
from pymc_quantile.engine.tables import labels, table
from pymc_quantile.results.evaluation import HeldOut, evaluate
from pymc_quantile.results.prediction import Predictor

PROB = 0.95
LEAST_DF = 4  # With fewer, the range of a short run of rows would hold every share.


def calibration_scores(predictor: Predictor, data: Any) -> tuple[pd.DataFrame, bool]:
    """`evaluate`'s table, with the range from `low` to `high`; and whether that is to be trusted.

    It is not where the fit's rows were dependent, and these do not show how they are.
    """
    scores, ways = evaluate(predictor, data), _ways(predictor)
    tau, count, dependence = scores.index.to_numpy(), scores["rows"].to_numpy(), None
    if ways and not table.is_dask(data):
        rows = HeldOut.of(predictor, data)
        if dependence := _dependence(table.as_frame(data), ways, rows.used):
            count = count / _design_effect(rows, dependence)
    count = count.round().clip(1)
    low, high = np.array(scipy.stats.binom.interval(PROB, count, tau)) / count
    return scores.assign(low=low, high=high), bool(dependence or not ways)


def _ways(predictor: Predictor) -> dict[str, Any]:
    """The columns behind each way in which the fitted rows were dependent. None for an array."""
    arguments, effects = predictor.design.arguments, predictor.effects
    declared = {key: arguments[key] and [arguments[key]] for key in DEPENDENCE if key in arguments}
    if declared or effects is None:
        return declared
    factors = effects.fitted.clustering(np.ones(len(effects.fitted.factors[0].codes)))[0]
    columns = {grouping.name: grouping.columns for grouping in predictor.design.formula.groupings}
    return {key: columns[factor.name] for key, factor in zip(DEPENDENCE, factors, strict=False)}


def _dependence(frame: pd.DataFrame, ways: dict[str, Any], used: Array) -> Dependence | None:
    """A way in which the rows are all alike cannot be measured. Times default to the row order."""
    codes = {}
    for key, names in ways.items():
        if not names or not set(names) <= {*frame.columns, *frame.index.names}:
            codes[key] = np.arange(used.sum()) * (key == "time")
        elif key == "time":
            codes[key] = table.periods(table.column(frame, names[0])[used]).clip(0)
        else:
            each = [labels.codes(table.column(frame, name)[used]) for name in names]
            codes[key] = np.unique(np.column_stack(each), axis=0, return_inverse=True)[1].ravel()
    if not all(values.any() for values in codes.values()):
        return None
    return Dependence(*map(codes.get, DEPENDENCE))


def _design_effect(rows: HeldOut, dependence: Dependence) -> Array:
    """The variance of each level's share over that of independent rows, allowing for its noise.

    A run of rows with no response beyond a quantile shows no dependence. So the rows are split at
    that quantile of their own residuals instead.
    """
    residual = rows.y - rows.fitted
    cuts = [np.quantile(own, level) for own, level in zip(residual, rows.tau, strict=True)]
    below = (residual <= np.array(cuts)[:, None]).T * 1.0
    parts = (below - np.average(below, axis=0, weights=rows.weights)) * rows.weights[:, None]
    alone = np.sum(parts**2 / (1 if rows.survey else rows.weights[:, None]), axis=0)
    ratio = np.diag(dependence.covariance(parts.__getitem__)) / alone.clip(1e-300)
    t, z = (scipy.stats.t.isf((1 - PROB) / 2, df) for df in (max(dependence.df, LEAST_DF), np.inf))
    return np.maximum(ratio * (t / z) ** 2, 1)
