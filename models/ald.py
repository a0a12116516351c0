"""The asymmetric Laplace (ALD) working likelihood, with or without censoring.

References
----------
Yang, Wang and He (2016). Posterior inference in Bayesian quantile regression with asymmetric
Laplace likelihood. International Statistical Review 84.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_quantile.engine.arrays import Array, as_floats, require_finite
from pymc_quantile.engine.compiled import compiled
from pymc_quantile.engine.data.validation import require_estimable
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.gaussian import Gaussian
from pymc_quantile.engine.kernels.hinges import changes
from pymc_quantile.engine.kernels.kinks import Kinks, change, loss_kinks
from pymc_quantile.engine.kernels.lines import LossTally
from pymc_quantile.engine.kernels.pilot import ald_pilots, variance_ratios
from pymc_quantile.engine.loss import check_loss
from pymc_quantile.engine.threads import serial_blas
from pymc_quantile.models import censored
from pymc_quantile.models.contract import potential
from pymc_quantile.models.contract.likelihood import Likelihood, Named

MAX_VARIANCE_RATIO, TARGET_VARIANCE_RATIO = (
    10,
    4,
)  # Variance ratios: one that lowers the default sigma, and the aim then.
SHARED_RATIO_WEIGHT = (
    4  # A ratio counts so many times if all directions have it, as none then loses.
)
SIGMA_SHAPE = 1.0  # A sampled sigma is InverseGamma(1, default sigma): proper, and worth one row.


class ALDKernel(NamedTuple):
    """log L = -loss / sigma or, with sigma integrated out, -shape * log(loss + prior scale)."""

    kinks: Kinks
    loss: Array  # (L,), at the centre
    sigma: Array  # (L,): fixed, or the scale of its prior
    shape: Array  # (L,): of sigma's inverse gamma conditional; zero where sigma is fixed

    @compiled
    def log_density(self, point: Array) -> float:
        return self.of_totals(change(self.kinks, point))

    @compiled
    def of_totals(self, excess: Array) -> float:
        total = 0.0
        for j in range(len(excess)):
            if self.shape[j] > 0:
                total -= self.shape[j] * np.log1p(excess[j] / (self.loss[j] + self.sigma[j]))
            else:
                total -= excess[j] / self.sigma[j]
        return total

    def at_each(self, points: Array) -> Array:
        """`log_density` of many. (N, d) -> (N,)."""
        excess = changes(self.kinks, points, self.sigma)
        if self.shape.any():
            return -np.log1p(excess / (self.loss + self.sigma)) @ self.shape
        return -excess @ (1 / self.sigma)

    def tally(self, frames: list[Gaussian], axes: Array) -> LossTally:
        return LossTally.of(self.kinks, frames, axes)

    def statistic(self, gamma: Array) -> Array:
        return self.loss + change(self.kinks, gamma)

    def draw_sigma(self, gamma: Array, rng: np.random.Generator) -> Array:
        """Sigma given gamma: inverse gamma, or its fixed value. (N, d) -> (N, L)."""
        if not self.shape.any():
            return np.tile(self.sigma, (len(gamma), 1))
        loss = self.loss + changes(self.kinks, gamma, self.sigma)
        return (loss + self.sigma) / rng.standard_gamma(self.shape, loss.shape)


@dataclass(frozen=True, eq=False)
class ALDLikelihood(Likelihood):
    """log L = -sum w rho(y - clip(X beta, lower, upper)) / sigma (Yang, Wang and He, 2.3, 3.4)."""

    sigma: Array  # (L,): fixed, or the scale of its prior
    sampled: bool = False

    name = "ald"
    needs_sandwich = True
    separable = True

    def statistic(self, coefficients: Any, name: str) -> Any:
        """Each level's loss."""
        equations = self.equations
        fitted = coefficients @ potential.stored(equations.basis.X.T, f"{name}::X")
        if self.offset is not None:
            fitted = fitted + self.offset
        fitted = censored.observed_quantile(fitted, equations, name)
        residual = potential.stored(equations.y, f"{name}::y") - fitted
        jump = potential.stored_jump(equations, name)
        loss = check_loss(residual, pt.constant(equations.tau[:, None]), jump)
        return (loss * potential.stored(equations.weights, f"{name}::weights")).sum(axis=1)

    def of_statistic(self, statistic: Any, sigma: Any) -> Any:
        if self.sampled:
            return -statistic / sigma - self._count * pt.log(sigma)
        return -statistic / sigma

    def kernel(self, frames: Sequence[Gaussian]) -> ALDKernel:
        kinks = loss_kinks(self.equations, frames)
        shape = (self._count + SIGMA_SHAPE) * self.sampled
        return ALDKernel(kinks, self.equations.losses(kinks.centre), self.sigma, shape)

    @classmethod
    def by_default(cls, equations: Equations) -> ALDLikelihood:
        """With the default sigma, lowered at any level where it dwarfs the noise of some rows.

        There the posterior takes the skew of the loss, and its mean leaves the quantile.
        """
        levels = equations.shape[0]
        plain = cls(equations, np.full(levels, equations.solutions.default_sigma))
        ratios = variance_ratios(equations, plain.pilot.marginals(levels), plain.sigma)
        ratio = np.maximum(ratios.max(axis=1), SHARED_RATIO_WEIGHT * ratios.min(axis=1))
        if (ratio <= MAX_VARIANCE_RATIO).all():
            return plain
        return cls(
            equations,
            plain.sigma
            * np.where(ratio > MAX_VARIANCE_RATIO, (TARGET_VARIANCE_RATIO / ratio).clip(0.1), 1),
        )

    @cached_property
    def pilot(self) -> Gaussian:
        return Gaussian.independent(ald_pilots(self.equations, self.typical_sigma))

    @cached_property
    def typical_sigma(self) -> Array:
        """The fixed sigma, or about the posterior mean of a sampled one."""
        if not self.sampled:
            return self.sigma
        return (
            self.equations.losses(self.equations.solutions.classical) + self.sigma
        ) / self._count

    @property
    def region_width(self) -> float | None:
        return censored.CENSORED_BOX_WIDTH if self.equations.censored else None

    def select(self, levels: Sequence[int]) -> ALDLikelihood:
        return replace(
            self, equations=self.equations.select(levels), sigma=self.sigma[list(levels)]
        )

    def shifted_by(self, offset: Any) -> ALDLikelihood:
        """Sigma is then sampled, as it would otherwise count the effects as noise."""
        return replace(self, offset=offset, sampled=True)

    @property
    def recorded_sigma(self) -> Array | str:
        return "sigma" if self.sampled else self.sigma

    def add_companions(self, coefficients: Any, start: Array) -> Any:
        if not self.sampled:
            return self.sigma
        return pm.InverseGamma("sigma", SIGMA_SHAPE, self.sigma, dims="tau")

    def draw_companions(self, kernel: ALDKernel, gamma: Array, rng: np.random.Generator) -> Named:
        return {"sigma": (("tau",), kernel.draw_sigma(gamma, rng))}

    @property
    def _count(self) -> Array:
        return np.resize(self.equations.weights.sum(axis=1), self.equations.tau.shape)


def as_sigma(sigma: Any, levels: int) -> Array:
    """One positive scale for each level."""
    values = as_floats(sigma, "sigma")
    if values.shape not in {(), (1,), (levels,)} or not (np.isfinite(values) & (values > 0)).all():
        raise ValueError(f"sigma must be a positive number, or one for each level, not {sigma!r}.")
    return np.resize(values, levels)


def ald_potential(
    name: str,
    beta: Any,
    X: Any,
    y: Any,
    quantiles: Any,
    *,
    sigma: Any = None,
    lower: Any = None,
    upper: Any = None,
    event: Any = None,
    weights: Any = None,
    offset: Any = None,
    model: pm.Model | None = None,
) -> Any:
    """Add the ALD working likelihood, `-sum(w * rho(y - X @ beta - offset)) / sigma`, to a model.

    Its posterior has the wrong width. Pass the draws to `adjust` for valid intervals.

    Parameters
    ----------
    name : str
    beta : tensor of shape (levels, terms), or (terms,) for one level
    X : array of shape (rows, terms)
    y : array of shape (rows,)
    quantiles : float or list of floats
        One level for each row of `beta`, in the same order.
    sigma : float, one float for each level, or a random variable, optional
        By default, the mean check loss of the classical median fit. A random variable also
        brings the term `-rows * log(sigma)`.
    lower, upper : float or array of shape (rows,), optional
        Censoring points. The fitted quantile is clipped to them.
    event : array of shape (rows,), optional
        True where a time was seen, and false where it is censored. The rows are then weighted by a
        Cox model of the censoring on `X`. It rules out limits, an offset and a sampled sigma.
    weights : array of shape (rows,), optional
        Sampling weights, used as given.
    offset : tensor or array that broadcasts to (levels, rows), optional
        Added to the fitted quantile: group effects, for example.
    model : pm.Model, optional
        By default, the model of the enclosing `with` block.

    Returns
    -------
    The `pm.Potential`.

    Examples
    --------
    >>> data = pmq.datasets.engel()
    >>> X, y = np.column_stack([np.ones(235), data["income"] / 1000]), data["foodexp"] / 1000
    >>> with pm.Model():
    ...     fit = pmq.ald_potential("fit", pm.Normal("beta", 0, 1, shape=2), X, y, 0.75)
    ...     valid = pmq.adjust(pmq.sample_ada_is(1000, random_seed=1))
    """
    model = pm.modelcontext(model)
    if event is not None and (offset is not None or potential.is_random(sigma, model)):
        raise ValueError("event= cannot go with an offset, nor with a sampled sigma.")
    per_row = {"lower": lower, "upper": upper, "event": event, "weights": weights}
    equations = potential.for_check_loss(potential.checked_equations(X, y, quantiles, **per_row))
    levels = equations.shape[0]
    potential.as_coefficients(beta, equations.shape)

    known = None
    if offset is not None:
        if not isinstance(offset, pt.Variable):
            offset = as_floats(offset, "offset")
            require_finite(offset, "offset")
        shape = potential.shape_of(pt.as_tensor_variable(offset))
        if shape not in {(), (len(equations.y),), (levels, 1), (levels, len(equations.y))}:
            raise ValueError(f"offset has shape {shape}; it needs (rows,) or (levels, rows).")
        if not potential.is_random(offset, model) and len(shape) < 2:
            known = potential.fixed_values(offset, "offset") + np.zeros(len(equations.y))
            equations, offset = equations.shifted(-known), None

    sampled = potential.is_random(sigma, model)
    if sampled and potential.shape_of(sigma) not in {(), (1,), (levels,)}:
        raise ValueError("A sampled sigma must be one variable, or have one entry for each level.")
    if sigma is None or sampled:
        with serial_blas():
            scale = _default_sigma(equations, sampled)
    else:
        scale = as_sigma(potential.fixed_values(sigma, "sigma"), levels)

    likelihood = ALDLikelihood(equations, scale, sampled, offset=offset)
    return potential.add_recorded(model, name, likelihood, beta, sigma if sampled else scale, known)


def _default_sigma(equations: Equations, sampled: bool) -> Array:
    """The default needs a classical fit, though a prior can make a model sound without one."""
    try:
        require_estimable(equations)
        default = ALDLikelihood.by_default(equations)
        return (
            np.full_like(default.sigma, equations.solutions.default_sigma)
            if sampled
            else default.sigma
        )
    except ValueError as error:
        if not sampled:
            raise ValueError(f"{error} To go on with these columns, pass sigma=.") from None
        return np.ones(equations.shape[0])
