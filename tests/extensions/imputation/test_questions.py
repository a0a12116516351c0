"""A pool of identical fits answers as one of them does, and the order of the fits never matters."""

import pickle
import warnings
from collections.abc import Mapping
from functools import cache
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import pymc_quantile as pmq
from tables import table

LEVELS = [0.1, 0.5, 0.9]
ROWS = np.arange(800)
BASE = table(len(ROWS)).assign(
    t=ROWS,
    w=1.0 + ROWS % 4,
    unit=ROWS // 5,
    stratum=ROWS // 100,
    inside=ROWS % 7 > 0,
    post=ROWS % 2,
)
BASE["d"] = BASE["z"] + np.random.default_rng(1).normal(size=len(ROWS)) / 2
SURVEY = pmq.Survey(weights="w", strata="stratum", psu="unit", subset="inside")


class Kind(NamedTuple):
    formula: str = "y ~ x * post + z + g"
    options: Mapping = {}
    response: str = "y"  # An expression of the table's columns.
    template: type = pmq.ALD
    scale: str = "formula"


KINDS = {
    "plain": Kind(),
    "weights": Kind(options={"weights": "w"}),
    "counts": Kind(options={"frequency": "w"}),
    "clusters": Kind(options={"cluster": "unit"}),
    "survey": Kind(options={"survey": SURVEY}),
    "smooth": Kind("y ~ x + post + s(z)", response="y + sin(2 * z)"),
    "spline": Kind("y ~ center(x) + post + bs(z, df=4)"),
    "lags": Kind("y ~ x + post + z + lag(y)", {"time": "t"}),
    "censored": Kind(options={"lower": -1}, response="(y + 1) * (y > -1) - 1"),
    "tied": Kind("y ~ x + post", response="floor(y / 3)"),
    "spread": Kind(options={"resolution": 1}, response="floor(abs(y))"),
    "log": Kind("np.log(y) ~ x * post + z", response="exp(y / 4)", scale="response"),
    "instruments": Kind("y ~ x + post + [d ~ z]", template=pmq.Score),
    "prior": Kind("y ~ x + post + z", {"prior": pmq.priors.Normal(0, 10)}, template=pmq.Score),
    "lid": Kind("y ~ x + post + z", {"knots": 3}, template=pmq.LID),
}


class Asked(NamedTuple):
    """What the questions are asked with."""

    rows: pd.DataFrame
    scale: str

    @property
    def few(self):
        return self.rows[1:6]


QUESTIONS = {
    "summary": lambda fit, _: fit.summary(0.9, simultaneous=True, p_values=True),
    "cov": lambda fit, _: fit.cov(),
    "contrast": lambda fit, _: fit.contrast({(0.9, "post"): 1, (0.1, "post"): -1}),
    "test": lambda fit, _: fit.test("post", "constant"),
    "test_equal_slopes": lambda fit, _: fit.test_equal_slopes(),
    "warnings": lambda fit, _: fit.warnings,
    "idata": lambda fit, _: fit.idata.posterior["beta"].values,
    "effects": lambda fit, _: fit.effects(),
    "robust_interval": lambda fit, _: fit.robust_interval("d"),
    "predict": lambda fit, at: fit.predict(at.few, quantiles=[0.1, 0.3, 0.9], scale=at.scale),
    "predict_interval": lambda fit, at: fit.predict_interval(
        at.few, 0.8, calibration=at.rows[100:], scale=at.scale
    ),
    "marginal_effects": lambda fit, at: fit.marginal_effects("x", scale=at.scale),
    "evaluate": lambda fit, at: fit.evaluate(
        at.rows, scale=at.scale, tests="frequency" not in fit._design.arguments
    ),
    "cdf": lambda fit, at: fit.cdf(at.few, at.rows["y"].median(), scale=at.scale),
    "density": lambda fit, at: fit.density(at.few, 1),
    "simulate": lambda fit, at: fit.simulate(at.few, 50, random_seed=1, scale=at.scale),
    "shortfall": lambda fit, at: fit.shortfall(at.few, 0.9),
    "population_effects": lambda fit, _: fit.population_effects("x"),
    "counterfactual": lambda fit, at: fit.counterfactual(at.rows),
    "decompose": lambda fit, _: fit.decompose("post"),
    "compute_log_likelihood": lambda fit, _: fit.compute_log_likelihood(draws=2),
    "to_arviz": lambda fit, at: np.array(
        [*fit.to_arviz(at.few, draws=10, random_seed=1).posterior_predictive.data_vars.values()]
    ),
    "plot": lambda fit, _: fit.plot("post"),
    "plot_curves": lambda fit, at: fit.plot_curves("x", scale=at.scale),
    "plot_smooths": lambda fit, _: fit.plot_smooths(),
    "plot_effects": lambda fit, _: fit.plot_effects(),
    "plot_calibration": lambda fit, at: fit.plot_calibration(at.rows),
    "plot_density": lambda fit, at: fit.plot_density(at.few),
    "plot_return_levels": lambda fit, _: fit.plot_return_levels(),
}
# These need a table's rows, and a pooled fit sends its user to each table's fit.
OF_EACH_TABLE = {
    *("robust_interval", "shortfall", "population_effects", "counterfactual", "decompose"),
    "compute_log_likelihood",
}


def rows_of(name, seed=None):
    """The kind's table. With a seed, a third of its x and z are as if they were imputed."""
    rows = BASE.assign(y=BASE.eval(KINDS[name].response))
    if seed is None:
        return rows
    is_imputed = (ROWS % 3 == 0) & (BASE["z"].abs() < 2).to_numpy()
    noise = np.random.default_rng(seed).normal(0, 0.1, (2, len(ROWS))) * is_imputed
    return rows.assign(x=rows["x"] + noise[0], z=rows["z"] + noise[1])


@cache
def fit_of(name, seed=None):
    kind = KINDS[name]
    template = kind.template(kind.formula, rows_of(name, seed), LEVELS, **kind.options)
    return template.fit(250, random_seed=1, progressbar=False)


def questions_for(name):
    """Figures are slow, and draw what other questions answer, so only some kinds are plotted."""
    is_plotted = name in ("smooth", "lid")
    return [question for question in QUESTIONS if is_plotted or not question.startswith("plot")]


def answer(fit, question, name):
    """The answer as numbers, with a figure as the points of its lines; or else the refusal."""
    try:
        result = QUESTIONS[question](fit, Asked(rows_of(name), KINDS[name].scale))
    except ValueError as refusal:
        return refusal
    if isinstance(result, Figure):
        plt.close(result)
        return np.concatenate([line.get_xydata() for axes in result.axes for line in axes.lines])
    return result


@pytest.fixture(autouse=True)
def _without_notes():
    """Ties and extrapolation are warned of, as other tests check."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pmq.QuantileWarning)
        yield


def assert_alike(pooled, alone, tolerance, label):
    """Estimates and errors agree to rounding. `tolerance` is for what degrees of freedom move."""
    if isinstance(alone, list):
        assert pooled == alone, label
    elif isinstance(alone, np.ndarray):
        np.testing.assert_allclose(pooled, alone, 1e-5, 1e-6, err_msg=label)
    else:
        assert pooled.index.equals(alone.index), label
        alone, pooled = (x.to_frame().T if x.ndim == 1 else x for x in (alone, pooled))
        for column in alone.columns.drop(["posterior_sd", "ess", "r_hat"], errors="ignore"):
            slack = 1e-6
            if column in ("lower", "upper") and "se" in alone:
                slack += 2 * tolerance * alone["se"].fillna(0).to_numpy()
            elif column == "p_value":
                slack += tolerance / 3
            agree = np.isclose(pooled[column], alone[column], 1e-5, slack, equal_nan=True)
            assert agree.all(), (label, column, pooled[column], alone[column])


def test_every_public_question_is_asked():
    public = {name for name in dir(pmq.Fit) if not name.startswith("_")}
    assert public == {*QUESTIONS, "save"}  # The next test saves each pool.


@pytest.mark.parametrize("name", KINDS)
def test_a_pool_of_identical_fits_answers_as_one_does(name, tmp_path):
    alone = fit_of(name)
    alone.save(tmp_path / "one.nc")
    copies = [alone, pmq.load(tmp_path / "one.nc"), pickle.loads(pickle.dumps(alone))]
    pmq.pool(copies).save(tmp_path / "pooled.nc")
    pooled = pmq.load(tmp_path / "pooled.nc")
    for question in questions_for(name):
        found = answer(pooled, question, name)
        if question in OF_EACH_TABLE and (name, question) != ("lid", "shortfall"):
            assert isinstance(found, ValueError), question
            if not isinstance(answer(alone, question, name), ValueError):
                assert "each" in str(found), question
        elif isinstance(expected := answer(alone, question, name), ValueError):
            assert str(found) == str(expected), question
        else:
            assert not isinstance(found, ValueError), (question, found)
            # Barnard and Rubin's t on 800 rows is up to 2% wider than a normal, at many levels.
            assert_alike(found, expected, 0.03, question)


@pytest.mark.parametrize("name", ["survey", "smooth", "spline", "lags", "censored", "tied", "log"])
def test_the_order_of_the_fits_does_not_matter(name):
    fits = [fit_of(name, seed) for seed in (None, 1, 2)]
    forward, backward = pmq.pool(fits), pmq.pool(fits[::-1])
    assert str(forward) == str(backward)
    for question in questions_for(name):
        found, expected = (answer(each, question, name) for each in (backward, forward))
        if isinstance(expected, ValueError):
            assert str(found) == str(expected), question
            is_refused_alone = isinstance(answer(fits[0], question, name), ValueError)
            assert question in OF_EACH_TABLE or is_refused_alone, (question, expected)
        else:
            assert_alike(found, expected, 0, question)
