"""Checks of whether censored data identify each quantile level.

A row informs a quantile only if its fitted value lies inside its censoring limits. A level is not
identified if too few rows do, or if none of those bears on some term. The limits are then said to
hide that level or term. The censored check loss is also not convex, so a distant fit may be about
as good as the one that was found.

There are N draws, L levels, p terms and n rows. Z (p, n) is an orthonormal basis of the design, and
gamma is the coefficients in it. A level's "marginal" is the mean and covariance of its gamma.
"""

import numpy as np
from scipy.special import chdtri

from pymc_quantile.engine.arrays import Array, norms
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.gaussian import Gaussian
from pymc_quantile.engine.loss import check_loss
from pymc_quantile.engine.warning import QuantileWarning, stop
from pymc_quantile.engine.wording import listing
from pymc_quantile.models.contract import seams

CLEAR_ROWS_PER_TERM = 8  # A level needs this many rows per term fitted clear of their limits.
# If this share of all the rows is clear of the limits, any lack of rows is not due to censoring.
SUFFICIENT_CLEAR_SHARE = 0.5
# Another optimum is a rival if its log density is within this of the best, or 5% of its height.
MAX_RIVAL_LOG_DENSITY_GAP = 3
RIVAL_P_VALUE = 1e-3  # A rival is a separate mode only if its posterior p-value is below this.
MIN_RIVAL_SHIFT = 2  # A rival puts a coefficient in doubt if it moves it this many posterior SDs.


def unclear_levels(
    equations: Equations, beta: Array, by_loss: bool, flat: Gaussian | None = None
) -> list[QuantileWarning]:
    """Warn of the levels that are not identified, or that have several modes.

    `beta` holds draws (N, L, p). Rival modes are optima of the check loss, so they are sought only
    if the fit is `by_loss`, and not by a model of the whole distribution. A prior may pull
    the draws away from every optimum. So under one, a rival must be far from `flat`, which
    approximates the posterior without that prior.
    """
    estimate = beta.mean(axis=0)
    warnings = [warning for check in seams.LEVEL_CHECKS for warning in check(equations, estimate)]
    if not equations.censored:
        return warnings

    # Levels with the same terms in doubt share one warning.
    hidden: dict[tuple[str, ...], list[float]] = {}
    rivalled: dict[tuple[str, ...], list[float]] = {}
    for level, marginal in enumerate(_marginals(equations, beta)):
        hidden_terms = _hidden_terms(equations, level, marginal)
        if hidden_terms is not None:
            hidden.setdefault(hidden_terms, []).append(equations.tau[level])
        elif by_loss:
            own_mode = flat.marginals(len(equations.tau))[level] if flat else marginal
            rivalled_terms = _rivalled_terms(equations, level, own_mode)
            if rivalled_terms:
                rivalled.setdefault(rivalled_terms, []).append(equations.tau[level])
    warnings += [_not_identified(levels, terms) for terms, levels in hidden.items()]
    warnings += [_several_modes(levels, terms) for terms, levels in rivalled.items()]
    return warnings


def identified_levels(equations: Equations, beta: Array) -> Array:
    """A mask (L,) of the levels at which the rows identify every term, from draws (N, L, p)."""
    return identified_by_marginals(equations, _marginals(equations, beta))


def identified_by_marginals(equations: Equations, marginals: list[Gaussian]) -> Array:
    """A mask (L,) of the levels at which the rows identify every term, from their marginals."""
    beta = np.array([equations.basis.to_beta @ marginal.mean for marginal in marginals])
    is_identified = np.ones(len(marginals), bool)
    for test in seams.IDENTIFICATION_TESTS:
        is_identified &= test(equations, beta)
    if equations.censored:
        for level, marginal in enumerate(marginals):
            is_identified[level] &= _hidden_terms(equations, level, marginal) is None
    return is_identified


def _marginals(equations: Equations, beta: Array) -> list[Gaussian]:
    """The mean and covariance of gamma at each level, from draws of beta (N, L, p)."""
    return [Gaussian.of_draws(draws @ equations.basis.to_gamma.T) for draws in beta.swapaxes(0, 1)]


def spoiled_levels(equations: Equations, beta: Array) -> list[QuantileWarning]:
    """Warn that a level beyond the follow-up of survival times spoils the other levels too.

    `beta` holds draws (N, L, p) of levels that the user's prior or model ties together.
    """
    if equations.event is None or len(equations.tau) == 1:
        return []
    is_identified = identified_levels(equations, beta)
    if is_identified.all() or not is_identified.any():
        return []
    return [
        stop(
            "spoiled-levels",
            "The prior or model ties the levels together, so one that the follow-up does not reach "
            f"leaves no estimates at level {listing(equations.tau[is_identified])} either.",
            f"Fit again without level {listing(equations.tau[~is_identified])}.",
            levels=equations.tau[is_identified],
            withholds="estimates",
        )
    ]


def _hidden_terms(equations: Equations, level: int, marginal: Gaussian) -> tuple[str, ...] | None:
    """The names of the terms that the censoring limits hide at a level.

    The result is None if they hide no term, and an empty tuple if they hide the whole level. A row
    is clear of its limits if its fitted quantile is inside them by two posterior SDs.
    """
    Z = equations.basis.Z
    fitted = marginal.mean @ Z
    sd = norms(marginal.scale.T @ Z)
    is_clear = equations.inside(fitted - 2 * sd) & equations.inside(fitted + 2 * sd)
    clear_counts = equations.frequency * is_clear
    needed = min(
        CLEAR_ROWS_PER_TERM * equations.effective_terms[level],
        SUFFICIENT_CLEAR_SHARE * equations.frequency.sum(),
    )
    if clear_counts.sum() < needed:
        return ()
    return unidentified_terms(equations, clear_counts) or None


def unidentified_terms(equations: Equations, counts: Array) -> tuple[str, ...]:
    """The terms that are not identified if each row counts as often as `counts` (n,) says.

    If the rows with a count of zero are a baseline category, those terms are the intercept and
    every contrast. A spline's penalty identifies the directions that it holds back.
    """
    basis = equations.basis
    eigenvalues, vectors = np.linalg.eigh(basis.gram(counts) + equations.smooths.held(basis))
    if eigenvalues[0] >= 1e-9:
        return ()
    null_space = vectors[:, eigenvalues < 1e-9]
    is_free = np.isin(basis.terms, basis.terms_along(null_space))
    return tuple(dict.fromkeys(equations.names[is_free].tolist()))


def _not_identified(levels: list[float], terms: tuple[str, ...]) -> QuantileWarning:
    """The warning that censoring hides these terms at some levels, or all if none is named."""
    subject = f"Level {listing(levels)} is not identified"
    if terms:
        finding = (
            f"{subject} for {listing(terms)}: no row that settles those terms is clearly fitted "
            "inside the censoring limits."
        )
    else:
        finding = f"{subject}: too few rows are clearly fitted inside the censoring limits."
    return stop(
        "not-identified",
        finding,
        "A fit gives NaN for those estimates. Use a level farther from the censored side.",
        levels=levels,
        terms=terms,
        withholds="estimates",
    )


def _rivalled_terms(equations: Equations, level: int, marginal: Gaussian) -> tuple[str, ...]:
    """The terms in which the fit differs from a distant optimum whose loss is about as low."""
    if equations.smooths:  # The optima of the check loss ignore a spline's penalty.
        return ()
    optima = equations.solutions.optima[level]
    tau = equations.tau[level]
    weights = equations.weights_at(level)
    loss = np.array([check_loss(equations.residuals(gamma), tau) @ weights for gamma in optima])
    tolerance = MAX_RIVAL_LOG_DENSITY_GAP * equations.solutions.default_sigma * weights.mean()
    is_as_good = loss - loss.min() < tolerance
    squared_distance = (marginal.whiten(optima) ** 2).sum(axis=1)
    is_far = squared_distance > chdtri(len(marginal.mean), RIVAL_P_VALUE)
    is_rival = is_as_good & is_far
    if not is_rival.any():
        return ()

    to_beta = equations.basis.to_beta
    shifts = np.abs((optima[is_rival] - marginal.mean) @ to_beta.T).max(axis=0)
    shifts /= np.linalg.norm(to_beta @ marginal.scale, axis=1)
    # The term that moves most is always named.
    return tuple(equations.names[shifts >= min(MIN_RIVAL_SHIFT, shifts.max())].tolist())


def _several_modes(levels: list[float], terms: tuple[str, ...]) -> QuantileWarning:
    """The warning that another mode at these levels has other values of these terms."""
    return stop(
        "several-modes",
        f"The censored posterior at level {listing(levels)} has several modes: a distant fit with "
        f"other values of {listing(terms)} is about as good.",
        "A fit leaves those intervals unbounded. Try other terms, or a level farther from the "
        "censored side.",
        levels=levels,
        terms=terms,
        withholds="intervals",
    )
