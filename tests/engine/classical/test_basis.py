"""`weighted_gram` computes Z W Z' for a design Z of the shape (terms, rows) and weights W."""

import numpy as np
import pytest

from pymc_quantile.engine.classical.basis import weighted_gram


@pytest.mark.parametrize("terms", [0, 1, 16, 17])
@pytest.mark.parametrize("rows", [0, 5, 1024, 2500])
@pytest.mark.parametrize("least", [0, -1])
def test_a_gram_matrix_is_the_plain_product(terms, rows, least, rng):
    Z = rng.normal(size=(rows, terms)).T
    weights = rng.uniform(least, 1, rows)
    np.testing.assert_allclose(weighted_gram(Z, weights), Z * weights @ Z.T, atol=1e-10)
    chosen_rows = np.flatnonzero(weights > 0.3)
    expected = Z * np.where(weights > 0.3, weights, 0) @ Z.T
    np.testing.assert_allclose(
        weighted_gram(Z, weights[chosen_rows], chosen_rows), expected, atol=1e-10
    )
