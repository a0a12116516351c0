"""Reasons not to trust the calibrated draws of a model whose quantile is any tensor."""

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from pymc_quantile.adjustments.checks.dependence import too_few_units
from pymc_quantile.adjustments.own_models.components import Components
from pymc_quantile.adjustments.own_models.sandwich import Sandwich
from pymc_quantile.adjustments.own_models.terms import LevelLoss
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.rounding import Grid
from pymc_quantile.engine.warning import QuantileWarning, stop
from pymc_quantile.engine.wording import listing, roughly
from pymc_quantile.models.contract.likelihood import Likelihood

# Each of k parameters pulls the quantile toward its own m rows. What they share is then off by
# about sqrt(k / m) of its standard error, times a factor that grows away from the median.
MOST_PULL, LEAST_SKEW = 2.5, 0.3
WIDEST, NARROWEST = 15, 0.05  # The posterior's variance over the sandwich's.
MISMATCH = 4  # The factor by which the rows' curvature may exceed the draws' precision.
LEAST_ESS, ESS_PER_PARAMETER, MOST_LEFT_OUT = 100, 4, 0.05
OFF_LEVEL, OFF_SHARE = 4, 0.25  # In standard errors, and as a share of the tail.
COARSE = 1.0  # A step of the response, in mean sizes of an error.
MOST_UNREACHED = 0.2  # Of the variance of the quantiles. 90% intervals then cover about 86%.


def of_model(
    model: pm.Model, components: Components, found: Sandwich, ess: float
) -> list[QuantileWarning]:
    levels = components.quantiles.levels
    fitted = components.quantiles.by_level(components.mean)
    messages = _too_few_draws(components, found, ess) or _mismatch(found)
    missed = _not_identified(levels, fitted) + _off_level(levels, fitted)
    messages += missed or _small_groups(levels, fitted, found.edf)
    messages += _coarse(levels, fitted) or _far_sigma(levels, found)
    return messages + _scale_follows_quantile(model, levels) + too_few_units(levels[0].rows)


def unreached(components: Components, wanted: Array, reached: Array) -> list[QuantileWarning]:
    """Whether the moved draws fall short of the spread that they should have."""
    before, after = (u.var(axis=0) @ components.variances for u in (wanted, reached))
    if after > (1 - MOST_UNREACHED) * before:
        return []
    return [
        stop(
            "unreached-spread",
            "The draws could not be spread as far as valid intervals need, so those are about "
            f"{1 - np.sqrt(after / before):.0%} too narrow.",
            "Sum out any discrete variables that the quantile rests on. If the posterior has "
            "several modes, choose one by a prior.",
        )
    ]


def other_rows() -> list[QuantileWarning]:
    return [
        stop(
            "other-rows",
            "The data in idata does not give the draws their log density, so it may be that of a "
            "prediction, and the adjustment wrong.",
            "Give the model its fitted rows again with pm.set_data, or adjust before predicting.",
        )
    ]


def _too_few_draws(components: Components, found: Sandwich, ess: float) -> list[QuantileWarning]:
    needed = max(LEAST_ESS, ESS_PER_PARAMETER * found.edf.sum())
    if ess >= needed and components.left_out <= MOST_LEFT_OUT:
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


def _mismatch(found: Sandwich) -> list[QuantileWarning]:
    if found.surplus < MISMATCH:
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
    shares_below = {}
    for level, mu in zip(levels, fitted, strict=True):
        rows, tau = level.rows, level.tau
        weights = rows.weights[0] * rows.inside(mu)
        if not weights.any():
            continue
        jump = rows.jump_at(0)
        sides = jump * (rows.y < mu), jump * (rows.y <= mu)
        below, reached = (np.average(side, weights=weights) for side in sides)
        se = np.sqrt(tau * (1 - tau) * (weights**2 / rows.frequency).sum()) / weights.sum()
        if max(below - tau, tau - reached) > max(OFF_LEVEL * se, OFF_SHARE * min(tau, 1 - tau)):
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


def _small_groups(
    levels: list[LevelLoss], fitted: list[Array], edf: Array
) -> list[QuantileWarning]:
    tau = np.array([level.tau for level in levels])
    counts = [
        each.rows.inside(mu) @ each.rows.frequency for each, mu in zip(levels, fitted, strict=True)
    ]
    beyond = np.minimum(tau, 1 - tau) * counts / edf.clip(1e-3)
    pull = np.sqrt(edf.clip(0) / beyond) * np.abs(1 - 2 * tau).clip(LEAST_SKEW)
    if not (thin := (beyond < Likelihood.needs.rows) | (pull > MOST_PULL)).any():
        return []
    return [
        stop(
            "many-parameters",
            f"At level {listing(tau[thin])}, the model has about {edf[thin].max():.0f} effective "
            f"parameters, and only {roughly(beyond[thin].min())} rows lie beyond the quantile for "
            "each.",
            "That biases the estimates, which no adjustment mends. If they are the effects of "
            "small groups, give them to a template instead, as in y ~ x + (1 | g).",
            levels=tau[thin],
        )
    ]


def _coarse(levels: list[LevelLoss], fitted: list[Array]) -> list[QuantileWarning]:
    """The response's noise is the least mean error about any of the fitted levels."""
    rows = levels[0].rows
    grid = Grid.of(rows.y[rows.uncensored])
    noise = min(
        np.mean(np.abs(level.rows.y - mu.clip(*level.rows.limits)))
        for level, mu in zip(levels, fitted, strict=True)
    )
    if not grid or grid.step < COARSE * noise:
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


def _far_sigma(levels: list[LevelLoss], found: Sandwich) -> list[QuantileWarning]:
    far = ((found.width > WIDEST) | (found.width < NARROWEST)) & (found.edf > 0.5)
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
    of_mu, of_sigma = (set(ancestors(part)) for part in list(zip(*levels, strict=True))[1:3])
    if not (shared := [v.name for v in model.free_RVs if v in of_mu and v in of_sigma]):
        return []
    return [
        stop(
            "shared-scale",
            f"Both the quantile and its scale depend on {listing(shared)}.",
            "The scale then pulls the fit off the quantile, and the adjustment does not hold. "
            "Give it variables of its own.",
        )
    ]
