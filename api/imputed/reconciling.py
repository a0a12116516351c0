"""The coefficients of one fit in the terms of another, whose centres or knots may differ."""

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.tables.table import Rows
from pymc_quantile.engine.wording import listing
from pymc_quantile.results.prediction import Predictor

MISSED = 0.25  # The part of a fit that the other's terms may lack, in its standard errors.


def to_first(first: Predictor, other: Predictor) -> Array:
    """The least squares map (p, p') of coefficients, over the rows that both fits can encode."""
    rows = _within(first.design.sample, other.design.sample, first.design.formula.columns)
    X, own = (_terms(each, rows) for each in (first, other))
    if not np.allclose(first.design.formula.outcome(rows), other.design.formula.outcome(rows)):
        raise ValueError(
            f"The response {first.response_name} has another scale in each fit. Compute it as a "
            "column, in the same way for every table."
        )
    names = np.array(other.layout.terms)
    matrix = 1.0 * np.equal.outer(first.layout.terms, names)
    unit = np.linalg.norm(X, axis=0).clip(1e-300)
    if not (moved := ~np.isclose(X @ matrix, own, 1e-9, 0).all(axis=0)).any():
        return matrix
    matrix[:, moved] = np.linalg.lstsq(X / unit, own[:, moved])[0] / unit[:, None]
    left = own - X @ matrix
    for mean, scale in other.beta.marginals(len(other.layout.tau)):
        if np.linalg.norm(left @ mean) > MISSED * np.linalg.norm(own @ scale):
            lost = np.linalg.norm(left, axis=0) > 1e-6 * np.linalg.norm(own, axis=0)
            terms = dict.fromkeys(name.split("[")[0] for name in names[lost])
            raise ValueError(
                f"The terms {listing(terms)} have other knots or columns in each fit, and their "
                "coefficients cannot be compared. Fix those, as in bs(x, knots=[30, 50], "
                "lower_bound=0, upper_bound=100)."
            )
    return matrix


def _terms(fit: Predictor, rows: Rows) -> Array:
    formula = fit.design.formula
    return fit.kept(formula.design(rows.select(formula.predictors.columns)))


def _within(rows: Rows, other: Rows, names: tuple[str, ...]) -> Rows:
    """Those whose numbers lie in the range of the other's, since a spline may refuse the rest."""
    inside = np.ones(rows.size, bool)
    for name in names:
        if name in other.columns and (values := rows.columns[name]).dtype == float:
            inside &= (values >= other.columns[name].min()) & (values <= other.columns[name].max())
    return rows.where(inside) if inside.mean() > 0.5 else rows
