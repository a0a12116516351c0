"""Whether equal responses hold the fit, and what a fit says when they do."""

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

TIED_ROWS_THRESHOLD = 1.0  # Tied rows, in SDs of the number of rows below the quantile.
LEAST_SURPLUS = 3  # Rows on the fit, beyond the one for each term that any exact fit has.
HEAP_ROWS = 5  # Fewer equal responses are no heap.
OFF_CENTRE = 1.96  # In standard errors. At such a gap the printed interval misses the other fit.
PULL_LIMIT = 0.2  # In standard errors. It is low because the fit drifts to where the pull is less.
COARSER = 1.5  # Times the resolution that was given: a step that it does not mend.
ANY_HEAP = (
    "A plain ALD fit, with no prior, smooth, group effects or censoring, allows for any heap. "
    "There a curve can be bs(x, df=6)."
)


def tied_levels(equations: Equations, is_sample: bool = False) -> Array:
    """At which levels many responses lie exactly on the classical fit. Shape (L,)."""
    rows = _without_penalty(equations)
    fits = enumerate(rows.solutions.classical)
    return np.array([is_tied(rows, level, gamma, is_sample) for level, gamma in fits])


def is_tied(equations: Equations, level: int, gamma: Array, is_sample: bool = False) -> bool:
    """Whether the rows on a fit outweigh sampling noise, overall or within some category.

    If the rows are a sample of a larger table, each counts for many that need not be tied with it.
    """
    tau, terms = equations.tau[level], len(gamma)
    on_fit = np.flatnonzero((equations.residuals(gamma) == 0) & equations.uncensored)
    counts = equations.frequency[on_fit]
    if (len(on_fit) if is_sample else counts.sum()) < terms + LEAST_SURPLUS:
        return False
    one_row = counts.mean() if is_sample else 1
    # The classical fit has no penalty, so it meets more ties by chance than a smooth does.
    noise = TIED_ROWS_THRESHOLD * np.sqrt(
        tau * (1 - tau) * terms / equations.effective_terms[level]
    )
    if counts.sum() - terms * one_row > noise * np.sqrt(equations.frequency.sum()):
        return True
    Z, length = equations.basis.Z[:, on_fit], equations.basis.length[on_fit].clip(1e-300)
    # In a category of k rows, length^2 is 1 / k and `share` is the part of it that is tied.
    share = np.einsum("ki,ki->i", Z, weighted_gram(Z, counts) @ Z) / length**2
    by_chance = LEAST_SURPLUS * length**2 * (counts if is_sample else 1)
    return bool((share - by_chance > noise * length).any())


def off_centre(equations: Equations, beta: Array) -> Array:
    """Which estimates (L, p) have been smoothed away from the classical fit, by draws (N, L, p).

    That happens where some rows have almost no noise beside the others, as near-ties have. With
    under one row beyond a level for each term, the classical fit only skirts the outermost rows,
    and is no guide.
    """
    tau = equations.tau
    reached = np.minimum(tau, 1 - tau) * equations.frequency.sum() >= equations.effective_terms
    classical = equations.solutions.classical @ equations.basis.to_beta.T
    far = np.abs(beta.mean(axis=0) - classical) > OFF_CENTRE * beta.std(axis=0)
    return far & reached[:, None] & equations.smooths.linear


def smoothed_away(equations: Equations, beta: Array) -> list[QuantileWarning]:
    """Withhold the estimates that are off centre. Resampling would be biased there too."""
    if not (far := off_centre(equations, beta)).any():
        return []
    levels, terms = equations.tau[far.any(axis=1)], equations.names[far.any(axis=0)]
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
    """That ties hold the fit at these levels. The response may move in steps of one size."""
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


def spread_by_default(rounding: Rounding) -> list[QuantileWarning]:
    """That a response with ties was spread over a unit which the user did not give."""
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
    """That a heap at one end of the response was taken as `lower` or `upper`."""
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
    """That a heap holds these levels in a model which can neither resample nor spread it."""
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
    """The text of the error where a heap that the model cannot allow for holds every level."""
    return (
        f"A heap of equal responses holds the fit at level {listing(levels)}, where this model "
        f"has no valid estimates. Choose a level away from the heap. {ANY_HEAP}"
    )


def in_own_model(equations: Equations, beta: Array, se: Array) -> list[QuantileWarning]:
    """The warnings about ties and rounding, for estimates (L, p) from a user's own model."""
    return _held_by_ties(equations) + coarse_rounding(equations, beta, se)


def _held_by_ties(equations: Equations) -> list[QuantileWarning]:
    """Whether ties hold the fit of a user's own model, which `adjust` cannot allow for."""
    if not (levels := equations.tau[tied_levels(equations)]).size:
        return []
    return [
        stop(
            "ties",
            f"Many responses are tied at the quantile at level {listing(levels)}, so the "
            "intervals of these draws do not hold there.",
            "The templates allow for ties. In a model of your own, add uniform noise that is one "
            "step wide to a rounded response, and give a heap at one end as lower= or upper=.",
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
    """Whether estimates (L, p) differ from those of the response before it was rounded.

    Rounded rows act as if each quantile were halfway between two values. Those offsets form a saw
    along the fit, and its regression on the terms is the difference. A formula's `response` knows
    its raw scale, and its values from before any `rounding` was undone.
    """
    rows = equations.overview
    fitted = beta @ rows.basis.X.T
    values = rows.recorded if response is None else response.values
    may_be_raw = rounding is None or rounding.before is not None
    if may_be_raw and response and response.inverse and (grid := _grid(response.raw, rows)):
        subject = f"The column {response.column!r}"
        halfway = response.transform(grid.halfway(response.inverse(fitted)))
    elif grid := _grid(values, rows):
        subject, halfway = "The response", grid.halfway(fitted)
    else:
        return []
    if rounding and grid.step < COARSER * rounding.unit:
        return []

    saw = np.nan_to_num(halfway - fitted, posinf=0, neginf=0) * rows.inside(fitted) * rows.frequency
    pull = np.abs(saw @ rows.basis.Z.T @ rows.basis.to_beta.T)
    pull *= ~rows.smooths.penalised  # A penalty holds the other columns back.
    pulled = (pull > PULL_LIMIT * se).any(axis=1)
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


def _grid(values: Array, rows: Equations) -> Grid | None:
    """That of the values which are not heaped at a censoring point."""
    inner = (values > values.min()) & (values < values.max())
    return Grid.of(values[inner] if rows.censored else values)


def _without_penalty(rows: Equations) -> Equations:
    """A penalised fit passes through no row. Without heaps, only straight terms can meet many."""
    if not rows.has_penalised_fit:
        return rows
    whole, straight = rows.overview is rows, ~rows.smooths.penalised
    values = np.unique(rows.overview.y, return_inverse=True)[1]
    if np.bincount(values, rows.frequency if whole else None).max() >= HEAP_ROWS:
        return replace(rows, smooths=rows.smooths.unpenalised())
    if not (whole and straight.any()):
        return rows
    return replace(rows, basis=rows.basis.only(straight), smooths=Smooths.of((), straight.sum()))
