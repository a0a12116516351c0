"""Effects and curves that change one column, on which other columns or lags may depend.

A ready-made column is one that the user computed from others before the fit, such as a square or a
product. It cannot be held fixed while its source changes.
"""

import re

import numpy as np
import pandas as pd
import pytest

import pymc_quantile as pmq
from tables import fitted, warns

DECILES = np.arange(1, 10) / 10


def workers(count=1500):
    """A table with a quadratic effect of `exper`, and a treatment whose effect grows with x."""
    rng = np.random.default_rng(0)
    exper = rng.integers(1, 41, count)
    x = rng.normal(1, 1, count)
    took = rng.random(count) < 1 / (1 + np.exp(1 - x))
    data = pd.DataFrame({"exper": exper, "x": x, "took": took * 1})
    data["size"] = rng.lognormal(2, 0.7, count)
    data["arm"] = np.where(took, "drug", "placebo")
    data["region"] = rng.choice(["east", "south", "west"], count)
    data["y"] = exper / 10 - exper**2 / 500 + x + took * (1 + 1.5 * x) + rng.normal(size=count)
    return data


WORKERS = workers()


def median_fit(formula, data=WORKERS, **options):
    """An ALD fit at the median."""
    return fitted(pmq.ALD, formula, data, 0.5, **options)


def estimates(result):
    """The estimates in a table, or in the summary of a result, as an array."""
    table = result if isinstance(result, pd.DataFrame) else result.summary()
    return table["estimate"].to_numpy()


def slope_of_curve(fit, x, **options):
    """The slope of the first curve that `plot_curves` draws along the column x."""
    line = fit.plot_curves(x, **options).axes[0].lines[0]
    return np.polyfit(line.get_xdata(), line.get_ydata(), 1)[0]


@pytest.mark.parametrize(
    ("terms", "code", "name"),
    [
        ("exper", "exper**2", "exper"),
        ("exper", "(exper**2 / 100).round(1)", "exper"),
        ("exper", "((exper - 17.3)**2).astype('float32')", "exper"),
        ("exper", "exper.clip(lower=12) - 12", "exper"),
        ("size", "np.log(size).round(2)", "size"),
        ("took + x", "(took * x).round(2)", "took"),
        ("exper + x", "(exper - exper.mean()) * (x - x.mean())", "x"),
        ("region + x", "(region == 'south') * x", "region"),
        ("took + np.log(size)", "took * np.log(size)", "size"),
        ("size + exper", "size / exper**2", "exper"),
    ],
)
def test_a_ready_made_column_is_refused_with_a_term_that_gives_the_same_fit(terms, code, name):
    data = WORKERS.assign(made=eval(code, {"np": np}, dict(WORKERS.items())))
    fit = median_fit(f"y ~ {terms} + made", data)
    for question in (fit.marginal_effects, fit.plot_curves):
        with pytest.raises(ValueError, match="'made' is computed from"):
            question(name)
    with pytest.raises(ValueError, match="computed from") as error:
        fit.marginal_effects("made")
    term = re.search("Write (.*) in place of made", str(error.value))[1]
    mended = median_fit(f"y ~ {terms} + {term}", data)
    gaps = (estimates(mended.predict()) - estimates(fit.predict())) / fit.predict()["se"]
    assert np.abs(gaps).mean() < 0.2
    assert np.isfinite(estimates(mended.marginal_effects(name))).all()


def test_population_questions_refuse_a_ready_made_product_and_answer_for_other_columns():
    data = WORKERS.assign(took_x=WORKERS["took"] * WORKERS["x"])
    fit = fitted(pmq.ALD, "y ~ took + x + took_x + exper", data, DECILES)
    for question in (fit.population_effects, fit.decompose, lambda _: fit.marginal_effects()):
        with pytest.raises(ValueError, match=r"I\(took \* x\)"):
            question("took")
    written = fitted(pmq.ALD, "y ~ took * x + exper", data, DECILES)
    effects = (estimates(model.population_effects("exper", 0.5)) for model in (fit, written))
    np.testing.assert_allclose(*effects, rtol=0.05)


def test_a_curve_of_no_known_formula_and_a_product_of_an_absent_column_are_noticed():
    data = WORKERS.assign(bent=np.log(WORKERS["size"] + 7), dose=WORKERS["took"] * WORKERS["size"])
    with pytest.raises(ValueError, match=r"s\(size\)"):
        median_fit("y ~ size + bent", data).marginal_effects("size")
    with pytest.raises(ValueError, match="'dose' is zero"):
        median_fit("y ~ took + dose", data).marginal_effects("took")
    with pytest.raises(ValueError, match=r"I\(size \* z\)"):
        median_fit("y ~ size + dose", data).marginal_effects("size")


def test_a_dummy_of_a_range_has_an_effect_and_its_number_has_no_slope():
    fit = median_fit("y ~ exper + senior + x", WORKERS.assign(senior=WORKERS["exper"] >= 25))
    for question in (fit.marginal_effects, fit.plot_curves):
        with pytest.raises(ValueError, match=r"I\(exper >= 25\)"):
            question("exper")
    with warns("no-slope"):
        effects = fit.marginal_effects()
    np.testing.assert_allclose(estimates(effects), estimates(fit)[2:], rtol=1e-6)


def test_sibling_dummies_give_the_effects_of_their_category():
    data = WORKERS.join(pd.get_dummies(WORKERS["region"], dtype=int))
    data["pay"] = np.exp(data["y"] / 5 + data["south"] + 2 * data["west"])
    dummies = fitted(pmq.ALD, "np.log(pay) ~ south + west + x", data, DECILES)
    category = fitted(pmq.ALD, "np.log(pay) ~ region + x", data, DECILES)
    np.testing.assert_allclose(
        estimates(dummies.marginal_effects(["south", "west"], scale="response")),
        estimates(category.marginal_effects("region", scale="response")),
        rtol=0.01,
    )
    with pytest.raises(ValueError, match="dummies of one category"):
        dummies.population_effects("south")
    np.testing.assert_allclose(
        estimates(dummies.population_effects("south", 0.5, among="treated")),
        estimates(category.population_effects("region", 0.5, among="treated"))[0],
        atol=0.02,
    )


def test_traits_of_groups_and_ids_are_not_taken_for_derived_columns():
    rng = np.random.default_rng(1)
    school = rng.integers(12, size=len(WORKERS))
    traits = {name: rng.normal(size=12)[school] for name in ("budget", "height")}
    data = WORKERS.assign(**traits, private=school % 3 == 0, id=np.arange(len(WORKERS)))
    fit = median_fit("y ~ budget + height + private + id + took", data)
    np.testing.assert_allclose(estimates(fit.marginal_effects()), estimates(fit)[1:], rtol=1e-5)


def test_a_plot_holds_a_column_and_its_square_at_one_row():
    data = WORKERS.assign(square=(WORKERS["exper"] - 20) ** 2)
    fit = median_fit("y ~ x + exper + square", data)
    line = fit.plot_curves("x").axes[0].lines[0]
    exper = data["exper"].quantile(0.5, interpolation="higher")
    rows = {"x": line.get_xdata(), "exper": exper, "square": (exper - 20) ** 2}
    np.testing.assert_allclose(line.get_ydata(), estimates(fit.predict(rows)))
    with pytest.raises(ValueError, match="computed from"):
        fit.plot_curves("x", at={"exper": 5})
    assert fit.plot_curves("x", at={"exper": 5, "square": 225}).axes


@pytest.fixture(scope="module")
def by_dummy():
    """A fit in which the treatment is a column of zeros and ones."""
    return fitted(pmq.ALD, "y ~ took * x", WORKERS, DECILES)


@pytest.mark.parametrize(
    ("terms", "name", "term"),
    [
        ("C(arm, contr.treatment('placebo')) * x", "arm", "arm[T.drug]"),
        ("0 + C(arm, levels=['placebo', 'drug']) * x", "arm", "arm[T.drug]"),
        ("arm + x + C(arm, contr.SAS):x", "arm", "arm[T.drug]"),
        ("I(arm == 'drug') * x", "arm", "arm[T.drug]"),
        ("C(ordered, contr.sum) * x", "ordered", "ordered[T.drug]"),
        ("C(spared, contr.treatment(True)) * x", "spared", "spared[T.False]"),
        ("C(code, contr.treatment(2)) * x", "code", "code[T.1]"),
    ],
)
def test_effects_are_from_the_formulas_baseline(by_dummy, terms, name, term):
    ordered = pd.Categorical(WORKERS["arm"], ["placebo", "drug"], ordered=True)
    data = WORKERS.assign(ordered=ordered, spared=WORKERS["took"] == 0, code=2 - WORKERS["took"])
    fit = fitted(pmq.ALD, f"y ~ {terms}", data, DECILES)
    for question in (
        lambda fit, name: fit.marginal_effects(name),
        lambda fit, name: fit.population_effects(name, 0.5, among="treated"),
        lambda fit, name: fit.decompose(name, 0.5),
    ):
        expected = estimates(question(by_dummy, "took"))
        np.testing.assert_allclose(estimates(question(fit, name)), expected, atol=0.03)
    assert fit.marginal_effects(name).index.unique("variable").tolist() == [term]


def test_the_effects_of_a_category_are_its_coefficients_in_their_order():
    fit = median_fit("y ~ C(region, contr.treatment('south'), levels=['west', 'south', 'east'])")
    effects = fit.marginal_effects()
    assert effects.index.unique("variable").tolist() == ["region[T.west]", "region[T.east]"]
    np.testing.assert_allclose(estimates(effects), estimates(fit)[1:])


def series(count=2000):
    """A series of y = x + 2 lag(x) + d + 2 lag(d) + noise, where d is on or off at random."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.uniform(1, 3, count), "d": rng.integers(2, size=count)})
    both = data["x"] + data["d"]
    data["y"] = both + 2 * both.shift() + rng.normal(size=count)
    return data.assign(t=np.arange(count), state=np.where(data["d"], "on", "off"))


SERIES = series()


@pytest.mark.parametrize(
    "terms",
    [
        "x + lag(x)",
        "x + x.diff()",
        "np.log(x) + lag(np.log(x)) + x.pct_change()",
        "lag(x * d) + np.log(x).diff(2)",
        "lag(x) + x.rolling(3).sum()",
        "np.log(x) + x:lag(x, 2) + I(lag(x - d)**2)",
    ],
)
def test_a_slope_is_that_of_predictions_for_a_series_that_is_higher_throughout(terms):
    fit = median_fit(f"y ~ {terms}", SERIES, time="t")
    low, high = (estimates(fit.predict(SERIES.assign(x=SERIES["x"] + h))) for h in (-1e-3, 1e-3))
    effect = fit.marginal_effects("x")
    assert effect["estimate"].item() == pytest.approx(np.nanmean(high - low) / 2e-3, rel=1e-4)
    assert "with lags" in str(effect)


@pytest.mark.parametrize("name", ["d", "state"])
def test_population_effects_and_curves_run_through_the_lags(name):
    fit = fitted(pmq.ALD, f"y ~ x + lag(x) + {name} + lag({name})", SERIES, DECILES, time="t")
    for effect in (
        fit.population_effects("x", 0.5),
        fit.population_effects(name, 0.5),
        fit.population_effects(name, 0.5, among="treated"),
    ):
        assert abs(estimates(effect).item() - 3) < 3 * effect.summary()["se"].item() < 0.5
        assert "lasting change" in str(effect)
    beta = fit.summary()["estimate"].loc[0.1].to_numpy()
    assert estimates(fit.marginal_effects(name))[0] == pytest.approx(beta[3] + beta[4])
    assert estimates(fit.marginal_effects("lag(x)"))[0] == pytest.approx(beta[2])
    assert slope_of_curve(fit, "x") == pytest.approx(beta[1] + beta[2])
    assert slope_of_curve(fit, "x", at={"lag(x)": 2}) == pytest.approx(beta[1])


def test_the_responses_own_past_is_held_and_said_to_be():
    fit = fitted(pmq.ALD, "y ~ x + lag(y)", SERIES, DECILES, time="t")
    effect = fit.marginal_effects("x")
    np.testing.assert_allclose(estimates(effect), fit.summary()["estimate"].xs("x", level="term"))
    assert "past y fixed" in str(effect)
    assert "own past is held fixed" in " ".join(str(fit.population_effects("x", 0.5)).split())


@pytest.mark.parametrize(
    ("terms", "message"),
    [("x + lag(x > 2)", r"np.log\(lag\(x\)\)"), ("x.diff()", "as it was")],
)
def test_a_lasting_change_that_cannot_be_followed_is_refused(terms, message):
    with pytest.raises(ValueError, match=message):
        median_fit(f"y ~ {terms}", SERIES, time="t").marginal_effects("x")
