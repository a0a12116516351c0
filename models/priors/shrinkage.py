"""Shrinkage priors for the asymmetric Laplace (ALD) model, whose intervals adapt to sparsity.

Let b be the classical (check loss) estimate, n the number of rows and lam the penalty. The two
priors are

    adaptive lasso:     log prior = -sqrt(n) lam sum of |beta_k| / |b_k|,
    clipped absolute:   log prior = -n lam sum of min(|beta_k|, lam).

Both hold a small coefficient firmly near zero, leave a large one almost free, and leave the
intercept flat. The usual standard error is too small for a coefficient that is held, so it is
multiplied by the *inflation* eta_k = min(sqrt(n) lam, max(1, lam / |b_k|)). Here eta_k is never
less than 1.

The file has three parts: the priors, the choice of their *strength* sqrt(n) lam by
cross-validation, and the screening of terms for a table that has too few rows to fit them all. In
shapes, L counts the quantile levels and p the terms. Z is the design in an orthonormal basis.

References
----------
Li and He (2021). Posterior inference for quantile regression: adaptation to sparsity.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy.special import ndtr

from pymc_quantile.engine.arrays import Array, flag, positive_number, weighted_quantile
from pymc_quantile.engine.classical.estimate import tilted_fit
from pymc_quantile.engine.classical.powell import LEFT_OUT_WEIGHT
from pymc_quantile.engine.data.observed import canonical_order
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.loss import check_loss
from pymc_quantile.engine.threads import in_parallel
from pymc_quantile.models.priors.families import AppliedPrior, Prior, absolute_penalty
from pymc_quantile.models.priors.penalty import Penalty

# A standard normal has this mean check loss at its median.
NORMAL_LOSS = 1 / np.sqrt(2 * np.pi)
# The default lam is this share of the cross-validated one, because the best penalty for prediction
# shrinks too much for valid intervals.
SHARE_OF_CV_PENALTY = 0.5
# The priors divide by |b|, which may be exactly zero. So it counts as at least this many standard
# errors, each taken as 1 / sqrt(n).
MIN_ESTIMATE_SIZE = 1e-3

FOLDS = 5
# Cross-validation tries these values of sqrt(n) lam. Beyond them, the intervals lose coverage.
STRENGTHS = np.array([1, 2, 2.8, 4, 5.6])

# Screening multiplies a lasso's penalty by this factor at each step along its path.
PATH_STEP_FACTOR = 0.85
# It gives up after this many steps, however few terms have entered.
MAX_PATH_STEPS = 60
# At each penalty, it looks this many times for terms that could enter the fit.
CANDIDATE_ROUNDS = 3
# Each time, it takes this many gradient steps among those candidates.
DESCENT_STEPS = 100


# The priors.


@dataclass(frozen=True)
class Shrinkage(Prior):
    """The base of the two shrinkage priors. It chooses `lam`, the units and the inflation."""

    lam: float | None = None
    standardize: bool = True
    _shrinks = True
    # The default sqrt(n) lam is at least this. Below 1, the paper's eta would narrow the intervals.
    _min_strength: ClassVar[float] = 1

    def __post_init__(self) -> None:
        if self.lam is not None:
            positive_number(self.lam, "lam")
        flag(self.standardize, "standardize")

    @abstractmethod
    def _penalty(self, equations: Equations, lam: float, unit: Array, size: Array) -> Penalty:
        """The prior, given each coefficient's `unit` (p,) and |b| in those units (L, p)."""

    def _sigma(self, equations: Equations) -> float:
        """The scale that stands for the paper's sigma = 1, in the units of the response.

        Under `standardize`, it is the SD of normal errors that have the same mean check loss.
        """
        return equations.solutions.default_sigma / NORMAL_LOSS if self.standardize else 1.0

    def _units(self, equations: Equations) -> Array:
        """The unit (p,) of each coefficient: under `standardize`, sigma over its covariate's SD."""
        is_slope = ~equations.basis.constant
        unit = np.ones(len(is_slope))
        if self.standardize:
            X = equations.basis.X[:, is_slope]
            weights = equations.weights.mean(axis=0)
            mean = np.average(X, axis=0, weights=weights)
            variance = np.average((X - mean) ** 2, axis=0, weights=weights)
            unit[is_slope] = self._sigma(equations) / np.sqrt(variance)
        return unit

    def _apply(self, equations: Equations) -> AppliedPrior:
        """Choose lam if the user did not, and build the prior with its inflation factors."""
        root_n = np.sqrt(equations.frequency.sum())
        unit = self._units(equations)
        classical_beta = equations.solutions.classical @ equations.basis.to_beta.T
        size = np.maximum(np.abs(classical_beta) / unit, MIN_ESTIMATE_SIZE / root_n)

        lam = self.lam
        source = ""
        if lam is None:
            strength = cross_validated_strength(equations, self._sigma(equations))
            lam = max(self._min_strength, SHARE_OF_CV_PENALTY * strength) / root_n
            source = " from cross-validation"
        with_rounded_lam = replace(self, lam=float(f"{lam:.3g}"))

        eta = np.minimum(root_n * lam, np.maximum(1, lam / size))
        eta = np.where(equations.basis.constant, 1, eta)
        return AppliedPrior(
            penalty=self._penalty(equations, lam, unit, size),
            description=f"{with_rounded_lam!r}{source}",
            root=np.empty((0, size.size)),  # The inflation takes the place of a prior precision.
            inflation=np.maximum(eta, 1),
        )


@dataclass(frozen=True)
class AdaptiveLasso(Shrinkage):
    """`log prior = -sqrt(n) * lam * sum(abs(beta) / abs(b))`, with b the classical estimate.

    Parameters
    ----------
    lam : float, optional
        By default, half the cross-validated choice, and at least `1 / sqrt(n)`.
    standardize : bool
        Measure each term in its SD and the response in the SD of its errors, so that the fit does
        not depend on units. False is the method as published, with `sigma = 1`.

    Examples
    --------
    >>> y, a, b = np.random.default_rng(1).normal(size=(3, 500))
    >>> data = {"y": y + 2 * a, "a": a, "b": b}
    >>> fit = pmq.ALD("y ~ a + b", data, prior=pmq.priors.AdaptiveLasso()).fit()
    """

    def _penalty(self, equations: Equations, lam: float, unit: Array, size: Array) -> Penalty:
        strength = np.sqrt(equations.frequency.sum()) * lam
        return absolute_penalty(equations, strength / (size * unit))


@dataclass(frozen=True)
class ClippedAbsolute(Shrinkage):
    """`log prior = -n * lam * sum(minimum(abs(beta), lam))`.

    The parameters are those of `AdaptiveLasso`, but the default `lam` is at least `2 / sqrt(n)`.

    Examples
    --------
    >>> y, a, b = np.random.default_rng(1).normal(size=(3, 500))
    >>> data = {"y": y + 2 * a, "a": a, "b": b}
    >>> fit = pmq.ALD("y ~ a + b", data, prior=pmq.priors.ClippedAbsolute()).fit()
    """

    # The log prior's peak at zero is n lam^2 high, and a peak of height 1 would shrink nothing.
    _min_strength = 2

    def _penalty(self, equations: Equations, lam: float, unit: Array, size: Array) -> Penalty:
        rate = equations.frequency.sum() * lam
        return absolute_penalty(equations, np.broadcast_to(rate / unit, size.shape), cap=rate * lam)


# The strength, by cross-validation.


def cross_validated_strength(equations: Equations, sigma: float) -> float:
    """The sqrt(n) lam at which the classical adaptive lasso has the least held-out check loss."""
    folds = _held_out_shares(equations)
    _ = equations.solutions.classical  # This caches the fit before several threads ask for it.
    tasks = [(level, held_out) for level in range(equations.shape[0]) for held_out in folds]
    losses = in_parallel(lambda task: _held_out_losses(equations, sigma, *task), tasks)
    return float(STRENGTHS[np.argmin(np.sum(losses, axis=0))])


def _held_out_shares(equations: Equations) -> list[Array]:
    """The share (n,) of each row that is held out, with one array for each fold.

    A share can be a fraction, because a row with a frequency stands for several observations. These
    are dealt to the folds in order of the response. The folds are then the same whatever the order
    of the rows, and whether repeats are counted or listed. Clusters are dealt whole, in order of
    their mean response.
    """
    cluster = equations.dependence.cluster
    if cluster is not None:
        cluster_means = np.bincount(cluster, equations.y) / np.bincount(cluster)
        ranks = np.argsort(np.argsort(cluster_means))
        fold = ranks[cluster] % FOLDS
        return [(fold == k).astype(float) for k in range(FOLDS)]

    # Number the observations in order. A row has those after `before`, up to and including `last`.
    counts = equations.frequency
    order = canonical_order(equations)
    last = np.empty(len(counts))
    last[order] = np.cumsum(counts[order])
    before = last - counts
    return [((last + k) // FOLDS - (before + k) // FOLDS) / counts for k in range(FOLDS)]


def _held_out_losses(equations: Equations, sigma: float, level: int, held_out: Array) -> Array:
    """The check loss on one fold, of the adaptive lasso fitted to the rest at each of `STRENGTHS`.

    `held_out` (n,) is the share of each row that lies in the fold.
    """
    basis = equations.basis
    tau = equations.tau[level]
    weights = equations.weights_at(level)
    jump = equations.jump_at(level)  # It is one unless the rows are weighted for censored times.

    # Training leaves out the fold, and any row that the whole table fits beyond a censoring limit.
    # Those rows keep a tiny weight, so that the design keeps its full rank.
    whole_fit = equations.solutions.classical[level]
    training_share = (1 - held_out) * equations.inside(whole_fit @ basis.Z)
    training_weights = weights * np.maximum(training_share, LEFT_OUT_WEIGHT)
    unpenalised = tilted_fit(
        basis.Z, basis.length, equations.y, training_weights, tau, jump, whole_fit
    )

    # The check loss has rho(t) + rho(-t) = |t|. So two added rows, with opposite signs and a
    # response of zero, penalise one coefficient. Their weight is the rate of that penalty.
    forms = basis.to_beta[~basis.constant]
    forms = forms / np.linalg.norm(forms, axis=1, keepdims=True)
    rates = np.tile(sigma / np.maximum(np.abs(forms @ unpenalised), 1e-3 * sigma), 2)
    Z = np.hstack([basis.Z, forms.T, -forms.T])
    y = np.append(equations.y, np.zeros_like(rates))
    length = np.append(basis.length, np.ones_like(rates))
    jumps = np.append(jump * np.ones_like(weights), np.ones_like(rates))

    def held_out_loss(strength: float) -> float:
        all_weights = np.append(training_weights, strength * rates)
        fit = tilted_fit(Z, length, y, all_weights, tau, jumps, unpenalised)
        return check_loss(equations.residuals(fit), tau, jump) @ (held_out * weights)

    return np.array([held_out_loss(strength) for strength in STRENGTHS])


# Screening, for a table with too few rows to fit every term.


def screen(equations: Equations) -> Array:
    """A mask (p,) of the terms to keep: the intercept, and about n / log(n) that a lasso selects.

    A lasso is used because correlated terms can mask one another. A masked term enters its path
    once the others are in the fit, though a fit of that term alone would show nothing.
    """
    basis = equations.basis
    count = len(equations.y)
    weights = equations.weights[0] / equations.weights[0].sum()
    varies = ~basis.constant
    X = basis.X[:, varies] - weights @ basis.X[:, varies]
    X /= np.sqrt(weights @ X**2).clip(1e-300)

    most_terms = int(count / np.log(count + 2))
    sizes = _lasso_sizes(X, equations, weights, most_terms)
    largest = np.argsort(-sizes, kind="stable")[: min(most_terms, np.count_nonzero(sizes))]
    selected = np.flatnonzero(varies)[largest]
    intercept = np.flatnonzero(basis.constant & (basis.X[0] != 0))[:1]
    return np.isin(np.arange(len(varies)), [*intercept, *selected])


def _lasso_sizes(X: Array, equations: Equations, weights: Array, most_terms: int) -> Array:
    """Lower a lasso's penalty until `most_terms` columns of X enter. Return each column's size.

    X is standardised, and the weights sum to one. The check loss is smoothed by a normal kernel, so
    that gradient steps can minimise it. A column's size is the norm of its coefficients over all
    levels. That norm is what the lasso penalises, so a term enters at every level together.
    """
    y = equations.y
    tau = equations.tau
    intercepts = np.array([weighted_quantile(y, weights, level) for level in tau])
    beta = np.zeros((X.shape[1], len(tau)))
    relative_bandwidth = (np.log(X.shape[1] + 1) / len(y)) ** 0.25

    def scores(fitted: Array, bandwidth: float) -> Array:
        """Each row's weighted and smoothed score, tau - 1{y < fitted}. Shape (n, L)."""
        return weights[:, None] * (tau - ndtr((fitted - y[:, None]) / bandwidth))

    def descend(design: Array, start: Array, bandwidth: float, penalty: float) -> Array:
        """Proximal gradient steps with Nesterov's momentum. The first row is not penalised."""
        largest_eigenvalue = np.linalg.norm(design.T * np.sqrt(weights), 2) ** 2
        step = bandwidth * np.sqrt(2 * np.pi) / largest_eigenvalue
        point = look_ahead = start
        for k in range(DESCENT_STEPS):
            moved = look_ahead + step * design.T @ scores(design @ look_ahead, bandwidth)
            sizes = np.linalg.norm(moved[1:], axis=1, keepdims=True)
            moved[1:] *= 1 - step * penalty / sizes.clip(step * penalty + 1e-300)
            look_ahead = moved + k / (k + 3) * (moved - point)
            point = moved
        return point

    penalty = 0.0
    for _ in range(MAX_PATH_STEPS):
        residual = np.abs(y[:, None] - intercepts - X @ beta).mean(axis=1)
        typical_residual = weighted_quantile(residual, weights, 0.5) or residual.mean()
        bandwidth = relative_bandwidth * typical_residual
        for round_number in range(CANDIDATE_ROUNDS):
            gradient_size = np.linalg.norm(X.T @ scores(intercepts + X @ beta, bandwidth), axis=1)
            if not penalty:  # The path starts at the penalty below which the first term enters.
                penalty = gradient_size.max()
            if round_number == 0:
                penalty = penalty * PATH_STEP_FACTOR

            # The candidates are the terms in the fit, and those whose gradient exceeds the penalty.
            gradient_size[beta.any(axis=1)] = np.inf
            candidate_count = min(np.count_nonzero(gradient_size > penalty), 3 * most_terms)
            candidates = np.argsort(-gradient_size, kind="stable")[:candidate_count]
            design = np.column_stack([np.ones(len(y)), X[:, candidates]])
            fit = descend(design, np.vstack([intercepts, beta[candidates]]), bandwidth, penalty)
            intercepts = fit[0]
            beta[candidates] = fit[1:]
        if np.count_nonzero(beta.any(axis=1)) >= most_terms:
            break
    return np.linalg.norm(beta, axis=1)
