"""The `ALD` template."""

from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm

from pymc_quantile._fit_parts import POTENTIAL
from pymc_quantile._sampling import ADA_IS, DRAM, NUTS, Extras, Sampler
from pymc_quantile._template import Template
from pymc_quantile.models.ald import SIGMA_SHAPE, ALDKernel, ALDLikelihood, as_sigma
from pymc_quantile.models.alerts import listing
from pymc_quantile.models.arrays import Array
from pymc_quantile.models.basis import Basis
from pymc_quantile.models.concerns import sigma_concerns
from pymc_quantile.models.levels import as_levels
from pymc_quantile.models.posterior import Factor
from pymc_quantile.models.priors import as_priors
from pymc_quantile.models.problem import Problem
from pymc_quantile.models.record import Record
from pymc_quantile.models.selection import screen
from pymc_quantile.models.shrinkage import Shrinkage
from pymc_quantile.samplers.coordinate import coordinate
from pymc_quantile.samplers.gibbs import gibbs
from pymc_quantile.samplers.step_gibbs import ALDGibbs

WALK_LIMIT = 12  # Coefficients. With more, a random walk is several times slower than slices.
COORDINATE = Sampler("coordinate", coordinate)
GIBBS = Sampler("gibbs", gibbs, ALDGibbs)


class ALD(Template):
    """Quantile regression by the asymmetric Laplace likelihood, with calibrated intervals.

    Parameters
    ----------
    formula : str
        As formulaic reads it, such as `"np.log(wage) ~ bs(age, df=4) + education * region"`.
    data : pandas or Polars DataFrame
    quantiles : float or list of floats
        Levels strictly between 0 and 1. They are sorted.
    prior : one of `pmq.priors`, or a list of them, optional
        Flat by default.
    resolution : float, optional
        The unit to which the response was rounded. Each value is spread evenly over its interval.
    missing : "drop" or "raise"
        What to do about rows with a missing value in any column that is used.
    sigma : float, one float for each level, or "sample", optional
        The likelihood's scale. By default, the mean check loss of the classical median fit.
    lower, upper : float, column name or array, optional
        Censoring points. A censored response is recorded at its limit.
    weights : column name or array, optional
        Sampling weights. Only their ratios matter.
    frequency : column name or array, optional
        How many observations each row stands for.
    cluster : column name or array, optional
        Labels of groups whose rows may be dependent.
    efficient : bool
        Weight each row by its estimated density at the quantile. Under heteroscedasticity that
        shortens the intervals, provided that the quantile is linear in the terms.

    Examples
    --------
    >>> fit = ALD("foodexp ~ income", datasets.engel(), quantiles=[0.1, 0.5, 0.9]).fit()
    >>> fit.summary()

    References
    ----------
    Yang, Wang and He (2016). Posterior inference in Bayesian quantile regression with asymmetric
    Laplace likelihood. International Statistical Review 84.
    """

    _likelihood: ALDLikelihood
    _efficiency = 0.5  # The sandwich squares the covariance, and so doubles its Monte Carlo error.

    def __init__(
        self,
        formula: str,
        data: Any,
        quantiles: Any = 0.5,
        *,
        prior: Any = None,
        resolution: float | None = None,
        missing: str = "drop",
        sigma: Any = None,
        lower: Any = None,
        upper: Any = None,
        weights: Any = None,
        frequency: Any = None,
        cluster: Any = None,
        efficient: bool = False,
    ) -> None:
        priors = as_priors(prior, shrinkage=True)
        self._shrinkage = [p for p in priors if isinstance(p, Shrinkage)]
        self._sampled = isinstance(sigma, str)
        if self._sampled and sigma != "sample":
            raise ValueError(f'sigma must be a positive number, None or "sample", not {sigma!r}.')
        if len(self._shrinkage) > 1 or (self._shrinkage and self._sampled):
            raise ValueError('A shrinkage prior cannot go with another, nor with sigma="sample".')
        self._given_sigma = None
        if sigma is not None and not self._sampled:
            tau = as_levels(quantiles)
            self._given_sigma = as_sigma(sigma, len(tau))[np.argsort(tau)]

        super().__init__(
            formula,
            data,
            quantiles,
            priors=priors,
            resolution=resolution,
            missing=missing,
            efficient=efficient,
            lower=lower,
            upper=upper,
            weights=weights,
            frequency=frequency,
            cluster=cluster,
        )

    def _configure(self) -> dict[str, str]:
        problem, sigma = self._problem, self._given_sigma
        if sigma is None and not (self._shrinkage or self._sampled):
            self._likelihood = ALDLikelihood.by_default(problem)
            return {}
        if sigma is None:
            scale = self._shrinkage[0]._sigma(problem) if self._shrinkage else problem.noise
            sigma = np.full(len(problem.tau), scale)
        self._likelihood = ALDLikelihood(problem, sigma, self._sampled)
        self._concerns += sigma_concerns(problem, self._likelihood.typical_sigma)
        return {}

    @property
    def _needs_all_rows(self) -> str | None:
        if self._shrinkage:
            return "A shrinkage prior"
        return "efficient=True" if self._efficient else None

    def _screened(self, rows: Problem) -> Problem:
        terms = rows.basis.terms
        if not self._shrinkage or rows.frequency.sum() > len(terms):
            return rows
        kept = screen(rows)
        self._concerns.append(
            f"With {len(terms)} terms for {len(rows.y)} rows, marginal screening kept "
            f"{len(kept)} and dropped {listing(np.delete(terms, kept))}. "
            "The intervals do not allow for that choice."
        )
        basis = Basis(rows.basis.X[:, kept], tuple(terms[k] for k in kept), rows.basis.frequency)
        return replace(rows, basis=basis)

    @property
    def _samplers(self) -> list[Sampler]:
        conjugate = not self._problem.censored and np.isinf(self._belief.penalty.cap).all()
        return [ADA_IS, DRAM, COORDINATE, *[GIBBS] * int(conjugate), NUTS]

    @property
    def _automatic(self) -> list[Sampler]:
        size = np.prod(self._problem.shape) / self._posterior.factor_count
        walks = size <= WALK_LIMIT and not self._belief.penalty.cap.size
        return [ADA_IS, *[DRAM] * int(walks), COORDINATE]

    def _add_likelihood(self, model: pm.Model, beta: Any) -> None:
        sigma = self._likelihood.sigma
        if self._sampled:
            sigma = pm.InverseGamma("sigma", SIGMA_SHAPE, sigma, dims="tau")
        self._likelihood.add_to(model, POTENTIAL, beta, sigma)

    def _extras(self, factor: Factor, gamma: Array, rng: np.random.Generator) -> Extras:
        kernel = factor.density.likelihood
        assert isinstance(kernel, ALDKernel)
        return {"sigma": (("tau",), kernel.draw_sigma(gamma, rng))} if self._sampled else {}

    def _record(self, as_built: bool) -> Record:
        _, _, prior_root, inflation = self._belief
        return Record(
            "ald",
            self._problem,
            sigma="sigma" if self._sampled else self._likelihood.sigma,
            prior_root=prior_root if as_built or inflation is not None else None,
            inflation=inflation,
        )

    def _calibration(self, adjusted: bool) -> str:
        values = ", ".join(dict.fromkeys(f"{sigma:.4g}" for sigma in self._likelihood.sigma))
        sigma = "sigma sampled" if self._sampled else f"sigma = {values}"
        factors = ", with the Li-He factors" * (self._belief.inflation is not None)
        return f"calibrated by the Yang-Wang-He sandwich{factors} ({sigma})"
