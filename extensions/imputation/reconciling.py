"""Expressing the coefficients of one fit in the terms of another, so that they can be pooled.

Terms such as `center(x)` and splines learn their centres and knots from the data, so their columns
differ between imputed tables. One fit is the reference. Each column of another fit that differs is
regressed on the reference's columns, which gives a linear map between their coefficients.

The reference has p columns, and the other fit has q.
"""

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.tables.labels import with_whole_labels
from pymc_quantile.engine.tables.table import Rows
from pymc_quantile.engine.wording import listing
from pymc_quantile.extensions.smooths.curves import column_names
from pymc_quantile.inference.layout import Layout
from pymc_quantile.prediction.predictor import Predictor

# A fit is refused if the reference's terms miss its predictions by this many standard errors.
MAX_MISSED_SHARE = 0.25


def same_names(reference: Layout, other: Layout) -> Array:
    """The matrix (p, q) with a one wherever a term of the reference and of the other share a name.

    Labels such as 1 and 1.0 count as the same.
    """
    return 1.0 * np.equal.outer(with_whole_labels(reference.terms), with_whole_labels(other.terms))


def to_reference(reference: Predictor, other: Predictor) -> Array:
    """The matrix (p, q) that takes the other fit's coefficients at one level to the reference's.

    It is found by least squares, on a sample of the reference's rows that both fits can encode.
    """
    formula = reference.design.formula
    rows = _within_range(reference.design.sample, other.design.sample, formula.columns)
    if not np.allclose(formula.outcome(rows), other.design.formula.outcome(rows)):
        raise ValueError(
            f"The response {reference.response_name} has another scale in each fit. Compute it as "
            "a column, in the same way for every table."
        )
    if not np.allclose(formula.offsets(rows), other.design.formula.offsets(rows)):
        raise ValueError(
            "The offset has another centre or scale in each fit. Compute it as a column, in the "
            "same way for every table."
        )
    X = _design_matrix(reference, rows)
    other_X = _design_matrix(other, rows)
    matrix = same_names(reference.layout, other.layout)
    differs = ~np.isclose(X @ matrix, other_X, rtol=1e-9, atol=0).all(axis=0)
    if not differs.any():
        return matrix

    # The columns are scaled to unit length, so that their units cannot decide the rank.
    lengths = np.linalg.norm(X, axis=0).clip(1e-300)
    matrix[:, differs] = np.linalg.lstsq(X / lengths, other_X[:, differs])[0] / lengths[:, None]
    residual = other_X - X @ matrix
    for estimate, covariance_root in other.beta.marginals(len(other.layout.tau)):
        missed = np.linalg.norm(residual @ estimate)
        standard_error = np.linalg.norm(other_X @ covariance_root)
        if missed > MAX_MISSED_SHARE * standard_error:
            is_lost = np.linalg.norm(residual, axis=0) > 1e-6 * np.linalg.norm(other_X, axis=0)
            raise _irreconcilable(reference, other, np.array(other.layout.terms)[is_lost].tolist())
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


def _design_matrix(fit: Predictor, rows: Rows) -> Array:
    """The rows as a fit encodes them, with a column for each of its coefficients at one level."""
    formula = fit.design.formula
    return fit.fitted_columns(formula.design(rows.select(formula.predictors.columns)))


def _within_range(rows: Rows, other: Rows, names: tuple[str, ...]) -> Rows:
    """The `rows` whose named numeric columns lie within their range in the `other` rows.

    A spline may refuse values beyond its range. But if half of the rows or more would go, all stay.
    """
    is_inside = np.ones(rows.size, bool)
    for name in names:
        if name in other.columns and rows.columns[name].dtype == float:
            values = rows.columns[name]
            other_values = other.columns[name]
            is_inside &= (values >= other_values.min()) & (values <= other_values.max())
    return rows.where(is_inside) if is_inside.mean() > 0.5 else rows
