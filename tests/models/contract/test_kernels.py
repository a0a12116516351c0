"""The compiled kernel, the PyTensor potential and a plain formula give one log likelihood.

A kernel computes the likelihood from only the rows that the fit may have crossed. It works in
gamma, the coefficients in an orthonormal basis of the design. The pilot is a normal approximation
to the posterior.
"""

import numpy as np
import pymc as pm
import pytest

import pymc_quantile as pmq
from oracles import ald_log_likelihood, score_log_likelihood
from pymc_quantile.models.contract.potential import links_of
from tables import arrays

pytestmark = pytest.mark.slow

TAU = [0.3, 0.6, 0.8]
LIMITS = {
    "uncensored": {},
    "lower": {"lower": 0.0},
    "both, by row": {"lower": np.resize([0.0, -np.inf, 1.0], 5000), "upper": 8.0},
}


def checked_kernel(potential, plain, X, y, rng, **options):
    """Check a potential and its kernel against the `plain` formula, and return the kernel."""
    with pm.Model() as model:
        potential("fit", pm.Flat("beta", shape=(3, 3)), X, y, TAU, **options)
    tensor = model.compile_logp(mode="FAST_COMPILE")
    (link,) = links_of(model).values()
    likelihood = link.likelihood
    pilot = likelihood.admissible(likelihood.pilot)
    kernel = likelihood.kernel(likelihood.frames_at(pilot.mean))

    # The points range from well inside the kernel's stored radius to far outside it.
    distances = np.repeat([0.1, 1, 3, 8, 30], 6)[:, None]
    gammas = pilot.colour(distances * rng.normal(size=(30, 9)))
    betas = gammas.reshape(-1, 3, 3) @ likelihood.equations.basis.to_beta.T
    expected = np.array([plain(beta, X, y, TAU, **options) for beta in betas])
    by_kernel = np.array([kernel.log_density(gamma) for gamma in gammas])
    assert np.isfinite(expected).sum() >= 12
    np.testing.assert_allclose([tensor({"beta": beta}) for beta in betas], expected, rtol=1e-7)
    np.testing.assert_allclose(
        by_kernel - by_kernel[0], expected - expected[0], rtol=1e-7, atol=1e-7
    )
    return kernel


@pytest.mark.parametrize("limits", LIMITS.values(), ids=LIMITS)
@pytest.mark.parametrize("tied", [False, True], ids=["distinct", "tied"])
@pytest.mark.parametrize("kind", ["ald", "score"])
def test_kernel_equals_the_plain_expression(kind, tied, limits, rng):
    X, y = arrays(5000)
    if tied:
        X = X.round()
        y = y.round()
    y = y.clip(limits.get("lower"), limits.get("upper"))
    if kind == "score":
        checked_kernel(pmq.score_potential, score_log_likelihood, X, y, rng, **limits)
    else:
        options = {"sigma": 0.7, "weights": rng.integers(1, 4, len(y)), **limits}
        checked_kernel(pmq.ald_potential, ald_log_likelihood, X, y, rng, **options)


def test_few_rows_lie_within_reach_of_a_typical_draw(rng):
    X, y = arrays(20_000)
    kernel = checked_kernel(pmq.ald_potential, ald_log_likelihood, X, y, rng, sigma=0.8)
    assert ((kernel.kinks.key < 2).sum(axis=1) < 2 * 3 * np.sqrt(len(y))).all()
