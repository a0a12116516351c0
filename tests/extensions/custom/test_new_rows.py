"""A model at new rows is right, or raises. Draws of the priors stand in for a posterior."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from custom_models import centred, lines_of_subjects, non_centred

import pymc_quantile as pmq
from pymc_quantile.engine.stack import draws_of
from pymc_quantile.extensions.custom.columns import TYPICAL
from pymc_quantile.extensions.custom.new_rows import QuantileDraws
from pymc_quantile.samplers.steps.sample_model import labelled

DATA = lines_of_subjects(4, 5)
UNSEEN = {"id": [108, 900, 900, 901], "x": [0.0, 0.0, 1.0, 0.0]}


def at_rows(build, new, draws=20, data=DATA, held=None):
    """The quantiles (draws, rows) of the `new` rows, and the draws of each variable by name."""
    setup = pmq.Custom("y", build, data)._setup
    graph = setup.model.graph
    variables = graph.own_variables
    values = pm.draw(variables, draws, random_seed=1, mode="FAST_COMPILE")
    arrays = {rv.name: drawn[None] for rv, drawn in zip(variables, values, strict=True)}
    posterior = labelled(graph.model, arrays)
    X = setup.design.without(held=held or {}).new_rows(new, (), False, False).X
    quantiles = QuantileDraws(graph, setup.model.rows, posterior).at(X)[:, 0]
    return quantiles, {name: draws_of(posterior, name) for name in arrays}


@pytest.mark.parametrize("build", [centred, non_centred])
def test_an_unseen_subject_is_drawn_given_each_draw_of_the_hierarchy(build):
    quantiles, drawn = at_rows(build, UNSEEN, draws=1000)
    seen, first, first_again, second = quantiles.T
    own = (
        drawn["heights"][:, 1]
        if build is centred
        else drawn["mean"] + drawn["sd"] * drawn["z"][:, 1]
    )
    np.testing.assert_allclose(seen, own)
    np.testing.assert_allclose(first_again - first, drawn["slope"])
    standardised = (np.array([first, second]) - drawn["mean"]) / drawn["sd"]
    np.testing.assert_allclose(standardised.mean(axis=1), 0, atol=0.12)
    np.testing.assert_allclose(np.cov(standardised), np.eye(2), atol=0.16)


def test_a_typical_subject_is_the_median_one():
    def build(rows):
        tops = pm.LogNormal("tops", pm.Normal("mean"), pm.HalfNormal("sd"), dims="id")
        return tops[rows["id"]] * rows["x"]

    quantiles, drawn = at_rows(build, {"x": [2.0]}, held={"id": TYPICAL})
    np.testing.assert_allclose(quantiles[:, 0], 2 * np.exp(drawn["mean"]))


def test_statistics_of_the_rows_keep_their_fitted_values():
    def build(rows):
        x = rows["x"]
        return pm.Normal("a", x.max(), 1) + pm.Normal("b") * (x - x.mean()) / x.std()

    quantiles, drawn = at_rows(build, {"x": [5.0]})
    x = DATA["x"].to_numpy()
    np.testing.assert_allclose(quantiles[:, 0], drawn["a"] + drawn["b"] * (5 - x.mean()) / x.std())


def test_a_basis_of_a_gaussian_process_stays_as_it_was_fitted():
    def build(rows):
        kernel = pm.gp.cov.ExpQuad(1, pm.LogNormal("length"))
        return pm.gp.HSGP([6], c=2.0, cov_func=kernel).prior("f", rows["x"][:, None])

    one, _ = at_rows(build, DATA[3:4])
    every, _ = at_rows(build, DATA)
    np.testing.assert_allclose(one[:, 0], every[:, 3])


def test_a_latent_gaussian_process_is_conditioned_on_the_fitted_rows():
    def build(rows):
        return pm.gp.Latent(cov_func=pm.gp.cov.Exponential(1, 0.5)).prior("f", rows["x"][:, None])

    data = pd.DataFrame({"x": np.arange(6.0), "y": np.sin(np.arange(6))})
    quantiles, drawn = at_rows(build, {"x": [2.3]}, draws=1000, data=data)
    x = np.append(data["x"], 2.3)
    K = np.exp(-np.abs(x[:, None] - x))
    fitted = drawn["f_rotated_"] @ np.linalg.cholesky(K[:6, :6]).T
    weights = np.linalg.solve(K[:6, :6], K[:6, 6])
    errors = (quantiles[:, 0] - fitted @ weights) / np.sqrt(1 - K[6, :6] @ weights)
    assert abs(errors.mean()) < 0.12
    assert errors.std() == pytest.approx(1, abs=0.08)


def running_sum(rows):
    return pm.Normal("a") * pt.cumsum(rows["x"])


def constant_column(rows):
    return pm.Normal("a") * rows["x"] + pm.Normal("b") * np.arange(len(DATA))


def centred_by_draw(rows):
    curve = pt.exp(pm.Normal("b") * rows["x"])
    return curve - curve.mean()


def effect_of_each_row(rows):
    return pm.Normal("a") * rows["x"] + pm.Normal("own", dims="row")


@pytest.mark.parametrize(
    "build", [running_sum, constant_column, centred_by_draw, effect_of_each_row]
)
def test_a_row_that_depends_on_the_others_raises(build):
    with pytest.raises(ValueError, match="depends on the other rows"):
        at_rows(build, DATA[::-1].assign(x=lambda data: data["x"] + 1))


def zero_sum(rows):
    return pm.ZeroSumNormal("u", pm.HalfNormal("sd"), dims="id")[rows["id"]] + rows["x"]


def random_walk(rows):
    return pt.cumsum(pm.HalfNormal("sd") * pm.Normal("z", dims="id"))[rows["id"]] + rows["x"]


def softly_constrained(rows):
    u = pm.Normal("u", 0, pm.HalfNormal("sd"), dims="id")
    pm.Potential("sum", -(u.sum() ** 2))
    return u[rows["id"]] + rows["x"]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (zero_sum, "not independent"),
        (random_walk, "a place of its own"),
        (softly_constrained, "a potential"),
        (lambda rows: pm.Normal("u", dims="id")[rows["id"]], "900, 901, which the fit never saw"),
        (lambda rows: pm.Normal("u", shape=200)[rows["id"]], "beyond its end"),
    ],
)
def test_an_unseen_subject_that_cannot_be_drawn_raises(build, message):
    with pytest.raises(ValueError, match=message):
        at_rows(build, UNSEEN)
