"""The warnings that come with a template's fit."""

from pymc_quantile._sampling import Sampled, beta_of
from pymc_quantile.models.alerts import alternatives
from pymc_quantile.models.arrays import Array
from pymc_quantile.models.concerns import data_concerns, milder, posterior_concerns
from pymc_quantile.models.design import Design, Tally
from pymc_quantile.models.posterior import Posterior
from pymc_quantile.models.problem import Problem
from pymc_quantile.models.scales import limit_concerns


def reading_concerns(design: Design, tally: Tally) -> list[str]:
    """About the formula, and the way in which it read the table."""
    concerns = list(design.formula.warnings)
    for name, kind in design.formula.kinds.items():
        if alike := kind.look_alikes():
            concerns.append(
                f"The column {name!r} has labels that look the same but count as different "
                f"categories: {', '.join(map(ascii, alike[:4]))}. They differ in their spaces, or "
                "in how an accent is stored. Give each category one spelling."
            )
    if tally.heavy_loss:
        concerns.append(
            f"{tally.heavy_loss} The fit describes those rows alone. Fill the gaps, or do "
            "without that column."
        )
    return concerns + limit_concerns(design)


def doubts(
    problem: Problem, posterior: Posterior, sampled: Sampled, calibrated: Array
) -> list[str]:
    """About the data, the sampler, and the draws before and after they were `calibrated`."""
    likelihood, beta = posterior.likelihood, beta_of(sampled.groups)
    concerns = data_concerns(problem, likelihood.rows_needed, likelihood.rows_advice)
    concerns += sampled.diagnostics.concerns(sampled.sampler, _mixing_advice(problem))
    unclear = posterior_concerns(problem, beta, calibrated)
    if unclear or likelihood.region_width is None:
        return concerns + unclear
    edge = posterior.region.share_at_edge((beta @ problem.basis.to_gamma.T).reshape(len(beta), -1))
    if edge > likelihood.edge_limit:
        concerns.append(
            f"{edge:.1%} of the draws reach the edge of the region that bounds the prior, so "
            "that bound shapes the intervals. The data say little in some direction: use "
            f"{alternatives(['more rows', 'fewer terms', *milder(problem.tau)])}."
        )
    return concerns


def _mixing_advice(problem: Problem) -> str:
    fewer = "fewer levels or terms" if len(problem.tau) > 1 else "fewer terms"
    return f"Ask for more draws=, leave the choice of sampler to the default, or fit {fewer}."
