"""Features of the data under which intervals cannot be trusted. Each check returns messages."""

import numpy as np
from scipy.stats import chi2

from pymc_quantile.models.alerts import alternatives, counted, listing, roughly
from pymc_quantile.models.arrays import Array, row_blocks
from pymc_quantile.models.basis import Basis
from pymc_quantile.models.gaussian import Gaussian
from pymc_quantile.models.loss import check_loss, psi
from pymc_quantile.models.problem import Problem
from pymc_quantile.models.row_scores import score_covariance
from pymc_quantile.models.ties import noiseless_concerns, tie_concerns

ROWS_INSIDE = 8  # For each term, clear of the censoring limits.
SWAYING_ROWS = 1.5
NOISY = 2.3  # Standard errors, in posterior SDs. Even noise gives about 1.25.
MIDDLE, FAR_TAIL = 0.25, 0.1  # Shares beyond a level, which decide what advice suits it.
FEW_CLUSTERS = 20
CLUSTERS_PER_TERM = 5
RIVAL_EXCESS = 3  # In log density: a second optimum this near the first has 5% of its height.


def data_concerns(problem: Problem, rows_needed: float, advice: str | None) -> list[str]:
    """What can be told before sampling. Each term needs some rows beyond the quantile."""
    thin = _thin_tails(problem.overview, rows_needed, advice)
    return [*thin, *tie_concerns(problem), *noiseless_concerns(problem), *_few_clusters(problem)]


def posterior_concerns(problem: Problem, beta: Array, calibrated: Array) -> list[str]:
    """What takes draws (N, L, p) to tell, from before and after any adjustment."""
    se = calibrated.std(axis=0)
    messages = _few_influential_rows(problem, se / beta.std(axis=0))
    for level in range(problem.shape[0] if problem.censored else 0):
        frame = Gaussian.of_draws(beta[:, level] @ problem.basis.to_gamma.T)
        messages += _not_identified(problem, level, frame) or _rival_optimum(problem, level, frame)
    return messages


def sigma_concerns(problem: Problem, sigma: Array) -> list[str]:
    """Whether a chosen or sampled sigma is too far from the noise for the sandwich to work.

    The posterior smooths over about sqrt(n sigma / noise) rows, which must be neither a handful
    nor most of them.
    """
    count, terms = problem.frequency.sum(), problem.shape[1]
    ratio = sigma * count / problem.weights.sum(axis=1) / problem.noise
    small, large = ratio < min(0.1, 30 * terms / count), ratio > max(10, count / terms / 100)
    if not (small | large).any():
        return []
    return [
        f"At level {listing(problem.tau[small | large])}, sigma is far from the size of the "
        f"residuals ({problem.noise:.3g}), which makes the intervals unreliable. Use the default."
    ]


def misfit_levels(problem: Problem, gamma: Array, p_value: float) -> str:
    """A list of the levels at which a score test rejects `gamma` (L, p); empty if there is none."""
    rejected = []
    for level, (tau, fit) in enumerate(zip(problem.tau, gamma, strict=True)):
        score = problem.basis.Z @ psi(problem.residuals(fit), tau)
        covariance = score_covariance(problem.select([level]), fit[None])
        if chi2.sf(score @ np.linalg.pinv(covariance) @ score, len(fit)) < p_value:
            rejected.append(tau)
    return listing(rejected)


def _thin_tails(problem: Problem, rows_needed: float, advice: str | None) -> list[str]:
    share, terms = np.minimum(problem.tau, 1 - problem.tau), problem.basis.terms
    weights = problem.weights[0] if problem.survey else problem.frequency
    count = weights.sum() ** 2 / (weights**2 / problem.frequency).sum()
    thin = share * count < rows_needed * len(terms)
    messages = []
    if thin.any():
        remedies = ["more rows", *["fewer terms"] * (len(terms) > 1), *milder(problem.tau[thin])]
        remedies += ["JointALD"] * bool(share.min() <= FAR_TAIL)
        messages.append(
            f"Too few rows lie beyond the quantile at level {listing(problem.tau[thin])}: about "
            f"{roughly(share.min() * count)}, where {counted(len(terms), 'term')} would need "
            f"{rows_needed * len(terms):,g}. Intervals there are unreliable. "
            + (advice or f"Use {alternatives(remedies)}.")
        )
    behind, is_dummy = _rows_behind_terms(problem.basis)
    rare = np.outer(share, behind) < rows_needed
    if rare.any():
        involved = rare.any(axis=0)
        remedies = ["fewer, larger categories"] * bool(is_dummy[involved].any())
        remedies += ["a simpler term, such as a spline with fewer knots"] * bool(
            (~is_dummy[involved]).any()
        )
        remedies += milder(problem.tau[rare.any(axis=1)])
        messages.append(
            f"Too few rows lie beyond the quantile for {_which(problem, rare)}. The least rests on "
            f"{counted(round(behind.min()), 'row')} in all, so those estimates and intervals are "
            f"unreliable. Use {alternatives(remedies)}."
        )
    return messages


def milder(tau: Array) -> list[str]:
    """A less extreme level as a remedy, unless these are in the middle already."""
    return ["a less extreme level"] * bool(np.minimum(tau, 1 - tau).min() <= MIDDLE)


def _few_influential_rows(problem: Problem, stretch: Array) -> list[str]:
    """Terms that a handful of outlying, noisy rows decide. `stretch` is se / posterior SD."""
    if stretch.max() < NOISY:
        return []
    share, basis = np.minimum(problem.tau, 1 - problem.tau)[:, None], problem.overview.basis
    few = (stretch >= NOISY) & (share * _swaying_rows(basis) < SWAYING_ROWS)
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
    terms, levels = np.array(problem.basis.terms)[chosen.any(axis=0)], chosen.any(axis=1)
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


def _few_clusters(problem: Problem) -> list[str]:
    if problem.cluster is None:
        return []
    sizes = np.bincount(problem.cluster, problem.weights[0])
    effective = float(sizes.sum() ** 2 / (sizes @ sizes))
    if len(sizes) < FEW_CLUSTERS:
        return [
            f"There are only {len(sizes)} clusters. With under {FEW_CLUSTERS}, clustered intervals "
            "are unreliable and often too narrow."
        ]
    if effective < FEW_CLUSTERS / 2:
        return [
            f"The {len(sizes):,} clusters are so uneven in size that they count as about "
            f"{effective:.0f}. Clustered intervals are then unreliable and often too narrow."
        ]
    rows = problem.overview
    assert rows.cluster is not None
    confined = [
        term
        for term, column in zip(rows.basis.terms, rows.basis.X.T, strict=True)
        if any(
            0 < np.count_nonzero(np.bincount(rows.cluster[column != end])) < CLUSTERS_PER_TERM
            for end in (column.min(), column.max())
        )
    ]
    if not confined:
        return []
    return [
        f"The terms {listing(confined)} set apart fewer than {CLUSTERS_PER_TERM} clusters, so "
        "their clustered intervals are too narrow."
    ]


def _not_identified(problem: Problem, level: int, frame: Gaussian) -> list[str]:
    basis = problem.basis
    fitted, sd = frame.mean @ basis.Z, np.linalg.norm(frame.scale.T @ basis.Z, axis=0)
    clear = problem.frequency * (problem.inside(fitted - 2 * sd) & problem.inside(fitted + 2 * sd))
    values, vectors = np.linalg.eigh(basis.gram(clear))
    if clear.sum() < ROWS_INSIDE * len(values):
        reason = f"only {clear.sum():.0f} rows are clearly fitted inside the censoring limits"
    elif values[0] < 1e-9:
        terms = basis.terms_along(vectors[:, values < 1e-9])
        reason = (
            f"no row that informs {listing(terms)} is clearly fitted inside the censoring limits"
        )
    else:
        return []
    return [
        f"Level {problem.tau[level]} is not identified: {reason}. Its estimates mean little; "
        "use a level farther from the censored side."
    ]


def _rival_optimum(problem: Problem, level: int, frame: Gaussian) -> list[str]:
    optima, tau, weights = problem.optima[level], problem.tau[level], problem.weights_at(level)
    loss = np.array([check_loss(problem.residuals(fit), tau) @ weights for fit in optima])
    good = loss - loss.min() < RIVAL_EXCESS * problem.noise * weights.mean()
    far = (frame.whiten(optima) ** 2).sum(axis=1) > chi2.isf(1e-3, len(frame.mean))
    if not (good & far).any():
        return []
    return [
        f"The censored posterior at level {tau} has several modes: a distant fit is about as good "
        "as the one reported, and the intervals do not allow for it. Try a simpler formula, or a "
        "level farther from the censored side."
    ]
