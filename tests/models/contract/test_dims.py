"""`dims=` on the potentials, and arguments from `pymc.dims`, whose axes are matched by name."""

import arviz as az
import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytest
import xarray as xr
from scipy import stats

import pymc_quantile as pmq
from pymc_quantile.engine.stack import container, groups_of
from pymc_quantile.models.contract.record import read_records
from pymc_quantile.samplers.steps.sample_model import data_groups
from tables import draws_of, table

DATA = table(300)
X = np.column_stack([np.ones(300), DATA["x"], DATA["z"]])
y = DATA["y"].to_numpy()
TAU = [0.25, 0.5, 0.75]  # There are as many levels as terms, so no shape tells them apart.
PEOPLE = [f"person {number}" for number in range(300)]
COORDS = {"tau": TAU, "term": ["1", "x", "z"], "person": PEOPLE}
BETA = np.array([[0.2, 1.5, -1], [1, 2, -1.1], [1.8, 2.5, -0.9]])
PRIOR_SD = np.array([3, 0.05, 3])  # A transposed prior would put the small one on a level.
LINEAR = [pmq.ald_potential, pmq.score_potential, pmq.lid_potential]


def plain_model(potential, **options):
    with pm.Model(coords=COORDS) as model:
        beta = pm.Normal("beta", BETA, PRIOR_SD, dims=("tau", "term"))
        if potential is pmq.quantile_potential:
            potential("fit", beta @ X.T, y, TAU, **options)
        else:
            potential("fit", beta, X, y, TAU, **options)
    return model


def named_model(potential, order=("term", "tau"), **options):
    """The same model in `pymc.dims`. By default every matrix has its axes the other way round."""
    with pm.Model(coords=COORDS) as model:
        mean = pmd.as_xtensor(BETA, dims=("tau", "term"))
        beta = pmd.Normal("beta", mean, pmd.as_xtensor(PRIOR_SD, dims=("term",)), dims=order)
        design = pmd.Data("X", X.T, dims=("term", "person"))
        response = pmd.Data("y", y, dims="person")
        if potential is pmq.quantile_potential:
            potential("fit", design.dot(beta), response, TAU, **options)
        else:
            potential("fit", beta, design, response, TAU, **options)
    return model


def value_at(model, **point):
    (graph,) = model.replace_rvs_by_values([model["fit"]])
    return model.compile_fn(graph, mode="FAST_COMPILE", on_unused_input="ignore")(point)


def beta_of(idata):
    """The draws (N, tau, term) of beta, whatever the order of its dims."""
    beta = idata.posterior["beta"].transpose("chain", "draw", "tau", "term")
    return beta.values.reshape(-1, 3, 3)


def assert_same_posterior(first, second):
    first, second = beta_of(first), beta_of(second)
    assert (np.abs(first.mean(axis=0) - second.mean(axis=0)) < 0.5 * second.std(axis=0)).all()
    np.testing.assert_allclose(first.std(axis=0), second.std(axis=0), rtol=0.3)


@pytest.mark.parametrize("order", [("tau", "term"), ("term", "tau")])
@pytest.mark.parametrize("potential", [*LINEAR, pmq.quantile_potential])
def test_named_arguments_give_the_plain_value_in_any_order(potential, order):
    options = {"sigma": 1} if potential is pmq.quantile_potential else {}
    beta = BETA if order[0] == "tau" else BETA.T
    expected = value_at(plain_model(potential, **options), beta=BETA)
    assert np.isfinite(expected)
    assert value_at(named_model(potential, order, **options), beta=beta) == pytest.approx(expected)


def test_a_named_offset_sigma_and_joint_theta():
    shift = np.outer(DATA["x"], [1, 2, 3])
    with pm.Model(coords=COORDS | {"order": ["level", "rise"]}) as model:
        beta = pmd.Normal("beta", dims=("term", "tau"))
        offset = pmd.Data("shift", shift, dims=("person", "tau"))
        sigma = pmd.Data("sigma", np.array([1.0, 2, 3]), dims="tau")
        pmq.ald_potential("fit", beta, X, y, TAU, offset=offset, sigma=sigma)
    plain = plain_model(pmq.ald_potential, offset=shift.T, sigma=[1, 2, 3])
    assert value_at(model, beta=BETA.T) == pytest.approx(value_at(plain, beta=BETA))

    with pm.Model(coords=COORDS | {"order": ["level", "rise"]}) as model:
        pmq.joint_ald_potential("fit", pmd.Normal("theta", dims=("term", "order")), X, y, TAU)
    with pm.Model() as plain:
        pmq.joint_ald_potential("fit", pm.Normal("theta", shape=(2, 3)), X, y, TAU)
    assert value_at(model, theta=BETA[:2].T) == pytest.approx(value_at(plain, theta=BETA[:2]))


@pytest.mark.slow
@pytest.mark.parametrize("potential", [pmq.ald_potential, pmq.quantile_potential])
def test_a_named_model_is_sampled_adjusted_and_checked(potential):
    with plain_model(potential):
        expected = pmq.adjust(pmq.sample_ada_is(1000, random_seed=1))
    with named_model(potential) as model:
        raw = pmq.sample_ada_is(1000, random_seed=1)
        valid = pmq.adjust(raw)
        checked = pmq.sample_predictive(pmq.compute_log_likelihood(valid), random_seed=1)
        pmq.plot_calibration(valid)
    assert_same_posterior(valid, expected)
    if potential is pmq.ald_potential:
        assert_same_posterior(pmq.adjust(raw), expected)
    for group in (checked.log_likelihood, checked.posterior_predictive, checked.observed_data):
        assert list(group["fit"]["person"]) == PEOPLE
    assert az.loo(checked, pointwise=True).pareto_k.dims == ("person",)

    with model:
        pm.set_data({"X": np.array([[1, 1], [0, 2.0], [0, 0]])}, coords={"person": ["a", "b"]})
        new = pmq.sample_predictive(checked, predictions=True, random_seed=1)
    medians = new.predictions["fit"].median(("chain", "draw")).sel(person=["a", "b"])
    intercept, slope, _ = beta_of(valid).mean(axis=0)[1]
    np.testing.assert_allclose(medians, [intercept, intercept + 2 * slope], atol=0.2)
    assert new.predictions_constant_data["X"].shape == (3, 2)
    for group in ("observed_data", "posterior_predictive", "log_likelihood"):
        assert new[group]["fit"].equals(checked[group]["fit"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("potential", "step"),
    [
        (pmq.ald_potential, pmq.ALDGibbs),
        (pmq.score_potential, pmq.AdaIS),
        (pmq.lid_potential, pmq.LIDMetropolis),
    ],
)
def test_step_methods_serve_a_transposed_beta(potential, step):
    results = []
    for model in (named_model(potential), plain_model(potential)):
        with model:
            options = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
            results.append(pm.sample(1000, tune=300, step=step(), **options))
    assert_same_posterior(*results)


@pytest.mark.parametrize("with_model", [True, False])
def test_dims_label_the_rows_of_a_plain_model(with_model):
    model = plain_model(pmq.ald_potential, dims="person")
    prior = groups_of(pm.sample_prior_predictive(20, model=model, random_seed=1))
    idata = container({"posterior": prior["prior"], "constant_data": prior["constant_data"]})
    model = model if with_model else None
    idata = pmq.sample_predictive(pmq.compute_log_likelihood(idata, model), model)
    assert idata.observed_data["fit"].sel(person="person 7") == y[7]
    assert idata.log_likelihood["fit"].dims == ("chain", "draw", "person")
    assert list(idata.posterior_predictive["person"]) == PEOPLE


def test_changed_data_is_never_sampled_in_silence():
    with named_model(pmq.ald_potential) as model:
        pm.set_data({"y": y + 1})
        with pytest.raises(ValueError, match="has changed"):
            pmq.sample_ada_is(100)
    with pytest.raises(ValueError, match="has changed"):
        value_at(model, beta=BETA.T)


def test_dims_that_do_not_match_are_refused():
    with pm.Model(coords=COORDS | {"a": range(3), "b": range(3)}):
        beta = pmd.Normal("beta", dims=("tau", "term"))
        unlabelled = pmd.Normal("unlabelled", dims=("a", "b"))
        other_design = pmd.Data("X", X, dims=("person", "a"))
        cases = [
            ("has length 3", beta, X, TAU, {"dims": "term"}),
            ("rows alone", beta, X, TAU, {"dims": ("tau", "person")}),
            ("same order", beta, X, TAU[::-1], {}),
            ("unclear", unlabelled, X, TAU, {}),
            ("must be 'a'", beta, other_design, TAU, {}),
        ]
        for message, coefficients, design, levels, options in cases:
            with pytest.raises(ValueError, match=message):
                pmq.ald_potential("fit", coefficients, design, y, levels, **options)


@pytest.mark.slow
def test_a_named_hierarchy_with_bounded_variables(rng):
    group = np.arange(300) % 10
    response = y + rng.normal(size=10)[group]
    with pm.Model(coords=COORDS | {"group": range(10)}):
        effect = pmd.Normal("effect", 0, pmd.HalfNormal("spread", 2), dims="group")
        slope = pmd.LogNormal("slope", 0, 1)
        codes = pmd.Data("codes", group, dims="person")
        mu = effect.isel(group=codes) + slope * pmd.Data("x", X[:, 1], dims="person")
        pmq.quantile_potential("fit", mu, response, 0.5)
        valid = pmq.adjust(pm.sample(400, tune=400, chains=2, cores=1, random_seed=1))
        scored = pmq.compute_log_likelihood(valid)
    assert "diverging" in valid.sample_stats  # NUTS was chosen, so the gradient was found.
    slope = draws_of(valid, "slope")
    assert abs(slope.mean() - 2) < 3 * slope.std()
    assert list(scored.log_likelihood["person"]) == PEOPLE


def test_a_named_bound_is_recorded_for_adjust():
    with pm.Model(coords=COORDS) as model:
        pmq.ald_potential("fit", pmd.HalfNormal("beta", dims="term"), X, y, 0.5)
    (bounds,) = read_records(data_groups(model)["constant_data"])["fit"].bounds
    assert bounds.contains(np.array([[1, 1, 1], [1, -1, 1]])).tolist() == [True, False]


def test_the_pareto_potential_takes_named_arguments(rng):
    excess = rng.exponential(size=300)
    with pm.Model(coords=COORDS) as model:
        scale = pmd.HalfNormal("scale") * pmd.Data("size", 1 + X[:, 1], dims="person")
        shape = pmd.Normal("shape")
        pmq.pareto_potential("fit", scale, shape, pmd.Data("excess", excess, dims="person"))
    draws = {name: (("chain", "draw"), [[0.2, 0.3]]) for name in ("scale", "shape")}
    posterior = xr.Dataset(draws, {"chain": [0], "draw": [0, 1]})
    found = pmq.compute_log_likelihood(container({"posterior": posterior}), model)
    expected = stats.genpareto.logpdf(excess, 0.2, scale=0.2 * (1 + X[:, 1]))
    np.testing.assert_allclose(found.log_likelihood["fit"].sel(person=PEOPLE)[0, 0], expected)
