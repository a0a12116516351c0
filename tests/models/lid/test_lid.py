"""LID, the linearly interpolated density, which fits a whole distribution to each row.

The "published" prior and sampler are those of Feng, Chen and He. The "force" is the gradient of the
log density, as the Hamiltonian sampler uses it.
"""

import arviz as az
import numba
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from scipy.integrate import cumulative_trapezoid

import pymc_quantile as pmq
from oracles import lid_log_likelihood, metropolis
from pymc_quantile.models.lid.spline import Spline
from pymc_quantile.samplers.hamiltonian import _forces
from tables import assert_moments, assert_same_fit, draws_of, fitted, table

pytestmark = pytest.mark.slow

DATA = table(400)
NEW = pd.DataFrame({"x": [0.2, 1.8], "z": [0.0, 1.0]})
SMALL = table(40)
X = np.column_stack([np.ones(40), SMALL["x"] - 1])
y = SMALL["y"].to_numpy()
TAU = [0.25, 0.5, 0.75]
FORMS = {
    "smooth": {},
    "steps": {"n_levels": 9, "knots": 3},
    "fixed tails": {"tail_sd": 2, "knots": 3},
}


@pytest.fixture(scope="module", params=FORMS)
def built(request):
    """A template of each form in FORMS."""
    return pmq.LID("y ~ x + z", DATA, TAU, **FORMS[request.param])


@pytest.fixture(scope="module")
def fit(built):
    """The fit of each template."""
    return built.fit(draws=500, random_seed=1)


@pytest.fixture(scope="module")
def brute_force():
    """The posterior means and SDs for the small table, from Metropolis on the plain formula."""

    def log_density(beta):
        return lid_log_likelihood(beta, X, y, TAU, 2) - (beta**2).sum(axis=(1, 2)) / 200

    draws = metropolis(log_density, np.array([[2.0, 2], [3, 2], [4, 2]]), np.random.default_rng(1))
    return draws.mean(axis=0), draws.std(axis=0)


def test_density_integrates_to_the_cdf_and_to_one(fit):
    grid = np.linspace(-25, 35, 3001)
    area = cumulative_trapezoid(fit.density(NEW, [grid]), grid, initial=0)
    np.testing.assert_allclose(area, fit.cdf(NEW, [grid]), atol=1e-3)
    np.testing.assert_allclose(area[:, -1], 1, atol=1e-3)


def test_cdf_simulation_and_quantiles_agree(fit):
    quantiles = fit.predict(NEW)["estimate"].unstack().to_numpy()
    np.testing.assert_allclose(fit.cdf(NEW, quantiles), [TAU, TAU], atol=0.01)
    simulated = fit.simulate(NEW, 3000, random_seed=1)
    for row in range(2):
        assert stats.kstest(fit.cdf(NEW[row : row + 1], simulated[:, row]), "uniform").pvalue > 1e-3


def test_the_estimates_recover_the_true_quantiles(fit):
    z = stats.norm.ppf(TAU)
    summary = fit.summary()
    truth = np.column_stack([1 + z, 2 + z, -np.ones(3)]).ravel()
    assert (abs(summary["estimate"] - truth) < 3.5 * summary["se"]).all()


def test_the_covariance_goes_halfway_to_the_classical_fits_and_gains_the_gap(fit):
    unadjusted = draws_of(fit.idata, group="posterior_unadjusted")
    design = np.column_stack([np.ones(400), DATA[["x", "z"]]])
    tau = np.array(TAU)
    gap = unadjusted.mean(axis=0) - pmq.rq(design, DATA["y"], TAU).ravel()
    # The bread of the classical sandwich is computed from the true scale of the noise.
    bread = np.linalg.inv(design.T / (1 + design[:, 1]) @ design)
    sparsity = tau * (1 - tau) / stats.norm.pdf(stats.norm.ppf(tau)) ** 2
    classical = np.outer(sparsity, np.diag(bread @ design.T @ design @ bread)).ravel()
    gained = np.diag(fit.cov()) - gap**2 - unadjusted.var(axis=0) / 2
    assert (gained > 0.52 * unadjusted.var(axis=0)).all()
    assert np.mean(gained / classical) == pytest.approx(0.5, abs=0.1)
    np.testing.assert_array_equal(draws_of(pmq.adjust(fit.idata)), draws_of(fit.idata))


def test_a_strong_prior_is_not_taken_for_misfit():
    fit = fitted(pmq.LID, "y ~ x", DATA, knots=2, prior=pmq.priors.Normal(1.5, {"x": 0.01}))
    assert fit.summary()["se"].iloc[1] == pytest.approx(0.01, rel=0.1)


def test_the_model_holds_the_density_that_was_sampled(built, fit):
    logp = built.model.compile_logp(mode="FAST_COMPILE")
    thetas = fit.idata.posterior_unadjusted["theta"].values[0, ::50]
    by_model = [logp({"theta": theta}) for theta in thetas]
    assert np.ptp(by_model - fit.idata.sample_stats["lp"].values[0, ::50]) < 1e-7


def test_the_force_is_the_gradient_of_the_log_density(rng):
    template = pmq.LID("y ~ x", DATA, prior=[pmq.priors.Normal(0, 1), pmq.priors.Lasso(2)])
    factor = template._setup.posterior.factor(0)
    value_and_force = numba.njit(
        lambda density, point: (density.log_density(point), density.force(point))
    )
    point = factor.start.colour(0.2 * rng.normal(size=len(factor.start.mean)))
    value, force = value_and_force(factor.density, point)
    slopes = [
        (value_and_force(factor.density, point + 1e-7 * axis)[0] - value) / 1e-7
        for axis in factor.start.scale.T
    ]
    np.testing.assert_allclose(force @ factor.start.scale, slopes, atol=1e-4)


@pytest.mark.parametrize("has_short_paths", [False, True])
def test_samplers_agree_where_the_posterior_meets_its_walls(has_short_paths, monkeypatch):
    most_leaps = 0 if has_short_paths else np.inf
    monkeypatch.setattr("pymc_quantile.samplers.hamiltonian.MAX_SMOOTH_LEAPS", most_leaps)
    built = pmq.LID("y ~ x", DATA[:60], TAU, knots=3)
    hmc = built.fit(2500, sampler="hmc", random_seed=1)
    dram = built.fit(10_000, sampler="dram", random_seed=1)
    draws, reference = (draws_of(fit.idata, "theta", "posterior_unadjusted") for fit in (hmc, dram))
    # One visit to a long tail can move an SD by a sixth, and hardly moves a quantile.
    gaps = np.subtract(*(np.quantile(d, [0.1, 0.5, 0.9], axis=0) for d in (draws, reference)))
    assert (np.abs(gaps) < 0.15 * draws.std(axis=0)).all()


def test_published_sampler_matches_brute_force(brute_force):
    options = {"knots": None, "n_levels": 3, "tail_sd": 2}
    fit = pmq.LID("y ~ I(x - 1)", SMALL, TAU, **options).fit(sampler="coordinate", random_seed=1)
    assert_moments(draws_of(fit.idata), *brute_force, rtol=0.12)


@pytest.mark.parametrize("step", [pmq.DRAM, None])
def test_steps_match_brute_force(step, brute_force):
    with pm.Model():
        pmq.lid_potential("fit", pm.Normal("beta", 0, 10, shape=(3, 2)), X, y, TAU, tail_sd=2)
        idata = pm.sample(4000, step=step and step(), chains=2, cores=2, random_seed=1)
    assert_moments(draws_of(idata), *brute_force, within=0.2, rtol=0.15)


@pytest.mark.parametrize(
    ("prior", "expected"), [(pm.Normal, pmq.LIDMetropolis), (pm.Cauchy, pmq.DRAM)]
)
def test_pymc_picks_the_published_step_where_it_serves_the_prior(prior, expected):
    with pm.Model() as model:
        pmq.lid_potential("fit", prior("beta", 0, 10, shape=(3, 2)), X, y, TAU, tail_sd=2)
        _, selected = pm.sampling.mcmc.assign_step_methods(model)
    assert list(selected) == [expected]


def test_blurred_scores_are_the_gradient_of_the_chance_of_a_window(rng):
    # One slope is nearly zero, which gives the density a spike at that knot's quantile.
    law = Spline.of(5, np.array([0.02, 0.02]))
    summaries = np.tile([-2, 1, 1, 0.001, 1, 1], (40, 1))
    y = law.quantile(summaries, np.full(40, 0.5)) + rng.uniform(-0.1, 0.1, 40)
    blur = np.full(40, 0.03)

    def log_window(summaries):
        low, high = (stats.norm.ppf(law.cdf(summaries, end)) for end in (y - blur, y + blur))
        return stats.norm.logpdf((low + high) / 2) + np.log(high - low)

    steps = 1e-7 * np.eye(6)
    expected = [(log_window(summaries + h) - log_window(summaries - h)) / 2e-7 for h in steps]
    actual = summaries.T.copy()
    numba.njit(lambda law, *rows: law.to_window_scores(*rows))(law, actual, y, np.zeros(40), blur)
    np.testing.assert_allclose(actual, expected, rtol=1e-3, atol=1e-4)


def test_incremental_moves_follow_tails_that_continue():
    built = pmq.LID("y ~ 1", SMALL, TAU, knots=None, n_levels=3)
    assert_same_fit(
        *(built.fit(2000, sampler=s, random_seed=1).summary() for s in ("coordinate", "dram"))
    )


def test_the_published_sampler_admits_that_it_has_not_mixed():
    with pytest.warns(pmq.QuantileWarning, match="did not converge"):
        pmq.LID("y ~ x", DATA[:100], knots=None, n_levels=49).fit(200, random_seed=1)


def test_loo_prefers_the_better_formula():
    good, poor = (fitted(pmq.LID, f, DATA).compute_log_likelihood() for f in ("y ~ x + z", "y ~ x"))
    assert good.log_likelihood["y"].shape == (4, 1000, 400)
    assert list(az.compare({"poor": poor, "good": good}).index) == ["good", "poor"]


def test_rows_with_gaps_or_crossing_quantiles_have_no_distribution(fit):
    new = pd.DataFrame({"x": [1, np.nan, -50], "z": 0.0})
    with pytest.warns(pmq.QuantileWarning, match="cross in 1 of 3"):
        results = fit.cdf(new, 3), fit.density(new, 3), fit.simulate(new, 1)[0]
    assert np.isnan(results).tolist() == [[False, True, True]] * 3
    with pytest.raises(ValueError, match="one for each row"):
        fit.cdf(NEW, [1, 2, 3])


def test_levels_that_the_model_does_not_fit_are_reported_and_withheld(rng):
    x = rng.uniform(0, 1, 800)
    data = pd.DataFrame(
        {"x": x, "y": np.where(rng.random(800) < 0.3, 8 * x, 0) + 0.05 * rng.normal(size=800)}
    )
    with pytest.warns(pmq.QuantileWarning) as caught:
        fit = pmq.LID("y ~ x", data, [0.5, 0.65, 0.75], knots=3).fit(50, random_seed=1)
    (misfit,) = (record.message for record in caught if record.message.code == "lid-misfit")
    assert fit.summary().loc[list(misfit.levels), "estimate"].isna().all()


def test_the_published_prior_is_refused_where_it_rules_the_data_out():
    data = DATA.assign(y=1000 * DATA["y"])
    with pytest.raises(ValueError, match="published prior"):
        pmq.LID("y ~ x", data, knots=None)
    assert "Flat()" in repr(pmq.LID("y ~ x", data, knots=None, prior=pmq.priors.Flat()))


def test_other_templates_have_no_distribution(engel_fit):
    for call in (lambda: engel_fit.density(NEW, 0), lambda: engel_fit.plot_density(NEW)):
        with pytest.raises(ValueError, match="Use LID"):
            call()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x", {"knots": 1}, "knots"),
        ("y ~ x", {"knots": 10**6}, "limit"),
        ("y ~ x", {"knots": 5, "n_levels": 3}, "n_levels must exceed"),
        ("y ~ x", {"quantiles": 0.01, "n_levels": 9}, "outside the grid"),
        ("y ~ x", {"tail_sd": 0}, "tail_sd"),
        ("y ~ 0 + z", {}, "intercept"),
    ],
)
def test_bad_arguments_are_refused(formula, options, message):
    with pytest.raises(ValueError, match=message):
        pmq.LID(formula, DATA, **options)


def test_the_published_step_refuses_a_spline():
    with pmq.LID("y ~ x", DATA).model, pytest.raises(ValueError, match="knots=None"):
        pmq.LIDMetropolis()


@pytest.mark.filterwarnings("error::pymc_quantile.QuantileWarning")
def test_a_wide_gap_from_the_classical_fit_is_not_blamed_on_outlying_rows(monkeypatch):
    def five_times_wider(equations, curve, prior, draws):
        return draws + 4 * (draws - draws.mean(axis=(0, 1)))

    monkeypatch.setattr("pymc_quantile.templates.lid.widened_for_misfit", five_times_wider)
    data = table(300).assign(z=lambda rows: np.append(rows["z"].iloc[1:], 20))
    summary = fitted(pmq.LID, "y ~ x + z", data, 0.5, knots=2).summary()
    np.testing.assert_allclose(summary["se"], 5 * summary["posterior_sd"])


def test_the_force_keeps_its_digits_far_from_zero_and_in_tiny_units():
    """Both forces are taken at one point, since each search for the mode stops a little short."""
    shift = 1e6
    unit = 1e-60
    plain, moved = (
        pmq.LID("y ~ x", DATA.assign(y=y))._setup.posterior.factor(0)
        for y in (DATA["y"], unit * (shift + DATA["y"]))
    )
    point = plain.start.mean + plain.start.scale[:, 0] / 10
    moved_point = point.copy()
    moved_point[:2] += shift * plain.likelihood.equations.basis.Z.sum(axis=1)
    force = _forces(plain.density, point[None])
    moved_force = _forces(moved.density, unit * moved_point[None])
    assert np.abs(force).max() > 0.05
    np.testing.assert_allclose(unit * moved_force, force, atol=0.001)
