"""The sampler that imputes group effects, checked against posteriors computed on a grid.

The sampler's errors are a mixture of three normals and a Cauchy, times the spread of the row's
group. Their location and width follow lines in the covariates, as do each normal's mean (its tilt)
and SD (its stretch).
"""

import numpy as np
import pytest
from scipy import stats

import pymc_quantile as pmq
from pymc_quantile.extensions.groups.imputing import lines, spreads
from pymc_quantile.extensions.groups.imputing.noise import (
    BEND,
    COMPONENT,
    LINES,
    MIN_STRETCHED_SHARE,
    ROW_FIELDS,
    SHIFT,
    SPREAD,
    STRETCHES,
    TILTS,
    Noise,
    simulate,
)
from pymc_quantile.extensions.groups.imputing.shape import (
    linear_quantiles,
    with_free_shape,
    with_free_skew,
)
from pymc_quantile.extensions.groups.membership import Members, Membership
from tables import fitted, grouped_table


def hyperbola(line, bend):
    return (line + np.hypot(line, 2 * bend)) / 2


def components(noise, slopes, z):
    """The width, and each component's law of e, at the values z of the only covariate.

    `slopes` has those of the eight lines along its first axis.
    """
    line = 1 + slopes[SPREAD] * z
    relative = z * noise.to_shape
    unstretched = 1 - MIN_STRETCHED_SHARE - BEND**2 / (1 - MIN_STRETCHED_SHARE)
    laws = []
    for k, (tilt, stretch) in enumerate(zip(slopes[TILTS], slopes[STRETCHES], strict=True)):
        factor = MIN_STRETCHED_SHARE + hyperbola(unstretched + stretch * relative, BEND)
        laws.append(stats.norm(noise.means[k] + tilt * relative, noise.sds[k] * factor))
    return hyperbola(line, BEND), [*laws, stats.cauchy(0, noise.unit)]


def densities(noise, errors, slopes):
    """Each error's density under each component, times that component's share."""
    width, laws = components(noise, slopes, noise.Z[0])
    spread = width * noise.of_groups
    e = (errors - slopes[SHIFT] * noise.Z[0]) / spread
    return np.array([w * law.pdf(e) / spread for w, law in zip(noise.shares, laws, strict=True)])


def mixture_cdf(noise, slopes, z, e):
    return noise.shares @ [law.cdf(e) for law in components(noise, slopes, z)[1]]


def skewed_errors(rng, count):
    """Errors that widen along one covariate, and a mixture whose shape changes along it."""
    z = stats.zscore(rng.uniform(size=count))
    errors = (1 + z / 3) * (rng.gamma(3, size=count) - 2.5)
    noise = Noise.start(z[None], np.ones(count), errors)
    noise.means[1:3] = -0.4, 1
    noise.of_groups[: count // 2] = 1.3
    noise.spread[:] = noise.of_groups
    noise.tune(errors)
    noise.anchor[:] = noise.moments
    noise.set_slopes(np.array([[0, 0, 0.1, -0.2, 0.3, -0.1, 0.2, 0.1]]).T)
    return noise, errors


def test_the_lines_have_the_posterior_that_quadrature_gives(rng):
    noise, errors = skewed_errors(rng, 200)
    noise = with_free_skew(noise)
    axes = np.linspace(-1, 1, 21), np.linspace(-0.1, 0.6, 29), np.linspace(-0.4, 0.4, 21)
    grid = np.reshape(np.meshgrid(*axes), (3, -1))
    coordinates = noise.lines + noise.moves.T @ grid
    to_slopes = noise.axes[np.minimum(np.arange(LINES), SPREAD), 0]
    weights = np.log(densities(noise, errors, (to_slopes * coordinates)[..., None]).sum(0)).sum(1)
    weights -= (noise.prior * coordinates**2).sum(axis=0) / 2
    weights = np.exp(weights - weights.max())

    draws = []
    for _ in range(8000):
        lines.draw_lines(noise, errors, False, rng)
        draws.append(noise.lines[SPREAD:, 0].copy())
    for line_draws, values in zip(np.transpose(draws), coordinates[SPREAD:], strict=True):
        mean = np.average(values, weights=weights)
        sd = np.average((values - mean) ** 2, weights=weights) ** 0.5
        assert line_draws.mean() == pytest.approx(mean, abs=0.1 * sd)
        assert line_draws.std() == pytest.approx(sd, rel=0.08)


def test_the_proposals_follow_the_gradient_of_the_posterior(rng):
    """A wrong gradient would leave the posterior as it is, and only slow the chain."""
    noise, errors = skewed_errors(rng, 700)
    noise = with_free_shape(noise)
    noise.lines[SPREAD] = 0.5
    noise.to_shape[:] = rng.uniform(0.5, 1.5, 700)
    to_slopes = noise.axes[np.minimum(np.arange(LINES), SPREAD), 0]

    def log_posterior(coordinates):
        log_likelihood = np.log(densities(noise, errors, to_slopes * coordinates).sum(axis=0)).sum()
        return log_likelihood - (noise.prior * coordinates**2).sum() / 2

    steps = 1e-5 * noise.moves[..., None]
    rises = [log_posterior(noise.lines + h) - log_posterior(noise.lines - h) for h in steps]
    point = lines._point(noise, noise.lines, errors, np.zeros((ROW_FIELDS, 700)))
    np.testing.assert_allclose(point.roots[0] @ point.gradient[0], np.divide(rises, 2e-5), 1e-4)


def test_each_component_is_drawn_with_its_posterior_probability(rng):
    noise, errors = skewed_errors(rng, 300)
    noise.step[0] = 1e-12
    expected = densities(noise, errors, noise.slopes)
    drawn = np.empty((2000, 300))
    for draw in drawn:
        draw[:] = lines.draw_lines(noise, errors, False, rng)[COMPONENT]
    shares = [np.mean(drawn == k, axis=0) for k in range(4)]
    np.testing.assert_allclose(shares, expected / expected.sum(axis=0), atol=0.05)


def test_simulated_errors_follow_the_mixture_at_their_rows(rng):
    noise, _ = skewed_errors(rng, 50_000)
    slopes = 2 * noise.slopes
    noise.to_shape[:] = 1 + noise.Z[0] / 4
    e = np.empty(50_000)
    simulate(noise, slopes, e, rng)
    levels = mixture_cdf(noise, slopes, noise.Z[0], e)
    for half in (noise.Z[0] < 0, noise.Z[0] > 0):
        assert stats.kstest(levels[half], "uniform").pvalue > 0.001


@pytest.mark.parametrize("tau", [0.001, 0.3, 0.95])
def test_the_mixtures_quantile_has_its_share_below_it_near_an_average_row(tau, rng):
    noise, _ = skewed_errors(rng, 50)
    noise.means[1:3] = (-6, 2)
    noise.shares[:] = 0.3, 0.2, 0.49, 0.01
    mixtures = np.array([[noise.shares, noise.means, noise.sds]])
    quantile, slope = linear_quantiles(mixtures, noise.slopes[None], np.array([tau]))
    z = np.linspace(-0.03, 0.03, 50)
    below = mixture_cdf(noise, noise.slopes, z, quantile.item() + z * slope.item())
    np.testing.assert_allclose(below, tau, atol=0.002 * tau * (1 - tau))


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
