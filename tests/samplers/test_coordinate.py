"""The coordinate sampler is exact, however few rows its surrogate for the posterior follows.

The loss has a kink wherever the fit passes through a response. The surrogate follows only the kinks
near the posterior, and a tally keeps their running totals as the sampler moves.
"""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import oracles
import pymc_quantile as pmq
from pymc_quantile.engine.kernels import lines, noncrossing
from pymc_quantile.engine.kernels.kinks import change, gradient
from pymc_quantile.samplers import coordinate
from pymc_quantile.samplers.coordinate import choose_axes
from tables import assert_moments, draws_of, table

pytestmark = pytest.mark.filterwarnings("ignore::pymc_quantile.QuantileWarning")


@pytest.fixture(params=["as it is", "half blind", "uneven"])
def _surrogate(request, monkeypatch):
    """Run a test as usual, with a surrogate of far fewer kinks, and with uneven visits."""
    if request.param == "uneven":
        monkeypatch.setattr(coordinate, "visits_needed", lambda u: 1 + np.arange(u.shape[2]) % 3)
    if request.param == "half blind":
        monkeypatch.setattr(lines, "NEAR", 1.2)
        monkeypatch.setattr(noncrossing, "PROBE_SPREAD", 0)


@pytest.mark.usefixtures("_surrogate")
def test_categories_of_any_size_have_their_own_exact_posteriors(rng):
    group = np.repeat(np.arange(6), [1, 2, 5, 20, 70, 200])
    data = pd.DataFrame({"y": group + rng.normal(size=len(group)), "group": group})
    template = pmq.ALD("y ~ 0 + C(group)", data, 0.2, sigma=0.4)
    fit = template.fit(4000, sampler="coordinate", random_seed=1)

    grid = np.linspace(-40, 20, 12_001)
    loss = pd.DataFrame(oracles.rho(data[["y"]].to_numpy() - grid, 0.2)).groupby(group).sum()
    weight = np.exp(-(loss.to_numpy() - loss.to_numpy().min(axis=1, keepdims=True)) / 0.4)
    mean, square = (weight @ grid**power / weight.sum(axis=1) for power in (1, 2))
    draws = draws_of(fit.idata, group="posterior_unadjusted")
    assert_moments(draws, mean, np.sqrt(square - mean**2), within=0.08)


@pytest.mark.usefixtures("_surrogate")
def test_score_levels_that_press_on_each_other_match_a_random_walk():
    template = pmq.Score("y ~ x", table(200), [0.45, 0.55])
    ours, walk = (
        template.fit(3000, sampler=name, random_seed=1) for name in ("coordinate", "dram")
    )
    draws = draws_of(ours.idata)
    expected = draws_of(walk.idata)
    assert_moments(draws, expected.mean(axis=0), expected.std(axis=0), within=0.1)
    gap = draws[:, 2:] - draws[:, :2]
    assert (gap[:, :1] + gap[:, 1:] * table(200)["x"].to_numpy()).min() >= 0


@pytest.mark.parametrize("name", ["ALD", "censored", "Score", "many levels", "JointALD"])
def test_a_tally_of_every_kink_follows_the_kernel(name, rng, monkeypatch):
    monkeypatch.setattr(lines, "NEAR", np.inf)
    data = table(150)
    formula = "y ~ x + g"
    template = {
        "ALD": lambda: pmq.ALD(formula, data, 0.3),
        "censored": lambda: pmq.ALD(formula, data.assign(y=data["y"].clip(1)), 0.6, lower=1),
        "Score": lambda: pmq.Score(formula, data, [0.3, 0.7]),
        "many levels": lambda: pmq.Score("y ~ s(x, k=5)", data, [0.2, 0.35, 0.5, 0.65, 0.8]),
        "JointALD": lambda: pmq.JointALD(formula, data, 0.9),
    }[name]()
    factor = template._setup.posterior.factor(0)
    likelihood = factor.likelihood
    kernel = factor.density.likelihood
    point = factor.start.mean
    axes = choose_axes(factor, factor.start)
    by_level = (axes @ likelihood.to_levels.T).reshape(len(axes), *likelihood.equations.shape)
    tally = kernel.tally(likelihood.frames_at(point), by_level)

    totals = tally.first.copy()
    past = tally.lines.past.copy()
    for axis, t in zip(rng.integers(len(axes), size=12), rng.normal(size=12), strict=True):
        tally.add(totals, past, axis, t, lines.Scratch.for_lines(tally.lines))
        lines.advance(tally.lines, past, axis, t)
        point = point + t * axes[axis]
    gamma = likelihood.to_levels @ point
    if isinstance(template, pmq.Score):
        expected = kernel.metric.whitener @ gradient(kernel.kinks, gamma)
    else:
        expected = change(kernel.kinks, gamma)
    np.testing.assert_allclose(totals, expected, rtol=1e-4, atol=1e-5)


def test_score_levels_with_a_smooth_move_in_uncorrelated_blocks():
    levels = [0.25, 0.5, 0.75]
    similar = pmq.priors.Contrast({(0.75, "z"): 1, (0.25, "z"): -1}, mu=0, sd=0.01)
    data = table(300).assign(z=np.arange(300) % 2)
    for prior, moving_alone in [(None, 2 / 3), (similar, 0)]:
        factor = pmq.Score("y ~ z + s(x)", data, levels, prior=prior)._setup.posterior.factor(0)
        axes = choose_axes(factor, factor.start)
        whitened = np.linalg.solve(factor.start.scale, axes.T)
        np.testing.assert_allclose(whitened.T @ whitened, np.eye(len(axes)), atol=1e-6)
        levels_moved = (np.abs(axes).reshape(len(axes), 3, -1).max(axis=2) > 1e-9).sum(axis=1)
        assert np.mean(levels_moved == 1) == pytest.approx(moving_alone, abs=0.1)


@pytest.mark.usefixtures("_surrogate")
def test_score_levels_with_a_smooth_match_a_random_walk():
    template = pmq.Score("y ~ s(x, k=4)", table(300), [0.4, 0.5, 0.6])
    ours, walk = (
        template.fit(3000, sampler=name, random_seed=1) for name in ("coordinate", "dram")
    )
    expected = draws_of(walk.idata)
    assert_moments(draws_of(ours.idata), expected.mean(axis=0), expected.std(axis=0), within=0.12)


def test_a_sweep_visits_each_axis_in_proportion_to_its_autocorrelation_time(rng):
    times = np.array([1, 1, 1, 2, 2, 10, 18, 400])
    rho = (times - 1) / (times + 1)
    steps = rng.normal(size=(4, 20_000, len(times)))
    for draw in range(1, steps.shape[1]):
        steps[:, draw] += rho * steps[:, draw - 1]
    visits = coordinate.visits_needed(steps)
    assert visits.tolist() == [1, 1, 1, 1, 1, 3, 5, coordinate.MAX_VISITS]

    schedule = coordinate.evenly_spread(visits)
    assert np.bincount(schedule).tolist() == visits.tolist()
    assert np.diff(np.flatnonzero(schedule == 7)).max() <= 2 * len(schedule) / visits[7]


def test_the_walls_cover_a_curve_that_has_more_near_rows_than_candidates(rng, monkeypatch):
    monkeypatch.setattr(noncrossing, "MAX_CANDIDATE_ROWS", 100)
    x = rng.random(600)
    data = pd.DataFrame({"x": x, "y": np.sin(9 * x) + rng.normal(size=600)})
    factor = pmq.Score("y ~ s(x)", data, [0.45, 0.55])._setup.posterior.factor(0)
    points = factor.start.colour(rng.normal(size=(2000, len(factor.start.mean))))
    gaps = points @ factor.likelihood.to_gaps[0].T @ factor.likelihood.equations.basis.Z
    is_crossed = gaps.min(axis=1) < 0
    is_stopped = (points @ factor.walls(factor.start).T).min(axis=1) < 0
    assert is_crossed.mean() > 0.1
    assert is_stopped[is_crossed].mean() > 0.95


def test_a_wide_model_goes_straight_to_the_coordinate_sampler(monkeypatch):
    monkeypatch.setattr("pymc_quantile.samplers.importance.adapt", None)
    data = table(500).assign(group=np.arange(500) % 40)
    # A sampled sigma rules out the normal approximation, which would otherwise serve.
    for template in (partial(pmq.ALD, sigma="sample"), pmq.JointALD):
        fit = template("y ~ x + C(group)", data, 0.8).fit(500, random_seed=1)
        assert "coordinate" in str(fit)
        assert fit.summary()["ess"].min() > 400
