"""The warnings about a user's own model, whose draws `adjust` has given a valid spread.

An asymmetric Laplace posterior has the wrong width. So `adjust` moves the draws until the principal
components of the fitted quantiles have a sandwich covariance. These checks look for cases in which
that fails, or in which the estimates are biased.

In this file, `levels` has the model's asymmetric Laplace likelihood at each quantile level, and
`fitted` has the posterior mean of each row's quantile at each. The edf is a level's effective
number of parameters, and the ESS is the effective sample size of the draws.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from pymc_quantile.adjustments.checks.dependence import too_few_units
from pymc_quantile.adjustments.own_models.components import Components
from pymc_quantile.adjustments.own_models.linearised import Place
from pymc_quantile.adjustments.own_models.terms import LevelLoss
from pymc_quantile.adjustments.sandwich.inputs import SandwichInputs
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.rounding import Grid
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.equations.scores import counted_rows, known_covariance
from pymc_quantile.engine.warning import QuantileWarning, doubt, stop
from pymc_quantile.engine.wording import listing, roughly
from pymc_quantile.models.contract import seams
from pymc_quantile.models.contract.likelihood import Likelihood

# Each of k parameters pulls the quantile toward its own m rows beyond it. What the parameters share
# is then biased, by about 0.4 posterior SDs for each unit of sqrt(k / m) times a factor. A larger
# product than this brings a warning.
MAX_INCIDENTAL_BIAS = 2.2
# That factor is |1 - 2 tau|, plus this multiple of a product: the skew of the residuals, and the
# share by which the priors shrink the parameters. So the median is biased only by skewed noise, and
# only if the subjects differ by little more than that noise.
SKEW_BIAS_MULTIPLE = 10
MAX_COUNTED_SKEW = 0.3  # A gamma distribution with a shape of two is about this skewed.
# Where the rows give less than this share of the precision, as for the fine detail of a Gaussian
# process, a parameter counts as absent and not as shrunk.
NEGLIGIBLE_ROW_SHARE = 0.1
# A parameter needs fewer rows beyond the quantile toward the median, down to this share of them.
LEAST_SHARE_OF_NEEDED_ROWS = 0.25
# The posterior's variance over the sandwich's should lie in this range. Outside it, the
# likelihood's scale sigma is far from the size of the errors.
MIN_POSTERIOR_OVER_SANDWICH = 0.05
MAX_POSTERIOR_OVER_SANDWICH = 15
# The rows' curvature cannot truly exceed the draws' precision, so this ratio shows a wrong model.
MAX_CURVATURE_OVER_PRECISION = 4
MIN_ADJUSTABLE_ESS = 100  # The sandwich is estimated from the draws, so it needs this ESS in all.
MIN_ESS_PER_PARAMETER = 4  # It also needs this ESS for each effective parameter.
MAX_VARIANCE_LEFT_OUT = 0.05  # The components may miss this share of the quantiles' variance.
# A fit is off its level if the share of rows below it misses tau by this many standard errors, and
# also by the following share of the tail's probability.
OFF_LEVEL_ERRORS = 4
OFF_LEVEL_SHARE = 0.25
COARSE_STEP_OVER_ERROR = 1.0  # A response is coarse if its step is this many mean absolute errors.
# The moved draws may lack this share of the variance. 90% intervals then still cover about 86%.
MAX_UNREACHED_VARIANCE = 0.2


class RowInformation(NamedTuple):
    """How much the rows say about a model's quantiles. Each array has a value for each level."""

    edf: Array
    variance_ratio: Array  # The posterior's variance over the sandwich's for independent rows.
    max_curvature: float  # The largest ratio of the rows' curvature to the draws' precision.
    directions: int  # In so many directions, the rows give more than a trace of the precision.
    rows: Equations  # These are the rows of the linear model that stands in for the user's.

    @classmethod
    def of(cls, inputs: SandwichInputs, places: list[Place]) -> RowInformation:
        """Measure it on the linear stand-in, in which `places` locates each of the levels."""
        assert inputs.curvatures is not None
        assert inputs.row_share is not None
        posterior = inputs.posterior
        rows = posterior.equations
        meat = known_covariance(rows, counted_rows(rows, posterior.centre))
        edf = np.empty(len(rows.tau))
        sandwich_trace = np.empty(len(rows.tau))
        for level, block in enumerate(np.split(np.arange(len(meat)), len(rows.tau))):
            covariance = posterior.frame.scale[block] @ posterior.frame.scale[block].T
            edf[level] = np.sum(inputs.curvatures[level] * covariance)
            sandwich_trace[level] = np.sum(meat[np.ix_(block, block)] * covariance)
        ratio = edf.clip(1e-3) * inputs.sigma**2 / sandwich_trace.clip(1e-300)

        # Tables that are fitted at one level share its parameters, in proportion to their rows.
        levels = np.array([place.level for place in places])
        counts = np.array([len(rows.y[place.rows]) for place in places])
        share = counts / np.bincount(levels, counts)[levels]
        row_shares = np.linalg.eigvalsh(inputs.row_share)
        directions = max(int(np.sum(row_shares > NEGLIGIBLE_ROW_SHARE)), 1)
        return cls(edf[levels] * share, ratio[levels], float(row_shares.max()), directions, rows)


def check_model(
    model: pm.Model,
    components: Components,
    information: RowInformation,
    ess: float,
    is_resampled: bool,
) -> list[QuantileWarning]:
    """The warnings about a model and its draws. If two have one likely cause, only one is given.

    If the response is tied, the adjusted draws may be resampled classical solutions. Those rest
    neither on the spread of the sampler's draws, nor on sigma.
    """
    levels = components.quantiles.levels
    fitted = components.quantiles.by_level(components.mean)
    many_parameters = _many_parameters(levels, fitted, information.edf, information.directions)
    few_units = too_few_units(levels[0].rows)
    if is_resampled:
        return many_parameters + few_units

    ties = _held_by_ties(information.rows) or _coarse_response(levels, fitted)
    wide_draws = [] if ties else _wide_draws(information)
    warnings = _too_few_draws(components, information, ess) or wide_draws
    missed_levels = _not_identified(levels, fitted) + ([] if ties else _off_level(levels, fitted))
    warnings += missed_levels or many_parameters
    warnings += ties or _far_sigma(levels, information)
    return warnings + _scale_follows_quantile(model, levels) + few_units


def unreached_spread(
    components: Components, wanted: Array, reached: Array
) -> list[QuantileWarning]:
    """Warn if the components that the moved draws `reached` vary less than the `wanted` ones."""
    wanted_variance = wanted.var(axis=0) @ components.variances
    reached_variance = reached.var(axis=0) @ components.variances
    if reached_variance > (1 - MAX_UNREACHED_VARIANCE) * wanted_variance:
        return []
    return [
        stop(
            "unreached-spread",
            "The draws could not be spread as far as valid intervals need, so those are about "
            f"{1 - np.sqrt(reached_variance / wanted_variance):.0%} too narrow.",
            "Sum out any discrete variables that the quantile rests on. If the posterior has "
            "several modes, choose one by a prior.",
        )
    ]


def other_rows() -> list[QuantileWarning]:
    """The warning that the recorded data may be a prediction's rows, and not the fitted ones."""
    return [
        stop(
            "other-rows",
            "The data in idata does not give the draws their log density, so it may be that of a "
            "prediction, and the adjustment wrong.",
            "Give the model its fitted rows again with pm.set_data, or adjust before predicting.",
        )
    ]


def _too_few_draws(
    components: Components, information: RowInformation, ess: float
) -> list[QuantileWarning]:
    """Warn if the draws are too few to measure every direction in which the quantiles vary."""
    needed = max(MIN_ADJUSTABLE_ESS, MIN_ESS_PER_PARAMETER * information.edf.sum())
    if ess >= needed and components.share_left_out <= MAX_VARIANCE_LEFT_OUT:
        return []
    return [
        stop(
            "few-draws",
            f"The draws, worth about {ess:,.0f} independent ones, are too few to calibrate a "
            "quantile that varies in so many directions.",
            "Draw more; or if the model has hundreds of group effects, give a template the "
            "effects, as in y ~ x + (1 | g).",
        )
    ]


def _wide_draws(information: RowInformation) -> list[QuantileWarning]:
    """Warn if the draws vary more than this likelihood would allow, even under a flat prior."""
    if information.max_curvature < MAX_CURVATURE_OVER_PRECISION:
        return []
    return [
        stop(
            "wide-draws",
            "The draws are wider than this model's likelihood allows, so the adjustment does not "
            "hold.",
            "Check that the chains agree, and that model= is the one that was sampled.",
        )
    ]


def _not_identified(levels: list[LevelLoss], fitted: list[Array]) -> list[QuantileWarning]:
    """Warn of the levels at which every row is fitted beyond its censoring limits."""
    pairs = zip(levels, fitted, strict=True)
    tau = [level.tau for level, mu in pairs if not level.rows.inside(mu).any()]
    if not tau:
        return []
    return [
        stop(
            "not-identified",
            f"Level {listing(tau)} is not identified: no row is fitted inside its limits.",
            "Choose a level farther from the censored side.",
            levels=tau,
        )
    ]


def _off_level(levels: list[LevelLoss], fitted: list[Array]) -> list[QuantileWarning]:
    """Warn of the levels at which the share of rows below the fit is clearly not tau."""
    shares_below = {}
    for level, mu in zip(levels, fitted, strict=True):
        rows = level.rows
        tau = level.tau
        weights = rows.weights[0] * rows.inside(mu)
        if not weights.any():
            continue
        jump = rows.jump_at(0)  # This is one, unless censored survival times reweight the rows.
        # Rows that are tied with the fit may count on either side of it.
        below = np.average(jump * (rows.y < mu), weights=weights)
        at_or_below = np.average(jump * (rows.y <= mu), weights=weights)
        miss = max(below - tau, tau - at_or_below)
        se = np.sqrt(tau * (1 - tau) * (weights**2 / rows.frequency).sum()) / weights.sum()
        if miss > max(OFF_LEVEL_ERRORS * se, OFF_LEVEL_SHARE * min(tau, 1 - tau)):
            shares_below[tau] = f"{below:.1%}"
    if not shares_below:
        return []
    return [
        stop(
            "off-level",
            f"At level {listing(shares_below)}, {', '.join(shares_below.values())} of the rows lie "
            "below the fit, so it is not that quantile.",
            "A prior may be too tight for the units of the data, the curve may have the wrong "
            "shape, or its groups may be too small: for those, use y ~ x + (1 | g).",
            levels=shares_below,
        )
    ]


def _many_parameters(
    levels: list[LevelLoss], fitted: list[Array], edf: Array, directions: int
) -> list[QuantileWarning]:
    """Warn if each parameter has so few rows beyond the quantile that the estimates are biased.

    This is the incidental parameters problem, and the effects of small groups are its usual cause.
    The rows bear on some number of `directions`, and without priors the edf would sum to that.
    """
    tau = np.array([level.tau for level in levels])
    counts = [
        level.rows.inside(mu) @ level.rows.frequency
        for level, mu in zip(levels, fitted, strict=True)
    ]
    rows_beyond = np.minimum(tau, 1 - tau) * counts / edf.clip(1e-3)  # This is for each parameter.
    asymmetry = np.abs(1 - 2 * tau)
    shrinkage = max(1 - edf.sum() / directions, 0)
    skew = np.array([_skew(level.rows, mu) for level, mu in zip(levels, fitted, strict=True)])
    # Away from the median, the working likelihood's own skew takes over from that of the noise.
    skew = np.maximum(
        skew.clip(max=MAX_COUNTED_SKEW) * (1 - asymmetry), MAX_COUNTED_SKEW * asymmetry
    )
    factor = asymmetry + SKEW_BIAS_MULTIPLE * shrinkage * skew
    bias = np.sqrt(edf.clip(0) / rows_beyond) * factor
    is_biased = bias > MAX_INCIDENTAL_BIAS
    needed = Likelihood.needs.rows * asymmetry.clip(LEAST_SHARE_OF_NEEDED_ROWS)
    is_thin = (rows_beyond < needed) & ~is_biased

    def finding(concerned: Array) -> str:
        return (
            f"At level {listing(tau[concerned])}, the model has about {edf[concerned].max():.0f} "
            f"effective parameters, and only {roughly(rows_beyond[concerned].min())} rows lie "
            "beyond the quantile for each"
        )

    warnings = []
    if is_biased.any():
        remedy = "Fit a level nearer the median"
        if (tau[is_biased] == 0.5).any():
            remedy = "Transform the response so that its noise is less skewed, as a log may"
        warnings.append(
            stop(
                "many-parameters",
                f"{finding(is_biased)}, which biases the estimates.",
                f"{remedy}. For the quantiles of the whole population, give the groups no "
                "variables of their own, and pass them as cluster=. Or put them in a formula, as "
                "in y ~ x + (1 | g), which is made for small groups.",
                levels=tau[is_biased],
            )
        )
    if is_thin.any():
        warnings.append(
            doubt(
                "few-rows",
                f"{finding(is_thin)}.",
                "Intervals there are unreliable. Use more rows, fewer parameters, or a level "
                "nearer the median.",
                levels=tau[is_thin],
            )
        )
    return warnings


def _skew(rows: Equations, fitted: Array) -> float:
    """How lopsided the residuals' outer deciles are about their median, from zero to one."""
    residuals = (rows.y - fitted)[rows.uncensored]
    low, middle, high = np.quantile(residuals, [0.1, 0.5, 0.9])
    return abs(high + low - 2 * middle) / (high - low) if high > low else 0.0


def _held_by_ties(rows: Equations) -> list[QuantileWarning]:
    """Warn if many responses lie exactly on the classical fit of the model's linear stand-in."""
    return [warning for check in seams.OWN_MODEL_CHECKS for warning in check(rows, None)]


def _coarse_response(levels: list[LevelLoss], fitted: list[Array]) -> list[QuantileWarning]:
    """Warn if the response is rounded to steps that are as large as its noise.

    The noise is the smallest mean absolute residual at any of the fitted levels.
    """
    rows = levels[0].rows
    grid = Grid.of(rows.y[rows.uncensored])
    noise = min(
        np.mean(np.abs(level.rows.y - mu.clip(*level.rows.limits)))
        for level, mu in zip(levels, fitted, strict=True)
    )
    if not grid or grid.step < COARSE_STEP_OVER_ERROR * noise:
        return []
    return [
        stop(
            "ties",
            f"The response moves in steps of {grid.step:g}, about as large as its noise, so the "
            "intervals are unreliable.",
            "Add uniform noise that is one step wide to it, and sample again.",
            levels=[level.tau for level in levels],
        )
    ]


def _far_sigma(levels: list[LevelLoss], information: RowInformation) -> list[QuantileWarning]:
    """Warn of the levels at which the scale sigma is far from the size of the errors."""
    too_wide = information.variance_ratio > MAX_POSTERIOR_OVER_SANDWICH
    too_narrow = information.variance_ratio < MIN_POSTERIOR_OVER_SANDWICH
    # Where the prior alone decides the quantile, that ratio says nothing of sigma.
    far = (too_wide | too_narrow) & (information.edf > 0.5)
    if not far.any():
        return []
    tau = np.array([level.tau for level in levels])[far]
    return [
        stop(
            "far-sigma",
            f"At level {listing(tau)}, sigma is far from the size of the errors near the quantile, "
            "which makes the intervals unreliable.",
            "Wild responses inflate a sampled one: fix it at about half the size of a typical "
            "error.",
            levels=tau,
        )
    ]


def _scale_follows_quantile(model: pm.Model, levels: list[LevelLoss]) -> list[QuantileWarning]:
    """Warn if any free variable enters both the quantile and the likelihood's scale sigma."""
    behind_mu = set(ancestors([level.mu for level in levels]))
    behind_sigma = set(ancestors([level.sigma for level in levels]))
    behind_both = behind_mu & behind_sigma
    shared = [variable.name for variable in model.free_RVs if variable in behind_both]
    if not shared:
        return []
    return [
        stop(
            "shared-scale",
            f"Both the quantile and its scale depend on {listing(shared)}.",
            "The scale then pulls the fit off the quantile, and the adjustment does not hold. "
            "Give it variables of its own.",
        )
    ]
