"""The coefficients of one fit in the terms of another, whose centres or knots may differ."""

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.tables.labels import with_whole_labels
from pymc_quantile.engine.tables.table import Rows
from pymc_quantile.engine.wording import listing
from pymc_quantile.extensions.smooths.curves import column_names
from pymc_quantile.inference.layout import Layout
from pymc_quantile.prediction.predictor import Predictor

MISSED = 0.25  # The part of a fit that the other's terms may lack, in its standard errors.


def same_names(reference: Layout, other: Layout) -> Array:
    """Ones where a term of the reference has the name of one of the other's. Shape (p, p')."""
    return 1.0 * np.equal.outer(with_whole_labels(reference.terms), with_whole_labels(other.terms))


def to_reference(reference: Predictor, other: Predictor) -> Array:
    """The least squares map (p, p') of coefficients, over the rows that both fits can encode."""
    formula = reference.design.formula
    rows = _within(reference.design.sample, other.design.sample, formula.columns)
    if not np.allclose(formula.outcome(rows), other.design.formula.outcome(rows)):
        raise ValueError(
            f"The response {reference.response_name} has another scale in each fit. Compute it as "
            "a column, in the same way for every table."
        )
    X = _terms(reference, rows)
    other_X = _terms(other, rows)
    matrix = same_names(reference.layout, other.layout)
    moved = ~np.isclose(X @ matrix, other_X, 1e-9, 0).all(axis=0)
    if not moved.any():
        return matrix

    unit = np.linalg.norm(X, axis=0).clip(1e-300)
    matrix[:, moved] = np.linalg.lstsq(X / unit, other_X[:, moved])[0] / unit[:, None]
    residual = other_X - X @ matrix
    for mean, scale in other.beta.marginals(len(other.layout.tau)):
        if np.linalg.norm(residual @ mean) > MISSED * np.linalg.norm(other_X @ scale):
            lost = np.linalg.norm(residual, axis=0) > 1e-6 * np.linalg.norm(other_X, axis=0)
            raise _irreconcilable(reference, other, np.array(other.layout.terms)[lost].tolist())
    return matrix


def _irreconcilable(reference: Predictor, other: Predictor, columns: list[str]) -> ValueError:
    """The error for these columns of the other fit, which the reference's cannot express."""
    reference_k = {curve.name: curve.k for curve in reference.design.formula.curves}
    for curve in other.design.formula.curves:
        k = reference_k.get(curve.name, curve.k)
        if k != curve.k and set(columns) & set(column_names([curve])):
            return ValueError(
                f"The smooth {curve.smooth!r} has k={min(k, curve.k)} in one table and "
                f"k={max(k, curve.k)} in another, and the curves cannot be put in the same terms. "
                f"Write k={max(k, curve.k)} inside it, for every table."
            )
    terms = dict.fromkeys(name.split("[")[0] for name in columns)
    return ValueError(
        f"The terms {listing(terms)} have other knots or columns in each fit, and their "
        "coefficients cannot be compared. Fix those, as in bs(x, knots=[30, 50], "
        "lower_bound=0, upper_bound=100)."
    )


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
