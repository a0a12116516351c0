"""Whether there are rows enough: beyond the quantile, and behind each term."""

import numpy as np

from pymc_quantile.engine.arrays import Array, row_blocks
from pymc_quantile.engine.classical.basis import Basis
from pymc_quantile.engine.data.problem import Problem
from pymc_quantile.engine.wording import alternatives, counted, listing, roughly

SWAYING_ROWS = 1.5
NOISY = 2.3  # Standard errors, in posterior SDs. Even noise gives about 1.25.
MIDDLE, FAR_TAIL = 0.25, 0.1  # Shares beyond a level, which decide what advice suits it.


def thin_tails(problem: Problem, rows_needed: float, advice: str | None) -> list[str]:
    """Whether under `rows_needed` are expected beyond the quantile, for each term."""
    share, effective = np.minimum(problem.tau, 1 - problem.tau), problem.effective_terms
    weights = problem.weights[0] if problem.survey else problem.frequency
    effective_rows = weights.sum() ** 2 / (weights**2 / problem.frequency).sum()
    thin = share * effective_rows < rows_needed * effective
    if not thin.any():
        return []

    remedies, terms = ["more rows"], int(np.ceil(effective[thin].max()))
    if terms > 1:
        remedies.append("fewer terms")
    remedies += milder(problem.tau[thin])
    if share.min() <= FAR_TAIL and not problem.smooths and problem.event is None:
        remedies.append("JointALD for a steadier estimate")
    advice = advice or f"Use {alternatives(remedies)}."
    return [
        f"Too few rows lie beyond the quantile at level {listing(problem.tau[thin])}: about "
        f"{roughly(share.min() * effective_rows)}, where {counted(terms, 'term')} would need "
        f"{rows_needed * terms:,g}. Intervals there are unreliable. {advice}"
    ]


def rare_terms(problem: Problem, rows_needed: float) -> list[str]:
    """The same among the rows that inform a dummy, or another term that is mostly zero."""
    behind, is_dummy = _rows_behind_terms(problem.basis)
    needed = np.full(problem.shape, float(rows_needed))
    if smooths := problem.smooths:
        needed[:, ~problem.linear] *= smooths.edf[:, smooths.owner[~problem.linear]].clip(1)
    rare = np.outer(np.minimum(problem.tau, 1 - problem.tau), behind) < needed
    if not rare.any():
        return []

    dummies, remedies = (is_dummy | ~problem.linear)[rare.any(axis=0)], []
    if dummies.any():
        remedies.append("fewer, larger categories")
    if not dummies.all():
        remedies.append("a simpler term, such as a spline with fewer knots")
    remedies += milder(problem.tau[rare.any(axis=1)])
    least = round(behind[rare.any(axis=0)].min())
    return [
        f"Too few rows lie beyond the quantile for {_which(problem, rare)}. The least rests on "
        f"{counted(least, 'row')} in all, so those estimates and intervals are "
        f"unreliable. Use {alternatives(remedies)}."
    ]


def milder(tau: Array) -> list[str]:
    """A less extreme level as a remedy, unless these are in the middle already."""
    return ["a less extreme level"] if np.minimum(tau, 1 - tau).min() <= MIDDLE else []


def influential_rows(problem: Problem, stretch: Array) -> list[str]:
    """Terms that a handful of outlying, noisy rows decide. `stretch` is se / posterior SD."""
    if stretch.max() < NOISY:
        return []
    share, basis = np.minimum(problem.tau, 1 - problem.tau)[:, None], problem.overview.basis
    few = (stretch >= NOISY) & problem.linear & (share * _swaying_rows(basis) < SWAYING_ROWS)
    few &= share * problem.frequency.sum() > 6 * SWAYING_ROWS  # Or else the whole tail is thin.
    few &= share * _rows_behind_terms(basis)[0] >= SWAYING_ROWS  # Or else a category is rare.
    if not few.any():
        return []
    remedies = ["the log of a skewed predictor", *milder(problem.tau[few.any(axis=1)])]
    return [
        f"A few rows with outlying predictors decide {_which(problem, few)}, so those intervals "
        f"are unreliable. Look at those rows, and try {alternatives(remedies)}."
    ]


def _which(problem: Problem, chosen: Array) -> str:
    terms, levels = dict.fromkeys(problem.names[chosen.any(axis=0)]), chosen.any(axis=1)
    return (
        f"the term{'s' * (len(terms) > 1)} {listing(terms)} at level {listing(problem.tau[levels])}"
    )


def _swaying_rows(basis: Basis) -> Array:
    """The effective number of rows in each coefficient's least squares estimate."""
    frequency = np.ones(len(basis.X)) if basis.frequency is None else basis.frequency
    to_terms = basis.to_beta / np.abs(basis.to_beta).max(axis=1, keepdims=True)
    second, fourth = np.zeros((2, len(basis.terms)))
    for rows in row_blocks(len(frequency)):
        sway = (to_terms @ basis.Z[:, rows]) ** 2
        second, fourth = second + sway @ frequency[rows], fourth + sway**2 @ frequency[rows]
    return second**2 / fourth


def _rows_behind_terms(basis: Basis) -> tuple[Array, Array]:
    """How many rows inform each term, or infinity if all do; and which terms are dummies."""
    frequency = np.ones(len(basis.X)) if basis.frequency is None else basis.frequency
    counts, dummies = np.full(len(basis.terms), np.inf), []
    for k, column in enumerate(basis.X.T):
        first = column[:50]
        if np.unique(first).size > 3 and first.all():
            continue
        if not column.all():
            counts[k] = frequency[column != 0].sum()
        if np.unique(column[column != first[0]]).size <= 1:
            dummies.append(k)
    is_dummy = np.isin(np.arange(len(counts)), dummies)
    if basis.constant[dummies].all():
        return counts, is_dummy

    # A rare baseline or cell shows in no one column, but in how few rows sway a coefficient.
    discrete = Basis(basis.X[:, dummies], tuple(basis.terms[k] for k in dummies), basis.frequency)
    counts[dummies] = np.minimum(counts[dummies], _swaying_rows(discrete))
    return np.where(basis.constant, np.inf, counts), is_dummy
