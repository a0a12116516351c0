"""The asymmetric Laplace (ALD) working likelihood, with or without censoring.

Classical quantile regression at the level tau minimises the *check loss* of the residuals,
rho(r) = r (tau - 1{r < 0}). The ALD likelihood has its maximum at that same estimate:

    log L(beta) = -sum over rows of w rho(y - x'beta) / sigma,

where w is a row's weight. Each level has its own beta and its own scale sigma, which is fixed
unless the user asks to sample it. The errors are not believed to be asymmetric Laplace, so the
posterior has the wrong width. The *sandwich* formula in `adjustments/` corrects it afterwards.

Samplers move *gamma*, the coefficients in an orthonormal basis of the design. They call a *kernel*,
which is a compiled log likelihood. The loss is piecewise linear, with a *kink* wherever a fitted
value meets a response, so the kernel needs to visit only the kinks near a central gamma. The
*pilot* is a normal approximation to the posterior, and a *frame* is such an approximation for one
level. In shapes, L counts the levels, p the terms, n the rows and N the draws, and d = L p.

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
from pymc_quantile.models.contract.arguments import LinearArguments
from pymc_quantile.models.contract.likelihood import DrawsByName, Likelihood
from pymc_quantile.models.contract.tensors import is_random, shape_of, stored

# The *variance ratio* is the posterior's variance over the sandwich's, in some direction of gamma.
# Above this ratio the posterior takes the skew of the loss, so the default sigma is lowered.
MAX_VARIANCE_RATIO = 10
# A lowered sigma aims at this variance ratio.
TARGET_VARIANCE_RATIO = 4
# The smallest ratio of any direction counts this many times. If every direction has a large ratio,
# then none of them loses by a lower sigma.
SHARED_RATIO_WEIGHT = 4
# The default sigma is never lowered to less than this share of itself.
MIN_SIGMA_SHARE = 0.1
# A sampled sigma has an inverse gamma prior of this shape, whose scale is the default sigma. That
# prior is proper, and carries as much information as one row.
SIGMA_SHAPE = 1.0


class ALDKernel(NamedTuple):
    """The compiled ALD log likelihood of gamma, less its value at the centre of the kinks.

    A level with a fixed sigma adds -loss / sigma. A sampled sigma is integrated out under its
    inverse gamma prior, which leaves -shape * log(loss + the prior's scale).
    """

    kinks: Kinks
    loss: Array  # (L,): each level's loss at the centre of the kinks
    sigma: Array  # (L,): the fixed sigma, or the scale of a sampled sigma's prior
    shape: Array  # (L,): the shape of sigma's inverse gamma given gamma, or zero if sigma is fixed

    @compiled
    def log_density(self, point: Array) -> float:
        return self.of_totals(change(self.kinks, point))

    @compiled
    def of_totals(self, excess: Array) -> float:
        """The log likelihood, given how far each level's loss exceeds its loss at the centre."""
        total = 0.0
        for j in range(len(excess)):
            if self.shape[j] > 0:
                total -= self.shape[j] * np.log1p(excess[j] / (self.loss[j] + self.sigma[j]))
            else:
                total -= excess[j] / self.sigma[j]
        return total

    def at_each(self, points: Array) -> Array:
        """The log likelihood (N,) at many points (N, d), by matrix products."""
        excess = changes(self.kinks, points, self.sigma)
        if self.shape.any():
            return -np.log1p(excess / (self.loss + self.sigma)) @ self.shape
        return -excess @ (1 / self.sigma)

    def tally(self, frames: list[Gaussian], axes: Array) -> LossTally:
        """Running totals of the losses, for a sampler that moves along one of `axes` at a time."""
        return LossTally.of(self.kinks, frames, axes)

    def statistic(self, gamma: Array) -> Array:
        """Each level's weighted check loss (L,) at gamma (d,)."""
        return self.loss + change(self.kinks, gamma)

    def draw_sigma(self, gamma: Array, rng: np.random.Generator) -> Array:
        """Draw sigma (N, L) from its inverse gamma, given gamma (N, d). A fixed one is repeated."""
        if not self.shape.any():
            return np.tile(self.sigma, (len(gamma), 1))
        loss = self.loss + changes(self.kinks, gamma, self.sigma)
        return (loss + self.sigma) / rng.standard_gamma(self.shape, loss.shape)


@dataclass(frozen=True, eq=False)
class ALDLikelihood(Likelihood):
    """The ALD likelihood, log L = -sum w rho(y - clip(X beta, lower, upper)) / sigma.

    See equations 2.3 and 3.4 of Yang, Wang and He. Only censored rows have limits to clip to.
    """

    sigma: Array  # (L,): the fixed sigma, or the scale of a sampled sigma's prior
    sampled: bool = False  # Whether sigma is sampled.

    name = "ald"
    needs_sandwich = True
    separable = True

    @classmethod
    def by_default(cls, equations: Equations) -> ALDLikelihood:
        """The likelihood with the default sigma: the mean check loss of the classical median fit.

        Sigma is lowered at any level where it dwarfs the noise of some rows. The posterior would
        there take the skew of the loss, and its mean would leave the quantile.
        """
        levels = equations.shape[0]
        plain = cls(equations, np.full(levels, equations.solutions.default_sigma))
        by_direction = variance_ratios(equations, plain.pilot.marginals(levels), plain.sigma)
        ratio = np.maximum(by_direction.max(axis=1), SHARED_RATIO_WEIGHT * by_direction.min(axis=1))
        if (ratio <= MAX_VARIANCE_RATIO).all():
            return plain
        share = (TARGET_VARIANCE_RATIO / ratio).clip(MIN_SIGMA_SHARE)
        return cls(equations, plain.sigma * np.where(ratio > MAX_VARIANCE_RATIO, share, 1))

    def statistic(self, coefficients: Any, name: str) -> Any:
        """Each level's weighted check loss, as a tensor (L,)."""
        equations = self.equations
        fitted = coefficients @ stored(equations.basis.X.T, f"{name}::X")
        if self.offset is not None:
            fitted = fitted + self.offset
        fitted = censored.observed_quantile(fitted, equations, name)
        residual = stored(equations.y, f"{name}::y") - fitted
        jump = potential.stored_jump(equations, name)
        loss = check_loss(residual, pt.constant(equations.tau[:, None]), jump)
        return (loss * stored(equations.weights, f"{name}::weights")).sum(axis=1)

    def of_statistic(self, statistic: Any, sigma: Any) -> Any:
        """Each level's log likelihood, given its loss. A sampled sigma brings -n log(sigma)."""
        if self.sampled:
            return -statistic / sigma - self._total_weight * pt.log(sigma)
        return -statistic / sigma

    def kernel(self, frames: Sequence[Gaussian]) -> ALDKernel:
        kinks = loss_kinks(self.equations, frames)
        shape = self._total_weight + SIGMA_SHAPE if self.sampled else np.zeros(self.shape[0])
        return ALDKernel(kinks, self.equations.losses(kinks.centre), self.sigma, shape)

    @cached_property
    def pilot(self) -> Gaussian:
        return Gaussian.independent(ald_pilots(self.equations, self.typical_sigma))

    @cached_property
    def typical_sigma(self) -> Array:
        """Each level's fixed sigma, or roughly the posterior mean of a sampled one. Shape (L,)."""
        if not self.sampled:
            return self.sigma
        least_loss = self.equations.losses(self.equations.solutions.classical)
        return (least_loss + self.sigma) / self._total_weight

    @property
    def region_width(self) -> float | None:
        """How many pilot SDs the prior reaches each way, or None if it is unbounded.

        Only censoring needs a bound, since it makes the loss flat past the limits.
        """
        return censored.CENSORED_BOX_WIDTH if self.equations.censored else None

    def select(self, levels: Sequence[int]) -> ALDLikelihood:
        equations = self.equations.select(levels)
        return replace(self, equations=equations, sigma=self.sigma[list(levels)])

    def shifted_by(self, offset: Any) -> ALDLikelihood:
        """This likelihood, with a random tensor (n,) of group effects added to every quantile.

        Sigma is then sampled, because the default one would count those effects as noise.
        """
        return replace(self, offset=offset, sampled=True)

    @property
    def recorded_sigma(self) -> Array | str:
        return "sigma" if self.sampled else self.sigma

    def add_companions(self, coefficients: Any, start: Array) -> Any:
        """Add a sampled sigma to the current PyMC model. Return it, or else the fixed sigma."""
        if not self.sampled:
            return self.sigma
        return pm.InverseGamma("sigma", SIGMA_SHAPE, self.sigma, dims="tau")

    def draw_companions(
        self, kernel: ALDKernel, gamma: Array, rng: np.random.Generator
    ) -> DrawsByName:
        return {"sigma": (("tau",), kernel.draw_sigma(gamma, rng))}

    @property
    def _total_weight(self) -> Array:
        """The sum of the rows' weights at each level (L,), which is n if they are unweighted."""
        return np.resize(self.equations.weights.sum(axis=1), self.equations.tau.shape)


def as_sigma(sigma: Any, levels: int) -> Array:
    """Check a fixed `sigma=`, and return one positive scale for each level."""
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
    dims: Any = None,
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
    dims : str, optional
        The rows' dimension, whose labels go on the log likelihood and the predictive draws. By
        default, that of `y`. Arguments from `pymc.dims` are matched by name, in any order.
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
    if event is not None and (offset is not None or is_random(sigma, model)):
        raise ValueError("event= cannot go with an offset, nor with a sampled sigma.")
    per_row = {"lower": lower, "upper": upper, "event": event, "weights": weights}
    given = LinearArguments.of(model, dims, beta, quantiles, sigma, offset, X=X, y=y, **per_row)
    equations = potential.for_check_loss(given.equations)
    sigma = given.sigma
    offset = given.offset
    levels = equations.shape[0]
    rows = len(equations.y)
    # A wrong shape should raise before any fit.
    potential.as_coefficients(given.coefficients, equations.shape)

    if offset is not None:
        if not isinstance(offset, pt.Variable):
            offset = as_floats(offset, "offset")
            require_finite(offset, "offset")
        shape = shape_of(offset)
        if shape not in {(), (rows,), (levels, 1), (levels, rows)}:
            raise ValueError(f"offset has shape {shape}; it needs (rows,) or (levels, rows).")
        if not is_random(offset, model) and len(shape) < 2:
            # A fixed offset that all levels share moves into the response, where the kernel and
            # the default sigma take account of it.
            equations = equations.less(offset + np.zeros(rows))
            offset = None

    sampled = is_random(sigma, model)
    if sampled and shape_of(sigma) not in {(), (1,), (levels,)}:
        raise ValueError("A sampled sigma must be one variable, or have one entry for each level.")
    if sigma is None or sampled:
        with serial_blas():
            scale = _default_sigma(equations, sampled)
    else:
        scale = as_sigma(sigma, levels)

    likelihood = ALDLikelihood(equations, scale, sampled, offset=offset)
    sigma = sigma if sampled else scale
    return potential.add_recorded(model, name, likelihood, given, sigma)


def _default_sigma(equations: Equations, sampled: bool) -> Array:
    """The default sigma (L,) of a potential, or a typical value for a sigma that the user samples.

    Both come from a classical fit. That fit may not exist, as with collinear terms, although the
    user's prior makes the model sound. A sampled sigma then takes 1 as its typical value, and a
    fixed one has to be given.
    """
    try:
        require_estimable(equations)
        default = ALDLikelihood.by_default(equations)
        if sampled:
            return np.full_like(default.sigma, equations.solutions.default_sigma)
        return default.sigma
    except ValueError as error:
        if not sampled:
            raise ValueError(f"{error} To go on with these columns, pass sigma=.") from None
        return np.ones(equations.shape[0])
