"""The warnings that come with a template's fit."""

from pymc_quantile._sampling import Sampled, beta_of
from pymc_quantile.models.arrays import Array
from pymc_quantile.models.concerns import data_concerns, posterior_concerns
from pymc_quantile.models.posterior import Posterior
from pymc_quantile.models.problem import Problem


def doubts(
    problem: Problem, posterior: Posterior, sampled: Sampled, calibrated: Array
) -> list[str]:
    """About the data, the sampler, and the draws before and after they were `calibrated`."""
    likelihood, beta = posterior.likelihood, beta_of(sampled.groups)
    advice = 'Use sampler="auto" with more draws=, or fit fewer levels or terms at a time.'
    concerns = data_concerns(problem, likelihood.rows_needed, likelihood.rows_advice)
    concerns += sampled.diagnostics.concerns(sampled.sampler, advice)
    unclear = posterior_concerns(problem, beta, calibrated)
    if unclear or likelihood.region_width is None:
        return concerns + unclear
    edge = posterior.region.share_at_edge((beta @ problem.basis.to_gamma.T).reshape(len(beta), -1))
    if edge > likelihood.edge_limit:
        concerns.append(
            f"{edge:.1%} of the draws reach the edge of the region that bounds the prior, so "
            "that bound shapes the intervals. The data say little in some direction: use "
            "fewer terms, a less extreme level, or an informative prior."
        )
    return concerns
