"""Cross-validation, the comparison of templates, and the pointwise log likelihood."""

from functools import partial

import arviz as az
import numpy as np
import pymc as pm
import pytest

import pymc_quantile as pmq
from tables import arrays, draws_of, fitted, table

DATA = table()


@pytest.mark.parametrize("template", [pmq.ALD, pmq.Score, pmq.JointALD, partial(pmq.LID, knots=2)])
def test_the_loss_is_that_of_classical_fits_on_other_folds(template):
    X, y = arrays()
    fold = np.arange(600) % 5
    residual = np.empty(600)
    for k in range(5):
        residual[fold == k] = (y - X @ pmq.rq(X[fold != k], y[fold != k], 0.75))[fold == k]
    loss = residual * (0.75 - (residual < 0))
    scores = template("y ~ x + z", DATA, 0.75).cross_validate(random_seed=1).loc[0.75]
    assert scores["pinball"] == pytest.approx(loss.mean(), rel=0.02)
    assert scores["se"] == pytest.approx(loss.std() / 600**0.5, rel=0.05)
    # The tolerance is three binomial SDs.
    assert scores["coverage"] == pytest.approx(0.75, abs=0.054)


def test_compare_ranks_too_few_and_too_many_terms_below_the_truth(rng):
    data = DATA.assign(**{f"noise{k}": rng.normal(size=600) for k in range(25)})
    formulas = {"few": "y ~ x", "many": "y ~ .", "true": "y ~ x + z"}
    ranking = pmq.compare({k: pmq.ALD(f, data) for k, f in formulas.items()}, random_seed=1).loc[
        0.5
    ]
    assert ranking.index[0] == "true"
    assert ranking.loc["few", "excess"] > 3 * ranking.loc["few", "excess_se"]
    # Only held-out rows can show this, since more terms always fit the training rows better.
    assert ranking.loc["many", "excess"] > 0


def test_a_cluster_stays_whole_in_one_fold(rng):
    """A row is predicted too well if a copy of it is among the training rows."""
    data = DATA[:120].assign(**{f"noise{k}": rng.normal(size=120) for k in range(15)})
    twins = data.loc[data.index.repeat(4)]
    options = {"random_seed": 1}
    plain = pmq.ALD("y ~ .", twins).cross_validate(**options)
    grouped = pmq.ALD("y ~ .", twins, cluster=twins.index).cross_validate(**options)
    assert grouped["pinball"].item() > 1.05 * plain["pinball"].item()


def test_rows_that_no_other_fold_can_predict_are_named_and_left_out():
    data = DATA.assign(g=DATA["g"].mask(DATA.index == 7, "lone"))
    data.loc[7, "y"] = 1e4
    templates = {"with": pmq.ALD("y ~ x + g", data), "without": pmq.ALD("y ~ x", data)}
    with pytest.warns(pmq.QuantileWarning, match="score 1 of 600 rows.*labelled 7"):
        ranking = pmq.compare(templates, random_seed=1)
    clean = pmq.ALD("y ~ x", DATA).cross_validate(random_seed=1)
    np.testing.assert_allclose(ranking["pinball"], clean["pinball"].item(), rtol=0.02)


def test_counted_rows_are_like_repeated_ones():
    counts = 1 + np.arange(600) % 3
    counted = pmq.ALD("y ~ x", DATA, frequency=counts).cross_validate(random_seed=1)
    repeated = pmq.ALD("y ~ x", DATA.loc[DATA.index.repeat(counts)]).cross_validate(random_seed=1)
    np.testing.assert_allclose(counted, repeated, rtol=0.02)


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        (lambda: pmq.ALD("y ~ x", DATA[1:]), "same rows"),
        (lambda: pmq.ALD("y ~ x", DATA, 0.9), "same quantiles"),
        (lambda: fitted(pmq.ALD, "y ~ x", DATA), "not their fits"),
    ],
)
def test_unlike_templates_are_refused(other, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        pmq.compare({"one": pmq.ALD("y ~ x", DATA), "other": other()})


@pytest.mark.parametrize("sigma", [0.7, "sample"])
def test_the_log_likelihood_is_pymcs_asymmetric_laplace(sigma):
    fit = fitted(pmq.ALD, "y ~ x + z", DATA, 0.8, sigma=sigma)
    assert not hasattr(fit.idata, "log_likelihood")
    idata = fit.compute_log_likelihood(draws=100)
    X, y = arrays()
    beta = draws_of(idata, group="posterior_unadjusted")
    scale = draws_of(idata, "sigma", "posterior_unadjusted") if sigma == "sample" else sigma
    law = pm.AsymmetricLaplace.dist(mu=beta @ X.T, b=np.sqrt(0.8 * 0.2) / scale, q=0.8)
    expected = pm.logp(law, y).eval(mode="FAST_COMPILE")
    np.testing.assert_allclose(draws_of(idata, "y", "log_likelihood"), expected)
    assert np.max(az.loo(idata, pointwise=True).pareto_k) < 0.7


def test_the_score_has_no_pointwise_log_likelihood():
    with pytest.raises(ValueError, match="not a product over rows"):
        fitted(pmq.Score, "y ~ x", DATA).compute_log_likelihood()
