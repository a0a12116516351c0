"""The classical estimate of an instrumented quantile regression at one level, and its tests.

With terms x, instruments z and weights w, the estimate is the *root* of the equations

    sum over rows of w z (tau - 1{y < x'beta}) = 0.

The summands are the rows' *scores*. There are q instruments, which include the exogenous terms,
for p terms and n rows. If q > p, the q - p *spare* equations cannot all be met. They are then
weighted as in two-stage least squares, and Hansen's J statistic tests whether they agree.

The equations are step functions, so the indicator is first smoothed by a normal kernel. Each row's
bandwidth is the standard error of its own fitted value, so that no single bandwidth has to suit all
rows. A common bandwidth is added while the search is far from the root.

Z (p, n) is the design in an orthonormal basis, and *gamma* has the coefficients in that basis.
`rows.moments.Z` (q, n) has the instruments in an orthonormal basis of their own.

References
----------
Brown and Wang (2005). Standard errors and covariance matrices for smoothed rank estimators.
Biometrika 92.
Kaplan and Sun (2017). Smoothed estimating equations for instrumental variables quantile
regression. Econometric Theory 33.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc, chdtri, fdtrc, fdtri, ndtr, ndtri

from pymc_quantile.engine.arrays import Array, norms
from pymc_quantile.engine.classical.basis import weighted_gram
from pymc_quantile.engine.data.dependence import dominant_clusters
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.equations.scores import (
    covariance_of_sum,
    has_known_covariance,
    score_covariance,
)
from pymc_quantile.engine.gaussian import matrix_power, normal_density
from pymc_quantile.engine.loss import check_loss

MAX_ITERATIONS = 100
# The search ends when a step moves the fitted values by less than this many standard errors.
TOLERANCE = 0.03
# A first-stage F is cut to this, since anything larger is only rounding error.
MAX_FIRST_STAGE_F = 1e6
# The Jacobian of the equations is smoothed with this many times the bandwidth of the equations.
JACOBIAN_BANDWIDTH_MULTIPLE = 2


class Reference(NamedTuple):
    """The null distribution of s' C^-1 s, for some summed scores s with the covariance C.

    It is chi-squared for independent rows. If C is estimated from clusters or periods, it is
    Hotelling's T-squared, which is a multiple of an F distribution.
    """

    scores: int  # The length of s.
    df: float | None  # The degrees of freedom of the estimate of C, or None for independent rows.

    @classmethod
    def of(cls, rows: Equations, scores: int) -> Reference:
        return cls(scores, rows.dependence.df if rows.dependence else None)

    def p_value(self, statistic: Any) -> Any:
        if self.df is None:
            return chdtrc(self.scores, statistic)
        denominator_df = self.df - self.scores + 1
        F = statistic * denominator_df / (self.scores * self.df)
        return fdtrc(self.scores, denominator_df, F)

    def critical(self, prob: float) -> float:
        """The value below which the statistic lies with the probability `prob`."""
        if self.df is None:
            return float(chdtri(self.scores, 1 - prob))
        denominator_df = self.df - self.scores + 1
        F = fdtri(self.scores, denominator_df, prob)
        return float(F * self.scores * self.df / denominator_df)


class Root(NamedTuple):
    """The solution of one level's smoothed equations, with what its tests need of each row."""

    rows: Equations  # The rows at that single level.
    gamma: Array  # (p,)
    below: Array  # (n,): the smoothed indicator 1{y < x'beta}
    density: Array  # (n,): the smoothing kernel's density at each residual, for the Jacobian
    # The precision of a faint normal prior on gamma. It matters only in directions about which the
    # instruments say nothing.
    ridge: float

    @classmethod
    def of(cls, rows: Equations, start: Array) -> Root:
        """Solve the equations by Gauss-Newton steps, from the uninstrumented fit `start` (p,)."""
        (tau,) = rows.tau
        weights = rows.weights[0]
        Z = rows.basis.Z
        mean_loss = np.average(check_loss(rows.y - start @ Z, tau), weights=weights)
        spread = max(mean_loss / (tau * (1 - tau)), 1e-12 * np.ptp(rows.y))
        ridge = np.eye(len(Z)) / (rows.frequency.sum() * spread**2)
        # W (q, n) has the weighted instruments, scaled so that the scores are standard normal.
        covariance = tau * (1 - tau) * rows.moments.gram(weights**2 / rows.frequency)
        W = matrix_power(covariance, -0.5) @ rows.moments.Z * weights

        gamma = start
        fitted_se = np.zeros(len(rows.y))
        # Without an endogenous term, the start is already about a standard error from the root.
        common_bandwidth = spread
        if not rows.endogenous.any():
            common_bandwidth = spread / np.sqrt(rows.frequency.sum())
        for iteration in range(MAX_ITERATIONS):
            bandwidth = np.hypot(fitted_se, common_bandwidth)
            excess = (gamma @ Z - rows.y) / bandwidth
            # The exact Jacobian gives the step, and a smoother one gives the standard errors.
            smooth_jacobian = W @ (Z * _jacobian_density(excess, bandwidth)).T
            jacobian = W @ (Z * (normal_density(excess) / bandwidth)).T
            gradient = jacobian.T @ (W @ (tau - ndtr(excess))) - ridge @ (gamma - start)

            # Steps shrink as the iterations go on, and move the fit by at most one bandwidth.
            step = np.linalg.solve(jacobian.T @ jacobian + ridge, gradient) / (1 + iteration / 30)
            step_size = np.sqrt(np.mean((step @ Z / bandwidth) ** 2))
            gamma = gamma + step / max(step_size, 1)

            precision = smooth_jacobian.T @ smooth_jacobian + ridge
            fitted_se = norms(np.linalg.inv(np.linalg.cholesky(precision)) @ Z).clip(1e-12 * spread)
            if step_size < TOLERANCE and not common_bandwidth:
                break
            if step_size < 0.5:  # The search is near the root at this bandwidth, so it can narrow.
                is_wide = common_bandwidth > np.median(fitted_se)
                common_bandwidth = common_bandwidth / 3 if is_wide else 0

        excess = (gamma @ Z - rows.y) / fitted_se
        return cls(rows, gamma, ndtr(excess), _jacobian_density(excess, fitted_se), ridge[0, 0])

    @property
    def jacobian(self) -> Array:
        """Minus the derivative (q, p) of the summed scores with respect to gamma."""
        return (self.rows.moments.Z * self.rows.weights[0] * self.density) @ self.rows.basis.Z.T

    @property
    def bread(self) -> Array:
        """The matrix (p, q) that takes the summed scores to the error of gamma, to first order."""
        rows = self.rows
        whitener = matrix_power(rows.moments.gram(rows.weights[0] ** 2 / rows.frequency), -0.5)
        jacobian = whitener @ self.jacobian
        ridge = self.ridge * np.eye(len(self.gamma))
        return np.linalg.solve(jacobian.T @ jacobian + ridge, jacobian.T) @ whitener

    def jeffreys_gradient(self, scale: Array) -> Array:
        """The gradient (p,) of the log of Jeffreys's prior, which is the volume of the Jacobian.

        The Jacobian is here smoothed over the width of the posterior, whose covariance is
        `scale @ scale.T`. With clusters, that can be several times the root's own bandwidth.
        """
        rows = self.rows
        Z = rows.basis.Z
        bandwidth = JACOBIAN_BANDWIDTH_MULTIPLE * norms(scale.T @ Z).clip(1e-300)
        excess = (self.gamma @ Z - rows.y) / bandwidth
        smoothed = self._replace(density=normal_density(excess) / bandwidth)
        leverage = np.einsum("ki,ki->i", Z, smoothed.bread @ rows.moments.Z)
        return -Z @ (rows.weights[0] * smoothed.density * excess / bandwidth * leverage)

    def scores(self, block: slice = slice(None)) -> Array:
        """The smoothed scores (rows, q) of all the rows, or of a block of them."""
        weighted_psi = self.rows.weights[0, block] * (self.rows.tau - self.below[block])
        return (self.rows.moments.Z[:, block] * weighted_psi).T

    def efficient_estimate(self) -> tuple[Array, Array]:
        """Beta (p,) after one step of efficient GMM from the root, and its standard errors (p,)."""
        rows = self.rows
        jacobian = self.jacobian
        covariance = score_covariance(rows, self.gamma[None], dominant_clusters)
        weighted_jacobian = jacobian.T @ np.linalg.pinv(covariance, hermitian=True)
        precision = weighted_jacobian @ jacobian + self.ridge * np.eye(len(self.gamma))
        scale = matrix_power(precision, -0.5, low=self.ridge)
        gamma = self.gamma + scale @ scale @ weighted_jacobian @ self.scores().sum(axis=0)
        return rows.basis.to_beta @ gamma, np.linalg.norm(rows.basis.to_beta @ scale, axis=1)

    def j_p_value(self) -> float:
        """The p-value of Hansen's J test, that the spare instruments agree with the others."""
        spare = len(self.rows.moments.terms) - len(self.gamma)
        return float(Reference.of(self.rows, spare).p_value(self.j_statistic()))

    def j_statistic(self) -> float:
        """Hansen's J: s' C^-1 s, for the q - p combinations s of scores that gamma cannot move."""
        rows = self.rows
        (tau,) = rows.tau
        weights = rows.weights[0]
        left_singular_vectors = np.linalg.svd(self.jacobian)[0]
        spare = left_singular_vectors[:, len(self.gamma) :]
        scores = self.scores() @ spare
        if has_known_covariance(rows):
            # Smoothing takes this much from the indicator's variance of tau (1 - tau).
            lost_variance = np.average(self.below * (1 - self.below), weights=weights)
            gram = rows.moments.gram(weights**2 / rows.frequency)
            covariance = spare.T @ gram @ spare * max(tau * (1 - tau) - lost_variance, 1e-6)
        else:
            covariance = covariance_of_sum(rows, lambda block: scores[block], dominant_clusters)
        total = scores.sum(axis=0)
        return max(float(total @ np.linalg.pinv(covariance, hermitian=True) @ total), 0)

    def strength(self) -> float:
        """The first-stage F statistic of the instruments at this level.

        It is the smaller of two. One weights the rows by their nearness to the quantile. The other
        is the F of all rows, times the share of a mean's information that this quantile would have
        under normal errors.
        """
        (tau,) = self.rows.tau
        weights = self.rows.weights[0]
        information_share = normal_density(ndtri(self.rows.tau))[0] ** 2 / (tau * (1 - tau))
        near_quantile = _first_stage_F(self.rows, weights * self.density)
        of_all_rows = _first_stage_F(self.rows, weights)
        return min(near_quantile, information_share * of_all_rows, MAX_FIRST_STAGE_F)


def roots(equations: Equations) -> list[Root]:
    """The root at each quantile level, found from its classical fit without instruments."""
    starts = equations.solutions.classical
    return [Root.of(equations.select([level]), start) for level, start in enumerate(starts)]


def _jacobian_density(excess: Array, bandwidth: Array) -> Array:
    """The density (n,) of the Jacobian's wider kernel, at `excess` bandwidths from each y."""
    multiple = JACOBIAN_BANDWIDTH_MULTIPLE
    return normal_density(excess / multiple) / (multiple * bandwidth)


def _first_stage_F(rows: Equations, weights: Array) -> float:
    """The robust F of the excluded instruments, in a weighted regression of the endogenous terms.

    With several endogenous terms, it is for the combination that the instruments explain least.
    """
    X = rows.basis.X[:, ~rows.endogenous]
    D = rows.basis.X[:, rows.endogenous].T  # Each row of D is an endogenous term.
    if rows.basis.constant.any():  # The rounding error of a large mean would pass for variation.
        D = D - D.mean(axis=1, keepdims=True)

    # Rotate the instruments into a part that spans the exogenous terms X, and the excluded rest.
    X_by_instrument = (rows.moments.Z * rows.frequency) @ (X / np.linalg.norm(X, axis=0))
    rotation = np.linalg.svd(X_by_instrument)[0].T
    included, excluded = np.split(rotation @ rows.moments.Z, [X.shape[1]])

    def residuals(values: Array, regressors: Array) -> Array:
        """The residuals of a weighted least squares fit. Each row of an array is a variable."""
        gram = weighted_gram(regressors, weights)
        return values - np.linalg.lstsq(gram, regressors * weights @ values.T)[0].T @ regressors

    excluded = residuals(excluded, included)
    D = residuals(D, included)
    D /= np.sqrt(D**2 @ weights)[:, None].clip(1e-300)

    # The combination that is explained least has the largest share of its variance left over.
    unexplained = residuals(D, excluded)
    whitener = matrix_power(weighted_gram(D, weights), -0.5, low=1e-16)
    _, eigenvectors = np.linalg.eigh(whitener @ weighted_gram(unexplained, weights) @ whitener)
    combination = whitener @ eigenvectors[:, -1]

    # F is the Wald statistic of the excluded instruments, over their number.
    row_scores = (excluded * weights * (combination @ unexplained)).T
    total = excluded * weights @ (combination @ D)
    covariance = covariance_of_sum(rows, lambda block: row_scores[block], None)
    return float(total @ np.linalg.pinv(covariance, hermitian=True) @ total / len(excluded))
