"""Limits, rounding and values of a response that the formula transforms."""

import re

import numpy as np
import pandas as pd
import pytest

import pymc_quantile as pmq
from tables import assert_same_fit, fitted, table

DATA = table().assign(y=lambda data: np.exp(data["y"] / 4))
CAPPED = DATA.assign(y=DATA["y"].clip(upper=5), cap=5.0)


def response_of(left, data=DATA):
    """The library's description of the response that has this left side of a formula."""
    return pmq.ALD(f"{left} ~ x", data)._setup.table.design.response


def counts(n=2000):
    """A table of Poisson counts with the mean 20 + 10 k, and a covariate x that has no effect."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"k": rng.integers(2, size=n), "x": rng.uniform(size=n)})
    return data.assign(y=rng.poisson(20 + 10 * data["k"]))


@pytest.mark.parametrize(
    "left",
    [
        *("np.log(y)", "log10(2 * y + 1)", "np.log1p(y)", "np.sqrt(y)", "np.arcsinh(y / 3)"),
        *("I(1 / y)", "I(-y)", "I(3 - y**-0.5)", "I((y**0.3 - 1) / 0.3)", "I(2**y)"),
        *("scale(np.log(y))", "I(y / y.max())", "np.log(y / 99 / (1 - y / 99))"),
    ],
)
def test_the_usual_transforms_are_undone(left):
    response = response_of(left)
    raw = np.array([0.05, 1, 30])
    np.testing.assert_allclose(response.inverse(response.transform(raw)), raw)
    assert response.rises == (np.diff(response.transform(raw)) > 0).all()


@pytest.mark.parametrize(
    "left", ["y", "I((y - 2)**2)", "I(1 / (y - 2))", "np.sin(y)", "I(y / x)", "I(y + y**3)"]
)
def test_a_plain_response_and_a_transform_that_cannot_be_undone_have_no_inverse(left):
    assert response_of(left).inverse is None


@pytest.mark.parametrize("template", [pmq.ALD, pmq.Score])
def test_a_limit_on_the_raw_scale_gets_advice_that_works(template, stored):
    with pytest.raises(ValueError, match="a value of y and not of np.log") as caught:
        fitted(template, "np.log(y) ~ x", stored(CAPPED), 0.3, upper=5)
    advised = float(re.search(r"pass upper=([\d.]+)\.", str(caught.value))[1])
    fit = fitted(template, "np.log(y) ~ x", stored(CAPPED), 0.3, upper=advised)
    assert f"{(CAPPED['y'] == 5).sum()} censored" in repr(fit)


@pytest.mark.parametrize(
    ("left", "options", "advice"),
    [
        ("np.log(y)", {"upper": "cap"}, "pass upper=1.609437912434"),
        ("np.log(y)", {"upper": np.full(600, 5)}, "pass upper=1.609437912434"),
        ("np.log(y)", {"upper": 1.61}, "just short of it.*upper=1.609437912434"),
        ("I(-y)", {"upper": 5}, "pass lower=-5"),
    ],
)
def test_a_limit_that_misses_the_capped_values_gets_advice(left, options, advice):
    with pytest.raises(ValueError, match=advice):
        fitted(pmq.ALD, f"{left} ~ x", CAPPED, **options)


def test_a_raw_floor_is_an_error_that_gives_the_right_one():
    with pytest.raises(ValueError, match="at y = 2, pass lower=0.693147180559"):
        pmq.ALD("np.log(y) ~ x", DATA.assign(y=DATA["y"].clip(2)), lower=2)


# Single precision rounds 1.7 up and 2.1 down.
@pytest.mark.parametrize("cap", [1.7, 2.1])
@pytest.mark.parametrize(("left", "transform"), [("y", float), ("np.log(y)", np.log)])
def test_single_precision_values_at_a_limit_count_as_censored(cap, left, transform, stored):
    data = DATA[["y", "x"]].clip(upper=[cap, 9])
    single, double = (
        fitted(pmq.ALD, f"{left} ~ x", stored(data.astype(kind)), 0.2, upper=transform(cap))
        for kind in ("f4", "f8")
    )
    assert f"{(data['y'] == cap).sum()} censored" in repr(single)
    assert_same_fit(double.summary(), single.summary())


@pytest.mark.parametrize(
    ("left", "transform"),
    [("np.log(y)", np.log), ("cube_root(y)", np.cbrt), ("I(y**2)", np.square)],
)
def test_counts_are_spread_before_their_transform(left, transform, stored):
    def cube_root(y):
        return y ** (1 / 3)

    data = counts()
    fit = pmq.ALD(f"{left} ~ k", stored(data), [0.1, 0.9], resolution=1).fit(random_seed=1)
    noise = np.random.default_rng(1).uniform(-0.5, 0.5, len(data))
    truth = transform(data["y"] + noise)[data["k"] == 0].quantile([0.1, 0.9])
    intercepts = fit.summary()[::2]
    assert (abs(intercepts["estimate"] - truth.to_numpy()) < intercepts["se"]).all()
    assert "y spread over steps of 1" in repr(fit)


def test_every_template_spreads_counts_before_their_transform(template):
    fit = fitted(template, "np.log(y) ~ k", counts(600), 0.75, resolution=1)
    assert fit.summary()["estimate"].iloc[0] == pytest.approx(np.log(22.9), abs=0.04)


def test_a_resolution_on_the_formulas_scale_stays_there():
    data = counts().assign(tenths=lambda data: data["y"] / 10)
    first, second = (
        fitted(pmq.ALD, f"{y} ~ k", data, resolution=0.1) for y in ("I(y / 10)", "tenths")
    )
    pd.testing.assert_frame_equal(first.summary(), second.summary())


def test_a_square_root_of_zero_is_spread_upward():
    data = counts().assign(y=lambda data: (data["y"] - 18).clip(0))
    summary = fitted(pmq.ALD, "np.sqrt(y) ~ k", data, resolution=1).summary()
    assert np.isfinite(summary).all(axis=None)


@pytest.mark.parametrize(
    ("formula", "data", "resolution", "advice"),
    [
        ("np.log(y) ~ k + x", counts(), None, "resolution="),
        ("np.log(y) ~ k", counts(), 0.01, "'y' moves in steps of 1,.*resolution=1"),
        ("y ~ k", counts(), 0.01, "resolution=1"),
        ("np.log(y) ~ x", DATA, 1, "not a step in which"),
    ],
)
def test_a_resolution_that_is_lacking_or_wrong_warns(formula, data, resolution, advice):
    with pytest.warns(pmq.QuantileWarning, match=advice):
        fitted(pmq.ALD, formula, data, resolution=resolution)


def test_raw_values_given_to_a_logged_distribution_raise():
    data = DATA.assign(y=1000 * DATA["y"])
    fit = fitted(pmq.LID, "np.log(y) ~ x", data, knots=2)
    assert 0.4 < fit.cdf(data, np.log(data["y"])).mean() < 0.6
    assert fit.density(data[:1], np.linspace(-20, 20)).max() > 0
    for ask in (fit.cdf, fit.density):
        with pytest.raises(ValueError, match=r"on the scale of np.log\(y\)"):
            ask(data[:1], 2000)
