"""Crank-Nicolson proposals, which move a block of variables in each of N chains at once.

A *frame* is a normal approximation to the block's posterior. A *window* has the draws of a stretch
of the chains, with the shape (chain, draw, size).

References
----------
Cotter, Roberts, Stuart and White (2013). MCMC methods for functions: modifying old algorithms to
make them faster. Statistical Science 28.
"""

import numpy as np
from scipy.special import expit, log_expit, logit

from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.gaussian import Gaussian
from pymc_quantile.samplers.adaptation import refit_to_chains
from pymc_quantile.samplers.chains import step_factor

BLOCK_ACCEPTANCE = 0.35  # The step is tuned toward this acceptance rate.


class CrankNicolson:
    """Proposals that would always be accepted, if the target were a Student t around a frame.

    A step of one gives independent draws, and a small step gives a random walk.
    """

    def __init__(self, frame: Gaussian) -> None:
        self.step = 0.7
        self.accepted: list[float] = []
        self._use(frame)

    def propose(self, points: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """New points (N, size), and the log of each one's Hastings ratio."""
        count, size = points.shape
        df = 5 + size
        u = (points - self.frame.mean) @ self._whitener.T
        squares = np.sum(u**2, axis=1)
        # A t is a mixture of normals over their variance, which is drawn given the point.
        variance = (df + squares) / rng.chisquare(df + size, count)
        steps = np.minimum(self.step * np.exp(rng.normal(0, 0.5, (count, 1))), 1)
        noise = np.sqrt(variance)[:, None] * rng.standard_normal(points.shape)
        moved = np.sqrt(1 - steps**2) * u + steps * noise
        log_ratio = (df + size) / 2 * np.log((df + np.sum(moved**2, axis=1)) / (df + squares))
        return self.frame.colour(moved), log_ratio

    def adapt(self, points: Array) -> None:
        """Fit the frame to a window (chain, draw, size), and tune the step."""
        self._use(refitted(self.frame, points))
        factor = step_factor(float(np.mean(self.accepted)), BLOCK_ACCEPTANCE)
        self.step = min(self.step * factor, 2)
        self.accepted = []

    def _use(self, frame: Gaussian) -> None:
        self.frame = frame
        self._whitener = np.linalg.inv(frame.scale)


class OnOwnScale(CrankNicolson):
    """Proposals for unconstrained variables that are made on their own, bounded scale.

    A bounded slope of an uncentred covariate lies on a narrow ridge with the intercept. That ridge
    is straight on their own scale, and curved on the unconstrained one.
    """

    def __init__(self, frame: Gaussian, bound_counts: Array) -> None:
        """`frame` is on the unconstrained scale. Each variable has 0, 1 or 2 bounds."""
        self.cases = [bound_counts == 1, bound_counts == 2]
        slopes = np.exp(self._log_slopes(frame.mean))
        super().__init__(Gaussian(self._bounded(frame.mean), slopes[:, None] * frame.scale))

    def propose(self, points: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """As for the base class. A proposal that is out of bounds is NaN, and so is rejected."""
        bounded, log_ratio = super().propose(self._bounded(points), rng)
        moved = np.select(self.cases, [np.log(bounded), logit(bounded)], bounded)
        return moved, log_ratio + np.sum(self._log_slopes(points) - self._log_slopes(moved), axis=1)

    def adapt(self, points: Array) -> None:
        super().adapt(self._bounded(points))

    def _bounded(self, points: Array) -> Array:
        """The variables on their own scale, apart from its origin and its unit."""
        return np.select(self.cases, [np.exp(points), expit(points)], points)

    def _log_slopes(self, points: Array) -> Array:
        return np.select(self.cases, [points, log_expit(points) + log_expit(-points)], 0.0)


def refitted(frame: Gaussian, points: Array) -> Gaussian:
    """A frame that is fitted to the later half of a window (chain, draw, size)."""
    if points.shape[1] < 4:
        return frame
    return refit_to_chains(frame, points[:, points.shape[1] // 2 :])[0]
