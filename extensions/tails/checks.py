"""Whether the rows beyond a threshold are numerous enough, and follow a generalised Pareto law.

An excess is the amount by which a response passes the threshold. A standardised excess has been
divided by its row's fitted Pareto scale. The rarity of a value is minus the log of the chance that
an excess passes it, so under the right law the excesses' rarities are standard exponential.

The threshold is a quantile regression at a milder level, and `Tail` is the model that fits a Pareto
distribution beyond it. `beyond.pilot` is a normal approximation at that distribution's posterior
mode. To *withhold* intervals is to warn, and report them as unbounded.
"""

from dataclasses import replace

import numpy as np

from pymc_quantile.adjustments.checks.rows import effective_rows
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.classical.basis import Basis
from pymc_quantile.engine.data.dependence import INDEPENDENT
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.warning import QuantileWarning, changed, doubt, stop
from pymc_quantile.engine.wording import alternatives, counted, roughly
from pymc_quantile.extensions.tails.exceedances import Exceedances
from pymc_quantile.extensions.tails.pareto import growth, rarity_of
from pymc_quantile.extensions.tails.threshold import MAX_EXCESS_SHARE

# With fewer excesses than this in all, the tail rests on its prior.
MIN_EXCESSES = 20
# The tail also rests on its prior with fewer excesses than this for each column of the design.
EXCESSES_NEEDED_PER_TERM = 5
# The law is rejected at this Anderson-Darling statistic, which a true law reaches once in
# thousands of samples.
MAX_ANDERSON_DARLING = 2.0
# The check of stability fits the law again to this share of the excesses, the largest ones.
REFITTED_SHARE = 1 / 3
# That check fails only if the farthest quantile then moves by this many SDs of such a move.
SIGNIFICANT_MOVE = 3.0
# To matter, the move must also be this many of that quantile's standard errors.
MATERIAL_MOVE = 2.0
# These warnings usually advise a less extreme level, which would leave the threshold where it is.
ADVICE_AT_THRESHOLD = {
    "rare-term": "That level is the threshold, so those estimates and intervals are unreliable. "
    "Use fewer, larger categories, a simpler term, or a milder threshold=.",
    "outlying-rows": "Look at those rows, and try the log of a skewed predictor, or a milder "
    "threshold=.",
}


def excesses_needed(terms: int) -> int:
    """The number of excesses below which a tail with this many `terms` rests on its prior."""
    return max(MIN_EXCESSES, EXCESSES_NEEDED_PER_TERM * terms)


def as_remedy(equations: Equations) -> list[str]:
    """A list that holds "Tail" if a warning could recommend it for these rows, or is empty.

    `Tail` needs an intercept, and enough excesses over its mildest default threshold.
    """
    has_enough = MAX_EXCESS_SHARE * effective_rows(equations) >= excesses_needed(equations.shape[1])
    return ["Tail"] if has_enough and equations.basis.constant.any() else []


def of_threshold(warnings: list[QuantileWarning]) -> list[QuantileWarning]:
    """The warnings of the fit at the threshold, as they bear on the tail.

    Every level is built on the threshold, so each warning concerns them all. The check of the
    excesses takes the place of the warning of few rows.
    """
    return [
        changed(
            warning,
            levels=(),
            advice=ADVICE_AT_THRESHOLD.get(warning.code, warning._advice),
        )
        for warning in warnings
        if warning.code != "few-rows"
    ]


def few_excesses(beyond: Exceedances) -> list[QuantileWarning]:
    """Warn if the rows beyond the threshold are too few to estimate the tail."""
    count = beyond.weights.sum()
    terms = beyond.Z.shape[1]
    needed = excesses_needed(terms)
    if count >= needed:
        return []
    remedies = ["more rows"]
    if needed > MIN_EXCESSES:
        remedies.append("fewer terms")
    level = beyond.rows.tau[0]
    share_needed = min(level, 1 - level) * needed / count
    if share_needed < 0.5:
        remedies.append("a milder threshold=")
    return [
        doubt(
            "few-excesses",
            f"Only {roughly(count)} rows lie beyond the threshold, where "
            f"{counted(terms, 'term')} would need {needed}.",
            f"The tail then rests on its prior. Use {alternatives(remedies)}.",
        )
    ]


def misfit(beyond: Exceedances, rarest: float, inflation: float) -> list[QuantileWarning]:
    """Withhold the intervals if the excesses contradict a Pareto law. Too few are not tested.

    `rarest` is the rarity of the most extreme quantile that was asked for. `inflation` is the
    factor by which sampling weights or dependent rows raise variances.
    """
    if few_excesses(beyond):
        return []
    mode = beyond.pilot.mean
    shape = mode[-1]
    standardised = beyond.excess / (beyond.Z @ mode[:-1])
    rejection = _not_pareto(rarity_of(standardised, shape), beyond.weights / inflation)
    return rejection or _depends_on_threshold(beyond, standardised, rarest, inflation)


def _not_pareto(rarity: Array, weights: Array) -> list[QuantileWarning]:
    """A weighted Anderson-Darling test that the excesses' rarities are standard exponential."""
    order = np.argsort(rarity)
    rarity = rarity[order].clip(1e-4, 30)
    weights = weights[order]
    empirical_cdf = (np.cumsum(weights) - weights / 2) / weights.sum()
    log_cdf = np.log(-np.expm1(-rarity))
    statistic = -weights @ (1 + 2 * (empirical_cdf * log_cdf - (1 - empirical_cdf) * rarity))
    if statistic < MAX_ANDERSON_DARLING:
        return []
    return [
        stop(
            "not-pareto",
            "The excesses over the threshold are plainly not Pareto (Anderson-Darling statistic "
            f"{statistic:.1f}), so the intervals are unbounded.",
            "Look at plot_return_levels. Use ALD for a level that the rows reach. For the levels "
            "beyond, try a more extreme threshold=, a term that sets the extremes apart, or "
            "resolution= if they are rounded.",
            withholds="intervals",
        )
    ]


def _depends_on_threshold(
    beyond: Exceedances, standardised: Array, rarest: float, inflation: float
) -> list[QuantileWarning]:
    """Test that the farthest quantile is the same from all the excesses as from the largest third.

    If the law is right, the two estimates agree, and the variance of their difference is the
    difference of their variances.
    """
    cut = np.quantile(standardised, 1 - REFITTED_SHARE)
    is_above_cut = standardised > cut
    rarity_of_cut = np.log(beyond.weights.sum() / max(beyond.weights[is_above_cut].sum(), 1e-9))
    if rarest <= rarity_of_cut or np.sum(is_above_cut) < MIN_EXCESSES:
        return []
    from_all, sd_from_all = _quantile_over_cut(beyond, standardised, 0, rarest)
    from_top, sd_from_top = _quantile_over_cut(beyond, standardised, cut, rarest - rarity_of_cut)
    move = abs(np.log(from_top / from_all)) / np.sqrt(inflation)
    sd_of_move = np.sqrt(max(sd_from_top**2 - sd_from_all**2, 0))
    if move < max(SIGNIFICANT_MOVE * sd_of_move, MATERIAL_MOVE * sd_from_all):
        return []
    return [
        stop(
            "threshold-matters",
            "The answer hangs on the threshold: with a third of the excesses, the farthest level "
            f"lies {from_top / from_all:.2f} times as far beyond it, so the intervals are "
            "unbounded.",
            "Use ALD for a level that the rows reach. For the levels beyond, try a more extreme "
            "threshold=.",
            withholds="intervals",
        )
    ]


def _quantile_over_cut(
    beyond: Exceedances, standardised: Array, cut: float, rarity: float
) -> tuple[float, float]:
    """A quantile of the standardised excesses, and the standard error of its log.

    It comes from a Pareto law without covariates, which is fitted to the values above `cut`. Among
    those values, the quantile has this `rarity`.
    """
    rows = beyond.rows.take(beyond.positions)
    intercept_only = Basis(np.ones((len(standardised), 1)), ("Intercept",), rows.basis.frequency)
    rows = replace(rows, basis=intercept_only, dependence=INDEPENDENT)
    positions = np.flatnonzero(standardised > cut)
    over_cut = Exceedances(rows, positions, standardised[positions] - cut)

    # The delta method uses the mode, and a small step from it along each of two whitened axes.
    theta = over_cut.pilot.colour(1e-4 * np.vstack([np.zeros(2), np.eye(2)]))
    scale = theta[:, 0] * intercept_only.Z[0, 0]
    log_quantiles = np.log(cut + scale * growth(theta[:, 1], rarity))
    standard_error = 1e4 * float(np.linalg.norm(log_quantiles[1:] - log_quantiles[0]))
    return float(np.exp(log_quantiles[0])), standard_error
