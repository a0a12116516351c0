"""Several columns' population effects in one result, and a decomposition by column."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import pymc_quantile as pmq
from tables import warns

LEVELS = np.arange(1, 20) / 20
ASKED = [0.1, 0.5, 0.9]
N = 4000


def two_groups():
    """In group 1, `a` is higher by one, `b` is twice as wide, and more rows are of kind "low"."""
    rng = np.random.default_rng(0)
    group = np.arange(N) % 2
    a, b, idle, e = rng.normal(size=(4, N))
    is_low = rng.uniform(size=N) < 0.05 + 0.1 * group
    kind = np.where(is_low, "low", rng.choice(["mid", "top"], N))
    data = pd.DataFrame({"group": group, "a": a + group, "b": b * (1 + group), "kind": kind})
    data = data.assign(idle=idle, school=np.arange(N) // 100)
    return data.assign(y=data["a"] / 2 + data["b"] / 2 + group + e, low=-4 * is_low + e)


DATA = two_groups()


def fit_of(formula, data=DATA, **options):
    return pmq.ALD(formula, data, LEVELS, **options).fit(300, random_seed=1, progressbar=False)


def of_term(result, term):
    return result.summary().xs(term, level="term")


def assert_near(result, term, expected):
    rows = of_term(result, term)
    np.testing.assert_array_less(abs(rows["estimate"] - expected), 3 * rows["se"])


@pytest.fixture(scope="module")
def fit():
    return fit_of("y ~ group + a + b + kind")


def test_each_column_has_the_effect_that_it_has_alone(fit):
    together = fit.population_effects(quantiles=ASKED)
    terms = list(together.summary().loc[0.5].index)
    assert terms == ["group", "a", "b", "kind[T.mid]", "kind[T.top]"]
    for name, term in [("a", "a"), ("kind", "kind[T.top]")]:
        alone = fit.population_effects(name, ASKED)
        pd.testing.assert_frame_equal(of_term(together, term), of_term(alone, term), rtol=0.01)
    statistic = pytest.approx(alone.test("kind")["statistic"], rel=0.01)
    assert together.test("kind")["statistic"] == statistic
    assert list(fit.population_effects(["b", "a"], 0.5).summary().loc[0.5].index) == ["b", "a"]


def test_the_columns_errors_are_joint():
    """Two columns that nearly agree have a well determined sum, as their coefficients do."""
    fit = fit_of("y ~ a + twin", DATA.assign(twin=DATA["a"] + DATA["idle"] / 5))
    effects = fit.population_effects(quantiles=0.5)
    both = effects.contrast({(0.5, "a"): 1, (0.5, "twin"): 1})
    assert both["se"] < 0.3 * effects.summary()["se"].min()


@pytest.mark.filterwarnings("ignore::pymc_quantile.QuantileWarning")
def test_a_column_of_few_clusters_widens_no_other_columns_interval():
    fit = fit_of("y ~ a + rare", DATA.assign(rare=DATA["school"] < 4), cluster="school")
    together = fit.population_effects(quantiles=ASKED)
    for name in ("a", "rare"):
        alone = of_term(fit.population_effects(name, ASKED), name)
        ends = ["estimate", "lower", "upper"]
        pd.testing.assert_frame_equal(of_term(together, name)[ends], alone[ends], atol=1e-3)


def test_a_column_with_no_effect_of_its_own_is_left_out_unless_it_is_named():
    fit = fit_of("y ~ group + a + I(b > 0)")
    with warns("no-slope"):
        effects = fit.population_effects(quantiles=0.5)
    assert list(effects.summary().loc[0.5].index) == ["group", "a"]
    with pytest.raises(ValueError, match="no slope to give for 'b'"):
        fit.population_effects(["a", "b"])
    for bad in ([], ["a", 1], 0.5):
        with pytest.raises(TypeError, match="or a list of them"):
            fit.population_effects(bad)


def test_a_ready_made_square_is_an_error_and_not_left_out():
    fit = fit_of("y ~ group + a + square", DATA.assign(square=DATA["a"] ** 2))
    for call in (fit.population_effects, lambda: fit.decompose("group", detailed=True)):
        with pytest.raises(ValueError, match="in place of square"):
            call()


@pytest.mark.filterwarnings("ignore:The overlap is poor")
def test_a_columns_part_follows_its_mean_and_its_spread(fit):
    parts = fit.decompose("group", ASKED, detailed=True)
    assert_near(parts, "a", 0.5)
    assert_near(parts, "b", (2.25**0.5 - 1.5**0.5) * norm.ppf(ASKED))
    assert_near(parts, "kind", 0)
    assert_near(parts, "remainder", 0)
    draws = parts.idata.posterior["beta"]
    summed = draws.sel(term=["a", "b", "kind", "remainder"]).sum("term")
    np.testing.assert_allclose(summed, draws.sel(term="composition"), atol=1e-6)
    plain = of_term(fit.decompose("group", ASKED), "structure")
    pd.testing.assert_frame_equal(of_term(parts, "structure"), plain, rtol=0.01)


def test_a_part_has_the_error_of_its_slope_and_of_the_two_groups_means():
    """At the median of a symmetric response, it is the Oaxaca-Blinder product of the two."""
    data = DATA.assign(y=DATA["y"] - DATA["b"] / 2 + 3 * DATA["a"])
    parts = fit_of("y ~ group + a", data).decompose("group", 0.5, detailed=True)
    of_means = 3.5 * np.sqrt(4 / N)
    assert of_term(parts, "a")["se"].item() == pytest.approx(np.hypot(of_means, N**-0.5), rel=0.25)


def test_a_categorys_part_lies_where_its_rows_do_whatever_the_baseline():
    first, second = (
        fit_of(f"low ~ group + {terms}").decompose("group", ASKED, detailed=True)
        for terms in ("kind + idle", "idle + C(kind, contr.treatment(base='top'))")
    )
    raw = DATA.groupby("group")["low"].quantile(ASKED)
    assert_near(first, "kind", (raw[1] - raw[0]).to_numpy())
    bottom, _, top = of_term(first, "kind")["estimate"]
    assert bottom < 10 * top < 0
    change = of_term(second, "kind")["estimate"] - of_term(first, "kind")["estimate"]
    np.testing.assert_array_less(abs(change), 0.2 * of_term(first, "kind")["se"])


def test_a_column_named_as_a_part_is_told_apart():
    fit = fit_of("y ~ group + total", DATA.rename(columns={"idle": "total"}))
    terms = list(fit.decompose("group", 0.5, detailed=True).summary().loc[0.5].index)
    assert terms == ["total", "composition", "structure", "composition[total]", "remainder"]
