"""Reasons not to trust draws from a user's own model, adjusted or not."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from pymc_quantile.adjustments.checks import draws
from pymc_quantile.adjustments.sandwich.prior_share import likelihood_share
from pymc_quantile.adjustments.sandwich.whitened import Whitened
from pymc_quantile.adjustments.targets import Target, gather, mean_sigma
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.stack import Groups
from pymc_quantile.engine.warning import QuantileWarning, note, stop
from pymc_quantile.engine.wording import listing
from pymc_quantile.models.contract import seams
from pymc_quantile.models.lid.likelihood import LIDLikelihood
from pymc_quantile.models.score import ScoreLikelihood, corrected_score

MISMATCH = 2.5  # The factor by which the draws' precision may differ from the likelihood's.
PLATEAU, PLATEAU_SHARE = 1.5, 0.02  # How far out, in widths of the default region, and how much.


def of_target(
    target: Target, raw: xr.Dataset, adjusted: xr.Dataset, foreign: bool
) -> list[QuantileWarning]:
    """`foreign` draws were described by arguments, which may be wrong."""
    record, names = target
    equations = record.equations
    if record.likelihood is LIDLikelihood:  # Its levels are a grid, and not the user's targets.
        return []
    before = np.concatenate(gather(raw, names, record.shape))
    after = np.concatenate(gather(adjusted, names, record.shape))
    if record.curve is not None:
        before, after = record.curve @ before, record.curve @ after

    messages = draws.of_data(equations, record.likelihood)
    messages += draws.of_spread(equations, record.likelihood, before, after)
    for check in seams.OWN_MODEL_CHECKS:
        messages += check(equations, before.mean(axis=0), after.std(axis=0))
    posterior = Whitened(equations, before, coupled=False)
    if record.likelihood is ScoreLikelihood:
        messages += _on_the_plateau(posterior)
    elif foreign:
        messages += _of_another_likelihood(posterior, mean_sigma(record, raw))
    return messages


def variational(groups: Groups, recorded: bool) -> list[QuantileWarning]:
    """Whether draws from a PyMC model bear no trace of a sampler, as those of `pm.fit` do not."""
    attrs = groups["posterior"].attrs
    from_model = recorded or "inference_library" in attrs
    if not from_model or "sampling_time" in attrs or groups.get("sample_stats"):
        return []
    return [
        stop(
            "variational",
            "These draws have no sampler statistics, so they seem to come from a variational fit.",
            "Their spread is then not the posterior's, and their intervals are not valid, "
            "adjusted or not. Draw with pm.sample or pmq.sample_ada_is.",
        )
    ]


def left_unadjusted(names: Sequence[str]) -> list[QuantileWarning]:
    if not names:
        return []
    return [
        stop(
            "unadjusted-variables",
            f"The variables {listing(names)} depend on the coefficients but were not adjusted, so "
            "their intervals are not valid.",
            "Recompute deterministics with pm.compute_deterministics.",
        )
    ]


def predicted_earlier(groups: Groups) -> list[QuantileWarning]:
    if not (stale := [name for name in ("posterior_predictive", "predictions") if name in groups]):
        return []
    return [
        note(
            "stale-predictions",
            f"The draws in {listing(stale)} were made before this adjustment, and keep the spread "
            "of the unadjusted posterior.",
            "Draw them again from the result.",
        )
    ]


def _on_the_plateau(posterior: Whitened) -> list[QuantileWarning]:
    likelihood = corrected_score(posterior.equations)
    if weak := likelihood.warnings():
        return weak
    region = likelihood.region(likelihood.pilot.mean)
    far = region.share_at_edge(posterior.gamma.reshape(len(posterior.draws), -1), PLATEAU)
    if far <= PLATEAU_SHARE:
        return []
    return [
        stop(
            "score-plateau",
            f"{far:.0%} of the draws lie far from the data's own fit, where the score likelihood "
            "is flat and the prior alone decides.",
            "Narrow the prior, or use Score.",
        )
    ]


def _of_another_likelihood(posterior: Whitened, sigma: Array) -> list[QuantileWarning]:
    share = np.linalg.eigvalsh(likelihood_share(posterior, sigma))
    if 1 / MISMATCH < share[0] <= share[-1] < MISMATCH:
        return []
    return [
        stop(
            "other-likelihood",
            "The spread of the draws is not that of the ALD likelihood for this X, y and sigma, "
            "so the adjustment does not hold.",
            "Check the order of the columns, and that sigma is a scale, not a rate. Group effects "
            "or a strong prior also cause this.",
        )
    ]
