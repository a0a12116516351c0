"""The flat, normal and lasso priors that models take, and the product of several priors.

A `Prior` holds only what the user asked for. Once the levels and the terms are known, it is applied
to them, and reduces to a `Penalty`: a product of normal and Laplace densities of some linear
combinations, or *forms*, of the coefficients. So no prior needs a density of its own.

The coefficients beta are (L, p), for L quantile levels and p terms. Forms act on beta flattened
level by level, which has d = L p entries.

A smooth term is a penalised spline in a covariate, such as `s(x)`, and is unrelated to the prior
`Smooth`. The sandwich is the covariance to which draws are rescaled after sampling, to give valid
intervals.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from pymc_quantile.engine.arrays import Array, as_floats, positive_number
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.gaussian import times
from pymc_quantile.engine.levels import contrast_vector, term_position
from pymc_quantile.models.priors.model import PriorModel
from pymc_quantile.models.priors.penalty import Penalty

# `Smooth` adds this share of its variance to the diagonal of its covariance matrix, which would
# otherwise be singular for close levels.
NUGGET = 1e-6


class AppliedPrior(NamedTuple):
    """A prior that has been applied to the levels and the terms of one fit."""

    penalty: Penalty  # The density of the flattened beta.
    description: str  # The text that a printed fit shows.
    root: Array  # (k, d): the sandwich takes the prior's precision to be root' root
    # Under a shrinkage prior, these factors (L, p) multiply the standard errors (Li and He's eta).
    inflation: Array | None = None
    # The part that the user chose, without the penalties of smooth terms. It is None if flat.
    chosen: Penalty | None = None
    # A further factor of the prior that is written in PyMC, and cannot be reduced to a `Penalty`.
    model: PriorModel | None = None


class Prior(ABC):
    """The base of every prior. Subclasses outside this library are not supported."""

    _shrinks: ClassVar[bool] = False  # Whether it is a shrinkage prior, which only `ALD` can take.

    @abstractmethod
    def _apply(self, equations: Equations) -> AppliedPrior:
        """Reduce this prior to a density, for the levels and the terms of some rows."""

    def _require_known(self, columns: Sequence[str]) -> None:  # noqa: B027 (most name no term)
        """Raise if the prior names a term that is not among a formula's linear columns."""

    def _normal(self, forms: Array, mean: Array) -> AppliedPrior:
        """The prior under which `forms @ beta - mean` is standard normal."""
        penalty = Penalty.flat(forms.shape[1])._replace(normal=forms, mean=mean)
        return AppliedPrior(penalty, repr(self), forms)


@dataclass(frozen=True)
class Flat(Prior):
    """The default: a constant density.

    The likelihood of `Score`, and that of `ALD` with censoring limits, level off far from the data,
    so a flat prior would leave their posteriors improper. For those it is confined to a box around
    a preliminary estimate.

    Examples
    --------
    >>> prior = pmq.priors.Flat()
    >>> fit = pmq.ALD("foodexp ~ income", pmq.datasets.engel(), 0.5, prior=prior).fit()
    """

    def _apply(self, equations: Equations) -> AppliedPrior:
        return self._normal(np.empty((0, np.prod(equations.shape))), np.empty(0))


@dataclass(frozen=True)
class Normal(Prior):
    """Independent normal priors, in the units of the coefficients.

    Parameters
    ----------
    mu, sd : float, array that broadcasts to (levels, terms), or dict from term to value
        A number applies to the intercept too. An infinite `sd` is flat, as is a term that a dict
        of `sd` leaves out. A dict of `mu` gives zero to the terms that it leaves out.

    Examples
    --------
    >>> prior = pmq.priors.Normal(mu={"income": 0.5}, sd={"income": 0.1})
    >>> fit = pmq.ALD("foodexp ~ income", pmq.datasets.engel(), 0.5, prior=prior).fit()
    """

    mu: Any
    sd: Any

    def __post_init__(self) -> None:
        if not all(np.isfinite(values).all() for values in _entries(self.mu, "mu")):
            raise ValueError(f"mu must be finite, not {self.mu!r}.")
        if not all((values > 0).all() for values in _entries(self.sd, "sd")):
            raise ValueError(f"sd must be positive, not {self.sd!r}.")

    def _apply(self, equations: Equations) -> AppliedPrior:
        mu = _per_coefficient(self.mu, "mu", equations, default=0)
        sd = _per_coefficient(self.sd, "sd", equations, default=np.inf)
        is_proper = np.isfinite(sd)
        return self._normal(np.diag(1 / sd)[is_proper], (mu / sd)[is_proper])


@dataclass(frozen=True)
class Smooth(Prior):
    """Each term's coefficient is a zero-mean Gaussian process in the quantile level.

    The covariance is `variance * exp(-(tau_j - tau_k)**2 / (2 * length**2))`, as in Wu and
    Narisetty (2021, 2.4). It applies to the intercept too, and `variance` is in the squared units
    of the coefficients.

    Examples
    --------
    >>> prior, data = pmq.priors.Smooth(variance=1, length=0.5), pmq.datasets.engel() / 1000
    >>> fit = pmq.Score("foodexp ~ income", data, [0.25, 0.5, 0.75], prior=prior).fit()
    """

    variance: float
    length: float

    def __post_init__(self) -> None:
        positive_number(self.variance, "variance")
        positive_number(self.length, "length")

    def _apply(self, equations: Equations) -> AppliedPrior:
        levels, terms = equations.shape
        distance = np.subtract.outer(equations.tau, equations.tau) / self.length
        covariance = self.variance * (np.exp(-0.5 * distance**2) + NUGGET * np.eye(levels))
        whitener = np.linalg.inv(np.linalg.cholesky(covariance))
        forms = np.kron(whitener, np.eye(terms))
        return self._normal(forms, np.zeros(len(forms)))


@dataclass(frozen=True)
class Contrast(Prior):
    """A normal prior on one linear combination of coefficients.

    Parameters
    ----------
    weights : dict from (level, term) to float
        For example `{(0.75, "x"): 1, (0.25, "x"): -1}`.
    mu, sd : float

    Examples
    --------
    >>> prior = pmq.priors.Contrast({(0.75, "income"): 1, (0.25, "income"): -1}, mu=0, sd=0.1)
    >>> fit = pmq.Score("foodexp ~ income", pmq.datasets.engel(), [0.25, 0.75], prior=prior).fit()
    """

    weights: Mapping[tuple[float, str], float]
    mu: float
    sd: float

    def __post_init__(self) -> None:
        mu = as_floats(self.mu, "mu")
        if mu.ndim or not np.isfinite(mu):
            raise ValueError(f"mu must be one finite number, not {self.mu!r}.")
        positive_number(self.sd, "sd")

    def _apply(self, equations: Equations) -> AppliedPrior:
        form = contrast_vector(self.weights, equations.tau, equations.basis.terms)
        return self._normal(form[None] / self.sd, np.array([self.mu / self.sd]))


@dataclass(frozen=True)
class Lasso(Prior):
    """`log prior = -lam * sum(abs(beta))`, over every term but the intercept.

    Examples
    --------
    >>> prior = pmq.priors.Lasso(lam=2)
    >>> fit = pmq.ALD("foodexp ~ income", pmq.datasets.engel(), 0.5, prior=prior).fit()
    """

    lam: float

    def __post_init__(self) -> None:
        positive_number(self.lam, "lam")

    def _apply(self, equations: Equations) -> AppliedPrior:
        penalty = absolute_penalty(equations, np.full(equations.shape, float(self.lam)))
        # The sandwich treats this prior as a normal one of the same variance, which is 2 / lam^2.
        return AppliedPrior(penalty, repr(self), penalty.laplace / np.sqrt(2))


def absolute_penalty(equations: Equations, rate: Array, cap: float = np.inf) -> Penalty:
    """The log prior -sum min(rate |beta|, cap), for a rate (L, p). The intercept is left flat."""
    is_penalised = np.tile(~equations.overview.basis.constant, len(rate))
    forms = np.diag(rate.ravel())[is_penalised]
    centre = np.zeros(len(forms))
    return Penalty.flat(rate.size)._replace(laplace=forms, centre=centre, cap=centre + cap)


def apply_priors(priors: Sequence[Prior], equations: Equations, correlation: Array) -> AppliedPrior:
    """Multiply the user's priors on the linear terms by the penalties of any smooth terms.

    `correlation` is that of a smooth's coefficients across the quantile levels.
    """
    is_linear = equations.smooths.linear
    of_linear = _product([prior._apply(equations.only_terms(is_linear)) for prior in priors])
    to_linear = np.kron(np.eye(len(equations.tau)), np.eye(len(is_linear))[is_linear])
    chosen = of_linear.penalty.substitute(to_linear)

    root = equations.smooths.prior_root(correlation)
    smoothness = Penalty.flat(root.shape[1])._replace(normal=root, mean=np.zeros(len(root)))
    return of_linear._replace(
        penalty=Penalty.product([chosen, smoothness]),
        root=np.vstack([times(of_linear.root, to_linear), root]),
        chosen=None if chosen.is_flat else chosen,
    )


def _product(priors: Sequence[AppliedPrior]) -> AppliedPrior:
    """The product of several priors. At most one has inflation factors, and one a PyMC model."""
    inflations = (prior.inflation for prior in priors if prior.inflation is not None)
    return AppliedPrior(
        penalty=Penalty.product([prior.penalty for prior in priors]),
        description=", ".join(prior.description for prior in priors),
        root=np.vstack([prior.root for prior in priors]),
        inflation=next(inflations, None),
        model=next((prior.model for prior in priors if prior.model), None),
    )


def _entries(value: Any, name: str) -> list[Array]:
    """The numbers in an argument, as one array for each entry of a dict, or else as one array."""
    entries = value.values() if isinstance(value, Mapping) else [value]
    return [as_floats(entry, name) for entry in entries]


def _per_coefficient(value: Any, name: str, equations: Equations, default: float) -> Array:
    """Broadcast a number, an array or a dict by term to one value for each coefficient, (d,).

    A term that a dict leaves out takes the `default`.
    """
    result = np.full(equations.shape, float(default))
    by_column: dict[Any, Any]
    if isinstance(value, Mapping):
        terms = equations.basis.terms
        by_column = {term_position(term, terms): entry for term, entry in value.items()}
    else:
        by_column = {...: value}  # As an index, the ellipsis stands for every column.
    for column, values in by_column.items():
        try:
            result[:, column] = values
        except ValueError:
            raise ValueError(
                f"{name} has shape {np.shape(values)}, which does not broadcast to "
                f"(levels, terms) = {equations.shape}."
            ) from None
    return result.ravel()
