"""The lists of checks that a fit gets, whether its model is the library's or a user's own.

Some checks need only the rows, and others need draws of beta. Those have shape (N, L, p), for N
draws, L quantile levels and p terms. "Calibrated" draws have been given their valid covariance.

A template is a model that a user has specified and not yet fitted, such as
`pmq.ALD(formula, data)`. A smooth is a penalised spline, such as `s(x)` in a formula. The score
likelihood and the censored asymmetric Laplace level off far from the data, so their priors are
confined to a box. Its sides are called bounds or walls here.
"""

import numpy as np

from pymc_quantile.adjustments.checks import censoring, dependence, rows
from pymc_quantile.adjustments.checks.convergence import Diagnostics, not_converged
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.gaussian import Gaussian
from pymc_quantile.engine.warning import QuantileWarning, doubt
from pymc_quantile.engine.wording import alternatives
from pymc_quantile.models.contract.likelihood import Likelihood
from pymc_quantile.models.contract.posterior import Posterior

# A smooth's band covers on average along the curve, so its very ends may meet the prior's bounds.
# The bounds are ranked by how many draws reach them, and the one at this quantile is judged.
WALL_QUANTILE_FOR_SMOOTHS = 0.9


def check_rows(equations: Equations, kind: type[Likelihood]) -> list[QuantileWarning]:
    """The warnings that the rows call for before any sampling, under this kind of likelihood."""
    # The score likelihood needs extra rows, lest the draws stray to where it is flat. A smooth's
    # prior prevents that, so the usual number is then enough.
    rows_needed = Likelihood.needs.rows if equations.smooths else kind.needs.rows
    return [
        *rows.thin_tails(equations.overview, rows_needed, kind.needs.advice),
        *rows.rare_terms(equations.overview, rows_needed),
        *dependence.too_few_units(equations),
    ]


def check_spread(
    equations: Equations,
    kind: type[Likelihood],
    beta: Array,
    calibrated: Array,
    flat: Gaussian | None = None,
) -> list[QuantileWarning]:
    """Warn of outlying rows and of levels that censoring hides, both of which show in the draws.

    `beta` holds the sampler's own draws, and `calibrated` the same draws after their calibration.
    If the fit has a known prior, `flat` approximates the posterior without it.
    """
    sd = beta.std(axis=0)  # It is zero for a coefficient that the model fixes.
    se_over_sd = np.divide(calibrated.std(axis=0), sd, out=np.ones_like(sd), where=sd > 0)
    unclear = censoring.unclear_levels(equations, beta, by_loss=not kind.has_law, flat=flat)
    return rows.influential_rows(equations, se_over_sd) + unclear


def check_fit(
    posterior: Posterior, diagnostics: Diagnostics, sampler: str, beta: Array, calibrated: Array
) -> list[QuantileWarning]:
    """The warnings for a template's fit: about its rows, its convergence and its draws."""
    likelihood = posterior.likelihood
    equations = likelihood.targets
    if not likelihood.needs_sandwich:
        # Only a widening by the sandwich can reveal outlying rows, so any other is ignored.
        calibrated = beta
    flat = likelihood.pilot if posterior.prior.model or posterior.prior.chosen else None
    draw_warnings = check_spread(equations, type(likelihood), beta, calibrated, flat)
    if posterior.factor_count == 1 and likelihood.needs_sandwich:
        draw_warnings += censoring.spoiled_levels(equations, beta)
    if not (draw_warnings or likelihood.unsound_levels.any()):
        draw_warnings = _at_the_priors_edge(posterior, beta)

    fewer = "fewer levels or terms" if len(equations.tau) > 1 else "fewer terms"
    advice = f"Ask for more draws=, leave the choice of sampler to the default, or fit {fewer}."
    separate_levels = equations.tau if posterior.factor_count > 1 else None
    return [
        *check_rows(equations, type(likelihood)),
        *not_converged(diagnostics, sampler, advice, separate_levels),
        *draw_warnings,
    ]


def _at_the_priors_edge(posterior: Posterior, beta: Array) -> list[QuantileWarning]:
    """Warn if many draws reach the walls of the region to which the default prior is confined."""
    likelihood = posterior.likelihood
    equations = likelihood.equations
    # Where a smooth lies beyond a censoring limit, it wanders to the walls and does no harm.
    if likelihood.region_width is None or (equations.smooths and equations.censored):
        return []
    gamma = beta @ equations.basis.to_gamma.T  # The region is defined in an orthonormal basis.
    rank = WALL_QUANTILE_FOR_SMOOTHS if equations.smooths else 1
    share = posterior.region.share_at_edge(gamma.reshape(len(beta), -1), rank=rank)
    if share <= likelihood.needs.edge:
        return []
    remedies = ["more rows", "fewer terms", *rows.milder_level(equations.tau)]
    return [
        doubt(
            "prior-edge",
            f"{share:.1%} of the draws reach the edge of the region that bounds the prior, so "
            "that bound shapes the intervals.",
            f"The data say little in some direction: use {alternatives(remedies)}.",
        )
    ]
