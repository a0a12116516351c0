"""`offset(x)` is a term whose coefficient is one.

So a fit with an offset must be the fit to the response less that offset, and each of its answers
must be that fit's answer with the offset added back. That other fit is the reference here.
"""

import pickle
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_quantile as pmq
from pymc_quantile.cli.commands import main

pytestmark = pytest.mark.filterwarnings("ignore::pymc_quantile.QuantileWarning")
LEVELS = [0.2, 0.5, 0.8]


def offset_table(n=400, seed=0):
    """A table of y = o + x + noise. The offset o is large, and is related to x."""
    rng = np.random.default_rng(seed)
    x, z, noise, other = rng.normal(size=(4, n))
    g = np.arange(n) // 10
    o = 5 + 2 * x + 3 * other
    y = o + x + noise + rng.normal(size=g.max() + 1)[g] / 2
    columns = {"y": y, "x": x, "o": o, "g": g, "z": z, "d": z + noise / 2, "t": np.arange(n)}
    data = pd.DataFrame(columns).assign(w=1 + g % 3, seen=rng.random(n) < 0.85)
    return data.assign(top=np.minimum(y, 10), room=10 - o, pay=np.exp(y / 5), size=np.exp(o / 5))


DATA = offset_table()
NEW = offset_table(200, seed=1)
FEW = NEW[:5]
O = FEW["o"].to_numpy()  # noqa: E741


def fit_of(template, formula, data=DATA, levels=LEVELS, **options):
    return template(formula, data, levels, **options).fit(200, random_seed=1, progressbar=False)


MODELS = {
    "ald": (pmq.ALD, "x", {}),
    "score": (pmq.Score, "x", {}),
    "joint": (pmq.JointALD, "x", {"levels": [0.8, 0.9]}),
    "lid": (pmq.LID, "x", {"knots": 2}),
    "tail": (pmq.Tail, "x", {"levels": [0.95, 0.99]}),
    "smooth": (pmq.ALD, "s(x)", {}),
    "groups": (pmq.ALD, "x + (1 | g)", {}),
    "instruments": (pmq.Score, "x + [d ~ z]", {}),
    "lags": (pmq.ALD, "x + lag(x)", {"time": "t"}),
    "counts": (pmq.ALD, "x", {"frequency": "w", "resolution": 0.01}),
    "survey": (pmq.ALD, "x", {"survey": pmq.Survey(psu="g", weights="w")}),
}


@pytest.fixture(scope="module", params=MODELS)
def pair(request):
    """A fit with an offset, and the same fit to the response less that offset."""
    template, terms, options = MODELS[request.param]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pmq.QuantileWarning)
        return (
            fit_of(template, f"y ~ offset(o) + {terms}", **options),
            fit_of(template, f"rest ~ {terms}", DATA.eval("rest = y - o"), **options),
        )


def assert_shifted(answer, reference, offset):
    """Check a table of estimates by row and level, which should be the reference plus an offset."""
    shift = np.repeat(offset, len(answer) // len(offset))
    expected = reference.add(shift, axis=0).assign(se=reference["se"])
    pd.testing.assert_frame_equal(answer, expected, atol=1e-7)


def unless_refused(question, reference):
    """The reference's answer to a question, or else skip a question that its model cannot take."""
    try:
        return question(reference)
    except ValueError:
        return pytest.skip("This model has no such answer.")


def test_coefficients_and_effects_are_those_of_the_difference(pair):
    fit, reference = pair
    pd.testing.assert_frame_equal(fit.summary(), reference.summary())
    pd.testing.assert_frame_equal(fit.marginal_effects("x"), reference.marginal_effects("x"))


def test_predictions_have_the_offset(pair):
    fit, reference = pair
    assert_shifted(fit.predict(FEW), reference.predict(FEW), O)
    fitted = fit.predict()
    assert_shifted(fitted, reference.predict(), DATA["o"][fitted.index.unique("row")].to_numpy())
    assert fit.predict(FEW.assign(o=np.nan)).isna().all(axis=None)


def test_scores_are_those_of_the_difference(pair):
    fit, reference = pair
    columns = ["pinball", "coverage"]
    expected = reference.evaluate(NEW.eval("rest = y - o"))[columns]
    pd.testing.assert_frame_equal(fit.evaluate(NEW)[columns], expected)


def test_the_distribution_moves_with_the_offset(pair):
    fit, reference = pair
    np.testing.assert_allclose(fit.cdf(FEW, O + 3), reference.cdf(FEW, 3))
    future = FEW.drop(columns="y").assign(t=FEW["t"] + len(DATA))
    expected = unless_refused(lambda fit: fit.simulate(future, 20, random_seed=1), reference)
    np.testing.assert_allclose(fit.simulate(future, 20, random_seed=1), expected + O)
    interval = reference.predict_interval(FEW, 0.6).add(O, axis=0)
    pd.testing.assert_frame_equal(fit.predict_interval(FEW, 0.6), interval)


def test_a_shortfall_moves_with_the_offset(pair):
    fit, reference = pair
    expected = unless_refused(lambda fit: fit.shortfall(FEW), reference)
    assert_shifted(fit.shortfall(FEW), expected, O)


def test_arviz_has_the_response_itself(pair):
    exported, expected = (fit.to_arviz(draws=5, random_seed=1) for fit in pair)
    offset = exported["observed_data"]["y"].values - expected["observed_data"]["rest"].values
    assert np.isin(offset.round(7), DATA["o"].round(7)).all()
    for group, shift in {"log_likelihood": 0, "posterior_predictive": offset}.items():
        if hasattr(expected, group):
            np.testing.assert_allclose(exported[group]["y"], expected[group]["rest"].values + shift)


def test_saved_and_pickled_fits_keep_the_offset(pair, tmp_path):
    fit, _ = pair
    fit.save(tmp_path / "fit.nc")
    for copy in (pmq.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_frame_equal(copy.predict(), fit.predict())
        pd.testing.assert_frame_equal(copy.predict(FEW), fit.predict(FEW))


def heights(figure):
    """The heights of the first line in a figure."""
    return np.asarray(figure.axes[0].lines[0].get_ydata(), float)


def test_plots_have_the_offset():
    fit = fit_of(pmq.LID, "y ~ x + offset(o)", knots=2)
    reference = fit_of(pmq.LID, "I(y - o) ~ x", knots=2)
    curve = heights(reference.plot_curves("x"))
    np.testing.assert_allclose(heights(fit.plot_curves("x", at={"o": 7})), curve + 7)
    np.testing.assert_allclose(fit.density(FEW, O + 1), reference.density(FEW, 1))
    np.testing.assert_allclose(
        heights(fit.plot_density(FEW[:1])), heights(reference.plot_density(FEW[:1]))
    )
    tail = fit_of(pmq.Tail, "y ~ x + offset(o)", levels=0.99)
    levels = heights(fit_of(pmq.Tail, "I(y - o) ~ x", levels=0.99).plot_return_levels(FEW[:1]))
    np.testing.assert_allclose(heights(tail.plot_return_levels(FEW[:1])), levels + O[0])


@pytest.mark.parametrize("terms", ["x", "x | g"])
def test_a_limit_is_on_the_response_itself(terms):
    fit = fit_of(pmq.ALD, f"top ~ offset(o) + {terms}", upper=10)
    reference = fit_of(pmq.ALD, f"I(top - o) ~ {terms}", upper="room")
    pd.testing.assert_frame_equal(fit.summary(), reference.summary())
    assert_shifted(fit.predict(NEW), reference.predict(NEW), NEW["o"].to_numpy())
    assert_shifted(fit.predict(), reference.predict(), DATA["o"].to_numpy())
    pd.testing.assert_frame_equal(fit.marginal_effects(), reference.marginal_effects())


def test_a_heap_that_the_offset_would_hide_is_taken_as_a_limit():
    fit = fit_of(pmq.ALD, "top ~ s(x) + offset(o)", levels=[0.5, 0.9])
    stated = fit_of(pmq.ALD, "top ~ s(x) + offset(o)", levels=[0.5, 0.9], upper=10)
    assert "heap-as-limit" in [warning.code for warning in fit.warnings]
    pd.testing.assert_frame_equal(fit.summary(), stated.summary())


def test_ties_in_the_difference_are_resampled():
    data = DATA.assign(y=DATA["o"].round() + (DATA["y"] - DATA["o"]).round(), o=DATA["o"].round())
    data = data.assign(x=DATA["x"] > 0)
    fit = fit_of(pmq.ALD, "y ~ x + offset(o)", data)
    reference = fit_of(pmq.ALD, "I(y - o) ~ x", data)
    assert "resampling" in repr(fit)
    assert_shifted(fit.predict(data[:5]), reference.predict(data[:5]), data["o"][:5].to_numpy())


def test_censored_times_may_depend_on_the_offset():
    """Here the errors widen with the offset, and so does the chance of being censored."""
    rng = np.random.default_rng(0)
    o = 2.0 * rng.integers(0, 2, 4000)
    time = o + (0.3 + o / 2) * rng.normal(size=len(o))
    censoring = rng.normal(1.5, 1.5, len(o))
    data = {"y": np.minimum(time, censoring), "seen": time <= censoring, "o": o}
    summary = fit_of(pmq.ALD, "y ~ offset(o)", data, 0.5, event="seen").summary()
    assert abs(summary["estimate"].item()) < 2 * summary["se"].item()


def test_effects_in_own_units_are_the_slopes_of_the_predictions():
    fit = fit_of(pmq.ALD, "np.log(pay) ~ x + offset(np.log(size))", levels=0.5)
    before, after = (
        fit.predict(DATA.assign(x=DATA["x"] + step), scale="response")["estimate"].mean()
        for step in (-1e-4, 1e-4)
    )
    effect = fit.marginal_effects(scale="response")["estimate"].item()
    assert effect == pytest.approx((after - before) / 2e-4, rel=1e-5)


@pytest.mark.parametrize("forward", [False, True])
def test_cross_validation_scores_the_response_itself(forward):
    options = {"folds": 3, "random_seed": 1, "forward": forward}
    template = pmq.ALD("y ~ x + offset(o)", DATA, time="t")
    expected = pmq.ALD("I(y - o) ~ x", DATA, time="t").cross_validate(**options)
    np.testing.assert_allclose(template.cross_validate(**options)["pinball"], expected["pinball"])
    without = pmq.ALD("y ~ x", DATA, time="t")
    ranking = pmq.compare({"without": without, "with": template}, **options)
    assert ranking["pinball"].idxmin()[-1] == "with"


def test_several_offsets_add_up_and_may_be_lags():
    fit = fit_of(pmq.ALD, "y ~ x + offset(o) + offset(lag(z) / 10)", time="t")
    reference = fit_of(pmq.ALD, "I(y - (o + lag(z) / 10)) ~ x", time="t")
    pd.testing.assert_frame_equal(fit.summary(), reference.summary())


def test_the_pymc_model_has_the_offset():
    model, reference = (pmq.ALD(text, DATA).model for text in ("y ~ x + offset(o)", "I(y - o) ~ x"))
    point = {"beta": np.array([[0.1, 0.9]])}
    logp = [each.compile_logp(mode="FAST_COMPILE")(point) for each in (model, reference)]
    assert logp[0] == pytest.approx(logp[1])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x:offset(o)", "term of its own"),
        ("y ~ I(2 * offset(o))", "term of its own"),
        ("offset(y) ~ x", "term of its own"),
        ("y ~ x + (offset(o) | g)", "term of its own"),
        ("y ~ [d ~ z + offset(o)]", "term of its own"),
        ("y ~ [d + offset(o) ~ z]", "term of its own"),
        ("y ~ 0 + offset(o)", "nothing to estimate"),
        ("y ~ x - offset(o)", "minus sign"),
        ("y ~ x + offset(C(w))", "one column of numbers"),
        ("y ~ x + offset(np.log(t))", "infinite in 1 of"),
        ("t ~ x + offset(np.log(size))", r"Write np.log\(t\)"),
        ("np.log(pay) ~ x + offset(years)", r"write offset\(np.log\(years\)\)"),
    ],
)
def test_a_mistaken_offset_is_an_error(formula, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pmq.Score(formula, DATA.assign(years=100 * DATA["size"]))


def test_a_users_own_offset_is_an_ordinary_term():
    offset = lambda values: values**2  # noqa: E731, F841
    fit = pmq.ALD("y ~ offset(o)", DATA).fit(100, progressbar=False)
    assert list(fit.summary().index.unique("term")) == ["Intercept", "offset(o)"]


def test_questions_that_would_move_the_offset_are_refused():
    with pytest.raises(ValueError, match="hold the offset fixed"):
        fit_of(pmq.ALD, "y ~ x + o + offset(o)").marginal_effects()
    walk = fit_of(pmq.ALD, "y ~ x + offset(lag(y))", time="t")
    with pytest.raises(ValueError, match="offset has a lag of the response"):
        walk.simulate({"x": 0, "t": [400, 401]})
    with pytest.raises(ValueError, match="fit with an offset"):
        fit_of(pmq.ALD, "y ~ x + offset(o)", levels=np.arange(1, 10) / 10).population_effects("x")


# Counts with an exposure


def count_table(n=3000, seed=0):
    """Poisson counts, of which a fifth are zero. The treated have twice the rate, for less time."""
    rng = np.random.default_rng(seed)
    treated = rng.integers(0, 2, n)
    years = np.exp(rng.normal(0.7 - treated / 2, 0.8))
    return pd.DataFrame({"n": rng.poisson(years * 2**treated), "treated": treated, "years": years})


COUNTS = count_table()
RATES = "np.log(n) ~ treated + offset(np.log(years))"


@pytest.fixture(scope="module")
def rates():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pmq.QuantileWarning)
        return fit_of(pmq.ALD, RATES, COUNTS)


def test_zeros_are_kept_and_the_rate_ratio_is_found(rates):
    assert f"{(COUNTS['n'] == 0).sum()} censored, zeros taken as at most 0.5" in repr(rates)
    assert "coefficient of one: offset(np.log(years))" in " ".join(pmq.table(rates).split())
    median = rates.summary().loc[(0.5, "treated")]
    assert abs(median["estimate"] - np.log(2)) < 2.5 * median["se"]


def test_predictions_are_counts(rates):
    rows = {"treated": 1, "years": [0.01, 2]}
    least, typical = rates.predict(rows, quantiles=0.5, scale="response")["estimate"]
    assert least == 0
    assert typical == pytest.approx(stats.poisson(4).median(), abs=0.5)
    draws = rates.simulate(rows, 200, scale="response", random_seed=1)
    assert np.mean(draws[:, 0] == 0) > 0.95
    chances = rates.cdf({"treated": 0, "years": 1}, [-1, 0, 0.3], scale="response")
    np.testing.assert_allclose(chances, [0, *[stats.poisson(1).pmf(0)] * 2], atol=0.2)
    assert chances[0] == 0


def test_a_latent_prediction_is_the_rate_however_small_the_exposure(rates):
    rows = {"treated": 1, "years": [0.01, 100]}
    options = {"scale": "response", "latent": True}
    small, large = rates.predict(rows, quantiles=0.5, **options).to_numpy()
    np.testing.assert_allclose(small / 0.01, large / 100)
    assert small[0] / 0.01 == pytest.approx(2, rel=0.1)
    np.testing.assert_allclose(rates.cdf(rows, [small[0], large[0]], **options), 0.5)
    draws = rates.simulate(rows, 400, random_seed=1, **options)
    assert np.median(draws[:, 0]) == pytest.approx(small[0], rel=0.15)


def test_a_dask_frame_gives_the_same_fit(rates):
    frame = dd.from_pandas(COUNTS, npartitions=3)
    fit = fit_of(pmq.ALD, RATES, frame)
    gaps = (fit.summary()["estimate"] - rates.summary()["estimate"]) / rates.summary()["se"]
    assert gaps.abs().max() < 1.5  # The counts are spread by other random numbers.
    pd.testing.assert_frame_equal(fit.predict(frame).compute(), fit.predict(COUNTS))


def test_an_offset_on_dask_learns_from_every_partition():
    frame = dd.from_pandas(offset_table(6000), npartitions=3)
    fit = fit_of(pmq.ALD, "y ~ x + offset(center(o))", frame, 0.5)
    at_mean = fit.predict({"x": 0, "o": frame["o"].mean().compute()})["estimate"].item()
    assert at_mean == pytest.approx(fit.summary()["estimate"].iloc[0])


def test_other_zeros_need_a_limit_which_the_error_suggests():
    amounts = COUNTS.assign(n=COUNTS["n"] * 1.5)
    with pytest.raises(ValueError, match=r"n is zero.*such as lower=-0\.2"):
        pmq.ALD(RATES, amounts)
    assert "zeros taken as at most 0.819" in repr(pmq.ALD(RATES, amounts, lower=-0.2))
    with pytest.raises(ValueError, match=r"pass lower=-0\.6931"):
        pmq.ALD(RATES, COUNTS, lower=0)
    with pytest.raises(ValueError, match=r"I\(n / exposure\)"):
        pmq.Tail(RATES, COUNTS, 0.99)


def test_the_command_line_reads_the_exposure(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    COUNTS.to_csv("counts.csv", index=False)
    flags = ["--save", "fit.nc", "--table", "ratios.txt", "--exponentiate", "--draws", "200"]
    assert main(["fit", "counts.csv", RATES, *flags]) == 0
    assert main(["predict", "fit.nc", "counts.csv", "--scale=response", "--output=out.csv"]) == 0
    saved = pmq.load("fit.nc")
    expected = saved.predict(COUNTS, scale="response")["estimate"]
    np.testing.assert_allclose(pd.read_csv("out.csv")["estimate"], expected)
    assert (tmp_path / "ratios.txt").read_text() == pmq.table(saved, exponentiate=True) + "\n"
