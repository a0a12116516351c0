"""The `ALD` template: quantile regression by the asymmetric Laplace working likelihood.

At the quantile level tau, the log likelihood is -sum rho_tau(y - x'beta) / sigma, up to a constant,
where rho_tau is the check loss. It is not the data's true likelihood, so the posterior has the
wrong spread. The draws are therefore calibrated by the sandwich of Yang, Wang and He (2016).

A template is a model that a user has specified and not yet fitted, such as
`pmq.ALD(formula, data)`. `ALDMethod` holds its options, without the data. A smooth is a penalised
spline, such as `s(x)` in a formula.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_quantile.adjustments.checks import assumptions
from pymc_quantile.engine.arrays import Array
from pymc_quantile.engine.data.design import Design
from pymc_quantile.engine.data.observed import Data
from pymc_quantile.engine.equations.equations import Equations
from pymc_quantile.engine.levels import as_levels
from pymc_quantile.engine.loss import thinned
from pymc_quantile.engine.warning import QuantileWarning
from pymc_quantile.fitting import compatibility
from pymc_quantile.fitting.method import Method
from pymc_quantile.fitting.samplers import (
    ADA_IS,
    COORDINATE,
    DRAM,
    GIBBS,
    LAPLACE,
    NUTS,
    WALKERS,
    SamplerMenu,
)
from pymc_quantile.models.ald import ALDLikelihood, as_sigma
from pymc_quantile.models.contract.posterior import Posterior
from pymc_quantile.models.priors.argument import as_priors
from pymc_quantile.models.priors.families import Flat
from pymc_quantile.models.priors.penalty import Penalty
from pymc_quantile.models.priors.shrinkage import Shrinkage, screen
from pymc_quantile.reporting.report import Intervals
from pymc_quantile.templates.template import Template

# If more than this share of a design matrix is not zero, few of its columns are dummies.
DENSE_SHARE = 0.8
# A normal approximation is tried first from this many terms, or this many coefficients over all the
# levels. With fewer, exact draws cost little.
WIDE_TERMS = 15
WIDE_COEFFICIENTS = 200


class ALD(Template):
    """Quantile regression by the asymmetric Laplace likelihood, with calibrated intervals.

    Parameters
    ----------
    formula : str
        As formulaic reads it, such as `"np.log(wage) ~ bs(age, df=4) + education * region"`.
        It may add random effects, as in `"y ~ x + (1 + x | school)"`, and fixed effects, as in
        `"y ~ x | firm + year"`. `s(age)` is a curve whose smoothness the data choose.
    data : pandas or Polars DataFrame
    quantiles : float or list of floats
        Levels strictly between 0 and 1. They are sorted.
    prior : one of `pmq.priors`, a dict or a function, or a list of these, optional
        Flat by default. A dict has PyMC distributions, or the `Prior` objects of pymc-extras, by
        term, as in `{"x": pm.HalfNormal.dist(1)}`. `"1|school"` names the SD of a random effect. A
        function is called with no arguments, inside a model with the coords "tau" and "term", and
        returns the coefficients. Priors are in the data's own units.
    resolution : float, optional
        The unit to which the response was rounded. Each value is spread evenly over its interval.
    missing : "drop" or "raise"
        What to do about rows with a missing value in any column that is used.
    collinear : "raise" or "drop"
        What to do about a term that is a linear combination of those before it. The printed fit
        names any that are dropped.
    sigma : float, one float for each level, or "sample", optional
        The likelihood's scale. By default, the mean check loss of the classical (frequentist)
        median fit. A value so far from the default that the intervals would not be valid raises an
        error.
    lower, upper : float, column name or array, optional
        Censoring points. A censored response is recorded at its limit.
    event : column name or array, optional
        For survival times: true or 1 where the event was seen, and false or 0 where follow-up ended
        first. The chance of being censored may depend on the covariates.
    weights : column name or array, optional
        Sampling weights. Only their ratios matter.
    frequency : column name or array, optional
        How many observations each row stands for.
    cluster : column name or array, or a list of two, optional
        Labels of groups whose rows may be dependent. Two give two-way clusters. With group effects,
        the default is the outermost grouping variable that has enough groups.
    time : column name or array, optional
        Dates or numbers, over which the errors may be dependent. Lags follow their order. If the
        formula has lags or the residuals are autocorrelated, the default is the table's one column
        or index of dates.
    survey : Survey, optional
        A complex sample's design, in place of `weights` and `cluster`.
    efficient : bool
        Weight each row by its estimated density at the quantile. Under heteroscedasticity that
        shortens the intervals, provided that the quantile is linear in the terms.

    Examples
    --------
    >>> data = pmq.datasets.engel()
    >>> fit = pmq.ALD("foodexp ~ income", data, quantiles=[0.1, 0.5, 0.9]).fit(random_seed=1)
    >>> fit.summary()["estimate"].xs("income", level="term").round(1).tolist()
    [0.4, 0.6, 0.7]

    References
    ----------
    Yang, Wang and He (2016). Posterior inference in Bayesian quantile regression with asymmetric
    Laplace likelihood. International Statistical Review 84.
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        quantiles: Any = 0.5,
        *,
        prior: Any = None,
        resolution: float | None = None,
        missing: str = "drop",
        collinear: str = "raise",
        sigma: Any = None,
        lower: Any = None,
        upper: Any = None,
        event: Any = None,
        weights: Any = None,
        frequency: Any = None,
        cluster: Any = None,
        time: Any = None,
        survey: Any = None,
        efficient: bool = False,
    ) -> None:
        sampled = isinstance(sigma, str)
        if sampled and sigma != "sample":
            raise ValueError(f'sigma must be a positive number, None or "sample", not {sigma!r}.')
        fixed_sigma = None
        if sigma is not None and not sampled:
            tau = as_levels(quantiles)
            fixed_sigma = as_sigma(sigma, len(tau))[np.argsort(tau)]
        method = ALDMethod(
            priors=as_priors(prior, shrinkage=True),
            resolution=resolution,
            efficient=efficient,
            sigma=fixed_sigma,
            sampled=sampled,
        )
        super().__init__(
            method,
            formula,
            data,
            quantiles,
            missing,
            collinear,
            lower=lower,
            upper=upper,
            event=event,
            weights=weights,
            frequency=frequency,
            cluster=cluster,
            time=time,
            survey=survey,
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class ALDMethod(Method):
    """The options of `ALD`, and how they decide its sigma, its samplers and its checks."""

    sigma: Array | None = None  # The likelihood's scale at each level, if the user fixed it.
    sampled: bool = False  # Whether sigma is sampled along with the coefficients.

    title = "ALD"
    kind = ALDLikelihood
    takes_limits = True
    allows_reduction = True
    estimates_classically = True
    # The sandwich squares the posterior covariance, and so doubles its Monte Carlo error. That
    # calls for a larger effective sample size than usual.
    efficiency = 0.5
    # A smooth needs less protection than usual from shrinking to a straight line, since the
    # sandwich allows for the doubt about its smoothness.
    bend = 0.3

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self._shrinkage) > 1:
            raise ValueError("A shrinkage prior cannot go with another.")

    @property
    def features(self) -> dict[str, Any]:
        return super().features | {
            compatibility.SHRINKAGE: self._shrinkage,
            compatibility.SAMPLED_SIGMA: self.sampled,
            compatibility.SIGMA: self.sampled or self.sigma is not None,
        }

    def screened(self, rows: Data, tau: Array) -> Data:
        """Under a shrinkage prior with no more rows than terms, keep only the promising terms."""
        is_wide = rows.frequency.sum() <= len(rows.basis.terms)
        if self._shrinkage and is_wide and rows.seen.all():
            return rows.only_terms(screen(Equations.of(rows, tau)))
        return rows

    @property
    def centres_on_classical(self) -> bool:
        return self._has_default_sigma

    @property
    def tempers_smooths(self) -> bool:
        return all(isinstance(prior, Flat) for prior in self.priors)

    def likelihood(self, rows: Equations) -> ALDLikelihood:
        """The likelihood, with the sigma that the smooths, the user or a shrinkage prior set."""
        if rows.smooths.sigma is not None:
            return ALDLikelihood(rows, rows.smooths.sigma * rows.smooths.temperatures)
        if self._has_default_sigma:
            return ALDLikelihood.by_default(rows)
        if self.sigma is not None:
            return ALDLikelihood(rows, self.sigma)
        scale = self._shrinkage[0]._sigma(rows) if self._shrinkage else rows.solutions.default_sigma
        return ALDLikelihood(rows, np.full(len(rows.tau), scale), self.sampled)

    def samplers(self, rows: Equations, prior: Penalty) -> SamplerMenu:
        """The samplers that suit this posterior, and the order in which "auto" tries them."""
        suitable = [ADA_IS, DRAM, COORDINATE, GIBBS, NUTS]
        has_capped_prior = np.isfinite(prior.cap).any()
        if rows.censored or not rows.seen.all() or has_capped_prior:
            suitable.remove(GIBBS)  # Gibbs needs conjugate conditionals, which these models lack.

        has_laplace_prior = prior.cap.size > 0
        if rows.censored or has_laplace_prior:
            # Censoring gives the posterior walls and plateaus, and a Laplace prior gives it cusps.
            # No normal distribution is then close, so the samplers that rely on one are left out.
            return SamplerMenu(suitable, automatic=[ADA_IS, COORDINATE])

        automatic = [ADA_IS, COORDINATE]
        if not self.sampled and not prior.couples(len(rows.tau)):
            suitable.append(WALKERS)
            # This Hamiltonian sampler is the quicker fallback, except on a design of many dummies.
            # A coordinate move along a dummy reads few rows, and is not slowed by skew.
            if rows.smooths or np.mean(thinned(rows.basis.X) != 0) > DENSE_SHARE:
                automatic = [ADA_IS, WALKERS, COORDINATE]
        levels, terms = rows.shape
        is_wide = terms >= WIDE_TERMS or levels * terms >= WIDE_COEFFICIENTS
        if is_wide and not (self.sampled or prior.couples(levels)):
            automatic = [LAPLACE, *automatic]
        return SamplerMenu([*suitable, LAPLACE], automatic)

    def intervals(self, posterior: Posterior, adjusted: bool) -> Intervals:
        values = dict.fromkeys(f"{sigma:.4g}" for sigma in _likelihood(posterior).sigma)
        sigma = "sigma sampled" if self.sampled else f"sigma = {', '.join(values)}"
        factors = ", with the Li-He factors" if self._shrinkage else ""
        return Intervals(f"calibrated by the Yang-Wang-He sandwich{factors}", sigma)

    def warnings(
        self, design: Design, posterior: Posterior, beta: Array, as_built: bool
    ) -> list[QuantileWarning]:
        # Sigma is checked again, since with group effects the residuals are known only now.
        self.require_valid(posterior)
        if not self._shrinkage:
            return []
        rows = posterior.likelihood.equations
        return assumptions.screened_terms(design.terms, rows) + assumptions.small_effects(rows)

    def require_valid(self, posterior: Posterior) -> None:
        """Raise if a sigma that is not the default is too far from the size of the residuals."""
        if self._has_default_sigma:
            return
        remedy = "Leave sigma= out."
        if self.sigma is None and self._shrinkage:
            remedy = "Leave standardize=False out of the prior, or rescale the response."
        likelihood = _likelihood(posterior)
        assumptions.require_moderate_sigma(likelihood.equations, likelihood.typical_sigma, remedy)

    @property
    def _shrinkage(self) -> list[Shrinkage]:
        """The priors that select variables, such as `AdaptiveLasso`. There is at most one."""
        return [prior for prior in self.priors if isinstance(prior, Shrinkage)]

    @property
    def _has_default_sigma(self) -> bool:
        return self.sigma is None and not (self.sampled or self._shrinkage)


def _likelihood(posterior: Posterior) -> ALDLikelihood:
    """The posterior's likelihood, narrowed to its class for the type checker."""
    assert isinstance(posterior.likelihood, ALDLikelihood)
    return posterior.likelihood
