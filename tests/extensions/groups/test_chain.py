"""The sampler that imputes group effects, checked against posteriors computed on a grid.

The sampler's errors are a mixture of three normals and a Cauchy, times the spread of the row's
group. Their location, their width and their skew (the tilt) each follow a line in the covariates.
"""

import numpy as np
import pytest
from scipy import stats

import pymc_quantile as pmq
from pymc_quantile.extensions.groups.imputing import lines, spreads
from pymc_quantile.extensions.groups.imputing.noise import SPREAD, TILT, TILT_SD, Noise, quantile
from pymc_quantile.extensions.groups.membership import Members, Membership
from tables import fitted, grouped_table


def log_likelihood(noise, errors, shift, slope, tilt):
    """The log likelihood of the errors, given the slopes of their location, width and tilt."""
    z = noise.Z[0]
    shares = noise.shares
    means = noise.means
    sds = noise.sds
    line = 1 + slope * z
    spread = (line + np.hypot(line, 2 * lines.BEND)) / 2
    spread = spread * noise.of_groups
    e = (errors - shift * z) / spread + noise.balance * tilt * z
    density = shares[3] * stats.cauchy.pdf(e, 0, sds[3])
    for k in range(3):
        density = density + shares[k] * stats.norm.pdf(e, means[k] + (k == 2) * tilt * z, sds[k])
    return np.log(density / spread).sum(axis=-1)


def test_the_lines_have_the_posterior_that_quadrature_gives(rng):
    z = stats.zscore(rng.uniform(size=60))
    errors = (1 + z / 3) * (rng.gamma(3, size=60) - 2.5)
    noise = Noise.start(z[None], np.ones(60), errors)
    noise.means[1:3] = -0.4, 1
    noise.of_groups[:30] = 1.3
    noise.start_tilting()

    axes = np.linspace(-1.6, 1.6, 33), np.linspace(-0.6, 1.2, 37), np.linspace(-3, 3, 25)
    shift, slope, tilt = np.meshgrid(*axes, indexing="ij")
    weights = log_likelihood(noise, errors, *(v[..., None] for v in (shift, slope, tilt)))
    weights -= (slope / lines.SPREAD_SD) ** 2 / 2 + (tilt / TILT_SD / noise.unit) ** 2 / 2
    weights = np.exp(weights - weights.max())

    draws = []
    for _ in range(8000):
        lines.draw_lines(noise, errors, False, rng)
        draws.append(noise.lines[[SPREAD, TILT], 0])
    for parameter_draws, values in zip(np.transpose(draws), (slope, tilt), strict=True):
        mean = np.average(values, weights=weights)
        sd = np.average((values - mean) ** 2, weights=weights) ** 0.5
        assert parameter_draws.mean() == pytest.approx(mean, abs=0.1 * sd)
        assert parameter_draws.std() == pytest.approx(sd, rel=0.08)


@pytest.mark.parametrize("tau", [0.001, 0.3, 0.95])
def test_the_mixtures_quantile_has_its_share_below_it(tau, rng):
    noise = Noise.start(np.empty((0, 50)), np.ones(50), rng.normal(size=50))
    noise.means[1:3] = (-6, 2)
    noise.balance[0] = 0.25
    e = quantile(noise, tau, 0.8) + 0.25 * 0.8
    normals = stats.norm.cdf(e, noise.means[:3] + np.array([0, 0, 0.8]), noise.sds[:3])
    below = noise.shares @ [*normals, stats.cauchy.cdf(e, 0, noise.unit)]
    assert below == pytest.approx(tau, rel=1e-3)


def test_the_spreads_have_the_posterior_that_quadrature_gives(rng):
    """Each error is normal, with an SD equal to its group's spread and a mean of half that."""
    codes = np.repeat(np.arange(12), 5)
    errors = rng.lognormal(0, 0.4, 12)[codes] * rng.normal(0.5, 1, 60)
    log_spreads = np.linspace(-3, 3, 601)
    sds = np.linspace(0.01, 1.5, 150)
    row_log_density = stats.norm.logpdf(
        errors[:, None], np.exp(log_spreads) / 2, np.exp(log_spreads)
    )
    # A steep penalty keeps the spreads from falling far below their minimum.
    steepness = spreads.WALL_STEEPNESS
    row_log_density -= (spreads.MIN_RELATIVE_SPREAD / np.exp(log_spreads)) ** steepness / steepness
    group_likelihood = np.exp(row_log_density.reshape(12, 5, 1, -1).sum(axis=1))
    joint = group_likelihood * stats.norm.pdf(log_spreads, 0, sds[:, None])
    weights = joint.sum(axis=2).prod(axis=0) * stats.norm.pdf(sds, 0, spreads.PRIOR_SD)
    expected = np.average(joint @ log_spreads / joint.sum(axis=2), axis=1, weights=weights)

    factor = Members("g", ("Intercept",), False, 12, codes, np.ones((60, 1)))
    no_covariates = np.empty((0, 60))
    state = spreads.Spreads.start(Membership((factor,)), np.full((1, 60), 60**-0.5), np.ones(60))
    noise = Noise.start(no_covariates, np.ones(60), errors)
    mean = np.full(60, 0.5)
    precision = np.ones(60)
    draws = []
    for _ in range(20_000):
        spreads.draw_spreads(state, noise, errors, mean, precision, False, rng)
        draws.append([*state.logs, *state.sds])
    posterior_means = np.mean(draws, axis=0)
    np.testing.assert_allclose(
        posterior_means, [*expected, np.average(sds, weights=weights)], atol=0.02
    )
    np.testing.assert_allclose(noise.of_groups, np.exp(state.logs)[codes])


@pytest.mark.parametrize("sd", [0.1, 1, 30])
def test_under_normal_errors_the_effects_are_those_of_the_normal_model(sd, rng):
    """With balanced groups, the normal model's posterior is a sum over a grid of its two SDs."""
    data = grouped_table(30, 20).assign(y=lambda d: sd * d["u"] + rng.normal(size=600))
    fit = fitted(pmq.ALD, "y ~ (1 | g)", data)

    means = data.groupby("g")["y"].mean().to_numpy()
    within = ((data["y"] - means[data["g"]]) ** 2).sum()
    centred = means - means.mean()
    between, noise = np.meshgrid(np.linspace(1e-3, 0.5 + 2 * sd, 500), np.linspace(0.8, 1.2, 60))
    total = between**2 + noise**2 / 20
    weights = -571 * np.log(noise) - within / 2 / noise**2
    weights -= 29 / 2 * np.log(total) + centred @ centred / 2 / total
    weights = np.exp(weights - weights.max())
    expected = np.average(between, weights=weights)
    posterior_sd = np.average((between - expected) ** 2, weights=weights) ** 0.5

    draws = fit.idata.posterior["group_sd"].values
    assert draws.mean() == pytest.approx(expected, abs=0.3 * posterior_sd)
    assert draws.std() == pytest.approx(posterior_sd, rel=0.2)
    shrunk = np.average(between**2 / total, weights=weights) * centred
    effects = fit.effects()
    assert np.mean(((effects["estimate"] - shrunk) / effects["se"]) ** 2) < 0.3**2
    margin = np.ptp(fit.summary()[["lower", "upper"]].to_numpy()) / 2
    assert margin >= 0.9 * 1.96 * (np.average(total, weights=weights) / 30) ** 0.5
