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
from pymc_quantile.engine.formula.response import Response
from pymc_quantile.engine.warning import QuantileWarning, note, stop
from pymc_quantile.engine.wording import exactly, listing

# Ties hold a fit if its surplus rows exceed this many SDs of the number of rows below the quantile.
TIED_ROWS_THRESHOLD = 1.0
MIN_SURPLUS_ROWS = 3  # A tied fit must also pass through this many rows beyond the usual p.
HEAP_ROWS = 5  # Fewer equal responses are no heap.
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
    rows = _without_penalty(equations)
    fits = enumerate(rows.solutions.classical)
    return np.array([is_tied(rows, level, gamma, is_sample) for level, gamma in fits])


def is_tied(equations: Equations, level: int, gamma: Array, is_sample: bool = False) -> bool:
    """Whether ties hold the fit gamma at this level, in the whole table or within some category.

    If `is_sample`, the rows are a sample of a larger table. Each then stands for many rows that
    need not be tied with it, so its frequency alone is no evidence of a tie.
    """
    tau = equations.tau[level]
    term_count = len(gamma)
    on_fit = np.flatnonzero((equations.residuals(gamma) == 0) & equations.uncensored)
    counts = equations.frequency[on_fit]
    rows_on_fit = len(on_fit) if is_sample else counts.sum()
    if rows_on_fit < term_count + MIN_SURPLUS_ROWS:
        return False

    # The classical fit has no penalty, so it meets more ties by chance than a smooth would. The
    # threshold rises for that, with the ratio of the terms to their effective number.
    variance_per_row = tau * (1 - tau) * term_count / equations.effective_terms[level]
    threshold = TIED_ROWS_THRESHOLD * np.sqrt(variance_per_row)
    count_of_one_row = counts.mean() if is_sample else 1
    surplus = counts.sum() - term_count * count_of_one_row
    if surplus > threshold * np.sqrt(equations.frequency.sum()):
        return True

    # The test is repeated about each row on the fit. For a row in a category of k rows, its squared
    # length in Z is 1 / k, and `tied_share` is the share of that category which is on the fit.
    Z = equations.basis.Z[:, on_fit]
    length = equations.basis.length[on_fit].clip(1e-300)
    tied_share = np.einsum("ki,ki->i", Z, weighted_gram(Z, counts) @ Z) / length**2
    by_chance = MIN_SURPLUS_ROWS * length**2 * (counts if is_sample else 1)
    return bool((tied_share - by_chance > threshold * length).any())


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
    finer = "If it was rounded, or if finer effects matter, resolution= spreads it over its steps."
    if step is not None:
        finer = f"To see finer effects, resolution={step:g} spreads it over its steps."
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


def in_own_model(equations: Equations, beta: Array, se: Array) -> list[QuantileWarning]:
    """The warnings about ties and rounding, for estimates (L, p) from a user's own model."""
    return held_by_ties(equations) + coarse_rounding(equations, beta, se)


def held_by_ties(equations: Equations) -> list[QuantileWarning]:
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


def _without_penalty(rows: Equations) -> Equations:
    """The rows as they should be fitted to test for ties, since a penalised fit meets no row.

    If the response has a heap, the smooths lose their penalties. Otherwise only the unpenalised
    terms could pass through many rows, so the design is cut down to those if it can be.
    """
    if not rows.has_penalised_fit:
        return rows
    has_every_row = rows.overview is rows  # Otherwise the overview is a sample of a large table.
    is_unpenalised = ~rows.smooths.penalised
    codes = np.unique(rows.overview.y, return_inverse=True)[1]
    if np.bincount(codes, rows.frequency if has_every_row else None).max() >= HEAP_ROWS:
        return replace(rows, smooths=rows.smooths.unpenalised())
    if not (has_every_row and is_unpenalised.any()):
        return rows
    no_smooths = Smooths.of((), is_unpenalised.sum())
    return replace(rows, basis=rows.basis.only(is_unpenalised), smooths=no_smooths)
