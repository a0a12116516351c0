"""Whether the data bear out what `LID` assumes."""

import numpy as np
from scipy.special import chdtrc

from pymc_quantile.adjustments.lid.misfit import for_classical_fit
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.equations.scores import counted_rows, row_scores, score_covariance
from pymc_quantile.engine.warning import QuantileWarning, stop
from pymc_quantile.engine.wording import listing
from pymc_quantile.models.contract.likelihood import Likelihood

MISFIT = 1e-3  # The p-value at which a level does not fit.


def require_published_units(likelihood: Likelihood, sd: float) -> None:
    """Raise if the data's units put a coefficient far out in a normal prior that was not chosen."""
    size = np.abs(likelihood.to_coefficients @ likelihood.pilot.mean).max()
    if size >= 3 * sd:
        raise ValueError(
            f"The data call for a coefficient of about {size:.3g}, which Normal(0, {sd}), the "
            "published prior of knots=None, all but rules out. Leave out knots=None, rescale the "
            "data, or pass prior=pmq.priors.Flat()."
        )


def misfit(equations: Equations, beta: Array) -> list[QuantileWarning]:
    """Whether a score test rejects the estimate, from draws (N, L, p), at some level."""
    levels, rows = for_classical_fit(equations, beta)
    rejected = []
    for place, fit in enumerate(beta.mean(axis=0)[levels] @ equations.basis.to_gamma.T):
        own, gamma = rows.select([place]), fit[None]
        score = row_scores(own, gamma, counted_rows(own, gamma), slice(None)).sum(axis=0)
        covariance = score_covariance(own, gamma)
        if chdtrc(len(fit), max(score @ np.linalg.pinv(covariance) @ score, 0)) < MISFIT:
            rejected.append(own.tau[0])
    if not rejected:
        return []
    return [
        stop(
            "lid-misfit",
            f"The fit at level {listing(rejected)} does not split the rows as that quantile "
            "should, so its estimates are NaN.",
            "LID needs every level to be linear in the terms: use ALD, or try more terms or "
            "knots=.",
            levels=rejected,
            withholds="estimates",
        )
    ]
