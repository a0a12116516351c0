"""Tests of whether ties affect a fit, and the warnings about them.

Any classical quantile regression passes exactly through p of its n rows, one for each coefficient.
Ties *hold* it at the level tau if the further rows on it outnumber `sqrt(n tau (1 - tau))`, which
is the standard deviation of the number of rows below the quantile. The estimate then sticks to the
tie, and is not normal.

Gamma means the coefficients in an orthonormal basis Z of the design, and beta the user's. In
shapes, L counts the quantile levels and N the draws. A list of warnings is empty if all is well.

A *heap* is a value that many rows share. To *spread* a response is to jitter it over its rounding
step, and to *mend* ties is to do that, or to take a heap as a censoring limit. A `note` only
informs. A `stop` is the gravest warning, and may *withhold* estimates, which become NaN. A user's
*own model* is a PyMC model whose draws `pmq.adjust` corrects to the sandwich covariance.
"""

from dataclasses import replace

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.classical.basis import weighted_gram
from pymc_quantile.engine.data.rounding import Grid, Rounding
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.equations.penalties import Smooths
from pymc_quantile.engine.equations.solutions import solve
from pymc_quantile.engine.formula.response import Response
from pymc_quantile.engine.threads import in_parallel
from pymc_quantile.engine.warning import QuantileWarning, note, stop
from pymc_quantile.engine.wording import exactly, listing

# Ties hold a fit if its surplus rows exceed this many SDs of the number of rows below the quantile.
TIED_ROWS_THRESHOLD = 1.0
MIN_SURPLUS_ROWS = 3  # A tied fit must also pass through this many rows beyond the usual p.
HEAP_ROWS = 5  # Fewer equal responses are no heap.
# A heap is near a smooth's fit if it is within this many standard errors of it.
NEAR_FIT_ERRORS = 3
# A posterior mean is off centre if it is this many standard errors from the classical estimate. Its
# printed interval then misses that estimate.
OFF_CENTRE_ERRORS = 1.96
# Rounding is reported if it pulls an estimate by this many standard errors. The limit is low
# because the fit has already drifted to where the pull is less.
MAX_ROUNDING_PULL = 0.2
# Spreading over the user's resolution does not mend steps that are this many times as large.
UNMENDED_STEP_RATIO = 1.5
ANY_HEAP = (
    "A plain ALD fit, with no prior, smooth, group effects or censoring, allows for any heap. "
    "There a curve can be bs(x, df=6)."
)


def could_hold(commonest_count: float, row_count: int, tau: Array) -> bool:
    """Whether the commonest response has more rows than the SD of the count below some quantile.

    Fewer equal responses could hold a fit in no sample.
    """
    least_sd = np.sqrt(row_count * np.min(tau * (1 - tau)))
    return bool(commonest_count >= max(HEAP_ROWS, least_sd))


def tied_levels(equations: Equations, is_sample: bool = False) -> Array:
    """A mask (L,) of the levels at which many responses lie exactly on the classical fit."""
    if equations.has_penalised_fit:
        return _tied_without_penalty(equations, is_sample)
    fits = enumerate(equations.solutions.classical)
    return np.array([is_tied(equations, level, gamma, is_sample) for level, gamma in fits])


def is_tied(equations: Equations, level: int, gamma: Array, is_sample: bool = False) -> bool:
    """Whether ties hold the fit gamma at this level, in the whole table or within some category.

    If `is_sample`, the rows are a sample of a larger table. Each then stands for many rows that
    need not be tied with it, so its frequency alone is no evidence of a tie.
    """
    term_count = len(gamma)
    on_fit = np.flatnonzero((equations.residuals(gamma) == 0) & equations.uncensored)
    counts = equations.frequency[on_fit]
    rows_on_fit = len(on_fit) if is_sample else counts.sum()
    if rows_on_fit < term_count + MIN_SURPLUS_ROWS:
        return False

    threshold = _thresholds(equations)[level]
    count_of_one_row = counts.mean() if is_sample else 1
    surplus = counts.sum() - term_count * count_of_one_row
    if surplus > threshold * np.sqrt(equations.frequency.sum()):
        return True
    by_chance = MIN_SURPLUS_ROWS * (counts if is_sample else 1)
    return _hold_a_category(equations, on_fit, by_chance, threshold)


def _thresholds(equations: Equations) -> Array:
    """For each level, the number c such that over c sqrt(n) surplus rows hold the fit of n rows.

    The classical fit has no penalty, so it meets more ties by chance than a smooth would. The
    threshold rises for that, with the ratio of the terms to their effective number.
    """
    tau = equations.tau
    variance_per_row = tau * (1 - tau) * equations.shape[1] / equations.effective_terms
    return TIED_ROWS_THRESHOLD * np.sqrt(variance_per_row)


def _hold_a_category(
    equations: Equations, on_fit: Array, by_chance: Array | int, threshold: float
) -> bool:
    """Whether the rows `on_fit`, less `by_chance` of them, hold the fit around any one of them.

    For a row in a category of k rows, its squared length in Z is 1 / k, and `tied_share` is the
    share of that category which is on the fit.
    """
    Z = equations.basis.Z[:, on_fit]
    counts = equations.frequency[on_fit]
    length = equations.basis.length[on_fit].clip(1e-300)
    if len(on_fit) < len(Z):  # These are two ways to one sum, and the smaller matrix is formed.
        tied_share = (Z.T @ Z) ** 2 @ counts / length**2
    else:
        tied_share = np.einsum("ki,ki->i", Z, weighted_gram(Z, counts) @ Z) / length**2
    return bool((tied_share - by_chance * length**2 > threshold * length).any())


def off_centre(equations: Equations, beta: Array) -> Array:
    """A mask (L, p) of the coefficients whose draws (N, L, p) lie far from the classical estimate.

    That happens where some rows have almost no noise beside the others, as near-ties have. Levels
    with fewer rows beyond them than there are terms are not marked. There the classical fit only
    skirts the outermost rows, and is no guide.
    """
    tau = equations.tau
    rows_beyond = np.minimum(tau, 1 - tau) * equations.frequency.sum()
    has_enough_rows = rows_beyond >= equations.effective_terms
    classical = equations.solutions.classical @ equations.basis.to_beta.T
    is_far = np.abs(beta.mean(axis=0) - classical) > OFF_CENTRE_ERRORS * beta.std(axis=0)
    return is_far & has_enough_rows[:, None] & equations.smooths.linear


def smoothed_away(equations: Equations, beta: Array) -> list[QuantileWarning]:
    """Withhold the estimates whose draws (N, L, p) lie far from the classical fit.

    Resampling the classical solution would be no remedy, since it is biased there too.
    """
    is_far = off_centre(equations, beta)
    if not is_far.any():
        return []
    levels = equations.tau[is_far.any(axis=1)]
    terms = equations.names[is_far.any(axis=0)]
    return [
        stop(
            "off-centre",
            f"At level {listing(levels)}, the posterior of {listing(terms)} lies two standard "
            "errors or more from the best fit to the rows, so those estimates are NaN.",
            "Some rows may have almost no noise beside the others. Fit them apart, or take the "
            "log of the response.",
            levels=levels,
            terms=terms,
            withholds="estimates",
        )
    ]


def resampled(levels: Array, step: float | None) -> list[QuantileWarning]:
    """Note that ties hold the fit at these levels, and that its intervals allow for them.

    `step` is the size of the response's steps, if it moves in steps of one size.
    """
    if not levels.size:
        return []
    finer = "If the response was rounded, pass its unit as resolution= to jitter it."
    if step is not None:
        finer = f"For effects under one step, pass resolution={step:g} to jitter the response."
    return [
        note(
            "tied-response",
            f"Many responses are tied at the quantile at level {listing(levels)}, so an estimate "
            "can be exactly zero, and an interval a single value.",
            f"The intervals allow for that. {finer}",
            levels=levels,
        )
    ]


def resampled_in_own_model(levels: Array) -> list[QuantileWarning]:
    """Note that `adjust` gave resampled solutions, since ties hold the fit at these levels."""
    return [
        note(
            "tied-response",
            f"Many responses are tied at the quantile at level {listing(levels)}, so the adjusted "
            "draws are resampled classical fits, in which the priors play no part.",
            "Take their median and percentiles, since they are not normal. To keep the priors or "
            "see finer effects, add uniform noise that is one step wide to the response.",
            levels=levels,
        )
    ]


def spread_by_default(rounding: Rounding) -> list[QuantileWarning]:
    """Note that a tied response was spread over a unit which the user did not give."""
    subject = f"each value of {rounding.before.column}" if rounding.before else "each value"
    return [
        note(
            "spread-response",
            f"The response has many ties, so {subject} was spread over an interval of "
            f"{rounding.unit:.3g}, and the estimates are of mid-quantiles.",
            "To confirm that unit or to give another, pass resolution=.",
        )
    ]


def heap_as_limit(argument: str, value: float) -> list[QuantileWarning]:
    """Note that a heap at one end of the response was taken as the limit `lower` or `upper`."""
    return [
        note(
            "heap-as-limit",
            f"The response has a heap at its {'least' if argument == 'lower' else 'greatest'} "
            f"value, {value:g}, which was taken as a censoring limit.",
            "The coefficients describe the quantiles that lie beyond the heap. To confirm that, "
            f"pass {argument}={exactly(value)}.",
        )
    ]


def unmended(levels: Array) -> list[QuantileWarning]:
    """Withhold the levels that a heap holds, in a model that can neither resample nor mend it."""
    if not levels.size:
        return []
    return [
        stop(
            "ties",
            f"A heap of equal responses holds the fit at level {listing(levels)}, where this "
            "model has no valid estimates, so they are NaN.",
            ANY_HEAP,
            levels=levels,
            withholds="estimates",
        )
    ]


def nothing_to_estimate(levels: Array) -> str:
    """The text of the error for a heap that holds every level, and that cannot be mended."""
    return (
        f"A heap of equal responses holds the fit at level {listing(levels)}, where this model "
        f"has no valid estimates. Choose a level away from the heap. {ANY_HEAP}"
    )


def in_own_model(
    equations: Equations, estimate: tuple[Array, Array] | None
) -> list[QuantileWarning]:
    """Warn of ties in a user's own model, and of rounding if there is a beta (L, p) with its se."""
    of_rounding = coarse_rounding(equations, *estimate) if estimate else []
    return _held_by_ties(equations) + of_rounding


def _held_by_ties(equations: Equations) -> list[QuantileWarning]:
    """Warn if ties hold the fit of a user's own model, which the sandwich cannot allow for."""
    levels = equations.tau[tied_levels(equations)]
    if not levels.size:
        return []
    return [
        stop(
            "ties",
            f"Many responses are tied at the quantile at level {listing(levels)}, so the "
            "intervals of these draws do not hold there.",
            "A formula's template allows for ties. In a model of your own, add uniform noise that "
            "is one step wide to a rounded response, and give a heap at one end as lower= or "
            "upper=.",
            levels=levels,
        )
    ]


def coarse_rounding(
    equations: Equations,
    beta: Array,
    se: Array,
    response: Response | None = None,
    rounding: Rounding | None = None,
) -> list[QuantileWarning]:
    """Note if rounding of the response has moved the estimates beta (L, p) by much of their `se`.

    Rounded rows act as if each row's quantile were halfway between two possible values. The offsets
    to those halfway points form a sawtooth along the fit, and its regression on the covariates is
    how far rounding pulls each coefficient.

    A formula's `response` also gives the raw column from before any transform, and the values from
    before they were spread over the unit of any `rounding`.
    """
    rows = equations.overview
    fitted = beta @ rows.basis.X.T
    steps = _steps_about(fitted, rows, response, rounding)
    if steps is None:
        return []
    subject, grid, halfway = steps
    if rounding and grid.step < UNMENDED_STEP_RATIO * rounding.unit:
        return []

    sawtooth = np.nan_to_num(halfway - fitted, posinf=0, neginf=0)
    sawtooth = sawtooth * rows.inside(fitted) * rows.frequency
    pull = np.abs(sawtooth @ rows.basis.Z.T @ rows.basis.to_beta.T)
    pull *= ~rows.smooths.penalised  # A smooth's penalty holds its coefficients back from the pull.
    pulled = (pull > MAX_ROUNDING_PULL * se).any(axis=1)
    if not pulled.any():
        return []
    return [
        note(
            "coarse-rounding",
            f"{subject} moves in steps of {grid.step:g}, which is coarse beside the standard "
            f"errors at level {listing(equations.tau[pulled])}.",
            "The estimates describe it as it was recorded. For the quantiles from before it was "
            f"rounded, pass resolution={grid.step:g}.",
            levels=equations.tau[pulled],
        )
    ]


def _steps_about(
    fitted: Array, rows: Equations, response: Response | None, rounding: Rounding | None
) -> tuple[str, Grid, Array] | None:
    """Find the steps in which the response moves, or its raw column; or None if there are none.

    Returns a name for whichever has the steps, their grid, and the point that lies halfway up the
    step of each `fitted` value, on the response's scale.
    """
    may_be_raw = rounding is None or rounding.before is not None
    if may_be_raw and response and response.inverse:
        grid = _grid(response.raw, rows)
        if grid:
            halfway = response.transform(grid.halfway(response.inverse(fitted)))
            return f"The column {response.column!r}", grid, halfway
    grid = _grid(rows.recorded if response is None else response.values, rows)
    if grid:
        return "The response", grid, grid.halfway(fitted)
    return None


def _grid(values: Array, rows: Equations) -> Grid | None:
    """The even grid on which the values lie, if any. Under censoring, their ends are ignored."""
    inner = (values > values.min()) & (values < values.max())
    return Grid.of(values[inner] if rows.censored else values)


def _tied_without_penalty(rows: Equations, is_sample: bool) -> Array:
    """Test each level of a fit with smooths for ties, by fitting it again with no penalty.

    A penalised fit passes through no row, so it cannot show ties itself. Two classical fits are
    tested in its place: one of the unpenalised terms alone, and one of all the terms. The fit of
    all the terms is slow, and so is made only at levels where a heap could hold it.
    """
    every_term = replace(rows, smooths=rows.smooths.unpenalised())
    is_unpenalised = ~rows.smooths.penalised
    free_terms = None
    if rows.overview is rows and is_unpenalised.any():  # Otherwise the overview is a sample.
        no_smooths = Smooths.of((), is_unpenalised.sum())
        free_terms = replace(rows, basis=rows.basis.only(is_unpenalised), smooths=no_smooths)
    heap_of_row = np.unique(rows.overview.y, return_inverse=True)[1]

    def holds(fitted: Equations, level: int) -> bool:
        gamma = solve(fitted, rows.tau[level], rows.weights_at(level), rows.jump_at(level))[0]
        return is_tied(fitted, level, gamma, is_sample)

    def is_tied_at(level: int) -> bool:
        if free_terms is not None and holds(free_terms, level):
            return True
        return _some_heap_could_hold(rows, level, heap_of_row) and holds(every_term, level)

    return np.array(in_parallel(is_tied_at, range(len(rows.tau)), rows.threaded))


def _some_heap_could_hold(rows: Equations, level: int, heap_of_row: Array) -> bool:
    """Whether ties would hold a level's fit, if it passed through the near rows of any one heap.

    `heap_of_row` numbers the distinct responses in `rows.overview`.
    """
    if rows.overview is not rows:  # A heap in a sample of a large table may be a large one.
        return bool(np.bincount(heap_of_row).max() >= HEAP_ROWS)
    counts = np.bincount(heap_of_row, rows.frequency)
    threshold = _thresholds(rows)[level]
    if counts.max() < HEAP_ROWS:
        return False
    if counts.max() >= threshold * np.sqrt(counts.sum()):
        return True

    # A smaller heap could hold only a part of the curve. A row's distance from the fit is taken as
    # the share of rows that lie between them, whose standard error needs no density.
    in_heaps = np.flatnonzero(counts[heap_of_row] >= HEAP_ROWS)
    residuals = rows.residuals(rows.solutions.classical[level])
    ranks = np.searchsorted(np.sort(residuals), np.append(residuals[in_heaps], 0))
    distance = np.abs(ranks[:-1] - ranks[-1]) / len(residuals)
    tau = rows.tau[level]
    standard_error = np.sqrt(tau * (1 - tau)) * rows.basis.length[in_heaps]
    near = in_heaps[distance < NEAR_FIT_ERRORS * standard_error]

    near = near[np.argsort(heap_of_row[near])]
    heaps = np.split(near, 1 + np.flatnonzero(np.diff(heap_of_row[near])))
    # The fit passes through about one more row in each category, beside those of the heap.
    by_chance = MIN_SURPLUS_ROWS - 1
    heaps = [heap for heap in heaps if rows.frequency[heap].sum() > by_chance]
    return any(_hold_a_category(rows, heap, by_chance, threshold) for heap in heaps)
