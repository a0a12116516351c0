"""The library beside Bambi, nutpie and pymc-extras. `run.py ecosystem` installs them."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_quantile as pmq
from tables import draws_of

bmb = pytest.importorskip("bambi")
nutpie = pytest.importorskip("nutpie")
pmx = pytest.importorskip("pymc_extras")

pytestmark = pytest.mark.ecosystem

TAU = 0.75
RNG = np.random.default_rng(0)
X = np.column_stack([np.ones(1000), RNG.uniform(0, 2, 1000), RNG.integers(2, size=1000)])
y = X @ [1, 2, -1] + RNG.normal(size=1000)
DATA = pd.DataFrame({"y": y, "x": X[:, 1], "z": X[:, 2]})
# With normal errors, the true coefficients and their standard errors are known.
Z = stats.norm.ppf(TAU)
TRUTH = np.array([1 + Z, 2, -1])
ERRORS = np.sqrt(TAU * (1 - TAU) * np.diag(np.linalg.inv(X.T @ X))) / stats.norm.pdf(Z)
COORDS = {"term": ["Intercept", "x", "z"], "row": np.arange(1000) + 5000}
SAMPLING = {"draws": 500, "tune": 300, "chains": 2, "cores": 1, "random_seed": 1}


def assert_valid(beta):
    """Draws (N, 3) must lie near the truth, and have about the true standard errors."""
    assert (np.abs(beta.mean(axis=0) - TRUTH) < 3 * ERRORS).all()
    np.testing.assert_allclose(beta.std(axis=0), ERRORS, rtol=0.25)


def linear_model(potential=pmq.ald_potential, **options):
    with pm.Model(coords=COORDS) as model:
        beta = pm.Normal("beta", 0, 10, dims="term")
        if potential is pmq.quantile_potential:
            potential("fit", X @ beta, y, TAU, dims="row", **options)
        else:
            potential("fit", beta, X, y, TAU, dims="row", **options)
    return model


def bambi_fit(formula, data):
    priors = {"kappa": np.sqrt(TAU / (1 - TAU))}
    model = bmb.Model(formula, data, family="asymmetriclaplace", priors=priors)
    return model, model.fit(**SAMPLING, inference_method="nutpie", progressbar=False)


@pytest.fixture(scope="module")
def from_bambi():
    return bambi_fit("y ~ x + z", DATA)


def coefficients(idata):
    return np.column_stack([draws_of(idata, name) for name in COORDS["term"]])


def test_a_bambi_model_is_adjusted_as_if_its_arrays_were_given(from_bambi):
    model, idata = from_bambi
    adjusted = pmq.adjust(idata, model)
    sigma = np.sqrt(TAU * (1 - TAU)) / idata.posterior["b"]
    expected = pmq.adjust(idata, var_name=COORDS["term"], X=X, y=y, quantiles=TAU, sigma=sigma)
    errors = (coefficients(result).std(axis=0) for result in (adjusted, expected))
    np.testing.assert_allclose(*errors, rtol=0.05)
    assert_valid(coefficients(adjusted))
    assert set(adjusted.posterior.data_vars) == set(idata.posterior.data_vars)
    with pytest.raises(ValueError, match="Bambi model itself"):
        pmq.adjust(idata, model.backend.model)


@pytest.mark.parametrize("count", [7, 1000])
def test_bambis_predictions_are_adjusted_in_either_order(from_bambi, count):
    model, idata = from_bambi
    new = DATA[["x", "z"]][:count] + 10
    adjusted_first = model.predict(pmq.adjust(idata, model), data=new, inplace=False)
    predicted_first = pmq.adjust(model.predict(idata, data=new, inplace=False), model)
    for result in (adjusted_first, predicted_first):
        expected = coefficients(result) @ np.column_stack([np.ones(count), new]).T
        np.testing.assert_allclose(draws_of(result, "mu"), expected)


def test_a_bambi_model_with_group_effects_and_a_category(rng):
    group = np.arange(1000) % 25
    data = DATA.assign(g=group, y=y + rng.normal(size=25)[group], z=DATA["z"].astype(str))
    model, idata = bambi_fit("y ~ x + z + (1 | g)", data)
    slope = draws_of(pmq.adjust(idata, model), "x")
    assert slope.mean() == pytest.approx(TRUTH[1], abs=3 * ERRORS[1])
    assert slope.std() == pytest.approx(ERRORS[1], rel=0.3)


@pytest.mark.parametrize("through_pymc", [True, False])
@pytest.mark.parametrize("potential", [pmq.ald_potential, pmq.quantile_potential])
def test_nutpies_draws_are_adjusted_and_scored(potential, through_pymc):
    model = linear_model(potential)
    if through_pymc:
        idata = pm.sample(**SAMPLING, nuts_sampler="nutpie", model=model, progressbar=False)
    else:
        compiled = nutpie.compile_pymc_model(model)
        idata = nutpie.sample(compiled, chains=2, seed=1, progress_bar=False)
    adjusted = pmq.adjust(idata, model)
    assert_valid(draws_of(adjusted))
    scored = pmq.compute_log_likelihood(adjusted, model)
    np.testing.assert_array_equal(scored.log_likelihood["row"], COORDS["row"])


def test_the_score_likelihood_is_never_given_to_nutpie():
    with pm.Model():
        pmq.score_potential("fit", pm.Normal("beta", [1.5, 2, -1], 0.5), X, y, TAU)
        # With nutpie installed, PyMC prefers it wherever it finds a gradient.
        assert_valid(draws_of(pm.sample(3000, chains=2, cores=1, random_seed=1)))
        with pytest.raises(Exception, match="no usable gradient"):
            nutpie.compile_pymc_model(pm.modelcontext(None))


@pytest.mark.parametrize("xdist", [False, True])
def test_a_prior_of_pymc_extras_builds_the_coefficients(xdist):
    from pymc_extras.prior import Prior

    prior = Prior("Normal", mu=0, sigma=Prior("HalfNormal", sigma=10), dims="term", centered=False)
    with pm.Model(coords=COORDS):
        pmq.ald_potential("fit", prior.create_variable("beta", xdist=xdist), X, y, TAU)
        adjusted = pmq.adjust(pm.sample(**SAMPLING, progressbar=False))
    assert_valid(draws_of(adjusted))


@pytest.mark.parametrize(
    ("method", "options"), [("laplace", {}), ("pathfinder", {"num_paths": 1, "parallel": False})]
)
def test_an_approximation_is_not_adjusted_in_silence(method, options):
    with linear_model() as model:
        idata = pmx.fit(method=method, random_seed=1, progressbar=False, **options)
    with pytest.warns(pmq.QuantileWarning) as caught:
        pmq.adjust(idata, model)
    assert "variational" in [warning.message.code for warning in caught]


def test_a_model_builder_is_saved_loaded_and_adjusted(tmp_path):
    from pymc_extras.model_builder import ModelBuilder

    class Line(ModelBuilder):
        output_var = "y"
        _serializable_model_config = property(lambda self: self.model_config)
        get_default_model_config = staticmethod(dict)
        get_default_sampler_config = staticmethod(dict)

        def _generate_and_preprocess_model_data(self, X, y):
            self.X, self.y = X, y

        def _data_setter(self, X, y=None):
            pm.set_data({"X": X.to_numpy()}, model=self.model)

        def build_model(self, X, y):
            with pm.Model() as self.model:
                beta = pm.Normal("beta", 0, 10, shape=3)
                pmq.ald_potential("fit", beta, pm.Data("X", X.to_numpy()), y, TAU)

    builder = Line()
    builder.fit(pd.DataFrame(X, columns=COORDS["term"]), y, progressbar=False, **SAMPLING)
    builder.save(tmp_path / "line.nc")
    loaded = Line.load(tmp_path / "line.nc")
    assert_valid(draws_of(pmq.adjust(loaded.idata, loaded.model)))
