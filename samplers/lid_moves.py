"""Feng, Chen and He's Metropolis sampler, for the linearly interpolated density (LID).

LID fits many quantile levels, and gives a response a constant density in each *cell* between two
neighbouring fitted quantiles. Cell c has c quantiles below it, so the first and last are the tails.

A move picks one coefficient at one level, and draws it uniformly between the bounds that keep the
levels in order at every row. Where one side has no bound, it takes a normal step instead. The move
changes the density only of rows in the two cells beside that level, and in a tail that takes its
scale from one of those cells.

A `Factor` holds the likelihood and the prior. The prior is a `Penalty`, a product of normal and
Laplace densities of linear forms of the coefficients beta. A `Plan` sets the number of draws, the
effective sample size to reach, and the budget of work. In shapes, L counts levels, p terms and n
rows.

References
----------
Feng, Chen and He (2015). Bayesian quantile regression with approximate likelihood. Bernoulli 21,
section 2.2 and appendix A.1.
"""

import numpy as np

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.compiled import evaluate, jit
from pymc_quantile.engine.data.observed import censoring_directions
from pymc_quantile.models.contract.posterior import Factor
from pymc_quantile.models.lid.likelihood import LIDLikelihood
from pymc_quantile.models.lid.steps import Steps
from pymc_quantile.models.priors.penalty import Penalty
from pymc_quantile.samplers.chains import Chains, Transition, Walk
from pymc_quantile.samplers.plan import Draws, Plan

# A normal step has an SD of this many times the errors' scale, over the norm of the term's column.
UNBOUNDED_STEP = 8


def lid_coordinate(factor: Factor, plan: Plan, rng: np.random.Generator) -> Draws:
    """Sample an LID posterior in which every level has its own free coefficients.

    One transition makes as many moves as there are coefficients.
    """
    likelihood = factor.likelihood
    density = factor.density
    assert isinstance(likelihood, LIDLikelihood)
    # Chains work on gamma, the coefficients in an orthonormal basis, but the moves are on beta.
    to_gamma = likelihood.to_gamma
    prior = density.penalty.substitute(to_gamma)

    def move(point: Array, draws: int, thin: int, rng: np.random.Generator) -> Walk:
        start = factor.to_coefficients @ point
        beta, _ = lid_moves(likelihood, prior, start, draws, thin * len(point), rng)
        points = beta @ to_gamma.T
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
    """Walk from `beta`. Returns flattened draws that are `moves` apart, and the acceptance rate."""
    equations = likelihood.equations
    law = likelihood.steps
    assert law is not None
    columns = np.ascontiguousarray(equations.basis.X.T)
    step_sd = UNBOUNDED_STEP * equations.solutions.default_sigma / np.linalg.norm(columns, axis=1)
    prior = Penalty(*map(np.ascontiguousarray, prior))
    start = beta.reshape(likelihood.shape).astype(float)
    side = censoring_directions(equations)
    return _walk(law, prior, columns, equations.y, side, step_sd, start, draws, moves, rng)


@jit
def _walk(
    law: Steps,
    prior: Penalty,
    columns: Array,
    y: Array,
    side: Array,
    step_sd: Array,
    beta: Array,
    draws: int,
    moves: int,
    rng: np.random.Generator,
) -> tuple[Array, float]:
    """Move `beta` (L, p) in place, and return its flattened draws and the acceptance rate.

    `law` gives a row's log likelihood within its cell, and `columns` (p, n) is the design. `side`
    is 0 for an observed response, 1 if it is known only to lie above y, and -1 if below.
    """
    levels, terms = beta.shape
    flat_beta = beta.reshape(-1)
    points = np.empty((draws, beta.size))
    accepted = 0

    # The chain keeps the fitted quantiles q (L, n), each row's cell and log likelihood, and the
    # linear forms of beta on which the prior's normal and Laplace factors depend.
    q = beta @ columns
    cell = np.array([np.count_nonzero(q[:, i] <= y[i]) for i in range(len(y))])
    value = np.array([law.in_cell(q[:, i], y[i], side[i], cell[i]) for i in range(len(y))])
    normal = prior.normal @ flat_beta
    laplace = prior.laplace @ flat_beta
    log_prior = prior.of_forms(normal, laplace)

    # A proposal lists the rows that it changes here, until it is accepted or rejected.
    changed_rows = np.empty_like(cell)
    new_cell = np.empty_like(cell)
    new_value = np.empty_like(value)
    old_q = np.empty_like(y)

    for move in range(draws * moves):
        position = int(rng.random() * beta.size)
        j, k = divmod(position, terms)
        low, high = _bounds(q, j, columns[k])
        if high - low < np.inf:
            delta = low + (high - low) * rng.random()
        else:
            delta = step_sd[k] * rng.standard_normal()

        if low < delta < high:
            for i in range(len(y)):
                old_q[i] = q[j, i]
                q[j, i] = q[j, i] + delta * columns[k, i]
            count = 0
            gain = 0.0
            for i in range(len(y)):
                beside = j <= cell[i] <= j + 1
                if beside or (j == 1 and cell[i] == 0) or (j == levels - 2 and cell[i] == levels):
                    new_cell[count] = j + (q[j, i] <= y[i]) if beside else cell[i]
                    new_value[count] = law.in_cell(q[:, i], y[i], side[i], new_cell[count])
                    gain = gain + new_value[count] - value[i]
                    changed_rows[count] = i
                    count += 1
            new_normal = normal + delta * prior.normal[:, position]
            new_laplace = laplace + delta * prior.laplace[:, position]
            new_log_prior = prior.of_forms(new_normal, new_laplace)

            if gain + new_log_prior - log_prior > -rng.standard_exponential():
                normal = new_normal
                laplace = new_laplace
                log_prior = new_log_prior
                flat_beta[position] += delta
                accepted += 1
                for c in range(count):
                    cell[changed_rows[c]] = new_cell[c]
                    value[changed_rows[c]] = new_value[c]
            else:
                for i in range(len(y)):
                    q[j, i] = old_q[i]

        if (move + 1) % moves == 0:
            for position in range(beta.size):
                points[move // moves, position] = flat_beta[position]
    return points, accepted / (draws * moves)


@jit
def _bounds(q: Array, level: int, x: Array) -> tuple[float, float]:
    """How far the coefficient of the column x can fall and rise before its level meets a neighbour.

    `q` (L, n) holds the fitted quantiles. A bound is infinite if no row sets one.
    """
    low = -np.inf
    high = np.inf
    for i in range(len(x)):
        below = q[level - 1, i] - q[level, i] if level > 0 else -np.inf
        above = q[level + 1, i] - q[level, i] if level < len(q) - 1 else np.inf
        if x[i] != 0:
            meets_below = below / x[i]
            meets_above = above / x[i]
            low = max(low, min(meets_below, meets_above))
            high = min(high, max(meets_below, meets_above))
    return low, high
