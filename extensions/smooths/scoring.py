"""Fisher scoring of a penalised quasi likelihood, which chooses its penalties along the way.

The p coefficients b fall into K blocks, one for each curve, and block j has the penalty
lam_j |b_j|^2 / 2. Each step approximates the likelihood by a normal one, updates the strengths lam
toward those that make the data likeliest (Wood and Fasiolo, 2017), and moves b toward the penalised
maximum. "edf" stands for effective degrees of freedom.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.equations.evidence import PenalisedPosterior, fellner_schall

# Scoring stops after this many steps, even if it has not converged.
MAX_STEPS = 60
# The strengths of the penalties are updated up to this many times within each step.
PENALTY_ROUNDS = 4
# Scoring has converged once a step moves a typical fitted value by less than this many standard
# errors, and changes no block's edf by as much.
TOLERANCE = 0.05
# Steps shorten by this factor whenever one turns back on the step before (Kesten, 1958). A few
# outlying rows can otherwise make the fit swing to and fro without end.
DAMPING_ON_REVERSAL = 0.6


class QuasiDerivatives(NamedTuple):
    """The derivatives of a quasi log likelihood of n rows, at some value of its p coefficients."""

    score: Array  # (n,): the first derivative by each row's fitted value.
    curvature: Array  # (n,): minus the second derivative by each row's fitted value.
    information: Array  # (p, p): the expected curvature in the coefficients.


def fisher_scoring(
    T: Array,
    blocks: Array,
    derivatives: Callable[[Array, float], QuasiDerivatives],
    fit: PenalisedPosterior,
    bend: float,
) -> PenalisedPosterior:
    """Improve a starting `fit` until its coefficients and its penalties have converged.

    `T` (p, n) is the transposed design, and `blocks` (K, p) marks each penalty's coefficients.
    `derivatives` is called with the coefficients and their total edf. Each penalty aims at
    lam |b|^2 = edf - bend, so a positive `bend` keeps a curve from collapsing to a straight line.
    """
    unpenalised_count = len(T) - blocks.sum()
    damping = 1.0
    previous_move = np.zeros(len(T))
    for _ in range(MAX_STEPS):
        edf = max(unpenalised_count + fit.edf.sum(), 1)
        score, curvature, information = derivatives(fit.mean, edf)
        # The normal approximation has the log likelihood b' linear_term - b' information b / 2.
        linear_term = T @ score + information @ fit.mean
        proposal = fellner_schall(
            information, linear_term, blocks, fit.lam, bend, PENALTY_ROUNDS, TOLERANCE
        )

        # Where the likelihood curves more than expected, a whole step would overshoot.
        move = proposal.mean - fit.mean
        prior_curvature = proposal.lam @ blocks @ move**2
        expected_curvature = move @ information @ move + prior_curvature
        actual_curvature = curvature @ (move @ T) ** 2 + prior_curvature
        if move @ information @ previous_move < 0:
            damping *= DAMPING_ON_REVERSAL
        previous_move = move
        step_length = damping * min(expected_curvature / (actual_curvature + 1e-300), 1)

        move_in_errors = step_length * np.sqrt(expected_curvature / edf)
        edf_change = np.abs(proposal.edf - fit.edf).max(initial=0)
        fit = proposal._replace(mean=fit.mean + step_length * move)
        if max(move_in_errors, edf_change) < TOLERANCE:
            break
    return fit
