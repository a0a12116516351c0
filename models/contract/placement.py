"""Where a prior that is written in PyMC lies among a likelihood's own coefficients.

The prior is on c entries of beta, the coefficients of the terms at the reported quantile levels.
The likelihood's own K p coefficients are usually beta itself. But `JointALD` and `LID` have a curve
across the levels, from which beta follows, and a curve may tie the c entries together.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from pymc_quantile.engine.arrays import Array
from pymc_quantile.models.contract.posterior import Posterior
from pymc_quantile.models.priors.conditional import conditionally_normal
from pymc_quantile.models.priors.model import PriorModel

# An entry of beta is tied to others, if they leave less than this share of its weights on a curve.
MIN_UNTIED_SHARE = 1e-8


class Placement(NamedTuple):
    """A prior's coefficients as part of a likelihood's, and the rest, which have a flat prior."""

    prior: PriorModel
    variable_name: str  # The name of the likelihood's coefficients.
    to_prior: Array  # (c, K p): takes the likelihood's flattened coefficients to the prior's
    rest: Array  # The positions of the free coefficients that, with the prior's, give all others.
    is_tied: bool  # Whether some of the prior's coefficients follow from the others.

    @classmethod
    def of(cls, posterior: Posterior) -> Placement:
        """Place a posterior's PyMC prior. Raises if the likelihood cannot take that prior."""
        prior = posterior.prior.model
        assert prior is not None
        likelihood = posterior.likelihood
        if likelihood.variable.takes_prior:
            raise ValueError(
                "With knots=None, a PyMC prior must be a fixed normal or Laplace distribution. "
                "For any other, leave knots out."
            )
        if likelihood.has_companions:
            prior.require_unused(["sigma"])
        to_prior = prior.selection(likelihood.targets.basis.terms)
        if likelihood.to_targets is not None:
            to_prior = to_prior @ likelihood.to_targets
        free = likelihood.free
        upper, pivots = qr(to_prior[:, free], mode="r", pivoting=True)
        sizes = np.abs(np.diag(upper))
        rank = np.count_nonzero(sizes > MIN_UNTIED_SHARE * sizes[0])
        is_tied = bool(rank < len(to_prior))
        if is_tied and not prior.is_density:
            raise ValueError(
                "This model's curve across the levels ties the prior's coefficients together, so "
                "it takes only fixed distributions by term. For a function or hyperparameters, "
                "ask for fewer levels, leave out any common_slopes=True, or use ALD or Score."
            )
        if likelihood.to_targets is not None and conditionally_normal(prior).is_confined:
            raise ValueError(
                "The prior fixes some coefficients, or makes them equal, which this model's curve "
                "across the levels cannot follow. Use ALD or Score, or JointALD's common_slopes."
            )
        return cls(prior, likelihood.variable.name, to_prior, np.sort(free[pivots[rank:]]), is_tied)

    @property
    def rest_name(self) -> str:
        """The name of the variable that holds the `rest`, in a PyMC model and among its draws."""
        return f"flat_{self.variable_name}"
