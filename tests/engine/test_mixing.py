"""The effective sample size and R-hat, against those of ArviZ."""

import arviz as az
import numpy as np
import pytest
from scipy.signal import lfilter

from pymc_quantile.engine.mixing import ess_and_r_hat, split_r_hat


@pytest.mark.parametrize("shape", [(4, 1000), (2, 101), (3, 10)])
def test_the_figures_are_those_of_arviz(shape, rng):
    columns = [lfilter([1], [1, -r], rng.normal(size=shape)) for r in (-0.5, 0, 0.5, 0.9, 0.99)]
    tied = columns[2].round()
    apart = columns[1] + np.arange(shape[0])[:, None]
    columns += [tied, apart, np.exp(3 * columns[2]), apart * np.arange(1, shape[0] + 1)[:, None]]
    # Once the draws are rounded, ArviZ folds them about their median without rounding error.
    columns = [np.round(c * 2**30) / 2**30 for c in columns]
    draws = np.dstack(columns)
    ess, r_hat = ess_and_r_hat(draws)
    np.testing.assert_allclose(ess, [az.ess(column) for column in columns], rtol=0.02)
    np.testing.assert_allclose(r_hat, [az.rhat(column) for column in columns], rtol=1e-3)
    np.testing.assert_allclose(split_r_hat(draws), [az.rhat(c, method="split") for c in columns])


def test_rounding_does_not_move_r_hat(rng):
    draws = rng.normal(size=(4, 20, 200))
    np.testing.assert_allclose(ess_and_r_hat(0.1 + 3 * draws)[1], ess_and_r_hat(draws)[1], 1e-12)


def test_chains_that_never_move_have_no_r_hat():
    assert np.isnan(ess_and_r_hat(np.ones((2, 50, 1)))[1]).all()
