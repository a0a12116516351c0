"""The checks that every set of draws gets, from a template or from a user's own model."""

from pymc_quantile.adjustments.checks import censoring, dependence, rows, ties
from pymc_quantile.adjustments.checks.convergence import Diagnostics, not_converged
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.problem import Problem
from pymc_quantile.engine.wording import alternatives
from pymc_quantile.models.contract.likelihood import Likelihood
from pymc_quantile.models.contract.posterior import Posterior

MOST_OF_A_CURVE = 0.9  # Of the walls. A band covers on average, so its very ends may meet them.


def of_data(problem: Problem, kind: type[Likelihood]) -> list[str]:
    """What the rows show before any sampling."""
    # A smooth's prior keeps the score likelihood from its plateau, so that needs no more rows.
    needed = Likelihood.rows_needed if problem.smooths else kind.rows_needed
    return [
        *rows.thin_tails(problem.overview, needed, kind.rows_advice),
        *rows.rare_terms(problem.overview, needed),
        *ties.at_the_fit(problem),
        *ties.noiseless_group(problem),
        *dependence.too_few_units(problem),
    ]


def of_spread(
    problem: Problem, kind: type[Likelihood], beta: Array, calibrated: Array
) -> list[str]:
    """What takes draws (N, L, p) to tell, from before and after their calibration."""
    stretch = calibrated.std(axis=0) / beta.std(axis=0)
    unclear = censoring.unclear_levels(problem, beta, by_loss=not kind.has_law)
    return rows.influential_rows(problem, stretch) + unclear


def of_sampling(
    posterior: Posterior, diagnostics: Diagnostics, sampler: str, beta: Array, calibrated: Array
) -> list[str]:
    """All of those for a template's posterior, and how its sampling went."""
    likelihood = posterior.likelihood
    problem = likelihood.targets
    fewer = "fewer levels or terms" if len(problem.tau) > 1 else "fewer terms"
    advice = f"Ask for more draws=, leave the choice of sampler to the default, or fit {fewer}."
    if not likelihood.needs_sandwich:  # Any other widening says nothing of single rows.
        calibrated = beta
    of_draws = of_spread(problem, type(likelihood), beta, calibrated)
    if posterior.factor_count == 1 and not likelihood.has_law:
        of_draws += censoring.spoiled_levels(problem, beta)
    return [
        *of_data(problem, type(likelihood)),
        *not_converged(diagnostics, sampler, advice),
        *(of_draws or _at_the_priors_edge(posterior, beta)),
    ]


def _at_the_priors_edge(posterior: Posterior, beta: Array) -> list[str]:
    likelihood, smooths = posterior.likelihood, posterior.likelihood.problem.smooths
    # Where a smooth is beyond its limit, it wanders freely and does no harm.
    if likelihood.region_width is None or (smooths and likelihood.problem.censored):
        return []
    gamma = beta @ likelihood.problem.basis.to_gamma.T
    rank = MOST_OF_A_CURVE if smooths else 1
    share = posterior.region.share_at_edge(gamma.reshape(len(beta), -1), rank=rank)
    if share <= likelihood.edge_limit:
        return []
    remedies = ["more rows", "fewer terms", *rows.milder(likelihood.problem.tau)]
    return [
        f"{share:.1%} of the draws reach the edge of the region that bounds the prior, so that "
        "bound shapes the intervals. The data say little in some direction: use "
        f"{alternatives(remedies)}."
    ]
