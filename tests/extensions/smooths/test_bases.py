"""The bases and penalties of smooths, checked against SciPy and direct calculation.

A `Line` is a spline in one input, a `Cycle` is a periodic curve, and a `Surface` is a thin plate
spline in two inputs.
"""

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
X = RNG.beta(1, 3, (200, 1))
PLANE = RNG.random((60, 2)) * [1, 50]


def whitened(family, points):
    """The basis at `points`, transformed so that the penalty is a plain sum of squares.

    The first `family.free` columns are not penalised.
    """
    return values_of(family, points, block_diag(np.eye(family.free), family.whitener))


def penalised(family, points, y, strength, at):
    """Fit y by penalised least squares, and return the curve at the points `at`."""
    B = whitened(family, points)
    penalty = np.diag(np.arange(B.shape[1]) >= family.free) * strength
    return whitened(family, at) @ np.linalg.solve(B.T @ B + penalty, B.T @ y)


def test_a_line_with_a_knot_at_each_value_is_scipys_smoothing_spline():
    x = np.linspace(0, 1, 25)
    y = np.sin(5 * x) + 0.2 * RNG.normal(size=25)
    line = Line(x, 3)
    expected = make_smoothing_spline(x, y, lam=2e-3)(X[:, 0])
    # The penalty weights each Gauss point by the whole gap between knots, and not by half of it.
    # A strength of 1e-3 therefore equals SciPy's 2e-3.
    np.testing.assert_allclose(penalised(line, x[:, None], y, 1e-3, X), expected, atol=1e-8)


def test_a_surface_with_a_knot_at_each_row_is_scipys_thin_plate():
    y = RNG.normal(size=60)
    surface = Surface.of(PLANE, 60)
    at = (PLANE[1:] + PLANE[:-1]) / 2
    expected = RBFInterpolator(PLANE / surface.scale, y, smoothing=0.3)(at / surface.scale)
    np.testing.assert_allclose(penalised(surface, PLANE, y, 0.3, at), expected, atol=1e-7)


@pytest.mark.parametrize("degree", [2, 3])
def test_the_spline_basis_is_scipys_b_splines_however_uneven_the_knots(degree):
    knots = np.array([0, 1e-9, 2e-9, 0.3, 0.300001, 1])
    x = np.concatenate([knots, X[:, 0], 2e-9 * X[:, 0]])
    splines = BSpline.design_matrix(x, np.pad(knots, degree, mode="edge"), degree).toarray()
    expected = np.column_stack([np.ones(len(x)), x, splines])
    basis = values_of(Line(knots, degree), x[:, None], np.eye(len(expected.T)))
    np.testing.assert_allclose(basis, expected, atol=1e-12)


@pytest.mark.parametrize("harmonics", [0, 1, 100])
def test_the_periodic_basis_is_sines_and_cosines(harmonics):
    x = 40 * X - 20
    angles = 2 * np.pi * x / 7 * np.arange(1, harmonics + 1)
    basis = values_of(Cycle(7.0, harmonics), x, np.eye(1 + 2 * harmonics))
    np.testing.assert_allclose(basis, np.hstack([x**0, np.sin(angles), np.cos(angles)]), atol=1e-11)


def test_bins_match_numpys_searchsorted():
    edges = np.array([0.1, 0.2, 0.2, 0.5])
    values = X[:, 0].round(1)
    assert (bin_of(edges, values) == np.searchsorted(edges, values)).all()


def test_each_wave_of_a_cycle_has_the_same_roughness_once_whitened():
    cycle = Cycle(7.0, 3)

    def squared_curvature(x, k):
        return np.diff(whitened(cycle, x + np.c_[[-1e-3, 0, 1e-3]])[:, 1 + k], 2)[0] ** 2

    roughness = [quad(squared_curvature, 0, 7, (k,), epsabs=0)[0] for k in range(6)]
    np.testing.assert_allclose(roughness, roughness[0], rtol=1e-4)


@pytest.mark.parametrize("family", [Line.of(X, 10), Line.of(X, 3), Surface.of(PLANE, 20)])
def test_beyond_the_range_of_the_data_a_basis_continues_in_a_straight_line(family):
    edge = family.box[1]
    step = np.diff(family.box, axis=0)[0]
    inside, *outside = whitened(family, edge + np.outer([-1e-7, 0, 1, 2, 3], step))
    slopes = np.diff(outside, axis=0)
    np.testing.assert_allclose(slopes, slopes[[0, 0, 0]], atol=1e-9)
    np.testing.assert_allclose(slopes[0], (outside[0] - inside) / 1e-7, rtol=1e-3, atol=1e-3)


def test_fellner_schall_finds_the_penalty_that_maximises_the_evidence():
    information = np.diag(400 / np.arange(1, 13) ** 3)
    blocks = np.ones((1, 12), bool)
    gradient = information @ RNG.normal(size=12) + np.sqrt(np.diag(information)) * RNG.normal(
        size=12
    )

    def evidence(strength):
        posterior = PenalisedPosterior.at(information, gradient, blocks, np.array([strength]))
        return gradient @ posterior.mean + np.linalg.slogdet(posterior.covariance * strength)[1]

    grid = np.geomspace(0.01, 100, 500)
    chosen = fellner_schall(
        information, gradient, blocks, weak_penalties(information, blocks), bend=0
    )
    assert chosen.lam[0] == pytest.approx(max(grid, key=evidence), rel=0.05)
