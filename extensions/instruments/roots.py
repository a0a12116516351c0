"""The root of one level's instrumented equations, which are steps, and so are smoothed first.

Each row is smoothed by the standard error of its own fitted value, so no one bandwidth must suit
them all. A common bandwidth is added while the search is far from the root.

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

ROUNDS = 100
SETTLED = 0.03  # A step, in standard errors.
STRONGEST = 1e6  # An F beyond it is rounding error.
JACOBIAN_BANDWIDTH_MULTIPLE = 2  # The bandwidth of the slopes, over that of the root.


class Reference(NamedTuple):
    """The law of a squared length of some scores: chi-squared, or with dependence Hotelling's."""

    scores: int
    df: float | None

    @classmethod
    def of(cls, rows: Equations, scores: int) -> Reference:
        return cls(scores, rows.dependence.df if rows.dependence else None)

    def p_value(self, statistic: Any) -> Any:
        if self.df is None:
            return chdtrc(self.scores, statistic)
        left = self.df - self.scores + 1
        return fdtrc(self.scores, left, statistic * left / (self.scores * self.df))

    def critical(self, prob: float) -> float:
        if self.df is None:
            return float(chdtri(self.scores, 1 - prob))
        left = self.df - self.scores + 1
        return float(fdtri(self.scores, left, prob) * self.scores * self.df / left)


class Root(NamedTuple):
    """Of equations at one level, with q instruments and p terms."""

    rows: Equations
    gamma: Array  # (p,)
    below: Array  # (n,): the smoothed 1{y < x'beta}
    density: Array  # (n,): each row's kernel weight at the fit
    tether: float  # The precision of a prior that only matters where instruments say nothing.

    @classmethod
    def of(cls, rows: Equations, start: Array) -> Root:
        """By Gauss-Newton steps from the classical fit, weighted as two-stage least squares is."""
        (tau,), weights, Z = rows.tau, rows.weights[0], rows.basis.Z
        loss = np.average(check_loss(rows.y - start @ Z, tau), weights=weights)
        spread = max(loss / (tau * (1 - tau)), 1e-12 * np.ptp(rows.y))
        tether = np.eye(len(Z)) / (rows.frequency.sum() * spread**2)
        gram = tau * (1 - tau) * rows.moments.gram(weights**2 / rows.frequency)
        W = matrix_power(gram, -0.5) @ rows.moments.Z * weights

        gamma, sd = start, np.zeros(len(rows.y))
        common = spread if rows.endogenous.any() else spread / np.sqrt(rows.frequency.sum())
        for turn in range(ROUNDS):
            width = np.hypot(sd, common)
            past = (gamma @ Z - rows.y) / width
            slopes = (
                W
                @ (
                    Z
                    * (
                        normal_density(past / JACOBIAN_BANDWIDTH_MULTIPLE)
                        / (JACOBIAN_BANDWIDTH_MULTIPLE * width)
                    )
                ).T
            )
            local = W @ (Z * (normal_density(past) / width)).T
            pull = local.T @ (W @ (tau - ndtr(past))) - tether @ (gamma - start)
            step = np.linalg.solve(local.T @ local + tether, pull) / (1 + turn / 30)
            move = np.sqrt(np.mean((step @ Z / width) ** 2))
            gamma = gamma + step / max(move, 1)
            root = np.linalg.inv(np.linalg.cholesky(slopes.T @ slopes + tether))
            sd = norms(root @ Z).clip(1e-12 * spread)
            if move < SETTLED and not common:
                break
            if move < 0.5:
                common = common / 3 if common > np.median(sd) else 0
        past = (gamma @ Z - rows.y) / sd
        density = normal_density(past / JACOBIAN_BANDWIDTH_MULTIPLE) / (
            JACOBIAN_BANDWIDTH_MULTIPLE * sd
        )
        return cls(rows, gamma, ndtr(past), density, tether[0, 0])

    @property
    def jacobian(self) -> Array:
        """Minus the slope of the scores by gamma. Shape (q, p)."""
        return (self.rows.moments.Z * self.rows.weights[0] * self.density) @ self.rows.basis.Z.T

    @property
    def bread(self) -> Array:
        """Takes the scores to the error of gamma. Shape (p, q)."""
        rows = self.rows
        white = matrix_power(rows.moments.gram(rows.weights[0] ** 2 / rows.frequency), -0.5)
        slopes, tether = white @ self.jacobian, self.tether * np.eye(len(self.gamma))
        return np.linalg.solve(slopes.T @ slopes + tether, slopes.T) @ white

    def tilt(self, scale: Array) -> Array:
        """The gradient (p,) of the log of Jeffreys's prior, which is the Jacobian's volume.

        It is taken over the width of the posterior, of root `scale`, which clusters may multiply.
        """
        rows, Z = self.rows, self.rows.basis.Z
        width = JACOBIAN_BANDWIDTH_MULTIPLE * norms(scale.T @ Z).clip(1e-300)
        past = (self.gamma @ Z - rows.y) / width
        wide = self._replace(density=normal_density(past) / width)
        leverage = np.einsum("ki,ki->i", Z, wide.bread @ rows.moments.Z)
        return -Z @ (rows.weights[0] * wide.density * past / width * leverage)

    def scores(self, some: slice = slice(None)) -> Array:
        """Each row's, smoothed. Shape (rows, q)."""
        size = self.rows.weights[0, some] * (self.rows.tau - self.below[some])
        return (self.rows.moments.Z[:, some] * size).T

    def efficient(self) -> tuple[Array, Array]:
        """Beta (p,) after one step of efficient GMM, and its standard errors (p,)."""
        rows, jacobian = self.rows, self.jacobian
        covariance = score_covariance(rows, self.gamma[None], dominant_clusters)
        weighted = jacobian.T @ np.linalg.pinv(covariance, hermitian=True)
        precision = weighted @ jacobian + self.tether * np.eye(len(self.gamma))
        scale = matrix_power(precision, -0.5, low=self.tether)
        gamma = self.gamma + scale @ scale @ weighted @ self.scores().sum(axis=0)
        return rows.basis.to_beta @ gamma, np.linalg.norm(rows.basis.to_beta @ scale, axis=1)

    def agreement(self) -> float:
        """The p-value of Hansen's J."""
        spare = len(self.rows.moments.terms) - len(self.gamma)
        return float(Reference.of(self.rows, spare).p_value(self.statistic()))

    def statistic(self) -> float:
        """Hansen's J: the squared length of the scores that no coefficients can move."""
        rows, (tau,), weights = self.rows, self.rows.tau, self.rows.weights[0]
        spare = np.linalg.svd(self.jacobian)[0][:, len(self.gamma) :]
        scores = self.scores() @ spare
        if has_known_covariance(rows):
            smoothed = np.average(self.below * (1 - self.below), weights=weights)
            gram = rows.moments.gram(weights**2 / rows.frequency)
            covariance = spare.T @ gram @ spare * max(tau * (1 - tau) - smoothed, 1e-6)
        else:
            covariance = covariance_of_sum(rows, scores.__getitem__, dominant_clusters)
        total = scores.sum(axis=0)
        return max(float(total @ np.linalg.pinv(covariance, hermitian=True) @ total), 0)

    def strength(self) -> float:
        """The first-stage F of the rows near the quantile, up to what all rows could give it.

        A quantile has only a share of the information in a mean, which for normal errors is known.
        """
        (tau,), weights = self.rows.tau, self.rows.weights[0]
        share = normal_density(ndtri(self.rows.tau))[0] ** 2 / (tau * (1 - tau))
        near, whole = (_first_stage(self.rows, each) for each in (weights * self.density, weights))
        return min(near, share * whole, STRONGEST)


def _first_stage(rows: Equations, weights: Array) -> float:
    """The robust F of the instruments, for the mix of endogenous terms that they explain least."""
    exogenous, D = rows.basis.X[:, ~rows.endogenous], rows.basis.X[:, rows.endogenous].T
    if rows.basis.constant.any():  # The rounding error of a large mean would pass for variation.
        D = D - D.mean(axis=1, keepdims=True)
    inside = (rows.moments.Z * rows.frequency) @ (exogenous / np.linalg.norm(exogenous, axis=0))
    given, own = np.split(np.linalg.svd(inside)[0].T @ rows.moments.Z, [exogenous.shape[1]])

    def beyond(values: Array, columns: Array) -> Array:
        gram = weighted_gram(columns, weights)
        return values - np.linalg.lstsq(gram, columns * weights @ values.T)[0].T @ columns

    own, D = beyond(own, given), beyond(D, given)
    D /= np.sqrt(D**2 @ weights)[:, None].clip(1e-300)
    left, white = beyond(D, own), matrix_power(weighted_gram(D, weights), -0.5, low=1e-16)
    mix = white @ np.linalg.eigh(white @ weighted_gram(left, weights) @ white)[1][:, -1]
    parts, total = (own * weights * (mix @ left)).T, own * weights @ (mix @ D)
    covariance = covariance_of_sum(rows, parts.__getitem__, None)
    return float(total @ np.linalg.pinv(covariance, hermitian=True) @ total / len(own))


def roots(equations: Equations) -> list[Root]:
    """Those of each level."""
    starts = equations.solutions.classical
    return [Root.of(equations.select([j]), start) for j, start in enumerate(starts)]
