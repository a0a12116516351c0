"""The potentials add the stated log likelihood to a PyMC model, and refuse bad input."""

import numpy as np
import pymc as pm
import pytest

import pymc_quantile as pmq
from oracles import ald_log_likelihood, rho
from tables import arrays

X, y = arrays(200)
BETA = np.array([1.0, 2.0, -1.0])


def log_likelihood(model, **point):
    """The sum of the model's potentials at BETA, with any other variables as given."""
    return model.compile_logp(vars=model.potentials, mode="FAST_COMPILE")({"beta": BETA, **point})


def test_default_sigma_is_the_mean_loss_of_the_median_fit():
    with pm.Model() as model:
        potential = pmq.ald_potential("fit", pm.Flat("beta", shape=3), X, y, 0.9)
    sigma = rho(y - X @ pmq.rq(X, y, 0.5), 0.5).mean()
    assert model.potentials == [potential]
    assert log_likelihood(model) == pytest.approx(ald_log_likelihood(BETA, X, y, 0.9, sigma))


def test_sampled_sigma_gives_pymcs_asymmetric_laplace():
    with pm.Model() as model:
        pmq.ald_potential("fit", pm.Flat("beta", shape=3), X, y, 0.2, sigma=pm.HalfNormal("s"))
    for sigma in (0.5, 3):
        law = pm.AsymmetricLaplace.dist(mu=X @ BETA, b=np.sqrt(0.16) / sigma, q=0.2)
        expected = pm.logp(law, y).sum().eval(mode="FAST_COMPILE") - len(y) * np.log(0.16)
        assert log_likelihood(model, s_log__=np.log(sigma)) == pytest.approx(expected)


def test_a_known_offset_shifts_the_response():
    offset = np.linspace(0, 5, len(y))
    with pm.Model() as model:
        pmq.ald_potential("fit", pm.Flat("beta", shape=3), X, y, 0.4, sigma=1, offset=offset)
    assert log_likelihood(model) == pytest.approx(ald_log_likelihood(BETA, X, y - offset, 0.4, 1))


@pytest.mark.parametrize("potential", [pmq.ald_potential, pmq.score_potential])
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"quantiles": [0.2, 0.5]}, "beta has shape"),
        ({"quantiles": 1}, "between 0 and 1"),
        ({"y": y[1:]}, "one value for each"),
        ({"y": np.where(y > 5, np.inf, y)}, "infinite"),
        ({"lower": 0}, "beyond its censoring limit"),
    ],
)
def test_bad_input_leaves_the_model_as_it_was(potential, changes, message):
    with pm.Model() as model:
        arguments = {"beta": pm.Flat("beta", shape=3), "X": X, "y": y, "quantiles": 0.5}
        with pytest.raises(ValueError, match=message):
            potential("fit", **arguments | changes)
    assert list(model.named_vars) == ["beta"]


def test_data_that_has_changed_is_refused():
    with pm.Model() as model:
        pmq.ald_potential("fit", pm.Flat("beta", shape=3), pm.Data("X", X), y, 0.5)
        log_density = model.compile_logp()
        assert np.isfinite(log_density(model.initial_point()))
        pm.set_data({"X": X + 1})
    with pytest.raises(ValueError, match="has changed"):
        log_density(model.initial_point())
