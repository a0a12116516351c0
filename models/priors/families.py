"""Priors for templates. Each reduces to a `Penalty`, so none has a density of its own."""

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
from pymc_quantile.models.priors.penalty import Penalty

NUGGET = 1e-6  # Of the variance. Without it the kernel matrix of close levels is singular.


class AppliedPrior(NamedTuple):
    """A prior on one set of equations. Its precision is root' root."""

    penalty: Penalty
    description: str
    root: Array
    inflation: Array | None = None  # Li and He's eta.
    chosen: Penalty | None = None  # The user's part of it, unless that is flat.


class Prior(ABC):
    """The base of every prior. Subclasses outside this library are not supported."""

    _shrinks: ClassVar[bool] = False

    @abstractmethod
    def _apply(self, equations: Equations) -> AppliedPrior: ...

    def _normal(self, forms: Array, mean: Array) -> AppliedPrior:
        """`forms @ beta - mean` is standard normal."""
        penalty = Penalty.flat(forms.shape[1])._replace(normal=forms, mean=mean)
        return AppliedPrior(penalty, repr(self), forms)


@dataclass(frozen=True)
class Flat(Prior):
    """The default: constant, over a wide bounded region where the likelihood needs one.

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
        proper = np.isfinite(sd)
        return self._normal(np.diag(1 / sd)[proper], (mu / sd)[proper])


@dataclass(frozen=True)
class Smooth(Prior):
    """Each term is a zero-mean Gaussian process in the level (Wu and Narisetty, 2.4).

    The covariance is `variance * exp(-(tau_j - tau_k)**2 / (2 * length**2))`. It applies to the
    intercept too, and `variance` is in the squared units of the coefficients.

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
        forms = np.kron(np.linalg.inv(np.linalg.cholesky(covariance)), np.eye(terms))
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
        # A Laplace density with rate lam has the variance 2 / lam^2.
        return AppliedPrior(penalty, repr(self), penalty.laplace / np.sqrt(2))


def absolute_penalty(equations: Equations, rate: Array, cap: float = np.inf) -> Penalty:
    """-sum min(rate |beta|, cap), over every term but the intercept. `rate` is (L, p)."""
    forms = np.diag(rate.ravel())[np.tile(~equations.overview.basis.constant, len(rate))]
    centre = np.zeros(len(forms))
    return Penalty.flat(rate.size)._replace(laplace=forms, centre=centre, cap=centre + cap)


def as_priors(prior: Any, shrinkage: bool = False) -> list[Prior]:
    """The argument `prior=` as a list. `shrinkage` says whether such priors are allowed."""
    given = list(prior) if isinstance(prior, list | tuple) else [prior] * (prior is not None)
    for item in given:
        if not isinstance(item, Prior):
            raise TypeError(
                f"prior must come from pmq.priors, as in priors.Normal(0, 10), not {item!r}. "
                "For any other prior, add a pm.Potential to template.model."
            )
        if item._shrinks and not shrinkage:
            raise ValueError(
                f"The intervals of {type(item).__name__} rest on the ALD sandwich, so other "
                "templates cannot use it. Use ALD, or priors.Lasso."
            )
    return given or [Flat()]


def apply_priors(priors: Sequence[Prior], equations: Equations, correlation: Array) -> AppliedPrior:
    """The product of the priors, and of any smooths' with this `correlation` across levels."""
    kept = equations.smooths.linear
    given = _product([prior._apply(equations.only_terms(kept)) for prior in priors])
    selection = np.kron(np.eye(len(equations.tau)), np.eye(len(kept))[kept])
    root = equations.smooths.prior_root(correlation)
    smoothness = Penalty.flat(root.shape[1])._replace(normal=root, mean=np.zeros(len(root)))
    chosen = given.penalty.substitute(selection)
    return given._replace(
        penalty=Penalty.product([chosen, smoothness]),
        root=np.vstack([times(given.root, selection), root]),
        chosen=None if chosen.is_flat else chosen,
    )


def _product(priors: Sequence[AppliedPrior]) -> AppliedPrior:
    penalties, descriptions, roots, inflations, _ = zip(*priors, strict=True)
    inflation = next((factors for factors in inflations if factors is not None), None)
    return AppliedPrior(
        Penalty.product(penalties), ", ".join(descriptions), np.vstack(roots), inflation
    )


def _entries(value: Any, name: str) -> list[Array]:
    return [as_floats(v, name) for v in (value.values() if isinstance(value, Mapping) else [value])]


def _per_coefficient(value: Any, name: str, equations: Equations, default: float) -> Array:
    result = np.full(equations.shape, float(default))
    places: dict[Any, Any] = {...: value}
    if isinstance(value, Mapping):
        places = {term_position(term, equations.basis.terms): v for term, v in value.items()}
    for place, values in places.items():
        try:
            result[:, place] = values
        except ValueError:
            raise ValueError(
                f"{name} has shape {np.shape(values)}, which does not broadcast to "
                f"(levels, terms) = {equations.shape}."
            ) from None
    return result.ravel()
