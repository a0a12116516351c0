"""The predictive distribution of an LID fit: its cdf, density, simulations and log likelihood.

LID, the linearly interpolated density, is the one likelihood with a law, which is a whole
conditional distribution of the response. The law of a row x is fixed by m numbers, its summaries
`to_summaries @ theta @ x`, from which its quantile function is built. The coefficients theta have N
posterior draws, of shape (N, K, p) for K parameters to each of p terms. X has n rows.

A draw crosses at a row if the summaries there do not give increasing quantiles, as can happen
outside the fitted data. Predictions for a row use only the draws that do not cross at it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array, as_floats, row_blocks
from pymc_quantile.engine.limits import require_storable
from pymc_quantile.engine.warning import warn
from pymc_quantile.models.contract.likelihood import Likelihood
from pymc_quantile.models.lid.law import Law, log_likelihoods
from pymc_quantile.models.lid.likelihood import LIDLikelihood
from pymc_quantile.prediction.checks import no_distribution

# An average over this many draws has a Monte Carlo error of a sixteenth of the posterior SD.
AVERAGED_DRAWS = 250
BLOCK_CELLS = 200_000  # To bound memory, rows times draws are at most this in one block.


class Distribution(NamedTuple):
    """A fitted law, with the matrix that turns its coefficients into those of its summaries."""

    law: Law
    to_summaries: Array  # (m, K)

    @classmethod
    def of(cls, likelihood: Likelihood) -> "Distribution | None":
        """The distribution of an LID likelihood; None for one that describes only quantiles."""
        if not isinstance(likelihood, LIDLikelihood):
            return None
        return cls(likelihood.law, likelihood.to_summaries)

    def cdf(self, theta: Array, X: Array, y: Any) -> Array:
        """The posterior mean of P(Y <= y | x). `y` is a number, one for each row, or a grid."""
        return self._posterior_mean(self.law.cdf, theta, X, y, at_infinity=(0, 1))

    def density(self, theta: Array, X: Array, y: Any) -> Array:
        """The posterior mean density f(y | x). `y` is a number, one for each row, or a grid."""

        def density_at(summaries: Array, y: Array) -> Array:
            uncensored = np.zeros(len(y))
            return np.exp(log_likelihoods(self.law, summaries, y, uncensored))

        return self._posterior_mean(density_at, theta, X, y, at_infinity=(0, 0))

    def simulate(self, theta: Array, X: Array, picks: Array, rng: np.random.Generator) -> Array:
        """Simulate a response for every row at each of the draws `theta[picks]`. Shape (picks, n).

        Where a picked draw crosses, random draws replace it until one does not. A row at which
        most draws cross gives NaN.
        """
        require_storable(len(picks), len(X), "rows")
        usable = self.usable(theta, X)
        responses = np.full((len(picks), len(X)), np.nan)
        for at_pick, pick in zip(responses, picks, strict=True):
            waiting = usable.copy()
            while waiting.any():
                summaries = X[waiting] @ (self.to_summaries @ theta[pick]).T
                ordered = self.law.ordered(summaries)
                rows = np.flatnonzero(waiting)[ordered]
                levels = rng.uniform(1e-16, 1, ordered.sum())
                at_pick[rows] = self.law.quantile(summaries[ordered], levels)
                waiting[rows] = False
                pick = rng.integers(len(theta))
        return responses

    def log_likelihood(self, theta: Array, X: Array, y: Array, side: Array) -> Array:
        """Each row's log likelihood at each draw, (N, n). `side` is nonzero if y is censored."""
        require_storable(len(theta), len(y), "rows")
        result = np.empty((len(theta), len(y)))
        for at_draw, coefficients in zip(result, self.to_summaries @ theta, strict=True):
            at_draw[:] = log_likelihoods(self.law, X @ coefficients.T, y, side)
        return result

    def _posterior_mean(
        self,
        function: Callable[[Array, Array], Array],
        theta: Array,
        X: Array,
        y: Any,
        at_infinity: tuple[float, float],
    ) -> Array:
        """Average `function(summaries, y)` over the draws that do not cross at each row.

        `at_infinity` has the function's limits as y goes to -inf and to +inf.
        """
        y, rows = paired(as_floats(y, "y"), len(X))
        usable = self.usable(theta, X)[rows]
        is_infinite = [usable & (y == -np.inf), usable & (y == np.inf)]
        result = np.select(is_infinite, at_infinity, np.nan).ravel()
        finite = np.flatnonzero(usable & np.isfinite(y))
        for block in row_blocks(len(finite), BLOCK_CELLS // AVERAGED_DRAWS):
            positions = finite[block]
            summaries = self._summaries(theta, X[rows.flat[positions]])
            flat = summaries.reshape(-1, summaries.shape[-1])
            with np.errstate(all="ignore"):
                values = function(flat, np.repeat(y.flat[positions], summaries.shape[1]))
            ordered = self.law.ordered(flat).reshape(len(positions), -1)
            result[positions] = values.reshape(ordered.shape).mean(axis=1, where=ordered)
        return result.reshape(y.shape)

    def _summaries(self, theta: Array, X: Array) -> Array:
        """Each row's summaries at up to `AVERAGED_DRAWS` evenly spaced draws: (n, draws, m)."""
        stride = 1 + (len(theta) - 1) // AVERAGED_DRAWS
        return np.tensordot(X, self.to_summaries @ theta[::stride], (1, 2))

    def usable(self, theta: Array, X: Array) -> Array:
        """Mark the complete rows at which most draws do not cross, and warn of those that do."""
        usable = np.zeros(len(X), bool)
        for rows in row_blocks(len(X), BLOCK_CELLS // AVERAGED_DRAWS):
            summaries = self._summaries(theta, X[rows])
            ordered = self.law.ordered(summaries.reshape(-1, summaries.shape[-1]))
            usable[rows] = ordered.reshape(len(summaries), -1).mean(axis=1) > 0.5
        warn(no_distribution(~usable & ~np.isnan(X).any(axis=1)))
        return usable


def paired(y: Array, count: int) -> tuple[Array, Array]:
    """Broadcast values y against `count` rows. Returns the values, and each one's row number.

    `y` is one number, one for each row, or a grid of shape (1, k) or (count, k).
    """
    rows = np.arange(count)
    try:
        y, rows = np.broadcast_arrays(y, rows[:, None] if y.ndim == 2 else rows)
    except ValueError:
        raise ValueError(
            f"y has shape {y.shape}, for {count} rows. Give one number, one for each row, or "
            "[grid] for a grid of values at every row."
        ) from None
    return y, rows
