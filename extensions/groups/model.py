"""The usual PyMC model of group effects, which a user can inspect but `fit` does not sample.

It puts normal effects under the quantile regression's working likelihood. In a small group the
effect then chases the group's most extreme row, which is why `fit` imputes the effects instead.

A *factor* is one way to group the rows, such as by school, and is `absorbed` if it has fixed
effects. A `Membership` holds each row's group under every factor.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm

from pymc_quantile.extensions.groups.membership import Membership
from pymc_quantile.extensions.groups.sd_priors import sd_priors
from pymc_quantile.fitting.model import BuiltModel, add_coefficients, add_likelihood
from pymc_quantile.models.contract.posterior import Posterior
from pymc_quantile.models.priors.families import Prior

# The priors' scales are multiples of the asymmetric Laplace likelihood's default sigma.
RANDOM_EFFECT_SCALE = 5  # The half normal prior on a random effect's SD: about 2 residual SDs.
FIXED_EFFECT_SCALE = 25  # The vague normal prior on a fixed effect: about 10 residual SDs.


def model_with_effects(
    posterior: Posterior, membership: Membership, priors: Sequence[Prior]
) -> BuiltModel:
    """The posterior as a PyMC model, with group effects that shift every quantile level alike."""
    likelihood = posterior.likelihood
    with pm.Model(coords=posterior.coordinates, model=None) as model:
        coefficients = add_coefficients(posterior)
        shift = _add_effects(membership, likelihood.equations.solutions.default_sigma, priors)
        add_likelihood(posterior, likelihood.shifted_by(shift), coefficients)
    return BuiltModel.as_it_is(model)


def _add_effects(membership: Membership, sigma: float, priors: Sequence[Prior]) -> Any:
    """Add each factor's effects to the current model, and return their sum at each row (n,).

    Random effects are independent normals with an unknown SD. Fixed effects have a vague prior, and
    average zero. The variables are numbered, since a factor's name may not be a valid one in PyMC.
    """
    chosen = sd_priors(priors, membership)
    shift = 0
    for number, factor in enumerate(membership.factors):
        term_count = len(factor.terms)
        scale = sigma / np.mean(factor.values**2, 0) ** 0.5
        standard = pm.Normal(f"standard_effects_{number}", shape=(factor.groups, term_count))
        if factor.absorbed:
            effects = FIXED_EFFECT_SCALE * scale * (standard - standard[factor.codes].mean())
        elif number in chosen:
            prior, name = chosen[number]
            effects = standard * prior.add(name, f"group_sd_{number}")
        else:
            sd = pm.HalfNormal(f"group_sd_{number}", RANDOM_EFFECT_SCALE * scale, shape=term_count)
            effects = standard * sd
        effects = pm.Deterministic(f"effects_{number}", effects)
        shift += (effects[factor.codes] * factor.values).sum(axis=1)
    return shift
