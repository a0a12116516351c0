"""`fit.plot(along=...)` draws an event study, however its model is written."""

import pickle
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_quantile as pmq
from pymc_quantile.cli.commands import main

pytestmark = pytest.mark.filterwarnings("ignore::pymc_quantile.QuantileWarning")
EVENTS = np.arange(-3, 3)
EFFECTS = np.array([0, 0, 0, 1, 2, 3])


def panel(units=60, seed=0):
    """Half of the units adopt a policy in 2003, whose effect then grows by one each year."""
    rng = np.random.default_rng(seed)
    unit, step = np.divmod(np.arange(units * len(EVENTS)), len(EVENTS))
    treated = unit % 2
    y = rng.normal(size=units)[unit] + step / 2 + treated * EFFECTS[step]
    data = pd.DataFrame({"unit": unit, "year": 2000 + step, "treated": treated})
    return data.assign(
        y=y + rng.normal(size=len(y)) / 5,
        arm=np.where(treated, "policy", "control"),
        event=np.where(treated, EVENTS[step], -1),
        coded=np.where(treated, EVENTS[step], -1000),
        text=np.where(treated, EVENTS[step].astype(str), "never"),
    )


DATA = panel()
YEARS = "C(year, contr.treatment(2002))"


def fit_of(terms, levels=0.5, data=DATA, **options):
    template = pmq.ALD(f"y ~ {terms}", data, levels, **options)
    return template.fit(200, random_seed=1, progressbar=False)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def points(axis, hollow=False):
    """The places and heights (2, n) of a panel's estimates, or else of its hollow marks."""
    lines = [line for line in axis.lines if line.get_marker() in ("o", "s")]
    chosen = [line for line in lines if (line.get_markerfacecolor() == "white") == hollow]
    return np.vstack([np.empty((0, 2)), *(line.get_xydata() for line in chosen)]).T


def ends(axis):
    """The lower and upper ends (n, 2) of the intervals in a panel's first series."""
    return np.array(axis.collections[0].get_segments())[:, :, 1]


@pytest.mark.parametrize(
    ("terms", "along", "options"),
    [
        ("C(event, contr.treatment(-1))", "event", {}),
        ("C(event, contr.treatment(-1))", "term", {}),
        ("treated:C(event, contr.treatment(-1))", "C(event,contr.treatment(-1))", {}),
        ("C(coded, contr.treatment(-1))", "coded", {"collinear": "drop"}),
        ("C(text, contr.treatment('-1'))", "text", {"collinear": "drop"}),
        (f"treated:{YEARS}", "year", {}),
        (f"{YEARS}:arm", "term", {}),
        (f"treated * {YEARS}", "year", {"collinear": "drop"}),
    ],
)
def test_each_spelling_gives_the_same_event_study(terms, along, options):
    (axis,) = fit_of(f"{terms} | unit + year", **options).plot(along=along).axes
    origin = 2003 if "year" in terms else 0
    places, heights = points(axis)
    np.testing.assert_array_equal(places - origin, [-3, -2, 0, 1, 2])
    np.testing.assert_allclose(heights, np.delete(EFFECTS, 2), atol=0.25)
    np.testing.assert_array_equal(points(axis, hollow=True), [[origin - 1], [0]])
    assert np.ptp(axis.get_xlim()) < 7


@pytest.fixture(scope="module")
def by_cells():
    """A fit at two levels without group effects, which is quicker."""
    return fit_of(f"treated * {YEARS}", [0.3, 0.7], cluster="unit")


def test_each_level_has_a_panel_with_the_interaction_alone(by_cells):
    axes = by_cells.plot(prob=0.8, along="year").axes
    summary = by_cells.summary(0.8)
    for axis, tau in zip(axes, [0.3, 0.7], strict=True):
        rows = summary.loc[tau].filter(like="treated:", axis=0)
        np.testing.assert_allclose(points(axis)[1], rows["estimate"])
        np.testing.assert_allclose(ends(axis), rows[["lower", "upper"]])
    assert axes[0].get_ylabel() == "Coefficient of treated"
    assert axes[0].get_ylim() == axes[1].get_ylim()
    trend = points(by_cells.plot(YEARS, along="year").axes[0])[1]
    np.testing.assert_allclose(trend, summary.loc[0.3].filter(regex="^C", axis=0)["estimate"])


def test_levels_share_one_axes_side_by_side(by_cells):
    _, axis = plt.subplots()
    by_cells.plot(along="year", ax=axis, least_squares=True, unadjusted=True)
    places = points(axis)[0]
    assert len(set(places)) == 10
    assert np.abs(places - places.round()).max() < 0.25
    legend = [text.get_text() for text in axis.get_legend().get_texts()]
    assert legend == ["Level 0.3", "Level 0.7", "Baseline", "Unadjusted", "Least squares"]


def test_a_simultaneous_band_holds_along_the_values(by_cells):
    names = [f"treated:{YEARS}[T.{year}]" for year in (2000, 2001, 2003, 2004, 2005)]
    covariance = by_cells.cov().loc[0.3, 0.3].loc[names, names].to_numpy()
    margins = np.ptp(ends(by_cells.plot(along="year", simultaneous=True).axes[0]), axis=1) / 2
    errors = stats.multivariate_t(shape=covariance, df=59, seed=0).rvs(40_000)
    assert np.mean((np.abs(errors) <= margins).all(axis=1)) == pytest.approx(0.95, abs=0.01)


def test_a_second_value_that_is_held_at_zero_is_marked():
    """Without units that are never treated, event time less the year is constant in each unit."""
    data = DATA.assign(event=DATA["year"] - 2002 - DATA["treated"])
    fit = fit_of("C(event, contr.treatment(-1)) | unit + year", data=data, collinear="drop")
    (axis,) = fit.plot(along="event").axes
    np.testing.assert_array_equal(points(axis, hollow=True), [[-1, 3], [0, 0]])


def test_each_cohort_has_a_series():
    data = DATA.assign(cohort=np.array(["none", "early", "none", "late"])[DATA["unit"] % 4])
    fit = fit_of(f"C(cohort, contr.treatment('none')) * {YEARS}", data=data)
    (axis,) = fit.plot(along="year").axes
    assert points(axis).shape == (2, 10)
    assert ["early" in text.get_text() for text in axis.get_legend().get_texts()][:2] == [1, 0]
    with pytest.raises(ValueError, match="could be"):
        fit.plot(along="term")


def test_ready_made_dummies_stand_in_the_order_given():
    dummies = {"lead2": -2, "lag0": 0, "lag1": 1}
    data = DATA.assign(**{name: 1 * (DATA["coded"] == event) for name, event in dummies.items()})
    fit = fit_of("lag1 + lag0 + lead2 + C(year)", data=data)
    (axis,) = fit.plot(list(dummies), along="term").axes
    assert [label.get_text() for label in axis.get_xticklabels()] == list(dummies)
    np.testing.assert_allclose(points(axis)[1], fit.summary().loc[0.5].loc[[*dummies], "estimate"])


@pytest.mark.parametrize(
    ("terms", "along", "message"),
    [
        ("treated + C(year)", "treated", "These terms have 'year'"),
        ("treated + year", "year", r"write it in C\(\)"),
        ("C(year, contr.sum)", "year", "Choose a baseline"),
    ],
)
def test_what_cannot_be_drawn_is_an_error(terms, along, message):
    with pytest.raises(ValueError, match=message):
        fit_of(terms).plot(along=along)


def test_a_saved_fit_and_the_command_line_give_the_same_study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("panel.csv", index=False)
    terms = f"treated:{YEARS} | unit + year"
    flags = "--draws 200 --seed 1 --save fit.nc --plot study.svg --along year --table table.txt"
    assert main(["fit", "panel.csv", f"y ~ {terms}", *flags.split(), "--label", "year", "In"]) == 0
    assert "Baseline" in Path("study.svg").read_text()
    assert "treated:In (2004)" in Path("table.txt").read_text()

    saved = pmq.load("fit.nc")
    for fit in (saved, pickle.loads(pickle.dumps(saved))):
        heights = points(fit.plot(along="year").axes[0])[1]
        np.testing.assert_allclose(heights, saved.summary()["estimate"][1:])
        np.testing.assert_allclose(fit.predict(DATA), fit.predict())
