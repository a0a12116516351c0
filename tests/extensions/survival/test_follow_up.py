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
X, TIME, DIED = DATA[["arm", "x"]].to_numpy(), DATA["time"].to_numpy(), DATA["died"].to_numpy()
ONES = np.ones(len(DATA))


def test_cox_maximises_the_partial_likelihood():
    time = TIME.round(1)
    at_risk = time >= time[DIED, None]

    def loss(slopes):
        return np.sum(np.log(at_risk @ np.exp(X @ slopes)) - X[DIED] @ slopes)

    expected = optimize.minimize(loss, np.zeros(2)).x
    risk = cox(Terms.of(X, ONES), time, DIED, ONES).risk
    found = np.linalg.lstsq(X - X.mean(axis=0), np.log(risk))[0]
    np.testing.assert_allclose(found, expected, rtol=0.01)  # The penalty is faint here.


def test_cox_ignores_the_coding_of_terms_and_counts_weights_as_rows(rng):
    counts = rng.integers(1, 4, len(X))
    recoded, listed = np.c_[ONES, X @ [[1e3, 2], [1, -1]], X[:, 0]], np.arange(1500).repeat(counts)
    counted = cox(Terms.of(recoded, counts), TIME, DIED, counts)
    ones = np.ones(len(listed))
    plain = cox(Terms.of(X[listed], ones), TIME[listed], DIED[listed], ones)
    np.testing.assert_allclose(counted.risk[listed], plain.risk, rtol=1e-6)
    np.testing.assert_allclose(counted.baseline, plain.baseline, rtol=1e-6)


def test_a_term_that_orders_the_failures_leaves_it_finite():
    hazard = cox(Terms.of(np.c_[TIME], ONES), TIME, DIED, ONES)
    assert np.isfinite(hazard.baseline).all()
    assert (
        hazard.survival_before(TIME + 1).mean()
        < 0.1
        < 0.9
        < hazard.survival_before(TIME - 1).mean()
    )


@pytest.mark.parametrize("digits", [8, 0], ids=["distinct", "tied"])
def test_an_intercept_alone_gives_the_kaplan_meier_quantile(digits):
    time, tau = TIME.round(digits), [0.1, 0.25, 0.5, 0.8]
    rows = weighted_for_censoring(from_arrays(ONES[:, None], time, tau, event=DIED))
    expected = [kaplan_meier_quantile(time, DIED, level) for level in tau]
    np.testing.assert_allclose(
        rows.solutions.classical.ravel() * rows.basis.to_beta[0, 0], expected
    )


def test_the_estimate_survives_a_wrong_model_of_the_censoring(rng):
    """The arms' hazards of censoring cross. Those of the events are proportional."""
    n, arm = 100_000, np.arange(100_000) % 2
    true = np.log(rng.exponential(size=n)) + arm / 2
    end = np.where(arm, 0.4, 2.5) * np.log(rng.exponential(size=n)) + 0.7
    given = from_arrays(np.c_[np.ones(n), arm], np.minimum(true, end), 0.5, event=true <= end)
    rows = weighted_for_censoring(given)
    found = rows.basis.to_beta @ rows.solutions.classical[0]
    np.testing.assert_allclose(found, [np.log(np.log(2)), 0.5], atol=0.035)  # Errors are 0.01.


def test_the_capped_loss_is_that_of_the_known_ends(rng):
    n, x = 100_000, np.linspace(-1, 1, 100_000)
    true, end = x + rng.normal(size=n), np.log(rng.exponential(size=n)) + 1 - x
    y, ones = np.minimum(true, end), np.ones(n)
    follow_up, fitted = FollowUp(Terms.of(np.c_[x], ones), y, true <= end, ones), x + 0.5
    expected = rho(y - np.minimum(fitted, end), 0.3).mean()
    assert rho(y - follow_up.capped(fitted), 0.3).mean() == pytest.approx(expected, rel=0.01)
    coverage = np.average(y <= fitted, weights=follow_up.counted(fitted))
    assert coverage == pytest.approx(stats.norm.cdf(0.5), abs=0.008)
