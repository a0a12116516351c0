"""Whether the rows that are not censored settle each level."""

import numpy as np
from scipy.special import chdtri

from pymc_quantile.engine.arrays import Array, norms
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.gaussian import Gaussian
from pymc_quantile.engine.loss import check_loss
from pymc_quantile.engine.warning import QuantileWarning, stop
from pymc_quantile.engine.wording import listing
from pymc_quantile.models.contract import seams

ROWS_INSIDE = 8  # For each term, clear of the censoring limits.
MOSTLY = 0.5  # If this share of the rows is clear, a lack of them is not due to the limits.
RIVAL_EXCESS = 3  # In log density: a second optimum this near the first has 5% of its height.
APART = 2  # In posterior SDs: how far a rival moves a coefficient that it puts in doubt.


def unclear_levels(equations: Equations, beta: Array, by_loss: bool) -> list[QuantileWarning]:
    """From draws (N, L, p). Only a fit `by_loss` can have the rival optima of that loss."""
    estimate = beta.mean(axis=0)
    messages = [warning for check in seams.LEVEL_CHECKS for warning in check(equations, estimate)]
    hidden: dict[tuple[str, ...], list[float]] = {}
    rivalled: dict[tuple[str, ...], list[float]] = {}
    for level, frame in enumerate(_frames(equations, beta) if equations.censored else ()):
        if (terms := _hidden_terms(equations, level, frame)) is not None:
            hidden.setdefault(terms, []).append(equations.tau[level])
        elif by_loss and (terms := _rivalled_terms(equations, level, frame)):
            rivalled.setdefault(terms, []).append(equations.tau[level])
    messages += [_not_identified(levels, terms) for terms, levels in hidden.items()]
    return messages + [_several_modes(levels, terms) for terms, levels in rivalled.items()]


def identified_levels(equations: Equations, beta: Array) -> Array:
    """At which levels the rows settle every term, from draws (N, L, p). Shape (L,)."""
    return settled_at(equations, _frames(equations, beta))


def settled_at(equations: Equations, frames: list[Gaussian]) -> Array:
    """At which levels the rows settle every term, from each one's law of gamma. Shape (L,)."""
    beta = np.array([equations.basis.to_beta @ frame.mean for frame in frames])
    settled = np.ones(len(frames), bool)
    for is_identified in seams.IDENTIFICATION_TESTS:
        settled &= is_identified(equations, beta)
    for level, frame in enumerate(frames if equations.censored else ()):
        settled[level] &= _hidden_terms(equations, level, frame) is None
    return settled


def _frames(equations: Equations, beta: Array) -> list[Gaussian]:
    return [Gaussian.of_draws(draws @ equations.basis.to_gamma.T) for draws in beta.swapaxes(0, 1)]


def spoiled_levels(equations: Equations, beta: Array) -> list[QuantileWarning]:
    """For draws (N, L, p) of levels that the user's prior or model ties together."""
    if equations.event is None or len(equations.tau) == 1:
        return []
    settled = identified_levels(equations, beta)
    if settled.all() or not settled.any():
        return []
    return [
        stop(
            "spoiled-levels",
            "The prior or model ties the levels together, so one that the follow-up does not reach "
            f"leaves no estimates at level {listing(equations.tau[settled])} either.",
            f"Fit again without level {listing(equations.tau[~settled])}.",
            levels=equations.tau[settled],
            withholds="estimates",
        )
    ]


def _hidden_terms(equations: Equations, level: int, frame: Gaussian) -> tuple[str, ...] | None:
    """The terms that the limits hide at a level. That is empty for all, and None for none."""
    basis = equations.basis
    fitted, sd = frame.mean @ basis.Z, norms(frame.scale.T @ basis.Z)
    clear = equations.frequency * (
        equations.inside(fitted - 2 * sd) & equations.inside(fitted + 2 * sd)
    )
    needed = min(ROWS_INSIDE * equations.effective_terms[level], MOSTLY * equations.frequency.sum())
    return () if clear.sum() < needed else unsettled_terms(equations, clear) or None


def unsettled_terms(equations: Equations, counts: Array) -> tuple[str, ...]:
    """The terms that rows with these `counts` (n,) leave free.

    If the rows that are left out are a baseline, those are the intercept and every contrast.
    """
    basis = equations.basis
    values, vectors = np.linalg.eigh(basis.gram(counts) + equations.smooths.held(basis))
    if values[0] >= 1e-9:
        return ()
    free = np.isin(basis.terms, basis.terms_along(vectors[:, values < 1e-9]))
    return tuple(dict.fromkeys(equations.names[free].tolist()))


def _not_identified(levels: list[float], terms: tuple[str, ...]) -> QuantileWarning:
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


def _rivalled_terms(equations: Equations, level: int, frame: Gaussian) -> tuple[str, ...]:
    """The terms in which a distant optimum that is about as good differs from the fit."""
    if equations.smooths:  # The classical optima know nothing of their penalty.
        return ()
    optima, tau = equations.solutions.optima[level], equations.tau[level]
    weights, to_beta = equations.weights_at(level), equations.basis.to_beta
    loss = np.array([check_loss(equations.residuals(fit), tau) @ weights for fit in optima])
    good = loss - loss.min() < RIVAL_EXCESS * equations.solutions.default_sigma * weights.mean()
    far = (frame.whiten(optima) ** 2).sum(axis=1) > chdtri(len(frame.mean), 1e-3)
    if not (good & far).any():
        return ()
    gaps = np.abs((optima[good & far] - frame.mean) @ to_beta.T).max(axis=0)
    gaps /= np.linalg.norm(to_beta @ frame.scale, axis=1)
    return tuple(equations.names[gaps >= min(APART, gaps.max())].tolist())


def _several_modes(levels: list[float], terms: tuple[str, ...]) -> QuantileWarning:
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
