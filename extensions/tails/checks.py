"""Whether a tail can bear what is asked of it."""

from dataclasses import replace

import numpy as np

from pymc_quantile.adjustments.checks.rows import effective_rows
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.classical.basis import Basis
from pymc_quantile.engine.data.dependence import INDEPENDENT
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.warning import QuantileWarning, doubt, stop
from pymc_quantile.engine.wording import alternatives, counted, roughly
from pymc_quantile.extensions.tails.exceedances import Exceedances
from pymc_quantile.extensions.tails.pareto import growth, rarity_of
from pymc_quantile.extensions.tails.threshold import MAX_EXCESS_SHARE

LEAST_EXCESSES, PER_TERM = 20, 5
PLAIN_MISFIT = 2.0  # Anderson and Darling's statistic. A true law gives more once in thousands.
FARTHER, CLEAR, MATERIAL = 1 / 3, 3.0, 2.0  # A share of the excesses, and two sizes in SDs.


def excesses_needed(terms: int) -> int:
    """With fewer rows beyond the threshold, the tail rests on its prior."""
    return max(LEAST_EXCESSES, PER_TERM * terms)


def as_remedy(equations: Equations) -> list[str]:
    """The name "Tail", if its mildest default threshold would leave these rows excesses enough."""
    has_enough = MAX_EXCESS_SHARE * effective_rows(equations) >= excesses_needed(equations.shape[1])
    return ["Tail"] if has_enough and equations.basis.constant.any() else []


def few_excesses(beyond: Exceedances) -> list[QuantileWarning]:
    """Whether the rows beyond the threshold are too few to estimate the tail."""
    count, terms = beyond.weights.sum(), beyond.Z.shape[1]
    if count >= (needed := excesses_needed(terms)):
        return []
    level = beyond.rows.tau[0]
    remedies = ["more rows", *["fewer terms"] * (needed > LEAST_EXCESSES)]
    if min(level, 1 - level) * needed / count < 0.5:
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
    """Whether the excesses contradict a Pareto law. Dependence raises variances by `inflation`."""
    if few_excesses(beyond):
        return []
    mode = beyond.pilot.mean
    standard = beyond.excess / (beyond.Z @ mode[:-1])
    return _not_pareto(rarity_of(standard, mode[-1]), beyond.weights / inflation) or (
        _hangs_on_threshold(beyond, standard, rarest, inflation)
    )


def _not_pareto(rarity: Array, weights: Array) -> list[QuantileWarning]:
    order = np.argsort(rarity)
    rarity, weights = rarity[order].clip(1e-4, 30), weights[order]
    share = (np.cumsum(weights) - weights / 2) / weights.sum()
    statistic = -weights @ (1 + 2 * (share * np.log(-np.expm1(-rarity)) - (1 - share) * rarity))
    if statistic < PLAIN_MISFIT:
        return []
    return [
        stop(
            "not-pareto",
            "The excesses over the threshold are plainly not Pareto (Anderson-Darling statistic "
            f"{statistic:.1f}), so the intervals are unbounded.",
            "Look at plot_return_levels. Use ALD for a level that the rows reach. Or try a more "
            "extreme threshold=, a term that sets the extremes apart, or resolution= if they are "
            "rounded.",
            withholds="intervals",
        )
    ]


def _hangs_on_threshold(
    beyond: Exceedances, standard: Array, rarest: float, inflation: float
) -> list[QuantileWarning]:
    """The farthest level from all the standardised excesses, and from their largest third."""
    cut = np.quantile(standard, 1 - FARTHER)
    farther = np.log(beyond.weights.sum() / max(beyond.weights[standard > cut].sum(), 1e-9))
    if rarest <= farther or np.sum(standard > cut) < LEAST_EXCESSES:
        return []
    first, sd = _level(beyond, standard, 0, rarest)
    second, wider = _level(beyond, standard, cut, rarest - farther)
    gap = abs(np.log(second / first)) / np.sqrt(inflation)
    if gap < max(CLEAR * np.sqrt(max(wider**2 - sd**2, 0)), MATERIAL * sd):
        return []
    return [
        stop(
            "threshold-matters",
            "The answer hangs on the threshold: with a third of the excesses, the farthest level "
            f"lies {second / first:.2f} times as far beyond it, so the intervals are unbounded.",
            "Use ALD for a level that the rows reach, or try a more extreme threshold=.",
            withholds="intervals",
        )
    ]


def _level(beyond: Exceedances, standard: Array, cut: float, rarity: float) -> tuple[float, float]:
    """From a law without terms for the values over `cut`; and the SD of its log."""
    rows = beyond.rows.take(beyond.where)
    basis = Basis(np.ones((len(standard), 1)), ("Intercept",), rows.basis.frequency)
    where = np.flatnonzero(standard > cut)
    own = Exceedances(
        replace(rows, basis=basis, dependence=INDEPENDENT), where, standard[where] - cut
    )
    theta = own.pilot.colour(1e-4 * np.vstack([np.zeros(2), np.eye(2)]))
    logs = np.log(cut + theta[:, 0] * basis.Z[0, 0] * growth(theta[:, 1], rarity))
    return float(np.exp(logs[0])), 1e4 * float(np.linalg.norm(logs[1:] - logs[0]))
