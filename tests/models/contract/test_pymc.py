"""A template's model works with PyMC's own tools, and the library works in awkward settings."""

import os
import signal
import subprocess
import sys
import threading

import numpy as np
import pymc as pm
import pytensor
import pytest
from pymc.pytensorf import rewrite_pregrad
from pytensor.gradient import NullTypeGradError

import pymc_quantile as pmq
from tables import arrays, assert_same_fit, draws_of, fitted, table

DATA = table(300)
X, y = arrays(300)
QUIET = {"chains": 1, "progressbar": False, "compute_convergence_checks": False, "random_seed": 1}


def log_density(model):
    """The model's log density at its initial point."""
    return model.compile_logp(mode="FAST_COMPILE")(model.initial_point())


def test_a_model_can_be_copied_and_changed(template):
    built = template("y ~ x", DATA, 0.75)
    model = built.model
    name = model.free_RVs[0].name
    start = {name: model.initial_point()[name]}
    assert log_density(model.copy()) == log_density(model) > -np.inf
    assert log_density(pm.observe(model, start)) == pytest.approx(log_density(model))
    assert name not in [variable.name for variable in pm.do(model, start).free_RVs]


def test_pymc_finds_the_variables_of_a_fit():
    built = pmq.JointALD("y ~ x", DATA, 0.8, common_slopes=True)
    idata = built.fit(200, random_seed=1).idata
    with built.model as model:
        pm.Normal("later", model["beta"][0, 1], observed=2.0)
        with_log_likelihood = pm.compute_log_likelihood(idata, progressbar=False)
    expected = -((draws_of(idata)[:, 1:] - 2) ** 2 + np.log(2 * np.pi)) / 2
    np.testing.assert_allclose(draws_of(with_log_likelihood, "later", "log_likelihood"), expected)


@pytest.mark.parametrize("template", [pmq.ALD, pmq.Score])
def test_single_precision_gives_the_same_fit(template):
    with pytensor.config.change_flags(floatX="float32"):
        built = template("y ~ x", DATA, 0.75)
        with built.model:
            pm.Normal("extra")
        summary = built.fit(random_seed=1).summary()
    assert_same_fit(fitted(template, "y ~ x", DATA, 0.75).summary(), summary)


@pytest.mark.parametrize("potential", [pmq.score_potential, pmq.lid_potential])
def test_a_gradient_is_refused_even_after_rewrites(potential):
    with pm.Model() as model:
        beta = pm.Normal("beta", shape=(2, 3))
        other = pm.Normal("other")
        potential("fit", beta, X, y, [0.4, 0.6])
    # nutpie and find_MAP rewrite the graph in this way before they take its gradient.
    rewritten = rewrite_pregrad(model.logp())
    with pytest.raises(NullTypeGradError, match="no usable gradient"):
        pytensor.grad(rewritten, model.rvs_to_values[beta])
    assert pytensor.grad(rewritten, model.rvs_to_values[other]).ndim == 0


@pytest.mark.filterwarnings("error:Numba will use object mode")
def test_the_guard_against_gradients_compiles():
    with pm.Model() as model:
        pmq.score_potential("fit", pm.Normal("beta", [1, 1.8, -1], shape=3), X, y, 0.5)
    compiled = model.compile_logp(mode="NUMBA")(model.initial_point())
    assert compiled == pytest.approx(log_density(model))


def test_variational_draws_are_not_adjusted_in_silence():
    with pm.Model():
        pmq.ald_potential("fit", pm.Normal("beta", 0, 3, shape=3), X, y, 0.5)
        idata = pm.fit(100, progressbar=False, random_seed=1).sample(1000, random_seed=1)
    with pytest.warns(pmq.QuantileWarning) as caught:
        pmq.adjust(idata)
    assert any("variational" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("step", [pmq.AdaIS, pmq.DRAM])
def test_a_step_follows_new_data(step):
    with pm.Model():
        pm.Normal("y", pm.Flat("mu"), 1, observed=pm.Data("seen", np.zeros(100)))
        method = step()
        pm.set_data({"seen": np.full(100, 500.0)})
        draws = draws_of(pm.sample(500, tune=10, step=method, **QUIET), "mu")
    assert (draws.mean(), draws.std()) == pytest.approx((500, 0.1), abs=0.03)


def test_an_interrupt_in_a_compiled_loop_is_a_keyboard_interrupt(request):
    # A background job ignores SIGINT, so Python's usual handler is put in place for this test.
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, earlier))
    built = pmq.ALD("y ~ x + z", DATA)
    built.fit(500, 1, "dram", random_seed=1)
    timer = threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT))
    timer.start()
    with pytest.raises(KeyboardInterrupt):
        built.fit(3_000_000, 1, "dram")
    timer.join()


@pytest.mark.slow
def test_the_import_needs_no_folder_for_a_cache():
    nowhere = "import numba.core.caching as c; c.CacheImpl._locator_classes = []"
    code = f"{nowhere}; from pymc_quantile.engine.compiled import product; import numpy as np; "
    code += "print(*product(np.ones((1, 3)), np.ones(3)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "3.0"
