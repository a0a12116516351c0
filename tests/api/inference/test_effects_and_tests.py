"""Marginal effects, simultaneous bands, tests of hypotheses, and tables of several fits."""

import re
from html.parser import HTMLParser

import numpy as np
import pytest
from scipy import stats

import pymc_quantile as pmq
from tables import fitted, mixed_table, table

DATA = table(900).assign(idle=np.random.default_rng(9).normal(size=900), w=1 + np.arange(900) % 3)
LEVELS = [0.25, 0.5, 0.75]


@pytest.fixture(scope="module")
def fit():
    """A fit at three quantile levels, in which z**2, g and `idle` have no true effect."""
    return fitted(pmq.ALD, "y ~ x + I(z**2) + z + C(g) + idle", DATA, LEVELS)


def mean_change(fit, before, after, weights=None, **options):
    """The mean change in each level's prediction from the table `before` to the table `after`."""
    low, high = (
        fit.predict(d, monotone=False, **options)["estimate"].unstack() for d in (before, after)
    )
    return np.average(high - low, axis=0, weights=weights)


@pytest.mark.parametrize("scale", ["formula", "response"])
@pytest.mark.parametrize("options", [{}, {"weights": "w"}, {"upper": 2.9}])
def test_marginal_effects_are_differences_of_predictions(scale, options):
    data = DATA.assign(y=(DATA["y"] + 12).clip(upper=np.exp(options.get("upper", 9))))
    formula = "np.log(y) ~ np.log(x + 1) * g + s(z, k=6) + bs(idle, df=4, extrapolation='extend')"
    fit = fitted(pmq.ALD, formula, data, [0.3, 0.6], **options)
    effects = fit.marginal_effects(scale=scale)["estimate"].unstack()
    settings = {"weights": data["w"] if "weights" in options else None, "scale": scale}
    for name in ("x", "z", "idle"):
        ends = (data.assign(**{name: data[name] + step}) for step in (-1e-6, 1e-6))
        np.testing.assert_allclose(
            effects[name], mean_change(fit, *ends, **settings) / 2e-6, 1e-3, 1e-5
        )
    expected = mean_change(fit, data.assign(g="a"), data.assign(g="c"), **settings)
    np.testing.assert_allclose(effects["g[T.c]"], expected)


def test_a_linear_terms_effect_is_its_coefficient(fit):
    effects = fit.marginal_effects("x")
    expected = fit.summary(p_values=True).xs("x", level="term")
    np.testing.assert_allclose(effects, expected[effects.columns], rtol=1e-6)
    slope = fit.contrast({(0.5, "z"): 1, (0.5, "I(z**2)"): 2 * DATA["z"].mean()})
    np.testing.assert_allclose(fit.marginal_effects("z").loc[0.5, "z"], slope, rtol=1e-4)


def test_an_effect_on_the_response_scale_has_the_spread_of_the_draws():
    fit = fitted(pmq.ALD, "np.log(y + 12) ~ x", DATA)
    a, b = np.concatenate(fit.idata.posterior["beta"].values)[:, 0].T
    draws = np.mean(b * np.exp(a + np.outer(DATA["x"], b)), axis=0)
    assert fit.marginal_effects(scale="response")["se"].item() == pytest.approx(
        draws.std(), rel=0.02
    )


def test_effects_by_group_and_of_dates_booleans_and_codes_are_their_coefficients():
    data = mixed_table()
    fit = fitted(pmq.ALD, "y ~ x * g + day + high + C(k) + I(z > 1)", data)
    beta = fit.summary().loc[0.5, "estimate"]
    by_group = fit.marginal_effects("x", by="g").loc[0.5, "x"]["estimate"]
    np.testing.assert_allclose(by_group, beta["x"] + np.r_[0, beta["x:g[T.b]"], beta["x:g[T.c]"]])
    with pytest.warns(pmq.QuantileWarning, match="no slope to give for 'z'"):
        effects = fit.marginal_effects().loc[0.5, "estimate"]
    np.testing.assert_allclose(
        effects[["day", "high", "k[T.2]"]], beta[["day", "high", "C(k)[T.2]"]]
    )
    for bad, message in (("z", "no slope"), ("w", "and not 'w'")):
        with pytest.raises(ValueError, match=message):
            fit.marginal_effects(bad)


def test_effects_average_over_more_rows_than_a_plot_shows(tmp_path):
    data = table(9000)
    fitted(pmq.ALD, "y ~ x * z", data).save(tmp_path / "fit.nc")
    fit = pmq.load(tmp_path / "fit.nc")
    expected = mean_change(fit, data, data.assign(x=data["x"] + 1))
    np.testing.assert_allclose(fit.marginal_effects("x")["estimate"], expected)


def test_a_simultaneous_band_has_its_stated_joint_probability(fit):
    band = fit.summary(0.9, simultaneous=True, p_values=True).xs("idle", level="term")
    law = stats.multivariate_normal(band["estimate"], fit.cov().to_numpy()[6::7, 6::7])
    assert law.cdf(band["upper"], lower_limit=band["lower"]) == pytest.approx(0.9, abs=0.01)
    assert band["p_value"].min() == pytest.approx(fit.test("idle")["p_value"], abs=0.01)
    assert list(fit.summary(p_values=True))[:-1] == list(fit.summary())


def test_along_a_line_the_band_is_between_pointwise_and_scheffes():
    fit = fitted(pmq.ALD, "y ~ x", DATA)

    def height(**options):
        """The height of the band at its first point."""
        outline = fit.plot_curves("x", **options).axes[0].collections[1].get_paths()[0].vertices
        return np.ptp(outline[outline[:, 0] == outline[0, 0], 1])

    assert 2.3 < 1.96 * height(simultaneous=True) / height() < stats.chi.ppf(0.95, 2) + 0.03


def test_at_one_level_the_test_is_a_wald_test():
    fit = fitted(pmq.ALD, "y ~ x + g", DATA)
    beta = fit.summary()["estimate"].to_numpy()[2:]
    V = fit.cov().to_numpy()[2:, 2:]
    wald = beta @ np.linalg.solve(V, beta)
    result = fit.test("g")
    assert result["statistic"] ** 2 == pytest.approx(wald)
    assert result["p_value"] == pytest.approx(stats.chi2.sf(wald, 2), abs=0.01)
    with pytest.raises(ValueError, match="has one"):
        fit.test("x", "constant")


@pytest.mark.parametrize(
    ("term", "hypothesis", "holds"),
    [
        ("x", "zero", False),
        ("x", "constant", False),
        ("x", "positive", True),
        ("x", "negative", False),
        ("z", "positive", False),
        ("z", "constant", True),
        ("I( z ** 2 )", "zero", True),
        ("g", "zero", True),
        (["C(g)", "z"], "zero", False),
    ],
)
def test_only_false_hypotheses_are_rejected(fit, term, hypothesis, holds):
    assert (fit.test(term, hypothesis)["p_value"] > 0.01) == holds


def test_smooths_and_interactions_are_tested_whole():
    data = DATA.assign(y=DATA["y"] + np.cos(2 * DATA["z"]) + DATA["z"])
    fit = fitted(pmq.ALD, "y ~ x * g + s(z, k=12) + s(idle)", data, [0.3, 0.7])
    assert fit.test("s(z)")["p_value"] < 0.001
    assert fit.test("s( idle )")["p_value"] > 0.01
    assert fit.test_equal_slopes("x:g")["df"] == fit.test_equal_slopes("g")["df"] == 2
    for bad, message in [
        (("s(z)", "positive"), "no one sign"),
        (("q",), "no term"),
        (("x", ""), "must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit.test(*bad)


def test_the_table_has_each_fits_numbers(fit):
    text = pmq.table(
        {"Full": fit, "Short": fitted(pmq.Score, "y ~ x", DATA[:500], cluster=np.arange(500) // 2)}
    )
    lines = text.splitlines()
    place = next(k for k, line in enumerate(lines) if line.startswith("x "))
    expected = fit.summary().xs("x", level="term")
    np.testing.assert_allclose(
        np.array(lines[place].split()[1:4], float), expected["estimate"], atol=1e-3
    )
    errors = np.array(re.findall(r"\((.*?)\)", lines[place + 1])[:3], float)
    np.testing.assert_allclose(errors, expected["se"], atol=1e-3)
    assert re.search(r"Rows +900 +900 +900 +500", text)
    assert all(words in " ".join(text.split()) for words in ("sandwich", "250 clusters"))


def test_users_text_stays_text_in_a_table():
    odd = "x<b>$a_1$ & 5% | \\x{*}\n#"
    fits = {odd: fitted(pmq.ALD, "y ~ g", DATA.replace({"g": {"b": odd}}))}

    class Page(HTMLParser):
        text = ""

        def handle_data(self, data):
            self.text += data

    page = Page()
    page.feed(pmq.table(fits, "html"))
    assert page.text.count(odd.replace("\n", " ")) == 2
    latex = pmq.table(fits, "latex")
    assert (
        latex.count(r"\textless{}b\textgreater{}\$a\_1\$ \& 5\% \textbar{} \textbackslash{}x\{")
        == 2
    )
    rows = [line for line in pmq.table(fits, "markdown").splitlines() if line.startswith("|")]
    assert {len(re.findall(r"(?<!\\)\|", line)) for line in rows} == {3}
    assert r"x\<b\>\$a\_1\$" in rows[0]
    with pytest.raises(ValueError, match="format must be"):
        pmq.table(fits, "rtf")


def test_the_joint_model_can_test_a_constant_slope_unless_it_assumes_one():
    fit = fitted(pmq.JointALD, "y ~ x", DATA, [0.93, 0.95, 0.97])
    assert fit.test("x", "constant")["p_value"] < 1
    with pytest.raises(ValueError, match="no test"):
        fitted(pmq.JointALD, "y ~ x", DATA, [0.9, 0.95], common_slopes=True).test("x", "constant")


def test_a_steep_term_has_a_slope_unless_it_is_infinitely_steep():
    data = DATA.assign(size=np.exp(3 * DATA["z"]), count=(3 * DATA["x"]).round())
    fit = fitted(pmq.ALD, "y ~ np.log(size) + np.sqrt(count)", data)
    expected = fit.summary()["estimate"].iloc[1] * np.mean(1 / data["size"])
    assert fit.marginal_effects("size")["estimate"].item() == pytest.approx(expected, rel=1e-5)
    with pytest.raises(ValueError, match="infinitely steep"):
        fit.marginal_effects("count")
