"""Figures hold the fit's own numbers, and users' text stays text in them and in HTML."""

from html.parser import HTMLParser

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import pymc_quantile as pmq
from tables import fitted, table

DATA = table()
# This name would break matplotlib's mathematics, or HTML, if it were not escaped.
ODD_NAME = r"_$\frac{$ <b>&"


@pytest.fixture(scope="module")
def fit():
    """A fit at three quantile levels, with two numeric covariates and a category."""
    return fitted(pmq.ALD, "y ~ x + z + g", DATA, [0.25, 0.5, 0.75])


def test_the_plot_of_coefficients_shows_the_summarys_estimates_and_intervals(fit):
    axes = fit.plot(prob=0.9, unadjusted=True).axes
    rows = fit.summary(0.9).xs("x", level="term")
    assert [axis.get_title() for axis in axes] == list(fit.summary().loc[0.5].index)
    axis = axes[1]
    assert (axis.get_xlabel(), axis.get_ylabel()) == ("Quantile level", "Coefficient")
    np.testing.assert_allclose(axis.lines[0].get_xydata(), rows["estimate"].reset_index())
    heights = axis.collections[0].get_paths()[0].vertices[:, 1]
    assert set(heights) == {*rows["lower"], *rows["upper"]}
    margin = axis.lines[2].get_ydata() - rows["estimate"]
    np.testing.assert_allclose(margin, 1.6449 * rows["posterior_sd"], rtol=1e-4)


def test_curves_are_predictions_at_the_values_held(fit):
    axis = fit.plot_curves("x", at={"z": 1, "g": "b"}).axes[0]
    x, drawn = axis.lines[2].get_data()
    expected = fit.predict(pd.DataFrame({"x": x, "z": 1, "g": "b"})).xs(0.75, level="tau")
    np.testing.assert_allclose(drawn, expected["estimate"])
    np.testing.assert_array_equal(axis.collections[0].get_offsets(), DATA[["x", "y"]])
    assert [tick.get_text() for tick in fit.plot_curves("g").axes[0].get_xticklabels()] == [*"abc"]


def test_curves_draw_a_sample_of_many_rows():
    axis = fitted(pmq.ALD, "y ~ x", table(20_000)).plot_curves("x").axes[0]
    assert len(axis.collections[0].get_offsets()) == 4000


def test_calibration_shows_the_shares_covered(fit):
    new = table(seed=5)
    tau, excess = fit.plot_calibration(new).axes[0].lines[-1].get_data()
    fitted_values = fit.predict(new)["estimate"].unstack()
    np.testing.assert_allclose(tau + excess, fitted_values.ge(new["y"], axis=0).mean())


def test_densities_integrate_to_one():
    fit = fitted(pmq.LID, "y ~ x", DATA, knots=2)
    for line in fit.plot_density({"x": [0.2, 1.8]}).axes[0].lines:
        assert np.trapezoid(*line.get_data()[::-1]) == pytest.approx(1, abs=0.02)


def test_plots_use_the_axes_given(fit):
    figure, axes = plt.subplots(1, 4)
    assert fit.plot(["x", "z"], ax=axes[:2]) is figure
    assert fit.plot_curves("x", ax=axes[2]) is fit.plot_calibration(DATA, ax=axes[3]) is figure
    assert all(axis.lines for axis in axes)


@pytest.mark.parametrize(
    ("draw", "cause"),
    [
        (lambda fit: fit.plot("w"), "'w'"),
        (lambda fit: fit.plot(ax=plt.subplots(2)[1]), "list of 5"),
        (lambda fit: fit.plot_curves("y"), "one of the columns"),
        (lambda fit: fit.plot_curves("x", at={"w": 1}), "at= names 'w'"),
        (lambda fit: fit.plot_density(DATA[:1]), "Use LID"),
    ],
)
def test_a_bad_request_for_a_plot_is_refused(fit, draw, cause):
    with pytest.raises(ValueError, match=cause):
        draw(fit)


def test_odd_names_are_drawn_as_they_are():
    data = DATA.rename(columns={"x": ODD_NAME}).replace({"g": {"b": ODD_NAME}})
    fit = fitted(pmq.ALD, f"y ~ `{ODD_NAME}` + g", data)
    figures = [
        fit.plot(),
        fit.plot(ax=plt.subplots()[1]),
        fit.plot_curves(ODD_NAME),
        fit.plot_curves("g"),
    ]
    for figure in figures:
        # Drawing would raise an error if matplotlib took the name for mathematics.
        figure.canvas.draw()
        assert any(ODD_NAME in text.get_text() for text in figure.findobj(plt.Text))


def test_html_escapes_names_categories_and_warnings():
    class Page(HTMLParser):
        tags = ()
        text = ""

        def handle_starttag(self, tag, attributes):
            self.tags += (tag,)

        def handle_data(self, data):
            self.text += data

    data = DATA.rename(columns={"x": "<img>"}).assign(g=DATA["g"].mask(DATA.index < 2, "d<script>"))
    template = pmq.ALD("y ~ `<img>` + g", data)
    with pytest.warns(pmq.QuantileWarning):
        fit = template.fit(random_seed=1)
    for shown in (template, fit):
        page = Page()
        page.feed(shown._repr_html_())
        assert not {"img", "script"} & set(page.tags)
        assert "y ~ `<img>` + g" in page.text
    assert "beyond the quantile for the term 'g[T.d<script>]'" in page.text


def test_one_level_gives_a_forest_plot():
    fit = fitted(pmq.ALD, "y ~ x + z + g", DATA)
    (axis,) = fit.plot(least_squares=True).axes
    rows = fit.summary().loc[0.5][1:]
    assert [tick.get_text() for tick in axis.get_yticklabels()] == list(rows.index)
    np.testing.assert_allclose(axis.lines[1].get_xdata(), rows["estimate"])
    X = np.column_stack([np.ones(600), DATA[["x", "z"]], DATA["g"] == "b", DATA["g"] == "c"])
    np.testing.assert_allclose(axis.lines[2].get_xdata(), np.linalg.lstsq(X, DATA["y"])[0][1:])
    assert len(fit.plot("g").axes[0].get_yticks()) == 2


def test_groups_are_overlaid_and_named_at_their_ends(fit):
    axis = fit.plot_curves("x", by="g", bands=False, at={"z": 0}).axes[0]
    assert len(axis.collections) == 1
    x, drawn = axis.lines[4].get_data()
    expected = fit.predict(pd.DataFrame({"x": x, "z": 0, "g": "b"})).xs(0.5, level="tau")
    np.testing.assert_allclose(drawn, expected["estimate"])
    assert {text.get_text() for text in axis.texts} == {
        f"{g}, {t}" for g in "abc" for t in (0.25, 0.5, 0.75)
    }
    assert np.diff(sorted(text.get_position()[1] for text in axis.texts)).min() > 0.03
    with pytest.raises(ValueError, match="by must be"):
        fit.plot_curves("x", by="x")


def test_each_facet_has_its_own_rows_and_curves(fit):
    axes = fit.plot_curves("x", by="g", at={"z": 0}, facet=True).axes
    assert [axis.get_title() for axis in axes] == [f"g = {label}, at z = 0" for label in "abc"]
    assert len({axis.get_ylim() for axis in axes}) == 1
    for axis, label in zip(axes, "abc", strict=True):
        assert len(axis.collections[0].get_offsets()) == np.sum(DATA["g"] == label)
        x, heights = axis.lines[1].get_data()
        wanted = fit.predict({"x": x, "z": 0, "g": label}, quantiles=0.5)["estimate"]
        np.testing.assert_allclose(heights, wanted)
    with pytest.raises(ValueError, match="value of by="):
        fit.plot_curves("x", facet=True)
