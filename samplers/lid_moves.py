"""The published sampler for LID: Metropolis moves of one coefficient at one level.

A coefficient is drawn evenly between the bounds that keep the levels in order. Only the rows in
the two cells beside that level, and in a tail that follows them, change their density.

References
----------
Feng, Chen and He (2015). Bayesian quantile regression with approximate likelihood. Bernoulli 21,
section 2.2 and appendix A.1.
"""

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.compiled import evaluate, jit
from pymc_quantile.engine.data.observed import sides
from pymc_quantile.models.contract.posterior import Factor
from pymc_quantile.models.lid.likelihood import LIDLikelihood
from pymc_quantile.models.lid.steps import Steps
from pymc_quantile.models.priors.penalty import Penalty
from pymc_quantile.samplers.chains import Chains, Transition, Walk
from pymc_quantile.samplers.plan import Draws, Plan

OPEN_STEP = 8  # In noises over the column's norm: the SD of a move that has a bound on one side.


def lid_coordinate(factor: Factor, plan: Plan, rng: np.random.Generator) -> Draws:
    """Sample a posterior in which every level is free. A transition is one move a coefficient."""
    likelihood, density = factor.likelihood, factor.density
    assert isinstance(likelihood, LIDLikelihood)
    to_gamma = likelihood.to_gamma
    prior = density.penalty.substitute(to_gamma)

    def move(point: Array, draws: int, thin: int, rng: np.random.Generator) -> Walk:
        start = factor.to_coefficients @ point
        points = lid_moves(likelihood, prior, start, draws, thin * len(point), rng)[0] @ to_gamma.T
        return Walk(points, evaluate(density, points), np.nan)

    transition = Transition("coordinate", lambda *_: move, cost=lambda _: len(to_gamma) / 4)
    return Chains(transition, density, factor.start, plan, rng).run()


def lid_moves(
    likelihood: LIDLikelihood,
    prior: Penalty,
    beta: Array,
    draws: int,
    moves: int,
    rng: np.random.Generator,
) -> tuple[Array, float]:
    """Draws of the flattened beta, `moves` apart, and the share of moves accepted."""
    equations, law = likelihood.equations, likelihood.steps
    assert law is not None
    columns = np.ascontiguousarray(equations.basis.X.T)
    steps = OPEN_STEP * equations.solutions.default_sigma / np.linalg.norm(columns, axis=1)
    prior = Penalty(*map(np.ascontiguousarray, prior))
    start = beta.reshape(likelihood.shape).astype(float)
    return _walk(
        law, prior, columns, equations.y, sides(equations), steps, start, draws, moves, rng
    )


@jit
def _walk(
    law: Steps,
    prior: Penalty,
    columns: Array,
    y: Array,
    side: Array,
    steps: Array,
    beta: Array,
    draws: int,
    moves: int,
    rng: np.random.Generator,
) -> tuple[Array, float]:
    (levels, terms), flat = beta.shape, beta.reshape(-1)
    points, accepted = np.empty((draws, beta.size)), 0
    q = beta @ columns
    cell = np.array([np.count_nonzero(q[:, i] <= y[i]) for i in range(len(y))])
    value = np.array([law.in_cell(q[:, i], y[i], side[i], cell[i]) for i in range(len(y))])
    normal, laplace = prior.normal @ flat, prior.laplace @ flat
    touched, new_cell, new_value = np.empty_like(cell), np.empty_like(cell), np.empty_like(value)
    log_prior, old_q = prior.of_forms(normal, laplace), np.empty_like(y)

    for move in range(draws * moves):
        position = int(rng.random() * beta.size)
        j, k = divmod(position, terms)
        low, high = _bounds(q, j, columns[k])
        bounded = high - low < np.inf
        delta = low + (high - low) * rng.random() if bounded else steps[k] * rng.standard_normal()
        if low < delta < high:
            count, gain = 0, 0.0
            for i in range(len(y)):
                old_q[i], q[j, i] = q[j, i], q[j, i] + delta * columns[k, i]
            for i in range(len(y)):
                beside = j <= cell[i] <= j + 1
                if beside or (j == 1 and cell[i] == 0) or (j == levels - 2 and cell[i] == levels):
                    new_cell[count] = j + (q[j, i] <= y[i]) if beside else cell[i]
                    new_value[count] = law.in_cell(q[:, i], y[i], side[i], new_cell[count])
                    touched[count], gain, count = i, gain + new_value[count] - value[i], count + 1
            new_normal = normal + delta * prior.normal[:, position]
            new_laplace = laplace + delta * prior.laplace[:, position]
            new_prior = prior.of_forms(new_normal, new_laplace)
            if gain + new_prior - log_prior > -rng.standard_exponential():
                normal, laplace, log_prior = new_normal, new_laplace, new_prior
                flat[position], accepted = flat[position] + delta, accepted + 1
                for c in range(count):
                    cell[touched[c]], value[touched[c]] = new_cell[c], new_value[c]
            else:
                for i in range(len(y)):
                    q[j, i] = old_q[i]
        if (move + 1) % moves == 0:
            for position in range(beta.size):
                points[move // moves, position] = flat[position]
    return points, accepted / (draws * moves)


@jit
def _bounds(q: Array, level: int, x: Array) -> tuple[float, float]:
    """How far a coefficient of x can move, down and up, before its level meets a neighbour."""
    low, high = -np.inf, np.inf
    for i in range(len(x)):
        below = q[level - 1, i] - q[level, i] if level > 0 else -np.inf
        above = q[level + 1, i] - q[level, i] if level < len(q) - 1 else np.inf
        if x[i] != 0:
            first, second = below / x[i], above / x[i]
            low, high = max(low, min(first, second)), min(high, max(first, second))
    return low, high
