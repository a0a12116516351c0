"""Whether the response takes too few values."""

from dataclasses import replace

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.classical.basis import weighted_gram
from pymc_quantile.engine.data.rounding import Grid, Rounding
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.formula.response import Response
from pymc_quantile.engine.loss import thinned
from pymc_quantile.engine.smooths.penalties import Smooths
from pymc_quantile.engine.warning import QuantileWarning, doubt, stop
from pymc_quantile.engine.wording import exactly, listing

TIE_LIMIT = 1.0  # Tied rows, in SDs of the number of rows below the quantile.
PULL_LIMIT = 0.2  # In standard errors. It is low because the fit drifts to where the pull is less.
HEAPS, HEAP_ROWS = 5, 5  # How many of the commonest responses to look at, and their least count.
CONFINED = 0.98
COARSER = 1.5  # Times the resolution that was given: a step that it does not mend.


def at_the_fit(equations: Equations) -> list[QuantileWarning]:
    """Whether many responses lie exactly on the classical fit."""
    rows = _without_penalty(equations)
    tied = [tau for level, tau in enumerate(rows.tau) if _has_ties(rows, level)]
    if not tied:
        return []
    y, counts = equations.overview.y, equations.overview.frequency
    advice = "If it was rounded or is a count, pass its unit as resolution=."
    for name, end in (("lower", y.min()), ("upper", y.max())):
        unmarked = getattr(equations, name) is None and equations.seen.all()
        if unmarked and counts[y == end].sum() > 0.1 * counts.sum():
            advice += f" If it is censored at {end:g}, pass {name}={exactly(end)}."
    return [
        stop(
            "ties",
            f"The response has many ties at the fitted quantile at level {listing(tied)}, so the "
            "intervals there are unreliable.",
            f"{advice}",
            levels=tied,
        )
    ]


def noiseless_group(equations: Equations) -> list[QuantileWarning]:
    """Whether some category has one response throughout, as spending is zero without a card.

    Then some combination of the terms is all but confined to the rows with that response.
    """
    rows = equations.overview
    values, counts = np.unique(thinned(rows.y[rows.uncensored]), return_counts=True)
    commonest = np.argsort(-counts)[:HEAPS]
    for value in values[commonest[counts[commonest] >= HEAP_ROWS]]:
        heap = np.flatnonzero(rows.y == value)
        Z, frequency = rows.basis.Z[:, heap], rows.frequency[heap]
        shares, directions = np.linalg.eigh(weighted_gram(Z, frequency))
        if shares[-1] < CONFINED or frequency.sum() > CONFINED * rows.frequency.sum():
            continue
        sway = (directions[:, -1] @ Z) ** 2
        if (size := (sway @ frequency) ** 2 / (sway**2 @ frequency)) >= HEAP_ROWS:
            forms = rows.basis.to_beta @ directions[:, -1] * rows.basis.X.std(axis=0)
            terms = dict.fromkeys(rows.names[np.abs(forms) > 0.2 * np.abs(forms).max()])
            return [
                stop(
                    "constant-group",
                    f"The response is {value:g} throughout a group of about {size:,.0f} rows, "
                    f"marked by {listing(terms)}.",
                    "A group with no noise pulls on the terms that it shares with the others, so "
                    "the intervals are unreliable. Fit the other rows alone.",
                )
            ]
    return []


def coarse_rounding(
    equations: Equations,
    beta: Array,
    se: Array,
    response: Response | None = None,
    rounding: Rounding | None = None,
) -> list[QuantileWarning]:
    """Whether rounding moves estimates (L, p), even though few rows lie on the fit.

    Rounded rows act as if each quantile were halfway between two values. Those offsets form a saw
    along the fit, and its regression on the terms is the bias. A formula's `response` knows its
    raw scale, and its values from before any `rounding` was undone.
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
    if not pulled.any() or at_the_fit(equations):  # That warning gives the same advice.
        return []
    return [
        doubt(
            "coarse-rounding",
            f"{subject} moves in steps of {grid.step:g}, which is coarse beside the standard "
            f"errors at level {listing(equations.tau[pulled])}, so the intervals there may be off "
            "centre.",
            f"If it was rounded or is a count, pass resolution={grid.step:g}.",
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


def _has_ties(equations: Equations, level: int) -> bool:
    """Whether the rows on the fit outweigh sampling noise, overall or within some category."""
    tau, gamma = equations.tau[level], equations.solutions.classical[level]
    on_fit = np.flatnonzero((equations.residuals(gamma) == 0) & equations.uncensored)
    counts, terms = equations.frequency[on_fit], len(gamma)
    surplus = counts.sum() - terms  # Any exact fit passes through as many rows as it has terms.
    if surplus < 3:
        return False
    # The classical fit has no penalty, so it meets more ties by chance than a smooth does.
    noise = TIE_LIMIT * np.sqrt(tau * (1 - tau) * terms / equations.effective_terms[level])
    Z, length = equations.basis.Z[:, on_fit], equations.basis.length[on_fit].clip(1e-300)
    # In a category of k rows, length^2 is 1 / k and `share` is the part of it that is tied.
    share = np.einsum("ki,ki->i", Z, weighted_gram(Z, counts) @ Z) / length**2
    within_category = (share - 3 * length**2 > noise * length).any()
    return bool(surplus > noise * np.sqrt(equations.frequency.sum()) or within_category)
