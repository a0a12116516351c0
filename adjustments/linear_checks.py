"""The warnings that `adjust` gives about the draws of a user's own model.

`adjust` rescales the draws of an asymmetric Laplace posterior, so that its intervals are valid.
`check_target` is for a likelihood whose quantile is `X @ beta`. Its `Record` holds the rows, the
quantile levels and the scale sigma behind the draws. The other public checks apply to any model.
Each returns a list of warnings, which is empty if all is well.
"""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from pymc_quantile.adjustments.checks import draws
from pymc_quantile.adjustments.sandwich import prior_share
from pymc_quantile.adjustments.sandwich.whitened import Whitened
from pymc_quantile.adjustments.targets import Target, mean_sigma, read_coefficients
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.stack import InferenceGroups
from pymc_quantile.engine.warning import QuantileWarning, note, stop
from pymc_quantile.engine.wording import listing
from pymc_quantile.models.contract import seams
from pymc_quantile.models.lid.likelihood import LIDLikelihood
from pymc_quantile.models.score import ScoreLikelihood, corrected_score

# If the draws' precision differs from the likelihood's by this factor, they are of another model.
MAX_PRECISION_MISMATCH = 2.5
# The score likelihood is flat far from the data's own fit. A draw is on that plateau if it lies
# this many times as far out as the edge of the box to which the `Score` model confines its prior.
PLATEAU_DISTANCE = 1.5
MAX_SHARE_ON_PLATEAU = 0.02  # A larger share of the draws there brings a warning.


def check_target(
    target: Target, raw: xr.Dataset, adjusted: xr.Dataset, is_recorded: bool, is_resampled: bool
) -> list[QuantileWarning]:
    """Check one linear likelihood's rows, and its draws before and after the adjustment.

    Unless one of this library's potentials stored the rows with the draws, the user described them,
    and may have done so wrongly. If the response is tied, the adjusted draws may be resampled
    classical solutions, which need no check of their spread.
    """
    record, names = target
    equations = record.equations
    if record.likelihood is LIDLikelihood:  # Its levels are only a grid, so they need no checks.
        return []
    before = np.concatenate(read_coefficients(raw, names, record.shape))
    after = np.concatenate(read_coefficients(adjusted, names, record.shape))
    if record.curve is not None:
        before = record.curve @ before
        after = record.curve @ after

    warnings = draws.check_rows(equations, record.likelihood)
    if not is_resampled:
        warnings += draws.check_spread(equations, record.likelihood, before, after)
        for check in seams.OWN_MODEL_CHECKS:
            warnings += check(equations, (before.mean(axis=0), after.std(axis=0)))
    posterior = Whitened(equations, before, coupled=False)
    if record.likelihood is ScoreLikelihood:
        warnings += _on_the_plateau(posterior)
    elif not is_recorded:
        warnings += _of_another_likelihood(posterior, mean_sigma(record, raw))
    return warnings


def variational(groups: InferenceGroups, known_from_model: bool) -> list[QuantileWarning]:
    """Warn if draws from a PyMC model bear no trace of a sampler, as those of `pm.fit` do not.

    Draws that the user assembled bear none either. So this applies only if the caller knows that
    they came from a model, or if their attributes name the library that made them.
    """
    attrs = groups["posterior"].attrs
    from_model = known_from_model or "inference_library" in attrs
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
    """Warn of any variables that depend on the coefficients, but could not be moved with them."""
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


def stale_predictions(groups: InferenceGroups) -> list[QuantileWarning]:
    """Note any predictive draws, since they were made from the unadjusted posterior."""
    stale = [name for name in ("posterior_predictive", "predictions") if name in groups]
    if not stale:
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
    """Warn if draws have strayed to where the score likelihood is flat, far from the data's fit."""
    likelihood = corrected_score(posterior.equations)
    likelihood_warnings = likelihood.warnings()
    if likelihood_warnings:
        return likelihood_warnings
    region = likelihood.region(likelihood.pilot.mean)
    flat_draws = posterior.gamma.reshape(len(posterior.draws), -1)
    share = region.share_at_edge(flat_draws, PLATEAU_DISTANCE)
    if share <= MAX_SHARE_ON_PLATEAU:
        return []
    return [
        stop(
            "score-plateau",
            f"{share:.0%} of the draws lie far from the data's own fit, where the score likelihood "
            "is flat and the prior alone decides.",
            "Narrow the prior, or use Score.",
        )
    ]


def _of_another_likelihood(posterior: Whitened, sigma: Array) -> list[QuantileWarning]:
    """Warn unless the draws' precision is about the curvature of the likelihood as described."""
    curvatures = prior_share.level_curvatures(posterior, sigma)
    ratios = np.linalg.eigvalsh(prior_share.of_rows(posterior, curvatures))
    if 1 / MAX_PRECISION_MISMATCH < ratios[0] <= ratios[-1] < MAX_PRECISION_MISMATCH:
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
