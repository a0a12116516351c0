"""The Cox models and the weights that allow for censoring, checked against direct calculation."""

import numpy as np
import pytest
from scipy import optimize, stats

from oracles import kaplan_meier_quantile, rho
from pymc_quantile.engine.classical.cox import Terms, cox
from pymc_quantile.engine.equations.equations import from_arrays
from pymc_quantile.extensions.survival.follow_up import FollowUp
from pymc_quantile.extensions.survival.weighting import weighted_for_censoring
from tables import survival_table

DATA = survival_table(1500)
X = DATA[["arm", "x"]].to_numpy()
TIME = DATA["time"].to_numpy()
DIED = DATA["died"].to_numpy()
ONES = np.ones(len(DATA))


def test_cox_maximises_the_partial_likelihood():
    time = TIME.round(1)
    at_risk = time >= time[DIED, None]

    def loss(slopes):
        return np.sum(np.log(at_risk @ np.exp(X @ slopes)) - X[DIED] @ slopes)

    expected = optimize.minimize(loss, np.zeros(2)).x
    risk = cox(Terms.of(X, ONES), time, DIED, ONES).risk
    estimates = np.linalg.lstsq(X - X.mean(axis=0), np.log(risk))[0]
    # The library's Cox model has a penalty, but it is weak with this many rows.
    np.testing.assert_allclose(estimates, expected, rtol=0.01)


def test_cox_ignores_the_coding_of_terms_and_counts_weights_as_rows(rng):
    counts = rng.integers(1, 4, len(X))
    recoded = np.c_[ONES, X @ [[1e3, 2], [1, -1]], X[:, 0]]
    repeated_rows = np.arange(1500).repeat(counts)
    counted = cox(Terms.of(recoded, counts), TIME, DIED, counts)
    ones = np.ones(len(repeated_rows))
    repeated = cox(Terms.of(X[repeated_rows], ones), TIME[repeated_rows], DIED[repeated_rows], ones)
    np.testing.assert_allclose(counted.risk[repeated_rows], repeated.risk, rtol=1e-6)
    np.testing.assert_allclose(counted.baseline, repeated.baseline, rtol=1e-6)


def test_a_covariate_that_orders_the_events_leaves_the_hazard_finite():
    hazard = cox(Terms.of(np.c_[TIME], ONES), TIME, DIED, ONES)
    assert np.isfinite(hazard.baseline).all()
    survival_later = hazard.survival_before(TIME + 1).mean()
    survival_earlier = hazard.survival_before(TIME - 1).mean()
    assert survival_later < 0.1 < 0.9 < survival_earlier


@pytest.mark.parametrize("digits", [8, 0], ids=["distinct", "tied"])
def test_an_intercept_alone_gives_the_kaplan_meier_quantile(digits):
    time = TIME.round(digits)
    tau = [0.1, 0.25, 0.5, 0.8]
    rows = weighted_for_censoring(from_arrays(ONES[:, None], time, tau, event=DIED))
    expected = [kaplan_meier_quantile(time, DIED, level) for level in tau]
    np.testing.assert_allclose(
        rows.solutions.classical.ravel() * rows.basis.to_beta[0, 0], expected
    )


def test_the_estimate_survives_a_wrong_model_of_the_censoring(rng):
    """A Cox model is wrong for the censoring, whose hazards cross, but right for the events."""
    n = 100_000
    arm = np.arange(100_000) % 2
    event_time = np.log(rng.exponential(size=n)) + arm / 2
    censoring_time = np.where(arm, 0.4, 2.5) * np.log(rng.exponential(size=n)) + 0.7
    unweighted = from_arrays(
        np.c_[np.ones(n), arm],
        np.minimum(event_time, censoring_time),
        0.5,
        event=event_time <= censoring_time,
    )
    rows = weighted_for_censoring(unweighted)
    estimates = rows.basis.to_beta @ rows.solutions.classical[0]
    # The standard errors are about 0.01.
    np.testing.assert_allclose(estimates, [np.log(np.log(2)), 0.5], atol=0.035)


def test_the_capped_loss_matches_the_loss_with_every_censoring_time_known(rng):
    n = 100_000
    x = np.linspace(-1, 1, 100_000)
    event_time = x + rng.normal(size=n)
    censoring_time = np.log(rng.exponential(size=n)) + 1 - x
    y = np.minimum(event_time, censoring_time)
    ones = np.ones(n)
    follow_up = FollowUp(Terms.of(np.c_[x], ones), y, event_time <= censoring_time, ones)
    predicted = x + 0.5
    expected = rho(y - np.minimum(predicted, censoring_time), 0.3).mean()
    assert rho(y - follow_up.capped(predicted), 0.3).mean() == pytest.approx(expected, rel=0.01)
    coverage = np.average(y <= predicted, weights=follow_up.counted(predicted))
    assert coverage == pytest.approx(stats.norm.cdf(0.5), abs=0.008)
