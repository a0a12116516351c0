"""A compact design, against the same design built in full."""

import numpy as np
import pandas as pd
import pytest

import pymc_quantile as pmq
from pymc_quantile.engine.classical.basis import gram_root
from pymc_quantile.engine.classical.compact import CompactDesign, column_sums
from pymc_quantile.engine.reduction.rotation import rotated
from pymc_quantile.engine.tables.table import Rows

FORMULAS = [
    "y ~ s(x) + s(hour, period=24)",
    "y ~ 0 + s(x, k=3) + s(z, by=w)",
    "y ~ g + s(x) + s(x, by=g) + s(few)",
    "y ~ g + s(fixed_in_c, by=g) + s(hour, period=24, by=g)",
    "y ~ year + I(year**2) + s(x, z, by=g, k=8)",
]


def table(seed, n, reach=1):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(reach * rng.normal(size=(n, 4)), columns=["x", "z", "w", "y"])
    g = rng.choice(["a", "b", "c"], n)
    return data.assign(
        g=g,
        hour=rng.integers(-48, 48, n) / 2,
        few=rng.integers(4, size=n),
        year=rng.integers(2000, 2020, n),
        fixed_in_c=np.where(g == "c", 1, data["z"]),
    )


@pytest.fixture(scope="module", params=FORMULAS)
def designs(request):
    """Both forms of the design, for new rows of which many lie beyond the fitted range."""
    formula = pmq.ALD(request.param, table(0, 400), 0.5)._setup.table.design.formula
    rows = Rows.of(table(1, 3000, reach=2), formula.columns)
    compact = formula.compact_design(rows)
    assert isinstance(compact, CompactDesign)
    return compact, formula.design(rows)


def assert_close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=1e-8, atol=1e-8)


def test_a_compact_design_has_the_same_entries(designs):
    compact, X = designs
    assert_close(np.asarray(compact), X)
    assert_close(np.asarray(compact[np.array([7, 2, 2])]), X[[7, 2, 2]])
    assert_close(np.asarray(compact[5:90, 2:9]), X[5:90, 2:9])


def test_products_and_sums_are_those_of_the_full_design(designs):
    compact, X = designs
    rng = np.random.default_rng(2)
    beta = rng.normal(size=(X.shape[1], 3))
    weights = rng.random((2, len(X)))
    codes = rng.integers(5, size=len(X))
    assert_close(compact @ beta, X @ beta)
    assert_close(compact @ beta[:, 0], X @ beta[:, 0])
    assert_close(weights @ compact, weights @ X)
    assert_close(compact.gram(weights[0]), X.T * weights[0] @ X)
    assert_close(column_sums(compact, codes, 5, weights[0]), np.eye(5)[codes].T * weights[0] @ X)


def test_the_orthonormal_rows_keep_their_digits_and_their_bounds(designs):
    compact, X = designs
    to_beta = np.linalg.inv(gram_root(compact, None))
    Z = rotated(compact, to_beta)
    gram = Z.gram(np.ones(len(X)), np.arange(len(X)))
    np.testing.assert_allclose(gram, np.eye(X.shape[1]), atol=1e-7)
    assert (Z.length_bounds() >= np.linalg.norm(X @ to_beta, axis=1) * (1 - 1e-7)).all()
