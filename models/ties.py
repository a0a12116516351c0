"""Checks for a response that takes too few values. Each returns messages."""

import numpy as np

from pymc_quantile.models.alerts import listing
from pymc_quantile.models.arrays import Array
from pymc_quantile.models.basis import weighted_gram
from pymc_quantile.models.loss import thinned
from pymc_quantile.models.problem import Problem

TIE_LIMIT = 1.0  # Tied rows, in SDs of the number of rows below the quantile.
PULL_LIMIT = 0.2  # In standard errors. It is low because the fit drifts to where the pull is less.
ON_GRID = 0.9  # The share of rows that makes a response a rounded one.


def tie_concerns(problem: Problem) -> list[str]:
    """Whether many responses lie exactly on the classical fit."""
    tied = [
        tau
        for tau, fit in zip(problem.tau, problem.classical, strict=True)
        if _has_ties(problem, tau, fit)
    ]
    if not tied:
        return []
    y, counts = problem.overview.y, problem.overview.frequency
    advice = "If it was rounded or is a count, pass its unit as resolution=."
    for name, end in (("lower", y.min()), ("upper", y.max())):
        if getattr(problem, name) is None and counts[y == end].sum() > 0.1 * counts.sum():
            advice += f" If it is censored at {end:g}, pass {name}={end:g}."
    return [
        f"The response has many ties at the fitted quantile at level {listing(tied)}, so the "
        f"intervals there are too narrow. {advice}"
    ]


def rounding_concerns(problem: Problem, beta: Array, se: Array) -> list[str]:
    """Whether rounding moves estimates (L, p), even though few rows lie on the fit.

    Rounded rows act as if each quantile were halfway between two values. Those offsets form a saw
    along the fit, and its regression on the terms is the bias.
    """
    rows = problem.overview
    if (grid := _grid(rows)) is None:
        return []
    (origin, step), basis = grid, rows.basis
    fitted = beta @ basis.X.T
    saw = step * (0.5 - (fitted - origin) / step % 1) * rows.inside(fitted) * rows.frequency
    pulled = (np.abs(saw @ basis.Z.T @ basis.to_beta.T) > PULL_LIMIT * se).any(axis=1)
    if not pulled.any() or tie_concerns(problem):  # That warning gives the same advice.
        return []
    return [
        f"The response moves in steps of {step:g}, which is coarse beside the standard errors at "
        f"level {listing(problem.tau[pulled])}, so the intervals there may be off centre. If it "
        f"was rounded or is a count, pass resolution={step:g}."
    ]


def _grid(rows: Problem) -> tuple[float, float] | None:
    """One value and the step, if the uncensored responses repeat on an even grid."""
    y = thinned(rows.y[rows.inside(rows.y)])
    values, counts = np.unique(y, return_counts=True)
    if not 1 < len(values) < len(y) / 2:
        return None
    origin, step = values[counts.argmax()], np.median(np.diff(values))
    steps = (y - origin) / step
    return (origin, step) if np.mean(np.abs(steps - steps.round()) < 0.01) > ON_GRID else None


def _has_ties(problem: Problem, tau: float, gamma: Array) -> bool:
    """Whether the rows on the fit outweigh sampling noise, overall or within some category."""
    on_fit = np.flatnonzero((problem.residuals(gamma) == 0) & problem.inside(problem.y))
    counts, terms = problem.frequency[on_fit], len(gamma)
    surplus = counts.sum() - terms  # Any exact fit passes through as many rows as it has terms.
    if surplus < 3:
        return False
    noise = TIE_LIMIT * np.sqrt(tau * (1 - tau))
    Z, length = problem.basis.Z[:, on_fit], problem.basis.length[on_fit].clip(1e-300)
    # In a category of k rows, length^2 is 1 / k and `share` is the part of it that is tied.
    share = np.einsum("ki,ki->i", Z, weighted_gram(Z, counts) @ Z) / length**2
    within_category = (share - 3 * length**2 > noise * length).any()
    return bool(surplus > noise * np.sqrt(problem.frequency.sum()) or within_category)
