"""Reasons not to trust draws from a user's own model, adjusted or not."""

import numpy as np
import xarray as xr

from pymc_quantile.adjustments.cloud import Cloud
from pymc_quantile.adjustments.prior_share import likelihood_share
from pymc_quantile.adjustments.targets import Target
from pymc_quantile.adjustments.variables import gather, mean_sigma
from pymc_quantile.models.ald import ALDLikelihood
from pymc_quantile.models.concerns import data_concerns, posterior_concerns
from pymc_quantile.models.joint import JointLikelihood
from pymc_quantile.models.likelihood import Likelihood
from pymc_quantile.models.score import ScoreLikelihood
from pymc_quantile.models.ties import rounding_concerns

LIKELIHOODS: dict[str, type[Likelihood]] = {
    "ald": ALDLikelihood,
    "joint": JointLikelihood,
    "score": ScoreLikelihood,
}
MISMATCH = 2.5  # The factor by which the draws' precision may differ from the likelihood's.
PLATEAU, PLATEAU_SHARE = 1.5, 0.02  # How far out, in widths of the default region, and how much.


def doubts(target: Target, raw: xr.Dataset, adjusted: xr.Dataset, foreign: bool) -> list[str]:
    """The text of any warnings. `foreign` draws were described by arguments, which may be wrong."""
    (record, names), problem = target, target.record.problem
    if record.kind not in LIKELIHOODS:
        return []
    kind = LIKELIHOODS[record.kind]
    before, after = (np.concatenate(gather(p, names, record.shape)) for p in (raw, adjusted))
    if record.curve is not None:
        before, after = record.curve @ before, record.curve @ after
    concerns = data_concerns(problem, kind.rows_needed, kind.rows_advice)
    concerns += posterior_concerns(problem, before, after)
    concerns += rounding_concerns(problem, before.mean(axis=0), after.std(axis=0))

    cloud = Cloud(problem, before, coupled=False)
    if record.kind == "score":
        likelihood = ScoreLikelihood(problem)
        region = likelihood.region(likelihood.pilot.mean)
        far = region.share_at_edge(cloud.gamma.reshape(len(before), -1), PLATEAU)
        if far > PLATEAU_SHARE:
            concerns.append(
                f"{far:.0%} of the draws lie far from the data's own fit, where the score "
                "likelihood is flat and the prior alone decides. Narrow the prior, or use Score."
            )
    elif foreign:
        share = np.linalg.eigvalsh(likelihood_share(cloud, mean_sigma(record, raw)))
        if not 1 / MISMATCH < share[0] <= share[-1] < MISMATCH:
            concerns.append(
                "The spread of the draws is not that of the ALD likelihood for this X, y and "
                "sigma, so the adjustment does not hold. Check the order of the columns, and that "
                "sigma is a scale, not a rate. Group effects or a strong prior also cause this."
            )
    return concerns


def origin_concerns(groups: dict[str, xr.Dataset], recorded: bool) -> list[str]:
    """Whether draws from a PyMC model bear no trace of a sampler, as those of `pm.fit` do not."""
    attrs = groups["posterior"].attrs
    from_model = recorded or "inference_library" in attrs
    if not from_model or "sampling_time" in attrs or groups.get("sample_stats"):
        return []
    return [
        "These draws have no sampler statistics, so they seem to come from a variational fit. "
        "Their spread is then not the posterior's, and their intervals are not valid, adjusted or "
        "not. Draw with pm.sample or pmq.sample_ada_is."
    ]
