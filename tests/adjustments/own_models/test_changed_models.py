"""`adjust` with missing responses, wrapped likelihoods, and models or draws that have changed."""

import numpy as np
import pymc as pm
import pytest
from pymc.model.transform.optimization import freeze_dims_and_data

import pymc_quantile as pmq
from pymc_quantile.engine.stack import ARVIZ_1, container, groups_of
from tables import arrays, draws_of

X, y = arrays(400)
x = X[:, 1]


def adjusted_sd(idata, model, **options):
    """The SD of the slope's draws after adjustment."""
    return draws_of(pmq.adjust(idata, model, **options), "slope").std()


def with_posterior(idata, **variables):
    """A copy of the draws with these variables added to the posterior."""
    groups = groups_of(idata)
    return container(groups | {"posterior": groups["posterior"].assign(variables)})


def laplace_model(x, y, **options):
    """A median regression of y on x, written with PyMC's own asymmetric Laplace distribution."""
    with pm.Model() as model:
        mu = pm.Normal("a", 0, 10) + pm.Normal("slope", 0, 10) * x
        pm.AsymmetricLaplace("y", mu=mu, observed=y, **{"b": 2, "q": 0.5} | options)
    return model


def model_with_data():
    """A median regression whose rows are held in `pm.Data`, so that they can be replaced."""
    with pm.Model(coords={"row": range(400)}) as model:
        column = pm.Data("x", x, dims="row")
        response = pm.Data("seen", y, dims="row")
        mu = pm.Normal("a", 0, 10) + pm.LogNormal("slope") ** 2 * column
        mu = pm.Deterministic("mu", mu, dims="row")
        pm.AsymmetricLaplace("y", mu=mu, b=2, q=0.5, observed=response, dims="row")
    return model


def set_rows(model, count):
    """Replace the model's data by its first `count` rows, with x raised by 1."""
    pm.set_data({"x": x[:count] + 1, "seen": y[:count]}, model, coords={"row": range(count)})


@pytest.fixture(scope="module")
def idata():
    """Draws from `model_with_data()`."""
    return pmq.sample_ada_is(500, model_with_data(), random_seed=1)


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_a_missing_response_counts_as_a_dropped_row():
    whole = laplace_model(x, np.r_[np.nan, y[1:]])
    labels = np.arange(400) // 4
    dropped = laplace_model(x[1:], y[1:])
    idata = pmq.sample_ada_is(1000, dropped, random_seed=1)
    guess = idata.posterior["a"] + idata.posterior["slope"] * x[0]
    filled = with_posterior(idata, y_unobserved=guess.expand_dims("k", 2))
    assert adjusted_sd(filled, whole) == pytest.approx(adjusted_sd(idata, dropped), rel=0.01)
    assert adjusted_sd(filled, whole, cluster=labels) == pytest.approx(
        adjusted_sd(idata, dropped, cluster=labels[1:]), rel=0.01
    )
    assert adjusted_sd(filled, whole) > 1.5 * draws_of(idata, "slope").std()


def test_one_observed_column_serves_several_levels():
    tau = np.array([0.25, 0.75])
    sds = []
    for observed in (y[:, None], np.c_[y, y]):
        with pm.Model() as model:
            mu = pm.Normal("a", 0, 10, shape=2) + pm.Normal("slope", 0, 10, shape=2) * x[:, None]
            pm.AsymmetricLaplace("y", mu=mu, b=1, q=tau, observed=observed, shape=(400, 2))
        sds.append(adjusted_sd(pmq.sample_ada_is(500, model, random_seed=1), model))
    assert sds[0] == pytest.approx(sds[1], rel=0.01)


@pytest.mark.parametrize("kind", ["censored", "truncated", "weighted"])
def test_a_wrapped_likelihood_is_refused_even_beside_a_plain_one(kind, idata):
    def plain(mu, size=None):
        return pm.AsymmetricLaplace.dist(mu=mu, b=1, q=0.5, size=size)

    with model_with_data() as model:
        if kind == "weighted":
            pm.CustomDist(
                "z",
                model["a"],
                dist=plain,
                logp=lambda z, mu: 2 * pm.logp(plain(mu), z),
                observed=y,
            )
        else:
            getattr(pm, kind.title())("z", plain(model["a"]), lower=-99, upper=99, observed=y)
    with pytest.raises(ValueError, match=f"'z' is .*{kind}"):
        pmq.adjust(idata, model)


@pytest.mark.parametrize("count", [7, 400])
def test_new_data_changes_no_calibration_and_its_predictions_stay(idata, count):
    model = model_with_data()
    expected = adjusted_sd(idata, model)
    set_rows(model, count)
    assert adjusted_sd(idata, model) == pytest.approx(expected)

    free = groups_of(idata)["posterior"][["a", "slope"]]
    predicted = free.assign(pm.compute_deterministics(free, model=model, progressbar=False))
    adjusted = pmq.adjust(container(groups_of(idata) | {"posterior": predicted}), model)
    a = draws_of(adjusted, "a")
    slope = draws_of(adjusted, "slope")
    assert slope.std() == pytest.approx(expected)
    np.testing.assert_allclose(draws_of(adjusted, "mu"), a + slope**2 * (x[:count] + 1))


def test_added_variables_are_adjusted_if_linear_and_named_in_a_warning_if_not(idata):
    a = idata.posterior["a"]
    slope = idata.posterior["slope"]
    added = with_posterior(idata, total=a + slope, ratio=np.exp(a / slope))
    with pytest.warns(pmq.QuantileWarning, match="variables 'ratio' depend"):
        adjusted = pmq.adjust(added, model_with_data()).posterior
    np.testing.assert_allclose(adjusted["total"], adjusted["a"] + adjusted["slope"])


def test_predictive_draws_are_named_and_their_rows_are_not_taken_for_the_fitted_ones(idata):
    model = model_with_data()
    extended = container(groups_of(idata))
    expected = adjusted_sd(idata, model)
    set_rows(model, 200)
    pm.sample_posterior_predictive(extended, model, extend_inferencedata=True, progressbar=False)
    with pytest.warns(pmq.QuantileWarning) as caught:
        pmq.adjust(extended, model)
    assert any("may be that of a prediction" in str(w.message) for w in caught) == ARVIZ_1
    with pytest.warns(pmq.QuantileWarning, match="'posterior_predictive' were made before"):
        assert adjusted_sd(extended, model_with_data()) == pytest.approx(expected)


@pytest.mark.parametrize("linear", [False, True])
def test_a_copied_frozen_or_intervened_model_gives_the_same(linear):
    with pm.Model(coords={"row": range(400)}) as model:
        a = pm.Flat("a")
        slope = pm.Flat("slope")
        column = pm.Data("x", x, dims="row")
        mu = slope * column
        unit = pm.Data("unit", 1.0)
        if linear:
            pmq.ald_potential("fit", a[None], X[:, :1], y, 0.5, offset=unit * mu)
        else:
            pmq.quantile_potential("fit", a + unit * mu, pm.Data("y", y, dims="row"), 0.5)
    idata = pmq.sample_ada_is(500, model, random_seed=1)
    expected = adjusted_sd(idata, model)
    pointwise = pmq.compute_log_likelihood(idata, model).log_likelihood
    for other in (model.copy(), freeze_dims_and_data(model), pm.do(model, {"unit": 1.0})):
        assert adjusted_sd(idata, other) == pytest.approx(expected)
        recomputed = pmq.compute_log_likelihood(idata, other).log_likelihood
        np.testing.assert_allclose(recomputed["fit"], pointwise["fit"])
