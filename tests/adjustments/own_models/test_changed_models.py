"""`adjust` on responses with gaps or wrappers, and after the model or the draws have changed."""

import numpy as np
import pymc as pm
import pytest
from pymc.model.transform.optimization import freeze_dims_and_data

import pymc_quantile as pmq
from pymc_quantile.engine.stack import ARVIZ_1, container, groups_of
from tables import arrays, draws_of

X, y = arrays(400)
x = X[:, 1]


def sd(idata, model, **options):
    return draws_of(pmq.adjust(idata, model, **options), "slope").std()


def with_posterior(idata, **variables):
    groups = groups_of(idata)
    return container(groups | {"posterior": groups["posterior"].assign(variables)})


def laplace(x, y, **options):
    with pm.Model() as model:
        mu = pm.Normal("a", 0, 10) + pm.Normal("slope", 0, 10) * x
        pm.AsymmetricLaplace("y", mu=mu, observed=y, **{"b": 2, "q": 0.5} | options)
    return model


def with_data():
    with pm.Model(coords={"row": range(400)}) as model:
        column, seen = pm.Data("x", x, dims="row"), pm.Data("seen", y, dims="row")
        mu = pm.Normal("a", 0, 10) + pm.LogNormal("slope") ** 2 * column
        mu = pm.Deterministic("mu", mu, dims="row")
        pm.AsymmetricLaplace("y", mu=mu, b=2, q=0.5, observed=seen, dims="row")
    return model


def set_rows(model, count):
    pm.set_data({"x": x[:count] + 1, "seen": y[:count]}, model, coords={"row": range(count)})


@pytest.fixture(scope="module")
def idata():
    return pmq.sample_ada_is(500, with_data(), random_seed=1)


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_a_missing_response_is_as_a_dropped_row():
    whole, labels = laplace(x, np.r_[np.nan, y[1:]]), np.arange(400) // 4
    idata = pmq.sample_ada_is(1000, dropped := laplace(x[1:], y[1:]), random_seed=1)
    guess = idata.posterior["a"] + idata.posterior["slope"] * x[0]
    filled = with_posterior(idata, y_unobserved=guess.expand_dims("k", 2))
    assert sd(filled, whole) == pytest.approx(sd(idata, dropped), rel=0.01)
    assert sd(filled, whole, cluster=labels) == pytest.approx(
        sd(idata, dropped, cluster=labels[1:]), rel=0.01
    )
    assert sd(filled, whole) > 1.5 * draws_of(idata, "slope").std()


def test_one_observed_column_serves_several_levels():
    tau, found = np.array([0.25, 0.75]), []
    for observed in (y[:, None], np.c_[y, y]):
        with pm.Model() as model:
            mu = pm.Normal("a", 0, 10, shape=2) + pm.Normal("slope", 0, 10, shape=2) * x[:, None]
            pm.AsymmetricLaplace("y", mu=mu, b=1, q=tau, observed=observed, shape=(400, 2))
        found.append(sd(pmq.sample_ada_is(500, model, random_seed=1), model))
    assert found[0] == pytest.approx(found[1], rel=0.01)


@pytest.mark.parametrize("kind", ["censored", "truncated", "weighted"])
def test_a_wrapped_likelihood_is_refused_even_beside_a_plain_one(kind, idata):
    def plain(mu, size=None):
        return pm.AsymmetricLaplace.dist(mu=mu, b=1, q=0.5, size=size)

    with with_data() as model:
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
    model = with_data()
    expected = sd(idata, model)
    set_rows(model, count)
    assert sd(idata, model) == pytest.approx(expected)

    free = groups_of(idata)["posterior"][["a", "slope"]]
    predicted = pm.compute_deterministics(free, model=model, merge_dataset=True, progressbar=False)
    valid = pmq.adjust(container(groups_of(idata) | {"posterior": predicted}), model)
    a, slope = draws_of(valid, "a"), draws_of(valid, "slope")
    assert slope.std() == pytest.approx(expected)
    np.testing.assert_allclose(draws_of(valid, "mu"), a + slope**2 * (x[:count] + 1))


def test_variables_that_a_user_added_follow_or_are_named(idata):
    a, slope = idata.posterior["a"], idata.posterior["slope"]
    added = with_posterior(idata, total=a + slope, ratio=np.exp(a / slope))
    with pytest.warns(pmq.QuantileWarning, match="variables 'ratio' depend"):
        valid = pmq.adjust(added, with_data()).posterior
    np.testing.assert_allclose(valid["total"], valid["a"] + valid["slope"])


def test_predictive_draws_are_named_and_their_rows_are_not_taken_for_the_fitted_ones(idata):
    model, extended = with_data(), container(groups_of(idata))
    expected = sd(idata, model)
    set_rows(model, 200)
    pm.sample_posterior_predictive(extended, model, extend_inferencedata=True, progressbar=False)
    with pytest.warns(pmq.QuantileWarning) as heard:
        pmq.adjust(extended, model)
    assert any("may be that of a prediction" in str(w.message) for w in heard) == ARVIZ_1
    with pytest.warns(pmq.QuantileWarning, match="'posterior_predictive' were made before"):
        assert sd(extended, with_data()) == pytest.approx(expected)


@pytest.mark.parametrize("linear", [False, True])
def test_a_copied_frozen_or_intervened_model_gives_the_same(linear):
    with pm.Model(coords={"row": range(400)}) as model:
        a, slope, column = pm.Flat("a"), pm.Flat("slope"), pm.Data("x", x, dims="row")
        mu, unit = slope * column, pm.Data("unit", 1.0)
        if linear:
            pmq.ald_potential("fit", a[None], X[:, :1], y, 0.5, offset=unit * mu)
        else:
            pmq.quantile_potential("fit", a + unit * mu, pm.Data("y", y, dims="row"), 0.5)
    idata = pmq.sample_ada_is(500, model, random_seed=1)
    expected, pointwise = sd(idata, model), pmq.compute_log_likelihood(idata, model).log_likelihood
    for other in (model.copy(), freeze_dims_and_data(model), pm.do(model, {"unit": 1.0})):
        assert sd(idata, other) == pytest.approx(expected)
        found = pmq.compute_log_likelihood(idata, other).log_likelihood
        np.testing.assert_allclose(found["fit"], pointwise["fit"])
