import numpy as np
import pytest
from scipy.integrate import quad
from scipy.interpolate import BSpline, RBFInterpolator, make_smoothing_spline
from scipy.linalg import block_diag

from pymc_quantile.engine.equations.evidence import (
    PenalisedPosterior,
    fellner_schall,
    weak_penalties,
)
from pymc_quantile.extensions.smooths.bases import Cycle, Line, Surface, values_of
from pymc_quantile.extensions.smooths.pieces import bin_of

RNG = np.random.default_rng(0)
X, PLANE = RNG.beta(1, 3, (200, 1)), RNG.random((60, 2)) * [1, 50]


def whitened(family, points):
    return values_of(family, points, block_diag(np.eye(family.free), family.whitener))


def penalised(family, points, y, strength, at):
    B = whitened(family, points)
    penalty = np.diag(np.arange(B.shape[1]) >= family.free) * strength
    return whitened(family, at) @ np.linalg.solve(B.T @ B + penalty, B.T @ y)


def test_a_line_with_a_knot_at_each_value_is_scipys_smoothing_spline():
    x = np.linspace(0, 1, 25)
    y, line = np.sin(5 * x) + 0.2 * RNG.normal(size=25), Line(x, 3)
    expected = make_smoothing_spline(x, y, lam=2e-3)(X[:, 0])
    # Each Gauss point is given a whole gap, and not a half.
    np.testing.assert_allclose(penalised(line, x[:, None], y, 1e-3, X), expected, atol=1e-8)


def test_a_surface_with_a_knot_at_each_row_is_scipys_thin_plate():
    y, surface = RNG.normal(size=60), Surface.of(PLANE, 60)
    at = (PLANE[1:] + PLANE[:-1]) / 2
    expected = RBFInterpolator(PLANE / surface.scale, y, smoothing=0.3)(at / surface.scale)
    np.testing.assert_allclose(penalised(surface, PLANE, y, 0.3, at), expected, atol=1e-7)


@pytest.mark.parametrize("degree", [2, 3])
def test_the_cubics_are_scipys_b_splines_however_uneven_the_knots(degree):
    knots = np.array([0, 1e-9, 2e-9, 0.3, 0.300001, 1])
    x = np.concatenate([knots, X[:, 0], 2e-9 * X[:, 0]])
    splines = BSpline.design_matrix(x, np.pad(knots, degree, mode="edge"), degree).toarray()
    expected = np.column_stack([np.ones(len(x)), x, splines])
    found = values_of(Line(knots, degree), x[:, None], np.eye(len(expected.T)))
    np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize("harmonics", [0, 1, 100])
def test_the_waves_are_sines_and_cosines(harmonics):
    x = 40 * X - 20
    angles = 2 * np.pi * x / 7 * np.arange(1, harmonics + 1)
    found = values_of(Cycle(7.0, harmonics), x, np.eye(1 + 2 * harmonics))
    np.testing.assert_allclose(found, np.hstack([x**0, np.sin(angles), np.cos(angles)]), atol=1e-11)


def test_steps_are_those_of_a_search():
    edges, values = np.array([0.1, 0.2, 0.2, 0.5]), X[:, 0].round(1)
    assert (bin_of(edges, values) == np.searchsorted(edges, values)).all()


def test_each_wave_of_a_cycle_costs_the_same_once_whitened():
    cycle = Cycle(7.0, 3)

    def bend(x, k):
        return np.diff(whitened(cycle, x + np.c_[[-1e-3, 0, 1e-3]])[:, 1 + k], 2)[0] ** 2

    costs = [quad(bend, 0, 7, (k,), epsabs=0)[0] for k in range(6)]
    np.testing.assert_allclose(costs, costs[0], rtol=1e-4)


@pytest.mark.parametrize("family", [Line.of(X, 10), Line.of(X, 3), Surface.of(PLANE, 20)])
def test_beyond_the_box_they_go_straight_on(family):
    edge, step = family.box[1], np.diff(family.box, axis=0)[0]
    inside, *outside = whitened(family, edge + np.outer([-1e-7, 0, 1, 2, 3], step))
    slopes = np.diff(outside, axis=0)
    np.testing.assert_allclose(slopes, slopes[[0, 0, 0]], atol=1e-9)
    np.testing.assert_allclose(slopes[0], (outside[0] - inside) / 1e-7, rtol=1e-3, atol=1e-3)


def test_the_likeliest_strength_maximises_the_evidence():
    information, blocks = np.diag(400 / np.arange(1, 13) ** 3), np.ones((1, 12), bool)
    pull = information @ RNG.normal(size=12) + np.sqrt(np.diag(information)) * RNG.normal(size=12)

    def evidence(strength):
        found = PenalisedPosterior.at(information, pull, blocks, np.array([strength]))
        return pull @ found.mean + np.linalg.slogdet(found.covariance * strength)[1]

    grid = np.geomspace(0.01, 100, 500)
    found = fellner_schall(information, pull, blocks, weak_penalties(information, blocks), bend=0)
    assert found.lam[0] == pytest.approx(max(grid, key=evidence), rel=0.05)
