"""Smooths that are constrained to be increasing, decreasing, convex or concave."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import pymc_quantile as pmq
from pymc_quantile.engine.constraints import nearest
from pymc_quantile.engine.gaussian import Gaussian
from tables import fitted

pytestmark = pytest.mark.filterwarnings("ignore:.*far outside")

GRID = pd.DataFrame({"x": np.linspace(-0.5, 1.5, 2001), "z": 0.0, "g": "a", "c": 0})
LEVELS = [0.25, 0.5, 0.75]
# Each shape fixes the sign of a curve's differences of some order. The pairs are (order, sign).
ORDERS = {"increasing": (1, 1), "decreasing": (1, -1), "convex": (2, 1), "concave": (2, -1)}


def hinge(n=600, seed=0, sign=1):
    """A table whose curve in x is flat and then rises, so that it is increasing and convex.

    With a `sign` of -1 the curve is decreasing and concave.
    """
    rng = np.random.default_rng(seed)
    x = rng.random(n)
    z, e = rng.normal(size=(2, n))
    y = sign * 4 * np.maximum(x - 0.6, 0) + z + 0.5 * e
    return pd.DataFrame(
        {"x": x, "z": z, "y": y, "g": rng.choice([*"ab"], n), "c": np.arange(n) % 60}
    )


def curves(fit, grid=GRID):
    """The fitted quantiles without group effects, in the shape (rows of the grid, levels)."""
    return fit.predict(grid, effects=False)["estimate"].unstack().to_numpy()


def has_shape(values, shape):
    """Whether every column of `values` has this shape, up to rounding."""
    order, sign = ORDERS[shape]
    return (sign * np.diff(values, order, axis=0)).min() > -1e-12


@pytest.mark.parametrize("shape", ORDERS)
def test_the_estimate_has_the_shape_everywhere_and_the_band_keeps_its_width(shape):
    data = hinge(sign=ORDERS[shape][1])
    free, constrained = (
        fitted(pmq.ALD, f"y ~ z + s(x{option})", data, LEVELS)
        for option in ("", f", shape='{shape}'")
    )
    assert has_shape(curves(constrained), shape)
    assert not has_shape(curves(free), shape)
    pd.testing.assert_series_equal(constrained.summary()["se"], free.summary()["se"])
    assert np.abs(curves(constrained, data) - curves(free, data)).mean() < 0.05


@pytest.mark.parametrize(
    ("template", "terms", "options"),
    [
        (pmq.ALD, "g + s(x, by=g, shape='increasing')", {"cluster": "c"}),
        (pmq.ALD, "s(x, shape='increasing') + (1 | c)", {}),
        (pmq.ALD, "s(x, shape='increasing')", {"prior": pmq.priors.Smooth(0.1, 0.5)}),
        (pmq.Score, "s(x, k=8, shape='increasing')", {}),
    ],
)
def test_the_shape_holds_with_other_models_and_options(template, terms, options):
    fit = fitted(template, f"y ~ z + {terms}", hinge(), [0.45, 0.55], **options)
    for label in "ab":
        assert has_shape(curves(fit, GRID.assign(g=label)), "increasing")
    if template is pmq.Score:
        assert (np.diff(curves(fit, hinge())) >= 0).all()


def test_the_shape_survives_saving_another_adjustment_and_refits(tmp_path):
    data = hinge()
    template = pmq.ALD('y ~ z + s(x, shape="increasing")', data)
    fit = template.fit(sampler="laplace", random_seed=1)
    fit.save(tmp_path / "fit.nc")
    loaded = pmq.load(tmp_path / "fit.nc")
    np.testing.assert_array_equal(curves(loaded), curves(fit))
    beta = pmq.adjust(loaded.idata, cluster=data["c"])["posterior"]["beta"].mean(["chain", "draw"])
    X = fit._design.new_rows(GRID, fit._layout.terms, False, False).X
    assert has_shape(X @ beta.values.T, "increasing")
    free = pmq.ALD("y ~ z + s(x)", data)
    assert pmq.compare({"held": template, "free": free}, 3, random_seed=1)["excess"].max() > 0


def test_an_input_with_few_values_can_still_bend():
    data = hinge(3000).assign(x=lambda d: (4 * d["x"]).round() / 4)
    data["y"] = data["x"] ** 2 + 0.2 * data["z"]
    fit = fitted(pmq.ALD, "y ~ s(x, shape='convex')", data)
    assert has_shape(curves(fit), "convex")
    np.testing.assert_allclose(curves(fit, data)[:, 0], data["x"] ** 2, atol=0.04)


@pytest.mark.parametrize("effects", ["", " + (1 | c)"])
def test_a_plain_contradiction_warns_and_the_shape_still_holds(effects):
    with pytest.warns(pmq.QuantileWarning, match="plainly contradict the shape of s") as caught:
        fit = fitted(pmq.ALD, "y ~ z + s(x, shape='decreasing')" + effects, hinge())
    assert caught[0].message.terms == ("s(x, shape='decreasing')",)
    assert np.isfinite(fit.summary()["upper"]).all()
    assert has_shape(curves(fit), "decreasing")


def test_the_nearest_point_is_isotonic_regression_when_errors_are_independent(rng):
    values = rng.normal(size=30) + np.arange(30) / 10
    sd = rng.uniform(0.5, 2, 30)
    normal = Gaussian(1000 * values, np.diag(sd))
    projected = normal.colour(nearest(normal, np.diff(np.eye(30), axis=0)))
    expected = optimize.isotonic_regression(1000 * values, weights=sd**-2).x
    np.testing.assert_allclose(projected, expected, atol=1e-4)


@pytest.mark.parametrize(
    ("terms", "cause"),
    [
        ("s(x, shape='rising')", "shape must be one of"),
        ("s(x, z, shape='convex')", "goes with one column"),
        ("s(x, period=1, shape='convex')", "goes with one column"),
        ("x + s(x, shape='increasing')", "holds the straight line"),
        ("s(x) + s(x, by=g, shape='convex')", "are differences"),
    ],
)
def test_shapes_that_cannot_be_imposed_are_refused(terms, cause):
    with pytest.raises(ValueError, match=cause):
        pmq.ALD(f"y ~ {terms}", hinge())


@pytest.mark.filterwarnings("ignore:.*contradict")
def test_another_term_in_the_same_column_warns_unless_it_is_harmless():
    fitted(pmq.ALD, "y ~ z + x + s(x, shape='convex') + s(x, period=0.1, k=4)", hinge())
    with pytest.warns(pmq.QuantileWarning, match="need not be increasing"):
        fitted(pmq.ALD, "y ~ z + I(x**2) + s(x, shape='increasing')", hinge())
