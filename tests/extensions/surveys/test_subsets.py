"""A survey's subset, weights and primary sampling units (PSUs) apply in every method on rows."""

import inspect
import pickle

import dask.dataframe as dd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import pymc_quantile as pmq
from tables import fitted, survey_table, warns

LEVELS = np.arange(1, 10) / 10
DESIGN = {"weights": "w", "strata": "stratum", "psu": "psu", "subset": "inside"}
FORMULA = "np.log(pay) ~ x + kind"


def people(seed):
    """A survey table whose rows outside the subset hold values that would break a fit."""
    data = survey_table(seed)
    rng = np.random.default_rng(seed)
    inside = rng.random(len(data)) < 0.6
    return data.assign(
        inside=inside,
        pay=np.where(inside, np.exp(data["y"]), -1),
        x=np.where(inside, data["x"], rng.choice([np.inf, 50], len(data))),
        kind=np.where(inside, rng.choice(["a", "b"], len(data)), "child"),
    )


def plotted_points(figure):
    """Close a figure, and return the coordinates of all its lines as one array."""
    lines = [np.ravel(line.get_xydata()) for ax in figure.axes for line in ax.lines]
    plt.close(figure)
    return np.concatenate(lines)


def predictive_medians(fit, rows):
    """The median of each row's posterior predictive draws, as exported to ArviZ."""
    idata = fit.to_arviz(rows, draws=50, random_seed=1)
    return np.median(next(iter(idata.predictions.values())), axis=(0, 1))


# Each of these methods gives an array with one entry for each row along its first axis.
BY_ROW = {
    "predict": lambda fit, rows: fit.predict(rows).unstack(),
    "predict_interval": lambda fit, rows: fit.predict_interval(rows, 0.8),
    "cdf": lambda fit, rows: fit.cdf(rows, 1.0),
    "shortfall": lambda fit, rows: fit.shortfall(rows, 0.5),
    "simulate": lambda fit, rows: np.median(fit.simulate(rows, 200, random_seed=1), axis=0),
    "to_arviz": predictive_medians,
}
# Each of these methods combines all the rows into one answer.
OVER_ROWS = {
    "evaluate": lambda fit, rows: fit.evaluate(rows),
    "predict_interval": lambda fit, rows: fit.predict_interval(
        {"x": 1, "kind": "a"}, 0.8, calibration=rows
    ),
    "counterfactual": lambda fit, rows: fit.counterfactual(rows, 0.5).summary()["estimate"],
    "plot_calibration": lambda fit, rows: plotted_points(fit.plot_calibration(rows)),
}
# These methods need a `Tail`, which has a test below, or `LID`, which takes no survey.
OF_OTHER_TEMPLATES = {"density", "plot_density", "plot_return_levels"}


@pytest.fixture(scope="module", params=["as fitted", "loaded", "pickled"])
def fit(request, tmp_path_factory):
    """A fit to a survey's subset: as it was fitted, after saving, or after pickling."""
    original = fitted(pmq.ALD, FORMULA, people(0), LEVELS, survey=pmq.Survey(**DESIGN))
    if request.param == "loaded":
        path = tmp_path_factory.mktemp("fits") / "fit.nc"
        original.save(path)
        return pmq.load(path)
    return pickle.loads(pickle.dumps(original)) if request.param == "pickled" else original


def test_every_method_that_takes_rows_is_tried():
    methods = inspect.getmembers(pmq.Fit, inspect.isfunction)
    taking_rows = {
        name
        for name, method in methods
        if name[0] != "_" and "data" in inspect.signature(method).parameters
    }
    assert taking_rows == {*BY_ROW, *OVER_ROWS, *OF_OTHER_TEMPLATES}


@pytest.mark.filterwarnings("ignore::pymc_quantile.QuantileWarning")
@pytest.mark.parametrize("name", BY_ROW)
def test_rows_outside_the_subset_get_no_answer(fit, name):
    rows = people(1)[:80]
    of_all, of_subset = (
        np.asarray(BY_ROW[name](fit, table)) for table in (rows, rows[rows["inside"]])
    )
    assert np.isnan(of_all[~rows["inside"]]).all()
    tolerance = 0.6 if name in ("simulate", "to_arviz") else 1e-12
    np.testing.assert_allclose(of_all[rows["inside"]], of_subset, atol=tolerance, equal_nan=False)


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("name", OVER_ROWS)
def test_rows_outside_the_subset_count_in_no_average(fit, name, seed):
    rows = people(seed)
    of_all, of_subset = (OVER_ROWS[name](fit, table) for table in (rows, rows[rows["inside"]]))
    np.testing.assert_allclose(of_all, of_subset, atol=1e-9, equal_nan=False)


@pytest.mark.parametrize("column", ["inside", "w"])
@pytest.mark.parametrize("name", OVER_ROWS)
def test_an_average_needs_the_subset_and_the_weights(fit, name, column):
    rows = people(1).query("inside")
    with pytest.raises(ValueError, match=f"Add the column '{column}'"):
        OVER_ROWS[name](fit, rows.drop(columns=column))


def test_a_dask_frame_keeps_to_the_subset(fit):
    rows = people(1)
    parts = dd.from_pandas(rows, 3)
    np.testing.assert_allclose(fit.evaluate(parts), fit.evaluate(rows), rtol=1e-6)
    np.testing.assert_allclose(fit.predict(parts).compute(), fit.predict(rows))


def test_a_table_with_no_row_in_the_subset_warns(fit):
    rows = pd.DataFrame({"x": [1.0], "kind": "a", "inside": False})
    with warns("outside-subset"):
        assert fit.predict(rows)["estimate"].isna().all()
    assert fit.predict(rows.drop(columns="inside"))["estimate"].notna().all()


@pytest.mark.slow
def test_a_tail_keeps_to_the_subset():
    data = people(0)
    fit = fitted(pmq.Tail, "np.log(pay) ~ x", data, 0.99, survey=pmq.Survey(**DESIGN))
    assert fit.shortfall(data)["estimate"].isna().tolist() == (~data["inside"]).tolist()
    with (
        warns("outside-subset"),
        pytest.raises(ValueError, match="a row which the fit can predict"),
    ):
        fit.plot_return_levels(data[~data["inside"]][:1])


def test_an_array_cannot_describe_later_rows_but_a_tables_column_can():
    data = people(0)
    design = DESIGN | {"weights": data["w"], "subset": data["inside"]}
    named = fitted(pmq.ALD, FORMULA, data, survey=pmq.Survey(**design))
    assert named.evaluate(data)["coverage"].item() == pytest.approx(0.5, abs=0.02)
    unnamed = fitted(pmq.ALD, FORMULA, data, survey=pmq.Survey(subset=data["pay"] > 0))
    with pytest.raises(ValueError, match="Refit with subset as a column's name"):
        unnamed.evaluate(data)


def test_weights_that_follow_from_the_fpc_weigh_later_rows(rng):
    small = np.arange(2000) % 2 == 0
    data = pd.DataFrame({"small": small, "size": np.where(small, 2000, 40_000)})
    data["y"] = rng.normal(size=2000) + 3 * small
    fit = fitted(pmq.ALD, "y ~ 1", data, survey=pmq.Survey(strata="small", fpc="size"))
    below = data["y"] <= fit.summary()["estimate"].item()
    expected = np.average(below, weights=data["size"])
    assert fit.evaluate(data)["coverage"].item() == pytest.approx(expected)


def test_a_backtest_follows_the_weights_and_the_psus(rng):
    """High responses are oversampled, and each of 60 PSUs shares a shock."""

    def sample():
        psu = np.arange(6000) // 100
        y = rng.normal(0, 0.7, 60)[psu] + rng.normal(size=6000)
        chance = np.where(y > 0, 0.6, 0.15)
        data = pd.DataFrame({"y": y, "psu": psu, "w": 1 / chance})
        return data[rng.random(6000) < chance]

    whole = pd.concat([sample().eval(f"psu = psu + {60 * k}") for k in range(15)])
    fit = fitted(pmq.ALD, "y ~ 1", whole, 0.75, survey=pmq.Survey(weights="w", psu="psu"))
    p_values = np.array([fit.evaluate(sample(), tests=True)["p_coverage"] for _ in range(150)])
    assert np.mean(p_values < 0.05) < 0.11
    assert np.mean(p_values < 0.5) > 0.3
