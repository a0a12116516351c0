"""The checks that every set of draws gets, from a template or from a user's own model."""

from pymc_quantile.adjustments.checks import censoring, dependence, rows
from pymc_quantile.adjustments.checks.convergence import Diagnostics, not_converged
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.warning import QuantileWarning, doubt
from pymc_quantile.engine.wording import alternatives
from pymc_quantile.models.contract.likelihood import Likelihood
from pymc_quantile.models.contract.posterior import Posterior

MOST_OF_A_CURVE = 0.9  # Of the walls. A band covers on average, so its very ends may meet them.


def of_data(equations: Equations, kind: type[Likelihood]) -> list[QuantileWarning]:
    """What the rows show before any sampling."""
    # A smooth's prior keeps the score likelihood from its plateau, so that needs no more rows.
    needed = Likelihood.needs.rows if equations.smooths else kind.needs.rows
    return [
        *rows.thin_tails(equations.overview, needed, kind.needs.advice),
        *rows.rare_terms(equations.overview, needed),
        *dependence.too_few_units(equations),
    ]


def of_spread(
    equations: Equations, kind: type[Likelihood], beta: Array, calibrated: Array
) -> list[QuantileWarning]:
    """What takes draws (N, L, p) to tell, from before and after their calibration."""
    stretch = calibrated.std(axis=0) / beta.std(axis=0)
    unclear = censoring.unclear_levels(equations, beta, by_loss=not kind.has_law)
    return rows.influential_rows(equations, stretch) + unclear


def of_approximation(
    equations: Equations, sampler: str, with_errors: bool = True
) -> list[QuantileWarning]:
    """A note that a sampler which is not exact lacks rows, and must give way to "auto"."""
    return rows.far_from_normal(equations.overview, with_errors) if sampler == "laplace" else []


def of_sampling(
    posterior: Posterior, diagnostics: Diagnostics, sampler: str, beta: Array, calibrated: Array
) -> list[QuantileWarning]:
    """All of those for a template's posterior, and how its sampling went."""
    likelihood = posterior.likelihood
    equations = likelihood.targets
    fewer = "fewer levels or terms" if len(equations.tau) > 1 else "fewer terms"
    advice = f"Ask for more draws=, leave the choice of sampler to the default, or fit {fewer}."
    if not likelihood.needs_sandwich:  # Any other widening says nothing of single rows.
        calibrated = beta
    of_draws = of_spread(equations, type(likelihood), beta, calibrated)
    if posterior.factor_count == 1 and likelihood.needs_sandwich:
        of_draws += censoring.spoiled_levels(equations, beta)
    if not (of_draws or likelihood.unsound_levels.any()):
        of_draws = _at_the_priors_edge(posterior, beta)
    apart = equations.tau if posterior.factor_count > 1 else None
    return [
        *of_data(equations, type(likelihood)),
        *not_converged(diagnostics, sampler, advice, apart),
        *of_draws,
    ]


def _at_the_priors_edge(posterior: Posterior, beta: Array) -> list[QuantileWarning]:
    likelihood, smooths = posterior.likelihood, posterior.likelihood.equations.smooths
    # Where a smooth is beyond its limit, it wanders freely and does no harm.
    if likelihood.region_width is None or (smooths and likelihood.equations.censored):
        return []
    gamma = beta @ likelihood.equations.basis.to_gamma.T
    rank = MOST_OF_A_CURVE if smooths else 1
    share = posterior.region.share_at_edge(gamma.reshape(len(beta), -1), rank=rank)
    if share <= likelihood.needs.edge:
        return []
    remedies = ["more rows", "fewer terms", *rows.milder(likelihood.equations.tau)]
    return [
        doubt(
            "prior-edge",
            f"{share:.1%} of the draws reach the edge of the region that bounds the prior, so "
            "that bound shapes the intervals.",
            f"The data say little in some direction: use {alternatives(remedies)}.",
        )
    ]
