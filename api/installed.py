"""Registers the extensions with the core, when the package is imported.

The core has the likelihoods, as PyMC potentials, and `pmq.adjust`, which corrects the spread of a
posterior. An extension adds one capability, such as surveys or survival times. The core imports no
extension. It calls whatever has been added to the lists of hooks in `models/contract/seams.py`, and
this module fills those lists.
"""

from pymc_quantile.extensions.instruments.likelihood import instrumented_score
from pymc_quantile.extensions.surveys.replicates import Replicated
from pymc_quantile.extensions.surveys.strata import Stratified
from pymc_quantile.extensions.survival import checks as survival_checks
from pymc_quantile.extensions.survival.weighting import unfollowed_steps, weighted_for_censoring
from pymc_quantile.extensions.tails import checks as tail_checks
from pymc_quantile.extensions.ties import checks as tie_checks
from pymc_quantile.extensions.ties.own_models import resampled_if_tied
from pymc_quantile.models.contract import seams

# Instrumental variables.
seams.SCORE_LIKELIHOODS.append(instrumented_score)

# Survival times, as given by `event=`.
seams.EQUATION_CHANGES.append(weighted_for_censoring)
seams.IDENTIFICATION_TESTS.append(survival_checks.followed_levels)
seams.UNBOUNDED_DIRECTIONS.append(unfollowed_steps)
seams.LEVEL_CHECKS.append(survival_checks.unreached_levels)

# Surveys.
seams.KINDS_OF_DEPENDENCE.update(stratum=Stratified, ratios=Replicated)

# Pareto tails.
seams.THIN_TAIL_REMEDIES.append(tail_checks.as_remedy)

# Tied responses.
seams.TIED_SOLUTIONS.append(resampled_if_tied)
seams.OWN_MODEL_CHECKS.append(tie_checks.in_own_model)
