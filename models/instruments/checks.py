"""Whether instruments are strong enough for the posterior's intervals, and agree."""

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.warning import QuantileWarning, doubt, stop
from pymc_quantile.engine.wording import listing
from pymc_quantile.models.contract.likelihood import Likelihood
from pymc_quantile.models.instruments.likelihood import InstrumentedScore

WEAK = 20  # The first-stage F.
CHANCE = 0.01  # Of a needless warning that they disagree.


def of_likelihood(likelihood: Likelihood) -> list[QuantileWarning]:
    if not isinstance(likelihood, InstrumentedScore):
        return []
    tau = likelihood.equations.tau
    return _weak(tau, likelihood.strength) + _at_odds(tau, likelihood.agreement)


def empty_sets(tau: Array) -> list[QuantileWarning]:
    if not tau.size:
        return []
    return [
        doubt(
            "empty-set",
            f"Every value is rejected at level {listing(tau)}, so the set there is empty, and "
            "shown as NaN.",
            "The instruments disagree, or the quantile is not linear in these terms.",
            levels=tau,
        )
    ]


def _weak(tau: Array, strength: Array) -> list[QuantileWarning]:
    if not (weak := strength < WEAK).any():
        return []
    return [
        stop(
            "weak-instruments",
            f"The instruments are weak at level {listing(tau[weak])}: among the rows near the "
            f"quantile, their first-stage F is as low as {strength.min():.1f}, where {WEAK} is "
            "needed.",
            "The estimates and intervals there cannot be trusted. Report robust_interval, which "
            "holds at any strength.",
            levels=tau[weak],
        )
    ]


def _at_odds(tau: Array, p_values: Array | None) -> list[QuantileWarning]:
    if p_values is None or not (rejected := p_values < CHANCE / len(tau)).any():
        return []
    return [
        doubt(
            "instruments-disagree",
            f"The instruments disagree at level {listing(tau[rejected])}: no coefficients satisfy "
            "them all.",
            "One may affect the response directly, or the quantile is not linear in these terms. "
            "Fit with each instrument alone, and compare.",
            levels=tau[rejected],
        )
    ]
