"""Slow, plain versions of the formulas, which share no code with the library.

X is the design matrix (rows, terms), y the response, tau the quantile levels, and beta the
coefficients (levels, terms). `lower` and `upper` are censoring limits.
"""

import numpy as np
from scipy.optimize import linprog
from scipy.stats import norm


def rho(residual, tau):
    """The check loss of each residual at the quantile level tau."""
    return np.maximum(tau * residual, (tau - 1) * residual)


def least_loss(X, y, tau, weights):
    """The minimum of the check loss, from the primal linear program."""
    n, p = X.shape
    cost = np.concatenate([np.zeros(p), tau * weights, (1 - tau) * weights])
    bounds = [(None, None)] * p + [(0, None)] * (2 * n)
    return linprog(cost, A_eq=np.hstack([X, np.eye(n), -np.eye(n)]), b_eq=y, bounds=bounds).fun


def ald_log_likelihood(beta, X, y, tau, sigma, lower=-np.inf, upper=np.inf, weights=1):
    """The asymmetric Laplace log likelihood, up to a constant: minus the check loss over sigma."""
    fitted = np.clip(beta @ X.T, lower, upper)
    return -np.sum(weights * rho(y - fitted, np.reshape(tau, (-1, 1)))) / sigma


def score_log_likelihood(beta, X, y, tau, lower=-np.inf, upper=np.inf):
    """The score log likelihood -s' V^-1 s / 2, where s is the score and V its covariance.

    It is minus infinity if the fitted quantiles cross in any row. A row counts at a level only if
    its fitted quantile lies between the censoring limits.
    """
    fitted = beta @ X.T
    if (np.diff(fitted, axis=0) < 0).any():
        return -np.inf
    rows = [X * ((q > lower) & (q < upper))[:, None] for q in fitted]
    score = np.concatenate([A.T @ (t - (y < q)) for A, t, q in zip(rows, tau, fitted, strict=True)])
    pairs = list(zip(rows, tau, strict=True))
    covariance = np.block([[(min(s, t) - s * t) * A.T @ B for B, t in pairs] for A, s in pairs])
    return -score @ np.linalg.pinv(covariance) @ score / 2


def grid_moments(log_density, centre, reach, points=121):
    """The means and SDs of a density of two variables, from a grid over `centre` ± `reach`."""
    axes = [np.linspace(c - r, c + r, points) for c, r in zip(centre, reach, strict=True)]
    grid = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    log_weight = np.array([log_density(point) for point in grid])
    weight = np.exp(log_weight - log_weight.max())
    mean = np.average(grid, axis=0, weights=weight)
    return mean, np.sqrt(np.average((grid - mean) ** 2, axis=0, weights=weight))


def lid_log_likelihood(beta, X, y, tau, tail_sd):
    """Equation 2.3 of Feng, Chen and He, for a batch of betas (N, levels, terms)."""
    q = beta @ X.T
    density = 2 * tau[0] * norm.pdf(y, q[:, 0], tail_sd) * (y < q[:, 0])
    density += 2 * (1 - tau[-1]) * norm.pdf(y, q[:, -1], tail_sd) * (y >= q[:, -1])
    for j in range(len(tau) - 1):
        inside = (q[:, j] <= y) & (y < q[:, j + 1])
        density += inside * (tau[j + 1] - tau[j]) / (q[:, j + 1] - q[:, j])
    ordered = (np.diff(q, axis=1) > 0).all(axis=(1, 2))
    return np.where(ordered, np.log(density.clip(1e-300)).sum(axis=1), -np.inf)


def metropolis(log_density, start, rng, chains=400, steps=1500):
    """Draw from a density by many Metropolis chains at once, and discard the first half of each.

    `log_density` takes a batch of points. Each chain proposes a step along the difference between
    two chains picked at random. The result has the shape (draws, *start.shape).
    """
    points = start + 1e-3 * rng.normal(size=(chains, *start.shape))
    current_density = log_density(points)
    draws = []
    for step in range(steps):
        differences = points[rng.permutation(chains)] - points[rng.permutation(chains)]
        proposed = points + differences / np.sqrt(start.size)
        proposed_density = log_density(proposed)
        accepted = proposed_density - current_density > -rng.exponential(size=chains)
        points[accepted] = proposed[accepted]
        current_density[accepted] = proposed_density[accepted]
        if step > steps / 2:
            draws.append(points.copy())
    return np.concatenate(draws)


def kaplan_meier_quantile(time, event, tau):
    """The first time at which the Kaplan-Meier distribution reaches tau, or else infinity."""
    survival = 1.0
    for t in np.unique(time[event]):
        survival *= 1 - np.sum(event & (time == t)) / np.sum(time >= t)
        if 1 - survival >= tau:
            return t
    return np.inf
