"""The conditional distribution of the response, averaged over posterior draws."""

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

AVERAGED = 250  # Draws. Their Monte Carlo error is a sixteenth of the posterior SD.
CELLS = 200_000  # Rows times draws held at once.


class Distribution(NamedTuple):
    """A law, and the way to its summaries from draws of theta, (N, K, p)."""

    law: Law
    to_summaries: Array

    @classmethod
    def of(cls, likelihood: Likelihood) -> "Distribution | None":
        """None for a working likelihood, which describes only some quantiles."""
        if not isinstance(likelihood, LIDLikelihood):
            return None
        return cls(likelihood.law, likelihood.to_summaries)

    def cdf(self, theta: Array, X: Array, y: Any) -> Array:
        return self._average(self.law.cdf, theta, X, y, ends=(0, 1))

    def density(self, theta: Array, X: Array, y: Any) -> Array:
        def at(summaries: Array, y: Array) -> Array:
            return np.exp(log_likelihoods(self.law, summaries, y, np.zeros(len(y))))

        return self._average(at, theta, X, y, ends=(0, 0))

    def simulate(self, theta: Array, X: Array, picks: Array, rng: np.random.Generator) -> Array:
        """Each pick of theta serves all rows, but those at which it crosses. Shape (picks, n)."""
        require_storable(len(picks), len(X), "rows")
        usable, result = self.usable(theta, X), np.full((len(picks), len(X)), np.nan)
        for values, pick in zip(result, picks, strict=True):
            waiting = usable.copy()
            while waiting.any():
                summaries = X[waiting] @ (self.to_summaries @ theta[pick]).T
                ordered = self.law.ordered(summaries)
                rows, u = np.flatnonzero(waiting)[ordered], rng.uniform(1e-16, 1, ordered.sum())
                values[rows], waiting[rows] = self.law.quantile(summaries[ordered], u), False
                pick = rng.integers(len(theta))
        return result

    def paired(self, theta: Array, X: Array, picks: Array, rng: np.random.Generator) -> Array:
        """The same where each pick has rows of its own, (d, n, p). Crossed levels give NaN."""
        summaries = X @ (self.to_summaries @ theta[picks]).mT
        flat = summaries.reshape(-1, summaries.shape[-1])
        values = self.law.quantile(flat, rng.uniform(1e-16, 1, len(flat)))
        return np.where(self.law.ordered(flat), values, np.nan).reshape(X.shape[:2])

    def log_likelihood(self, theta: Array, X: Array, y: Array, side: Array) -> Array:
        """Shape (N, n)."""
        require_storable(len(theta), len(y), "rows")
        result = np.empty((len(theta), len(y)))
        for values, coefficients in zip(result, self.to_summaries @ theta, strict=True):
            values[:] = log_likelihoods(self.law, X @ coefficients.T, y, side)
        return result

    def _average(
        self,
        function: Callable[[Array, Array], Array],
        theta: Array,
        X: Array,
        y: Any,
        ends: tuple[float, float],
    ) -> Array:
        """The mean of `function` over the draws that do not cross. `ends` are its limits in y."""
        y, rows = paired(as_floats(y, "y"), len(X))
        usable = self.usable(theta, X)[rows]
        result = np.select([usable & (y == -np.inf), usable & (y == np.inf)], ends, np.nan).ravel()
        wanted = np.flatnonzero(usable & np.isfinite(y))
        for some in (wanted[block] for block in row_blocks(len(wanted), CELLS // AVERAGED)):
            summaries = self._summaries(theta, X[rows.flat[some]])
            flat = summaries.reshape(-1, summaries.shape[-1])
            with np.errstate(all="ignore"):
                values = function(flat, np.repeat(y.flat[some], summaries.shape[1]))
            ordered = self.law.ordered(flat).reshape(len(some), -1)
            result[some] = values.reshape(ordered.shape).mean(axis=1, where=ordered)
        return result.reshape(y.shape)

    def _summaries(self, theta: Array, X: Array) -> Array:
        """At evenly spaced draws. Shape (rows, draws, m)."""
        coefficients = self.to_summaries @ theta[:: 1 + (len(theta) - 1) // AVERAGED]
        return np.tensordot(X, coefficients, (1, 2))

    def usable(self, theta: Array, X: Array) -> Array:
        """Which rows are complete, and have their levels in order in most draws."""
        usable = np.zeros(len(X), bool)
        for rows in row_blocks(len(X), CELLS // AVERAGED):
            summaries = self._summaries(theta, X[rows])
            ordered = self.law.ordered(summaries.reshape(-1, summaries.shape[-1]))
            usable[rows] = ordered.reshape(len(summaries), -1).mean(axis=1) > 0.5
        warn(no_distribution(~usable & ~np.isnan(X).any(axis=1)))
        return usable


def paired(y: Array, count: int) -> tuple[Array, Array]:
    """Values of the response, and the number of the row that each is for."""
    rows = np.arange(count)
    try:
        y, rows = np.broadcast_arrays(y, rows[:, None] if y.ndim == 2 else rows)
    except ValueError:
        raise ValueError(
            f"y has shape {y.shape}, for {count} rows. Give one number, one for each row, or "
            "[grid] for a grid of values at every row."
        ) from None
    return y, rows
