"""A pool of identical fits answers as one of them does, and the order of the fits never matters.

A question is a public method or attribute of a fit. Each is put to many kinds of model.
"""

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
    """One kind of model: its formula, options and template, and the scale of its answers."""

    formula: str = "y ~ x * post + z + g"
    options: Mapping = {}
    response: str = "y"  # This expression of the table's columns gives the response.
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
    """The rows and the scale that are passed to the questions."""

    rows: pd.DataFrame
    scale: str

    @property
    def few(self):
        """Five of the rows, for the questions that answer row by row."""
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
    "predict": lambda fit, asked: fit.predict(
        asked.few, quantiles=[0.1, 0.3, 0.9], scale=asked.scale
    ),
    "predict_interval": lambda fit, asked: fit.predict_interval(
        asked.few, 0.8, calibration=asked.rows[100:], scale=asked.scale
    ),
    "marginal_effects": lambda fit, asked: fit.marginal_effects("x", scale=asked.scale),
    "evaluate": lambda fit, asked: fit.evaluate(
        asked.rows, scale=asked.scale, tests="frequency" not in fit._design.arguments
    ),
    "cdf": lambda fit, asked: fit.cdf(asked.few, asked.rows["y"].median(), scale=asked.scale),
    "density": lambda fit, asked: fit.density(asked.few, 1),
    "simulate": lambda fit, asked: fit.simulate(asked.few, 50, random_seed=1, scale=asked.scale),
    "shortfall": lambda fit, asked: fit.shortfall(asked.few, 0.9),
    "population_effects": lambda fit, _: fit.population_effects("x"),
    "counterfactual": lambda fit, asked: fit.counterfactual(asked.rows),
    "decompose": lambda fit, _: fit.decompose("post"),
    "compute_log_likelihood": lambda fit, _: fit.compute_log_likelihood(draws=2),
    "to_arviz": lambda fit, asked: np.array(
        [*fit.to_arviz(asked.few, draws=10, random_seed=1).predictions.data_vars.values()]
    ),
    "plot": lambda fit, _: fit.plot("post"),
    "plot_curves": lambda fit, asked: fit.plot_curves("x", scale=asked.scale),
    "plot_smooths": lambda fit, _: fit.plot_smooths(),
    "plot_effects": lambda fit, _: fit.plot_effects(),
    "plot_calibration": lambda fit, asked: fit.plot_calibration(asked.rows),
    "plot_density": lambda fit, asked: fit.plot_density(asked.few),
    "plot_return_levels": lambda fit, _: fit.plot_return_levels(),
}
# These questions need one table's rows, so a pooled fit refuses them and points to the single fits.
OF_EACH_TABLE = {
    *("robust_interval", "shortfall", "population_effects", "counterfactual", "decompose"),
    "compute_log_likelihood",
}


def rows_of(name, seed=None):
    """The table for one kind of model.

    With a seed, about a third of the values of x and z get noise, as if they had been imputed.
    """
    rows = BASE.assign(y=BASE.eval(KINDS[name].response))
    if seed is None:
        return rows
    is_imputed = (ROWS % 3 == 0) & (BASE["z"].abs() < 2).to_numpy()
    noise = np.random.default_rng(seed).normal(0, 0.1, (2, len(ROWS))) * is_imputed
    return rows.assign(x=rows["x"] + noise[0], z=rows["z"] + noise[1])


@cache
def fit_of(name, seed=None):
    """The fit of one kind of model to the table that `rows_of` gives for this seed."""
    kind = KINDS[name]
    template = kind.template(kind.formula, rows_of(name, seed), LEVELS, **kind.options)
    return template.fit(250, random_seed=1, progressbar=False)


def questions_for(name):
    """The names of the questions to put to one kind of model.

    Only two kinds are plotted, since figures are slow and show what other questions answer.
    """
    is_plotted = name in ("smooth", "lid")
    return [question for question in QUESTIONS if is_plotted or not question.startswith("plot")]


def answer(fit, question, name):
    """A fit's answer to a question, or the ValueError with which it refuses.

    A figure is returned as the points of its lines, so that it can be compared.
    """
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
    """Silence the warnings about ties and extrapolation, which other tests check."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pmq.QuantileWarning)
        yield


def assert_alike(pooled, alone, tolerance, label):
    """Check that two answers have the same estimates and standard errors, up to rounding.

    Intervals and p-values depend on the degrees of freedom, which pooling changes. `tolerance` sets
    how far they may differ.
    """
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
        pooled_answer = answer(pooled, question, name)
        if question in OF_EACH_TABLE and (name, question) != ("lid", "shortfall"):
            assert isinstance(pooled_answer, ValueError), question
            if not isinstance(answer(alone, question, name), ValueError):
                assert "each" in str(pooled_answer), question
            continue
        expected = answer(alone, question, name)
        if isinstance(expected, ValueError):
            assert str(pooled_answer) == str(expected), question
        else:
            assert not isinstance(pooled_answer, ValueError), (question, pooled_answer)
            # On 800 rows, intervals from Barnard and Rubin's t can be 2% wider than normal ones.
            assert_alike(pooled_answer, expected, 0.03, question)


@pytest.mark.parametrize("name", ["survey", "smooth", "spline", "lags", "censored", "tied", "log"])
def test_the_order_of_the_fits_does_not_matter(name):
    fits = [fit_of(name, seed) for seed in (None, 1, 2)]
    forward = pmq.pool(fits)
    backward = pmq.pool(fits[::-1])
    assert str(forward) == str(backward)
    for question in questions_for(name):
        reversed_answer, expected = (
            answer(pooled, question, name) for pooled in (backward, forward)
        )
        if isinstance(expected, ValueError):
            assert str(reversed_answer) == str(expected), question
            is_refused_alone = isinstance(answer(fits[0], question, name), ValueError)
            assert question in OF_EACH_TABLE or is_refused_alone, (question, expected)
        else:
            assert_alike(reversed_answer, expected, 0, question)
