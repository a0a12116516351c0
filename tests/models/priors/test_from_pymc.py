"""Priors that are written in PyMC: their posteriors, their supports, and every later use."""

import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats
from sklearn.base import clone

import pymc_quantile as pmq
from oracles import rho
from tables import assert_moments, assert_same_fit, draws_of, fitted, grouped_table, table, warns

LEVELS = [0.25, 0.5, 0.75]
DIMS = "tau", "term"
DATA = table(400)
SHORT = {"draws": 250, "random_seed": 1, "progressbar": False}
# The covariate w is 400 SDs from zero, and the data put its slope a little below zero.
UNCENTRED = DATA.assign(w=2000 + 5 * np.random.default_rng(2).normal(size=400))
UNCENTRED["y"] -= 0.01 * UNCENTRED["w"]
POSITIVE = {"w": pm.HalfNormal.dist(1)}


def hierarchy():
    centre = pm.Normal("centre", 0, 50, dims="term")
    return pm.Normal("beta", centre, pm.HalfNormal("spread", 1, dims="term"), dims=DIMS)


def shared_slope():
    intercept = pm.Normal("intercept", 0, 10, dims="tau")
    return pt.stack([intercept, pm.Normal("slope", 0, 10) * pt.ones(3)], axis=1)


def slopes_of(fit, term="w"):
    return fit.idata.posterior["beta"].sel(term=term).values.reshape(-1, len(fit._layout.tau))


# The same prior in three spellings.

MU, SD = [1, 1.7], [10, 0.1]
SPELLINGS = [
    {"Intercept": pm.Normal.dist(MU[0], SD[0]), "x": pm.Normal.dist(MU[1], SD[1])},
    # This is as good as normal, but cannot be recognised as such.
    {"Intercept": pm.Normal.dist(MU[0], SD[0]), "x": pm.TruncatedNormal.dist(1.7, 0.1, lower=-9)},
    lambda: pm.Normal("beta", MU, SD, dims=DIMS),
    lambda: MU + SD * pm.Normal("z", dims=DIMS),
]


@pytest.mark.parametrize(
    ("kind", "formula", "data", "levels"),
    [
        (pmq.ALD, "y ~ x", DATA, LEVELS),
        (pmq.Score, "y ~ x", DATA, [0.25, 0.75]),
        (pmq.JointALD, "y ~ x", DATA, [0.8, 0.82]),
        (pmq.LID, "y ~ x", DATA, [0.25, 0.75]),
        (pmq.Tail, "y ~ x", table(1500).eval("y = y - 1.4 * x"), [0.98]),
        (pmq.ALD, "y ~ x + (1 | g)", grouped_table().eval("y = y + x / 2"), [0.25, 0.75]),
    ],
)
def test_a_normal_prior_gives_one_fit_however_it_is_written(kind, formula, data, levels):
    own = fitted(kind, formula, data, levels, prior=pmq.priors.Normal(MU, SD)).summary()
    recognised, *others = (
        fitted(kind, formula, data, levels, prior=prior).summary() for prior in SPELLINGS
    )
    pd.testing.assert_frame_equal(recognised, own)
    for summary in others:
        assert_same_fit(own, summary)


def test_a_fixed_laplace_takes_the_path_of_the_lasso():
    own = fitted(pmq.ALD, "y ~ x", DATA, prior=pmq.priors.Lasso(4)).summary()
    fit = fitted(pmq.ALD, "y ~ x", DATA, prior={"x": pm.Laplace.dist(0, 0.25)})
    pd.testing.assert_frame_equal(fit.summary(), own)


# The sampler, against quadrature.

SMALL = table(60)
X = np.column_stack([np.ones(60), SMALL["x"]])
SCALES = np.geomspace(1e-4, 1e3, 400)  # The grid over which a hyperparameter is integrated out.


def scale_mixture(family, of_scale):
    weights = of_scale.pdf(SCALES) * SCALES
    return lambda slope: np.log(family(scale=SCALES).pdf(slope) @ weights)


def with_slope(slope):
    return lambda: pt.stack([pm.Flat("intercept"), slope()])[None]


def constrained():
    beta = pm.Flat("beta", dims=DIMS)
    pm.Potential("cap", pt.switch(beta[0, 1] < 1.5, -(beta[0, 1] ** 2), -np.inf))
    return beta


KNOWN_DENSITIES = {
    "gamma": ({"x": pm.Gamma.dist(3, 5)}, stats.gamma(3, scale=0.2).logpdf),
    "uniform": ({"x": pm.Uniform.dist(0, 1.2)}, stats.uniform(0, 1.2).logpdf),
    "t": ({"x": pm.StudentT.dist(3, mu=0, sigma=0.1)}, stats.t(3, scale=0.1).logpdf),
    "cauchy": ({"x": pm.Cauchy.dist(1, 0.2)}, stats.cauchy(1, 0.2).logpdf),
    "centred": (
        with_slope(lambda: pm.Normal("b", 1, pm.HalfNormal("s", 0.3))),
        lambda slope: scale_mixture(stats.norm, stats.halfnorm(scale=0.3))(slope - 1),
    ),
    "scaled laplace": (
        with_slope(lambda: pm.Gamma("s", 2, 10) * pm.Laplace("z", 0, 1)),
        scale_mixture(stats.laplace, stats.gamma(2, scale=0.1)),
    ),
    "potential": (constrained, lambda slope: -(slope**2) if slope < 1.5 else -np.inf),
    "not linear": (
        with_slope(lambda: pt.exp(pm.Normal("log_slope", 0, 0.3))),
        stats.lognorm(0.3).logpdf,
    ),
}


@pytest.mark.parametrize("name", KNOWN_DENSITIES)
def test_the_draws_have_the_moments_of_the_stated_posterior(name):
    prior, log_prior = KNOWN_DENSITIES[name]
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        template = pmq.ALD("y ~ x", SMALL, sigma=0.8, prior=prior)
        idata = template.fit(500, random_seed=1, progressbar=False).idata
    slopes = np.linspace(-1.9875, 4.5125, 261)
    intercepts = np.linspace(-2, 5, 141)
    residuals = SMALL["y"].values - intercepts[:, None, None] - np.outer(slopes, SMALL["x"])
    log_density = [log_prior(slope) for slope in slopes] - rho(residuals, 0.5).sum(axis=2) / 0.8
    weights = np.exp(log_density - log_density.max()).ravel()
    grid = np.stack(np.meshgrid(intercepts, slopes, indexing="ij"), axis=-1).reshape(-1, 2)
    mean = np.average(grid, axis=0, weights=weights)
    sd = np.average((grid - mean) ** 2, axis=0, weights=weights) ** 0.5
    assert_moments(draws_of(idata, group="posterior_unadjusted"), mean, sd, rtol=0.13)


def test_a_horseshoe_on_twenty_uncentred_terms_converges_and_shrinks(rng):
    slopes = np.array([2, -1, 0.5, *np.zeros(17)])
    covariates = rng.normal(size=(400, 20)) + np.linspace(0, 50, 20)
    data = pd.DataFrame(covariates).add_prefix("x")
    data["y"] = covariates @ slopes + rng.normal(size=400)

    def horseshoe():
        scales = pm.HalfCauchy("overall", 0.1) * pm.HalfCauchy("local", 1, shape=(3, 20))
        intercept = pm.Normal("intercept", 0, 100, shape=(3, 1))
        return pt.concatenate([intercept, scales * pm.Normal("z", shape=(3, 20))], axis=1)

    with warns():
        fit = fitted(pmq.ALD, "y ~ .", data, LEVELS, prior=horseshoe)
    errors = [
        draws_of(result.idata).mean(axis=0).reshape(3, 21)[:, 1:] - slopes
        for result in (fit, fitted(pmq.ALD, "y ~ .", data, LEVELS))
    ]
    assert np.mean(errors[0] ** 2) < np.mean(errors[1] ** 2) / 2
    # The calibrated variables still give the calibrated coefficients.
    overall, local, z = (draws_of(fit.idata, name) for name in ("overall", "local", "z"))
    slope_draws = draws_of(fit.idata).reshape(-1, 3, 21)[..., 1:].reshape(-1, 60)
    np.testing.assert_allclose(overall * local * z, slope_draws, atol=1e-9)
    assert "overall" in repr(fit)


# Bounds and constraints.


@pytest.mark.parametrize(
    ("kind", "formula", "levels", "options"),
    [
        (pmq.ALD, "y ~ x + w", LEVELS, {}),
        (pmq.ALD, "y ~ s(x) + w", 0.5, {}),
        (pmq.ALD, "y ~ x + w | k", 0.5, {}),
        (pmq.ALD, "y ~ x + w", 0.5, {"lower": -19}),
        (pmq.ALD, "y ~ x + w", 0.5, {"sigma": "sample"}),
        (pmq.Score, "y ~ x + w", [0.25, 0.75], {}),
        (pmq.JointALD, "y ~ x + w", [0.8, 0.81, 0.82], {}),
        (pmq.LID, "y ~ x + w", LEVELS, {"knots": 2}),
        (pmq.Tail, "y ~ x + w", 0.97, {"threshold": 0.8}),
    ],
)
@pytest.mark.filterwarnings("ignore::pymc_quantile.QuantileWarning")
def test_a_bound_holds_in_every_answer(kind, formula, levels, options, tmp_path):
    data = UNCENTRED.assign(
        y=UNCENTRED["y"].clip(lower=options.get("lower")), k=np.arange(400) % 40
    )
    fitted(kind, formula, data, levels, prior=POSITIVE, **options).save(tmp_path / "fit.nc")
    fit = pmq.load(tmp_path / "fit.nc")
    assert not {"not-converged", "several-modes"} & {warning.code for warning in fit.warnings}
    draws = slopes_of(fit)
    assert draws.min() > 0

    summary = fit.summary(0.9, p_values=True)
    of_w = summary.xs("w", level="term")
    tail = stats.norm.cdf(stats.t(39).ppf(0.05)) if "|" in formula else 0.05  # Groups are clusters.
    ends = np.quantile(draws, [tail, 1 - tail], axis=0)
    np.testing.assert_allclose(of_w[["lower", "upper"]].T, ends, atol=0.02 * draws.std())
    assert of_w["p_value"].isna().all()
    assert summary.xs("Intercept", level="term")["p_value"].notna().all()
    assert (fit.summary(simultaneous=True).xs("w", level="term")["lower"] > 0).all()
    assert np.isnan(fit.test("w")["p_value"])
    contrast = fit.contrast({(of_w.index[0], "w"): 2})
    assert contrast["lower"] > 0
    assert np.isnan(contrast["p_value"])
    effects = fit.marginal_effects("w")
    assert (effects["lower"] >= 0).all()
    assert effects["p_value"].isna().all()


def test_the_unadjusted_intervals_of_a_plot_keep_a_bound():
    fit = fitted(pmq.ALD, "y ~ x + w", UNCENTRED, LEVELS, prior=POSITIVE)
    (axis,) = fit.plot("w", unadjusted=True).axes
    dashed = [line.get_ydata() for line in axis.lines if line.get_linestyle() == "--"]
    raw = draws_of(fit.idata, group="posterior_unadjusted")[:, 2::3]
    np.testing.assert_allclose(dashed, np.quantile(raw, [0.025, 0.975], axis=0))


def test_bounds_on_both_sides_of_zero_keep_the_p_value():
    fit = fitted(pmq.ALD, "y ~ x", DATA, prior={"x": pm.Uniform.dist(-50, 50)})
    assert fit.summary(p_values=True).loc[(0.5, "x"), "p_value"] < 1e-6


def test_a_constraint_across_levels_withholds_only_the_tests_across_levels():
    def rising():
        beta = pm.Normal("beta", 0, 10, dims=DIMS)
        pm.Potential("order", pt.switch((pt.diff(beta[:, 2]) > 0).all(), 0, -np.inf))
        return beta

    fit = fitted(pmq.ALD, "y ~ x + z", DATA, LEVELS, prior=rising)
    assert (np.diff(slopes_of(fit, "z")) > 0).all()
    assert np.isnan(fit.contrast({(0.75, "z"): 1, (0.25, "z"): -1})["p_value"])
    assert np.isnan(fit.test("z", "constant")["p_value"])
    assert np.isnan(fit.test_equal_slopes()["p_value"])
    assert fit.test("z")["p_value"] < 0.01
    assert fit.test_equal_slopes("x")["p_value"] < 0.5


def test_a_bound_does_not_hide_the_width_that_clusters_call_for(rng):
    cluster = np.arange(1000) // 20
    x, shared = rng.normal(size=(2, 50))[:, cluster]
    data = pd.DataFrame({"y": shared + rng.normal(size=1000), "x": x, "cluster": cluster})
    flat = fitted(pmq.ALD, "y ~ x", data, cluster="cluster").summary().loc[(0.5, "x")]
    prior = {"x": pm.Uniform.dist(flat["estimate"], 5)}
    bounded = fitted(pmq.ALD, "y ~ x", data, cluster="cluster", prior=prior).summary()
    # The upper end of a half-normal lies 1.44 of the whole normal's SDs beyond its own mean.
    reach = bounded.loc[(0.5, "x"), "upper"] - flat["estimate"]
    assert reach > 1.4 * flat["se"]


def test_an_added_constraint_has_percentile_intervals():
    template = pmq.ALD("y ~ x + w", UNCENTRED)
    with template.model as model:
        pm.Potential("sign", pt.switch(model["beta"][0, 2] > 0, 0, -np.inf))
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        summary = template.fit(**SHORT).summary(p_values=True)
    assert summary.loc[(0.5, "w"), "lower"] > 0
    assert summary["p_value"].isna().tolist() == [False, False, True]
    with pytest.raises(ValueError, match=r"def prior\(\)"):
        template.cross_validate()


def test_a_shared_slope_is_shared_in_every_draw_and_more_precise():
    data = DATA.assign(y=DATA["x"] + DATA["z"])
    fit = fitted(pmq.ALD, "y ~ x", data, LEVELS, prior=shared_slope)
    assert np.ptp(slopes_of(fit, "x"), axis=1).max() < 1e-12
    separate = fitted(pmq.ALD, "y ~ x", data, LEVELS).summary().xs("x", level="term")
    assert slopes_of(fit, "x").std() < separate["se"].mean()


# Names.


def test_a_category_names_all_of_its_columns_and_a_column_overrides_it():
    data = DATA.assign(k=np.arange(400) % 4)
    prior = {"k": pm.Uniform.dist(1, 2), "C(k)[T.3]": pm.Uniform.dist(-2, -1)}
    summary = fitted(pmq.ALD, "y ~ x + C(k)", data, prior=prior).summary().loc[0.5]
    assert summary["estimate"].iloc[2:].round().tolist() == [1, 1, -1]


def test_an_array_has_one_value_for_each_level():
    prior = {"x": pm.Uniform.dist([1, 2, 3], [1.1, 2.1, 3.1])}
    draws = slopes_of(fitted(pmq.ALD, "y ~ x", DATA, LEVELS, prior=prior), "x")
    assert (np.floor(draws) == [1, 2, 3]).all()


NORMAL = pm.Normal.dist(0, 1)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ({"q": NORMAL}, "no term of the formula"),
        ({"x": 3}, "must be a PyMC distribution"),
        ({"x": pm.Poisson.dist(1)}, "continuous"),
        ({"x": pm.Normal.dist(0, pm.HalfNormal.dist(1))}, "random parameter"),
        ({"x": pm.Normal.dist([0, 1], 1)}, "does not broadcast"),
        ({"x": pm.Normal.dist(0, -1)}, "positive scale"),
        ({"x": pm.HalfNormal.dist(-1)}, "valid parameters"),
        ({"1|g": pm.HalfNormal.dist(1)}, "no random effect"),
        (lambda model: 1, "no arguments"),
        (lambda: None, "must return the coefficients"),
        (lambda: pm.Normal("b", dims="term"), "returned the shape"),
        (lambda: pm.Normal.dist(shape=(3, 2)), "own named variables"),
        (lambda: 2 * pm.Normal("beta", dims=DIMS), "called 'beta'"),
        (lambda: pm.Bernoulli("k", 0.5) * pm.Normal("z", dims=DIMS), "discrete"),
        ([{"x": NORMAL}, hierarchy], "only one"),
        ([hierarchy, pmq.priors.AdaptiveLasso()], "shrinkage prior cannot"),
    ],
)
def test_a_bad_prior_is_refused(prior, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fitted(pmq.ALD, "y ~ x", DATA, LEVELS, prior=prior)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: pmq.ALD("y ~ s(x)", DATA, prior=hierarchy), "by name"),
        (lambda: pmq.JointALD("y ~ x", DATA, [0.8, 0.81, 0.82], prior=hierarchy), "fewer levels"),
        (lambda: pmq.Tail("y ~ x", DATA, [0.97, 0.98, 0.99], prior=hierarchy), "one or two"),
        (lambda: pmq.LID("y ~ x", DATA, LEVELS, prior=shared_slope), "makes them equal"),
        (lambda: fitted(pmq.Score, "y ~ x", DATA, prior={"x": pm.Uniform.dist(8, 9)}), "rules out"),
        (lambda: pmq.ALD("y ~ x", DATA, prior=hierarchy).fit(sampler="gibbs"), "'blocks'"),
    ],
)
def test_an_error_says_which_priors_a_model_takes(build, message):
    with pytest.raises(ValueError, match=message):
        build()


# Later uses.


def test_a_function_survives_pickling_other_rows_and_saving(tmp_path):
    template = pmq.ALD("y ~ x", DATA[:100], LEVELS, prior=lambda: hierarchy())
    fit = pickle.loads(pickle.dumps(template)).with_data(DATA).fit(**SHORT)
    direct = pmq.ALD("y ~ x", DATA, LEVELS, prior=hierarchy).fit(**SHORT)
    pd.testing.assert_frame_equal(fit.summary(), direct.summary())
    fit.save(tmp_path / "fit.nc")
    for copy in (pmq.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        assert repr(copy) == repr(fit)
        exported = copy.to_arviz(pointwise=False)
        assert set(exported.posterior.data_vars) == {"Intercept", "x", "centre", "spread"}
    centre, spread, beta = (
        draws_of(fit.idata, name, "posterior_unadjusted") for name in ("centre", "spread", "beta")
    )
    expected = (
        stats.norm(0, 50).logpdf(centre).sum(axis=1)
        + stats.halfnorm.logpdf(spread).sum(axis=1)
        + stats.norm(np.tile(centre, 3), np.tile(spread, 3)).logpdf(beta).sum(axis=1)
    )
    np.testing.assert_allclose(draws_of(exported, "beta", "log_prior")[:, 0], expected, atol=1e-5)


@pytest.mark.parametrize("forward", [False, True])
def test_the_folds_keep_the_prior_and_share_its_model(forward):
    calls = []

    def wrong():
        calls.append(1)
        return pt.stack([pm.Flat("intercept"), pm.Uniform("slope", -2, -1)])[None]

    data = DATA.assign(day=np.arange(400))
    templates = {
        name: pmq.ALD("y ~ x", data, prior=prior, time="day")
        for name, prior in {"flat": None, "wrong": wrong}.items()
    }
    losses = pmq.compare(templates, folds=2, random_seed=1, forward=forward)["pinball"]
    assert np.ptp(losses.to_numpy()) > 0.1
    assert len(calls) == 1


@pytest.mark.filterwarnings("ignore::pymc_quantile.QuantileWarning")
def test_the_bootstrap_keeps_the_prior_where_a_resample_lacks_a_category():
    data = DATA.assign(g=np.where(np.arange(400) == 0, "rare", DATA["g"]))
    prior = {"x": pm.Uniform.dist(0, 0.01), "g": pm.StudentT.dist(3, mu=0, sigma=1)}
    result = pmq.ALD("y ~ x + g", data, prior=prior).bootstrap(5, random_seed=1)
    assert result.attrs["failed"] == 0
    assert result.loc[(0.5, "x"), "bootstrap_se"] < 0.005


def test_pooled_fits_keep_bounds_and_hyperparameters(rng):
    def prior():
        slope = pm.HalfNormal("slope", pm.HalfNormal("size", 1))
        return pt.stack([pm.Flat("intercept"), slope])[None]

    def imputed(prior):
        data = UNCENTRED.assign(w=UNCENTRED["w"] + rng.normal(size=400))
        return pmq.ALD("y ~ w", data, prior=prior).fit(**SHORT)

    pooled = pmq.pool([imputed(prior) for _ in range(3)])
    assert slopes_of(pooled).min() > 0
    np.testing.assert_allclose(draws_of(pooled.idata, "slope"), slopes_of(pooled))
    assert "size" in pooled.idata.posterior
    assert np.isnan(pooled.summary(p_values=True).loc[(0.5, "w"), "p_value"])
    others = [imputed(lambda sd=sd: pm.Normal("beta", 0, sd, dims=DIMS)) for sd in (10, 20)]
    with pytest.raises(ValueError, match="prior"):
        pmq.pool(others)


def test_a_dask_frame_gives_the_fit_in_memory(stored):
    in_memory = fitted(pmq.ALD, "y ~ x + w", UNCENTRED, prior=POSITIVE).summary()
    assert_same_fit(
        in_memory, fitted(pmq.ALD, "y ~ x + w", stored(UNCENTRED), prior=POSITIVE).summary()
    )


@pytest.mark.parametrize("prior", [POSITIVE, lambda: pm.Uniform("beta", [-99, 0], 1, dims=DIMS)])
def test_the_regressor_can_be_cloned_and_pickled_with_a_prior(prior):
    estimator = pickle.loads(pickle.dumps(clone(pmq.QuantileRegressor(prior=prior, draws=250))))
    assert estimator.set_params(random_state=1).fit(UNCENTRED[["w"]], UNCENTRED["y"]).coef_ > 0


@pytest.mark.ecosystem
def test_nested_priors_of_pymc_extras_give_hyperparameters():
    extras = pytest.importorskip("pymc_extras.prior")
    nested = extras.Prior("Normal", mu=extras.Prior("Normal", sigma=10), sigma=0.1)
    fit = fitted(pmq.ALD, "y ~ x + g", DATA, LEVELS, prior={"x": nested, "g": nested})
    assert {"beta_x_mu", "beta_g_mu"} <= set(fit.to_arviz(pointwise=False).posterior.data_vars)
    assert "beta_x_mu" in repr(fit)
    # Integrating the shared mean out leaves a normal prior, with this covariance across levels.
    root = np.linalg.inv(np.linalg.cholesky(100 + 0.01 * np.eye(3)))
    factors = [
        pmq.priors.Contrast(
            {(tau, "x"): weight for tau, weight in zip(LEVELS, row, strict=True)}, 0, 1
        )
        for row in root
    ]
    by_term = fitted(pmq.ALD, "y ~ x", DATA, LEVELS, prior={"x": nested}).summary()
    assert_same_fit(fitted(pmq.ALD, "y ~ x", DATA, LEVELS, prior=factors).summary(), by_term)

    fixed = fitted(pmq.ALD, "y ~ x", DATA, prior={"x": extras.Prior("Normal", mu=1, sigma=0.5)})
    own = fitted(pmq.ALD, "y ~ x", DATA, prior=pmq.priors.Normal({"x": 1}, {"x": 0.5}))
    pd.testing.assert_frame_equal(fixed.summary(), own.summary())
