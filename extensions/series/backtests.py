"""Backtests of predicted quantiles: are they breached as often as they should be, independently?

A breach is a response beyond its predicted quantile, in the nearer tail. Kupiec's test checks the
rate of breaches. Christoffersen's test checks that one breach does not make the next more likely.

Breaches are too few for those authors' likelihood ratios to be chi-squared, so a p-value comes from
the distribution of a count. It is a mid-p-value, which gives half weight to outcomes that are
exactly as extreme as the one observed.

Weights and dependent rows make the rate vary more, so its test counts fewer, effective rows. In a
panel, runs are sought within each unit, such as a firm, and the units may share each period's
shock. A repeat is a breach that directly follows another of its unit.

References
----------
Kupiec (1995). Techniques for verifying the accuracy of risk measurement models. Journal of
Derivatives 3.
Christoffersen (1998). Evaluating interval forecasts. International Economic Review 39.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import ndtri, rel_entr, stdtr

from pymc_quantile.engine.arrays import Array, effective_sample_size, fixed_rng
from pymc_quantile.engine.tables import table
from pymc_quantile.engine.warning import warn
from pymc_quantile.extensions.series.backtest_rows import RelatedRows
from pymc_quantile.fit_parts import FitParts
from pymc_quantile.prediction.design_effect import ShareInflation
from pymc_quantile.prediction.evaluation import HeldOut

# A panel's periods are shuffled this many times, which is enough for a large p-value.
FIRST_SHUFFLES = 200
# A p-value that is under this level after those shuffles gets more of them.
SMALL_P_VALUE = 0.1
MAX_SHUFFLES = 2000
MAX_SHUFFLED_ROWS = 200_000_000  # This limit on rows times shuffles keeps a huge panel to seconds.


def backtests(fit: FitParts, data: Any, scale: str) -> pd.DataFrame:
    """The columns that `Fit.evaluate(tests=True)` adds, with a row for each quantile level."""
    if "event" in fit.design.arguments:
        raise ValueError("With event=, a row is not one breach or none, so there are no tests.")
    frame = table.as_frame(data)
    predictor = fit.predictor(scale)
    rows = HeldOut.of(predictor, frame)
    related = RelatedRows.of(fit, frame, rows.used)
    warn(related.warnings)
    new_rows = predictor.new_rows(frame, censored=True)
    limits = np.array([new_rows.lower, new_rows.upper])[:, rows.used]
    lower, upper = predictor.scale.shown(limits)[predictor.scale.order]

    results = []
    for tau, fitted in zip(rows.tau, rows.fitted, strict=True):
        # A quantile that lies at its censoring limit cannot be breached, so its row is not tested.
        if tau >= 0.5:
            is_tested = fitted < upper
            is_breach = is_tested & (rows.y > fitted)
        else:
            is_tested = fitted > lower
            is_breach = is_tested & (rows.y < fitted)
        results.append(
            {
                "rows": round(rows.frequency @ is_tested),
                "breaches": round(rows.frequency @ is_breach),
                "p_coverage": _test_of_rate(rows, related, tau, fitted, is_breach, is_tested),
                "p_independence": _test_of_runs(related, is_breach, is_tested),
            }
        )
    tests = pd.DataFrame(results, pd.Index(rows.tau, name="tau"))
    # A level whose estimate the data cannot settle gets a row of NaN.
    return tests[~np.broadcast_to(rows.withheld, len(tests))].reindex(tests.index)


def _test_of_rate(
    rows: HeldOut,
    related: RelatedRows,
    tau: float,
    fitted: Array,
    is_breach: Array,
    is_tested: Array,
) -> float:
    """Kupiec's p-value for the weighted share of breaches of the quantiles `fitted` at level `tau`.

    A response that is tied with its quantile may count on either side, so ties are counted in the
    way that brings the share nearest to the expected rate.
    """
    weights = rows.weights * is_tested
    if related.dependence is None or not weights.any():
        return np.nan
    rate = min(tau, 1 - tau)
    is_tied = np.isclose(rows.y, fitted, rtol=1e-12, atol=0)
    least_share = np.average(is_breach, weights=weights)
    greatest_share = np.average(is_breach | is_tied, weights=weights)
    share = np.clip(rate, least_share, greatest_share)
    size = effective_sample_size(weights, rows.frequency)
    effect = ShareInflation.of(rows.y - fitted, tau, weights, rows.frequency, related.dependence)

    def p_value(ratio: float, df: float) -> float:
        if ratio < 1e-9:  # The rows show no variance at all, as those of a census do not.
            return np.nan
        p = kupiec(round(share * size / ratio), round(size / ratio), rate)
        # The ratio is an estimate, so the normal score of the p-value is taken to be a t.
        return p if np.isinf(df) else 2 * stdtr(df, ndtri(max(p, 1e-300) / 2))

    if related.is_survey:
        return p_value(effect.ratio, effect.df)
    # Strata can lower a variance. Clusters and time are allowed only to raise it.
    return np.fmax(p_value(effect.ratio, effect.df), p_value(effect.of_weights, np.inf))


def _test_of_runs(related: RelatedRows, is_breach: Array, is_tested: Array) -> float:
    """The p-value for breaches being independent of those before them, in one series or many."""
    if related.unit is None:
        return np.nan
    rows = np.flatnonzero(is_tested & (related.unit >= 0) & (related.period >= 0))
    rows = rows[np.lexsort([related.period[rows], related.unit[rows]])]
    is_breach = is_breach[rows]
    if len(np.unique(related.unit[rows])) < 2:
        return christoffersen(is_breach[:-1], is_breach[1:])
    return runs_within_units(is_breach, related.unit[rows], related.period[rows])


def kupiec(breaches: int, rows: int, rate: float) -> float:
    """The p-value for a count of breaches, if it is binomial over the rows with this `rate`."""
    if not rows:
        return np.nan
    expected = rows * rate
    reach = 40 * np.sqrt(expected) + 200  # Farther from it, a count's chance underflows to zero.
    if abs(breaches - expected) > reach:
        return 0.0
    counts = np.arange(max(int(expected - reach), 0), min(int(expected + reach), rows) + 1)
    log_ratio = rel_entr(counts, expected) + rel_entr(rows - counts, rows - expected)
    return _mid_p(log_ratio, stats.binom.pmf(counts, rows, rate), breaches - counts[0])


def christoffersen(before: Array, after: Array) -> float:
    """The p-value for a breach being independent of whether the row before it was one.

    For each pair of consecutive rows, `before` and `after` say which of the two are breaches. The
    pairs form a 2 by 2 table. Given its margins, the number with two breaches is hypergeometric.
    The result is NaN if either side has no breach, or only breaches.
    """
    pairs = len(before)
    first = int(before.sum())
    second = int(after.sum())
    if not (0 < first < pairs and 0 < second < pairs):
        return np.nan
    fewest = max(first + second - pairs, 0)
    both = np.arange(fewest, min(first, second) + 1)  # The counts of two breaches that can occur.
    cells = both, first - both, second - both, pairs - first - second + both
    expected = np.outer([first, pairs - first], [second, pairs - second]).ravel() / pairs
    log_ratio = rel_entr(np.transpose(cells), expected).sum(axis=1)
    chances = stats.hypergeom.pmf(both, pairs, first, second)
    return _mid_p(log_ratio, chances, int(np.sum(before & after)) - fewest)


def runs_within_units(is_breach: Array, unit: Array, period: Array) -> float:
    """The p-value for a panel's number of repeats, given how many breaches each unit has.

    The rows are sorted by unit, and then by period. If the order of a unit's n rows is random, the
    repeats among its b breaches are hypergeometric, with the mean b (b - 1) / n. The result is NaN
    if no unit's number of repeats could differ.
    """
    n = np.bincount(unit)
    b = np.bincount(unit, is_breach)
    can_vary = (b > 1) & (b < n)
    if not can_vary.any():
        return np.nan
    is_breach, unit, period = (values[can_vary[unit]] for values in (is_breach, unit, period))
    n, b = n[can_vary], b[can_vary]
    means = b * (b - 1) / n
    mean = means.sum()
    variance = np.sum(means * (n - b) * (n - b + 1) / (n * (n - 1)))
    if _shared_steps(unit, period):
        return _by_shuffling_periods(is_breach, unit, period, mean, variance)

    # The units are independent, and the total is close to the binomial with these two moments.
    trials = int(np.ceil(mean / (1 - variance / mean)))
    return kupiec(min(_repeats(is_breach, unit), trials), trials, mean / trials)


def _by_shuffling_periods(
    is_breach: Array, unit: Array, period: Array, mean: float, variance: float
) -> float:
    """The share of shuffles of the periods that put the repeats farther from their `mean`.

    All units are shuffled alike, so they keep whatever they share in a period. That is exact if
    they all have the same periods. Otherwise two units share fewer steps after a shuffle than they
    really do, and the shuffles' spread is widened to make up for those. `variance` is that of the
    repeats if the units are independent.
    """
    rng = fixed_rng()
    period_count = period.max() + 1
    # Sorting these numbers orders each unit's rows by a new period, and carries the breach along.
    unit_and_breach = 2 * period_count * unit + is_breach

    def shuffled() -> Array:
        return np.sort(unit_and_breach + 2 * rng.permutation(period_count)[period])

    def departures(count: int) -> Array:
        return np.array([_repeats(shuffled() & 1, unit) for _ in range(count)]) - mean

    shared_in_shuffle = _shared_steps(unit, shuffled() // 2 % period_count)
    lost_steps = max(_shared_steps(unit, period) - shared_in_shuffle, 0)
    observed = abs(_repeats(is_breach, unit) - mean)

    def p_value(by_chance: Array) -> float:
        spread = max(np.mean(by_chance**2), variance)
        # A shared step adds a covariance, which cannot be greater than one step's own variance.
        of_step = min((spread - variance) / max(shared_in_shuffle, 1), variance / len(unit))
        widening = np.sqrt(1 + lost_steps * of_step / spread)
        distances = np.append(widening * np.abs(by_chance), observed)
        return _mid_p(distances, np.full(len(distances), 1 / len(distances)), -1)

    first = departures(FIRST_SHUFFLES)
    if p_value(first) > SMALL_P_VALUE:
        return p_value(first)
    further = min(MAX_SHUFFLES, MAX_SHUFFLED_ROWS // len(unit)) - FIRST_SHUFFLES
    return p_value(np.append(first, departures(further)))


def _repeats(is_breach: Array, unit: Array) -> int:
    """How many breaches directly follow another of the same unit, in rows that are in order."""
    return int(np.count_nonzero(is_breach[1:] & is_breach[:-1] & (unit[1:] == unit[:-1])))


def _shared_steps(unit: Array, period: Array) -> int:
    """How often two units step between the same two periods, in rows that are in order."""
    steps = period[:-1] * (period.max() + 1) + period[1:]
    _, units_by_step = np.unique(steps[unit[1:] == unit[:-1]], return_counts=True)
    return int(units_by_step @ (units_by_step - 1))


def _mid_p(statistic: Array, chances: Array, observed: int) -> float:
    """The chance of a larger statistic than was observed, plus half the chance of an equal one.

    The arrays have an entry for each possible outcome, and `observed` is the position of one.
    """
    comparison = np.sign((statistic - statistic[observed]).round(9))
    return float(chances @ (1 + comparison) / 2)
